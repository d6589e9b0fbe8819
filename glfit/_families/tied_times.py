"""Survival times that differ only by rounding, as differences of two ages do, are the same time."""

import numpy as np

from glfit._data.types import Floats

SAME = 1.5e-8  # of the times' mean distance from the first; the tolerance of R's `aeqSurv`
DISTINCT = 1e-5  # of a time itself. Skewed times have real gaps that are tiny beside their mean
ROUNDING = 1e-13  # of the median time: always the same, which matters next to 0


def _slack(known: Floats) -> Floats:
    """For distinct times in order: how far from each another may be, and still be the same."""
    most = min(SAME * (known - known[0]).mean(), 0.5)  # whole numbers have not been rounded
    return np.maximum(np.minimum(DISTINCT * np.abs(known), most), ROUNDING * np.median(known))


def with_ties_restored(times: Floats) -> Floats:
    """Each set of times that are the same gets its least value, or 0 if that is among them."""
    if not times.size:
        return times
    known, place = np.unique(times, return_inverse=True)
    slack = _slack(known)
    is_new = np.append(True, np.diff(known) > slack[1:])
    known = np.where(np.abs(known) > slack, known, 0.0)
    return known[is_new][is_new.cumsum() - 1][place].reshape(times.shape)


def matched(times: Floats, known: Floats) -> Floats:
    """The `times`, with the nearest of those `known` in place of each that is the same."""
    nearest = ((known[1:] + known[:-1]) / 2).searchsorted(times)
    return np.where(np.abs(times - known[nearest]) <= _slack(known)[nearest], known[nearest], times)

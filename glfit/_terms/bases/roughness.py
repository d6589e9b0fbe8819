"""Curves whose roughness is the sum of their squared coefficients, as values at their knots.

Each function gives knots x (knots - 2) values. With the constant and the line they span all curves.
"""

import numpy as np
from scipy import linalg

from glfit._data.types import Floats
from glfit._terms.bases.sketch import Sketch

OUTLYING = 0.005  # the largest share of the rows that lie beyond either end of a fence


def cubic(knots: Floats) -> Floats:
    """Natural cubic splines, with the roughness ∫f''²."""
    # f'' is piecewise linear, so its square integrates to γ'Bγ, with γ its values at the knots.
    h = np.diff(knots) / np.ptp(knots)
    B = np.diag((h[:-1] + h[1:]) / 3) + np.diag(h[1:-1] / 6, 1) + np.diag(h[1:-1] / 6, -1)
    # The slopes between the knots jump by Bγ. Start flat, then take out the chord.
    slopes = np.vstack([np.zeros(len(B)), np.linalg.cholesky(B).cumsum(axis=0)])
    values = np.vstack([np.zeros(len(B)), (h[:, None] * slopes).cumsum(axis=0)])
    return values - np.outer(np.append(0, h.cumsum()), values[-1])


def rising_cubics(knots: Floats) -> Floats:
    """Knots x natural cubic splines that rise from 0 to 1, each on a stretch of its own.

    Their slopes are quadratic B-splines, which are never negative. The outer two at each end go
    together, so that the curves are straight beyond the knots.
    """
    from scipy.interpolate import BSpline

    if len(knots) < 3:
        return np.tri(2, 1, -1)
    tied = np.eye(len(knots) - 1)[np.r_[0, : len(knots) - 1, -1]]
    values = BSpline(np.pad(knots, 2, "edge"), tied, 2).antiderivative()(knots)
    return (values - values[0]) / (values[-1] - values[0])


def of_ranks(knots: Floats, sketch: Sketch, fence: Floats) -> Floats:
    """Broken lines, with the roughness Σ (step between knots)² / (share of the rows between).

    The line that they leave out is level beyond the `fence`.
    """
    ranks = (sketch.counts.cumsum() - sketch.counts / 2) / sketch.counts.sum()
    roots = np.sqrt(np.diff(np.interp(knots, sketch.points, ranks)))
    # The line is a group of its own. Of all curves that differ by a line, the least rough is the
    # one whose coefficients are orthogonal to the line's.
    line = np.diff(knots.clip(*fence)) / np.ptp(fence) / roots
    steps = roots[:, None] * linalg.qr(line[:, None])[0][:, 1:]
    return np.vstack([np.zeros(steps.shape[1]), steps.cumsum(axis=0)])


def fence_of(sketch: Sketch) -> Floats:
    """The least and the greatest value that is not outlying."""
    lowest, low, high, highest = sketch.quantiles(np.array([OUTLYING, 0.1, 0.9, 1 - OUTLYING]))
    inside = sketch.within(min(lowest, 2 * low - high), max(highest, 2 * high - low)).points
    return (inside if len(inside) > 1 else sketch.points)[[0, -1]]


def rank_knots(sketch: Sketch, count: int, fence: Floats) -> Floats:
    """The extremes, the fence, and values within it at evenly spaced ranks."""
    outer = np.setdiff1d(sketch.points[[0, -1]], fence)
    inside, count = sketch.within(*fence), count - len(outer)
    return np.union1d(outer, inside.points if len(inside.points) <= count else _even(inside, count))


def _even(sketch: Sketch, count: int) -> Floats:
    """A value that many rows share uses up one knot."""
    largest = np.sort(sketch.counts)[::-1]
    rest = sketch.counts.sum() - np.append(0, largest[: count - 2].cumsum())
    between = rest / np.arange(count - 1, 0, -1)  # rows between knots, beside 0, 1, ... lumps
    most = between[(largest[: count - 1] <= between).argmax()]
    ends = np.minimum(sketch.counts, most).cumsum()
    # The small shift keeps rounding from deciding between two values.
    places = np.searchsorted(ends, np.linspace(0, ends[-1], count)[1:-1] * (1 + 1e-9))
    return sketch.points[np.unique([0, *places, len(ends) - 1])]

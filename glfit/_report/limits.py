"""Axis limits that follow the bulk of the data, and marks for what they leave out."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from glfit._data.types import Floats
from glfit._report import labels

TAIL = 0.02  # the share of the rows at each end that does not set the limits
BAND_TAIL = 0.25  # the same for the ends of bands, which flare where rows are few
PADDING = 0.06  # of the range, at each end
SHARED_REACH, OWN_REACH = 0.35, 1.0  # how far limits go beyond the bulk for the rest, in its ranges
WIDEST_BAND = 2.0  # how far a shared axis goes for bands, in the same unit
FLAT = 1e-9  # a range so small beside its ends is rounding
BEYOND = "Triangles mark what runs off an axis."


class Extent(NamedTuple):
    """What a panel has along its y axis."""

    bulk: Floats  # values that must be seen
    band: Floats  # the ends of its usual intervals
    rest: Floats  # values that are seen if they are near


def central(values: Floats, weights: Floats | None = None, tail: float = TAIL) -> Floats:
    """The least and the greatest value, without that share of the weight at each end."""
    weights = np.ones(values.shape) if weights is None else weights
    known = np.isfinite(values) & (weights > 0)
    if not known.any():
        return np.zeros(0)
    order = np.argsort(values[known])
    shares = weights[known][order].cumsum() / weights[known].sum()
    return values[known][order][[shares.searchsorted(tail, "right"), shares.searchsorted(1 - tail)]]


def limits(extents: Sequence[Extent], reach: float) -> tuple[float, float]:
    """Of an axis that shows one panel, or that several share."""
    bulk, band, rest = (np.concatenate(own) for own in zip(*extents, strict=True))
    bulk, shared = bulk if len(bulk) else np.zeros(1), len(extents) > 1
    if shared and (span := np.ptp(bulk)):
        band = band.clip(bulk.min() - WIDEST_BAND * span, bulk.max() + WIDEST_BAND * span)
    seen = np.concatenate([bulk, band])
    reach = reach * np.ptp(seen) or np.inf
    seen = np.append(seen, rest[(rest > seen.min() - reach) & (rest < seen.max() + reach)])
    span = np.ptp(seen)
    room = PADDING * span if span > FLAT * np.abs(seen).max() else np.abs(seen).max() or 1
    return float(seen.min() - room), float(seen.max() + room)


def mark_beyond(
    ax: Axes, x: Floats, y: Floats, colour: Any, size: float = 6, hollow: bool = False
) -> bool:
    """Put a triangle at the edge for each point that is off the axes, and say if any is."""
    (left, right), (low, high) = ax.get_xlim(), ax.get_ylim()
    sides = {"v": y < low, "^": y > high, "<": x < left, ">": x > right}
    for marker, beyond in sides.items():
        if beyond.any():
            ax.plot(
                x[beyond].clip(left, right),
                y[beyond].clip(low, high),
                marker,
                color=colour,
                markerfacecolor="white" if hollow else colour,
                markeredgewidth=0.7,
                markersize=size,
                scalex=False,
                scaley=False,
                clip_on=False,
                in_layout=False,
                zorder=4 - hollow,
            )
    return any(beyond.any() for beyond in sides.values())


def tell_farthest(ax: Axes, x: Floats, y: Floats, names: Sequence[str], length: float) -> None:
    """Write the value of the point that is farthest off each end of the y axis, beside its mark."""
    (low, high), (left, right) = ax.get_ylim(), ax.get_xlim()
    for edge, sign, beyond in ((0, -1, y < low), (1, 1, y > high)):
        if beyond.any():
            k = int(np.where(beyond, sign * y, -np.inf).argmax())
            text, place = f"{names[k]} {labels.number(y[k])}", (x[k] - left) / (right - left)
            # Towards the nearer side if there is room, since a curve comes from the other.
            outward = min(place, 1 - place) * length > labels.width(text) + labels.GAP
            side = 1 if (place > 0.5) == outward else -1
            ax.annotate(
                text,
                (x[k], edge),
                (labels.GAP * side, -3 if edge else 7),
                xycoords=ax.get_xaxis_transform(),
                textcoords="offset points",
                ha="left" if side > 0 else "right",
                va="top" if edge else "bottom",
                fontsize=labels.TICK_SIZE - 1,
                bbox=labels.BACKING,
                in_layout=False,
                zorder=2.5,  # over bars, but under dots
            )

"""Axis limits that follow the bulk of the data, and marks for what they leave out."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from glfit._data.types import Floats
from glfit._report import labels
from glfit._terms.bases.sketch import Sketch

TAIL = 0.02  # the share of the rows at each end that does not set the limits
BAND_TAIL = 0.25  # the same for the ends of bands, which flare where rows are few
PADDING, HEADROOM = 0.06, 0.16  # of the range: at each end, and at one that may get a label
SHARED_REACH, OWN_REACH = 0.35, 1.0  # how far limits go beyond the bulk for the rest, in its ranges
WIDEST_BAND = 0.75  # how far a shared axis goes for bands, in the same unit
FLAT = 1e-9  # a range so small beside its ends is rounding
BEYOND = "Triangles mark what runs off an axis."


class Extent(NamedTuple):
    """What a panel has along its y axis."""

    bulk: Floats  # values that must be seen
    band: Floats  # the ends of its usual intervals
    rest: Floats  # values that are seen if they are near


def central(values: Floats, weights: Floats | None = None, tail: float = TAIL) -> Floats:
    """The least and the greatest value, without that share of the weight at each end."""
    known = np.isfinite(values) & (weights is None or weights > 0)
    if not known.any():
        return np.zeros(0)
    points, counts = Sketch.of(values[known], None if weights is None else weights[known])
    shares = counts.cumsum() / counts.sum()
    return points[[shares.searchsorted(tail, "right"), shares.searchsorted(1 - tail)]]


def limits(extents: Sequence[Extent], reach: float) -> tuple[float, float]:
    """The limits of an axis that shows one panel, or that several share."""
    bulk, band, rest = (np.concatenate(side) for side in zip(*extents, strict=True))
    bulk, shared = bulk if len(bulk) else np.zeros(1), len(extents) > 1
    if shared and (span := np.ptp(bulk)):
        band = band.clip(bulk.min() - WIDEST_BAND * span, bulk.max() + WIDEST_BAND * span)
    seen = np.concatenate([bulk, band])
    reach = reach * np.ptp(seen) or np.inf
    seen = np.append(seen, rest[(rest > seen.min() - reach) & (rest < seen.max() + reach)])
    low, high = seen.min(), seen.max()
    if high - low <= FLAT * (size := np.abs(seen).max()):
        return float(low - (size or 1)), float(high + (size or 1))
    cut = np.array([(rest < low).any(), (rest > high).any()])
    below, above = (high - low) * np.where(cut & (not shared), HEADROOM, PADDING)
    return float(low - below), float(high + above)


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


class Far(NamedTuple):
    """A point that may be off the y axis."""

    x: float
    y: float
    name: str
    side: int = 0  # -1 or 1 if a label is best put to its left or right


def tell_farthest(ax: Axes, points: Sequence[Far], length: float) -> None:
    """Write the value of the point that is farthest off each end of the y axis, beside its mark."""
    (low, high), (left, right) = ax.get_ylim(), ax.get_xlim()
    ranked = sorted(points, key=lambda point: point.y)
    for edge, point in enumerate(ranked[:1] + ranked[-1:]):
        if point.y > high if edge else point.y < low:
            text = f"{point.name} {labels.number(point.y)}"
            place = (point.x - left) / (right - left)
            side = point.side or (1 if place < 0.5 else -1)
            if (place if side < 0 else 1 - place) * length < labels.width(text) + labels.GAP:
                side = -side
            ax.annotate(
                text,
                (point.x, edge),
                (labels.GAP * side, -5 if edge else 7),
                xycoords=ax.get_xaxis_transform(),
                textcoords="offset points",
                ha="left" if side > 0 else "right",
                va="top" if edge else "bottom",
                fontsize=labels.TICK_SIZE - 1,
                bbox=labels.BACKING,
                in_layout=False,
                zorder=2.5,  # over bars, but under dots
            )

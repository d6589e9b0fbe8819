"""A term of two variables as a heat map, coloured only where there are data."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize

from glfit._data.types import Floats, Mask
from glfit._report import axis_ranges, labels, style
from glfit._report.term_panels import MOST_LINES, Remark, label_axis
from glfit._report.term_views import Variable, View

NEAR = 0.06  # of a side: how far from any row a surface is still drawn
MOST_DOTS = 1_000  # more rows would hide the colours
MOST_ROWS = 50  # levels up the side, for which a panel may grow
DOT_ROOM = 4.5  # points along the axis that each of several dots at a level needs
NO_DATA = "#d4d4d4"


def is_map(view: View, length: float) -> bool:
    """Whether curves or dots by level would be too many to read along an axis of that length."""
    if len(view.variables) < 2:
        return False
    x, by = view.variables
    if by.levels is None:
        return True
    if x.levels is None:
        return len(by.grid) > MOST_LINES and (view.by_output or view.in_order(1))
    crowded = len(x.grid) > labels.capacity(length) or view.effect.size * DOT_ROOM > length
    return crowded or len(by.grid) > MOST_LINES


def _upright(view: View) -> int:
    """The variable up the side, where the longer list of names is read more easily."""
    return 0 if view.variables[0].levels is not None else 1


def height(view: View) -> float:
    """What the names up the side need, in points."""
    y = view.variables[_upright(view)]
    return 0 if y.levels is None else (min(len(y.levels), MOST_ROWS) + 0.5) * labels.LINE


def _with_data(view: View) -> Mask:
    x, y = view.variables
    if y.levels is not None:
        return view.supported()
    from scipy.spatial import KDTree

    sides = [np.linspace(0, 1, len(variable.grid)) for variable in (x, y)]
    cells = np.stack(np.meshgrid(*sides, indexing="ij"), axis=-1)
    return KDTree(cells[view.weights > 0]).query(cells)[0] < NEAR


def colour_limit(views: Sequence[View]) -> float:
    """The size of contribution that gets the deepest colour, in maps that share their colours."""
    bulk = max(np.abs(axis_ranges.central(v.sizes, v.weights)).max(initial=0) for v in views)
    largest = max(np.abs(view.sizes[_with_data(view)]).max(initial=0) for view in views)
    return float(min(largest, (1 + 2 * axis_ranges.OWN_REACH) * bulk or largest)) or 1.0


def draw(ax: Axes, view: View, size: tuple[float, float], top: float, unit: str) -> set[Remark]:
    """`size` is that of the axes in points, and `top` the `colour_limit`."""
    up, details, remarks = _upright(view), ["", ""], set()
    lengths = size[::-1] if up == 0 else size
    for k, variable in enumerate(view.variables):
        most = labels.capacity(lengths[k])
        if variable.levels is not None and len(variable.grid) > most and not view.in_order(k):
            view = view.take(k, np.sort(np.argsort(-view.influence(k), kind="stable")[:most]))
            details[k] = f"{most} largest of {len(variable.grid):,} levels"
    values = np.ma.array(view.effect, mask=~_with_data(view))
    x, y = view.variables[1 - up], view.variables[up]
    low, high = np.exp([-top, top]) if view.ratios else (-top, top)
    mesh = ax.pcolormesh(
        _edges(x),
        _edges(y),
        values.T if up else values,
        cmap="RdBu_r",
        norm=(LogNorm if view.ratios else Normalize)(low, high),
        rasterized=True,
    )
    ax.set(facecolor=NO_DATA, xlim=_edges(x)[[0, -1]], ylim=_edges(y)[[0, -1]])
    below, above = (values < low).any(), (values > high).any()
    extend = "both" if below and above else "min" if below else "max" if above else "neither"
    bar = ax.figure.colorbar(mesh, cax=ax.inset_axes((1.03, 0, 0.045, 1)), extend=extend)
    (labels.log_axis if view.ratios else labels.number_axis)(bar.ax.yaxis)
    bar.ax.tick_params(labelsize=labels.TICK_SIZE)
    bar.set_label(unit, fontsize=labels.LABEL_SIZE)
    for axis, k in ((ax.xaxis, 1 - up), (ax.yaxis, up)):
        if (levels := view.variables[k].levels) is not None:
            labels.name_levels(axis, levels, lengths[k])
        label_axis(axis, view.variables[k], lengths[k], details[k])
    if y.levels is not None:
        ax.invert_yaxis()  # so that the names read downwards
    elif len(x.seen):
        dots = x.seen[:MOST_DOTS], y.seen[:MOST_DOTS]  # the sample is in random order
        ax.plot(*dots, ".", color=style.INK, markersize=2, markeredgewidth=0, alpha=0.5)
        remarks.add(Remark.ROWS)
    return remarks | ({Remark.MASKED} if values.mask.any() else set())


def _edges(x: Variable) -> Floats:
    if x.stretched:
        return x.value(np.arange(len(x.grid) + 1) - 0.5)
    half = 0.5 if x.levels is not None or not np.ptp(x.grid) else (x.grid[1] - x.grid[0]) / 2
    return np.append(x.grid - half, x.grid[-1] + half)

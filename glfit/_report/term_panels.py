"""A term drawn against its y axis: curves along numbers, and dots at levels."""

from enum import Enum
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D

from glfit._data.types import Floats
from glfit._report import axis_ranges, labels, style
from glfit._report.term_views import Variable, View

MOST_UNSORTED = 12  # levels without an order that keep their places
MOST_LINES, MOST_NAMED_LINES = 8, 6  # of more levels than the first, the second get a colour
MOST_RIBBONS, BARS = 3, 3  # more bands would hide the curves, so each then has a few bars
NAMED = 4  # levels at each end of a sorted plot that cannot name them all
NAMED_STEP = 0.03  # of the axis, between those
MOST_BARS = 150  # more would merge, so evenly spaced levels get one
FEW_ROWS = 10  # a level with fewer is a hollow dot
DOT_AREAS = 4, 70  # in square points: of the rarest level and of the commonest
MARGIN, RUG = 0.03, 0.035  # of the axes: beside a curve, and the height of a mark in a rug
MOST_SPIKES = 100  # different values
JITTER, DODGE = 0.2, 0.6  # of the distance between levels


class Remark(Enum):
    """What a figure's caption must explain, in its order."""

    BANDS = (
        "Lines and dots are this fit; bands and bars, 95% intervals from the model of all terms."
    )
    NO_BAND = "None is drawn where the data do not determine an effect."
    SIZES = "Larger dots have more rows."
    SPIKES = "Taller marks in a rug have more rows."
    HOLLOW = f"Hollow dots have under {FEW_ROWS} rows."
    BEYOND = axis_ranges.BEYOND
    MASKED = "Grey areas have no data."
    RUG = "rugs"
    RESIDUALS = "partial residuals"
    ROWS = "the dots on maps"


def label_axis(axis: Axis, x: Variable, length: float, detail: str = "") -> None:
    """The variable's name and ticks. Under the name go `detail`, or the rows that are left out."""
    if x.stretched:
        set_scale = axis.axes.set_xscale if axis is axis.axes.xaxis else axis.axes.set_yscale
        set_scale("function", functions=(x.place, x.value))
        labels.stretched_axis(axis, x.grid)
        detail = "log-like scale"
    elif x.levels is None:
        labels.number_axis(axis, x.dated)
        if x.outliers:
            detail = f"{x.outliers:,} outlier{'s' * (x.outliers > 1)} not shown"
    name = labels.fitted(x.name, length)
    axis.set_label_text(f"{name}\n({detail})" if detail else name)


def colours_of(by: Variable) -> list[Any]:
    count = len(by.grid)
    if by.ordered:
        return list(colormaps["viridis"](np.linspace(0, 0.85, count)))
    return list(style.PALETTE[:count])


class Panel:
    """Draws one view on axes whose y limits are set, and gathers what the caption must say."""

    def __init__(self, ax: Axes, length: float, rng: np.random.Generator) -> None:
        self.ax, self.length, self.rng = ax, length, rng
        self.remarks: set[Remark] = set()
        self.keys: list[Line2D] = []  # for a legend
        self._far: list[axis_ranges.Far] = []

    def draw(self, view: View, colour: str) -> None:
        self.ax.axhline(1 if view.ratios else 0, color=style.GREY, linewidth=0.6, zorder=0)
        x, *others = view.variables
        if x.levels is None:
            self._curves(view, colour)
        elif others:
            self._dots_by_level(view)
        else:
            self._dots(view, colour)
        axis_ranges.tell_farthest(self.ax, self._far, self.length)

    def _curves(self, view: View, colour: str) -> None:
        view = view.with_last_step(MARGIN)
        x, *others = view.variables
        margin = MARGIN * np.ptp(x.grid) or 1
        ends = x.grid[0] - margin, x.grid[-1] + margin
        if x.stretched:
            ends = tuple(x.value((len(x.grid) - 1) * np.array([-MARGIN, 1 + MARGIN])))
        self.ax.set_xlim(ends)
        if others:
            self._curves_by_level(view)
        else:
            self._residuals(view, x.seen)
            self._curve(x.grid, view.effect, colour, 2)
            self._ribbon(x.grid, view.lower, view.upper, colour, 0.18)
        self._rug(x.seen[(x.seen >= x.grid[0]) & (x.seen <= x.grid[-1])])
        label_axis(self.ax.xaxis, x, self.length)

    def _rug(self, seen: Floats) -> None:
        """A mark for each value. Where the rows share a few values, its height is their number."""
        if not len(seen):
            return
        values, counts = np.unique(seen, return_counts=True)
        look: dict[str, Any] = {"color": style.INK, "transform": self.ax.get_xaxis_transform()}
        self.remarks.add(Remark.RUG)
        if len(values) <= min(MOST_SPIKES, len(seen) / FEW_ROWS):
            heights = np.outer(RUG * (0.4 + 3 * counts / counts.max()), [0, 1, np.nan]).ravel()
            self.ax.plot(values.repeat(3), heights, alpha=0.4, linewidth=1.6, zorder=1, **look)
            self.remarks.add(Remark.SPIKES)
        else:
            look["alpha"] = float(np.clip(8 / np.sqrt(len(values)), 0.12, 0.5))
            heights = np.full(len(values), RUG / 2)
            self.ax.plot(values, heights, "|", markersize=5, markeredgewidth=0.7, zorder=1, **look)

    def _curves_by_level(self, view: View) -> None:
        """Each over its own rows' range. Of many levels, those that matter most are named."""
        (x, by), shown, title = view.variables, view.supported(), ""
        assert by.levels is not None
        named, colours = np.arange(len(by.grid)), colours_of(by)
        if many := len(named) > MOST_LINES:
            named = np.argsort(-view.influence(1), kind="stable")[:MOST_NAMED_LINES]
            title, colours = f"\n({len(named)} largest of {len(by.grid):,})", [*style.PALETTE]
            others = np.delete(np.where(shown, view.effect, np.nan), named, axis=1).T
            lines = [np.column_stack([x.grid, other]) for other in others]
            self.ax.add_collection(LineCollection(lines, colors=style.GREY, linewidths=0.6), False)
            for where in others:
                self._mark_exits(x.grid, where, style.GREY, 3)
        for j, colour in zip(named, colours, strict=False):
            at = np.flatnonzero(shown[:, j])
            self.keys.append(self._curve(x.grid[at], view.effect[at, j], colour, 1.7))
            if len(by.grid) <= MOST_RIBBONS:
                self._ribbon(x.grid[at], view.lower[at, j], view.upper[at, j], colour, 0.12)
            elif not many and len(at):  # the levels take turns along the axis
                turns = (np.arange(BARS) + (j + 0.5) / len(named)) / BARS
                at = at[np.unique((turns * len(at)).astype(int))]
                self._bars(x.grid[at], view.lower[at, j], view.upper[at, j], colour, 0.9)
        self._legend(view, [by.levels[j] for j in named], title)

    def _curve(self, x: Floats, y: Floats, colour: Any, width: float) -> Line2D:
        marker = "o" if len(x) == 1 else ""
        (line,) = self.ax.plot(x, y, color=colour, linewidth=width, marker=marker, zorder=3)
        self._mark_exits(x, y, colour, 6)
        return line

    def _mark_exits(self, x: Floats, y: Floats, colour: Any, size: float) -> None:
        """A triangle where each stretch of a curve that is off the axis begins or ends."""
        low, high = self.ax.get_ylim()
        side = (y > high).astype(int) - (y < low)
        for run in np.split(np.arange(len(x)), np.flatnonzero(np.diff(side)) + 1):
            if len(run) and side[run[0]]:
                outward = -1 if run[0] == 0 else 1
                place, farthest = x[run[min(outward, 0)]], y[run][(side * y)[run].argmax()]
                self._mark(np.array([place]), np.array([farthest]), colour, size)
                self._far.append(axis_ranges.Far(place, farthest, "to", outward))

    def _mark(self, x: Floats, y: Floats, colour: Any, size: float, hollow: bool = False) -> None:
        if axis_ranges.mark_beyond(self.ax, x, y, colour, size, hollow):
            self.remarks.add(Remark.BEYOND)

    def _ribbon(self, x: Floats, lower: Floats, upper: Floats, colour: Any, alpha: float) -> None:
        if self._has_band(lower):
            self.ax.fill_between(x, lower, upper, color=colour, alpha=alpha, linewidth=0)
            for end, k in ((lower, np.nanargmin(lower)), (upper, np.nanargmax(upper))):
                self._mark(x[[k]], end[[k]], colour, 4, hollow=True)

    def _bars(self, x: Floats, lower: Floats, upper: Floats, colour: Any, width: float) -> None:
        if self._has_band(lower):
            self.ax.vlines(x, lower, upper, color=colour, alpha=0.7, linewidth=width)
            self._mark(np.tile(x, 2), np.append(lower, upper), colour, 2 + 1.5 * width, hollow=True)

    def _has_band(self, lower: Floats) -> bool:
        known = np.isfinite(lower)
        self.remarks |= {Remark.BANDS} if known.any() else set()
        self.remarks |= set() if known.all() else {Remark.NO_BAND}
        return bool(known.any())

    def _residuals(self, view: View, places: Floats) -> None:
        if view.residuals is not None:
            left, right = self.ax.get_xlim()
            inside = (places >= left) & (places <= right)
            style.dots(self.ax, places[inside], view.residuals[inside], style.POINTS)
            self._mark(places[inside], view.residuals[inside], style.POINTS, 3)
            self.remarks.add(Remark.RESIDUALS)

    def _dots(self, view: View, colour: str) -> None:
        ax, count = self.ax, len(view.effect)
        all_named = count <= labels.capacity(self.length)
        many = count > MOST_UNSORTED
        if by_effect := view.random or (many and not view.in_order(0)):
            # Equal effects differ by rounding error, which must not decide their order.
            shares = view.sizes / (np.nanmax(np.abs(view.sizes)) or 1)
            view = view.take(0, np.argsort(shares.round(9), kind="stable"))
        (x,), places = view.variables, view.variables[0].grid
        assert x.levels is not None
        ax.set_xlim(-0.5, count - 0.5)
        if by_effect and not all_named:
            places = _spread(count)
            ends = np.r_[:NAMED, count - NAMED : count]
            ax.set_xlim(-NAMED_STEP, 1 + NAMED_STEP)
            labels.name_extremes(ax, places[ends], [x.levels[k] for k in ends], self.length)
        else:
            labels.name_levels(ax.xaxis, x.levels, self.length)
        kind = "columns" if view.unit == "coefficient" else "levels"
        label_axis(ax.xaxis, x, self.length, f"{count:,} {kind}, sorted" * (by_effect and many))
        jittered = x.seen + self.rng.uniform(-JITTER, JITTER, len(x.seen))
        self._residuals(view, jittered if all_named else _moved(jittered, places))
        barred = np.arange(count)
        if count > MOST_BARS:
            barred = np.unique(places.searchsorted(np.linspace(places[0], places[-1], MOST_BARS)))
        shade, width = (colour, 1.5) if all_named else (style.GREY, 0.7)
        self._bars(places[barred], view.lower[barred], view.upper[barred], shade, width)
        if many and view.counts is not None:
            self._sized_dots(places, view.effect, view.counts, colour)
        else:
            self._plain_dots(places, view.effect, view.counts, colour, 5 if all_named else 2.5)
        self._name_far(places, view.effect, x)

    def _name_far(self, places: Floats, values: Floats, x: Variable) -> None:
        assert x.levels is not None
        for k in {np.nanargmin(values), np.nanargmax(values)} if np.isfinite(values).any() else ():
            name = labels.names([x.levels[k]], self.length / 4)[0]
            self._far.append(axis_ranges.Far(places[k], values[k], name + ":"))

    def _sized_dots(self, x: Floats, y: Floats, counts: Floats, colour: str) -> None:
        least, most = DOT_AREAS
        crowding = np.clip(self.length / len(x) / 5, 0.4, 1)
        areas = least + (most * crowding - least) * np.sqrt(counts / max(counts.max(), 1))
        self.ax.scatter(x, y, areas, colour, linewidths=0, zorder=3, rasterized=len(x) > 1000)
        self._mark(x, y, colour, 6)
        self.remarks.add(Remark.SIZES)

    def _plain_dots(
        self, x: Floats, y: Floats, counts: Floats | None, colour: Any, size: float, line: str = ""
    ) -> Line2D:
        (dots,) = self.ax.plot(
            x, y, "o" + line, color=colour, markersize=size, linewidth=1, zorder=3
        )
        if counts is not None and (few := (counts < FEW_ROWS) & np.isfinite(y)).any():
            self.ax.plot(x[few], y[few], "o", color="white", markersize=size - 2.2, zorder=3)
            self.remarks.add(Remark.HOLLOW)
        self._mark(x, y, colour, 6)
        return dots

    def _dots_by_level(self, view: View) -> None:
        """Side by side, and joined only along an order."""
        (x, by), shown = view.variables, view.supported()
        assert x.levels is not None and by.levels is not None
        self.ax.set_xlim(-0.5, len(x.grid) - 0.5)
        for j, colour in enumerate(colours_of(by)):
            places = x.grid + DODGE * ((j + 0.5) / len(by.grid) - 0.5)
            visible, values = shown[:, j], np.where(shown[:, j], view.effect[:, j], np.nan)
            counts = None if view.counts is None else view.counts[:, j]
            self._bars(places[visible], view.lower[visible, j], view.upper[visible, j], colour, 1)
            self.keys.append(self._plain_dots(places, values, counts, colour, 4.5, "-" * x.ordered))
            self._name_far(places, values, x)
        for place in x.grid[1:] - 0.5:
            self.ax.axvline(place, color=style.FAINT, linewidth=0.6, zorder=0)
        labels.name_levels(self.ax.xaxis, x.levels, self.length)
        label_axis(self.ax.xaxis, x, self.length)
        self._legend(view, by.levels)

    def _legend(self, view: View, levels: list[Any], detail: str = "") -> None:
        """A legend of classes or responses serves the whole figure, so it is not drawn here."""
        if not view.by_output:
            style.legend(
                self.ax,
                self.keys,
                labels.names(levels),
                title=labels.fitted(view.variables[1].name, labels.LONGEST, labels.TICK_SIZE)
                + detail,
                loc="center left",
                bbox_to_anchor=(1, 0.5),
                alignment="left",
                handlelength=1,
                handletextpad=0.5,
            )


def _spread(count: int) -> Floats:
    """Places from 0 to 1 for sorted levels, with room to name those at the ends."""
    step = max(NAMED_STEP, 1 / (count - 1))
    knots = [0, NAMED, count - 1 - NAMED, count - 1]
    return np.interp(np.arange(count), knots, [0, NAMED * step, 1 - NAMED * step, 1])


def _moved(ranks: Floats, places: Floats) -> Floats:
    return np.interp(ranks, np.arange(len(places)), places)

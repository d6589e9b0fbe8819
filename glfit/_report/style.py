"""What the plots share: figures, panels, colours, samples and the λ axis."""

from collections.abc import Sequence
from contextvars import ContextVar
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from glfit._data.rows import Table
from glfit._data.types import Array, Floats, Index
from glfit._fitting.fit import Fit
from glfit._report import labels
from glfit._report.tables import label
from glfit._runtime.errors import InputError

_COLOURS = "0072b2 d55e00 009e73 cc79a7 e69f00 56b4e9 6a3d9a 8c564b a6a61c c1272d 17becf 1b3a6b"
PALETTE = ["#" + colour for colour in _COLOURS.split()]
FAINT, GREY, POINTS, REMARK, INK = "#e6e6e6", "#b0b0b0", "#888888", "#666666", "#333333"
MOST_POINTS = 5_000
STREAM = 1996  # any number but 0
# The width and height of a panel in points, by the number in a row.
PANEL_SIZES = {1: (330.0, 215.0), 2: (255.0, 180.0), 3: (205.0, 155.0)}
PADDING, LEGEND_KEY = 6, 40  # in points: about each panel, and beside each name in a legend

# Figures for the page stay out of pyplot, where they would be shown and never freed.
detached: ContextVar[bool] = ContextVar("detached", default=False)


def new_figure(width: float, height: float) -> Figure:
    if detached.get():
        return Figure(figsize=(width, height), layout="constrained")
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout="constrained")


def canvas(ax: Axes | None) -> tuple[Any, Axes]:
    if ax is not None and not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    ax = new_figure(7.5, 4.5).subplots() if ax is None else ax
    return ax.figure.figure, tidy(ax)


def across(count: int) -> int:
    """The number of panels in a row."""
    return 2 if count == 4 else max(min(count, 3), 1)


class Sheet:
    """A figure of panels. Their size is fixed, and the figure grows to hold their labels.

    So a panel knows how many labels it has room for. Lengths are in points.
    """

    def __init__(self, count: int, least_width: float = 0) -> None:
        self._across = across(count)
        self._down = max(-(-count // self._across), 1)
        width, self.height = PANEL_SIZES[self._across]
        self.width, self.figure = max(width, least_width), new_figure(1, 1)
        self._grid = self.figure.add_gridspec(self._down, self._across)
        self.axes = [tidy(self.figure.add_subplot(self._grid[k])) for k in range(count)]

    def legend(self, lines: list[Any], levels: Sequence[object]) -> None:
        """One for all panels, above them."""
        names = labels.names(levels, 1.5 * labels.LONGEST)
        each = max(map(labels.width, names)) + LEGEND_KEY
        columns = max(int(self._across * self.width / each), 1)
        legend(self.figure, lines, names, loc="outside upper center", ncols=columns)

    def finish(self, remarks: Sequence[str]) -> Figure:
        """Size the figure, and write the caption."""
        figure, down = self.figure, self._down
        # Labels are measured with the panels at their final size.
        self._grid.update(left=0, right=1, bottom=0, top=1, wspace=0, hspace=0)
        figure.set_size_inches(self._across * self.width / 72, down * self.height / 72)
        margins = np.zeros((down * self._across, 4))
        for k, ax in enumerate(self.axes):
            ax.set_subplotspec(self._grid[k])
            outer = ax.get_tightbbox(for_layout_only=True)
            assert outer is not None
            margins[k] = (
                np.abs(np.subtract(outer.extents, ax.bbox.extents)) * 72 / figure.dpi + PADDING
            )
        left, below, right, above = margins.reshape(down, self._across, 4).transpose(2, 0, 1)
        width = self._across * self.width + left.max(axis=0).sum() + right.max(axis=0).sum()
        height = down * self.height + below.max(axis=1).sum() + above.max(axis=1).sum()
        others: list[Artist] = [*figure.legends]
        if text := " ".join(remark for remark in remarks if remark):
            lines = labels.fitted(text, width - 4 * PADDING, labels.TICK_SIZE, len(text))
            others.append(figure.supxlabel(lines, fontsize=labels.TICK_SIZE, color=REMARK))
        for other in others:
            height += other.get_window_extent().height * 72 / figure.dpi + 2 * PADDING
        figure.set_size_inches(width / 72, height / 72)
        pad = PADDING / 72
        figure.set_layout_engine("constrained", w_pad=pad, h_pad=pad, wspace=0, hspace=0)
        return figure


def legend(on: Axes | Figure, lines: list[Any], names: Sequence[str], **options: Any) -> None:
    """Names are set afterwards, since matplotlib before 3.10 drops one that starts with _."""
    sizes = {"fontsize": labels.TICK_SIZE, "title_fontsize": labels.TICK_SIZE}
    made = on.legend(lines, ["name"] * len(lines), **{"frameon": False} | sizes | options)
    for text, name in zip(made.get_texts(), names, strict=True):
        text.set_text(name)


def tidy(ax: Axes) -> Axes:
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=labels.TICK_SIZE)
    for axis in (ax.xaxis, ax.yaxis):
        axis.label.set_fontsize(labels.LABEL_SIZE)
        labels.number_axis(axis)
    return ax


def title(ax: Axes, text: str) -> None:
    # Without y, matplotlib measures both axes again whenever the panel is measured or drawn.
    ax.set_title(text, fontsize=labels.TITLE_SIZE, pad=8, y=1)


def leading_terms(fit: Fit) -> tuple[Index, list[str]]:
    """The terms that get a colour of their own, and every term's colour.

    They are ranked on the whole path, so that all results on it agree.
    """
    fitted = fit.path
    size = fitted.effects(fitted.fits.theta).mean(axis=0)
    leading = np.argsort(-size, kind="stable")[: len(PALETTE)]
    colours = [GREY] * len(size)
    for k, colour in zip(leading, PALETTE, strict=False):
        colours[k] = colour
    return leading, colours


def lambda_axis(ax: Axes, fit: Fit) -> None:
    """λ falls to the right, so that models grow from left to right. The fit's λ is marked."""
    lam = np.append(fit.path.fits.lam, fit.lam)
    if lam.min() > 0:
        ax.set_xscale("log")
    elif lam.max() > 0:
        ax.set_xscale("symlog", linthresh=lam[lam > 0].min(), linscale=0.4)
    if lam.min() < lam.max():
        ax.set_xlim(lam.max() * 1.05, lam.min() / 1.05)
    else:
        ax.invert_xaxis()
    if lam.min() > 0:
        labels.log_axis(ax.xaxis)
    how = "" if fit.chosen_by is None else f", chosen by {label(fit.chosen_by)}"
    ax.axvline(fit.lam, color=INK, linestyle="--", linewidth=1)
    if len(beyond := fit.path.fits.lam[fit.path.fits.nonconvex]):
        ax.axvspan(beyond[0], beyond[-1], color=GREY, alpha=0.2, linewidth=0, zorder=0)
        how += "; shaded: not convex"
    ax.set_xlabel(f"λ  (dashed: {labels.number(fit.lam)}{how})")


def generator(seed: int) -> np.random.Generator:
    """A stream apart from `default_rng(seed)`, from which simulated data may well have come."""
    return np.random.default_rng([seed, STREAM])


def sample(table: Table, rng: np.random.Generator) -> Index:
    """Positions of the rows to draw. The first so many of them are a random sample too.

    A row that stands for several observations may come as often.
    """
    return table.rows_of(rng.choice(table.nobs, min(table.nobs, MOST_POINTS), replace=False))


def on_sample(what: str, count: int, total: int, unit: str = "rows") -> str:
    """A sentence for a caption, unless nothing is left out."""
    return f"{what} show a random sample of {count:,} of {total:,} {unit}." * (count < total)


def dots(ax: Axes, x: Array, y: Floats, colour: str = INK, alpha: float | None = None) -> None:
    alpha = alpha or float(np.clip(12 / np.sqrt(len(x) + 1), 0.15, 0.7))
    ax.scatter(x, y, s=9, color=colour, alpha=alpha, linewidths=0, rasterized=True, zorder=1)

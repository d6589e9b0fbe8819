"""Text that fits: users' names, and ticks whose labels never touch. Lengths are in points."""

import os
import re
from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.font_manager import FontProperties
from matplotlib.markers import TICKDOWN
from matplotlib.textpath import text_to_path
from matplotlib.transforms import ScaledTranslation

from glfit._data.types import Floats
from glfit._report.text import visible

TICK_SIZE, LABEL_SIZE, TITLE_SIZE = 8, 9, 10
LINE = 1.3 * TICK_SIZE  # the room that a line of a tick label needs
GAP = 6  # between labels side by side
HINTING = 1.06  # text on a coarse screen is wider than its outline
LONGEST = 100  # of a level's name beside an axis, or a third of the axis if that is more
MOST_LINES = 3  # of a level's name under an axis
GROUPED_FROM = 10_000  # smaller numbers, such as years, have no separator
SUFFIXES = {1e9: "B", 1e6: "M"}
PLAIN = 1e-4, 1e12  # numbers outside this range get an exponent
LINEAR_RATIO, FEW_DECADES = 5, 300  # of a logarithmic axis's ends, up to which ticks are denser
BACKING = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1}  # of text among the data
LEADER = "#888888"
CONTEXT = 3  # characters kept before the place where two long names differ
ZERO_ROOM = 5  # steps of a stretched grid between the tick at 0 and the next


def escaped(text: str) -> str:
    """Safe from matplotlib's $...$."""
    return text.replace("$", r"\$")


@lru_cache(maxsize=4096)
def width(text: str, size: float = TICK_SIZE) -> float:
    """The width of the longest line."""
    font, measure = FontProperties(size=size), text_to_path.get_text_width_height_descent
    return HINTING * max(measure(line, font, False)[0] for line in text.split("\n"))


def _shortened(text: str, room: float, size: float) -> str:
    """With the middle left out, if need be."""
    short, kept = text, min(len(text), int(room))
    while kept > 2 and (full := width(short, size)) > room:
        kept = max(min(kept - 1, int(len(short) * room / full)), 2)
        short = f"{text[: kept - kept // 2]}…{text[len(text) - kept // 2 :]}"
    return short


def _lines(text: str, room: float, size: float) -> list[str]:
    """Broken after spaces and punctuation. A long word still overruns."""
    lines = [""]
    for word in re.split(r"(?<=[ _:/])|(?<=\w-)(?=\D)", text):
        if lines[-1] and width((lines[-1] + word).rstrip(), size) > room:
            lines.append("")
        lines[-1] += word
    return [line.rstrip() for line in lines if line] or [""]


def fitted(text: object, room: float, size: float = LABEL_SIZE, most_lines: int = 1) -> str:
    """Users' text on so many lines of that length."""
    lines = _lines(visible(text), room, size)
    if len(lines) > most_lines:
        start = "".join(line + " " * (line[-1:] not in "_:/-") for line in lines[most_lines - 1 :])
        lines[most_lines - 1 :] = [start.rstrip()]
    return escaped("\n".join(_shortened(line, room, size) for line in lines))


def names(levels: Sequence[object], room: float | Floats = LONGEST) -> list[str]:
    """Each on one line of that length. Those that are shortened stay different."""
    texts, rooms = [visible(level) for level in levels], np.broadcast_to(room, len(levels))
    short = [_shortened(text, room, TICK_SIZE) for text, room in zip(texts, rooms, strict=True)]
    alike = defaultdict(list)
    for k, text in enumerate(short):
        alike[text].append(k)
    for group in alike.values():
        for k in group if len(group) > 1 else ():
            others = (texts[j] for j in group if j != k)
            shared = max(len(os.path.commonprefix([texts[k], other])) for other in others)
            start = max(shared - CONTEXT, 0)
            rest = "…" * bool(start) + texts[k][start:]
            while len(rest) > 2 * CONTEXT + 2 and width(rest) > rooms[k]:
                rest = rest.removesuffix("…")[:-1] + "…"
            short[k] = rest
    return [escaped(text) for text in short]


def capacity(length: float) -> int:
    """The number of levels that can be named along an axis."""
    return int(length / LINE)


def name_levels(axis: Axis, levels: Sequence[object], length: float) -> None:
    """Ticks at 0, 1, ...: level if they fit, or else upright; of too many, every so many."""
    stride = -(-len(levels) // capacity(length)) or 1
    shown, spacing = levels[::stride], length / max(len(levels), 1) * stride
    texts, turned = names(shown, max(LONGEST, length / 3)), False
    if axis is axis.axes.xaxis:
        broken = [_lines(visible(level), spacing - GAP, TICK_SIZE) for level in shown]
        wrapped = ["\n".join(lines) for lines in broken]
        # The labels at the ends may reach a little beyond the axis.
        halves = np.array([0, *(width(text) / 2 for text in wrapped), 0]) + GAP / 2
        halves[[0, -1]] = spacing / 2 - 2 * GAP
        turned = max(map(len, broken), default=0) > MOST_LINES or not _clear(halves, spacing)
        texts = texts if turned else [escaped(text) for text in wrapped]
    axis.set_ticks(range(0, len(levels), stride), texts, rotation=90 * turned)


def _clear(halves: Floats, distances: float | Floats) -> bool:
    """Whether neighbours with these half widths stay apart."""
    return bool((halves[1:] + halves[:-1] <= distances).all())


def name_extremes(ax: Axes, places: Floats, levels: Sequence[object], length: float) -> None:
    """Name the first and last few of some sorted levels, in two staircases under the axis."""
    half, (start, stop) = len(levels) // 2, ax.get_xlim()
    # Each name shares its line with the one as far from the other end.
    line = length * np.abs(places - places[::-1]) / (stop - start) - 3 * GAP
    facing = np.array([width(visible(level)) for level in levels])[::-1]
    ax.set_xticks(places, names(levels, np.maximum(line / 2, line - facing)))
    ax.tick_params(axis="x", length=0, pad=0)
    for k, (place, text) in enumerate(zip(places, ax.get_xticklabels(), strict=True)):
        drop, side = (LINE * (half - k), 1) if k < half else (LINE * (k - half + 1), -1)
        shift = ScaledTranslation(2 * side / 72, -drop / 72, ax.figure.dpi_scale_trans)
        text.set(ha="left" if side > 0 else "right", va="baseline")
        text.set_transform(ax.get_xaxis_transform() + shift)
        look: dict[str, Any] = {
            "color": LEADER,
            "markersize": drop,
            "markeredgewidth": 0.6,
            "clip_on": False,
        }
        ax.plot(place, 0, marker=TICKDOWN, transform=ax.get_xaxis_transform(), **look)


def number(value: float) -> str:
    """To three digits."""
    return Numbers().format_ticks([float(f"{value:.3g}")])[0]


class Numbers(ticker.Formatter):
    """Whole labels, since a multiplier in the corner is easily missed and runs into the title."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return f"{x:.6g}"

    def format_ticks(self, values: Any) -> list[str]:
        values = np.array(values, float)
        top = np.abs(values).max(initial=0)
        step = np.abs(np.diff(values)).min(initial=top) or 1
        values[np.abs(values) < 1e-9 * step] = 0
        if top and not PLAIN[0] <= top < PLAIN[1]:
            return [self.fix_minus(f"{value:.12g}") for value in values]
        unit = next((unit for unit in SUFFIXES if top >= unit and step >= unit / 100), 1)
        scaled, comma = values / unit, "," * bool(top >= GROUPED_FROM)
        slack = 1e-6 * step / unit
        exact = (d for d in range(15) if np.abs(scaled.round(d) - scaled).max(initial=0) < slack)
        digits, suffix = next(exact, 15), SUFFIXES.get(unit, "")
        texts = [f"{v:{comma}.{digits}f}{suffix}" if v or not suffix else "0" for v in scaled]
        return [self.fix_minus(text) for text in texts]


class Apart(ticker.Locator):
    """Another locator's ticks, thinned when drawn until their labels are apart."""

    def __init__(self, axis: Axis, base: ticker.Locator) -> None:
        self._axis, self._base = axis, base
        self._last: tuple[Any, Any] = None, None
        base.set_axis(axis)

    def nonsingular(self, v0: float, v1: float) -> tuple[float, float]:
        return self._base.nonsingular(v0, v1)

    def __call__(self) -> Any:
        """One drawing asks dozens of times."""
        ax, (low, high) = self._axis.axes, sorted(self._axis.get_view_interval())
        upright = self._axis is ax.yaxis
        state = low, high, upright, ax.bbox.size[int(upright)] * 72 / ax.figure.dpi
        if self._last[0] != (key := (state, self._axis.get_major_formatter())):
            self._last = key, self._thinned(*state)
        return self._last[1].copy()

    def _thinned(self, low: float, high: float, upright: bool, length: float) -> Any:
        ticks, slack = np.array(self._base()), 1e-9 * (high - low)
        ticks = ticks[(ticks >= low - slack) & (ticks <= high + slack)]
        span = np.ptp(self._axis.get_transform().transform([low, high]))
        for stride in range(1, len(ticks)):
            kept = ticks[int(np.abs(ticks).argmin()) % stride :: stride]
            steps = np.diff(self._axis.get_transform().transform(kept)) / span
            texts = self._axis.get_major_formatter().format_ticks(kept.tolist())
            sizes = [LINE * len(t.splitlines()) if upright else width(t) + GAP for t in texts]
            if _clear(np.array(sizes) / 2, steps * length):
                return kept
        return ticks[:1]


def number_axis(axis: Axis, dated: bool = False) -> None:
    """Ticks for numbers or dates."""
    locator: ticker.Locator = ticker.MaxNLocator(6, steps=[1, 2, 5, 10])
    if dated:
        locator = calendar = dates.AutoDateLocator(minticks=3, maxticks=12)
        axis.set_major_formatter(_Dates(calendar))
    else:
        axis.set_major_formatter(Numbers())
    axis.set_major_locator(Apart(axis, locator))


def log_axis(axis: Axis) -> None:
    """Ticks for a logarithmic axis whose limits are final."""
    low, high = sorted(axis.get_view_interval())
    locator = ticker.LogLocator(subs=(1, 2, 5) if high < FEW_DECADES * low else (1,), numticks=12)
    if high > LINEAR_RATIO * low:
        axis.set_major_locator(Apart(axis, locator))
        axis.set_major_formatter(lambda value, _: number(value))
    else:
        number_axis(axis)
    axis.set_minor_formatter(ticker.NullFormatter())


def stretched_axis(axis: Axis, grid: Floats) -> None:
    """Ticks for an axis that draws the grid evenly, and is logarithmic except near 0."""
    steps, top = np.diff(grid), np.abs(grid).max()
    least = max(ZERO_ROOM * steps.min(), np.abs(grid).min() / 2)
    decades = 10.0 ** np.arange(np.floor(np.log10(least)), np.log10(top))
    sizes = np.outer(decades, (1, 3) if top < FEW_DECADES * least else 1).ravel()
    sizes = sizes[sizes >= least]
    ticks = np.concatenate([-sizes[::-1], [0], sizes])
    axis.set_major_locator(Apart(axis, ticker.FixedLocator(ticks.tolist())))
    axis.set_major_formatter(lambda value, _: Numbers().format_ticks([value])[0])


class _Dates(dates.ConciseDateFormatter):
    """What the ticks share, such as the year, goes under the first and not in a corner."""

    def format_ticks(self, values: Any) -> list[str]:
        texts = super().format_ticks(values) if len(values) else []
        if texts and (offset := super().get_offset()):
            first = dates.num2date(values[0])
            shared = f"{first:%Y}" if offset.count("-") < 2 else f"{first:%Y-%m-%d}"
            month = f"{first:%b} " * (offset.count("-") == 1 and texts[0].isdigit())
            texts[0] += f"\n{month}{shared}" * (texts[0] != shared)
        return texts

    def get_offset(self) -> str:
        return ""

"""Predictions against outcomes: calibration, lift, and observed beside expected."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from glfit._data.kinds import Numbers
from glfit._data.types import TINY, Floats, Index
from glfit._evaluation import metrics
from glfit._evaluation.scored import Scored
from glfit._fitting.fitted_path import FittedPath
from glfit._inference.bands import Bands, banded
from glfit._report import labels, style
from glfit._report import residual_panels as panels

MOST_OUTPUTS, MOST_LEVELS, LIFT_POINTS = 4, 30, 200
DATED = re.compile(r"\[(-inf|\d{4}-[\d :-]+), (inf|\d{4}-[\d :-]+)\)")  # as `intervals` has them


def plot(path: FittedPath, rows: Scored, by: list[Bands], count: int) -> Figure:
    family, n, w = path.family, len(rows.y), rows.weights
    sizes = metrics.exposures(family, rows)
    seen, mean = (each.reshape(n, -1) for each in family.calibrated(rows.y, rows.expected))
    of_means = np.array_equal(mean.ravel(), rows.expected.ravel(), True)  # and not of a quantile
    names: list[Any] = list(family.mean_labels) if family.mean_labels else [None]
    shown = np.sort(np.argsort(-w @ seen * family.categorical, kind="stable")[:MOST_OUTPUTS])
    shares = family.takes_classes
    lifts = shares or family.survival or family.bounds[0] == 0
    most = 1.0 if shares or not of_means else np.inf if lifts else None
    known = not np.isnan(mean).any()  # a Cox model may lack its baseline
    what = "events for each row" if family.survival else "share" if shares else "mean"
    what = what if of_means else "share below"
    sheet = style.Sheet(len(shown) * (known * of_means + lifts + known * max(len(by), 1)))
    axes = iter(sheet.axes)

    def titled(text: str, k: int) -> Axes:
        text += "" if names[k] is None else f": {names[k]}"
        style.title(ax := next(axes), labels.fitted(text, sheet.width, labels.TITLE_SIZE))
        return ax

    for k in shown:
        y, expected = seen[:, k], mean[:, k]
        score = rows.eta if family.survival else rows.expected.reshape(n, -1)[:, k] / sizes
        means = partial(_means, y, expected, rows, sizes, most)
        if known and shares:
            panels.calibration_of_shares(titled("Calibration", k), expected, y, w, 1 / w)
        elif known and of_means:
            _calibration(titled("Calibration", k), score, means, rows, what)
        if lifts:
            _lift(titled("Lift", k), score, w * y, w * sizes, bool(np.ptp(sizes)))
        ranked = banded("risk" if family.survival else "prediction", Numbers(score), w, count)
        for bands in (by or [ranked]) * known:
            ax = titled("Observed and expected", k)
            _beside(ax, bands, means(bands.codes), rows, sheet.width)
            ax.set_ylabel(what)
    return sheet.finish(
        [
            panels.ON_CALIBRATION * (known and of_means),
            "Lift takes the rows from the highest prediction down; the diagonal is chance." * lifts,
            "Dots are observed, with 95% intervals, and the line or dash is expected." * known,
            "Means are per unit of exposure." * bool(np.ptp(sizes)),
            f"The {len(shown)} first or largest of {len(names):,}." * (len(shown) < len(names)),
        ]
    )


def _means(
    y: Floats, mean: Floats, rows: Scored, sizes: Floats, most: float | None, codes: Index
) -> Floats:
    """By group: the expected mean, the observed one, and its bounds.

    Unless `most` is None, the means lie between 0 and that.
    """
    w = rows.weights
    total = np.bincount(codes, w * sizes)
    expected, seen = (
        np.array([np.bincount(codes, w * values) for values in (mean, y)], float) / total
    )
    errors = y - mean - (seen - expected)[codes] * sizes
    squares = np.bincount(codes, rows.frequencies * (rows.precisions * errors) ** 2)
    half = panels.Z * np.sqrt(squares) / total
    if most is None:
        return np.array([expected, seen, seen - half, seen + half])
    # A group without an event has no spread of its own, and takes that of all rows.
    squared, variance = w * rows.precisions, seen * (1 - seen / most)
    dispersion = squared @ (y - mean) ** 2 / (squared @ (mean * (1 - mean / most)) + TINY)
    slack = panels.Z**2 * dispersion * np.bincount(codes, squared * sizes) / total**2
    np.divide(half**2, variance, out=slack, where=(variance > TINY) & (half > TINY))
    return np.array([expected, seen, *panels.score_interval(seen, slack, most == 1)])


def _calibration(
    ax: Axes, score: Floats, means: Callable[[Index], Floats], rows: Scored, what: str
) -> None:
    count = int(np.clip(rows.frequencies.sum() // panels.ROWS_PER_BIN, 2, panels.MOST_BINS))
    codes = banded("", Numbers(score), rows.frequencies, count).codes
    panels.calibration(ax, *means(codes))
    ax.set(xlabel=f"predicted {what}", ylabel=f"observed {what}")


def _lift(ax: Axes, score: Floats, outcomes: Floats, sizes: Floats, exposed: bool) -> None:
    _, ties = np.unique(-score, return_inverse=True)
    x, y = (
        np.append(0, np.bincount(ties, v).cumsum()) / max(v.sum(), TINY) for v in (sizes, outcomes)
    )
    grid = np.linspace(0, 1, LIFT_POINTS)
    ax.plot(grid, np.interp(grid, x, y), color=style.PALETTE[0], linewidth=2)
    ax.plot([0, 1], [0, 1], color=style.GREY, linewidth=0.8, zorder=0)
    ax.set(xlabel=f"share of {'exposure' if exposed else 'rows'}", ylabel="share of the outcome")


def _beside(ax: Axes, bands: Bands, found: Floats, rows: Scored, length: float) -> None:
    kept = np.sort(np.argsort(-np.bincount(bands.codes, rows.weights), kind="stable")[:MOST_LEVELS])
    (expected, seen, lower, upper), x = found[:, kept], np.arange(len(kept))
    line = "-" if bands.ordered else ""
    ax.plot(x, expected, "_" + line, color=style.PALETTE[1], markersize=11, markeredgewidth=1.6)
    ax.plot(x, seen, "o", color=style.PALETTE[0], markersize=4)
    ax.vlines(x, lower, upper, color=style.PALETTE[0], linewidth=1)
    ax.set_xlim(-0.5, len(x) - 0.5)
    labels.name_levels(ax.xaxis, [_short(bands.labels[k], bands.ordered) for k in kept], length)
    cut = f"\n({len(kept)} largest of {len(bands.labels):,})" * (len(kept) < len(bands.labels))
    ax.set(xlabel=labels.fitted(bands.name, length) + cut)


def _short(label: object, ordered: bool) -> object:
    """A band of dates goes by its start alone, since two would not fit."""
    if isinstance(label, pd.Interval):
        left, right = (f"{end:g}".replace("-", "−") for end in (label.left, label.right))
        if np.isfinite(label.length):
            return f"{left}{' to ' if label.left < 0 else '–'}{right}"
    elif ordered and (dates := DATED.fullmatch(str(label))):
        left, right = dates.groups()
    else:
        return label
    return f"<{right}" if left.endswith("inf") else f"≥{left}"

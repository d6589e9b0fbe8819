"""The panels that diagnostic plots are made of."""

from typing import Final

import numpy as np
from matplotlib.axes import Axes
from scipy import special

from glfit._data.rows import Rows, Table
from glfit._data.types import TINY, Floats, Index
from glfit._report import axis_ranges, labels, style

Z = 1.96  # standard errors in a 95% interval
ROWS_PER_BIN, FEWEST_ROWS, MOST_BINS = 25, 8, 12
FEWEST_BEYOND = 5  # rows that a bin should expect beyond a quantile
MOST_REPEATED = 200_000  # observations that rows with frequencies are written out to
EXTREMES = 25  # residuals at each end that are drawn whatever the sample
LOG_FROM = 100  # the ratio of the largest mean to the least from which axes are logarithmic
FITTED_REACH = 2  # how far the axis goes beyond the bulk of the fitted values, in its ranges
SIDES: Final = "left", "right"
TREND = style.PALETTE[1]
ON_TRENDS = "A line through residuals joins their binned means, with a 95% band."
ON_CALIBRATION = "A calibrated fit stays near the diagonal; bars are 95% intervals."


def observations(rows: Rows) -> Table:
    """A row for each, since equal observations have different random residuals."""
    table = rows.local()
    return table.sample(max(table.n, MOST_REPEATED))


def drawn_rows(sample: Index, *measures: Floats) -> Index:
    """The sample, and the rows with the least and greatest measures, which it must not hide."""
    count = min(EXTREMES, len(measures[0]))
    orders = (np.argpartition(measure, [count - 1, -count]) for measure in measures)
    ends = [order[side] for order in orders for side in np.s_[:count, -count:]]
    return np.unique(np.concatenate([sample, *ends]))


def on_drawn_rows(count: int, total: int, what: str = "Points") -> str:
    remark = style.on_sample(what, count, total)
    return remark and remark.removesuffix(".") + ", and the most extreme."


def on_summaries(table: Table, total: int) -> str:
    return style.on_sample("Means and quantiles", table.nobs, total)


def label_residuals(fitted: Axes, normal: Axes, x: str, y: str) -> None:
    """Name the two panels of one kind of residual."""
    fitted.set(xlabel=x, ylabel=y)
    normal.set_ylabel(y)
    style.title(fitted, "Residuals")
    style.title(normal, "Normal quantiles")


def _rows_per_bin(evidence: Floats) -> int:
    """Fewer, if a row has the `evidence` of many events or trials."""
    return int(np.ceil(ROWS_PER_BIN / np.clip(evidence.mean(), 1, ROWS_PER_BIN)))


def _bins(x: Floats, rows_per_bin: int, evenly: bool = False) -> Index:
    """Each row's bin. Bins are about equally full, and equal values share one."""
    count = int(np.clip(len(x) // rows_per_bin, 2, MOST_BINS))
    rising = np.sort(x)
    edges = np.quantile(rising, np.linspace(0, 1, count + 1))[1:-1]

    def sizes(edges: Floats) -> Index:
        return np.diff(rising.searchsorted(edges, "right"), prepend=0, append=len(x))

    if evenly:  # those would crowd at 0 for a rare event, so the sparse stretches are split
        least = min(rows_per_bin, len(x) // 2)
        for edge in np.linspace(x.min(), x.max(), count // 2 + 1)[1:-1]:
            trial = np.union1d(edges, edge)
            k = int(trial.searchsorted(edge))
            edges = trial if sizes(trial)[k : k + 2].min() >= least else edges
    return (np.cumsum(sizes(edges) > 0) - 1)[edges.searchsorted(x)]


def trend(ax: Axes, x: Floats, y: Floats, table: Table | None = None) -> Floats:
    """Draw the means of y in bins of x with a 95% band, and give the band's ends.

    With the `table` of these rows, the means are weighted.
    """
    bins, ones = _bins(x, int(np.clip(len(x) // 4, FEWEST_ROWS, ROWS_PER_BIN))), np.ones(len(x))
    weights, counts = (ones, ones) if table is None else (table.weights, table.frequencies)
    total = np.bincount(bins, weights)
    means = np.bincount(bins, weights * y) / total
    places = [*map(np.median, np.split(np.sort(x), np.bincount(bins).cumsum()[:-1]))]
    error = np.sqrt(np.bincount(bins, (weights * (y - means[bins])) ** 2 / counts)) / total
    df = np.maximum(np.bincount(bins, counts) - 1, 1)
    ends = means + np.outer([-1, 1], special.stdtrit(df, 0.975) * np.sqrt(1 + 1 / df) * error)
    ax.plot(places, means, "o-", color=TREND, markersize=2.5, linewidth=1.3, zorder=3)
    ax.fill_between(places, *ends, color=TREND, alpha=0.25, linewidth=0, zorder=2)
    return ends.ravel()


def against_fit(
    ax: Axes,
    fitted: Floats,
    residuals: Floats,
    rows: Index,
    table: Table | None = None,
    means: bool = True,
) -> bool:
    """Say whether any row is off the axis, as one that is nearly separated may be."""
    style.dots(ax, fitted[rows], residuals[rows])
    if means:
        trend(ax, fitted, residuals, table)
    ax.axhline(0, color=style.GREY, linewidth=0.6, zorder=0)
    extent = axis_ranges.Extent(axis_ranges.central(fitted), np.zeros(0), fitted[rows])
    ax.set_xlim(axis_ranges.limits([extent], FITTED_REACH))
    return axis_ranges.mark_beyond(ax, fitted[rows], residuals[rows], style.INK, 4)


def normal_quantiles(ax: Axes, residuals: Floats, rows: Index) -> None:
    """The line is that of the standard normal."""
    every, drawn = np.sort(residuals), np.sort(residuals[rows])
    # Equal residuals share out the ranks that they span.
    (low, first), (high, last) = (
        [values.searchsorted(drawn, side) for values in (every, drawn)] for side in SIDES
    )
    ranks = low + (high - low) * (np.arange(len(drawn)) - first + 0.5) / (last - first)
    quantiles = special.ndtri(ranks / len(every))
    style.dots(ax, quantiles, drawn, alpha=0.6)
    ax.plot(quantiles[[0, -1]], quantiles[[0, -1]], color=TREND, linewidth=1)
    ax.set_xlabel("normal quantile")


def score_interval(seen: Floats, slack: Floats, shares: bool) -> Floats:
    """The means m with (seen - m)² ≤ slack · m, or slack · m (1 - m) for shares, as Wilson's.

    Unlike a symmetric interval, it is right for few events.
    """
    half = np.sqrt(np.maximum(slack * seen * (1 - shares * seen), 0) + slack**2 / 4)
    return np.maximum(seen + slack / 2 + np.outer([-1, 1], half), 0) / (1 + shares * slack)


def calibration_of_shares(
    ax: Axes, chance: Floats, observed: Floats, weights: Floats, variances: Floats
) -> None:
    """`variances` are those of the observed shares, over that of one trial."""
    bins = _bins(chance, _rows_per_bin(1 / variances), evenly=True)
    total = np.bincount(bins, weights)
    expected, share = (np.bincount(bins, weights * values) / total for values in (chance, observed))
    slack = Z**2 * np.bincount(bins, weights**2 * variances) / total**2
    calibration(ax, expected, share, *score_interval(share, slack, True))
    ax.set(xlabel="predicted probability", ylabel="observed share")


def shares_below(ax: Axes, fitted: Floats, below: Floats, weights: Floats, level: float) -> None:
    """The share of rows under a fitted quantile, in bins of the fit."""
    bins = _bins(fitted, max(ROWS_PER_BIN, int(FEWEST_BEYOND / min(level, 1 - level))))
    total = np.bincount(bins, weights)
    places, share = (np.bincount(bins, weights * values) / total for values in (fitted, below))
    slack = Z**2 * np.bincount(bins, weights**2) / total**2
    ax.plot(places, share, "o", color=style.PALETTE[0], markersize=4)
    ax.vlines(places, *score_interval(share, slack, True), color=style.PALETTE[0], linewidth=1)
    ax.axhline(level, color=style.GREY, linewidth=0.8, zorder=0)
    ax.set(xlabel="fitted value", ylabel="share of rows below the fit")
    style.title(ax, "Calibration")


def calibration_of_means(
    ax: Axes, mean: Floats, observed: Floats, weights: Floats, variances: Floats
) -> None:
    """`variances` are those of the responses under the model."""
    wide = mean.max() > LOG_FROM * np.quantile(mean, axis_ranges.TAIL) > 0
    rows_per_bin = _rows_per_bin(mean**2 / np.maximum(variances, TINY))
    bins = _bins(np.log(np.maximum(mean, TINY)) if wide else mean, rows_per_bin, evenly=True)
    total = np.bincount(bins, weights)
    expected, seen = (np.bincount(bins, weights * values) / total for values in (mean, observed))
    error = Z * np.sqrt(np.bincount(bins, weights**2 * variances)) / total
    lower, upper = seen - error, seen + error
    if expected.min() > 0 and seen.min() >= 0:
        lower, upper = score_interval(seen, error**2 / expected, False)
    calibration(ax, expected, seen, lower, upper)
    if wide and lower.min() > 0:
        ax.set(xscale="log", yscale="log")
        for axis in (ax.xaxis, ax.yaxis):
            labels.log_axis(axis)
    ax.set(xlabel="predicted mean", ylabel="observed mean")


def calibration(ax: Axes, expected: Floats, seen: Floats, lower: Floats, upper: Floats) -> None:
    ax.plot(expected, seen, "o", color=style.PALETTE[0], markersize=4)
    ax.vlines(expected, lower, upper, color=style.PALETTE[0], linewidth=1)
    ends = [min(expected.min(), lower.min()), max(expected.max(), upper.max())]
    ax.plot(ends, ends, color=style.GREY, linewidth=0.8, zorder=0)

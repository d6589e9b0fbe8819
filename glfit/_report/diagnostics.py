"""Plots of the residuals."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from glfit._data.rows import Table
from glfit._data.types import Floats, Index
from glfit._families import GlmFamily
from glfit._fitting.fit import Fit
from glfit._fitting.sensitivity import FULL_LEVERAGE
from glfit._inference.quantile_residuals import Variation, quantile_residuals, variation
from glfit._report import axis_ranges, labels, other_diagnostics, style, survival_plots
from glfit._report import residual_panels as panels
from glfit._runtime.errors import InputError

MOST_LEVERAGES = 100_000  # of more rows, only those that are drawn get theirs worked out
ON_SHARES = "A calibrated quantile has the share at the line in every bin; bars are 95% intervals."


def plot_diagnostics(fit: Fit, seed: int = 0, terms: list[int] | None = None) -> Figure:
    data, family = fit.training("plot_diagnostics"), fit.path.family
    rng = style.generator(seed)
    if family.survival:
        return survival_plots.plot_residuals(fit, rng, terms)
    if terms is not None:
        raise InputError(
            "Only a Cox model has diagnostics by term. For residuals against a term's variable, "
            "use plot_terms(terms, residuals=True)."
        )
    if not isinstance(family, GlmFamily):
        return other_diagnostics.plot_by_output(fit, rng)
    table = panels.observations(data.rows)
    eta = np.concatenate(list(table.each(fit.predictor().linear)))
    spread = variation(family, table.y, table.weights, fit.path.dispersion.value)
    squares = spread.precisions * family.pearson_squares(table.y, eta) / spread.dispersion
    plain = family.least_squares or bool(family.robust_sigma)
    sheet = style.Sheet(3 if plain else 4)
    seen, expected = family.calibrated(table.y, mean := family.mean(eta))
    of_means = np.array_equal(expected, mean, True)  # and not of a quantile
    remarks = [panels.ON_TRENDS if of_means else ON_SHARES]
    if family.robust_sigma:
        residuals, name = (table.y - eta) / family.robust_sigma, "residual / σ"
        remarks.append("This loss does not assume that the residuals are normal, or average 0.")
    elif family.least_squares:
        residuals, name = np.sign(table.y - eta) * np.sqrt(squares), "residual / σ"
    else:
        residuals, distribution = quantile_residuals(family, table.y, eta, spread, rng)
        yes_or_no = family.bounds[1] == 1 and bool(np.isin(table.y, (0, 1)).all())
        name = "quantile residual"
        remarks = _explained(fit, distribution, spread, yes_or_no) + remarks
        variances = np.ones(table.n) if yes_or_no else spread.dispersion / spread.precisions
        _calibration(sheet.axes[0], family, table, eta, variances)
    sample = style.sample(table, rng)
    measured = (
        np.arange(table.n) if table.n <= MOST_LEVERAGES else panels.drawn_rows(sample, residuals)
    )
    leverage = np.zeros(table.n)
    leverage[measured] = _leverages(fit, measured)
    distance = squares * leverage / np.maximum(1 - leverage, FULL_LEVERAGE) ** 2  # Cook's
    rows = np.intersect1d(panels.drawn_rows(sample, residuals, distance), measured)

    against_fit, shape, influence = sheet.axes[-3:]
    influence.sharey(against_fit)
    beyond = panels.against_fit(against_fit, eta, residuals, rows, means=of_means)
    x = "fitted value" if plain else "linear predictor"
    panels.label_residuals(against_fit, shape, x, name)
    if of_means:
        shape.sharey(against_fit)
        panels.normal_quantiles(shape, residuals, rows)
    else:
        panels.shares_below(shape, eta, seen, table.weights, float(expected[0]))
    style.dots(influence, leverage[rows], residuals[rows])
    influence.axvline(fit.dof / fit.path.nobs, color=style.GREY, linestyle=":")
    influence.axhline(0, color=style.GREY, linewidth=0.6, zorder=0)
    # From 0, since in a balanced design all leverages are equal but for rounding.
    top = 1.05 * max(leverage.max(), fit.dof / fit.path.nobs) or 1
    influence.set(xlabel="leverage  (dotted: mean)", ylabel=name, xlim=(-0.03 * top, top))
    style.title(influence, "Leverage")
    k = distance.argmax()
    _name_row(influence, table.index[k], leverage[k], residuals[k])
    among = " of those drawn" * (len(measured) < fit.path.nobs)
    remarks += [
        f"The circled row has the largest Cook's distance{among}.",
        axis_ranges.BEYOND * beyond,
    ]
    remarks += [panels.on_drawn_rows(len(sample), fit.path.nobs)]
    return sheet.finish([*remarks, panels.on_summaries(table, fit.path.nobs)])


def _explained(fit: Fit, distribution: str, spread: Variation, yes_or_no: bool) -> list[str]:
    family = fit.path.family
    # A yes/no outcome has no dispersion, whatever was estimated.
    matched = (family.quasi or not family.dispersed) and not yes_or_no
    dispersion = ""
    if matched and spread.dispersion != 1:
        dispersion = f", with the fit's dispersion of {labels.number(spread.dispersion)}"
    return [
        panels.ON_CALIBRATION,
        "Randomized quantile residuals are standard normal if the means are right and the "
        f"response is {distribution}{dispersion}.",
        "The responses are whole numbers, so the weights are not taken as trials or exposures."
        * spread.weights_count_rows,
    ]


def _calibration(ax: Axes, family: GlmFamily, table: Table, eta: Floats, variances: Floats) -> None:
    """`variances` are those of the responses, over V(μ)."""
    if family.bounds[1] == 1:
        panels.calibration_of_shares(ax, family.mean(eta), table.y, table.weights, variances)
    else:
        variances = variances * family.variance(eta)
        panels.calibration_of_means(ax, family.mean(eta), table.y, table.weights, variances)
    style.title(ax, "Calibration")


def _leverages(fit: Fit, rows: Index) -> Floats:
    data = fit.training("plot_diagnostics")
    with data.computing():
        table = panels.observations(data.conditioned_rows).take(rows)
        return table.series(data.sensitivity(fit.point).leverage).to_numpy()


def _name_row(ax: Axes, name: object, x: float, y: float) -> None:
    side = -1 if x > np.mean(ax.get_xlim()) else 1
    ax.plot(x, y, "o", color=panels.TREND, markersize=6, fillstyle="none")
    ax.annotate(
        "row " + labels.names([name], 0.7 * labels.LONGEST)[0],
        (x, y),
        (labels.GAP * side, 0),
        textcoords="offset points",
        fontsize=labels.TICK_SIZE,
        ha="right" if side < 0 else "left",
        va="center",
        bbox=labels.BACKING,
        in_layout=False,
    )

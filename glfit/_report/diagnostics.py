"""Plots of the residuals."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from glfit._data.rows import Table
from glfit._data.types import Floats, Index
from glfit._fit.fit import Fit
from glfit._inference.quantile_residuals import Variation, quantile_residuals, variation
from glfit._path.sensitivity import FULL_LEVERAGE
from glfit._report import joint_diagnostics, labels, style, survival_plots
from glfit._report import residual_panels as panels


def plot_diagnostics(fit: Fit, seed: int = 0) -> Figure:
    data, family = fit.training("plot_diagnostics"), fit.path.family
    rng = style.generator(seed)
    if family.survival:
        return survival_plots.plot_residuals(fit, rng)
    if not family.scalar:
        return joint_diagnostics.plot_by_output(fit, rng)
    table = data.rows.local()
    eta = np.concatenate(list(table.each(fit.predictor().linear)))
    spread = variation(family, table.y, table.weights, fit.path.dispersion.value)
    squares = spread.precisions * family.pearson_squares(table.y, eta) / spread.dispersion
    sheet = style.Sheet(3 if family.least_squares else 4)
    remarks = ["The line through the residuals joins their binned means, with a 95% band."]
    if family.least_squares:
        residuals, name = np.sign(table.y - eta) * np.sqrt(squares), "residual / σ"
    else:
        residuals, distribution = quantile_residuals(family, table.y, eta, spread, rng)
        name, remarks = "quantile residual", [*_explained(fit, distribution, spread), *remarks]
        _calibration(sheet.axes[0], fit, table, eta, spread)
    sample = style.sample(table, rng)
    rows, (against_fit, normal, influence) = panels.drawn_rows(sample, residuals), sheet.axes[-3:]
    panels.against_fit(against_fit, eta, residuals, rows)
    against_fit.set_xlabel("fitted value" if family.least_squares else "linear predictor")
    panels.normal_quantiles(normal, residuals, rows)
    _leverage(influence, fit, rows, residuals[rows], squares[rows])
    for ax, title in (
        (against_fit, "Residuals"),
        (normal, "Normal quantiles"),
        (influence, "Leverage"),
    ):
        style.title(ax, title)
        ax.set_ylabel(name)
    for ax in (normal, influence):
        ax.sharey(against_fit)
    against_fit.autoscale(axis="y")
    remarks += ["The row that is named has the most influence of those drawn."]
    return sheet.finish([*remarks, panels.on_drawn_rows(len(sample), data.rows.n)])


def _explained(fit: Fit, distribution: str, spread: Variation) -> list[str]:
    family = fit.path.family
    # A yes/no outcome has no dispersion, whatever was estimated.
    matched = (family.quasi or not family.dispersed) and distribution != "binomial"
    dispersion = f" with dispersion {spread.dispersion:.3g}" * (matched and spread.dispersion != 1)
    return [
        "A calibrated fit stays near the diagonal; bars are 95% intervals.",
        "Randomized quantile residuals are standard normal if the means are right and the "
        f"response is {distribution}{dispersion}.",
        "The responses are whole numbers, so the weights are not taken as trials or exposures."
        * spread.weights_count_rows,
    ]


def _calibration(ax: Axes, fit: Fit, table: Table, eta: Floats, spread: Variation) -> None:
    family, variances = fit.path.family, spread.dispersion / spread.precisions
    if family.bounds[1] == 1:
        yes_or_no = np.isin(table.y, (0, 1)).all()
        variances = np.ones(table.n) if yes_or_no else variances
        panels.calibration_of_shares(ax, family.mean(eta), table.y, table.weights, variances)
    else:
        variances = variances * family.variance(eta)
        panels.calibration_of_means(ax, family.mean(eta), table.y, table.weights, variances)
    style.title(ax, "Calibration")


def _leverage(ax: Axes, fit: Fit, rows: Index, residuals: Floats, squares: Floats) -> None:
    """The row with the largest Cook's distance is named. That rests on Pearson's `squares`."""
    data = fit.training("plot_diagnostics")
    with data.computing():
        table = data.conditioned_rows.local().take(rows)
        leverage = table.series(data.sensitivity(fit.point).leverage).to_numpy()
    style.dots(ax, leverage, residuals)
    ax.axvline(fit.dof / fit.path.nobs, color=style.GREY, linestyle=":")
    ax.axhline(0, color=style.GREY, linewidth=0.6, zorder=0)
    ax.set_xlabel("leverage  (dotted: mean)")
    k = (squares * leverage / np.maximum(1 - leverage, FULL_LEVERAGE) ** 2).argmax()
    side = -1 if leverage[k] > np.mean(ax.get_xlim()) else 1
    ax.plot(leverage[k], residuals[k], "o", color=panels.TREND, markersize=6, fillstyle="none")
    ax.annotate(
        "row " + labels.names([data.rows.local().index[rows[k]]], 70)[0],
        (leverage[k], residuals[k]),
        (labels.GAP * side, 0),
        textcoords="offset points",
        fontsize=labels.TICK_SIZE,
        ha="right" if side < 0 else "left",
        va="center",
        in_layout=False,
    )

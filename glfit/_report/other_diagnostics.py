"""Diagnostics with panels for each class or response."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from glfit._data.rows import Table
from glfit._data.types import Floats
from glfit._fitting.fit import Fit
from glfit._inference.quantile_residuals import ordinal_residuals
from glfit._report import axis_ranges, labels, style
from glfit._report import residual_panels as panels

MOST_PANELS = 12


def plot_by_output(fit: Fit, rng: np.random.Generator) -> Figure:
    table = panels.observations(fit.training("plot_diagnostics").rows)
    mean = np.vstack(list(table.each(fit.predictor().mean)))
    return (_classes if fit.path.family.categorical else _responses)(fit, table, mean, rng)


def _classes(fit: Fit, table: Table, chances: Floats, rng: np.random.Generator) -> Figure:
    """The calibration of each. Ordered classes, which share one predictor, also have residuals."""
    family, total = fit.path.family, fit.path.nobs
    observed, ordered = family.observed(table.y), family.outputs is None
    shown = np.sort(
        np.argsort(-table.weights @ observed, kind="stable")[: MOST_PANELS - 2 * ordered]
    )
    sheet = style.Sheet(len(shown) + 2 * ordered)
    for k, ax in zip(shown, sheet.axes, strict=False):
        _title(ax, fit, k, sheet.width)
        panels.calibration_of_shares(
            ax, chances[:, k], observed[:, k], table.weights, np.ones(table.n)
        )
    remarks = [panels.ON_CALIBRATION]
    if len(shown) < chances.shape[1]:
        remarks.append(f"The {len(shown)} largest of {chances.shape[1]:,} classes.")
    if ordered:
        residuals, sample = ordinal_residuals(table.y, chances, rng), style.sample(table, rng)
        eta = np.concatenate(list(table.each(fit.predictor().linear)))
        rows, (against_fit, normal) = panels.drawn_rows(sample, residuals), sheet.axes[-2:]
        beyond = panels.against_fit(against_fit, eta, residuals, rows)
        panels.normal_quantiles(normal, residuals, rows)
        panels.label_residuals(against_fit, normal, "linear predictor", "quantile residual")
        remarks += [
            "Randomized quantile residuals are standard normal if the model is right.",
            panels.ON_TRENDS,
            axis_ranges.BEYOND * beyond,
            panels.on_drawn_rows(len(sample), total),
        ]
    return sheet.finish([*remarks, panels.on_summaries(table, total)])


def _responses(fit: Fit, table: Table, mean: Floats, rng: np.random.Generator) -> Figure:
    """The residuals of each; and their normal quantiles, if there is room."""
    family, total = fit.path.family, fit.path.nobs
    assert family.noise_levels is not None
    scaled = (
        (family.observed(table.y) - mean) * np.sqrt(table.weights)[:, None] / family.noise_levels
    )
    count, sample = min(mean.shape[1], MOST_PANELS), style.sample(table, rng)
    sheet = style.Sheet(2 * count if 2 * count <= MOST_PANELS else count)
    beyond = False
    for place, ax in enumerate(sheet.axes):
        k = place % count
        rows = panels.drawn_rows(sample, scaled[:, k])
        if place < count:
            beyond |= panels.against_fit(ax, mean[:, k], scaled[:, k], rows)
            ax.set_xlabel("fitted value")
        else:
            panels.normal_quantiles(ax, scaled[:, k], rows)
        _title(ax, fit, k, sheet.width)
        ax.set_ylabel("residual / σ")
    first = f"The first {count} of {mean.shape[1]:,} responses." * (count < mean.shape[1])
    remarks = [
        panels.ON_TRENDS,
        first,
        axis_ranges.BEYOND * beyond,
        panels.on_summaries(table, total),
    ]
    return sheet.finish([*remarks, panels.on_drawn_rows(len(sample), total)])


def _title(ax: Axes, fit: Fit, k: int, length: float) -> None:
    name = (fit.path.family.mean_labels or [])[k]
    name = f"Calibration: {name}" if fit.path.family.categorical else name
    style.title(ax, labels.fitted(name, length, labels.TITLE_SIZE, most_lines=2))

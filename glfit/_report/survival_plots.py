"""Survival curves, and the residuals of a Cox fit."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from glfit._data.rows import Table, as_dense
from glfit._data.types import TINY, Floats, Index
from glfit._families.risk_sets import STOP
from glfit._fitting.fit import Fit
from glfit._formula.encode.formula import Formula
from glfit._inference.survival import Baseline, risk_and_stratum, training_risks
from glfit._report import axis_ranges, labels, residual_panels, style
from glfit._runtime.errors import InputError

MOST_TERMS = 8
TAIL = 0.1  # the share of residuals at each end that may be off the axis, so that the trend is seen
RISKS = {"low risk (10th percentile)": 0.1, "median risk": 0.5, "high risk (90th percentile)": 0.9}


def plot_survival(
    fit: Fit, baseline: Baseline, data: Any, unseen: str, offset: Any, ax: Axes | None
) -> Figure:
    found, places = risk_and_stratum(fit, baseline, data, unseen, offset)
    eta, encoder, most, remark = found.to_numpy(), fit.path.encoder, len(style.PALETTE), ""
    if data is not None:
        if len(eta) > most or np.isnan(eta).any() or (places < 0).any():
            raise InputError(
                f"plot_survival draws up to {most} rows, with no missing values. Pass a few such "
                "rows, or use predict_survival."
            )
        curves = list(zip(found.index, places, eta, strict=True))
    elif isinstance(encoder, Formula) and encoder.strata:
        largest = np.sort(np.argsort(-np.bincount(places), kind="stable")[:most])
        curves = [
            (encoder.stratum_name(int(baseline.strata[k])), k, np.median(eta[places == k]))
            for k in largest
        ]
        remark = "At the median risk of each stratum." + f" The {most} largest." * (
            len(baseline.strata) > most
        )
    else:
        curves = [(name, 0, np.quantile(eta, level)) for name, level in RISKS.items()]
    figure, ax = style.canvas(ax)
    lines = []
    for (_, place, risk), colour in zip(curves, style.PALETTE, strict=False):
        times = np.array([0, *baseline.times[baseline.owner == place], baseline.last[place]])
        survival = baseline.survival(place, np.array([risk]), times)[0]
        lines += ax.step(np.append(0, times), np.append(1, survival), where="post", color=colour)
    names = labels.names([name for name, *_ in curves], 2 * labels.LONGEST)
    # Many names find no free corner among the curves.
    beside = {"loc": "center left", "bbox_to_anchor": (1, 0.5)} if len(names) > len(RISKS) else {}
    style.legend(ax, lines, names, **beside)
    ax.set(xlabel="time", ylabel="share surviving", ylim=(0, 1.02))
    ax.set_xlim(left=0)
    ax.set_title(remark, fontsize=9, color=style.REMARK)
    return figure


def plot_residuals(fit: Fit, rng: np.random.Generator) -> Figure:
    """Each term's scaled Schoenfeld residuals over time, and the martingale residuals.

    A term's contribution counts as one variable, so 1 is its fitted effect (Grambsch and Therneau).
    """
    data, effects = fit.training("plot_diagnostics"), fit.path.effects(fit.point.theta)[0]
    table, (risks, eta) = data.rows.local(), training_risks(fit, "plot_diagnostics")
    live = np.flatnonzero(effects > 0)
    terms = np.sort(live[np.argsort(-effects[live])[:MOST_TERMS]])
    coef, sets = fit.path.contributions(fit.point.theta[0])[:, terms], risks.sets
    Z = np.vstack(list(table.each(lambda chunk: as_dense(chunk.X.times(coef)))))
    variance = Z.T @ risks.times(Z) / max(sets.deaths.sum(), TINY)
    scaled = 1 + risks.schoenfeld(Z) @ np.linalg.pinv(variance, hermitian=True)
    ended = table.take(sets.events)
    events, rows = rng.permutation(ended.n)[: style.MOST_POINTS], style.sample(table, rng)

    sheet, beyond = style.Sheet(len(terms) + 1), False
    for k, values, ax in zip(terms, scaled.T, sheet.axes, strict=False):
        beyond |= _schoenfeld(ax, ended, values, events)
        ax.set(xlabel="time", ylabel="multiple of the fitted effect")
        name = f"Schoenfeld: {fit.path.names[k]}"
        style.title(ax, labels.fitted(name, sheet.width, labels.TITLE_SIZE, most_lines=2))
    last = sheet.axes[-1]
    martingale = risks.scores / table.weights
    drawn = residual_panels.drawn_rows(rows, martingale)
    beyond |= residual_panels.against_fit(last, eta, martingale, drawn, table)
    last.set(xlabel="linear predictor", ylabel="events less expected")
    style.title(last, "Martingale residuals")
    return sheet.finish(
        [
            "Lines are binned means, with 95% bands.",
            "Under proportional hazards those over time are level." * bool(len(terms)),
            f"The {MOST_TERMS} largest of {len(live):,} terms." * (len(live) > MOST_TERMS),
            axis_ranges.BEYOND * beyond,
            style.on_sample("Schoenfeld residuals", len(events), ended.n, "events"),
            residual_panels.on_drawn_rows(len(rows), fit.path.nobs, "Martingale residuals"),
        ]
    )


def _schoenfeld(ax: Axes, ended: Table, y: Floats, shown: Index) -> bool:
    """Draw scaled Schoenfeld residuals, and say if any are off the axis."""
    x = ended.y[:, STOP]
    style.dots(ax, x[shown], y[shown], style.POINTS)
    band = residual_panels.trend(ax, x, y, ended)
    ax.axhline(1, color=style.INK, linestyle="--", linewidth=0.8)
    bulk = np.append(axis_ranges.central(y, tail=TAIL), 1)
    ax.set_ylim(
        axis_ranges.limits([axis_ranges.Extent(bulk, band, y[shown])], axis_ranges.SHARED_REACH)
    )
    return axis_ranges.mark_beyond(ax, x[shown], y[shown], style.POINTS, 2.5)

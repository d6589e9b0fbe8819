"""Survival curves, and the residuals of a Cox fit."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from glfit._data.rows import Table
from glfit._data.types import TINY, Floats, Index
from glfit._families.risk_sets import STOP
from glfit._fitting.fit import Fit
from glfit._formula.encode.formula import Formula
from glfit._inference.findings import Findings
from glfit._inference.proportional_hazards import score_tests, times_columns
from glfit._inference.survival import Baseline, training_risks
from glfit._inference.survival_curves import Curves, Subjects
from glfit._report import axis_ranges, labels, residual_panels, style
from glfit._runtime.errors import InputError, listing

MOST_TERMS, ALPHA = 8, 0.05
TAIL = 0.1  # the share of residuals at each end that may be off the axis, so that the trend is seen
RISKS = {"low risk (10th percentile)": 0.1, "median risk": 0.5, "high risk (90th percentile)": 0.9}


def plot_survival(
    fit: Fit, findings: Findings, subjects: Subjects | None, bands: bool, ax: Axes | None
) -> Figure:
    baseline, most, remark = findings.baseline_of(fit), len(style.PALETTE), ""
    if subjects is None:
        subjects, remark = _typical(fit, baseline, most)
    elif len(subjects.eta) > most or np.isnan(subjects.eta).any():
        raise InputError(
            f"plot_survival draws up to {most} rows, with no missing values. Pass a few such "
            "rows, or use predict_survival."
        )
    curves = Curves(baseline, subjects, np.union1d(baseline.times, [0, *baseline.last]))
    bounds = curves.bounds(findings.curve_errors(fit, curves), ALPHA) if bands else None
    figure, ax = style.canvas(ax)
    lines = []
    for k, (place, colour) in enumerate(zip(subjects.strata, style.PALETTE, strict=False)):
        own = np.isin(
            curves.times, [0, *baseline.times[baseline.owner == place], baseline.last[place]]
        )
        x, y = curves.times[own], curves.survival[k, own]
        lines += ax.step(np.append(0, x), np.append(1, y), where="post", color=colour)
        if bounds is not None:
            ends = bounds[0][k, own], bounds[1][k, own]
            ax.fill_between(x, *ends, step="post", color=colour, alpha=0.15, linewidth=0)
    remark = (remark + " Bands are 95% intervals." * bands).strip()
    names = labels.names(subjects.labels.tolist(), 2 * labels.LONGEST)
    # Many names find no free corner among the curves.
    beside = {"loc": "center left", "bbox_to_anchor": (1, 0.5)} if len(names) > len(RISKS) else {}
    style.legend(ax, lines, names, **beside)
    ax.set(xlabel="time", ylabel="share surviving", ylim=(0, 1.02))
    ax.set_xlim(left=0)
    ax.set_title(remark, fontsize=9, color=style.REMARK)
    return figure


def _typical(fit: Fit, baseline: Baseline, most: int) -> tuple[Subjects, str]:
    """Training rows at a few risks, or at the median of each stratum, and a remark on them."""
    every, encoder = Subjects.of(fit, baseline, None, "error", None), fit.path.encoder
    order, remark = np.argsort(every.eta, kind="stable"), ""
    rows = {name: order[round(level * (len(order) - 1))] for name, level in RISKS.items()}
    if isinstance(encoder, Formula) and encoder.strata:
        rows = {}
        for k in np.sort(np.argsort(-np.bincount(every.strata), kind="stable")[:most]):
            members = order[every.strata[order] == k]
            rows[encoder.stratum_name(int(baseline.strata[k]))] = members[len(members) // 2]
        remark = "At the median risk of each stratum."
        remark += f" The {most} largest." * (len(baseline.strata) > most)
    return every.take(np.array([*rows.values()]))._replace(labels=pd.Index(rows)), remark


def plot_residuals(fit: Fit, rng: np.random.Generator, asked: list[int] | None) -> Figure:
    """Each term's scaled Schoenfeld residuals over time, and the martingale residuals.

    A term's contribution counts as one variable, so 1 is its fitted effect (Grambsch and Therneau).
    """
    data, effects = fit.training("plot_diagnostics"), fit.path.effects(fit.point.theta)[0]
    table, (risks, eta) = data.rows.local(), training_risks(fit, "plot_diagnostics")
    live, sets = np.flatnonzero(effects > 0), risks.sets
    if dropped := [fit.path.names[k] for k in asked or () if k not in live]:
        raise InputError(
            f"{listing(dropped)} has no effect in this fit, and so no residuals. Use a smaller "
            "lambda, or inference().proportional_hazards()."
        )
    Z = times_columns(table, fit.path.contributions(fit.point.theta[0])[:, live])
    statistics = score_tests(risks, table.frequencies, Z, list(np.arange(len(live))[:, None]))[0]
    shown = np.argsort(-statistics)[:MOST_TERMS] if asked is None else live.searchsorted(asked)
    terms = live[shown]
    variance = Z.T @ risks.times(Z) / max(sets.deaths.sum(), TINY)
    scaled = 1 + risks.schoenfeld(Z) @ np.linalg.pinv(variance, hermitian=True)
    ended = table.take(sets.events)
    events, rows = rng.permutation(ended.n)[: style.MOST_POINTS], style.sample(table, rng)

    sheet, beyond = style.Sheet(len(terms) + 1), False
    for k, values, ax in zip(terms, scaled.T[shown], sheet.axes, strict=False):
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
            "Terms with the clearest trend come first." * (asked is None and len(terms) > 1),
            f"These are {len(terms)} of {len(live):,}."
            * (asked is None and len(live) > len(terms)),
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

"""Each term's contribution against its own variables: the panels, their scales and the caption."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain, compress, islice

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from glfit._data.rows import Chunk, as_dense
from glfit._data.types import TINY, Floats, Index
from glfit._families import GlmFamily
from glfit._fitting.fit import Fit
from glfit._inference.findings import Findings
from glfit._inference.full_model import Estimates
from glfit._inference.term_lookup import term_numbers
from glfit._report import axis_ranges, labels, style, term_maps
from glfit._report.ratios import Ratio
from glfit._report.term_panels import Panel, Remark
from glfit._report.term_views import View, views
from glfit._runtime.errors import InputError

MOST_TERMS, MOST_PANELS = 12, 24
LEAST_FILL = 0.2  # of a shared axis: a panel that takes less is flattened
WIDEST = 680  # points to which a row of panels grows so as to name every level
_DRAWN_ROWS = Remark.RUG, Remark.RESIDUALS, Remark.ROWS


def plot_terms(
    fit: Fit,
    findings: Findings,
    full: Estimates | None,
    names: str | Sequence[str] | None,
    residuals: bool,
    sharey: bool | None = None,
    ratio: Ratio | None = None,
) -> Figure:
    """With `sharey` None the panels share a scale, unless that flattens one of them."""
    rng, rows = style.generator(0), None
    if fit.data is not None or residuals:
        rows = style.sample(fit.training("residuals=True").rows.local(), rng)
    shown, omitted = _chosen_views(fit, findings, full, names, rows)
    if residuals and rows is not None:
        shown = _with_residuals(fit, shown, rows)
        if any(view.residuals is None for view in shown):
            omitted.append("Only terms of one variable have partial residuals.")
    sheet = _sheet(shown)
    figure, length = sheet.figure, sheet.width
    maps = [term_maps.is_map(view, length) for view in shown]
    graphs = [(ax, v) for ax, v, is_map in zip(sheet.axes, shown, maps, strict=True) if not is_map]
    scale = _set_limits(graphs, sharey)
    if ratio is not None:
        shown = [view.exponentiated(ratio.of) for view in shown]
        for ax, ends in [(ax, np.array(ax.get_ylim())) for ax, _ in graphs]:
            ax.set_ylim(tuple(ratio.of(ends).clip(TINY, 1 / TINY)))
            ax.set_yscale("log")
        for ax, _ in graphs:
            labels.log_axis(ax.yaxis)
    colours, dof, remarks = style.leading_terms(fit)[1], fit.terms()["dof"], set()
    if len(shown) == style.across(len(shown)):  # in several rows, one would be out of scale
        sheet.height = max([sheet.height, *map(term_maps.height, compress(shown, maps))])
    for ax, view, is_map in zip(sheet.axes, shown, maps, strict=True):
        _title(ax, fit, view, dof.iloc[view.term], length)
        if is_map:
            top = term_maps.colour_limit([each for each in shown if each.term == view.term])
            remarks |= term_maps.draw(
                ax, view, (length, sheet.height), top, _unit(fit, view, ratio)
            )
            continue
        panel, colour = Panel(ax, length, rng), colours[view.term]
        panel.draw(view, style.INK if colour == style.GREY else colour)
        ax.set_ylabel(_unit(fit, view, ratio))
        remarks |= panel.remarks
        if view.by_output and not figure.legends:
            sheet.legend(panel.keys, view.variables[1].levels or [])
    if not shown:
        figure.text(0.5, 0.5, "No term is active at this λ.", ha="center")
    if full is None:
        remarks.discard(Remark.NO_BAND)
    elif Remark.NO_BAND in remarks:
        remarks.add(Remark.BANDS)
    texts = [remark.value for remark in Remark if remark in remarks and remark not in _DRAWN_ROWS]
    if Remark.BANDS in remarks and any(fit.path.layout.terms[v.term].direction for v in shown):
        texts.insert(1, "That model has no constraints, so its bands may turn back.")
    return sheet.finish([*omitted, scale, *texts, *_on_samples(fit, remarks, rows)])


def _chosen_views(
    fit: Fit,
    findings: Findings,
    full: Estimates | None,
    names: str | Sequence[str] | None,
    rows: Index | None,
) -> tuple[list[View], list[str]]:
    """The panels, and remarks on those that are left out."""
    omitted = []
    if names is None:
        effects = fit.path.effects(fit.point.theta)[0]
        live = np.flatnonzero(effects > 0)
        chosen = np.sort(live[np.argsort(-effects[live])[:MOST_TERMS]]).tolist()
        if len(live) > MOST_TERMS:
            omitted.append(f"The {MOST_TERMS} largest of {len(live):,} terms.")
    elif not (chosen := term_numbers(fit.path, names)):
        raise InputError("terms is empty. Name at least one, or leave it out.")
    most = max(len(chosen), MOST_PANELS)
    every = chain.from_iterable(views(fit, k, findings.grid(fit, k), full, rows) for k in chosen)
    shown = list(islice(every, most + 1))
    if len(shown) > most:
        omitted.append(f"Only the first {most} panels are drawn; name terms to see the others.")
    return shown[:most], omitted


def _sheet(shown: list[View]) -> style.Sheet:
    """With panels that are wide enough to name every level, if they are few enough for that."""
    room = WIDEST / style.across(len(shown))
    factors = [v for v in shown if v.variables[0].levels is not None and len(v.variables) == 1]
    needs = [(len(view.effect) + 0.5) * labels.LINE for view in factors]
    return style.Sheet(len(shown), max((need for need in needs if need <= room), default=0))


def _with_residuals(fit: Fit, shown: list[View], rows: Index) -> list[View]:
    family, predictor = fit.path.family, fit.predictor()
    if not isinstance(family, GlmFamily):
        raise InputError(
            f"The {family.name} family has no partial residuals on the scale of a term. See "
            "plot_diagnostics()."
        )
    coef = fit.path.contributions(fit.point.theta[0])[:, [view.term for view in shown]]

    def partial_residuals(chunk: Chunk) -> Floats:
        eta = predictor.linear(chunk)
        slope = family.gain(eta) * np.maximum(family.variance(eta), TINY)
        return as_dense(chunk.X.times(coef)) + ((chunk.y - family.mean(eta)) / slope)[:, None]

    table = fit.training("residuals=True").rows.local().take(rows)
    values = np.vstack(list(table.each(partial_residuals))).T
    return [
        replace(view, residuals=drawn)
        if len(view.variables) == 1 and len(view.variables[0].seen)
        else view
        for view, drawn in zip(shown, values, strict=True)
    ]


def _set_limits(graphs: list[tuple[Axes, View]], sharey: bool | None) -> str:
    """Set each y axis, and say which are the same."""
    for ax, view in graphs:
        ax.set_ylim(axis_ranges.limits([view.extent(alone=True)], axis_ranges.OWN_REACH))
    shared = []
    for unit in dict.fromkeys(view.unit for _, view in graphs):
        alike = [(ax, view) for ax, view in graphs if view.unit == unit]
        # Coefficients are in the units of their columns, so they share only on request.
        if len(alike) > 1 and _share(alike, bool(sharey) if unit else sharey):
            shared.append(f"{(unit or 'contribution').capitalize()}s share one y axis.")
    return " ".join(shared) or "Each panel has its own scale." * (len(graphs) > 1)


def _share(graphs: list[tuple[Axes, View]], wish: bool | None) -> bool:
    """Give the panels one y axis, if that is wished or suits them, and say if they have it."""
    extents = [view.extent(alone=False) for _, view in graphs]
    if not any(np.ptp(extent.bulk) > 0 for extent in extents):
        extents = [view.extent(alone=True) for _, view in graphs]
    low, high = axis_ranges.limits(extents, axis_ranges.SHARED_REACH)
    if wish is None:
        spans = [np.ptp(ax.get_ylim()) for ax, view in graphs if view.effect.any()]
        wish = not spans or bool(min(spans) >= LEAST_FILL * (high - low))
    if wish:
        for ax, _ in graphs[1:]:
            ax.sharey(graphs[0][0])
        graphs[0][0].set_ylim(low, high)
    return wish


def _unit(fit: Fit, view: View, ratio: Ratio | None) -> str:
    if ratio is not None:
        return ratio.heading + " per unit" * bool(view.unit)
    family, name = fit.path.family, view.unit or "contribution"
    if family.noise_levels is not None:
        return name + " / σ"
    if family.survival:
        return name + " (log hazard)"
    return (
        name
        if family.least_squares or family.robust_sigma
        else f"{name} ({family.link.name} scale)"
    )


def _title(ax: Axes, fit: Fit, view: View, dof: float, length: float) -> None:
    name = labels.fitted(fit.path.names[view.term], length, labels.TITLE_SIZE, most_lines=2)
    ending = f"dof {dof:.1f}"
    fits = labels.width(f"{name.splitlines()[-1]}, {ending}", labels.TITLE_SIZE) <= length
    title = name + (", " if fits else ",\n") + ending
    if view.output is not None and (outputs := fit.path.family.outputs):
        output = "class " * fit.path.family.categorical + str(outputs[view.output])
        title += "\n" + labels.fitted(output, length, labels.TITLE_SIZE)
    style.title(ax, title)


def _on_samples(fit: Fit, remarks: set[Remark], rows: Index | None) -> list[str]:
    """Which of the things drawn do not show every row."""
    if fit.data is None or rows is None:
        return []
    total, local, texts = fit.path.nobs, fit.data.rows.local().nobs, []
    for kinds, count in (
        ((Remark.RUG, Remark.RESIDUALS), len(rows)),
        ((Remark.ROWS,), min(len(rows), term_maps.MOST_DOTS)),
    ):
        if what := " and ".join(kind.value for kind in kinds if kind in remarks):
            texts.append(style.on_sample(what.capitalize(), count, total))
    return [*texts, style.on_sample("Ranges and counts of rows", local, total)]

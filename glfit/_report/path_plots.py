"""Plots along the path of λ."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from glfit._data.types import Floats
from glfit._families import GlmFamily
from glfit._fitting.criteria import check_criterion, lowest
from glfit._fitting.fit import Fit
from glfit._report import axis_ranges, labels, style
from glfit._report.tables import label
from glfit._runtime.errors import InputError, choose

LABEL_POINTS, NAME_ROOM = 8.5, 150  # the size of a term's name, and its greatest length
SOARING = 3  # a criterion is cut off this many times its fall above where it began
ONE_SE = style.PALETTE[1]
LEGEND: dict[str, Any] = {"fontsize": labels.LABEL_SIZE, "edgecolor": "none", "framealpha": 0.9}


def _marker(fit: Fit) -> str:
    return "o" if len(fit.path.fits) < 8 else ""


def plot_path(fit: Fit, which: str, ax: Axes | None) -> Figure:
    which = choose("which", which, ("effect", "coefficients"))
    fitted = fit.path
    lam, theta = fitted.fits.lam, fitted.fits.theta
    figure, ax = style.canvas(ax)
    values = (
        fitted.effects(theta)[:, None]
        if which == "effect"
        else fitted.all_coefficients(theta)[:, : fitted.n_outputs]
    )
    leading, colours = style.leading_terms(fit)
    names = dict(zip(leading, labels.names(fitted.names[leading].tolist(), NAME_ROOM), strict=True))
    ends, faint, n_faint = [], [], 0
    for k in np.flatnonzero(fitted.active_path.any(axis=0)):
        drawn = [k] if which == "effect" else fitted.layout.terms[k].columns
        lines = values[:, :, drawn].reshape(len(lam), -1)
        if k not in leading:
            faint += [np.column_stack([lam, line]) for line in lines.T]
            n_faint += 1
        elif lines.any():
            ax.plot(lam, lines, color=colours[k], linewidth=1.6, marker=_marker(fit), markersize=4)
            ends.append((lines[-1, np.abs(lines[-1]).argmax()], names[k], colours[k]))
    if faint:
        ax.add_collection(
            LineCollection(
                faint, colors=style.GREY, linewidths=0.5, zorder=1, rasterized=len(faint) > 500
            )
        )
        ax.autoscale_view()
        ends.append((0.0, f"{n_faint:,} other term{'s' * (n_faint > 1)}", "#777777"))
    style.lambda_axis(ax, fit)
    ax.set_ylabel("effect (root mean square)" if which == "effect" else "coefficient")
    _dof_axis(ax, fit)
    _label_ends(ax, ends)
    return figure


def _dof_axis(ax: Axes, fit: Fit) -> None:
    fits = fit.path.fits
    place = ax.transLimits.transform(
        ax.transScale.transform(np.column_stack([fits.lam, 0 * fits.lam]))
    )[:, 0]
    rows = np.unique([np.abs(place - x).argmin() for x in np.linspace(0, 1, 7)])
    rows = rows[np.append(True, np.diff(place[rows]) > 0.08)]
    top = ax.secondary_xaxis("top")
    top.set_xticks(
        fits.lam[rows], [f"{dof:.1f}" if dof < 100 else f"{dof:.0f}" for dof in fits.dof[rows]]
    )
    top.set_xticks([], minor=True)
    top.tick_params(labelsize=labels.TICK_SIZE)
    top.set_xlabel("degrees of freedom", fontsize=labels.LABEL_SIZE)


def _label_ends(ax: Axes, ends: list[tuple[float, str, str]]) -> None:
    """Names at the right, each as near the end of its line as the others allow."""
    low, high = ax.get_ylim()
    height = ax.get_position().height * ax.figure.figure.get_figheight() * 72
    gap = 1.55 * LABEL_POINTS / height
    ends = sorted(
        sorted(ends, key=lambda end: -abs(end[0]))[: max(int(1 / gap), 1)], key=lambda end: end[0]
    )
    places = np.array([(end[0] - low) / (high - low) for end in ends])
    steps = gap * np.arange(len(ends))
    places = np.minimum(np.maximum.accumulate(places - steps), 1 - gap * (len(ends) - 0.5)) + steps
    for (y, name, colour), place in zip(ends, places, strict=True):
        ax.text(
            1.04,
            place,
            name,
            color=colour,
            fontsize=LABEL_POINTS,
            va="center",
            transform=ax.transAxes,
        )
        start = (y - low) / (high - low)
        ax.plot(
            [1, 1.035],
            [start, place],
            color=colour,
            linewidth=0.5,
            transform=ax.transAxes,
            clip_on=False,
            scalex=False,
            scaley=False,
        )


def plot_criteria(fit: Fit, names: str | Sequence[str] | None, ax: Axes | None) -> Figure:
    fitted = fit.path
    if names is None:
        usual = ["sure", "aic", "bic", "gcv"] if fitted.family.constant_hessian else ["aic", "bic"]
        names = list(dict.fromkeys([*usual, (fit.chosen_by or "aic").removesuffix("_1se")]))
    asked = list(names) if pd.api.types.is_list_like(names) else [names]
    checked = (check_criterion(name, fitted.family, ("cv_1se",)) for name in asked)
    names = list(dict.fromkeys(name.removesuffix("_1se") for name in checked))
    if not names:
        raise InputError("criteria is empty. Name at least one, such as 'aic'.")
    curves = [fit.criterion(name) for name in names]
    figure, ax = style.canvas(ax)
    lam, dashes = fitted.fits.lam, ["-", "-", "--", ":", "-."]
    for k, (name, values) in enumerate(zip(names, curves, strict=True)):
        best, values = lowest(values), np.where(np.isfinite(values), values, np.nan)
        if len(names) > 1:
            values = _excess(fit, name, values, best)
        # Criteria are not terms, so they keep to greys, dashes and markers.
        look: dict[str, Any] = {
            "color": ["#111111", "#999999", "#555555"][min(k, 2)],
            "linestyle": dashes[k % 5],
        }
        text = f"{label(name)}: least at λ = {labels.number(lam[best])}"
        marks: dict[str, Any] = {
            "marker": "osD^vP*X<>h"[k % 11],
            "markevery": [best],
            "markersize": 11 - min(2 * k, 5),
            "markeredgecolor": "white",
        }
        ax.plot(lam, values, label=text, linewidth=1.4, **look, **marks)
        if name == "cv":
            _one_standard_error(ax, fit, values, alone=len(names) == 1)
    if len(names) > 1:
        ax.set_yscale("symlog", linthresh=10, linscale=1.5)
        ax.set_ylim(bottom=-0.8)
        ax.yaxis.set_major_formatter("{x:,.0f}")
    ax.set_ylabel(
        "rise above the minimum, in units of AIC\n(logarithmic above 10)"
        if len(names) > 1
        else _unit(fit, names[0])
    )
    style.lambda_axis(ax, fit)
    if len(names) == 1:
        _zoom(ax, lam, curves[0])
    _dof_axis(ax, fit)
    ax.legend(**LEGEND)
    return figure


def _unit(fit: Fit, name: str) -> str:
    """A criterion's name, with what it measures."""
    family = fit.path.family
    loss = "squared error" if family.constant_hessian else "deviance"
    loss += " / σ²" * (family.noise_levels is not None)
    loss = "partial-likelihood deviance" if family.survival else loss
    units = {
        "sure": f"summed {loss} of the fitted means",
        "cp": "summed squared error of the fitted means / σ²",
        "qaic": "deviance / dispersion + 2 dof",
        "projection": "squared error of the identified coefficients",
        "estimation": "squared error of the coefficients",
    } | dict.fromkeys(
        ("cv", "loo", "gcv"), f"mean {loss}" + " per row" * (not family.constant_hessian)
    )
    return f"{label(name)}: {units.get(name, '-2 log-likelihood + penalty on the dof')}"


def _one_standard_error(ax: Axes, fit: Fit, drawn: Floats, alone: bool) -> None:
    """Mark the largest λ whose error is within one standard error of the least."""
    lam, values, errors = fit.path.fits.lam, fit.criterion("cv"), fit.criterion("cv_se")
    best = lowest(values)
    if not np.isfinite(level := values[best] + errors[best]):
        return
    if alone:
        band = drawn - errors, drawn + errors
        ax.fill_between(
            lam, *band, color=style.GREY, alpha=0.4, linewidth=0, label="± 1 standard error"
        )
        ax.axhline(level, color=ONE_SE, linestyle=":", linewidth=1)
    k = int((values <= level).argmax())
    text = f"{label('cv')}: within 1 standard error at λ = {labels.number(lam[k])}"
    ax.plot(lam[k], drawn[k], "D", color=ONE_SE, markersize=6, label=text, zorder=4)


def _zoom(ax: Axes, lam: Floats, values: Floats) -> None:
    """A criterion may soar as the fit interpolates, which must not hide its minimum."""
    known = values[np.isfinite(values)]
    if (
        len(known)
        and known.max() > known[0] + SOARING * (fall := known[0] - known.min()) > known[0]
    ):
        ax.set_ylim(known.min() - fall / 2, known[0] + SOARING * fall)
        top = ax.get_ylim()[1]
        k = int((values > top).argmax())
        axis_ranges.mark_beyond(ax, lam[[k]], values[[k]], style.INK)


def _excess(fit: Fit, name: str, values: Floats, best: int) -> Floats:
    """On the scale where one more degree of freedom costs about 2."""
    with np.errstate(all="ignore"):
        rise, scale = values - values[best], fit.path.fits.scale[best]
        if name in ("gcv", "loo", "cv"):
            return fit.path.nobs * rise / (values[best] if fit.path.family.least_squares else scale)
        if name in ("projection", "estimation"):
            return rise / np.nanmax(rise) * np.ptp(fit.path.criteria["cp"])
        return rise / scale if name == "sure" else rise


def plot_dof(fit: Fit, ax: Axes | None) -> Figure:
    fitted = fit.path
    fits = fitted.fits
    figure, ax = style.canvas(ax)
    count = np.count_nonzero(
        fitted.coefficients(fits.theta) if isinstance(fitted.family, GlmFamily) else fits.theta,
        axis=1,
    )
    ax.step(
        fits.lam,
        count,
        where="mid",
        color="#999999",
        marker=_marker(fit),
        label="non-zero coefficients",
    )
    ax.plot(
        fits.lam,
        fits.dof,
        color="#111111",
        linewidth=1.8,
        marker=_marker(fit),
        label="exact degrees of freedom",
    )
    if fitted.family.dimension == 1 and count.max() > 0.8 * fit.path.nobs:
        ax.axhline(fit.path.nobs, color=style.GREY, linestyle=":", label="rows")
    style.lambda_axis(ax, fit)
    ax.set_ylim(bottom=0)
    ax.set_ylabel("number of parameters")
    ax.legend(**LEGEND)
    return figure

"""What a summary says of the fit as a whole: what went wrong, and what was left out."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from glfit._fitting.fit import Fit
from glfit._fitting.fitted_path import FittedPath
from glfit._formula.encode.formula import Formula
from glfit._report.tables import is_overdispersed, label
from glfit._runtime.errors import some

MOST_NAMED, MOST_COPIES = 6, 8


def _certificate(fit: Fit) -> tuple[str, float]:
    """What measures convergence, and its worst value."""
    has_gap = fit.path.family.constant_hessian and fit.path.penalty.convex
    worst = max(fit.path.fits.gap.max(), fit.point.gap[0])
    return "duality gap" if has_gap else "optimality residual", worst


def on_choice(fit: Fit) -> Iterator[str]:
    path, (measure, worst) = fit.path, _certificate(fit)
    if not worst <= path.tol:
        yield f"NOT CONVERGED: the largest {measure} is {worst:.1e}, over tol={path.tol:g}."
    if caution := fit.caution():
        yield caution
    elif fit.at_end:
        finite = not (path.fits.separates.any() or path.fits.diverged.any())
        advice = "; at(0) gives the unpenalised fit" * finite
        yield f"The chosen lambda is the smallest on the path{advice}."
    if is_overdispersed(fit) and fit.chosen_by in ("aic", "aicc", "bic", "ebic"):
        yield (
            f"{label(fit.chosen_by)} takes the dispersion as 1, and so keeps too many terms here. "
            f"Use {path.family.overdispersion_advice}."
        )


def on_dropped_rows(fit: Fit) -> Iterator[str]:
    path = fit.path
    if counts := [f"{name} ({count:,})" for name, count in path.gaps.items()]:
        overlap = " Some rows lack several." * (sum(path.gaps.values()) > path.n_missing)
        yield f"Rows were dropped for missing values in {some(counts, MOST_NAMED)}.{overlap}"
    if isinstance(path.encoder, Formula) and (kept := path.encoder.kept_gaps):
        counts = [f"{name} ({count:,})" for name, count in kept.items()]
        yield (
            f"Rows were kept with missing values in {some(counts, MOST_NAMED)}. A missing level is "
            "the level <NA>. A missing number is at its term's mean, and is.na() has its effect."
        )


def on_convergence(fit: Fit) -> Iterator[str]:
    measure, worst = _certificate(fit)
    if worst <= fit.path.tol:
        yield f"Every fit on the path converged: its {measure} is below {fit.path.tol:g}."


def on_redundancy(fit: Fit) -> Iterator[str]:
    path, names, terms = fit.path, fit.path.names, fit.path.layout.terms
    widths = np.array([term.width for term in terms], int)
    if empty := names[path.ranks == 0].tolist():
        yield (
            "Never selected, being constant or adding nothing to lower-order terms (rank 0): "
            f"{some(empty, MOST_NAMED)}."
        )
    short = np.flatnonzero((path.ranks < widths) & (path.ranks > 0))
    ranks = [
        f"{names[k]} (rank {path.ranks[k]} of {widths[k]})"
        for k in short
        if not terms[k].own_metric
    ]
    if ranks:
        yield f"Fitted on its true rank, as some columns are redundant: {some(ranks, MOST_NAMED)}."
    yield from _on_copies(path, set(fit.active))
    if (path.active(fit.point.theta) != path.selected(fit.point.theta)).any():
        yield "An implied term has coefficients only because it is part of an active interaction."


def _on_copies(path: FittedPath, active: set[int]) -> Iterator[str]:
    copies: dict[int, dict[str, None]] = defaultdict(dict)
    for group in np.flatnonzero(path.duplicate_of != np.arange(len(path.duplicate_of))):
        first, copy = path.group_term[[path.duplicate_of[group], group]]
        copies[first][path.names[copy]] = None
    shown = len(copies) if len(copies) <= MOST_COPIES + 1 else MOST_COPIES
    for k in sorted(copies, key=lambda k: (k not in active, k))[:shown]:
        yield (
            f"{path.names[k]} stands for {some(list(copies[k]), MOST_COPIES)}: these rows cannot "
            "tell them apart, so the first is kept."
        )
    if len(copies) > shown:
        yield f"{len(copies) - shown:,} more terms stand for later copies of themselves."

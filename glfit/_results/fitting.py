"""Running a fit: the path, the noise level, a grid long enough, and the warnings."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from glfit._data.families import Family
from glfit._data.rows import Table
from glfit._data.types import Array
from glfit._errors import ConvergenceWarning, warn
from glfit._formula.formula import Encoder
from glfit._formula.screening import Tally
from glfit._results.evidence import Evidence, criterion
from glfit._results.record import Record
from glfit._risk.criteria import lowest, score
from glfit._risk.noise import Noise, direct_noise, noise_from_path
from glfit._risk.problem import Problem
from glfit._risk.trace import Trace, Tracer

DEFAULT_COUNT = 100


@dataclass(frozen=True)
class Request:
    select: str
    lambdas: Array | None
    n_lambdas: int
    lambda_min_ratio: float | None
    sigma: float | None
    tol: float


def run(evidence: Evidence, encoder: Encoder, tally: Tally, request: Request) -> Record:
    problem = evidence.problem
    design, tracer = problem.design, Tracer(problem, request.tol)
    may_grow = request.lambdas is None and request.lambda_min_ratio is None
    if request.lambdas is None:
        trace = tracer.grid(request.n_lambdas, request.lambda_min_ratio)
    else:
        trace = tracer.follow(request.lambdas)
    noise = direct_noise(problem, request.sigma)
    if noise is None and may_grow and request.n_lambdas == DEFAULT_COUNT and not problem.adaptive:
        noise, trace = noise_from_path(tracer, trace)
    elif noise is None:
        # It must not depend on which λ were asked for. An adaptive path, whose terms were picked
        # for fitting this very noise, would understate it.
        plain = (
            Problem(design, problem.term_weights, problem.ridge, False)
            if problem.adaptive
            else problem
        )
        other = Tracer(plain, request.tol)
        noise = noise_from_path(other, other.grid(DEFAULT_COUNT, None))[0]
    facts = _facts(problem, encoder, tally, request.tol, noise)
    while True:
        record = Record(**facts, remarks=[], path=score(problem, trace, noise))
        values = criterion(record, evidence, request.select.removesuffix("_1se"))
        at_end = lowest(values) == len(trace) - 1
        longer = tracer.grow(trace, record.path.scale[-1]) if may_grow and at_end else None
        if longer is None:
            break
        trace = longer
    if problem.settled and not design.free.all():
        size = design.coordinates.y_shift**2 + design.moments.yy
        flat = (
            record.null_deviance <= 1e-14 * design.moments.weight * size and not design.free.any()
        )
        subject = "The response is constant" if flat else "No penalised term can improve the fit"
        record.remarks.append(f"{subject}, so every penalised term is dropped.")
    if _separated(problem, tracer, trace, may_grow and (at_end or len(trace) > request.n_lambdas)):
        message = (
            "The data show separation: some outcomes can be predicted perfectly, so without a "
            "penalty coefficients would be infinite. The path ends at lambda = "
            f"{trace.lam[-1]:.3g} with finite ones, whose size depends on the penalty or the "
            "stopping point alone."
        )
        record.remarks.append(message)
        warn(message, ConvergenceWarning)
    record.remarks.extend(_remarks_on_counts(design.family, design.raw.local()))
    warn_of_misses(trace, request.tol)
    return record


def _remarks_on_counts(family: Family, table: Table) -> Iterator[str]:
    if family.name not in ("binomial", "poisson"):
        return
    counts = table.y * table.weights
    if (table.y % 1 != 0).any() and (np.abs(counts - counts.round()) > 1e-3).any():
        yield (
            "The response is not made of whole counts, so the likelihood may misjudge the "
            "evidence. For proportions or rates, give the trials or the exposure as weights."
        )
    elif family.name == "binomial" and np.isin(table.y, (0, 1)).all() and table.weights.mean() > 2:
        yield (
            "If these weights count people, note that bic, gcv, loo and cv take each row as one "
            "observation. For those, give one row for each person."
        )


def warn_of_misses(trace: Trace, tol: float) -> None:
    missed = ~(trace.gap <= tol)
    if missed.any():
        warn(
            f"{missed.sum()} of {len(trace)} fits did not converge to tol={tol:g}, from lambda = "
            f"{trace.lam[missed][0]:.3g} down; the worst gap is {trace.gap.max():.2g}. See the gap "
            "column of path. Use larger lambdas, or a larger tol.",
            ConvergenceWarning,
        )


def _separated(problem: Problem, tracer: Tracer, trace: Trace, went_far: bool) -> bool:
    if problem.design.family.gaussian:
        return False
    # With about as many columns as rows any classes can be separated, which is no news.
    tall = problem.design.moments.n > 2 * len(problem.groups.of)
    if tracer.cut or trace.diverged.any() or (tall and trace.separates.any()):
        return True
    index = problem.saturating(0) if went_far and tall else None
    return index is not None and problem.unpenalised(index, tracer.last).diverged


def _facts(
    problem: Problem, encoder: Encoder, tally: Tally, tol: float, noise: Noise
) -> dict[str, Any]:
    design = problem.design
    basis, layout, moments = design.basis, design.layout, design.moments
    null = problem.null
    if design.free.any():
        null = problem.unpenalised(np.arange(int(layout.intercept)))
    null_deviance, has_constant = 2 * moments.weight * null.point.loss, layout.intercept
    if not layout.intercept and design.spans_constant:
        has_constant = True
        if design.family.gaussian:
            null_deviance = moments.weight * (moments.yy - moments.xy[0] ** 2)
    return {
        "encoder": encoder,
        "family": design.family,
        "standardize": design.standardize,
        "ridge": problem.ridge,
        "adaptive": problem.adaptive,
        "tol": tol,
        "nobs": moments.n,
        "n_missing": tally.missing,
        "n_weightless": tally.weightless,
        "has_constant": has_constant,
        "null_deviance": float(null_deviance),
        "noise": noise,
        "to_raw": design.to_raw,
        "y_shift": design.coordinates.y_shift,
        "own": basis.own,
        "sizes": basis.sizes,
        "group_term": basis.term,
        "curved": basis.curved,
        "first": problem.first,
        "free": design.free,
        "ranks": basis.ranks,
    }

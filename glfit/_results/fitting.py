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
from glfit._results.evidence import Evidence
from glfit._results.record import Record
from glfit._risk.criteria import COLUMNS, Scorer, default_criterion, lowest
from glfit._risk.dispersion import Noise
from glfit._risk.grid import Grid
from glfit._risk.problem import Problem
from glfit._risk.trace import Trace


@dataclass(frozen=True)
class Request:
    select: str | None
    lambdas: Array | None
    n_lambdas: int
    lambda_min_ratio: float | None
    sigma: float | None
    tol: float


def run(evidence: Evidence, encoder: Encoder, tally: Tally, request: Request) -> tuple[Record, str]:
    """The fitted path, and the criterion that is to choose on it."""
    problem, design = evidence.problem, evidence.problem.design
    grid = Grid(problem, request.tol, request.lambdas, request.n_lambdas, request.lambda_min_ratio)
    scorer = Scorer(problem, grid.dispersion(request.sigma))
    select = request.select or default_criterion(problem)
    name = {"ebic": "bic", "cv_1se": "cv"}.get(select, select)
    grid.grow_for(scorer, {default_criterion(problem), name}.intersection(COLUMNS))
    computed: dict[str, Array] = {}
    if name not in COLUMNS:
        estimate = evidence.estimator(name, scorer.noise.scale, request.tol)
        computed = estimate(grid.trace)
        while grid.may_grow and lowest(computed[name]) == (done := len(grid.trace)) - 1:
            if not grid.grow(scorer.noise.scale):
                break
            more = estimate(grid.trace.rows(slice(done, None)))
            computed = {key: np.append(values, more[key]) for key, values in computed.items()}
    trace, facts = grid.trace, _facts(problem, encoder, tally, request.tol, scorer.noise)
    record = Record(**facts, remarks=[], path=scorer.score(trace), computed=computed)
    best = lowest((record.criteria | computed)[name])
    if problem.settled and not design.free.all():
        size = design.coordinates.y_shift**2 + design.moments.yy
        size = size if design.family.gaussian else design.family.typical(design.moments.xy[0])[1]
        flat = (
            record.null_deviance <= 1e-14 * design.moments.weight * size and not design.free.any()
        )
        subject = "The response is constant" if flat else "No penalised term can improve the fit"
        record.remarks.append(f"{subject}, so every penalised term is dropped.")
    if _separated(grid, grid.may_grow and best >= min(request.n_lambdas, len(trace)) - 1):
        message = (
            "The data show separation: some outcomes can be predicted perfectly, so without a "
            "penalty coefficients would be infinite. The path ends at lambda = "
            f"{trace.lam[-1]:.3g} with finite ones, whose size depends on the penalty or the "
            "stopping point alone."
        )
        record.remarks.append(message)
        warn(message, ConvergenceWarning)
    record.remarks.extend(_remarks_on_counts(design.family, design.raw.local()))
    if grid.may_grow and name in ("sure", "cp", "aic", "qaic"):
        record.remarks.extend(_remarks_on_leverage(evidence, trace.row(best), name))
    warn_of_misses(trace, request.tol)
    return record, select


def _remarks_on_leverage(evidence: Evidence, fit: Trace, name: str) -> Iterator[str]:
    """These criteria estimate the error at the training rows, which isolated rows flatter."""
    rows, dof = evidence.problem.design.rows, fit.dof[0]
    affordable = not rows.lazy and rows.n * np.count_nonzero(fit.theta) ** 2 < 2e9
    if not affordable or not max(rows.n / 100, 10) < dof < rows.n / 4:
        return
    leverage = rows.series(evidence.sensitivity(fit).leverage)
    isolated = leverage[leverage > 0.5]
    if isolated.sum() > dof / 20:
        yield (
            f"The fit that {name} chooses spends {isolated.sum():.0f} dof on {len(isolated):,} "
            "rows with leverage over 0.5, such as rare levels or outlying values. select('loo') "
            "allows for that, and may predict new rows better."
        )


def _remarks_on_counts(family: Family, table: Table) -> Iterator[str]:
    if family.name not in ("binomial", "poisson") or family.quasi:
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


def _separated(grid: Grid, went_far: bool) -> bool:
    problem, trace = grid.problem, grid.trace
    if not problem.design.family.separable:
        return False
    # With about as many columns as rows any classes can be separated, which is no news.
    tall = problem.design.moments.n > 2 * problem.width
    if grid.tracer.cut or trace.diverged.any() or (tall and trace.separates.any()):
        return True
    return went_far and tall and grid.full is not None and grid.full.diverged


def _facts(
    problem: Problem, encoder: Encoder, tally: Tally, tol: float, noise: Noise
) -> dict[str, Any]:
    design = problem.design
    basis, layout, moments = design.basis, design.layout, design.moments
    has_constant = layout.intercept or design.spans_constant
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
        "null_deviance": float(problem.null_deviance(has_constant)),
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
        "n_left_out": int(np.isinf(problem.term_weights).sum()),
    }

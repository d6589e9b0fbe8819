"""What a fit has to tell the user, in warnings and in the summary's notes."""

from collections.abc import Iterator

import numpy as np

from glfit._design.design import Design
from glfit._families import Family, GlmFamily, RobustFamily
from glfit._fitting.criteria import ROWS_FOR_AIC
from glfit._fitting.grid import Grid
from glfit._fitting.path import Path
from glfit._fitting.problem import Problem
from glfit._fitting.sensitivity import HIGH_LEVERAGE, sensitivities
from glfit._runtime.errors import ConvergenceWarning, warn

CONSTANT = 1e-14  # a variance below this share of the mean square is rounding
LEVERAGE_BUDGET = 2e9  # operations that a note may cost
SHRINK_ALL = "Use ridge=0.1 or the plain group lasso, which shrink every term."
ISOLATED_SHARE = 0.05  # of the dof; less than this on isolated rows hardly moves the best λ


def on_overruling(criterion: str, fault: str) -> str:
    return (
        f"{criterion.upper()} would choose a fit that {fault}, and that predicts left-out rows "
        "clearly worse. So leave-one-out chose lambda."
    )


def on_path(grid: Grid, null_deviance: float, criterion: str, best: int) -> Iterator[str]:
    """The notes on a path on which `criterion` chooses the row `best`. Separation also warns."""
    problem, path, design = grid.problem, grid.path, grid.problem.design
    if problem.null_is_optimal and not design.free.all():
        flat = _is_constant(design, null_deviance)
        subject = "The response is constant" if flat else "No penalised term can improve the fit"
        yield f"{subject}, so every penalised term is dropped."
    if problem.reml is not None and not problem.reml.settled:
        message = "The weights from REML did not settle. The path is exact for the last ones."
        warn(message, ConvergenceWarning)
        yield message
    if problem.reml is not None and not design.family.constant_hessian and len(path) > 1:
        yield (
            "The dof take the weights from REML as known. They leave out the cost of estimating "
            "those, so AIC and leave-one-out are too hopeful; cv allows for it."
        )
    if not problem.penalty.convex:
        yield _on_convexity(path)
    if _ended_short_of_separation(grid):
        yield (
            f"The path ends at lambda = {path.lam[-1]:.3g}. Below that, terms that are not shrunk "
            "separate the outcomes, and there is no finite fit. " + SHRINK_ALL
        )
    elif _separated(grid, best):
        message = (
            "The data show separation: some outcomes can be predicted perfectly, so without a "
            "penalty coefficients would be infinite. The path ends at lambda = "
            f"{path.lam[-1]:.3g} with finite ones, whose size depends on the penalty or the "
            f"stopping point alone. {_remedy(problem, path.lam[-1])}"
        )
        warn(message, ConvergenceWarning)
        yield message
    sample = design.raw.local()
    yield from design.family.notes(sample)
    yield from _on_parameter(design.family)
    if isinstance(design.family, RobustFamily):
        yield from design.family.notes_on_size(float(path.dof[best]), design.moments.n)
    if (
        isinstance(design.family, GlmFamily)
        and grid.options.may_grow
        and criterion in ("sure", "cp", "aic", "qaic")
    ):
        yield from _on_leverage(problem, path.row(best), criterion)


def _is_constant(design: Design, null_deviance: float) -> bool:
    family, moments = design.family, design.moments
    if not isinstance(family, GlmFamily) or design.free.any():
        return False
    size = CONSTANT * (design.conditioning.y_shift**2 + moments.yy)
    size /= float(family.variance(np.array([family.link.predictor(moments.mean)]))[0])
    return bool(null_deviance <= moments.weight * size)


def _remedy(problem: Problem, lam: float) -> str:
    if problem.null.diverged:
        return "Terms that are free do this: penalise them, or merge their rare levels."
    if not problem.penalty.convex:
        return SHRINK_ALL
    shrink = "ridge=0.1" if lam else "a positive lambda"
    return f"Use {shrink}, or merge rare levels and drop any term that gives the outcome away."


def _on_parameter(family: Family) -> Iterator[str]:
    if family.estimated and family.estimable and not family.estimable.is_inside(family.parameter):
        yield family.estimable.at_bound


def _on_convexity(path: Path) -> str:
    start = "The penalty is not convex, so each fit is certified as a stationary point only."
    if not path.nonconvex.any():
        return f"{start} The problem is locally convex all along the path."
    return (
        f"{start} From lambda = {path.lam[path.nonconvex][0]:.3g} down the problem is not locally "
        "convex: fits may jump as the data change, and the dof, which miss jumps, run low."
    )


def _ended_short_of_separation(grid: Grid) -> bool:
    """With few rows for the columns, a concave penalty does that as a rule."""
    problem, path = grid.problem, grid.path
    ended = grid.builder.ended_by_separation and not path.diverged.any()
    return ended and not problem.penalty.convex and problem.n < ROWS_FOR_AIC * problem.width


def _separated(grid: Grid, best: int) -> bool:
    problem, path = grid.problem, grid.path
    if not problem.loss.traits.separable:
        return False
    # With about as many columns as rows any classes can be separated, so that needs no warning.
    tall = problem.n > 2 * problem.width
    if grid.builder.ended_by_separation or path.diverged.any() or (tall and path.separates.any()):
        return True
    went_far = grid.options.may_grow and best >= min(grid.options.length, len(path)) - 1
    return went_far and tall and grid.full is not None and grid.full.diverged


def _on_leverage(problem: Problem, fit: Path, criterion: str) -> Iterator[str]:
    """SURE and AIC estimate the error at the training rows, and so trust isolated rows too much."""
    rows, dof = problem.design.rows, fit.dof[0]
    affordable = not rows.lazy and rows.n * np.count_nonzero(fit.theta) ** 2 < LEVERAGE_BUDGET
    if not affordable or not max(rows.nobs / 100, 10) < dof < rows.nobs / 4:
        return
    leverage = rows.series(next(sensitivities(problem, fit.lam, fit.theta)).leverage)
    isolated = leverage[leverage > HIGH_LEVERAGE * rows.local().frequencies]
    if isolated.sum() > ISOLATED_SHARE * dof:
        yield (
            f"The fit that select={criterion!r} chooses spends {isolated.sum():.0f} dof on "
            f"{len(isolated):,} rows with leverage over {HIGH_LEVERAGE}, such as rare levels or "
            "outlying values. select('loo') allows for that, and may predict new rows better."
        )


def warn_of_misses(path: Path, tol: float) -> None:
    missed = ~(path.gap <= tol)
    if missed.any():
        warn(
            f"{missed.sum()} of {len(path)} fits did not converge to tol={tol:g}, from lambda = "
            f"{path.lam[missed][0]:.3g} down; the worst gap is {path.gap.max():.2g}. See the gap "
            "column of path. Use larger lambdas, or a larger tol.",
            ConvergenceWarning,
        )

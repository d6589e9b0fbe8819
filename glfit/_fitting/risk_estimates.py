"""What goes back to H at each λ: leave-one-out, REML, projection risk, reliability."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import linalg

from glfit._data.rows import Chunk, as_dense
from glfit._data.types import TINY, Floats, Index
from glfit._fitting.cross_validation import CrossValidation, Validation
from glfit._fitting.path import Path
from glfit._fitting.problem import Problem
from glfit._fitting.reml import criterion_at
from glfit._fitting.sensitivity import Sensitivity, sensitivities
from glfit._runtime import limits
from glfit._runtime.errors import InputError
from glfit._runtime.progress import PATH_SHARE, Bar

Estimator = Callable[[Path], dict[str, Floats]]  # called on one stretch of the path after another

BATCH_CELLS = 5e6  # numbers in the factors of H that one pass over the rows may hold
RANK = 1e-12  # singular values of the balanced model matrix below this are rounding


def estimator(
    name: str, problem: Problem, folds: Validation, dispersion: float, tol: float
) -> Estimator:
    """The estimator that gives `name`, and perhaps more that come with it."""
    if name == "cv":
        return CrossValidation(problem, folds, tol)
    if name == "loo":
        return partial(leave_one_out, problem)
    if name == "reml":
        return partial(marginal_likelihood, problem, dispersion)
    if name in ("sure_rmse", "u_norm"):
        return partial(reliability, problem, dispersion)
    return ProjectionRisk(problem, dispersion, name)


def marginal_likelihood(problem: Problem, dispersion: float, path: Path) -> dict[str, Floats]:
    """REML's criterion for the ridge fit that equals each fit. σ² is profiled out unless given."""
    penalty, groups, values = problem.penalty, problem.groups, []
    if not penalty.shrinks_whole_groups:
        raise InputError(
            "reml is the likelihood of a fit that shrinks each term as a whole, which MCP, SCAD "
            "and l1 do not. Use another criterion."
        )
    profiled = problem.design.family.least_squares and problem.options.variance is None
    with Bar("REML", len(path), PATH_SHARE) as bar:
        for lam, theta in zip(path.lam, path.theta, strict=True):
            norms, (tau, rho) = groups.norms(theta), penalty.majorant(lam, theta)
            shrunk = (norms > 0) & ~penalty.free
            ridge = np.where(shrunk, tau / np.where(shrunk, norms, 1) + rho, 0)
            value = np.inf  # where a term is not shrunk at all
            if ridge[shrunk].all():
                value = criterion_at(problem, ridge, theta, None if profiled else dispersion)
            values.append(value)
            bar.step()
    return {"reml": np.array(values)}


def leave_one_out(problem: Problem, path: Path) -> dict[str, Floats]:
    """The mean deviance of each row under the fit without it.

    A row that the free terms alone fit exactly says nothing about λ, and is not counted.
    """
    rows, totals, batch = problem.design.rows, [], []
    null = None
    if problem.design.free.any():
        null = Sensitivity(problem, replace(problem.null, lam=problem.solver().lam_max))
    with Bar("leave-one-out", len(path), PATH_SHARE) as bar:
        for k, sensitivity in enumerate(sensitivities(problem, path.lam, path.theta)):
            batch.append(sensitivity)  # as many λ to a pass as memory allows
            if len(batch) * sensitivity.size > BATCH_CELLS or k == len(path) - 1:
                count, *deviances = rows.total(partial(_left_out_deviance, null, batch))
                totals += [deviance / count if count else np.inf for deviance in deviances]
                batch = []
            bar.step()
    return {"loo": np.nan_to_num(totals, nan=np.inf, posinf=np.inf)}


def _left_out_deviance(null: Sensitivity | None, batch: list[Sensitivity], chunk: Chunk) -> Floats:
    """The number of observations, then each fit's deviance."""
    with np.errstate(all="ignore"):
        if null is not None:
            known = np.isfinite(null.left_out(chunk)).reshape(len(chunk.y), -1).all(axis=1)
            chunk = chunk.take(np.flatnonzero(known))
        deviances = [chunk.weights @ s.family.deviance(chunk.y, s.left_out(chunk)) for s in batch]
    return np.array([chunk.nobs, *deviances])


@dataclass(frozen=True)
class _Triangle:
    """The R of a QR factorisation. Adding two stacks their rows."""

    R: Floats

    @classmethod
    def of(cls, matrix: Floats) -> "_Triangle":
        return cls(
            np.asarray(np.linalg.qr(matrix, mode="r")) if len(matrix) > matrix.shape[1] else matrix
        )

    def __add__(self, other: "_Triangle") -> "_Triangle":
        return self.of(np.vstack([self.R, other.R]))


def _triangle(shown: Index, chunk: Chunk) -> _Triangle:
    both = np.column_stack([as_dense(chunk.X.joined())[:, shown], chunk.y - chunk.offset])
    return _Triangle.of(both * np.sqrt(chunk.weights)[:, None])


class ProjectionRisk:
    """‖X⁺r‖² - σ² tr(X⁺X⁺') + 2σ² tr(X⁺ J X⁺'), with X the weighted model matrix."""

    def __init__(self, problem: Problem, variance: float, name: str) -> None:
        self._problem, self._variance, self._name = problem, variance, name
        design, shown = problem.design, problem.design.layout.shown
        side = min(design.rows.n, len(shown))
        limits.check_matrix(4 * side, len(shown), "The projection risk", "Use sure instead.")
        R = design.raw.total(partial(_triangle, shown)).R
        X, y = R[:, :-1], R[:, -1]
        balanced = linalg.svdvals(X / np.maximum(np.linalg.norm(X, axis=0), TINY))
        rank = int((balanced > RANK * balanced.max(initial=0)).sum())
        if name == "estimation" and rank < len(shown):
            raise InputError(
                "The estimation risk needs a model matrix of full column rank, but its "
                f"{len(shown):,} columns have rank {rank:,}, so the coefficients are not "
                "identified. Use 'projection'."
            )
        left, values, right = linalg.svd(X, full_matrices=False, lapack_driver="gesvd")
        directions = np.zeros((design.layout.width, rank))
        directions[shown] = right[:rank].T
        shift = directions[0] * design.conditioning.y_shift
        self._target = left[:, :rank].T @ y / values[:rank] - shift
        self._directions = design.conditioning.to_raw(design.layout.width).T @ directions
        self._spread = (values[:rank] ** -2.0).sum()

    def __call__(self, path: Path) -> dict[str, Floats]:
        risks, directions = [], self._directions
        for sensitivity in sensitivities(self._problem, path.lam, path.theta):
            divergence = (directions * sensitivity.coef_move(directions)).sum()
            divergence /= self._problem.design.moments.weight
            misfit = ((self._target - directions.T @ sensitivity.coef) ** 2).sum()
            risks.append(misfit + self._variance * (2 * divergence - self._spread))
        return {self._name: np.array(risks)}


def reliability(problem: Problem, variance: float, path: Path) -> dict[str, Floats]:
    """The estimated root mean squared error of SURE, and ‖U_I‖ = ‖G H⁻¹‖."""
    hessian, squares, norms = problem.null.point.hessian, [], []
    for s in sensitivities(problem, path.lam, path.theta):
        square, norm = problem.unfitted * s.unfitted_dof**2, 0.0
        if s.inverse is not None:
            distinct, back = np.unique(s.index, return_inverse=True)
            X = hessian.columns(distinct)[:, back]
            active = X[:, : s.count]
            J = active @ s.move(X.T)
            square += (J * J.T).sum()
            norm = linalg.svdvals(s.inverse.solve(active.T) @ _Triangle.of(active.T).R.T)[0]
        squares.append(square)
        norms.append(norm)
    bracket = 4 * variance * path.deviance + variance**2 * (
        4 * np.array(squares) - 2 * problem.design.moments.n
    )
    return {"sure_rmse": np.sqrt(np.maximum(bracket, 0)), "u_norm": np.array(norms)}

"""Estimates of risk that go back to H at each λ: leave-one-out, projection risk, reliability."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from glfit._data import limits
from glfit._data.progress import Bar
from glfit._data.rows import Chunk, as_dense
from glfit._data.types import Array
from glfit._errors import InputError
from glfit._risk.problem import Problem
from glfit._risk.sensitivity import Sensitivity
from glfit._risk.trace import Trace


def sensitivities(problem: Problem, trace: Trace) -> Iterator[Sensitivity]:
    solver = problem.solver()
    for lam, theta in zip(trace.lam, trace.theta, strict=True):
        yield problem.sensitivity(solver.revisit(lam, theta))


def leave_one_out(problem: Problem, trace: Trace) -> dict[str, Array]:
    """The mean deviance of each row under the fit without it.

    A row that the free terms alone fit exactly says nothing about λ, and is not counted.
    """
    rows, totals, batch = problem.design.rows, [], []
    null = None
    if problem.design.free.any():
        null = problem.sensitivity(replace(problem.null, lam=problem.solver().lam_max))
    with Bar("leave-one-out", len(trace)) as bar:
        for k, sensitivity in enumerate(sensitivities(problem, trace)):
            batch.append(sensitivity)  # as many λ to a pass as memory allows
            if len(batch) * len(sensitivity.index) ** 2 > 5e6 or k == len(trace) - 1:
                count, *deviances = rows.total(partial(_left_out_deviance, null, batch))
                totals += [deviance / count if count else np.inf for deviance in deviances]
                batch = []
            bar.step()
    return {"loo": np.nan_to_num(totals, nan=np.inf, posinf=np.inf)}


def _left_out_deviance(null: Sensitivity | None, batch: list[Sensitivity], chunk: Chunk) -> Array:
    """The number of rows, then each fit's deviance."""
    with np.errstate(all="ignore"):
        if null is not None:
            chunk = chunk.take(np.flatnonzero(np.isfinite(null.left_out(chunk))))
        deviances = [chunk.weights @ s.family.deviance(chunk.y, s.left_out(chunk)) for s in batch]
    return np.array([len(chunk.y), *deviances])


class _Triangle(NamedTuple):
    """The R of a QR factorisation. Adding two stacks their rows."""

    R: Array

    @classmethod
    def of(cls, matrix: Array) -> "_Triangle":
        return cls(
            np.asarray(np.linalg.qr(matrix, mode="r")) if len(matrix) > matrix.shape[1] else matrix
        )

    def __add__(self, other: Any) -> "_Triangle":
        return self.of(np.vstack([self.R, other.R]))


def _triangle(shown: Array, chunk: Chunk) -> _Triangle:
    both = np.column_stack([as_dense(chunk.X.joined())[:, shown], chunk.y - chunk.offset])
    return _Triangle.of(both * np.sqrt(chunk.weights)[:, None])


class ProjectionRisk:
    """‖X⁺r‖² - σ² tr(X⁺X⁺') + 2σ² tr(X⁺ J X⁺'), with X the weighted model matrix."""

    def __init__(self, problem: Problem, scale: float, name: str) -> None:
        self._problem, self._scale, self._name = problem, scale, name
        design, shown = problem.design, problem.design.layout.shown
        side = min(design.rows.n, len(shown))
        limits.check_matrix(4 * side, len(shown), "The projection risk", "Use sure instead.")
        R = design.raw.total(partial(_triangle, shown)).R
        X, y = R[:, :-1], R[:, -1]
        balanced = linalg.svdvals(X / np.maximum(np.linalg.norm(X, axis=0), 1e-300))
        rank = int((balanced > 1e-12 * balanced.max(initial=0)).sum())
        if name == "estimation" and rank < len(shown):
            raise InputError(
                "The estimation risk needs a model matrix of full column rank, but its "
                f"{len(shown):,} columns have rank {rank:,}, so the coefficients are not "
                "identified. Use 'projection'."
            )
        left, values, right = linalg.svd(X, full_matrices=False, lapack_driver="gesvd")
        directions = np.zeros((design.layout.width, rank))
        directions[shown] = right[:rank].T
        shift = directions[0] * design.coordinates.y_shift
        self._target = left[:, :rank].T @ y / values[:rank] - shift
        self._directions = design.coordinates.to_raw(design.layout.width).T @ directions
        self._variance = (values[:rank] ** -2.0).sum()

    def __call__(self, trace: Trace) -> dict[str, Array]:
        risks, directions = [], self._directions
        for sensitivity in sensitivities(self._problem, trace):
            divergence = (directions * sensitivity.coef_move(directions)).sum()
            divergence /= self._problem.design.moments.weight
            misfit = ((self._target - directions.T @ sensitivity.coef) ** 2).sum()
            risks.append(misfit + self._scale * (2 * divergence - self._variance))
        return {self._name: np.array(risks)}


def reliability(problem: Problem, scale: float, trace: Trace) -> dict[str, Array]:
    """The estimated root mean squared error of SURE, and ‖U_I‖ = ‖G H⁻¹‖."""
    hessian, squares, norms = problem.null.point.hessian, [], []
    for s in sensitivities(problem, trace):
        square, norm = problem.spare_count * s.spare_share**2, 0.0
        if s.inverse is not None:
            distinct, back = np.unique(s.index, return_inverse=True)
            X = hessian.columns(distinct)[:, back]
            own = X[:, : s.count]
            J = own @ s.move(X.T)
            square += (J * J.T).sum()
            norm = linalg.svdvals(s.inverse.solve(own.T) @ _Triangle.of(own.T).R.T)[0]
        squares.append(square)
        norms.append(norm)
    bracket = 4 * scale * trace.deviance + scale**2 * (
        4 * np.array(squares) - 2 * problem.design.rows.n
    )
    return {"sure_rmse": np.sqrt(np.maximum(bracket, 0)), "u_norm": np.array(norms)}

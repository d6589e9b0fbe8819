"""Leverages and leave-one-out predictions, where a row has several linear predictors.

Row i moves its own predictors by A_i = (w_i / Σw) Z_i H⁻¹ Z_i' times a change in its scores s_i.
With its Hessian W_i, the leverage is tr(A_i W_i), and one Newton step without the row moves its
predictors by -(Id - A_i W_i)⁻¹ A_i s_i.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

from glfit._data.rows import Chunk, as_dense
from glfit._data.types import Floats, Index
from glfit._engine.loss import Solution
from glfit._families.joint import RowFamily
from glfit._path.problem import Problem
from glfit._path.sensitivity import (
    FULL_LEVERAGE,
    HIGH_LEVERAGE,
    MOST_EXITS,
    MOVED_CELLS,
    PAST_ZERO,
    Sensitivity,
)
from glfit._runtime.caching import cached_property

Pulls = Callable[[Index], Floats]  # how some rows move the norms: rows x groups x predictors


def sensitivities(problem: Problem, lambdas: Floats, thetas: Floats) -> Iterator[Sensitivity]:
    """The derivatives of solutions found earlier, one for each row of `thetas`."""
    solver = problem.solver()
    for lam, theta in zip(lambdas, thetas, strict=True):
        yield sensitivity_of(problem, solver.revisit(lam, theta))


def sensitivity_of(problem: Problem, fit: Solution) -> Sensitivity:
    return (JointSensitivity if isinstance(problem.design.family, RowFamily) else Sensitivity)(
        problem, fit
    )


class JointSensitivity(Sensitivity):
    """The same for a `RowFamily`."""

    family: RowFamily

    def __init__(self, problem: Problem, fit: Solution) -> None:
        super().__init__(problem, fit)
        self.n_rows = problem.design.raw.n

    @property
    def size(self) -> int:
        return (self.family.predictors * len(self._used)) ** 2

    @cached_property
    def _used(self) -> Index:
        """The conditioned columns that the coordinates draw on."""
        return np.unique(
            sparse.csc_array(self.basis).indices % (self.basis.shape[0] // self.family.predictors)
        )

    @cached_property
    def _moves_by_column(self) -> tuple[Floats, Floats]:
        """How a unit score on each used column moves the coefficients, and each group's norm."""
        count = self.family.predictors
        rows = np.arange(count)[:, None] * (self.basis.shape[0] // count) + self._used
        basis = sparse.csr_array(self.basis)[rows.ravel()]
        moves, radial = self.move(basis.T.toarray()), np.zeros((0, rows.size))
        if self.inverse is not None:
            radial = self.inverse.penalty.groups.sums(self.inverse.penalty.u[:, None] * moves)
        return (basis[:, : self.count] @ moves).reshape(*rows.shape, *rows.shape), radial.reshape(
            -1, *rows.shape
        )

    def _parts(self, chunk: Chunk) -> Iterator[tuple[Chunk, Floats, Floats, Pulls]]:
        """Pieces of the rows, each with its predictors, Z H⁻¹ Z', and the way to its `Pulls`."""
        count = self.family.predictors
        size = max(
            1, MOVED_CELLS // (count * max(len(self.index if self._wide else self._used), count))
        )
        for start in range(0, len(chunk.y), size):
            piece = chunk.take(slice(start, start + size))
            found = self._by_rows(piece) if self._wide else self._by_columns(piece)
            yield piece, self.family.linear(piece, self.coef), *found

    @property
    def _wide(self) -> bool:
        return len(self._used) > self.n_rows

    def _by_columns(self, piece: Chunk) -> tuple[Floats, Pulls]:
        if not len(self._used):  # the null model without an intercept
            count = self.family.predictors
            return np.zeros((len(piece.y), count, count)), lambda k: np.zeros((len(k), 0, count))
        (moves, radial), X = self._moves_by_column, as_dense(piece.X.joined()[:, self._used])
        each = ((X @ own.reshape(X.shape[1], -1)).reshape(len(X), len(moves), -1) for own in moves)
        reach = np.stack([np.einsum("ilj,ij->il", own, X) for own in each], axis=1)
        return reach, lambda rows: np.tensordot(X[rows], radial, (1, 2))

    def _by_rows(self, piece: Chunk) -> tuple[Floats, Pulls]:
        assert self.inverse is not None
        basis, (groups, u, *_) = sparse.csr_array(self.basis), self.inverse.penalty
        parts = np.split(np.arange(basis.shape[0]), self.family.predictors)
        Z = np.stack([as_dense(piece.X.times(basis[own])) for own in parts], axis=1)
        moves = self.move(Z.reshape(-1, Z.shape[2]).T)
        radial = groups.sums(u[:, None] * moves).reshape(-1, *Z.shape[:2]).transpose(1, 0, 2)
        moves = moves.reshape(-1, *Z.shape[:2]).transpose(1, 0, 2)
        return Z[:, :, : self.count] @ moves, radial.__getitem__

    def leverage(self, chunk: Chunk) -> Floats:
        found = [
            np.einsum("ikl,ilk,i->i", reach, self.family.curvatures(piece.y, eta), piece.weights)
            for piece, eta, reach, _ in self._parts(chunk)
        ]
        return np.concatenate([np.zeros(0), *found]) / self.weight

    def left_out(self, chunk: Chunk) -> Floats:
        family, found = self.family, [np.zeros((0, self.family.predictors))]
        for piece, eta, reach, pulls_of in self._parts(chunk.single()):
            share = piece.weights / self.weight
            scores = family.scores(piece.y, eta) * share[:, None]
            curvatures = family.curvatures(piece.y, eta) * share[:, None, None]
            own = reach @ curvatures
            rest = np.eye(family.predictors) - own
            alone = np.zeros(len(eta), bool)
            high = np.flatnonzero(np.einsum("ikk->i", own) > HIGH_LEVERAGE)
            alone[high] = np.abs(np.linalg.eigvals(rest[high])).min(axis=1) < FULL_LEVERAGE
            rest[alone] += FULL_LEVERAGE * np.eye(family.predictors)
            steps = -np.linalg.solve(rest, reach @ scores[:, :, None])[:, :, 0]
            if len(high) and np.isfinite(self._norms).any():
                pulls = pulls_of(high)
                forces = np.einsum("ikl,il->ik", curvatures[high], steps[high]) - scores[high]
                exits = (np.einsum("igk,ik->ig", pulls, forces) < -self._norms).any(axis=1)
                for i, pull in zip(high[exits], pulls[exits], strict=True):
                    steps[i] = self._with_held(pull, reach[i], scores[i], curvatures[i], steps[i])
                    alone[i] = False
            found.append(np.where(alone[:, None], np.nan, self._moved(piece, eta, steps)))
        return np.vstack(found)

    def _with_held(
        self, pull: Floats, reach: Floats, score: Floats, curvature: Floats, step: Floats
    ) -> Floats:
        """One row's step, with each group that it would send past zero held there instead."""
        R, norms, identity = self._radial, self._norms, np.eye(len(step))
        gone: list[int] = []
        growth = pull @ (curvature @ step - score)
        while (growth < -norms * PAST_ZERO).any() and len(gone) < MOST_EXITS:
            gone.append(int((growth / norms).argmin()))
            inverse = np.linalg.pinv(R[np.ix_(gone, gone)], hermitian=True)
            held = inverse @ pull[gone]
            left = reach - pull[gone].T @ held
            step = np.linalg.lstsq(
                identity - left @ curvature, -norms[gone] @ held - left @ score, rcond=None
            )[0]
            growth = (pull - R[:, gone] @ held) @ (curvature @ step - score) - norms[
                gone
            ] @ inverse @ R[gone]
            if np.abs(np.linalg.eigvals(left @ curvature)).max() < HIGH_LEVERAGE:
                break
        return step

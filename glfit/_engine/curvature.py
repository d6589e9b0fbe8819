"""The inverse of H = G + Λ on a set of groups, through an m x m or an n x n factor."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from glfit._data.types import Array
from glfit._engine import algebra
from glfit._engine.penalty import Groups

SINGULAR = 1e10  # a group's variance inflation beyond which Assumption A is in doubt


class Bend(NamedTuple):
    """The penalty's Hessian: Λ_b = turn_b (Id - u_b u_b') + ridge_b Id. ‖u_b‖ is 1 or 0."""

    groups: Groups
    u: Array
    turn: Array
    ridge: Array

    def add_to(self, matrix: Array) -> None:
        i, j, of, same = self.groups.pairs
        matrix[i, j] += self.turn[of] * (same - self.u[i] * self.u[j]) + self.ridge[of] * same


class Primal:
    """Factors H itself."""

    def __init__(self, gram: Array, index: Array, bend: Bend, size: Array) -> None:
        self.bend, self._gram, self._index, self._size = bend, gram, index, size
        self._root: Array | None = None
        self._factor, failed = lapack.dpotrf(self._matrix(), lower=1, overwrite_a=1)
        self._damped = bool(failed)
        if failed:
            self._factor = algebra.cholesky(self._matrix(), 1e-14)

    def _matrix(self) -> Array:
        matrix = algebra.square(self._gram, self._index)
        self.bend.add_to(matrix)
        return matrix

    def solve(self, b: Array) -> Array:
        if self._root is None:
            return algebra.solve(self._factor, b)
        return algebra.root_solve(self._root, b)

    def leftover(self, groups: Groups, index: Array, x: Array) -> Array:
        """S'(G - G H⁻¹ G) S, for S as in `groups.fold` with x on the coordinates `index`."""
        pushed = groups.fold(self._gram.take(index, 0).T, x)
        explained = algebra.forward(self._factor, pushed[self._index])
        return groups.fold(pushed[index].T, x) - algebra.gram_of(explained)

    def measure(self) -> tuple[Array, Array, bool]:
        """By group, the dof and u'H⁻¹u; and whether H is safely invertible."""
        groups, u, turn, ridge = self.bend
        self._root = root = algebra.invert(self._factor)
        trace = groups.sums(algebra.column_squares(root))
        reach = algebra.column_squares(groups.fold(root, u))
        dof = groups.sizes - turn * (trace - reach) - ridge * trace
        return dof, reach, not self._damped and (reach * self._size).max() < SINGULAR


class Dual:
    """Factors M = Id + X V X', with V = (turn + ridge)⁻¹, for more columns than rows.

    H⁻¹ b = V (b - X'f) + U a, where f is the change in the fit and a the extra move along each u_b.
    """

    def __init__(self, X: Array, index: Array, bend: Bend, size: Array) -> None:
        groups, u, turn, ridge = bend
        self.bend, self._all, self._size = bend, X, size
        self._X = X.T[index].T
        stiffness = turn + ridge
        self._v = 1 / np.where(stiffness > 0, stiffness, np.inf)
        self._radial = np.flatnonzero((groups.norms(u) > 0) & ((turn > 0) | (ridge == 0)))
        M = blas.dsyrk(1.0, self._X * np.sqrt(self._v)[groups.of], lower=1)
        M[np.diag_indices(len(M))] += 1
        self._root = algebra.invert(algebra.cholesky(M))
        self._Z = algebra.lower_times(self._root, groups.fold(self._X, u)[:, self._radial])
        self._slack = (ridge * stiffness / np.where(turn > 0, turn, 1))[self._radial]
        self._small = algebra.invert(
            algebra.cholesky(algebra.gram_of(self._Z) + np.diag(self._slack))
        )

    @cached_property
    def _Q(self) -> Array:
        return algebra.lower_times(self._small, self._Z.T)

    def solve(self, b: Array) -> Array:
        groups, u, v = self.bend.groups, self.bend.u, self._v[self.bend.groups.of]
        if b.ndim == 2:
            u, v = u[:, None], v[:, None]
        f = algebra.lower_times(self._root, algebra.times(self._X, v * b))
        a = np.zeros((groups.count, *b.shape[1:]))
        pull = groups.sums(u * b)[self._radial] - algebra.times(self._Z.T, f)
        a[self._radial] = algebra.root_solve(self._small, pull)
        f = algebra.lower_times(self._root, f + algebra.times(self._Z, a[self._radial]), True)
        return v * (b - algebra.times(self._X.T, f)) + u * a[groups.of]

    def leftover(self, groups: Groups, index: Array, x: Array) -> Array:
        white = algebra.lower_times(self._root, groups.fold(self._all.T[index].T, x))
        return algebra.gram_of(white) - algebra.gram_of(algebra.times(self._Q, white))

    def measure(self) -> tuple[Array, Array, bool]:
        groups, radial, v = self.bend.groups, self._radial, self._v
        white = algebra.lower_times(self._root, self._X)
        kept = algebra.column_squares(white) - algebra.column_squares(algebra.times(self._Q, white))
        inverse = algebra.column_squares(self._small)
        dof, reach = v * groups.sums(kept), v.copy()
        dof[radial] += 1 - self._slack * inverse
        gain = 1 + self._slack * v[radial]
        reach[radial] = np.maximum(gain**2 * inverse - v[radial] * gain, 1e-3 * inverse)
        return dof, reach, (inverse * self._size[radial]).max(initial=0) < SINGULAR


Inverse = Primal | Dual

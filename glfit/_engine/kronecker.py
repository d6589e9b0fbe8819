"""G and H⁻¹ where m responses share one Gram matrix: G = G₀ ⊗ Id.

Coordinate j m + k is column j for response k, so a vector is a columns x m matrix. With the
diagonal D = t + ρ by column, A = G₀ + D, and U holding the directions u_b of the curved groups,

    H = A ⊗ Id - U T U',   H⁻¹ = A⁻¹ ⊗ Id + Y S⁻¹ Y',   Y = (A⁻¹ ⊗ Id) U,   S = T⁻¹ - U'Y.

So no matrix that is factored has more rows than there are columns, however many responses there
are.
"""

import numpy as np
from scipy.linalg import lapack

from glfit._data.groups import Groups
from glfit._data.types import TINY, Floats, Index
from glfit._engine import algebra
from glfit._engine.hessian import Hessian, spanning
from glfit._engine.inverses import SINGULAR, Measures, PenaltyHessian
from glfit._runtime import limits


class KroneckerHessian:
    """`inner` ⊗ `between`, where `between` is m x m. By default it is the identity."""

    def __init__(self, inner: Hessian, m: int, between: Floats | None = None) -> None:
        self.inner, self.m, self.rows = inner, m, inner.rows * m
        self.between = np.eye(m) if between is None else between

    def block(self, left: Index, right: Index) -> Floats:
        limits.check_matrix(len(left), len(right), "A block of the Hessian", "Use fewer terms.")
        (a, i), (b, j) = (np.unique(own // self.m, return_inverse=True) for own in (left, right))
        shared = self.inner.block(a, b)[np.ix_(i, j)]
        return shared * self.between[np.ix_(left % self.m, right % self.m)]

    def structured(self, index: Index) -> "SharedGram | None":
        """Its form on a working set."""
        if not len(index) or (columns := whole_columns(index, self.m)) is None:
            return None
        limits.check_matrix(
            len(columns), len(columns), "The active set", "Stop at a larger lambda."
        )
        return SharedGram(self.inner.block(columns, columns), self.m)

    def by_column(self, index: Index, sizes: Floats, most: float) -> Index | None:
        """`spanning` from G₀, since the same columns serve every response."""
        if (columns := whole_columns(index, self.m)) is None:
            return None
        return spread(spanning(self.inner, columns, sizes[:: self.m], most / self.m), self.m)

    def times(self, x: Floats) -> Floats:
        return (self.inner.times(x.reshape(-1, self.m)) @ self.between).ravel()

    def columns(self, index: Index) -> Floats:
        used, place = np.unique(index // self.m, return_inverse=True)
        X, root = self.inner.columns(used)[:, place], algebra.cholesky(self.between).T
        return (X[:, None, :] * root[:, index % self.m]).reshape(-1, len(index))


def whole_columns(index: Index, m: int) -> Index | None:
    """The columns behind some coordinates, if those are all the m of each, in order."""
    columns = index[::m] // m
    whole = len(index) == m * len(columns) and (index == spread(columns, m)).all()
    return columns if whole else None


def alike_columns(index: Index, m: int, penalty: PenaltyHessian) -> Index | None:
    """`whole_columns`, if the penalty is convex and treats the m coordinates of each alike."""
    groups, _, tangential, ridge = penalty
    if (columns := whole_columns(index, m)) is None or (ridge < 0).any():
        return None
    by_column = (tangential + ridge)[groups.of].reshape(-1, m)
    split = (groups.sizes[tangential > 0] % m).any()
    return None if split or (by_column != by_column[:, :1]).any() else columns


def spread(columns: Index, m: int) -> Index:
    """The m coordinates of each column."""
    return (columns[:, None] * m + np.arange(m)).ravel()


def _each(matrix: Floats, x: Floats) -> Floats:
    """(matrix ⊗ Id) x, for a vector or for the columns of a matrix."""
    return algebra.times(matrix, x.reshape(matrix.shape[1], -1)).reshape(-1, *x.shape[1:])


class SharedGram:
    """G on a working set, as G₀ on its columns."""

    def __init__(self, gram: Floats, m: int) -> None:
        self.gram, self.m = gram, m

    def diagonal(self) -> Floats:
        return self.gram.diagonal().repeat(self.m)

    def pair(self, groups: Groups, index: Index, x: Floats) -> Floats:
        return groups.fold(self.push(groups, index, x)[index].T, x)

    def times(self, x: Floats) -> Floats:
        return _each(self.gram, x)

    def rows(self, index: Index) -> Floats:
        out = np.zeros((len(index), len(self.gram), self.m))
        out[np.arange(len(index)), :, index % self.m] = self.gram[index // self.m]
        return out.reshape(len(index), -1)

    def push(self, groups: Groups, index: Index, x: Floats) -> Floats:
        """G S, for S as in `groups.fold` with x on the coordinates `index`."""
        S = np.zeros((len(self.gram) * self.m, groups.count))
        S[index, groups.of] = x
        return self.times(S)

    def invert(
        self, index: Index, penalty: PenaltyHessian, size: Floats
    ) -> "KroneckerInverse | None":
        """None if the penalty treats the responses of some column differently."""
        columns = alike_columns(index, self.m, penalty)
        return None if columns is None else KroneckerInverse(self, index, columns, penalty, size)


class KroneckerInverse:
    """H⁻¹ on the coordinates `index` of a working set, which belong to its `columns`."""

    def __init__(
        self,
        shared: SharedGram,
        index: Index,
        columns: Index,
        penalty: PenaltyHessian,
        size: Floats,
    ) -> None:
        self.penalty, self._shared, self._index, self._size = penalty, shared, index, size
        (groups, u, tangential, ridge), m = penalty, shared.m
        self._gram, stiffness = algebra.square(shared.gram, columns), tangential + ridge
        by_column, self._damped = stiffness[groups.of[::m]], False
        self._inverse = algebra.gram_of(self._root_of(self._gram + np.diag(by_column)))
        self._curved = curved = np.flatnonzero(tangential > 0)
        own, at = groups.pick(curved)
        self._bent, self._rows = Groups(own.sizes // m), at[::m] // m
        self._u = u[at].reshape(-1, m)
        # U'(D⁻¹ - A⁻¹)U is formed as U'D⁻¹G₀A⁻¹U, since the difference cancels when t is large.
        rows = self._rows
        S = np.diag((ridge / stiffness.clip(min=TINY))[curved] / tangential[curved])
        if len(curved):
            rest = algebra.times(self._gram[rows], self._inverse[:, rows]) / by_column[rows, None]
            folded = self._bent.sums(self._bent.sums(rest * (self._u @ self._u.T)).T)
            S += (folded + folded.T) / 2
        self._root = self._root_of(S)

    def _root_of(self, matrix: Floats) -> Floats:
        """The inverse of the Cholesky factor."""
        factor, failed = lapack.dpotrf(matrix, lower=1) if len(matrix) else (matrix, 0)
        self._damped |= bool(failed)
        return algebra.invert(algebra.cholesky(matrix, algebra.LEAST_DAMPING) if failed else factor)

    def solve(self, b: Floats) -> Floats:
        x = _each(self._inverse, b)
        if not len(self._curved):
            return x
        m, bent = self._shared.m, self._bent
        cube, push = x.reshape(len(self._gram), m, -1), np.zeros((len(self._gram), m, x[0].size))
        pull = bent.sums(np.einsum("jk,jkr->jr", self._u, cube[self._rows]))
        push[self._rows] = self._u[:, :, None] * algebra.root_solve(self._root, pull)[bent.of, None]
        return x + _each(self._inverse, push.reshape(b.shape))

    def schur_complement(self, groups: Groups, index: Index, x: Floats) -> Floats:
        """S'(G - G H⁻¹ G) S, for S as in `groups.fold` with x on the coordinates `index`."""
        pushed = self._shared.push(groups, index, x)
        mine = pushed[self._index]
        return groups.fold(pushed[index].T, x) - algebra.times(mine.T, self.solve(mine))

    def _white(self) -> Floats:
        """Responses x curved groups x columns: the Cholesky factor of S⁻¹ times Y'."""
        if not len(self._curved):
            return np.zeros((self._shared.m, 0, len(self._gram)))
        part = self._inverse[:, self._rows]
        return np.array(
            [algebra.lower_times(self._root, self._bent.fold(part, u).T) for u in self._u.T]
        )

    def measure(self) -> Measures:
        (groups, u, tangential, ridge), m, white = self.penalty, self._shared.m, self._white()
        variances = self._inverse.diagonal()[:, None] + np.einsum("kcj,kcj->jk", white, white)
        trace = groups.sums(variances.ravel())
        U, owner = u.reshape(-1, m), groups.of.reshape(-1, m)
        # A group is made of whole columns, or else is a single free coordinate.
        within = (self._inverse * (owner[:, :1] == owner[:, 0])) @ U
        reach = groups.sums(u * within.ravel())
        if len(self._curved):
            flat = white.transpose(1, 2, 0).reshape(len(self._curved), -1)
            reach += algebra.column_squares(groups.fold(flat, u))
        reach = np.where(groups.sizes == 1, trace, reach)
        dof = groups.sizes - tangential * (trace - reach) - ridge * trace
        return Measures(dof, reach, not self._damped and (reach * self._size).max() < SINGULAR)

    def trace_with(self, between: Floats) -> float:
        """tr(H⁻¹ (G₀ ⊗ between))."""
        white = self._white()
        mixed = np.tensordot(between, white, 1).reshape(-1, len(self._gram))
        curved = (algebra.times(mixed, self._gram) * white.reshape(mixed.shape)).sum()
        return float((self._inverse * self._gram).sum() * np.trace(between) + curved)

"""G and H⁻¹ where m responses share one Gram matrix: G = G₀ ⊗ Id.

Coordinate j m + k is column j for response k, so a vector is a columns x m matrix. With the
diagonal D = t + ρ by column, A = G₀ + D, and U holding the directions u_b of the curved groups,

    H = A ⊗ Id - U T U',   H⁻¹ = A⁻¹ ⊗ Id + Y S⁻¹ Y',   Y = (A⁻¹ ⊗ Id) U,   S = T⁻¹ - U'Y.

So no matrix that is factored has more rows than there are columns, however many responses there
are.
"""

import numpy as np

from glfit._data.types import TINY, Floats, Index
from glfit._linalg import algebra
from glfit._linalg.groups import Groups
from glfit._linalg.hessian import Hessian, Submatrix, check_active_set
from glfit._linalg.inverses import Inverse, Measures, PenaltyHessian
from glfit._runtime import limits


class KroneckerHessian(Hessian):
    """`inner` ⊗ `between`, where `between` is m x m. Only the identity there can be inverted."""

    def __init__(self, inner: Hessian, between: Floats) -> None:
        self.inner, self.between, self.m = inner, between, len(between)
        self.rows = inner.rows * self.m

    def block(self, left: Index, right: Index) -> Floats:
        limits.check_matrix(len(left), len(right), "A block of the Hessian", "Use fewer terms.")
        (a, i), (b, j) = (
            np.unique(index // self.m, return_inverse=True) for index in (left, right)
        )
        shared = self.inner.block(a, b)[np.ix_(i, j)]
        return shared * self.between[np.ix_(left % self.m, right % self.m)]

    def submatrix(self, index: Index, smaller: Submatrix | None = None) -> Submatrix:
        if not len(index) or (columns := whole_columns(index, self.m)) is None:
            return super().submatrix(index, smaller)
        check_active_set(len(columns), len(columns))
        return _SharedGram(self, index, self.inner.block(columns, columns), self.m)

    def spanning(self, index: Index, sizes: Floats, most: float = np.inf) -> Index:
        """From G₀, since the same columns serve every response."""
        if (columns := whole_columns(index, self.m)) is None:
            return super().spanning(index, sizes, most)
        return spread(self.inner.spanning(columns, sizes[:: self.m], most / self.m), self.m)

    def diagonal(self, index: Index) -> Floats:
        return self.inner.diagonal(index // self.m) * self.between.diagonal()[index % self.m]

    def traces(self, inverse: Inverse, index: Index) -> Floats:
        if isinstance(inverse, KroneckerInverse):
            return inverse.traces(self.between)
        return super().traces(inverse, index)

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


class _SharedGram(Submatrix):
    """G on a working set, as G₀ on its columns."""

    def __init__(self, hessian: Hessian, index: Index, gram: Floats, m: int) -> None:
        super().__init__(hessian, index)
        self._gram, self._m = gram, m

    def diagonal(self) -> Floats:
        return self._gram.diagonal().repeat(self._m)

    def times(self, x: Floats) -> Floats:
        return _each(self._gram, x)

    def invert(self, at: Index, penalty: PenaltyHessian, size: Floats) -> Inverse:
        if (columns := alike_columns(at, self._m, penalty)) is None:
            return self.factor(at, penalty, size)
        return KroneckerInverse(algebra.square(self._gram, columns), at, penalty, size)


class KroneckerInverse(Inverse):
    """`gram` is G₀ on the active columns."""

    def __init__(self, gram: Floats, at: Index, penalty: PenaltyHessian, size: Floats) -> None:
        super().__init__(at, penalty, size)
        groups, u, tangential, ridge = penalty
        self._gram, self._m = gram, (m := len(at) // len(gram))
        stiffness = tangential + ridge
        by_column = stiffness[groups.of[::m]]
        root, self._damped = algebra.inverse_factor(gram + np.diag(by_column))
        self._inverse, self._log_inner = algebra.gram_of(root), -algebra.log_determinant(root)
        self._curved = curved = np.flatnonzero(tangential > 0)
        picked, index = groups.pick(curved)
        self._bent, self._rows = Groups(picked.sizes // m), index[::m] // m
        self._u = u[index].reshape(-1, m)
        # U'(D⁻¹ - A⁻¹)U is formed as U'D⁻¹G₀A⁻¹U, since the difference cancels when t is large.
        rows = self._rows
        S = np.diag((ridge / stiffness.clip(min=TINY))[curved] / tangential[curved])
        if len(curved):
            rest = algebra.times(self._gram[rows], self._inverse[:, rows]) / by_column[rows, None]
            folded = self._bent.sums(self._bent.sums(rest * (self._u @ self._u.T)).T)
            S += (folded + folded.T) / 2
        self._root, damped = algebra.inverse_factor(S)
        self._damped |= damped

    @property
    def log_determinant(self) -> float:
        return self._m * self._log_inner

    @property
    def numbers(self) -> int:
        return 2 * self._gram.size + self._root.size

    def solve(self, b: Floats) -> Floats:
        x = _each(self._inverse, b)
        if not len(self._curved):
            return x
        m, bent = self._m, self._bent
        cube, push = x.reshape(len(self._gram), m, -1), np.zeros((len(self._gram), m, x[0].size))
        pull = bent.sums(np.einsum("jk,jkr->jr", self._u, cube[self._rows]))
        push[self._rows] = self._u[:, :, None] * algebra.root_solve(self._root, pull)[bent.of, None]
        return x + _each(self._inverse, push.reshape(b.shape))

    def _white(self) -> Floats:
        """Responses x curved groups x columns: the Cholesky factor of S⁻¹ times Y'."""
        if not len(self._curved):
            return np.zeros((self._m, 0, len(self._gram)))
        part = self._inverse[:, self._rows]
        return np.array(
            [algebra.lower_times(self._root, self._bent.fold(part, u).T) for u in self._u.T]
        )

    def measure(self, with_dof: bool = True) -> Measures:
        (groups, u, *_), m, white = self.penalty, self._m, self._white()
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
        return self._measures(trace, reach, self._damped)

    def traces(self, between: Floats) -> Floats:
        """The diagonal of H⁻¹ (G₀ ⊗ between), spread evenly over each column's coordinates."""
        white = self._white()
        mixed = np.tensordot(between, white, 1).reshape(-1, len(self._gram))
        curved = (algebra.times(mixed, self._gram) * white.reshape(mixed.shape)).sum(axis=0)
        plain = (self._inverse * self._gram).sum(axis=0) * np.trace(between)
        return (plain + curved).repeat(self._m) / self._m

"""G from rows that are held, where each row has a small Hessian of its own.

If a column has m coordinates, row i adds x_i x_i' ⊗ W_i to G. A family writes the m x m matrix W_i
as Σ_t w_it M_t, with matrices M_t that all rows share. Then G = Σ_t X' diag(w_t) X ⊗ M_t, which
takes one Gram product for each t. With one predictor there is a single t, and M is 1.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from glfit._data.rows import as_dense
from glfit._data.types import TINY, Floats, Index, Sparse
from glfit._linalg import algebra
from glfit._linalg.class_rows import ClassRows, ClassSubmatrix
from glfit._linalg.hessian import Hessian, Submatrix, check_active_set
from glfit._linalg.kronecker import spread, whole_columns
from glfit._runtime import limits
from glfit._runtime.caching import cached_property


class Border(NamedTuple):
    """Second derivatives in parameters that take the intercept's place, as thresholds do."""

    cross: Floats  # rows x parameters: in one of them and the predictor
    corner: Floats  # parameters x parameters, summed over the rows

    def around(self, gram: Floats) -> Floats:
        """The border in place of a Gram matrix's first row and column, if `cross` is by column."""
        return np.block([[self.corner, self.cross[1:].T], [self.cross[1:], gram[1:, 1:]]])


class RowWeights:
    """The W_i of some rows. Here m is 1; a family with more has a subclass."""

    m = 1

    def __init__(self, weights: Floats, border: Border | None = None) -> None:
        self.weights, self.border = weights, border

    def each(self) -> Iterable[Floats]:
        """The w_t."""
        return [self.weights]

    @property
    def sizes(self) -> Floats:
        """A few numbers for each row, none negative, that change as its W_i does."""
        return self.weights if self.border is None else np.append(self.weights, -self.border.cross)

    @property
    def mixing(self) -> Floats | None:
        """The M_t, unless there is nothing to mix."""
        return None

    def times(self, moves: Floats) -> Floats:
        """W_i times each row's move, for rows x m x vectors."""
        return moves * self.weights[:, None, None]

    @cached_property
    def roots(self) -> Floats:
        """Some L_i with L_i'L_i = W_i, each with m columns."""
        return np.sqrt(self.weights)[:, None, None]

    def of_classes(self, Z: Floats) -> ClassRows | None:
        """G's root on the columns Z, if the W_i are those of several classes."""
        return None


def mixed(grams: list[Floats], mixing: Floats | None) -> Floats:
    """Σ_t grams_t ⊗ M_t."""
    if mixing is None:
        return grams[0]
    (a, b), (count, m, _) = grams[0].shape, mixing.shape
    blocks = algebra.times(np.reshape(grams, (count, a * b)).T, mixing.reshape(count, -1))
    return blocks.reshape(a, b, m, m).transpose(0, 2, 1, 3).reshape(a * m, b * m)


class HeldRows:
    """A dense or sparse matrix times a sparse basis, never formed whole."""

    def __init__(self, matrix: Floats | Sparse, basis: Sparse) -> None:
        self.matrix, self.basis, self._transposed = matrix, basis, basis.T
        self.dense = isinstance(matrix, np.ndarray)
        self._kept = np.full(basis.shape[1], -1), np.zeros((0, matrix.shape[0]))

    def times(self, x: Floats) -> Floats:
        """X x, from the columns that it uses if they are few."""
        coef = self.basis @ x
        used = np.flatnonzero(coef if coef.ndim == 1 else coef.any(axis=1))
        if not self.dense:
            return self.matrix @ coef
        if 4 * len(used) > len(coef):
            return algebra.times(self.matrix, coef)
        return algebra.times(self.matrix.T[used].T, coef[used])

    def scores(self, values: Floats) -> Floats:
        """X' values."""
        raw = algebra.times(self.matrix.T, values) if self.dense else self.matrix.T @ values
        return self._transposed @ raw

    def columns(self, index: Index) -> Floats:
        """A fresh copy. The same columns are asked for again and again, so some are kept."""
        if not self.dense:
            return np.asfortranarray(as_dense(self.matrix @ self.basis[:, index]))
        place, kept = self._kept
        if len(kept) > 2 * len(index) + 4 * len(self.matrix):
            place, kept = np.full(len(place), -1), kept[:0]
        if len(new := np.unique(index[place[index] < 0])):
            place = place.copy()
            place[new] = len(kept) + np.arange(len(new))
            kept = np.concatenate([kept, self.basis[:, new].T @ self.matrix.T])
        self._kept = place, kept
        return kept[place[index]].T

    def factors(self, index: Index) -> tuple[Sparse, Sparse]:
        """The columns of the matrix that `index` draws on, and their rows of the basis."""
        basis = self.basis[:, index]
        used = np.unique(basis.indices)
        return self.matrix[:, used], basis[used]


class RowHessian(Hessian):
    """G with X held as a `HeldRows`. It leaves out any border."""

    def __init__(self, product: HeldRows, weights: RowWeights, is_constant: bool = False) -> None:
        self.product, self.weights, self._m = product, weights, weights.m
        self.rows, self.is_constant = product.matrix.shape[0] * weights.m, is_constant

    def block(self, left: Index, right: Index) -> Floats:
        if not len(left) * len(right):
            return np.zeros((len(left), len(right)))
        limits.check_matrix(len(left), len(right), "A block of the Hessian", "Use fewer terms.")
        m = self._m
        a = whole_columns(left, m)
        b = a if right is left else whole_columns(right, m)
        if a is None or b is None:
            ups, downs = (spread(np.unique(index // m), m) for index in (left, right))
            return self.block(ups, downs)[np.ix_(ups.searchsorted(left), downs.searchsorted(right))]
        return mixed([gram.T for gram in self._grams(a, b)], self.weights.mixing).T

    def _grams(self, a: Index, b: Index) -> Iterable[Floats]:
        """X_a' diag(w_t) X_b for each t."""
        product, each = self.product, self.weights.each()
        if not product.dense:
            (A, left), (B, right) = product.factors(a), product.factors(b)
            return (left.T @ as_dense(A.T @ (sparse.diags_array(w) @ B)) @ right for w in each)
        check_active_set(product.matrix.shape[0], max(len(a), len(b)))
        A = product.columns(a)
        if b is a:
            return (algebra.gram_of(A * np.sqrt(w)[:, None]) for w in each)
        B = product.columns(b)
        return (algebra.times(A.T, B * w[:, None]) for w in each)

    def times(self, x: Floats) -> Floats:
        columns = x.reshape(len(x) // self._m, -1)
        moves = self.product.times(columns[:, 0] if columns.shape[1] == 1 else columns)
        pushed = self.weights.times(moves.reshape(len(moves), self._m, -1))
        return self.product.scores(pushed.reshape(moves.shape)).reshape(x.shape)

    def columns(self, index: Index) -> Floats:
        check_active_set(int(self.rows), len(index))
        roots = self.weights.roots.transpose(2, 0, 1)
        roots = roots if len(roots) == 1 else roots[index % self._m]
        out = roots * self.product.columns(index // self._m).T[:, :, None]
        return out.reshape(len(index), out.shape[1] * out.shape[2]).T

    def submatrix(self, index: Index, smaller: Submatrix | None = None) -> Submatrix:
        columns = whole_columns(index, self._m) if self._m > 1 and len(index) > self.rows else None
        if columns is None or (X := self.weights.of_classes(self.product.columns(columns))) is None:
            return super().submatrix(index, smaller)
        check_active_set(2 * X.p.size, len(X.p))
        return ClassSubmatrix(self, index, X)


class BorderedHessian(Hessian):
    """A `RowHessian` with a `Border` of k parameters. Coordinate j ≥ k is column j - k + 1."""

    def __init__(self, inner: RowHessian, border: Border) -> None:
        self._inner, self._border, self._count = inner, border, len(border.corner)
        self.rows = inner.rows + self._count

    @cached_property
    def _edge(self) -> Floats:
        """Coordinates x the border's parameters."""
        return np.vstack([self._border.corner, self._inner.product.scores(self._border.cross)[1:]])

    def block(self, left: Index, right: Index) -> Floats:
        count, out = self._count, np.empty((len(left), len(right)))
        a, b = left >= count, right >= count
        ups = left[a] - count + 1
        out[np.ix_(a, b)] = self._inner.block(ups, ups if right is left else right[b] - count + 1)
        out[:, ~b] = self._edge[np.ix_(left, right[~b])]
        out[~a] = self._edge[np.ix_(right, left[~a])].T
        return out

    def times(self, x: Floats) -> Floats:
        count = self._count
        rest = self._inner.times(np.append(0, x[count:]))[1:] + self._edge[count:] @ x[:count]
        return np.append(x @ self._edge, rest)

    def columns(self, index: Index) -> Floats:
        (cross, corner), weights, count = self._border, self._inner.weights.weights, self._count
        shared, terms = cross / np.sqrt(np.maximum(weights, TINY))[:, None], index >= count
        out = np.zeros((int(self.rows), len(index)), order="F")
        out[: len(weights), terms] = self._inner.columns(index[terms] - count + 1)
        rest = algebra.cholesky(
            corner - shared.T @ shared, algebra.LEAST_DAMPING, corner.diagonal()
        )
        out[:, ~terms] = np.vstack([shared, rest.T])[:, index[~terms]]
        return out

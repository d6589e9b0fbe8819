"""The Hessian G of the loss in its two forms: as a Gram matrix (tall data), or as rows (wide)."""

from typing import Protocol

import numpy as np
from scipy import sparse

from glfit._data.rows import as_dense
from glfit._data.types import Floats, Index, Sparse
from glfit._engine import algebra
from glfit._engine.arrow import arrow_on
from glfit._runtime import limits

FEWEST_SEARCHED = 200  # columns that a search for independent ones takes at a time


class Hessian(Protocol):
    """G, which is coordinates x coordinates and need never be formed whole."""

    @property
    def rows(self) -> float:
        """The n of G = X'X, or inf where X is not at hand."""

    def block(self, left: Index, right: Index) -> Floats:
        """G[left, right]."""

    def times(self, x: Floats) -> Floats:
        """G x."""

    def columns(self, index: Index) -> Floats:
        """X[:, index], for some X with X'X = G."""


class GramHessian:
    """G as it is."""

    rows = np.inf

    def __init__(self, gram: Floats) -> None:
        self.gram = np.ascontiguousarray(gram)

    def block(self, left: Index, right: Index) -> Floats:
        return self.gram.take(right, 0).take(left, 1).T

    def times(self, x: Floats) -> Floats:
        return algebra.times(self.gram, x)

    def columns(self, index: Index) -> Floats:
        return algebra.cholesky(self.block(index, index)).T


class Product:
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


class RowHessian:
    """G = X' diag(weights) X, with X held as a `Product`."""

    def __init__(self, product: Product, weights: Floats) -> None:
        self.product, self.weights = product, weights
        self.rows = len(weights)

    def block(self, left: Index, right: Index) -> Floats:
        if self.product.dense:
            a = self.columns(left)
            return algebra.gram_of(a) if right is left else algebra.times(a.T, self.columns(right))
        (a, a_basis), (b, b_basis) = self.product.factors(left), self.product.factors(right)
        raw = as_dense(a.T @ (sparse.diags_array(self.weights) @ b))
        return a_basis.T @ raw @ b_basis

    def times(self, x: Floats) -> Floats:
        return self.product.scores((self.product.times(x).T * self.weights).T)

    def columns(self, index: Index) -> Floats:
        limits.check_matrix(self.rows, len(index), "The active set", "Stop at a larger lambda.")
        columns = self.product.columns(index)
        columns *= np.sqrt(self.weights)[:, None]
        return columns


def spanning(hessian: Hessian, index: Index, sizes: Floats, most: float = np.inf) -> Index:
    """Independent coordinates among `index` that span them all, or at least `most` of them."""
    if (
        hasattr(hessian, "by_column")
        and (found := hessian.by_column(index, sizes, most)) is not None
    ):
        return found
    arrow = arrow_on(hessian, index)
    if arrow is not None and (found := arrow.spanning(index, sizes)) is not None:
        return found
    most, kept = min(most, hessian.rows), index[:0]
    # In pieces, so that wide data need no p x p matrix.
    size = max(1, int(min(len(index), max(hessian.rows, FEWEST_SEARCHED))))
    for start in range(0, len(index), size):
        trial = np.concatenate([kept, index[start : start + size]])
        limits.check_matrix(len(trial), len(trial), "Least squares", "Use a positive lambda.")
        kept = trial[algebra.independent(hessian.block(trial, trial), sizes[trial])]
        if len(kept) >= most:
            break
    return kept

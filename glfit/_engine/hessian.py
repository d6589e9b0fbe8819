"""The Hessian G of the loss in its two forms: as a Gram matrix (tall data), or as rows (wide)."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Protocol

import numpy as np
from scipy import sparse

from glfit._data import limits
from glfit._data.rows import Chunk, Matrix, Rows, Sums, as_dense
from glfit._data.sums import cross_products, sandwich
from glfit._data.types import Array, Sparse
from glfit._engine import algebra


class Hessian(Protocol):
    @property
    def rows(self) -> float:
        """The n of G = X'X, or inf where X is not at hand."""

    def block(self, left: Array, right: Array) -> Array:
        """G[left, right]."""

    def times(self, x: Array) -> Array:
        """G x."""

    def columns(self, index: Array) -> Array:
        """X[:, index], for some X with X'X = G."""


class GramHessian:
    rows = np.inf

    def __init__(self, gram: Array) -> None:
        self.gram = np.ascontiguousarray(gram)

    def block(self, left: Array, right: Array) -> Array:
        return self.gram.take(right, 0).take(left, 1).T

    def times(self, x: Array) -> Array:
        return algebra.times(self.gram, x)

    def columns(self, index: Array) -> Array:
        return algebra.cholesky(self.block(index, index)).T


class PassHessian:
    """The Gram matrix under changing weights. A small block costs a pass over its columns."""

    rows = np.inf

    def __init__(
        self, source: Rows, basis: Sparse, weight: float, row_weights: Callable[[Chunk], Array]
    ) -> None:
        self._source, self._basis, self._weight, self._row_weights = (
            source,
            basis,
            weight,
            row_weights,
        )

    def _gram(self, basis: Sparse, used: Array | None) -> GramHessian:
        products = self._source.total(partial(_products, self._row_weights, used))
        return GramHessian(sandwich(products, basis) / self._weight)

    @cached_property
    def _whole(self) -> GramHessian:
        return self._gram(self._basis, None)

    def block(self, left: Array, right: Array) -> Array:
        both = np.union1d(left, right)
        basis = self._basis[:, both]
        used = np.unique(basis.indices)
        if not len(left) * len(right):
            return np.zeros((len(left), len(right)))
        few = len(used) < 0.8 * basis.shape[0] and used[-1] < self._source.local().n_dense
        if "_whole" in vars(self) or not few:
            return self._whole.block(left, right)
        return self._gram(basis[used], used).block(
            both.searchsorted(left), both.searchsorted(right)
        )

    def times(self, x: Array) -> Array:
        return self._whole.times(x)

    def columns(self, index: Array) -> Array:
        return self._whole.columns(index)


def _products(row_weights: Callable[[Chunk], Array], used: Array | None, chunk: Chunk) -> Sums:
    X = chunk.X if used is None else Matrix(chunk.X.dense.T[used].T)
    return cross_products(X, row_weights(chunk))


class Product:
    """A dense or sparse matrix times a sparse basis, never formed whole."""

    def __init__(self, matrix: Array | Sparse, basis: Sparse) -> None:
        self.matrix, self.basis, self._transposed = matrix, basis, basis.T
        self.dense = isinstance(matrix, np.ndarray)
        self._kept = np.full(basis.shape[1], -1), np.zeros((0, matrix.shape[0]))

    def times(self, x: Array) -> Array:
        coef = self.basis @ x
        used = np.flatnonzero(coef if coef.ndim == 1 else coef.any(axis=1))
        if not self.dense:
            return self.matrix @ coef
        if 4 * len(used) > len(coef):
            return algebra.times(self.matrix, coef)
        return algebra.times(self.matrix.T[used].T, coef[used])

    def scores(self, values: Array) -> Array:
        raw = algebra.times(self.matrix.T, values) if self.dense else self.matrix.T @ values
        return self._transposed @ raw

    def columns(self, index: Array) -> Array:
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

    def factors(self, index: Array) -> tuple[Sparse, Sparse]:
        """The columns of the matrix that `index` draws on, and their rows of the basis."""
        basis = self.basis[:, index]
        used = np.unique(basis.indices)
        return self.matrix[:, used], basis[used]


class RowHessian:
    def __init__(self, product: Product, weights: Array) -> None:
        self.product, self.weights = product, weights
        self.rows = len(weights)

    def block(self, left: Array, right: Array) -> Array:
        if self.product.dense:
            a = self.columns(left)
            return algebra.gram_of(a) if right is left else algebra.times(a.T, self.columns(right))
        (a, a_basis), (b, b_basis) = self.product.factors(left), self.product.factors(right)
        raw = as_dense(a.T @ (sparse.diags_array(self.weights) @ b))
        return a_basis.T @ raw @ b_basis

    def times(self, x: Array) -> Array:
        return self.product.scores((self.product.times(x).T * self.weights).T)

    def columns(self, index: Array) -> Array:
        limits.check_matrix(self.rows, len(index), "The active set", "Stop at a larger lambda.")
        columns = self.product.columns(index)
        columns *= np.sqrt(self.weights)[:, None]
        return columns


def spanning(hessian: Hessian, index: Array, scale: Array, most: float = np.inf) -> Array:
    """Independent coordinates among `index` that span them all, or at least `most` of them."""
    most, kept = min(most, hessian.rows), index[:0]
    size = max(1, int(min(len(index), max(hessian.rows, 200))))  # no p x p matrix on wide data
    for start in range(0, len(index), size):
        trial = np.concatenate([kept, index[start : start + size]])
        limits.check_matrix(len(trial), len(trial), "Least squares", "Use a positive lambda.")
        kept = trial[algebra.independent(hessian.block(trial, trial), scale[trial])]
        if len(kept) >= most:
            break
    return kept

"""Losses that are sums over rows, deviance / (2 Σw): from a held matrix, or by passes."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from glfit._data.rows import Chunk, Matrix, Rows, Sums
from glfit._data.sums import Moments, cross_products, sandwich
from glfit._data.types import Floats, Index, Sparse
from glfit._engine import algebra
from glfit._engine.hessian import GramHessian, Hessian, Product, RowHessian
from glfit._engine.loss import Iterate, Loss

if TYPE_CHECKING:
    from glfit._families.base import Family

CHEAP_HESSIAN_BELOW = 30  # columns; a Gram product then costs little beside the row's exponentials
OWN_PASS_BELOW = 0.8  # share of the columns; a larger block is cut from the whole Gram matrix


class LossData(NamedTuple):
    """The rows of a design, in the forms that a loss can be computed from."""

    rows: Rows
    basis: Sparse  # columns x coordinates
    moments: Moments
    held: tuple[Chunk, Floats | Sparse] | None  # on wide data: all rows, and their matrix


def by_rows(family: "Family", data: LossData) -> Loss:
    if data.held is None:
        return PassLoss(family, data)
    chunk, matrix = data.held
    return HeldLoss(family, Product(matrix, data.basis), chunk)


class _RowTerms(NamedTuple):
    """Weighted derivatives by row, and sums over the rows."""

    score: Floats
    curvature: Floats
    totals: Floats  # the deviance, Pearson's χ², and the count of misclassified rows


def _row_terms(family: "Family", chunk: Chunk, eta: Floats) -> _RowTerms:
    y, weights = chunk.y, chunk.weights
    with np.errstate(all="ignore"):  # a trial step may overflow; its loss is then not finite
        score, curvature = family.slopes(y, eta)
        deviance = max(weights @ family.deviance(y, eta), 0.0)
        pearson = deviance if family.least_squares else weights @ family.pearson_squares(y, eta)
        totals = np.array([deviance, pearson, family.misclassified(y, eta)])
        return _RowTerms(weights * score, weights * curvature, totals)


def _iterate(
    theta: Floats, scores: Floats, hessian: Hessian, totals: Floats, weight: float
) -> Iterate:
    deviance, pearson, wrong = totals
    return Iterate(theta, scores, deviance / (2 * weight), hessian, pearson / weight, wrong == 0)


def _information(family: "Family", chunk: Chunk, eta: Floats, source: Floats) -> Floats:
    return chunk.weights * family.gain(eta) * family.variance(eta) * family.gain(source)


class HeldLoss:
    """For wide data, where the matrix is no larger than its Gram matrix would be."""

    def __init__(self, family: "Family", product: Product, chunk: Chunk) -> None:
        self._family, self._product, self._chunk = family, product, chunk
        self._weight = chunk.weights.sum()
        self.traits = family.traits(chunk.weights @ chunk.y / self._weight, False)
        shares = chunk.weights / self._weight
        self._constant = RowHessian(product, shares) if family.least_squares else None

    def _eta(self, theta: Floats) -> Floats:
        return self._product.times(theta) + self._chunk.offset

    def at(self, theta: Floats) -> Iterate:
        score, curvature, totals = _row_terms(self._family, self._chunk, self._eta(theta))
        hessian = self._constant or RowHessian(self._product, curvature / self._weight)
        with np.errstate(all="ignore"):
            scores = self._product.scores(score / self._weight)
        return _iterate(theta, scores, hessian, totals, self._weight)

    def restricted(self, index: Index) -> Callable[[Floats], Floats] | None:
        if self._family.least_squares or not self._product.dense:
            return None
        Z, chunk = self._product.columns(index), self._chunk

        def scores(part: Floats) -> Floats:
            with np.errstate(all="ignore"):
                score = self._family.slopes(chunk.y, algebra.times(Z, part) + chunk.offset).score
                return algebra.times(Z.T, score * chunk.weights / self._weight)

        return scores

    def information(self, theta: Floats, source: Floats) -> Hessian:
        weights = _information(self._family, self._chunk, self._eta(theta), self._eta(source))
        return RowHessian(self._product, weights / self._weight)


class PassLoss:
    """For tall data: one pass over the rows for each θ."""

    def __init__(self, family: "Family", data: LossData) -> None:
        self._family, self._data = family, data
        cheap = data.rows.lazy or data.basis.shape[0] < CHEAP_HESSIAN_BELOW
        self.traits = family.traits(data.moments.mean, cheap)

    def at(self, theta: Floats) -> Iterate:
        rows, basis, moments, _ = self._data
        coef, eager = basis @ theta, self.traits.hessian_is_cheap
        totals, scores, products = rows.total(partial(_pass, self._family, coef, eager))
        hessian: Hessian = _PassHessian(self._data, partial(_curvatures, self._family, coef))
        with np.errstate(all="ignore"):
            if eager:
                hessian = GramHessian(sandwich(products, basis) / moments.weight)
            scores = basis.T @ scores / moments.weight
            return _iterate(theta, scores, hessian, totals, moments.weight)

    def restricted(self, index: Index) -> None:
        return None

    def information(self, theta: Floats, source: Floats) -> Hessian:
        coefs = self._data.basis @ theta, self._data.basis @ source
        return _PassHessian(self._data, partial(_informations, self._family, *coefs))


def _pass(family: "Family", coef: Floats, with_hessian: bool, chunk: Chunk) -> Sums:
    score, curvature, totals = _row_terms(family, chunk, chunk.linear(coef))
    with np.errstate(all="ignore"):
        products = cross_products(chunk.X, curvature) if with_hessian else 0
        return Sums((totals, chunk.X.scores(score), products))


def _curvatures(family: "Family", coef: Floats, chunk: Chunk) -> Floats:
    return chunk.weights * family.slopes(chunk.y, chunk.linear(coef)).curvature


def _informations(family: "Family", coef: Floats, source: Floats, chunk: Chunk) -> Floats:
    return _information(family, chunk, chunk.linear(coef), chunk.linear(source))


class _PassHessian:
    """The Gram matrix under changing weights. A small block costs a pass over its columns."""

    rows = np.inf

    def __init__(self, data: LossData, row_weights: Callable[[Chunk], Floats]) -> None:
        self._data, self._row_weights = data, row_weights

    def _gram(self, basis: Sparse, used: Index | None) -> GramHessian:
        products = self._data.rows.total(partial(_products, self._row_weights, used))
        return GramHessian(sandwich(products, basis) / self._data.moments.weight)

    @cached_property
    def _whole(self) -> GramHessian:
        return self._gram(self._data.basis, None)

    def block(self, left: Index, right: Index) -> Floats:
        if not len(left) * len(right):
            return np.zeros((len(left), len(right)))
        both = np.union1d(left, right)
        basis = self._data.basis[:, both]
        used = np.unique(basis.indices)
        few = len(used) < OWN_PASS_BELOW * basis.shape[0]
        if "_whole" in vars(self) or not few or used[-1] >= self._data.rows.local().n_dense:
            return self._whole.block(left, right)
        part = self._gram(basis[used], used)
        return part.block(both.searchsorted(left), both.searchsorted(right))

    def times(self, x: Floats) -> Floats:
        return self._whole.times(x)

    def columns(self, index: Index) -> Floats:
        return self._whole.columns(index)


def _products(row_weights: Callable[[Chunk], Floats], used: Index | None, chunk: Chunk) -> Sums:
    X = chunk.X if used is None else Matrix(chunk.X.dense.T[used].T)
    return cross_products(X, row_weights(chunk))

"""The loss, deviance / (2 Σw), from a Gram matrix, from a held matrix, or by passes over rows."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from glfit._data.families import Family
from glfit._data.rows import Chunk, Rows, Sums
from glfit._data.sums import cross_products, sandwich
from glfit._data.types import Array, Sparse
from glfit._engine import algebra
from glfit._engine.hessian import GramHessian, Hessian, PassHessian, Product, RowHessian


class Point(NamedTuple):
    theta: Array
    scores: Array
    loss: float
    hessian: Hessian  # at this very point; its entries are worked out when they are needed
    pearson: float = 0.0  # Pearson's χ² / Σw
    misfits: float = 1.0  # binomial rows on the wrong side of one half


class Loss(Protocol):
    @property
    def family(self) -> Family: ...

    @property
    def dear(self) -> bool:
        """Whether scores cost nearly as much as a Hessian."""

    def at(self, theta: Array) -> Point: ...

    def restricted(self, index: Array) -> Callable[[Array], Array] | None:
        """The scores as a function of these coordinates alone, where that is as cheap as G x."""

    def response(self, theta: Array, source: Array) -> Hessian:
        """X' diag(w μ'(θ) gain(source)) X / Σw. For a canonical link this is the Hessian at θ."""


class _RowSums(NamedTuple):
    score: Array
    curve: Array
    totals: Array  # deviance, Pearson's χ², misfits


def _row_sums(family: Family, chunk: Chunk, eta: Array) -> _RowSums:
    y, weights = chunk.y, chunk.weights
    with np.errstate(all="ignore"):  # a trial step may overflow; its loss is then not finite
        score, curve = family.slopes(y, eta)
        deviance = weights @ family.deviance(y, eta)
        pearson, misfits = deviance, 1.0
        if family.name == "binomial":
            misfits = float(
                np.count_nonzero((np.abs(y - family.mean(eta)) >= 0.5) | (y * (1 - y) > 0))
            )
        if not family.gaussian:
            pearson = weights @ pearson_squares(family, y, eta)
        totals = np.array([max(deviance, 0.0), pearson, misfits])
        return _RowSums(weights * score, weights * curve, totals)


def pearson_squares(family: Family, y: Array, eta: Array) -> Array:
    """(y - μ)² / V(μ), which is 0 where a separated row's variance has underflowed."""
    return (y - family.mean(eta)) ** 2 / np.maximum(family.variance(eta), 1e-300)


def _response_weights(family: Family, chunk: Chunk, eta: Array, source: Array) -> Array:
    return chunk.weights * family.gain(eta) * family.variance(eta) * family.gain(source)


class HeldLoss:
    """For wide data, where the matrix is no larger than its Gram matrix would be."""

    dear = False

    def __init__(self, product: Product, chunk: Chunk, family: Family) -> None:
        self.product, self.chunk, self.family = product, chunk, family
        self.weight = chunk.weights.sum()
        self._fixed = RowHessian(product, chunk.weights / self.weight) if family.gaussian else None

    def _eta(self, theta: Array) -> Array:
        return self.product.times(theta) + self.chunk.offset

    def at(self, theta: Array) -> Point:
        score, curve, totals = _row_sums(self.family, self.chunk, self._eta(theta))
        hessian = self._fixed or RowHessian(self.product, curve / self.weight)
        with np.errstate(all="ignore"):
            scores = self.product.scores(score / self.weight)
        return _point(theta, scores, hessian, totals, self.weight)

    def restricted(self, index: Array) -> Callable[[Array], Array] | None:
        if self.family.gaussian or not self.product.dense:
            return None
        Z, (_, y, weights, offset, _) = self.product.columns(index), self.chunk

        def scores(part: Array) -> Array:
            with np.errstate(all="ignore"):
                score = self.family.slopes(y, algebra.times(Z, part) + offset)[0]
                return algebra.times(Z.T, score * weights / self.weight)

        return scores

    def response(self, theta: Array, source: Array) -> Hessian:
        weights = _response_weights(self.family, self.chunk, self._eta(theta), self._eta(source))
        return RowHessian(self.product, weights / self.weight)


class PassLoss:
    """For tall data: one pass over the rows per point."""

    def __init__(self, rows: Rows, basis: Sparse, weight: float, family: Family) -> None:
        self.rows, self.basis, self.weight, self.family = rows, basis, weight, family
        self.dear = not family.gaussian and (rows.lazy or basis.shape[0] < 30)

    def at(self, theta: Array) -> Point:
        coef = self.basis @ theta
        totals, scores, products = self.rows.total(partial(_pass, self.family, coef, self.dear))
        hessian = self._hessian(partial(_curve, self.family, coef))
        with np.errstate(all="ignore"):
            if self.dear:
                hessian = GramHessian(sandwich(products, self.basis) / self.weight)
            return _point(theta, self.basis.T @ scores / self.weight, hessian, totals, self.weight)

    def restricted(self, index: Array) -> None:
        return None

    def response(self, theta: Array, source: Array) -> Hessian:
        return self._hessian(
            partial(_response, self.family, self.basis @ theta, self.basis @ source)
        )

    def _hessian(self, row_weights: Callable[[Chunk], Array]) -> Hessian:
        return PassHessian(self.rows, self.basis, self.weight, row_weights)


def _point(theta: Array, scores: Array, hessian: Hessian, totals: Array, weight: float) -> Point:
    deviance, pearson, misfits = totals
    return Point(theta, scores, deviance / (2 * weight), hessian, pearson / weight, misfits)


def _pass(family: Family, coef: Array, curved: bool, chunk: Chunk) -> Sums:
    score, curve, totals = _row_sums(family, chunk, chunk.X.times(coef) + chunk.offset)
    with np.errstate(all="ignore"):
        products = cross_products(chunk.X, curve) if curved else 0
        return Sums((totals, chunk.X.scores(score), products))


def _curve(family: Family, coef: Array, chunk: Chunk) -> Array:
    return chunk.weights * family.slopes(chunk.y, chunk.X.times(coef) + chunk.offset)[1]


def _response(family: Family, coef: Array, source: Array, chunk: Chunk) -> Array:
    eta, other = (chunk.X.times(c) + chunk.offset for c in (coef, source))
    return _response_weights(family, chunk, eta, other)


class GramLoss:
    """Least squares from sums alone. `exact` is asked where those would lose the residual."""

    dear = False
    family = Family()

    def __init__(self, gram: Array, xy: Array, yy: float, exact: Loss | None) -> None:
        self.hessian, self.xy, self.yy, self.exact = GramHessian(gram), xy, yy, exact
        self._diagonal = gram.diagonal().copy()

    def at(self, theta: Array) -> Point:
        scores = self.xy - self.hessian.times(theta)
        squares = self.yy - theta @ (self.xy + scores)
        magnitude = self.yy + theta**2 @ self._diagonal
        if squares < 1e-8 * magnitude:
            if self.exact is not None:
                return self.exact.at(theta)._replace(hessian=self.hessian)
            squares = max(squares, 1e-16 * magnitude)
        return Point(theta, scores, squares / 2, self.hessian, squares)

    def restricted(self, index: Array) -> None:
        return None

    def response(self, theta: Array, source: Array) -> Hessian:
        return self.hessian

"""The loss, deviance / (2 Σw), from a Gram matrix, from a held matrix, or by passes over rows."""

from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from glfit._data.families import Family
from glfit._data.rows import Chunk, Rows, Sums
from glfit._data.sums import cross_products, sandwich
from glfit._data.types import Array, Sparse
from glfit._engine.hessian import GramHessian, Hessian, Product, RowHessian


class Point(NamedTuple):
    theta: Array
    scores: Array
    loss: float
    hessian: Hessian | None  # at this very point, if it was asked for or came for nothing
    pearson: float = 0.0  # Pearson's χ² / Σw, in families with a scale to estimate
    misfits: float = 1.0  # binomial rows on the wrong side of one half


class Loss(Protocol):
    @property
    def family(self) -> Family: ...

    @property
    def dear(self) -> bool:
        """Whether scores cost nearly as much as a Hessian."""

    def at(self, theta: Array, curved: bool = False) -> Point: ...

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
        elif family.dispersed and not family.gaussian:
            pearson = weights @ ((y - family.mean(eta)) ** 2 / family.variance(eta))
        return _RowSums(weights * score, weights * curve, np.array([deviance, pearson, misfits]))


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

    def at(self, theta: Array, curved: bool = False) -> Point:
        score, curve, (deviance, pearson, misfits) = _row_sums(
            self.family, self.chunk, self._eta(theta)
        )
        hessian = self._fixed or (RowHessian(self.product, curve / self.weight) if curved else None)
        scores, loss = self.product.scores(score / self.weight), deviance / (2 * self.weight)
        return Point(theta, scores, loss, hessian, pearson / self.weight, misfits)

    def response(self, theta: Array, source: Array) -> Hessian:
        weights = _response_weights(self.family, self.chunk, self._eta(theta), self._eta(source))
        return RowHessian(self.product, weights / self.weight)


class PassLoss:
    """For tall data: one pass over the rows per point."""

    def __init__(self, rows: Rows, basis: Sparse, weight: float, family: Family) -> None:
        self.rows, self.basis, self.weight, self.family = rows, basis, weight, family
        self.dear = rows.lazy or basis.shape[0] < 30

    def at(self, theta: Array, curved: bool = False) -> Point:
        sums = self.rows.total(partial(_pass, self.family, self.basis @ theta, curved))
        deviance, pearson, misfits = sums[0]
        with np.errstate(all="ignore"):
            scores, loss = self.basis.T @ sums[1] / self.weight, deviance / (2 * self.weight)
            hessian = self._hessian(sums[2]) if curved else None
        return Point(theta, scores, loss, hessian, pearson / self.weight, misfits)

    def response(self, theta: Array, source: Array) -> Hessian:
        coefs = self.basis @ theta, self.basis @ source
        return self._hessian(self.rows.total(partial(_response_pass, self.family, *coefs)))

    def _hessian(self, products: Sums) -> Hessian:
        return GramHessian(sandwich(products, self.basis) / self.weight)


def _pass(family: Family, coef: Array, curved: bool, chunk: Chunk) -> Sums:
    score, curve, totals = _row_sums(family, chunk, chunk.X.times(coef) + chunk.offset)
    with np.errstate(all="ignore"):
        return Sums(
            (totals, chunk.X.scores(score), cross_products(chunk.X, curve) if curved else 0)
        )


def _response_pass(family: Family, coef: Array, source: Array, chunk: Chunk) -> Sums:
    eta, other = (chunk.X.times(c) + chunk.offset for c in (coef, source))
    return cross_products(chunk.X, _response_weights(family, chunk, eta, other))


class GramLoss:
    """Least squares from sums alone. `exact` is asked where those would lose the residual."""

    dear = False
    family = Family()

    def __init__(self, gram: Array, xy: Array, yy: float, exact: Loss | None) -> None:
        self.hessian, self.xy, self.yy, self.exact = GramHessian(gram), xy, yy, exact
        self._diagonal = gram.diagonal().copy()

    def at(self, theta: Array, curved: bool = False) -> Point:
        scores = self.xy - self.hessian.times(theta)
        squares = self.yy - theta @ (self.xy + scores)
        magnitude = self.yy + theta**2 @ self._diagonal
        if squares < 1e-8 * magnitude:
            if self.exact is not None:
                return self.exact.at(theta)._replace(hessian=self.hessian)
            squares = max(squares, 1e-16 * magnitude)
        return Point(theta, scores, squares / 2, self.hessian, squares)

    def response(self, theta: Array, source: Array) -> Hessian:
        return self.hessian

"""The loss on wide data, where the rows are held as one matrix."""

from collections.abc import Callable

import numpy as np

from glfit._data.types import Floats, Index, Sparse
from glfit._families import RowFamily
from glfit._linalg import algebra
from glfit._linalg.hessian import Hessian
from glfit._linalg.kronecker import KroneckerHessian
from glfit._linalg.row_hessian import BorderedHessian, HeldRows, RowHessian, RowWeights
from glfit._losses.base import Iterate, Loss, LossData
from glfit._losses.passes import information_weights


class _Expansion:
    """From θ to the coefficients of each predictor, and back. A matrix of None is the identity."""

    def __init__(self, family: RowFamily, matrix: Sparse | None) -> None:
        self._family, self.matrix = family, matrix
        self._back = None if matrix is None else matrix.T

    def coefficients(self, theta: Floats) -> Floats:
        return theta if self.matrix is None else self._family.by_predictor(self.matrix @ theta)

    def scores(self, of_columns: Floats) -> Floats:
        return of_columns if self._back is None else self._back @ of_columns.T.ravel()


class HeldLoss(Loss):
    def __init__(self, family: RowFamily, data: LossData) -> None:
        assert data.held is not None
        super().__init__(family, data.sample)
        (chunk, matrix), loadings, count = data.held, family.loadings, data.basis.shape[1]
        self._family, self._product = family, HeldRows(matrix, data.basis)
        self._chunk = chunk._replace(weights=chunk.weights / chunk.weights.sum())
        expansion = None if loadings.is_identity else loadings.expansion(count, data.intercept)
        self._expansion = _Expansion(family, expansion)
        self._column_of = loadings.column_of(count, data.intercept)
        self._plain = RowHessian(self._product, RowWeights(self._chunk.weights), True)
        self._constant: Hessian = self._plain
        if family.noise_correlation is not None:
            self._constant = KroneckerHessian(self._plain, np.eye(family.dimension))

    def _eta(self, theta: Floats) -> Floats:
        eta = self._product.times(self._expansion.coefficients(theta))
        return self._family.with_offset(eta, self._chunk.offset)

    def at(self, theta: Floats) -> Iterate:
        family, (_, y, weights, *_), eta = self._family, self._chunk, self._eta(theta)
        with np.errstate(all="ignore"):  # a trial step may overflow; its loss is then not finite
            scores, curvatures = family.derivatives(y, eta, weights)
            scores = self._expansion.scores(self._product.scores(scores))
            sums = family.totals(y, weights, eta)
        return Iterate.of(theta, scores, self._hessian(curvatures), sums, 1.0)

    def _hessian(self, weights: RowWeights) -> Hessian:
        if self.traits.constant_hessian:
            return self._constant
        hessian = RowHessian(self._product, weights)
        return hessian if weights.border is None else BorderedHessian(hessian, weights.border)

    def restricted(self, index: Index) -> Callable[[Floats], Floats] | None:
        if self.traits.constant_hessian or not self._product.dense:
            return None
        family, (_, y, weights, offset, *_), used = self._family, self._chunk, index
        if (matrix := self._expansion.matrix) is not None:
            used, count = np.unique(self._column_of[index]), self._product.basis.shape[1]
            matrix = matrix[:, index][
                (np.arange(family.predictors)[:, None] * count + used).ravel()
            ]
        Z, expansion = self._product.columns(used), _Expansion(family, matrix)

        def scores(part: Floats) -> Floats:
            with np.errstate(all="ignore"):
                eta = family.with_offset(algebra.times(Z, expansion.coefficients(part)), offset)
                return expansion.scores(algebra.times(Z.T, (family.scores(y, eta).T * weights).T))

        return scores

    def information(self, theta: Floats, source: Floats) -> Hessian:
        if self.traits.one_gain:
            return super().information(theta, source)
        etas = self._eta(theta), self._eta(source)
        return self._hessian(information_weights(self._family, self._chunk, *etas))

    def score_covariance(self) -> Hessian | None:
        correlation = self._family.noise_correlation
        return None if correlation is None else KroneckerHessian(self._plain, correlation)

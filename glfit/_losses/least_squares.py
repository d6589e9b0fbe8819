"""Least squares on tall data, for one response or several, from sums over the rows alone."""

from functools import partial

import numpy as np

from glfit._data.rows import Chunk, Sums
from glfit._data.sums import CANCELLED
from glfit._data.types import Floats
from glfit._families import RowFamily
from glfit._families.several_responses import whitening
from glfit._linalg.hessian import Hessian
from glfit._linalg.kronecker import KroneckerHessian
from glfit._losses.base import Iterate, Loss, LossData
from glfit._losses.gram import HessianForm
from glfit._losses.passes import PassLoss
from glfit._runtime.caching import cached_property


class GramLoss(Loss):
    """Where the sums lose the residual to rounding, rows that are in memory are asked."""

    def __init__(self, family: RowFamily, data: LossData) -> None:
        super().__init__(family, data.sample)
        self._family, self._data, moments = family, data, data.sample.moments
        xy, yy = moments.xy[:, None], np.array([[moments.yy]])
        self._precision = None
        if (correlation := family.noise_correlation) is not None:
            sums = data.sample.merged.total(partial(_response_sums, family.loadings.others))
            xy, yy = (total / moments.weight for total in sums)
            self._precision = whitening(correlation) @ whitening(correlation).T
        self._xy, self._yy, self._total = (data.basis.T @ xy).ravel(), yy, float(np.trace(yy))
        self._hessian = self._times(None if correlation is None else np.eye(len(yy)))
        self._diagonal = self._hessian.diagonal(np.arange(len(self._xy)))

    def _times(self, between: Floats | None) -> Hessian:
        """The Gram matrix of the columns, or its Kronecker product with `between`."""
        sample, basis, _, _, elimination = self._data
        form = HessianForm(basis, basis.shape[1], elimination)
        if between is not None and elimination is None:
            return KroneckerHessian(form.plain(sample.moments), between)
        return form.plain(sample.moments, None if between is None else between[None])

    def at(self, theta: Floats) -> Iterate:
        scores = self._xy - self._hessian.times(theta)
        pearson = squares = self._total - theta @ (self._xy + scores)
        magnitude = self._total + theta**2 @ self._diagonal
        if squares < CANCELLED * magnitude:
            if not self._data.sample.rows.lazy:
                return self._by_rows.at(theta)._replace(hessian=self._hessian)
            pearson = squares = max(squares, CANCELLED**2 * magnitude)
        if self._precision is not None:
            coef, xy, rest = (x.reshape(-1, len(self._yy)) for x in (theta, self._xy, scores))
            pearson = max(((self._yy - coef.T @ xy - rest.T @ coef) * self._precision).sum(), 0.0)
        return Iterate(theta, scores, squares / 2, self._hessian, pearson)

    @cached_property
    def _by_rows(self) -> PassLoss:
        return PassLoss(self._family, self._data)

    @cached_property
    def _noise(self) -> Hessian | None:
        correlation = self._family.noise_correlation
        return None if correlation is None else self._times(correlation)

    def score_covariance(self) -> Hessian | None:
        return self._noise


def _response_sums(root: Floats, chunk: Chunk) -> Sums:
    y = chunk.y @ np.linalg.inv(root).T
    weighted = y * chunk.weights[:, None]
    return Sums((chunk.X.scores(weighted), y.T @ weighted))

"""The Gaussian family, whose loss needs only a Gram matrix."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from glfit._data.kinds import Level
from glfit._data.rows import Table
from glfit._data.sums import CANCELLED, sandwich
from glfit._data.types import Floats, Index
from glfit._engine.arrow import ArrowHessian
from glfit._engine.hessian import GramHessian, Hessian
from glfit._engine.loss import Iterate, Loss, Traits
from glfit._families.base import Family, Slopes
from glfit._families.links import Identity
from glfit._families.losses import LossData, PassLoss
from glfit._families.several_responses import SeveralResponses


class Gaussian(Family):
    """Least squares. The dispersion is σ²."""

    name, statsmodels_name = "gaussian", "Gaussian"
    links, canonical_link = (Identity,), Identity
    least_squares = constant_hessian = dispersed = True
    separable, bounds = False, (-np.inf, np.inf)
    criteria = ("sure", "cp", *Family.criteria, "projection", "estimation")

    def response(
        self, y: Floats, weights: Floats, name: str, index: pd.Index
    ) -> tuple[Floats, Floats]:
        return y[:, 0] if y.shape[1:] == (1,) else y, weights

    def with_response(self, rows: Table, labels: list[Level] | None) -> Family:
        return self if rows.y.ndim == 1 else SeveralResponses(self.link).with_response(rows, labels)

    def deviance(self, y: Floats, eta: Floats) -> Floats:
        return (y - eta) ** 2

    def slopes(self, y: Floats, eta: Floats) -> Slopes:
        return Slopes(y - eta, np.ones_like(eta))

    def variance(self, eta: Floats) -> Floats:
        return np.ones_like(eta)

    gain = variance

    def saturated(self, y: Floats, weights: Floats, dispersion: float) -> Floats:
        return np.log(weights / (2 * np.pi * dispersion)) / 2

    def loss(self, data: LossData) -> Loss:
        return _GramLoss(PassLoss(self, data), data) if data.held is None else super().loss(data)

    def traits(self, mean: float, hessian_is_cheap: bool) -> Traits:
        return Traits(True, True, False, hessian_is_cheap=False, curvature=1.0, rounding=0.0)

    def likelihood(
        self, data: LossData, dispersion: float, profile: bool
    ) -> Callable[[Floats], Floats]:
        """The same from the moments alone, which saves a pass."""
        n, log_weight = data.moments.n, data.moments.log_weight

        def llf(deviance: Floats) -> Floats:
            variance = deviance / n if profile else np.full(len(deviance), dispersion)
            with np.errstate(all="ignore"):
                misfit = np.where(variance > 0, deviance / variance, 0)
                return (log_weight - n * np.log(2 * np.pi * variance) - misfit) / 2

        return llf

    def default_criterion(self, mean: float, mean_square: float) -> str:
        return "sure"


class _GramLoss:
    """Least squares from sums alone. Rows in memory are asked where those lose the residual."""

    def __init__(self, by_rows: Loss, data: LossData) -> None:
        self.traits, self._by_rows = by_rows.traits, None if data.rows.lazy else by_rows
        self._hessian: Hessian
        if data.large is not None and data.large.basis is data.basis:
            self._hessian = arrow = data.hessian(data.entries(data.moments.gram))
            assert isinstance(arrow, ArrowHessian)
            self._diagonal = arrow.sizes()
        else:
            gram = sandwich(data.moments.gram, data.basis)
            self._hessian, self._diagonal = GramHessian(gram), gram.diagonal().copy()
        self._xy, self._yy = data.basis.T @ data.moments.xy, data.moments.yy

    def at(self, theta: Floats) -> Iterate:
        scores = self._xy - self._hessian.times(theta)
        squares = self._yy - theta @ (self._xy + scores)
        magnitude = self._yy + theta**2 @ self._diagonal
        if squares < CANCELLED * magnitude:
            if self._by_rows is not None:
                return self._by_rows.at(theta)._replace(hessian=self._hessian)
            squares = max(squares, CANCELLED**2 * magnitude)
        return Iterate(theta, scores, squares / 2, self._hessian, squares)

    def restricted(self, index: Index) -> None:
        return None

    def information(self, theta: Floats, source: Floats) -> Hessian:
        return self._hessian

"""Several Gaussian responses. Each is divided by its noise level, and a term is one group for all.

The fit treats the scaled responses alike, whatever the correlation R of their errors. The criteria
allow for R: SURE through tr(H⁻¹ (G₀ ⊗ R)) in place of the dof, and the likelihood through the
residuals' Mahalanobis length, which is Pearson's χ² here.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np

from glfit._data.kinds import Level
from glfit._data.rows import Chunk, Sums, Table
from glfit._data.sums import CANCELLED, sandwich
from glfit._data.types import Floats, Index, Mask
from glfit._engine.hessian import GramHessian, Hessian, Product, RowHessian
from glfit._engine.kronecker import KroneckerHessian
from glfit._engine.loss import Iterate, Loss, Traits
from glfit._families.joint import Loadings, RowFamily
from glfit._families.joint_losses import HeldJointLoss, PassJointLoss
from glfit._families.links import Identity
from glfit._families.losses import LossData
from glfit._runtime import limits
from glfit._runtime.caching import cached_property

DEPENDENT = 1e-10  # an eigenvalue of R below this says that some responses add up to another
TRAITS = Traits(True, True, False, hessian_is_cheap=False, curvature=1.0, rounding=0.0)


@dataclass(frozen=True, eq=False)
class SeveralResponses(RowFamily):
    """`root` takes scaled responses to raw ones: in a fit, the noise levels on its diagonal."""

    root: Floats = field(default_factory=lambda: np.eye(0))
    correlation: Floats = field(default_factory=lambda: np.eye(0))

    name, links, statsmodels_name = "multivariate gaussian", (Identity,), "MultivariateLS"
    by_name, constant_hessian, separable, bounds = False, True, False, (-np.inf, np.inf)
    criteria = ("sure", "cp", *RowFamily.criteria)

    def with_response(self, rows: Table, labels: list[Level] | None) -> Self:
        advice = "Fit them a few at a time, or check that y and X are not swapped."
        limits.check(rows.y.shape[1], limits.RESPONSES, "The response has {} columns", advice)
        identity = np.eye(rows.y.shape[1])
        return replace(self, labels=tuple(labels or ()), root=identity, correlation=identity)

    def with_noise(self, root: Floats, correlation: Floats) -> Self:
        return replace(self, root=root, correlation=correlation)

    @property
    def noise_levels(self) -> Floats:
        return self.root.diagonal()

    @property
    def noise_correlation(self) -> Floats:
        return self.correlation

    @property
    def loadings(self) -> Loadings:
        return Loadings(self.root, self.root)

    @property
    def outputs(self) -> list[Level]:
        return list(self.labels)

    mean_labels = outputs

    @cached_property
    def _scaling(self) -> Floats:
        """Raw responses x scaled ones."""
        return np.linalg.inv(self.root).T

    @cached_property
    def _whitening(self) -> Floats:
        """Scaled responses x the independent directions of their errors."""
        values, vectors = np.linalg.eigh(self.correlation)
        return vectors[:, values > DEPENDENT] / np.sqrt(values[values > DEPENDENT])

    def mean(self, eta: Floats) -> Floats:
        return eta

    def deviance(self, y: Floats, eta: Floats) -> Floats:
        return (((y - eta) @ self._scaling) ** 2).sum(axis=1)

    def pearson_squares(self, y: Floats, eta: Floats) -> Floats:
        return (((y - eta) @ (self._scaling @ self._whitening)) ** 2).sum(axis=1)

    def scores(self, y: Floats, eta: Floats) -> Floats:
        return (y - eta) @ (self._scaling @ self._scaling.T)

    def curvatures(self, y: Floats, eta: Floats) -> Floats:
        return np.broadcast_to(self._scaling @ self._scaling.T, (len(y), *self.root.shape))

    def mean_slopes(self, eta: Floats) -> Floats:
        return np.broadcast_to(np.eye(len(self.root)), (len(eta), *self.root.shape))

    def outcomes(self, y: Floats) -> Mask:
        return np.zeros((len(y), 0), bool)

    def intercepts(self, data: LossData) -> Floats:
        return np.zeros(self.dimension)  # the responses have been shifted to about 0

    def information(self, data: LossData, dispersion: float) -> float:
        return np.inf

    def loss(self, data: LossData) -> Loss:
        if data.held is not None:
            return HeldJointLoss(self, data, _Constant(self.dimension), TRAITS)
        by_rows = (
            None if data.rows.lazy else PassJointLoss(self, data, _Constant(self.dimension), TRAITS)
        )
        return _GramLoss(data, self._scaling, self._whitening, by_rows)

    def likelihood(
        self, data: LossData, dispersion: float, profile: bool
    ) -> Callable[[Floats], Floats]:
        """As a function of Pearson's χ²."""
        moments, rank = data.moments, self._whitening.shape[1]
        volume = (
            2 * np.linalg.slogdet(self.root)[1] - np.log((self._whitening**2).sum(axis=0)).sum()
        )
        top = rank * (moments.log_weight - moments.n * np.log(2 * np.pi)) - moments.n * volume
        return lambda pearson: (top - pearson) / 2

    def default_criterion(self, mean: float, mean_square: float) -> str:
        return "sure"

    def describe(self, response: str, classes: object) -> str:
        pairs = zip(self.labels[:8], self.noise_levels, strict=False)
        levels = ", ".join(f"{label} {sigma:.4g}" for label, sigma in pairs)
        return f"each response over its noise level: {levels}" + ", ..." * (len(self.labels) > 8)


class _Constant:
    """One Hessian for all θ."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._held: Hessian | None = None

    def held(self, product: Product, chunk: Chunk, eta: Floats) -> Hessian:
        if self._held is None:
            self._held = KroneckerHessian(RowHessian(product, chunk.weights), self._count)
        return self._held

    def sums(self, chunk: Chunk, eta: Floats) -> Sums:
        return Sums()

    def gram(self, data: LossData, sums: Sums) -> Floats:
        return np.kron(
            sandwich(data.moments.gram, data.basis), np.eye(self._count) * data.moments.weight
        )


def _response_sums(scaling: Floats, chunk: Chunk) -> Sums:
    y = chunk.y @ scaling
    weighted = y * chunk.weights[:, None]
    return Sums((chunk.X.scores(weighted), y.T @ weighted))


class _GramLoss:
    """Least squares from sums alone. Rows in memory are asked where those lose the residual."""

    traits = TRAITS

    def __init__(
        self, data: LossData, scaling: Floats, whitening: Floats, by_rows: Loss | None
    ) -> None:
        gram, weight = sandwich(data.moments.gram, data.basis), data.moments.weight
        xy, yy = data.source.total(partial(_response_sums, scaling))
        self._xy, self._yy, self._by_rows = data.basis.T @ xy / weight, yy / weight, by_rows
        self._hessian = KroneckerHessian(GramHessian(gram), len(yy))
        self._diagonal, self._precision = gram.diagonal().copy(), whitening @ whitening.T

    def at(self, theta: Floats) -> Iterate:
        coef = theta.reshape(self._xy.shape)
        scores = self._xy - self._hessian.inner.times(coef)
        products = self._yy - coef.T @ self._xy - scores.T @ coef
        squares = np.trace(products)
        magnitude = np.trace(self._yy) + (self._diagonal @ coef**2).sum()
        if squares < CANCELLED * magnitude:
            if self._by_rows is not None:
                return self._by_rows.at(theta)._replace(hessian=self._hessian)
            squares = max(squares, CANCELLED**2 * magnitude)
        pearson = max((products * self._precision).sum(), 0.0)
        return Iterate(theta, scores.ravel(), squares / 2, self._hessian, pearson)

    def restricted(self, index: Index) -> None:
        return None

    def information(self, theta: Floats, source: Floats) -> Hessian:
        return self._hessian

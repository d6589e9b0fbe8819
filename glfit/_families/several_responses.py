"""Several Gaussian responses. Each is divided by its noise level, and a term is one group for all.

The fit treats the scaled responses alike, whatever the correlation R of their errors. The criteria
allow for R: SURE through tr(H⁻¹ (G₀ ⊗ R)) in place of the dof, and the likelihood through the
residuals' Mahalanobis length, which is Pearson's χ² here.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from glfit._data.kinds import Level
from glfit._data.rows import Table
from glfit._data.sums import Sample
from glfit._data.types import Floats, Mask
from glfit._families.base import Family, LossScale, RowFamily
from glfit._families.links import Identity
from glfit._families.loadings import Loadings
from glfit._linalg.row_hessian import RowWeights
from glfit._runtime import limits
from glfit._runtime.caching import cached_property

DEPENDENT = 1e-10  # an eigenvalue of R below this says that some responses add up to another


@dataclass(frozen=True, eq=False)
class SeveralResponses(RowFamily):
    """`root` takes scaled responses to raw ones: in a fit, the noise levels on its diagonal."""

    labels: tuple[Level, ...] = ()
    root: Floats = field(default_factory=lambda: np.eye(0))
    correlation: Floats = field(default_factory=lambda: np.eye(0))

    name, links, statsmodels_name = "multivariate gaussian", (Identity,), "MultivariateLS"
    by_name, constant_hessian, separable = False, True, False
    criteria = ("sure", "cp", *RowFamily.criteria)

    def with_response(self, rows: Table, labels: list[Level] | None) -> Self:
        advice = "Fit them a few at a time, or check that y and X are not swapped."
        limits.check(rows.y.shape[1], limits.RESPONSES, "The response has {} columns", advice)
        identity = np.eye(rows.y.shape[1])
        return replace(self, labels=tuple(labels or ()), root=identity, correlation=identity)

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
        return whitening(self.correlation)

    def mean(self, eta: Floats) -> Floats:
        return eta

    def deviance(self, y: Floats, eta: Floats) -> Floats:
        return (((y - eta) @ self._scaling) ** 2).sum(axis=1)

    def variance(self, eta: Floats) -> Floats:
        return np.broadcast_to(self.noise_levels**2, eta.shape)

    def pearson_squares(self, y: Floats, eta: Floats) -> Floats:
        return (((y - eta) @ (self._scaling @ self._whitening)) ** 2).sum(axis=1)

    def scores(self, y: Floats, eta: Floats) -> Floats:
        return (y - eta) @ (self._scaling @ self._scaling.T)

    def curvatures(self, y: Floats, eta: Floats) -> Floats:
        return np.broadcast_to(self._scaling @ self._scaling.T, (len(y), *self.root.shape))

    def derivatives(self, y: Floats, eta: Floats, weights: Floats) -> tuple[Floats, RowWeights]:
        return self.scores(y, eta) * weights[:, None], _SameForAll(weights, len(self.root))

    def mean_slopes(self, eta: Floats) -> Floats:
        return np.broadcast_to(np.eye(len(self.root)), (len(eta), *self.root.shape))

    def outcomes(self, y: Floats) -> Mask:
        return np.zeros((len(y), 0), bool)

    def response(
        self, y: Floats, weights: Floats, name: str, index: object
    ) -> tuple[Floats, Floats]:
        return y, weights

    def intercepts(self, sample: Sample) -> Floats:
        return np.zeros(self.dimension)  # the responses have been shifted to about 0

    def loss_scale(self, sample: Sample) -> LossScale:
        return LossScale(1.0, 0.0)

    def effective_rows(self, sample: Sample, dispersion: float) -> float:
        return np.inf

    def likelihood(
        self, sample: Sample, dispersion: float, profile: bool
    ) -> Callable[[Floats], Floats]:
        """As a function of Pearson's χ²."""
        moments, rank = sample.moments, self._whitening.shape[1]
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


def whitening(correlation: Floats) -> Floats:
    """Scaled responses x the independent directions of their errors."""
    values, vectors = np.linalg.eigh(correlation)
    return vectors[:, values > DEPENDENT] / np.sqrt(values[values > DEPENDENT])


def with_noise(family: Family, root: Floats, correlation: Floats) -> Family:
    """A family that has a `noise_correlation`, with this noise."""
    assert isinstance(family, SeveralResponses)
    return replace(family, root=root, correlation=correlation)


class _SameForAll(RowWeights):
    """Each row's weight, times the identity."""

    def __init__(self, weights: Floats, m: int) -> None:
        super().__init__(weights)
        self.m = m

    @property
    def mixing(self) -> Floats:
        return np.eye(self.m)[None]

    @cached_property
    def roots(self) -> Floats:
        return np.sqrt(self.weights)[:, None, None] * self.mixing

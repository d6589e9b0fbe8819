"""What the losses for a resistant centre or a quantile share. They are not likelihoods.

Half the deviance is ℓ(r) of the residual r, with ψ = ℓ'. Its size is set by one robust σ for the
whole path. The dispersion is φ = E ψ² / E ψ', so that the deviance over φ behaves as a likelihood
ratio does, and φ over the Hessian is the covariance (Schrader and Hettmansperger, 1980).
"""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from glfit._data.rows import Table
from glfit._data.sums import Sample
from glfit._data.types import Floats
from glfit._families.base import LOSS_ROUNDING, LossScale, ManyTerms
from glfit._families.glm import GlmFamily
from glfit._families.links import Identity, Link

NORMAL_MAD = 0.6744897501960817
# Where a loss is straight it keeps this much curvature, so that each Newton step is finite.
LEAST_CURVATURE = 1e-6


def weighted_quantile(x: Floats, weights: Floats, share: float) -> float:
    """Between two values that split the weight exactly, it is their mean."""
    order = np.argsort(x)
    shares = weights[order].cumsum() / weights.sum()
    ends = shares.searchsorted([share - 1e-12, share + 1e-12]).clip(max=len(x) - 1)
    return float(x[order[ends]].mean())


@dataclass(frozen=True)
class RobustFamily(GlmFamily):
    sigma: float = 1.0
    centre: float = 0.0  # the best constant, roughly
    slope: float = 1.0  # E ψ'
    noise: float = 1.0  # φ

    links, canonical_link, statsmodels_name = (Identity,), Identity, ""
    dispersed, separable, bounds = True, False, (-np.inf, np.inf)
    criteria = ("aic", "aicc", "bic", "ebic", "loo", "cv", "reml")
    gain_is_constant = False

    @classmethod
    def make(cls, link: Link, parameter: float) -> Self:
        return cls(link, estimated=True)

    @property
    def robust_sigma(self) -> float:
        return self.sigma

    @property
    def robust_dispersion(self) -> float:
        return self.noise

    @property
    def pilot(self) -> "RobustFamily":
        """The family whose residuals give σ."""
        return self

    def with_sigma(self, sigma: float, rows: Table) -> Self:
        return replace(self, sigma=sigma, centre=self.constant(rows.y - rows.offset, rows.weights))

    @abstractmethod
    def with_residuals(self, residuals: Floats, rows: Table, nobs: int, dof: float) -> Self:
        """With what follows from the pilot's residuals, which have been freed of its dof."""

    @abstractmethod
    def terms(self, residuals: Floats) -> tuple[Floats, Floats]:
        """2 ℓ and ψ."""

    def deviance(self, y: Floats, eta: Floats) -> Floats:
        return self.terms(y - eta)[0]

    def many_terms(self, y: Floats, weights: Floats, etas: Floats, constants: Floats) -> ManyTerms:
        deviance, score = self.terms(np.subtract(y[:, None], etas, out=etas))
        sums = [weights @ deviance, weights @ score**2 / self.slope, np.ones(etas.shape[1])]
        return ManyTerms(score, np.array(sums))

    def notes_on_size(self, dof: float, nobs: int) -> Iterator[str]:
        """What the summary should say of a fit with this many dof."""
        return iter(())

    def constant(self, y: Floats, weights: Floats) -> float:
        return weighted_quantile(y, weights, 0.5)

    def variance(self, eta: Floats) -> Floats:
        return np.ones_like(eta)

    gain = variance

    def gain_at(self, y: Floats, eta: Floats) -> Floats:
        return self.slopes(y, eta).curvature

    def informations(self, y: Floats, eta: Floats) -> Floats:
        return self.curvatures(y, eta)

    def pearson_squares(self, y: Floats, eta: Floats) -> Floats:
        return self.slopes(y, eta).score ** 2 / self.slope

    def saturated(self, y: Floats, weights: Floats, dispersion: float) -> Floats:
        return np.zeros(len(y))

    def intercepts(self, sample: Sample) -> Floats:
        return np.array([self.centre])

    def loss_scale(self, sample: Sample) -> LossScale:
        return LossScale(self.slope, LOSS_ROUNDING * self.sigma * (self.sigma + abs(self.centre)))

    def effective_rows(self, sample: Sample, dispersion: float) -> float:
        return sample.moments.n

    def default_criterion(self, mean: float, mean_square: float) -> str:
        return "aic"

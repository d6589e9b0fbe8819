"""The Gaussian family: least squares."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from glfit._data.kinds import Level
from glfit._data.rows import Table
from glfit._data.sums import Sample
from glfit._data.types import Floats
from glfit._families.base import Family, LossScale
from glfit._families.glm import GlmFamily, Slopes
from glfit._families.links import Identity
from glfit._families.several_responses import SeveralResponses


class Gaussian(GlmFamily):
    """Least squares. The dispersion is σ²."""

    name, statsmodels_name = "gaussian", "Gaussian"
    links, canonical_link = (Identity,), Identity
    least_squares = constant_hessian = dispersed = True
    separable, bounds = False, (-np.inf, np.inf)
    criteria = ("sure", "cp", *GlmFamily.criteria, "projection", "estimation")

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

    def loss_scale(self, sample: Sample) -> LossScale:
        return LossScale(1.0, 0.0)

    def effective_rows(self, sample: Sample, dispersion: float) -> float:
        return np.inf

    def likelihood(
        self, sample: Sample, dispersion: float, profile: bool
    ) -> Callable[[Floats], Floats]:
        """From the moments alone, which saves a pass."""
        n, log_weight = sample.moments.n, sample.moments.log_weight

        def llf(deviance: Floats) -> Floats:
            variance = deviance / n if profile else np.full(len(deviance), dispersion)
            with np.errstate(all="ignore"):
                misfit = np.where(variance > 0, deviance / variance, 0)
                return (log_weight - n * np.log(2 * np.pi * variance) - misfit) / 2

        return llf

    def default_criterion(self, mean: float, mean_square: float) -> str:
        return "sure"

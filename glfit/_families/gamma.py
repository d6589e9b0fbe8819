"""Positive amounts, with variance φ μ²."""

import numpy as np
from scipy import special

from glfit._data.types import Floats
from glfit._families.glm import GlmFamily, Slopes
from glfit._families.links import Inverse, Log

STIRLING_FROM = 1e4  # a shape whose exact terms cancel, and whose series is exact to rounding


class Gamma(GlmFamily):
    """A row's shape is its weight over φ."""

    name, statsmodels_name = "gamma", "Gamma"
    links, canonical_link = (Log, Inverse), Inverse
    dispersed, separable, expects = True, False, "positive values"

    def deviance(self, y: Floats, eta: Floats) -> Floats:
        ratio = y / self.mean(eta)
        return 2 * (ratio - 1 - np.log(ratio))

    def slopes(self, y: Floats, eta: Floats) -> Slopes:
        mean = self.mean(eta)
        return Slopes(mean - y, mean**2) if self.canonical else Slopes(y / mean - 1, y / mean)

    def variance(self, eta: Floats) -> Floats:
        return self.mean(eta) ** 2

    def gain(self, eta: Floats) -> Floats:
        return -np.ones_like(eta) if self.canonical else np.exp(-eta)

    def saturated(self, y: Floats, weights: Floats, dispersion: float) -> Floats:
        return log_density_at_mean(weights / dispersion) - np.log(y)


def log_density_at_mean(shape: Floats) -> Floats:
    """The log density at 1 of a gamma variable with mean 1."""
    stirling = np.log(shape / (2 * np.pi)) / 2 - 1 / (12 * shape)
    exact = shape * np.log(shape) - shape - special.gammaln(shape)
    return np.where(shape > STIRLING_FROM, stirling, exact)

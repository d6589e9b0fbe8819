"""Counts, with variance μ + α μ². The family's parameter is α."""

import numpy as np
from scipy import special

from glfit._data.types import Floats
from glfit._families.base import Estimable, Family
from glfit._families.glm import GlmFamily, Slopes
from glfit._families.links import Link, Log
from glfit._runtime.errors import InputError


class NegativeBinomial(GlmFamily):
    """A Poisson count whose mean has gamma noise."""

    name, statsmodels_name, parameter_name = "negativebinomial", "NegativeBinomial", "alpha"
    links, expects = (Log,), "counts of 0 or more"
    estimable = Estimable(
        1e-6,
        1e4,
        0.5,
        "The estimate of alpha is at the end of its range. Near 0 the counts show no "
        "overdispersion, and the fit is the Poisson one.",
    )

    @classmethod
    def make(cls, link: Link, parameter: float) -> Family:
        if not parameter > 0:
            raise InputError(f"The negative binomial's alpha must be positive, not {parameter:g}.")
        return cls(link, parameter)

    def deviance(self, y: Floats, eta: Floats) -> Floats:
        # The textbook's two terms grow as y log y, and cancel. These stay near 1 / α.
        a, at_y = self.parameter, np.log1p(1 / (self.parameter * np.where(y > 0, y, 1)))
        events = y * (np.logaddexp(0, -eta - np.log(a)) - at_y)
        return 2 * (events - (np.log1p(a * y) - np.log1p(a * np.exp(eta))) / a)

    def slopes(self, y: Floats, eta: Floats) -> Slopes:
        mean, gain = np.exp(eta), self.gain(eta)
        return Slopes((y - mean) * gain, (1 + self.parameter * y) * mean * gain**2)

    def variance(self, eta: Floats) -> Floats:
        return np.exp(eta) / self.gain(eta)

    def gain(self, eta: Floats) -> Floats:
        return 1 / (1 + self.parameter * np.exp(eta))

    def saturated(self, y: Floats, weights: Floats, dispersion: float) -> Floats:
        a = self.parameter
        ways = -np.log(y + 1 / a) - special.betaln(y + 1, 1 / a)
        return weights * (ways + special.xlogy(y, a * y) - (y + 1 / a) * np.log1p(a * y))

    def variance_derivatives(self, eta: Floats) -> tuple[Floats, float]:
        return 1 + 2 * self.parameter * np.exp(eta), 2 * self.parameter

"""Counts, with variance μ."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from glfit._data.rows import Table
from glfit._data.types import TINY, Floats
from glfit._families.base import ManyTerms
from glfit._families.glm import GlmFamily, Slopes, note_on_fractions
from glfit._families.links import Log


class Poisson(GlmFamily):
    """A row's weight is its exposure, if the response is a rate."""

    name, statsmodels_name = "poisson", "Poisson"
    links, canonical_link = (Log,), Log
    overdispersion_advice = "family='quasipoisson'"

    def deviance(self, y: Floats, eta: Floats) -> Floats:
        return 2 * special.kl_div(y, np.exp(eta))

    def slopes(self, y: Floats, eta: Floats) -> Slopes:
        mean = np.exp(eta)
        return Slopes(y - mean, mean)

    def variance(self, eta: Floats) -> Floats:
        return np.exp(eta)

    def gain(self, eta: Floats) -> Floats:
        return np.ones_like(eta)

    def saturated(self, y: Floats, weights: Floats, dispersion: float) -> Floats:
        return weights * (special.xlogy(y, y) - y - special.gammaln(y + 1)) / dispersion

    def variance_derivatives(self, eta: Floats) -> tuple[Floats, float]:
        return np.ones_like(eta), 0.0

    def many_terms(self, y: Floats, weights: Floats, etas: Floats, constants: Floats) -> ManyTerms:
        # Most counts are often 0. Then half the deviance and Pearson's square are both the mean.
        some = (y > 0).nonzero()[0]
        counts, own = y[some, None], weights[some]
        logs = np.log(counts) - etas.take(some, 0)
        of_zeros = (weights * (y == 0)) @ np.exp(etas, out=etas)
        rest = counts - (mean := etas.take(some, 0))
        deviance = 2 * (of_zeros + (own * y[some]) @ logs - own @ rest)
        pearson = of_zeros + own @ (rest * rest / (mean + TINY))
        np.negative(etas, out=etas)[some] = rest
        return ManyTerms(etas, np.array([np.maximum(deviance, 0), pearson, np.ones(len(pearson))]))

    def notes(self, rows: Table) -> Iterator[str]:
        return iter(()) if self.quasi else note_on_fractions(rows.y, rows.precisions)


class QuasiPoisson(Poisson):
    """The same fit, judged on an estimated dispersion."""

    name, dispersed, quasi = "quasipoisson", True, True

"""An example of a family: counts with variance μ (1 + μ)."""

import numpy as np
from scipy import special

from glfit._families.glm import GlmFamily, Slopes
from glfit._families.links import Log


class Geometric(GlmFamily):
    name, links, statsmodels_name = "geometric", (Log,), "NegativeBinomial"

    def deviance(self, y, eta):
        mean = np.exp(eta)
        return 2 * (special.rel_entr(y, mean) - special.rel_entr(1 + y, 1 + mean))

    def slopes(self, y, eta):
        mean, gain = np.exp(eta), self.gain(eta)
        return Slopes((y - mean) * gain, (1 + y) * mean * gain**2)

    def variance(self, eta):
        return np.exp(eta) / self.gain(eta)

    def variance_derivatives(self, eta):
        return 1 + 2 * np.exp(eta), 2.0

    def gain(self, eta):
        return special.expit(-eta)

    def saturated(self, y, weights, dispersion):
        return weights * (special.entr(1 + y) - special.entr(y))

    def statsmodels(self):
        from statsmodels.genmod.families import NegativeBinomial

        return NegativeBinomial(alpha=1.0)

"""An example of a penalty: λ Σ_b ω_b γ log(1 + ‖θ_b‖/γ), which shrinks large groups less."""

from dataclasses import dataclass

import numpy as np

from glfit._penalties.base import NetWeights, Penalty


@dataclass(frozen=True, eq=False)
class Logarithmic(Penalty):
    name, convex = "logarithmic", False
    gamma: float = 1.0

    def value(self, lam, theta):
        norms = self.groups.norms(theta)
        return lam * self.gamma * self.finite_weights @ np.log1p(norms / self.gamma)

    def majorant(self, lam, theta):
        slope = lam * self.finite_weights / (1 + self.groups.norms(theta) / self.gamma)
        return NetWeights(slope, 0 * slope)

    def curvature(self, lam, theta):
        """With t = ‖θ_b‖, the Hessian is p''(t) along θ_b and p'(t)/t across it."""
        norms, slope = self.groups.norms(theta), self.majorant(lam, theta).tau
        second = -slope / (self.gamma + norms)
        return NetWeights(slope - second * norms, second)

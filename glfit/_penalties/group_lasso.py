"""The group lasso, and its elastic net."""

from dataclasses import dataclass

import numpy as np

from glfit._data.types import TINY, Floats
from glfit._penalties.base import NetWeights, Penalty
from glfit._runtime.errors import number


@dataclass(frozen=True, eq=False)
class GroupLassoPenalty(Penalty):
    """λ Σ_b ω_b [(1 - ridge) ‖θ_b‖ + (ridge / 2) ‖θ_b‖²]."""

    name = "group_lasso"
    ridge: float = 0.0

    def __post_init__(self) -> None:
        number("ridge", self.ridge, 0, 1)

    @property
    def threshold(self) -> float:
        return 1 - self.ridge

    @property
    def strictly_convex(self) -> bool:
        return bool(self.ridge > 0)

    @property
    def description(self) -> str:
        return f"ridge={self.ridge:g}" if self.ridge else ""

    def value(self, lam: float, theta: Floats) -> float:
        norms = self.groups.norms(theta)
        terms = norms * (1 - self.ridge + self.ridge / 2 * norms) if self.ridge else norms
        return lam * float(self.finite_weights @ terms)

    def majorant(self, lam: float, theta: Floats) -> NetWeights:
        weights = self.finite_weights
        return NetWeights(weights * (lam * (1 - self.ridge)), weights * (lam * self.ridge))

    def duality_gap(self, lam: float, theta: Floats, scores: Floats, loss: float) -> float:
        """The dual point is the residual, shrunk until it is feasible."""
        norms, value, inner = self.groups.norms(scores), self.value(lam, theta), theta @ scores
        shrink = lam * (1 - self.ridge)
        shrink /= max(float((norms * self.inverse_weights).max()), shrink, TINY)
        gap = (1 - shrink) ** 2 * loss + value - shrink * inner
        if self.ridge:  # every point is feasible, so the residual itself is a second candidate
            excess = np.maximum(norms - self.majorant(lam, theta).tau, 0)
            conjugate = excess**2 @ self.inverse_weights / (2 * lam * self.ridge)
            gap = min(gap, value + conjugate - inner)
        return max(float(gap), 0.0)

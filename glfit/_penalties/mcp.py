"""The minimax concave penalty of a group's norm, as in grpreg."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from glfit._data.types import Floats
from glfit._penalties.base import NetWeights, Penalty
from glfit._runtime.errors import InputError, number


@dataclass(frozen=True, eq=False)
class MinimaxConcave(Penalty):
    """Σ_b [p(‖θ_b‖) + λ ω_b (ridge / 2) ‖θ_b‖²].

    The slope of p starts at the group lasso's, a = λ ω_b (1 - ridge). From a *knee* it falls in a
    straight line, to 0 at the norm γa. Larger groups are not shrunk. Here the knee is at 0.
    """

    name, convex = "mcp", False
    gamma: float = 3.0
    ridge: float = 0.0

    def __post_init__(self) -> None:
        number("gamma", self.gamma, -np.inf, np.inf, "()")
        if self.gamma <= (least := 1 + self._knee):
            raise InputError(
                f"gamma must be over {least:g} for {self.name}, not {self.gamma:g}, or the problem "
                f"is not convex even for one orthonormal term. Write gamma={type(self).gamma:g}, "
                "the default, or more."
            )
        if number("ridge", self.ridge, 0, 1) == 1:
            raise InputError(f"ridge=1 leaves nothing of {self.name}. Write a ridge below 1.")

    @property
    def _knee(self) -> float:
        """In units of a."""
        return 0.0

    @property
    def threshold(self) -> float:
        return 1 - self.ridge

    @cached_property
    def _bend(self) -> Floats:
        """-p'' between the knee and γa, by group."""
        bent = (self.finite_weights > 0) & ~self.smoothing
        return bent / (self.gamma - self._knee)

    @cached_property
    def _end(self) -> Floats:
        """γa / λ, by group."""
        return np.where(self._bend > 0, self.gamma * self.threshold * self.finite_weights, np.inf)

    def _past_knee(self, lam: float, theta: Floats) -> tuple[Floats, Floats, Floats]:
        """a, the norms, and by how much they pass the knee."""
        first, norms = self.finite_weights * (lam * self.threshold), self.groups.norms(theta)
        return first, norms, norms - self._knee * first

    def value(self, lam: float, theta: Floats) -> float:
        first, norms, past = self._past_knee(lam, theta)
        flat = np.maximum(norms - lam * self._end, 0) if lam else norms
        total = first @ (norms - flat) - self._bend @ np.maximum(past - flat, 0) ** 2 / 2
        return float(total + lam * self.ridge / 2 * (self.finite_weights @ norms**2))

    def majorant(self, lam: float, theta: Floats) -> NetWeights:
        first, _, past = self._past_knee(lam, theta)
        slope = np.maximum(first - self._bend * np.maximum(past, 0), 0)
        return NetWeights(slope, self.finite_weights * (lam * self.ridge))

    def curvature(self, lam: float, theta: Floats) -> NetWeights:
        """The Hessian is p'' along θ_b, and p'/‖θ_b‖ across it."""
        (slope, rho), (_, norms, past) = self.majorant(lam, theta), self._past_knee(lam, theta)
        bend = self._bend * ((past > 0) & (slope > 0))
        return NetWeights(slope + bend * norms, rho - bend)

    def least_curvature(self, lam: float) -> Floats:
        return self.finite_weights * (lam * self.ridge) - self._bend * (lam > 0)

"""The sparse-group lasso, which also drops single columns of the terms that it keeps."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from glfit._data.types import TINY, Floats, Index
from glfit._penalties.base import NetWeights, Penalty, soft_threshold
from glfit._runtime.errors import InputError, number

MAX_STEPS = 60  # of Newton's method for a group's strength; it usually takes five
SETTLED = 1e-15  # a relative step that is rounding


@dataclass(frozen=True, eq=False)
class SparseGroupLasso(Penalty):
    """λ Σ_b [(1 - l1) ω_b ‖θ_b‖ + l1 ‖θ_b‖₁].

    A `ridge` takes its share from both parts, so that l1 = 1 gives the elastic net.
    """

    name, rotation_invariant = "sparse_group_lasso", False
    l1: float = 0.0
    ridge: float = 0.0
    factors: Floats | None = field(default=None, kw_only=True)  # adaptive ones, of each ‖θ_b‖₁

    def __post_init__(self) -> None:
        number("l1", self.l1, 0, 1)
        if number("ridge", self.ridge, 0, 1) == 1:
            raise InputError("ridge=1 leaves nothing of l1. Write a ridge below 1.")

    @property
    def threshold(self) -> float:
        return 1 - self.ridge

    @property
    def strictly_convex(self) -> bool:
        return bool(self.ridge > 0)

    @property
    def uses_weights(self) -> bool:
        return self.l1 < 1

    def reweighted(self, weights: Floats) -> Self:
        factors = np.where(np.isfinite(weights), weights, 0) * self.inverse_weights
        return replace(super().reweighted(weights), factors=factors)

    def take(self, chosen: Index) -> Self:
        factors = None if self.factors is None else self.factors[chosen]
        return replace(super().take(chosen), factors=factors)

    @cached_property
    def _of_norm(self) -> Floats:
        """The weight of each ‖θ_b‖."""
        return self.finite_weights * np.where(self.smoothing, 1, 1 - self.l1)

    @cached_property
    def _of_sum(self) -> Floats:
        """The weight of each ‖θ_b‖₁."""
        share = self.l1 * ((self.finite_weights > 0) & ~self.smoothing)
        return share if self.factors is None else share * self.factors

    def value(self, lam: float, theta: Floats) -> float:
        norms, (tau, rho) = self.groups.norms(theta), self.majorant(lam, theta)
        sums = self.groups.sums(np.abs(theta))
        return float((tau + rho / 2 * norms) @ norms + self.l1_weights(lam) @ sums)

    def majorant(self, lam: float, theta: Floats) -> NetWeights:
        rho = (self._of_norm + self._of_sum) * (lam * self.ridge)
        return NetWeights(self._of_norm * (lam * self.threshold), rho)

    def l1_weights(self, lam: float) -> Floats:
        return self._of_sum * (lam * self.threshold)

    def strength(self, scores: Floats) -> Floats:
        """The dual norm of each s_b: the λ at which ‖soft_threshold(s_b, λκ)‖ = λτ.

        The difference is convex and falls with λ, so Newton's method rises to it from below.
        """
        groups, tau, kappa = self.groups, self._of_norm, self._of_sum
        sizes = np.abs(scores) * (self.finite_weights > 0)[groups.of]
        lam = np.maximum(
            np.maximum.reduceat(sizes, groups.starts) / np.maximum(tau + kappa, TINY),
            groups.norms(sizes) / np.maximum(tau + kappa * np.sqrt(groups.sizes), TINY),
        )
        for _ in range(MAX_STEPS):
            over = np.maximum(sizes - (lam * kappa)[groups.of], 0)
            norms = groups.norms(over)
            fall = kappa * groups.sums(over) + tau * norms
            step = np.maximum(norms - lam * tau, 0) * norms / np.maximum(fall, TINY)
            lam += step
            if (step <= SETTLED * lam).all():
                break
        return lam

    def entry_direction(self, scores: Floats) -> Floats:
        # Without a group norm only the largest score counts, and the threshold would leave nothing.
        levels = self.strength(scores) * self._of_sum * (1 - 10 * SETTLED)
        return soft_threshold(scores, levels[self.groups.of])

    def duality_gap(self, lam: float, theta: Floats, scores: Floats, loss: float) -> float:
        """The dual point is the residual, shrunk until it is feasible."""
        value, inner, shrink = self.value(lam, theta), theta @ scores, lam * self.threshold
        shrink /= max(float(self.strength(scores).max()), shrink, TINY)
        gap = (1 - shrink) ** 2 * loss + value - shrink * inner
        if self.ridge:  # every point is feasible, so the residual itself is a second candidate
            tau, rho = self.majorant(lam, theta)
            over = soft_threshold(scores, self.l1_weights(lam)[self.groups.of])
            excess = np.maximum(self.groups.norms(over) - tau, 0)[rho > 0]
            gap = min(gap, value + excess**2 @ (0.5 / rho[rho > 0]) - inner)
        return max(float(gap), 0.0)

    def violations(self, lam: float, theta: Floats, scores: Floats) -> Floats:
        kappa = self.l1_weights(lam)[self.groups.of]
        rest = np.where(theta == 0, soft_threshold(scores, kappa), scores - kappa * np.sign(theta))
        return super().violations(lam, theta, rest)

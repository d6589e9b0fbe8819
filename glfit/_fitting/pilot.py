"""The pilot fit behind adaptive weights, and what it adds to the degrees of freedom.

A pilot fit gives each group a norm t_b, and the weight ω_b is divided by it. The final fit solves
s_b = (λ ω_b / t_b) × the gradient of ‖θ_b‖, so if t_b grows by the share g_b, the right side falls
by g_b s_b, and θ moves by H⁻¹ S g. Column b of S holds group b's scores.

A change in the response changes the scores by some vector d, and the pilot with them: g = R'd. R
has two parts. At a fixed λ the pilot moves by its own H⁻¹ d. But its λ is a fixed share of λmax,
which is the strongest score of the null model, and so moves with d too. In all, θ moves by
(H⁻¹ + H⁻¹ S R') d, and the second term adds tr(H⁻¹ S R' G) to the dof.

REML gives another R. Its weights also move with the estimate of σ², and so with the pilot's
residuals r. That adds v Σ r_i w_i dy_i / Σw to g, for some vector v.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from glfit._data.types import Floats, Index
from glfit._linalg.groups import Groups
from glfit._linalg.hessian import Hessian
from glfit._losses.base import Loss
from glfit._penalties import Penalty
from glfit._runtime.caching import cached_property
from glfit._solvers.solution import Solution

Information = Callable[[Floats, Floats], Hessian]  # as `Loss.information`


class PilotPart(NamedTuple):
    """A fit whose scores move the pilot's norms."""

    theta: Floats
    growth: Floats  # its part of R: the pilot's coordinates x the groups kept


@dataclass
class Pilot:
    """The first of two adaptive fits, with its derivative R on the coordinates `index`."""

    groups: Groups
    kept: Index  # the groups that have a weight
    index: Index
    parts: list[PilotPart]  # its own fit comes first
    scores: Floats  # at that fit
    by_residual: Floats  # v, by the groups kept
    gap: float = 0.0
    _constant: Floats | None = None  # G R, where G is

    @classmethod
    def of(cls, penalty: Penalty, null: Solution, fit: Solution) -> "Pilot":
        """From a group lasso fit."""
        assert fit.curvature is not None
        groups, theta = penalty.groups, fit.point.theta
        norms = groups.norms(theta) * ~penalty.free
        kept = np.flatnonzero(norms)
        first = np.flatnonzero(groups.of == penalty.strength(null.point.scores).argmax())
        index = np.union1d(np.flatnonzero(np.isin(groups.of, fit.active)), first)
        place, owner = index.searchsorted, groups.of[fit.index]

        relative = theta[fit.index] / np.where(norms > 0, norms, 1)[owner] ** 2
        moved = fit.curvature.inverse.solve(relative[:, None] * (owner[:, None] == kept))
        at_fixed_lam = np.zeros((len(index), len(kept)))
        at_fixed_lam[place(fit.index)] = moved

        strongest = penalty.entry_direction(null.point.scores)[first]
        rise = np.zeros(len(index))  # of log λmax
        rise[place(first)] = strongest = strongest / (strongest @ null.point.scores[first])
        if null.curvature is not None:
            through_free = null.point.hessian.block(null.index, first) @ strongest
            rise[place(null.index)] = -null.curvature.inverse.solve(through_free)
        through_lam = -np.outer(rise, fit.point.scores[fit.index] @ moved)

        parts = [PilotPart(theta, at_fixed_lam), PilotPart(null.point.theta, through_lam)]
        return cls(groups, kept, index, parts, fit.point.scores, np.zeros(len(kept)), fit.gap)

    @cached_property
    def _growth(self) -> Floats:
        return np.sum([part.growth for part in self.parts], axis=0)

    def follow(self, fit: Solution) -> Floats:
        """H⁻¹ S: the fit's active coordinates x the groups kept."""
        assert fit.curvature is not None
        belongs = self.groups.of[fit.index, None] == self.kept
        return fit.curvature.inverse.solve(fit.point.scores[fit.index, None] * belongs)

    def extra_dof(self, loss: Loss, information: Information, fit: Solution) -> Floats:
        """The diagonal of H⁻¹ S R' G, by active coordinate."""
        hessian, index = fit.point.hessian, self.index
        if loss.traits.constant_hessian:
            if self._constant is None:
                self._constant = hessian.block_times(index, index, self._growth)
            pushed = self._constant[np.searchsorted(index, fit.index)]
            pushed += np.outer(self.scores[fit.index], self.by_residual)
        elif loss.traits.one_gain:
            pushed = hessian.block_times(fit.index, index, self._growth)
        else:  # each part has its own G
            first, second = (
                information(fit.point.theta, theta).block_times(fit.index, index, growth)
                for theta, growth in self.parts
            )
            pushed = first + second
        return (self.follow(fit) * pushed).sum(axis=1)

    def extra_trace(self, noise: Hessian, fit: Solution) -> float:
        """tr(H⁻¹ S R' F), where F is the covariance of the scores of least squares."""
        pushed = noise.block_times(fit.index, self.index, self._growth)
        return float((self.follow(fit) * pushed).sum())

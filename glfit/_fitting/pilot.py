"""The pilot fit behind adaptive weights, and what it adds to the degrees of freedom.

A pilot fit gives each group a norm t_b, and the weight ω_b is divided by it. The final fit solves
s_b = (λ ω_b / t_b) × the gradient of ‖θ_b‖, so if t_b grows by the share g_b, the right side falls
by g_b s_b, and θ moves by H⁻¹ S g. Column b of S holds group b's scores.

A change in the response changes the scores by some vector d, and the pilot with them: g = R'd. R
has two parts. At a fixed λ the pilot moves by its own H⁻¹ d. But its λ is a fixed share of λmax,
which is the strongest score of the null model, and so moves with d too. In all, θ moves by
(H⁻¹ + H⁻¹ S R') d, and the second term adds tr(H⁻¹ S R' G) to the dof.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from glfit._data.types import Floats
from glfit._linalg.hessian import Hessian
from glfit._losses.base import Loss
from glfit._penalties import Penalty
from glfit._solvers.solution import Solution

Information = Callable[[Floats, Floats], Hessian]  # as `Loss.information`


class PilotPart(NamedTuple):
    """A fit whose scores move the pilot's norms."""

    theta: Floats
    growth: Floats  # its part of R: the pilot's coordinates x the groups kept


class Pilot:
    """The first of two adaptive fits, with its derivative R on the coordinates `index`."""

    def __init__(self, penalty: Penalty, null: Solution, fit: Solution) -> None:
        assert fit.curvature is not None
        groups, theta = penalty.groups, fit.point.theta
        self.groups, self.gap, self.norms = groups, fit.gap, groups.norms(theta) * ~penalty.free
        self.kept = np.flatnonzero(self.norms)
        first = np.flatnonzero(groups.of == penalty.strength(null.point.scores).argmax())
        self.index = np.union1d(np.flatnonzero(np.isin(groups.of, fit.active)), first)
        place, owner = self.index.searchsorted, groups.of[fit.index]

        relative = theta[fit.index] / np.where(self.norms > 0, self.norms, 1)[owner] ** 2
        moved = fit.curvature.inverse.solve(relative[:, None] * (owner[:, None] == self.kept))
        at_fixed_lam = np.zeros((len(self.index), len(self.kept)))
        at_fixed_lam[place(fit.index)] = moved

        strongest = penalty.entry_direction(null.point.scores)[first]
        rise = np.zeros(len(self.index))  # of log λmax
        rise[place(first)] = strongest = strongest / (strongest @ null.point.scores[first])
        if null.curvature is not None:
            through_free = null.point.hessian.block(null.index, first) @ strongest
            rise[place(null.index)] = -null.curvature.inverse.solve(through_free)
        through_lam = -np.outer(rise, fit.point.scores[fit.index] @ moved)

        self._growth = at_fixed_lam + through_lam
        self.parts = [PilotPart(theta, at_fixed_lam), PilotPart(null.point.theta, through_lam)]
        self._constant: Floats | None = None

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
        elif loss.traits.canonical:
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

"""The variances of random effects and curves, by REML.

Each random effect and each curve keeps a quadratic penalty s_b ‖θ_b‖² / 2, so its coordinates have
the prior variance φ / (Σw s_b). With A = G + S, minus twice the restricted log-likelihood is

    2 Σw objective / φ + log|A| - Σ k_b log s_b,

exactly for least squares and in Laplace's approximation otherwise. Its slope in log s_b is the
term's penalty in units of φ, less its dof. Newton's method with the average information finds the
minimum. Nothing here is dense in the levels of the largest random effect.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from glfit._data.groups import Groups
from glfit._data.types import TINY, Floats, Index, Mask
from glfit._engine import algebra
from glfit._engine.arrow import arrow_on
from glfit._engine.block_arrow import BlockArrowHessian, BlockArrowInverse
from glfit._engine.hessian import Hessian
from glfit._engine.inverses import PenaltyHessian
from glfit._engine.loss import Iterate
from glfit._engine.unpenalised import backtrack
from glfit._inference.setting import Setting

MAX_ROUNDS, MAX_STEPS = 100, 60  # of REML, and of Newton's method for θ in each
LONGEST = 2.5  # step in log s
SETTLED, SETTLED_ROUGHLY = 1e-9, 1e-6  # the gain in the criterion that is left; under Laplace
EXACT = 1e-18  # a gain in the objective, as a share of the null loss
LEAST, MOST = 1e-10, 1e8  # of s, over the curvature of a column of unit variance
NUDGE = 1e-4  # of log s, over which the change in the rows' weights is differenced


class Components(NamedTuple):
    """The coordinates of a mixed model, in groups. Those that are `shrunk` have a variance."""

    coordinates: Index
    groups: Groups
    group: Index  # the problem's group behind each
    shrunk: Mask
    most: Floats  # by group, the largest s

    def without(self, dropped: Mask) -> "Components":
        kept = np.flatnonzero(~dropped)
        groups, at = self.groups.pick(kept)
        return Components(
            self.coordinates[at], groups, self.group[kept], self.shrunk[kept], self.most[kept]
        )


def factor(hessian: Hessian, parts: Components, ridge: Floats) -> BlockArrowInverse:
    arrow = arrow_on(hessian, parts.coordinates)
    held = parts.coordinates
    every = np.arange(len(parts.coordinates))
    if not isinstance(arrow, BlockArrowHessian):
        arrow, held = BlockArrowHessian.without_shaft(hessian.block(held, held)), every
    penalty = PenaltyHessian(parts.groups, np.zeros(len(held)), 0 * ridge, ridge)
    return arrow.invert(held, every, penalty, np.ones(len(ridge)))


@dataclass(frozen=True)
class Mode:
    """The maximum of the penalised likelihood at the penalties `ridge`, which are by group."""

    setting: Setting
    parts: Components
    ridge: Floats
    point: Iterate
    inverse: BlockArrowInverse  # of the Hessian plus S

    @classmethod
    def found(
        cls, setting: Setting, parts: Components, ridge: Floats, near: Floats, holding: bool = False
    ) -> "Mode":
        """Coordinates outside `parts` are 0, unless it is `holding` them as they are in `near`."""
        problem, index, each = setting.problem, parts.coordinates, ridge[parts.groups.of]
        loss, theta = problem.loss, near * holding
        reference = max(problem.start.loss, loss.traits.rounding, TINY)

        def objective(point: Iterate) -> float:
            return point.loss + float(each @ point.theta[index] ** 2) / 2

        theta[index] = near[index]
        point, gain = loss.at(theta), np.inf
        if not np.isfinite(point.loss):
            theta[index] = 0
            point = loss.at(theta) if holding else problem.start
        for _ in range(MAX_STEPS):
            inverse, step = factor(point.hessian, parts, ridge), np.zeros(len(near))
            gradient = point.scores[index] - each * point.theta[index]
            step[index] = inverse.solve(gradient)
            last, gain = gain, float(step[index] @ gradient) / reference
            if gain < EXACT or last / 2 < gain < 1e3 * EXACT:
                break
            point = backtrack(loss, point, loss.at(point.theta + step), objective)
            if loss.traits.constant_hessian:
                break
        return cls(setting, parts, ridge, point, inverse)

    @property
    def theta(self) -> Floats:
        return self.point.theta[self.parts.coordinates]

    @property
    def weight(self) -> float:
        return self.setting.design.moments.weight

    @cached_property
    def fisher(self) -> BlockArrowInverse:
        """The inverse of Fisher's information plus S."""
        loss, theta = self.setting.problem.loss, self.point.theta
        if loss.traits.canonical:
            return self.inverse
        return factor(loss.information(theta, theta), self.parts, self.ridge)

    def columns(self, chosen: Index) -> Floats:
        """Some of that inverse."""
        single = np.zeros((len(self.theta), len(chosen)))
        single[chosen, np.arange(len(chosen))] = 1
        return self.fisher.solve(single)

    @cached_property
    def dof(self) -> Floats:
        """By group."""
        return self.inverse.measure().dof

    @property
    def residual_dof(self) -> float:
        return float(self.setting.problem.n - self.dof.sum())

    @property
    def contrasts(self) -> int:
        """The number of rows, less the fixed coordinates."""
        return self.setting.problem.n - int(self.parts.groups.sizes[~self.parts.shrunk].sum())

    @cached_property
    def penalties(self) -> Floats:
        """By group: Σw s ‖θ‖²."""
        return self.weight * self.ridge * self.parts.groups.sums(self.theta**2)

    @property
    def squares(self) -> float:
        """The penalised deviance."""
        return float(2 * self.weight * self.point.loss + self.penalties.sum())

    @property
    def dispersion(self) -> float:
        if self.setting.design.family.least_squares:
            return max(self.squares / self.contrasts, TINY)
        return max(self.weight * self.point.pearson / max(self.residual_dof, 1), TINY)

    def criterion(self, dispersion: float) -> float:
        """In least squares with σ² profiled out, and otherwise at this dispersion."""
        shrunk, misfit = self.parts.shrunk, self.squares / dispersion
        if self.setting.design.family.least_squares:
            misfit = self.contrasts * np.log(self.dispersion)
        return float(
            misfit
            + self.inverse.logdet
            - self.parts.groups.sizes[shrunk] @ np.log(self.ridge[shrunk])
        )

    @cached_property
    def _pulls(self) -> Floats:
        """Coordinates x variances: s_b θ_b."""
        of = self.parts.groups.of
        return (self.ridge[of] * self.theta)[:, None] * (
            of[:, None] == np.flatnonzero(self.parts.shrunk)
        )

    @cached_property
    def _moves(self) -> Floats:
        """The change of θ with each log s."""
        return -self.inverse.solve(self._pulls)

    def slope(self, dispersion: float) -> Floats:
        """Of the criterion, in each log s."""
        loss = self.setting.problem.loss
        slope = (self.penalties / dispersion - self.dof)[self.parts.shrunk]
        for k, move in enumerate(() if loss.traits.constant_hessian else self._moves.T):
            theta = self.point.theta.copy()
            theta[self.parts.coordinates] += NUDGE * move
            nudged = factor(loss.at(theta).hessian, self.parts, self.ridge)
            slope[k] += (nudged.logdet - self.inverse.logdet) / NUDGE
        return slope

    def information(self, dispersion: float) -> Floats:
        """The mean of the criterion's observed and expected curvatures in log s, at a known φ."""
        own = np.diag(self.penalties[self.parts.shrunk])
        return (own + self.weight * self._pulls.T @ self._moves) / dispersion


def reml(start: Mode, dispersion: float | None) -> tuple[Mode, bool]:
    """The mode at the best variances, and whether they settled. A φ of None is estimated."""
    mode, parts, traits = start, start.parts, start.setting.problem.loss.traits
    shrunk, settled = parts.shrunk, SETTLED if traits.constant_hessian else SETTLED_ROUGHLY
    least, most = LEAST * traits.curvature, parts.most[shrunk]
    last: Floats = np.zeros(len(most))
    radius = last + LONGEST
    for _ in range(MAX_ROUNDS):
        phi, ridge = dispersion or mode.dispersion, mode.ridge.copy()
        slope, curvature = mode.slope(phi), mode.information(phi)
        if traits.constant_hessian:  # σ² moves with them
            own = mode.penalties[shrunk] / phi
            curvature -= np.outer(own, own) / mode.contrasts
        free = np.flatnonzero(np.where(slope < 0, ridge[shrunk] < most, ridge[shrunk] > least))
        # Damping by the slope bounds each step, and fades as the minimum comes near.
        radius = np.where(slope * last < 0, radius / 3, np.minimum(1.5 * radius, LONGEST))
        curvature += np.diag(np.abs(slope) / radius + TINY)
        step, last = np.zeros(len(most)), slope
        step[free] = -algebra.solve(algebra.cholesky(algebra.square(curvature, free)), slope[free])
        if -step @ slope < settled:
            return mode, True
        ridge[shrunk] = np.clip(ridge[shrunk] * np.exp(np.clip(step, -radius, radius)), least, most)
        mode = Mode.found(mode.setting, parts, ridge, mode.point.theta)
    return mode, False

"""The variances of random effects and curves, by REML.

Each keeps a quadratic penalty s_b ‖θ_b‖² / 2, so its k_b coordinates have the prior variance
φ / (Σw s_b). With A = G + S, minus twice the restricted log-likelihood is

    2 Σw objective / φ + log|A| - Σ k_b log s_b,

exactly for least squares and in Laplace's approximation otherwise. Its slope in log s_b is the
group's penalty in units of φ, less its dof. Newton's method with the average information finds the
minimum. Nothing here is dense in the levels of the largest random effect.

The row weights in G change with θ too. That matters to a random effect with few rows for each
level, and is allowed for there. For a curve it is left out, as in Fellner and Schall's iteration.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from glfit._data.types import TINY, Floats, Index, Mask
from glfit._fitting.dispersion import is_overdispersed
from glfit._fitting.problem import Problem
from glfit._linalg import algebra
from glfit._linalg.groups import Groups
from glfit._linalg.inverses import Inverse
from glfit._losses.base import Iterate
from glfit._solvers.ridge_fit import CONVERGED_GAIN, Ridge, minimise

MAX_ROUNDS, MAX_STEPS = 100, 60  # of REML, and of Newton's method for θ in each
LONGEST = 2.5  # step in log s
# The gain in the criterion that may be left: with random effects in least squares, with them in
# Laplace's approximation, and with curves alone.
SETTLED, SETTLED_ROUGHLY, SETTLED_CURVES = 1e-9, 1e-6, 1e-4
EXACT, ROUGH = 1e-20, 1e-11  # gains in the objective, as shares of the null loss
LEAST, MOST = 1e-12, 1e8  # of s, over the curvature of a column of unit variance
NUDGE = 1e-4  # of log s, over which the change in the rows' weights is differenced


class Components(NamedTuple):
    """Independent coordinates of a problem, in groups. Those that are `shrunk` have a variance."""

    coordinates: Index
    groups: Groups
    group: Index  # the problem's group behind each
    shrunk: Mask
    most: Floats  # by group, the largest s

    @classmethod
    def of(cls, problem: Problem, index: Index, most: Floats) -> "Components":
        """`most` is by the problem's group, over the curvature, and 0 where it is not shrunk."""
        group, sizes = np.unique(problem.groups.of[index], return_counts=True)
        most = most[group] * problem.loss.traits.curvature
        return cls(index, Groups(sizes), group, most > 0, most)

    def without(self, dropped: Mask) -> "Components":
        kept = np.flatnonzero(~dropped)
        groups, at = self.groups.pick(kept)
        return Components(
            self.coordinates[at], groups, self.group[kept], self.shrunk[kept], self.most[kept]
        )

    def penalty(self, ridge: Floats) -> Ridge:
        return Ridge(self.coordinates, self.groups, ridge)


@dataclass(frozen=True)
class Mode:
    """The maximum of the penalised likelihood at the penalties `ridge`, which are by group."""

    problem: Problem
    parts: Components
    ridge: Floats
    point: Iterate
    inverse: Inverse  # of the Hessian plus S
    diverged: bool = False  # by separation, or for want of steps

    @classmethod
    def found(
        cls,
        problem: Problem,
        parts: Components,
        ridge: Floats,
        near: Floats,
        holding: bool = False,
        enough: float = EXACT,
        report: Callable[[], None] = lambda: None,
    ) -> "Mode":
        """Coordinates outside `parts` are 0, unless it is `holding` them as they are in `near`."""
        loss, index, penalty, theta = (
            problem.loss,
            parts.coordinates,
            parts.penalty(ridge),
            near * holding,
        )
        theta[index] = near[index]
        start = loss.at(theta)
        if not np.isfinite(start.loss) or not (holding or start.loss <= problem.start.loss):
            theta[index] = 0
            start = loss.at(theta) if holding else problem.start
        found = minimise(loss, penalty, start, problem.start.loss, enough, MAX_STEPS, report=report)
        diverged = bool(found.diverged or found.gain > CONVERGED_GAIN)
        return cls(problem, parts, ridge, found.point, found.inverse, diverged)

    @property
    def objective(self) -> float:
        return self.parts.penalty(self.ridge).objective(self.point)

    @property
    def random(self) -> Mask:
        """By group."""
        design = self.problem.design
        return design.layout.random[design.basis.term[self.parts.group]]

    @property
    def theta(self) -> Floats:
        return self.point.theta[self.parts.coordinates]

    @property
    def weight(self) -> float:
        return self.problem.design.moments.weight

    @cached_property
    def fisher(self) -> Inverse:
        """The inverse of Fisher's information plus S."""
        loss, theta = self.problem.loss, self.point.theta
        if loss.traits.canonical:
            return self.inverse
        return self.parts.penalty(self.ridge).invert(loss.information(theta, theta))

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
        return float(self.problem.n - self.problem.unfitted - self.dof.sum())

    @property
    def contrasts(self) -> int:
        """The number of rows, less the fixed coordinates."""
        fixed = int(self.parts.groups.sizes[~self.parts.shrunk].sum()) + self.problem.unfitted
        return max(self.problem.n - fixed, 1)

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
        if self.problem.design.family.least_squares:
            return max(self.squares / self.contrasts, TINY)
        return max(self.weight * self.point.pearson / max(self.residual_dof, 1), TINY)

    def criterion(self, dispersion: float) -> float:
        """In least squares with σ² profiled out, and otherwise at this dispersion."""
        shrunk, misfit = self.parts.shrunk, self.squares / dispersion
        if self.problem.design.family.least_squares:
            misfit = self.contrasts * np.log(self.dispersion)
        return float(
            misfit
            + self.inverse.log_determinant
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
        """The criterion's slope in each log s."""
        loss = self.problem.loss
        slope = (self.penalties / dispersion - self.dof)[self.parts.shrunk]
        for k in np.flatnonzero(
            self.random[self.parts.shrunk] & (not loss.traits.constant_hessian)
        ):
            theta = self.point.theta.copy()
            theta[self.parts.coordinates] += NUDGE * self._moves[:, k]
            nudged = self.parts.penalty(self.ridge).invert(loss.at(theta).hessian)
            slope[k] += (nudged.log_determinant - self.inverse.log_determinant) / NUDGE
        return slope

    def information(self, dispersion: float) -> Floats:
        """The mean of the criterion's observed and expected curvatures in log s, at a known φ."""
        observed = np.diag(self.penalties[self.parts.shrunk])
        return (observed + self.weight * self._pulls.T @ self._moves) / dispersion


def reml(start: Mode, dispersion: float | None) -> tuple[Mode, bool]:
    """The mode at the best variances, and whether they settled. A φ of None is estimated."""
    mode, parts, traits = start, start.parts, start.problem.loss.traits
    if not (shrunk := parts.shrunk).any():
        return start, True
    settled, enough = SETTLED if traits.constant_hessian else SETTLED_ROUGHLY, EXACT
    if not start.random.any():
        settled, enough = SETTLED_CURVES, ROUGH
    least, most = LEAST * traits.curvature, parts.most[shrunk]
    last: Floats = np.zeros(len(most))
    radius = last + LONGEST
    for _ in range(MAX_ROUNDS):
        phi, ridge = dispersion or mode.dispersion, mode.ridge.copy()
        slope, curvature = mode.slope(phi), mode.information(phi)
        if traits.constant_hessian and dispersion is None:  # σ² moves with them
            with_variance = mode.penalties[shrunk] / phi
            curvature -= np.outer(with_variance, with_variance) / mode.contrasts
        free = np.flatnonzero(np.where(slope < 0, ridge[shrunk] < most, ridge[shrunk] > least))
        # Damping by the slope bounds each step, and fades as the minimum comes near.
        radius = np.where(slope * last < 0, radius / 3, np.minimum(1.5 * radius, LONGEST))
        curvature += np.diag(np.abs(slope) / radius + TINY)
        step, last = np.zeros(len(most)), slope
        step[free] = -algebra.solve(algebra.cholesky(algebra.square(curvature, free)), slope[free])
        if done := bool(-step @ slope < settled):
            break
        ridge[shrunk] = np.clip(ridge[shrunk] * np.exp(np.clip(step, -radius, radius)), least, most)
        # Under separation each fit would otherwise go further toward infinity than the last.
        near = start if start.diverged else mode
        mode = Mode.found(start.problem, parts, ridge, near.point.theta, enough=enough)
    if enough != EXACT and not mode.diverged and not traits.constant_hessian:
        mode = Mode.found(start.problem, parts, mode.ridge, mode.point.theta)
    return replace(mode, diverged=mode.diverged or start.diverged), done


class Variances(NamedTuple):
    mode: Mode
    estimated: bool  # whether the dispersion was
    settled: bool


def fit_variances(start: Mode, overdispersed: bool = False) -> Variances:
    """`reml`, with a dispersion if the family has one or the counts turn out to need one."""
    estimated = start.problem.design.family.dispersed or overdispersed
    mode, settled = reml(start, None if estimated else 1.0)
    if not estimated and is_overdispersed(
        mode.problem, mode.point.theta, mode.dispersion, mode.residual_dof
    ):
        estimated, (mode, settled) = True, reml(mode, None)
    return Variances(mode, estimated, settled)

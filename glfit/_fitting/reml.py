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

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from glfit._data.types import TINY, Floats, Index, Mask
from glfit._fitting.dispersion import is_overdispersed
from glfit._fitting.problem import Problem
from glfit._linalg import algebra
from glfit._linalg.groups import Groups
from glfit._linalg.hessian import Hessian
from glfit._linalg.inverses import Inverse
from glfit._losses.base import Iterate
from glfit._runtime.caching import cached_property
from glfit._solvers.ridge_fit import CONVERGED_GAIN, Ridge, minimise

MAX_ROUNDS, MAX_STEPS = 100, 60  # of REML, and of Newton's method for θ in each
LONGEST = 2.5  # step in log s
# The gain in the criterion that may be left: with random effects in least squares, with them in
# Laplace's approximation, and with curves alone.
SETTLED, SETTLED_ROUGHLY, SETTLED_CURVES = 1e-9, 1e-6, 1e-4
POLISHED, SETTLED_WEIGHTS = 1e-18, 1e-2  # the same for weights: in least squares, and otherwise
STALE = 0.005  # the share by which the loss may move before weights get a new Hessian
NEAR = 1.0  # the gain from which the exact curvature is used
FLAT = 1e-12  # the least curvature of a step, beside a diagonal of 1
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

    @classmethod
    def stepped(
        cls,
        problem: Problem,
        parts: Components,
        ridge: Floats,
        near: Floats,
        hessian: Hessian | None = None,
    ) -> "Mode":
        """One Newton step from `near` toward the mode, with its own Hessian or an earlier one."""
        theta = np.zeros(len(near))
        theta[parts.coordinates] = near[parts.coordinates]
        if not (start := problem.loss.at(theta)).loss <= problem.start.loss:
            start, hessian = problem.null.point, None
        start = start._replace(hessian=hessian or start.hessian)
        found = minimise(problem.loss, parts.penalty(ridge), start, problem.start.loss, steps=1)
        return cls(
            problem, parts, ridge, found.point._replace(hessian=start.hessian), found.inverse
        )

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
        return self.inverse.measure().dof + self._unfitted / (1 + self.ridge)

    @cached_property
    def _unfitted(self) -> Index:
        """By group: the directions of a reduced factor that have no coordinate. Their G is 1."""
        return self.problem.unfitted * (self.parts.group == self.problem.reduced_group)

    @property
    def residual_dof(self) -> float:
        return float(self.problem.n - self.dof.sum())

    @property
    def contrasts(self) -> int:
        """The number of rows, less the fixed coordinates."""
        fixed = int((self.parts.groups.sizes + self._unfitted)[~self.parts.shrunk].sum())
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

    def criterion(self, dispersion: float | None) -> float:
        """At this dispersion, or in least squares with σ² profiled out if that is None."""
        shrunk = self.parts.shrunk
        return float(
            (self.squares / dispersion if dispersion else self.contrasts * np.log(self.dispersion))
            + self.inverse.log_determinant
            - self.parts.groups.sizes[shrunk] @ np.log(self.ridge[shrunk])
            + self._unfitted[shrunk] @ np.log1p(1 / self.ridge[shrunk])
        )

    @cached_property
    def _pulls(self) -> Floats:
        """Coordinates x variances: s_b θ_b."""
        of = self.parts.groups.of
        return (self.ridge[of] * self.theta)[:, None] * (
            of[:, None] == np.flatnonzero(self.parts.shrunk)
        )

    @cached_property
    def moves(self) -> Floats:
        """The change of θ with each log s."""
        return -self.inverse.solve(self._pulls)

    def slope(self, dispersion: float, reweighting: Mask | None = None) -> Floats:
        """The criterion's slope in each log s.

        It allows for the change in the rows' weights with each of the random effects, or with those
        of them that are marked in `reweighting`.
        """
        loss, marked = self.problem.loss, self.random & (reweighting is None or reweighting)
        slope = (self.penalties / dispersion - self.dof)[self.parts.shrunk]
        for k in np.flatnonzero(marked[self.parts.shrunk] & (not loss.traits.constant_hessian)):
            theta, penalty = self.point.theta.copy(), self.parts.penalty(self.ridge)
            theta[self.parts.coordinates] += NUDGE * self.moves[:, k]
            nudged = penalty.invert(loss.at(theta).hessian)
            slope[k] += (nudged.log_determinant - self.inverse.log_determinant) / NUDGE
        return slope

    def information(self, dispersion: float) -> Floats:
        """The mean of the criterion's observed and expected curvatures in log s, at a known φ."""
        observed = np.diag(self.penalties[self.parts.shrunk])
        return (observed + self.weight * self._pulls.T @ self.moves) / dispersion

    def curvature(self, dispersion: float | None, exact: bool = False) -> Floats:
        """That mean, or in least squares the `exact` curvature. A φ of None is estimated."""
        phi, shrunk = dispersion or self.dispersion, self.parts.shrunk
        found, misfits = self.information(phi), self.penalties[shrunk] / phi
        if exact:
            found = 2 * found - np.diag(misfits) - self._dof_slopes()
        if self.problem.loss.traits.constant_hessian and dispersion is None:  # σ² moves with them
            found -= np.outer(misfits, misfits) / self.contrasts
        return found

    @property
    def large(self) -> Mask:
        """By group: whether it is eliminated."""
        return self.point.hessian.eliminated(self.parts.coordinates[self.parts.groups.starts])

    def _dof_slopes(self) -> Floats:
        """Of group a's dof in log s_b: s_a s_b ‖A⁻¹_ab‖², less s_b tr A⁻¹_bb if a = b."""
        parts, ridge = self.parts, self.ridge
        small, slopes = np.flatnonzero(parts.shrunk & ~self.large), np.zeros((len(ridge),) * 2)
        if len(small):
            groups, index = parts.groups.pick(small)
            columns = self.columns(index) * ridge[small][groups.of]
            squares = groups.sums(parts.groups.sums(columns**2).T) / ridge[small, None] * ridge
            slopes[small], slopes[:, small] = squares, squares.T
            slopes[small, small] -= groups.sums(columns[index, np.arange(len(index))])
        large = np.flatnonzero(parts.shrunk & self.large)
        for b in large:  # their blocks of A⁻¹ are never formed
            change = np.exp(NUDGE * (np.arange(len(ridge)) == b))
            up, down = (
                parts.penalty(s).invert(self.point.hessian).measure().dof
                for s in (ridge * change, ridge / change)
            )
            slopes[large, b] = (up - down)[large] / (2 * NUDGE)
        slopes -= np.diag(self._unfitted * ridge / (1 + ridge) ** 2)
        return slopes[np.ix_(parts.shrunk, parts.shrunk)]


def criterion_at(problem: Problem, ridge: Floats, theta: Floats, dispersion: float | None) -> float:
    """The criterion of a mode θ that is known. `ridge` is by the problem's group."""
    index = np.union1d(problem.null.index, np.flatnonzero(ridge[problem.groups.of]))
    point, n = problem.loss.at(theta), problem.n
    if not len(index):
        deviance = 2 * problem.design.moments.weight * point.loss
        return float(deviance / dispersion if dispersion else n * np.log(max(deviance / n, TINY)))
    parts = Components.of(problem, index, ridge)
    inverse = parts.penalty(ridge := ridge[parts.group]).invert(point.hessian)
    return Mode(problem, parts, ridge, point, inverse).criterion(dispersion)


class Selection(ABC):
    """It lets groups leave and enter the fit while their variances are estimated."""

    rough: float | None = None  # the gain that may be left, if the variances are a first guess

    @abstractmethod
    def revised(
        self, mode: Mode, ridge: Floats, dispersion: float, gain: float
    ) -> tuple[Components, Floats]:
        """The groups and their ridge for the next round. The step to `ridge` promises `gain`."""


def reml(
    start: Mode, dispersion: float | None, selection: Selection | None = None
) -> tuple[Mode, bool]:
    """The mode at the best variances, and whether they settled. A φ of None is estimated.

    A `selection` has many variances, which serve as weights. Those of least squares are found to
    rounding, since they are differentiated. Others are found roughly, by one Newton step a round.
    """
    mode, problem, traits = start, start.problem, start.problem.loss.traits
    if not start.parts.shrunk.any() and selection is None:
        return start, True
    settled, enough = SETTLED if traits.constant_hessian else SETTLED_ROUGHLY, EXACT
    if selection is not None:
        settled = selection.rough or (POLISHED if traits.constant_hessian else SETTLED_WEIGHTS)
    elif not start.random.any():
        settled, enough = SETTLED_CURVES, ROUGH
    steps, gain, loss_at_hessian = _Steps(problem.groups.count), np.inf, np.inf
    for _ in range(MAX_ROUNDS if selection is None else 3 * MAX_ROUNDS):
        parts, phi, last_gain = mode.parts, dispersion or mode.dispersion, gain
        polishing = settled == POLISHED and gain < NEAR
        slope = mode.slope(phi, None if selection is None else mode.large)
        ridge, gain = steps.next(mode, slope, mode.curvature(dispersion, polishing))
        if selection is not None:
            parts, ridge = selection.revised(mode, ridge, phi, gain)
        stalled = polishing and last_gain / 2 < gain < SETTLED
        if done := parts is mode.parts and (gain < settled or stalled):
            break
        # Under separation each fit would otherwise go further toward infinity than the last.
        near = (start if start.diverged else mode).point.theta
        hurried = selection is not None and not (mode.large & mode.random).any()
        if hurried and not start.diverged:
            stale = abs(mode.point.loss - loss_at_hessian) > STALE * mode.point.loss
            loss_at_hessian = mode.point.loss if stale else loss_at_hessian
            mode = Mode.stepped(problem, parts, ridge, near, None if stale else mode.point.hessian)
        else:
            mode = Mode.found(problem, parts, ridge, near, enough=enough)
    rough = enough != EXACT if selection is None else selection.rough is None
    if rough and not mode.diverged and not traits.constant_hessian:
        mode = Mode.found(problem, mode.parts, mode.ridge, mode.point.theta)
    return replace(mode, diverged=mode.diverged or start.diverged), done


class _Steps:
    """Newton steps in log s. Each variance's may be less long once its slope has changed sign."""

    def __init__(self, count: int) -> None:
        self._slope, self._radius = np.zeros(count), np.full(count, LONGEST)

    def next(self, mode: Mode, slope: Floats, curvature: Floats) -> tuple[Floats, float]:
        """The next ridge, and the gain in the criterion that the step promises."""
        shrunk, ridge, step = mode.parts.shrunk, mode.ridge.copy(), np.zeros(len(slope))
        group, least = mode.parts.group[shrunk], LEAST * mode.problem.loss.traits.curvature
        most, radius = mode.parts.most[shrunk], self._radius[group]
        free = np.flatnonzero(np.where(slope < 0, ridge[shrunk] < most, ridge[shrunk] > least))
        turned = slope * self._slope[group] < 0
        radius = np.where(turned, radius / 3, np.minimum(1.5 * radius, LONGEST))
        self._slope[group], self._radius[group] = slope, radius
        # Damping by the slope bounds each step, and fades as the minimum comes near.
        damped = algebra.square(curvature + np.diag(np.abs(slope) / radius + TINY), free)
        if len(free):
            scale = np.abs(damped.diagonal()) ** -0.5
            values, vectors = np.linalg.eigh(damped * scale * scale[:, None])
            vectors, values = vectors * scale[:, None], np.maximum(np.abs(values), FLAT)
            step[free] = -vectors @ (slope[free] @ vectors / values)
        ridge[shrunk] = np.clip(ridge[shrunk] * np.exp(np.clip(step, -radius, radius)), least, most)
        return ridge, float(-step @ slope)


class Variances(NamedTuple):
    mode: Mode
    estimated: bool  # whether the dispersion was
    settled: bool


def fit_variances(
    start: Mode,
    overdispersed: bool = False,
    known: float | None = None,
    selection: Selection | None = None,
) -> Variances:
    """`reml`, with a dispersion if the family has one or the counts turn out to need one."""
    estimated = known is None and (start.problem.design.family.dispersed or overdispersed)
    mode, settled = reml(start, None if estimated else known or 1.0, selection)
    if not (estimated or known) and is_overdispersed(
        mode.problem, mode.point.theta, mode.dispersion, mode.residual_dof
    ):
        estimated, (mode, settled) = True, reml(mode, None, selection)
    return Variances(mode, estimated, settled)

"""Following the solution down a path of λ, and certifying each point."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from glfit._data.families import Family
from glfit._data.types import Array
from glfit._engine.chord import chord
from glfit._engine.hessian import spanning
from glfit._engine.losses import Loss, Point
from glfit._engine.newton import newton
from glfit._engine.penalty import Groups, Penalty
from glfit._engine.ties import untie
from glfit._engine.working import Curvature, Task, WorkingSet

MAX_ROUNDS = 100
LONGEST_STEP = 0.6  # of λ; longer ones go by way of stops in between


class Units(NamedTuple):
    """The sizes that tolerances are relative to, so that none depends on the response's unit."""

    coordinates: Array  # of each, for decisions on rank
    curvature: float = 1.0  # of the loss along a column of unit variance
    rounding: float = 0.0  # the error in a value of the loss

    @classmethod
    def of(cls, coordinates: Array, family: Family, mean: float) -> "Units":
        if family.gaussian:
            return cls(coordinates)
        curvature, size = family.typical(mean)
        return cls(coordinates, curvature, 1e-14 * size)


@dataclass
class Solution:
    """A point of the path with its H, which `curvature` holds on the coordinates `index`."""

    lam: float
    point: Point
    gap: float
    index: Array
    curvature: Curvature | None
    active: Array  # the group behind each of the curvature's groups
    diverged: bool = False  # unpenalised coefficients run off to infinity


class Solver:
    """Solves for one λ after another, each from the last.

    `null` is the fit of the free coordinates alone, from `unpenalised`.
    """

    def __init__(self, loss: Loss, penalty: Penalty, units: Units, null: Solution) -> None:
        self.loss, self.penalty, self.units, self.null = loss, penalty, units, null
        self.scale = units.coordinates
        self._quadratic = loss.family.gaussian
        entry = penalty.strength(null.point.scores).max(initial=0)
        # A pure ridge penalty drops nothing, so its path starts where little is left.
        self.lam_max = float(entry / max(1 - penalty.ridge, 1e-3))
        # Optimality is measured in units of λω, and for free coordinates against the residual.
        spread = np.sqrt(2 * null.point.loss * units.curvature) / max(self.lam_max, 1e-300)
        self._unit = np.where(penalty.free | ~penalty.usable, max(spread, 1e-300), penalty.weights)
        self.restart(self.lam_max, null.point)

    def restart(self, lam: float, point: Point) -> None:
        """Go on from a known solution."""
        self._history, self._steady = [(lam, point)], 1
        held = self.penalty.groups.norms(point.theta) > 0
        # Pure ridge keeps every group; a small problem is not worth screening.
        held |= self.penalty.usable if self._whole else self.penalty.free
        self._work = WorkingSet(point.hessian, self.penalty.groups, np.flatnonzero(held))
        self._curvature: Curvature | None = None

    @property
    def _whole(self) -> bool:
        small = len(self.scale) <= min(64, self.null.point.hessian.rows)
        return small or self.penalty.ridge == 1

    def solve(self, lam: float, tol: float) -> Solution:
        """The solution at `lam`, which is no larger than the last."""
        if not self.penalty.inverse_weights.any():
            return replace(self.null, lam=lam)
        if lam == 0:
            index = np.flatnonzero(self.penalty.usable[self.penalty.groups.of])
            return unpenalised(self.loss, self.penalty.groups, index, self.units, self.null.point)
        if lam >= self.lam_max and self.penalty.ridge < 0.999:
            return replace(self.null, lam=lam)
        last = self._history[-1][0]
        if lam < LONGEST_STEP * last and self.penalty.ridge < 1:
            stops = min(int(np.log(lam / last) / np.log(LONGEST_STEP)), 30)
            for stop in np.geomspace(last, lam, stops + 2)[1:-1]:
                self._step(stop, 1e-4)
        return self._step(lam, tol)

    def revisit(self, lam: float, theta: Array) -> Solution:
        """H at a solution found earlier."""
        if lam == 0 or not theta[~self.penalty.free[self.penalty.groups.of]].any():
            return self.solve(0, 0) if lam == 0 else replace(self.null, lam=lam)
        point = self.loss.at(theta)
        self.restart(lam, point)
        self._factor(lam, point)
        return self._solution(lam, point, np.nan)

    def _step(self, lam: float, tol: float) -> Solution:
        last, point = self._history[-1]
        self._admit(point.scores, 2 * lam - last)  # the strong rule
        point, gap = self._descend(lam, tol, point, *self._extrapolate(lam))
        before = self._curvature
        for tries in range(4):
            self._factor(lam, point)
            if self._curvature is None or self._curvature.regular or tries == 3:
                break
            if self.penalty.ridge:  # the solution is unique, so there is no tie to undo
                break
            work = self._work
            fewer = untie(work, point.theta[work.index], self.penalty.free[work.members])
            if fewer is None:
                break
            point, self._curvature = self.loss.at(self._whole_vector(fewer)), None
            point, gap = self._descend(lam, tol, point, point.theta, point.scores)
        now = self._curvature
        same = now is not None and before is not None and len(now.index) == len(before.index)
        self._steady = self._steady + 1 if same else 1
        self._history = [*(old for old in self._history[-4:] if old[0] != lam), (lam, point)]
        if self._quadratic and gap > tol and now is not None:
            gap = min(gap, self._sharper_gap(lam, point, now))
        return self._solution(lam, point, gap)

    def _sharper_gap(self, lam: float, point: Point, curvature: Curvature) -> float:
        """The gap to a better dual point: the residual one Newton step on.

        With huge coefficients that cancel, the step is lost when it is added to θ, and the scores
        of θ itself stay too far from feasible to certify it.
        """
        work, (groups, u, _, ridge) = self._work, curvature.inverse.bend
        index, step = work.index[curvature.index], np.zeros(len(point.theta))
        tau = self.penalty.levels(lam)[0][work.members[curvature.active]]
        excess = point.scores[index] - tau[groups.of] * u - ridge[groups.of] * point.theta[index]
        step[index] = curvature.inverse.solve(excess)
        scores = point.scores - point.hessian.times(step)
        gain = float(step @ (point.scores + scores)) / 2
        ahead = point._replace(theta=point.theta + step, scores=scores, loss=point.loss - gain)
        gain += self.penalty.value(lam, point.theta) - self.penalty.value(lam, ahead.theta)
        return max(self._gap(lam, ahead) + gain / max(self.null.point.loss, 1e-300), 0.0)

    def _gap(self, lam: float, point: Point) -> float:
        gap = self.penalty.duality_gap(lam, point.theta, point.scores, point.loss)
        return gap / max(self.null.point.loss, 1e-300)

    def _solution(self, lam: float, point: Point, gap: float) -> Solution:
        work, curvature = self._work, self._curvature
        if curvature is None:
            return Solution(lam, point, gap, work.index[:0], None, work.index[:0])
        index, active = work.index[curvature.index], work.members[curvature.active]
        return Solution(lam, point, gap, index, curvature, active, self.null.diverged)

    def _extrapolate(self, lam: float) -> tuple[Array, Array]:
        """θ and its scores at `lam`, by a polynomial of higher degree where the path is smooth."""
        known = self._history[-max(2, self._steady) :]
        if len(known) > 1 and known[-1][0] - lam > 3 * abs(known[-2][0] - known[-1][0]):
            known = known[-1:]
        weights = [1.0] * len(known)
        for k, (node, _) in enumerate(known):
            for other, _ in known:
                weights[k] *= 1.0 if other == node else (lam - other) / (node - other)
        blend = np.array(weights)
        return blend @ [p.theta for _, p in known], blend @ [p.scores for _, p in known]

    def _admit(self, scores: Array, lam: float) -> bool:
        """Add to the working set the strongest of the groups that would enter at `lam`."""
        work, penalty = self._work, self.penalty
        if work.groups.count == penalty.groups.count:
            return False
        strength = penalty.strength(scores) * ~work.holds
        new = np.flatnonzero(strength > max(lam, 0) * (1 - penalty.ridge))
        if len(new):
            most = max(30, work.groups.count)
            work.add(new[np.argsort(-strength[new], kind="stable")[:most]])
        return bool(len(new))

    def _whole_vector(self, part: Array) -> Array:
        theta = np.zeros(len(self.scale))
        theta[self._work.index] = part
        return theta

    def _descend(
        self, lam: float, tol: float, point: Point, theta: Array, scores: Array
    ) -> tuple[Point, float]:
        """Minimise quadratic models, the first about `theta`, until every group is optimal.

        With the point comes its certificate: the duality gap for least squares, and otherwise the
        largest distance from optimality, over λmax.
        """
        penalty, error = self.penalty, np.inf
        tau, rho = penalty.levels(lam)
        level, stale, curved = lam * self._unit, 0, self.loss.dear
        for _ in range(MAX_ROUNDS):
            work = self._work
            members, index = work.members, work.index
            # Outside least squares the model is only so good; solving it further is wasted.
            exact = None if self._curvature is None else self.loss.restricted(index)
            aim = 0.9 * tol if self._quadratic or exact else max(tol / 4, min(1e-5, 1e-3 * error))
            slack = max(aim, 1e-14) * level[members]
            task = Task(theta[index], scores[index], tau[members], rho[members], slack, exact)
            part = None if self._curvature is None else chord(work, task, self._curvature)
            solved = part is not None
            if part is None:
                part = newton(work, task, point.theta[index])
            trial = self.loss.at(self._whole_vector(part))
            if not self._quadratic:
                trial = _backtrack(self.loss, penalty, lam, point, trial, self.units.rounding)
            point, before = trial, error
            theta, scores = point.theta, point.scores
            grew = self._admit(scores, lam * (1 + 0.9 * tol))
            if self._quadratic and solved and not grew and (gap := self._gap(lam, point)) <= tol:
                return point, gap
            error = float((penalty.violations(lam, theta, scores) / level).max())
            if error <= tol:
                break
            if grew:
                continue
            # What is left may be rounding, which no further round removes.
            stale += error > 0.7 * before and (self._quadratic or (curved and error < 1e-3))
            if stale > 1 or (error < 1e-11 and error > 0.1 * before):
                break
            if not self._quadratic:
                curved = self.loss.dear or error > 0.3 * before or error > 0.1
                if curved:
                    self._work = WorkingSet(point.hessian, penalty.groups, work.members)
        if self._quadratic:
            return point, self._gap(lam, point)
        return point, error * lam / max(self.lam_max, lam)

    def _factor(self, lam: float, point: Point) -> None:
        work, penalty = self._work, self.penalty
        if point.hessian is not work.hessian:  # a new Hessian: gather it for groups that matter
            strength = penalty.strength(point.scores)
            near = (strength > 0.97 * lam * (1 - penalty.ridge)) | penalty.free | self._whole
            near |= penalty.groups.norms(point.theta) > 0
            self._work = work = WorkingSet(
                point.hessian, penalty.groups, work.members[near[work.members]]
            )
        tau, rho = penalty.levels(lam)
        self._curvature = work.curvature(
            point.theta[work.index], tau[work.members], rho[work.members]
        )


def _backtrack(
    loss: Loss, penalty: Penalty | None, lam: float, old: Point, new: Point, rounding: float
) -> Point:
    """Halve the step from `old` to `new` until the objective is no worse."""

    def objective(point: Point) -> float:
        return point.loss + (0 if penalty is None else penalty.value(lam, point.theta))

    bound = objective(old) + 1e-12 * abs(objective(old)) + rounding
    for _ in range(50):
        if objective(new) <= bound and np.isfinite(new.scores).all():
            return new
        new = loss.at((old.theta + new.theta) / 2)
    return old


def unpenalised(
    loss: Loss,
    groups: Groups,
    index: Array,
    units: Units,
    start: Point,
    spanned: bool = False,
    steps: int = MAX_ROUNDS,
) -> Solution:
    """Maximum likelihood on the coordinates `index`. Of dependent ones the first are kept.

    The gap is Newton's estimate of the loss still to gain, over the loss at the start.
    """
    scale, reference = units.coordinates, max(start.loss, units.rounding, 1e-300)
    if not spanned:
        index = spanning(start.hessian, index, scale * np.sqrt(units.curvature))
    if not len(index):
        return Solution(0.0, start, 0.0, index, None, index)
    singles, zeros = Groups(np.ones(len(scale), int)), np.zeros(len(index))
    point, hessian, gain, growth = start, None, np.inf, 0.0
    if np.count_nonzero(start.theta) > np.count_nonzero(start.theta[index]):
        point = loss.at(np.where(np.isin(np.arange(len(scale)), index), start.theta, 0))
    for _ in range(steps):
        if point.hessian is not hessian:
            hessian = point.hessian
            curvature = WorkingSet(hessian, singles, index).curvature(zeros, zeros, zeros)
        assert curvature is not None
        step = np.zeros(len(scale))
        step[index] = curvature.inverse.solve(point.scores[index])
        before, gain = gain, abs(float(step @ point.scores)) / 2 / reference
        # Near a true minimum the gain falls quadratically. Under separation it falls by a steady
        # factor, while each step is as long as the last.
        growth, last_growth = float(np.linalg.norm(step)), growth
        diverged = loss.family.separable and gain < 1e-10 and growth > max(0.5 * last_growth, 1e-5)
        diverged &= np.isfinite(before)
        if gain < 1e-28 or diverged or (gain < 1e-14 and gain > 0.1 * before):
            break
        trial = loss.at(point.theta + step)
        if not loss.family.gaussian:
            trial = _backtrack(loss, None, 0.0, point, trial, units.rounding)
        point = trial
    return Solution(0.0, point, gain, index, curvature, groups.of[index], bool(diverged))

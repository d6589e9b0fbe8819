"""The path solver for penalties that are concave, have an L1 part, or bound some groups at 0.

Its rounds and certificates are those of `solver`, but each model is minimised by `active_set`, and
H is on the `support`. A concave penalty has many local minima. The one that is meant is reached by
descending from λmax in short steps, so the solver takes those steps whichever λ are asked for.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from glfit._data.types import Floats, Mask
from glfit._linalg.groups import Groups
from glfit._linalg.hessian import GRAM_UP_TO, Hessian
from glfit._losses.base import Iterate, Loss
from glfit._penalties import Penalty
from glfit._solvers import support
from glfit._solvers.active_set import ActiveSet
from glfit._solvers.ridge_fit import NO_WORSE, backtrack, non_negative
from glfit._solvers.solution import Solution
from glfit._solvers.solver import (
    FINEST_SLACK,
    MARGIN,
    MODEL_GAIN,
    NEAR_ENTRY,
    ROUGH_SLACK,
    Guess,
    Solver,
)
from glfit._solvers.ties import untie
from glfit._solvers.working_set import Curvature, Subproblem, WorkingSet

STOP_TOL = 1e-7  # a looser stop could lead to another local minimum
MAX_STOPS = 500
FREE_SLACK = 1e-10  # the duality gap takes the scores of free coordinates for 0
TIED = 1e-6  # share of the objective that undoing a near tie may cost
# Newton's step runs off to infinity if it is still this long in the linear predictor, and the
# curvature along it has fallen to this share of the null model's.
LONG_STEP, COLLAPSED = 1e-3, 1e-4


class SupportSolver(Solver):
    """`pace` is the ratio of one λ to the last on the default grid."""

    def __init__(
        self, loss: Loss, penalty: Penalty, column_sizes: Floats, null: Solution, pace: float
    ) -> None:
        super().__init__(loss, penalty, column_sizes, null)
        self._pace, self._local = pace, (self._work.members[:0], penalty)
        self._factored: tuple[Iterate, Floats] | None = None  # the point and net of the last H
        self._convex_on: tuple[Hessian, Mask, Floats] | None = None  # the last such test
        entry = sum(penalty.majorant(1, 0 * column_sizes), penalty.l1_weights(1))
        self.units = np.where(entry > 0, entry, self.units)

    def kernel(
        self, work: WorkingSet, model: Subproblem, lam: float, frozen: bool = False
    ) -> ActiveSet:
        return ActiveSet(work, model, self._penalty_on(work), lam, frozen)

    def _without_penalty(self) -> Solution:
        penalty, of = self.penalty, self.penalty.groups.of
        if not (signed := np.flatnonzero((penalty.signed & penalty.usable)[of])).size:
            return super()._without_penalty()
        start, sizes = self._null.point, self._sizes * np.sqrt(self._loss.traits.curvature)
        index = start.hessian.spanning(
            np.flatnonzero((penalty.usable & ~penalty.signed)[of]), sizes
        )
        if np.delete(start.theta, index).any():
            start = self._loss.at(np.where(np.isin(np.arange(len(sizes)), index), start.theta, 0))
        return non_negative(self._loss, penalty.groups, index, signed, start)

    def _penalty_on(self, work: WorkingSet) -> Penalty:
        if not np.array_equal(self._local[0], work.members) or not len(work.members):
            self._local = work.members, self.penalty.take(work.members)
        return self._local[1]

    def _approach(self, last: float, lam: float) -> None:
        if self.penalty.convex:
            return super()._approach(last, lam)
        if lam < self._pace**1.5 * last:
            low, high = np.log(np.array([last, lam]) / self.lam_max) / np.log(self._pace)
            for k in range(int(low + 1e-6) + 1, min(int(np.ceil(high - 1e-6)), MAX_STOPS)):
                self._step(self.lam_max * self._pace**k, STOP_TOL)
        return None

    def _step(self, lam: float, tol: float) -> Solution:
        before = self._history[-1][1].theta
        fit = super()._step(lam, tol)
        if not (self.penalty.convex or self.nonconvex):
            self.nonconvex = not self._is_locally_convex(lam, fit.point, before)
        return fit

    def _is_locally_convex(self, lam: float, point: Iterate, before: Floats) -> bool:
        """On the groups that are active at this step or the last."""
        groups, least = self.penalty.groups, self.penalty.least_curvature(lam)
        held = (groups.norms(point.theta) + groups.norms(before) > 0) | self.penalty.free
        known, self._convex_on = self._convex_on, (point.hessian, held, least)
        if not (least[held] < 0).any():
            return True
        if known and known[0] is point.hessian and ((known[1] >= held) & (known[2] <= least)).all():
            return True
        members = np.flatnonzero(held)
        return support.is_locally_convex(WorkingSet(point.hessian, groups, members), least[members])

    def _extrapolate(self, lam: float) -> Guess:
        """A path that jumps cannot be extrapolated."""
        point = self._history[-1][1]
        return super()._extrapolate(lam) if self.penalty.convex else Guess(*point[:2])

    def _subproblem(
        self, lam: float, tol: float, point: Iterate, guess: Guess, residual: float
    ) -> Subproblem:
        members, index, aim = self._work.members, self._work.index, MARGIN * tol
        if not self._loss.traits.constant_hessian:
            aim = max(tol / 4, min(ROUGH_SLACK, MODEL_GAIN * residual))
        slack = max(aim, FINEST_SLACK) * lam * self.units[members]
        if self._model_is_exact and aim > FREE_SLACK:
            slack[self.penalty.free[members]] *= FREE_SLACK / aim
        tau, rho = self.penalty.majorant(lam, point.theta).take(members)
        return Subproblem(guess.theta[index], guess.scores[index], tau, rho, slack, None)

    def _minimise(self, lam: float, model: Subproblem, point: Iterate) -> tuple[Iterate, bool]:
        if not len(self._work.index):
            return point, False
        work, old = self._work, point.theta[self._work.index]
        start = np.where(model.theta * old > 0, model.theta, 0)  # the guess, on the old support
        part = self.kernel(work, model, lam).minimise(start, self._curvature)
        if np.array_equal(part, old):
            return point, False
        trial = self._at(part)
        if self._loss.traits.constant_hessian:
            return trial, True
        if not self.penalty.convex and not self._is_no_worse(lam, trial, point, NO_WORSE):
            # A step toward another local minimum may raise the objective at first. A step toward
            # the majorant's minimum never does.
            trial = self._at(self.kernel(work, model, lam, frozen=True).minimise(old))
        return backtrack(self._loss, point, trial, partial(self._objective, lam)), True

    def _curvature_at(self, lam: float, point: Iterate) -> Curvature | None:
        if not len(self._work.index):
            return None
        net = np.array(self.penalty.curvature(lam, point.theta))
        net = net[:, self.penalty.groups.norms(point.theta) > 0]
        known, self._factored = self._factored, (point, net)
        # Where no active group is shrunk, the fit stays as it is over a stretch of λ.
        same = known is not None and known[0] is point and np.array_equal(known[1], net)
        if same and self._curvature is not None:
            return self._curvature
        self._prune(lam, point)
        work = self._work
        sizes = self._sizes[work.index] * np.sqrt(self._loss.traits.curvature)
        return support.curvature(work, self._penalty_on(work), lam, point.theta[work.index], sizes)

    def _prune(self, lam: float, point: Iterate) -> None:
        """Jumps leave many groups far from entering, which crowd out the set's Gram matrix."""
        work, penalty, room = self._work, self.penalty, GRAM_UP_TO * point.hessian.rows
        if penalty.convex or len(work.index) <= room:
            return
        near = penalty.strength(point.scores) > NEAR_ENTRY * lam * penalty.threshold
        near |= penalty.free | (penalty.groups.norms(point.theta) > 0)
        members = work.members[near[work.members]]
        if 0 < penalty.groups.sizes[members].sum() <= room:
            self._work = WorkingSet(point.hessian, penalty.groups, members)

    def _untied(self, lam: float, point: Iterate) -> Iterate | None:
        """Where H is not regular, a point with fewer ties, or one below a saddle."""
        work, curvature, penalty = self._work, self._curvature, self.penalty
        if curvature is None or curvature.regular:
            return None
        other = None
        if not penalty.strictly_convex:
            other = (
                super()._untied(lam, point) if penalty.uses_weights else self._untied_lasso(point)
            )
        if other is None and not penalty.convex:
            model = self._subproblem(lam, 0, point, Guess(*point[:2]), 0)
            lower = self.kernel(work, model, lam).off_saddle(point.theta[work.index])
            other = None if lower is None else self._at(lower)
        # Near separation G is almost 0, so groups can look tied when they are not. The loss
        # decides.
        return other if other is not None and self._is_no_worse(lam, other, point, TIED) else None

    def _objective(self, lam: float, point: Iterate) -> float:
        with np.errstate(over="ignore", invalid="ignore"):  # a jump may overshoot wildly
            return point.loss + self.penalty.value(lam, point.theta)

    def _is_no_worse(self, lam: float, new: Iterate, old: Iterate, share: float) -> bool:
        bound = self._objective(lam, old) * (1 + share) + self._loss.traits.rounding
        return bool(self._objective(lam, new) <= bound)

    def _untied_lasso(self, point: Iterate) -> Iterate | None:
        """The lasso's ties are between single columns."""
        penalty, groups = self.penalty, self.penalty.groups
        first = (penalty.l1_weights(1) > 0)[groups.of]
        first[groups.starts] = True
        parts = Groups(np.diff(np.append(first.nonzero()[0], len(first))))
        free = penalty.free[groups.of[parts.starts]]
        members = np.flatnonzero((parts.norms(point.theta) > 0) | free)
        work, theta = WorkingSet(point.hessian, parts, members), np.zeros(len(first))
        if (fewer := untie(work, point.theta[work.index], free[members])) is None:
            return None
        theta[work.index] = fewer
        return self._loss.at(theta)

    def _solution(self, lam: float, point: Iterate, gap: float) -> Solution:
        """A group that is not shrunk may separate the outcomes, and has no finite fit then."""
        fit = super()._solution(lam, point, gap)
        if self.penalty.convex or not self._loss.traits.separable or fit.curvature is None:
            return fit
        step, excess = np.zeros(len(point.theta)), point.scores
        excess = (excess - self.penalty.gradient(lam, point.theta))[fit.index]
        step[fit.index] = fit.curvature.inverse.solve(excess)
        if (step * self._sizes) @ (step * self._sizes) < LONG_STEP**2:
            return fit
        at_null = float(step @ self._null.point.hessian.times(step))
        long = at_null > LONG_STEP**2 * self._loss.traits.curvature
        runs_off = long and abs(step[fit.index] @ excess) < COLLAPSED * at_null
        return replace(fit, diverged=fit.diverged or bool(runs_off))

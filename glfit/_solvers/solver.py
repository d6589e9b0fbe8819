"""Following the solution down a path of λ, and certifying each point.

One λ takes *rounds*. A round minimises a quadratic model of the loss plus the penalty's majorant on
the working set, evaluates the true scores there, and admits any group that should enter. For least
squares with a convex penalty the model is exact, one round is usually enough, and the certificate
is the duality gap. Otherwise the rounds are a proximal Newton method, and the certificate is the
*optimality residual*: the largest distance of a group from its optimality condition.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from glfit._data.types import TINY, Floats
from glfit._losses.base import Iterate, Loss
from glfit._penalties.base import LEAST_THRESHOLD, Penalty
from glfit._solvers.chord import chord
from glfit._solvers.newton import newton
from glfit._solvers.ridge_fit import backtrack, unpenalised
from glfit._solvers.solution import Solution
from glfit._solvers.ties import untie
from glfit._solvers.working_set import Curvature, Subproblem, WorkingSet

MAX_ROUNDS = 100
MAX_UNTYINGS = 3  # each removes every tie that it sees, so more would only chase rounding
LONGEST_STEP = 0.6  # of λ; longer ones go by way of stops in between
MAX_STOPS = 30
STOP_TOL = 1e-4  # a stop only has to be a good start
MARGIN = 0.9  # of the tolerance, so that a recomputed certificate is within it too
HISTORY = 5  # solutions that an extrapolation may use
FARTHEST_GUESS = 3  # times the last step in λ; beyond that a polynomial is worse than no guess
UNSCREENED = 64  # coordinates up to which screening costs more than it saves
FEWEST_ADMITTED = 30  # groups that may join the working set at once; a larger set may double
NEAR_ENTRY = 0.97  # share of its threshold at which an idle group stays in a renewed working set

# Optimality residuals, in units of λω.
FINEST_SLACK = 1e-14  # an inner solver can do no better
ROUGH_SLACK = 1e-5  # an inexact model is never solved more loosely than this
MODEL_GAIN = 1e-3  # nor to less than this share of the last residual, which would be wasted
ROUNDING = 1e-11  # a residual below this that does not fall tenfold is rounding
LOCAL = 1e-3  # below this a fresh Hessian converges fast, so a slow round means rounding
STALLED = 0.7  # share of the last residual above which a round has achieved nothing
SLOW, FAR = 0.3, 0.1  # a Hessian is renewed if a round leaves this share, or this much


class Guess(NamedTuple):
    """A θ and its scores, about which the first quadratic model is made."""

    theta: Floats
    scores: Floats


@dataclass
class _Progress:
    """The optimality residual over the rounds of one λ."""

    hessian_is_fresh: bool
    residual: float = np.inf
    before: float = np.inf
    stalls: int = 0

    def record(self, residual: float) -> None:
        self.before, self.residual = self.residual, residual

    def is_stuck(self, model_is_exact: bool, certified: bool) -> bool:
        """Whether what is left is rounding, which no further round removes.

        Far below λmax a point may be `certified` while its residual, in units of λ, is not small.
        """
        near = certified or self.residual < LOCAL
        should_be_fast = model_is_exact or (self.hessian_is_fresh and near)
        self.stalls += should_be_fast and self.residual > STALLED * self.before
        return self.stalls > 1 or self.before / 10 < self.residual < ROUNDING

    @property
    def is_slow(self) -> bool:
        return self.residual > min(SLOW * self.before, FAR)


class Solver:
    """Solves for one λ after another, each from the last.

    `null` is the fit of the free coordinates alone. `column_sizes` are the sizes that each
    coordinate's rounding is relative to, for decisions on rank.
    """

    nonconvex = False  # at some solution so far, the problem was not locally convex

    def __init__(self, loss: Loss, penalty: Penalty, column_sizes: Floats, null: Solution) -> None:
        self._loss, self.penalty, self._sizes, self._null = loss, penalty, column_sizes, null
        self._model_is_exact = loss.traits.constant_hessian and penalty.convex
        self.lam_max = penalty.lam_max(null.point.scores)
        # Optimality is measured in units of λω, and for free coordinates against the residual.
        spread = np.sqrt(2 * null.point.loss * loss.traits.curvature) / max(self.lam_max, TINY)
        self.units = np.where(penalty.free | ~penalty.usable, max(spread, TINY), penalty.weights)
        small = len(column_sizes) <= min(UNSCREENED, null.point.hessian.rows)
        self._unscreened = small or not penalty.threshold
        self.restart(self.lam_max, null.point)

    def restart(self, lam: float, point: Iterate) -> None:
        """Go on from a known solution."""
        self._history, self._steady = [(lam, point)], 1
        held = self.penalty.groups.norms(point.theta) > 0
        held |= self.penalty.usable if self._unscreened else self.penalty.free
        self._work = WorkingSet(point.hessian, self.penalty.groups, np.flatnonzero(held))
        self._curvature: Curvature | None = None

    def solve(self, lam: float, tol: float) -> Solution:
        """The solution at `lam`, which is no larger than the last."""
        penalty, null = self.penalty, self._null
        if not penalty.inverse_weights.any():
            return replace(null, lam=lam)
        if lam == 0:
            return self._without_penalty()
        if lam >= self.lam_max and penalty.threshold > LEAST_THRESHOLD:
            return replace(null, lam=lam)
        self._approach(self._history[-1][0], lam)
        return self._step(lam, tol)

    def _approach(self, last: float, lam: float) -> None:
        """Take a long way by stops."""
        if lam < LONGEST_STEP * last and self.penalty.threshold:
            stops = min(int(np.log(lam / last) / np.log(LONGEST_STEP)), MAX_STOPS)
            for stop in np.geomspace(last, lam, stops + 2)[1:-1]:
                self._step(stop, STOP_TOL)

    def revisit(self, lam: float, theta: Floats) -> Solution:
        """H at a solution found earlier."""
        if lam == 0 or not theta[~self.penalty.free[self.penalty.groups.of]].any():
            return self.solve(0, 0) if lam == 0 else replace(self._null, lam=lam)
        return self.factored(lam, self._loss.at(theta), np.nan)

    def factored(self, lam: float, point: Iterate, gap: float) -> Solution:
        """A solution from elsewhere with its H. The solver goes on from there."""
        self.restart(lam, point)
        self._factor(lam, point)
        return self._solution(lam, point, gap)

    def _without_penalty(self) -> Solution:
        groups, start = self.penalty.groups, self._null.point
        sizes = self._sizes * np.sqrt(self._loss.traits.curvature)
        index = start.hessian.spanning(np.flatnonzero(self.penalty.usable[groups.of]), sizes)
        if np.delete(start.theta, index).any():
            start = self._loss.at(np.where(np.isin(np.arange(len(sizes)), index), start.theta, 0))
        return unpenalised(self._loss, groups, index, start)

    def _step(self, lam: float, tol: float) -> Solution:
        """Screen, descend from a guess, undo any ties, and factor H."""
        last, point = self._history[-1]
        self._admit(point.scores, 2 * lam - last)  # the strong rule
        point, gap = self._descend(lam, tol, point, self._extrapolate(lam))
        before = self._curvature
        self._factor(lam, point)
        for _ in range(MAX_UNTYINGS):
            if (untied := self._untied(lam, point)) is None:
                break
            self._curvature = None
            point, gap = self._descend(lam, tol, untied, Guess(untied.theta, untied.scores))
            self._factor(lam, point)
        now = self._curvature
        same = now is not None and before is not None and len(now.index) == len(before.index)
        self._steady = self._steady + 1 if same else 1
        earlier = [old for old in self._history[1 - HISTORY :] if old[0] != lam]
        self._history = [*earlier, (lam, point)]
        if self._model_is_exact and gap > tol and now is not None:
            gap = min(gap, self._sharper_gap(lam, point, now))
        return self._solution(lam, point, gap)

    def _extrapolate(self, lam: float) -> Guess:
        """A polynomial through the last solutions, of higher degree where the path is smooth."""
        known = self._history[-max(2, self._steady) :]
        if len(known) > 1 and known[-1][0] - lam > FARTHEST_GUESS * abs(
            known[-2][0] - known[-1][0]
        ):
            known = known[-1:]
        weights = [1.0] * len(known)
        for k, (node, _) in enumerate(known):
            for other, _ in known:
                weights[k] *= 1.0 if other == node else (lam - other) / (node - other)
        blend = np.array(weights)
        return Guess(blend @ [p.theta for _, p in known], blend @ [p.scores for _, p in known])

    def _admit(self, scores: Floats, lam: float) -> bool:
        """Add to the working set the strongest of the groups that would enter at `lam`."""
        work, penalty = self._work, self.penalty
        if work.groups.count == penalty.groups.count:
            return False
        strength = penalty.strength(scores) * ~work.holds
        new = np.flatnonzero(strength > max(lam, 0) * penalty.threshold)
        if len(new):
            most = max(FEWEST_ADMITTED, work.groups.count)
            work.add(new[np.argsort(-strength[new], kind="stable")[:most]])
        return bool(len(new))

    def _descend(
        self, lam: float, tol: float, point: Iterate, guess: Guess
    ) -> tuple[Iterate, float]:
        """Make rounds until every group is optimal. With the point comes its certificate."""
        exact, cheap = self._model_is_exact, self._loss.traits.hessian_is_cheap
        progress = _Progress(cheap)
        for _ in range(MAX_ROUNDS):
            model = self._subproblem(lam, tol, point, guess, progress.residual)
            point, was_easy = self._minimise(lam, model, point)
            guess = Guess(point.theta, point.scores)
            grew = self._admit(point.scores, lam * (1 + MARGIN * tol))
            if exact and was_easy and not grew and (gap := self._gap(lam, point)) <= tol:
                return point, gap
            progress.record(self.residual(lam, point))
            certified = self.as_gap(lam, progress.residual) <= tol
            if progress.residual <= tol or (not grew and progress.is_stuck(exact, certified)):
                break
            if not exact and not grew:
                progress.hessian_is_fresh = cheap or progress.is_slow
                if progress.hessian_is_fresh:
                    self._work = WorkingSet(point.hessian, self.penalty.groups, self._work.members)
        if exact:
            return point, self._gap(lam, point)
        return point, self.as_gap(lam, progress.residual)

    def residual(self, lam: float, point: Iterate) -> float:
        """The optimality residual, in units of λω."""
        violations = self.penalty.violations(lam, point.theta, point.scores)
        return float((violations / (lam * self.units)).max())

    def as_gap(self, lam: float, residual: float) -> float:
        """An optimality residual in units of λmax ω, as it is reported."""
        return residual * lam / max(self.lam_max, lam)

    def _subproblem(
        self, lam: float, tol: float, point: Iterate, guess: Guess, residual: float
    ) -> Subproblem:
        """The model about `guess`, to be solved no more finely than it deserves."""
        members, index = self._work.members, self._work.index
        true_scores = None if self._curvature is None else self._loss.restricted(index)
        aim = MARGIN * tol
        if not (self._model_is_exact or true_scores):
            aim = max(tol / 4, min(ROUGH_SLACK, MODEL_GAIN * residual))
        slack = max(aim, FINEST_SLACK) * lam * self.units[members]
        tau, rho = self.penalty.majorant(lam, point.theta).take(members)
        return Subproblem(guess.theta[index], guess.scores[index], tau, rho, slack, true_scores)

    def _minimise(self, lam: float, model: Subproblem, point: Iterate) -> tuple[Iterate, bool]:
        """The next point, and whether the last factor of H was enough to find it."""
        work = self._work
        with np.errstate(over="ignore", invalid="ignore"):  # it gives up if its steps blow up
            easy = None if self._curvature is None else chord(work, model, self._curvature)
        trial = self._at(newton(work, model, point.theta[work.index]) if easy is None else easy)
        if not self._model_is_exact:
            value = self.penalty.value
            trial = backtrack(self._loss, point, trial, lambda at: at.loss + value(lam, at.theta))
        return trial, easy is not None

    def _at(self, part: Floats) -> Iterate:
        """The loss at a θ that is zero outside the working set."""
        theta = np.zeros(len(self._sizes))
        theta[self._work.index] = part
        return self._loss.at(theta)

    def _untied(self, lam: float, point: Iterate) -> Iterate | None:
        """The same fit from fewer groups, if H is singular because some are tied."""
        if self._curvature is None or self._curvature.regular or self.penalty.strictly_convex:
            return None
        work = self._work
        fewer = untie(work, point.theta[work.index], self.penalty.free[work.members])
        return None if fewer is None else self._at(fewer)

    def _factor(self, lam: float, point: Iterate) -> None:
        work, penalty = self._work, self.penalty
        if point.hessian is not work.hessian:  # a new Hessian: gather it for groups that matter
            near = penalty.strength(point.scores) > NEAR_ENTRY * lam * penalty.threshold
            near |= penalty.free | self._unscreened | (penalty.groups.norms(point.theta) > 0)
            members = work.members[near[work.members]]
            self._work = WorkingSet(point.hessian, penalty.groups, members)
        self._curvature = self._curvature_at(lam, point)

    def _curvature_at(self, lam: float, point: Iterate) -> Curvature | None:
        net = self.penalty.curvature(lam, point.theta).take(self._work.members)
        return self._work.curvature(point.theta[self._work.index], net)

    def _gap(self, lam: float, point: Iterate) -> float:
        gap = self.penalty.duality_gap(lam, point.theta, point.scores, point.loss)
        return gap / max(self._null.point.loss, TINY)

    def _sharper_gap(self, lam: float, point: Iterate, curvature: Curvature) -> float:
        """The gap to a better dual point: the residual one Newton step on.

        With huge coefficients that cancel, the step is lost when it is added to θ, and the scores
        of θ itself stay too far from feasible to certify it.
        """
        penalty, index = self.penalty, self._work.index[curvature.index]
        step = np.zeros(len(point.theta))
        excess = (point.scores - penalty.gradient(lam, point.theta))[index]
        step[index] = curvature.inverse.solve(excess)
        scores = point.scores - point.hessian.times(step)
        gain = float(step @ (point.scores + scores)) / 2
        ahead = point._replace(theta=point.theta + step, scores=scores, loss=point.loss - gain)
        gain += penalty.value(lam, point.theta) - penalty.value(lam, ahead.theta)
        return max(self._gap(lam, ahead) + gain / max(self._null.point.loss, TINY), 0.0)

    def _solution(self, lam: float, point: Iterate, gap: float) -> Solution:
        work, curvature = self._work, self._curvature
        if curvature is None:
            return Solution(lam, point, gap, work.index[:0], None, work.index[:0])
        index, active = work.index[curvature.index], work.members[curvature.active]
        return Solution(lam, point, gap, index, curvature, active, self._null.diverged)

"""Solving many λ at once, where a pass over the rows is what costs.

Put the current θ of all λ side by side as the columns of Θ. One pass over the rows then gives
η = X Θ and the exact scores X'r(η) of all of them, as two matrix products. A *round* is such a
pass, followed by one proximal Newton step at each λ that is not done:

    θ ← the θ' that minimises  -s'(θ' - θ) + (θ' - θ)'G̃ (θ' - θ) / 2 + penalty(θ').

G̃ is a `blend` of a few Hessians. Its error slows the rounds a little. But θ' = θ holds exactly when
the scores s satisfy the optimality conditions, whatever G̃ is, so the solution is exact. It is
certified by the same rule as in `solver`.

Newton's method needs most of its steps to get near. So a *coarse* grid of a few λ goes first, and
the others start from the best of its fits. A step that raises the objective is halved. A λ that
does not converge is left to the solver that takes one λ at a time.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from glfit._data.types import TINY, Floats
from glfit._linalg.hessian import Hessian
from glfit._losses.base import Iterate, Traits
from glfit._solvers.chord import chord
from glfit._solvers.newton import newton
from glfit._solvers.ridge_fit import NO_WORSE
from glfit._solvers.solution import Solution
from glfit._solvers.solver import FINEST_SLACK, ROUNDING, Guess, Solver
from glfit._solvers.support_solver import SupportSolver
from glfit._solvers.working_set import Curvature, Subproblem, WorkingSet

COARSE_STEP = 0.55  # the ratio of one λ to the last on the coarse grid
NEAR = 0.02  # a step in the linear predictor (root mean square) that ends a coarse search
MOST_ROUNDS = 16  # of the coarse grid, and then of all λ
LONGEST_MOVE = 4.0  # of any row's linear predictor in one step; no quadratic model holds beyond
# Relative errors allowed in the blended row weights. Each round divides the residual by about that,
# so the fine ones aim at three rounds, within these bounds.
ROUGH, FINE = 0.15, (3e-3, 1e-2)
FAIR = 3  # times the fine error, for the last coarse rounds and the first step from there
MODEL_GAIN = 1e-3  # share of its residual to which a model is solved; the blend's error is larger
ROUGH_SLACK = 1e-3  # nor is it solved more loosely than this, in units of λω
GUESS_SLACK = 1e-4  # the same between two coarse fits, where the model is better
FRESH_FACTOR = 0.5  # a factor of H steers the steps down to this share of its own λ
MOST_BORDERED = 50  # coordinates that each step may add to such a factor
SLOW = 0.1  # a round that leaves this share of the residual has stalled


class BatchLoss(Protocol):
    """A loss that is cheaper for many θ together. Each `thetas` is points x coordinates."""

    @property
    def traits(self) -> Traits: ...

    def at_each(self, thetas: Floats, accuracy: float) -> list[Iterate]:
        """One pass. It also anchors the blends, so that their weights are this accurate here."""

    def hessians(
        self, thetas: Sequence[Floats], accuracy: float, shares: Floats | None = None
    ) -> Iterator[Hessian]:
        """Blends, which cost no pass: one at each θ, or for each row of `shares` of them.

        Neighbours share one if their weights are this close.
        """

    def moves(self, steps: Floats) -> Floats:
        """For each step, the change in the linear predictor on a sample of the rows."""


@dataclass
class _Search:
    """The state of one λ."""

    lam: float
    point: Iterate  # the best so far
    guess: Guess | None = None  # a better place for the first model than that point
    has_stepped: bool = False  # that point came from a step at this λ
    residual: float = np.inf
    trial: Floats | None = None  # the next θ to try
    done: bool = False
    failed: bool = False

    @property
    def is_live(self) -> bool:
        return not (self.done or self.failed)


class BatchSolver:
    """Shares `solver`'s penalty and its measure of optimality."""

    def __init__(self, loss: BatchLoss, solver: Solver) -> None:
        self._loss, self._solver, self._penalty = loss, solver, solver.penalty
        self._members = np.flatnonzero(self._penalty.usable)
        self._guide: tuple[float, Curvature | None] = np.inf, None  # a λ, and H near it

    def solve(
        self,
        lambdas: Floats,
        top: float,
        start: Iterate,
        tol: float,
        report: Callable[[float], None],
    ) -> list[Solution | None]:
        """The solutions at falling λ below `top`, without their H; None if not converged.

        `start` is the solution at `top`. `report` is told the share of the work that is done.
        """
        coarse = [_Search(lam, start) for lam in _coarse_grid(lambdas)]
        fine = float(np.clip(np.cbrt(tol), *FINE))
        for count in range(MOST_ROUNDS):
            if not self._round(coarse, tol, FAIR * fine if count > 1 else ROUGH, is_coarse=True):
                break
            report(0.3 * (1 - 0.7 ** (count + 1)))
        # If a coarse λ does not converge, as under separation, no smaller λ is tried here.
        found = next((k for k, rough in enumerate(coarse) if not rough.done), len(coarse))
        if not found:
            return [None] * len(lambdas)
        points = [start, *(rough.point for rough in coarse[:found])]
        reached = lambdas[lambdas >= coarse[found - 1].lam].tolist()
        searches = [_Search(lam, self._best(lam, points)) for lam in reached]
        nodes = np.array([top, *(rough.lam for rough in coarse[:found])])
        self._step_between(searches, nodes, points, tol, FAIR * fine)
        for count in range(MOST_ROUNDS):
            if not self._round(searches, tol, fine):
                break
            report(1 - 0.7 * 0.6 ** (count + 1))
        certified = [self._certified(search, tol) for search in searches]
        return certified + [None] * (len(lambdas) - len(certified))

    def _step_between(
        self,
        searches: list[_Search],
        nodes: Floats,
        points: list[Iterate],
        tol: float,
        accuracy: float,
    ) -> None:
        """The first step, from the line between the two coarse points about each λ.

        The scores along that line follow from their values and slopes at its ends.
        """
        thetas, scores = np.array([p.theta for p in points]), np.array([p.scores for p in points])
        legs, bends = np.diff(thetas, axis=0), np.zeros(thetas[1:].shape)
        for k, hessian in enumerate(self._loss.hessians([*thetas], 0)):
            if k:
                bends[k - 1] += hessian.times(legs[k - 1])
            if k < len(legs):
                bends[k] -= hessian.times(legs[k])
        lambdas = [search.lam for search in searches]
        shares = np.array([np.interp(lambdas, nodes[::-1], e[::-1]) for e in np.eye(len(nodes))]).T
        for search, share in zip(searches, shares, strict=True):
            bend = (share[1:] * share[:-1] / 2) @ bends
            search.guess = Guess(share @ thetas, share @ scores + bend)
        self._step_all(searches, self._loss.hessians([*thetas], accuracy, shares), tol, False)

    def _objective(self, lam: float, point: Iterate) -> float:
        return point.loss + self._penalty.value(lam, point.theta)

    def _best(self, lam: float, points: Sequence[Iterate]) -> Iterate:
        return min(points, key=lambda point: self._objective(lam, point))

    def _certified(self, search: _Search, tol: float) -> Solution | None:
        gap = self._solver.as_gap(search.lam, search.residual)
        none, converged = np.zeros(0, int), search.done and gap <= tol
        return Solution(search.lam, search.point, gap, none, None, none) if converged else None

    def _round(
        self, searches: list[_Search], tol: float, accuracy: float, is_coarse: bool = False
    ) -> bool:
        """Step and evaluate; False if no λ needed that."""
        if waiting := [search for search in searches if search.is_live and search.trial is None]:
            hessians = self._loss.hessians([search.point.theta for search in waiting], accuracy)
            self._step_all(waiting, hessians, tol, is_coarse)
        if not (live := [search for search in searches if search.trial is not None]):
            return False
        points = self._loss.at_each(np.array([search.trial for search in live]), accuracy)
        for search, point in zip(live, points, strict=True):
            self._judge(search, point, tol)
        return True

    def _step_all(
        self, searches: list[_Search], hessians: Iterator[Hessian], tol: float, is_coarse: bool
    ) -> None:
        """Give each its next trial, or mark it as failed."""
        self._guide, last, steps = (np.inf, None), None, []
        for search in searches:
            last = self._try_step(search, next(hessians), tol, last)
            search.failed, search.guess = last is None, None
            if last is not None:
                steps.append((search, last))
        if not steps:
            return
        every = self._loss.moves(np.array([theta - search.point.theta for search, theta in steps]))
        for (search, theta), moves in zip(steps, np.abs(every), strict=True):
            share = LONGEST_MOVE / max(moves.max(), LONGEST_MOVE)
            search.trial = theta if share == 1 else share * theta + (1 - share) * search.point.theta
            search.done = is_coarse and np.sqrt(np.mean(moves**2)) < NEAR

    def _judge(self, search: _Search, trial: Iterate, tol: float) -> None:
        before = self._objective(search.lam, search.point)
        bound = before + NO_WORSE * abs(before) + self._loss.traits.rounding
        if not (self._objective(search.lam, trial) <= bound and np.isfinite(trial.scores).all()):
            search.trial = None if search.done else (search.point.theta + trial.theta) / 2
            return
        last, residual = search.residual, self._solver.residual(search.lam, trial)
        search.point, search.residual, search.trial = trial, residual, None
        search.has_stepped = True
        only_rounding = SLOW * last < residual and self._solver.as_gap(search.lam, residual) < min(
            tol, ROUNDING
        )
        search.done |= residual <= tol or only_rounding

    def _try_step(
        self, search: _Search, hessian: Hessian, tol: float, neighbour: Floats | None
    ) -> Floats | None:
        """None if the model has no minimum: a blend need not be positive where G is near 0."""
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                theta = self._step(search, hessian, tol, neighbour)
        except (FloatingPointError, np.linalg.LinAlgError):
            return None
        return theta if np.isfinite(theta).all() else None

    def _step(
        self, search: _Search, hessian: Hessian, tol: float, neighbour: Floats | None
    ) -> Floats:
        """The minimiser of the quadratic model about the search's point."""
        lam, penalty, members = search.lam, self._penalty, self._members
        point = search.guess or search.point
        work = WorkingSet(hessian, penalty.groups, members)
        loosest = GUESS_SLACK if search.guess else ROUGH_SLACK
        aim = max(tol / 4, min(loosest, MODEL_GAIN * search.residual), FINEST_SLACK)
        net = penalty.majorant(lam, point.theta).take(members)
        slack = aim * lam * self._solver.units[members]
        model = Subproblem(point.theta[work.index], point.scores[work.index], *net, slack, None)
        is_near = search.has_stepped or search.guess is not None
        near = point.theta if is_near or neighbour is None else neighbour
        part = None
        if isinstance(self._solver, SupportSolver):
            part = self._solver.kernel(work, model, lam).minimise(near[work.index])
        elif (guide := self._guide[1]) is not None and lam > FRESH_FACTOR * self._guide[0]:
            is_small = np.count_nonzero(near) <= len(guide.index) + MOST_BORDERED
            part = chord(work, model, guide) if is_small else None
        if part is None:
            self._guide = lam, (curvature := work.curvature(near[work.index], net, False))
            part = None if curvature is None else chord(work, model, curvature)
        theta = np.zeros(len(point.theta))
        theta[work.index] = newton(work, model, near[work.index]) if part is None else part
        return theta


def _coarse_grid(lambdas: Floats) -> list[float]:
    """The last λ, and others about `COARSE_STEP` apart."""
    chosen = [float(lambdas[-1])]
    for lam in lambdas[::-1].tolist():
        if lam * COARSE_STEP > max(chosen[-1], TINY):
            chosen.append(lam)
    return chosen[::-1]

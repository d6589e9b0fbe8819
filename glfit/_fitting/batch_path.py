"""A stretch of the path on many rows: all its λ are solved together, and their dof are blended.

The solutions are exact, as their scores are. The dof come from blended Hessians, and are tested:
at the λ whose weights the anchors serve worst, the dof are worked out from the blend, and again
from Hessians that are summed over the rows. If the two agree, the other λ, which were better served
before and now have those as anchors too, are nearer still. If not, more anchors are added. Where
there is no room for enough, or the weights jump as Huber's do, each λ gets its own Gram product.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from glfit._data.types import TINY, Floats
from glfit._design.design import Design
from glfit._fitting.dof import group_dof
from glfit._fitting.problem import Problem
from glfit._linalg.hessian import Hessian
from glfit._losses.base import Iterate
from glfit._losses.blended import BlendedLoss
from glfit._losses.tall import TallLoss, Weighting
from glfit._solvers.batch import BatchSolver
from glfit._solvers.solution import Solution

FEWEST_ROWS = 10_000  # in memory; with fewer, the passes cost less than the extra rounds
LEAST_WORK = 2e8  # or else this many rows x columns²
ROWS_PER_COLUMN = 5  # with fewer, the rounds' work on all groups outweighs the products saved
ROWS_PER_LEVEL = 15  # with fewer, each level's weight goes its own way, and blends are poor
FEWEST_LAMBDAS = 11  # on a shorter path hardly any product would be saved
LARGEST_HESSIAN = 8e6  # numbers; beyond, too few anchors fit in memory
DOF_ERROR = 1e-4  # the share by which a dof on the path may be off; it only ranks the fits
# At the tested λ, before they improve the blends. With another link than the canonical one the
# errors of two blends meet, and vary more from one λ to the next.
TESTED_ERROR, OTHER_LINK_ERROR = DOF_ERROR / 2, DOF_ERROR / 20
REFILL = 8  # anchors that a new stretch needs room for
CORNERS = 2
TESTS = 3  # λ in each test; an error may cancel by chance at one
HOPELESS = 10  # times the accuracy that is aimed at; a test of such blends would be wasted
# The first accuracy of the weights, times `_leverage`. Where passes are slow, it is one that
# usually passes the test at once.
FIRST_ACCURACY, LAZY_ACCURACY = 2e-2, 3e-3


class Found(NamedTuple):
    """A solution with its dof."""

    fit: Solution
    group_dof: Floats
    blended: bool = False

    @classmethod
    def plain(cls, fit: Solution | None) -> "Found | None":
        """Without the dof."""
        return None if fit is None else cls(fit, np.zeros(0))


def has_many_rows(design: Design) -> bool:
    """Whether passes over the rows are what a fit outside least squares costs."""
    rows = min(design.moments.n, design.raw.n)  # a fold has fewer, and counts are not rows
    is_dear = rows >= FEWEST_ROWS or rows * design.layout.n_dense**2 >= LEAST_WORK
    return not design.wide and (design.raw.lazy or is_dear)


def pays(problem: Problem) -> bool:
    """Whether the problem can be solved at many λ together, and gains by it."""
    loss = problem.loss
    if not isinstance(loss, TallLoss):
        return False
    if not problem.penalty.convex or problem.null_is_optimal:
        return False
    levels, others = problem.eliminated, problem.width - problem.eliminated
    enough = problem.n >= ROWS_PER_COLUMN * others + ROWS_PER_LEVEL * levels
    tall = problem.design.raw.lazy or enough
    return tall and has_many_rows(problem.design) and loss.form.size <= LARGEST_HESSIAN


class BatchPath:
    """Solves stretches of a problem's path, where that `pays`. Its anchors serve them all."""

    def __init__(self, problem: Problem) -> None:
        assert isinstance(problem.loss, TallLoss)
        self._problem, self._solver = problem, problem.solver()
        self._loss = BlendedLoss(problem.loss, problem.null.point)

    def solve(
        self,
        lambdas: Floats,
        top: float,
        start: Iterate,
        tol: float,
        report: Callable[[float], None],
    ) -> list[Solution | None]:
        """None marks a λ that is left to the ordinary solver."""
        found: list[Solution | None] = [None] * len(lambdas)
        inner = np.flatnonzero((lambdas > 0) & (lambdas < self._solver.lam_max))
        if len(inner):
            if self._loss.anchors.room < REFILL:
                self._loss.anchors.clear()
            solver, top = BatchSolver(self._loss, self._solver), min(top, self._solver.lam_max)
            found[inner[0] : inner[-1] + 1] = solver.solve(lambdas[inner], top, start, tol, report)
        return found

    def with_dof(self, solved: list[Solution | None]) -> Iterator[Found | None]:
        """One at a time, since each holds a factor. None also marks a λ with tied groups."""
        good = [fit for fit in solved if fit is not None]
        blended, needs = self._refine(good), self._weightings(good)
        hessians = self._loss.blends(needs) if blended else self._loss.summed(needs, False)
        measured = self._measure(good, hessians, blended or self._loss.unit is not None)
        for fit in solved:
            found = None if fit is None else next(measured)
            curvature = None if found is None else found.fit.curvature
            yield found if curvature is None or curvature.regular else None

    def _measure(
        self, solved: list[Solution], hessians: Iterator[Hessian], blended: bool = True
    ) -> Iterator[Found]:
        """The `hessians` are those of the solutions' `_weightings`."""
        for bare in solved:
            point = bare.point._replace(hessian=next(hessians))
            others = {source.tobytes(): next(hessians) for source in self._sources(point.theta)}
            fit = self._solver.factored(bare.lam, point, bare.gap)
            yield Found(fit, group_dof(self._problem, fit, partial(_by_source, others)), blended)

    def _sources(self, theta: Floats) -> list[Floats]:
        """The fits for whose scores the dof at θ need the information."""
        pilot, traits = self._problem.pilot, self._loss.traits
        parts = [] if pilot is None or traits.one_gain else pilot.parts
        return [theta] * (not traits.canonical) + [part.theta for part in parts]

    def _weightings(self, solved: list[Solution]) -> list[Weighting]:
        """All the Gram products that the dof of these solutions depend on."""
        thetas = [fit.point.theta for fit in solved]
        return [Weighting(at, source) for at in thetas for source in (None, *self._sources(at))]

    def _leverage(self, fit: Solution) -> float:
        """Roughly, the share by which the dof move when all weights change by one share.

        A direction with the dof h = g / (g + the penalty's curvature) moves by h (1 - h). The root
        of the number of directions allows for what that leaves out, such as correlated groups.
        With another link the Hessian and the information err apart, so every direction counts.
        """
        groups, theta = self._problem.groups, fit.point.theta
        norms, (tau, rho) = groups.norms(theta), self._problem.penalty.curvature(fit.lam, theta)
        g = self._loss.traits.curvature * self._problem.design.basis.gram_blocks.diagonal()
        h = g / np.maximum(g + (tau / np.maximum(norms, np.sqrt(TINY)) + rho)[groups.of], TINY)
        active = max(int(np.count_nonzero(theta)), 1)
        moved = (h * (1 - h)).sum() + (active**0.5 if self._loss.traits.canonical else active)
        return float(moved / max(h.sum(), 1))

    def _corners(self, thetas: list[Floats]) -> list[int]:
        """The ends of the longest legs of the path, where a group is about to enter or leave.

        A row that the sketch lacks has its most extreme weights there, so these are tested too.
        """
        active = np.array([self._problem.groups.norms(theta) > 0 for theta in thetas])
        ends = np.flatnonzero((active[1:] != active[:-1]).any(axis=1))
        legs = np.linalg.norm(np.diff(np.array(thetas)[np.append(0, ends)], axis=0), axis=1)
        return ends[np.argsort(-legs)[:CORNERS]].tolist()

    def _refine(self, solved: list[Solution]) -> bool:
        """Add anchors until the blended dof pass their test; False if that cannot be done."""
        if not (solved and self._problem.design.family.smooth_weights):
            return False
        loss, weightings = self._loss, self._weightings(solved)
        targets, each = loss.sketched(weightings), len(weightings) // len(solved)
        allowed = TESTED_ERROR if loss.traits.canonical else OTHER_LINK_ERROR
        start = LAZY_ACCURACY if self._problem.design.raw.lazy else FIRST_ACCURACY
        accuracy = start / np.repeat([self._leverage(fit) for fit in solved], each)
        corners = self._corners([fit.point.theta for fit in solved])
        while loss.anchors.room >= (tests := TESTS + len(corners)) * each:
            chosen = loss.anchors.choose(targets, accuracy, TESTS)
            chosen = chosen[: loss.anchors.room - tests * each + TESTS]
            worst = chosen[-TESTS:][0].error if chosen else 0.0
            if worst > HOPELESS:  # the room has run out
                break
            # The sketch may miss what matters, so even blends that match it exactly are tested.
            picked = {choice.target // each for choice in chosen[-TESTS:]} or {len(solved) // 2}
            tested, corners = [solved[k] for k in sorted(picked.union(corners))], []
            for _ in loss.summed([weightings[choice.target] for choice in chosen[:-TESTS]], True):
                pass
            needs = self._weightings(tested)
            before, after = (
                np.array([found.group_dof for found in self._measure(tested, hessians)])
                for hessians in (loss.blends(needs), loss.summed(needs, True))
            )
            change = (after - before) / np.maximum(after.sum(axis=1, keepdims=True), 1)
            error = max(np.abs(change).max(), np.abs(change.sum(axis=1)).max())
            if error <= allowed:
                return True
            if not np.isfinite(error) or worst * accuracy.max() < np.finfo(float).eps:
                break
            accuracy *= worst * allowed / error / 2
        return False


def _by_source(hessians: dict[bytes, Hessian], theta: Floats, source: Floats) -> Hessian:
    return hessians[source.tobytes()]

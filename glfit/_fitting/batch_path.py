"""A stretch of the path on many rows: all its λ are solved together, and their dof are blended.

The solutions are exact, as their scores are. The dof come from blended Hessians, and are tested:
at the λ whose weights the anchors serve worst, the dof are worked out from the blend, and again
once those λ have become anchors and so are exact. If the two agree, the other λ, which were better
served before and now have more anchors, are nearer still. If not, more anchors are added. Where
there is no room for enough, as with thousands of levels, each λ gets its own Gram product.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from glfit._data.types import TINY, Floats
from glfit._design.design import Design
from glfit._fitting.dof import group_dof
from glfit._fitting.problem import Problem
from glfit._linalg.hessian import Hessian
from glfit._losses.base import Iterate
from glfit._losses.blended import BlendedLoss, Weighting
from glfit._losses.passes import PassLoss
from glfit._solvers.batch import BatchSolver
from glfit._solvers.solution import Solution

FEWEST_ROWS = 10_000  # in memory; with fewer, the passes cost less than the extra rounds
ROWS_PER_COLUMN = 15  # with fewer, the rounds' work on all groups outweighs the products saved
FEWEST_LAMBDAS = 11  # on a shorter path hardly any product would be saved
LARGEST_HESSIAN = 8e6  # numbers; beyond, too few anchors fit in memory
DOF_ERROR = 1e-4  # the most by which a dof on the path may be off
# At the tested λ, before they improve the blends. With another link than the canonical one the
# errors of two blends meet, and vary more from one λ to the next.
TESTED_ERROR, OTHER_LINK_ERROR = DOF_ERROR / 3, DOF_ERROR / 20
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
    return not design.wide and (design.raw.lazy or rows >= FEWEST_ROWS)


def pays(problem: Problem) -> bool:
    """Whether the problem can be solved at many λ together, and gains by it."""
    loss = problem.loss
    if not isinstance(loss, PassLoss) or loss.family.predictors > 1:
        return False
    if not problem.penalty.convex or problem.null_is_optimal:
        return False
    tall = problem.design.raw.lazy or problem.n >= ROWS_PER_COLUMN * (
        problem.width - problem.eliminated
    )
    return tall and has_many_rows(problem.design) and loss.form.size <= LARGEST_HESSIAN


class BatchPath:
    """Solves stretches of a problem's path, where that `pays`. Its anchors serve them all."""

    def __init__(self, problem: Problem) -> None:
        assert isinstance(problem.loss, PassLoss)
        self._problem, self._solver = problem, problem.solver()
        self._exact = problem.loss
        self._loss = BlendedLoss(problem.loss, problem.null.point)

    def solve(
        self, lambdas: Floats, start: Iterate, tol: float, report: Callable[[float], None]
    ) -> list[Solution | None]:
        """None marks a λ that is left to the ordinary solver."""
        found: list[Solution | None] = [None] * len(lambdas)
        inner = np.flatnonzero((lambdas > 0) & (lambdas < self._solver.lam_max))
        if len(inner):
            if self._loss.anchors.room < REFILL:
                self._loss.anchors.clear()
            solved = BatchSolver(self._loss, self._solver).solve(lambdas[inner], start, tol, report)
            found[inner[0] : inner[-1] + 1] = solved
        return found

    def with_dof(self, solved: list[Solution | None]) -> Iterator[Found | None]:
        """One at a time, since each holds a factor. None also marks a λ with tied groups."""
        good = [fit for fit in solved if fit is not None]
        measured = self._measure(good, self._refine(good))
        for fit in solved:
            found = None if fit is None else next(measured)
            curvature = None if found is None else found.fit.curvature
            yield found if curvature is None or curvature.regular else None

    def _measure(self, solved: list[Solution], blended: bool) -> Iterator[Found]:
        problem, points = self._problem, [fit.point for fit in solved]
        hessians: Iterator[Hessian] = (self._exact.hessian(point.theta) for point in points)
        if blended:
            hessians = self._loss.hessians([point.theta for point in points])
        information = self._loss.information if blended else None
        for bare, hessian in zip(solved, hessians, strict=True):
            fit = self._solver.factored(bare.lam, bare.point._replace(hessian=hessian), bare.gap)
            yield Found(fit, group_dof(problem, fit, information), blended)

    def _weightings(self, theta: Floats) -> list[Weighting]:
        """All the Gram products that the dof at θ depend on."""
        pilot, needed = self._problem.pilot, [Weighting(theta)]
        if not self._loss.traits.one_gain:
            sources = [theta] * (not self._loss.traits.canonical)
            sources += [] if pilot is None else [part.theta for part in pilot.parts]
            needed += [Weighting(theta, source) for source in sources]
        return needed

    def _leverage(self, fit: Solution) -> float:
        """Roughly, how far the dof move when all weights change by one share.

        A direction with the dof h = g / (g + the penalty's curvature) moves by h (1 - h). The root
        of the number of directions allows for what that leaves out, such as correlated groups.
        With another link the Hessian and the information err apart, so every direction counts.
        """
        groups, theta = self._problem.groups, fit.point.theta
        norms, (tau, rho) = groups.norms(theta), self._problem.penalty.curvature(fit.lam, theta)
        g = self._loss.traits.curvature * self._problem.design.basis.gram_blocks.diagonal()
        h = g / np.maximum(g + (tau / np.maximum(norms, np.sqrt(TINY)) + rho)[groups.of], TINY)
        active = max(int(np.count_nonzero(theta)), 1)
        return float((h * (1 - h)).sum() + (active**0.5 if self._loss.traits.canonical else active))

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
        if not solved:
            return False
        loss, needs = self._loss, [self._weightings(fit.point.theta) for fit in solved]
        weightings, each = [weighting for need in needs for weighting in need], len(needs[0])
        targets = loss.sketched(weightings)
        allowed = TESTED_ERROR if loss.traits.canonical else OTHER_LINK_ERROR
        start = LAZY_ACCURACY if self._problem.design.raw.lazy else FIRST_ACCURACY
        accuracy = start / np.repeat([self._leverage(fit) for fit in solved], each)
        corners = self._corners([fit.point.theta for fit in solved])
        while loss.anchors.room >= (tests := TESTS + len(corners)) * each:
            chosen = loss.anchors.choose(targets, accuracy, TESTS)
            chosen = chosen[: loss.anchors.room - tests * each + TESTS]
            if not chosen:  # the anchors give every weighting exactly
                return True
            if chosen[-TESTS:][0].error > HOPELESS:  # the room has run out
                break
            tested = sorted({choice.target // each for choice in chosen[-TESTS:]}.union(corners))
            corners = []
            first = [weightings[choice.target] for choice in chosen[:-TESTS]]
            count = loss.anchor(first, [weighting for k in tested for weighting in needs[k]])
            with loss.anchors.first(count):
                before = [
                    found.group_dof for found in self._measure([solved[k] for k in tested], True)
                ]
            after = [found.group_dof for found in self._measure([solved[k] for k in tested], True)]
            change = np.array(after) - before
            error = max(np.abs(change).max(), np.abs(change.sum(axis=1)).max())
            if error <= allowed:
                return True
            if not np.isfinite(error) or chosen[-1].error * accuracy.max() < np.finfo(float).eps:
                break
            accuracy *= chosen[-TESTS:][0].error * allowed / error / 2
        return False

"""How far the default grid of λ must go, and the dispersion that this is judged on.

Where all terms can be fitted without a penalty, no λ has less deviance than that fit, and a smaller
λ has hardly fewer degrees of freedom than the last. Together these bound the criterion beyond the
grid, which grows until the bound is no better than the best fit so far. On wide data there is no
such fit, and the grid grows until it has plainly begun to fit noise.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from glfit._data.types import Array
from glfit._engine.path import Solution
from glfit._risk import dispersion
from glfit._risk.criteria import Scorer, lowest
from glfit._risk.dispersion import Noise
from glfit._risk.problem import Problem
from glfit._risk.trace import Trace, Tracer

DEFAULT_COUNT = 100
LOWEST = 1e-10  # share of λmax below which no grid grows
NEGLIGIBLE = 1e-3  # a gain in deviance, in units of the dispersion, that is not worth a decade
MOST_FULL = 4_000  # coordinates beyond which a fit of all terms by Newton's method is too slow
FULL_STEPS = 30  # of Newton's method; only separated data take more
PAST_THE_BEST = 500  # dof beyond the best fit's at which a wide path has seen enough


class Grid:
    """A problem's path, with the decisions on its length. `trace` is the path so far."""

    def __init__(
        self, problem: Problem, tol: float, lambdas: Array | None, count: int, ratio: float | None
    ) -> None:
        self.problem, self.tracer = problem, Tracer(problem, tol)
        self.may_grow = lambdas is None and ratio is None
        self._is_default = self.may_grow and count == DEFAULT_COUNT and not problem.adaptive
        if lambdas is None:
            self.trace = self.tracer.follow(self.tracer.grid(count, ratio), may_cut=True)
        else:
            self.trace = self.tracer.follow(lambdas)

    @cached_property
    def full(self) -> Solution | None:
        """The unpenalised fit of all terms, where it leaves enough residual dof."""
        return self._unpenalised(self.problem.plain.usable)

    @cached_property
    def _limit(self) -> Solution | None:
        """Where the path leads as λ falls to 0; None if that is a fit with no deviance."""
        usable = self.problem.penalty.usable
        fit = (
            self.full if (usable == self.problem.plain.usable).all() else self._unpenalised(usable)
        )
        return None if fit is None or (fit.diverged and fit.point.misfits == 0) else fit

    @property
    def _least_deviance(self) -> float | None:
        limit, weight = self._limit, self.problem.design.moments.weight
        return None if limit is None else 2 * weight * limit.point.loss

    def _unpenalised(self, groups: Array) -> Solution | None:
        problem, last = self.problem, self.tracer.last
        gaussian, n = problem.design.family.gaussian, problem.design.moments.n
        if not gaussian and problem.width > MOST_FULL:
            return None
        span = problem.saturating(groups, dispersion.spare_rows(n))
        if span is None or gaussian:
            return None if span is None else problem.unpenalised(span)
        start = problem.null if np.delete(last.point.theta, span).any() else last
        fit = problem.unpenalised(span, start, FULL_STEPS)
        slow = problem.design.family.separable and fit.gap > 1e-10
        return replace(fit, diverged=fit.diverged or slow)

    def dispersion(self, sigma: float | None) -> Noise:
        problem = self.problem
        if sigma is not None:
            return Noise(sigma**2, "given")
        if dispersion.is_fixed(problem):
            return dispersion.ONE
        if self.full is not None:
            return dispersion.from_full_fit(problem, self.full)
        if self._is_default:
            self.trace = _through_the_noise(self.tracer, self.trace)
            return dispersion.from_path(problem, self.trace)
        # It must not depend on which λ were asked for. An adaptive path, whose terms were picked
        # for fitting this very noise, would understate it.
        if problem.adaptive:
            problem = Problem(problem.design, problem.term_weights, problem.ridge, False)
        tracer = Tracer(problem, self.tracer.tol)
        for part in np.array_split(tracer.grid(DEFAULT_COUNT, None), 5):
            trace = tracer.follow(part, may_cut=True)
            bounds = dispersion.error_bounds(problem, trace)
            if tracer.cut or trace.dof[-1] > trace.dof[lowest(bounds)] + PAST_THE_BEST:
                break
        return dispersion.from_path(problem, _through_the_noise(tracer, trace))

    def grow_for(self, scorer: Scorer, names: set[str]) -> None:
        """Grow until none of these closed-form criteria can be least beyond the grid."""
        while self.may_grow and any(self._may_improve(scorer, name) for name in sorted(names)):
            if not self.grow(scorer.noise.scale):
                return

    def _may_improve(self, scorer: Scorer, name: str) -> bool:
        trace, floor = self.trace, self._least_deviance
        values = scorer.criteria(trace.deviance, trace.dof)[name]
        if floor is None or lowest(values) == len(trace) - 1:
            return _unexplored(trace, lowest(values), scorer.n)
        assert self._limit is not None
        # The part of the gain that is noise, about 1 for each dof to come, is never worth its dof.
        to_come = max(len(self._limit.index) + self.problem.spare_count - trace.dof[-1], 0)
        doubt = 0 if self._limit.diverged else 2 * np.sqrt(2 * to_come)
        floor += max(to_come - doubt, 0) * min(scorer.noise.scale, trace.deviance[-1] / scorer.n)
        return bool(scorer.criteria(np.array([floor]), trace.dof[-1:])[name][0] < np.nanmin(values))

    def grow(self, scale: float) -> bool:
        """Add a decade, unless nothing more can be gained."""
        longer = _longer(self.tracer, self.trace, scale, self._least_deviance)
        self.trace = self.trace if longer is None else longer
        return longer is not None


def _through_the_noise(tracer: Tracer, trace: Trace) -> Trace:
    """The path, long enough to hold every fit that has a say in the dispersion."""
    problem, n = tracer.problem, tracer.problem.design.moments.n
    while _unexplored(trace, lowest(dispersion.error_bounds(problem, trace)), n):
        scale = dispersion.path_mean(problem, trace).scale
        if not problem.design.family.dispersed and scale <= dispersion.CLEAR_DISPERSION:
            break  # a longer path could only lower the estimate
        longer = _longer(tracer, trace, scale, None)
        if longer is None:
            break
        trace = longer
    return trace


def _unexplored(trace: Trace, best: int, n: int) -> bool:
    """Whether a wide path ends at its best fit, or before it has fitted much of the noise."""
    if best == len(trace) - 1:
        return True
    small = trace.dof[-1] < min(n / 2, trace.dof[best] + PAST_THE_BEST)
    return bool(small and trace.deviance[-1] > trace.deviance[best] / 2 and not trace.separates[-1])


def _longer(tracer: Tracer, trace: Trace, scale: float, floor: float | None) -> Trace | None:
    """The path a decade longer, or None if it has reached the least deviance, `floor`."""
    problem = tracer.problem
    if len(trace) < 2 or tracer.cut or trace.lam[-1] < LOWEST * trace.lam[0]:
        return None
    if trace.dof[-1] > problem.design.moments.n - 1 or not trace.gap[-1] <= tracer.tol:
        return None
    step = trace.lam[-1] / trace.lam[-2]
    # Once every group is in, the deviance still to gain is proportional to λ².
    to_gain = (trace.deviance[-2] - trace.deviance[-1]) / (step**-2 - 1)
    all_in = ((trace.shares[-1] != 0) == problem.penalty.usable).all()
    if floor is not None or not all_in:
        to_gain = trace.deviance[-1] - (floor or 0.0)
    if to_gain < NEGLIGIBLE * scale:
        return None
    count = int(np.ceil(np.log(0.1) / np.log(step) - 1e-9))
    return tracer.follow(trace.lam[-1] * step ** np.arange(1, count + 1), may_cut=True)

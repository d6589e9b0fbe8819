"""How far the default grid of λ must go, and the dispersion that this is judged on.

Where all terms can be fitted without a penalty, no λ has less deviance than that fit, and a smaller
λ has hardly fewer degrees of freedom than the last. Together these bound the criterion beyond the
grid, which grows until the bound is no better than the best fit so far. On wide data there is no
such fit, and the grid grows until it has plainly begun to fit noise. Where the outcomes can be
separated the deviance falls for ever, and the grid stops far below the λ at which noise enters.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from glfit._data.types import Floats, Mask
from glfit._fitting import dispersion as rules
from glfit._fitting.batch_path import has_many_rows
from glfit._fitting.criteria import Scorer, lowest
from glfit._fitting.dispersion import Dispersion
from glfit._fitting.path import Path, PathBuilder
from glfit._fitting.problem import DEFAULT_COUNT, Problem
from glfit._fitting.risk_estimates import Estimator
from glfit._runtime.caching import cached_property
from glfit._solvers.ridge_fit import CONVERGED_GAIN, unpenalised
from glfit._solvers.solution import Solution

LOWEST = 1e-10  # share of λmax below which no grid grows
BELOW_NOISE = 1e-3  # share of the λ at which noise enters, below which only separation is left
NEGLIGIBLE = 1e-3  # a gain in deviance, in units of the dispersion, that is not worth a decade
MOST_FULL = 4_000  # coordinates beyond which a fit of all terms by Newton's method is too slow
FULL_STEPS = 30  # of Newton's method; only separated data take more
PAST_THE_BEST = 500  # dof beyond the best fit's at which a wide path has seen enough
DECADE = 0.1 * (1 + 1e-9)  # a little over, so that rounding adds no step


class GridOptions(NamedTuple):
    """The user's λ, or else the length of a log-spaced grid and perhaps its ratio."""

    lambdas: Floats | None = None
    length: int = DEFAULT_COUNT
    ratio: float | None = None

    @property
    def may_grow(self) -> bool:
        return self.lambdas is None and self.ratio is None


class Grid:
    """A problem's path, with the decisions on its length. `path` is the path so far."""

    def __init__(self, builder: PathBuilder, path: Path, options: GridOptions) -> None:
        self.builder = builder
        self.problem = builder.problem
        self.path = path
        self.options = options

    @classmethod
    def solved(cls, problem: Problem, tol: float, options: GridOptions) -> "Grid":
        builder, (lambdas, count, ratio) = PathBuilder(problem, tol), options
        if lambdas is None:
            return cls(builder, builder.follow(builder.log_grid(count, ratio), True), options)
        return cls(builder, builder.follow(lambdas), options)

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
        if fit is not None and self.problem.penalty.signed.any():
            fit = self.problem.solver().solve(0, 0)
        return None if fit is None or (fit.diverged and fit.point.separates) else fit

    def _unpenalised(self, groups: Mask) -> Solution | None:
        problem, traits, start = self.problem, self.problem.loss.traits, self.builder.last.point
        if not traits.constant_hessian and problem.width - problem.eliminated > MOST_FULL:
            return None
        if (span := problem.span(groups, rules.least_residual_dof(problem.n))) is None:
            return None
        if traits.constant_hessian or np.delete(start.theta, span).any():
            start = problem.start
        hurried = not traits.constant_hessian and has_many_rows(problem.design)
        fit = unpenalised(problem.loss, problem.groups, span, start, FULL_STEPS, hurried)
        slow = traits.separable and fit.gap > CONVERGED_GAIN
        return replace(fit, diverged=fit.diverged or slow)

    def dispersion(self, sigma: float | None) -> Dispersion:
        """It does not depend on which λ were asked for."""
        problem, moments = self.problem, self.problem.design.moments
        if (robust := problem.design.family.robust_dispersion) is not None:
            return Dispersion(robust, "robust" if sigma is None else "given")
        if sigma is not None:
            return Dispersion(sigma**2, "given")
        if not problem.design.family.may_be_overdispersed(moments.mean, moments.yy):
            return Dispersion(1.0, "family")
        if (reml := problem.reml) is not None:
            found = Dispersion(reml.dispersion, "REML", reml.residual_dof)
            return found if reml.estimated else rules.CHECKED
        if self.full is not None:
            return rules.from_full_fit(problem, self.full)
        is_default = self.options.may_grow and self.options.length == DEFAULT_COUNT
        is_plain = problem.pilot is None and problem.penalty.convex
        grid = self if is_default and is_plain else self._plain_grid()
        grid._grow_through_the_noise()
        return rules.from_path(grid.problem, grid.path)

    def _plain_grid(self) -> "Grid":
        """The default path, as far as it has a say in the dispersion, and without adaptive weights.

        Those pick terms for fitting this very noise, and would understate it. So would a concave
        penalty.
        """
        problem = replace(self.problem, penalty=self.problem.plain.relaxed, pilot=None)
        builder = PathBuilder(problem, self.builder.tol)
        lambdas = builder.log_grid(DEFAULT_COUNT, None)
        for part in np.array_split(lambdas, min(len(lambdas), 5)):
            path = builder.follow(part, may_end=True)
            best = lowest(rules.error_bounds(problem, path))
            if builder.ended_by_separation or path.dof[-1] > path.dof[best] + PAST_THE_BEST:
                break
        return Grid(builder, path, GridOptions())

    def _grow_through_the_noise(self) -> None:
        problem = self.problem
        while self._unexplored(lowest(rules.error_bounds(problem, self.path))):
            value = rules.path_mean(problem, self.path).value
            # A longer path could only lower the estimate, which counts would then not use.
            needless = not problem.design.family.dispersed and value <= rules.CLEAR_DISPERSION
            if needless or not self._grow(value, None):
                return

    def grow_for(self, scorer: Scorer, names: set[str]) -> None:
        """Grow until none of these closed-form criteria can be least beyond the grid."""
        while self.options.may_grow and any(self._may_improve(scorer, name) for name in names):
            if not self._grow(scorer.dispersion, self._limit):
                return

    def grow_with(self, estimate: Estimator, name: str, dispersion: float) -> dict[str, Floats]:
        """An estimate on the whole path, which grows while `name` is least at its end."""
        found = estimate(self.path)
        while self.options.may_grow and lowest(found[name]) == (done := len(self.path)) - 1:
            if not self._grow(dispersion, self._limit):
                break
            more = estimate(self.path.rows(slice(done, None)))
            found = {key: np.append(values, more[key]) for key, values in found.items()}
        return found

    def best(self, values: Callable[[Path], Floats]) -> int:
        """The row at which a criterion is least. That row's dof are made exact."""
        while float(self.path.lam[row := lowest(values(self.path))]) in self.builder.blended:
            self.path = self.builder.make_exact(row)
        return row

    def _may_improve(self, scorer: Scorer, name: str) -> bool:
        path, limit, problem = self.path, self._limit, self.problem
        values = scorer.criteria(path)[name]
        if limit is None or lowest(values) == len(path) - 1:
            return self._unexplored(lowest(values))
        # Each dof still to come lowers the deviance by about φ from noise alone. No criterion pays
        # for that, so it is not counted as a gain.
        to_come = max(len(limit.index) + problem.unfitted - path.dof[-1], 0)
        doubt = 0 if limit.diverged else 2 * np.sqrt(2 * to_come)
        noise = max(to_come - doubt, 0) * min(scorer.dispersion, path.deviance[-1] / problem.n)
        pearson = problem.design.moments.weight * limit.point.pearson
        least = np.array([[self._deviance(limit)], [pearson]]) + noise
        beyond = replace(path.row(len(path) - 1), deviance=least[0], pearson=least[1])
        return bool(scorer.criteria(beyond)[name][0] < np.nanmin(values))

    def _unexplored(self, best: int) -> bool:
        """Whether a wide path ends at its best fit, or before it has fitted much of the noise."""
        path = self.path
        small = path.dof[-1] < min(self.problem.n / 2, path.dof[best] + PAST_THE_BEST)
        noise_is_left = path.deviance[-1] > path.deviance[best] / 2 and not path.separates[-1]
        return best == len(path) - 1 or bool(small and noise_is_left)

    def _deviance(self, fit: Solution | None) -> float:
        return 0.0 if fit is None else 2 * self.problem.design.moments.weight * fit.point.loss

    def _grow(self, dispersion: float, limit: Solution | None) -> bool:
        """Add a decade, unless the path has all but reached its `limit`, or cannot go on."""
        path, builder = self.path, self.builder
        if len(path) < 2 or builder.ended_by_separation or path.lam[-1] < LOWEST * path.lam[0]:
            return False
        if (
            path.dof[-1] > min(self.problem.n - 1, self.problem.most_dof)
            or not path.gap[-1] <= builder.tol
        ):
            return False
        step, to_gain = path.lam[-1] / path.lam[-2], path.deviance[-1] - self._deviance(limit)
        if limit is None and ((path.group_dof[-1] != 0) == self.problem.penalty.usable).all():
            # Once every group is in, the deviance still to gain is proportional to λ².
            to_gain = (path.deviance[-2] - path.deviance[-1]) / (step**-2 - 1)
        if to_gain < NEGLIGIBLE * dispersion:
            return False
        lambdas = path.lam[-1] * step ** np.arange(1, np.ceil(np.log(DECADE) / np.log(step)) + 1)
        traits = self.problem.loss.traits
        if traits.separable and (limit is None or limit.diverged):
            noise = np.sqrt(dispersion * traits.curvature / self.problem.design.moments.weight)
            lambdas = lambdas[lambdas > BELOW_NOISE * noise]
        if len(lambdas):
            self.path = builder.follow(lambdas, may_end=True)
        return len(self.path) > len(path)

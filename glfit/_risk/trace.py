"""A path as arrays, and the tracer that lengthens one."""

from dataclasses import dataclass, fields

import numpy as np

from glfit._data.progress import Bar
from glfit._data.types import Array
from glfit._engine.path import Solution
from glfit._risk.problem import Problem

SEPARATED = 0.01  # share of the null deviance at which a path that separates the classes ends


@dataclass(frozen=True)
class Trace:
    """One row per λ, largest first."""

    lam: Array
    theta: Array
    shares: Array  # each group's dof
    deviance: Array
    pearson: Array
    gap: Array
    separates: Array  # every binomial row is on its own side of one half
    diverged: Array

    @property
    def dof(self) -> Array:
        return self.shares.sum(axis=1)

    def __len__(self) -> int:
        return len(self.lam)

    def row(self, k: int) -> "Trace":
        return self.rows(slice(k, k + 1))

    def rows(self, chosen: slice) -> "Trace":
        return Trace(*(getattr(self, field.name)[chosen] for field in fields(self)))


class Tracer:
    def __init__(self, problem: Problem, tol: float) -> None:
        self.problem, self.solver, self.tol = problem, problem.solver(), tol
        self._rows: list[tuple] = []
        self.last: Solution = problem.null
        self.cut = False  # by separation

    def follow(self, lambdas: Array, may_cut: bool = False) -> Trace:
        """The path so far, after going on through `lambdas`."""
        # A few fits are polished, since it costs little and they may be differenced or compared.
        tol = min(self.tol / 2, 1e-12) if len(lambdas) <= 10 and not self._rows else 0.9 * self.tol
        weight, null = self.problem.design.moments.weight, self.problem.null.point.loss
        with Bar("lambda", len(lambdas)) as bar:
            for lam in lambdas.tolist():
                self.last = fit = self.solver.solve(lam, tol)
                point, gap = fit.point, max(fit.gap, self.problem.pilot_gap)
                sums = 2 * weight * point.loss, weight * point.pearson
                flags = point.misfits == 0, fit.diverged
                self._rows.append((lam, point.theta, self.problem.dof(fit), *sums, gap, *flags))
                bar.step()
                if may_cut and point.misfits == 0 and point.loss < SEPARATED * null:
                    self.cut = True
                    break
        return Trace(*map(np.array, zip(*self._rows, strict=True)))

    def grid(self, count: int, ratio: float | None) -> Array:
        """Log-spaced λ from λmax."""
        if self.problem.settled:
            return np.zeros(1)
        ratio = ratio or (1e-2 if self.problem.design.moments.n <= self.problem.width else 1e-3)
        return self.solver.lam_max * np.geomspace(1, ratio, count)

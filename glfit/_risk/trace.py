"""A path as arrays, and the tracer that lengthens one."""

from dataclasses import dataclass, fields

import numpy as np

from glfit._data.progress import Bar
from glfit._data.types import Array
from glfit._engine.path import Solution
from glfit._risk.problem import Problem

LOWEST = 1e-10  # share of λmax below which no grid grows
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
        return Trace(*(getattr(self, field.name)[k : k + 1] for field in fields(self)))


class Tracer:
    def __init__(self, problem: Problem, tol: float) -> None:
        self.problem, self.solver, self._tol = problem, problem.solver(), tol
        self._rows: list[tuple] = []
        self.last: Solution = problem.null
        self.cut = False  # by separation

    def follow(self, lambdas: Array, may_cut: bool = False) -> Trace:
        """The path so far, after going on through `lambdas`."""
        # A few fits are polished, since it costs little and they may be differenced or compared.
        tol = (
            min(self._tol / 2, 1e-12) if len(lambdas) <= 10 and not self._rows else 0.9 * self._tol
        )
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

    def grid(self, count: int, ratio: float | None) -> Trace:
        """The path on a log-spaced grid from λmax."""
        if self.problem.settled:
            return self.follow(np.zeros(1))
        wide = self.problem.design.moments.n <= len(self.problem.groups.of)
        ratio = ratio or (1e-2 if wide else 1e-3)
        return self.follow(self.solver.lam_max * np.geomspace(1, ratio, count), may_cut=True)

    def grow(self, trace: Trace, scale: float) -> Trace | None:
        """The grid a decade longer, or None if the fit is saturated."""
        if len(trace) < 2 or self.cut or trace.lam[-1] < LOWEST * trace.lam[0]:
            return None
        step = trace.lam[-1] / trace.lam[-2]
        # Near the unpenalised fit the deviance still to gain is proportional to λ².
        to_gain = (trace.deviance[-2] - trace.deviance[-1]) / (step**-2 - 1)
        entering = trace.shares[-1] != 0, self.problem.penalty.usable
        complete = to_gain < 1e-3 * scale and (entering[0] == entering[1]).all()
        if complete or to_gain < 1e-6 * scale or trace.dof[-1] > self.problem.design.moments.n - 1:
            return None
        count = int(np.ceil(np.log(0.1) / np.log(step) - 1e-9))
        return self.follow(trace.lam[-1] * step ** np.arange(1, count + 1), may_cut=True)

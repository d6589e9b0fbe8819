"""Following a problem down its λ: the one way in which paths, folds and single fits are solved."""

from collections.abc import Callable, Iterator

import numpy as np

from glfit._data.types import Floats
from glfit._fitting import batch_path
from glfit._fitting.batch_path import BatchPath, Found
from glfit._fitting.dof import group_dof
from glfit._fitting.problem import Problem

SOLVING = 0.8  # share of the time that solving a batch takes, before the dof


class Follower:
    """It takes a batch of λ together where that pays and converges, and otherwise one at a time."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.solver = problem, problem.solver()
        self._last = self.solver.lam_max, problem.null.point
        self._batch: BatchPath | None = None
        self._skipped = False  # `solver` has not seen the last solution

    def resume(self, lam: float, theta: Floats) -> None:
        """Go on from a solution that was found earlier."""
        if lam < self.solver.lam_max:
            self._last, self._skipped = (lam, self.problem.loss.at(theta)), False
            self.solver.restart(*self._last)

    def solutions(
        self, lambdas: Floats, tol: float, report: Callable[[float], None], with_dof: bool = True
    ) -> Iterator[Found]:
        """At falling λ below the last. `report` is told the share of the work that is done."""
        shortcuts: Iterator[Found | None] = iter([None] * len(lambdas))
        ahead = 0.0  # the share of the work that the batch has done
        if len(lambdas) >= batch_path.FEWEST_LAMBDAS and batch_path.pays(self.problem):
            self._batch, ahead = self._batch or BatchPath(self.problem), SOLVING
            solved = self._batch.solve(
                lambdas, *self._last, tol, lambda done: report(SOLVING * done)
            )
            shortcuts = self._batch.with_dof(solved) if with_dof else map(Found.plain, solved)
        for k, (lam, found) in enumerate(zip(lambdas.tolist(), shortcuts, strict=True), 1):
            if found is None:
                if self._skipped:
                    self.resume(self._last[0], self._last[1].theta)
                fit = self.solver.solve(lam, tol)
                found = Found(fit, group_dof(self.problem, fit) if with_dof else np.zeros(0))
            else:
                self._skipped = True
            self._last = lam, found.fit.point
            yield found
            report(ahead + (1 - ahead) * k / len(lambdas))

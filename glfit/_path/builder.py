"""A path as arrays, and the builder that lengthens one."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from glfit._data.types import Floats, Mask
from glfit._engine.loss import Solution
from glfit._engine.solver import MARGIN
from glfit._path.problem import Problem
from glfit._path.sensitivity import group_dof
from glfit._runtime.progress import Bar

SEPARATED = 0.01  # share of the null deviance at which a path that separates the classes ends
TALL_RATIO, WIDE_RATIO = 1e-3, 1e-2  # the default grid's last λ over its first
FEW, POLISHED = 10, 1e-12  # so few fits are cheap to polish, and may be differenced or compared


@dataclass(frozen=True)
class Path:
    """One row per λ, largest first."""

    lam: Floats
    theta: Floats  # λ x coordinates
    group_dof: Floats  # λ x groups
    deviance: Floats
    pearson: Floats  # Pearson's χ²
    gap: Floats  # the certificate
    separates: Mask  # every row is classified correctly
    diverged: Mask

    @property
    def dof(self) -> Floats:
        return self.group_dof.sum(axis=1)

    def __len__(self) -> int:
        return len(self.lam)

    def row(self, k: int) -> Self:
        return self.rows(slice(k, k + 1))

    def rows(self, chosen: slice) -> Self:
        return type(self)(**{f.name: getattr(self, f.name)[chosen] for f in fields(self)})


class PathBuilder:
    """Solves one stretch of λ after another. `last` is the latest solution."""

    def __init__(self, problem: Problem, tol: float) -> None:
        self.problem, self.solver, self.tol = problem, problem.solver(), tol
        self._rows: list[dict[str, float | Floats]] = []
        self.last: Solution = problem.null
        self.ended_by_separation = False

    def log_grid(self, count: int, ratio: float | None) -> Floats:
        """Log-spaced λ from λmax."""
        if self.problem.null_is_optimal:
            return np.zeros(1)
        ratio = ratio or (WIDE_RATIO if self.problem.n <= self.problem.width else TALL_RATIO)
        return self.solver.lam_max * np.geomspace(1, ratio, count)

    def follow(self, lambdas: Floats, may_end: bool = False) -> Path:
        """The path so far, after going on through `lambdas` or, if it `may_end`, to separation."""
        few = len(lambdas) <= FEW and not self._rows
        tol = min(self.tol / 2, POLISHED) if few else MARGIN * self.tol
        with Bar("lambda", len(lambdas)) as bar:
            for lam in lambdas.tolist():
                self.last = self.solver.solve(lam, tol)
                self._rows.append(self._row(lam, self.last))
                bar.step()
                point, null = self.last.point, self.problem.null.point
                if may_end and point.separates and point.loss < SEPARATED * null.loss:
                    self.ended_by_separation = True
                    break
        return Path(**{key: np.array([row[key] for row in self._rows]) for key in self._rows[0]})

    def _row(self, lam: float, fit: Solution) -> dict[str, float | Floats]:
        pilot, weight = self.problem.pilot, self.problem.design.moments.weight
        return {
            "lam": lam,
            "theta": fit.point.theta,
            "group_dof": group_dof(self.problem, fit),
            "deviance": 2 * weight * fit.point.loss,
            "pearson": weight * fit.point.pearson,
            "gap": fit.gap if pilot is None else max(fit.gap, pilot.gap),
            "separates": fit.point.separates,
            "diverged": fit.diverged,
        }

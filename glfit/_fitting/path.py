"""A path as arrays, and the builder that lengthens one."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from glfit._data.types import Floats, Mask
from glfit._fitting.batch_path import Found
from glfit._fitting.dof import correlation_dof, exact_dof
from glfit._fitting.follower import Follower
from glfit._fitting.least_random import least_random
from glfit._fitting.problem import Problem
from glfit._runtime.progress import PATH_SHARE, Bar
from glfit._solvers.solution import Solution
from glfit._solvers.solver import MARGIN

SEPARATED = 0.01  # share of the null deviance at which a path that separates the classes ends
PAST_REML = 0.2  # about the last λ of a path with weights from REML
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
    nonconvex: Mask  # the problem is not locally convex here, or at some larger λ
    correlation_dof: Floats  # what correlated errors add to the dof in SURE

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
    """Solves one stretch of λ after another. `last` is the latest solution.

    `blended` holds the λ whose dof are within `batch_path.DOF_ERROR`; the others are exact.
    """

    def __init__(self, problem: Problem, tol: float) -> None:
        self.problem, self.follower, self.tol = problem, Follower(problem), tol
        self._rows: list[dict[str, float | Floats]] = []
        self.last: Solution = problem.null
        self.ended_by_separation = False
        self.blended: set[float] = set()

    def log_grid(self, count: int, ratio: float | None) -> Floats:
        """Log-spaced λ from λmax. With weights from REML, one of them is 1."""
        if self.problem.null_is_optimal or not (top := self.follower.solver.lam_max):
            return np.zeros(1)
        if self.problem.reml is None or ratio is not None or top <= 1:
            return top * np.geomspace(1, ratio or self.problem.default_ratio, count)
        above = min(max(round((count - 1) * np.log(top) / np.log(top / PAST_REML)), 1), count - 1)
        return top ** (1 - np.arange(count) / above) if above else np.ones(1)

    def follow(self, lambdas: Floats, may_end: bool = False) -> Path:
        """The path so far, after going on through `lambdas` or, if it `may_end`, to separation."""
        few = len(lambdas) <= FEW and not self._rows
        tol = min(self.tol / 2, POLISHED) if few else MARGIN * self.tol
        with Bar("lambda", len(lambdas), PATH_SHARE) as bar:
            for found in self.follower.solutions(lambdas, tol, bar.reach):
                lam, point, null = found.fit.lam, found.fit.point, self.problem.null.point
                ends = may_end and point.separates and point.loss < SEPARATED * null.loss
                # A separated fit whose terms are not shrunk has no deviance, and every criterion
                # would choose it. So it is left off the path.
                if not (ends and found.fit.diverged and self._has_left_the_null()):
                    self.last = found.fit
                    self._rows.append(self._row(lam, found))
                if found.blended:
                    self.blended.add(lam)
                if ends:
                    self.ended_by_separation = True
                    break
                if may_end and found.group_dof.sum() > self.problem.most_dof:
                    break
        return self._path()

    def _has_left_the_null(self) -> bool:
        return bool(self.last.point.loss < self.problem.null.point.loss)

    def _path(self) -> Path:
        return Path(**{key: np.array([row[key] for row in self._rows]) for key in self._rows[0]})

    def make_exact(self, row: int) -> Path:
        """The path so far, with the exact dof in this row."""
        path = self._path()
        if (lam := float(path.lam[row])) in self.blended:
            self._rows[row]["group_dof"] = exact_dof(self.problem, lam, path.theta[row])
            self.blended.remove(lam)
        return self._path()

    def _row(self, lam: float, found: Found) -> dict[str, float | Floats]:
        fit = found.fit
        pilot, weight = self.problem.pilot, self.problem.design.moments.weight
        return {
            "lam": lam,
            "theta": fit.point.theta if lam else least_random(self.problem, fit.point.theta),
            "group_dof": found.group_dof,
            "deviance": 2 * weight * fit.point.loss,
            "pearson": weight * fit.point.pearson,
            "gap": fit.gap if pilot is None else max(fit.gap, pilot.gap),
            "separates": fit.point.separates,
            "diverged": fit.diverged,
            "correlation_dof": correlation_dof(self.problem, fit, found.group_dof.sum()),
            "nonconvex": self.follower.solver.nonconvex,
        }

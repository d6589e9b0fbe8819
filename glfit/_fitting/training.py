"""The training rows behind a result."""

from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from glfit._data.frames import Frame
from glfit._data.rows import Rows
from glfit._data.types import Floats
from glfit._design.large_terms import factored_width
from glfit._fitting.criteria import ScoredPath, Scorer
from glfit._fitting.cross_validation import Folds, RandomFolds, Validation
from glfit._fitting.dof import exact_dof
from glfit._fitting.fitted_path import FittedPath
from glfit._fitting.grid import GridOptions
from glfit._fitting.path import Path, PathBuilder
from glfit._fitting.problem import Problem
from glfit._fitting.sensitivity import Sensitivity, sensitivities
from glfit._runtime import computing

SAME_BRANCH = 0.999  # a λ this near one of the path's stays with its local minimum


class FitOptions(NamedTuple):
    """The checked options of `fit`."""

    select: str | None
    grid: GridOptions
    sigma: Floats | None  # by response
    tol: float
    folds: Folds | RandomFolds
    progress: bool | None


@dataclass(frozen=True)
class TrainingData:
    """What a result has beyond its stored form."""

    problem: Problem
    frame: Frame | None  # the formula's columns on the rows used, or on a sample; None for arrays
    folds: Validation
    request: FitOptions
    blended: set[float] = field(default_factory=set)  # the λ of the path whose dof are not exact

    @property
    def rows(self) -> Rows:
        """In raw columns, for the coefficients that users see."""
        return self.problem.design.raw

    @property
    def conditioned_rows(self) -> Rows:
        """In conditioned columns, for a `Sensitivity`."""
        return self.problem.design.rows

    def computing(self) -> AbstractContextManager[None]:
        return computing(factored_width(self.problem.design.layout), self.request.progress)

    def sensitivity(self, point: Path) -> Sensitivity:
        return next(sensitivities(self.problem, point.lam, point.theta))

    def exact(self, point: ScoredPath) -> ScoredPath:
        """A row of the path, with its exact dof."""
        if (lam := float(point.lam[0])) not in self.blended:
            return point
        with self.computing():
            return replace(point, group_dof=exact_dof(self.problem, lam, point.theta[0])[None])

    def solve(self, path: FittedPath, lam: float) -> ScoredPath:
        """The fit at a λ off the grid, from the nearest above it."""
        builder, fits = PathBuilder(self.problem, path.tol), path.fits
        least = lam if path.penalty.convex else lam * SAME_BRANCH
        follower = builder.follower
        if len(above := np.flatnonzero((fits.lam > least) & (fits.lam < follower.solver.lam_max))):
            follower.resume(fits.lam[above[-1]], fits.theta[above[-1]])
            follower.solver.nonconvex = bool(fits.nonconvex[above[-1]])
        return Scorer(self.problem, path.dispersion).score(builder.follow(np.array([lam])))

"""The dispersion φ, on which all fits of a path are judged. In the Gaussian family it is σ²."""

from functools import partial
from typing import NamedTuple

import numpy as np

from glfit._data.rows import Chunk
from glfit._data.types import TINY, Floats
from glfit._families import GlmFamily
from glfit._fitting.path import Path
from glfit._fitting.problem import Problem
from glfit._solvers.solution import Solution

# These were chosen on the scenarios in benchmarks/, with other seeds than the published ones.
CAUTION = 1.25  # standard errors added to log GCV
TEMPERATURE = 4  # a fit whose bound is worse by this many units of AIC gets 1/e of the weight
SKEW_TOLL = 2  # outside the Gaussian family: units of AIC for each dof past a third of the rows

# Counts are overdispersed if the score rules out chance, and the estimate is large enough to
# matter.
CLEAR_SCORE = 2.33  # standard errors
CLEAR_DISPERSION = 1.1
CLEAR_ON_A_PATH = 3.5  # standard errors, where signal that a fit has left out may pass for noise

NO_DOF = 1e-9  # stands for the residual dof of a fit that interpolates


class Dispersion(NamedTuple):
    """The dispersion, and where it came from.

    `source` is "given", "least squares", "full model", "path", "REML", "robust", "family" (φ is 1)
    or "checked" (φ is 1 for counts that show no clear overdispersion). Files of format version 1
    also have "pearson", which stands for another φ at each λ.
    """

    value: float
    source: str
    df: float = 0.0  # the residual degrees of freedom behind an estimate

    @property
    def is_pearsons(self) -> bool:
        """Whether it was estimated, and not by least squares."""
        return self.source in ("full model", "path", "REML")


CHECKED = Dispersion(1.0, "checked")


def least_residual_dof(n: int) -> float:
    """What a fit of all terms must leave, to give the dispersion."""
    return min(30, n / 2)


def from_full_fit(problem: Problem, full: Solution) -> Dispersion:
    """Pearson's χ² over the residual dof, from the unpenalised fit of all terms."""
    family, moments = problem.design.family, problem.design.moments
    df = moments.n - len(full.index) - problem.unfitted
    source = "least squares" if family.least_squares else "full model"
    estimate = Dispersion(moments.weight * full.point.pearson / df, source, df)
    if family.dispersed or is_overdispersed(problem, full.point.theta, estimate.value, df):
        return estimate
    return CHECKED


def is_overdispersed(problem: Problem, theta: Floats, dispersion: float, df: float) -> bool:
    """The one rule for counts at a fit of all terms, for the choice of λ and for the tests."""
    moments = problem.design.moments
    possible = problem.design.family.may_be_overdispersed(moments.mean, moments.yy)
    return bool(
        possible and dispersion > CLEAR_DISPERSION and farrington(problem, theta, df) > CLEAR_SCORE
    )


def error_bounds(problem: Problem, path: Path) -> Floats:
    """An upper bound on each fit's log error on new rows, in units of AIC.

    GCV estimates that error, but ever less reliably as the dof grow, so its plain minimum is often
    a fluke. The bound adds a multiple of the standard error of its difference from the first fit's.
    Skewed noise makes large fits look better still, since they absorb its few outliers.
    """
    n = problem.n
    df = np.maximum(n - path.dof, NO_DOF)
    error = np.sqrt(np.maximum(2 / df - 2 / df[0], 0))
    misfit = path.pearson if problem.design.family.robust_sigma else path.deviance  # bounded
    bound = n * (np.log(np.maximum(misfit / df**2, TINY)) + CAUTION * error)
    if not problem.design.family.least_squares:
        bound += SKEW_TOLL * np.maximum(2 * df[0] / 3 - df, 0)
    return np.where(df < min(2, df[0]), np.inf, bound)


def path_mean(problem: Problem, path: Path) -> Dispersion:
    """Pearson's χ² / (n - dof), averaged over the fits that predict well.

    Where the deviance is larger it stands in, as a large fit shrinks χ² the faster of the two.
    """
    df, bound = np.maximum(problem.n - path.dof, NO_DOF), error_bounds(problem, path)
    weights = np.exp((bound.min() - bound) / TEMPERATURE)
    estimates = np.maximum(path.pearson, path.deviance) / df
    value, left = (float(np.average(x, weights=weights)) for x in (estimates, df))
    return Dispersion(value, "path", left)


def from_path(problem: Problem, path: Path) -> Dispersion:
    """The dispersion where the model of all terms cannot be fitted."""
    estimate, best = path_mean(problem, path), int(error_bounds(problem, path).argmin())
    if problem.design.family.dispersed:
        return estimate
    if not estimate.value > CLEAR_DISPERSION or _excess(problem, path, best) < CLEAR_ON_A_PATH:
        return CHECKED
    # Signal that a fit has left out looks like overdispersion, but is gone from a larger fit.
    larger = max(best, int((path.dof <= problem.n / 3).sum()) - 1)
    return estimate if _excess(problem, path, larger) > CLEAR_ON_A_PATH / 2 else CHECKED


def _excess(problem: Problem, path: Path, row: int) -> float:
    return farrington(problem, path.theta[row], problem.n - path.dof[row])


def farrington(problem: Problem, theta: Floats, df: float) -> float:
    """Farrington's (1996) score for overdispersion. Unlike χ², it stays valid on sparse counts."""
    design = problem.design
    assert isinstance(design.family, GlmFamily)
    sums = partial(_farrington_sums, design.family, design.basis.matrix @ theta)
    total, variance = design.passes.total(sums)
    if not df > 0:  # a fit that interpolates shows no dispersion
        return 0.0
    return float((total - df) / np.sqrt(max(variance, 2.0) * df / problem.n))


def _farrington_sums(family: GlmFamily, coef: Floats, chunk: Chunk) -> Floats:
    """The statistic's sum over the rows, and its variance."""
    eta = chunk.linear(coef)
    slope, curvature = family.variance_derivatives(eta)
    skew = slope * (chunk.y - family.mean(eta)) / np.maximum(family.variance(eta), TINY)
    total = chunk.weights @ family.pearson_squares(chunk.y, eta) - chunk.frequencies @ skew
    return np.array([total, chunk.frequencies @ np.maximum(2 + curvature / chunk.precisions, 0)])

"""The dispersion φ, on which all fits of a path are judged. In the Gaussian family it is σ²."""

from functools import partial
from typing import NamedTuple

import numpy as np

from glfit._data.families import Family
from glfit._data.rows import Chunk
from glfit._data.types import Array
from glfit._engine.losses import pearson_squares
from glfit._engine.path import Solution
from glfit._risk.problem import Problem
from glfit._risk.trace import Trace

# These were chosen on the scenarios in benchmarks/, with other seeds than the published ones.
CAUTION = 1.25  # standard errors added to log GCV
TEMPERATURE = 4  # a fit whose bound is worse by this many units of AIC gets 1/e of the weight
SKEW_TOLL = 2  # outside the Gaussian family: units of AIC for each dof past a third of the rows

# Counts are clearly overdispersed if both are passed: the first is not chance, the second matters.
CLEAR_SCORE = 3.5  # standard errors
CLEAR_DISPERSION = 1.1


class Noise(NamedTuple):
    """The dispersion, and where it came from.

    `source` is "given", "least squares", "full model", "path", "family" (φ is 1) or "checked"
    (φ is 1 for counts that show no clear overdispersion). Files of format version 1 also
    have "pearson", which stands for another φ at each λ.
    """

    scale: float
    source: str
    df: float = 0.0  # the residual degrees of freedom behind an estimate


ONE, CHECKED = Noise(1.0, "family"), Noise(1.0, "checked")


def spare_rows(n: int) -> float:
    """The residual dof that a fit of all terms must leave, to give the dispersion."""
    return min(30, n / 2)


def is_fixed(problem: Problem) -> bool:
    """Whether φ is 1 whatever the fit: yes/no outcomes cannot be overdispersed."""
    family, moments = problem.design.family, problem.design.moments
    yes_no = family.name == "binomial" and moments.yy >= moments.xy[0] * (1 - 1e-12)
    return yes_no and not family.dispersed


def from_full_fit(problem: Problem, full: Solution) -> Noise:
    """Pearson's χ² over the residual dof, from the unpenalised fit of all terms."""
    family, moments = problem.design.family, problem.design.moments
    df = moments.n - len(full.index) - problem.spare_count
    source = "least squares" if family.gaussian else "full model"
    noise = Noise(moments.weight * full.point.pearson / df, source, df)
    if family.dispersed:
        return noise
    large = noise.scale > CLEAR_DISPERSION
    return noise if large and _farrington(problem, full.point.theta, df) > CLEAR_SCORE else CHECKED


def error_bounds(problem: Problem, trace: Trace) -> Array:
    """An upper bound on each fit's log error on new rows, in units of AIC.

    GCV estimates that error, but ever less reliably as the dof grow, so its plain minimum is often
    a fluke. The bound adds a multiple of the standard error of its difference from the first fit's.
    Skewed noise makes large fits look better still, since they absorb its few outliers.
    """
    n = problem.design.moments.n
    df = np.maximum(n - trace.dof, 1e-9)
    error = np.sqrt(np.maximum(2 / df - 2 / df[0], 0))
    bound = n * (np.log(np.maximum(trace.deviance / df**2, 1e-300)) + CAUTION * error)
    if not problem.design.family.gaussian:
        bound += SKEW_TOLL * np.maximum(2 * df[0] / 3 - df, 0)
    return np.where(df < min(2, df[0]), np.inf, bound)


def path_mean(problem: Problem, trace: Trace) -> Noise:
    """Pearson's χ² / (n - dof), averaged over the fits that predict well.

    Where the deviance is larger it stands in, as a large fit shrinks χ² the faster of the two.
    """
    df, bound = np.maximum(problem.design.moments.n - trace.dof, 1e-9), error_bounds(problem, trace)
    weights = np.exp((bound.min() - bound) / TEMPERATURE)
    estimates = np.maximum(trace.pearson, trace.deviance) / df
    scale, left = (float(np.average(x, weights=weights)) for x in (estimates, df))
    return Noise(scale, "path", left)


def from_path(problem: Problem, trace: Trace) -> Noise:
    """The dispersion where the model of all terms cannot be fitted."""
    noise, best = path_mean(problem, trace), int(error_bounds(problem, trace).argmin())
    if problem.design.family.dispersed:
        return noise
    if not noise.scale > CLEAR_DISPERSION or _excess(problem, trace, best) < CLEAR_SCORE:
        return CHECKED
    # Signal that a fit has left out looks like overdispersion, but is gone from a larger fit.
    larger = max(best, int((trace.dof <= problem.design.moments.n / 3).sum()) - 1)
    return noise if _excess(problem, trace, larger) > CLEAR_SCORE / 2 else CHECKED


def _excess(problem: Problem, trace: Trace, row: int) -> float:
    return _farrington(problem, trace.theta[row], problem.design.moments.n - trace.dof[row])


def _farrington(problem: Problem, theta: Array, df: float) -> float:
    """Farrington's (1996) score for overdispersion. Unlike χ², it stays valid on sparse counts."""
    design = problem.design
    sums = partial(_farrington_sums, design.family, design.basis.matrix @ theta)
    total, variance = design.rows.total(sums)
    return float((total - df) / np.sqrt(max(variance, 2.0) * df / design.moments.n))


def _farrington_sums(family: Family, coef: Array, chunk: Chunk) -> Array:
    """The statistic's sum over the rows, and its variance."""
    eta = chunk.X.times(coef) + chunk.offset
    slope, curvature = family.variance_slopes(eta)
    skew = slope * (chunk.y - family.mean(eta)) / np.maximum(family.variance(eta), 1e-300)
    total = chunk.weights @ pearson_squares(family, chunk.y, eta) - skew.sum()
    return np.array([total, np.maximum(2 + curvature / chunk.weights, 0).sum()])

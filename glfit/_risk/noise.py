"""The noise level σ², or more generally the family's scale."""

from typing import NamedTuple

import numpy as np

from glfit._data.types import Array
from glfit._risk.problem import Problem
from glfit._risk.trace import Trace, Tracer

# Both were chosen on the scenarios in benchmarks/, with other seeds than the published ones.
CAUTION = 1.25  # standard errors added to log GCV
TEMPERATURE = 4  # a fit whose bound is worse by this many units of AIC gets 1/e of the weight


class Noise(NamedTuple):
    """`source` is "given", "least squares", "path", "pearson" (one per λ) or "family" (1)."""

    scale: float
    source: str
    df: float = 0.0  # the residual degrees of freedom behind an estimate

    def along(self, trace: Trace, n: int) -> Array:
        if self.source == "pearson":
            return trace.pearson / (n - trace.dof)
        return np.full(len(trace), self.scale)


def direct_noise(problem: Problem, sigma: float | None) -> Noise | None:
    """The noise level, unless it has to come from the path."""
    family, moments = problem.design.family, problem.design.moments
    if sigma is not None:
        return Noise(sigma**2, "given")
    if not family.dispersed:
        return Noise(1.0, "family")
    index = problem.saturating(min(30, moments.n / 2))
    if index is None:
        return None
    if not family.gaussian:
        return Noise(np.nan, "pearson")
    df = moments.n - len(index) - problem.spare_count
    return Noise(
        2 * moments.weight * problem.unpenalised(index).point.loss / df, "least squares", df
    )


def noise_from_path(tracer: Tracer, trace: Trace) -> tuple[Noise, Trace]:
    """RSS / (n - dof), averaged over the fits that predict well, and the path that this took.

    GCV estimates the error on new rows, but ever less reliably as the dof grow, so its plain
    minimum is often a fluke. Each fit is therefore judged by an upper bound: log GCV, plus a
    multiple of the standard error of its difference from the null model's.
    """
    n = tracer.problem.design.moments.n
    while True:
        df = np.maximum(n - trace.dof, 1e-9)
        variance, error = trace.pearson / df, np.sqrt(np.maximum(2 / df - 2 / df[0], 0))
        bound = np.log(np.maximum(variance / df, 1e-300)) + CAUTION * error
        bound[df < min(2, df[0])] = np.inf
        weights = np.exp((bound.min() - bound) * n / TEMPERATURE)
        scale, dof_left = (float(np.average(x, weights=weights)) for x in (variance, df))
        longer = tracer.grow(trace, scale) if bound.argmin() == len(trace) - 1 else None
        if longer is None:
            return Noise(scale, "path", dof_left), trace
        trace = longer

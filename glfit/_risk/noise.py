"""The noise level σ², or more generally the family's scale."""

from typing import NamedTuple

import numpy as np

from glfit._data.types import Array
from glfit._risk.problem import Problem
from glfit._risk.trace import Trace, Tracer

CAUTION = 1.0  # standard errors added to GCV; chosen by the simulation in benchmarks/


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
    """RSS / (n - dof) where an upper confidence bound on GCV is least, and the path that took.

    GCV estimates the error on new rows, but its relative standard error is √(2 / (n - dof)). Near
    interpolation that is so large that the plain minimum is often a fluke.
    """
    n = tracer.problem.design.moments.n
    while True:
        df = np.maximum(n - trace.dof, 1e-9)
        bound = trace.pearson / df**2 * np.exp(np.minimum(CAUTION * np.sqrt(2 / df), 50))
        best = int(np.where(df >= min(2, df.max()), bound, np.inf).argmin())
        noise = Noise(float(trace.pearson[best] / df[best]), "path", float(df[best]))
        longer = tracer.grow(trace, noise.scale) if best == len(trace) - 1 else None
        if longer is None:
            return noise, trace
        trace = longer

"""The criteria that need only the deviance, the dof and the noise level."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from glfit._data.families import Family
from glfit._data.rows import Chunk
from glfit._data.types import Array
from glfit._risk.noise import Noise
from glfit._risk.problem import Problem
from glfit._risk.trace import Trace

COLUMNS = ("sure", "cp", "aic", "aicc", "bic", "gcv")
ON_DEMAND = ("ebic", "loo", "cv", "projection", "estimation")
GAUSSIAN_ONLY = ("sure", "cp", "projection", "estimation")


class Scored(NamedTuple):
    """A path with the scale and the log-likelihood at each λ."""

    trace: Trace
    scale: Array
    llf: Array

    def row(self, k: int) -> "Scored":
        return Scored(self.trace.row(k), self.scale[k : k + 1], self.llf[k : k + 1])

    def criteria(self, n: int, gaussian: bool) -> dict[str, Array]:
        dof, deviance, scale = self.trace.dof, self.trace.deviance, self.scale
        aic = -2 * self.llf + 2 * dof
        with np.errstate(all="ignore"):
            misfit = np.where(deviance > 0, deviance / scale, 0)
            values = {
                "sure": deviance - n * scale + 2 * scale * dof,
                "cp": misfit - n + 2 * dof,
                "aic": aic,
                "aicc": np.where(n - dof > 1, aic + 2 * dof * (dof + 1) / (n - dof - 1), np.inf),
                "bic": -2 * self.llf + dof * np.log(n),
                "gcv": np.where(n - dof > 1e-6, n * deviance / (n - dof) ** 2, np.inf),
            }
        return {k: v for k, v in values.items() if gaussian or k not in GAUSSIAN_ONLY}


def score(problem: Problem, trace: Trace, noise: Noise) -> Scored:
    design = problem.design
    n, scale = design.moments.n, noise.along(trace, design.moments.n)
    with np.errstate(all="ignore"):
        if design.family.gaussian:
            variance = trace.deviance / n if noise.source == "least squares" else scale
            top = (design.moments.log_weight - n * np.log(2 * np.pi * variance)) / 2
        else:
            variance, (distinct, back) = scale, np.unique(scale, return_inverse=True)
            top = design.rows.total(partial(_saturated, design.family, distinct))[back]
        return Scored(trace, scale, top - np.where(variance > 0, trace.deviance / variance / 2, 0))


def _saturated(family: Family, scales: Array, chunk: Chunk) -> Array:
    return np.array([family.saturated(chunk.y, chunk.weights, scale) for scale in scales])


def extended_bic(bic: Array, chosen: Array, candidates: int) -> Array:
    """BIC plus twice the log of the number of models of each size (Chen and Chen's γ = 1).

    That number falls again past half the candidates, which must not reward a larger model.
    """
    size = np.minimum(chosen, candidates // 2)
    return bic - 2 * (np.log1p(candidates) + special.betaln(size + 1, candidates - size + 1))


def lowest(values: Array) -> int:
    """The position of the minimum; of equal ones the first, which is the simplest model."""
    return int(np.where(np.isnan(values), np.inf, values).argmin())

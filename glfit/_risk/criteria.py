"""The criteria that need only the deviance, the dof and the noise level."""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import special

from glfit._data.families import Family
from glfit._data.rows import Chunk
from glfit._data.types import Array
from glfit._risk.dispersion import Noise, is_fixed
from glfit._risk.problem import Problem
from glfit._risk.trace import Trace

COLUMNS = ("sure", "cp", "aic", "aicc", "bic", "gcv", "qaic")
ON_DEMAND = ("ebic", "loo", "cv", "projection", "estimation")
GAUSSIAN_ONLY = ("sure", "cp", "projection", "estimation")


class Scored(NamedTuple):
    """A path with the scale and the log-likelihood at each λ."""

    trace: Trace
    scale: Array
    llf: Array

    def row(self, k: int) -> "Scored":
        return Scored(self.trace.row(k), self.scale[k : k + 1], self.llf[k : k + 1])

    def criteria(self, n: int, gaussian: bool, scale: float) -> dict[str, Array]:
        values = closed_form(self.trace.deviance, self.trace.dof, self.llf, scale, n)
        return {k: v for k, v in values.items() if gaussian or k not in GAUSSIAN_ONLY}


def closed_form(deviance: Array, dof: Array, llf: Array, scale: float, n: int) -> dict[str, Array]:
    aic = -2 * llf + 2 * dof
    with np.errstate(all="ignore"):
        misfit = np.where(deviance > 0, deviance / scale, 0)
        return {
            "sure": deviance - n * scale + 2 * scale * dof,
            "cp": misfit - n + 2 * dof,
            "aic": aic,
            "aicc": np.where(n - dof > 1, aic + 2 * dof * (dof + 1) / (n - dof - 1), np.inf),
            "bic": -2 * llf + dof * np.log(n),
            "gcv": np.where(n - dof > 1e-6, n * deviance / (n - dof) ** 2, np.inf),
            "qaic": misfit + 2 * dof,
        }


def default_criterion(problem: Problem) -> str:
    """Counts are judged by QAIC, which is AIC unless they are overdispersed."""
    family = problem.design.family
    if family.gaussian:
        return "sure"
    return "aic" if is_fixed(problem) or (family.dispersed and not family.quasi) else "qaic"


class Scorer:
    """Turns deviances into log-likelihoods and criteria, all on one dispersion."""

    def __init__(self, problem: Problem, noise: Noise) -> None:
        self._design, self.noise, self.n = problem.design, noise, problem.design.moments.n
        # The likelihood of counts has no dispersion, even where QAIC allows for one.
        self._scale = noise.scale if problem.design.family.dispersed else 1.0

    @cached_property
    def _saturated(self) -> float:
        if not self._scale > 0:
            return np.inf
        return self._design.rows.total(partial(_saturated, self._design.family, self._scale))

    def llf(self, deviance: Array) -> Array:
        variance = np.full(len(deviance), self._scale)
        with np.errstate(all="ignore"):
            if self._design.family.gaussian:
                variance = deviance / self.n if self.noise.source == "least squares" else variance
                top = (self._design.moments.log_weight - self.n * np.log(2 * np.pi * variance)) / 2
            else:
                top = self._saturated
            return top - np.where(variance > 0, deviance / variance / 2, 0)

    def criteria(self, deviance: Array, dof: Array) -> dict[str, Array]:
        return closed_form(deviance, dof, self.llf(deviance), self.noise.scale, self.n)

    def score(self, trace: Trace) -> Scored:
        return Scored(trace, np.full(len(trace), self._scale), self.llf(trace.deviance))


def _saturated(family: Family, scale: float, chunk: Chunk) -> float:
    return family.saturated(chunk.y, chunk.weights, scale)


def extended_bic(bic: Array, chosen: Array, candidates: int) -> Array:
    """BIC plus twice the log of the number of models of each size (Chen and Chen's γ = 1).

    That number falls again past half the candidates, which must not reward a larger model.
    """
    size = np.minimum(chosen, candidates // 2)
    return bic - 2 * (np.log1p(candidates) + special.betaln(size + 1, candidates - size + 1))


def lowest(values: Array) -> int:
    """The position of the minimum; of equal ones the first, which is the simplest model."""
    return int(np.where(np.isnan(values), np.inf, values).argmin())

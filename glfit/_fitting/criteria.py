"""The criteria that need only the deviance, the dof and the dispersion."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from glfit._data.types import Floats, Index
from glfit._families import Family
from glfit._fitting.dispersion import Dispersion
from glfit._fitting.path import Path
from glfit._fitting.problem import Problem
from glfit._runtime.errors import InputError, choose

CLOSED_FORM = ("sure", "cp", "aic", "aicc", "bic", "gcv", "qaic")
ON_DEMAND = ("ebic", "loo", "cv", "reml", "projection", "estimation")
# Rows per column from which a concave penalty's jumps are too few to mislead SURE, and AIC.
ROWS_FOR_SURE, ROWS_FOR_AIC = 2, 5
ROWS_FOR_ROBUST_AIC = 100
DEVIANCE_FOR_AIC = 20  # for each dof, in a fit of classes
INTERPOLATES = 1e-6  # residual dof below which GCV is 0 over 0


@dataclass(frozen=True)
class ScoredPath(Path):
    """A path with the log-likelihood at each λ, and the dispersion in that."""

    scale: Floats
    llf: Floats


def check_criterion(name: object, family: Family, extra: tuple[str, ...] = ()) -> str:
    """The name of a criterion that the family has, or one of `extra`."""
    name = name.lower() if isinstance(name, str) else name
    name = choose("The criterion", name, CLOSED_FORM + ON_DEMAND + extra)
    if name not in family.criteria + extra:
        others = ", ".join(
            other for other in ("sure", "aic", "bic", "loo") if other in family.criteria
        )
        raise InputError(f"{name} {_why_not(name, family)}. Use {others} or cv.")
    return name


def _why_not(name: str, family: Family) -> str:
    if family.robust_sigma and name in ("qaic", "gcv"):
        return "is made for squares or a likelihood, and would not resist outliers"
    if name == "qaic":
        return f"allows for a dispersion, which the {family.name} family does not have"
    if name in ("loo", "gcv"):
        return "leaves out single rows, but a partial likelihood is not a sum over rows"
    if family.constant_hessian:
        return "is worked out for one response only"
    return (
        "rests on Stein's lemma, which holds for Gaussian noise only, not for the "
        f"{family.name} family"
    )


def default_criterion(problem: Problem, path: Path, dispersion: float, separated: bool) -> str:
    """The family's, unless the fit can jump to so many terms that the dof miss much of its cost.

    EBIC charges for that search. It also stays away from the end of a path that is `separated`.
    """
    family, moments = problem.design.family, problem.design.moments
    if problem.reml is not None:
        return "reml"
    enough = problem.width * (ROWS_FOR_SURE if family.constant_hessian else ROWS_FOR_AIC)
    # EBIC takes the dispersion of counts as 1, so QAIC may be the stricter of the two.
    stricter = not family.dispersed and 2 * dispersion > max(np.log(problem.n), 2)
    if not (problem.penalty.convex or stricter or (problem.n >= enough and not separated)):
        return "ebic"
    # AIC trusts a quadratic loss, which fails on a random effect's levels of few rows.
    random = problem.penalty.convex and any(term.random for term in problem.terms)
    if random and not family.constant_hessian and "loo" in family.criteria:
        return "loo"
    # A robust loss has no true dispersion, which AIC needs where the rows are not many.
    if family.robust_sigma and problem.n < ROWS_FOR_ROBUST_AIC * problem.width:
        return "loo"
    if family.categorical:
        return _for_classes(problem, path)
    return family.default_criterion(moments.mean, moments.yy)


def _for_classes(problem: Problem, path: Path) -> str:
    """AIC runs to separation if its fit leaves little deviance, as the dof then stop growing."""
    best = lowest(path.deviance + 2 * path.dof)
    if problem.n <= problem.width:
        return "aicc"
    return "aic" if path.deviance[best] >= DEVIANCE_FOR_AIC * path.dof[best] else "loo"


def closed_form(
    path: ScoredPath, family: Family, dispersion: float, rows: int
) -> dict[str, Floats]:
    deviance, dof, llf, (n, cases) = path.deviance, path.dof, path.llf, family.cases(rows)
    aic, optimism = -2 * llf + 2 * dof, 2 * (dof + path.correlation_dof)
    with np.errstate(all="ignore"):
        misfit = np.where(deviance > 0, deviance / dispersion, 0)
        return {
            "sure": deviance - n * dispersion + dispersion * optimism,
            "cp": misfit - n + optimism,
            "aic": aic,
            "aicc": np.where(n - dof > 1, aic + 2 * dof * (dof + 1) / (n - dof - 1), np.inf),
            "bic": -2 * llf + dof * np.log(cases),
            "gcv": np.where(n - dof > INTERPOLATES, n * deviance / (n - optimism / 2) ** 2, np.inf),
            "qaic": misfit + 2 * dof,
        }


class Scorer:
    """Turns deviances into log-likelihoods and criteria, all on one dispersion."""

    def __init__(self, problem: Problem, dispersion: Dispersion) -> None:
        self._family = family = problem.design.family
        self.dispersion, self._rows = dispersion.value, problem.design.moments.n
        # The likelihood of counts has no dispersion, even where QAIC allows for one.
        self._scale = dispersion.value if family.dispersed else 1.0
        # σ² is profiled out only if it comes from least squares. Otherwise AIC would choose a fit
        # that interpolates.
        profile = dispersion.source == "least squares"
        self._llf = family.likelihood(problem.design.sample, self._scale, profile)

    def criteria(self, path: Path) -> dict[str, Floats]:
        return closed_form(self.score(path), self._family, self.dispersion, self._rows)

    def score(self, path: Path) -> ScoredPath:
        scale = np.full(len(path), self._scale)
        misfit = path.deviance if self._family.noise_correlation is None else path.pearson
        return ScoredPath(**vars(path), scale=scale, llf=self._llf(misfit))


def extended_bic(bic: Floats, chosen: Index, candidates: int) -> Floats:
    """BIC plus twice the log of the number of models of each size (Chen and Chen's γ = 1).

    That number falls again past half the candidates, which must not reward a larger model.
    """
    size = np.minimum(chosen, candidates // 2)
    return bic - 2 * (np.log1p(candidates) + special.betaln(size + 1, candidates - size + 1))


def lowest(values: Floats) -> int:
    """The position of the minimum; of equal ones the first, which is the simplest model."""
    return int(np.where(np.isnan(values), np.inf, values).argmin())

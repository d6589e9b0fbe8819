"""Where the default criterion is known to fail, leave-one-out checks its choice.

AIC and SURE estimate the error at the training rows, from the dof alone. Two kinds of fit escape
them. Near separation the dof stop growing while the deviance still falls. And a surface can bend to
a few isolated rows at the cost of a few dof, and then swing wildly between them.
"""

from typing import NamedTuple

from glfit._data.types import TINY, Floats
from glfit._families import GlmFamily
from glfit._fitting.path import Path
from glfit._fitting.problem import Problem
from glfit._fitting.risk_estimates import leave_one_out

NEAR_SEPARATION = 5  # deviance for each dof, below which a fit of yes/no data is checked
CLEARLY_WORSE = 1.1  # a ratio of errors


class Overruling(NamedTuple):
    """Leave-one-out errors on the whole path, and what was wrong with the default's fit."""

    estimates: dict[str, Floats]
    fault: str


def check_by_loo(problem: Problem, path: Path, criterion: str, row: int) -> Overruling | None:
    """`criterion` is the default, and chooses `row`. None if that choice stands."""
    if not row or not (fault := _suspicion(problem, path.row(row), criterion)):
        return None
    found = leave_one_out(problem, path)
    stands = not found["loo"][row] > CLEARLY_WORSE * found["loo"].min()
    return None if stands else Overruling(found, fault)


def _suspicion(problem: Problem, fit: Path, criterion: str) -> str:
    """It costs one evaluation at most, since the check on the whole path costs a hundred."""
    design, deviance, dof = problem.design, fit.deviance[0], fit.dof[0]
    family = design.family
    yes_no = isinstance(family, GlmFamily) and family.takes_classes and criterion == "aic"
    if yes_no and deviance < NEAR_SEPARATION * dof:
        return "all but separates the outcomes"
    flexible = any(term.flexible for term in problem.terms)
    if flexible and "loo" in family.criteria and criterion in ("sure", "aic", "qaic"):
        # With equal leverages the leave-one-out error would be this, which is GCV.
        even = deviance / design.moments.n / max(1 - dof / problem.n, TINY**0.25) ** 2
        if leave_one_out(problem, fit)["loo"][0] > CLEARLY_WORSE * even:
            return "bends a surface or a curve to isolated rows"
    return ""

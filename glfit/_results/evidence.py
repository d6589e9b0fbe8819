"""The training rows behind a result, and what can be worked out only from them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from glfit._data import progress, threads
from glfit._data.rows import Rows
from glfit._data.types import Array
from glfit._errors import InputError, choose
from glfit._results.record import Record
from glfit._risk import estimates
from glfit._risk.criteria import (
    COLUMNS,
    GAUSSIAN_ONLY,
    ON_DEMAND,
    Scored,
    Scorer,
    extended_bic,
    lowest,
)
from glfit._risk.problem import Problem
from glfit._risk.sensitivity import Sensitivity
from glfit._risk.trace import Trace, Tracer
from glfit._risk.validation import CrossValidation, Folds

LARGE = 400  # columns from which threads in the engine pay


@contextmanager
def working(width: int, show_progress: bool | None) -> Iterator[None]:
    """The setting for any long computation."""
    try:
        with threads.managed(width >= LARGE), progress.showing(show_progress):
            yield
    except MemoryError as error:
        raise InputError(
            f"The model does not fit in memory ({error}). Use fewer columns."
        ) from None
    except (FloatingPointError, np.linalg.LinAlgError) as error:
        raise InputError(
            f"The computation overflowed ({error}). Rescale very large columns, weights or offsets."
        ) from None


@dataclass(frozen=True)
class Evidence:
    model: Any
    problem: Problem
    frame: Any  # the formula's columns on the rows used, or on a sample; None for arrays
    folds: Folds | tuple[int, Any]  # or their number and a seed
    progress: bool | None

    @property
    def rows(self) -> Rows:
        return self.problem.design.raw

    def working(self) -> Any:
        return working(self.problem.design.layout.width, self.progress)

    def sensitivity(self, trace: Trace) -> Sensitivity:
        return next(estimates.sensitivities(self.problem, trace))

    def solve(self, record: Record, lam: float) -> Scored:
        """The fit at a λ off the grid, from the nearest above it."""
        tracer, trace = Tracer(self.problem, record.tol), record.path.trace
        above = np.flatnonzero((trace.lam > lam) & (trace.lam < tracer.solver.lam_max))
        if len(above):
            point = self.problem.loss.at(trace.theta[above[-1]])
            tracer.solver.restart(trace.lam[above[-1]], point)
        return Scorer(self.problem, record.noise).score(tracer.follow(np.array([lam])))

    def estimator(self, name: str, scale: float, tol: float) -> Callable[[Trace], dict[str, Array]]:
        """A function that gives a criterion on one stretch of the path after another."""
        if name == "cv":
            return CrossValidation(self.problem, self.folds, tol)
        if name == "loo":
            return partial(estimates.leave_one_out, self.problem)
        if name in ("sure_rmse", "u_norm"):
            return partial(estimates.reliability, self.problem, scale)
        return estimates.ProjectionRisk(self.problem, scale, name)


def require(evidence: Evidence | None, what: str) -> Evidence:
    if evidence is None:
        raise InputError(
            f"{what} needs the training data, which a loaded model does not hold. Fit the model "
            "again."
        )
    return evidence


def check_criterion(name: Any, family_name: str, extra: tuple[str, ...] = ()) -> str:
    name = choose(
        "The criterion",
        name.lower() if isinstance(name, str) else name,
        COLUMNS + ON_DEMAND + extra,
    )
    if name in GAUSSIAN_ONLY and family_name != "gaussian":
        raise InputError(
            f"{name} rests on Stein's lemma, which holds for Gaussian noise only, not for the "
            f"{family_name} family. Use aic, bic, loo or cv."
        )
    return name


def criterion(record: Record, evidence: Evidence | None, name: str) -> Array:
    if name in record.criteria:
        return record.criteria[name]
    if name == "ebic":
        chosen = (record.selected(record.path.trace.theta) & ~record.free).sum(axis=1)
        candidates = int((~record.free).sum()) - record.n_left_out
        return extended_bic(record.criteria["bic"], chosen, candidates)
    if name not in record.computed:
        evidence = require(evidence, name)
        with evidence.working():
            estimate = evidence.estimator(name, record.noise.scale, record.tol)
            record.computed.update(estimate(record.path.trace))
    return record.computed[name]


def pick(record: Record, evidence: Evidence | None, name: str) -> int:
    """The row of the path that a criterion chooses."""
    values = criterion(record, evidence, name.removesuffix("_1se"))
    best = lowest(values)
    if name == "cv_1se" and np.isfinite(error := record.computed["cv_se"][best]):
        return int((values <= values[best] + error).argmax())
    return best

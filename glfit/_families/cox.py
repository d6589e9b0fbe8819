"""Survival times, by Cox's proportional hazards. The loss is the partial deviance / (2 Σw)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from glfit._data.rows import Chunk, Table
from glfit._data.types import Floats, Index, Mask
from glfit._engine import algebra
from glfit._engine.hessian import Hessian, Product
from glfit._engine.loss import Iterate, Loss, Traits
from glfit._errors import InputError, choose, show, some
from glfit._families.base import LOSS_ROUNDING
from glfit._families.joint import JointFamily, Loadings
from glfit._families.links import Log
from glfit._families.losses import LossData
from glfit._families.risk_sets import EVENT, START, STOP, Risks, RiskSets
from glfit._families.tied_times import with_ties_restored
from glfit._runtime import limits
from glfit._runtime.caching import cached_property

SEPARATED = 1e-2  # the deviance per event of a fit that ranks every event first in its risk set
ROOT_UP_TO = 3000  # rows; the root of G from more would take longer than G's own factor


@dataclass(frozen=True, eq=False)
class Cox(JointFamily):
    """A row's y is its event, stop, start and stratum. η is centred, and has no intercept."""

    ties: str = "efron"
    events: int = 0  # their number in the training rows

    name, links, statsmodels_name = "cox", (Log,), "PHReg"
    survival, has_intercept = True, False
    criteria = ("aic", "aicc", "bic", "ebic", "cv")

    @property
    def loadings(self) -> Loadings:
        return Loadings(np.zeros((1, 0)), np.ones((1, 1)))

    def with_ties(self, ties: object) -> Self:
        return replace(self, ties=choose("ties", ties, ("efron", "breslow")))

    def with_response(self, rows: Table, labels: object) -> Self:
        return replace(self, events=int(rows.frequencies @ rows.y[:, EVENT]))

    def risk_sets(self, rows: Chunk | Table) -> RiskSets:
        return RiskSets(rows.y, rows.weights, rows.frequencies, self.ties == "efron")

    def as_given(self, y: Floats) -> Floats:
        return y[:, [START, STOP, EVENT] if np.isfinite(y[:, START]).all() else [STOP, EVENT]]

    def cases(self, rows: int) -> tuple[int, int]:
        """Events, not rows, carry the information, as in R's BIC."""
        return self.events, self.events

    def default_criterion(self, mean: float, mean_square: float) -> str:
        """A partial likelihood can grow by over 2 for each dof to the end, and so mislead AIC."""
        return "aicc"

    def deviance(self, y: Floats, eta: Floats) -> Floats:
        raise TypeError("the partial deviance is not a sum over rows")

    def mean(self, eta: Floats) -> Floats:
        return np.exp(eta[:, 0])

    def outcomes(self, y: Floats) -> Mask:
        return y[:, [EVENT]] > 0

    def intercepts(self, data: LossData) -> Floats:
        return np.zeros(0)

    def information(self, data: LossData, dispersion: float) -> float:
        return data.moments.weight * data.moments.mean

    def loss(self, data: LossData) -> Loss:
        return _PartialLoss(self, data)

    def likelihood(
        self, data: LossData, dispersion: float, profile: bool
    ) -> Callable[[Floats], Floats]:
        top = self.risk_sets(data.rows.local()).saturated
        return lambda deviance: top - deviance / 2

    def check_classes(self, classes: object) -> None:
        raise InputError("The cox family needs times and events. Write Surv(time, event) ~ ...")

    def response(
        self, y: Floats, weights: Floats, name: str, index: pd.Index
    ) -> tuple[Floats, Floats]:
        """From (time, event) or (start, stop, event). Strata are filled in afterwards."""
        if y.ndim != 2 or y.shape[1] > 3 or y.shape[1] < 2:
            raise InputError(
                f"The cox family needs times and events, but the response {name} has "
                f"{y.shape[1] if y.ndim == 2 else 1} column(s). Write Surv(time, event) or "
                "Surv(start, stop, event); as arrays, give those columns in that order."
            )
        given, y = y, np.column_stack([with_ties_restored(y[:, :-1]), y[:, -1]])
        stop, start = y[:, -2], y[:, 0] if y.shape[1] == 3 else np.full(len(y), -np.inf)
        if (bad := (y[:, :-1] < 0).any(axis=1)).any():
            raise InputError(
                f"The response {name} has a negative time, {y[bad.argmax(), :-1].min():g}, in row "
                f"{show(index[bad.argmax()])}. Correct it, or count from an earlier origin."
            )
        if (bad := stop <= start).any():
            k = bad.argmax()
            rounding = " by more than rounding" if given[k, 1] > given[k, 0] else ""
            raise InputError(
                f"The response {name} stops at {stop[k]:g} in row {show(index[k])}, which is not "
                f"after its start at {start[k]:g}{rounding}. Correct or drop such rows; there "
                f"are {bad.sum():,}."
            )
        return np.column_stack([_events(y[:, -1], name), stop, start, np.zeros(len(y))]), weights

    def describe(self, response: str, classes: object) -> str:
        return f"{self.events:,} events, with {self.ties.title()}'s rule for ties"


def _events(codes: Floats, name: str) -> Floats:
    """0 and 1, or as in R 1 and 2."""
    found = np.unique(codes)
    events = codes - (found[-1] == 2)
    if not np.isin(events, (0, 1)).all():
        listed = some([f"{code:g}" for code in found], 5)
        raise InputError(
            f"The events of {name} must be 0 and 1, 1 and 2, or False and True, the second for an "
            f"event. They are {listed}. Name the event, as in Surv(time, status == 2), and give "
            "the time first."
        )
    if not events.any():
        raise InputError(
            f"The response {name} has no events: every row is censored, so there is nothing to "
            "fit. Check the event column, in which 1 or True marks an event."
        )
    return events


def _within(blocks: Index, values: Floats) -> Floats:
    """The values less the middle row's of their block.

    The likelihood is the same, but G is a difference, which would lose digits to what differs only
    between blocks.
    """
    if not np.ptp(blocks[blocks > 0]):
        return values
    order, sizes = np.argsort(blocks, kind="stable"), np.bincount(blocks)
    return values - values[order[(sizes.cumsum() - 1 - sizes // 2)[blocks]]]


class _PartialLoss:
    """It holds the rows, latest first, so that the sums over risk sets read them in order."""

    def __init__(self, family: Cox, data: LossData) -> None:
        table = data.rows.local()
        limits.check_matrix(table.n, table.n_dense, "A Cox model", "Use fewer rows or terms.")
        chunk = table.chunk(slice(None)) if data.held is None else data.held[0]
        chunk = chunk.take(np.lexsort((-chunk.y[:, STOP], chunk.y[:, -1])))
        self._sets = family.risk_sets(chunk._replace(weights=chunk.weights / chunk.weights.sum()))
        blocks = self._sets.blocks()
        X = chunk.X._replace(dense=_within(blocks, chunk.X.dense))
        self._product = Product(X.joined(), data.basis[:, 1:])
        self._offset = _within(blocks, chunk.offset)
        self._rate = rate = float(self._sets.deaths.sum())
        self.traits = Traits(False, True, True, False, rate, LOSS_ROUNDING * rate * np.log(table.n))

    def at(self, theta: Floats) -> Iterate:
        with np.errstate(all="ignore"):  # a trial step may overflow; its loss is then not finite
            risks = self._sets.at(self._product.times(theta) + self._offset)
            scores, deviance = self._product.scores(risks.scores), risks.deviance
        hessian = _PartialHessian(self._product, risks)
        separates = deviance < SEPARATED * self._rate
        return Iterate(theta, scores, deviance / 2, hessian, deviance, separates)

    def restricted(self, index: Index) -> Callable[[Floats], Floats] | None:
        if not self._product.dense or len(self._offset) > ROOT_UP_TO:
            return None
        Z = self._product.columns(index)

        def scores(part: Floats) -> Floats:
            with np.errstate(all="ignore"):
                return algebra.times(
                    Z.T, self._sets.at(algebra.times(Z, part) + self._offset).scores
                )

        return scores

    def information(self, theta: Floats, source: Floats) -> Hessian:
        return self.at(theta).hessian


class _PartialHessian:
    """G = X' diag(expected) X - M'M, where M holds the means of the risk sets."""

    def __init__(self, product: Product, risks: Risks) -> None:
        self._product, self._risks = product, risks
        self.rows = len(risks.sets.y) if len(risks.sets.y) <= ROOT_UP_TO else np.inf

    def _factors(self, index: Index) -> tuple[Floats, Floats]:
        limits.check_matrix(
            len(self._risks.sets.y), len(index), "The active set", "Stop at a larger lambda."
        )
        X = np.ascontiguousarray(self._product.columns(index))
        means = self._risks.means(X)
        X *= np.sqrt(self._risks.expected)[:, None]
        return X, means

    def block(self, left: Index, right: Index) -> Floats:
        if not len(left) * len(right):
            return np.zeros((len(left), len(right)))
        if right is left:
            X, means = self._factors(left)
            return algebra.gram_of(X) - algebra.gram_of(means)
        pushed = self._risks.times(self._product.columns(right))
        return algebra.times(self._product.columns(left).T, pushed)

    def times(self, x: Floats) -> Floats:
        return self._product.scores(self._risks.times(self._product.times(x)[:, None])[:, 0])

    @cached_property
    def _root(self) -> Floats:
        values, vectors = np.linalg.eigh(self._risks.times(np.eye(len(self._risks.sets.y))))
        return (vectors * np.sqrt(np.maximum(values, 0))).T

    def columns(self, index: Index) -> Floats:
        if not np.isfinite(self.rows):
            return algebra.cholesky(self.block(index, index)).T
        return algebra.times(self._root, self._product.columns(index))

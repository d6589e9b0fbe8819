"""Survival times, by Cox's proportional hazards."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from glfit._data.rows import Table
from glfit._data.sums import Sample
from glfit._data.types import Floats, Mask
from glfit._families.base import LOSS_ROUNDING, LossScale, SurvivalFamily
from glfit._families.links import Log
from glfit._families.loadings import Loadings
from glfit._families.risk_sets import EVENT, START, STOP, RiskSets
from glfit._families.tied_times import with_ties_restored
from glfit._runtime.errors import InputError, choose, show, some


@dataclass(frozen=True, eq=False)
class Cox(SurvivalFamily):
    """A row's y is its event, stop, start and stratum. η is centred, and has no intercept."""

    ties: str = "efron"
    events: int = 0  # their number in the training rows

    name, links, statsmodels_name = "cox", (Log,), "PHReg"

    @property
    def loadings(self) -> Loadings:
        return Loadings(np.zeros((1, 0)), np.ones((1, 1)))

    def with_ties(self, ties: object) -> Self:
        return replace(self, ties=choose("ties", ties, ("efron", "breslow")))

    def with_response(self, rows: Table, labels: object) -> Self:
        return replace(self, events=int(rows.frequencies @ rows.y[:, EVENT]))

    def risk_sets_of(self, y: Floats, weights: Floats, frequencies: Floats) -> RiskSets:
        return RiskSets(y, weights, frequencies, self.ties == "efron")

    def as_given(self, y: Floats) -> Floats:
        return y[:, [START, STOP, EVENT] if np.isfinite(y[:, START]).all() else [STOP, EVENT]]

    def cases(self, rows: int) -> tuple[int, int]:
        """Events, not rows, carry the information, as in R's BIC."""
        return self.events, self.events

    def default_criterion(self, mean: float, mean_square: float) -> str:
        """A partial likelihood can grow by over 2 for each dof to the end, and so mislead AIC."""
        return "aicc"

    def mean_slopes(self, eta: Floats) -> Floats:
        return np.exp(eta)[:, None, None]

    def observed(self, y: Floats) -> Floats:
        return y[:, EVENT]

    def outcomes(self, y: Floats) -> Mask:
        return y[:, [EVENT]] > 0

    def intercepts(self, sample: Sample) -> Floats:
        return np.zeros(0)

    def loss_scale(self, sample: Sample) -> LossScale:
        rate = sample.moments.mean  # of events
        return LossScale(rate, LOSS_ROUNDING * rate * np.log(sample.rows.n))

    def effective_rows(self, sample: Sample, dispersion: float) -> float:
        return sample.moments.weight * sample.moments.mean

    def likelihood(
        self, sample: Sample, dispersion: float, profile: bool
    ) -> Callable[[Floats], Floats]:
        top = self.risk_sets(sample.rows.local()).saturated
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

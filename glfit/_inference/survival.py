"""What a Cox fit says beyond its coefficients: its baseline, concordance and residuals."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glfit._data.types import Floats, Index
from glfit._families import SurvivalFamily
from glfit._families.risk_sets import EVENT, START, STOP, STRATUM, Risks, RiskSets
from glfit._fitting.fit import Fit
from glfit._runtime.errors import InputError

ROUNDING = 1e-9  # in the weight that an event outlasts
SAME_RISK = 10  # decimals of η; rows that are alike may differ by rounding


class Baseline(NamedTuple):
    """The cumulative hazard at η = 0, by Breslow's estimate with the fit's rule for ties."""

    strata: Floats  # those of the training rows, rising
    last: Floats  # by stratum: the end of its follow-up
    owner: Index  # by step: its stratum's place among those
    times: Floats  # by step, rising within each stratum
    log_hazard: Floats  # by step
    concordance: float

    def steps(self, places: Any, times: Floats) -> Index:
        """The last step up to each time in its stratum, or -1."""
        # Complex numbers sort by their real part first.
        keys = self.owner + 1j * self.times
        found = keys.searchsorted(places + 1j * np.clip(times, -1, keys.imag.max()), "right") - 1
        return np.where(self.owner[found] == places, found, -1)

    def hazard(self, steps: Index, eta: Floats) -> Floats:
        """The cumulative hazard at these steps."""
        with np.errstate(over="ignore"):
            return np.exp(eta + np.append(self.log_hazard, -np.inf)[steps])

    def expected(self, y: Floats, eta: Floats) -> Floats:
        """Each row's expected number of events; NaN in a stratum that the fit did not see."""
        places = self.strata.searchsorted(y[:, STRATUM])
        stop, start = (self.hazard(self.steps(places, y[:, k]), eta) for k in (STOP, START))
        return np.where(np.isin(y[:, STRATUM], self.strata), stop - start, np.nan)


def require_survival(fit: Fit, what: str) -> None:
    if not fit.path.family.survival:
        raise InputError(
            f"{what} belongs to a Cox model, not to the {fit.path.family.name} family. Fit "
            "Surv(time, event) ~ ... for that."
        )


def training_risks(fit: Fit, what: str) -> tuple[Risks, Floats]:
    """The partial likelihood at this fit, and each row's η."""
    table = fit.training(what).rows.local()
    eta = table.series(fit.predictor().linear).to_numpy()
    assert isinstance(fit.path.family, SurvivalFamily)
    return fit.path.family.risk_sets(table).at(eta), eta


def make_baseline(fit: Fit) -> Baseline:
    risks, eta = training_risks(fit, "A survival curve at another lambda than the saved one")
    sets, order = risks.sets, np.lexsort((risks.sets.moments, risks.sets.time_stratum))
    last = pd.Series(sets.y[:, STOP]).groupby(sets.y[:, STRATUM]).max().to_numpy()
    steps = sets.time_stratum[order], sets.moments[order], risks.log_hazard()[order]
    return Baseline(sets.strata, last, *steps, concordance(sets, eta))


def martingale_residuals(fit: Fit) -> pd.Series:
    """Each row's event, less the number that the fit expects of it."""
    risks, _ = training_risks(fit, "resid")
    return pd.Series(risks.scores / risks.sets.weights, fit.training("resid").rows.local().index)


def concordance(sets: RiskSets, eta: Floats) -> float:
    """Harrell's C: how often an event has a higher η than a row that outlives it. Ties count half.

    Rows enter and leave a tally in the order of the times, and each event asks it for the weight
    below its own rank. That is added up bit by bit of the rank, which takes n log n.
    """
    rows = np.flatnonzero(sets.seen)
    ends = sets.time_stratum.searchsorted(sets.time_stratum[sets.joins[rows]], "right")
    gone, events = rows[sets.leaves[rows] < ends], sets.events
    when = [
        3 * sets.joins[rows] + 2 * sets.y[rows, EVENT],
        3 * sets.leaves[gone],
        3 * sets.event_time + 1,
    ]
    order = np.argsort(np.concatenate(when), kind="stable")
    who, w = np.concatenate([rows, gone, events])[order], sets.weights
    change = np.concatenate([w[rows], -w[gone], 0 * w[events]])[order]
    asks = w[who] * (change == 0)
    rank = np.unique(eta.round(SAME_RISK), return_inverse=True)[1][who]
    keys = sets.strata.searchsorted(sets.y[who, STRATUM]) << (bits := int(rank.max()).bit_length())
    order = np.argsort(keys, kind="stable")
    keys, change, asks = (keys + rank)[order], change[order], asks[order]

    def tally(groups: Index, counted: Floats, asking: Floats) -> float:
        """Equal `groups` are side by side, and within them in the order of the times."""
        starts, sums = np.flatnonzero(np.append(True, groups[1:] != groups[:-1])), counted.cumsum()
        before = (sums[starts] - counted[starts]) @ np.add.reduceat(asking, starts)
        return float(asking @ sums - before)

    pairs, below = tally(keys >> bits, change, asks), 0.0
    for bit in reversed(range(bits)):
        high = (keys >> bit & 1).astype(bool)
        below += tally(keys >> (bit + 1), change * ~high, asks * high)
        order = np.append(np.flatnonzero(~high), np.flatnonzero(high))
        keys, change, asks = keys[order], change[order], asks[order]
    return (
        (below + tally(keys, change, asks) / 2) / pairs if pairs > ROUNDING * asks.sum() else np.nan
    )

"""What a Cox fit says beyond its coefficients: survival curves, concordance and residuals."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glfit._data import frames
from glfit._data.conversion import to_column
from glfit._data.types import Floats, Index
from glfit._families import SurvivalFamily
from glfit._families.risk_sets import EVENT, STOP, STRATUM, Risks, RiskSets
from glfit._families.tied_times import matched
from glfit._fitting.fit import Fit
from glfit._formula.encode.formula import Formula
from glfit._formula.encode.roles import Roles
from glfit._runtime import limits
from glfit._runtime.errors import InputError, warn

SAME_RISK = 10  # decimals of η; rows that are alike may differ by rounding


class Baseline(NamedTuple):
    """The cumulative hazard at η = 0, by Breslow's estimate with the fit's rule for ties."""

    strata: Floats  # those of the training rows, rising
    last: Floats  # by stratum: the end of its follow-up
    owner: Index  # by step: its stratum's place among those
    times: Floats  # by step, rising within each stratum
    log_hazard: Floats  # by step
    concordance: float

    def survival(self, place: int, eta: Floats, times: Floats) -> Floats:
        """Rows x times, within one stratum."""
        of_stratum = slice(*self.owner.searchsorted([place, place + 1]))
        logs = np.append(-np.inf, self.log_hazard[of_stratum])[
            self.times[of_stratum].searchsorted(times, "right")
        ]
        with np.errstate(over="ignore"):
            return np.exp(-np.exp(eta[:, None] + logs))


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
    below its own rank. That is added up bit by bit of the rank, which takes n log² n.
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
    stratum = sets.strata.searchsorted(sets.y[who, STRATUM]) * (rank.max() + 1)

    def tally(key: Index, counted: Any, asking: Any) -> float:
        return float((asks * asking) @ pd.Series(change * counted).groupby(stratum + key).cumsum())

    bits = range(int(rank.max()).bit_length())
    below = sum(tally(rank >> (b + 1), 1 - (rank >> b & 1), rank >> b & 1) for b in bits)
    pairs = tally(0 * rank, 1, 1)
    return (below + tally(rank, 1, 1) / 2) / pairs if pairs > 0 else np.nan


def predict_survival(
    fit: Fit, baseline: Baseline, data: Any, times: Any, unseen: str, offset: Any
) -> pd.DataFrame:
    """Rows x times. The arguments are as the user gave them."""
    if frames.is_lazy(data):
        raise InputError("predict_survival needs its rows in memory. Pass data.compute().")
    times = np.unique(baseline.times) if times is None else _times(times)
    eta, place = risk_and_stratum(fit, baseline, data, unseen, offset)
    limits.check_matrix(len(eta), len(times), "predict_survival", "Pass fewer rows or times.")
    values, end = np.full((len(eta), len(times)), np.nan), baseline.last.max()
    moments = matched(times, np.unique(np.append(baseline.times, end)))
    for number, rows in pd.Series(place).groupby(place).indices.items():
        if number >= 0:
            values[rows] = baseline.survival(number, eta.to_numpy()[rows], moments)
    if len(times) and moments.max() > end:
        warn(
            f"Follow-up ends at {end:g}, so survival at later times is only carried forward from "
            "there."
        )
    return pd.DataFrame(values, eta.index, pd.Index(times, name="time"))


def risk_and_stratum(
    fit: Fit, baseline: Baseline, data: Any, unseen: str, offset: Any
) -> tuple[pd.Series, Index]:
    """Each row's η, and its place among the baseline's strata: -1 where a value is missing."""
    encoder, predictor = fit.path.encoder, fit.predictor()
    if data is None:
        table = fit.training("predict_survival without data").rows.local()
        eta, strata = table.series(predictor.linear), table.y[:, STRATUM]
    else:
        eta = predictor.predict(data, "linear", unseen, Roles(offset))
        stratified = isinstance(encoder, Formula) and encoder.strata
        strata = (
            encoder.new_strata(data)
            if isinstance(encoder, Formula) and stratified
            else np.zeros(len(eta))
        )
    if (new := ~np.isin(strata, baseline.strata) & ~np.isnan(strata)).any():
        assert isinstance(encoder, Formula)
        raise InputError(
            f"The fit saw no row with {encoder.stratum_name(int(strata[new][0]))}, and each "
            "stratum has a baseline hazard of its own. Leave such rows out."
        )
    return eta, np.where(np.isnan(strata), -1, baseline.strata.searchsorted(strata))


def _times(given: Any) -> Floats:
    times = to_column(
        list(given) if pd.api.types.is_list_like(given) else [given], "times"
    ).numbers("times")
    if not (times >= 0).all():
        raise InputError(
            f"times must not be negative or missing, but include {times[~(times >= 0)][0]:g}."
        )
    return times

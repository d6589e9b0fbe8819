"""Grambsch and Therneau's (1994) score test of effects that change with time, as in `cox.zph`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse, special

from glfit._data.rows import Table, as_dense
from glfit._data.types import Floats, Index, Sparse
from glfit._families import SurvivalFamily
from glfit._families.risk_sets import EVENT, START, STOP, Risks
from glfit._fitting.fit import Fit
from glfit._inference.full_model import Estimates
from glfit._runtime import limits
from glfit._runtime.errors import InputError
from glfit._terms import unconstrained

OF_TIME = {"identity": np.positive, "log": np.log}
TRANSFORMS = ("km", "rank", *OF_TIME)
REDUNDANT = 1e-9  # share of a column's information that is rounding


def test_table(fit: Fit, full: Estimates, transform: str, overall: bool) -> pd.DataFrame:
    """A penalised curve counts as one column, its contribution. Random effects stay as they are."""
    layout, family = fit.path.layout, fit.path.family
    assert isinstance(family, SurvivalFamily)
    table, parts = fit.training("proportional_hazards").rows.local(), sparse.csc_array(full.parts)
    identity, columns, names = sparse.eye_array(layout.width, format="csc"), [], []
    for k, term in enumerate(layout.terms):
        if not term.random and k in full.covariance.term:
            columns.append(
                parts[:, [k]]
                if unconstrained(term).for_tests().own_metric
                else identity[:, term.columns]
            )
            names.append(term.name)
    if not columns:
        raise InputError("The model has no term whose hazards could be tested.")
    owner = np.arange(len(names)).repeat([block.shape[1] for block in columns])
    coef = full.coef
    risks = family.risk_sets(table).at(table.series(lambda chunk: chunk.linear(coef)).to_numpy())
    sets = [np.flatnonzero(owner == k) for k in range(len(names))] + [
        np.arange(len(owner))
    ] * overall
    X = times_columns(table, sparse.csc_array(sparse.hstack(columns)))
    statistic, df = score_tests(risks, table.frequencies, X, sets, transform)
    found = {"statistic": statistic, "df": df.astype(int), "pvalue": special.chdtrc(df, statistic)}
    return pd.DataFrame(found, pd.Index(names + ["GLOBAL"] * overall, name="term"))


def times_columns(table: Table, coef: Sparse) -> Floats:
    limits.check_matrix(table.n, coef.shape[1], "The test", "Use re() for a large factor.")
    return np.vstack(list(table.each(lambda chunk: as_dense(chunk.X.times(coef)))))


def score_tests(
    risks: Risks, counts: Floats, X: Floats, sets: Sequence[Index], transform: str = "km"
) -> Floats:
    """The statistic and the df, for a trend in the effects of each set of columns."""
    g, events = _scale(risks, counts, transform), risks.sets.events
    X = (X - X.mean(axis=0)) / np.where(np.ptp(X, axis=0) > 0, X.std(axis=0), 1)
    g = (g - g.mean()) / (g.std() or 1)
    residuals = risks.schoenfeld(X) * risks.sets.weights[events, None]
    level, cross, trend = risks.informations(X, np.array([g**0, g, g**2]))
    shared = cross @ np.linalg.pinv(level, REDUNDANT, hermitian=True)
    score = g[risks.sets.event_time] @ residuals - shared @ residuals.sum(axis=0)
    variance, found = trend - shared @ cross, []
    for columns in sets:
        values, vectors = np.linalg.eigh(variance[np.ix_(columns, columns)])
        kept = values > REDUNDANT * level.diagonal().max(initial=0)
        squares = (score[columns] @ vectors[:, kept]) ** 2 / values[kept]
        found.append((squares.sum() if kept.any() else np.nan, kept.sum()))
    return np.reshape(found, (-1, 2)).T


def _scale(risks: Risks, counts: Floats, transform: str) -> Floats:
    """By time of the risk sets: what the effects may be linear in."""
    y, moments = risks.sets.y, risks.sets.moments
    if transform in OF_TIME:
        with np.errstate(divide="ignore"):
            if not np.isfinite(values := OF_TIME[transform](moments)).all():
                raise InputError(f"transform={transform!r} needs positive times, but one is 0.")
        return values

    def before(column: int, times: Floats, side: str = "left") -> Floats:
        order = np.argsort(y[:, column])
        return np.append(0, counts[order].cumsum())[y[order, column].searchsorted(times, side)]

    if transform == "rank":
        return (before(STOP, moments) + before(STOP, moments, "right")) / 2
    times, back = np.unique(moments, return_inverse=True)
    ended = y[:, EVENT] > 0
    deaths = np.bincount(times.searchsorted(y[ended, STOP]), counts[ended])
    return (
        1
        - np.append(1, (1 - deaths / (before(START, times) - before(STOP, times))).cumprod())[back]
    )

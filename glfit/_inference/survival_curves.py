"""Survival curves of a Cox fit, with Tsiatis's (1981) variance, as in R's `survfit`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glfit._data import frames
from glfit._data.conversion import to_column
from glfit._data.rows import Table, as_dense
from glfit._data.types import Floats, Index
from glfit._families.risk_sets import STRATUM
from glfit._families.tied_times import matched
from glfit._fitting.fit import Fit
from glfit._formula.encode.formula import Formula
from glfit._formula.encode.roles import Roles
from glfit._inference.covariance import Covariance
from glfit._inference.effects import quantile
from glfit._inference.prediction import rows_to_predict
from glfit._inference.survival import Baseline, training_risks
from glfit._runtime import limits
from glfit._runtime.errors import InputError, warn


def used_columns(fit: Fit) -> Index:
    return np.array([c for k in fit.active for c in fit.path.layout.terms[k].columns], int)


def columns_of(table: Table, columns: Index) -> Floats:
    limits.check_matrix(table.n, len(columns), "A curve's interval", "Use predict_survival.")
    parts = table.each(lambda chunk: as_dense(chunk.X.joined()[:, columns]))
    return np.vstack([np.zeros((0, len(columns))), *parts])


def hazard_sums(fit: Fit) -> Floats:
    """The baseline's steps x (1 + used columns): `Risks.hazard_steps`, summed in each stratum."""
    what = "The interval of a survival curve, unless the model is small and at the saved lambda,"
    risks, _ = training_risks(fit, what)
    sets, X = risks.sets, columns_of(fit.training(what).rows.local(), used_columns(fit))
    order = np.lexsort((sets.moments, sets.time_stratum))
    steps = pd.DataFrame(risks.hazard_steps(X)[order])
    return steps.groupby(sets.time_stratum[order]).cumsum().to_numpy()


class Subjects(NamedTuple):
    """The rows that curves are for."""

    labels: pd.Index
    eta: Floats  # NaN where a value is missing
    strata: Index  # places among the baseline's; -1 where a value is missing
    X: Callable[[], Floats]  # the used columns

    @classmethod
    def of(cls, fit: Fit, baseline: Baseline, data: Any, unseen: str, offset: Any) -> "Subjects":
        encoder = fit.path.encoder
        table, places, index, *_ = rows_to_predict(fit, data, unseen, Roles(offset), "A curve")
        eta = np.full(len(index), np.nan)
        strata: Floats = np.zeros(len(index))
        eta[places] = table.series(fit.predictor().linear)
        if isinstance(encoder, Formula) and encoder.strata:
            strata = table.y[:, STRATUM] if data is None else encoder.new_strata(data)
            if (new := ~np.isin(strata, baseline.strata) & ~np.isnan(strata)).any():
                raise InputError(
                    f"The fit saw no row with {encoder.stratum_name(int(strata[new][0]))}, and "
                    "each stratum has a baseline hazard of its own. Leave such rows out."
                )

        def matrix() -> Floats:
            X = np.zeros((len(index), len(columns := used_columns(fit))))
            X[places] = columns_of(table, columns)
            return X

        found = np.where(np.isnan(strata), -1, baseline.strata.searchsorted(strata))
        return cls(index, np.where(found < 0, np.nan, eta), found, matrix)

    def take(self, rows: Index) -> "Subjects":
        return Subjects(
            self.labels[rows], self.eta[rows], self.strata[rows], lambda: self.X()[rows]
        )


class Curves:
    """Arrays are subjects x times. Each subject is known to have lasted to its `start`."""

    def __init__(
        self, baseline: Baseline, subjects: Subjects, times: Any, start: Floats | None = None
    ) -> None:
        self.subjects, end = subjects, baseline.last.max()
        self.times = np.unique(baseline.times) if times is None else _times(times)
        limits.check_matrix(len(subjects.eta), len(self.times), "Survival", "Pass fewer times.")
        known = np.unique(np.append(baseline.times, end))
        if len(self.times) and (moments := matched(self.times, known)).max() > end:
            warn(
                f"Follow-up ends at {end:g}, so survival at later times is only carried forward "
                "from there."
            )
        strata, back = np.unique(subjects.strata, return_inverse=True)
        self._last = baseline.steps(strata[:, None], moments if len(self.times) else self.times)[
            back
        ]
        self._first, eta = np.full((len(back), 1), -1), subjects.eta[:, None]
        if start is not None:
            eta = np.where(np.isnan(start)[:, None], np.nan, eta)
            self._first = baseline.steps(subjects.strata, matched(np.nan_to_num(start), known))[
                :, None
            ]
            self._last = np.maximum(self._last, self._first)
        self._hazard = baseline.hazard(self._last, eta) - baseline.hazard(self._first, eta)

    @property
    def survival(self) -> Floats:
        return np.exp(-self._hazard)

    def errors(self, fit: Fit, sums: Floats, covariance: Covariance) -> Floats:
        """The standard errors of the cumulative hazards."""
        V, sums = (
            np.nan_to_num(covariance.matrix(used_columns(fit))),
            np.pad(sums, ((0, 1), (0, 0))),
        )
        A, X, risk = sums[:, 1:], self.subjects.X(), np.exp(self.subjects.eta)[:, None]
        own, rows = ((A @ V) * A).sum(axis=1), np.arange(len(X))[:, None]
        firsts, last, first = A[self._first[:, 0]], self._last, self._first

        def products(left: Floats) -> Floats:
            """Of each subject's row, with the sums between its start and each time."""
            every = left @ V @ A.T
            return every[rows, last] - every[rows, first]

        limits.check_matrix(len(X), len(A), "get_survival", "Pass fewer rows.")
        of_means = own[last] - own[first] - 2 * products(firsts)
        variance = risk**2 * (sums[last, 0] - sums[first, 0] + of_means)
        variance += self._hazard**2 * ((X @ V) * X).sum(axis=1)[:, None]
        return np.sqrt(np.maximum(variance - 2 * risk * self._hazard * products(X), 0))

    def bounds(self, errors: Floats, alpha: float) -> tuple[Floats, Floats]:
        spread = quantile(alpha, np.inf) * errors
        return np.exp(-self._hazard - spread), np.exp(np.minimum(spread - self._hazard, 0))

    def tidy(self, errors: Floats, alpha: float) -> pd.DataFrame:
        rows, count = self.subjects.labels.to_flat_index(), len(self.times)
        values = self.survival, self.survival * errors, *self.bounds(errors, alpha)
        names = "survival", "std_error", "lower", "upper"
        columns = {name: each.ravel() for name, each in zip(names, values, strict=True)}
        return pd.DataFrame(
            {"row": rows.repeat(count), "time": np.tile(self.times, len(rows))} | columns
        )


def starts(given: Any, data: Any, index: pd.Index) -> Floats | None:
    """The option `given`, by row."""
    if given is None:
        return None
    if isinstance(given, str):
        if data is None:
            raise InputError("given= names a column of new data. Pass data too.")
        given = frames.open_table(data).read([given]).columns[given]
    values = frames.aligned(given, index, "given").numbers("given")
    if (values < 0).any():
        raise InputError(f"given must not be negative, but includes {np.nanmin(values):g}.")
    return values


def _times(given: Any) -> Floats:
    listed = list(given) if pd.api.types.is_list_like(given) else [given]
    times = to_column(listed, "times").numbers("times")
    if not (times >= 0).all():
        raise InputError(
            f"times must not be negative or missing, but include {times[~(times >= 0)][0]:g}."
        )
    return times

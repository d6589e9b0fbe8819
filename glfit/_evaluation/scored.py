"""Rows that have both a response and a prediction, and why the others have not."""

from collections import Counter
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glfit._data import frames
from glfit._data.rows import Chunk, Table
from glfit._data.types import Floats, Index, Mask, Selection
from glfit._families import Family
from glfit._families.risk_sets import STRATUM
from glfit._fitting.fit import Fit
from glfit._fitting.predictor import Predictor, check_offsets
from glfit._formula.encode import screening
from glfit._formula.encode.formula import Formula
from glfit._formula.encode.roles import Roles
from glfit._inference.survival import Baseline
from glfit._runtime.errors import InputError, warn


class Scored(NamedTuple):
    """By row. The response and the weights are as the family takes them."""

    y: Floats
    eta: Floats
    offset: Floats
    precisions: Floats
    frequencies: Floats
    places: Index  # among the rows that were given
    expected: Floats  # the mean; in a Cox model the number of events, or NaN without a baseline

    @property
    def weights(self) -> Floats:
        return self.precisions * self.frequencies

    def take(self, rows: Selection) -> "Scored":
        return Scored(*(values[rows] for values in self))  # type: ignore[arg-type]

    @classmethod
    def stacked(cls, parts: Sequence["Scored"]) -> "Scored":
        return parts[0] if len(parts) == 1 else cls(*map(np.concatenate, zip(*parts, strict=True)))

    @classmethod
    def of(
        cls, family: Family, table: Table, eta: Floats, places: Index, baseline: Baseline | None
    ) -> "Scored":
        """Training rows."""
        expected = expected_of(family, table.y, eta, baseline)
        return cls(
            table.y, eta, table.offset, table.precisions, table.frequencies, places, expected
        )


class Batch(NamedTuple):
    """Some rows that were given. Those of partitions add."""

    parts: list[Scored]  # of those that can be scored
    labels: pd.Index  # of all
    skipped: Counter[str]  # a row counts under its first cause

    def __add__(self, other: Any) -> "Batch":
        later = [part._replace(places=part.places + len(self.labels)) for part in other.parts]
        labels = self.labels.append(other.labels)
        return Batch(self.parts + later, labels, self.skipped + other.skipped)


def expected_of(family: Family, y: Floats, eta: Floats, baseline: Baseline | None) -> Floats:
    if not family.survival:
        return family.mean(eta)
    return np.full(len(eta), np.nan) if baseline is None else baseline.expected(y, eta)


def on_training_rows(fit: Fit, baseline: Baseline | None) -> Batch:
    rows, predictor = fit.training("evaluate without data").rows, fit.predictor()
    parts = rows.total(partial(_of_chunk, predictor, baseline))
    scored = Scored.stacked(parts)
    labels = pd.RangeIndex(rows.n) if rows.lazy else rows.local().index
    return Batch([scored._replace(places=np.arange(rows.n))], labels, Counter())


def _of_chunk(predictor: Predictor, baseline: Baseline | None, chunk: Chunk) -> list[Scored]:
    eta, places = predictor.family.linear(chunk, predictor.coef), np.zeros(len(chunk.y), int)
    expected = expected_of(predictor.family, chunk.y, eta, baseline)
    values = chunk.offset, chunk.precisions, chunk.frequencies
    return [Scored(chunk.y, eta, *values, places, expected)]


def on_new_rows(
    fit: Fit, baseline: Baseline | None, data: Any, y: Any, given: Roles, unseen: str
) -> Batch:
    """`y` is the response, for a model of arrays."""
    encoder, family = fit.path.encoder, fit.path.family
    check_offsets(family, given)
    if isinstance(encoder, Formula) == (y is not None):
        raise InputError(
            "y= goes with a model of arrays, which needs it. A formula finds its response in data."
        )
    read = partial(_read, fit.predictor(), y, given, encoder.roles.for_weighing(given), unseen)
    batch = _lazily(fit, read, data, given) if frames.is_lazy(data) else read(data)
    causes = ", ".join(f"{cause} ({count:,})" for cause, count in batch.skipped.items())
    if not batch.parts:
        raise InputError(f"No row can be scored: {causes or 'data has none'}.")
    if causes:
        warn(f"{batch.skipped.total():,} of {len(batch.labels):,} rows are not scored: {causes}.")
    rows = Scored.stacked(batch.parts)
    y, precisions = rows.y[:, :-1] if family.survival else rows.y, rows.precisions
    labels = batch.labels[rows.places]
    y, precisions = screening.response(y, y, precisions, None, encoder.response, family, labels)
    if family.survival:
        y[:, STRATUM] = rows.y[:, -1]
        if (rows.y[:, -2] == 1).all() and family.cases(0)[0] < fit.path.nobs:
            warn("Every new row has the status 1, which is read as an event, and not as censored.")
    expected = expected_of(family, y, rows.eta, baseline)
    return batch._replace(parts=[rows._replace(y=y, precisions=precisions, expected=expected)])


def _lazily(fit: Fit, read: Any, data: Any, given: Roles) -> Batch:
    from glfit._data import lazy

    formula = fit.path.encoder
    if not isinstance(formula, Formula) or any(map(frames.is_vector, given)):
        raise InputError(
            "Scoring a Dask frame needs a formula, and any weights, offset or exposure as a "
            "column's name or one number."
        )
    names = formula.new_columns(fit.active, given) + formula.columns_of([0, *formula.strata])
    names += formula.roles.for_weighing(given).columns
    data = lazy.select(data, list(dict.fromkeys(names)), mend=formula.dialect > 1)
    return lazy.sum_over(data, lambda part, _: read(part), "partitions")


def _read(
    predictor: Predictor, y: Any, offsets: Roles, weights: Roles, unseen: str, data: Any
) -> Batch:
    """The response is as it was given. In a Cox model the stratum follows it."""
    encoder, family = predictor.encoder, predictor.family
    rows = encoder.new_rows(data, predictor.active, unseen, offsets)
    y, lost = encoder.new_response(data, y, rows.labels)
    lost, count = {**lost, **rows.lost}, len(rows.labels)
    if family.survival:
        strata: Floats = np.zeros(count)
        if isinstance(encoder, Formula) and encoder.strata:
            strata = encoder.new_strata(data, unseen)
        y, lost["missing or unseen stratum"] = np.column_stack([y, strata]), np.isnan(strata)
    eta: Floats = np.zeros((count, *family.shape))
    offset = np.zeros(count)
    if rows.table.n:
        each = rows.table.each(lambda chunk: family.linear(chunk, predictor.coef))
        eta[rows.places], offset[rows.places] = np.concatenate(list(each)), rows.table.offset
    lost["exposure 0"] = offset == -np.inf
    if family.bounds[0] == 0:
        with np.errstate(all="ignore"):
            lost["no finite prediction"] = ~np.isfinite(family.mean(eta))
    precisions, frequencies, unweighed = screening.new_weights(weights, data, rows.labels)
    kept, skipped = first_causes(lost | unweighed, count)
    found = Scored(y, eta, offset, precisions, frequencies, np.arange(count), offset)
    return Batch([found.take(kept) if skipped else found] * bool(len(kept)), rows.labels, skipped)


def first_causes(lost: dict[str, Mask], count: int) -> tuple[Index, Counter[str]]:
    """The rows that are not lost, and the number of the others by the first of their causes."""
    gone, skipped = np.zeros(count, bool), Counter[str]()
    for cause, marked in lost.items():
        skipped[cause] = int(np.count_nonzero(marked & ~gone))
        gone |= marked
    return np.flatnonzero(~gone), +skipped

"""Predictions on rows."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glfit._data.frames import is_lazy, is_vector
from glfit._data.rows import Chunk, Rows, as_dense
from glfit._data.types import Floats, Sparse
from glfit._families import Family, GlmFamily
from glfit._fitting.population import Population
from glfit._formula.encode.encoder import Encoder
from glfit._formula.encode.formula import Formula
from glfit._formula.encode.roles import Roles
from glfit._runtime.errors import InputError, warn


class Predictor(NamedTuple):
    """One fit's coefficients. It is small enough to send to every partition."""

    encoder: Encoder
    family: Family
    coef: Floats  # of one predictor after another
    active: list[int]
    contributions: Sequence[Sparse] = ()  # by output, raw columns x terms, if terms are asked for
    population: Population | None = None  # in place of the random effects, which `coef` then lacks

    def without_levels(self, average: bool) -> "Predictor":
        """With the random effects at 0, or averaged over."""
        layout, formula = self.encoder.layout, self.encoder
        if not (isinstance(formula, Formula) and layout.random.any()):
            raise InputError("random_effects= is for a model with re(g), and this one has none.")
        coef = self.coef.reshape(-1, layout.width).copy()
        random = [k for k in self.active if layout.random[k]]
        population = Population.of(formula, coef, random) if average and random else None
        coef[:, [column for k in random for column in layout.terms[k].columns]] = 0
        active = self.active if average else [k for k in self.active if k not in random]
        return self._replace(coef=coef.ravel(), active=active, population=population)

    @property
    def _pinned(self) -> list[int]:
        return self.population.factors if self.population else []

    def _of_eta(self, chunk: Chunk, function: Callable[[Floats], Floats]) -> Floats:
        eta = self.family.linear(chunk, self.coef)
        return self.population.average(chunk.X, eta, function) if self.population else function(eta)

    def linear(self, chunk: Chunk) -> Floats:
        eta = self._of_eta(chunk, np.asarray)
        return eta[:, 0] if eta.ndim > 1 and self.family.outputs is None else eta

    def mean(self, chunk: Chunk) -> Floats:
        return self._of_eta(chunk, partial(checked_mean, self.family))

    def residual(self, chunk: Chunk) -> Floats:
        return self.family.observed(chunk.y) - self.mean(chunk)

    def likeliest(self, chunk: Chunk) -> Floats:
        """The number of the most probable class; of equal ones the first."""
        mean = self.mean(chunk)
        return 1.0 * (mean.argmax(axis=1) if mean.ndim > 1 else mean > 0.5)

    def terms(self, chunk: Chunk) -> Floats:
        """For each output: the constant, each term, and the offset."""
        columns, intercepts = [], self.coef[:: self.encoder.layout.width]
        for by_term, intercept in zip(self.contributions, intercepts, strict=False):
            constant = np.full(len(chunk.offset), intercept - by_term[[0]].sum())
            columns += [constant, as_dense(chunk.X.times(by_term)), chunk.offset]
        return np.column_stack(columns)

    def _function(self, which: str) -> Callable[[Chunk], Floats]:
        methods = self.linear, self.mean, self.residual, self.likeliest, self.terms
        return {method.__name__: method for method in methods}[which]

    def _columns(self, which: str) -> pd.Index | None:
        """The columns of a prediction, if it has several."""
        outputs = self.family.outputs
        if which == "terms":
            names = ["Intercept", *(term.name for term in self.encoder.layout.terms), "offset"]
            return (
                pd.Index(names) if outputs is None else pd.MultiIndex.from_product([outputs, names])
            )
        labels = {"linear": outputs, "likeliest": None}.get(which, self.family.mean_labels)
        return None if labels is None else pd.Index(labels)

    def labelled(self, values: Floats, index: pd.Index, which: str = "mean") -> Any:
        columns = self._columns(which)
        return (
            pd.Series(values.ravel(), index)
            if columns is None
            else pd.DataFrame(values, index, columns)
        )

    def _finished(self, found: Any, which: str, has_offset: bool) -> Any:
        if which == "likeliest":
            classes = pd.Series(self.encoder.classes or [0, 1], dtype=object)
            if not is_lazy(found):
                return found.map(classes.rename(float)).infer_objects()
            return found.map(classes.rename(float).to_dict(), meta=(None, object))
        if which != "terms":
            return found
        kept = np.ones((len(self.contributions), len(self.encoder.layout.terms) + 2), bool)
        kept[:, 0] = self.encoder.layout.intercept and not self.family.survival
        kept[:, -1] = has_offset
        return found.iloc[:, kept.ravel()]

    def on_training_rows(self, rows: Rows, which: str) -> Any:
        """`which` names one of the methods above."""
        if which == "terms" and rows.lazy:
            raise InputError(
                "For the terms of a Dask fit, pass the frame: predict(data, which='terms')."
            )
        function, columns = self._function(which), self._columns(which)
        found = rows.series(function) if columns is None else rows.frame(function, columns)
        return self._finished(found, which, self.encoder.has_offset)

    def predict(self, data: Any, which: str, unseen: str, offsets: Roles) -> Any:
        check_offsets(self.family, offsets)
        if is_lazy(data):
            return self._predict_lazily(data, which, unseen, offsets)
        table, places, index, *_ = self.encoder.new_rows(
            data, self.active, unseen, offsets, self._pinned
        )
        columns = self._columns(which)
        values = np.full(len(index) if columns is None else (len(index), len(columns)), np.nan)
        if table.n:
            values[places] = np.concatenate(list(table.each(self._function(which))))
        has_offset = self.encoder.has_offset or offsets.has_offset
        return self._finished(self.labelled(values, index, which), which, has_offset)

    def _predict_lazily(self, data: Any, which: str, unseen: str, offsets: Roles) -> Any:
        from glfit._data import lazy

        if not isinstance(self.encoder, Formula) or any(map(is_vector, offsets)):
            raise InputError(
                "Predicting on a Dask frame needs a formula, and any offset or exposure as a "
                "column's name or one number."
            )
        names = self.encoder.new_columns(self.active, offsets, self._pinned)
        data = lazy.select(data, names, mend=self.encoder.dialect > 1)
        predict = partial(self.predict, which=which, unseen=unseen, offsets=offsets)
        return lazy.map_over(data, predict, predict(lazy.empty(data)))


def check_offsets(family: Family, offsets: Roles) -> None:
    """Refuse those for new rows that the family has no use for."""
    if offsets.offset is not None:
        family.check_offset()
    if offsets.exposure is not None:
        family.check_exposure()


def checked_mean(family: Family, eta: Floats) -> Floats:
    """The means, with a warning where the link has none."""
    mean = family.mean(eta)
    if isinstance(family, GlmFamily) and (np.isnan(mean) & ~np.isnan(eta)).any():
        warn(
            "Some rows have a linear predictor that is not positive. The inverse link has no mean "
            "there, so they are predicted as NaN. The log link, family='gamma', has no such limit."
        )
    return mean

"""Predictions on new rows, and intervals around them."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glfit._data.families import Family
from glfit._data.frames import is_lazy
from glfit._data.rows import Chunk, as_dense
from glfit._data.types import Array, Sparse
from glfit._errors import InputError, show, warn
from glfit._formula.formula import Encoder, Formula
from glfit._risk.sensitivity import Sensitivity


class Predictor(NamedTuple):
    """One fit's coefficients. It is small enough to send to every partition."""

    encoder: Encoder
    family: Family
    coef: Array
    active: list[int]
    contributions: Sparse | None = None  # working columns x terms, if terms are asked for

    def linear(self, chunk: Chunk) -> Array:
        return chunk.X.times(self.coef) + chunk.offset

    def mean(self, chunk: Chunk) -> Array:
        return checked_mean(self.family, self.linear(chunk))

    def residual(self, chunk: Chunk) -> Array:
        return chunk.y - self.mean(chunk)

    def terms(self, chunk: Chunk) -> Array:
        """The constant, each term, and the offset."""
        assert self.contributions is not None
        constant = self.coef[0] - self.contributions[[0]].sum()
        parts = as_dense(chunk.X.times(self.contributions))
        return np.column_stack([np.full(len(parts), constant), parts, chunk.offset])

    def frame(self, values: Array, index: Any, has_offset: bool) -> pd.DataFrame:
        layout = self.encoder.layout
        names = ["Intercept", *(term.name for term in layout.terms), "offset"]
        kept = slice(not layout.intercept, None if has_offset else -1)
        return pd.DataFrame(values[:, kept], index, names[kept])

    def predict(self, data: Any, which: str, unseen: str, offset: Any) -> Any:
        if is_lazy(data):
            return self._predict_lazily(data, which, unseen, offset)
        table, places, index = self.encoder.new_rows(data, self.active, unseen, offset)
        shape = (len(self.encoder.layout.terms) + 2,) if which == "terms" else ()
        values = np.full((len(index), *shape), np.nan)
        if table.n:
            values[places] = np.concatenate(list(table.each(getattr(self, which))))
        if which == "terms":
            return self.frame(values, index, self.encoder.has_offset or offset is not None)
        return pd.Series(values, index)

    def _predict_lazily(self, data: Any, which: str, unseen: str, offset: Any) -> Any:
        from glfit._data import lazy

        if not isinstance(self.encoder, Formula) or not (offset is None or isinstance(offset, str)):
            raise InputError(
                "Predicting on a Dask frame needs a formula, and any offset as a column's name."
            )
        names = self.encoder.new_columns(self.active, offset)
        data = lazy.select(data, names, mend=self.encoder.dialect > 1)
        predict = partial(self.predict, which=which, unseen=unseen, offset=offset)
        return lazy.map_over(data, predict, predict(lazy.empty(data)))


def checked_mean(family: Family, eta: Array) -> Array:
    """The means, with a warning where the link has none."""
    mean = family.mean(eta)
    if (np.isnan(mean) & ~np.isnan(eta)).any():
        warn(
            "Some rows have a linear predictor that is not positive. The inverse link has no mean "
            "there, so they are predicted as NaN. The log link, family='gamma', has no such limit."
        )
    return mean


def left_out_errors(sensitivity: Sensitivity, chunk: Chunk) -> Array:
    """Each row's error under the fit without it, in units of its own standard deviation's shape."""
    family, eta = sensitivity.family, sensitivity.left_out(chunk)
    with np.errstate(all="ignore"):
        return (chunk.y - family.mean(eta)) * np.sqrt(chunk.weights / family.variance(eta))


class Prediction:
    """Predicted means, with intervals for new observations. Made by `get_prediction`.

    Attributes
    ----------
    predicted_mean : pandas.Series
    """

    def __init__(self, linear: pd.Series, family: Family, weights: Array, errors: Array) -> None:
        self.predicted_mean = pd.Series(checked_mean(family, linear.to_numpy()), linear.index)
        self._spread = np.sqrt(family.variance(linear.to_numpy()) / weights)
        self._errors, self._least = errors, -np.inf if family.gaussian else 0.0

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the predictions.

        Parameters
        ----------
        alpha : float
            The share of new observations that the intervals should miss.

        Returns
        -------
        pandas.DataFrame
            Columns ``mean``, ``obs_ci_lower`` and ``obs_ci_upper``.
        """
        if not isinstance(alpha, float | np.floating) or not 0 < alpha < 1:
            raise InputError(f"alpha must lie between 0 and 1, not {show(alpha)}.")
        count, mean = len(self._errors), self.predicted_mean
        if alpha * (count + 1) < 1 - 1e-9:
            if not count:
                raise InputError(
                    "The fit interpolates every row, so it says nothing of its errors. Use a "
                    "larger lambda."
                )
            warn(
                f"{count:,} training rows cannot tell where the outer {alpha:.3g} of errors lie. "
                f"These intervals span the largest error, and miss about {1 / (count + 1):.2g} of "
                "new rows."
            )
        # These ranks make a new error fall inside with the nominal chance, whatever their law.
        if alpha * (count + 1) >= 4:
            low, high = np.quantile(self._errors, [alpha / 2, 1 - alpha / 2], method="weibull")
        else:  # too few to place each tail by itself
            high = np.quantile(np.abs(self._errors), 1 - alpha, method="weibull")
            low = -high
        lower, upper = (
            np.maximum(mean + low * self._spread, self._least),
            mean + high * self._spread,
        )
        columns = {"mean": mean, "obs_ci_lower": lower, "obs_ci_upper": upper}
        return pd.DataFrame(
            {name: values.to_numpy() for name, values in columns.items()}, mean.index
        )

"""Intervals for new observations, from the leave-one-out errors."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from glfit._data import frames
from glfit._data.rows import Chunk
from glfit._data.types import Floats
from glfit._errors import InputError, show, warn
from glfit._families import Family
from glfit._fit.fit import Fit
from glfit._fit.predictor import checked_mean
from glfit._formula.formula import Formula
from glfit._path.sensitivity import Sensitivity

SAMPLED_ERRORS = 100_000  # training rows behind a prediction interval, at most


def left_out_errors(fit: Fit) -> Floats:
    """Each row's error under the fit without it, over the root of its variance function."""
    data = fit.training("get_prediction")
    table = data.conditioned_rows.local()
    if table.n > SAMPLED_ERRORS:
        rows = np.random.default_rng(0).choice(table.n, SAMPLED_ERRORS, replace=False)
        table = table.take(np.sort(rows))
    with data.computing():
        errors = table.series(partial(_errors, data.sensitivity(fit.point))).to_numpy()
    return errors[np.isfinite(errors)]


def _errors(sensitivity: Sensitivity, chunk: Chunk) -> Floats:
    family, eta = sensitivity.family, sensitivity.left_out(chunk)
    with np.errstate(all="ignore"):
        return (chunk.y - family.mean(eta)) * np.sqrt(chunk.weights / family.variance(eta))


def make_prediction(
    fit: Fit, data: Any, weights: Any, linear: Callable[[], pd.Series], errors: Callable[[], Floats]
) -> "Prediction":
    """`linear` and `errors` give the rows' η and `left_out_errors`, once they are needed."""
    family, encoder, rows = fit.path.family, fit.path.encoder, fit.training("get_prediction").rows
    if family.takes_classes:
        raise InputError(
            "A yes/no outcome has no useful prediction interval. predict gives its probability."
        )
    if frames.is_lazy(data) or (data is None and rows.lazy):
        raise InputError(
            "get_prediction needs its rows in memory. Pass data.head() or data.compute()."
        )
    eta = linear()
    if weights is None and data is None:
        weights = rows.local().weights
    elif weights is None:
        name = encoder.weights if isinstance(encoder, Formula) else None
        known = isinstance(name, str) and name in frames.open_table(data).names
        weights = name if known else np.median(rows.local().weights)
    if isinstance(weights, str):
        weights = frames.open_table(data).read([weights]).columns[weights]
    weights = frames.aligned(weights, eta.index, "weights").numbers("weights")
    if (weights < 0).any():
        raise InputError(f"weights must not be negative, but include {np.nanmin(weights):g}.")
    with np.errstate(divide="ignore"):
        return Prediction(eta, family, weights, errors())


class Prediction:
    """Predicted means, with intervals for new observations. Made by `get_prediction`.

    Attributes
    ----------
    predicted_mean : pandas.Series
    """

    def __init__(self, linear: pd.Series, family: Family, weights: Floats, errors: Floats) -> None:
        self.predicted_mean = pd.Series(checked_mean(family, linear.to_numpy()), linear.index)
        self._spread = np.sqrt(family.variance(linear.to_numpy()) / weights)
        self._errors, self._least = errors, family.bounds[0]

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
        if round(alpha * (count + 1), 9) < 1:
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

"""Intervals for the mean, and for new observations from the leave-one-out errors."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glfit._data import frames
from glfit._data.rows import Chunk, Table
from glfit._data.types import Floats
from glfit._errors import InputError, show, warn
from glfit._families import Family
from glfit._families.joint import JointFamily
from glfit._fit.fit import Fit
from glfit._fit.predictor import check_offsets, checked_mean
from glfit._formula.formula import NewRows
from glfit._formula.roles import Roles
from glfit._inference.covariance import Covariance
from glfit._inference.effects import quantile
from glfit._path.sensitivity import Sensitivity
from glfit._transforms.sketch import Sketch

SAMPLED_ERRORS = 100_000  # training rows behind a prediction interval, at most


def left_out_errors(fit: Fit) -> Floats:
    """Each row's error under the fit without it, over the root of its variance function."""
    data = fit.training("get_prediction")
    table = data.conditioned_rows.local().sample(SAMPLED_ERRORS)
    with data.computing():
        errors = np.concatenate(list(table.each(partial(_errors, data.sensitivity(fit.point)))))
    return errors[np.isfinite(errors).reshape(len(errors), -1).all(axis=1)]


def _errors(sensitivity: Sensitivity, chunk: Chunk) -> Floats:
    family, eta = sensitivity.family, sensitivity.left_out(chunk)
    if not family.scalar:
        return (chunk.y - eta) * np.sqrt(chunk.weights)[:, None]
    with np.errstate(all="ignore"):
        return (chunk.y - family.mean(eta)) * np.sqrt(chunk.weights / family.variance(eta))


def make_prediction(
    fit: Fit,
    covariance: Covariance,
    errors: Callable[[], Floats],
    data: Any,
    weights: Any,
    unseen: str,
    offsets: Roles,
) -> "Prediction":
    """`errors` gives `left_out_errors`, if they are needed. The rest is as the user gave it."""
    family = fit.path.family
    measure = partial(_linear_and_variance, fit.predictor().coef, covariance)
    training = None if fit.data is None else fit.data.rows
    table, places, index, _ = rows = rows_to_predict(fit, data, unseen, offsets)
    weights = table.precisions if weights is None and data is None else weights
    values = np.full((len(index), 2), np.nan)
    if table.n:
        values[places] = np.vstack(list(table.each(measure)))
    between = unseen_variance(fit, rows)
    values[:, 1] += between
    dispersion, noise = fit.path.dispersion, None
    df = dispersion.df if family.least_squares and dispersion.df else np.inf
    yes_no = family.takes_classes and dispersion.source == "family"
    if training is not None:
        weights = new_weights(fit, training.local(), data, weights, index)
        counts = family.separable and not (training.local().y % 1).any()
        noise = None if yes_no else _Noise(errors(), weights, counts, between)
    elif weights is not None:
        fit.training("An interval for new observations, which weights= is for,")
    return Prediction(pd.Series(values[:, 0], index), values[:, 1], df, family, noise, yes_no)


def rows_to_predict(fit: Fit, data: Any, unseen: str, offsets: Roles) -> NewRows:
    """The rows given, or the training rows."""
    if frames.is_lazy(data) or (data is None and fit.data is not None and fit.data.rows.lazy):
        raise InputError(
            "get_prediction needs its rows in memory. Pass data.head() or data.compute()."
        )
    check_offsets(fit.path.family, offsets)
    if data is not None:
        return fit.path.encoder.new_rows(data, fit.active, unseen, offsets)
    table = fit.training("get_prediction without data").rows.local()
    return NewRows(table, np.arange(table.n), table.index, {})


def unseen_variance(fit: Fit, rows: NewRows) -> Floats:
    """By row given: the variance of the random effects of levels that the fit did not see."""
    path, family, between = fit.path, fit.path.family, np.zeros(len(rows.labels))
    for term, squares in rows.unseen.items():
        coef = path.all_coefficients(fit.point.theta)[0][:, path.layout.terms[term].columns]
        if isinstance(family, JointFamily):
            coef = np.linalg.pinv(family.loadings.others) @ coef
        # Dividing by the dof undoes the shrinkage of the coefficients.
        between[rows.places] += (
            squares * (coef**2).sum() / max(path.by_term(fit.point.group_dof)[0, term], 1)
        )
    return between


def _linear_and_variance(coef: Floats, covariance: Covariance, chunk: Chunk) -> Floats:
    return np.column_stack([chunk.linear(coef), covariance.variance(chunk.X.joined())])


def new_weights(fit: Fit, training: Table, data: Any, weights: Any, index: pd.Index) -> Floats:
    """Of the new rows: as given, or their column of that name, or the median of the fit's."""
    if weights is None:
        name = fit.path.encoder.roles.weights
        known = isinstance(name, str) and name in frames.open_table(data).names
        weights = name if known else Sketch.of(training.precisions, training.counts).median
    if isinstance(weights, str):
        weights = frames.open_table(data).read([weights]).columns[weights]
    weights = frames.aligned(weights, index, "weights").numbers("weights")
    if (weights < 0).any():
        raise InputError(f"weights must not be negative, but include {np.nanmin(weights):g}.")
    return weights


class _Noise(NamedTuple):
    """What intervals for new observations are made from."""

    errors: Floats  # of the training rows
    weights: Floats  # of the new rows
    counts: bool  # the response is whole numbers
    between: Floats  # by new row: the variance that unseen levels add to its linear predictor


class Prediction:
    """Predicted means, with intervals for them and for new observations. Made by `get_prediction`.

    Attributes
    ----------
    predicted_mean : pandas.Series
    """

    def __init__(
        self,
        linear: pd.Series,
        variance: Floats,
        df: float,
        family: Family,
        noise: _Noise | None,
        yes_no: bool,
    ) -> None:
        self._eta, self._error, self._df = linear.to_numpy(), np.sqrt(variance), df
        self._family, self._noise, self._yes_no = family, noise, yes_no
        self.predicted_mean = pd.Series(checked_mean(family, self._eta), linear.index)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the predictions.

        Parameters
        ----------
        alpha : float
            The share of new observations, or of true means, that the intervals should miss.

        Returns
        -------
        pandas.DataFrame
            ``mean``; ``obs_ci_lower`` and ``obs_ci_upper`` for a new observation, which are NaN
            for a loaded model; and ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``.
        """
        if not isinstance(alpha, float | np.floating) or not 0 < alpha < 1:
            raise InputError(f"alpha must lie between 0 and 1, not {show(alpha)}.")
        family, eta, spread = self._family, self._eta, quantile(alpha, self._df) * self._error
        with np.errstate(all="ignore"):
            slope = np.where(eta == -np.inf, 0, np.abs(family.gain(eta) * family.variance(eta)))
            ends = family.mean(np.array([eta - spread, eta + spread]))
        mean = self.predicted_mean.to_numpy()
        # Past the end of the link's domain the mean is unbounded.
        lower, upper = np.sort(np.where(np.isnan(ends) & ~np.isnan(mean), np.inf, ends), axis=0)
        low, high = self._observations(alpha)
        columns = {"mean": mean, "obs_ci_lower": low, "obs_ci_upper": high}
        columns |= {"mean_se": slope * self._error, "mean_ci_lower": lower, "mean_ci_upper": upper}
        return pd.DataFrame(columns, self.predicted_mean.index)

    def _observations(self, alpha: float) -> Floats:
        """2 x rows: the bounds for a new observation."""
        mean = self.predicted_mean.to_numpy()
        if self._yes_no:  # an outcome is left out only if it is rarer than its tail
            return np.array([mean > 1 - alpha / 2, mean >= alpha / 2]) + 0 * mean
        if self._noise is None:
            return np.full((2, len(mean)), np.nan)
        errors = self._noise.errors
        low, high = error_quantiles(errors, alpha)
        variance, between = self._family.variance(self._eta), self._noise.between
        with np.errstate(divide="ignore"):
            spread = np.sqrt(variance / self._noise.weights)
        if between.any():  # the errors are those of rows whose levels were seen
            slope = self._family.gain(self._eta) * variance
            spread = np.hypot(spread, slope * np.sqrt(between / np.mean(errors**2)))
        bounds = np.clip(mean + np.outer([low, high], spread), *self._family.bounds)
        return bounds.round() if self._noise.counts else bounds


def error_quantiles(errors: Floats, alpha: float) -> tuple[float, float]:
    """Between which a new error falls with the chance 1 - alpha."""
    count = len(errors)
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
        low, high = np.quantile(errors, [alpha / 2, 1 - alpha / 2], method="weibull")
    else:  # too few to place each tail by itself
        high = np.quantile(np.abs(errors), 1 - alpha, method="weibull")
        low = -high
    return low, high

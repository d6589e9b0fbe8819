"""Intervals for the mean, and for new observations from the leave-one-out errors."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glfit._data import frames
from glfit._data.rows import Chunk, Table
from glfit._data.types import Floats
from glfit._families import Family, RowFamily
from glfit._fitting.fit import Fit
from glfit._fitting.predictor import check_offsets, checked_mean
from glfit._fitting.sensitivity import Sensitivity
from glfit._formula.encode.encoder import NewRows
from glfit._formula.encode.roles import Roles
from glfit._inference.covariance import Covariance
from glfit._inference.effects import quantile
from glfit._runtime.errors import InputError, show, warn
from glfit._terms.bases.sketch import Sketch

CELLS = 2**22  # rows x predictors² at once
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
    with np.errstate(all="ignore"):
        scaled = (chunk.y - family.mean(eta)) / np.sqrt(family.variance(eta))
        return (scaled.T * np.sqrt(chunk.weights)).T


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
    family, predictor = fit.path.family, fit.predictor()
    table, places, index, *_ = rows = rows_to_predict(fit, data, unseen, offsets)
    values = np.full((len(index), 4, len(family.mean_labels or [0])), np.nan)
    if table.n:
        measure = partial(_variances, family, predictor.coef, covariance)
        values[places] = np.concatenate(list(table.each(measure)))
    eta, of_eta, of_mean, unit = values.reshape(len(index), 4, *family.shape).swapaxes(0, 1)
    between = unseen_variance(fit, rows)
    added = (unit.T * between).T
    loaded = (family.loadings.others**2).sum(axis=1).reshape(family.shape)
    errors_of = np.sqrt(
        np.maximum([of_eta + np.multiply.outer(between, loaded), of_mean + added], 0)
    )
    dispersion, noise = fit.path.dispersion, None
    yes_no = family.takes_classes and dispersion.source == "family"
    if weights is not None and (family.categorical or family.survival):
        raise InputError(
            "weights= is for the intervals of new Gaussian observations, and this model has "
            "none. Leave it out."
        )
    if fit.data is not None and isinstance(family, RowFamily):
        training = fit.data.rows.local()
        weights = table.precisions if weights is None and data is None else weights
        weights = new_weights(fit, training, data, weights, index)
        counts = family.separable and not (training.y % 1).any()
        noise = None if yes_no else _Noise(errors(), weights, counts, added)
    elif weights is not None:
        fit.training("An interval for new observations, which weights= is for,")
    df = dispersion.df if family.least_squares and dispersion.df else np.inf
    mean = predictor.labelled(checked_mean(family, eta), index)
    return Prediction(mean, eta, errors_of, df, family, noise, yes_no)


def _variances(family: Family, coef: Floats, covariance: Covariance, chunk: Chunk) -> Floats:
    """Rows x 4 x predictors: η, its variance, the mean's, and what a random effect of 1 adds."""
    count, out = family.predictors, []
    size = max(1, CELLS // count**2)
    for start in range(0, len(chunk.y), size):
        piece = chunk.take(slice(start, start + size))
        eta, of_eta = family.linear(piece, coef), covariance.of_rows(piece.X, count)
        with np.errstate(all="ignore"):
            slopes = family.mean_slopes(eta)
            of_mean = ((slopes @ of_eta) * slopes).sum(axis=2)
            unit = ((slopes @ family.loadings.others) ** 2).sum(axis=2)
        out.append(np.stack([eta.reshape(-1, count), of_eta.diagonal(0, 1, 2), of_mean, unit], 1))
    return np.concatenate(out)


def rows_to_predict(
    fit: Fit, data: Any, unseen: str, offsets: Roles, what: str = "get_prediction"
) -> NewRows:
    """The rows given, or the training rows."""
    if frames.is_lazy(data) or (data is None and fit.data is not None and fit.data.rows.lazy):
        raise InputError(f"{what} needs its rows in memory. Pass data.head() or data.compute().")
    check_offsets(fit.path.family, offsets)
    if data is not None:
        return fit.path.encoder.new_rows(data, fit.active, unseen, offsets)
    table = fit.training(f"{what} without data").rows.local()
    return NewRows(table, np.arange(table.n), table.index, {})


def unseen_variance(fit: Fit, rows: NewRows) -> Floats:
    """By row given: the variance of the random effects of levels that the fit did not see."""
    path, family, between = fit.path, fit.path.family, np.zeros(len(rows.labels))
    for term, squares in rows.unseen.items():
        coef = path.all_coefficients(fit.point.theta)[0][:, path.layout.terms[term].columns]
        coef = np.linalg.pinv(family.loadings.others) @ coef
        # Dividing by the dof undoes the shrinkage of the coefficients.
        between[rows.places] += (
            squares * (coef**2).sum() / max(path.by_term(fit.point.group_dof)[0, term], 1)
        )
    return between


def new_weights(fit: Fit, training: Table, data: Any, weights: Any, index: pd.Index) -> Floats:
    """The new rows' weights: as given, or their column of the fit's name, or the fit's median."""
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
    between: Floats  # the variance that unseen levels add to the means of the new rows


class Prediction:
    """Predicted means, with intervals for them and for new observations. Made by `get_prediction`.

    Attributes
    ----------
    predicted_mean : pandas.Series or pandas.DataFrame
        With several classes or responses it has a column for each.
    """

    def __init__(
        self,
        mean: Any,
        eta: Floats,
        errors: Floats,
        df: float,
        family: Family,
        noise: _Noise | None,
        yes_no: bool,
    ) -> None:
        self.predicted_mean, self._eta, self._df = mean, eta, df
        self._errors = errors  # of η, and of the mean
        self._family, self._noise, self._yes_no = family, noise, yes_no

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
            for a loaded model; and ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``. With
            several classes or responses, each of these is a table with a column for each.
        """
        if not isinstance(alpha, float | np.floating) or not 0 < alpha < 1:
            raise InputError(f"alpha must lie between 0 and 1, not {show(alpha)}.")
        shown, spreads = self.predicted_mean, quantile(alpha, self._df) * self._errors
        with np.errstate(all="ignore"):
            ends = self._family.mean_bounds(self._eta, *spreads)
        values = np.column_stack([shown, *self._observations(alpha), self._errors[1], *ends])
        names = "mean", "obs_ci_lower", "obs_ci_upper", "mean_se", "mean_ci_lower", "mean_ci_upper"
        columns = pd.MultiIndex.from_product([names, shown.columns]) if shown.ndim > 1 else names
        return pd.DataFrame(values, shown.index, columns)

    def _observations(self, alpha: float) -> Floats:
        """The lower and the upper bounds for a new observation."""
        mean, family = self.predicted_mean.to_numpy(), self._family
        if self._yes_no:  # an outcome is left out only if it is rarer than its tail
            return np.array([mean > 1 - alpha / 2, mean >= alpha / 2]) + 0 * mean
        if self._noise is None or not isinstance(family, RowFamily):
            return np.full((2, *mean.shape), np.nan)
        errors, weights, counts, between = self._noise
        by_response = errors.reshape(len(errors), family.predictors).T
        ends = np.transpose([error_quantiles(column, alpha) for column in by_response])
        with np.errstate(divide="ignore"):
            variance = (family.variance(self._eta).T / weights).T
        if between.any():  # the errors are those of rows whose levels were seen
            variance = variance + between / np.mean(errors**2, axis=0)
        bounds = np.clip([mean + end * np.sqrt(variance) for end in ends], *family.bounds)
        return bounds.round() if counts else bounds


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
    # With these ranks a new error falls inside with the stated chance, under any distribution.
    if alpha * (count + 1) >= 4:
        low, high = np.quantile(errors, [alpha / 2, 1 - alpha / 2], method="weibull")
    else:  # too few to place each tail by itself
        high = np.quantile(np.abs(errors), 1 - alpha, method="weibull")
        low = -high
    return low, high

"""Intervals for families with several predictors, by the delta method, and for hazard ratios."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from glfit._data.rows import Chunk, as_dense
from glfit._data.types import TINY, Floats
from glfit._errors import InputError, number
from glfit._families.joint import JointFamily, RowFamily
from glfit._fit.fit import Fit
from glfit._fit.predictor import Predictor
from glfit._formula.roles import Roles
from glfit._inference.covariance import Covariance
from glfit._inference.effects import quantile
from glfit._inference.prediction import (
    Prediction,
    error_quantiles,
    new_weights,
    rows_to_predict,
    unseen_variance,
)

CELLS = 2**22  # rows x predictors x coordinates at once


def make_joint_prediction(
    fit: Fit,
    covariance: Covariance,
    errors: Callable[[], Floats],
    data: Any,
    weights: Any,
    unseen: str,
    offsets: Roles,
) -> "JointPrediction":
    """As `make_prediction`."""
    family = fit.path.family
    table, places, index, _ = rows = rows_to_predict(fit, data, unseen, offsets)
    values = np.full((len(index), 3, len(family.mean_labels or [0])), np.nan)
    if table.n:
        values[places] = np.concatenate(
            list(table.each(partial(_mean_and_variance, fit.predictor(), covariance)))
        )
    between = values[:, 2] * unseen_variance(fit, rows)[:, None]
    noise = None
    if family.constant_hessian and fit.data is not None:
        weights = table.precisions if weights is None and data is None else weights
        noise = errors(), new_weights(fit, fit.data.rows.local(), data, weights, index), between
    elif weights is not None:
        raise InputError(
            "weights= is for the intervals of new Gaussian observations, and this model has "
            "none. Leave it out."
        )
    return JointPrediction(
        fit.predictor().labelled(values[:, 0], index), values[:, 1] + between, family, noise
    )


def _mean_and_variance(predictor: Predictor, covariance: Covariance, chunk: Chunk) -> Floats:
    """Rows x 3 x means. The last is the variance that a random effect of variance 1 adds."""
    family, found = predictor.family, []
    assert isinstance(family, JointFamily)
    parts = [covariance.of_output(k, family.predictors).basis for k in range(family.predictors)]
    size = max(1, CELLS // (family.predictors * max(len(covariance.core), family.predictors)))
    for start in range(0, len(chunk.y), size):
        piece = chunk.take(slice(start, start + size))
        eta = family.linear(piece, predictor.coef)
        mean = family.mean(eta).reshape(len(eta), -1)
        slopes = family.mean_slopes(eta) if isinstance(family, RowFamily) else mean[:, :, None]
        Z = slopes @ np.stack([as_dense(piece.X.times(part)) for part in parts], axis=1)
        unit = ((slopes @ family.loadings.others) ** 2).sum(axis=2)
        found.append(np.stack([mean, ((Z @ covariance.core) * Z).sum(axis=2), unit], axis=1))
    return np.concatenate(found)


class JointPrediction(Prediction):
    """With several means, each column of `summary_frame` is a table by class or by response."""

    def __init__(
        self, mean: Any, variance: Floats, family: Any, noise: tuple[Floats, Floats, Floats] | None
    ) -> None:
        self.predicted_mean, self._family = mean, family
        self._error, self._errors = np.sqrt(np.maximum(variance, 0)), noise

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the predictions, as `Prediction.summary_frame` does."""
        alpha, family, shown = number("alpha", alpha, 0, 1, "()"), self._family, self.predicted_mean
        mean = shown.to_numpy().reshape(self._error.shape)
        spread = np.multiply.outer([-1, 1], quantile(alpha, np.inf) * self._error)
        ends, observed = mean + spread, np.full(spread.shape, np.nan)
        with np.errstate(all="ignore"):
            if family.categorical:  # on the logit scale, so that they stay between 0 and 1
                ends = special.expit(
                    special.logit(mean) + spread / np.maximum(mean * (1 - mean), TINY)
                )
                observed = np.array([mean > 1 - alpha / 2, mean >= alpha / 2]) + 0 * mean
            elif family.survival:
                ends = mean * np.exp(spread / np.maximum(mean, TINY))
            elif self._errors is not None:
                errors, weights, between = self._errors
                bounds = np.array([error_quantiles(own, alpha) for own in errors.T]).T
                spread = np.sqrt(1 / weights[:, None] + between / np.mean(errors**2, axis=0))
                observed = mean + bounds[:, None, :] * spread
        names = "mean", "obs_ci_lower", "obs_ci_upper", "mean_se", "mean_ci_lower", "mean_ci_upper"
        values = np.hstack([mean, *observed, self._error, *ends])
        several = isinstance(shown, pd.DataFrame)
        return pd.DataFrame(
            values,
            shown.index,
            pd.MultiIndex.from_product([names, shown.columns]) if several else names,
        )

"""Pearson and deviance residuals. Each is of one observation, as in statsmodels."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from glfit._data.rows import Chunk
from glfit._data.types import TINY, Floats
from glfit._families import RowFamily
from glfit._families.risk_sets import EVENT
from glfit._fitting.fit import Fit
from glfit._fitting.predictor import Predictor
from glfit._inference.survival import martingale_residuals


def pearson_residuals(fit: Fit) -> Any:
    """A column for each mean of a row."""
    rows, labels = fit.training("resid_pearson").rows, fit.path.family.mean_labels
    function = partial(_pearson, fit.predictor())
    return rows.series(function) if labels is None else rows.frame(function, pd.Index(labels))


def deviance_residuals(fit: Fit) -> Any:
    rows, family = fit.training("resid_deviance").rows, fit.path.family
    if family.survival:
        table, excess = rows.local(), martingale_residuals(fit)
        events = table.y[:, EVENT]
        squares = -2 * (excess + special.xlogy(events, events - excess))
        return np.sign(excess) * np.sqrt(table.precisions * np.maximum(squares, 0))
    if family.noise_levels is not None:
        return pearson_residuals(fit)
    return rows.series(partial(_deviance, fit.predictor()))


def _pearson(predictor: Predictor, chunk: Chunk) -> Floats:
    family = predictor.family
    assert isinstance(family, RowFamily)
    variance = np.maximum(family.variance(family.linear(chunk, predictor.coef)), TINY)
    return ((predictor.residual(chunk) / np.sqrt(variance)).T * np.sqrt(chunk.precisions)).T


def _deviance(predictor: Predictor, chunk: Chunk) -> Floats:
    family = predictor.family
    assert isinstance(family, RowFamily)
    squares = family.deviance(chunk.y, family.linear(chunk, predictor.coef))
    size = np.sqrt(chunk.precisions * np.maximum(squares, 0))
    return size if family.categorical else size * np.sign(predictor.residual(chunk))

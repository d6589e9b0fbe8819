"""Koenker's test, on a sample: does the spread of the residuals follow the fit or the columns?"""

from functools import partial

import numpy as np
from scipy import special

from glfit._data.rows import Chunk
from glfit._data.types import TINY, Floats
from glfit._families import RowFamily
from glfit._inference.full_model import FullModel
from glfit._inference.row_scores import RowScores
from glfit._inference.standard_form import Spectrum

CHECKED_ROWS = 20_000  # enough to see any change in spread that matters
CLEAR, MATERIAL = 1e-3, 0.25  # its p-value, and the spread of the variances over their mean


def is_heteroskedastic(model: FullModel) -> bool:
    """For a family with one mean."""
    table = model.form.design.rows.local()
    if table.nobs > min(table.n, CHECKED_ROWS):
        picks = np.linspace(0, table.nobs - 1, min(table.nobs, CHECKED_ROWS))
        table = table.observations(picks.round().astype(int))
    values = np.vstack(list(table.each(partial(_spread, model))))
    values = values[np.isfinite(values).all(axis=1)]
    if len(values) < 30 or not values[:, 0].std():
        return False
    squares, eta, rest = values[:, 0] - values[:, 0].mean(), values[:, 1], values[:, 2:]
    eta = eta - eta.mean()
    for X in (np.column_stack([eta, eta**2, rest[:, 0]]), rest):
        sizes, X = 1e-2 * np.linalg.norm(X, axis=0), X - X.mean(axis=0)
        root = Spectrum.of(X.T @ X, sizes).root
        explained, k = float(((squares @ X @ root) ** 2).sum()), root.shape[1]
        statistic = len(X) * explained / (squares @ squares)
        spread = np.sqrt(explained * max(1 - k / max(statistic, TINY), 0) / len(X))
        if special.chdtrc(k, statistic) < CLEAR and spread > MATERIAL * values[:, 0].mean():
            return True
    return False


def _spread(model: FullModel, chunk: Chunk) -> Floats:
    """By row: the squared standardised residual, η, the leverage, and the columns."""
    design, coef = model.form.design, model.basis @ model.theta
    assert isinstance(design.family, RowFamily)
    rows, eta = RowScores(design.family, coef, chunk), chunk.linear(coef)
    moves = rows.along(model.basis).moves
    leverage = rows.leverages((moves[:, 0] @ model.root)[:, None]) / design.moments.weight
    squares = chunk.weights * design.family.pearson_squares(chunk.y, eta)
    squares = squares / np.where(leverage < 0.9, 1 - leverage, np.nan)
    return np.column_stack([squares, eta, leverage, moves[:, 0]])

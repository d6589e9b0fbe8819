"""A row's derivatives in one shape for all families: η is rows x predictors."""

import numpy as np

from glfit._data.rows import Chunk
from glfit._data.types import Floats
from glfit._families.base import Family, Slopes
from glfit._families.joint import RowFamily


def predictors(family: Family, chunk: Chunk, coef: Floats) -> Floats:
    return family.linear(chunk, coef).reshape(len(chunk.y), family.predictors)


def deviances(family: Family, y: Floats, eta: Floats) -> Floats:
    return family.deviance(y, eta[:, 0] if family.scalar else eta)


def scores(family: Family, y: Floats, eta: Floats) -> Floats:
    if isinstance(family, RowFamily):
        return family.scores(y, eta)
    return family.slopes(y, eta[:, 0]).score[:, None]


def curvatures(family: Family, y: Floats, eta: Floats) -> Floats:
    """Rows x predictors x predictors."""
    if isinstance(family, RowFamily):
        return family.curvatures(y, eta)
    return family.slopes(y, eta[:, 0]).curvature[:, None, None]


def informations(family: Family, y: Floats, eta: Floats) -> Floats:
    """The curvatures that make up the loss's `information`."""
    if isinstance(family, RowFamily):
        return family.curvatures(y, eta)
    return (family.gain(eta[:, 0]) ** 2 * family.variance(eta[:, 0]))[:, None, None]


def expected_slopes(family: Family, truth: Floats, eta: Floats) -> Slopes:
    """The mean score and curvature at η, of responses that are drawn at `truth`."""
    if not family.categorical:  # both are linear in the response
        score, curvature = family.slopes(family.mean(truth[:, 0]), eta[:, 0])
        return Slopes(score[:, None], curvature[:, None, None])
    score, curvature = np.zeros(eta.shape), np.zeros((*eta.shape, eta.shape[1]))
    for k, chance in enumerate(family.mean(truth).T):
        y = np.full(len(eta), k)
        score += chance[:, None] * scores(family, y, eta)
        curvature += chance[:, None, None] * curvatures(family, y, eta)
    return Slopes(score, curvature)

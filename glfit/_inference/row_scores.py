"""Each observation's share of the scores and of the information, in one form for all families."""

from typing import NamedTuple

import numpy as np

from glfit._data.rows import Chunk, as_dense
from glfit._data.types import TINY, Floats, Sparse
from glfit._families import Family, RowFamily, SurvivalFamily


class Along(NamedTuple):
    """Observations along m directions of the coefficients."""

    scores: Floats  # rows x m
    moves: Floats  # rows x predictors x m: the change in the linear predictors


class RowScores:
    """One observation of each row, at the coefficients `coef`.

    `residuals` (rows x predictors) and `information` (rows x predictors x predictors) are the
    weighted score and Fisher's information in η. A Cox model needs all its rows in the one chunk.
    """

    def __init__(self, family: Family, coef: Floats, chunk: Chunk) -> None:
        self._chunk, self._risks = chunk, None
        if isinstance(family, SurvivalFamily):
            self._risks = family.risk_sets(chunk).at(chunk.linear(coef))
            self.residuals = (self._risks.scores / chunk.frequencies)[:, None]
            self.information = (self._risks.expected / chunk.frequencies)[:, None, None]
        else:
            assert isinstance(family, RowFamily)
            eta, weights = family.linear(chunk, coef), chunk.precisions[:, None]
            self.residuals = weights * family.scores(chunk.y, eta).reshape(-1, family.predictors)
            self.information = weights[:, None] * family.informations(chunk.y, eta)

    def along(self, directions: Floats | Sparse) -> Along:
        """`directions` is coefficients x m."""
        width = directions.shape[0] // self.residuals.shape[1]
        starts = range(0, directions.shape[0], width)
        moves = np.stack(
            [as_dense(self._chunk.X.times(directions[k : k + width])) for k in starts], 1
        )
        if (risks := self._risks) is None:
            return Along(np.einsum("ik,ikm->im", self.residuals, moves), moves)
        # Only a row's distance from the means of its risk sets counts (Lin and Wei, 1989).
        centred = risks.times(moves[:, 0]) / np.maximum(risks.expected, TINY)[:, None]
        scores = risks.score_rows(moves[:, 0]) / self._chunk.frequencies[:, None]
        return Along(scores, centred[:, None])

    def baseline(self) -> Floats:
        """Predictors x 1: the move of unit information that a Cox model's baseline hazard fits."""
        size = 0 if self._risks is None else self._risks.expected.sum() ** -0.5
        return np.full((self.residuals.shape[1], 1), size)

    def leverages(self, moves: Floats) -> Floats:
        """By row: its information, summed over the directions of these moves."""
        return np.einsum("ikm,ikm->i", self.information @ moves, moves)

"""The columns of a refit: as users see them, and orthonormal, as statsmodels fits them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from glfit._data.rows import Matrix, Table, as_dense
from glfit._data.sums import Moments, Sample, moment_sums
from glfit._data.types import Floats, Sparse
from glfit._families import Family
from glfit._formula.encode.encoder import Encoder
from glfit._formula.encode.roles import Roles
from glfit._losses import make_loss
from glfit._losses.base import Loss, LossData

REDUNDANT = 1e-13  # singular values of the scaled columns below this are rounding
MEAN_SHARE = 0.03  # of a column's size before centring that counts towards its scale


class Recipe(NamedTuple):
    """How rows become the refit's columns. `blend` is raw columns x refit columns."""

    encoder: Encoder
    active: list[int]
    blend: Sparse
    notes: list[str]  # for the summary

    def matrix(self, table: Table) -> Floats:
        pieces = table.each(lambda chunk: as_dense(chunk.X.times(self.blend)))
        return np.vstack([np.zeros((0, self.blend.shape[1])), *pieces])

    def read(self, data: Any, offsets: Roles) -> tuple[pd.DataFrame, Floats]:
        """The columns and the offset of new rows, with NaN where a value is missing."""
        table, places, index, *_ = self.encoder.new_rows(data, self.active, "error", offsets)
        X, offset = np.full((len(index), self.blend.shape[1]), np.nan), np.zeros(len(index))
        X[places], offset[places] = self.matrix(table), table.offset
        return pd.DataFrame(X, index), offset


class Orthonormaliser(NamedTuple):
    """Orthonormal columns (X - shift) @ rotation that span those of X, any constant first."""

    shift: Floats
    rotation: Floats
    null: Floats  # columns x the combinations of them that are constant, or without a constant 0

    def __call__(self, X: Floats) -> Floats:
        return (X - X[:, :1] * self.shift) @ self.rotation

    @property
    def to_raw(self) -> Floats:
        """The coefficients of X's columns from those of the orthonormal ones."""
        matrix = self.rotation.copy()
        matrix[0] -= self.shift @ self.rotation
        return matrix

    @classmethod
    def of(cls, X: Floats, intercept: bool) -> "Orthonormaliser":
        first, shift = int(intercept), X.mean(axis=0) * intercept
        shift += (X - shift).mean(axis=0) * intercept  # what rounding took from a large mean
        shift[0], shifted = 0, X[:, first:] - shift[first:]
        # The mean has a part in the scale, so that its rounding is not taken for rank.
        size = np.linalg.norm(shifted, axis=0) + MEAN_SHARE * np.sqrt(len(X)) * abs(shift[first:])
        size[size == 0] = 1
        rotation = null = np.zeros((0, 0))
        if shifted.size:
            _, values, right = np.linalg.svd(np.linalg.qr(shifted / size, mode="r"))
            rank = np.count_nonzero(values > REDUNDANT * np.sqrt(len(size)))
            rotation, null = np.hsplit(right.T / size[:, None], [rank])
            rotation = rotation / values[:rank] * np.sqrt(len(X))
            rotation[~shifted.any(axis=0)] = 0  # the column of an empty cell gets no coefficient
        whole = np.zeros((X.shape[1], first + rotation.shape[1]))
        whole[:first, :first], whole[first:, first:] = 1, rotation
        return cls(shift, whole, np.pad(null, ((first, 0), (0, 0))))


class RefitData(NamedTuple):
    """What a refit's model has beyond statsmodels' own."""

    family: Family
    recipe: Recipe
    orthonormalise: Orthonormaliser
    to_raw: Floats  # the coefficients of the recipe's columns from those of the orthonormal ones
    coef: Floats | None  # the maximum, by predictor and orthonormal column; None in least squares

    def shown(self, X: Floats) -> Floats:
        """Columns without the constant, if thresholds or a baseline hazard take its place."""
        return X[:, not self.family.has_intercept :]

    def orthonormal(self, shown: Floats) -> Floats:
        """The columns that statsmodels fits, from those that it shows."""
        X = shown if self.family.has_intercept else np.column_stack([np.ones(len(shown)), shown])
        return self.shown(self.orthonormalise(X))


def loss_on(
    family: Family, table: Table, X: Floats, intercept: bool = True
) -> tuple[Loss, LossData]:
    """The loss of the table's response on these columns."""
    chunk = table.chunk(slice(None))._replace(X=Matrix(np.asfortranarray(X)))
    moments = Moments.of(moment_sums(chunk, False))
    identity = sparse.eye_array(X.shape[1], format="csc")
    data = LossData(
        Sample(moments, table, table, table), identity, intercept, (chunk, chunk.X.dense)
    )
    return make_loss(family, data), data

"""Families whose rows have several linear predictors, or are not independent.

There are M *predictors*, and their coefficients are held as one vector: all the columns for the
first predictor, then for the second, and so on. A family says how θ gives those, by its `loadings`.
Each column of a term gets m coordinates, which stay side by side, so that a term remains one group.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, NamedTuple, NoReturn, Self

import numpy as np
from scipy import sparse

from glfit._data.kinds import Level
from glfit._data.rows import Chunk, Table
from glfit._data.types import Floats, Mask, Sparse
from glfit._engine.loss import Loss, Traits
from glfit._errors import InputError, listing
from glfit._families.base import LOSS_ROUNDING, Classes, Family
from glfit._families.losses import LossData

FEWEST_PER_CLASS = 2  # rows on average; with fewer the response is an id or a measurement


class Loadings(NamedTuple):
    """Predictors x coordinates: what the coordinates of one column add to each predictor."""

    intercept: Floats
    others: Floats


@dataclass(frozen=True, eq=False)
class JointFamily(Family):
    """Here η is rows x predictors, and the formulas of a single mean do not apply."""

    labels: tuple[Level, ...] = ()  # of the classes or the responses

    scalar = False
    criteria: ClassVar[tuple[str, ...]] = ("aic", "aicc", "bic", "gcv", "ebic", "loo", "cv")

    @property
    @abstractmethod
    def loadings(self) -> Loadings: ...

    @abstractmethod
    def loss(self, data: LossData) -> Loss: ...

    @property
    def predictors(self) -> int:
        return len(self.loadings.others)

    @property
    def dimension(self) -> int:
        return self.loadings.others.shape[1]

    def expansion(self, columns: int, intercept: bool) -> Sparse:
        """From θ to the coefficients of so many columns, for one predictor after another."""
        (own, others), first = self.loadings, int(intercept)
        identity, blocks = sparse.eye_array(columns, format="csc"), []
        for k in range(self.predictors):
            pieces = [(identity[:, :first], own[[k]]), (identity[:, first:], others[[k]])]
            blocks.append(sparse.hstack([sparse.kron(a, sparse.csr_array(b)) for a, b in pieces]))
        matrix = sparse.csc_array(sparse.vstack(blocks))
        matrix.eliminate_zeros()
        return matrix

    def expanded(self, basis: Sparse, intercept: bool) -> Sparse:
        """The same, through the `basis` of one predictor."""
        each = sparse.kron(sparse.eye_array(self.predictors), basis, "csc")
        return sparse.csc_array(each @ self.expansion(basis.shape[1], intercept))

    def with_response(self, rows: Table, labels: list[Level] | None) -> Self:
        return replace(self, labels=tuple(labels or ()))

    def linear(self, chunk: Chunk, coef: Floats) -> Floats:
        return self.with_offset(chunk.X.times(coef.reshape(self.predictors, -1).T), chunk.offset)

    def with_offset(self, eta: Floats, offset: Floats) -> Floats:
        return eta + offset[:, None]

    def may_be_overdispersed(self, mean: float, mean_square: float) -> bool:
        return False

    def likelihood(
        self, data: LossData, dispersion: float, profile: bool
    ) -> Callable[[Floats], Floats]:
        return lambda deviance: -deviance / 2

    def _has_no_single_mean(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError(f"the {self.name} family has no single mean")

    slopes = variance = gain = saturated = _has_no_single_mean


class RowFamily(JointFamily):
    """One whose loss is a sum over the rows."""

    @abstractmethod
    def scores(self, y: Floats, eta: Floats) -> Floats:
        """Rows x predictors: minus the derivative of half the deviance."""

    @abstractmethod
    def curvatures(self, y: Floats, eta: Floats) -> Floats:
        """Rows x predictors x predictors: its second derivatives."""

    @abstractmethod
    def mean_slopes(self, eta: Floats) -> Floats:
        """Rows x means x predictors: the derivatives of `mean`."""


class ClassFamily(RowFamily):
    """One for labels. A row's y is the number of its class, and its means are the probabilities."""

    takes_classes = categorical = True
    most_classes: ClassVar[int] = 500

    @property
    def mean_labels(self) -> list[Level]:
        return list(self.labels)

    def check_classes(self, classes: Classes) -> None:
        name, levels, rows, _ = classes
        if len(levels) < 2:
            raise InputError(
                f"The response {name} has one class only, {listing(levels)}, so there is nothing "
                "to tell apart. Check the response, and which rows were dropped."
            )
        if len(levels) > min(max(rows / FEWEST_PER_CLASS, 2), self.most_classes):
            amount = (
                "a class for nearly every row"
                if len(levels) * FEWEST_PER_CLASS > rows
                else f"too many classes, over the limit of {self.most_classes}"
            )
            raise InputError(
                f"The response {name} has {amount}: {len(levels):,} in {rows:,} rows "
                f"({listing(levels, 3)}). Merge classes, as with cut(), or fit a measurement with "
                "family='gaussian'."
            )

    def response(
        self, y: Floats, weights: Floats, name: str, index: object
    ) -> tuple[Floats, Floats]:
        if y.ndim == 2:
            raise InputError(
                f"The {self.name} family needs one column of labels, but the response {name} has "
                f"{y.shape[1]}. For counts by class, stack them into rows, with the counts as "
                "freq_weights=."
            )
        return y, weights

    def outcomes(self, y: Floats) -> Mask:
        return y[:, None] == np.arange(len(self.labels))

    @property
    def outcome_names(self) -> list[str]:
        return [f"row of class {label!r}" for label in self.labels]

    def observed(self, y: Floats) -> Floats:
        return 1.0 * self.outcomes(y)

    def pearson_squares(self, y: Floats, eta: Floats) -> Floats:
        """The odds against each row's own class."""
        return np.expm1(self.deviance(y, eta) / 2)

    def misclassified(self, y: Floats, eta: Floats) -> int:
        return int(np.count_nonzero(~(self.deviance(y, eta) < 2 * np.log(2))))

    def shares(self, data: LossData) -> Floats:
        """Of the weight, by class."""
        return data.source.total(partial(_class_weights, len(self.labels))) / data.moments.weight

    def information(self, data: LossData, dispersion: float) -> float:
        top = self.shares(data).max()
        return float(data.moments.weight * min((1 - top) / top, self.dimension))

    def class_traits(self, curvature: float, hessian_is_cheap: bool) -> Traits:
        return Traits(False, True, True, hessian_is_cheap, curvature, LOSS_ROUNDING)

    def describe(self, response: str, classes: object) -> str:
        return (
            f"{len(self.labels):,} classes: {', '.join(map(str, self.labels[:12]))}"
            + ", ..." * (len(self.labels) > 12)
        )


def _class_weights(count: int, chunk: Chunk) -> Floats:
    return np.bincount(chunk.y.astype(int), chunk.weights, count).astype(float)

"""What the families for a response of several classes share."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, Self

import numpy as np
from scipy import special

from glfit._data.kinds import Level
from glfit._data.rows import Chunk, Table
from glfit._data.sums import Sample
from glfit._data.types import TINY, Floats, Mask
from glfit._families.base import Classes, RowFamily
from glfit._runtime.errors import InputError, listing

FEWEST_PER_CLASS = 2  # rows on average; with fewer the response is an id or a measurement


@dataclass(frozen=True, eq=False)
class ClassFamily(RowFamily):
    """A row's y is the number of its class, and its means are the probabilities."""

    labels: tuple[Level, ...] = ()

    takes_classes = categorical = True
    most_classes: ClassVar[int] = 500

    def with_response(self, rows: Table, labels: list[Level] | None) -> Self:
        return replace(self, labels=tuple(labels or ()))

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

    def variance(self, eta: Floats) -> Floats:
        return self.mean(eta)

    def pearson_squares(self, y: Floats, eta: Floats) -> Floats:
        """The odds against each row's own class."""
        return np.expm1(self.deviance(y, eta) / 2)

    def misclassified(self, y: Floats, eta: Floats) -> int:
        return int(np.count_nonzero(~(self.deviance(y, eta) < 2 * np.log(2))))

    def shares(self, sample: Sample) -> Floats:
        """Each class's share of the weight."""
        return (
            sample.merged.total(partial(_class_weights, len(self.labels))) / sample.moments.weight
        )

    def effective_rows(self, sample: Sample, dispersion: float) -> float:
        top = self.shares(sample).max()
        return float(sample.moments.weight * min((1 - top) / top, self.dimension))

    def expected_derivatives(self, truth: Floats, eta: Floats) -> tuple[Floats, Floats]:
        score, curvature = np.zeros(eta.shape), np.zeros((*eta.shape, eta.shape[1]))
        for k, chance in enumerate(self.mean(truth).T):
            y = np.full(len(eta), k)
            score += chance[:, None] * self.scores(y, eta)
            curvature += chance[:, None, None] * self.curvatures(y, eta)
        return score, curvature

    def mean_bounds(self, eta: Floats, of_eta: Floats, of_mean: Floats) -> Floats:
        """Symmetric in the log odds of each class."""
        mean = self.mean(eta)
        step = of_mean / np.maximum(mean * (1 - mean), TINY)
        return special.expit(special.logit(mean) + np.array([-step, step]))

    def describe(self, response: str, classes: object) -> str:
        return (
            f"{len(self.labels):,} classes: {', '.join(map(str, self.labels[:12]))}"
            + ", ..." * (len(self.labels) > 12)
        )


def _class_weights(count: int, chunk: Chunk) -> Floats:
    return np.bincount(chunk.y.astype(int), chunk.weights, count).astype(float)

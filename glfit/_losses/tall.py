"""What a loss must offer to be solved at many λ together, with `blended` Hessians."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from glfit._data.rows import Matrix
from glfit._data.types import TINY, Floats, Index
from glfit._families import Family
from glfit._losses.base import Iterate, Loss, LossData
from glfit._losses.gram import HessianForm

SKETCH_ROWS = 3000


class Weighting(NamedTuple):
    """Row weights: the loss's curvature at θ, or with a `source` those of `Loss.information`."""

    theta: Floats
    source: Floats | None = None

    @property
    def key(self) -> int:
        return hash(tuple(part.tobytes() for part in self if part is not None))


class TallLoss(Loss):
    """Its `sketch` is a few thousand rows, drawn by their leverage so that rare levels are in."""

    def __init__(self, family: Family, data: LossData, hessian_is_cheap: bool = False) -> None:
        super().__init__(family, data.sample, hessian_is_cheap)
        self.family, self.data = family, data
        self.basis = family.loadings.expanded(data.basis, data.intercept)
        self.form = HessianForm(data.basis, self.basis.shape[1], data.elimination)

    @property
    @abstractmethod
    def sketch(self) -> Matrix: ...

    @abstractmethod
    def sketched(self, weightings: Sequence[Weighting]) -> Floats:
        """Weightings x numbers that are not negative, and say how curved the sketch's rows are."""

    @abstractmethod
    def at_each(
        self, thetas: Sequence[Floats], weightings: Sequence[Weighting], unit: Floats | None
    ) -> tuple[list[Iterate], list[Floats]]:
        """In one pass: the loss at each θ, and the entries of the Hessian under each weighting.

        Given the `unit` of each column, those may be summed in single precision.
        """

    def plain(self) -> tuple[Floats, Floats] | None:
        """The sketched weights and the entries of a Hessian that costs no pass, if there is one."""
        return None

    def coefficients(self, thetas: Sequence[Floats]) -> Floats:
        """Predictors x columns x points."""
        coefs = self.basis @ np.reshape(thetas, (len(thetas), self.form.width)).T
        return coefs.reshape(self.family.predictors, self.form.basis.shape[0], len(thetas))

    @property
    def chance(self) -> Floats:
        """By column, for `drawn_rows`."""
        moments = self.data.sample.moments
        squares = moments.gram.diagonal()
        rate = SKETCH_ROWS / (moments.weight * np.count_nonzero(squares))
        return np.where(squares > 0, rate / np.maximum(squares, TINY), 0)


def drawn_rows(chance: Floats, X: Matrix, weights: Floats) -> Index:
    """A systematic sample, in which a row's chance is its weight times Σ chance_j x_j²."""
    passed = np.ceil(np.cumsum(np.minimum(weights * X.squares_times(chance), 1)))
    return np.flatnonzero(np.diff(passed, prepend=0))

"""From Gram products of the columns to the Hessian in the coordinates."""

from typing import NamedTuple

import numpy as np

from glfit._data.rows import Matrix, Sums
from glfit._data.sums import Moments, cross_products_in_turn, sandwich
from glfit._data.types import Floats, Sparse
from glfit._design.large_terms import Elimination
from glfit._linalg.elimination import ArrowHessian
from glfit._linalg.hessian import GramHessian, Hessian
from glfit._linalg.row_hessian import Border, RowWeights, mixed

SINGLE_ENTRIES = 100_000


class Grams(NamedTuple):
    """X' diag(w_t) X for each t of some `RowWeights`. Those of chunks add."""

    grams: Sums
    mixing: Floats | None = None
    border: Sums | None = None  # X' times the border's cross, and its corner

    @classmethod
    def of(cls, X: Matrix, weights: RowWeights) -> "Grams":
        return cls.each(X, [weights])[0]

    @classmethod
    def each(cls, X: Matrix, weightings: list[RowWeights], unit: Floats | None = None) -> Sums:
        """`of` several. Given the `unit` of each column, they are summed in single precision."""
        if not weightings:
            return Sums()
        every, out = [w for weights in weightings for w in weights.each()], []
        grams, count = cross_products_in_turn(X, every, unit), len(every) // len(weightings)
        for k, weights in enumerate(weightings):
            edge = weights.border and Sums((X.scores(weights.border.cross), weights.border.corner))
            out.append(cls(Sums(grams[k * count : (k + 1) * count]), weights.mixing, edge))
        return Sums(out)

    def __add__(self, other: "Grams") -> "Grams":  # type: ignore[override]
        border = self.border and self.border + other.border
        return Grams(self.grams + other.grams, self.mixing, border)


class HessianForm(NamedTuple):
    """How a Hessian is kept: as one vector of *entries*, which is linear in the row weights."""

    basis: Sparse  # columns x the coordinates of one predictor
    width: int  # the number of coordinates
    elimination: Elimination | None

    @property
    def size(self) -> int:
        """The number of entries."""
        return self.width**2 if self.elimination is None else self.elimination.arrow.size

    @property
    def may_be_single(self) -> bool:
        """Whether a blend's entries are so many that they are better in single precision."""
        return self.elimination is not None and self.size >= SINGLE_ENTRIES

    def entries(self, sums: Grams) -> Floats:
        grams, mixing, border = sums
        if self.elimination is not None:
            return self.elimination.entries(grams, mixing, Border(*border) if border else None)
        whole = mixed([sandwich(gram, self.basis) for gram in grams], mixing)
        if border is not None:
            whole = Border(self.basis.T @ border[0], border[1]).around(whole)
        return whole.ravel()

    def plain(self, moments: Moments, mixing: Floats | None = None) -> Hessian:
        """That under the rows' own weights."""
        return self.hessian(self.entries(Grams(Sums((moments.gram,)), mixing)))

    def hessian(self, entries: Floats) -> Hessian:
        if self.elimination is None:
            return GramHessian(np.reshape(entries, (self.width, self.width)))
        return ArrowHessian(self.elimination.arrow, entries)

"""A design: rows in conditioned columns, their sums, and the basis of their groups."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from glfit._data.rows import Chunk, Rows, Sums, Table
from glfit._data.sums import Moments, moment_sums
from glfit._data.types import TINY, Floats, Mask, Sparse
from glfit._design.basis import Basis, make_basis
from glfit._design.blocks import NULL, Gather, gather_from_gram, gather_from_rows
from glfit._design.conditioning import Conditioning
from glfit._design.large_factor import ReducedFactor, reducible
from glfit._families import Family
from glfit._families.losses import LossData
from glfit._runtime import limits
from glfit._terms import Layout, Metric

MOST_SPARSE = 8_000  # sparse columns beyond which their Gram matrix is not formed whole
MOST_SEARCHED = 2_000  # columns beyond which only a factor or one column counts as a constant
SAME_COLUMN, SPANNED = 1 - 1e-13, 1 - 1e-11  # squared correlations with the ones, to rounding
HELD_UP_TO = limits.CELLS // 5  # numbers of a matrix that is kept for many passes


@dataclass(frozen=True)
class Design:
    """A model's rows in conditioned columns, with their moments and basis worked out on demand."""

    layout: Layout
    raw: Rows
    family: Family
    metric: Metric
    free: Mask  # by term
    conditioning: Conditioning
    wide: bool  # the matrix is held, and its Gram matrix is not
    reduced: int | None  # the term that is a reduced factor
    sums: Sums | None = None  # of the rows, if they are known already

    @cached_property
    def rows(self) -> Rows:
        rows = self.raw.through(self.conditioning)
        often = not self.family.least_squares and not self.wide
        if often and isinstance(rows, Table) and rows.n * rows.n_dense <= HELD_UP_TO:
            return rows.holding()
        return rows

    @cached_property
    def held(self) -> tuple[Chunk, Floats | Sparse]:
        """All rows as one chunk, and its matrix in one piece."""
        chunk = self.rows.local().chunk(slice(None))
        return chunk, chunk.X.joined()

    @cached_property
    def moments(self) -> Moments:
        """On wide data, without the Gram matrix."""
        if self.wide:
            return Moments.of(moment_sums(self.held[0], products=False))
        return Moments.of(self.sums or self.rows.total(moment_sums))

    @property
    def gather(self) -> Gather:
        if self.wide:
            return gather_from_rows(self.held[1], self.held[0].weights / self.moments.weight)
        return gather_from_gram(self.moments.gram)

    @cached_property
    def basis(self) -> Basis:
        reduced = (
            None
            if self.reduced is None
            else ReducedFactor.of(self.reduced, self.layout, self.moments)
        )
        floor = self.conditioning.floor(self.layout.width)
        return make_basis(self.layout, self.free, self.metric, self.gather, floor, reduced)

    @property
    def loss_data(self) -> LossData:
        return LossData(
            self.rows, self.basis.matrix, self.moments, self.held if self.wide else None
        )

    @property
    def spans_constant(self) -> bool:
        """Whether, without an intercept, some blend of the columns is constant."""
        terms, width = self.layout.terms, self.layout.width
        if any(t.is_factor for t in terms):
            return True
        if width == 1:
            return False
        pairs = self.gather(np.column_stack([np.zeros(width - 1, int), np.arange(1, width)]))
        if (pairs[:, 0, 1] ** 2 > SAME_COLUMN * pairs[:, 1, 1]).any():
            return True
        if self.wide or width > MOST_SEARCHED:
            return False
        size = np.sqrt(np.maximum(pairs[:, 1, 1], TINY))
        gram, means = self.gather(np.arange(1, width)[None])[0], pairs[:, 0, 1] / size
        blend = np.linalg.lstsq(gram / size / size[:, None], means, rcond=NULL)[0]
        return bool(means @ blend > SPANNED)

    @cached_property
    def to_raw(self) -> Sparse:
        """Coefficients of the raw columns from θ, but for the shift of the response."""
        return self.conditioning.to_raw(self.layout.width) @ self.basis.matrix


def make_design(layout: Layout, rows: Rows, family: Family, metric: Metric, free: Mask) -> Design:
    """Choose how the rows are held, and condition their columns. `free` is by term."""
    reduced = reducible(layout) if family.least_squares and metric is Metric.ORTHONORMAL else None
    held = layout.width - (0 if reduced is None else len(layout.terms[reduced].columns))
    many_sparse = held - layout.n_dense > MOST_SPARSE
    wide = not rows.lazy and reduced is None and (rows.n < layout.width or many_sparse)
    _check_size(layout, rows.n, held, wide, reduced)
    conditioning = Conditioning.shifted(rows.local(), layout, family.least_squares)
    design = Design(layout, rows, family, metric, free, conditioning, wide, reduced)
    whitened = np.flatnonzero(free | (metric is Metric.ORTHONORMAL)).tolist()
    better = conditioning.conditioned(layout, whitened, design.gather)
    return design if better is conditioning else replace(design, conditioning=better)


def _check_size(layout: Layout, n: int, held: int, wide: bool, reduced: int | None) -> None:
    advice = "Use fewer terms, or merge rare levels."
    if wide:
        limits.check_matrix(n, layout.n_dense, "The model", advice)
    else:
        side = held if reduced is None else 2 * held
        limits.check_matrix(layout.width, side, "The model's cross-product", advice)
    for k, term in enumerate(layout.terms if layout.width > limits.GROUP else ()):
        width = sum(len(part.columns) + len(part.margins) for part in term.parts)
        if width > limits.GROUP and k != reduced:
            what = f"The term {term.name} has, with its margins, {{}} columns"
            limits.check(
                width, limits.GROUP, what, advice + " A Gaussian fit allows one larger factor."
            )

"""A design: rows in working columns, their sums, and the basis of their groups."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from glfit._data import limits
from glfit._data.families import Family
from glfit._data.layout import Layout
from glfit._data.rows import Chunk, Rows, Sums, Table
from glfit._data.sums import Moments, moment_sums
from glfit._data.types import Array, Sparse
from glfit._design.basis import Basis, make_basis
from glfit._design.blocks import NULL, Gather, gather_from_gram, gather_from_rows
from glfit._design.coordinates import Coordinates
from glfit._design.spare import Spare, reducible

MOST_SPARSE = 8_000  # sparse columns beyond which their Gram matrix is not formed whole
MOST_SEARCHED = 2_000  # columns beyond which only a factor or one column counts as a constant


@dataclass(frozen=True)
class Design:
    layout: Layout
    raw: Rows
    family: Family
    standardize: str
    free: Array  # by term
    coordinates: Coordinates
    wide: bool  # the matrix is held, and its Gram matrix is not
    reduced: int | None  # the term with spare directions
    sums: Sums | None = None  # of the rows, if they are known already

    @cached_property
    def rows(self) -> Rows:
        rows = self.raw.through(self.coordinates)
        often = not self.family.gaussian and not self.wide
        if often and isinstance(rows, Table) and rows.n * rows.n_dense <= limits.CELLS // 5:
            return rows.holding()
        return rows

    @cached_property
    def held(self) -> tuple[Chunk, Array | Sparse]:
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
        spare = None if self.reduced is None else Spare.of(self.reduced, self.layout, self.moments)
        floor = self.coordinates.floor(self.layout.width)
        return make_basis(self.layout, self.free, self.standardize, self.gather, floor, spare)

    @property
    def spans_constant(self) -> bool:
        """Whether, without an intercept, some blend of the columns is constant."""
        terms, width = self.layout.terms, self.layout.width
        if any(len(t.parts[0].margins) == 0 and t.parts[0].kind == "levels" for t in terms):
            return True
        if width == 1:
            return False
        pairs = self.gather(np.column_stack([np.zeros(width - 1, int), np.arange(1, width)]))
        if (pairs[:, 0, 1] ** 2 > (1 - 1e-13) * pairs[:, 1, 1]).any():
            return True
        if self.wide or width > MOST_SEARCHED:
            return False
        size = np.sqrt(np.maximum(pairs[:, 1, 1], 1e-300))
        gram, means = self.gather(np.arange(1, width)[None])[0], pairs[:, 0, 1] / size
        blend = np.linalg.lstsq(gram / size / size[:, None], means, rcond=NULL)[0]
        return bool(means @ blend > 1 - 1e-11)

    @cached_property
    def to_raw(self) -> Sparse:
        """Coefficients of the raw columns from θ, but for the shift of the response."""
        return self.coordinates.to_raw(self.layout.width) @ self.basis.matrix


def make_design(
    layout: Layout, rows: Rows, family: Family, standardize: str, free: Array
) -> Design:
    reduced = reducible(layout) if family.gaussian and standardize == "group" else None
    held = layout.width - (0 if reduced is None else len(layout.terms[reduced].columns))
    many_sparse = held - layout.n_dense > MOST_SPARSE
    wide = not rows.lazy and reduced is None and (rows.n < layout.width or many_sparse)
    _check_size(layout, rows.n, held, wide, reduced)
    coordinates = Coordinates.shifted(rows.local(), layout, family.gaussian)
    design = Design(layout, rows, family, standardize, free, coordinates, wide, reduced)
    whitened = np.flatnonzero(free | (standardize == "group")).tolist()
    better = coordinates.conditioned(layout, whitened, design.gather)
    return design if better is coordinates else replace(design, coordinates=better)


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

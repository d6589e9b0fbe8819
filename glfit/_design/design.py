"""A design: rows in conditioned columns, their sums, and the basis of their groups."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from glfit._data.packed import Packing
from glfit._data.repeats import merged
from glfit._data.rows import Chunk, Rows, RowSource, Table, as_dense
from glfit._data.sums import Moments, Sample, moment_sums
from glfit._data.types import TINY, Floats, Mask, Sparse
from glfit._design.basis import Basis, expanded, make_basis
from glfit._design.blocks import NULL, Gather, gather_from_gram, gather_from_rows
from glfit._design.conditioning import Conditioning
from glfit._design.haar import LevelBasis
from glfit._design.large_terms import Elimination, Links, eliminable, find_links
from glfit._design.random_effects import RandomBasis
from glfit._design.reduced_factor import ReducedFactor, reducible
from glfit._families import Family
from glfit._runtime import limits
from glfit._runtime.caching import cached_property
from glfit._runtime.errors import InputError
from glfit._terms import Layout, Metric

MOST_SPARSE = 8_000  # sparse columns beyond which their Gram matrix is not formed whole
SMALL_GRAM = 2_000  # columns, up to which a short table of large counts is treated as tall
MOST_SEARCHED = 2_000  # columns beyond which only a factor or one column counts as a constant
SAME_COLUMN, SPANNED = 1 - 1e-13, 1 - 1e-11  # squared correlations with the ones, to rounding
FEWEST_PACKED = 7  # indicators of a factor; fewer are multiplied faster by BLAS than counted
LARGEST_STRIP = 2e7  # numbers in a Gram product of packed rows, which is dense
PACKED_FROM = 5_000  # rows in memory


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
    large_factor: int | None  # a term: reduced in least squares, and otherwise eliminated
    shared: RowSource | None = None  # stands in for `passes`, where folds share theirs
    links: Links | None = None  # of the random effects that are eliminated, in place of a factor

    @cached_property
    def rows(self) -> Rows:
        rows = self.raw.through(self.conditioning)
        return rows if self._packing is not None or self.shared is not None else self._kept(rows)

    @cached_property
    def passes(self) -> RowSource:
        """The same rows in the form that is fastest to sum over."""
        if self.shared is not None:
            return self.shared
        return self.rows if self._packing is None else self.for_passes(self.raw)

    @cached_property
    def _merged(self) -> RowSource:
        """The `passes` with repeated rows as one, if a fit makes many over all of them."""
        rows = self.passes
        if not _makes_many_passes(self.family, self.wide) or not isinstance(rows, Table):
            return rows
        return merged(rows) if rows.n >= PACKED_FROM and rows.fold is None else rows

    def knowing(self, moments: Moments | None) -> "Design":
        """With the `moments` of all its columns or of the first. `replace` drops them."""
        if moments is None or self.wide:
            return self
        if len(moments.xy) == (width := self.layout.width):
            vars(self)["moments"] = moments
        elif self.layout.n_dense == width < 2 * len(moments.xy) and self._packing is None:
            vars(self)["moments"] = moments.extended(self.passes)
        return self

    def with_same_rows(self, **changes: Any) -> "Design":
        """A design with other fields, which keeps what this one has worked out of its rows."""
        new, kept = replace(self, **changes), ["rows", "held", "moments"]
        # Packed rows leave out the block of the factor that is eliminated.
        kept += ["passes", "_merged", "_packing"] * (new.large_factor == self.large_factor)
        vars(new).update({name: vars(self)[name] for name in kept if name in vars(self)})
        return new

    def for_passes(self, raw: Rows) -> Rows:
        """Any rows in raw columns, in that form."""
        rows = raw.through(self.conditioning)
        return self._kept(rows if self._packing is None else rows.packed(self._packing))

    def _kept(self, rows: Rows) -> Rows:
        if not _makes_many_passes(self.family, self.wide) or not isinstance(rows, Table):
            return rows
        packing = rows.packing
        width = rows.n_dense if packing is None else len(packing.dense) + len(packing.factors) / 2
        return rows.holding() if rows.n * width <= limits.HELD else rows

    @cached_property
    def _packing(self) -> Packing | None:
        factors = _packed_factors(self.layout, self.raw, self.family, self.wide)
        if not factors or self.conditioning.moves(np.concatenate(factors)):
            return None
        large = (
            range(0) if self.large_factor is None else self.layout.terms[self.large_factor].columns
        )
        largest = next(
            (factor for factor in factors if len(large) and factor.start == large[0]), range(0)
        )
        packing = Packing(self.layout.width, tuple(factors), largest)
        return packing if len(packing.kept) * packing.width <= LARGEST_STRIP else None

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
        return Moments.of(self.passes.total(moment_sums))

    @property
    def gather(self) -> Gather:
        if self.wide:
            return gather_from_rows(self.held[1], self.held[0].weights / self.moments.weight)
        return gather_from_gram(self.moments.gram)

    @cached_property
    def basis(self) -> Basis:
        """The basis of θ. It gives the coefficients of one predictor after another."""
        return expanded(self.column_basis, self.family.loadings, self.layout.intercept)

    @cached_property
    def column_basis(self) -> Basis:
        """The basis of one predictor, with an intercept if the layout has one."""
        kind = ReducedFactor if self.family.least_squares else LevelBasis
        reduced = (
            None
            if self.large_factor is None
            else kind.of(self.large_factor, self.layout, self.moments)
        )
        floor = self.conditioning.floor(self.layout.width)
        random = [self._random(k) for k, term in enumerate(self.layout.terms) if term.random]
        return make_basis(self.layout, self.free, self.metric, self.gather, floor, reduced, random)

    @cached_property
    def elimination(self) -> Elimination | None:
        return Elimination.of(self.layout, self.column_basis, self.links, self.family.loadings)

    def _random(self, term: int) -> RandomBasis:
        columns = np.array([0, *self.layout.terms[term].columns])
        if self.wide:
            X = sparse.csc_array(self.held[1][:, columns])
            gram = X.T @ sparse.diags_array(self.held[0].weights / self.moments.weight) @ X
        else:
            gram = self.moments.gram[columns][:, columns]
        gram = sparse.csr_array(gram)
        return RandomBasis.of(term, self.layout, as_dense(gram[[0]])[0, 1:], gram[1:, 1:])

    @property
    def sample(self) -> Sample:
        return Sample(self.moments, self.rows, self.passes, self._merged)

    @property
    def spans_constant(self) -> bool:
        """Whether, without an intercept, some blend of the columns is constant."""
        terms, width = self.layout.terms, self.layout.width
        if any(t.is_factor or (t.random and len(t.operands) == 1) for t in terms):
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

    @property
    def unconditioning(self) -> Sparse:
        """From coefficients of the conditioned columns to those of the raw ones, by predictor."""
        change, count = self.conditioning.to_raw(self.layout.width), self.family.predictors
        return change if count == 1 else sparse.csc_array(sparse.block_diag([change] * count))

    @cached_property
    def to_raw(self) -> Sparse:
        """Coefficients of the raw columns from θ, but for the shift of the response."""
        return self.unconditioning @ self.basis.matrix


def make_design(
    layout: Layout,
    rows: Rows,
    family: Family,
    metric: Metric,
    free: Mask,
    known: Moments | None = None,
) -> Design:
    """Choose how the rows are held, and condition their columns.

    `free` is by term. Moments that are `known` come from `variants.moments_of`.
    """
    _check_repeats(layout, rows.nobs, family)
    factor, links = _large_terms(layout, rows, family, metric)
    large = links.terms if links else [] if factor is None else [factor]
    held = layout.width - sum(layout.terms[k].width for k in large)
    many_sparse = held - layout.n_dense > MOST_SPARSE
    few_rows = (rows.nobs if layout.width <= SMALL_GRAM else rows.n) < layout.width
    wide = not rows.lazy and not large and (few_rows or many_sparse)
    _check_size(layout, rows.n, held, wide, large)
    packed = [c for factor in _packed_factors(layout, rows, family, wide) for c in factor]
    marks = np.array(packed + [c for t in layout.terms if t.random for c in t.columns], int)
    conditioning = Conditioning.shifted(rows.local(), layout, family.constant_hessian, marks)
    design = Design(
        layout, rows, family, metric, free, conditioning, wide, factor, links=links
    ).knowing(known)
    whitened = np.flatnonzero(free | (metric is Metric.ORTHONORMAL)).tolist()
    better = conditioning.conditioned(layout, whitened, design.gather)
    return design if better is conditioning else replace(design, conditioning=better)


def _large_terms(
    layout: Layout, rows: Rows, family: Family, metric: Metric
) -> tuple[int | None, Links | None]:
    """The factor or else the random effects that get no dense block, whichever has more levels."""
    if family.survival:
        return None, None
    factor = None
    if metric is Metric.ORTHONORMAL:
        factor = reducible(layout) if family.least_squares else eliminable(layout, rows.n)
    links, levels = find_links(layout, rows), 0 if factor is None else layout.terms[factor].width
    if links is not None and links.width(layout) > levels:
        factor, levels = None, links.width(layout)
    # Several responses can share one dense factor, which is faster unless the levels are many.
    shared = family.noise_correlation is not None
    if shared and levels <= min((layout.width - levels) * family.dimension**1.5, limits.GROUP):
        return None, None
    return factor, links if factor is None else None


def _makes_many_passes(family: Family, wide: bool) -> bool:
    return not (family.constant_hessian or family.survival or wide)


def _packed_factors(layout: Layout, rows: Rows, family: Family, wide: bool) -> list[range]:
    """The runs of indicators that are worth keeping as codes. They must cover the sparse ones."""
    if not _makes_many_passes(family, wide) or not (rows.lazy or rows.n >= PACKED_FROM):
        return []
    parts = [part for term in layout.terms for part in term.parts if part.indicators]
    runs = [
        part.columns
        for part in parts
        if isinstance(part.columns, range) and len(part.columns) >= FEWEST_PACKED
    ]
    covered = sum(len(run) for run in runs if run.start >= layout.n_dense)
    return runs if covered == layout.width - layout.n_dense else []


def _check_repeats(layout: Layout, n: int, family: Family) -> None:
    for term in layout.terms if family.dispersed else ():
        if term.random and len(term.operands) == 1 and term.width >= n:
            raise InputError(
                f"{term.name} has a level for each of the {n:,} rows, so it cannot be told from "
                "the noise. Group the rows by something that repeats; for a number write s(x)."
            )


def _check_size(layout: Layout, n: int, held: int, wide: bool, large: list[int]) -> None:
    advice = "Use fewer terms, or merge rare levels."
    if wide:
        limits.check_matrix(n, layout.n_dense, "The model", advice)
    else:
        side = 2 * held if large else held
        if large and layout.terms[large[0]].random:  # crossed ones stay sparse beside it
            side -= 2 * sum(
                t.width for k, t in enumerate(layout.terms) if t.random and k not in large
            )
        limits.check_matrix(layout.width, side, "The model's cross-product", advice)
    for k, term in enumerate(layout.terms if layout.width > limits.GROUP else ()):
        width = sum(len(part.columns) + len(part.margins) for part in term.parts)
        if width > limits.GROUP and k not in large:
            what = f"The term {term.name} has, with its margins, {{}} columns"
            larger = " Outside a Cox model, one plain factor or one re() may be larger."
            limits.check(width, limits.GROUP, what, advice + larger)

"""Which terms are eliminated from each Hessian, and their `Arrow`.

That is either the largest plain factor, or the largest random effect with its slopes and with the
effects that are nested with it.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from glfit._data.packed import Strip
from glfit._data.rows import Chunk, Rows, Sums, as_dense, fastest
from glfit._data.types import Floats, Index, Sparse
from glfit._design.basis import Basis
from glfit._design.reduced_factor import FEWEST_LEVELS
from glfit._families.loadings import Loadings
from glfit._linalg.arrow import Arrow
from glfit._linalg.groups import Groups
from glfit._linalg.row_hessian import Border, mixed
from glfit._runtime.caching import cached_property
from glfit._terms import Layout

ROWS_PER_COLUMN = 2  # of the other terms; with fewer the data are better treated as wide
MOST_OTHERS = 4000  # columns of those terms, unless the factor has more still
LARGEST_BLOCK = 40  # columns that rows link; beyond that a term counts as crossed


def eliminable(layout: Layout, n: int) -> int | None:
    """The largest factor, if it is worth eliminating from each Hessian.

    One that is a margin will not do, as the interaction's coordinates draw on its columns.
    """
    factors = [k for k, t in enumerate(layout.terms) if t.is_factor and t.width >= FEWEST_LEVELS]
    if factors:
        margins = {c for term in layout.terms for part in term.parts for c in part.margins}
        factors = [k for k in factors if margins.isdisjoint(layout.terms[k].columns)]
    if not factors:
        return None
    largest = max(factors, key=lambda k: layout.terms[k].width)
    others = layout.width - (levels := layout.terms[largest].width)
    return largest if n > ROWS_PER_COLUMN * others and others <= max(MOST_OTHERS, levels) else None


def factored_width(layout: Layout) -> int:
    """About the side of the matrices that a fit factors: the columns outside a large factor."""
    largest = max((term.width for term in layout.terms if term.is_factor), default=0)
    return layout.width - largest * (largest >= FEWEST_LEVELS)


class Links(NamedTuple):
    """The random effects to eliminate, and the columns that rows link."""

    terms: list[int]
    block: Index  # by column; it has a meaning for those terms only
    pairs: Sparse  # columns x columns, among sparse random effects

    def width(self, layout: Layout) -> int:
        return sum(layout.terms[k].width for k in self.terms)


def find_links(layout: Layout, rows: Rows) -> Links | None:
    """The largest random effect with all that fit in its blocks, if eliminating them pays."""
    from scipy.sparse.csgraph import connected_components

    terms = layout.terms
    thin = [k for k, t in enumerate(terms) if t.random and t.parts[0].columns[0] >= layout.n_dense]
    if sum(terms[k].width for k in thin) < FEWEST_LEVELS:
        return None
    thin.sort(key=lambda k: -terms[k].width)
    pairs = sparse.csr_array((layout.width, layout.width))
    if len(thin) > 1 or terms[thin[0]].level_names() is None:
        pairs = rows.total(partial(_pairs, _picker(layout, thin)))
    links = None
    for k in thin:
        picker = _picker(layout, trial := [*(links.terms if links else ()), k])
        block = connected_components(picker @ pairs @ picker, directed=False)[1]
        if links is None or np.bincount(block).max() <= LARGEST_BLOCK:
            links = Links(trial, block, pairs)
    assert links is not None
    others = layout.width - links.width(layout)
    is_tall = rows.lazy or rows.n > ROWS_PER_COLUMN * others or others < links.width(layout)
    return links if is_tall else None


def _picker(layout: Layout, terms: list[int]) -> Sparse:
    marks = np.zeros(layout.width)
    marks[[column for k in terms for column in layout.terms[k].columns]] = 1
    return sparse.csr_array(sparse.diags_array(marks))


def _pairs(picker: Sparse, chunk: Chunk) -> Sparse:
    """Absolute values, so that no pair cancels as it might under some weights."""
    assert chunk.X.sparse is not None
    X = abs(chunk.X.sparse) @ picker[chunk.X.dense.shape[1] :]
    return sparse.csr_array(X.T @ X)


@dataclass(frozen=True)
class Elimination:
    """Turns Gram matrices of the columns into the entries of an `arrow`."""

    arrow: Arrow
    single: Arrow  # the same for one predictor, whose coordinates `basis` has
    basis: Sparse
    n_dense: int

    @classmethod
    def of(
        cls, layout: Layout, basis: Basis, links: Links | None, loadings: Loadings
    ) -> "Elimination | None":
        """None if there is nothing to eliminate, or the rows leave it no coordinate."""
        single = _of_factor(basis) if links is None else _of_random_effects(layout, basis, links)
        if single is None:
            return None
        arrow = _expanded(single, loadings, layout.intercept)
        return cls(arrow, single, basis.matrix, layout.n_dense)

    def entries(self, grams: Sums, mixing: Floats | None, border: Border | None) -> Floats:
        """As `ArrowParts.of` reads them, from a Gram matrix for each t of some `RowWeights`."""
        single = self.single
        blocks, cross, thin, corner = (
            mixed(list(part), mixing) for part in zip(*map(self._parts, grams), strict=True)
        )
        if border is not None:
            cross = np.hstack([single.levels.T @ border.cross, cross[:, 1:]])
            others = self.basis[:, single.others].T @ border.cross
            corner = border._replace(cross=others).around(corner)
        if blocks.shape[1] > 1:
            blocks, thin = _in_rows(single.pattern, blocks).data, _in_rows(single.links, thin).data
        return np.concatenate([part.ravel() for part in (blocks, cross, thin, corner)])

    @cached_property
    def _bases(self) -> tuple[Index, Floats | Sparse, Sparse, Sparse]:
        """The columns that the dense coordinates use, and the bases of the arrow's three parts."""
        dense, levels = self.basis[:, self.single.dense], sparse.csr_array(self.single.levels.T)
        used = np.union1d(0, dense.indices)
        return used, fastest(dense[used]), self.basis[:, self.single.thin], levels

    @cached_property
    def _scales(self) -> Floats:
        return abs(self.single.levels).max(axis=0).toarray().ravel()

    def _parts(self, gram: Sums | Floats | Sparse) -> tuple[Floats, Floats, Floats, Floats]:
        """For one predictor. The entries of a sparse part make one column."""
        single, d = self.single, self.n_dense
        used, dense, thin, to_levels = self._bases
        columns, among_sparse = _columns(gram, used, d)
        cross, corner = to_levels @ columns, dense.T @ columns[used] @ dense
        corner = (corner + corner.T) / 2
        links: Floats = np.zeros(0)
        if among_sparse is None or single.is_centred:
            # An indicator's square is its product with the ones, which are the first column.
            blocks = cross[:, 0] * self._scales
        else:
            levels, across = single.levels[d:], thin.T @ columns @ dense
            rows, thin = levels.T @ among_sparse, thin[d:]
            blocks, links = _at(rows @ levels, single.pattern), _at(rows @ thin, single.links)
            corner = np.block(
                [[corner, across.T], [across, as_dense(thin.T @ among_sparse @ thin)]]
            )
        return blocks[:, None], cross @ dense, links[:, None], corner


def _columns(gram: Sums | Floats | Sparse, used: Index, d: int) -> tuple[Floats, Sparse | None]:
    """Some columns of a Gram matrix, and its block past the d dense ones if that is at hand."""
    if not isinstance(gram, Sums):
        return as_dense(gram[used]).T, sparse.csr_array(gram[d:, d:])
    if isinstance(strip := gram[0], Strip):
        kept = strip.packing.kept
        whole = len(kept) == len(used)
        return strip.values if whole else strip.values[:, kept.searchsorted(used)], None
    (top, side, corner), dense, thin = gram, used[used < d], used[used >= d] - d
    corner = sparse.csr_array(corner)
    pieces = [
        [top[:, dense], side[thin].T],
        [side[:, dense], corner[thin].toarray().T if len(thin) else np.zeros((corner.shape[0], 0))],
    ]
    return np.block(pieces), corner


def _of_factor(basis: Basis) -> Arrow | None:
    if (factor := basis.haar) is None:
        return None
    inside, count = basis.term.repeat(basis.sizes) == factor.term, len(factor.constants)
    index = np.flatnonzero(inside), np.flatnonzero(~inside), np.zeros(0, int)
    links = sparse.csr_array((count, 0))
    return Arrow(*index, [(count, 1)], links, factor.to_levels, factor.constants, factor.levels)


def _of_random_effects(layout: Layout, basis: Basis, links: Links) -> Arrow | None:
    term = basis.term.repeat(basis.sizes)
    if not len(index := np.flatnonzero(np.isin(term, links.terms))):
        return None
    random, column = layout.random[term], np.zeros(len(term), int)
    column[random] = basis.matrix[:, np.flatnonzero(random)].indices
    is_thin = random & (column >= layout.n_dense)
    dense, thin = np.flatnonzero(~is_thin), np.setdiff1d(np.flatnonzero(is_thin), index)
    block = links.block[column[index]]
    size = np.bincount(block)[block]
    index = index[np.lexsort((block, size))]
    sizes, totals = np.unique(size, return_counts=True)
    shapes = list(zip((totals // sizes).tolist(), sizes.tolist(), strict=True))
    pattern = sparse.csr_array(links.pairs[column[index]][:, column[thin]])
    pattern.sort_indices()
    identity, none = sparse.eye_array(len(index), format="csr"), np.zeros((len(index), 0))
    return Arrow(index, dense, thin, shapes, pattern, identity, none, basis.matrix[:, index])


def _expanded(single: Arrow, loadings: Loadings, intercept: bool) -> Arrow:
    """With m coordinates in the place of each."""
    if loadings.is_identity:
        return single
    columns, m = loadings.column_of(len(single.place), intercept), loadings.others.shape[1]
    coordinates = Groups(np.bincount(columns))
    return Arrow(
        eliminated=coordinates.pick(single.eliminated)[1],
        dense=coordinates.pick(single.dense)[1],
        thin=coordinates.pick(single.thin)[1],
        shapes=[(count, size * m) for count, size in single.shapes],
        links=_in_rows(single.links, np.ones((single.links.nnz * m, m))),
        to_levels=sparse.csr_array(sparse.kron(single.to_levels, sparse.eye_array(m), "csr")),
        constants=np.kron(single.constants, np.eye(m)),
        levels=loadings.expanded(single.levels, False),
    )


def _in_rows(pattern: Sparse, blocks: Floats) -> Sparse:
    """The matrix that has an m x m block for each entry of the pattern. They come stacked."""
    m = blocks.shape[1]
    entries = blocks.reshape(-1, m, m), pattern.indices, pattern.indptr
    return sparse.bsr_array(entries, shape=(pattern.shape[0] * m, pattern.shape[1] * m)).tocsr()


def _at(matrix: Sparse, pattern: Sparse) -> Floats:
    """The entries of a matrix where the pattern has its own."""
    if not pattern.nnz:
        return np.zeros(0)
    matrix, rows = sparse.csr_array(matrix), np.arange(pattern.shape[0])
    matrix.sort_indices()
    return np.asarray(matrix[rows.repeat(np.diff(pattern.indptr)), pattern.indices]).ravel()

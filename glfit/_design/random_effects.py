"""The coordinates of random effects, and which of them are eliminated from each Hessian.

A random effect's coordinates are its coefficients, up to one scale. That gives its columns a mean
variance of 1, so that with levels of equal size it is the same group as a plain factor.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from glfit._data.rows import Chunk, Rows, Sums, as_dense
from glfit._data.types import Floats, Index, Sparse
from glfit._design.blocks import NULL
from glfit._design.large_factor import FEWEST_LEVELS
from glfit._design.levels import ROWS_PER_COLUMN
from glfit._engine.block_arrow import BlockArrowHessian, BlockShaft
from glfit._terms import Layout

LARGEST_BLOCK = 40  # columns that rows link; beyond that a term counts as crossed


class RandomBasis(NamedTuple):
    """Of one term."""

    term: int
    columns: Index  # those that occur
    scale: float
    gram: Sparse  # of its coordinates
    rank: int

    @classmethod
    def of(cls, term: int, layout: Layout, mean: Floats, gram: Sparse) -> "RandomBasis":
        """From the means of the term's columns, and their Gram matrix."""
        squares = gram.diagonal()
        variance = (squares - layout.intercept * mean**2).sum()
        kept = np.flatnonzero((squares > 0) & (variance > NULL * squares.sum()))
        rank = max(len(kept) - layout.intercept, len(kept) > 0)
        scale, columns = np.sqrt(rank / variance) if rank else 1.0, layout.terms[term].columns
        return cls(term, np.array(columns)[kept], scale, scale**2 * gram[kept][:, kept], int(rank))


class Links(NamedTuple):
    """The terms of a shaft, and the columns that rows link, by their numbers in the matrix."""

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
        own = _picker(layout, trial := [*(links.terms if links else ()), k])
        block = connected_components(own @ pairs @ own, directed=False)[1]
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
class EliminatedEffects:
    """Turns Gram matrices of the columns into block arrows, in the coordinates `basis`."""

    basis: Sparse
    shaft: BlockShaft
    n_dense: int

    @classmethod
    def of(
        cls, links: Links, layout: Layout, basis: Sparse, term: Index
    ) -> "EliminatedEffects | None":
        """`term` is by coordinate. None if the rows leave the shaft no coordinate."""
        index = np.flatnonzero(np.isin(term, links.terms))
        if not len(index):
            return None
        random = np.array([own.random for own in layout.terms] + [False])[term]
        column = np.zeros(len(term), int)
        column[random] = basis[:, np.flatnonzero(random)].indices
        is_thin = random & (column >= layout.n_dense)
        dense, thin = np.flatnonzero(~is_thin), np.setdiff1d(np.flatnonzero(is_thin), index)
        block = links.block[column[index]]
        size = np.bincount(block)[block]
        index = index[np.lexsort((block, size))]
        sizes, totals = np.unique(size, return_counts=True)
        shapes = list(zip((totals // sizes).tolist(), sizes.tolist(), strict=True))
        pattern = sparse.csr_array(links.pairs[column[index]][:, column[thin]])
        pattern.sort_indices()
        return cls(basis, BlockShaft(index, dense, thin, shapes, pattern), layout.n_dense)

    @property
    def size(self) -> int:
        """The number of `entries`."""
        shaft = self.shaft
        cross = shaft.links.nnz + shaft.width * len(shaft.dense)
        return shaft.pattern.nnz + cross + len(shaft.others) ** 2

    def entries(self, gram: Sums | Floats | Sparse) -> Floats:
        """Those of a `BlockArrowHessian`."""
        d, shaft = self.n_dense, self.shaft
        if not isinstance(gram, Sums):
            gram = Sums((as_dense(gram[:d, :d]), as_dense(gram[d:, :d]), gram[d:, d:]))
        top, side, corner = gram[0], gram[1], sparse.csr_array(gram[2])
        own, thin, dense = (self.basis[:, at] for at in (shaft.index, shaft.thin, shaft.dense))
        own, thin, upper, lower = own[d:], thin[d:], dense[:d].toarray(), dense[d:]
        pushed, rows = side @ upper + as_dense(corner @ lower), own.T @ corner
        square = upper.T @ (top @ upper + (lower.T @ side).T) + lower.T @ pushed
        across = thin.T @ pushed
        others = np.block(
            [[(square + square.T) / 2, across.T], [across, (thin.T @ corner @ thin).toarray()]]
        )
        pieces = (
            _at(rows @ own, shaft.pattern),
            _at(rows @ thin, shaft.links),
            own.T @ pushed,
            others,
        )
        return np.concatenate([piece.ravel() for piece in pieces])

    def hessian(self, entries: Floats) -> BlockArrowHessian:
        return BlockArrowHessian(self.shaft, entries)


def _at(matrix: Sparse, pattern: Sparse) -> Floats:
    """The entries of a matrix where the pattern has its own."""
    if not pattern.nnz:
        return np.zeros(0)
    matrix, rows = sparse.csr_array(matrix), np.arange(pattern.shape[0])
    matrix.sort_indices()
    return np.asarray(matrix[rows.repeat(np.diff(pattern.indptr)), pattern.indices]).ravel()

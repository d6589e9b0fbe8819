"""Conditioned columns: raw ones, changed so that squaring them into a Gram matrix loses nothing.

Each dense column is shifted by one of its own values, which removes a large mean exactly. If a
term is still ill-conditioned (raw powers, a product with a large mean), its Gram block says
roughly how to orthogonalise it, and a second pass over the columns so changed gets it right.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from glfit._data.rows import Chunk, Table
from glfit._data.types import Floats, Index, Sparse
from glfit._design.blocks import NULL, Gather, batches, scatter
from glfit._runtime.caching import cached_property
from glfit._runtime.collector import uncollected
from glfit._terms import Layout

ILL = 1e-5  # an eigenvalue below this leaves fewer than 11 digits
SHIFT_SHARE = 1e-8  # of a column's shift: a spread below this is the raw values' own rounding
MIX_SHARE = 1e-2  # of a column's shift: a spread below this is worth conditioning
SAMPLED, MANY_SAMPLED = 9, 999  # rows whose median is the shift


@dataclass(frozen=True)
class Conditioning:
    """The change from raw columns to conditioned ones. Called on a chunk, it makes that change."""

    shift: Floats  # of the dense columns
    y_shift: float | Floats  # of each response, if there are several
    absorbs_offset: bool  # in least squares the offset is taken from the response
    changed: Index  # the conditioned columns
    recipe: Sparse | None = None  # of each, from the shifted dense columns

    @classmethod
    def shifted(
        cls, table: Table, layout: Layout, absorbs_offset: bool, marks: Index
    ) -> "Conditioning":
        """The columns `marks` are indicators that must stay so."""
        shift = np.zeros(layout.n_dense)
        y_shift: float | Floats = 0.0
        for count in (SAMPLED, MANY_SAMPLED):  # the rows of a fold let only some through
            X, y, _, offset, *_ = table.chunk(np.linspace(0, table.n - 1, count).astype(int))
            if len(y):
                break
        if layout.intercept and len(y):
            shift[1:] = np.sort(X.dense[:, 1:], axis=0)[len(y) // 2]
            if absorbs_offset:
                y_shift = np.sort((y.T - offset).T, axis=0)[len(y) // 2].tolist()
                y_shift = np.array(y_shift) if y.ndim > 1 else y_shift
        shift[marks[marks < len(shift)]] = 0
        return cls(shift, y_shift, absorbs_offset, np.zeros(0, int))

    def __call__(self, chunk: Chunk) -> Chunk:
        dense = chunk.X.dense
        dense -= self.shift
        if self.recipe is not None:
            dense[:, self.changed] = (self.recipe.T @ dense.T).T
        if not self.absorbs_offset:
            return chunk
        return chunk._replace(
            y=(chunk.y.T - chunk.offset).T - self.y_shift, offset=0 * chunk.offset
        )

    def moves(self, columns: Index) -> bool:
        """Whether it changes any of these columns."""
        shifted = self.shift[columns[columns < len(self.shift)]].any()
        return bool(shifted or np.isin(columns, self.changed).any())

    def floor(self, width: int, share: float = SHIFT_SHARE) -> Floats:
        """The least size of each column, so that the raw values' own rounding is not rank."""
        floor = np.zeros(width)
        floor[: len(self.shift)] = share * np.abs(self.shift)
        floor[self.changed] = 1
        return floor

    @uncollected()
    def conditioned(self, layout: Layout, terms: list[int], gather: Gather) -> "Conditioning":
        """With those parts of the terms conditioned that need it; itself if none does."""
        parts = [
            (part,)
            for term in terms
            for part in layout.terms[term].parts
            if not (part.indicators or part.own_metric or layout.terms[term].direction)
            and len(part.columns)
            and part.columns[-1] < layout.n_dense
            and (not len(part.margins) or max(part.margins) < layout.n_dense)
        ]
        pieces, floor = [], self.floor(layout.width, MIX_SHARE)
        for batch in batches(dict(enumerate(parts)), gather, floor, layout.intercept):
            values, vectors = batch.spectrum()
            ill = (values[:, -1] < ILL) & batch.gram.any(axis=(1, 2))
            if ill.any():
                block = batch.combine @ vectors / np.sqrt(np.maximum(values, NULL))[:, None, :]
                pieces.append((batch.index[ill], batch.index[ill, -values.shape[1] :], block[ill]))
        if not pieces:
            return self
        changed = np.concatenate([columns.ravel() for _, columns, _ in pieces])
        recipe = scatter(pieces, (layout.n_dense, layout.n_dense))[:, changed]
        return replace(self, changed=changed, recipe=recipe)

    @cached_property
    def _dense_to_raw(self) -> Sparse:
        d = len(self.shift)
        change = identity = sparse.eye_array(d, format="csc")
        if self.recipe is not None:
            chosen = identity[:, self.changed]
            change = (identity - chosen @ chosen.T) + self.recipe @ chosen.T
        unshift = sparse.csc_array((-self.shift, (np.zeros(d, int), np.arange(d))), shape=(d, d))
        return (identity + unshift) @ change

    def to_raw(self, width: int) -> Sparse:
        """The matrix that turns coefficients of conditioned columns into those of raw columns."""
        rest = width - len(self.shift)
        if not rest:
            return self._dense_to_raw
        return sparse.csc_array(sparse.block_diag([self._dense_to_raw, sparse.eye_array(rest)]))

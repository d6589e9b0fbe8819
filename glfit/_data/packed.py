"""Rows of the model matrix with each factor as one code, in place of its indicators.

A factor's products with itself and with another factor are then sums of the weights by level and
by cell, and its products with a dense column are sums by level. None of them costs more with more
levels. The columns keep their numbers, so nothing outside sees the difference.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import sparse

from glfit._data.types import Floats, Index, Selection, Sparse

ROWS_PER_ENTRY = 1 / 3  # of a product; a chunk with fewer rows spends its time on adding them up
FEWEST_ROWS, CHUNK_CELLS = 2048, 2**19
CACHED_CELLS = 2**15
SYMMETRIC_FROM = 48  # dense columns; on fewer, BLAS's general product beats its symmetric one


@dataclass(frozen=True)
class Packing:
    """Which columns are factors: runs of indicators, of which a row has one at most.

    Levels are numbered through all factors, and each factor's first stands for "none of these".
    """

    width: int
    factors: tuple[range, ...]
    largest: range  # a factor whose block with itself is left out of products; it may be empty

    @cached_property
    def dense(self) -> Index:
        """The other columns."""
        return np.setdiff1d(np.arange(self.width), self.columns)

    @cached_property
    def columns(self) -> Index:
        return np.concatenate([np.array(factor) for factor in self.factors])

    @cached_property
    def starts(self) -> Index:
        """Each factor's first level, and then the number of levels."""
        return np.cumsum([0, *(len(factor) + 1 for factor in self.factors)])

    @cached_property
    def levels(self) -> Index:
        """The level of each of `columns`."""
        return np.delete(np.arange(self.starts[-1]), self.starts[:-1])

    @cached_property
    def kept(self) -> Index:
        """The columns outside the largest factor."""
        return np.delete(np.arange(self.width), self.largest)

    @property
    def chunk_rows(self) -> int:
        entries = len(self.kept) * self.width
        return int(max(CHUNK_CELLS // len(self.dense), ROWS_PER_ENTRY * entries, FEWEST_ROWS))

    def pack(self, dense: Floats, thin: Sparse | None) -> "Packed":
        """From a `Matrix`'s two parts."""
        codes, d = np.empty((len(dense), len(self.factors)), np.int32), dense.shape[1]
        for k, factor in enumerate(self.factors):
            numbers = np.arange(1.0, len(factor) + 1)
            if factor.start < d:
                codes[:, k] = dense[:, factor.start : factor.stop] @ numbers + self.starts[k]
            else:
                assert thin is not None
                padded = np.zeros(thin.shape[1])
                padded[factor.start - d : factor.stop - d] = numbers
                codes[:, k] = thin @ padded + self.starts[k]
        return Packed(self, np.ascontiguousarray(dense[:, self.dense]), codes)


@dataclass(frozen=True)
class Strip:
    """X'WX without the largest factor's block with itself, which is diagonal."""

    packing: Packing
    values: Floats  # all columns x the kept ones

    def __add__(self, other: "Strip") -> "Strip":
        return Strip(self.packing, self.values + other.values)

    def __sub__(self, other: "Strip") -> "Strip":
        return Strip(self.packing, self.values - other.values)

    def diagonal(self) -> Floats:
        kept, out = self.packing.kept, self.values[:, 0].copy()  # an indicator is its own square
        out[kept] = self.values[kept, np.arange(len(kept))]
        return out

    def whole(self) -> Floats | Sparse:
        largest, kept = np.array(self.packing.largest, int), self.packing.kept
        if not len(largest):
            return self.values
        side, order = sparse.csr_array(self.values[largest]), np.argsort(np.append(kept, largest))
        blocks = [
            [sparse.csr_array(self.values[kept]), side.T],
            [side, sparse.diags_array(self.values[largest, 0])],
        ]
        return sparse.csr_array(sparse.bmat(blocks, format="csr")[order][:, order])


@dataclass(frozen=True)
class Packed:
    """It multiplies as a `Matrix` does."""

    packing: Packing
    numbers: Floats  # rows x the dense columns, row-major
    codes: Index  # rows x factors: the level

    @classmethod
    def stacked(cls, parts: Sequence["Packed"]) -> "Packed":
        numbers, codes = np.vstack([p.numbers for p in parts]), np.vstack([p.codes for p in parts])
        return cls(parts[0].packing, numbers, codes)

    def take(self, rows: Selection) -> "Packed":
        if isinstance(rows, slice):
            return Packed(self.packing, self.numbers[rows], self.codes[rows])
        return Packed(self.packing, self.numbers.take(rows, 0), self.codes.take(rows, 0))

    def squares_times(self, coef: Floats) -> Floats:
        return Packed(self.packing, self.numbers**2, self.codes).times(coef)

    def _indicators(self, weights: Floats | None = None) -> Sparse:
        """Rows x levels."""
        n, count = self.codes.shape
        out = sparse.csr_array((n, self.packing.starts[-1]))  # filled here, as checks cost much
        out.data = np.ones(n * count) if weights is None else weights.repeat(count)
        out.indices = self.codes.ravel()
        out.indptr = np.arange(0, (n + 1) * count, count, dtype=np.int32)
        return out

    def times(self, coef: Floats) -> Floats:
        packing = self.packing
        by_level = np.zeros((packing.starts[-1], *coef.shape[1:]))
        by_level[packing.levels] = coef[packing.columns]
        out = self._indicators() @ by_level
        of_dense, size = coef[packing.dense], CACHED_CELLS // max(coef[:1].size, 1) + 1
        for start in range(0, len(out), size):
            # With the ones as the only column, `@` would be three times as slow.
            out[start : start + size] += np.dot(self.numbers[start : start + size], of_dense)
        return out

    def scores(self, values: Floats) -> Floats:
        packing, out = self.packing, np.empty((self.packing.width, *values.shape[1:]))
        out[packing.dense] = self.numbers.T @ values
        out[packing.columns] = (self._indicators().T @ values)[packing.levels]
        return out

    @property
    def _own_codes(self) -> Index:
        """Factors x rows: the level, counted within its factor."""
        return np.subtract(self.codes.T, self.packing.starts[:-1, None], order="C", dtype=np.int32)

    def _squares(self, weightings: Sequence[Floats]) -> Floats:
        """The dense columns' own products, from a few rows at a time, which stay in the cache."""
        n, d = self.numbers.shape
        out, size = np.zeros((len(weightings), d, d)), max(CACHED_CELLS // d, 2 * d)
        for start in range(0, n, size):
            block = self.numbers[start : start + size]
            for square, weights in zip(out, weightings, strict=True):
                if d < SYMMETRIC_FROM:
                    square += (block * weights[start : start + size, None]).T @ block
                else:
                    scaled = block * np.sqrt(weights[start : start + size, None])
                    square += scaled.T @ scaled
        return (out + out.swapaxes(1, 2)) / 2

    def products(self, weightings: Sequence[Floats]) -> list[Strip]:
        """X'WX under each of several weights."""
        packing, strips = self.packing, []
        dense, place = packing.dense, packing.kept.searchsorted
        at = [slice(factor.start, factor.stop) for factor in packing.factors]
        to = [
            slice(start := place(factor.start), start + len(factor)) for factor in packing.factors
        ]
        is_kept = [factor != packing.largest for factor in packing.factors]
        marked = packing.columns[np.isin(packing.columns, packing.kept)]
        for weights, square in zip(weightings, self._squares(weightings), strict=True):
            out = np.zeros((packing.width, len(packing.kept)))
            by_level = self._indicators(weights).T @ self.numbers
            out[np.ix_(dense, place(dense))] = square
            out[np.ix_(packing.columns, place(dense))] = by_level[packing.levels]
            out[np.ix_(dense, place(marked))] = out[np.ix_(marked, place(dense))].T
            out[marked, place(marked)] = out[marked, 0]
            strips.append(Strip(packing, out))
        codes, sizes = self._own_codes, np.diff(packing.starts)
        for a, b in combinations(np.argsort(-sizes, kind="stable").tolist(), 2):
            cells = codes[a] * sizes[b] + codes[b]
            for weights, strip in zip(weightings, strips, strict=True):
                table = np.bincount(cells, weights, sizes[a] * sizes[b]).reshape(-1, sizes[b])
                if is_kept[b]:
                    strip.values[at[a], to[b]] = table[1:, 1:]
                if is_kept[a]:
                    strip.values[at[b], to[a]] = table[1:, 1:].T
        return strips

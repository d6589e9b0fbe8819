"""The rows of a problem, handed out in chunks so that the model matrix is never held whole.

Everything that a tall fit needs from its rows is a sum over them. `Rows.total` is that sum, and
the only thing that a source of rows must offer: a `Table` in memory, or partitions on a cluster.
"""

import operator
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple, Protocol, TypeVar, cast

import numpy as np
import pandas as pd
from scipy import sparse

from glfit._data.dealing import deal, deal_counts
from glfit._data.packed import Packed, Packing
from glfit._data.types import Array, Floats, Index, Selection, Sparse
from glfit._runtime import threads
from glfit._runtime.progress import Bar

T = TypeVar("T")

CHUNK_CELLS = 2**20  # numbers in a chunk, so that it stays in the cache
GRAM_ROWS = 2048  # rows that pay for adding up a large Gram matrix
DENSE_FROM = 25  # a matrix with over one entry in this many multiplies faster as a dense one
MOST_WORKERS = 8  # beyond which memory is the limit


class Matrix(NamedTuple):
    """Rows of the model matrix, dense columns first."""

    dense: Floats  # column-major
    sparse: Sparse | None = None

    @classmethod
    def of(cls, X: Floats | Sparse) -> "Matrix":
        is_dense = isinstance(X, np.ndarray)
        return cls(X) if is_dense else cls(np.zeros((X.shape[0], 0)), sparse.csr_array(X))

    def times(self, coef: Floats | Sparse) -> Floats:
        """X coef."""
        d = self.dense.shape[1]
        if self.sparse is None:
            return np.asarray(self.dense @ fastest(coef))
        out = as_dense(self.sparse @ coef[d:])
        out += self.dense @ coef[:d]
        return out

    def sparse_times(self, coef: Sparse) -> Sparse:
        """X coef as a sparse matrix, for a `coef` in rows that draws on few dense columns."""
        d = self.dense.shape[1]
        used = np.flatnonzero(np.diff(coef.indptr[: d + 1]))
        if self.sparse is not None and not len(used):
            return self.sparse @ coef[d:]
        out = sparse.csr_array(self.dense[:, used]) @ coef[used]
        return out if self.sparse is None else out + self.sparse @ coef[d:]

    def scores(self, values: Floats) -> Floats:
        """X' values."""
        top = self.dense.T @ values
        return top if self.sparse is None else np.concatenate([top, self.sparse.T @ values])

    def take(self, rows: Selection) -> "Matrix":
        dense = self.dense[rows] if isinstance(rows, slice) else self.dense.T.take(rows, 1).T
        return Matrix(dense, None if self.sparse is None else self.sparse[rows])

    def squares_times(self, coef: Floats) -> Floats:
        """`times`, with each entry of X squared."""
        d = self.dense.shape[1]
        out = np.einsum("ij,ij,j->i", self.dense, self.dense, coef[:d])
        return out if self.sparse is None else out + self.sparse.power(2) @ coef[d:]

    @classmethod
    def stacked(cls, parts: Sequence["Matrix"]) -> "Matrix":
        thin = [part.sparse for part in parts if part.sparse is not None]
        dense = np.hstack([part.dense.T for part in parts]).T
        return cls(dense, sparse.csr_array(sparse.vstack(thin, format="csr")) if thin else None)

    def joined(self) -> Floats | Sparse:
        """One matrix, sparse if any column is."""
        if self.sparse is None:
            return self.dense
        return sparse.csc_array(sparse.hstack([sparse.csc_array(self.dense), self.sparse]))


def fastest(matrix: Floats | Sparse) -> Floats | Sparse:
    """The matrix in the form that multiplies a dense one faster."""
    is_full = sparse.issparse(matrix) and DENSE_FROM * matrix.size > np.prod(matrix.shape)
    return as_dense(matrix) if is_full else matrix


def as_dense(matrix: Floats | Sparse) -> Floats:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def first_column(y: Floats) -> Floats:
    return y if y.ndim == 1 else y[:, 0]


class Chunk(NamedTuple):
    """Some rows, with everything that a fit needs of them."""

    X: Matrix  # from `Rows.packed` it is a `Packed`, which has no `dense` or `sparse`
    y: Floats
    weights: Floats  # of each row in all: its precision times its count
    offset: Floats
    fold: Index | None = None  # the cell of each row, in cross-validation
    counts: Floats | None = None  # how many equal observations each row stands for, if not one

    @property
    def nobs(self) -> int:
        return len(self.y) if self.counts is None else int(self.counts.sum())

    @property
    def frequencies(self) -> Floats:
        """`counts`, or ones."""
        return np.ones(len(self.y)) if self.counts is None else self.counts

    @property
    def precisions(self) -> Floats:
        """The weight of one observation of each row."""
        return self.weights if self.counts is None else self.weights / self.counts

    def single(self) -> "Chunk":
        """One observation of each row."""
        return self._replace(weights=self.precisions, counts=None)

    def linear(self, coef: Floats) -> Floats:
        """The linear predictor."""
        return self.X.times(coef) + self.offset

    def take(self, rows: Selection) -> "Chunk":
        values = self.y[rows], self.weights[rows], self.offset[rows]
        return Chunk(self.X.take(rows), *values, counts=_cut(self.counts, rows))

    @classmethod
    def stacked(cls, parts: Sequence["Chunk"]) -> "Chunk":
        X, *others = zip(*parts, strict=True)
        joined: list[Any] = [
            None if parts_of_field[0] is None else np.concatenate(parts_of_field)
            for parts_of_field in others
        ]
        return cls(X[0].stacked(X), *joined)


def _cut(values: Array | None, rows: Selection) -> Array | None:
    return None if values is None else values[rows]


class Sums(tuple[Any, ...]):
    """A tuple that adds entry by entry."""

    def __add__(self, other: Any) -> "Sums":
        return Sums(map(operator.add, self, other))

    def __sub__(self, other: "Sums") -> "Sums":
        return Sums(map(operator.sub, self, other))


class RowSource(Protocol):
    """Rows that can be summed over."""

    @property
    def n(self) -> int: ...

    @property
    def lazy(self) -> bool:
        """Whether the rows live elsewhere, so that each pass is slow."""

    def total(self, function: Callable[[Chunk], T]) -> T:
        """The sum of `function` over all chunks, added in a fixed order."""


class Rows(RowSource, Protocol):
    """A source of chunks, which can also be changed and dealt into folds."""

    @property
    def nobs(self) -> int:
        """The number of observations that the `n` rows stand for."""

    def packed(self, packing: Packing) -> "Rows":
        """The same rows, with their factors as codes after all changes."""

    def series(self, function: Callable[[Chunk], Floats], name: str | None = None) -> pd.Series:
        """One number for each row, on the rows' index: a pandas Series, or a lazy one."""

    def frame(self, function: Callable[[Chunk], Floats], columns: pd.Index) -> pd.DataFrame:
        """`series` with several numbers for each row."""

    def local(self) -> "Table":
        """The rows, or a sample of them if they are lazy."""

    def through(self, change: Callable[[Chunk], Chunk]) -> "Rows":
        """The same rows, with `change` applied to each chunk."""

    def dealt(self, folds: int, seed: int | list[int], by_class: bool = False) -> "Rows":
        """The same rows, dealt at random into folds of nearly equal size.

        Zeros and ones are spread evenly if there is nothing else, or if the rest is rare. With
        `by_class` every value of y is. Of several columns, the first counts. The observations
        of one row are dealt apart, so it may become a row in each fold.
        """


@dataclass(frozen=True)
class Table:
    """Rows in memory. `matrix` builds a fresh piece of the model matrix for the rows asked."""

    matrix: Callable[[Selection], Matrix]
    y: Floats
    weights: Floats
    offset: Floats
    index: pd.Index
    n_dense: int
    fold: Index | None = None
    changes: tuple[Callable[[Chunk], Chunk], ...] = ()
    held: list[Chunk] | None = None
    packing: Packing | None = None
    counts: Floats | None = None  # as in a `Chunk`
    lazy = False

    @property
    def n(self) -> int:
        return len(self.y)

    @property
    def nobs(self) -> int:
        return self.n if self.counts is None else int(self.counts.sum())

    @property
    def frequencies(self) -> Floats:
        return np.ones(self.n) if self.counts is None else self.counts

    @property
    def precisions(self) -> Floats:
        return self.weights if self.counts is None else self.weights / self.counts

    def rows_of(self, observations: Index) -> Index:
        """The row of each of these observations, which are numbered row after row."""
        if self.counts is None:
            return observations
        return self.counts.cumsum().searchsorted(observations, "right")

    def observations(self, chosen: Index) -> "Table":
        """A row for each of these."""
        table = self.take(self.rows_of(chosen))
        return replace(table, weights=table.precisions, counts=None)

    def sample(self, most: int) -> "Table":
        """A row for each observation, or for a seeded sample of them if there are more."""
        if self.nobs <= most:
            return self if self.counts is None else self.observations(np.arange(self.nobs))
        return self.observations(np.sort(np.random.default_rng(0).choice(self.nobs, most, False)))

    def local(self) -> "Table":
        return self

    def through(self, change: Callable[[Chunk], Chunk]) -> "Table":
        return replace(self, changes=(*self.changes, change), held=None)

    def packed(self, packing: Packing) -> "Table":
        return replace(self, packing=packing, held=None)

    def dealt(self, folds: int, seed: int | list[int], by_class: bool = False) -> "Table":
        rng, y = np.random.default_rng(seed), first_column(self.y)
        if self.counts is None:
            return replace(self, fold=deal(y, folds, rng, by_class), held=None)
        rows, fold, counts = deal_counts(y, self.counts, folds, rng, by_class)
        table = self.take(rows)
        return replace(table, weights=table.precisions * counts, fold=fold, counts=counts)

    def take(self, rows: Index) -> "Table":
        return replace(
            self,
            matrix=partial(_subset, self.matrix, rows),
            y=self.y[rows],
            weights=self.weights[rows],
            offset=self.offset[rows],
            index=self.index[rows],
            fold=None,
            held=None,
            counts=_cut(self.counts, rows),
        )

    def chunk(self, rows: Selection) -> Chunk:
        values = self.y[rows], self.weights[rows], self.offset[rows]
        chunk = Chunk(self.matrix(rows), *values, _cut(self.fold, rows), _cut(self.counts, rows))
        for change in self.changes:
            chunk = change(chunk)
        return chunk

    @property
    def _chunk_rows(self) -> int:
        most = 16 * CHUNK_CELLS // self.n_dense
        return max(CHUNK_CELLS // self.n_dense, min(GRAM_ROWS, most), 16)

    def slices(self) -> list[slice]:
        size = self._chunk_rows if self.packing is None else self.packing.chunk_rows
        count = -(-self.n // size)
        count += count > 1 and count % 2  # so that two threads get equal shares
        return [slice(k * self.n // count, (k + 1) * self.n // count) for k in range(count)]

    def _built(self, rows: slice) -> Chunk:
        """A chunk of a pass. A packed one is made in pieces, since it has more rows."""
        if self.packing is None:
            return self.chunk(rows)
        pieces, size = [], max(self._chunk_rows // 2, 1)
        for start in range(rows.start, rows.stop, size):
            piece = self.chunk(slice(start, min(start + size, rows.stop)))
            packed: Packed = self.packing.pack(*piece.X)
            pieces.append(piece._replace(X=cast(Matrix, packed)))
        return Chunk.stacked(pieces)

    def holding(self) -> "Table":
        """The same rows with their chunks kept, for a fit that makes many passes."""
        return replace(self, held=list(self.each(lambda chunk: chunk)))

    def each(self, function: Callable[[Chunk], T], workers: int | None = None) -> Iterator[T]:
        """`function` of each chunk, in order."""
        slices = self.slices()

        def work(k: int) -> T:
            return function(self._built(slices[k]) if self.held is None else self.held[k])

        workers = 1 if len(slices) < 2 else min(workers or threads.allowed(), MOST_WORKERS)
        values = (
            map(work, range(len(slices))) if workers == 1 else _spread(work, len(slices), workers)
        )
        with Bar("rows", len(slices)) as bar:
            for value in values:
                yield value
                bar.step()

    def total(self, function: Callable[[Chunk], T], workers: int | None = None) -> T:
        return reduce(operator.add, self.each(function, workers))

    def series(self, function: Callable[[Chunk], Floats], name: str | None = None) -> pd.Series:
        return pd.Series(np.concatenate([np.zeros(0), *self.each(function)]), self.index, name=name)

    def frame(self, function: Callable[[Chunk], Floats], columns: pd.Index) -> pd.DataFrame:
        values = np.concatenate([np.zeros((0, len(columns))), *self.each(function)])
        return pd.DataFrame(values, self.index, columns)


def _subset(matrix: Callable[[Index], Matrix], kept: Index, rows: Selection) -> Matrix:
    return matrix(kept[rows])


def _spread(work: Callable[[int], T], count: int, workers: int) -> Iterator[T]:
    """Like `Executor.map`, but only a few jobs run ahead, which bounds memory and Ctrl-C's wait."""
    with ThreadPoolExecutor(workers) as pool:
        running = []
        for k in range(count):
            running.append(pool.submit(work, k))
            if len(running) > workers:
                yield running.pop(0).result()
        for job in running:
            yield job.result()

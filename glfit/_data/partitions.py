"""Rows that live in a Dask DataFrame. Each partition becomes a `Table` wherever it is.

Folds are drawn in the order of the rows' hashes, so a shuffle does not change them.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
from scipy import sparse

from glfit._data import lazy
from glfit._data.frames import Frame, open_table
from glfit._data.given import complete_labels
from glfit._data.kinds import Column, Labels, Level, rounded_level, sort_levels
from glfit._data.packed import Packing
from glfit._data.rows import Chunk, Rows, Sums, Table
from glfit._data.types import Array, Floats, Index
from glfit._runtime.errors import InputError

# From some rows and their columns of labels: the clusters, and a row of sums for each.
Summing = Callable[[Table, list[Column]], tuple[list[tuple], Floats]]


class PartitionRows(NamedTuple):
    """The rows of a partition that a model can use."""

    frame: Frame
    kept: Index  # their positions
    table: Callable[[], Table]  # encodes them


class Reader(Protocol):
    """What a worker needs to make rows of a partition."""

    @property
    def inputs(self) -> list[str]:
        """The columns that it reads."""

    def usable(self, part: pd.DataFrame) -> PartitionRows: ...


@dataclass(frozen=True)
class Fingerprint:
    """The number of usable rows and the sum of their hashes, which every pass must repeat."""

    rows: int = 0
    digest: int = 0

    @classmethod
    def of(cls, hashes: Array) -> "Fingerprint":
        return cls(len(hashes), int(hashes.sum()))

    def __add__(self, other: "Fingerprint") -> "Fingerprint":
        return Fingerprint(self.rows + other.rows, (self.digest + other.digest) % 2**64)

    def check(self, now: "Fingerprint") -> None:
        if now != self:
            change = f"it had {self.rows:,} usable rows, and now has {now.rows:,}"
            raise InputError(
                "The data changed during the fit: "
                f"{'its values differ between passes' if now.rows == self.rows else change}. Call "
                "persist() on the frame first, or write it to Parquet."
            )


class Deal(NamedTuple):
    """Random folds."""

    n_folds: int
    seed: int
    by_class: bool


class ByColumn(NamedTuple):
    """Folds that a column names."""

    name: str
    places: dict[Level, int]

    def folds(self, part: pd.DataFrame, rows: PartitionRows) -> Array:
        labels = _fold_labels(self.name, part, rows)
        places = [self.places.get(rounded_level(level), -1) for level in labels.levels]
        if ((folds := np.array(places)[labels.codes]) < 0).any():
            raise InputError(
                f"The column {self.name!r} changed during the fit. Call persist() first."
            )
        return folds


def _fold_labels(name: str, part: pd.DataFrame, rows: PartitionRows) -> Labels:
    column = open_table(part).read([name]).columns[name].take(rows.kept)
    return complete_labels(column, rows.frame.index, "cv", "fold label")


def _folds_present(reader: Reader, name: str, part: pd.DataFrame, number: int) -> Counter[Level]:
    return Counter(map(rounded_level, _fold_labels(name, part, reader.usable(part)).used()))


def folds_by_column(rows: Rows, given: Any, name: str) -> tuple["Partitions", int]:
    """The rows in the folds that a column of the frame `given` names, and the number of those."""
    assert isinstance(rows, Partitions)
    data = lazy.select(given, list(dict.fromkeys([*rows.reader.inputs, name])))
    levels = sort_levels(lazy.sum_over(data, partial(_folds_present, rows.reader, name), "folds"))
    folds = ByColumn(name, {level: k for k, level in enumerate(levels)})
    return replace(rows, data=data, folds=folds), len(levels)


@dataclass(frozen=True)
class Partitions:
    """The `Rows` of a Dask frame."""

    data: Any
    reader: Reader
    fingerprint: Fingerprint
    nobs: int
    sample: Table
    changes: tuple[Callable[[Chunk], Chunk], ...] = ()
    folds: Deal | ByColumn | None = None
    packing: Packing | None = None
    lazy = True

    @property
    def n(self) -> int:
        return self.fingerprint.rows

    def local(self) -> Table:
        return replace(self.sample, changes=self.changes)

    def through(self, change: Callable[[Chunk], Chunk]) -> "Partitions":
        return replace(self, changes=(*self.changes, change))

    def packed(self, packing: Packing) -> "Partitions":
        return replace(self, packing=packing)

    def dealt(self, folds: int, seed: Any, by_class: bool = False) -> "Partitions":
        return replace(
            self, folds=Deal(folds, int(np.random.default_rng(seed).integers(2**62)), by_class)
        )

    def total(self, function: Callable[[Chunk], Any]) -> Any:
        work = partial(
            _partition_total, self.reader, self.changes, self.packing, self.folds, function
        )
        fingerprint, value = lazy.sum_over(self.data, work, "partitions") or (Fingerprint(), None)
        self.fingerprint.check(fingerprint)
        return value

    def series(self, function: Callable[[Chunk], Array], name: str | None = None) -> Any:
        empty = pd.Series([], lazy.empty(self.data).index, float, name)
        work = partial(_partition_series, self.reader, self.changes, function, empty)
        return lazy.map_over(self.data, work, empty)

    def frame(self, function: Callable[[Chunk], Array], columns: pd.Index) -> Any:
        empty = pd.DataFrame(np.zeros((0, len(columns))), lazy.empty(self.data).index, columns)
        work = partial(_partition_series, self.reader, self.changes, function, empty)
        return lazy.map_over(self.data, work, empty)


def _partition_series(
    reader: Reader,
    changes: tuple[Callable[[Chunk], Chunk], ...],
    function: Callable[[Chunk], Array],
    empty: pd.Series | pd.DataFrame,
    part: pd.DataFrame,
) -> pd.Series | pd.DataFrame:
    if not (rows := reader.usable(part)).frame.n:
        return empty
    table = replace(rows.table(), changes=changes)
    if isinstance(empty, pd.DataFrame):
        return table.frame(function, empty.columns)
    return table.series(function).rename(empty.name)


def _partition_total(
    reader: Reader,
    changes: tuple[Callable[[Chunk], Chunk], ...],
    packing: Packing | None,
    folds: Deal | ByColumn | None,
    function: Callable[[Chunk], Any],
    part: pd.DataFrame,
    number: int,
) -> Sums | None:
    """The partition's fingerprint, and the sum of `function` over its chunks."""
    if not (rows := reader.usable(part)).frame.n:
        return None
    table, hashes = rows.table(), lazy.row_hashes(rows.frame)
    if isinstance(folds, ByColumn):
        table = replace(table, fold=folds.folds(part, rows))
    elif folds is not None:
        order = np.argsort(hashes)
        dealt = table.take(order).dealt(folds.n_folds, [folds.seed, number], folds.by_class)
        assert dealt.fold is not None
        # Rows are encoded faster in their original order. With counts, dealing has split rows, so
        # that order is gone.
        plain = table.counts is None
        table = replace(table, fold=dealt.fold[np.argsort(order)]) if plain else dealt
    total = replace(table, changes=changes, packing=packing).total(function, workers=1)
    return Sums((Fingerprint.of(hashes), total))


class _ByLabel(NamedTuple):
    """One row of `sums` for each label. Adding two merges the labels that they share."""

    labels: list[tuple]
    sums: Floats

    def __add__(self, other: Any) -> "_ByLabel":
        every = pd.Index(self.labels + other.labels, dtype=object, tupleize_cols=False)
        codes, labels = pd.factorize(every.to_numpy())
        merge = sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))
        return _ByLabel(labels.tolist(), merge @ np.vstack([self.sums, other.sums]))


def sums_by_label(rows: Rows, data: Any, names: list[str], summing: Summing) -> "_ByLabel":
    """One pass that also reads the columns `names` of `data`, by default the rows' own frame."""
    assert isinstance(rows, Partitions)
    chosen = lazy.select(
        rows.data if data is None else data, list(dict.fromkeys([*rows.reader.inputs, *names]))
    )
    work = partial(_partition, rows.reader, rows.changes, names, summing)
    return lazy.sum_over(chosen, work, "partitions")


def _partition(
    reader: Reader,
    changes: tuple[Callable[[Chunk], Chunk], ...],
    names: list[str],
    summing: Summing,
    part: pd.DataFrame,
    number: int,
) -> _ByLabel | None:
    if not (rows := reader.usable(part)).frame.n:
        return None
    table = replace(rows.table(), changes=changes)
    columns = open_table(part).read(names).take(rows.kept).columns
    return _ByLabel(*summing(table, [columns[name] for name in names]))

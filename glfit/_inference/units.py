"""The independent units of a robust covariance: single observations, or clusters of them."""

import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, Protocol, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from glfit._data import frames
from glfit._data.given import GivenData, complete_labels
from glfit._data.kinds import Column
from glfit._data.rows import CHUNK_CELLS, Chunk, Table
from glfit._data.types import Floats, Index
from glfit._design.design import Design
from glfit._runtime import limits
from glfit._runtime.errors import InputError

T = TypeVar("T")
Values = Callable[[Chunk], Floats]  # rows x any number, for one observation of each row
Summary = Callable[[Floats, Floats], T]  # of the values of some units, and how many each stands for


class Units(Protocol):
    @property
    def count(self) -> int: ...

    def total(self, values: Values, summary: Summary[T]) -> T:
        """Add up the values within each unit, and then their summary over all units."""


@dataclass(frozen=True)
class Observations:
    design: Design

    @property
    def count(self) -> int:
        return self.design.moments.n

    def total(self, values: Values, summary: Summary[T]) -> T:
        work = partial(_summarised, values, summary, _most_rows(self.design))
        if self.design.family.survival:
            return work(self.design.rows.local().chunk(slice(None)))
        return self.design.rows.total(work)


class Clusters:
    """Rows that agree in all of some columns, which are names if the rows are on Dask."""

    def __init__(self, design: Design, source: GivenData, columns: list[Any]) -> None:
        self._design, self._source, self._columns = design, source, columns
        if not design.rows.lazy:
            given = [source.column("groups", column) for column in columns]
            self._codes = _number(given, design.rows.local().index)[1]
        elif not all(isinstance(column, str) for column in columns):
            raise InputError("On a Dask frame, groups must be the name of a column, or of two.")
        self.count = len(self._sums(_nothing)) if design.rows.lazy else int(self._codes.max()) + 1
        if self.count < 2:
            raise InputError("groups has one cluster only. Give at least two; many are better.")
        width = design.basis.matrix.shape[1]
        limits.check_matrix(self.count, width, "cov_type='cluster'", "Use fewer terms.")

    def _sums(self, values: Values) -> Floats:
        rows, most = self._design.rows, _most_rows(self._design)
        if not rows.lazy:
            return _sums_by_code(values, most, rows.local(), self._codes)
        from glfit._data.partitions import sums_by_label  # which imports Dask

        data = self._source.table("groups", self._columns[0])
        return sums_by_label(rows, data, self._columns, partial(_sums_by_label, values, most)).sums

    def total(self, values: Values, summary: Summary[T]) -> T:
        return summary(self._sums(values), np.ones(self.count))


def ways(groups: Any) -> list[Any]:
    """The one or two ways of clustering that `groups` gives, each as a name or as labels."""
    found = [groups]
    if isinstance(groups, pd.DataFrame):
        found = [groups.iloc[:, k] for k in range(groups.shape[1])]
    elif isinstance(groups, np.ndarray) and groups.ndim == 2:
        found = list(groups.T)
    elif isinstance(groups, list | tuple) and 0 < len(groups) <= 3:
        if all(isinstance(way, str) or frames.is_vector(way) for way in groups):
            found = list(groups)
    elif frames.is_table(groups) and not frames.is_lazy(groups):
        table = frames.open_table(groups)
        found = table.fetch(list(range(len(table.names)))).columns
    if not 0 < len(found) <= 2:
        raise InputError(f"groups has {len(found):,} columns, but clusters go one way or two.")
    return found


def make_units(design: Design, groups: Any, source: GivenData) -> list[Units]:
    """One kind of unit; or for two-way clusters three, of which the last are their cells."""
    if groups is None:
        return [Observations(design)]
    columns = ways(groups)
    each = [[column] for column in columns] + [columns] * (len(columns) > 1)
    return [Clusters(design, source, way) for way in each]


def _most_rows(design: Design) -> int | None:
    """The values of a wide model are dense, so its chunks are cut up. Risk sets cannot be."""
    cells = design.basis.matrix.shape[1] * design.family.predictors
    return None if design.family.survival else max(4 * CHUNK_CELLS // cells, 16)


def _pieces(chunk: Chunk, most: int | None) -> Iterator[tuple[slice, Chunk]]:
    if most is None or len(chunk.y) <= most:
        yield slice(None), chunk
        return
    for start in range(0, len(chunk.y), most):
        yield (rows := slice(start, start + most)), chunk.take(rows)


def _summarised(values: Values, summary: Summary[T], most: int | None, chunk: Chunk) -> T:
    return reduce(
        operator.add,
        (summary(values(piece), piece.frequencies) for _, piece in _pieces(chunk, most)),
    )


def _nothing(chunk: Chunk) -> Floats:
    return np.zeros((len(chunk.y), 0))


def _number(columns: list[Column], index: pd.Index) -> tuple[list[tuple], Index]:
    """The combinations of labels that occur, and the number of each row's."""
    labels = [complete_labels(column, index, "groups", "cluster") for column in columns]
    shape = [len(way.values) for way in labels]
    used, codes = np.unique(np.ravel_multi_index([way.codes for way in labels], shape), False, True)
    places = np.unravel_index(used, shape)
    names = ([way.levels[k] for k in at] for way, at in zip(labels, places, strict=True))
    return list(zip(*names, strict=True)), codes


def _sums_by_label(
    values: Values, most: int | None, table: Table, columns: list[Column]
) -> tuple[list[tuple], Floats]:
    labels, codes = _number(columns, table.index)
    return labels, _sums_by_code(values, most, table, codes)


def _sums_by_code(values: Values, most: int | None, table: Table, codes: Index) -> Floats:
    """Clusters x values. A row's cluster travels as its `fold`."""

    def of_chunk(chunk: Chunk) -> list[tuple[Index, Floats]]:
        assert chunk.fold is not None
        found = []
        for rows, piece in _pieces(chunk, most):
            used, place = np.unique(chunk.fold[rows], return_inverse=True)
            adding = sparse.csr_array((piece.frequencies, (place, np.arange(len(place)))))
            found.append((used, adding @ values(piece)))
        return found

    table, total = replace(table, fold=codes, held=None), None
    for found in [of_chunk(table.chunk(slice(None)))] if most is None else table.each(of_chunk):
        for used, sums in found:
            total = np.zeros((codes.max() + 1, sums.shape[1])) if total is None else total
            total[used] += sums
    assert total is not None
    return total

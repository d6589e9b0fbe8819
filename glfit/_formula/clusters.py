"""Sums over the clusters of a Dask frame, which may span its partitions."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from glfit._data import lazy
from glfit._data.frames import open_table
from glfit._data.kinds import Column
from glfit._data.rows import Chunk, Rows, Table
from glfit._data.types import Floats
from glfit._formula.partitions import Partitions, Reader

# From some rows and their columns of labels: the clusters, and a row of sums for each.
Summing = Callable[[Table, list[Column]], tuple[list[tuple], Floats]]


@dataclass(frozen=True)
class _ByLabel:
    """One row of `sums` for each label. Adding two merges the labels that they share."""

    labels: list[tuple]
    sums: Floats

    def __add__(self, other: "_ByLabel") -> "_ByLabel":
        every = pd.Index(self.labels + other.labels, dtype=object, tupleize_cols=False)
        codes, labels = pd.factorize(every.to_numpy())
        merge = sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))
        return _ByLabel(labels.tolist(), merge @ np.vstack([self.sums, other.sums]))


def sums_by_label(rows: Rows, data: Any, names: list[str], summing: Summing) -> Floats:
    """One pass over `data`, the frame behind `rows`, with the clusters in its columns `names`."""
    assert isinstance(rows, Partitions)
    chosen = lazy.select(data, list(dict.fromkeys([*rows.reader.formula.inputs, *names])))
    work = partial(_partition, rows.reader, rows.changes, names, summing)
    return lazy.sum_over(chosen, work, "partitions").sums


def _partition(
    reader: Reader,
    changes: tuple[Callable[[Chunk], Chunk], ...],
    names: list[str],
    summing: Summing,
    part: pd.DataFrame,
    number: int,
) -> _ByLabel | None:
    if not (screened := reader.screen(part)).frame.n:
        return None
    table = replace(reader.formula.table(screened, reader.family), changes=changes)
    columns = open_table(part).read(names).take(screened.usable.kept).columns
    return _ByLabel(*summing(table, [columns[name] for name in names]))

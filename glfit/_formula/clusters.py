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
from glfit._data.kinds import Column, Level
from glfit._data.rows import Chunk, Rows, Table
from glfit._data.types import Sparse
from glfit._formula.partitions import Partitions, Reader

Summing = Callable[
    [Table, Column], tuple[list[Level], Sparse]
]  # gives clusters, and a row for each


@dataclass(frozen=True)
class _ByLabel:
    """One row of `sums` for each label. Adding two merges the labels that they share."""

    labels: list[Level]
    sums: Sparse

    def __add__(self, other: "_ByLabel") -> "_ByLabel":
        codes, labels = pd.factorize(pd.Index(self.labels + other.labels, dtype=object))
        merge = sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))
        return _ByLabel(labels.tolist(), merge @ sparse.vstack([self.sums, other.sums]))


def sums_by_label(rows: Rows, data: Any, name: str, summing: Summing) -> Sparse:
    """One pass over `data`, the frame behind `rows`, with the clusters in its column `name`."""
    assert isinstance(rows, Partitions)
    chosen = lazy.select(data, list(dict.fromkeys([*rows.reader.formula.inputs, name])))
    work = partial(_partition, rows.reader, rows.changes, name, summing)
    return lazy.sum_over(chosen, work, "partitions").sums


def _partition(
    reader: Reader,
    changes: tuple[Callable[[Chunk], Chunk], ...],
    name: str,
    summing: Summing,
    part: pd.DataFrame,
    number: int,
) -> _ByLabel | None:
    if not (screened := reader.screen(part)).frame.n:
        return None
    table = replace(reader.formula.table(screened, reader.family), changes=changes)
    return _ByLabel(
        *summing(table, open_table(part).read([name]).columns[name].take(screened.usable.kept))
    )

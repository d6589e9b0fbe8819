"""Sums over the training rows that need the formula's own columns, in memory or on Dask."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from glfit._data.frames import Frame
from glfit._data.given import GivenData
from glfit._data.kinds import Column, sort_levels
from glfit._data.rows import Table
from glfit._data.types import Floats, Index
from glfit._fitting.fit import Fit
from glfit._formula.evaluate.crossing import MISSING
from glfit._runtime.errors import InputError

# From rows, their columns, each one's group and the number of groups: a row of sums for each.
Summing = Callable[[Table, Any, Index, int], Floats]


def in_groups(
    summing: Summing, table: Table, frame: Frame | None, by: list[Column]
) -> tuple[list[tuple], Floats]:
    """The combinations of labels that have rows, in order, and their sums."""
    found = [column.labels() for column in by]
    found = [labels if labels.declared else labels.sorted() for labels in found]
    groups = np.zeros(table.n, int)
    for labels in found:
        count = len(labels.values) + 1
        groups = np.unique(groups * count + labels.codes % count, return_inverse=True)[1]
    first = np.unique(groups, return_index=True)[1] if by else [0]
    names = [[*labels.levels, MISSING] for labels in found]
    keys = [
        tuple(each[labels.codes[row]] for each, labels in zip(names, found, strict=True))
        for row in first
    ]
    return keys, summing(table, frame, groups, len(keys))


def over_training_rows(
    fit: Fit, source: GivenData, summing: Summing, by: list[Any], what: str
) -> tuple[list[tuple], Floats]:
    """`by` holds names of columns, or values."""
    data = fit.training(what)
    own = {} if data.frame is None else data.frame.columns
    if not data.rows.lazy:
        columns = [
            own[c] if isinstance(c, str) and c in own else source.column("by", c) for c in by
        ]
        return in_groups(summing, data.rows.local(), data.frame, columns)
    from glfit._data.partitions import sums_by_label  # which imports Dask

    if not all(isinstance(name, str) for name in by):
        raise InputError("On a Dask frame, by must name columns.")
    others = [name for name in by if name not in own]
    given, names = source.table("by", others[0]) if others else None, [*own, *others]
    keys, sums = sums_by_label(data.rows, given, names, partial(_partition, summing, names, by))
    ranks = [
        {v: k for k, v in enumerate(sort_levels(set(each)))} for each in zip(*keys, strict=True)
    ]
    order = sorted(range(len(keys)), key=lambda k: [*map(dict.get, ranks, keys[k])])
    return [keys[k] for k in order], sums[order]


def _partition(
    summing: Summing, names: list[str], by: list[str], table: Table, columns: list[Column]
) -> tuple[list[tuple], Floats]:
    frame = Frame(table.index, dict(zip(names, columns, strict=True)), counts=table.counts)
    return in_groups(summing, table, frame, [frame.columns[name] for name in by])

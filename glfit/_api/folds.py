"""From the option `cv` to folds."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glfit._api.options import count, seed
from glfit._data.frames import open_table
from glfit._data.given import GivenData, complete_labels
from glfit._data.kinds import Column
from glfit._data.rows import Rows, Table, first_column
from glfit._data.types import Floats, Index, Mask
from glfit._fitting.cross_validation import Folds, RandomFolds
from glfit._runtime import limits
from glfit._runtime.errors import InputError
from glfit._runtime.spelling import folded

MOST_FOLDS = 10_000


def make_folds(cv: Any, random_state: Any, rows: Rows, given: GivenData) -> Folds | RandomFolds:
    """The folds that `cv` asks for, on the `rows` that are used of the data `given`."""
    if not hasattr(cv, "split") and not pd.api.types.is_list_like(cv):
        what = "cv (if it is not a column's name, fold labels or a splitter)"
        return RandomFolds(count(what, cv, 2, MOST_FOLDS), seed(random_state))
    if isinstance(cv, str):
        return _by_column(cv, rows, given)
    if given.kept is None or given.labels is None:
        raise InputError("On a Dask frame, cv must be a number of folds or the name of a column.")
    table, n = rows.local(), len(given.labels)
    if hasattr(cv, "split"):
        y = first_column(table.y)
        cells, train, test = _split(cv, y, n, given.kept)
        return Folds(replace(table, fold=cells), train, test)
    cv = cv if hasattr(cv, "__len__") else list(cv)
    if isinstance(cv, list) and cv and np.iterable(cv[0]) and not isinstance(cv[0], str):
        cells, train, test = _cells(cv, n, given.kept)
        return Folds(replace(table, fold=cells), train, test)
    return _by_label(table, given.column("cv", cv))


def _by_column(name: str, rows: Rows, given: GivenData) -> Folds:
    data = given.data
    names = [] if data is None else data.columns if rows.lazy else open_table(data).names
    if name not in names and folded(name) in ("loo", "loocv"):
        raise InputError("cv says how to make folds. To leave out one row, use select='loo'.")
    if not rows.lazy:
        return _by_label(rows.local(), given.column("cv", name))
    from glfit._data.partitions import folds_by_column

    return _one_fold_each(*folds_by_column(rows, given.table("cv", name), name))


def _by_label(table: Table, column: Column) -> Folds:
    labels = complete_labels(column, table.index, "cv", "fold label")
    distinct, cells = np.unique(labels.codes, return_inverse=True)
    return _one_fold_each(replace(table, fold=cells), len(distinct))


def _one_fold_each(rows: Rows, n_cells: int) -> Folds:
    if n_cells < 2:
        raise InputError("cv needs at least two different fold labels.")
    limits.check(n_cells, MOST_FOLDS, "cv has {} fold labels", "Merge them, or use select='loo'.")
    test = np.eye(n_cells, dtype=bool)
    return Folds(rows, ~test, test)


def _split(splitter: Any, y: Floats, n: int, kept: Index) -> tuple[Index, Mask, Mask]:
    """A splitter splits the rows used, unless its folds were fixed for all `n` rows given."""

    def cells(y: Floats, used: Index) -> tuple[Index, Mask, Mask]:
        try:
            splits = list(splitter.split(np.zeros((len(y), 1)), y))
        except (TypeError, ValueError) as error:
            raise InputError(
                f"The splitter given as cv failed: {error} Fold labels can be given instead."
            ) from None
        return _cells(splits, len(y), used)

    if hasattr(splitter, "test_fold") and len(splitter.test_fold) not in (n, len(kept)):
        raise InputError(f"cv has folds for {len(splitter.test_fold):,} rows, but there are {n:,}.")
    try:
        return cells(y, np.arange(len(kept)))
    except InputError:
        if len(kept) == n:
            raise
    padded = np.full(n, y[0])
    padded[kept] = y
    return cells(padded, kept)


def _cells(splits: list[Any], n: int, kept: Index) -> tuple[Index, Mask, Mask]:
    """Rows that every split treats alike form a cell."""
    roles = np.zeros((n, len(splits)), np.int8)
    try:
        for k, (train, test) in enumerate(splits):
            roles[train, k] = 1
            roles[test, k] += 2
    except (IndexError, ValueError, TypeError):
        raise InputError(
            f"cv must give (train, test) pairs of positions among {n:,} rows."
        ) from None
    kinds, cells = np.unique(roles[kept], axis=0, return_inverse=True)
    train, test = kinds.T % 2 == 1, kinds.T >= 2
    if not len(splits) or not (train.any(axis=1) & test.any(axis=1)).all():
        raise InputError("Each split of cv needs rows to train on and rows to test on.")
    return cells.ravel(), train, test

"""Reading X and y when they are given as arrays, and finding their gaps."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from glfit._data import frames
from glfit._data.conversion import library, native, to_column
from glfit._data.kinds import Column, check_finite
from glfit._data.rows import Matrix, as_dense
from glfit._data.types import Array, Index, Mask, Selection, Sparse
from glfit._runtime.errors import InputError

COPY_UP_TO = 5_000_000  # numbers; a larger X is shared with the caller


class Given(NamedTuple):
    """A user's X as numbers, with the labels of its columns and rows if it has any."""

    X: Array | Sparse
    labels: list[str] | None
    rows: pd.Index | None


def read_matrix(X: Any, one_row: bool = False) -> Given:
    """Any matrix or table. A vector is one column, or with `one_row` one row."""
    if isinstance(X := native(X), Given):
        return X
    if frames.is_lazy(X):
        raise InputError("The array interface needs X in memory. For a Dask frame use a formula.")
    if sparse.issparse(X):
        if X.dtype.kind not in "fiub" or X.ndim != 2:
            raise InputError(
                f"X must be a matrix of real numbers, not {X.dtype} in shape {X.shape}."
            )
        return Given(sparse.csr_array(X, dtype=float, copy=True), None, None)
    if frames.is_table(X):
        return _read_table(X)
    index = X.index if isinstance(X, pd.Series) and not one_row else None
    if isinstance(X, pd.Series) or library(X) in ("polars", "pyarrow"):
        X = to_column(X, "X").numbers("X")
    try:
        values = (
            np.ma.filled(X.astype(float), np.nan)
            if isinstance(X, np.ma.MaskedArray)
            else np.asarray(X)
        )
    except ValueError:
        raise InputError("The rows of X differ in length.") from None
    if values.ndim == 1:
        values = values[None] if one_row else values[:, None]
    if values.ndim != 2:
        raise InputError(f"X must have rows and columns, but its shape is {values.shape}.")
    if values.dtype.kind not in "fiub":
        names = [f"x{k + 1}" for k in range(values.shape[1])]
        return Given(_numbers(list(values.T), names, len(values)), None, index)
    return Given(values.copy(order="K") if values.size <= COPY_UP_TO else values, None, index)


def _read_table(X: Any) -> Given:
    table, is_pandas = frames.open_table(X), isinstance(X, pd.DataFrame)
    if is_pandas and all(
        isinstance(t, np.dtype) and t.kind in "fiub" and t.isnative for t in X.dtypes
    ):
        return Given(X.to_numpy(float, copy=X.size <= COPY_UP_TO), table.names, X.index)
    places = [k for k, name in enumerate(table.names) if name not in table.row_labels]
    names, (index, columns) = [table.names[k] for k in places], table.fetch(places)
    return Given(_numbers(columns, names, len(index)), names, index if is_pandas else None)


def _numbers(columns: list[Any], names: list[str], n: int) -> Array:
    X = np.empty((n, len(names)), order="F")
    for k, (column, name) in enumerate(zip(columns, names, strict=True)):
        X[:, k] = to_column(column, what := f"Column {name!r} of X").numbers(what)
    return X


def matrix_rows(X: Array | Sparse, is_sparse: bool, blank: Index, rows: Selection) -> Matrix:
    """Some rows of the model matrix, with zeros in the `blank` columns of X."""
    part = X[rows]
    if is_sparse:
        part = sparse.csr_array(
            part if sparse.issparse(part) else part.astype(float), dtype=float, copy=len(blank) > 0
        )
        if len(blank):
            part.data[np.isin(part.indices, blank)] = 0
        return Matrix(np.ones((part.shape[0], 1)), part)
    dense = np.empty((part.shape[0], part.shape[1] + 1), order="F")
    dense[:, 0], dense[:, 1:] = 1, as_dense(part)
    dense[:, blank + 1] = 0
    return Matrix(dense)


def suspect_columns(X: Array | Sparse) -> Array:
    """The columns that may hold a value that is not finite."""
    if X.dtype.kind != "f":
        return np.zeros(0, int)
    with np.errstate(all="ignore"):
        return np.flatnonzero(~np.isfinite(np.ones(X.shape[0], X.dtype) @ X))


def column_gaps(
    X: Array | Sparse, columns: Array, names: list[str], index: pd.Index
) -> dict[str, Mask]:
    """The missing values of some columns. An infinite value is an error."""
    gaps: dict[str, Mask] = {}
    for k in columns:
        column = as_dense(X[:, [k]])[:, 0]
        gaps[names[k]] = (gap := np.isnan(column)) | gaps.get(names[k], False)
        check_finite(np.where(gap, 0, column), f"Column {names[k]!r} of X", index)
    return gaps


def aligned_vector(index: pd.Index, by_label: bool, values: Any, name: str) -> Array:
    if isinstance(values, str):
        raise InputError(
            f"{name}={values!r} names a column, which needs a formula. Pass the values."
        )
    return frames.aligned(values, index, name, by_label).numbers(name)


def response_columns(y: Any, index: pd.Index, by_label: bool) -> tuple[list[str], list[Column]]:
    """The columns of y, with their names if there are several."""
    if frames.is_table(y) and not frames.is_lazy(y):
        table = frames.open_table(y)
        places = [k for k, name in enumerate(table.names) if name not in table.row_labels]
        names = [table.names[k] for k in places]
        columns = (
            [y.iloc[:, k] for k in places]
            if isinstance(y, pd.DataFrame)
            else table.fetch(places).columns
        )
    else:
        values = np.asanyarray(y, object) if isinstance(y, list | tuple) else y
        columns = list(values.T) if getattr(values, "ndim", 1) == 2 else []
        names = [f"y{k + 1}" for k in range(len(columns))]
    if len(columns) < 2:
        return [], [frames.aligned(y, index, "y", by_label)]
    return names, [frames.aligned(column, index, "y", by_label) for column in columns]

"""The array interface: y, X and a group label for each column."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from glfit._data import limits
from glfit._data.families import Family
from glfit._data.layout import Layout, Part, Term
from glfit._data.rows import Matrix, Table, as_dense
from glfit._data.types import Array, Sparse
from glfit._errors import InputError, show
from glfit._formula import frames, screening
from glfit._formula.columns import distinct
from glfit._formula.factors import Census
from glfit._formula.formula import NewRows
from glfit._formula.screening import Tally

COPY_UP_TO = 5_000_000  # numbers; a larger X is shared with the caller


@dataclass
class Arrays:
    """`labels` name the columns of a data frame X; `members` lists each group's columns."""

    response: str
    labels: list[str] | None
    members: dict[str, list[int]]
    intercept: bool
    is_sparse: bool
    has_offset: bool
    classes: list[Any] | None

    def __post_init__(self) -> None:
        p = sum(map(len, self.members.values()))
        self.text = f"{self.response} ~ {p:,} columns in {len(self.members):,} groups"
        self.names = self.labels or [f"x{k + 1}" for k in range(p)]
        terms = [Term(name, (Part([k + 1 for k in own]),)) for name, own in self.members.items()]
        names, shown = (
            distinct(["Intercept"] * self.intercept + self.names),
            np.arange(not self.intercept, p + 1),
        )
        self.layout = Layout(
            terms, names, shown, self.intercept, 1 if self.is_sparse else p + 1, p + 1
        )

    def new_rows(self, data: Any, terms: Collection[int], unseen: str, offset: Any) -> NewRows:
        if offset is None and self.has_offset:
            raise InputError(
                "The model was fitted with an offset. Pass offset= for the new rows too."
            )
        if (
            isinstance(data, pd.Series)
            and self.labels
            and set(self.labels) <= set(map(str, data.index))
        ):
            data = frames.as_pandas(data)
        if frames.is_table(data) and self.labels and len(set(self.labels)) == len(self.labels):
            data = frames.Frame.read(frames.as_pandas(data), self.labels).to_pandas()[self.labels]
        X, _, index = read_matrix(data, one_row=len(self.names) > 1)
        if X.shape[1] != len(self.names):
            raise InputError(
                f"X has {X.shape[1]:,} columns, but the model was fitted on {len(self.names):,}."
            )
        index = pd.RangeIndex(X.shape[0]) if index is None else index
        offset = _vector(offset, index, "offset", 0.0, True)
        gaps = _gaps(X, self.names, index).values()
        places = np.flatnonzero(~np.any([np.isnan(offset), *gaps], axis=0))
        frames.check_finite(offset[places], "offset", index[places])
        ones = np.ones(len(index))
        table = Table(
            partial(_matrix, X, self.is_sparse), ones, ones, offset, index, self.layout.n_dense
        )
        return NewRows(table if len(places) == len(index) else table.take(places), places, index)


def read_matrix(
    X: Any, one_row: bool = False
) -> tuple[Array | Sparse, list[str] | None, pd.Index | None]:
    """Numbers in two dimensions, with the labels of their columns and rows if they have any."""
    if frames.is_lazy(X):
        raise InputError("The array interface needs X in memory. For a Dask frame use a formula.")
    if sparse.issparse(X):
        if X.dtype.kind not in "fiub" or X.ndim != 2:
            raise InputError(
                f"X must be a matrix of real numbers, not {X.dtype} in shape {X.shape}."
            )
        return sparse.csr_array(X, dtype=float, copy=True), None, None
    if frames.is_table(X):
        frame = frames.as_pandas(X)
        names = frames.column_names(frame)
        return _numbers(frame, names), names, frame.index if isinstance(X, pd.DataFrame) else None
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
    index = X.index if isinstance(X, pd.Series) and not one_row else None
    if values.dtype.kind not in "fiub":
        return (
            _numbers(pd.DataFrame(values), [f"x{k + 1}" for k in range(values.shape[1])]),
            None,
            index,
        )
    return values.copy(order="K") if values.size <= COPY_UP_TO else values, None, index


def _numbers(frame: pd.DataFrame, names: list[str]) -> Array:
    if all(isinstance(dtype, np.dtype) and dtype.kind in "fiub" for dtype in frame.dtypes):
        return frame.to_numpy(float, copy=frame.size <= COPY_UP_TO)
    columns = [(frame.iloc[:, k], f"Column {name!r} of X") for k, name in enumerate(names)]
    return np.array([frames.as_numbers(frames.normalise(*pair), pair[1]) for pair in columns]).T


def _matrix(X: Array | Sparse, is_sparse: bool, rows: Array | slice) -> Matrix:
    part = X[rows]
    if is_sparse:
        return Matrix(np.ones((part.shape[0], 1)), sparse.csr_array(part, dtype=float))
    dense = np.empty((part.shape[0], part.shape[1] + 1), order="F")
    dense[:, 0], dense[:, 1:] = 1, as_dense(part)
    return Matrix(dense)


def _gaps(X: Array | Sparse, names: list[str], index: pd.Index) -> dict[str, Array]:
    """The missing values of the columns that have any. An infinite value is an error."""
    if X.dtype.kind != "f":
        return {}
    with np.errstate(all="ignore"):
        suspects = np.flatnonzero(~np.isfinite(np.ones(X.shape[0], X.dtype) @ X))
    gaps = {}
    for k in suspects:
        column = as_dense(X[:, [k]])[:, 0]
        gaps[names[k]] = gap = np.isnan(column)
        frames.check_finite(np.where(gap, 0, column), f"Column {names[k]!r} of X", index)
    return gaps


def _vector(values: Any, index: pd.Index, name: str, default: float, by_label: bool) -> Array:
    if isinstance(values, str):
        raise InputError(
            f"{name}={values!r} names a column, which needs a formula. Pass the values."
        )
    if values is None:
        return np.full(len(index), default)
    return frames.as_numbers(frames.aligned(values, index, name, by_label), name)


def group_members(groups: Any, names: list[str], labelled: bool) -> dict[str, list[int]]:
    """Each group's columns, by its name, in order of first appearance."""
    if groups is None:
        return {name: [k] for k, name in enumerate(distinct(["Intercept", "offset", *names])[2:])}
    if (
        isinstance(groups, dict | pd.Series)
        and labelled
        and set(map(str, groups.keys())) >= set(names)
    ):
        by_name = {str(key): label for key, label in groups.items()}
        groups = [by_name[name] for name in names]
    if not pd.api.types.is_list_like(groups, allow_sets=False) or isinstance(groups, dict):
        raise InputError(f"groups must give one label for each column of X, not {show(groups)}.")
    labels = groups.tolist() if hasattr(groups, "tolist") else list(groups)
    if len(labels) != len(names):
        raise InputError(
            f"groups has {len(labels):,} labels, but X has {len(names):,} columns. Give one label "
            "for each."
        )
    members = defaultdict(list)
    for k, label in enumerate(labels):
        if type(label) not in (int, str, tuple) and (
            not pd.api.types.is_hashable(label) or pd.isna(label)
        ):
            raise InputError(
                f"groups has {show(label)} for column {names[k]!r}. Give each column one label."
            )
        members[label].append(k)
    texts = distinct(["Intercept", "offset", *map(str, members)])[2:]
    return dict(zip(texts, members.values(), strict=True))


def from_arrays(
    y: Any,
    X: Any,
    groups: Any,
    intercept: bool,
    weights: Any,
    offset: Any,
    family: Family,
    missing: str,
) -> tuple[Arrays, Table, Any, Any, Tally]:
    """The encoder, the usable rows, the index of all rows, the usable positions, and counts."""
    if isinstance(y, str):
        raise InputError("GroupLasso takes arrays. For a formula call glfit(formula, data).")
    X, labels, index = read_matrix(X)
    limits.check(X.shape[1], limits.COLUMNS, "X has {} columns", "Screen them first.")
    if not hasattr(y, "__len__") or getattr(y, "ndim", 1) == 0 or sparse.issparse(y):
        raise InputError(f"y must hold one value for each row, not {show(y)}.")
    if len(y) != X.shape[0]:
        raise InputError(f"y has {len(y):,} rows, but X has {X.shape[0]:,}. They must match.")
    by_label = index is not None or isinstance(y, pd.Series)
    if index is None:
        index = y.index if isinstance(y, pd.Series) else pd.RangeIndex(X.shape[0])
    name = str(y.name) if isinstance(y, pd.Series) and y.name is not None else "y"
    values = frames.aligned(y, index, "y", by_label)
    names = labels or [f"x{k + 1}" for k in range(X.shape[1])]
    w, o = (
        _vector(weights, index, "weights", 1.0, by_label),
        _vector(offset, index, "offset", 0.0, by_label),
    )
    gaps = _gaps(X, names, index) | {
        "y=": frames.absent(values),
        "weights=": np.isnan(w),
        "offset=": np.isnan(o),
    }
    kept, tally = screening.screen(index, gaps, w, missing)
    tally.check()
    classes = None
    if frames.is_labels(values):
        found = frames.as_labels(values)
        classes = Census.of(found._replace(codes=found.codes[kept]), w[kept]).levels
        screening.check_classes(classes, name, family)
        values = found.codes == found.levels.index(classes[1])
    members = group_members(groups, names, labels is not None)
    encoder = Arrays(
        name, labels, members, intercept, sparse.issparse(X), offset is not None, classes
    )
    matrix, values = partial(_matrix, X, encoder.is_sparse), frames.as_numbers(values, "y")
    table = Table(matrix, values, w, o, index, encoder.layout.n_dense)
    table = table if len(kept) == table.n else table.take(kept)
    screening.response(table.y, table.weights, name, family, table.index)
    frames.check_finite(table.offset, "offset", table.index)
    return encoder, table, index, kept, tally

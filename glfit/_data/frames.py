"""The door for tables: any container is opened, and only the columns asked for are converted."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types
from scipy import sparse

from glfit._data.conversion import from_dictionary, library, native, to_column, widened
from glfit._data.kinds import Column, Numbers
from glfit._data.types import Array
from glfit._runtime.errors import InputError, listing, suggest


@dataclass
class Frame:
    """The columns that a model uses, and the labels of their rows."""

    index: pd.Index
    columns: dict[str, Column]
    counts: Array | None = field(default=None, kw_only=True)  # of each row's observations

    @property
    def n(self) -> int:
        return len(self.index)

    def take(self, rows: Array, names: Iterable[str] | None = None) -> "Frame":
        names = self.columns if names is None else names
        columns = {name: self.columns[name].take(rows) for name in names}
        counts = None if self.counts is None else self.counts[rows]
        return Frame(self.index[rows], columns, counts=counts)


class Fetched(NamedTuple):
    """Some columns, still in their container's own types, and the labels of their rows."""

    labels: pd.Index
    columns: list[Any]


class Container(NamedTuple):
    """A user's table, of which nothing has been read yet."""

    names: list[str]
    fetch: Callable[[list[int]], Fetched]  # by place among the names
    row_labels: tuple[str, ...] = ()  # columns that were a pandas index, which `.` leaves out

    def places(self, wanted: list[str]) -> list[int]:
        place = dict(zip(self.names, range(len(self.names)), strict=True))
        if lacking := [name for name in wanted if name not in place]:
            hint = suggest(lacking[0], self.names)
            raise InputError(f"data has no column {listing(lacking)}.{hint}")
        if len(place) < len(self.names):
            used = set(wanted)
            if twice := [v for k, v in enumerate(self.names) if place[v] != k and v in used]:
                raise InputError(f"data has several columns named {listing(twice)}. Rename them.")
        return [place[name] for name in wanted]

    def read(self, wanted: list[str]) -> Frame:
        index, columns = self.fetch(self.places(wanted))
        pairs = zip(wanted, columns, strict=True)
        return Frame(index, {name: to_column(entry, f"Column {name!r}") for name, entry in pairs})

    def beside(self, name: str, values: Array) -> "Container":
        """The table with one more column, which is matched by position."""

        def fetch(places: list[int]) -> Fetched:
            index, columns = self.fetch([k for k in places if k < len(self.names)])
            remaining, added = iter(columns), aligned(values, index, name)
            return Fetched(
                index, [next(remaining) if k < len(self.names) else added for k in places]
            )

        return Container([*self.names, name], fetch, self.row_labels)


def is_lazy(data: Any) -> bool:
    return library(data := native(data)).startswith("dask") and hasattr(data, "to_delayed")


def is_table(data: Any) -> bool:
    # A polars LazyFrame warns when asked for its columns, so its class is asked first.
    named = hasattr(type(data), "columns") or hasattr(data, "columns")
    return named or (isinstance(data, Mapping | Container) and not sparse.issparse(data))


def open_table(data: Any) -> Container:
    """Any supported table. One row may be a Series, or a dict of values."""
    data = native(data)
    if isinstance(data, Container):
        return data
    if isinstance(data, pd.DataFrame):
        return Container(list(map(str, data.columns.tolist())), partial(_from_pandas, data))
    if isinstance(data, pd.Series):
        label = pd.Index([0 if data.name is None else data.name])
        row = [[value] for value in data.tolist()]
        return Container(
            list(map(str, data.index)), lambda at: Fetched(label, [row[k] for k in at])
        )
    if is_table(data) and library(data) == "polars":
        names = data.collect_schema().names()
        return Container(names, lambda places: _from_polars(data, [names[k] for k in places]))
    if is_table(data) and library(data) == "pyarrow":
        return _open_arrow(data)
    if is_table(data) and hasattr(data, "to_pandas"):
        return open_table(data.to_pandas())
    if isinstance(data, Mapping):
        return _open_mapping(data)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return _open_mapping({name: data[name] for name in data.dtype.names})
    if isinstance(data, list) and data and all(isinstance(row, Mapping) for row in data):
        keys = dict.fromkeys(key for row in data for key in row)
        return _open_mapping({key: [row.get(key) for row in data] for key in keys})
    raise InputError(
        "data must be a pandas, polars or Dask data frame, an Arrow table or a dict of columns, "
        f"not {type(data).__name__}."
    )


def _from_pandas(data: pd.DataFrame, places: list[int]) -> Fetched:
    dtypes, columns = data.dtypes.tolist(), {}
    alike = defaultdict(list)
    for k in places:
        if isinstance(dtypes[k], np.dtype) and dtypes[k].kind in "fiub" and dtypes[k].isnative:
            alike[dtypes[k]].append(k)
        else:
            columns[k] = data.iloc[:, k]
    for dtype, same in alike.items():  # in bulk, as pandas takes long over each column
        block: Array = np.array(data.take(same, axis=1).to_numpy().T, widened(dtype), order="C")
        columns.update(zip(same, map(Numbers, block), strict=True))
    return Fetched(data.index, [columns[k] for k in places])


def _from_polars(data: Any, names: list[str]) -> Fetched:
    import polars as pl

    if isinstance(data, pl.LazyFrame):
        if not names:
            return Fetched(pd.RangeIndex(data.select(pl.len()).collect().item()), [])
        every = data.collect_schema().names()
        place = dict(zip(every, range(len(every)), strict=True))
        data = data.select(pl.nth([place[name] for name in names])).collect()
    return Fetched(pd.RangeIndex(data.height), [data.get_column(name) for name in names])


def pandas_factors(schema: Any) -> set[str]:
    """The columns of an Arrow schema that were pandas Categoricals, whose order was chosen."""
    entries = (schema.pandas_metadata or {}).get("columns", ())
    return {entry.get("field_name") for entry in entries if entry["pandas_type"] == "categorical"}


def _open_arrow(data: Any) -> Container:
    names, factors = data.schema.names, pandas_factors(data.schema)
    stored = (data.schema.pandas_metadata or {}).get("index_columns", ())
    row_labels = tuple(name for name in stored if name in names)

    def column(k: int) -> Any:
        array = data.column(k)
        if names[k] in factors and hasattr(array.type, "index_type"):
            return from_dictionary(array, f"Column {names[k]!r}", keep_order=True)
        return array

    def fetch(places: list[int]) -> Fetched:
        index = pd.RangeIndex(data.num_rows)
        if stored and len(restored := data.select(list(row_labels)).to_pandas().index) == len(
            index
        ):
            index = restored
        return Fetched(index, [column(k) for k in places])

    return Container(names, fetch, row_labels)


def _open_mapping(data: Mapping[Any, Any]) -> Container:
    """As in pandas, Series are matched by label, and a single value fills its column."""
    columns = [
        pd.Series(entry) if isinstance(entry, Mapping) else native(entry) for entry in data.values()
    ]
    columns = [list(entry) if types.is_iterator(entry) else entry for entry in columns]
    lengths = {
        key: len(entry) for key, entry in zip(data, columns, strict=True) if is_vector(entry)
    }
    if len(set(lengths.values())) > 1:
        sizes = listing({size: (name, size) for name, size in lengths.items()}.values())
        raise InputError(f"The columns of data differ in length: {sizes}. Make them equal.")
    n = next(iter(lengths.values()), 1)
    indexes = [entry.index for entry in columns if isinstance(entry, pd.Series)] or [
        pd.RangeIndex(n)
    ]
    index = indexes[0]
    for other in indexes:
        index = index if other.equals(index) else index.union(other)

    def column(entry: Any) -> Any:
        if isinstance(entry, pd.Series):
            if not entry.index.equals(index) and not entry.index.is_unique:
                raise InputError("The Series in data have different indexes, with repeated labels.")
            return entry if entry.index.equals(index) else entry.reindex(index)
        if is_vector(entry) and len(entry) != len(index):
            raise InputError("The Series in data have different indexes. Give them the same one.")
        return entry if is_vector(entry) else [_single(entry)] * len(index)

    return Container(
        list(map(str, data)), lambda places: Fetched(index, [column(columns[k]) for k in places])
    )


def is_vector(value: Any) -> bool:
    """Whether it holds a value for each row, not one for all."""
    return types.is_list_like(value) or (library(value) == "pyarrow" and hasattr(value, "to_numpy"))


def _single(value: Any) -> Any:
    return value[()] if isinstance(value, np.ndarray) else value


def aligned(values: Any, index: pd.Index, name: str, by_label: bool = True) -> Column:
    """One value for each row: a Series is matched by label, anything else by position."""
    values = native(values)
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    elif is_table(values) and not is_lazy(values) and len((table := open_table(values)).names) == 1:
        values = table.fetch([0]).columns[0]
    if isinstance(values, pd.Series) and by_label and not values.index.equals(index):
        if not values.index.is_unique or not index.isin(values.index).all():
            raise InputError(
                f"{name} is a Series of {len(values):,} values whose index does not match the "
                f"{len(index):,} rows. Give it their index, or pass .to_numpy() to match by "
                "position."
            )
        return to_column(values, name).take(values.index.get_indexer(index))
    typed = isinstance(values, Column | pd.Series | pd.Index | pd.api.extensions.ExtensionArray)
    if typed or (library(values) in ("polars", "pyarrow") and not is_table(values)):
        shape: tuple[int, ...] = (len(values),)
    else:
        values = np.asanyarray(values, object if isinstance(values, list | tuple) else None)
        values = np.full(len(index), values) if values.ndim == 0 else values
        values = np.ravel(values) if values.shape[1:] == (1,) else values
        shape = values.shape
    if shape != (len(index),):
        raise InputError(
            f"{name} has shape {shape}, but needs one value for each of {len(index):,} rows."
        )
    return to_column(values, name)


def column_for(data: Any, index: pd.Index, given: Any) -> Column:
    """A column of the data by its name, or values for their rows."""
    if not isinstance(given, str):
        return aligned(given.compute() if is_lazy(given) else given, index, "by")
    if is_lazy(data):
        data = data[[given]].compute() if given in data.columns else data.head(0)
    if not is_table(data):
        raise InputError(f"{given!r} names a column, but these rows have no names. Pass values.")
    return open_table(data).read([given]).columns[given]

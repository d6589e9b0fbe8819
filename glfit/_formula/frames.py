"""The one place where users' tables and vectors are normalised.

A column becomes a NumPy array of numbers, a Series of dates or durations, or a Series of labels.
"""

import datetime
import decimal
import numbers
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from glfit._data.types import Array
from glfit._errors import InputError, listing, show, suggest

_NUMBER = (numbers.Real, decimal.Decimal, np.bool_)


def is_lazy(data: Any) -> bool:
    return type(data).__module__.startswith("dask") and hasattr(data, "to_delayed")


def is_table(data: Any) -> bool:
    return isinstance(data, Mapping) or hasattr(data, "columns")


def as_pandas(data: Any) -> pd.DataFrame:
    """Any supported table as a DataFrame, which may share the caller's memory."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):  # one row
        return data.to_frame().T.infer_objects()
    if type(data).__module__.startswith("polars") and hasattr(data, "collect"):
        data = data.collect()
    if is_table(data) and hasattr(data, "to_pandas"):
        return _from_arrow(data)
    if isinstance(data, Mapping):
        return _from_mapping(data)
    records = isinstance(data, list) and data and all(isinstance(row, Mapping) for row in data)
    if records or (isinstance(data, np.ndarray) and data.dtype.names):
        return pd.DataFrame(data)
    raise InputError(
        "data must be a pandas, polars or Dask data frame, an Arrow table or a dict of columns, "
        f"not {type(data).__name__}."
    )


def _from_arrow(data: Any) -> pd.DataFrame:
    try:
        frame = data.to_pandas()
    except ImportError:  # polars converts through pyarrow
        return pd.DataFrame({name: data[name].to_numpy() for name in data.columns})
    for name, dtype in frame.dtypes.items():
        # An unordered dictionary lists its levels as they came, which would depend on row order.
        if isinstance(dtype, pd.CategoricalDtype) and not dtype.ordered:
            frame[name] = frame[name].cat.reorder_categories(sort_levels(dtype.categories))
    return frame


def _from_mapping(data: Mapping) -> pd.DataFrame:
    columns = {
        name: column.to_pandas() if hasattr(column, "to_pandas") else column
        for name, column in data.items()
    }
    lengths = {name: len(column) for name, column in columns.items() if types.is_list_like(column)}
    if len(set(lengths.values())) > 1:
        sizes = listing({size: (name, size) for name, size in lengths.items()}.values())
        raise InputError(f"The columns of data differ in length: {sizes}. Make them equal.")
    try:
        return pd.DataFrame(columns, index=None if lengths else [0])
    except (ValueError, TypeError) as error:
        raise InputError(f"data is not a dict of one-dimensional columns: {error}") from None


def column_names(data: Any) -> list[str]:
    return [str(name) for name in data.columns.tolist()]


def sort_levels(levels: Iterable[Any]) -> list[Any]:
    return sorted(levels, key=lambda v: (0, v, "") if isinstance(v, _NUMBER) else (1, 0, str(v)))


def normalise(values: Any, name: str) -> Array | pd.Series:
    """One column. Integers and booleans keep their type unless some are missing."""
    if isinstance(values, np.ndarray) and values.dtype.kind in "fiub":
        return values.astype(float, copy=False) if values.dtype.kind == "f" else values
    series = pd.Series(values).reset_index(drop=True)
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return series
    if isinstance(dtype, pd.SparseDtype):
        return normalise(series.sparse.to_dense(), name)
    if isinstance(dtype, pd.PeriodDtype):
        return series.dt.to_timestamp()
    if isinstance(dtype, pd.ArrowDtype) and str(dtype).startswith("dictionary"):
        return _from_arrow(_arrow_table(series))["column"]
    if dtype.kind == "c":
        raise InputError(f"{name} holds complex numbers. Use their real or imaginary part.")
    if dtype.kind in "fiub":
        if dtype.kind != "f" and not series.hasnans:
            return series.to_numpy(bool if dtype.kind == "b" else f"{dtype.kind}8")
        return series.to_numpy(float, na_value=np.nan)
    if isinstance(dtype, pd.ArrowDtype) and dtype.kind != "U":
        series = _arrow_table(series).to_pandas(ignore_metadata=True)["column"]
    return _from_objects(series, name) if series.dtype == object else series


def _arrow_table(series: pd.Series) -> Any:
    import pyarrow

    return pyarrow.table({"column": pyarrow.array(series)})


def _from_objects(series: pd.Series, name: str) -> Array | pd.Series:
    if types.infer_dtype(series, skipna=True) == "string":
        return series
    absent = series.isna().to_numpy()
    present = series[~absent].tolist()
    kinds = set(map(type, present))

    def only(*allowed: Any) -> bool:
        return all(issubclass(kind, allowed) for kind in kinds)

    if only(*_NUMBER):
        exact = np.array(present) if only(numbers.Integral, np.bool_) and not absent.any() else None
        if exact is not None and exact.dtype.kind in "iub":
            return exact
        out = np.full(len(series), np.nan)
        out[~absent] = [float(value) for value in present]
        return out
    if only(datetime.date, np.datetime64):
        return pd.to_datetime(series, utc=any(getattr(v, "tzinfo", None) for v in present))
    if only(datetime.time):
        return pd.to_timedelta(series.map(str, na_action="ignore"))
    if only(datetime.timedelta, np.timedelta64):
        return pd.to_timedelta(series)
    if nested := [value for value in present if types.is_list_like(value)]:
        raise InputError(
            f"{name} holds collections such as {show(nested[0])}. Give one value per row."
        )
    return series


def kind_of(column: Array | pd.Series) -> str:
    """One of: numbers, dates, zoned dates, text."""
    dtype = (
        column.dtype.categories.dtype
        if isinstance(column.dtype, pd.CategoricalDtype)
        else column.dtype
    )
    if isinstance(dtype, pd.DatetimeTZDtype):
        return "zoned dates"
    return "numbers" if dtype.kind in "fiubm" else "dates" if dtype.kind == "M" else "text"


def is_labels(column: Array | pd.Series) -> bool:
    return column.dtype.kind not in "fiubmM"


def absent(column: Array | pd.Series) -> Array:
    return column != column if isinstance(column, np.ndarray) else column.isna().to_numpy()


def as_numbers(column: Array | pd.Series, name: str) -> Array:
    """Float64. Dates count days from 1970, as in R."""
    if isinstance(column, np.ndarray):
        return column.astype(float, copy=False)
    if column.dtype.kind == "M":
        column = column if column.dt.tz is None else column.dt.tz_convert(None)
        return (column.to_numpy() - np.datetime64(0, "s")) / np.timedelta64(1, "D")
    if column.dtype.kind == "m":
        return column.to_numpy() / np.timedelta64(1, "D")
    if column.isna().all():
        return np.full(len(column), np.nan)
    values = column.dropna().unique()
    what = "a factor" if isinstance(column.dtype, pd.CategoricalDtype) else "text"
    odd = [value for value in values[:5000] if not reads_as_number(value)] or values[:6]
    raise InputError(f"{name} must be numbers, but is {what} ({listing(odd)}). Convert it first.")


def reads_as_number(value: Any) -> bool:
    try:
        float(value)
    except (TypeError, ValueError):
        return False
    return True


def check_finite(values: Array, name: str, index: Any) -> Array:
    if not np.isfinite(values).all():
        place = tuple(np.argwhere(~np.isfinite(values))[0])
        raise InputError(
            f"{name} is {values[place]} in row {show(index[place[0]])}. Correct or drop such rows."
        )
    return values


class Labels(NamedTuple):
    """A factor's values. Levels are plain text, numbers or booleans."""

    codes: Array  # -1 where missing
    levels: list[Any]
    declared: bool  # whether the order of the levels was given
    contrasts: Any = None


def as_labels(column: Array | pd.Series) -> Labels:
    declared = isinstance(column.dtype, pd.CategoricalDtype)
    if declared:
        assert isinstance(column, pd.Series)
        codes, levels = column.cat.codes.to_numpy(), column.cat.categories
    else:
        codes, levels = pd.factorize(column)
    return Labels(codes, [plain_label(level) for level in levels.tolist()], declared)


def plain_label(level: Any) -> Any:
    if isinstance(level, np.number | np.bool_ | np.str_):
        return level.item()
    if isinstance(level, datetime.date):
        return str(level).removesuffix(" 00:00:00")
    if isinstance(level, decimal.Decimal):
        return float(level)
    return level if type(level) in (str, int, float, bool) else str(level)


@dataclass
class Frame:
    """The columns that a model uses, normalised and safe from later changes to the caller's."""

    index: pd.Index
    columns: dict[str, Any]

    @classmethod
    def read(cls, data: pd.DataFrame, wanted: Iterable[str]) -> "Frame":
        names, wanted = column_names(data), list(wanted)
        place = dict(zip(names, range(len(names)), strict=True))
        if lacking := [name for name in wanted if name not in place]:
            raise InputError(f"data has no column {listing(lacking)}.{suggest(lacking[0], names)}")
        if len(place) < len(names):
            used = set(wanted)
            if twice := [name for k, name in enumerate(names) if place[name] != k and name in used]:
                raise InputError(f"data has several columns named {listing(twice)}. Rename them.")
        dtypes, columns = data.dtypes.tolist(), {}
        plain: dict[Any, list[str]] = defaultdict(list)
        for name in wanted:
            dtype = dtypes[place[name]]
            if isinstance(dtype, np.dtype) and dtype.kind in "fiub":
                plain[dtype].append(name)
            else:
                columns[name] = normalise(data.iloc[:, place[name]].copy(), f"Column {name!r}")
        for dtype, same in plain.items():  # in bulk, as pandas takes long over each column
            block = data.take([place[name] for name in same], axis=1).to_numpy().T
            block = np.array(block, float if dtype.kind == "f" else dtype, order="C")
            columns.update(zip(same, block, strict=True))
        return cls(data.index, columns)

    @property
    def n(self) -> int:
        return len(self.index)

    def take(self, rows: Array, names: Iterable[str] | None = None) -> "Frame":
        columns = {name: self.columns[name] for name in (self.columns if names is None else names)}
        return Frame(
            self.index[rows],
            {
                name: column[rows]
                if isinstance(column, np.ndarray)
                else column.iloc[rows].reset_index(drop=True)
                for name, column in columns.items()
            },
        )

    def to_pandas(self) -> pd.DataFrame:
        return pd.DataFrame(self.columns, index=pd.RangeIndex(self.n)).set_axis(self.index)


def aligned(values: Any, index: pd.Index, name: str, by_label: bool = True) -> Array | pd.Series:
    """One value for each row: a Series is matched by label, anything else by position."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, pd.Series):
        if by_label and not values.index.equals(index):
            if not values.index.is_unique or not index.isin(values.index).all():
                raise InputError(
                    f"{name} is a Series of {len(values):,} values whose index does not match the "
                    f"{len(index):,} rows. Give it their index, or pass .to_numpy() to match by "
                    "position."
                )
            values = values.reindex(index)
    elif isinstance(values, np.ma.MaskedArray):
        values = pd.Series(values.ravel())
    elif not isinstance(values, pd.api.extensions.ExtensionArray):
        values = np.asarray(values, dtype=object if isinstance(values, list | tuple) else None)
        values = np.full(len(index), values) if values.ndim == 0 else values
        values = values[:, 0] if values.shape[1:] == (1,) else values
    if values.shape != (len(index),):
        raise InputError(
            f"{name} has shape {values.shape}, but needs one value for each of {len(index):,} rows."
        )
    return normalise(values.copy(), name)

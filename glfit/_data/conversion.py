"""The door for one column: from NumPy, pandas, Arrow, polars or a list to a kind of our own."""

import datetime
import numbers
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from glfit._data.kinds import NUMBER_TYPES, Column, Labels, Numbers, Times
from glfit._data.types import Array
from glfit._runtime.errors import InputError, show


def library(value: Any) -> str:
    """The package that a container comes from, found without importing any."""
    packages = [kind.__module__.partition(".")[0] for kind in type(value).__mro__]
    known = (name for name in packages if name in ("polars", "pyarrow", "narwhals"))
    return next(known, packages[0])


def native(value: Any) -> Any:
    """A container without its narwhals wrapper."""
    return value.to_native() if library(value) == "narwhals" else value


def to_column(values: Any, name: str = "A value", copy: bool = True) -> Column:
    """Any one-dimensional container as a column. `name` is its subject in an error."""
    if isinstance(values, Column):
        return values
    bare = type(values) in (pd.Series, np.ndarray) and values.ndim == 1
    if not copy and bare and values.dtype in (np.float64, np.bool_):
        return Numbers(np.asarray(values))
    try:
        values = native(values)
        if isinstance(values, np.ndarray):
            return _from_numpy(values, name)
        if isinstance(values, list | tuple):
            return _from_objects(np.fromiter(values, object, len(values)), name)
        if isinstance(values, pd.Index):  # pandas 2 would guess another type for objects, and warn
            values = pd.Series(values, dtype=values.dtype)
        convert = {"polars": _from_polars, "pyarrow": _from_arrow}.get(library(values))
        return convert(values, name) if convert else _from_pandas(pd.Series(values), name)
    except InputError:
        raise
    except (ValueError, TypeError, OverflowError, NotImplementedError) as error:
        raise InputError(f"{name} cannot be read as a column: {error}") from None


def undeclared(column: Column) -> Column:
    """A factor's values as they would be in a plain column. Other columns are left as they are."""
    if not isinstance(column, Labels) or not column.declared:
        return column
    values = to_column(column.values)
    if isinstance(values, Labels) or not len(values):
        return Labels(column.codes, column.values)
    return _masked(values.take(np.maximum(column.codes, 0)), column.gaps())


def _masked(column: Column, absent: Array) -> Column:
    """The column with more gaps."""
    if not absent.any():
        return column
    if isinstance(column, Labels):
        return replace(column, codes=np.where(absent, -1, column.codes))
    if isinstance(column, Times):
        return Times(
            np.where(absent, np.array("NaT", column.values.dtype), column.values), column.zone
        )
    if column.whole or column.logical:
        return Numbers(column.values, absent | column.gaps())
    return Numbers(np.where(absent, np.nan, column.values))


def _factor(codes: Array, values: Column, ordered: bool) -> Labels:
    """A factor from each row's place among `values`, which may repeat or be missing."""
    distinct = values.labels()
    places = _narrow(np.append(distinct.codes, -1), len(distinct.values))
    return Labels(places[codes], distinct.values, declared=True, ordered=ordered)


def widened(dtype: np.dtype) -> type:
    """The one type that stands for all sizes and byte orders of a kind of number."""
    if dtype.kind == "u" and dtype.itemsize == 8:
        return np.uint64
    return {"f": np.float64, "b": np.bool_}.get(dtype.kind, np.int64)


def _from_numpy(values: Array, name: str) -> Column:
    if values.ndim != 1:
        raise InputError(f"{name} has shape {values.shape}. Give one value per row.")
    if isinstance(values, np.ma.MaskedArray):
        return _masked(_from_numpy(np.asarray(values), name), np.ma.getmaskarray(values))
    kind = values.dtype.kind
    if kind in "fiub":
        return Numbers(values.astype(widened(values.dtype)))
    if kind in "mM":
        if kind == "m" and np.datetime_data(values.dtype)[0] in "YM":
            raise InputError(f"{name} counts months or years, which have no fixed number of days.")
        micro = values.astype(f"{kind}8[us]")
        finer = ((micro != values) & ~np.isnat(values)).any()
        return Times(values.astype(f"{kind}8[ns]") if finer else micro)
    return _from_objects(values.astype(object, copy=False), name)


def _from_objects(values: Array, name: str) -> Column:
    if types.infer_dtype(values, skipna=True) == "string":
        return _text(values)
    absent = pd.isna(values)
    present = values[~absent].tolist()
    classes = set(map(type, present))

    def only(*allowed: type) -> bool:
        return all(issubclass(kind, allowed) for kind in classes)

    if present and only(datetime.timedelta, np.timedelta64):
        return to_column(pd.to_timedelta(np.where(absent, np.array(None), values)), name)
    if present and only(bool, np.bool_):
        return _masked(Numbers(np.where(absent, False, values).astype(bool)), absent)
    if present and only(numbers.Integral, np.bool_):
        filled = np.where(absent, 0, values)
        fits = int(filled.min()) >= -(2**63) and int(filled.max()) < 2**63
        return _masked(Numbers(filled.astype(np.int64) if fits else filled), absent)
    if only(*NUMBER_TYPES):
        return Numbers(np.where(absent, np.nan, values).astype(float))
    if only(datetime.date, np.datetime64):
        zones = {str(zone): zone for value in present if (zone := getattr(value, "tzinfo", None))}
        dates = pd.to_datetime(np.where(absent, np.array(None), values), utc=bool(zones))
        return to_column(dates.tz_convert(*zones.values()) if len(zones) == 1 else dates, name)
    if only(datetime.time):
        return to_column(
            pd.to_timedelta(np.where(absent, np.array(None), values.astype(str))), name
        )
    if only(pd.Period):
        return to_column(pd.PeriodIndex(values), name)
    if only(numbers.Complex):
        raise InputError(f"{name} holds complex numbers. Use their real or imaginary part.")
    if nested := [value for value in present if types.is_list_like(value)]:
        raise InputError(
            f"{name} holds collections such as {show(nested[0])}. Give one value per row."
        )
    return _text(values)


def _text(values: Any) -> Labels:
    codes, distinct = pd.factorize(values)
    values = pd.Index(np.asarray(distinct, object), object, tupleize_cols=False)
    return Labels(_narrow(codes, len(values)), values)


def _narrow(codes: Array, count: int) -> Array:
    """In the smallest type that has room for so many values, and for a gap or two after them."""
    return codes.astype(np.min_scalar_type(-count - 3))


def _from_pandas(series: pd.Series, name: str) -> Column:
    dtype = series.dtype
    if isinstance(dtype, np.dtype):
        return _from_numpy(series.to_numpy(), name)
    if isinstance(dtype, pd.StringDtype):
        return _text(series.array)
    if isinstance(dtype, pd.CategoricalDtype):
        values = to_column(dtype.categories, name)
        return _factor(series.cat.codes.to_numpy(), values, bool(dtype.ordered))
    if isinstance(dtype, pd.ArrowDtype):
        import pyarrow

        return _from_arrow(pyarrow.array(series.array), name)
    if isinstance(dtype, pd.DatetimeTZDtype):
        return _zoned(series.dt.tz_convert(None).to_numpy(), dtype.tz, name)
    if isinstance(dtype, pd.PeriodDtype):
        return _from_pandas(series.dt.to_timestamp(), name)
    if isinstance(dtype, pd.SparseDtype):
        return _from_pandas(series.sparse.to_dense(), name)
    if dtype.kind in "fiub" and hasattr(dtype, "numpy_dtype"):
        filled = series.to_numpy(dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0))
        return _masked(_from_numpy(filled, name), series.isna().to_numpy())
    return _from_objects(series.to_numpy(object), name)


def _zoned(utc: Array, zone: datetime.tzinfo | str, name: str) -> Times:
    column = _from_numpy(utc, name)
    assert isinstance(column, Times)
    return Times(column.values, pd.DatetimeTZDtype(tz=zone).tz)


def from_dictionary(array: Any, name: str, keep_order: bool = False) -> Labels:
    """An Arrow dictionary. One that is not ordered lists its values as they came, so is sorted."""
    array = array.combine_chunks() if hasattr(array, "chunks") else array
    codes = array.indices.cast("int64").fill_null(-1).to_numpy()
    labels = _factor(codes, _from_arrow(array.dictionary, name), array.type.ordered)
    return labels if labels.ordered or keep_order else labels.sorted()


def _from_arrow(array: Any, name: str) -> Column:
    from pyarrow import types as arrow

    if arrow.is_dictionary(array.type):
        return from_dictionary(array, name)
    if arrow.is_integer(array.type) or arrow.is_boolean(array.type):
        filled = array.fill_null(False if arrow.is_boolean(array.type) else 0)
        return _masked(_from_numpy(np.asarray(filled), name), np.asarray(array.is_null()))
    if arrow.is_string(array.type) or arrow.is_large_string(array.type):
        return _text(pd.arrays.ArrowExtensionArray(array))
    if arrow.is_temporal(array.type) or arrow.is_floating(array.type):
        return _from_pandas(array.to_pandas(date_as_object=False), name)
    is_period = "pandas" in getattr(array.type, "extension_name", "")
    return to_column(array.to_pandas() if is_period else array.to_pylist(), name)


def _from_polars(series: Any, name: str) -> Column:
    import polars as pl

    dtype = series.dtype
    if dtype in (pl.String, pl.Categorical):
        text = series.cast(pl.String)
        labels = _from_polars(text.cast(pl.Enum(text.drop_nulls().unique().sort())), name).labels()
        return Labels(labels.codes, labels.values, declared=dtype != pl.String)
    if dtype == pl.Enum:
        codes = series.to_physical().cast(pl.Int64).fill_null(-1).to_numpy()
        return _factor(codes, _text(np.array(dtype.categories.to_list(), object)), ordered=True)
    if dtype == pl.Boolean or (dtype.is_integer() and "128" not in str(dtype)):
        filled = series.fill_null(strategy="zero").to_numpy()
        return _masked(_from_numpy(filled, name), series.is_null().to_numpy())
    if dtype == pl.Datetime and dtype.time_zone:
        return _zoned(series.to_numpy(), dtype.time_zone, name)
    if dtype.is_float() or dtype in (pl.Date, pl.Datetime, pl.Duration):
        return _from_numpy(series.to_numpy(), name)
    return to_column(series.to_list(), name)

"""Dask frames: choosing columns, and passes over partitions. The only user of Dask.

`origins` and `_compute` lean on Dask's internals. tests/test_dask.py fails if those change.
"""

import operator
import sys
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import dask
import numpy as np
import pandas as pd
from dask.callbacks import Callback
from dask.dataframe.utils import make_meta

from glfit._data.conversion import native, to_column
from glfit._data.frames import Frame, open_table, pandas_factors
from glfit._data.kinds import Labels
from glfit._data.types import Array
from glfit._runtime import threads
from glfit._runtime.errors import GlfitError, InputError
from glfit._runtime.progress import Bar

FAN_IN = 8  # sums that one task adds, and so holds at once
LOOSE_BITS = np.uint64(24)  # of a float, ignored in a row's hash: sums round by their order
_MIX = np.uint64(0x9E3779B97F4A7C15)  # an odd multiplier that spreads bits

Work = Callable[[pd.DataFrame, int], Any]  # of a partition and its number
Parser = Callable[[str], object]


def empty(data: Any) -> pd.DataFrame:
    """The frame's columns and index, without rows."""
    return make_meta(native(data))


class Origins(NamedTuple):
    """What a frame's sources say of its columns, and its partitions no longer do."""

    text: set[str]  # were text from the start
    parsers: dict[str, Parser]  # were other objects, which Dask has made text
    factors: set[str]  # were written to Parquet as pandas Categoricals


def origins(data: Any) -> Origins:
    found, assigned = Origins(set(), {}, set()), set[str]()
    for step in native(data).expr.walk():
        if type(step).__name__ == "Assign":
            assigned.update(map(str, step.keys))
        elif type(step).__name__ == "FromPandas":
            for name, series in pd.DataFrame(step.operand("frame")._data).items():
                if series.dtype == object and (parser := _parser(series)):
                    found.parsers[str(name)] = parser
                else:
                    found.text.add(str(name))
        elif hasattr(type(step), "_dataset_info"):
            schema = step._dataset_info["schema"]
            found.text.update(schema.names)
            found.factors.update(pandas_factors(schema))
    return found._replace(parsers={k: v for k, v in found.parsers.items() if k not in assigned})


def _parser(objects: pd.Series) -> Parser | None:
    """What turns the text of these objects back into them."""
    kind = pd.api.types.infer_dtype(objects, skipna=True)
    if kind in ("date", "datetime"):
        zone = getattr(to_column(objects), "zone", None)
        return pd.Timestamp if zone is None else lambda text: pd.Timestamp(text).tz_convert(zone)
    parsers: dict[str, Parser] = {"boolean": "True".__eq__, "integer": int, "integer-na": int}
    parsers |= dict.fromkeys(("floating", "decimal", "mixed-integer-float"), float)
    return (parsers | dict.fromkeys(("time", "timedelta"), pd.Timedelta)).get(kind)


def select(data: Any, names: list[str], mend: bool = True) -> Any:
    """The named columns alone, so that Dask reads no others. `mend` undoes its changes of type."""
    data, blank = native(data), empty(data)
    if not names:
        return data
    chosen = data[list(blank.columns[sorted(open_table(blank).places(names))])]
    if not mend:
        return chosen
    known, parsers, unsorted = origins(data), {}, []
    for name, dtype in empty(chosen).dtypes.items():
        if isinstance(dtype, pd.StringDtype) and str(name) in known.parsers:
            parsers[name] = known.parsers[str(name)]
        elif isinstance(dtype, pd.CategoricalDtype) and not dtype.ordered:
            listed = chosen[name].cat.known and len(dtype.categories)
            unsorted += [] if listed or str(name) in known.factors else [name]
    if not parsers and not unsorted:
        return chosen
    return map_over(chosen, partial(_mended, parsers, unsorted), empty(chosen))


def _mended(parsers: dict[Any, Parser], unsorted: list[Any], part: pd.DataFrame) -> pd.DataFrame:
    part = part.copy()
    for name, parser in parsers.items():
        codes, texts = pd.factorize(part[name])
        values = np.array([*map(parser, texts), None], object)[codes]
        part[name] = pd.Series(values, part.index, object)
    for name in unsorted:  # such categories are listed as they came
        coded = part[name].astype("category")
        part[name] = coded.cat.reorder_categories(coded.cat.categories.sort_values())
    return part


def map_over(data: Any, function: Callable[[pd.DataFrame], Any], like: Any) -> Any:
    """A lazy Series or frame, like the empty one given, on the index of the data."""
    return data.map_partitions(function, meta=like, enforce_metadata=False)


def joined(parts: list[pd.DataFrame]) -> pd.DataFrame:
    """Pieces of partitions as one frame. A factor stays one, though their levels differ."""
    whole = pd.concat(parts)
    for name, dtype in parts[0].dtypes.items():
        if isinstance(dtype, pd.CategoricalDtype):
            whole[name] = whole[name].astype("category")
    return whole


def row_hashes(frame: Frame) -> Array:
    """A uint64 for each row, which depends on its values alone."""
    hashes = np.zeros(frame.n, np.uint64)
    for column in frame.columns.values():
        if isinstance(column, Labels):
            texts = np.array([*map(repr, column.levels), ""], object)
            hashes += pd.util.hash_array(texts, categorize=False)[column.codes]
        elif column.values.dtype.kind in "fO":
            hashes += column.numbers().view(np.uint64) >> LOOSE_BITS
        else:
            hashes += np.where(column.gaps(), _MIX, column.values.astype(np.uint64))
        hashes *= _MIX
    return pd.util.hash_array(hashes)  # not linear, so that their sum notices values that swap rows


def add(*values: Any) -> Any:
    """The sum of those values that are not None."""
    present = [value for value in values if value is not None]
    return reduce(operator.add, present) if present else None


def _run(function: Work, part: pd.DataFrame, number: int) -> Any:
    with threads.managed(large=False):  # a worker runs partitions side by side
        return function(part, number)


def sum_over(data: Any, function: Work, label: str) -> Any:
    """One pass. The sum is a fixed tree, so the result does not depend on scheduling."""
    shared = dask.delayed(partial(_run, function), pure=False, name="glfit")
    level = leaves = [shared(part, number) for number, part in enumerate(data.to_delayed())]
    while len(level) > 1:
        level = [dask.delayed(add)(*level[k : k + FAN_IN]) for k in range(0, len(level), FAN_IN)]
    try:
        with threads.managed(large=False), Bar(label, len(leaves)) as bar:
            return _compute(level[0], leaves, bar)
    except GlfitError:
        raise
    except Exception as error:
        raise InputError(
            "A partition could not be read, so nothing was computed. "
            f"{type(error).__name__}: {error}"
        ) from error


def _client() -> Any:
    """The distributed client that Dask is set to use, or None."""
    chosen = dask.config.get("scheduler", None)
    if "distributed" not in sys.modules:
        return None
    from distributed import Client, get_client

    if chosen in ("dask.distributed", "distributed"):
        return get_client()
    return chosen if isinstance(chosen, Client) else None


def _compute(total: Any, leaves: list[Any], bar: Bar) -> Any:
    if (client := _client()) is None:
        keys = {leaf.key for leaf in leaves}
        # `with Callback()` would register it for the whole process, which threads cannot share.
        step = (None, None, None, lambda key, *_: bar.step() if key in keys else None, None)
        return total.compute(optimize_graph=False, callbacks=[*Callback.active, step])
    from distributed import as_completed

    result, *marks = client.compute([total, *(dask.delayed(type)(leaf) for leaf in leaves)])
    try:
        for mark in as_completed(marks):
            if mark.status == "error":
                break
            bar.step()
        return result.result()
    finally:
        client.cancel([result, *marks])

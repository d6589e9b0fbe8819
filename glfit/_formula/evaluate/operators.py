"""What operators mean inside a factor's code.

An operand is whatever the code has made: a Series, an array, a list or a single value. As in R,
booleans count as 0 and 1, times count as days beside a number, and comparing a missing value gives
a missing value. In code that also calls Python (`python` below), pandas' habits are kept where
they differ: such a comparison is false, and a multiple of a duration is a duration.
"""

import contextlib
import datetime
import operator
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial, reduce
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from glfit._data.conversion import to_column, undeclared
from glfit._data.kinds import Column, Labels, Numbers, Times, rounded_level
from glfit._data.schema import holding, parse_times
from glfit._data.types import Array
from glfit._runtime.errors import listing

Operand: TypeAlias = Any
Function: TypeAlias = Callable[..., Operand]

ARITHMETIC = {
    "Add": operator.add,
    "Sub": operator.sub,
    "Mult": operator.mul,
    "Div": operator.truediv,
    "FloorDiv": operator.floordiv,
    "Mod": operator.mod,
}
COMPARISONS = {
    "Eq": operator.eq,
    "NotEq": operator.ne,
    "Lt": operator.lt,
    "LtE": operator.le,
    "Gt": operator.gt,
    "GtE": operator.ge,
}
MOST_CONSTANTS = 200  # more than this were not typed, and are not worth a pass each
SAFE_INTEGER = 2**31  # a product of two integers below this fits in int64


def column_of(x: Operand) -> Column:
    """An operand as a column. A single value has one row."""
    vector = isinstance(x, Column) or pd.api.types.is_list_like(x)
    values = list(x) if isinstance(x, set | dict) else x if vector else [x]
    return to_column(values, "its argument", copy=False)


def shaped(values: Operand, *operands: Operand) -> Operand:
    """The values in the form of the operands: a Series if any is, else an array or one value."""
    for x in operands:
        if isinstance(x, pd.Series) and len(x) == len(values):
            return pd.Series(values, x.index, copy=False)
    if any(isinstance(x, Column) for x in operands):
        return pd.Series(values, copy=False)
    if isinstance(values, pd.arrays.BooleanArray):
        return values[0] if len(values) == 1 else pd.Series(values)
    return values if any(np.ndim(x) for x in operands) else values[0]


def numbers_of(x: Operand) -> Operand:
    """An operand as floats, in the same form."""
    if np.ndim(x) > 1 or getattr(x, "dtype", None) == np.float64:
        return x if isinstance(x, pd.Series) else np.asarray(x, float)[()]
    return shaped(column_of(x).numbers("its argument"), x)


def truths(values: Array, unknown: Array) -> Operand:
    """Booleans, some of which may be missing."""
    if not unknown.any():
        return values
    return pd.arrays.BooleanArray(*map(np.array, np.broadcast_arrays(values, unknown)))


def _kind(x: Operand) -> str:
    """NumPy's letter for an operand's type; "O" for anything else."""
    if isinstance(x, datetime.date | datetime.timedelta):
        return "m"
    if isinstance(x, int | float) or x is pd.NA:
        return "f"
    return getattr(getattr(x, "dtype", None), "kind", "O").lower()


def _countable(x: Operand, exact: bool) -> Operand:
    """An operand that cannot overflow, and that NumPy will not add with `or`."""
    x = x[0] if isinstance(x, np.ndarray) and x.shape == (1,) else x
    kind = _kind(x) if hasattr(x, "dtype") else ""
    if kind in ("i", "u") and isinstance(x.dtype, np.dtype):
        small = not np.size(x) or -SAFE_INTEGER < np.min(x) <= np.max(x) < SAFE_INTEGER
        return x.astype(np.int64) if small else x if exact else x.astype(float)
    return numbers_of(x) if kind in ("b", "i", "u", "f") or x is pd.NA else x


def _arithmetic(name: str, python: bool, left: Operand, right: Operand) -> Operand:
    function = ARITHMETIC[name]
    left, right = (_countable(x, name in ("Mod", "FloorDiv")) for x in (left, right))
    kinds = {_kind(left), _kind(right)}
    if "m" not in kinds:
        return function(left, right)
    if kinds <= {"m", "o"} or (python and name in ("Mult", "Div")):
        with contextlib.suppress(TypeError):  # pandas has no product of times, for one
            return function(left, right)
    return function(numbers_of(left), numbers_of(right))


def snapped(values: Array, constants: Array) -> Array:
    """Values that are a constant rounded to float32 become that constant."""
    for constant in constants.tolist() if len(constants) <= MOST_CONSTANTS else ():
        single = float(np.float32(constant))
        if single != constant == rounded_level(single) and (same := values == single).any():
            values = np.where(same, constant, values)
    return values


def _comparable(left: Column, right: Column) -> tuple[Array, Array]:
    """Two plain columns as arrays of one type. What stands in their gaps has no meaning."""
    if left.gaps().all() or right.gaps().all():
        return np.zeros(len(left)), np.ones(len(right))
    if isinstance(left, Labels) and isinstance(right, Labels):
        return _texts(left), _texts(right)
    if isinstance(left, Labels):
        return _comparable(right, left)[::-1]
    if isinstance(right, Labels):
        if isinstance(left, Numbers):
            raise ValueError("it compares numbers with text; add or remove the quotes")
        return _comparable(left, parse_times(right, holding(left), left.zone, "mixed"))
    if isinstance(left, Times) and isinstance(right, Times):
        if holding(left) != holding(right):
            raise ValueError(f"it compares {holding(left)} with {holding(right)}")
        return left.values, right.values
    if isinstance(left, Numbers) and isinstance(right, Numbers) and left.whole and right.whole:
        kind = None if left.values.dtype == right.values.dtype else object
        return np.asarray(left.values, kind), np.asarray(right.values, kind)
    a, b = left.numbers(), right.numbers()
    return snapped(a, b) if len(b) == 1 else a, snapped(b, a) if len(a) == 1 else b


def _texts(labels: Labels) -> Array:
    return np.array([*labels.values, ""], object)[labels.codes]


def _sides(left: Operand, right: Operand) -> tuple[Column, Column]:
    a, b = column_of(left), column_of(right)
    if isinstance(a, Labels) and isinstance(b, Labels):
        intervals = {isinstance(v, pd.Interval) for side in (a, b) for v in side.values[:1]}
        if len(intervals) > 1:
            raise ValueError("it compares intervals with text; name them with cut(labels=)")
    return a, b


def _ranks(column: Column, order: Labels) -> Array:
    place = {rounded_level(level): k for k, level in enumerate(order.levels)}
    labels = column.labels()
    if strays := [level for level in labels.used() if rounded_level(level) not in place]:
        raise ValueError(f"{listing(strays)} is not among the ordered levels {listing(place)}")
    return np.array([place.get(rounded_level(v), -1) for v in labels.levels] + [-1])[labels.codes]


def _by_level(labels: Labels, test: Callable[[Column], Array]) -> Array:
    """A test of each row, made once for each level that has rows."""
    used = np.flatnonzero(np.bincount(labels.codes + 1, minlength=len(labels.values) + 1)[1:])
    passed = np.zeros(len(labels.values) + 1, bool)
    passed[used] = test(undeclared(replace(labels, codes=used)))
    return passed[labels.codes]


def _compare(name: str, python: bool, left: Operand, right: Operand) -> Operand:
    function = COMPARISONS[name]
    if np.ndim(left) > 1 or np.ndim(right) > 1:
        return function(*(x.numbers() if isinstance(x, Column) else x for x in (left, right)))
    a, b = _sides(left, right)
    if len(a) != len(b) and 1 not in (len(a), len(b)):
        raise ValueError(f"it compares {len(a):,} values with {len(b):,}; for a set use %in%")
    order = next((side for side in (a, b) if isinstance(side, Labels) and side.ordered), None)
    if order is not None and name not in ("Eq", "NotEq"):
        values = function(_ranks(a, order), _ranks(b, order))
    elif isinstance(a, Labels) and len(b) == 1:
        values = _by_level(a, lambda value: function(*_comparable(value, undeclared(b))))
    else:
        values = function(*_comparable(undeclared(a), undeclared(b)))
    unknown = a.gaps() | b.gaps()
    if unknown.any():
        values = np.where(unknown, name == "NotEq", values) if python else truths(values, unknown)
    return shaped(values, left, right)


def _among(x: Operand, values: Operand) -> Operand:
    a, b = _sides(x, values)
    is_member = partial(_is_member, undeclared(b.take(np.flatnonzero(~b.gaps()))))
    found = _by_level(a, is_member) if isinstance(a, Labels) else is_member(a)
    return shaped(np.where(a.gaps(), b.gaps().any(), found), x)


def _is_member(members: Column, column: Column) -> Array:
    values_of_column, known = _comparable(column, members)
    if values_of_column.dtype.kind in "mM":
        values_of_column, known = (
            side.astype(np.result_type(values_of_column, known)).view("i8")
            for side in (values_of_column, known)
        )
    values_of_column = (
        snapped(values_of_column, known) if values_of_column.dtype == float else values_of_column
    )
    return (
        pd.Series(values_of_column, dtype=values_of_column.dtype, copy=False).isin(known).to_numpy()
    )


def _truth(x: Operand) -> tuple[Array, Array]:
    """Where a value is true or not zero, and where it is missing."""
    if not isinstance(column := column_of(x), Numbers):
        raise ValueError("&, | and ! join comparisons, such as x > 0, not text or dates")
    return column.values.astype(bool, copy=False), column.gaps()


def _logical(decisive: bool, *operands: Operand) -> Operand:
    """`or` if one true operand decides, `and` if one false operand does, whatever is missing."""
    sides = [_truth(x) for x in operands]
    decided = reduce(np.logical_or, ((true == decisive) & ~gaps for true, gaps in sides))
    unknown = reduce(np.logical_or, (gaps for _, gaps in sides)) & ~decided
    return shaped(truths(decided == decisive, unknown), *operands)


def _negate(x: Operand) -> Operand:
    true, gaps = _truth(x)
    return shaped(truths(~true, gaps), x)


def _invert(x: Operand) -> Operand:
    if not ((_truth(x)[0] == column_of(x).numbers()) | _truth(x)[1]).all():
        raise ValueError("~ negates a comparison, such as x > 0, not a number")
    return _negate(x)


def _subscript(x: Operand, index: Operand) -> Operand:
    """R counts from 1 and Python from 0, so a position could mean either, unless it is 0."""
    if _kind(index if np.ndim(index) == 0 else np.asarray(index)) in "fiu" and np.any(index):
        raise ValueError("R and Python count positions in [] differently; write the value itself")
    return x[index]


@cache
def operators(python: bool) -> dict[str, Function]:
    """Each operator, by the name of its node in Python's syntax tree."""
    return {
        **{name: partial(_arithmetic, name, python) for name in ARITHMETIC},
        **{name: partial(_compare, name, python) for name in COMPARISONS},
        "Pow": lambda left, right: np.float_power(numbers_of(left), numbers_of(right)),
        "USub": partial(_arithmetic, "Mult", python, -1),
        "And": partial(_logical, False),
        "Or": partial(_logical, True),
        "Not": _negate,
        "Invert": _invert,
        "In": _among,
        "NotIn": lambda x, values: _negate(_among(x, values)),
        "Subscript": _subscript,
    }

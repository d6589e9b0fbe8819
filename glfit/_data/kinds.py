"""The three kinds of column that the package works with: numbers, times and labels.

`conversion` makes them from users' containers. Each holds n rows, shares no memory with the
caller, and can give its rows as `numbers`, as `labels`, or as a `series` for a formula's code.
"""

import datetime
import decimal
import numbers
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from glfit._data.types import Array
from glfit._runtime.errors import InputError, listing, show

Level: TypeAlias = str | int | float | bool
NUMBER_TYPES = (numbers.Real, decimal.Decimal, np.bool_)
EXACT_FLOATS = 2**53  # float64 holds every integer up to this


@dataclass(slots=True)
class Numbers:
    """Floats, with NaN where missing; or integers or booleans, which stay exact beside a gap."""

    values: Array
    absent: Array | None = None  # the gaps among integers or booleans

    def __len__(self) -> int:
        return len(self.values)

    @property
    def logical(self) -> bool:
        return self.values.dtype.kind == "b"

    @property
    def whole(self) -> bool:
        """Whether the values are held as integers."""
        return self.values.dtype.kind in "iuO"

    def gaps(self) -> Array:
        return self.values != self.values if self.absent is None else self.absent

    def take(self, rows: Array) -> "Numbers":
        return Numbers(self.values[rows], None if self.absent is None else self.absent[rows])

    def numbers(self, name: str = "") -> Array:
        floats = self.values.astype(float, copy=False)
        return floats if self.absent is None else np.where(self.absent, np.nan, floats)

    def labels(self) -> "Labels":
        present = ~self.gaps()
        codes = np.full(len(self), -1)
        codes[present], values = pd.factorize(self.values[present])
        return Labels(codes, pd.Index(values))

    def series(self, exact: bool = False) -> pd.Series:
        """Integers become floats, which cannot overflow, unless `exact` needs all their digits."""
        if exact and self.whole and (np.abs(self.numbers()) >= EXACT_FLOATS).any():
            return pd.Series(self.values, dtype=object).mask(self.gaps())
        keep = self.logical and not self.gaps().any()
        return pd.Series(self.values if keep else self.numbers(), copy=False)


@dataclass(slots=True)
class Times:
    """Instants in UTC or durations, with NaT where missing. They count as days, from 1970."""

    values: Array  # in microseconds, or nanoseconds if the values need them
    zone: datetime.tzinfo | None = None  # in which levels and code read the instants

    def __len__(self) -> int:
        return len(self.values)

    @property
    def durations(self) -> bool:
        return self.values.dtype.kind == "m"

    def gaps(self) -> Array:
        return np.isnat(self.values)

    def take(self, rows: Array) -> "Times":
        return Times(self.values[rows], self.zone)

    def numbers(self, name: str = "") -> Array:
        spans = self.values if self.durations else self.values - np.datetime64(0, "s")
        return spans / np.timedelta64(1, "D")

    def labels(self) -> "Labels":
        return Labels(*pd.factorize(self.series()))

    def series(self) -> pd.Series:
        series = pd.Series(self.values, copy=True)
        return (
            series if self.zone is None else series.dt.tz_localize("UTC").dt.tz_convert(self.zone)
        )


@dataclass
class Labels:
    """Text, or a factor: a column that is `declared` to be levels, in the order of `values`."""

    codes: Array  # each row's place in `values`; -1 where missing
    values: pd.Index  # distinct; some may be unused
    declared: bool = False
    ordered: bool = False  # whether < and > compare places
    contrasts: object = None  # as asked for by C()
    references: tuple[Level, ...] = ()  # moved to the front in turn, as asked for by relevel()

    def __len__(self) -> int:
        return len(self.codes)

    @cached_property
    def levels(self) -> list[Level]:
        """The values as plain text, numbers or booleans."""
        return [plain_level(value) for value in self.values.tolist()]

    def gaps(self) -> Array:
        return self.codes < 0

    def take(self, rows: Array) -> "Labels":
        return replace(self, codes=self.codes[rows])

    def used(self) -> list[Level]:
        return [self.levels[code] for code in pd.unique(self.codes) if code >= 0]

    def numbers(self, name: str = "") -> Array:
        if used := self.used():
            what = "a factor" if self.declared else "text"
            odd = [level for level in used if not reads_as_number(level)] or used[:6]
            raise InputError(
                f"{name} must be numbers, but is {what} ({listing(odd)}). Convert it first."
            )
        return np.full(len(self), np.nan)

    def labels(self) -> "Labels":
        return self

    def recoded(self, places: Iterable[int], values: Iterable[object]) -> "Labels":
        """A factor with other values, given the new place of each present one."""
        if not isinstance(values, pd.Index):
            values = pd.Index(list(values), tupleize_cols=False)
        codes = np.array([*places, -1])[self.codes]
        return replace(self, codes=codes, values=values, declared=True)

    def sorted(self) -> "Labels":
        """A factor with the values in their natural order."""
        order = sorted(range(len(self.values)), key=lambda k: _rank(self.levels[k]))
        return self.recoded(np.argsort(order), self.values[np.array(order, int)])

    def series(self) -> pd.Series:
        if self.declared:
            return pd.Series(pd.Categorical.from_codes(self.codes, self.values, self.ordered))
        text = len(self.values) and self.values.dtype == object
        values = pd.Series(self.values.tolist() if text else self.values)  # pandas' own text type
        return pd.Series(values.array.take(self.codes, allow_fill=True), copy=False)


Column: TypeAlias = Numbers | Times | Labels


def plain_level(value: Any) -> Level:
    if isinstance(value, np.number | np.bool_ | np.str_):
        return value.item()
    if isinstance(value, datetime.date):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, decimal.Decimal):
        return float(value)
    return value if type(value) in (str, int, float, bool) else str(value)


def rounded_level(level: Level) -> Level:
    """A fraction as it was typed: to 15 digits as in R, or to fewer if it came through float32."""
    if not isinstance(level, float) or level.is_integer() or not abs(level) < EXACT_FLOATS:
        return level
    single, few_digits = np.float32(level), float(f"{level:.10g}") == level
    return float(str(single) if float(single) == level and not few_digits else f"{level:.15g}")


def _rank(level: Level) -> tuple[bool, Level]:
    return isinstance(level, str), level


def sort_levels(levels: Iterable[Level]) -> list[Level]:
    """Numbers by size, then text by code point."""
    return sorted(levels, key=_rank)


def reads_as_number(level: Level) -> bool:
    try:
        float(level)
    except (TypeError, ValueError):
        return False
    return True


def check_finite(values: Array, name: str, index: pd.Index | list[str]) -> Array:
    """The values, or an error that names the first row where one is not finite."""
    if not np.isfinite(values).all():
        place = tuple(np.argwhere(~np.isfinite(values))[0])
        raise InputError(
            f"{name} is {values[place]} in row {show(index[place[0]])}. Correct or drop such rows."
        )
    return values

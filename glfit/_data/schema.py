"""What a column held at the fit, so that new rows are read the same way in any container."""

import datetime
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from glfit._data.conversion import to_column, undeclared
from glfit._data.kinds import Column, Labels, Level, Numbers, Times, rounded_level
from glfit._runtime.errors import InputError, listing

HOLDINGS = ("numbers", "durations", "dates", "zoned dates", "text")


def holding(column: Column) -> str:
    """One of HOLDINGS. A factor holds what its levels are."""
    if isinstance(column, Labels):
        column = undeclared(column.take(np.zeros(0, int)))
    if isinstance(column, Times):
        return "durations" if column.durations else "zoned dates" if column.zone else "dates"
    return "numbers" if isinstance(column, Numbers) else "text"


def parse_times(text: Labels, holds: str, zone: datetime.tzinfo | None, form: str) -> Column:
    """Text as durations or dates. A date without an offset is read in `zone`."""
    if holds == "durations":
        times = [pd.Timedelta(str(level)) for level in text.levels]
    else:
        times = [pd.to_datetime(str(level), format=form) for level in text.levels]
        if zone is not None:
            times = [t.tz_convert(zone) if t.tz else t.tz_localize(zone) for t in times]
    codes, distinct = pd.factorize(pd.Index(times))
    return undeclared(text.recoded(codes, distinct))


class Schema(NamedTuple):
    """One column at the fit."""

    holds: str  # one of HOLDINGS
    zone: datetime.tzinfo | None = None
    order: list[Level] | None = None  # a factor's levels, if code may depend on their order
    ordered: bool = False
    logical: bool = False  # it holds booleans, which some databases do not take for numbers

    @classmethod
    def of(cls, column: Column, in_python: bool, compared: bool) -> "Schema":
        """A factor's order is kept if Python code may read it, or if < or > compare by it."""
        if not isinstance(column, Labels):
            if isinstance(column, Times):
                return cls(holding(column), column.zone)
            return cls(holding(column), logical=column.logical)
        keep = column.declared and (in_python or (compared and column.ordered))
        zone = getattr(column.values, "tz", None)
        return cls(holding(column), zone, column.levels if keep else None, keep and column.ordered)

    def conform(self, column: Column, name: str) -> Column:
        """New rows of the column, as they would have been at the fit."""
        plain = self._converted(undeclared(column), name)
        plain = Times(plain.values, self.zone) if isinstance(plain, Times) else plain
        if self.order is None:
            return plain
        if isinstance(column, Labels) and column.declared and column.levels == self.order:
            return replace(column, ordered=self.ordered)
        labels = plain.labels()
        place = {rounded_level(level): k for k, level in enumerate(self.order)}
        new = [v for v in dict.fromkeys(map(rounded_level, labels.used())) if v not in place]
        if new and self.ordered:
            raise InputError(
                f"Column {name!r} has the level {listing(new)}, which has no place in the order "
                f"that the fit saw: {listing(self.order)}."
            )
        place |= {level: len(self.order) + k for k, level in enumerate(new)}
        places = [place.get(rounded_level(level), -1) for level in labels.levels]
        return replace(labels.recoded(places, self.order + new), ordered=self.ordered)

    def _converted(self, column: Column, name: str) -> Column:
        found = holding(column)
        if found == self.holds:
            return column
        if column.gaps().all():
            blank = {"numbers": "f8", "durations": "m8[us]"}.get(self.holds, "M8[us]")
            if self.holds == "text":
                return Labels(np.full(len(column), -1), pd.Index([""], object))
            return to_column(np.full(len(column), None).astype(blank))
        if (found, self.holds) == ("durations", "numbers"):
            return Numbers(column.numbers())
        try:
            if (found, self.holds) == ("numbers", "durations"):
                return to_column(pd.to_timedelta(column.numbers(), "D").round("us"))
            if isinstance(column, Labels) and self.holds.endswith("dates"):
                dates = parse_times(column, self.holds, self.zone, "ISO8601")
                if holding(dates) == self.holds:
                    return dates
        except (ValueError, TypeError, OverflowError):
            pass
        raise changed_kind(column, name, self.holds)


def changed_kind(column: Column, name: str, held: str) -> InputError:
    example = listing(column.labels().used()[:3])
    return InputError(
        f"Column {name!r} held {held} at the fit, but now holds {holding(column)} ({example}). "
        "Convert it."
    )

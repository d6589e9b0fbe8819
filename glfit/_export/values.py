"""The kinds of value that a factor's code has in SQL, and how each finds its level."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from glfit._data.kinds import EXACT_FLOATS, Labels, Level, rounded_level
from glfit._data.schema import Schema, parse_times
from glfit._export.query import Query
from glfit._formula.evaluate.crossing import whole
from glfit._formula.evaluate.operators import column_of, snapped

PLAIN = Schema("numbers")
SAME_LEVEL = 5e-15  # fractions that agree to 15 digits


class Untranslatable(Exception):
    """Its text names the piece of code."""


class Number(NamedTuple):
    """Also a truth, as 0 or 1, and a time, in days."""

    sql: str
    schema: Schema = PLAIN
    exact: str | None = None  # the column itself, whose integers may be too long for a float


class Text(NamedTuple):
    sql: str


class Coded(NamedTuple):
    """A place among known levels. The one after the last is any other value's."""

    sql: str
    levels: list[Level]
    ordered: bool


class Crossed(NamedTuple):
    """Cells of other values. Its levels are tuples, in which None is a missing value."""

    parts: list["Value"]
    keeps_gaps: bool = False
    by_name: bool = False  # the model knows its cells as "a:b"


class Constant(NamedTuple):
    value: Any


Value: TypeAlias = Number | Text | Coded | Crossed | Constant


def as_number(level: Any, schema: Schema = PLAIN) -> float:
    """A level or a constant on the scale of a column; NaN if it has no place there."""
    with suppress(ValueError, TypeError):
        if not isinstance(column := column_of(level), Labels):
            return column.numbers().item()
        if schema.holds != "numbers":
            return parse_times(column, schema.holds, schema.zone, "mixed").numbers().item()
        return float({"true": 1, "false": 0}.get(level.lower(), level))
    return np.nan


def numeric(sql: Query, value: Value, like: Schema = PLAIN) -> str:
    if isinstance(value, Number):
        return value.sql
    if isinstance(value, Constant) and np.size(value.value) == 1:
        return sql.number(as_number(np.ravel(np.array(value.value, object))[0], like))
    if isinstance(value, Coded):
        arms = {k: sql.number(as_number(level)) for k, level in enumerate(value.levels)}
        return sql.real(sql.lookup(value.sql, arms, "NULL"))
    raise Untranslatable("text or a vector in place of a number")


def with_twins(sql: Query, x: str, constants: Sequence[float]) -> str:
    """As `snapped`: a value that is a constant rounded to float32 becomes that constant."""
    with np.errstate(over="ignore"):
        singles = np.float32(constants).astype(float)  # type: ignore[arg-type]
    pairs = zip(np.ravel(singles), np.ravel(snapped(singles, np.array(constants))), strict=True)
    arms = [f"WHEN {sql.number(a)} THEN {sql.number(b)}" for a, b in pairs if a < b or a > b]
    return sql.real(f"CASE {x} {' '.join(arms)} ELSE {x} END") if arms else x


def place(sql: Query, value: Value, levels: Sequence[Any]) -> str:
    """Its place among the levels, or the one after the last; NULL where it is missing."""
    if isinstance(value, Constant):
        raise Untranslatable("a constant in place of a factor")
    if isinstance(value, Crossed):
        return _place_of_cells(sql, value, levels)
    if isinstance(value, Coded):
        places = {whole(level): k for k, level in enumerate(levels)}
        places = {"True": places.get("1", -1), "False": places.get("0", -1)} | places
        found = {k: places.get(whole(level), -1) for k, level in enumerate(value.levels)}
        body = sql.lookup(
            value.sql, {k: str(j) for k, j in found.items() if j >= 0}, str(len(levels))
        )
    else:
        tests = (_is_level(sql, value, level) for level in levels)
        arms = [f"WHEN {test} THEN {k}" for k, test in enumerate(tests) if test]
        body = f"CASE {' '.join(arms)} ELSE {len(levels)} END" if arms else str(len(levels))
    return sql.let(f"CASE WHEN {value.sql} IS NOT NULL THEN {body} END")


def _is_level(sql: Query, value: Number | Text, level: Any) -> str | None:
    if isinstance(value, Text):
        return f"{value.sql} = {sql.text(level if isinstance(level, str) else whole(level))}"
    if np.isnan(number := as_number(level, value.schema)):
        return None
    if value.exact and abs(number) >= EXACT_FLOATS and str(level).lstrip("-").isdecimal():
        return f"{value.exact} = {level}"
    if number.is_integer() or np.isinf(number) or value.schema.holds != "numbers":
        return f"{value.sql} = {sql.number(number)}"
    near = f"ABS({value.sql} - {sql.number(number)}) <= {sql.number(SAME_LEVEL * abs(number))}"
    single = float(np.float32(number))
    twin = single != number and rounded_level(single) == rounded_level(number)
    return near + f" OR {value.sql} = {sql.number(single)}" * twin


def _place_of_cells(sql: Query, value: Crossed, levels: Sequence[Any]) -> str:
    cells = [(level,) for level in levels] if len(value.parts) == 1 else levels
    keys, terms, stride = np.zeros(len(cells), object), [], 1
    for j, part in enumerate(value.parts):
        own = [*dict.fromkeys(cell[j] for cell in cells if cell[j] is not None)]
        found, places = place(sql, part, own), {level: k for k, level in enumerate(own)}
        found = f"COALESCE({found}, {len(own) + 1})" if value.keeps_gaps else found
        keys += [places.get(cell[j], len(own) + 1) * stride for cell in cells]
        terms.append(f"{found} * {sql.number(stride)}")
        stride *= len(own) + 2
    key = sql.real(sql.total(terms))
    body = sql.lookup(key, {int(each): str(k) for k, each in enumerate(keys)}, str(len(cells)))
    return sql.let(f"CASE WHEN {key} IS NOT NULL THEN {body} END")

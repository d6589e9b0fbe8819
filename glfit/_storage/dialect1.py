"""The dialect of models stored by release 0.1, which must go on predicting what they did.

That release gave `%%` and `%in%` Python's precedence, made `c()` a list, ignored `na.rm`, and gave
columns to code with their own dtype, unit and time zone. None of this is to be corrected. Such a
model only predicts, so whatever served only to learn levels and contrasts is left out.
"""

import ast
import contextlib
import operator
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from glfit._data.conversion import library, native, to_column
from glfit._data.frames import Frame, open_table
from glfit._data.kinds import Column, Labels, Numbers, Times, plain_level, sort_levels
from glfit._data.schema import changed_kind, holding
from glfit._data.types import Array
from glfit._formula.encode.formula import Formula
from glfit._formula.evaluate import vocabulary
from glfit._formula.evaluate.expression import Expression
from glfit._formula.evaluate.operators import ARITHMETIC, COMPARISONS, Function, Operand, column_of
from glfit._formula.evaluate.precedence import Piece
from glfit._formula.evaluate.syntax import ParsedCode
from glfit._runtime.errors import listing
from glfit._terms.bases import from_formulaic


def _numbers(x: Operand) -> Operand:
    return x if np.ndim(x) == 0 else to_column(x).numbers("its argument")


def _holding(column: Column) -> str:
    return holding(column).replace("durations", "numbers")


def _transform(name: str, /, x: Operand, *args: Operand, **options: Operand) -> vocabulary.Pending:
    """Only the width matters now, since the state holds the knots."""
    for key in vocabulary.KNOT_OPTIONS:
        if options.get(key) is not None:
            options[key] = np.zeros(np.size(options[key])) if key.endswith("knots") else 0.0
    return vocabulary.Pending(x, vocabulary.STATEFUL[name](*args, **options))


def _coded(x: Operand, contrasts: Operand = None, levels: Operand = None) -> Labels:
    found = to_column(x).labels()
    if levels is None:
        return found
    place = {level: k for k, level in enumerate(dict.fromkeys(map(plain_level, levels)))}
    if others := [level for level in found.used() if level not in place]:
        raise ValueError(f"the values {listing(others)} are not among its levels")
    return found.recoded([place.get(level, -1) for level in found.levels], place)


def _factor(
    x: Operand, levels: Operand = None, labels: Operand = None, ordered: bool = False
) -> Labels:
    found = _coded(x, levels=levels)
    return found if labels is None else found.recoded(range(len(labels)), map(plain_level, labels))


def _cut(
    x: Operand,
    breaks: Operand,
    labels: Operand = None,
    include_lowest: bool = False,
    right: bool = True,
) -> Operand:
    breaks = breaks if np.ndim(breaks) == 0 else np.sort(breaks)
    return pd.cut(x, breaks, right=right, labels=labels, include_lowest=include_lowest)


def _seq(start: float, to: float, by: float = 1, length_out: int | None = None) -> Array:
    count = length_out or int(np.floor((to - start) / by + vocabulary.SEQ_FUZZ)) + 1
    steps = vocabulary.steps_of(count)
    return np.linspace(start, to, count) if length_out else start + by * steps


def _summary(
    function: Function, x: Operand, *args: Operand, na_rm: bool = True, **options: Operand
) -> Operand:
    return function(_numbers(x), *args, **options)


def _as_numeric(x: Operand) -> Operand:
    x = pd.Series(x)
    return x.astype(object).astype(float) if x.dtype.kind in "OU" else _numbers(x)


_FUNCTIONS: dict[str, Function] = {
    **{name: partial(_transform, name) for name in vocabulary.STATEFUL},
    **vocabulary.ELEMENTWISE,
    **from_formulaic.PATSY_CONTRASTS,
    **from_formulaic.R_CONTRASTS,
    **dict.fromkeys(("C", "as.factor", "as.character"), _coded),
    **{n: partial(_summary, getattr(np, n)) for n in ("mean", "median", "min", "max", "sum")},
    "factor": _factor,
    "ordered": lambda x, levels=None: _coded(x, levels=levels),
    "relevel": lambda x, ref: _coded(x),
    "sd": partial(_summary, partial(np.std, ddof=1)),
    "quantile": lambda x, probs, na_rm=True: np.quantile(_numbers(x), probs),
    "I": lambda x: x,
    "c": lambda *values: [item for v in values for item in (list(v) if np.ndim(v) else [v])],
    "cbind": lambda *columns: np.column_stack([_numbers(column) for column in columns]),
    "seq": _seq,
    "log": lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(base),
    "round": lambda x, digits=0: np.round(x, digits),
    "qlogis": special.logit,
    "plogis": special.expit,
    "ifelse": np.where,
    "pmin": lambda *values: reduce(np.minimum, values),
    "pmax": lambda *values: reduce(np.maximum, values),
    "cut": _cut,
    "as.numeric": _as_numeric,
    "as.integer": lambda x: np.trunc(_as_numeric(x)),
    "is.na": pd.isna,
}


def _arithmetic(function: Function, *sides: Operand) -> Operand:
    return function(*(1.0 * x if getattr(x, "dtype", None) == np.bool_ else x for x in sides))


def _logical(function: Function, *values: Operand) -> Operand:
    if any(np.asarray(value).dtype != bool for value in values):
        raise ValueError("&, | and ! join comparisons, such as x > 0, not numbers")
    return function(*values) if len(values) == 1 else reduce(function, values)


def _compare(function: Function, *sides: Operand) -> Operand:
    def plain(x: Operand) -> Operand:
        is_factor = isinstance(getattr(x, "dtype", None), pd.CategoricalDtype)
        return x.astype(object) if is_factor and not x.dtype.ordered else x

    return function(*map(plain, sides))


def _among(x: Operand, values: Operand) -> Operand:
    return pd.Series(x).isin(list(values) if pd.api.types.is_list_like(values) else [values])


_OPERATORS: dict[str, Function] = {
    **{name: partial(_arithmetic, function) for name, function in ARITHMETIC.items()},
    **{name: partial(_compare, function) for name, function in COMPARISONS.items()},
    **dict.fromkeys(("Not", "Invert"), partial(_logical, np.logical_not)),
    "Pow": np.float_power,
    "USub": partial(_arithmetic, operator.mul, -1),
    "And": partial(_logical, np.logical_and),
    "Or": partial(_logical, np.logical_or),
    "In": _among,
    "NotIn": lambda x, values: ~_among(x, values),
    "Subscript": operator.getitem,
}


class Version1Code(ParsedCode):
    """Code with Python's precedence throughout."""

    def _python(self, pieces: list[Piece]) -> str:
        return "".join(piece.code for piece in pieces)

    def _skips_gaps(self, call: ast.Call) -> bool:
        return False


@dataclass
class _Frame(Frame):
    """A frame that also has each column as a Series of the caller's own type."""

    given: dict[str, pd.Series]

    def take(self, rows: Array, names: Iterable[str] | None = None) -> "_Frame":
        taken = super().take(rows, names)
        given = {name: self.given[name].iloc[rows].reset_index(drop=True) for name in taken.columns}
        return _Frame(taken.index, taken.columns, given)


class Version1Expression(Expression):
    """Code that works on pandas' own types."""

    functions = _FUNCTIONS

    def can_simplify(self, frame: Frame) -> bool:
        return any(isinstance(frame.columns[name], Times) for name in self.columns)

    def column(self, frame: Frame, name: str, role: str, simplify: bool) -> Operand:
        assert isinstance(frame, _Frame)
        series = frame.given[name]
        if role != "labels" and series.dtype.kind in ("mMiu" if simplify else "iu"):
            return pd.Series(frame.columns[name].numbers(name), copy=True)
        return series.copy()

    def operate(self, name: str, *operands: Operand) -> Operand:
        return _OPERATORS[name](*operands)

    def passed_on(self, number: int, function: Function, value: Operand) -> Operand:
        if not isinstance(value, Labels) or number == self.program.top:
            return value
        values = pd.Categorical.from_codes(value.codes, pd.Index(value.levels))
        return pd.Series(
            values if value.declared else values.reorder_categories(sort_levels(value.levels))
        )


class Version1Formula(Formula):
    """A formula that reads new rows as they come: in their own zone, and with their own order."""

    dialect = 1

    def _read_new(self, data: Any, names: list[str]) -> Frame:
        data = native(data)
        table, frame = open_table(data), _Frame(pd.Index([]), {}, {})
        frame.index, fetched = table.fetch(table.places(names))
        for name, values in zip(names, fetched, strict=True):
            if library(data) == "pyarrow" and name not in table.row_labels:
                values = _from_arrow(data.select([name]).to_pandas()[name])
            series = _as_given(values, f"Column {name!r}")
            if name in self.schemas:
                series = _like_training(series, name, self.schemas[name].holds)
            frame.given[name], frame.columns[name] = series, to_column(series)
        return frame


def _from_arrow(series: pd.Series) -> pd.Series:
    if isinstance(series.dtype, pd.CategoricalDtype) and not series.dtype.ordered:
        return series.cat.reorder_categories(sort_levels(series.dtype.categories))
    return series


def _as_given(values: Any, name: str) -> pd.Series:
    column = to_column(values, name)
    if isinstance(column, Numbers):
        exact = not column.gaps().any() and column.values.dtype != object
        return pd.Series(column.values if exact else column.numbers())
    if library(values) in ("polars", "pyarrow"):
        with contextlib.suppress(ImportError):  # polars converts through pyarrow
            values = _from_arrow(values.to_pandas())
    series = pd.Series(values).reset_index(drop=True)
    if isinstance(series.dtype, pd.ArrowDtype) and series.dtype.kind != "U":
        series = _from_arrow(series.array.__arrow_array__().to_pandas())
    if isinstance(column, Times) and series.dtype.kind not in "mM":
        if isinstance(series.dtype, pd.PeriodDtype):
            return series.dt.to_timestamp()
        if column.durations:
            return pd.to_timedelta(series.map(_clock_as_text, na_action="ignore"))
        return pd.to_datetime(series, utc=column.zone is not None)
    return series


def _clock_as_text(value: object) -> object:
    return str(value) if hasattr(value, "hour") else value


def _like_training(series: pd.Series, name: str, held: str) -> pd.Series:
    column = column_of(series)
    if _holding(column) == held or column.gaps().all():
        return series
    if held.endswith("dates") and _holding(column) == "text":
        with contextlib.suppress(ValueError, TypeError):
            dates = pd.to_datetime(series.astype(object), format="ISO8601")
            if holding(to_column(dates)) == held:
                return dates
    raise changed_kind(column, name, held)

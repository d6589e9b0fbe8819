"""Evaluating one factor on a frame, with a state of its own for each call inside it."""

import ast
import re
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import CodeType
from typing import Any, Literal, NamedTuple, TypeAlias

import cloudpickle
import numpy as np
import pandas as pd

from glfit._data.conversion import to_column, undeclared
from glfit._data.frames import Frame
from glfit._data.kinds import Column, Labels, Numbers, Times, check_finite
from glfit._data.types import Array, Selection
from glfit._formula.evaluate import rewriting, vocabulary
from glfit._formula.evaluate.operators import Function, Operand, column_of, operators, truths
from glfit._formula.evaluate.syntax import ParsedCode, builtin
from glfit._runtime.errors import InputError, warn
from glfit._terms.bases.sketch import Sketch
from glfit._terms.bases.transform import State, Transform

Stage = Literal["learn", "train", "predict"]  # "train": training rows again, all states known
# Subscripts, a column inside c(), and the functions whose value may depend on several rows.
_MAY_MIX = re.compile(r"[\w)`]\[|\bc\([^)]*`|cut|seq|isin|quantile|percentile|\.(m|s[ut])")


class Expanded(NamedTuple):
    """A basis that is computed a chunk at a time."""

    x: Array
    transform: Transform
    state: State

    def rows(self, rows: Selection) -> Array:
        """Columns x rows, with NaN where x is missing."""
        if not (gaps := np.isnan(x := self.x[rows])).any():
            return self.transform.apply(x, self.state)
        stand_in = self.x[np.isnan(self.x).argmin()] if gaps.all() else x[gaps.argmin()]
        return np.where(gaps, np.nan, self.transform.apply(np.where(gaps, stand_in, x), self.state))


Value: TypeAlias = Column | Expanded | Array  # of a factor; an array is rows x columns


class Sketched(NamedTuple):
    """What one transform needs from some rows. Those of partitions add."""

    transform: Transform
    sketch: Sketch

    def __add__(self, other: Any) -> "Sketched":
        return Sketched(self.transform, self.sketch + other.sketch)


@dataclass
class Survey:
    """Collects sketches on a partition, where no state may be settled yet. Both are by call."""

    sketches: dict[int, Sketched] = field(default_factory=dict)
    guessed: set[int] = field(default_factory=set)  # ran without a state


class Variable:
    """A factor that is just a column."""

    __slots__ = ("columns", "name", "required")

    def __init__(self, name: str) -> None:
        self.name = name
        self.columns = self.required = [name]

    def evaluate(self, frame: Frame, stage: Stage, survey: Survey | None = None) -> Value:
        return frame.columns[self.name]


class Expression:
    """A factor that is code. `states` holds, by the number of the call, what each has learnt.

    A transform learns its knots or centre. Any other call that sums a column up, as `mean(x)`
    does, keeps its training value, so that a prediction does not depend on the rows beside it.
    """

    functions = vocabulary.FUNCTIONS

    def __init__(self, source: ParsedCode, captured: dict[str, object]) -> None:
        self.source, self.captured, self.name = source, captured, source.name
        self.columns, self.required = list(source.columns.values()), source.required()
        self.states: dict[int, State] = {}

    def __getstate__(self) -> dict[str, Any]:
        state = {key: value for key, value in vars(self).items() if key != "program"}
        return state | {"captured": cloudpickle.dumps(self.captured)}  # by value, if need be

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, captured=cloudpickle.loads(state["captured"]))

    @cached_property
    def program(self) -> rewriting.Program:
        return rewriting.compiled(self.source)

    @property
    def plain(self) -> bool:
        """Whether the code is made only of pieces that treat each row on its own."""
        return not (self.captured or _MAY_MIX.search(self.source.key) or self.source.foreign({}))

    @property
    def looks_up_rows(self) -> bool:
        """Whether a column, and not a kept summary of it, stands on the right of %in%."""
        kept = {number for number, state in self.states.items() if "value" in state}
        return any(kept.isdisjoint(around) for around in self.program.lookups)

    def evaluate(self, frame: Frame, stage: Stage, survey: Survey | None = None) -> Value:
        """The value on the frame's rows."""
        try:
            with np.errstate(all="ignore"):
                try:
                    value = _Run(self, frame, stage, survey, simplify=False).value()
                except TypeError:
                    if not self.can_simplify(frame):
                        raise
                    value = _Run(self, frame, stage, survey, simplify=True).value()
        except Exception as error:
            raise self._explained(error, frame) from None
        if isinstance(value, Column | Expanded):
            return value
        if np.ndim(value) not in (1, 2) or len(value) != frame.n:
            raise InputError(
                f"{self.name} must give one value for each of the {frame.n:,} rows, but has shape "
                f"{np.shape(value)}."
            )
        if np.ndim(value) == 1:
            return to_column(value, self.name, copy=self.source.calls_python)
        columns = np.asarray(value).T
        return np.column_stack(
            [to_column(column, self.name).numbers(self.name) for column in columns]
        )

    def part(self, node: ast.expr, frame: Frame) -> Operand:
        """The value of a node of the program's tree."""
        code = compile(ast.Expression(node), "<formula>", "eval")
        with np.errstate(all="ignore"):
            return _Run(self, frame, "train", None, simplify=False).value(code)

    def _explained(self, error: Exception, frame: Frame) -> InputError:
        text = [name for name in self.columns if isinstance(frame.columns[name], Labels)]
        note = f" Note that column {text[0]!r} is not numeric." if text else ""
        reason = re.sub(r"^[\w.<>]+\(\) ", "it ", str(error)).rstrip(".")
        if isinstance(error, InputError):
            return InputError(f"In {self.name}: {error}{note * ('argument must be num' in reason)}")
        if not isinstance(error, TypeError) or re.match("it (got|takes|missing)", reason):
            note = ""
        reason = "it needs numbers" if note and "ufunc" in reason else reason
        return InputError(f"Cannot compute {self.name}: {reason}.{note}")

    # The methods below, `functions` and the source are what another dialect changes.

    def can_simplify(self, frame: Frame) -> bool:
        """Whether Python code that failed on a type may work on days, or on a factor's values."""
        columns = [frame.columns[name] for name in self.columns]
        special = (isinstance(c, Times) or (isinstance(c, Labels) and c.declared) for c in columns)
        return self.source.calls_python and any(special)

    def column(self, frame: Frame, name: str, role: str, simplify: bool) -> Operand:
        """A column as the code receives it. An "exact" one keeps all the digits of its integers."""
        column = frame.columns[name]
        if role in ("labels", "compared"):
            return column
        if simplify:
            column = Numbers(column.numbers()) if isinstance(column, Times) else undeclared(column)
        if not isinstance(column, Numbers):
            return column.series()
        if self.source.calls_python:  # which may write into it
            return column.series(role == "exact").copy()
        if column.logical:
            return pd.Series(truths(column.values, column.gaps()), copy=False)
        return column.series(role == "exact")

    def operate(self, name: str, *operands: Operand) -> Operand:
        return operators(self.source.calls_python)[name](*operands)

    def passed_on(self, number: int, function: Function, value: Operand) -> Operand:
        """The value of a call as the code around it receives it."""
        if isinstance(value, Labels) and not self.program.calls[number].gives_labels:
            return value.series()
        mapped = getattr(function, "__name__", "") in ("map", "apply")
        if mapped and isinstance(getattr(value, "dtype", None), pd.CategoricalDtype):
            plain = undeclared(to_column(value))  # pandas keeps a factor one, even of numbers
            return (
                pd.Series(plain.series().array, value.index)
                if isinstance(plain, Numbers)
                else value
            )
        return value


@dataclass
class _Run:
    """One run of an expression's code: the hooks that `rewriting` has put into it."""

    owner: Expression
    frame: Frame
    stage: Stage
    survey: Survey | None
    simplify: bool

    def value(self, code: CodeType | None = None) -> Operand:
        owner, source = self.owner, self.owner.source
        names = {name: owner.functions.get(name, builtin(name)) for name in source.free_names()}
        names |= owner.captured
        names |= {key: owner.functions[name] for key, name in source.functions.items()}
        names[rewriting.COLUMN] = lambda name, role: owner.column(
            self.frame, name, role, self.simplify
        )
        names[rewriting.CALL], names[rewriting.OPERATOR] = self._call, owner.operate
        return eval(code or owner.program.code, names)

    def _call(
        self, number: int, function: Function, /, *args: Operand, **options: Operand
    ) -> Operand:
        states, program = self.owner.states, self.owner.program
        if "value" in states.get(number, ()):
            return np.array(states[number]["value"])[()]
        value = function(*args, **options)
        if isinstance(value, vocabulary.Pending) and value.transform.takes_levels:
            value = self._by_level(number, value)
        if isinstance(value, vocabulary.Pending):
            basis = self._expand(number, value)
            if basis.transform.first < 0:
                return pd.Series(basis.rows(slice(None))[0])
            return basis if number == program.top else basis.rows(slice(None)).T
        if program.calls[number].may_sum_up and self.stage == "learn" and self._is_summary(value):
            if self.survey is not None:
                raise InputError(
                    "a summary of a whole column is not available on a Dask frame. Use center() "
                    "or scale(), or compute the number first."
                )
            states[number] = {"value": np.asarray(value).tolist()}
        return self.owner.passed_on(number, function, value)

    def _by_level(self, number: int, pending: vocabulary.Pending) -> Operand:
        """Levels that carry the transform as their contrasts, unless the fit had numbers."""
        column, transform = column_of(pending.x), pending.transform
        had_numbers = number in self.owner.states
        had_numbers |= self.stage == "learn" and not isinstance(column, Labels)
        if had_numbers and transform.takes_numbers:
            return pending._replace(x=column.series())
        return replace(column.labels(), contrasts=transform)

    def _is_summary(self, value: Operand) -> bool:
        numeric = isinstance(value, int | float | np.number | np.ndarray | pd.Series | list)
        by_row = numeric and np.shape(value)[:1] == (self.frame.n,)
        return numeric and not by_row and np.asarray(value).dtype.kind in "fiu"

    def _expand(self, number: int, pending: vocabulary.Pending) -> Expanded:
        owner, transform = self.owner, pending.transform
        what = f"column {owner.columns[0]!r}" if len(owner.columns) == 1 else "its variable"
        if np.shape(pending.x) != (self.frame.n,):
            raise InputError("a transform takes one column of data as its first argument.")
        column = to_column(pending.x, what)
        x = check_finite(column.numbers(what), what, self.frame.index)
        for name in owner.columns:  # a column as it stands need not be kept twice
            own = self.frame.columns.get(name)
            if isinstance(own, Numbers) and own.values.dtype == float and (own.values == x).all():
                x = own.values
        transform.of_dates = isinstance(column, Times) and not column.durations
        transform.zone = column.zone if isinstance(column, Times) else None
        if number not in owner.states:
            if self.survey is not None:
                if self.survey.guessed.isdisjoint(owner.program.calls[number].inside):
                    sketch = transform.reduce(Sketch.of(x, self.frame.counts))
                    self.survey.sketches[number] = Sketched(transform, sketch)
                self.survey.guessed.add(number)
                return Expanded(x, _Placeholder(transform), {})
            if self.stage != "learn":
                raise InputError("a transform has no knots or centre from the fit.")
            owner.states[number] = transform.learn(Sketch.of(x, self.frame.counts))
        if self.stage == "predict":
            transform.apply(x[:1], owner.states[number])  # so that a bad stored state fails here
            self._warn_beyond(x, *transform.span(owner.states[number]))
        return Expanded(x, transform, owner.states[number])

    def _warn_beyond(self, x: Array, lower: float, upper: float) -> None:
        if beyond := np.count_nonzero((x < lower) | (x > upper)):
            warn(
                f"{self.owner.name} was fitted between {lower:g} and {upper:g}, and is extended to "
                f"{beyond:,} of {len(x):,} rows outside that range. Treat those predictions with "
                "care."
            )


class _Placeholder(Transform):
    """Lets the rest of an expression run before a transform has its state."""

    def __init__(self, like: Transform) -> None:
        self.width, self.first = like.width, like.first

    def apply(self, x: Array, state: State) -> Array:
        return np.ones((self.width, len(x)))

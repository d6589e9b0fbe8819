"""Evaluating one factor on a frame, with a state of its own for each call inside it."""

import ast
import copy
import re
from functools import cached_property
from typing import Any, Literal, NamedTuple

import cloudpickle
import numpy as np
import pandas as pd

from glfit._data.types import Array
from glfit._errors import InputError, warn
from glfit._formula import vocabulary
from glfit._formula.frames import Frame, Labels, as_numbers, check_finite, normalise
from glfit._formula.sketch import Sketch
from glfit._formula.syntax import Source, builtin
from glfit._formula.transforms import State, Transform

Stage = Literal["learn", "train", "predict"]  # "train": training rows again, all states known


class Expanded(NamedTuple):
    """A basis that is computed a chunk at a time."""

    x: Array
    transform: Transform
    state: State

    def rows(self, rows: Array | slice) -> Array:
        return self.transform.apply(self.x[rows], self.state)


class Survey(NamedTuple):
    """Collects sketches on a partition, where no state may be settled yet."""

    sketches: dict[int, tuple[Transform, Sketch]]
    guessed: set[int]


class Column:
    """A factor that is just a column."""

    __slots__ = ("columns", "name", "required")
    plain = True

    def __init__(self, name: str) -> None:
        self.name = name
        self.columns = self.required = [name]

    def evaluate(self, frame: Frame, survey: Survey | None = None, stage: Stage = "learn") -> Any:
        return frame.columns[self.columns[0]]


class Expression:
    """A factor that is code. `states` holds, by the number of the call, what each has learnt.

    A transform learns its knots or centre. Any other call that sums a column up, as `mean(x)`
    does, keeps its training value, so that a prediction does not depend on the rows beside it.
    """

    def __init__(self, source: Source, captured: dict[str, Any]) -> None:
        self.source, self.captured, self.name = source, captured, source.name
        self.columns = list(source.columns.values())
        self.states: dict[int, State] = {}
        self.required = source.required()
        # Plain code treats each row on its own.
        self.plain = (
            not captured
            and source.foreign({}) is None
            and not re.search(r"\w\[|\)\[|cut", source.key)
        )

    def __getstate__(self) -> dict[str, Any]:
        state = {key: value for key, value in vars(self).items() if key != "_compiled"}
        return state | {"captured": cloudpickle.dumps(self.captured)}  # by value, if need be

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, captured=cloudpickle.loads(state["captured"]))

    @cached_property
    def _compiled(self) -> tuple[Any, "_Rewriter"]:
        rewriter = _Rewriter(self.source)
        tree = ast.fix_missing_locations(rewriter.visit(copy.deepcopy(self.source.tree)))
        return compile(tree, "<formula>", "eval"), rewriter

    def evaluate(self, frame: Frame, survey: Survey | None = None, stage: Stage = "learn") -> Any:
        """The value on the frame's rows."""
        dated = any(frame.columns[name].dtype.kind in "mM" for name in self.columns)
        try:
            with np.errstate(all="ignore"):
                try:
                    value = self._run(frame, survey, stage, False)
                except TypeError:
                    if not dated:
                        raise
                    value = self._run(frame, survey, stage, True)  # arithmetic that needs days
        except InputError as error:
            raise InputError(f"In {self.name}: {error}") from None
        except Exception as error:
            text = [name for name in self.columns if frame.columns[name].dtype.kind in "OU"]
            hint = (
                f" Note that column {text[0]!r} is not numeric."
                if text and isinstance(error, TypeError)
                else ""
            )
            reason = re.sub(r"^[\w.<>]+\(\) ", "it ", str(error)).rstrip(".")
            reason = "it needs numbers" if hint and "ufunc" in reason else reason
            raise InputError(f"Cannot compute {self.name}: {reason}.{hint}") from None
        if isinstance(value, Labels | Expanded):
            return value
        if np.ndim(value) not in (1, 2) or len(value) != frame.n:
            raise InputError(
                f"{self.name} must give one value for each of the {frame.n:,} rows, but has shape "
                f"{np.shape(value)}."
            )
        if np.ndim(value) == 1:
            return normalise(value, self.name)
        columns = [
            as_numbers(normalise(column, self.name), self.name) for column in np.asarray(value).T
        ]
        return np.column_stack(columns)

    def _run(self, frame: Frame, survey: Survey | None, stage: Stage, days: bool) -> Any:
        code, rewriter = self._compiled

        def column(name: str, raw: bool) -> pd.Series:
            values = frame.columns[name]
            if values.dtype.kind in ("mMiu" if days else "iu") and not raw:
                values = as_numbers(values, name)  # integers would overflow
            return pd.Series(values, copy=not self.plain)

        def call(number: int, function: Any, /, *args: Any, **options: Any) -> Any:
            state = self.states.get(number)
            if state is not None and "value" in state:
                return np.array(state["value"])[()]
            value = function(*args, **options)
            if isinstance(value, vocabulary.Pending):
                value = self._expand(number, value, frame, survey, stage)
                if number != rewriter.top or value.transform.first < 0:
                    columns = value.rows(slice(None))
                    return pd.Series(columns[0]) if value.transform.first < 0 else columns.T
            elif isinstance(value, Labels):
                return value if number == rewriter.top else vocabulary.as_series(value)
            elif number in rewriter.on_data and stage == "learn" and _is_summary(value, frame.n):
                if survey is not None:
                    raise InputError(
                        "a summary of a whole column is not available on a Dask frame. Use "
                        "center() or scale(), or compute the number first."
                    )
                self.states[number] = {"value": np.asarray(value).tolist()}
            return value

        names = {name: builtin(name) for name in self.source.free_names()} | self.captured
        names |= {key: vocabulary.FUNCTIONS[name] for key, name in self.source.functions.items()}
        return eval(code, names | {"_column": column, "_call": call, "_op": vocabulary.OPERATORS})

    def _expand(
        self,
        number: int,
        pending: vocabulary.Pending,
        frame: Frame,
        survey: Survey | None,
        stage: Stage,
    ) -> Expanded:
        what = f"column {self.columns[0]!r}" if len(self.columns) == 1 else "its variable"
        if np.shape(pending.x) != (frame.n,):
            raise InputError("a transform takes one column of data as its first argument.")
        x = check_finite(as_numbers(normalise(pending.x, what), what), what, frame.index)
        transform, state = pending.transform, self.states.get(number)
        if state is None and survey is None:
            state = self.states[number] = transform.learn(Sketch.of(x))
        elif state is None:
            assert survey is not None
            if not survey.guessed & self._compiled[1].inside[number]:
                survey.sketches[number] = transform, transform.reduce(Sketch.of(x))
            survey.guessed.add(number)
            return Expanded(x, _Placeholder(transform), {})
        lower, upper = transform.span(state)
        if stage == "predict" and (beyond := np.count_nonzero((x < lower) | (x > upper))):
            warn(
                f"{self.name} was fitted between {lower:g} and {upper:g}, and is extended to "
                f"{beyond:,} of {len(x):,} rows outside that range. Treat those predictions with "
                "care."
            )
        return Expanded(x, transform, state)


class _Placeholder(Transform):
    """Lets the rest of an expression run before a transform has its state."""

    def __init__(self, like: Transform) -> None:
        self.width, self.first = like.width, like.first

    def apply(self, x: Array, state: State) -> Array:
        return np.ones((self.width, len(x)))


def _is_summary(value: Any, n: int) -> bool:
    numeric = isinstance(value, int | float | np.number | np.ndarray | pd.Series | list)
    return numeric and np.shape(value)[:1] != (n,) and np.asarray(value).dtype.kind in "fiu"


class _Rewriter(ast.NodeTransformer):
    """Routes columns, calls and operators through `_column`, `_call` and `_op`.

    Calls are numbered from the inside out, left to right. Saved states rely on that order.
    """

    def __init__(self, source: Source) -> None:
        self._source, self._columns_seen = source, 0
        self.inside: list[set[int]] = []  # by call: the calls in its arguments
        self.on_data: set[int] = set()
        self.top = -1

    def visit_Expression(self, node: ast.Expression) -> ast.AST:
        is_call = isinstance(node.body, ast.Call)
        self.generic_visit(node)
        self.top = len(self.inside) - 1 if is_call else -1
        return node

    def visit_Name(self, node: ast.Name, raw: bool = False) -> ast.expr:
        if node.id not in self._source.columns:
            return node
        self._columns_seen += 1
        return _invoke(
            ast.Name("_column", ast.Load()),
            ast.Constant(self._source.columns[node.id]),
            ast.Constant(raw),
        )

    def visit_Call(self, node: ast.Call) -> ast.AST:
        calls, seen, name = len(self.inside), self._columns_seen, getattr(node.func, "id", "")
        labelled = self._source.functions.get(name) in vocabulary.FACTORS
        function = self.visit(node.func)
        args = [
            self.visit_Name(a, labelled) if isinstance(a, ast.Name) else self.visit(a)
            for a in node.args
        ]
        keywords, number = [self.visit(keyword) for keyword in node.keywords], len(self.inside)
        self.inside.append(set(range(calls, number)))
        if self._columns_seen > seen:
            self.on_data.add(number)
        return ast.Call(
            ast.Name("_call", ast.Load()), [ast.Constant(number), function, *args], keywords
        )

    def visit_Lambda(self, node: ast.Lambda) -> ast.AST:
        before = set(self.on_data)  # its calls run once for each value, and so sum nothing up
        self.generic_visit(node)
        self.on_data = before
        return node

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        return _operate(node.op, node.left, node.right) or node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        return _operate(node.op, node.operand) or node

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.AST:
        self.generic_visit(node)
        return _operate(node.op, *node.values) or node

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        sides = [node.left, *node.comparators]
        found = (_operate(op, *sides[k : k + 2]) for k, op in enumerate(node.ops))
        tests = [test for test in found if test is not None]
        if len(tests) < len(node.ops):
            return node
        return (tests[0] if len(tests) == 1 else _operate(ast.And(), *tests)) or node


def _invoke(function: ast.expr, *args: ast.expr) -> ast.Call:
    return ast.Call(function, list(args), [])


def _operate(op: ast.AST, *operands: ast.expr) -> ast.Call | None:
    name = type(op).__name__
    if name not in vocabulary.OPERATORS:
        return None
    return _invoke(
        ast.Subscript(ast.Name("_op", ast.Load()), ast.Constant(name), ast.Load()), *operands
    )

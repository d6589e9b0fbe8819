"""A factor's code in SQL. Whatever reads no row is worked out in Python, by the code itself."""

import ast
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from glfit._data.kinds import Labels
from glfit._data.schema import Schema
from glfit._export.query import Query
from glfit._export.values import (
    PLAIN,
    Coded,
    Constant,
    Crossed,
    Number,
    Text,
    Untranslatable,
    Value,
    as_number,
    numeric,
    place,
    with_twins,
)
from glfit._formula.encode.formula import Formula
from glfit._formula.evaluate import vocabulary
from glfit._formula.evaluate.expression import Expression
from glfit._formula.evaluate.factor_functions import FACTORS, as_character
from glfit._formula.evaluate.operators import column_of
from glfit._formula.evaluate.rewriting import CALL, COLUMN, OPERATOR

_SIGNS = {"Eq": "=", "NotEq": "<>", "Lt": "<", "LtE": "<=", "Gt": ">", "GtE": ">="}
_ARITHMETIC = {"Add": "+", "Sub": "-", "Mult": "*"}
# Python's functions that mean what one of the vocabulary or an operator does.
_PYTHON: dict[Any, str] = {function: name for name, function in vocabulary.ELEMENTWISE.items()} | {
    np.log: "log",
    np.where: "ifelse",
    np.minimum: "pmin",
    np.maximum: "pmax",
    np.clip: "clip",
    np.isnan: "is.na",
    np.power: "Pow",
    np.square: "square",
    np.round: "around",
    abs: "abs",
}


def schema_of(formula: Formula, name: str) -> Schema:
    """A model of an earlier release does not say which columns are booleans, but its levels do."""
    schema = formula.schemas[name]
    levels = (f.levels for f in formula.factors if f.levels and f.name in (name, f"C({name})"))
    return schema._replace(logical=schema.logical or any(each[0] is False for each in levels))


def read(sql: Query, formula: Formula, name: str) -> Number | Text | Coded:
    found = sql.read(name, schema := schema_of(formula, name))
    value = Text(found) if schema.holds == "text" else Number(found, schema, sql.column(name))
    if schema.order is None or not schema.ordered:
        return value
    return Coded(
        sql.let(f"NULLIF({place(sql, value, schema.order)}, {len(schema.order)})"),
        schema.order,
        True,
    )


class Translator:
    """Walks the tree that `rewriting` has made. A basis gives the value of its variable."""

    def __init__(self, sql: Query, formula: Formula, code: Expression) -> None:
        self._sql, self._formula, self._code = sql, formula, code
        self._no_rows = formula.frame_of(dict.fromkeys(code.columns, np.zeros(0)))
        self._python = code.source.calls_python or formula.dialect == 1
        self._truths: set[str] = set()

    def value(self, node: ast.expr) -> Value:
        if not self._reads_rows(node):
            return Constant(self._code.part(node, self._no_rows))
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.UAdd):
            return self.value(node.operand)
        if not isinstance(node, ast.Call) or not isinstance(node.args[0], ast.Constant):
            raise Untranslatable(
                f".{node.attr}" if isinstance(node, ast.Attribute) else "its syntax"
            )
        first: Any = node.args[0].value
        if _hook(node) == COLUMN:
            return read(self._sql, self._formula, first)
        if _hook(node) == OPERATOR:
            return self._operate(first, *map(self.value, node.args[1:]))
        name = self._function(node.args[1])
        options = {str(each.arg): self.value(each.value) for each in node.keywords}
        return self._call(first, name, [*map(self.value, node.args[2:])], options)

    def _reads_rows(self, node: ast.AST) -> bool:
        if _hook(node) == CALL and "value" in self._code.states.get(node.args[0].value, ()):  # type: ignore[attr-defined]
            return False
        return _hook(node) == COLUMN or any(map(self._reads_rows, ast.iter_child_nodes(node)))

    def _function(self, node: ast.expr) -> str:
        if isinstance(node, ast.Name) and node.id in self._code.source.functions:
            return self._code.source.functions[node.id]
        if self._reads_rows(node):
            raise Untranslatable(f".{getattr(node, 'attr', '')}()")
        function = self._code.part(node, self._no_rows)
        if (name := next((v for k, v in _PYTHON.items() if k is function), None)) is None:
            raise Untranslatable(f"{ast.unparse(node)}()")
        return name

    def _number(self, value: Value) -> str:
        return numeric(self._sql, value)

    def _operate(self, name: str, *operands: Value) -> Value:
        sql = self._sql
        if name in _SIGNS:
            found = sql.truth(self._compare(name, *operands))
            if self._python:
                found = sql.real(f"COALESCE({found}, {int(name == 'NotEq')})")
            self._truths.add(found)
            return Number(found)
        if name in ("In", "NotIn") and isinstance(operands[1], Constant):
            labels = column_of(operands[1].value).labels()
            found = f"{place(sql, operands[0], labels.levels)} < {len(labels.levels)}"
            among = f"COALESCE({sql.truth(found)}, {int(labels.gaps().any())})"
            return Number(sql.real(among if name == "In" else f"1 - {among}"))
        a, *others = numbers = [*map(self._number, operands)]
        if name in ("And", "Or"):
            return Number(sql.truth(f" {name.upper()} ".join(f"{x} <> 0" for x in numbers)))
        if name in ("Not", "Invert", "USub"):
            return Number(sql.real(f"-{a}") if name == "USub" else sql.truth(f"{a} = 0"))
        if name == "Add" and self._formula.dialect == 1 and self._truths.issuperset(numbers):
            raise Untranslatable("a sum of comparisons, which release 0.1 could read as 'or',")
        if name in _ARITHMETIC:
            return Number(sql.real(f"{a} {_ARITHMETIC[name]} {others[0]}"))
        if name in ("Pow", "Div"):
            return Number((sql.power if name == "Pow" else sql.quotient)(a, *others))
        if name in ("FloorDiv", "Mod"):
            times = f"FLOOR({a} / NULLIF({others[0]}, 0))"
            return Number(sql.real(times if name == "FloorDiv" else f"{a} - {others[0]} * {times}"))
        raise Untranslatable("[]" if name == "Subscript" else "%in% a column")

    def _compare(self, name: str, a: Value, b: Value) -> str:
        sql, sign = self._sql, _SIGNS[name]
        order = next((x.levels for x in (a, b) if isinstance(x, Coded) and x.ordered), None)
        if order is not None and name not in ("Eq", "NotEq"):
            ranks = (
                str(order.index(column_of(x.value).labels().levels[0]))
                if isinstance(x, Constant)
                else place(sql, x, order)
                for x in (a, b)
            )
            return f" {sign} ".join(ranks)
        if isinstance(a, Text) and isinstance(b, Text) and name in ("Eq", "NotEq"):
            return f"{a.sql} {sign} {b.sql}"
        for x, other in ((a, b), (b, a)):
            if (
                isinstance(x, Text | Coded)
                and isinstance(other, Constant)
                and name in ("Eq", "NotEq")
            ):
                return f"{place(sql, x, column_of(other.value).labels().levels)} {sign} 0"
        if isinstance(a, Text) or isinstance(b, Text):
            raise Untranslatable("the order of text, which differs between databases,")
        like = next((x.schema for x in (a, b) if isinstance(x, Number)), PLAIN)
        constants = [as_number(x.value) for x in (a, b) if isinstance(x, Constant)]
        sides = (
            numeric(sql, x, like)
            if isinstance(x, Constant)
            else with_twins(sql, self._number(x), constants)
            for x in (a, b)
        )
        return f" {sign} ".join(sides)

    def _call(self, number: int, name: str, args: list[Value], options: dict[str, Value]) -> Value:
        sql = self._sql
        args = [options.pop("x"), *args] if "x" in options else args
        if name in vocabulary.STATEFUL:
            return self._transform(number, name, args)
        if name in FACTORS:
            return self._factor(name, args, options)
        if name in ("I", "as.numeric"):
            return args[0] if name == "I" else Number(self._number(args[0]))
        if name == "is.na" and not isinstance(args[0], Crossed | Constant):
            return Number(sql.truth(f"{args[0].sql} IS NULL"))
        if name == "ifelse":
            return self._choice(*args, **options)
        if name == "cut":
            return self._cut(args, options)
        if name == "Pow" and not options:
            return self._operate(name, *args)
        if name in ("pmin", "pmax"):
            lenient = _constant(options.pop("na_rm", Constant(False))) and not options
            sign = "<" if name == "pmin" else ">"

            def extreme(a: str, b: str) -> str:
                found = sql.extreme(sign, [a, b])
                return sql.real(f"COALESCE({found}, {a}, {b})") if lenient else found

            return Number(reduce(extreme, map(self._number, args)))
        x, *others = args
        if name in ("round", "around"):
            digits = _constant(next(iter([*others, *options.values()]), Constant(0)))
            nearest = name == "round" and self._formula.dialect > 1
            return Number(_rounded(sql, self._number(x), int(np.floor(digits + 0.5)), nearest))
        if name == "clip" and len(others) == 2:
            ends = zip("><", others, strict=True)
            given = [(sign, self._number(end)) for sign, end in ends if end != Constant(None)]
            return Number(
                reduce(lambda v, end: sql.extreme(end[0], [v, end[1]]), given, self._number(x))
            )
        try:
            function = _elementwise(sql)[name]
            return Number(
                sql.real(
                    function(
                        *map(self._number, args), **{k: self._number(v) for k, v in options.items()}
                    )
                )
            )
        except (KeyError, TypeError):
            raise Untranslatable(f"{name}()") from None

    def _transform(self, number: int, name: str, args: list[Value]) -> Value:
        if name in vocabulary.LEVELS_ONLY and len(args) > 1:
            return Crossed(args, by_name=True)
        state = self._code.states.get(number, {})
        if "center" in state:
            centre, scale = (self._sql.number(state[key]) for key in ("center", "scale"))
            return Number(self._sql.real(f"({self._number(args[0])} - {centre}) / {scale}"))
        if number != self._code.program.top:
            raise Untranslatable(f"{name}() inside other code")
        return args[0]

    def _factor(self, name: str, args: list[Value], options: dict[str, Value]) -> Value:
        if name in ("interaction", "addNA"):
            return Crossed(args[: 1 if name == "addNA" else None], name == "addNA")
        keys = {"C": ("contrasts", "levels")}.get(
            name, ("levels", "labels") * (name in ("factor", "ordered"))
        )
        given = {
            k: _constant(v) for k, v in (dict(zip(keys, args[1:], strict=False)) | options).items()
        }
        if given.get("levels") is None:
            return args[0]
        if isinstance(args[0], Crossed):
            raise Untranslatable("levels= of an interaction")
        levels = column_of(given["levels"]).labels()
        labels = levels if given.get("labels") is None else column_of(given["labels"]).labels()
        found = self._sql.lookup(
            place(self._sql, args[0], levels.levels),
            dict(enumerate(map(str, labels.codes))),
            "NULL",
        )
        return Coded(
            self._sql.let(found), labels.levels, name == "ordered" or bool(given.get("ordered"))
        )

    def _choice(self, test: Value, yes: Value, no: Value) -> Value:
        sql, sides = self._sql, (yes, no)
        text = any(isinstance(x, Text) or isinstance(getattr(x, "value", None), str) for x in sides)
        a, b = map(self._text if text else self._number, sides)
        found = f"CASE WHEN {(x := self._number(test))} <> 0 THEN {a} WHEN {x} = 0 THEN {b} END"
        return Text(sql.let(found)) if text else Number(sql.real(found))

    def _text(self, value: Value) -> str:
        if isinstance(value, Text):
            return value.sql
        if isinstance(value, Coded):
            texts = enumerate(as_character(value.levels).series())
            return self._sql.lookup(value.sql, {k: self._sql.text(v) for k, v in texts}, "NULL")
        return self._sql.text(as_character(_constant(value)).series()[0])

    def _cut(self, args: list[Value], options: dict[str, Value]) -> Value:
        """The function itself tells what happens at each break, and just above it."""
        sql, others = self._sql, [*map(_constant, args[1:])]
        given = {key: _constant(value) for key, value in options.items()}
        breaks = np.unique(others[0] if others else given["breaks"])
        if breaks.dtype.kind not in "fiu":
            raise Untranslatable("cut() of dates")
        points = np.column_stack([breaks, np.nextafter(breaks, np.inf)]).ravel()[:-1]
        found = column_of(self._code.functions["cut"](pd.Series(points), *others, **given))
        x, labels = with_twins(sql, self._number(args[0]), breaks.tolist()), found.labels()
        tests = [f"{x} {sign} {sql.number(edge)}" for edge in breaks for sign in ("<", "=")]
        codes = ["NULL" if code < 0 else code for code in [-1, *labels.codes]]
        arms = " ".join(f"WHEN {test} THEN {code}" for test, code in zip(tests, codes, strict=True))
        coded = Coded(sql.let(f"CASE {arms} END"), labels.levels, labels.ordered)
        return coded if isinstance(found, Labels) else Number(self._number(coded))


def _hook(node: ast.AST) -> str | None:
    return getattr(node.func, "id", None) if isinstance(node, ast.Call) else None


def _constant(value: Value) -> Any:
    if not isinstance(value, Constant):
        raise Untranslatable("a column in place of a constant")
    return value.value


def _rounded(sql: Query, x: str, digits: int, nearest: bool) -> str:
    """NumPy's rule, or as in R the `nearest` of the two candidates."""
    power = sql.number(10.0**digits)
    if not nearest or not digits:
        return sql.real(f"{sql.rint(f'{x} * {power}')} / {power}")
    size = sql.real(f"ABS({x})")
    steps = sql.real(f"FLOOR({size} * {power})")
    low, high = f"{steps} / {power}", f"{sql.call('CEIL', f'{size} * {power}')} / {power}"
    odd, closer = f"{steps} <> 2 * FLOOR({steps} / 2)", f"({high} - {size}) - ({size} - {low})"
    chosen = f"CASE WHEN {closer} < 0 OR ({closer} = 0 AND {odd}) THEN {high} ELSE {low} END"
    return sql.real(f"SIGN({x}) * {chosen}")


def _elementwise(sql: Query) -> dict[str, Callable[..., str]]:
    def log(x: str, base: str | None = None) -> str:
        if base == sql.number(10):
            return sql.log(x, "LOG10")
        return sql.log(x) if base is None else sql.quotient(sql.log(x), sql.log(base))

    def qlogis(p: str, location: str = "0", scale: str = "1") -> str:
        return f"{location} + {scale} * ({sql.log(p)} - {sql.log1p(f'(-{p})')})"

    def plogis(q: str, location: str = "0", scale: str = "1") -> str:
        return sql.expit(f"(({q} - {location}) / {scale})")

    def where(condition: str, function: str) -> Callable[[str], str]:
        return lambda x: f"CASE WHEN {condition.format(x)} THEN {sql.call(function, x)} END"

    return {
        **{name: where("ABS({}) < 1e308", name.upper()) for name in ("sin", "cos", "tan")},
        **{name: where("ABS({}) <= 1", name.upper()) for name in ("asin", "acos")},
        **{
            name: where("{} IS NOT NULL", name.upper()) for name in ("abs", "sign", "floor", "atan")
        },
        "ceiling": lambda x: sql.call("CEIL", x),
        "as.integer": lambda x: f"SIGN({x}) * FLOOR(ABS({x}))",
        "sqrt": where("{} >= 0", "SQRT"),
        "square": lambda x: f"{x} * {x}",
        "log": log,
        "log10": lambda x: log(x, sql.number(10)),
        "log2": lambda x: log(x, sql.number(2)),
        "log1p": sql.log1p,
        "exp": sql.exp,
        "exp2": lambda x: sql.power(sql.number(2), x),
        "expm1": sql.expm1,
        "sinh": lambda x: f"({sql.expm1(x)} - {sql.expm1(f'(-{x})')}) / 2",
        "cosh": lambda x: f"({sql.exp(x)} + {sql.exp(f'(-{x})')}) / 2",
        "tanh": lambda x: f"1 - 2 / ({sql.exp(f'2 * {x}')} + 1)",
        "qlogis": qlogis,
        "plogis": plogis,
    }

"""A query in stages, each of which names values for the next, and its arithmetic.

No function here raises an error in a database. Where NumPy gives NaN, they give NULL.
"""

import re
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
from scipy import special

from glfit._data.schema import Schema
from glfit._runtime.errors import InputError, show, warn

TESTED = ("duckdb", "sqlite", "postgres")
# Without these an engine copies a value's whole expression to each place that uses it.
_FENCES = {"sqlite": " LIMIT -1 OFFSET 0", "postgres": " OFFSET 0"}
_NAME = re.compile("\0(\\d+)\0")  # no user's text can hold the null character
FLAT = 32  # operands of a sum, or arms of a CASE, that are not split further
LARGEST, SERIES = 1.7e308, 1e-4  # the first is still finite; below the second, 3 terms are exact


class Query:
    """Each method gives text that can stand as an operand."""

    def __init__(self, dialect: Any) -> None:
        try:
            import sqlglot
        except ImportError:
            raise ImportError("to_sql needs sqlglot. Install glfit with the extra [sql].") from None
        self.dialect = {"postgresql": "postgres"}.get(name := str(dialect).lower(), name)
        if not self.dialect or self.dialect not in {each.value for each in sqlglot.Dialects}:
            raise InputError(
                f"dialect must be {', '.join(TESTED)} or another of sqlglot's, not {dialect!r}."
            )
        if self.dialect not in TESTED:
            warn(f"The {self.dialect} dialect is not tested. Compare a few rows with predict().")
        self._exp, self._values = sqlglot.exp, dict[str, int]()
        self._translated = cache(lambda code: sqlglot.transpile(code, "duckdb", self.dialect)[0])

    # Text

    def name(self, name: str) -> str:
        return self._exp.to_identifier(_checked(name), quoted=True).sql(self.dialect)

    def text(self, text: str) -> str:
        return self._exp.Literal.string(_checked(text)).sql(self.dialect)

    def number(self, value: Any) -> str:
        """With an exponent, or DuckDB would take it for a decimal."""
        if np.isnan(value := float(value)):
            return self._as("NULL", "DOUBLE")
        if np.isinf(value):
            text = "9e999" if self.dialect == "sqlite" else self._as("'Infinity'", "DOUBLE")
        else:
            text = np.format_float_scientific(abs(value), trim="-", exp_digits=1).replace("+", "")
        return f"(-{text})" if value < 0 else text

    def _as(self, text: str, kind: str) -> str:
        return self._filled(f"CAST(x0x AS {kind})", text)

    def _filled(self, template: str, *operands: str) -> str:
        return re.sub(r"x(\d)x", lambda found: operands[int(found[1])], self._translated(template))

    def call(self, function: str, *operands: str) -> str:
        places = ", ".join(f"x{k}x" for k in range(len(operands)))
        return self._filled(f"{function}({places})", *operands)

    # Values

    def let(self, text: str) -> str:
        """A name for the value, which is then computed once."""
        if _NAME.fullmatch(text):
            return text
        return f"\0{self._values.setdefault(text, len(self._values))}\0"

    def real(self, text: str) -> str:
        return text if _NAME.fullmatch(text) else self.let(self._as(text, "DOUBLE"))

    def column(self, name: str) -> str:
        """With the table's name, or SQLite would take a column that is not there for text."""
        return self.let(f"t.{self.name(name)}")

    def read(self, name: str, schema: Schema) -> str:
        """A column as text, or as numbers, for which times count days."""
        raw = f"t.{self.name(name)}"
        if schema.holds == "text":
            return self.let(self._as(raw, "TEXT"))
        if schema.holds != "numbers":
            return self.real(self._days(raw, name, schema.holds))
        if self.dialect == "sqlite":  # which would read any text as 0
            return self.real(f"CASE WHEN TYPEOF({raw}) IN ('integer', 'real') THEN {raw} END")
        if schema.logical and self.dialect == "postgres":
            return self.real(self._as(raw, "INT"))
        number = self._as(raw, "DOUBLE")
        has_nan = self.dialect in TESTED
        return self.let(
            f"NULLIF({number}, {self._as(self.text('NaN'), 'DOUBLE')})" if has_nan else number
        )

    def _days(self, raw: str, name: str, holds: str) -> str:
        if self.dialect == "sqlite":
            if holds == "durations":
                raise InputError(f"{name} holds durations, which SQLite lacks. Fit on numbers.")
            return f"ROUND((JULIANDAY({raw}) - 2440587.5) * 864e5) / 864e5"
        kind = {"durations": "INTERVAL", "dates": "TIMESTAMP"}.get(holds, "TIMESTAMPTZ")
        return self._filled(f"CAST(EXTRACT(EPOCH FROM CAST(x0x AS {kind})) AS DOUBLE) / 86400", raw)

    # Arithmetic

    def total(self, operands: Sequence[str]) -> str:
        """Balanced, since engines limit the depth of an expression."""
        if len(operands) <= FLAT:
            return f"({' + '.join(operands or ['0'])})"
        return self.total(
            [self.total(operands[k : k + FLAT]) for k in range(0, len(operands), FLAT)]
        )

    def lookup(self, cell: str, arms: Mapping[int, str], other: str = "0") -> str:
        """The arm of that number. Many are found in two steps."""
        if not arms:
            return other
        if len(arms) <= 2 * FLAT:
            each = " ".join(f"WHEN {k} THEN {v}" for k, v in arms.items())
            return f"CASE {cell} {each} ELSE {other} END"
        keys, size = sorted(arms), max(int(len(arms) ** 0.5), FLAT)
        runs = (keys[k : k + size] for k in range(0, len(keys), size))
        inner = ((run[-1], " ".join(f"WHEN {k} THEN {arms[k]}" for k in run)) for run in runs)
        outer = (
            f"WHEN {cell} <= {last} THEN CASE {cell} {each} ELSE {other} END"
            for last, each in inner
        )
        return f"CASE {' '.join(outer)} ELSE {other} END"

    def polynomial(self, coefs: Sequence[str | None], t: str) -> str:
        """By Horner's rule, from the constant up. None is 0."""
        text = ""
        for coef in reversed(coefs):
            higher = text and f"{t} * {text}"
            text = f"({coef} + {higher})" if coef and higher else coef or higher
        return text or "0"

    def finite(self, x: str) -> str:
        x = self.real(x)
        return self.real(f"CASE WHEN ABS({x}) < {self.number(LARGEST)} THEN {x} END")

    def truth(self, condition: str) -> str:
        return self.real(f"CASE WHEN {condition} THEN 1 WHEN NOT ({condition}) THEN 0 END")

    def extreme(self, sign: str, values: Sequence[str]) -> str:
        """The greatest for ">", or the least; NULL if any is."""
        if len(values) == 1:
            return values[0]
        a, b = (self.extreme(sign, values[k::2]) for k in (0, 1))
        return self.real(f"CASE WHEN {a} {sign} {b} THEN {a} WHEN {b} {sign}= {a} THEN {b} END")

    def quotient(self, a: str, b: str) -> str:
        at_zero = self._infinite_with_sign(a)
        return self.real(
            f"CASE WHEN {b} <> 0 THEN {a} / NULLIF({b}, 0) WHEN {b} = 0 THEN {at_zero} END"
        )

    def _infinite_with_sign(self, x: str) -> str:
        most = self.number(np.inf)
        return f"CASE WHEN {x} > 0 THEN {most} WHEN {x} < 0 THEN -{most} END"

    def power(self, a: str, b: str) -> str:
        undefined = f"WHEN {a} = 0 AND {b} < 0 THEN {self.number(np.inf)}"
        value = self.call("POWER", a, b)
        return self.real(f"CASE {undefined} WHEN {a} >= 0 OR {b} = FLOOR({b}) THEN {value} END")

    def log(self, x: str, function: str = "LN") -> str:
        x = self.real(x)
        value = self.call(function, x) if function == "LN" else f"{function}({x})"
        return self.real(
            f"CASE WHEN {x} > 0 THEN {value} WHEN {x} = 0 THEN {self.number(-np.inf)} END"
        )

    def exp(self, x: str) -> str:
        x = self.real(x)
        ends = f"WHEN {x} > 709 THEN {self.number(np.inf)} WHEN {x} < -708 THEN 0"
        return self.real(f"CASE {ends} ELSE EXP({x}) END")

    def _near_zero(self, x: str, coefs: list[float], otherwise: str) -> str:
        series = self.polynomial([None, *map(self.number, coefs)], x)
        tiny = f"WHEN ABS({x}) < 1e-20 THEN {x}"  # or PostgreSQL reports an underflow
        return self.real(
            f"CASE {tiny} WHEN ABS({x}) < {SERIES:e} THEN {series} ELSE {otherwise} END"
        )

    def expm1(self, x: str) -> str:
        return self._near_zero(self.real(x), [1, 1 / 2, 1 / 6], f"{self.exp(x)} - 1")

    def log1p(self, x: str) -> str:
        return self._near_zero(self.real(x), [1, -1 / 2, 1 / 3], self.log(f"1 + {x}"))

    def expit(self, x: str) -> str:
        return self.real(f"1 / (1 + {self.exp(f'(-{x})')})")

    def normal_cdf(self, x: str) -> str:
        """erfc(z) is t exp(g(t) - z²) for t = 2 / (2 + z), and g is nearly a polynomial."""
        z = self.real(f"ABS({x}) / {self.number(np.sqrt(2))}")
        t = self.real(f"2 / (2 + {z})")
        u, coefs = self.real(f"2 * {t} - 1"), [*map(self.number, _erfc_series())]
        while len(coefs) > 8:  # SQLite's parser has a short stack
            coefs[-8:] = [self.real(self.polynomial(coefs[-8:], u))]
        tail = self.real(f"{t} * {self.exp(f'{self.polynomial(coefs, u)} - {z} * {z}')} / 2")
        return self.real(f"CASE WHEN {x} < 0 THEN {tail} ELSE 1 - {tail} END")

    def rint(self, x: str) -> str:
        """A tie goes to the even number."""
        low = self.real(f"FLOOR({(x := self.real(x))})")
        up = f"WHEN {x} - {low} > 0.5 THEN 1 WHEN {x} - {low} < 0.5 THEN 0"
        return self.real(f"{low} + CASE {up} ELSE {low} - 2 * FLOOR({low} / 2) END")

    # The whole

    def select(self, table: Sequence[str], outputs: Mapping[str, str]) -> str:
        """Each value is computed in the first stage that can, and is carried as far as needed."""
        finals = [self.let(text) if "\0" not in text else text for text in outputs.values()]
        texts, stage = list(self._values), list[int]()
        reads = [[*map(int, _NAME.findall(text))] for text in texts]
        for needed in reads:
            stage.append(1 + max((stage[k] for k in needed), default=0))
        used = [int(k) for text in finals for k in _NAME.findall(text)]
        last = max(stage[k] for k in used)
        until = dict.fromkeys(used, last)
        for k in reversed(range(len(texts))):
            for needed_value in reads[k] if k in until else ():
                until[needed_value] = max(until.get(needed_value, 0), stage[k] - 1)
        prefix, source = "glfit_", ".".join(map(self.name, table)) + " AS t"
        while table[-1].lower().startswith(prefix):
            prefix += "x"
        stages = []
        for now in range(1, last + 1):
            new = [f"{texts[k]} AS v{k}" for k in sorted(until) if stage[k] == now]
            carried = ", ".join(f"v{k}" for k in sorted(until) if stage[k] < now <= until[k])
            lines, fence = (
                ",\n    ".join([carried] * bool(carried) + new),
                _FENCES.get(self.dialect, ""),
            )
            stages.append(f"{prefix}{now} AS (\n  SELECT\n    {lines}\n  FROM {source}{fence}\n)")
            source = f"{prefix}{now}"
        lines = ",\n  ".join(
            f"{text} AS {self.name(name)}" for name, text in zip(outputs, finals, strict=True)
        )
        return _NAME.sub(r"v\1", f"WITH {', '.join(stages)}\nSELECT\n  {lines}\nFROM {source}")


def _checked(text: str) -> str:
    if "\0" in text:
        raise InputError(f"{show(text)} holds a null character, which SQL cannot. Rename it.")
    return text


@cache
def _erfc_series() -> list[float]:
    def g(u: Any) -> Any:
        t = (u + 1) / 2
        return np.log(special.erfcx(2 / t - 2) / t)

    return np.polynomial.chebyshev.cheb2poly(
        np.polynomial.chebyshev.chebinterpolate(g, 23)
    ).tolist()

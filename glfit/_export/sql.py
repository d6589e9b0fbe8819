"""A model as one query.

Each factor puts a row in a *cell*: a level, a piece of a basis, or a gap. Within a cell of each of
its factors a product is a polynomial, which is found from the model matrix at a few points.
"""

import ast
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from glfit._data.rows import as_dense
from glfit._data.types import Floats, Sparse
from glfit._export.code import Translator, read, schema_of
from glfit._export.query import Query
from glfit._export.values import PLAIN, Crossed, Untranslatable, Value, numeric, place
from glfit._fitting.fit import Fit
from glfit._formula.encode.factors import Encoded, Factor
from glfit._formula.encode.formula import Formula
from glfit._formula.encode.roles import Roles
from glfit._formula.evaluate.crossing import MISSING
from glfit._formula.evaluate.expression import Expression
from glfit._formula.evaluate.syntax import STRING
from glfit._inference.listing import crossed, matrix_at
from glfit._inference.marginal_effects import columns_by_name
from glfit._runtime.errors import InputError, listing, show
from glfit._terms.bases.transform import Pieces

ROUNDING = 1e-14  # of the largest coefficient in a cell, or of the largest singular value


class Axis(NamedTuple):
    """One factor in SQL. Both `cell` and `t` are NULL in a row that `predict` would refuse."""

    cell: str | None  # None if there is only one
    t: str | None  # the place within the cell; None for levels
    points: Encoded  # the same number in each cell
    solve: Floats  # cells x powers of t x points: from values to coefficients
    in_pieces: bool = False


def to_sql(
    fit: Fit, table: Sequence[str], dialect: Any, keep: Sequence[str], terms: bool, given: Roles
) -> str:
    sql, path = Query(dialect), fit.path
    writer, family = _Writer(sql, fit), path.family
    coef = path.all_coefficients(fit.point.theta)[0]
    eta = writer.sums(sparse.csc_array(coef.T))
    offset, exposure = writer.offsets(given)
    moved = family.with_offset(np.zeros((1, *family.shape)), np.ones(1)).ravel()
    eta = [
        sql.real(f"{x} + {offset}") if offset and move else x
        for x, move in zip(eta, moved, strict=True)
    ]
    means = [f"{mean} * {exposure}" if exposure else mean for mean in family.mean_sql(eta, sql)]
    outputs = dict(zip(_names("prediction", family.mean_labels), means, strict=True))
    parts = []
    for k, ending in enumerate(_names("", family.outputs) * terms):
        by_term = path.contributions(fit.point.theta[0], k)
        if path.layout.intercept and not family.survival:
            parts.append(
                ("Intercept" + ending, sql.real(sql.number(coef[k, 0] - by_term[[0]].sum())))
            )
        parts += zip((name + ending for name in path.names), writer.sums(by_term), strict=True)
        if offset or exposure:
            whole = [offset] * bool(offset) + ([sql.log(exposure)] if exposure else [])
            parts.append(("offset" + ending, sql.total(whole)))
    names = [name.lower() for name in [*outputs, *(name for name, _ in parts)]]
    if twice := [name for name in keep if name.lower() in names]:
        raise InputError(f"keep has {listing(twice)}, which is also the name of an output.")
    known = sql.let(sql.total(writer.needed))
    outputs = {
        name: f"CASE WHEN {known} IS NOT NULL THEN {text} END"
        for name, text in (outputs | dict(parts)).items()
    }
    return sql.select(table, {name: sql.column(name) for name in keep} | outputs)


def _names(stem: str, labels: Sequence[object] | None) -> list[str]:
    return [stem] if labels is None else [f"{stem}_{label}" for label in labels]


class _Writer:
    def __init__(self, sql: Query, fit: Fit) -> None:
        self._sql, self._encoder, self._active = sql, fit.path.encoder, set(fit.active)
        self._axes: dict[tuple[int, bool], Axis] = {}
        self._needed: list[str] = []

    @property
    def needed(self) -> list[str]:
        """Values that are NULL in the rows which `predict` refuses."""
        return list(dict.fromkeys(self._needed))

    def sums(self, coef: Sparse) -> list[str]:
        """The model matrix times each column of `coef`."""
        sql, formula, coef = self._sql, self._encoder, sparse.csr_array(coef)
        parts = [[sql.number(value)] for value in as_dense(coef[[0]])[0]]
        if not isinstance(formula, Formula):
            used = {column for k in self._active for column in formula.layout.terms[k].columns}
            for name, column in columns_by_name(formula).items():
                for k, value in enumerate(as_dense(coef[[column]])[0]) if column in used else ():
                    parts[k] += [f"{sql.number(value)} * {self._finite(name)}"] * bool(value)
            return [sql.real(sql.total(each)) for each in parts]
        for product in (p for p in formula.columns.products if p.term in self._active):
            axes = {f: self._axis(formula, f, product.pair is not None) for f in product.factors}
            own = coef[product.columns]
            if len(users := np.unique(own.nonzero()[1])):
                X = matrix_at(
                    formula, crossed({f: axis.points for f, axis in axes.items()}), [product]
                )
                values = X[:, product.columns] @ as_dense(own[:, users])
                for k, each in zip(users, values.T, strict=True):
                    parts[k].append(self._product([*axes.values()], each))
        return [sql.real(sql.total(each)) for each in parts]

    def _finite(self, name: str) -> str:
        self._needed.append(self._sql.finite(self._sql.read(name, PLAIN)))
        return self._needed[-1]

    def offsets(self, given: Roles) -> tuple[str, str]:
        """The whole offset, and the exposure. Each may be empty."""
        sql, formula = self._sql, self._encoder
        own = formula.offsets if isinstance(formula, Formula) else []
        offset, exposure = (
            ""
            if role is None
            else self._finite(role)
            if isinstance(role, str)
            else sql.real(sql.number(role))
            for role in formula.roles.for_new_rows(given, bool(own))[:2]
        )
        self._needed += [f"CASE WHEN {exposure} >= 0 THEN 0 END"] * bool(exposure)
        parts = [str(self._axis(formula, f, False).t) for f in own if isinstance(formula, Formula)]
        parts += [offset] * bool(offset)
        return sql.real(sql.total(parts)) if parts else "", exposure

    def _product(self, axes: list[Axis], values: Floats) -> str:
        """From its values at every combination of the axes' points."""
        sql, shape = self._sql, [size for axis in axes for size in axis.solve.shape[:2]]
        coefs = values.reshape(shape)
        for k, axis in enumerate(axes):
            front = np.moveaxis(coefs, (2 * k, 2 * k + 1), (0, 1))
            coefs = np.moveaxis(
                np.einsum("cdp,cp...->cd...", axis.solve, front), (0, 1), (2 * k, 2 * k + 1)
            )
        if len(axes) == 2 and all(axis.in_pieces for axis in axes):  # a sum of products is shorter
            left, sizes, right = np.linalg.svd(coefs.reshape(shape[0] * shape[1], -1), False)
            terms = [
                " * ".join(
                    self._nested(
                        [axis], curve.reshape(axis.solve.shape[:2]) * axis.solve.any(axis=2)
                    )
                    for axis, curve in zip(axes, (left[:, k] * sizes[k], right[k]), strict=True)
                )
                for k in np.flatnonzero(sizes > ROUNDING * sizes[0])
            ]
            return sql.real(sql.total(terms))
        largest = np.abs(coefs).max(axis=tuple(range(1, len(shape), 2)), keepdims=True)
        coefs[np.abs(coefs) < ROUNDING * largest] = 0
        return self._nested(axes, coefs)

    def _nested(self, axes: list[Axis], coefs: Floats) -> str:
        sql = self._sql
        if not axes:
            return sql.number(coefs)
        arms = {
            cell: sql.polynomial(
                [self._nested(axes[1:], c) if c.any() else None for c in each], str(axes[0].t)
            )
            for cell, each in enumerate(coefs)
            if each.any()
        }
        return arms.get(0, "0") if axes[0].cell is None else sql.lookup(axes[0].cell, arms)

    def _axis(self, formula: Formula, f: int, in_pair: bool) -> Axis:
        factor = formula.factors[f]
        if (key := (f, in_pair and factor.levels is None)) not in self._axes:
            if not factor.rowwise:
                raise InputError(f"{factor.name} depends on the other rows, so it has no SQL.")
            try:
                self._axes[key] = axis = self._made(formula, factor, in_pair)
            except Untranslatable as piece:
                raise InputError(
                    f"{factor.name} has no SQL, as {piece} cannot be translated. Compute it as a "
                    "column of data before the fit."
                ) from None
            self._needed.append(str(axis.t or axis.cell))
        return self._axes[key]

    def _made(self, formula: Formula, factor: Factor, in_pair: bool) -> Axis:
        sql, code = self._sql, factor.code
        value: Value
        if isinstance(code, Expression):
            value = Translator(sql, formula, code).value(code.program.tree)
        else:
            value = read(sql, formula, code.name)
        gaps = (sql.read(name, schema_of(formula, name)) for name in code.required)
        gap = " OR ".join(f"{x} IS NULL" for x in gaps) or "1 = 0"
        if factor.levels is not None:
            return _of_levels(sql, factor, value, gap)
        basis = formula.basis_of(factor)
        if in_pair and factor.margin is not None and factor.margin.knots is not None:
            pieces: Pieces | None = Pieces(factor.margin.knots, 1, 0)
        elif basis is not None:
            pieces = basis.transform.pieces(basis.state)
        else:
            pieces = Pieces(np.zeros(0), 1, 1) if factor.width(False) == 1 else None
        if pieces is None:
            raise Untranslatable("its basis")
        axis = _of_numbers(sql, sql.finite(numeric(sql, value)), pieces, gap, factor.keeps_gaps)
        return (
            axis
            if basis is None
            else axis._replace(points=basis._replace(x=np.asarray(axis.points)))
        )


def _of_levels(sql: Query, factor: Factor, value: Value, gap: str) -> Axis:
    count, levels = len(factor.levels or ()), list[Any](factor.keys or factor.levels or ())
    levels = levels[: count - factor.gap_level]
    if factor.keys is not None:
        levels = [*map(_from_key, levels)]
    elif isinstance(value, Crossed):
        if not value.by_name:
            raise Untranslatable("an interaction inside other code")
        parts = (re.findall(r"((?:\\.|[^\\:])*):", f"{level}:", re.DOTALL) for level in levels)
        levels = [tuple(re.sub(r"\\(.)", r"\1", part) for part in each) for each in parts]
    found = place(sql, value, levels)
    of_gap = count - 1 if factor.gap_level else count + (not factor.random)
    arms = f"WHEN {gap} THEN {of_gap if factor.keeps_gaps else 'NULL'}"
    arms += f" WHEN {found} < {len(levels)} THEN {found}"
    arms += f" WHEN {found} = {len(levels)} THEN {count}" * factor.takes_unseen
    reached = np.append(np.ones(count), [factor.takes_unseen, factor.keeps_gaps and of_gap > count])
    return Axis(sql.let(f"CASE {arms} END"), None, np.arange(count + 2), reached[:, None, None])


def _from_key(key: str) -> Any:
    """A cell's key as a level, or as a tuple of them."""
    try:
        return ast.literal_eval(
            re.sub(f"{STRING}|{MISSING}", lambda m: "None" if m[0] == MISSING else m[0], key)
        )
    except (ValueError, SyntaxError):
        raise Untranslatable(f"the level {show(key)}") from None


def _of_numbers(sql: Query, x: str, pieces: Pieces, gap: str, keeps_gaps: bool) -> Axis:
    breaks, size = pieces.breaks, max(pieces.degree, pieces.outer) + 1
    span = float(np.ptp(breaks) or np.abs(breaks).max() or 1) if len(breaks) else 1.0
    if pieces.periodic and len(breaks) > 1:
        first, period = sql.number(breaks[0]), sql.number(span)
        x = sql.real(f"{x} - {period} * FLOOR(({x} - {first}) / {period})")
    if len(breaks):
        origins, widths = np.append(breaks[0], breaks), np.r_[-span, np.diff(breaks), span]
        degrees = [pieces.outer, *[pieces.degree] * (len(breaks) - 1), pieces.outer]
    else:
        origins, widths, degrees = np.zeros(1), np.ones(1), [pieces.outer]
    points, solve = (
        np.full((len(degrees) + keeps_gaps, size), np.nan),
        np.zeros((len(degrees) + keeps_gaps, size, size)),
    )
    solve[len(degrees) :, 0, 0], places = 1, []
    for k, (origin, width, degree) in enumerate(zip(origins, widths, degrees, strict=True)):
        nodes = (1 - np.cos(np.pi * (np.arange(degree + 1) + 0.5) / (degree + 1))) / 2
        points[k] = np.resize(
            origin + width * nodes if len(breaks) else np.arange(degree + 1), size
        )
        powers = np.vander((points[k, : degree + 1] - origin) / width, increasing=True)
        solve[k, : degree + 1, : degree + 1] = (
            np.linalg.pinv(powers) if len(breaks) else np.linalg.inv(powers)
        )
        moved = f"({x} - {sql.number(origin)}) / {sql.number(width)}" if len(breaks) else x
        places.append(moved if degree else "0")
    tests = [f"{x} < {sql.number(edge)}" for edge in breaks] + [f"{x} IS NOT NULL"]

    def by_cell(of_gap: object, values: Sequence[object]) -> str:
        arms = (f"WHEN {test} THEN {value}" for test, value in zip(tests, values, strict=True))
        return f"CASE WHEN {gap} THEN {of_gap if keeps_gaps else 'NULL'} {' '.join(arms)} END"

    cell = sql.let(by_cell(len(degrees), range(len(degrees)))) if len(points) > 1 else None
    t = sql.real(by_cell(0, places)) if size > 1 or cell is None else None
    return Axis(cell, t, points.ravel(), solve, len(breaks) > 0)

"""What a formula learns from its training rows: which are usable, and their levels and knots."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from glfit._data.frames import Frame
from glfit._data.kinds import Column, Labels
from glfit._data.rows import Sums, Table
from glfit._data.schema import Schema
from glfit._families import Family
from glfit._families.risk_sets import STRATUM
from glfit._formula.encode import fills, gaps, pairing, screening
from glfit._formula.encode.factors import Encoded, Factor
from glfit._formula.encode.formula import Formula, option_values, response_numbers
from glfit._formula.encode.level_counts import LevelCounts
from glfit._formula.encode.rarity import rare_levels
from glfit._formula.encode.roles import Roles
from glfit._formula.encode.rowwise import is_rowwise
from glfit._formula.encode.screening import Tally, Usable
from glfit._formula.evaluate.expression import Expression, Value
from glfit._formula.parse.dot import Variety
from glfit._runtime import limits
from glfit._runtime.collector import uncollected
from glfit._runtime.errors import InputError, listing
from glfit._terms import word_for


class Screened(NamedTuple):
    """The usable rows of some training data."""

    frame: Frame
    usable: Usable


def screen(formula: Formula, frame: Frame, roles: Roles, missing: str) -> Screened:
    """Drop the rows that have a gap or no weight."""
    lacking = formula.gaps(frame, range(len(formula.factors)), missing == "raise")
    usable = screening.screen(frame.index, lacking, roles, partial(option_values, frame), missing)
    if len(usable.kept) < frame.n:
        response = {name: frame.columns[name] for name in formula.factors[0].code.columns}
        usable = usable._replace(whole=Frame(frame.index, response))
        frame = frame.take(usable.kept)
    if needs := [factor.code.required for factor in formula.factors if factor.keeps_gaps]:
        kept = gaps.KeptGaps.of(frame, needs, usable.weights, usable.counts)
        usable = usable._replace(tally=usable.tally._replace(kept=kept))
    return Screened(replace(frame, counts=usable.counts), usable)


def _response_as_given(formula: Formula, rows: Screened) -> Value | None:
    """The response on all rows, from which its coding is read, if some were dropped.

    A row may have been given weight 0 because it holds nonsense, so that is no error.
    """
    with suppress(InputError):
        if rows.usable.whole is not None:
            return formula.factors[0].code.evaluate(rows.usable.whole, "train")
    return None


def count_levels(
    formula: Formula, k: int, labels: Labels | None, rows: Screened
) -> LevelCounts | None:
    """Count a factor's `labels` on the usable rows. The response also notes dropped ones."""
    usable, factor = rows.usable, formula.factors[k]
    level_counts = (
        None if labels is None else LevelCounts.of(labels, usable.precisions, usable.counts)
    )
    if k or (labels is None and rows.frame.n):
        return level_counts
    value = _response_as_given(formula, rows)
    if not isinstance(value, Column) or not (factor.categorical or isinstance(value, Labels)):
        return level_counts
    given = LevelCounts.as_given(value.labels())
    if level_counts is None:
        return given
    # Code such as cut(y, 3) gives other levels on all rows than on the usable ones. Then only
    # the usable rows count.
    return given + level_counts if given.given >= level_counts.rows.keys() else level_counts


@uncollected()
def learn(formula: Formula, rows: Screened, family: Family) -> Table:
    """Learn from all the training rows at once, and return them."""
    frame, usable = rows
    if formula.undecided:
        formula.settle(Variety.of(frame, formula.undecided))
    check_bases(formula, frame)
    values = {k: _learn_factor(formula, k, rows, family) for k in range(len(formula.factors))}
    add_indicators(formula, usable.tally)
    added = range(len(values), len(formula.factors))
    values |= {k: _learn_factor(formula, k, rows, family) for k in added}
    learn_schemas(formula, frame)
    formula.lay_out()
    fills.learn(formula.factors, fills.sums(formula.factors, values, usable.weights))
    pairing.learn_margins(formula.factors, formula.variety, usable.tally)
    formula.rare = rare_levels(
        formula.factors, formula.terms, values, usable.tally.observations, usable.counts
    )
    return _table(formula, rows, family, values)


def _learn_factor(formula: Formula, k: int, rows: Screened, family: Family) -> Encoded:
    (frame, usable), factor = rows, formula.factors[k]
    value = _learnt(factor, frame)
    labels = factor.labels(value, frame.index, formula.is_term(k))
    if (level_counts := count_levels(formula, k, labels, rows)) is None:
        factor.learn_numbers(value)
    else:
        learn_levels(formula, k, level_counts, family, usable.tally)
    encoded = factor.encode(value if labels is None else labels, frame.index)
    factor.rowwise = is_rowwise(factor, encoded, frame, usable.tally.given)
    if usable.counts is not None and not factor.rowwise:
        raise InputError(
            f"{factor.name} depends on the other rows, and would not see that freq_weights "
            "repeat them. Compute it as a column of data before the fit."
        )
    return encoded


def check_bases(formula: Formula, frame: Frame) -> None:
    """Refuse a product of bases that is too wide, before the bases are computed."""
    head, widths = frame.take(np.arange(min(frame.n, 2))), dict[int, int]()
    for term in formula.terms:
        for part in (part for part in term.parts if len(part) > 1):
            widths |= {f: formula.factors[f].basis_width(head) for f in part if f not in widths}
            what, width = term.name + " has {} columns", math.prod(widths[f] for f in part)
            limits.check(width, limits.GROUP, what, "Use smaller bases, such as k=20.")


def learn_levels(
    formula: Formula, k: int, level_counts: LevelCounts, family: Family, tally: Tally
) -> None:
    if k == 0:
        level_counts.check_classes(formula.response, family)
    if k in formula.offsets:
        found = listing(level_counts.present)
        raise InputError(f"The offset {formula.factors[k].name} must be numbers, not {found}.")
    factor = formula.factors[k]
    direction = next((term.direction for term in formula.terms if term.parts == [(k,)]), 0)
    if direction and not factor.transform:
        _check_order(factor.name, direction, level_counts)
    lacking = tally.kept.weight[tuple(factor.code.required)] * factor.keeps_gaps
    factor.learn_levels(level_counts, k == 0, lacking)


def add_indicators(formula: Formula, tally: Tally) -> None:
    formula.kept_gaps = dict(tally.kept.rows.most_common())
    formula.terms = fills.with_indicators(formula.terms, formula.factors, formula.kept_gaps)


def sums_for_fills(formula: Formula, rows: Screened) -> Sums:
    values = formula.encode(rows.frame, fills.filled(formula.factors), "train")
    return fills.sums(formula.factors, values, rows.usable.weights)


def learn_schemas(formula: Formula, frame: Frame) -> None:
    """Remember what each column holds, with a factor's order where code may depend on it."""
    codes = [f.code for f in formula.factors if isinstance(f.code, Expression)]
    in_python = {name for code in codes if code.source.calls_python for name in code.columns}
    compared = {name for code in codes if code.source.compares_order for name in code.columns}
    formula.schemas = {
        name: Schema.of(column, name in in_python, name in compared)
        for name, column in frame.columns.items()
    }


def rare_from_sample(formula: Formula, sample: Frame, tally: Tally) -> None:
    """Count the rare levels of rows that are not all at hand."""
    factors = formula.factors_of(range(len(formula.terms)))
    values = formula.encode(sample, factors, "train") if sample.n == tally.used else None
    formula.rare = rare_levels(
        formula.factors, formula.terms, values, tally.observations, sample.counts
    )


def table(formula: Formula, rows: Screened, family: Family) -> Table:
    """Training rows, after the formula has learnt from them and from others."""
    return _table(
        formula, rows, family, formula.encode(rows.frame, range(len(formula.factors)), "train")
    )


def _table(formula: Formula, rows: Screened, family: Family, values: dict[int, Encoded]) -> Table:
    (frame, usable), y = rows, response_numbers(values[0])
    given = _response_as_given(formula, rows) if family.survival else None
    given = given if isinstance(given, np.ndarray) else y
    y, weights = screening.response(
        y, given, usable.precisions, usable.counts, formula.response, family, frame.index
    )
    if formula.strata:
        y[:, STRATUM] = formula.stratum(values)
    matrix = partial(formula.columns.matrix, values, frame.n, None)
    if formula.search is not None:
        matrix = partial(pairing.with_margins, matrix, formula.factors, values)
    offset = formula.whole_offset(values, usable.offset, frame)
    return Table(
        matrix, y, weights, offset, frame.index, formula.layout.n_dense, counts=usable.counts
    )


def _check_order(name: str, direction: int, level_counts: LevelCounts) -> None:
    levels = level_counts.levels
    declared = level_counts.ordered and level_counts.order is not None
    if not declared and sorted(v for v in levels if not isinstance(v, str)) != levels:
        raise InputError(
            f"{name} cannot be {word_for(direction)}: its levels ({listing(levels)}) have no "
            "order. Give one, as in ordered(g, levels=c('low', 'mid', 'high'))."
        )
    limits.check(len(levels), limits.ORDERED, name + " has {} levels", "Write s(x) for a number.")


def _learnt(factor: Factor, frame: Frame) -> Value:
    """The value on the training rows. A summary such as mean(x) is of all their observations."""
    code, value = factor.code, factor.evaluate(frame, "learn")
    if frame.counts is None or not isinstance(code, Expression):
        return value
    if not any("value" in state for state in code.states.values()):
        return value
    what, advice = f"{code.name} sums up {{}} observations", "Compute that number first."
    limits.check(int(frame.counts.sum()), limits.REPEATED, what, advice)
    repeated = frame.take(np.arange(frame.n).repeat(frame.counts.astype(int)), code.columns)
    code.states.clear()
    factor.evaluate(replace(repeated, counts=None), "learn")
    return factor.evaluate(frame, "train")

"""Teaching a formula on a Dask frame.

One pass learns levels, ranges and knots and keeps a small sample. It is drawn in the order of the
rows' hashes, so a shuffle does not change it. Every later pass is a sum over `Partitions`.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glfit._data import lazy
from glfit._data.frames import Frame, open_table
from glfit._data.partitions import Fingerprint, PartitionRows, Partitions
from glfit._data.rows import Sums
from glfit._families import Family
from glfit._formula.encode import fills, learning, pairing
from glfit._formula.encode.factors import DATE_LIKE
from glfit._formula.encode.formula import Formula
from glfit._formula.encode.gaps import incomplete
from glfit._formula.encode.learning import Screened
from glfit._formula.encode.level_counts import LevelCounts
from glfit._formula.encode.rowwise import is_rowwise
from glfit._formula.encode.screening import Tally
from glfit._formula.evaluate.expression import Expression, Sketched, Survey, Variable
from glfit._formula.parse.dot import Variety
from glfit._runtime.errors import InputError

SAMPLE = 20_000  # rows kept for plots and prediction intervals


class FormulaReader(NamedTuple):
    """The `Reader` of a formula."""

    formula: Formula
    family: Family
    missing: str

    @property
    def inputs(self) -> list[str]:
        return self.formula.inputs

    def usable(self, part: pd.DataFrame) -> PartitionRows:
        rows = self.screen(part)
        table = partial(learning.table, self.formula, rows, self.family)
        return PartitionRows(rows.frame, rows.usable.kept, table)

    def screen(self, part: pd.DataFrame) -> Screened:
        formula = self.formula
        frame = open_table(part).read(formula.inputs)
        return learning.screen(formula, frame, formula.roles, self.missing)


@dataclass
class PartitionSummary:
    """What a pass learns from some partitions. They add."""

    tally: Tally
    fingerprint: Fingerprint = Fingerprint()
    sample: list[pd.DataFrame] = field(default_factory=list)
    sketches: dict[tuple[int, int], Sketched] = field(default_factory=dict)  # by factor and call
    levels_seen: dict[int, LevelCounts] = field(default_factory=dict)  # by factor
    nested: set[int] = field(default_factory=set)  # factors with a transform that waits on another

    def __add__(self, other: "PartitionSummary") -> "PartitionSummary":
        def merged(one: dict[Any, Any], two: dict[Any, Any]) -> dict[Any, Any]:
            return {key: lazy.add(one.get(key), two.get(key)) for key in one | two}

        return PartitionSummary(
            self.tally + other.tally,
            self.fingerprint + other.fingerprint,
            self.sample + other.sample,
            merged(self.sketches, other.sketches),
            merged(self.levels_seen, other.levels_seen),
            self.nested | other.nested,
        )


def _variety(reader: FormulaReader, part: pd.DataFrame, number: int) -> Variety:
    return Variety.of(reader.screen(part).frame, reader.formula.undecided)


def _sums_for_fills(reader: FormulaReader, part: pd.DataFrame, number: int) -> Sums:
    return learning.sums_for_fills(reader.formula, reader.screen(part))


def _survey(reader: FormulaReader, keep: int, part: pd.DataFrame, number: int) -> PartitionSummary:
    """Look at one partition for the factors that have not learnt yet, and sample `keep` rows."""
    rows, formula = reader.screen(part), reader.formula
    if not (frame := rows.frame).n:
        given = (
            learning.count_levels(formula, 0, None, rows)
            if formula.factors[0].suffixes is None
            else None
        )
        return PartitionSummary(rows.usable.tally, levels_seen={0: given} if given else {})
    learning.check_bases(formula, frame)
    hashes = lazy.row_hashes(frame)
    picks = np.random.default_rng(number).choice(frame.n, min(keep, frame.n), replace=False)
    sample = part.iloc[rows.usable.kept[np.argsort(hashes)[picks]]]
    found = PartitionSummary(rows.usable.tally, Fingerprint.of(hashes), [sample])
    for k, factor in enumerate(formula.factors):
        if factor.suffixes is None and not incomplete(frame, factor.code.required).all():
            value = factor.evaluate(frame, "learn", survey := Survey())
            found.sketches |= {(k, call): sketched for call, sketched in survey.sketches.items()}
            if survey.guessed - survey.sketches.keys():
                found.nested.add(k)
            elif not survey.guessed:
                labels = factor.labels(value, frame.index, formula.is_term(k))
                if (level_counts := learning.count_levels(formula, k, labels, rows)) is not None:
                    found.levels_seen[k] = level_counts
    return found


def _learn(reader: FormulaReader, found: PartitionSummary, sample: Frame) -> None:
    """Settle what one pass can."""
    formula = reader.formula
    for (k, call), (transform, sketch) in found.sketches.items():
        code = formula.factors[k].code
        assert isinstance(code, Expression)
        try:
            code.states[call] = transform.learn(sketch)
        except ValueError as error:
            raise InputError(f"Cannot compute {code.name}: {error}.") from None
    for k, factor in enumerate(formula.factors):
        if k in found.levels_seen and found.levels_seen[k].rows:
            learning.learn_levels(formula, k, found.levels_seen[k], reader.family, found.tally)
        elif factor.suffixes is None and k not in found.nested:
            value = factor.evaluate(sample, "learn", Survey())
            if factor.labels(value, sample.index, formula.is_term(k)) is None:
                factor.learn_numbers(value)


def _check_rowwise(formula: Formula, sample: Frame) -> None:
    for factor in formula.factors:
        if isinstance(factor.code, Expression):
            whole = factor.encoded(sample, "train", "nan")
            if not is_rowwise(factor, whole, sample, sample.n):
                raise InputError(
                    f"{factor.name} depends on other rows, so partitions would disagree. Make it a "
                    "column first."
                )


def _check_no_hidden_dates(formula: Formula, found: dict[int, LevelCounts], data: Any) -> None:
    """Dask makes text of date objects, and not every source tells that it did."""
    for k, level_counts in found.items():
        code = formula.factors[k].code
        texts = () if level_counts.declared else level_counts.rows
        dated = texts and all(DATE_LIKE.match(str(level)) for level in texts)
        if dated and isinstance(code, Variable) and code.name not in lazy.origins(data).text:
            raise InputError(
                f"Column {code.name!r} holds dates as text, which Dask also makes of date objects. "
                "Convert it with dask.dataframe.to_datetime, or wrap it in C() to make it a factor."
            )


class Learnt(NamedTuple):
    """A Dask frame after the formula has learnt from it."""

    rows: Partitions
    sample: Frame
    tally: Tally


def from_dask(reader: FormulaReader, given: Any) -> Learnt:
    """Teach the formula, in one pass for each depth of transforms."""
    formula, first = reader.formula, None
    if reader.family.survival:
        raise InputError(
            "A Cox model needs its rows in the order of time, so it cannot be fitted on a Dask "
            "frame. Call compute() on the columns that it uses."
        )
    if given_as_values := [name for name, role in formula.roles._asdict().items() if role is True]:
        raise InputError(f"On a Dask frame, {' and '.join(given_as_values)} must name a column.")
    data = lazy.select(given, formula.inputs)
    if formula.undecided:
        formula.settle(lazy.sum_over(data, partial(_variety, reader), "values to smooth"))
    keep = -(-SAMPLE // data.npartitions)
    while any(factor.suffixes is None for factor in formula.factors):
        found = lazy.sum_over(data, partial(_survey, reader, keep), "levels and knots")
        (first := first or found.fingerprint).check(found.fingerprint)
        if found.tally.used < 2 or found.tally.used in found.tally.kept.rows.values():
            found.tally.check()
        sample = reader.screen(lazy.joined(found.sample))
        _check_no_hidden_dates(formula, found.levels_seen, given)
        _learn(reader, found, sample.frame)
        if all(factor.suffixes is not None for factor in formula.factors):
            learning.add_indicators(formula, found.tally)
    found.tally.check()
    _check_rowwise(formula, sample.frame)
    learning.learn_schemas(formula, sample.frame)
    formula.lay_out()
    if fills.filled(formula.factors):
        fills.learn(formula.factors, lazy.sum_over(data, partial(_sums_for_fills, reader), "means"))
    pairing.learn_margins(formula.factors, formula.variety, found.tally)
    learning.rare_from_sample(formula, sample.frame, found.tally)
    table = learning.table(formula, sample, reader.family)
    rows = Partitions(data, reader, found.fingerprint, found.tally.observations, table)
    return Learnt(rows, sample.frame, found.tally)

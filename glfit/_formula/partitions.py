"""Rows that live in a Dask DataFrame. Each partition becomes a `Table` wherever it is.

One pass learns levels, ranges and knots and keeps a small sample. Every later pass is a sum.
Samples and folds are drawn in the order of the rows' hashes, so a shuffle does not change them.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glfit._data import lazy
from glfit._data.frames import Frame, open_table
from glfit._data.given import complete_labels
from glfit._data.kinds import Labels, Level, rounded_level, sort_levels
from glfit._data.lazy import sum_over as _sum_over
from glfit._data.packed import Packing
from glfit._data.rows import Chunk, Rows, Sums, Table
from glfit._data.types import Array
from glfit._errors import InputError
from glfit._families import Family
from glfit._formula.census import Census
from glfit._formula.dot import Variety
from glfit._formula.expression import Expression, Sketched, Survey, Variable
from glfit._formula.factors import DATE_LIKE
from glfit._formula.formula import Formula, Screened
from glfit._formula.rowwise import is_rowwise
from glfit._formula.screening import Tally

SAMPLE = 20_000  # rows kept for plots and prediction intervals


class Reader(NamedTuple):
    """What a worker needs to make rows of a partition."""

    formula: Formula
    family: Family
    missing: str

    def screen(self, part: pd.DataFrame) -> Screened:
        formula = self.formula
        frame = open_table(part).read(formula.inputs)
        return formula.screen(frame, formula.roles, self.missing)


@dataclass(frozen=True)
class Fingerprint:
    """The number of usable rows and the sum of their hashes, which every pass must repeat."""

    rows: int = 0
    digest: int = 0

    @classmethod
    def of(cls, hashes: Array) -> "Fingerprint":
        return cls(len(hashes), int(hashes.sum()))

    def __add__(self, other: "Fingerprint") -> "Fingerprint":
        return Fingerprint(self.rows + other.rows, (self.digest + other.digest) % 2**64)

    def check(self, now: "Fingerprint") -> None:
        if now != self:
            change = f"it had {self.rows:,} usable rows, and now has {now.rows:,}"
            raise InputError(
                "The data changed during the fit: "
                f"{'its values differ between passes' if now.rows == self.rows else change}. Call "
                "persist() on the frame first, or write it to Parquet."
            )


@dataclass
class Findings:
    """What a pass learns from some partitions. Findings add."""

    tally: Tally
    fingerprint: Fingerprint = Fingerprint()
    sample: list[pd.DataFrame] = field(default_factory=list)
    sketches: dict[tuple[int, int], Sketched] = field(default_factory=dict)  # by factor and call
    censuses: dict[int, Census] = field(default_factory=dict)  # by factor
    nested: set[int] = field(default_factory=set)  # factors with a transform that waits on another

    def __add__(self, other: "Findings") -> "Findings":
        def merged(one: dict[Any, Any], two: dict[Any, Any]) -> dict[Any, Any]:
            return {key: lazy.add(one.get(key), two.get(key)) for key in one | two}

        return Findings(
            self.tally + other.tally,
            self.fingerprint + other.fingerprint,
            self.sample + other.sample,
            merged(self.sketches, other.sketches),
            merged(self.censuses, other.censuses),
            self.nested | other.nested,
        )


def _variety(reader: Reader, part: pd.DataFrame, number: int) -> Variety:
    return Variety.of(reader.screen(part).frame, reader.formula.undecided)


def _survey(reader: Reader, keep: int, part: pd.DataFrame, number: int) -> Findings:
    """Look at one partition for the factors that have not learnt yet, and sample `keep` rows."""
    rows, formula = reader.screen(part), reader.formula
    if not (frame := rows.frame).n:
        given = formula.census(0, None, rows) if formula.factors[0].suffixes is None else None
        return Findings(rows.usable.tally, censuses={0: given} if given else {})
    formula.check_bases(frame)
    hashes = lazy.row_hashes(frame)
    picks = np.random.default_rng(number).choice(frame.n, min(keep, frame.n), replace=False)
    sample = part.iloc[rows.usable.kept[np.argsort(hashes)[picks]]]
    found = Findings(rows.usable.tally, Fingerprint.of(hashes), [sample])
    for k, factor in enumerate(formula.factors):
        if factor.suffixes is None:
            value = factor.code.evaluate(frame, "learn", survey := Survey())
            found.sketches |= {(k, call): sketched for call, sketched in survey.sketches.items()}
            if survey.guessed - survey.sketches.keys():
                found.nested.add(k)
            elif not survey.guessed:
                labels = factor.labels(value, frame.index, formula.is_term(k))
                if (census := formula.census(k, labels, rows)) is not None:
                    found.censuses[k] = census
    return found


def _learn(reader: Reader, found: Findings, sample: Frame) -> None:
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
        if k in found.censuses and found.censuses[k].rows:
            formula.learn_levels(k, found.censuses[k], reader.family)
        elif factor.suffixes is None and k not in found.nested:
            value = factor.code.evaluate(sample, "learn", Survey())
            if factor.labels(value, sample.index, formula.is_term(k)) is None:
                factor.learn_numbers(value)


def _check_rowwise(formula: Formula, sample: Frame) -> None:
    for factor in formula.factors:
        if isinstance(factor.code, Expression):
            whole = factor.encode(factor.code.evaluate(sample, "train"), sample.index, "nan")
            if not is_rowwise(factor, whole, sample, sample.n):
                raise InputError(
                    f"{factor.name} depends on other rows, so partitions would disagree. Make it a "
                    "column first."
                )


def _check_no_hidden_dates(formula: Formula, found: dict[int, Census], data: Any) -> None:
    """Dask makes text of date objects, and not every source tells that it did."""
    for k, census in found.items():
        code = formula.factors[k].code
        texts = () if census.declared else census.rows
        dated = texts and all(DATE_LIKE.match(str(level)) for level in texts)
        if dated and isinstance(code, Variable) and code.name not in lazy.origins(data).text:
            raise InputError(
                f"Column {code.name!r} holds dates as text, which Dask also makes of date objects. "
                "Convert it with dask.dataframe.to_datetime, or wrap it in C() to make it a factor."
            )


class Learnt(NamedTuple):
    """A Dask frame after the formula has learnt from it."""

    rows: "Partitions"
    sample: Frame
    tally: Tally


def from_dask(reader: Reader, given: Any) -> Learnt:
    """Teach the formula, in one pass for each depth of transforms."""
    formula, first = reader.formula, None
    if reader.family.survival:
        raise InputError(
            "A Cox model needs its rows in the order of time, so it cannot be fitted on a Dask "
            "frame. Call compute() on the columns that it uses."
        )
    if given_as_values := [name for name, own in formula.roles._asdict().items() if own is True]:
        raise InputError(f"On a Dask frame, {' and '.join(given_as_values)} must name a column.")
    data = lazy.select(given, formula.inputs)
    if formula.undecided:
        formula.settle(_sum_over(data, partial(_variety, reader), "values to smooth"))
    keep = -(-SAMPLE // data.npartitions)
    while any(factor.suffixes is None for factor in formula.factors):
        found = _sum_over(data, partial(_survey, reader, keep), "levels and knots")
        (first := first or found.fingerprint).check(found.fingerprint)
        if found.tally.used < 2:
            found.tally.check()
        sample = reader.screen(lazy.joined(found.sample))
        _check_no_hidden_dates(formula, found.censuses, given)
        _learn(reader, found, sample.frame)
    found.tally.check()
    _check_rowwise(formula, sample.frame)
    formula.learn_schemas(sample.frame)
    formula.lay_out()
    formula.rare_from_sample(sample.frame, found.tally)
    table = formula.table(sample, reader.family)
    rows = Partitions(data, reader, found.fingerprint, found.tally.observations, table)
    return Learnt(rows, sample.frame, found.tally)


class Deal(NamedTuple):
    """Random folds."""

    n_folds: int
    seed: int
    by_class: bool


class ByColumn(NamedTuple):
    """Folds that a column names."""

    name: str
    places: dict[Level, int]

    def folds(self, part: pd.DataFrame, rows: Screened) -> Array:
        labels = _fold_labels(self.name, part, rows)
        places = [self.places.get(rounded_level(level), -1) for level in labels.levels]
        if ((folds := np.array(places)[labels.codes]) < 0).any():
            raise InputError(
                f"The column {self.name!r} changed during the fit. Call persist() first."
            )
        return folds


def _fold_labels(name: str, part: pd.DataFrame, rows: Screened) -> Labels:
    column = open_table(part).read([name]).columns[name].take(rows.usable.kept)
    return complete_labels(column, rows.frame.index, "cv", "fold label")


def _folds_present(reader: Reader, name: str, part: pd.DataFrame, number: int) -> Counter[Level]:
    return Counter(map(rounded_level, _fold_labels(name, part, reader.screen(part)).used()))


def folds_by_column(rows: Rows, given: Any, name: str) -> tuple["Partitions", int]:
    """The rows in the folds that a column of the frame `given` names, and the number of those."""
    assert isinstance(rows, Partitions)
    data = lazy.select(given, list(dict.fromkeys([*rows.reader.formula.inputs, name])))
    levels = sort_levels(_sum_over(data, partial(_folds_present, rows.reader, name), "folds"))
    folds = ByColumn(name, {level: k for k, level in enumerate(levels)})
    return replace(rows, data=data, folds=folds), len(levels)


@dataclass(frozen=True)
class Partitions:
    """The `Rows` of a Dask frame."""

    data: Any
    reader: Reader
    fingerprint: Fingerprint
    nobs: int
    sample: Table
    changes: tuple[Callable[[Chunk], Chunk], ...] = ()
    folds: Deal | ByColumn | None = None
    packing: Packing | None = None
    lazy = True

    @property
    def n(self) -> int:
        return self.fingerprint.rows

    def local(self) -> Table:
        return replace(self.sample, changes=self.changes)

    def through(self, change: Callable[[Chunk], Chunk]) -> "Partitions":
        return replace(self, changes=(*self.changes, change))

    def packed(self, packing: Packing) -> "Partitions":
        return replace(self, packing=packing)

    def dealt(self, folds: int, seed: Any, by_class: bool = False) -> "Partitions":
        return replace(
            self, folds=Deal(folds, int(np.random.default_rng(seed).integers(2**62)), by_class)
        )

    def total(self, function: Callable[[Chunk], Any]) -> Any:
        work = partial(
            _partition_total, self.reader, self.changes, self.packing, self.folds, function
        )
        fingerprint, value = _sum_over(self.data, work, "partitions") or (Fingerprint(), None)
        self.fingerprint.check(fingerprint)
        return value

    def series(self, function: Callable[[Chunk], Array], name: str | None = None) -> Any:
        empty = pd.Series([], lazy.empty(self.data).index, float, name)
        work = partial(_partition_series, self.reader, self.changes, function, empty)
        return lazy.map_over(self.data, work, empty)

    def frame(self, function: Callable[[Chunk], Array], columns: pd.Index) -> Any:
        empty = pd.DataFrame(np.zeros((0, len(columns))), lazy.empty(self.data).index, columns)
        work = partial(_partition_series, self.reader, self.changes, function, empty)
        return lazy.map_over(self.data, work, empty)


def _partition_series(
    reader: Reader,
    changes: tuple[Callable[[Chunk], Chunk], ...],
    function: Callable[[Chunk], Array],
    empty: pd.Series | pd.DataFrame,
    part: pd.DataFrame,
) -> pd.Series | pd.DataFrame:
    if not (rows := reader.screen(part)).frame.n:
        return empty
    table = replace(reader.formula.table(rows, reader.family), changes=changes)
    if isinstance(empty, pd.DataFrame):
        return table.frame(function, empty.columns)
    return table.series(function).rename(empty.name)


def _partition_total(
    reader: Reader,
    changes: tuple[Callable[[Chunk], Chunk], ...],
    packing: Packing | None,
    folds: Deal | ByColumn | None,
    function: Callable[[Chunk], Any],
    part: pd.DataFrame,
    number: int,
) -> Sums | None:
    """The partition's fingerprint, and the sum of `function` over its chunks."""
    if not (rows := reader.screen(part)).frame.n:
        return None
    table, hashes = reader.formula.table(rows, reader.family), lazy.row_hashes(rows.frame)
    if isinstance(folds, ByColumn):
        table = replace(table, fold=folds.folds(part, rows))
    elif folds is not None:
        order = np.argsort(hashes)
        dealt = table.take(order).dealt(folds.n_folds, [folds.seed, number], folds.by_class)
        assert dealt.fold is not None
        # Rows in their own order are built faster, but counts have made other rows.
        plain = table.counts is None
        table = replace(table, fold=dealt.fold[np.argsort(order)]) if plain else dealt
    total = replace(table, changes=changes, packing=packing).total(function, workers=1)
    return Sums((Fingerprint.of(hashes), total))

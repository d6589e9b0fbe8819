"""Rows that live in a Dask DataFrame. Each partition becomes a `Table` wherever it is.

One pass learns levels, ranges and knots and keeps a small sample. Every later pass is a sum.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, NamedTuple

import dask
import numpy as np
import pandas as pd
from dask.callbacks import Callback

from glfit._data import threads
from glfit._data.families import Family
from glfit._data.progress import Bar
from glfit._data.rows import Chunk, Sums, Table
from glfit._data.types import Array
from glfit._errors import GlfitError, InputError
from glfit._formula.expression import Expression, Survey
from glfit._formula.factors import Census
from glfit._formula.formula import Formula, Screened
from glfit._formula.frames import Frame, column_names
from glfit._formula.screening import Tally

SAMPLE = 20_000  # rows kept for plots and prediction intervals


def select(data: Any, names: list[str]) -> Any:
    """The named columns alone, so that Dask reads no others."""
    Frame.read(data._meta, names)  # names any that are missing
    wanted = set(names)
    return data[
        [own for own, name in zip(data.columns, column_names(data), strict=True) if name in wanted]
    ]


def _add(*values: Any) -> Any:
    present = [value for value in values if value is not None]
    return reduce(operator.add, present) if present else None


def _run(function: Callable[[pd.DataFrame, int], Any], part: pd.DataFrame, number: int) -> Any:
    with threads.managed(large=False):  # Dask runs the partitions side by side
        return function(part, number)


def _sum_over(data: Any, function: Callable[[pd.DataFrame, int], Any], label: str) -> Any:
    """One pass. The sum is a fixed tree, so the result does not depend on scheduling."""
    shared = dask.delayed(partial(_run, function), pure=False, name="glfit")
    level = leaves = [shared(part, number) for number, part in enumerate(data.to_delayed())]
    while len(level) > 1:
        level = [dask.delayed(_add)(*level[k : k + 8]) for k in range(0, len(level), 8)]
    try:
        with Bar(label, len(leaves)) as bar:
            return _compute(level[0], leaves, bar)
    except GlfitError:
        raise
    except Exception as error:
        raise InputError(
            f"A partition could not be read, so nothing was fitted. {type(error).__name__}: {error}"
        ) from error


def _compute(total: Any, leaves: list[Any], bar: Bar) -> Any:
    client = getattr(dask.base.get_scheduler(), "__self__", None)
    if not hasattr(client, "scheduler_info"):
        keys = {leaf.key for leaf in leaves}
        with Callback(posttask=lambda key, *_: bar.step() if key in keys else None):
            return total.compute(optimize_graph=False)
    from distributed import as_completed

    assert client is not None
    result, *marks = client.compute([total, *(dask.delayed(type)(leaf) for leaf in leaves)])
    try:
        for mark in as_completed(marks):
            if mark.status == "error":
                break
            bar.step()
        return result.result()
    finally:
        client.cancel([result, *marks])


class _Merged(dict[Any, Any]):
    """A dict that adds entry by entry."""

    def __add__(self, other: "_Merged") -> "_Merged":
        return _Merged({key: _add(self.get(key), other.get(key)) for key in {**self, **other}})


class Reader(NamedTuple):
    formula: Formula
    family: Family
    missing: str

    def screen(self, part: pd.DataFrame) -> Screened:
        return self.formula.screen(part, self.formula.weights, self.formula.offset, self.missing)

    def table(self, part: pd.DataFrame) -> Table | None:
        rows = self.screen(part)
        return self.formula.table(rows, self.family) if rows.frame.n else None


def _survey(reader: Reader, keep: int, part: pd.DataFrame, number: int) -> _Merged:
    rows = reader.screen(part)
    found = _Merged(tally=rows.tally)
    if not rows.frame.n:
        return found
    picks = np.sort(
        np.random.default_rng(number).choice(rows.kept, min(keep, len(rows.kept)), replace=False)
    )
    found["sample"] = [part.iloc[picks]]
    for k, factor in enumerate(reader.formula.factors):
        if factor.suffixes is None:
            survey = Survey({}, set())
            value = factor.code.evaluate(rows.frame, survey)
            for call, (transform, sketch) in survey.sketches.items():
                found[k, call] = Sums((sketch, [transform]))
            if survey.guessed - survey.sketches.keys():
                found["nested", k] = 1
            elif (
                not survey.guessed
                and (labels := factor.labels(value, rows.frame, reader.formula.is_term(k)))
                is not None
            ):
                found["census", k] = Census.of(labels, rows.weights)
    return found


def from_dask(reader: Reader, data: Any) -> tuple["Partitions", Frame, Tally]:
    """Teach the formula, and return the rows, a sample of their columns, and the count."""
    formula = reader.formula
    if formula.weights is True or formula.offset is True:
        raise InputError("On a Dask frame, weights and offset must be names of columns.")
    data = select(data, formula.inputs)
    keep = -(-SAMPLE // data.npartitions)
    while any(factor.suffixes is None for factor in formula.factors):
        found = _sum_over(data, partial(_survey, reader, keep), "levels and knots")
        tally = found["tally"]
        if tally.used < 2:
            tally.check()
        sample = reader.screen(pd.concat(found["sample"]))
        for key, value in found.items():
            if isinstance(key[0], int):
                code = formula.factors[key[0]].code
                assert isinstance(code, Expression)
                try:
                    code.states[key[1]] = value[1][0].learn(value[0])
                except ValueError as error:
                    raise InputError(f"Cannot compute {code.name}: {error}.") from None
        for k, factor in enumerate(formula.factors):
            if ("census", k) in found:
                formula.learn_levels(k, found["census", k], reader.family)
            elif factor.suffixes is None and ("nested", k) not in found:
                value = factor.code.evaluate(sample.frame, Survey({}, set()))
                if factor.labels(value, sample.frame, formula.is_term(k)) is None:
                    factor.learn_numbers(value)
    tally.check()
    for factor in formula.factors:
        if not factor.code.plain:
            whole = factor.encode(factor.code.evaluate(sample.frame), sample.frame, "nan")
            formula.check_rowwise(factor, whole, sample.frame, sample.frame.n)
            if not factor.rowwise:
                raise InputError(
                    f"{factor.name} depends on other rows, so partitions would disagree. Make it a "
                    "column first."
                )
    formula.finish(sample.frame)
    return (
        Partitions(data, reader, tally.used, formula.table(sample, reader.family)),
        sample.frame,
        tally,
    )


@dataclass(frozen=True)
class Partitions:
    data: Any
    reader: Reader
    n: int
    sample: Table
    changes: tuple[Callable[[Chunk], Chunk], ...] = ()
    folds: tuple[int, int] | None = None  # their number, and the seed
    lazy = True

    def local(self) -> Table:
        return replace(self.sample, changes=self.changes)

    def through(self, change: Callable[[Chunk], Chunk]) -> "Partitions":
        return replace(self, changes=(*self.changes, change))

    def dealt(self, folds: int, seed: Any) -> "Partitions":
        return replace(self, folds=(folds, int(np.random.default_rng(seed).integers(2**62))))

    def total(self, function: Callable[[Chunk], Any]) -> Any:
        work = partial(_partition_total, self.reader, self.changes, self.folds, function)
        count, value = _sum_over(self.data, work, "partitions") or (0, None)
        if count != self.n:
            raise InputError(
                f"The data changed during the fit: it had {self.n:,} usable rows, and now has "
                f"{count:,}."
            )
        return value

    def series(self, function: Callable[[Chunk], Array], name: str | None = None) -> Any:
        empty = pd.Series([], self.data._meta.index, float, name)
        return map_over(
            self.data, partial(_partition_series, self.reader, self.changes, function, empty), empty
        )


def map_over(data: Any, function: Callable[[pd.DataFrame], Any], empty: Any) -> Any:
    """A lazy Series or frame, like `empty`, on the index of the data."""
    return data.map_partitions(function, meta=empty, enforce_metadata=False)


def _partition_series(
    reader: Reader,
    changes: tuple[Callable[[Chunk], Chunk], ...],
    function: Callable[[Chunk], Array],
    empty: pd.Series,
    part: pd.DataFrame,
) -> pd.Series:
    table = reader.table(part)
    return (
        empty
        if table is None
        else replace(table, changes=changes).series(function).rename(empty.name)
    )


def _partition_total(
    reader: Reader,
    changes: tuple[Callable[[Chunk], Chunk], ...],
    folds: tuple[int, int] | None,
    function: Callable[[Chunk], Any],
    part: pd.DataFrame,
    number: int,
) -> Sums | None:
    table = reader.table(part)
    if table is None:
        return None
    table = table if folds is None else table.dealt(folds[0], [folds[1], number])
    return Sums((table.n, replace(table, changes=changes).total(function, workers=1)))

"""From the variables that a user names to the averages that answer for them."""

import itertools
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from glfit._data.conversion import to_column, undeclared
from glfit._data.frames import Frame
from glfit._data.kinds import Column, Labels, Numbers, Times
from glfit._data.types import Floats
from glfit._formula.encode.encoder import Encoder
from glfit._formula.encode.factors import Factor
from glfit._formula.encode.formula import Formula
from glfit._formula.evaluate.crossing import whole
from glfit._inference.grids import examples
from glfit._inference.listing import reference_level
from glfit._inference.marginal_effects import (
    Averages,
    Question,
    Setting,
    columns_by_name,
    frame_of_matrix,
)
from glfit._runtime.errors import InputError, listing, show, suggest, warn

STEP, LEAST_STEP = 1e-5, 1e-9  # of a central difference, in standard deviations
MOST_VALUES = 30  # of a number that enters through levels alone, and is then taken for a factor
PATTERNS = ("reference", "pairwise", "sequential")


class Plan:
    """Gathers the `settings` and the `questions`."""

    def __init__(self, encoder: Encoder, rows: Averages) -> None:
        self._encoder, self._rows = encoder, rows
        self.settings, self.questions = list[Setting](), list[Question]()
        self._using: dict[str, list[Factor]] = {}
        if isinstance(encoder, Formula):
            for factor in (
                encoder.factors[f] for f in encoder.factors_of(range(len(encoder.terms)))
            ):
                for name in factor.code.columns:
                    self._using.setdefault(name, []).append(factor)
        else:
            self._using = {name: [] for name in columns_by_name(encoder)}

    def _asked(self, variables: Any) -> dict[str, Any]:
        if variables is None:
            return {c: None for c, using in self._using.items() if not any(f.random for f in using)}
        if not isinstance(variables, Mapping):
            several = pd.api.types.is_list_like(variables)
            variables = dict.fromkeys(variables if several else [variables])
        for name in variables:
            if name not in self._using:
                hint = suggest(name, self._using) or f" It has {listing(self._using)}."
                raise InputError(f"No term has the variable {show(name)}.{hint}")
            if odd := [factor.name for factor in self._using[name] if not factor.rowwise]:
                raise InputError(
                    f"{odd[0]} depends on the other rows, so {name} cannot be changed."
                )
        if not variables:
            raise InputError("variables is empty. Name at least one, or leave it out.")
        return dict(variables)

    def _column(self, name: str) -> Column:
        if (frame := self._rows.frame) is not None:
            return frame.columns[name]
        parts = self._rows.table.each(lambda c: frame_of_matrix(self._encoder, c.X, [name]))
        return Numbers(np.concatenate([part.columns[name].numbers() for part in parts]))

    def _read(self, name: str, values: list[Any]) -> Column:
        if isinstance(self._encoder, Formula):
            frame = self._encoder.frame_of({name: values})
            for factor in (f for f in self._using[name] if f.levels and f.code.columns == [name]):
                unseen = np.asarray(factor.encoded(frame, "predict", "nan")) == len(
                    factor.levels or ()
                )
                if unseen.any() and not factor.takes_unseen:
                    raise InputError(
                        f"{factor.name} has no level for {show(values[unseen.argmax()])}. It has "
                        f"{listing(factor.levels or ())}."
                    )
            return frame.columns[name]
        return Numbers(to_column(values).numbers(name))

    def _levels(self, name: str) -> tuple[Column, int] | None:
        """A factor's values in the model's order, and the reference; None for a number."""
        using = [factor for factor in self._using[name] if name in factor.code.required]
        for factor in (f for f in using if f.levels and f.code.columns == [name]):
            with suppress(InputError):
                count = len(factor.levels or ()) - factor.gap_level
                column = self._read(name, (factor.levels or [])[:count])
                codes = factor.encoded(Frame(pd.RangeIndex(count), {name: column}), "train")
                if np.array_equal(np.asarray(codes), range(count)) and all(f.levels for f in using):
                    return column, min(reference_level(factor), count - 1)
        column = self._column(name)
        labelled = isinstance(column, Labels) or getattr(column, "logical", False)
        if not labelled and not (using and all(factor.levels for factor in using)):
            return None
        labels = column.labels()
        codes, first = examples(labels if labels.declared else labels.sorted())
        return (
            (column.take(first[codes >= 0]), 0) if labelled or len(first) <= MOST_VALUES else None
        )

    def _is_indicator(self, name: str) -> bool:
        column = self._column(name)
        return isinstance(column, Numbers) and bool(
            np.isin(column.numbers()[~column.gaps()], (0, 1)).all()
        )

    def _add(self, setting: Setting) -> int:
        self.settings.append(setting)
        return len(self.settings) - 1

    def _contrasts(
        self, name: str, values: Column, pairs: list[tuple[int, int]], adjust: bool
    ) -> None:
        labels, first = [whole(level) for level in _shown(values)], len(self.settings)
        self.settings += [Setting({name: partial(_fixed, values, k)}) for k in range(len(values))]
        for a, b in pairs:
            names = {"term": name, "contrast": f"{labels[b]} - {labels[a]}"}
            weights = {first + b: 1.0, first + a: -1.0}
            self.questions.append(Question(names, weights, name if adjust else None))

    def _of_levels(self, name: str, values: Column, reference: int, pattern: str) -> None:
        every = range(len(values))
        pairs = {
            "reference": lambda: [(reference, k) for k in every if k != reference],
            "pairwise": lambda: list(itertools.combinations(every, 2)),
            "sequential": lambda: list(itertools.pairwise(every)),
        }[pattern]()
        self._contrasts(name, values, pairs, pattern == "pairwise")

    def slopes(self, variables: Any) -> None:
        if isinstance(variables, Mapping):
            raise InputError("avg_slopes takes names. For chosen values, use avg_comparisons.")
        for name in self._asked(variables):
            if levels := self._levels(name):
                self._of_levels(name, *levels, "reference")
                continue
            spread = float(np.nan_to_num(pd.Series(self._column(name).numbers()).std())) or 1.0
            if step := next((f for f in self._using[name] if self._jumps(f, name, spread)), None):
                message = (
                    f"{step.name} moves in steps, so {name} has no slope. Use avg_comparisons."
                )
                if variables is not None:
                    raise InputError(message)
                warn(message)
                continue
            setting = Setting(
                {name: partial(_nudged, spread, 1)}, name, partial(_nudged, spread, -1)
            )
            self.questions.append(
                Question({"term": name, "contrast": "dY/dX"}, {self._add(setting): 1})
            )

    def _jumps(self, factor: Factor, name: str, spread: float) -> bool:
        """Whether it is made of steps, or jumps where a row lies."""
        formula, frame = self._encoder, self._rows.frame
        assert isinstance(formula, Formula) and frame is not None
        if factor.levels:
            return name in factor.code.required
        basis = formula.basis_of(factor)
        if (pieces := basis and basis.transform.pieces(basis.state)) and not pieces.degree:
            return True

        def at(share: float) -> Floats:
            moved = {name: _nudged(spread, share, frame.columns[name])}
            value = factor.encoded(replace(frame, columns=frame.columns | moved), "train")
            return np.nan_to_num(np.asarray(getattr(value, "x", value)))

        far, near = (np.abs(at(share) - at(-share)) for share in (1, 0.1))
        return bool(((near > far / 2) & (far > STEP * np.abs(at(0)).max())).any())

    def comparisons(self, variables: Any) -> None:
        for name, how in self._asked(variables).items():
            if pd.api.types.is_list_like(how) and len(how) == 2 and len(set(how)) == 2:
                self._contrasts(name, self._read(name, list(how)), [(0, 1)], False)
            elif (levels := self._levels(name)) and (how is None or str(how) in PATTERNS):
                self._of_levels(name, *levels, how or "reference")
            elif how is None and self._is_indicator(name):  # 1 more would make a 2
                self._contrasts(name, self._read(name, [0, 1]), [(0, 1)], False)
            elif not levels and (
                how is None or (isinstance(how, Real) and np.isfinite(float(how)))
            ):
                by = 1.0 if how is None else float(how)
                ends = [self._add(Setting({name: partial(_shifted, v)}, name)) for v in (by, 0)]
                labels = {"term": name, "contrast": f"{by:+g}"}
                self.questions.append(Question(labels, dict(zip(ends, (1, -1), strict=True))))
            else:
                options = listing(PATTERNS) if levels else "a number to add"
                raise InputError(f"{name} takes two values, or {options}, and not {show(how)}.")

    def predictions(self, variables: Any) -> None:
        columns = {}
        for name, given in (self._asked(variables) if variables is not None else {}).items():
            if given is not None:
                listed = pd.api.types.is_list_like(given)
                columns[name] = self._read(name, list(given) if listed else [given])
            elif levels := self._levels(name):
                columns[name] = levels[0]
            elif self._is_indicator(name):
                columns[name] = self._read(name, [0, 1])
            else:
                raise InputError(
                    f"{name} is a number. Give its values, as in {{{name!r}: [1, 2]}}."
                )
        for places in itertools.product(*(range(len(column)) for column in columns.values())):
            chosen = dict(zip(columns, places, strict=True))
            setting = Setting({c: partial(_fixed, columns[c], k) for c, k in chosen.items()})
            labels = {name: _shown(columns[name])[k] for name, k in chosen.items()}
            self.questions.append(Question(labels, {self._add(setting): 1}))


def _shown(column: Column) -> list[Any]:
    labels = column.labels()
    return [[*labels.levels, "<NA>"][code] for code in labels.codes]


def _fixed(values: Column, k: int, column: Column) -> Column:
    return values.take(np.full(len(column), k))


def _shifted(by: Floats | float, column: Column) -> Column:
    """Times move by so many days."""
    if isinstance(column, Times):
        ticks = np.rint(np.nan_to_num(by) * 864e8).astype("m8[us]")
        return replace(column, values=column.values + ticks)
    return Numbers(undeclared(column).numbers() + by)


def _nudged(spread: float, share: float, column: Column) -> Column:
    """A value near 0 moves less, so that it keeps its sign."""
    size = np.abs(column.numbers())
    step = np.clip(STEP * np.where(size > 0, size, spread), LEAST_STEP * spread, STEP * spread)
    return _shifted(share * np.maximum(step, LEAST_STEP * size), column)

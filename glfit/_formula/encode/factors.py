"""A factor of the formula with what it has learnt: its kind, levels and contrasts."""

import re
from collections import defaultdict
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from glfit._data.frames import Frame
from glfit._data.kinds import (
    Column,
    Labels,
    Level,
    Numbers,
    Times,
    check_finite,
    reads_as_number,
    rounded_level,
)
from glfit._data.types import Array, Floats, Index, Selection, Sparse
from glfit._formula.encode import gaps
from glfit._formula.encode.level_counts import LevelCounts
from glfit._formula.evaluate.crossing import MISSING, Cells
from glfit._formula.evaluate.expression import Expanded, Expression, Stage, Survey, Value, Variable
from glfit._formula.evaluate.vocabulary import STATEFUL
from glfit._formula.parse.shorthands import split_commas
from glfit._runtime import limits
from glfit._runtime.errors import InputError, listing, suggest, warn
from glfit._terms import KINDS, Margin, kind_of, pooled_kind, term_functions
from glfit._terms.bases import from_formulaic
from glfit._terms.bases.transform import State, Transform

Encoded: TypeAlias = Array | Expanded  # numbers by row, rows x columns, or each row's level

MOST_DATE_LEVELS = 30  # text with more different dates than this was hardly meant as a factor
ID_SHARE = 0.9  # levels per row from which text with over ten levels is taken for an id
MOST_CURVES = 12  # different numbers that may each get a curve, without C()
DATE_LIKE = re.compile(r"\d{4}-\d\d-\d\d|\d\d?/\d\d?/\d\d")
_THOUSANDS = re.compile(r"\D*[1-9]\d{0,2}(,\d{2,3})*,\d{3}(\.\d*)?\D*")
_NUMBER_LIKE = re.compile(r"[\s(]*[-+−]?[$€£]?\s*[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?\s*[%$€£)]?\s*")


@dataclass(slots=True)
class Factor:
    """An operand of the formula. It has `levels`, `shares` and a `coding` if it is categorical."""

    code: Variable | Expression
    suffixes: list[str] | None = None  # of its columns' names; None until it has learnt
    kind: str | None = None  # of term, if its transform asks for one
    rowwise: bool = True  # whether each row's value depends on that row alone
    levels: list[Level] | None = None
    keys: list[Level] | None = None  # by which rows find their level, if levels are `Cells`
    shares: Floats | None = None  # of the weight, by level
    coding: Sparse | None = None  # levels x contrasts
    rounds: bool = True  # whether a level that is a fraction is matched by `rounded_level`
    splits: str = ""  # the variable of a smooth that has a curve for each of its values
    categorical: bool = False  # even numbers are to be read as labels
    keeps_gaps: bool = False  # a row that lacks one of its columns stays
    gap_level: bool = False  # such rows make up the last level
    fill: Floats | None = None  # or they get these, the means of its columns
    paired: bool = False  # it is a variable of pairs()
    margin: Margin | None = None  # if so, and if it is not constant
    _tables: dict[tuple[bool, bool], Any] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return self.code.name

    @property
    def transform(self) -> type[Transform] | None:
        """The transform of a kind of term, if the code is a call to one."""
        source = self.code.source if isinstance(self.code, Expression) else None
        return None if source is None else term_functions().get(source.top_function or "")

    @property
    def variable(self) -> str:
        """The name, without a call that asks for a kind of term."""
        if self.transform is None:
            return self.name
        given = split_commas(self.name.partition("(")[2][:-1])
        return given[0] if self.transform.takes_numbers else ":".join(map(str.strip, given))

    @property
    def state(self) -> State:
        code = self.code
        return code.states.get(code.program.top, {}) if isinstance(code, Expression) else {}

    @property
    def random(self) -> bool:
        return self.kind is not None and KINDS[self.kind].random

    @property
    def takes_unseen(self) -> bool:
        """Whether its levels shrink toward one value, which then serves for a new level."""
        return self.random or self.paired

    @property
    def indicators(self) -> bool:
        """Whether each contrast marks one level, and no two the same."""
        coding = self.coding
        if coding is None or coding.nnz != coding.shape[1] or not (coding.data == 1).all():
            return False
        return len(np.unique(coding.nonzero()[0])) == coding.nnz

    def evaluate(self, frame: Frame, stage: Stage, survey: Survey | None = None) -> Value:
        run = partial(self.code.evaluate, stage=stage, survey=survey)
        return gaps.with_gaps(self.code, frame, run) if self.keeps_gaps else run(frame)

    def encoded(self, frame: Frame, stage: Stage, unseen: str = "error") -> Encoded:
        return self.encode(self.evaluate(frame, stage), frame.index, unseen)

    def labels(self, value: Value, index: pd.Index, is_term: bool = True) -> Labels | None:
        """The value as labels, if it is made of them. In a term booleans are, as in R."""
        truth = is_term and isinstance(value, Numbers) and value.logical
        if self.splits and not self.levels and isinstance(value, Numbers | Times):
            if (count := len(value.labels().values)) > MOST_CURVES:
                raise InputError(
                    f"{self.name} is a number with {count:,} values, too many for a curve each. "
                    f"For a smooth interaction write s({self.splits}, {self.name}), and to make "
                    f"it levels write s({self.splits}, by=C({self.name}))."
                )
            truth = True
        wanted = self.levels or truth or self.categorical or isinstance(value, Labels)
        if not isinstance(value, Column) or not wanted:
            return None
        labels = value.labels()
        if not self.keeps_gaps:
            gaps.check_levels(labels, self.name, index)
        return labels

    def basis_width(self, frame: Frame) -> int:
        """The least number of columns that it gives a product. It need not have learnt yet."""
        if isinstance(self.code, Variable) or self.code.source.top_function not in STATEFUL:
            return 1
        try:
            value = self.code.evaluate(frame, "learn", Survey())
        except InputError:  # either it needs all rows, or learning will raise this again
            return 1
        width = value.transform.width if isinstance(value, Expanded) else 1
        return width if self.transform is None else self.transform.leading(width)

    def learn_numbers(self, value: Value) -> None:
        if isinstance(value, Expanded):
            self.suffixes = value.transform.suffixes(value.state)
            self.kind = kind_of(value.transform)
        elif isinstance(value, np.ndarray):
            self.suffixes = [f"[{k}]" for k in range(value.shape[1])]
        else:
            self.suffixes = [""]

    def learn_levels(self, level_counts: LevelCounts, is_response: bool, lacking: float) -> None:
        """`lacking` is the weight of the rows that are kept without a level."""
        if not is_response:
            as_asked = self.splits and len(level_counts.rows) <= MOST_CURVES
            if isinstance(self.code, Variable) and not as_asked:
                _check_bare(self.name, level_counts)
            limits.check(
                len(level_counts.rows),
                limits.LEVELS,
                self.name + " has {} levels",
                "Merge rare levels.",
            )
        try:
            levels = level_counts.levels
        except ValueError as error:
            raise InputError(f"Cannot compute {self.name}: {error}.") from None
        weight = np.array([level_counts.weight[level] for level in levels])
        self.keys = levels if level_counts.crossing else None
        levels, transform = level_counts.spelt(levels), level_counts.contrasts
        # Levels that stand for numbers, as steps do, have no place for a gap.
        if lacking and not (isinstance(transform, Transform) and transform.takes_numbers):
            if MISSING in levels:
                raise InputError(
                    f"{self.name} has missing values, and also a level {MISSING!r}. Rename that."
                )
            self.gap_level, levels, weight = True, [*levels, MISSING], np.append(weight, lacking)
            self.keys = self.keys and [*self.keys, MISSING]
        self.levels = levels
        self.shares = weight / weight.sum()
        _warn_of_twins(self.name, levels)
        _warn_of_blanks(self.name, level_counts)
        if self.paired:
            self.coding, self.kind = (
                sparse.eye_array(len(levels), format="csr"),
                pooled_kind(len(levels)),
            )
            self.suffixes = [f"[{level}]" for level in levels]
            return
        if isinstance(transform, Transform):
            try:
                ordered = level_counts.ordered and level_counts.order is not None
                self.coding, self.suffixes = transform.coding(levels, ordered)
            except ValueError as error:
                raise InputError(f"Cannot compute {self.name}: {error}.") from None
            self.kind = kind_of(transform)
            return
        try:
            self.coding, self.suffixes = from_formulaic.coding(level_counts.contrasts, levels)
        except (ValueError, TypeError, IndexError) as error:
            raise InputError(
                f"The contrasts of {self.name} do not fit its levels ({listing(levels)}): {error}"
            ) from None
        if self.suffixes == ["[T.True]"] and levels[1] is True and not self.name.startswith("C("):
            self.suffixes = [""]

    def encode(self, value: Value, index: pd.Index, unseen: str = "error") -> Encoded:
        """Numbers, or each row's level.

        An unseen level gets the number after the last. A gap that has no level gets the one after
        that, unless the levels are random.
        """
        if self.levels is None:
            return self._numbers(value, index)
        if (labels := self.labels(value, index)) is None:
            raise InputError(f"{self.name} had levels at the fit, but now gives a matrix.")
        known, given = self.levels, labels.levels
        if self.keys is not None and isinstance(labels, Cells):
            known, given = self.keys, [*labels.keys]
        elif self.rounds:
            known, given = [*map(rounded_level, known)], [*map(rounded_level, given)]
        place, count = {level: k for k, level in enumerate(known)}, len(self.levels)
        lookup = [place.get(level, count) for level in given]
        lookup.append(count - 1 if self.gap_level else count + (not self.random))
        codes = np.array(lookup, np.min_scalar_type(count + 1))[labels.codes]
        if unseen == "error" and not self.takes_unseen and (codes == count).any():
            places = np.unique(labels.codes[codes == count])
            raise self._unseen([labels.levels[k] for k in places], [given[k] for k in places])
        return codes

    def _unseen(self, names: list[Level], keys: list[Level]) -> InputError:
        known = self.levels or []
        advice = "Pass unseen='nan' or unseen='average' to predict anyway."
        if self.keys is not None and keys == [MISSING]:
            return InputError(
                f"{self.name} has a missing value, but the rows of the fit had none, so that level "
                f"has no coefficient. {advice}"
            )
        new = [key if name in known else name for name, key in zip(names, keys, strict=True)]
        hint = "" if self.keys else suggest(new[0], (v for v in known if isinstance(v, str)))
        return InputError(
            f"{self.name} has the level {listing(new)}, which the fit did not see.{hint} Known "
            f"levels: {listing(known)}. {advice}"
        )

    def _numbers(self, value: Value, index: pd.Index) -> Encoded:
        if isinstance(value, Expanded):
            width = len(value.transform.suffixes(value.state))
        else:
            value = value if isinstance(value, np.ndarray) else value.numbers(self.name)
            if self.keeps_gaps and np.isnan(value).all() and self.width(False) > 1:
                return np.full((len(value), self.width(False)), np.nan)
            check_finite(
                np.where(np.isnan(value), 0, value) if self.keeps_gaps else value, self.name, index
            )
            width = 1 if value.ndim == 1 else value.shape[1]
        if width != self.width(False):
            raise InputError(
                f"{self.name} had {self.width(False):,} columns at the fit, but now has {width:,}."
            )
        return value

    def column_names(self, reduced: bool) -> list[str]:
        assert self.suffixes is not None
        if self.levels is not None and not reduced:
            return [f"{self.name}[{level}]" for level in self.levels]
        return [self.name + suffix for suffix in self.suffixes[: self.width(reduced)]]

    def width(self, reduced: bool) -> int:
        if reduced and self.kind and (transform := self.transform):
            return transform.leading(len(self.suffixes or ()))
        return len(self.levels if self.levels is not None and not reduced else self.suffixes or ())

    def filled(self, reduced: bool) -> Array:
        """By column: it is not a zero that only keeps up the width of a basis."""
        count = self.transform.filled(self.state) if self.kind and self.transform else None
        return np.arange(self.width(reduced)) < (np.inf if count is None else count)

    def _table(self, reduced: bool, dense: bool) -> Any:
        """Each level's row of the model matrix, then their average for unseen levels and gaps."""
        if (reduced, dense) not in self._tables:
            assert self.shares is not None and self.coding is not None
            coding = self.coding if reduced else sparse.eye_array(len(self.shares))
            unseen = np.tile(self.shares @ coding * (not self.random), (2, 1))
            table = sparse.csr_array(sparse.vstack([coding, sparse.csr_array(unseen)]))
            self._tables[reduced, dense] = (
                np.ascontiguousarray(table.toarray().T) if dense else table
            )
        return self._tables[reduced, dense]

    def dense(self, value: Encoded, rows: Selection, reduced: bool, centred: bool = False) -> Array:
        """Columns x rows. Levels may be `centred` on their average."""
        if self.levels is not None and not isinstance(value, Expanded):
            table = self._table(reduced, True)
            return (table - table[:, -1:] if centred else table).take(value[rows], axis=1)
        block = numbers(value, rows)[: self.width(reduced)]
        if self.fill is not None and (lacking := np.isnan(block[0])).any():
            return np.where(lacking, self.fill[: len(block), None], block)
        return block

    def margin_columns(self, value: Encoded, rows: Selection) -> Floats:
        """Components x rows."""
        assert self.margin is not None
        values = value.x[rows] if isinstance(value, Expanded) else value[rows]
        return self.margin.columns(values if values.ndim == 1 else values[:, 0])

    def sparse(self, value: Encoded, rows: Selection, reduced: bool) -> Sparse:
        """Rows x columns."""
        if self.levels is None or isinstance(value, Expanded):
            return sparse.csr_array(self.dense(value, rows, reduced).T)
        return self._table(reduced, False)[value[rows].astype(int)]


def taken(value: Encoded, rows: Index) -> Encoded:
    return value._replace(x=value.x[rows]) if isinstance(value, Expanded) else value[rows]


def numbers(value: Encoded, rows: Selection) -> Array:
    """Columns x rows, of a factor that has no levels."""
    if isinstance(value, Expanded):
        return value.rows(rows)
    return value[None, rows] if value.ndim == 1 else value[rows].T


def _check_bare(name: str, level_counts: LevelCounts) -> None:
    """Text is a factor by default, but not where it is far more likely a mistake."""
    n, count = level_counts.rows.total(), len(level_counts.rows)
    column = name if name.isidentifier() else f"`{name}`"
    common = dict(level_counts.rows.most_common(2000))
    numeric = sum(rows for level, rows in common.items() if _NUMBER_LIKE.fullmatch(str(level)))
    if not level_counts.declared and 2 * numeric > sum(common.values()):
        odd = [level for level in level_counts.rows if not reads_as_number(level)]
        fault = (
            f"{listing(odd)} cannot be read as such"
            if odd
            else f"they are stored as text ({listing(common, 3)})"
        )
        raise InputError(
            f"Column {name!r} is mostly numbers, but {fault}. Convert it with "
            f"{_conversion(name, odd)}, or write C({column}) to make it a factor."
        )
    dated = all(DATE_LIKE.match(str(level)) for level in common)
    if not level_counts.declared and dated and count > MOST_DATE_LEVELS:
        raise InputError(
            f"Column {name!r} holds dates as text ({listing(common, 3)}). Convert it with "
            f"pandas.to_datetime, or write C({column}) to make it a factor."
        )
    if count > 10 and count >= ID_SHARE * n:
        raise InputError(
            f"Column {name!r} has {count:,} levels in {n:,} rows ({listing(common, 3)}), like an "
            f"id or a name. Leave it out (y ~ . - {column}), or write C({column}) if you mean it."
        )


def _conversion(name: str, unreadable: list[Level]) -> str:
    """Code that makes numbers of a column of text, given the values that float() cannot read."""
    marked = [str(level) for level in unreadable if _NUMBER_LIKE.fullmatch(str(level))]
    swaps = {mark: "" for mark in "$€£%' )" if any(mark in text for text in marked)}
    swaps |= {mark: "-" for mark in "(−" if any(mark in text for text in marked)}
    if with_comma := [text for text in marked if "," in text]:
        thousands = all(_THOUSANDS.fullmatch(text) for text in with_comma)
        swaps |= {",": ""} if thousands else {".": "", ",": "."}
    elif any(text.count(".") > 1 for text in marked):
        swaps["."] = ""
    table = str.maketrans(swaps)
    code = f"data[{name!r}]"
    code += f".astype('string').str.translate(str.maketrans({swaps}))" if swaps else ""
    if all(reads_as_number(str(level).translate(table)) for level in unreadable):
        return f"pandas.to_numeric({code})"
    return f"pandas.to_numeric({code}, errors='coerce'), which makes other text missing"


def _warn_of_blanks(name: str, level_counts: LevelCounts) -> None:
    blanks = [level for level in level_counts.rows if isinstance(level, str) and not level.strip()]
    if count := sum(level_counts.rows[level] for level in blanks):
        warn(
            f"{name} is blank in {count:,} rows, and the blank counts as a level. Give it a name, "
            "or replace it by None if it means missing."
        )


def _warn_of_twins(name: str, levels: list[Level]) -> None:
    alike = defaultdict(list)
    for level in levels:
        if isinstance(level, str):
            alike[level.strip().casefold()].append(level)
    if twins := [level for same in alike.values() if len(same) > 1 for level in same]:
        warn(
            f"{name} has levels that differ only by case or outer spaces: {listing(twins, 8)}. "
            "They are kept apart; clean the column if they mean the same."
        )

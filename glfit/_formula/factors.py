"""A factor of the formula with what it has learnt: its kind, levels and contrasts."""

import inspect
import re
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts
from scipy import sparse

from glfit._data import limits
from glfit._data.types import Array, Sparse
from glfit._errors import InputError, listing, show, suggest, warn
from glfit._formula import frames
from glfit._formula.expression import Column, Expanded, Expression
from glfit._formula.frames import Frame, Labels
from glfit._formula.transforms import Smooth

_NUMBER_LIKE = re.compile(r"[\s(]*[-+−]?[$€£]?\s*[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?\s*[%$€£)]?\s*")


class Census(NamedTuple):
    """The levels of a factor in some rows. Censuses of partitions add."""

    rows: Counter[Any]
    weight: Counter[Any]
    order: list[Any] | None
    contrasts: Any

    @classmethod
    def of(cls, labels: Labels, weights: Array) -> "Census":
        rows, weight = (np.bincount(labels.codes, w, len(labels.levels)) for w in (None, weights))
        seen = np.flatnonzero(rows)
        levels = [labels.levels[k] for k in seen]
        counts, sums = (
            Counter(dict(zip(levels, v[seen].tolist(), strict=True))) for v in (rows, weight)
        )
        return cls(counts, sums, labels.levels if labels.declared else None, labels.contrasts)

    def __add__(self, other: Any) -> "Census":
        order = self.order if self.order == other.order else None
        return Census(self.rows + other.rows, self.weight + other.weight, order, self.contrasts)

    @property
    def levels(self) -> list[Any]:
        if self.order is None:
            return frames.sort_levels(self.rows)
        return [level for level in self.order if level in self.rows]


@dataclass(slots=True)
class Factor:
    code: Column | Expression
    suffixes: list[str] | None = None  # of its columns' names; None until it has learnt
    smooth: bool = False
    rowwise: bool = True  # whether each row's value depends on that row alone
    levels: list[Any] | None = None
    shares: Array | None = None  # of the weight, by level
    coding: Sparse | None = None  # levels x contrasts
    _tables: dict[tuple[bool, bool], Any] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return self.code.name

    @property
    def indicators(self) -> bool:
        """Whether each contrast marks one level."""
        coding = self.coding
        return (
            coding is not None and coding.nnz == coding.shape[1] and bool((coding.data == 1).all())
        )

    def labels(self, value: Any, frame: Frame, is_term: bool = True) -> Labels | None:
        """The value as labels, if it is made of them. In a term booleans are, as in R."""
        if isinstance(value, Expanded):
            return None
        if not isinstance(value, Labels):
            truth = is_term and value.dtype.kind == "b"
            if self.levels is None and not truth and not frames.is_labels(value):
                return None
            value = frames.as_labels(value)
        if (value.codes < 0).any():
            row = show(frame.index[value.codes.argmin()])
            raise InputError(
                f"{self.name} gives no level for row {row}. Cover that value, or drop the row."
            )
        return value

    def learn_numbers(self, value: Any) -> None:
        if isinstance(value, Expanded):
            first, width = value.transform.first, value.transform.width
            self.suffixes = [f"[{k}]" for k in range(first, first + width)]
            self.smooth = isinstance(value.transform, Smooth)
        else:
            self.suffixes = [""] if value.ndim == 1 else [f"[{k}]" for k in range(value.shape[1])]

    def learn_levels(self, census: Census, is_response: bool) -> None:
        if not is_response:
            if isinstance(self.code, Column):
                _check_bare(self.name, census)
            limits.check(
                len(census.rows), limits.LEVELS, self.name + " has {} levels", "Merge rare levels."
            )
        self.levels = levels = census.levels
        weight = np.array([census.weight[level] for level in levels])
        self.shares = weight / weight.sum()
        alike = defaultdict(list)
        for level in levels:
            if isinstance(level, str):
                alike[level.strip().casefold()].append(level)
        if twins := [level for same in alike.values() if len(same) > 1 for level in same]:
            warn(
                f"{self.name} has levels that differ only by case or outer spaces: "
                f"{listing(twins, 8)}. They are kept apart; clean the column if they mean the same."
            )
        self.coding, self.suffixes = _contrasts(self.name, census.contrasts, levels)
        if self.suffixes == ["[T.True]"] and levels[1] is True and not self.name.startswith("C("):
            self.suffixes = [""]

    def encode(self, value: Any, frame: Frame, unseen: str = "error") -> Array | Expanded:
        """Numbers, or each row's level. An unseen level gets the number after the last."""
        if self.levels is None:
            if isinstance(value, Expanded):
                return value
            return frames.check_finite(frames.as_numbers(value, self.name), self.name, frame.index)
        labels = self.labels(value, frame)
        assert labels is not None
        place, count = {level: k for k, level in enumerate(self.levels)}, len(self.levels)
        lookup = [place.get(level, count) for level in labels.levels]
        codes = np.array(lookup, np.min_scalar_type(count))[labels.codes]
        if unseen == "error" and (codes == count).any():
            new = [labels.levels[k] for k in np.unique(labels.codes[codes == count])]
            raise InputError(
                f"{self.name} has the level {listing(new)}, which the fit did not see."
                f"{suggest(new[0], (v for v in self.levels if isinstance(v, str)))} Known levels: "
                f"{listing(self.levels)}. Pass unseen='nan' or unseen='average' to predict anyway."
            )
        return codes

    def column_names(self, reduced: bool) -> list[str]:
        assert self.suffixes is not None
        if self.levels is not None and not reduced:
            return [f"{self.name}[{level}]" for level in self.levels]
        return [self.name + suffix for suffix in self.suffixes]

    def width(self, reduced: bool) -> int:
        return len(self.levels if self.levels is not None and not reduced else self.suffixes or ())

    def _table(self, reduced: bool, dense: bool) -> Any:
        """Each level's row of the model matrix, then their weighted average for unseen levels."""
        if (reduced, dense) not in self._tables:
            assert self.shares is not None
            coding = self.coding if reduced else sparse.eye_array(len(self.shares))
            table = sparse.csr_array(
                sparse.vstack([coding, sparse.csr_array((self.shares @ coding)[None])])
            )
            self._tables[reduced, dense] = (
                np.ascontiguousarray(table.toarray().T) if dense else table
            )
        return self._tables[reduced, dense]

    def dense(self, value: Any, rows: Array | slice, reduced: bool) -> Array:
        """Columns x rows."""
        if self.levels is not None:
            return self._table(reduced, True).take(value[rows], axis=1)
        if isinstance(value, Expanded):
            return value.rows(rows)
        return value[None, rows] if value.ndim == 1 else value[rows].T

    def sparse(self, value: Any, rows: Array | slice, reduced: bool) -> Sparse:
        """Rows x columns."""
        if self.levels is None:
            return sparse.csr_array(self.dense(value, rows, reduced).T)
        return self._table(reduced, False)[value[rows].astype(int)]


def _check_bare(name: str, census: Census) -> None:
    """Text is a factor by default, but not where it is far more likely a mistake."""
    n, count = census.rows.total(), len(census.rows)
    column = name if name.isidentifier() else f"`{name}`"
    common = dict(census.rows.most_common(2000))
    numeric = sum(rows for level, rows in common.items() if _NUMBER_LIKE.fullmatch(str(level)))
    if census.order is None and 2 * numeric > sum(common.values()):
        odd = [level for level in census.rows if not frames.reads_as_number(level)]
        fault = (
            f"{listing(odd)} cannot be read as such"
            if odd
            else f"they are stored as text ({listing(common, 3)})"
        )
        raise InputError(
            f"Column {name!r} is mostly numbers, but {fault}. Convert it with pandas.to_numeric, "
            f"or write C({column}) to make it a factor."
        )
    dated = all(re.match(r"\d{4}-\d\d-\d\d|\d\d?/\d\d?/\d\d", str(level)) for level in common)
    if census.order is None and dated and count > 30:
        raise InputError(
            f"Column {name!r} holds dates as text ({listing(common, 3)}). Convert it with "
            f"pandas.to_datetime, or write C({column}) to make it a factor."
        )
    if count > 10 and count >= 0.9 * n:
        raise InputError(
            f"Column {name!r} has {count:,} levels in {n:,} rows ({listing(common, 3)}), like an "
            f"id or a name. Leave it out (y ~ . - {column}), or write C({column}) if you mean it."
        )


def _contrasts(name: str, contrasts: Any, levels: list[Any]) -> tuple[Sparse, list[str]]:
    if len(levels) == 1:
        return sparse.csr_array((1, 0)), []
    try:
        contrasts = contrasts() if inspect.isclass(contrasts) else contrasts
        if contrasts is None:
            contrasts = TreatmentContrasts()
        elif not isinstance(contrasts, Contrasts):
            contrasts = CustomContrasts(
                np.asarray(contrasts, float) if isinstance(contrasts, list) else contrasts
            )
        if not isinstance(contrasts, TreatmentContrasts) and len(levels) > limits.GROUP:
            raise ValueError(f"beyond {limits.GROUP:,} levels only treatment contrasts are offered")
        coding = sparse.csr_array(
            contrasts.get_coding_matrix(levels, True, sparse=True), dtype=float
        )
        if coding.shape[0] != len(levels) or not np.isfinite(coding.data).all():
            raise ValueError("they need one row of finite numbers for each level")
        form = contrasts.get_factor_format(levels, True)
        return coding, [
            form.format(name="", field=f) for f in contrasts.get_coding_column_names(levels, True)
        ]
    except (ValueError, TypeError, IndexError) as error:
        raise InputError(
            f"The contrasts of {name} do not fit its levels ({listing(levels)}): {error}"
        ) from None

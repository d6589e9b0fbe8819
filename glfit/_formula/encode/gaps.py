"""`missing="keep"`: a factor's value where some rows lack what it needs.

Its code runs on the complete rows alone. The others get NaN, or no level.
"""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import reduce

import numpy as np
import pandas as pd

from glfit._data.frames import Frame
from glfit._data.kinds import Labels, Numbers, check_finite
from glfit._data.types import Array, Floats, Mask
from glfit._formula.evaluate.expression import Expanded, Expression, Value, Variable
from glfit._formula.evaluate.syntax import ParsedCode, as_code
from glfit._runtime.errors import InputError, show


@dataclass(frozen=True)
class KeptGaps:
    """The missing values in rows that a fit uses. Those of partitions add."""

    rows: Counter[str] = field(default_factory=Counter)  # by column
    weight: Counter[tuple[str, ...]] = field(default_factory=Counter)  # by a factor's columns
    observations: Counter[str] = field(default_factory=Counter)  # that the `rows` stand for

    @classmethod
    def of(
        cls, frame: Frame, needs: Iterable[list[str]], weights: Floats, counts: Floats | None
    ) -> "KeptGaps":
        found = cls()
        for names in {tuple(names) for names in needs}:
            if (gaps := incomplete(frame, names)).any():
                found.weight[names] = weights[gaps].sum()
                for name in names:
                    found.rows[name] = count = int((gaps := frame.columns[name].gaps()).sum())
                    found.observations[name] = count if counts is None else int(counts[gaps].sum())
        return cls(+found.rows, found.weight, found.observations)

    def __add__(self, other: "KeptGaps") -> "KeptGaps":
        return KeptGaps(
            self.rows + other.rows,
            self.weight + other.weight,
            self.observations + other.observations,
        )


def incomplete(frame: Frame, names: Iterable[str]) -> Mask:
    each = (frame.columns[name].gaps() for name in names)
    return reduce(np.logical_or, each, np.zeros(frame.n, bool))


def with_gaps(
    code: Variable | Expression, frame: Frame, evaluate: Callable[[Frame], Value]
) -> Value:
    """The value on all rows. Where none is complete it is one column of NaN."""
    if (gaps := incomplete(frame, code.required)).all():
        return Numbers(np.full(frame.n, np.nan))
    if isinstance(code, Variable):
        return evaluate(frame)
    complete = frame.take(np.flatnonzero(~gaps), code.columns) if gaps.any() else frame
    # A gap that the formula makes itself is an error still.
    value = evaluate(complete)
    if isinstance(value, Labels):
        check_levels(value, code.name, complete.index)
        return replace(value, codes=_spread(value.codes, gaps, -1))
    if isinstance(value, Expanded):
        return value._replace(x=_spread(value.x, gaps, np.nan))
    if isinstance(value, np.ndarray):
        return _spread(check_finite(value, code.name, complete.index), gaps, np.nan)
    numbers = check_finite(value.numbers(code.name), code.name, complete.index)
    if isinstance(value, Numbers) and value.logical:
        return replace(labels := value.labels(), codes=_spread(labels.codes, gaps, -1))
    return Numbers(_spread(numbers, gaps, np.nan))


def check_levels(labels: Labels, name: str, index: pd.Index) -> None:
    if (labels.codes < 0).any():
        row = show(index[labels.codes.argmin()])
        raise InputError(f"{name} gives no level for row {row}. Cover that value, or drop the row.")


def _spread(values: Array, gaps: Mask, blank: float) -> Array:
    out = np.full((len(gaps), *values.shape[1:]), blank)
    out[~gaps] = values
    return out


def indicator(column: str) -> Expression:
    """The factor that marks the rows which lack this column."""
    return Expression(ParsedCode(f"is.na({as_code(column)})", {column: None}), {})

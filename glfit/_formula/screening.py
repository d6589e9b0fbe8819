"""Which rows a fit uses, and the response on them. Formulas and arrays share these rules."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glfit._data.kinds import check_finite
from glfit._data.types import Floats, Index, Mask
from glfit._errors import InputError, show, warn
from glfit._families import Family


class Tally(NamedTuple):
    """How many rows were used, and why the others were not. Tallies of partitions add."""

    used: int
    missing: int
    weightless: int
    by_column: Counter[str]

    def __add__(self, other: Any) -> "Tally":
        return Tally(*(a + b for a, b in zip(self, other, strict=True)))

    @property
    def given(self) -> int:
        return self.used + self.missing + self.weightless

    def check(self) -> None:
        worst = ", ".join(f"{name} ({count:,})" for name, count in self.by_column.most_common(5))
        total = self.given
        if self.used < 2:
            why = f" Values are missing in {worst}." if self.missing else ""
            why += f" {self.weightless:,} rows have weight 0." if self.weightless else ""
            raise InputError(
                f"A fit needs at least 2 rows, but {self.used} of {total:,} can be used.{why}"
            )
        if self.missing > self.used:
            warn(
                f"{self.missing:,} of {total:,} rows were dropped for missing values in {worst}. "
                "Leave those columns out, or fill them in."
            )


def screen(
    index: pd.Index, gaps: dict[str, Mask], weights: Floats, missing: str
) -> tuple[Index, Tally]:
    """The positions of the usable rows. `gaps` marks the missing values of each column."""
    dropped, by_column = np.zeros(len(index), bool), Counter[str]()
    for name, gap in gaps.items():
        if count := int(np.count_nonzero(gap)):
            if missing == "raise":
                raise InputError(
                    f"{name!r} has {count:,} missing values, the first in row "
                    f"{show(index[gap.argmax()])}. Fill them in, or pass missing='drop'."
                )
            dropped |= gap
            by_column[name] = count
    if (bad := (weights < 0) | np.isinf(weights)).any():
        raise InputError(
            f"weights must be finite and not negative, but row {show(index[bad.argmax()])} has "
            f"{weights[bad.argmax()]:g}. Use 0 to leave a row out."
        )
    kept, lost = np.flatnonzero(~dropped & (weights > 0)), int(dropped.sum())
    return kept, Tally(len(kept), lost, len(index) - len(kept) - lost, by_column)


def response(
    y: Floats, weights: Floats, name: str, family: Family, index: pd.Index
) -> tuple[Floats, Floats]:
    """The checked response and weights."""
    check_finite(y, f"The response {name}", index)
    return family.response(y, weights, name, index)

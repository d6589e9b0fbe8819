"""Which rows a fit uses, and the response on them. Formulas and arrays share these rules."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glfit._data.families import Family
from glfit._data.kinds import Level, check_finite
from glfit._data.types import Array
from glfit._errors import InputError, listing, show, warn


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
    index: pd.Index, gaps: dict[str, Array], weights: Array, missing: str
) -> tuple[Array, Tally]:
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


def check_classes(levels: list[Level], name: str, family: Family) -> None:
    """A response made of labels must be a binomial one with two of them."""
    if family.name != "binomial":
        raise InputError(
            f"The response {name} holds labels ({listing(levels)}), but the {family.name} family "
            "needs numbers. Convert it, or pass family='binomial' for two classes."
        )
    if len(levels) != 2:
        raise InputError(
            f"The binomial family needs two classes, but the response {name} has "
            f"{len(levels):,}: {listing(levels)}. Merge or drop classes to leave two."
        )


def response(
    y: Array, weights: Array, name: str, family: Family, index: pd.Index
) -> tuple[Array, Array]:
    """The checked response and weights. Two columns are successes and failures."""
    check_finite(y, f"The response {name}", index)
    if y.ndim == 2:
        if family.name != "binomial" or y.shape[1] != 2:
            raise InputError(
                f"The response {name} has {y.shape[1]} columns. Fit one at a time, or pass "
                "family='binomial' for successes and failures."
            )
        if (bad := (y < 0).any(axis=1) | (y.sum(axis=1) == 0)).any():
            raise InputError(
                f"The response {name} is {y[bad.argmax()].tolist()} in row "
                f"{show(index[bad.argmax()])}, but needs counts of successes and failures from at "
                "least one trial."
            )
        y, weights = y[:, 0] / y.sum(axis=1), weights * y.sum(axis=1)
    family.check(y, name, index)
    return y, weights

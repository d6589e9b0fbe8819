"""Which rows a fit uses, and the response on them. Formulas and arrays share these rules."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glfit._data.frames import Frame, aligned, open_table
from glfit._data.kinds import check_finite
from glfit._data.types import Floats, Index, Mask
from glfit._families import Family
from glfit._formula.encode.gaps import KeptGaps
from glfit._formula.encode.roles import Read, Roles, by_cause, log_exposure, on_rows
from glfit._runtime.errors import InputError, listing, show, warn

ROUNDING = 1e-12  # of a count that was computed in floating point
MOST_OBSERVATIONS = 1e15  # floats count exactly to a little beyond this


class Tally(NamedTuple):
    """How many rows were used, and why the others were not. Tallies of partitions add."""

    used: int
    missing: int
    weightless: int
    by_column: Counter[str]
    observations: int  # that the rows used stand for
    kept: KeptGaps = KeptGaps()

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
                "Leave those columns out, fill them in, or with a formula pass missing='keep'."
            )
        if empty := [name for name, count in self.kept.rows.items() if count == self.used]:
            raise InputError(f"Every value is missing in {listing(empty)}. Leave that out.")


class Usable(NamedTuple):
    """The rows that a fit uses, and their values."""

    kept: Index  # positions among the rows given
    precisions: Floats
    counts: Floats | None
    offset: Floats  # with the log of the exposure, but without a formula's own
    tally: Tally
    whole: Frame | None = None  # the columns of a formula's response on all rows, if some are gone

    @property
    def weights(self) -> Floats:
        return self.precisions if self.counts is None else self.precisions * self.counts


def screen(
    index: pd.Index, gaps: dict[str, Mask], roles: Roles, read: Read, missing: str
) -> Usable:
    """`gaps` marks the missing values of each column."""
    values = roles.read(read)
    gaps = gaps | roles.gaps(values)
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
    weighty = _positive(values.weights, "weights", index)
    weighty &= _positive(values.freq_weights, "freq_weights", index)
    kept, lost = np.flatnonzero(~dropped & weighty), int(dropped.sum())
    counts = None if values.freq_weights is None else _whole(values.freq_weights, kept, index)
    total = len(kept) if counts is None else int(counts.sum())
    return Usable(
        kept,
        on_rows(values.weights, kept, 1.0),
        counts,
        on_rows(values.offset, kept, 0.0) + log_exposure(values, kept, index, new=False),
        Tally(len(kept), lost, len(index) - len(kept) - lost, by_column, total),
    )


def new_weights(roles: Roles, data: Any, index: pd.Index) -> tuple[Floats, Floats, dict[str, Mask]]:
    """The precisions and the counts of new rows, and the rows that they rule out, by cause."""

    def read(given: Any, name: str) -> Floats:
        if isinstance(given, str):
            given = open_table(data).read([given]).columns[given]
        return aligned(given, index, name).numbers(name)

    values, every = roles.read(read), np.arange(len(index))
    lost = by_cause(roles.gaps(values))
    weighty = _positive(values.weights, "weights", index)
    weighty &= _positive(values.freq_weights, "freq_weights", index)
    counts = on_rows(values.freq_weights, every, 1.0)
    if values.freq_weights is not None:
        counts = _whole(np.nan_to_num(counts), every, index)
    return on_rows(values.weights, every, 1.0), counts, lost | {"weight 0": ~weighty}


def _positive(weights: Floats | None, name: str, index: pd.Index) -> Mask:
    if weights is None:
        return np.ones(len(index), bool)
    if (bad := (weights < 0) | np.isinf(weights)).any():
        raise InputError(
            f"{name} must be finite and not negative, but row {show(index[bad.argmax()])} has "
            f"{weights[bad.argmax()]:g}. Use 0 to leave a row out."
        )
    return weights > 0


def _whole(given: Floats, kept: Index, index: pd.Index) -> Floats:
    counts = given[kept].round()
    if (bad := kept[~np.isclose(given[kept], counts, ROUNDING, 0)]).size:
        raise InputError(
            f"freq_weights count equal observations, so they must be whole numbers, but row "
            f"{show(index[bad[0]])} has {given[bad[0]]:.12g}. For precisions or survey weights use "
            "weights=."
        )
    if counts.sum() > MOST_OBSERVATIONS:
        raise InputError(f"freq_weights add up to {counts.sum():.3g}, which is too many to count.")
    return counts


def response(
    y: Floats,
    given: Floats,
    precisions: Floats,
    counts: Floats | None,
    name: str,
    family: Family,
    index: pd.Index,
) -> tuple[Floats, Floats]:
    """The checked response, and each row's weight in all. `given` has the dropped rows too."""
    check_finite(y, f"The response {name}", index)
    if family.survival and y.ndim == 2:
        y = np.column_stack([y[:, :-1], _events(y[:, -1], given[:, -1], name)])
    y, weights = family.response(y, precisions, name, index)
    return y, weights if counts is None else weights * counts


def _events(status: Floats, given: Floats, name: str) -> Floats:
    """As in R, 2 marks an event if any row was `given` a 2. The family refuses other codes."""
    if not (given == 2).any() or not np.isin(status, (0, 1, 2)).all():
        return status
    if (given == 0).any():
        codes = "0, 1 and 2" if (given == 1).any() else "0 and 2"
        raise InputError(
            f"The events of {name} must be 0 and 1, 1 and 2, or False and True, the second for an "
            f"event. They are {codes}, counting any rows that are dropped. Name the event, as in "
            "Surv(time, status == 2), and give the time first."
        )
    return status - 1

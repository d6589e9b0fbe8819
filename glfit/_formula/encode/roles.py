"""What a model takes for each row beside its response and terms: weights, counts and offsets."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glfit._data.types import Floats, Index, Mask
from glfit._runtime.errors import InputError, show

Read = Callable[[Any, str], Floats]  # the values of an option, from what was given and its name


class Roles(NamedTuple):
    """Each is None, a column's name, or values. A fitted model keeps True in place of values."""

    offset: Any = None
    exposure: Any = None
    weights: Any = None
    freq_weights: Any = None

    @property
    def columns(self) -> list[str]:
        return [role for role in self if isinstance(role, str)]

    @property
    def has_offset(self) -> bool:
        return self.offset is not None or self.exposure is not None

    def without_values(self) -> "Roles":
        return Roles(*(role if role is None or isinstance(role, str) else True for role in self))

    def for_new_rows(self, given: "Roles", offset_in_formula: bool = False) -> "Roles":
        """The offset and the exposure that were `given`, or else the columns of the fit's."""
        keeps_offset = offset_in_formula or (self.offset is not None and given.offset is None)
        if keeps_offset and self.exposure is None and given.exposure is not None:
            raise InputError(
                "The model was fitted with an offset and without exposure=, so exposure= would "
                "count on top of that offset. Set the offset's column in the new rows, or fit with "
                "exposure= in its place."
            )
        for name, fitted, new in zip(("offset", "exposure"), self, given, strict=False):
            if fitted is True and new is None:
                rates = ", or exposure=1 for rates" * (name == "exposure")
                raise InputError(
                    f"The model was fitted with {name}= values. Pass {name}= for the new rows "
                    f"too{rates}."
                )
        return Roles(*(self[k] if given[k] is None else given[k] for k in range(2)))

    def for_weighing(self, given: "Roles") -> "Roles":
        """The weights of new rows that were `given`, or else the columns of the fit's."""
        for name, fitted, new in list(zip(self._fields, self, given, strict=True))[2:]:
            if fitted is True and new is None:
                raise InputError(
                    f"The model was fitted with {name}= values. Pass {name}= for the new rows "
                    f"too, or {name}=1 to count them alike."
                )
        return Roles(None, None, *(self[k] if given[k] is None else given[k] for k in (2, 3)))

    def read(self, read: Read) -> "Roles":
        """The weights, offset and exposure as arrays."""
        pairs = zip(self._fields, self, strict=True)
        return Roles(*(None if role is None else read(role, name) for name, role in pairs))

    def gaps(self, values: "Roles") -> dict[str, Mask]:
        """The missing values among those that were `read`, under the names that users know."""
        return {
            role if isinstance(role, str) else f"{name}=": np.isnan(numbers)
            for name, role, numbers in zip(self._fields, self, values, strict=True)
            if role is not None
        }


def on_rows(values: Floats | None, rows: Index, default: float) -> Floats:
    """The values of the rows at these rising positions."""
    if values is None:
        return np.full(len(rows), default)
    return values if len(rows) == len(values) else values[rows]


def log_exposure(values: Roles, rows: Index, index: pd.Index, new: bool) -> Floats | float:
    """What the exposure adds to the offset of some rows. That of a `new` row may be 0."""
    if values.exposure is None:
        return 0.0
    exposure = on_rows(values.exposure, rows, 1.0)
    if (bad := (exposure < 0) | np.isinf(exposure) | ((exposure == 0) & (not new))).any():
        value = exposure[bad.argmax()]
        advice = (
            f"Such rows say nothing of the rate, so drop them; there are {(exposure == 0).sum():,}."
            if value == 0
            else "Give the exposure itself, and not its log."
        )
        raise InputError(
            f"exposure must be positive and finite, but row {show(index[rows[bad.argmax()]])} has "
            f"{value:g}. {advice}"
        )
    with np.errstate(divide="ignore"):
        return np.log(exposure)


def by_cause(gaps: Mapping[str, Mask]) -> dict[str, Mask]:
    """The gaps of columns, as reasons why rows are lost."""
    return {f"missing {name}": marked for name, marked in gaps.items()}

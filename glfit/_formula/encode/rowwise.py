"""Whether a factor's code treats each row on its own, as `predict` and partitions need."""

from collections.abc import Sized

import numpy as np

from glfit._data.frames import Frame, is_vector
from glfit._data.types import Array
from glfit._formula.encode.factors import Encoded, Factor
from glfit._formula.evaluate.expression import Expanded, Expression
from glfit._runtime.errors import InputError

ROUNDING = 1e-9  # the relative change that vectorised arithmetic may make on other rows
MOST_TRIED = 2_000  # rows in the largest trial


def is_rowwise(factor: Factor, whole: Encoded, frame: Frame, n_given: int) -> bool:
    """Try the code on some rows alone. `whole` is its value on the frame, cut from `n_given`."""
    code = factor.code
    if not isinstance(code, Expression):
        return True
    if code.looks_up_rows:
        return False
    values = _numbers(whole)
    if code.plain or all(_agrees(factor, frame, rows, values[rows]) for rows in _trials(values)):
        return True
    for name, value in code.captured.items():
        if (
            isinstance(value, Sized)
            and is_vector(value)
            and not isinstance(value, dict | set)
            and len(value) in (frame.n, n_given)
        ):
            raise InputError(
                f"{factor.name} takes {name!r}, a value for each row, from outside data. Make it a "
                "column."
            )
    return False


def _numbers(value: Encoded) -> Array:
    return value.x if isinstance(value, Expanded) else value


def _trials(values: Array) -> list[Array]:
    """Many rows backwards, a few, and single ones. The extremes show a rare outcome."""
    n, sizes = len(values), values.reshape(len(values), -1).sum(axis=1)
    few = np.unique(np.linspace(0, n - 1, 7).astype(int))
    singles = {*few[1:2], *few[-2:-1], sizes.argmin(), sizes.argmax()}
    singles = {k for k in singles if not np.isnan(sizes[k])}
    many = np.arange(n)[:: -max(2, n // MOST_TRIED)]
    return [rows for rows in (few[:0:-1], *(np.array([k]) for k in singles), many) if len(rows)]


def _agrees(factor: Factor, frame: Frame, rows: Array, expected: Array) -> bool:
    part = frame.take(rows, factor.code.columns)
    try:
        values = factor.encoded(part, "train")
        return bool(np.allclose(_numbers(values), expected, ROUNDING, 0, equal_nan=True))
    except ValueError:
        return False

"""Errors and warnings."""

import contextlib
import inspect
import numbers
import os
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from glfit._runtime.habits import VALUES
from glfit._runtime.spelling import folded, intended

# Some of our functions are called through a decorator of contextlib's.
_OURS = os.path.dirname(os.path.dirname(__file__)) + os.sep, contextlib.__file__


class GlfitError(Exception):
    """Base class of every error that glfit raises."""


class GlfitWarning(UserWarning):
    """Base class of every warning that glfit gives."""


class InputError(GlfitError, ValueError):
    """The formula, the data or an option cannot be used as given. It is a ValueError too."""


class Unavailable(InputError, AttributeError):
    """An attribute that this model lacks. It is an AttributeError, so that `hasattr` says no."""


class ConvergenceWarning(GlfitWarning):
    """A fit missed its tolerance, or has no finite solution."""


def warn(message: str, category: type[GlfitWarning] = GlfitWarning) -> None:
    """Warn, pointing at the first line outside the package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_OURS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def show(value: Any) -> str:
    """A value as it should read in a message."""
    text = repr(value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value)
    return text if len(text) <= 80 else text[:77] + "..."


def listing(values: Iterable[Any], most: int = 5) -> str:
    """The first few values, with a count of the rest."""
    values = list(values)
    return _and_more([*map(show, values[: most + 1])], len(values), most)


def some(names: list[str], most: int) -> str:
    """The first few names as they are, with a count of the rest."""
    return _and_more(names, len(names), most)


def _and_more(first: list[str], count: int, most: int) -> str:
    """A single one is never hidden, as saying so takes as much room."""
    if count <= most + 1:
        return ", ".join(first)
    return f"{', '.join(first[:most])} and {count - most:,} more"


def suggest(name: Any, known: Iterable[str]) -> str:
    """A sentence that offers the known name that was mistyped, or nothing."""
    meant = intended(name, known)
    return "" if meant is None else f" Did you mean {meant!r}?"


def advise(name: Any, known: Iterable[str], habits: Mapping[str, str]) -> str:
    """A sentence with our spelling of another package's word; or else `suggest`."""
    return f" Use {habits[key]}." if (key := folded(name)) in habits else suggest(name, known)


def choose(option: str, value: Any, allowed: Iterable[str]) -> str:
    """The value of an option that takes one of a few words."""
    allowed = list(allowed)
    if not isinstance(value, str) or value not in allowed:
        raise InputError(
            f"{option} must be one of {listing(allowed, 20)}, not {show(value)}."
            + advise(value, allowed, VALUES.get(option, {}))
        )
    return value


def number(name: str, value: Any, least: float, most: float, ends: str = "[]") -> float:
    """A number in an interval, whose open ends are marked as in "(]"."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        x = float(value)
        if (x > least if ends[0] == "(" else x >= least) and (
            x < most if ends[1] == ")" else x <= most
        ):
            return x
    raise InputError(
        f"{name} must be a number in {ends[0]}{least:g}, {most:g}{ends[1]}, not {show(value)}."
    )

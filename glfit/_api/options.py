"""Checking the options of a model and of a fit."""

import math
import numbers
from collections.abc import Mapping, Set
from typing import Any

import numpy as np
import pandas as pd

from glfit._data.conversion import to_column
from glfit._data.frames import is_vector
from glfit._data.kinds import reads_as_number
from glfit._data.types import Floats
from glfit._runtime.errors import InputError, listing, number, show, some, suggest, warn
from glfit._terms import Layout

LARGEST_SIGMA = 1e150  # its square is still finite


def count(name: str, value: Any, least: int, most: int = 100_000) -> int:
    if (
        isinstance(value, bool)
        or not isinstance(value, numbers.Integral)
        or not least <= int(value) <= most
    ):
        raise InputError(
            f"{name} must be a whole number from {least} to {most:,}, not {show(value)}."
        )
    return int(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {show(value)}.")
    return bool(value)


def seed(random_state: Any) -> int:
    try:
        if isinstance(random_state, np.random.RandomState):
            random_state = random_state.randint(2**31)
        if type(random_state) is int and random_state >= 0:
            return random_state
        return int(np.random.default_rng(random_state).integers(2**62))
    except (TypeError, ValueError):
        raise InputError(
            f"random_state must be a seed, a Generator or None, not {show(random_state)}."
        ) from None


def context(value: Any) -> Any:
    if not isinstance(value, Mapping | None):
        raise InputError(f"context must be a dict from names to values, not {show(value)}.")
    return value


def noise_levels(sigma: Any, responses: list[Any] | None) -> Floats:
    """One for each response."""
    names, values = responses or [""], [sigma]
    if responses and isinstance(sigma, Mapping | pd.Series) and set(sigma.keys()) == set(names):
        values = [sigma[name] for name in names]
    elif responses and pd.api.types.is_list_like(sigma):
        named = isinstance(sigma, Mapping) or (
            isinstance(sigma, pd.Series) and sigma.index.dtype.kind not in "iu"
        )
        if named or len(values := list(sigma)) != len(names):
            raise InputError(f"sigma must be one number, or one for each of {listing(names)}.")
    checked = [number("sigma", value, 0, LARGEST_SIGMA, "()") for value in values]
    return np.array(checked) * np.ones(len(names))


def lambda_values(lambdas: Any) -> Floats:
    """Distinct, and largest first."""
    try:
        values = np.array(
            list(lambdas) if pd.api.types.is_list_like(lambdas) else lambdas, float
        ).ravel()
    except (TypeError, ValueError):
        raise InputError(
            f"lambdas must be a number or a sequence of numbers, not {show(lambdas)}."
        ) from None
    if not len(values):
        raise InputError("lambdas is empty. Give at least one value, or leave it out.")
    if (bad := ~np.isfinite(values) | (values < 0)).any():
        raise InputError(
            f"lambdas must be finite and not negative, but include {values[bad][0]:g}."
        )
    return np.unique(values)[::-1]


def term_weights(group_weights: Any, layout: Layout, of_arrays: bool = True) -> Floats:
    """By term: 0 if it is free, NaN for the default, or the user's ω."""
    names = [term.name for term in layout.terms]
    weights = np.array([0.0 if term.free else np.nan for term in layout.terms])
    if isinstance(group_weights, Mapping | pd.Series):
        place = {_squeeze(name): k for k, name in enumerate(names)} | {
            name: k for k, name in enumerate(names)
        }
        for key, value in group_weights.items():
            k = place.get(str(key), place.get(_squeeze(str(key))))
            if k is None:
                raise InputError(
                    f"group_weights names {show(key)}, which is not a term.{suggest(key, names)}"
                )
            weights[k] = number(f"The group weight of {names[k]}", value, 0, math.inf)
    elif is_vector(group_weights):
        if not of_arrays:
            raise InputError(
                "With a formula, group_weights must be one number, or a dict from a term's name to "
                "its weight, since terms do not keep the order in which they are written."
            )
        weights = _in_order(group_weights, names)
    elif group_weights is not None:
        weights[weights != 0] = number("group_weights", group_weights, 0, math.inf)
    return weights


def _in_order(given: Any, names: list[str]) -> Floats:
    """One weight for each group, in the order in which the groups first appear."""
    if isinstance(given, Set):
        raise InputError("group_weights is a set, which has no order. Give a list or a dict.")
    given = given if hasattr(given, "__len__") else list(given)
    values = to_column(given, "group_weights").numbers("group_weights")
    order = f"the order in which the groups first appear: {some(names, 6)}"
    if len(values) != len(names):
        raise InputError(
            f"group_weights has {len(values):,} values, but there are {len(names):,} groups. Give "
            f"one for each, in {order}."
        )
    numbered = all(map(reads_as_number, names))
    if numbered and names != sorted(names, key=float) and len(set(values)) > 1:
        warn(
            f"The groups' numbers do not rise, and group_weights is read in {order}. To match "
            "weights to those numbers, give a dict."
        )
    pairs = zip(names, values.tolist(), strict=True)
    return np.array([number(f"The group weight of {name}", v, 0, math.inf) for name, v in pairs])


def _squeeze(name: str) -> str:
    """A key that is the same for every spelling of a term."""
    bare = "".join(name.split()).replace("`", "").replace('"', "'").replace("**", "^")
    return ":".join(sorted(bare.split(":")))

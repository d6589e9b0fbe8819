"""Factors and interactions with many rare levels, which a random effect would serve better."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from glfit._data.types import Floats
from glfit._formula.encode.factors import Encoded, Factor
from glfit._formula.parse.parsed import ParsedTerm

RARE = 10  # rows
FEWEST, LEAST_SHARE = 8, 0.15  # of the levels that occur
MOST_CELLS = 10_000_000


class Rare(NamedTuple):
    """How many of a term's levels or cells have under `RARE` rows, and how many occur."""

    term: int
    rare: int
    present: int


def rare_levels(
    factors: list[Factor],
    terms: list[ParsedTerm],
    values: Mapping[int, Encoded] | None,
    n: int,
    frequencies: Floats | None,
) -> list[Rare]:
    """Without the `values` of all n rows, only terms of one factor are judged, by their shares."""
    found = []
    for k, term in enumerate(terms):
        with_levels = [f for f in term.parts[0] if factors[f].levels]
        if (
            not with_levels
            or term.free
            or len(term.parts) > 1
            or any(factors[f].kind for f in term.parts[0])
        ):
            continue
        shape = [len(factors[f].levels or ()) for f in with_levels]
        if not FEWEST <= math.prod(shape) <= MOST_CELLS or (
            values is None and len(with_levels) > 1
        ):
            continue
        if values is None:
            counts = np.round(n * np.asarray(factors[with_levels[0]].shares))
        else:
            cells = np.ravel_multi_index([np.asarray(values[f]) for f in with_levels], shape)
            counts = np.bincount(cells, frequencies)
        rare, present = int(((counts > 0) & (counts < RARE)).sum()), int((counts > 0).sum())
        found += [Rare(k, rare, present)] * (rare >= max(FEWEST, LEAST_SHARE * present))
    return found

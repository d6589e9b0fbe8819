"""What `pairs()` adds to a formula: its variables' margins, and the pairs that may be searched."""

import itertools
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from glfit._formula.encode.factors import Factor
from glfit._formula.parse.pairs import Search
from glfit._terms import Margin, PairBasis


class Pair(NamedTuple):
    factors: tuple[int, ...]
    basis: PairBasis


def margin_of(factor: Factor, extremes: Collection[float], lacking: float) -> Margin | None:
    """None if the variable is constant. The share `lacking` of the rows has no value of it."""
    if factor.shares is not None:
        margin = Margin.of_levels(factor.shares)
    elif "weights" in factor.state:
        knots, shares = (np.array(factor.state[key]) for key in ("knots", "weights"))
        margin = Margin.of_number(knots, shares, lacking)
    elif len(extremes) > 1:
        assert factor.fill is not None
        knots = np.array([min(extremes), max(extremes)])
        upper = (factor.fill[0] - knots[0]) / np.ptp(knots)
        margin = Margin.of_number(knots, np.array([1 - upper, upper]), lacking)
    else:
        return None
    return margin if len(margin.table) else None


def candidates(
    factors: list[Factor], search: Search, written: Collection[frozenset[str]]
) -> list[tuple[int, ...]]:
    """All pairs that are not forbidden or `written`. A lone column there bars all its pairs."""
    names = {k: f.code.columns[0] for k, f in enumerate(factors) if f.margin is not None}
    names = {k: name for k, name in names.items() if frozenset([name]) not in written}
    barred = {*search.forbidden, *written}
    every = itertools.combinations(names, 2)
    return [(a, b) for a, b in every if frozenset((names[a], names[b])) not in barred]

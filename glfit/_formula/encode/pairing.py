"""What `pairs()` adds to a formula: its variables' margins, and the pairs that may be searched."""

import itertools
import re
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

import numpy as np

from glfit._data.frames import Frame
from glfit._data.kinds import Numbers
from glfit._data.rows import Matrix
from glfit._data.types import Selection
from glfit._formula.encode.factors import Encoded, Factor
from glfit._formula.encode.screening import Tally
from glfit._formula.parse.dot import Variety
from glfit._formula.parse.pairs import Search
from glfit._terms import Margin, PairBasis

FEWEST_IDS = 20  # rows, from which it is no accident that all differ
_ID_NAME = re.compile(r"(?i:(^|[\W_])(id|key|rowid|rownames?)_?$|^unnamed)|[a-z](Id|ID)$")


class Pair(NamedTuple):
    factors: tuple[int, ...]
    basis: PairBasis


def learn_margins(factors: list[Factor], variety: Variety, tally: Tally) -> None:
    for factor in (factor for factor in factors if factor.paired):
        name = factor.code.columns[0]
        lacking = tally.kept.observations[name] / tally.observations
        factor.margin = _margin(factor, variety.values.get(name, ()), lacking)


def _margin(factor: Factor, extremes: Collection[float], lacking: float) -> Margin | None:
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


def with_margins(
    matrix: Callable[[Selection], Matrix],
    factors: list[Factor],
    values: Mapping[int, Encoded],
    rows: Selection,
) -> Matrix:
    """Rows for the search, which have the margins after their dense columns."""
    dense, thin = matrix(rows)
    paired = (k for k, factor in enumerate(factors) if factor.margin is not None)
    margins = (factors[k].margin_columns(values[k], rows) for k in paired)
    return Matrix(np.vstack([dense.T, *margins]).T, thin)


def identifiers(search: Search, frame: Frame) -> list[str]:
    """The columns of `.` that number the rows: all differ, and they count up or are named so."""
    found = []
    for name in sorted(search.unnamed) if frame.n >= FEWEST_IDS else ():
        if isinstance(column := frame.columns[name], Numbers):
            x = column.numbers(name)
            likely = _ID_NAME.search(name) or (x[0] in (0, 1) and (np.diff(x) == 1).all())
            found += [name] * bool(likely and (x == x.round()).all() and len(set(x)) == len(x))
    return found

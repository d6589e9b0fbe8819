"""Rows in groups by one column: its levels, or bands of its numbers between round edges."""

import numbers
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glfit._data.kinds import Column, Labels, Times
from glfit._data.types import Floats, Index
from glfit._formula.evaluate.crossing import MISSING
from glfit._runtime.errors import InputError, show
from glfit._terms.bases.sketch import Sketch, shortest

LEEWAY = 0.2  # of a band's rows, by which its edge may move to be round


class Bands(NamedTuple):
    name: str
    labels: list[Any]  # levels or intervals, each of which has rows
    codes: Index  # by row
    ordered: bool


def groupings(by: Any, rows: int) -> list[tuple[str, Any]]:
    """The option `by` of so many rows: a title for each column, and its name or its values."""
    listed = isinstance(by, list | tuple) and len(by) != rows
    several = listed and all(isinstance(each, str) or np.ndim(each) == 1 for each in by)
    return [
        (each if isinstance(each, str) else str(getattr(each, "name", None) or "by"), each)
        for each in (by if several else [] if by is None else [by])
    ]


def crossed(several: list[Bands]) -> tuple[pd.Index, list[Index]]:
    """The combinations of bands that occur, and the rows of each."""
    codes = np.array([bands.codes for bands in several])
    order = np.lexsort(codes[::-1])
    members = np.split(order, np.flatnonzero(np.diff(codes[:, order]).any(axis=0)) + 1)
    first = [rows[0] for rows in members]
    levels = [pd.Index(bands.labels, name=bands.name)[bands.codes[first]] for bands in several]
    return pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0], members


def banded(name: str, column: Column, frequencies: Floats, most: Any) -> Bands:
    """Numbers with over `most` values are cut into so many bands. Gaps come last."""
    if not isinstance(most, numbers.Integral) or isinstance(most, bool) or int(most) < 1:
        raise InputError(f"bands must be a whole number of at least 1, not {show(most)}.")
    gaps = column.gaps()
    x = None if isinstance(column, Labels) else column.numbers()
    if x is not None and len((sketch := Sketch.of(x[~gaps], frequencies[~gaps])).points) > most:
        edges = round_edges(sketch, int(most))
        return in_bands(name, column, edges)
    found = column.labels()
    found = found if found.declared else found.sorted()
    return _used(name, found.levels, found.codes, found.ordered or x is not None)


def in_bands(name: str, column: Column, edges: Floats) -> Bands:
    """A value at an edge is in the band above it."""
    codes = np.where(column.gaps(), -1, edges.searchsorted(column.numbers(), "right"))
    return _used(
        name, intervals(edges, isinstance(column, Times) and not column.durations), codes, True
    )


def intervals(edges: Floats, dated: bool) -> list[Any]:
    """The bands before, between and after the edges. Those of dates are text, in UTC."""
    if not dated:
        return list(pd.IntervalIndex.from_breaks([-np.inf, *edges, np.inf], "left"))
    days = [str(pd.Timestamp(round(e * 86_400), unit="s")).removesuffix(" 00:00:00") for e in edges]
    return [f"[{a}, {b})" for a, b in zip(["-inf", *days], [*days, "inf"], strict=True)]


def _used(name: str, labels: list[Any], codes: Index, ordered: bool) -> Bands:
    labels, codes = [*labels, MISSING], np.where(codes < 0, len(labels), codes)
    used = np.bincount(codes, minlength=len(labels)) > 0
    kept = [label for label, is_used in zip(labels, used, strict=True) if is_used]
    return Bands(name, kept, (used.cumsum() - 1)[codes], ordered)


def round_edges(sketch: Sketch, count: int) -> Floats:
    """Up to `count` - 1 edges near quantiles, with rows below each."""
    edges = round_values(sketch, np.arange(1, count) / count, LEEWAY / count)
    # Where many rows share the least value, the first edge comes just after it.
    lumped = [shortest(*sketch.points[:2])] * bool((edges <= sketch.points[0]).any())
    return np.union1d(edges[edges > sketch.points[0]], lumped)


def round_values(sketch: Sketch, shares: Floats, leeway: float) -> Floats:
    """For each share, the number of fewest digits among the quantiles within `leeway` of it."""
    low, high = (sketch.quantiles(np.clip(shares + side, 0, 1)) for side in (-leeway, leeway))
    middle = sketch.quantiles(shares)
    return np.unique([_roundest(*each) for each in zip(low, middle, high, strict=True)])


def _roundest(low: float, middle: float, high: float) -> float:
    if low <= 0 <= high:
        return 0.0
    for digits in range(-int(np.ceil(np.log10(max(abs(low), abs(high))))), 17):
        for parts in (1, 2):  # so that 45 comes before 43
            value = round(round(middle * parts, digits) / parts, digits + 1)
            if low <= value <= high and (low < high or value == middle):
                return float(value)
    return float(middle)

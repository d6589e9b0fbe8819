"""The number that a numeric factor runs over, and round values of it."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glfit._data.conversion import to_column, undeclared
from glfit._data.frames import Frame
from glfit._data.types import Floats
from glfit._formula.encode.factors import Encoded, Factor
from glfit._formula.encode.formula import Formula
from glfit._formula.evaluate.expression import Expanded
from glfit._formula.parse.shorthands import split_commas
from glfit._inference.bands import round_edges, round_values
from glfit._terms.bases.sketch import Sketch

SHARES, LEEWAY = np.array([0.05, 0.25, 0.5, 0.75, 0.95]), 0.04  # of the rows below a table's values
BANDS = 20
CALENDAR = {"Y": 365, "M": 30, "D": 1}  # days


class Landmarks(NamedTuple):
    """What a stored model keeps of a quantity's distribution."""

    values: Floats  # a few round ones, of which the one nearest the median comes first
    edges: Floats  # between bands
    centres: Floats  # of those

    @classmethod
    def of(cls, sketch: Sketch, dated: bool, bands: int | Floats = BANDS) -> "Landmarks":
        """`bands` is their number, or their edges."""
        values = sketch.points
        if len(values) > len(SHARES) + 1:
            values = round_values(sketch, SHARES, LEEWAY)
        if len(values) < 4 and len(sketch.points) > len(values):  # most rows share one value
            others = Sketch(*(part[sketch.points != sketch.median] for part in sketch))
            values = np.union1d(values, round_values(others, SHARES[::2], LEEWAY))
        if isinstance(bands, np.ndarray):
            edges = bands
        elif len(sketch.points) <= bands:
            edges = sketch.points[1:]
        else:
            edges = round_edges(sketch, bands)
            edges = _on_calendar(edges) if dated else edges
        values = _on_calendar(values) if dated else values
        band = edges.searchsorted(sketch.points, "right")
        rows, sums = (
            np.bincount(band, sketch.counts * x, len(edges) + 1) for x in (1, sketch.points)
        )
        ends = np.concatenate([edges[:1], edges, edges[-1:]]) if len(edges) else np.zeros(2)
        centres = np.divide(sums, rows, out=(ends[1:] + ends[:-1]) / 2, where=rows > 0)
        middle = np.abs(values - sketch.median).argmin()
        return cls(np.roll(values, -middle), edges, centres)


def _on_calendar(days: Floats) -> Floats:
    """The start of each one's year, month or day, if that keeps them apart."""
    for unit, length in CALENDAR.items():
        if len(days) > 1 and np.diff(days).min() > 1.1 * length:
            return (
                np.floor(days).astype("M8[D]").astype(f"M8[{unit}]").astype("M8[D]").astype(float)
            )
    return days


class Quantity:
    """A factor's column, if it reads only one; and otherwise what its code computes."""

    def __init__(self, formula: Formula, factor: Factor) -> None:
        self._formula, self._factor, self.basis = formula, factor, formula.basis_of(factor)
        first, *others = factor.code.columns or [""]
        self._holds = formula.schemas[first].holds if first and not others else "text"
        self.is_column = self._holds != "text" and factor.rowwise
        self.dated = self.is_column and self._holds.endswith("dates")
        self.argument = factor.name
        if self.basis is not None:
            self.argument = split_commas(factor.name.partition("(")[2][:-1])[0].strip()
        self.name = first if self.is_column else self.argument
        self.exists = self.is_column or self.basis is not None or factor.width(False) == 1

    def by_row(self, frame: Frame) -> Floats:
        if self.is_column:
            return undeclared(frame.columns[self.name]).numbers()
        return self.argument_by_row(frame)

    def argument_by_row(self, frame: Frame) -> Floats:
        value = self._factor.encoded(frame, "train")
        return value.x if isinstance(value, Expanded) else value.reshape(frame.n, -1)[:, 0]

    def sketch(self, frame: Frame) -> Sketch:
        known = np.isfinite(x := self.by_row(frame))
        return Sketch.of(x[known], None if frame.counts is None else frame.counts[known])

    def read(self, given: list[Any]) -> Floats:
        """A user's values, as numbers."""
        if not self.is_column:
            return to_column(given).numbers(self.name)
        return undeclared(self._formula.frame_of({self.name: given}).columns[self.name]).numbers()

    def shown(self, points: Floats) -> list[Any]:
        if not self.dated:
            return points.tolist()
        times = pd.to_datetime(np.rint(points * 864e5), unit="ms", utc=self._holds != "dates")
        return times.tolist()

    def encoded(self, points: Floats) -> Encoded:
        if not self.is_column:
            return points if self.basis is None else self.basis._replace(x=points)
        return self._factor.encoded(
            self._formula.frame_of({self.name: self.shown(points)}), "train"
        )

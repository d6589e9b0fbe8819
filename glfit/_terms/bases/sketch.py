"""What a transform needs to know of a variable, in a form that partitions can merge."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal

from glfit._data.types import Floats

MOST_POINTS = 4096  # that a partition sends for knots; ranks are then right to 1 in 4,096
FEW_POINTS = 64  # as cheap to send as a quadrature rule


class Sketch(NamedTuple):
    """Distinct sorted values, and how many rows each stands for."""

    points: Floats
    counts: Floats

    @classmethod
    def of(cls, x: Floats, counts: Floats | None = None) -> "Sketch":
        if counts is not None:
            points, back = np.unique(x, return_inverse=True)
            return cls(points, 1.0 * np.bincount(back, counts))
        points, times = np.unique(x, return_counts=True)
        return cls(points, times.astype(float))

    def __add__(self, other: Any) -> "Sketch":
        return Sketch.of(np.append(self.points, other.points), np.append(self.counts, other.counts))

    def within(self, lower: float, upper: float) -> "Sketch":
        inside = slice(self.points.searchsorted(lower), self.points.searchsorted(upper, "right"))
        return Sketch(self.points[inside], self.counts[inside])

    def quantiles(self, shares: Floats) -> Floats:
        """As R's and NumPy's default."""
        ends = self.counts.cumsum()
        rank = shares * (ends[-1] - 1)
        low, high = (
            self.points[np.minimum(np.searchsorted(ends, at, side="right"), len(ends) - 1)]
            for at in (np.floor(rank), np.ceil(rank))
        )
        return low + (rank - np.floor(rank)) * (high - low)

    @property
    def median(self) -> float:
        return float(self.quantiles(np.array([0.5]))[0])

    def thinned(self) -> "Sketch":
        """Evenly spaced order statistics, with the exact extremes."""
        if len(self.points) <= MOST_POINTS:
            return self
        ends = self.counts.cumsum()
        kept = np.unique(np.searchsorted(ends, np.linspace(0, ends[-1], MOST_POINTS)))
        return Sketch(self.points[kept], np.diff(ends[kept], prepend=0))

    def recurrence(self, degree: int) -> tuple[Floats, Floats]:
        """Centres and squared norms of the monic orthogonal polynomials up to `degree`."""
        centres, norms = [], []
        before, now = np.zeros(len(self.points)), np.ones(len(self.points))
        middle = self.points[len(self.points) // 2]
        x = self.points - middle
        for k in range(min(degree + 1, len(x))):
            norms.append(self.counts @ now**2)
            centres.append(self.counts @ (x * now**2) / norms[k])
            before, now = now, (x - centres[k]) * now - before * (k and norms[k] / norms[k - 1])
        return np.array(centres) + middle, np.array(norms)

    def quadrature(self, degree: int) -> "Sketch":
        """A Gauss rule: degree + 1 points with the same moments up to order 2 degree + 1."""
        if len(self.points) <= max(degree + 1, FEW_POINTS):
            return self
        centres, norms = self.recurrence(degree)
        points, vectors = eigh_tridiagonal(centres - centres[0], np.sqrt(norms[1:] / norms[:-1]))
        return Sketch(points + centres[0], norms[0] * vectors[0] ** 2)


def shortest(below: float, value: float) -> float:
    """The number of fewest digits that is over `below` and not over `value`."""
    for digits in range(-math.ceil(math.log10(max(abs(below), abs(value)))), 17):
        edge = round(math.floor(value * 10.0**digits) / 10.0**digits, digits)
        if below < edge <= value:
            return edge
    return value

"""The mean over the levels of random effects, each of which counts by its share of the rows."""

import heapq
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np

from glfit._data.rows import Matrix
from glfit._data.types import Floats, Index
from glfit._formula.encode.formula import Formula

POINTS = 256  # that stand for more levels; a mean is then right to about 1 in 10,000


class Population(NamedTuple):
    """Levels, or combinations of them from different groupings, which count as independent."""

    factors: list[int]  # the groupings, which new rows need not have
    slopes: Floats  # raw columns x what the effects multiply: 1, or a slope's variable
    effects: Floats  # points x those x predictors
    shares: Floats

    @classmethod
    def of(cls, formula: Formula, coef: Floats, terms: list[int]) -> "Population":
        """`coef` is predictors x raw columns."""
        places, first = dict[tuple, int](), list[Index]()
        found: dict[tuple[int, ...], list[tuple[int, Floats]]] = {}
        for product in (p for p in formula.columns.products if p.term in terms):
            factors = [formula.factors[f] for f in product.factors]
            shape = [factor.width(r) for factor, r in zip(factors, product.reduced, strict=True)]
            axes = [k for k, factor in enumerate(factors) if factor.random]
            grid = np.moveaxis(np.reshape(product.columns, shape, "F"), axes, range(len(axes)))
            grouping = tuple(product.factors[k] for k in axes)
            others = frozenset(product.factors) - set(grouping)
            for j, columns in enumerate(grid.reshape(np.prod(grid.shape[: len(axes)]), -1).T):
                if places.setdefault((others, j), len(first)) == len(first):
                    first.append(np.bincount(columns, minlength=coef.shape[1]))
                found.setdefault(grouping, []).append((places[others, j], coef[:, columns].T))
        effects: Floats = np.zeros((1, len(first), len(coef)))
        shares: Floats = np.ones(1)
        for grouping, parts in found.items():
            each = (np.asarray(formula.factors[f].shares) for f in grouping)
            own_shares = reduce(np.multiply.outer, each).ravel()
            own: Floats = np.zeros((len(own_shares), *effects.shape[1:]))
            for place, values in parts:
                own[:, place] += values
            own, own_shares = _fewer(own, own_shares)
            sums = (effects[:, None] + own).reshape(-1, *own.shape[1:])
            effects, shares = _fewer(sums, np.outer(shares, own_shares).ravel())
        return cls(
            [f for grouping in found for f in grouping], np.transpose(first), effects, shares
        )

    def average(self, X: Matrix, eta: Floats, function: Callable[[Floats], Floats]) -> Floats:
        """Of a function of η, which so far lacks the random effects."""
        Z, points = X.times(self.slopes), zip(self.effects, self.shares, strict=True)
        return reduce(np.add, (w * function(eta + (Z @ b).reshape(eta.shape)) for b, w in points))


def _fewer(points: Floats, shares: Floats) -> tuple[Floats, Floats]:
    """The means and shares of at most `POINTS` clusters. The most scattered is split each time."""
    if len(points) <= POINTS:
        return points, shares
    flat = points.reshape(len(points), -1)

    def cluster(rows: Index) -> tuple[float, int, Index, Index]:
        centred = flat[rows] - np.average(flat[rows], 0, shares[rows])
        scatter = shares[rows] @ centred**2
        low = centred[:, scatter.argmax()] < 0
        return -scatter.sum() * (0 < low.sum() < len(rows)), rows[0], rows[low], rows[~low]

    heap = [cluster(np.arange(len(points)))]
    while len(heap) < POINTS and heap[0][0] < 0:
        for half in heapq.heappop(heap)[2:]:
            heapq.heappush(heap, cluster(half))
    members = [np.append(*entry[2:]) for entry in heap]
    means = [np.average(points[rows], 0, shares[rows]) for rows in members]
    return np.array(means), np.array([shares[rows].sum() for rows in members])

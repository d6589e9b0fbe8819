"""A loss on many rows at many θ in one pass, with Hessians that are blended from a few products."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.linalg import lapack

from glfit._data.rows import Chunk, Matrix, Sums
from glfit._data.sums import each_cross_product, single_cross_products
from glfit._data.types import TINY, Floats, Index
from glfit._engine.blend import Anchors
from glfit._engine.hessian import Hessian
from glfit._engine.loss import Iterate
from glfit._families.losses import PassLoss, make_iterate
from glfit._runtime.caching import cached_property

if TYPE_CHECKING:
    from glfit._families.base import Family

SKETCH_ROWS = 3000
BLOCK_CELLS = 2**17  # rows x points that are held at once
ROWS_PER_COLUMN = 4  # but at least so many rows, since each block adds up columns x points
CACHED_CELLS = 2**16  # of those, how many go through the family's formulas at once
MOST_BLENDED, BLENDED_NUMBERS = 16, 1.2e7  # Hessians at once, and the numbers in them
WELL_CONDITIONED = 1e-3  # the least eigenvalue of the correlations that allows single precision
SINGLE_FROM = 100  # dense columns, from which that halves the cost of a product
PASS_NUMBERS = 8e6  # in the Gram products of one pass; more products take more passes


class Weighting(NamedTuple):
    """Row weights: the loss's curvature at θ, or with a `source` those of `Loss.information`."""

    theta: Floats
    source: Floats | None = None


class BlendedLoss:
    """The engine's `BatchLoss` for a sum over rows. `first` is any point with a known Hessian."""

    def __init__(self, exact: PassLoss, first: Iterate) -> None:
        self._exact, self._first, self.traits = exact, first, exact.traits
        self._family, self._data = exact.family, exact.data

    @cached_property
    def _sketch(self) -> Chunk:
        """Rows drawn by their leverage, roughly, so that rare levels are there too."""
        moments = self._data.moments
        squares = moments.gram.diagonal()
        rate = SKETCH_ROWS / (moments.weight * np.count_nonzero(squares))
        chance = np.where(squares > 0, rate / np.maximum(squares, TINY), 0)
        drawn = Chunk.stacked(self._data.source.total(partial(_draw, chance)))
        return drawn._replace(weights=np.ones(len(drawn.y)))

    @cached_property
    def anchors(self) -> Anchors:
        """The first two are known already: the plain Gram matrix, and the first point's."""
        plain = self._data.entries(self._data.moments.gram)
        weights = self.sketched([Weighting(self._first.theta)])[0]
        anchors = Anchors(weights, len(plain))
        anchors.add(self._sketch.weights, plain)
        anchors.add(weights, self._exact.entries(self._first))
        return anchors

    @cached_property
    def _unit(self) -> Floats | None:
        """What scales each column to a mean square of 1, if single precision is enough for them.

        Its rounding, about 1e-7 before it averages out, is magnified by the least eigenvalue.
        """
        gram, X = self._data.moments.gram, self._sketch.X
        if not isinstance(X, Matrix) or X.sparse is not None or len(gram) < SINGLE_FROM:
            return None
        unit = 1 / np.sqrt(np.maximum(gram.diagonal(), TINY))
        lowered = gram * unit * unit[:, None] - WELL_CONDITIONED * np.eye(len(gram))
        return None if lapack.dpotrf(lowered)[1] else unit

    def _jobs(self, weightings: Sequence[Weighting], exact: int = 0) -> "_Products":
        """The last `exact` of them are in double precision in any case."""
        rough = 0 if self._unit is None else max(len(weightings) - max(exact, 0), 0)
        return _Products([*map(self._row_weights, weightings)], rough, self._unit)

    def _row_weights(self, weighting: Weighting) -> Callable[[Chunk], Floats]:
        return self._exact.row_weights(*weighting)

    def sketched(self, weightings: Sequence[Weighting]) -> Floats:
        """Weightings x the rows of the sketch."""
        X, y, _, offset, *_ = self._sketch
        etas = X.times(self._data.basis @ np.array([own.theta for own in weightings]).T).T + offset
        with np.errstate(all="ignore"):
            out = [
                self._family.slopes(y, eta).curvature
                if own.source is None
                else self._row_weights(own)(self._sketch)
                for own, eta in zip(weightings, etas, strict=True)
            ]
        return np.array(out)

    def moves(self, step: Floats) -> Floats:
        change = self._sketch.X.times(self._data.basis @ step)
        return change * self._family.link.unit(self._data.moments.mean)

    def hessians(self, thetas: Sequence[Floats], rough: bool = False) -> Iterator[Hessian]:
        """Several are blended at once, since reading the anchors is what takes the time."""
        size = int(np.clip(BLENDED_NUMBERS // self._data.hessian_size, 1, MOST_BLENDED))
        for start in range(0, len(thetas), size):
            weights = self.sketched([Weighting(theta) for theta in thetas[start : start + size]])
            yield from map(self._data.hessian, self.anchors.blend(weights, rough))

    def information(self, theta: Floats, source: Floats) -> Hessian:
        return self._data.hessian(self.anchors.blend(self.sketched([Weighting(theta, source)]))[0])

    def at_each(self, thetas: Floats, accuracy: float) -> list[Iterate]:
        """The points' own Hessians are exact, and cost a pass each if they are ever used."""
        data, weightings = self._data, [Weighting(theta) for theta in thetas]
        chosen = self.anchors.choose(self.sketched(weightings), accuracy)[: self._per_pass]
        new = [weightings[choice.target] for choice in chosen]
        coefs = np.ascontiguousarray(data.basis @ thetas.T)
        work = partial(_pass, self._family, coefs, self._jobs(new))
        totals, scores, products = data.source.total(work)
        with np.errstate(all="ignore"):
            for weighting, pieces in zip(new, products, strict=True):
                self._keep(weighting, pieces)
            scores = (data.basis.T @ scores).T / data.moments.weight
        return [
            make_iterate(theta, own, self._exact.hessian(theta), sums, data.moments.weight)
            for theta, own, sums in zip(thetas, scores, totals.T, strict=True)
        ]

    def anchor(self, early: list[Weighting], late: list[Weighting]) -> int:
        """Add all these to the anchors, and return the number that precede the late ones."""
        new, count = early + late, len(self.anchors)
        for start in range(0, len(new), self._per_pass):
            part = new[start : start + self._per_pass]
            products = self._data.source.total(self._jobs(part, start + len(part) - len(early)))
            for k, (weighting, pieces) in enumerate(zip(part, products, strict=True), start):
                self._keep(weighting, pieces)
                count = len(self.anchors) if k < len(early) else count
        return count

    @property
    def _per_pass(self) -> int:
        return max(1, int(PASS_NUMBERS / self._data.hessian_size))

    def _keep(self, weighting: Weighting, pieces: Sums) -> None:
        entries = self._data.entries(pieces)
        entries /= self._data.moments.weight
        self.anchors.add(self.sketched([weighting])[0], entries)


def _draw(chance: Floats, chunk: Chunk) -> list[Chunk]:
    """A systematic sample, in which a row's chance is its weight times Σ chance_j x_j²."""
    passed = np.ceil(np.cumsum(np.minimum(chunk.weights * chunk.X.squared().times(chance), 1)))
    rows: Index = np.flatnonzero(np.diff(passed, prepend=0))
    return [chunk.take(rows)]


@dataclass(frozen=True)
class _Products:
    """A chunk's Gram products under several weights, the first `rough` in single precision."""

    row_weights: Sequence[Callable[[Chunk], Floats]]
    rough: int
    unit: Floats | None

    def __call__(self, chunk: Chunk) -> Sums:
        with np.errstate(all="ignore"):
            weights, first = [own(chunk) for own in self.row_weights], Sums()
            if self.rough and self.unit is not None:
                first = single_cross_products(chunk.X.dense, weights[: self.rough], self.unit)
            return Sums((*first, *each_cross_product(chunk.X, weights[self.rough :])))


def _pass(family: "Family", coefs: Floats, products: _Products, chunk: Chunk) -> Sums:
    """Totals (3 x points) and scores (columns x points) at each column of `coefs`; products."""
    count, n = coefs.shape[1], len(chunk.y)
    totals, scores = np.zeros((3, count)), np.zeros(coefs.shape)
    size = max(BLOCK_CELLS // count, ROWS_PER_COLUMN * len(coefs))
    with np.errstate(all="ignore"):  # a trial step may overflow; its loss is then not finite
        for first in range(0, n, size):
            block = chunk if n <= size else chunk.take(slice(first, first + size))
            values, step = block.X.times(coefs), max(1, CACHED_CELLS // count)
            for start in range(0, len(values), step):
                rows = slice(start, start + step)
                etas, weights = values[rows], block.weights[rows]
                etas += block.offset[rows, None]
                score, sums = family.many_terms(block.y[rows], weights, etas)
                totals += sums
                np.multiply(score, weights[:, None], out=etas)
            scores += block.X.scores(values)
    return Sums((totals, scores, products(chunk)))

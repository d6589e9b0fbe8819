"""A loss on many rows at many θ in one pass, with Hessians that are blended from a few products."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from glfit._data.rows import Chunk, Matrix, Sums
from glfit._data.sums import each_cross_product, single_cross_products
from glfit._data.types import TINY, Floats, Index
from glfit._families import GlmFamily
from glfit._linalg.blend import Anchors
from glfit._linalg.hessian import Hessian
from glfit._losses.base import Iterate
from glfit._losses.gram import Grams
from glfit._losses.passes import PassHessian, PassLoss, Weigh
from glfit._runtime.caching import cached_property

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
    """A `BatchLoss` for a family with one mean. `first` is any point with a known Hessian."""

    def __init__(self, exact: PassLoss, first: Iterate) -> None:
        assert isinstance(exact.family, GlmFamily) and isinstance(first.hessian, PassHessian)
        self._exact, self._first, self.traits = exact, (first.theta, first.hessian), exact.traits
        self._family, self._sample, self._form = exact.family, exact.data.sample, exact.form

    @cached_property
    def _sketch(self) -> Chunk:
        """Rows drawn by their leverage, roughly, so that rare levels are there too."""
        moments = self._sample.moments
        squares = moments.gram.diagonal()
        rate = SKETCH_ROWS / (moments.weight * np.count_nonzero(squares))
        chance = np.where(squares > 0, rate / np.maximum(squares, TINY), 0)
        drawn = Chunk.stacked(self._sample.merged.total(partial(_draw, chance)))
        return drawn._replace(weights=np.ones(len(drawn.y)))

    @cached_property
    def anchors(self) -> Anchors:
        """The first two are known already: the plain Gram matrix, and the first point's."""
        plain = self._form.entries(Grams(Sums((self._sample.moments.gram,))))
        weights = self.sketched([Weighting(self._first[0])])[0]
        anchors = Anchors(weights, len(plain))
        anchors.add(self._sketch.weights, plain)
        anchors.add(weights, self._first[1].entries)
        return anchors

    @cached_property
    def _unit(self) -> Floats | None:
        """What scales each column to a mean square of 1, if single precision is enough for them.

        Its rounding, about 1e-7 before it averages out, is magnified by the least eigenvalue.
        """
        gram, X = self._sample.moments.gram, self._sketch.X
        if not isinstance(X, Matrix) or X.sparse is not None or len(gram) < SINGLE_FROM:
            return None
        unit = 1 / np.sqrt(np.maximum(gram.diagonal(), TINY))
        lowered = gram * unit * unit[:, None] - WELL_CONDITIONED * np.eye(len(gram))
        return None if lapack.dpotrf(lowered)[1] else unit

    def _jobs(self, weightings: Sequence[Weighting], exact: int = 0) -> "_Products":
        """The last `exact` of them are in double precision in any case."""
        rough = 0 if self._unit is None else max(len(weightings) - max(exact, 0), 0)
        return _Products([*map(self._row_weights, weightings)], rough, self._unit)

    def _row_weights(self, weighting: Weighting) -> Weigh:
        return self._exact.row_weights(*weighting)

    def sketched(self, weightings: Sequence[Weighting]) -> Floats:
        """Weightings x the rows of the sketch."""
        X, y, _, offset, *_ = self._sketch
        etas = (
            X.times(self._form.basis @ np.array([weighting.theta for weighting in weightings]).T).T
            + offset
        )
        with np.errstate(all="ignore"):
            out = [
                self._family.slopes(y, eta).curvature
                if weighting.source is None
                else self._row_weights(weighting)(self._sketch).weights
                for weighting, eta in zip(weightings, etas, strict=True)
            ]
        return np.array(out)

    def moves(self, step: Floats) -> Floats:
        change = self._sketch.X.times(self._form.basis @ step)
        return change * self._family.link.unit(self._sample.moments.mean)

    def hessians(self, thetas: Sequence[Floats], rough: bool = False) -> Iterator[Hessian]:
        """Several are blended at once, since reading the anchors is what takes the time."""
        size = int(np.clip(BLENDED_NUMBERS // self._form.size, 1, MOST_BLENDED))
        for start in range(0, len(thetas), size):
            weights = self.sketched([Weighting(theta) for theta in thetas[start : start + size]])
            yield from map(self._form.hessian, self.anchors.blend(weights, rough))

    def information(self, theta: Floats, source: Floats) -> Hessian:
        return self._form.hessian(self.anchors.blend(self.sketched([Weighting(theta, source)]))[0])

    def at_each(self, thetas: Floats, accuracy: float) -> list[Iterate]:
        """The points' own Hessians are exact, and cost a pass each if they are ever used."""
        basis, weightings = self._form.basis, [Weighting(theta) for theta in thetas]
        chosen = self.anchors.choose(self.sketched(weightings), accuracy)[: self._per_pass]
        new = [weightings[choice.target] for choice in chosen]
        coefs = np.ascontiguousarray(basis @ thetas.T)
        work = partial(_pass, self._family, coefs, self._jobs(new))
        totals, scores, products = self._sample.merged.total(work)
        with np.errstate(all="ignore"):
            for weighting, pieces in zip(new, products, strict=True):
                self._keep(weighting, pieces)
            scores = (basis.T @ scores).T / self._exact.weight
        return [
            Iterate.of(theta, score, self._exact.hessian(theta), sums, self._exact.weight)
            for theta, score, sums in zip(thetas, scores, totals.T, strict=True)
        ]

    def anchor(self, early: list[Weighting], late: list[Weighting]) -> int:
        """Add all these to the anchors, and return the number that precede the late ones."""
        new, count = early + late, len(self.anchors)
        for start in range(0, len(new), self._per_pass):
            part = new[start : start + self._per_pass]
            products = self._sample.merged.total(self._jobs(part, start + len(part) - len(early)))
            for k, (weighting, pieces) in enumerate(zip(part, products, strict=True), start):
                self._keep(weighting, pieces)
                count = len(self.anchors) if k < len(early) else count
        return count

    @property
    def _per_pass(self) -> int:
        return max(1, int(PASS_NUMBERS / self._form.size))

    def _keep(self, weighting: Weighting, pieces: Sums) -> None:
        entries = self._form.entries(Grams(Sums((pieces,))))
        entries /= self._sample.moments.weight
        self.anchors.add(self.sketched([weighting])[0], entries)


def _draw(chance: Floats, chunk: Chunk) -> list[Chunk]:
    """A systematic sample, in which a row's chance is its weight times Σ chance_j x_j²."""
    passed = np.ceil(np.cumsum(np.minimum(chunk.weights * chunk.X.squared().times(chance), 1)))
    rows: Index = np.flatnonzero(np.diff(passed, prepend=0))
    return [chunk.take(rows)]


@dataclass(frozen=True)
class _Products:
    """A chunk's Gram products under several weights, the first `rough` in single precision."""

    row_weights: Sequence[Weigh]
    rough: int
    unit: Floats | None

    def __call__(self, chunk: Chunk) -> Sums:
        with np.errstate(all="ignore"):
            weights, first = [weigh(chunk).weights for weigh in self.row_weights], Sums()
            if self.rough and self.unit is not None:
                first = single_cross_products(chunk.X.dense, weights[: self.rough], self.unit)
            return Sums((*first, *each_cross_product(chunk.X, weights[self.rough :])))


def _pass(family: GlmFamily, coefs: Floats, products: _Products, chunk: Chunk) -> Sums:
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

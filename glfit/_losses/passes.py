"""The loss on tall data: one pass over the rows for each θ, or for many."""

import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy import sparse

from glfit._data.rows import Chunk, Matrix, Sums
from glfit._data.types import Floats, Index, Mask
from glfit._families import RowFamily
from glfit._linalg.hessian import Hessian, Submatrix
from glfit._linalg.inverses import Inverse
from glfit._linalg.row_hessian import RowWeights
from glfit._losses.base import Iterate, LossData
from glfit._losses.gram import Grams, HessianForm
from glfit._losses.tall import TallLoss, Weighting, drawn_rows
from glfit._runtime import limits
from glfit._runtime.caching import cached_property

CHEAP_HESSIAN_BELOW = 30  # columns; a Gram product then costs little beside the row's exponentials
FEW_COLUMNS = 4  # of the basis, which are formed outright, as for the null model
OWN_PASS_BELOW = 0.8  # share of the columns; a larger block is cut from the whole Gram matrix
PIECE_CELLS, FEWEST_ROWS = 2**23, 2048  # rows x predictors² at once, but at least so many rows

BLOCK_CELLS = 2**17  # rows x points that are held at once
ROWS_PER_COLUMN = 4  # but at least so many rows, since each block adds up columns x points
CACHED_CELLS = 2**15  # of those, how many go through the family's formulas at once

Weigh = Callable[[Chunk], RowWeights]


def information_weights(family: RowFamily, chunk: Chunk, eta: Floats, source: Floats) -> RowWeights:
    """The row weights of `Loss.information`, for a link that is not canonical."""
    return RowWeights(
        chunk.weights * family.mean_slopes(eta)[:, 0, 0] * family.gain_at(chunk.y, source)
    )


class PassLoss(TallLoss):
    family: RowFamily

    def __init__(self, family: RowFamily, data: LossData) -> None:
        cheap = data.basis.shape[0] * family.predictors**2 < CHEAP_HESSIAN_BELOW
        cheap = not family.constant_hessian and (cheap or data.sample.rows.lazy)
        super().__init__(family, data, cheap)
        self.weight, self._transposed = data.sample.moments.weight, self.basis.T

    def total(self, work: Callable[[Chunk], Any], weightings: int = 1) -> Any:
        cells = self.family.predictors**2 * max(weightings, 1)
        return self.data.sample.merged.total(partial(_in_pieces, cells, work))

    def at(self, theta: Floats) -> Iterate:
        eager = self.traits.hessian_is_cheap
        if eager:
            self.check_size()
        with np.errstate(all="ignore"):
            (point,), entries = self.at_each([theta], [Weighting(theta)] * eager, None)
        if eager:
            vars(point.hessian)["entries"] = entries[0]
        return point

    def at_each(
        self, thetas: Sequence[Floats], weightings: Sequence[Weighting], unit: Floats | None
    ) -> tuple[list[Iterate], list[Floats]]:
        weighs = [self.row_weights(*weighting) for weighting in weightings]
        work = partial(_pass, self.family, self.coefficients(thetas), weighs, unit)
        totals, scores, grams = self.total(work, len(weighs))
        scores = (
            self._transposed @ scores.reshape(self.basis.shape[0], len(thetas))
        ).T / self.weight
        points = [
            Iterate.of(theta, score, self.hessian(theta), sums, self.weight)
            for theta, score, sums in zip(thetas, scores, totals.T, strict=True)
        ]
        return points, [self.form.entries(each) / self.weight for each in grams]

    @cached_property
    def _sketch(self) -> Chunk:
        drawn = Chunk.stacked(self.data.sample.merged.total(partial(_draw, self.chance)))
        return drawn._replace(weights=np.ones(len(drawn.y)))

    @property
    def sketch(self) -> Matrix:
        return self._sketch.X

    def sketched(self, weightings: Sequence[Weighting]) -> Floats:
        family, chunk, out = self.family, self._sketch, []
        coefs = np.hstack([*self.coefficients([weighting.theta for weighting in weightings])])
        etas = chunk.X.times(coefs).reshape(len(chunk.y), *family.shape, -1).T
        with np.errstate(all="ignore"):
            for weighting, eta in zip(weightings, etas, strict=True):
                if weighting.source is None:
                    eta = family.with_offset(np.array(eta, order="C").T, chunk.offset)
                    out.append(family.row_weights(chunk.y, eta, chunk.weights).sizes)
                else:
                    out.append(self.row_weights(*weighting)(chunk).sizes)
        return np.array(out)

    def plain(self) -> tuple[Floats, Floats] | None:
        if self.family.predictors > 1:
            return None
        gram = Grams(Sums((self.data.sample.moments.gram,)))
        return self._sketch.weights, self.form.entries(gram)

    def check_size(self) -> None:
        width, advice = self.form.width, "Use fewer terms or fewer classes."
        limits.check_matrix(width, 2 * self.form.size // max(width, 1), "The Hessian", advice)

    def hessian(self, theta: Floats) -> "PassHessian":
        return PassHessian(self, self.row_weights(theta, None))

    def information(self, theta: Floats, source: Floats) -> Hessian:
        return PassHessian(self, self.row_weights(theta, source))

    def row_weights(self, theta: Floats, source: Floats | None) -> Weigh:
        """The row weights of the Hessian, or with a `source` those of the information."""
        if source is None or self.traits.one_gain:
            return partial(_curvatures, self.family, self.basis @ theta)
        return partial(_informations, self.family, self.basis @ theta, self.basis @ source)


def _in_pieces(cells: int, work: Callable[[Chunk], Any], chunk: Chunk) -> Any:
    """Chunks are sized by their columns, and a row may hold far more for its predictors."""
    size = max(PIECE_CELLS // cells, FEWEST_ROWS)
    if len(chunk.y) <= size:
        return work(chunk)
    pieces = (chunk.take(slice(start, start + size)) for start in range(0, len(chunk.y), size))
    return reduce(operator.add, map(work, pieces))


def _pass(
    family: RowFamily, coefs: Floats, weighs: list[Weigh], unit: Floats | None, chunk: Chunk
) -> Sums:
    """Totals (3 x points), scores in the shape of `coefs`, and a product for each weighting."""
    with np.errstate(all="ignore"):  # a trial step may overflow; its loss is then not finite
        grams = Grams.each(chunk.X, [weigh(chunk) for weigh in weighs], unit)
        if not coefs.size:
            return Sums((np.zeros((3, 0)), coefs, grams))
        return Sums((*_scores_at_each(family, coefs, chunk), grams))


def _scores_at_each(family: RowFamily, coefs: Floats, chunk: Chunk) -> tuple[Floats, Floats]:
    varying, n = family.loadings.varying, len(chunk.y)
    joined, constants = (
        coefs[:varying].swapaxes(0, 1).reshape(coefs.shape[1], -1),
        coefs[varying:, 0],
    )
    totals, scores = np.zeros((3 + len(constants), coefs.shape[2])), np.zeros(joined.shape)
    size = max(BLOCK_CELLS // joined.shape[1], ROWS_PER_COLUMN * len(joined))
    size = -(-n // max(n // size, 1)) or 1  # no short block at the end
    step = max(1, CACHED_CELLS // joined.shape[1])
    for first in range(0, n, size):
        block = chunk if n <= size else chunk.take(slice(first, first + size))
        values = np.ascontiguousarray(block.X.times(joined))
        has_offset, has_weights = block.offset.any(), (block.weights != 1).any()
        for start in range(0, len(values), step):
            rows = slice(start, start + step)
            etas, weights = values[rows], block.weights[rows]
            if has_offset:
                etas += block.offset[rows, None]
            score, sums = family.many_terms(block.y[rows], weights, etas, constants)
            totals += sums
            if score is not etas or has_weights:
                np.multiply(score, weights[:, None], out=etas)
        scores += block.X.scores(values)
    out = np.zeros(coefs.shape)
    out[:varying], out[varying:, 0] = (
        scores.reshape(len(scores), varying, -1).swapaxes(0, 1),
        totals[3:],
    )
    return totals[:3], out


def _draw(chance: Floats, chunk: Chunk) -> list[Chunk]:
    return [chunk.take(drawn_rows(chance, chunk.X, chunk.weights))]


def _curvatures(family: RowFamily, coef: Floats, chunk: Chunk) -> RowWeights:
    return family.row_weights(chunk.y, family.linear(chunk, coef), chunk.weights)


def _informations(family: RowFamily, coef: Floats, source: Floats, chunk: Chunk) -> RowWeights:
    return information_weights(family, chunk, chunk.linear(coef), chunk.linear(source))


class PassHessian(Hessian):
    """G, which costs a pass when it is first used. A small block needs only its own columns."""

    def __init__(self, loss: PassLoss, weigh: Weigh) -> None:
        self._loss, self._weigh = loss, weigh
        self._last: tuple[Index, Hessian] | None = None  # from `_part`

    def _entries(self, form: HessianForm, columns: Callable[[Matrix], Matrix] | None) -> Floats:
        grams = self._loss.total(partial(_grams, self._weigh, columns))
        return form.entries(grams) / self._loss.weight

    @cached_property
    def entries(self) -> Floats:
        self._loss.check_size()
        return self._entries(self._loss.form, None)

    @cached_property
    def _whole(self) -> Hessian:
        return self._loss.form.hessian(self.entries)

    def block(self, left: Index, right: Index) -> Floats:
        if not len(left) * len(right):
            return np.zeros((len(left), len(right)))
        if "entries" in vars(self) or (part := self._part(np.union1d(left, right))) is None:
            return self._whole.block(left, right)
        index, hessian = part
        return hessian.block(index.searchsorted(left), index.searchsorted(right))

    def _part(self, index: Index) -> tuple[Index, Hessian] | None:
        """G on some coordinates that include these, if that is cheaper than all of it."""
        if self._last is not None and np.isin(index, self._last[0]).all():
            return self._last
        sample, basis, intercept, *_ = self._loss.data
        column_of = self._loss.family.loadings.column_of(basis.shape[1], intercept)
        wanted = np.union1d(np.arange(int(intercept)), column_of[index])
        basis, index = basis[:, wanted], np.flatnonzero(np.isin(column_of, wanted))
        used = np.unique(basis.indices)
        plain = sample.passes is sample.rows and used[-1] < sample.rows.local().n_dense
        if plain and len(used) < OWN_PASS_BELOW * basis.shape[0]:
            columns, basis = partial(_taken, used), basis[used]
        elif len(wanted) <= FEW_COLUMNS:
            columns = partial(_blended, basis.toarray())
            basis = sparse.eye_array(len(wanted), format="csc")
        else:
            return None
        form = HessianForm(basis, len(index), None)
        self._last = index, form.hessian(self._entries(form, columns))
        return self._last

    def times(self, x: Floats) -> Floats:
        return self._whole.times(x)

    def eliminated(self, index: Index) -> Mask:
        elimination = self._loss.form.elimination
        return super().eliminated(index) if elimination is None else elimination.arrow.marks(index)

    def _form(self, index: Index) -> Any:
        """What answers for these coordinates: the arrow if it matters there, or the defaults."""
        return self._whole if self.eliminated(index).any() else super()

    def diagonal(self, index: Index) -> Floats:
        return self._form(index).diagonal(index)

    def block_times(self, left: Index, right: Index, x: Floats) -> Floats:
        return self._form(right).block_times(left, right, x)

    def traces(self, inverse: Inverse, index: Index) -> Floats:
        return self._form(index).traces(inverse, index)

    def submatrix(self, index: Index, smaller: Submatrix | None = None) -> Submatrix:
        return self._form(index).submatrix(index, smaller)

    def spanning(self, index: Index, sizes: Floats, most: float = np.inf) -> Index:
        return self._form(index).spanning(index, sizes, most)


def _grams(weigh: Weigh, columns: Callable[[Matrix], Matrix] | None, chunk: Chunk) -> Grams:
    return Grams.of(chunk.X if columns is None else columns(chunk.X), weigh(chunk))


def _taken(used: Index, X: Matrix) -> Matrix:
    return Matrix(X.dense.T[used].T)


def _blended(basis: Floats, X: Matrix) -> Matrix:
    return Matrix(X.times(basis))

"""The loss on tall data: one pass over the rows for each θ."""

import operator
from collections.abc import Callable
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
from glfit._losses.base import Iterate, Loss, LossData
from glfit._losses.gram import Grams, HessianForm
from glfit._runtime import limits
from glfit._runtime.caching import cached_property

CHEAP_HESSIAN_BELOW = 30  # columns; a Gram product then costs little beside the row's exponentials
FEW_COLUMNS = 4  # of the basis, which are formed outright, as for the null model
OWN_PASS_BELOW = 0.8  # share of the columns; a larger block is cut from the whole Gram matrix
PIECE_CELLS, FEWEST_ROWS = 2**23, 2048  # rows x predictors² at once, but at least so many rows

Weigh = Callable[[Chunk], RowWeights]


def totals(family: RowFamily, y: Floats, weights: Floats, eta: Floats) -> Floats:
    """As `Iterate.of` takes them."""
    deviance = max(weights @ family.deviance(y, eta), 0.0)
    pearson = deviance if family.least_squares else weights @ family.pearson_squares(y, eta)
    return np.array([deviance, pearson, family.misclassified(y, eta)])


def information_weights(family: RowFamily, chunk: Chunk, eta: Floats, source: Floats) -> RowWeights:
    """The row weights of `Loss.information`, for a link that is not canonical."""
    return RowWeights(
        chunk.weights * family.mean_slopes(eta)[:, 0, 0] * family.gain_at(chunk.y, source)
    )


class PassLoss(Loss):
    def __init__(self, family: RowFamily, data: LossData) -> None:
        cheap = data.basis.shape[0] * family.predictors**2 < CHEAP_HESSIAN_BELOW
        cheap = not family.constant_hessian and (cheap or data.sample.rows.lazy)
        super().__init__(family, data.sample, cheap)
        self.family, self.data, self.weight = family, data, data.sample.moments.weight
        self.basis = family.loadings.expanded(data.basis, data.intercept)
        self.form = HessianForm(data.basis, self.basis.shape[1], data.elimination)

    def total(self, work: Callable[[Chunk], Any]) -> Any:
        return self.data.sample.merged.total(partial(_in_pieces, self.family.predictors, work))

    def at(self, theta: Floats) -> Iterate:
        eager, hessian = self.traits.hessian_is_cheap, self.hessian(theta)
        if eager:
            self.check_size()
        sums, scores, grams = self.total(partial(_pass, self.family, self.basis @ theta, eager))
        with np.errstate(all="ignore"):
            if eager:
                hessian.entries = self.form.entries(grams) / self.weight
            scores = self.basis.T @ scores.T.ravel() / self.weight
            return Iterate.of(theta, scores, hessian, sums, self.weight)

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


def _in_pieces(predictors: int, work: Callable[[Chunk], Any], chunk: Chunk) -> Any:
    """Chunks are sized by their columns, and a row may hold far more for its predictors."""
    size = max(PIECE_CELLS // predictors**2, FEWEST_ROWS)
    if len(chunk.y) <= size:
        return work(chunk)
    pieces = (chunk.take(slice(start, start + size)) for start in range(0, len(chunk.y), size))
    return reduce(operator.add, map(work, pieces))


def _pass(family: RowFamily, coef: Floats, with_hessian: bool, chunk: Chunk) -> Sums:
    X, y, weights, *_ = chunk
    with np.errstate(all="ignore"):  # a trial step may overflow; its loss is then not finite
        eta = family.linear(chunk, coef)
        sums = totals(family, y, weights, eta)
        if not with_hessian:
            return Sums((sums, X.scores((family.scores(y, eta).T * weights).T), 0))
        scores, curvatures = family.derivatives(y, eta, weights)
        return Sums((sums, X.scores(scores), Grams.of(X, curvatures)))


def _curvatures(family: RowFamily, coef: Floats, chunk: Chunk) -> RowWeights:
    return family.derivatives(chunk.y, family.linear(chunk, coef), chunk.weights)[1]


def _informations(family: RowFamily, coef: Floats, source: Floats, chunk: Chunk) -> RowWeights:
    return information_weights(family, chunk, chunk.linear(coef), chunk.linear(source))


class PassHessian(Hessian):
    """G, which costs a pass when it is first used. A small block needs only its own columns."""

    def __init__(self, loss: PassLoss, weigh: Weigh) -> None:
        self._loss, self._weigh = loss, weigh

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
        return index, form.hessian(self._entries(form, columns))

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

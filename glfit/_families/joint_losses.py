"""The loss of a family with several predictors for each row: from a held matrix, or by passes."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial, reduce
from typing import Protocol

import numpy as np

from glfit._data.rows import Chunk, Sums
from glfit._data.types import Floats, Index
from glfit._engine import algebra
from glfit._engine.hessian import GramHessian, Hessian, Product
from glfit._engine.loss import Iterate, Traits
from glfit._families.joint import RowFamily
from glfit._families.losses import LossData, make_iterate, totals
from glfit._runtime import limits
from glfit._runtime.caching import cached_property

WHOLE_UP_TO = 1500  # coordinates; the Hessian of more is formed on the active ones, from held rows
ROWS_EACH, ALWAYS_WHOLE = 5, 100  # the same with fewer rows for each, unless they are so few
PIECE_CELLS, FEWEST_ROWS = 2**23, 2048  # rows x predictors² at once, but at least so many rows


class Curvatures(Protocol):
    """How a family turns rows into its Hessian."""

    def held(self, product: Product, chunk: Chunk, eta: Floats) -> Hessian:
        """From all rows, whose weights sum to 1."""

    def sums(self, chunk: Chunk, eta: Floats) -> Sums:
        """A chunk's share."""

    def gram(self, data: LossData, sums: Sums) -> Floats:
        """Σw times G, from the sums of all chunks."""


def joint_loss(
    family: RowFamily, data: LossData, curvatures: Curvatures, traits: Traits
) -> "HeldJointLoss | PassJointLoss":
    held, most = data.held, min(WHOLE_UP_TO, max(data.rows.n / ROWS_EACH, ALWAYS_WHOLE))
    if held is None and not data.rows.lazy and data.basis.shape[1] * family.dimension > most:
        table = data.rows.local()
        if table.n * table.n_dense <= limits.HELD:
            held = (chunk := table.chunk(slice(None))), chunk.X.joined()
    if held is None:
        return PassJointLoss(
            family, data, curvatures, traits._replace(hessian_is_cheap=data.rows.lazy)
        )
    return HeldJointLoss(family, data._replace(held=held), curvatures, traits)


class _Canonical(ABC):
    """The degrees of freedom are tr(H⁻¹G), so the information is the Hessian."""

    @abstractmethod
    def at(self, theta: Floats) -> Iterate: ...

    def information(self, theta: Floats, source: Floats) -> Hessian:
        return self.at(theta).hessian


class HeldJointLoss(_Canonical):
    """All rows as one matrix."""

    def __init__(
        self, family: RowFamily, data: LossData, curvatures: Curvatures, traits: Traits
    ) -> None:
        assert data.held is not None
        chunk, matrix = data.held
        self._family, self._curvatures, self.traits = family, curvatures, traits
        self._product = Product(matrix, data.basis)
        self._chunk = chunk._replace(weights=chunk.weights / chunk.weights.sum())
        self._expansion = family.expansion(data.basis.shape[1], data.intercept)
        self._back = self._expansion.T

    def at(self, theta: Floats) -> Iterate:
        family, chunk = self._family, self._chunk
        coef = (self._expansion @ theta).reshape(family.predictors, -1).T
        eta = family.with_offset(self._product.times(coef), chunk.offset)
        with np.errstate(all="ignore"):  # a trial step may overflow; its loss is then not finite
            scores = self._product.scores(family.scores(chunk.y, eta) * chunk.weights[:, None])
            sums = totals(family, chunk.y, chunk.weights, eta)
            hessian = self._curvatures.held(self._product, chunk, eta)
        return make_iterate(theta, self._back @ scores.T.ravel(), hessian, sums, 1.0)

    def restricted(self, index: Index) -> Callable[[Floats], Floats] | None:
        if self.traits.constant_hessian or not self._product.dense:
            return None
        family, chunk, count = self._family, self._chunk, self._product.basis.shape[1]
        expansion = self._expansion[:, index]
        used = np.unique(expansion.indices % count)
        expansion = expansion[(np.arange(family.predictors)[:, None] * count + used).ravel()]
        Z, back = self._product.columns(used), expansion.T

        def scores(part: Floats) -> Floats:
            eta = algebra.times(Z, (expansion @ part).reshape(family.predictors, -1).T)
            with np.errstate(all="ignore"):
                own = family.scores(chunk.y, family.with_offset(eta, chunk.offset))
                return back @ algebra.times(Z.T, own * chunk.weights[:, None]).T.ravel()

        return scores


class PassJointLoss(_Canonical):
    """One pass over the rows for each θ."""

    def __init__(
        self, family: RowFamily, data: LossData, curvatures: Curvatures, traits: Traits
    ) -> None:
        self._family, self._data, self._curvatures, self.traits = family, data, curvatures, traits
        self._basis = family.expanded(data.basis, data.intercept)

    def at(self, theta: Floats) -> Iterate:
        data, coef, eager = self._data, self._basis @ theta, self.traits.hessian_is_cheap
        work = partial(_pass, self._family, coef, self._curvatures if eager else None)
        sums, scores, products = data.source.total(partial(_in_pieces, self._family, work))
        gather = partial(
            _gram, self._family, data, self._curvatures, coef, products if eager else None
        )
        with np.errstate(all="ignore"):
            scores = self._basis.T @ scores.T.ravel() / data.moments.weight
        return make_iterate(theta, scores, _Deferred(gather), sums, data.moments.weight)

    def restricted(self, index: Index) -> None:
        return None


def _in_pieces(family: RowFamily, work: Callable[[Chunk], Sums], chunk: Chunk) -> Sums:
    """Chunks are sized by their columns, and a row may hold far more for its predictors."""
    size = max(PIECE_CELLS // family.predictors**2, FEWEST_ROWS)
    if len(chunk.y) <= size:
        return work(chunk)
    pieces = (chunk.take(slice(start, start + size)) for start in range(0, len(chunk.y), size))
    return reduce(operator.add, map(work, pieces))


def _pass(family: RowFamily, coef: Floats, curvatures: Curvatures | None, chunk: Chunk) -> Sums:
    with np.errstate(all="ignore"):  # a trial step may overflow; its loss is then not finite
        eta = family.linear(chunk, coef)
        scores = chunk.X.scores(family.scores(chunk.y, eta) * chunk.weights[:, None])
        products = 0 if curvatures is None else curvatures.sums(chunk, eta)
        return Sums((totals(family, chunk.y, chunk.weights, eta), scores, products))


def _products(family: RowFamily, coef: Floats, curvatures: Curvatures, chunk: Chunk) -> Sums:
    return curvatures.sums(chunk, family.linear(chunk, coef))


def _gram(
    family: RowFamily, data: LossData, curvatures: Curvatures, coef: Floats, known: Sums | None
) -> Floats:
    side = data.basis.shape[1] * family.dimension
    limits.check_matrix(side, 2 * side, "The Hessian", "Use fewer terms or fewer classes.")
    sums = known or data.source.total(
        partial(_in_pieces, family, partial(_products, family, coef, curvatures))
    )
    gram = curvatures.gram(data, sums)
    gram /= data.moments.weight
    return gram


class _Deferred:
    """A whole G, which is worked out when it is first needed."""

    rows = np.inf

    def __init__(self, gather: Callable[[], Floats]) -> None:
        self._gather = gather

    @cached_property
    def _whole(self) -> GramHessian:
        return GramHessian(self._gather())

    def block(self, left: Index, right: Index) -> Floats:
        if not len(left) * len(right):
            return np.zeros((len(left), len(right)))
        return self._whole.block(left, right)

    def times(self, x: Floats) -> Floats:
        return self._whole.times(x)

    def columns(self, index: Index) -> Floats:
        return self._whole.columns(index)

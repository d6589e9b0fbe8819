"""Several classes in no order. Class k has the probability exp(η_k) / Σ exp(η).

A column's coefficients sum to zero over the K classes, and θ holds them in an orthonormal basis of
that space. So the penalty is the norm of all K, and no class is a reference.

A row's Hessian is diag(p) - pp' = Σ p_k p_l (e_k - e_l)(e_k - e_l)', over the pairs k < l. So G
takes one Gram product with positive weights for each pair, and nothing cancels.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np
from scipy import linalg

from glfit._data.rows import Chunk, Sums, Table
from glfit._data.sums import each_cross_product, sandwich
from glfit._data.types import Floats, Index
from glfit._engine import algebra
from glfit._engine.hessian import Hessian, Product, RowHessian
from glfit._engine.kronecker import spread, whole_columns
from glfit._engine.loss import Loss
from glfit._engine.row_roots import RowRoots
from glfit._errors import InputError, listing
from glfit._families.joint import ClassFamily, Loadings
from glfit._families.joint_losses import joint_loss
from glfit._families.links import Logit
from glfit._families.losses import LossData
from glfit._runtime import limits
from glfit._runtime.caching import cached_property

RARE_CLASS = 8  # rows


class Multinomial(ClassFamily):
    """One predictor for each class."""

    name, links, statsmodels_name = "multinomial", (Logit,), "MNLogit"
    most_classes = 100  # each pair of them costs a Gram product

    @property
    def loadings(self) -> Loadings:
        return Loadings(*[_contrasts(len(self.labels))] * 2)

    @property
    def outputs(self) -> list:
        return list(self.labels)

    def mean(self, eta: Floats) -> Floats:
        odds = np.exp(eta - eta.max(axis=1, keepdims=True))
        return odds / odds.sum(axis=1, keepdims=True)

    def deviance(self, y: Floats, eta: Floats) -> Floats:
        own = np.arange(len(y)), y.astype(int)
        margins = eta - eta[own][:, None]
        top = margins.max(axis=1)
        odds = np.exp(margins - top[:, None])
        odds[own] = np.expm1(-top)  # so that a row that is fitted well keeps its digits
        return 2 * (top + np.log1p(odds.sum(axis=1)))

    def scores(self, y: Floats, eta: Floats) -> Floats:
        scores, own = -self.mean(eta), (np.arange(len(y)), y.astype(int))
        scores[own] = 0
        scores[own] = -scores.sum(axis=1)
        return scores

    def curvatures(self, y: Floats, eta: Floats) -> Floats:
        return self.mean_slopes(eta)

    def mean_slopes(self, eta: Floats) -> Floats:
        p = self.mean(eta)
        return p[:, :, None] * (np.eye(p.shape[1]) - p[:, None, :])

    def intercepts(self, data: LossData) -> Floats:
        return np.log(self.shares(data)) @ self.loadings.intercept

    def loss(self, data: LossData) -> Loss:
        curvature = (1 - (self.shares(data) ** 2).sum()) / self.dimension
        return joint_loss(self, data, _Pairs(self), self.class_traits(curvature, False))

    def check_offset(self) -> None:
        raise InputError(
            "An offset adds the same to every class, and so would change nothing in the "
            "multinomial family. Leave it out, or make it a term."
        )

    def notes(self, rows: Table) -> Iterator[str]:
        counts = rows.frequencies @ self.outcomes(rows.y)
        if rare := [label for label, n in zip(self.labels, counts, strict=True) if n < RARE_CLASS]:
            yield (
                f"Classes with under {RARE_CLASS} rows ({listing(rare)}) say little about their "
                "own coefficients. Merge them, or read those with care."
            )


@cache
def _contrasts(count: int) -> Floats:
    """Classes x (classes - 1), orthonormal and orthogonal to the ones."""
    return linalg.helmert(count).T


class _Pairs:
    """The Hessian from the Gram products of the pairs of classes."""

    def __init__(self, family: Multinomial) -> None:
        self.family, self.contrasts = family, family.loadings.others
        self._first, self._second = np.triu_indices(len(self.contrasts), 1)

    def weights(self, p: Floats, weights: Floats) -> Iterator[Floats]:
        p = np.ascontiguousarray(p.T)
        return (p[k] * p[j] * weights for k, j in zip(self._first, self._second, strict=True))

    def combined(self, grams: Floats) -> Floats:
        """From pairs x a x b to (a m) x (b m)."""
        (_, a, b), m = grams.shape, self.contrasts.shape[1]
        d = self.contrasts[self._first] - self.contrasts[self._second]
        outer = (d[:, :, None] * d[:, None, :]).reshape(len(d), -1)
        blocks = algebra.times(outer.T, grams.reshape(len(d), -1)).T.reshape(a, b, m, m)
        return blocks.transpose(0, 2, 1, 3).reshape(a * m, b * m)

    def held(self, product: Product, chunk: Chunk, eta: Floats) -> Hessian:
        return _HeldHessian(self, product, self.family.mean(eta), chunk.weights)

    def sums(self, chunk: Chunk, eta: Floats) -> Sums:
        return each_cross_product(chunk.X, [*self.weights(self.family.mean(eta), chunk.weights)])

    def gram(self, data: LossData, sums: Sums) -> Floats:
        return self.combined(np.array([sandwich(pieces, data.basis) for pieces in sums]))


class _HeldHessian:
    """G from the rows and their probabilities p."""

    def __init__(self, pairs: _Pairs, product: Product, p: Floats, weights: Floats) -> None:
        self._pairs, self._product, self._p, self._weights = pairs, product, p, weights
        self._m = p.shape[1] - 1
        self.rows = len(p) * self._m

    @property
    def _by_pair(self) -> Iterator[Floats]:
        return self._pairs.weights(self._p, self._weights)

    def block(self, left: Index, right: Index) -> Floats:
        if not len(left) * len(right):
            return np.zeros((len(left), len(right)))
        limits.check_matrix(len(left), len(right), "A block of the Hessian", "Use fewer terms.")
        m = self._m
        a = whole_columns(left, m)
        b = a if right is left else whole_columns(right, m)
        if a is None or b is None:
            a, b = np.unique(left // m), np.unique(right // m)
            whole = self.block(ups := spread(a, m), downs := spread(b, m))
            return whole[np.ix_(ups.searchsorted(left), downs.searchsorted(right))]
        if not self._product.dense:
            grams = [RowHessian(self._product, own).block(a, b) for own in self._by_pair]
        elif b is a:
            A = self._product.columns(a)
            grams = [algebra.gram_of(A * np.sqrt(own)[:, None]) for own in self._by_pair]
        else:
            A, B = self._product.columns(a), self._product.columns(b)
            grams = [algebra.times(A.T, B * own[:, None]) for own in self._by_pair]
        return self._pairs.combined(np.array([gram.T for gram in grams])).T

    def times(self, x: Floats) -> Floats:
        p, contrasts = self._p, self._pairs.contrasts
        moves = self._product.times(x.reshape(-1, self._m)) @ contrasts.T
        pushed = p * (moves - (p * moves).sum(axis=1, keepdims=True)) * self._weights[:, None]
        return self._product.scores(pushed @ contrasts).ravel()

    @cached_property
    def _roots(self) -> Floats:
        """Rows x m x m: each row's L, for which L'L is its Hessian."""
        p, contrasts, m = self._p, self._pairs.contrasts, self._m
        root = np.sqrt(p)[:, :, None] * (contrasts - (p @ contrasts)[:, None, :])
        # Its columns are orthogonal to √p. The reflection that takes √p to an axis empties a row.
        root = root[:, :m] - np.sqrt(p[:, :m, None]) * root[:, m:] / (1 + np.sqrt(p[:, m:, None]))
        return root * np.sqrt(self._weights)[:, None, None]

    def columns(self, index: Index) -> Floats:
        limits.check_matrix(self.rows, len(index), "The active set", "Stop at a larger lambda.")
        roots = self._roots.transpose(2, 0, 1)[index % self._m]
        out = roots * self._product.columns(index // self._m).T[:, :, None]
        return out.reshape(len(index), -1).T

    def structured(self, index: Index) -> RowRoots | None:
        """Its form on a working set with more columns than there are rows."""
        if len(index) <= self.rows or (columns := whole_columns(index, self._m)) is None:
            return None
        limits.check_matrix(self.rows, self.rows, "The active set", "Stop at a larger lambda.")
        return RowRoots(self._product.columns(columns), self._roots)

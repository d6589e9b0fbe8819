"""What the solvers may ask of G, the Hessian of the loss, and its plainest form: a Gram matrix.

A `Hessian` is on all coordinates. Its `submatrix` is gathered once for a working set of them, and
gives the `Inverse` of G plus a penalty's Hessian. Each method has a default that needs only
`block` and `times`, and a form with more structure overrides those that it can do faster.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy.linalg import blas

from glfit._data.types import Floats, Index, Mask
from glfit._linalg import algebra
from glfit._linalg.groups import Groups
from glfit._linalg.inverses import CholeskyInverse, Inverse, PenaltyHessian, WoodburyInverse
from glfit._runtime import limits
from glfit._runtime.caching import cached_property

FEWEST_SEARCHED = 200  # columns that a search for independent ones takes at a time
PRIMAL_UP_TO = 2  # columns per row at which the n x n factor becomes the cheaper one
GRAM_UP_TO = 3  # columns per row up to which the Gram matrix of a working set is kept
ONCE_UP_TO = 1.3  # the same, if it would serve one λ alone


def check_active_set(rows: int, columns: int) -> None:
    limits.check_matrix(rows, columns, "The active set", "Stop at a larger lambda.")


class Hessian(ABC):
    """G, which is coordinates x coordinates and need never be formed whole."""

    rows: float = np.inf  # the n of G = X'X, or inf where X is not at hand
    is_constant = False  # it is that of every θ, as in least squares

    @abstractmethod
    def block(self, left: Index, right: Index) -> Floats:
        """G[left, right]."""

    @abstractmethod
    def times(self, x: Floats) -> Floats:
        """G x."""

    def columns(self, index: Index) -> Floats:
        """X[:, index], for some X with X'X = G."""
        return algebra.cholesky(self.block(index, index)).T

    def diagonal(self, index: Index) -> Floats:
        return self.block(index, index).diagonal()

    def block_times(self, left: Index, right: Index, x: Floats) -> Floats:
        """G[left, right] @ x."""
        return algebra.times(self.block(left, right), x)

    def traces(self, inverse: Inverse, index: Index) -> Floats:
        """The diagonal of H⁻¹G on `index`. A form may move its entries about within a term."""
        return inverse.solve(self.block(index, index)).diagonal()

    def eliminated(self, index: Index) -> Mask:
        """Which of these coordinates are never part of a dense factor."""
        return np.zeros(len(index), bool)

    def submatrix(self, index: Index, smaller: "Submatrix | None" = None) -> "Submatrix":
        """G[index, index]. A `smaller` one, on the first of these coordinates, may save work."""
        if len(index) > (GRAM_UP_TO if self.is_constant else ONCE_UP_TO) * self.rows:
            return _Columns(self, index, smaller)
        check_active_set(len(index), len(index))
        if not isinstance(smaller, _Gram) or not (old := len(smaller.index)):
            return _Gram(self, index, np.ascontiguousarray(self.block(index, index).T))
        gram, rows = np.empty((len(index),) * 2), self.block(index, index[old:]).T
        gram[:old, :old], gram[old:], gram[:old, old:] = smaller.gram, rows, rows[:, :old].T
        return _Gram(self, index, gram)

    def spanning(self, index: Index, sizes: Floats, most: float = np.inf) -> Index:
        """Independent coordinates that span `index`, or at least `most` of them.

        Early ones are preferred. `sizes` are what each coordinate's rounding is relative to.
        """
        most, kept = min(most, self.rows), index[:0]
        # In pieces, so that wide data need no p x p matrix.
        size = max(1, int(min(len(index), max(self.rows, FEWEST_SEARCHED))))
        for start in range(0, len(index), size):
            trial = np.concatenate([kept, index[start : start + size]])
            limits.check_matrix(len(trial), len(trial), "Least squares", "Use a positive lambda.")
            kept = trial[algebra.independent(self.block(trial, trial), sizes[trial])]
            if len(kept) >= most:
                break
        return kept


class GramHessian(Hessian):
    """G as it is."""

    def __init__(self, gram: Floats) -> None:
        self.gram = np.ascontiguousarray(gram)

    def block(self, left: Index, right: Index) -> Floats:
        return self.gram.take(right, 0).take(left, 1).T

    def submatrix(self, index: Index, smaller: "Submatrix | None" = None) -> "Submatrix":
        if np.array_equal(index, np.arange(len(self.gram))):  # nothing writes to it, so no copy
            return _Gram(self, index, self.gram)
        return super().submatrix(index, smaller)

    def times(self, x: Floats) -> Floats:
        return algebra.times(self.gram, x)

    def diagonal(self, index: Index) -> Floats:
        return self.gram.diagonal()[index]


class Submatrix(ABC):
    """G on the coordinates `index`. `at` gives positions among those.

    S is the matrix of `groups.fold`, with x on the positions `at`.
    """

    def __init__(self, hessian: Hessian, index: Index) -> None:
        self.hessian, self.index = hessian, index

    @abstractmethod
    def diagonal(self) -> Floats: ...

    @abstractmethod
    def times(self, x: Floats) -> Floats:
        """G x."""

    @cached_property
    def _columns(self) -> Floats:
        return self.hessian.columns(self.index)

    def folded(self, groups: Groups, at: Index, x: Floats) -> Floats:
        """X S."""
        return groups.fold(self._columns.T[at].T, x)

    def pushed(self, groups: Groups, at: Index, x: Floats) -> Floats:
        """G S."""
        S = np.zeros((len(self.index), groups.count))
        S[at, groups.of] = x
        return self.times(S)

    def pair(self, groups: Groups, at: Index, x: Floats) -> Floats:
        """S'G S."""
        return groups.fold(self.pushed(groups, at, x)[at].T, x)

    def invert(self, at: Index, penalty: PenaltyHessian, size: Floats) -> Inverse:
        """H⁻¹ in the fastest form. Every penalised group must have some curvature."""
        return self.factor(at, penalty, size)

    def factor(self, at: Index, penalty: PenaltyHessian, size: Floats) -> Inverse:
        """H⁻¹ for any penalty. `size` is G's mean diagonal by group."""
        check_active_set(len(at), len(at))
        gram = self.hessian.block(index := self.index[at], index)
        return CholeskyInverse(gram, np.arange(len(at)), at, penalty, size)


class _Columns(Submatrix):
    """G as X, where the rows are far fewer than the coordinates."""

    def __init__(self, hessian: Hessian, index: Index, smaller: Submatrix | None) -> None:
        super().__init__(hessian, index)
        if isinstance(smaller, _Columns):
            new = hessian.columns(index[len(smaller.index) :])
            self._columns = np.vstack([smaller._columns.T, new.T]).T

    def diagonal(self) -> Floats:
        return algebra.column_squares(self._columns)

    def times(self, x: Floats) -> Floats:
        return algebra.times(self._columns.T, algebra.times(self._columns, x))

    def pushed(self, groups: Groups, at: Index, x: Floats) -> Floats:
        return algebra.times(self._columns.T, self.folded(groups, at, x))

    def pair(self, groups: Groups, at: Index, x: Floats) -> Floats:
        return algebra.gram_of(self.folded(groups, at, x))

    def invert(self, at: Index, penalty: PenaltyHessian, size: Floats) -> Inverse:
        if len(at) <= self.hessian.rows:
            return self.factor(at, penalty, size)
        return WoodburyInverse(self._columns.T[at].T, at, penalty, size)


class _Gram(Submatrix):
    """G as it is."""

    def __init__(self, hessian: Hessian, index: Index, gram: Floats) -> None:
        super().__init__(hessian, index)
        self.gram = gram

    def diagonal(self) -> Floats:
        return self.gram.diagonal()

    def times(self, x: Floats) -> Floats:
        return blas.dsymv(1.0, self.gram.T, x)

    def pushed(self, groups: Groups, at: Index, x: Floats) -> Floats:
        return groups.fold(self.gram.take(at, 0).T, x)

    def pair(self, groups: Groups, at: Index, x: Floats) -> Floats:
        return groups.fold(groups.fold(algebra.square(self.gram, at), x).T, x)

    def invert(self, at: Index, penalty: PenaltyHessian, size: Floats) -> Inverse:
        if len(at) <= PRIMAL_UP_TO * self.hessian.rows:
            return self.factor(at, penalty, size)
        return WoodburyInverse(self._columns.T[at].T, at, penalty, size)

    def factor(self, at: Index, penalty: PenaltyHessian, size: Floats) -> Inverse:
        return CholeskyInverse(self.gram, at, at, penalty, size)

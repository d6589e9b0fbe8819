"""The working set: the groups that may be active, with their share of G gathered once."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from glfit._data.groups import Groups
from glfit._data.types import TINY, Floats, Index
from glfit._engine import algebra
from glfit._engine.arrow import ArrowInverse, arrow_on, push
from glfit._engine.hessian import Hessian
from glfit._engine.inverses import CholeskyInverse, PenaltyHessian, WoodburyInverse
from glfit._engine.kronecker import KroneckerInverse, SharedGram
from glfit._engine.row_roots import RowRoots
from glfit._penalties import Levels
from glfit._runtime import limits

PRIMAL_UP_TO = 2  # columns per row at which the n x n factor becomes the cheaper one
GRAM_UP_TO = 3  # columns per row up to which the Gram matrix of the set is kept
MOST_CURVATURE = 1e8  # times G, for a group that has barely entered; more would round G away

Inverse = CholeskyInverse | WoodburyInverse | ArrowInverse | KroneckerInverse


class Subproblem(NamedTuple):
    """A quadratic model to minimise on the working set: its scores are `scores` at `theta`."""

    theta: Floats
    scores: Floats
    tau: Floats
    rho: Floats
    slack: Floats  # how far each group may stay from its optimality condition
    true_scores: Callable[[Floats], Floats] | None  # the loss's own, if they are as cheap


@dataclass
class Curvature:
    """H at a solution. `active` and `index` number groups and coordinates of the working set."""

    inverse: Inverse
    active: Index
    index: Index
    dof: Floats  # by active group
    reach: Floats  # by active group: u'H⁻¹u
    regular: bool  # H is safely invertible


class _BlockInverse(CholeskyInverse):
    """From the active block of G alone. The rest of the working set is reached through `shared`."""

    def __init__(
        self,
        shared: SharedGram | RowRoots,
        gram: Floats,
        index: Index,
        penalty: PenaltyHessian,
        size: Floats,
    ) -> None:
        super().__init__(gram, np.arange(len(index)), penalty, size)
        self._shared, self._active = shared, index

    def schur_complement(self, groups: Groups, index: Index, x: Floats) -> Floats:
        pushed = self._shared.push(groups, index, x)
        explained = algebra.forward(self._factor, pushed[self._active])
        return groups.fold(pushed[index].T, x) - algebra.gram_of(explained)


class WorkingSet:
    """Groups are only ever appended, so a position in the set keeps its meaning."""

    def __init__(self, hessian: Hessian, everything: Groups, members: Index) -> None:
        self.hessian, self._everything = hessian, everything
        self.members, self.index = members[:0], members[:0]
        self.holds = np.zeros(everything.count, bool)
        self._gram: Floats | None = np.empty((0, 0))
        self._X: Floats | None = None
        self.add(members)

    def add(self, new: Index) -> None:
        """Append groups, and border the Gram matrix by their columns."""
        old = len(self.index)
        self.members = np.concatenate([self.members, new])
        self.holds[new] = True
        self.groups, self.index = self._everything.pick(self.members)
        self._picked: tuple[bytes, Groups, Index] | None = None
        size, fresh = len(self.index), self.index[old:] if old else self.index
        self._arrow = arrow_on(self.hessian, self.index)
        structured = getattr(self.hessian, "structured", lambda _: None)
        self._shared: SharedGram | RowRoots | None = structured(self.index)
        if self._arrow is not None:
            self._gram, diagonal = None, self._arrow.sizes()[self.index]
        elif self._shared is not None:
            self._gram, diagonal = None, self._shared.diagonal()
        elif self._gram is not None and size <= GRAM_UP_TO * self.hessian.rows:
            limits.check_matrix(size, size, "The active set", "Stop at a larger lambda.")
            gram = rows = np.ascontiguousarray(self.hessian.block(self.index, fresh).T)
            if old:
                gram = np.empty((size, size))
                gram[:old, :old], gram[old:], gram[:old, old:] = self._gram, rows, rows[:, :old].T
            self._gram, diagonal = gram, gram.diagonal()
        else:
            self._gram, diagonal = None, algebra.column_squares(self._columns())
        # G's mean diagonal, by group.
        self.size = np.maximum(self.groups.sums(diagonal) / self.groups.sizes, TINY)

    def _columns(self) -> Floats:
        if self._X is None or self._X.shape[1] != len(self.index):
            self._X = self.hessian.columns(self.index)
        return self._X

    def times(self, x: Floats) -> Floats:
        """G x."""
        if self._gram is not None:
            return blas.dsymv(1.0, self._gram.T, x)
        if self._shared is not None:
            return self._shared.times(x)
        if self._arrow is not None:
            whole = np.zeros(len(self._everything.of))
            whole[self.index] = x
            return self._arrow.times(whole)[self.index]
        return algebra.times(self._columns().T, algebra.times(self._columns(), x))

    def can_border(self, index: Index) -> bool:
        """Whether these coordinates are few enough to be added to a factor of H."""
        large = self._arrow is not None and self._arrow.shaft.marks(self.index[index]).any()
        return not large and len(index) <= self.hessian.rows

    def rows(self, index: Index) -> Floats:
        """G[index, :]."""
        if self._gram is not None:
            return self._gram.take(index, 0)
        if self._shared is not None:
            return self._shared.rows(index)
        if self._arrow is not None:
            return self._arrow.block(self.index[index], self.index)
        return algebra.times(self._columns().T, self._columns().T[index].T).T

    def pair(self, groups: Groups, index: Index, x: Floats) -> Floats:
        """S'G S, for S as in `groups.fold` with x on the coordinates `index`."""
        if self._arrow is not None:
            at = self.index[index]
            return groups.fold(push(self._arrow, groups, at, x)[at].T, x)
        if self._shared is not None:
            return self._shared.pair(groups, index, x)
        if self._gram is None:
            return algebra.gram_of(groups.fold(self._columns().T[index].T, x))
        return groups.fold(groups.fold(algebra.square(self._gram, index), x).T, x)

    def pick(self, chosen: Index) -> tuple[Groups, Index]:
        """`groups.pick`, remembered since the same groups stay active for many λ."""
        key = chosen.tobytes()
        if self._picked is None or self._picked[0] != key:
            self._picked = key, *self.groups.pick(chosen)
        return self._picked[1:]

    def invert(self, chosen: Index, index: Index, penalty: PenaltyHessian) -> Inverse:
        if self._arrow is not None:
            return self._arrow.invert(self.index, index, penalty, self.size[chosen])
        if self._shared is not None:
            inverse = self._shared.invert(index, penalty, self.size[chosen])
            return inverse or self.invert_directly(chosen, index, penalty)
        if self._gram is not None and len(index) <= PRIMAL_UP_TO * self.hessian.rows:
            return CholeskyInverse(self._gram, index, penalty, self.size[chosen])
        return WoodburyInverse(self._columns(), index, penalty, self.size[chosen])

    def invert_directly(self, chosen: Index, index: Index, penalty: PenaltyHessian) -> Inverse:
        """The same without the n x n factor, which needs curvature in every penalised group."""
        if self._arrow is not None:
            return self.invert(chosen, index, penalty)
        if self._gram is not None:
            return CholeskyInverse(self._gram, index, penalty, self.size[chosen])
        limits.check_matrix(len(index), len(index), "The active set", "Stop at a larger lambda.")
        if self._shared is not None:
            gram = self.hessian.block(own := self.index[index], own)
            return _BlockInverse(self._shared, gram, index, penalty, self.size[chosen])
        gram = algebra.gram_of(self._columns().T[index].T)
        return CholeskyInverse(gram, np.arange(len(index)), penalty, self.size[chosen])

    def curvature(self, theta: Floats, levels: Levels, dof: bool = True) -> Curvature | None:
        """H on the active groups and the free ones, or None if there are none.

        One that only steers steps needs no `dof`, and may have NaN for them.
        """
        norms, (tau, rho) = self.groups.norms(theta), levels
        active = ((norms > 0) | (tau == 0)).nonzero()[0]
        if not len(active):
            return None
        groups, index = self.pick(active)
        theta, norms, tau = theta[index], norms[active], tau[active]
        if not norms.all():  # a free coordinate that happens to be zero still has a direction
            theta = theta + (norms == 0)[groups.of]
            norms = groups.norms(theta)
        tangential = np.minimum(tau / norms, MOST_CURVATURE * self.size[active])
        penalty = PenaltyHessian(groups, theta / norms[groups.of], tangential, rho[active])
        inverse = self.invert(active, index, penalty)
        measures = inverse.measure(dof) if isinstance(inverse, ArrowInverse) else inverse.measure()
        return Curvature(inverse, active, index, *measures)

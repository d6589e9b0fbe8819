"""The working set: the groups that may be active, with their share of G gathered once."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from glfit._data import limits
from glfit._data.types import Array
from glfit._engine import algebra
from glfit._engine.curvature import Bend, Dual, Inverse, Primal
from glfit._engine.hessian import Hessian
from glfit._engine.penalty import Groups

PRIMAL_UP_TO = 2  # columns per row at which the n x n factor becomes the cheaper one
GRAM_UP_TO = 3  # columns per row up to which the Gram matrix of the set is kept


class Task(NamedTuple):
    """A quadratic model to minimise on the working set: its scores are `scores` at `theta`."""

    theta: Array
    scores: Array
    tau: Array
    rho: Array
    slack: Array  # how far each group may stay from its optimality condition
    exact: Callable[[Array], Array] | None = None  # the loss's own scores, if they are as cheap


@dataclass
class Curvature:
    """H at a solution. `active` and `index` number groups and coordinates of the working set."""

    inverse: Inverse
    active: Array
    index: Array
    dof: Array
    reach: Array
    regular: bool


class WorkingSet:
    """Groups are only ever appended, so a position in the set keeps its meaning."""

    def __init__(self, hessian: Hessian, everything: Groups, members: Array) -> None:
        self.hessian, self._everything = hessian, everything
        self.members, self.index = members[:0], members[:0]
        self.holds = np.zeros(everything.count, bool)
        self._gram: Array | None = np.empty((0, 0))
        self._X: Array | None = None
        self.add(members)

    def add(self, new: Array) -> None:
        old = len(self.index)
        self.members = np.concatenate([self.members, new])
        self.holds[new] = True
        self.groups, self.index = self._everything.pick(self.members)
        self._picked: tuple[bytes, Groups, Array] | None = None
        size, fresh = len(self.index), self.index[old:] if old else self.index
        if self._gram is not None and size <= GRAM_UP_TO * self.hessian.rows:
            limits.check_matrix(size, size, "The active set", "Stop at a larger lambda.")
            gram = rows = np.ascontiguousarray(self.hessian.block(self.index, fresh).T)
            if old:
                gram = np.empty((size, size))
                gram[:old, :old], gram[old:], gram[:old, old:] = self._gram, rows, rows[:, :old].T
            self._gram, diagonal = gram, gram.diagonal()
        else:
            self._gram, diagonal = None, algebra.column_squares(self._columns())
        self.size = np.maximum(self.groups.sums(diagonal) / self.groups.sizes, 1e-300)

    def _columns(self) -> Array:
        if self._X is None or self._X.shape[1] != len(self.index):
            self._X = self.hessian.columns(self.index)
        return self._X

    def times(self, x: Array) -> Array:
        if self._gram is not None:
            return blas.dsymv(1.0, self._gram.T, x)
        return algebra.times(self._columns().T, algebra.times(self._columns(), x))

    def rows(self, index: Array) -> Array:
        """G[index, :]."""
        if self._gram is not None:
            return self._gram.take(index, 0)
        return algebra.times(self._columns().T, self._columns().T[index].T).T

    def pair(self, groups: Groups, index: Array, x: Array) -> Array:
        """S'G S, for S as in `groups.fold` with x on the coordinates `index`."""
        if self._gram is None:
            return algebra.gram_of(groups.fold(self._columns().T[index].T, x))
        return groups.fold(groups.fold(algebra.square(self._gram, index), x).T, x)

    def pick(self, chosen: Array) -> tuple[Groups, Array]:
        key = chosen.tobytes()
        if self._picked is None or self._picked[0] != key:
            self._picked = key, *self.groups.pick(chosen)
        return self._picked[1:]

    def invert(self, chosen: Array, index: Array, bend: Bend) -> Inverse:
        if self._gram is not None and len(index) <= PRIMAL_UP_TO * self.hessian.rows:
            return Primal(self._gram, index, bend, self.size[chosen])
        return Dual(self._columns(), index, bend, self.size[chosen])

    def curvature(self, theta: Array, tau: Array, rho: Array) -> Curvature | None:
        """H on the active groups and the free ones, or None if there are none."""
        norms = self.groups.norms(theta)
        active = ((norms > 0) | (tau == 0)).nonzero()[0]
        if not len(active):
            return None
        groups, index = self.pick(active)
        theta, norms, tau = theta[index], norms[active], tau[active]
        if not norms.all():  # a free coordinate that happens to be zero still has a direction
            theta = theta + (norms == 0)[groups.of]
            norms = groups.norms(theta)
        # Capped where a group has barely entered: a larger Λ would only round G away.
        turn = np.minimum(tau / norms, 1e8 * self.size[active])
        bend = Bend(groups, theta / norms[groups.of], turn, rho[active])
        inverse = self.invert(active, index, bend)
        return Curvature(inverse, active, index, *inverse.measure())

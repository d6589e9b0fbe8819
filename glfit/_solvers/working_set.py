"""The working set: the groups that may be active, with their share of G gathered once."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from glfit._data.types import TINY, Floats, Index
from glfit._linalg.groups import Groups
from glfit._linalg.hessian import Hessian, Submatrix
from glfit._linalg.inverses import Inverse, PenaltyHessian
from glfit._penalties import NetWeights

MOST_CURVATURE = 1e8  # times G, for a group that has barely entered; more would round G away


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


class WorkingSet:
    """`G` is the Hessian on it. Groups are only ever appended, so a position keeps its meaning."""

    def __init__(self, hessian: Hessian, everything: Groups, members: Index) -> None:
        self.hessian, self._everything = hessian, everything
        self.holds = np.zeros(everything.count, bool)
        self._hold(members, None)

    def add(self, new: Index) -> None:
        self._hold(np.concatenate([self.members, new]), self.G)

    def _hold(self, members: Index, smaller: Submatrix | None) -> None:
        self.members, self.holds[members] = members, True
        self.groups, self.index = self._everything.pick(members)
        self._picked: tuple[bytes, Groups, Index] | None = None
        self.G: Submatrix = self.hessian.submatrix(self.index, smaller)
        # G's mean diagonal, by group.
        self.size = np.maximum(self.groups.sums(self.G.diagonal()) / self.groups.sizes, TINY)

    def pick(self, chosen: Index) -> tuple[Groups, Index]:
        """`groups.pick`, remembered since the same groups stay active for many λ."""
        key = chosen.tobytes()
        if self._picked is None or self._picked[0] != key:
            self._picked = key, *self.groups.pick(chosen)
        return self._picked[1:]

    def penalty_hessian(
        self, groups: Groups, active: Index, theta: Floats, net: NetWeights
    ) -> PenaltyHessian:
        """Λ at a θ on `groups`. `active` numbers the working set's group behind each of those."""
        norms, (tau, rho) = groups.norms(theta), net.take(active)
        if not norms.all():  # a free coordinate that happens to be zero still has a direction
            theta = theta + (norms == 0)[groups.of]
            norms = groups.norms(theta)
        tangential = np.minimum(tau / norms, MOST_CURVATURE * self.size[active])
        return PenaltyHessian(groups, theta / norms[groups.of], tangential, rho)

    def curvature(self, theta: Floats, net: NetWeights, dof: bool = True) -> Curvature | None:
        """H on the active groups and the free ones, or None if there are none.

        One that only steers steps needs no `dof`, and may have NaN for them.
        """
        active = ((self.groups.norms(theta) > 0) | (net.tau == 0)).nonzero()[0]
        if not len(active):
            return None
        groups, index = self.pick(active)
        penalty = self.penalty_hessian(groups, active, theta[index], net)
        inverse = self.G.invert(index, penalty, self.size[active])
        return Curvature(inverse, active, index, *inverse.measure(dof))

"""Any penalty, with the bound θ ≥ 0 on some of its groups.

A coordinate at its bound feels only a score that is positive. With the others cut to 0, the
conditions of optimality and the dual problem are those of the penalty itself.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np

from glfit._data.types import Floats, Index, Mask
from glfit._penalties.base import NetWeights, Penalty


def _of_inner(name: str) -> Any:
    return property(lambda self: getattr(self.inner, name))


@dataclass(frozen=True, eq=False)
class Signed(Penalty):
    """Made by `with_bounds`."""

    inner: Penalty = field(kw_only=True)
    marked: Mask = field(kw_only=True)

    rotation_invariant = False
    convex, threshold, strictly_convex = map(_of_inner, ("convex", "threshold", "strictly_convex"))
    uses_weights, shrinks_whole_groups = map(_of_inner, ("uses_weights", "shrinks_whole_groups"))

    @cached_property
    def signed(self) -> Mask:
        return self.marked

    def _felt(self, scores: Floats, at_bound: Mask | bool = True) -> Floats:
        return np.where(self.marked[self.groups.of] & at_bound, np.maximum(scores, 0), scores)

    def value(self, lam: float, theta: Floats) -> float:
        return self.inner.value(lam, theta)

    def majorant(self, lam: float, theta: Floats) -> NetWeights:
        return self.inner.majorant(lam, theta)

    def curvature(self, lam: float, theta: Floats) -> NetWeights:
        return self.inner.curvature(lam, theta)

    def least_curvature(self, lam: float) -> Floats:
        return self.inner.least_curvature(lam)

    def l1_weights(self, lam: float) -> Floats:
        return self.inner.l1_weights(lam)

    def strength(self, scores: Floats) -> Floats:
        return self.inner.strength(self._felt(scores))

    def entry_direction(self, scores: Floats) -> Floats:
        return self.inner.entry_direction(self._felt(scores))

    def violations(self, lam: float, theta: Floats, scores: Floats) -> Floats:
        return self.inner.violations(lam, theta, self._felt(scores, theta == 0))

    def duality_gap(self, lam: float, theta: Floats, scores: Floats, loss: float) -> float:
        felt = self._felt(scores)
        return self.inner.duality_gap(lam, theta, felt, loss) + float(theta @ (felt - scores))

    def reweighted(self, weights: Floats) -> Self:
        return with_bounds(self.inner.reweighted(weights), self.marked)

    def take(self, chosen: Index) -> Self:
        return with_bounds(self.inner.take(chosen), self.marked[chosen])

    @property
    def relaxed(self) -> Penalty:
        return with_bounds(self.inner.relaxed, self.marked)


def with_bounds(penalty: Penalty, marked: Mask) -> Any:
    """`marked` is by group."""
    if not marked.any():
        return penalty
    shared = {key: getattr(penalty, key) for key in ("groups", "weights", "free", "smoothing")}
    return Signed(inner=penalty, marked=marked, **shared)

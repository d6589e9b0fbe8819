"""Groups of coordinates, the penalty on them, and the certificates of a solution."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from glfit._data.types import Array


class Groups:
    """Consecutive, non-empty runs of coordinates."""

    def __init__(self, sizes: Array) -> None:
        self.sizes = sizes
        self.count = len(sizes)
        self.starts = sizes.cumsum() - sizes
        self.of = np.arange(self.count).repeat(sizes)  # the group of each coordinate

    def sums(self, x: Array) -> Array:
        return np.add.reduceat(x, self.starts)

    def norms(self, x: Array) -> Array:
        return np.sqrt(np.add.reduceat(x * x, self.starts))

    def pick(self, chosen: Array) -> tuple["Groups", Array]:
        """The chosen groups as groups of their own, and their coordinates."""
        picked = Groups(self.sizes[chosen])
        return picked, np.arange(len(picked.of)) + (self.starts[chosen] - picked.starts)[picked.of]

    def fold(self, matrix: Array, x: Array) -> Array:
        """matrix @ S, where column b of S holds group b's part of x."""
        if matrix.size < 20_000:  # too small to pay for setting up a sparse matrix
            return np.add.reduceat(matrix * x, self.starts, axis=1)
        pointers = np.append(self.starts, len(x))
        return (sparse.csr_array((x, np.arange(len(x)), pointers)) @ matrix.T).T

    @cached_property
    def pairs(self) -> tuple[Array, Array, Array, Array]:
        """For each entry of the diagonal blocks: its row, column, group, and 1 on the diagonal."""
        partners, columns = self.pick(self.of)
        return partners.of, columns, self.of[columns], 1.0 * (partners.of == columns)


@dataclass(frozen=True)
class Penalty:
    """Weight 0 marks a free coordinate, always a group of one. Weight inf bars a group."""

    groups: Groups
    weights: Array
    ridge: float = 0.0

    @cached_property
    def free(self) -> Array:
        return self.weights == 0

    @cached_property
    def usable(self) -> Array:
        return np.isfinite(self.weights)

    @cached_property
    def inverse_weights(self) -> Array:
        """1/ω, and 0 for free and barred groups."""
        return 1 / np.where(self.free, np.inf, self.weights)

    @cached_property
    def _finite(self) -> Array:
        return np.where(self.usable, self.weights, 0.0)

    def levels(self, lam: float) -> tuple[Array, Array]:
        """τ and ρ."""
        return self._finite * (lam * (1 - self.ridge)), self._finite * (lam * self.ridge)

    def strength(self, scores: Array) -> Array:
        """‖s_b‖/ω_b: each group enters once this passes λ (1 - ridge). 0 if free or barred."""
        return self.groups.norms(scores) * self.inverse_weights

    def value(self, lam: float, theta: Array) -> float:
        size = self.groups.norms(theta)
        terms = size * (1 - self.ridge + self.ridge / 2 * size) if self.ridge else size
        return lam * float(self._finite @ terms)

    def violations(self, lam: float, theta: Array, scores: Array) -> Array:
        """Each group's distance from its optimality condition."""
        tau, rho = self.levels(lam)
        size = self.groups.norms(theta)
        idle = size == 0
        pull = tau / (size + idle) + rho
        distance = self.groups.norms(scores - pull[self.groups.of] * theta)
        return np.maximum(distance - tau * idle, 0) * self.usable

    def duality_gap(self, lam: float, theta: Array, scores: Array, loss: float) -> float:
        """For a least-squares loss. The dual point is the residual, shrunk until it is feasible."""
        strength, value, work = (
            self.groups.norms(scores),
            self.value(lam, theta),
            float(theta @ scores),
        )
        shrink = lam * (1 - self.ridge)
        shrink /= max(float((strength * self.inverse_weights).max()), shrink, 1e-300)
        gap = (1 - shrink) ** 2 * loss + value - shrink * work
        if self.ridge:  # every point is feasible, so the residual itself is a second candidate
            excess = np.maximum(strength - self.levels(lam)[0], 0)
            conjugate = excess**2 @ self.inverse_weights / (2 * lam * self.ridge)
            gap = min(gap, value + conjugate - work)
        return max(float(gap), 0.0)

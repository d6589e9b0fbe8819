"""What a penalty must answer.

The inner solvers know one penalty only, Σ_b [τ_b ‖θ_b‖ + (ρ_b / 2) ‖θ_b‖²]. Any other is minimised
through a *majorant* of that form: one that lies above it, and touches it at the present θ.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np

from glfit._data.groups import Groups
from glfit._data.types import Floats, Index, Mask
from glfit._errors import choose

LEAST_THRESHOLD = 1e-3  # a penalty that drops nothing starts its path where little is left

_KINDS: dict[str, type["Penalty"]] = {}


class Levels(NamedTuple):
    """τ and ρ, by group."""

    tau: Floats
    rho: Floats

    def take(self, groups: Index) -> "Levels":
        return Levels(self.tau[groups], self.rho[groups])


@dataclass(frozen=True, eq=False)
class Penalty(ABC):
    """A penalty with its parameters, which are a subclass's own fields. `on` gives it groups.

    A free coordinate is always a group of one. A weight ω of inf bars a group from the model.
    """

    name: ClassVar[str]
    convex: ClassVar[bool] = True  # and so equal to its majorant, with a duality gap
    rotation_invariant: ClassVar[bool] = True  # it depends on each θ_b through its norm alone

    groups: Groups = field(default=Groups(np.zeros(0, int)), kw_only=True)
    weights: Floats = field(default_factory=lambda: np.zeros(0), kw_only=True)
    free: Mask = field(default_factory=lambda: np.zeros(0, bool), kw_only=True)

    def __init_subclass__(cls) -> None:
        _KINDS[cls.name] = cls

    @abstractmethod
    def value(self, lam: float, theta: Floats) -> float: ...

    @abstractmethod
    def majorant(self, lam: float, theta: Floats) -> Levels:
        """The levels whose penalty has this one's gradient at θ."""

    def curvature(self, lam: float, theta: Floats) -> Levels:
        """The levels whose penalty has this one's Hessian on the active groups."""
        return self.majorant(lam, theta)

    def duality_gap(self, lam: float, theta: Floats, scores: Floats, loss: float) -> float:
        """The certificate of a convex penalty on a least-squares loss."""
        raise NotImplementedError

    @property
    def threshold(self) -> float:
        """A group enters once its `strength` passes λ times this."""
        return 1.0

    @property
    def strictly_convex(self) -> bool:
        """Whether the solution is unique even where groups copy each other."""
        return False

    @property
    def description(self) -> str:
        """For the summary; empty if there is nothing to say."""
        return ", ".join([self.name, *(f"{k}={v:g}" for k, v in self.parameters.items())])

    @property
    def parameters(self) -> dict[str, float]:
        return {f.name: getattr(self, f.name) for f in fields(self) if not f.kw_only}

    def on(self, groups: Groups, weights: Floats, free: Mask) -> Self:
        return replace(self, groups=groups, weights=weights, free=free & np.isfinite(weights))

    @cached_property
    def usable(self) -> Mask:
        return np.isfinite(self.weights)

    @cached_property
    def inverse_weights(self) -> Floats:
        """1/ω, and 0 for free and barred groups."""
        return 1 / np.where(self.free, np.inf, self.weights)

    @cached_property
    def finite_weights(self) -> Floats:
        """ω, and 0 for free and barred groups."""
        return np.where(self.usable & ~self.free, self.weights, 0.0)

    def strength(self, scores: Floats) -> Floats:
        """‖s_b‖/ω_b, and 0 for free and barred groups."""
        return self.groups.norms(scores) * self.inverse_weights

    def lam_max(self, null_scores: Floats) -> float:
        """The λ at which the path starts."""
        strongest = self.strength(null_scores).max(initial=0)
        return float(strongest / max(self.threshold, LEAST_THRESHOLD))

    def violations(self, lam: float, theta: Floats, scores: Floats) -> Floats:
        """Each group's distance from its optimality condition."""
        tau, rho = self.majorant(lam, theta)
        norms = self.groups.norms(theta)
        idle = norms == 0
        pull = tau / (norms + idle) + rho
        distance = self.groups.norms(scores - pull[self.groups.of] * theta)
        return np.maximum(distance - tau * idle, 0) * self.usable


def make_penalty(name: str, **parameters: float) -> Penalty:
    return _KINDS[choose("penalty", name, _KINDS)](**parameters)  # type: ignore[arg-type]

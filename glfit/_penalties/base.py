"""What a penalty must answer.

The inner solvers know one penalty only, Σ_b [τ_b ‖θ_b‖ + (ρ_b / 2) ‖θ_b‖²]. Any other is minimised
through a *majorant* of that form: one that lies above it, and touches it at the present θ. A
penalty that is not invariant to rotation adds an L1 part, Σ_b κ_b ‖θ_b‖₁, to that form.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np

from glfit._data.types import Floats, Index, Mask
from glfit._linalg.groups import Groups
from glfit._runtime.errors import InputError, choose

LEAST_THRESHOLD = 1e-3  # a penalty that drops nothing starts its path where little is left

_KINDS: dict[str, type["Penalty"]] = {}


class NetWeights(NamedTuple):
    """τ and ρ, by group."""

    tau: Floats
    rho: Floats

    def take(self, groups: Index) -> "NetWeights":
        return NetWeights(self.tau[groups], self.rho[groups])


@dataclass(frozen=True, eq=False)
class Penalty(ABC):
    """A penalty with its parameters, which are a subclass's own fields. `on` gives it groups.

    A free coordinate is always a group of one. A weight ω of inf bars a group from the model.
    A `smoothing` group, such as a curve, is defined by its shrinkage, and keeps the group lasso's.
    """

    name: ClassVar[str]
    convex: ClassVar[bool] = True  # and so equal to its majorant, with a duality gap
    rotation_invariant: ClassVar[bool] = True  # it depends on each θ_b through its norm alone

    groups: Groups = field(default=Groups(np.zeros(0, int)), kw_only=True)
    weights: Floats = field(default_factory=lambda: np.zeros(0), kw_only=True)
    free: Mask = field(default_factory=lambda: np.zeros(0, bool), kw_only=True)
    smoothing: Mask = field(default_factory=lambda: np.zeros(0, bool), kw_only=True)

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            _KINDS[cls.name] = cls

    @abstractmethod
    def value(self, lam: float, theta: Floats) -> float: ...

    @abstractmethod
    def majorant(self, lam: float, theta: Floats) -> NetWeights:
        """The levels whose penalty has this one's gradient at θ."""

    def curvature(self, lam: float, theta: Floats) -> NetWeights:
        """The levels whose penalty has this one's Hessian on the active groups."""
        return self.majorant(lam, theta)

    def least_curvature(self, lam: float) -> Floats:
        """By group, the least second derivative that it has anywhere."""
        return self.curvature(lam, np.zeros(len(self.groups.of))).rho

    def l1_weights(self, lam: float) -> Floats:
        """κ, by group."""
        return np.zeros(self.groups.count)

    @cached_property
    def signed(self) -> Mask:
        """By group: its coordinates may not be negative."""
        return np.zeros(self.groups.count, bool)

    @property
    def shrinks_whole_groups(self) -> bool:
        """Whether it is convex and, within its bounds, depends on the groups' norms alone."""
        return self.convex and self.rotation_invariant

    def corners(self, lam: float) -> Mask:
        """By group: whether its coordinates can each stay at 0."""
        return (self.l1_weights(lam) > 0) | self.signed

    def gradient(self, lam: float, theta: Floats) -> Floats:
        """On the coordinates that are not zero."""
        (tau, rho), norms = self.majorant(lam, theta), self.groups.norms(theta)
        smooth = (tau / np.where(norms > 0, norms, 1) + rho)[self.groups.of] * theta
        return smooth + self.l1_weights(lam)[self.groups.of] * np.sign(theta)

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
    def uses_weights(self) -> bool:
        """Whether it has a part in the groups' norms, which is what ω multiplies."""
        return True

    @property
    def description(self) -> str:
        """For the summary; empty if there is nothing to say."""
        given = (f"{key}={value:g}" for key, value in self.parameters.items() if value)
        return ", ".join([self.name.replace("_", " "), *given])

    @property
    def parameters(self) -> dict[str, float]:
        return {f.name: getattr(self, f.name) for f in fields(self) if not f.kw_only}

    def on(
        self, groups: Groups, weights: Floats, free: Mask, smoothing: Mask | None = None
    ) -> Self:
        free = free & np.isfinite(weights)
        smoothing = np.zeros(groups.count, bool) if smoothing is None else smoothing
        return replace(self, groups=groups, weights=weights, free=free, smoothing=smoothing)

    def reweighted(self, weights: Floats) -> Self:
        """With each group's whole penalty in proportion to a new ω."""
        return self.on(self.groups, weights, self.free, self.smoothing)

    def take(self, chosen: Index) -> Self:
        """On some of its groups."""
        groups = Groups(self.groups.sizes[chosen])
        return self.on(groups, self.weights[chosen], self.free[chosen], self.smoothing[chosen])

    @property
    def relaxed(self) -> "Penalty":
        """Itself if it is convex, and otherwise the group lasso with the same λmax."""
        if self.convex:
            return self
        convex = make_penalty("group_lasso", ridge=1 - self.threshold)
        return convex.on(self.groups, self.weights, self.free)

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

    def entry_direction(self, scores: Floats) -> Floats:
        """The direction in which each group's `strength` grows fastest with its scores."""
        return scores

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


def soft_threshold(x: Floats, level: Floats) -> Floats:
    return x - np.minimum(np.maximum(x, -level), level)


def make_penalty(name: str, **parameters: float) -> Penalty:
    """The group lasso with an `l1` is the sparse-group lasso."""
    name = choose("penalty", name, sorted(_KINDS))
    if name in ("group_lasso", "sparse_group_lasso"):
        if name != "group_lasso" and not parameters.get("l1"):
            raise InputError("The sparse-group lasso needs its share l1. Write l1=0.5, say.")
        name = "sparse_group_lasso" if parameters.get("l1") else name
    known = [f.name for f in fields(_KINDS[name]) if not f.kw_only]
    for key in sorted(parameters.keys() - known):
        takers = [k for k in sorted(_KINDS) if key in (f.name for f in fields(_KINDS[k]))]
        takers = [k.removeprefix("sparse_") for k in takers]  # `l1` is what makes it sparse
        other = " or ".join(f"penalty={k!r}" for k in dict.fromkeys(takers))
        raise InputError(
            f"The {name.replace('_', ' ')} penalty has no {key}. Leave {key} out"
            + (f", or write {other}." if other else ".")
        )
    return _KINDS[name](**parameters)  # type: ignore[arg-type]

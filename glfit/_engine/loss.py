"""What the engine asks of a loss, and the fits that it returns."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from glfit._data.types import Floats, Index
from glfit._engine.hessian import Hessian
from glfit._engine.working_set import Curvature


class Iterate(NamedTuple):
    """The loss and its derivatives at one θ."""

    theta: Floats
    scores: Floats
    loss: float  # deviance / (2 Σw)
    hessian: Hessian  # its entries are worked out when they are needed
    pearson: float  # Pearson's χ² / Σw
    separates: bool = False  # every row is classified correctly


class Traits(NamedTuple):
    """What the engine may assume of a loss, and the sizes that its tolerances are relative to."""

    constant_hessian: bool  # least squares
    canonical: bool  # the Hessian does not depend on the response
    separable: bool  # the minimum may lie at infinity
    hessian_is_cheap: bool  # it costs little more than the scores
    curvature: float  # of the loss along a column of unit variance
    rounding: float  # the error in a value of the loss


class Informative(Protocol):
    """What the degrees of freedom need of a loss."""

    @property
    def traits(self) -> Traits: ...

    def information(self, theta: Floats, source: Floats) -> Hessian:
        """The scores' change at `source` when each response moves as its mean at θ does.

        That is X' diag(w μ'(θ) gain(source)) X / Σw. For a canonical link it is the Hessian at θ.
        """


class Loss(Informative, Protocol):
    """A smooth convex function of θ. It need not be a sum over rows."""

    def at(self, theta: Floats) -> Iterate: ...

    def restricted(self, index: Index) -> Callable[[Floats], Floats] | None:
        """The scores as a function of these coordinates alone, where that is as cheap as G x."""


@dataclass(frozen=True)
class Solution:
    """A point of the path with its H, which `curvature` holds on the coordinates `index`."""

    lam: float
    point: Iterate
    gap: float
    index: Index
    curvature: Curvature | None
    active: Index  # the group behind each of the curvature's groups
    diverged: bool = False  # unpenalised coefficients run off to infinity

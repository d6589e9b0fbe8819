"""What the solvers may ask of a loss, which is the deviance / (2 Σw)."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from glfit._data.rows import Chunk
from glfit._data.sums import Sample
from glfit._data.types import Floats, Index, Sparse
from glfit._design.large_terms import Elimination
from glfit._families import Family
from glfit._linalg.hessian import Hessian


class LossData(NamedTuple):
    """What a loss needs of a design."""

    sample: Sample
    basis: Sparse  # columns x the coordinates of one predictor
    intercept: bool  # the first of those is one
    held: tuple[Chunk, Floats | Sparse] | None = None  # on wide data: all rows, and their matrix
    elimination: Elimination | None = None


class Iterate(NamedTuple):
    """The loss and its derivatives at one θ."""

    theta: Floats
    scores: Floats
    loss: float  # deviance / (2 Σw)
    hessian: Hessian  # its entries are worked out when they are needed
    pearson: float  # Pearson's χ² / Σw
    separates: bool = False  # every row is classified correctly

    @classmethod
    def of(
        cls, theta: Floats, scores: Floats, hessian: Hessian, totals: Floats, weight: float
    ) -> "Iterate":
        """`totals` are the deviance, Pearson's χ² and the number of misclassified rows."""
        deviance, pearson, wrong = totals
        return cls(theta, scores, deviance / (2 * weight), hessian, pearson / weight, wrong == 0)


class Traits(NamedTuple):
    """What a solver may assume of a loss, and the sizes that its tolerances are relative to."""

    constant_hessian: bool  # least squares
    canonical: bool  # the Hessian is the information
    one_gain: bool  # that is so for the scores of every fit
    separable: bool  # the minimum may lie at infinity
    hessian_is_cheap: bool  # it costs little more than the scores
    curvature: float  # of the loss along a column of unit variance
    rounding: float  # the error in a value of the loss


class Loss(ABC):
    """A smooth convex function of θ. It need not be a sum over rows."""

    def __init__(self, family: Family, sample: Sample, hessian_is_cheap: bool = False) -> None:
        kinds = (
            family.constant_hessian,
            family.canonical,
            family.canonical and family.gain_is_constant,
        )
        self.traits = Traits(*kinds, family.separable, hessian_is_cheap, *family.loss_scale(sample))

    @abstractmethod
    def at(self, theta: Floats) -> Iterate: ...

    def restricted(self, index: Index) -> Callable[[Floats], Floats] | None:
        """The scores as a function of these coordinates alone, where that is as cheap as G x."""
        return None

    def information(self, theta: Floats, source: Floats) -> Hessian:
        """The scores' change at `source` when each response moves as its mean at θ does.

        That is X' diag(w μ'(θ) gain(source)) X / Σw. For a canonical link it is the Hessian at θ.
        """
        return self.at(theta).hessian

    def score_covariance(self) -> Hessian | None:
        """The scores' covariance, where several responses have correlated errors."""
        return None

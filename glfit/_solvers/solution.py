"""What a solver returns."""

from dataclasses import dataclass

from glfit._data.types import Index
from glfit._losses.base import Iterate
from glfit._solvers.working_set import Curvature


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

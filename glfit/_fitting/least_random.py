"""The fit at λ = 0 with random effects, which the data alone do not determine."""

import numpy as np

from glfit._data.types import Floats
from glfit._fitting.problem import Problem
from glfit._solvers.ridge_fit import Ridge

FAINT = 1e-9  # of the curvature: a penalty that settles ties, and moves nothing else


def least_random(problem: Problem, theta: Floats) -> Floats:
    """The same fit from the smallest random effects, so that 0 is right for an unseen level."""
    design, groups, hessian = problem.design, problem.groups, problem.start.hessian
    random = design.layout.random[design.basis.term]
    random, usable = (random & problem.penalty.usable)[groups.of], problem.penalty.usable[groups.of]
    if not random.any():
        return theta
    curvature = problem.loss.traits.curvature
    fixed = hessian.spanning(
        np.flatnonzero(usable & ~random), design.basis.column_sizes * curvature**0.5
    )
    index = np.union1d(fixed, np.flatnonzero(random))
    ridge = Ridge.none(index)._replace(weights=FAINT * curvature * random[index])
    inverse = ridge.invert(hessian)
    move = np.zeros(len(theta))
    move[index] = inverse.solve(ridge.gradient(theta))
    move[index] -= inverse.solve(hessian.times(move)[index])  # what that changed in the fit
    return theta - move

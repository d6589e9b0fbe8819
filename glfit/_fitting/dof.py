"""The degrees of freedom: Theorem 2 of Vaiter et al. (2012).

On the active groups the fit solves s(θ) = the penalty's gradient, where s holds the scores. Let row
i be z_i in the coordinates θ, and let its response change by dy. That changes s by

    d = z_i w_i gain_i dy / Σw,

and the equation still holds if θ moves by H⁻¹ d, with H = G + the penalty's Hessian. The row's own
mean then moves by μ'_i z_i'H⁻¹ d. Summed over the rows, these changes per unit of dy are

    dof = tr(H⁻¹ F),   F = Σ z_i z_i' w_i μ'_i gain_i / Σw.

F is Fisher's information, which for a canonical link is G. For one group of k orthonormal columns,
H is Id + t (Id - uu'), and so dof = 1 + (k - 1) / (1 + t). Adaptive weights add a term (`pilot`),
and so do the directions that a `reduced_factor` leaves out.
"""

import numpy as np

from glfit._data.types import Floats
from glfit._fitting.pilot import Information
from glfit._fitting.problem import Problem
from glfit._solvers.solution import Solution


def group_dof(problem: Problem, fit: Solution, information: Information | None = None) -> Floats:
    """Each group's share. `information` may stand in for that of the problem's loss."""
    groups, loss, curvature = problem.groups, problem.loss, fit.curvature
    dof, owner, information = (
        np.zeros(groups.count),
        groups.of[fit.index],
        information or loss.information,
    )
    # Without a penalty the dof is the rank, as in any GLM, whatever the link.
    if curvature is not None and (loss.traits.canonical or fit.lam == 0):
        dof += np.bincount(fit.active, curvature.dof, groups.count)
    elif curvature is not None:
        fisher = information(fit.point.theta, fit.point.theta)
        dof += np.bincount(owner, fisher.traces(curvature.inverse, fit.index), groups.count)
    if curvature is not None and problem.pilot is not None and fit.lam > 0:
        dof += np.bincount(owner, problem.pilot.extra_dof(loss, information, fit), groups.count)
    if problem.reduced_group is not None:
        dof[problem.reduced_group] += problem.unfitted * unfitted_dof(problem, fit)
    return dof


def exact_dof(problem: Problem, lam: float, theta: Floats) -> Floats:
    """`group_dof` of a solution found earlier."""
    return group_dof(problem, problem.solver().revisit(lam, theta))


def unfitted_dof(problem: Problem, fit: Solution) -> float:
    """The dof of one unfitted direction of a reduced factor, where G is 1."""
    group, penalty = problem.reduced_group, problem.penalty
    if group is None or not penalty.usable[group]:
        return 0.0
    tau, rho = (level[group] for level in penalty.curvature(fit.lam, fit.point.theta))
    norm = problem.groups.norms(fit.point.theta)[group]
    return 0.0 if tau > 0 and norm == 0 else float(1 / (1 + (tau / norm if tau else 0) + rho))


def correlation_dof(problem: Problem, fit: Solution, dof: float) -> float:
    """What the correlation of several responses' errors adds to the dof, in Stein's formula."""
    if fit.curvature is None or (noise := problem.loss.score_covariance()) is None:
        return 0.0
    total = noise.traces(fit.curvature.inverse, fit.index).sum()
    if problem.pilot is not None and fit.lam > 0:
        total += problem.pilot.extra_trace(noise, fit)
    return float(total - dof)

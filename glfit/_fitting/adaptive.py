"""Adaptive weights: each is divided by its group's norm in a `pilot` fit."""

from dataclasses import replace

import numpy as np

from glfit._fitting.dof import group_dof
from glfit._fitting.pilot import Pilot
from glfit._fitting.problem import Problem
from glfit._fitting.reml_weights import with_reml_weights
from glfit._penalties.base import LEAST_THRESHOLD
from glfit._solvers.solution import Solution

PILOT_LEVEL = 0.9  # of the score that noise alone gives a group
PILOT_STEP = 2**-0.5  # coarse, so that where it stops is locally constant in the response
MAX_PILOT_STEPS = 60  # down to 1e-9 of λmax
SEARCH_TOL, PILOT_TOL = 1e-7, 1e-12  # the pilot is differentiated, so it is polished at the end
SAMPLED_GROUPS = 50  # for the median score of noise


def adapt(problem: Problem) -> Problem:
    """The problem with weights from a pilot's group norms or from REML, if the user asked."""
    if problem.options.adaptive == "reml":
        return with_reml_weights(problem)
    if not problem.options.adaptive or not problem.plain.lam_max(problem.null.point.scores):
        return problem
    plain, fit = problem.plain, _fit_pilot(problem)
    pilot, norms = Pilot.of(plain, problem.null, fit), problem.groups.norms(fit.point.theta)
    kept, weights = pilot.kept, np.where(plain.free, 0.0, np.inf)
    weights[kept] = (plain.weights * problem.design.basis.weights)[kept] / norms[kept]
    return replace(problem, penalty=plain.reweighted(weights), pilot=pilot)


def _fit_pilot(problem: Problem) -> Solution:
    """Step down from λmax to below the noise, so that no term with a clear signal is dropped."""
    solver, plain, weight = problem.solver(), problem.plain, problem.design.moments.weight
    live = np.flatnonzero(plain.inverse_weights)
    live = live[:: -(-len(live) // SAMPLED_GROUPS)]
    groups, index = problem.groups.pick(live)
    variances = groups.sums(problem.null.point.hessian.diagonal(index)) / weight
    level = PILOT_LEVEL * np.median(np.sqrt(variances) / plain.weights[live])
    for step in range(1, MAX_PILOT_STEPS):
        fit = solver.solve(solver.lam_max * PILOT_STEP**step, SEARCH_TOL)
        df, dispersion = problem.n - group_dof(problem, fit).sum(), 1.0
        if problem.design.family.dispersed:
            dispersion = weight * fit.point.pearson / max(df, 1)
        if fit.lam * max(plain.threshold, LEAST_THRESHOLD) <= level * np.sqrt(dispersion) or df < 2:
            break
    return solver.solve(fit.lam, PILOT_TOL)

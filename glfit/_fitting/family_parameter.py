"""Estimating a family's own parameter: one value for the whole path, so that criteria compare.

It maximises the likelihood of the unpenalised fit of all terms, turn about with that fit. Where
that fit would absorb much of the noise, a well-predicting fit on the path stands in, and its
deviance is scaled by n / (n - dof).
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from glfit._data.rows import Chunk, RowSource
from glfit._data.types import TINY, Floats
from glfit._design.design import Design
from glfit._design.variants import with_family
from glfit._families import GlmFamily
from glfit._fitting.criteria import lowest
from glfit._fitting.dispersion import error_bounds
from glfit._fitting.grid import FULL_STEPS, MOST_FULL, Grid, GridOptions
from glfit._fitting.problem import PenaltyOptions, Problem, fit_null_model
from glfit._fitting.reml_weights import rough_fit
from glfit._runtime.errors import ConvergenceWarning, warn
from glfit._solvers.ridge_fit import unpenalised

MOST_ROUNDS, MOST_STEPS = 25, 60  # of fits, and of Newton's method after each
SETTLED, ROUGHLY = 1e-6, 1e-2  # change in the parameter's log: with all terms, and from a path
MOST_SHARE = 1 / 3  # columns per row, up to which the fit of all terms is used
PATH_ROUNDS, PATH_LENGTH, PATH_TOL = 4, 30, 1e-5
NUDGE, LONGEST = 1e-3, 1.5  # in the logs: for differences, and the longest step
NO_GAIN, NO_EVIDENCE = 1e-9, 1e-4  # in the log-likelihood
SAMPLED = 20_000  # rows that bring Newton's method near before it sees them all


class Reference(NamedTuple):
    """The fit whose likelihood is maximised."""

    theta: Floats
    pearson: float  # χ² per row
    inflation: float  # of its deviance; 1 for the fit of all terms
    dof: float


def with_estimated_parameter(design: Design, options: PenaltyOptions) -> Design:
    """`options` are those of a plain group lasso, perhaps with weights from REML."""
    family, fit = design.family, None
    assert family.estimable is not None
    least, most = np.log(family.estimable[:2])
    logs = np.log([family.parameter])
    for turn in range(1, MOST_ROUNDS + 1):
        fit = reference_fit(fit_null_model(design, options), fit)
        if family.dispersed and turn == 1:
            logs = np.append(logs, np.log(max(fit.pearson, TINY)))
        before, sources, table = logs[0], [design.passes], design.rows.local()
        if turn == 1 and design.moments.n > 2 * SAMPLED and table.n:
            sources.insert(
                0, table.take(np.unique(np.linspace(0, table.n - 1, SAMPLED).astype(int)))
            )
        assert isinstance(family, GlmFamily)
        for source in sources:
            values = partial(
                _values, source, family, design.basis.matrix @ fit.theta, fit.inflation
            )
            logs = _maximise(values, logs, least, most)
        design = with_family(design, replace(family, parameter=float(np.exp(logs[0]))))
        exact = fit.inflation == 1
        if abs(logs[0] - before) < (SETTLED if exact else ROUGHLY) or (
            not exact and turn == PATH_ROUNDS
        ):
            return design
    warn(
        f"The {family.name} family's parameter did not settle. Give it in a statsmodels family.",
        ConvergenceWarning,
    )
    return design


def reference_fit(problem: Problem, last: Reference | None) -> Reference:
    n, weight, span = problem.n, problem.design.moments.weight, None
    if problem.options.adaptive == "reml":  # the model of all terms would have far more dof
        mode = rough_fit(problem).mode
        return Reference(
            mode.point.theta,
            weight * mode.point.pearson / n,
            n / max(mode.residual_dof, 1),
            mode.dof.sum(),
        )
    if problem.width - problem.eliminated <= MOST_FULL:
        span = problem.span(problem.plain.usable, n * (1 - MOST_SHARE))
    if span is not None:
        warm = last is not None and not np.delete(last.theta, span).any()
        start = problem.loss.at(last.theta) if last and warm else problem.start
        point = unpenalised(problem.loss, problem.groups, span, start, FULL_STEPS).point
        return Reference(point.theta, weight * point.pearson / n, 1.0, len(span))
    path = Grid.solved(problem, PATH_TOL, GridOptions(length=PATH_LENGTH)).path
    best = lowest(error_bounds(problem, path))
    return Reference(
        path.theta[best],
        path.pearson[best] / n,
        n / max(n - max(path.dof[best], 1), 1),
        path.dof[best],
    )


def _values(
    source: RowSource, family: GlmFamily, coef: Floats, inflation: float, points: Floats
) -> Floats:
    return source.total(partial(_likelihoods, family, coef, inflation, points))


def _likelihoods(
    family: GlmFamily, coef: Floats, inflation: float, points: Floats, chunk: Chunk
) -> Floats:
    """At each row of `points`: the log of the parameter, and that of φ if the family has one."""
    eta, values = chunk.linear(coef), []
    for parameter, dispersion, *_ in np.column_stack([np.exp(points), np.ones(len(points))]):
        trial = replace(family, parameter=parameter)
        with np.errstate(all="ignore"):
            misfit = inflation * chunk.weights @ trial.deviance(chunk.y, eta) / dispersion
            values.append(trial.saturated_sum(dispersion, chunk) - misfit / 2)
    return np.array(values)


def _maximise(values: Callable[[Floats], Floats], x: Floats, least: float, most: float) -> Floats:
    """Newton's method by differences, one pass a step. The first of `x` keeps to its bounds."""
    axes = np.eye(count := len(x))
    longest = np.array([min(LONGEST, (most - least) / 5), LONGEST])[: len(x)]
    stencil = NUDGE * np.vstack([np.zeros(count), axes, -axes, np.ones(count)])
    best, top = x, -np.inf
    for _ in range(MOST_STEPS):
        found = values(x + stencil)
        if not (found[0] >= top and np.isfinite(found).all()):
            if np.abs(x - best).max() < SETTLED:
                break
            x = (x + best) / 2
            continue
        best, top, ups, downs = x, found[0], found[1 : 1 + count], found[1 + count : -1]
        slope, bend = (ups - downs) / (2 * NUDGE), np.diag(2 * top - ups - downs)
        bend = (bend + (1 - axes) * (ups.sum() - found[-1] - top)) / NUDGE**2
        free = np.arange(int(x[0] <= least if slope[0] < 0 else x[0] >= most), count)
        sizes, vectors = np.linalg.eigh(bend[np.ix_(free, free)])
        step = np.zeros(count)
        step[free] = vectors @ (vectors.T @ slope[free] / np.maximum(np.abs(sizes), TINY**0.1))
        step /= max(np.abs(step / longest).max(), 1)
        if step @ slope < NO_GAIN:
            break
        x = x + step
        x[0] = np.clip(x[0], least, most)
        if np.abs(step).max() < NUDGE / 10:
            return x
    # Toward its lower bound the likelihood may be too flat for differences.
    if least < best[0] < least + 2 * longest[0]:
        bound = np.append(least, best[1:])
        return bound if values(bound[None])[0] > top - NO_EVIDENCE else best
    return best

"""Minus twice the log-likelihood of a mixed model, with its random effects u integrated out.

Let û be their mode given the other coordinates β, let A be their information plus S there, and let
c = Σw/φ. Laplace's approximation is

    F = 2c objective(β, û) + log|A| - Σ k_b log s_b.

The objective is flat in û, but log|A| is not. Its gradient g in θ is a sum over the rows: each
one's variance under A⁻¹, times the change in its weight. Since û moves with β and with log s_b by
-A⁻¹ H_uβ and -A⁻¹ s_b û_b, g adds a term to each slope.

With one random intercept the integral is a product over the levels, and each factor is found by
Gauss-Hermite quadrature about its mode. The slopes are then posterior means of the plain ones.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from glfit._data.rows import Chunk
from glfit._data.types import Floats, Sparse
from glfit._families import RowFamily
from glfit._fitting.reml import Mode
from glfit._linalg.factored import Factored, by_predictor

NODES = 25
NUDGE = 1e-4  # of η, over which the change in a row's weight is differenced


class Value(NamedTuple):
    """F with its slopes. Any penalty on β is left out of all three."""

    criterion: float
    in_theta: Floats  # by coordinate of the problem; it has a meaning for β only
    in_log_ridge: Floats  # by random effect


def laplace(mode: Mode, dispersion: float) -> Value:
    """`mode` is that of the random effects alone."""
    design, parts, inverse = mode.problem.design, mode.parts, mode.fisher
    rows = _Rows.at(mode)
    bends = design.rows.total(
        partial(_bends, rows, inverse.factored().all_thin().through(rows.basis))
    )
    pull, back = design.basis.matrix.T @ bends / mode.weight, np.zeros(len(mode.point.theta))
    back[parts.coordinates] = mode.inverse.solve(pull[parts.coordinates])
    in_theta = pull - mode.point.hessian.times(back)
    in_theta -= 2 * mode.weight / dispersion * mode.point.scores
    moved = mode.ridge * parts.groups.sums(back[parts.coordinates] * mode.theta)
    return Value(
        mode.criterion(dispersion) - mode.inverse.log_determinant + inverse.log_determinant,
        in_theta,
        mode.penalties / dispersion - inverse.measure().dof - moved,
    )


def quadrature(mode: Mode, dispersion: float) -> Value:
    """F for one random intercept, without Laplace's error."""
    design, rows, c = mode.problem.design, _Rows.at(mode), mode.weight / dispersion
    nodes, weights = special.roots_hermitenorm(NODES)
    spread = np.sqrt(mode.inverse.solve(np.ones(len(mode.theta))) / c)
    effects = mode.theta[:, None] + np.outer(spread, nodes)
    excess = design.rows.total(partial(_deviances, rows, spread, nodes)) / dispersion
    excess += c * mode.ridge[0] * (effects**2 - mode.theta[:, None] ** 2) - nodes**2
    logs = np.log(weights / weights.sum()) - excess / 2
    totals = special.logsumexp(logs, axis=1)
    posterior = np.exp(logs - totals[:, None])
    scores = design.rows.total(partial(_mean_scores, rows, spread, nodes, posterior))
    return Value(
        mode.criterion(dispersion) - 2 * float(totals.sum()),
        -2 / dispersion * (design.basis.matrix.T @ scores),
        np.array([c * mode.ridge[0] * (posterior * effects**2).sum() - len(effects)]),
    )


class _Rows(NamedTuple):
    """What a pass needs of a mode."""

    family: RowFamily
    coef: Floats
    basis: Sparse  # conditioned columns x the random effects' coordinates

    @classmethod
    def at(cls, mode: Mode) -> "_Rows":
        design = mode.problem.design
        assert isinstance(design.family, RowFamily)
        basis = sparse.csr_array(design.basis.matrix[:, mode.parts.coordinates])
        return cls(design.family, design.basis.matrix @ mode.point.theta, basis)


def _summed(chunk: Chunk, values: Floats) -> Floats:
    """X'W values, for one predictor after another."""
    return chunk.X.scores((values.T * chunk.weights).T).T.ravel()


def _bends(rows: _Rows, covariance: Factored, chunk: Chunk) -> Floats:
    """Σw times the gradient of log|A| in the coefficients."""
    family, count = rows.family, rows.family.predictors
    eta, variances = family.linear(chunk, rows.coef), covariance.of_rows(count, chunk.X)
    bends = np.empty((len(eta), count))
    for k, step in enumerate(NUDGE * np.eye(count)):
        up, down = (family.informations(chunk.y, eta + move) for move in (step, -step))
        bends[:, k] = np.einsum("ikl,ikl->i", variances, up - down) / (2 * NUDGE)
    return _summed(chunk, bends)


def _levels(rows: _Rows, spread: Floats, chunk: Chunk) -> tuple[Floats, Floats, Sparse]:
    """η, its change for one posterior standard deviation, and the indicators of the levels."""
    family = rows.family
    step = chunk.X.times(family.by_predictor(rows.basis @ spread))
    levels = chunk.X.sparse_times(by_predictor(rows.basis, family.predictors)[0])
    return family.linear(chunk, rows.coef), step, 1.0 * (levels != 0)


def _deviances(rows: _Rows, spread: Floats, nodes: Floats, chunk: Chunk) -> Floats:
    """Levels x nodes: the deviance there, less that at the mode."""
    eta, step, levels = _levels(rows, spread, chunk)
    at_mode, out = rows.family.deviance(chunk.y, eta), []
    for node in nodes:
        with np.errstate(all="ignore"):  # a far node may lie outside the link's range
            gain = rows.family.deviance(chunk.y, eta + node * step) - at_mode
        out.append((chunk.weights * np.where(np.isnan(gain), np.inf, gain)) @ levels)
    return np.column_stack(out)


def _mean_scores(
    rows: _Rows, spread: Floats, nodes: Floats, posterior: Floats, chunk: Chunk
) -> Floats:
    eta, step, levels = _levels(rows, spread, chunk)
    mean = np.zeros(eta.shape)
    for node, of_levels in zip(nodes, posterior.T, strict=True):
        chance = levels @ of_levels
        with np.errstate(all="ignore"):
            scores = rows.family.scores(chunk.y, eta + node * step)
            mean += np.where(chance > 0, chance * scores.T, 0).T
    return _summed(chunk, mean)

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
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from glfit._data.rows import Chunk
from glfit._data.types import Floats, Sparse
from glfit._engine.block_arrow import Factored
from glfit._families import Family, by_row
from glfit._inference.reml import Mode

NODES = 25
NUDGE = 1e-4  # of η, over which the change in a row's weight is differenced


class Value(NamedTuple):
    """F with its slopes. Any penalty on β is left out of all three."""

    criterion: float
    in_theta: Floats  # by coordinate of the problem; it has a meaning for β only
    in_log_ridge: Floats  # by random effect


def laplace(mode: Mode, dispersion: float) -> Value:
    """`mode` is that of the random effects alone."""
    design, parts, inverse = mode.setting.design, mode.parts, mode.fisher
    blocks, dense, thin, core = inverse.factored()
    wide = sparse.csr_array(sparse.hstack([sparse.csr_array(dense), thin]))
    covariance = Factored(blocks, dense[:, :0], wide, core)
    bends = design.rows.total(partial(_bends, _Rows.at(mode), covariance))
    pull, back = design.basis.matrix.T @ bends / mode.weight, np.zeros(len(mode.point.theta))
    back[parts.coordinates] = mode.inverse.solve(pull[parts.coordinates])
    in_theta = pull - mode.point.hessian.times(back)
    in_theta -= 2 * mode.weight / dispersion * mode.point.scores
    moved = mode.ridge * parts.groups.sums(back[parts.coordinates] * mode.theta)
    return Value(
        mode.criterion(dispersion) - mode.inverse.logdet + inverse.logdet,
        in_theta,
        mode.penalties / dispersion - inverse.measure().dof - moved,
    )


def quadrature(mode: Mode, dispersion: float) -> Value:
    """The same for one random intercept, without Laplace's error."""
    design, rows, c = mode.setting.design, _Rows.at(mode), mode.weight / dispersion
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

    family: Family
    coef: Floats
    basis: Sparse  # conditioned columns x the random effects' coordinates

    @classmethod
    def at(cls, mode: Mode) -> "_Rows":
        design = mode.setting.design
        basis = sparse.csr_array(design.basis.matrix[:, mode.parts.coordinates])
        return cls(design.family, design.basis.matrix @ mode.point.theta, basis)

    def of(self, chunk: Chunk) -> tuple[Floats, list[Sparse]]:
        """η, and for each predictor the columns of the random effects."""
        X, width = sparse.csr_array(chunk.X.joined()), len(self.coef) // self.family.predictors
        columns = [X @ self.basis[k : k + width] for k in range(0, len(self.coef), width)]
        return by_row.predictors(self.family, chunk, self.coef), columns


def _summed(chunk: Chunk, values: Floats) -> Floats:
    """X'W values, for one predictor after another."""
    return chunk.X.scores(chunk.weights[:, None] * values).T.ravel()


def _bends(rows: _Rows, covariance: Factored, chunk: Chunk) -> Floats:
    """Σw times the gradient of log|A| in the coefficients."""
    (eta, columns), count = rows.of(chunk), rows.family.predictors
    variances = np.empty((len(eta), count, count))
    single = [covariance.variances(own) for own in columns]
    for a, b in combinations_with_replacement(range(count), 2):
        both = 4 * single[a] if a == b else covariance.variances(columns[a] + columns[b])
        variances[:, a, b] = variances[:, b, a] = (both - single[a] - single[b]) / 2
    bends = np.empty(eta.shape)
    for k, step in enumerate(NUDGE * np.eye(count)):
        up, down = (by_row.informations(rows.family, chunk.y, eta + s) for s in (step, -step))
        bends[:, k] = np.einsum("ikl,ikl->i", variances, up - down) / (2 * NUDGE)
    return _summed(chunk, bends)


def _levels(rows: _Rows, spread: Floats, chunk: Chunk) -> tuple[Floats, Floats, Sparse]:
    """η, its change for one posterior standard deviation, and the indicators of the levels."""
    eta, columns = rows.of(chunk)
    return eta, np.column_stack([own @ spread for own in columns]), 1.0 * (columns[0] != 0)


def _deviances(rows: _Rows, spread: Floats, nodes: Floats, chunk: Chunk) -> Floats:
    """Levels x nodes: the deviance there, less that at the mode."""
    eta, step, levels = _levels(rows, spread, chunk)
    at_mode, out = by_row.deviances(rows.family, chunk.y, eta), []
    for node in nodes:
        with np.errstate(all="ignore"):  # a far node may lie outside the link's range
            gain = by_row.deviances(rows.family, chunk.y, eta + node * step) - at_mode
        out.append((chunk.weights * np.where(np.isnan(gain), np.inf, gain)) @ levels)
    return np.column_stack(out)


def _mean_scores(
    rows: _Rows, spread: Floats, nodes: Floats, posterior: Floats, chunk: Chunk
) -> Floats:
    eta, step, levels = _levels(rows, spread, chunk)
    mean = np.zeros(eta.shape)
    for node, of_levels in zip(nodes, posterior.T, strict=True):
        chance = (levels @ of_levels)[:, None]
        with np.errstate(all="ignore"):
            scores = by_row.scores(rows.family, chunk.y, eta + node * step)
            mean += np.where(chance > 0, chance * scores, 0)
    return _summed(chunk, mean)

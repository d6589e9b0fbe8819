"""The noise levels of several Gaussian responses, and the correlation of their errors.

They come from least squares on all terms where that leaves enough residual dof. Otherwise each
response gets a path of its own, and the rule for σ² on wide data.
"""

from functools import partial

import numpy as np

from glfit._data.rows import Chunk
from glfit._data.types import TINY, Floats
from glfit._design.design import Design
from glfit._design.large_terms import Elimination
from glfit._design.variants import one_response, with_family
from glfit._families import as_family
from glfit._families.loadings import ONE_PREDICTOR
from glfit._families.several_responses import with_noise
from glfit._fitting.criteria import lowest
from glfit._fitting.dispersion import error_bounds, least_residual_dof
from glfit._fitting.grid import Grid, GridOptions
from glfit._fitting.problem import PenaltyOptions, fit_null_model
from glfit._losses.gram import HessianForm
from glfit._runtime.errors import InputError
from glfit._solvers.ridge_fit import Ridge

NO_NOISE = 1e-22  # a variance below this share of the response's mean square is rounding
DOF_PER_RESPONSE = 2  # with fewer residual dof the errors' correlation is too rough to invert
SHRINKAGE = 0.5  # toward the identity, in that case
TOL = 1e-6


def with_noise_levels(design: Design, options: PenaltyOptions, sigma: Floats | None) -> Design:
    """`options` are those of a plain group lasso, and `sigma` the user's levels."""
    family, moments = design.family, design.moments
    coef, df, variances = _least_squares(design, options) or _by_paths(design, options)
    products, squares = residual_products(design, coef)
    spread = np.sqrt(products.diagonal())
    if sigma is None:
        sigma = spread / np.sqrt(df) if variances is None else np.sqrt(variances)
        size = (
            squares / moments.n
            + (design.conditioning.y_shift * 1e-4) ** 2 * moments.weight / moments.n
        )
        if (exact := sigma**2 <= NO_NOISE * size).any():
            raise InputError(
                f"The response {(family.outputs or [])[exact.argmax()]} is constant, or is fitted "
                "exactly, so it has no noise level to be divided by. Leave it out, or give sigma=."
            )
    correlation = products / np.maximum(spread, TINY) / np.maximum(spread, TINY)[:, None]
    if df < DOF_PER_RESPONSE * len(spread):
        correlation *= 1 - SHRINKAGE
    np.fill_diagonal(correlation, 1)
    return with_family(design, with_noise(family, np.diag(sigma), correlation))


def residual_products(design: Design, coef: Floats) -> tuple[Floats, Floats]:
    """E'WE for the residuals E of these coefficients, and each response's own sum of squares."""
    sums = design.passes.total(partial(_products, coef))
    return sums[:-1], sums[-1]


def _products(coef: Floats, chunk: Chunk) -> Floats:
    residuals = chunk.y - chunk.X.times(coef)
    return np.vstack([residuals.T * chunk.weights @ residuals, chunk.weights @ chunk.y**2])


def _least_squares(design: Design, options: PenaltyOptions) -> tuple[Floats, float, None] | None:
    """Conditioned columns x responses, and the residual dof."""
    if design.wide:
        return None
    basis, moments = design.column_basis, design.moments
    usable = (basis.weights_with(options.term_weights) < np.inf).repeat(basis.sizes)
    single = Elimination.of(design.layout, basis, design.links, ONE_PREDICTOR)
    form = HessianForm(basis.matrix, len(usable), single)
    hessian = form.plain(moments)
    index = hessian.spanning(np.flatnonzero(usable), basis.column_sizes)
    if moments.n - len(index) < least_residual_dof(moments.n):
        return None
    matrix = basis.matrix[:, index]
    scores = matrix.T @ design.passes.total(_response_scores) / moments.weight
    theta = Ridge.none(index).invert(hessian).solve(scores) if len(index) else scores
    return matrix @ theta, moments.n - len(index), None


def _response_scores(chunk: Chunk) -> Floats:
    return chunk.X.scores(chunk.y * chunk.weights[:, None])


def _by_paths(design: Design, options: PenaltyOptions) -> tuple[Floats, float, Floats]:
    """`_least_squares` from each response's best fit, with its estimate of σ²."""
    coefs, found = [], []
    for k in range(design.family.dimension):
        single = one_response(design, k, as_family("gaussian"))
        grid = Grid.solved(fit_null_model(single, options), TOL, GridOptions())
        found.append(grid.dispersion(None))
        coefs.append(
            single.basis.matrix @ grid.path.theta[lowest(error_bounds(grid.problem, grid.path))]
        )
    return (
        np.array(coefs).T,
        min(each.df for each in found),
        np.array([each.value for each in found]),
    )

"""The unpenalised fit of the active terms: its columns, and the maximum of its likelihood."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from glfit._data.rows import Table
from glfit._data.types import Floats, Index, Sparse
from glfit._families import Family, GlmFamily
from glfit._fitting.fit import Fit
from glfit._inference.refit_data import REDUNDANT, Orthonormaliser, Recipe, RefitData, loss_on
from glfit._linalg.groups import Groups
from glfit._runtime import limits
from glfit._runtime.errors import ConvergenceWarning, InputError, some, warn
from glfit._solvers.ridge_fit import CONVERGED_GAIN, unpenalised

FLAT = 1e-10  # curvature of a partial likelihood, as a share of the usual, that is rounding
INVOLVED = 0.01  # the least part that a column has in a dependence, if it is left out for that
WELL_SCALED = 1e-5  # raw singular values above this share of the largest need no scaling
NOTHING = "There is nothing to refit: the model has no intercept and no active term."


def refit(fit: Fit) -> Any:
    """statsmodels' results for the active terms."""
    from glfit._inference import statsmodels_others, statsmodels_results

    fitted, rows = fit.path, fit.training("refit").rows
    if rows.lazy:
        raise InputError(
            "refit needs all rows in memory. For the same coefficients, fit the active terms with "
            "lambdas=0."
        )
    table, family, layout = rows.local(), fitted.family, fitted.layout
    if not family.statsmodels_name or any(layout.terms[k].direction for k in fit.active):
        raise InputError(
            "refit has no model in statsmodels for a monotone term or a robust loss. Use at(0) for "
            "the fit without a penalty, and inference() for its errors."
        )
    blend, names = _columns(fit)
    advice = "Fit the active terms with lambdas=0 instead."
    limits.check_matrix(table.n, len(names), "refit", advice)
    if other_model := not isinstance(family, GlmFamily):
        # statsmodels' models of these families take no counts, so each count is written out as
        # rows.
        limits.check_matrix(table.nobs, len(names), "refit", advice)
        table = table.sample(table.nobs)
        statsmodels_others.check(family, table)
    recipe = Recipe(fitted.encoder, fit.active, blend, [])
    X = recipe.matrix(table)
    orthonormalise = Orthonormaliser.of(X, layout.intercept)
    if orthonormalise.rotation.shape[1] >= table.nobs:
        raise InputError(
            f"The active terms have {len(names):,} columns for {table.nobs:,} rows, so a refit "
            "would interpolate. Choose a larger lambda first, as with select('ebic')."
        )
    if other_model and len(lost := _determined(family, table, X, orthonormalise)):
        # Those models also need independent columns.
        left_out, kept = some([names[k] for k in lost], 8), np.delete(np.arange(len(names)), lost)
        recipe.notes.append(f"Left out, as the other columns determine them: {left_out}.")
        X, names, recipe = (
            X[:, kept],
            [names[k] for k in kept],
            recipe._replace(blend=blend[:, kept]),
        )
        orthonormalise = Orthonormaliser.of(X, layout.intercept)
    if not (names := names[not family.has_intercept :]):
        raise InputError(NOTHING)
    Z, to_raw = orthonormalise(X), orthonormalise.to_raw
    if Z.shape[1] < X.shape[1]:
        to_raw = _least_norm(X, to_raw)
        recipe.notes.append(
            f"The {len(names):,} columns have rank {Z.shape[1]:,}, so some coefficients are not "
            "identified."
        )
    if not family.dispersed and fitted.dispersion.value > 1:
        recipe.notes.append("The counts are overdispersed. For wider intervals use a quasi family.")
    coef, trouble = (None, "") if family.constant_hessian else _maximise(fit, table, Z)
    if trouble:
        warn(trouble, ConvergenceWarning)
        recipe.notes.append(trouble)
    source = RefitData(family, recipe, orthonormalise, to_raw, coef)
    exog = pd.DataFrame(source.shown(X), table.index, names)
    model = (statsmodels_others if other_model else statsmodels_results).make_model(
        source, table, exog
    )
    with warnings.catch_warnings():
        if trouble:  # statsmodels would repeat it, in words of its own
            warnings.simplefilter("ignore")
        return model.fit()


def _columns(fit: Fit) -> tuple[Sparse, list[str]]:
    """The refit's columns as blends of the raw ones, and their names."""
    fitted, dof = fit.path, fit.path.by_term(fit.point.group_dof)[0]
    layout, identity = fitted.layout, sparse.eye_array(fitted.layout.width, format="csc")
    name = dict(zip(layout.shown.tolist(), layout.names, strict=True))
    design = fit.training("refit").problem.design
    basis, dof = design.column_basis, dof / fitted.family.dimension
    to_raw = sparse.csc_array(design.conditioning.to_raw(layout.width) @ basis.matrix)
    spread = np.sqrt(basis.gram_blocks.diagonal())
    blends, used = [identity[:, : int(layout.intercept)]], [0] * layout.intercept
    for k in fit.active:
        term = layout.terms[k]
        columns, count = term.refit_columns(fitted.free[k], fitted.ranks[k], dof[k], fit.roles(k))
        later = (basis.term == k) & (basis.role > 0) & np.isin(basis.role, fit.roles(k))
        directions = np.flatnonzero(later.repeat(basis.sizes))[:count]
        blends += [identity[:, columns], to_raw[:, directions] / spread[directions]]
        others = term.columns[len(term.parts[0].columns) :]  # they lend their names
        used += columns + others[: len(directions)]
    if not used:
        raise InputError(NOTHING)
    place = {column: k for k, column in enumerate(name)}
    order = np.argsort([place[column] for column in used])
    return sparse.csc_array(sparse.hstack(blends))[:, order], [name[used[k]] for k in order]


def _least_norm(X: Floats, to_raw: Floats) -> Floats:
    """Choose the shortest of all equivalent coefficients, as statsmodels does, if that is safe."""
    _, values, right = linalg.svd(np.linalg.qr(X, mode="r"), full_matrices=False)
    rank = to_raw.shape[1]
    if values[rank - 1] < WELL_SCALED * values[0]:
        return to_raw
    return right[:rank].T @ (right[:rank] @ to_raw)


def _determined(family: Family, table: Table, X: Floats, orthonormalise: Orthonormaliser) -> Index:
    """The columns that earlier ones determine. In a Cox model, so do the strata."""
    null, rotation = orthonormalise.null, orthonormalise.rotation[:, 1:]
    if family.survival and len(every := np.arange(rotation.shape[1])):
        loss = loss_on(family, table, orthonormalise(X))[0]
        values, vectors = np.linalg.eigh(loss.at(0.0 * every).hessian.block(every, every))
        null = np.hstack([null, rotation @ vectors[:, values < FLAT * loss.traits.curvature]])
    spread = X.std(axis=0) + REDUNDANT * abs(X).max(axis=0)
    null, lost = null * np.where(spread > 0, spread, 1)[:, None], []
    while null.shape[1]:  # Gaussian elimination, from the last column
        direction, null = null[:, 0], null[:, 1:]
        lost.append(k := np.flatnonzero(abs(direction) >= INVOLVED * abs(direction).max())[-1])
        null = null - np.outer(direction, null[k] / direction[k])
    return np.sort(np.array(lost, int))


def _maximise(fit: Fit, table: Table, Z: Floats) -> tuple[Floats, str]:
    """The maximum likelihood coefficients of Z by predictor, and what went wrong, if anything.

    statsmodels' own iteration takes full steps, and so can diverge where this one does not.
    """
    family, intercept = fit.path.family, fit.path.layout.intercept
    loss, data = loss_on(family, table, Z, intercept)
    expansion = family.loadings.expansion(Z.shape[1], intercept)
    if not isinstance(family, GlmFamily):
        first = family.intercepts(data.sample) if intercept else np.zeros(0)
        starts = [np.pad(first, (0, expansion.shape[1] - len(first)))]
    else:
        eta = table.series(lambda chunk: chunk.X.times(fit.predictor().coef)).to_numpy()
        starts = [Z.T @ eta / table.n, Z.mean(axis=0) * family.intercepts(data.sample)]
    point = min(map(loss.at, starts), key=lambda p: np.nan_to_num(p.loss, nan=np.inf))
    count = expansion.shape[1]
    found = unpenalised(loss, Groups(np.ones(count, int)), np.arange(count), point)
    coef = family.reported((expansion @ found.point.theta).reshape(1, family.predictors, -1))[0]
    if found.diverged:
        return coef, (
            "The refit shows separation: some outcomes can be predicted perfectly, so some "
            "coefficients have no finite value, and their p-values mean nothing."
        )
    failed = "The refit did not converge, so its coefficients and p-values are unreliable."
    return coef, "" if found.gap < CONVERGED_GAIN else failed

"""The unpenalised fit of the active terms: its columns, and the maximum of its likelihood."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from glfit._data.groups import Groups
from glfit._data.rows import Chunk, Matrix, Table, as_dense
from glfit._data.sums import Moments, moment_sums
from glfit._data.types import Floats, Sparse
from glfit._engine.loss import Solution
from glfit._engine.unpenalised import CONVERGED_GAIN, unpenalised
from glfit._errors import ConvergenceWarning, InputError, warn
from glfit._families import Family
from glfit._families.joint import JointFamily
from glfit._families.losses import LossData
from glfit._fit.fit import Fit
from glfit._formula.formula import Encoder
from glfit._formula.roles import Roles
from glfit._runtime import limits

REDUNDANT = 1e-13  # singular values of the scaled columns below this are rounding
WELL_SCALED = 1e-5  # raw singular values above this share of the largest need no scaling


class Recipe(NamedTuple):
    """How rows become the refit's columns. `blend` is raw columns x refit columns."""

    encoder: Encoder
    active: list[int]
    blend: Sparse
    notes: list[str]  # for the summary

    def matrix(self, table: Table) -> Floats:
        pieces = table.each(lambda chunk: as_dense(chunk.X.times(self.blend)))
        return np.vstack([np.zeros((0, self.blend.shape[1])), *pieces])

    def read(self, data: Any, offsets: Roles) -> tuple[pd.DataFrame, Floats]:
        """The columns and the offset of new rows, with NaN where a value is missing."""
        table, places, index, _ = self.encoder.new_rows(data, self.active, "error", offsets)
        X, offset = np.full((len(index), self.blend.shape[1]), np.nan), np.zeros(len(index))
        X[places], offset[places] = self.matrix(table), table.offset
        return pd.DataFrame(X, index), offset


class Orthonormaliser(NamedTuple):
    """Orthonormal columns (X - shift) @ rotation that span those of X, any constant first."""

    shift: Floats
    rotation: Floats

    def __call__(self, X: Floats) -> Floats:
        return (X - X[:, :1] * self.shift) @ self.rotation

    @property
    def to_raw(self) -> Floats:
        """The coefficients of X's columns from those of the orthonormal ones."""
        matrix = self.rotation.copy()
        matrix[0] -= self.shift @ self.rotation
        return matrix

    @classmethod
    def of(cls, X: Floats, intercept: bool) -> "Orthonormaliser":
        first, shift = int(intercept), X.mean(axis=0) * intercept
        shift[0], own = 0, X[:, first:] - shift[first:]
        # Scaled before centring, so that the rounding of a large mean is not taken for rank.
        size = np.linalg.norm(X[:, first:], axis=0)
        size[size == 0] = np.inf  # the column of an empty cell gets no coefficient
        rotation = np.zeros((0, 0))
        if own.size:
            triangle = np.linalg.qr(own / size, mode="r")
            _, values, right = np.linalg.svd(triangle, full_matrices=False)
            kept = values > REDUNDANT * np.sqrt(len(size))
            rotation = right[kept].T / values[kept] / size[:, None] * np.sqrt(len(X))
        whole = np.zeros((X.shape[1], first + rotation.shape[1]))
        whole[:first, :first], whole[first:, first:] = 1, rotation
        return cls(shift, whole)


def refit(fit: Fit) -> Any:
    """statsmodels' results for the active terms."""
    from glfit._inference import statsmodels_results as sm

    fitted, rows = fit.path, fit.training("refit").rows
    if rows.lazy:
        raise InputError(
            "refit needs all rows in memory. For the same coefficients, fit the active terms with "
            "lambdas=0."
        )
    table, family, layout = rows.local(), fitted.family, fitted.layout
    blend, names = _columns(fit)
    advice = "Fit the active terms with lambdas=0 instead."
    limits.check_matrix(table.n, len(names), "refit", advice)
    recipe = Recipe(fitted.encoder, fit.active, blend, [])
    if isinstance(family, JointFamily):
        from glfit._inference.statsmodels_joint import refit_jointly

        # Their models in statsmodels take no counts, so those are written out as rows.
        limits.check_matrix(table.nobs, len(names), "refit", advice)
        return refit_jointly(family, table.sample(table.nobs), recipe, names)
    X = recipe.matrix(table)
    orthonormalise = Orthonormaliser.of(X, layout.intercept)
    Z, to_raw = orthonormalise(X), orthonormalise.to_raw
    if Z.shape[1] >= table.nobs:
        raise InputError(
            f"The active terms have {len(names):,} columns for {table.nobs:,} rows, so a refit "
            "would interpolate. Choose a larger lambda first, as with select('ebic')."
        )
    if Z.shape[1] < len(names):
        to_raw = _least_norm(X, to_raw)
        recipe.notes.append(
            f"The {len(names):,} columns have rank {Z.shape[1]:,}, so some coefficients are not "
            "identified."
        )
    if not family.dispersed and fitted.dispersion.value > 1:
        recipe.notes.append("The counts are overdispersed. For wider intervals use a quasi family.")
    start = None
    if not family.least_squares:
        eta = table.series(lambda chunk: chunk.X.times(fit.predictor().coef))
        start, trouble = _maximise(family, table, Z, Z.T @ eta.to_numpy() / table.n)
        if trouble:
            warn(trouble, ConvergenceWarning)
            recipe.notes.append(trouble)
    exog = pd.DataFrame(X, table.index, names)
    endog = pd.Series(table.y, table.index, name=fitted.encoder.response)
    model = sm.make_model(family, endog, exog, Z, table)
    model.source = model.source._replace(
        recipe=recipe, orthonormalise=orthonormalise, to_raw=to_raw, start=start
    )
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
        raise InputError(
            "There is nothing to refit: the model has no intercept and no active term."
        )
    place = {column: k for k, column in enumerate(name)}
    order = np.argsort([place[column] for column in used])
    return sparse.csc_array(sparse.hstack(blends))[:, order], [name[used[k]] for k in order]


def _least_norm(X: Floats, to_raw: Floats) -> Floats:
    """Of the equivalent coefficients statsmodels gives the shortest. So do we, if that is safe."""
    _, values, right = linalg.svd(np.linalg.qr(X, mode="r"), full_matrices=False)
    rank = to_raw.shape[1]
    if values[rank - 1] < WELL_SCALED * values[0]:
        return to_raw
    return right[:rank].T @ (right[:rank] @ to_raw)


def _maximise(family: Family, table: Table, Z: Floats, start: Floats) -> tuple[Floats, str]:
    """The maximum likelihood coefficients of Z, and what went wrong in finding them, if anything.

    statsmodels' own iteration takes full steps, and so can diverge where this one does not.
    """
    count, chunk = Z.shape[1], Chunk(Matrix(Z), table.y, table.weights, table.offset)
    moments, identity = Moments.of(moment_sums(chunk, False)), sparse.eye_array(count, format="csc")
    loss = family.loss(LossData(table, identity, moments, (chunk, np.asfortranarray(Z))))
    mean = float(np.average(table.y, weights=table.weights))
    constant = Z.mean(axis=0) * (family.link.predictor(mean) - table.offset.mean())
    point = min(map(loss.at, (start, constant)), key=lambda p: np.nan_to_num(p.loss, nan=np.inf))
    fit = unpenalised(loss, Groups(np.ones(count, int)), np.arange(count), point)
    return fit.point.theta, trouble_of(fit)


def trouble_of(fit: Solution) -> str:
    """What went wrong in an unpenalised fit, if anything."""
    if fit.diverged:
        return (
            "The refit shows separation: some outcomes can be predicted perfectly, so some "
            "coefficients have no finite value, and their p-values mean nothing."
        )
    failed = "The refit did not converge, so its coefficients and p-values are unreliable."
    return "" if fit.gap < CONVERGED_GAIN else failed

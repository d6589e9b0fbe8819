"""The unpenalised fit of the active terms: its columns, and the maximum of its likelihood."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from glfit._data import limits
from glfit._data.families import Family
from glfit._data.rows import Chunk, Matrix, Rows, Table, as_dense
from glfit._data.types import Array, Sparse
from glfit._engine.hessian import Product
from glfit._engine.losses import HeldLoss
from glfit._engine.path import Units, unpenalised
from glfit._engine.penalty import Groups
from glfit._errors import ConvergenceWarning, InputError, warn
from glfit._formula.formula import Encoder
from glfit._results.record import Record
from glfit._risk.trace import Trace

REDUNDANT = 1e-13  # singular values of the scaled columns below this are rounding
WELL_SCALED = 1e-5  # raw singular values above this share of the largest need no scaling


class Recipe(NamedTuple):
    """How rows become the refit's columns. `blend` is working columns x refit columns."""

    encoder: Encoder
    active: list[int]
    blend: Sparse
    notes: list[str]  # for the summary

    def matrix(self, table: Table) -> Array:
        pieces = table.each(lambda chunk: as_dense(chunk.X.times(self.blend)))
        return np.vstack([np.zeros((0, self.blend.shape[1])), *pieces])

    def read(self, data: Any, offset: Any) -> tuple[pd.DataFrame, Array]:
        """The columns and the offset of new rows, with NaN where a value is missing."""
        table, places, index = self.encoder.new_rows(data, self.active, "error", offset)
        X, offsets = np.full((len(index), self.blend.shape[1]), np.nan), np.zeros(len(index))
        X[places], offsets[places] = self.matrix(table), table.offset
        return pd.DataFrame(X, index), offsets


class Conditioning(NamedTuple):
    """Orthonormal columns (X - shift) @ rotation that span those of X, any constant first."""

    shift: Array
    rotation: Array

    def __call__(self, X: Array) -> Array:
        return (X - X[:, :1] * self.shift) @ self.rotation

    @property
    def to_raw(self) -> Array:
        """The coefficients of X's columns from those of the orthonormal ones."""
        matrix = self.rotation.copy()
        matrix[0] -= self.shift @ self.rotation
        return matrix

    @classmethod
    def of(cls, X: Array, intercept: bool) -> "Conditioning":
        first, shift = int(intercept), X.mean(axis=0) * intercept
        shift[0], own = 0, X[:, first:] - shift[first:]
        # Scaled before centring, so that the rounding of a large mean is not taken for rank.
        size = np.maximum(np.linalg.norm(X[:, first:], axis=0), 1e-300)
        rotation = np.zeros((0, 0))
        if own.size:
            triangle = np.linalg.qr(own / size, mode="r")
            _, values, right = np.linalg.svd(triangle, full_matrices=False)
            kept = values > REDUNDANT * np.sqrt(len(size))
            rotation = right[kept].T / values[kept] / size[:, None] * np.sqrt(len(X))
        whole = np.zeros((X.shape[1], first + rotation.shape[1]))
        whole[:first, :first], whole[first:, first:] = 1, rotation
        return cls(shift, whole)


def refit(record: Record, rows: Rows, fit: Trace, active: list[int]) -> Any:
    """statsmodels' results for the active terms of `fit`."""
    from glfit._results import statsmodels_results as sm

    if rows.lazy:
        raise InputError(
            "refit needs all rows in memory. For the same coefficients, fit the active terms with "
            "lambdas=0."
        )
    table, family, layout = rows.local(), record.family, record.encoder.layout
    blend, names = _columns(record, fit, active)
    limits.check_matrix(
        table.n, len(names), "refit", "Fit the active terms with lambdas=0 instead."
    )
    recipe = Recipe(record.encoder, active, blend, [])
    X = recipe.matrix(table)
    conditioning = Conditioning.of(X, layout.intercept)
    Z, to_raw = conditioning(X), conditioning.to_raw
    if Z.shape[1] >= table.n:
        raise InputError(
            f"The active terms have {len(names):,} columns for {table.n:,} rows, so a refit would "
            "interpolate. Choose a larger lambda first, as with select('ebic')."
        )
    if Z.shape[1] < len(names):
        to_raw = _least_norm(X, to_raw)
        recipe.notes.append(
            f"The {len(names):,} columns have rank {Z.shape[1]:,}, so some coefficients are not "
            "identified."
        )
    if not family.dispersed and record.dispersion > 1:
        recipe.notes.append("The counts are overdispersed. For wider intervals use a quasi family.")
    start = None
    if not family.gaussian:
        eta = table.series(lambda chunk: chunk.X.times(record.coefficients(fit.theta)[0]))
        start, trouble = _maximise(family, table, Z, Z.T @ eta.to_numpy() / table.n)
        if trouble:
            warn(trouble, ConvergenceWarning)
            recipe.notes.append(trouble)
    exog = pd.DataFrame(X, table.index, names)
    endog = pd.Series(table.y, table.index, name=record.encoder.response)
    model = sm.make_model(family, endog, exog, Z, table.weights, table.offset)
    model.source = model.source._replace(
        recipe=recipe, conditioning=conditioning, to_raw=to_raw, start=start
    )
    return model.fit()


def _columns(record: Record, fit: Trace, active: list[int]) -> tuple[Sparse, list[str]]:
    """The refit's columns as blends of the working ones, and their names.

    A smooth term keeps its straight line and its smoothest directions, as many in all as its dof.
    """
    layout, identity = record.encoder.layout, sparse.eye_array(record.to_raw.shape[0], format="csc")
    name = dict(zip(layout.shown.tolist(), layout.names, strict=True))
    dof, sizes = record.by_term(fit.shares)[0], record.group_sizes(fit.theta)[0]
    blends, used = [identity[:, : int(layout.intercept)]], [0] * layout.intercept
    for k in active:
        term = layout.terms[k]
        columns, bends = term.columns, np.zeros(0, int)
        if term.smooth and record.free[k]:
            columns = columns[: record.ranks[k]]
        elif term.smooth:
            curve = (record.group_term == k) & record.curved & (sizes > 0)
            bends = np.flatnonzero(curve[record.groups.of])[: max(round(dof[k]) - 1, 1)]
            columns = columns[:1]
        curves = sparse.csc_array(record.to_raw)[:, bends]
        blends += [identity[:, columns], curves / np.sqrt(record.own.diagonal()[bends])]
        used += term.columns[: len(columns) + len(bends)]
    if not used:
        raise InputError(
            "There is nothing to refit: the model has no intercept and no active term."
        )
    place = {column: k for k, column in enumerate(name)}
    order = np.argsort([place[column] for column in used])
    return sparse.csc_array(sparse.hstack(blends))[:, order], [name[used[k]] for k in order]


def _least_norm(X: Array, to_raw: Array) -> Array:
    """Of the equivalent coefficients statsmodels gives the shortest. So do we, if that is safe."""
    _, values, right = linalg.svd(np.linalg.qr(X, mode="r"), full_matrices=False)
    rank = to_raw.shape[1]
    if values[rank - 1] < WELL_SCALED * values[0]:
        return to_raw
    return right[:rank].T @ (right[:rank] @ to_raw)


def _maximise(family: Family, table: Table, Z: Array, start: Array) -> tuple[Array, str]:
    """The maximum likelihood coefficients of Z, and what went wrong in finding them, if anything.

    statsmodels' own iteration takes full steps, and so can diverge where this one does not.
    """
    count, chunk = Z.shape[1], Chunk(Matrix(Z), table.y, table.weights, table.offset)
    product = Product(np.asfortranarray(Z), sparse.eye_array(count, format="csc"))
    loss = HeldLoss(product, chunk, family)
    mean = np.average(table.y, weights=table.weights)
    constant = Z.mean(axis=0) * (family.predictor(mean) - table.offset.mean())
    point = min(map(loss.at, (start, constant)), key=lambda p: np.nan_to_num(p.loss, nan=np.inf))
    units = Units.of(np.ones(count), family, mean)
    fit = unpenalised(loss, Groups(np.ones(count, int)), np.arange(count), units, point, True)
    if fit.diverged:
        return fit.point.theta, (
            "The refit shows separation: some outcomes can be predicted perfectly, so some "
            "coefficients have no finite value, and their p-values mean nothing."
        )
    failed = "The refit did not converge, so its coefficients and p-values are unreliable."
    return fit.point.theta, "" if fit.gap < 1e-10 else failed

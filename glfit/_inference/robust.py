"""statsmodels' sandwich covariances and Wald tests, and a check of whether they are needed."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse, special

from glfit._data.given import GivenData, complete_labels
from glfit._data.kinds import Column
from glfit._data.rows import Chunk, Rows, Table, as_dense
from glfit._data.types import TINY, Floats, Sparse
from glfit._errors import InputError
from glfit._families import Family
from glfit._inference.exact_test import NESTED, Outcome
from glfit._inference.full_model import FullModel
from glfit._inference.likelihood_tests import SEPARATED, weighted_chi_squared_tail
from glfit._inference.score_rows import score_rows
from glfit._inference.setting import Hypothesis, Spectrum, partial_root
from glfit._path.sensitivity import FULL_LEVERAGE
from glfit._runtime import limits

SINGULAR = 1e-8  # a robust variance below this share of the model's own has no rows behind it
CHECKED_ROWS = 20_000  # enough to see any change in spread that matters
CLEAR, MATERIAL = 1e-3, 0.25  # its p-value, and the spread of the variances over their mean


@dataclass(frozen=True)
class _Scores:
    """Each observation's score at the full model. It is small enough to send to every partition."""

    family: Family
    coef: Floats
    basis: Sparse  # conditioned columns x the setting's coordinates
    root: Floats  # of the inverse of Σw H
    dispersion: float

    def residuals(self, chunk: Chunk) -> Floats:
        return chunk.precisions * self.family.slopes(chunk.y, chunk.linear(self.coef)).score

    def leverage(self, chunk: Chunk, Z: Floats) -> Floats:
        curvature = self.family.slopes(chunk.y, chunk.linear(self.coef)).curvature
        return chunk.precisions * curvature * ((Z @ self.root) ** 2).sum(axis=1)

    def squares(self, chunk: Chunk) -> Floats:
        """Σ z z' r², bordered by Σ influence². statsmodels allows for leverage in OLS only."""
        Z, residuals = as_dense(chunk.X.times(self.basis)), self.residuals(chunk)
        if self.family.least_squares:
            # A row that fits itself says nothing of its variance, so the model's own stands in.
            rest, typical = 1 - self.leverage(chunk, Z), np.sqrt(chunk.precisions * self.dispersion)
            residuals = np.where(rest > FULL_LEVERAGE, residuals / np.maximum(rest, TINY), typical)
        Z = Z * residuals[:, None]
        Z = np.column_stack([Z, self.influence(Z)])
        Z *= np.sqrt(chunk.frequencies)[:, None]
        return Z.T @ Z

    def influence(self, scores: Floats) -> Floats:
        """How far each row or cluster moves the fit, squared."""
        return ((scores @ self.root) ** 2).sum(axis=1)

    def by_cluster(self, count: int, chunk: Chunk) -> Sparse:
        """Clusters x conditioned columns. A row's cluster is its `fold`."""
        entries = self.residuals(chunk) * chunk.frequencies, (chunk.fold, np.arange(len(chunk.y)))
        sums = sparse.csr_array(entries, shape=(count, len(chunk.y)))
        return sums @ sparse.csr_array(chunk.X.joined())


class _GivenScores(_Scores):
    """For `score_rows`, whose rows are their scores already."""

    def residuals(self, chunk: Chunk) -> Floats:
        return np.ones(len(chunk.y))


def _scores(model: FullModel) -> _Scores:
    design, index, point = model.setting.design, model.setting.index, model.fit.point
    root = model.inverse_root(point.hessian.block(index, index)) / np.sqrt(design.moments.weight)
    basis = design.basis.matrix
    kind = _Scores if design.family.scalar else _GivenScores
    return kind(design.family, basis @ point.theta, basis[:, index], root, model.dispersion)


class WaldTest:
    """`covariance` is the sandwich, from rows or, given `groups`, from `n_clusters` clusters.

    They are worth as much as `effective` ones of equal influence.
    """

    def __init__(self, model: FullModel, groups: Any, source: GivenData) -> None:
        self._model, self._scores, design = model, _scores(model), model.setting.design
        rows = score_rows(
            design,
            self._scores.coef,
            self._scores.basis @ self._scores.root if groups is None else None,
        )
        if groups is None:
            self.n_clusters, bordered = 0, rows.total(self._scores.squares)
            meat, squares = bordered[:-1, :-1], bordered[-1, -1]
        else:
            sums = _cluster_sums(rows, self._scores, groups, source)
            self.n_clusters = count = sums.shape[0]
            if count < 2:
                raise InputError("groups has one cluster only. Give at least two; many are better.")
            limits.check_matrix(count, len(model.theta), "cov_type='cluster'", "Use fewer terms.")
            totals, n = as_dense(sums @ self._scores.basis), model.setting.problem.n
            totals = totals * np.sqrt(count / (count - 1) * (n - 1) / model.residual_dof)
            meat, squares = totals.T @ totals, (self._scores.influence(totals) ** 2).sum()
        errors = f"errors from {self.n_clusters:,} clusters" if self.n_clusters else "HC3 errors"
        self.description = f"Wald tests with {errors}"
        bread = self._scores.root @ self._scores.root.T
        self.effective = float((bread * meat).sum() ** 2 / squares) if squares > 0 else np.inf
        self.covariance = self._sampling = bread @ meat @ bread
        if model.penalty.any():  # a curve's bias counts too, as in the model's own covariance
            prior = model.penalty * design.moments.weight * model.dispersion
            self.covariance = self.covariance + (bread * prior) @ bread

    def __call__(self, hypothesis: Hypothesis) -> Outcome:
        model, own = self._model, hypothesis.own
        contrasts = model.spectrum.contrasts(own)
        if not (k := contrasts.shape[1]):
            return NESTED
        if model.is_separated(own):
            return Outcome(k, np.nan, SEPARATED)
        root, theta = partial_root(self._scores.root[own], contrasts), model.theta[own]
        if model.setting.shrunk[own].any():
            # This much of θ is the term's score at the fit without it.
            precision = root @ root.T
            variances = np.linalg.eigvalsh(precision @ self._sampling[np.ix_(own, own)] @ precision)
            score = precision @ theta
            return Outcome(k, weighted_chi_squared_tail(variances, float(score @ score)))
        values, vectors = np.linalg.eigh(root.T @ self.covariance[np.ix_(own, own)] @ root)
        if not values[0] > SINGULAR * model.dispersion:
            return Outcome(
                k, np.nan, "too few clusters or rows vary in it to estimate its variance"
            )
        return Outcome(k, special.chdtrc(k, (vectors.T @ (root.T @ theta)) ** 2 @ (1 / values)))


def _cluster_sums(rows: Rows, scores: _Scores, groups: Any, source: GivenData) -> Sparse:
    """Clusters x conditioned columns."""
    if not rows.lazy:
        return _table_sums(scores, rows.local(), source.column("groups", groups))[1]
    from glfit._formula.clusters import sums_by_label

    if not isinstance(groups, str):
        raise InputError("On a Dask frame, groups must be the name of a column.")
    return sums_by_label(rows, source.table("groups", groups), groups, partial(_table_sums, scores))


def _table_sums(scores: _Scores, table: Table, column: Column) -> tuple[list[Any], Sparse]:
    """The clusters of some rows, and their sums."""
    labels = complete_labels(column, table.index, "groups", "cluster")
    used, codes = np.unique(labels.codes, return_inverse=True)
    by_cluster: Callable[[Chunk], Sparse] = partial(scores.by_cluster, len(used))
    sums = replace(table, fold=codes, held=None).total(by_cluster)
    levels = labels.levels
    return [levels[k] for k in used], sums


def is_heteroskedastic(model: FullModel) -> bool:
    """Koenker's test on a sample: does the residuals' spread follow the fit or the columns?"""
    table = model.setting.design.rows.local()
    if table.nobs > min(table.n, CHECKED_ROWS):
        picks = np.linspace(0, table.nobs - 1, min(table.nobs, CHECKED_ROWS))
        table = table.observations(picks.round().astype(int))
    values = np.vstack(list(table.each(partial(_spread, _scores(model)))))
    values = values[np.isfinite(values).all(axis=1)]
    if len(values) < 30 or not values[:, 0].std():
        return False
    squares, eta, rest = values[:, 0] - values[:, 0].mean(), values[:, 1], values[:, 2:]
    eta = eta - eta.mean()
    for X in (np.column_stack([eta, eta**2, rest[:, 0]]), rest):
        X = X - X.mean(axis=0)
        root = Spectrum.of(X.T @ X).root
        explained, k = float(((squares @ X @ root) ** 2).sum()), root.shape[1]
        statistic = len(X) * explained / (squares @ squares)
        spread = np.sqrt(explained * max(1 - k / max(statistic, TINY), 0) / len(X))
        if special.chdtrc(k, statistic) < CLEAR and spread > MATERIAL * values[:, 0].mean():
            return True
    return False


def _spread(scores: _Scores, chunk: Chunk) -> Floats:
    """By row: the squared standardised residual, η, the leverage, and the columns."""
    Z, eta = as_dense(chunk.X.times(scores.basis)), chunk.linear(scores.coef)
    leverage = scores.leverage(chunk, Z)
    squares = chunk.weights * scores.family.pearson_squares(chunk.y, eta)
    squares = squares / np.where(leverage < 0.9, 1 - leverage, np.nan)
    return np.column_stack([squares, eta, leverage, Z])

"""Covariances of coefficients, in a form that stays small beside a large factor."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from glfit._data.rows import Matrix, as_dense
from glfit._data.types import Floats, Index, Sparse
from glfit._design.design import Design
from glfit._fitting.fit import Fit
from glfit._linalg.factored import Factored, by_predictor, pieces
from glfit._runtime import limits

IDENTIFIED = 1e-5  # share of a combination that may lie, by rounding, in unidentified directions
BATCH = 1000  # coefficients whose variances are worked out at a time


@dataclass(frozen=True)
class Covariance:
    """basis @ core @ basis' + diag(diagonal), on the raw columns."""

    basis: Sparse  # raw columns x m
    term: Index  # of each of the m; -1 for the intercept
    core: Floats  # m x m
    diagonal: Floats  # by raw column; only a reduced factor has any
    unidentified: Floats  # m x d, orthonormal: directions that the data do not determine

    def variance(self, X: Floats | Sparse) -> Floats:
        """The variance of each row of X times the coefficients; NaN if not identified."""
        Z = as_dense(X @ self.basis)
        variance = ((Z @ self.core) * Z).sum(axis=1)
        if self.diagonal.any():
            variance += (X * X) @ self.diagonal
        lost = np.linalg.norm(Z @ self.unidentified, axis=1) > IDENTIFIED * np.linalg.norm(
            Z, axis=1
        )
        # Two-way clusters give a difference of covariances, which may be negative somewhere.
        lost |= variance < -IDENTIFIED * (Z**2 @ np.abs(self.core.diagonal()))
        return np.where(lost, np.nan, np.maximum(variance, 0))

    def of_rows(self, X: Matrix, predictors: int) -> Floats:
        """Rows x predictors x predictors: the covariance of each row's η."""
        bases, out = by_predictor(self.basis, predictors), []
        for rows in pieces(X, predictors * len(self.core)):
            Z = np.stack([rows.times(basis) for basis in bases])
            out.append(np.einsum("kim,lim->ikl", Z @ self.core, Z))
            if self.diagonal.any():
                out[-1][:, 0, 0] += rows.squares_times(self.diagonal)
        return np.concatenate(out)

    def of_terms(self, terms: list[int], columns: list[int]) -> "Covariance":
        """The covariance of the contribution of some terms, whose own raw columns are `columns`."""
        kept, diagonal = np.flatnonzero(np.isin(self.term, terms)), np.zeros(len(self.diagonal))
        diagonal[columns] = self.diagonal[columns]
        core, lost = self.core[np.ix_(kept, kept)], self.unidentified[kept]
        return Covariance(self.basis[:, kept], self.term[kept], core, diagonal, lost)

    def with_mean(self, terms: list[int], columns: list[int]) -> "Covariance":
        """As `of_terms`, with the mean of η. Separated rows, whose η is infinite, are left out."""
        mean = np.flatnonzero(self.term == -1)
        if np.linalg.norm(lost := self.unidentified[mean]) < IDENTIFIED**2:
            return self.of_terms([*terms, -1], columns)
        # The nearest combination that is identified, and has the whole constant.
        known = -lost @ self.unidentified.T
        known[:, mean] += np.eye(len(mean))
        known = linalg.pinv(known[:, mean], atol=IDENTIFIED) @ known
        own = self.basis @ sparse.diags_array(1.0 * np.isin(self.term, terms))
        basis = sparse.csc_array(own + self.basis[:, mean] @ sparse.csr_array(known))
        return replace(self, basis=basis, diagonal=self.of_terms(terms, columns).diagonal)

    def of_output(self, k: int, count: int) -> "Covariance":
        """The covariance of one among `count` predictors."""
        if count == 1:
            return self
        rows = slice(k * (width := len(self.diagonal) // count), (k + 1) * width)
        return replace(self, basis=sparse.csr_array(self.basis)[rows], diagonal=self.diagonal[rows])

    def coefficient_variances(self, columns: Index) -> Floats:
        """NaN for a column that is not identified, or has no part in the model."""
        rows = sparse.eye_array(len(self.diagonal), format="csr")[columns]
        parts = [self.variance(rows[k : k + BATCH]) for k in range(0, len(columns), BATCH)]
        used = np.asarray(abs(rows @ self.basis).sum(axis=1)).ravel() > 0
        return np.where(used, np.concatenate([np.zeros(0), *parts]), np.nan)

    def matrix(self, columns: Index) -> Floats:
        """Some rows and columns of it, dense."""
        limits.check_matrix(len(columns), len(columns), "cov_params", "Use bse.")
        B, known = self.basis[columns], 0 * self.coefficient_variances(columns)
        return B @ (B @ self.core).T + np.diag(self.diagonal[columns]) + known + known[:, None]


@dataclass(frozen=True)
class FactoredCovariance(Covariance):
    """The m coordinates have the covariance `blocks` + Y `core` Y', as in `Factored`."""

    blocks: Sparse
    dense: Floats
    thin: Sparse

    @classmethod
    def of(
        cls, basis: Sparse, term: Index, inner: Factored, unidentified: Floats
    ) -> "FactoredCovariance":
        levels, blocks, dense, thin, core = inner
        blocks, zeros = sparse.csr_array(levels @ blocks @ levels.T), np.zeros(basis.shape[0])
        return cls(basis, term, core, zeros, unidentified, blocks, dense, thin)

    @classmethod
    def as_is(cls, raw: Factored) -> "FactoredCovariance":
        """From one on the raw columns. Its levels and the columns of Y become the coordinates."""
        basis = sparse.hstack([raw.levels, sparse.csr_array(raw.dense), raw.thin], format="csc")
        (count, d), m = (raw.levels.shape[1], raw.dense.shape[1]), basis.shape[1]
        identity = sparse.eye_array(m, format="csc")
        parts = identity[:, count : count + d].toarray(), sparse.csr_array(identity[:, count + d :])
        inner = Factored(identity[:, :count], raw.blocks, *parts, raw.core)
        return cls.of(sparse.csc_array(basis), np.full(m, -1), inner, np.zeros((m, 0)))

    @cached_property
    def _raw(self) -> Factored:
        used = np.flatnonzero(self.blocks.diagonal())
        levels = sparse.eye_array(len(self.term), format="csc")[:, used]
        inner = Factored(levels, self.blocks[used][:, used], self.dense, self.thin, self.core)
        return inner.through(self.basis)

    def of_rows(self, X: Matrix, predictors: int) -> Floats:
        return self._raw.of_rows(predictors, X)

    def variance(self, X: Floats | Sparse) -> Floats:
        variance = np.maximum(self.of_rows(Matrix.of(X), 1)[:, 0, 0], 0)
        if not self.unidentified.size:
            return variance
        Z = sparse.csr_array(X) @ self.basis
        lost = ((Z @ self.unidentified) ** 2).sum(axis=1) > IDENTIFIED**2 * Z.power(2).sum(axis=1)
        return np.where(lost, np.nan, variance)

    def of_terms(self, terms: list[int], columns: list[int]) -> Covariance:
        kept = sparse.diags_array(1.0 * np.isin(self.term, terms))
        return replace(self, basis=sparse.csc_array(self.basis @ kept))

    def coefficient_variances(self, columns: Index) -> Floats:
        rows = sparse.eye_array(len(self.diagonal), format="csr")[columns]
        return np.where(abs(rows @ self.basis).sum(axis=1) > 0, self.variance(rows), np.nan)

    def matrix(self, columns: Index) -> Floats:
        limits.check_matrix(len(columns), len(columns), "cov_params", "Use bse.")
        rows = sparse.eye_array(len(self.diagonal), format="csr")[columns]
        known = 0 * self.coefficient_variances(columns)
        return self._raw.through(rows).whole() + known + known[:, None]


def make_covariance(
    design: Design, index: Index, core: Floats, unidentified: Floats | None, unfitted: float
) -> Covariance:
    """From the covariance `core` of the coordinates `index`.

    `unfitted` is the variance of each unfitted direction of a reduced factor. Together they have
    the covariance of the whole factor under least squares, less that of its coordinates.
    """
    term, reduced = design.basis.term.repeat(design.basis.sizes)[index], design.basis.reduced
    lost = np.zeros((len(index), 0)) if unidentified is None else unidentified
    basis, diagonal = sparse.csc_array(design.to_raw)[:, index], np.zeros(design.to_raw.shape[0])
    plain = Covariance(basis, term, core, diagonal, lost)
    if reduced is None or not unfitted:
        return plain
    diagonal[reduced.columns] = unfitted / reduced.share
    # Two more combinations: the sum of the indicators, and the column of ones.
    more, total, pull = np.zeros((len(diagonal), 2)), reduced.centre.sum(), reduced.pull
    more[reduced.columns, 0] = more[0, 1] = 1
    wider = np.pad(core - unfitted * np.diag(term == reduced.term), (0, 2))
    wider[-2:, -2:] = unfitted * pull * np.array([[1, -1], [-1, total]])
    return replace(
        plain,
        basis=sparse.csc_array(sparse.hstack([basis, sparse.csc_array(more)])),
        term=np.append(term, [reduced.term] * 2),
        core=wider,
        unidentified=np.pad(lost, ((0, 2), (0, 0))),
    )


def mean_covariance(fit: Fit) -> Covariance:
    """φ H⁻¹/Σw + d d', where d = H⁻¹ × the penalty's gradient is the shrinkage of this fit."""
    data = fit.training("The interval of the mean")
    design, theta = data.problem.design, fit.point.theta[0]
    with data.computing():
        sensitivity = data.sensitivity(fit.point)
        index = sensitivity.index[: sensitivity.count]
        core: Floats = np.zeros((0, 0))
        unit = fit.path.dispersion.value / design.moments.weight
        if (inverse := sensitivity.inverse) is not None:
            shrinkage = inverse.solve(data.problem.penalty.gradient(fit.lam, theta)[index])
            if design.elimination is not None:
                basis = design.basis.matrix[:, index]
                whole = inverse.on_columns(basis).scaled(unit)
                whole = whole.plus((basis @ shrinkage)[:, None], np.ones((1, 1)))
                return FactoredCovariance.as_is(whole.through(design.unconditioning))
            limits.check_matrix(len(index), len(index), "The interval", "Use a larger lambda.")
            core = unit * inverse.solve(np.eye(len(index))) + np.outer(shrinkage, shrinkage)
    return make_covariance(design, index, core, None, unit * sensitivity.unfitted_dof)

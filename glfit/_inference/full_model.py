"""The model of all terms, from which coefficients and bands are read.

It has no shrinkage, except that a curve keeps a quadratic penalty S_b ‖θ_b‖² / 2. Taken as a prior,
that makes the covariance φ (G + S)⁻¹ / Σw. REML chooses S_b. Where a curve is nearly straight it
would shrink the curve to nothing, and its band with it, so S_b is capped.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from glfit._data.types import Floats, Index, Mask, Sparse
from glfit._design.design import Design
from glfit._fitting.reml import MAX_STEPS, Components, Mode, fit_variances
from glfit._inference.covariance import Covariance, make_covariance
from glfit._inference.standard_form import (
    INVOLVED,
    Spectrum,
    StandardForm,
    own_metric,
    partial_root,
)
from glfit._linalg import algebra
from glfit._losses.base import Iterate
from glfit._runtime.progress import PATH_SHARE, Bar

FLAT = 1e-6  # share of its first curvature below which a direction counts as separating
FIRST_PENALTY = 1e-3  # times the curvature of a curve's smoothest direction
MOST_PENALTY = 3.0  # that direction then keeps a quarter of a dof


class Restricted(NamedTuple):
    """The fit in which some coordinates are 0, and the k directions in which they could mend it."""

    fit: Mode
    theta: Floats
    directions: Floats  # coordinates x k: orthonormal in those, and orthogonal to the others
    variances: Floats  # the information along each, largest first
    score: Floats  # along each
    others: Floats  # the root of the inverse of the other coordinates' information
    separating: int  # the number of directions in which those separate rows


class Estimates(NamedTuple):
    """What bands need of the full model. This much of it is stored."""

    parts: Sparse  # raw columns x (terms + 1): each term's coefficients, then the constant's
    covariance: Covariance
    df: float  # of the t quantile; inf for the normal
    term_df: Floats | None = None  # in its place, by term and then for the constant

    @property
    def coef(self) -> Floats:
        return np.asarray(self.parts.sum(axis=1)).ravel()

    def of_output(self, k: int, count: int) -> "Estimates":
        """The estimates of one among `count` predictors."""
        rows = slice(k * (width := self.parts.shape[0] // count), (k + 1) * width)
        parts = self.parts if count == 1 else sparse.csr_array(self.parts)[rows]
        return self._replace(parts=parts, covariance=self.covariance.of_output(k, count))

    def df_of(self, term: int) -> float:
        return self.df if self.term_df is None else float(self.term_df[term])


@dataclass(frozen=True)
class FullModel:
    """Made by `fit_full_model`. Arrays are on the form's `index`."""

    form: StandardForm
    fit: Mode
    penalty: Floats  # the diagonal of S
    spectrum: Spectrum  # of G + S at the first guess
    dispersion: float
    estimated: bool  # whether the dispersion was
    residual_dof: float

    @property
    def theta(self) -> Floats:
        return self.fit.point.theta[self.form.index]

    @cached_property
    def basis(self) -> Sparse:
        """Conditioned columns x coordinates."""
        return sparse.csr_array(self.form.design.basis.matrix[:, self.form.index])

    @cached_property
    def _hessian(self) -> Floats:
        index = self.form.index
        return self.fit.point.hessian.block(index, index) + np.diag(self.penalty)

    @cached_property
    def root(self) -> Floats:
        """R with R R' the inverse of Fisher's information plus S."""
        return self.inverse_root(self.fisher(self.fit.point))

    def fisher(self, point: Iterate) -> Floats:
        loss, index = self.form.problem.loss, self.form.index
        information = (
            point.hessian if loss.traits.canonical else loss.information(point.theta, point.theta)
        )
        return information.block(index, index)

    def inverse_root(self, gram: Floats) -> Floats:
        return _inverse_root(self.spectrum.root, gram + np.diag(self.penalty))

    @cached_property
    def separating(self) -> Floats:
        """Orthonormal directions along which the likelihood rises for ever."""
        root, gram = self.spectrum.root, self._hessian
        if not self.fit.diverged:
            return root[:, :0]
        root = _inverse_root(root, self._first)
        values, vectors = np.linalg.eigh(root.T @ gram @ root)
        # If Newton's method failed for another reason, nothing of the fit can be trusted.
        flat = values < FLAT if (values < FLAT).any() else values < np.inf
        return np.linalg.qr(root @ vectors[:, flat])[0]

    def is_separated(self, tested: Mask) -> bool:
        return bool(np.linalg.norm(self.separating[tested]) > 100 * INVOLVED)

    @property
    def _first(self) -> Floats:
        """G + S at the first guess of θ, where no rows are separated."""
        return self.form.gram + np.diag(self.penalty)

    @cached_property
    def _full_rank(self) -> bool:
        return not Spectrum.of(self._first, self.form.sizes).null.size

    def _spectrum_of(self, matrix: Floats, rest: Index) -> Spectrum:
        return Spectrum.of(algebra.square(matrix, rest), self.form.sizes[rest])

    def fit_without(self, tested: Mask) -> Mode:
        """The fit in which these coordinates are 0."""
        form, first, kept = self.form, self._first, np.flatnonzero(~tested)
        if not self._full_rank:
            kept = kept[self._spectrum_of(first, kept).independent]
        # It starts from the nearest fit, in which rows that are separated stay so if they can.
        metric, near = (self._hessian + FLAT**2 * first)[kept], 0 * self.fit.point.theta
        factor = algebra.cholesky(metric[:, kept])
        near[form.index[kept]] = algebra.solve(factor, metric @ self.theta)
        return _mode(form, kept, self.penalty, near)

    def without(self, tested: Mask) -> Restricted:
        """A direction that concerns only rows which the other terms separate is left out."""
        fit, rest, flat = self.fit_without(tested), np.flatnonzero(~tested), 0
        gram = self.fisher(fit.point) + np.diag(self.penalty * ~tested)
        root = self._spectrum_of(self._first if fit.diverged else gram, rest).root
        if fit.diverged:  # what is flat then shows only beside the first curvature
            white = root.T @ algebra.square(gram, rest) @ root
            root = root @ Spectrum.of(white, np.ones(len(white))).root
            flat = int(np.count_nonzero(np.linalg.eigvalsh(white) < FLAT))
        others = np.zeros((len(tested), root.shape[1]))
        others[rest] = root
        shared = gram[tested] @ others
        before = partial_root(self.spectrum.root[tested], self.spectrum.contrasts(tested))
        variances, axes = np.linalg.eigh(gram[np.ix_(tested, tested)] - shared @ shared.T)
        variances, axes = variances[::-1][: before.shape[1]], axes[:, ::-1][:, : before.shape[1]]
        kept = variances > FLAT * ((before.T @ axes) ** 2).sum(axis=0)
        directions = -others @ (shared.T @ axes[:, kept])
        directions[tested] = axes[:, kept]
        index = self.form.index
        theta, score = fit.point.theta[index], fit.point.scores[index[tested]] @ axes[:, kept]
        return Restricted(fit, theta, directions, variances[kept], score, others, flat)

    def estimates(self, robust: Floats | None = None) -> Estimates:
        """With the model's own covariance, or a robust one."""
        form, design = self.form, self.form.design
        unit = self.dispersion / design.moments.weight
        core = unit * self.root @ self.root.T if robust is None else robust
        lost = np.hstack([self.spectrum.null / self.spectrum.sizes[:, None], self.separating])
        lost = np.linalg.qr(lost)[0] if lost.size else lost
        known = np.eye(len(core)) - lost @ lost.T  # so that huge variances cannot leak
        core = known @ core @ known if lost.size else core
        covariance = make_covariance(design, form.index, core, lost, unit * bool(form.unfitted))
        count = len(design.layout.terms) + 1
        shares = (self.theta, (np.arange(len(self.theta)), form.term % count))
        parts = sparse.csc_array(design.to_raw)[:, form.index] @ sparse.csc_array(
            shares, shape=(len(self.theta), count)
        )
        exact = robust is None and design.family.constant_hessian
        df = self.residual_dof / design.family.dimension
        return Estimates(with_shift(design, parts), covariance, df if exact else np.inf)


def with_shift(design: Design, parts: Sparse) -> Sparse:
    """`Estimates.parts`, with what was taken from each response given back to its constant."""
    rows = np.arange(0, parts.shape[0], design.layout.width)
    shift = design.conditioning.y_shift * np.ones(len(rows))
    return parts + sparse.csc_array((shift, (rows, 0 * rows + parts.shape[1] - 1)), parts.shape)


def _inverse_root(root: Floats, matrix: Floats) -> Floats:
    """R with R R' the inverse of the matrix within the span of `root`."""
    if not root.size:
        return root
    return algebra.forward(algebra.cholesky(root.T @ matrix @ root), root.T).T


def _mode(
    form: StandardForm,
    kept: Index,
    penalty: Floats,
    near: Floats,
    report: Callable[[], None] = lambda: None,
) -> Mode:
    """On the positions `kept` of the form's `index`, on which `penalty` is."""
    problem = form.problem
    parts = Components.of(problem, form.index[kept], MOST_PENALTY * own_metric(form.design))
    return Mode.found(problem, parts, penalty[kept][parts.groups.starts], near, report=report)


def fit_full_model(form: StandardForm, overdispersed: bool) -> FullModel:
    """`overdispersed` says that counts are known to need a dispersion."""
    problem, spectrum = form.problem, form.spectrum
    penalty = FIRST_PENALTY * problem.loss.traits.curvature * form.shrunk
    if penalty.any():
        spectrum = Spectrum.of(form.gram + np.diag(penalty), form.sizes)
    kept = spectrum.independent
    with Bar("model of all terms", MAX_STEPS, PATH_SHARE / 4) as bar:
        first = _mode(form, kept, penalty, problem.start.theta, bar.step)
        mode, estimated, _ = fit_variances(first, overdispersed)
    penalty[kept], df = mode.ridge[mode.parts.groups.of], mode.residual_dof
    dispersion = mode.weight * mode.point.pearson / df if df > 0 else np.nan
    return FullModel(form, mode, penalty, spectrum, dispersion if estimated else 1.0, estimated, df)

"""The model of all terms, from which coefficients and bands are read.

It has no shrinkage, except that a curve keeps a quadratic penalty S_b ‖θ_b‖² / 2. Taken as a prior,
that makes the covariance φ (G + S)⁻¹ / Σw. REML chooses S_b, by Fellner and Schall's iteration
S_b ← φ dof_b / (Σw ‖θ_b‖²). Where a curve is nearly straight REML would shrink it to nothing, and
its band with it, so S_b is capped.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from glfit._data.types import TINY, Floats, Mask, Sparse
from glfit._design.design import Design
from glfit._engine import algebra
from glfit._engine.loss import Iterate
from glfit._engine.unpenalised import VISIBLE_STEP, backtrack
from glfit._inference.covariance import Covariance, make_covariance
from glfit._inference.setting import INVOLVED, Setting, Spectrum, partial_root
from glfit._runtime.progress import PATH_SHARE, Bar
from glfit._selection.dispersion import is_overdispersed

MAX_STEPS = 50  # of Newton's method; separation shows well before
EXACT, SMALL = 1e-20, 1e-10  # gains as shares of the null loss: converged, and nearly so
FLAT = 1e-6  # share of its first curvature below which a direction counts as separating
MAX_ROUNDS, MAX_UPDATES, SETTLED = 6, 100, 0.01  # of REML: fits, updates after each, and change
FIRST_PENALTY, LEAST_PENALTY = 1e-3, 1e-12  # times the curvature of a curve's smoothest direction
MOST_PENALTY = 3.0  # that direction then keeps a quarter of a dof


class Maximum(NamedTuple):
    """A maximum of the penalised likelihood."""

    point: Iterate
    objective: float  # the loss and the quadratic penalty
    diverged: bool  # by separation, or for want of steps


def maximise(
    setting: Setting, root: Floats, penalty: Floats, theta: Floats, bar: Bar | None = None
) -> Maximum:
    """Newton's method from θ, within the span of `root`. All are on the setting's `index`."""
    problem, index = setting.problem, setting.index
    loss, reference = problem.loss, max(problem.start.loss, problem.loss.traits.rounding, TINY)

    def at(own: Floats) -> Iterate:
        whole = np.zeros(len(problem.start.theta))
        whole[index] = own
        return loss.at(whole)

    def objective(point: Iterate) -> float:
        return point.loss + float(penalty @ point.theta[index] ** 2) / 2

    point, length, gain, diverged = at(theta), np.inf, np.inf, True
    if not objective(point) <= problem.start.loss * (1 + SMALL):
        point = problem.start
    for _ in range(MAX_STEPS):
        gradient = root.T @ (point.scores[index] - penalty * point.theta[index])
        hessian = root.T @ (point.hessian.block(index, index) + np.diag(penalty)) @ root
        step = algebra.solve(algebra.cholesky(hessian), gradient) if len(gradient) else gradient
        last_gain, gain = gain, float(step @ gradient) / 2 / reference
        last_length, length = length, float(np.linalg.norm(step))
        # Under separation the gain dies away while the steps stay as long as ever.
        steady = loss.traits.separable and length > max(last_length / 2, VISIBLE_STEP)
        if gain < EXACT or (gain < SMALL and (steady or gain > last_gain / 10)):
            diverged = steady and gain >= EXACT
            break
        point = backtrack(loss, point, at(point.theta[index] + root @ step), objective)
        if bar is not None:
            bar.step()
    return Maximum(point, objective(point), bool(diverged))


class Restricted(NamedTuple):
    """The fit in which some coordinates are 0, and the k directions in which they could mend it."""

    fit: Maximum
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

    def of_output(self, k: int, count: int) -> "Estimates":
        """Those of one among `count` predictors."""
        own = slice(k * (width := self.parts.shape[0] // count), (k + 1) * width)
        parts = self.parts if count == 1 else sparse.csr_array(self.parts)[own]
        return self._replace(parts=parts, covariance=self.covariance.of_output(k, count))

    def df_of(self, term: int) -> float:
        return self.df if self.term_df is None else float(self.term_df[term])


@dataclass(frozen=True)
class FullModel:
    """Made by `fit_full_model`. Arrays are on the setting's `index`."""

    setting: Setting
    fit: Maximum
    penalty: Floats  # the diagonal of S
    spectrum: Spectrum  # of G + S at the first guess
    dispersion: float
    estimated: bool  # whether the dispersion was
    residual_dof: float

    @property
    def theta(self) -> Floats:
        return self.fit.point.theta[self.setting.index]

    @cached_property
    def basis(self) -> Sparse:
        """Conditioned columns x coordinates."""
        return sparse.csr_array(self.setting.design.basis.matrix[:, self.setting.index])

    @cached_property
    def _hessian(self) -> Floats:
        index = self.setting.index
        return self.fit.point.hessian.block(index, index) + np.diag(self.penalty)

    @cached_property
    def root(self) -> Floats:
        """R with R R' the inverse of Fisher's information plus S."""
        return self.inverse_root(self.fisher(self.fit.point))

    def fisher(self, point: Iterate) -> Floats:
        loss, index = self.setting.problem.loss, self.setting.index
        own = point.hessian if loss.traits.canonical else loss.information(point.theta, point.theta)
        return own.block(index, index)

    def inverse_root(self, gram: Floats) -> Floats:
        return _inverse_root(self.spectrum.root, gram + np.diag(self.penalty))

    @cached_property
    def separating(self) -> Floats:
        """Orthonormal directions along which the likelihood rises for ever."""
        root, gram = self.spectrum.root, self._hessian
        if not self.fit.diverged:
            return root[:, :0]
        reference = self.setting.gram + np.diag(self.penalty)
        root = _inverse_root(root, reference)
        values, vectors = np.linalg.eigh(root.T @ gram @ root)
        # If Newton's method failed for another reason, nothing of the fit can be trusted.
        flat = values < FLAT if (values < FLAT).any() else values < np.inf
        return np.linalg.qr(root @ vectors[:, flat])[0]

    def is_separated(self, own: Mask) -> bool:
        return bool(np.linalg.norm(self.separating[own]) > 100 * INVOLVED)

    def fit_without(self, own: Mask) -> tuple[Maximum, Floats]:
        """The fit in which these coordinates are 0, and a basis of those that it may use."""
        setting, rest = self.setting, ~own
        first = setting.gram + np.diag(self.penalty)
        found = Spectrum.of(first[np.ix_(rest, rest)], setting.sizes[rest]).root
        root = np.zeros((len(rest), found.shape[1]))
        root[rest] = found
        # It starts from the nearest fit, in which rows that are separated stay so if they can.
        metric = root.T @ (self._hessian + FLAT**2 * first)
        start = root @ algebra.solve(algebra.cholesky(metric @ root), metric @ self.theta)
        return maximise(setting, root, self.penalty, start), root

    def without(self, own: Mask) -> Restricted:
        """A direction that concerns only rows which the other terms separate is left out."""
        fit, root = self.fit_without(own)
        gram = self.fisher(fit.point) + np.diag(self.penalty * ~own)
        white = root.T @ gram @ root
        others = root @ Spectrum.of(white, np.ones(len(white))).root
        flat = int(np.count_nonzero(np.linalg.eigvalsh(white) < FLAT)) if fit.diverged else 0
        shared = gram[own] @ others
        before = partial_root(self.spectrum.root[own], self.spectrum.contrasts(own))
        variances, axes = np.linalg.eigh(gram[np.ix_(own, own)] - shared @ shared.T)
        variances, axes = variances[::-1][: before.shape[1]], axes[:, ::-1][:, : before.shape[1]]
        kept = variances > FLAT * ((before.T @ axes) ** 2).sum(axis=0)
        directions = -others @ (shared.T @ axes[:, kept])
        directions[own] = axes[:, kept]
        index = self.setting.index
        theta, score = fit.point.theta[index], fit.point.scores[index[own]] @ axes[:, kept]
        return Restricted(fit, theta, directions, variances[kept], score, others, flat)

    def estimates(self, robust: Floats | None = None) -> Estimates:
        """With the model's own covariance, or a robust one."""
        setting, design = self.setting, self.setting.design
        unit = self.dispersion / design.moments.weight
        core = unit * self.root @ self.root.T if robust is None else robust
        lost = np.hstack([self.spectrum.null / self.spectrum.sizes[:, None], self.separating])
        lost = np.linalg.qr(lost)[0] if lost.size else lost
        known = np.eye(len(core)) - lost @ lost.T  # so that huge variances cannot leak
        core = known @ core @ known if lost.size else core
        covariance = make_covariance(
            design, setting.index, core, lost, unit * bool(setting.unfitted)
        )
        count = len(design.layout.terms) + 1
        shares = (self.theta, (np.arange(len(self.theta)), setting.term % count))
        parts = sparse.csc_array(design.to_raw)[:, setting.index] @ sparse.csc_array(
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


def fit_full_model(setting: Setting, overdispersed: bool) -> FullModel:
    """`overdispersed` says that counts are known to need a dispersion."""
    problem = setting.problem
    family = setting.design.family
    curvature = setting.problem.loss.traits.curvature
    moments, index = setting.design.moments, setting.index
    penalty = FIRST_PENALTY * curvature * setting.shrunk
    spectrum = setting.spectrum
    if penalty.any():
        spectrum = Spectrum.of(setting.gram + np.diag(penalty), setting.sizes)
    theta, estimated = problem.start.theta[index], family.dispersed or overdispersed
    for turn in range(MAX_ROUNDS):
        with Bar("model of all terms", MAX_STEPS, PATH_SHARE / 4) as bar:
            fit = maximise(setting, spectrum.root, penalty, theta, bar)
        theta, gram = fit.point.theta[index], fit.point.hessian.block(index, index)
        root = _inverse_root(spectrum.root, gram + np.diag(penalty))
        df = problem.n - setting.unfitted - spectrum.rank + penalty @ (root**2).sum(axis=1)
        dispersion = moments.weight * fit.point.pearson / df if df > 0 else np.nan
        estimated = estimated or is_overdispersed(problem, fit.point.theta, dispersion, df)
        dispersion = dispersion if estimated else 1.0
        if not penalty.any() or turn == MAX_ROUNDS - 1 or not dispersion > 0:
            break
        better = _reml(setting, root, penalty, theta, dispersion)
        if np.allclose(better, penalty, 2 * SETTLED, 0):
            break
        penalty = better
    return FullModel(setting, fit, penalty, spectrum, dispersion, bool(estimated), float(df))


def _reml(
    setting: Setting, root: Floats, penalty: Floats, theta: Floats, dispersion: float
) -> Floats:
    """S for the likelihood's quadratic model about θ, with the other coordinates profiled out."""
    shrunk, curvature = setting.shrunk, setting.problem.loss.traits.curvature
    _, group = np.unique(setting.group[shrunk], return_inverse=True)
    own, unit = penalty[shrunk], dispersion / setting.design.moments.weight
    precision = np.linalg.inv(root[shrunk] @ root[shrunk].T)
    gram, target = precision - np.diag(own), precision @ theta[shrunk]
    for _ in range(MAX_UPDATES):
        inverse = np.linalg.inv(gram + np.diag(own))
        dof = np.maximum(np.bincount(group, 1 - own * inverse.diagonal()), 0)
        level = unit * dof / np.maximum(np.bincount(group, (inverse @ target) ** 2), TINY)
        last, own = own, curvature * np.clip(level / curvature, LEAST_PENALTY, MOST_PENALTY)[group]
        if np.allclose(own, last, SETTLED / 4, 0):
            break
    better = np.zeros(len(penalty))
    better[shrunk] = own
    return better

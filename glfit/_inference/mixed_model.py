"""The model of all terms when some are random: a mixed model, with its variances by REML.

Each random effect and each curve keeps a quadratic penalty s_b ‖θ_b‖² / 2, so its coordinates have
the prior variance φ / (Σw s_b). With A = G + S, minus twice the restricted log-likelihood is

    2 Σw objective / φ + log|A| - Σ k_b log s_b,

exactly for least squares and in Laplace's approximation otherwise. Its slope in log s_b is the
term's penalty in units of φ, less its dof. Newton's method with the average information finds the
minimum. Nothing here is dense in the levels of the largest random effect.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from glfit._data.groups import Groups
from glfit._data.types import TINY, Floats, Index, Mask
from glfit._engine import algebra
from glfit._engine.arrow import arrow_on
from glfit._engine.block_arrow import BlockArrowHessian, BlockArrowInverse
from glfit._engine.hessian import Hessian
from glfit._engine.inverses import PenaltyHessian
from glfit._engine.loss import Iterate
from glfit._engine.unpenalised import backtrack
from glfit._inference.factored import FactoredCovariance
from glfit._inference.full_model import (
    FLAT,
    LIKELY_OVERDISPERSED,
    MOST_PENALTY,
    Estimates,
    with_shift,
)
from glfit._inference.setting import INVOLVED, Setting, Spectrum
from glfit._selection.dispersion import CLEAR_DISPERSION, farrington

MAX_ROUNDS, MAX_STEPS = 100, 60  # of REML, and of Newton's method for θ in each
LONGEST = 2.5  # step in log s
SETTLED, SETTLED_ROUGHLY = 1e-9, 1e-6  # the gain in the criterion that is left; under Laplace
EXACT = 1e-18  # a gain in the objective, as a share of the null loss
LEAST, MOST = 1e-10, 1e8  # of s, over the curvature of a column of unit variance
NO_DOF = 1e-3  # a random effect with fewer has its variance on the boundary
TETHER = 1e-10  # the same for fixed coordinates, so that a fit stays finite under separation
NUDGE = 1e-4  # of log s, over which the change in the rows' weights is differenced


class Components(NamedTuple):
    """The coordinates of a mixed model, in groups. Those that are `shrunk` have a variance."""

    coordinates: Index
    groups: Groups
    group: Index  # the problem's group behind each
    shrunk: Mask
    most: Floats  # by group, the largest s

    def without(self, dropped: Mask) -> "Components":
        kept = np.flatnonzero(~dropped)
        groups, at = self.groups.pick(kept)
        return Components(
            self.coordinates[at], groups, self.group[kept], self.shrunk[kept], self.most[kept]
        )


def _factor(hessian: Hessian, parts: Components, ridge: Floats) -> BlockArrowInverse:
    arrow = arrow_on(hessian, parts.coordinates)
    held = parts.coordinates
    every = np.arange(len(parts.coordinates))
    if not isinstance(arrow, BlockArrowHessian):
        arrow, held = BlockArrowHessian.without_shaft(hessian.block(held, held)), every
    penalty = PenaltyHessian(parts.groups, np.zeros(len(held)), 0 * ridge, ridge)
    return arrow.invert(held, every, penalty, np.ones(len(ridge)))


@dataclass(frozen=True)
class Mode:
    """The maximum of the penalised likelihood at the penalties `ridge`, which are by group."""

    setting: Setting
    parts: Components
    ridge: Floats
    point: Iterate
    inverse: BlockArrowInverse  # of the Hessian plus S

    @classmethod
    def found(cls, setting: Setting, parts: Components, ridge: Floats, near: Floats) -> "Mode":
        problem, index, each = setting.problem, parts.coordinates, ridge[parts.groups.of]
        loss, theta = problem.loss, np.zeros(len(near))
        reference = max(problem.start.loss, loss.traits.rounding, TINY)

        def objective(point: Iterate) -> float:
            return point.loss + float(each @ point.theta[index] ** 2) / 2

        theta[index] = near[index]
        point, gain = loss.at(theta), np.inf
        point = point if np.isfinite(point.loss) else problem.start
        for _ in range(MAX_STEPS):
            inverse, step = _factor(point.hessian, parts, ridge), np.zeros(len(near))
            gradient = point.scores[index] - each * point.theta[index]
            step[index] = inverse.solve(gradient)
            last, gain = gain, float(step[index] @ gradient) / reference
            if gain < EXACT or last / 2 < gain < 1e3 * EXACT:
                break
            point = backtrack(loss, point, loss.at(point.theta + step), objective)
            if loss.traits.constant_hessian:
                break
        return cls(setting, parts, ridge, point, inverse)

    @property
    def theta(self) -> Floats:
        return self.point.theta[self.parts.coordinates]

    @property
    def weight(self) -> float:
        return self.setting.design.moments.weight

    @cached_property
    def dof(self) -> Floats:
        """By group."""
        return self.inverse.measure().dof

    @property
    def residual_dof(self) -> float:
        return float(self.setting.problem.n - self.dof.sum())

    @property
    def contrasts(self) -> int:
        """The number of rows, less the fixed coordinates."""
        return self.setting.problem.n - int(self.parts.groups.sizes[~self.parts.shrunk].sum())

    @cached_property
    def penalties(self) -> Floats:
        """By group: Σw s ‖θ‖²."""
        return self.weight * self.ridge * self.parts.groups.sums(self.theta**2)

    @property
    def squares(self) -> float:
        """The penalised deviance."""
        return float(2 * self.weight * self.point.loss + self.penalties.sum())

    @property
    def dispersion(self) -> float:
        if self.setting.design.family.least_squares:
            return max(self.squares / self.contrasts, TINY)
        return max(self.weight * self.point.pearson / max(self.residual_dof, 1), TINY)

    def criterion(self, dispersion: float) -> float:
        """In least squares with σ² profiled out, and otherwise at this dispersion."""
        shrunk, misfit = self.parts.shrunk, self.squares / dispersion
        if self.setting.design.family.least_squares:
            misfit = self.contrasts * np.log(self.dispersion)
        return float(
            misfit
            + self.inverse.logdet
            - self.parts.groups.sizes[shrunk] @ np.log(self.ridge[shrunk])
        )

    @cached_property
    def _pulls(self) -> Floats:
        """Coordinates x variances: s_b θ_b."""
        of = self.parts.groups.of
        return (self.ridge[of] * self.theta)[:, None] * (
            of[:, None] == np.flatnonzero(self.parts.shrunk)
        )

    @cached_property
    def _moves(self) -> Floats:
        """The change of θ with each log s."""
        return -self.inverse.solve(self._pulls)

    def slope(self, dispersion: float) -> Floats:
        """Of the criterion, in each log s."""
        loss = self.setting.problem.loss
        slope = (self.penalties / dispersion - self.dof)[self.parts.shrunk]
        for k, move in enumerate(() if loss.traits.constant_hessian else self._moves.T):
            theta = self.point.theta.copy()
            theta[self.parts.coordinates] += NUDGE * move
            nudged = _factor(loss.at(theta).hessian, self.parts, self.ridge)
            slope[k] += (nudged.logdet - self.inverse.logdet) / NUDGE
        return slope

    def information(self, dispersion: float) -> Floats:
        """The mean of the criterion's observed and expected curvatures in log s, at a known φ."""
        own = np.diag(self.penalties[self.parts.shrunk])
        return (own + self.weight * self._pulls.T @ self._moves) / dispersion


def reml(start: Mode, dispersion: float | None) -> tuple[Mode, bool]:
    """The mode at the best variances, and whether they settled. A φ of None is estimated."""
    mode, parts, traits = start, start.parts, start.setting.problem.loss.traits
    shrunk, settled = parts.shrunk, SETTLED if traits.constant_hessian else SETTLED_ROUGHLY
    least, most = LEAST * traits.curvature, parts.most[shrunk]
    last: Floats = np.zeros(len(most))
    radius = last + LONGEST
    for _ in range(MAX_ROUNDS):
        phi, ridge = dispersion or mode.dispersion, mode.ridge.copy()
        slope, curvature = mode.slope(phi), mode.information(phi)
        if traits.constant_hessian:  # σ² moves with them
            own = mode.penalties[shrunk] / phi
            curvature -= np.outer(own, own) / mode.contrasts
        free = np.flatnonzero(np.where(slope < 0, ridge[shrunk] < most, ridge[shrunk] > least))
        # Damping by the slope bounds each step, and fades as the minimum comes near.
        radius = np.where(slope * last < 0, radius / 3, np.minimum(1.5 * radius, LONGEST))
        curvature += np.diag(np.abs(slope) / radius + TINY)
        step, last = np.zeros(len(most)), slope
        step[free] = -algebra.solve(algebra.cholesky(algebra.square(curvature, free)), slope[free])
        if -step @ slope < settled:
            return mode, True
        ridge[shrunk] = np.clip(ridge[shrunk] * np.exp(np.clip(step, -radius, radius)), least, most)
        mode = Mode.found(mode.setting, parts, ridge, mode.point.theta)
    return mode, False


@dataclass(frozen=True)
class MixedModel:
    """Made by `fit_mixed_model`."""

    mode: Mode
    fixed: Index  # all coordinates without a penalty; the mode has independent ones only
    spectrum: Spectrum  # of their Gram matrix
    dispersion: float
    estimated: bool  # whether the dispersion was
    settled: bool

    @property
    def setting(self) -> Setting:
        return self.mode.setting

    @property
    def unit(self) -> float:
        return self.dispersion / self.mode.weight

    @cached_property
    def inverse(self) -> BlockArrowInverse:
        """Of Fisher's information plus S."""
        loss, mode = self.setting.problem.loss, self.mode
        if loss.traits.canonical:
            return mode.inverse
        return _factor(loss.information(mode.point.theta, mode.point.theta), mode.parts, mode.ridge)

    @cached_property
    def separating(self) -> Floats:
        """Orthonormal directions among `fixed`, along which the likelihood rises for ever."""
        root = self.spectrum.root
        if not self.setting.problem.loss.traits.separable:
            return root[:, :0]
        gram = self.mode.point.hessian.block(self.fixed, self.fixed)
        values, vectors = np.linalg.eigh(root.T @ gram @ root)
        return np.linalg.qr(root @ vectors[:, values < FLAT])[0]

    def is_separated(self, coordinates: Index) -> bool:
        own = self.separating[np.isin(self.fixed, coordinates)]
        return bool(np.linalg.norm(own) > 100 * INVOLVED)

    def contrasts(self, coordinates: Index) -> Floats:
        """The mode's coordinates x df: the combinations of these that the data determine."""
        index, own = self.mode.parts.coordinates, np.isin(self.fixed, coordinates)
        fixed, used = self.spectrum.contrasts(own), np.isin(self.fixed[own], index)
        curve = index.searchsorted(np.setdiff1d(coordinates, self.fixed))
        out = np.zeros((len(index), fixed.shape[1] + len(curve)))
        out[index.searchsorted(self.fixed[own][used]), : fixed.shape[1]] = fixed[used]
        out[curve, fixed.shape[1] + np.arange(len(curve))] = 1
        return out

    @cached_property
    def _uncertainty(self) -> tuple[Index, Floats]:
        """The groups whose variances are off their bounds; the covariance of their logs and φ's."""
        mode, shrunk = self.mode, np.flatnonzero(self.mode.parts.shrunk)
        inner = (mode.dof[shrunk] > NO_DOF) & (mode.ridge < mode.parts.most)[shrunk]
        own = mode.penalties[shrunk[inner]] / self.dispersion
        information = np.pad(mode.information(self.dispersion)[np.ix_(inner, inner)], (0, 1))
        if self.estimated:
            information[-1] = information[:, -1] = *own, mode.contrasts
        return shrunk[inner], 2 * np.linalg.pinv(information, hermitian=True)

    def satterthwaite(self, contrasts: Floats, moved: Floats, idle: Index | None = None) -> Floats:
        """The df of each contrast's variance, if the coordinates `idle` are truly 0.

        `moved` is A⁻¹ times the contrasts.
        """
        (inner, covariance), mode = self._uncertainty, self.mode
        variances = np.einsum("ij,ij->j", contrasts, moved)
        priors = mode.ridge[mode.parts.groups.of, None] * moved**2
        if idle is not None:
            variances, priors[idle] = variances - priors[idle].sum(axis=0), 0
        shares = mode.parts.groups.sums(priors)[inner] / np.maximum(variances, TINY)
        shares = np.vstack([shares, np.ones(len(variances))])
        df = 2 / np.maximum(np.einsum("ij,ij->j", shares, covariance @ shares), TINY)
        return np.clip(df, 1, mode.contrasts if self.estimated else 1 / TINY**0.1)

    def estimates(self) -> Estimates:
        design, mode, index = self.setting.design, self.mode, self.setting.index
        to_raw, term = sparse.csc_array(design.to_raw)[:, index], self.setting.term
        count, used = len(design.layout.terms) + 1, index.searchsorted(mode.parts.coordinates)
        lost = np.hstack([self.spectrum.null / self.spectrum.sizes[:, None], self.separating])
        unidentified = np.zeros((len(index), lost.shape[1]))
        unidentified[index.searchsorted(self.fixed)] = np.linalg.qr(lost)[0] if lost.size else lost
        inverse = self.inverse.factored().through(
            sparse.eye_array(len(index), format="csc")[:, used]
        )
        covariance = FactoredCovariance.of(to_raw, term, inverse, self.unit, unidentified)
        shares = mode.point.theta[index], (np.arange(len(index)), term % count)
        parts = to_raw @ sparse.csc_array(shares, shape=(len(index), count))
        # A term's intervals take the least df of its fixed coordinates.
        fixed = np.flatnonzero(np.isin(mode.parts.coordinates, self.fixed))
        single, df = np.zeros((len(used), len(fixed))), np.full(count, np.inf)
        single[fixed, np.arange(len(fixed))] = 1
        np.minimum.at(df, term[used[fixed]], self.satterthwaite(single, self.inverse.solve(single)))
        return Estimates(with_shift(design, parts), covariance, np.inf, df)


def is_random(setting: Setting) -> Mask:
    """By the problem's group."""
    terms = setting.design.layout.terms
    return np.array([term.random for term in terms] + [False])[setting.design.basis.term]


def fit_mixed_model(setting: Setting) -> MixedModel:
    problem, design, random = setting.problem, setting.design, is_random(setting)
    traits, moments, family = problem.loss.traits, design.moments, design.family
    shrunk = random.copy()
    shrunk[setting.group[setting.shrunk]] = True
    fixed = setting.index[~shrunk[setting.group]]
    gram = problem.start.hessian.block(fixed, fixed)
    spectrum, first = Spectrum.of(gram, setting.sizes[~shrunk[setting.group]]), np.zeros(0, int)
    if len(fixed):
        first = algebra.independent(gram, spectrum.sizes, 1e-11)[: spectrum.rank]
    index = np.union1d(fixed[first], setting.index[shrunk[setting.group]])
    group, sizes = np.unique(problem.groups.of[index], return_counts=True)
    most = traits.curvature * np.where(random[group], MOST, MOST_PENALTY)
    parts = Components(index, Groups(sizes), group, shrunk[group], most)
    # A random effect starts with about half of its dof.
    ridge = traits.curvature * np.where(parts.shrunk, np.where(random[group], 0.5, 1e-2), 0)
    ridge[~parts.shrunk] = TETHER * traits.curvature * traits.separable
    estimated = family.dispersed
    mode = Mode.found(setting, parts, ridge, problem.start.theta)
    mode, settled = reml(mode, None if estimated else 1.0)
    possible = not estimated and family.may_be_overdispersed(moments.mean, moments.yy)
    if possible and mode.dispersion > CLEAR_DISPERSION:
        score = farrington(problem, mode.point.theta, mode.residual_dof)
        if estimated := score > LIKELY_OVERDISPERSED:
            mode, settled = reml(mode, None)
    return MixedModel(
        mode, fixed, spectrum, mode.dispersion if estimated else 1.0, estimated, settled
    )

"""The model of all terms when some are random: a mixed model.

REML gives its variances and their uncertainty, and in least squares all else too. In other families
the coefficients and the standard deviations are then taken from the marginal likelihood.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from glfit._data.groups import Groups
from glfit._data.types import TINY, Floats, Index, Mask
from glfit._engine import algebra
from glfit._engine.block_arrow import Factored
from glfit._inference.factored import FactoredCovariance
from glfit._inference.full_model import (
    FLAT,
    MOST_PENALTY,
    Estimates,
    with_shift,
)
from glfit._inference.marginal_fit import MarginalFit, fit_marginal
from glfit._inference.reml import MOST, Components, Mode, reml
from glfit._inference.setting import INVOLVED, Setting, Spectrum
from glfit._selection.dispersion import is_overdispersed

NO_DOF = 1e-3  # a random effect with fewer has its variance on the boundary
TETHER = 1e-10  # a penalty on fixed coordinates, so that a fit stays finite under separation


@dataclass(frozen=True)
class MixedModel:
    """Made by `fit_mixed_model`."""

    mode: Mode
    fixed: Index  # all coordinates without a penalty; the mode has independent ones only
    spectrum: Spectrum  # of their Gram matrix
    dispersion: float
    estimated: bool  # whether the dispersion was
    settled: bool
    marginal: MarginalFit | None  # None in least squares, and in a Cox model

    @property
    def setting(self) -> Setting:
        return self.mode.setting

    @property
    def unit(self) -> float:
        return self.dispersion / self.mode.weight

    @property
    def reported(self) -> Mode:
        """The fit whose coefficients and variances users see."""
        return self.mode if self.marginal is None else self.marginal.mode

    @property
    def reported_unit(self) -> float:
        return self.unit if self.marginal is None else self.marginal.dispersion / self.mode.weight

    def _covariance(self) -> Factored:
        """Of the mode's coordinates, over `reported_unit`."""
        joint, marginal = self.reported.fisher.factored(), self.marginal
        if marginal is None:
            return joint
        fixed, own = marginal.fixed, marginal.covariance
        # The random effects move with the coefficients as they do in the joint covariance.
        columns = self.reported.columns(fixed)
        moves = np.linalg.solve(columns[fixed], columns.T).T
        core = linalg.block_diag(own / self.reported_unit - columns[fixed], joint.core)
        return joint._replace(dense=np.hstack([moves, joint.dense]), core=core)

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
        inverse = self._covariance().through(sparse.eye_array(len(index), format="csc")[:, used])
        covariance = FactoredCovariance.of(to_raw, term, inverse, self.reported_unit, unidentified)
        shares = self.reported.point.theta[index], (np.arange(len(index)), term % count)
        parts = to_raw @ sparse.csc_array(shares, shape=(len(index), count))
        # A term's intervals take the least df of its fixed coordinates.
        fixed = np.flatnonzero(np.isin(mode.parts.coordinates, self.fixed))
        single, df = np.zeros((len(used), len(fixed))), np.full(count, np.inf)
        single[fixed, np.arange(len(fixed))] = 1
        np.minimum.at(df, term[used[fixed]], self.satterthwaite(single, mode.fisher.solve(single)))
        return Estimates(with_shift(design, parts), covariance, np.inf, df)


def is_random(setting: Setting) -> Mask:
    """By the problem's group."""
    terms = setting.design.layout.terms
    return np.array([term.random for term in terms] + [False])[setting.design.basis.term]


def fit_mixed_model(setting: Setting) -> MixedModel:
    problem, design, random = setting.problem, setting.design, is_random(setting)
    traits, family = problem.loss.traits, design.family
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
    if not estimated and is_overdispersed(
        problem, mode.point.theta, mode.dispersion, mode.residual_dof
    ):
        estimated, (mode, settled) = True, reml(mode, None)
    dispersion, marginal = mode.dispersion if estimated else 1.0, None
    if not (family.least_squares or family.survival) and random[group].any():
        # The likelihood of counts has no dispersion, so there only the tests allow for one.
        scale = dispersion if family.dispersed else 1.0
        start = Mode.found(setting, parts, mode.ridge * scale / dispersion, mode.point.theta)
        marginal = fit_marginal(start, random[group], scale)
        settled = marginal.settled
    return MixedModel(mode, fixed, spectrum, dispersion, estimated, settled, marginal)

"""The model of all terms when some are random: a mixed model.

REML gives its variances and their uncertainty, and in least squares all else too. In other families
the coefficients and the standard deviations are then taken from the marginal likelihood.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from glfit._data.types import TINY, Floats, Index
from glfit._fitting.reml import MOST, Components, Mode, fit_variances
from glfit._inference.covariance import FactoredCovariance
from glfit._inference.full_model import (
    FLAT,
    MOST_PENALTY,
    Estimates,
    with_shift,
)
from glfit._inference.marginal_fit import MarginalFit, fit_marginal
from glfit._inference.standard_form import INVOLVED, Spectrum, StandardForm, own_metric
from glfit._linalg.factored import Factored

NO_DOF = 1e-3  # a random effect with fewer has its variance on the boundary
TETHER = 1e-10  # a penalty on fixed coordinates, so that a fit stays finite under separation


@dataclass(frozen=True)
class MixedModel:
    """Made by `fit_mixed_model`."""

    form: StandardForm
    mode: Mode
    fixed: Index  # all coordinates without a penalty; the mode has independent ones only
    spectrum: Spectrum  # of their Gram matrix
    dispersion: float
    estimated: bool  # whether the dispersion was
    settled: bool
    marginal: MarginalFit | None  # None in least squares, and in a Cox model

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
        """The covariance of the mode's coordinates, over `reported_unit`."""
        joint, marginal = self.reported.fisher.factored(), self.marginal
        if marginal is None:
            return joint
        fixed, of_fixed = marginal.fixed, marginal.covariance
        # The random effects move with the coefficients as they do in the joint covariance.
        columns = self.reported.columns(fixed)
        moves = np.linalg.solve(columns[fixed], columns.T).T
        return joint.plus(moves, of_fixed / self.reported_unit - columns[fixed])

    @cached_property
    def separating(self) -> Floats:
        """Orthonormal directions among `fixed`, along which the likelihood rises for ever."""
        root = self.spectrum.root
        if not self.form.problem.loss.traits.separable:
            return root[:, :0]
        gram = self.mode.point.hessian.block(self.fixed, self.fixed)
        values, vectors = np.linalg.eigh(root.T @ gram @ root)
        return np.linalg.qr(root @ vectors[:, values < FLAT])[0]

    def is_separated(self, coordinates: Index) -> bool:
        involved = self.separating[np.isin(self.fixed, coordinates)]
        return bool(np.linalg.norm(involved) > 100 * INVOLVED)

    def contrasts(self, coordinates: Index) -> Floats:
        """The mode's coordinates x df: the combinations of these that the data determine."""
        index, tested = self.mode.parts.coordinates, np.isin(self.fixed, coordinates)
        fixed, used = self.spectrum.contrasts(tested), np.isin(self.fixed[tested], index)
        curve = index.searchsorted(np.setdiff1d(coordinates, self.fixed))
        out = np.zeros((len(index), fixed.shape[1] + len(curve)))
        out[index.searchsorted(self.fixed[tested][used]), : fixed.shape[1]] = fixed[used]
        out[curve, fixed.shape[1] + np.arange(len(curve))] = 1
        return out

    @cached_property
    def _uncertainty(self) -> tuple[Index, Floats]:
        """The groups whose variances are off their bounds; the covariance of their logs and φ's."""
        mode, shrunk = self.mode, np.flatnonzero(self.mode.parts.shrunk)
        inner = (mode.dof[shrunk] > NO_DOF) & (mode.ridge < mode.parts.most)[shrunk]
        with_dispersion = mode.penalties[shrunk[inner]] / self.dispersion
        information = np.pad(mode.information(self.dispersion)[np.ix_(inner, inner)], (0, 1))
        if self.estimated:
            information[-1] = information[:, -1] = *with_dispersion, mode.contrasts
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
        design, mode, index = self.form.design, self.mode, self.form.index
        to_raw, term = sparse.csc_array(design.to_raw)[:, index], self.form.term
        count, used = len(design.layout.terms) + 1, index.searchsorted(mode.parts.coordinates)
        lost = np.hstack([self.spectrum.null / self.spectrum.sizes[:, None], self.separating])
        unidentified = np.zeros((len(index), lost.shape[1]))
        unidentified[index.searchsorted(self.fixed)] = np.linalg.qr(lost)[0] if lost.size else lost
        inverse = self._covariance().through(sparse.eye_array(len(index), format="csc")[:, used])
        covariance = FactoredCovariance.of(
            to_raw, term, inverse.scaled(self.reported_unit), unidentified
        )
        shares = self.reported.point.theta[index], (np.arange(len(index)), term % count)
        parts = to_raw @ sparse.csc_array(shares, shape=(len(index), count))
        # A term's intervals take the least df of its fixed coordinates.
        fixed = np.flatnonzero(np.isin(mode.parts.coordinates, self.fixed))
        single, df = np.zeros((len(used), len(fixed))), np.full(count, np.inf)
        single[fixed, np.arange(len(fixed))] = 1
        np.minimum.at(df, term[used[fixed]], self.satterthwaite(single, mode.fisher.solve(single)))
        return Estimates(with_shift(design, parts), covariance, np.inf, df)


def fit_mixed_model(form: StandardForm) -> MixedModel:
    problem, design = form.problem, form.design
    traits, family, random = (
        problem.loss.traits,
        design.family,
        design.layout.random[design.basis.term],
    )
    most = np.where(random, MOST, MOST_PENALTY * own_metric(design))
    is_fixed = most[form.group] == 0
    fixed = form.index[is_fixed]
    spectrum = Spectrum.of(problem.start.hessian.block(fixed, fixed), form.sizes[is_fixed])
    index = np.union1d(fixed[spectrum.independent], form.index[~is_fixed])
    parts = Components.of(problem, index, most)
    # A random effect starts with about half of its dof.
    ridge = traits.curvature * np.where(random[parts.group], 0.5, 1e-2)
    ridge[~parts.shrunk] = TETHER * traits.curvature * traits.separable
    mode, estimated, settled = fit_variances(Mode.found(problem, parts, ridge, problem.start.theta))
    dispersion, marginal = mode.dispersion if estimated else 1.0, None
    if not (family.least_squares or family.survival) and mode.random.any():
        # The likelihood of counts has no dispersion, so there only the tests allow for one.
        scale = dispersion if family.dispersed else 1.0
        start = Mode.found(problem, parts, mode.ridge * scale / dispersion, mode.point.theta)
        marginal = fit_marginal(start, mode.random, scale)
        settled = marginal.settled
    return MixedModel(form, mode, fixed, spectrum, dispersion, estimated, settled, marginal)

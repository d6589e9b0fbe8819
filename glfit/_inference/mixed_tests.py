"""Tests in a mixed model.

A fixed term gets Wald's F test with Satterthwaite's df, so one that is constant within levels is
judged against their variance, on about as many df as there are levels. A curve gets the weighted
score test, with the same allowance. A variance gets the restricted likelihood ratio, whose law is
taken as an even mixture of 0 and χ² on 1 df.

Maximum likelihood understates a variance that has few levels, and REML at the joint mode one whose
levels have few rows. So outside the Gaussian family Wald's test takes the larger of the two errors.
"""

import numpy as np
from scipy import special

from glfit._data.types import Floats, Mask
from glfit._fitting.reml import Mode, reml
from glfit._inference.exact_test import NESTED, NO_NOISE, NOISELESS, Outcome
from glfit._inference.likelihood_tests import SEPARATED, weighted_chi_squared_tail
from glfit._inference.mixed_model import NO_DOF, MixedModel
from glfit._inference.standard_form import Hypothesis

ABSORBED = 1e-4  # dof that a random effect has at most, if the fixed terms span it
VISIBLY_LESS = 0.8  # a ratio of variances
LARGE_DF = 1e9  # beyond which the F law is the χ²


class MixedTest:
    """`sd` has the standard deviation of each random effect that has been tested, by term.

    `widened` lists the terms whose test takes a variance well above the marginal likelihood's.
    """

    def __init__(self, model: MixedModel) -> None:
        self._model = model
        self.sd: dict[int, float] = {}
        self.widened: list[int] = []
        method = "REML" if model.marginal is None else model.marginal.method
        self.description = f"a mixed model by {method}, with Satterthwaite's df"
        if model.estimated and not model.form.design.family.least_squares:
            self.description += f", at dispersion {model.dispersion:.4g}"

    def __call__(self, hypothesis: Hypothesis) -> Outcome:
        model, form = self._model, self._model.form
        coordinates = form.index[hypothesis.tested]
        if not len(coordinates):
            return NESTED
        if not model.mode.point.loss > NO_NOISE**0.5 * form.problem.start.loss:
            return Outcome(0, np.nan, NOISELESS)
        if form.design.layout.terms[hypothesis.term].random:
            return self._of_variance(hypothesis.term, int(coordinates[0]))
        contrasts = model.contrasts(coordinates)
        if not (k := contrasts.shape[1]):
            return NESTED
        if model.is_separated(coordinates):
            return Outcome(k, np.nan, SEPARATED)
        moved = model.mode.fisher.solve(contrasts)
        if form.shrunk[hypothesis.tested].any():
            return Outcome(k, self._of_curve(contrasts, moved))
        restricted = model.unit * contrasts.T @ moved
        variances, axes = np.linalg.eigh(restricted)
        if (marginal := model.marginal) is not None:
            of_fixed = contrasts[marginal.fixed]
            axes, variances = _at_least(
                likeliest := of_fixed.T @ marginal.covariance @ of_fixed, restricted
            )
            if (np.einsum("ij,ij->j", axes, likeliest @ axes) < VISIBLY_LESS).any():
                self.widened.append(hypothesis.term)
        statistic = (model.reported.theta @ contrasts @ axes) ** 2 @ (1 / variances)
        df = model.satterthwaite(contrasts @ axes, moved @ axes)
        # Fai and Cornelius's rule: the F law with the mean of this sum of squared t statistics.
        pooled = df.min() if df.min() <= 2 else 2 + 1 / np.mean(1 / (df - 2))
        return Outcome(k, _f_tail(statistic, k, pooled))

    def _of_curve(self, contrasts: Floats, moved: Floats) -> float:
        model, mode = self._model, self._model.mode
        tested = np.flatnonzero(contrasts.any(axis=1))
        basis = contrasts[tested]
        precision = basis @ np.linalg.solve(contrasts.T @ moved, basis.T)
        # The precision times θ is the term's score at the fit without it.
        score, prior = precision @ mode.theta[tested], mode.ridge[mode.parts.groups.of[tested]]
        variances, axes = np.linalg.eigh(precision - np.diag(prior))
        variances = np.maximum(variances, 0)
        pvalue = weighted_chi_squared_tail(model.unit * variances, float(score @ score))
        if not 0 < pvalue < 1:
            return pvalue
        # The score's variance is itself estimated, with the df of its leading direction.
        blend = np.linalg.solve(contrasts.T @ moved, basis.T @ axes[:, -1:])
        df = model.satterthwaite(contrasts @ blend, moved @ blend, tested)[0]
        k = variances.sum() ** 2 / (variances**2).sum()
        return _f_tail(special.chdtri(k, pvalue), k, df)

    def _of_variance(self, term: int, first: int) -> Outcome:
        model, mode, design = self._model, self._model.mode, self._model.form.design
        tested = mode.parts.group == model.form.problem.groups.of[first]
        dof, shown = float(mode.dof[tested][0]), model.reported
        if dof < ABSORBED and self._is_absorbed(tested):
            return NESTED
        by_predictor = design.to_raw[:, [first]].toarray().reshape(design.family.predictors, -1)
        scale = np.linalg.norm(by_predictor.sum(axis=1))
        sd = scale * np.sqrt(model.reported_unit / shown.ridge[tested][0])
        self.sd[term] = float(sd * (shown.dof[tested][0] > NO_DOF))
        if dof <= NO_DOF:
            return Outcome(1, 1.0)
        null = Mode.found(
            mode.problem, mode.parts.without(tested), mode.ridge[~tested], mode.point.theta
        )
        known = None if design.family.least_squares else model.dispersion
        null, _ = reml(null, known)
        statistic = null.criterion(known) - mode.criterion(known)
        return Outcome(1, special.chdtrc(1, statistic) / 2 if statistic > 0 else 1.0)

    def _is_absorbed(self, tested: Mask) -> bool:
        """Whether it would have no dof even with a large variance."""
        mode = self._model.mode
        ridge = np.where(tested, mode.problem.loss.traits.curvature, mode.ridge)
        return (
            Mode.found(mode.problem, mode.parts, ridge, mode.point.theta).dof[tested][0] < ABSORBED
        )


def _at_least(covariance: Floats, other: Floats) -> tuple[Floats, Floats]:
    """Combinations that are uncorrelated under both, and the larger variance of each."""
    values, vectors = np.linalg.eigh(other)
    white = vectors / np.sqrt(values)
    ratios, axes = np.linalg.eigh(white.T @ covariance @ white)
    return white @ axes, np.maximum(ratios, 1)


def _f_tail(statistic: float, k: float, df: float) -> float:
    """The p-value of a χ² statistic on k df, whose scale is estimated on `df`."""
    return special.chdtrc(k, statistic) if df > LARGE_DF else special.fdtrc(k, df, statistic / k)

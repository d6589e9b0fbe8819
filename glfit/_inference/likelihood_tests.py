"""Tests outside the Gaussian family: likelihood ratios, and a weighted score test for curves.

Where the dispersion is estimated they take the F form. A likelihood ratio runs high by about the
number of columns over the response's information. Where that would move the level of a test
visibly, the statistic is scaled back by as much.
"""

import numpy as np
from scipy import special

from glfit._data.types import Floats
from glfit._inference.exact_test import NESTED, Outcome
from glfit._inference.full_model import FullModel, Maximum, maximise
from glfit._inference.setting import Hypothesis, Spectrum, information
from glfit._inference.sphere import sphere_tail

VISIBLE_SHIFT = 0.1  # standard deviations of the statistic; a test at 5% then rejects about 6%
MANY_DIMENSIONS = 1e7  # in which the coordinates of a point on a sphere are normal
SEPARATED = "separation leaves it without a finite estimate"


class LikelihoodTest:
    """`scaled_back` lists the terms whose statistic was."""

    def __init__(self, model: FullModel) -> None:
        self._model, setting = model, model.setting
        columns = setting.problem.n - model.residual_dof
        self._excess = columns / information(setting.design, model.dispersion)
        self.scaled_back: set[int] = set()
        as_f = f", as F tests at dispersion {model.dispersion:.4g}"
        self.description = "likelihood ratios" + as_f * model.estimated

    def __call__(self, hypothesis: Hypothesis) -> Outcome:
        model, own = self._model, hypothesis.own
        if not (k := model.spectrum.contrasts(own).shape[1]):
            return NESTED
        if model.is_separated(own):
            return Outcome(k, np.nan, SEPARATED)
        if not model.dispersion > 0:
            return Outcome(k, np.nan, "the terms fit the response exactly, so there is no noise")
        unit = model.dispersion / model.setting.design.moments.weight
        is_curve = model.setting.shrunk[own].any()
        if self._excess * np.sqrt(1 if is_curve else k / 2) > VISIBLE_SHIFT:
            unit *= 1 + self._excess
            self.scaled_back.add(hypothesis.term)
        null, root = self._without(hypothesis)
        if is_curve:
            return Outcome(k, self._score_test(hypothesis, null, root, unit))
        statistic = max(2 * (null.objective - model.fit.objective) / unit, 0)
        tail = (
            special.fdtrc(k, model.residual_dof, statistic / k)
            if model.estimated
            else special.chdtrc(k, statistic)
        )
        return Outcome(k, tail)

    def _without(self, hypothesis: Hypothesis) -> tuple[Maximum, Floats]:
        """The fit under the hypothesis, and a basis of the coordinates that it may use."""
        model, rest = self._model, ~hypothesis.own
        gram = model.setting.gram + np.diag(model.penalty)
        own_root = Spectrum.of(gram[np.ix_(rest, rest)]).root
        root = np.zeros((len(rest), own_root.shape[1]))
        root[rest] = own_root
        start = root @ (root.T @ (gram @ model.theta))
        return maximise(model.setting, root, model.penalty, start), root

    def _score_test(
        self, hypothesis: Hypothesis, null: Maximum, root: Floats, unit: float
    ) -> float:
        model, own = self._model, hypothesis.own
        gram = model.fisher(null.point) + np.diag(model.penalty * ~own)
        others = root @ Spectrum.of(root.T @ gram @ root).root
        shared = gram[own] @ others
        variances = np.linalg.eigvalsh(gram[np.ix_(own, own)] - shared @ shared.T)
        score = null.point.scores[model.setting.index[own]]
        return weighted_chi_squared_tail(unit * variances, float(score @ score))


def weighted_chi_squared_tail(variances: Floats, observed: float) -> float:
    """P(‖z‖² ≥ observed) for independent normal z with these variances."""
    if not len(variances := variances[variances > 0]):
        return np.nan
    a, ones = np.sqrt(variances * MANY_DIMENSIONS), np.ones(len(variances), int)
    return sphere_tail(a, 0 * a, ones, MANY_DIMENSIONS, observed)

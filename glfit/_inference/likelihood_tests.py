"""Tests outside the Gaussian family: likelihood ratios, and a weighted score test for curves.

Where the dispersion is estimated they take the F form. A likelihood ratio runs high by about the
number of columns over the response's information. Where that would move the level of a test
visibly, the statistic is scaled back by as much. For rare events the rows without one help too, and
the geometric mean of the events and the rows takes the place of the information.

Rows that the other terms separate take no part in a test, and df that concern only them are not
counted. A term that itself separates rows is tested only if that involves few of its df.
"""

import numpy as np
from scipy import special

from glfit._data.types import Floats
from glfit._inference.exact_test import NESTED, NOISELESS, Outcome
from glfit._inference.full_model import FullModel
from glfit._inference.sphere import sphere_tail
from glfit._inference.standard_form import Hypothesis, information

VISIBLE_SHIFT = 0.1  # standard deviations of the statistic; a test at 5% then rejects about 6%
RARE = 1.3  # from simulations of 25 to 600 events in 400 to 4,000 rows
MOST_INFINITE = 0.25  # share of a term's df without a finite estimate, from which χ² is unsafe
MANY_DIMENSIONS = 1e7  # in which the coordinates of a point on a sphere are normal
SEPARATED = "separation leaves it without a finite estimate"


class LikelihoodTest:
    """`scaled_back` lists the terms whose statistic was."""

    def __init__(self, model: FullModel) -> None:
        self._model, form = model, model.form
        columns = form.problem.n - model.residual_dof
        events = information(form.design, model.dispersion)
        self._excess = columns / events
        self._scale = 1 + self._excess * min(RARE * np.sqrt(events / form.problem.n), 1)
        self.scaled_back: set[int] = set()
        as_f = f", as F tests at dispersion {model.dispersion:.4g}"
        self.description = "likelihood ratios" + as_f * model.estimated

    def __call__(self, hypothesis: Hypothesis) -> Outcome:
        model, tested = self._model, hypothesis.tested
        if not (df := model.spectrum.contrasts(tested).shape[1]):
            return NESTED
        if model.fit.diverged and model.fit.point.separates:
            return Outcome(df, np.nan, SEPARATED)
        if not model.dispersion > 0:
            return Outcome(df, np.nan, NOISELESS)
        unit = model.dispersion / model.form.design.moments.weight
        is_curve = model.form.shrunk[tested].any()
        if self._excess * np.sqrt(1 if is_curve else df / 2) > VISIBLE_SHIFT:
            unit *= self._scale
            self.scaled_back.add(hypothesis.term)
        if is_curve or model.fit.diverged:
            null = model.without(tested)
            k, squares = len(null.variances), float(null.score @ null.score)
            infinite = model.separating.shape[1] - null.separating - (df - k)
            if not k and not model.fit.diverged:  # only its penalty told it from the other terms
                return NESTED
            if not k or (model.is_separated(tested) and infinite >= MOST_INFINITE * k):
                return Outcome(df, np.nan, SEPARATED)
            if is_curve:
                return Outcome(df, weighted_chi_squared_tail(unit * null.variances, squares))
            fit, df = null.fit, k
        else:
            fit = model.fit_without(tested)
        statistic = max(2 * (fit.objective - model.fit.objective) / unit, 0)
        if model.estimated:
            return Outcome(df, special.fdtrc(df, model.residual_dof, statistic / df))
        return Outcome(df, special.chdtrc(df, statistic))


def weighted_chi_squared_tail(variances: Floats, observed: float) -> float:
    """P(‖z‖² ≥ observed) for independent normal z with these variances."""
    if not len(variances := variances[variances > 0]):
        return np.nan
    a, ones = np.sqrt(variances * MANY_DIMENSIONS), np.ones(len(variances), int)
    return sphere_tail(a, 0 * a, ones, MANY_DIMENSIONS, observed)

"""Tests of terms with several Gaussian responses, whose errors may be correlated.

The responses are whitened by the covariance of their least-squares residuals. A term's explained
sum of squares, over the residual dof, is then Hotelling and Lawley's trace.
"""

import numpy as np
from scipy import special

from glfit._design.variants import with_family
from glfit._families.several_responses import with_noise
from glfit._fitting.noise import residual_products
from glfit._inference.exact_test import NESTED, Outcome
from glfit._inference.likelihood_tests import weighted_chi_squared_tail
from glfit._inference.standard_form import Hypothesis, StandardForm, make_form, partial_root

SPARE_DOF = 4  # beyond the number of responses, which McKeon's F law needs
DEPENDENT = 1e-10  # an eigenvalue of the residuals' correlations below this is rounding


def whitened(form: StandardForm) -> StandardForm | str:
    """The form with independent errors of variance 1, or why there is none."""
    design = form.design
    if design.family.noise_correlation is None:
        return form
    m = design.family.dimension
    if (df := form.residual_dof // m) < m + SPARE_DOF:
        return f"it leaves {df:,} residual dof, too few for the covariance of {m:,} responses"
    theta = form.least_squares.theta
    covariance = residual_products(design, (design.basis.matrix @ theta).reshape(m, -1).T)[0] / df
    spread = np.sqrt(covariance.diagonal())
    if not spread.all() or np.linalg.eigvalsh(covariance / spread / spread[:, None])[0] < DEPENDENT:
        return "some responses add up to another, or are fitted exactly; leave one out"
    family = with_noise(design.family, np.linalg.cholesky(covariance), np.eye(m))
    return make_form(with_family(design, family), form.included)


class TraceTest:
    """On a `whitened` form."""

    def __init__(self, form: StandardForm) -> None:
        self._form = form
        self._theta = form.least_squares.theta
        self._m = form.design.family.dimension
        self._df = form.residual_dof // self._m
        self.description = f"Hotelling-Lawley traces, with {self._df:,} residual dof"

    def __call__(self, hypothesis: Hypothesis) -> Outcome:
        form, tested, weight = self._form, hypothesis.tested, self._form.design.moments.weight
        root = partial_root(form.spectrum.root[tested], form.spectrum.contrasts(tested))
        if not (k := root.shape[1]):
            return NESTED
        explained = root.T @ self._theta[form.index[tested]]
        if not form.shrunk[tested].any():
            return Outcome(
                k,
                trace_tail(
                    weight * float(explained @ explained) / self._df, self._m, k / self._m, self._df
                ),
            )
        # A curve's score is weighted toward its smooth directions. Its p-value at a known
        # covariance is turned into the trace that would have it, on as many effective df.
        variances, score = np.linalg.svd(root, compute_uv=False) ** 2 / weight, root @ explained
        known = weighted_chi_squared_tail(variances, float(score @ score))
        effective = variances.sum() ** 2 / (variances**2).sum()
        statistic = (
            special.chdtri(effective, known)
            if known > 0
            else score @ score * effective / variances.sum()
        )
        return Outcome(k, trace_tail(statistic / self._df, self._m, effective / self._m, self._df))


def trace_tail(trace: float, m: int, k: float, df: int) -> float:
    """McKeon's (1974) F law for m responses and k columns. It is exact if either is 1."""
    ratio = (df + k - m - 1) * (df - 1) / ((df - m - 3) * (df - m))
    a, b = m * k, 4 + (m * k + 2) / (ratio - 1)
    return float(special.fdtrc(a, b, trace * b * (df - m - 1) / (a * (b - 2))))

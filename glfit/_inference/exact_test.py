"""The Gaussian test of a term, which is exact and needs the Gram matrix alone.

Let O be the other columns, P their projector, and B the term's own. If the term is idle then, given
O'y and y'y, the residual y - Py points in a uniform direction among the m dimensions that O leaves.
Fit the group lasso μ to O alone. It depends on O'y and y'y only, so the term's score

    s = B'(y - μ) = B'(y - Py) + B'(Py - μ)

is a fixed vector plus a linear map of that direction, and `sphere` gives the law of its norm. If
few other terms matter, μ is nearer the truth than Py, and the test is stronger than the F test.
The idea is Sengupta and Janson's ℓ-test (2024).
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from glfit._data.types import Floats
from glfit._fitting.dof import group_dof
from glfit._inference.sphere import sphere_tail
from glfit._inference.standard_form import Hypothesis, StandardForm, partial_root
from glfit._losses.base import Iterate

FIRST_LAMBDA, STEP, MOST_STEPS = 3.0, 0.65, 25  # the grid, in units of the score of noise
PATIENCE = 3  # steps past the least SURE
TOL = 1e-9  # any would be valid; this one makes the p-value the same in every coding
BUDGET = 5e10  # terms x columns³ beyond which a path for each term takes too long
NO_NOISE = 1e-24  # a residual sum of squares below this share of the total is rounding


class Outcome(NamedTuple):
    """The result of one test. Without a p-value, `why` says what stood in the way."""

    df: int
    pvalue: float
    why: str = ""


NESTED = Outcome(0, np.nan, "it lies within the span of the other terms")
NOISELESS = "the terms fit the response exactly, so there is no noise"


class ExactTest:
    """With `plain`, or where the paths would cost too much, it is the F test."""

    def __init__(self, form: StandardForm, plain: bool = False) -> None:
        self._form = form
        self.plain = plain or form.included.sum() * len(form.index) ** 3 > BUDGET
        kind = "F" if self.plain else "exact"
        self.description = f"{kind} tests, with {form.residual_dof:,} residual dof"

    def __call__(self, hypothesis: Hypothesis) -> Outcome:
        form, tested, fit = self._form, hypothesis.tested, self._form.least_squares
        root = partial_root(form.spectrum.root[tested], form.spectrum.contrasts(tested))
        reduced = form.design.basis.reduced
        unfitted = form.unfitted * (reduced is not None and reduced.term == hypothesis.term)
        if not (k := root.shape[1] + unfitted):
            return NESTED
        if fit.loss <= NO_NOISE * form.problem.start.loss or not fit.loss > 0:
            return Outcome(k, np.nan, NOISELESS)
        explained = root.T @ fit.theta[form.index[tested]]
        squares, m = 2 * fit.loss + float(explained @ explained), form.residual_dof + k
        if self.plain and not form.shrunk[tested].any():
            return Outcome(k, special.betainc((m - k) / 2, k / 2, 2 * fit.loss / squares))
        axes, lengths, _ = np.linalg.svd(root, full_matrices=False)
        plain_score = axes.T @ (root @ explained)
        sparse_fit = None if self.plain else self._sparse_fit(hypothesis, squares, m)
        score = (
            plain_score if sparse_fit is None else axes.T @ sparse_fit.scores[form.index[tested]]
        )
        a, c = lengths * np.sqrt(squares), score - plain_score
        counts = np.ones(len(a), int)
        if unfitted:
            a = np.append(a, np.sqrt(squares))
            c = np.append(c, 0)
            counts = np.append(counts, unfitted)
        return Outcome(k, sphere_tail(a, c, counts, m, float(score @ score)))

    def _sparse_fit(self, hypothesis: Hypothesis, squares: float, m: int) -> Iterate | None:
        """The group lasso of the other terms, by SURE at σ² = squares/m; None for least squares."""
        problem = self._form.problem
        weights: Floats = problem.plain.weights.copy()
        weights[self._form.group[hypothesis.tested]] = np.inf
        problem = replace(
            problem, penalty=problem.plain.on(problem.groups, weights, problem.plain.free)
        )
        solver, variance = problem.solver(), squares / m
        best, least, lowest, rises = None, squares + 2 * variance * (problem.n - m), np.inf, 0
        for step in range(MOST_STEPS):
            fit = solver.solve(FIRST_LAMBDA * STEP**step * np.sqrt(variance), TOL)
            risk = 2 * fit.point.loss + 2 * variance * group_dof(problem, fit).sum()
            if risk < least * (1 - TOL):
                best, least = fit.point, risk
            lowest, rises = min(lowest, risk), rises + 1 if risk > lowest * (1 + TOL) else 0
            if rises >= PATIENCE:
                break
        return best

"""statsmodels' sandwich covariances, and Wald's test on them."""

from functools import partial

import numpy as np
from scipy import special

from glfit._data.rows import Chunk
from glfit._data.types import TINY, Floats, Sparse
from glfit._families import Family
from glfit._fitting.sensitivity import FULL_LEVERAGE
from glfit._inference.exact_test import NESTED, Outcome
from glfit._inference.full_model import FullModel
from glfit._inference.likelihood_tests import SEPARATED, weighted_chi_squared_tail
from glfit._inference.row_scores import RowScores
from glfit._inference.score_test import TOO_FEW, measure
from glfit._inference.standard_form import Hypothesis, partial_root
from glfit._inference.units import Observations, Units

SINGULAR = 1e-8  # a robust variance below this share of the model's own has no rows behind it


class Sandwich:
    """The robust `covariance` of a full model, and its part from `sampling` alone.

    The units are worth as much as `effective` ones of equal influence. Two-way clusters give a
    difference of covariances, which is `repaired` if a coefficient's variance is negative.
    """

    def __init__(self, model: FullModel, units: list[Units]) -> None:
        self.model, self.units = model, units
        design, index = model.form.design, model.form.index
        self.clustered, weight = not isinstance(units[0], Observations), design.moments.weight
        self.root = model.inverse_root(model.fit.point.hessian.block(index, index)) / weight**0.5
        # As in statsmodels, only least squares allows for leverage.
        by_leverage = design.family.constant_hessian and not self.clustered
        root = model.basis @ self.root if by_leverage else None
        coef = model.basis @ model.theta
        values = partial(_scores, design.family, coef, model.basis, root, model.dispersion)
        meat, self.effective = np.zeros((self.root.shape[1],) * 2), np.inf
        for way, sign in zip(units, (1, 1, -1), strict=False):
            bordered = way.total(values, partial(_products, self.root))
            meat += sign * self._correction(way.count) * bordered[:-1, :-1]
            if bordered[-1, -1] > 0:
                worth = np.trace(bordered[:-1, :-1]) ** 2 / bordered[-1, -1]
                self.effective = min(self.effective, float(worth))
        moves = design.to_raw[:, index] @ self.root if len(units) > 1 else self.root[:0]
        self.repaired = bool((((moves @ meat) * moves).sum(axis=1) < 0).any())
        if self.repaired:  # Cameron, Gelbach and Miller (2011)
            variances, axes = np.linalg.eigh(meat)
            meat = (axes * np.maximum(variances, 0)) @ axes.T
        self.covariance = self.sampling = self.root @ meat @ self.root.T
        if model.penalty.any():  # a curve's bias counts too, as in the model's own covariance
            bread, prior = self.root @ self.root.T, model.penalty * weight * model.dispersion
            self.covariance = self.covariance + (bread * prior) @ bread

    def _correction(self, count: int) -> float:
        """statsmodels' factor for few clusters, which its Cox model does without."""
        form, family = self.model.form, self.model.form.design.family
        if not self.clustered or family.survival:
            return 1.0
        rows, columns = form.design.moments.n, form.problem.n - self.model.residual_dof
        columns /= family.dimension if family.constant_hessian else 1
        return count / (count - 1) * (rows - 1) / max(rows - columns, 1)

    @property
    def errors(self) -> str:
        counts = " and ".join(f"{way.count:,}" for way in self.units[:2])
        return f"errors from {counts} clusters" if self.clustered else "HC3 errors"


def _scores(
    family: Family, coef: Floats, basis: Sparse, root: Floats | None, scale: float, chunk: Chunk
) -> Floats:
    """Given the `root` of the inverse information, residuals are divided by 1 - leverage."""
    rows = RowScores(family, coef, chunk)
    if root is not None:
        rest = 1 - rows.leverages(rows.along(root).moves)[:, None] / family.dimension
        # A row that fits itself says nothing of its variance, so the model's own stands in.
        typical = np.sqrt(scale * np.einsum("ikk->ik", rows.information))
        inflated = rows.residuals / np.maximum(rest, TINY)
        rows.residuals = np.where(rest > FULL_LEVERAGE, inflated, typical)
    return rows.along(basis).scores


def _products(root: Floats, scores: Floats, frequencies: Floats) -> Floats:
    """Σ s s' of the whitened scores, bordered by their squared lengths."""
    white = scores @ root
    bordered = np.column_stack([white, (white**2).sum(axis=1)]) * np.sqrt(frequencies)[:, None]
    return bordered.T @ bordered


class WaldTest:
    def __init__(self, sandwich: Sandwich) -> None:
        self._sandwich, self.description = sandwich, f"Wald tests with {sandwich.errors}"

    def __call__(self, hypothesis: Hypothesis) -> Outcome:
        sandwich, model, tested = self._sandwich, self._sandwich.model, hypothesis.tested
        contrasts = model.spectrum.contrasts(tested)
        if not (k := contrasts.shape[1]):
            return NESTED
        if model.is_separated(tested):
            return Outcome(k, np.nan, SEPARATED)
        root, theta = partial_root(sandwich.root[tested], contrasts), model.theta[tested]
        if model.form.shrunk[tested].any():
            # The precision times θ is the term's score at the fit without it.
            precision = root @ root.T
            variances = np.linalg.eigvalsh(
                precision @ sandwich.sampling[tested][:, tested] @ precision
            )
            score = precision @ theta
            return Outcome(k, weighted_chi_squared_tail(variances, float(score @ score)))
        values, vectors = np.linalg.eigh(
            root.T @ sandwich.covariance[np.ix_(tested, tested)] @ root
        )
        directions = sandwich.root @ (sandwich.root[tested].T @ root)
        if not values[0] > SINGULAR * model.dispersion or any(
            measure(model, units, model.theta, directions, np.ones(k)).rests_on_few
            for units in sandwich.units[:2]
        ):
            return Outcome(k, np.nan, TOO_FEW)
        return Outcome(k, special.chdtrc(k, (vectors.T @ (root.T @ theta)) ** 2 @ (1 / values)))

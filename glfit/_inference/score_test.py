"""The restricted score test, which allows for unequal variances and for clusters.

Fit the model without the term, and make the term's k columns orthogonal to the others. Let s_g be
the score of those columns in unit g, which is a cluster or a row, and let

    S = Σ s_g,    V = Σ s_g s_g',    T = S' V⁻¹ S.

If the G scores are independent and symmetric, S is about √G V^½ times k coordinates of a random
point on a sphere in G dimensions. So T/G is Beta(k/2, (G - k)/2). For a curve the statistic is
‖S‖² in the metric of its penalty, and its law follows from the same sphere.

V is too small in two cases, and only then is it changed:

- The other terms have many columns for so few units, so that their fit takes up part of each s_g.
  V is then scaled up by the share that was taken.
- Few rows vary in some direction, and happen to have small residuals, as a rare level without
  events has. V is then held above a share of the variance that the model itself gives.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from glfit._data.rows import Chunk, Sums
from glfit._data.types import TINY, Floats, Sparse
from glfit._families import Family
from glfit._inference.exact_test import NESTED, NO_NOISE, NOISELESS, Outcome
from glfit._inference.full_model import FullModel, Restricted
from glfit._inference.likelihood_tests import SEPARATED
from glfit._inference.row_scores import RowScores
from glfit._inference.sphere import sphere_tail
from glfit._inference.standard_form import Hypothesis
from glfit._inference.units import Units

TOO_FEW = "too few clusters or rows vary in it to estimate its variance"
DOMINANT, MOST_OF_IT = 0.5, 0.9  # a unit's share of one direction, and a few units' share of all
MODEL_ROWS = 8  # times the kurtosis: the rows that the model's own variance is worth in the floor
SLACK, SLACK_UNITS = 0.03, 1.5  # the Beta law tolerates a share taken of SLACK + SLACK_UNITS / G
MOST_TAKEN, TIED = 0.95, 1e-6
MANY_UNITS = 100  # for each column; the other terms then take too little to be worth a pass


class Spread(NamedTuple):
    """How the units' scores vary along some directions, each of which has unit information."""

    variance: Floats  # V
    dispersion: float  # of single rows: their squared scores over their information
    floor: float  # the least variance that is believed
    rests_on_few: bool  # a unit for each direction has nearly all of the information


def measure(
    model: FullModel, units: Units, theta: Floats, directions: Floats, weights: Floats
) -> Spread:
    """One pass at θ. `weights` say how much each direction counts."""
    family, basis = model.form.design.family, model.basis
    values = partial(_values, family, basis @ theta, basis @ directions, np.sqrt(weights))
    variance, (dominant, carried), sums = units.total(values, _summary)
    _, uneven, squares, information, fourth, information_squared = sums
    dispersion = squares / max(information, TINY)
    prior = MODEL_ROWS * fourth / max(dispersion**2 * information_squared, TINY)
    rows = weights @ weights / max(uneven, TINY)  # that stand behind each direction
    few = dominant <= np.ceil(weights.sum()) and carried > MOST_OF_IT * weights.sum()
    return Spread(variance, dispersion, dispersion * prior / (prior + rows), bool(few))


def _values(
    family: Family, coef: Floats, directions: Floats, scale: Floats, chunk: Chunk
) -> Floats:
    """By row: the scores, and then the six numbers that `measure` sums."""
    rows = RowScores(family, coef, chunk)
    scores, moves = rows.along(directions)
    share, squares = rows.leverages(moves * scale), (rows.residuals**2).sum(axis=1)
    information = np.einsum("ikk->i", rows.information)
    return np.column_stack(
        [scores, share, share**2, squares, information, squares**2, information**2]
    )


def _summary(values: Floats, frequencies: Floats) -> Sums:
    scores, share = values[:, :-6], values[:, -6]
    dominant = frequencies * (share > DOMINANT)
    few = np.array([dominant.sum(), dominant @ share])
    return Sums(((scores.T * frequencies) @ scores, few, frequencies @ values[:, -6:]))


class ScoreTest:
    """With two-way clusters a term must stand out by either way alone, and by both together."""

    def __init__(self, model: FullModel, units: list[Units], errors: str) -> None:
        self._model, self._units = model, units
        self.description = f"score tests with {errors}"

    def __call__(self, hypothesis: Hypothesis) -> Outcome:
        model, count = self._model, min(units.count for units in self._units)
        if not (df := model.spectrum.contrasts(hypothesis.tested).shape[1]):
            return NESTED
        if not model.fit.point.loss > NO_NOISE * model.form.problem.start.loss:
            return Outcome(df, np.nan, NOISELESS)
        is_curve = model.form.shrunk[hypothesis.tested].any()
        if not is_curve and df >= count - 1:
            return Outcome(df, np.nan, TOO_FEW)
        null = model.without(hypothesis.tested)
        if not len(null.variances):
            return Outcome(df, np.nan, SEPARATED)
        k = _leading(null.variances, count // 2) if is_curve else len(null.variances)
        if k >= count:
            return Outcome(df, np.nan, TOO_FEW)
        weight = model.form.design.moments.weight
        unit = np.sqrt(weight * null.variances[:k])
        directions, score = null.directions[:, :k] / unit, weight * null.score[:k] / unit
        weights = null.variances[:k] / null.variances[0] if is_curve else np.ones(k)
        spreads = [measure(model, way, null.theta, directions, weights) for way in self._units]
        if any(spread.rests_on_few for spread in spreads[:2]):
            return Outcome(df, np.nan, TOO_FEW)
        # The other curves are shrunk, so their bias is part of the score.
        rest = model.penalty * ~hypothesis.tested
        bias = spreads[0].dispersion * weight * (directions.T * rest) @ directions
        floor, pvalues, scales = spreads[0].floor, [], []
        tail = partial(_curve_tail, weights) if is_curve else _beta_tail
        for units, spread in zip(self._units[:2], spreads, strict=False):
            variance = _at_least(spread.variance + bias, floor)
            toward = weights * score if is_curve else np.linalg.solve(variance, score)
            scales.append(self._inflation(units, null, directions @ toward))
            pvalues.append(tail(score, variance * scales[-1], units.count))
        if len(spreads) > 1:
            # Each of the three V contains S S' over its own count of units. The beta law expects
            # one such part, so the excess is taken out.
            a, b, cells = (units.count for units in self._units)
            both = spreads[0].variance + spreads[1].variance - spreads[2].variance + bias
            both -= np.outer(score, score) * (1 / max(a, b) - 1 / cells)
            pvalues.append(tail(score, _at_least(both, floor) * max(scales), count))
        return Outcome(df if is_curve else k, max(pvalues))

    def _inflation(self, units: Units, null: Restricted, direction: Floats) -> float:
        """What V must be multiplied by, for the share of s_g that the other terms took."""
        model, design = self._model, self._model.form.design
        if units.count > MANY_UNITS * null.others.shape[1]:
            return 1.0
        coef, toward = model.basis @ null.theta, model.basis @ direction[:, None]
        values = partial(_pulls, design.family, coef, model.basis, toward)
        taken, whole = units.total(
            values, partial(_taken, null.others / design.moments.weight**0.5)
        )
        share = min(taken / max(whole, TINY), MOST_TAKEN)
        return float(max((1 - SLACK - SLACK_UNITS / units.count) / (1 - share), 1))


def _leading(variances: Floats, about: int) -> int:
    """How many directions to use. Equal ones have no order, so they are taken together."""
    ends = 1 + np.flatnonzero(np.append(variances[1:], 0) < (1 - TIED) * variances)
    return int(ends[ends <= about].max(initial=ends[0]))


def _pulls(family: Family, coef: Floats, basis: Sparse, toward: Floats, chunk: Chunk) -> Floats:
    """By row: its score toward one direction, all its scores, and its information between them."""
    rows = RowScores(family, coef, chunk)
    tested, every = rows.along(toward), rows.along(basis)
    pushed, level = (rows.information @ tested.moves)[:, :, 0], rows.baseline()
    shared = np.einsum("ik,ikm->im", pushed, every.moves)
    return np.hstack([tested.scores, rows.residuals @ level, every.scores, pushed @ level, shared])


def _taken(root: Floats, values: Floats, frequencies: Floats) -> Floats:
    """Σ s_g d_g and Σ s_g², where d_g is what a unit's own pull on the fit takes from s_g."""
    tested, (scores, shared) = values[:, 0], np.split(values[:, 1:], 2, axis=1)
    taken = scores[:, 0] * shared[:, 0] + ((scores[:, 1:] @ root) * (shared[:, 1:] @ root)).sum(1)
    return np.array([frequencies @ (tested * taken), frequencies @ tested**2])


def _at_least(variance: Floats, floor: float) -> Floats:
    values, vectors = np.linalg.eigh(variance)
    return (vectors * np.maximum(values, max(floor, TINY))) @ vectors.T


def _beta_tail(score: Floats, variance: Floats, count: int) -> float:
    share, k = min(float(score @ np.linalg.solve(variance, score)) / count, 1), len(score)
    return float(special.betainc((count - k) / 2, k / 2, 1 - share))


def _curve_tail(weights: Floats, score: Floats, variance: Floats, count: int) -> float:
    values = np.linalg.eigvalsh(variance * np.sqrt(np.outer(weights, weights)))
    axes = np.sqrt(count * values[values > 0])
    return sphere_tail(axes, 0 * axes, np.ones(len(axes), int), count, float(weights @ score**2))

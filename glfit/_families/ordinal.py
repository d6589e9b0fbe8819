"""Ordered classes, with proportional odds: P(y ≤ k) = expit(α_k - η).

The predictors are η and the K - 1 thresholds α, which take the place of the intercept. A row of
class k has the probability expit(a) expit(-b) (1 - exp(b - a)), with a = α_k - η and b = α_(k-1) -
η. Each factor is log-concave, and none loses its digits in the tails.
"""

from functools import cache
from itertools import pairwise

import numpy as np
from scipy import special

from glfit._data.kinds import sort_levels
from glfit._data.sums import Sample
from glfit._data.types import Floats
from glfit._families.base import LOSS_ROUNDING, Classes, LossScale, ManyTerms
from glfit._families.classes import ClassFamily
from glfit._families.links import LARGEST_EXPONENT, Logit, Writer
from glfit._families.loadings import Loadings
from glfit._linalg.row_hessian import Border, RowWeights
from glfit._runtime.errors import InputError, listing


class Ordinal(ClassFamily):
    """The cumulative logit model."""

    name, links, statsmodels_name = "ordinal", (Logit,), "OrderedModel"
    has_intercept = False

    @property
    def loadings(self) -> Loadings:
        return _loadings(len(self.labels))

    def with_offset(self, eta: Floats, offset: Floats) -> Floats:
        eta[:, 0] += offset
        return eta

    def reported(self, coefs: Floats) -> Floats:
        """Centring the columns gives η a constant, which belongs to the thresholds."""
        coefs[:, :, 0] -= coefs[:, :1, 0].copy()
        return coefs

    def mean(self, eta: Floats) -> Floats:
        cuts = _cuts(eta)
        a, b = cuts[:, 1:], cuts[:, :-1]
        return special.expit(a) * special.expit(-b) * -np.expm1(b - a)

    def mean_sql(self, eta: list[str], sql: Writer) -> list[str]:
        cuts = [f"({threshold} - {eta[0]})" for threshold in eta[1:]]
        below, above = [*map(sql.expit, cuts)], [sql.expit(f"(-{cut})") for cut in cuts]
        gaps = (sql.expm1(f"({b} - {a})") for b, a in pairwise(eta[1:]))
        inner = (f"-{a} * {b} * {gap}" for a, b, gap in zip(below[1:], above, gaps, strict=False))
        return [below[0], *inner, above[-1]]

    def linear_of(self, mean: Floats) -> Floats:
        below, above = mean.cumsum(axis=1)[:, :-1], mean[:, ::-1].cumsum(axis=1)[:, -2::-1]
        return np.pad(np.log(below / above), ((0, 0), (1, 0)))

    def deviance(self, y: Floats, eta: Floats) -> Floats:
        """NaN where the thresholds are out of order."""
        a, b = _ends(y, eta)
        return -2 * (special.log_expit(a) + special.log_expit(-b) + np.log(-np.expm1(b - a)))

    def scores(self, y: Floats, eta: Floats) -> Floats:
        a, b = _ends(y, eta)
        up, down, gap = special.expit(-a), special.expit(b), 1 / np.expm1(a - b)
        return np.column_stack([down - up, _at_ends(y, eta, up + gap, -down - gap)])

    def many_terms(self, y: Floats, weights: Floats, etas: Floats, constants: Floats) -> ManyTerms:
        if not max(etas.max(), -etas.min()) + np.abs(constants).max() < LARGEST_EXPONENT:
            return super().many_terms(y, weights, etas, constants)
        k, edge = y.astype(int), np.full((1, etas.shape[1]), np.inf)
        cuts, members = np.vstack([-edge, constants, edge]), self.observed(y).T * weights
        widths, odds = np.diff(cuts, axis=0), np.exp(etas, out=etas)
        up, down = np.exp(-cuts[1:]).take(k, 0), np.exp(cuts[:-1]).take(k, 0)
        up *= odds  # exp(-a)
        down /= odds  # exp(b)
        against = up * down + up + down  # 1 / (expit(a) expit(-b)) - 1
        up /= 1 + up
        down /= 1 + down
        by_class, inside = members.sum(axis=1)[:, None], -np.expm1(-widths)
        deviance = 2 * (weights @ np.log1p(against) - (by_class * np.log(inside)).sum(axis=0))
        gaps = by_class / np.expm1(widths)
        pearson = (members @ against / inside + gaps).sum(axis=0)
        wrong = ~(against < (2 * inside - 1).take(k, 0)).all(axis=0)
        of_cuts = (members @ up + gaps)[:-1] - (members @ down + gaps)[1:]
        totals = np.vstack([deviance, pearson, wrong, of_cuts])
        return ManyTerms(np.subtract(down, up, out=etas), totals)

    def curvatures(self, y: Floats, eta: Floats) -> Floats:
        (a, b), k = _ends(y, eta), np.arange(1, eta.shape[1])
        cross, across = -_at_ends(y, eta, _density(a), _density(b)), _at_ends(y, eta, 1.0, -1.0)
        out = np.zeros((len(y), *eta.shape[1:] * 2))
        out[:, 1:, 1:] = np.einsum("i,ik,il->ikl", _gap_curvature(a, b), across, across)
        out[:, 0, 0], out[:, 0, 1:], out[:, 1:, 0] = _density(a) + _density(b), cross, cross
        out[:, k, k] -= cross
        return out

    def derivatives(self, y: Floats, eta: Floats, weights: Floats) -> tuple[Floats, RowWeights]:
        return self.scores(y, eta) * weights[:, None], self.row_weights(y, eta, weights)

    def row_weights(self, y: Floats, eta: Floats, weights: Floats) -> RowWeights:
        """The weighted second derivatives in η, bordered by those in the thresholds."""
        a, b = _ends(y, eta)
        upper, lower, count = weights * _density(a), weights * _density(b), eta.shape[1]
        cross = -_at_ends(y, eta, upper, lower)
        gaps = np.bincount(y.astype(int), weights * _gap_curvature(a, b), count)[1:-1]
        steps = np.diff(np.eye(count - 1), axis=0)
        corner = steps.T * gaps @ steps - np.diag(cross.sum(axis=0))
        return RowWeights(upper + lower, Border(cross, corner))

    def mean_slopes(self, eta: Floats) -> Floats:
        density, k = _density(_cuts(eta)), np.arange(1, eta.shape[1])
        out = np.zeros((len(eta), *eta.shape[1:] * 2))
        out[:, :, 0] = -np.diff(density)
        out[:, k - 1, k], out[:, k, k] = density[:, k], -density[:, k]
        return out

    def intercepts(self, sample: Sample) -> Floats:
        return self.linear_of(self.shares(sample)[None])[0, 1:] + sample.moments.offset

    def loss_scale(self, sample: Sample) -> LossScale:
        return LossScale((1 - (self.shares(sample) ** 3).sum()) / 3, LOSS_ROUNDING)

    def check_classes(self, classes: Classes) -> None:
        super().check_classes(classes)
        name, levels, _, ordered = classes
        numbers = not any(isinstance(level, str) for level in levels)
        if not (ordered or (numbers and levels == sort_levels(levels))):
            raise InputError(
                f"The ordinal family needs ordered classes, but the response {name} has no order "
                f"({listing(levels)}). Make it an ordered categorical, or write "
                f"ordered({name}, levels=c(...)) with the lowest class first."
            )

    def describe(self, response: str, classes: object) -> str:
        shown = [*map(str, self.labels)]
        shown = shown if len(shown) <= 12 else [*shown[:3], "...", *shown[-3:]]
        return "proportional odds, for " + " < ".join(shown)


@cache
def _loadings(count: int) -> Loadings:
    identity = np.eye(count)
    return Loadings(identity[:, 1:], identity[:, :1])


def _cuts(eta: Floats) -> Floats:
    """Rows x (classes + 1): each threshold less η, between -inf and inf."""
    edge = np.full(len(eta), np.inf)
    return np.column_stack([-edge, eta[:, 1:] - eta[:, :1], edge])


def _ends(y: Floats, eta: Floats) -> tuple[Floats, Floats]:
    """a and b above."""
    rows, k, last = np.arange(len(y)), y.astype(int), eta.shape[1] - 1
    upper = np.where(k < last, eta[rows, np.minimum(k + 1, last)], np.inf)
    return upper - eta[:, 0], np.where(k > 0, eta[rows, k], -np.inf) - eta[:, 0]


def _at_ends(y: Floats, eta: Floats, upper: Floats | float, lower: Floats | float) -> Floats:
    """Rows x thresholds, with these values at the two thresholds of each row's class."""
    out, rows, k = np.zeros((len(y), eta.shape[1] + 1)), np.arange(len(y)), y.astype(int)
    out[rows, k + 1], out[rows, k] = upper, lower
    return out[:, 1:-1]


def _density(x: Floats) -> Floats:
    odds = np.exp(-np.abs(x))
    return odds / (1 + odds) ** 2


def _gap_curvature(a: Floats, b: Floats) -> Floats:
    return np.exp(b - a) / np.expm1(b - a) ** 2

"""Several classes in no order. Class k has the probability exp(η_k) / Σ exp(η).

A column's coefficients sum to zero over the K classes, and θ holds them in an orthonormal basis of
that space. So the penalty is the norm of all K, and no class is a reference.

A row's Hessian is diag(p) - pp' = Σ p_k p_l (e_k - e_l)(e_k - e_l)', over the pairs k < l. So G
takes one Gram product with positive weights for each pair, and nothing cancels.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np
from scipy import linalg

from glfit._data.rows import Table
from glfit._data.sums import Sample
from glfit._data.types import Floats, Index
from glfit._families.base import LOSS_ROUNDING, LossScale, ManyTerms
from glfit._families.classes import ClassFamily
from glfit._families.links import LARGEST_EXPONENT, Logit, Writer
from glfit._families.loadings import Loadings
from glfit._linalg.class_rows import ClassRows
from glfit._linalg.row_hessian import RowWeights
from glfit._runtime.caching import cached_property
from glfit._runtime.errors import InputError, listing

RARE_CLASS = 8  # rows


class Multinomial(ClassFamily):
    """One predictor for each class."""

    name, links, statsmodels_name = "multinomial", (Logit,), "MNLogit"
    most_classes = 100  # each pair of them costs a Gram product

    @property
    def loadings(self) -> Loadings:
        return Loadings(*[_contrasts(len(self.labels))] * 2)

    @property
    def outputs(self) -> list:
        return list(self.labels)

    def mean(self, eta: Floats) -> Floats:
        odds = np.exp(eta - eta.max(axis=1, keepdims=True))
        return odds / odds.sum(axis=1, keepdims=True)

    def mean_sql(self, eta: list[str], sql: Writer) -> list[str]:
        top = sql.extreme(">", eta)
        odds = [sql.exp(f"({each} - {top})") for each in eta]
        return [f"{each} / {sql.real(' + '.join(odds))}" for each in odds]

    def linear_of(self, mean: Floats) -> Floats:
        return np.log(mean)

    def deviance(self, y: Floats, eta: Floats) -> Floats:
        observed = np.arange(len(y)), y.astype(int)
        margins = eta - eta[observed][:, None]
        top = margins.max(axis=1)
        odds = np.exp(margins - top[:, None])
        odds[observed] = np.expm1(-top)  # so that a row that is fitted well keeps its digits
        return 2 * (top + np.log1p(odds.sum(axis=1)))

    def scores(self, y: Floats, eta: Floats) -> Floats:
        return _residuals(y, self.mean(eta))

    def derivatives(self, y: Floats, eta: Floats, weights: Floats) -> tuple[Floats, RowWeights]:
        p = self.mean(eta)
        return _residuals(y, p) * weights[:, None], _ByPairs(weights, p)

    def many_terms(self, y: Floats, weights: Floats, etas: Floats, constants: Floats) -> ManyTerms:
        if not np.ptp(etas) < LARGEST_EXPONENT:
            return super().many_terms(y, weights, etas, constants)
        odds = etas.reshape(len(y), len(self.labels), -1)
        observed = np.arange(len(y)), y.astype(int)
        odds -= odds[observed][:, None]
        np.exp(odds, out=odds)
        odds[observed] = 0
        against = odds.sum(axis=1)
        odds[observed] = -against
        odds *= (-1 / (1 + against))[:, None]
        sums = [2 * weights @ np.log1p(against), weights @ against, ~(against.max(axis=0) < 1)]
        return ManyTerms(etas, np.array(sums))

    def curvatures(self, y: Floats, eta: Floats) -> Floats:
        return self.mean_slopes(eta)

    def mean_slopes(self, eta: Floats) -> Floats:
        p = self.mean(eta)
        return p[:, :, None] * (np.eye(p.shape[1]) - p[:, None, :])

    def intercepts(self, sample: Sample) -> Floats:
        return np.log(self.shares(sample)) @ self.loadings.intercept

    def loss_scale(self, sample: Sample) -> LossScale:
        return LossScale((1 - (self.shares(sample) ** 2).sum()) / self.dimension, LOSS_ROUNDING)

    def check_offset(self) -> None:
        raise InputError(
            "An offset adds the same to every class, and so would change nothing in the "
            "multinomial family. Leave it out, or make it a term."
        )

    def notes(self, rows: Table) -> Iterator[str]:
        counts = rows.frequencies @ self.outcomes(rows.y)
        if rare := [label for label, n in zip(self.labels, counts, strict=True) if n < RARE_CLASS]:
            yield (
                f"Classes with under {RARE_CLASS} rows ({listing(rare)}) say little about their "
                "own coefficients. Merge them, or read those with care."
            )


def _residuals(y: Floats, p: Floats) -> Floats:
    """A row's class gets the sum of the other probabilities, which keeps its digits."""
    residuals, observed = -p, (np.arange(len(y)), y.astype(int))
    residuals[observed] = 0
    residuals[observed] = -residuals.sum(axis=1)
    return residuals


@cache
def _contrasts(count: int) -> Floats:
    """Classes x (classes - 1), orthonormal and orthogonal to the ones."""
    return linalg.helmert(count).T


@cache
def _pairs(count: int) -> tuple[Index, Index, Floats]:
    """The two classes of each pair, and (e_k - e_l)(e_k - e_l)' in the coordinates."""
    first, second = np.triu_indices(count, 1)
    d = _contrasts(count)[first] - _contrasts(count)[second]
    return first, second, d[:, :, None] * d[:, None, :]


class _ByPairs(RowWeights):
    """The rows' Hessians, from their weights and probabilities p."""

    def __init__(self, weights: Floats, p: Floats) -> None:
        super().__init__(weights)
        self._p, self._contrasts, self.m = p, _contrasts(p.shape[1]), p.shape[1] - 1

    def each(self) -> Iterator[Floats]:
        p, (first, second, _) = np.ascontiguousarray(self._p.T), _pairs(self.m + 1)
        return (p[k] * p[j] * self.weights for k, j in zip(first, second, strict=True))

    @property
    def sizes(self) -> Floats:
        return (self._p * (1 - self._p) * self.weights[:, None]).ravel()

    @property
    def mixing(self) -> Floats:
        return _pairs(self.m + 1)[2]

    def times(self, moves: Floats) -> Floats:
        p, moves = self._p[:, None], np.tensordot(moves, self._contrasts, (1, 1))
        pushed = p * (moves - (p * moves).sum(axis=2, keepdims=True)) * self.weights[:, None, None]
        return np.tensordot(pushed, self._contrasts, 1).transpose(0, 2, 1)

    @cached_property
    def roots(self) -> Floats:
        p, contrasts = self._p, self._contrasts
        return np.sqrt(p * self.weights[:, None])[:, :, None] * (
            contrasts - (p @ contrasts)[:, None]
        )

    def of_classes(self, Z: Floats) -> ClassRows:
        return ClassRows(Z, self.roots, self.weights, self._p)

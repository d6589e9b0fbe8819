"""Where each response lies in a distribution with its fitted mean and variance.

Both tails are worked out, since one less the other would lose the outliers to rounding.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from glfit._data.types import TINY, Floats

WHOLE = 1e-3  # the farthest from a whole number that a count may be, after rounding in a file
AS_POISSON = 1e-7  # the most by which the variance over the mean may differ from 1
MOST_CORRELATION = 0.99  # between the trials of a row; at 1 they would all agree
MOST_SUMMED = 200  # terms of a beta-binomial tail; beyond that its beta limit is close
SUM_ROUNDING = 1e-12  # a tail that is one less a sum is unknown below this


class Tails(NamedTuple):
    """By row: P(Y < y) and P(Y > y). What is left is the chance of y itself."""

    below: Floats
    above: Floats
    distribution: str


def are_whole(values: Floats) -> bool:
    """Whether these are counts. Tiny amounts are not, though they are near 0."""
    nearest = values.round()
    return bool((np.abs(values - nearest) <= WHOLE * (nearest != 0)).all())


def normal(y: Floats, mean: Floats, variance: Floats) -> Tails:
    z = (y - mean) / np.sqrt(variance)
    return Tails(special.ndtr(z), special.ndtr(-z), "normal")


def gamma(y: Floats, mean: Floats, variance: Floats) -> Tails:
    """A 0 stands for any amount below the least that was seen."""
    shape, rate = mean**2 / variance, mean / variance
    top = np.maximum(y, y[y > 0].min(initial=np.inf))
    return Tails(special.gammainc(shape, rate * y), special.gammaincc(shape, rate * top), "gamma")


def beta(y: Floats, mean: Floats, variance: Floats) -> Tails:
    """A 0 or a 1 stands for any share beyond the others that were seen."""
    size = 1 / np.minimum(variance / np.maximum(mean * (1 - mean), TINY), MOST_CORRELATION) - 1
    a, b, inner = size * mean, size * (1 - mean), y[(y > 0) & (y < 1)]
    bottom, top = np.minimum(y, inner.max(initial=0)), np.maximum(y, inner.min(initial=1))
    return Tails(special.betainc(a, b, bottom), special.betainc(b, a, 1 - top), "beta")


def counts(k: Floats, mean: Floats, variance: Floats) -> Tails:
    """Binomial, Poisson or negative binomial, as the variance is below, at or above the mean."""
    excess = variance / np.maximum(mean, TINY) - 1
    over, under = excess > AS_POISSON, excess < -AS_POISSON
    below, above = special.gammaincc(k, mean), special.gammainc(k + 1, mean)

    observed, size, ratio = k[over], mean[over] / excess[over], 1 + excess[over]
    below[over] = special.betainc(size, observed, 1 / ratio)
    above[over] = special.betainc(observed + 1, size, excess[over] / ratio)

    observed, chance = k[under], -excess[under]
    left = mean[under] / chance - observed  # trials, which need not be whole
    below[under] = np.where(left > -1, special.betainc(left + 1, observed, 1 - chance), 1)
    above[under] = np.where(left > 0, special.betainc(observed + 1, left, chance), 0)
    name = "negative binomial" if over.any() else "binomial" if under.any() else "Poisson"
    return Tails(np.where(k > 0, below, 0), above, name)


def successes(k: Floats, trials: Floats, chance: Floats, dispersion: float) -> Tails:
    """Binomial, or beta-binomial if overdispersed. One trial has no room for a dispersion."""
    flip = chance > 0.5  # the rarer outcome is counted, as its chance has all its digits
    k, chance = np.where(flip, trials - k, k), np.maximum(np.minimum(chance, 1 - chance), TINY)
    mean, several = trials * chance, trials > 1
    below, above, _ = counts(
        k, mean, mean * (1 - chance) * np.where(several, min(dispersion, 1), 1)
    )
    if (over := several & (dispersion > 1 + AS_POISSON)).any():
        correlation = np.minimum((dispersion - 1) / (trials[over] - 1), MOST_CORRELATION)
        a, b = (1 / correlation - 1) * np.array([chance[over], 1 - chance[over]])
        below[over], above[over] = _beta_binomial(k[over], trials[over], a, b)
    name = "beta-binomial" if over.any() else "binomial"
    return Tails(np.where(flip, above, below), np.where(flip, below, above), name)


def _beta_binomial(k: Floats, n: Floats, a: Floats, b: Floats) -> tuple[Floats, Floats]:
    flip = k > n / 2  # the shorter tail is summed
    k, a, b = np.where(flip, n - k, k), np.where(flip, b, a), np.where(flip, a, b)
    size = n * (a + b + 1) / (a + b + n) - 1  # of the beta with the same mean and variance
    shapes = size * a / (a + b), size * b / (a + b)
    below = special.betainc(*shapes, np.maximum(k - 0.5, 0) / n)
    above = special.betainc(*shapes[::-1], 1 - (k + 0.5) / n)

    rows, total = np.flatnonzero(k <= MOST_SUMMED), np.zeros(len(k))
    log_mass = special.betaln(a, b + n) - special.betaln(a, b)
    for j in range(MOST_SUMMED + 1):
        below[rows] = total[rows]
        total[rows] += np.exp(log_mass[rows])
        above[rows] = np.where(total[rows] < 1 - SUM_ROUNDING, 1 - total[rows], 0)
        rows = rows[k[rows] > j]
        left = n[rows] - j
        log_mass[rows] += np.log(left * (a[rows] + j) / ((j + 1) * (b[rows] + left - 1)))
    return np.where(flip, above, below), np.where(flip, below, above)

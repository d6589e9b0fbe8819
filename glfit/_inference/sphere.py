"""The tail of ‖a ∘ u + c‖², where u is the first k coordinates of a uniform point on a sphere.

Write u = r d, with a unit vector d. The two are independent, and r² is Beta(k/2, (m - k)/2) on a
sphere in m dimensions. Along one direction d the statistic is a quadratic in r, so its tail is a
difference of Beta probabilities. The answer is the average of that over all directions.

A small p-value comes from a few directions, which an even spread would miss. So the directions are
those of a normal vector whose covariance is stretched towards the likeliest way of reaching the
observed value, and are weighted back. The points are fixed, so the result never varies.
"""

import numpy as np
from scipy import special

from glfit._data.types import TINY, Floats, Index

DIRECTIONS = 2**12  # each with its opposite; the tail is then right to about 1%, however small
FEWER_FROM, FEWER = 500, 2**10  # dimensions from which memory matters more than the last digit
SAME_LENGTH = 1e-7  # axes this close count as equal, so that their rotation cannot matter
NEAR_POLE = 1 - 1e-9  # of the tilt at which the stretch is infinite
BISECTIONS = 24  # any tilt gives the right answer, and a good one gives it with less error
# Multiples of their roots spread evenly over the leading axes, which matter most.
PRIMES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37)


def sphere_tail(a: Floats, c: Floats, counts: Index, m: float, observed: float) -> float:
    """P(‖a ∘ u + c‖² ≥ observed), where each entry of `a` stands for `counts` equal ones."""
    a, c, counts = _merged(a, c, counts)
    k, excess = int(counts.sum()), float(observed - c @ c)
    if len(a) == 1:  # only two directions
        return float(np.mean(_radial_tail(a**2, np.array([1, -1]) * a * c, excess, k, m)))
    variance, mean = _tilt(a, c, counts, m, observed)
    z = _normals(counts)
    points = z[:, 1:] * np.sqrt(variance) + z[:, :1] * mean
    points /= np.linalg.norm(points, axis=1)[:, None]
    # The density of those directions over the uniform one, for the covariance D + μμ'.
    stretch = 1 + mean @ (mean / variance)
    distance = points**2 @ (1 / variance) - (points @ (mean / variance)) ** 2 / stretch
    weights = np.exp((counts @ np.log(variance) + np.log(stretch) + k * np.log(distance)) / 2)
    square, cross = points**2 @ a**2, points @ (a * c)
    tails = sum(_radial_tail(square, sign * cross, excess, k, m) for sign in (1, -1)) / 2
    return float(np.clip(np.mean(weights * tails), 0, 1))


def _merged(a: Floats, c: Floats, counts: Index) -> tuple[Floats, Floats, Index]:
    """Each set of equal axes as one axis along its part of c, and one entry for all the others."""
    order = np.argsort(-a)
    a, c, counts = a[order], c[order], counts[order]
    starts = np.flatnonzero(np.append(True, -np.diff(a) > SAME_LENGTH * a[:-1]))
    norms, others = np.sqrt(np.add.reduceat(c**2, starts)), np.add.reduceat(counts, starts) - 1
    more = others > 0
    return (
        np.append(a[starts], a[starts][more]),
        np.append(norms, np.zeros(more.sum())),
        np.append(np.ones(len(starts), int), others[more]),
    )


def _tilt(a: Floats, c: Floats, counts: Index, m: float, observed: float) -> tuple[Floats, Floats]:
    """The variances and means of u, when tilted so that the mean statistic is `observed`."""
    top = a.max() ** 2

    def moments(tilt: float) -> tuple[Floats, Floats]:
        stretch = 1 / (1 - tilt * a**2 / top)
        mean = tilt * a * c / top * stretch
        left = max(1 - mean @ mean, 1 - NEAR_POLE)  # of the sphere's squared radius
        return stretch * left / (counts @ stretch + m - counts.sum()), mean

    def shortfall(tilt: float) -> float:
        variance, mean = moments(tilt)
        return float(observed - counts @ (a**2 * variance) - ((a * mean + c) ** 2).sum())

    if shortfall(0) <= 0:
        return moments(0)
    low, high = 0.0, NEAR_POLE
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if shortfall(middle) > 0 else (low, middle)
    return moments(low)


def _normals(counts: Index) -> Floats:
    """Points x (1 + axes): a normal for each single axis, and the norm of several for the rest."""
    count = DIRECTIONS if len(counts) < FEWER_FROM else FEWER
    uniform = np.random.default_rng(0).random((count, len(counts) + 1))
    steps = np.sqrt(PRIMES[: len(counts) + 1])
    uniform[:, : len(steps)] = np.outer(np.arange(count) + 0.5, steps) % 1
    z, several = special.ndtri(uniform), np.flatnonzero(np.append(1, counts) > 1)
    z[:, several] = np.sqrt(special.chdtri(counts[several - 1], uniform[:, several]))
    return z


def _radial_tail(square: Floats, cross: Floats, excess: float, k: int, m: float) -> Floats:
    """By direction, P(square r² + 2 cross r ≥ excess)."""
    root = np.sqrt(np.maximum(cross**2 + square * excess, 0))
    # The two roots, each in the form that does not cancel.
    far = -(cross + np.copysign(root, cross))
    ends = np.sort([far / square, -excess / np.where(far == 0, TINY, far)], axis=0)
    low, high = np.clip(ends, 0, 1) ** 2
    tail = special.betainc(k / 2, (m - k) / 2, low) + special.betainc((m - k) / 2, k / 2, 1 - high)
    return np.where(root > 0, tail, 1.0)

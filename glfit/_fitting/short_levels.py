"""Leaving out a row whose random level has few others, where one Newton step is far off.

Take a level with the outcomes 0, 0, 0 and 1. Without the 1, its effect falls until the penalty
stops it. Newton's step δ stops much sooner, since it assumes that the other rows resist as much all
the way as they do at the start.

So the step is stretched to t δ. Let a be the variance of the row's η given the other rows, and v
its variance under the penalty alone. Then the share q = 1 - a/v of the resistance comes from the
other rows. Take those to be like this row, with responses at their means, so that they resist with
the force g(t) = -δ' E score(η + t δ). The forces balance where

    q g(t) / g'(0) + (1 - q) t = 1.

That is exact for counts, and for any rows that have the same η.
"""

import numpy as np

from glfit._data.types import TINY, Floats
from glfit._families import RowFamily

SHORT = 0.02  # a step in η over which the curvature hardly changes
LONGEST = 30.0  # times Newton's step, for a level that no penalty holds
MAX_STEPS, SETTLED = 30, 1e-4  # of Newton's method for t; what is left after a step is its square


def stretched(family: RowFamily, y: Floats, eta: Floats, step: Floats, prior: Floats) -> Floats:
    """`step` is Newton's, and `prior` is v times the row's weight."""
    length = np.sqrt(_dots(step, step))
    rows = np.flatnonzero((length > SHORT) & (prior > 0))
    eta, newton = eta[rows], step[rows]
    pull = np.abs(_dots(newton, family.scores(y[rows], eta)))
    q = np.clip(1 - length[rows] ** 2 / np.maximum(pull * prior[rows], TINY), 0, 1)
    q_over_start = q / np.maximum(_force(family, eta, newton, 0 * q)[1], TINY)
    t, low, high = np.ones(len(q)), np.zeros(len(q)), 1 / np.maximum(1 - q, 1 / LONGEST)
    left = np.flatnonzero(q > 0)
    for _ in range(MAX_STEPS):
        if not len(left):
            break
        now, share, rest = t[left], q_over_start[left], 1 - q[left]
        force, stiffness = _force(family, eta[left], newton[left], now)
        excess = share * force + rest * now - 1
        low[left], high[left] = np.where(excess < 0, [now, high[left]], [low[left], now])
        trial = now - excess / (share * stiffness + rest)
        inside = (trial >= low[left]) & (trial <= high[left])
        t[left] = np.where(inside, trial, (low[left] + high[left]) / 2)
        left = left[np.abs(t[left] - now) > SETTLED * now]
    step = step.copy()
    step[rows] = (newton.T * t).T
    return step


def _force(family: RowFamily, eta: Floats, step: Floats, t: Floats) -> tuple[Floats, Floats]:
    """g(t) and g'(t)."""
    score, curvature = family.expected_derivatives(eta, eta + (step.T * t).T)
    by_predictor = step.reshape(curvature.shape[:2])
    return -_dots(step, score), np.einsum("ik,ikl,il->i", by_predictor, curvature, by_predictor)


def _dots(a: Floats, b: Floats) -> Floats:
    """By row, for arrays in the shape of η."""
    return (a * b).sum(axis=tuple(range(1, a.ndim)))

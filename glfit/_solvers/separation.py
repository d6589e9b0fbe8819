"""Separation by the free terms, which no penalty holds back.

Along a separating direction the loss falls for ever and its curvature vanishes, so H is singular
at every λ. The rows concerned are already fitted to rounding, and the other rows do not feel that
direction at all. A quadratic that pins it where the null fit stopped therefore changes no fitted
value, and makes H regular again.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from glfit._data.types import Floats, Index
from glfit._linalg.groups import Groups
from glfit._linalg.hessian import Hessian
from glfit._losses.base import Iterate, Loss
from glfit._solvers.ridge_fit import unpenalised
from glfit._solvers.solution import Solution

FLAT = 1e-6  # share of its first curvature below which a direction counts as separating
ROUNDING = 1e-14  # of the loss before the separated rows were fitted


class _PinnedHessian(Hessian):
    """G + P'P, where P has one row for each pinned direction."""

    def __init__(self, inner: Hessian, pins: Floats) -> None:
        self._inner, self._pins, self.rows = inner, pins, inner.rows + len(pins)

    def block(self, left: Index, right: Index) -> Floats:
        return self._inner.block(left, right) + self._pins[:, left].T @ self._pins[:, right]

    def times(self, x: Floats) -> Floats:
        return self._inner.times(x) + self._pins.T @ (self._pins @ x)

    def columns(self, index: Index) -> Floats:
        return np.asfortranarray(np.vstack([self._inner.columns(index), self._pins[:, index]]))


class _PinnedLoss(Loss):
    """The loss plus ‖P (θ - anchor)‖² / 2."""

    def __init__(self, inner: Loss, pins: Floats, anchor: Floats, rounding: float) -> None:
        self._inner, self._pins, self._anchor = inner, pins, anchor
        self.traits = inner.traits._replace(rounding=max(inner.traits.rounding, rounding))

    def at(self, theta: Floats) -> Iterate:
        point, drift = self._inner.at(theta), self._pins @ (theta - self._anchor)
        return point._replace(
            scores=point.scores - self._pins.T @ drift,
            loss=point.loss + float(drift @ drift) / 2,
            hessian=_PinnedHessian(point.hessian, self._pins),
        )

    def information(self, theta: Floats, source: Floats) -> Hessian:
        return _PinnedHessian(self._inner.information(theta, source), self._pins)


def pin(loss: Loss, groups: Groups, start: Iterate, null: Solution) -> tuple[Loss, Solution]:
    """The loss with the null fit's separating directions pinned, and the null fit under it."""
    index = null.index
    before = start.hessian.block(index, index)
    kept, directions = linalg.eigh(null.point.hessian.block(index, index), before)
    pins = np.zeros((np.count_nonzero(kept < FLAT), len(start.theta)))
    pins[:, index] = directions[:, kept < FLAT].T @ before
    pinned = _PinnedLoss(loss, pins, null.point.theta, ROUNDING * start.loss)
    fit = unpenalised(pinned, groups, index, pinned.at(null.point.theta))
    return pinned, replace(fit, diverged=True)

"""Hessians at many θ from a few Gram products.

G = X' diag(w) X is linear in the row weights w. Along a path those change smoothly, so each w is
close to a blend Σ c_k w_k of a few *anchors*, and then G is as close to Σ c_k G_k. The c_k are
found by least squares on a *sketch*, a few thousand of the rows, so a blend costs no pass.

Nothing here knows where weights come from. So an anchor from an early guess at θ stays useful, and
Fisher's information is blended from the same anchors as the Hessian.
"""

from typing import NamedTuple

import numpy as np

from glfit._data.types import TINY, Floats
from glfit._linalg import algebra

MOST_ANCHORS = 64
MOST_BYTES = 3.2e8  # in all anchors together
DEPENDENT = 1e-9  # a new anchor nearer than this to the others' span would blend their rounding


class Choice(NamedTuple):
    """A target that would make a good anchor."""

    target: int
    error: float  # of its blend, from the anchors and the choices before it


class Anchors:
    """Gram matrices, each as a vector of `size` entries, with their weights on the sketch.

    An error in a weight is relative to that weight plus its `floor`. Entries may be kept in
    `single` precision, which halves the time to read them.
    """

    def __init__(self, floor: Floats, size: int, single: bool) -> None:
        self._floor = floor + TINY
        kind = np.dtype(np.float32 if single else float)
        self._entries = np.empty(
            (int(min(MOST_ANCHORS, MOST_BYTES / kind.itemsize / size)), size), kind
        )
        # A QR factorisation of the anchors' weights, each divided by `_floor`: Q is `_axes`' and R
        # is `_triangle`.
        self._axes = np.empty((0, len(floor)))
        self._triangle = np.zeros((len(self._entries),) * 2)

    def __len__(self) -> int:
        return len(self._axes)

    @property
    def room(self) -> int:
        return len(self._entries) - len(self)

    def add(self, weights: Floats, entries: Floats) -> None:
        """Keep an anchor, unless it is not finite, adds nothing, or finds no room."""
        k, rest = len(self), weights / self._floor
        if not self.room or not np.isfinite(rest @ rest + entries.sum()):
            return
        size, along = np.linalg.norm(rest), np.zeros(k)
        for _ in range(2):  # once leaves rounding that is large beside a small remainder
            along += (part := self._axes @ rest)
            rest = rest - part @ self._axes
        if (new := np.linalg.norm(rest)) > DEPENDENT * size:
            self._triangle[: k + 1, k] = *along, new
            self._entries[k], self._axes = entries, np.vstack([self._axes, rest / new])

    def clear(self) -> None:
        """Make room: only the first anchor stays."""
        self._axes = self._axes[:1]

    def blend(self, weightings: Floats, rough: bool = False) -> Floats:
        """The entries under each row of weights, from the blend with the least relative errors.

        If they may be `rough`, all errors are relative to the typical weights, which saves solves.
        """
        k, along, targets = len(self), [], weightings / self._floor
        for part in [targets] if rough else targets[:, None]:
            size = np.exp(np.log1p(part).mean(axis=0)) if rough else part[0] + 1
            scaled = self._axes / size
            normal = algebra.cholesky(algebra.gram_of(scaled.T))
            along += [*algebra.solve(normal, scaled @ (part / size).T).T]
        shares = np.linalg.solve(self._triangle[:k, :k], np.array(along).T)
        return shares.T.astype(self._entries.dtype) @ self._entries[:k]

    def runs(self, weightings: Floats, tol: float) -> list[Floats]:
        """The weightings, split into runs whose members are within `tol` of their first."""
        starts = [0]
        for k, weights in enumerate(weightings):
            errors = (weights - weightings[starts[-1]]) / (weights + self._floor)
            if k and not errors @ errors <= tol**2 * len(errors):
                starts.append(k)
        return np.split(weightings, starts[1:])

    def choose(
        self, targets: Floats, tol: Floats | float, extra: int = 0, most: int = MOST_ANCHORS
    ) -> list[Choice]:
        """The targets (targets x sketch) to anchor so that all are within `tol`, and `extra` more.

        Each choice is the one that is worst served so far, as in a QR factorisation with pivots.
        Errors are root mean squares of relative errors, over `tol`.
        """
        targets = targets / self._floor
        usable = np.isfinite(algebra.column_squares(targets.T))
        targets[~usable] = 0
        scale = np.exp(np.log1p(targets).mean(axis=0))
        axes = np.linalg.qr((self._axes / scale).T)[0]
        rest, relative = targets / scale, scale / (targets + 1)
        rest -= rest @ axes @ axes.T
        chosen: list[Choice] = []
        while len(chosen) < min(self.room, len(targets), most):
            errors = np.sqrt(algebra.column_squares((rest * relative).T) / len(scale)) / tol
            worst = int(errors.argmax())
            extra -= int(errors[worst] <= 1)
            if extra < 0 or not errors[worst]:
                break
            chosen.append(Choice(worst, float(errors[worst])))
            axis = rest[worst] / np.linalg.norm(rest[worst])
            rest -= np.outer(rest @ axis, axis)
            rest[worst] = 0
        return chosen

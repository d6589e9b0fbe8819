"""A loss on many rows at many θ in one pass, with Hessians that are blended from a few products."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.linalg import lapack

from glfit._data.rows import Matrix
from glfit._data.types import TINY, Floats
from glfit._linalg.blend import Anchors
from glfit._linalg.hessian import Hessian
from glfit._losses.base import Iterate
from glfit._losses.tall import TallLoss, Weighting
from glfit._runtime.caching import cached_property

MOST_BLENDED, BLENDED_NUMBERS = 16, 1.2e7  # Hessians at once, and the numbers in them
WELL_CONDITIONED = 1e-3  # the least eigenvalue of the correlations that allows single precision
SINGLE_FROM = 60  # dense columns, from which that nearly halves the cost of a product
PASS_NUMBERS = 8e6  # in the Gram products of one pass; more products take more passes
REMEMBERED = 300  # sketched weightings
MOST_NEW = 4  # anchors in a round
FIRST_ACCURACY = 0.1  # of the weights at the start; blends that are finer than this lie close
LIGHT = 0.03  # share of its first weight below which a row's relative error no longer matters
JUMPY = 10  # times the mean weight, for the same where weights jump, as only their average matters


class BlendedLoss:
    """A `BatchLoss`. `first` is any point with a known Hessian."""

    def __init__(self, exact: TallLoss, first: Iterate) -> None:
        self._exact, self._first, self.traits, self._form = exact, first, exact.traits, exact.form
        self._sketched: dict[int, Floats] = {}

    @cached_property
    def anchors(self) -> Anchors:
        first = [Weighting(self._first.theta)]
        weights = self.sketched(first)
        floor = LIGHT * weights[0]
        if not self._exact.family.smooth_weights:
            floor = np.full(len(floor), JUMPY * self.traits.curvature)
        anchors = Anchors(floor, self._form.size, self._form.may_be_single)
        if plain := self._exact.plain():
            anchors.add(*plain)
        if not plain or anchors.choose(weights, FIRST_ACCURACY):
            anchors.add(weights[0], self._pass([], first, False)[1][0])
        return anchors

    def sketched(self, weightings: Sequence[Weighting]) -> Floats:
        """The latest are remembered, as a point is asked about until the next step replaces it."""
        keys, known = [weighting.key for weighting in weightings], self._sketched
        if new := {k: w for k, w in zip(keys, weightings, strict=True) if k not in known}:
            known.update(zip(new, self._exact.sketched([*new.values()]), strict=True))
        found = np.array([known[key] for key in keys])
        for key in list(known)[:-REMEMBERED]:
            del known[key]
        return found

    @cached_property
    def unit(self) -> Floats | None:
        """What scales each column to a mean square of 1, if single precision is enough for them.

        Its rounding, about 1e-7 before it averages out, is magnified by the least eigenvalue.
        """
        gram, X = self._exact.data.sample.moments.gram, self._exact.sketch
        if not isinstance(X, Matrix) or X.sparse is not None or len(gram) < SINGLE_FROM:
            return None
        unit = 1 / np.sqrt(np.maximum(gram.diagonal(), TINY))
        lowered = gram * unit * unit[:, None] - WELL_CONDITIONED * np.eye(len(gram))
        return None if lapack.dpotrf(lowered)[1] else unit

    def moves(self, steps: Floats) -> Floats:
        exact, family = self._exact, self._exact.family
        change = exact.sketch.times(np.hstack([*exact.coefficients([*steps])]))
        unit = family.link.unit(exact.data.sample.moments.mean) / (family.robust_sigma or 1)
        return change.reshape(-1, len(steps)).T * unit

    def hessians(
        self, thetas: Sequence[Floats], accuracy: float, shares: Floats | None = None
    ) -> Iterator[Hessian]:
        weights = self.sketched([Weighting(theta) for theta in thetas])
        weights = weights if shares is None else shares @ weights
        runs = self.anchors.runs(weights, accuracy)
        means = np.array([run.mean(axis=0) for run in runs])
        for run, hessian in zip(runs, self._blends(means, accuracy < FIRST_ACCURACY), strict=True):
            yield from [hessian] * len(run)

    def blends(self, weightings: Sequence[Weighting]) -> Iterator[Hessian]:
        return self._blends(self.sketched(weightings), False)

    def _blends(self, weights: Floats, rough: bool) -> Iterator[Hessian]:
        """Several are blended at once, since reading the anchors is what takes the time."""
        size = int(np.clip(BLENDED_NUMBERS // self._form.size, 1, MOST_BLENDED))
        for start in range(0, len(weights), size):
            entries = self.anchors.blend(weights[start : start + size], rough)
            yield from map(self._form.hessian, entries)

    def summed(self, weightings: Sequence[Weighting], keep: bool) -> Iterator[Hessian]:
        """Hessians that are summed over the rows. To `keep` them makes them anchors."""
        for start in range(0, len(weightings), self._per_pass):
            part = weightings[start : start + self._per_pass]
            yield from map(self._form.hessian, self._pass([], part, keep)[1])

    def at_each(self, thetas: Floats, accuracy: float) -> list[Iterate]:
        """The points' own Hessians are exact, and cost a pass each if they are ever used."""
        points = [*thetas]
        weightings = [Weighting(theta) for theta in points]
        chosen = self.anchors.choose(self.sketched(weightings), accuracy, most=MOST_NEW)
        new = [weightings[choice.target] for choice in chosen[: self._per_pass]]
        return self._pass(points, new, True)[0]

    def _pass(
        self, thetas: Sequence[Floats], weightings: Sequence[Weighting], keep: bool
    ) -> tuple[list[Iterate], list[Floats]]:
        with np.errstate(all="ignore"):  # a trial step may overflow; its loss is then not finite
            points, entries = self._exact.at_each(thetas, weightings, self.unit)
            if keep and weightings:
                for weights, each in zip(self.sketched(weightings), entries, strict=True):
                    self.anchors.add(weights, each)
        return points, entries

    @property
    def _per_pass(self) -> int:
        return int(np.clip(PASS_NUMBERS // self._form.size, 1, MOST_BLENDED))

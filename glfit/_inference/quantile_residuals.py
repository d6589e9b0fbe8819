"""Randomized quantile residuals (Dunn and Smyth, 1996): standard normal if the model is right."""

from typing import NamedTuple

import numpy as np
from scipy import special

from glfit._data.types import TINY, Floats
from glfit._families import GlmFamily
from glfit._families.distributions import SUM_ROUNDING, Tails


class Variation(NamedTuple):
    """How the responses vary about their means: as φ V(μ) / precision."""

    precisions: Floats
    dispersion: float
    weights_count_rows: bool = False  # so the weights are not those precisions


def variation(family: GlmFamily, y: Floats, weights: Floats, dispersion: float) -> Variation:
    """Weights are trials, exposures or precisions, unless the responses show that they are not."""
    dispersion = float(dispersion) or 1.0  # an exact fit has none
    if family.estimated and not family.dispersed:  # its own parameter was fitted to the spread
        dispersion = 1.0
    if (weights == 1).all() or not family.weights_count_rows(y):
        return Variation(weights, dispersion)
    if family.dispersed or dispersion != 1:  # an estimate has the size of the weights in it
        dispersion = max(dispersion / weights.mean(), 0 if family.dispersed else 1)
    return Variation(np.ones(len(y)), float(dispersion), True)


def normal_scores(tails: Tails, rng: np.random.Generator) -> Floats:
    """A point drawn within each response's step of its distribution function, as a normal quantile.

    It is infinite where a tail is beyond the reach of floating point.
    """
    below, above, _ = tails
    step, share = 1 - below - above, rng.uniform(size=len(below))
    # Far out in a tail the step is lost to rounding.
    step = np.where(step > SUM_ROUNDING, step, 0)
    lower, upper = below + share * step, above + (1 - share) * step
    return np.where(lower < upper, special.ndtri(lower), -special.ndtri(upper))


def quantile_residuals(
    family: GlmFamily, y: Floats, eta: Floats, spread: Variation, rng: np.random.Generator
) -> tuple[Floats, str]:
    """The residuals, and the name of the distribution that they assume."""
    with np.errstate(all="ignore"):
        tails = family.tails(y, eta, spread.precisions, spread.dispersion)
        scores = normal_scores(tails, rng)
        # The deviance residual stands in for those that are too far out.
        squares = spread.precisions * family.deviance(y, eta) / max(spread.dispersion, TINY)
        far = np.sign(y - family.mean(eta)) * np.sqrt(np.maximum(squares, 0))
    return np.where(np.isfinite(scores), scores, far), tails.distribution


def ordinal_residuals(y: Floats, chances: Floats, rng: np.random.Generator) -> Floats:
    """Quantile residuals of ordered classes, from rows x their probabilities."""
    place = np.arange(chances.shape[1]) - y[:, None]
    below, above = (
        np.maximum((chances * side).sum(axis=1), TINY) for side in (place < 0, place > 0)
    )
    return normal_scores(Tails(below, above, "ordinal"), rng)

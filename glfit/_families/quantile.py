"""The check loss, smoothed by a Gaussian kernel (He, Pan, Tan and Zhou, 2023).

It is multiplied by σ, so that it has the units of a square, as the other losses of a number do.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from glfit._data.rows import Table
from glfit._data.sums import Sample
from glfit._data.types import Floats
from glfit._families.glm import Slopes
from glfit._families.huber import Huber
from glfit._families.robust import LEAST_CURVATURE, RobustFamily, weighted_quantile
from glfit._runtime.errors import number, warn

LEAST_WIDTH = 0.02  # in σ
TIES, LARGE_MASS = 0.05, 0.2  # shares of tied rows: to narrow the kernel, and to warn
FEWEST_BEYOND = 2  # rows beyond the quantile for each dof, below which there is a note
FAR = 8.5  # bandwidths, beyond which the kernel is below rounding


@dataclass(frozen=True)
class Quantile(RobustFamily):
    level: float = 0.5
    bandwidth: float = 1.0

    name, spread_matters = "quantile", True

    def with_quantile(self, quantile: object) -> Self:
        return replace(self, level=float(number("quantile", quantile, 0, 1, "()")))

    @property
    def pilot(self) -> RobustFamily:
        return Huber.make(self.link, 0)

    def constant(self, y: Floats, weights: Floats) -> float:
        return weighted_quantile(y, weights, self.level)

    def with_residuals(self, residuals: Floats, rows: Table, nobs: int, dof: float) -> Self:
        variance, weights = self.level * (1 - self.level), rows.weights
        # conquer's rule has the square root. A wider kernel moves a fit in the tails outward, which
        # makes up for the rows that pull it inward.
        width = max(variance**0.25 * ((dof + np.log(nobs)) / nobs) ** 0.4, LEAST_WIDTH)
        # Within a mass of ties the smoothing moves the fit by a share of the bandwidth.
        tied = self._ties(rows)[1]
        width *= max(1 - tied, LEAST_WIDTH**0.5) ** 2 if tied > TIES else 1
        # The density at the quantile, from the distance between two others (Siddiqui, 1960).
        step = min(variance**0.5 * nobs ** (-1 / 3), variance / 2)
        low, high = (weighted_quantile(residuals, weights, self.level + s) for s in (-step, step))
        slope = 2 * step * self.sigma / max(high - low, 2 * step * width * self.sigma)
        noise = self.sigma**2 * variance / slope * weights.sum() / nobs
        return replace(self, bandwidth=float(width * self.sigma), slope=slope, noise=float(noise))

    def _ties(self, rows: Table) -> tuple[float, float]:
        """The response's own quantile, and the share of the rows that have that value."""
        value = self.constant(rows.y, rows.weights)
        return value, float(np.average(rows.y == value, weights=rows.weights))

    def _smoothed(self, residuals: Floats) -> tuple[Floats, Floats]:
        """ψ and the kernel. Most rows are so far from the fit that smoothing leaves them alone."""
        score, kernel = self.level - (residuals < 0), np.zeros(residuals.shape)
        near = np.flatnonzero(np.abs(residuals) < FAR * self.bandwidth)
        z = residuals.take(near) / self.bandwidth
        score.put(near, self.level - special.ndtr(-z))
        kernel.put(near, np.exp(-z * z / 2) / np.sqrt(2 * np.pi))
        return self.sigma * score, kernel

    def terms(self, residuals: Floats) -> tuple[Floats, Floats]:
        score, kernel = self._smoothed(residuals)
        return 2 * (self.sigma * self.bandwidth * kernel + residuals * score), score

    def slopes(self, y: Floats, eta: Floats) -> Slopes:
        score, kernel = self._smoothed(y - eta)
        return Slopes(score, kernel * (self.sigma / self.bandwidth) + LEAST_CURVATURE)

    def effective_rows(self, sample: Sample, dispersion: float) -> float:
        return 4 * self.level * (1 - self.level) * sample.moments.n

    def notes(self, rows: Table) -> Iterator[str]:
        value, tied = self._ties(rows)
        if tied > LARGE_MASS:
            message = (
                f"The response is {value:g} in {tied:.0%} of the rows, and its {self.level:g} "
                f"quantile lies among them. Read fits within {2 * self.bandwidth:.2g} of that "
                "value as equal to it. A term may be selected, or have a small p-value, only "
                "because it changes the share of those rows."
            )
            warn(message)
            yield message

    def notes_on_size(self, dof: float, nobs: int) -> Iterator[str]:
        beyond = min(self.level, 1 - self.level) * nobs
        if beyond < FEWEST_BEYOND * dof:
            yield (
                f"Only about {beyond:.3g} rows lie beyond the {self.level:g} quantile, for a fit "
                f"of {dof:.3g} dof. A larger share of new rows may lie beyond it; check that with "
                "evaluate()."
            )

    def own_scores(self, y: Floats, mean: Floats) -> dict[str, Floats]:
        return {"pinball": (y - mean) * (self.level - (y < mean)), "below": 1.0 * (y < mean)}

    def calibrated(self, y: Floats, mean: Floats) -> tuple[Floats, Floats]:
        return 1.0 * (y < mean), np.full(len(y), self.level)

    def describe(self, response: str, classes: object) -> str:
        return f"the {self.level:g} quantile, with the bandwidth {self.bandwidth:.3g}"

"""Amounts that may be zero, with variance φ μ^p. The family's parameter is the power p."""

import numpy as np
from scipy import special

from glfit._data.types import Floats
from glfit._families.base import Estimable, Family
from glfit._families.distributions import Tails
from glfit._families.gamma import Gamma, log_density_at_mean
from glfit._families.glm import GlmFamily, Slopes
from glfit._families.links import Link, Log
from glfit._families.poisson import QuasiPoisson
from glfit._runtime.errors import InputError

TERMS_EACH_SIDE = 20  # of the series' peak: over 8 standard deviations
STEPS_PER_DEVIATION = 1.2  # a bell curve summed at such steps is off by under 1e-12
SADDLEPOINT_FROM = 1e4  # standard deviations of the count, at which that formula is off by 1e-8
TAIL_DEVIATIONS = 7  # of the Poisson count, on each side of the peak of a tail's series


class Tweedie(GlmFamily):
    """A sum of a Poisson number of gamma amounts."""

    name, statsmodels_name, parameter_name = "tweedie", "Tweedie", "var_power"
    links, dispersed = (Log,), True
    estimable = Estimable(
        1.01,
        1.99,
        1.5,
        "The estimated power is at the end of its range. Near 1 try family='quasipoisson', and "
        "near 2 family='gamma'.",
    )

    @classmethod
    def make(cls, link: Link, parameter: float) -> Family:
        if not 1 <= parameter <= 2:
            raise InputError(
                f"Tweedie with var_power={parameter:g} makes the problem non-convex. Use a power "
                "from 1 to 2."
            )
        return {1.0: QuasiPoisson(link), 2.0: Gamma(link)}.get(parameter, cls(link, parameter))

    def deviance(self, y: Floats, eta: Floats) -> Floats:
        p = self.parameter
        top = y ** (2 - p) / ((1 - p) * (2 - p))
        return 2 * (top + self.gain(eta) * (np.exp(eta) / (2 - p) - y / (1 - p)))

    def slopes(self, y: Floats, eta: Floats) -> Slopes:
        mean, gain, p = np.exp(eta), self.gain(eta), self.parameter
        return Slopes((y - mean) * gain, ((p - 1) * y + (2 - p) * mean) * gain)

    def variance(self, eta: Floats) -> Floats:
        return np.exp(self.parameter * eta)

    def gain(self, eta: Floats) -> Floats:
        return np.exp((1 - self.parameter) * eta)

    def saturated(self, y: Floats, weights: Floats, dispersion: float) -> Floats:
        p, some, logs = self.parameter, y > 0, np.zeros(len(y))  # a mean of 0 gives only 0
        rate = y[some] ** (2 - p) * weights[some] / (dispersion * (2 - p))
        logs[some] = _log_density_at_mean(rate, (2 - p) / (p - 1)) - np.log(y[some])
        return logs

    def tails(self, y: Floats, eta: Floats, weights: Floats, dispersion: float) -> Tails:
        p, mean, some = self.parameter, np.exp(eta), y > 0
        rate = mean ** (2 - p) * weights / (dispersion * (2 - p))
        below, above, high = np.zeros(len(y)), -np.expm1(-rate), (y > mean)[some]
        far = _far_tail((y / mean)[some], rate[some], (2 - p) / (p - 1))
        below[some], above[some] = np.where(high, 1 - far, far), np.where(high, far, 1 - far)
        return Tails(below, above, "Tweedie")

    def weights_count_rows(self, y: Floats) -> bool:
        """Amounts are often rounded, so whole ones say nothing of the weights."""
        return False


def _far_tail(y: Floats, rate: Floats, shape: float) -> Floats:
    """The chance that a sum of Poisson(`rate`) gamma variables, of mean 1, is beyond y.

    The series over the number of summands peaks where that of the density does.
    """
    peak = rate * y ** (shape / (1 + shape))
    stride = np.maximum(np.floor(np.sqrt(peak / (1 + shape)) / STEPS_PER_DEVIATION), 1)
    reach = TAIL_DEVIATIONS * (np.sqrt(peak) + 1)
    count, scaled = np.maximum(np.round(peak - reach), 1), y * rate * shape
    total = np.where(y > 1, 0, np.exp(-rate))
    for tail, side in ((special.gammaincc, y > 1), (special.gammainc, y <= 1)):
        rows = np.flatnonzero(side)
        while len(rows := rows[count[rows] <= peak[rows] + reach[rows]]):
            k, of_rows = count[rows], rate[rows]
            mass = np.exp(log_density_at_mean(k) - special.kl_div(k, of_rows)) / k
            total[rows] += stride[rows] * mass * tail(k * shape, scaled[rows])
            count[rows] += stride[rows]
    return np.minimum(total, 1)


def _log_density_at_mean(rate: Floats, shape: float) -> Floats:
    """The log density at 1 of a sum of Poisson(`rate`) gamma variables, whose mean is 1.

    The series over the number of summands (Dunn and Smyth, 2005) is bell-shaped about `rate`. It
    is added in logs, and where the bell is wide only every so many terms are needed.
    """
    deviation = np.sqrt(rate / (1 + shape))
    stride = np.maximum(np.floor(deviation / STEPS_PER_DEVIATION), 1)
    first = np.maximum(np.round(rate) - TERMS_EACH_SIDE * stride, 1)
    total = np.full(len(rate), -np.inf)
    for step in range(2 * TERMS_EACH_SIDE + 1):
        count = first + step * stride
        excess = (count - rate) / rate
        distance = rate * ((1 + excess) * np.log(count / rate) - excess)
        term = log_density_at_mean(count) - np.log(count) + log_density_at_mean(count * shape)
        total = np.logaddexp(total, term - (1 + shape) * distance)
    saddlepoint = np.log(rate * shape / (2 * np.pi * (1 + shape))) / 2
    return np.where(deviation > SADDLEPOINT_FROM, saddlepoint, total + np.log(stride))

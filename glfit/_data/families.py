"""Response families, as functions of the linear predictor η.

statsmodels' families work from the mean and clip it, which loses the tails that a penalised path
visits. These formulas stay exact there. Only links with a convex deviance are offered.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from glfit._data.types import Array
from glfit._errors import InputError, choose, show

_NAMED = {"gaussian": "identity", "binomial": "logit", "poisson": "log", "gamma": "log"}
_NAMED |= {"quasibinomial": "logit", "quasipoisson": "log"}
_LINKS = {
    "gaussian": ("identity",),
    "binomial": ("logit", "probit", "cloglog", "loglog"),
    "poisson": ("log",),
    "gamma": ("log", "inversepower"),
    "negativebinomial": ("log",),
    "tweedie": ("log",),
}


@dataclass(frozen=True)
class Family:
    """The Gaussian family, and the interface of the others."""

    name: str = "gaussian"
    link: str = "identity"
    shape: float = 0.0  # the negative binomial's alpha, or the power of the mean in the variance
    quasi: bool = False  # the dispersion is estimated, though the likelihood has none

    @property
    def title(self) -> str:
        return "quasi" * self.quasi + self.name

    @property
    def gaussian(self) -> bool:
        return self.name == "gaussian"

    @property
    def canonical(self) -> bool:
        return self.name == "poisson" or self.link in ("identity", "logit", "inversepower")

    @property
    def dispersed(self) -> bool:
        """Whether the variance has a scale to estimate."""
        return self.quasi or self.name in ("gaussian", "gamma", "tweedie")

    @property
    def separable(self) -> bool:
        """Whether a response may lie on the edge of the mean's range, which no finite η fits."""
        return not self.gaussian and not self.impossible(np.zeros(1))[0][0]

    def variance_slopes(self, eta: Array) -> tuple[Array, float]:
        """V'(μ) and V'' of a family of counts, whose variance function V is quadratic."""
        raise NotImplementedError

    def typical(self, mean: float) -> tuple[float, float]:
        """At this mean: the curvature of half the deviance in η, and μ²/V(μ)."""
        eta = np.array([self.predictor(mean)])
        return float(self.slopes(np.array([mean]), eta)[1][0]), mean**2 / self.variance(eta)[0]

    def predictor(self, mean: float) -> float:
        return mean

    def mean(self, eta: Array) -> Array:
        return eta

    def variance(self, eta: Array) -> Array:
        return np.ones_like(eta)

    def gain(self, eta: Array) -> Array:
        """μ'(η) / V(μ): how fast a row's score grows with its response."""
        return np.ones_like(eta)

    def deviance(self, y: Array, eta: Array) -> Array:
        return (y - eta) ** 2

    def slopes(self, y: Array, eta: Array) -> tuple[Array, Array]:
        """Minus the first derivative of half the deviance, and its second derivative."""
        return y - eta, np.ones_like(eta)

    def impossible(self, y: Array) -> tuple[Array, str]:
        """Which responses the family cannot produce, and what it expects."""
        return np.zeros(len(y), bool), ""

    def saturated(self, y: Array, weights: Array, scale: float) -> float:
        """The log-likelihood of a fit with no deviance."""
        return float(np.log(weights / (2 * np.pi * scale)).sum() / 2)

    def statsmodels(self) -> Any:
        from statsmodels.genmod import families

        kind = next(v for k, v in vars(families).items() if k.lower() == self.name)
        links = vars(families.links).items()
        link = next(v for k, v in links if k.lower() == self.link and k[0].isupper())
        option = {"negativebinomial": "alpha", "tweedie": "var_power"}.get(self.name)
        return kind(link=link(), **({option: self.shape} if option else {}))

    def check(self, y: Array, name: str, index: Any) -> None:
        bad, expected = self.impossible(y)
        if bad.any():
            first = int(bad.argmax())
            raise InputError(
                f"The response {name} is {y[first]:g} in row {show(index[first])}, but the "
                f"{self.title} family needs {expected}. Correct the value or change family=."
            )


class _Binomial(Family):
    def _sides(self, eta: Array) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        """For log μ and log(1 - μ): the value, the size of the slope, and minus the curvature."""
        if self.link == "probit":
            return _probit_side(eta), _probit_side(-eta)
        if self.link == "logit":
            return _logit_side(eta), _logit_side(-eta)
        rate = np.exp(np.clip(eta if self.link == "cloglog" else -eta, -300, 300))
        slope = 1 / special.exprel(rate)
        sides = (np.log(-np.expm1(-rate)), slope, slope * np.maximum(slope + rate - 1, 0))
        plain = (-rate, rate, rate)
        return (sides, plain) if self.link == "cloglog" else (plain, sides)

    def predictor(self, mean: float) -> float:
        return float(special.logit(mean)) / (1 if self.link == "logit" else 4)

    def mean(self, eta: Array) -> Array:
        return special.expit(eta) if self.link == "logit" else np.exp(self._sides(eta)[0][0])

    def variance(self, eta: Array) -> Array:
        event, other = self._sides(eta)
        return np.exp(event[0] + other[0])

    def gain(self, eta: Array) -> Array:
        event, other = self._sides(eta)
        return event[1] + other[1]

    def deviance(self, y: Array, eta: Array) -> Array:
        entropy = special.entr(y) + special.entr(1 - y) if ((y > 0) & (y < 1)).any() else 0
        if self.link == "logit":
            return 2 * (np.log1p(np.exp(-np.abs(eta))) + ((eta > 0) - y) * eta - entropy)
        event, other = self._sides(eta)
        return -2 * (y * event[0] + (1 - y) * other[0] + entropy)

    def slopes(self, y: Array, eta: Array) -> tuple[Array, Array]:
        if self.link == "logit":
            mean, rest = special.expit(eta), special.expit(-eta)
            return y * rest - (1 - y) * mean, mean * rest
        event, other = self._sides(eta)
        return y * event[1] - (1 - y) * other[1], y * event[2] + (1 - y) * other[2]

    def impossible(self, y: Array) -> tuple[Array, str]:
        return (y < 0) | (y > 1), "0 or 1, two labels, or proportions with trials as weights="

    def saturated(self, y: Array, weights: Array, scale: float) -> float:
        ways = -np.log1p(weights) - special.betaln(weights * y + 1, weights * (1 - y) + 1)
        return float(np.sum(ways - weights * (special.entr(y) + special.entr(1 - y)))) / scale

    def variance_slopes(self, eta: Array) -> tuple[Array, float]:
        return 1 - 2 * self.mean(eta), -2.0


def _logit_side(eta: Array) -> tuple[Array, ...]:
    rest = special.expit(-eta)
    return special.log_expit(eta), rest, rest * special.expit(eta)


def _probit_side(eta: Array) -> tuple[Array, ...]:
    mills = np.sqrt(2 / np.pi) / special.erfcx(-eta / np.sqrt(2))
    return special.log_ndtr(eta), mills, mills * (mills + eta)


class _Power(Family):
    """Variance μ^shape and a log link: Poisson (1), Tweedie and gamma (2)."""

    def predictor(self, mean: float) -> float:
        return float(np.log(mean))

    def mean(self, eta: Array) -> Array:
        return np.exp(eta)

    def variance(self, eta: Array) -> Array:
        return np.exp(self.shape * eta)

    def gain(self, eta: Array) -> Array:
        return np.exp((1 - self.shape) * eta)

    def deviance(self, y: Array, eta: Array) -> Array:
        mean, p = self.mean(eta), self.shape
        if p == 1:
            return 2 * special.kl_div(y, mean)
        if p == 2:
            return 2 * (y / mean - 1 - np.log(y / mean))
        top = y ** (2 - p) / ((1 - p) * (2 - p))
        return 2 * (top + self.gain(eta) * (mean / (2 - p) - y / (1 - p)))

    def slopes(self, y: Array, eta: Array) -> tuple[Array, Array]:
        mean, gain = self.mean(eta), self.gain(eta)
        return (y - mean) * gain, ((self.shape - 1) * y + (2 - self.shape) * mean) * gain

    def impossible(self, y: Array) -> tuple[Array, str]:
        return (y <= 0, "positive values") if self.shape == 2 else (y < 0, "values of 0 or more")

    def saturated(self, y: Array, weights: Array, scale: float) -> float:
        if self.shape == 1:
            return float(weights @ (special.xlogy(y, y) - y - special.gammaln(y + 1))) / scale
        if self.shape == 2:
            return float(np.sum(_gamma_peak(weights / scale) - np.log(y)))
        y, weights = y[y > 0], weights[y > 0]  # a zero is certain when the mean is zero
        rate = y ** (2 - self.shape) * weights / (scale * (2 - self.shape))
        return float(np.sum(_tweedie_peak(rate, (2 - self.shape) / (self.shape - 1)) - np.log(y)))

    def variance_slopes(self, eta: Array) -> tuple[Array, float]:
        return np.ones_like(eta), 0.0


def _gamma_peak(shape: Array) -> Array:
    """The log density at 1 of a gamma variable with mean 1."""
    # For a large shape the three terms cancel, and Stirling's series is exact to rounding.
    stirling = np.log(shape / (2 * np.pi)) / 2 - 1 / (12 * shape)
    return np.where(shape > 1e4, stirling, shape * np.log(shape) - shape - special.gammaln(shape))


def _tweedie_peak(rate: Array, shape: float) -> Array:
    """The log density at 1 of a sum of Poisson(`rate`) gamma variables, whose mean is 1.

    The series over the number of summands (Dunn and Smyth, 2005) is bell-shaped about `rate`. It
    is added in logs, at steps of up to a standard deviation, which loses nothing on such a curve.
    """
    width = np.sqrt(rate / (1 + shape))
    stride = np.maximum(np.floor(width / 1.2), 1)
    first, total = np.maximum(np.round(rate) - 20 * stride, 1), np.full(len(rate), -np.inf)
    for step in range(41):
        count = first + step * stride
        excess = (count - rate) / rate
        distance = rate * ((1 + excess) * np.log(count / rate) - excess)
        term = _gamma_peak(count) - np.log(count) + _gamma_peak(count * shape)
        total = np.logaddexp(total, term - (1 + shape) * distance)
    saddlepoint = np.log(rate * shape / (2 * np.pi * (1 + shape))) / 2
    return np.where(width > 1e4, saddlepoint, total + np.log(stride))


class _InverseGamma(_Power):
    def predictor(self, mean: float) -> float:
        return 1 / mean

    def mean(self, eta: Array) -> Array:
        return 1 / np.where(eta > 0, eta, np.nan)

    def variance(self, eta: Array) -> Array:
        return self.mean(eta) ** 2

    def gain(self, eta: Array) -> Array:
        return -np.ones_like(eta)

    def slopes(self, y: Array, eta: Array) -> tuple[Array, Array]:
        return self.mean(eta) - y, self.variance(eta)


class _NegativeBinomial(_Power):
    def variance(self, eta: Array) -> Array:
        return np.exp(eta) / self.gain(eta)

    def gain(self, eta: Array) -> Array:
        return 1 / (1 + self.shape * np.exp(eta))

    def deviance(self, y: Array, eta: Array) -> Array:
        mean, a = np.exp(eta), self.shape
        return 2 * (
            special.rel_entr(y, mean) - (y + 1 / a) * (np.log1p(a * y) - np.log1p(a * mean))
        )

    def slopes(self, y: Array, eta: Array) -> tuple[Array, Array]:
        mean, gain = np.exp(eta), self.gain(eta)
        return (y - mean) * gain, (1 + self.shape * y) * mean * gain**2

    def impossible(self, y: Array) -> tuple[Array, str]:
        return y < 0, "counts of 0 or more"

    def saturated(self, y: Array, weights: Array, scale: float) -> float:
        a = self.shape
        ways = -np.log(y + 1 / a) - special.betaln(y + 1, 1 / a)
        return float(weights @ (ways + special.xlogy(y, a * y) - (y + 1 / a) * np.log1p(a * y)))

    def variance_slopes(self, eta: Array) -> tuple[Array, float]:
        return 1 + 2 * self.shape * np.exp(eta), 2 * self.shape


def make_family(name: str, link: str, shape: float) -> Family:
    if name in ("quasibinomial", "quasipoisson"):
        return replace(make_family(name.removeprefix("quasi"), link, shape), quasi=True)
    if name == "tweedie" and not 1 < shape <= 2:
        if shape == 1:
            return make_family("quasipoisson", link, 1)
        raise InputError(
            f"Tweedie with var_power={shape:g} makes the problem non-convex. Use a power from 1 to "
            "2."
        )
    if link not in _LINKS.get(name, ()):
        offered = "; ".join(f"{kind}: {', '.join(links)}" for kind, links in _LINKS.items())
        raise InputError(
            f"The {name} family with the {link} link makes the problem non-convex, or lets the "
            f"mean leave its range, so a fit could not be certified. Use one of these. {offered}."
        )
    if name == "negativebinomial" and not shape > 0:
        raise InputError(f"The negative binomial's alpha must be positive, not {shape:g}.")
    kinds = {"gaussian": Family, "binomial": _Binomial, "negativebinomial": _NegativeBinomial}
    kind = _InverseGamma if link == "inversepower" else kinds.get(name, _Power)
    return kind(name, link, {"poisson": 1.0, "gamma": 2.0}.get(name, shape))


def as_family(family: Any) -> Family:
    """The family that a name or a statsmodels object stands for."""
    if isinstance(family, type) and hasattr(family, "links"):
        family = family()
    if isinstance(family, str) and family.lower().startswith(("neg", "nb", "tweedie")):
        raise InputError(
            f"family={family!r} is not offered by name. Pass a statsmodels family, "
            "NegativeBinomial(alpha=...) or Tweedie(var_power=...), or use 'quasipoisson'."
        )
    if not hasattr(family, "link"):
        name = choose("family", family.lower() if isinstance(family, str) else family, _NAMED)
        return make_family(name, _NAMED[name], 0.0)
    return _from_statsmodels(family)


def _from_statsmodels(given: Any) -> Family:
    """A subclass counts as its statsmodels parent, provided that it behaves like it."""

    def parent(value: Any) -> str:
        kinds = (k for k in type(value).__mro__ if k.__module__.startswith("statsmodels."))
        return next(kinds, type(value)).__name__.lower().replace("_", "")

    link = parent(given.link)
    if link == "power":
        link = {1: "identity", -1: "inversepower"}.get(given.link.power, link)
    shape = getattr(given, "alpha", getattr(given, "var_power", 0.0))
    family = make_family(parent(given), link, float(shape))
    eta = np.array([family.predictor(mean) for mean in (0.2, 0.4, 0.7)])
    mean = family.mean(eta)
    y = mean[::-1]
    # statsmodels' constructors hide a subclass's own variance behind the parent's.
    own = [vars(k) for k in type(given).__mro__ if not k.__module__.startswith("statsmodels.")]
    declared = next((k["variance"] for k in own if "variance" in k), given.variance)
    if hasattr(declared, "__get__") and declared is not given.variance:
        declared = declared.__get__(given)
    for what, theirs, ours in [
        ("link", given.link.inverse(eta), mean),
        ("variance", given.variance(mean), family.variance(eta)),
        ("variance", declared(mean), family.variance(eta)),
        ("deviance", given.deviance(y, mean), family.deviance(y, eta).sum()),
    ]:
        if not np.allclose(theirs, ours, rtol=1e-6):
            raise InputError(
                f"The family {type(given).__name__} has another {what} than statsmodels' "
                f"{family.name} family, and glfit cannot fit that. For a variance that is a power "
                "of the mean, use Tweedie(var_power=...)."
            )
    return family

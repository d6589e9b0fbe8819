"""Response families, as functions of the linear predictor η.

statsmodels' families work from the mean and clip it, which loses the tails that a penalised path
visits. These formulas stay exact there. Only links with a convex deviance are offered.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from glfit._data.types import Array
from glfit._errors import InputError, choose, show

_NAMED = {"gaussian": "identity", "binomial": "logit", "poisson": "log", "gamma": "log"}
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

    @property
    def gaussian(self) -> bool:
        return self.name == "gaussian"

    @property
    def canonical(self) -> bool:
        return self.name == "poisson" or self.link in ("identity", "logit", "inversepower")

    @property
    def dispersed(self) -> bool:
        """Whether the variance has a scale to estimate."""
        return self.name in ("gaussian", "gamma", "tweedie")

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
        with np.errstate(all="ignore"):
            mean = np.maximum(y, 1e-100)
            return float(self.statsmodels().loglike(y, mean, var_weights=weights, scale=scale))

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
                f"{self.name} family needs {expected}. Correct the value or change family=."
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
        return float(np.sum(ways - weights * (special.entr(y) + special.entr(1 - y))))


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
        return self.mean(eta) ** self.shape

    def gain(self, eta: Array) -> Array:
        return np.exp((1 - self.shape) * eta)

    def deviance(self, y: Array, eta: Array) -> Array:
        mean, p = self.mean(eta), self.shape
        if p == 1:
            return 2 * special.kl_div(y, mean)
        if p == 2:
            return 2 * (y / mean - 1 - np.log(y / mean))
        top = y ** (2 - p) / ((1 - p) * (2 - p))
        return 2 * (top - y * mean ** (1 - p) / (1 - p) + mean ** (2 - p) / (2 - p))

    def slopes(self, y: Array, eta: Array) -> tuple[Array, Array]:
        mean, gain = self.mean(eta), self.gain(eta)
        return (y - mean) * gain, ((self.shape - 1) * y + (2 - self.shape) * mean) * gain

    def impossible(self, y: Array) -> tuple[Array, str]:
        return (y <= 0, "positive values") if self.shape == 2 else (y < 0, "values of 0 or more")


class _InverseGamma(_Power):
    def predictor(self, mean: float) -> float:
        return 1 / mean

    def mean(self, eta: Array) -> Array:
        return 1 / np.where(eta > 0, eta, np.nan)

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


def make_family(name: str, link: str, shape: float) -> Family:
    if name == "tweedie" and not 1 < shape <= 2:
        if shape == 1:
            return make_family("poisson", link, 1)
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
    if isinstance(family, str) and family.lower().startswith(("quasi", "neg", "nb", "tweedie")):
        raise InputError(
            f"family={family!r} is not offered by name. For overdispersed counts pass a "
            "statsmodels family, NegativeBinomial(alpha=...) or Tweedie(var_power=...), or choose "
            "with select='cv'."
        )
    if not hasattr(family, "link"):
        name = choose("family", family.lower() if isinstance(family, str) else family, _NAMED)
        return make_family(name, _NAMED[name], 0.0)
    link = type(family.link).__name__.lower().replace("_", "")
    if link == "power":
        link = {1: "identity", -1: "inversepower"}.get(family.link.power, link)
    shape = getattr(family, "alpha", getattr(family, "var_power", 0.0))
    return make_family(type(family).__name__.lower(), link, float(shape))

"""From a name, a stored description or a statsmodels object to a family."""

from typing import Any

import numpy as np

from glfit._families.base import KINDS, Family
from glfit._families.glm import GlmFamily
from glfit._runtime.errors import InputError, choose

AGREEMENT = 1e-6  # between a user's family and ours, at a few ordinary means
_POWERS = {1: "identity", -1: "inversepower"}
_NAMES = {"negativebinomial": "negative_binomial"}  # where users' differ from statsmodels'
_SPELLINGS = _NAMES | dict.fromkeys(
    ("negative binomial", "negative.binomial", "nb"), "negative_binomial"
)


def make_family(name: str, link: str, parameter: float) -> Family:
    offered = {
        k.name: {link_kind().name: link_kind for link_kind in k.links} for k in KINDS.values()
    }
    if link not in offered.get(name, ()):
        kinds = (
            kind
            for kind in KINDS.values()
            if issubclass(kind, GlmFamily) and kind.statsmodels_name and not kind.quasi
        )
        text = "; ".join(f"{kind.name}: {', '.join(offered[kind.name])}" for kind in kinds)
        raise InputError(
            f"The {name} family with the {link} link makes the problem non-convex, or lets the "
            f"mean leave its range, so a fit could not be certified. Use one of these. {text}."
        )
    kind = KINDS[name]
    return kind.make(offered[name][link](), parameter if kind.parameter_name else 0.0)


def as_family(given: Any) -> Family:
    """The family that a user's name or statsmodels object stands for."""
    if isinstance(given, type) and hasattr(given, "links"):
        given = given()
    if hasattr(given, "link"):
        return _from_statsmodels(given)
    name = given.lower() if isinstance(given, str) else given
    name = _SPELLINGS.get(name, name) if isinstance(name, str) else name
    offered = {
        _NAMES.get(k, k): family_kind
        for k, family_kind in KINDS.items()
        if family_kind.by_name and (family_kind.estimable or not family_kind.parameter_name)
    }
    kind = offered[choose("family", name, sorted(offered))]
    if kind.estimable:
        return kind(kind.links[0](), kind.estimable.start, estimated=True)
    return kind.make(kind.links[0](), 0.0)


def _from_statsmodels(given: Any) -> Family:
    """A subclass counts as its statsmodels parent, provided that it behaves like it."""
    name, link = _parent(given), _parent(given.link)
    link = _POWERS.get(given.link.power, link) if link == "power" else link
    parameter = getattr(given, KINDS[name].parameter_name, 0.0) if name in KINDS else 0.0
    family = make_family(name, link, float(parameter))
    assert isinstance(family, GlmFamily)
    eta = np.array([family.link.predictor(mean) for mean in (0.2, 0.4, 0.7)])
    mean = family.mean(eta)
    # statsmodels' constructors hide a subclass's own variance behind the parent's.
    subclasses = [
        vars(k) for k in type(given).__mro__ if not k.__module__.startswith("statsmodels.")
    ]
    declared = next((k["variance"] for k in subclasses if "variance" in k), given.variance)
    if hasattr(declared, "__get__") and declared is not given.variance:
        declared = declared.__get__(given)
    for what, theirs, ours in [
        ("link", given.link.inverse(eta), mean),
        ("variance", given.variance(mean), family.variance(eta)),
        ("variance", declared(mean), family.variance(eta)),
        ("deviance", given.deviance(mean[::-1], mean), family.deviance(mean[::-1], eta).sum()),
    ]:
        if not np.allclose(theirs, ours, rtol=AGREEMENT):
            raise InputError(
                f"The family {type(given).__name__} has another {what} than statsmodels' "
                f"{name} family, and glfit cannot fit that. For a variance that is a power of the "
                "mean, use Tweedie(var_power=...)."
            )
    return family


def _parent(value: object) -> str:
    kinds = (kind for kind in type(value).__mro__ if kind.__module__.startswith("statsmodels."))
    return next(kinds, type(value)).__name__.lower().replace("_", "")

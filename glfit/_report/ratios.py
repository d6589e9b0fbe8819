"""What a coefficient becomes when it is exponentiated, if that has a meaning."""

import ast
import math
from typing import NamedTuple

import numpy as np

from glfit._data.types import Floats
from glfit._fitting.fitted_path import FittedPath
from glfit._formula.encode.formula import Formula
from glfit._formula.evaluate.expression import Expression
from glfit._runtime.errors import InputError

MEANS = np.array([0.2, 0.7])  # at which a link shows what its predictor is the logarithm of
_BASES = {"log": math.e, "log1p": math.e, "log2": 2.0, "log10": 10.0}


class Ratio(NamedTuple):
    """`base` to the power of a coefficient multiplies `quantity`."""

    heading: str
    quantity: str
    base: float = math.e

    def of(self, coefficients: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.exp(coefficients * math.log(self.base))

    @property
    def formula(self) -> str:
        return "exp(coef)" if self.base == math.e else f"{self.base:g}^coef"


def ratio_of(path: FittedPath) -> Ratio:
    """The ratio that the model's coefficients are logarithms of, or an error that says why not."""
    family = path.family
    if family.survival:
        return Ratio("hazard ratio", "the hazard")
    if family.categorical and family.outputs:
        return Ratio("odds ratio", "the odds of a class against the geometric mean of all classes")
    predictors = np.array([family.link.predictor(mean) for mean in MEANS.tolist()])
    if np.allclose(predictors, np.log(MEANS / (1 - MEANS))):
        outcome = "a higher class" if family.categorical else "the event"
        return Ratio("odds ratio", f"the odds of {outcome}")
    if np.allclose(predictors, np.log(-np.log1p(-MEANS))):
        return Ratio("hazard ratio", "the event's cumulative hazard, -log(1 - p),")
    if np.allclose(predictors, np.log(MEANS)):
        counts = family.quasi or not family.dispersed
        return Ratio("rate ratio", "the rate") if counts else Ratio("mean ratio", "the mean")
    if np.allclose(predictors, MEANS):
        if ratio := _of_logged_response(path):
            return ratio
        advice = "Fit log(y) ~ ..., or a family with the log link such as 'gamma'"
    else:
        advice = "Use the logit link" if family.bounds[1] == 1 else "Use the log link"
    raise InputError(
        f"exponentiate=True gives ratios, but with the {family.link.name} link the coefficients "
        f"for {path.encoder.response} are not logarithms of ratios. {advice}, or leave it out."
    )


def _of_logged_response(path: FittedPath) -> Ratio | None:
    code = path.encoder.factors[0].code if isinstance(path.encoder, Formula) else None
    if not isinstance(code, Expression):
        return None
    body = code.source.tree.body
    several = isinstance(body, ast.Call) and code.source.top_function == "cbind"
    found = {_logarithm(code, node) for node in (getattr(body, "args", []) if several else [body])}
    return found.pop() if len(found) == 1 else None


def _logarithm(code: Expression, node: ast.expr) -> Ratio | None:
    if not isinstance(node, ast.Call) or not node.args:
        return None
    name = code.source.function(node) or ""
    module, _, function = ast.unparse(node.func).rpartition(".")
    if module in ("np", "numpy") and code.captured.get(module, np) is np:
        name = function
    options = [*node.args[1:], *(keyword.value for keyword in node.keywords)]
    if name == "I":
        return _logarithm(code, node.args[0])
    if name == "qlogis" and not options:
        return Ratio("odds ratio", "the geometric mean of the odds")
    if name not in _BASES:
        return None
    base = getattr(options[0], "value", None) if options else _BASES[name]
    if not isinstance(base, int | float):
        return None
    logged = "the unlogged response" if name != "log1p" else "1 + the unlogged response"
    if isinstance(getattr(node.args[0], "op", None), ast.Add | ast.Sub):
        logged = "the whole sum inside the logarithm"
    return Ratio("ratio", f"the geometric mean of {logged}", base)


def ratio_if(path: FittedPath, wish: bool | None) -> Ratio | None:
    """With no wish, the ratio if there is one."""
    try:
        return None if wish is False else ratio_of(path)
    except InputError:
        if wish:
            raise
        return None

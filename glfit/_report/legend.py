"""The notes that say how to read a summary's numbers."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from glfit._families import GlmFamily
from glfit._fitting.fit import Fit
from glfit._formula.evaluate.crossing import whole
from glfit._report.coefficients import ALPHA, Coefficients, reference_of
from glfit._report.formats import figure
from glfit._report.ratios import Ratio
from glfit._runtime.errors import some
from glfit._terms import Metric

VISIBLE = 0.005  # of a dof, in a table that shows two decimals
MOST_NAMED, MOST_REFERENCES = 6, 40


def on_columns(fit: Fit, terms: pd.DataFrame) -> str:
    family, where = fit.path.family, "linear predictor"
    if family.outputs:
        where = "classes' predictors" if family.categorical else "scaled responses"
        where += ", with their squares added"
    elif family.least_squares:
        where = "fitted values"
    text = f"Effect is the root mean square of a term's contribution to the {where}."
    if "enters at" in terms:
        text += " Enters at is the largest lambda of the path at which the term is active."
    if "kept" in terms:
        text += " Kept counts its coefficients that are not 0."
    if not family.survival and fit.path.layout.intercept:
        constant = "intercept" if family.has_intercept else "thresholds"
        text += f" DOF adds up the dof of the terms and of the {constant}."
    if not family.constant_hessian and not family.survival:
        text += " Explained is the share of the null deviance that the fit removes."
    return text


def on_large_dof(fit: Fit, terms: pd.DataFrame) -> Iterator[str]:
    """With one output, a canonical link and a fixed convex penalty, dof never exceed columns."""
    path, family = fit.path, fit.path.family
    dof, columns = terms["dof"], terms["columns"] * family.dimension
    if family.dimension > 1 and (dof > terms["columns"] + VISIBLE).any():
        each = "class but one" if family.categorical else "response"
        yield (
            f"A column has a free coefficient for each {each}, so it can use "
            f"{family.dimension} dof, and a term's dof can exceed its columns."
        )
    causes = {
        "adaptive weights come from the same data": path.adaptive,
        "this penalty shrinks a term less as it grows": not path.penalty.convex,
        f"the {family.link.name} link is not the family's canonical one, so the count depends on "
        "the residuals": isinstance(family, GlmFamily) and not family.canonical,
    }
    because = [cause for cause, holds in causes.items() if holds]
    if because and (above := terms.index[dof >= columns + VISIBLE].tolist()):
        bound = "columns" if family.dimension == 1 else f"columns times {family.dimension}"
        yield (
            f"The dof exceed the {bound} in {some(above, MOST_NAMED)}. They measure how closely "
            "the fit follows the response, which can be more than a count of coefficients: "
            f"{'; and '.join(because)}."
        )


def on_coefficients(fit: Fit, ratio: Ratio | None, in_terms: bool, listed: bool) -> str:
    """`in_terms`: the table of terms has a column of them. `listed`: all have a table."""
    step = "a rise of 1 in the column"
    if ratio is not None:
        text = (
            f"The {ratio.heading}, {ratio.formula}, multiplies {ratio.quantity} for {step}, the "
            "others held fixed."
        )
        if listed and fit.path.layout.intercept and fit.path.family.has_intercept:
            text += " For the intercept it is the starting value, not a ratio."
    elif in_terms:
        text = f"Coef is the coefficient of a term that has only one, for {step}."
    else:
        text = f"A coefficient is for {step}."
    family = fit.path.family
    if family.categorical and family.outputs:
        text += (
            " For the odds of one class against another, divide their two values."
            if ratio
            else " Those of a column sum to 0 over the classes; their differences are log odds."
        )
    elif family.categorical and ratio is None:
        text += " A positive one favours the higher classes."
    if fit.lam and not fit.path.free.all():
        text += f" Penalised terms are shrunk towards {1 if ratio else 0}."
    return text + ("" if listed else " coefficients=True lists all.")


def on_listed(
    coefficients: Coefficients, table: pd.DataFrame, ratio: Ratio | None
) -> Iterator[str]:
    """The notes on the table of all coefficients."""
    reduced = (f for p in coefficients.products for f, r in zip(*p[1:3], strict=True) if r)
    factors = [coefficients.factors[f] for f in dict.fromkeys(reduced)]
    references = [
        f"{factor.name} = {whole(level)}"
        for factor in factors
        if (level := reference_of(factor)) is not None and factor.suffixes != [""]
    ]
    if references:
        yield (
            "A column marked [T.level] compares that level with the reference: "
            f"{some(references, MOST_REFERENCES)}."
        )
    if ratio and coefficients.in_basis.any():
        yield (
            "One column of a curve has no ratio of its own. effects(exponentiate=True) gives the "
            "ratios along the curve."
        )
    if "full" in table and not coefficients.path.family.outputs:
        yield (
            f"Full is the {ratio.heading if ratio else 'coefficient'} in the model of all terms, "
            f"which the tests use, and lower and upper are its {1 - ALPHA:.0%} interval. They are "
            "blank where the data do not determine it, and for smooths and steps."
        )


def on_margins(coefficients: Coefficients, shown: list[int], ratio: Ratio | None) -> Iterator[str]:
    """A coefficient beside an interaction holds at one point, and may even have the other sign."""
    path, theta = coefficients.path, coefficients.fit.point.theta
    if not (terms := [k for k in shown if k in coefficients.at_baseline]):
        return
    text = (
        f"Baseline marks a term whose {ratio.heading if ratio else 'coefficient'} holds only where "
        "the variables that it interacts with are 0 or at their reference level."
    )
    if path.metric is Metric.ORTHONORMAL and not path.family.outputs:
        by_term = path.contributions(theta[0])
        means = np.array([by_term[coefficients.single[k], k] for k in terms])
        figures = [figure(v, "ratio" * bool(ratio)) for v in (ratio.of(means) if ratio else means)]
        pairs = [f"{v} for {name}" for name, v in zip(path.names[terms], figures, strict=True)]
        text += f" Over all rows, the main effect is {some(pairs, MOST_NAMED)}."
    yield text

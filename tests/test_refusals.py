"""Every family with every option, on every kind of data, works or is refused with its reason.

python tests/test_refusals.py      # rewrites the table in docs/combinations.md
"""

import io
import re
import runpy
import warnings
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pytest
import statsmodels
from helpers import close, r_responses
from matplotlib import pyplot

from glfit import GlfitError, GlfitWarning, glfit, load

ROOT = Path(__file__).parent.parent
PUBLISH = runpy.run_path(str(ROOT / "benchmarks" / "publish.py"))
FAMILIES = {
    "gaussian": ("y1", "gaussian"),
    "binomial": ("I(grade > 1)", "binomial"),
    "poisson": ("count", "poisson"),
    "gamma": ("I(cost + 1)", "gamma"),
    "negative binomial": ("count", "negative_binomial"),
    "tweedie": ("cost", "tweedie"),
    "huber": ("y1", "huber"),
    "quantile": ("y1", "quantile"),
    "multinomial": ("pmin(grade, 2)", "multinomial"),
    "ordinal": ("pmin(grade, 2)", "ordinal"),
    "several responses": ("cbind(y1, y2)", "gaussian"),
    "cox": ("Surv(stop, event)", "cox"),
}
# Their dispersion takes extra paths, so the test tries most options on tall data alone.
# Rewriting the table tries them all.
SLOW = {"huber", "quantile", "gamma", "negative binomial", "tweedie"}
# Terms to add, and options.
MODELS = {
    "a plain fit": ("", {}),
    "`weights`": ("", {"weights": "w"}),
    "`freq_weights`": ("", {"freq_weights": "n"}),
    "`exposure`": ("", {"exposure": "w"}),
    "`offset`": ("", {"offset": "o"}),
    "`sigma`": ("", {"sigma": 1}),
    "`adaptive`": ("", {"adaptive": True}),
    '`adaptive="reml"`': ("", {"adaptive": "reml"}),
    "`ridge`": ("", {"ridge": 0.5}),
    "`mcp`": ("", {"penalty": "mcp"}),
    "`scad`": ("", {"penalty": "scad"}),
    "`l1`": ("", {"l1": 0.5, "standardize": "column"}),
    "`free(x)`": ("+ free(v)", {}),
    "`s(x)`, `s(x, by=g)`, `te(x, z)`": ("+ s(z, by=g, k=4) + te(z, v, k=3)", {}),
    "`re(g)`": ("+ re(site)", {}),
    "`steps(x)`": ("+ steps(start)", {}),
    "`increasing(x)`": ("+ increasing(s(z, k=4))", {}),
    "`pairs()`": ("+ pairs(z, v)", {}),
    "`strata(g)`": ("+ strata(site)", {}),
}
# What is asked of the plain fit. Each gives numbers that must be finite.
USES = {
    "`sure`": lambda res, d: res.criterion("sure"),
    "`loo`": lambda res, d: res.criterion("loo"),
    "`cv`": lambda res, d: res.criterion("cv"),
    "`reml`": lambda res, d: res.criterion("reml"),
    "`leverage`": lambda res, d: res.leverage,
    "`jacobian`": lambda res, d: res.jacobian(),
    "`resid`": lambda res, d: res.resid,
    "`resid_pearson`": lambda res, d: res.resid_pearson,
    "`resid_deviance`": lambda res, d: res.resid_deviance,
    "`model.exog`": lambda res, d: res.model.exog,
    '`which="class"`': lambda res, d: res.predict(which="class"),
    "`predict_survival`": lambda res, d: res.predict_survival(d, 1),
    "`get_survival`": lambda res, d: res.get_survival(d, 1).upper,
    "`evaluate`": lambda res, d: res.evaluate(d).metrics.deviance,
    "`evaluate(cv=)`": lambda res, d: res.evaluate(cv=2).metrics.deviance,
    "`table`": lambda res, d: res.at(res.path.lam.min()).table().tables[1].estimate.dropna(),
    "`avg_slopes`": lambda res, d: res.inference(n_splits=2).avg_slopes("x").std_error,
    "`to_sql`": lambda res, d: res.to_sql("rows").count("SELECT"),
    "`rating_table`": lambda res, d: res.rating_table().factor,
    "`get_prediction`": lambda res, d: res.get_prediction(d).summary_frame(0.2)["mean_se"],
    "`inference`": lambda res, d: res.inference(n_splits=2).terms.pvalue.loc[["x"]],
    "`HC3`": lambda res, d: res.inference(cov_type="HC3").bse,
    "`cluster`": lambda res, d: res.inference(cov_type="cluster", groups="id").bse,
    "`effects`": lambda res, d: res.effects("x").effect,
    "`refit`": lambda res, d: res.at(res.path.lam.min()).refit().params,
    "plots": lambda res, d: [len(f().axes) for f in (res.plot_terms, res.plot_diagnostics)],
    "`exponentiate`": lambda res, d: len(res.summary(exponentiate=True).tables),
    "`save`": lambda res, d: reloaded(res).predict(d, "terms"),
}
TALL = r_responses()[0][:90].assign(n=1 + np.arange(90) % 2)
WIDE = TALL[:40].assign(**{f"n{k}": np.random.default_rng(k).normal(size=40) for k in range(42)})
DATA = {"tall": TALL, "wide": WIDE, "Dask": dd.from_pandas(TALL, 1)}
NOISE = "".join(f" + group(n{k} + n{k + 1})" for k in range(0, 42, 2))


def reloaded(res):
    res.save(file := io.BytesIO())
    assert str((loaded := load(io.BytesIO(file.getvalue()))).summary()) == str(res.summary())
    return loaded


def outcome(job, *args):
    """Its value, or the reason for its refusal."""
    try:
        return job(*args)
    except GlfitError as error:
        return str(error)


def fit(family, kind, terms, options):
    left, name = FAMILIES[family]
    formula = f"{left} ~ x + g {terms}" + NOISE * (kind == "wide")
    res = glfit(
        formula, DATA[kind], family=name, n_lambdas=2, lambda_min_ratio=0.6, cv=2, **options
    )
    assert res.converged and res.dof > res.path.dof[0] - 1e-9, (formula, options)
    return res


def numbers(use, res, kind):
    found = use(res, WIDE if kind == "wide" else TALL)
    found = np.asarray(found.compute() if hasattr(found, "compute") else found, float)
    assert found.size and np.isfinite(found).all()
    return found


def walk(family, only_tall=()):
    """By option and kind of data: the reason for a refusal, or None."""
    found = {}
    with warnings.catch_warnings(), dask.config.set(scheduler="synchronous"):
        warnings.simplefilter("ignore", GlfitWarning)
        fits = {
            name: {
                kind: outcome(fit, family, kind, *model)
                for kind in (["tall"] if name in only_tall else DATA)
            }
            for name, model in MODELS.items()
        }
        for name, own in fits.items():
            found[name] = {
                kind: res if isinstance(res, str) else res.path[["lam", "dof", "aic"]]
                for kind, res in own.items()
            }
        for name, use in USES.items():
            plain = fits["a plain fit"].items()
            found[name] = {
                kind: res if isinstance(res, str) else outcome(numbers, use, res, kind)
                for kind, res in plain
            }
            pyplot.close("all")
    for name, own in found.items():
        if (
            not isinstance(own.get("Dask", ""), str) and name != "`cv`"
        ):  # its folds are dealt otherwise
            close(own["Dask"], own["tall"], 1e-5)
    return {
        name: {kind: v if isinstance(v, str) else None for kind, v in own.items()}
        for name, own in found.items()
    }


def cell(reasons):
    refused = [kind for kind, reason in reasons.items() if reason]
    return (
        "no"
        if len(refused) == len(reasons)
        else f"not {' or '.join(refused)}"
        if refused
        else "yes"
    )


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.sweep(4)
def test_each_combination_works_or_is_refused_as_the_docs_say(family):
    column = 1 + list(FAMILIES).index(family)
    stated = {row[0]: row[column] for row in PUBLISH["rows"]("combinations.md", "combinations")}
    only_tall = list(MODELS)[4:] if family in SLOW else []
    for name in only_tall:
        stated[name] = "no" if stated[name] == "no" or "tall" in stated[name] else "yes"
    if family == "several responses" and statsmodels.__version__ < "0.15":
        stated["`refit`"] = "no"
    assert {name: cell(own) for name, own in walk(family, only_tall).items()} == stated


if __name__ == "__main__":
    pyplot.switch_backend("Agg")
    walked = [walk(family) for family in FAMILIES]
    rows = [[name, *(cell(own[name]) for own in walked)] for name in walked[0]]
    PUBLISH["table"]("combinations.md", "combinations", ["", *FAMILIES], rows)
    names = "|".join(["multivariate gaussian", "negativebinomial", *FAMILIES])
    reasons = {}
    for name in walked[0]:
        for reason in filter(None, (text for own in walked for text in own[name].values())):
            first = re.split(r"(?<=[a-z)'])\. ", reason)[0].rstrip(".")
            first = re.sub(rf"(?<!option of the )\b({names})(?= family|$)|\b\d+\b", "…", first)
            reasons.setdefault(first, name)
    rows = [[name, text] for text, name in reasons.items()]
    PUBLISH["table"]("combinations.md", "reasons", ["option", "the error begins"], rows)

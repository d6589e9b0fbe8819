"""`missing="keep"`."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import close

from glfit import GlfitWarning, GroupLasso, InputError, glfit
from glfit.sklearn import GroupLassoRegressor


def gappy(n=200):
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"x": rng.uniform(1, 9, n), "z": rng.random(n), "w": rng.uniform(1, 2, n)})
    d["g"], d["yes"] = rng.choice(list("abc"), n), pd.array(rng.random(n) < 0.5, "boolean")
    d["y"] = np.log(d.x) + (d.g == "b") + 2 * (d.index % 5 == 0) + 0.3 * rng.standard_normal(n)
    every = {"x": 5, "g": 7, "yes": 9}
    return d.assign(**{name: d[name].mask(d.index % k == 0) for name, k in every.items()})


def test_it_equals_filling_in_by_hand():
    d = gappy()
    mean = np.average(np.log(d.x.dropna()), weights=d.w[d.x.notna()])
    filled = d.assign(log=np.log(d.x).fillna(mean), gap=d.x.isna(), g=d.g.fillna("z"))
    res = glfit("y ~ log(x) + g", d, missing="keep", weights="w")
    by_hand = glfit("y ~ log + gap + g", filled, weights="w")
    assert [*res.params.index] == [
        "Intercept",
        "log(x)",
        "is.na(x)",
        "g[T.b]",
        "g[T.c]",
        "g[T.<NA>]",
    ]
    close(res.params, by_hand.params)
    close(res.dof, by_hand.dof)
    assert "missing values in x (40), g (29)" in " ".join(str(res.summary()).split())


TERMS = ["s(x)", "s(x, bs='rank')", "bs(x, df=4)", "steps(x)", "scale(x)", "I(x * z)", "poly(x, 2)"]


@pytest.mark.parametrize("term", TERMS)
def test_a_missing_number_is_at_its_terms_mean(term):
    d = gappy()
    res = glfit(f"y ~ {term}", d, missing="keep", lambdas=0.01)
    parts = res.predict(d, which="terms")
    close(parts[res.terms.index[0]][d.x.isna()], 0, 1e-9)
    assert res.nobs == len(d) and res.params["is.na(x)"] > 1.5
    close(res.predict(d[:1]), res.fittedvalues[:1])  # a row that is nothing but gaps
    effects = res.effects("is.na(x)")
    close(np.diff(effects.effect), res.params["is.na(x)"])


FORMULAS = [
    "y ~ s(.)",
    "y ~ x * g + yes",
    "y ~ s(x, by=g, k=5) + re(yes)",
    "y ~ te(x, z, k=4) + interaction(g, yes)",
    "y ~ cut(x, c(0, 3, 9)) + I(x > 5) + relevel(g, 'c')",
    "y ~ steps(ordered(g, levels=c('a', 'b', 'c'))) + x:re(g) + group(x + z)",
]


@pytest.mark.sweep(2)
@pytest.mark.parametrize("formula", FORMULAS)
def test_containers_agree_and_every_output_works(formula, tmp_path):
    d = gappy().sort_values("x")  # so that the last partition has no x
    res = glfit(formula, d, missing="keep", n_lambdas=5)
    assert np.isfinite(expected := res.predict(d)).all() and res.nobs == len(d)
    close(expected, res.fittedvalues)
    for other in (dd.from_pandas(d, 6, sort=False), pl.from_pandas(d)):
        close(glfit(formula, other, missing="keep", n_lambdas=5).predict(d), expected, 1e-6)
    assert np.isfinite(res.effects().effect).all() and res.plot_terms().axes
    assert np.isfinite(res.get_prediction(d).summary_frame().mean_se).all()


@pytest.mark.parametrize("column", ["z", "h"])
def test_a_new_gap_predicts_at_the_mean_with_a_warning(column):
    d = gappy().assign(h=lambda d: np.where(d.y > 2, "high", "low"))
    res = glfit("y ~ s(z) + h", d, missing="keep", lambdas=0.001)
    with pytest.warns(GlfitWarning, match=f"missing in '{column}'.*no gaps"):
        found = res.predict(d.assign(**{column: None}))
    close(found.mean(), d.y.mean())


def test_a_missing_response_or_offset_still_drops_its_row():
    d = gappy()
    assert glfit("x ~ g + z", d, missing="keep").nobs == d.x.count()
    assert glfit("y ~ g + offset(x)", d, missing="keep").nobs == d.x.count()


def test_a_variable_that_is_left_out_takes_its_indicator_along():
    d, options = gappy(), {"missing": "keep", "lambdas": 0.01}
    res = glfit("y ~ x + z + g", d, group_weights={"x": np.inf}, **options)
    close(res.fittedvalues, glfit("y ~ z + g", d, **options).fittedvalues)
    for terms, weights in [("x + is.na(x)", {}), ("x + x:z", {}), ("x", {"is.na(x)": 1})]:
        res = glfit(f"y ~ {terms}", d, group_weights={"x": np.inf} | weights, **options)
        assert "is.na(x)" in res.active


def test_refusals():
    d = gappy()
    with pytest.raises(InputError, match="needs a formula"):
        GroupLasso(d.y, d[["x"]], missing="keep")
    with pytest.raises(InputError, match="Every value is missing in 'x'"):
        glfit("y ~ s(x) + z", d.assign(x=np.nan), missing="keep")
    with pytest.raises(InputError, match="row"):
        glfit("y ~ log(x - 3)", d, missing="keep")
    with pytest.raises(InputError, match="gives no level"):
        glfit("y ~ cut(x, c(0, 3))", d, missing="keep")
    with pytest.raises(InputError, match="also a level '<NA>'"):
        glfit("y ~ g", d.assign(g=d.g.replace("a", "<NA>")), missing="keep")


def test_the_estimators_keep_gaps_too():
    d = gappy()
    model = GroupLassoRegressor("s(x) + g", missing="keep").fit(d[["x", "g"]], d.y)
    close(model.predict(d[["x", "g"]]), glfit("y ~ s(x) + g", d, missing="keep").fittedvalues)

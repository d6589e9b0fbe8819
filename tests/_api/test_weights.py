"""`freq_weights` against the repeated rows, and `exposure` and residuals against statsmodels."""

import io

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import close
from pandas.testing import assert_frame_equal

from glfit import GlfitWarning, GroupLasso, InputError, glfit, load


@pytest.fixture(scope="module")
def d():
    rng, n = np.random.default_rng(3), 110
    d = pd.DataFrame({"x": rng.normal(size=n), "z": rng.uniform(size=n)})
    d["g"], d["firm"] = rng.choice(list("abcd"), n), rng.integers(14, size=n)
    d["f"], d["w"] = rng.choice([0, 1, 1, 2, 3, 7], n), rng.choice([0.5, 1, 2], n)
    d["years"], d["fold"] = rng.uniform(0.5, 3, n), np.arange(n) % 4
    eta = 0.5 * d.x + 0.4 * (d.g == "b") + rng.normal(0, 0.3, 14)[d.firm]
    d["y"], d["y2"] = eta + rng.normal(size=n), eta + rng.normal(size=n)
    d["k"], d["cost"] = rng.poisson(d.years * np.exp(eta)), rng.gamma(2, np.exp(eta))
    d["wild"] = rng.poisson(3 * d.cost)
    d["yes"], d["wins"] = 1 * (d.y > 0), rng.binomial(5, 1 / (1 + np.exp(-eta)))
    d["grade"], d["time"] = np.digitize(d.y, [-0.3, 0.7]), np.ceil(4 * d.cost)
    return d.set_axis([f"row {k}" for k in range(n)])


def repeated(d):
    return d.loc[d.index.repeat(d.f)]


RIGHT = " ~ x + g + bs(z, df=4)"
MODELS = {
    "gaussian": ("y ~ scale(x) + g + bs(z, df=4) + I(abs(x - mean(x)))", {"weights": "w"}),
    "smooth": ("y ~ s(x, k=6) + steps(z, k=4) + poly(years, 2)", {"adaptive": True}),
    "mixed": ("y ~ x + re(firm)", {}),
    "mcp": ("y" + RIGHT, {"penalty": "mcp"}),
    "binomial": ("yes" + RIGHT, {"family": "binomial"}),
    "trials": ("cbind(wins, 5 - wins)" + RIGHT, {"family": "binomial"}),
    "poisson": ("k" + RIGHT, {"family": "poisson", "exposure": "years"}),
    "overdispersed": ("wild" + RIGHT, {"family": "poisson"}),
    "gamma": ("cost" + RIGHT, {"family": "gamma", "weights": "w"}),
    "tweedie": ("I(cost * yes) ~ x + g", {"family": "tweedie"}),
    "negative binomial": ("wild ~ x + g", {"family": "negative_binomial"}),
    "multinomial": ("grade ~ x + g", {"family": "multinomial"}),
    "ordinal": ("grade" + RIGHT, {"family": "ordinal"}),
    "two responses": ("cbind(y, y2)" + RIGHT, {}),
    "cox": ("Surv(time, yes)" + RIGHT, {}),
}


def same(one, other, rtol=2e-5):
    np.testing.assert_allclose(np.asarray(one, float), np.asarray(other, float), rtol, 1e-7)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.sweep(3)
def test_frequencies_equal_repeated_rows(name, d):
    formula, options = MODELS[name]
    options = options | {"n_lambdas": 8, "cv": 3, "tol": 1e-11}
    res = glfit(formula, d, freq_weights="f", **options)
    long = glfit(formula, repeated(d), **options)
    assert res.nobs == long.nobs == d.f.sum() and res.active == long.active
    assert_frame_equal(res.path.drop(columns="gap"), long.path.drop(columns="gap"), atol=1e-6)
    for what in ("lam", "params", "llf", "scale", "dispersion", "null_deviance", "df_resid"):
        same(getattr(res, what), getattr(long, what))
    for criterion in ["ebic", "cv"] + ["loo"] * (name != "cox"):
        same(res.criterion(criterion), long.criterion(criterion))
    assert res.fittedvalues.index.equals(d.index[d.f > 0])
    for what in ("fittedvalues", "resid", "resid_deviance"):
        same(getattr(res, what), getattr(long, what).groupby(level=0, sort=False).first())
    same(res.get_prediction(d).summary_frame(), long.get_prediction(d).summary_frame())
    same(
        res.effects(relative_to="reference").iloc[:, -4:],
        long.effects(relative_to="reference").iloc[:, -4:],
        1e-3,
    )
    tests = [{}, {"cov_type": "HC3"}, {"cov_type": "cluster", "groups": "firm"}]
    for how in tests[:1] if name == "mixed" else [*tests, {"method": "split", "n_splits": 2}]:
        same(res.inference(**how).terms, long.inference(**how).terms, 1e-3)
    if name == "cox":
        same(res.concordance, long.concordance)
        same(res.predict_survival(d, [2, 5]), long.predict_survival(d, [2, 5]))
    else:
        same(res.leverage, long.leverage.groupby(level=0, sort=False).sum())
        same(res.pearson_chi2, long.pearson_chi2)
    if name != "mixed" and (name != "two responses" or sm.__version__ >= "0.15"):
        same(res.refit().bse, long.refit().bse, 1e-4)


def test_stein_estimates_count_observations(d):
    res, long = glfit("y" + RIGHT, d, freq_weights=d.f), glfit("y" + RIGHT, repeated(d))
    same(res.reliability(), long.reliability())
    same(res.criterion("projection"), long.criterion("projection"))


def test_a_table_of_billions_is_not_written_out(d):
    table = d.groupby(["g", "yes"], as_index=False).size().assign(size=lambda t: t["size"] * 10**8)
    res = glfit("yes ~ g", table, family="binomial", freq_weights="size", select="cv", cv=3)
    theirs = smf.glm(
        "yes ~ g", table, family=sm.families.Binomial(), freq_weights=table["size"]
    ).fit()
    assert res.nobs == len(d) * 10**8
    same(res.at(0).llf, theirs.llf)
    same(res.inference().bse, theirs.bse)
    same(res.refit().bse, theirs.bse)
    assert "11,000,000,000" in res.summary().as_text()


def test_a_table_with_one_row_for_each_level_is_no_column_of_ids():
    table = pd.DataFrame({"town": list("abcdefghijklmn"), "y": np.arange(14.0) % 3, "f": 50})
    assert glfit("y ~ town", table, freq_weights="f", sigma=1).nobs == 700


def test_arrays_dask_and_stored_models_agree(d):
    options = {"family": "poisson", "n_lambdas": 5}
    res = glfit("k ~ x + z", d, freq_weights="f", exposure="years", cv="fold", **options)
    arrays = GroupLasso(d.k, d[["x", "z"]], family="poisson", freq_weights=d.f, exposure=d.years)
    arrays = arrays.fit(n_lambdas=5, cv=d.fold)
    frame = dd.from_pandas(d.reset_index(drop=True), 2)
    lazy = glfit("k ~ x + z", frame, freq_weights="f", exposure="years", cv="fold", **options)
    for other in (arrays, lazy):
        same(other.path.bic, res.path.bic)
        same(other.criterion("cv"), res.criterion("cv"))
    same(lazy.predict(frame, exposure=1).compute(), res.predict(d) / d.years)
    for model, given in ((res, {}), (arrays, {"exposure": d.years})):
        model.save(file := io.BytesIO())
        loaded = load(io.BytesIO(file.getvalue()))
        same(loaded.predict(d, **given), res.predict(d))
        assert (loaded.nobs, loaded.summary().as_text()) == (res.nobs, model.summary().as_text())
    with pytest.raises(InputError, match="exposure=1 for rates"):
        loaded.predict(d)


def test_random_folds_on_dask_hold_every_observation_once(d):
    res = glfit("y ~ x", dd.from_pandas(d, 2), freq_weights="f", lambdas=[50, 40], cv=4)
    same(res.criterion("cv"), [repeated(d).y.var()] * 2, 0.02)


def test_exposure_is_statsmodels(d):
    res = glfit("k ~ x + g", d, family="poisson", exposure="years", offset="z", lambdas=0)
    theirs = smf.glm(
        "k ~ x + g", d, family=sm.families.Poisson(), exposure=d.years, offset=d.z
    ).fit()
    same(res.params, theirs.params[res.params.index])
    same(res.predict(d), theirs.fittedvalues)
    rates = theirs.predict(d, offset=d.z)
    for model in (res, res.refit()):
        same(model.predict(d, exposure=1), rates)
        same(model.predict(d, exposure=2 * d.years), 2 * theirs.fittedvalues)
    same(res.get_prediction(d, exposure=1).summary_frame()["mean"], rates)
    same(res.predict(d, "terms").sum(axis=1), np.log(theirs.fittedvalues))
    odd = d.head(2).assign(years=[0, np.nan])
    same(res.predict(odd), [0, np.nan])
    same(res.get_prediction(odd).summary_frame(), [[0] * 6, [np.nan] * 6])


def test_a_dot_leaves_out_exposure_counts_and_folds(d):
    data = d[["k", "x", "years", "f", "fold"]]
    res = glfit("k ~ .", data, family="poisson", exposure="years", freq_weights="f", cv="fold")
    assert list(res.terms.index) == ["x"]


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {"exposure": "years"}, "needs a log link"),
        ("Surv(time, yes) ~ x", {"exposure": "years"}, "not the cox family"),
        ("k ~ x", {"family": "poisson", "exposure": "yes"}, "has 0. Such rows"),
        ("k ~ x", {"family": "poisson", "exposure": "y"}, "not its log"),
        ("y ~ x", {"freq_weights": "w"}, "whole numbers.*use weights="),
        ("y ~ x", {"freq_weights": "y2"}, "freq_weights must be finite and not negative"),
        ("y ~ x", {"freq_weights": "g"}, "must be numbers"),
        ("y ~ I(x.rank())", {"freq_weights": "f"}, "depends on the other rows"),
        ("y ~ x", {"cv": "fodl"}, "Did you mean 'fold'"),
        ("y ~ x", {"cv": "loo"}, "select='loo'"),
    ],
)
def test_what_cannot_work_says_why(d, formula, options, message):
    with pytest.raises(InputError, match=message):
        glfit(formula, d, **options)


@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("y", sm.families.Gaussian()),
        ("yes", sm.families.Binomial(sm.families.links.Probit())),
        ("wild", sm.families.Poisson()),
        ("cost", sm.families.Gamma(sm.families.links.Log())),
        ("wild", sm.families.NegativeBinomial(alpha=0.4)),
    ],
)
def test_statsmodels_attributes(d, response, family):
    d = d[d.f > 0].assign(x=lambda d: d.x.mask(d.x > 1.5))
    formula, kept = f"{response} ~ g + x", d.dropna()
    res = glfit(formula, d, family=family, weights="w", freq_weights="f", lambdas=0, tol=1e-12)
    theirs = smf.glm(formula, kept, family=family, var_weights=kept.w, freq_weights=kept.f)
    theirs = theirs.fit(tol=1e-13)
    for name in ("resid_pearson", "resid_deviance", "null_deviance", "pearson_chi2"):
        same(getattr(res, name), getattr(theirs, name))
    assert res.resid_pearson.index.equals(kept.index)
    assert res.model.exog_names == theirs.model.exog_names
    same(res.model.exog, theirs.model.exog)
    same(res.model.endog, theirs.model.endog)


@pytest.mark.parametrize("name", ["multinomial", "ordinal", "two responses"])
def test_residuals_of_several_outputs_add_up(name, d):
    res = glfit(MODELS[name][0], d, weights="w", n_lambdas=5, **MODELS[name][1])
    same(np.sum(res.resid_pearson.to_numpy() ** 2), res.pearson_chi2)
    same(np.sum(res.resid_deviance.to_numpy() ** 2), res.deviance)
    assert res.model.exog_names == list(res.params.index)


def test_a_cox_model_has_deviance_residuals_only(d):
    res = glfit("Surv(time, yes) ~ x", d, lambdas=0, ties="breslow")
    expected = d.yes - res.resid
    terms = res.resid + d.yes * np.log(expected.clip(1e-300))
    same(res.resid_deviance, np.sign(res.resid) * np.sqrt(-2 * terms))
    assert not hasattr(res, "resid_pearson") and not hasattr(res, "pearson_chi2")
    again = GroupLasso(res.model.endog, res.model.exog, family="cox", ties="breslow")
    same(again.fit(lambdas=0).params, res.params)


def test_a_gaussian_refit_of_counts_has_the_t_tests_of_the_repeated_rows(d):
    short = glfit("x ~ z + g", d[:12], freq_weights="f", lambdas=0.001).refit()
    long = glfit("x ~ z + g", repeated(d[:12]), lambdas=0.001).refit()
    np.testing.assert_allclose(short.pvalues, long.pvalues, rtol=1e-6)


def test_an_exposure_never_counts_twice(d):
    res = glfit("f ~ x + offset(log(years))", d, family="poisson", lambdas=0.1)
    with pytest.raises(InputError, match="on top of that offset"):
        res.predict(d, exposure=1)
    with pytest.raises(InputError, match="'years' is both the exposure and in an offset"):
        glfit("f ~ x + offset(log(years))", d, family="poisson", exposure="years")


def test_group_weights_may_be_listed_in_the_order_of_the_groups(d):
    X, groups = d[["x", "z", "k", "w"]], ["size", "age", "size", "mass"]

    def params(weights, groups=groups):
        return GroupLasso(d.y, X, groups, group_weights=weights).fit(lambdas=0.1).params

    expected = params({"size": 2, "age": 0, "mass": np.inf})
    close(params([2, 0, np.inf]), expected)
    close(params(np.array([2, 0, np.inf]), [1, 5, 1, 10]), expected)
    with pytest.warns(GlfitWarning, match="first appear: 2, 0, 1"):
        close(params((2, 0, np.inf), [2, 0, 2, 1]), expected)
    with pytest.raises(ValueError, match="4 values, but there are 3 groups.*size, age, mass"):
        params([1, 1, 1, 1])
    for bad in ([1, -1, 1], [1, np.nan, 1]):
        with pytest.raises(ValueError, match="weight of age"):
            params(bad)
    with pytest.raises(ValueError, match="With a formula"):
        glfit("y ~ x + z", d, group_weights=[1, 2])

"""What users of statsmodels and R write either works as there, or gets our spelling."""

import pickle
import re
import traceback

import numpy as np
import pandas as pd
import pytest

import glfit as package
from glfit import GlfitWarning, GroupLasso, InputError, datasets, glfit


@pytest.fixture(scope="module")
def anes():
    return datasets.load("anes96")


@pytest.fixture(scope="module")
def res(anes):
    return glfit("vote ~ age + C(educ) + selfLR", anes, family="binomial")


def test_the_types_that_users_catch_or_annotate(res, anes):
    assert isinstance(res.summary(), package.Summary)
    assert isinstance(res.get_prediction(anes), package.Prediction)
    assert isinstance(res.inference(), package.Inference)
    with pytest.raises(package.InputError):
        res.at(-1)
    with pytest.warns(package.ConvergenceWarning):
        glfit("old ~ age", anes.assign(old=anes.age > 40), family="binomial", lambdas=0)


def test_rs_names_for_the_two_scales(res, anes):
    assert res.predict(anes, which="response").equals(res.predict(anes))
    mean = res.predict(anes)
    assert np.allclose(res.predict(anes, which="link"), np.log(mean / (1 - mean)))


@pytest.mark.parametrize(
    ("options", "ours"),
    [
        ({"alpha": 0.5}, "lambdas=.*ridge="),
        ({"link": "probit"}, r"family=sm\.families"),
        ({"lambda_": 1}, "lambdas="),
        ({"nfolds": 5}, "cv="),
        ({"var_weights": "age"}, "Use weights="),
        ({"penalty.factor": 1}, "group_weights="),
        ({"famly": "poisson"}, "Did you mean 'family'"),
        ({"colour": 1}, "Its options are .*family, "),
    ],
)
def test_an_unknown_option_gets_our_spelling(anes, options, ours):
    for call in (glfit, GroupLasso.from_formula):
        with pytest.raises(TypeError, match=ours) as error:
            call("vote ~ age", anes, **options)
        assert isinstance(error.value, InputError)


@pytest.mark.parametrize(
    ("call", "ours"),
    [
        (lambda res: res.predict(type="response"), "predict has no option 'type'. Use which="),
        (lambda res: res.predict(newdata={}), "Use data="),
        (lambda res: res.predict(se_fit=True), "get_prediction"),
        (lambda res: res.predict(which="probs"), "Use 'response'"),
        (lambda res: res.inference(cov_kwds={}), "groups="),
        (lambda res: res.model.fit(alpha=0.1), "fit has no option 'alpha'. Use lambdas="),
        (lambda res: res.model.fit(family="poisson"), r"family= in from_formula\(\)"),
        (lambda res: GroupLasso([1, 2], [1, 2], select="bic"), r"GroupLasso has .* in fit\(\)"),
        (lambda res: GroupLasso([1, 2], [1, 2], family="logistic"), "Use 'binomial'"),
        (lambda res: GroupLasso([1, 2], [1, 2], standardize=False), "Use 'none'"),
        (lambda res: res.plot_terms(figsize=(4, 3)), "plot_terms has no .* set_size_inches"),
        (lambda res: res.summary(coefficients="no"), "coefficients must be True or False"),
        (lambda res: res.select("lambda.1se"), "Use 'cv_1se'"),
        (lambda res: res.select("auc"), r"not 'auc'\. Use 'cv'"),
    ],
)
def test_other_habits_get_our_spelling(res, call, ours):
    with pytest.raises(InputError, match=ours):
        call(res)


@pytest.mark.parametrize(
    ("name", "ours"),
    [
        ("coef", "Use params"),
        ("coef_", "Use params"),
        ("residuals", "Use resid"),
        ("fitted_values", "Did you mean 'fittedvalues'"),
        ("aicc", r"Use criterion\(name\)"),
        ("bse", r"inference\(\)"),
        ("thresholds", "ordinal family"),
        ("auc", r"no attribute 'auc'\.$"),
    ],
)
def test_a_missing_attribute_gets_our_spelling(res, name, ours):
    assert not hasattr(res, name)
    with pytest.raises(AttributeError, match=ours) as error:
        getattr(res, name)
    assert "Did you mean:" not in traceback.format_exception(error.value)[-1]
    assert pickle.loads(pickle.dumps(res)).lam == res.lam


@pytest.mark.parametrize(
    ("typed", "column", "offered"),
    [
        ("Income", "income", True),
        ("incme", "income", True),
        ("aeg", "age", True),
        ("agee", "age", True),
        ("bodymass", "body_mass", True),
        ("nieghbourhood", "neighborhood", True),
        ("educ", "education", True),
        ("height", "weight", False),
        ("male", "female", False),
        ("x1", "x2", False),
        ("income2019", "income2018", False),
        ("Iran", "Iraq", False),
        ("Austria", "Australia", False),
    ],
)
def test_a_slip_is_corrected_and_a_look_alike_is_not(typed, column, offered):
    with pytest.raises(InputError) as error:
        glfit(f"y ~ {typed}", {"y": [1, 2, 3], column: [1, 2, 4]}, context={})
    assert (f"Did you mean {column!r}" in str(error.value)) == offered


def test_a_formula_still_sees_its_callers_variables(anes):
    decade = 10  # noqa: F841
    assert GroupLasso.from_formula("vote ~ I(age / decade)", anes).fit().nobs == len(anes)


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        ("cluster(g)", "cov_type='cluster'"),
        ("survival::frailty(g)", r"re\(g\)"),
        ("pspline(x)", r"Use s\(x\)"),
        ("ti(x, z)", r"s\(x\) \* s\(z\)"),
        ("as.Date(g)", "to_datetime"),
        ("is.finite(x)", "'is.finite', which is neither"),
    ],
)
def test_r_functions_that_we_lack_name_our_way(d, call, advice):
    with pytest.raises(InputError, match=advice):
        glfit(f"y ~ k + {call}", d)


@pytest.mark.parametrize(
    ("texts", "numbers"),
    [
        (["19,839", "1,200,000.5", "12"], [19839, 1200000.5, 12]),
        (["$1,200", "($30)", "7"], [1200, -30, 7]),
        (["3,14", "1.000,5", "2"], [3.14, 1000.5, 2]),
        (["5%", "12.5 %", "n/a"], [5, 12.5, np.nan]),
        (["1", "2.5", "3"], [1, 2.5, 3]),
    ],
)
def test_the_advice_for_numbers_in_text_works(d, texts, numbers):
    d["t"] = texts * 40
    with pytest.raises(InputError, match="mostly numbers") as error:
        glfit("y ~ t", d)
    code = re.search(r"Convert it with (pandas.*\)), (or write|which)", str(error.value))[1]
    found = eval(code, {"pandas": pd, "data": d})
    np.testing.assert_array_equal(found[:3].astype(float), numbers)


def test_a_blank_level_gives_a_warning(d):
    with pytest.warns(GlfitWarning, match=f"g is blank in {(d.g == 'a').sum()} rows"):
        glfit("y ~ g", d.assign(g=d.g.replace("a", " ")))

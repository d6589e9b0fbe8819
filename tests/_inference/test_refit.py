"""The statsmodels refit of the active terms."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import close, frame, problem, r_responses

from glfit import GlfitWarning, GroupLasso, glfit

F = sm.families


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC3"])
@pytest.mark.parametrize("spread", [1e7, 1e3])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_badly_scaled_columns(family, spread, cov_type, d):
    d["sales"], d["k"] = 1e8 + spread * d.z, d.k + (3 * d.z**2).round()
    refit = glfit("k ~ x + sales + I(sales^2)", d, family=family, lambdas=0).refit()
    refit, tame = refit.model.fit(cov_type=cov_type), "k ~ x + z + I(z**2)"
    model = smf.ols(tame, d) if family == "gaussian" else smf.glm(tame, d, family=F.Poisson())
    expected = model.fit(cov_type=cov_type)
    close([refit.llf, refit.df_resid], [expected.llf, expected.df_resid], 1e-5)
    close(refit.tvalues.iloc[[1, 3]], expected.tvalues.iloc[[1, 3]], 1e-4)
    close(refit.fittedvalues, expected.fittedvalues, 1e-4)
    close(*(r.get_prediction(d[:5]).summary_frame() for r in (refit, expected)), 1e-4)
    close(*(r.get_influence().hat_matrix_diag for r in (refit, expected)), 1e-3)
    if family == "gaussian":
        close([refit.rsquared, refit.fvalue], [expected.rsquared, expected.fvalue], 1e-5)


@pytest.mark.parametrize("weighted", [False, True])
def test_new_rows_go_through_the_formula_in_every_method(weighted, d):
    w = d.w if weighted else 1 + 0 * d.w
    refit = glfit("y ~ g + np.log(x) + z", d, weights=w, lambdas=0).refit()
    expected, new = smf.wls("y ~ g + np.log(x) + z", d, weights=w).fit(), d[7:12][d.columns[::-1]]
    robust = [r.get_robustcov_results("cluster", groups=d.k) for r in (refit, expected)]
    for ours, theirs in [(refit, expected), robust, (pickle.loads(pickle.dumps(refit)), expected)]:
        close(ours.bse, theirs.bse)
        pd.testing.assert_series_equal(ours.predict(new), theirs.predict(new))
        close(*(r.get_prediction(new).summary_frame() for r in (ours, theirs)))
        assert ours.get_prediction(new).summary_frame().index.equals(new.index)
        close(ours.predict(new.iloc[0]), theirs.predict(new[:1]))
        close(ours.predict(ours.model.exog[:3]), theirs.predict(d[:3]))
        assert "ignore the selection" in str(ours.summary())
    assert refit.predict(new.assign(z=[0, np.nan, 0, 0, 0])).isna().sum() == 1


def test_new_rows_bring_their_offset(d):
    refit = glfit("k ~ g + z + offset(log(w))", d, family="quasipoisson", lambdas=0).refit()
    expected = smf.glm("k ~ g + z", d, family=F.Poisson(), offset=np.log(d.w)).fit(scale="X2")
    close(refit.bse, expected.bse, 1e-5)
    mean = expected.fittedvalues[:4]
    close(refit.predict(d[:4]), mean, 1e-6)
    close(refit.predict(d[:4], which="linear"), np.log(mean), 1e-6)
    close(
        refit.get_prediction(d[:4]).summary_frame(),
        expected.get_prediction(d[:4], offset=np.log(d.w[:4])).summary_frame(),
        1e-5,
    )
    close(refit.get_prediction().predicted_mean, expected.fittedvalues, 1e-6)
    plain = glfit("k ~ g + z + offset(log(w))", d, family="poisson", lambdas=0).refit()
    close(plain.get_distribution(d[:4]).mean(), mean, 1e-6)
    assert "overdispersed" in str(plain.summary())


def test_arrays_are_read_like_x():
    y, X, groups = problem(80, 4)
    refit = GroupLasso(y, X, groups).fit(lambdas=0.3).refit()
    assert len(refit.params) < 12
    close(refit.get_prediction(X[:3]).predicted_mean, refit.fittedvalues[:3])


def test_binomial_counts_keep_their_likelihood(d):
    d["won"] = np.random.default_rng(0).binomial(d.k, 1 / (1 + np.exp(-d.z)))
    expected = smf.glm("won + I(k - won) ~ z", d, family=F.Binomial()).fit()
    for response, weights in [("cbind(won, k - won)", None), ("I(won / k)", "k")]:
        res = glfit(response + " ~ z", d, family="binomial", weights=weights, lambdas=0)
        refit = res.refit()
        close([refit.llf, refit.aic, *refit.bse], [res.llf, expected.aic, *expected.bse], 1e-6)
        assert "Binomial" in str(refit.summary())


def test_a_smooth_keeps_about_as_many_columns_as_it_has_dof():
    d = frame(2000)
    d["up"] = np.random.default_rng(5).logistic(size=2000) < 3 * d.z + d.z**2 - 4 + np.sin(d.x / 3)
    res = glfit("up ~ h + s(z) + s(x)", d, family="binomial")
    refit = res.refit()
    for term in ("s(z)", "s(x)"):
        assert refit.params.index.str.startswith(term).sum() == round(res.terms.dof[term])
    assert refit.converged and abs(refit.deviance - res.deviance) < 20
    close(refit.predict(d), refit.fittedvalues)


def test_redundant_columns_give_statsmodels_fit(d):
    refit = glfit("y ~ g + z + I(2 * z + 1)", d, lambdas=0.1, ridge=1).refit()
    X = refit.model.exog
    close(refit.params, np.linalg.pinv(X, 1e-10) @ d.y)
    assert refit.df_resid == 116 and "5 columns have rank 4" in str(refit.summary())


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.PerfectSeparationWarning")
@pytest.mark.parametrize("response", ["z > 0", "(z > 0) & (g != 'a')", "(h == 'u') & (g != 'a')"])
def test_a_separated_refit_warns(response, d):
    res = glfit("up ~ z + g", d.assign(up=d.eval(response)), family="binomial", lambdas=0.02)
    with pytest.warns(GlfitWarning, match="refit shows separation"):
        assert "no finite value" in " ".join(str(res.refit().summary()).split())


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_empty_cells_give_statsmodels_fit(family, d):
    d = d[(d.g != "b") | (d.h == "u")].assign(up=lambda d: np.where(d.g == "c", 0, d.z > 0))
    refit = glfit("k ~ g * h * C(up)", d, family=family, lambdas=1e-4).refit()
    theirs = smf.glm("k ~ g * h * C(up)", d, family=getattr(sm.families, family.title())()).fit()
    assert not refit.model.exog.any(axis=0).all()
    close(refit.fittedvalues, theirs.fittedvalues, 1e-5)
    close(refit.params, theirs.params[refit.params.index], 1e-5)


def test_a_refit_without_an_offset_has_marginal_effects(d):
    d["up"] = 1 * (d.y > d.y.median())
    refit = glfit("up ~ x + z", d, family="binomial", lambdas=0).refit()
    expected = smf.glm("up ~ x + z", d, family=F.Binomial()).fit().get_margeff()
    close(refit.get_margeff().margeff, expected.margeff, 1e-5)
    close(refit.get_margeff().margeff_se, expected.margeff_se, 1e-5)


@pytest.mark.parametrize("family", ["multinomial", "ordinal"])
def test_a_refit_of_classes_reads_columns_by_name_and_keeps_large_ones(family):
    d = r_responses()[0].assign(big=lambda d: 1e12 + 1e6 * d.z)
    tame, large = (
        glfit(f"grade ~ x + {name}", d, family=family, lambdas=0) for name in ("z", "big")
    )
    refit, new = large.refit(), d[:4][d.columns[::-1]]
    close(refit.llf, tame.refit().llf, 1e-6)
    close(refit.tvalues.loc["big"], tame.refit().tvalues.loc["z"], 1e-3)
    close(refit.predict(new), tame.predict(new), 1e-4)
    found, expected = refit.get_prediction(new), tame.get_prediction(new).summary_frame()
    close(found.predicted, tame.predict(new), 1e-4)
    close(found.se, expected["mean_se"], 1e-4)
    close(refit.get_prediction(new, average=True).predicted, tame.predict(new).mean(), 1e-4)


def test_a_cox_refit_takes_the_users_strata():
    d = r_responses()[0].assign(arm=lambda d: 1 + np.arange(len(d)) % 3)
    res = glfit("Surv(stop, event) ~ x + strata(arm)", d, lambdas=0)
    expected = sm.PHReg(d.stop, d[["x"]], d.event, strata=d.arm, ties="efron").fit()
    new, times = d[:3].assign(arm=1), np.full(3, d.stop.median())
    found = res.refit().predict(times, new, strata=[1] * 3, pred_type="cumhaz")
    first = expected.baseline_cumulative_hazard_function[1](times) * np.exp(
        new.x * expected.params[0]
    )
    close(found.predicted_values, first, 1e-5)

"""Huber's loss and quantiles, against cvxpy, statsmodels and numerical derivatives."""

from contextlib import nullcontext

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import close, numerical_jacobian, problem
from sklearn.metrics import mean_pinball_loss
from test_combinations import make_data

from glfit import ConvergenceWarning, GlfitWarning, GroupLasso, InputError, glfit
from glfit.sklearn import GroupLassoRegressor

FAMILIES = [{"family": "huber"}, {"family": "quantile", "quantile": 0.8}]


def data(seed, n):
    d = make_data(seed, n)
    return d.assign(y=d.y + 40.0 * (d.index % 20 == 0))


def test_huber_equals_cvxpy():
    y, X, groups = problem(60, 5)
    y[:4], w = 30, np.linspace(0.5, 2, 60)
    res = GroupLasso(y, X, groups, family="huber", weights=w, standardize="none").fit(
        lambdas=0.05, sigma=1
    )
    a, b = cp.Variable(), cp.Variable(15)
    penalty = sum(3**0.5 * cp.norm(b[groups == k]) for k in range(5))
    cp.Problem(
        cp.Minimize(w @ cp.huber(y - a - X @ b, 1.345) / (2 * w.sum()) + 0.05 * penalty)
    ).solve()
    close(res.params, np.append(a.value, b.value), 1e-4)


def test_huber_equals_rlm():
    d = data(0, 2000)
    res, rlm = glfit("y ~ x + g", d, family="huber", lambdas=0), smf.rlm("y ~ x + g", d).fit()
    close(res.scale**0.5, rlm.scale, 2e-3)
    close(res.params[rlm.params.index], rlm.params, 1e-3)
    np.testing.assert_allclose(res.inference().bse[rlm.params.index], rlm.bse, 0.05)


@pytest.mark.parametrize("level", [0.1, 0.5, 0.9])
def test_quantiles_are_near_the_unsmoothed_ones(level):
    d = make_data(0, 4000).assign(y=lambda d: d.y * d.e)
    res = glfit("y ~ x + e", d, family="quantile", quantile=level, lambdas=0)
    exact = smf.quantreg("y ~ x + e", d).fit(level)
    assert ((res.params - exact.params).abs() < 0.6 * exact.bse).all()
    np.testing.assert_allclose(res.inference().bse, exact.bse, 0.35)
    scores = res.evaluate(d)
    close(scores.metrics.pinball, mean_pinball_loss(d.y, res.fittedvalues, alpha=level))
    assert (
        scores.metrics.below
        == pytest.approx((d.y < res.fittedvalues).mean())
        == pytest.approx(level, abs=0.005)
    )
    assert (
        scores.plot().axes[0].get_ylabel() == "share below"
        and len(res.plot_diagnostics().axes) == 3
    )


@pytest.mark.parametrize("options", [{}, {"adaptive": True}, {"penalty": "mcp", "gamma": 8}])
@pytest.mark.sweep(3)
def test_hubers_dof_are_the_divergence(options):
    y, X, groups = problem(40, 4)
    y[:3] += 20

    def fit(y):
        return GroupLasso(y, X, groups, family="huber", **options).fit(lambdas=0.08, sigma=0.7)

    jacobian, res = numerical_jacobian(lambda y: fit(y).fittedvalues, y), fit(y)
    close(res.dof, np.trace(jacobian), 1e-4)
    close(res.leverage, jacobian.diagonal(), 1e-4)


def test_a_quantiles_dof_are_the_divergence():
    y, X, groups = problem(40, 3)

    def fit(y):
        return GroupLasso(y, X, groups, family="quantile", quantile=0.3).fit(lambdas=0.03, sigma=2)

    close(fit(y).dof, np.trace(numerical_jacobian(lambda y: fit(y).fittedvalues, y)), 1e-4)


@pytest.mark.parametrize("options", FAMILIES)
@pytest.mark.parametrize("n", [200, 3000])
def test_the_fit_ignores_the_units_and_how_far_the_outliers_lie(options, n):
    d, formula = data(1, n), "y ~ x + z + idle + g"
    res = glfit(formula, d, **options)
    other = glfit(formula, d.assign(y=1e-4 * (d.y + 1e6 * (d.y > 25)) + 3), **options)
    close((other.fittedvalues - 3) * 1e4, res.fittedvalues, 1e-4)
    close(other.dof, res.dof, 1e-3)


def test_outliers_do_not_spoil_a_wide_fit():
    y, X, groups = problem(100, 60, noise=0.3)
    res = GroupLasso(y + 1e3 * (np.arange(100) < 5), X, groups, family="huber").fit(n_lambdas=30)
    assert res.converged and (res.fittedvalues - y)[5:].std() < 0.4


@pytest.mark.parametrize("level", [0.2, 0.9])
def test_a_mass_at_zero(level):
    d = make_data(0, 1500).assign(y=lambda d: np.maximum(d.y - 0.5, 0))
    with pytest.warns(GlfitWarning, match="lies among them") if level < 0.5 else nullcontext():
        res = glfit("y ~ s(x) + g", d, family="quantile", quantile=level)
    exact = smf.quantreg("y ~ x + g", d).fit(level, max_iter=5000).fittedvalues
    losses = [mean_pinball_loss(d.y, each, alpha=level) for each in (res.fittedvalues, exact)]
    assert (d.y == 0).mean() > 0.6 and res.converged and losses[0] < 1.05 * losses[1]
    assert glfit("y ~ s(x) + g", d, family="huber").converged


@pytest.mark.parametrize("level, said", [(0.5, False), (0.995, True)])
def test_the_summary_says_when_few_rows_lie_beyond_the_quantile(level, said):
    res = glfit("y ~ x", make_data(0, 200), family="quantile", quantile=level, lambdas=0)
    assert any("rows lie beyond" in note for note in res.summary().notes) == said


def test_a_sigma_that_does_not_settle_is_not_silent(monkeypatch):
    monkeypatch.setattr("glfit._fitting.robust_sigma.MOST_ROUNDS", 1)
    with pytest.warns(ConvergenceWarning, match="sigma did not settle"):
        glfit("y ~ x", data(0, 100), family="huber", lambdas=0)


def test_a_sigma_is_not_chased_to_zero_where_a_term_is_the_response():
    X = np.random.default_rng(0).standard_normal((30, 40))
    with pytest.warns(ConvergenceWarning, match="all but determine the response"):
        res = GroupLasso(X[:, 0], X, family="huber").fit(n_lambdas=10)
    assert np.abs(res.resid).max() < 0.01


def test_refusals_and_the_estimator():
    d = pd.DataFrame({"x": np.arange(40.0), "y": 2 * np.arange(40.0) + (np.arange(40) == 3)})
    with pytest.raises(InputError, match="Give sigma="):
        glfit("y ~ x", d, family="huber")
    for options, cause in [
        ({"quantile": 0.5}, "family='quantile'"),
        ({"family": "quantile", "quantile": 90}, "quantile must"),
        ({"family": "huber", "select": "gcv"}, "resist outliers"),
    ]:
        with pytest.raises(InputError, match=cause):
            glfit("y ~ x", d, **options)
    d = data(0, 300)
    model = GroupLassoRegressor("x + g", family="quantile", quantile=0.8).fit(d, d.y)
    close(model.predict(d), glfit("y ~ x + g", d, **FAMILIES[1]).fittedvalues)

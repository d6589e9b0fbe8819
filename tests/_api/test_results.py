"""Moving along a path, prediction intervals, refits and stored models."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import close, problem
from scipy import stats

from glfit import GlfitError, GlfitWarning, GroupLasso, datasets, glfit

FORMULA = "y ~ C(g, contr.sum) * h + s(x) + ns(z, knots=K) + I((k - mean(k))^2) + offset(np.log(w))"


@pytest.fixture
def res(d):
    return glfit(FORMULA, d, context={"K": [-0.5, 0.5]}, n_lambdas=30)


def test_at_solves_off_the_grid_and_leaves_the_result_alone(res):
    lam, between = res.lam, np.sqrt(res.path.lam[9] * res.path.lam[10])
    for value in (between, 0, 1e-7, 50):
        moved, direct = res.at(value), res.model.fit(lambdas=value)
        assert moved.lam == value and moved.path.equals(res.path)
        close(moved.params, direct.params, 1e-6)
        close([moved.dof, moved.sure], [direct.dof, direct.sure], 1e-6)
    assert res.lam == lam


def test_the_path_and_the_terms(res):
    assert list(res.path) == [
        "lam",
        "n_active",
        "active",
        "dof",
        "deviance",
        "sure",
        "cp",
        "aic",
        "aicc",
        "bic",
        "gcv",
        "gap",
    ]
    assert res.path.lam.is_monotonic_decreasing and res.params_path.index.equals(res.path.index)
    for name, entry in res.terms.entry_lam.items():
        assert entry == res.path.lam[[name in active for active in res.path.active]].max()
    assert res.model.fit(lambdas=[0.1, 0, 0.3, 0.1]).path.lam.tolist() == [0.3, 0.1, 0]


@pytest.mark.parametrize("shape", [(100, 5), (80, 60)])
@pytest.mark.sweep(2)
def test_prediction_intervals_cover(shape):
    n, covered = shape[0], []
    for seed in range(15):
        y, X, groups = problem(n + 400, shape[1], seed=seed)
        table = (
            GroupLasso(y[:n], X[:n], groups)
            .fit(n_lambdas=30)
            .get_prediction(X[n:])
            .summary_frame(0.1)
        )
        covered.append(np.mean((table.obs_ci_lower <= y[n:]) & (y[n:] <= table.obs_ci_upper)))
    assert list(table)[:3] == ["mean", "obs_ci_lower", "obs_ci_upper"]
    assert np.mean(covered) == pytest.approx(0.9, abs=0.03)


def test_prediction_intervals_follow_weights_and_families(d):
    res = glfit("y ~ g + z", d, weights="w")
    table = res.get_prediction(d[:2].assign(w=[1, 4])).summary_frame()
    width = table.obs_ci_upper - table.obs_ci_lower
    close(width[0], 2 * width[1])
    with pytest.raises(GlfitError, match="alpha"):
        res.get_prediction(d).summary_frame(95)
    with pytest.warns(GlfitWarning, match="120 training rows"):
        res.get_prediction(d).summary_frame(0.001)


def test_poisson_intervals_are_near_the_true_quantiles():
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"x": rng.uniform(2, 5, 4000)})
    d["y"], new = rng.poisson(np.exp(d.x)), np.array([2.5, 3.5, 4.5])
    table = glfit("y ~ x", d, family="poisson").get_prediction({"x": new}).summary_frame(0.1)
    expected = stats.poisson.ppf([[0.05], [0.95]], np.exp(new))
    np.testing.assert_allclose(table[["obs_ci_lower", "obs_ci_upper"]].T, expected, atol=1.5)


def test_refit_is_statsmodels_with_a_caveat(d):
    refit = glfit("y ~ g + z + x", d, weights="w", group_weights={"x": 99}, lambdas=0.1).refit()
    expected = smf.wls("y ~ g + z", d, weights=d.w).fit()
    assert type(refit) is type(expected)
    pd.testing.assert_series_equal(refit.pvalues, expected.pvalues)
    close(refit.predict(d[["z", "x", "g", "w"]][:9]), expected.predict(d[:9]))
    assert "ignore the selection" in str(pickle.loads(pickle.dumps(refit)).summary())


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("penguins", (344, 8)),
        ("anes96", (944, 11)),
        ("randhie", (20190, 10)),
        ("meats", (215, 103)),
        ("smoking", (125, 11)),
        ("survey", (1200, 8)),
    ],
)
def test_data_sets_come_with_their_notes(name, shape):
    data, notes = datasets.load(name), datasets.describe(name)
    assert data.shape == shape and "Source" in notes and "Licence" in notes
    assert all(f"`{column}`" in notes for column in data.columns if not column.startswith("x_"))

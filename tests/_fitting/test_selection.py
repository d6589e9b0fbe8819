"""A grid that holds the minimum, and criteria that survive rare levels and rare outcomes."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, frame, problem

from glfit import ConvergenceWarning, GlfitError, GlfitWarning, GroupLasso, glfit
from glfit._solvers import newton
from glfit._solvers.solver import Solver


@pytest.mark.parametrize("select", [None, "bic", "cv", "loo"])
def test_the_grid_reaches_a_term_that_an_outlier_hides(select):
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"x": rng.standard_normal(500), "g": rng.choice(list("abc"), 500)})
    d["y"] = rng.logistic(size=500) < 0.5 * d.x
    d.loc[d.y.idxmax(), "x"] = 99999
    res = glfit("y ~ x + g", d, family="binomial", select=select, cv=3)
    assert res.path.aic.min() < res.at(0).aic + 0.01
    if select is None:
        assert res.params["x"] == pytest.approx(res.at(0).params["x"], rel=0.1)


def test_the_grid_reaches_a_difference_of_near_copies(d):
    d["twin"] = d.z + 1e-5 * d.x
    res = glfit("I(x + w) ~ z + twin + g", d)
    assert res.rsquared > 0.98


@pytest.mark.parametrize("weight", [1e-2, 1e-3, 1e-6])
def test_a_nearly_free_group_does_not_end_a_wide_grid(weight):
    rng = np.random.default_rng(0)
    X, groups = rng.standard_normal((40, 60)), np.arange(20).repeat(3)
    y = X[:, 3:6] @ [2, -2, 1] + rng.standard_normal(40)
    light, free = (GroupLasso(y, X, groups, group_weights={0: w}).fit() for w in (weight, 0))
    assert light.rsquared == pytest.approx(free.rsquared, abs=0.02)
    assert light.scale == pytest.approx(free.scale, rel=0.1)


def test_an_ordinary_grid_does_not_grow():
    for shape in [(200, 10), (50, 40)]:
        assert len(GroupLasso(*problem(*shape)).fit().path) == 100


def test_growing_the_grid_solves_no_fold_twice(d, monkeypatch):
    asked, solve = [], Solver.solve
    monkeypatch.setattr(Solver, "solve", lambda *args: asked.append(args[1]) or solve(*args))
    monkeypatch.setattr("glfit._fitting.grid.Grid.grow_for", lambda *args: None)
    res = glfit("I(x + z + w / 1e4) ~ x + z + g", d, select="cv", cv=3, n_lambdas=10)
    assert len(res.path) > 10 and len(asked) == 4 * len(res.path)
    close(res.criterion("cv"), res.model.fit(lambdas=res.path.lam, cv=3).criterion("cv"))


@pytest.mark.parametrize(("family", "level"), [("poisson", 0), ("binomial", 0), ("binomial", 1)])
@pytest.mark.parametrize("separated", ["a", "c"])
def test_separation_in_a_free_term_leaves_the_other_rows_their_fit(
    family, level, separated, monkeypatch
):
    d, steps, backtrack = frame(200), [], newton._backtrack
    monkeypatch.setattr(newton, "_backtrack", lambda *args: steps.append(1) or backtrack(*args))
    d["y"] = np.where(d.g == separated, level, d.k % 2 if family == "binomial" else d.k // 6)
    rest, options = d[d.g != separated], {"family": family, "standardize": "none"}
    with pytest.warns(GlfitWarning, match="separation"):
        res = glfit("y ~ x + z + free(g)", d, **options)
    assert res.path.gap.max() < 1e-8 and len(steps) < 300
    for lam, deviance in res.path[["lam", "deviance"]].to_numpy()[[5, 60]]:
        alone = glfit("y ~ x + z + free(g)", rest, lambdas=lam * len(d) / len(rest), **options)
        close(deviance, alone.deviance, 1e-6)


def test_loo_lets_a_term_leave_with_its_only_row(d):
    d["odd"], lambdas = 1.0 * (d.index == 0), [1e-2, 1e-3, 1e-4]
    d.loc[0, "y"] += 6
    formula, options, errors = "y ~ z + x + odd", {"standardize": "none", "sigma": 1}, []
    for i in d.index:
        res = glfit(formula, d.drop(i), lambdas=np.multiply(lambdas, 120 / 119), **options)
        errors.append(d.y[i] - res.params_path @ [1, *d.loc[i, ["z", "x", "odd"]]])
    res = glfit(formula, d, lambdas=lambdas, **options)
    close(res.criterion("loo"), np.mean(np.square(errors), axis=0), 1e-3)


def test_loo_survives_single_row_levels_of_a_free_term(d):
    d.loc[0, "g"] = "once"
    loo, without = (
        glfit("y ~ free(g) + z + x", rows, lambdas=[1e-3, 1e-4]).criterion("loo")
        for rows in (d, d[1:])
    )
    close(loo, without, 1e-3)


@pytest.mark.parametrize(
    "terms", ["{} + z", "{} * z", "{} * h + z", "free({}) + z", "group({}, z)"]
)
def test_cv_does_not_depend_on_the_reference_level(terms):
    d = frame(60)
    d.loc[:3, "g"] = ["A1", "r2", "r3", "r4"]
    values = [
        glfit("y ~ " + terms.format(g), d, n_lambdas=8, lambda_min_ratio=0.01).criterion("cv")
        for g in ("g", "relevel(g, 'b')", "relevel(g, 'r3')", "C(g, contr.sum)")
    ]
    close(values[1:], [values[0]] * 3, 1e-6)


@pytest.mark.parametrize(("n", "levels"), [(60, 5), (1500, 300)])
@pytest.mark.parametrize("intercept", [0, 1])
def test_cv_predicts_an_unseen_level_at_the_average_level(n, levels, intercept):
    d, fold = frame(n), np.arange(n) % 3
    d["g"] = [f"l{k}" for k in np.random.default_rng(0).integers(levels, size=n)]
    d.loc[:2, "g"] = ["a", "x", "y"]
    formula, squares = f"y ~ {intercept} + g + z", 0
    for k in range(3):
        fit = glfit(formula, d[fold != k], lambdas=0.002)
        squares += ((d.y - fit.predict(d, unseen="average"))[fold == k] ** 2).sum()
    close(glfit(formula, d, lambdas=0.002, cv=fold).criterion("cv"), squares / n, 1e-6)


def test_ebic_ignores_terms_that_are_left_out(d):
    out = glfit("y ~ g + z + x + h + k + w", d, group_weights=dict.fromkeys("hkw", np.inf))
    close(out.criterion("ebic"), glfit("y ~ g + z + x", d).criterion("ebic"))


@pytest.mark.filterwarnings("ignore:.*separat:glfit.GlfitWarning")
@pytest.mark.parametrize(("family", "event"), [("binomial", 1), ("poisson", 4)])
def test_cv_with_rare_events(family, event, d):
    options = {"family": family, "lambdas": [0.1, 0.05], "select": "cv"}
    with pytest.raises(GlfitError, match="one event is too few"):
        glfit("y ~ z", d.assign(y=event * (d.index == 5)), cv=2, **options)
    d["y"] = event * d.index.isin([5, 7])
    for seed in range(8):
        res = glfit("y ~ z", d, cv=2, random_state=seed, **options)
        assert res.criterion("cv").max() < 2
    with pytest.raises(GlfitError, match="Spread the rare outcome"):
        glfit("y ~ z", d, cv=d.index % 2, **options)


def test_a_note_points_to_loo_where_isolated_rows_take_the_dof():
    d = frame(400)
    assert "loo" not in str(glfit("y ~ g * bs(x, df=4) + z", d).summary())
    d.loc[:23, "g"] = [f"rare{k // 2}" for k in d.index[:24]]
    assert "select('loo')" in str(glfit("y ~ g * x + z", d).summary())


def test_aic_does_not_lead_the_default_to_separation():
    rng = np.random.default_rng(1)
    X = rng.standard_normal((1150, 60))
    y = rng.logistic(size=len(X)) < X[:, :6].sum(axis=1)
    model = GroupLasso(y[:150], X[:150], family="binomial")
    with pytest.warns(ConvergenceWarning, match="separation"):
        res = model.fit()

    def error(fit):
        return np.logaddexp(0, (1 - 2 * y[150:]) * fit.predict(X[150:], "linear")).mean()

    assert error(res) < np.log(2) < error(res.select("aic")) / 2
    assert res.lam == res.select("loo").lam and "AIC would choose" in " ".join(res.summary().notes)
    plain = GroupLasso(y, X, family="binomial").fit()
    assert plain.lam == plain.select("aic").lam and "chosen by AIC" in plain.summary().as_text()

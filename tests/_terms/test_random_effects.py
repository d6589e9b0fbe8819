"""Random effects: their penalty, their elimination, and the mixed model beside lme4's."""

import io
import json

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import DATA, close
from scipy import optimize, special, stats
from statsmodels.tools.numdiff import approx_hess

import glfit
from glfit import InputError
from glfit import glfit as fit

ALL = "x + a + u + (x || g) + (1 | h) + (1 | site)"  # slopes, a crossed effect and a nested one


@pytest.fixture
def d():
    return pd.read_csv(DATA / "r_mixed.csv")


@pytest.mark.parametrize("rows", [150, 700])
def test_the_fit_is_optimal_for_the_stated_penalty(rows, d):
    d, lam = d.head(rows), 0.02
    res = fit("y ~ x + re(g) + x:re(g) + re(h)", d, lambdas=lam, weights="w")
    share = (d.w / d.w.sum()).to_numpy()
    for name, by, slope in [
        ("re(g)", d.g, 1),
        ("x:re(g)", d.g, d[["x"]].values),
        ("re(h)", d.h, 1),
    ]:
        Z = pd.get_dummies(by).to_numpy(float) * slope
        b = res.params[res.params.index.str.startswith(name)]
        weight = np.sqrt((share @ Z**2 - (share @ Z) ** 2).sum())
        close(Z.T @ (share * res.resid), lam * weight * b / np.linalg.norm(b), 1e-8)


def test_many_levels_and_their_slopes_need_no_dense_matrix():
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"g": rng.integers(25_000, size=100_000), "x": rng.standard_normal(100_000)})
    effects = rng.standard_normal((25_000, 2))[d.g]
    d["y"] = effects[:, 0] + effects[:, 1] * d.x / 2 + rng.standard_normal(len(d))
    res = fit("y ~ x + (x || g)", d, lambdas=0.002)
    assert res.converged and res.leverage.sum() == pytest.approx(res.dof)
    close(res.inference().terms.sd[1:], [1, 0.5], 0.015)
    assert res.get_prediction(d.head()).summary_frame().notna().all().all()


def test_an_unseen_level_is_zero_and_less_certain(d):
    res = fit("y ~ x + re(g)", d, n_lambdas=20)
    new = pd.DataFrame({"x": 1.0, "g": [d.g.mode()[0], -1]})
    for own in (res, res.at(0)):
        close(own.predict(new)[1], own.params["Intercept"] + own.params["x"])
        close(own.params.iloc[2:].mean(), 0, 1e-5)
    close(res.at(0).fittedvalues, fit("y ~ x + C(g)", d, lambdas=0).fittedvalues)
    assert res.predict(new, unseen="nan").isna().tolist() == [False, True]
    table = res.get_prediction(new).summary_frame()
    assert table.mean_se[1] == pytest.approx(res.inference().terms.sd["re(g)"], rel=0.1)
    assert (table.obs_ci_upper - table.obs_ci_lower).diff()[1] > 0.3


CASES = json.loads((DATA / "r_mixed.json").read_text())


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["formula"])
def test_the_full_model_is_lme4s(case, d):
    res = fit(case["formula"], d, family=case["family"], weights=case["weights"], lambdas=0.05)
    tests, k = res.inference(), len(case["params"])
    tol = 1e-5 if case["family"] == "gaussian" else 0.01
    close(np.sort(tests.terms.sd.dropna()), case["sd"], tol)
    close(tests.params[:k], case["params"], tol)
    np.testing.assert_allclose(tests.bse[:k], case["bse"], rtol=tol)
    res.save(file := io.BytesIO())
    close(glfit.load(io.BytesIO(file.getvalue())).inference().conf_int(), tests.conf_int())


def short_panel(levels, seed=0):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame({"g": np.arange(levels).repeat(3), "x": rng.standard_normal(3 * levels)})
    latent = d.x + 2 * rng.standard_normal(levels)[d.g] + rng.logistic(size=len(d))
    return d.assign(up=1 * (latent > 0), grade=np.digitize(latent, [-1, 1]))


@pytest.mark.parametrize(("left", "family"), [("up", "binomial"), ("grade", "ordinal")])
def test_one_random_intercept_maximises_the_integral(left, family):
    d, grid = short_panel(120), np.linspace(-7, 7, 201)
    y = d[left].to_numpy()

    def minus_llf(params):
        slope, sd, *cuts = params
        edges = np.array([-np.inf, *cuts, np.inf])
        eta = slope * d[["x"]].to_numpy() + sd * grid
        rows = special.expit(edges[y + 1, None] - eta) - special.expit(edges[y, None] - eta)
        return -np.log(rows.reshape(120, 3, -1).prod(axis=1) @ stats.norm.pdf(grid)).sum()

    best = optimize.minimize(minus_llf, [1, 2, -1, 1][: 2 + y.max()]).x
    found = fit(f"{left} ~ x + re(g)", d, family=family, lambdas=1).inference()
    close([found.params["x"], found.terms.sd["re(g)"]], best[:2], 1e-4)
    close(found.bse["x"], np.linalg.inv(approx_hess(best, minus_llf))[0, 0] ** 0.5, 1e-3)


def test_laplaces_approximation_is_the_same_for_two_classes_as_for_yes_and_no(d):
    terms = "x + re(site) + re(h)"
    one, two = (
        fit(f"b ~ {terms}", d, family=family, lambdas=1).inference()
        for family in ("binomial", "multinomial")
    )
    close(np.diff(two.params.loc["x"]), one.params["x"], 1e-4)
    close(2 * two.bse.loc["x"], one.bse["x"], 1e-4)


def test_a_mixed_model_on_dask_is_the_one_in_memory(d):
    for terms in ("re(h)", "re(h) + re(site)"):
        lazy, eager = (
            fit(f"b ~ x + {terms}", own, family="binomial", lambdas=1).inference()
            for own in (dd.from_pandas(d[:250], 1), d[:250])
        )
        close(lazy.conf_int(), eager.conf_int(), 1e-4)


def test_leaving_out_a_row_of_a_short_panel_is_near_a_true_refit():
    d, lam = short_panel(30), 0.01
    res = fit("up ~ x + re(g)", d, family="binomial", lambdas=[0.02, lam])
    chances = [
        fit("up ~ x + re(g)", d.drop(k), family="binomial", lambdas=lam).predict(d)[k]
        for k in d.index
    ]
    true = -2 * np.log(np.where(d.up, chances, np.subtract(1, chances))).mean()
    assert res.criterion("loo").iloc[-1] == pytest.approx(true, rel=0.08)


@pytest.mark.parametrize("left", ["y", "b"])
def test_an_effect_of_infinite_weight_is_as_if_absent(left, d):
    family = "gaussian" if left == "y" else "binomial"
    res = fit(f"{left} ~ x + a + re(g)", d, family=family, group_weights={"re(g)": np.inf})
    plain = fit(f"{left} ~ x + a", d, family=family)
    close(res.lam, plain.lam)
    for cov_type in ("nonrobust", "HC3"):
        close(*(r.inference(cov_type=cov_type).terms[:2] for r in (res, plain)), 1e-6)


def test_a_term_that_is_constant_within_levels_is_tested_on_their_means():
    rng = np.random.default_rng(0)
    g = np.arange(9).repeat(6)
    d = pd.DataFrame({"g": g, "a": np.array(list("pqr"))[g % 3], "u": rng.standard_normal(9)[g]})
    d["y"] = rng.standard_normal(9)[g] + rng.standard_normal(54)
    means = d.groupby("g").agg({"y": "mean", "a": "first", "u": "first"})
    tests = fit("y ~ a + re(g)", d, lambdas=0.1).inference().terms
    close(tests.pvalue["a"], stats.f_oneway(*(own.y for _, own in means.groupby("a"))).pvalue, 1e-5)
    line, tests = stats.linregress(means.u, means.y), fit("y ~ u + re(g)", d).inference()
    close(tests.conf_int().loc["u"], stats.t.interval(0.95, 7, line.slope, line.stderr), 1e-4)


def test_idle_terms_keep_their_level():
    pvalues = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        d = pd.DataFrame({"g": rng.integers(15, size=150), "h": rng.integers(10, size=150)})
        d["u"], d["x"] = rng.standard_normal(15)[d.g], rng.random(150)
        d["y"] = rng.standard_normal(15)[d.g] + rng.standard_normal(150)
        res = fit("y ~ u + s(x, k=6) + re(h) + re(g)", d, lambdas=9)
        pvalues.append(res.inference().terms.pvalue)
    rejected = (np.array(pvalues) < 0.05).sum(axis=0)
    assert rejected[:3].max() <= 7 and rejected[3] == 60


def test_what_cannot_be_tested_gets_a_reason(d):
    d["copy"], d["rare"] = d.x, (d.b == 1) & (d.h < 5)
    res = fit("b ~ x + copy + rare + a + re(a) + re(h)", d, family="binomial", lambdas=0.02)
    tests = res.inference()
    assert tests.terms.pvalue.dropna().index.tolist() == ["a", "re(h)"]
    assert "separation" in " ".join(tests.notes) and "span" in " ".join(tests.notes)
    for options in ({"method": "split"}, {"cov_type": "HC3"}):
        with pytest.raises(InputError, match="depend on each other"):
            res.inference(**options)
    with pytest.raises(InputError, match="inference"):
        res.at(0.005).refit()


def test_a_note_suggests_it_for_rare_levels(d):
    def notes(terms):
        return " ".join(fit(f"y ~ {terms}", d, lambdas=0.1).summary().notes)

    assert "such as re(C(g))" in notes("C(g)") and "such as re(C(site), a)" in notes("C(site) * a")
    assert "random" not in notes("C(site) + a + re(g)")

"""Smooths by level, surfaces and steps, and what they share with random effects."""

import io
import re

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import assert_same_fit, close, frame, numerical_jacobian

import glfit
from glfit import InputError
from glfit import glfit as fit

FORMULAS = [
    "y ~ z + s(x, by=g, k=8)",
    "y ~ g + s(x, z, k=6)",
    "y ~ z + steps(k) + steps(cut(x, c(0, 5, 10, 20)))",
    "y ~ z + re(g) + z:re(g) + (1 | g:h)",
]


def reloaded(res, **options):
    res.save(file := io.BytesIO())
    return glfit.load(io.BytesIO(file.getvalue()), **options)


def curved(n):
    d = frame(n)
    wave = np.sin(d.x / 3) * (d.z / 2 + (d.g == "a"))
    return d, np.exp(d.y / 3 + wave + d.z * (d.g == "b") / 2).to_numpy()


@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.sweep(3)
def test_dof_is_the_divergence(formula):
    d, y = curved(30)
    res = fit(formula, d.assign(y=y), lambdas=(lam := 0.15), sigma=1)
    assert (res.terms.dof.iloc[-2:] > 0.1).any()
    jacobian = numerical_jacobian(
        lambda y: fit(formula, d.assign(y=y), lambdas=lam, sigma=1).fittedvalues, y
    )
    assert res.dof == pytest.approx(np.trace(jacobian), abs=1e-4)


@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.parametrize(
    "options",
    [{"adaptive": True, "weights": "w"}, {"family": "gamma", "ridge": 0.2, "standardize": "none"}],
)
def test_dof_is_the_sum_of_true_leverages(formula, options):
    d, y = curved(80)

    def fitted(bump):
        return fit(formula, d.assign(y=y + np.pad(bump, (0, 78))), lambdas=0.02, **options)

    res = fitted(np.zeros(2))
    jacobian = numerical_jacobian(lambda bump: fitted(bump).fittedvalues, np.zeros(2))
    close(res.leverage[:2], jacobian.diagonal(), 1e-6)
    assert res.dof == pytest.approx(res.leverage.sum()) and res.dof > 3


@pytest.mark.parametrize("formula", FORMULAS)
def test_a_stored_model_says_and_predicts_the_same(formula, d):
    res = fit(formula, d, standardize="column", n_lambdas=12, select="cv", cv=3)
    summary, effects = str(res.summary(tests=True)), res.effects()
    assert res.inference().terms.pvalue.notna().all() and effects.lower.notna().all()
    loaded = reloaded(res)
    assert str(loaded.summary(tests=True)) == summary
    pd.testing.assert_frame_equal(loaded.effects(), effects)
    close(loaded.predict(d), res.fittedvalues)
    close(res.predict(d, "terms").sum(axis=1), res.fittedvalues)
    assert len(loaded.plot_terms(res.terms.index).axes) >= len(res.terms)


def test_dask_gives_the_same_fit(d):
    formula = "y ~ s(x, by=h) + steps(k) + steps(cut(z, c(-9, 0, 1, 9))) + (1 | g:h)"
    lazy = fit(formula, dd.from_pandas(d, npartitions=2), n_lambdas=5)
    same = fit(formula, d, n_lambdas=5)
    close(lazy.path.dof, same.path.dof, 1e-5)
    close(lazy.predict(d), same.fittedvalues)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("s(x, by=g)", "s(x) * g"),
        ("s(x, by=g)", "relevel(g, 'c') * s(I(3 * x + 1e6))"),
        ("s(x, by=C(k %% 3))", "s(x, by=k %% 3)"),
        ("s(x, by=C(g, contr.sum), k=6)", "s(x, 6) * g"),
        ("s(x, by=n)", "s(x) * g"),
        ("te(x, z)", "s(z) * s(x)"),
        ("te(x, z, k=c(5, 7))", "s(x, k=5) * s(I(-z / 100), k=7)"),
        ("(1 | g/h)", "re(g) + re(g, h)"),
        ("re(g:h)", "h:re(g)"),
        ("(z || g) - (0 + z | g)", "re(g)"),
        ("0 + z + (1 | g) + (0 + log(x) | h)", "z + re(g) + log(x):re(h) - 1"),
        (". - w - k - n + re(g)", "x + z + h + re(g)"),
    ],
)
def test_spellings_agree(one, other, d):
    d["n"] = d.g.map({"a": 1, "b": 2, "c": 5})
    d["y"] += d.z * np.sin(d.x / 3) + (d.g == "a") * np.cos(d.x / 3)
    assert_same_fit(
        *(
            fit(f"y ~ {terms}", d, n_lambdas=4, lambda_min_ratio=0.01, sigma=1)
            for terms in (one, other)
        ),
        1e-6,
    )


def test_an_interaction_implies_its_margins_under_any_metric(d):
    d["y"] = (d.x - d.x.mean()) * (d.z - d.z.mean())
    res = fit("y ~ s(x, z)", d, standardize="none", n_lambdas=3, lambda_min_ratio=0.7, sigma=1)
    res = res.at(res.path.lam.iloc[-1])
    assert res.terms.status.tolist() == ["implied", "implied", "selected"]
    close(res.predict(d), res.fittedvalues)
    close(res.predict(d, "terms")["s(x):s(z)"] @ d[["x", "z"]].assign(one=1), 0)


@pytest.mark.parametrize("interact", [False, True])
def test_the_summary_says_whether_there_is_an_interaction(interact):
    d = frame(500, seed=1)
    noise = np.random.default_rng(0).standard_normal(500) / 2
    extra = interact * np.cos(d.x / 3) * ((d.g == "a") * 2 + d.z)
    d["y"] = np.sin(d.x / 3) + d.z + extra + noise
    res = fit("y ~ s(x, by=g) + s(x, z)", d, adaptive=True, select="bic", n_lambdas=20)
    notes = " ".join(res.summary().notes)
    assert ("curves of x differ between the levels of g." in notes) == interact
    assert ("x and z interact." in notes) == interact != ("x and z do not interact" in notes)
    assert ((res.inference().terms.pvalue[["s(x):g", "s(x):s(z)"]] < 0.01) == interact).all()
    assert np.mean((res.fittedvalues - d.y + noise) ** 2) < 0.05
    assert np.isfinite(res.refit().bse).all() and res.refit().df_model < res.dof + 3


def ages(n=1500):
    rng = np.random.default_rng(0)
    age = rng.integers(18, 85, n)
    return pd.DataFrame(
        {"age": age, "y": 1.0 * (age >= 25) - 2 * (age >= 60) + rng.normal(0, 0.3, n)}
    )


def test_steps_merge_into_bands():
    d = ages()
    res = fit("y ~ steps(age)", d, adaptive=True, select="bic", n_lambdas=30)
    assert "18 to 24, 25 to 59, 60 and over" in " ".join(res.summary().notes)
    effects, means = res.effects(), d.y.groupby(np.digitize(d.age, [25, 60])).mean()
    assert effects.value.tolist() == ["18 to 24", "25 to 59", "60 and over"]
    close(effects.effect + d.y.mean(), means, 0.02)
    close(res.effects(relative_to="reference").full, means - means[0], 0.05)
    close(res.refit().params.cumsum(), means)
    close(res.predict({"age": [0, 24.9, 25, 200]}), res.predict({"age": [18, 18, 59, 60]}))
    assert res.at(9).effects().value.tolist() == ["all values"]


def test_steps_of_levels_are_a_lasso_on_their_differences(d):
    order = ["c", "a", "b"]
    d["o"] = pd.Categorical(d.g, order, ordered=True)
    res, X = fit("y ~ steps(o)", d, lambdas=0.5), np.column_stack([d.o >= "a", d.o >= "b"]) * 1.0
    close(res.params, glfit.GroupLasso(d.y, X).fit(lambdas=0.5).params)
    assert res.effects().value.tolist() == ["c to a", "b"]
    close(res.inference().params, sm.OLS(d.y, sm.add_constant(X)).fit().params)
    close(res.predict({"o": d.g.tolist()}), res.fittedvalues)
    with pytest.raises(InputError, match="did not see"):
        res.predict({"o": ["z"]})


def test_a_fold_predicts_the_bins_that_it_lacks_from_their_neighbours():
    d = pd.DataFrame({"x": np.arange(20), "y": 1.0 * (np.arange(20) >= 9)})
    held = d.x.isin([3, 15, 19]).to_numpy()
    splits = [(np.flatnonzero(~held), np.flatnonzero(held))] * 2
    res = fit("y ~ steps(x)", d, lambdas=[0.1, 1e-3], sigma=1, cv=splits)
    assert res.criterion("cv").iloc[-1] < 1e-4


def test_bands_of_fractions_and_dates(d):
    d["y"], d["t"] = 1.0 * (d.k > 14), pd.Timestamp("2020-01-01") + pd.to_timedelta(d.k, "D")
    labels = fit("y ~ steps(t)", d, lambdas=0.1).effects().value.tolist()
    assert labels == ["2020-01-02 to 2020-01-15", "2020-01-16 and over"]
    labels = fit("y ~ steps(k / 10)", d, lambdas=0.1).effects().value.tolist()
    assert labels == ["under 1.5", "1.5 and over"]
    assert fit("y ~ steps(x, 4)", d, lambdas=0).dof == pytest.approx(4)


def test_many_steps_are_tested_in_spite_of_bins_without_events():
    d = ages(400)
    d["y"] = np.random.default_rng(0).random(400) < 0.1 + 0.3 * (d.age >= 50)
    tests = fit("y ~ steps(age)", d, family="binomial", lambdas=0.05).inference()
    assert tests.method == "full" and tests.terms.pvalue.iloc[0] < 1e-3


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("steps(g)", "have no order.*ordered"),
        ("steps(factor(g))", "have no order"),
        ("steps(k):g", "use cut"),
        ("steps(k, df=3)", "only k"),
        ("steps(cut(x, c(0, 9, 20)), k=3)", "leave it out"),
        ("s(x, by=z)", r"120 values.*s\(x, z\)"),
        ("s(x) * poly(z, 2)", "needs levels"),
        ("s(x):g", r"Write s\(x\) \* g"),
        ("s(x, by=g) * h", "no roughness penalty"),
        ("s(x, z, by=g)", "one variable"),
        ("te(x)", "two variables"),
        ("s(x, zz)", "zz"),
        ("s(g, bs='re')", r"re\(g\)"),
        ("s(x):re(g)", "by=g"),
        ("(z | g)", r"correlated.*re\(g\) \+ z:re\(g\)"),
        ("(0 | g)", "each side"),
        ("z | g", "brackets"),
        ("free(re(g))", r"free\(C\(g\)\)"),
        ("group(z, re(g))", "inside a group"),
        ("re(g, k=3)", "grouping variables alone"),
        ("re(x)", "a level for each"),
    ],
)
def test_what_makes_no_sense_says_what_to_write(terms, message, d):
    with pytest.raises(InputError, match=message):
        fit(f"y ~ {terms}", d)


def test_the_callers_own_names_keep_their_meaning(d):
    d = d.assign(re=d.x, te=d.z, steps=d.k)
    plain = fit("y ~ x + z + k", d, lambdas=0.1)
    close(fit("y ~ re + te + I(steps)", d, lambdas=0.1).params, plain.params)
    own = {"re": lambda v: 2 * v, "te": lambda a, b: a + b, "steps": lambda v: v}
    formula = "y ~ re(x / 2) + te(z / 2, z / 2) + k.map(steps)"
    res = fit(formula, d.drop(columns=list(own)), lambdas=0.1, context=own)
    close(res.params, plain.params)
    close(reloaded(res, context=own, trusted=True).predict(d), plain.fittedvalues)
    for context in (own, {"re": re}):
        assert "re(g)[a]" in fit("y ~ (1 | g)", d, lambdas=0.1, context=context).params


def skewed(seed):
    rng = np.random.default_rng(seed)
    x = rng.lognormal(0, 1.3, 2400)
    d = pd.DataFrame({"x": x, "z": np.log(x) + rng.normal(size=len(x))})
    return d.assign(y=np.sin(d.z) + rng.standard_t(3, len(x)) * (0.2 + 0.3 * np.log1p(x)))


@pytest.mark.parametrize("seed", [2, 4])
def test_a_surface_of_doubtful_rank_has_the_noise_level_of_least_squares_in_any_order(seed):
    d = skewed(seed)[:400]
    fits = [fit("y ~ te(x, z)", d.sample(frac=1, random_state=k), lambdas=0.1) for k in range(8)]
    X, y = np.asarray(fits[0].model.exog), np.asarray(fits[0].model.endog)
    coef, _, rank, _ = np.linalg.lstsq(X := X / np.linalg.norm(X, axis=0), y, rcond=1e-8)
    scales = [res.scale for res in fits]
    assert np.ptp(scales) < 0.01 * scales[0]
    assert scales[0] == pytest.approx(((y - X @ coef) ** 2).sum() / (400 - rank), rel=0.1)


def test_a_surface_on_skewed_variables_does_not_swing_between_isolated_rows():
    train = (d := skewed(2))[:400]
    test = d[400:][lambda t: t.x.between(*np.sort(train.x)[[0, -1]]) & t.z.between(-3, 3)]
    res = fit("y ~ te(x, z)", train)
    ours, sure = (((m.predict(test) - test.y) ** 2).mean() for m in (res, res.select("sure")))
    assert "isolated rows" in res.summary().notes[0] and ours < min(test.y.var(), sure / 1.05)
    assert res.terms.effect.max() < train.y.std()


@pytest.mark.parametrize(
    "slope", ["h", "C(k %% 2)", "I(z > 0)", "z:h", "poly(z, 2)", "cbind(x, z)", "x + z"]
)
def test_effects_that_lme4_would_correlate_are_refused(slope, d):
    for data in (d, dd.from_pandas(d, 2)):
        with pytest.raises(InputError, match="correlated"):
            fit(f"y ~ s(.) - k - w + (0 + {slope} | g)", data)
    apart, explicit = (
        reloaded(fit(f"y ~ {side}", d, lambdas=0.05))
        for side in (f"(0 + {slope} || g)", f"({slope}):re(g)")
    )
    close(apart.predict(d), explicit.predict(d))


def test_one_slope_may_stand_before_one_bar(d):
    assert_same_fit(fit("y ~ (0 + x:z | g)", d), fit("y ~ x:z:re(g)", d))


@pytest.mark.parametrize("k", ["c(5, 6)", "[5, 6]", "(5,6)"])
def test_a_surface_takes_a_size_for_each_variable(d, k):
    terms = fit(f"y ~ te(x, z, k={k})", d, n_lambdas=2).terms
    assert terms.index[:2].tolist() == ["s(x, k=5)", "s(z, k=6)"]


@pytest.mark.parametrize("x", ["x", "."])
def test_by_takes_the_cells_of_two_factors(d, x):
    d = d[["y", "x", "g", "h"]]
    cells = d.assign(g=d.g + d.h).drop(columns="h")
    assert_same_fit(
        fit(f"y ~ s({x}, by=g:h, k=4)", d, n_lambdas=4),
        fit("y ~ s(x, by=g, k=4)", cells, n_lambdas=4),
        1e-5,
    )


@pytest.mark.parametrize("zone", ["Asia/Tokyo", "Asia/Kolkata", "America/New_York"])
@pytest.mark.parametrize("days", [20, 400])
def test_bands_of_dates_are_named_in_their_zone(zone, days, tmp_path):
    dates = pd.Series(pd.date_range("2021-03-01", periods=days).repeat(3))
    y = 3 * (dates >= dates.median()) + np.random.default_rng(0).normal(size=len(dates))
    naive, zoned = (
        fit("y ~ steps(day)", pd.DataFrame({"day": own, "y": y}), n_lambdas=5)
        for own in (dates, dates.dt.tz_localize(zone))
    )
    zoned.effects()
    zoned.save(tmp_path / "m")
    for res in (zoned, glfit.load(tmp_path / "m")):
        pd.testing.assert_series_equal(res.params, naive.params)
        pd.testing.assert_frame_equal(res.effects(), naive.effects())


@pytest.mark.parametrize(
    "right", ["g * h", "g * x", "C(g, Treatment('b')) * h * z", "s(x, by=g, k=5)", "s(x, z, k=4)"]
)
def test_effects_from_the_reference_add_up_to_the_predictions(right):
    res = fit(f"y ~ {right}", frame(400), n_lambdas=8).at(0.002)
    table = res.effects(relative_to="reference").set_index("term")
    first, second = (name for name in table.index.unique()[:2])
    pair = table.loc[
        [f"{first}:{second}", f"{second}:{first}"][f"{first}:{second}" not in table.index]
    ]
    names = re.findall(r"\b[ghxz]\b", pair.index[0])
    new = pd.DataFrame(pair.value.tolist(), columns=names)
    if right.endswith("* z"):
        new["z"] = frame(400).z.median()
    total = pair.effect.to_numpy().copy()
    for term in (first, second):
        own, values = table.loc[term], new[re.search(r"\b[ghxz]\b", term)[0]]
        numeric = values.dtype.kind == "f"
        by_value = dict(zip(own.value, own.effect, strict=True))
        total += (
            np.interp(values, [*by_value], [*by_value.values()])
            if numeric
            else values.map(by_value)
        )
    assert np.ptp(res.predict(new) - total) < 0.01 < 0.1 * np.ptp(pair.effect)


def test_reference_effects_of_factors_are_the_coefficients_with_their_intervals(d):
    res = fit("y ~ g * h", d)
    table = res.effects(relative_to="reference").set_index(["term", "value"])
    close(table.loc[("g", "c"), "effect"], res.params["g[T.c]"])
    close(table.loc[("h", "v"), ["lower", "upper"]], res.inference().conf_int().loc["h[T.v]"])
    assert any("(g, h) is of its effect over all rows" in note for note in res.inference().notes)

"""`pairs()`."""

import io
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import close, r_responses
from sklearn.base import clone

from glfit import GlfitWarning, GroupLasso, InputError, glfit, load
from glfit.sklearn import GroupLassoClassifier, GroupLassoRegressor


def rows(n=600, seed=0):
    """a and b interact and have no main effect, and so do c and g. d does not matter."""
    rng = np.random.default_rng(seed)
    d = pd.DataFrame({name: rng.integers(-4, 5, n) / 2 for name in "abcd"})
    d["g"] = rng.choice(list("uvw"), n)
    eta = 0.8 * d.a * d.b + 0.9 * d.c * (1.0 * (d.g == "u") - (d.g == "v"))
    return d.assign(
        y=eta + rng.standard_normal(n),
        y2=eta + rng.standard_normal(n),
        yes=1 * (rng.logistic(size=n) < 1.5 * eta),
        years=(years := rng.uniform(0.5, 2, n)),
        count=rng.poisson(years * np.exp(eta / 2)),
        size=rng.gamma(3, np.exp(eta / 2)),
        grade=np.digitize(1.5 * eta + rng.logistic(size=n), [-1, 1]),
        time=rng.exponential(np.exp(-eta)),
        site=rng.integers(8, size=n),
    )


ALL = "pairs(a, b, c, d, g)"


def found(res):
    return {frozenset(pair) for pair in res.pairs[["first", "second"]].to_numpy()}


TRUE = {frozenset("ab"), frozenset("cg")}


@pytest.mark.sweep(3)
@pytest.mark.parametrize(
    "formula, options",
    [
        (f"y ~ {ALL}", {"weights": "years"}),
        (f"y ~ {ALL} + free(a) + re(site)", {}),
        (f"y ~ {ALL} - 1", {}),
        (f"yes ~ {ALL}", {"family": "binomial"}),
        (f"count ~ {ALL}", {"family": "poisson", "exposure": "years"}),
        (f"count ~ {ALL}", {"family": "negative_binomial", "exposure": "years"}),
        (f"size ~ {ALL}", {"family": "gamma"}),
        (f"grade ~ {ALL}", {"family": "multinomial"}),
        (f"grade ~ {ALL}", {"family": "ordinal"}),
        (f"cbind(y, y2) ~ {ALL}", {}),
        (f"Surv(time) ~ {ALL} + strata(site)", {}),
    ],
)
def test_it_finds_pairs_whose_variables_have_no_main_effect(formula, options):
    res = glfit(formula, d := rows(), n_lambdas=3, **options)
    assert found(res) >= TRUE and len(res.pairs) <= 4 and res.converged
    assert set(res.pairs.term[:2]) == {"a:b", "c:g"} and res.pairs.effect.is_monotonic_decreasing
    assert "Of 10 pairs that were searched" in " ".join(str(res.summary()).split())
    close(res.predict(d), res.fittedvalues)


@pytest.fixture(scope="module")
def gappy():
    d = rows()[[*"abcdg", "y"]]
    d = d.assign(a=d.a.mask(d.index % 9 == 0), g=d.g.mask(d.index % 13 == 0))
    return d, glfit("y ~ pairs(.)", d)


def test_it_is_an_ordinary_model_afterwards(gappy):
    d, res = gappy
    assert res.nobs == len(d) and [*res.terms.index[:6]] == ["a", "is.na(a)", *"bcdg"]
    close(res.predict(d, which="terms").sum(axis=1), res.predict(d))
    close(res.model.exog @ res.params, res.fittedvalues)
    assert len(res.plot_terms([*res.pairs.term]).axes) >= len(res.pairs)
    assert np.isfinite(res.effects().effect).all()
    res.save(file := io.BytesIO())
    for other in (
        load(io.BytesIO(file.getvalue())),
        pickle.loads(pickle.dumps(res)),
        res.model.fit(),
    ):
        close(other.predict(d), res.predict(d))
        pd.testing.assert_frame_equal(other.pairs, res.pairs)


def test_a_pair_shows_only_what_its_main_effects_do_not():
    d = rows(1500).assign(b=lambda d: (d.a + d.b).clip(-2, 2))
    d["y"] = (d.a + 1) * (d.b + 2) + 0.3 * d.y2.sample(frac=1, random_state=0).to_numpy()
    part = glfit("y ~ pairs(a, b)", d).predict(d, which="terms")["a:b"]
    assert part.std() > 0.5
    assert max(part.groupby(d[name]).transform("mean").std() for name in "ab") < 0.1 * part.std()


def test_an_unseen_level_is_at_the_average(gappy):
    d, res = gappy
    close(res.predict(d.assign(g="new"), which="terms")["g"], 0, 1e-9)
    assert res.predict(d.assign(g="new"), unseen="nan").isna().all()


def test_the_adjusted_pvalues_count_every_candidate():
    d = rows().assign(y=lambda d: 0.15 * d.a * d.b + d.y - 0.8 * d.a * d.b)
    table = glfit(f"y ~ {ALL}", d).inference().terms
    smaller = (table.pvalue < table.pvalue["a:b"]).sum()
    close(table.pvalue_adj["a:b"] / table.pvalue["a:b"], 5 + 10 - smaller)


def test_without_interactions_it_keeps_few_pairs():
    rng, counts = np.random.default_rng(0), []
    for _ in range(8):
        d = pd.DataFrame(rng.integers(8, size=(300, 12))).add_prefix("x")
        d["y"] = np.sin(d.x0) + d.x1 / 3 + rng.standard_normal(300)
        counts.append(len(glfit("y ~ pairs(.)", d, lambdas=1).pairs))
    assert np.mean(counts) <= 2


def test_each_fold_repeats_the_search():
    """The only pair is in the rows of one fold, so a fit that holds those out cannot know it."""
    d = rows(900).assign(fold=lambda d: d.index % 2)
    d["y"] = d.y2.sample(frac=1, random_state=0).to_numpy() / 2 + 2 * d.a * d.b * d.fold
    res, errors = glfit("y ~ pairs(a, b, d)", d, cv="fold", lambdas=[2, 1]), []
    for k in range(2):
        test = d[d.fold == k]
        errors.append(glfit("y ~ pairs(a, b, d)", d[d.fold != k], lambdas=1).predict(test) - test.y)
    assert frozenset("ab") in found(res)
    close(res.criterion("cv")[1] / np.mean(pd.concat(errors) ** 2), 1, 2e-3)


@pytest.mark.parametrize("response, family", [("y", "gaussian"), ("yes", "binomial")])
@pytest.mark.sweep(2)
def test_dask_equals_memory(response, family):
    d = rows().assign(a=lambda d: d.a.mask(d.index % 9 == 0))
    held = glfit(f"{response} ~ {ALL}", d, family=family, n_lambdas=3)
    lazy = glfit(f"{response} ~ {ALL}", dd.from_pandas(d, 2), family=family, n_lambdas=3)
    assert [*lazy.pairs.term] == [*held.pairs.term]
    close(lazy.predict(d), held.predict(d), 1e-5)


@pytest.mark.parametrize(
    "terms, options, searched, expected",
    [
        ("pairs(., max=1)", {}, 10, ["a:b"]),
        ("pairs(., max=0)", {}, 10, []),
        ("pairs(.) - b:a", {}, 9, ["c:g"]),
        ("pairs(.) + a:b", {}, 9, ["c:g"]),
        ("pairs(.) - a", {}, 6, ["c:g"]),
        ("pairs(. - c - d)", {}, 3, ["a:b"]),
        ("pairs(.)", {"group_weights": {"a": np.inf}}, 6, ["c:g"]),
        ("pairs(.) + re(g)", {}, 6, ["a:b"]),
        ("pairs(a + b) + C(a) + b", {}, 1, ["a:b"]),
        ("pairs(a)", {}, 0, []),
    ],
)
def test_the_formula_says_what_is_searched(terms, options, searched, expected):
    res = glfit(f"y ~ {terms}", rows()[[*"abcdg", "y"]], lambdas=1, **options)
    assert [term for term in res.pairs.term if term in ("a:b", "c:g")] == expected
    assert f"Of {searched} pairs" in " ".join(str(res.summary()).split())


def test_a_main_effect_that_is_written_replaces_that_of_pairs():
    res = glfit("y ~ pairs(a, b) + C(a) + free(b)", rows(), lambdas=1)
    assert [*res.terms.index] == ["C(a)", "b", "a:b"] and res.terms.status["b"] == "free"


def test_every_kind_of_column():
    d = rows()[["a", "b", "y"]]
    d = d.assign(
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(d.index, "D"),
        flag=d.index % 2 == 0,
        two=np.where(d.index % 5 == 0, np.nan, d.index % 3 > 0),
        same=1.0,
        many=(d.index % 250).map("v{}".format),
    ).rename(columns={"a": "a (cm)"})
    res = glfit("y ~ pairs(.)", d, n_lambdas=3)
    assert res.pairs.term[0] == "a (cm):b"
    assert "being constant" in (text := " ".join(str(res.summary()).split())) and "Of 15" in text
    close(res.predict(d[:1]), res.fittedvalues[:1])
    with pytest.raises(InputError, match="'name'.*like an id"):
        glfit("y ~ pairs(.)", d.assign(name=d.index.map("n{}".format)))


def test_the_estimators_take_it():
    d = rows()
    X = d[[*"abcdg"]].assign(a=d.a.mask(d.index % 9 == 0))
    assert found(clone(GroupLassoRegressor("pairs(.)")).fit(X, d.y).results_) >= TRUE
    assert GroupLassoClassifier("pairs(.)").fit(X, d.yes).score(X, d.yes) > 0.7


def test_a_function_of_the_users_keeps_its_meaning():
    res = glfit("y ~ pairs(a, b)", rows(), context={"pairs": lambda a, b: a * b}, lambdas=0)
    assert res.params.index[1] == "pairs(a, b)" and res.pairs.empty


@pytest.mark.parametrize(
    "terms, options, message",
    [
        ("pairs()", {}, "needs columns"),
        ("pairs(a, b, k=3)", {}, "only option"),
        ("pairs(a, b, max=-1)", {}, "only option"),
        ("pairs(a, log(years))", {}, "takes columns"),
        ("pairs(a, b):g", {}, "cannot multiply"),
        ("free(pairs(a, b))", {}, "cannot be inside"),
        ("pairs(a, b) + pairs(c, d)", {}, "one pairs"),
        ("pairs(a, y)", {}, "also among the terms"),
        ("pairs(a, b)", {"penalty": "mcp"}, "weights from REML"),
        ("pairs(a, b)", {"adaptive": True}, "weights from REML"),
    ],
)
def test_refusals(terms, options, message):
    with pytest.raises(InputError, match=message):
        glfit(f"y ~ {terms}", rows(50), **options)


def test_gaps_can_still_be_refused(gappy):
    with pytest.raises(InputError, match="missing values"):
        glfit("y ~ pairs(.)", gappy[0], missing="raise")


def test_rows_with_gaps_are_dropped_if_that_is_asked():
    d = rows(100)[["a", "b", "y"]].assign(a=lambda d: d.a.mask(d.index < 10))
    res, complete = (glfit("y ~ pairs(.)", each, missing="drop") for each in (d, d.dropna()))
    assert res.nobs == 90 and glfit("y ~ pairs(.)", d).nobs == 100
    close(res.params, complete.params)


def test_too_many_variables_are_refused_at_once():
    d = pd.DataFrame(np.zeros((3, 502))).add_prefix("x")
    with pytest.raises(InputError, match="501 variables, over the limit of 500"):
        GroupLasso.from_formula("x0 ~ pairs(.)", d)


def test_a_pair_is_not_lost_to_its_copies():
    d = rows().assign(a2=lambda d: 2 * d.a, b2=lambda d: d.b + 1)
    d["y"] += -0.55 * d.a * d.b
    terms = glfit("y ~ pairs(a, b, a2, b2)", d, lambdas=1).pairs.term
    assert any("a" in term and "b" in term for term in terms)


@pytest.mark.parametrize("name", ["customer_id", "OrderID", "number"])
def test_a_column_that_numbers_the_rows_is_left_out_unless_it_is_named(name):
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"a": rng.normal(size=200), "y": np.sort(rng.normal(size=200))})
    d[name] = np.arange(200) * (1 if name == "number" else 7)
    with pytest.warns(GlfitWarning, match=f"only to number the rows: '{name}'"):
        res = glfit("y ~ pairs(.)", d)
    assert name not in res.active
    assert any(name in note for note in res.summary().notes)
    assert name in glfit(f"y ~ pairs(., {name})", d).active
    assert "year" in glfit("y ~ pairs(.)", d[["y"]].assign(year=range(1800, 2000))).active


def test_each_response_has_its_own_noise_level_where_columns_are_many():
    d = r_responses()[0][:90]
    res = glfit("cbind(y1, y2) ~ x + g + pairs(z, v)", d)
    plain = glfit("cbind(y1, y2) ~ x + g + z + v", d)
    np.testing.assert_allclose(res.scale, plain.scale, rtol=0.4)


def test_the_tests_of_a_small_balanced_design_do_not_depend_on_the_order_of_the_rows():
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"g": np.arange(80) % 20, "a": np.arange(80) // 20 % 2}).astype("category")
    cell = d.g.astype(int) + 20 * d.a.astype(int)
    d["y"] = rng.standard_normal(40)[cell] + 0.3 * rng.standard_normal(80)
    d["x"] = rng.standard_normal(80)
    first, second = (
        glfit("y ~ pairs(.)", d.sample(frac=1, random_state=seed)).inference().terms
        for seed in range(2)
    )
    assert first.df["g"] < 19  # so some of its equal directions were left out
    np.testing.assert_allclose(first.pvalue, second.pvalue, rtol=1e-5)


def test_a_factor_that_a_number_repeats_has_no_test_and_says_why():
    d = rows(200).assign(flag=lambda d: 1 * (d.g == "u"))
    d["answer"] = np.where(d.flag, "yes", "no")
    tests = glfit("count ~ pairs(flag, answer, d)", d, family="poisson").inference()
    assert np.isnan(tests.terms.pvalue["answer"])
    assert "No test of answer" in str(tests) and "separation" not in str(tests)

"""What a summary says: coefficients, ratios, cut tables, whole names and large dof."""

import html
import io
import re
import unicodedata

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import close, problem

from glfit import GroupLasso, InputError, glfit, load

LINKS = sm.families.links


@pytest.fixture
def data(d):
    rng = np.random.default_rng(1)
    noisy = d.y + rng.standard_normal(len(d))
    counts, classes = rng.poisson(np.exp(d.y / 3)), np.digitize(noisy, [1, 3])
    return d.assign(yes=1 * (noisy > 2), n=counts, cost=np.exp(noisy / 3), c=classes, few=d.k % 4)


def prose(summary):
    return " ".join(summary.notes)


def test_a_term_with_one_coefficient_shows_it_and_its_levels(data):
    res = glfit("y ~ z + h + g + s(k)", data, lambdas=0.2)
    terms = res.summary().tables[1]
    assert terms.status["s(k)"] == "linear" and np.isnan(terms.coef["g"])
    close(terms.coef[["z", "h", "s(k)"]], res.params[["z", "h[T.v]", "s(k)[0]"]])
    rows = data.iloc[[0, 0]].assign(k=[10, 11])
    close(terms.coef["s(k)"], res.predict(rows).diff().iloc[1])
    turned = glfit("y ~ z + relevel(factor(h), 'v') + g", data, lambdas=0).summary()
    assert "'v') (u vs v)" in str(turned) and '"u vs v"' in turned.as_csv()
    assert turned.tables[1].coef.iloc[1] < 0


def test_a_coefficient_beside_an_interaction_is_marked(data):
    data["year"] = 2000 + data.k
    data["y"] += data.z * (data.year - 2015) / 10
    summary = glfit("y ~ z * year", data, lambdas=0).summary()
    assert summary.tables[1].coef["z"] < 0 and "z (baseline)" in str(summary)
    additive = smf.ols("y ~ z + year", data).fit().params["z"]
    close(re.search(r"main effect is (\S+) for z", prose(summary))[1], additive, 1e-3)


@pytest.mark.parametrize(("left", "family"), [("c", "multinomial"), ("cbind(y, cost)", "gaussian")])
def test_several_outputs_have_a_table_of_their_own(data, left, family):
    res = glfit(f"{left} ~ z + g + h", data, family=family, lambdas=0.001)
    summary = res.summary()
    assert list(summary.tables[3].index) == ["z", "h (v vs u)"]
    close(summary.tables[3], res.params.loc[["z", "h[T.v]"]])
    assert "so it can use 2 dof" in prose(summary)


@pytest.mark.parametrize(
    ("left", "family", "heading"),
    [
        ("yes", sm.families.Binomial(), "odds ratio"),
        ("yes", sm.families.Binomial(LINKS.CLogLog()), "hazard ratio"),
        ("n", sm.families.Poisson(), "rate ratio"),
        ("cost", sm.families.Gamma(LINKS.Log()), "mean ratio"),
        ("np.log(cost)", sm.families.Gaussian(), "ratio"),
    ],
)
def test_ratios_are_those_of_statsmodels(data, left, family, heading):
    res = glfit(f"{left} ~ h + z", data, family=family, lambdas=0)
    expected = np.exp(smf.glm(f"{left} ~ h + z", data, family=family).fit(tol=1e-12).params)
    _, terms, _, listed = res.summary(exponentiate=True, coefficients=True, tests=True).tables
    close(terms[heading], expected[1:], 1e-5)
    close(listed[[heading, "full"]].T, [expected] * 2, 1e-5)
    close(listed[["lower", "upper"]], np.exp(res.inference().conf_int()))


def test_the_base_of_a_logged_response_does_not_change_its_ratios(data):
    natural, *others = (
        glfit(f"{left} ~ z", data, lambdas=0).summary(exponentiate=True).tables[1]["ratio"]
        for left in ("log(cost)", "log10(cost)", "log(cost, base=3)")
    )
    close(others, [natural] * 2)


@pytest.mark.parametrize(
    ("left", "family"),
    [
        ("y", "gaussian"),
        ("I(100 * log(cost))", "gaussian"),
        ("cbind(log(cost), y)", "gaussian"),
        ("yes", sm.families.Binomial(LINKS.Probit())),
    ],
)
def test_ratios_are_refused_where_they_mean_nothing(data, left, family):
    with pytest.raises(InputError, match="not logarithms of ratios"):
        glfit(f"{left} ~ z", data, family=family, lambdas=0.1).summary(exponentiate=True)


def test_ratios_are_always_seen_and_keep_their_direction(data):
    cox = glfit("Surv(cost, yes) ~ g + bs(x, df=4)", data, lambdas=0).summary(exponentiate=True)
    assert cox.tables[3]["hazard ratio"].notna().tolist() == [True] * 2 + [False] * 4
    res = glfit("yes ~ I(1e5 * z)", data, family="binomial", lambdas=0)
    assert re.search(r" 1\.0000[1-9]\d\n", str(res.summary(exponentiate=True)))


def test_a_cut_table_keeps_the_largest_and_says_so_in_every_form():
    y, X, _ = problem(200, 4, active=4)
    res = GroupLasso(y, X).fit(lambdas=0.001)
    summary, tests = res.summary(max_terms=5), res.inference().summary(max_terms=5)
    assert list(summary.tables[1].index) == list(res.terms.effect.nlargest(5).index)
    close(tests.tables[1].pvalue, res.inference().terms.pvalue.nsmallest(5))
    for form in ("as_text", "as_html", "as_latex", "as_csv"):
        for own, said in ((summary, "the largest effects"), (tests, "the smallest")):
            text = " ".join(getattr(own, form)().split())
            assert "7 more terms" in text and said in text
    assert len(res.summary(max_terms=11).tables[1]) == 12
    assert len(res.inference().summary(max_terms=11).tables[1]) == 12


def test_no_single_row_is_hidden():
    y, X, _ = problem(100, 16, size=1, active=16)
    for p in range(8, 17):
        res = GroupLasso(y, X[:, :p]).fit(n_lambdas=40)
        assert not re.search(r"\b1 more|\b1 active", str(res.summary(max_terms=10)))


def cells_wide(line):
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in line)


@pytest.mark.parametrize(
    "stem", ["Gr_Liv_Area", "living area (sq ft)", "居住 面積 の 合計", "x" * 33]
)
def test_no_line_ends_inside_a_name(data, stem):
    names = [f"{stem}{k}" for k in "ABCD"]
    data = data.rename(columns=dict(zip(["x", "z", "k", "g"], names, strict=True)))
    a, b, c, g = (f"`{name}`" for name in names)
    res = glfit(f"y ~ ({a}+{b}+{g})^2 + ns({c}, df=3) + I(0 * {c})", data, n_lambdas=15)
    summary = res.summary(tests=True, coefficients=True)
    lines = str(summary).splitlines()
    assert max(map(cells_wide, lines)) < 80
    whole = re.sub(r"\s", "", str(summary))
    for name in [*names, *res.terms.index]:
        assert sum(line.count(name) for line in lines) == whole.count(name.replace(" ", ""))
    assert f'anywhere">{html.escape(f"ns({c}, df=3)")}</span>' in summary.as_html()


def test_a_long_formula_is_cut_between_terms():
    names = [f"a long + name {k}" for k in range(30)]
    data = pd.DataFrame(problem(60, 10)[1], columns=names).assign(y=np.arange(60))
    res = glfit("y ~ " + " + ".join(f"`{name}`" for name in names), data, lambdas=1)
    assert re.search(r"\d` \+ \.\.\. \(30 terms\)$", res.summary().tables[0].value["Formula"])


@pytest.mark.parametrize(
    ("left", "options", "cause"),
    [
        ("y", {}, None),
        ("n", {"family": "poisson", "ridge": 0.2}, None),
        ("y", {"adaptive": True}, "adaptive weights come"),
        ("y", {"penalty": "mcp"}, "shrinks a term less"),
        ("cost", {"family": "gamma"}, "canonical"),
    ],
)
def test_a_dof_above_the_columns_is_explained_whenever_it_occurs(data, left, options, cause):
    res, seen = glfit(f"{left} ~ g * x + z + h + k", data, n_lambdas=12, **options), False
    for fit in map(res.at, res.path.lam):
        above, notes = (fit.terms.dof.round(2) > fit.terms["columns"]).any(), prose(fit.summary())
        assert ("The dof exceed" in notes) == above and (not above or cause in notes)
        seen |= above
    assert seen == (cause is not None)


def test_the_zeros_of_a_smooth_are_left_out(data):
    res = glfit("y ~ s(few, by=h) + s(x) + s(z)", data, lambdas=0)
    res.save(file := io.BytesIO())
    _, terms, _, listed = load(io.BytesIO(file.getvalue())).summary(coefficients=True).tables
    assert terms["columns"][["s(few)", "s(few):h", "s(x)"]].tolist() == [3, 6, 19]
    assert len(listed) == 1 + terms["columns"].sum() and "s(few)[18]" in res.params
    assert res.params.drop(listed.index).abs().max() < 1e-12
    line = glfit("y ~ s(z)", data, lambdas=0.5).summary(coefficients=True)
    assert list(line.tables[3].index) == ["Intercept", "s(z)[0]"] and "18 more" in str(line)


def test_the_header_names_what_the_formula_does_not(data):
    res = glfit("n ~ z", data, family="poisson", exposure="w", freq_weights=data.k, lambdas=0.1)
    text = " ".join(str(res.summary()).split())
    assert "Rows: 120 used" in text and "Exposure: w" in text and "Weights" not in text
    assert f"Counts: as given, for {data.k.sum():,} observations" in text


@pytest.mark.parametrize(
    ("response", "quantity"), [("log1p(k)", "1 + the unlogged"), ("log(k + 2)", "the whole sum")]
)
def test_a_ratio_says_that_a_constant_was_added(d, response, quantity):
    assert quantity in " ".join(glfit(f"{response} ~ z", d).summary(exponentiate=True).notes)

"""Formulas as people type them."""

import pickle
import subprocess
import sys

import formulaic
import numpy as np
import pandas as pd
import pytest
from helpers import DATA, assert_same_fit, close

from glfit import GlfitError, GlfitWarning, GroupLasso, glfit

R = pd.read_csv(DATA / "r_splines.csv")


def ols(formula, data, **options):
    return GroupLasso.from_formula(formula, data, **options).fit(lambdas=0)


@pytest.mark.filterwarnings("ignore:.*is extended")
@pytest.mark.parametrize("term", R.term.unique())
def test_bases_agree_with_r_also_beyond_the_range(term):
    x = 10 * (np.arange(1, 41) / 40) ** 1.5
    res = ols(f"y ~ {term}", {"x": x, "y": np.sin(x) + np.cos(7 * x) / 3})
    expected = R[R.term == term].groupby("what").value
    close(
        res.predict({"x": [-3, 0, 0.5, 2.2, 5, 9.9, 10, 12, 20]}),
        expected.get_group("predict"),
        1e-8,
    )
    if "coef" in expected.groups:
        close(res.params, expected.get_group("coef"), 1e-8)


@pytest.mark.parametrize(
    "rhs",
    [
        "g * h + x",
        "C(k) + z:x",
        "g + g:x",
        "C(g, contr.sum) * z",
        "bs(x, df=5) * h",
        "0 + g + x",
        "(x + z + g)**2",
        "poly(x, 2) + np.log(x) + {z + 1}",
        "scale(x) + center(z)",
    ],
)
def test_columns_are_formulaics(rhs, d):
    X = formulaic.model_matrix(rhs, d)
    res = ols(f"y ~ {rhs}", d)
    assert list(res.params.index) == list(X.columns)
    close(X @ res.params, res.fittedvalues)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(k^2)", lambda d: d.k**2),
        ("I(k^2 + 1)", lambda d: d.k**2 + 1),
        ("I(-k^2 * 2)", lambda d: -2 * d.k**2),
        ("I(k^-1)", lambda d: 1 / d.k),
        ("sqrt(x)", lambda d: np.sqrt(d.x)),
        ("log1p(x)", lambda d: np.log1p(d.x)),
        ("log(x, base=2)", lambda d: np.log2(d.x)),
        ("I(x > 5 & z < 0 | !(k > 3))", lambda d: ((d.x > 5) & (d.z < 0)) | (d.k <= 3)),
        ("I((x > 5) + (z < 0))", lambda d: 1 * (d.x > 5) + 1 * (d.z < 0)),
        ("I(g %in% c('a', 'c)'))", lambda d: d.g == "a"),
        ("I(k %% 3 + k %/% 10)", lambda d: d.k % 3 + d.k // 10),
        ("ifelse(h == 'u', x, 0)", lambda d: d.x * (d.h == "u")),
        ("pmax(x - 10, 0)", lambda d: (d.x - 10).clip(lower=0)),
        ("x.clip(upper=9)", lambda d: d.x.clip(upper=9)),
        ("I((x - mean(x))^2 / z.std())", lambda d: (d.x - d.x.mean()) ** 2 / d.z.std()),
        ("scale(x, center=TRUE, scale=FALSE)", lambda d: d.x - d.x.mean()),
        ("I(center(x) * center(z))", lambda d: (d.x - d.x.mean()) * (d.z - d.z.mean())),
        ("I(center(x) * center(x))", lambda d: (d.x - d.x.mean()) ** 2),
        ("cut(x, c(0, 10, Inf))", lambda d: d.x > 10),
        ("Q('x')", lambda d: d.x),
    ],
)
def test_expressions(term, expected, d):
    res = ols(f"y ~ {term}", d)
    close(res.params, np.polyfit(expected(d).astype(float), d.y, 1)[::-1])
    close(res.predict(d.iloc[[5]]), res.fittedvalues.iloc[[5]])


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("y ~ factor(k) + as.factor(g)", "y ~ C(k) + g"),
        ("y ~ x +\n   g  # a remark\n + bs(z,\n df = 4)", "y ~ x + g + bs(z, df=4)"),
        ("y ~ bs(x, knots=[16, 8])", "y ~ bs(x, knots=c(8, 16))"),
        ("y ~ (x + z + g)^2 - x:z", "y ~ x + z + g + x:g + z:g"),
        ("y ~ free(x + g) + z", "y ~ free(x) + free(g) + z"),
        ("y ~ . + free(x)", "y ~ free(x) + z + k + g + h + w"),
        ("y ~ group(x, z, C(g)) + .", "y ~ group(x + z + g) + k + h + w"),
        ("y ~ . + offset(log(w))", "y ~ x + z + k + g + h + offset(log(w))"),
        ("y ~ . - w - g", "y ~ x + z + k + h"),
        ("y ~ 0 + I(h == 'v') + x:I(h == 'v')", "y ~ 0 + h + x:h"),
        ("y ~ relevel(factor(k), ref='3') + splines::ns(x, 3)", "y ~ C(k) + ns(x, df=3)"),
        ("y ~ factor(h, levels=c('v', 'u'), labels=c('V', 'U'))", "y ~ h"),
        ("y ~ -1 + x", "y ~ x + 0"),
        ("y ~ x - 1 + 1", "y ~ x"),
        ("y ~ g + x %in% g", "y ~ g / x"),
        ("scale(y) ~ .", "scale(y) ~ x + z + k + g + h + w"),
    ],
)
def test_equivalent_formulas(one, other, d):
    assert_same_fit(glfit(one, d, n_lambdas=10), glfit(other, d, n_lambdas=10))


def test_free_group_and_offset(d):
    res = glfit("y ~ free(x:z) + group(k, C(g)) + h + offset(log(w))", d, lambdas=100)
    assert res.terms.status.to_dict() == {
        "group(k, C(g))": "dropped",
        "h": "dropped",
        "x:z": "free",
    }
    assert res.terms["columns"].tolist() == [3, 1, 1]
    close(res.predict(d.assign(w=d.w * np.e)), res.fittedvalues + 1)
    close(res.predict(d, "terms").sum(axis=1), res.fittedvalues)


def test_the_dot_leaves_out_columns_with_another_role(d):
    d = d.assign(**{"my.y": np.exp(d.pop("y"))})
    res = glfit("log(`my.y`) ~ .", d, weights="w", offset="z", n_lambdas=3)
    assert list(res.terms.index) == ["x", "k", "g", "h"]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ y + x", "response y is also"),
        ("log(y + 9) ~ x + y", "is also"),
        ("y ~ . - ww", "'ww'.*Did you mean 'w'"),
        ("y ~ x | g", "not supported"),
        ("y ~ bs(xx)", "'xx'.*Did you mean 'x'"),
        ("y ~ sqrtt(x)", "Did you mean 'sqrt'"),
        ("y ~ x +", "Cannot read"),
        ("y ~ bs(x", "Cannot read"),
        ("y ~ x z", "Cannot read"),
        ("x + z", "needs a response"),
        ("y ~ x^2", r"I\(x\^2\)"),
        ("y ~ 2 * x", "not a term"),
        ("y ~ bs(x, df=2)", "at least 3"),
        ("y ~ bs(x, dff=5)", "dff"),
        ("y ~ bs(x, knots=[50])", "50 lies outside"),
        ("y ~ bs(g)", "'g' must be numbers"),
        ("y ~ log(g)", "'g' is not numeric"),
        ("y ~ I(k %in% c('3', '4'))", "numbers with text"),
        ("y ~ I(g == 1)", "numbers with text"),
        ("y ~ I(k == '3')", "numbers with text"),
        ("y ~ C(g, Treatment('q'))", "'q'"),
        ("y ~ log(k - 1)", r"log\(k - 1\) is -inf in row \d+"),
        ("y ~ sqrt(z)", "is nan in row"),
        ("y ~ x:offset(z)", "offset"),
        ("y ~ offset(g)", "must be numbers"),
        ("g ~ x", "family="),
    ],
)
def test_mistakes_are_named(formula, message, d):
    with pytest.raises(GlfitError, match=message) as caught:
        glfit(formula, d)
    assert isinstance(caught.value, ValueError)


def test_an_unknown_option_is_named(d):
    with pytest.raises(GlfitError, match="Did you mean 'lambdas'"):
        glfit("y ~ x", d, lamdas=1)


@pytest.mark.parametrize(
    "name",
    [
        "Sepal.Length",
        "C",
        "I",
        "log",
        "bs",
        "np",
        "Intercept",
        "offset",
        "größe",
        "µ",
        "lambda",
        "T",
    ],
)
def test_bare_column_names(name, d):
    template = "y ~ {0} + log({0}) + bs({0}, df=4):C(g) + I(np.sqrt({0}))"
    res = glfit(template.format(name), d.rename(columns={"x": name}), n_lambdas=8)
    assert_same_fit(res, glfit(template.format("x"), d, n_lambdas=8))
    assert res.params.index.is_unique and res.predict(which="terms").columns.is_unique


@pytest.mark.parametrize("name", ["age (years)", "class", "a~b + c", "it's", 7, ".", "#", "x\\"])
def test_quoted_column_names(name, d):
    renamed = d.rename(columns={"x": name})
    res = glfit(f"y ~ `{name}` + bs(`{name}`)", renamed, n_lambdas=8)
    assert_same_fit(res, glfit("y ~ x + bs(x)", d, n_lambdas=8))
    close(res.predict(renamed), res.fittedvalues)


def test_similar_names_keep_their_own_state(d):
    d = d.rename(columns={"x": "a b", "z": "a.b"})
    res = ols("y ~ center(`a b`) + center(`a.b`)", d)
    close(res.predict(d[:3]), res.fittedvalues[:3])


def test_names_and_levels_are_never_evaluated(d, tmp_path):
    code = f"open({str(tmp_path / 'ran')!r}, 'w')"
    data = d.rename(columns={"x": code}).assign(g=d.g.replace("b", code))
    res = glfit("y ~ .^2", data, n_lambdas=5)
    res.predict(data), res.summary().as_html(), res.save(tmp_path / "model")
    assert code in res.terms.index and not (tmp_path / "ran").exists()


def test_the_callers_values_are_captured_at_the_fit(d, tmp_path):
    K, c = [6, 12], 2.0

    def bend(v):
        return np.abs(v) ** 1.5

    res = glfit("y ~ bs(x, knots=K) + bend(z * c)", d)
    K.append(15)
    close(res.predict(d), res.fittedvalues)
    assert c and bend
    (tmp_path / "fit").write_bytes(pickle.dumps((res, d)))
    script = (
        "import pickle, sys; r, d = pickle.load(open(sys.argv[1], 'rb')); print(r.predict(d).sum())"
    )
    close(
        subprocess.check_output([sys.executable, "-c", script, tmp_path / "fit"], text=True),
        d.y.sum(),
    )


def test_a_variable_never_stands_in_for_a_column(d):
    x = d.x.to_numpy()
    with pytest.raises(GlfitError, match="no column 'x'"):
        ols("y ~ log(x)", d).predict(d.drop(columns="x"))
    with pytest.raises(GlfitError, match="outside data"):
        glfit("y ~ I(z * x)", d.drop(columns="x"))
    assert len(x) == len(d)


@pytest.mark.parametrize("term", ["x.rank()", "unit(x)", "cut(x, 3)"])
def test_code_that_mixes_rows_fits_but_does_not_predict(term, d):
    res = ols(f"y ~ {term}", d, context={"unit": lambda v: v / v.max()})
    with pytest.raises(GlfitError, match="depends on the other rows"):
        res.predict(d[:4])


def test_code_may_handle_missing_values_itself(d):
    d.loc[:9, "x"] = np.nan
    assert glfit("y ~ x.fillna(0) + is.na(x)", d).nobs == len(d)
    assert glfit("y ~ I(is.na(z) | x > 5)", d).nobs == len(d) - 10


def test_thousands_of_terms():
    data = pd.DataFrame(np.random.default_rng(0).standard_normal((30, 2001))).add_prefix("v")
    written = glfit("v0 ~ " + " + ".join(data.columns[1:]), data, lambdas=0.3, sigma=1)
    assert written.params.equals(glfit("v0 ~ .", data, lambdas=0.3, sigma=1).params)
    assert len(str(written.summary()).splitlines()) < 70


def test_a_spline_warns_when_it_is_extended(d):
    with pytest.warns(GlfitWarning, match=r"bs\(x, df=5\).*1 of 2 rows"):
        ols("y ~ bs(x, df=5)", d).predict({"x": [5, 25]})


LIMITS = """
import resource, numpy as np, pandas as pd, glfit
resource.setrlimit(resource.RLIMIT_DATA, (2 * 2**30,) * 2)
n = 300_000
tall = pd.DataFrame({"y": np.arange(n) % 7, "a": np.arange(n) % 3001, "b": np.arange(n) % 199})
tall["id"] = np.arange(n).astype(str).astype(object) + "x"
wide = pd.DataFrame(np.eye(50, 2001)).add_prefix("v")
for formula, data in [("v0 ~ .^3", wide), ("v0 ~ .*.", wide), ("y ~ C(id)", tall), ("y ~ id", tall),
                      ("y ~ C(a) * C(b)", tall), ("y ~ bs(a, df=10**6)", tall),
                      ("y ~ te(a, b, k=6000)", tall), ("y ~ bs(a, df=5000):ns(b, df=5000)", tall)]:
    try:
        glfit.glfit(formula, data)
    except glfit.GlfitError as error:
        print(error)
try:
    glfit.GroupLasso(np.ones((50, 30_000)), np.eye(50, 3))
except glfit.GlfitError as error:
    print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs a memory cap")
def test_sizes_past_the_limits_are_refused_before_allocation():
    lines = subprocess.check_output([sys.executable, "-c", LIMITS], text=True).splitlines()
    sizes = [
        "1,333,335,000 terms",
        "4,000,000 terms",
        "300,000 levels",
        "300,000 levels",
        "597,198 columns",
        "1,000,000",
        "8,994,001 columns",
        "25,000,000 columns",
        "30,000 columns",
    ]
    assert [size in line for size, line in zip(sizes, lines, strict=True)] == [True] * len(sizes)


@pytest.mark.parametrize(
    ("side", "message"),
    [
        (
            " * ".join(f"v{k}" for k in range(1, 41)),
            "1,099,511,627,775 terms, over the limit of 200,000",
        ),
        (
            " * ".join(f"v{k}" for k in range(1, 14)),
            "8,190 columns or more, over the limit of 6,000",
        ),
        ("cut(v1, 1000000000)", "1,000,000,000 levels, over the limit of 100,000"),
        ("I(v1 %in% 1:1e9)", "1,000,000,000 numbers, over the limit of 100,000"),
        ("bs(v1, knots=seq(0, 1, length.out=50000))", "50,003, over the limit of 6,000"),
    ],
    ids=range(5),
)
def test_sizes_are_counted_before_anything_is_built(side, message):
    with pytest.raises(GlfitError, match=message):
        glfit(f"v0 ~ {side}", pd.DataFrame(np.eye(50, 41)).add_prefix("v"))

"""Each query is run, and compared with `predict`. `make test-postgres` adds that database."""

import io
import warnings
from functools import cache

import databases
import numpy as np
import pandas as pd
import pytest
from statsmodels.genmod import families
from test_combinations import make_data

from glfit import GlfitWarning, GroupLasso, InputError, glfit, load

ODD = ["it's", 'say "hi"', "a:b\\", "; DROP TABLE rows --", "%s {0} é\n"]


def data(seed, n, spread=1):
    d = make_data(seed, n)
    d = d.assign(x=spread * d.x, z=spread * d.z, flag=d.v > 0, odd=np.array(ODD)[d.firm % 5])
    d["day"] = pd.Timestamp("2021-03-01") + pd.to_timedelta((200 * d.z).round(), "D")
    d["zoned"], d["tenth"] = d.day.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"), d.stage / 10
    d["rank"] = pd.Categorical(d.g, [*"cab"], ordered=True)
    d["long"], d['a "b".c'] = 2**60 + d.stage, d.v
    return d.assign(gappy=d.z.mask(d.index % 7 == 0), some=d.g.mask(d.index % 5 == 0))


TRAIN, NEW = (
    data(0, 300),
    pd.concat([data(1, 30), data(2, 20, spread=6), data(0, 300)[:10]], ignore_index=True),
)
NEW.loc[0, "g"], NEW.loc[1, "site"], NEW.loc[2, ["x", "z"]], NEW.loc[3, "g"] = (
    "?",
    "?",
    np.nan,
    None,
)


@pytest.fixture(scope="module", params=["duckdb", "sqlite", "postgres"])
def run(request):
    if request.param != "postgres":
        yield request.param, getattr(databases, f"in_{request.param}")
    elif request.config.getoption("--postgres"):
        with databases.postgres() as server:
            yield request.param, server
    else:
        pytest.skip("make test-postgres runs it")


def or_missing(res, new, which="mean"):
    """Rows that `predict` refuses are NaN."""
    try:
        return pd.DataFrame(res.predict(new, which))
    except InputError:
        halves = new[: len(new) // 2], new[len(new) // 2 :]
        if len(new) == 1:
            return pd.DataFrame(index=new.index)
        return pd.concat([or_missing(res, half, which) for half in halves])


def check(res, run, new=NEW, terms=False):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GlfitWarning)
        expected = pd.concat(
            [or_missing(res, new, w) for w in ["mean", "terms"][: 1 + terms]], axis=1
        )
    query = res.to_sql("rows", run[0], keep="id", terms=terms)
    found = run[1](query, new.assign(id=new.index)).set_index("id").loc[new.index].astype(float)
    assert expected.notna().all(axis=1).mean() > 0.4
    size = 1e-11 * expected.abs().median().max()
    np.testing.assert_allclose(found, expected, 1e-9, size)
    return found


@cache
def stored(formula, **options):
    options = {"lambdas": 1e-3} | options if "pairs" not in formula else options
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GlfitWarning)
        glfit(formula, TRAIN, **options).save(file := io.BytesIO())
    return load(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize(
    "right",
    [
        'x * g + flag + odd + C(tenth) + C(long) + `a "b".c` - 1',
        "bs(x, df=6) + ns(z, df=4) + cr(v, df=5) + poly(e, 4) + bs(w, df=3, degree=0)",
        "cc(x, df=5) + bs(z, df=5, degree=2, extrapolation='clip') + poly(day, 2) + scale(v)",
        "s(x) + s(z, bs='rank') + s(log(e)) + s(day, k=5) + ns(zoned, df=2)",
        "s(x, by=g, k=6) + te(z, v, k=5) + ns(x, df=2):poly(e, 2):flag",
        "steps(x) + steps(stage) + steps(rank) + steps(day, k=6) + steps(cut(e, c(0, 1, 3)))",
        "re(site) + x:re(site) + re(odd, stage) + re(interaction(g, flag))"
        " + group(v + C(stage, contr.sum))",
        "interaction(odd, tenth) + addNA(some) + relevel(g, 'b') + as.character(stage) + C(flag)",
        "factor(g, levels=c('a', 'b', 'c'), labels=c('p', 'q', 'p'))"
        " + I(rank > 'a') + I(g %in% c('a', 'c'))",
        "cut(tenth, c(0, 0.1, 0.2, 0.3), right=FALSE, include.lowest=TRUE)"
        " + cut(x, c(-Inf, 0, 4), labels=FALSE)",
        "ifelse(x > mean(x), 'up', g)"
        " + I(day > '2021-03-01' & !flag | tenth == 0.1) + is.na(gappy)",
        "I(x / stage > 1) + I(abs(x)^1.5) + I(x %% 2 + z %/% 1) + round(x, 1)"
        " + round(stage / 2) + I(-x^3)",
        "log(x + 4) + sqrt(z + 4) + log1p(e) + log10(e) + log2(w) + tanh(x)"
        " + sin(z) + plogis(v) + pmax(log(stage), x)",
        "np.log(e) + np.where(x > 0, x, 0) + np.clip(z, -1, 1)"
        " + I(scale(v)^2) + as.integer(z) + ceiling(x)",
    ],
)
def test_terms(run, right):
    check(stored(f"y ~ {right}"), run)


@pytest.mark.parametrize(
    "right",
    ["pairs(x, gappy, v, some, flag, fold)", "s(gappy, by=some, k=5) + steps(x) + re(site) + z:g"],
)
def test_pairs_and_missing_values(run, right):
    res = stored(
        f"I(y + 2 * x * v + (g == 'c') * z + 2 * flag * fold + z * v) ~ {right}", missing="keep"
    )
    assert len(res.pairs) >= 3 * ("pairs" in right)
    found = check(res, run, terms=True)
    assert found.columns.tolist() == ["prediction", "Intercept", *res.terms.index]


LINKS = [
    families.Binomial(getattr(families.links, name)()) for name in ("Probit", "CLogLog", "LogLog")
]


@pytest.mark.parametrize(
    "left, options",
    [
        *[("yes", {"family": family}) for family in ("binomial", *LINKS)],
        ("count", {"family": "poisson", "exposure": "e", "offset": "o"}),
        ("size", {"family": families.Gamma()}),
        ("grade", {"family": "multinomial"}),
        ("grade", {"family": "ordinal", "offset": "o"}),
        ("cbind(y, y2)", {}),
        ("Surv(time, event)", {"offset": "o"}),
    ],
)
def test_families(run, left, options):
    check(stored(f"{left} ~ x + g + ns(z, df=2)", **options), run, terms=True)


def test_arrays_and_a_model_without_terms(run):
    check(GroupLasso(TRAIN.y, TRAIN[["x", "z", "v"]], [0, 1, 1]).fit(), run, terms=True)
    check(stored("y ~ x", lambdas=99), run)


def test_many_terms_and_levels(run):
    rng = np.random.default_rng(0)
    d = pd.DataFrame(rng.standard_normal((700, 60))).add_prefix("x").assign(g=np.arange(700) % 300)
    check(glfit("x0 ~ . - g + C(g)", d, lambdas=1e-4), run, d[:50])


def test_a_column_that_is_not_there_is_an_error(run):
    with pytest.raises(Exception, match="(?i)column"):
        run[1](stored("y ~ x").to_sql("rows", run[0]), NEW.drop(columns="x"))


@pytest.mark.parametrize(
    "term, cause",
    [
        ("own(x)", r"own\(\)"),
        ("C(day.dt.month)", r"\.month"),
        ("x.clip(0)", r"\.clip\(\)"),
        ("I(g > 'a')", "order of text"),
    ],
)
def test_python_code_is_refused_by_name(term, cause):
    res = glfit(f"y ~ {term}", TRAIN, lambdas=0, context={"own": lambda x: x**2})
    with pytest.raises(InputError, match=cause):
        res.to_sql("rows")


def test_options():
    res = stored("count ~ x", family="poisson", exposure="e")
    found = databases.in_duckdb(res.to_sql("main.rows", exposure=1), NEW[["x"]])
    np.testing.assert_allclose(found.prediction, res.predict(NEW, exposure=1))
    with pytest.warns(GlfitWarning, match="not tested"):
        assert "`my.rows`" in res.to_sql(["my.rows"], "mysql")
    for options, cause in [
        ({"dialect": "sql"}, "dialect must"),
        ({"keep": "Prediction"}, "name of an output"),
    ]:
        with pytest.raises(InputError, match=cause):
            res.to_sql("rows", **options)

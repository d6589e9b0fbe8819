"""Columns and rows as people bring them."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import assert_same_fit, close, frame, problem
from hypothesis import given
from hypothesis import strategies as st

from glfit import GlfitError, GlfitWarning, GroupLasso, glfit

FORMULA = "y ~ g * z + bs(x, df=4) + k"
CONTAINERS = {
    "object": lambda d: d.astype(object),
    "string": lambda d: d.astype({"g": "string"}),
    "nullable": lambda d: d.convert_dtypes(),
    "arrow back end": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "arrow dictionary": lambda d: d.assign(
        g=pd.arrays.ArrowExtensionArray(
            pa.array(d.g, pa.string(), from_pandas=True).dictionary_encode()
        )
    ),
    "arrow NaN": lambda d: d.assign(x=pd.arrays.ArrowExtensionArray(pa.array(d.x.to_numpy()))),
    "categorical": lambda d: d.assign(g=pd.Categorical(d.g, ["a", "unused", "b", "c"])),
    "decimal": lambda d: d.assign(x=d.x.map(Decimal)),
    "sparse": lambda d: d.assign(k=pd.arrays.SparseArray(d.k)),
    "polars": lambda d: pl.from_pandas(d, nan_to_null=False),
    "polars categorical": lambda d: pl.from_pandas(d).with_columns(
        pl.col("g").cast(pl.Categorical)
    ),
    "polars lazy": lambda d: pl.from_pandas(d).lazy(),
    "arrow table": pa.Table.from_pandas,
    "dict": lambda d: {name: d[name].to_numpy() for name in d},
    "lists": lambda d: d.to_dict("list"),
}


def quick(formula, data, **options):
    return glfit(formula, data, n_lambdas=8, **options)


@pytest.mark.parametrize("convert", CONTAINERS.values(), ids=CONTAINERS)
def test_every_container_gives_the_same_fit(convert, d):
    d.loc[3, "x"], d.loc[8, "g"] = np.nan, None
    res, expected = quick(FORMULA, convert(d)), quick(FORMULA, d.dropna())
    assert_same_fit(res, expected)
    assert list(res.params.index) == list(expected.params.index)
    close(res.predict(convert(d)), expected.predict(d))


def test_small_integers_do_not_overflow(d):
    d["u"], d["v"] = d.k.astype("int8"), (d.k[::-1].to_numpy() + 90).astype("int8")
    assert_same_fit(
        *(quick("y ~ u:v + I(u * v * v)", data) for data in (d, d.astype({"u": float, "v": float})))
    )


@pytest.mark.parametrize(
    ("form", "fault"),
    [("{},5", ",5'"), ("1 {:03d}", "'1 0"), ("{}%", "%'"), ("{}.2", "stored as text")],
)
def test_text_that_is_mostly_numbers(form, fault, d):
    d["t"] = d.k.map(form.format)
    with pytest.raises(GlfitError, match=rf"'t' is mostly numbers.*{fault}.*C\(t\)"):
        glfit("y ~ t", d)
    assert quick("y ~ C(t)", d).terms["columns"].item() == d.k.nunique() - 1


@pytest.mark.parametrize("convert", [str, float])
def test_one_word_among_numbers(convert, d):
    d["t"] = d.x.map(convert).astype(object).mask(d.index == 4, "n/a")
    with pytest.raises(GlfitError, match="'n/a' cannot be read"):
        glfit("y ~ .", d)


def test_an_id_column(d):
    d["name"] = [f"person {k}" for k in d.index]
    with pytest.raises(GlfitError, match="'name' has 120 levels in 120 rows"):
        glfit("y ~ .", d)
    assert "name" not in quick("y ~ . - name", d).terms.index


def test_levels_that_differ_by_case_or_spaces(d):
    d.loc[:5, "g"], d.loc[6:12, "g"] = "A", "b "
    with pytest.warns(GlfitWarning, match="'A', 'a', 'b', 'b '"):
        assert quick("y ~ g", d).terms["columns"].item() == 4


@pytest.mark.parametrize(
    "convert",
    [
        lambda t: t,
        lambda t: t.astype("datetime64[s]"),
        lambda t: t.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"),
        lambda t: t.dt.date,
        lambda t: t.dt.to_period("D"),
        lambda t: t.astype("timestamp[ms][pyarrow]"),
        lambda t: t.dt.date.astype("date32[pyarrow]"),
        lambda t: t - pd.Timestamp("1970-01-01"),
    ],
)
def test_dates_count_days(convert, d):
    days = 19_000 + 10 * d.k
    dated = d.assign(t=convert(pd.to_datetime(days, unit="D")))
    for formula in ("y ~ t * h", "y ~ bs(t, df=4)", "y ~ log(t)"):
        res = quick(formula, dated)
        close(res.params_path, quick(formula, d.assign(t=days)).params_path, 1e-6)
        close(res.predict(dated[:3]), res.fittedvalues[:3])


def test_dates_at_predict_and_their_parts(d):
    d["t"] = pd.to_datetime(19_000 + 10 * d.k, unit="D")
    res = glfit("y ~ t + C(t.dt.quarter)", d, lambdas=0)
    close(res.predict({"t": "2022-03-01"}), res.predict({"t": datetime.date(2022, 3, 1)}))
    with pytest.raises(GlfitError, match="held dates"):
        res.predict({"t": 19_050})


def test_levels_lost_with_their_rows_are_dropped(d):
    d.loc[d.g == "c", "x"] = np.nan
    assert list(quick("y ~ g + x", d.astype({"g": "category"})).params.index) == [
        "Intercept",
        "g[T.b]",
        "x",
    ]


@pytest.mark.parametrize(
    ("term", "rank"),
    [
        ("one", 0),
        ("noise", 0),
        ("only", 0),
        ("bs(one)", 0),
        ("s(one)", 0),
        ("bs(three, df=6)", 2),
        ("poly(three, 4)", 2),
        ("bs(tied, df=5)", 2),
        ("cr(three, df=5)", 2),
        ("g * hole", 4),
    ],
)
def test_degenerate_terms_fit_on_their_true_rank(term, rank, d):
    d = d.assign(
        one=7.1,
        only="a",
        three=d.k % 3,
        tied=(d.k - 27).clip(lower=0),
        hole=d.h.mask(d.g == "a", "u"),
    )
    d["noise"] = np.where(d.k % 2, 0.1 + 0.2, 0.3)
    res = glfit(f"y ~ z + {term}", d, lambdas=[0.01, 0])
    assert res.at(0).dof == 2 + rank
    assert any("rank" in note for note in res.summary().notes)


@pytest.mark.parametrize(
    "options", [{}, {"lambdas": [1, 0.1]}, {"select": "cv"}, {"adaptive": True}]
)
def test_a_constant_response(options, d):
    res = glfit("y ~ g + x", d.assign(y=0.1), **options)
    assert (res.dof, res.active, res.converged) == (1, [], True)
    close(res.fittedvalues, 0.1, 1e-15)
    assert "response is constant" in str(res.summary())


def test_a_response_without_noise(d):
    res = glfit("y ~ g + x + z", d.assign(y=2 * d.x + (d.g == "a")))
    assert res.converged and res.active == ["g", "x"]
    close(res.resid, 0, 1e-7)


@pytest.mark.parametrize(
    ("formula", "column"), [("y ~ x", "x"), ("y ~ bs(x)", "x"), ("y ~ x", "y")]
)
def test_infinite_values(formula, column, d):
    d.loc[[17, 40], column] = np.inf
    with pytest.raises(GlfitError, match=f"{column}'? is inf in row 17"):
        glfit(formula, d)


@pytest.mark.parametrize("column", ["x", "z", "k", "g", "w", "o", "y"])
def test_missing_values_drop_their_rows(column, d):
    d["o"] = d.w / 3
    d[column] = d[column].mask(d.index % 11 == 0)
    formula = "y ~ scale(x) + ns(center(z), df=3) + I(k > 5) + g"
    options = {"weights": "w", "offset": "o"}
    res = quick(formula, d, **options)
    assert_same_fit(res, quick(formula, d.dropna(), **options))
    assert "109 used, 11 dropped for missing values" in str(res.summary())
    with pytest.raises(GlfitError, match=f"'{column}' has 11 missing values"):
        glfit(formula, d, missing="raise", **options)


def test_losing_most_rows_warns_and_losing_all_is_an_error(d):
    with pytest.warns(GlfitWarning, match=r"100 of 120 rows.*z \(100\)"):
        quick("y ~ x + z", d.assign(z=d.z.mask(d.index < 100)))
    for data in (d.assign(z=np.nan), d[:1], d[:0]):
        with pytest.raises(GlfitError, match="at least 2 rows"):
            glfit("y ~ x + z", data)


@pytest.mark.parametrize(
    "index", [np.arange(120) % 7, pd.MultiIndex.from_arrays([np.arange(120) % 2, ["a"] * 120])]
)
def test_any_index_is_kept(index, d):
    d.loc[[2, 9], "x"], d.loc[30, "y"] = np.nan, np.nan
    odd = d.set_axis(index)
    res = quick(FORMULA, odd, weights=odd.w)
    assert_same_fit(res, quick(FORMULA, d, weights="w"))
    assert res.resid.index.equals(odd.dropna().index) and res.predict(odd).index.equals(odd.index)


def test_weights(d):
    assert_same_fit(quick(FORMULA, d, weights=d.w[::-1]), quick(FORMULA, d, weights="w"))
    res = quick(FORMULA, d, weights=d.w * (d.index >= 5))
    assert_same_fit(res, quick(FORMULA, d[5:], weights="w"))
    assert "5 dropped for weight 0" in str(res.summary())
    for weights, message in [
        (-d.w, "row 0 has -"),
        (d.w[1:], "index"),
        ([1, 2], "120 rows"),
        ("ww", "Did you mean"),
        ("g", "numbers"),
    ]:
        with pytest.raises(GlfitError, match=message):
            glfit(FORMULA, d, weights=weights)


def test_predicting_missing_values_and_unseen_levels(d):
    res = glfit("y ~ g + x", d, lambdas=0.01)
    new = pd.DataFrame({"g": ["a", None, "b", "new"], "x": [2, 3, np.nan, 2]}, index=list("pqrs"))
    with pytest.raises(GlfitError, match="level 'new'"):
        res.predict(new)
    assert res.predict(new, unseen="nan").isna().to_dict() == {
        "p": False,
        "q": True,
        "r": True,
        "s": True,
    }
    close(res.predict(new, unseen="average")["s"], res.predict(d.assign(x=2)).mean())
    assert res.predict(new[1:3]).isna().all() and res.predict(new[:0]).empty


def test_predict_matches_by_value(d):
    d = d.assign(
        g=pd.Categorical(d.g, ["c", "b", "a"]), f=(d.k % 3).astype(float), c=pd.Categorical(d.k % 2)
    )
    res = glfit("y ~ g + C(f) + c", d, lambdas=0)
    close(res.predict(d.astype({"g": object, "f": int, "c": float})), res.fittedvalues)
    close(res.predict(d.assign(g=d.g.cat.reorder_categories(["a", "b", "c"]))), res.fittedvalues)
    for wrong in (d.assign(g=1), d.assign(f="1")):
        with pytest.raises(GlfitError, match="at the fit, but now holds"):
            res.predict(wrong, unseen="average")


def test_predicting_one_row_with_only_what_is_needed(d):
    res = glfit("y ~ g + z + w", d, lambdas=0.2)
    assert res.active == ["g", "z"]
    for row in (d.iloc[4], d.iloc[4].to_dict(), {"g": d.g[4], "z": d.z[4]}, [d.iloc[4].to_dict()]):
        close(res.predict(row), [res.fittedvalues[4]])


def test_the_callers_frame_and_the_result_stay_apart(d):
    d.loc[3, "x"] = np.nan
    before = d.copy(deep=True)

    def spoil(v):
        v.iloc[:] = v**2
        return v

    res = glfit("y ~ g + x + spoil(z) + z", d, weights="w")
    res.predict(d), res.summary()
    pd.testing.assert_frame_equal(d, before)
    fitted, dof = res.fittedvalues, res.path.dof.copy()
    d.loc[:, ["x", "z", "w"]] = 1.0
    path = res.path
    path.loc[:, "dof"] = 0.0
    assert res.fittedvalues.equals(fitted) and res.path.dof.equals(dof)


TERMS = [
    "{x}",
    "{g}",
    "bs({x}, df=4)",
    "ns({z}, df=3)",
    "C({k})",
    "{g}:{h}",
    "{h}*{z}",
    "poly({k}, 2)",
    "s({x})",
    "scale({z}):{g}",
    "free({h})",
    "group({x}, {g})",
    "I({k}^2)",
    "cc({x}, df=4)",
]


@given(
    seed=st.integers(0, 10**6),
    terms=st.lists(st.sampled_from(TERMS), min_size=1, max_size=4, unique=True),
    names=st.lists(
        st.text(st.characters(exclude_characters="`y", codec="utf-8"), min_size=1, max_size=6),
        min_size=5,
        max_size=5,
        unique=True,
    ),
    container=st.sampled_from(["object", "nullable", "arrow back end"]),
)
def test_the_fit_ignores_order_index_dtype_and_names(seed, terms, names, container):
    d, rng = frame(90, seed).drop(columns="w"), np.random.default_rng(seed)
    d.loc[rng.choice(90, 4), "x"] = np.nan
    template, new = "y ~ " + " + ".join(terms), dict(zip("xzkgh", names, strict=True))
    res = glfit(template.format(**{name: name for name in new}), d, lambdas=0.05)
    order = rng.permutation(90)
    other = (
        CONTAINERS[container](d.iloc[order]).rename(columns=new).set_axis(rng.integers(0, 9, 90))
    )
    changed = glfit(
        template.format(**{old: f"`{name}`" for old, name in new.items()}), other, lambdas=0.05
    )
    close(changed.dof, res.dof, 1e-6)
    close(changed.predict(other), res.predict(d).iloc[order], 1e-6)
    used = d.loc[res.fittedvalues.index]
    close(res.predict(used), res.fittedvalues)
    close([res.predict(used.iloc[k]).item() for k in range(4)], res.fittedvalues[:4])


def test_the_array_interface_takes_many_forms():
    y, X, groups = problem(40, 4)
    X = X.astype(np.float32).astype(float)
    base, order = GroupLasso(y, X, groups).fit(), np.random.default_rng(0).permutation(12)
    labels = [["a", 2.5, ("t", 1), "2.5"][g] for g in groups[order]]
    table = pd.DataFrame(X).add_prefix("c")
    for args in [
        (list(y), X.tolist(), list(groups)),
        (y[:, None], X.astype(np.float32), groups),
        (y, X[:, order], labels),
        (pd.Series(y)[::-1], table, pd.Series(groups)),
        (y, pl.from_pandas(table), pd.Categorical(groups)),
    ]:
        assert_same_fit(GroupLasso(*args).fit(), base)
    named = GroupLasso(y, table, groups).fit()
    close(named.predict(table[table.columns[::-1]]), base.fittedvalues)
    X[3, 2], y[7] = np.nan, np.nan
    res = GroupLasso(y, X, groups).fit()
    assert_same_fit(res, GroupLasso(np.delete(y, [3, 7]), np.delete(X, [3, 7], 0), groups).fit())
    assert np.flatnonzero(res.predict(X).isna()).tolist() == [3]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y, X, g: GroupLasso(y[1:], X, g), "39 rows, but X has 40"),
        (lambda y, X, g: GroupLasso(y, X, g[1:]), "11 labels, but X has 12"),
        (lambda y, X, g: GroupLasso(y, X, [None, *g[1:]]), "None for column 'x1'"),
        (lambda y, X, g: GroupLasso(y, X, 3), "one label for each"),
        (lambda y, X, g: GroupLasso(y, np.where(X > 2, np.inf, X), g), "is inf in row"),
        (
            lambda y, X, g: GroupLasso(y, np.where(X > 2, np.nan, X), g, missing="raise"),
            "missing values",
        ),
        (lambda y, X, g: GroupLasso(y, np.where(X > 2, "big", X), g), "must be numbers"),
        (lambda y, X, g: GroupLasso(y, X * 1j, g), "complex"),
        (lambda y, X, g: GroupLasso(y, X[..., None], g), "rows and columns"),
        (lambda y, X, g: GroupLasso(X[..., None], X, g), "y has shape"),
        (lambda y, X, g: GroupLasso(y, X, g, weights=y[:3]), "weights has shape"),
        (lambda y, X, g: GroupLasso(y, X, g, group_weights={9: 1}), "9, which is not a term"),
        (lambda y, X, g: GroupLasso(y, X, g, group_weights=-1), "group_weights"),
        (lambda y, X, g: GroupLasso(y, X, g, ridge=2), "ridge"),
        (lambda y, X, g: GroupLasso(y, X, g, standardize=True), "'column'"),
        (lambda y, X, g: GroupLasso(y, X * 1e200, g).fit(), "overflow"),
        (lambda y, X, g: GroupLasso(y * 1e200, X, g).fit(), "overflow"),
        (lambda y, X, g: GroupLasso(y, X, g).fit().predict(X[:, 1:]), "11 columns"),
        (lambda y, X, g: GroupLasso(y, X, g, offset=y).fit().predict(X), "offset="),
    ],
)
def test_bad_arrays_are_named(call, message):
    with pytest.raises(GlfitError, match=message):
        call(*problem(40, 4))

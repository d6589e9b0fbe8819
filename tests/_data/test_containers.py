"""The same values give the same fit, event and predictions in every container."""

import datetime
from decimal import Decimal
from zoneinfo import ZoneInfo

import dask
import dask.dataframe as dd
import narwhals
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import close, problem
from scipy import sparse

from glfit import GlfitError, GroupLasso, glfit
from glfit.sklearn import GroupLassoClassifier

N, TOKYO = 90, ZoneInfo("Asia/Tokyo")


def values(seed):
    """Plain Python columns, with a few gaps in each."""
    rng = np.random.default_rng(seed)
    k, hours = rng.integers(1, 30, N).tolist(), rng.integers(0, 100, N).tolist()
    start = datetime.datetime(2020, 1, 1)
    data = {
        "x": rng.standard_normal(N).tolist(),
        "k": k,
        "id": [2**53 + v % 3 for v in k],
        "b": (rng.random(N) < 0.5).tolist(),
        "g": rng.choice(list("cab"), N).tolist(),
        "h": rng.choice(list("vu"), N).tolist(),
        "day": [(start + datetime.timedelta(hours=v)).date() for v in hours],
        "t": [(start + datetime.timedelta(hours=v)).replace(tzinfo=TOKYO) for v in hours],
        "u": [datetime.timedelta(hours=12 * v) for v in k],
        "yn": ["yes", *rng.choice(["yes", "no"], N - 1).tolist()],
    }
    for own in data.values():
        for row in rng.integers(1, N, 2):
            own[row] = None
    return data


# Each term, and the same thing in plain Python on one row. Text stands for a level.
TERMS = {
    "x": lambda r: r["x"],
    "I(k * k * k)": lambda r: r["k"] ** 3,
    "C(id)": lambda r: str(r["id"]),
    "I(id %% 2)": lambda r: r["id"] % 2,
    "I(id == 9007199254740993)": lambda r: int(r["id"] - 1 == 2**53),
    "b": lambda r: int(r["b"]),
    "I(b + !b * 2)": lambda r: r["b"] + (not r["b"] * 2),
    "ifelse(is.na(b), 2, !b)": lambda r: 2 if r["b"] is None else int(not r["b"]),
    "g": lambda r: r["g"][0],
    "I((g == 'a') + (h == 'u'))": lambda r: (r["g"][0] == "a") + (r["h"][0] == "u"),
    "I(g < 'b')": lambda r: int(r["g"] < "b"),
    "C(g.fillna('none'))": lambda r: r["g"] or "none",
    "C(g + h.str.upper())": lambda r: r["g"] + r["h"],
    "g.map({'a': 1, 'b': 5, 'c': 2})": lambda r: {"a": 1, "b": 5, "c": 2}[r["g"]],
    "day": lambda r: r["day"].toordinal() - 719163,
    "I(day %in% c('2020-01-03'))": lambda r: int(r["day"].day == 3),
    "t": lambda r: r["t"].timestamp() / 86400,
    "I(t.dt.hour)": lambda r: r["t"].hour,
    "I(t >= '2020-01-02')": lambda r: int(r["t"].day >= 2),
    "I(u %% 7)": lambda r: r["u"].total_seconds() / 86400 % 7,
    "I(u / 7 + (u == 2))": lambda r: (v := r["u"].total_seconds() / 86400) / 7 + (v == 2),
}


def objects(data):
    return pd.DataFrame({name: pd.Series(own, dtype=object) for name, own in data.items()})


def numpy_backed(data):
    types = {"x": float, "k": float, "t": "datetime64[s, Asia/Tokyo]", "u": "timedelta64[s]"}
    return objects(data).astype(types | {"day": "datetime64[ns]"})


def polars(data):
    return pl.from_arrow(pa.table(data))


def dictionaries(data):
    table = pa.table(data)
    coded = {name: table[name].dictionary_encode() for name in ("g", "h", "yn")}
    return pa.table({name: coded.get(name, table[name]) for name in data})


NULLABLE = {"x": "Float64", "k": "Int8", "id": "UInt64", "b": "boolean", "h": "string[python]"}
CONTAINERS = {
    "objects": objects,
    "numpy": numpy_backed,
    "nullable": lambda data: objects(data).astype(NULLABLE | {"g": "string[python]"}),
    "categorical": lambda data: numpy_backed(data).astype(dict.fromkeys(("g", "yn"), "category")),
    "arrow types": lambda data: pa.table(data).to_pandas(types_mapper=pd.ArrowDtype),
    "arrow dictionary types": lambda data: dictionaries(data).to_pandas(types_mapper=pd.ArrowDtype),
    "arrow": lambda data: pa.concat_tables([(table := pa.table(data))[:7], table[7:]]),
    "arrow dictionaries": dictionaries,
    "polars": polars,
    "polars factors": lambda data: (
        polars(data).lazy().cast({"g": pl.Categorical, "yn": pl.Enum(["no", "yes"])})
    ),
    "narwhals": lambda data: narwhals.from_native(polars(data)),
    "dict of polars": lambda data: polars(data).to_dict(),
    "dict of arrow": lambda data: {name: pa.array(own) for name, own in data.items()},
    "records": lambda data: objects(data).to_dict("records"),
    "dask of objects": lambda data: dd.from_pandas(objects(data), 2),
    "dask of nullable": lambda data: dd.from_pandas(objects(data).astype(NULLABLE), 2).astype(
        {"g": "category"}
    ),
}


def by_hand(terms, data):
    """The terms as plain columns, NaN where a value that they need is missing."""

    def cell(term, row):
        try:
            value = TERMS[term](row)
        except (TypeError, AttributeError, KeyError):
            return None
        return None if value == "None" else value

    rows = objects(data).to_dict("records")
    columns = {f"v{k}": [cell(term, row) for row in rows] for k, term in enumerate(terms)}
    levels = {name: pd.Categorical(own) for name, own in columns.items() if str in map(type, own)}
    return pd.DataFrame(
        columns | levels | {"yn": [row["yn"] and int(row["yn"] == "yes") for row in rows]}
    )


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", CONTAINERS)
@pytest.mark.sweep(5)
def test_the_same_values_give_the_same_fit(name, seed):
    """Over its three seeds a container meets every term, and predicts in another container."""
    rng = np.random.default_rng(list(CONTAINERS).index(name))
    terms, data = rng.permutation(list(TERMS))[seed::3].tolist(), values(rng.integers(99) + seed)
    plain, options = by_hand(terms, data), {"family": "binomial", "lambdas": 0.02, "ridge": 0.5}
    expected = glfit("yn ~ .", plain, **options)
    res = glfit("yn ~ " + " + ".join(terms), CONTAINERS[name](data), **options)
    assert res.nobs == expected.nobs
    close(res.terms.effect, expected.terms.effect, 1e-6)
    for other in (name, rng.choice(list(CONTAINERS), 3)[seed]):
        (found,) = dask.compute(res.predict(CONTAINERS[other](data), unseen="nan"))
        close(found, expected.predict(plain, unseen="nan"), 1e-6)


@pytest.mark.parametrize("name", [name for name in CONTAINERS if "dask" not in name][:-1])
def test_the_array_interface_reads_the_same_values(name):
    data = values(0)
    whole = CONTAINERS[name](data)
    whole = whole.collect() if isinstance(whole, pl.LazyFrame) else whole
    names = ["x", "k", "b", "day", "u"]
    X = whole.select(names) if isinstance(whole, pa.Table) else {own: whole[own] for own in names}
    res = GroupLasso(whole["yn"], X, family="binomial", weights=whole["k"]).fit(lambdas=0.01)
    plain = by_hand(["x", "I(k * k * k)", "b", "day"], data).assign(
        v1=data["k"], v4=numpy_backed(data).u / pd.Timedelta("1D")
    )
    close(
        res.params,
        glfit(
            "yn ~ .", plain.assign(w=plain.v1), family="binomial", weights="w", lambdas=0.01
        ).params,
        1e-6,
    )


def test_a_declared_order_chooses_the_event(d):
    text = np.where(d.y > 2, "high", "low")
    chosen = pd.Categorical(text, ["low", "high"])
    enum = pl.Series(text, dtype=pl.Enum(["low", "high"]))
    expected = GroupLasso(d.y > 2, d.z, family="binomial").fit(lambdas=0).params
    for y in (chosen, enum, pa.array(chosen.as_ordered())):
        close(GroupLasso(y, d.z, family="binomial").fit(lambdas=0).params, expected)
    for data in (
        pl.DataFrame({"e": enum, "z": d.z}),
        pa.Table.from_pandas(d.assign(e=chosen)),
        dd.from_pandas(d.assign(e=chosen), 2),
    ):
        close(glfit("e ~ z", data, family="binomial", lambdas=0).params, expected)
    fitted = GroupLassoClassifier("z", lam=0).fit(pl.from_pandas(d), enum)
    assert (fitted.predict(pl.from_pandas(d)) == text).mean() > 0.6


def test_new_rows_are_read_in_the_zone_and_order_of_the_fit(d):
    d["t"] = pd.date_range("2020-01-01", periods=len(d), freq="6h", tz=TOKYO)
    d["o"] = pd.Categorical(d.g, list("cab"), ordered=True)
    res = glfit(
        "y ~ C(t.dt.hour) + I(o > 'c') + I(o.cat.codes) + I(t > '2020-01-09')", d, lambdas=0
    )
    for t in (d.t.dt.tz_convert("UTC"), d.t.dt.tz_convert("America/Lima").astype(str)):
        for o in (d.g, d.g.astype("category")):
            close(res.predict({"t": t, "o": o}), res.fittedvalues)
    with pytest.raises(GlfitError, match="'new', which has no place in the order"):
        res.predict(d.assign(o="new"))


def test_float32_levels_are_the_decimals_that_were_typed(d):
    wide, narrow = (d.assign(f=(d.k % 3 / 10).astype(kind)) for kind in ("f8", "f4"))
    for formula in ("C(f)", "I(f == 0.1) + I(f %in% c(0, 0.2))", "cut(f, c(-1, 0.1, 1))"):
        one, other = (glfit("y ~ " + formula, data, lambdas=0) for data in (wide, narrow))
        pd.testing.assert_series_equal(one.params, other.params)
        close([one.predict(narrow), other.predict(wide)], [one.fittedvalues] * 2)
    thirds = glfit("y ~ C(f, Treatment(1 / 3))", d.assign(f=d.k % 3 / 3), lambdas=0)
    assert thirds.params.index[-1].endswith(f"[T.{2 / 3}]")


def test_odd_columns(d):
    d.loc[3, "x"] = np.nan
    expected = glfit("y ~ x + k", d, lambdas=0)
    unused = pl.Series([object()] * len(d), dtype=pl.Object)
    huge = pl.col("k").cast(getattr(pl, "Int128", pl.Int64))
    for data in (
        pl.from_pandas(d).with_columns(huge, other=huge, unused=unused),
        {"y": d.y, "x": d.x.to_numpy(">f8"), "k": d.k.to_numpy(">i2"), "unused": np.eye(len(d))},
        d.assign(x=d.x.to_numpy(">f8"), k=d.k.map(Decimal), unused=1j),
        {"y": d.y, "x": np.ma.masked_invalid(d.x.to_numpy()), "k": d.k},
        pa.Table.from_pandas(d.set_index("k")),
        pa.Table.from_pandas(d.set_index(["g", "k"])).select(["y", "x", "k"]).to_batches()[0],
        d[["y", "x", "k"]].to_records(),
    ):
        res = glfit("y ~ x + k", data, lambdas=0)
        close(res.params, expected.params)
        close(res.predict(data), expected.predict(d))
    indexed = pa.Table.from_pandas(d[["y", "z", "k"]].set_index("k"))
    res = glfit("y ~ .", indexed, lambdas=0)
    assert res.active == ["z"] and res.predict(indexed).index.equals(pd.Index(d.k))


def test_a_wrapped_frame_is_not_changed(d):
    d["g"] = pd.Categorical(d.g, list("cab"))
    before = d.copy()
    assert "g[T.a]" in glfit("y ~ g", narwhals.from_native(d), lambdas=0).params
    pd.testing.assert_frame_equal(d, before)


@pytest.mark.parametrize("convert", [np.array, sparse.csr_array, pd.DataFrame])
def test_a_gap_matters_only_in_a_column_that_is_used(convert):
    y, X, groups = problem(80, 3, active=1, noise=0.1, rho=0)
    res = GroupLasso(y, convert(X), groups).fit(lambdas=0.2)
    assert res.active == ["0"]
    X[0, 0], X[1, 5], X[2, 8] = np.nan, np.nan, np.inf
    close(res.predict(convert(X)), res.fittedvalues.mask(res.fittedvalues.index == 0))
    if convert is pd.DataFrame:
        close(res.predict(convert(X[1:, :3])), res.fittedvalues[1:])

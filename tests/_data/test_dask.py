"""The same fit from partitions, on threads and on a cluster of two worker processes."""

import datetime
import os
from pathlib import Path
from types import SimpleNamespace

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from dask.callbacks import Callback
from distributed import Client, LocalCluster
from helpers import close, frame

from glfit import GlfitError, GroupLasso, glfit, load
from glfit._data import lazy as lazy_adapter

FORMULA = "y ~ g * h + bs(x, knots=[6, 12]) + poly(z, 3) + I(center(big)^2) + big + C(k)"


@pytest.fixture(scope="module")
def data():
    d = frame(3000).sort_values("g", ignore_index=True)  # so that partitions lack levels
    d["big"] = 1e7 + d.z * d.w
    d["x"] = d.x.mask((d.index % 50 == 0) | d.index.isin(range(1000, 1500)))
    return d


@pytest.fixture(scope="module")
def folder(data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("parts")
    for k, (start, stop) in enumerate(
        [(0, 400), (400, 400), (400, 1000), (1000, 1500), (1500, 3000)]
    ):
        data[start:stop].to_parquet(folder / f"{k}.parquet", index=True)
    return folder


@pytest.fixture
def passes(monkeypatch):
    seen, sum_over = [], lazy_adapter.sum_over
    monkeypatch.setattr(
        lazy_adapter,
        "sum_over",
        lambda data, *rest: seen.append(list(data.columns)) or sum_over(data, *rest),
    )
    return seen


@pytest.fixture
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


def assert_same(lazy, eager):
    close(lazy.path[["lam", "dof", "aic"]], eager.path[["lam", "dof", "aic"]], 1e-8)
    np.testing.assert_allclose(lazy.params, eager.params, rtol=1e-7, atol=1e-8)


def test_a_gaussian_fit_in_few_passes(data, folder, passes):
    frame = dd.read_parquet(folder).assign(unused=1)
    lazy, eager = (glfit(FORMULA, source, weights="w") for source in (frame, data))
    assert len(passes) <= 3 and "unused" not in passes[0]
    assert_same(lazy, eager)
    before = len(passes)
    np.testing.assert_allclose(lazy.criterion("cv"), eager.criterion("cv"), rtol=0.03)
    assert len(passes) == before + 1
    close(lazy.criterion("loo"), eager.criterion("loo"))
    assert lazy.summary().tables[0].loc["Rows"].equals(eager.summary().tables[0].loc["Rows"])


def test_row_results_are_lazy(data, folder, tmp_path, capsys):
    frame = dd.read_parquet(folder)
    lazy, eager = glfit(FORMULA, frame, progress=True), glfit(FORMULA, data)
    assert "partitions" in capsys.readouterr().err
    for get in (
        lambda r, _: r.fittedvalues,
        lambda r, _: r.resid,
        lambda r, _: r.leverage,
        lambda r, x: r.predict(x),
        lambda r, x: r.predict(x, "terms"),
    ):
        values, expected = get(lazy, frame), get(eager, data)
        assert dask.is_dask_collection(values) and values.compute().index.equals(expected.index)
        close(values.compute(), expected, 1e-6)
    lazy.save(tmp_path / "model")
    lazy.report(tmp_path / "page.html")
    close(load(tmp_path / "model").predict(data), eager.predict(data), 1e-6)
    assert lazy.get_prediction(data[1:4]).summary_frame().notna().all(axis=None)
    for refused in (lazy.refit, lazy.jacobian, lazy.get_prediction):
        with pytest.raises(GlfitError, match="in memory"):
            refused()


def test_other_families(data, folder, passes):
    options = {"family": "binomial", "n_lambdas": 8, "lambda_min_ratio": 0.05}
    assert_same(
        *(glfit("h ~ g + y + z", source, **options) for source in (dd.read_parquet(folder), data))
    )
    assert len(passes) < 8 * 6


def test_approximate_knots_are_close_and_repeatable():
    d = frame(30_000)
    one, two = (
        glfit("y ~ bs(x, df=6) + s(z)", dd.from_pandas(d, 3), lambdas=0.01) for _ in range(2)
    )
    assert one.params.equals(two.params)
    close(one.predict(d), glfit("y ~ bs(x, df=6) + s(z)", d, lambdas=0.01).fittedvalues, 2e-3)
    assert "sample of 5,000 of 30,000" in one.plot_terms().get_supxlabel().replace("\n", " ")


def test_nested_transforms_and_labels_that_depend_on_them(data, folder):
    formula = "y ~ bs(scale(z), knots=[0]) + C(center(w) > 0)"
    assert_same(glfit(formula, dd.read_parquet(folder)), glfit(formula, data))


@pytest.mark.parametrize("term", ["I(x - mean(x))", "z.rank()"])
def test_code_that_needs_all_rows_is_refused(term, folder):
    with pytest.raises(GlfitError, match="whole column|other rows"):
        glfit(f"y ~ {term}", dd.read_parquet(folder))


def test_an_unreadable_partition_is_an_error(data, tmp_path):
    dd.from_pandas(data, 4).to_parquet(tmp_path)
    frame = dd.read_parquet(tmp_path)
    (tmp_path / "part.2.parquet").write_bytes(b"not parquet")
    with pytest.raises(GlfitError, match="could not be read"):
        glfit(FORMULA, frame)


@pytest.mark.sweep(2)
def test_a_cluster_gives_the_same_fit_even_if_a_worker_stops(client, data, folder, tmp_path):
    eager = glfit(FORMULA, data)
    assert lazy_adapter._client() is client
    assert_same(glfit(FORMULA, dd.read_parquet(folder)), eager)
    armed, fired, here = tmp_path / "armed", tmp_path / "fired", os.getpid()

    def stop_once(part):
        if os.getpid() != here:
            try:
                Path(armed).rename(fired)
            except FileNotFoundError:
                return part
            os._exit(1)  # the worker that this test started ends itself
        return part

    frame = dd.read_parquet(folder)
    model = GroupLasso.from_formula(FORMULA, frame.map_partitions(stop_once, meta=frame._meta))
    armed.touch()
    assert_same(model.fit(), eager)
    assert fired.exists()
    assert isinstance(eager.predict(frame).compute(), pd.Series)


def test_the_internals_of_dask_that_we_lean_on(tmp_path):
    d = pd.DataFrame({"day": datetime.date(2020, 1, 1), "g": "a", "f": pd.Categorical(["b"])})
    source = dd.from_pandas(d, 1)
    found = lazy_adapter.origins(source[source.g == "a"])
    assert list(found.parsers) == ["day"] and "g" in found.text
    assert not lazy_adapter.origins(source.assign(day=source.g)).parsers
    d.to_parquet(tmp_path / "file")
    for filesystem in ("fsspec", "arrow"):
        found = lazy_adapter.origins(dd.read_parquet(tmp_path / "file", filesystem=filesystem))
        assert found.factors == {"f"} and "g" in found.text
    tasks, bar = [], SimpleNamespace(step=lambda: tasks.append("step"))
    leaf = dask.delayed(abs)(-1)
    with Callback(posttask=lambda *_: tasks.append("the user's")):
        assert lazy_adapter._compute(leaf, [leaf], bar) == 1
    assert sorted(tasks) == ["step", "the user's"] and not Callback.active


def test_the_event_does_not_depend_on_how_parquet_lists_it(d, tmp_path):
    d["yn"] = np.where(d.y > d.y[0] - 1e-9, "yes", "no")  # the first row is a yes
    chosen = d.assign(yn=pd.Categorical(d.yn, ["yes", "no"]))
    chosen.to_parquet(tmp_path / "chosen")
    pq.write_table(
        pa.table({"yn": pa.array(d.yn.tolist()).dictionary_encode(), "z": d.z}), tmp_path / "came"
    )
    for name, same in (("came", d), ("chosen", chosen)):
        sources = dd.read_parquet(tmp_path / name), pq.read_table(tmp_path / name), same
        fits = [glfit("yn ~ z", source, family="binomial", lambdas=0).params for source in sources]
        close(fits[:2], [fits[2]] * 2)
        assert (fits[2]["z"] > 0) == (name == "came")


def test_categories_that_differ_between_partitions(d):
    d = d.assign(k=d.k % 12).sort_values("k", ignore_index=True)
    sources = (own.astype({"k": "category"}) for own in (dd.from_pandas(d, 4), d))
    one, other = (glfit("y ~ k + z", source, lambdas=0.01) for source in sources)
    pd.testing.assert_series_equal(one.params, other.params)
    one.plot_terms()


def test_dates_that_dask_made_text_without_a_trace_are_refused(d):
    d["day"] = [datetime.date(2020, 1, k % 9 + 1) for k in d.k]
    with pytest.raises(GlfitError, match="holds dates as text"):
        glfit("y ~ day", dd.from_map(lambda _: d, [0]))


@pytest.mark.parametrize("column", ["y", "z", "g"])
def test_values_that_change_between_passes_are_refused_at_once(column, d, passes):
    rng = np.random.default_rng(0)

    def change(part):
        return part.assign(**{column: rng.permutation(part[column].to_numpy())})

    unstable = dd.from_pandas(d, 2).map_partitions(change, meta=d[:0])
    with pytest.raises(GlfitError, match="differ between passes.*persist"):
        glfit("h ~ y + z + g", unstable, family="binomial")
    assert len(passes) == 2


def test_cv_repeats_on_rows_that_come_in_any_order(d):
    rng, still = np.random.default_rng(0), dd.from_pandas(d, 3)
    moving = still.map_partitions(lambda part: part.sample(frac=1, random_state=rng), meta=d[:0])
    for options in ({}, {"family": "poisson"}):
        one, other = (
            glfit("k ~ g + z", source, lambdas=[0.1, 0.01], cv=3, **options).criterion("cv")
            for source in (still, moving)
        )
        close(one, other, 1e-9)

"""Moving along a path, prediction intervals, refits and stored models."""

import io
import json
import os
import pickle
import subprocess
import sys
import zipfile

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import DATA, close, problem

from glfit import GlfitError, GlfitWarning, GroupLasso, datasets, glfit, load

FORMULA = "y ~ C(g, contr.sum) * h + s(x) + ns(z, knots=K) + I((k - mean(k))^2) + offset(np.log(w))"


@pytest.fixture
def res(d):
    return glfit(FORMULA, d, context={"K": [-0.5, 0.5]}, n_lambdas=30)


def test_at_solves_off_the_grid_and_leaves_the_result_alone(res):
    lam, between = res.lam, np.sqrt(res.path.lam[9] * res.path.lam[10])
    for value in (between, 0, 1e-7, 50):
        moved, direct = res.at(value), res.model.fit(lambdas=value)
        assert moved.lam == value and moved.path.equals(res.path)
        close(moved.params, direct.params, 1e-6)
        close([moved.dof, moved.sure], [direct.dof, direct.sure], 1e-6)
    assert res.lam == lam


def test_the_path_and_the_terms(res):
    assert list(res.path) == [
        "lam",
        "n_active",
        "active",
        "dof",
        "deviance",
        "sure",
        "cp",
        "aic",
        "aicc",
        "bic",
        "gcv",
        "gap",
    ]
    assert res.path.lam.is_monotonic_decreasing and res.params_path.index.equals(res.path.index)
    for name, entry in res.terms.entry_lam.items():
        assert entry == res.path.lam[[name in active for active in res.path.active]].max()
    assert res.model.fit(lambdas=[0.1, 0, 0.3, 0.1]).path.lam.tolist() == [0.3, 0.1, 0]


@pytest.mark.parametrize("shape", [(100, 5), (80, 60)])
def test_prediction_intervals_cover(shape):
    n, covered = shape[0], []
    for seed in range(15):
        y, X, groups = problem(n + 400, shape[1], seed=seed)
        table = (
            GroupLasso(y[:n], X[:n], groups)
            .fit(n_lambdas=30)
            .get_prediction(X[n:])
            .summary_frame(0.1)
        )
        covered.append(np.mean((table.obs_ci_lower <= y[n:]) & (y[n:] <= table.obs_ci_upper)))
    assert list(table) == ["mean", "obs_ci_lower", "obs_ci_upper"]
    assert np.mean(covered) == pytest.approx(0.9, abs=0.03)


def test_prediction_intervals_follow_weights_and_families(d):
    res = glfit("y ~ g + z", d, weights="w")
    table = res.get_prediction(d[:2].assign(w=[1, 4])).summary_frame()
    width = table.obs_ci_upper - table.obs_ci_lower
    close(width[0], 2 * width[1])
    assert (
        glfit("k ~ y", d, family="poisson").get_prediction(d).summary_frame().obs_ci_lower.min()
        >= 0
    )
    with pytest.raises(GlfitError, match="alpha"):
        res.get_prediction(d).summary_frame(95)
    with pytest.warns(GlfitWarning, match="120 training rows"):
        res.get_prediction(d).summary_frame(0.001)


def test_refit_is_statsmodels_with_a_caveat(d):
    refit = glfit("y ~ g + z + x", d, weights="w", group_weights={"x": 99}, lambdas=0.1).refit()
    expected = smf.wls("y ~ g + z", d, weights=d.w).fit()
    assert type(refit) is type(expected)
    pd.testing.assert_series_equal(refit.pvalues, expected.pvalues)
    close(refit.predict(d[["z", "x", "g", "w"]][:9]), expected.predict(d[:9]))
    assert "ignore the selection" in str(pickle.loads(pickle.dumps(refit)).summary())


ELSEWHERE = """
import sys, joblib, pandas, glfit
readers = {"save": glfit.load, "pickle": pandas.read_pickle, "joblib": joblib.load}
res = readers[sys.argv[1]]("model")
data = pandas.read_pickle("data")
pandas.to_pickle((res.predict(data), str(res.summary()), res.select("bic").params), "out")
"""


@pytest.mark.parametrize("how", ["save", "pickle", "joblib"])
def test_a_stored_model_works_in_another_process(how, res, d, tmp_path):
    {"save": type(res).save, "pickle": pd.to_pickle, "joblib": joblib.dump}[how](
        res, tmp_path / "model"
    )
    d.to_pickle(tmp_path / "data")
    subprocess.run([sys.executable, "-c", ELSEWHERE, how], cwd=tmp_path, check=True)
    predicted, summary, params = pd.read_pickle(tmp_path / "out")
    assert predicted.equals(res.predict(d)) and summary == str(res.summary())
    assert params.equals(res.select("bic").params)


def stored(res):
    res.save(stream := io.BytesIO())
    return stream.getvalue()


def test_a_stored_model_holds_no_rows_and_says_so(res, d):
    small, large = (
        stored(glfit("y ~ g + bs(x, df=5)", pd.concat([d] * k), lambdas=0.1)) for k in (1, 100)
    )
    assert len(large) < 1.1 * len(small)
    res.criterion("cv")
    loaded = load(io.BytesIO(stored(res)))
    assert loaded.select("cv_1se").lam == res.select("cv_1se").lam
    assert loaded.at(res.path.lam[4]).dof == res.path.dof[4] and loaded.terms.equals(res.terms)
    loaded.report(io.StringIO())
    for name in (
        "resid",
        "leverage",
        "model",
        "predict",
        "jacobian",
        "refit",
        "reliability",
        "plot_terms",
        "plot_diagnostics",
    ):
        with pytest.raises(GlfitError, match="needs the training data"):
            getattr(loaded, name)()
    for call in (lambda: loaded.at(0.123), lambda: loaded.select("loo")):
        with pytest.raises(GlfitError, match="needs the training data"):
            call()


def edited(content, old, new):
    with (
        zipfile.ZipFile(io.BytesIO(content)) as source,
        zipfile.ZipFile(out := io.BytesIO(), "w") as target,
    ):
        for name in source.namelist():
            data = source.read(name)
            target.writestr(
                name, data.replace(old.encode(), new.encode()) if name == "model.json" else data
            )
    return io.BytesIO(out.getvalue())


def test_cut_foreign_and_newer_files(res, tmp_path):
    content = stored(res)
    for bad in (
        content[:-30],
        content[:100],
        b"",
        pickle.dumps(1),
        content[:500] + bytes(99) + content[599:],
    ):
        with pytest.raises(GlfitError, match="not a glfit model, or is damaged"):
            load(io.BytesIO(bad))
    with pytest.raises(GlfitError, match="version 7, from a newer glfit"):
        load(edited(content, '"version": 1', '"version": 7'))
    with pytest.raises(GlfitError, match="Cannot read"):
        load(tmp_path / "absent")


@pytest.mark.parametrize(
    "code",
    [
        "print(x)",
        "x.to_csv()",
        "np.load(x)",
        "I((lambda: x)())",
        "I([v for v in x])",
        "np.log.__class__(x)",
        "I(_call(0, x))",
    ],
)
def test_load_refuses_code_unless_trusted(code, d):
    file = edited(
        stored(glfit("y ~ sqrt(x)", d, lambdas=0)), '"code": "sqrt(x)"', f'"code": "{code}"'
    )
    with pytest.raises(GlfitError, match="trusted=True"):
        load(file)


def test_trusted_code_and_the_users_own_function(d):
    res = glfit("y ~ x.clip(upper=9)", d)
    close(load(io.BytesIO(stored(res)), trusted=True).predict(d), res.fittedvalues)
    context = {"bend": lambda v: v**3}
    res = glfit("y ~ bend(z)", d, context=context)
    with pytest.raises(GlfitError, match="your own 'bend'"):
        load(io.BytesIO(stored(res)), trusted=True)
    close(load(io.BytesIO(stored(res)), context=context).predict(d), res.fittedvalues)


def test_a_failed_save_leaves_the_old_file(res, tmp_path, monkeypatch):
    (tmp_path / "model").write_text("old")

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(GlfitError, match="No space"):
        res.save(tmp_path / "model")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize("name", ["model", "arrays"])
def test_format_version_1_still_opens(name):
    expected = json.loads((DATA / "expected_v1.json").read_text())[name]
    res = load(DATA / f"{name}_v1.glfit")
    close(res.predict(expected["data"]), expected["predict"], 1e-12)
    close([res.lam, res.dof, res.aic, res.select("bic").lam], expected["figures"], 1e-12)
    assert res.active == expected["active"] and "Terms" in str(res.summary())


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("penguins", (344, 8)),
        ("anes96", (944, 11)),
        ("randhie", (20190, 10)),
        ("meats", (215, 103)),
        ("survey", (1200, 8)),
    ],
)
def test_data_sets_come_with_their_notes(name, shape):
    data, notes = datasets.load(name), datasets.describe(name)
    assert data.shape == shape and "Source" in notes and "Licence" in notes
    assert all(f"`{column}`" in notes for column in data.columns if not column.startswith("x_"))

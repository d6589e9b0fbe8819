"""Stored models: what they keep, and what a damaged or hostile file can do."""

import contextlib
import copy
import datetime
import io
import json
import os
import pickle
import struct
import subprocess
import sys
import tempfile
import threading
import tracemalloc
import warnings
import zipfile

import joblib
import numpy as np
import pandas as pd
import pytest
from helpers import DATA, close, frame

from glfit import GlfitError, GroupLasso, glfit, load

FORMULA = "y ~ C(g, contr.sum) * h + s(x) + ns(z, knots=K) + I((k - mean(k))^2) + offset(np.log(w))"


@pytest.fixture
def res(d):
    return glfit(FORMULA, d, context={"K": [-0.5, 0.5]}, n_lambdas=30)


ELSEWHERE = """
import sys, joblib, pandas, glfit
readers = {"save": glfit.load, "pickle": pandas.read_pickle, "joblib": joblib.load}
res = readers[sys.argv[1]]("model")
data = pandas.read_pickle("data")
pandas.to_pickle((res.predict(data), str(res.summary()), res.select("bic").params), "out")
"""


@pytest.mark.parametrize("how", ["save", "pickle", "joblib"])
@pytest.mark.sweep(3)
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
        load(edited(content, '"version": 3', '"version": 7'))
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


def members(content):
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def zipped(files, compression=zipfile.ZIP_STORED):
    with zipfile.ZipFile(out := io.BytesIO(), "w", compression) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return io.BytesIO(out.getvalue())


def npy(values):
    np.save(stream := io.BytesIO(), values)
    return stream.getvalue()


@pytest.mark.parametrize("name", ["", "K", "np", "_call", "__builtins__"])
@pytest.mark.parametrize("version", [1, 2])
def test_an_untrusted_file_imports_nothing(version, name, d, tmp_path, monkeypatch):
    (tmp_path / "planted.py").write_text("raise SystemExit('imported')")
    monkeypatch.syspath_prepend(tmp_path)
    if version == 1:
        files = members((DATA / "v1" / "captured.glfit").read_bytes())
        document = json.loads(files["model.json"])
        document["formula"]["factors"][1]["captured"][name] = ["module", "planted"]
    else:
        files = members(stored(glfit("y ~ ns(z, knots=K)", d, lambdas=0, context={"K": [0]})))
        document = json.loads(files["model.json"])
        captured = document["formula"]["factors"][1]["expression"]["captured"]
        captured.append({"name": name, "type": "module", "module": "planted"})
    with pytest.raises(GlfitError, match="trusted=True"):
        load(zipped(files | {"model.json": json.dumps(document)}), context={"bend": abs})


def places(node, path=()):
    """Every field of a document, with the first and last item of each list of plain values."""
    keys = node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ()
    for key in keys:
        if isinstance(node, dict) or isinstance(node[key], dict) or key in (0, len(node) - 1):
            yield (*path, key)
            yield from places(node[key], (*path, key))


ODD = [None, True, -1, 0, 1, 7, 10**30, 0.5, float("nan"), "", "x", [], [0], [[]], {}, "absent"]


def edits(files, rng):
    document = json.loads(files["model.json"])
    for *route, last in places(document):
        odd = ODD[rng.integers(len(ODD))]
        parent = changed = copy.deepcopy(document)
        for key in route:
            parent = parent[key]
        if odd == "absent":
            del parent[last]
        else:
            parent[last] = odd
        yield (*route, last, odd), {"model.json": json.dumps(changed)}
    for name in sorted(files.keys() - {"model.json"}):
        a = np.load(io.BytesIO(files[name]))
        odd = [a[:-1], a[None], a.T, a.astype(str), a + 7, -1 - a, a * np.nan, 0 * a, a[::-1]]
        contents = [*map(npy, odd), files[name][:-1], files[name].replace(b"shape", b"shope")]
        for k in rng.choice(len(contents), 2, replace=False):
            yield (name, k), {name: contents[k]}


def rich_models():
    d = frame().assign(
        t=pd.date_range("2020-01-01", periods=120, freq="7h", tz="Asia/Tokyo"),
        o=lambda d: pd.Categorical(d.g, list("cab"), ordered=True),
    )
    formula = (
        "y ~ g * h + s(x, k=4) + poly(z, 2) + I(scale(k) * mean(w) * K['a'][0]) + I(o > 'a'):t"
        " + cr(w, df=3, constraints='center') + offset(log(w))"
    )
    options = {"lambdas": [0.1, 0.01], "select": "cv_1se", "cv": 2}
    yield "formula", stored(glfit(formula, d, context={"K": {"a": (2.0,)}}, **options)), d[:5]
    model = GroupLasso(d.h, d[["x", "z", "k"]], list("ppq"), family="binomial")
    yield "arrays", stored(model.fit(lambdas=[0.1, 0.01])), d[:5]
    tested = glfit("y ~ g + s(x, k=4)", d, lambdas=[0.1, 0.01])
    tested.inference(), tested.inference("split", n_splits=2), tested.effects()
    yield "tests", stored(tested), d[:5]
    yield "version 1", (DATA / "v1" / "smooth.glfit").read_bytes(), d[:5]


def use_what_was_kept(res, rows):
    uses = [
        lambda: (str(res.summary(tests=True)), res.inference().conf_int()),
        lambda: res.inference().cov_params(),
        lambda: str(res.inference("split", n_splits=2)),
        lambda: res.effects(relative_to="reference"),
        lambda: res.get_prediction(rows).summary_frame(),
    ]
    for use in uses:
        with contextlib.suppress(GlfitError):  # the edit may have taken it away
            use()


@pytest.mark.parametrize("which", range(4))
@pytest.mark.sweep(4)
def test_each_edited_field_gives_a_clear_error_or_a_model_that_works(which):
    name, content, rows = list(rich_models())[which]
    files, refused, opened = members(content), 0, 0
    for what, change in edits(files, np.random.default_rng(which)):
        try:
            res = load(zipped(files | change))
        except GlfitError:
            refused += 1
            continue
        opened += 1
        with warnings.catch_warnings(action="ignore"):
            try:
                str(res.summary()), res.select("bic").params, stored(res)
                assert np.isfinite(res.predict(rows, unseen="average")).all()
                if name == "tests":
                    use_what_was_kept(res, rows)
            except GlfitError as error:  # the file may now describe other data, or other code
                assert "needs the training data" not in str(error), what
            except Exception as error:
                pytest.fail(f"{what}: {error!r}")
    assert refused > 3 * opened > 0


@pytest.mark.parametrize("lie", [False, True])
@pytest.mark.parametrize("member", ["model.json", "path/theta.npy"])
@pytest.mark.sweep(3)
def test_size_is_checked_before_unpacking(member, lie, res):
    files = members(stored(res))
    size, content = len(files[member]), files.pop(member) + b" " * 70_000_000
    bomb = zipped(files | {member: content}, zipfile.ZIP_DEFLATED).getvalue()
    if lie:  # the directory claims the old size
        bomb = bomb.replace(struct.pack("<I", len(content)), struct.pack("<I", size))
    tracemalloc.start()
    try:
        with pytest.raises(GlfitError, match="damaged" if lie else "limit of 64,000,000.*trusted"):
            load(io.BytesIO(bomb))
        assert tracemalloc.get_traced_memory()[1] < 5_000_000
    finally:
        tracemalloc.stop()
    if member == "model.json" and not lie:
        assert load(io.BytesIO(bomb), trusted=True).params.equals(res.params)


def test_the_document_is_strict_json_and_keeps_captured_values(d):
    context = {"K": [-np.inf, 5, np.inf], "M": {"a": (1, {2}), 3: np.arange(2.0)}, "top": np.inf}
    d["e"] = d.k.where(d.k < 20, np.inf) // 10
    formula = "y ~ cut(x, K) + pmin(z * M[3][1] * M['a'][0], top) + C(e.fillna(top))"
    res = glfit(formula, d, lambdas=0, context=context)
    content = stored(res)
    json.loads(members(content)["model.json"], parse_constant=pytest.fail)
    again = load(io.BytesIO(content), trusted=True)
    assert again.predict(d).equals(res.predict(d))
    assert load(io.BytesIO(stored(again)), trusted=True).predict(d).equals(res.predict(d))


@pytest.mark.parametrize(
    "zone",
    ["Europe/Paris", "dateutil/Asia/Tokyo", "UTC", datetime.timezone(datetime.timedelta(hours=-3))],
)
def test_a_stored_model_keeps_its_zone_and_the_order_of_levels(zone, d):
    if "dateutil" in str(zone) and pd.__version__ < "3":
        pytest.skip("older pandas cannot read the zones of dateutil 4")
    d["t"] = pd.date_range("2020-01-01", periods=len(d), freq="66h", tz="UTC").tz_convert(zone)
    d["o"] = pd.Categorical(d.g, list("cab"), ordered=True)
    res = glfit("y ~ I(t.dt.hour) + I(o > 'c')", d, lambdas=0)
    new = {"t": d.t.dt.tz_convert("America/Lima"), "o": d.g}
    close(load(io.BytesIO(stored(res)), trusted=True).predict(new), res.fittedvalues, 1e-12)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_saving_to_a_pipe(res, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    received = []
    reader = threading.Thread(target=lambda: received.append(pipe.read_bytes()), daemon=True)
    reader.start()
    res.save(pipe)
    reader.join(30)
    assert pipe.is_fifo() and received == [stored(res)]


def test_text_files(res, monkeypatch):
    monkeypatch.setattr("glfit._report.page.render", lambda *_: "<p>λ</p>")
    for kind, encoding, expected in [
        (tempfile.NamedTemporaryFile, "utf-8", "<p>λ</p>"),
        (tempfile.SpooledTemporaryFile, "latin-1", "<p>&#955;</p>"),
    ]:
        with kind(mode="w+", encoding=encoding) as file:
            res.report(file)
            file.seek(0)
            assert file.read() == expected
            with pytest.raises(GlfitError, match="'wb'"):
                res.save(file)
            with pytest.raises(GlfitError, match="'rb'"):
                load(file)
        with pytest.raises(GlfitError, match="closed"):
            res.report(file)

"""Models saved by earlier releases open whole, and predict what they did."""

import json
import runpy

import databases
import pytest
from helpers import DATA, close

from glfit import load

V1 = runpy.run_path(str(DATA / "v1" / "cases.py"))
EXPECTED = json.loads((DATA / "v1" / "expected.json").read_text())
pytestmark = pytest.mark.filterwarnings("ignore:.*(is extended|interpolating):glfit.GlfitWarning")


@pytest.mark.parametrize("saved_again", [False, True])
@pytest.mark.parametrize("name", EXPECTED)
def test_version_1_keeps_its_meaning(name, saved_again, tmp_path):
    options = {"trusted": name in ("zone", "methods"), "context": V1["CONTEXT"]}
    expected, res = EXPECTED[name], load(DATA / "v1" / f"{name}.glfit", **options)
    if saved_again:
        res.save(tmp_path / "model")
        res = load(tmp_path / "model", **options)
    rows = V1["new_rows"](expected["rows"])
    close(res.predict(rows), expected["mean"], 1e-10)
    close(res.select("bic").predict(rows, "linear"), expected["linear_at_bic"], 1e-10)
    assert res.params.to_dict() == pytest.approx(expected["params"], rel=1e-10)
    assert res.active == expected["active"] and "Terms" in str(res.summary())
    for figure, value in expected["figures"].items():
        close(getattr(res, figure), value, 1e-10)


@pytest.mark.parametrize("name", ["bases", "columns", "contrasts", "cut", "dates", "factor"])
def test_version_1_has_its_sql(name):
    res = load(DATA / "v1" / f"{name}.glfit", context=V1["CONTEXT"])
    found = databases.in_duckdb(res.to_sql("rows"), V1["new_rows"](EXPECTED[name]["rows"]))
    close(found.prediction, EXPECTED[name]["mean"], 1e-9)


@pytest.mark.parametrize("name", ["formula", "arrays"])
def test_version_2_keeps_its_meaning(name):
    expected = json.loads((DATA / "v2" / "expected.json").read_text())[name]
    res = load(DATA / "v2" / f"{name}.glfit", trusted=True)
    rows = V1["new_rows"]("formula")
    rows = rows.assign(zoned=rows.zoned.dt.tz_convert("UTC"), grade=rows.g)
    close(res.predict(rows), expected["mean"], 1e-10)
    assert res.params.to_dict() == pytest.approx(expected["params"], rel=1e-10)
    close(res.select("cv_1se").lam, expected["cv_1se"], 1e-10)
    close(res.inference().terms.pvalue.fillna(-1), expected["pvalue"], 1e-10)
    close(res.effects().upper.fillna(-1), expected["upper"], 1e-10)
    close(res.get_prediction(rows).summary_frame().mean_se, expected["mean_se"], 1e-10)


RESPONSES = runpy.run_path(str(DATA / "v2" / "responses.py"))


@pytest.mark.parametrize("name", RESPONSES["MODELS"])
def test_stored_responses_terms_and_penalties_give_what_they_did(name):
    expected = json.loads((DATA / "v2" / "responses.json").read_text("utf-8"))[name]
    found = RESPONSES["answers"](load(DATA / "v2" / f"{name}.glfit"))
    assert found.keys() == expected.keys()
    for key, values in expected.items():
        close(found[key], values, 1e-10)


WEIGHTED = runpy.run_path(str(DATA / "v2" / "weighted.py"))


@pytest.mark.parametrize("name", WEIGHTED["NAMES"])
def test_stored_counts_exposures_and_cells_give_what_they_did(name):
    expected = json.loads((DATA / "v2" / "weighted.json").read_text("utf-8"))[name]
    found = WEIGHTED["answers"](load(DATA / "v2" / f"{name}.glfit"), name)
    assert found.keys() == expected.keys()
    for key, values in expected.items():
        close(found[key], values, 1e-10)


V3 = runpy.run_path(str(DATA / "v3" / "examples.py"))


@pytest.mark.parametrize("name", V3["MODELS"])
def test_version_3_keeps_its_meaning(name):
    expected = json.loads((DATA / "v3" / "expected.json").read_text("utf-8"))[name]
    found = V3["answers"](load(DATA / "v3" / f"{name}.glfit"))
    for key, values in expected.items():
        close(found[key], values, 1e-10)

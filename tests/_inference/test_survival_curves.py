"""Curves, the test of proportional hazards and held-out scores, against R's survival."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import close

from glfit import InputError, glfit, load

DATA = Path(__file__).parents[1] / "data"
R, ROWS = json.loads((DATA / "r_survival.json").read_text()), pd.read_csv(DATA / "r_responses.csv")
TRAIN, TEST = ROWS[::2], ROWS[1::2]
COLUMNS = ["survival", "std_error", "lower", "upper"]


@pytest.fixture(scope="module", params=R)
def case(request):
    r = R[request.param]
    options = {"ties": r["ties"], "weights": "w" if r["weighted"] else None}
    return glfit(r["formula"], TRAIN, lambdas=0, tol=1e-12, **options), r


def test_curves_equal_survfit(case):
    res, r = case
    res.save(file := io.BytesIO())
    for model in (res, load(io.BytesIO(file.getvalue()))):
        found = model.get_survival(TEST[:2], [5, 10, 15])
        close(found[COLUMNS], np.vstack(r["curves"]), 1e-6)
        close(
            model.get_survival(TEST[:2], [5, 10, 15], given=3.5)[COLUMNS],
            np.vstack(r["later"]),
            1e-6,
        )
    assert found.row.tolist() == [1, 1, 1, 3, 3, 3] and found.time.tolist() == [5, 10, 15] * 2


def test_each_row_may_have_lasted_its_own_time(case):
    res, new = case[0], TEST[:3].assign(age=[2, 8, np.nan])
    found = res.get_survival(new, [5, 10], given="age").survival.to_numpy().reshape(3, 2)
    whole = res.predict_survival(new, [2, 5, 8, 10]).to_numpy()
    close(found[:2], [whole[0, [1, 3]] / whole[0, 0], [1, whole[1, 3] / whole[1, 2]]])
    assert np.isnan(found[2]).all()


@pytest.mark.parametrize("transform", ["km", "rank", "identity", "log"])
def test_proportional_hazards_equals_cox_zph(case, transform):
    res, r = case
    close(res.inference().proportional_hazards(transform, overall=True), r["zph"][transform], 1e-5)


def test_scores_equal_concordance_and_coxph(case):
    res, r = case
    found = res.evaluate(TEST).metrics
    close(found[["concordance", "calibration_slope"]], [r["concordance"], r["slope"]], 1e-5)


def test_the_term_whose_effect_fades_is_found_and_drawn_first():
    rng = np.random.default_rng(0)
    d = pd.DataFrame(rng.standard_normal((600, 3)), columns=["a", "b", "c"])
    early = rng.exponential(np.exp(-d.a - 0.8 * d.c))
    d["time"] = np.where(early < 0.4, early, 0.4 + rng.exponential(np.exp(-d.a)))
    res = glfit("Surv(time) ~ s(a) + b + c", d).at(0.001)
    tests = res.inference().proportional_hazards()
    assert tests.pvalue["c"] < 1e-4 < tests.pvalue.drop("c").min() and tests.df.tolist() == [
        1,
        1,
        1,
    ]
    assert res.plot_diagnostics().axes[0].get_title() == "Schoenfeld: c"
    assert [ax.get_title() for ax in res.plot_diagnostics("a").axes][:-1] == ["Schoenfeld: s(a)"]
    assert len(res.plot_survival().axes[0].collections) == 3
    assert not res.plot_survival(d[:2], bands=False).axes[0].collections


def test_other_families_refuse():
    res = glfit("y1 ~ x", TRAIN)
    for call in (
        res.get_survival,
        res.inference().proportional_hazards,
        lambda: res.plot_diagnostics("x"),
    ):
        with pytest.raises(InputError, match="Cox model"):
            call()

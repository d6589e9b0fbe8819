"""Marginal effects against statsmodels, and against predictions of changed frames."""

import io

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import close
from statsmodels.iolib.summary2 import summary_col
from statsmodels.stats.multitest import multipletests
from test_combinations import make_data

from glfit import GlfitWarning, GroupLasso, InputError, glfit, load

D = make_data(0, 400)
NUMBERS = ["estimate", "std_error"]


@pytest.mark.parametrize("cov_type", ["nonrobust", "cluster"])
def test_slopes_equal_get_margeff(cov_type):
    ours, theirs = (
        ({"groups": "firm"}, {"cov_kwds": {"groups": D.firm}})
        if cov_type == "cluster"
        else ({}, {})
    )
    inf = glfit("yes ~ x + z + I(g == 'b')", D, family="binomial").inference(
        cov_type=cov_type, **ours
    )
    logit = smf.logit("yes ~ x + z + b", D.assign(b=1 * (D.g == "b"))).fit(
        disp=0, cov_type=cov_type, **theirs
    )
    effects = logit.get_margeff(dummy=True)
    found = pd.concat([inf.avg_slopes(["x", "z"]), inf.avg_comparisons({"g": ["a", "b"]})])
    close(found[NUMBERS], np.column_stack([effects.margeff, effects.margeff_se]), 1e-6)
    close(
        found[["p_value", "conf_low", "conf_high"]],
        np.column_stack([effects.pvalues, effects.conf_int()]),
        1e-5,
    )


def test_classes_equal_get_margeff():
    found = glfit("grade ~ x + z", D, family="multinomial").inference().avg_slopes()
    effects = smf.mnlogit("grade ~ x + z", D).fit(disp=0).get_margeff()
    close(
        found[NUMBERS], np.column_stack([effects.margeff.ravel(), effects.margeff_se.ravel()]), 1e-6
    )
    assert found.output.tolist() == [0, 1, 2] * 2


@pytest.mark.parametrize(
    "left, family", [("size", "gamma"), ("grade", "ordinal"), ("cbind(y, y2)", "gaussian")]
)
def test_they_go_through_transforms_interactions_and_offsets(left, family):
    right = "log(e) * g + ns(x, df=3) + I(e * x)" + " + offset(e / 5)" * (family != "gaussian")
    res = glfit(f"{left} ~ {right}", D, family=family, weights="w", lambdas=0, tol=1e-13)

    def mean(**changes):
        weighted = pd.DataFrame(res.predict(D.assign(**changes))).mul(D.w, axis=0)
        return (
            weighted.groupby(D.stage)
            .sum()
            .div(D.w.groupby(D.stage).sum(), axis=0)
            .to_numpy()
            .ravel()
        )

    inf = res.inference()
    close(
        inf.avg_slopes("e", "stage").estimate,
        (mean(e=D.e + 1e-5) - mean(e=D.e - 1e-5)) / 2e-5,
        1e-5,
    )
    close(inf.avg_comparisons({"e": 0.5}, "stage").estimate, mean(e=D.e + 0.5) - mean(), 1e-5)
    close(inf.avg_predictions("stage").estimate, mean(), 1e-5)
    close(inf.avg_predictions("stage", variables={"g": "c"}).estimate, mean(g="c"), 1e-5)


def test_an_indicator_goes_from_0_to_1():
    d = D.assign(b=1 * (D.g == "b"))
    inf = glfit("yes ~ x + b", d, family="binomial", lambdas=0.1).inference()
    effects = smf.logit("yes ~ x + b", d).fit(disp=0).get_margeff(dummy=True)
    close(inf.avg_comparisons("b")[NUMBERS], [[effects.margeff[1], effects.margeff_se[1]]], 1e-6)
    close(np.diff(inf.avg_predictions(variables="b").estimate), effects.margeff[1:], 1e-6)


def test_given_rows_count_by_their_trials():
    d = D.assign(won=D.yes * D.n, lost=1 + D.stage)
    inf = glfit("cbind(won, lost) ~ g + x", d, family="binomial", lambdas=0.1).inference()
    totals = d.groupby("g")[["won", "lost"]].sum()
    close(inf.avg_predictions("g", data=d).estimate, totals.won / totals.sum(axis=1), 1e-6)
    assert len(inf.avg_predictions("g", data=d[["g", "x"]])) == 3


def test_refusals():
    inf = glfit("y ~ x + g", D.assign(term=D.stage), lambdas=0.1).inference()
    for call, cause in [
        (lambda: inf.avg_slopes("x", by="term"), "two columns named 'term'"),
        (lambda: inf.avg_predictions("g", variables="g"), "two columns named 'g'"),
        (lambda: inf.avg_comparisons({"g": ["a", "q"]}), "no level for 'q'"),
    ]:
        with pytest.raises(InputError, match=cause):
            call()


def test_pairwise_contrasts():
    found = glfit("y ~ x + C(stage)", D).inference().avg_comparisons({"stage": "pairwise"})
    theirs = smf.ols("y ~ x + C(stage)", D).fit().t_test_pairwise("C(stage)", "holm").result_frame
    close(found[[*NUMBERS, "p_value", "p_value_adj"]], theirs.iloc[:, [0, 1, 3, 6]], 1e-7)
    close(found.p_value_adj, multipletests(found.p_value, method="holm")[1])
    assert found.contrast.str.replace(" ", "").tolist() == theirs.index.tolist()


def test_dask_arrays_and_a_loaded_model_agree():
    res = glfit("yes ~ x + z", D, family="binomial")
    expected = res.inference().avg_slopes(by="g")
    res.save(file := io.BytesIO())
    others = [
        load(io.BytesIO(file.getvalue())).inference().avg_slopes(by="g", data=D),
        glfit("yes ~ x + z", dd.from_pandas(D, 3), family="binomial", n_lambdas=2)
        .inference()
        .avg_slopes(by="g"),
        GroupLasso(D.yes, D[["x", "z"]], [0, 1], family="binomial")
        .fit()
        .inference()
        .avg_slopes(by=D.g),
    ]
    for found in others:
        pd.testing.assert_frame_equal(found, expected, rtol=1e-5)


@pytest.mark.parametrize("term", ["steps(stage)", "I(x * (stage >= 2))", "cut(idle, c(-9, 0, 9))"])
def test_steps_have_no_slope(term):
    inf, name = glfit(f"y ~ z + {term}", D).inference(), "idle" if "idle" in term else "stage"
    with pytest.raises(InputError, match="moves in steps"):
        inf.avg_slopes(name)
    with pytest.warns(GlfitWarning, match="moves in steps"):
        assert name not in inf.avg_slopes().term.tolist()
    assert inf.avg_comparisons(name).contrast.tolist() == ["+1"]


def test_dates_and_gaps():
    d = D.assign(
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(30 * D.x, "D"), z=D.z.mask(D.fold == 0)
    )
    inf = glfit("y ~ day + z", d, missing="keep").inference()
    for found in (inf.avg_slopes(), inf.avg_comparisons()):
        close(found[NUMBERS], pd.concat([inf.params, inf.bse], axis=1).loc[["day", "z"]], 1e-6)


def test_an_inference_passes_for_a_result():
    inf, ols = glfit("y ~ x + g", D).inference(), smf.ols("y ~ x + g", D).fit()
    table = summary_col([inf, ols], stars=True, include_r2=False, regressor_order=["x"]).tables[0]
    assert table.iloc[:, 0].tolist() == table.iloc[:, 1].tolist() and len(table) == 8
    close(
        inf.__maketables_coef_table__.loc[ols.params.index, ["b", "se", "t", "p"]],
        ols.summary2().tables[1].iloc[:, :4],
    )
    assert (inf.__maketables_depvar__, inf.__maketables_stat__("N")) == ("y", 400)
    classes = glfit("grade ~ x", D, family="multinomial").inference()
    # maketables reads its own protocol only from what lacks statsmodels' attributes.
    assert len(classes.__maketables_coef_table__) == 6 and not hasattr(classes, "pvalues")
    with pytest.raises(AttributeError, match="one predictor"):
        summary_col([classes])

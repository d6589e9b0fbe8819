"""Scores against scikit-learn and statsmodels, and what happens to rows that have none."""

import io

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import close
from sklearn import metrics
from statsmodels.stats.proportion import proportion_confint
from test_combinations import make_data

from glfit import GlfitWarning, GroupLasso, InputError, compare, glfit, load

TRAIN, TEST = make_data(0, 400), make_data(1, 300)


def test_gaussian_scores():
    res = glfit("y ~ x + s(z, bs='rank') + g", TRAIN, weights="w")
    args, w = (TEST.y, res.predict(TEST)), {"sample_weight": TEST.w}
    expected = {
        "nobs": 300,
        "deviance": metrics.mean_squared_error(*args, **w),
        "explained": metrics.r2_score(*args, **w),
        "rmse": metrics.root_mean_squared_error(*args, **w),
        "mae": metrics.mean_absolute_error(*args, **w),
        "calibration_slope": np.polyfit(args[1], TEST.y, 1, w=np.sqrt(TEST.w))[0],
    }
    pd.testing.assert_series_equal(res.evaluate(TEST).metrics, pd.Series(expected))


def test_binomial_scores():
    res = glfit("yes ~ g + C(stage)", TRAIN, family="binomial", freq_weights="n")
    found, p, w = res.evaluate(TEST).metrics, res.predict(TEST), {"sample_weight": TEST.n}
    close(found.auc, metrics.roc_auc_score(TEST.yes, p, **w))
    close(found.brier, metrics.brier_score_loss(TEST.yes, p, **w))
    close(found.deviance, 2 * metrics.log_loss(TEST.yes, p, **w))
    close(found.accuracy, metrics.accuracy_score(TEST.yes, p > 0.5, **w))
    X = sm.add_constant(res.predict(TEST, "linear"))
    again = sm.GLM(TEST.yes, X, sm.families.Binomial(), freq_weights=TEST.n).fit()
    close(found.calibration_slope, again.params.iloc[1], 1e-6)
    assert found.nobs == TEST.n.sum()


def test_counts_with_an_exposure():
    res = glfit("count ~ x + g", TRAIN, family="poisson", exposure="e")
    scores, mean = res.evaluate(TEST), res.predict(TEST)
    close(scores.metrics.deviance, metrics.mean_poisson_deviance(TEST["count"], mean))
    rates = TEST["count"] / TEST.e, mean / TEST.e
    close(scores.metrics.explained, metrics.d2_tweedie_score(*rates, sample_weight=TEST.e, power=1))
    close(scores.metrics.observed_over_expected, TEST["count"].sum() / mean.sum())
    sums = TEST.assign(mean=mean).groupby("site")[["count", "mean", "e"]].sum()
    close(scores.by("site")[["observed", "expected"]], sums[["count", "mean"]].div(sums.e, axis=0))
    bands = scores.by("idle", bands=4)
    assert bands.nobs.tolist() == [
        TEST.idle.between(b.left, b.right, "left").sum() for b in bands.index
    ]


@pytest.mark.parametrize("family", ["multinomial", "ordinal"])
def test_classes(family):
    res = glfit("grade ~ x + g", TRAIN, family=family)
    found, p = res.evaluate(TEST).metrics, res.predict(TEST)
    close(found.auc, metrics.roc_auc_score(TEST.grade, p, multi_class="ovr"))
    close(found.deviance, 2 * metrics.log_loss(TEST.grade, p))
    close(found.accuracy, (res.predict(TEST, "class") == TEST.grade).mean())


def test_rows_without_a_score_are_counted_by_cause():
    res, new = glfit("y ~ x + g", TRAIN, weights="w"), TEST.copy()
    new.loc[:2, "y"], new.loc[2:6, "x"], new.loc[10, "g"], new.loc[11:12, "w"] = (
        np.nan,
        np.nan,
        "?",
        0,
    )
    with pytest.warns(GlfitWarning, match="10 of 300 rows are not scored: missing y"):
        scores = res.evaluate(new)
    assert (
        scores.skipped.tolist() == [3, 4, 1, 2]
        and "unseen level of g (1)" in scores.summary().notes[0]
    )
    close(scores.metrics, res.evaluate(new.drop([*range(7), 10, 11, 12])).metrics)
    with pytest.raises(InputError, match="did not see"):
        res.evaluate(new, unseen="error")
    with pytest.raises(InputError, match="No row can be scored"):
        res.evaluate(new[:3])


@pytest.mark.parametrize("left", ["y", "Surv(time, event)", "cbind(y, y2)"])
def test_a_loaded_model_and_dask_agree(left):
    res = glfit(f"{left} ~ x + g", TRAIN, n_lambdas=5)
    res.save(file := io.BytesIO())
    found, expected = (
        load(io.BytesIO(file.getvalue())).evaluate(dd.from_pandas(TEST, 3)),
        res.evaluate(TEST),
    )
    close(found.metrics, expected.metrics)
    close(found.by("site"), expected.by("site"))
    assert len(found.plot(["g", "x"]).axes) > len(expected.plot().axes) >= 2


def test_folds_repeat_the_choice_of_lambda():
    formula, d = "count ~ x + z + idle + g", TRAIN
    mean = pd.concat(
        glfit(formula, d[d.fold != k], family="poisson").predict(d[d.fold == k]) for k in (0, 1)
    )
    res = glfit(formula, d, family="poisson")
    close(
        res.evaluate(cv="fold").metrics.deviance,
        metrics.mean_poisson_deviance(d["count"], mean[d.index]),
        1e-5,
    )
    close(res.evaluate().metrics.deviance, res.deviance / len(d))
    assert res.evaluate(cv=3).by("site").nobs.sum() == len(d)


def test_folds_repeat_the_search():
    d = pd.DataFrame(np.random.default_rng(0).standard_normal((150, 9))).add_prefix("x")
    assert glfit("x0 ~ pairs(.)", d).evaluate(cv=3).metrics.explained < 0.02


def test_arrays():
    res = GroupLasso(TRAIN.y, TRAIN[["x", "z"]], [0, 1]).fit()
    close(
        res.evaluate(TEST[["x", "z"]], TEST.y).metrics.mae,
        (res.predict(TEST) - TEST.y).abs().mean(),
    )
    with pytest.raises(InputError, match="y= goes with"):
        res.evaluate(TEST)


def test_a_comparison_is_paired():
    small, large = (glfit(f"y ~ {right}", TRAIN) for right in ("x", "x + z + g"))
    table = compare({"small": small, "large": large, "other": TEST.x.to_numpy() / 2}, TEST)
    losses = np.array(
        [(TEST.y - p) ** 2 for p in (small.predict(TEST), large.predict(TEST), TEST.x / 2)]
    )
    close(table.difference, (losses - losses[0]).mean(axis=1))
    close(table.std_error, (losses - losses[0]).std(axis=1, ddof=1) / np.sqrt(300))
    with pytest.warns(GlfitWarning, match="the 299 rows that all can score"):
        assert (
            compare({"a": small, "b": TEST.x.mask(TEST.index == 0)}, TEST).nobs.tolist()
            == [299] * 2
        )
    with pytest.raises(InputError, match="another response"):
        compare({"a": small, "b": glfit("y2 ~ x", TRAIN)}, TEST)


def test_the_population_mean_averages_over_the_levels():
    res = glfit("count ~ x + re(site) + z:re(site) + re(stage)", TRAIN, family="poisson").at(1e-3)
    new, sites, stages = (
        TEST[["x", "z"]][:5],
        *(TRAIN[c].value_counts(normalize=True) for c in ("site", "stage")),
    )
    each = (
        a * b * res.predict(new.assign(site=s, stage=k))
        for s, a in sites.items()
        for k, b in stages.items()
    )
    close(res.predict(new, random_effects="average"), sum(each))
    close(
        res.predict(new[["x"]], random_effects="zero"), res.predict(new.assign(site="?", stage=9))
    )
    close(res.predict(random_effects="average"), res.predict(TRAIN, random_effects="average"))
    with pytest.raises(InputError, match="has none"):
        glfit("y ~ x", TRAIN).predict(TEST, random_effects="zero")


def test_the_population_mean_of_many_levels():
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"g": np.arange(4000) % 800, "x": rng.standard_normal(4000)})
    d["y"] = rng.poisson(np.exp(rng.standard_normal(800)[d.g] + d.x / 3))
    res = glfit("y ~ x + re(g)", d, family="poisson", n_lambdas=5)
    close(
        res.predict({"x": 1}, random_effects="average") / res.predict(d.assign(x=1)).mean(), 1, 1e-4
    )


def test_by_two_columns():
    res = glfit("y ~ x", TEST, lambdas=0.1)
    errors = (TEST.y - res.predict(TEST)).abs().groupby([TEST.g, TEST.stage]).mean()
    pd.testing.assert_series_equal(res.evaluate(TEST).by(["g", "stage"]).mae, errors.rename("mae"))
    with pytest.raises(InputError, match="seed of the folds"):
        res.evaluate(TEST, random_state=1)


def test_plotted_shares_have_wilsons_intervals():
    d = TEST.assign(yes=TEST.yes * (TEST.g != "c"))
    figure = glfit("yes ~ 1 + x", d, family="binomial", lambdas=10).evaluate(d).plot("g")
    bars = np.array(figure.axes[-1].collections[0].get_segments())[..., 1]
    counts = d.groupby("g").yes.agg(["sum", "size"]).to_numpy().T
    close(bars, np.transpose(proportion_confint(*counts, method="wilson")), 1e-4)

"""Quantile residuals and calibration, on data from a known model."""

import numpy as np
import pandas as pd
import pytest
from helpers import close
from overlaps import overlaps
from scipy import special, stats

from glfit import GlfitError, glfit

N = 2000
FREE = {"lambdas": 0}


def simulated():
    rng = np.random.default_rng(0)
    x, t, trials = rng.uniform(-1.5, 1.5, N), rng.uniform(0.3, 4, N), rng.integers(2, 30, N)
    mean, chance = np.exp(0.3 + x), special.expit(2 * x - 1)
    size = (trials - 1) / 0.9 - 1
    return pd.DataFrame(
        {
            "x": x,
            "t": t,
            "trials": trials,
            "yes": rng.uniform(size=N) < chance,
            "bent": rng.uniform(size=N) < special.expit(3 * x**2 - 2),
            "share": rng.binomial(trials, chance) / trials,
            "clumped": rng.binomial(trials, rng.beta(size * chance, size * (1 - chance))) / trials,
            "plain": rng.poisson(mean),
            "count": (count := rng.poisson(mean * t)),
            "rate": count / t,
            "spread": rng.negative_binomial(mean / 2, 1 / 3),
            "mixed": rng.negative_binomial(2, 2 / (2 + mean)),
            "inflated": rng.poisson(9 * mean) * (rng.uniform(size=N) < 0.7),
            "amount": rng.gamma(2 * t, mean / (2 * t)),
            "skewed": mean * rng.pareto(3, N),
            "cost": rng.gamma(rng.poisson(t * mean**0.5), mean**0.5 / t),
            "grade": np.digitize(2 * x + rng.logistic(size=N), [-1, 0, 2]),
        }
    )


D = simulated()
RIGHT = [
    ("yes", "binomial", {}),
    ("yes", "binomial", {"weights": "t"}),
    ("share", "binomial", {"weights": "trials"}),
    ("clumped", "quasibinomial", {"weights": "trials"}),
    ("count", "poisson", {"exposure": "t"}),
    ("rate", "poisson", {"weights": "t"}),
    ("plain", "poisson", {"weights": "trials"}),
    ("spread", "poisson", {}),
    ("mixed", "negative_binomial", {}),
    ("amount", "gamma", {"weights": "t"}),
    ("cost", "tweedie", {"weights": "t"}),
    ("grade", "ordinal", {}),
]


def panels(figure):
    return {ax.get_title(): ax for ax in figure.axes}


def residuals(figure):
    return np.asarray(panels(figure)["Residuals"].collections[0].get_offsets()).T


def diagnosed(response, family, **options):
    return glfit(f"{response} ~ x", D, family=family, **FREE, **options).plot_diagnostics()


@pytest.mark.parametrize(("response", "family", "options"), RIGHT)
def test_quantile_residuals_are_normal_under_the_true_model(response, family, options):
    eta, found = residuals(diagnosed(response, family, **options))
    for half in (eta < np.median(eta), eta >= np.median(eta)):
        assert stats.kstest(found[half], "norm").pvalue > 0.005
    assert len(found) == N and abs(found.std() - 1) < 0.05


@pytest.mark.parametrize(("response", "family"), [("inflated", "poisson"), ("skewed", "gamma")])
def test_they_are_not_under_a_wrong_distribution(response, family):
    assert stats.kstest(residuals(diagnosed(response, family))[1], "norm").pvalue < 1e-4


def test_they_show_a_curve_that_the_model_lacks():
    _, found = residuals(diagnosed("bent", "binomial"))
    assert found[D.x.abs() > 1].mean() > 0.4 and found[D.x.abs() < 0.5].mean() < -0.4


def test_equal_leverages_have_an_axis_from_zero():
    figure = glfit("amount ~ 1", D[:50], family="gamma").plot_diagnostics()
    close(panels(figure)["Leverage"].get_xlim(), [0, 1 / 50], 0.002)


def test_they_are_seeded():
    res = glfit("yes ~ x", D[:200], family="binomial", **FREE)
    first, again = (residuals(res.plot_diagnostics())[1] for _ in range(2))
    assert (first == again).all() and (
        first != residuals(res.plot_diagnostics(random_state=1))[1]
    ).all()
    with pytest.raises(GlfitError, match="random_state must be"):
        res.plot_diagnostics(random_state="a")


def test_a_far_outlier_keeps_a_finite_residual():
    d = D.assign(plain=D.plain.mask(D.index == 5, 3000))
    figure = glfit("plain ~ x", d, family="poisson", **FREE).plot_diagnostics()
    found = residuals(figure)[1]
    assert np.isfinite(found).all() and found.argmax() == 5
    assert panels(figure)["Leverage"].texts[0].get_text() == "row 5" and not overlaps(figure)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_calibration_has_the_weighted_means_of_each_group(family):
    d = D.assign(g=pd.cut(D.x, 3))
    res = glfit("share ~ g", d, family=family, weights="trials", lambdas=0.05)
    ax = panels(res.plot_diagnostics())["Calibration"]
    sums = d.assign(k=d.share * d.trials).groupby("g", observed=True)[["k", "trials"]].sum()
    close(ax.lines[0].get_data(), [np.unique(res.fittedvalues), sums.k / sums.trials])


def test_calibration_of_yes_or_no_has_wilsons_intervals():
    d = D.assign(g=pd.cut(D.x, 3))
    ax = panels(glfit("yes ~ g", d, family="binomial", **FREE).plot_diagnostics())["Calibration"]
    tests = [stats.binomtest(own.sum(), len(own)) for _, own in d.groupby("g", observed=True).yes]
    wilson = [test.proportion_ci(method="wilson") for test in tests]
    close(np.array(ax.collections[0].get_segments())[:, :, 1], wilson, 1e-4)


def test_frequencies_give_the_plots_of_repeated_rows():
    d = D[:150].assign(g=pd.cut(D.x[:150], 14, labels=False).astype(str) + "a", f=D.trials % 4 + 1)
    short = glfit("yes ~ g", d, family="binomial", freq_weights="f", lambdas=0.01)
    long = glfit("yes ~ g", d.loc[d.index.repeat(d.f)], family="binomial", lambdas=0.01)
    for one, two in zip(
        short.plot_diagnostics().axes[1:], long.plot_diagnostics().axes[1:], strict=True
    ):
        close(one.collections[0].get_offsets(), two.collections[0].get_offsets(), 1e-5)
    close(
        *(res.plot_terms(bands=False).axes[0].collections[0].get_sizes() for res in (short, long))
    )


def test_a_small_table_of_large_counts_has_many_points_of_calibration():
    table = D[:40].assign(count=np.random.default_rng(0).poisson(80 * np.exp(D.x[:40])))
    ax = glfit("count ~ x", table, family="poisson").plot_diagnostics().axes[0]
    assert len(ax.lines[0].get_xdata()) >= 10


def test_a_quantile_is_judged_by_the_share_of_rows_below_it():
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"x": rng.uniform(0, 2, N)})
    d["y"] = 4 * d.x**2 + rng.exponential(size=N)
    worst = {}
    for term in ("I(x^2)", "x"):
        figure = glfit(f"y ~ {term}", d, family="quantile", quantile=0.8, **FREE).plot_diagnostics()
        shares, level = (line.get_ydata() for line in figure.axes[1].lines)
        assert level[0] == 0.8 and "normal" not in figure.axes[1].get_xlabel()
        assert not overlaps(figure)
        worst[term] = np.abs(shares - 0.8).max()
    assert worst["I(x^2)"] < 0.1 and worst["x"] > 0.3

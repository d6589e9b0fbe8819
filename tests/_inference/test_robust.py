"""Robust errors and tests: against statsmodels, their definitions, and simulation."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import close
from inference_cases import CASES, ours, statsmodels, words
from scipy import stats

from glfit import GlfitError, GroupLasso, glfit

TESTS = ("score", "wald")
pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")


@pytest.mark.parametrize("cov_type", ["HC3", "cluster"])
@pytest.mark.parametrize("name", CASES)
def test_robust_tests_are_statsmodels(name, cov_type, tall):
    groups, options = ("firm", {"groups": tall.firm}) if cov_type == "cluster" else (None, {})
    found = ours(name, "g + h + z", tall).inference(cov_type=cov_type, groups=groups, test="wald")
    expected = statsmodels(name, "g + h + z", tall, cov_type=cov_type, cov_kwds=options)
    close(found.conf_int(), expected.conf_int(), 1e-6)
    wald = expected.wald_test_terms(scalar=True).table.pvalue[1:]
    np.testing.assert_allclose(found.terms.pvalue, wald.astype(float), 1e-5)


def test_clusters_follow_dropped_rows_and_are_checked(tall):
    holed = tall.assign(z=tall.z.mask(tall.index < 30))
    res, kept = glfit("y ~ g + z", holed), glfit("y ~ g + z", tall[30:])
    expected = kept.inference(cov_type="cluster", groups="firm").bse
    for groups in ("firm", tall.firm[::-1], tall.firm.to_numpy(), tall.firm[30:].tolist()):
        close(res.inference(cov_type="cluster", groups=groups).bse, expected)
    thin = {"cov_type": "cluster", "groups": "k"}
    assert "30 clusters for each df" in words(res.inference(**thin, test="wald"))
    assert "intervals run narrow" in words(res.inference(**thin))
    few = res.inference(cov_type="cluster", groups="h")
    assert np.isnan(few.terms.pvalue["g"]) and "too few clusters" in words(few)
    for options, message in [
        ({"cov_type": "cluster"}, "go together"),
        ({"groups": "firm"}, "go together"),
        ({"cov_type": "cluster", "groups": "frim"}, "Did you mean 'firm'"),
        ({"cov_type": "cluster", "groups": [1, 2]}, "800 rows"),
        ({"cov_type": "cluster", "groups": np.ones(800)}, "one cluster"),
        ({"cov_type": "cluster", "groups": tall.firm.mask(tall.index == 99)}, "missing in row 99"),
        ({"cov_type": "HC3", "method": "split"}, "needs the full model"),
        ({"test": "wald"}, "among the robust tests"),
        ({"cov_type": "HC3", "test": "lr"}, "'score'"),
        ({"cov_type": "cluster", "groups": ["firm", "k", "g"]}, "one way or two"),
        ({"n_splits": 0}, "n_splits"),
    ]:
        with pytest.raises(GlfitError, match=message):
            res.inference(**options)
    with pytest.raises(GlfitError, match="Pass the labels"):
        pickle.loads(pickle.dumps(res)).inference(cov_type="cluster", groups="x")


@pytest.mark.parametrize("spread", ["1 + 0 * x", "x", "abs(z)", "1 + 2 * (g == 'c')"])
def test_heteroskedastic_residuals_get_a_note(spread, tall):
    d = tall.assign(y=tall.z + tall.eval(spread) * np.random.default_rng(3).standard_normal(800))
    res = glfit("y ~ g + z + x", d)
    assert ("cov_type='HC3'" in words(res.inference())) == (spread != "1 + 0 * x")
    assert "cov_type='HC3'" not in words(res.inference(cov_type="HC3"))


@pytest.mark.parametrize("slope, noted", [(0.0, False), (2.0, True)])
def test_a_sandwich_that_rests_on_few_rows_says_so(slope, noted):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((600, 12))
    y = rng.poisson(np.exp(2 + slope * X[:, 0]))
    res = GroupLasso(y, X, np.arange(3).repeat(4), family="poisson").fit(n_lambdas=5)
    assert ("equal influence" in " ".join(res.inference(cov_type="HC3").notes)) == noted


def test_errors_on_many_rows_of_packed_factors_equal_statsmodels():
    rng, n = np.random.default_rng(0), 12_000
    d = pd.DataFrame({"g": rng.integers(12, size=n), "x": rng.standard_normal(n)})
    d["y"] = rng.poisson(np.exp(0.5 + 0.2 * d.x))
    res = glfit("y ~ C(g) + x", d, family="poisson", n_lambdas=15)
    theirs = sm.GLM.from_formula("y ~ C(g) + x", d, family=sm.families.Poisson())
    for cov_type in ("nonrobust", "HC3"):
        expected = theirs.fit(cov_type=cov_type).bse.to_numpy()
        assert res.inference(cov_type=cov_type).bse.to_numpy() == pytest.approx(expected, rel=1e-6)


def score_test(null, own, labels):
    """The restricted score test by its definition, from statsmodels' fit without the term."""
    family, X, mu = null.model.family, null.model.exog, np.asarray(null.mu)
    root = np.sqrt(family.weights(mu))[:, None]
    Z = own - X @ np.linalg.lstsq(X * root, own * root, rcond=None)[0]
    scores = pd.DataFrame(Z * null.model.score_factor(null.params, scale=1)[:, None])
    sums = scores.groupby(np.asarray(labels)).sum().to_numpy()
    count, k = sums.shape
    statistic = sums.sum(axis=0) @ np.linalg.solve(sums.T @ sums, sums.sum(axis=0))
    return stats.beta.sf(statistic / count, k / 2, (count - k) / 2)


@pytest.mark.parametrize("groups", [None, "firm"])
@pytest.mark.parametrize("name", ["logit", "probit", "overdispersed", "gamma", "tweedie"])
def test_the_default_is_the_restricted_score_test(name, groups, tall):
    found = ours(name, "g + h + z", tall).inference("full", "cluster" if groups else "HC3", groups)
    own = pd.get_dummies(tall.g, drop_first=True).to_numpy(float)
    labels = tall[groups] if groups else tall.index
    expected = score_test(statsmodels(name, "h + z", tall), own, labels)
    assert found.terms.pvalue["g"] == pytest.approx(expected, rel=1e-5)
    assert "score tests" in words(found)


def rejections(draw, count=60):
    pvalues = np.array([draw(np.random.default_rng(seed)) for seed in range(count)])
    return np.mean(pvalues < 0.05, axis=0)


def test_unequal_clusters_keep_the_level_that_wald_loses():
    def draw(rng):
        labels = np.arange(30).repeat(2 + rng.lognormal(2, 1, 30).astype(int))
        X = rng.standard_normal((30, 12))[labels] + 0.3 * rng.standard_normal((len(labels), 12))
        y = rng.standard_normal(30)[labels] + rng.standard_normal(len(labels))
        res = GroupLasso(y, X, np.arange(4).repeat(3)).fit(lambdas=10)
        return [res.inference("full", "cluster", labels, test=t).terms.pvalue for t in TESTS]

    score, wald = rejections(draw).mean(axis=1)
    assert score < 0.07 and wald > 0.2


def test_levels_without_events_are_no_evidence():
    def draw(rng):
        d = pd.DataFrame({"g": np.arange(200) % 20, "y": rng.random(200) < 0.12})
        res = glfit("y ~ C(g)", d, family="binomial", lambdas=10)
        return res.inference(cov_type="HC3").terms.pvalue

    assert rejections(draw, 40) < 0.11


@pytest.mark.parametrize("test", TESTS)
def test_a_term_of_one_cluster_has_no_test(test, tall):
    d = tall.assign(one=1.0 * (tall.firm == 3))
    found = glfit("y ~ z + one", d).inference(cov_type="cluster", groups="firm", test=test)
    assert found.terms.pvalue.isna().tolist() == [False, True]
    assert "No test of one: too few clusters" in words(found)


@pytest.mark.parametrize("name", ["gaussian", "poisson"])
def test_two_way_errors_are_statsmodels(name, tall):
    res, pair = ours(name, "g + z", tall), tall[["firm", "k"]]
    expected = statsmodels(name, "g + z", tall, cov_type="cluster", cov_kwds={"groups": pair})
    for groups in (["firm", "k"], pair, pair.to_numpy(), (tall.firm, "k")):
        found = res.inference(cov_type="cluster", groups=groups)
        close(found.cov_params(), expected.cov_params(), 1e-8)
    each = [res.inference(cov_type="cluster", groups=way).terms.pvalue for way in pair]
    assert (found.terms.pvalue >= np.maximum(*each)).all() and found.terms.pvalue["z"] < 0.02


def test_a_negative_two_way_variance_is_repaired_with_a_note(tall):
    res = glfit("y ~ g + h + z + x", tall, lambdas=1)
    found = res.inference(cov_type="cluster", groups=["g", "h"])
    assert "negative eigenvalues" in words(found) and found.bse.notna().all()


def test_multinomial_cluster_errors_are_statsmodels(tall):
    found = glfit("g ~ z + x", tall, family="multinomial", lambdas=1).inference(
        cov_type="cluster", groups="firm"
    )
    theirs = sm.MNLogit(tall.g, sm.add_constant(tall[["z", "x"]])).fit(
        cov_type="cluster", cov_kwds={"groups": tall.firm}, disp=False
    )
    contrast = np.vstack([np.kron(np.eye(3), versus) for versus in ([-1, 1, 0], [-1, 0, 1])])
    close(contrast @ found.cov_params().to_numpy() @ contrast.T, theirs.cov_params(), 1e-8)


def test_clusters_by_name_follow_the_frame_or_are_refused(tall):
    d = tall.copy()
    res, options = glfit("y ~ g + z", d), {"cov_type": "cluster", "groups": "firm"}
    before = res.inference(**options).bse
    d["firm"] = d.k
    assert not res.inference(**options).bse.equals(before)
    d.sort_values("z", inplace=True, ignore_index=True)
    with pytest.raises(GlfitError, match="no longer lines up"):
        res.inference(**options)

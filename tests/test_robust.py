"""Sandwich covariances and their Wald tests, against statsmodels."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import close
from inference_cases import CASES, ours, statsmodels, words

from glfit import GlfitError, GroupLasso, glfit

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")


@pytest.mark.parametrize("cov_type", ["HC3", "cluster"])
@pytest.mark.parametrize("name", CASES)
def test_robust_tests_are_statsmodels(name, cov_type, tall):
    groups, options = ("firm", {"groups": tall.firm}) if cov_type == "cluster" else (None, {})
    found = ours(name, "g + h + z", tall).inference(cov_type=cov_type, groups=groups)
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
    assert "30 clusters for each df" in words(res.inference(cov_type="cluster", groups="k"))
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

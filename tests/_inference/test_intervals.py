"""Effects with their bands, and the interval of the mean."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import close, frame, problem

from glfit import GlfitError, GroupLasso, glfit

F, L = sm.families, sm.families.links
MEAN = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]


@pytest.fixture
def d():
    rows = frame(400)
    return rows.assign(up=1.0 * (np.random.default_rng(5).logistic(size=400) < rows.y - 2))


def test_effects_are_the_contributions(d):
    res = glfit("y ~ g * h + log(x) + group(z, w, k)", d, lambdas=0.05)
    table, parts = res.effects(), res.predict(which="terms")
    assert list(table) == ["term", "value", "effect", "full", "lower", "upper"]
    own = dict(list(table.groupby("term")))
    assert own["g"].value.tolist() == list("abc") and own["g:h"].value.iloc[1] == ("a", "v")
    close(own["g"].effect, parts.g.groupby(d.g).mean())
    close(own["g:h"].effect, parts["g:h"].groupby([d.g, d.h]).mean())
    x = own["log(x)"].value.to_numpy(float)
    close(own["log(x)"].effect, res.params["log(x)"] * (np.log(x) - np.log(d.x).mean()))
    close(table.full, res.at(0).effects().effect)
    ols = smf.ols("y ~ g * h + np.log(x) + z + w + k", d).fit()
    low, high = ols.conf_int().loc["np.log(x)"]
    close(
        own["log(x)"].upper - own["log(x)"].lower,
        (high - low) * abs(np.log(x) - np.log(d.x).mean()),
    )
    close(own["group(z, w, k)"][["lower", "upper"]], ols.conf_int().loc[["z", "w", "k"]])


@pytest.mark.parametrize("factor", ["relevel(g, 'b')", "C(g, Treatment('b'))"])
def test_odds_ratios_against_the_reference(factor, d):
    res = glfit(f"up ~ {factor} + h * z", d, family="binomial")
    table = res.effects(factor, exponentiate=True, relative_to="reference", alpha=0.1)
    glm = smf.glm("up ~ C(g, Treatment('b')) + h * z", d, family=F.Binomial()).fit()
    table = table.set_index("value")
    close(table.loc["b", "effect":], 1)
    close(table.loc[["a", "c"], ["lower", "upper"]], np.exp(glm.conf_int(0.1)[1:3]), 1e-5)
    close(table.effect[["a", "c"]], np.exp(res.params[1:3]))
    pair = res.effects("h:z", relative_to="reference")
    slope = np.diff(pair.full[-2:]) / (pair.value.iloc[-1][1] - pair.value.iloc[-2][1])
    close(slope, glm.params["h[T.v]:z"], 1e-6)
    close(pair.full[:60], 0)


def test_bands_of_smooths_cover():
    functions, covered = {"a": lambda x: 0 * x, "b": lambda x: x, "c": lambda x: np.sin(7 * x)}, []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        d = pd.DataFrame(rng.random((300, 3)), columns=list(functions))
        d["y"] = sum(f(d[name]) for name, f in functions.items()) + rng.standard_normal(300)
        res = glfit("y ~ s(a) + s(b) + s(c)", d, lambdas=1)
        for name, f in functions.items():
            band = res.effects(f"s({name})")
            truth = f(band.value) - f(d[name]).mean()
            covered.append(
                [truth.between(band.lower, band.upper).mean(), (band.upper - band.lower).mean()]
            )
    coverage, width = np.reshape(covered, (20, 3, 2)).mean(axis=0).T
    assert coverage.min() > 0.92 and width.max() < 0.7


def test_plots_draw_the_bands_unless_told_not_to(d):
    res = glfit("y ~ g + s(x)", d)
    for inference in (None, res.inference(cov_type="HC3")):
        bars, ribbon = (ax.collections[0] for ax in res.plot_terms(bands=inference or True).axes)
        factor, curve = (res.effects(term, inference=inference) for term in ("g", "s(x)"))
        close(np.array(bars.get_segments())[:, :, 1], factor[["lower", "upper"]])
        assert np.isin(curve[["lower", "upper"]], ribbon.get_paths()[0].vertices[:, 1]).all()
    assert not any(ax.collections for ax in res.plot_terms(bands=False).axes)
    with pytest.raises(GlfitError, match="Did you mean 'reference'"):
        res.effects(relative_to="referenc")


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
@pytest.mark.parametrize(
    ("response", "family"),
    [("y", F.Gaussian()), ("up", F.Binomial()), ("I(k // 10)", F.Poisson()), ("x", F.Gamma())],
)
def test_without_a_penalty_the_means_interval_is_statsmodels(response, family, d):
    table = glfit(f"{response} ~ g + z", d, family=family, lambdas=0).get_prediction(d[:5])
    table = table.summary_frame(0.1)
    model = smf.glm(f"{response} ~ g + z", d, family=family)
    expected = (smf.ols("y ~ g + z", d) if response == "y" else model).fit().get_prediction(d[:5])
    expected = expected.summary_frame(alpha=0.1)[MEAN].to_numpy(copy=True)
    expected[:, 2:].sort()
    assert list(table) == ["mean", "obs_ci_lower", "obs_ci_upper", *MEAN[1:]]
    close(table[MEAN], expected, 1e-5)


def test_the_means_variance_is_that_of_a_ridge_fit_plus_its_shrinkage():
    y, X, groups = problem(30, 30)
    res = GroupLasso(y, X, groups, ridge=1, standardize="none").fit(lambdas=0.3, sigma=2)
    Z, penalty = sm.add_constant(X), np.diag([0] + [0.3 * np.sqrt(3)] * 90)
    inverse = np.linalg.inv(Z.T @ Z / 30 + penalty)
    variance = 4 / 30 * np.diag(Z @ inverse @ Z.T) + (Z @ inverse @ penalty @ res.params) ** 2
    close(res.get_prediction().summary_frame().mean_se, np.sqrt(variance))


@pytest.mark.parametrize("shape", [(200, 10), (80, 60)])
@pytest.mark.sweep(2)
def test_the_means_interval_covers(shape):
    n, covered = shape[0], []
    for seed in range(15):
        truth, X, groups = problem(n + 300, shape[1], seed=seed, noise=0)
        y = truth[:n] + np.random.default_rng(seed + 99).standard_normal(n)
        res = GroupLasso(y, X[:n], groups).fit(n_lambdas=20)
        table = res.get_prediction(X[n:]).summary_frame()
        covered.append(
            np.mean((table.mean_ci_lower <= truth[n:]) & (truth[n:] <= table.mean_ci_upper))
        )
    assert 0.92 < np.mean(covered) < 0.99


def test_intervals_of_counts_and_outcomes_are_whole(d):
    counts = glfit("k ~ g + z", d, family="poisson").get_prediction(d).summary_frame(0.2)
    assert not (counts[["obs_ci_lower", "obs_ci_upper"]] % 1).any(axis=None)
    assert d.k.between(counts.obs_ci_lower, counts.obs_ci_upper).mean() == pytest.approx(
        0.82, abs=0.03
    )
    new = {"y": [-9, 2, 12, np.nan]}
    table = glfit("up ~ y", d, family="binomial").get_prediction(new).summary_frame()
    close(table[["obs_ci_lower", "obs_ci_upper"]], [[0, 0], [0, 1], [1, 1], [np.nan] * 2])
    assert (table.mean_ci_lower[:3] > 0).all() and (table.mean_ci_upper[:3] < 1).all()

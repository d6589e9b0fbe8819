"""One dispersion for the path, QAIC, and the likelihoods that depend on it."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import close, problem, r_responses
from scipy import special, stats

from glfit import GlfitError, GlfitWarning, GroupLasso, glfit, load

F, L = sm.families, sm.families.links
pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")


@pytest.fixture
def counts(d):
    rng = np.random.default_rng(0)
    mean = np.exp(1 + d.z / 2)
    return d.assign(
        calm=rng.poisson(mean),
        wild=rng.poisson(mean * rng.gamma(1, 1, len(d))),
        won=rng.binomial(d.k, rng.beta(2 * mean, 4)),
        cost=rng.lognormal(d.z / 2, 1),
    )


def test_skewed_noise_is_not_kept():
    rng = np.random.default_rng(1)
    d = pd.DataFrame({f"f{j}": rng.choice(list("abcdef"), 1000) for j in range(5)})
    d["y"] = rng.lognormal(0, 1.3, 1000)
    assert glfit("y ~ .", d, family="gamma", select="bic").active == []


@pytest.mark.parametrize(
    ("response", "family", "theirs"),
    [
        ("wild", "poisson", F.Poisson()),
        ("wild", "quasipoisson", F.Poisson()),
        ("calm", "quasipoisson", F.Poisson()),
        ("calm", F.Tweedie(var_power=1), F.Poisson()),
        ("wild", F.Tweedie(var_power=1.4), F.Tweedie(var_power=1.4)),
        ("cost", "gamma", F.Gamma(L.Log())),
        ("I(won / k)", "binomial", F.Binomial()),
        ("I(won / k)", "quasibinomial", F.Binomial()),
    ],
)
def test_every_fit_is_judged_on_pearsons_dispersion(response, family, theirs, counts):
    formula = f"{response} ~ g + z + x"
    weights = counts.k if "won" in response else 1 + 0 * counts.k
    full = smf.glm(formula, counts, family=theirs, var_weights=weights).fit(tol=1e-13)
    scale = full.pearson_chi2 / full.df_resid
    res = glfit(formula, counts, family=family, weights=weights)
    others = res.at(res.path.lam[0]), res.at(0.0123), res.model.fit(lambdas=0.3)
    close([fit.dispersion for fit in (res, *others)], scale, 1e-6)
    path = res.path
    close(path.qaic, path.deviance / scale + 2 * path.dof, 1e-6)
    assert res.qaic == path.qaic.min()
    own = 1 if family in ("poisson", "binomial") else scale
    close(res.scale, own, 1e-6)
    close(np.diff(path.aic), np.diff(path.deviance / own + 2 * path.dof), 1e-5)
    close(np.diff(path.bic), np.diff(path.deviance / own + np.log(120) * path.dof), 1e-5)
    text = " ".join(str(res.summary()).split())
    assert f"Scale: {scale:#.4g}, from Pearson's chi-squared with all terms (115" in text
    res.save(stream := io.BytesIO())
    assert str(load(io.BytesIO(stream.getvalue())).summary()) == str(res.summary())


@pytest.mark.parametrize("shape", [(60, 4), (400, 10), (60, 30)])
@pytest.mark.filterwarnings("ignore:.*separation:glfit.GlfitWarning")
@pytest.mark.parametrize("level", [-2.5, 0, 2])
@pytest.mark.sweep(2)
def test_well_behaved_counts_are_judged_by_aic(shape, level):
    for seed in range(3):
        signal, X, groups = problem(*shape, seed=seed, noise=0)
        y = np.random.default_rng(seed).poisson(np.exp(level + signal / signal.std() / 2))
        res = GroupLasso(y, X, groups, family="poisson").fit()
        assert res.dispersion == 1 and res.aic == res.path.aic.min()
    assert "no clear overdispersion" in " ".join(str(res.summary()).split())


def test_wide_overdispersed_counts_take_the_dispersion_from_the_path():
    signal, X, groups = problem(100, 50, noise=0)
    rng = np.random.default_rng(0)
    y = 5 * rng.poisson(np.exp(1 + signal / signal.std() / 3))
    res = GroupLasso(y, X, groups, family="poisson").fit()
    assert 3.5 < res.dispersion < 7 and "from the path" in str(res.summary())
    close(res.model.fit(lambdas=1.0).dispersion, res.dispersion)


def test_yes_no_outcomes_are_never_overdispersed(d):
    res = glfit("h ~ z + g", d, family="binomial", weights=50 * d.w)
    assert res.dispersion == 1 and "chosen by AIC" in str(res.summary())


def test_aic_on_overdispersed_counts_has_a_note(counts):
    res = glfit("wild ~ g + z", counts, family="poisson", select="bic")
    assert "family='quasipoisson'" in " ".join(res.summary().notes)


@pytest.mark.parametrize("power", [1.001, 1.05, 1.5, 1.9, 1.99])
@pytest.mark.parametrize("response", ["wild", "I(calm / 7)", "I(50 + z + w / 100)"])
def test_tweedie_likelihood_is_the_compound_poisson_series(power, response, counts):
    res = glfit(f"{response} ~ z", counts, family=F.Tweedie(var_power=power), lambdas=0)
    mean, scale = res.fittedvalues.to_numpy(), res.scale
    y, shape = mean + res.resid.to_numpy(), (2 - power) / (power - 1)
    rate = mean ** (2 - power) / (scale * (2 - power))
    unit = scale * (power - 1) * mean ** (power - 1)
    if rate.min() > 1e5:  # so many summands that the law is normal
        expected = stats.norm.logpdf(y, mean, np.sqrt(scale * mean**power)).sum()
        return close(res.llf, expected, 1e-4)
    number = np.arange(1, 2000)[:, None]
    terms = stats.poisson.logpmf(number, rate) + stats.gamma.logpdf(
        y + 1e-300, number * shape, 0, unit
    )
    close(res.llf, np.where(y > 1e-9, special.logsumexp(terms, axis=0), -rate).sum(), 1e-7)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize(
    "family", [F.Gamma(), F.Gamma(L.Log()), F.Tweedie(var_power=1.5), "quasipoisson"]
)
def test_the_unit_of_the_response_does_not_matter(family, unit, counts):
    counts["y"] = 3 + counts.cost.clip(upper=3)
    one, other = (
        glfit("y ~ g + z + x", counts.assign(y=counts.y * u), family=family) for u in (1, unit)
    )
    assert other.converged and other.at(0).converged
    close(other.fittedvalues / unit, one.fittedvalues, 1e-6)


@pytest.mark.parametrize("value", [3, 0.1, 7e8])
@pytest.mark.parametrize("family", ["poisson", "gamma", F.Gamma(), F.Tweedie(var_power=1.3)])
def test_a_constant_response_converges(family, value, d):
    res = glfit("y ~ g + z", d.assign(y=value), family=family)
    assert res.converged and res.active == [] and "is constant" in str(res.summary())
    close(res.fittedvalues / value, 1)


def test_the_inverse_link_warns_where_it_has_no_mean(counts):
    res = glfit("cost ~ z", counts, family=F.Gamma(), lambdas=0)
    for predict in (res.predict, lambda rows: res.get_prediction(rows).predicted_mean):
        with pytest.warns(GlfitWarning, match="inverse link has no mean"):
            assert predict({"z": [0, 1e3]}).isna().tolist() == [False, True]


@pytest.mark.parametrize("terms", ["g", "C(g, contr.sum)", "bs(x, df=5, intercept=TRUE)"])
@pytest.mark.parametrize("family", ["gaussian", "poisson", "gamma"])
def test_a_constant_among_the_columns_counts_as_an_intercept(family, terms, d):
    a, b = (
        glfit(f"k ~ {first} + {terms} + offset(w)", d, family=family, lambdas=0) for first in (0, 1)
    )
    close([a.rsquared, a.df_model], [b.rsquared, b.df_model])
    assert a.at(1e6).df_model == 0


def test_a_subclass_of_a_family_must_behave_like_it(counts):
    class Mine(F.Poisson):
        pass

    class Wider(F.Poisson):
        variance = F.varfuncs.mu_squared

    fits = [glfit("calm ~ z", counts, family=family) for family in (Mine(), "poisson")]
    assert fits[0].params.equals(fits[1].params)
    changed = F.Poisson()
    changed.variance = F.varfuncs.mu_squared
    with pytest.raises(GlfitError, match="another variance"):
        glfit("calm ~ z", counts, family=changed)
    with pytest.raises(GlfitError, match="another variance"):
        glfit("calm ~ z", counts, family=Wider())


def test_an_estimated_alpha_is_that_of_glm_nb():
    d, r = r_responses()
    res = glfit("count ~ g + x + z + offset(o)", d, family="negative_binomial")
    close([res.family.alpha, res.at(0).llf], [r["glm_nb"]["alpha"], r["glm_nb"]["llf"]], 1e-5)
    close(res.at(0).params, r["glm_nb"]["coef"], 1e-6)
    close(glfit("count ~ g + x + z + offset(o)", d, family=res.family).path.aic, res.path.aic)
    assert "(estimated)" in str(res.summary())


def test_an_estimated_power_is_that_of_mgcv():
    d, r = r_responses()
    res = glfit("cost ~ g + x + z + offset(o)", d, family="tweedie", lambdas=0)
    close(res.family.var_power, r["tw"]["power"], 2e-3)
    close(res.params, r["tw"]["coef"], 1e-3)


def test_alpha_is_estimated_on_wide_data_and_noted_at_its_bound():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((200, 300))
    counts = rng.poisson(np.exp(1.5 + X[:, 0] / 2) * rng.gamma(2, 1 / 2, 200))
    assert (
        0.3
        < GroupLasso(counts, X, family="negative_binomial")
        .fit(n_lambdas=5, lambda_min_ratio=0.2)
        .family.alpha
        < 0.8
    )
    res = GroupLasso(rng.binomial(8, 0.5, 200), X[:, :2], family="negative_binomial").fit(lambdas=0)
    assert res.family.alpha < 1e-5 and "no overdispersion" in res.summary().notes[0]

"""Other families, adaptive weights and smooth terms."""

from decimal import Decimal

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import assert_same_fit, close, numerical_jacobian, problem
from scipy.interpolate import CubicSpline

from glfit import GlfitError, GlfitWarning, GroupLasso, glfit
from glfit._fitting.dispersion import Dispersion
from glfit._fitting.grid import Grid

F, L = sm.families, sm.families.links
FAMILIES = {
    "logit": F.Binomial(),
    "probit": F.Binomial(L.Probit()),
    "cloglog": F.Binomial(L.CLogLog()),
    "loglog": F.Binomial(L.LogLog()),
    "poisson": F.Poisson(),
    "gamma": F.Gamma(L.Log()),
    "inverse gamma": F.Gamma(),
    "negative binomial": F.NegativeBinomial(alpha=0.7),
    "tweedie": F.Tweedie(var_power=1.5),
}
pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")


def draw(family, n, n_groups):
    signal, X, groups = problem(n, n_groups)
    rng = np.random.default_rng(1)
    eta = signal / signal.std() / (6 if isinstance(family.link, L.InversePower) else 2)
    if isinstance(family, F.Binomial):
        return 1.0 * (rng.logistic(size=n) < 2 * eta), X, groups
    y = rng.gamma(4, np.exp(eta) / 4) if isinstance(family, F.Gamma) else rng.poisson(np.exp(eta))
    return 1.0 * y, X, groups


@pytest.mark.parametrize("family", FAMILIES.values(), ids=FAMILIES)
def test_no_penalty_is_statsmodels_glm(family):
    y, X, groups = draw(family, 300, 2)
    w, offset = np.linspace(0.5, 2, 300), np.linspace(0, 0.1, 300)
    res = GroupLasso(y, X, groups, family=family, weights=w, offset=offset).fit(lambdas=0)
    glm = sm.GLM(y, sm.add_constant(X), family, var_weights=w, offset=offset).fit(tol=1e-13)
    assert res.converged
    for name in ("params", "fittedvalues", "deviance", "llf", "aic", "scale", "df_resid"):
        close(getattr(res, name), getattr(glm, name), 1e-6)
    close(res.refit().params, glm.params, 1e-3)


@pytest.mark.parametrize("shape", [(60, 5), (20, 15)])
@pytest.mark.parametrize("family", FAMILIES.values(), ids=FAMILIES)
def test_optimality_computed_here(family, shape):
    y, X, groups = draw(family, *shape)
    model = GroupLasso(y, X, groups, family=family, standardize="none")
    res = model.fit(n_lambdas=12, lambda_min_ratio=0.1, select="ebic")
    for lam, params in zip(res.path.lam, res.params_path.to_numpy(), strict=True):
        eta = params[0] + X @ params[1:]
        mean = family.link.inverse(eta)
        residual = (y - mean) * family.link.inverse_deriv(eta) / family.variance(mean)
        scores = (X.T @ residual / len(y)).reshape(-1, 3) / (lam * np.sqrt(3))
        beta = params[1:].reshape(-1, 3)
        on = beta.any(axis=1)
        close(residual.mean(), 0)
        close(scores[on], beta[on] / np.linalg.norm(beta[on], axis=1)[:, None])
        assert (np.linalg.norm(scores[~on], axis=1) < 1 + 1e-7).all()


@pytest.mark.parametrize(
    ("shape", "adaptive"), [((24, 3), False), ((24, 3), True), ((10, 8), True)]
)
@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.sweep(4)
def test_dof_is_the_divergence_of_the_means(name, shape, adaptive, monkeypatch):
    monkeypatch.setattr(Grid, "dispersion", lambda *_: Dispersion(1.0, "given"))  # it is not used
    y, X, groups = draw(FAMILIES[name], *shape)
    y = 0.1 + 0.8 * y  # room to move in both directions
    lam = 0.001 if name == "inverse gamma" else 0.01

    def fit(y):
        return GroupLasso(y, X, groups, family=FAMILIES[name], adaptive=adaptive).fit(lambdas=lam)

    res, expected = fit(y), np.diag(numerical_jacobian(lambda v: fit(v).fittedvalues, y))
    assert res.active
    close(res.leverage, expected, 1e-5)
    close(res.dof, expected.sum(), 1e-5)


def test_binary_responses_in_every_form(anes):
    labels = anes.vote.map({0: "Clinton", 1: "Dole"})
    base = glfit("vote ~ C(educ) + selfLR", anes, family="binomial", n_lambdas=10)
    for vote in (labels, anes.vote == 1, pd.Categorical(labels), anes.vote.astype("boolean")):
        res = glfit(
            "vote ~ C(educ) + selfLR", anes.assign(vote=vote), family="binomial", n_lambdas=10
        )
        assert_same_fit(res, base)
    flipped = anes.assign(vote=pd.Categorical(labels, ["Dole", "Clinton"]))
    res = glfit("vote ~ C(educ) + selfLR", flipped, family="binomial", n_lambdas=10)
    close(res.fittedvalues, 1 - base.fittedvalues)
    assert "the event is vote = Clinton" in str(res.summary())
    close(
        GroupLasso(labels, anes[["selfLR"]], family="binomial").fit(lambdas=0).params,
        glfit("vote ~ selfLR", anes, family="binomial", lambdas=0).params,
    )


def test_proportions_take_weights_as_trials(anes):
    cells = anes.groupby(["educ", "selfLR"]).vote.agg(yes="sum", n="size").reset_index()
    options = {"family": "binomial", "lambdas": [0.01, 0]}
    rows = glfit("vote ~ C(educ) + selfLR", anes, **options)
    shares = glfit("I(yes / n) ~ C(educ) + selfLR", cells, weights="n", **options)
    close(shares.params_path, rows.params_path)
    close(
        glfit("cbind(yes, n - yes) ~ C(educ) + selfLR", cells, **options).params_path,
        rows.params_path,
    )
    X = np.column_stack([pd.get_dummies(cells.educ, dtype=float), cells.selfLR])
    close(
        shares.at(0).aic,
        sm.GLM(np.column_stack([cells.yes, cells.n - cells.yes]), X, F.Binomial()).fit().aic,
    )


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("up ~ z + x", {}),
        ("up ~ z + x", {"lambdas": 0}),
        ("up ~ free(z) + x", {}),
        ("rare ~ g", {"lambdas": 0}),
        ("rare ~ g", {}),
    ],
)
def test_separation_warns_and_stays_finite(formula, options, d):
    d["up"], d["rare"] = d.z > 0, (d.g != "a") & (d.z > 0)
    with pytest.warns(GlfitWarning, match="separation"):
        res = glfit(formula, d, family="binomial", **options)
    assert np.isfinite(res.params_path).all(axis=None) and "separation" in str(res.summary())


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("I(k - 5) ~ x", {"family": "poisson"}, r"is -\d in row"),
        ("g ~ x", {"family": "binomial"}, "3: 'a', 'b', 'c'"),
        ("k ~ x", {"family": "binomial"}, r"is \d+ in row"),
        ("I(k - 1) ~ x", {"family": "gamma"}, "is 0 in row"),
        ("I(0 * k) ~ x", {"family": "poisson"}, "same outcome"),
        ("k ~ x", {"family": "poisson", "select": "sure"}, "Gaussian noise only"),
        ("k ~ x", {"family": "poisson", "sigma": 1}, "sigma"),
        ("k ~ x", {"family": "poison"}, "Did you mean 'poisson'"),
        ("k ~ x", {"family": F.Gaussian(L.Log())}, "non-convex"),
        ("h ~ x", {"family": F.Binomial(L.Cauchy())}, "non-convex"),
        ("k ~ x", {"family": F.Tweedie(var_power=3)}, "non-convex"),
    ],
)
def test_impossible_requests(formula, options, message, d):
    with pytest.raises(GlfitError, match=message):
        glfit(formula, d, **options)


def test_other_families_choose_by_aic_and_have_no_sure(d):
    res = glfit("k ~ g + x + offset(log(w))", d, family="poisson", n_lambdas=20)
    assert res.aic == res.path.aic.min() and not {"sure", "cp"} & set(res.path)
    assert "SURE" not in str(res.summary())
    with pytest.raises(GlfitError, match="Gaussian"):
        res.reliability()


@pytest.mark.parametrize("shape", [(150, 15), (60, 50)])
def test_adaptive_weights_keep_fewer_false_terms(shape):
    kept = [
        [
            len(GroupLasso(*problem(*shape, seed=s), adaptive=a).fit(select="bic").active)
            for s in range(5)
        ]
        for a in (False, True)
    ]
    assert 2 <= np.mean(kept[1]) < np.mean(kept[0])


def smooth_data(n=400):
    rng = np.random.default_rng(3)
    d = pd.DataFrame(rng.uniform(size=(n, 3)), columns=["none", "line", "wave"])
    return d.assign(y=2 * d.line + np.sin(7 * d.wave) + 0.3 * rng.standard_normal(n))


def test_smooth_terms_find_their_shapes():
    d = smooth_data()
    res = glfit("y ~ s(none) + s(line) + s(wave)", d, adaptive=True, select="bic")
    assert res.terms["shape"].tolist() == ["dropped", "linear", "nonlinear"]
    assert res.summary().tables[1].status.tolist() == ["dropped", "linear", "nonlinear"]
    assert res.refit().df_model == 1 + round(res.terms.dof["s(wave)"])
    assert np.std(res.fittedvalues - 2 * d.line - np.sin(7 * d.wave)) < 0.08
    with pytest.warns(GlfitWarning, match="extended"):
        beyond = res.predict({"line": [0.5] * 3, "wave": [2, 3, 4]})
    close(np.diff(beyond, 2), 0)
    assert_same_fit(glfit("y ~ s(wave)", d), glfit("y ~ s(I(1e4 - 50 * wave))", d), 1e-6)


@pytest.mark.parametrize("adaptive", [False, True])
@pytest.mark.sweep(2)
def test_dof_of_smooth_terms(adaptive):
    d = smooth_data(30)

    def fit(y):
        return glfit(
            "y ~ s(line) + s(wave)", d.assign(y=y), lambdas=0.005, sigma=1, adaptive=adaptive
        )

    close(
        fit(d.y).dof,
        np.trace(numerical_jacobian(lambda y: fit(y).fittedvalues, d.y.to_numpy())),
        1e-5,
    )


def test_a_smooth_is_a_line_and_a_roughness_penalty():
    """Against a smoothing spline that is built from scipy's natural splines and solved by cvxpy."""
    d, lam = smooth_data(200), 0.01
    x = d.wave.to_numpy()
    spline = CubicSpline(np.quantile(x, np.linspace(0, 1, 8)), np.eye(8), bc_type="natural")
    bends = spline(np.linspace(x.min(), x.max(), 20_001), 2)
    values, vectors = np.linalg.eigh(bends.T @ bends)
    line = np.column_stack([np.ones(200), (x - x.mean()) / x.std()])
    curves = spline(x) @ vectors[:, 2:] / np.sqrt(values[2:])  # each of roughness 1
    curves -= line @ np.linalg.lstsq(line, curves, rcond=None)[0]
    curves /= np.linalg.norm(curves, 2) / np.sqrt(200)
    a, b, weight = cp.Variable(2), cp.Variable(6), np.linalg.norm(curves) / np.sqrt(200)
    loss = cp.sum_squares(d.y.to_numpy() - line @ a - curves @ b) / 400
    cp.Problem(cp.Minimize(loss + lam * (cp.abs(a[1]) + weight * cp.norm(b)))).solve(cp.CLARABEL)
    res = glfit("y ~ s(wave, k=8)", d, lambdas=lam)
    close(res.fittedvalues, line @ a.value + curves @ b.value, 5e-4)


def test_adaptive_weights_come_from_a_pilot_at_the_noise_level():
    y, X, groups = problem(80, 8)
    plain = GroupLasso(y, X, groups).fit()
    for step in range(1, 30):
        pilot = plain.at(plain.path.lam[0] * 2 ** (-step / 2))
        if pilot.lam <= 0.9 * np.sqrt(pilot.deviance / pilot.df_resid / 80):
            break
    with np.errstate(divide="ignore"):
        weights = 3 / pilot.terms.effect
    assert np.isinf(weights).any()
    by_hand, ours = (
        GroupLasso(y, X, groups, **options).fit(lambdas=[0.1, 0.01, 0.001])
        for options in ({"group_weights": weights}, {"adaptive": True})
    )
    close(ours.params_path, by_hand.params_path)


@pytest.mark.parametrize("alpha", [1e-6, 2.0])
def test_the_negative_binomial_deviance_keeps_its_digits_for_counts_in_the_billions(alpha):
    y = np.round(np.random.default_rng(0).gamma(1 / alpha, 1e9 * alpha, 50))
    res = glfit("y ~ 1", pd.DataFrame({"y": y}), family=F.NegativeBinomial(alpha=alpha))
    k, counts = 1 / Decimal(alpha), [*map(Decimal, y)]
    mean = sum(counts) / len(counts)
    exact = sum(v * (v / mean).ln() - (v + k) * ((v + k) / (mean + k)).ln() for v in counts)
    assert res.deviance == pytest.approx(2 * float(exact), rel=1e-8 if alpha < 1 else 1e-12)

"""`adaptive="reml"` and `select="reml"`, against marginal likelihoods of whole n x n matrices."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_fit, close, numerical_jacobian
from scipy import optimize

from glfit import GroupLasso, InputError, glfit


def orthonormal(X, groups):
    blocks = (X[:, groups == g] - X[:, groups == g].mean(axis=0) for g in np.unique(groups))
    return [np.linalg.qr(block)[0] * np.sqrt(len(X)) for block in blocks]


def marginal(y, blocks, ratios, variance=None):
    """Minus twice the restricted likelihood, less a constant, and the fitted values."""
    n, ones = len(y), np.ones(len(y))
    V = np.eye(n) + sum(ratio * Z @ Z.T for ratio, Z in zip(ratios, blocks, strict=True))
    r = y - y.mean()  # the blocks are centred
    squares = r @ (residuals := np.linalg.solve(V, r))
    misfit = squares / variance if variance else (n - 1) * np.log(squares)
    return misfit + np.linalg.slogdet(V)[1] + np.log(ones @ np.linalg.solve(V, ones)), y - residuals


def arrays(n, count, seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, 3 * count)) + 0.5 * rng.standard_normal((n, 1))
    y = X[:, :6] @ [1, 0.5, -1, 0.4, 0, 0.3] + rng.standard_normal(n)
    return y, X, np.arange(3 * count) // 3


@pytest.mark.parametrize("sigma", [None, 1.3])
@pytest.mark.parametrize("seed", range(3))
def test_the_fit_maximises_the_marginal_likelihood(seed, sigma):
    y, X, groups = arrays(80, 5, seed)
    blocks = orthonormal(X, groups)
    best = optimize.minimize(
        lambda ratios: marginal(y, blocks, ratios, sigma and sigma**2)[0],
        np.full(5, 0.1),
        method="SLSQP",
        bounds=[(0, None)] * 5,
        options={"ftol": 1e-14, "eps": 1e-9},
    )
    res = GroupLasso(y, X, groups, adaptive="reml").fit(sigma=sigma)
    assert res.lam == 1 and len(res.path) == 12
    assert res.active == [str(g) for g in np.flatnonzero(best.x > 1e-7)]
    close(res.fittedvalues, marginal(y, blocks, best.x)[1], 1e-3)


@pytest.mark.parametrize("sigma", [None, 1.3])
def test_the_criterion_is_that_of_the_ridge_fit_that_equals_each_fit(sigma):
    y, X, groups = arrays(50, 4, 0)
    res, expected = GroupLasso(y, X, groups).fit(select="reml", n_lambdas=12, sigma=sigma), []
    for lam in res.path.lam:
        ratios = res.at(lam).terms.effect / (len(y) * lam * np.sqrt(3))
        value, fitted = marginal(y, orthonormal(X, groups), ratios, sigma and sigma**2)
        close(res.at(lam).fittedvalues, fitted, 1e-4)
        expected.append(value)
    close(np.diff(res.criterion("reml")), np.diff(expected), 1e-4)
    assert res.lam == res.path.lam[np.argmin(expected)]


@pytest.mark.parametrize(
    "model, fit",
    [
        ({}, {}),
        ({}, {"sigma": 1.2}),
        ({}, {"lambdas": 2.0}),
        ({"ridge": 0.4, "weights": np.linspace(0.5, 2, 40), "group_weights": [0, 1, 3]}, {}),
    ],
)
@pytest.mark.sweep(2)
def test_the_dof_count_the_estimation_of_the_weights(model, fit):
    y, X, groups = arrays(40, 3, 1)

    def fitted(y):
        return GroupLasso(y, X, groups, adaptive="reml", **model).fit(**{"lambdas": 1.0} | fit)

    J, res = numerical_jacobian(lambda y: fitted(y).fittedvalues, y, 1e-4), fitted(y)
    close(res.dof, np.trace(J), 1e-6)
    close(res.leverage, np.diag(J), 1e-6)
    close(res.model.exog @ res.jacobian().to_numpy(), J, 1e-6)


def many_levels(n=1500, levels=250):
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"g": rng.permutation(n) % levels, "x": rng.random(n), "z": rng.random(n)})
    eta = 0.7 * rng.standard_normal(levels)[d.g] + np.sin(6 * d.x)
    return d.assign(y=eta + rng.standard_normal(n), k=rng.poisson(np.exp(eta)))


@pytest.mark.parametrize("term", ["re(g)", "C(g)"])
def test_many_levels_get_what_a_dense_block_gets(term, monkeypatch):
    d, formula = many_levels(), f"y ~ s(x, k=6) + z + {term}"
    res = glfit(formula, d, adaptive="reml", n_lambdas=4)
    for module in ("large_terms", "reduced_factor"):
        monkeypatch.setattr(f"glfit._design.{module}.FEWEST_LEVELS", 1000)
    dense = glfit(formula, d, adaptive="reml", n_lambdas=4)
    assert_same_fit(res, dense, 1e-5)
    close(np.diff(res.criterion("reml")), np.diff(dense.criterion("reml")), 1e-5)


def test_a_random_effect_is_shrunk_as_in_its_mixed_model():
    res = glfit("y ~ free(x) + re(g)", many_levels(), adaptive="reml")
    effects = res.effects("re(g)")
    close(effects.effect, effects.full, 1e-4)


@pytest.mark.parametrize("response, family", [("y", "gaussian"), ("k", "poisson")])
def test_dask_equals_memory(response, family):
    d, options = many_levels(600, 20), {"family": family, "adaptive": "reml", "n_lambdas": 4}
    lazy = glfit(f"{response} ~ s(x, k=6) + z + re(g)", dd.from_pandas(d, 2), **options)
    held = glfit(f"{response} ~ s(x, k=6) + z + re(g)", d, **options)
    close(lazy.predict(d), held.predict(d), 1e-5)
    assert ("weights from REML as known" in " ".join(str(lazy.summary()).split())) == (
        family == "poisson"
    )


def test_wide_data_are_not_interpolated():
    y, X, groups = arrays(60, 200, 0)
    res = GroupLasso(y, X, groups, adaptive="reml").fit()
    assert "0" in res.active and res.dof < 20 and 0.5 < res.scale < 2


def test_noise_alone_may_leave_no_term():
    y, X, groups = arrays(50, 3, 0)
    y = y - X @ np.linalg.lstsq(X - X.mean(axis=0), y, rcond=None)[0] * 0.999
    res = GroupLasso(y, X, groups, adaptive="reml").fit()
    assert res.active == [] and res.dof == 1


@pytest.mark.parametrize(
    "model, fit, message",
    [
        ({"adaptive": "ml"}, {}, "True, False or 'reml'"),
        ({"adaptive": "reml", "penalty": "mcp"}, {}, "not combined"),
        ({"adaptive": "reml", "l1": 0.5, "standardize": "column"}, {}, "one variance"),
        ({"penalty": "scad"}, {"select": "reml"}, "shrinks each term as a whole"),
    ],
)
def test_refusals(model, fit, message):
    with pytest.raises(InputError, match=message):
        GroupLasso(*arrays(40, 3, 0), **model).fit(**fit)

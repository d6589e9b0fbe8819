"""Several Gaussian responses."""

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import close, numerical_jacobian, problem, r_responses
from scipy import stats
from statsmodels.multivariate.manova import MANOVA

from glfit import GlfitError, GroupLasso, glfit
from glfit._linalg.hessian import Hessian
from glfit._linalg.kronecker import KroneckerHessian

D, R = r_responses()
LEFT, NAMES = "cbind(y1, y2, y3)", ["y1", "y2", "y3"]
CORRELATION = np.array([[1, 0.9, 0.7], [0.9, 1, 0.6], [0.7, 0.6, 1]])


def draw(n, n_groups, seed=0):
    _, X, groups = problem(n, n_groups, 2)
    mean = X[:, :4] @ np.random.default_rng(0).normal(0.4, 0.2, (4, 3))
    return (
        mean + np.random.default_rng(seed).multivariate_normal([0, 0, 0], CORRELATION, n),
        X,
        groups,
        mean,
    )


def test_with_sigma_1_it_is_glmnets_mgaussian():
    res = glfit(f"{LEFT} ~ x + z + v", D, weights="w", sigma=1, lambdas=R["lambdas"])
    for lam, theirs in zip(R["lambdas"], R["mgaussian"], strict=True):
        close(res.at(lam).params, theirs, 1e-6)
    assert list(res.params.columns) == list(res.predict(D[:2]).columns) == NAMES


@pytest.mark.parametrize("shape", [(60, 4), (30, 25)])
def test_units_do_not_matter(shape):
    Y, X, groups, _ = draw(*shape)
    units = np.array([1e-6, 1, 1e5])
    one, two = (
        GroupLasso(own, X, groups).fit(n_lambdas=15) for own in (Y, Y * units + [0, 1e7, 0])
    )
    close(one.path[["lam", "dof", "sure"]], two.path[["lam", "dof", "sure"]], 1e-5)
    close(one.fittedvalues, (two.fittedvalues - [0, 1e7, 0]) / units, 1e-5)
    close(one.scale * units**2 / two.scale, np.ones(3), 1e-5)


@pytest.mark.parametrize(
    "options", [{}, {"ridge": 0.3}, {"adaptive": True}, {"group_weights": {"0": 0}}]
)
@pytest.mark.parametrize("shape", [(10, 2), (6, 5)])
@pytest.mark.sweep(3)
def test_the_dof_and_sure_come_from_the_derivative_of_the_fit(shape, options, monkeypatch):
    Y, X, groups, _ = draw(*shape)
    first = GroupLasso(Y, X, groups, **options).fit(lambdas=0.15, sigma=1)
    family, n = first._fit.path.family, len(Y)

    def fitted(y):
        return np.ravel(
            GroupLasso(y.reshape(-1, 3), X, groups, **options)
            .fit(lambdas=0.15, sigma=1)
            .fittedvalues
        )

    monkeypatch.setattr("glfit._fitting.pipeline.with_noise_levels", lambda design, *_: design)
    J = numerical_jacobian(fitted, Y.ravel())
    close([first.dof, first.leverage.sum()], [np.trace(J)] * 2, 1e-5)
    close(
        first.sure,
        first.deviance - 3 * n + 2 * np.trace(J @ np.kron(np.eye(n), family.correlation)),
        1e-5,
    )


def test_the_shared_gram_matrix_gives_what_a_dense_hessian_does(monkeypatch):
    Y, X, groups, _ = draw(40, 12)
    model = GroupLasso(Y, np.column_stack([X, X[:, :2] + X[:, 2:4]]), [*groups, 12, 12])
    fast = model.fit(n_lambdas=20, lambda_min_ratio=1e-4, sigma=1)
    monkeypatch.setattr(KroneckerHessian, "submatrix", Hessian.submatrix)
    slow = model.fit(n_lambdas=20, lambda_min_ratio=1e-4, sigma=1)
    close(fast.path[["dof", "sure", "deviance"]], slow.path[["dof", "sure", "deviance"]], 1e-6)
    assert fast.converged


def test_sure_is_unbiased_under_correlated_errors_and_would_not_be_without_them():
    found = []
    for seed in range(100):
        Y, X, groups, mean = draw(80, 12, seed)
        res = GroupLasso(Y, X, groups).fit(lambdas=0.16, sigma=1)
        loss = ((res.fittedvalues.to_numpy() - mean) ** 2).sum()
        noise = ((Y - mean) ** 2).sum() - Y.size  # has mean 0, and most of the variance
        found.append([res.sure - noise - loss, res.deviance - Y.size + 2 * res.dof - noise - loss])
    ours, naive = np.mean(found, axis=0) / stats.sem(found)
    assert abs(ours) < 3 and naive < -4


def test_the_full_model_is_least_squares_with_hotellings_tests():
    res = glfit(f"{LEFT} ~ g + x + v", D, lambdas=0)
    inf, clustered = res.inference(), res.inference(cov_type="cluster", groups="id")
    for name in NAMES:
        model = sm.OLS.from_formula(f"{name} ~ g + x + v", D)
        close(inf.params[name], model.fit().params)
        close(inf.conf_int().xs(name, level=1), model.fit().conf_int())
        close(res.inference(cov_type="HC3").bse[name], model.fit().HC3_se)
        close(
            clustered.bse[name], model.fit(cov_type="cluster", cov_kwds={"groups": D.id}).bse, 1e-6
        )
    theirs = MANOVA.from_formula("y1 + y2 + y3 ~ g + x + v", D).mv_test().summary_frame
    theirs = theirs.xs("Hotelling-Lawley trace", level=1).loc[["g", "x", "v"]].astype(float)
    close(theirs.Value, R["hotelling"])
    close(np.log(inf.terms.pvalue), np.log(theirs["Pr > F"]), 1e-6)
    covariance = res.resid.T @ res.resid / (len(D) - 5)
    close(res.llf, stats.multivariate_normal(cov=covariance).logpdf(res.resid).sum())
    close(
        res.criterion("loo"), glfit(f"{LEFT} ~ g + x + v", D, lambdas=0, cv=len(D)).criterion("cv")
    )


def test_shares_that_add_up_are_fitted_but_not_tested_together():
    res = glfit("cbind(y1, y2, y1 + y2) ~ g + x + v", D, n_lambdas=10)
    close(res.fittedvalues["y1 + y2"], res.fittedvalues[["y1", "y2"]].sum(axis=1))
    assert np.isfinite(res.path.aic).all()
    with pytest.raises(GlfitError, match="add up to another"):
        res.inference("full")


@pytest.mark.parametrize(
    "left, options, message",
    [
        ("cbind(y1, 0 * y2)", {}, "no noise level"),
        (LEFT, {"sigma": [1, 2]}, "one for each"),
        (LEFT, {"sigma": {"y1": 1, "y2": 1, "other": 1}}, "one for each"),
        (LEFT, {"family": "poisson"}, "Several responses need the Gaussian"),
        (LEFT, {"select": "projection"}, "one response only"),
    ],
)
def test_bad_input_is_refused(left, options, message):
    with pytest.raises(GlfitError, match=message):
        glfit(f"{left} ~ x", D, **options)

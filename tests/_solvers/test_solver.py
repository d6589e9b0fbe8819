"""The solutions are right: against R, cvxpy, statsmodels and optimality computed here."""

import json

import cvxpy as cp
import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import DATA, close, problem
from scipy import sparse

from glfit import GlfitWarning, GroupLasso, datasets, glfit
from glfit._solvers import newton, solver

CASES = json.loads((DATA / "r_fits.json").read_text())


@pytest.mark.parametrize("case", CASES, ids=[case["name"] for case in CASES])
def test_fits_match_r(case, anes):
    res = glfit(case["formula"], anes, lambdas=case["lambdas"], **case["options"])
    assert res.nobs == case["nobs"] and res.converged
    np.testing.assert_allclose(res.path.deviance, case["deviance"], rtol=1e-5)
    for k, lam in enumerate(case["lambdas"]):
        fit = res.at(lam)
        assert (fit.terms.status == "selected").sum() == case["active_groups"][k]
        close(fit.fittedvalues[:8], case["first_fitted"][k], 1e-5)
        if "dof" in case:
            assert fit.dof == pytest.approx(case["dof"][k], rel=1e-4)


@pytest.mark.filterwarnings("ignore:.*interpolating")
@pytest.mark.parametrize("ridge", [0, 0.4, 1])
@pytest.mark.parametrize("standardize", ["none", "column"])
@pytest.mark.parametrize(("n", "n_groups"), [(60, 6), (12, 25)])
def test_cvxpy_finds_nothing_better(n, n_groups, standardize, ridge):
    y, X, groups = problem(n, n_groups, seed=n)
    X, w = X * np.geomspace(0.3, 3, X.shape[1]), np.linspace(0.5, 2, n)
    unit = np.sqrt(np.diag(np.cov(X.T, aweights=w, ddof=0))) if standardize == "column" else 1
    lambdas = [0.5, 0.1, 0.005]
    res = GroupLasso(y, X, groups, weights=w, standardize=standardize, ridge=ridge).fit(
        lambdas=lambdas, sigma=1, select="bic"
    )
    for lam in lambdas:
        b, beta = cp.Variable(), cp.Variable(X.shape[1])
        theta = cp.multiply(beta, unit)
        norms = sum(cp.norm(theta[groups == g]) for g in range(n_groups))
        penalty = (1 - ridge) * norms + ridge / 2 * cp.sum_squares(theta)
        objective = w @ cp.square(y - b - X @ beta) / (2 * w.sum()) + lam * np.sqrt(3) * penalty
        best = cp.Problem(cp.Minimize(objective)).solve(solver="CLARABEL")
        params = res.at(lam).params.to_numpy()
        b.value, beta.value = params[0], params[1:]
        assert best - 1e-6 <= objective.value <= best + 1e-8


def gaps(y, X, groups, res):
    """Duality gaps over the null objective, from the reported coefficients."""
    n, X, y = len(y), X - X.mean(axis=0), y - y.mean()
    blocks = [X[:, groups == g] for g in np.unique(groups)]
    bases = [np.linalg.qr(block)[0] for block in blocks]
    for lam, beta in zip(res.path.lam, res.params_path.to_numpy()[:, 1:], strict=True):
        r = y - X @ beta
        sizes = [np.linalg.norm(block @ beta[groups == g]) for g, block in enumerate(blocks)]
        bound = lam * np.sqrt(bases[0].shape[1] * n)
        dual = r / max(1, max(np.linalg.norm(Q.T @ r) for Q in bases) / bound)
        yield (r @ r + 2 * bound * sum(sizes) - y @ y + (y - dual) @ (y - dual)) / (y @ y)


@pytest.mark.parametrize(
    ("n", "n_groups", "rho"), [(300, 40, 0.95), (40, 200, 0.3), (30, 60, 0.99)]
)
def test_every_lambda_is_certified(n, n_groups, rho):
    y, X, groups = problem(n, n_groups, 5, rho=rho)
    res = GroupLasso(y, X, groups).fit(sigma=1, lambda_min_ratio=1e-3, select="bic")
    assert res.converged and max(gaps(y, X, groups, res)) < 1e-8
    close(res.path.gap, list(gaps(y, X, groups, res)), 1e-11)


def test_the_safe_step_alone_gives_the_same_path(monkeypatch):
    model = GroupLasso(*problem(25, 30, 4))
    fast = model.fit(sigma=1, select="bic")
    monkeypatch.setattr(solver, "chord", lambda *args: None)
    close(model.fit(sigma=1, select="bic").params_path, fast.params_path, 1e-6)


def test_nearly_collinear_spectra():
    meats = datasets.load("meats")
    formula = "fat ~ " + " + ".join(f"bs({name}, df=5)" for name in meats.filter(like="x_"))
    res = glfit(formula, meats, lambda_min_ratio=1e-3, sigma=2)
    assert res.params_path.shape == (100, 501)
    assert res.converged and res.path.gap.max() <= 1e-8
    assert res.path.n_active.iloc[-1] == 10


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    "formula",
    ["y ~ x + C(g) * z", "y ~ 1", "y ~ x - 1", "y ~ 0 + C(g)", "y ~ 0 + g + h + x", "y ~ g:h"],
)
def test_no_penalty_is_least_squares(formula, weighted, d):
    res = glfit(formula, d, lambdas=0, weights="w" if weighted else None)
    ols = smf.wls(formula, d, weights=d.w if weighted else 1.0).fit()
    close(res.fittedvalues, ols.fittedvalues, 1e-10)
    for name in ("aic", "bic", "llf", "scale", "df_resid", "df_model", "rsquared", "nobs"):
        close(getattr(res, name), getattr(ols, name), 1e-10)
    if set(res.params.index) == set(ols.params.index):
        close(res.params, ols.params[res.params.index], 1e-9)


def test_least_squares_on_nearly_collinear_columns():
    meats = datasets.load("meats")
    X = meats.filter(like="x_")
    res = GroupLasso(meats.fat, X).fit(lambdas=0)
    Q = np.linalg.qr(np.column_stack([np.ones(len(X)), X]))[0]
    assert res.dof == 101
    close(res.fittedvalues, Q @ (Q.T @ meats.fat), 1e-7)


def test_a_lasso_of_collinear_channels_is_certified_to_its_end():
    meats = datasets.load("meats")[:172]
    res = GroupLasso(meats.fat, meats.filter(like="x_").iloc[:, ::3]).fit()
    assert res.converged and res.path.lam.iloc[-1] < 1e-6 * res.path.lam[0]


def test_no_penalty_interpolates_wide_data():
    y, X, groups = problem(15, 20)
    res = GroupLasso(y, X, groups).fit(lambdas=0, sigma=1)
    assert res.dof == 15
    close(res.fittedvalues, y, 1e-9)


def test_a_miss_warns_and_its_gap_bounds_the_excess(monkeypatch):
    y, X, groups = problem(50, 10, rho=0.9)
    model = GroupLasso(y, X, groups, standardize="none")

    def objective(res):
        sizes = np.linalg.norm(res.params.to_numpy()[1:].reshape(-1, 3), axis=1)
        return res.deviance / 100 + res.lam * np.sqrt(3) * sizes.sum()

    best = objective(model.fit(lambdas=0.01))
    monkeypatch.setattr(solver, "chord", lambda *args: None)
    monkeypatch.setattr(newton, "MAX_STEPS", 1)
    monkeypatch.setattr(solver, "MAX_ROUNDS", 1)
    with pytest.warns(GlfitWarning, match="did not converge"):
        res = model.fit(lambdas=0.01)
    assert not res.converged and 1e-8 < (objective(res) - best) / (y.var() / 2) <= res.path.gap[0]
    assert "NOT CONVERGED" in str(res.summary())


def test_the_grid_grows_until_the_minimum_is_inside():
    y, X, groups = problem(200, 12, noise=1e-3)
    res = GroupLasso(y, X, groups).fit()
    assert len(res.path) > 100 and res.path.lam.iloc[-1] < res.lam < 1e-3 * res.path.lam[0]
    assert len(GroupLasso(y, X, groups).fit(lambda_min_ratio=1e-3).path) == 100


def test_the_path_starts_where_the_first_term_enters():
    res = GroupLasso(*problem(50, 5)).fit()
    top = res.path.lam[0]
    assert res.path.active[0] == () and len(res.at(top * (1 - 1e-6)).active) == 1


@pytest.mark.parametrize("shape", [(200, 10), (30, 40)])
@pytest.mark.parametrize("kind", [sparse.csr_matrix, sparse.csc_array, sparse.coo_array])
def test_sparse_matrices_give_the_dense_fit(shape, kind):
    y, X, groups = problem(*shape)
    X[np.abs(X) < 1] = 0
    dense, thin = (GroupLasso(y, A, groups).fit(n_lambdas=20, sigma=2) for A in (X, kind(X)))
    close(thin.params_path, dense.params_path, 1e-6)
    close(thin.leverage, dense.leverage, 1e-6)
    close(thin.predict(kind(X[:5])), dense.predict(X[:5]))

"""Each result of the paper, against numerical derivatives or simulation."""

import cvxpy as cp
import numpy as np
import pytest
from helpers import close, numerical_jacobian, problem
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import Lasso

from glfit import GlfitError, GroupLasso, degrees_of_freedom, glfit


def fit_at(y, X, groups, lam, **options):
    return GroupLasso(y, X, groups, **options).fit(lambdas=lam, sigma=1)


def divergence(y, X, groups, lam, **options):
    return np.trace(
        numerical_jacobian(lambda v: fit_at(v, X, groups, lam, **options).fittedvalues, y, 1e-6)
    )


@pytest.mark.parametrize("shape", [(25, 4), (10, 20)])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"standardize": "none"},
        {"ridge": 0.5},
        {"ridge": 1},
        {"adaptive": True},
        {"adaptive": True, "group_weights": {3: 0}},
    ],
    ids=str,
)
@pytest.mark.sweep(5)
def test_jacobian_and_leverage_are_the_derivatives(shape, options):
    y, X, groups = problem(*shape, size=4)
    options = options | {"weights": np.linspace(0.5, 2, len(y))}
    res = fit_at(y, X, groups, 0.03, **options)
    expected = numerical_jacobian(lambda v: fit_at(v, X, groups, 0.03, **options).params, y)
    close(res.jacobian(), expected, 1e-6)
    close(res.leverage, np.diag(expected[0] + X @ expected[1:]), 1e-6)
    close(res.dof, res.leverage.sum())
    close(res.terms.dof.sum() + 1, res.dof)
    centred = X - np.average(X, axis=0, weights=options["weights"])
    close(res.terms.dof, np.bincount(groups, np.diag(expected[1:] @ centred)), 1e-5)


@given(
    seed=st.integers(0, 10**6),
    kind=st.sampled_from(["copies", "binary", "low rank", "averages", "overlap"]),
    size=st.integers(1, 4),
    standardize=st.sampled_from(["group", "column", "none"]),
    share=st.floats(0.02, 0.6),
)
def test_dof_is_the_divergence_for_any_design(seed, kind, size, standardize, share):
    rng, n, n_groups = np.random.default_rng(seed), 9, 10
    X = rng.standard_normal((n, n_groups * size))
    if kind == "copies":
        X[:, 5 * size :] = -X[:, : 5 * size]
    elif kind == "binary":
        X = 1.0 * (X > 0.8)
    elif kind == "low rank":
        X = X[:, :3] @ rng.standard_normal((3, X.shape[1]))
    elif kind == "averages":
        X[:, 5 * size :] = (X[:, : 5 * size] + X[:, size : 6 * size]) / 2
    else:
        X = X[:, rng.integers(0, 6, X.shape[1])]
    y, groups = X[:, 0] + rng.standard_normal(n), np.arange(n_groups).repeat(size)
    lam = share * GroupLasso(y, X, groups, standardize=standardize).fit(n_lambdas=1, sigma=1).lam
    res = fit_at(y, X, groups, lam, standardize=standardize)
    assert res.dof == pytest.approx(
        divergence(y, X, groups, lam, standardize=standardize), abs=1e-4
    )
    parts = res.predict(which="terms")[res.active].to_numpy()
    assert np.linalg.matrix_rank(parts, 1e-9) == len(res.active)  # Assumption A


def test_nested_spans(d):
    d = d.head(30)

    def fit(y):
        return glfit("y ~ x + bs(x) + bs(x, df=5) + z", d.assign(y=y), lambdas=0.01, sigma=1)

    assert fit(d.y).dof == pytest.approx(
        np.trace(numerical_jacobian(lambda y: fit(y).fittedvalues, d.y.to_numpy())), abs=1e-5
    )


def test_the_first_of_tied_terms_is_kept_and_names_the_rest(d):
    d = d.assign(fahrenheit=32 + 1.8 * d.z, letter=d.g.str.upper())
    res = glfit("y ~ fahrenheit + g + z + letter", d)
    assert res.active == ["fahrenheit", "g"]
    assert any("fahrenheit stands for z" in note for note in res.summary().notes)
    close(res.dof, glfit("y ~ z + g", d).dof)


def test_hundreds_of_copied_fingerprints():
    rng = np.random.default_rng(0)
    X = 1.0 * (rng.random((40, 60)) < 0.08)
    X = X[:, rng.integers(0, 60, 700)]
    y = X[:, :5].sum(axis=1) + 0.3 * rng.standard_normal(40)
    res = fit_at(y, X, None, 0.004)
    assert res.dof == pytest.approx(divergence(y, X, None, 0.004), abs=1e-4)
    first = np.unique(X, axis=1, return_index=True)[1]
    assert set(np.flatnonzero(res.params.to_numpy()[1:])) <= set(first)


def test_corollary_for_an_orthogonal_design():
    n, size, level = 24, 4, 2.0  # the paper's λ
    y, groups = 1.5 * np.random.default_rng(0).standard_normal(n), np.arange(6).repeat(size)
    res = fit_at(
        y, np.eye(n), groups, level / n, intercept=False, standardize="none", group_weights=1
    )
    norms = np.linalg.norm(y.reshape(-1, size), axis=1)
    on = norms > level
    assert 0 < on.sum() < 6
    dof = size * on.sum() - level * ((size - 1) / norms[on]).sum()
    close(res.dof, dof)
    close(res.sure, -n + 2 * dof + level**2 * on.sum() + (norms[~on] ** 2).sum())
    close(res.reliability().u_norm, 1)


@pytest.mark.parametrize("shape", [(30, 4), (12, 12)])
def test_risk_estimates_follow_their_definitions(shape):
    y, X, groups = problem(*shape)
    n, lam, root = len(y), 0.05, np.sqrt(np.linspace(0.5, 2, len(y)))
    options = {"weights": root**2, "standardize": "none"}
    res = fit_at(y, X, groups, lam, **options)
    J = numerical_jacobian(lambda v: fit_at(v, X, groups, lam, **options).fittedvalues, y)
    J, r = root[:, None] * J / root, root * res.resid
    inverse = np.linalg.pinv(root[:, None] * np.column_stack([np.ones(n), X]))
    close(
        res.criterion("projection"),
        (inverse @ r) @ (inverse @ r) + np.trace(inverse @ (2 * J - np.eye(n)) @ inverse.T),
        1e-5,
    )
    close(res.reliability().sure_rmse ** 2, max(0, 4 * r @ r + 4 * np.trace(J @ J) - 2 * n), 1e-5)
    on = res.params.to_numpy()[1:] != 0
    centred = X[:, on] - np.average(X[:, on], axis=0, weights=root**2)
    close(
        res.reliability().u_norm,
        np.linalg.norm(res.jacobian().to_numpy()[1:][on] @ centred, 2),
        1e-6,
    )
    if n > X.shape[1]:
        close(res.criterion("estimation"), res.criterion("projection"))
    else:
        with pytest.raises(GlfitError, match="full column rank"):
            res.criterion("estimation")


@pytest.mark.parametrize("design", ["tall", "wide", "rank-deficient"])
@pytest.mark.sweep(3)
def test_dof_sure_and_the_projection_risk_are_unbiased(design):
    rng = np.random.default_rng(1)
    _, X, groups = problem(20, 15 if design == "wide" else 4)
    if design == "rank-deficient":
        X[:, 8:] = X[:, :4]
    beta = np.r_[1, -1, 0.5, np.zeros(X.shape[1] - 3)]
    full = np.column_stack([np.ones(20), X])
    errors, projector = [], np.linalg.pinv(full) @ full
    for noise in rng.standard_normal((250, 20)):
        res = fit_at(X @ beta + noise, X, groups, 0.12)
        miss = res.fittedvalues.to_numpy() - X @ beta
        projected = projector @ (res.params.to_numpy() - np.r_[0, beta])
        truths = np.array(
            [noise @ miss, miss @ miss, projected @ projected, (res.sure - miss @ miss) ** 2]
        )
        errors.append(
            [res.dof, res.sure, res.criterion("projection")[0], res.reliability().sure_rmse[0] ** 2]
            - truths
        )
    assert (np.abs(np.mean(errors, axis=0)) < 3.5 * np.std(errors, axis=0) / np.sqrt(250)).all()


@pytest.mark.parametrize("shape", [(40, 5), (10, 15)])
def test_dof_of_scikit_learns_lasso(shape):
    y, X, _ = problem(*shape)
    y, X[:, -1] = y + 5 * X[:, 0], X[:, 0]
    coef = Lasso(0.05, tol=1e-12, max_iter=10**6).fit(X, y).coef_
    coef[[0, -1]] = (coef[0] + coef[-1]) / 2  # also a solution, but one that fails Assumption A
    assert coef[0] != 0
    close(degrees_of_freedom(X, coef, None, 0.05), np.count_nonzero(coef))


def test_dof_of_a_solution_that_is_all_dust():
    _, X, groups = problem(40, 6)
    assert degrees_of_freedom(X, np.full(18, 1e-10), groups, 5.0) == pytest.approx(1)


@pytest.mark.parametrize("shape", [(40, 6), (12, 15)])
def test_dof_of_a_cvxpy_solution(shape):
    y, X, groups = problem(*shape)
    X[:, -3:] = X[:, :3]
    beta = cp.Variable(X.shape[1])
    norms = sum(cp.norm(beta[groups == g]) for g in np.unique(groups))
    cp.Problem(cp.Minimize(cp.sum_squares(y - X @ beta) / (2 * len(y)) + 0.2 * norms)).solve(
        solver="CLARABEL"
    )
    expected = divergence(y, X, groups, 0.2, standardize="none", intercept=False, group_weights=1)
    assert degrees_of_freedom(
        X, beta.value, groups, 0.2, group_weights=1, intercept=False
    ) == pytest.approx(expected, abs=1e-3)

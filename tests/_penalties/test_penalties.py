"""MCP, SCAD and the sparse-group lasso, against their definitions, cvxpy and differences."""

import io

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_fit, close, frame, numerical_jacobian, problem
from statsmodels.genmod import families

import glfit as package
from glfit import ConvergenceWarning, GlfitWarning, GroupLasso, InputError, glfit
from glfit._fitting import batch_path
from glfit._solvers import active_set
from glfit.sklearn import GroupLassoRegressor

MCP, SCAD, L1 = {"penalty": "mcp"}, {"penalty": "scad"}, {"l1": 0.6, "standardize": "column"}
LASSO = L1 | {"l1": 1}
PROBIT = families.Binomial(families.links.Probit())
each_penalty = pytest.mark.parametrize("options", [MCP, SCAD, L1], ids=["mcp", "scad", "l1"])


def slope(name, norm, level):
    if name == "mcp":
        return max(level - norm / 3, 0)
    return level if norm <= level else max(4 * level - norm, 0) / 3


def awkward(kind):
    y, X, groups = problem(*{"wide": (15, 20)}.get(kind, (40, 6)), seed=1)
    if kind == "collinear":  # within a group, and between two
        X[:, 1], X[:, 5] = X[:, 0], X[:, 2]
    if kind == "spectra":
        X = X.cumsum(axis=1).cumsum(axis=1) / 10
    return y, X, groups


@pytest.mark.parametrize("kind", ["tall", "wide", "collinear", "spectra"])
@pytest.mark.parametrize(("name", "ridge"), [("mcp", 0), ("scad", 0), ("mcp", 0.3)])
def test_concave_fits_are_stationary(kind, name, ridge):
    y, X, groups = awkward(kind)
    model = GroupLasso(y, X, groups, penalty=name, ridge=ridge, standardize="none")
    res = model.fit(sigma=1, n_lambdas=25, lambda_min_ratio=0.02, select="ebic")
    assert res.converged
    for lam, (first, *coef) in zip(res.path.lam, res.params_path.to_numpy(), strict=True):
        scores, weight = X.T @ (y - first - X @ coef) / len(y), lam * np.sqrt(3)
        for own, score in zip(np.reshape(coef, (-1, 3)), scores.reshape(-1, 3), strict=True):
            if norm := np.linalg.norm(own):
                pull = slope(name, norm, weight * (1 - ridge)) / norm + weight * ridge
                close(score, pull * own, 1e-6)
            else:
                assert np.linalg.norm(score) <= weight * (1 - ridge) + 1e-7


@pytest.mark.parametrize("kind", ["tall", "wide", "collinear", "spectra"])
@pytest.mark.parametrize(("l1", "ridge"), [(0.1, 0), (0.9, 0), (0.5, 0.4)])
def test_the_sparse_group_gap_bounds_what_cvxpy_finds(kind, l1, ridge):
    y, X, groups = awkward(kind)
    w, omega = np.linspace(0.5, 2, len(y)), np.append([3.0, 0], np.full(groups[-1] - 1, 3**0.5))
    options = {"weights": w, "group_weights": {0: 3, 1: 0}, "standardize": "none"}
    model = GroupLasso(y, X, groups, l1=l1, ridge=ridge, **options)
    lam, first, coef = 0.03, cp.Variable(), cp.Variable(X.shape[1])
    objective = w @ cp.square(y - first - X @ coef) / (2 * w.sum())
    for b in np.flatnonzero(omega):
        own, share = coef[groups == b], (1 - l1) * omega[b]
        objective += lam * (1 - ridge) * (share * cp.norm(own) + l1 * cp.norm1(own))
        objective += lam * ridge / 2 * (share + l1) * cp.sum_squares(own)
    least = cp.Problem(cp.Minimize(objective)).solve(solver=cp.CLARABEL)
    res = model.fit(lambdas=lam, sigma=1)
    first.value, coef.value = res.params.iloc[0], res.params.to_numpy()[1:]
    assert res.converged and least - 1e-6 < objective.value < least + 1e-9
    loose = model.fit(lambdas=np.geomspace(0.3, lam, 11), sigma=1, tol=0.05).at(lam)
    first.value, coef.value = loose.params.iloc[0], loose.params.to_numpy()[1:]
    null = loose.at(1e6).deviance / (2 * w.sum())
    assert objective.value - least <= loose.path.gap.iloc[-1] * null + 1e-9


@pytest.mark.parametrize("kind", ["tall", "wide", "collinear"])
@pytest.mark.parametrize("ridge", [0, 0.5])
def test_all_l1_is_the_lasso(kind, ridge):
    y, X, groups = awkward(kind)
    how = {"lambdas": [0.5, 0.2, 0.05], "sigma": 1, "select": "ebic"}
    res = GroupLasso(y, X, groups, ridge=ridge, **LASSO).fit(**how)
    singles = GroupLasso(y, X, ridge=ridge).fit(**how)
    close(res.params_path, singles.params_path, 1e-6)
    close(res.path.dof, singles.path.dof, 1e-6)
    close(res.criterion("loo"), singles.criterion("loo"), 1e-6)
    frames = (own.at(0.2).get_prediction().summary_frame(0.3) for own in (res, singles))
    close(*frames, 1e-5)


def check_derivatives(fit, y):
    """Along one direction, and the leverages' sum, which together pin the dof down cheaply."""
    res, step = fit(y), 1e-5
    v = np.random.default_rng(0).standard_normal(len(y))
    assert res.converged and res.dof > 2
    close(res.leverage.sum(), res.dof, 1e-6)
    up, down = fit(y + step * v), fit(y - step * v)
    close(res.jacobian() @ v, (up.params - down.params) / (2 * step), 1e-4)
    for row in (0, len(y) - 1):
        bump = step * (np.arange(len(y)) == row)
        change = fit(y + bump).fittedvalues - fit(y - bump).fittedvalues
        close(res.leverage.iloc[row], change.iloc[row] / (2 * step), 1e-5)
    return res


@pytest.mark.parametrize("kind", ["wide", "collinear"])
@pytest.mark.parametrize("options", [MCP, SCAD, L1, LASSO, L1 | {"adaptive": True}], ids=str)
@pytest.mark.sweep(3)
def test_dof_is_the_divergence(kind, options):
    y, X, groups = awkward(kind)
    y, X = y[:10], X[:10]

    def fit(y):
        model = GroupLasso(y, X, groups, **{"standardize": "column"} | options)
        return model.fit(lambdas=0.02 if "adaptive" in options else 0.3, sigma=1)

    res = fit(y)
    assert res.dof > 2
    close(res.dof, np.trace(numerical_jacobian(lambda v: fit(v).fittedvalues, y)), 1e-5)


def test_unshrunk_dependent_columns_count_by_their_rank():
    y, X, groups = awkward("collinear")
    res = GroupLasso(y, X, groups, standardize="column", **MCP).fit(lambdas=1e-4)
    close(res.dof, 1 + np.linalg.matrix_rank(X), 1e-6)
    y, X, groups = awkward("wide")
    close(GroupLasso(y, X, groups, **MCP).fit(lambdas=1e-3, sigma=1).dof, len(y), 1e-6)


@pytest.mark.parametrize(
    ("options", "family"),
    [(MCP, "gaussian"), (MCP, "gamma"), (SCAD, "poisson"), (SCAD, PROBIT), (L1, "gaussian")]
    + [(L1 | {"adaptive": True}, "gamma"), (L1, PROBIT)],
)
@pytest.mark.sweep(3)
def test_derivatives_with_smooths_weights_and_free_terms(options, family):
    d = frame(60)
    y = np.exp(d.y / 3) if isinstance(family, str) else 1 / (1 + np.exp(2 - d.y))

    def fit(y):
        how = {"family": family, "weights": "w", "lambdas": 0.03, "ridge": 0.1} | options
        return glfit("y ~ s(x, k=6) + g + z + free(h)", d.assign(y=y), **how)

    check_derivatives(fit, y.to_numpy())


@pytest.mark.parametrize("family", ["gaussian", "quasipoisson"])
def test_a_large_factor_is_shrunk_as_its_columns_are(family):
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"g": np.arange(1000) % 250, "x": rng.standard_normal(1000)})
    d["y"] = rng.gamma(9, np.exp(rng.normal(0, 0.4, 250)[d.g] + 0.2 * d.x) / 9)
    how = {"lambdas": [0.025, 0.015, 0.002], "select": "bic"}
    res = glfit("y ~ C(g) + x", d, family=family, **MCP, **how)
    X = np.column_stack([np.eye(250)[d.g][:, 1:], d.x])
    dense = GroupLasso(d.y, X, [0] * 249 + [1], family=family, **MCP).fit(**how)
    assert_same_fit(res, dense, 1e-6)
    assert 5 < res.path.dof[0] < 240 and res.path.convex.equals(dense.path.convex)


def test_a_curve_keeps_its_smoothing(d):
    d["x"] = np.linspace(-1, 1, len(d))
    d["y"] = 5 * np.cos(3 * d.x)  # even, so that the line stays out
    plain = glfit("y ~ s(x)", d, lambdas=0.05)
    for options in (MCP, LASSO):
        assert_same_fit(glfit("y ~ s(x)", d, lambdas=0.05, **options), plain)


def test_a_fit_does_not_depend_on_the_lambdas_asked_for():
    y, X, groups = problem(40, 30, seed=3)
    model = GroupLasso(y, X, groups, **MCP)
    res = model.fit(sigma=1)
    path, coefs = res.path, res.params_path
    assert res.summary().tables[0].detail["Lambda"].startswith("chosen by EBIC")
    for row in range(5, 70, 16):
        close(model.fit(lambdas=path.lam[row], sigma=1).params, coefs.iloc[row], 1e-6)
        close(res.at(path.lam[row] * (1 + 1e-9)).params, coefs.iloc[row], 1e-6)
        between = path.lam[row] * 0.98
        close(res.at(between).params, model.fit(lambdas=between, sigma=1).params, 1e-6)


@pytest.mark.parametrize(("name", "bend"), [("mcp", 1 / 2.5), ("scad", 1 / 1.5)])
def test_the_end_of_convexity_is_marked(name, bend):
    y, X, _ = problem(40, 4, seed=2)
    res, Z = GroupLasso(y, X, penalty=name, gamma=2.5).fit(), (X - X.mean(0)) / X.std(0)
    on = res.params_path.to_numpy()[:, 1:] != 0
    least = [np.linalg.eigvalsh(Z[:, own].T @ Z[:, own] / 40)[0] for own in on[1:] | on[:-1]]
    first = 1 + np.argmax(np.array(least) < bend)
    assert first > 1 and res.path.convex.tolist() == [row < first for row in range(len(on))]
    text = " ".join(str(res.summary()).split())
    assert f"From lambda = {res.path.lam[first]:.3g} down" in text and "stationary" in text
    assert "not convex from here" in text and "duality gap" not in text
    assert "not convex" in res.plot_path().axes[0].get_xlabel()


def test_a_concave_path_stops_short_of_separation():
    y, X, groups = problem(60, 30, seed=4)
    model = GroupLasso(1.0 * (y > 0), X, groups, family="binomial", **MCP)
    res = model.fit()
    assert res.converged and res.path.deviance.min() > 1 and "no finite fit" in str(res.summary())
    with pytest.warns(ConvergenceWarning, match="separation"):
        assert not model.fit(lambdas=res.path.lam.iloc[-1] / 3).converged


def test_a_level_without_events_warns_once_it_is_not_shrunk(d):
    d["y"] = (d.z + np.cos(d.k) > 0) & (d.g != "c")
    with pytest.warns(ConvergenceWarning, match="separation"):
        res = glfit("y ~ g + z", d, family="binomial", lambdas=0.01, **MCP)
    assert not res.converged


@each_penalty
def test_a_miss_is_not_silent(options, monkeypatch):
    monkeypatch.setattr(active_set, "MAX_STEPS", 0)
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        res = GroupLasso(*problem(40, 4), **options).fit(lambdas=0.1)
    assert not res.converged


@each_penalty
def test_results_are_stored_and_used(options, d):
    res = glfit("y ~ g + bs(x, df=4) + z + w", d, n_lambdas=12, cv=3, select="cv", **options)
    res.save(file := io.BytesIO())
    loaded = package.load(io.BytesIO(file.getvalue()))
    close(loaded.predict(d), res.fittedvalues)
    assert str(loaded.summary()) == str(res.summary()) and loaded.path.equals(res.path)
    assert res.reliability().notna().all(axis=None) and res.refit().rsquared >= res.rsquared - 1e-9
    close(res.inference().terms, glfit("y ~ g + bs(x, df=4) + z + w", d).inference().terms)
    estimator = GroupLassoRegressor("g + bs(x, df=4) + z + w", lam=res.lam, **options)
    close(estimator.fit(d, d.y).predict(d), res.fittedvalues, 1e-5)


@pytest.mark.parametrize("options", [MCP, L1], ids=["mcp", "l1"])
def test_dask_agrees(options, d):
    import dask.dataframe as dd

    how = {"family": "poisson", "lambdas": [1.0, 0.8]} | options
    lazy = glfit("k ~ g + y + z", dd.from_pandas(d, npartitions=2), **how)
    assert lazy.path.n_active.iloc[-1]
    close(lazy.params_path, glfit("k ~ g + y + z", d, **how).params_path, 1e-6)


def test_sparse_group_paths_are_solved_together_too(monkeypatch):
    y, X, groups = problem(600, 4, noise=3)
    model = GroupLasso(1.0 * (y > 0), X, groups, family="binomial", **L1)
    alone = model.fit(n_lambdas=20)
    monkeypatch.setattr(batch_path, "FEWEST_ROWS", 0)
    res = model.fit(n_lambdas=20)
    assert res._fit.data.blended
    assert_same_fit(res, alone, 1e-6)


def test_terms_count_the_columns_kept():
    y, X, groups = problem(50, 4, size=5)
    res = GroupLasso(y, X, groups, **L1).fit(lambdas=0.3)
    kept = (res.params.to_numpy()[1:] != 0).reshape(-1, 5).sum(axis=1)
    assert res.terms.kept.tolist() == kept.tolist() and 0 < kept[kept > 0].min() < 5
    assert "kept" not in GroupLasso(y, X, groups).fit(lambdas=0.3).terms


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"l1": 0.5}, "Write standardize='column'"),
        (L1 | {"l1": 1.5}, r"l1 must be a number in \[0, 1\]"),
        (L1 | MCP, "mcp penalty has no l1. Leave l1 out"),
        (L1 | {"ridge": 1}, "ridge below 1"),
        ({"gamma": 3}, "write penalty='mcp' or penalty='scad'"),
        (MCP | {"gamma": 1}, "over 1 for mcp.*gamma=3"),
        (SCAD | {"gamma": 2}, "over 2 for scad.*gamma=4"),
        (MCP | {"gamma": np.inf}, "gamma must be a number"),
        (MCP | {"ridge": 1}, "ridge below 1"),
        (MCP | {"adaptive": True}, "Leave one out"),
        ({"penalty": "MCP"}, "Did you mean 'mcp'"),
        ({"penalty": "sparse_group_lasso"}, "Write l1="),
    ],
)
def test_senseless_combinations_say_what_to_write(options, message, d):
    with pytest.raises(InputError, match=message):
        glfit("y ~ g + z", d, **options)


def test_the_lasso_says_that_it_has_no_use_for_group_weights(d):
    with pytest.warns(GlfitWarning, match="only 0 and inf"):
        glfit("y ~ g + z", d, group_weights={"g": 2}, lambdas=0.1, **LASSO)


@pytest.mark.parametrize("penalty", ["mcp", "scad"])
@pytest.mark.parametrize("family", ["binomial", "multinomial", "ordinal", "cox"])
def test_a_concave_path_on_wide_data_ends_with_a_remedy(family, penalty):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((30, 40))
    latent = 2 * X[:, 0] + rng.logistic(size=30)
    y = np.digitize(latent, [0] if family == "binomial" else [-1, 1])
    y = np.column_stack([np.exp(-latent), np.ones(30)]) if family == "cox" else y
    res = GroupLasso(y, X, family=family, penalty=penalty).fit()
    assert res.converged and len(res.active) <= 3 and len(res.path) < 100
    assert "no finite fit. Use ridge=0.1" in " ".join(str(res.summary()).split())

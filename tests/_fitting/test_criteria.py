"""Criteria, cross-validation and the noise level."""

import numpy as np
import pytest
from helpers import close, problem
from scipy.special import comb, kl_div
from sklearn.model_selection import KFold, ShuffleSplit, TimeSeriesSplit

from glfit import GlfitError, GlfitWarning, GroupLasso, glfit
from glfit._data.rows import Table


def test_criteria_follow_their_definitions():
    y, X, groups = problem(80, 8)
    res = GroupLasso(y, X, groups).fit(n_lambdas=15)
    path, n = res.path, len(y)
    rss = ((y - res.params_path.to_numpy() @ np.column_stack([np.ones(n), X]).T) ** 2).sum(axis=1)
    scale = np.linalg.lstsq(np.column_stack([np.ones(n), X]), y, rcond=None)[1][0] / (n - 25)
    dof, minus_2llf = path.dof, n * np.log(2 * np.pi * rss / n) + n
    close(res.scale, scale)
    close(path.sure, rss - n * scale + 2 * scale * dof)
    close(path.cp, rss / scale - n + 2 * dof)
    close(path.aic, minus_2llf + 2 * dof)
    close(path.aicc, path.aic + 2 * dof * (dof + 1) / (n - dof - 1))
    close(path.bic, minus_2llf + np.log(n) * dof)
    close(path.gcv, n * rss / (n - dof) ** 2)
    close(res.criterion("ebic"), path.bic + 2 * np.log(comb(8, np.minimum(path.n_active, 4))))
    for name in ("sure", "bic", "ebic", "loo", "cv", "projection"):
        assert res.select(name).lam == path.lam[res.criterion(name).idxmin()]
    known = GroupLasso(y, X, groups).fit(lambdas=path.lam, sigma=2)
    close(known.path.aic, n * np.log(2 * np.pi * 4) + rss / 4 + 2 * dof)


def test_loo_is_exact_for_a_ridge_penalty():
    y, X, groups = problem(20, 3)
    w, options = np.linspace(0.5, 2, 20), {"ridge": 1, "standardize": "none"}
    errors = []
    for i, rest in enumerate(~np.eye(20, dtype=bool)):
        model = GroupLasso(y[rest], X[rest], groups, weights=w[rest], **options)
        errors.append(y[i] - model.fit(lambdas=0.3 * w.sum() / w[rest].sum()).predict(X[i])[0])
    res = GroupLasso(y, X, groups, weights=w, **options).fit(lambdas=0.3)
    close(res.criterion("loo"), np.mean(w * np.square(errors)))


@pytest.mark.parametrize(
    ("family", "shape"), [("gaussian", (60, 6)), ("gaussian", (40, 30)), ("poisson", (60, 6))]
)
@pytest.mark.sweep(3)
def test_loo_is_near_true_refits(family, shape):
    """One step misses only the rows whose removal changes the active set."""
    n, ratios = shape[0], []
    for seed in range(3):
        y, X, groups = problem(*shape, seed=seed)
        y = y if family == "gaussian" else np.random.default_rng(0).poisson(np.exp(y / 4))
        model, errors = GroupLasso(y, X, groups, family=family, standardize="none"), []
        for i, rest in enumerate(~np.eye(n, dtype=bool)):
            without = GroupLasso(y[rest], X[rest], groups, family=family, standardize="none")
            options = {"sigma": 1} if family == "gaussian" else {}
            mean = without.fit(lambdas=0.2 * n / (n - 1), **options).predict(X[i])[0]
            errors.append((y[i] - mean) ** 2 if family == "gaussian" else 2 * kl_div(y[i], mean))
        ratios.append(model.fit(lambdas=0.2).criterion("loo")[0] / np.mean(errors))
    assert np.median(ratios) == pytest.approx(1, abs=0.04 if X.shape[1] < n else 0.08)


@pytest.mark.parametrize(
    "cv", [KFold(4), TimeSeriesSplit(3), ShuffleSplit(8, random_state=0), "labels"], ids=str
)
@pytest.mark.parametrize(("family", "n"), [("gaussian", 120), ("gaussian", 40), ("poisson", 120)])
@pytest.mark.sweep(5)
def test_cv_equals_refits_on_the_folds(cv, family, n):
    y, X, groups = problem(n, 15)
    y = y if family == "gaussian" else np.random.default_rng(0).poisson(np.exp(y / 4))
    w, offset, lambdas = np.linspace(0.5, 2, n), np.linspace(-0.3, 0.3, n), [0.5, 0.1]
    if cv == "labels":
        cv = np.array(list("abc"))[np.arange(n) % 3]
        splits = [(cv != k, cv == k) for k in "abc"]
    else:
        splits = list(cv.split(X))
    losses = []
    for train, test in splits:
        model = GroupLasso(
            y[train], X[train], groups, family=family, weights=w[train], offset=offset[train]
        )
        mean = np.array(
            [model.fit(lambdas=lam).predict(X[test], offset=offset[test]) for lam in lambdas]
        )
        poisson = 2 * (y[test] * np.log(np.maximum(y[test], 1e-9) / np.abs(mean)) - y[test] + mean)
        losses.append(w[test] * ((y[test] - mean) ** 2 if family == "gaussian" else poisson))
    res = GroupLasso(y, X, groups, family=family, weights=w, offset=offset).fit(
        lambdas=lambdas, cv=cv, select="bic"
    )
    close(res.criterion("cv"), np.hstack(losses).mean(axis=1), 1e-6)


def test_one_standard_error_rule():
    y, X, groups = problem(100, 8)
    labels = np.arange(100) % 5
    res = GroupLasso(y, X, groups).fit(select="cv_1se", cv=labels, n_lambdas=30)
    lam, cv = res.path.lam, res.criterion("cv")
    folds = [
        GroupLasso(y[labels != k], X[labels != k], groups).fit(lambdas=lam[cv.idxmin()])
        for k in range(5)
    ]
    errors = [
        np.mean((y[labels == k] - f.predict(X[labels == k])) ** 2) for k, f in enumerate(folds)
    ]
    assert (
        res.lam
        == lam[cv <= cv.min() + np.std(errors, ddof=1) / np.sqrt(5)].max()
        > lam[cv.idxmin()]
    )


def test_tall_cv_takes_one_pass_and_is_cached(d, monkeypatch):
    res, passes, total = glfit("y ~ g + bs(x, df=5)", d), [], Table.total
    monkeypatch.setattr(Table, "total", lambda *args: passes.append(1) or total(*args))
    first = res.criterion("cv")
    close(res.select("cv_1se").criterion("cv"), first)
    assert len(passes) == 1


def test_folds_are_seeded_and_follow_dropped_rows(d):
    a, b, c = (glfit("y ~ g + x", d, random_state=seed).criterion("cv") for seed in (1, 1, 2))
    assert a.equals(b) and not a.equals(c)
    labels, holed = np.arange(len(d)) % 4, d.assign(x=d.x.mask(d.index < 7))
    close(
        glfit("y ~ g + x", holed, cv=labels).criterion("cv"),
        glfit("y ~ g + x", d[7:], cv=labels[7:]).criterion("cv"),
    )


def test_a_fold_may_lack_a_level_or_the_extremes(d):
    d.loc[0, ["g", "x"]] = "rare", 60.0
    formula, fold, squares = "y ~ g + bs(x, knots=[9], Boundary.knots=[0, 60])", d.index % 4, 0
    for k in range(4):
        fit = glfit(formula, d[fold != k], lambdas=0.01)
        squares += ((d.y - fit.predict(d, unseen="average"))[fold == k] ** 2).sum()
    close(glfit(formula, d, lambdas=0.01, cv=fold).criterion("cv"), squares / len(d), 1e-6)


def test_the_noise_level_of_wide_data():
    fits = [GroupLasso(*problem(80, 60, seed=seed, noise=2)).fit() for seed in range(8)]
    assert 0.7 < np.mean([fit.scale for fit in fits]) / 4 < 1.3
    assert "from the path" in str(fits[0].summary())
    assert GroupLasso(*problem(80, 60, seed=0, noise=2)).fit(lambdas=0.5).scale == fits[0].scale


def test_copied_columns_do_not_stop_least_squares_giving_the_noise():
    y, X, _ = problem(60, 3)
    close(GroupLasso(y, np.tile(X, 20)).fit().scale, GroupLasso(y, X).fit().scale)


def test_running_to_interpolation_warns():
    with pytest.warns(GlfitWarning, match="interpolating end"):
        res = GroupLasso(*problem(30, 40)).fit(sigma=1e-3)
    assert "interpolating end" in " ".join(res.summary().notes)


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        (lambda res: res.select("aicx"), "Did you mean"),
        (lambda res: res.at(-1), "negative"),
        (lambda res: res.at(np.nan), "finite"),
        (lambda res: res.model.fit(lambdas=[1, -0.5]), "-0.5"),
        (lambda res: res.model.fit(lambdas=[]), "empty"),
        (lambda res: res.model.fit(sigma=0), "sigma"),
        (lambda res: res.model.fit(cv=1), "cv"),
        (lambda res: res.model.fit(cv=[1, 2, 3]), "120 rows"),
        (lambda res: res.model.fit(cv=np.zeros(120)), "two different"),
        (lambda res: res.model.fit(n_lambdas=0), "n_lambdas"),
        (lambda res: res.model.fit(lambda_min_ratio=1), "lambda_min_ratio"),
        (lambda res: res.predict(which="linaer"), "'linear'"),
    ],
)
def test_requests_that_cannot_be_met(request_, message, d):
    with pytest.raises(GlfitError, match=message) as caught:
        request_(glfit("y ~ x", d, n_lambdas=3))
    assert isinstance(caught.value, ValueError)

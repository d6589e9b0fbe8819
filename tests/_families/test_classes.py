"""The multinomial and ordinal families."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import close, numerical_jacobian, problem, r_responses
from scipy import special
from statsmodels.miscmodels.ordinal_model import OrderedModel

from glfit import ConvergenceWarning, GlfitError, GroupLasso, glfit

D, R = r_responses()
MULTI, ORDERED = {"family": "multinomial"}, {"family": "ordinal"}


def classes(n, n_groups, count=3, seed=0):
    y, X, groups = problem(n, n_groups, 2, seed)
    return pd.qcut(y, count, labels=False), X, groups


def test_single_columns_are_glmnets():
    res = glfit("kind ~ x + z + v", D, weights="w", lambdas=R["lambdas"], **MULTI)
    for lam, theirs in zip(R["lambdas"], R["multinomial"], strict=True):
        close(res.at(lam).params, theirs, 1e-6)
    assert list(res.params.columns) == list("pqrs")


@pytest.mark.parametrize("shape", [(60, 4), (15, 20)])
def test_the_multinomial_fit_is_cvxpys(shape):
    y, X, groups = classes(*shape)
    res = GroupLasso(y, X, groups, standardize="none", **MULTI).fit(lambdas=0.03)
    a, B = cp.Variable((1, 3)), cp.Variable((X.shape[1], 3))
    eta = X @ B + np.ones((len(y), 1)) @ a
    loss = cp.sum(cp.log_sum_exp(eta, axis=1)) - cp.sum(cp.multiply(np.eye(3)[y], eta))
    norms = sum(cp.norm(B[groups == g], "fro") for g in set(groups))
    cp.Problem(cp.Minimize(loss / len(y) + 0.03 * np.sqrt(2) * norms)).solve()
    close(res.fittedvalues, special.softmax(eta.value, axis=1), 3e-4)
    close(res.params.sum(axis=1), 0 * res.params[0], 1e-12)


def test_without_a_penalty_it_is_mnlogit():
    res = glfit("kind ~ g + x + z", D, lambdas=0, **MULTI)
    theirs = sm.MNLogit.from_formula(
        "k ~ g + x + z", D.assign(k=pd.factorize(D.kind, sort=True)[0])
    ).fit(disp=0)
    close(res.params.sub(res.params["p"], axis=0).iloc[:, 1:], theirs.params, 1e-6)
    close([res.llf, res.aic, res.bic, res.df_model], [theirs.llf, theirs.aic, theirs.bic, 12])
    refit = res.refit()
    close(refit.bse, theirs.bse, 1e-6)
    close(refit.predict(D[:5]), res.predict(D[:5]))
    covariance, contrast = res.inference().cov_params().loc["x", "x"], np.array([-1, 1, 0, 0])
    close(np.sqrt(contrast @ covariance @ contrast), theirs.bse.loc["x", 0], 1e-6)


def test_the_order_of_the_classes_changes_nothing():
    one = glfit("kind ~ g + s(x) + z", D, n_lambdas=15, **MULTI)
    other = D.assign(kind=pd.Categorical(D.kind, list("rpsq")))
    two = glfit("kind ~ g + s(x) + z", other, n_lambdas=15, **MULTI)
    close(one.path[["lam", "dof", "aic"]], two.path[["lam", "dof", "aic"]], 1e-6)
    close(one.fittedvalues, two.fittedvalues[list("pqrs")], 1e-6)
    close(one.inference().terms.pvalue, two.inference().terms.pvalue, 1e-5)
    assert (one.predict(D, "class") == one.fittedvalues.idxmax(axis=1)).all()


@pytest.mark.parametrize("adaptive", [False, True])
@pytest.mark.parametrize("shape", [(12, 2), (9, 15)])
@pytest.mark.sweep(3)
def test_the_dof_are_the_divergence_of_the_probabilities(shape, adaptive):
    """Each row is there once for each class, so its weights are a response that can be nudged."""
    y, X, groups = classes(*shape)
    n, shares = len(y), 0.91 * np.eye(3)[y] + 0.03

    def fit(shares, **options):
        model = GroupLasso(
            np.tile([0, 1, 2], n),
            X.repeat(3, axis=0),
            groups,
            weights=shares.ravel(),
            adaptive=adaptive,
            **MULTI,
        )
        return model.fit(**options)

    lam, total = fit(shares, n_lambdas=1).lam / 8, 0.0
    for i, direction in ((i, d) for i in range(n) for d in ([1, -1, 0], [1, 1, -2])):
        step = np.outer(np.arange(n) == i, direction / np.linalg.norm(direction))
        up, down = (
            fit(shares + h * step, lambdas=lam).fittedvalues.iloc[3 * i] for h in (1e-5, -1e-5)
        )
        total += (up - down) @ step[i] / 2e-5
    res = fit(shares, lambdas=lam)
    close([res.dof, res.leverage.sum()], [total, total], 2e-5)


def test_without_a_penalty_it_is_the_ordered_model():
    res = glfit("grade ~ g + x + z + offset(o)", D, weights="w", lambdas=0, **ORDERED)
    close(res.params, R["polr"]["coef"], 1e-5)
    close(res.thresholds, R["polr"]["thresholds"], 1e-5)
    close([res.deviance, res.dof], [R["polr"]["deviance"], 7])
    res = glfit("grade ~ x + z", D, lambdas=0, **ORDERED)
    theirs = OrderedModel(D.grade, D[["x", "z"]], distr="logit").fit(method="newton", disp=0)
    close(res.fittedvalues, theirs.predict(), 1e-5)
    close(res.inference().bse, theirs.bse[:2], 1e-4)
    close(res.refit().bse, theirs.bse, 1e-4)
    close(res.refit().predict(D[:4]), res.predict(D[:4]))
    below = special.expit(res.thresholds.to_numpy() - res.predict(D, "linear").to_numpy()[:, None])
    close(res.fittedvalues.cumsum(axis=1).iloc[:, :-1], below)


@pytest.mark.parametrize("shape", [(80, 4), (14, 40)])
def test_an_ordinal_fit_is_optimal_and_has_the_dof_of_its_hessian(shape):
    y, X, groups = classes(*shape, count=4)
    res, n = GroupLasso(y, X, groups, standardize="none", **ORDERED).fit(lambdas=0.02), len(y)
    at = np.append(res.thresholds, res.params)

    def gradient(at):
        cuts, eta = np.array([-np.inf, *at[:3], np.inf]), X @ at[3:]
        a, b = special.expit(cuts[y + 1] - eta), special.expit(cuts[y] - eta)
        up, down = a * (1 - a) / (a - b), b * (1 - b) / (a - b)
        return (
            -np.append(
                (np.bincount(y + 1, up, 5) - np.bincount(y, down, 5))[1:4], X.T @ (down - up)
            )
            / n
        )

    def pull(at):
        B = at[3:].reshape(-1, 2)
        return np.append(
            np.zeros(3),
            0.02 * 2**0.5 * B / np.linalg.norm(B + 1e-300, axis=1, keepdims=True).clip(1e-30),
        )

    on = at != 0
    close((gradient(at) + pull(at))[on], np.zeros(on.sum()), 1e-9)
    assert np.linalg.norm(gradient(at)[3:].reshape(-1, 2), axis=1).max() < 0.02 * 2**0.5 + 1e-9
    G, bend = (numerical_jacobian(f, at, 1e-6)[np.ix_(on, on)] for f in (gradient, pull))
    close([res.dof, res.leverage.sum()], [np.trace(np.linalg.solve(G + bend, G))] * 2, 1e-5)


@pytest.mark.parametrize("family", ["multinomial", "ordinal"])
def test_two_classes_are_the_binomial(family):
    d = D.assign(yes=D.grade > 1)
    plain = glfit("yes ~ g + x + z", d, family="binomial", lambdas=0.02)
    res = glfit(
        "yes ~ g + x + z", d, family=family, lambdas=0.02 * (2**0.5 if family != "ordinal" else 1)
    )
    close(res.fittedvalues[True], plain.fittedvalues)
    close(
        [res.dof, res.llf, *res.criterion("loo")], [plain.dof, plain.llf, *plain.criterion("loo")]
    )
    close(res.inference().terms.pvalue, plain.inference().terms.pvalue, 1e-6)
    close(*(own.inference(cov_type="HC3").terms.pvalue for own in (res, plain)), 1e-6)
    ours, theirs = (own.get_prediction(d[:5]).summary_frame() for own in (res, plain))
    close(ours.xs(True, axis=1, level=1), theirs, 1e-6)
    assert (res.predict(d, "class") == plain.predict(d, "class")).all()


@pytest.mark.parametrize("formula, family", [("kind", "multinomial"), ("grade", "ordinal")])
@pytest.mark.sweep(2)
def test_held_rows_and_passes_agree_and_loo_is_near_the_refits(formula, family, monkeypatch):
    d, options = D[:50].assign(rare=np.arange(50) == 3), {"family": family, "lambdas": 0.02}
    formula += " ~ g + x + v + rare"
    res = glfit(formula, d, cv=np.arange(50), **options)
    close(res.criterion("loo"), res.criterion("cv"), 0.03)
    monkeypatch.setattr("glfit._losses.WHOLE_UP_TO", 0)
    held = glfit(formula, d, **options)
    close([held.dof, *np.ravel(held.params)], [res.dof, *np.ravel(res.params)])


@pytest.mark.parametrize("family", ["multinomial", "ordinal"])
def test_separation_warns_and_leaves_finite_coefficients(family):
    d = D.assign(y=np.digitize(D.x, [-0.5, 0.5]))
    with pytest.warns(ConvergenceWarning, match="separation"):
        res = glfit("y ~ x + g", d, family=family, n_lambdas=30)
    assert np.isfinite(res.params).all(axis=None) and (res.predict(d, "class") == d.y).mean() > 0.98
    with pytest.warns(ConvergenceWarning, match="separation"):
        res = glfit("y ~ free(I(x > 0.5)) + g + z", d, family=family, n_lambdas=10)
    assert res.path.gap.max() < 1e-8


def test_a_rare_class_is_noted_and_spread_over_the_folds():
    d = D.assign(kind=np.where(np.arange(len(D)) < 3, "rare", D.kind))
    res = glfit("kind ~ x + v", d, select="cv", n_lambdas=8, **MULTI)
    assert np.isfinite(res.criterion("cv")).all() and "'rare'" in res.summary().notes[0]
    alone = glfit("kind ~ x + v", d[2:], select="cv", n_lambdas=8, **MULTI)
    close(
        alone.criterion("cv"),
        glfit("kind ~ x + v", d[3:], n_lambdas=8, **MULTI).criterion("cv"),
        0.03,
    )
    with pytest.raises(GlfitError, match="single row of class True"):
        glfit("I(kind == 'rare') ~ x", d[2:], select="cv", n_lambdas=2, **MULTI)


@pytest.mark.parametrize(
    "formula, options, message",
    [
        ("I(0 * v) ~ x", MULTI, "one class only"),
        ("I(0 * v) ~ x", ORDERED, "one class only"),
        ("y1 ~ x", MULTI, "a class for nearly every row"),
        ("y1 ~ x", ORDERED, "a class for nearly every row"),
        ("kind ~ x", ORDERED, "has no order"),
        ("factor(kind) ~ x", ORDERED, "has no order"),
        ("kind ~ x + offset(o)", MULTI, "adds the same to every class"),
        ("cbind(count, grade) ~ x", MULTI, "one column of labels"),
        ("kind ~ x", {"family": "binomial"}, "multinomial"),
        ("kind ~ x", {}, "multinomial"),
    ],
)
def test_bad_responses_are_refused(formula, options, message):
    with pytest.raises(GlfitError, match=message):
        glfit(formula, D, **options)


def test_the_order_comes_from_the_categorical_or_the_formula():
    names = np.array(["low", "fair", "good", "best"])
    d, plain = D.assign(word=names[D.grade]), glfit("grade ~ x", D, lambdas=0.01, **ORDERED)
    d["ranked"] = pd.Categorical(d.word, [*names, "unused"], ordered=True)
    for left in ("ranked", "ordered(word, levels=c('low', 'fair', 'good', 'best'))"):
        res = glfit(f"{left} ~ x - 1", d, lambdas=0.01, **ORDERED)
        close(res.fittedvalues[names], plain.fittedvalues)
    assert res.thresholds.index[0] == "low|fair"
    close(GroupLasso(d.ranked, d[["x"]], **ORDERED).fit(lambdas=0.01).params, plain.params)


def test_near_separation_the_default_does_not_follow_aic_to_the_end():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((700, 24))
    y = (X[:, :4] + rng.gumbel(size=(700, 4))).argmax(axis=1)
    with pytest.warns(ConvergenceWarning, match="separation"):
        res = GroupLasso(y[:70], X[:70], **MULTI).fit(n_lambdas=15)

    def error(own):
        return -np.log(own.predict(X[70:]).to_numpy()[np.arange(630), y[70:]]).mean()

    assert error(res) < np.log(4) < error(res.select("aic")) / 2


@pytest.mark.parametrize("family", ["multinomial", "ordinal"])
def test_many_classes_are_summed_in_pieces_and_still_print_and_plot(family, monkeypatch):
    d = D.assign(y=pd.qcut(D.y1, 10, labels=False))
    res = glfit("y ~ x + g", d, family=family, lambdas=0.01)
    assert max(map(len, str(res.summary(coefficients=True)).splitlines())) < 80
    for ax in res.plot_terms().axes[:1] * (family == "multinomial"):
        assert np.ma.count(ax.collections[0].get_array()) >= 10
    monkeypatch.setattr("glfit._losses.passes.PIECE_CELLS", 0)
    monkeypatch.setattr("glfit._losses.passes.FEWEST_ROWS", 100)
    close(glfit("y ~ x + g", d, family=family, lambdas=0.01).params, res.params)


def test_leave_one_out_starts_at_even_chances_without_an_intercept(d):
    res = glfit("g ~ 0 + h + z", d, family="multinomial", select="loo")
    close(res.criterion("loo").iloc[0], 2 * np.log(d.g.nunique()))
    assert not res.at(res.path.lam.iloc[0]).leverage.any()


def test_a_refit_survives_a_row_that_is_certain(d):
    d = d.assign(z=d.z + 3 * (d.g == "c"))
    far = pd.concat([d, d[d.g == "c"][:1].assign(z=1e4)], ignore_index=True)
    one, other = (
        glfit("g ~ z", own, family="multinomial", lambdas=1e-6).refit() for own in (d, far)
    )
    close(one.params, other.params, 1e-4)
    close(one.llf, other.llf, 1e-6)

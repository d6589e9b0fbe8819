"""Monotone terms, against isotonic regression, NNLS, cvxpy and numerical derivatives."""

import io

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from helpers import close, numerical_jacobian
from scipy.optimize import nnls
from scipy.special import ndtri
from sklearn.isotonic import IsotonicRegression
from test_combinations import make_data

from glfit import InputError, glfit, load

D = make_data(0, 200).assign(rank=lambda d: pd.Categorical(d.stage, [1, 0, 2, 3], ordered=True))
pytestmark = pytest.mark.filterwarnings("ignore:.*is extended:glfit.GlfitWarning")


@pytest.mark.parametrize("term", ["steps(firm)", "C(firm)", "ordered(firm)", "s(firm, bs='rank')"])
def test_without_a_penalty_it_is_isotonic_regression(term):
    d = D.assign(y=D.y - D.firm / 15)
    expected = IsotonicRegression(increasing=False).fit(d.firm, d.y, d.w).predict(d.firm)
    res = glfit(f"y ~ decreasing({term})", d, weights="w", lambdas=0)
    close(res.fittedvalues, expected)
    close(res.dof, len(np.unique(expected.round(9))))
    close(glfit(f"y ~ decreasing({term})", d, weights="w").at(1e-9).fittedvalues, expected, 1e-5)


def test_numbers_give_non_negative_least_squares():
    res = glfit("y ~ increasing(x, v, idle) + decreasing(z, o) - 1", D, lambdas=0)
    signs = [1, 1, 1, -1, -1]
    close(res.params, signs * nnls(D[["x", "v", "idle", "z", "o"]] * signs, D.y)[0])
    assert res.converged and res.params["z"] == 0


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_it_equals_cvxpy(family):
    y = (D.y if family == "gaussian" else D.yes).to_numpy()
    res = glfit(
        "y ~ increasing(rank, x) + decreasing(z) + v", D.assign(y=y), family=family, lambdas=0.01
    )
    steps, numbers = np.tri(4)[D["rank"].cat.codes, 1:], D[["x", "z", "v"]].to_numpy()
    values = np.linalg.eigvalsh(np.cov(steps.T, ddof=0))
    a, b, c = cp.Variable(), cp.Variable(3, nonneg=True), cp.Variable(3)
    eta = a + steps @ b + numbers @ c
    loss = (
        cp.sum_squares(y - eta) / 2 if family == "gaussian" else cp.sum(cp.logistic(eta)) - y @ eta
    )
    penalty = np.sqrt(values.sum()) * cp.norm(b) + numbers.std(axis=0) @ cp.abs(c)
    cp.Problem(cp.Minimize(loss / len(y) + 0.01 * penalty), [c[0] >= 0, c[1] <= 0]).solve()
    close(res.predict(which="linear"), eta.value, 2e-4)


@pytest.mark.parametrize("options", [{}, {"adaptive": True}, {"ridge": 0.3}, {"adaptive": "reml"}])
@pytest.mark.sweep(2)
def test_the_dof_are_the_divergence(options):
    d = make_data(1, 45)

    def fit(y):
        lam = 1 if options.get("adaptive") == "reml" else 0.03
        formula = "y ~ increasing(s(z, k=7), C(stage)) + decreasing(idle) + x"
        return glfit(formula, d.assign(y=y), lambdas=lam, **options)

    divergence = np.trace(numerical_jacobian(lambda y: fit(y).fittedvalues, d.y.to_numpy()))
    res = fit(d.y)
    close([res.dof, res.leverage.sum()], divergence, 1e-4)


@pytest.mark.parametrize("term", ["s(z)", "s(z, bs='rank')", "steps(z, k=10)", "s(z, k=3)"])
@pytest.mark.parametrize(
    "left, family",
    [("y", "gaussian"), ("yes", "binomial"), ("grade", "ordinal"), ("Surv(time, event)", "cox")],
)
@pytest.mark.sweep(3)
def test_it_holds_at_every_x_and_lambda(term, left, family):
    d = D.assign(z=D.z + np.sin(3 * D.z))
    res = glfit(f"{left} ~ x + increasing({term})", d, family=family, n_lambdas=12)
    res.save(file := io.BytesIO())
    res, grid = (
        load(io.BytesIO(file.getvalue())),
        {"z": np.linspace(-20, 20, 4001), "x": np.zeros(4001)},
    )
    curves = np.array([res.at(lam).predict(grid, "linear") for lam in res.path.lam])
    assert res.converged and np.diff(curves).min() > -1e-11 and np.ptp(curves[-1]) > 0.3


def test_tests_and_sigma_are_those_without_the_constraint():
    free, bound = (
        glfit(f"y ~ x + {terms}", D) for terms in ("s(z) + rank", "decreasing(s(z), rank)")
    )
    close(bound.scale, free.scale)
    close(bound.inference().terms, free.inference().terms)
    close(bound.effects()[["full", "lower"]], free.effects()[["full", "lower"]])
    assert "turn back" in bound.plot_terms(["z"]).get_supxlabel().replace("\n", " ")


def test_the_summary_says_when_the_data_contradict_it():
    d = make_data(2, 1500)
    for term, said in [
        ("increasing(s(z))", True),
        ("decreasing(x)", True),
        ("increasing(s(x))", False),
    ]:
        res = glfit(f"I(y + z^2 / 2) ~ g + {term}", d)
        assert any("contradict" in note for note in res.summary().notes) == said
    res = glfit("y ~ decreasing(x)", d)
    assert res.active == [] and res.converged and res.dof == pytest.approx(1)


@pytest.mark.parametrize(
    "formula, options",
    [
        ("I(y + 8 * np.tanh(4 * z)) ~ increasing(s(z)) + x", {"lambdas": 0.3}),
        ("I(y + 5 * is.na(rank)) ~ increasing(rank) + x", {"missing": "keep", "n_lambdas": 9}),
        ("I(x + 0 * y + 5 * is.na(rank)) ~ increasing(rank) + x", {"missing": "keep"}),
    ],
)
def test_shrinkage_does_not_pass_for_a_turn(formula, options):
    noise = np.random.default_rng(1).standard_normal(len(D))
    res = glfit(formula, D.assign(y=noise, rank=D["rank"].mask(D.index < 50)), **options)
    assert res.active and not any("contradict" in note for note in res.summary().notes)


@pytest.mark.parametrize("options", [{}, {"family": "quantile", "quantile": 0.9}])
def test_unequal_spreads_do_not_pass_for_a_turn(options):
    x, level, said = np.linspace(0, 1, 400), options.get("quantile", 0.5), 0
    for noise in np.random.default_rng(0).normal(-ndtri(level), 1, (8, 400)):
        d = {"x": x, "y": noise * (0.1 + 5 * x**8)}
        res = glfit("y ~ increasing(s(x))", d, lambdas=10, **options)
        said += any("contradict" in note for note in res.summary().notes)
    assert not said


def test_a_bend_does_not_cost_the_other_terms_their_shrinkage():
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"x": rng.random(1000), "g": rng.choice(list("abcdefghijklmnopqrst"), 1000)})
    d["y"] = (mean := 2 * np.minimum(3 * d.x, 1)) + rng.standard_normal(1000)
    fits = [glfit(f"y ~ {term} + g", d, n_lambdas=25) for term in ("increasing(s(x))", "s(x)")]
    bound, free = (((fit.fittedvalues - mean) ** 2).mean() for fit in fits)
    assert bound < free


@pytest.mark.parametrize("dot, other", [(".", "z"), ("s(.)", "s(z)")])
@pytest.mark.parametrize("term", ["x", "s(x)"])
def test_the_dot_leaves_its_variable_out(dot, other, term):
    res = glfit(f"y ~ {dot} + increasing({term})", D[["y", "x", "z"]], lambdas=0.1)
    assert set(res.terms.index) == {term, other}


def test_it_takes_no_part_in_pairs():
    d = make_data(3, 600)[["x", "z", "v", "g", "y"]].assign(y=lambda d: d.y + d.x * d.v + d.z * d.v)
    res = glfit("y ~ pairs(.) + increasing(s(x))", d)
    assert "z:v" in res.pairs.term.tolist() and "x" not in res.pairs[["first", "second"]].to_numpy()
    assert res.terms["shape"]["s(x)"] == "increasing"


def test_a_missing_level_may_lie_anywhere():
    d = D.assign(rank=D["rank"].mask(D.index < 50), y=D.y - 5 * (D.index < 50))
    res = glfit("y ~ increasing(rank)", d, missing="keep", lambdas=0)
    close(res.fittedvalues[0], d.y[:50].mean())


@pytest.mark.parametrize(
    "formula, options, cause",
    [
        ("y ~ increasing(g)", {}, "have no order"),
        ("y ~ increasing(x) * g", {}, "also in x:g"),
        ("y ~ increasing(x):g", {}, "also in x:g"),
        ("y ~ increasing(s(x)) + I(x^2)", {}, "also in I"),
        ("y ~ increasing(s(x, by=g))", {}, "no one direction"),
        ("y ~ group(increasing(x) + z)", {}, "also in group"),
        ("y ~ increasing(ns(x, df=3))", {}, "Write s"),
        ("y ~ increasing(re(site))", {}, "not a number"),
        ("y ~ increasing(x) + decreasing(x)", {}, "both"),
        ("y ~ free(increasing(x))", {}, "both free"),
        ("grade ~ increasing(x)", {"family": "multinomial"}, "one predictor"),
    ],
)
def test_refusals(formula, options, cause):
    with pytest.raises(InputError, match=cause):
        glfit(formula, D, **options)


def test_a_function_of_that_name_keeps_its_meaning():
    res = glfit("y ~ increasing(x)", D, context={"increasing": lambda x: -x})
    assert res.params["increasing(x)"] < 0


def test_an_exact_fit_without_a_penalty_has_converged(d):
    res = glfit("I(2 * z + x) ~ increasing(x) + z", d, lambdas=0)
    assert res.converged and res.params["x"] == pytest.approx(1)

"""Many rows outside the Gaussian family: λ solved together, blended dof, and large factors."""

import threading
import warnings
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import close
from scipy import special

from glfit import ConvergenceWarning, GroupLasso, glfit
from glfit._data import lazy, packed, rows, sums
from glfit._data.shared import share_passes
from glfit._design import design, large_terms
from glfit._fitting import batch_path
from glfit._linalg import blend
from glfit._runtime import progress
from glfit._solvers import batch

LINKS, FAMILIES = sm.families.links, sm.families
TERMS = "a + b + c + s(x, k=6) + z"


def draw(n=3000, sites=220, seed=0):
    rng = np.random.default_rng(seed)
    d, eta = pd.DataFrame({"x": rng.uniform(size=n), "z": rng.normal(size=n)}), 0
    for name, count in {"a": 3, "b": 9, "c": 14, "site": sites, "ward": 70}.items():
        share = 1 / np.arange(3, count + 3)
        codes = rng.choice(count, n, p=share / share.sum())
        d[name] = [f"l{code:03d}" for code in codes]
        eta = eta + 0.4 * rng.normal(size=count)[codes] * (name != "c")
    d["w"], d["o"] = rng.uniform(0.5, 2, n), rng.normal(0, 0.3, n)
    eta = eta + np.sin(5 * d.x) / 2 + d.o
    d["count"], d["yes"] = rng.poisson(np.exp(eta)), rng.uniform(size=n) < special.expit(eta)
    d["cost"], d["won"] = rng.gamma(3, np.exp(eta) / 3), rng.binomial(5, special.expit(eta))
    return d


@pytest.fixture(autouse=True)
def small_data_count_as_tall(monkeypatch):
    monkeypatch.setattr(batch_path, "FEWEST_ROWS", 0)
    monkeypatch.setattr(batch_path, "ROWS_PER_COLUMN", 0)
    monkeypatch.setattr(batch_path, "ROWS_PER_LEVEL", 0)
    monkeypatch.setattr(design, "PACKED_FROM", 0)
    monkeypatch.setattr("glfit._losses.gram.SINGLE_ENTRIES", 0)
    monkeypatch.setattr(rows, "CHUNK_CELLS", 2**15)
    monkeypatch.setattr(rows, "GRAM_ROWS", 500)
    monkeypatch.setattr(packed, "CHUNK_CELLS", 2**14)
    monkeypatch.setattr("glfit._losses.tall.SKETCH_ROWS", 1000)


def plainly(monkeypatch, job):
    """The job with one λ at a time, indicators as columns, and every factor as a dense block."""
    with monkeypatch.context() as patch:
        patch.setattr(batch_path, "FEWEST_ROWS", np.inf)
        patch.setattr(batch_path, "LEAST_WORK", np.inf)
        patch.setattr(design, "PACKED_FROM", np.inf)
        patch.setattr(large_terms, "FEWEST_LEVELS", np.inf)
        return job()


def same_dof(fast, slow):
    errors = np.abs(fast.path.dof - slow.path.dof) / np.maximum(slow.path.dof, 1)
    return errors.max() < batch_path.DOF_ERROR


def agree(fast, slow):
    close(fast.path.lam, slow.path.lam, 1e-8)
    close(fast.path.deviance, slow.path.deviance, 1e-7)
    assert same_dof(fast, slow)
    assert fast.converged and abs(fast.dof - slow.dof) < 1e-5
    close(fast.fittedvalues, slow.fittedvalues, 1e-6)
    close(fast.terms[["dof", "effect"]], slow.terms[["dof", "effect"]], 1e-5)


CASES = {
    "poisson": (f"count ~ {TERMS}", {"family": "poisson", "weights": "w", "offset": "o"}),
    "logit": (f"yes ~ {TERMS} + a:b", {"family": "binomial"}),
    "trials": (f"cbind(won, 5 - won) ~ {TERMS}", {"family": "binomial", "ridge": 0.3}),
    "probit": ("yes ~ free(b) + a + c + x", {"family": FAMILIES.Binomial(LINKS.Probit())}),
    "cloglog": (f"yes ~ 0 + {TERMS}", {"family": FAMILIES.Binomial(LINKS.CLogLog())}),
    "gamma": (f"cost ~ {TERMS}", {"family": "gamma", "adaptive": True}),
    "inverse": ("cost ~ a + b + z", {"family": FAMILIES.Gamma(LINKS.InversePower())}),
    "tweedie": (f"count ~ {TERMS}", {"family": FAMILIES.Tweedie(var_power=1.5), "ridge": 1}),
    "columns": ("count ~ b + ward:z", {"family": "poisson", "standardize": "column"}),
    "margin": ("count ~ site * I(x > 0.5)", {"family": "poisson"}),
    "large": ("count ~ site + ward + b + z", {"family": "poisson", "weights": "w", "offset": "o"}),
    "large_first": ("count ~ 0 + site + z", {"family": "poisson", "ridge": 0.5}),
    "large_free": ("cost ~ free(site) + b + z + c", {"family": "gamma"}),
    "large_adaptive": ("count ~ b + site + z", {"family": "poisson", "adaptive": True}),
    "large_other_link": ("count ~ b + site + x", {"family": FAMILIES.NegativeBinomial(alpha=0.2)}),
    "large_in_product": ("cost ~ site + ward:z", {"family": "gamma", "adaptive": True}),
}


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
@pytest.mark.parametrize("name", CASES)
@pytest.mark.sweep(3)
def test_it_agrees_with_one_lambda_at_a_time(name, monkeypatch):
    (formula, options), d = CASES[name], draw()
    options = options | {"n_lambdas": 25, "lambda_min_ratio": 0.01}
    fast = glfit(formula, d, **options)
    slow = plainly(monkeypatch, lambda: glfit(formula, d, **options))
    assert (len(fast._fit.data.blended) > 20 or name == "margin") and not slow._fit.data.blended
    assert (fast._fit.data.problem.eliminated > 200) == name.startswith("large")
    agree(fast, slow)
    close(fast.leverage, slow.leverage, 1e-5)
    assert abs(fast.leverage.sum() - fast.dof) < 1e-7
    lam = fast.path.lam[9]
    assert abs(fast.at(lam).leverage.sum() - fast.at(lam).dof) < 1e-7


OTHERS = {
    "multinomial": ("pmin(count, 2) ~ a + b + z", {"family": "multinomial", "weights": "w"}),
    "ordinal": ("pmin(count, 3) ~ a + b + z", {"family": "ordinal", "offset": "o", "weights": "w"}),
    "cox": ("Surv(round(cost, 1) + 1, yes) ~ b + x + z + strata(a)", {"weights": "w"}),
    "huber": ("cost ~ a + b + z", {"family": "huber"}),
    "quantile": ("cost ~ a + b + z", {"family": "quantile", "quantile": 0.8}),
    "monotone": ("yes ~ b + decreasing(s(x, k=5)) + z", {"family": "binomial"}),
}


@pytest.mark.parametrize("name", OTHERS)
def test_other_losses_agree_with_one_lambda_at_a_time(name, monkeypatch):
    (formula, options), d, sizes = OTHERS[name], draw(1200), []
    solve = batch.BatchSolver.solve

    def counted(*arguments):
        sizes.append(np.count_nonzero(found := solve(*arguments)))
        return found

    monkeypatch.setattr(batch.BatchSolver, "solve", counted)
    options = options | {"n_lambdas": 15, "lambda_min_ratio": 0.01, "select": "aic"}
    agree(glfit(formula, d, **options), plainly(monkeypatch, lambda: glfit(formula, d, **options)))
    assert sizes[-1] == 14


@pytest.mark.parametrize("family", ["multinomial", "ordinal"])
def test_classes_take_few_passes_on_dask(family, monkeypatch):
    d, passes, sum_over = draw(800), [], lazy.sum_over
    monkeypatch.setattr(lazy, "sum_over", lambda *args: passes.append(1) or sum_over(*args))
    options = {"family": family, "lambda_min_ratio": 1e-3, "select": "aic"}
    res = glfit("pmin(count, 2) ~ a + x", dd.from_pandas(d, 1), **options)
    assert res.converged and len(passes) <= 25


@pytest.mark.parametrize("width", [12, 120])  # the second has its products in single precision
def test_every_lambda_is_optimal_and_has_the_dof_of_the_formula(width):
    rng, n, k = np.random.default_rng(1), 4000, 4
    X, groups = rng.normal(size=(n, width)) + rng.normal(size=(n, 1)), np.arange(width) // k
    y = 1.0 * (rng.uniform(size=n) < special.expit(X[:, :8] @ rng.normal(size=8) / 2))
    res = GroupLasso(y, X, groups, family="binomial", standardize="none", intercept=False).fit()
    assert len(res._fit.data.blended) > 90
    for lam, dof, coef in zip(res.path.lam, res.path.dof, res.params_path.to_numpy(), strict=True):
        mean, beta, tau = special.expit(X @ coef), coef.reshape(-1, k), lam * np.sqrt(k)
        scores, norms = (X.T @ (y - mean) / n).reshape(-1, k), np.linalg.norm(beta, axis=1)
        on = norms > 0
        u = beta[on] / norms[on, None]
        assert np.abs(scores[on] - tau * u).max(initial=0) < 1e-7 * tau
        assert (np.linalg.norm(scores[~on], axis=1) < tau * (1 + 1e-7)).all()
        H = (G := (X[:, on[groups]].T * mean * (1 - mean)) @ X[:, on[groups]] / n).copy()
        for b, (own, norm) in enumerate(zip(u, norms[on], strict=True)):
            H[k * b : k * b + k, k * b : k * b + k] += tau / norm * (np.eye(k) - np.outer(own, own))
        assert abs(np.trace(np.linalg.solve(H, G)) - dof) < batch_path.DOF_ERROR * max(dof, 1)


def test_a_large_factor_without_a_penalty_is_the_glm():
    d = draw()
    res = glfit("cost ~ site + b + z", d, family="gamma", n_lambdas=3).at(0)
    glm = sm.GLM.from_formula("cost ~ site + b + z", d, family=FAMILIES.Gamma(LINKS.Log()))
    glm = glm.fit(tol=1e-13)
    close(res.params[glm.params.index], glm.params, 1e-5)
    assert res.dof == pytest.approx(len(glm.params)) and res.scale == pytest.approx(glm.scale)
    assert res._fit.data.problem.eliminated


@pytest.mark.parametrize(
    "limit", [(batch, "MOST_ROUNDS", 3), (blend, "MOST_ANCHORS", 4)], ids=["rounds", "anchors"]
)
def test_it_falls_back_where_the_shortcut_fails(limit, monkeypatch):
    def job():
        return glfit(f"count ~ {TERMS}", draw(), family="poisson", n_lambdas=20)

    slow = plainly(monkeypatch, job)
    monkeypatch.setattr(*limit)
    fast = job()
    assert len(fast._fit.data.blended) < len(fast.path) - 3
    agree(fast, slow)


@pytest.mark.parametrize("terms", ["x + b + z", "free(rare) + b + z"])
def test_separation_is_reported_as_before(terms, monkeypatch):
    d = draw(1500)
    d["yes"] = d.x > 0.5 if terms[0] == "x" else d.yes & (d.x < 0.9)
    d["rare"] = d.x > 0.9

    def job():
        with pytest.warns(ConvergenceWarning, match="separation"):
            return glfit(f"yes ~ {terms}", d, family="binomial", n_lambdas=15)

    fast, slow = job(), plainly(monkeypatch, job)
    close(fast.path.deviance, slow.path.deviance, 1e-6)
    assert same_dof(fast, slow)


def test_a_penalty_that_is_not_convex_goes_one_lambda_at_a_time(monkeypatch):
    def job():
        options = {"n_lambdas": 12, "lambda_min_ratio": 0.05, "penalty": "mcp"}
        return glfit("count ~ site + b + z", draw(), family="poisson", **options)

    fast = job()
    assert not fast._fit.data.blended and fast._fit.data.problem.eliminated
    agree(fast, plainly(monkeypatch, job))


@pytest.mark.parametrize("terms", [TERMS, "site + b + z"])
@pytest.mark.sweep(2)
def test_cv_and_loo_agree_with_the_plain_way(terms, monkeypatch):
    def job():
        options = {"family": "poisson", "offset": "o", "n_lambdas": 14, "cv": 3, "select": "cv"}
        res = glfit(f"count ~ {terms}", draw(2000), **options)
        return res.criterion("cv"), res.criterion("loo")

    for fast, slow in zip(job(), plainly(monkeypatch, job), strict=True):
        close(fast, slow, 1e-6)


def test_dask_takes_few_passes_and_folds_share_theirs(monkeypatch):
    d, passes, sum_over = draw(), [], lazy.sum_over
    monkeypatch.setattr(lazy, "sum_over", lambda *args: passes.append(1) or sum_over(*args))
    options = {"family": "binomial", "lambda_min_ratio": 1e-3}
    res = glfit("yes ~ a + b + c + x", dd.from_pandas(d, 2), **options)
    assert len(passes) <= 25
    slow = plainly(monkeypatch, lambda: glfit("yes ~ a + b + c + x", d, **options))
    assert same_dof(res, slow)
    close(res.params, slow.params, 1e-6)
    passes.clear()
    assert np.isfinite(res.criterion("cv")).all() and len(passes) <= 25


def test_packed_rows_multiply_as_the_matrix_does():
    whole = glfit("count ~ site + z + ward + b + a:c", draw(), family="poisson", lambdas=[0.1])
    whole, rng = whole._fit.data.problem.design, np.random.default_rng(0)
    X = whole.rows.local().chunk(slice(None)).X
    same, plain = whole.passes.packing.pack(*X), X.joined().toarray()
    coefs, values = rng.normal(size=(plain.shape[1], 2)), rng.uniform(size=len(plain))
    close(same.times(coefs), plain @ coefs, 1e-12)
    close(same.scores(values), values @ plain, 1e-12)
    gram = sums.assemble(sums.cross_products(same, values))
    close(gram.toarray(), (plain.T * values) @ plain, 1e-12)


def test_a_job_that_fails_ends_those_that_share_its_passes():
    table = glfit("count ~ z", draw(50), family="poisson", n_lambdas=2)._fit.data.rows
    before = set(threading.enumerate())

    def count(times, source):
        return sum(source.total(lambda chunk: len(chunk.y)) for _ in range(times))

    assert share_passes(table, [lambda s: count(1, s), lambda s: count(3, s)]) == [50, 150]
    with pytest.raises(ZeroDivisionError):
        share_passes(table, [lambda s: count(9, s), lambda s: count(1, s) / 0])
    for thread in set(threading.enumerate()) - before:
        thread.join(5)
        assert not thread.is_alive()


def test_one_bar_covers_a_grid_that_grows(monkeypatch):
    shown = []

    class Recorded(progress._bar_class()):
        def update(self, n):
            shown.append((id(self), self.n + n))
            super().update(n)

    monkeypatch.setattr(progress, "_bar_class", lambda: Recorded)
    d = draw().assign(y=lambda d: 1e4 * d.z + d.cost)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        res = glfit("y ~ z + b + c", d, progress=True, select="cv")
    bars, places = zip(*shown, strict=True)
    assert len(res.path) > 100 and len(set(bars)) == 1
    assert np.diff(places).min() > -1e-12 and 0.9 < places[-1] <= 1


def test_no_code_that_a_fold_runs_caches_under_a_lock():
    """It would wait for ever, in Python 3.11."""
    package = Path(design.__file__).parent.parent
    for layer in ("_families", "_design", "_losses", "_solvers", "_fitting"):
        for file in (package / layer).glob("*.py"):
            assert "functools import cached_property" not in file.read_text("utf-8"), file


@pytest.mark.parametrize("terms", ["a + C(z > 0)", "a + b", "a + ward"])
@pytest.mark.parametrize("packing", [7, np.inf])
def test_repeated_rows_are_merged_and_change_nothing(monkeypatch, terms, packing):
    monkeypatch.setattr(design, "FEWEST_PACKED", packing)
    d = draw().assign(o=lambda d: d.o.round())

    def job():
        return glfit(f"yes ~ {terms}", d, family="binomial", weights="w", offset="o", n_lambdas=30)

    fast, slow = job(), plainly(monkeypatch, job)
    columns = [d.yes, d.o + 0.0, d.a, d.z > 0 if "z" in terms else d[terms.split()[-1]]]
    distinct = len(set(zip(*columns, strict=True)))
    assert (
        distinct <= fast._fit.data.problem.design.sample.merged.n < 1.6 * distinct
    )  # 0 and -0 differ
    agree(fast, slow)
    close([fast.llf, fast.nobs], [slow.llf, len(d)], 1e-8)

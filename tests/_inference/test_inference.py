"""Tests of terms and the full model, against statsmodels, simulation and their invariances."""

import io
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import close, frame, problem
from inference_cases import CASES, ours, statsmodels, words
from scipy import integrate, stats
from statsmodels.stats.multitest import multipletests

from glfit import GlfitError, GroupLasso, glfit, load
from glfit._inference.sphere import sphere_tail

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")


@pytest.mark.parametrize(
    ("k", "m", "offset", "observed"),
    [(2, 12, 0.1, 0.3), (4, 40, 0.2, 0.9), (10, 500, 0.05, 0.3), (40, 100, 0.3, 1.3)],
)
def test_tails_are_right_however_small(k, m, offset, observed):
    def density(square):
        cosine = (observed - square - offset**2) / (2 * np.sqrt(square) * offset)
        side = stats.beta.sf((cosine + 1) / 2, (k - 1) / 2, (k - 1) / 2)
        return stats.beta.pdf(square, k / 2, (m - k) / 2) * side

    squares = np.linspace((np.sqrt(observed) - offset) ** 2, 1, 100_001)
    expected, c = integrate.trapezoid(density(squares), squares), np.full(k, offset / np.sqrt(k))
    for a in (np.ones(k), 1 + 1e-6 * np.arange(k)):
        assert sphere_tail(a, c, np.ones(k, int), m, observed) / expected == pytest.approx(1, 0.02)


def test_tails_with_unequal_axes_match_a_simulation():
    rng = np.random.default_rng(0)
    a, c, z = rng.uniform(0.05, 1, 6), rng.normal(0, 0.1, 6), rng.standard_normal((400_000, 15))
    values = ((a * z[:, :6] / np.linalg.norm(z, axis=1)[:, None] + c) ** 2).sum(axis=1)
    for tail in (0.9, 0.3, 0.01):
        found = sphere_tail(a, c, np.ones(6, int), 15, np.quantile(values, 1 - tail))
        assert found == pytest.approx(tail, rel=0.04)


def test_with_nothing_else_to_fit_it_is_the_f_test(tall):
    ours = glfit("y ~ g", tall, weights="w").inference().terms.pvalue["g"]
    assert ours == pytest.approx(smf.wls("y ~ g", tall, weights=tall.w).fit().f_pvalue, rel=1e-6)


def test_the_exact_test_is_uniform_and_beats_the_f_test():
    idle, ours, theirs = [], [], []
    for seed in range(25):
        y, X, groups = problem(50, 9, seed=seed, noise=2.5)
        pvalues = GroupLasso(y, X, groups).fit(lambdas=9).inference().terms.pvalue.to_numpy()
        ols = sm.OLS(y, sm.add_constant(X)).fit()
        idle += pvalues[2:].tolist()
        ours += pvalues[:2].tolist()
        theirs += [ols.f_test(np.eye(28)[1:][groups == g]).pvalue for g in (0, 1)]
    assert stats.kstest(idle, "uniform").pvalue > 0.05
    assert np.mean(np.log(ours)) < np.mean(np.log(theirs)) - 0.3


@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("up", "binomial")])
def test_no_p_value_depends_on_the_penalty_or_the_coding(response, family, tall):
    def table(terms="g * h + s(x) + z", **options):
        found = glfit(f"{response} ~ {terms}", tall, family=family, **options).inference().terms
        return found.to_numpy(float)

    expected = table(lambdas=0.01)
    for other in (
        table(select="bic", adaptive=True, n_lambdas=5),
        table(ridge=0.5, standardize="none", lambdas=0.1),
        table("free(g) * h + free(s(x)) + z", group_weights={"z": 7}, lambdas=0),
        table("C(g, contr.sum) * relevel(h, 'v') + s(I(3 - x)) + I(1e6 + 9 * z)", lambdas=1),
    ):
        np.testing.assert_allclose(other, expected, 1e-4)
    np.testing.assert_allclose(
        table("z + s(x) + h * g", lambdas=1)[[3, 2, 1, 0, 4]], expected, 1e-4
    )
    close(expected[:, 2], multipletests(expected[:, 1], method="holm")[1])
    assert np.isnan(expected[:, 3]).tolist() == [True, True, False, True, True]


@pytest.mark.parametrize("name", CASES)
def test_the_full_model_is_statsmodels(name, tall):
    found = ours(name, "g * h + z", tall).inference()
    expected = statsmodels(name, "g * h + z", tall)
    order = found.params.index
    assert found.method == "full"
    close(found.params, expected.params[order], 1e-6)
    close(found.bse, expected.bse[order], 1e-6)
    close(found.conf_int(0.1), expected.conf_int(0.1).loc[order], 1e-6)
    close(found.cov_params(), expected.cov_params().loc[order, order], 1e-6)
    for term, rest in {"z": "g * h", "g:h": "g + h + z"}.items() if name != "gaussian" else ():
        drop, df = statsmodels(name, rest, tall).deviance - expected.deviance, found.terms.df[term]
        tail = stats.f.sf(drop / df / expected.scale, df, expected.df_resid)
        tail = stats.chi2.sf(drop, df) if expected.scale == 1 else tail
        assert found.terms.pvalue[term] == pytest.approx(tail, rel=1e-5)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC3"])
@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("calm", "poisson")])
def test_terms_that_cannot_be_tested(response, family, cov_type, tall):
    d = tall.assign(copy=2 * tall.z, wide=tall.g + tall.h, one=1.0)
    formula, options = f"{response} ~ z + copy + g + wide + one + x + k", {"family": family}
    found = glfit(formula, d, group_weights={"k": np.inf}, **options).inference(cov_type=cov_type)
    assert found.terms.pvalue.notna().tolist() == [False, False, False, True, False, True, False]
    assert found.terms.df.tolist() == [0, 0, 0, 3, 0, 1, 0]
    for note in (
        "z, copy, g. For each: it lies within",
        "one: it has no column",
        "k: its weight",
        "rest: wide",
    ):
        assert note in words(found)
    plain = glfit(f"{response} ~ z + wide + x", d, **options).inference(cov_type=cov_type)
    close([found.params["x"], found.bse["x"]], [plain.params["x"], plain.bse["x"]], 1e-6)
    assert found.params[["z", "copy", "one", "k"]].isna().all()
    assert found.bse[["z", "copy", "one", "k"]].isna().all()


@pytest.mark.parametrize(("response", "family"), [("up", "binomial"), ("calm", "poisson")])
def test_separation_leaves_the_other_terms_their_tests(response, family, tall):
    d = tall.assign(y=tall[response] * (tall.g != "c"))
    res = glfit("y ~ g + z", d, family=family, lambdas=0.01)
    found, rest = res.inference(), glfit("y ~ g + z", d[d.g != "c"], family=family).inference()
    assert np.isnan(found.terms.pvalue["g"]) and "No test of g: separation" in words(found)
    assert found.terms.pvalue["z"] == pytest.approx(rest.terms.pvalue["z"], rel=1e-4)
    assert np.isnan(found.bse["g[T.c]"])
    close(found.bse[rest.bse.index], rest.bse, 1e-4)
    complete = glfit("y ~ g + z", d.assign(y=d.z > 0), family="binomial", lambdas=0.01).inference()
    assert complete.terms.pvalue.isna().all()


def test_a_rare_level_without_events_leaves_its_factor_a_test(tall):
    d = tall.assign(site=np.where(tall.index < 4, 99, tall.k % 8), up=tall.up * (tall.index >= 4))
    found = ours("logit", "C(site) + z", d).inference()
    with warnings.catch_warnings(action="ignore"):
        gain = (
            statsmodels("logit", "z", d).deviance - statsmodels("logit", "C(site) + z", d).deviance
        )
    assert found.terms.pvalue["C(site)"] == pytest.approx(stats.chi2.sf(gain, 8), rel=1e-4)
    assert "coefficients of C(site) have no finite estimate" in words(found)


def test_a_separated_class_leaves_the_tests_between_the_others(tall):
    apart = tall.index < 200
    d = tall.assign(kind=np.where(apart, 2, tall.up), x=tall.x + 30 * apart, w=tall.w + 3 * apart)
    found = glfit("kind ~ x + w + z", d, family="multinomial", lambdas=1).inference().terms
    expected = glfit("up ~ x + w + z", d[~apart], family="binomial", lambdas=1).inference().terms
    close(found, expected, 1e-4)


@pytest.mark.parametrize("left", ["y", "cbind(y, w)"])
def test_a_level_of_one_row_leaves_curves_by_level_their_tests(left):
    d = frame(150)
    d.loc[0, "g"] = "alone"
    found, expected = (glfit(f"{left} ~ s(x, by=g)", own).inference().terms for own in (d, d[1:]))
    assert found.pvalue["g"] < 1e-6 and found.pvalue_nonlinear["s(x)"] < 0.05
    close(found.pvalue["s(x):g"], expected.pvalue["s(x):g"], 0.05)


def test_a_term_that_strata_absorb_changes_no_other():
    for seed in range(12):
        d = frame(120, seed).assign(event=1)
        found, expected = (
            glfit(f"Surv(w, event) ~ x + {g} strata(g)", d, lambdas=1).inference()
            for g in ("g +", "")
        )
        close([found.params.x, found.bse.x], [expected.params.x, expected.bse.x])
        close(found.terms.pvalue, [expected.terms.pvalue.x, np.nan])


@pytest.mark.parametrize("response", ["I(0 * y)", "I(2 * z + 1 + 0 * y)"])
def test_a_response_without_noise_has_no_tests(response, tall):
    found = glfit(f"{response} ~ z + g", tall, lambdas=0.1).inference()
    assert found.terms.pvalue.isna().all() and "no noise" in words(found)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC3"])
@pytest.mark.parametrize("intercept", [0, 1])
def test_a_large_factor_equals_its_dense_columns(intercept, cov_type, monkeypatch):
    d = frame(1500).assign(site=np.random.default_rng(1).integers(210, size=1500).astype(str))
    formula = f"y ~ {intercept} + C(site) + z + w"
    reduced = glfit(formula, d, lambdas=0.01)
    monkeypatch.setattr("glfit._design.design.reducible", lambda *_: None)
    dense = glfit(formula, d, lambdas=0.01)
    assert reduced._fit.data.problem.unfitted and not dense._fit.data.problem.unfitted
    a, b = (res.inference(cov_type=cov_type) for res in (reduced, dense))
    np.testing.assert_allclose(a.terms, b.terms, 1e-4)
    close(a.cov_params(), b.cov_params())
    close(a.conf_int(), b.conf_int())
    for how in ("mean", "reference"):
        close(*(res.effects(relative_to=how).iloc[:, 2:] for res in (reduced, dense)), 1e-6)
    new = d[:4].assign(site=["0", "7", "9", "new"])
    close(
        *(r.get_prediction(new, unseen="average").summary_frame() for r in (reduced, dense)), 1e-6
    )


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC3"])
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.sweep(3)
def test_smooths_are_tested_for_an_effect_and_for_a_bend(family, cov_type):
    found = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        d = pd.DataFrame(rng.random((600, 3)), columns=["none", "line", "wave"])
        y = 3 * d.line + 1.5 * np.sin(7 * d.wave) + rng.logistic(size=600) - 1.5
        d["y"] = y if family == "gaussian" else y > 0
        res = glfit("y ~ s(none) + s(line) + s(wave)", d, family=family, lambdas=1)
        found.append(res.inference(cov_type=cov_type).terms[["pvalue", "pvalue_nonlinear"]])
    found = np.array(found).reshape(12, 6)
    assert (found[:, [2, 4, 5]] < 0.01).all()
    assert stats.kstest(found[:, [0, 1, 3]].ravel(), "uniform").pvalue > 0.01


def test_many_smooths_on_few_rows_still_have_a_full_model():
    rng = np.random.default_rng(0)
    d = pd.DataFrame(rng.random((100, 6))).add_prefix("x")
    d["y"] = np.sin(6 * d.x0) + 0.3 * rng.standard_normal(100)
    found = glfit("y ~ " + " + ".join(f"s(x{k})" for k in range(6)), d, lambdas=0.1).inference()
    assert found.method == "full" and (found.terms.pvalue_adj < 0.05).tolist() == [1, 0, 0, 0, 0, 0]


def test_dask_needs_no_further_pass(tall, monkeypatch):
    formula = "y ~ free(g) * h + bs(x, knots=[9]) + z"
    lazy, eager = (glfit(formula, d, weights="w") for d in (dd.from_pandas(tall, 3), tall))
    for groups in (None, "firm", ["firm", "k"]):
        options = {"cov_type": "cluster" if groups else "HC3", "groups": groups}
        close(lazy.inference(**options).terms, eager.inference(**options).terms, 1e-6)
    assert lazy.inference("split", n_splits=2).terms.frequency["g"] == 1
    lazy = glfit(formula, dd.from_pandas(tall, 3), weights="w", standardize="column")
    monkeypatch.setattr("glfit._data.lazy.sum_over", None)
    close(lazy.inference().terms, eager.inference().terms, 1e-6)
    counts = (
        glfit("wild ~ g + z", d, family="poisson", lambdas=1)
        for d in (tall, dd.from_pandas(tall, 2))
    )
    monkeypatch.undo()
    close(*(res.inference().terms for res in counts), 1e-6)


def test_the_summary_and_the_page_have_the_tests(tall):
    res = glfit("y ~ g + z + s(x)", tall)
    found, summary = res.inference(), res.summary(tests=True)
    close(summary.tables[1][["pvalue", "pvalue_adj"]], found.terms[["pvalue", "pvalue_adj"]])
    assert "pvalue" not in str(res.summary()) and max(map(len, str(summary).splitlines())) < 80
    assert "HC3 errors" in str(res.summary(tests=res.inference(cov_type="HC3")))
    assert r"pvalue\_adj" in found.summary().as_latex() and "<table>" in found._repr_html_()
    res.report(page := io.StringIO())
    assert "pvalue_adj" in page.getvalue()
    with pytest.raises(GlfitError, match="another model"):
        glfit("y ~ g + z + s(x)", tall[1:]).summary(tests=found)
    for name in ("bse", "pvalues", "conf_int"):
        with pytest.raises(AttributeError, match=r"inference\(\)"):
            getattr(res, name)


def test_a_stored_model_keeps_what_was_computed(tall):
    res, file = glfit("wild ~ g * h + s(x) + z", tall, family="poisson"), io.BytesIO()
    requests = [{}, {"cov_type": "cluster", "groups": "firm"}, {"method": "split", "n_splits": 2}]
    found = [res.inference(**options) for options in requests]
    res.save(file)
    load(io.BytesIO(file.getvalue())).save(again := io.BytesIO())
    loaded = load(io.BytesIO(again.getvalue()))
    for options, expected in zip(requests, found, strict=True):
        assert str(loaded.inference(**options)) == str(expected)
    close(loaded.inference().conf_int(), found[0].conf_int())
    for a, b in [(loaded, res), (loaded.select("bic"), res.select("bic"))]:
        pd.testing.assert_frame_equal(
            a.effects(relative_to="reference"), b.effects(relative_to="reference")
        )
    assert "95% intervals" in loaded.plot_terms().get_supxlabel()
    tables = [r.get_prediction(tall[:5]).summary_frame().filter(like="mean") for r in (loaded, res)]
    close(*tables)
    for call in (
        lambda: loaded.inference(cov_type="HC3"),
        lambda: loaded.at(res.path.lam[1]).get_prediction(tall[:5]),
    ):
        with pytest.raises(GlfitError, match="training data"):
            call()

"""Cox models, against R's survival and glmnet, and against the partial likelihood by definition."""

import io

import numpy as np
import pandas as pd
import pytest
from helpers import close, numerical_jacobian, problem, r_responses
from scipy import special

from glfit import GlfitError, GlfitWarning, GroupLasso, glfit, load

D, R = r_responses()
CASES = {
    "plain": ("Surv(stop, event)", "", None),
    "intervals": ("Surv(start, stop, event)", "+ strata(site)", "w"),
}


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("case", CASES)
def test_without_a_penalty_it_is_coxph(case, ties):
    (left, more, weights), theirs = CASES[case], R[f"{case} {ties}"]
    formula = f"{left} ~ g + x + z + offset(o) {more}"
    res = glfit(formula, D, weights=weights, ties=ties, lambdas=0)
    close(res.params, theirs["coef"])
    close([res.llf, res.concordance, res.dof], [theirs["llf"], theirs["concordance"], 4])
    close(res.resid, theirs["resid"])
    close(res.predict_survival(D[:3], [2, 5.5, 12]), theirs["survival"])
    close(res.inference().bse, theirs["se"])
    clustered = res.inference(cov_type="cluster", groups="id").bse
    close(clustered, theirs["cluster"], 1e-6)
    refit = glfit(formula, D, ties=ties, lambdas=0)
    close(refit.refit().params, refit.params, 1e-6)
    close(refit.refit().bse, refit.inference().bse, 1e-6)


def test_tests_criteria_and_hazard_ratios_are_rs():
    res = glfit("Surv(stop, event) ~ g + x + v", D, lambdas=0)
    close(np.log(res.inference().terms.pvalue), np.log(R["cox_tests"]), 1e-5)
    close(res.bic, R["cox_bic"])
    ratios = res.effects("g", exponentiate=True, relative_to="reference")
    close(ratios.effect, np.exp([0, *res.params[:2]]))
    close(
        [res.predict(which="linear").mean(), *np.log(res.fittedvalues)],
        [0, *res.predict(D, "linear")],
    )
    assert f"{D.event.sum()} events" in str(res.summary()) and "Concordance" in str(res.summary())


def test_single_columns_are_glmnets():
    res = glfit(
        "Surv(stop, event) ~ x + z + v", D, weights="w", ties="breslow", lambdas=R["lambdas"]
    )
    close(res.params_path, R["coxnet"], 1e-6)


@pytest.mark.parametrize("shape", [(60, 4), (12, 30)])
def test_a_fit_is_optimal_and_has_the_dof_of_its_hessian(shape):
    eta, X, groups = problem(*shape)
    rng, n = np.random.default_rng(1), shape[0]
    stop, event = np.ceil(5 * rng.exponential(np.exp(-eta / 2))), rng.uniform(size=n) < 0.8
    start = np.floor(stop * rng.uniform(0, 0.6, n))
    model = GroupLasso(
        np.column_stack([start, stop, event]), X, groups, family="cox", standardize="none"
    )
    res = model.fit(lambdas=0.02)
    beta, level = res.params.to_numpy(), 0.02 * 3**0.5

    def gradient(beta):
        total, risk = -X[event].sum(axis=0), np.exp(X @ beta)
        for time in set(stop[event]):
            dying = event & (stop == time)
            for share in np.arange(dying.sum()) / dying.sum():
                weights = risk * (((start < time) & (stop >= time)) - share * dying)
                total = total + weights @ X / weights.sum()
        return total / n

    def pull(beta):
        B = beta.reshape(-1, 3)
        return np.ravel(level * B / np.linalg.norm(B, axis=1, keepdims=True).clip(1e-30))

    on = beta != 0
    close((gradient(beta) + pull(beta))[on], np.zeros(on.sum()), 1e-9)
    assert np.linalg.norm(gradient(beta).reshape(-1, 3), axis=1).max() < level + 1e-9
    G, bend = (numerical_jacobian(f, beta, 1e-6)[np.ix_(on, on)] for f in (gradient, pull))
    close(res.dof, np.trace(np.linalg.solve(G + bend, G)), 1e-5)


def test_every_coding_of_events_and_times_is_the_same_fit():
    d = D.assign(two=D.event + 1, dead=D.event == 1, days=pd.to_timedelta(D.stop, "D"))
    plain = glfit("Surv(stop, event) ~ x + g", d, lambdas=0.02)
    for left in (
        "stop, two",
        "stop, dead",
        "time=stop, event=two == 2",
        "days, event",
        "0 * stop, stop, two",
    ):
        close(glfit(f"survival::Surv({left}) ~ x + g - 1", d, lambdas=0.02).params, plain.params)
    assert "1 events" not in str(glfit("Surv(stop) ~ x", d, lambdas=0.1).summary())


def test_strata_with_very_different_risks_do_not_touch_each_other():
    d = D.assign(pair=np.arange(len(D)) // 3, shift=40.0 * (np.arange(len(D)) // 3 % 2))
    one = glfit("Surv(stop, event) ~ x + g + strata(pair)", d, lambdas=0.01)
    two = glfit("Surv(stop, event) ~ x + g + strata(pair) + offset(shift)", d, lambdas=0.01)
    close([one.dof, *one.params], [two.dof, *two.params], 1e-9)
    close(one.predict_survival(d[:9], 1), two.predict_survival(d[:9], 1))


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("left", ["stop, event", "start, stop, event"])
def test_times_that_differ_by_rounding_are_tied(left, ties):
    age = np.random.default_rng(0).uniform(40, 80, len(D))
    years = D.assign(**{t: (age + D[t] / 365.25) - age for t in ("start", "stop")})
    years.loc[D.start == 0, "start"] = np.resize([0, 1e-18, -1e-18], (D.start == 0).sum())
    assert years.stop.nunique() > D.stop.nunique()
    options = {"ties": ties, "lambdas": 0.01, "cv": np.arange(len(D)) % 3}
    one, two = (glfit(f"Surv({left}) ~ x + g", d, **options) for d in (D, years))
    close([two.llf, two.concordance, *two.params], [one.llf, one.concordance, *one.params])
    close(two.resid, one.resid)
    close(two.criterion("cv"), one.criterion("cv"))
    close(two.refit().params, one.refit().params, 1e-6)
    days = np.unique(D.stop)
    for nudge in (1 - 1e-10, 1 + 1e-10):
        close(two.predict_survival(D[:2], days / 365.25 * nudge), one.predict_survival(D[:2], days))


def test_times_that_really_differ_are_not_tied():
    plain = glfit("Surv(stop, event) ~ x", D, lambdas=0).params
    rank = D.stop.rank(method="dense")
    for time in (
        1e-12 * rank,
        1.7e9 + rank,
        1e9 * (rank > 3) + rank,
        np.exp(30 * rank / rank.max()),
    ):
        close(glfit("Surv(time, event) ~ x", D.assign(time=time), lambdas=0).params, plain)


@pytest.mark.parametrize("size", [1, 10, 300])
def test_what_a_whole_risk_set_shares_changes_nothing(size):
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"id": np.arange(1200) // 30, "start": np.arange(1200) % 30 * 3.0})
    d["u"], d["site"] = rng.normal(size=len(d)), d.id % 2
    wait = rng.exponential(30 * np.exp(-d.u))
    d["stop"], d["event"] = d.start + np.ceil(wait).clip(max=3), wait < 3
    formula = "Surv(start, stop, event) ~ u + strata(site)"
    moved = d.assign(u=d.u + size * (d.start + 100 * d.site))
    one, two = (glfit(formula, own, lambdas=0) for own in (d, moved))
    assert two.converged
    close([two.llf, two.concordance, *two.params], [one.llf, one.concordance, *one.params], 1e-7)
    close(two.resid, one.resid, 1e-7)
    close(two.inference().bse, one.inference().bse, 1e-7)
    close(*(r.inference(cov_type="cluster", groups="id").bse for r in (one, two)), 1e-6)
    close(two.predict_survival(moved[:1], 3), one.predict_survival(d[:1], 3), 1e-7)


@pytest.mark.parametrize("size", [0, 30, 400])
def test_overlapping_spans_of_any_risk_have_the_sums_of_the_definition(size):
    rng, n = np.random.default_rng(2), 900
    u, w, era, g = rng.normal(size=n), rng.uniform(0.5, 2, n), *rng.integers(2, size=(2, n))
    start = era + rng.uniform(0, 0.5, n)
    stop = np.minimum(start + rng.exponential(0.2 * np.exp(-u)), era + 1)
    event, x = stop < era + 1, u + size * era * (2 * g - 1)
    start[:6], stop[:6], event[:6], x[:6] = 0, 2, False, -3 - size  # they link the two eras
    d = pd.DataFrame({"start": start, "stop": stop, "event": event, "x": x, "g": g})
    res = glfit("Surv(start, stop, event) ~ x + strata(g)", d, weights=w, lambdas=0)

    eta, time = res.params.x * x, stop[event, None]
    same = g == g[event, None]
    logs = np.where(same & (start < time) & (stop >= time), eta, -np.inf)
    log_total = special.logsumexp(logs, axis=1, b=w)
    share = np.exp(logs - log_total[:, None])
    variances = (share * (x - (share @ (w * x))[:, None]) ** 2) @ w
    expected = w[event] @ share
    hazard = w[event] @ (same * (time <= 1.2) * np.exp(np.minimum(eta - log_total[:, None], 99)))
    assert res.converged and abs(res.params.x - 1) < 0.1
    close([res.llf, (w * (event - expected)) @ x], [w[event] @ (eta[event] - log_total), 0])
    close(res.resid, event - expected)
    close(res.inference().bse, [(w[event] @ variances) ** -0.5])
    close(res.predict_survival(d, 1.2).iloc[:, 0], np.exp(-hazard))


def test_cv_is_what_each_fold_adds_to_the_partial_deviance():
    folds, formula = np.arange(len(D)) % 3, "Surv(stop, event) ~ x + g + strata(site)"

    def deviance(d, eta):
        return glfit("Surv(stop, event) ~ offset(eta) + strata(site)", d.assign(eta=eta)).deviance

    total = 0
    for k in range(3):
        eta = glfit(formula, train := D[folds != k], lambdas=0.03).predict(D, "linear")
        total += deviance(D, eta) - deviance(train, eta)
    close(glfit(formula, D, lambdas=0.03, cv=folds).criterion("cv"), [total / len(D)])


def test_curves_survive_storage_and_new_rows_are_checked():
    res = glfit("Surv(stop, event) ~ x + g + strata(site, v > 0)", D, n_lambdas=10)
    res.save(file := io.BytesIO())
    loaded = load(io.BytesIO(file.getvalue()))
    new = D[:4].assign(site=["west", None, "north", "south"])
    curves = res.predict_survival(new)
    close(loaded.predict_survival(new), curves)
    assert curves.isna().all(axis=1).tolist() == [False, True, False, False]
    assert str(loaded.summary()) == str(res.summary())
    with pytest.raises(GlfitError, match="stratum that the fit did not see"):
        res.predict_survival(new.assign(site="east"), 1)
    with pytest.raises(GlfitError, match="must not be negative"):
        res.predict_survival(new, [-1])
    with pytest.warns(GlfitWarning, match="Follow-up ends"):
        res.predict_survival(new, 1e4)
    line = res.plot_survival(D[:1]).axes[0].lines[0]
    close(line.get_ydata()[-1], res.predict_survival(D[:1]).iloc[0, -1])


def test_schoenfeld_residuals_show_an_effect_that_fades():
    rng = np.random.default_rng(0)
    x = rng.integers(2, size=1500)
    early = rng.exponential(np.exp(-2.0 * x))
    d = pd.DataFrame({"x": x, "t": np.where(early < 0.1, early, 0.1 + rng.exponential(size=1500))})
    trend = glfit("Surv(t) ~ x", d, lambdas=0).plot_diagnostics().axes[0].lines[0].get_ydata()
    assert trend[0] > 2 and abs(trend[-5:].mean()) < 0.5


@pytest.mark.parametrize(
    "formula, options, message",
    [
        ("Surv(stop, 0 * event) ~ x", {}, "no events"),
        ("Surv(stop, start, event) ~ x", {}, "not after its start"),
        ("Surv(stop, stop + 1e-12, event) ~ x", {}, "by more than rounding"),
        ("Surv(stop - 3, event) ~ x", {}, "negative time"),
        ("Surv(stop, grade) ~ x", {}, "must be 0 and 1, 1 and 2"),
        ("Surv(stop, kind) ~ x", {}, "name the one that counts"),
        ("Surv(stop, event) ~ x * strata(g)", {}, "multiplies strata"),
        ("Surv(stop, event) ~ x", {"family": "gaussian"}, "response of the cox family"),
        ("Surv(stop, event) ~ x", {"ties": "exact"}, "ties must be"),
        ("Surv(stop, event) ~ x", {"select": "loo"}, "not a sum over rows"),
        ("stop ~ x", {"family": "cox"}, "needs times and events"),
        ("stop ~ x", {"ties": "efron"}, "option of the cox family"),
        ("stop ~ x + strata(g)", {}, "belongs to a Cox model"),
    ],
)
def test_bad_input_is_refused(formula, options, message):
    with pytest.raises(GlfitError, match=message):
        glfit(formula, D, **options)

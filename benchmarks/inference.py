"""The level, power and coverage of tests and intervals, by seeded simulation.

The bands are compared with mgcv's, which needs R. Arguments name the tables to make.
"""

import subprocess
import sys
import tempfile
import time
import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd
import publish
import statsmodels.api as sm
from scipy import special
from threadpoolctl import threadpool_limits

from glfit import GroupLasso, datasets, glfit

PAGE = "test-simulations.md"
F = sm.families
FAMILIES = {
    "Gaussian": "gaussian",
    "binomial": "binomial",
    "Poisson": "poisson",
    "negative binomial": F.NegativeBinomial(alpha=0.5),
    "gamma": "gamma",
    "Tweedie": F.Tweedie(var_power=1.5),
}
OTHERS = {
    "multinomial": "multinomial",
    "ordinal": "ordinal",
    "several responses": "gaussian",
    "Cox": "cox",
}


def columns(rng, n, n_groups, size=4, common=0.3, neighbours=0.0):
    X = rng.standard_normal((n, n_groups, size))
    for g in range(1, n_groups):
        X[:, g] = neighbours * X[:, g - 1] + np.sqrt(1 - neighbours**2) * X[:, g]
    X = np.sqrt(1 - common) * X.reshape(n, -1) + np.sqrt(common) * rng.standard_normal((n, 1))
    return X, np.arange(n_groups).repeat(size)


def signal(rng, X, groups, true, norm):
    beta = rng.standard_normal(X.shape[1]) * np.isin(groups, true)
    norms = np.sqrt(np.bincount(groups, beta**2))
    return X @ (beta * norm / np.where(norms > 0, norms, 1)[groups])


def respond(rng, family, eta, wild=False):
    """A response of the family. If `wild`, its noise is larger or more skewed than the family's."""
    n, mean = len(eta), np.exp(eta + 1)
    if family == "Gaussian":
        return eta + (rng.standard_t(4, n) if wild else rng.standard_normal(n))
    if family == "binomial":
        p = special.expit(eta)
        return rng.binomial(10, rng.beta(4 * p, 4 * (1 - p))) / 10 if wild else rng.random(n) < p
    if family == "multinomial":
        return np.argmax(np.outer(eta, [0, 1, -0.5]) + rng.gumbel(size=(n, 3)), axis=1)
    if family == "ordinal":
        return np.digitize(eta + rng.logistic(size=n), [-1, 0, 1])
    if family == "several responses":
        return eta[:, None] + rng.standard_normal((n, 2))
    if family == "Cox":
        times, ends = rng.exponential(np.exp(-eta)), rng.exponential(2, n)
        return np.column_stack([np.minimum(times, ends), times < ends])
    if family == "gamma":
        return mean * (rng.lognormal(-0.5, 1, n) if wild else rng.gamma(2, 0.5, n))
    if family == "Tweedie":
        return rng.gamma(rng.poisson(np.sqrt(mean)), np.sqrt(mean)) * (
            rng.gamma(4, 0.25, n) ** wild
        )
    if family == "Poisson":
        return rng.poisson(rng.gamma(mean / 2, 2) if wild else mean)
    return rng.poisson(mean * (rng.gamma(1, 1, n) if wild else rng.gamma(2, 0.5, n)))


def idle_pvalues(family, scenario, seed):
    """The p-values of the idle groups, the least adjusted one of them, and the method."""
    rng = np.random.default_rng(seed)
    n, count = (100, 20) if scenario == "p near n" else (400, 6)
    X, groups = columns(rng, n, count, neighbours=0.8 * (scenario == "correlated"))
    eta = signal(rng, X, groups, [0, 3], 0.4)
    if scenario == "rare levels":  # two factors of 12 levels, the rarest with 3 rows
        share = 1 / np.arange(1, 13) ** 1.6
        for g in (1, 2):
            codes = np.append(
                np.arange(12).repeat(3), rng.choice(12, n - 36, p=share / share.sum())
            )
            X = np.column_stack([X[:, groups != g], np.eye(12)[rng.permutation(codes), 1:]])
            groups = np.append(groups[groups != g], [g] * 11)
    y = 1.0 * respond(rng, family, eta, scenario == "overdispersed")
    trials = np.full(n, 10.0) if (family, scenario) == ("binomial", "overdispersed") else None
    res = GroupLasso(y, X, groups, family=FAMILIES[family], weights=trials).fit(lambdas=10.0)
    inference = res.inference(n_splits=10)
    idle = inference.terms.drop(["0", "3"])
    idle = idle.loc[["1", "2"]] if scenario == "rare levels" else idle
    return idle.pvalue.to_numpy(), idle.pvalue_adj.min(), inference.method


def size():
    tables = {name: [] for name in ("size-5", "size-1", "familywise")}
    remarks = defaultdict(list)  # the families, by scenario and remark
    for scenario in ["tall", "p near n", "correlated", "rare levels", "overdispersed"]:
        rates = []
        for family in FAMILIES:
            draws = 100 if scenario == "p near n" and family != "Gaussian" else 1000
            pvalues, adjusted, methods = zip(
                *(idle_pvalues(family, scenario, s) for s in range(draws)), strict=True
            )
            pvalues = np.concatenate(pvalues)
            tested = pvalues[~np.isnan(pvalues)]
            rates.append(
                [np.mean(p) for p in (tested < 0.05, tested < 0.01, np.less(adjusted, 0.05))]
            )
            if methods.count("split") > draws / 2:
                remarks[scenario, "tested by splitting the rows"].append(family)
            if (untested := np.isnan(pvalues).mean()) > 0.05:
                remarks[scenario, f"{untested:.0%} of the p-values are NaN"].append(family)
        for rows, own in zip(tables.values(), np.transpose(rates), strict=True):
            rows.append([scenario, *(f"{100 * rate:.1f}" for rate in own)])
            print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
    for name, rows in tables.items():
        publish.table(PAGE, name, ["scenario", *FAMILIES], rows)
    rows = [[scenario, ", ".join(own), remark] for (scenario, remark), own in remarks.items()]
    publish.table(PAGE, "size-remarks", ["scenario", "families", "remark"], rows)


def robust_pvalues(family, scenario, seed):
    """Those of three idle groups, beside one that is true."""
    rng = np.random.default_rng(seed)
    sizes = {"unequal spread": [1] * 400, "equal clusters": [5] * 200}.get(scenario)
    sizes = sizes or np.maximum(rng.lognormal(2.7, 1, 30).astype(int), 2)
    labels, options = np.arange(len(sizes)).repeat(sizes), {"cov_type": "HC3"}
    X, groups = columns(rng, len(labels), 4, size=3)
    X *= {"unequal clusters": 0.5, "between clusters": 0}.get(scenario, 1)
    shared, ways = 0, [labels] * (scenario != "unequal spread")
    ways += [rng.integers(20, size=len(labels))] * (scenario == "two-way")
    for way in ways:
        X += rng.standard_normal((way.max() + 1, X.shape[1]))[way]
        shared += 0.5 * rng.standard_normal(way.max() + 1)[way]
        options = {"cov_type": "cluster", "groups": ways}
    eta = signal(rng, X, groups, [0], 0.3) + shared
    y = 1.0 * respond(rng, family, eta)
    if scenario == "unequal spread":  # it follows an idle column
        spread = 0.3 + np.abs(X[:, 3])
        if family in ("Gaussian", "several responses"):
            y = (eta + (y.T - eta) * spread).T
        elif family in ("Poisson", "negative binomial", "gamma", "Tweedie"):
            y *= rng.gamma(3 / spread, spread / 3)
    res = GroupLasso(y, X, groups, family=(FAMILIES | OTHERS)[family]).fit(lambdas=10.0)
    return res.inference(**options).terms.pvalue.to_numpy()[1:]


def robust(draws=500):
    scenarios = ["unequal spread", "equal clusters", "unequal clusters", "between clusters"]
    rows = []
    for family in FAMILIES | OTHERS:
        rows.append([family])
        for scenario in [*scenarios, "two-way"]:
            pvalues = np.concatenate([robust_pvalues(family, scenario, s) for s in range(draws)])
            rows[-1].append(f"{100 * np.mean(pvalues[~np.isnan(pvalues)] < 0.05):.1f}")
        print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
    publish.table(PAGE, "robust", ["family", *scenarios, "two-way"], rows)


def power(draws=400):
    """The last true group is tested. Its norm is set so that the F test has middling power."""
    scenarios = [(100, 20, 0.0, 3, 0.68), (100, 12, 0.0, 3, 0.505), (200, 10, 0.8, 3, 0.54)]
    scenarios += [(400, 10, 0.0, 3, 0.194), (100, 12, 0.0, 11, 0.515), (200, 10, 0.8, 9, 0.55)]
    rows = []
    for n, count, neighbours, n_true, norm in scenarios:
        found = []
        for seed in range(draws):
            rng = np.random.default_rng(seed)
            X, groups = columns(rng, n, count, common=0.3 * (not neighbours), neighbours=neighbours)
            order = rng.permutation(count)
            y = signal(
                rng, X, groups, order[:n_true], norm * (1 - 0.2 * bool(neighbours))
            ) + rng.standard_normal(n)
            res = GroupLasso(y, X, groups).fit(n_lambdas=30)
            ours, ols = res.inference().terms.pvalue.to_numpy(), sm.OLS(y, sm.add_constant(X)).fit()
            true, idle = order[:n_true], order[n_true:]
            f_test = [ols.f_test(np.eye(X.shape[1] + 1)[1:][groups == g]).pvalue for g in true]
            found.append([np.mean(np.array(p) < 0.05) for p in (ours[idle], f_test, ours[true])])
        kind = "neighbours" if neighbours else "all columns"
        rates = (f"{100 * rate:.1f}" for rate in np.mean(found, axis=0))
        rows.append([n, count, n_true, kind, *rates])
    header = ["rows", "groups", "true groups", "correlated", "null groups rejected, %"]
    header += ["power of the F test, %", "power of glfit's test, %"]
    publish.table(PAGE, "power", header, rows)


def selection():
    """What becomes of the idle groups, under our tests and under the naive ones of `refit`."""
    rows = []
    for n, count, draws in [(200, 20, 300), (150, 125, 60)]:
        found, naive = [], []
        for seed in range(draws):
            rng = np.random.default_rng(seed)
            X, groups = columns(rng, n, count)
            y = signal(rng, X, groups, [0, 1, 2], 0.8) + rng.standard_normal(n)
            res = GroupLasso(y, X, groups).fit(n_lambdas=30)
            inference = res.inference()
            adjusted = inference.terms.pvalue_adj.to_numpy() < 0.05
            kept, refit = groups[res.params.to_numpy()[1:] != 0], None
            if len(kept) < n - 1:
                refit, picks = res.refit(), np.eye(len(kept) + 1)[1:]
                naive.append(
                    [refit.f_test(picks[kept == g]).pvalue < 0.05 for g in set(kept) - {0, 1, 2}]
                )
            found.append([adjusted[3:].any(), adjusted[:3].mean()])
        rates = [
            *np.mean(found, axis=0),
            np.mean(np.concatenate(naive)),
            np.mean(list(map(any, naive))),
        ]
        rows.append([n, 4 * count, inference.method, draws, *(f"{100 * r:.1f}" for r in rates)])
    header = ["rows", "columns", "method", "draws"]
    header += ["`pvalue_adj`: draws with a false rejection, %", "`pvalue_adj`: power, %"]
    header += ["`refit()`: kept null groups rejected, %"]
    publish.table(PAGE, "selection", [*header, "`refit()`: draws with a false rejection, %"], rows)


def mean(draws=60):
    scenarios = [(family, 400, 10, 3) for family in FAMILIES]
    scenarios += [("Gaussian", 100, 20, 3), ("Gaussian", 100, 125, 3), ("Gaussian", 400, 10, 10)]
    scenarios += [("Gaussian", 400, 10, 0), ("binomial", 200, 125, 3), ("Poisson", 200, 125, 3)]
    rows = []
    for family, n, count, n_true in scenarios:
        covered = []
        for seed in range(draws):
            rng = np.random.default_rng(seed)
            X, groups = columns(rng, n + 500, count)
            eta = signal(
                rng, X, groups, range(n_true), 0.8 if family in ("Gaussian", "binomial") else 0.3
            )
            y = 1.0 * respond(rng, family, eta[:n])
            res = GroupLasso(y, X[:n], groups, family=FAMILIES[family]).fit(n_lambdas=30)
            table = res.get_prediction(X[n:]).summary_frame()
            truth = {"Gaussian": eta, "binomial": special.expit(eta)}.get(family, np.exp(eta + 1))[
                n:
            ]
            covered.append(np.mean((table.mean_ci_lower <= truth) & (truth <= table.mean_ci_upper)))
        error = 100 * np.std(covered) / np.sqrt(draws)
        rows.append([family, n, 4 * count, n_true, f"{100 * np.mean(covered):.1f} ± {error:.1f}"])
    publish.table(PAGE, "mean", ["family", "rows", "columns", "true groups", "coverage, %"], rows)


CURVES = {
    "null": lambda x: 0 * x,
    "straight": lambda x: 2 * x,
    "gentle": lambda x: x + 1.5 * (x - 0.5) ** 2,
    "curved": lambda x: np.sin(7 * x),
}


def bands(draws=1000, with_mgcv=100):
    rows = []
    for n in (200, 1000):
        found, frames = [], []
        for seed in range(draws):
            rng = np.random.default_rng(seed)
            d = pd.DataFrame(rng.random((n, len(CURVES))), columns=list(CURVES))
            d["y"] = sum(f(d[name]) for name, f in CURVES.items()) + rng.standard_normal(n)
            res = glfit("y ~ " + " + ".join(f"s({name})" for name in CURVES), d, lambdas=1.0)
            found.append([])
            tests = res.inference().terms
            for name, f in CURVES.items():
                band = res.effects(f"s({name})")
                truth = f(band.value.to_numpy()) - f(d[name]).mean()
                covered = ((band.lower <= truth) & (truth <= band.upper)).mean()
                rejected = tests.loc[f"s({name})", ["pvalue", "pvalue_nonlinear"]] < 0.05
                found[-1].append([covered, (band.upper - band.lower).mean(), *rejected])
            frames += [d.assign(draw=seed)] * (seed < with_mgcv)
        with tempfile.TemporaryDirectory() as folder:
            pd.concat(frames).to_csv(file := Path(folder, "rows.csv"), index=False)
            text = subprocess.check_output(
                ["Rscript", Path(__file__).with_suffix(".R"), file], text=True
            )
        theirs = np.loadtxt(text.splitlines()).mean(axis=0)
        widths = np.mean(found[:with_mgcv], axis=0)[:, 1]
        for name, (covered, _, *rejected), width, other in zip(
            CURVES, np.mean(found, axis=0), widths, theirs, strict=True
        ):
            rows.append(
                [
                    n,
                    name,
                    f"{100 * covered:.1f}",
                    f"{width / other:.2f}",
                    *(f"{100 * r:.1f}" for r in rejected),
                ]
            )
    header = ["rows", "true function", "coverage, %", "width relative to mgcv's"]
    header += [f"draws with `{name}` below 0.05, %" for name in ("pvalue", "pvalue_nonlinear")]
    publish.table(PAGE, "bands", header, rows)


def seconds():
    rng, n = np.random.default_rng(0), 1_000_000
    tall = pd.DataFrame({f"g{k}": pd.Categorical(rng.integers(10, size=n)) for k in range(10)})
    tall = tall.assign(**{f"x{k}": rng.random(n) for k in range(5)})
    tall["y"] = tall.g0.cat.codes / 10 + np.sin(5 * tall.x0) + rng.standard_normal(n)
    terms = [*tall.columns[:10], *(f"bs(x{k}, df=5)" for k in range(5))]
    X, groups = columns(rng, 150, 125)
    y = signal(rng, X, groups, [0, 1, 2], 0.8) + rng.standard_normal(150)
    anes = datasets.load("anes96")
    fits = {
        "the README's model": lambda: glfit(
            "selfLR ~ C(PID) + C(educ) + bs(age, df=5) + TVnews", anes
        ),
        "1,000,000 rows and 116 columns, Gaussian": lambda: glfit("y ~ " + " + ".join(terms), tall),
        "150 rows and 500 columns, by splitting": lambda: GroupLasso(y, X, groups).fit(),
    }
    rows = []
    for name, fit in fits.items():
        start, res, middle = time.process_time(), fit(), time.process_time()
        res.inference()
        rows.append([name, f"{middle - start:.2f}", f"{time.process_time() - middle:.2f}"])
    publish.table(
        "benchmarks.md",
        "seconds",
        ["model", "seconds for the fit", "seconds for `inference()`"],
        rows,
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with threadpool_limits(1):
        for table in (seconds, bands, mean, power, selection, size, robust):
            if table.__name__ in (sys.argv[1:] or [table.__name__]):
                table()

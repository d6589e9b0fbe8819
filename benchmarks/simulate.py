"""The seeded simulations in docs/simulations.md. `smooth` needs R with mgcv.

python benchmarks/simulate.py [unbiased] [reliability] [selection] [penalties] [jumps] [smooth]
"""

import subprocess
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import additive
import numpy as np
import pandas as pd
import publish
from matplotlib import pyplot
from scenarios import SCENARIOS, SIZE, Scenario, draw
from threadpoolctl import threadpool_limits

from glfit import GlfitWarning, GroupLasso, glfit

PAGE = "simulations.md"
CRITERIA = ["sure", "aic", "aicc", "gcv", "loo", "cv", "cv_1se", "bic", "ebic"]


def _quiet():
    threadpool_limits(1)
    warnings.simplefilter("ignore", GlfitWarning)


def repeat(job, count):
    with ProcessPoolExecutor(initializer=_quiet) as pool:
        return list(pool.map(job, range(count), chunksize=max(1, count // 20)))


def with_error(values, digits=2):
    return (
        f"{np.mean(values):.{digits}f} ± {np.std(values, ddof=1) / np.sqrt(len(values)):.{digits}f}"
    )


def fixed_design(name):
    _, X, groups, beta = draw(Scenario(60, 40 if name == "wide" else 10, 2, 3), 0)
    if name == "rank-deficient":  # copied groups, and groups with a column of another
        X[:, 32:], X[:, 8:32:4] = X[:, :8], X[:, :6]
    return X, groups, X @ beta


LAMBDAS = np.geomspace(0.6, 0.03, 9)


def one_noise(name, seed):
    X, groups, mean = fixed_design(name)
    noise = np.random.default_rng([1, seed]).standard_normal(len(X))
    res = GroupLasso(mean + noise, X, groups).fit(lambdas=LAMBDAS, sigma=1, progress=False)
    params, centred = res.params_path.to_numpy(), X - X.mean(axis=0)
    miss = params[:, :1] + params[:, 1:] @ X.T - mean

    def sizes(coef):
        return np.linalg.norm((centred * coef).reshape(len(X), -1, SIZE).sum(axis=2), axis=0)

    own = np.array([sizes(coef) for coef in params[:, 1:]])
    least = sizes(np.linalg.pinv(centred) @ (mean + noise))
    shortcuts = (
        1 + SIZE * (own > 0).sum(axis=1),
        1 + ((own > 0) + (SIZE - 1) * own / least).sum(axis=1),
    )
    return (
        miss @ noise,
        res.path.dof,
        *shortcuts,
        (miss**2).sum(axis=1),
        res.path.sure,
        res.path.deviance - len(X),
    )


def unbiased():
    dof_rows, risk_rows = [], []
    fig, axes = pyplot.subplots(2, 3, figsize=(10, 5.6), layout="constrained", sharex=True)
    for name, (top, bottom) in zip(["tall", "wide", "rank-deficient"], axes.T, strict=True):
        runs = np.array(repeat(partial(one_noise, name), 2000))
        covariance, exact, count, yuan_lin, loss, sure, base = runs.transpose(1, 2, 0)
        risks = sure, base + 2 * count, base + 2 * yuan_lin
        for k in (2, 5, 8):
            case = name, f"{LAMBDAS[k]:.2f}"
            biases = (with_error(dof[k] - covariance[k]) for dof in (exact, count, yuan_lin))
            dof_rows.append([*case, f"{covariance[k].mean():.1f}", *biases])
            biases = (with_error(risk[k] - loss[k], 1) for risk in risks)
            risk_rows.append([*case, f"{loss[k].mean():.1f}", *biases])
        for ax, truth, estimates in (
            (top, covariance, (exact, count, yuan_lin)),
            (bottom, loss, risks),
        ):
            for values, label in zip(
                estimates, ["exact", "count of coefficients", "Yuan and Lin"], strict=True
            ):
                ax.plot(LAMBDAS, values.mean(axis=1), label=label)
            ax.errorbar(
                LAMBDAS,
                truth.mean(axis=1),
                2 * truth.std(axis=1) / np.sqrt(len(runs)),
                fmt="k.",
                label="truth ± 2 s.e.",
            )
        top.set(title=name, xscale="log", xlim=(0.7, 0.025))
        bottom.set_xticks([0.5, 0.2, 0.1, 0.05], ["0.5", "0.2", "0.1", "0.05"])
        bottom.set_xticks([], minor=True)
        bottom.set_xlabel("λ")
    (
        axes[0, 0].set_ylabel("mean dof"),
        axes[1, 0].set_ylabel("mean SURE"),
        axes[0, 0].legend(frameon=False),
    )
    counts = ["the exact dof", "the count of coefficients", "Yuan and Lin's dof"]
    header = ["design", "λ", "true dof", *(f"bias of {name}" for name in counts)]
    publish.table(PAGE, "unbiased", header, dof_rows)
    header = ["design", "λ", "true risk", *(f"bias of SURE with {name}" for name in counts)]
    publish.table(PAGE, "unbiased-risk", header, risk_rows)
    publish.figure(fig, "unbiased.png")


def one_reliability(n, seed):
    _, X, groups, beta = draw(Scenario(n, 10, 2, 1), 0)
    mean = X @ beta
    y = mean + np.random.default_rng([2, seed]).standard_normal(n)
    res = GroupLasso(y, X, groups).fit(lambdas=1 / np.sqrt(n), sigma=1)
    rmse, norm = res.reliability().iloc[0]
    bound = (18 + 4 * norm**2) / n + 8 * mean @ mean / n**2
    return (res.sure - ((res.fittedvalues - mean) ** 2).sum()) ** 2 / n**2, rmse**2 / n**2, bound


def reliability():
    sizes = 25 * 2 ** np.arange(7)
    runs = np.array([repeat(partial(one_reliability, n), 400) for n in sizes])
    rows = [
        [n, with_error(n * run[:, 0]), *(f"{n * m:.2f}" for m in run.mean(axis=0)[1:])]
        for n, run in zip(sizes, runs, strict=True)
    ]
    publish.table(
        PAGE,
        "reliability",
        ["rows", "measured", "estimated by `sure_rmse`", "the paper's bound"],
        rows,
    )
    fig, ax = pyplot.subplots(figsize=(5.5, 3.4), layout="constrained")
    for values, look, label in zip(
        runs.mean(axis=1).T,
        ["ko", "-", "--"],
        ["measured", "from sure_rmse", "Proposition 1's bound"],
        strict=True,
    ):
        ax.loglog(sizes, values, look, label=label)
    ax.set(xlabel="n", ylabel="E (SURE - loss)² / n²σ⁴")
    ax.legend(frameon=False)
    publish.figure(fig, "reliability.png")


def one_selection(scenario, seed):
    data, rows = draw(scenario, seed), {}
    rng = np.random.default_rng([3, seed])
    new = draw(scenario._replace(n=1000), [4, seed]).X
    new_y = new @ data.beta + rng.standard_normal(len(new))
    for adaptive in (False, True):
        start = time.perf_counter()
        res = GroupLasso(data.y, data.X, data.groups, adaptive=adaptive).fit(cv=5, progress=False)
        spent = {"": time.perf_counter() - start}
        if not adaptive:
            best = data.error(res.params_path.to_numpy()).min()
        for name in ["sure", "bic", "ebic"] if adaptive else CRITERIA:
            start = time.perf_counter()
            fit = res.select(name)
            seconds = spent[""] + spent.setdefault(
                name.removesuffix("_1se"), time.perf_counter() - start
            )
            true = sum(int(term) < scenario.active for term in fit.active)
            row = {"error": data.error(fit.params.to_numpy())[0], "best": best, "true": true}
            row |= {"false": len(fit.active) - true, "seconds": seconds, "scale": fit.scale}
            for level in (0.8, 0.95) if name == "sure" else ():
                band = fit.get_prediction(new).summary_frame(1 - level)
                row[level] = 100 * np.mean(
                    (band.obs_ci_lower <= new_y) & (new_y <= band.obs_ci_upper)
                )
            rows["adaptive, " * adaptive + name] = row
    return pd.DataFrame(rows).T


def scenario_tables(name, heading, means, last_heading, last_column):
    """A table each of the error, the true terms kept and the false ones, by method and scenario."""
    errors = pd.DataFrame({key: mean.error / mean.best for key, mean in means.items()})
    tables = {"": errors.map("{:.2f}".format).assign(**{last_heading: last_column})}
    for kind in ("true", "false"):
        kept = pd.DataFrame({key: mean[kind] for key, mean in means.items()})
        tables[f"-{kind}"] = kept.map("{:.1f}".format)
    for suffix, table in tables.items():
        publish.table(PAGE, name + suffix, [heading, *table], table.reset_index().values.tolist())


def selection():
    runs = {name: pd.concat(repeat(partial(one_selection, s), 60)) for name, s in SCENARIOS.items()}
    means = {name: run.groupby(level=0, sort=False).mean() for name, run in runs.items()}
    rows = []
    for name, run in runs.items():
        ratio = (
            run.error["sure"].to_numpy() / means[name].error["cv"]
            - run.error["cv"].to_numpy() / means[name].error["cv"]
            + 1
        )
        cover = [with_error(run[level]["sure"], 1) for level in (0.8, 0.95)]
        rows.append([name, with_error(run.scale["sure"]), with_error(ratio, 3), *cover])
    header = ["scenario", "estimate of σ²", "error relative to CV's"]
    header += [f"coverage of {level}% intervals, %" for level in (80, 95)]
    publish.table(PAGE, "noise", header, rows)
    means = {name: mean.rename("`{}`".format) for name, mean in means.items()}
    seconds = pd.DataFrame([mean.seconds for mean in means.values()]).mean()
    scenario_tables("selection", "criterion", means, "seconds", seconds.map("{:.2f}".format))


PENALTIES = {
    "group lasso": {},
    "adaptive": {"adaptive": True},
    "MCP": {"penalty": "mcp"},
    "SCAD": {"penalty": "scad"},
    "`l1=0.5`": {"l1": 0.5, "standardize": "column"},
    "`l1=1`": {"l1": 1, "standardize": "column"},
}
JUMPING = ["MCP", "SCAD", "`l1=0.5`"]  # the last is convex, and so a control
THINNED = "wide, 1 column in 4"


def one_penalty(name, seed):
    scenario = SCENARIOS["wide, sparse"]._replace(active=6) if name == THINNED else SCENARIOS[name]
    data, rows = draw(scenario, seed), {}
    if name == THINNED:
        beta = 2 * data.beta * (np.arange(len(data.beta)) % SIZE == 0)
        data = data._replace(y=data.y + data.X @ (beta - data.beta), beta=beta)
    new = draw(scenario._replace(n=1000), [4, seed]).X
    new_y = new @ data.beta + np.random.default_rng([3, seed]).standard_normal(len(new))
    for label, options in PENALTIES.items():
        res = GroupLasso(data.y, data.X, data.groups, **options).fit(progress=False)
        if not options:
            best = data.error(res.params_path.to_numpy()).min()
        for other in ["", "sure", "ebic"] if label == "MCP" else [""]:
            fit = res.select(other) if other else res
            true = sum(int(term) < scenario.active for term in fit.active)
            band = fit.get_prediction(new).summary_frame()
            rows[label + f", `{other}`" * bool(other)] = {
                "error": data.error(fit.params.to_numpy())[0],
                "best": best,
                "true": true,
                "false": len(fit.active) - true,
                "covered": 100 * np.mean((band.iloc[:, 1] <= new_y) & (new_y <= band.iloc[:, 2])),
            }
    return pd.DataFrame(rows).T


def penalties():
    means = {
        name: pd.concat(repeat(partial(one_penalty, name), 20)).groupby(level=0, sort=False).mean()
        for name in [*SCENARIOS, THINNED]
    }
    least = pd.DataFrame([mean.covered for mean in means.values()]).min()
    scenario_tables("penalties", "penalty", means, "least coverage, %", least.map("{:.0f}".format))


def one_jump(name, seed):
    X, groups, mean = fixed_design(name)
    noise, runs = np.random.default_rng([1, seed]).standard_normal(len(X)), []
    for label in JUMPING:
        model = GroupLasso(mean + noise, X, groups, **PENALTIES[label])
        res = model.fit(lambdas=LAMBDAS[[2, 4, 6]], sigma=1, progress=False)
        params = res.params_path.to_numpy()
        miss = params[:, :1] + params[:, 1:] @ X.T - mean
        loss = (miss**2).sum(axis=1)
        runs.append([loss, res.path.sure - loss])
    return runs


def jumps():
    rows = []
    for name in ("tall", "wide"):
        runs = np.array(repeat(partial(one_jump, name), 200)).transpose(3, 1, 2, 0)
        for lam, run in zip(LAMBDAS[[2, 4, 6]], runs, strict=True):
            cells = [(f"{loss.mean():.0f}", with_error(bias, 1)) for loss, bias in run]
            rows.append([name, f"{lam:.2f}", *(cell for pair in cells for cell in pair)])
    header = [f"{label}: {what}" for label in JUMPING for what in ("true risk", "bias")]
    publish.table(PAGE, "jumps", ["design", "λ", *header], rows)


MGCV = """d <- read.csv(commandArgs(TRUE)[1]); f <- reformulate(sprintf("s(x%d)", 0:7), "y")
cat(mean((fitted(mgcv::gam(f, data = d, select = TRUE, method = "REML")) - d$truth)^2))"""


def one_smooth(name, seed):
    data, errors = additive.draw(name, 400, seed), []
    for term, adaptive in [("bs({}, df=10)", False), ("s({})", False), ("s({})", True)]:
        res = glfit(
            "y ~ " + " + ".join(map(term.format, additive.NAMES)),
            data,
            adaptive=adaptive,
            progress=False,
        )
        errors.append(np.mean((res.fittedvalues - data["truth"]) ** 2))
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        data.to_csv(file.name)
        return [
            *errors,
            float(subprocess.check_output(["Rscript", "-e", MGCV.replace("\n", ";"), file.name])),
        ]


def smooth():
    rows = []
    for name in additive.CURVES:
        runs = np.array(repeat(partial(one_smooth, name), 20))
        rows.append(
            [
                name,
                *(with_error(run, 3) for run in runs.T),
                f"{runs[:, 2].mean() / runs[:, 3].mean():.2f}",
            ]
        )
    publish.table(
        PAGE,
        "smooth",
        [
            "functions",
            "`bs(x, df=10)`",
            "`s(x)`",
            "`s(x)`, adaptive",
            "mgcv",
            "adaptive relative to mgcv",
        ],
        rows,
    )


if __name__ == "__main__":
    for part in sys.argv[1:] or [
        "unbiased",
        "reliability",
        "selection",
        "penalties",
        "jumps",
        "smooth",
    ]:
        globals()[part]()

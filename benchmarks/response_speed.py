"""Paths for classes and survival times beside adelie, on one thread. Each run has its own process.

python benchmarks/response_speed.py [workload ...]      # all of them updates the docs
"""

import json
import os
import signal
import subprocess
import sys
import time
import warnings

import numpy as np
import publish
import workloads
from scipy import special

CLASSES, GRADES, SIZE, ACCURACY, CAP = 5, 4, 5, 1e-6, 60
# Family, rows, columns, and the last λ over λmax.
WORKLOADS = {
    "binomial tall": ("binomial", 200_000, 300, 1e-3),
    "multinomial tall": ("multinomial", 20_000, 200, 1e-3),
    "multinomial wide": ("multinomial", 300, 5_000, 0.05),
    "ordinal tall": ("ordinal", 50_000, 200, 1e-3),
    "cox tall": ("cox", 50_000, 200, 1e-3),
    "cox wide": ("cox", 300, 5_000, 0.05),
}
LADDER = [1e-12, 1e-14]  # adelie's tolerances after its default


def make(name):
    """Orthonormal groups of five columns with correlation 0.3, of which ten matter."""
    family, n, p, ratio = WORKLOADS[name]
    rng = np.random.default_rng(0)
    X = np.sqrt(0.7) * rng.standard_normal((n, p)) + np.sqrt(0.3) * rng.standard_normal((n, 1))
    eta = X[:, : 10 * SIZE] @ rng.standard_normal((10 * SIZE, CLASSES))
    eta /= eta.std(axis=0)
    if family == "cox":
        times, censored = rng.exponential(np.exp(-eta[:, 0])), rng.exponential(3, n)
        y = np.column_stack([np.minimum(times, censored), times < censored])
    elif family == "multinomial":
        y = (1.5 * eta + rng.gumbel(size=eta.shape)).argmax(axis=1)
    else:
        cuts = special.logit(np.linspace(0, 1, 3 if family == "binomial" else GRADES + 1)[1:-1])
        y = cuts.searchsorted(1.5 * eta[:, 0] + rng.logistic(size=n))
    X = np.asfortranarray(X - X.mean(axis=0))
    for g in range(0, p, SIZE):
        X[:, g : g + SIZE] = np.linalg.qr(X[:, g : g + SIZE])[0] * np.sqrt(n)
    scores = X.T @ residuals(family, y, np.zeros((n, 1)), null_intercepts(family, y)) / n
    return family, X, y, norms(scores).max() / np.sqrt(SIZE) * np.geomspace(1, ratio, 100)


def null_intercepts(family, y):
    if family == "cox":
        return np.zeros(0)
    shares = np.bincount(y) / len(y)
    if family == "multinomial":
        return np.log(shares)
    return special.logit(shares.cumsum()[:-1] if family == "ordinal" else shares[1:])


def norms(matrix):
    return np.linalg.norm(matrix.reshape(len(matrix) // SIZE, -1), axis=1)


def residuals(family, y, eta, intercepts):
    """The derivative of the log-likelihood in η. The survival times have no ties."""
    if family == "binomial":
        return y[:, None] - special.expit(eta + intercepts)
    if family == "multinomial":
        return np.eye(CLASSES)[y] - special.softmax(eta + intercepts, axis=1)
    if family == "ordinal":
        ends = np.array([-np.inf, *intercepts, np.inf])[np.column_stack([y, y + 1])]
        return special.expit(ends - eta).sum(axis=1, keepdims=True) - 1
    order, out = np.argsort(y[:, 0]), np.empty(len(y))
    risk, event = np.exp(eta[order, 0] - eta.max()), y[order, 1]
    out[order] = event - risk * np.cumsum(event / np.cumsum(risk[::-1])[::-1])
    return out[:, None]


def worst_residual(family, X, y, lambdas, intercepts, coefs):
    """The largest distance of a group from its optimality condition, over ω λmax."""
    worst = 0.0 if len(coefs) == len(lambdas) else np.inf
    for level, intercept, coef in zip(lambdas * np.sqrt(SIZE), intercepts, coefs, strict=False):
        scores, size = X.T @ residuals(family, y, X @ coef, intercept) / len(y), norms(coef)
        pull = level * coef / np.where(size > 0, size, 1).repeat(SIZE)[:, None]
        worst = max(worst, (norms(scores - pull) - level * (size == 0)).max())
    return float(worst / (lambdas[0] * np.sqrt(SIZE)))


def glfit(family, X, y, lambdas, tol):
    from glfit import GroupLasso

    start, p = time.perf_counter(), X.shape[1]
    model = GroupLasso(y, X, np.arange(p) // SIZE, family=family)
    res = model.fit(lambdas=lambdas, tol=tol, progress=False)
    seconds = time.perf_counter() - start
    path = res.params_path
    if family == "multinomial":
        coefs = path.to_numpy().reshape(len(lambdas), -1, CLASSES)
        return seconds, coefs[:, 0], coefs[:, 1:]
    if family == "ordinal":
        thresholds = [res.at(lam).thresholds.to_numpy() for lam in lambdas]
        return seconds, thresholds, path.to_numpy()[:, :, None]
    is_column = path.columns.str.startswith("x")
    return seconds, path.to_numpy()[:, ~is_column], path.to_numpy()[:, is_column, None]


def adelie(family, X, y, lambdas, tol):
    import adelie as ad

    start, p = time.perf_counter(), X.shape[1]
    options = {"groups": np.arange(0, p, SIZE), "penalty": np.full(p // SIZE, np.sqrt(SIZE))}
    options |= {"early_exit": False, "progress_bar": False, "max_iters": 10**8}
    options |= {"tol": tol, "irls_tol": tol} if tol else {}
    if family == "cox":
        model, count = ad.glm.cox(np.zeros(len(y)), y[:, 0].copy(), y[:, 1].copy()), 1
    elif family == "binomial":
        model, count = ad.glm.binomial(1.0 * y), 1
    else:  # its loss is ours over the number of classes
        model, count = ad.glm.multinomial(np.eye(CLASSES)[y]), CLASSES
    state = ad.grpnet(X, model, lmda_path=lambdas / count, intercept=family != "cox", **options)
    seconds = time.perf_counter() - start
    return seconds, state.intercepts, state.betas.toarray().reshape(-1, p, count)


def run(solver, name, tol):
    """Seconds, the worst residual and the seconds of a Gram product; None past the cap."""
    from peers import python_for

    env = os.environ | {f"{pool}_NUM_THREADS": "1" for pool in ("OPENBLAS", "OMP", "MKL")}
    command = [python_for(solver), __file__, "--solve", solver, name, str(tol)]
    done = subprocess.run(command, env=env, stdout=subprocess.PIPE)
    if done.returncode == -signal.SIGALRM:
        return None
    done.check_returncode()
    return json.loads(done.stdout)


def row(name):
    ours, tried = run("glfit", name, ACCURACY), []
    family, n, p, _ = WORKLOADS[name]
    for tol in [] if family == "ordinal" else [0, *LADDER]:
        if not tried or (tried[-1] is not None and tried[-1][1] > ACCURACY):
            tried.append(run("adelie", name, tol))
    theirs = [cell for own in tried[:1] + tried[-1:] for cell in publish.timing(own, CAP)]
    print(name, ours, tried, file=sys.stderr, flush=True)
    grams = f"{ours[0] / ours[2]:.0f}" if n > p else "-"
    return [name, f"{n:,}", f"{p:,}", grams, *publish.timing(ours, CAP), *(theirs or ["-"] * 4)]


if __name__ == "__main__":
    if sys.argv[1:2] == ["--solve"]:
        warnings.simplefilter("ignore")
        problem = make(sys.argv[3])
        signal.alarm(CAP)
        seconds, *found = globals()[sys.argv[2]](*problem, float(sys.argv[4]))
        signal.alarm(0)
        gram = min(workloads.gram_seconds(problem[1], None, None) for _ in range(3))
        print(json.dumps([seconds, worst_residual(*problem, *found), gram]))
    else:
        rows = [row(name) for name in sys.argv[1:] or WORKLOADS]
        solvers = ["glfit", "adelie, default", "adelie, tightened"]
        header = ["workload", "rows", "columns", "glfit: Gram products"]
        header += [f"{solver}: {what}" for solver in solvers for what in ("seconds", "residual")]
        if not sys.argv[1:]:
            publish.table("benchmarks.md", "responses", header, rows)

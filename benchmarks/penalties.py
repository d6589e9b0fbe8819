"""The time of MCP, SCAD and the sparse-group lasso, for docs/penalties.md.

python benchmarks/penalties.py [concave] [sparse]      # installs skglm under build/

Times are CPU seconds on one thread.
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np

PAGE, L1, GAP, CAP = "benchmarks.md", 0.5, 1e-6, 15
# rows, groups of 5 columns, groups that matter
SHAPES = {
    "small": (200, 8, 3),
    "tall": (20_000, 60, 15),
    "square": (1_000, 160, 15),
    "wide": (200, 1_000, 8),
}
SIZE = 5


def make(name):
    """Standardised columns with correlation 0.3, and a signal-to-noise ratio of 3."""
    (n, groups, active), rng = SHAPES[name], np.random.default_rng(0)
    X = np.sqrt(0.7) * rng.standard_normal((n, groups * SIZE))
    X += np.sqrt(0.3) * rng.standard_normal((n, 1))
    X = np.asfortranarray((X - X.mean(axis=0)) / X.std(axis=0))
    mean = X[:, : active * SIZE] @ rng.standard_normal(active * SIZE)
    y = mean + mean.std() / np.sqrt(3) * rng.standard_normal(n)
    return X, (y - y.mean()) / y.std()


def timed(work, budget=1.0):
    """The least of a few times, and the last result."""
    seconds = []
    while len(seconds) < 10 and sum(seconds) < budget:
        start = time.process_time()
        result = work()
        seconds.append(time.process_time() - start)
    return min(seconds), result


def fit(y, X, how=None, **options):
    from glfit import GroupLasso

    model = GroupLasso(y, X, np.arange(X.shape[1]) // SIZE, **options)
    return model.fit(progress=False, **(how or {}))


def concave():
    import publish

    rows, _ = [], fit(*make("small")[::-1])  # imports are not timed
    for family in ("gaussian", "binomial"):
        for name in SHAPES:
            X, y = make(name)
            y, times = y if family == "gaussian" else 1.0 * (y > 0), []
            for penalty in ("group_lasso", "mcp", "scad"):
                seconds, res = timed(partial(fit, y, X, family=family, penalty=penalty))
                assert res.path.gap.max() <= 1e-8
                times.append(seconds)
            cells = [f"{own:.2g}" for own in times] + [f"{own / times[0]:.1f}" for own in times[1:]]
            rows.append([family, *(f"{size:,}" for size in X.shape), *cells])
    header = ["family", "rows", "columns", "group lasso: seconds", "MCP: seconds", "SCAD: seconds"]
    publish.table(PAGE, "concave", [*header, "MCP: relative time", "SCAD: relative time"], rows)


def dual_norm(scores):
    """For each row of scores, the least λ at which no group would enter, by bisection."""
    sizes = np.abs(scores).reshape(len(scores), -1, SIZE)
    low, high = np.zeros(len(scores)), sizes.max(axis=(1, 2)) / L1
    for _ in range(55):
        lam = (low + high) / 2
        norms = np.linalg.norm(np.maximum(sizes - L1 * lam[:, None, None], 0), axis=2)
        enters = norms.max(axis=1) > lam * (1 - L1) * np.sqrt(SIZE)
        low, high = np.where(enters, lam, low), np.where(enters, high, lam)
    return high


def worst_gap(X, y, lambdas, coefs):
    """The largest duality gap on the path, over the null objective."""
    n, resid = len(y), y - coefs @ X.T
    feasible = resid / np.maximum(1, dual_norm(resid @ X / n) / lambdas)[:, None]
    norms = np.linalg.norm(coefs.reshape(len(coefs), -1, SIZE), axis=2).sum(axis=1)
    penalty = lambdas * ((1 - L1) * np.sqrt(SIZE) * norms + L1 * np.abs(coefs).sum(axis=1))
    gaps = (resid**2).sum(axis=1) + 2 * n * penalty - y @ y + ((y - feasible) ** 2).sum(axis=1)
    return gaps.max() / (y @ y)


def skglm_path(X, y, lambdas, tol):
    """The coefficients at as many λ as it reaches within the cap."""
    from skglm.datafits import QuadraticGroup
    from skglm.penalties import WeightedL1GroupL2
    from skglm.solvers import GroupBCD
    from skglm.utils.data import grp_converter

    p = X.shape[1]
    indices, pointers = grp_converter(SIZE, p)
    weights = np.full(p // SIZE, (1 - L1) * np.sqrt(SIZE)), np.full(p, L1)
    solver, coefs = GroupBCD(tol=tol, ws_strategy="fixpoint", fit_intercept=False), [np.zeros(p)]
    end = time.process_time() + CAP
    for lam in lambdas:
        if time.process_time() > end:
            break
        datafit = QuadraticGroup(pointers, indices)
        penalty = WeightedL1GroupL2(lam, *weights, pointers, indices)
        coefs.append(solver.solve(X, y, datafit, penalty, coefs[-1].copy(), X @ coefs[-1])[0])
    return np.array(coefs[1:])


def skglm(folder):
    """Runs in skglm's environment, and tightens its tolerance until the gap is reached."""
    for name in SHAPES:
        (X, y), lambdas = make(name), np.load(Path(folder, f"{name}.npy"))
        skglm_path(np.asfortranarray(X[:50, : 2 * SIZE]), y[:50], lambdas[[0, 9]], 1e-4)  # compiles
        for tol in (1e-6, 1e-7, 1e-8, 1e-10):
            seconds, coefs = timed(partial(skglm_path, X, y, lambdas, tol))
            gap = worst_gap(X, y, lambdas[: len(coefs)], coefs)
            if gap <= GAP or len(coefs) < len(lambdas):
                break
        whole = len(coefs) == len(lambdas)
        cells = [f"{seconds:.2g}", f"{gap:.0e}"] if whole else [f"over {CAP}", "-"]
        print(*cells, len(coefs), sep="\t")


def sparse():
    import peers
    import publish

    rows, env = [], os.environ | {f"{pool}_NUM_THREADS": "1" for pool in ("OPENBLAS", "NUMBA")}
    fit(*make("small")[::-1])
    with tempfile.TemporaryDirectory() as folder:
        for name in SHAPES:
            X, y = make(name)
            lambdas = dual_norm((y @ X / len(y))[None]) * np.geomspace(1, 0.01, 100)
            np.save(Path(folder, name), lambdas)
            how = {"lambdas": lambdas, "tol": GAP, "sigma": 0.5}
            seconds, res = timed(partial(fit, y, X, how, l1=L1, standardize="none"))
            gap = worst_gap(X, y, lambdas, res.params_path.to_numpy()[:, 1:])
            rows.append([*(f"{size:,}" for size in X.shape), f"{seconds:.2g}", f"{gap:.0e}"])
        command = [peers.python_for("skglm"), __file__, "skglm", folder]
        theirs = subprocess.check_output(command, env=env, encoding="utf-8").splitlines()
    rows = [row + line.split("\t") for row, line in zip(rows, theirs, strict=True)]
    header = ["rows", "columns", "glfit: seconds", "glfit: worst gap", "skglm: seconds"]
    publish.table(PAGE, "sparse", [*header, "skglm: worst gap", "skglm: values of λ solved"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:2] == ["skglm"]:
        skglm(sys.argv[2])
    else:
        from threadpoolctl import threadpool_limits

        with threadpool_limits(1):
            for part in sys.argv[1:] or ["concave", "sparse"]:
                globals()[part]()

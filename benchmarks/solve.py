"""Time one solver on one saved problem: solve.py SOLVER TOL CAP PROBLEM.npz RESULT.npz.

It runs in the solver's own environment. A TOL of 0 means the solver's default.
"""

import signal
import sys
import time
import warnings

import numpy as np


def glfit(X, y, k, lambdas, logistic, tol):
    from glfit import GroupLasso

    groups = np.arange(X.shape[1]) // k
    if logistic:
        model, sigma = GroupLasso(y, X, groups, family="binomial", intercept=False), None
    else:
        model, sigma = GroupLasso(y, X, groups), 0.5
    res = model.fit(lambdas=lambdas, sigma=sigma, progress=False, **tol)
    return lambda: res.params_path.to_numpy()[:, -X.shape[1] :]


def adelie(X, y, k, lambdas, logistic, tol):
    import adelie as ad

    n, p = X.shape
    options = {"groups": np.arange(0, p, k), "lmda_path": lambdas, "early_exit": False}
    options |= {"progress_bar": False, "max_iters": 10**8, **tol}
    if logistic:
        options |= {"irls_tol": tol["tol"]} if tol else {}
        state = ad.grpnet(X, ad.glm.binomial(y), intercept=False, **options)
    elif n > p:
        state = ad.gaussian_cov(np.asfortranarray(X.T @ X / n), X.T @ y / n, **options)
    else:
        state = ad.grpnet(X, ad.glm.gaussian(y), intercept=False, **options)
    return state.betas.toarray


def skglm(X, y, k, lambdas, logistic, tol):
    from skglm import GroupLasso

    model, coefs = GroupLasso(k, fit_intercept=False, warm_start=True, **tol), []
    for lam in lambdas:
        coefs.append(model.set_params(alpha=lam * np.sqrt(k)).fit(X, y).coef_.copy())
    return lambda: np.array(coefs)


def celer(X, y, k, lambdas, logistic, tol):
    from celer import celer_path

    coefs = celer_path(X, y, "grouplasso", alphas=lambdas * np.sqrt(k), groups=k, **tol)[1]
    return lambda: coefs.T


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    name, tol, cap, problem, result = sys.argv[1:]
    solver, tol = globals()[name], {"tol": float(tol)} if float(tol) else {}
    saved = np.load(problem)
    X, y, k, lambdas, logistic = (saved[key] for key in ("X", "y", "k", "lambdas", "logistic"))
    k, seconds = int(k), []
    # Imports and skglm's compilation are not timed.
    solver(np.asfortranarray(X[:50, : 2 * k]), y[:50], k, lambdas[[0, 9]], logistic, tol)
    while len(seconds) < 25 and sum(seconds) < 4:
        signal.alarm(int(cap))  # ends this process, even inside compiled code
        start = time.perf_counter()
        coefs = solver(X, y, k, lambdas, logistic, tol)
        seconds.append(time.perf_counter() - start)
    signal.alarm(0)
    np.savez(result, seconds=min(seconds), coefs=coefs())

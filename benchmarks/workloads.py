"""The benchmark problems, one duality gap for every solver, and the floor on time."""

import time

import numpy as np
import pandas as pd
from scipy import special
from scipy.linalg import blas, lapack

GROUP_SIZE = {"small": 3, "tall": 5, "correlated": 5, "square": 5, "wide": 5}
# rows, groups, correlation between columns, active groups, last λ over λmax
SHAPES = {
    "small": (200, 8, 0.3, 3, 1e-3),
    "tall": (200_000, 60, 0.3, 15, 1e-3),
    "correlated": (5_000, 200, 0.95, 20, 1e-3),
    "square": (2_000, 300, 0.3, 30, 1e-2),
    "wide": (500, 4_000, 0.3, 10, 0.05),
}


def make(name, seed=0):
    """X, y, the group size and 100 λ. Groups are orthonormal, so all solvers face one problem."""
    n, n_groups, rho, n_active, ratio = SHAPES[name]
    k, rng = GROUP_SIZE[name], np.random.default_rng(seed)
    own, common = rng.standard_normal((n, n_groups * k)), rng.standard_normal((n, 1))
    X = np.asfortranarray(np.sqrt(1 - rho) * own + np.sqrt(rho) * common)
    beta = np.zeros((n_groups, k))
    for g in rng.choice(n_groups, n_active, replace=False):
        beta[g] = rng.standard_normal(k)
    mu = X @ beta.ravel()
    y = mu + mu.std() / np.sqrt(3) * rng.standard_normal(n)
    return _prepare(X, y, k, ratio)


def _prepare(X, y, k, ratio):
    n, y = len(y), (y - y.mean()) / y.std()
    X -= X.mean(axis=0)
    for g in range(0, X.shape[1], k):
        X[:, g : g + k] = np.linalg.qr(X[:, g : g + k])[0] * np.sqrt(n)
    return X, y, k, _grid(X, y, k, ratio)


def _grid(X, residual, k, ratio):
    lam_max = np.linalg.norm((X.T @ residual).reshape(-1, k), axis=1).max() / len(X) / np.sqrt(k)
    return lam_max * np.geomspace(1, ratio, 100)


def make_tecator():
    """Fat on a five-column spline of each of 100 channels."""
    from formulaic import model_matrix

    from glfit import datasets

    meats = datasets.load("meats")
    X = model_matrix("0 + " + " + ".join(f"bs({x}, df=5)" for x in meats.filter(like="x_")), meats)
    return _prepare(np.array(X, order="F"), meats["fat"].to_numpy(), 5, 1e-3)


def make_logistic(name):
    """The same design, with the sign of the noisy response as the class."""
    X, y, k, _ = make(name)
    y = 1.0 * (y > 0)
    return X, y, k, _grid(X, y - 0.5, k, SHAPES[name][-1])


def worst_gap(X, y, k, lambdas, coefs):
    """Largest duality gap over the null objective; coefs has one row per λ and no intercept."""
    n, bound = len(y), np.asarray(lambdas) * np.sqrt(k)
    resid = y - coefs @ X.T
    scores = np.linalg.norm((resid @ X / n).reshape(len(coefs), -1, k), axis=2).max(axis=1)
    feasible = resid / np.maximum(1, scores / bound)[:, None]
    penalty = bound * np.linalg.norm(coefs.reshape(len(coefs), -1, k), axis=2).sum(axis=1)
    primal = (resid**2).sum(axis=1) / (2 * n) + penalty
    dual = (y @ y - ((y - feasible) ** 2).sum(axis=1)) / (2 * n)
    return float((primal - dual).max() / (y @ y / (2 * n)))


def worst_logistic_gap(X, y, k, lambdas, coefs):
    worst = 0.0
    for bound, coef in zip(np.asarray(lambdas) * np.sqrt(k), coefs, strict=True):
        eta = X @ coef
        resid = y - special.expit(eta)
        scores = np.linalg.norm((resid @ X / len(y)).reshape(-1, k), axis=1).max()
        chance = y - resid / max(1, scores / bound)
        penalty = bound * np.linalg.norm(coef.reshape(-1, k), axis=1).sum()
        dual = np.mean(special.entr(chance) + special.entr(1 - chance))
        worst = max(worst, np.mean(np.logaddexp(0, eta) - y * eta) + penalty - dual)
    return float(worst / np.log(2))


def gram_seconds(X, y, coefs):
    """One Gram product, on the shorter side of X."""
    start = time.perf_counter()
    blas.dsyrk(1.0, X, trans=int(len(X) > X.shape[1]))
    return time.perf_counter() - start


def floor_seconds(X, y, coefs):
    """What a path with exact dof cannot skip: the products, and a factor and inverse per λ."""
    n, p = X.shape
    start = time.perf_counter()
    gram = blas.dsyrk(1 / n, X, trans=1) if n > p else None
    total = time.perf_counter() - start
    for active in filter(len, map(np.flatnonzero, coefs)):
        block = np.asfortranarray(gram[np.ix_(active, active)] if n > p else X[:, active])
        start = time.perf_counter()
        if n <= p:
            blas.dgemv(1 / n, X, y, trans=1)  # the optimality check of every group
            block = blas.dsyrk(1 / n, block, trans=int(len(active) < n))
        block[np.diag_indices(len(block))] += 1
        lapack.dtrtri(lapack.dpotrf(block, overwrite_a=1)[0], overwrite_c=1)
        total += time.perf_counter() - start
    return total


def make_claims(n, postcodes=0, seed=0):
    """A motor portfolio and its formula: eight uneven factors, four splines, perhaps postcodes."""
    rng, data, eta = np.random.default_rng(seed), {}, np.full(n, -2.3)
    for j, count in enumerate([2, 6, 11, 12, 22, 22, 40, 8] + [postcodes] * bool(postcodes)):
        share = 1 / np.arange(1, count + 1)
        codes = rng.choice(count, n, p=share / share.sum())
        data[f"f{j}"] = pd.Categorical.from_codes(codes, [f"l{k}" for k in range(count)])
        if j % 2 == 0:
            eta += 0.2 * rng.standard_normal(count)[codes]
    formula = "claims ~ " + " + ".join([*data, *(f"bs(x{j}, df=5)" for j in range(4))])
    data |= {f"x{j}": rng.uniform(size=n) for j in range(4)}
    eta += 0.4 * np.sin(5 * data["x0"]) + 0.5 * data["x1"]
    data["log_exposure"] = np.log(rng.uniform(0.1, 1, n))
    data["claims"] = rng.poisson(np.exp(eta + data["log_exposure"]))
    return pd.DataFrame(data), formula

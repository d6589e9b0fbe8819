"""Problems and independent checks that the tests share."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

DATA = Path(__file__).parent / "data"


def problem(n, n_groups, size=3, seed=0, active=2, noise=1.0, rho=0.3):
    rng = np.random.default_rng(seed)
    X = np.sqrt(1 - rho) * rng.standard_normal((n, n_groups * size))
    X += np.sqrt(rho) * rng.standard_normal((n, 1))
    y = X[:, : active * size] @ rng.standard_normal(active * size) + noise * rng.standard_normal(n)
    return y, X, np.arange(n_groups).repeat(size)


def frame(n=120, seed=0):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame(
        {
            "x": rng.uniform(1, 20, n),
            "z": rng.standard_normal(n),
            "k": rng.integers(1, 30, n),
            "g": rng.choice(list("abc"), n),
            "h": rng.choice(list("uv"), n),
            "w": rng.uniform(0.5, 2, n),
        }
    )
    signal = np.sin(d.x / 3) + d.z + 0.05 * d.k + 2 * (d.g == "b") + (d.g == "c") * (d.h == "v") * 2
    return d.assign(y=signal + 0.5 * rng.standard_normal(n))


def numerical_jacobian(function, y, step=1e-5):
    """Central differences; one column per entry of y."""
    bumps = step * np.eye(len(y))
    return np.column_stack(
        [np.asarray(function(y + e)) - np.asarray(function(y - e)) for e in bumps]
    ) / (2 * step)


def assert_same_fit(a, b, tol=1e-7):
    np.testing.assert_allclose(a.path.lam, b.path.lam, rtol=tol)
    np.testing.assert_allclose(a.path.dof, b.path.dof, atol=100 * tol)
    np.testing.assert_allclose(a.fittedvalues, b.fittedvalues, atol=tol)


def close(a, b, tol=1e-7):
    np.testing.assert_allclose(np.asarray(a, float), np.asarray(b, float), rtol=tol, atol=tol)


def r_responses():
    """Rows with every kind of response, and R's fits to them."""
    fits = json.loads((DATA / "r_responses.json").read_text("utf-8"))
    return pd.read_csv(DATA / "r_responses.csv"), fits


NASTY = ["<b>", "50%", "a_b", "$x$", "=1+1", "$\\bad{$", '[a], "b" & c', "größe 日本"]

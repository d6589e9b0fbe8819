"""Time and memory of every kind of fit, at a usual size and at ten times the rows (Linux).

python benchmarks/growth.py [kind ...]      # all of them updates the docs
"""

import json
import os
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import publish
from scale import measure

from glfit import glfit

ROWS, TERMS = 20_000, "a + b + s(x0) + s(x1) + x2 + x3"
# By name: the formula, and the options.
KINDS = {
    "Gaussian": (f"y ~ {TERMS}", {}),
    "several responses": (f"cbind(y, cost) ~ {TERMS}", {}),
    "binomial": (f"yes ~ {TERMS}", {"family": "binomial"}),
    "Poisson": (f"count ~ {TERMS}", {"family": "poisson"}),
    "negative binomial": (f"count ~ {TERMS}", {"family": "negative_binomial"}),
    "gamma": (f"cost ~ {TERMS}", {"family": "gamma"}),
    "Tweedie": (f"I(cost * count) ~ {TERMS}", {"family": "tweedie"}),
    "multinomial": (f"grade ~ {TERMS}", {"family": "multinomial"}),
    "ordinal": (f"grade ~ {TERMS}", {"family": "ordinal"}),
    "Cox": (f"Surv(cost, yes) ~ {TERMS}", {}),
    "Cox with strata and start times": (f"Surv(cost / 2, cost, yes) ~ {TERMS} + strata(c)", {}),
    "Huber": (f"y ~ {TERMS}", {"family": "huber"}),
    "quantile": (f"y ~ {TERMS}", {"family": "quantile", "quantile": 0.9}),
    "binomial, monotone": (f"yes ~ {TERMS} + increasing(s(x4))", {"family": "binomial"}),
    "binomial, MCP": (f"yes ~ {TERMS}", {"family": "binomial", "penalty": "mcp"}),
    "binomial, `l1`": (
        f"yes ~ {TERMS}",
        {"family": "binomial", "l1": 0.5, "standardize": "column"},
    ),
    "binomial, `adaptive`": (f"yes ~ {TERMS}", {"family": "binomial", "adaptive": True}),
    "binomial, `cv`": (f"yes ~ {TERMS}", {"family": "binomial", "select": "cv", "cv": 5}),
    "Gaussian, `re(g)` with 10 rows a level": (f"y ~ {TERMS} + re(g)", {}),
    "Poisson, the same": ("count ~ a + x2 + x3 + re(g)", {"family": "poisson"}),
    "Gaussian, `te(x, z)`": ("y ~ a + b + te(x0, x1)", {}),
    "Gaussian, `s(x, by=g)` with 70 levels": ("y ~ s(x0, by=site)", {}),
    "Gaussian, `pairs()`": ("y ~ pairs(a, b, c, x0, x1, x2, x3, x4)", {}),
    "binomial, `pairs()`": ("yes ~ pairs(a, b, c, x0, x1, x2, x3, x4)", {"family": "binomial"}),
}


def draw(n):
    rng = np.random.default_rng(0)
    d = pd.DataFrame(rng.uniform(size=(n, 5))).add_prefix("x")
    eta = np.sin(5 * d.x0) / 2 + (d.x1 - 0.5) * (d.x2 - 0.5) * 3 + d.x4 / 2
    for name, count in {"a": 4, "b": 12, "c": 6, "site": 70, "g": n // 10}.items():
        d[name] = pd.Categorical(codes := rng.integers(count, size=n))
        eta += 0.3 * np.random.default_rng(1).standard_normal(count)[codes] * (name != "c")
    latent, mean = eta + rng.logistic(size=n), np.exp(eta)
    return d.assign(
        y=eta + rng.standard_normal(n),
        yes=1 * (latent > 0),
        grade=np.digitize(latent, [-1, 0, 1]),
        count=rng.poisson(mean),
        cost=rng.gamma(2, mean),
    )


def fit(kind, n):
    """Seconds and extra GB, after a small fit that does the imports."""
    (formula, options), d = KINDS[kind], draw(n)
    glfit("y ~ s(x0)", d[:200], progress=False)
    return measure(lambda: str(glfit(formula, d, progress=False, **options).summary()))


def row(kind):
    env = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    (seconds, _), (longer, memory) = both = [
        json.loads(subprocess.check_output([sys.executable, __file__, "-", kind, str(n)], env=env))
        for n in (ROWS, 10 * ROWS)
    ]
    ratios = (f"{ratio:.1f}" for ratio in np.divide(*both[::-1]))
    print(cells := [kind, f"{seconds:.2f}", f"{longer:.1f}", f"{memory:.2f}", *ratios], flush=True)
    return cells


if __name__ == "__main__":
    if sys.argv[1:2] == ["-"]:
        warnings.simplefilter("ignore")
        print(json.dumps(fit(sys.argv[2], int(sys.argv[3]))))
    else:
        rows = [row(kind) for kind in sys.argv[1:] or KINDS]
        header = [f"seconds on {n:,} rows" for n in (ROWS, 10 * ROWS)]
        header += ["extra memory on those, GB", "growth of the time", "growth of the memory"]
        if not sys.argv[1:]:
            publish.table("benchmarks.md", "growth", ["fit", *header], rows)

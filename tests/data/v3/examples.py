"""Writes the stored models of format version 3, and what they gave."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

from glfit import glfit

HERE = Path(__file__).parent
MODELS = {
    "kept_gaps": ("y ~ s(x, bs='rank', k=8) + log(z) * g", {"missing": "keep", "adaptive": "reml"}),
    "pairs": ("y ~ pairs(.)", {}),
    "monotone": ("y ~ increasing(s(z, k=5)) + decreasing(I(-x)) + g", {"missing": "keep"}),
    "huber": ("y ~ s(z, k=5) + g", {"missing": "keep", "family": "huber"}),
    "quantile": ("y ~ s(z, k=5) + g", {"missing": "keep", "family": "quantile", "quantile": 0.8}),
}


def rows(n):
    """Made by arithmetic, since a random generator may change."""
    k = np.arange(n)
    d = pd.DataFrame(
        {"x": (k * 0.618 % 1) ** 3, "z": 1 + k * 0.414 % 1, "g": np.take([*"abc"], k % 3)}
    )
    d["y"] = np.sqrt(d.x) + 2 * d.z * (d.g == "b") + 3 * d.x * d.z + 0.3 * np.sin(k**2)
    return d.assign(x=d.x.mask(k % 7 == 0), g=d.g.mask(k % 11 == 0))


def answers(res):
    return {
        "mean": res.predict(rows(25)).tolist(),
        "params": res.params.tolist(),
        "reml": res.criterion("reml").tolist(),
        "dof": res.dof,
    }


if __name__ == "__main__":
    expected = {}
    for name, (formula, options) in MODELS.items():
        res = glfit(formula, rows(200), n_lambdas=5, **options)
        expected[name] = answers(res)
        res.save(HERE / f"{name}.glfit")
    (HERE / "expected.json").write_text(json.dumps(expected) + "\n", "utf-8")

"""A wide range of models keep their paths, summaries and predictions, in memory and when stored.

These numbers are glfit's own, so they catch a change, not a fault. After an intended change, run
this file to write them again, and read the difference.
"""

import io
import json
import re
import runpy

import numpy as np
import pytest
from helpers import DATA, close, problem

from glfit import GroupLasso, glfit, load

V1 = runpy.run_path(str(DATA / "v1" / "cases.py"))
FILE = DATA / "snapshots.json"
NUMBER = re.compile(r"-?\d[\d,]*\.?\d*(?:e[-+]?\d+)?")
FORMULAS = {k: v for k, v in V1["formulas"]().items() if "lambdas" not in v[1]} | {
    "quasibinomial": ("cbind(won, k - won) ~ g * h + s(x)", {"family": "quasibinomial"}),
    "free_smooth": ("count ~ free(s(x, k=5)) + g:z", {"family": "quasipoisson", "select": "loo"}),
    "copies": ("y ~ g + C(g) + z + I(2 * z) + I(0 * x)", {"select": "projection"}),
    "raw": ("yn ~ g * x + s(z)", {"family": "binomial", "standardize": "none", "ridge": 0.2}),
    "large_adaptive": ("y ~ site + z + g", {"adaptive": True, "weights": "w", "sigma": 0.3}),
    "adaptive_gamma": ("cost ~ g + s(x) + z", {"adaptive": True, "family": "gamma"}),
}
WIDE = {
    "wide": {},
    "wide_adaptive": {"adaptive": True},
    "wide_ridge": {"ridge": 1},
    "wide_poisson": {"family": "poisson"},
    "wide_binomial": {"family": "binomial"},
}


def fitted(name):
    """The result, and rows to predict."""
    if name in FORMULAS:
        formula, options = FORMULAS[name]
        d = V1["typed"](V1["draw"](640)[:600])
        return glfit(formula, d, n_lambdas=7, **options), d[:6]
    y, X, groups = problem(50, 30)
    responses = {"poisson": np.round(np.exp(y / 3)), "binomial": y > 0}
    y = responses.get(WIDE[name].get("family"), y)
    return GroupLasso(y, X, groups, **WIDE[name]).fit(n_lambdas=7, lambda_min_ratio=0.2), X[:6]


def stored_part(res, rows):
    return {
        "path": res.path[["lam", "dof", "deviance", "aic", "gcv"]].to_numpy().ravel().tolist(),
        "terms": res.terms[["dof", "effect"]].to_numpy().ravel().tolist(),
        "predict": res.predict(rows).tolist(),
        "summary": str(res.summary()),
    }


def snapshot(res, rows):
    middle = res.at(np.sqrt(res.path.lam[2] * res.path.lam[3]))
    return stored_part(res, rows) | {
        "between": [middle.dof, *middle.leverage[:4]],
        "loo": res.criterion("loo").tolist(),
    }


@pytest.mark.filterwarnings("ignore::glfit.GlfitWarning")
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
@pytest.mark.parametrize("name", [*FORMULAS, *WIDE])
def test_nothing_has_changed(name):
    expected, (res, rows) = json.loads(FILE.read_text("utf-8"))[name], fitted(name)
    res.save(stream := io.BytesIO())
    loaded = load(io.BytesIO(stream.getvalue()), context=V1["CONTEXT"])
    for key, value in [*snapshot(res, rows).items(), *stored_part(loaded, rows).items()]:
        if key != "summary":
            close(value, expected[key], 1e-6)
            continue
        texts = value, expected[key]
        assert NUMBER.sub("#", texts[0]).split() == NUMBER.sub("#", texts[1]).split()
        close(*([x.replace(",", "") for x in NUMBER.findall(text)] for text in texts), 2e-3)


if __name__ == "__main__":
    lines = []
    for name in [*FORMULAS, *WIDE]:
        found = snapshot(*fitted(name))
        short = {
            k: v if k == "summary" else [float(f"{x:.9g}") for x in v] for k, v in found.items()
        }
        lines.append(f"{json.dumps(name)}: {json.dumps(short)}")
    FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")

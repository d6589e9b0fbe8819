"""Models of format version 2 with counts, exposure and R's factors. Never rewrite them."""

import json
import runpy
from pathlib import Path

import numpy as np

from glfit import GroupLasso, glfit

HERE = Path(__file__).parent
RAW = runpy.run_path(str(HERE / "responses.py"))["DATA"]
DATA = RAW.assign(n=1 + RAW.index % 3, gappy=RAW.g.mask(RAW.index % 5 == 0), years=RAW.w)
FORMULAS = {
    "cells": "count ~ addNA(gappy) + interaction(g, x > 0) + te(z, v, k=3)",
    "dotted": "count ~ s(., k=4)",
}
NAMES = [*FORMULAS, "counted_arrays"]


def fit(name):
    options = {"family": "poisson", "freq_weights": "n", "exposure": "years"}
    if name in FORMULAS:
        data = DATA[["count", "g", "x", "n", "years"]] if name == "dotted" else DATA
        return glfit(FORMULAS[name], data, lambdas=[0.05, 0.01], **options)
    options |= {"freq_weights": DATA.n, "exposure": DATA.years, "weights": DATA.w}
    return GroupLasso(DATA["count"], DATA[["x", "z"]], **options).fit(lambdas=0.01)


def answers(res, name):
    rows, given = DATA[:6], {} if name in FORMULAS else {"exposure": 2}
    found = {
        "mean": res.predict(rows, **given),
        "figures": [res.nobs, res.bic, res.pearson_chi2, res.null_deviance],
        "pvalue": res.inference().terms.pvalue.fillna(-1),
        "upper": res.effects().upper.fillna(-1)[::50],
        "mean_se": res.get_prediction(rows, **given).summary_frame()["mean_se"],
    }
    return {key: np.ravel(values).tolist() for key, values in found.items()}


def main():
    expected = {}
    for name in NAMES:
        expected[name] = answers(res := fit(name), name)
        res.save(HERE / f"{name}.glfit")
    (HERE / "weighted.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    main()

"""The models of format version 1. Run with glfit 0.1.0, this wrote the files beside it.

The tests import `new_rows` from here. Nothing in this folder is ever rewritten.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

HERE = Path(__file__).parent
CONTEXT = {"bend": lambda v: v**3}


def typed(rows):
    """The rows with the column types that a CSV file cannot hold."""
    stamps = pd.Timestamp("2020-01-01") + pd.to_timedelta(rows.hours, "h")
    return rows.assign(
        t=stamps.dt.normalize().astype("datetime64[ns]"),
        zoned=stamps.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"),
        u=pd.to_timedelta(rows.k, "D").astype("timedelta64[s]"),
        a=rows.h.astype("string[python]"),
        b=rows.g.astype("string[python]"),
        single=(rows.k % 3 / 10).astype("float32"),
        grade=pd.Categorical(rows.g, list("cab"), ordered=True),
    )


def new_rows(kind):
    """What the stored predictions were made from: a frame, or a matrix for the array interface."""
    rows = typed(pd.read_csv(HERE / "new_rows.csv"))
    return rows if kind == "formula" else matrix(rows, kind)


def matrix(rows, kind):
    X = rows[["x", "z", "k", "w"]].assign(b=1.0 * (rows.g == "b"), c=1.0 * (rows.g == "c"))
    return {"frame": X, "dense": X.to_numpy(), "sparse": sparse.csr_array(X.to_numpy())}[kind]


def draw(n):
    r = np.random.default_rng(0)
    d = pd.DataFrame(
        {
            "x": r.uniform(1, 20, n).round(3),
            "z": r.standard_normal(n).round(3),
            "k": r.integers(1, 30, n),
            "g": r.choice(list("abc"), n),
            "h": r.choice(list("uv"), n),
            "w": r.uniform(0.5, 2, n).round(3),
            "hours": r.integers(0, 120, n),
            "site": [f"s{k % 250}" for k in range(n)],
        }
    )
    eta = np.sin(d.x / 3) / 2 + d.z / 3 + 0.02 * d.k + 0.6 * (d.g == "b") - 0.5
    d["holed"] = d.x.mask(d.index % 7 == 0)
    d["y"] = (2 * eta + r.standard_normal(n) / 2).round(3)
    d["yn"] = np.where(r.logistic(size=n) < 2 * eta, "yes", "no")
    d["won"] = r.binomial(d.k, 1 / (1 + np.exp(-eta)))
    d["count"] = r.poisson(np.exp(eta) * r.gamma(2, 1, n))
    d["cost"] = (r.gamma(4, np.exp(eta / 2) / 4) + 0.01).round(3)
    d["premium"] = d.cost * d["count"]
    return d


def formulas():
    from statsmodels.genmod import families as F

    L, terms = F.links, " ~ g + bs(x, df=4) + z + k"
    links = {"logit": L.Logit, "probit": L.Probit, "cloglog": L.CLogLog, "loglog": L.LogLog}
    cases = {name: ("yn" + terms, {"family": F.Binomial(link())}) for name, link in links.items()}
    cases |= {
        "gaussian": ("y" + terms, {}),
        "poisson": ("count" + terms + " + offset(log(w))", {"family": "poisson"}),
        "gamma": ("cost" + terms, {"family": "gamma"}),
        "gamma_inverse": ("cost" + terms, {"family": F.Gamma()}),
        "negative_binomial": ("count" + terms, {"family": F.NegativeBinomial(alpha=0.5)}),
        "tweedie": ("premium" + terms, {"family": F.Tweedie(var_power=1.5), "weights": "w"}),
        "tweedie_1": ("count" + terms, {"family": F.Tweedie(var_power=1)}),
        "cbind": ("cbind(won, k - won) ~ g + z", {"family": "binomial"}),
        "weights_offset": ("y ~ g * h + x", {"weights": "w", "offset": "z"}),
        "large_factor": ("y ~ site + x + z", {}),
        "smooth": ("y ~ s(x) + s(z, k=6) + free(h)", {}),
        "adaptive": ("y ~ s(x) + g + z + w", {"adaptive": True, "select": "bic"}),
        "adaptive_logit": ("yn ~ s(x) + g + z", {"adaptive": True, "family": "binomial"}),
        "ridge_cv": ("y ~ g + group(x, z)", {"ridge": 0.5, "select": "cv_1se", "cv": 3}),
        "columns": ("y ~ 0 + g + g:x + h", {"standardize": "column", "sigma": 1}),
        "left_out": ("y ~ g + x + z", {"group_weights": {"x": np.inf}, "select": "ebic"}),
        "bases": ("y ~ ns(x, 3) + cr(z, df=4) + cc(hours, df=4) + poly(k, 2) + scale(w)", {}),
        "contrasts": ("y ~ C(g, contr.sum) * C(h, Treatment('v')) + C(grade, contr.poly)", {}),
        "captured": ("y ~ ns(z, knots=K) + bend(w)", {"context": CONTEXT | {"K": [-0.5, 0.5]}}),
        "relevel_event": ("relevel(factor(yn), 'yes') ~ z", {"family": "binomial"}),
    }
    # Release 0.1 read each of these in its own way, and its files must keep that meaning.
    dialect = {
        "modulo": "I(2 * k %% 3) + I(x * k %/% 4) + I(k / 2 %% 5)",
        "in_precedence": "I(k + 1 %in% c(3, 4, 9)) + I(!k %in% c(5, 6))",
        "repeated_list": "bs(x, knots=c(1.5, 3) * 2) + I(k %in% (c(2, 3) + c(7, 8)))",
        "nested_term": "x %in% g",
        "na_rm": "ifelse(is.na(holed), 3, holed > median(holed, na.rm=TRUE)) + z",
        "min_axis": "I(x * min(z, 0)) + I(z / max(x, 0))",
        "in_column": "I(k %in% hours) + z",
        "comment": "x # first\n + z",
        "seq": "bs(x, knots=seq(4, 16, length.out=3)) + I(k %in% seq(2, 20, 3))",
        "cut": "cut(x, c(0, 5, 12, 20)) + cut(k, c(1, 9, 30), right=FALSE, include.lowest=TRUE)",
        "cut_fine": "cut(z, c(-9, 0.12345, 9)) + cut(x, c(0, 7, 21), labels=FALSE)",
        "relevel": "relevel(factor(k %% 4), 2) + relevel(g, ref='c')",
        "factor": "factor(g, levels=c('c', 'a', 'b'), labels=c('C', 'A', 'B')) + C(single)",
        "rounding": "round(x, 1) + log(k, 2) + as.integer(z) + pmin(z, 0) + I(z %% 1)",
        "ordered": "I(grade > 'c') + I(g < 'c'):x",
        "string_sum": "I((a == 'u') + (b == 'b'))",
        "duration": "I(u %% 7) + u",
        "dates": "I(t %in% c('2020-01-03')) + I(t > '2020-01-02') + t",
        "zone": "C(zoned.dt.hour)",
        "methods": "x.clip(upper=9) + np.log(w) + holed.fillna(0)",
    }
    return cases | {name: ("y ~ " + text, {"lambdas": [0.05, 0]}) for name, text in dialect.items()}


def main():
    import glfit

    assert glfit.__version__ == "0.1.0"
    warnings.simplefilter("ignore")
    rows = draw(640)
    rows[600:].to_csv(HERE / "new_rows.csv", index=False)
    d, fits = typed(rows[:600]), {}
    for name, (formula, options) in formulas().items():
        grid = {} if "lambdas" in options else {"n_lambdas": 8}
        try:
            fits[name] = "formula", glfit.glfit(formula, d, **grid, **options)
        except glfit.GlfitError as error:
            print(name, "was refused:", error)
    for kind, y, family in [("frame", d.yn, "binomial"), ("sparse", d["count"], "poisson")]:
        model = glfit.GroupLasso(y, matrix(d, kind), list("ppqrss"), family=family, weights=d.w)
        fits["arrays_" + kind] = kind, model.fit(n_lambdas=8)
    wide = glfit.GroupLasso(d.cost[:6], matrix(d[:6], "dense"), family="gamma")
    fits["arrays_wide"] = "dense", wide.fit(n_lambdas=8, lambda_min_ratio=0.2).select("bic")
    expected = {}
    for name, (kind, res) in fits.items():
        res = res.at(0) if 0 in res.path.lam.values else res
        res.save(HERE / f"{name}.glfit")
        res = glfit.load(HERE / f"{name}.glfit", trusted=True, context=CONTEXT)
        expected[name] = {
            "rows": kind,
            "mean": res.predict(new_rows(kind)).tolist(),
            "linear_at_bic": res.select("bic").predict(new_rows(kind), "linear").tolist(),
            "params": res.params.to_dict(),
            "active": res.active,
            "figures": {k: getattr(res, k) for k in ("lam", "dof", "scale", "llf", "aic", "bic")},
        }
    lines = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in expected.items())
    (HERE / "expected.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()

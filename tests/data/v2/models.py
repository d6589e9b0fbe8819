"""The models of format version 2. This wrote the files beside it, which are never rewritten."""

import json
import runpy
from pathlib import Path

import numpy as np

from glfit import GroupLasso

HERE = Path(__file__).parent
V1 = runpy.run_path(str(HERE.parent / "v1" / "cases.py"))
FORMULA = """y ~ g * relevel(h, 2) + s(x, k=5) + poly(z, 2) + I(2 * k %% 3) + C(single)
    + ifelse(is.na(holed), median(holed, na.rm=TRUE), holed) + cut(scale(w), K)
    + I(zoned.dt.hour) + I(grade > 'c') + I(u %% 7) + offset(log(w))"""


def main():
    d, expected = V1["typed"](V1["draw"](640)[:600]), {}
    models = {
        "formula": GroupLasso.from_formula(FORMULA, d, context={"K": [-np.inf, 0, np.inf]}),
        "arrays": GroupLasso(d.yn, d[["x", "z", "k"]], list("ppq"), family="binomial"),
    }
    rows = V1["new_rows"]("formula")
    for name, model in models.items():
        res = model.fit(lambdas=[0.1, 0.01, 0], select="cv", cv=3).at(0)
        tests, effects = res.inference(), res.effects()
        res.save(HERE / f"{name}.glfit")
        expected[name] = {
            "mean": res.predict(rows).tolist(),
            "params": res.params.to_dict(),
            "cv_1se": res.select("cv_1se").lam,
            "pvalue": tests.terms.pvalue.fillna(-1).tolist(),
            "upper": effects.upper.fillna(-1).tolist(),
            "mean_se": res.get_prediction(rows).summary_frame().mean_se.tolist(),
        }
    (HERE / "expected.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    main()

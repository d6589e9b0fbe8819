"""What looks like R means what it does in R, or is refused. tests/data/r_dialect.R asked R."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, close

from glfit import GlfitError, GroupLasso, glfit
from glfit._formula.encode.roles import Roles

R = json.loads((DATA / "r_dialect.json").read_text())
SMALL = pd.DataFrame(R["data"]).assign(
    t=lambda d: pd.Timestamp("2020-01-01") + pd.to_timedelta(d.days, "D"),
    f=lambda d: pd.Categorical(d.g, list("cab")),
    o=lambda d: pd.Categorical(d.g, list("bca"), ordered=True),
)
pytestmark = pytest.mark.filterwarnings("ignore:.*is extended")


def columns(table):
    return table.chunk(slice(None)).X.dense[:, 1:].T


@pytest.mark.parametrize("case", R["factors"], ids=lambda case: case["term"])
def test_a_factor_has_the_columns_that_r_gives_it(case):
    """Where R fails or gives a missing value, glfit must refuse."""
    try:
        model = GroupLasso.from_formula("y ~ " + case["term"], SMALL, context={})
    except GlfitError:
        assert case["columns"] is None or case["optional"]
        return
    assert case["columns"] is not None
    expected = np.array(case["columns"], float)
    if model._specification.encoder.factors[1].levels:  # R keeps a level that has no rows
        expected = expected[np.ptp(expected, axis=1) > 0]
    close(columns(model._specification.rows), expected, 1e-9)
    if "cut(k, 3" not in case["term"]:  # its breaks come from the rows at hand
        alone = model._specification.encoder.new_rows(
            SMALL.iloc[8].to_dict(), [0], "error", Roles()
        )
        close(columns(alone.table), expected[:, [8]], 1e-9)


@pytest.mark.parametrize("case", R["formulas"], ids=lambda case: case["side"])
def test_a_formula_has_the_terms_that_r_gives_it(case):
    try:
        res = glfit("y ~ " + case["side"], R["big"], lambdas=0)
    except GlfitError as error:
        assert "needs terms" in str(error) and "-" in case["side"]  # as in (a - a):b
        return
    found, expected = (
        sorted(sorted(term.split(":")) for term in own) for own in (res.terms.index, case["terms"])
    )
    assert found == expected and ("Intercept" in res.params) == case["intercept"]
    close(res.deviance, case["with_all_cells"], 1e-8)


def test_r_seldom_leaves_out_a_cell_that_a_term_names():
    same = [np.isclose(case["deviance"], case["with_all_cells"]) for case in R["formulas"]]
    assert 0.9 < np.mean(same) < 1


def test_relevel_chooses_the_event(d):
    d["yn"] = np.where(d.y > d.y.median(), "yes", "no")
    plain, turned = (
        glfit(f"{left} ~ z", d, family="binomial", lambdas=0)
        for left in ("yn", "relevel(factor(yn), 'yes')")
    )
    close(turned.params, -plain.params)
    assert "'yes') = no" in " ".join(str(turned.summary()).split())


@pytest.mark.parametrize(
    "term",
    [
        "sqrt(x, z)",
        "abs(x, 2)",
        "is.na(x, z)",
        "as.factor(g, contr.sum)",
        "I(x * sd(x, ddof=0))",
        "I(x * mean(x, na.rm='yes'))",
        "I(x * mean(x, TRUE))",
        "bs(x, intercept='no')",
        "bs(x, Boundary.knots=c(0, 30), lower_bound=1)",
        "scale(x, scale=0)",
        "cut(x, 2.5)",
        "relevel(g, c('a', 'b'))",
        "x - offset(z)",
    ],
)
def test_no_argument_is_ignored(term, d):
    with pytest.raises(GlfitError, match="Cannot compute|offset"):
        glfit(f"y ~ {term}", d)


@pytest.mark.parametrize(
    "term",
    [
        "I(k %in% u)",
        "I(k %in% c(u, 3))",
        "k.isin(u)",
        "np.isin(k, u + 0)",
        "u.duplicated()",
        "quantile(x, w / 2)",
    ],
)
def test_looking_up_other_rows_fits_but_does_not_predict(term, d):
    d["u"] = 100.0 + d.index
    d.loc[[50, 70], "u"], d.loc[33, "k"] = 77, 77  # so that a single row tells
    res = glfit(f"y ~ {term}", d, lambdas=0)
    with pytest.raises(GlfitError, match="depends on the other rows"):
        res.predict(d)


def test_a_summary_on_the_right_of_in_is_kept(d):
    res = glfit("y ~ I(k %in% c(min(k), max(k)))", d, lambdas=0)
    close([res.predict(d.iloc[k]).item() for k in range(20)], res.fittedvalues[:20])


@pytest.mark.parametrize(
    "formula", ["y ~ x # first\n + z", "y ~ `a  #b` + I(g == 'a  # ') # it's\n\t+ z", "y ~ x # ~"]
)
def test_the_formula_round_trips(formula, d):
    d = d.assign(**{"a  #b": d.k, "g": d.g.replace("a", "a  # ")})
    res = glfit(formula, d, lambdas=0)
    assert "\n" not in res.model.formula
    assert glfit(res.model.formula, d, lambdas=0).params.equals(res.params)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(2 * k % 3)", lambda d: 2 * d.k % 3),
        ("I(2 * k // 3 + x**2)", lambda d: 2 * d.k // 3 + d.x**2),
        ("I(k in [1, 2] * 2 + [9])", lambda d: d.k.isin([1, 2, 9])),
        ("I(~(x > 5) | (1 < k <= 9))", lambda d: (d.x <= 5) | d.k.between(2, 9)),
        ("x.apply(lambda v: 1 if v > 9 else v % 2)", lambda d: (d.x % 2).mask(d.x > 9, 1)),
        ("g.map({'a': 1, 'b': 5, 'c': 2})", lambda d: d.g.map({"a": 1, "b": 5, "c": 2})),
        ("I(g.str[0:1] == 'a')", lambda d: d.g == "a"),
        ("poly(x, 2, raw=True)[:, 1]", lambda d: d.x**2),
        ("I(x * K[1])", lambda d: 3 * d.x),
        ("log(x).clip(upper=2)", lambda d: np.log(d.x).clip(upper=2)),
        ("np.where(np.log(z) > 0, x, 0)", lambda d: d.x * (d.z > 1)),
        ("I(x * np.sum([(x - c).max() for c in K]))", lambda d: d.x * (2 * d.x.max() - 5)),
    ],
)
def test_python_keeps_its_own_meaning(term, expected, d):
    res = glfit(f"y ~ {term}", d, lambdas=0, context={"K": [2, 3]})
    close(res.params, np.polyfit(expected(d).astype(float), d.y, 1)[::-1])
    close(res.predict(d[:3]), res.fittedvalues[:3])

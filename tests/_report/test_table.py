"""The table for a paper, against statsmodels and against predictions."""

import io
import re

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import close
from test_combinations import make_data

from glfit import GroupLasso, InputError, glfit, load

D = make_data(0, 400).assign(age=lambda d: (50 + 12 * d.z).round())
NUMBERS = ["estimate", "lower", "upper"]


def rows(summary, k=1):
    table = summary.tables[k]
    return table[table.estimate.notna() & ~table.reference]


def test_odds_ratios_equal_statsmodels():
    found = glfit("yes ~ g * x + v", D, family="binomial").table(alpha=0.1)
    logit = smf.logit("yes ~ g * x + v", D).fit(disp=0)
    order = ["g[T.b]", "g[T.c]", "x", "v", "g[T.b]:x", "g[T.c]:x"]
    close(
        rows(found)[NUMBERS],
        np.exp(pd.concat([logit.params, logit.conf_int(0.1)], axis=1).loc[order]),
        1e-6,
    )
    close(rows(found).pvalue.drop("v"), logit.pvalues[order].drop("v"), 1e-6)
    assert found.tables[1].loc["g"].n.tolist()[1:] == D.g.value_counts().sort_index().tolist()
    assert all(
        word in str(found)
        for word in ("odds ratio", "90% interval", "reference", "model of all terms")
    )


def test_multinomial_ratios_against_a_class():
    res = glfit("grade ~ x + g", D, family="multinomial")
    theirs = smf.mnlogit("k ~ x + g", D.assign(k=(D.grade + 2) % 3)).fit(disp=0)
    found = res.table(against=1, exponentiate=False)
    assert [table.attrs["title"] for table in found.tables[1:]] == ["0 against 1", "2 against 1"]
    close(rows(found, 2).estimate, theirs.params[0][["x", "g[T.b]", "g[T.c]"]], 1e-6)
    close(rows(found, 1).pvalue, theirs.pvalues[1][["x", "g[T.b]", "g[T.c]"]], 1e-6)


@pytest.mark.parametrize(
    "right", ["s(age) + g", "s(age, by=g, k=5)", "g * ns(log(age), df=3)", "steps(age) + g"]
)
def test_rows_are_differences_of_predictions(right):
    res = glfit(f"y ~ {right}", D).at(0.005)
    found = res.table({"age": [40, 60], "g": ["b", "c"]}, tests=False)
    eta = res.predict({"age": [40, 60, 40, 60], "g": [*"bbcc"]}).to_numpy()
    values = rows(found).set_index("value").estimate
    close([values.loc[60], values["c"], values.sum()], eta[1:] - eta[0])
    assert "penalised fit" in found.notes[0] and found.tables[1].lower.isna().all()
    effects = res.effects("age", at={"age": [40, 60], "g": ["b", "c"]}, relative_to="reference")
    close(effects.effect[[value == 60 for value in effects.value]], values.loc[60])


def test_a_curve_has_round_values_that_share_out_the_rows():
    table = glfit("y ~ s(age) + re(site) + steps(stage)", D, freq_weights="n").table().tables[1]
    curve = table.loc["s(age)"][1:]
    assert len(curve) == 5 and curve.n.sum() == D.n.sum() == table.n["steps(stage)"].sum()
    assert curve.value[curve.reference].tolist() == [50] and "re(site)" not in table.index


def test_dask_a_loaded_model_and_arrays():
    res = glfit("count ~ s(age, k=5) + g + x", D, family="poisson", exposure="e", n_lambdas=3)
    expected = res.table()
    res.save(file := io.BytesIO())
    loaded = load(io.BytesIO(file.getvalue()))
    assert str(loaded.table()) == str(expected)
    close(
        rows(loaded.table({"age": [41, 52]}))[NUMBERS], rows(res.table({"age": [41, 52]}))[NUMBERS]
    )
    lazy = glfit(res.model.formula, dd.from_pandas(D, 2), family="poisson", exposure="e", lambdas=1)
    pd.testing.assert_frame_equal(lazy.table().tables[1], expected.tables[1], rtol=1e-3, atol=1e-6)
    found = GroupLasso(D.y, D[["x", "z", "v"]], [0, 1, 1]).fit().table()
    close(rows(found).estimate, smf.ols("y ~ x + z + v", D).fit().params[1:])


def test_terms_go_by_the_variables_whose_values_they_list():
    res = glfit("y ~ s(log(age), k=4) + log(e) + C(stage) + C(z > 0) + g * x", D, lambdas=0.01)
    found = res.table(labels={"g": "Group", "C(stage)": "Stage"})
    shown = ["age", "log(e)", "Stage", "z > 0", "Group", "x", "Group × x"]
    assert found.tables[1].label.unique().tolist() == shown and "\nGroup × x " in str(found)
    with pytest.raises(InputError, match="labels names 'e'"):
        res.table(labels={"e": "Exposure"})


def test_an_estimate_and_its_bounds_have_the_same_decimals():
    found = glfit("count ~ g + I(1000 * x) + z", D, family="poisson", lambdas=0.01)
    for text in map(str, (found.table(), found.table(exponentiate=False))):
        lines = re.findall(r"\.(\d+) +-?\d+\.(\d+) to -?\d+\.(\d+)", text)
        assert len(lines) == 4 and all(len({*map(len, line)}) == 1 for line in lines)


@pytest.mark.parametrize(
    "right, note",
    [
        ("increasing(s(z, k=4))", "no constraints"),
        ("steps(stage)", "chosen by the penalised fit"),
        ("pairs(g, x, max=0)", "levels of g are shrunk"),
    ],
)
def test_it_says_where_estimates_are_not_plain(right, note):
    res = glfit(f"y ~ {right}", D.assign(y=D.y + D.stage), n_lambdas=3)
    assert note in " ".join(res.table().notes) and note not in str(res.table(tests=False).notes)


def test_levels_stay_text():
    found = glfit("y ~ g", D.assign(g=D.g.map({"a": "=1+1", "b": "<b>&", "c": "5% $x_1$"}))).table()
    assert "&lt;b&gt;&amp;" in found.as_html() and "'=1+1" in found.as_csv()
    assert r"\quad 5\% \$x\_1\$" in found.as_latex()


@pytest.mark.parametrize(
    "options, cause",
    [
        ({"at": {"agee": [1]}}, "Did you mean 'age'"),
        ({"at": {"g": ["d"]}}, "no level 'd'"),
        ({"at": {"age": []}}, "needs values"),
        ({"at": [40]}, "must be a dict"),
        ({"against": "a"}, "multinomial"),
        ({"exponentiate": True}, "not logarithms"),
    ],
)
def test_refusals(options, cause):
    with pytest.raises(InputError, match=cause):
        glfit("y ~ age + g", D).table(**options)


def test_ratios_are_drawn_on_a_log_axis():
    res = glfit("count ~ s(age, k=5) + te(x, v, k=3)", D, family="poisson").at(1e-3)
    plain, ratios = (res.plot_terms(exponentiate=each).axes[0] for each in (False, True))
    assert ratios.get_yscale() == "log" and ratios.get_ylabel() == "rate ratio"
    close(np.log(ratios.lines[1].get_ydata()), plain.lines[1].get_ydata())
    close(np.log(ratios.get_ylim()), plain.get_ylim())

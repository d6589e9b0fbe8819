"""addNA(g), interaction(a, b) and s(.), against columns that are made by hand."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import close

from glfit import GlfitError, GroupLasso, glfit, load


@pytest.fixture
def gappy(d):
    d = d.assign(few=d.k % 3, b=d.z > 0)
    return d.assign(g=d.g.mask(d.index % 7 == 0), few=d.few.mask(d.index % 11 == 0))


def names(side, data):
    return GroupLasso.from_formula("y ~ " + side, data).exog_names[1:]


def terms(side, data, **options):
    return glfit("y ~ " + side, data, lambdas=0.1, **options).terms.index.tolist()


@pytest.mark.parametrize(
    "side", ["{}", "{} * z", "{}:h", "C({}, contr.sum)", "re({})", "re(h, {})", "s(x, by={})"]
)
def test_addna_fits_as_a_filled_column_does(gappy, side, tmp_path):
    gappy["filled"] = gappy.g.fillna("z")
    res, filled = (
        glfit("y ~ " + side.format(g), gappy, lambdas=0.02) for g in ("addNA(g)", "filled")
    )
    assert res.nobs == len(gappy)
    close(res.params, filled.params, 1e-6)
    res.save(tmp_path / "model")
    for rows in (gappy, gappy.iloc[:1], gappy.iloc[1:3]):
        close(load(tmp_path / "model").predict(rows), filled.predict(rows), 1e-6)


@pytest.mark.parametrize(
    "contain", [pl.from_pandas, pa.table, lambda d: dd.from_pandas(d, npartitions=12)]
)
def test_every_container_gives_the_same_levels_and_smooths(gappy, contain):
    data = gappy.sort_values(["g", "k"])[["y", "g", "h", "few", "k", "z"]].reset_index(drop=True)
    side = "y ~ s(.) - g - few + addNA(few) + interaction(h, addNA(g))"
    res, other = (glfit(side, own, lambdas=0.02) for own in (data, contain(data)))
    assert list(res.params.index) == list(other.params.index)
    close(res.predict(data), other.predict(data), 1e-6)


def test_missing_is_the_last_level_and_no_text_is_taken_for_it(gappy):
    assert names("addNA(few)", gappy) == [f"addNA(few)[T.{v}]" for v in (1, 2, "<NA>")]
    gappy["g"] = gappy.g.replace({"a": "NA", "b": "<NA>"})
    res = glfit("y ~ addNA(g, ifany=TRUE)", gappy, lambdas=0)
    close(res.fittedvalues, gappy.groupby("g", dropna=False).y.transform("mean"))
    close(res.predict({"g": ["<NA>"]}), [gappy.y[gappy.g == "<NA>"].mean()])
    close(res.predict({"g": [None]}), [gappy.y[gappy.g.isna()].mean()])


def test_a_missing_value_is_unseen_if_the_fit_had_none(d):
    res, new = glfit("y ~ addNA(g)", d, lambdas=0), {"g": [None, "a"]}
    with pytest.raises(GlfitError, match="the fit had none"):
        res.predict(new)
    close(res.predict(new, unseen="average"), [d.y.mean(), d.y[d.g == "a"].mean()])


def test_a_column_that_is_also_used_bare_drops_its_rows(gappy):
    for side in ("addNA(g) + g:z", "interaction(g, addNA(few))"):
        assert glfit("y ~ " + side, gappy, lambdas=0).nobs == gappy.g.count()


@pytest.mark.parametrize(
    ("call", "levels"),  # as R lists them
    [
        ("interaction(g, h)", "a.u b.u c.u a.v b.v c.v"),
        ("interaction(g, h, sep='_', lex.order=TRUE, drop=TRUE)", "a_u a_v b_u b_v c_u c_v"),
        ("interaction(relevel(factor(h), 'v'), z > 0)", "v.FALSE u.FALSE v.TRUE u.TRUE"),
        ("interaction(8 + k %% 3, h)", "8.u 9.u 10.u 8.v 9.v 10.v"),
        ("relevel(interaction(g, h), 'b.v')", "b.v a.u b.u c.u a.v c.v"),
    ],
)
def test_interaction_has_the_levels_of_r(d, call, levels):
    assert [name.rpartition("[T.")[2][:-1] for name in names(call, d)] == levels.split()[1:]


@pytest.mark.parametrize("cells", [[("a.b", "c"), ("a", "b.c")], [(1.5, 2), (1, 5.2)]])
def test_combinations_with_one_name_stay_apart(d, cells, tmp_path):
    cells = [*cells, (cells[0][0], cells[1][1])]
    d[["p", "q"]] = pd.DataFrame([cells[k % 3] for k in range(len(d))])
    res = glfit("y ~ interaction(p, q)", d, lambdas=0)
    means = d.groupby(["p", "q"]).y.transform("mean")
    close([res.predict(d.iloc[[k]]).iloc[0] for k in range(3)], means[:3])
    glfit("y ~ interaction(p, q)", d[d.index % 3 > 0], lambdas=0).save(tmp_path / "model")
    with pytest.raises(GlfitError, match="did not see"):
        load(tmp_path / "model").predict(d.iloc[:1])


def test_the_callers_own_interaction_comes_first(d):
    res = glfit("y ~ interaction(x, z)", d, lambdas=0, context={"interaction": np.multiply})
    close(res.params, glfit("y ~ x:z", d, lambdas=0).params)


@pytest.mark.parametrize(
    ("side", "expected"),
    [
        ("s(.)", "s(x) + s(z) + g + few"),
        ("s(., k=5) - z - g", "s(x, k=5) + few"),
        ("s(.) - s(x) + x + g", "s(z) + g + few + x"),
        ("s(.) + s(x, k=4) + g:few", "s(z) + g + few + s(x, k=4) + g:few"),
        ("s(.) + offset(z) + re(g)", "s(x) + few + offset(z) + re(g)"),
        ("s(.) + group(x, z) + free(g)", "free(g) + few + group(x, z)"),
        ("s(., by=g)", "g + s(x) + s(z) + few + s(x):g + s(z):g + few:g"),
        ("s(.)^2 - x:z - few - few:(x + z + g)", "s(x) + s(z) + g + s(x):g + s(z):g"),
    ],
)
def test_a_smooth_of_the_dot_is_the_formula_written_out(d, side, expected):
    data = d.assign(few=d.k % 4)[["y", "x", "z", "g", "few", "w"]]
    res, spelt = (glfit("y ~ " + own, data, weights="w", lambdas=0.05) for own in (side, expected))
    assert list(res.params.index) == list(spelt.params.index)
    close(res.predict(data), spelt.predict(data))


def test_only_the_rows_that_are_used_decide_what_is_smoothed(d, tmp_path):
    data = pd.DataFrame({"y": d.y, "a b": d.x, "class": d.z, "k": d.k % 5, "b": d.z > 1})
    assert terms("s(.)", data) == ["s(`a b`)", "s(`class`)", "s(k)", "b"]
    assert terms("s(.)", data.assign(y=data.y.mask(data.k == 0)))[2] == "k"
    (res := glfit("y ~ s(.)", data, lambdas=0.05)).save(tmp_path / "model")
    close(load(tmp_path / "model").predict(data), res.fittedvalues)


@pytest.mark.parametrize(
    ("side", "reason"),
    [
        ("s(., df=4)", "nothing to tune but k"),
        ("s(., x)", "name both variables"),
        ("ns(., df=3)", "only as a term"),
        ("group(s(.))", "penalty of its own"),
        ("interaction(g, h, '_')", "must be a column"),
        ("interaction(g, h, sep=1)", "sep must be text"),
        ("addNA(g, ifany='no')", "TRUE or FALSE"),
        ("addNA(C(g, contr.sum))", "contrasts belong outside"),
        ("relevel(interaction(g, g), 2)", "Put the level in quotes"),
    ],
)
def test_what_cannot_be_honoured_is_refused(d, side, reason):
    with pytest.raises(GlfitError, match=reason):
        terms(side, d)


def test_the_missing_level_has_an_effect(gappy):
    res = glfit("y ~ addNA(g)", gappy, lambdas=0)
    effects = res.effects()
    assert effects.value.tolist() == ["a", "b", "c", "<NA>"]
    close(effects.effect, gappy.groupby("g", dropna=False).y.mean() - gappy.y.mean())


def test_an_interaction_with_empty_cells_has_an_effect_for_each_level(d):
    d = d[(d.g != "b") | (d.h == "u")]
    res = glfit("y ~ interaction(g, h)", d, lambdas=0)
    means = d.groupby(d.g.astype(str) + "." + d.h.astype(str)).y.mean()
    close(res.effects().set_index("value").effect[means.index], means - d.y.mean())
    labels = res.plot_terms(residuals=True).axes[0].get_xticklabels()
    assert {label.get_text() for label in labels} == set(means.index)

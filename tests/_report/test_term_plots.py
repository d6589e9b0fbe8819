"""Plots of terms: their scales, their labels, and where they show that there are data."""

import io

import numpy as np
import pandas as pd
import pytest
from helpers import close, frame, problem
from overlaps import overlaps

from glfit import GlfitError, GroupLasso, glfit, load


def caption(figure):
    return figure.get_supxlabel().replace("\n", " ")


def ticks(axis):
    return [text.get_text() for text in axis.get_ticklabels()]


def levelled(count, name="L{:03}".format, n=900):
    """Levels of unequal size, each with an effect and a slope of its own."""
    rng = np.random.default_rng(count)
    codes = np.append(np.arange(count).repeat(2), rng.integers(count, size=n) ** 2 // count)
    x, h = rng.standard_normal(len(codes)), rng.choice(list("uvw"), len(codes))
    y = rng.standard_normal((2, count))[:, codes].T @ [1, 0.1] * (1 + x / 3) + x
    g = [name(code) for code in codes]
    return pd.DataFrame({"g": g, "h": h, "x": x, "y": y + rng.standard_normal(len(x)) / 9})


@pytest.fixture(scope="module")
def rare():
    d = frame(300)
    d.loc[0, ["g", "y"]] = "rare", 500
    return glfit("y ~ g + x + z", d, lambdas=0)


def test_a_rare_level_is_marked_and_does_not_set_the_axis(rare):
    figure = rare.plot_terms(bands=False)
    assert (
        len({ax.get_ylim() for ax in figure.axes}) == 1 and np.ptp(figure.axes[0].get_ylim()) < 12
    )
    (note,) = figure.axes[0].texts
    assert note.get_text() == f"rare: {rare.effects('g').effect.max():.0f}"
    (mark,) = [line for line in figure.axes[0].lines if line.get_marker() == "^"]
    assert list(mark.get_xdata()) == [3] and "Triangles" in caption(figure)


def test_a_loaded_model_still_knows_where_the_data_were(rare):
    rare.inference()
    rare.save(file := io.BytesIO())
    file.seek(0)
    limits = [[ax.get_ylim() for ax in res.plot_terms().axes] for res in (rare, load(file))]
    close(*limits)


def test_sharey(rare, d):
    def scales(res, **options):
        return len({ax.get_ylim() for ax in res.plot_terms(**options).axes})

    lopsided = glfit("y ~ g + x + z", d.assign(y=d.y + 100 * d.z), lambdas=0)
    assert (scales(rare, sharey=False), scales(lopsided), scales(lopsided, sharey=True)) == (
        3,
        3,
        1,
    )
    coefficients = GroupLasso(*problem(40, 2)).fit(lambdas=0)
    assert (scales(coefficients), scales(coefficients, sharey=True)) == (2, 1)
    for bad in ("row", None, 1):
        with pytest.raises(GlfitError, match="sharey must be True, False or 'auto'"):
            rare.plot_terms(sharey=bad)


def test_far_outliers_of_a_number_are_counted_and_left_out():
    d = frame(300)
    d.loc[7, "x"] = 1e5
    res = glfit("y ~ log(x)", d, lambdas=0)
    ax = res.plot_terms().axes[0]
    assert 20 < ax.get_xlim()[1] < 25 and "1 outlier not shown" in ax.get_xlabel()
    values = res.effects().value
    assert values.max() == 1e5 and (values < 25).sum() > 150


LONG = "Department of Something Long, branch {} of the North".format


@pytest.mark.parametrize(
    ("count", "name"),
    [
        (5, LONG),
        (19, LONG),
        (25, "L{}".format),
        (35, LONG),
        (120, "Wm{:W>12}".format),
        (40, lambda k: pd.Timestamp("2020-01-01") + pd.Timedelta(hours=7 * k)),
    ],
)
@pytest.mark.sweep(3)
def test_no_two_texts_touch(count, name):
    res = glfit("y ~ C(g) * (x + h)", levelled(count, name, n=300), lambdas=0.003)
    for terms in (["C(g)", "C(g):x", "C(g):h"], "C(g)"):
        figure = res.plot_terms(terms, bands=False)
        assert not overlaps(figure)
        for ax in figure.axes:
            assert all(len(set(own)) == len(own) > 1 for own in map(ticks, (ax.xaxis, ax.yaxis)))


def test_touching_texts_would_be_found(d):
    figure = glfit("y ~ g", d).plot_terms()
    figure.axes[0].set_xticks([0, 0.01], ["one", "two"])
    assert overlaps(figure) == [("one", "two")]


@pytest.mark.parametrize("term", ["g", "re(g)"])
def test_many_levels_are_sorted_sized_and_named_at_the_ends(term):
    d = levelled(90)
    res = glfit(f"y ~ {term}", d, lambdas=0.001)
    effects = res.effects().set_index("value").effect.sort_values()
    ax = res.plot_terms(bands=False).axes[0]
    (dots,) = ax.collections
    close(dots.get_offsets()[:, 1], effects)
    assert ticks(ax.xaxis) == [*effects.index[:4], *effects.index[-4:]]
    close(ax.get_xticks(), dots.get_offsets()[np.r_[:4, -4:0], 0])
    counts = d.g.value_counts()[effects.index]
    close(pd.Series(dots.get_sizes()).rank(), counts.rank())


def test_levels_with_equal_effects_keep_their_order():
    names = list("abcdefghijklmnop")
    d = pd.DataFrame({"g": np.repeat(names, 3), "y": np.tile([0.1, 0.2, 0.7, 1.1, 1.2, 1.7], 8)})
    ax = glfit("y ~ g", d, lambdas=0.01).plot_terms(bands=False).axes[0]
    assert ticks(ax.xaxis) == names[::2] + names[1::2]


def test_ordered_levels_keep_their_order():
    d = levelled(40)
    order = sorted(set(d.g), reverse=True)
    declared = glfit("y ~ g", d.assign(g=pd.Categorical(d.g, order, ordered=True)), lambdas=0)
    written = glfit(f"y ~ ordered(g, levels={order})", d, lambdas=0)
    assert ticks(declared.plot_terms().axes[0].xaxis) == order
    assert ticks(written.plot_terms().axes[0].xaxis) == order


def test_lines_join_ordered_levels_only(d):
    for ordered in (False, True):
        res = glfit("y ~ g * h", d.assign(g=pd.Categorical(d.g, ordered=ordered)), lambdas=0)
        dots = [line for line in res.plot_terms("g:h").axes[0].lines if len(line.get_xdata()) == 3]
        assert [line.get_linestyle() for line in dots] == ["-" if ordered else "None"] * 2


def test_a_surface_is_masked_and_its_dots_are_a_random_sample():
    rng = np.random.default_rng(0)
    x = np.sort(rng.uniform(size=8000))
    d = pd.DataFrame({"x": x, "z": (1 - x) * rng.uniform(size=len(x))})
    res = glfit("y ~ x * z", d.assign(y=d.x * d.z + rng.normal(0, 0.01, len(x))), lambdas=0)
    ax = (figure := res.plot_terms("x:z")).axes[0]
    cells, whole = ax.collections[0].get_array(), res.effects("x:z").effect
    assert cells.mask[-1, -1] and not cells.mask[0, 0] and 0.35 < cells.mask.mean() < 0.5
    assert ax.collections[0].get_clim()[1] == np.abs(cells).max() < whole.abs().max() / 2
    seen = ax.lines[0].get_xdata()
    assert f"random sample of {len(seen):,} of 8,000" in caption(figure)
    close(np.quantile(seen, [0.1, 0.5, 0.9]), [0.1, 0.5, 0.9], 0.04)


def test_a_map_of_levels_is_masked_where_there_are_no_rows():
    d = levelled(25, n=150)
    cells = glfit("y ~ g * h", d, lambdas=0.01).plot_terms("g:h").axes[0].collections[0].get_array()
    assert cells.mask.any() and (cells.mask == (pd.crosstab(d.g, d.h) == 0)).all(axis=None)

    d = d.assign(g=pd.Categorical(d.g, ordered=True))
    mesh = glfit("y ~ g * x", d, lambdas=0.01).plot_terms("g:x").axes[0].collections[0]
    edges, filled = mesh.get_coordinates()[0, :, 0], ~mesh.get_array().mask
    ranges = [[edges[:-1][row].min(), edges[1:][row].max()] for row in filled]
    np.testing.assert_allclose(
        ranges, d.groupby("g", observed=True).x.agg(["min", "max"]), atol=0.11
    )


@pytest.mark.parametrize("dtype", ["int8", "uint8", "int16", "Int8", "float16"])
def test_small_types_do_not_overflow(dtype, d):
    top = 125 if "8" in dtype else 30_000
    d = d.assign(
        x=(d.z / d.z.abs().max() * top + 125 * (dtype == "uint8")).astype(int).astype(dtype)
    )
    small, wide = (glfit("y ~ s(x)", own, lambdas=0.01) for own in (d, d.astype({"x": float})))
    close(*(res.plot_terms(bands=False).axes[0].lines[1].get_xydata() for res in (small, wide)))
    close(small.predict(d), wide.fittedvalues)


def test_a_variable_finds_its_terms(d):
    res = glfit("y ~ te(x, w) + bs(k, df=4) + C(g) * z", d, lambdas=0.05)

    def found(name):
        return res.effects(name).term.unique().tolist()

    assert found("k") == found("bs(k,df=4)") == ["bs(k, df=4)"] and found("z") == ["z"]
    assert found("g") == ["C(g)", "C(g):z"] and found("z:C(g)") == ["C(g):z"]
    assert found("te(x, w)") == ["s(x)", "s(w)", "s(x):s(w)"]
    assert len(res.plot_terms(["x", "w"], bands=False).axes) == 3
    for unknown in ("y", "h", "s(k)"):
        with pytest.raises(GlfitError, match="has no term"):
            res.plot_terms(unknown)
    arrays = GroupLasso(*problem(40, 3)).fit(lambdas=0.1)
    assert set(arrays.effects("x5").term) == {arrays.terms.index[1]}


@pytest.mark.parametrize("sign", [1, -1])
def test_a_pair_gives_the_rows_of_a_skewed_variable_room(sign):
    rng = np.random.default_rng(0)
    u, z = rng.standard_normal((2, 600))
    d = pd.DataFrame({"x": sign * np.exp(2 * u) * (u > -1), "z": z, "g": np.where(z > 0, "a", "b")})
    d["y"] = u * z + rng.standard_normal(600) / 4
    for other in "zg":
        res = glfit(f"y ~ pairs(x, {other})", d)
        res.inference()
        res.save(file := io.BytesIO())
        for fit in (res, load(io.BytesIO(file.getvalue()))):
            figure = fit.plot_terms(f"x:{other}")
            assert not overlaps(figure)
            ax = figure.axes[0]
            bulk = np.column_stack([d.x.quantile([0.1, 0.9]), [0, 0]])
            drawn = (ax.transData - ax.transAxes).transform(bulk)[:, 0]
            assert np.ptp(drawn) > 0.3 and "log" in ax.get_xlabel() and ax.get_yscale() == "linear"


@pytest.mark.parametrize("count", [3, 6])
def test_many_curves_by_level_have_bars_in_place_of_bands(count):
    res = glfit("y ~ g * x", levelled(count), lambdas=0)
    ax, table = res.plot_terms("g:x").axes[0], res.effects("g:x")
    bars = [bar for each in ax.collections for bar in getattr(each, "get_segments", list)()]
    assert len(ax.collections) == count and len(bars) == (count > 3) * 3 * count
    for (_, lower), (_, upper) in bars:
        assert (np.isclose(table.lower, lower) & np.isclose(table.upper, upper)).any()


@pytest.mark.parametrize("rest, count", [("", 2), ("", 150), (" + re(h)", 2)])
def test_a_separated_level_costs_a_curve_nothing_of_its_band(rest, count):
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"x": rng.uniform(-2, 2, 600), "g": rng.choice(["a", "b"], 600)})
    d["h"], d["y"] = rng.integers(10, size=600), rng.logistic(size=600) < np.sin(d.x)
    more = pd.concat([d, d[:count].assign(g="c", y=False)], ignore_index=True)
    plain, beside = (
        glfit("y ~ s(x) + g" + rest, rows, family="binomial", lambdas=0.01).effects("s(x)")
        for rows in (d, more)
    )
    assert np.allclose(beside.upper - beside.lower, plain.upper - plain.lower, rtol=0.15)

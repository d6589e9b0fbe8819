"""Groups and their bases: what the fit must not depend on, and what it must."""

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same_fit, close, frame

from glfit import GroupLasso, glfit
from glfit._data import rows


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("g * h + x", "x + C(h, Treatment('v')) * C(g, Treatment('c'))"),
        ("g * x", "C(g, contr.sum) * I(1000 - 3 * x)"),
        ("g * h * z", "z * C(h, Helmert) * C(g, contr.poly)"),
        ("g * bs(x)", "relevel(g, ref='b') * poly(x, 3)"),
        ("ns(x, df=4) * z", "cr(x, df=5) * scale(z)"),
        ("g:h + g:z", "z:C(g, Sum) + C(h, Treatment('v')):C(g, Sum)"),
        ("g + g:h", "C(g, Diff) / C(h, Sum)"),
        ("0 + g + h", "0 + C(h, Treatment('v')) + C(g, Treatment('b'))"),
        ("group(x, I(x^2)) + z", "poly(x, 2) + z"),
        ("poly(x, 5)", "poly(I(x + 2000), 5)"),
        ("free(g) + z", "z + free(C(g, Sum))"),
        ("g + h + free(g:h) + z", "z + C(g, Sum) + h + free(C(g, Sum):h)"),
    ],
)
def test_coding_units_and_order_do_not_matter(one, other, d):
    assert_same_fit(glfit(f"y ~ {one}", d, weights="w"), glfit(f"y ~ {other}", d, weights="w"))


@pytest.mark.parametrize("n", [120, 14])
@pytest.mark.parametrize("change", [lambda v: v + 1e9, lambda v: v * 1e-9, lambda v: v * 1e12])
def test_badly_scaled_columns(change, n):
    d = frame(n)
    d["z"] = (d.z + 1e9) - 1e9
    formula = "y ~ z * g + bs(x, df=8) + group(z, k)"
    a, b = (
        glfit(formula, data, sigma=1, n_lambdas=20, select="bic")
        for data in (d, d.assign(z=change(d.z)))
    )
    assert list(a.path.active) == list(b.path.active)
    close(a.path.dof, b.path.dof, 1e-5)


@pytest.mark.parametrize("change", [lambda v: v * 1e-6, lambda v: v + 1e6])
def test_a_scaled_or_shifted_response(change, d):
    a, b = (glfit("y ~ g * h + x + k", data) for data in (d, d.assign(y=change(d.y))))
    assert a.active == b.active
    close(a.path.dof, b.path.dof, 1e-6)


def test_raw_powers_of_a_year_keep_their_rank(d):
    d["year"] = 1990 + d.k
    raw, orthogonal = (glfit(f"y ~ poly(year, 4, raw={flag}) + z", d) for flag in (True, False))
    assert_same_fit(raw, orthogonal, 1e-5)


def test_an_active_interaction_implies_its_margins(d):
    d["y"] = d.z * np.where(d.h == "u", 1, -1)
    res = glfit("y ~ z * h + x", d, lambdas=0.5)
    assert res.terms.status.to_dict() == {
        "z": "implied",
        "h": "implied",
        "x": "dropped",
        "z:h": "selected",
    }
    assert res.active == ["z", "h", "z:h"] and res.params["z"] != 0
    parts = res.predict(which="terms")
    close(parts["z:h"] @ np.column_stack([np.ones(len(d)), d.z, d.h == "u"]), 0)
    close(np.sqrt((parts[res.terms.index] ** 2).mean()), res.terms.effect)


def test_group_weights(d):
    formula = "y ~ g + x + z"
    assert_same_fit(glfit(formula, d, group_weights={"g": 0}), glfit("y ~ free(g) + x + z", d))
    assert_same_fit(glfit(formula, d, group_weights={"x": np.inf}), glfit("y ~ g + z", d))
    assert_same_fit(glfit(formula, d, group_weights={"g": np.sqrt(2)}), glfit(formula, d))
    one, two = (glfit(formula, d, group_weights=w, lambdas=0.2 / w) for w in (1, 2))
    close(one.params, two.params)


def test_whole_weights_are_repeated_rows_at_a_fixed_lambda(d):
    times = d.k % 3 + 1
    weighted = glfit("y ~ g * z + x", d, weights=times, lambdas=0.1)
    close(weighted.params, glfit("y ~ g * z + x", d.loc[d.index.repeat(times)], lambdas=0.1).params)


def test_chunks_do_not_matter(monkeypatch):
    d, formula = frame(500), "y ~ g * bs(x, df=4) + z"
    whole = glfit(formula, d, weights="w")
    expected = whole.criterion("cv"), whole.leverage
    monkeypatch.setattr(rows, "CHUNK_CELLS", 40)
    chunked = glfit(formula, d, weights="w")
    assert_same_fit(chunked, whole)
    close(chunked.criterion("cv"), expected[0])
    close(chunked.leverage, expected[1])


@pytest.mark.parametrize(
    "options",
    [{}, {"ridge": 0.3}, {"adaptive": True}, {"group_weights": {"f": 0}}, {"intercept": False}],
)
def test_a_large_factor_equals_its_dense_columns(options):
    d, rng = frame(900), np.random.default_rng(1)
    d["f"] = pd.Categorical(rng.integers(0, 220, len(d))).remove_unused_categories()
    d["y"] += rng.standard_normal(220)[d.f.cat.codes]
    options = dict(options)
    intercept = options.pop("intercept", True)
    X = pd.get_dummies(d[["z", "k", "f"]], drop_first=intercept, dtype=float)
    groups = [name.split("_")[0] for name in X]
    fit = {"lambdas": [0.03, 0.01, 0], "cv": 3}
    reduced = glfit(f"y ~ z + k + f + {int(intercept)}", d, weights="w", **options, **fit)
    dense = GroupLasso(d.y, X, groups, weights=d.w, intercept=intercept, **options).fit(**fit)
    assert reduced._fit.data.problem.unfitted > 200
    close(reduced.params_path, dense.params_path)
    close(reduced.path[["dof", "sure"]], dense.path[["dof", "sure"]])
    close(reduced.reliability().sure_rmse, dense.reliability().sure_rmse)
    close(reduced.criterion("projection"), dense.criterion("projection"))
    close(reduced.at(0.01).leverage, dense.at(0.01).leverage)
    close(reduced.at(0.01).jacobian(), dense.at(0.01).jacobian())
    close(reduced.criterion("cv")[:2], dense.criterion("cv")[:2], 1e-2)


def test_sparse_interactions_equal_dense_ones():
    d = frame(700).assign(f=np.arange(700) % 70)
    assert_same_fit(*(glfit(f"y ~ {f} * z + {f}:h", d, n_lambdas=8) for f in ("C(f)", "C(f, Sum)")))

"""`s(x, bs="rank")`."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from helpers import close
from scipy import stats

from glfit import InputError, glfit


def skewed(n=400, seed=0):
    rng = np.random.default_rng(seed)
    x = np.exp(2 * rng.standard_normal(n)) * (rng.random(n) < 0.4)
    d = pd.DataFrame({"x": x, "z": rng.random(n), "g": rng.choice(list("ab"), n)})
    return d.assign(y=np.tanh(x) + (x == 0) + 0.3 * rng.standard_normal(n))


def test_it_minimises_its_stated_objective():
    d = skewed().assign(x=lambda d: np.ceil(np.sqrt(d.x.clip(upper=50))) ** 2)
    n, (knots, place) = len(d), np.unique(d.x, return_inverse=True)
    shares = np.diff(np.unique(stats.rankdata(d.x))) / n
    line = ((d.x - d.x.mean()) / d.x.std(ddof=0)).to_numpy()
    # The curve from its scaled steps, less its constant and its line.
    B = (place[:, None] > np.arange(len(knots) - 1)) * np.sqrt(shares)
    B = B - B.mean(axis=0) - np.outer(line, line @ B / n)
    slope, steps, lam = cp.Variable(), cp.Variable(B.shape[1]), 0.03
    fitted = d.y.mean() + slope * line + B @ steps
    penalty = cp.abs(slope) + np.sqrt(B.var(axis=0).sum()) * cp.norm(steps)
    cp.Problem(cp.Minimize(cp.sum_squares(d.y.to_numpy() - fitted) / 2 / n + lam * penalty)).solve()
    res = glfit("y ~ s(x, bs='rank')", d, lambdas=lam)
    assert res.terms["shape"].iloc[0] == "nonlinear"
    close(res.fittedvalues, fitted.value, 1e-4)


def test_it_is_constant_beyond_the_data_and_does_not_warn():
    d = skewed()
    res = glfit("y ~ s(x, bs='rank')", d)
    close(res.predict({"x": [-1e9, 1e9]}), res.predict({"x": [0, d.x.max()]}), 1e-10)


def test_a_lump_uses_up_one_knot():
    res = glfit("y ~ s(x, bs='rank')", skewed())
    assert np.linalg.matrix_rank(res.model.exog / np.abs(res.model.exog).max(axis=0)) == 30


def test_it_beats_the_cubic_smooth_on_skewed_data():
    errors = [
        np.mean((glfit(f"y ~ {term}", skewed()).predict(new) - new.y) ** 2)
        for new in [skewed(4000, 1).assign(x=lambda d: d.x.clip(upper=skewed().x.max()))]
        for term in ("s(x, bs='rank')", "s(x)")
    ]
    assert errors[0] < min(0.11, errors[1])


@pytest.mark.parametrize(
    "terms", ["s(x, bs='rank', by=g)", "te(x, z, bs='rank')", "s(., bs='rank')"]
)
def test_it_goes_where_a_smooth_goes(terms):
    d = skewed()
    res = glfit(f"y ~ {terms}", d, n_lambdas=20)
    assert res.rsquared > 0.4
    close(res.predict(d.assign(x=1e9)), res.predict(d.assign(x=d.x.max())), 1e-9)


@pytest.mark.parametrize("values", [1, 2, 3])
def test_few_values(values):
    d = skewed().assign(x=lambda d: d.index % values)
    res = glfit("y ~ s(x, bs='rank')", d, lambdas=0)
    close(res.fittedvalues, d.groupby("x").y.transform("mean"))


def test_other_bases_are_refused():
    with pytest.raises(InputError, match="bs='rank'"):
        glfit("y ~ s(x, bs='tp')", skewed())


def test_the_line_stops_at_outlying_values():
    rng = np.random.default_rng(0)
    x = np.append(rng.normal(size=997), [30, 40, 50])
    d = pd.DataFrame({"x": x, "y": x.clip(max=3) + rng.normal(size=1000)})
    res = glfit("y ~ s(x, bs='rank')", d, select="bic")
    assert res.terms["shape"].tolist() == ["linear"]
    np.testing.assert_allclose(res.predict({"x": [-1, 1, 45]}), [-1, 1, 3], atol=0.5)
    exact = glfit("x2 ~ s(x, bs='rank')", d.assign(x2=2 * x), lambdas=0)
    np.testing.assert_allclose(exact.fittedvalues, 2 * x, atol=1e-8)

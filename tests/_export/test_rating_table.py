"""A rating table, applied row by row as a tariff would be."""

import io

import numpy as np
import pandas as pd
import pytest
from helpers import close
from test_combinations import make_data

from glfit import InputError, glfit, load

D = make_data(0, 600).assign(age=lambda d: (50 + 12 * d.z).round().mask(d.index % 9 == 0))


def priced(table, columns, d):
    def holds(value, x):
        if isinstance(value, pd.Interval):
            return x.between(value.left, value.right, "left")
        return x.isna() if value == "<NA>" else x == value

    price = table.factor[0] * d.e
    for term, own in table[1:].groupby("term"):
        hits = [
            np.all([*map(holds, v if isinstance(v, tuple) else [v], columns[term])], axis=0)
            for v in own.value
        ]
        assert (np.sum(hits, axis=0) == 1).all()
        price = price * (own.factor.to_numpy() @ hits)
    return price


def fitted(right, lam=0.003):
    return glfit(f"count ~ {right}", D, family="poisson", exposure="e", missing="keep", lambdas=lam)


def test_levels_and_steps_are_exact():
    res = fitted("steps(age) + g * stage + re(site)")
    columns = {"steps(age)": [D.age], "is.na(age)": [D.age.isna()], "g": [D.g], "stage": [D.stage]}
    columns |= {"g:stage": [D.g, D.stage], "re(site)": [D.site]}
    table = res.rating_table()
    close(priced(table, columns, D), res.predict(D))
    assert table.banding_error.max() == 0 and table.query("term == 'g'").factor.iloc[0] == 1
    assert table.query("value == '<unseen>'").factor.tolist() == [1]


def test_it_says_what_the_bands_cost():
    res, columns = fitted("s(x) + s(z, k=5)"), {"s(x)": [D.x], "s(z, k=5)": [D.z]}
    for table in (res.rating_table(), res.rating_table({"x": [-1, 0, 1], "z": 50})):
        errors = (priced(table, columns, D) / res.predict(D) - 1).abs()
        assert f"{errors.mean():.2%} on average" in table.attrs["note"]
        assert f"at most {errors.max():.2%}" in table.attrs["note"]
    assert (table.term == "s(x)").sum() == 4 and table.banding_error.max() > 0.01
    res.save(file := io.BytesIO())
    loaded = load(io.BytesIO(file.getvalue()))
    pd.testing.assert_frame_equal(loaded.rating_table(data=D), res.rating_table())
    assert loaded.rating_table().banding_error[1:].isna().all()


def test_refusals():
    with pytest.raises(InputError, match="needs a log link"):
        glfit("y ~ x", D).rating_table()
    for bands, cause in [({"g": 3}, "not a number"), (0, "must be a count")]:
        with pytest.raises(InputError, match=cause):
            fitted("x + g").rating_table(bands)

"""What a response's values mean does not depend on which rows are dropped."""

import dask.dataframe as dd
import numpy as np
import pytest
from helpers import close

from glfit import GlfitWarning, GroupLasso, InputError, glfit


@pytest.fixture
def data(d):
    return d.assign(status=1 + (d.h == "v"), three=d.k % 3)


def without(d, rows, how):
    """The data and the options that drop these rows."""
    if how in ("weights", "freq_weights"):
        return d, {how: 1.0 * ~rows.to_numpy()}
    return d.assign(**{how: d[how].mask(rows)}), {}


@pytest.mark.filterwarnings("ignore:.*rows were dropped")
@pytest.mark.parametrize("how", ["z", "x", "weights", "freq_weights"])
def test_censored_rows_do_not_become_events(data, how):
    d, options = without(data, data.status == 2, how)
    with pytest.raises(InputError, match="no events"):
        glfit("Surv(x, status) ~ z", d, **options)
    with pytest.raises(InputError, match="no events"):
        GroupLasso(d[["x", "status"]], d[["z"]], family="cox", **options)


def test_events_of_one_and_two_are_those_of_a_comparison(data):
    for lost in (data.k > 25, (data.status == 1) & (data.k > 3), data.status == 1):
        d = data.assign(w=1.0 * ~lost, status=data.status.mask(lost & (data.k == 28), 9))
        expected = glfit("Surv(x, status == 2) ~ z", d[~lost], lambdas=0).params
        close(glfit("Surv(x, status) ~ z", d, weights="w", lambdas=0).params, expected)


@pytest.mark.parametrize("code", [0, 2])
def test_three_states_are_refused_whichever_is_dropped(data, code):
    with pytest.raises(InputError, match="They are 0, 1 and 2"):
        glfit("Surv(x, three) ~ z", data, weights=1.0 * (data.three != code))


@pytest.mark.parametrize("family", ["binomial", "multinomial", "ordinal"])
@pytest.mark.parametrize("source", ["frame", "dask", "arrays"])
def test_a_class_that_loses_its_rows_is_named(data, family, source):
    d = data.sort_values("three", ignore_index=True)  # so that a partition loses all its rows
    d = d.assign(z=d.z.mask(d.three == 0), three=d.three.astype("category"))
    with pytest.warns(GlfitWarning, match="three has no rows left of 0"):
        if source == "arrays":
            model = GroupLasso(d.three, d[["z"]], family=family)
        else:
            given = dd.from_pandas(d, 4) if source == "dask" else d
            model = GroupLasso.from_formula("three ~ z", given, family=family)
    expected = glfit("three ~ z", d.dropna(), family=family, lambdas=0)
    close(model.fit(lambdas=0).params, expected.params, 1e-6)


def test_one_of_two_labels_is_dropped(data):
    with pytest.raises(InputError, match="no rows left of 'v'.* two classes"):
        glfit("h ~ z", data, family="binomial", weights=1.0 * (data.h == "u"))


@pytest.mark.filterwarnings("ignore:.*no rows left")
@pytest.mark.parametrize("lazy", [False, True])
def test_relevel_counts_the_classes_of_all_rows(data, lazy):
    d = data.assign(z=data.z.mask(data.three == 0))
    given = dd.from_pandas(d, 2) if lazy else d
    res = glfit("relevel(factor(three), 2) ~ z", given, family="binomial", lambdas=0)
    close(res.params, glfit("I(three == 2) ~ z", d, family="binomial", lambdas=0).params, 1e-6)


def test_a_dropped_row_may_hold_nonsense(data):
    lost = np.arange(len(data)) < 5
    d = data.assign(h=data.h.mask(lost, "?"), w=1.0 * ~lost)
    formula, options = "factor(h, levels=c('v', 'u')) ~ z", {"family": "binomial", "lambdas": 0}
    close(glfit(formula, d, weights="w", **options).params, glfit(formula, d[5:], **options).params)

"""Tests of terms by splitting the rows, where there is no full model."""

import numpy as np
import pytest
from helpers import frame, problem
from inference_cases import words

from glfit import GlfitError, GroupLasso, glfit

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")


def test_wide_data_are_split(capsys):
    y, X, groups = problem(120, 60, seed=2)
    model = GroupLasso(y, np.column_stack([X, X[:, 6:9]]), [*groups, 99, 99, 99])
    res = model.fit(n_lambdas=10, progress=True)
    found = res.inference(n_splits=12)
    table = found.terms
    assert found.method == "split" and "splits" in capsys.readouterr().err
    assert table.index[table.pvalue_adj < 0.05].tolist() == ["0", "1"]
    assert table.frequency[:2].min() == 1 and (table.pvalue_adj >= table.pvalue).sum() == 59
    assert "No test of 2, 99" in words(found)
    other = model.fit(lambdas=1.0)
    assert other.inference(n_splits=12).terms.equals(table)
    assert not other.inference(n_splits=12, random_state=1).terms.equals(table)
    assert res.effects("0")[["full", "lower", "upper"]].isna().all(axis=None)
    for call in (lambda: found.bse, found.conf_int, lambda: res.inference("full")):
        with pytest.raises(GlfitError, match="model of all terms"):
            call()


def test_splitting_noise_finds_nothing():
    rng = np.random.default_rng(0)
    for _ in range(5):
        res = GroupLasso(rng.standard_normal(60), rng.standard_normal((60, 200))).fit(lambdas=1)
        assert res.inference(n_splits=10).terms.pvalue_adj.min() > 0.05


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "gamma"])
@pytest.mark.sweep(2)
def test_rare_levels_do_not_break_a_split(family):
    d = frame(300)
    d.loc[:7, "g"] = [f"rare{k}" for k in (0, 1, 2, 3, 4, 5, 5, 5)]
    d["once"] = d.index == 3
    d["y"] = {"gaussian": d.y, "binomial": d.y > 2, "poisson": np.exp(d.y / 2).round()}.get(
        family, np.exp(d.y / 2)
    )
    res = glfit("y ~ g * h + s(z) + once + w", d, family=family, lambdas=0.1)
    table = res.inference("split", n_splits=8).terms
    assert table.pvalue_adj["s(z)"] < 1e-3 and table.pvalue_adj["w"] > 0.05


def test_few_events_are_split_only_if_the_rows_are_few_too(tall):
    formula, options = "I(z + w > 2.6) ~ g * h + x + z", {"family": "binomial", "lambdas": 0.01}
    assert "too few events" in words(glfit(formula, tall[:70], **options).inference(n_splits=3))
    found = glfit(formula.replace("2.6", "3.3"), tall, **options).inference()
    assert found.method == "full" and "scaled back" in words(found)


def test_a_term_gets_no_credit_for_a_factor_that_is_too_wide_to_select():
    rng = np.random.default_rng(0)
    d = frame(300).assign(grade=np.arange(300) % 40)
    d["rate"] = d.grade + rng.standard_normal(300)
    d["y"] = rng.logistic(size=300) < (d.grade - 20) / 6 + 2 * d.z
    res = glfit("y ~ rate + C(grade) + z", d, family="binomial", lambdas=1)
    table = res.inference("split", n_splits=10).terms
    assert table.frequency["rate"] == 1 and table.pvalue["rate"] > 0.05 > table.pvalue["z"]


def test_a_missed_term_does_not_lend_its_signal_to_correlated_ones():
    """Every column shares a factor, and the signal is spread too thin for a half to select."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((120, 160)) + 0.7 * rng.standard_normal((120, 1))
    y = X[:, :80].mean(axis=1) + 0.2 * rng.standard_normal(120) > 0
    res = GroupLasso(y, X, np.arange(20).repeat(8), family="binomial").fit(n_lambdas=5)
    idle = res.inference(n_splits=10).terms.iloc[10:]
    assert idle.frequency.max() > 0 and idle.pvalue_adj.min() > 0.05

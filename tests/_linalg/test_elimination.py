"""Eliminating a large factor or random effects changes no result, and needs no dense matrix."""

import numpy as np
import pandas as pd
import pytest
from helpers import DATA, close
from statsmodels.genmod import families

from glfit import InputError, glfit

RANDOM = "x + a + u + (x || g) + (1 | h) + (1 | site)"  # slopes, a crossed effect and a nested one
PROBIT = families.Binomial(families.links.Probit())


@pytest.fixture(scope="module")
def d():
    d = pd.read_csv(DATA / "r_mixed.csv")
    return d.assign(grade=pd.qcut(d.y, 3, labels=False), y2=d.y / 2 + np.cos(d.index**2))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (f"y ~ {RANDOM}", {"adaptive": True, "weights": "w"}),
        (f"b ~ {RANDOM}", {"family": PROBIT, "adaptive": True}),
        (f"count ~ {RANDOM}", {"family": "poisson", "ridge": 0.3}),
        (f"grade ~ {RANDOM}", {"family": "ordinal"}),
        ("grade ~ x + (1 | g) + (1 | h)", {"family": "multinomial"}),
        ("b ~ x + C(g)", {"family": PROBIT}),
        ("grade ~ x + a + C(g)", {"family": "multinomial", "adaptive": True}),
        ("grade ~ C(g) + x + offset(u)", {"family": "ordinal", "weights": "w"}),
        ("cbind(y, y2) ~ x + C(g)", {}),
        ("cbind(y, y2) ~ x + re(g)", {"adaptive": True}),
    ],
)
@pytest.mark.sweep(2)
def test_elimination_changes_nothing(formula, options, d, monkeypatch):
    def figures(fewest_levels):
        monkeypatch.setattr("glfit._design.large_terms.FEWEST_LEVELS", fewest_levels)
        res = glfit(formula, d, lambdas=[0.02, 0.005], cv=2, **options).at(0.005)
        assert bool(res._fit.data.problem.eliminated) == (fewest_levels < np.inf)
        intervals = res.get_prediction(d.head(9)).summary_frame()
        criteria = [res.criterion(name) for name in ("loo", "cv", "gcv")]
        return [res.params, res.terms.dof, res.leverage, intervals, *criteria]

    for one, other in zip(figures(50), figures(np.inf), strict=True):
        close(one, other, 1e-6)


@pytest.fixture(scope="module")
def many():
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"g": np.arange(60_000) % 20_000, "x": rng.standard_normal(60_000)})
    latent = rng.standard_normal(20_000)[d.g] + d.x + rng.logistic(size=len(d))
    return d.assign(grade=np.digitize(latent, [-1, 1]), time=np.exp(-latent))


@pytest.mark.parametrize(("family", "term"), [("multinomial", "C(g)"), ("ordinal", "re(g)")])
@pytest.mark.sweep(2)
def test_classes_take_twenty_thousand_levels(family, term, many):
    res = glfit(f"grade ~ x + {term}", many, family=family, lambdas=0.0025)
    assert res.converged and res.dof > 100
    assert res.leverage.sum() == pytest.approx(res.dof)
    assert res.get_prediction(many.head()).summary_frame().notna().all(axis=None)
    if term == "C(g)":
        with pytest.raises(InputError, match="19,999 columns, over the limit of 6,000"):
            res.inference()


def test_a_cox_model_states_its_limit(many):
    with pytest.raises(InputError, match=r"over the limit of 6,000.*Outside a Cox model"):
        glfit("Surv(time) ~ x + re(g)", many)

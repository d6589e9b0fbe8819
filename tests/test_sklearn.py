import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import close, problem
from sklearn.model_selection import GridSearchCV, KFold, PredefinedSplit, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from statsmodels.genmod import families

from glfit import GlfitError, GroupLasso, glfit
from glfit.sklearn import GroupLassoClassifier, GroupLassoRegressor

pytestmark = pytest.mark.filterwarnings("ignore::glfit.GlfitWarning")


@parametrize_with_checks([GroupLassoRegressor(), GroupLassoClassifier()])
def test_estimator_checks(estimator, check):
    check(estimator)


def test_groups_in_a_pipeline():
    y, X, groups = problem(100, 6)
    pipeline = make_pipeline(StandardScaler(), GroupLassoRegressor(groups=groups)).fit(X, y)
    close(pipeline.predict(X), GroupLasso(y, X, groups).fit().fittedvalues)
    search = GridSearchCV(GroupLassoRegressor(groups=groups), {"lam": [0.05, 5]}).fit(X, y)
    assert search.best_params_ == {"lam": 0.05}


def test_a_formula_in_cross_validation(d, anes):
    d.loc[0, "g"] = "rare"
    regressor = GroupLassoRegressor("g + bs(x, df=5) + z")
    assert cross_val_score(regressor, d.drop(columns="y"), d.y).min() > 0.3
    close(
        regressor.fit(d.drop(columns="y"), d.y).predict(d),
        glfit("y ~ g + bs(x, df=5) + z", d).fittedvalues,
    )
    names = np.where(anes.vote, "Dole", "Clinton")
    assert cross_val_score(GroupLassoClassifier("C(PID) + selfLR"), anes, names, cv=3).min() > 0.85


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas])
def test_groups_and_their_weights_are_matched_by_name(convert):
    y, X, groups = problem(60, 3)
    table = pd.DataFrame(X, columns=[f"x{9 - k}" for k in range(9)])  # unlike an array's names
    by_name = pd.Series(groups, table.columns).sample(frac=1, random_state=1)
    for given in (by_name, by_name.to_dict()):
        found = GroupLassoRegressor(groups=given, lam=0.3).fit(convert(table), y)
        close(found.predict(convert(table)), GroupLasso(y, X, groups).fit(lambdas=0.3).fittedvalues)
    found = GroupLassoRegressor(group_weights={"x1": 0}, lam=99).fit(convert(table), y)
    assert np.flatnonzero(found.coef_).tolist() == [8]
    with pytest.raises(GlfitError, match="no label for 'x3'"):
        GroupLassoRegressor(groups=by_name.rename({"x3": "typo"})).fit(convert(table), y)


@pytest.mark.parametrize("link", ["Logit", "Probit", "CLogLog", "LogLog"])
def test_the_classifiers_three_answers_agree(link):
    y, X, _ = problem(300, 1, active=1, noise=2)
    family = families.Binomial(getattr(families.links, link)())
    fitted = GroupLassoClassifier(family=family, lam=0).fit(X, y > 0)
    assert (fitted.predict(X) == (fitted.decision_function(X) > 0)).all()
    assert (fitted.predict(X) == fitted.predict_proba(X).argmax(axis=1)).all()


@pytest.mark.parametrize("family", ["gaussian", "poisson", families.NegativeBinomial(alpha=1)])
def test_the_classifier_needs_probabilities(family):
    y, X, _ = problem(30, 2)
    with pytest.raises(GlfitError, match="needs a binomial family"):
        GroupLassoClassifier(family=family).fit(X, y > 0)


def test_splitters_when_rows_are_dropped(d):
    d.loc[[3, 50, 119], "z"], folds = np.nan, d.k % 3

    def cv(data, splitter):
        return glfit("y ~ z + g", data, lambdas=[0.1, 0.01], cv=splitter).criterion("cv")

    used = d.dropna()
    for given in (folds, folds[used.index]):
        close(cv(d, PredefinedSplit(given)), cv(used, folds[used.index]))
    close(cv(d, KFold(3)), cv(used, KFold(3)))
    with pytest.raises(GlfitError, match="folds for 100 rows"):
        cv(d, PredefinedSplit(folds[:100]))


def test_a_factor_of_numbers_counts_as_numbers_as_in_scikit_learn(d):
    plain = d[["z", "k"]]
    fits = [GroupLassoRegressor().fit(X, d.y) for X in (plain, plain.astype({"k": "category"}))]
    close(fits[0].coef_, fits[1].coef_)


def test_sample_weights_repeat_rows_or_rank_them():
    rng = np.random.default_rng(0)
    X, counts = rng.normal(size=(80, 3)), rng.integers(4, size=80)
    y = X[:, 0] + rng.normal(size=80)
    weighted = GroupLassoRegressor("bs(x0, df=4) + x1").fit(X, y, sample_weight=counts)
    repeated = GroupLassoRegressor("bs(x0, df=4) + x1").fit(X.repeat(counts, 0), y.repeat(counts))
    np.testing.assert_allclose(weighted.predict(X[counts > 0]), repeated.predict(X[counts > 0]))
    shares = rng.dirichlet(np.full(80, 5))
    small, large = (GroupLassoClassifier().fit(X, y > 0, shares * k) for k in (1, 1e3))
    assert small.results_.nobs == 80 and small.lam_ == pytest.approx(large.lam_)
    with pytest.raises(ValueError, match="sample_weight must not be negative"):
        GroupLassoRegressor().fit(X, y, -counts)


def test_whole_exposures_are_not_taken_for_repeated_rows(d):
    d = d.assign(days=np.arange(len(d)) % 30 + 1)
    counts = glfit("k ~ g + z", d, family="quasipoisson", exposure="days")
    rates = GroupLassoRegressor("g + z", family="quasipoisson").fit(d, d.k / d.days, d.days)
    close(rates.results_.inference().bse, counts.inference().bse, 1e-5)
    told = GroupLassoRegressor("g + z", sample_weight_as="weights").fit(d, d.y, d.days)
    close(told.results_.params, glfit("y ~ g + z", d, weights="days").params)

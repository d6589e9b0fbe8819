import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from helpers import close, problem
from sklearn.metrics import get_scorer
from sklearn.model_selection import (
    GridSearchCV,
    KFold,
    PredefinedSplit,
    cross_val_predict,
    cross_val_score,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from statsmodels.genmod import families

from glfit import GlfitError, GroupLasso, glfit
from glfit.sklearn import GroupLassoClassifier, GroupLassoRegressor

pytestmark = pytest.mark.filterwarnings("ignore::glfit.GlfitWarning")


@parametrize_with_checks([GroupLassoRegressor(), GroupLassoClassifier()])
@pytest.mark.sweep(3)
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


def three_classes(labels, n=150):
    """The classes rise with x, in the order of `labels`."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=n), "a": rng.normal(size=n)}, rng.permutation(n))
    codes = np.digitize(2 * X.x + rng.logistic(size=n), [-1, 1])
    return X, pd.Series(pd.Categorical.from_codes(codes, labels, ordered=True), X.index)


@pytest.mark.parametrize("how", ["missing", "weightless"])
@pytest.mark.parametrize("labels", [list("pqr"), [5, 7, 8]])
@pytest.mark.parametrize("left", [2, 3])
def test_a_class_whose_rows_are_all_dropped_shifts_no_label(left, labels, how):
    X, y = three_classes(labels)
    y, lost = np.array(y.tolist()), np.arange(len(y)) < 3
    y[y == labels[2]] = labels[left - 1]
    y[lost] = "a" if labels[0] == "p" else 1
    fitted = GroupLassoClassifier("x + a", lam=0.01)
    if how == "missing":
        fitted.fit(X.assign(x=X.x.mask(lost)), y)
    else:
        fitted.fit(X, y, 1 - lost)
    family = "binomial" if left == 2 else "multinomial"
    res = glfit("factor(y) ~ x + a", X.assign(y=y)[~lost], family=family, lambdas=0.01)
    assert fitted.classes_.tolist() == labels[:left] and fitted.classes_.dtype == y.dtype
    assert fitted.predict(X).tolist() == res.predict(X, "class").tolist()
    close(fitted.predict_proba(X)[:, -1], pd.DataFrame(res.predict(X)).iloc[:, -1])


@pytest.mark.parametrize("formula", [None, "x + a"])
@pytest.mark.parametrize("labels", [[9, 1, 2], ["low", "mid", "high"]])
def test_ordered_classes_keep_their_order_and_are_reported_sorted(labels, formula):
    X, y = three_classes(labels)
    res = glfit("y ~ x + a", X.assign(y=y), family="ordinal", lambdas=0.01)
    fitted = GroupLassoClassifier(formula, family="ordinal", lam=0.01).fit(X, y)
    close(fitted.coef_[0], res.params)
    assert fitted.coef_[0, 0] > 1.5 and fitted.classes_.tolist() == sorted(labels)
    close(fitted.predict_proba(X), res.predict(X)[sorted(labels)])
    assert fitted.predict(X).tolist() == res.predict(X, "class").tolist()
    assert (fitted.classes_[fitted.decision_function(X).argmax(axis=1)] == fitted.predict(X)).all()
    close(get_scorer("neg_log_loss")(fitted, X, y), res.llf / len(y))
    assert (cross_val_predict(fitted, X, y, cv=3) == y).mean() > 0.5


@pytest.mark.parametrize("family", [None, "ordinal"])
def test_of_two_classes_the_score_is_for_the_one_that_sorts_last(family):
    X, y = three_classes(["yes", "no", "other"])
    X, y = X[y != "other"], y[y != "other"]
    fitted = GroupLassoClassifier(family=family, lam=0).fit(X, y)
    theirs = sm.Logit(1.0 * (y == "yes"), sm.add_constant(X)).fit(disp=0)
    close(fitted.decision_function(X), theirs.fittedvalues, 1e-5)
    close(fitted.predict_proba(X)[:, 1], theirs.predict(), 1e-5)
    assert ((fitted.predict(X) == "yes") == (theirs.predict() > 0.5)).all()


def test_cross_val_predict_has_a_column_for_each_sorted_class():
    X, y = three_classes(["low", "mid", "high"])
    model, folds = GroupLassoClassifier("x + a", lam=0.01), KFold(3)
    found = cross_val_predict(model, X, y, cv=folds, method="predict_proba")
    train, test = next(folds.split(X))
    res = glfit("y ~ x + a", X.assign(y=y).iloc[train], family="multinomial", lambdas=0.01)
    close(found[test], res.predict(X.iloc[test])[["high", "low", "mid"]], 1e-6)
    with pytest.raises(GlfitError, match="has no order"):
        GroupLassoClassifier(family="ordinal").fit(X, y.astype(str))

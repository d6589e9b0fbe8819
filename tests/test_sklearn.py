import numpy as np
import pytest
from helpers import close, problem
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from glfit import GroupLasso, glfit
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

"""scikit-learn estimators. They need the ``sklearn`` extra."""

import contextlib
from typing import Any, Self

import numpy as np
import pandas as pd

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data
except ImportError as error:
    raise ImportError(
        "glfit.sklearn needs scikit-learn 1.6 or later: the extra [sklearn]."
    ) from error

from glfit._data import frames
from glfit._data.types import TINY, Array, Floats
from glfit._errors import InputError, choose
from glfit._families import Family, as_family
from glfit._families.base import Classes
from glfit._formula.arrays import Given, read_matrix
from glfit._model import GroupLasso
from glfit._specify import with_folds

__all__ = ["GroupLassoClassifier", "GroupLassoRegressor"]


def _checked_weights(sample_weight: Any, n: int) -> Floats:
    if np.isscalar(sample_weight):
        sample_weight = np.full(n, sample_weight)
    given = check_array(sample_weight, ensure_2d=False, dtype=float, input_name="sample_weight")
    if given.shape != (n,):
        raise InputError(f"sample_weight has shape {given.shape}, but there are {n:,} rows.")
    if (given < 0).any() or not given.any():
        raise InputError("sample_weight must not be negative, and must not be all zero.")
    return given


def _weights(sample_weight: Any, role: Any, y: Array, family: Family) -> dict[str, Floats]:
    """The option of the model that `sample_weight` stands for."""
    role = choose("sample_weight_as", role, ("auto", "freq_weights", "weights"))
    if sample_weight is None:
        return {}
    given = _checked_weights(sample_weight, len(y))
    if role != "auto":
        return {role: given}
    if (family.quasi or not family.dispersed) and _are_rates(y, given):
        return {"weights": given}
    if not (given % 1).any():
        return {"freq_weights": given}
    # These, as from boosting, can only say which rows matter more.
    return {"weights": given / given[given > 0].mean()}


def _are_rates(y: Array, weights: Floats) -> bool:
    """Whether y is counts divided by the weights, which are then exposures or trials."""
    rates = pd.to_numeric(y, errors="coerce").astype(float)
    counts = rates * weights
    return bool((rates[weights > 0] % 1).any()) and np.allclose(counts, counts.round())


class _Estimator(BaseEstimator):
    """What the regressor and the classifier share."""

    def __init__(
        self,
        formula: str | None = None,
        *,
        groups: Any = None,
        family: Any = None,
        lam: float | None = None,
        select: str | None = None,
        standardize: str = "group",
        group_weights: Any = None,
        penalty: str = "group_lasso",
        gamma: float | None = None,
        l1: float = 0.0,
        ridge: float = 0.0,
        adaptive: bool = False,
        sigma: float | None = None,
        cv: Any = 10,
        random_state: Any = 0,
        tol: float = 1e-8,
        unseen: str = "average",
        context: dict[str, Any] | None = None,
        sample_weight_as: str = "auto",
    ) -> None:
        self.formula, self.groups, self.family = formula, groups, family
        self.lam, self.select, self.standardize = lam, select, standardize
        self.group_weights, self.ridge, self.adaptive = group_weights, ridge, adaptive
        self.sigma, self.cv, self.random_state, self.tol = sigma, cv, random_state, tol
        self.unseen, self.context, self.sample_weight_as = unseen, context, sample_weight_as
        self.penalty, self.gamma, self.l1 = penalty, gamma, l1

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = self.formula is None
        return tags

    def _read(self, X: Any, reset: bool) -> Given | frames.Container:
        """X with the names of its columns, by which groups and their weights are matched."""
        if self.formula is not None:
            X = X if frames.is_table(X) else pd.DataFrame(X).add_prefix("x")
            table = frames.open_table(X)
            if reset:
                self.n_features_in_ = len(table.names)
                self.feature_names_in_ = np.array(table.names, object)
            return table
        labels = None
        if frames.is_table(X) and not frames.is_lazy(X):
            labels = frames.open_table(X).names
            named = not isinstance(X, pd.DataFrame) or all(isinstance(c, str) for c in X.columns)
            # Our own reading makes all containers agree. scikit-learn also takes numeric factors.
            with contextlib.suppress(InputError):
                values, labels, _ = read_matrix(X)
                X = pd.DataFrame(values, columns=labels if named else None, copy=False)
        X = validate_data(self, X, reset=reset, accept_sparse="csr", ensure_min_samples=1 + reset)
        return read_matrix(X)._replace(labels=labels)

    def _target(self, y: Any) -> Array:
        if y is None:
            raise InputError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        return column_or_1d(y, warn=True)

    def _fit(self, X: Any, y: Array, family: Any, sample_weight: Any) -> Self:
        X = self._read(X, reset=True)
        names = "standardize", "group_weights", "penalty", "gamma", "l1", "ridge", "adaptive"
        options = {name: getattr(self, name) for name in names}
        options["family"] = family = family if self.family is None else self.family
        options |= _weights(sample_weight, self.sample_weight_as, y, as_family(family))
        if self.formula is None:
            model = GroupLasso(y, X, self.groups, missing="raise", **options)
        elif self.groups is not None:
            raise InputError("Give a formula or groups, not both.")
        elif "~" in self.formula.strip().removeprefix("~"):
            raise InputError(
                "formula is the right-hand side alone, as in 'x + C(g)'; y is passed to fit."
            )
        else:
            name = "y"
            while name in X.names:
                name += "_"
            data = with_folds(X.beside(name, y), self.cv)
            text = f"{name} ~ {self.formula.strip().removeprefix('~')}"
            model = GroupLasso.from_formula(text, data, context=self.context or {}, **options)
        how = {
            name: getattr(self, name) for name in ("select", "sigma", "cv", "random_state", "tol")
        }
        self.results_ = model.fit(lambdas=self.lam, progress=False, **how)
        params, layout = self.results_.params.to_numpy(), model._specification.encoder.layout
        first = int(layout.intercept and model._specification.family.has_intercept)
        self.intercept_, self.coef_ = params[:first].sum(axis=0), params[first:].T
        self.lam_, self.dof_ = self.results_.lam, self.results_.dof
        return self

    def _predict(self, X: Any, which: str) -> Array:
        check_is_fitted(self)
        return self.results_.predict(
            self._read(X, reset=False), which, unseen=self.unseen
        ).to_numpy(copy=True)


class GroupLassoRegressor(RegressorMixin, _Estimator):
    """The group lasso, with λ chosen from its exact degrees of freedom.

    Parameters
    ----------
    formula : str, optional
        The right-hand side of a formula, for X a data frame. An array's columns are x0, x1, ...
    groups : sequence, optional
        In place of a formula, one label for each column. With neither, the lasso. If X names its
        columns, a dict or a Series is matched by name, as `group_weights` is.
    family : str or statsmodels family, optional
        Gaussian by default.
    lam : float, optional
        A fixed λ, in place of one chosen by `select`.
    unseen : {"average", "nan", "error"}
        What a new level gives. The default lets a fold lack a rare level.
    context : dict, optional
        Your own functions and values that the formula uses.
    sample_weight_as : {"auto", "freq_weights", "weights"}
        The option of `glfit.GroupLasso` that ``sample_weight`` is passed as. With ``"auto"``, whole
        numbers repeat rows, and others are ``weights``, scaled to a mean of 1. But if y is counts
        divided by them, in a family for counts, they are its exposures or trials.
    standardize, group_weights, penalty, gamma, l1, ridge, adaptive
        As for `glfit.GroupLasso`.
    select, sigma, cv, random_state, tol
        As for its ``fit``.

    Attributes
    ----------
    results_ : glfit.GroupLassoResults
    coef_, intercept_, lam_, dof_
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the path and choose λ.

        Parameters
        ----------
        X : array_like, data frame or scipy.sparse matrix
        y : array_like
        sample_weight : array_like, optional
            One for each row. `sample_weight_as` says what they mean.

        Returns
        -------
        self
        """
        if self.family is not None and not (family := as_family(self.family)).scalar:
            raise InputError(
                f"A regressor predicts one mean for each row, which the {family.name} family does "
                "not have. Use GroupLassoClassifier for classes, and glfit() for survival times."
            )
        return self._fit(X, self._target(y), "gaussian", sample_weight)

    def predict(self, X: Any) -> Array:
        """Predict the mean."""
        return self._predict(X, "mean")


class GroupLassoClassifier(ClassifierMixin, _Estimator):
    """The logistic group lasso for any number of classes, with λ chosen without cross-validation.

    The parameters are those of `GroupLassoRegressor`; `family` is binomial for two classes and
    multinomial for more; it may also be a binomial with another link, or ``"ordinal"``.

    Attributes
    ----------
    results_ : glfit.GroupLassoResults
    classes_, coef_, intercept_, lam_, dof_
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the path and choose λ.

        Parameters
        ----------
        X : array_like, data frame or scipy.sparse matrix
        y : array_like
        sample_weight : array_like, optional
            One for each row. `sample_weight_as` says what they mean.

        Returns
        -------
        self
        """
        y = self._target(y)
        check_classification_targets(y)
        used = y if sample_weight is None else y[_checked_weights(sample_weight, len(y)) > 0]
        self.classes_ = np.unique(used)
        codes = self.classes_.searchsorted(y).clip(max=len(self.classes_) - 1)
        if len(self.classes_) < 2:
            raise InputError("y has one class only, but two are needed.")
        default = "binomial" if len(self.classes_) == 2 else "multinomial"
        family = as_family(default if self.family is None else self.family)
        if not family.takes_classes:
            raise InputError(
                "A classifier needs a binomial family, whose mean is a probability, or the "
                f"multinomial or ordinal, not the {family.name}. Use GroupLassoRegressor for that."
            )
        # The family checks y itself, since the numbers of its classes always have an order.
        family.check_classes(Classes("y", self.classes_.tolist(), len(y), False))
        self._fit(X, codes, default, sample_weight)
        self._even_odds = family.link.predictor(0.5) if family.scalar else None
        self.coef_, self.intercept_ = np.atleast_2d(self.coef_), np.atleast_1d(self.intercept_)
        return self

    def decision_function(self, X: Any) -> Array:
        """Give a score that is positive for the second of two classes, or one for each of more.

        For a binomial it is the linear predictor, less its value at even odds.
        """
        check_is_fitted(self)
        if self._even_odds is not None:
            return self._predict(X, "linear") - self._even_odds
        if (scores := self._predict(X, "linear")).ndim == 1:
            scores = np.log(np.maximum(self._predict(X, "mean"), TINY))
        return scores[:, 1] - scores[:, 0] if len(self.classes_) == 2 else scores

    def predict_proba(self, X: Any) -> Array:
        """Give the probability of each class."""
        mean = self._predict(X, "mean")
        return mean if mean.ndim == 2 else np.column_stack([1 - mean, mean])

    def predict(self, X: Any) -> Array:
        """Give the most probable class."""
        scores = self.decision_function(X)
        scores = scores if scores.ndim == 2 else np.column_stack([0 * scores, scores])
        if (missing := np.isnan(scores).any(axis=1)).any():
            raise InputError(
                f"Row {missing.argmax()} of X has a missing value, so it has no class."
            )
        return self.classes_[scores.argmax(axis=1)]

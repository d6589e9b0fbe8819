"""scikit-learn estimators. They need the ``sklearn`` extra."""

import contextlib
from functools import partial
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

from glfit._api.model import GroupLasso
from glfit._data import frames
from glfit._data.arrays import Given, read_matrix
from glfit._data.conversion import to_column
from glfit._data.kinds import Labels, Level
from glfit._data.types import TINY, Array, Floats
from glfit._families import Family, GlmFamily, as_family
from glfit._runtime.errors import InputError, choose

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


def _weights(sample_weight: Any, role: Any, y: Array | Labels, family: Family) -> dict[str, Floats]:
    """The option of the model that `sample_weight` stands for."""
    role = choose("sample_weight_as", role, ("auto", "freq_weights", "weights"))
    if sample_weight is None:
        return {}
    given = _checked_weights(sample_weight, len(y))
    if role != "auto":
        return {role: given}
    counted = family.quasi or not family.dispersed
    if counted and not isinstance(y, Labels) and _are_rates(y, given):
        return {"weights": given}
    if not (given % 1).any():
        return {"freq_weights": given}
    # Other weights, as from boosting, only say which rows matter more, so their scale is set.
    return {"weights": given / given[given > 0].mean()}


def _are_rates(y: Array, weights: Floats) -> bool:
    """Whether y is counts divided by the weights, which are then exposures or trials."""
    rates = pd.to_numeric(y, errors="coerce").astype(float)
    counts = rates * weights
    return bool((rates[weights > 0] % 1).any()) and np.allclose(counts, counts.round())


def _as_labels(given: Any, y: Array, keep_order: bool) -> Labels:
    """The classes, sorted. `y` is `given` as an array, which has lost any declared order."""
    if keep_order:
        as_column = frames.aligned(given, pd.RangeIndex(len(y)), "y", by_label=False)
        if isinstance(as_column, Labels) and as_column.ordered:
            return as_column
    return to_column(y, "y").labels().sorted()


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
        adaptive: bool | str = False,
        sigma: float | None = None,
        cv: Any = 10,
        random_state: Any = 0,
        tol: float = 1e-8,
        unseen: str = "average",
        context: dict[str, Any] | None = None,
        sample_weight_as: str = "auto",
        missing: str | None = None,
        quantile: float | None = None,
    ) -> None:
        self.formula, self.groups, self.family = formula, groups, family
        self.lam, self.select, self.standardize = lam, select, standardize
        self.group_weights, self.ridge, self.adaptive = group_weights, ridge, adaptive
        self.sigma, self.cv, self.random_state, self.tol = sigma, cv, random_state, tol
        self.unseen, self.context, self.sample_weight_as = unseen, context, sample_weight_as
        self.quantile = quantile
        self.penalty, self.gamma, self.l1, self.missing = penalty, gamma, l1, missing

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

    def _model(self, X: Any, y: Array | Labels, family: Any, sample_weight: Any) -> GroupLasso:
        names = "standardize", "group_weights", "penalty", "gamma", "l1", "ridge", "adaptive"
        options = {name: getattr(self, name) for name in names}
        options |= {"family": family, "quantile": self.quantile}
        options["missing"] = self.missing or ("raise" if self.formula is None else None)
        options |= _weights(sample_weight, self.sample_weight_as, y, as_family(family))
        if self.formula is None:
            choose("Without a formula, missing", options["missing"], ["raise"])
            return GroupLasso(y, X, self.groups, **options)
        if self.groups is not None:
            raise InputError("Give a formula or groups, not both.")
        if "~" in (terms := self.formula.strip().removeprefix("~")):
            raise InputError(
                "formula is the right-hand side alone, as in 'x + C(g)'; y is passed to fit."
            )
        name = "y"
        while name in X.names:
            name += "_"
        return GroupLasso._of_formula(
            f"{name} ~ {terms}", X.beside(name, y), self.cv, context=self.context or {}, **options
        )

    def _fit(self, model: GroupLasso) -> Self:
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
    missing : {"drop", "keep", "raise"}, optional
        With a formula, as for `glfit.GroupLasso`. Without one, a missing value is an error.
    standardize, group_weights, penalty, gamma, l1, ridge, adaptive, quantile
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
        family = "gaussian" if self.family is None else self.family
        if not isinstance(chosen := as_family(family), GlmFamily):
            raise InputError(
                f"A regressor predicts one mean for each row, which the {chosen.name} family does "
                "not have. Use GroupLassoClassifier for classes, and glfit() for survival times."
            )
        target = self._target(y)
        return self._fit(self._model(self._read(X, reset=True), target, family, sample_weight))

    def predict(self, X: Any) -> Array:
        """Predict the mean."""
        return self._predict(X, "mean")


class GroupLassoClassifier(ClassifierMixin, _Estimator):
    """The logistic group lasso for any number of classes, with λ chosen without cross-validation.

    The parameters are those of `GroupLassoRegressor`; `family` is binomial for two classes and
    multinomial for more; it may also be a binomial with another link, or ``"ordinal"``, for which
    y is numbers or an ordered categorical.

    Attributes
    ----------
    results_ : glfit.GroupLassoResults
    classes_ : numpy.ndarray
        Those of the rows used, sorted even if they have another order, as scikit-learn's metrics
        expect. The columns of `predict_proba` and `decision_function` follow it.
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
        target = self._target(y)
        check_classification_targets(target)
        given = None if self.family is None else as_family(self.family)
        if given is not None and not given.takes_classes:
            raise InputError(
                "A classifier needs a binomial family, whose mean is a probability, or the "
                f"multinomial or ordinal, not the {given.name}. Use GroupLassoRegressor for that."
            )
        # Only classes that share one predictor have a use for their order.
        ordinal = given is not None and given.categorical and given.outputs is None
        labels = _as_labels(y, target, ordinal)
        make = partial(self._model, self._read(X, reset=True), labels, sample_weight=sample_weight)
        if given is not None:
            model = make(self.family)
        else:
            model = make("binomial" if len(labels.levels) == 2 else "multinomial")
            if len(_classes(model)) == 2 < len(labels.levels):  # the other classes lost their rows
                model = make("binomial")
        self._fit(model)
        # The model names classes by plain values. `classes_` has them as y does.
        codes, first = np.unique(labels.codes, return_index=True)
        row_of = {labels.levels[code]: row for code, row in zip(codes, first, strict=True)}
        classes = target[[row_of[level] for level in _classes(model)]]
        self._order = classes.argsort()
        self.classes_ = classes[self._order]
        self.coef_, self.intercept_ = np.atleast_2d(self.coef_), np.atleast_1d(self.intercept_)
        return self

    def decision_function(self, X: Any) -> Array:
        """Give a score that is positive for the second of two classes, or one for each of more.

        For a binomial it is the linear predictor, less its value at even odds.
        """
        check_is_fitted(self)
        family = self.results_.model._specification.family
        if isinstance(family, GlmFamily):
            return self._predict(X, "linear") - family.link.predictor(0.5)
        if family.outputs is None:
            scores = np.log(np.maximum(self.predict_proba(X), TINY))
        else:
            scores = self._predict(X, "linear")[:, self._order]
        return scores[:, 1] - scores[:, 0] if len(self.classes_) == 2 else scores

    def predict_proba(self, X: Any) -> Array:
        """Give the probability of each class, in the order of `classes_`."""
        mean = self._predict(X, "mean")
        return (mean if mean.ndim == 2 else np.column_stack([1 - mean, mean]))[:, self._order]

    def predict(self, X: Any) -> Array:
        """Give the most probable class."""
        found = self._predict(X, "class")
        if (missing := pd.isna(found)).any():
            raise InputError(
                f"Row {missing.argmax()} of X has a missing value, so it has no class."
            )
        levels = pd.Index(_classes(self.results_.model), object)[self._order]
        return self.classes_[levels.get_indexer(found.astype(object))]


def _classes(model: GroupLasso) -> list[Level]:
    return model._specification.encoder.classes or []

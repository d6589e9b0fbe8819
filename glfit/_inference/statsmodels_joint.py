"""The refit of several classes, several responses or survival times, in statsmodels' own models.

The maximum is found here, on orthonormal columns, and statsmodels starts from it.
"""

import textwrap
import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special
from statsmodels.discrete import discrete_model as discrete
from statsmodels.duration import hazard_regression as hazard
from statsmodels.miscmodels import ordinal_model as ordinal
from statsmodels.multivariate import multivariate_ols as multivariate

from glfit._data import frames
from glfit._data.groups import Groups
from glfit._data.rows import Matrix, Table
from glfit._data.sums import Moments, moment_sums
from glfit._data.types import TINY, Floats
from glfit._engine import algebra
from glfit._engine.loss import Loss
from glfit._engine.unpenalised import unpenalised
from glfit._errors import ConvergenceWarning, InputError, some, warn
from glfit._families.joint import JointFamily
from glfit._families.losses import LossData
from glfit._families.risk_sets import EVENT, START, STOP, STRATUM
from glfit._formula.roles import Roles
from glfit._inference.refit import Orthonormaliser, Recipe, trouble_of
from glfit._inference.statsmodels_results import CAVEAT, is_exog

REDUNDANT = 1e-10  # share of a column's variance that the earlier ones must leave


def refit_jointly(family: JointFamily, table: Table, recipe: Recipe, names: list[str]) -> Any:
    """`recipe` and `names` have the intercept first, if the layout has one."""
    model = family.statsmodels_name
    if (table.weights != 1).any() or (family.constant_hessian and table.offset.any()):
        what = "weights" if (table.weights != 1).any() else "offset"
        raise InputError(
            f"statsmodels' {model} takes no {what}, so there is no refit. For the same "
            "coefficients, fit the active terms with lambdas=0."
        )
    first, X = int(recipe.encoder.layout.intercept), recipe.matrix(table)
    kept = np.append(np.arange(first), first + _independent(family, table, X, first))
    if lost := np.delete(names, kept).tolist():
        recipe.notes.append(f"Left out, as the other columns determine them: {some(lost, 8)}.")
    X, shown = X[:, kept], kept[not family.has_intercept :]
    if not len(shown):
        raise InputError(
            "There is nothing to refit: the model has no intercept and no active term."
        )
    recipe = recipe._replace(blend=sparse.csc_array(recipe.blend)[:, shown])
    exog = pd.DataFrame(X[:, not family.has_intercept :], table.index, [names[k] for k in shown])
    coef = (
        np.zeros(0) if family.constant_hessian else _maximum(family, table, X, first, recipe.notes)
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore" if len(recipe.notes) > bool(lost) else "default")
        results = _FITTERS[model](family, table, exog, coef, recipe.encoder.response)
    own = getattr(results, "_results", results)
    own.__class__, own.recipe = _RESULTS[model], recipe
    return results


def _loss(family: JointFamily, table: Table, X: Floats, intercept: bool) -> tuple[Loss, LossData]:
    chunk = table.chunk(slice(None))._replace(X=Matrix(np.asfortranarray(X)))
    moments = Moments.of(moment_sums(chunk, False))
    identity = sparse.eye_array(X.shape[1], format="csc")
    data = LossData(table, identity, moments, (chunk, chunk.X.dense), intercept=intercept)
    return family.loss(data), data


def _independent(family: JointFamily, table: Table, X: Floats, first: int) -> Any:
    """Columns after the intercept. One that is constant within strata is not among them."""
    Z = X[:, first:] - first * X[:, first:].mean(axis=0)
    Z /= np.maximum(np.sqrt((Z**2).mean(axis=0) + 1e-16 * (X[:, first:] ** 2).mean(axis=0)), TINY)
    gram, every = Z.T @ Z / len(Z), np.arange(Z.shape[1])
    if family.survival and len(every):
        loss = _loss(family, table, np.column_stack([X[:, 0], Z]), True)[0]
        gram = loss.at(np.zeros(len(every))).hessian.block(every, every) / loss.traits.curvature
    return algebra.independent(gram, np.ones(len(every)), REDUNDANT)


def _maximum(family: JointFamily, table: Table, X: Floats, first: int, notes: list[str]) -> Floats:
    """Predictors x columns."""
    if X.shape[1] >= table.n:
        raise InputError(
            f"The active terms have {X.shape[1]:,} columns for {table.n:,} rows, so a refit would "
            "interpolate. Choose a larger lambda first, as with select('ebic')."
        )
    orthonormalise = Orthonormaliser.of(X, bool(first))
    loss, data = _loss(family, table, orthonormalise(X), bool(first))
    expansion = family.expansion(data.basis.shape[1], bool(first))
    theta = np.zeros(count := expansion.shape[1])
    start = family.intercepts(data) if first else theta[:0]
    theta[: len(start)] = start
    fit = unpenalised(loss, Groups(np.ones(count, int)), np.arange(count), loss.at(theta))
    if trouble := trouble_of(fit):
        warn(trouble, ConvergenceWarning)
        notes.append(trouble)
    coef = (expansion @ fit.point.theta).reshape(family.predictors, -1) @ orthonormalise.to_raw.T
    return family.reported(coef[None])[0]


def _labels(family: JointFamily, table: Table, name: str) -> pd.Series:
    classes = pd.Categorical.from_codes(table.y.astype(int), family.mean_labels, ordered=True)
    return pd.Series(classes, table.index, name=name)


def _multinomial(
    family: JointFamily, table: Table, exog: pd.DataFrame, coef: Floats, name: str
) -> Any:
    """Here the first class is the reference."""
    model = MNLogit(pd.Series(table.y.astype(int), table.index, name=name), exog)
    model._ynames_map = dict(enumerate(family.mean_labels or ()))
    return _from(model, (coef[1:] - coef[0]).ravel())


def _from(model: Any, start: Floats) -> Any:
    """Newton's method has nothing left to do, so it may stop at once."""
    return model.fit(
        start_params=start, method="newton", maxiter=2, disp=False, tol=np.finfo(float).max
    )


def _ordinal(family: JointFamily, table: Table, exog: pd.DataFrame, coef: Floats, name: str) -> Any:
    offset = table.offset if table.offset.any() else None
    model = OrderedModel(_labels(family, table, name), exog, offset, "logit")
    model.exact = _loss(family, table, np.column_stack([np.ones(table.n), exog]), True)[0]
    return _from(model, np.concatenate([coef[0, 1:], coef[1:2, 0], np.log(np.diff(coef[1:, 0]))]))


def _cox(family: JointFamily, table: Table, exog: pd.DataFrame, coef: Floats, name: str) -> Any:
    y = table.y
    model = hazard.PHReg(
        pd.Series(y[:, STOP], table.index, name=name),
        exog,
        y[:, EVENT],
        # statsmodels has a row at risk at its start, and R does not.
        np.nextafter(y[:, START], np.inf) if np.isfinite(y[:, START]).all() else None,
        y[:, STRATUM].astype(int) if y[:, STRATUM].any() else None,
        table.offset if table.offset.any() else None,
        str(family.state["ties"]),
    )
    return _from(model, coef[0, 1:])


def _responses(
    family: JointFamily, table: Table, exog: pd.DataFrame, coef: Floats, name: str
) -> Any:
    if not hasattr(multivariate, "MultivariateLS"):
        raise InputError("The refit of several responses needs statsmodels 0.15 or later.")
    return multivariate.MultivariateLS(
        pd.DataFrame(table.y, table.index, family.outputs), exog
    ).fit()


class MNLogit(discrete.MNLogit):
    """statsmodels' model, without its overflow on rows that are nearly separated."""

    def cdf(self, X: Floats) -> Floats:
        return special.softmax(np.column_stack([np.zeros(len(X)), X]), axis=1)

    def loglike(self, params: Floats) -> float:
        chances = self.cdf(self.exog @ params.reshape(self.K, -1, order="F"))
        return float(special.xlogy(self.wendog, chances).sum())


class OrderedModel(ordinal.OrderedModel):
    """statsmodels' model with exact derivatives, since its differences fail on large columns."""

    exact: Loss

    def _derivatives(self, params: Floats) -> tuple[Floats, Floats]:
        """`params` are the coefficients, a threshold, and the logs of the steps to the rest."""
        count, cuts = self.k_vars, self.transform_threshold_params(params)[1:-1]
        point, change = self.exact.at(np.append(cuts, params[:count])), np.zeros((len(params),) * 2)
        change[len(cuts) :, :count] = np.eye(count)
        change[: len(cuts), count:] = np.tri(len(cuts)) * np.append(1, np.diff(cuts))
        every, score = np.arange(len(params)), point.scores @ change
        hessian = (
            np.diag(score * (every > count)) - change.T @ point.hessian.block(every, every) @ change
        )
        return self.nobs * score, self.nobs * hessian

    def score(self, params: Floats) -> Floats:
        """As in statsmodels."""
        return self._derivatives(params)[0]

    def hessian(self, params: Floats) -> Floats:
        """As in statsmodels."""
        return self._derivatives(params)[1]


class _Results:
    """What a refit's results add to statsmodels' class."""

    model: Any
    recipe: Recipe

    def _read(self, exog: Any, options: dict[str, Any]) -> Any:
        names = list(self.model.data.orig_exog.columns)
        if exog is None or is_exog(exog, names, self.recipe.encoder):
            return exog
        exog, offset = self.recipe.read(exog, Roles(options.pop("offset", None)))
        if offset.any():
            options["offset"] = offset
        return exog.set_axis(names, axis=1)

    def predict(self, exog: Any = None, *args: Any, **options: Any) -> Any:
        """As in statsmodels, for rows of the model's data."""
        exog = self._read(exog, options)
        return super().predict(exog, *args, **options)  # type: ignore[misc]

    def summary(self, *args: Any, **options: Any) -> Any:
        """statsmodels' summary, with a note that it ignores the selection."""
        summary = super().summary(*args, **options)  # type: ignore[misc]
        lines = [line for note in [*self.recipe.notes, CAVEAT] for line in textwrap.wrap(note, 78)]
        if hasattr(summary, "add_extra_txt"):
            summary.add_extra_txt([*filter(None, [summary.extra_txt]), *lines])
        else:
            summary.extra_txt += lines
        return summary


class MultinomialResults(_Results, discrete.MultinomialResults):
    """Of `MNLogit`."""


class OrderedResults(_Results, ordinal.OrderedResults):
    """Of `OrderedModel`."""


class PHRegResults(_Results, hazard.PHRegResults):
    """Of `PHReg`."""

    def predict(  # type: ignore[override]
        self, endog: Any = None, exog: Any = None, *args: Any, **options: Any
    ) -> Any:
        """As in statsmodels. A table of the model's data may also come first."""
        endog, exog = (None, endog) if exog is None and frames.is_table(endog) else (endog, exog)
        exog = self._read(exog, options)
        return hazard.PHRegResults.predict(
            self, endog, exog if exog is None else np.asarray(exog), *args, **options
        )


class MultivariateLSResults(_Results, getattr(multivariate, "MultivariateLSResults", object)):  # type: ignore[misc]
    """Of `MultivariateLS`."""


_FITTERS = {
    "MNLogit": _multinomial,
    "OrderedModel": _ordinal,
    "PHReg": _cox,
    "MultivariateLS": _responses,
}
_RESULTS = dict(
    zip(
        _FITTERS,
        (MultinomialResults, OrderedResults, PHRegResults, MultivariateLSResults),
        strict=True,
    )
)

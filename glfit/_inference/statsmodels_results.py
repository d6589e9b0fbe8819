"""statsmodels' models and results for a refit.

statsmodels drops directions of badly scaled columns, and reads new rows by position. So each model
here has a twin on orthonormal columns, which does the fitting. Results are the twin's, expressed
in the user's columns, and new rows go through the formula.
"""

import copy
import textwrap
from collections import Counter
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod import generalized_linear_model as glm
from statsmodels.regression import linear_model as linear

from glfit._data import frames
from glfit._data.rows import Table
from glfit._data.types import Floats
from glfit._design.design import SPANNED
from glfit._families import GlmFamily
from glfit._fitting.predictor import check_offsets
from glfit._formula.encode.formula import Formula
from glfit._formula.encode.roles import Roles
from glfit._inference.refit_data import RefitData
from glfit._runtime.errors import InputError, warn

CAVEAT = (
    "These terms were selected on the same data. The p-values and confidence intervals ignore the "
    "selection, and so overstate the evidence."
)
# What statsmodels' models learn in `fit`, or find from the rank of their columns.
LEARNT = ("df_model", "df_resid", "mu", "scale", "scaletype", "weights", "groups")


def make_model(source: RefitData, table: Table, exog: pd.DataFrame) -> Any:
    """For a family with one mean for each row."""
    family, weights, Z = source.family, table.precisions, source.orthonormal(exog.to_numpy())
    assert isinstance(family, GlmFamily)
    kinds: tuple[Any, Any] = (OLS, linear.OLS)
    endog: Any = pd.Series(table.y, table.index, name=source.recipe.encoder.response)
    options: dict[str, Any] = {"hasconst": bool(Z.mean(axis=0) @ Z.mean(axis=0) > SPANNED)}
    if not family.least_squares or table.offset.any() or table.counts is not None:
        kinds, options = (GLM, glm.GLM), options | {"family": family.statsmodels()}
        endog, options["var_weights"] = family.statsmodels_response(endog, weights)
        options["offset"], options["freq_weights"] = offset_of(table), table.counts
    elif (weights != 1).any():
        kinds, options["weights"] = (WLS, linear.WLS), weights
    model, twin = kinds[0](endog, exog, **options), kinds[1](endog.to_numpy(), Z, **options)
    twin.df_resid = table.nobs - Z.shape[1]
    twin.df_model = Z.shape[1] - (kinds[0] is GLM or options["hasconst"])
    return model.paired(source, twin, source.to_raw)


def offset_of(table: Table) -> Floats | None:
    """statsmodels refuses some methods to a model that has an offset, even of zeros."""
    return table.offset if table.offset.any() else None


class Model:
    """What a refit's model adds to statsmodels' class."""

    source: RefitData
    twin: Any = None  # the same model on orthonormal columns
    to_raw: Floats  # this model's parameters from the twin's
    own_results: Any
    takes_offset = False

    def paired(self, source: RefitData, twin: Any, to_raw: Floats) -> Any:
        self.source, self.twin, self.to_raw = source, twin, to_raw
        return self

    def from_twin(self, params: Floats) -> Floats:
        """Parameters of this model. A matrix of them is read by columns, as statsmodels does."""
        return (self.to_raw @ params.ravel("F")).reshape(-1, *params.shape[1:], order="F")

    def fit(self, *args: Any, **options: Any) -> Any:
        """As in statsmodels."""
        found = self.twin.fit(*args, **options)
        for name in LEARNT:
            if hasattr(self.twin, name):
                setattr(self, name, getattr(self.twin, name))
        if not hasattr(found, "_results"):  # PHReg's results have no wrapper
            return self.express(found)
        return type(found)(self.express(found._results))

    def express(self, twin: Any) -> Any:
        """The twin's results in this model's columns."""
        results, T = self.own_results.__new__(self.own_results), self.to_raw
        params = self.from_twin(twin.params)
        vars(results).update(vars(twin), model=self, twin=twin, params=params, _cache={})
        for name in ("normalized_cov_params", "cov_params_default"):
            if getattr(twin, name, None) is not None:
                setattr(results, name, T @ getattr(twin, name) @ T.T)
        if hasattr(twin.model, "pinv_wexog"):
            attributes = vars(self)
            attributes.update(rank=T.shape[1], normalized_cov_params=results.normalized_cov_params)
            attributes["pinv_wexog"] = T @ twin.model.pinv_wexog
            results._wexog_singular_values = np.linalg.svd(attributes["wexog"], compute_uv=False)
        return results


class Results:
    """What a refit's results add to statsmodels' class."""

    model: Any
    twin: Any
    predict_order: tuple[str, ...] = ("exposure", "offset", "which")  # of arguments by position

    def _read(self, exog: Any, transform: bool, options: dict[str, Any]) -> tuple[Floats, Any]:
        """New rows as the model's columns, and their labels. Their offset goes into `options`."""
        model, source = self.model, self.model.source
        names = list(model.data.orig_exog.columns)
        if exog is None:
            if options.get("exposure") is not None and source.recipe.encoder.roles.exposure:
                raise InputError("exposure= goes with new data. Pass data too.")
            if model.takes_offset and options.get("offset") is None:
                options["offset"] = getattr(model, "offset", None)
            return model.exog, model.data.row_labels
        if transform and not self._is_exog(exog, names, options):
            given = Roles(options.pop("offset", None), options.pop("exposure", None))
            check_offsets(source.family, given)
            X, offset = source.recipe.read(exog, given)
            if model.takes_offset:
                options["offset"] = offset
            elif offset.any():
                raise TypeError("offset= needs a model that was fitted with one.")
            return source.shown(X.to_numpy()), X.index
        if transform and isinstance(exog, pd.DataFrame | pd.Series):
            exog = exog[names]
        X = np.asarray(exog, float).reshape(-1, np.shape(exog)[-1] if len(names) > 1 else 1)
        if X.shape[1] != len(names):
            raise ValueError(f"The refit has {len(names):,} columns, but exog has {X.shape[1]:,}.")
        return X, exog.index if isinstance(exog, pd.DataFrame) else None

    def _is_exog(self, rows: Any, names: list[str], options: dict[str, Any]) -> bool:
        """Whether the rows already are the refit's own columns, as statsmodels would take them."""
        encoder = self.model.source.recipe.encoder
        offsets = Roles(options.get("offset"), options.get("exposure"))
        lacks_offset = encoder.has_offset and not offsets.has_offset
        if frames.is_table(rows) or isinstance(rows, pd.Series):
            given = list(
                rows.index if isinstance(rows, pd.Series) else getattr(rows, "columns", ())
            )
            # A table of plain columns may also be data that lack the column of their offset.
            if lacks_offset and isinstance(encoder, Formula) and set(names) <= set(encoder.inputs):
                return False
            by_name = isinstance(rows, pd.DataFrame | pd.Series)
            return Counter(given) == Counter(names) if by_name else given == names
        if not isinstance(rows, np.ndarray | list | tuple):
            return False
        if (X := np.atleast_2d(rows)).dtype.kind not in "fiub":
            return False
        if isinstance(encoder, Formula):
            return True
        constant = encoder.intercept and self.model.source.family.has_intercept
        if X.shape[1] != len(names) or (constant and (X[:, 0] != 1).any()):
            return False
        if X.shape[1] != encoder.layout.width - 1:
            return True
        # The rows are as wide as the user's X and as the refit's columns, so they could be either.
        if constant and not np.may_share_memory(X, self.model.exog):
            warn(
                "These rows could be rows of X, or the refit's own columns with their constant "
                "first. They are read as X. For the other meaning pass transform=False."
            )
            return False
        return constant or not lacks_offset

    def _predicting(self, X: Floats, options: dict[str, Any]) -> tuple[Any, Floats]:
        """The results that predict, and the rows in their columns."""
        return self.twin, self.model.source.orthonormal(X)

    def predict(self, exog: Any = None, transform: bool = True, *args: Any, **options: Any) -> Any:
        """As in statsmodels, for rows of the model's data."""
        options |= dict(zip(self.predict_order[: len(args)], args, strict=True))
        X, index = self._read(exog, transform, options)
        results, X = self._predicting(X, options)
        values = results.model.predict(results.params, X, **options)
        if exog is None or index is None:
            return values
        return (pd.Series if values.ndim == 1 else pd.DataFrame)(values, index)

    def _get_robustcov_results(self, *args: Any, **options: Any) -> None:
        """statsmodels' way to change the covariance of a likelihood model's results in place."""
        self.twin._get_robustcov_results(*args, **options)
        vars(self).update(vars(self.model.express(self.twin)))

    def _noted(self, summary: Any) -> Any:
        """statsmodels has two kinds of summary."""
        notes = [*self.model.source.recipe.notes, CAVEAT]
        lines = [line for note in notes for line in textwrap.wrap(note, 78)]
        if hasattr(summary, "add_extra_txt"):
            summary.add_extra_txt([*filter(None, [summary.extra_txt]), *lines])
        else:
            summary.extra_txt += notes
        return summary

    def summary(self, *args: Any, **options: Any) -> Any:
        """statsmodels' summary, with a note that it ignores the selection."""
        return self._noted(super().summary(*args, **options))  # type: ignore[misc]

    def summary2(self, *args: Any, **options: Any) -> Any:
        """statsmodels' second summary, with the same note."""
        return self._noted(super().summary2(*args, **options))  # type: ignore[misc]


class Margins(Results):
    """For results that have marginal effects."""

    def get_margeff(self, *args: Any, **options: Any) -> Any:
        """As in statsmodels."""
        # The effects are of the user's columns, but the delta method runs on the twin's
        # parameters. On a column with a large mean it would otherwise cancel all its digits.
        original, model = self.model, copy.copy(self.model)
        model.predict = partial(_at_twins, original, original.predict)
        model._derivative_exog = partial(_at_twins, original, original._derivative_exog)
        model._derivative_predict = partial(_slopes_in_twins, original)
        results = copy.copy(self)
        vars(results).update(model=model, params=self.twin.params, cov_params=self.twin.cov_params)
        return super(Margins, results).get_margeff(*args, **options)  # type: ignore[misc]


def _at_twins(model: Model, method: Any, params: Floats, *args: Any) -> Floats:
    return method(model.from_twin(params), *args)


def _slopes_in_twins(model: Any, params: Floats, *args: Any) -> Floats:
    return _at_twins(model, model._derivative_predict, params, *args) @ model.to_raw


class _MeanResults(Results):
    """The results of a family with one mean for each row."""

    def get_prediction(self, exog: Any = None, *args: Any, **options: Any) -> Any:
        """As in statsmodels, for rows of the model's data."""
        order = ("transform", "weights", "row_labels")
        if isinstance(self.model, GLM):
            order = ("exposure", "offset", "transform")
        options |= dict(zip(order[: len(args)], args, strict=True))
        X, index = self._read(exog, options.pop("transform", True), options)
        Z = self.model.source.orthonormal(X)
        on_training_rows = exog is None and not isinstance(
            self.model, GLM
        )  # WLS then uses its own weights
        prediction = self.twin.get_prediction(None if on_training_rows else Z, **options)
        if options.get("row_labels") is None and not options.get("average"):
            prediction.row_labels = index
        return prediction


class _LinearResults(_MeanResults):
    """The results of least squares, whose F test must come from the twin."""

    def get_robustcov_results(self, *args: Any, **options: Any) -> Any:
        """As in statsmodels."""
        return self.model.express(self.twin.get_robustcov_results(*args, **options))

    @property
    def fvalue(self) -> Any:
        return self.twin.fvalue

    @property
    def f_pvalue(self) -> Any:
        return self.twin.f_pvalue


class OLSResults(_LinearResults, linear.OLSResults):
    """The results of `OLS`."""


class RegressionResults(_LinearResults, linear.RegressionResults):
    """The results of `WLS`."""


class GLMResults(Margins, _MeanResults, glm.GLMResults):
    """The results of `GLM`."""

    def get_hat_matrix_diag(self, observed: bool = True) -> Floats:
        """As in statsmodels."""
        return self.twin.get_hat_matrix_diag(observed)

    def get_distribution(
        self, exog: Any = None, exposure: Any = None, offset: Any = None, *args: Any, **more: Any
    ) -> Any:
        """As in statsmodels, for rows of the model's data."""
        options = {"exposure": exposure, "offset": offset}
        Z = self.model.source.orthonormal(self._read(exog, True, options)[0])
        twin = copy.copy(self.twin)
        # statsmodels passes the exposure and the offset on to predict in the wrong places.
        twin.predict = lambda *_, **__: self.twin.predict(Z, **options)
        return twin.get_distribution(Z, None, None, *args, **more)


class OLS(Model, linear.OLS):
    """Least squares. statsmodels prints the name of the class, so it keeps theirs."""

    own_results = OLSResults


class WLS(Model, linear.WLS):
    """Weighted least squares."""

    own_results = RegressionResults


class GLM(Model, glm.GLM):
    """Any other family, or least squares with an offset."""

    own_results, takes_offset = GLMResults, True

    def fit(self, start_params: Any = None, *args: Any, **options: Any) -> Any:
        """As in statsmodels, from the maximum that glfit has found."""
        family, start = (
            self.source.family,
            None if self.source.coef is None else self.source.coef[0],
        )
        if start_params is not None:
            start = np.linalg.lstsq(self.twin.exog, self.exog @ start_params, rcond=None)[0]
        if family.least_squares and getattr(self, "offset", None) is None and len(args) < 5:
            # This stands in for OLS, which takes no counts.
            options.setdefault("use_t", options.get("cov_type", "nonrobust") == "nonrobust")
        if family.quasi:
            options.setdefault("scale", "X2")
        return super().fit(start, *args, **options)

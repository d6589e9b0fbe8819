"""statsmodels' models and results for a refit.

statsmodels drops directions of badly scaled columns, and reads new rows by position. So each model
here has a twin on orthonormal columns, which does the fitting. Results are the twin's, expressed
in the user's columns, and new rows go through the formula.
"""

import copy
import textwrap
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.genmod import generalized_linear_model as glm
from statsmodels.regression import linear_model as linear

from glfit._data import frames
from glfit._data.rows import Table
from glfit._data.types import Floats
from glfit._design.design import SPANNED
from glfit._errors import InputError
from glfit._families import Family
from glfit._fit.predictor import check_offsets
from glfit._formula.formula import Formula
from glfit._formula.roles import Roles

CAVEAT = (
    "These terms were selected on the same data. The p-values and confidence intervals ignore the "
    "selection, and so overstate the evidence."
)


class Source(NamedTuple):
    """What a model has beyond statsmodels' own."""

    twin: Any  # the same model on orthonormal columns
    family: Family
    recipe: Any = None
    orthonormalise: Any = None
    to_raw: Any = None  # coefficients from the twin's
    start: Floats | None = None  # the twin's


def make_model(
    family: Family, endog: pd.Series, exog: pd.DataFrame, Z: Floats, table: Table
) -> Any:
    weights, offset = table.precisions, table.offset
    kinds: tuple[Any, Any] = (OLS, linear.OLS)
    response: Any = endog
    options: dict[str, Any] = {"hasconst": bool(Z.mean(axis=0) @ Z.mean(axis=0) > SPANNED)}
    if not family.least_squares or offset.any() or table.counts is not None:
        kinds, options = (GLM, glm.GLM), options | {"family": family.statsmodels()}
        response, options["var_weights"] = family.statsmodels_response(endog, weights)
        options["offset"], options["freq_weights"] = offset, table.counts
    elif (weights != 1).any():
        kinds, options["weights"] = (WLS, linear.WLS), weights
    model, twin = kinds[0](response, exog, **options), kinds[1](response.to_numpy(), Z, **options)
    twin.df_resid = model.df_resid = table.nobs - Z.shape[1]
    twin.df_model = model.df_model = Z.shape[1] - (kinds[0] is GLM or options["hasconst"])
    model.source = Source(twin, family)
    return model


class _Model:
    """What a refit's model adds to statsmodels' class."""

    source: Source
    results_class: Any

    def fit(self, *args: Any, **options: Any) -> Any:
        """As in statsmodels."""
        wrapped = self.source.twin.fit(*args, **options)
        return type(wrapped)(self.express(wrapped._results))

    def express(self, twin: Any) -> Any:
        """The twin's results in this model's columns."""
        results, T = self.results_class.__new__(self.results_class), self.source.to_raw
        vars(results).update(vars(twin), model=self, twin=twin, params=T @ twin.params, _cache={})
        for name in ("normalized_cov_params", "cov_params_default"):
            if getattr(twin, name, None) is not None:
                setattr(results, name, T @ getattr(twin, name) @ T.T)
        if hasattr(twin.model, "pinv_wexog"):
            own = vars(self)
            own.update(rank=T.shape[1], normalized_cov_params=results.normalized_cov_params)
            own["pinv_wexog"] = T @ twin.model.pinv_wexog
            results._wexog_singular_values = np.linalg.svd(own["wexog"], compute_uv=False)
        return results


class _Results:
    """What a refit's results add to statsmodels' class."""

    model: Any
    twin: Any

    def _read(self, exog: Any, transform: bool, options: dict[str, Any]) -> tuple[Any, Any]:
        """New rows as the twin's columns, and their labels. Their offset goes into `options`."""
        source, names = self.model.source, self.model.exog_names
        if exog is None:
            if options.get("exposure") is not None and source.recipe.encoder.roles.exposure:
                raise InputError("exposure= goes with new data. Pass data too.")
            if isinstance(self.model, GLM) and options.get("offset") is None:
                options["offset"] = self.model.offset  # statsmodels' get_prediction forgets it
            return source.twin.exog, self.model.data.row_labels
        if transform and not is_exog(exog, names, source.recipe.encoder):
            given = Roles(options.pop("offset", None), options.pop("exposure", None))
            check_offsets(source.family, given)
            exog, offset = source.recipe.read(exog, given)
            if isinstance(self.model, GLM):
                options["offset"] = offset
            elif offset.any():
                raise TypeError("offset= needs a model that was fitted with one.")
        X = np.asarray(exog, float).reshape(-1, np.shape(exog)[-1] if len(names) > 1 else 1)
        if X.shape[1] != len(names):
            raise ValueError(f"The refit has {len(names):,} columns, but exog has {X.shape[1]:,}.")
        return source.orthonormalise(X), exog.index if isinstance(exog, pd.DataFrame) else None

    def predict(self, exog: Any = None, transform: bool = True, *args: Any, **options: Any) -> Any:
        """As in statsmodels, for rows of the model's data."""
        options |= dict(zip(("exposure", "offset", "which"), args, strict=False))
        Z, index = self._read(exog, transform, options)
        values = self.twin.predict(Z, **options)
        return values if exog is None or index is None else pd.Series(values, index)

    def get_prediction(self, exog: Any = None, *args: Any, **options: Any) -> Any:
        """As in statsmodels, for rows of the model's data."""
        order = ("transform", "weights", "row_labels")
        if isinstance(self.model, GLM):
            order = ("exposure", "offset", "transform")
        options |= dict(zip(order[: len(args)], args, strict=True))
        Z, index = self._read(exog, options.pop("transform", True), options)
        own = exog is None and not isinstance(self.model, GLM)  # WLS then uses its own weights
        prediction = self.twin.get_prediction(None if own else Z, **options)
        if options.get("row_labels") is None and not options.get("average"):
            prediction.row_labels = index
        return prediction

    def _notes(self) -> list[str]:
        return [*self.model.source.recipe.notes, CAVEAT]

    def summary(self, *args: Any, **options: Any) -> Any:
        """statsmodels' summary, with a note that it ignores the selection."""
        summary = super().summary(*args, **options)  # type: ignore[misc]
        lines = [line for note in self._notes() for line in textwrap.wrap(note, 86)]
        summary.add_extra_txt([*filter(None, [summary.extra_txt]), *lines])
        return summary

    def summary2(self, *args: Any, **options: Any) -> Any:
        """statsmodels' second summary, with the same note."""
        summary = super().summary2(*args, **options)  # type: ignore[misc]
        for note in self._notes():
            summary.add_text(note)
        return summary


def is_exog(rows: Any, names: list[str], encoder: Any) -> bool:
    """Whether the rows already are the refit's own columns, as statsmodels would take them."""
    if frames.is_table(rows) or isinstance(rows, pd.Series):
        return (
            list(rows.index if isinstance(rows, pd.Series) else getattr(rows, "columns", ()))
            == names
        )
    if not isinstance(rows, np.ndarray | list | tuple) or np.asarray(rows).dtype.kind not in "fiub":
        return False
    if isinstance(encoder, Formula):
        return True
    X = np.atleast_2d(rows)
    return X.shape[1] == len(names) and (not encoder.intercept or bool((X[:, 0] == 1).all()))


class _LinearResults(_Results):
    """The same for least squares, whose F test must come from the twin."""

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
    """Of `OLS`."""


class RegressionResults(_LinearResults, linear.RegressionResults):
    """Of `WLS`."""


class GLMResults(_Results, glm.GLMResults):
    """Of `GLM`."""

    def get_hat_matrix_diag(self, observed: bool = True) -> Floats:
        """As in statsmodels."""
        return self.twin.get_hat_matrix_diag(observed)

    def get_distribution(
        self, exog: Any = None, exposure: Any = None, offset: Any = None, *args: Any, **more: Any
    ) -> Any:
        """As in statsmodels, for rows of the model's data."""
        options = {"exposure": exposure, "offset": offset}
        Z = self._read(exog, True, options)[0]
        twin = copy.copy(self.twin)
        # statsmodels passes the exposure and the offset on to predict in the wrong places.
        twin.predict = lambda *_, **__: self.twin.predict(Z, **options)
        return twin.get_distribution(Z, None, None, *args, **more)


class OLS(_Model, linear.OLS):
    """Least squares. statsmodels prints the name of the class, so it keeps theirs."""

    results_class = OLSResults


class WLS(_Model, linear.WLS):
    """Weighted least squares."""

    results_class = RegressionResults


class GLM(_Model, glm.GLM):
    """Any other family, or least squares with an offset."""

    results_class = GLMResults

    def fit(self, start_params: Any = None, *args: Any, **options: Any) -> Any:
        """As in statsmodels, from the maximum that glfit has found."""
        start = self.source.start
        if start_params is not None:
            start = np.linalg.lstsq(self.source.twin.exog, self.exog @ start_params, rcond=None)[0]
        if self.source.family.least_squares and not self.offset.any() and len(args) < 5:
            # This stands in for OLS, which takes no counts.
            options.setdefault("use_t", options.get("cov_type", "nonrobust") == "nonrobust")
        if self.source.family.quasi:
            options.setdefault("scale", "X2")
        results = super().fit(start, *args, **options)
        for name in ("mu", "scale", "scaletype", "weights"):
            if hasattr(self.source.twin, name):
                setattr(self, name, getattr(self.source.twin, name))
        return results

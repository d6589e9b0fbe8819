"""What one fit says about rows: fitted values, predictions, intervals and the refit."""

from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from glfit._data import frames
from glfit._data.types import Array
from glfit._errors import InputError, choose
from glfit._formula.formula import Formula
from glfit._results.evidence import require
from glfit._results.fit import Fit
from glfit._results.prediction import Prediction, Predictor, left_out_errors
from glfit._results.refit import refit

SAMPLED_ERRORS = 100_000  # training rows behind a prediction interval, at most


class Fitted(Fit):
    def _predictor(self, terms: bool = False) -> Predictor:
        record, theta = self._record, self._fit.trace.theta
        contributions = record.contributions(theta[0]) if terms else None
        return Predictor(
            record.encoder,
            record.family,
            record.coefficients(theta)[0],
            self._active,
            contributions,
        )

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted means of the rows used."""
        return self._fitted.copy()

    @cached_property
    def _fitted(self) -> Any:
        return require(self._evidence, "fittedvalues").rows.series(self._predictor().mean)

    @property
    def resid(self) -> pd.Series:
        """The response less `fittedvalues`."""
        return require(self._evidence, "resid").rows.series(self._predictor().residual)

    def predict(
        self, data: Any = None, which: str = "mean", *, unseen: str = "error", offset: Any = None
    ) -> Any:
        """Predict for new rows.

        Parameters
        ----------
        data : table, optional
            It needs the columns of the active terms only. One row may be a dict or a Series. For
            the array interface, a matrix like X. By default, the rows used in the fit.
        which : {"mean", "linear", "terms"}
            The mean, the linear predictor, or its parts: the intercept, each term's contribution
            and any offset.
        unseen : {"error", "nan", "average"}
            What a level that the fit did not see gives. ``"average"`` weights the known levels by
            their share of the training data.
        offset : str or array_like, optional
            In place of the model's ``offset=``; needed if that was given as values.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            On the data's index, with NaN where a needed value is missing. Lazy for a Dask frame.
        """
        which = choose("which", which, ("mean", "linear", "terms"))
        unseen = choose("unseen", unseen, ("error", "nan", "average"))
        predictor = self._predictor(which == "terms")
        if data is not None:
            return predictor.predict(data, which, unseen, offset)
        if offset is not None:
            raise InputError("offset= goes with new data. Pass data too.")
        rows = require(self._evidence, "predict without data").rows
        if which != "terms":
            return rows.series(getattr(predictor, which))
        if rows.lazy:
            raise InputError(
                "For the terms of a Dask fit, pass the frame: predict(data, which='terms')."
            )
        values = np.vstack(list(rows.local().each(predictor.terms)))
        return predictor.frame(values, rows.local().index, self._record.encoder.has_offset)

    def get_prediction(
        self, data: Any = None, *, weights: Any = None, unseen: str = "error", offset: Any = None
    ) -> Prediction:
        """Predict, with intervals for new observations from the leave-one-out errors.

        The intervals assume no law for the errors, only that new rows are like the training rows.
        Beyond 100,000 rows, and for a Dask fit, the errors are those of a sample.

        Parameters
        ----------
        data, unseen, offset
            As for `predict`.
        weights : str or array_like, optional
            The precision of each new row. By default, the column that weighted the fit if the data
            has it, and otherwise the median weight of the fit.

        Returns
        -------
        Prediction
            With ``summary_frame(alpha=0.05)``.
        """
        family, encoder = self._record.family, self._record.encoder
        rows = require(self._evidence, "get_prediction").rows
        if family.name == "binomial":
            raise InputError(
                "A yes/no outcome has no useful prediction interval. predict gives its probability."
            )
        if frames.is_lazy(data) or (data is None and rows.lazy):
            raise InputError(
                "get_prediction needs its rows in memory. Pass data.head() or data.compute()."
            )
        linear = self.predict(data, "linear", unseen=unseen, offset=offset)
        if weights is None and data is None:
            weights = rows.local().weights
        elif weights is None:
            name = encoder.weights if isinstance(encoder, Formula) else None
            known = isinstance(name, str) and name in frames.open_table(data).names
            weights = name if known else np.median(rows.local().weights)
        if isinstance(weights, str):
            weights = frames.open_table(data).read([weights]).columns[weights]
        weights = frames.aligned(weights, linear.index, "weights").numbers("weights")
        if (weights < 0).any():
            raise InputError(f"weights must not be negative, but include {np.nanmin(weights):g}.")
        with np.errstate(divide="ignore"):
            return Prediction(linear, family, weights, self._errors)

    @cached_property
    def _errors(self) -> Array:
        evidence = require(self._evidence, "get_prediction")
        table = evidence.problem.design.rows.local()
        if table.n > SAMPLED_ERRORS:
            table = table.take(
                np.sort(np.random.default_rng(0).choice(table.n, SAMPLED_ERRORS, replace=False))
            )
        with evidence.working():
            errors = table.series(partial(left_out_errors, evidence.sensitivity(self._fit.trace)))
        return errors.to_numpy()[np.isfinite(errors.to_numpy())]

    def refit(self) -> Any:
        """Fit the active terms without a penalty, in statsmodels.

        A smooth term keeps its smoothest directions, about as many as it has dof. Methods that
        take new rows read them as `predict` does.

        Returns
        -------
        statsmodels results
            Of OLS, WLS or GLM. Their p-values ignore the selection, as their summary says.
        """
        evidence = require(self._evidence, "refit")
        with evidence.working():
            return refit(self._record, evidence.rows, self._fit.trace, self._active)

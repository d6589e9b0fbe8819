"""The methods of a result that predict, and that score predictions."""

from functools import cached_property, partial
from typing import Any

import pandas as pd

from glfit._api.arguments import check_new_rows
from glfit._api.folds import make_folds
from glfit._api.keywords import explaining
from glfit._api.plots import Plots
from glfit._data import frames
from glfit._data.types import Floats
from glfit._evaluation.out_of_fold import out_of_fold
from glfit._evaluation.scored import Batch, on_new_rows, on_training_rows
from glfit._formula.encode.roles import Roles
from glfit._inference import survival
from glfit._inference.prediction import Prediction, left_out_errors, make_prediction
from glfit._inference.survival_curves import Curves, Subjects, starts
from glfit._report.evaluation import Evaluation
from glfit._runtime.errors import InputError, choose, number
from glfit._runtime.habits import PREDICTING


class Predictions(Plots):
    """The methods that take new rows."""

    @explaining(PREDICTING)
    def predict(
        self,
        data: Any = None,
        which: str = "mean",
        *,
        unseen: str = "error",
        offset: Any = None,
        exposure: Any = None,
        random_effects: str = "fitted",
    ) -> Any:
        """Predict for new rows.

        Parameters
        ----------
        data : table, optional
            It needs the columns of the active terms only. One row may be a dict or a Series. For
            the array interface, a matrix like X. By default, the rows used in the fit.
        which : {"mean", "linear", "terms", "class", "response", "link"}
            The mean, the linear predictor, or its parts: the intercept, each term's contribution
            and any offset. The mean of classes is their probabilities, and ``"class"`` gives the
            most probable. In a Cox model it is the hazard ratio against the average row.
            ``"response"`` and ``"link"`` are R's names for the first two.
        unseen : {"error", "nan", "average"}
            What a level that the fit did not see gives. ``"average"`` weights the known levels by
            their share of the training data.
        offset : str or array_like, optional
            In place of the model's ``offset=``; needed if that was given as values.
        exposure : str, float or array_like, optional
            The same for ``exposure=``. With 1, the means are rates.
        random_effects : {"fitted", "average", "zero"}
            Each row's own level; the population's mean, over the levels by their share of the
            training rows; or a typical level's. The last two need no grouping column.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            On the data's index, with NaN where a needed value is missing. Lazy for a Dask frame.
        """
        which = choose("which", which, ("mean", "linear", "terms", "class", "response", "link"))
        if which == "class" and not self._fit.path.family.takes_classes:
            raise InputError(
                "which='class' needs a response of classes, which the "
                f"{self._fit.path.family.name} family does not have."
            )
        which = {"class": "likeliest", "response": "mean", "link": "linear"}.get(which, which)
        unseen = check_new_rows(data, unseen, offset, exposure)
        predictor = self._fit.predictor(which == "terms")
        if (
            how := choose("random_effects", random_effects, ("fitted", "average", "zero"))
        ) != "fitted":
            if which == "terms":
                raise InputError(f"random_effects={how!r} has no split by term. Leave it out.")
            predictor = predictor.without_levels(how == "average")
        if data is not None:
            return predictor.predict(data, which, unseen, Roles(offset, exposure))
        return predictor.on_training_rows(self._fit.training("predict without data").rows, which)

    @explaining(PREDICTING)
    def predict_survival(
        self, data: Any = None, times: Any = None, *, unseen: str = "error", offset: Any = None
    ) -> pd.DataFrame:
        """Predict the chance of surviving past some times, in a Cox model.

        Parameters
        ----------
        data, unseen, offset
            As for `predict`. The data need the columns in ``strata()`` too.
        times : float or sequence of float, optional
            By default, every time at which the training rows had an event.

        Returns
        -------
        pandas.DataFrame
            Rows by times.
        """
        curves = self._curves("predict_survival", data, times, unseen, offset, None)
        columns = pd.Index(curves.times, name="time")
        return pd.DataFrame(curves.survival, curves.subjects.labels, columns)

    @explaining(PREDICTING)
    def get_survival(
        self,
        data: Any = None,
        times: Any = None,
        alpha: float = 0.05,
        *,
        given: Any = None,
        unseen: str = "error",
        offset: Any = None,
    ) -> pd.DataFrame:
        """Give survival curves with intervals, in a Cox model.

        The intervals are symmetric in the cumulative hazard, as by default in R's ``survfit``.
        Like those of `get_prediction`, they allow for this fit's shrinkage.

        Parameters
        ----------
        data, times, unseen, offset
            As for `predict_survival`.
        alpha : float
            The chance that each interval misses.
        given : float, str or array_like, optional
            A time that the rows are known to have outlived, or a column of such times. `times`
            still count from the origin.

        Returns
        -------
        pandas.DataFrame
            For each ``row`` and ``time``: ``survival``, ``std_error``, ``lower`` and ``upper``.
        """
        alpha = number("alpha", alpha, 0, 1, "()")
        curves = self._curves("get_survival", data, times, unseen, offset, given)
        return curves.tidy(self._findings.curve_errors(self._fit, curves), alpha)

    def _curves(
        self, what: str, data: Any, times: Any, unseen: str, offset: Any, given: Any
    ) -> Curves:
        fit, unseen = self._fit, check_new_rows(data, unseen, offset)
        survival.require_survival(fit, what)
        subjects = Subjects.of(
            fit, baseline := self._findings.baseline_of(fit), data, unseen, offset
        )
        return Curves(baseline, subjects, times, starts(given, data, subjects.labels))

    @explaining(PREDICTING)
    def get_prediction(
        self,
        data: Any = None,
        *,
        weights: Any = None,
        unseen: str = "error",
        offset: Any = None,
        exposure: Any = None,
    ) -> Prediction:
        """Predict, with intervals for the mean and for new observations.

        The mean's interval allows for this fit's shrinkage. Those for observations come from the
        leave-one-out errors: of a sample beyond 100,000 rows, and for a Dask fit. Both cover on
        average over rows like the training rows, not at each one.

        Parameters
        ----------
        data, unseen, offset, exposure
            As for `predict`.
        weights : str or array_like, optional
            The precision of each new row. By default, the column that weighted the fit if the data
            has it, and otherwise the median weight of the fit.

        Returns
        -------
        Prediction
            With ``summary_frame(alpha=0.05)``.
        """
        unseen = check_new_rows(data, unseen, offset, exposure)
        covariance = self._findings.mean_covariance(self._fit)
        return make_prediction(
            self._fit,
            covariance,
            lambda: self._errors,
            data,
            weights,
            unseen,
            Roles(offset, exposure),
        )

    @cached_property
    def _errors(self) -> Floats:
        return left_out_errors(self._fit)

    @explaining(PREDICTING)
    def evaluate(
        self,
        data: Any = None,
        y: Any = None,
        *,
        cv: Any = None,
        weights: Any = None,
        freq_weights: Any = None,
        offset: Any = None,
        exposure: Any = None,
        unseen: str | None = None,
        random_state: Any = 0,
    ) -> Evaluation:
        """Score the predictions for new rows, or for held-out folds.

        Parameters
        ----------
        data : table, optional
            With the response. Without `data` or `cv` the training rows are scored, which flatters.
        y : array_like, optional
            The response, for the array interface.
        cv : int, str, array_like or splitter, optional
            Folds of the training rows, as for `GroupLasso.fit`. The whole procedure is repeated on
            each, with any search and the choice of λ.
        weights, freq_weights, offset, exposure : str or array_like, optional
            Those of `data`. By default, the columns that the fit took them from.
        unseen : {"error", "nan", "average"}, optional
            As for `predict`. By default a row that `predict` would refuse is counted and skipped.
        random_state : int, numpy.random.Generator or None
            The seed of random folds.

        Returns
        -------
        Evaluation

        Examples
        --------
        >>> from glfit import datasets, glfit
        >>> data = datasets.load("anes96")
        >>> res = glfit("selfLR ~ C(PID) + C(educ)", data[::2])
        >>> print(round(res.evaluate(data[1::2]).metrics["rmse"], 1))
        1.1
        """
        fit, roles = self._fit, Roles(offset, exposure, weights, freq_weights)
        if cv is None and not (isinstance(random_state, int) and random_state == 0):
            raise InputError("random_state= is the seed of the folds. Pass cv too.")
        if data is not None:
            if cv is not None:
                raise InputError("cv= makes folds of the training rows. Give it or data, not both.")
            batch = self._scored(data, y, roles, unseen)
            which = "scored" + f", {batch.skipped.total():,} not" * bool(batch.skipped)
            return Evaluation(
                fit.path, batch, which, partial(frames.column_for, data, batch.labels)
            )
        for name, value in (roles._asdict() | {"y": y, "unseen": unseen}).items():
            if value is not None:
                raise InputError(f"{name}= goes with new data. Pass data too.")
        rows, source = fit.training("evaluate without data").rows, self._source
        if cv is None:
            batch, which = (
                on_training_rows(fit, self._baseline),
                "used in the fit, which flatters it",
            )
        elif rows.lazy:
            raise InputError(
                "evaluate(cv=) needs the rows in memory. On a Dask frame, hold some rows out of "
                "the fit, and pass those as data."
            )
        else:
            model = self._model._specification
            folds = make_folds(cv, random_state, (model.search or model).rows, source)
            batch, which = out_of_fold(fit, model, folds), "predicted by fits to the other folds"
        return Evaluation(fit.path, batch, which, partial(source.column, "by"))

    @property
    def _baseline(self) -> survival.Baseline | None:
        found = self._findings
        return found.baseline_of(self._fit) if found.has_baseline(self._fit) else None

    def _scored(self, data: Any, y: Any, roles: Roles, unseen: str | None) -> Batch:
        unseen = "skip" if unseen is None else check_new_rows(data, unseen, None)
        return on_new_rows(self._fit, self._baseline, data, y, roles, unseen)

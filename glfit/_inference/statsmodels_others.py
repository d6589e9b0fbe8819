"""statsmodels' models for several classes, several responses and survival times.

Like those of `statsmodels_results`, each has a twin on orthonormal columns.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, special
from statsmodels.base import _prediction_inference as predictions
from statsmodels.discrete import discrete_model as discrete
from statsmodels.duration import hazard_regression as hazard
from statsmodels.miscmodels import ordinal_model as ordinal
from statsmodels.multivariate import multivariate_ols as multivariate
from statsmodels.stats._delta_method import NonlinearDeltaCov

from glfit._data import frames
from glfit._data.kinds import Level, rounded_level
from glfit._data.rows import Table
from glfit._data.types import Array, Floats
from glfit._families import Family
from glfit._families.risk_sets import EVENT, START, STOP, STRATUM
from glfit._formula.encode.encoder import Encoder
from glfit._formula.encode.formula import Formula
from glfit._inference.refit_data import RefitData, loss_on
from glfit._inference.statsmodels_results import Margins, Model, Results, offset_of
from glfit._losses.base import Loss
from glfit._runtime.errors import InputError, listing, show


def check(family: Family, table: Table) -> None:
    """Refuse what statsmodels' model cannot take."""
    if not hasattr(multivariate, "MultivariateLS") and family.constant_hessian:
        raise InputError("The refit of several responses needs statsmodels 0.15 or later.")
    if (table.weights != 1).any() or (family.constant_hessian and table.offset.any()):
        what = "weights" if (table.weights != 1).any() else "offset"
        raise InputError(
            f"statsmodels' {family.statsmodels_name} takes no {what}, so there is no refit. For "
            "the same coefficients, fit the active terms with lambdas=0."
        )


def make_model(source: RefitData, table: Table, exog: pd.DataFrame) -> Any:
    kinds: tuple[Any, ...] = (MNLogit, OrderedModel, PHReg, MultivariateLS)
    kind = next(
        model_kind for model_kind in kinds if model_kind.__name__ == source.family.statsmodels_name
    )
    return kind.of(source, table, exog, source.orthonormal(exog.to_numpy()))


def _classes(source: RefitData, table: Table, labels: list[Any]) -> pd.Series:
    classes = pd.Categorical.from_codes(table.y.astype(int), labels, ordered=True)
    return pd.Series(classes, table.index, name=source.recipe.encoder.response)


class _LikelihoodModel(Model):
    """One that starts from the maximum that glfit has found."""

    def start(self, coef: Floats) -> Floats:
        """The twin's parameters, from coefficients by predictor."""
        raise NotImplementedError

    def fit(self, start_params: Any = None, method: str = "newton", **options: Any) -> Any:
        """As in statsmodels."""
        assert self.source.coef is not None
        start = self.start(self.source.coef)
        if start_params is not None:
            start = np.linalg.solve(self.to_raw, np.ravel(start_params, "F"))
        elif method == "newton":  # it has nothing left to do, so it may stop at once
            options = {"maxiter": 2, "tol": np.finfo(float).max} | options
        return super().fit(start_params=start, method=method, **{"disp": False} | options)


class _LikelihoodResults(Results):
    @property
    def llf(self) -> float:
        return self.twin.llf


# Classes


class _MNLogit(discrete.MNLogit):
    """statsmodels' model, without its overflow on rows that are nearly separated."""

    def cdf(self, X: Floats) -> Floats:
        return special.softmax(np.column_stack([np.zeros(len(X)), X]), axis=1)

    def loglike(self, params: Floats) -> float:
        chances = self.cdf(self.exog @ params.reshape(self.K, -1, order="F"))
        return float(special.xlogy(self.wendog, chances).sum())


class _OrderedModel(ordinal.OrderedModel):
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


class _ClassPrediction(predictions.PredictionResultsBase):
    """statsmodels' prediction, whose table cannot hold several values for each row."""

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """As in statsmodels, with one row for each row and class."""
        index = pd.MultiIndex.from_product([self.row_labels, self.classes])
        values = self.predicted.ravel(), self.var_pred.ravel()
        return predictions.PredictionResultsBase(*values, row_labels=index).summary_frame(alpha)


class _ClassResults(_LikelihoodResults):
    chances: str  # statsmodels' word for the probabilities

    def get_prediction(
        self,
        exog: Any = None,
        which: str = "mean",
        transform: bool = True,
        row_labels: Any = None,
        average: bool = False,
        agg_weights: Any = None,
        **options: Any,
    ) -> Any:
        """As in statsmodels, for rows of the model's data. The mean is each class's probability."""
        X, index = self._read(exog, transform, options)
        which = self.chances if which == "mean" else which
        results, X = self._predicting(X, {"which": which})
        shape, weights = (
            np.shape(results.params),
            np.asarray(1 if agg_weights is None else agg_weights),
        )

        def predict(params: Floats) -> Floats:
            predicted = results.model.predict(
                params.reshape(shape, order="F"), X, which=which, **options
            )
            return np.ravel((predicted.T * weights).mean(axis=-1) if average else predicted)

        with np.errstate(invalid="ignore"):  # from complex steps at the infinite thresholds
            found = predictions.PredictionResultsDelta(
                NonlinearDeltaCov(predict, np.ravel(results.params, "F"), results.cov_params())
            )
        if average:
            return found
        found.row_labels = next(
            given for given in (row_labels, index, range(len(X))) if given is not None
        )
        values = [np.reshape(part, (len(X), -1)) for part in (found.predicted, found.var_pred)]
        if values[0].shape[1] == 1:
            return found
        classes = self.model.source.family.mean_labels
        return _ClassPrediction(*values, row_labels=found.row_labels, classes=classes)


class MultinomialResults(Margins, _ClassResults, discrete.MultinomialResults):
    """The results of `MNLogit`."""

    chances, predict_order = "mean", ("which",)

    @property
    def llnull(self) -> float:
        counts = self.model.wendog.sum(axis=0)
        return float(counts @ np.log(counts / counts.sum()))


class MNLogit(_LikelihoodModel, _MNLogit):
    """Here the first class is the reference."""

    own_results = MultinomialResults

    @classmethod
    def of(cls, source: RefitData, table: Table, exog: pd.DataFrame, Z: Floats) -> Any:
        # statsmodels warns of labels that are fractions, unless they are text.
        labels = source.family.mean_labels or []
        labels = [str(v) if isinstance(v, float) and v % 1 else v for v in labels]
        model, twin = cls(_classes(source, table, labels), exog), _MNLogit(table.y.astype(int), Z)
        return model.paired(source, twin, np.kron(np.eye(len(labels) - 1), source.to_raw))

    def start(self, coef: Floats) -> Floats:
        return (coef[1:] - coef[0]).ravel()


class OrderedResults(_ClassResults, ordinal.OrderedResults):
    """The results of `OrderedModel`."""

    chances, predict_order = "prob", ("offset", "which")

    def _predicting(self, X: Floats, options: dict[str, Any]) -> tuple[Any, Floats]:
        """The twin's linear predictor has another origin, which its thresholds make up for."""
        return (self, X) if options.get("which") == "linpred" else super()._predicting(X, options)


class OrderedModel(_LikelihoodModel, _OrderedModel):
    """The cumulative logit model."""

    own_results, takes_offset = OrderedResults, True

    @classmethod
    def of(cls, source: RefitData, table: Table, exog: pd.DataFrame, Z: Floats) -> Any:
        endog = _classes(source, table, source.family.mean_labels or [])
        model, twin = (
            kind(endog, X, offset_of(table), "logit", hasconst=False)
            for kind, X in ((cls, exog), (_OrderedModel, Z))
        )
        for each in (model, twin):
            columns = np.column_stack([np.ones(table.n), each.exog])
            each.exact = loss_on(source.family, table, columns)[0]
        to_raw = linalg.block_diag(source.to_raw[1:, 1:], np.eye(model.k_levels - 1))
        # The constant that centring adds to the predictor goes to the first threshold.
        to_raw[model.k_vars, : model.k_vars] = -source.to_raw[0, 1:]
        return model.paired(source, twin, to_raw)

    def start(self, coef: Floats) -> Floats:
        return np.concatenate([coef[0, 1:], coef[1:2, 0], np.log(np.diff(coef[1:, 0]))])

    def express(self, twin: Any) -> Any:
        results = super().express(twin)
        results.exog = self.exog
        return results


# Survival times


class PHRegResults(_LikelihoodResults, hazard.PHRegResults):
    """The results of `PHReg`."""

    def predict(  # type: ignore[override]
        self,
        endog: Any = None,
        exog: Any = None,
        strata: Any = None,
        offset: Any = None,
        transform: bool = True,
        pred_type: str = "lhr",
    ) -> Any:
        """As in statsmodels. A table of the model's data may also come first.

        `strata` has the labels in ``strata()``, as tuples if that has several variables. By
        default they are read from the table. It and `endog` may be one value for all rows.
        """
        endog, exog = (None, endog) if exog is None and frames.is_table(endog) else (endog, exog)
        model, options = self.model, {"offset": offset}
        X, index = self._read(exog, transform, options)
        index = pd.RangeIndex(len(X)) if index is None else index
        by_label = isinstance(exog, pd.DataFrame)
        options = {"offset": None if (given := options["offset"]) is None else np.asarray(given)}
        codes = None if strata is None else model.stratum_codes(strata, index, by_label)
        if pred_type.lower() not in ("surv", "cumhaz"):
            return model.predict(self.params, X, self.cov_params(), pred_type=pred_type, **options)
        if endog is None and exog is not None:
            raise InputError(f"pred_type={pred_type!r} needs times for the new rows, as endog=.")
        times = frames.aligned(model.endog if endog is None else endog, index, "endog", by_label)
        codes = model.strata_of(exog, len(X)) if codes is None else codes
        # The twin's baseline is that of the average row, so its hazard ratios cannot overflow.
        twin, Z = self._predicting(X, options)
        found = twin.model.predict(twin.params, Z, pred_type="hr", **options)
        baselines, at = twin.baseline_cumulative_hazard_function, times.numbers("endog")
        hazards = np.where(np.isnan(codes + at), np.nan, 0)  # as in a stratum without events
        for code, place in model.places.items():
            if place in baselines and (rows := (codes == code) & ~np.isnan(at)).any():
                hazards[rows] = baselines[place](at[rows])
        hazards *= found.predicted_values
        found.predicted_values = hazards if pred_type.lower() == "cumhaz" else np.exp(-hazards)
        return found

    @property
    def martingale_residuals(self) -> Floats:
        return self.twin.martingale_residuals

    def get_distribution(self) -> Any:
        """As in statsmodels."""
        return self.twin.get_distribution()


class PHReg(_LikelihoodModel, hazard.PHReg):
    """Its `strata` are the user's labels."""

    own_results, takes_offset = PHRegResults, True
    codes: Floats  # each training row's stratum, as the encoder numbers them
    places: dict[float, int]  # the twin's number for each of those

    @classmethod
    def of(cls, source: RefitData, table: Table, exog: pd.DataFrame, Z: Floats) -> Any:
        y, encoder = table.y, source.recipe.encoder
        # statsmodels' residuals need the strata that have events to be numbered from 0.
        events = pd.Series(y[:, EVENT]).groupby(y[:, STRATUM]).max()
        order = events.sort_values(ascending=False, kind="stable").index
        places = order.get_indexer(y[:, STRATUM])
        # statsmodels has a row at risk at its start, and R does not.
        entry = np.nextafter(y[:, START], np.inf) if np.isfinite(y[:, START]).all() else None
        labels = _stratum_labels(encoder, order)[places] if _strata_levels(encoder) else None
        endog = pd.Series(y[:, STOP], table.index, name=encoder.response)
        rest = offset_of(table), str(source.family.state["ties"]), "none"
        model = cls(endog, exog, y[:, EVENT], entry, labels, *rest)
        twin = hazard.PHReg(y[:, STOP], Z, y[:, EVENT], entry, places, *rest)
        model.codes, model.places = y[:, STRATUM], {code: k for k, code in enumerate(order)}
        return model.paired(source, twin, source.to_raw[1:, 1:])

    def start(self, coef: Floats) -> Floats:
        return coef[0, 1:]

    def fit(self, groups: Any = None, **options: Any) -> Any:  # type: ignore[override]
        """As in statsmodels."""
        return super().fit(groups=groups, **options)

    def stratum_codes(self, labels: Any, index: pd.Index, by_label: bool) -> Floats:
        """From the user's labels, and NaN where one is missing."""
        if not (levels := _strata_levels(encoder := self.source.recipe.encoder)):
            raise InputError("strata= needs a model that has strata(). Leave it out.")
        columns = [labels]
        if len(levels) > 1:
            rows = labels if isinstance(labels, pd.Series | pd.DataFrame) else None
            cells = np.array(labels.tolist() if isinstance(rows, pd.Series) else labels, object)
            cells = np.array(cells.tolist(), object)
            if cells.shape[-1:] != (len(levels),):
                raise InputError(f"strata needs {len(levels)} labels for each row, as a tuple.")
            columns = [
                column if rows is None else pd.Series(column, rows.index) for column in cells.T
            ]
        given = [frames.aligned(column, index, "strata", by_label).labels() for column in columns]
        keys = [
            np.array([*map(rounded_level, value.levels), None], object)[value.codes]
            for value in given
        ]
        known = {
            tuple(map(rounded_level, _stratum(levels, code))): code for code in sorted(self.places)
        }
        codes = np.full(len(index), np.nan)
        for row, key in enumerate(zip(*keys, strict=True)):
            if key in known:
                codes[row] = known[key]
            elif None not in key:
                seen = listing(_stratum_labels(encoder, sorted(self.places)).tolist())
                raise InputError(
                    f"The fit saw no stratum {show(key if len(key) > 1 else key[0])}, and each has "
                    f"a baseline hazard of its own. Its strata are {seen}."
                )
        return codes

    def strata_of(self, exog: Any, n: int) -> Floats:
        """The strata of the training rows, or of a table of new ones."""
        encoder = self.source.recipe.encoder
        if exog is None:
            return self.codes
        if not isinstance(encoder, Formula) or len(self.places) == 1 and not frames.is_table(exog):
            return np.full(n, self.codes[0])
        if not encoder.strata:
            return np.zeros(n)
        if isinstance(exog, np.ndarray) and not exog.dtype.names:
            raise InputError("Each stratum has its own baseline hazard. Pass strata= too.")
        codes = encoder.new_strata(exog)
        if (new := ~np.isin(codes, self.codes) & ~np.isnan(codes)).any():
            raise InputError(
                f"The fit saw no row with {encoder.stratum_name(int(codes[new][0]))}, and each "
                "stratum has a baseline hazard of its own. Leave such rows out."
            )
        return codes


def _strata_levels(encoder: Encoder) -> list[list[Level]]:
    """The levels of each variable in strata()."""
    if not isinstance(encoder, Formula):
        return []
    return [encoder.factors[k].levels or [] for k in encoder.strata]


def _stratum(levels: list[list[Level]], code: float) -> tuple[Level, ...]:
    places = np.unravel_index(int(code), [len(of_variable) for of_variable in levels])
    return tuple(of_variable[k] for of_variable, k in zip(levels, places, strict=True))


def _stratum_labels(encoder: Encoder, codes: Any) -> Array:
    """statsmodels sorts them, so a variable of both numbers and text becomes text."""
    levels = [np.array(of_variable).tolist() for of_variable in _strata_levels(encoder)]
    labels = [_stratum(levels, code) for code in codes]
    return np.array(labels)[:, 0] if len(levels) == 1 else np.fromiter(labels, object)


# Several responses


class MultivariateLSResults(Results, getattr(multivariate, "MultivariateLSResults", object)):  # type: ignore[misc]
    """The results of `MultivariateLS`."""

    predict_order = ()


class MultivariateLS(Model, getattr(multivariate, "MultivariateLS", object)):  # type: ignore[misc]
    """Least squares for each response."""

    own_results = MultivariateLSResults

    @classmethod
    def of(cls, source: RefitData, table: Table, exog: pd.DataFrame, Z: Floats) -> Any:
        endog = pd.DataFrame(table.y, table.index, source.family.outputs)
        to_raw = np.kron(np.eye(endog.shape[1]), source.to_raw)
        return cls(endog, exog).paired(source, multivariate.MultivariateLS(endog, Z), to_raw)

    def express(self, twin: Any) -> Any:
        results, T = super().express(twin), self.source.to_raw
        _, df, inverse, squares = twin._fittedmod  # what mv_test reads
        results._fittedmod = results.params, df, T @ inverse @ T.T, squares
        return results

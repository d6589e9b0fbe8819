"""The methods of a result that select, predict, test, print and store."""

import numbers
from collections.abc import Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NoReturn, Self

import numpy as np
import pandas as pd

from glfit import _storage
from glfit._api import options as check
from glfit._api.arguments import check_new_rows, check_wish
from glfit._api.keywords import explaining, no_attribute
from glfit._api.plots import Plots
from glfit._data.given import GivenData
from glfit._data.types import Floats
from glfit._families import GlmFamily
from glfit._fitting.criteria import check_criterion
from glfit._formula.encode.roles import Roles
from glfit._inference import influence, survival
from glfit._inference.effects import effects_table
from glfit._inference.prediction import Prediction, left_out_errors, make_prediction
from glfit._inference.refit import refit
from glfit._inference.term_tests import Robust
from glfit._report.inference import Inference
from glfit._report.summary import Contents, Summary, summarise
from glfit._runtime.errors import InputError, choose, number, show
from glfit._runtime.habits import ATTRIBUTES, PREDICTING, REPORTING
from glfit._storage.files import write_text


class GroupLassoResults(Plots):
    """One fit on a path of λ. It never changes: `select` and `at` return other results.

    Made by `glfit`, `GroupLasso.fit` and `load`, not directly.
    """

    if not TYPE_CHECKING:  # so that a type checker still flags a wrong name

        def __getattr__(self, name: str) -> NoReturn:
            no_attribute(self, name, ATTRIBUTES)

    def criterion(self, name: str) -> pd.Series:
        """Give a criterion at every λ.

        Parameters
        ----------
        name : str
            ``"sure"``, ``"cp"``, ``"aic"``, ``"aicc"``, ``"qaic"``, ``"bic"`` or ``"gcv"``; or one
            that is computed when first asked for: ``"ebic"``, ``"loo"``, ``"cv"``, ``"reml"``,
            ``"projection"`` or ``"estimation"``. The other numeric columns of `path` are accepted
            too.

        Returns
        -------
        pandas.Series
            On the index of `path`.
        """
        if isinstance(name, str) and name in ("lam", "n_active", "dof", "deviance", "gap"):
            return self.path[name]
        name = check_criterion(name, self._fit.path.family)
        return pd.Series(self._fit.criterion(name), name=name, copy=True)

    def select(self, name: str) -> Self:
        """Move to the λ on the path where a criterion is least.

        Parameters
        ----------
        name : str
            As for `criterion`, or ``"cv_1se"``: the largest λ whose ``cv`` is within one standard
            error of the least.

        Returns
        -------
        GroupLassoResults
            Another result on the same path.
        """
        name = check_criterion(name, self._fit.path.family, ("cv_1se",))
        return type(self)(self._fit.select(name), self._model, self._findings)

    def at(self, lam: float) -> Self:
        """Move to any λ. One that is not on the path is solved for exactly.

        Parameters
        ----------
        lam : float
            0 or more.

        Returns
        -------
        GroupLassoResults
            Another result, with the same `path`.
        """
        if not isinstance(lam, numbers.Real) or not 0 <= float(lam) < np.inf:
            raise InputError(
                f"lambda must be a finite number that is not negative, not {show(lam)}."
            )
        return type(self)(self._fit.at(float(lam)), self._model, self._findings)

    def jacobian(self) -> pd.DataFrame:
        """Differentiate the coefficients with respect to the response.

        This is Theorem 1 of Vaiter et al. (2012).

        Returns
        -------
        pandas.DataFrame
            Coefficients by rows.
        """
        return influence.jacobian(self._fit)

    def reliability(self) -> pd.DataFrame:
        """Estimate how far SURE is from the true squared error.

        This is Proposition 1 of Vaiter et al. (2012).

        Returns
        -------
        pandas.DataFrame
            On the index of `path`: ``sure_rmse``, the root mean squared difference, and
            ``u_norm``, the spectral norm of U_I.
        """
        check_criterion("sure", self._fit.path.family)
        if not isinstance(self._fit.path.family, GlmFamily):
            raise InputError("The reliability of SURE is worked out for one response only.")
        return pd.DataFrame({name: self._fit.criterion(name) for name in ("sure_rmse", "u_norm")})

    @explaining(PREDICTING)
    def predict(
        self,
        data: Any = None,
        which: str = "mean",
        *,
        unseen: str = "error",
        offset: Any = None,
        exposure: Any = None,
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
        fit, unseen = self._fit, check_new_rows(data, unseen, offset)
        survival.require_survival(fit, "predict_survival")
        return survival.predict_survival(
            fit, self._findings.baseline_of(fit), data, times, unseen, offset
        )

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

    @explaining(REPORTING)
    def inference(
        self,
        method: str = "auto",
        cov_type: str = "nonrobust",
        groups: Any = None,
        n_splits: int = 50,
        random_state: Any = 0,
        test: str | None = None,
    ) -> Inference:
        """Test every term against the model without it.

        No p-value depends on λ, on the criterion or on the penalty, so the selection cannot bias
        them. They are not conditional on it: among the terms that were kept, read ``pvalue_adj``.

        Parameters
        ----------
        method : {"auto", "full", "split"}
            ``"full"`` tests within the model of all terms. ``"split"`` selects on half of the
            rows and tests on the rest, many times. ``"auto"`` splits only if the rows or the
            events are too few for the full model.
        cov_type : {"nonrobust", "HC3", "cluster"}
            The last two give statsmodels' robust errors, for noise whose spread varies or that is
            shared within clusters, and tests that allow for it. They need the full model.
        groups : str or array_like, optional
            For ``"cluster"``: a column of the data, or a label for each row. Two of either, as in
            ``["firm", "year"]``, give two-way clusters.
        n_splits : int
        random_state : int, numpy.random.Generator or None
            The number of splits and their seed, if the rows are split.
        test : {"score", "wald"}, optional
            With a robust `cov_type`. The default is the restricted score test, which keeps its
            level with few or unequal clusters. ``"wald"`` is statsmodels' test.

        Returns
        -------
        Inference

        Examples
        --------
        >>> from glfit import datasets, glfit
        >>> res = glfit("selfLR ~ C(PID) + C(educ) + TVnews", datasets.load("anes96"))
        >>> res.inference().terms.query("pvalue_adj < 0.05").index.tolist()
        ['C(PID)', 'C(educ)']
        """
        method = choose("method", method, ("auto", "full", "split"))
        cov_type = choose("cov_type", cov_type, ("nonrobust", "HC3", "cluster"))
        if (cov_type == "cluster") != (groups is not None):
            raise InputError("cov_type='cluster' and groups= go together. Give both, or neither.")
        if test is not None:
            test = choose("test", test, ("score", "wald"))
            if cov_type == "nonrobust":
                raise InputError(
                    f"test={test!r} chooses among the robust tests. Add cov_type='HC3' or "
                    "'cluster', or leave it out."
                )
        source = GivenData() if self._model is None else self._model._source
        splits = check.count("n_splits", n_splits, 1), check.seed(random_state)
        found = self._findings.test(
            self._fit, source, method, Robust(cov_type, groups, test), *splits
        )
        return Inference(found, self._fit.path)

    @explaining(REPORTING)
    def effects(
        self,
        term: str | Sequence[str] | None = None,
        *,
        exponentiate: bool = False,
        relative_to: str = "mean",
        alpha: float = 0.05,
        inference: Inference | None = None,
    ) -> pd.DataFrame:
        """Tabulate each term's contribution to the linear predictor, as `plot_terms` draws it.

        Parameters
        ----------
        term : str or sequence of str, optional
            Names of terms, or of variables, which stand for all their terms. By default every term.
        exponentiate : bool
            Give ratios: of odds under the logit link, and of means, rates or hazards under the log.
        relative_to : {"mean", "reference"}
            Compare with the term's mean over the training rows; or with a factor's reference
            level, and with the value nearest a number's median. The variables that a term
            interacts with are then at their reference too, so the effects add up to a prediction's
            difference from that of the reference row.
        alpha : float
            The chance that each interval misses.
        inference : Inference, optional
            A robust one, for its intervals.

        Returns
        -------
        pandas.DataFrame
            ``term``; ``value``, a level or a number, or a pair for two variables; ``effect``, of
            this fit; and ``full``, ``lower`` and ``upper``, of the model of all terms. Those are
            NaN if there is none. A term of more variables lists its coefficients. With several
            classes or responses, ``output`` names each row's.
        """
        from_reference = choose("relative_to", relative_to, ("mean", "reference")) == "reference"
        alpha = number("alpha", alpha, 0, 1, "()")
        exponentiate = check.flag("exponentiate", exponentiate)
        if not isinstance(inference, Inference | None):
            raise InputError(f"inference must come from inference(), not be {show(inference)}.")
        grid, full = partial(self._findings.grid, self._fit), self._estimates(inference or True)
        table = effects_table(self._fit, term, grid, full, alpha, from_reference)
        if exponentiate:
            with np.errstate(over="ignore"):
                table[table.columns[-4:]] = np.exp(table.iloc[:, -4:])
        return table

    @property
    def _no_such_thing(self) -> NoReturn:
        """Not offered: see `inference`."""
        raise AttributeError(
            "A selected and shrunken fit has no valid standard errors, p-values or intervals of "
            "its own. Use res.inference(), which has terms, params, bse and conf_int()."
        )

    bse = pvalues = conf_int = _no_such_thing

    def refit(self) -> Any:
        """Fit the active terms without a penalty, in statsmodels.

        A smooth term keeps its smoothest directions, about as many as it has dof. Methods that
        take new rows read them as `predict` does.

        Returns
        -------
        statsmodels results
            Of OLS, WLS, GLM, MNLogit, OrderedModel, PHReg or MultivariateLS. Their p-values ignore
            the selection, as their summary says.
        """
        with self._fit.training("refit").computing():
            return refit(self._fit)

    @explaining(REPORTING)
    def summary(
        self,
        *,
        full_path: bool = False,
        coefficients: bool = False,
        max_terms: int | None = 30,
        tests: bool | Inference = False,
        exponentiate: bool = False,
    ) -> Summary:
        """Summarise the fit.

        Parameters
        ----------
        full_path : bool
            List every λ, not only those where the active set changes or a criterion is least.
        coefficients : bool
            Add a table of all coefficients, but for the zeros of smooths and steps. With `tests`
            it has those of the model of all terms too, with 95% intervals.
        max_terms : int or None
            Beyond this many terms, list those with the largest effects and count the rest. None
            lists all.
        tests : bool or Inference
            Add each term's p-values, from `inference` with its defaults or from the one given.
        exponentiate : bool
            Show coefficients as ratios: of odds, rates, means or hazards, as the link and family
            have it, or of geometric means for ``log(y) ~``. Other models refuse it.

        Returns
        -------
        Summary
            With ``tables``, ``notes``, ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.
        """
        fit, wish = self._fit, check_wish("tests", tests)
        exponentiate = check.flag("exponentiate", exponentiate)
        contents = Contents.checked(fit.path, full_path, coefficients, max_terms, exponentiate)
        inference = self.inference() if wish is True else wish
        found = inference._tests_for(fit.path) if inference else None
        concordance = self.concordance if self._findings.has_baseline(fit) else None
        return summarise(fit, contents, found, concordance)

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def report(self, file: Any) -> None:
        """Write the summary, the tests and the plots as one self-contained HTML page.

        Parameters
        ----------
        file : path or file
        """
        from glfit._report import page

        try:
            summary = self.summary(max_terms=100, tests=True)
        except InputError as error:
            summary = self.summary(max_terms=100)
            summary.notes.append(f"There are no tests. {error}")
        write_text(file, page.render(self._fit, summary, self._findings))

    def save(self, file: Any) -> None:
        """Store the path and the formula's state, without the training rows. See `glfit.load`.

        Tests and bands are stored too, if they have been computed.

        Parameters
        ----------
        file : path or binary file
            A regular file is replaced atomically.
        """
        _storage.save(file, self._fit, self._findings)

    def __repr__(self) -> str:
        terms = f"{len(self._fit.active)} of {len(self._fit.path.names)} terms active"
        return f"<{type(self).__name__}: lambda {self.lam:.4g}, {terms}, dof {self.dof:.2f}>"

"""The table of tests, and what is read from the model of all terms."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from glfit._data.given import GivenData
from glfit._data.types import Floats
from glfit._fitting.fit import Fit
from glfit._fitting.fitted_path import FittedPath
from glfit._inference.counterfactuals import Plan
from glfit._inference.full_model import Estimates
from glfit._inference.marginal_effects import Averages
from glfit._inference.proportional_hazards import TRANSFORMS, test_table
from glfit._inference.survival import require_survival
from glfit._inference.term_tests import Tests
from glfit._report import tables
from glfit._report.coefficients import coefficient_df, full_coefficients, full_intervals
from glfit._report.summary import Summary, names_in
from glfit._runtime.errors import InputError, choose, number, show


class Inference:
    """A test of every term, valid whatever was selected. Made by `GroupLassoResults.inference`.

    It prints as text, and shows as HTML in a notebook.

    Attributes
    ----------
    method : {"full", "split"}
    cov_type : {"nonrobust", "HC3", "cluster"}
    """

    def __init__(self, tests: Tests, fit: Fit, source: GivenData) -> None:
        self._tests, self._fit, self._path, self._source = tests, fit, fit.path, source
        self.method, self.cov_type = tests.method, tests.cov_type

    def _tests_for(self, path: FittedPath) -> Tests:
        if self._path.encoder is not path.encoder:
            raise InputError(
                "That inference belongs to another model. Call inference() on this one."
            )
        return self._tests

    @property
    def terms(self) -> pd.DataFrame:
        """One row per term: ``df``, ``pvalue``, and ``pvalue_adj`` for all terms at once.

        With ``s(x)`` there is also ``pvalue_nonlinear``, with ``re(g)`` its standard deviation
        ``sd``, and under ``"split"`` ``frequency``. A term that cannot be tested has NaN, and a
        note says why.
        """
        return self._tests.table.copy()

    @property
    def notes(self) -> list[str]:
        """What the p-values mean, and what to beware of."""
        return tables.test_notes(self._tests, self._path)

    def _full(self, what: str) -> Estimates:
        if self._tests.estimates is None:
            raise InputError(
                f"{what} belongs to the model of all terms, which method='split' does not fit."
            )
        return self._tests.estimates

    @property
    def bse(self) -> pd.Series | pd.DataFrame:
        """The standard errors of `params`."""
        return self._path.labelled(full_coefficients(self._full("bse"), self._path)[1])

    @property
    def params(self) -> pd.Series | pd.DataFrame:
        """The coefficients of the model of all terms; NaN where the data do not determine one."""
        return self._path.labelled(full_coefficients(self._full("params"), self._path)[0])

    @property
    def tvalues(self) -> pd.Series | pd.DataFrame:
        """`params` over `bse`."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Wald's test of each coefficient of one predictor. See also `terms`."""
        if self._path.family.outputs:  # maketables would take it for statsmodels', and fail
            raise AttributeError(
                "With several classes or responses, the p-values are in terms and in res.table(). "
                "summary_col takes one predictor only; maketables takes any."
            )
        return self._path.labelled(self._wald())

    def _wald(self) -> Floats:
        df = coefficient_df(self._full("pvalues"), self._path)
        return 2 * special.stdtr(df, -np.abs(np.ravel(self.tvalues)))

    @property
    def nobs(self) -> int:
        """The number of observations."""
        return self._path.nobs

    @property
    def model(self) -> Any:
        """``endog_names`` and ``exog_names``, which statsmodels' ``summary_col`` reads."""
        names = [
            " ".join(map(str, name)) if self._path.family.outputs else name
            for name in self._path.labels
        ]
        return SimpleNamespace(endog_names=self._path.encoder.response, exog_names=names)

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        values = self.params, self.bse, self.tvalues, self._wald(), *self.conf_int().T.to_numpy()
        columns = dict(
            zip(("b", "se", "t", "p", "ci95l", "ci95u"), map(np.ravel, values), strict=True)
        )
        return pd.DataFrame(columns, self.model.exog_names)

    @property
    def __maketables_depvar__(self) -> str:
        return self._path.encoder.response

    def __maketables_stat__(self, key: str) -> Any:
        return {"N": self.nobs, "se_type": self.cov_type}.get(key)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Give confidence intervals for `params`.

        Parameters
        ----------
        alpha : float
            The chance that each misses.

        Returns
        -------
        pandas.DataFrame
            The lower and upper bounds in columns 0 and 1, as in statsmodels.
        """
        alpha = number("alpha", alpha, 0, 1, "()")
        _, lower, upper = full_intervals(self._full("conf_int"), self._path, alpha)
        return pd.DataFrame({0: lower, 1: upper}, self._path.labels)

    def cov_params(self) -> pd.DataFrame:
        """Give the covariance of `params`.

        Returns
        -------
        pandas.DataFrame
        """
        matrix = self._full("cov_params").covariance.matrix(self._path.shown)
        return pd.DataFrame(matrix, self._path.labels, self._path.labels)

    def avg_slopes(
        self,
        variables: Any = None,
        by: Any = None,
        *,
        data: Any = None,
        which: str | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Average the change in the prediction for each unit of a variable, through all its terms.

        Parameters
        ----------
        variables : str or list of str, optional
            Columns of the data; by default all but those of random effects. Each level of a factor
            is compared with the reference.
        by : str, list of str or array_like, optional
            Average within these groups.
        data : table, optional
            The rows to average over, with their weights. By default, the training rows.
        which : {"mean", "linear"}, optional
            The scale. By default the mean, but in a Cox model the log hazard.
        alpha : float
            The chance that each interval misses.

        Returns
        -------
        pandas.DataFrame
            The `by` columns, ``term``, ``contrast``, ``estimate``, ``std_error``, ``statistic``,
            ``p_value``, ``conf_low`` and ``conf_high``. Classes and responses add ``output``.
        """
        return self._averaged(Plan.slopes, variables, by, data, which, alpha)

    def avg_comparisons(
        self,
        variables: Any = None,
        by: Any = None,
        *,
        data: Any = None,
        which: str | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Average the change in the prediction when a variable is changed in every row.

        Parameters
        ----------
        variables : str, list of str or dict, optional
            By default a number grows by 1, one that is only 0 or 1 goes from 0 to 1, and each
            level is compared with the reference. A dict gives for each variable two values, a
            number to add, ``"reference"``, ``"sequential"`` or ``"pairwise"``. The last adds
            ``p_value_adj``, by Holm's method.
        by, data, which, alpha
            As for `avg_slopes`.

        Returns
        -------
        pandas.DataFrame
            As for `avg_slopes`.
        """
        return self._averaged(Plan.comparisons, variables, by, data, which, alpha)

    def avg_predictions(
        self,
        by: Any = None,
        *,
        variables: Any = None,
        data: Any = None,
        which: str | None = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """Average the predictions.

        Parameters
        ----------
        variables : str, list of str or dict, optional
            Set these in every row, to each level in turn or to the values in a dict. That gives
            adjusted means, while `by` gives each group's own.
        by, data, which, alpha
            As for `avg_slopes`.

        Returns
        -------
        pandas.DataFrame
            As for `avg_slopes`, with the variables in place of ``term`` and ``contrast``.
        """
        return self._averaged(Plan.predictions, variables, by, data, which, alpha)

    def _averaged(
        self, ask: Callable, variables: Any, by: Any, data: Any, which: str | None, alpha: float
    ) -> pd.DataFrame:
        alpha = number("alpha", alpha, 0, 1, "()")
        if which is None:
            which = "linear" if self._path.family.survival else "mean"
        which = choose("which", which, ("mean", "linear", "response", "link"))
        rows = Averages(self._fit, self._source, self._full("An average"), data)
        ask(plan := Plan(self._path.encoder, rows), variables)
        if not plan.questions:
            raise InputError("The model has no variable with such an effect.")
        return rows.answer(plan.settings, plan.questions, by, which in ("linear", "link"), alpha)

    def proportional_hazards(self, transform: str = "km", *, overall: bool = False) -> pd.DataFrame:
        """Test whether each term's effect changes with time, as R's ``cox.zph`` does.

        It is a score test in the model of all terms, and like R's it is not robust.

        Parameters
        ----------
        transform : {"km", "rank", "identity", "log"}
            The scale of time on which a trend is sought. The default is Kaplan and Meier's curve.
        overall : bool
            Add the row ``GLOBAL``, which tests all terms at once.

        Returns
        -------
        pandas.DataFrame
            By term: ``statistic``, ``df`` and ``pvalue``.
        """
        require_survival(self._fit, "proportional_hazards")
        transform, full = choose("transform", transform, TRANSFORMS), self._full("That test")
        if not isinstance(overall, bool | np.bool_):
            raise InputError(f"overall must be True or False, not {show(overall)}.")
        return test_table(self._fit, full, transform, bool(overall))

    def summary(self, *, max_terms: int | None = 30) -> Summary:
        """Tabulate the tests.

        Parameters
        ----------
        max_terms : int or None
            Beyond this many terms, list those with the least p-values and count the rest.

        Returns
        -------
        Summary
        """
        table = tables.tests(self._tests, tables.most_terms(max_terms, self._path))
        header = tables.tests_header(self._tests, self._path)
        return Summary([header, table], self.notes, names_in(self._path))

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

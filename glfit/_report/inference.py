"""The table of tests, and the full model's coefficients."""

import pandas as pd

from glfit._fitting.fitted_path import FittedPath
from glfit._inference.full_model import Estimates
from glfit._inference.term_tests import Tests
from glfit._report import tables
from glfit._report.coefficients import full_coefficients, full_intervals
from glfit._report.summary import Summary, names_in
from glfit._runtime.errors import InputError, number


class Inference:
    """A test of every term, valid whatever was selected. Made by `GroupLassoResults.inference`.

    It prints as text, and shows as HTML in a notebook.

    Attributes
    ----------
    method : {"full", "split"}
    cov_type : {"nonrobust", "HC3", "cluster"}
    """

    def __init__(self, tests: Tests, path: FittedPath) -> None:
        self._tests, self._path = tests, path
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

"""The methods of a result that select, test, print, export and store."""

import numbers
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NoReturn, Self

import numpy as np
import pandas as pd

from glfit import _storage
from glfit._api import options as check
from glfit._api.arguments import check_wish
from glfit._api.keywords import explaining, no_attribute
from glfit._api.predictions import Predictions
from glfit._export.rating import rating_table
from glfit._export.sql import to_sql
from glfit._families import GlmFamily
from glfit._fitting.criteria import check_criterion
from glfit._fitting.predictor import check_offsets
from glfit._formula.encode.roles import Roles
from glfit._inference import influence
from glfit._inference.effects import effects_table
from glfit._inference.grids import TermGrid, band_grid
from glfit._inference.landmarks import BANDS
from glfit._inference.listing import Listing
from glfit._inference.refit import refit
from glfit._inference.term_tests import Robust, Tests
from glfit._report.effect_table import effect_table
from glfit._report.evaluation import Evaluation
from glfit._report.inference import Inference
from glfit._report.ratios import ratio_if
from glfit._report.summary import Contents, Summary, summarise
from glfit._runtime.errors import InputError, choose, number, show
from glfit._runtime.habits import ATTRIBUTES, REPORTING
from glfit._storage.files import write_text


class GroupLassoResults(Predictions):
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
        For a pair that ``pairs()`` has found, only ``pvalue_adj`` allows for the search.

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
        splits = check.count("n_splits", n_splits, 1), check.seed(random_state)
        found = self._findings.test(
            self._fit, self._source, method, Robust(cov_type, groups, test), *splits
        )
        return Inference(found, self._fit, self._source)

    @explaining(REPORTING)
    def effects(
        self,
        term: str | Sequence[str] | None = None,
        *,
        exponentiate: bool = False,
        relative_to: str = "mean",
        alpha: float = 0.05,
        inference: Inference | None = None,
        at: Mapping[str, Any] | None = None,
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
        at : dict, optional
            The values to list for some variables, as for `table`.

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
        fit, full = self._fit, self._estimates(inference or True)
        chosen = None if at is None else Listing(fit, self._findings, at, per_unit=False)

        def grid(k: int) -> TermGrid:
            return (chosen and chosen.grid(k)) or band_grid(fit, k) or self._findings.grid(fit, k)

        table = effects_table(self._fit, term, grid, full, alpha, from_reference)
        if exponentiate:
            with np.errstate(over="ignore"):
                table[table.columns[-4:]] = np.exp(table.iloc[:, -4:])
        return table

    @explaining(REPORTING)
    def table(
        self,
        at: Mapping[str, Any] | None = None,
        tests: bool | Inference | None = None,
        exponentiate: bool | None = None,
        *,
        against: Any = None,
        labels: Mapping[str, str] | None = None,
        alpha: float = 0.05,
    ) -> Summary:
        """Make the table for a paper: a row for each level, number, and a few values of each curve.

        Parameters
        ----------
        at : dict, optional
            Values or levels by variable, such as ``{"age": [40, 60]}``. The first is the
            reference. By default a curve has a few round values, against the one near its median.
        tests : bool or Inference, optional
            By default the estimates, intervals and p-values are those of the model of all terms,
            if there is one. Pass a robust `inference` for its own, or False for this fit's
            estimates alone.
        exponentiate : bool, optional
            Give ratios. By default it does where they exist.
        against : optional
            The multinomial class that the others are compared with. By default the first.
        labels : dict, optional
            What to print for some variables or terms, such as ``{"age": "Age in years"}``.
        alpha : float
            The chance that each interval misses.

        Returns
        -------
        Summary
            After the header, its ``tables`` have one for each class or response. They are indexed
            by term, with ``value``, ``n``, ``estimate``, ``lower``, ``upper``, ``pvalue``,
            ``reference`` and ``label``. A term of several rows starts with one that holds its own
            p-value.
        """
        ratio = ratio_if(
            self._fit.path,
            None if exponentiate is None else check.flag("exponentiate", exponentiate),
        )
        alpha = number("alpha", alpha, 0, 1, "()")
        return effect_table(
            self._fit, self._findings, at, self._tests(tests), ratio, against, alpha, labels
        )

    def _tests(self, wish: Any) -> Tests | None:
        """With no wish, those of the model of all terms if they can be had."""
        fit, found = self._fit, self._findings
        if wish is None and fit.data is None:
            stored = [tests for tests in found.tests.values() if tests.estimates is not None]
            return min(stored, key=lambda tests: tests.cov_type != "nonrobust", default=None)
        wish = found.full_estimates(fit) is not None if wish is None else check_wish("tests", wish)
        inference = self.inference() if wish is True else wish
        return inference._tests_for(fit.path) if inference else None

    def rating_table(self, bands: Any = BANDS, *, data: Any = None) -> pd.DataFrame:
        """Give a model with a log link as a base rate, and factors that multiply it.

        Parameters
        ----------
        bands : int or dict
            How many bands a number is cut into; or by variable, that count or the edges.
            ``steps()`` keeps its own.
        data : table, optional
            The rows on which the cost of the bands is measured. By default, the training rows.

        Returns
        -------
        pandas.DataFrame
            ``term``; ``value``, a level or an interval, or a tuple of them; ``factor``; and
            ``banding_error``, the mean relative error of that factor over its rows. ``Intercept``
            is the base rate for one unit of exposure. ``attrs["note"]`` gives the whole cost.
        """
        return rating_table(self._fit, self._findings, bands, data)

    def to_sql(
        self,
        table: str | Sequence[str],
        dialect: str = "duckdb",
        keep: str | Sequence[str] = (),
        terms: bool = False,
        *,
        offset: str | float | None = None,
        exposure: str | float | None = None,
    ) -> str:
        """Write `predict` as one SQL query. It needs sqlglot.

        Parameters
        ----------
        table : str or sequence of str
            The table or view that holds the rows. A single name is split at its dots.
        dialect : str
            ``"duckdb"``, ``"sqlite"`` or ``"postgres"``. sqlglot's others are not tested.
        keep : str or sequence of str
            Columns to pass through, such as a key. SQL promises no order of the rows.
        terms : bool
            Add the columns of ``predict(which="terms")``.
        offset, exposure : str or float, optional
            A column or one number, in place of the model's.

        Returns
        -------
        str
            It gives ``prediction``, or ``prediction_<name>`` for each class or response. Those are
            NULL in a row that `predict` would refuse or leave missing.
        """
        parts = table.split(".") if isinstance(table, str) else table
        keep = [keep] if isinstance(keep, str) else keep
        for name, names in {"table": parts, "keep": keep}.items():
            if not pd.api.types.is_list_like(names) or not all(
                isinstance(n, str) and n for n in names
            ):
                raise InputError(f"{name} must be a name or a list of names, not {show(names)}.")
        if not len(parts):
            raise InputError("table is empty. Name the table that holds the rows.")
        check_offsets(self._fit.path.family, given := Roles(offset, exposure))
        if not all(isinstance(role, str | numbers.Real | None) for role in given):
            raise InputError("In SQL, an offset or an exposure is a column's name or one number.")
        return to_sql(
            self._fit, list(parts), dialect, list(keep), check.flag("terms", terms), given
        )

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
        fit = self._fit
        exponentiate = check.flag("exponentiate", exponentiate)
        contents = Contents.checked(fit.path, full_path, coefficients, max_terms, exponentiate)
        found = self._tests(check_wish("tests", tests))
        concordance = self.concordance if self._findings.has_baseline(fit) else None
        return summarise(fit, contents, found, concordance)

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def report(self, file: Any, *, tests: bool | Inference | None = None, data: Any = None) -> None:
        """Write one self-contained HTML page: the scores, the table, the plots, and then the path.

        Parameters
        ----------
        file : path or file
        tests : bool or Inference, optional
            As for `table`. By default there are tests if the model can have them.
        data : table or Evaluation, optional
            New rows to score, or what `evaluate` has made of some. By default, the training rows.
        """
        from glfit._report import page

        wish, remark = True if tests is None else tests, None
        if tests is None:
            try:
                self.inference()
            except InputError as error:
                wish, remark = False, f"There are no tests. {error}"
        summary = self.summary(max_terms=100, tests=wish)
        summary.notes += [remark] if remark else []
        if isinstance(data, Evaluation) and data._path.encoder is not self._fit.path.encoder:
            raise InputError(
                "That evaluation belongs to another model. Call evaluate() on this one."
            )
        scorable = data is not None or self._fit.data is not None
        scores = data if isinstance(data, Evaluation) else self.evaluate(data) if scorable else None
        found = self._tests(wish)
        parts = page.Parts(scores, self.table(tests=wish), summary, found and found.estimates)
        write_text(file, page.render(self._fit, self._findings, parts))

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

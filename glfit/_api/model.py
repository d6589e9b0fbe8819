"""The entry points: `glfit`, `GroupLasso` and `load`."""

import inspect
import sys
from collections import ChainMap
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any, Self

import numpy as np

from glfit import _storage
from glfit._api import options as check
from glfit._api.folds import make_folds
from glfit._api.keywords import belonging_to, check_keywords, explaining, keywords
from glfit._api.results import GroupLassoResults
from glfit._api.specify import ModelOptions, Shrinkage, of_arrays, of_formula
from glfit._data.rows import Table, as_dense
from glfit._design.large_terms import factored_width
from glfit._fitting.criteria import check_criterion
from glfit._fitting.grid import GridOptions
from glfit._fitting.pipeline import fit_model
from glfit._fitting.problem import DEFAULT_COUNT, REML_COUNT
from glfit._fitting.training import FitOptions
from glfit._formula.encode.formula import Formula
from glfit._formula.encode.roles import Roles
from glfit._formula.parse.parser import has_survival_response
from glfit._inference.findings import Findings
from glfit._runtime import computing, limits
from glfit._runtime import progress as bars
from glfit._runtime.errors import InputError, Unavailable, number
from glfit._runtime.habits import ARGUMENTS

# `glfit`, `GroupLasso` and `fit` are added to each other's tables below, so that an error can name
# the one that takes an option.
_OF_MODEL, _OF_FIT = dict(ARGUMENTS), dict(ARGUMENTS)


class GroupLasso:
    """A group lasso model, ready to `fit`.

    It minimises ``deviance / (2 Σw) + λ Σ_b ω_b [(1 - ridge) ‖θ_b‖ + ridge ‖θ_b‖² / 2]``.

    Parameters
    ----------
    y : array_like
        The response. Several columns are several Gaussian responses; binomial successes and
        failures; or in the Cox family (time, event) or (start, stop, event).
    X : array_like, data frame or scipy.sparse matrix
        Rows by columns, without a constant. Beyond 5 million numbers it is not copied, so do not
        change it while the model or its results are in use.
    groups : sequence, optional
        One label for each column, in any order. By default each column is a group: the lasso.
        If X names its columns, a dict or a Series of labels is matched by those names.
    intercept : bool
        Whether to add an unpenalised constant.
    family : str or statsmodels family
        ``"gaussian"``, ``"binomial"``, ``"poisson"``, ``"quasibinomial"``,
        ``"quasipoisson"``, ``"gamma"`` (log link), ``"negative_binomial"`` and ``"tweedie"``
        (whose parameter is estimated), ``"multinomial"``, ``"ordinal"``, ``"cox"``, ``"huber"``,
        ``"quantile"``, or an object.
    weights : array_like, optional
        Precision weights; for binomial proportions, the trials. A Series is matched by label.
    freq_weights : array_like, optional
        Whole numbers: how many equal observations each row stands for. The fit, its criteria and
        its tests are those of the repeated rows.
    offset : array_like, optional
        Added to the linear predictor.
    exposure : array_like, optional
        Under a log link, what the mean is proportional to, such as years at risk. Its log is added
        to the offset.
    standardize : {"group", "column", "none"}
        Whether θ_b are the coefficients of an orthonormal basis of the group, of its columns at
        unit variance, or of its columns as they are.
    group_weights : float, dict or sequence, optional
        ω, for all terms or by name, in place of the square root of the group's size. 0 frees a
        term and ``inf`` leaves it out. A sequence has one for each group, in the order in which
        their labels first appear in `groups`. It cannot go with a formula.
    penalty : {"group_lasso", "mcp", "scad"}
        The last two shrink large terms less, and the largest not at all. They are not convex, so
        a fit is a local minimum: the one that the path from λmax leads to.
    gamma : float, optional
        For those two: a term is not shrunk once ‖θ_b‖ passes ``gamma λ ω_b (1 - ridge)``. By
        default 3 for ``"mcp"`` (it must be over 1), and 4 for ``"scad"`` (over 2).
    l1 : float
        From 0 to 1. The sparse-group lasso, ``λ Σ_b [(1 - l1) ω_b ‖θ_b‖ + l1 ‖θ_b‖₁]``, also drops
        columns within a term; 1 is the lasso. It needs ``standardize="column"`` or ``"none"``.
    ridge : float
        The share of the penalty that is quadratic, from 0 to 1.
    adaptive : bool or "reml"
        Whether to divide each ω by the group's size in a first fit. With ``"reml"`` each ω is
        estimated by marginal likelihood, so that each group is shrunk by its own amount.
    missing : {"drop", "keep", "raise"}, optional
        What a missing value does to its row. ``"keep"`` needs a formula. A missing level is then a
        level, and a missing number is at its term's mean, with the effect ``is.na(x)`` beside it.
        By default the row is dropped, but for gaps in the variables of ``pairs()``.
    ties : {"efron", "breslow"}, optional
        How the Cox family treats events at the same time. By default, Efron's rule.
    quantile : float, optional
        The quantile that ``family="quantile"`` fits. By default the median.

    Examples
    --------
    >>> import numpy as np
    >>> from glfit import GroupLasso
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_normal((200, 6))
    >>> y = X[:, 0] - X[:, 1] + rng.standard_normal(200)
    >>> GroupLasso(y, X, list("aabbcc")).fit(lambdas=0.2).active
    ['a']
    """

    @explaining(_OF_MODEL)
    def __init__(
        self,
        y: Any,
        X: Any,
        groups: Any = None,
        *,
        intercept: bool = True,
        family: Any = "gaussian",
        weights: Any = None,
        freq_weights: Any = None,
        offset: Any = None,
        exposure: Any = None,
        standardize: str = "group",
        group_weights: Any = None,
        penalty: str = "group_lasso",
        gamma: float | None = None,
        l1: float = 0.0,
        ridge: float = 0.0,
        adaptive: bool | str = False,
        missing: str | None = None,
        ties: str | None = None,
        quantile: float | None = None,
    ) -> None:
        shrinkage = Shrinkage.checked(
            penalty, gamma, l1, ridge, standardize, adaptive, group_weights
        )
        roles = Roles(offset, exposure, weights, freq_weights)
        settings = ModelOptions.checked(family, ties, quantile, shrinkage, roles, missing)
        self._specification, self._source = of_arrays(y, X, groups, intercept, settings)

    def __getstate__(self) -> dict[str, object]:
        """A pickle holds the columns used, and not the whole frame that they came from."""
        return vars(self) | {"_source": self._source._replace(data=None)}

    @classmethod
    @explaining(_OF_MODEL)
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        family: Any = None,
        weights: Any = None,
        freq_weights: Any = None,
        offset: Any = None,
        exposure: Any = None,
        standardize: str = "group",
        group_weights: Any = None,
        penalty: str = "group_lasso",
        gamma: float | None = None,
        l1: float = 0.0,
        ridge: float = 0.0,
        adaptive: bool | str = False,
        missing: str | None = None,
        ties: str | None = None,
        quantile: float | None = None,
        context: Mapping[str, Any] | None = None,
    ) -> Self:
        """Make a model in which each term of a formula is a group.

        A formula is Python code, so do not take one from a source that you do not trust.

        Parameters
        ----------
        formula : str
            Such as ``"y ~ C(region) + bs(age, df=5) + free(sex)"``.
        data : table
            A pandas, polars or Dask data frame, an Arrow table, or a dict of columns.
        weights, freq_weights, offset, exposure : str or array_like, optional
            A column's name, or values.
        context : dict, optional
            Where names that are not columns are looked up. By default, the caller's variables.
        family : str or statsmodels family, optional
            As for `GroupLasso`. By default ``"gaussian"``, or ``"cox"`` for ``Surv(...) ~``.
        standardize, group_weights, penalty, gamma, l1, ridge, adaptive, missing, ties, quantile
            As for `GroupLasso`.

        Returns
        -------
        GroupLasso
        """
        return cls._of_formula(
            formula,
            data,
            None,
            family=family,
            weights=weights,
            freq_weights=freq_weights,
            offset=offset,
            exposure=exposure,
            standardize=standardize,
            group_weights=group_weights,
            penalty=penalty,
            gamma=gamma,
            l1=l1,
            ridge=ridge,
            adaptive=adaptive,
            missing=missing,
            ties=ties,
            quantile=quantile,
            context=context,
        )

    @classmethod
    def _of_formula(cls, formula: str, data: Any, cv: Any, **options: Any) -> Self:
        """`from_formula`, for a caller that already knows the `cv` of the fit."""
        given = SimpleNamespace(**_MODEL_DEFAULTS | options)
        if (family := given.family) is None:
            family = "cox" if has_survival_response(formula) else "gaussian"
        penalty = given.penalty, given.gamma, given.l1, given.ridge
        shrinkage = Shrinkage.checked(
            *penalty, given.standardize, given.adaptive, given.group_weights
        )
        roles = Roles(given.offset, given.exposure, given.weights, given.freq_weights)
        settings = ModelOptions.checked(
            family, given.ties, given.quantile, shrinkage, roles, given.missing
        )
        scope = _callers_variables() if given.context is None else check.context(given.context)
        model = cls.__new__(cls)
        model._specification, model._source = of_formula(formula, data, scope, settings, cv)
        return model

    @property
    def formula(self) -> str | None:
        """The formula on one line, without comments; None for the array interface."""
        encoder = self._specification.encoder
        return encoder.text if isinstance(encoder, Formula) else None

    @property
    def endog_names(self) -> str:
        """The name of the response."""
        return self._specification.encoder.response

    @property
    def exog_names(self) -> list[str]:
        """The names of the coefficients."""
        model = self._specification
        return model.encoder.layout.names[not model.family.has_intercept :]

    @property
    def endog(self) -> np.ndarray:
        """The response on the rows used.

        Classes are numbered from 0, and successes and failures are proportions. Several responses
        and survival times have the columns that `GroupLasso` takes.
        """
        return self._specification.family.as_given(self._table("endog").y).copy()

    @property
    def exog(self) -> np.ndarray:
        """The model matrix on the rows used, by `exog_names`. It is built each time, and dense."""
        model, table = self._specification, self._table("exog")
        shown = model.encoder.layout.shown[not model.family.has_intercept :]
        limits.check_matrix(table.n, len(shown), "exog", "See predict(which='terms').")
        return np.vstack(list(table.each(lambda chunk: as_dense(chunk.X.joined())[:, shown])))

    def _table(self, name: str) -> Table:
        if self._specification.rows.lazy:
            raise Unavailable(f"{name} needs all rows in memory. Fit data.compute() for that.")
        return self._specification.rows.local()

    @explaining(_OF_FIT)
    def fit(
        self,
        *,
        select: str | None = None,
        lambdas: Any = None,
        n_lambdas: int | None = None,
        lambda_min_ratio: float | None = None,
        sigma: Any = None,
        cv: Any = 10,
        random_state: Any = 0,
        tol: float = 1e-8,
        progress: bool | None = None,
    ) -> GroupLassoResults:
        """Fit a path of λ, and choose one.

        Parameters
        ----------
        select : str, optional
            The criterion that chooses λ; see `GroupLassoResults.select`. The default
            depends on the family and the model, and the summary names it.
        lambdas : float or sequence of float, optional
            The λ to fit, in any order; 0 is allowed. By default, a log-spaced grid from the
            smallest λ that drops every penalised term.
        n_lambdas : int, optional
            The length of that grid: by default 100, or 12 with ``adaptive="reml"`` or ``pairs()``.
        lambda_min_ratio : float, optional
            Its last λ over its first. By default 0.001, or 0.01 with more columns than rows, and
            the grid then grows for as long as a smaller λ could improve the criterion.
        sigma : float, optional
            The standard deviation of the noise at weight 1, if it is known. In the Gaussian
            family, and in place of the robust σ of ``"huber"`` and ``"quantile"``. For several
            responses, one for all, or a sequence or dict with one for each.
        cv : int, str, array_like or splitter
            For the ``cv`` criteria: a number of folds; a fold label for each row, or the name of a
            column of those; a scikit-learn splitter; or (train, test) pairs of positions. Through
            `glfit`, a formula's ``.`` leaves that column out. The folds choose λ only with
            ``select="cv"`` or ``"cv_1se"``, here or on the result.
        random_state : int, numpy.random.Generator or None
            The seed of random folds.
        tol : float
            The largest duality gap allowed, relative to the objective of the null model. Outside
            the Gaussian family, and for ``"mcp"`` and ``"scad"``, the largest optimality residual.
        progress : bool, optional
            Whether to show progress bars. By default they appear after two seconds, on a terminal
            or in a notebook.

        Returns
        -------
        GroupLassoResults
        """
        family = self._specification.family
        if sigma is not None and not (family.constant_hessian or family.robust_sigma):
            raise InputError(
                f"sigma is the noise level of the Gaussian family, not of the {family.name}. Leave "
                "it out."
            )
        if lambda_min_ratio is not None:
            lambda_min_ratio = number("lambda_min_ratio", lambda_min_ratio, 0, 1, "()")
        model = self._specification
        if n_lambdas is None:
            n_lambdas = REML_COUNT if model.penalty.adaptive == "reml" else DEFAULT_COUNT
        request = FitOptions(
            select=None if select is None else check_criterion(select, family, ("cv_1se",)),
            grid=GridOptions(
                lambdas=None if lambdas is None else check.lambda_values(lambdas),
                length=check.count("n_lambdas", n_lambdas, 1),
                ratio=lambda_min_ratio,
            ),
            sigma=None if sigma is None else check.noise_levels(sigma, family.outputs),
            tol=number("tol", tol, 0, 1, "()"),
            folds=make_folds(cv, random_state, (model.search or model).rows, self._source),
            progress=None if progress is None else check.flag("progress", progress),
        )
        with computing(factored_width(model.encoder.layout), request.progress):
            fit, fitted = fit_model(model, request)
        owner = self
        if fitted is not model:  # it has the pairs that were found
            owner = type(self).__new__(type(self))
            owner._specification, owner._source = fitted, self._source
        return GroupLassoResults(fit, owner, Findings())


def _callers_variables() -> Mapping[str, Any]:
    frame: Any = sys._getframe()
    ours = __name__, explaining.__module__
    while frame.f_back is not None and frame.f_globals.get("__name__") in ours:
        frame = frame.f_back
    return ChainMap(frame.f_locals, frame.f_globals)


_MODEL_OPTIONS, _FIT_OPTIONS = keywords(GroupLasso.from_formula), keywords(GroupLasso.fit)
_MODEL_DEFAULTS = inspect.unwrap(GroupLasso.from_formula).__kwdefaults__
_OF_MODEL |= belonging_to(GroupLasso.fit, "fit()")
_OF_FIT |= belonging_to(GroupLasso.from_formula, "from_formula() or GroupLasso()")


def glfit(formula: str, data: Any, **options: Any) -> GroupLassoResults:
    """Fit a group lasso in which each term of a formula is a group, and choose its λ.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ C(region) + bs(age, df=5)"``, or ``"y ~ pairs(.)"`` to find the curves and
        interactions. It is Python code, as in statsmodels.
    data : table
        A pandas, polars or Dask data frame, an Arrow table, or a dict of columns.
    **options
        Those of `GroupLasso.from_formula` and of `GroupLasso.fit`.

    Returns
    -------
    GroupLassoResults

    Examples
    --------
    >>> from glfit import datasets, glfit
    >>> res = glfit("selfLR ~ C(PID) + C(educ) + TVnews", datasets.load("anes96"), select="bic")
    >>> res.active
    ['C(PID)', 'C(educ)']
    """
    check_keywords("glfit", options, _MODEL_OPTIONS + _FIT_OPTIONS, ARGUMENTS)
    of_model = {name: options.pop(name) for name in _MODEL_OPTIONS if name in options}
    with bars.showing(options.get("progress")):
        return GroupLasso._of_formula(formula, data, options.get("cv"), **of_model).fit(**options)


def load(
    file: Any, *, trusted: bool = False, context: Mapping[str, Any] | None = None
) -> GroupLassoResults:
    """Open a model stored by `GroupLassoResults.save`.

    It predicts, prints its summary and moves along its stored path. It holds no training rows.

    Parameters
    ----------
    file : path or binary file
    trusted : bool
        A formula is code. Unless this is True, one that does more than call glfit's transforms,
        NumPy's elementwise functions and the functions in `context` is refused, and so is a file
        that unpacks to over 64 MB and over 200 times its size.
    context : dict, optional
        Your own functions that the formula uses, by name.

    Returns
    -------
    GroupLassoResults
    """
    fit, findings = _storage.load(
        file, check.context(context) or {}, check.flag("trusted", trusted)
    )
    return GroupLassoResults(fit, None, findings)

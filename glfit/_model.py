"""The entry points: `glfit`, `GroupLasso` and `load`."""

import math
import sys
from collections import ChainMap
from collections.abc import Mapping
from typing import Any, Self

from glfit import _options as check
from glfit import _storage
from glfit._data import frames
from glfit._data.frames import Frame
from glfit._data.rows import Rows
from glfit._design.levels import factored_width
from glfit._errors import InputError, choose, number, warn
from glfit._families import as_family
from glfit._fit.steps import Request, Specification, fit_model
from glfit._formula.arrays import from_arrays
from glfit._formula.columns import distinct
from glfit._formula.factors import Factor
from glfit._formula.formula import Encoder, Formula
from glfit._formula.parser import has_survival_response, parse
from glfit._formula.screening import Tally
from glfit._habits import ARGUMENTS
from glfit._inference.findings import Findings
from glfit._inference.robust import Source
from glfit._keywords import belonging_to, check_keywords, explaining, keywords
from glfit._path.problem import PenaltyOptions
from glfit._penalties import make_penalty
from glfit._results import GroupLassoResults
from glfit._runtime import computing
from glfit._runtime import progress as bars
from glfit._selection.criteria import check_criterion
from glfit._selection.grid import GridOptions
from glfit._terms import Metric

# Each gains the options of the other, once the class is defined.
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
        (whose parameter is estimated), ``"multinomial"``, ``"ordinal"``, ``"cox"``, or an object.
    weights : array_like, optional
        Precision weights; for binomial proportions, the trials. A Series is matched by label.
    offset : array_like, optional
        Added to the linear predictor.
    standardize : {"group", "column", "none"}
        Whether θ_b are the coefficients of an orthonormal basis of the group, of its columns at
        unit variance, or of its columns as they are.
    group_weights : float or dict, optional
        ω, for all terms or by name, in place of the square root of the group's size. 0 frees a
        term and ``inf`` leaves it out.
    penalty : {"group_lasso", "mcp", "scad"}
        The last two shrink large terms less, and the largest not at all. They are not convex, so
        a fit is a local minimum: the one that the path from λmax leads to.
    gamma : float, optional
        For those two: a term is not shrunk once ‖θ_b‖ passes ``gamma λ ω_b``. By default 3 for
        ``"mcp"`` (it must be over 1), and 4 for ``"scad"`` (over 2).
    l1 : float
        From 0 to 1. The sparse-group lasso, ``λ Σ_b [(1 - l1) ω_b ‖θ_b‖ + l1 ‖θ_b‖₁]``, also drops
        columns within a term; 1 is the lasso. It needs ``standardize="column"`` or ``"none"``.
    ridge : float
        The share of the penalty that is quadratic, from 0 to 1.
    adaptive : bool
        Whether to divide each ω by the group's size in a first fit.
    missing : {"drop", "raise"}
        What a missing value does to its row.
    ties : {"efron", "breslow"}, optional
        How the Cox family treats events at the same time. By default, Efron's rule.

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
        offset: Any = None,
        standardize: str = "group",
        group_weights: Any = None,
        penalty: str = "group_lasso",
        gamma: float | None = None,
        l1: float = 0.0,
        ridge: float = 0.0,
        adaptive: bool = False,
        missing: str = "drop",
        ties: str | None = None,
    ) -> None:
        self._configure(family, standardize, adaptive, missing, ties)
        self._choose_penalty(penalty, gamma, l1, ridge)
        intercept = check.flag("intercept", intercept) or not self._family.has_intercept
        encoder, table, labels, kept, tally, self._responses = from_arrays(
            y, X, groups, intercept, weights, offset, self._family, missing
        )
        self._source = Source(None, labels, kept)
        self._specify(encoder, table, None, tally, group_weights)

    def __getstate__(self) -> dict[str, object]:
        """A pickle holds the columns used, and not the whole frame that they came from."""
        return vars(self) | {"_source": self._source._replace(data=None)}

    def _configure(
        self, family: Any, standardize: str, adaptive: bool, missing: str, ties: str | None
    ) -> None:
        self._family = as_family(family) if ties is None else as_family(family).with_ties(ties)
        self._metric = Metric(choose("standardize", standardize, ("group", "column", "none")))
        self._adaptive = check.flag("adaptive", adaptive)
        choose("missing", missing, ("drop", "raise"))

    def _choose_penalty(self, name: str, gamma: float | None, l1: float, ridge: float) -> None:
        given = {"ridge": number("ridge", ridge, 0, 1)}
        given |= {"l1": float(l1)} if number("l1", l1, 0, 1) else {}
        given |= (
            {} if gamma is None else {"gamma": number("gamma", gamma, -math.inf, math.inf, "()")}
        )
        self._penalty = make_penalty(name, **given)
        if self._metric is Metric.ORTHONORMAL and not self._penalty.rotation_invariant:
            raise InputError(
                "l1 drops single columns of a term, but standardize='group', the default, blends "
                "them into an orthonormal basis. Write standardize='column' or 'none'."
            )
        if self._adaptive and not self._penalty.convex:
            raise InputError(
                f"adaptive=True and penalty={name!r} are two cures for the same shrinkage of large "
                "terms, and are not combined. Leave one out."
            )

    def _specify(
        self, encoder: Encoder, rows: Rows, frame: Frame | None, tally: Tally, group_weights: Any
    ) -> None:
        y, labels = rows.local().y, encoder.classes
        if y.ndim > 1:
            named = len(self._responses) == y.shape[1]
            labels = [
                *distinct(self._responses if named else [f"y{k + 1}" for k in range(y.shape[1])])
            ]
        self._family = self._family.with_response(y, labels)
        if encoder.has_offset:
            self._family.check_offset()
        if (
            self._family.categorical
            and self._family.dimension > 1
            and not self._penalty.rotation_invariant
        ):
            raise InputError(
                "l1 drops single coefficients, but those of a column sum to zero over the classes, "
                "so it would depend on their order. For single columns, make each its own term."
            )
        weights = check.term_weights(group_weights, encoder.layout)
        if not self._penalty.uses_weights and any(
            0 < weight < math.inf and not term.own_metric
            for weight, term in zip(weights, encoder.layout.terms, strict=True)
        ):
            warn(
                "l1=1 is the lasso, which has no group norms for group_weights to multiply: only 0 "
                "and inf have an effect. Write an l1 below 1, or leave the other weights out."
            )
        penalty = PenaltyOptions(self._penalty, weights, self._adaptive)
        self._specification = Specification(
            encoder, rows, frame, tally, self._family, self._metric, penalty
        )

    @classmethod
    @explaining(_OF_MODEL)
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        family: Any = None,
        weights: Any = None,
        offset: Any = None,
        standardize: str = "group",
        group_weights: Any = None,
        penalty: str = "group_lasso",
        gamma: float | None = None,
        l1: float = 0.0,
        ridge: float = 0.0,
        adaptive: bool = False,
        missing: str = "drop",
        ties: str | None = None,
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
        weights, offset : str or array_like, optional
            A column's name, or values.
        context : dict, optional
            Where names that are not columns are looked up. By default, the caller's variables.
        family : str or statsmodels family, optional
            As for `GroupLasso`. By default ``"gaussian"``, or ``"cox"`` for ``Surv(...) ~``.
        standardize, group_weights, penalty, gamma, l1, ridge, adaptive, missing, ties
            As for `GroupLasso`.

        Returns
        -------
        GroupLasso
        """
        model = cls.__new__(cls)
        survival = has_survival_response(formula)
        family = ("cox" if survival else "gaussian") if family is None else family
        model._configure(family, standardize, adaptive, missing, ties)
        model._choose_penalty(penalty, gamma, l1, ridge)
        if survival and not model._family.survival:
            raise InputError(
                f"Surv() is the response of the cox family, not of the {model._family.name}. Leave "
                "family= out."
            )
        scope = _callers_variables() if context is None else check.context(context)
        rows: Rows
        if frames.is_lazy(data):
            from glfit._data.lazy import empty
            from glfit._formula.partitions import Reader, from_dask

            encoder = model._parse(formula, frames.open_table(empty(data)), scope, weights, offset)
            with bars.showing(None):
                rows, frame, tally = from_dask(Reader(encoder, model._family, missing), data)
            model._source = Source(data, None, None)
        else:
            table = frames.open_table(data)
            encoder = model._parse(formula, table, scope, weights, offset)
            given = table.read(encoder.inputs)
            screened = encoder.screen(given, weights, offset, missing)
            screened.tally.check()
            rows, frame = encoder.learn(screened, model._family), screened.frame
            model._source, tally = Source(data, given.index, screened.kept), screened.tally
        model._specify(encoder, rows, frame, tally, group_weights)
        return model

    def _parse(
        self,
        formula: str,
        table: frames.Container,
        scope: Mapping[str, Any],
        weights: Any,
        offset: Any,
    ) -> Formula:
        weights, offset = (
            v if v is None or isinstance(v, str) else True for v in (weights, offset)
        )
        reserved = [*table.row_labels, *(v for v in (weights, offset) if isinstance(v, str))]
        family = self._family
        parsed = parse(formula, table.names, scope, reserved, family.survival)
        self._responses, as_labels = parsed.responses, parsed.strata + [0] * family.categorical
        return Formula(
            text=parsed.text,
            factors=[
                Factor(code, categorical=k in as_labels) for k, code in enumerate(parsed.factors)
            ],
            terms=parsed.terms,
            offsets=parsed.offsets,
            strata=parsed.strata,
            intercept=parsed.intercept or not family.has_intercept,
            invariant=self._metric is Metric.ORTHONORMAL,
            weights=weights,
            offset=offset,
        )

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
        return list(self._specification.encoder.layout.names)

    @explaining(_OF_FIT)
    def fit(
        self,
        *,
        select: str | None = None,
        lambdas: Any = None,
        n_lambdas: int = 100,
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
            The criterion that chooses λ; see `GroupLassoResults.select`. By default ``"sure"``;
            outside the Gaussian family ``"aic"``, or for counts ``"qaic"``. With ``"mcp"`` and
            ``"scad"`` it is ``"ebic"`` where the rows are few for the columns. Cox models have
            ``"aicc"``; classes and random effects have ``"loo"`` where AIC would mislead.
        lambdas : float or sequence of float, optional
            The λ to fit, in any order; 0 is allowed. By default, a log-spaced grid from the
            smallest λ that drops every penalised term.
        n_lambdas : int
            The length of that grid.
        lambda_min_ratio : float, optional
            Its last λ over its first. By default 0.001, or 0.01 with more columns than rows, and
            the grid then grows for as long as a smaller λ could improve the criterion.
        sigma : float, optional
            The standard deviation of the noise at weight 1, if it is known (Gaussian only). For
            several responses, one for all, or a sequence or dict with one for each.
        cv : int, array_like or splitter
            For the ``cv`` criteria: a number of folds, a fold label for each row, a scikit-learn
            splitter, or (train, test) pairs of positions.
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
        family = self._family
        if sigma is not None and not family.constant_hessian:
            raise InputError(
                f"sigma is the noise level of the Gaussian family, not of the {family.name}. Leave "
                "it out."
            )
        if lambda_min_ratio is not None:
            lambda_min_ratio = number("lambda_min_ratio", lambda_min_ratio, 0, 1, "()")
        model = self._specification
        request = Request(
            select=None if select is None else check_criterion(select, family, ("cv_1se",)),
            grid=GridOptions(
                lambdas=None if lambdas is None else check.lambda_values(lambdas),
                length=check.count("n_lambdas", n_lambdas, 1),
                ratio=lambda_min_ratio,
            ),
            sigma=None if sigma is None else check.noise_levels(sigma, family.outputs),
            tol=number("tol", tol, 0, 1, "()"),
            folds=check.folds(cv, random_state, model.rows, self._source.labels, self._source.kept),
            progress=None if progress is None else check.flag("progress", progress),
        )
        with computing(factored_width(model.encoder.layout), request.progress):
            return GroupLassoResults(fit_model(model, request), self, Findings())


def _callers_variables() -> Mapping[str, Any]:
    frame: Any = sys._getframe()
    ours = __name__, explaining.__module__
    while frame.f_back is not None and frame.f_globals.get("__name__") in ours:
        frame = frame.f_back
    return ChainMap(frame.f_locals, frame.f_globals)


_MODEL_OPTIONS, _FIT_OPTIONS = keywords(GroupLasso.from_formula), keywords(GroupLasso.fit)
_OF_MODEL |= belonging_to(GroupLasso.fit, "fit()")
_OF_FIT |= belonging_to(GroupLasso.from_formula, "from_formula() or GroupLasso()")


def glfit(formula: str, data: Any, **options: Any) -> GroupLassoResults:
    """Fit a group lasso in which each term of a formula is a group, and choose its λ.

    Parameters
    ----------
    formula : str
        Such as ``"y ~ C(region) + bs(age, df=5)"``. It is Python code, as in statsmodels.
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
        return GroupLasso.from_formula(formula, data, **of_model).fit(**options)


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

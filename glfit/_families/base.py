"""What a family must answer. Arrays have one entry for each row, and φ is the dispersion."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from glfit._data.kinds import Level
from glfit._data.rows import Chunk, Table
from glfit._data.types import TINY, Floats, Mask
from glfit._engine.loss import Loss, Traits
from glfit._errors import InputError, listing, show
from glfit._families import distributions, losses
from glfit._families.distributions import WHOLE, Tails, are_whole
from glfit._families.links import Link, Log
from glfit._families.risk_sets import RiskSets

if TYPE_CHECKING:
    from statsmodels.genmod import families as statsmodels

LOSS_ROUNDING = 1e-14  # of μ²/V(μ), which is the size of the terms that cancel in a deviance
NEAR_BOUND = 1e-3

KINDS: dict[str, type["Family"]] = {}


class Slopes(NamedTuple):
    """Derivatives of half the deviance in η: minus the first, and the second."""

    score: Floats
    curvature: Floats


class Classes(NamedTuple):
    """A response that is made of labels."""

    name: str
    levels: list[Level]
    rows: int
    ordered: bool


class Estimable(NamedTuple):
    """The range of a parameter that can be estimated, and its first guess."""

    least: float
    most: float
    start: float
    at_bound: str  # what it means if the estimate is at an end of that range

    def is_inside(self, value: float) -> bool:
        return self.least * (1 + NEAR_BOUND) < value < self.most * (1 - NEAR_BOUND)


@dataclass(frozen=True)
class Family(ABC):
    """A family with its link. One `parameter` serves a whole path, as a Tweedie power does."""

    link: Link
    parameter: float = 0.0
    estimated: bool = False  # the parameter comes from the data, and not from the user

    name: ClassVar[str]
    links: ClassVar[tuple[type[Link], ...]]  # the default first
    canonical_link: ClassVar[type[Link] | None] = None
    statsmodels_name: ClassVar[str]
    parameter_name: ClassVar[str] = ""  # in statsmodels; empty if the family has none

    estimable: ClassVar[Estimable | None] = None
    by_name: ClassVar[bool] = True  # users may ask for it by its name
    scalar: ClassVar[bool] = True  # each row has one mean; `joint` has the other families
    survival: ClassVar[bool] = False  # rows meet in risk sets, so the loss is no sum over them
    has_intercept: ClassVar[bool] = True  # if not, the columns are centred all the same
    categorical: ClassVar[bool] = False  # even numbers in the response are labels
    constant_hessian: ClassVar[bool] = False
    least_squares: ClassVar[bool] = False  # that, with one response
    dispersed: ClassVar[bool] = False  # φ is always estimated, and is part of the likelihood
    quasi: ClassVar[bool] = False  # that likelihood is one of counts, divided by φ
    separable: ClassVar[bool] = True  # a response may equal a bound of the mean
    takes_classes: ClassVar[bool] = False  # the response may be labels
    bounds: ClassVar[tuple[float, float]] = (0.0, np.inf)  # of the mean
    expects: ClassVar[str] = "values of 0 or more"
    criteria: ClassVar[tuple[str, ...]] = ("aic", "aicc", "bic", "gcv", "qaic", "ebic", "loo", "cv")
    overdispersion_advice: ClassVar[str] = "select='qaic'"

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            KINDS[cls.name] = cls

    @classmethod
    def make(cls, link: Link, parameter: float) -> "Family":
        """The family, once its parameter is checked."""
        return cls(link, parameter)

    def with_response(self, rows: Table, labels: list[Level] | None) -> "Family":
        """The family, once the response is known: some rows of it, and its classes or columns."""
        return self

    def with_ties(self, ties: object) -> "Family":
        raise InputError(
            f"ties is an option of the cox family, not of the {self.name}. Leave it out."
        )

    def with_noise(self, root: Floats, correlation: Floats) -> "Family":
        """For a family that has a `noise_correlation`."""
        raise NotImplementedError

    def risk_sets(self, rows: Chunk | Table) -> RiskSets:
        """For a `survival` family."""
        raise NotImplementedError

    @property
    def state(self) -> dict[str, Any]:
        """The fields that a stored model needs beside the link and the parameter."""
        return {f.name: getattr(self, f.name) for f in fields(self)[2:]}

    def check_offset(self) -> None:  # noqa: B027
        """Refuse an offset, if the family has no use for one."""

    def check_exposure(self) -> None:
        """Refuse an exposure, unless adding its log to η multiplies the mean by it."""
        if not (self.scalar and isinstance(self.link, Log)):
            what = f" with the {self.link.name} link" * self.scalar
            raise InputError(
                "exposure multiplies the mean of a count or an amount, so it needs a log link, as "
                f"in family='poisson', not the {self.name} family{what}. Use weights= for trials, "
                "or offset= to add to the linear predictor."
            )

    # Its shape

    @property
    def predictors(self) -> int:
        """The number of linear predictors of a row."""
        return 1

    @property
    def dimension(self) -> int:
        """The number of coordinates for each column of a term."""
        return 1

    @property
    def outputs(self) -> list[Level] | None:
        """The names of the predictors, if users see several."""
        return None

    @property
    def mean_labels(self) -> list[Level] | None:
        """The names of a row's means, if it has several."""
        return None

    @property
    def noise_levels(self) -> Floats | None:
        """What each of several responses is divided by."""
        return None

    @property
    def noise_correlation(self) -> Floats | None:
        """Between the errors of several responses."""
        return None

    def cases(self, rows: int) -> tuple[int, int]:
        """The number of values that are fitted, and the number of independent cases."""
        return rows * self.dimension, rows

    def reported(self, coefs: Floats) -> Floats:
        """Fits x predictors x raw columns, as users see them."""
        return coefs

    # The model of one row

    def linear(self, chunk: Chunk, coef: Floats) -> Floats:
        return chunk.linear(coef)

    def observed(self, y: Floats) -> Floats:
        """The response in the shape of `mean`."""
        return y

    def as_given(self, y: Floats) -> Floats:
        """The response as the array interface takes it."""
        return y

    def outcomes(self, y: Floats) -> Mask:
        """Rows x the kinds of outcome, each of which a finite fit needs."""
        return np.column_stack([y > self.bounds[0], y < self.bounds[1]])

    @property
    def outcome_names(self) -> list[str]:
        return ["event", "non-event"]

    @abstractmethod
    def deviance(self, y: Floats, eta: Floats) -> Floats: ...

    @abstractmethod
    def slopes(self, y: Floats, eta: Floats) -> Slopes: ...

    @abstractmethod
    def variance(self, eta: Floats) -> Floats:
        """V(μ)."""

    @abstractmethod
    def gain(self, eta: Floats) -> Floats:
        """μ'(η) / V(μ): how fast a row's score grows with its response."""

    @abstractmethod
    def saturated(self, y: Floats, weights: Floats, dispersion: float) -> Floats:
        """Each row's log-likelihood in a fit with no deviance."""

    def saturated_sum(self, dispersion: float, chunk: Chunk) -> float:
        return float(chunk.frequencies @ self.saturated(chunk.y, chunk.precisions, dispersion))

    def mean(self, eta: Floats) -> Floats:
        return self.link.mean(eta)

    def pearson_squares(self, y: Floats, eta: Floats) -> Floats:
        """(y - μ)² / V(μ), which is 0 where a separated row's variance has underflowed."""
        return (y - self.mean(eta)) ** 2 / np.maximum(self.variance(eta), TINY)

    def variance_derivatives(self, eta: Floats) -> tuple[Floats, float]:
        """V'(μ) and V''. A family that is not `dispersed` needs them to test for overdispersion."""
        raise NotImplementedError

    def misclassified(self, y: Floats, eta: Floats) -> int:
        """The number of rows that are not plainly on the side of their own class."""
        return len(y)

    # The model of all rows

    def tails(self, y: Floats, eta: Floats, weights: Floats, dispersion: float) -> Tails:
        """The chances of a smaller and of a larger response, for quantile residuals.

        By default they are those of the usual distribution on the family's range that has its mean
        and its variance, φ V(μ) / weight. Whether the responses are counts is judged on all rows.
        """
        mean, variance = self.mean(eta), np.maximum(dispersion * self.variance(eta) / weights, TINY)
        if self.bounds[0] == -np.inf:
            return distributions.normal(y, mean, variance)
        whole, shares = self.separable and are_whole(y * weights), self.bounds[1] == 1
        if whole and shares and are_whole(weights):
            return distributions.successes((y * weights).round(), weights.round(), mean, dispersion)
        if whole and not shares:
            return distributions.counts(
                (y * weights).round(), mean * weights, variance * weights**2
            )
        return (distributions.beta if shares else distributions.gamma)(y, mean, variance)

    def weights_count_rows(self, y: Floats) -> bool:
        """Whether weights can only say how much each row counts: whole responses are no rates."""
        return self.separable and are_whole(y)

    def many_terms(self, y: Floats, weights: Floats, etas: Floats) -> losses.ManyTerms:
        """The scores and totals of some rows at many η (rows x points), which it may overwrite.

        Most of a tall fit's time outside BLAS goes here, so a family may fuse the steps.
        """
        column = y[:, None]
        deviance = np.maximum(weights @ self.deviance(column, etas), 0)
        pearson = weights @ self.pearson_squares(column, etas)
        wrong = [self.misclassified(y, eta) for eta in etas.T]
        return losses.ManyTerms(
            self.slopes(column, etas).score, np.array([deviance, pearson, wrong])
        )

    def loss(self, data: losses.LossData) -> Loss:
        """A family whose likelihood is not a sum over rows gives a loss of its own here."""
        return losses.by_rows(self, data)

    def intercepts(self, data: losses.LossData) -> Floats:
        """A first guess at the coordinates of the intercept."""
        return np.array([self.link.predictor(data.moments.mean) - data.moments.offset])

    def information(self, data: losses.LossData, dispersion: float) -> float:
        """About how many Gaussian values the response is worth: for rare outcomes, their number."""
        if self.least_squares:
            return np.inf
        moments = data.moments
        room = min(moments.mean - self.bounds[0], self.bounds[1] - moments.mean)
        variance = self.variance(np.array([self.link.predictor(moments.mean)]))[0]
        return float(moments.weight * room**2 / max(variance * dispersion, TINY))

    def traits(self, mean: float, hessian_is_cheap: bool) -> Traits:
        """Of the loss, for responses about `mean`."""
        eta = np.array([self.link.predictor(mean)])
        return Traits(
            constant_hessian=False,
            canonical=self.canonical,
            separable=self.separable,
            hessian_is_cheap=hessian_is_cheap,
            curvature=float(self.slopes(np.array([mean]), eta).curvature[0]),
            rounding=LOSS_ROUNDING * mean**2 / float(self.variance(eta)[0]),
        )

    def likelihood(
        self, data: losses.LossData, dispersion: float, profile: bool
    ) -> Callable[[Floats], Floats]:
        """The log-likelihood as a function of the deviance. With `profile`, φ may be maximised."""
        if not dispersion > 0:
            return lambda deviance: np.full(len(deviance), np.inf)
        top = data.each_row.total(partial(self.saturated_sum, dispersion))
        return lambda deviance: top - deviance / dispersion / 2

    def may_be_overdispersed(self, mean: float, mean_square: float) -> bool:
        """Whether φ can differ from 1, for responses with these moments."""
        return True

    def default_criterion(self, mean: float, mean_square: float) -> str:
        """Counts are judged by QAIC, which is AIC unless they are overdispersed."""
        has_likelihood = self.dispersed and not self.quasi
        return (
            "aic" if has_likelihood or not self.may_be_overdispersed(mean, mean_square) else "qaic"
        )

    # The response

    def check_classes(self, classes: Classes) -> None:
        """Refuse a response made of these labels, unless the family can take it."""
        raise InputError(
            f"The response {classes.name} holds labels ({listing(classes.levels)}), but the "
            f"{self.name} family needs numbers. Convert it, or pass family='binomial' for two "
            "classes, and 'multinomial' or 'ordinal' for more."
        )

    def response(
        self, y: Floats, weights: Floats, name: str, index: pd.Index
    ) -> tuple[Floats, Floats]:
        """The response and the weights to fit, from finite values by row or rows x columns."""
        if y.ndim == 2:
            raise InputError(
                f"The response {name} has {y.shape[1]} columns. Several responses need the "
                "Gaussian family, and successes and failures the binomial."
            )
        low, high = self.bounds
        bad = (y < low) | (y > high) if self.separable else (y <= low) | (y >= high)
        if bad.any():
            raise InputError(
                f"The response {name} is {y[bad.argmax()]:g} in row {show(index[bad.argmax()])}, "
                f"but the {self.name} family needs {self.expects}. Correct the value or change "
                "family=."
            )
        return y, weights

    # Reports and statsmodels

    @property
    def canonical(self) -> bool:
        return type(self.link) is self.canonical_link

    def describe(self, response: str, classes: Sequence[object] | None) -> str:
        """What the summary says after the family's name."""
        label = self.parameter_name.removeprefix("var_")
        value = f"{self.parameter:.4g} (estimated)" if self.estimated else f"{self.parameter:g}"
        return f"{self.link.name} link" + (f", {label} {value}" if label else "")

    def notes(self, rows: Table) -> Iterator[str]:
        """What the summary should say about this response."""
        return iter(())

    def statsmodels(self) -> "statsmodels.Family":
        from statsmodels.genmod import families

        options = {self.parameter_name: self.parameter} if self.parameter_name else {}
        link = getattr(families.links, self.link.statsmodels)()
        return getattr(families, self.statsmodels_name)(link=link, **options)

    def statsmodels_response(
        self, y: pd.Series, weights: Floats
    ) -> tuple[pd.Series | pd.DataFrame, Floats | None]:
        """The `endog` and `var_weights` for which statsmodels has this family's likelihood."""
        return y, weights


def note_on_fractions(y: Floats, weights: Floats) -> Iterator[str]:
    """For a likelihood of counts, if the response is neither counts nor counts over weights."""
    counts = y * weights
    if (y % 1 != 0).any() and (np.abs(counts - counts.round()) > WHOLE).any():
        yield (
            "The response is not made of whole counts, so the likelihood may misjudge the "
            "evidence. For proportions or rates, give the trials or the exposure as weights."
        )

"""What a family must answer. It is a likelihood, and knows nothing of the model matrix.

Each row has K ≥ 1 linear predictors η. Arrays of η have the shape (rows, *family.shape), so with
one predictor they are vectors. φ is the dispersion.

There are two kinds. The likelihood of a `RowFamily` is a sum over the rows, and that of a
`SurvivalFamily` is a sum over risk sets. `glm` and `classes` narrow the first further.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from glfit._data.kinds import Level
from glfit._data.rows import Chunk, Table
from glfit._data.sums import Sample
from glfit._data.types import Floats, Mask
from glfit._families.links import Link, Writer
from glfit._families.loadings import ONE_PREDICTOR, Loadings
from glfit._families.risk_sets import RiskSets
from glfit._linalg.row_hessian import RowWeights
from glfit._runtime.errors import InputError, listing

LOSS_ROUNDING = 1e-14  # of the terms that cancel in a deviance
NEAR_BOUND = 1e-3

KINDS: dict[str, type["Family"]] = {}


class LossScale(NamedTuple):
    """The sizes that tolerances are relative to."""

    curvature: float  # of the loss along a column of unit variance
    rounding: float  # the error in a value of the loss


class ManyTerms(NamedTuple):
    """The scores of some rows at many points, without their weights, and sums over the rows."""

    score: Floats  # in the shape of the η
    # Totals x points: the deviance, Pearson's χ², 0 if no row is misclassified, and the score of
    # each constant.
    totals: Floats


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
    statsmodels_name: ClassVar[str]
    parameter_name: ClassVar[str] = ""  # in statsmodels; empty if the family has none

    estimable: ClassVar[Estimable | None] = None
    by_name: ClassVar[bool] = True  # users may ask for it by its name
    survival: ClassVar[bool] = False  # it is a `SurvivalFamily`
    has_intercept: ClassVar[bool] = True  # if not, the columns are centred all the same
    categorical: ClassVar[bool] = False  # even numbers in the response are labels
    takes_classes: ClassVar[bool] = False  # the response may be labels
    constant_hessian: ClassVar[bool] = False
    least_squares: ClassVar[bool] = False  # that, with one response
    dispersed: ClassVar[bool] = False  # φ is always estimated, and is part of the likelihood
    quasi: ClassVar[bool] = False  # that likelihood is one of counts, divided by φ
    gain_is_constant: ClassVar[bool] = True  # under the canonical link
    spread_matters: ClassVar[bool] = False  # it is meant for unequal spreads, so needs a sandwich
    overdispersion_advice: ClassVar[str] = "select='qaic'"
    separable: ClassVar[bool] = True  # the likelihood may rise for ever
    bounds: ClassVar[tuple[float, float]] = (-np.inf, np.inf)  # of the mean
    criteria: ClassVar[tuple[str, ...]] = ("aic", "aicc", "bic", "gcv", "ebic", "loo", "cv", "reml")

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

    def with_quantile(self, quantile: object) -> "Family":
        raise InputError(
            f"quantile is an option of family='quantile', not of the {self.name}. Leave it out."
        )

    @property
    def smooth_weights(self) -> bool:
        """Whether each row's curvature changes slowly along a path."""
        return self.robust_sigma is None

    @property
    def robust_sigma(self) -> float | None:
        """The σ that sizes the loss, if it is a `RobustFamily`."""
        return None

    @property
    def robust_dispersion(self) -> float | None:
        """The φ that follows from that σ."""
        return None

    @property
    def state(self) -> dict[str, Any]:
        """The fields that a stored model needs beside the link and the parameter."""
        return {f.name: getattr(self, f.name) for f in fields(self)[2:]}

    def check_offset(self) -> None:  # noqa: B027
        """Refuse an offset, if the family has no use for one."""

    @property
    def has_rates(self) -> bool:
        """Whether adding the log of an exposure to η multiplies the mean by it."""
        return False

    def check_exposure(self) -> None:
        if not self.has_rates:
            link = f" with the {self.link.name} link" * (len(self.links) > 1)
            raise InputError(
                "exposure multiplies the mean of a count or an amount, so it needs a log link, as "
                f"in family='poisson', not the {self.name} family{link}. Use weights= for trials, "
                "or offset= to add to the linear predictor."
            )

    # Its shape

    @property
    def loadings(self) -> Loadings:
        return ONE_PREDICTOR

    @property
    def predictors(self) -> int:
        """K, the number of linear predictors of a row."""
        return len(self.loadings.others)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one row's η."""
        return (count,) if (count := self.predictors) > 1 else ()

    @property
    def dimension(self) -> int:
        """m, the number of coordinates for each column of a term."""
        return self.loadings.others.shape[1]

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

    @property
    def canonical(self) -> bool:
        """Whether the Hessian is also the change of the scores with the responses' means."""
        return True

    # The model of one row

    def by_predictor(self, coef: Floats) -> Floats:
        """From the coefficients of one predictor after another to (columns, *shape)."""
        return coef.reshape(self.predictors, -1).T.reshape(-1, *self.shape)

    def linear(self, chunk: Chunk, coef: Floats) -> Floats:
        """η, from the coefficients of one predictor after another."""
        return self.with_offset(chunk.X.times(self.by_predictor(coef)), chunk.offset)

    def with_offset(self, eta: Floats, offset: Floats) -> Floats:
        return (eta.T + offset).T

    def mean(self, eta: Floats) -> Floats:
        return self.link.mean(eta)

    def mean_sql(self, eta: list[str], sql: Writer) -> list[str]:
        return [self.link.sql(each, sql) for each in eta]

    def linear_of(self, mean: Floats) -> Floats:
        """An η that has these means."""
        return np.array(self.link.predictor(mean))

    @abstractmethod
    def mean_slopes(self, eta: Floats) -> Floats:
        """Rows x means x predictors: the derivatives of `mean`."""

    def mean_bounds(self, eta: Floats, of_eta: Floats, of_mean: Floats) -> Floats:
        """The two ends of an interval for the mean, from its half width on either scale.

        It is symmetric in η, so that it stays within the range of the mean.
        """
        ends = self.mean(np.array([eta - of_eta, eta + of_eta]))
        # Past the end of the link's domain the mean is unbounded.
        return np.sort(np.where(np.isnan(ends) & ~np.isnan(self.mean(eta)), np.inf, ends), axis=0)

    def observed(self, y: Floats) -> Floats:
        """The response in the shape of `mean`."""
        return y

    def calibrated(self, y: Floats, mean: Floats) -> tuple[Floats, Floats]:
        """Two values of each row, whose means agree if the predictions are right."""
        return self.observed(y), mean

    def own_scores(self, y: Floats, mean: Floats) -> dict[str, Floats]:
        """By row: any scores of predictions that only this family has."""
        return {}

    def as_given(self, y: Floats) -> Floats:
        """The response as the array interface takes it."""
        return y

    @abstractmethod
    def outcomes(self, y: Floats) -> Mask:
        """Rows x the kinds of outcome, each of which a finite fit needs."""

    @property
    def outcome_names(self) -> list[str]:
        return ["event", "non-event"]

    # The model of all rows

    def check_outcomes(self, sample: Sample) -> None:  # noqa: B027
        """Refuse a response that no intercept can fit."""

    @abstractmethod
    def intercepts(self, sample: Sample) -> Floats:
        """A first guess at the coordinates of the intercept."""

    @abstractmethod
    def loss_scale(self, sample: Sample) -> LossScale: ...

    @abstractmethod
    def effective_rows(self, sample: Sample, dispersion: float) -> float:
        """About how many Gaussian values the response is worth: for rare outcomes, their number."""

    def likelihood(
        self, sample: Sample, dispersion: float, profile: bool
    ) -> Callable[[Floats], Floats]:
        """The log-likelihood as a function of the deviance. With `profile`, φ may be maximised."""
        return lambda deviance: -deviance / 2

    def may_be_overdispersed(self, mean: float, mean_square: float) -> bool:
        """Whether φ can differ from 1, for responses with these moments."""
        return False

    def default_criterion(self, mean: float, mean_square: float) -> str:
        return "aic"

    # The response

    def check_classes(self, classes: Classes) -> None:
        """Refuse a response made of these labels, unless the family can take it."""
        raise InputError(
            f"The response {classes.name} holds labels ({listing(classes.levels)}), but the "
            f"{self.name} family needs numbers. Convert it, or pass family='binomial' for two "
            "classes, and 'multinomial' or 'ordinal' for more."
        )

    @abstractmethod
    def response(
        self, y: Floats, weights: Floats, name: str, index: pd.Index
    ) -> tuple[Floats, Floats]:
        """The response and the weights to fit, from finite values by row or rows x columns."""

    # Reports

    @abstractmethod
    def describe(self, response: str, classes: Sequence[object] | None) -> str:
        """What the summary says after the family's name."""

    def notes(self, rows: Table) -> Iterator[str]:
        """What the summary should say about this response."""
        return iter(())


class RowFamily(Family):
    """A family whose likelihood is a sum over the rows. Derivatives are of half the deviance."""

    @abstractmethod
    def deviance(self, y: Floats, eta: Floats) -> Floats:
        """By row."""

    @abstractmethod
    def scores(self, y: Floats, eta: Floats) -> Floats:
        """Minus the first derivatives in η."""

    @abstractmethod
    def curvatures(self, y: Floats, eta: Floats) -> Floats:
        """Rows x predictors x predictors: the second derivatives."""

    @abstractmethod
    def derivatives(self, y: Floats, eta: Floats, weights: Floats) -> tuple[Floats, RowWeights]:
        """Both, times the weights. The second are in the m coordinates of a column."""

    def row_weights(self, y: Floats, eta: Floats, weights: Floats) -> RowWeights:
        """The second of those alone."""
        return self.derivatives(y, eta, weights)[1]

    @abstractmethod
    def variance(self, eta: Floats) -> Floats:
        """In the shape of `mean`: what the square of a Pearson residual is divided by."""

    @abstractmethod
    def pearson_squares(self, y: Floats, eta: Floats) -> Floats:
        """Each row's part of Pearson's χ²."""

    def many_terms(self, y: Floats, weights: Floats, etas: Floats, constants: Floats) -> ManyTerms:
        """The scores and totals of some rows at many points. It may overwrite `etas`.

        Those are rows x (predictors x points). The last predictors may be the same in all rows, as
        thresholds are, and then come apart as `constants`, which is predictors x points. Most of a
        tall fit's time outside BLAS goes here, so a family may fuse the steps.
        """
        out, totals = etas.reshape(len(y), -1, constants.shape[1]), []
        for k, fixed in enumerate(constants.T):
            eta = np.hstack([out[:, :, k], np.tile(fixed, (len(y), 1))]).reshape(-1, *self.shape)
            out[:, :, k], rest = np.hsplit(self.scores(y, eta).reshape(len(y), -1), [out.shape[1]])
            totals.append(np.append(self.totals(y, weights, eta), weights @ rest))
        return ManyTerms(etas, np.array(totals).T)

    def totals(self, y: Floats, weights: Floats, eta: Floats) -> Floats:
        """The deviance, Pearson's χ² and the number of misclassified rows."""
        deviance = max(weights @ self.deviance(y, eta), 0.0)
        pearson = deviance if self.least_squares else weights @ self.pearson_squares(y, eta)
        return np.array([deviance, pearson, self.misclassified(y, eta)])

    def gain(self, eta: Floats) -> Floats:
        """By row: how fast its score grows with its response."""
        return np.ones(len(eta))

    def gain_at(self, y: Floats, eta: Floats) -> Floats:
        """`gain`, which in a robust loss also depends on the response."""
        return self.gain(eta)

    def informations(self, y: Floats, eta: Floats) -> Floats:
        """Fisher's information, in the shape of `curvatures`."""
        return self.curvatures(y, eta)

    def expected_derivatives(self, truth: Floats, eta: Floats) -> tuple[Floats, Floats]:
        """The mean scores and curvatures at η, of responses that are drawn at `truth`."""
        mean = self.mean(truth)  # both are linear in the response
        return self.scores(mean, eta), self.curvatures(mean, eta)

    def misclassified(self, y: Floats, eta: Floats) -> int:
        """The number of rows that are not plainly on the side of their own class."""
        return len(y)


class SurvivalFamily(Family):
    """A family whose rows meet in risk sets."""

    survival, has_intercept = True, False
    criteria = ("aic", "aicc", "bic", "ebic", "cv", "reml")

    @abstractmethod
    def risk_sets_of(self, y: Floats, weights: Floats, frequencies: Floats) -> RiskSets: ...

    def risk_sets(self, rows: Chunk | Table) -> RiskSets:
        return self.risk_sets_of(rows.y, rows.weights, rows.frequencies)

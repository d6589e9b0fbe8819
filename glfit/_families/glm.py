"""Generalised linear models: each row has one mean μ, and the variance φ V(μ) / its weight."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from glfit._data.rows import Chunk
from glfit._data.sums import Sample
from glfit._data.types import TINY, Floats, Mask
from glfit._families import distributions
from glfit._families.base import LOSS_ROUNDING, LossScale, ManyTerms, RowFamily
from glfit._families.distributions import WHOLE, Tails, are_whole
from glfit._families.links import Link, Log
from glfit._linalg.row_hessian import RowWeights
from glfit._runtime.errors import InputError, show

if TYPE_CHECKING:
    from statsmodels.genmod import families as statsmodels

AT_BOUND = 1e-15  # a mean this near the greatest response is that response


class Slopes(NamedTuple):
    """Derivatives of half the deviance in η: minus the first, and the second."""

    score: Floats
    curvature: Floats


class GlmFamily(RowFamily):
    """Its formulas go element by element, so y and η may be any arrays that broadcast."""

    canonical_link: ClassVar[type[Link] | None] = None
    bounds = (0.0, np.inf)
    expects: ClassVar[str] = "values of 0 or more"
    criteria: ClassVar[tuple[str, ...]] = (*RowFamily.criteria, "qaic")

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

    def pearson_squares(self, y: Floats, eta: Floats) -> Floats:
        """(y - μ)² / V(μ), which is 0 where a separated row's variance has underflowed."""
        return (y - self.mean(eta)) ** 2 / np.maximum(self.variance(eta), TINY)

    def variance_derivatives(self, eta: Floats) -> tuple[Floats, float]:
        """V'(μ) and V'', for the test of overdispersion. With these zeros it is Pearson's."""
        return np.zeros_like(eta), 0.0

    # What every family answers, from the above

    @property
    def canonical(self) -> bool:
        return type(self.link) is self.canonical_link

    def scores(self, y: Floats, eta: Floats) -> Floats:
        return self.slopes(y, eta).score

    def curvatures(self, y: Floats, eta: Floats) -> Floats:
        return self.slopes(y, eta).curvature[:, None, None]

    def derivatives(self, y: Floats, eta: Floats, weights: Floats) -> tuple[Floats, RowWeights]:
        score, curvature = self.slopes(y, eta)
        return weights * score, RowWeights(weights * curvature)

    def informations(self, y: Floats, eta: Floats) -> Floats:
        return self.gain(eta)[:, None, None] * self.mean_slopes(eta)

    def mean_slopes(self, eta: Floats) -> Floats:
        return np.where(eta == -np.inf, 0, self.gain(eta) * self.variance(eta))[:, None, None]

    def outcomes(self, y: Floats) -> Mask:
        return np.column_stack([y > self.bounds[0], y < self.bounds[1]])

    @property
    def has_rates(self) -> bool:
        return isinstance(self.link, Log)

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

    def many_terms(self, y: Floats, weights: Floats, etas: Floats, constants: Floats) -> ManyTerms:
        column = y[:, None]
        deviance = np.maximum(weights @ self.deviance(column, etas), 0)
        pearson = weights @ self.pearson_squares(column, etas)
        wrong = [self.misclassified(y, eta) for eta in etas.T]
        return ManyTerms(self.slopes(column, etas).score, np.array([deviance, pearson, wrong]))

    def check_outcomes(self, sample: Sample) -> None:
        if not self.bounds[0] < sample.moments.mean < self.bounds[1] - AT_BOUND:
            raise InputError(
                f"The response has the same outcome in every row, so a {self.name} model has no "
                "finite fit. Check the response."
            )

    def intercepts(self, sample: Sample) -> Floats:
        return np.array([self.link.predictor(sample.moments.mean) - sample.moments.offset])

    def loss_scale(self, sample: Sample) -> LossScale:
        mean = np.array([sample.moments.mean])
        eta = np.array([self.link.predictor(mean[0])])
        rounding = LOSS_ROUNDING * mean**2 / self.variance(eta)
        return LossScale(float(self.slopes(mean, eta).curvature[0]), float(rounding[0]))

    def effective_rows(self, sample: Sample, dispersion: float) -> float:
        moments = sample.moments
        room = min(moments.mean - self.bounds[0], self.bounds[1] - moments.mean)
        variance = self.variance(np.array([self.link.predictor(moments.mean)]))[0]
        return float(moments.weight * room**2 / max(variance * dispersion, TINY))

    def likelihood(
        self, sample: Sample, dispersion: float, profile: bool
    ) -> Callable[[Floats], Floats]:
        if not dispersion > 0:
            return lambda deviance: np.full(len(deviance), np.inf)
        top = sample.passes.total(partial(self.saturated_sum, dispersion))
        return lambda deviance: top - deviance / dispersion / 2

    def may_be_overdispersed(self, mean: float, mean_square: float) -> bool:
        return True

    def default_criterion(self, mean: float, mean_square: float) -> str:
        """Counts are judged by QAIC, which is AIC unless they are overdispersed."""
        has_likelihood = self.dispersed and not self.quasi
        return (
            "aic" if has_likelihood or not self.may_be_overdispersed(mean, mean_square) else "qaic"
        )

    def response(
        self, y: Floats, weights: Floats, name: str, index: pd.Index
    ) -> tuple[Floats, Floats]:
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

    def describe(self, response: str, classes: Sequence[object] | None) -> str:
        label = self.parameter_name.removeprefix("var_")
        value = f"{self.parameter:.4g} (estimated)" if self.estimated else f"{self.parameter:g}"
        return f"{self.link.name} link" + (f", {label} {value}" if label else "")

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

"""Yes/no outcomes and proportions. A row's weight is its number of trials."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy import special

from glfit._data.rows import Table
from glfit._data.types import Floats
from glfit._families.base import Classes, ManyTerms
from glfit._families.glm import GlmFamily, Slopes, note_on_fractions
from glfit._families.links import LARGEST_EXPONENT, CLogLog, Logit, LogLog, ProbabilityLink, Probit
from glfit._runtime.errors import InputError, listing, show

SUM_ROUNDING = 1e-12  # by which the mean of y² may miss the mean of y, when all y are 0 or 1
MANY_PEOPLE = 2  # a mean weight above this looks like a count of people


class Binomial(GlmFamily):
    """Variance μ (1 - μ) for one trial."""

    link: ProbabilityLink
    name, statsmodels_name = "binomial", "Binomial"
    links, canonical_link = (Logit, Probit, CLogLog, LogLog), Logit
    takes_classes, bounds = True, (0.0, 1.0)
    expects = "0 or 1, two labels, or proportions with trials as weights="
    overdispersion_advice = "family='quasibinomial'"

    def deviance(self, y: Floats, eta: Floats) -> Floats:
        entropy = _entropy(y) if ((y > 0) & (y < 1)).any() else 0
        if self.canonical:  # the same with fewer exponentials
            return 2 * (np.log1p(np.exp(-np.abs(eta))) + ((eta > 0) - y) * eta - entropy)
        event, other = self.link.event(eta), self.link.non_event(eta)
        return -2 * (y * event.value + (1 - y) * other.value + entropy)

    def slopes(self, y: Floats, eta: Floats) -> Slopes:
        if self.canonical:
            mean, rest = special.expit(eta), special.expit(-eta)
            return Slopes(y * rest - (1 - y) * mean, mean * rest)
        event, other = self.link.event(eta), self.link.non_event(eta)
        score = y * event.slope - (1 - y) * other.slope
        return Slopes(score, y * event.curvature + (1 - y) * other.curvature)

    def variance(self, eta: Floats) -> Floats:
        if self.canonical:
            odds = np.exp(-np.abs(eta))
            return odds / (1 + odds) ** 2
        return np.exp(self.link.event(eta).value + self.link.non_event(eta).value)

    def gain(self, eta: Floats) -> Floats:
        return self.link.event(eta).slope + self.link.non_event(eta).slope

    def saturated(self, y: Floats, weights: Floats, dispersion: float) -> Floats:
        ways = -np.log1p(weights) - special.betaln(weights * y + 1, weights * (1 - y) + 1)
        return (ways - weights * _entropy(y)) / dispersion

    def variance_derivatives(self, eta: Floats) -> tuple[Floats, float]:
        return 1 - 2 * self.mean(eta), -2.0

    def misclassified(self, y: Floats, eta: Floats) -> int:
        return int(np.count_nonzero(y != (eta > self.link.predictor(0.5))))

    def many_terms(self, y: Floats, weights: Floats, etas: Floats, constants: Floats) -> ManyTerms:
        if not self.canonical or ((y > 0) & (y < 1)).any():
            return super().many_terms(y, weights, etas, constants)
        # With the odds against a row's own outcome, all three come from one exponential.
        sign = (2 * y - 1)[:, None]
        margin = etas * sign
        if not (least := margin.min(axis=0)).min() > -LARGEST_EXPONENT:
            return super().many_terms(y, weights, etas, constants)
        odds = np.exp(np.negative(margin, out=margin), out=margin)
        totals = np.array([2 * weights @ np.log1p(odds, out=etas), weights @ odds, least <= 0])
        odds /= np.add(odds, 1, out=etas)
        odds *= sign
        return ManyTerms(odds, totals)

    def may_be_overdispersed(self, mean: float, mean_square: float) -> bool:
        """The variance of a yes/no outcome follows from its mean."""
        return self.quasi or mean_square < mean * (1 - SUM_ROUNDING)

    def check_classes(self, classes: Classes) -> None:
        name, levels, *_ = classes
        if len(levels) != 2:
            raise InputError(
                f"The binomial family needs two classes, but the response {name} has "
                f"{len(levels):,}: {listing(levels)}."
                + " Use family='multinomial' or 'ordinal', or merge them into two."
                * (len(levels) > 2)
            )

    def response(
        self, y: Floats, weights: Floats, name: str, index: pd.Index
    ) -> tuple[Floats, Floats]:
        """Two columns are successes and failures."""
        if y.shape[1:] == (2,):
            trials = y.sum(axis=1)
            if (bad := (y < 0).any(axis=1) | (trials == 0)).any():
                raise InputError(
                    f"The response {name} is {y[bad.argmax()].tolist()} in row "
                    f"{show(index[bad.argmax()])}, but needs counts of successes and failures from "
                    "at least one trial."
                )
            y, weights = y[:, 0] / trials, weights * trials
        return super().response(y, weights, name, index)

    def describe(self, response: str, classes: Sequence[object] | None) -> str:
        event = f"; the event is {response} = {(classes or [0, 1])[1]}"
        return super().describe(response, classes) + event * (not response.startswith("cbind("))

    def notes(self, rows: Table) -> Iterator[str]:
        y, weights = rows.y, rows.precisions
        if self.quasi:
            return
        yield from note_on_fractions(y, weights)
        if np.isin(y, (0, 1)).all() and weights.mean() > MANY_PEOPLE:
            yield (
                "If these weights count people, note that bic, gcv, loo and cv take each row as "
                "one observation. For those, pass them as freq_weights=."
            )

    def statsmodels_response(
        self, y: pd.Series, weights: Floats
    ) -> tuple[pd.Series | pd.DataFrame, Floats | None]:
        """Only from two columns does statsmodels' likelihood know the number of trials."""
        if y.isin((0, 1)).all():
            return y, weights
        return pd.DataFrame({y.name: y * weights, f"not {y.name}": (1 - y) * weights}), None


class QuasiBinomial(Binomial):
    """The same fit, judged on an estimated dispersion."""

    name, dispersed, quasi = "quasibinomial", True, True


def _entropy(y: Floats) -> Floats:
    return special.entr(y) + special.entr(1 - y)

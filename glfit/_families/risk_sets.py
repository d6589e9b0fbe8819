"""Sums over risk sets: all that Cox's partial likelihood needs, at a cost about linear in the rows.

A *time* is a stratum with a moment at which it has events. Times are numbered by stratum, and
within one from the latest to the earliest. A row joins the risk set at one time and, if it has a
start, leaves it at another. `spans` sums over the rows in between.

With r = w exp(η), let S be the sum of r over a risk set and D that over its k events, whose weight
is d. Efron's likelihood divides by S - f D for f = 0, 1/k, ..., each to the power d/k. Breslow's is
the same with f = 0 throughout. Each time has its own unit for r, so that no η is too large.
"""

import numpy as np
from scipy import sparse

from glfit._data.types import TINY, Floats, Index, Sparse
from glfit._families.spans import Spans
from glfit._runtime import limits
from glfit._runtime.caching import cached_property

EVENT, STOP, START, STRATUM = range(4)  # the columns of a survival response


class RiskSets:
    """The order of some rows in time. `y` has the columns above; `counts` are frequencies."""

    def __init__(self, y: Floats, weights: Floats, counts: Floats, efron: bool) -> None:
        self.y, self.weights, self.events = y, weights, np.flatnonzero(y[:, EVENT])
        self.strata, stratum = np.unique(y[:, STRATUM], return_inverse=True)
        moments = np.unique(y[self.events, STOP])

        def key(column: int) -> Index:
            """The number of the latest possible time that is not after this one."""
            return (
                stratum * (len(moments) + 1)
                + len(moments)
                - moments.searchsorted(y[:, column], "right")
            )

        stops = key(STOP)
        keys, self.event_time = np.unique(stops[self.events], return_inverse=True)
        ties = np.bincount(self.event_time, counts[self.events], len(keys)).astype(int)
        self.time_stratum, self.count = keys // (len(moments) + 1), len(keys)
        self.moments = moments[len(moments) - 1 - keys % (len(moments) + 1)]
        self.joins, self.leaves = keys.searchsorted(stops), keys.searchsorted(key(START))
        self.seen = self.joins < self.leaves
        staying = self.leaves == self.time_stratum.searchsorted(stratum, "right")
        self.spans = Spans(self.joins, self.leaves, staying, self.count)
        self.log_weights = np.log(np.maximum(weights, TINY))
        self.deaths = np.bincount(self.event_time, weights[self.events], self.count)
        # One term of the likelihood for each event, or under Breslow's rule for each time.
        terms = ties if efron else np.ones(self.count, int)
        what, advice = "Efron's rule needs a term for each of {} events", "Use ties='breslow'."
        limits.check(int(terms.sum()), max(limits.REPEATED, len(y)), what, advice)
        self.term_time = np.arange(self.count).repeat(terms)
        self.first_term = terms.cumsum() - terms
        earlier = np.arange(terms.sum()) - self.first_term[self.term_time]
        self.fraction = earlier / terms[self.term_time]
        self.power = (self.deaths / terms)[self.term_time]
        self.tied = np.flatnonzero(terms > 1)

    @cached_property
    def saturated(self) -> float:
        """The log-likelihood when each time's events are certain, and alike."""
        return -float(self.power @ np.log(self.deaths[self.term_time] * (1 - self.fraction)))

    def by_time(self, of_terms: Floats) -> Floats:
        return np.asarray(np.bincount(self.term_time, of_terms, self.count), float)

    def blocks(self) -> Index:
        """By row: a number that it shares with all rows that risk sets link it to.

        Those are strata, or parts of them where all follow-up is split at the same moment. Rows
        that are never at risk have 0.
        """
        starting = np.bincount(self.joins[self.seen], minlength=self.count + 1)
        ending = np.bincount(self.leaves[self.seen], minlength=self.count + 1)
        is_fresh = (starting - ending).cumsum() == starting
        return np.where(self.seen, is_fresh.cumsum()[self.joins], 0)

    def at(self, eta: Floats) -> "Risks":
        return Risks(self, eta)


class Risks:
    """The partial likelihood at one η, with its derivatives."""

    def __init__(self, sets: RiskSets, eta: Floats) -> None:
        self.sets, events, at = sets, sets.events, sets.term_time
        self._risk = sets.spans.sized(eta + sets.log_weights)
        shifted = eta[events] - self._risk.tops[sets.event_time]
        self._own = np.exp(shifted + sets.log_weights[events])  # by event: its r at its time
        total = self._risk.by_time(np.ones(len(eta)))
        dying = np.bincount(sets.event_time, self._own, sets.count)
        self.denominators = total[at] - sets.fraction * dying[at]
        self.llf = float(sets.weights[events] @ shifted - sets.power @ np.log(self.denominators))

    @property
    def deviance(self) -> float:
        return max(2 * (self.sets.saturated - self.llf), 0.0) if np.isfinite(self.llf) else np.inf

    @cached_property
    def _steps(self) -> Floats:
        """By term: its step in the cumulative hazard, in the unit of its time."""
        return self.sets.power / self.denominators

    def log_hazard(self) -> Floats:
        """By time: the logarithm of the cumulative hazard at η = 0."""
        sets = self.sets
        steps = (np.log(sets.by_time(self._steps)) - self._risk.tops)[::-1]
        # With the earliest first, each step counts from its own time to the end of its stratum.
        ends = sets.count - sets.time_stratum.searchsorted(sets.time_stratum)[::-1]
        past = Spans(np.arange(sets.count), ends, ends > 0, sets.count).sized(steps)
        return (past.tops + np.log(past.by_time(np.ones(sets.count))))[::-1]

    @cached_property
    def expected(self) -> Floats:
        """By row: its weight times its expected number of events."""
        return self._expected(self._steps)

    def _expected(self, steps: Floats) -> Floats:
        sets = self.sets
        expected = self._risk.by_row(sets.by_time(steps))
        if len(sets.tied):
            spared = sets.by_time(steps * sets.fraction)
            expected[sets.events] -= self._own * spared[sets.event_time]
        return expected

    @property
    def scores(self) -> Floats:
        return self.sets.weights * self.sets.y[:, EVENT] - self.expected

    @property
    def influences(self) -> Floats:
        """By row: how fast the log-likelihood grows with its weight, but for a constant."""
        sets, logs = self.sets, self.sets.power * np.log(self.denominators)
        out = -self.expected / sets.weights
        own = np.log(np.maximum(self._own, TINY)) - sets.log_weights[sets.events]
        out[sets.events] += own - (sets.by_time(logs) / sets.deaths)[sets.event_time]
        return out

    @cached_property
    def _dying(self) -> Sparse:
        sets = self.sets
        places = sets.event_time, sets.events
        return sparse.csr_array((self._own, places), (sets.count, len(sets.y)))[sets.tied]

    def _sums(self, X: Floats) -> tuple[Floats, Floats]:
        """Sums of r x, as times x columns: over each risk set, and over each tied time's events."""
        return self._risk.by_time(X), self._dying @ X if len(self.sets.tied) else X[:0]

    def means(self, X: Floats) -> Floats:
        """M, for which the Hessian of the columns X is X' diag(`expected`) X - M'M."""
        (total, dying), sets, tied = self._sums(X), self.sets, self.sets.tied
        # Each term's denominator over the time's first, so that no product underflows.
        first = self.denominators[sets.first_term]
        weight = sets.power * (first[sets.term_time] / self.denominators) ** 2
        a, b, c = (sets.by_time(weight * sets.fraction**power) for power in range(3))
        if len(tied):
            total[tied] -= (b / a)[tied, None] * dying
            dying *= (np.sqrt(np.maximum(c - b**2 / a, 0)) / first)[tied, None]
        total *= (np.sqrt(a) / first)[:, None]
        return np.vstack([total, dying]) if len(tied) else total

    def times(self, x: Floats) -> Floats:
        """The Hessian in η times x, which is rows x columns."""
        return self.expected[:, None] * x - self._spread(self._term_means(x))

    def informations(self, X: Floats, by_time: Floats) -> Floats:
        """The Hessian of the columns X under each row of `by_time`, which weighs the times."""
        means, each = self._term_means(X), by_time[:, self.sets.term_time]
        return np.array(
            [
                X.T * self._expected(self._steps * w) @ X - means.T * (self.sets.power * w) @ means
                for w in each
            ]
        )

    def hazard_steps(self, X: Floats) -> Floats:
        """Times x (1 + columns), at η = 0: the variance of each step, and its size times mean x."""
        sets = self.sets
        steps = self._steps * np.exp(-self._risk.tops)[sets.term_time]
        terms = np.column_stack([steps / sets.power, self._term_means(X)]) * steps[:, None]
        return np.add.reduceat(terms, sets.first_term)

    def _term_means(self, X: Floats) -> Floats:
        """Terms x columns: the means under each term's weights."""
        sets, (total, some) = self.sets, self._sums(X)
        dying = np.zeros(total.shape)
        dying[sets.tied] = some
        at = sets.term_time
        return (total[at] - sets.fraction[:, None] * dying[at]) / self.denominators[:, None]

    def _spread(self, of_terms: Floats) -> Floats:
        """Rows x columns: each term's values, shared among its risk set as its events are."""
        sets = self.sets
        shares = of_terms * self._steps[:, None]
        out = self._risk.by_row(np.add.reduceat(shares, sets.first_term))
        spared = np.add.reduceat(shares * sets.fraction[:, None], sets.first_term)
        out[sets.events] -= self._own[:, None] * spared[sets.event_time]
        return out

    def schoenfeld(self, X: Floats) -> Floats:
        """Events x columns: each event's row, less the mean of its risk set."""
        sets = self.sets
        means = np.add.reduceat(self._term_means(X) * sets.power[:, None], sets.first_term)
        return X[sets.events] - (means / np.maximum(sets.deaths, TINY)[:, None])[sets.event_time]

    def score_rows(self, X: Floats) -> Floats:
        """Rows x columns: each row's weighted share of the scores (Lin and Wei, 1989)."""
        out, events = -self.times(X), self.sets.events
        out[events] += self.sets.weights[events, None] * self.schoenfeld(X)
        return out

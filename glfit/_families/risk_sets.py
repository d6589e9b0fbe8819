"""Sums over risk sets: all that Cox's partial likelihood needs, at a cost linear in the rows.

A *time* is a stratum with a moment at which it has events. Times are numbered by stratum, and
within one from the latest to the earliest. A row joins the risk set at one time and, if it has a
start, leaves it at another, so the sums over risk sets are running sums of what joins and leaves.

With r = w exp(η), let S be the sum of r over a risk set and D that over its k events, whose weight
is d. Efron's likelihood divides by S - f D for f = 0, 1/k, ..., each to the power d/k. Breslow's is
the same with f = 0 throughout.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from glfit._data.types import TINY, Floats, Index, Sparse
from glfit._runtime import limits
from glfit._runtime.caching import cached_property

EVENT, STOP, START, STRATUM = range(4)  # the columns of a survival response
LEAST_RISK = 1e-250  # of a risk set, over its stratum's largest; less is about to underflow


class Runs:
    """Consecutive runs of rows, each with its own running sums."""

    def __init__(self, sizes: Index) -> None:
        self._total, starts = int(sizes.sum()), sizes.cumsum() - sizes
        self._padded: list[Index] = []  # runs of about one length, as runs x places
        lengths = np.ceil(np.log2(np.maximum(sizes, 1))) if len(sizes) > 1 else np.zeros(0)
        for length in np.unique(lengths[lengths > 0]):
            own = lengths == length
            place = np.arange(sizes[own].max())
            self._padded.append(np.where(place < sizes[own, None], starts[own, None] + place, -1))
        self._single = len(sizes) == 1

    def sums(self, values: Floats, backward: bool = False) -> Floats:
        """Each run starts from 0, so a large one costs a small one no digits."""
        step = -1 if backward else 1
        if self._single:
            return np.cumsum(values[::step], axis=0)[::step]
        out = np.concatenate([values, np.zeros((1, *values.shape[1:]))])
        for places in self._padded:
            out[places[:, ::step]] = np.cumsum(out[places[:, ::step]], axis=1)
            out[-1] = 0
        return out[:-1]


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
        self._runs = Runs(np.unique(self.time_stratum, return_counts=True)[1])
        owner = np.append(self.time_stratum, -1)
        # `count` stands for a time that never comes.
        self.joins, self.leaves = (
            np.where(owner[at := keys.searchsorted(own)] == stratum, at, self.count)
            for own in (stops, key(START))
        )
        self._left = bool((self.leaves < self.count).any())
        self.seen, self._stratum = self.joins != self.leaves, stratum
        self.deaths = np.bincount(self.event_time, weights[self.events], self.count)
        # One term of the likelihood for each event, or under Breslow's rule for each time.
        terms = ties if efron else np.ones(self.count, int)
        what, advice = "Efron's rule needs a term for each of {} events", "Use ties='breslow'."
        limits.check(int(terms.sum()), max(limits.REPEATED, len(y)), what, advice)
        self.term_time = np.arange(self.count).repeat(terms)
        self.fraction = (np.arange(terms.sum()) - (terms.cumsum() - terms)[self.term_time]) / terms[
            self.term_time
        ]
        self.power = (self.deaths / terms)[self.term_time]
        self.tied = np.flatnonzero(terms > 1)

    @cached_property
    def saturated(self) -> float:
        """The log-likelihood when each time's events are certain, and alike."""
        return -float(self.power @ np.log(self.deaths[self.term_time] * (1 - self.fraction)))

    def by_time(self, of_terms: Floats) -> Floats:
        return np.asarray(np.bincount(self.term_time, of_terms, self.count), float)

    def flow(self, risk: Floats) -> Sparse:
        """Times x rows: what joins each risk set, less what leaves it."""
        rows = np.flatnonzero(self.seen)
        gone = rows[self.leaves[rows] < self.count]
        places = np.append(self.joins[rows], self.leaves[gone]), np.append(rows, gone)
        return sparse.csr_array(
            (np.append(risk[rows], -risk[gone]), places), (self.count, len(risk))
        )

    def running(self, by_time: Floats, backward: bool = False) -> Floats:
        return self._runs.sums(by_time, backward)

    def at_risk(self, values: Floats) -> Floats:
        """By time: the sum of the rows' values over its risk set."""
        flow = np.bincount(self.joins, values, self.count + 1)
        if self._left:
            flow -= np.bincount(self.leaves, values, self.count + 1)
        return self.running(flow[:-1].astype(float))

    def exposed(self, by_time: Floats) -> Floats:
        """By row: the sum over the times at which it is at risk."""
        earlier = np.concatenate([self.running(by_time, True), np.zeros((1, *by_time.shape[1:]))])
        return earlier[self.joins] - earlier[self.leaves] if self._left else earlier[self.joins]

    def tops(self, eta: Floats) -> Floats:
        """By stratum: the largest η of a row that is ever at risk."""
        if len(self.strata) == 1:
            return np.array([eta.max(where=self.seen, initial=-np.inf)])
        tops = np.full(len(self.strata), -np.inf)
        np.maximum.at(tops, self._stratum[self.seen], eta[self.seen])
        return tops

    def at(self, eta: Floats) -> "Risks":
        tops = self.tops(eta)
        shifted = np.where(self.seen, eta - tops[self._stratum], -np.inf)
        risk = self.weights * np.exp(shifted)
        dying = np.bincount(self.event_time, risk[self.events], self.count)
        total = np.maximum(self.at_risk(risk), dying)  # rounding, after rows have left
        denominators = total[self.term_time] - self.fraction * dying[self.term_time]
        llf = self.weights[self.events] @ shifted[self.events] - self.power @ np.log(denominators)
        if not denominators.min(initial=1) > LEAST_RISK:
            llf = np.nan
        return Risks(self, risk, denominators, float(llf), tops)


class Means(NamedTuple):
    """Sums of r x, as times x columns: over each risk set, and over each tied time's events."""

    total: Floats
    dying: Floats


class Risks:
    """The partial likelihood at one η, less each stratum's `tops`, with its derivatives."""

    def __init__(
        self, sets: RiskSets, risk: Floats, denominators: Floats, llf: float, tops: Floats
    ) -> None:
        self.sets = sets
        self.risk = risk
        self.denominators = denominators
        self.llf = llf
        self.tops = tops

    @property
    def deviance(self) -> float:
        return max(2 * (self.sets.saturated - self.llf), 0.0) if np.isfinite(self.llf) else np.inf

    def _by_time(self, power: int, inverse: int) -> Floats:
        """The sum over each time's terms of d/k f^power / (S - f D)^inverse."""
        sets = self.sets
        return sets.by_time(sets.power * sets.fraction**power / self.denominators**inverse)

    @cached_property
    def hazard(self) -> Floats:
        """By time: the step in the cumulative hazard at the stratum's top η."""
        return self._by_time(0, 1)

    @cached_property
    def expected(self) -> Floats:
        """By row: its weight times its expected number of events."""
        sets = self.sets
        exposure = sets.exposed(self.hazard)
        if len(sets.tied):
            exposure[sets.events] -= self._by_time(1, 1)[sets.event_time]
        return self.risk * np.maximum(exposure, 0)

    @property
    def scores(self) -> Floats:
        return self.sets.weights * self.sets.y[:, EVENT] - self.expected

    @cached_property
    def _operators(self) -> tuple[Sparse, Sparse]:
        sets = self.sets
        places = sets.event_time, sets.events
        dying = sparse.csr_array((self.risk[sets.events], places), (sets.count, len(self.risk)))
        return sets.flow(self.risk), dying[sets.tied]

    def _sums(self, X: Floats) -> Means:
        flow, dying = self._operators
        return Means(self.sets.running(flow @ X), dying @ X)

    def means(self, X: Floats) -> Floats:
        """M, for which the Hessian of the columns X is X' diag(`expected`) X - M'M."""
        (total, dying), tied = self._sums(X), self.sets.tied
        # Each term's denominator over the time's first, so that no square underflows.
        sets = self.sets
        first = self.denominators[sets.term_time.searchsorted(np.arange(sets.count))]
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
        shares = of_terms * (sets.power / self.denominators)[:, None]
        starts = sets.term_time.searchsorted(np.arange(sets.count))
        out = sets.exposed(np.add.reduceat(shares, starts))
        out[sets.events] -= np.add.reduceat(shares * sets.fraction[:, None], starts)[
            sets.event_time
        ]
        return out * self.risk[:, None]

    def schoenfeld(self, X: Floats) -> Floats:
        """Events x columns: each event's row, less the mean of its risk set."""
        sets = self.sets
        starts = sets.term_time.searchsorted(np.arange(sets.count))
        means = np.add.reduceat(self._term_means(X) * sets.power[:, None], starts)
        return X[sets.events] - (means / np.maximum(sets.deaths, TINY)[:, None])[sets.event_time]

    def score_rows(self, X: Floats) -> Floats:
        """Rows x columns: each row's weighted share of the scores (Lin and Wei, 1989)."""
        out, events = -self.times(X), self.sets.events
        out[events] += self.sets.weights[events, None] * self.schoenfeld(X)
        return out

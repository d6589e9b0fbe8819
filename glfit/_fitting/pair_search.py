"""The search of `pairs()`: which interactions of two variables the data support.

It starts from the main effects, with weights from REML. Let Φ hold the variables' margins side by
side, and r the rows' scores. Then block (a, b) of Φ' diag(r) Φ holds the scores of the pair a:b, so
one product screens all pairs without building their columns. Under noise that block's squared norm
is about Σ r² ‖Φ_a‖² ‖Φ_b‖², which a single outlier cannot exceed. The pairs that exceed it most
join the model, REML weighs all terms again, and those that gain too little likelihood leave.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from glfit._data.rows import Chunk, Matrix, Rows, Sums
from glfit._data.sums import Moments
from glfit._data.types import TINY, Floats, Index, Mask
from glfit._design.design import Design, make_design
from glfit._design.variants import moments_of
from glfit._families import Family, RowFamily, SurvivalFamily
from glfit._fitting.problem import PenaltyOptions, Start, fit_null_model
from glfit._fitting.reml_weights import informative_rows, rough_fit, variance_gain
from glfit._formula.encode import pairing
from glfit._formula.encode.formula import Formula
from glfit._formula.encode.pairing import Pair
from glfit._formula.parse.pairs import Search
from glfit._linalg.groups import Groups
from glfit._runtime.caching import cached_property
from glfit._runtime.progress import PATH_SHARE, Bar
from glfit._terms import Margin, Metric, PairBasis, margins_of

ROUNDS, BATCH = 6, 12  # of the search, and the pairs that join in each
TRIES = 2  # of one pair, which may have lost to another that has since left
FEWEST_KEPT = 2  # of a batch, for the search to go on
# The gain that a pair's scores must promise, for each row and in all. It is low, since scores
# understate the gain where the two variables are correlated.
PROMISE, LEAST_PROMISE = 1e-4, 0.3
SCREENED = 1_000  # columns of Φ; with many variables each has only its leading components
# A pair stays if its gain has a p-value below (FALSE + FALSE_EACH × the pairs kept) / candidates.
FALSE, FALSE_EACH, LOOSEST = 0.5, 0.25, 0.1
SMOOTHING = 5.0  # rows' worth of ridge on what the margins take from a pair


class Found(NamedTuple):
    """The model with its pairs."""

    formula: Formula
    options: PenaltyOptions
    with_pairs: "WithPairs"
    moments: Moments | None = None  # of its rows, if the search has summed them


@dataclass(frozen=True)
class WithPairs:
    """Turns rows that carry Φ after their dense columns into those of a model with these pairs."""

    n_dense: int
    margins: dict[int, slice]  # by factor: its dense columns
    pairs: list[Pair]

    def of_pair(self, chunk: Chunk, pair: Pair) -> list[Floats]:
        return [chunk.X.dense.T[self.margins[f]] for f in pair.factors]

    def __call__(self, chunk: Chunk) -> Chunk:
        added = (pair.basis.columns(*self.of_pair(chunk, pair)) for pair in self.pairs)
        dense = np.vstack([chunk.X.dense.T[: self.n_dense], *added]).T
        return chunk._replace(X=Matrix(dense, chunk.X.sparse))


@dataclass(frozen=True)
class PairSearch:
    """A formula that has only its main effects so far. Its `rows` carry Φ."""

    formula: Formula
    rows: Rows
    metric: Metric

    @cached_property
    def _variables(self) -> dict[int, Margin]:
        """By factor."""
        margins = (factor.margin for factor in self.formula.factors)
        return {k: margin for k, margin in enumerate(margins) if margin is not None}

    @cached_property
    def _margins(self) -> Groups:
        return Groups(np.array([len(margin.table) for margin in self._variables.values()], int))

    def with_pairs(self, pairs: list[Pair]) -> WithPairs:
        n_dense, margins = self.formula.layout.n_dense, self._margins
        places = zip(self._variables, n_dense + margins.starts, margins.sizes, strict=True)
        return WithPairs(n_dense, {k: slice(at, at + size) for k, at, size in places}, pairs)

    def run(self, rows: Rows, family: Family, options: PenaltyOptions) -> Found:
        """On all its rows, or on those of a fold."""
        assert self.formula.search is not None
        candidates = self._candidates(self.formula.search, options.term_weights == np.inf)
        most, tries = self.formula.search.most, Counter[tuple[int, ...]]()
        pairs, new, start, joined = list[Pair](), list[Pair](), Start(), 0
        moments = None
        least_gain = partial(_least_gain, len(candidates))
        with Bar("pairs", ROUNDS + 1, PATH_SHARE) as bar:
            for turn in range(ROUNDS + 1) if candidates and most else ():
                found = self._model(pairs + new, options._replace(start=start), len(candidates))
                design = self.design(found._replace(moments=moments), rows, family)
                fit = rough_fit(fit_null_model(design, found.options), least_gain)
                first = len(self.formula.terms)
                gains = fit.gains[first:]
                best = [k for k in np.argsort(-gains, kind="stable").tolist() if gains[k] > 0]
                best = sorted(best[: int(min(most, len(best)))])
                joined = sum(k >= len(pairs) for k in best)
                pairs, start = [(pairs + new)[k] for k in best], fit.start
                moments = moments_of(design, [*range(first), *(first + k for k in best)])
                bar.step()
                if turn == ROUNDS or len(pairs) >= most or (turn and joined < FEWEST_KEPT):
                    break
                taken = {pair.factors for pair in pairs}
                left = [c for c in candidates if c not in taken and tries[c] < TRIES]
                chosen = self._screened(
                    rows,
                    found.with_pairs,
                    design,
                    fit.mode.point.theta,
                    left,
                    max(PROMISE * informative_rows(design), LEAST_PROMISE),
                )
                if not (new := self._purified(rows, chosen)):
                    break
                tries.update(chosen)
        found = self._model(pairs, options._replace(start=start), len(candidates))
        return found._replace(moments=moments)

    def _candidates(self, search: Search, left_out: Mask) -> list[tuple[int, ...]]:
        """`left_out` marks the terms whose weight is infinite."""
        formula = self.formula
        columns = (formula.columns_of(formula.factors_of([k])) for k in range(len(formula.terms)))
        terms = zip(map(frozenset, columns), left_out, strict=True)
        written = {names for names, is_out in terms if is_out or len(names) == 2}
        constrained = formula.factors_of(
            k for k, term in enumerate(formula.terms) if term.direction
        )
        written |= {frozenset([name]) for name in formula.columns_of(constrained)}
        return pairing.candidates(formula.factors, search, written)

    def _model(self, pairs: list[Pair], options: PenaltyOptions, searched: int) -> Found:
        weights = np.append(options.term_weights, np.full(len(pairs), np.nan))
        formula = self.formula.with_pairs(pairs, searched)
        return Found(formula, options._replace(term_weights=weights), self.with_pairs(pairs))

    def design(self, found: Found, rows: Rows, family: Family) -> Design:
        free = found.options.term_weights == 0
        rows = rows.through(found.with_pairs)
        return make_design(found.formula.layout, rows, family, self.metric, free, found.moments)

    def _screened(
        self,
        rows: Rows,
        change: WithPairs,
        design: Design,
        theta: Floats,
        left: list[tuple[int, ...]],
        least: float,
    ) -> list[tuple[int, ...]]:
        """The most promising of the pairs that are left."""
        if not left:
            return []
        margins = self._margins
        groups = Groups(np.minimum(margins.sizes, max(SCREENED // margins.count, 3)))
        places = np.arange(len(groups.of)) + (margins.starts - groups.starts)[groups.of]
        scores = _Scores(change, design.conditioning, design.family, design.basis.matrix @ theta)
        sums = partial(_pair_sums, scores, change.n_dense + places, groups)
        products, noise = (
            sums(rows.local().chunk(slice(None))) if design.family.survival else rows.total(sums)
        )
        squares = groups.sums(groups.sums((products**2).sum(axis=0)).T)
        a, b = np.searchsorted(list(self._variables), np.sort(left)).T
        z = squares[a, b] / np.maximum(noise[a, b], TINY)
        # A pair has as many directions as the product of its margins' effective components.
        sizes = [1 / (margin.variances**2).sum() for margin in self._variables.values()]
        gains = np.take(sizes, a) * np.take(sizes, b) * variance_gain(z)
        return [left[k] for k in np.argsort(-gains, kind="stable")[:BATCH] if gains[k] > least]

    def _purified(self, rows: Rows, chosen: list[tuple[int, ...]]) -> list[Pair]:
        """These pairs, less what their margins can fit on the rows."""
        pairs = [Pair(c, PairBasis.of(*(self._variables[k] for k in c))) for c in chosen]
        if not pairs:
            return []
        nobs, sums = rows.total(partial(_margin_sums, self.with_pairs(pairs)))
        for pair, (gram, cross) in zip(pairs, sums, strict=True):
            ridge = np.diag(np.append(0, np.full(len(gram) - 1, SMOOTHING * gram[0, 0] / nobs)))
            pair.basis.removed[:] = linalg.solve(gram + ridge, cross, assume_a="pos").T
        return pairs


def _least_gain(candidates: int, kept: int) -> float:
    """Without an effect, a gain is 0 or else about χ² on 1 df, with even chances."""
    return float(special.ndtri(min((FALSE + FALSE_EACH * kept) / candidates, LOOSEST)) ** 2)


@dataclass(frozen=True)
class _Scores:
    """The weighted scores of rows that carry Φ, as predictors x rows."""

    with_pairs: WithPairs
    conditioning: Callable[[Chunk], Chunk]
    family: Family
    coef: Floats

    def __call__(self, chunk: Chunk) -> Floats:
        family, chunk = self.family, self.conditioning(self.with_pairs(chunk))
        eta = family.linear(chunk, self.coef)
        if isinstance(family, SurvivalFamily):
            return family.risk_sets(chunk).at(eta).scores[None]
        assert isinstance(family, RowFamily)
        scores = family.derivatives(chunk.y, eta, chunk.weights)[0].reshape(len(eta), -1)
        return (scores @ family.loadings.others).T


def _pair_sums(scores: _Scores, columns: Index, groups: Groups, chunk: Chunk) -> Sums:
    """Φ' diag(r) Φ for each predictor, and by pair its squared norm under noise."""
    width, count = len(columns), scores.family.dimension
    if not len(chunk.y):
        return Sums((np.zeros((count, width, width)), np.zeros((groups.count,) * 2)))
    r, margins = scores(chunk), chunk.X.dense.T[columns]
    norms, unit = groups.sums(margins**2), np.abs(r).max() or 1.0
    narrow = margins.astype(np.float32)
    products = [(narrow * (each / unit).astype(np.float32)) @ narrow.T for each in r]
    noise = (norms * ((r**2).sum(axis=0) / chunk.frequencies)) @ norms.T
    return Sums((np.array(products, float) * unit, noise))


def _margin_sums(change: WithPairs, chunk: Chunk) -> Sums:
    """The observations, and for each pair its margins' products with themselves and with it."""
    sums = []
    for pair in change.pairs:
        both = change.of_pair(chunk, pair)
        weighted = (margins := margins_of(*both)) * chunk.weights
        sums.append(Sums((weighted @ margins.T, weighted @ pair.basis.columns(*both).T)))
    return Sums((chunk.nobs, Sums(sums)))

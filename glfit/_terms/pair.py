"""The terms of `pairs()`: factors that shrink level by level, and interactions of two variables.

Each variable has a *margin*: a few centred columns, in order of the variance that a prior gives
them. For a number that prior is a random walk over its ranks, and for a factor its levels are
independent. A pair is the leading products of two margins, less what the margins alone can fit.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from glfit._data.types import Array, Floats, Index
from glfit._terms.base import Block, Metric, Operand, Part, Term
from glfit._terms.bases.broken_line import hats

COMPONENTS = 16  # of a margin
PRODUCTS, MOST_PRODUCTS = 40, 100  # of a pair; it has more only where those are nearly as large
NEARLY = 0.8
FAINT = 1e-10  # share of a margin's variance that is rounding


class Margin(NamedTuple):
    """Columns of one variable, with a total variance of 1."""

    knots: Floats | None  # of a number, between which the columns are straight
    table: Floats  # components x (the knots and then a gap; or the levels, an unseen one and a gap)
    variances: Floats

    @classmethod
    def of_number(cls, knots: Floats, shares: Floats, lacking: float) -> "Margin":
        """`shares` of the complete rows lie at the knots, and the share `lacking` has a gap."""
        walk = np.tri(len(knots), len(knots) - 1, -1) * np.sqrt((shares[1:] + shares[:-1]) / 2)
        walk -= shares @ walk
        features = np.pad(walk, (0, 1))
        features[-1, -1] = np.sqrt(shares @ (walk**2).sum(axis=1)) * (lacking > 0)
        return cls(knots, *_components(features, np.append(shares * (1 - lacking), lacking)))

    @classmethod
    def of_levels(cls, shares: Floats) -> "Margin":
        common = np.argsort(-shares, kind="stable")[: COMPONENTS + 1]
        table, variances = _components(1.0 * (np.arange(len(shares))[:, None] == common), shares)
        return cls(None, np.pad(table, ((0, 0), (0, 2))), variances)

    def columns(self, values: Array) -> Floats:
        """Components x rows, from numbers with NaN for gaps, or from the places of levels."""
        if (knots := self.knots) is None:
            return self.table.take(values, axis=1)
        weights, gaps = hats(knots, values, spare=1), np.isnan(values)
        weights[:, gaps], weights[-1] = 0, gaps
        return self.table @ weights


def _components(features: Floats, shares: Floats) -> tuple[Floats, Floats]:
    centred = features - shares @ features
    values, vectors = np.linalg.eigh(centred.T @ (centred * shares[:, None]))
    kept = np.flatnonzero(values > FAINT * values.sum())[::-1][:COMPONENTS]
    total = values[kept].sum() or 1.0
    return (centred @ vectors[:, kept]).T / np.sqrt(total), values[kept] / total


class PairBasis(NamedTuple):
    """The columns of a pair, from those of its two margins."""

    left: Index  # by column: the component of the first margin
    right: Index
    removed: Floats  # columns x (1 + the components of both)

    @classmethod
    def of(cls, first: Margin, second: Margin) -> "PairBasis":
        """With nothing removed yet."""
        variances = np.outer(first.variances, second.variances)
        order = np.argsort(-variances, axis=None, kind="stable")[:MOST_PRODUCTS]
        sizes = variances.ravel()[order]
        count = np.count_nonzero(sizes >= NEARLY * sizes[:PRODUCTS][-1])
        left, right = np.unravel_index(order[:count], variances.shape)
        return cls(left, right, np.zeros((count, 1 + sum(variances.shape))))

    def columns(self, first: Floats, second: Floats) -> Floats:
        """Columns x rows."""
        return first[self.left] * second[self.right] - self.removed @ margins_of(first, second)


def margins_of(first: Floats, second: Floats) -> Floats:
    return np.vstack([np.ones(first.shape[1]), first, second])


class PairTerm(Term):
    """One group, whose norm is that of its coefficients."""

    kind, searched = "pair", True

    @classmethod
    def make(cls, name: str, parts: tuple[Part, ...], free: bool, operands: list[Operand]) -> Self:
        return cls(name, (Part(parts[0].columns, own_metric=True),), free)

    def blocks(self, metric: Metric, free: bool) -> list[Block]:
        return [Block(self.parts, Metric.OWN)]


class Pooled(Term):
    """A factor whose levels shrink as those of `re()` do. It does not make a mixed model."""

    kind = "pooled"

    @classmethod
    def reduced(cls, kinds: Sequence[str | None]) -> tuple[bool, ...]:
        return (False,) * len(kinds)

    @classmethod
    def make(cls, name: str, parts: tuple[Part, ...], free: bool, operands: list[Operand]) -> Self:
        return cls(name, (parts[0]._replace(own_metric=True),), free)

    def blocks(self, metric: Metric, free: bool) -> list[Block]:
        if free:
            return [Block((Part(self.columns),), Metric.ORTHONORMAL)]
        return [Block(self.parts, Metric.OWN)]

"""Which levels a factor has in the training rows, and in which order."""

import math
from collections import Counter, defaultdict
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from glfit._data.kinds import Labels, Level, rounded_level, sort_levels
from glfit._data.types import Floats
from glfit._families.base import Classes, Family
from glfit._formula.evaluate.crossing import Cells, keys_of, told_apart
from glfit._formula.evaluate.factor_functions import releveled
from glfit._runtime.errors import InputError, listing, warn


@dataclass(frozen=True)
class LevelCounts:
    """The levels of a factor in some rows, by `keys_of`. Those of partitions add."""

    rows: Counter[Level]
    weight: dict[Level, float]
    order: list[Level] | None  # as declared, unused levels too; None if they are to be sorted
    declared: bool
    contrasts: object
    references: tuple[Level, ...]
    fractions: frozenset[float]  # the values before rounding, unless they came through float32
    ordered: bool = False
    crossing: "_Crossing | None" = None
    given: frozenset[Level] = frozenset()  # of a response: its levels before rows were dropped

    @classmethod
    def of(cls, labels: Labels, precisions: Floats, frequencies: Floats | None) -> "LevelCounts":
        """Where rows have `frequencies`, each counts as that many. Gaps are not counted."""
        if labels.gaps().any():
            known = np.flatnonzero(~labels.gaps())
            counts_of_known = None if frequencies is None else frequencies[known]
            return cls.of(labels.take(known), precisions[known], counts_of_known)
        levels = keys_of(labels)
        weights = precisions if frequencies is None else precisions * frequencies
        counts = np.bincount(labels.codes, frequencies, len(levels)).astype(int).tolist()
        sums = np.bincount(labels.codes, weights, len(levels)).tolist()
        rows, weight = Counter[Level](), defaultdict[Level, float](float)
        for level, count, total in zip(levels, counts, sums, strict=True):
            if count:
                rows[level] += count
                weight[level] += total
        order = list(dict.fromkeys(levels)) if labels.declared else None
        fractions = frozenset(
            exact
            for exact, level in zip(labels.levels, levels, strict=True)
            if isinstance(exact, float)
            and level in rows
            and (exact == level or exact != float(np.float32(exact)))
        )
        asked = labels.contrasts, labels.references
        crossing = _Crossing.of(labels) if isinstance(labels, Cells) else None
        return cls(
            rows, weight, order, labels.declared, *asked, fractions, labels.ordered, crossing
        )

    @classmethod
    def as_given(cls, labels: Labels) -> "LevelCounts":
        """The levels of a response before rows are dropped, each with a count of 0."""
        known = labels.take(np.flatnonzero(~labels.gaps()))
        whole = cls.of(known, np.ones(len(known)), None)
        return replace(whole, rows=Counter(), weight={}, given=frozenset(whole.rows))

    def check_classes(self, name: str, family: Family) -> None:
        """Refuse a response that the family cannot take, and warn of classes that lost all rows."""
        lost = listing(self._named(self._in_order(self.given - self.rows.keys())))
        text = f"The response {name} has no rows left of {lost}, for missing values or weight 0."
        try:
            family.check_classes(
                Classes(name, self._named(self.present), self.rows.total(), self.ordered)
            )
        except InputError as error:
            raise InputError(f"{text} {error}") if lost and len(self.rows) < 2 else error from None
        if lost:
            warn(f"{text} The model knows only the other classes.")

    def __add__(self, other: "LevelCounts") -> "LevelCounts":
        rows = self.rows + other.rows
        weight = {v: self.weight.get(v, 0) + other.weight.get(v, 0) for v in rows}
        order, fractions = _common_order(self.order, other.order), self.fractions | other.fractions
        return replace(
            self,
            rows=rows,
            weight=weight,
            order=order,
            fractions=fractions,
            ordered=self.ordered and order is not None,
            crossing=self.crossing + other.crossing if self.crossing and other.crossing else None,
            given=self.given | other.given,
        )

    def _named(self, keys: list[Level]) -> list[Level]:
        if self.crossing is None:
            return keys
        return [*told_apart([self.crossing.names[key] for key in keys], [*map(str, keys)])]

    def spelt(self, levels: list[Level]) -> list[Level]:
        """Each level as the shortest of the values that round to it, or by its cell's name."""
        levels = self._named(levels)
        longest_first = sorted(self.fractions, key=lambda v: (-len(repr(v)), v))
        exact = {rounded_level(value): value for value in longest_first}
        return [exact.get(level, level) if isinstance(level, float) else level for level in levels]

    @property
    def present(self) -> list[Level]:
        """The levels that have rows, in their order."""
        return self._in_order(self.rows)

    def _in_order(self, keys: Collection[Level]) -> list[Level]:
        if self.crossing is not None:
            return self.crossing.in_order(list(keys))
        return sort_levels(keys) if self.order is None else [v for v in self.order if v in keys]

    @property
    def levels(self) -> list[Level]:
        """The levels after any relevel(), which also counts the levels that were `given`."""
        keys = self._in_order(self.given | self.rows.keys())
        levels = self._named(keys)
        key_of = dict(zip(levels, keys, strict=True))
        listed = levels if self.crossing else self.order or levels
        for ref in self.references:
            if self.crossing and self.crossing.has_empty_cells and not isinstance(ref, str):
                raise ValueError(
                    f"ref={ref:g} is a position, which R counts among levels that have no rows. "
                    "Put the level in quotes"
                )
            levels = releveled(levels, listed, ref)
            listed = sorted(listed, key=lambda level: level != levels[0])
        return [key_of[level] for level in levels if key_of[level] in self.rows]


def _common_order(one: list[Level] | None, other: list[Level] | None) -> list[Level] | None:
    """The longer order, if it holds the other."""
    if one is None or other is None:
        return None
    shorter, longer = sorted((one, other), key=len)
    rest = iter(longer)
    return longer if all(level in rest for level in shorter) else None


@dataclass(frozen=True)
class _Crossing:
    """What the cells of `interaction` or `addNA` are made of, by key. Those of partitions add."""

    names: dict[Level, str]
    members: dict[Level, tuple[Level | None, ...]]  # the key in each part, or None if missing
    parts: list[LevelCounts]
    drop: bool

    @classmethod
    def of(cls, cells: Cells) -> "_Crossing":
        columns = [np.array([*keys_of(part), None], object)[part.codes] for part in cells.parts]
        known = [part.take(np.flatnonzero(~part.gaps())) for part in cells.parts]
        return cls(
            dict(zip(cells.keys, cells.names, strict=True)),
            dict(zip(cells.keys, zip(*columns, strict=True), strict=True)),
            [LevelCounts.of(part, np.ones(len(part)), None) for part in known],
            cells.drop,
        )

    def __add__(self, other: "_Crossing") -> "_Crossing":
        parts = [a + b for a, b in zip(self.parts, other.parts, strict=True)]
        return _Crossing(self.names | other.names, self.members | other.members, parts, self.drop)

    def in_order(self, keys: list[Level]) -> list[Level]:
        """By the order of each part's levels, with a missing value last."""
        ranks = [{key: k for k, key in enumerate([*part.levels, None])} for part in self.parts]
        return sorted(
            keys, key=lambda key: [r[v] for r, v in zip(ranks, self.members[key], strict=True)]
        )

    @property
    def has_empty_cells(self) -> bool:
        """Whether R would count levels that have no rows."""
        filled = sum(None not in member for member in self.members.values())
        return not self.drop and filled < math.prod(len(p.order or p.rows) for p in self.parts)

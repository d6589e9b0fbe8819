"""`steps(x)`: each step between neighbouring levels or bins is a group, so neighbours merge."""

import itertools
from collections.abc import Collection, Sequence
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from glfit._data.kinds import Level, Times, rounded_level
from glfit._data.types import Floats
from glfit._runtime import limits
from glfit._runtime.errors import InputError, listing
from glfit._terms.base import Band, Block, Metric, Operand, Part, RefitColumns, Term
from glfit._terms.bases.from_formulaic import Coding
from glfit._terms.bases.sketch import Sketch, shortest
from glfit._terms.bases.transform import Pieces, State, Transform, whole

EVERY_VALUE, BINS = 100, 40  # up to so many values each has a bin; more share this many
MOST_UNSHRUNK = 15  # steps; the model of all terms treats more as a curve


class StepBasis(Transform):
    """Indicators of being at or past each level but the first, or each bin's lower edge."""

    takes_levels = True

    def __init__(self, k: int | None = None, **others: object) -> None:
        if others:
            raise ValueError(
                "steps(x) takes only k, the most bins; for your own write steps(cut(x, breaks))"
            )
        self.bins = None if k is None else whole("k", k, 2)

    def coding(self, levels: list[Level], ordered: bool) -> Coding:
        if self.bins is not None:
            raise ValueError("k counts the bins of numbers, and these are levels; leave it out")
        numbers = [level for level in levels if not isinstance(level, str)]
        if not ordered and sorted(numbers) != levels:
            raise ValueError(
                f"its levels ({listing(levels)}) have no order. Give one, as in steps(ordered(g, "
                "levels=c('low', 'mid', 'high'))), or write re(g) to shrink unordered levels"
            )
        if len(levels) > limits.ORDERED:
            raise ValueError(
                f"it has over {limits.ORDERED:,} levels. Pass numbers, which are binned"
            )
        past = sparse.csr_array(np.tri(len(levels))[:, 1:])
        return Coding(past, [f"[>={level}]" for level in levels[1:]])

    def learn(self, sketch: Sketch) -> State:
        """Each bin's lower edge and share of the rows, and how its values are to be written."""
        points, starts = sketch.points, np.arange(len(sketch.points))
        edges, shown = points, self._on_clock(points)
        if len(points) > (self.bins or EVERY_VALUE):
            shares = np.linspace(0, 1, (self.bins or BINS) + 1)[1:-1]
            starts = np.union1d(0, points.searchsorted(sketch.quantiles(shares)).clip(1))
            # Edges are rounded in local time, with the zone's offset at the value above them.
            leads = (shown - points)[starts[1:]]
            above, below = shown[starts[1:]], points[starts[1:] - 1] + leads
            edges = np.append(points[0], np.array([*map(shortest, below, above)]) - leads)
        state = {
            "edges": edges.tolist(),
            "shares": (np.add.reduceat(sketch.counts, starts) / sketch.counts.sum()).tolist(),
            "whole": [float(not (shown % 1).any())],
            "dates": [float(self.of_dates)],
        }
        return state if self.zone is None else state | {"clock": self._on_clock(edges).tolist()}

    def _on_clock(self, days: Floats) -> Floats:
        """Instants as the clocks of their zone show them, in days."""
        if self.zone is None:
            return days
        instants = pd.DatetimeIndex(np.rint(days * 864e5).astype("datetime64[ms]"), tz="UTC")
        return Times(instants.tz_convert(self.zone).tz_localize(None).to_numpy()).numbers()

    @staticmethod
    def accepts(state: State) -> bool:
        edges, flags = state["edges"], [*state["whole"], *state["dates"]]
        shaped = 0 < len(edges) == len(state["shares"]) == len(_shown(state)) and len(flags) == 2
        return shaped and edges == sorted(set(edges)) and min(state["shares"]) > 0

    def suffixes(self, state: State) -> list[str]:
        return [f"[>={_spelt(edge, state)}]" for edge in _shown(state)[1:]] or ["[constant]"]

    def pieces(self, state: State) -> Pieces:
        edges = np.array(state["edges"][1:])
        # A value that has been through float32 still belongs to its own bin.
        room = np.minimum(1e-7 * np.abs(edges), np.diff(state["edges"]) / 1000)
        return Pieces(edges - room, 0, 0, nominal=edges)

    def apply(self, x: Floats, state: State) -> Floats:
        breaks = self.pieces(state).breaks
        return 1.0 * (x >= breaks[:, None]) if len(breaks) else np.zeros((1, len(x)))


def _shown(state: State) -> list[float]:
    """The edges as users read them."""
    return state["clock" if "clock" in state else "edges"]


def _spelt(value: float, state: State) -> str:
    if state["dates"][0]:
        return str(pd.Timestamp(round(value * 86_400), unit="s")).removesuffix(" 00:00:00")
    return f"{value:.0f}" if value % 1 == 0 and abs(value) < 1e16 else str(rounded_level(value))


class Steps(Term):
    """A step function. The levels between two active steps form a *band*."""

    kind, functions, has_shape = "steps", {"steps": StepBasis}, True

    @classmethod
    def reduced(cls, kinds: Sequence[str | None]) -> tuple[bool, ...]:
        return (True,) * len(kinds)

    @classmethod
    def make(cls, name: str, parts: tuple[Part, ...], free: bool, operands: list[Operand]) -> Self:
        if len(operands) > 1:
            raise InputError(
                f"{name} puts steps() inside an interaction or a group, where its steps could not "
                "merge. Keep steps(x) as a term of its own, and use cut(x, breaks) there."
            )
        singles = tuple(Part([column]) for column in parts[0].columns)
        return cls(name, singles or (Part([]),), free, tuple(operands))

    def blocks(self, metric: Metric, free: bool) -> list[Block]:
        if free or self.own_metric:
            whole = Part(self.columns, own_metric=self.own_metric)
            return [Block((whole,), Metric.ORTHONORMAL if free else Metric.OWN)]
        return [Block((part,), metric) for part in self.parts]

    def rising(self, operand: Operand, coding: Floats | None) -> None:
        return None

    def for_tests(self) -> Term:
        """Many small bins cannot each be estimated, so their steps share a quadratic penalty."""
        if self.width <= MOST_UNSHRUNK:
            return self
        return Steps(self.name, (Part(self.columns, own_metric=True),), self.free, self.operands)

    def shape(self, roles: Collection[int], free: bool, rank: int) -> str:
        return f"{len(self.bands(roles, free))} bands" if roles or free else "dropped"

    def bands(self, roles: Collection[int], free: bool) -> list[Band]:
        (operand,) = self.operands
        shares = np.asarray(operand.state["shares"] if operand.levels is None else operand.shares)
        starts = range(len(shares)) if free else [0, *sorted(role + 1 for role in roles)]
        bands = []
        for start, end in itertools.pairwise([*starts, len(shares)]):
            of_band = shares[start:end]
            past = [
                of_band[max(k + 1 - start, 0) :].sum() / of_band.sum() for k in range(self.width)
            ]
            bands.append(Band(self._label(start, end, len(shares)), np.array(past)))
        return bands

    def _label(self, start: int, end: int, count: int) -> str:
        """The name of the band of levels or bins from `start`, up to but without `end`."""
        levels, state = self.operands[0].levels, self.operands[0].state
        if levels is not None:
            first, last = levels[start], levels[end - 1]
            return str(first) if first == last else f"{first} to {last}"
        edges = _shown(state)
        first = _spelt(edges[start], state)
        if end == count:
            return f"{first} and over" if start else "all values"
        if not state["whole"][0]:
            return f"{first} to " * bool(start) + f"under {_spelt(edges[end], state)}"
        last = _spelt(edges[end] - 1, state)
        return first if first == last else f"{first} to {last}"

    def refit_columns(self, free: bool, rank: int, dof: float, roles: list[int]) -> RefitColumns:
        return RefitColumns(self.columns if free else [self.columns[role] for role in roles])

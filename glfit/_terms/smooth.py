"""`s(x)`: a straight line, and a curve that is penalised by its roughness."""

from collections.abc import Collection, Sequence
from typing import Self

import numpy as np

from glfit._data.types import TINY, Floats
from glfit._runtime.errors import InputError
from glfit._terms.base import Block, Metric, Operand, Part, RefitColumns, Term
from glfit._terms.bases import from_formulaic, roughness
from glfit._terms.bases.broken_line import hats
from glfit._terms.bases.sketch import Sketch
from glfit._terms.bases.splines import Spline
from glfit._terms.bases.transform import Pieces, State, whole
from glfit._terms.monotone import spread_out, word_for

LINE, CURVE = 0, 1  # the roles of its two groups
KNOTS, RANK_KNOTS = 20, 30
UNBOUNDED = (-np.inf, np.inf)
# The line of a monotone smooth, beside the largest of its other rising curves. A larger one makes
# bends so dear that the λ which allows them leaves all other terms unshrunk.
LINE_SIZE = 1.5
LEADING = 9  # columns that go into a product, or half of them if that is more


class SmoothBasis(Spline):
    """x itself, then curves whose roughness is the sum of their squared coefficients."""

    distinct, first = True, 0

    def __init__(self, k: int | None = None, *, bs: str | None = None, **others: object) -> None:
        if others or bs not in (None, "rank"):
            raise ValueError(
                "s(x) has nothing to tune but k and bs='rank'; for a fixed basis use ns, bs, cr or "
                "cc, and for a random effect re(g)"
            )
        self.by_rank = bs is not None
        super().__init__(None, None, extrapolation="clip" if self.by_rank else "extend")
        self.inner = whole("k", (RANK_KNOTS if self.by_rank else KNOTS) if k is None else k, 3) - 2
        self.width = 1 + self.inner

    def learn(self, sketch: Sketch) -> State:
        """The knots, and each curve's values at them."""
        knots, fence = sketch.points, sketch.points[[0, -1]]
        if self.by_rank and self.inner > 1:  # with fewer knots there is none to spare for a fence
            fence = roughness.fence_of(sketch)
        if len(knots) > self.inner + 2 and self.by_rank:
            knots = roughness.rank_knots(sketch, self.inner + 2, fence)
        elif len(knots) > self.inner + 2:
            knots = np.array(super().learn(sketch)["knots"])
        fenced = {"fence": fence.tolist()} if self.by_rank else {}
        if len(knots) < 3:
            return {"knots": [float(knots[0]), float(knots[-1])], "curves": []} | fenced
        values = (
            roughness.of_ranks(knots, sketch, fence) if self.by_rank else roughness.cubic(knots)
        )
        # The mean of a curve over the rows is that of its values at the knots, with these weights.
        points, counts = sketch.thinned()
        weights = self._through(np.eye(len(knots)), knots.tolist(), points) @ counts / counts.sum()
        state = {"knots": knots.tolist(), "curves": values.T.tolist(), "weights": weights.tolist()}
        return state | fenced

    @staticmethod
    def leading(width: int) -> int:
        return min(width, max(LEADING, width // 2))

    @staticmethod
    def filled(state: State) -> int:
        return 1 + len(state["curves"])

    @staticmethod
    def for_products(state: State) -> State:
        """The same span and roughness, from a centred line and curves in order of smoothness.

        On the knots they are orthogonal, and the smoothest curve is as large as the line. Each is
        then centred on the rows. Otherwise a curve could be nearly constant where the rows are, and
        its products would cancel against the other margin.
        """
        if "centre" in state:
            return state
        line = np.clip(state["knots"], *state.get("fence", UNBOUNDED))
        centre = float(line.mean())
        line, curves = line - centre, np.array(state["curves"])
        if len(curves):
            unit = line / (size := np.linalg.norm(line))
            curves = curves - curves.mean(axis=1, keepdims=True) - np.outer(curves @ unit, unit)
            _, values, shapes = np.linalg.svd(curves, full_matrices=False)
            curves = shapes * (size * values / values[0])[:, None]
            if "weights" in state:
                curves -= (curves @ state["weights"])[:, None]
                centre += float(line @ state["weights"])
        return state | {"curves": curves.tolist(), "centre": [centre]}

    @staticmethod
    def accepts(state: State) -> bool:
        knots, shape = state["knots"], list(map(len, state["curves"]))
        shaped = shape == [len(knots)] * (len(knots) - 2) and len(state.get("centre", [0])) == 1
        shaped &= "weights" not in state or len(state["weights"]) == len(knots)
        shaped &= len(state.get("fence", UNBOUNDED)) == 2
        return len(knots) > 1 and knots == sorted(knots) and shaped

    def apply(self, x: Floats, state: State) -> Floats:
        out = np.zeros((self.width, len(x)))
        out[0] = np.clip(x, *state.get("fence", UNBOUNDED)) - state.get("centre", [0])[0]
        if (count := len(state["curves"])) and len(x):
            out[1 : 1 + count] = self._through(np.array(state["curves"]), state["knots"], x)
        return out

    def pieces(self, state: State) -> Pieces:
        if self.by_rank:
            return Pieces(
                np.union1d(state["knots"], state.get("fence", [])), 1, "fence" not in state
            )
        return super().pieces(state)

    def _through(self, values: Floats, knots: list[float], x: Floats) -> Floats:
        """Curves x rows, from their values at the knots."""
        if self.by_rank:
            return values @ hats(np.array(knots), x)
        return values @ np.array(from_formulaic.cubic_splines(x, knots))


class Smooth(Term):
    """Two groups, so that the term can come out dropped, linear or nonlinear."""

    kind, functions, has_shape = "smooth", {"s": SmoothBasis}, True
    subtests = {"nonlinear": (CURVE,)}
    # Rising curves are much alike, so a bend is a faint direction of their group. At this price it
    # enters about where the curve of a free smooth does.
    rising_price = 0.3

    @classmethod
    def reduced(cls, kinds: Sequence[str | None]) -> tuple[bool, ...]:
        return (False,) * len(kinds)

    @classmethod
    def make(cls, name: str, parts: tuple[Part, ...], free: bool, operands: list[Operand]) -> Self:
        if len(operands) > 1:
            raise InputError(
                f"{name} puts s() inside a group or a product where it would have no roughness "
                "penalty. Write s(x), s(x, by=g) or s(x, z) as terms of their own, or use a small "
                "basis such as ns(x, df=3) there."
            )
        line, curve = parts[0].columns[:1], parts[0].columns[1:]
        return cls(name, (Part(line), Part(curve, line, own_metric=True)), free)

    def blocks(self, metric: Metric, free: bool) -> list[Block]:
        if free:
            return [Block(tuple(Part(part.columns) for part in self.parts), Metric.ORTHONORMAL)]
        line, curve = self.parts
        return [Block((line,), Metric.ORTHONORMAL), Block((curve,), Metric.OWN)]

    def rising(self, operand: Operand, coding: Floats | None) -> Floats | None:
        state = operand.state
        knots, count = np.array(state["knots"]), len(state["knots"]) - 1
        line = knots.clip(*state.get("fence", UNBOUNDED))
        columns = np.column_stack([line - line[0], *state["curves"]])
        ways = spread_out(count) if np.ptp(knots) else np.ones((1, 1))
        each = np.tri(count + 1, count, -1) if "fence" in state else roughness.rising_cubics(knots)
        values = each @ ways
        straight = (line - line[0]) / (np.ptp(line) or 1) * LINE_SIZE * values[-1].max()
        values = np.column_stack([values, straight])
        unit = np.abs(columns - columns[0]).max(axis=0).clip(TINY)
        found = np.linalg.lstsq((columns - columns[0])[1:] / unit, values[1:], rcond=None)[0]
        return np.pad(found / unit[:, None], ((0, self.width - len(found)), (0, 0)))

    def shape(self, roles: Collection[int], free: bool, rank: int) -> str:
        if self.direction:
            return word_for(self.direction) if roles else "dropped"
        if CURVE in roles or (free and rank > 1):
            return "nonlinear"
        return "linear" if LINE in roles or free else "dropped"

    def refit_columns(self, free: bool, rank: int, dof: float, roles: list[int]) -> RefitColumns:
        """The line and the smoothest directions, as many in all as the term has dof."""
        if free:
            return RefitColumns(self.columns[:rank])
        return RefitColumns(self.columns[:1], max(round(dof) - 1, 1))

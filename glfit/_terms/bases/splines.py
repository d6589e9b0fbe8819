"""Spline bases with fixed knots."""

from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np

from glfit._data.types import Floats
from glfit._runtime.errors import choose
from glfit._terms.bases import from_formulaic
from glfit._terms.bases.sketch import Sketch
from glfit._terms.bases.transform import Pieces, State, Transform, stack, whole

Knots: TypeAlias = Sequence[float] | Floats


class Spline(Transform):
    """Knots are given, or are `inner` quantiles. The state holds them with both boundary knots."""

    inner = 0
    degree, straight_ends, cyclic = 3, True, False
    distinct = False  # quantiles of the distinct values, as in mgcv, or of all, as in R

    def __init__(
        self,
        df: int | None,
        knots: Knots | None,
        Boundary_knots: Knots | None = None,
        lower_bound: float | None = None,
        upper_bound: float | None = None,
        extrapolation: str = "extend",
    ) -> None:
        if df is not None and knots is not None:
            raise ValueError("give df or knots, not both")
        self.knots = None if knots is None else np.sort(np.asarray(knots, float).ravel())
        self.bounds = (
            (lower_bound, upper_bound) if Boundary_knots is None else sorted(Boundary_knots)
        )
        given = [bound for bound in self.bounds if bound is not None]
        if (
            len(self.bounds) != 2
            or not np.isfinite([*given, *([] if self.knots is None else self.knots)]).all()
        ):
            raise ValueError("knots must be finite, and Boundary.knots must be two numbers")
        self.clip = choose("extrapolation", extrapolation, ("extend", "clip")) == "clip"

    def _count(self, df: int | None, base: int, default: int = 0) -> None:
        """`base` is the width without inner knots."""
        asked = default if df is None else whole("df", df, max(base, 1)) - base
        self.inner = asked if self.knots is None else len(self.knots)
        self.width = whole("df", base + self.inner, 0)

    def learn(self, sketch: Sketch) -> State:
        lower, upper = (
            float(sketch.points[k] if b is None else b)
            for k, b in zip((0, -1), self.bounds, strict=True)
        )
        if self.knots is not None:
            knots = self.knots
            if len(outside := knots[(knots < lower) | (knots > upper)]):
                raise ValueError(
                    f"the knot {outside[0]:g} lies outside the range, {lower:g} to {upper:g}; move "
                    "it, or widen the range with Boundary.knots"
                )
        else:
            inside = sketch.within(lower, upper)
            if not len(inside.points):
                raise ValueError(
                    f"no value lies between the boundary knots {lower:g} and {upper:g}"
                )
            if self.distinct:
                inside = Sketch(inside.points, np.ones(len(inside.points)))
            knots = inside.quantiles(np.linspace(0, 1, self.inner + 2)[1:-1])
        knots = knots[(knots > lower) & (knots < upper)]
        return {"knots": [lower, *(np.unique(knots) if self.distinct else knots).tolist(), upper]}

    def apply(self, x: Floats, state: State) -> Floats:
        knots = state["knots"]
        if knots[0] == knots[-1] or not len(x):
            return np.zeros((self.width, len(x)))
        x = np.clip(x, knots[0], knots[-1]) if self.clip else x
        return stack(self._columns(x, knots, state), self.width, len(x))

    def _columns(self, x: Floats, knots: list[float], state: State) -> Iterable[Floats]:
        raise NotImplementedError

    def pieces(self, state: State) -> Pieces:
        outer = 0 if self.clip else 1 if self.straight_ends else self.degree
        return Pieces(np.unique(state["knots"]), self.degree, outer, self.cyclic and not self.clip)

    def span(self, state: State) -> tuple[float, float]:
        return super().span(state) if self.clip else (state["knots"][0], state["knots"][-1])


class BSpline(Spline):
    """R's `bs`."""

    straight_ends = False

    def __init__(
        self,
        df: int | None = None,
        knots: Knots | None = None,
        degree: int = 3,
        intercept: bool = False,
        include_intercept: bool = False,
        **range_options: Any,
    ) -> None:
        super().__init__(df, knots, **range_options)
        self.degree = whole("degree", degree, 0)
        self.intercept = bool(intercept or include_intercept)
        self._count(df, self.degree + self.intercept)
        self.first = 1 - self.intercept

    def _columns(self, x: Floats, knots: list[float], state: State) -> Iterable[Floats]:
        return from_formulaic.b_splines(x, knots, self.degree, self.intercept)


class NaturalSpline(Spline):
    """R's basis, which formulaic lacks: cubic B-splines, rotated to be straight at both ends."""

    def __init__(
        self,
        df: int | None = None,
        knots: Knots | None = None,
        intercept: bool = False,
        **range_options: Any,
    ) -> None:
        super().__init__(df, knots, **range_options)
        self.intercept = bool(intercept)
        self._count(df, 1 + self.intercept)

    def _columns(self, x: Floats, knots: list[float], state: State) -> Iterable[Floats]:
        from scipy import interpolate

        padded, ends = [knots[0]] * 3 + knots + [knots[-1]] * 3, [knots[0], knots[-1]]
        basis = interpolate.BSpline(padded, np.eye(len(knots) + 2)[:, 1 - self.intercept :], 3)
        rotation = np.linalg.qr(basis(ends, 2).T, mode="complete")[0][:, 2:]
        inside = np.clip(x, knots[0], knots[-1])
        beyond = np.column_stack([np.minimum(x - inside, 0), np.maximum(x - inside, 0)])
        return ((basis(inside) + beyond @ basis(ends, 1)) @ rotation).T


class CubicSpline(Spline):
    """mgcv's `cr`: one column for each knot."""

    distinct = True

    def __init__(
        self,
        df: int | None = None,
        knots: Knots | None = None,
        constraints: str | None = None,
        **range_options: Any,
    ) -> None:
        super().__init__(df, knots, **range_options)
        self.centred = constraints is not None and bool(
            choose("constraints", constraints, ["center"])
        )
        self._count(df, 2 - self.cyclic - self.centred, default=8)

    def learn(self, sketch: Sketch) -> State:
        state = super().learn(sketch)
        if self.centred and state["knots"][0] < state["knots"][-1]:
            columns = np.array(list(self._columns(sketch.points, state["knots"], {})))
            state["constraints"] = [(columns @ sketch.counts / sketch.counts.sum()).tolist()]
        return state

    def _columns(self, x: Floats, knots: list[float], state: State) -> Iterable[Floats]:
        constraints = np.array(state["constraints"]) if "constraints" in state else None
        return from_formulaic.cubic_splines(x, knots, self.cyclic, constraints)


class CyclicSpline(CubicSpline):
    """mgcv's `cc`, whose ends meet."""

    cyclic = True

    def span(self, state: State) -> tuple[float, float]:
        return -np.inf, np.inf

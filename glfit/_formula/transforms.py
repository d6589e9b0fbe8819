"""Transforms that learn something from the training rows: splines, polynomials and scaling.

Each is a small object made from the arguments of a call. `learn` turns a sketch of the variable
into a state of plain numbers, and `apply` gives one row of values per column of the basis.
"""

from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np

from glfit._data import limits
from glfit._data.types import Array
from glfit._errors import choose, show
from glfit._formula import bases
from glfit._formula.sketch import Sketch

State: TypeAlias = dict[str, Any]  # numbers and lists of them, as a model file holds them
Knots: TypeAlias = Sequence[float] | Array


def _whole(name: str, value: object, least: int) -> int:
    if not (
        isinstance(value, int | float | np.number) and float(value).is_integer() and value >= least
    ):
        raise ValueError(f"{name} must be a whole number of at least {least}, not {show(value)}")
    limits.check(int(value), limits.GROUP, name + " is {}", "Use a smaller basis.")
    return int(value)


def _stack(columns: Iterable[Array], width: int, n: int) -> Array:
    """Width x n. Columns lost to tied knots are zero, so that the width holds."""
    out = np.zeros((width, n))
    for k, column in enumerate(columns):
        out[k] = column
    return out


class Transform:
    """A basis of `width` columns in one variable."""

    width = 1
    first = 1  # the number in the name of the first column; -1 for a lone column without one

    def reduce(self, sketch: Sketch) -> Sketch:
        """As much of a partition's sketch as `learn` needs."""
        return sketch.thinned()

    def learn(self, sketch: Sketch) -> State:
        raise NotImplementedError

    def apply(self, x: Array, state: State) -> Array:
        """Width x rows."""
        raise NotImplementedError

    def span(self, state: State) -> tuple[float, float]:
        """The range outside which the transform is extended."""
        return -np.inf, np.inf


class Scale(Transform):
    """The variable less a centre, over a scale. Each is learnt if True, or else given."""

    first = -1

    def __init__(self, center: float = True, scale: float = True, ddof: float = 1) -> None:
        self.center, self.scale, self.ddof = center, scale, ddof

    def reduce(self, sketch: Sketch) -> Sketch:
        return sketch.quadrature(1)

    def learn(self, sketch: Sketch) -> State:
        center = sketch.recurrence(0)[0][0] if self.center is True else self.center
        squares = sketch.counts @ (sketch.points - center) ** 2
        spread = np.sqrt(squares / max(sketch.counts.sum() - self.ddof, 1))
        return {
            "center": float(center),
            "scale": float(spread if self.scale is True else self.scale) or 1.0,
        }

    def apply(self, x: Array, state: State) -> Array:
        return ((x - state["center"]) / state["scale"])[None]


class Poly(Transform):
    """Powers, or polynomials that are orthonormal on the training rows."""

    def __init__(self, degree: int = 1, raw: bool = False) -> None:
        self.width, self.raw = _whole("degree", degree, 1), raw
        self.first = 0 if raw else 1

    def reduce(self, sketch: Sketch) -> Sketch:
        return sketch.quadrature(self.width)

    def learn(self, sketch: Sketch) -> State:
        unit = float(np.ptp(sketch.points)) or 1.0  # keeps high powers within floating point
        unit = 2.0 ** round(np.log2(unit))
        centres, norms = Sketch(sketch.points / unit, sketch.counts).recurrence(self.width)
        return {"unit": unit, "alpha": centres.tolist(), "norms2": norms.tolist()}

    def apply(self, x: Array, state: State) -> Array:
        if self.raw:
            return np.array([x**power for power in range(1, self.width + 1)])
        x, centres, norms = x / state["unit"], state["alpha"], state["norms2"]
        before, now, columns = np.zeros(len(x)), np.ones(len(x)), []
        for k in range(len(norms) - 1):
            before, now = now, (x - centres[k]) * now - before * (k and norms[k] / norms[k - 1])
            columns.append(now / np.sqrt(norms[k + 1]))
        return _stack(columns, self.width, len(x))


class _Spline(Transform):
    """Knots are given, or are `inner` quantiles. The state holds them with both boundary knots."""

    inner = 0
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
        asked = default if df is None else _whole("df", df, max(base, 1)) - base
        self.inner = asked if self.knots is None else len(self.knots)
        self.width = _whole("df", base + self.inner, 0)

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

    def apply(self, x: Array, state: State) -> Array:
        knots = state["knots"]
        if knots[0] == knots[-1] or not len(x):
            return np.zeros((self.width, len(x)))
        x = np.clip(x, knots[0], knots[-1]) if self.clip else x
        return _stack(self._columns(x, knots, state), self.width, len(x))

    def _columns(self, x: Array, knots: list[float], state: State) -> Iterable[Array]:
        raise NotImplementedError

    def span(self, state: State) -> tuple[float, float]:
        return super().span(state) if self.clip else (state["knots"][0], state["knots"][-1])


class BSpline(_Spline):
    """R's `bs`."""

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
        self.degree, self.intercept = (
            _whole("degree", degree, 0),
            bool(intercept or include_intercept),
        )
        self._count(df, self.degree + self.intercept)
        self.first = 1 - self.intercept

    def _columns(self, x: Array, knots: list[float], state: State) -> Iterable[Array]:
        return bases.b_splines(x, knots, self.degree, self.intercept)


class NaturalSpline(_Spline):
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

    def _columns(self, x: Array, knots: list[float], state: State) -> Iterable[Array]:
        from scipy import interpolate

        padded, ends = [knots[0]] * 3 + knots + [knots[-1]] * 3, [knots[0], knots[-1]]
        basis = interpolate.BSpline(padded, np.eye(len(knots) + 2)[:, 1 - self.intercept :], 3)
        rotation = np.linalg.qr(basis(ends, 2).T, mode="complete")[0][:, 2:]
        inside = np.clip(x, knots[0], knots[-1])
        beyond = np.column_stack([np.minimum(x - inside, 0), np.maximum(x - inside, 0)])
        return ((basis(inside) + beyond @ basis(ends, 1)) @ rotation).T


class CubicSpline(_Spline):
    """mgcv's `cr`: one column for each knot."""

    distinct, cyclic = True, False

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

    def _columns(self, x: Array, knots: list[float], state: State) -> Iterable[Array]:
        constraints = np.array(state["constraints"]) if "constraints" in state else None
        return bases.cubic_splines(x, knots, self.cyclic, constraints)


class CyclicSpline(CubicSpline):
    """mgcv's `cc`, whose ends meet."""

    cyclic = True

    def span(self, state: State) -> tuple[float, float]:
        return -np.inf, np.inf


class Smooth(_Spline):
    """x itself, then natural cubic splines for which ∫f''² is the sum of squared coefficients."""

    distinct, first = True, 0

    def __init__(self, k: int = 20) -> None:
        super().__init__(None, None)
        self.inner = _whole("k", k, 3) - 2
        self.width = 1 + self.inner

    def learn(self, sketch: Sketch) -> State:
        few = len(sketch.points) <= self.inner + 2
        knots = sketch.points if few else np.array(super().learn(sketch)["knots"])
        if len(knots) < 3:
            return {"knots": [float(knots[0]), float(knots[-1])], "values": []}
        # f'' is piecewise linear, so its square integrates to γ'Bγ, with γ its values at the knots.
        h = np.diff(knots) / np.ptp(knots)
        B = np.diag((h[:-1] + h[1:]) / 3) + np.diag(h[1:-1] / 6, 1) + np.diag(h[1:-1] / 6, -1)
        # The slopes between the knots jump by Bγ. Start flat, then take out the chord.
        slopes = np.vstack([np.zeros(len(B)), np.linalg.cholesky(B).cumsum(axis=0)])
        values = np.vstack([np.zeros(len(B)), (h[:, None] * slopes).cumsum(axis=0)])
        values -= np.outer(np.append(0, h.cumsum()), values[-1])
        return {"knots": knots.tolist(), "values": values.T.tolist()}

    def apply(self, x: Array, state: State) -> Array:
        out = np.zeros((self.width, len(x)))
        out[0] = x
        if state["values"] and len(x):
            curves = np.array(state["values"]) @ np.array(bases.cubic_splines(x, state["knots"]))
            out[1 : 1 + len(curves)] = curves
        return out

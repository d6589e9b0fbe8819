"""What a transform is, and the simple ones: scaling and polynomials.

Each is a small object made from the arguments of a call. `learn` turns a sketch of the variable
into a state of plain numbers, and `apply` gives one row of values per column of the basis.
"""

from collections.abc import Iterable
from datetime import tzinfo
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from glfit._data.kinds import Level
from glfit._data.types import Floats
from glfit._runtime import limits
from glfit._runtime.errors import show
from glfit._terms.bases.from_formulaic import Coding
from glfit._terms.bases.sketch import Sketch

State: TypeAlias = dict[str, Any]  # numbers and lists of them, as a model file holds them


def whole(name: str, value: object, least: int) -> int:
    if not (
        isinstance(value, int | float | np.number) and float(value).is_integer() and value >= least
    ):
        raise ValueError(f"{name} must be a whole number of at least {least}, not {show(value)}")
    limits.check(int(value), limits.GROUP, name + " is {}", "Use a smaller basis.")
    return int(value)


def stack(columns: Iterable[Floats], width: int, n: int) -> Floats:
    """Width x n. Columns lost to tied knots are zero, so that the width holds."""
    out = np.zeros((width, n))
    for k, column in enumerate(columns):
        out[k] = column
    return out


class Pieces(NamedTuple):
    """Where the columns of a basis are polynomials. A break belongs to the piece above it."""

    breaks: Floats  # distinct and rising
    degree: int  # between the breaks
    outer: int  # the degree before the first and after the last
    periodic: bool = False  # between the first and the last
    nominal: Floats | None = None  # the breaks as users read them, if those leave room for rounding


class Transform:
    """A basis of `width` columns in one variable."""

    width = 1
    first = 1  # the number in the name of the first column; -1 for a lone column without one
    takes_levels = False  # given a factor, it is that factor's `coding`
    takes_numbers = True  # if not, numbers are levels too, and several variables are crossed
    of_dates = False  # set before `learn`: the variable counts days from 1970
    zone: tzinfo | None = None  # set with it, if the dates have one

    def coding(self, levels: list[Level], ordered: bool) -> Coding:
        raise NotImplementedError

    def suffixes(self, state: State) -> list[str]:
        """What follows the factor's name in the name of each column."""
        return [f"[{k}]" for k in range(self.first, self.first + self.width)]

    @staticmethod
    def leading(width: int) -> int:
        """How many of its columns go into a product that asks for fewer."""
        return width

    @staticmethod
    def filled(state: State) -> int | None:
        """How many of its columns come before any zeros that only keep up the width."""
        return None

    @staticmethod
    def for_products(state: State) -> State:
        """The state with which those columns come first."""
        return state

    def reduce(self, sketch: Sketch) -> Sketch:
        """As much of a partition's sketch as `learn` needs."""
        return sketch.thinned()

    def learn(self, sketch: Sketch) -> State:
        raise NotImplementedError

    def apply(self, x: Floats, state: State) -> Floats:
        """Width x rows."""
        raise NotImplementedError

    @staticmethod
    def accepts(state: State) -> bool:
        """Whether a stored state, whose values are numbers, has the keys and shapes it needs."""
        return True

    def span(self, state: State) -> tuple[float, float]:
        """The range outside which the transform is extended."""
        return -np.inf, np.inf

    def pieces(self, state: State) -> Pieces | None:
        """None if the columns are not piecewise polynomials, so that they cannot be exported."""
        return None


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

    def apply(self, x: Floats, state: State) -> Floats:
        return ((x - state["center"]) / state["scale"])[None]


class Poly(Transform):
    """Powers, or polynomials that are orthonormal on the training rows."""

    def __init__(self, degree: int = 1, raw: bool = False) -> None:
        self.width, self.raw = whole("degree", degree, 1), raw
        self.first = 0 if raw else 1

    def reduce(self, sketch: Sketch) -> Sketch:
        return sketch.quadrature(self.width)

    def learn(self, sketch: Sketch) -> State:
        unit = float(np.ptp(sketch.points)) or 1.0  # keeps high powers within floating point
        unit = 2.0 ** round(np.log2(unit))
        centres, norms = Sketch(sketch.points / unit, sketch.counts).recurrence(self.width)
        return {"unit": unit, "alpha": centres.tolist(), "norms2": norms.tolist()}

    def pieces(self, state: State) -> Pieces:
        ends = state["unit"] * (state["alpha"][0] + np.array([-0.5, 0.5]))
        return Pieces(ends, self.width, self.width)

    def apply(self, x: Floats, state: State) -> Floats:
        if self.raw:
            return np.array([x**power for power in range(1, self.width + 1)])
        x, centres, norms = x / state["unit"], state["alpha"], state["norms2"]
        before, now, columns = np.zeros(len(x)), np.ones(len(x)), []
        for k in range(len(norms) - 1):
            before, now = now, (x - centres[k]) * now - before * (k and norms[k] / norms[k - 1])
            columns.append(now / np.sqrt(norms[k + 1]))
        return stack(columns, self.width, len(x))

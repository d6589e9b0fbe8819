"""What one panel of a term shows, before anything is drawn."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from matplotlib import dates

from glfit._data.kinds import Level
from glfit._data.types import TINY, Array, Floats, Index, Mask
from glfit._fitting.fit import Fit
from glfit._inference.effects import Effect, term_effect
from glfit._inference.full_model import Estimates
from glfit._inference.grids import Axis, TermGrid, positions
from glfit._report.axis_ranges import BAND_TAIL, Extent, central

ALPHA = 0.05
COMMON_ROWS, COMMON_SHARE = 30, 0.005  # a level with more than both is always on the axis
DOMINANT = 0.9  # with this share of the rows at one point, the others are what there is to see
STEPPED = 0.5  # a curve that moves between fewer of its points is a step function
MOST_COUNTED = 31  # levels 1, 2, 3, ... that keep their order whatever their effects, as days do
TRENDING = 2.5  # standard errors of the correlation of neighbours, from which an order matters


class Variable(NamedTuple):
    """One axis of a panel. Dates are matplotlib's numbers."""

    name: str
    grid: Floats  # the places to draw at
    levels: list[Level] | None
    seen: Floats  # each sampled row's value, or its place among the levels
    ordered: bool = False
    dated: bool = False
    outliers: int = 0  # rows beyond the grid
    stretched: bool = False  # the axis is bent, so that the uneven grid is drawn evenly

    def place(self, values: Floats) -> Floats:
        """Where values are drawn, in steps of the grid."""
        return _continued(values, self.grid, np.arange(len(self.grid), dtype=float))

    def value(self, places: Floats) -> Floats:
        return _continued(places, np.arange(len(self.grid), dtype=float), self.grid)


def _continued(x: Floats, knots: Floats, values: Floats) -> Floats:
    """The broken line through the points, which goes on beyond them."""
    piece = np.clip(knots.searchsorted(x) - 1, 0, len(knots) - 2)
    return values[piece] + (x - knots[piece]) * (np.diff(values) / np.diff(knots))[piece]


@dataclass(frozen=True)
class View:
    """Arrays have an axis for each variable: numbers before levels, more levels before fewer."""

    term: int
    output: int | None  # the class or response, unless there is only one or they are a variable
    variables: list[Variable]
    effect: Floats
    lower: Floats
    upper: Floats
    counts: Floats | None  # of the rows nearest each cell
    unit: str = ""  # of the values, if they are not contributions
    random: bool = False
    by_output: bool = False  # the last variable is the class or the response
    residuals: Floats | None = None  # partial ones, of the sampled rows
    ratios: bool = False  # the values are exponentiated

    def exponentiated(self, of: Callable[[Floats], Floats]) -> "View":
        effect, lower, upper = (
            of(x).clip(TINY, 1 / TINY) for x in (self.effect, self.lower, self.upper)
        )
        residuals = None if self.residuals is None else of(self.residuals).clip(TINY, 1 / TINY)
        return replace(
            self, effect=effect, lower=lower, upper=upper, residuals=residuals, ratios=True
        )

    @property
    def sizes(self) -> Floats:
        """The effects on a scale on which 0 is none."""
        return np.log(self.effect) if self.ratios else self.effect

    @property
    def weights(self) -> Floats:
        return np.ones(self.effect.shape) if self.counts is None else self.counts

    def take(self, axis: int, places: Index) -> "View":
        """With only these levels of a variable, in this order."""
        variable = self.variables[axis]
        assert variable.levels is not None
        moved = np.full(len(variable.levels) + 1, np.nan)
        moved[places] = np.arange(len(places))
        new = variable._replace(
            grid=np.arange(len(places), dtype=float),
            levels=[variable.levels[k] for k in places],
            seen=moved[np.nan_to_num(variable.seen, nan=-1).astype(int)],
        )
        return self._cut(axis, places, new)

    def _cut(self, axis: int, places: Index, new: Variable) -> "View":
        return replace(
            self,
            variables=[new if k == axis else variable for k, variable in enumerate(self.variables)],
            effect=self.effect.take(places, axis),
            lower=self.lower.take(places, axis),
            upper=self.upper.take(places, axis),
            counts=None if self.counts is None else self.counts.take(places, axis),
        )

    def without_outliers(self, axis: int, first: int, last: int) -> "View":
        variable, rows = self.variables[axis], self.margin(axis, self.weights)
        places = np.arange(first, last + 1)
        outliers = int(rows.sum() - rows[places].sum())
        return self._cut(
            axis, places, variable._replace(grid=variable.grid[places], outliers=outliers)
        )

    def with_last_step(self, share: float) -> "View":
        """A step at the greatest value has no width, so it is given that share of the axis."""
        x, moves = self.variables[0], self.margin(0, np.abs(np.diff(self.effect, axis=0))) > 0
        if moves.mean() > STEPPED or not moves[-1] or x.stretched:
            return self
        longer = x._replace(grid=np.append(x.grid, x.grid[-1] + share * np.ptp(x.grid)))
        return self._cut(0, np.append(np.arange(len(x.grid)), -1), longer)

    def margin(self, axis: int, values: Floats) -> Floats:
        """The sums by point of one variable."""
        return np.moveaxis(values, axis, 0).reshape(values.shape[axis], -1).sum(axis=1)

    def influence(self, axis: int) -> Floats:
        """By level: its rows' sum of squared contributions."""
        return self.margin(axis, self.weights * self.sizes**2)

    def in_order(self, axis: int) -> bool:
        """Whether the levels have an order: as declared, or as numbers whose neighbours agree."""
        variable = self.variables[axis]
        if variable.ordered or variable.levels is None:
            return True
        if not all(str(level).lstrip("-([")[:1].isdigit() for level in variable.levels):
            return False
        numbers = [level for level in variable.levels if isinstance(level, int | float)]
        if len(numbers) == len(variable.levels) <= MOST_COUNTED and np.ptp(numbers) <= MOST_COUNTED:
            return True
        values = np.moveaxis(self.sizes, axis, 0)
        values = values - values.mean(axis=0)
        alike = (values[1:] * values[:-1]).sum() * np.sqrt(values.size)
        return bool(alike >= TRENDING * (values**2).sum())

    def supported(self) -> Mask:
        """Levels that have rows, and for each the range of its rows along a number."""
        filled = self.weights > 0
        if self.variables[0].levels is not None:
            return filled if len(self.variables) > 1 else np.ones(filled.shape, bool)
        if len(self.variables) == 1 or self.by_output:
            return np.ones(filled.shape, bool)
        return (filled.cumsum(axis=0) > 0) & (filled[::-1].cumsum(axis=0)[::-1] > 0)

    def extent(self, alone: bool) -> Extent:
        """`alone` says that no other panel shares the axis."""
        effect, weights, shown = self.effect, self.weights, self.supported()
        bulk = [np.zeros(1), central(effect, weights)]
        if self.counts is None or (alone and self._dominated):
            bulk.append(central(effect[shown], tail=0 if self.counts is None else BAND_TAIL))
        if self.variables[0].levels is not None:
            bulk.append(effect[weights > max(COMMON_ROWS, COMMON_SHARE * weights.sum())])
        rest = [line[shown] for line in (effect, self.lower, self.upper)]
        if self.residuals is not None:
            bulk, rest = [*bulk, central(self.residuals)], [*rest, self.residuals]
        band = [central(end, weights, BAND_TAIL) for end in (self.lower, self.upper)]
        return Extent(np.concatenate(bulk), np.concatenate(band), np.concatenate(rest))

    @property
    def _dominated(self) -> bool:
        rows = self.margin(0, self.weights)
        return bool(rows.max(initial=0) > DOMINANT * rows.sum())


def views(
    fit: Fit, term: int, grid: TermGrid, full: Estimates | None, rows: Index | None
) -> Iterator[View]:
    """One panel; or one for each class or response, if those do not fit in beside the variables."""
    family, drawn = fit.path.family, fit.path.layout.terms[term]
    slopes = drawn.random and any(operand.levels is None for operand in drawn.operands)
    unit = "slope" if slopes else "coefficient" if grid.coefficients and not drawn.random else ""
    variables = [_variable(fit, term, axis, None if unit else rows) for axis in grid.axes]
    order = sorted(
        range(len(variables)),
        key=lambda j: (variables[j].levels is not None, -len(variables[j].grid)),
    )

    def of_output(j: int) -> View:
        # Several responses are each over their noise level.
        noise = 1 if family.noise_levels is None else family.noise_levels[j]
        values = np.array(term_effect(fit, term, grid, full, ALPHA, False, j)) / noise
        found = Effect(*(x.reshape(grid.shape).transpose(order) for x in values))
        counts = None if grid.counts is None else grid.counts.reshape(grid.shape).transpose(order)
        view = View(
            term,
            j if family.outputs else None,
            [variables[k] for k in order],
            found.effect,
            found.lower,
            found.upper,
            counts,
            unit,
            drawn.random,
        )
        for axis, k in enumerate(order):
            if (inner := grid.axes[k].inner) is not None:
                view = view.without_outliers(axis, *inner)
        return view

    each = map(of_output, range(fit.path.n_outputs))
    if fit.path.n_outputs == 1 or drawn.random or len(variables) > 1:
        yield from each
    else:
        yield _side_by_side(
            list(each), "class" if family.categorical else "response", family.outputs
        )


def _side_by_side(each: list[View], name: str, outputs: list[Level] | None) -> View:
    first = each[0]
    nowhere = np.full(len(first.variables[0].seen), np.nan)
    return replace(
        first,
        output=None,
        variables=[*first.variables, Variable(name, 1.0 * np.arange(len(each)), outputs, nowhere)],
        effect=np.column_stack([view.effect for view in each]),
        lower=np.column_stack([view.lower for view in each]),
        upper=np.column_stack([view.upper for view in each]),
        counts=None if first.counts is None else np.tile(first.counts[:, None], len(each)),
        by_output=True,
    )


def _variable(fit: Fit, term: int, axis: Axis, rows: Index | None) -> Variable:
    dated = axis.points.dtype.kind == "M"

    def numbers(values: Array) -> Floats:
        return dates.date2num(values) if dated else values.astype(float)

    seen = np.zeros(0) if rows is None else numbers(positions(fit, term, axis, rows))
    grid, stretched = numbers(axis.points), axis.stretched
    return Variable(axis.name, grid, axis.levels, seen, axis.ordered, dated, stretched=stretched)

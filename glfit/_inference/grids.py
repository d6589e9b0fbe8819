"""The values of its own variables at which a term is tabulated and drawn."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from glfit._data.conversion import to_column
from glfit._data.frames import Frame
from glfit._data.kinds import Column, Labels, Level, Times, rounded_level
from glfit._data.rows import Chunk, Table, as_dense
from glfit._data.types import Array, Floats, Index, Sparse
from glfit._fitting.fit import Fit
from glfit._formula.encode.factors import Factor
from glfit._formula.encode.formula import Formula
from glfit._formula.evaluate.crossing import MISSING, Cells
from glfit._formula.evaluate.expression import Expression
from glfit._runtime.errors import InputError
from glfit._terms.bases.sketch import Sketch

POINTS = {1: 200, 2: 60}  # along a numeric axis, by the number of axes
MOST_CELLS = 20_000  # of a grid of two variables
PEEK = 1000  # rows that show quickly that a numeric column has many values
TAIL = 0.005  # the share of the rows at each end of a variable that may be outliers
ROWS_FOR_TAIL = 50  # from so many rows on, that is at least one
MARGIN = 0.15  # of the other rows' range, by which an outlier is apart from them
OUTLYING = 0.5  # the least share of a variable's range that outliers take, if they are set apart
OUTER_POINTS = 0.1  # the share of an axis's points that goes to the outliers at each end
BULK = np.array([0.1, 0.9])  # shares of the rows, between which most of them lie
SQUEEZED = 0.5  # the least room for those on an even axis, as a share of that on a logarithmic one


class Axis(NamedTuple):
    """One variable of a grid: its levels, or else numbers or dates."""

    name: str
    levels: list[Level] | None
    points: Array
    middle: int  # the point nearest the median, or the reference level
    ordered: bool = False  # the levels are declared to have an order, or are times
    inner: tuple[int, int] | None = None  # the first and last point without the far outliers

    @property
    def stretched(self) -> bool:
        """Whether the points are even in a logarithm, as for a skewed variable of a pair."""
        if self.inner is not None or self.points.dtype.kind != "f" or len(self.points) < 3:
            return False
        steps = np.diff(self.points)
        return bool(0 < steps.min() < SQUEEZED * steps.max())

    @property
    def values(self) -> list[Level] | Array:
        return self.points if self.levels is None else self.levels


class TermGrid(NamedTuple):
    """Rows of the model matrix at every combination of the axes, the last varying fastest.

    A term with no axes of its own has one row for each of its columns, and so shows coefficients.
    """

    axes: list[Axis]
    rows: Sparse
    coefficients: bool = False
    counts: Floats | None = None  # of the observations nearest each row, where that has a meaning

    @property
    def shape(self) -> list[int]:
        return [len(axis.points) for axis in self.axes]


def plain(column: Column) -> Array:
    """Numbers, or dates as clocks show them in their zone."""
    if isinstance(column, Times) and not column.durations:
        return column.series().dt.tz_localize(None).to_numpy()
    return column.numbers("a column")


def examples(labels: Labels) -> tuple[Index, Index]:
    """The codes that occur, from a gap's -1 up, and a row that has each. It needs no sort."""
    rows = np.full(len(labels.levels) + 1, -1)
    rows[labels.codes] = np.arange(len(labels))
    codes = np.flatnonzero(np.roll(rows, 1) >= 0) - 1
    return codes, rows[codes]


def band_grid(fit: Fit, term: int) -> TermGrid | None:
    """One row for each band, if the term merges its values. So it depends on λ."""
    shown, width = fit.path.layout.terms[term], fit.path.layout.width
    if not shown.has_shape or not (bands := shown.bands(fit.roles(term), fit.path.free[term])):
        return None
    means = sparse.csr_array(np.array([[1, *band.row] for band in bands]))
    labels: list[Level] = [band.label for band in bands]
    axis = Axis(shown.operands[0].variable, labels, np.arange(len(bands)), 0)
    return TermGrid([axis], means @ sparse.eye_array(width, format="csr")[[0, *shown.columns]])


def make_grid(fit: Fit, term: int) -> TermGrid:
    shown, width = fit.path.layout.terms[term], fit.path.layout.width
    if (named := shown.level_names()) is not None:
        axis = Axis(*named, np.arange(shown.width), 0)
        in_use = partial(_in_use, shown.columns)
        counts = None if fit.data is None else fit.data.rows.local().total(in_use)
        return TermGrid([axis], sparse.eye_array(width, format="csr")[shown.columns], True, counts)
    grid = _uncounted_grid(fit, term)
    if grid.coefficients:
        return grid
    table = fit.training("A term's effect").rows.local()
    values, counts = [positions(fit, term, axis) for axis in grid.axes], table.frequencies
    if len(values) == 1:  # sorted values find their points much faster
        values[0], counts = Sketch.of(values[0], table.counts)
    places = np.array([*map(_nearest, grid.axes, values)])
    cells = np.ravel_multi_index(tuple(places), grid.shape, "clip")
    sums = np.bincount(cells, counts * (places >= 0).all(axis=0), grid.rows.shape[0])
    return grid._replace(counts=sums.astype(float))


def _in_use(columns: list[int], chunk: Chunk) -> Floats:
    return (chunk.X.joined()[:, columns] != 0).T @ chunk.frequencies


def positions(fit: Fit, term: int, axis: Axis, rows: Index | None = None) -> Array:
    """Where the local training rows, or some of them, lie: a value, or a place among the levels."""
    data = fit.training("A term's effect")
    shown, table = fit.path.layout.terms[term], data.rows.local()
    table = table if rows is None else table.take(rows)
    if shown.level_names() is not None:  # its columns mark the levels
        numbers = np.zeros(fit.path.layout.width)
        numbers[shown.columns] = np.arange(shown.width)
        return table.series(lambda chunk: chunk.X.times(numbers)).to_numpy()
    if data.frame is not None and axis.name in data.frame.columns:
        column = data.frame.columns[axis.name]
        column = column if rows is None else column.take(rows)
    elif (cells := _cells(fit, term)) is not None:
        column = cells if rows is None else cells.take(rows)
    else:  # the term's only column is its axis
        column = _matrix_column(table, shown.columns)
    if axis.levels is None:
        return plain(column)
    labels, place = column.labels(), {level: j for j, level in enumerate(axis.levels)}
    places = [place.get(rounded_level(level), np.nan) for level in labels.levels]
    return np.array([*places, place.get(MISSING, np.nan)])[labels.codes]


def _matrix_column(table: Table, columns: list[int]) -> Column:
    return to_column(table.series(lambda chunk: as_dense(chunk.X.joined()[:, columns])[:, 0]))


def _nearest(axis: Axis, values: Array) -> Index:
    """The point nearest each value, or -1 where that is missing."""
    between = axis.points[:-1] + np.diff(axis.points) / 2
    if axis.inner is not None:  # an outlier is not counted at an inner point
        for gap, point in zip((axis.inner[0] - 1, axis.inner[1]), axis.inner, strict=True):
            if 0 <= gap < len(between):
                between[gap] = axis.points[point]
    return np.where(pd.isna(values), -1, between.searchsorted(values))


def _uncounted_grid(fit: Fit, term: int) -> TermGrid:
    shown = fit.path.layout.terms[term]
    data, formula, layout = fit.training("A term's effect"), fit.path.encoder, fit.path.layout
    if isinstance(formula, Formula) and data.frame is not None and not shown.random:
        try:
            if not _marks_gaps(formula, term) and (
                grid := _over_variables(formula, data.frame, term)
            ):
                return grid
        except InputError:  # the term is not defined everywhere between the values seen
            pass
        if (cells := _cells(fit, term)) is not None:
            name = formula.factors[formula.factors_of([term])[0]].name
            codes, first = examples(cells)
            axis = Axis(
                name, [[*cells.levels, MISSING][code] for code in codes], np.arange(len(codes)), 0
            )
            matrix = formula.matrix_of(data.frame.take(first), formula.factors_of([term]))
            return TermGrid([axis], sparse.csr_array(matrix.joined()))
    columns = layout.terms[term].columns
    names = dict(zip(layout.shown.tolist(), layout.names, strict=True))
    identity = sparse.eye_array(layout.width, format="csr")
    if len(columns) != 1 or any(part.margins for part in layout.terms[term].parts):
        axis = Axis("column", [names[c] for c in columns], np.arange(len(columns)), 0)
        return TermGrid([axis], identity[columns], True)
    table = data.rows.local()
    axis, _ = _axis(names[columns[0]], _matrix_column(table, columns), table.counts, 2, POINTS[1])
    numbers = np.array(axis.values, float)
    rows = (
        sparse.csr_array(np.column_stack([np.ones(len(numbers)), numbers]))
        @ identity[[0, *columns]]
    )
    return TermGrid([axis], rows)


def _marks_gaps(formula: Formula, term: int) -> bool:
    first, *others = (formula.factors[f].code for f in formula.factors_of([term]))
    return not others and isinstance(first, Expression) and first.source.top_function == "is.na"


def _cells(fit: Fit, term: int) -> Labels | None:
    """The rows' levels, if the term is `interaction()` or `is.na()`, which may have no grid."""
    formula, frame = fit.path.encoder, fit.training("A term's effect").frame
    if not isinstance(formula, Formula) or frame is None:
        return None
    first, *others = (formula.factors[f] for f in formula.factors_of([term]))
    value = None if others or first.levels is None else first.evaluate(frame, "train")
    if isinstance(value, Column) and _marks_gaps(formula, term):
        return value.labels().sorted()
    return value if isinstance(value, Cells) else None


def _over_variables(formula: Formula, frame: Frame, term: int) -> TermGrid | None:
    """The rows also hold the term's interactions, whose other variables are at their reference."""
    names = formula.columns_of(of_term := formula.factors_of([term]))
    if len(names) > 2 or not all(formula.factors[f].rowwise for f in of_term):
        return None
    # A pair is built on ranks, so its detail is where the rows are.
    count, by_rank = POINTS[len(names)], formula.layout.terms[term].searched
    found = [_variable(formula, frame, of_term, name, count, by_rank) for name in names]
    shape = [len(axis.points) for axis, _ in found]
    if len(shape) == 2 and np.prod(shape) > MOST_CELLS and found[0][0].levels is None:
        return None
    places = np.indices(shape).reshape(len(shape), -1)
    columns = {axis.name: values.take(at) for (axis, values), at in zip(found, places, strict=True)}
    index = pd.RangeIndex(places.shape[1])
    wider = formula.factors_of(formula.layout.with_interactions(term))
    wider = [f for f in wider if formula.factors[f].rowwise]
    for name in formula.columns_of(wider):
        if name not in columns:
            axis, column = _variable(formula, frame, wider, name, POINTS[2])
            columns[name] = column.take(np.full(len(index), axis.middle))
    matrix = formula.matrix_of(Frame(index, columns), wider)
    return TermGrid([axis for axis, _ in found], sparse.csr_array(matrix.joined()))


def _variable(
    formula: Formula, frame: Frame, among: list[int], name: str, count: int, stretch: bool = False
) -> tuple[Axis, Column]:
    """The axis of one variable of some factors, and its values as a column."""
    factors = [formula.factors[f] for f in among if name in formula.factors[f].code.columns]
    levels = max(2, *(len(factor.levels or ()) for factor in factors))
    axis, column = _axis(name, frame.columns[name], frame.counts, levels, count, stretch)
    alone = [factor for factor in factors if factor.code.columns == [name]]
    axis, column = _in_formulas_order(axis, column, alone)
    if axis.levels is None or not alone:
        return axis, column
    index = pd.RangeIndex(len(column))
    value = alone[0].encoded(Frame(index, {name: column}), "train")
    # Under treatment contrasts the reference level is the one that has no column.
    coded = abs(alone[0].sparse(value, slice(None), True)).sum(axis=1)
    return axis._replace(middle=int((coded == 0).argmax())), column


def _in_formulas_order(axis: Axis, column: Column, factors: list[Factor]) -> tuple[Axis, Column]:
    """The levels may get their order from the formula, as in `ordered(g, levels=...)`."""
    for factor in factors:
        if axis.levels and factor.levels:
            frame = Frame(pd.RangeIndex(len(column)), {axis.name: column})
            value = factor.evaluate(frame, "train")
            if isinstance(value, Labels) and value.ordered:
                order = np.lexsort((value.codes, value.gaps()))
                levels = [axis.levels[k] for k in order]
                return axis._replace(levels=levels, ordered=True), column.take(order)
    return axis, column


def _axis(
    name: str,
    column: Column,
    counts: Floats | None,
    most_levels: int,
    count: int,
    stretch: bool = False,
) -> tuple[Axis, Column]:
    """The axis, and its values as a column. Up to `most_levels` different numbers are levels."""
    head = column.take(np.arange(min(len(column), PEEK)))
    if isinstance(column, Labels) or len(head.labels().values) <= most_levels:
        labels = column.labels()
        if isinstance(column, Labels) or len(labels.values) <= most_levels:
            labels = labels if labels.declared else labels.sorted()
            codes, first = examples(labels)
            levels = [rounded_level(labels.levels[code]) for code in codes[codes >= 0]]
            if codes[0] < 0:  # the formula keeps rows with gaps, as addNA does
                levels, first = [*levels, MISSING], np.roll(first, -1)
            ordered = labels.ordered or isinstance(column, Times)
            return Axis(name, levels, np.arange(len(levels)), 0, ordered), column.take(first)
    values = column.series() if isinstance(column, Times) else pd.Series(column.numbers(name))
    low, high = values.min(), values.max()
    numbers = column.numbers(name)
    known = np.isfinite(numbers)
    sketch = Sketch.of(numbers[known], None if counts is None else counts[known])
    shares, inner = _spacing(sketch, count)
    stretch &= not isinstance(column, Times)
    drawn = 1.0 if inner is None else shares[inner[1]] - shares[inner[0]]
    if stretch and (stretched := _logarithmic(sketch, count, drawn)) is not None:
        shares, inner = stretched, None
    spaced = (low + (high - low) * pd.Series(shares)).clip(low, high)
    spaced_column = to_column(spaced)
    middle = int(np.abs(spaced_column.numbers(name) - sketch.median).argmin())
    return Axis(name, None, plain(spaced_column), middle, inner=inner), spaced_column


def _logarithmic(sketch: Sketch, count: int, drawn: float) -> Floats | None:
    """Points from 0 to 1 that are even in asinh, if even ones would squeeze most of the rows.

    An even axis would show the share `drawn` of the range, without the outliers.
    """
    # From the end where the rows crowd, so that the variable's origin does not matter.
    low, high = sketch.points[[0, -1]]
    origin = low if sketch.median - low <= high - sketch.median else high
    sketch = sketch._replace(points=sketch.points - origin)
    others = Sketch(*(part[sketch.points != 0] for part in sketch))
    knee = Sketch.of(np.abs(others.points), others.counts).quantiles(BULK[:1])[0]
    ends = np.concatenate([sketch.points[:1], others.quantiles(BULK), sketch.points[-1:]])
    bent = np.arcsinh(ends / knee)
    even, logarithmic = ((x[2] - x[1]) / (x[3] - x[0]) for x in (ends, bent))
    if not even / drawn < SQUEEZED * logarithmic:
        return None
    points = np.sinh(np.linspace(bent[0], bent[-1], count))
    return (points - points[0]) / np.ptp(points)


def _spacing(sketch: Sketch, count: int) -> tuple[Floats, tuple[int, int] | None]:
    """Points from 0 to 1, and `Axis.inner`. They are even, unless outliers would get most."""
    # A value that most rows share, as 0 often is, must not make outliers of all the others.
    usual = sketch.median
    others, counts = (part[sketch.points != usual] for part in sketch)
    if (total := counts.sum()) >= ROWS_FOR_TAIL:
        tail, (least, most) = max(int(TAIL * total), 1), sketch.points[[0, -1]]
        low, high = others[counts.cumsum().searchsorted([tail, total - 1 - tail], "right")]
        low, high = min(low, usual), max(high, usual)
        ends = np.array([low, high]) + MARGIN * (high - low) * np.array([-1, 1])
        start, stop = np.clip((ends - least) / (most - least), 0, 1)
        if stop - start < 1 - OUTLYING:
            before, after = (int(OUTER_POINTS * count * apart) for apart in (start > 0, stop < 1))
            inner = before, count - 1 - after
            knots = {0: 0, inner[0]: start, inner[1]: stop, count - 1: 1}
            return np.interp(np.arange(count), list(knots), list(knots.values())), inner
    return np.linspace(0, 1, count), None

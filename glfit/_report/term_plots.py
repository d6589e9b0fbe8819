"""Each term's contribution against its own variables."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib import colormaps, dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from glfit._data.conversion import to_column
from glfit._data.frames import Frame
from glfit._data.kinds import Column, Labels, Level, Times, rounded_level
from glfit._data.rows import Chunk, as_dense
from glfit._data.types import Array, Floats
from glfit._errors import InputError, listing, suggest
from glfit._fit.fit import Fit
from glfit._formula.factors import Factor
from glfit._formula.formula import Formula
from glfit._report import style

MOST_PANELS, MOST_LEVELS, MOST_LINES = 12, 30, 8


class _Variable(NamedTuple):
    """A column, as a panel's axis."""

    name: str
    grid: Any  # the values to draw at
    labels: list[Level] | None  # of the levels, if it has them
    seen: Array  # each sampled row's value, or its place among the levels


class _Painter:
    """Draws the terms of one fit, from a sample of its rows."""

    def __init__(self, fit: Fit, residuals: bool) -> None:
        data, self.fit = fit.training("plot_terms"), fit
        self.fitted, self.frame = fit.path, data.frame
        self.rows, self.remark = style.sample(data, data.rows.local())
        self.table = data.rows.local().take(self.rows)
        self.coefs = self.fitted.contributions(fit.point.theta[0])
        self.residuals = self.table.series(self._working_residual).to_numpy() if residuals else None

    def _working_residual(self, chunk: Chunk) -> Floats:
        family, eta = self.fitted.family, self.fit.predictor().linear(chunk)
        return (chunk.y - family.mean(eta)) / (family.gain(eta) * family.variance(eta))

    def observed(self, k: int) -> Floats:
        return self.table.series(
            lambda chunk: as_dense(chunk.X.times(self.coefs[:, [k]]))[:, 0]
        ).to_numpy()

    def on_grid(self, k: int, variables: list[_Variable]) -> Floats:
        """The contribution at every combination of the variables' grids."""
        formula, shape = self.fitted.encoder, [len(variable.grid) for variable in variables]
        assert isinstance(formula, Formula)
        places = np.indices(shape).reshape(len(shape), -1)
        columns = {v.name: v.grid.take(at) for v, at in zip(variables, places, strict=True)}
        grid = Frame(pd.RangeIndex(places.shape[1]), columns)
        matrix = formula.term_matrix(grid, k)
        return as_dense(matrix.times(self.coefs[:, [k]])).reshape(shape)

    def variables(self, k: int) -> list[_Variable]:
        formula = self.fitted.encoder
        if not isinstance(formula, Formula):
            return []
        factors = [formula.factors[f] for f in formula.factors_of([k])]
        names = formula.columns_of(formula.factors_of([k]))
        if len(names) > 2 or not all(factor.rowwise for factor in factors):
            return []
        return [
            self._variable(name, [f for f in factors if name in f.code.columns], len(names))
            for name in names
        ]

    def _variable(self, name: str, factors: list[Factor], count: int) -> _Variable:
        assert self.frame is not None
        column = self.frame.columns[name]
        levels = max(2, *(len(f.levels or ()) for f in factors))
        head = column.take(np.arange(min(len(column), 1000)))
        if isinstance(column, Labels) or len(head.labels().values) <= levels:
            labels = column.labels()
            if isinstance(column, Labels) or len(labels.values) <= levels:
                return self._levels(name, column, labels if labels.declared else labels.sorted())
        values = column.series()
        low, high, points = values.min(), values.max(), 200 if count == 1 else 60
        spaced = (low + (high - low) * pd.Series(np.linspace(0, 1, points))).clip(low, high)
        return _Variable(name, to_column(spaced), None, _plain(column.take(self.rows)))

    def _levels(self, name: str, column: Column, labels: Labels) -> _Variable:
        codes, first = np.unique(labels.codes, return_index=True)
        first, codes = first[codes >= 0], codes[codes >= 0]
        place = np.full(len(labels.levels) + 1, np.nan)
        place[codes] = np.arange(len(codes))
        levels = [rounded_level(labels.levels[code]) for code in codes]
        return _Variable(name, column.take(first), levels, place[labels.codes[self.rows]])

    def draw(self, ax: Axes, k: int, colour: str) -> None:
        variables = sorted(self.variables(k), key=lambda v: (v.labels is not None, -len(v.grid)))
        try:
            crowded = len(variables) == 2 and np.prod([len(v.grid) for v in variables]) > 20_000
            values = self.on_grid(k, variables) if variables and not crowded else None
        except InputError:  # the term is not defined everywhere between the values seen
            values = None
        if values is None:
            return self._unshaped(ax, k, colour)
        x = variables[0]
        if len(variables) == 2:
            lines = variables[1].labels is not None and len(variables[1].grid) <= MOST_LINES
            return (_lines if lines else _heat_map)(ax, x, variables[1], values)
        ax.axhline(0, color=style.GREY, linewidth=0.6, zorder=0)
        if self.residuals is not None:
            jitter = (
                0 if x.labels is None else np.random.default_rng(0).uniform(-0.2, 0.2, len(x.seen))
            )
            style.dots(
                ax,
                x.seen if x.labels is None else x.seen + jitter,
                self.observed(k) + self.residuals,
                "#888888",
            )
        if x.labels is None:
            ax.plot(_plain(x.grid), values, color=colour, linewidth=2)
        else:
            ax.plot(values, "o", color=colour, markersize=7 if len(values) <= MOST_LEVELS else 2)
        _axis(ax, x)

    def _unshaped(self, ax: Axes, k: int, colour: str) -> None:
        """For a term with no axis of its own: against its only column, or its coefficients."""
        layout = self.fitted.layout
        columns = layout.terms[k].columns
        names = dict(zip(layout.shown.tolist(), layout.names, strict=True))
        ax.axhline(0, color=style.GREY, linewidth=0.6, zorder=0)
        if len(columns) == 1:
            x = self.table.series(
                lambda chunk: as_dense(chunk.X.joined()[:, columns])[:, 0]
            ).to_numpy()
            values, ends = self.observed(k), [x.argmin(), x.argmax()]
            if self.residuals is not None:
                style.dots(ax, x, values + self.residuals, "#888888")
            if any(len(part.margins) for part in layout.terms[k].parts):
                style.dots(ax, x, values, colour)
            else:
                ax.plot(x[ends], values[ends], color=colour, linewidth=2)
            return _axis(ax, _Variable(names[columns[0]], x, None, x))
        ax.plot(
            self.fit.predictor().coef[columns],
            "o",
            color=colour,
            markersize=6 if len(columns) <= MOST_LEVELS else 2,
        )
        _axis(ax, _Variable("column", columns, [names[column] for column in columns], np.zeros(0)))
        ax.set_ylabel("coefficient")


def _plain(column: Column) -> Floats:
    """Values for an axis: dates as their zone's clock shows them, and anything else as numbers."""
    if isinstance(column, Times) and not column.durations:
        return column.series().dt.tz_localize(None).to_numpy()
    return column.numbers()


def _axis(ax: Axes, x: _Variable, vertical: bool = False, rug: bool = True) -> None:
    axis = ax.yaxis if vertical else ax.xaxis
    axis.set_label_text(style.literal(x.name))
    if x.labels is None:
        if x.seen.dtype.kind == "M":
            axis.set_major_locator(locator := dates.AutoDateLocator(maxticks=6, minticks=3))
            axis.set_major_formatter(dates.ConciseDateFormatter(locator))
        if rug:
            marks = np.unique(x.seen[:: max(1, len(x.seen) // 1000)])
            ax.plot(
                marks,
                np.full(len(marks), 0.015),
                "|",
                color=style.INK,
                alpha=0.35,
                markersize=5,
                transform=ax.get_xaxis_transform(),
                scaley=False,
            )
    elif len(x.labels) <= MOST_LEVELS:
        texts = [style.literal(level, 18) for level in x.labels]
        tilt = not vertical and len(texts) * (max(map(len, texts)) + 1) > 36
        look: dict[str, Any] = (
            {
                "rotation": 45 if len(texts) < 12 else 90,
                "ha": "right",
                "va": "center",
                "rotation_mode": "anchor",
            }
            if tilt
            else {}
        )
        axis.set_ticks(range(len(texts)), texts, fontsize=9 if len(texts) < 12 else 7, **look)
        (ax.set_ylim if vertical else ax.set_xlim)(-0.5, len(texts) - 0.5)
    else:
        axis.set_ticks([])
        axis.set_label_text(f"{style.literal(x.name)} ({len(x.labels):,} levels)")


def _lines(ax: Axes, x: _Variable, by: _Variable, values: Floats) -> None:
    assert by.labels is not None
    lines, shades = [], colormaps["viridis"](np.linspace(0, 0.85, len(by.labels)))
    for j, shade in enumerate(shades):
        if x.labels is None:
            grid, own = _plain(x.grid), x.seen[by.seen == j]
            inside = (
                (grid >= own.min()) & (grid <= own.max())
                if len(own) > 1
                else np.ones(len(grid), bool)
            )
            lines += ax.plot(grid[inside], values[inside, j], color=shade, linewidth=1.8)
        else:
            lines += ax.plot(values[:, j], "o-", color=shade, linewidth=1, markersize=5)
    legend = ax.legend(
        lines,
        ["level"] * len(lines),
        title=style.literal(by.name),
        fontsize=7,
        title_fontsize=8,
        frameon=False,
        loc="center left",
        bbox_to_anchor=(1, 0.5),
    )
    # Set afterwards, since matplotlib before 3.10 drops an entry whose label starts with _.
    for text, level in zip(legend.get_texts(), by.labels, strict=True):
        text.set_text(style.literal(level, 18))
    _axis(ax, x)


def _heat_map(ax: Axes, x: _Variable, y: _Variable, values: Floats) -> None:
    places = [_plain(v.grid) if v.labels is None else np.arange(len(v.grid)) for v in (x, y)]
    top = np.abs(values).max() or 1
    mesh = ax.pcolormesh(
        *places, values.T, cmap="RdBu_r", vmin=-top, vmax=top, shading="nearest", rasterized=True
    )
    ax.figure.colorbar(mesh, ax=ax)
    if x.labels is None and y.labels is None:
        ax.plot(x.seen[:500], y.seen[:500], ".", color=style.INK, markersize=1.5, alpha=0.4)
    _axis(ax, x, rug=False)
    _axis(ax, y, vertical=True, rug=False)


def plot_terms(fit: Fit, names: str | Sequence[str] | None, residuals: bool) -> Figure:
    table, painter = fit.terms(), _Painter(fit, residuals)
    remarks = [f"Rugs and points show {painter.remark}."] if painter.remark else []
    if names is None:
        live = np.flatnonzero(table["effect"] > 0)
        chosen = np.sort(live[np.argsort(-table["effect"].to_numpy()[live])[:MOST_PANELS]]).tolist()
        remarks += (
            [f"The {MOST_PANELS} largest of {len(live):,} terms."]
            if len(live) > MOST_PANELS
            else []
        )
    else:
        names = [names] if isinstance(names, str) else list(names)
        for name in set(names) - set(table.index):
            raise InputError(
                f"The model has no term {name!r}."
                + (suggest(name, table.index) or f" It has {listing(table.index)}.")
            )
        chosen = [table.index.get_loc(name) for name in names]
    across = 2 if len(chosen) == 4 else max(min(len(chosen), 3), 1)
    down = max(-(-len(chosen) // across), 1)
    figure, colours = (
        style.new_figure(max(3.6 * across, 4.8), 3.1 * down + 0.3),
        style.leading_terms(fit)[1],
    )
    scale = "" if fit.path.family.least_squares else f" ({fit.path.family.link.name} scale)"
    comparable = []
    for place, k in enumerate(chosen):
        ax = style.tidy(figure.add_subplot(down, across, place + 1))
        ax.set_ylabel(label := "contribution" + scale)
        painter.draw(ax, k, style.INK if colours[k] == style.GREY else colours[k])
        ax.set_title(
            f"{style.literal(table.index[k], 28)}, dof {table['dof'].iloc[k]:.1f}", fontsize=10
        )
        comparable += [ax] if ax.get_ylabel() == label else []
    limits = np.array([ax.get_ylim() for ax in comparable])
    for ax in comparable:  # one scale, so that a small effect looks small
        ax.set_ylim(limits[:, 0].min() - 0.03 * np.ptp(limits), limits[:, 1].max())
    if not chosen:
        figure.text(0.5, 0.5, "No term is active at this λ.", ha="center")
    if remarks:
        figure.supxlabel(" ".join(remarks), fontsize=8, color="#666666")
    return figure

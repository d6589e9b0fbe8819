"""The numbers and names of a table as text, which the plain, HTML and LaTeX forms all show."""

import math
import numbers
import unicodedata
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from glfit._data.kinds import plain_level
from glfit._report.wrapping import width_of

LEVEL = "level"  # the column that says what a term's coefficient compares; shown beside the term
CRITERIA = ("Cp", "AIC", "QAIC", "BIC")  # whose differences are read, on one scale for all data
RATIO, INDENT = "ratio", "  "
DIGITS, MOST_DECIMALS = 4, 10
LEAST_FOR_NAMES = 20  # characters beside the numbers, before those go on in another panel


def titled(
    table: pd.DataFrame, title: str, cut: str = "", formats: dict[str, str] | None = None
) -> pd.DataFrame:
    """`cut` says which rows were left out. `formats` marks the columns that hold coefficients.

    Those are blank where they are NaN, and have the format RATIO or "", whatever their heading.
    """
    table.attrs.update(title=title, cut=cut, formats=formats or {})
    return table


def visible(text: object) -> str:
    """Users' text with control characters spelt out."""
    return "".join(
        repr(c)[1:-1] if unicodedata.category(c) in ("Cc", "Cs", "Zl", "Zp") else c
        for c in str(text)
    )


def figure(value: object, name: str = "", digits: int = DIGITS) -> str:
    """One number, or text."""
    if isinstance(value, numbers.Integral):
        return f"{value:,}"
    if not isinstance(value, float):
        return visible(value)
    if math.isnan(value):
        return "-"
    if name.startswith("pvalue"):
        return "<1e-16" if value < 1e-16 else f"{value:.1e}" if value < 1e-4 else f"{value:.4f}"
    if name in ("DOF", "dof", "frequency"):
        return f"{abs(value) if abs(value) < 0.005 else value:.2f}"
    if name in ("R-squared", "Explained", "Concordance"):
        return f"{abs(value) if abs(value) < 0.0005 else value:.3f}"
    if abs(value) < 1e10 and (name in CRITERIA or (name.lower() == "deviance" and value >= 1)):
        return f"{value:.1f}" if abs(value) < 1e5 else f"{value:.0f}"
    if name == RATIO and abs(value - 1) < 0.01:  # two digits of the distance from 1
        decimals = 1 - math.floor(math.log10(abs(value - 1))) if value != 1 else 0
        return f"{value:.{min(decimals, MOST_DECIMALS)}f}"
    if 10 ** (digits - 1) <= abs(value) < 1e7:
        return f"{value:.0f}"
    return "0" if value == 0 else f"{value:#.{digits}g}".rstrip(".")


class Cells(NamedTuple):
    """A table's headings, its rows as text, and which columns are numbers."""

    heads: list[str]
    rows: list[list[str]]
    numeric: list[bool]

    @property
    def widths(self) -> list[int]:
        return [max(map(width_of, column)) for column in zip(self.heads, *self.rows, strict=True)]

    def take(self, columns: Sequence[int]) -> "Cells":
        heads, *rows = ([row[k] for k in columns] for row in [self.heads, *self.rows])
        return Cells(heads, rows, [self.numeric[k] for k in columns])

    def panels(self, line: int) -> list["Cells"]:
        """Named rows of numbers, in runs of columns that fit the `line`; any other table whole."""
        if not all(self.numeric[1:]):
            return [self]
        widths, runs = [width + 1 for width in self.widths], [[0]]
        room = line - min(widths[0], LEAST_FOR_NAMES)
        for k in range(1, len(self.heads)):
            if len(runs[-1]) > 1 and sum(widths[j] for j in [*runs[-1][1:], k]) > room:
                runs.append([0])
            runs[-1].append(k)
        return [self.take(run) for run in runs]


def _label(value: object) -> str:
    if isinstance(value, tuple):
        return ", ".join(map(_label, value))
    return f"{value:.10g}" if isinstance(value, float) else visible(plain_level(value))


def _with_interval(values: list[float], ratios: bool) -> list[str]:
    """An estimate and its bounds, with the same decimals: enough to tell them apart."""
    known = [value for value in values if math.isfinite(value)]
    top = max(map(abs, known), default=0)
    spread = max(known) - min(known) if len(known) > 1 else abs(top - ratios)
    # A ratio is read by its relative size, so small ones keep their digits.
    if not 1e-4 <= top < 1e7 or (ratios and not 0.1 <= min(known) <= top < 10):
        return ["" if value != value else figure(value, digits=3) for value in values]
    decimals = 2 if ratios else 2 - math.floor(math.log10(top))
    if spread > 10.0**-MOST_DECIMALS * top:
        decimals = max(decimals, 1 - math.floor(math.log10(spread)))
    return ["" if value != value else f"{value:z.{max(decimals, 0)}f}" for value in values]


def _effect_cells(table: pd.DataFrame) -> Cells:
    """As journals print them: levels under their term, and three digits."""
    rows = []
    for _, value, n, *values, pvalue, reference, term in table.itertuples():
        estimate, lower, upper = _with_interval(values, table.attrs["ratios"])
        listed = not (isinstance(value, str) and not value)
        rows.append(
            [
                INDENT + _label(value) if listed else visible(term),
                "" if n != n else f"{n:,.0f}",
                "reference" if reference else estimate or "-" * listed,
                lower and f"{lower} to {upper}",
                "" if pvalue != pvalue else "<0.001" if pvalue < 0.001 else f"{pvalue:.3f}",
            ]
        )
    heads = [
        "",
        "N",
        table.attrs["heading"],
        f"{100 * table.attrs['level']:g}% interval",
        "p-value",
    ]
    used = [k for k in range(5) if not k or any(row[k] for row in rows)]
    return Cells(heads, rows, [False, *[True] * 4]).take(used)


def cells(table: pd.DataFrame, digits: int = DIGITS) -> Cells:
    if "heading" in table.attrs:
        return _effect_cells(table)
    formats = table.attrs.get("formats", {})
    labels = table.index.tolist()
    if LEVEL in table and LEVEL not in formats:
        pairs = zip(labels, table[LEVEL], strict=True)
        labels = [f"{name} ({level})" if level else name for name, level in pairs]
        table = table.drop(columns=LEVEL)
    columns = [[figure(label) for label in labels]]
    for name, column in table.items():
        blank = name in formats
        kind = formats.get(name, name)
        shown_digits = DIGITS if kind == RATIO else digits
        columns.append(
            ["" if blank and v != v else figure(v, kind, shown_digits) for v in column.tolist()]
        )
    kinds = [table.index.dtype, *table.dtypes]
    return Cells(
        [*map(visible, [table.index.name, *table.columns])],
        [list(row) for row in zip(*columns, strict=True)],
        [isinstance(kind, np.dtype) and kind.kind in "fiu" for kind in kinds],
    )


def header_lines(table: pd.DataFrame) -> list[tuple[str, str]]:
    rows = zip(table.index, table["value"], table["detail"], strict=True)
    return [
        (
            name,
            (" " if name == "Rows" else ", ").join(
                filter(None, [figure(value, name), visible(detail)])
            ),
        )
        for name, value, detail in rows
    ]


def breakable(names: Collection[object]) -> list[str]:
    """Those of the names that could be taken for several words, as they are shown."""
    return [visible(name) for name in map(str, names) if not name.isidentifier()]

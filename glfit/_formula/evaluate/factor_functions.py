"""The functions of a formula that make factors, with R's arguments."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from glfit._data.conversion import undeclared
from glfit._data.kinds import (
    EXACT_FLOATS,
    Labels,
    Level,
    plain_level,
    reads_as_number,
    rounded_level,
)
from glfit._formula.evaluate.crossing import Cells, cells_of, whole
from glfit._formula.evaluate.operators import Function, Operand, column_of, snapped
from glfit._runtime import limits
from glfit._runtime.errors import listing, show


def flag(name: str, value: Operand) -> bool:
    if np.ndim(value) or value not in (0, 1):
        raise ValueError(f"{name} must be TRUE or FALSE, not {show(value)}")
    return bool(value)


def _listed(values: Operand) -> list[Level]:
    return [plain_level(v) for v in (values if pd.api.types.is_list_like(values) else [values])]


def as_level(given: Level, levels: list[Level]) -> Level:
    """A level that a formula names, in the type of the others. R quotes levels of every type."""
    if isinstance(given, str) and levels and not any(isinstance(v, str) for v in levels):
        if given in ("TRUE", "FALSE"):
            return given == "TRUE"
        if reads_as_number(given):
            return int(given) if given.lstrip("-").isdecimal() else float(given)
    return rounded_level(given)


def as_factor(x: Operand) -> Labels:
    labels = column_of(x).labels()
    return labels if labels.declared else labels.sorted()


def _with_levels(x: Operand, levels: Operand) -> Labels:
    found = as_factor(x)
    if levels is None:
        return found
    order = list(dict.fromkeys(as_level(level, found.levels) for level in _listed(levels)))
    place = {level: k for k, level in enumerate(order)}
    if others := [level for level in found.used() if rounded_level(level) not in place]:
        raise ValueError(f"the values {listing(others)} are not among its levels")
    places = [place.get(rounded_level(level), -1) for level in found.levels]
    return replace(found.recoded(places, order), references=())


def _renamed(found: Labels, labels: Operand) -> Labels:
    """One label for each level. Levels with the same label merge."""
    if len(names := _listed(labels)) != len(found.levels):
        raise ValueError(f"it has {len(found.levels):,} levels, but {len(names):,} labels")
    return found.recoded(*pd.factorize(pd.Index(names)))


def coded(x: Operand, contrasts: Operand = None, levels: Operand = None) -> Labels:
    found = _with_levels(x, levels)
    return found if contrasts is None else replace(found, contrasts=contrasts)


def factor(
    x: Operand, levels: Operand = None, labels: Operand = None, *, ordered: Operand = None
) -> Labels:
    column = column_of(x)
    found = _with_levels(column, levels)
    if labels is not None and levels is None:
        raise ValueError("labels needs levels too, so that new rows get the same ones")
    found = found if labels is None else _renamed(found, labels)
    # Sorted levels compare as their values do, which also works for a value that these rows lack.
    chosen = levels is not None or (isinstance(column, Labels) and column.declared)
    ranked = found.ordered if ordered is None else flag("ordered", ordered) and chosen
    return replace(found, ordered=ranked, contrasts=None)


def relevel(x: Operand, ref: Operand) -> Labels:
    """Text names a level, and a number is a position. Either is looked up among all the rows."""
    (ref,), found = _listed(ref), as_factor(x)
    return replace(found, references=(*found.references, ref), contrasts=None)


def releveled(levels: list[Level], listed: list[Level], ref: Level) -> list[Level]:
    """The `levels` that have rows with `ref` first. `listed` includes those without rows."""
    if isinstance(ref, str | bool):
        first = as_level(ref, levels)
    elif ref not in range(1, len(levels) + 1) or listed[int(ref) - 1] != levels[int(ref) - 1]:
        raise ValueError(
            f"ref={ref:g} is a position, as in R, which does not fit the levels that have rows "
            f"({listing(levels)}). Put the level in quotes"
        )
    else:
        first = levels[int(ref) - 1]
    if first not in levels:
        raise ValueError(f"{show(ref)} is not among its levels ({listing(levels)})")
    return sorted(levels, key=lambda level: level != first)


def _as_text(level: Level) -> str:
    """A value as R prints it: a number takes the shorter of its two forms."""
    if isinstance(level, str | bool):
        return level if isinstance(level, str) else str(level).upper()
    number = float(rounded_level(level)) + 0.0  # which is never -0
    plain = str(level) if isinstance(level, int) else np.format_float_positional(number, trim="-")
    short = np.format_float_scientific(number, trim="-")
    exact = abs(number) < EXACT_FLOATS or isinstance(level, float)
    return short if exact and len(short) < len(plain) else plain.replace("inf", "Inf")


def as_character(x: Operand) -> Labels:
    found = column_of(x).labels()
    return undeclared(
        _renamed(Labels(found.codes, found.values), list(map(_as_text, found.levels)))
    ).labels()


def crossed(*variables: Operand) -> Labels:
    """The combinations that occur, with names such as "a:1"."""
    factors = [column_of(x).labels() for x in variables]
    if any(
        isinstance(factor, Cells) for factor in factors
    ):  # whose names alone may not tell them apart
        return cells_of(
            [as_factor(factor) for factor in factors], ":", first_slowest=True, drop=True
        )
    cells, codes = np.unique(
        np.column_stack([f.codes for f in factors]), axis=0, return_inverse=True
    )
    # A colon inside a level is escaped, or two combinations could get one name.
    texts = [[re.sub(r"([:\\])", r"\\\1", whole(v)) for v in f.levels] + [""] for f in factors]
    names = [
        ":".join(names[k] for names, k in zip(texts, cell, strict=True)) for cell in cells.tolist()
    ]
    places, values = pd.factorize(pd.Index(names))
    return Labels(np.where((cells < 0).any(axis=1), -1, places)[codes.ravel()], values)


def add_na(x: Operand, ifany: Operand = False) -> Labels:
    """Missing values as the last level. As in `lm` it needs rows, whatever `ifany` says."""
    flag("ifany", ifany)
    return cells_of([as_factor(x)], keep_missing=True)


def interaction(
    *variables: Operand, drop: Operand = False, sep: Operand = ".", lex_order: Operand = False
) -> Labels:
    """R's combinations, in which the first variable varies fastest."""
    if not isinstance(sep, str):
        raise ValueError(f"sep must be text in quotes, not {show(sep)}")
    factors = [as_factor(x) for x in variables]
    return cells_of(
        factors, sep, first_slowest=flag("lex.order", lex_order), drop=flag("drop", drop)
    )


def cut(
    x: Operand,
    breaks: Operand,
    labels: Operand = None,
    include_lowest: Operand = False,
    right: Operand = True,
    *,
    ordered_result: Operand = True,
) -> Operand:
    """R's intervals, under pandas' names for them."""
    lowest, right = flag("include.lowest", include_lowest), flag("right", right)
    if np.size(breaks) == 1:
        (breaks,) = _listed(breaks)
        if isinstance(breaks, str) or breaks < 2 or not float(breaks).is_integer():
            raise ValueError(f"breaks must be cut points or a count from 2, not {show(breaks)}")
        limits.check(breaks := int(breaks), limits.LEVELS, "it has {} levels", "Use fewer breaks.")
    else:
        breaks = np.sort(breaks)
        if breaks.dtype.kind in "fiu":
            x = snapped(column_of(x).numbers("its argument"), breaks.astype(float))
    found = pd.Categorical(pd.cut(x, breaks, right=right, include_lowest=lowest))
    codes, values = found.codes.astype(int), found.categories
    if lowest and not right and np.ndim(breaks):  # then R closes the last interval
        codes[np.asarray(x == breaks[-1])] = len(values) - 1
        values = pd.Index([*values[:-1], pd.Interval(values[-1].left, values[-1].right, "both")])
    if labels is False:
        return (
            pd.Series(np.where(codes < 0, np.nan, codes + 1))
            if (codes < 0).any()
            else pd.Series(codes + 1)
        )
    result = Labels(codes, values, True, flag("ordered_result", ordered_result))
    return result if labels is None else _renamed(result, labels)


# These take their first argument as a column, so that its levels and their order are exact.
FACTORS: dict[str, Function] = {
    "C": coded,
    "factor": factor,
    "as.factor": as_factor,
    "ordered": lambda x, levels=None, labels=None: factor(x, levels, labels, ordered=True),
    "relevel": relevel,
    "as.character": as_character,
    "addNA": add_na,
    "interaction": interaction,
}

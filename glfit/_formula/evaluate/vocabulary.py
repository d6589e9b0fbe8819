"""The functions that a formula can call without the user's help, with R's arguments.

Each takes exactly the arguments that it honours, so any other is refused.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from glfit._data.conversion import undeclared
from glfit._data.kinds import Column, Labels, Numbers, Times, reads_as_number
from glfit._data.schema import holding, parse_times
from glfit._data.types import Array
from glfit._formula.evaluate.factor_functions import FACTORS, as_character, crossed, cut, flag
from glfit._formula.evaluate.operators import (
    Function,
    Operand,
    column_of,
    numbers_of,
    shaped,
    truths,
)
from glfit._runtime import limits
from glfit._runtime.errors import show
from glfit._terms import newer_functions, term_functions
from glfit._terms.bases import from_formulaic, splines, transform

SEQ_FUZZ = 1e-10  # of a step, as in R, so that seq(0, 0.3, 0.1) reaches its end
DIGITS = 15  # that a float holds for sure; rounding to more changes nothing
KNOT_OPTIONS = ("knots", "Boundary_knots", "lower_bound", "upper_bound")


class Pending(NamedTuple):
    """A call to a transform, before its state is known."""

    x: Operand
    transform: transform.Transform


def _transform(name: str, /, x: Operand, *args: Operand, **options: Operand) -> Pending:
    if name in LEVELS_ONLY and (
        more := [arg for arg in args if isinstance(arg, Column | pd.Series)]
    ):
        x, args = crossed(x, *more), args[len(more) :]
    if "by" in options or any(isinstance(arg, pd.Series) for arg in args):
        raise ValueError(
            "it takes one variable here; for an interaction write s(x, by=g), s(x, z) or "
            "ns(x, df=3) * z as a term"
        )
    keys = _R_ORDER.get(name, ())
    if len(args) <= len(keys) and options.keys().isdisjoint(keys[: len(args)]):
        args, options = (), dict(zip(keys, args, strict=False)) | options
    elif keys:
        raise ValueError(f"it takes {', '.join(keys)} after its variable, each once")
    given = {key for key, value in options.items() if value is not None}
    for one, other in _ALTERNATIVES:
        if {one, other} <= given:
            raise ValueError(f"give {one} or {other}, not both")
    for key in given & {"intercept", "include_intercept", "raw"}:
        flag(key, options[key])
    if options.get("scale") is not False and options.get("scale") == 0:
        raise ValueError("scale must not be 0")
    for key in given.intersection(KNOT_OPTIONS):
        values = _knots(x, options[key])
        options[key] = values if key.endswith("knots") else values.item()
    return Pending(x, STATEFUL[name](*args, **options))


def _knots(x: Operand, given: Operand) -> Array:
    """Knots as numbers. Those of a date may be dates, or text."""
    knots = column_of(np.ravel(given) if np.ndim(given) > 1 else given)
    if isinstance(knots, Labels) and isinstance(variable := column_of(x), Times):
        knots = parse_times(knots, holding(variable), variable.zone, "mixed")
    return knots.numbers("each knot")


def _contrasts(kind: Function, /, *args: Operand, **options: Operand) -> Operand:
    if args and isinstance(args[0], int | float):
        raise ValueError("a number there counts the levels in R; leave it out, or write base=")
    return kind(*args, **options)


def _number(name: str, value: Operand) -> Operand:
    """One finite number."""
    column = column_of(value)
    if len(column) != 1 or isinstance(column, Labels) or not np.isfinite(column.numbers()).all():
        raise ValueError(f"{name} must be one finite number")
    return column.values.item() if isinstance(column, Numbers) else column.numbers().item()


def _combine(*values: Operand) -> Operand:
    """R's c(): a vector, on which arithmetic goes element by element."""
    items = [item for v in values if v is not None for item in (v if np.ndim(v) else [v])]
    column = column_of(items)
    if isinstance(column, Labels) and len({isinstance(v, str) for v in column.values}) > 1:
        raise ValueError("c() mixes numbers with text; add or remove the quotes")
    if isinstance(column, Numbers):
        return column.values if column.absent is None else column.numbers()
    return np.array(items, object)


def _seq(
    start: Operand = None,
    to: Operand = None,
    by: Operand = None,
    length_out: Operand = None,
    *,
    length: Operand = None,
) -> Array:
    if length is not None and length_out is not None:
        raise ValueError("give length or length.out, not both")
    given = {
        "from": start,
        "to": to,
        "by": by,
        "length.out": length_out if length is None else length,
    }
    start, to, by, count = (None if v is None else _number(k, v) for k, v in given.items())
    if count is None:
        start, to = (1, start) if to is None and by is None else (start, to)
        return _seq_by(1 if start is None else start, 1 if to is None else to, by)
    if None not in (start, to, by) or count < 0:
        raise ValueError("it takes three at most of from, to, by and a length.out of 0 or more")
    steps = steps_of(math.ceil(count))
    if start is not None and to is not None:
        return np.linspace(start, to, len(steps))
    by = 1 if by is None else by
    return (1 if start is None else start) + by * steps if to is None else to - by * steps[::-1]


def _seq_by(start: float, to: float, by: float | None) -> Array:
    if by is None or start == to:
        return start + (1 if to >= start else -1) * steps_of(int(abs(to - start) + SEQ_FUZZ) + 1)
    if not by or (to - start) / by < 0:
        raise ValueError(f"steps of {by:g} never lead from {start:g} to {to:g}")
    values = start + by * steps_of(int((to - start) / by + SEQ_FUZZ) + 1)
    return np.minimum(values, to) if by > 0 else np.maximum(values, to)


def steps_of(count: int) -> Array:
    """0, 1, ..., count - 1, if that is not too many."""
    limits.check(count, limits.LEVELS, "the sequence has {} numbers", "Use a shorter one.")
    return np.arange(count)


def _log(x: Operand, base: Operand = None) -> Operand:
    if base is None:
        return np.log(numbers_of(x))
    if np.ndim(base) == 0 and base in (2, 10):  # so that log(1000, 10) is exactly 3
        return (np.log2 if base == 2 else np.log10)(numbers_of(x))
    return np.log(numbers_of(x)) / np.log(numbers_of(base))


def _round(x: Operand, digits: Operand = 0) -> Operand:
    """The nearer of the two candidates, and the even one at a tie. NumPy rounds 0.15 up to 0.2."""
    digits, values = math.floor(_number("digits", digits) + 0.5), np.atleast_1d(numbers_of(x))
    if digits >= 0 and np.asarray(x).dtype.kind in "iu":
        return x
    if not digits:
        return np.rint(numbers_of(x))
    size, power = np.abs(values), np.float_power(10, digits)
    steps = np.floor(size * power)
    low, high = steps / power, np.ceil(size * power) / power
    up = (high - size < size - low) | ((high - size == size - low) & (steps % 2 == 1))
    rounded = np.copysign(np.where(up, high, low), values)
    return shaped(np.where(size * power < 10**DIGITS, rounded, values), x)


def _ifelse(test: Operand, yes: Operand, no: Operand) -> Operand:
    """Missing where the test is. The result is text if either side is, and dates count days."""
    if max(map(np.ndim, (test, yes, no))) > 1:
        return np.where(test, yes, no)
    condition = column_of(test).numbers("its test")
    chosen, unknown = condition != 0, np.isnan(condition)
    a, b = undeclared(column_of(yes)), undeclared(column_of(no))
    if isinstance(a, Labels) or isinstance(b, Labels):
        texts = (as_character(side).series().to_numpy(object) for side in (a, b))
        values = np.where(unknown, np.array(None), np.where(chosen, *texts))
    else:
        values = np.where(chosen, a.numbers(), b.numbers())
        values[np.broadcast_to(unknown, values.shape)] = np.nan
    if isinstance(a, Numbers) and isinstance(b, Numbers):
        if a.logical and b.logical:
            values = truths(values == 1, np.isnan(values))
        elif a.whole and b.whole and not np.isnan(values).any():
            values = np.where(chosen, a.values, b.values)
    return shaped(values, *map(np.asarray, (test, yes, no)))


def _parallel(
    strict: Function, lenient: Function, /, *values: Operand, na_rm: Operand = False
) -> Operand:
    """pmin or pmax. `lenient` skips a missing value, and `strict` does not."""
    integers = all(np.asarray(value).dtype.kind in "iu" for value in values)
    function = lenient if flag("na.rm", na_rm) else strict
    return reduce(function, values if integers else map(numbers_of, values))


def _as_numeric(x: Operand) -> Operand:
    """A factor gives its values, not the numbers of its levels as in R."""
    column = undeclared(column_of(x))
    if not isinstance(column, Labels):
        return shaped(column.numbers(), x)
    if not all(map(reads_as_number, column.used())):
        raise ValueError("it reads values as numbers, and does not number the levels as R does")
    values = [float(level) if reads_as_number(level) else np.nan for level in column.levels]
    return shaped(np.array([*values, np.nan])[column.codes], x)


def _pooled(na_rm: Operand, *values: Operand) -> Array:
    """All the numbers that a summary is taken over."""
    pooled = np.concatenate([np.ravel(numbers_of(value)) for value in values])
    if not flag("na.rm", na_rm) and np.isnan(pooled).any():
        raise ValueError("it sums up missing values; add na.rm=TRUE to skip them")
    return pooled[~np.isnan(pooled)]


def _of_all(function: Function, /, *values: Operand, na_rm: Operand = False) -> float:
    return function(_pooled(na_rm, *values))


def _mean(x: Operand, trim: Operand = 0, na_rm: Operand = False) -> float:
    values, share = _pooled(na_rm, x), _number("trim", trim)
    if isinstance(share, bool) or share < 0:
        raise ValueError(f"trim must be a share from 0 to 0.5, not {show(trim)}")
    ends = min(math.floor(len(values) * share), (len(values) - 1) // 2)
    return np.mean(np.sort(values)[ends:-ends] if ends > 0 else values)


def _quantile(
    x: Operand, probs: Operand = (0, 0.25, 0.5, 0.75, 1), na_rm: Operand = False
) -> Array:
    return np.quantile(_pooled(na_rm, x), probs)


def _survival(time: Operand, time2: Operand = None, event: Operand = None) -> Array:
    """R's Surv() for right-censored times and for intervals at risk. The family checks them."""
    *times, event = [given for given in (time, time2, event) if given is not None] + [
        1 + 0 * numbers_of(time)
    ] * (time2 is None and event is None)
    if isinstance(column_of(event), Labels):
        raise ValueError("its event is labels; name the one that counts, as in status == 'dead'")
    if any(
        isinstance(time_column := column_of(x), Times) and not time_column.durations for x in times
    ):
        raise ValueError("its times are dates; subtract the origin, as in Surv(end - begin, event)")
    return np.column_stack([numbers_of(column) for column in (*times, event)])


def _elementwise(function: Function) -> Function:
    """A NumPy function of one argument. It would write its result into a second."""
    return lambda x: function(numbers_of(x))


def _keeping_integers(function: Function) -> Function:
    return lambda x: function(x if np.asarray(x).dtype.kind in "ium" else numbers_of(x))


STATEFUL: dict[str, Callable[..., transform.Transform]] = {
    "bs": splines.BSpline,
    "ns": splines.NaturalSpline,
    "cr": splines.CubicSpline,
    "cs": splines.CubicSpline,
    "cc": splines.CyclicSpline,
    **term_functions(),
    "poly": transform.Poly,
    "scale": transform.Scale,
    "center": partial(transform.Scale, scale=False),
    "standardize": partial(transform.Scale, ddof=0),
}
TAKE_LEVELS = {name for name, function in term_functions().items() if function.takes_levels}
LEVELS_ONLY = {name for name, function in term_functions().items() if not function.takes_numbers}
CROSSING = LEVELS_ONLY | {"interaction"}  # every argument is a factor
NEWER = newer_functions() | {"addNA", "interaction"}  # the caller's functions come before these
_R_ORDER = {
    "bs": ("df", "knots", "degree", "intercept", "Boundary_knots"),
    "ns": ("df", "knots", "intercept", "Boundary_knots"),
    "scale": ("center", "scale", "ddof"),
    "poly": ("degree", "raw"),
}
_ALTERNATIVES = [
    ("Boundary_knots", "lower_bound"),
    ("Boundary_knots", "upper_bound"),
    ("intercept", "include_intercept"),
]
_UFUNCS = "log10 log2 log1p exp exp2 expm1 sqrt abs sign floor sin cos tan sinh cosh tanh"
ELEMENTWISE: dict[str, Function] = {
    **{name: getattr(np, name) for name in _UFUNCS.split()},
    **{"ceiling": np.ceil, "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan},
}
FUNCTIONS: dict[str, Function] = {
    **{name: partial(_transform, name) for name in STATEFUL},
    **FACTORS,
    **{name: _elementwise(function) for name, function in ELEMENTWISE.items()},
    **{name: _keeping_integers(ELEMENTWISE[name]) for name in ("abs", "sign")},
    **from_formulaic.PATSY_CONTRASTS,
    **from_formulaic.R_CONTRASTS,
    **{name: partial(_of_all, getattr(np, name)) for name in ("min", "max", "sum")},
    "mean": _mean,
    "median": lambda x, na_rm=False: np.median(_pooled(na_rm, x)),
    "sd": lambda x, na_rm=False: np.std(_pooled(na_rm, x), ddof=1),
    "quantile": _quantile,
    "I": lambda x: x,
    "c": _combine,
    "cbind": lambda *columns: np.column_stack([numbers_of(column) for column in columns]),
    "Surv": _survival,
    "seq": _seq,
    "log": _log,
    "round": _round,
    "qlogis": lambda p, location=0, scale=1: location + scale * special.logit(numbers_of(p)),
    "plogis": lambda q, location=0, scale=1: special.expit((numbers_of(q) - location) / scale),
    "ifelse": _ifelse,
    "pmin": partial(_parallel, np.minimum, np.fmin),
    "pmax": partial(_parallel, np.maximum, np.fmax),
    "cut": cut,
    "as.numeric": _as_numeric,
    "as.integer": lambda x: np.trunc(_as_numeric(x)),
    "is.na": lambda x: pd.isna(x),
}
FUNCTIONS |= {
    name: partial(_contrasts, FUNCTIONS[name]) for name in ("contr.treatment", "contr.SAS")
}
CONSTANTS = {
    "TRUE": True,
    "FALSE": False,
    "T": True,
    "F": False,
    "NULL": None,
    "Inf": np.inf,
    "pi": np.pi,
}
_EXTRAS = "where clip round mean median std min max sum quantile percentile linspace array isin"
NUMPY_EXTRAS = {*_EXTRAS.split(), "pi", "e", "inf"}  # allowed in a stored formula, besides ufuncs
SEES_MISSING = {"is.na", "isna", "isnull", "notna", "notnull", "isnan", "fillna", "nan_to_num"}
SEES_MISSING |= {"addNA"}
PLACE_OF_NA_RM = {"median": 1, "sd": 1, "mean": 2, "quantile": 2}

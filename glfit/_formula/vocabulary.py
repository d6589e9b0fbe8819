"""The functions that a formula can call without the user's help, and the meaning of operators."""

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import TreatmentContrasts
from scipy import special

from glfit._errors import listing
from glfit._formula import transforms
from glfit._formula.frames import (
    Labels,
    as_labels,
    as_numbers,
    kind_of,
    normalise,
    plain_label,
    reads_as_number,
    sort_levels,
)


class Pending(NamedTuple):
    """A call to a transform, before its state is known."""

    x: Any
    transform: transforms.Transform


def _pending(
    kind: Callable[..., transforms.Transform], x: Any, *args: Any, **options: Any
) -> Pending:
    if "by" in options or any(isinstance(arg, pd.Series) for arg in args):
        raise ValueError("it takes one variable; for an interaction write ns(x, df=3) * z")
    if kind is transforms.Smooth and options.keys() - {"k"}:
        raise ValueError("s(x) has nothing to tune but k; for a fixed basis use ns, bs, cr or cc")
    for key in ("knots", "Boundary_knots", "lower_bound", "upper_bound"):
        if options.get(key) is not None:  # knots of a date are dates
            given = pd.Series(np.ravel(options[key]))
            dated = (
                isinstance(x, pd.Series) and x.dtype.kind == "M" and given.dtype.kind not in "fi"
            )
            values = _numbers(pd.to_datetime(given) if dated else given, key)
            options[key] = values if key.endswith("knots") else float(values[0])
    return Pending(x, kind(*args, **options))


def _numbers(x: Any, name: str = "its argument") -> Any:
    return x if np.ndim(x) == 0 else as_numbers(normalise(x, name), name)


def factor(x: Any, contrasts: Any = None, levels: Any = None) -> Labels:
    labels = x if isinstance(x, Labels) else as_labels(normalise(x, "its argument"))
    if levels is not None:
        order = list(dict.fromkeys(map(plain_label, levels)))
        if others := [
            labels.levels[k] for k in np.unique(labels.codes) if labels.levels[k] not in order
        ]:
            raise ValueError(f"the values {listing(others)} are not among its levels")
        place = {level: k for k, level in enumerate(order)}
        codes = np.array([place.get(level, -1) for level in labels.levels] + [-1])[labels.codes]
        labels = Labels(codes, order, True)
    return labels._replace(contrasts=contrasts)


def _r_factor(x: Any, levels: Any = None, labels: Any = None, ordered: bool = False) -> Labels:
    found = factor(x, levels=levels)
    if labels is None:
        return found
    if levels is None or len(set(labels)) != len(found.levels):
        raise ValueError("labels needs levels too, and a different label for each")
    return found._replace(levels=list(map(plain_label, labels)))


def _relevel(x: Any, ref: Any) -> Labels:
    found = factor(x)
    if (
        isinstance(ref, str)
        and reads_as_number(ref)
        and not any(isinstance(v, str) for v in found.levels)
    ):
        ref = float(ref)  # R quotes the levels of a numeric factor
    return found._replace(contrasts=TreatmentContrasts(base=ref))


def as_series(labels: Labels) -> pd.Series:
    """A factor in the middle of an expression."""
    values = pd.Categorical.from_codes(labels.codes, pd.Index(labels.levels))
    return pd.Series(
        values if labels.declared else values.reorder_categories(sort_levels(labels.levels))
    )


def _as_numeric(x: Any) -> Any:
    """Of a factor the values, not R's level numbers."""
    x = as_series(x) if isinstance(x, Labels) else pd.Series(x)
    if x.dtype.kind in "OU" and not all(map(reads_as_number, x.dropna().unique())):
        raise ValueError("it reads values as numbers, and does not number the levels as R does")
    return x.astype(object).astype(float) if x.dtype.kind in "OU" else _numbers(x)


def _cut(
    x: Any, breaks: Any, labels: Any = None, include_lowest: bool = False, right: bool = True
) -> Any:
    breaks = breaks if np.ndim(breaks) == 0 else np.sort(breaks)
    return pd.cut(x, breaks, right=right, labels=labels, include_lowest=include_lowest)


def _seq(start: float, to: float, by: float = 1, length_out: int | None = None) -> Any:
    count = length_out or int(np.floor((to - start) / by + 1e-10)) + 1
    if count > 100_000:
        raise ValueError(f"a sequence of {count:,} numbers is too long")
    return np.linspace(start, to, count) if length_out else start + by * np.arange(count)


def _log(x: Any, base: float | None = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _summary(
    function: Callable[..., Any], x: Any, *args: Any, na_rm: bool = True, **options: Any
) -> Any:
    return function(_numbers(x), *args, **options)


def _combine(*values: Any) -> list[Any]:
    return [item for value in values for item in (list(value) if np.ndim(value) else [value])]


STATEFUL: dict[str, Any] = {
    "bs": transforms.BSpline,
    "ns": transforms.NaturalSpline,
    "cr": transforms.CubicSpline,
    "cs": transforms.CubicSpline,
    "cc": transforms.CyclicSpline,
    "s": transforms.Smooth,
    "poly": transforms.Poly,
    "scale": transforms.Scale,
    "center": partial(transforms.Scale, scale=False),
    "standardize": partial(transforms.Scale, ddof=0),
}
FACTORS: dict[str, Any] = {
    "C": factor,
    "factor": _r_factor,
    "as.factor": factor,
    "ordered": lambda x, levels=None: factor(x, levels=levels),
    "relevel": _relevel,
    "as.character": factor,
}
_CONTRASTS = ("treatment", "sum", "helmert", "poly", "SAS", "diff", "custom")
_UFUNCS = "log10 log2 log1p exp exp2 expm1 sqrt abs sign floor sin cos tan sinh cosh tanh"
FUNCTIONS: dict[str, Any] = {
    **{name: partial(_pending, kind) for name, kind in STATEFUL.items()},
    **FACTORS,
    **{name: getattr(np, name) for name in _UFUNCS.split()},
    **{name: TRANSFORMS[name] for name in ("Treatment", "Sum", "Helmert", "Poly", "Diff")},
    **{f"contr.{name}": getattr(TRANSFORMS["contr"], name) for name in _CONTRASTS},
    **{
        name: partial(_summary, getattr(np, name))
        for name in ("mean", "median", "min", "max", "sum")
    },
    "sd": partial(_summary, partial(np.std, ddof=1)),
    "quantile": lambda x, probs, na_rm=True: np.quantile(_numbers(x), probs),
    "I": lambda x: x,
    "c": _combine,
    "cbind": lambda *columns: np.column_stack([_numbers(column) for column in columns]),
    "seq": _seq,
    "log": _log,
    "round": lambda x, digits=0: np.round(x, digits),
    "ceiling": np.ceil,
    "asin": np.arcsin,
    "acos": np.arccos,
    "atan": np.arctan,
    "qlogis": special.logit,
    "plogis": special.expit,
    "ifelse": np.where,
    "pmin": lambda *values: reduce(np.minimum, values),
    "pmax": lambda *values: reduce(np.maximum, values),
    "cut": _cut,
    "as.numeric": _as_numeric,
    "as.integer": lambda x: np.trunc(_as_numeric(x)),
    "is.na": pd.isna,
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


def _arithmetic(function: Callable[[Any, Any], Any], left: Any, right: Any) -> Any:
    """Booleans count as 0 and 1: NumPy would add them with `or`."""
    left, right = (1.0 * x if getattr(x, "dtype", None) == bool else x for x in (left, right))  # noqa: E721
    return function(left, right)


def _logical(function: Callable[..., Any], *values: Any) -> Any:
    if any(np.asarray(value).dtype != bool for value in values):
        raise ValueError("&, | and ! join comparisons, such as x > 0, not numbers")
    return function(*values) if len(values) == 1 else reduce(function, values)


def _compare(function: Callable[[Any, Any], Any], left: Any, right: Any) -> Any:
    def plain(x: Any) -> Any:
        unordered = (
            isinstance(getattr(x, "dtype", None), pd.CategoricalDtype) and not x.dtype.ordered
        )
        return x.astype(object) if unordered else x

    _check_alike(left, right)
    return function(plain(left), plain(right))


def _among(x: Any, values: Any) -> Any:
    values = list(values) if pd.api.types.is_list_like(values) else [values]
    _check_alike(x, values)
    return pd.Series(x).isin(values)


def _check_alike(*sides: Any) -> None:
    """pandas would quietly find that no number equals any text."""
    columns = (normalise(x if np.ndim(x) else [x], "a value") for x in sides if np.ndim(x) < 2)
    if {kind_of(column) for column in columns} == {"numbers", "text"}:
        raise ValueError("it compares numbers with text; add or remove the quotes")


OPERATORS: dict[str, Callable[..., Any]] = {
    **{
        node: partial(_arithmetic, getattr(operator, name))
        for node, name in [
            ("Add", "add"),
            ("Sub", "sub"),
            ("Mult", "mul"),
            ("Div", "truediv"),
            ("FloorDiv", "floordiv"),
            ("Mod", "mod"),
        ]
    },
    **{
        node: partial(_compare, getattr(operator, name))
        for node, name in [
            ("Eq", "eq"),
            ("NotEq", "ne"),
            ("Lt", "lt"),
            ("LtE", "le"),
            ("Gt", "gt"),
            ("GtE", "ge"),
        ]
    },
    "Pow": np.float_power,
    "USub": partial(_arithmetic, operator.mul, -1),
    "And": partial(_logical, np.logical_and),
    "Or": partial(_logical, np.logical_or),
    "Not": partial(_logical, np.logical_not),
    "Invert": partial(_logical, np.logical_not),
    "In": _among,
    "NotIn": lambda x, values: ~_among(x, values),
}

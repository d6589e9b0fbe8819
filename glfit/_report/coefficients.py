"""Which coefficients a summary shows, and what each of them compares."""

from functools import cached_property, reduce

import numpy as np
import pandas as pd
from scipy import special

from glfit._data.kinds import Level
from glfit._data.types import Floats, Mask
from glfit._fitting.fit import Fit
from glfit._fitting.fitted_path import FittedPath
from glfit._formula.encode.columns import Product
from glfit._formula.encode.factors import Factor
from glfit._formula.encode.formula import Formula
from glfit._formula.evaluate.crossing import whole
from glfit._inference.full_model import Estimates
from glfit._report.formats import RATIO, titled
from glfit._report.ratios import Ratio

ALPHA = 0.05  # of the intervals in the table
NORMAL_DF = 1e15  # stands for infinity, which older versions of SciPy do not take


def full_coefficients(full: Estimates, path: FittedPath) -> tuple[Floats, Floats]:
    """The full model's coefficients and standard errors; NaN where not determined."""
    errors = np.sqrt(full.covariance.coefficient_variances(path.shown))
    return full.coef[path.shown] + 0 * errors, errors


def full_intervals(
    full: Estimates, path: FittedPath, alpha: float
) -> tuple[Floats, Floats, Floats]:
    """The full model's coefficients, and their lower and upper bounds."""
    values, errors = full_coefficients(full, path)
    spread = -special.stdtrit(coefficient_df(full, path), alpha / 2) * errors
    return values, values - spread, values + spread


def coefficient_df(full: Estimates, path: FittedPath) -> Floats:
    layout, df = path.layout, np.full(path.layout.width, full.df_of(-1))
    for k, term in enumerate(layout.terms if full.term_df is not None else ()):
        df[term.columns] = full.df_of(k)
    return np.minimum(df[path.shown % layout.width], NORMAL_DF)


def reference_of(factor: Factor) -> Level | None:
    """The level that has no column, under treatment contrasts."""
    if factor.kind or factor.levels is None or factor.coding is None or not factor.indicators:
        return None
    uncoded = np.flatnonzero(np.asarray(factor.coding.sum(axis=1)).ravel() == 0)
    return factor.levels[uncoded[0]] if len(uncoded) == 1 else None


def _comparison(factor: Factor, reduced: bool, column: int) -> str:
    """What one of a factor's columns stands for, if its name does not say."""
    suffix = factor.column_names(reduced)[column].removeprefix(factor.name)[1:-1]
    if reduced and suffix and not factor.kind and factor.levels and factor.coding is not None:
        codes = factor.coding[:, [column]].toarray()[:, 0]
        if (reference := reference_of(factor)) is not None:
            return f"{whole(factor.levels[codes.argmax()])} vs {whole(reference)}"
        pairs = zip(factor.levels, codes, strict=True)
        return ", ".join(f"{whole(level)}={code:.3g}" for level, code in pairs)
    return "" if factor.levels is None and suffix.isdecimal() else suffix


class Coefficients:
    """A fit's coefficients, as outputs x columns of the model matrix."""

    def __init__(self, fit: Fit) -> None:
        self.fit, self.path, self.terms = fit, fit.path, fit.path.layout.terms
        self.values = fit.path.all_coefficients(fit.point.theta)[0, : fit.path.n_outputs]
        formula = fit.path.encoder
        self.factors = formula.factors if isinstance(formula, Formula) else []
        self.products = formula.columns.products if isinstance(formula, Formula) else []

    @cached_property
    def filled(self) -> Mask:
        """By column: it is not one of the zeros that pad a smooth of a variable with few values."""
        filled = np.ones(self.path.layout.width, bool)
        for product in (p for p in self.products if self.terms[p.term].has_shape):
            pairs = zip(product.factors, product.reduced, strict=True)
            masks = [self.factors[f].filled(reduced) for f, reduced in pairs]
            filled[product.columns] = reduce(np.logical_and.outer, masks[::-1]).ravel()
        return filled

    @cached_property
    def single(self) -> dict[int, int]:
        """By term that has one coefficient, or a shape that has left it one: the column."""
        single: dict[int, int] = {}
        for k, term in enumerate(self.terms):
            if term.has_shape:
                columns = [c for c in term.columns if self.filled[c] and self.values[:, c].any()]
                single |= {k: columns[0]} if len(columns) == 1 else {}
            elif term.width == 1 and not term.random:
                single[k] = term.columns[0]
        return single

    @cached_property
    def _product_of(self) -> dict[int, Product]:
        columns = set(self.single.values())
        return {c: p for p in self.products for c in p.columns if c in columns}

    @cached_property
    def at_baseline(self) -> set[int]:
        """The terms whose `single` coefficient holds only where those they interact with are 0."""
        selected = np.flatnonzero(self.path.selected(self.fit.point.theta)[0])
        plain = (self.terms[k] for k in selected if not self.terms[k].has_shape)  # others centre
        margins = {column for term in plain for part in term.parts for column in part.margins}
        return {k for k, column in self.single.items() if column in margins}

    def comparison(self, term: int) -> str:
        """What to know of a `single` coefficient: the levels that it compares, and where."""
        if term not in self.single or not self.values[:, self.single[term]].any():
            return ""
        return ", ".join(
            filter(None, [self._levels(term), "baseline" * (term in self.at_baseline)])
        )

    def _levels(self, term: int) -> str:
        if (product := self._product_of.get(column := self.single[term])) is None:
            return ""
        pairs = [
            (self.factors[f], r) for f, r in zip(product.factors, product.reduced, strict=True)
        ]
        shape = [factor.width(reduced) for factor, reduced in pairs]
        places = np.unravel_index(column - product.columns.start, shape, order="F")
        texts = (_comparison(*pair, int(j)) for pair, j in zip(pairs, places, strict=True))
        return ", ".join(filter(None, texts))

    @cached_property
    def in_basis(self) -> Mask:
        """By column: it belongs to a curve, so its coefficient says nothing on its own."""
        mask = np.zeros(self.path.layout.width, bool)
        for product in self.products:
            factors, term = [self.factors[f] for f in product.factors], self.terms[product.term]
            curved = any(factor.levels is None and factor.width(False) > 1 for factor in factors)
            mask[product.columns] = curved and not (term.has_shape and term.bands((), False))
        mask[list(self.single.values())] = False
        return mask

    def _listed(self) -> Mask:
        """By column. A dropped term keeps its first, so that no term is missing."""
        listed = self.filled.copy()
        used, zero = np.abs(self.values).max(axis=0) > 0, []
        for columns in (term.columns for term in self.terms if term.has_shape):
            zero += [c for c in columns[not used[columns].any() :] if listed[c] and not used[c]]
        listed[zero] = len(zero) == 1
        return listed

    def table(self, ratio: Ratio | None, full: Estimates | None) -> pd.DataFrame:
        """Every coefficient. One output has its ratios and the `full` model's beside it."""
        family, table = self.path.family, self.fit.params
        columns = self.path.shown[:: self.path.n_outputs]
        blank = np.where(self.in_basis[columns], np.nan, 0)
        if family.outputs:
            table = self._by_output(table + blank[:, None] if ratio else table, ratio)
        else:
            table = self._beside(table, blank, ratio, full)
        listed = self._listed()[columns]
        formats, table = table.attrs["formats"], table[listed]
        if family.categorical and not family.has_intercept:
            thresholds = self.fit.thresholds.rename("threshold {}".format)
            table = pd.concat([table, thresholds.to_frame("coefficient")])
        cut = ""
        if zeros := int((self.filled[columns] & ~listed).sum()):
            cut = f"... and {zeros:,} more coefficients of smooths or steps, which are all 0"
        title = f"{ratio.heading.capitalize()}s" if ratio and family.outputs else "Coefficients"
        return titled(table.rename_axis("column"), title, cut, formats)

    @staticmethod
    def _by_output(table: pd.DataFrame, ratio: Ratio | None) -> pd.DataFrame:
        values = ratio.of(table.to_numpy()) if ratio else table.to_numpy()
        table = pd.DataFrame(values, table.index, [*map(str, table.columns)])
        return titled(table, "", "", dict.fromkeys(table.columns, RATIO if ratio else ""))

    def _beside(
        self, params: pd.Series, blank: Floats, ratio: Ratio | None, full: Estimates | None
    ) -> pd.DataFrame:
        more = {ratio.heading: params.to_numpy() + blank} if ratio else {}
        if full is not None:  # whose smooths are curves, also where this fit has a line
            shaped = np.zeros(self.path.layout.width)
            shaped[[c for t in self.terms if t.has_shape for c in t.columns]] = np.nan
            found = np.array(full_intervals(full, self.path, ALPHA)) + shaped[self.path.shown]
            more |= zip(("full", "lower", "upper"), found + blank if ratio else found, strict=True)
        more = {name: ratio.of(values) if ratio else values for name, values in more.items()}
        table = params.to_frame("coefficient").assign(**more)
        return titled(table, "", "", dict.fromkeys(more, RATIO if ratio else ""))

    def of_single_terms(self, terms: list[int], ratio: Ratio | None) -> pd.DataFrame:
        """With several outputs, what the table of terms has no room for."""
        levels = [self.comparison(k) for k in terms]
        names = [
            f"{name} ({level})" if level else name
            for name, level in zip(self.path.names[terms], levels, strict=True)
        ]
        values = self.values[:, [self.single[k] for k in terms]].T
        table = pd.DataFrame(values, pd.Index(names, name="term"), self.path.family.outputs)
        table = self._by_output(table, ratio)
        what = f"{ratio.heading.capitalize()}s" if ratio else "Coefficients"
        return titled(table, f"{what} of the terms with one column", "", table.attrs["formats"])

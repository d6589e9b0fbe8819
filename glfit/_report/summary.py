"""The summary object."""

from typing import NamedTuple, Self

import pandas as pd

from glfit._fit.fit import Fit
from glfit._fit.fitted_path import FittedPath
from glfit._inference.term_tests import Tests
from glfit._report import markup, tables, text
from glfit._report.ratios import Ratio, ratio_of


class Summary:
    """A fit's summary. It prints as text, and shows as HTML in a notebook.

    Attributes
    ----------
    tables : list of pandas.DataFrame
        The header, the terms, the path and, if they were asked for, the coefficients.
    notes : list of str
    """

    def __init__(self, tables: list[pd.DataFrame], notes: list[str]) -> None:
        self.tables, self.notes = tables, notes

    def as_text(self) -> str:
        """Give plain text, within 80 columns."""
        return text.as_text(self.tables, self.notes)

    def as_html(self) -> str:
        """Give an HTML fragment."""
        return markup.as_html(self.tables, self.notes)

    def as_latex(self) -> str:
        """Give a LaTeX fragment, which needs no package."""
        return markup.as_latex(self.tables, self.notes)

    def as_csv(self) -> str:
        """Give the tables one below another, with numbers at full precision."""
        return markup.as_csv(self.tables, self.notes)

    __str__ = __repr__ = as_text
    _repr_html_ = as_html


class Contents(NamedTuple):
    """What a summary is asked to hold."""

    full_path: bool
    coefficients: bool
    most_terms: int
    ratio: Ratio | None

    @classmethod
    def checked(
        cls, path: FittedPath, full_path: bool, coefficients: bool, most: object, ratios: bool
    ) -> Self:
        ratio = ratio_of(path) if ratios else None
        return cls(full_path, coefficients, tables.most_terms(most, path), ratio)


def summarise(fit: Fit, asked: Contents, found: Tests | None, concordance: float | None) -> Summary:
    parts = [
        tables.header(fit, found, concordance),
        tables.terms(fit, asked.most_terms, found),
        tables.path(fit, asked.full_path),
    ]
    if asked.coefficients or asked.ratio:
        parts.append(table := tables.coefficients(fit))
        if ratio := asked.ratio:
            for name in list(table):
                table[f"{ratio.heading} ({name})"] = ratio.of(table[name].to_numpy())
    return Summary(parts, (tables.test_notes(found) if found else []) + tables.notes(fit, found))

"""The summary object."""

from collections.abc import Collection
from typing import NamedTuple, Self

import pandas as pd

from glfit._fitting.fit import Fit
from glfit._fitting.fitted_path import FittedPath
from glfit._formula.encode.formula import Formula
from glfit._inference.term_tests import Tests
from glfit._report import fit_notes, legend, markup, tables, term_table, text
from glfit._report.coefficients import Coefficients, reference_of
from glfit._report.formats import breakable
from glfit._report.ratios import Ratio, ratio_of
from glfit._report.term_notes import band_labels, term_notes
from glfit._runtime.errors import InputError, show


class Summary:
    """A fit's summary. It prints as text, and shows as HTML in a notebook.

    Attributes
    ----------
    tables : list of pandas.DataFrame
        The header, the terms, the path and, if they were asked for, the coefficients. With
        several classes or responses, those of the terms with one column come last otherwise.
    notes : list of str
    """

    def __init__(
        self, tables: list[pd.DataFrame], notes: list[str], _names: Collection[object] = ()
    ) -> None:
        self.tables, self.notes = tables, notes
        self._names = breakable(_names)  # which no line may break

    def as_text(self) -> str:
        """Give plain text, within 80 columns."""
        return text.as_text(self.tables, self.notes, self._names)

    def as_html(self) -> str:
        """Give an HTML fragment."""
        return markup.as_html(self.tables, self.notes, self._names)

    def as_latex(self) -> str:
        """Give a LaTeX fragment, which needs no package."""
        return markup.as_latex(self.tables, self.notes, self._names)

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
        for name, value in {"full_path": full_path, "coefficients": coefficients}.items():
            if isinstance(value, str):  # "no" is true
                raise InputError(f"{name} must be True or False, not {show(value)}.")
        ratio = ratio_of(path) if ratios else None
        return cls(full_path, coefficients, tables.most_terms(most, path), ratio)


def names_in(path: FittedPath) -> set[object]:
    """The user's words that a header or a note may hold."""
    encoder = path.encoder
    names = {*path.names, encoder.response, *(encoder.classes or ()), *(path.family.outputs or ())}
    names |= {*encoder.roles.columns, *path.gaps}
    for factor in encoder.factors if isinstance(encoder, Formula) else ():
        names |= {factor.name, factor.variable, *factor.code.columns}
        names |= {reference_of(factor) or ""}
    return names


def summarise(fit: Fit, asked: Contents, found: Tests | None, concordance: float | None) -> Summary:
    coefficients, ratio = Coefficients(fit), asked.ratio
    every_term = term_table.all_terms(coefficients, found)
    rows = term_table.rows_to_show(every_term, asked.most_terms)
    terms = term_table.terms(every_term, rows, coefficients, ratio)
    parts = [tables.header(fit, found, concordance), terms, tables.path(fit, asked.full_path)]

    active = set(fit.active)
    single = [k for k in rows.tolist() if k in coefficients.single and k in active]
    listed = asked.coefficients or (ratio is not None and not single)  # or no ratio would be seen
    in_terms = bool(terms.attrs["formats"])
    reading = [legend.on_columns(fit, terms)] if len(terms) else []
    reading += legend.on_large_dof(fit, terms)
    if listed or single or in_terms:
        reading.append(legend.on_coefficients(fit, ratio, in_terms, listed))
        reading += legend.on_margins(coefficients, single, ratio)
    if listed:
        parts.append(coefficients.table(ratio, found.estimates if found else None))
        reading += legend.on_listed(coefficients, parts[-1], ratio)
        if found and found.estimates is not None and fit.path.family.outputs:
            reading.append("The model of all terms has its intervals in inference().conf_int().")
    elif single and fit.path.family.outputs:
        parts.append(coefficients.of_single_terms(single, ratio))

    on_tests = tables.test_notes(found, fit.path) if found else []
    notes = [*on_tests, *fit.path.notes, *term_notes(fit, found)]
    notes += [
        *fit_notes.on_choice(fit),
        *fit_notes.on_dropped_rows(fit),
        *fit_notes.on_redundancy(fit),
    ]
    notes += [*reading, *fit_notes.on_convergence(fit)]
    return Summary(parts, notes, names_in(fit.path) | band_labels(fit))

"""The summary object."""

import pandas as pd

from glfit._report import markup, text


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

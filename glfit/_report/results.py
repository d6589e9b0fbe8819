"""The public result: a fit, with its summary, plots and page. matplotlib loads on first use."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from glfit._errors import InputError, show
from glfit._report import tables
from glfit._report.summary import Summary
from glfit._results.fitted import Fitted
from glfit._storage import Stored, save
from glfit._storage.files import write_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class GroupLassoResults(Fitted):
    """One fit on a path of λ. It never changes: `select` and `at` return other results.

    Made by `glfit`, `GroupLasso.fit` and `load`, not directly.
    """

    def summary(
        self, *, full_path: bool = False, coefficients: bool = False, max_terms: int | None = 30
    ) -> Summary:
        """Summarise the fit. There are no p-values: they would be invalid after selection.

        Parameters
        ----------
        full_path : bool
            List every λ, not only those where the active set changes or a criterion is least.
        coefficients : bool
            Add a table of all coefficients.
        max_terms : int or None
            Beyond this many terms, list those with the largest effects and count the rest.

        Returns
        -------
        Summary
            With ``tables``, ``notes``, ``as_text``, ``as_html``, ``as_latex`` and ``as_csv``.
        """
        if max_terms is not None and not (isinstance(max_terms, int) and max_terms > 0):
            raise InputError(
                f"max_terms must be a positive whole number or None, not {show(max_terms)}."
            )
        most = len(self._record.names) if max_terms is None else max_terms
        parts = [tables.header(self), tables.terms(self, most), tables.path(self, full_path)]
        return Summary(
            parts + ([tables.coefficients(self)] if coefficients else []), tables.notes(self)
        )

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def plot_path(self, which: str = "effect", *, ax: "Axes | None" = None) -> "Figure":
        """Plot each term along the path, with the dof on the top axis.

        Parameters
        ----------
        which : {"effect", "coefficients"}
            One line for each term's root mean square contribution, or for each coefficient.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        from glfit._report import path_plots

        return path_plots.plot_path(self, which, ax)

    def plot_criteria(
        self, criteria: str | Sequence[str] | None = None, *, ax: "Axes | None" = None
    ) -> "Figure":
        """Plot criteria along the path, each from its own minimum and on a common scale.

        Parameters
        ----------
        criteria : str or sequence of str, optional
            By default SURE, AIC, BIC, GCV and the one that chose λ. One alone keeps its own scale.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        from glfit._report import path_plots

        return path_plots.plot_criteria(self, criteria, ax)

    def plot_dof(self, *, ax: "Axes | None" = None) -> "Figure":
        """Plot the exact dof beside the count of non-zero coefficients.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        from glfit._report import path_plots

        return path_plots.plot_dof(self, ax)

    def plot_terms(
        self, terms: str | Sequence[str] | None = None, *, residuals: bool = False
    ) -> "Figure":
        """Plot the contribution of terms to the linear predictor, against their own variables.

        Parameters
        ----------
        terms : str or sequence of str, optional
            By default the selected and free terms; at most the 12 with the largest effects.
        residuals : bool
            Add the partial residuals.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from glfit._report import term_plots

        return term_plots.plot_terms(self, terms, residuals)

    def plot_diagnostics(self) -> "Figure":
        """Plot residuals against fitted values, normal quantiles, and leverage.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from glfit._report import diagnostics

        return diagnostics.plot_diagnostics(self)

    def report(self, file: Any) -> None:
        """Write the summary and the plots as one self-contained HTML page.

        Parameters
        ----------
        file : path or file
        """
        from glfit._report import page

        write_text(file, page.render(self, self.summary(max_terms=100)))

    def save(self, file: Any) -> None:
        """Store the path and the formula's state, without the training rows. See `glfit.load`.

        Parameters
        ----------
        file : path or binary file
            A regular file is replaced atomically.
        """
        save(file, Stored(self._record, self._fit, self._how))

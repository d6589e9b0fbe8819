"""The plots of a result. matplotlib loads on first use."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from glfit._api import options as check
from glfit._api.arguments import check_new_rows, check_wish
from glfit._api.attributes import Attributes
from glfit._api.keywords import explaining
from glfit._inference import survival
from glfit._inference.survival_curves import Subjects
from glfit._inference.term_lookup import term_numbers
from glfit._report.inference import Inference
from glfit._report.ratios import ratio_of
from glfit._runtime.errors import InputError, show
from glfit._runtime.habits import PLOTTING

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Plots(Attributes):
    """The methods that draw."""

    @explaining(PLOTTING)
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

        return path_plots.plot_path(self._fit, which, ax)

    @explaining(PLOTTING)
    def plot_criteria(
        self, criteria: str | Sequence[str] | None = None, *, ax: "Axes | None" = None
    ) -> "Figure":
        """Plot criteria along the path, each from its own minimum and on a common scale.

        Parameters
        ----------
        criteria : str or sequence of str, optional
            By default SURE, AIC, BIC, GCV and the one that chose λ. One alone keeps its own scale.
            ``"cv"`` also has a mark at the λ that ``select("cv_1se")`` chooses.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        from glfit._report import path_plots

        return path_plots.plot_criteria(self._fit, criteria, ax)

    @explaining(PLOTTING)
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

        return path_plots.plot_dof(self._fit, ax)

    @explaining(PLOTTING)
    def plot_terms(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        residuals: bool = False,
        bands: bool | Inference = True,
        sharey: bool | Literal["auto"] = "auto",
        exponentiate: bool = False,
    ) -> "Figure":
        """Plot the contribution of terms to the linear predictor, against their own variables.

        Parameters
        ----------
        terms : str or sequence of str, optional
            Names of terms, or of variables: ``"age"`` finds every term that uses it, unless a term
            has that very name. By default the selected and free terms; at most the 12 with the
            largest effects.
        residuals : bool
            Add the partial residuals.
        bands : bool or Inference
            Draw 95% bands and bars from the model of all terms, where there is one. Pass a robust
            `inference` for its own.
        sharey : bool or "auto"
            Give all contributions one y axis, so that a small effect looks small. ``"auto"`` does,
            unless that would flatten a panel. Either way the limits follow the bulk of the rows,
            and a triangle marks what is beyond them.
        exponentiate : bool
            Draw ratios against the average row, on a log axis, as `summary` names them.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from glfit._report import term_plots

        automatic = isinstance(sharey, str) and sharey == "auto"
        if not (automatic or isinstance(sharey, bool | np.bool_)):
            raise InputError(f"sharey must be True, False or 'auto', not {show(sharey)}.")
        shared, residuals = None if automatic else bool(sharey), check.flag("residuals", residuals)
        full = self._estimates(check_wish("bands", bands))
        ratio = ratio_of(self._fit.path) if check.flag("exponentiate", exponentiate) else None
        return term_plots.plot_terms(
            self._fit, self._findings, full, terms, residuals, shared, ratio
        )

    @explaining(PLOTTING)
    def plot_survival(
        self,
        data: Any = None,
        *,
        unseen: str = "error",
        offset: Any = None,
        bands: bool | None = None,
        ax: "Axes | None" = None,
    ) -> "Figure":
        """Plot survival curves, in a Cox model.

        Parameters
        ----------
        data : table, optional
            One curve for each of a few rows, named by the index. By default, curves at a low, the
            median and a high risk among the training rows, or at the median of each stratum.
        unseen, offset
            As for `predict`.
        bands : bool, optional
            Draw the 95% intervals of `get_survival`. By default they are, if the model has them.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        from glfit._report import survival_plots

        fit, unseen = self._fit, check_new_rows(data, unseen, offset)
        survival.require_survival(fit, "plot_survival")
        found = self._findings
        bands = found.has_curve_errors(fit) if bands is None else check.flag("bands", bands)
        rows = (
            None if data is None else Subjects.of(fit, found.baseline_of(fit), data, unseen, offset)
        )
        return survival_plots.plot_survival(fit, found, rows, bands, ax)

    @explaining(PLOTTING)
    def plot_diagnostics(
        self, terms: str | Sequence[str] | None = None, *, random_state: Any = 0
    ) -> "Figure":
        """Plot residuals against fitted values, normal quantiles, and leverage.

        Outside the Gaussian family there is also the calibration, and the residuals are
        randomized quantile residuals (Dunn and Smyth, 1996), which are standard normal if the model
        is right. Classes each get their calibration, and a Cox model its Schoenfeld and martingale
        residuals. A quantile fit has the share of rows below it in place of normal quantiles.

        Parameters
        ----------
        terms : str or sequence of str, optional
            In a Cox model, whose Schoenfeld residuals to draw. By default, the 8 terms whose
            effects change most clearly with time.
        random_state : int, numpy.random.Generator or None
            The seed of the quantile residuals, and of the sample of rows that is drawn.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from glfit._report import diagnostics

        chosen = None if terms is None else term_numbers(self._fit.path, terms)
        return diagnostics.plot_diagnostics(self._fit, check.seed(random_state), chosen)

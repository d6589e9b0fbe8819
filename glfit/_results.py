"""The public result. matplotlib and statsmodels load on first use."""

import numbers
from collections.abc import Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from glfit import _storage
from glfit._data.types import Floats
from glfit._errors import InputError, choose, show
from glfit._fit.fit import Fit
from glfit._inference import influence
from glfit._inference.prediction import Prediction, left_out_errors, make_prediction
from glfit._inference.refit import refit
from glfit._report import tables
from glfit._report.summary import Summary
from glfit._selection.criteria import check_criterion
from glfit._storage.files import write_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from glfit._model import GroupLasso


class GroupLassoResults:
    """One fit on a path of λ. It never changes: `select` and `at` return other results.

    Made by `glfit`, `GroupLasso.fit` and `load`, not directly.
    """

    def __init__(self, fit: Fit, model: "GroupLasso | None") -> None:
        self._fit, self._model = fit, model

    def __getstate__(self) -> dict[str, object]:
        return {"_fit": self._fit, "_model": self._model}  # no caches

    @property
    def lam(self) -> float:
        """The penalty λ of this fit."""
        return self._fit.lam

    @property
    def dof(self) -> float:
        """The exact degrees of freedom, with the intercept."""
        return self._fit.dof

    @property
    def active(self) -> list[str]:
        """The names of the terms that are not dropped."""
        return self._fit.path.names[self._fit.active].tolist()

    @property
    def params(self) -> pd.Series:
        """The coefficients of the model matrix's own columns."""
        return self._fit.params

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._fit.path.nobs

    @property
    def df_model(self) -> float:
        """`dof` without the constant."""
        return max(self.dof - self._fit.path.has_constant, 0.0)

    @property
    def df_resid(self) -> float:
        """`nobs` less `dof`."""
        return self.nobs - self.dof

    @property
    def scale(self) -> float:
        """The σ² that SURE and Cp use; in other families, the scale in `llf`."""
        return float(self._fit.point.scale[0])

    @property
    def dispersion(self) -> float:
        """The φ of `qaic`. It is `scale`, unless counts with scale 1 are clearly overdispersed."""
        return self._fit.path.dispersion.value

    @property
    def deviance(self) -> float:
        """In the Gaussian family, the weighted residual sum of squares."""
        return float(self._fit.point.deviance[0])

    @property
    def llf(self) -> float:
        """The log-likelihood."""
        return float(self._fit.point.llf[0])

    @property
    def aic(self) -> float:
        """-2 `llf` + 2 `dof`."""
        return self._fit.value("aic")

    @property
    def bic(self) -> float:
        """-2 `llf` + `dof` log `nobs`."""
        return self._fit.value("bic")

    @property
    def qaic(self) -> float:
        """`deviance` / `dispersion` + 2 `dof`."""
        return self._fit.value("qaic")

    @property
    def sure(self) -> float:
        """Stein's estimate of the summed squared error of the fitted means (Gaussian only)."""
        return self._fit.value("sure")

    @property
    def cp(self) -> float:
        """Mallows' Cp (Gaussian only)."""
        return self._fit.value("cp")

    @property
    def rsquared(self) -> float:
        """The share of the null deviance that is explained; NaN if there is none."""
        return self._fit.rsquared

    @property
    def converged(self) -> bool:
        """Whether this fit, and every fit on its path, reached `tol`."""
        path, point = self._fit.path, self._fit.point
        return all(((own.gap <= path.tol) & ~own.diverged).all() for own in (path.fits, point))

    @property
    def model(self) -> "GroupLasso":
        """The `GroupLasso` that was fitted."""
        self._fit.training("model")
        assert self._model is not None
        return self._model

    @property
    def terms(self) -> pd.DataFrame:
        """One row per term: ``columns``, ``status``, ``dof``, ``effect`` and ``entry_lam``.

        ``entry_lam`` is the largest λ on the path at which the term is active: NaN if there is
        none, and inf for a free term. A model with ``s(x)`` terms also has ``shape``.
        """
        return self._fit.terms()

    @property
    def path(self) -> pd.DataFrame:
        """One row per λ, largest first: the active terms, the dof, the criteria and the gap."""
        fitted, fits = self._fit.path, self._fit.path.fits
        columns = {
            "lam": fits.lam,
            "n_active": fitted.active_path.sum(axis=1),
            "active": [tuple(fitted.names[row]) for row in fitted.active_path],
            "dof": fits.dof,
            "deviance": fits.deviance,
        }
        criteria = dict(fitted.criteria)
        qaic = criteria.pop("qaic")  # in the Gaussian family it is only Cp plus a constant
        table = pd.DataFrame(columns | criteria | {"gap": fits.gap})
        return table if fitted.family.least_squares else table.assign(qaic=qaic)

    @property
    def params_path(self) -> pd.DataFrame:
        """The rows of `path`, with one column per coefficient."""
        fitted, layout = self._fit.path, self._fit.path.layout
        return pd.DataFrame(
            fitted.coefficients(fitted.fits.theta)[:, layout.shown], columns=layout.names
        )

    def criterion(self, name: str) -> pd.Series:
        """Give a criterion at every λ.

        Parameters
        ----------
        name : str
            ``"sure"``, ``"cp"``, ``"aic"``, ``"aicc"``, ``"qaic"``, ``"bic"`` or ``"gcv"``; or one
            that is computed when first asked for: ``"ebic"``, ``"loo"``, ``"cv"``, ``"projection"``
            or ``"estimation"``. The other numeric columns of `path` are accepted too.

        Returns
        -------
        pandas.Series
            On the index of `path`.
        """
        if isinstance(name, str) and name in ("lam", "n_active", "dof", "deviance", "gap"):
            return self.path[name]
        name = check_criterion(name, self._fit.path.family)
        return pd.Series(self._fit.criterion(name), name=name, copy=True)

    def select(self, name: str) -> Self:
        """Move to the λ on the path where a criterion is least.

        Parameters
        ----------
        name : str
            As for `criterion`, or ``"cv_1se"``: the largest λ whose ``cv`` is within one standard
            error of the least.

        Returns
        -------
        GroupLassoResults
            Another result on the same path.
        """
        name = check_criterion(name, self._fit.path.family, ("cv_1se",))
        return type(self)(self._fit.select(name), self._model)

    def at(self, lam: float) -> Self:
        """Move to any λ. One that is not on the path is solved for exactly.

        Parameters
        ----------
        lam : float
            0 or more.

        Returns
        -------
        GroupLassoResults
            Another result, with the same `path`.
        """
        if not isinstance(lam, numbers.Real) or not 0 <= float(lam) < np.inf:
            raise InputError(
                f"lambda must be a finite number that is not negative, not {show(lam)}."
            )
        return type(self)(self._fit.at(float(lam)), self._model)

    def jacobian(self) -> pd.DataFrame:
        """Differentiate the coefficients with respect to the response (Theorem 1).

        Returns
        -------
        pandas.DataFrame
            Coefficients by rows.
        """
        return influence.jacobian(self._fit)

    @property
    def leverage(self) -> pd.Series:
        """The derivative of each fitted value in its own response. These sum to `dof`."""
        return self._leverage.copy()

    @cached_property
    def _leverage(self) -> pd.Series:
        return influence.leverage(self._fit)

    def reliability(self) -> pd.DataFrame:
        """Estimate how far SURE is from the true squared error (Proposition 1).

        Returns
        -------
        pandas.DataFrame
            On the index of `path`: ``sure_rmse``, the root mean squared difference, and
            ``u_norm``, the spectral norm of U_I.
        """
        check_criterion("sure", self._fit.path.family)
        return pd.DataFrame({name: self._fit.criterion(name) for name in ("sure_rmse", "u_norm")})

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted means of the rows used."""
        return self._fitted.copy()

    @cached_property
    def _fitted(self) -> pd.Series:
        return self._fit.training("fittedvalues").rows.series(self._fit.predictor().mean)

    @property
    def resid(self) -> pd.Series:
        """The response less `fittedvalues`."""
        return self._fit.training("resid").rows.series(self._fit.predictor().residual)

    def predict(
        self, data: Any = None, which: str = "mean", *, unseen: str = "error", offset: Any = None
    ) -> Any:
        """Predict for new rows.

        Parameters
        ----------
        data : table, optional
            It needs the columns of the active terms only. One row may be a dict or a Series. For
            the array interface, a matrix like X. By default, the rows used in the fit.
        which : {"mean", "linear", "terms"}
            The mean, the linear predictor, or its parts: the intercept, each term's contribution
            and any offset.
        unseen : {"error", "nan", "average"}
            What a level that the fit did not see gives. ``"average"`` weights the known levels by
            their share of the training data.
        offset : str or array_like, optional
            In place of the model's ``offset=``; needed if that was given as values.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            On the data's index, with NaN where a needed value is missing. Lazy for a Dask frame.
        """
        which = choose("which", which, ("mean", "linear", "terms"))
        unseen = choose("unseen", unseen, ("error", "nan", "average"))
        predictor = self._fit.predictor(which == "terms")
        if data is not None:
            return predictor.predict(data, which, unseen, offset)
        if offset is not None:
            raise InputError("offset= goes with new data. Pass data too.")
        return predictor.on_training_rows(self._fit.training("predict without data").rows, which)

    def get_prediction(
        self, data: Any = None, *, weights: Any = None, unseen: str = "error", offset: Any = None
    ) -> Prediction:
        """Predict, with intervals for new observations from the leave-one-out errors.

        The intervals assume no law for the errors, only that new rows are like the training rows.
        Beyond 100,000 rows, and for a Dask fit, the errors are those of a sample.

        Parameters
        ----------
        data, unseen, offset
            As for `predict`.
        weights : str or array_like, optional
            The precision of each new row. By default, the column that weighted the fit if the data
            has it, and otherwise the median weight of the fit.

        Returns
        -------
        Prediction
            With ``summary_frame(alpha=0.05)``.
        """
        linear = partial(self.predict, data, "linear", unseen=unseen, offset=offset)
        return make_prediction(self._fit, data, weights, linear, lambda: self._errors)

    @cached_property
    def _errors(self) -> Floats:
        return left_out_errors(self._fit)

    def refit(self) -> Any:
        """Fit the active terms without a penalty, in statsmodels.

        A smooth term keeps its smoothest directions, about as many as it has dof. Methods that
        take new rows read them as `predict` does.

        Returns
        -------
        statsmodels results
            Of OLS, WLS or GLM. Their p-values ignore the selection, as their summary says.
        """
        with self._fit.training("refit").computing():
            return refit(self._fit)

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
        most = len(self._fit.path.names) if max_terms is None else max_terms
        parts = [
            tables.header(self._fit),
            tables.terms(self._fit, most),
            tables.path(self._fit, full_path),
        ]
        return Summary(
            parts + ([tables.coefficients(self._fit)] if coefficients else []),
            tables.notes(self._fit),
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

        return path_plots.plot_path(self._fit, which, ax)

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

        return path_plots.plot_criteria(self._fit, criteria, ax)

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

        return term_plots.plot_terms(self._fit, terms, residuals)

    def plot_diagnostics(self) -> "Figure":
        """Plot residuals against fitted values, normal quantiles, and leverage.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from glfit._report import diagnostics

        return diagnostics.plot_diagnostics(self._fit)

    def report(self, file: Any) -> None:
        """Write the summary and the plots as one self-contained HTML page.

        Parameters
        ----------
        file : path or file
        """
        from glfit._report import page

        write_text(file, page.render(self._fit, self.summary(max_terms=100)))

    def save(self, file: Any) -> None:
        """Store the path and the formula's state, without the training rows. See `glfit.load`.

        Parameters
        ----------
        file : path or binary file
            A regular file is replaced atomically.
        """
        _storage.save(file, self._fit)

    def __repr__(self) -> str:
        terms = f"{len(self._fit.active)} of {len(self._fit.path.names)} terms active"
        return f"<{type(self).__name__}: lambda {self.lam:.4g}, {terms}, dof {self.dof:.2f}>"

"""The attributes of a result."""

from functools import cached_property
from typing import Any

import pandas as pd

from glfit._data.given import GivenData
from glfit._families import GlmFamily
from glfit._fitting.fit import Fit
from glfit._inference import influence, residuals, survival
from glfit._inference.findings import Findings
from glfit._inference.full_model import Estimates
from glfit._report.inference import Inference
from glfit._runtime.errors import Unavailable


class Attributes:
    """The numbers that describe one fit, its rows and its path."""

    def __init__(self, fit: Fit, model: Any, findings: Findings) -> None:
        self._fit, self._model, self._findings = fit, model, findings

    def __getstate__(self) -> dict[str, object]:
        """Without the cached values of the rows."""
        return {name: vars(self)[name] for name in ("_fit", "_model", "_findings")}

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
    def params(self) -> Any:
        """The coefficients of the model matrix's own columns.

        A Series; with several classes in no order, or several responses, a DataFrame by those.
        """
        return self._fit.params

    @property
    def family(self) -> Any:
        """The statsmodels family, with any estimated parameter; or a name, where it has none."""
        family = self._fit.path.family
        return (
            family.statsmodels()
            if isinstance(family, GlmFamily) and family.statsmodels_name
            else family.name
            if family.by_name
            else "gaussian"
        )

    @property
    def thresholds(self) -> pd.Series:
        """In the ordinal family: P(y ≤ k) = expit(``thresholds[k]`` - η)."""
        family = self._fit.path.family
        if family.has_intercept or not family.categorical:
            raise Unavailable(f"thresholds belong to the ordinal family, not to the {family.name}.")
        return self._fit.thresholds

    @property
    def concordance(self) -> float:
        """In a Cox model: Harrell's C on the training rows."""
        if not self._fit.path.family.survival:
            raise Unavailable("concordance belongs to a Cox model: Surv(time, event) ~ ...")
        return self._findings.baseline_of(self._fit).concordance

    @property
    def nobs(self) -> int:
        """The number of rows used; with ``freq_weights``, the sum of those."""
        return self._fit.path.nobs

    @property
    def df_model(self) -> float:
        """`dof` without the constant."""
        path = self._fit.path
        constants = max(
            int((path.group_term < 0).sum()), path.family.dimension * path.family.has_intercept
        )
        return max(self.dof - constants * path.has_constant, 0.0)

    @property
    def df_resid(self) -> float:
        """`nobs` less `dof`. With several predictors, each row counts once for each free one."""
        return self.nobs * self._fit.path.family.dimension - self.dof

    @property
    def scale(self) -> Any:
        """The σ² that SURE and Cp use, by response if there are several; or the scale in `llf`.

        Under a robust loss it is the square of the robust σ.
        """
        family = self._fit.path.family
        if family.noise_levels is not None:
            return pd.Series(family.noise_levels**2, family.outputs)
        return family.robust_sigma**2 if family.robust_sigma else float(self._fit.point.scale[0])

    @property
    def dispersion(self) -> float:
        """The φ of `qaic`. It is `scale`, unless counts with scale 1 are clearly overdispersed."""
        return self._fit.path.dispersion.value

    @property
    def deviance(self) -> float:
        """In the Gaussian family, the weighted residual sum of squares."""
        return float(self._fit.point.deviance[0])

    @property
    def null_deviance(self) -> float:
        """The deviance of the offset and a constant; of the offset alone if the model has none."""
        return self._fit.path.null_deviance

    @property
    def pearson_chi2(self) -> float:
        """The sum of the squares of `resid_pearson`, over all observations."""
        self._refuse_in_survival("pearson_chi2")
        point, several = self._fit.point, self._fit.path.family.noise_levels is not None
        return float((point.deviance if several else point.pearson)[0])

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
        """-2 `llf` + `dof` log `nobs`; in a Cox model, log of the number of events."""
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
        return all(((fits.gap <= path.tol) & ~fits.diverged).all() for fits in (path.fits, point))

    @property
    def model(self) -> Any:
        """The `GroupLasso` that was fitted."""
        self._fit.training("model")
        assert self._model is not None
        return self._model

    @property
    def terms(self) -> pd.DataFrame:
        """One row per term: ``columns``, ``status``, ``dof``, ``effect`` and ``entry_lam``.

        ``entry_lam`` is the largest λ on the path at which the term is active: NaN if there is
        none, and inf for a free term. A model with ``s(x)`` terms also has ``shape``, and
        one with ``l1`` has ``kept``, the number of columns whose coefficient is not zero.
        """
        return self._fit.terms()

    @property
    def pairs(self) -> pd.DataFrame:
        """The interactions that ``pairs()`` has found and this fit keeps, strongest first.

        The columns are ``first`` and ``second``, the two variables; ``term``; and its ``effect``.
        """
        return self._fit.pairs()

    @property
    def path(self) -> pd.DataFrame:
        """One row per λ, largest first: the active terms, the dof, the criteria and the gap.

        With ``"mcp"`` and ``"scad"``, ``convex`` is False from the first λ at which the problem is
        not locally convex.
        """
        fitted, fits = self._fit.path, self._fit.path.fits
        columns = {
            "lam": fits.lam,
            "n_active": fitted.active_path.sum(axis=1),
            "active": [tuple(fitted.names[row]) for row in fitted.active_path],
            "dof": fits.dof,
            "deviance": fits.deviance,
        }
        criteria = dict(fitted.criteria)
        qaic = criteria.pop("qaic", None)  # in the Gaussian family it is only Cp plus a constant
        table = pd.DataFrame(columns | criteria | {"gap": fits.gap})
        table = table if fitted.penalty.convex else table.assign(convex=~fits.nonconvex)
        return table if fitted.family.least_squares or qaic is None else table.assign(qaic=qaic)

    @property
    def params_path(self) -> pd.DataFrame:
        """The rows of `path`, with one column per coefficient."""
        fitted = self._fit.path
        return pd.DataFrame(fitted.shown_coefficients(fitted.fits.theta), columns=fitted.labels)

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted means of the rows used."""
        return self._fitted.copy()

    @cached_property
    def _fitted(self) -> pd.Series:
        return self._fit.predictor().on_training_rows(
            self._fit.training("fittedvalues").rows, "mean"
        )

    @property
    def resid(self) -> pd.Series:
        """The response, or each class's indicator, less `fittedvalues`.

        In a Cox model, the martingale residuals.
        """
        if self._fit.path.family.survival:
            return survival.martingale_residuals(self._fit)
        return self._fit.predictor().on_training_rows(self._fit.training("resid").rows, "residual")

    @property
    def resid_pearson(self) -> Any:
        """`resid` over the root of the variance function, times the root of the weight.

        As in R and in statsmodels' GLM, it is not divided by the dispersion. Classes get a column
        each. So do several responses, and each of those is divided by its noise level.
        """
        self._refuse_in_survival("resid_pearson")
        return residuals.pearson_residuals(self._fit)

    @property
    def resid_deviance(self) -> Any:
        """The root of one observation's share of `deviance`, with the sign of `resid`.

        Those of classes have no sign. In a Cox model they come from the martingale residuals.
        """
        return residuals.deviance_residuals(self._fit)

    def _refuse_in_survival(self, name: str) -> None:
        if self._fit.path.family.survival:
            raise Unavailable(
                f"{name} needs a mean and a variance for each row, which a Cox model does not "
                "give. Use resid or resid_deviance."
            )

    @property
    def leverage(self) -> pd.Series:
        """The derivative of each fitted value in its own response. A Cox model has none.

        These sum to `dof`, except at λ = 0 with a link that is not canonical, and where free terms
        separate the outcomes.
        """
        return self._leverage.copy()

    @cached_property
    def _leverage(self) -> pd.Series:
        return influence.leverage(self._fit)

    @property
    def _source(self) -> GivenData:
        return GivenData() if self._model is None else self._model._source

    def _estimates(self, wish: bool | Inference) -> Estimates | None:
        if isinstance(wish, Inference):
            return wish._tests_for(self._fit.path).estimates
        return self._findings.full_estimates(self._fit) if wish else None

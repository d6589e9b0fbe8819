"""One fit on a path: its numbers, and the ways to move along the path."""

import numbers
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from glfit._data import limits
from glfit._data.types import Array
from glfit._errors import ConvergenceWarning, InputError, show, warn
from glfit._results.evidence import Evidence, check_criterion, criterion, pick, require
from glfit._results.fitting import warn_of_misses
from glfit._results.record import Record
from glfit._risk.criteria import Scored


class Fit:
    def __init__(
        self, record: Record, evidence: Evidence | None, fit: Scored, how: str | None
    ) -> None:
        """`how` is the criterion that chose λ, or None if the user did."""
        self._record, self._evidence, self._fit, self._how = record, evidence, fit, how

    def __getstate__(self) -> dict[str, Any]:
        return {
            key: vars(self)[key] for key in ("_record", "_evidence", "_fit", "_how")
        }  # no caches

    @cached_property
    def _active(self) -> list[int]:
        return np.flatnonzero(self._record.active(self._fit.trace.theta)[0]).tolist()

    def _value(self, name: str) -> float:
        record = self._record
        return float(record.criteria_of(self._fit)[check_criterion(name, record.family.name)][0])

    @property
    def lam(self) -> float:
        """The penalty λ of this fit."""
        return float(self._fit.trace.lam[0])

    @property
    def dof(self) -> float:
        """The exact degrees of freedom, with the intercept."""
        return float(self._fit.trace.dof[0])

    @property
    def active(self) -> list[str]:
        """The names of the terms that are not dropped."""
        return self._record.names[self._active].tolist()

    @property
    def params(self) -> pd.Series:
        """The coefficients of the model matrix's own columns."""
        layout = self._record.encoder.layout
        return pd.Series(
            self._record.coefficients(self._fit.trace.theta)[0, layout.shown], layout.names
        )

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._record.nobs

    @property
    def df_model(self) -> float:
        """`dof` without the constant."""
        return max(self.dof - self._record.has_constant, 0.0)

    @property
    def df_resid(self) -> float:
        """`nobs` less `dof`."""
        return self.nobs - self.dof

    @property
    def scale(self) -> float:
        """The σ² that SURE and Cp use; in other families, the scale in `llf`."""
        return float(self._fit.scale[0])

    @property
    def dispersion(self) -> float:
        """The φ of `qaic`. It is `scale`, unless counts with scale 1 are clearly overdispersed."""
        return self._record.dispersion

    @property
    def deviance(self) -> float:
        """In the Gaussian family, the weighted residual sum of squares."""
        return float(self._fit.trace.deviance[0])

    @property
    def llf(self) -> float:
        """The log-likelihood."""
        return float(self._fit.llf[0])

    @property
    def aic(self) -> float:
        """-2 `llf` + 2 `dof`."""
        return self._value("aic")

    @property
    def bic(self) -> float:
        """-2 `llf` + `dof` log `nobs`."""
        return self._value("bic")

    @property
    def qaic(self) -> float:
        """`deviance` / `dispersion` + 2 `dof`."""
        return self._value("qaic")

    @property
    def sure(self) -> float:
        """Stein's estimate of the summed squared error of the fitted means (Gaussian only)."""
        return self._value("sure")

    @property
    def cp(self) -> float:
        """Mallows' Cp (Gaussian only)."""
        return self._value("cp")

    @property
    def rsquared(self) -> float:
        """The share of the null deviance that is explained; NaN if there is none."""
        null = self._record.null_deviance
        return 1 - self.deviance / null if null > 0 else float("nan")

    @property
    def converged(self) -> bool:
        """Whether this fit, and every fit on its path, reached `tol`."""
        traces = self._record.path.trace, self._fit.trace
        return all(((t.gap <= self._record.tol) & ~t.diverged).all() for t in traces)

    @property
    def model(self) -> Any:
        """The `GroupLasso` that was fitted."""
        return require(self._evidence, "model").model

    @property
    def terms(self) -> pd.DataFrame:
        """One row per term: ``columns``, ``status``, ``dof``, ``effect`` and ``entry_lam``.

        ``entry_lam`` is the largest λ on the path at which the term is active: NaN if there is
        none, and inf for a free term. A model with ``s(x)`` terms also has ``shape``.
        """
        record, trace = self._record, self._fit.trace
        terms, lam = record.encoder.layout.terms, record.path.trace.lam
        selected, active = record.selected(trace.theta)[0], record.active(trace.theta)[0]
        entry = np.where(
            record.active_path.any(axis=0), lam[record.active_path.argmax(axis=0)], np.nan
        )
        columns = {
            "columns": np.array([term.width for term in terms], int),
            "status": np.select(
                [record.free, selected, active], ["free", "selected", "implied"], "dropped"
            ),
            "dof": record.by_term(trace.shares)[0],
            "effect": record.effects(trace.theta)[0],
            "entry_lam": np.where(
                record.free, np.inf, np.fmax(entry, np.where(active, self.lam, np.nan))
            ),
        }
        smooth = np.array([term.smooth for term in terms], bool)
        if smooth.any():
            bent = record.by_term(record.group_sizes(trace.theta) * record.curved)[0] > 0
            kinds = [~smooth, ~active, bent | ~selected | (record.free & (record.ranks > 1))]
            columns["shape"] = np.select(kinds, ["", "dropped", "nonlinear"], "linear")
        return pd.DataFrame(columns, pd.Index(record.names.tolist(), name="term"))

    @property
    def path(self) -> pd.DataFrame:
        """One row per λ, largest first: the active terms, the dof, the criteria and the gap."""
        record, trace = self._record, self._record.path.trace
        columns = {
            "lam": trace.lam,
            "n_active": record.active_path.sum(axis=1),
            "active": [tuple(record.names[row]) for row in record.active_path],
            "dof": trace.dof,
            "deviance": trace.deviance,
        }
        criteria = dict(record.criteria)
        qaic = criteria.pop("qaic")  # in the Gaussian family it is only Cp plus a constant
        table = pd.DataFrame(columns | criteria | {"gap": trace.gap})
        return table if record.family.gaussian else table.assign(qaic=qaic)

    @property
    def params_path(self) -> pd.DataFrame:
        """The rows of `path`, with one column per coefficient."""
        record, layout = self._record, self._record.encoder.layout
        return pd.DataFrame(
            record.coefficients(record.path.trace.theta)[:, layout.shown], columns=layout.names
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
        name = check_criterion(name, self._record.family.name)
        return pd.Series(criterion(self._record, self._evidence, name), name=name, copy=True)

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
        record = self._record
        name = check_criterion(name, record.family.name, ("cv_1se",))
        row = pick(record, self._evidence, name)
        chosen = type(self)(record, self._evidence, record.path.row(row), name)
        if caution := chosen._caution():
            warn(caution)
        return chosen

    @property
    def _at_end(self) -> bool:
        lam = self._record.path.trace.lam
        return self._how is not None and len(lam) > 1 and self.lam == lam[-1]

    def _caution(self) -> str | None:
        """Why the chosen λ cannot be trusted, if it cannot."""
        record, n = self._record, self.nobs
        if self._how is None or len(record.path.trace) == 1:
            return None
        if (
            not np.isfinite(criterion(record, self._evidence, self._how.removesuffix("_1se"))).any()
            and record.noise.scale
        ):
            return f"{self._how} is not finite at any lambda, so the largest was kept. Use another."
        can_interpolate = record.ranks.sum() + record.has_constant > 0.75 * n
        overfits = self.dof > 0.9 * n or (self._at_end and self.dof > n / 2 and can_interpolate)
        if overfits or (self._fit.trace.separates[0] and self._at_end and can_interpolate):
            return (
                f"{self._how} chose a fit with {self.dof:.1f} degrees of freedom for {n:,} rows, "
                "near the interpolating end of the path, where criteria are unreliable. Compare "
                "select('cv') and select('ebic')."
            )
        return None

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
        record = self._record
        known = np.flatnonzero(np.abs(record.path.trace.lam - lam) <= 1e-14 * lam)
        if len(known) or lam == self.lam:
            return type(self)(
                record, self._evidence, record.path.row(known[0]) if len(known) else self._fit, None
            )
        evidence = require(self._evidence, f"lambda = {lam:g} is not on the stored path, and so")
        with evidence.working():
            fit = evidence.solve(record, float(lam))
        if fit.trace.diverged[0]:
            warn(
                "The data show separation, so the unpenalised coefficients are not finite.",
                ConvergenceWarning,
            )
        warn_of_misses(fit.trace, record.tol)
        return type(self)(record, evidence, fit, None)

    def jacobian(self) -> pd.DataFrame:
        """Differentiate the coefficients with respect to the response (Theorem 1).

        Returns
        -------
        pandas.DataFrame
            Coefficients by rows.
        """
        evidence = require(self._evidence, "jacobian")
        design = evidence.problem.design
        if design.rows.lazy:
            raise InputError(
                "jacobian has a column for every row, so it needs data in memory. See leverage."
            )
        layout, table = design.layout, design.rows.local()
        limits.check_matrix(
            layout.width, table.n, "jacobian", "See leverage for its diagonal effect."
        )
        with evidence.working():
            moves = np.hstack(list(table.each(evidence.sensitivity(self._fit.trace).jacobian)))
        raw = design.coordinates.to_raw(layout.width) @ moves
        return pd.DataFrame(raw[layout.shown], layout.names, table.index)

    @property
    def leverage(self) -> pd.Series:
        """The derivative of each fitted value in its own response. These sum to `dof`."""
        return self._leverage.copy()

    @cached_property
    def _leverage(self) -> Any:
        evidence = require(self._evidence, "leverage")
        with evidence.working():
            return evidence.problem.design.rows.series(
                evidence.sensitivity(self._fit.trace).leverage, "leverage"
            )

    def reliability(self) -> pd.DataFrame:
        """Estimate how far SURE is from the true squared error (Proposition 1).

        Returns
        -------
        pandas.DataFrame
            On the index of `path`: ``sure_rmse``, the root mean squared difference, and
            ``u_norm``, the spectral norm of U_I.
        """
        check_criterion("sure", self._record.family.name)
        values: dict[str, Array] = {
            n: criterion(self._record, self._evidence, n) for n in ("sure_rmse", "u_norm")
        }
        return pd.DataFrame(values)

    def __repr__(self) -> str:
        terms = f"{len(self._active)} of {len(self._record.names)} terms active"
        return f"<{type(self).__name__}: lambda {self.lam:.4g}, {terms}, dof {self.dof:.2f}>"

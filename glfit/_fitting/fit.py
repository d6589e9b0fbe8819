"""One point on a fitted path, and the ways to move along the path."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from glfit._data.types import Floats, Mask
from glfit._fitting.criteria import ScoredPath, check_criterion, extended_bic, lowest
from glfit._fitting.fitted_path import FittedPath
from glfit._fitting.notes import warn_of_misses
from glfit._fitting.predictor import Predictor
from glfit._fitting.risk_estimates import estimator
from glfit._fitting.training import TrainingData
from glfit._formula.encode.formula import Formula
from glfit._runtime.caching import cached_property
from glfit._runtime.errors import ConvergenceWarning, InputError, warn

SAME_LAMBDA = 1e-14  # the relative difference that printing and reading a λ may leave
INTERPOLATING = 0.9  # dof per row from which any criterion is unreliable
CAN_INTERPOLATE = 0.75  # columns per row from which the end of a path is


@dataclass(frozen=True)
class Fit:
    """What a result holds. Reports, inference and storage all work from this."""

    path: FittedPath
    point: ScoredPath  # one row, which may lie off the path
    chosen_by: str | None  # the criterion; None if the user gave λ
    data: TrainingData | None  # None in a loaded model
    estimates: dict[str, Floats]  # a cache of criteria that need the rows, shared along the path

    def training(self, what: str) -> TrainingData:
        """The training data, or an error that says `what` needs them."""
        if self.data is None:
            raise InputError(
                f"{what} needs the training data, which a loaded model does not hold. Fit the "
                "model again."
            )
        return self.data

    @property
    def lam(self) -> float:
        return float(self.point.lam[0])

    @property
    def dof(self) -> float:
        return float(self.point.dof[0])

    @property
    def rsquared(self) -> float:
        null = self.path.null_deviance
        return float(1 - self.point.deviance[0] / null) if null > 0 else float("nan")

    @cached_property
    def active(self) -> list[int]:
        return np.flatnonzero(self.path.active(self.point.theta)[0]).tolist()

    @cached_property
    def _nonzero(self) -> Mask:
        return self.path.nonzero(self.point.theta)[0]

    def roles(self, term: int) -> list[int]:
        """Which of a term's blocks are active."""
        return self.path.group_role[self._nonzero & (self.path.group_term == term)].tolist()

    @property
    def params(self) -> Any:
        return self.path.labelled(self.path.shown_coefficients(self.point.theta)[0])

    @property
    def thresholds(self) -> pd.Series:
        """The thresholds between ordered classes."""
        names = [f"{low}|{high}" for low, high in pairwise(self.path.family.mean_labels or ())]
        return pd.Series(self.path.all_coefficients(self.point.theta)[0, 1:, 0], names)

    def value(self, name: str) -> float:
        """A closed-form criterion at this point."""
        return float(self.path.criteria_of(self.point)[check_criterion(name, self.path.family)][0])

    def predictor(self, terms: bool = False) -> Predictor:
        """With `terms`, it can also split a prediction by term."""
        path, theta = self.path, self.point.theta
        parts = [path.contributions(theta[0], k) for k in range(path.n_outputs * terms)]
        coef = path.all_coefficients(theta).ravel()
        return Predictor(path.encoder, path.family, coef, self.active, parts)

    def terms(self) -> pd.DataFrame:
        """One row per term, as `GroupLassoResults.terms` describes it."""
        path, theta, terms = self.path, self.point.theta, self.path.layout.terms
        selected, active, ever = path.selected(theta)[0], path.active(theta)[0], path.active_path
        entry = np.where(ever.any(axis=0), path.fits.lam[ever.argmax(axis=0)], np.nan)
        entry = np.fmax(entry, np.where(active, self.lam, np.nan))
        states = [path.free, selected, active], ["free", "selected", "implied"]
        columns = {
            "columns": np.array([term.width for term in terms], int),
            "status": np.select(*states, "dropped"),
            "dof": path.by_term(self.point.group_dof)[0],
            "effect": path.effects(theta)[0],
            "entry_lam": np.where(path.free, np.inf, entry),
        }
        if not path.penalty.rotation_invariant:
            coef = path.all_coefficients(theta)[0].any(axis=0)
            width = {"columns": columns.pop("columns")}
            kept = np.array([np.count_nonzero(coef[term.columns]) for term in terms], int)
            columns = width | {"kept": kept} | columns
        if shaped := [k for k, term in enumerate(terms) if term.has_shape]:
            shapes = [""] * len(terms)
            for k in shaped:
                shapes[k] = terms[k].shape(self.roles(k), path.free[k], path.ranks[k])
            columns["shape"] = np.array(shapes)
        return pd.DataFrame(columns, pd.Index(path.names.tolist(), name="term"))

    def pairs(self) -> pd.DataFrame:
        path, formula, rows = self.path, self.path.encoder, []
        effects = path.effects(self.point.theta)[0]
        for k in self.active:
            if isinstance(formula, Formula) and path.layout.terms[k].searched:
                variables = formula.columns_of(formula.factors_of([k]))
                rows.append((*variables, path.names[k], effects[k]))
        table = pd.DataFrame(rows, columns=["first", "second", "term", "effect"])
        return table.astype({"effect": float}).sort_values(
            "effect", ascending=False, ignore_index=True
        )

    def criterion(self, name: str) -> Floats:
        """A criterion, or one of `reliability`'s columns, at every λ."""
        path = self.path
        if name in path.criteria:
            return path.criteria[name]
        if name == "ebic":
            chosen = (path.selected(path.fits.theta) & ~path.free).sum(axis=1)
            candidates = int((~path.free).sum()) - path.n_left_out
            return extended_bic(path.criteria["bic"], chosen, candidates)
        if name not in self.estimates:
            data = self.training(name)
            with data.computing():
                estimate = estimator(
                    name, data.problem, data.folds, path.dispersion.value, path.tol
                )
                self.estimates.update(estimate(path.fits))
        return self.estimates[name]

    def _row(self, row: int) -> ScoredPath:
        """A point of the path, whose dof are exact unless the model was loaded."""
        point = self.path.fits.row(row)
        return point if self.data is None else self.data.exact(point)

    def select(self, name: str) -> "Fit":
        values = self.criterion(name.removesuffix("_1se"))
        row = lowest(values)
        if name == "cv_1se" and np.isfinite(error := self.estimates["cv_se"][row]):
            row = int((values <= values[row] + error).argmax())
        chosen = replace(self, point=self._row(row), chosen_by=name)
        if caution := chosen.caution():
            warn(caution)
        return chosen

    def at(self, lam: float) -> "Fit":
        fits = self.path.fits
        known = np.flatnonzero(np.abs(fits.lam - lam) <= SAME_LAMBDA * lam)
        if len(known) or lam == self.lam:
            point = self._row(known[0]) if len(known) else self.point
            return replace(self, point=point, chosen_by=None)
        data = self.training(f"lambda = {lam:g} is not on the stored path, and so")
        with data.computing():
            point = data.solve(self.path, lam)
        if point.diverged[0]:
            message = "The data show separation, so the unpenalised coefficients are not finite."
            warn(message, ConvergenceWarning)
        warn_of_misses(point, self.path.tol)
        return replace(self, point=point, chosen_by=None)

    @property
    def at_end(self) -> bool:
        """Whether a criterion chose the last λ."""
        lam = self.path.fits.lam
        return self.chosen_by is not None and len(lam) > 1 and self.lam == lam[-1]

    def caution(self) -> str | None:
        """Why the chosen λ cannot be trusted, if it cannot."""
        path, name, m = self.path, self.chosen_by, self.path.family.dimension
        n = path.nobs * m
        if name is None or len(path.fits) == 1:
            return None
        if (
            not np.isfinite(self.criterion(name.removesuffix("_1se"))).any()
            and path.dispersion.value
        ):
            return f"{name} is not finite at any lambda, so the largest was kept. Use another."
        ran_out = self.at_end and m * (path.ranks.sum() + path.has_constant) > CAN_INTERPOLATE * n
        if self.dof > INTERPOLATING * n or (
            ran_out and (self.dof > n / 2 or self.point.separates[0])
        ):
            return (
                f"{name} chose a fit with {self.dof:.1f} degrees of freedom for {path.nobs:,} "
                "rows, near the interpolating end of the path, where criteria are unreliable. "
                "Compare select('cv') and select('ebic')."
            )
        return None

"""What is known of a model's uncertainty, so that it is worked out once and can be stored."""

import hashlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from glfit._data.given import GivenData
from glfit._data.types import Floats
from glfit._fitting.fit import Fit
from glfit._inference import term_tests
from glfit._inference.covariance import Covariance, mean_covariance
from glfit._inference.full_model import Estimates, FullModel
from glfit._inference.grids import TermGrid, make_grid
from glfit._inference.landmarks import Landmarks
from glfit._inference.mixed_model import MixedModel
from glfit._inference.sandwich import Sandwich
from glfit._inference.survival import Baseline, make_baseline
from glfit._inference.survival_curves import Curves, hazard_sums, used_columns
from glfit._inference.term_tests import Robust, Tests
from glfit._inference.units import make_units, ways
from glfit._runtime import limits
from glfit._runtime.errors import InputError
from glfit._runtime.progress import one_bar


@dataclass
class Findings:
    """A cache that all results on one path share. A loaded model has only what was stored."""

    tests: dict[str, Tests] = field(default_factory=dict)  # by the options that gave them
    bands: Estimates | None = None
    has_bands: bool | None = None  # None until that is known
    grids: dict[int, TermGrid] = field(default_factory=dict)  # by term
    mean: tuple[float, Covariance] | None = None  # of the fit at one λ, the latest asked for
    baseline: tuple[float, Baseline] | None = None  # the same, in a Cox model
    hazard_sums: tuple[float, Floats] | None = None  # and for the intervals of its curves
    landmarks: dict[str, Landmarks] = field(default_factory=dict)  # by numeric quantity
    counts: dict[str, Floats] = field(default_factory=dict)  # of rows, by the cells of a table
    _model: FullModel | MixedModel | str | None = None  # or why there is none
    _forced: dict[bool, FullModel | MixedModel | str] = field(default_factory=dict)  # by `dense`

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_model": None, "_forced": {}}

    def _full_model(self, fit: Fit) -> FullModel | MixedModel | str:
        if self._model is None:
            self._model = term_tests.full_model(fit, forced=False)
        return self._model

    def full_estimates(self, fit: Fit) -> Estimates | None:
        """The estimates of the full model, if there is one."""
        if self.has_bands is None:
            with fit.training("A band").computing(), one_bar():
                model = self._full_model(fit)
                self.bands = None if isinstance(model, str) else model.estimates()
                if isinstance(model, FullModel) and fit.path.family.spread_matters:
                    units = make_units(model.form.design, None, GivenData())
                    self.bands = model.estimates(Sandwich(model, units).covariance)
            self.has_bands = self.bands is not None
        return self.bands

    def grid(self, fit: Fit, term: int) -> TermGrid:
        if term not in self.grids:
            self.grids[term] = make_grid(fit, term)
        return self.grids[term]

    def mean_covariance(self, fit: Fit) -> Covariance:
        known = self.mean
        if known is None or known[0] != fit.lam:
            if fit.data is None:
                raise InputError(
                    "The interval of the mean needs the training data. A loaded model has it only "
                    "for the fit that was saved, if that has at most 2,000 coefficients."
                )
            self.mean = known = fit.lam, mean_covariance(fit)
        return known[1]

    def baseline_of(self, fit: Fit) -> Baseline:
        if self.baseline is None or self.baseline[0] != fit.lam:
            self.baseline = fit.lam, make_baseline(fit)
        return self.baseline[1]

    def hazard_sums_of(self, fit: Fit) -> Floats:
        if self.hazard_sums is None or self.hazard_sums[0] != fit.lam:
            self.hazard_sums = fit.lam, hazard_sums(fit)
        return self.hazard_sums[1]

    def curve_errors(self, fit: Fit, curves: Curves) -> Floats:
        return curves.errors(fit, self.hazard_sums_of(fit), self.mean_covariance(fit))

    def has_curve_errors(self, fit: Fit) -> bool:
        """Whether they are at hand, or are small enough to work out unasked."""
        if fit.data is None:
            return all(known and known[0] == fit.lam for known in (self.hazard_sums, self.mean))
        count = len(used_columns(fit))
        return count * max(count, fit.path.n_rows) <= limits.HELD

    def has_baseline(self, fit: Fit) -> bool:
        stored = self.baseline is not None and self.baseline[0] == fit.lam
        return fit.path.family.survival and (stored or fit.data is not None)

    def test(
        self, fit: Fit, source: GivenData, method: str, options: Robust, n_splits: int, seed: int
    ) -> Tests:
        """The tests under these options, which have been checked."""
        cov_type, groups, test = options
        robust, split_key = cov_type != "nonrobust", f"split {n_splits} {seed}"
        if robust and method == "split":
            raise InputError(f"cov_type={cov_type!r} needs the full model, not method='split'.")
        if method == "auto" and not robust and self.has_bands is None and fit.data is None:
            method = "split" if split_key in self.tests else "full"
        if method == "auto":
            method = "full" if robust or self.full_estimates(fit) is not None else "split"
        given = [] if groups is None else ways(groups)
        errors = " ".join([cov_type, *map(_fingerprint, given)])
        key = split_key if method == "split" else f"full {errors}"
        # A model that was stored before there were score tests has Wald's alone.
        only_wald = fit.data is None and key in self.tests and f"score {errors}" not in self.tests
        if robust and (test == "score" or (test is None and not only_wald)):
            key = f"score {errors}"
        # A column may have changed since its name was last asked for.
        by_name = any(isinstance(way, str) for way in given) and source.data is not None
        if key not in self.tests or by_name:
            with fit.training("inference with options that were not stored").computing(), one_bar():
                if method == "split":
                    reason = self._model if isinstance(self._model, str) else ""
                    term_tests.refuse_beside_random(fit, "Splitting the rows", reason)
                    self.tests[key] = term_tests.by_splitting(fit, reason, n_splits, seed)
                else:
                    model = self._required_model(fit, cov_type)
                    self.tests[key] = term_tests.by_full_model(fit, model, options, source)
        return self.tests[key]

    def _required_model(self, fit: Fit, cov_type: str) -> FullModel | MixedModel:
        if cov_type != "nonrobust":
            term_tests.refuse_beside_random(fit, f"cov_type={cov_type!r}")
        model, robust = self._full_model(fit), cov_type != "nonrobust"
        if isinstance(model, str) or (robust and model.form.design.large_factor is not None):
            if robust not in self._forced:
                self._forced[robust] = term_tests.full_model(fit, forced=True, dense=robust)
            model = self._forced[robust]
        if isinstance(model, str):
            what = f"cov_type={cov_type!r}" if robust else "method='full'"
            raise InputError(f"{what} needs the model of all terms, but {model}.")
        return model


def _fingerprint(groups: Any) -> str:
    """Text that is the same for the same clusters, and reveals no label."""
    if isinstance(groups, str):
        return groups
    index = groups.index if isinstance(groups, pd.Series) else None
    values = groups.to_numpy() if hasattr(groups, "to_numpy") else groups
    hashes = pd.util.hash_pandas_object(pd.Series(np.ravel(values), index).astype(str))
    return hashlib.sha256(hashes.to_numpy().tobytes()).hexdigest()

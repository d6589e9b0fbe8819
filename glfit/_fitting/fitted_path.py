"""Everything about a fitted path that needs no rows. This is what a stored model holds."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from glfit._data.types import Floats, Index, Mask, Sparse
from glfit._families import Family
from glfit._fitting.criteria import ScoredPath, closed_form
from glfit._fitting.dispersion import Dispersion
from glfit._formula.encode.encoder import Encoder
from glfit._linalg.groups import Groups
from glfit._penalties import Penalty
from glfit._runtime.caching import cached_property
from glfit._terms import Layout, Metric


@dataclass(frozen=True)
class FittedPath:
    """The model, its solutions `fits`, and the maps from their θ (λ x coordinates) to terms."""

    encoder: Encoder
    family: Family
    metric: Metric
    penalty: Penalty  # without groups
    adaptive: bool | str  # or "reml"
    tol: float

    nobs: int
    n_rows: int  # that were used; with freq_weights they are fewer than `nobs`
    n_missing: int
    n_weightless: int
    has_constant: bool
    null_deviance: float
    dispersion: Dispersion
    notes: list[str]  # what was warned of, or found, during the fit

    to_raw: Sparse  # the raw columns of one predictor after another x coordinates
    y_shift: float | Floats  # added to the intercept of each predictor
    gram_blocks: Sparse  # each group's block of the Gram matrix in θ
    sizes: Index  # by group
    group_term: Index  # by group; -1 for the intercept
    group_role: Index  # by group: which of its term's blocks it is
    duplicate_of: Index  # by group: the earlier group that it copies, or itself
    free: Mask  # by term
    ranks: Index  # by term
    n_left_out: int  # terms of infinite weight

    fits: ScoredPath
    gaps: dict[str, int] = field(default_factory=dict)  # missing values by column, most first

    @property
    def layout(self) -> Layout:
        return self.encoder.layout

    @cached_property
    def names(self) -> NDArray[np.object_]:
        """The names of the terms."""
        return np.array([term.name for term in self.layout.terms], dtype=object)

    @cached_property
    def groups(self) -> Groups:
        return Groups(self.sizes)

    @cached_property
    def _group_to_term(self) -> Sparse:
        groups = np.flatnonzero(self.group_term >= 0)
        entries = np.ones(len(groups)), (groups, self.group_term[groups])
        return sparse.csr_array(entries, shape=(len(self.sizes), len(self.names)))

    def by_term(self, by_group: Floats) -> Floats:
        """λ x terms: the sums of a λ x groups array."""
        return by_group @ self._group_to_term

    def nonzero(self, theta: Floats) -> Mask:
        """λ x groups."""
        return self.groups.sums(np.abs(theta).T).T > 0

    @cached_property
    def _margins(self) -> Sparse:
        """Terms x terms: which each is made orthogonal to."""
        terms, pairs = self.layout.terms, []
        lower = [(k, p.margins) for k, t in enumerate(terms) for p in t.parts if len(p.margins)]
        if self.metric is not Metric.ORTHONORMAL:  # then only products of smooths keep theirs
            lower = [(k, columns) for k, columns in lower if terms[k].own_metric]
        if lower:
            owner = np.zeros(self.layout.width, int)
            for k, term in enumerate(terms):
                owner[term.columns] = k
            pairs = [(k, other) for k, columns in lower for other in set(owner[columns].tolist())]
        rows, columns = np.array(pairs, int).reshape(-1, 2).T
        return sparse.csr_array((np.ones(len(pairs)), (rows, columns)), shape=(len(terms),) * 2)

    def selected(self, theta: Floats) -> Mask:
        """λ x terms: whether the term has coefficients of its own, or is free."""
        return (self.by_term(1.0 * self.nonzero(theta)) > 0) | self.free

    def active(self, theta: Floats) -> Mask:
        """λ x terms: whether the term is selected, or is a margin of one that is."""
        selected = self.selected(theta)
        return selected | (selected @ self._margins > 0) if self._margins.nnz else selected

    def effects(self, theta: Floats) -> Floats:
        """λ x terms: the root mean square of each contribution."""
        squares = self.groups.sums(theta.T * (self.gram_blocks @ theta.T)).T
        return np.sqrt(np.maximum(self.by_term(squares), 0))

    def all_coefficients(self, theta: Floats) -> Floats:
        """λ x predictors x raw columns."""
        coef = (self.to_raw @ theta.T).T.reshape(len(theta), -1, self.layout.width)
        coef[:, :, 0] += self.y_shift
        return self.family.reported(coef)

    def coefficients(self, theta: Floats, output: int = 0) -> Floats:
        """λ x raw columns."""
        return self.all_coefficients(theta)[:, output]

    def contributions(self, theta: Floats, output: int = 0) -> Sparse:
        """Raw columns x terms: the coefficients that make up each term's part of one θ."""
        owner, width = self._group_to_term[self.groups.of], self.layout.width
        to_raw = (
            self.to_raw
            if self.family.predictors == 1
            else sparse.csr_array(self.to_raw)[output * width : (output + 1) * width]
        )
        return sparse.csc_array(to_raw @ sparse.diags_array(theta) @ owner)

    @property
    def n_outputs(self) -> int:
        """The number of predictors that users see. They come first."""
        return len(self.family.outputs or [0])

    @cached_property
    def shown(self) -> Index:
        """Where the coefficients that users see are among all predictors', in `labels`' order."""
        columns = self.layout.shown[not self.family.has_intercept :]
        return (columns[:, None] + self.layout.width * np.arange(self.n_outputs)).ravel()

    @cached_property
    def labels(self) -> pd.Index:
        """The names of those, or with several outputs (name, output)."""
        names, outputs = self.layout.names[not self.family.has_intercept :], self.family.outputs
        return pd.Index(names) if outputs is None else pd.MultiIndex.from_product([names, outputs])

    def labelled(self, values: Floats) -> Any:
        """Such values as a Series, or as a table of coefficients x outputs."""
        if self.family.outputs is None:
            return pd.Series(values, self.labels)
        names = self.labels.get_level_values(0)[:: self.n_outputs]
        return pd.DataFrame(values.reshape(len(names), self.n_outputs), names, self.family.outputs)

    def shown_coefficients(self, theta: Floats) -> Floats:
        """λ x `labels`."""
        return self.all_coefficients(theta).reshape(len(theta), -1)[:, self.shown]

    @cached_property
    def active_path(self) -> Mask:
        return self.active(self.fits.theta)

    @cached_property
    def criteria(self) -> dict[str, Floats]:
        return self.criteria_of(self.fits)

    def criteria_of(self, fits: ScoredPath) -> dict[str, Floats]:
        """The family's closed-form criteria."""
        values = closed_form(fits, self.family, self.dispersion.value, self.nobs)
        return {name: value for name, value in values.items() if name in self.family.criteria}

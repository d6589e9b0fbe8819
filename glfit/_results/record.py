"""Everything about a fitted path that needs no rows. This is what a stored model holds."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from glfit._data.families import Family
from glfit._data.types import Array, Sparse
from glfit._engine.penalty import Groups
from glfit._formula.formula import Encoder
from glfit._risk.criteria import Scored
from glfit._risk.dispersion import Noise


@dataclass(frozen=True)
class Record:
    encoder: Encoder
    family: Family
    standardize: str
    ridge: float
    adaptive: bool
    tol: float

    nobs: int
    n_missing: int
    n_weightless: int
    has_constant: bool
    null_deviance: float
    noise: Noise
    remarks: list[str]  # what was warned of, or found, during the fit

    to_raw: Sparse  # coefficients in working order from θ
    y_shift: float  # added to the intercept
    own: Sparse  # each group's block of the Gram matrix in θ
    sizes: Array  # by group
    group_term: Array  # by group; -1 for the intercept
    curved: Array  # by group
    first: Array  # by group: the earlier group that it copies, or itself
    free: Array  # by term
    ranks: Array  # by term

    path: Scored
    computed: dict[str, Array] = field(default_factory=dict)  # criteria, as they are asked for
    n_left_out: int = 0  # terms of infinite weight

    @cached_property
    def names(self) -> Array:
        return np.array([term.name for term in self.encoder.layout.terms], dtype=object)

    @cached_property
    def groups(self) -> Groups:
        return Groups(self.sizes)

    @cached_property
    def _group_to_term(self) -> Sparse:
        groups = np.flatnonzero(self.group_term >= 0)
        entries = np.ones(len(groups)), (groups, self.group_term[groups])
        return sparse.csr_array(entries, shape=(len(self.sizes), len(self.names)))

    def by_term(self, by_group: Array) -> Array:
        """Sums of a λ x groups array."""
        return by_group @ self._group_to_term

    def group_sizes(self, theta: Array) -> Array:
        return self.groups.sums(np.abs(theta).T).T

    @cached_property
    def _margins(self) -> Sparse:
        """Terms x terms: which each is made orthogonal to."""
        layout, pairs = self.encoder.layout, []
        lower = [
            (k, p.margins) for k, t in enumerate(layout.terms) for p in t.parts if len(p.margins)
        ]
        if lower and self.standardize == "group":
            owner = np.zeros(layout.width, int)
            for k, term in enumerate(layout.terms):
                owner[term.columns] = k
            pairs = [(k, other) for k, columns in lower for other in set(owner[columns].tolist())]
        rows, columns = np.array(pairs, int).reshape(-1, 2).T
        return sparse.csr_array(
            (np.ones(len(pairs)), (rows, columns)), shape=(len(self.names),) * 2
        )

    def selected(self, theta: Array) -> Array:
        """λ x terms: whether the term has coefficients of its own, or is free."""
        return (self.by_term(self.group_sizes(theta)) > 0) | self.free

    def active(self, theta: Array) -> Array:
        selected = self.selected(theta)
        return selected | (selected @ self._margins > 0) if self._margins.nnz else selected

    def effects(self, theta: Array) -> Array:
        """λ x terms: the root mean square of each contribution."""
        return np.sqrt(
            np.maximum(self.by_term(self.groups.sums(theta.T * (self.own @ theta.T)).T), 0)
        )

    def coefficients(self, theta: Array) -> Array:
        """λ x working columns."""
        coef = (self.to_raw @ theta.T).T
        coef[:, 0] += self.y_shift
        return coef

    def contributions(self, theta: Array) -> Sparse:
        """Working columns x terms: the coefficients that make up each term's contribution."""
        owner = self._group_to_term[self.groups.of]
        return sparse.csc_array(self.to_raw @ sparse.diags_array(theta) @ owner)

    @cached_property
    def active_path(self) -> Array:
        return self.active(self.path.trace.theta)

    @cached_property
    def criteria(self) -> dict[str, Array]:
        return self.criteria_of(self.path)

    def criteria_of(self, fits: Scored) -> dict[str, Array]:
        return fits.criteria(self.nobs, self.family.gaussian, self.dispersion)

    @property
    def dispersion(self) -> float:
        """φ. A file that has another at each λ gives that of its largest fit."""
        return float(self.path.scale[-1] if self.noise.source == "pearson" else self.noise.scale)

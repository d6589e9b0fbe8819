"""The standard form of a model in which its terms are tested.

Whatever penalty the user chose, every term here is an orthonormal group of default weight, made
orthogonal to its margins. So no test depends on the penalty or on the coding.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack

from glfit._data.types import TINY, Floats, Index, Mask, Sparse
from glfit._design.basis import Basis
from glfit._design.design import Design, make_design
from glfit._design.variants import with_basis, with_layout
from glfit._fitting.problem import PenaltyOptions, Problem, fit_null_model
from glfit._linalg import algebra
from glfit._linalg.groups import Groups
from glfit._losses.base import Iterate
from glfit._penalties import make_penalty
from glfit._terms import Metric, unconstrained

DEPENDENT = 1e-11  # eigenvalues of a correlation matrix below this are rounding
INVOLVED = 1e-5  # a coordinate's share in a dependent direction that is more than rounding
TIED = 1e-9  # directions whose smoothness differs by less than this share are equally smooth


class Hypothesis(NamedTuple):
    """That some coordinates of a term are zero."""

    term: int
    column: str  # of the table of tests
    tested: Mask  # among the form's `index`


@dataclass(frozen=True)
class StandardForm:
    """A problem in standard form, and the terms `included` in the model that is tested."""

    problem: Problem
    included: Mask
    most_directions: int | None = None  # of each curve

    @property
    def design(self) -> Design:
        return self.problem.design

    @cached_property
    def index(self) -> Index:
        """The coordinates of the intercept and of those terms."""
        groups = np.append(self.included, True)[self.design.basis.term]
        return np.flatnonzero(groups[self.problem.groups.of])

    @cached_property
    def group(self) -> Index:
        """The group of each coordinate in `index`."""
        return self.problem.groups.of[self.index]

    @cached_property
    def term(self) -> Index:
        return self.design.basis.term[self.group]

    @cached_property
    def shrunk(self) -> Mask:
        """The coordinates that keep a quadratic penalty in the full model."""
        return own_metric(self.design)[self.group]

    @property
    def unfitted(self) -> int:
        """The number of a reduced factor's directions that have no coordinate."""
        reduced = self.design.basis.reduced
        return reduced.unfitted if reduced is not None and self.included[reduced.term] else 0

    @cached_property
    def gram(self) -> Floats:
        """G at the first guess, on `index`."""
        return self.problem.start.hessian.block(self.index, self.index)

    @property
    def sizes(self) -> Floats:
        """The size that each column's rounding is relative to, on the scale of `gram`."""
        return self.design.basis.column_sizes[self.index] * self.problem.loss.traits.curvature**0.5

    @cached_property
    def spectrum(self) -> "Spectrum":
        return Spectrum.of(self.gram, self.sizes)

    @property
    def residual_dof(self) -> int:
        return self.problem.n - self.spectrum.rank - self.unfitted

    @cached_property
    def least_squares(self) -> Iterate:
        """The fit without any penalty, where the Hessian is constant."""
        point, root = self.problem.start, self.spectrum.root
        for _ in range(2):  # the second step removes the rounding of the first
            theta = point.theta.copy()
            theta[self.index] += root @ (root.T @ point.scores[self.index])
            point = self.problem.loss.at(theta)
        return point

    def hypotheses(self) -> Iterator[Hypothesis]:
        role = self.design.basis.role[self.group]
        for k in np.flatnonzero(self.included).tolist():
            yield Hypothesis(k, "pvalue", self.term == k)
            for name, roles in self.design.layout.terms[k].subtests.items():
                yield Hypothesis(k, f"pvalue_{name}", (self.term == k) & np.isin(role, roles))


class Spectrum(NamedTuple):
    """What a positive semi-definite m x m matrix determines, and what it leaves open."""

    root: Floats  # m x rank, with root' matrix root = Id
    null: Floats  # m x (m - rank), orthonormal after scaling by `sizes`
    sizes: Floats

    @classmethod
    def of(cls, matrix: Floats, least: Floats) -> "Spectrum":
        """`least` is the size of each column that its rounding is relative to.

        The matrix cannot tell that itself: a column that strata absorb is nothing but rounding.
        """
        sizes = np.maximum(np.sqrt(np.maximum(matrix.diagonal(), TINY)), least)
        scaled, rounding = matrix / sizes / sizes[:, None], DEPENDENT * max(1, len(sizes) / 100)
        factor, failed = lapack.dpotrf(scaled, lower=1) if len(sizes) else (scaled, True)
        if not failed and factor.diagonal().min() ** 2 > rounding:
            # The trace of the inverse bounds its eigenvalues, at a tenth of their cost.
            inverse = algebra.invert(factor)
            if (inverse**2).sum() < 1 / rounding:
                return cls(inverse.T / sizes[:, None], scaled[:, :0], sizes)
        values, vectors = np.linalg.eigh(scaled)
        kept = values > rounding
        root = vectors[:, kept] / np.sqrt(values[kept]) / sizes[:, None]
        return cls(root, vectors[:, ~kept], sizes)

    @property
    def rank(self) -> int:
        return self.root.shape[1]

    @property
    def independent(self) -> Index:
        """Coordinates that span all."""
        every, count = np.arange(len(self.sizes)), self.null.shape[1]
        pivots = linalg.qr(self.null.T, mode="r", pivoting=True)[1] if count else every
        return np.delete(every, pivots[:count])

    def contrasts(self, tested: Mask) -> Floats:
        """Own coordinates x df: their combinations that the other coordinates cannot mimic."""
        left, values, _ = np.linalg.svd(self.null[tested])
        return left[:, np.count_nonzero(values > INVOLVED) :] * self.sizes[tested, None]


def partial_root(root: Floats, contrasts: Floats) -> Floats:
    """R with R R' the Schur complement on some coordinates, from their rows of `Spectrum.root`."""
    if not contrasts.size:
        return contrasts
    return np.linalg.solve(np.transpose(np.linalg.qr(root.T @ contrasts, mode="r")), contrasts.T).T


def own_metric(design: Design, basis: Basis | None = None) -> Mask:
    """By group: whether its norm measures something like roughness."""
    basis = basis or design.basis
    marked = np.zeros(len(basis.sizes), bool)
    for k, term in enumerate(design.layout.terms):
        for role, block in enumerate(term.blocks(Metric.ORTHONORMAL, False) * term.own_metric):
            marked |= (basis.term == k) & (basis.role == role) & (block.metric is Metric.OWN)
    return marked


def standard_design(design: Design, dense: bool) -> Design:
    """With `dense`, a large factor has all its coordinates.

    The rows are read again only if their columns must be conditioned anew.
    """
    layout, none = design.layout, np.zeros(len(design.free), bool)
    if design.metric is not Metric.ORTHONORMAL:
        terms = np.flatnonzero(~design.free).tolist()
        if design.conditioning.conditioned(layout, terms, design.gather) is not design.conditioning:
            design = make_design(layout, design.raw, design.family, Metric.ORTHONORMAL, none)
    if (
        terms_for_tests := [unconstrained(term).for_tests() for term in layout.terms]
    ) != layout.terms:
        design = with_layout(design, replace(layout, terms=terms_for_tests))
    factor = None if dense else design.large_factor
    if (
        design.metric is Metric.ORTHONORMAL
        and not design.free.any()
        and factor == design.large_factor
    ):
        return design
    return design.with_same_rows(metric=Metric.ORTHONORMAL, free=none, large_factor=factor)


def make_form(design: Design, included: Mask, most_directions: int | None = None) -> StandardForm:
    """`most_directions` keeps only so many of the smoothest directions of each curve."""
    if most_directions is not None:
        design = with_basis(design, _truncated(design, most_directions))
    weights = np.where(included, np.nan, np.inf)
    options = PenaltyOptions(make_penalty("group_lasso"), weights, False)
    return StandardForm(fit_null_model(design, options), included, most_directions)


def without_shrinkage(form: StandardForm) -> StandardForm:
    """The same span, for tests in which no curve keeps a penalty."""
    design = form.design
    terms = [term.for_unshrunk_tests() for term in design.layout.terms]
    if terms == design.layout.terms:
        return form
    design = with_layout(design, replace(design.layout, terms=terms))
    return make_form(design, form.included, form.most_directions)


def _truncated(design: Design, most: int) -> Basis:
    basis = design.column_basis
    sizes = np.where(own_metric(design, basis), np.minimum(basis.sizes, most), basis.sizes)
    place = np.arange(basis.sizes.sum()) - (basis.sizes.cumsum() - basis.sizes).repeat(basis.sizes)
    kept = np.flatnonzero(place < sizes.repeat(basis.sizes))
    return replace(
        basis,
        matrix=_untied(basis, sizes)[:, kept],
        sizes=sizes,
        gram_blocks=sparse.csc_array(basis.gram_blocks)[kept][:, kept],
        column_sizes=basis.column_sizes[kept],
    )


def _untied(basis: Basis, sizes: Index) -> Sparse:
    """Its matrix, with the equally smooth directions about each cut in the order of their columns.

    A balanced factor has such ties, and rounding would decide which of them are kept.
    """
    matrix, smoothness = sparse.csc_array(basis.matrix), basis.gram_blocks.diagonal()
    turn, groups = sparse.eye_array(len(smoothness), format="lil"), Groups(basis.sizes)
    for b in np.flatnonzero(sizes < basis.sizes):
        last = smoothness[groups.starts[b] + sizes[b] - 1]
        tied = np.flatnonzero((groups.of == b) & (np.abs(smoothness - last) <= TIED * last))
        own = matrix[:, tied].toarray()
        turn[np.ix_(tied, tied)] = np.linalg.eigh(own.T * np.arange(len(own)) ** 0.5 @ own)[1]
    return sparse.csc_array(matrix @ turn.tocsc())


def information(design: Design, dispersion: float) -> float:
    """About how many Gaussian rows the response is worth: for rare outcomes, their number."""
    return design.family.effective_rows(design.sample, dispersion)

"""A design with its penalty: everything that is settled before a λ is named."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from glfit._data.types import Floats, Index, Mask
from glfit._design.design import Design
from glfit._families import GlmFamily
from glfit._fitting.pilot import Pilot
from glfit._linalg.groups import Groups
from glfit._losses import loss_data, make_loss
from glfit._losses.base import Iterate, Loss
from glfit._penalties import Penalty, with_bounds
from glfit._runtime.caching import cached_property
from glfit._runtime.errors import InputError
from glfit._solvers.ridge_fit import unpenalised
from glfit._solvers.separation import pin
from glfit._solvers.solution import Solution
from glfit._solvers.solver import Solver
from glfit._solvers.support_solver import SupportSolver
from glfit._solvers.ties import find_duplicates
from glfit._terms import Term

DEFAULT_COUNT, REML_COUNT = 100, 12  # λ on the default grid, and on it with weights from REML
TALL_RATIO, WIDE_RATIO = 1e-3, 1e-2  # its last λ over its first
ROBUST_SHARE = 0.7
SCORE_ROUNDING = 1e-13  # of the response's size
SHIFT_ROUNDING = 1e-2  # of that, for the part of the response that was subtracted before summing
ALL_SEPARATED = 1e-8  # share of the loss that separating free terms leave if they fit every row


class Start(NamedTuple):
    """Where REML may start: the fit of a model with much the same terms, by their name and role."""

    ridge: Mapping[tuple[str, int], float] = {}  # 0 for a group that it left out
    theta: Mapping[tuple[str, int], Floats] = {}


class PenaltyOptions(NamedTuple):
    """What the user asked for."""

    penalty: Penalty  # without groups
    term_weights: Floats  # by term: 0 if it is free, NaN for the default ω
    adaptive: bool | str  # or "reml"
    variance: float | None = None  # σ², if it was given
    start: Start = Start()


class RemlSummary(NamedTuple):
    """What is known of the ridge fit behind weights from REML."""

    dispersion: float
    residual_dof: float
    estimated: bool  # whether the dispersion was
    settled: bool


@dataclass(frozen=True)
class Problem:
    """A loss, a penalty and the null model. Made by `fit_null_model`, and then by `adapt`."""

    design: Design
    options: PenaltyOptions
    loss: Loss
    start: Iterate  # the intercept's first guess
    null: Solution  # the fit of the free coordinates alone
    null_is_optimal: bool  # no penalised term can improve on it
    duplicate_of: Index  # by group: the earlier group that it copies, or itself
    plain: Penalty  # before any adaptive weights
    penalty: Penalty
    pilot: Pilot | None = None
    reml: RemlSummary | None = None

    @property
    def groups(self) -> Groups:
        return self.plain.groups

    @property
    def n(self) -> int:
        """The number of values that are fitted: the rows, times the coordinates of a column."""
        return self.design.moments.n * self.design.family.dimension

    @property
    def width(self) -> int:
        """The number of coordinates, without those of the terms that the user left out."""
        basis = self.design.basis
        return int(basis.sizes[basis.weights_with(self.options.term_weights) < np.inf].sum())

    @property
    def terms(self) -> list[Term]:
        """The terms that the user has not left out."""
        pairs = zip(self.design.layout.terms, self.options.term_weights, strict=True)
        return [term for term, weight in pairs if weight != np.inf]

    @cached_property
    def reduced_group(self) -> int | None:
        """The group of a reduced factor that is in the model."""
        basis = self.design.basis
        if basis.reduced is None:
            return None
        found = np.flatnonzero((basis.term == basis.reduced.term) & self.plain.usable)
        return int(found[0]) if len(found) else None

    @property
    def unfitted(self) -> int:
        """The number of that factor's directions which have no coordinate."""
        reduced = self.design.basis.reduced
        return 0 if reduced is None or self.reduced_group is None else reduced.unfitted

    @property
    def eliminated(self) -> int:
        """The number of coordinates that belong to a large factor, and are never factored."""
        if (elimination := self.design.elimination) is None:
            return 0
        return int(self.plain.usable[self.groups.of[elimination.arrow.eliminated]].sum())

    def solver(self) -> Solver:
        parts = self.loss, self.penalty, self.design.basis.column_sizes, self.null
        if self.penalty.convex and self.penalty.rotation_invariant:
            return Solver(*parts)
        return SupportSolver(*parts, self.default_ratio ** (1 / (DEFAULT_COUNT - 1)))

    @property
    def default_ratio(self) -> float:
        return WIDE_RATIO if self.n <= self.width else TALL_RATIO

    @property
    def most_dof(self) -> float:
        """Where a grid ends. Under a robust loss, larger fits go on to fit the outliers."""
        return ROBUST_SHARE * self.n if self.design.family.robust_sigma else np.inf

    def span(self, groups: Mask, residual_dof: float) -> Index | None:
        """Coordinates that span the marked groups, if their fit leaves that many residual dof."""
        # A Cox model has no intercept, but its baseline hazard uses up one row all the same.
        most = self.n - residual_dof - self.unfitted - self.design.family.survival
        index = _independent(self.design, self.loss, self.start, groups[self.groups.of], most + 1)
        return index if len(index) <= most else None


def fit_null_model(design: Design, options: PenaltyOptions) -> Problem:
    """Fit the free terms, and bar the groups that could add nothing to them or to each other."""
    design.family.check_outcomes(design.sample)
    groups, loss = Groups(design.basis.sizes), make_loss(design.family, loss_data(design))
    weights = design.basis.weights_with(options.term_weights)
    free, start = weights == 0, _start(design, loss)
    null = unpenalised(loss, groups, _independent(design, loss, start, free[groups.of]), start)
    if null.diverged:
        loss, null = pin(loss, groups, start, null)
    weights[np.setdiff1d(np.flatnonzero(free), null.active)] = np.inf
    null_is_optimal = _only_rounding_is_left(design, start, null, ~free & (weights < np.inf))
    if null_is_optimal:
        weights[~free] = np.inf
    own_metric = np.array([term.own_metric for term in design.layout.terms] + [False])
    smoothing = own_metric[design.basis.term] & (groups.sizes > design.family.dimension)
    penalty = options.penalty.on(groups, weights, free, smoothing)
    duplicate_of, signed = np.arange(groups.count), design.basis.signed
    if penalty.rotation_invariant and not penalty.strictly_convex and not null_is_optimal:
        unbounded = penalty.reweighted(np.where(signed, np.inf, weights))
        duplicate_of = find_duplicates(null.point.hessian, unbounded, null.point.scores)
        weights = np.where(duplicate_of == np.arange(groups.count), weights, np.inf)
        penalty = penalty.reweighted(weights)
    penalty = with_bounds(penalty, signed)
    return Problem(
        design, options, loss, start, null, null_is_optimal, duplicate_of, penalty, penalty
    )


def null_deviance(problem: Problem, constant: bool) -> float:
    """The deviance of the offset alone, or of the offset and a constant."""
    design, point = problem.design, problem.null.point
    if design.free.any() or not design.layout.intercept:
        ones = sparse.eye_array(design.layout.width, 1, format="csc")
        loss = make_loss(
            design.family, loss_data(design)._replace(basis=ones, intercept=True, elimination=None)
        )
        point = loss.at(constant * design.family.intercepts(design.sample))
        if constant:
            every = np.arange(len(point.theta))
            point = unpenalised(loss, Groups(0 * every + 1), every, point).point
    return float(2 * design.moments.weight * point.loss)


def _independent(
    design: Design, loss: Loss, start: Iterate, marked: Mask, most: float = np.inf
) -> Index:
    sizes = design.basis.column_sizes * np.sqrt(loss.traits.curvature)
    return start.hessian.spanning(np.flatnonzero(marked), sizes, most)


def _start(design: Design, loss: Loss) -> Iterate:
    theta = np.zeros(design.basis.matrix.shape[1])
    if design.layout.intercept:
        first = design.family.intercepts(design.sample)
        theta[: len(first)] = first
    start, offsets = loss.at(theta), np.ptp(design.raw.local().offset)
    if not np.isfinite(start.loss) or offsets > design.family.link.widest_offset:
        raise InputError(
            f"The {design.family.name} fit has no valid starting point. Add an intercept, and "
            "check that the offset is on the scale of the link (log(t), not t)."
        )
    return start


def _only_rounding_is_left(design: Design, start: Iterate, null: Solution, live: Mask) -> bool:
    """Whether the free terms leave nothing for the `live` groups to explain."""
    if null.diverged and null.point.loss < ALL_SEPARATED * start.loss:
        return True
    groups, family, moments = Groups(design.basis.sizes), design.family, design.moments
    spread = np.sqrt(groups.sums(design.basis.gram_blocks.diagonal()))
    strongest = (groups.norms(null.point.scores) / spread)[live].max(initial=0) if live.any() else 0
    if not isinstance(family, GlmFamily):
        return bool(strongest <= SCORE_ROUNDING * np.sqrt(start.loss))
    size = np.hypot(np.sqrt(moments.yy), SHIFT_ROUNDING * design.conditioning.y_shift)
    gain = abs(family.gain(np.array([family.link.predictor(moments.mean)]))[0])
    return bool(strongest <= SCORE_ROUNDING * size * gain)

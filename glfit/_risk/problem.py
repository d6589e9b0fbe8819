"""A design with its penalty: everything that is settled before a λ is named."""

from functools import cached_property

import numpy as np
from scipy import sparse

from glfit._data.sums import sandwich
from glfit._data.types import Array
from glfit._design.design import Design
from glfit._engine.hessian import Product, spanning
from glfit._engine.losses import GramLoss, HeldLoss, Loss, PassLoss
from glfit._engine.path import MAX_ROUNDS, Solution, Solver, Units, unpenalised
from glfit._engine.penalty import Groups, Penalty
from glfit._engine.separation import pin
from glfit._engine.ties import find_copies
from glfit._errors import InputError
from glfit._risk.sensitivity import Pilot, Sensitivity, group_dof, spare_share

PILOT_LEVEL = 0.9  # of the score that noise alone gives a group
PILOT_STEP = 2**-0.5


class Problem:
    """`term_weights` replace the default ω where they are not NaN."""

    def __init__(self, design: Design, term_weights: Array, ridge: float, adaptive: bool) -> None:
        self.design, self.term_weights, self.ridge, self.adaptive = (
            design,
            term_weights,
            ridge,
            adaptive,
        )
        basis = design.basis
        self.groups, self.loss = Groups(basis.sizes), make_loss(design)
        weights = basis.weights_with(term_weights)
        self.start = self.loss.at(_first_guess(design))
        self.units = Units.of(basis.scale, design.family, design.moments.xy[0])
        if not np.isfinite(self.start.loss) or (
            design.family.link == "log" and np.ptp(design.raw.local().offset) > 100
        ):
            raise InputError(
                f"The {design.family.name} fit has no valid starting point. Add an intercept, and "
                "check that the offset is on the scale of the link (log(t), not t)."
            )
        free = np.flatnonzero((weights == 0)[self.groups.of])
        self.null = unpenalised(self.loss, self.groups, free, self.units, self.start)
        if self.null.diverged:
            self.loss, self.null = pin(self.loss, self.groups, self.units, self.start, self.null)
        weights[np.setdiff1d(self.groups.of[free], self.null.active)] = np.inf
        # Where the free terms leave only rounding, no other term has anything to explain.
        size = np.sqrt(self.groups.sums(basis.own.diagonal()))
        strength = (self.groups.norms(self.null.point.scores) / size)[
            (weights > 0) & (weights < np.inf)
        ]
        noise = 1e-13 * np.sqrt(design.moments.yy + 1e-4 * design.coordinates.y_shift**2)
        if not design.family.gaussian:
            eta = np.array([design.family.predictor(design.moments.xy[0])])
            noise *= abs(design.family.gain(eta)[0])
        self.settled = strength.max(initial=0) <= noise or (
            self.null.diverged and self.null.point.loss < 1e-8 * self.start.loss
        )
        if self.settled:
            weights[weights > 0] = np.inf
        self.first = np.arange(self.groups.count)  # the group that stands for each
        if not ridge and not self.settled:
            plain = Penalty(self.groups, weights)
            self.first = find_copies(self.null.point.hessian, plain, self.null.point.scores)
            weights = np.where(self.first == np.arange(self.groups.count), weights, np.inf)
        self.penalty = self.plain = Penalty(self.groups, weights, ridge)
        self.pilot: Pilot | None = None
        self.pilot_gap = 0.0
        if adaptive and not self.settled:
            self._adapt()

    def _adapt(self) -> None:
        """Fit the pilot, and divide the weights by its group norms.

        Its λ steps down from λmax until it is below the noise, so that it drops no term with a
        clear signal, however weak that is beside the strongest.
        """
        solver, moments, hessian = self.solver(), self.design.moments, self.null.point.hessian
        live = np.flatnonzero(self.plain.inverse_weights)
        live = live[:: -(-len(live) // 50)]
        blocks, index = self.groups.pick(live)
        spread = np.sqrt(blocks.sums(hessian.block(index, index).diagonal()) / moments.weight)
        level = PILOT_LEVEL * np.median(spread / self.plain.weights[live])
        for step in range(1, 60):
            fit = solver.solve(solver.lam_max * PILOT_STEP**step, 1e-7)
            df, scale = moments.n - self.dof(fit).sum(), 1.0
            if self.design.family.dispersed:
                scale = moments.weight * fit.point.pearson / max(df, 1)
            if fit.lam * max(1 - self.ridge, 1e-3) <= level * np.sqrt(scale) or df < 2:
                break
        fit = solver.solve(fit.lam, 1e-12)
        self.pilot, self.pilot_gap = Pilot(self.plain, self.null, fit), fit.gap
        kept, weights = self.pilot.kept, np.where(self.plain.free, 0.0, np.inf)
        weights[kept] = (self.plain.weights * self.design.basis.weights)[kept] / self.pilot.norms[
            kept
        ]
        self.penalty = Penalty(self.groups, weights, self.ridge)

    def solver(self) -> Solver:
        return Solver(self.loss, self.penalty, self.units, self.null)

    @cached_property
    def _spare_group(self) -> int | None:
        spare = self.design.basis.spare
        if spare is None:
            return None
        found = np.flatnonzero((self.design.basis.term == spare.term) & self.plain.usable)
        return int(found[0]) if len(found) else None

    @property
    def spare_count(self) -> int:
        spare = self.design.basis.spare
        return 0 if spare is None or self._spare_group is None else spare.count

    def dof(self, fit: Solution) -> Array:
        """By group."""
        dof = group_dof(fit, self.loss, self.penalty, self.pilot)
        if (group := self._spare_group) is not None:
            dof[group] += self.spare_count * spare_share(fit, self.penalty, group)
        return dof

    def sensitivity(self, fit: Solution) -> Sensitivity:
        design, spare, group = self.design, self.design.basis.spare, self._spare_group
        reduced = None if spare is None or group is None else (spare, group)
        matrix, weight = design.basis.matrix, design.moments.weight
        return Sensitivity.of(fit, design.family, weight, matrix, self.penalty, self.pilot, reduced)

    def saturating(self, groups: Array, spare_rows: float) -> Array | None:
        """Coordinates that span the marked groups, if their fit leaves `spare_rows` dof."""
        most = self.design.moments.n - spare_rows - self.spare_count
        index = np.flatnonzero(groups[self.groups.of])
        scale = self.units.coordinates * np.sqrt(self.units.curvature)
        index = spanning(self.start.hessian, index, scale, most + 1)
        return index if len(index) <= most else None

    def unpenalised(
        self, index: Array, start: Solution | None = None, steps: int = MAX_ROUNDS
    ) -> Solution:
        point = self.start if start is None else start.point
        return unpenalised(self.loss, self.groups, index, self.units, point, True, steps)

    @property
    def width(self) -> int:
        """The number of coordinates, without those of the terms that the user left out."""
        basis = self.design.basis
        return int(basis.sizes[basis.weights_with(self.term_weights) < np.inf].sum())

    def null_deviance(self, constant: bool) -> float:
        """The deviance of the offset alone, or of the offset and a constant."""
        design, moments = self.design, self.design.moments
        if design.layout.intercept and not design.free.any():
            return 2 * moments.weight * self.null.point.loss
        if design.family.gaussian:
            return moments.weight * max(moments.yy - constant * moments.xy[0] ** 2, 0)
        ones, first = sparse.eye_array(design.layout.width, 1, format="csc"), np.zeros(1, int)
        loss = PassLoss(design.rows, ones, moments.weight, design.family)
        point = loss.at(np.array([constant * _intercept(design)]))
        if constant:
            units = self.units._replace(coordinates=np.ones(1))
            point = unpenalised(loss, Groups(first + 1), first, units, point, True).point
        return 2 * moments.weight * point.loss


def make_loss(design: Design) -> Loss:
    basis, moments = design.basis.matrix, design.moments
    if design.wide:
        return HeldLoss(Product(design.held[1], basis), design.held[0], design.family)
    passes = PassLoss(design.rows, basis, moments.weight, design.family)
    if not design.family.gaussian:
        return passes
    exact = None if design.rows.lazy else passes
    return GramLoss(sandwich(moments.gram, basis), basis.T @ moments.xy, moments.yy, exact)


def _first_guess(design: Design) -> Array:
    theta, mean = np.zeros(design.basis.matrix.shape[1]), design.moments.xy[0]
    family = design.family
    if not family.gaussian and (mean <= 0 or (family.name == "binomial" and mean >= 1 - 1e-15)):
        raise InputError(
            f"The response has the same outcome in every row, so a {family.name} model has no "
            "finite fit. Check the response."
        )
    if design.layout.intercept:
        theta[0] = _intercept(design)
    return theta


def _intercept(design: Design) -> float:
    return design.family.predictor(design.moments.xy[0]) - design.moments.offset

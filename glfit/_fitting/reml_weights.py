"""Weights from REML, so that each group is shrunk by its own amount.

REML gives group b the ridge s_b, and so a fit θ. The group lasso with ω_b = s_b ‖θ_b‖ has the same
gradient at θ, so at λ = 1 it has the same fit. A group whose best variance is 0 is left out.

Such groups leave the ridge fit as soon as they show themselves, which keeps its matrices small. Let
q be a group's scores in the fit without it, and Q the part of its Hessian that the others do not
explain. The best variance is above 0 if z = Σw ‖q‖² / (φ tr Q) is over 1.

In least squares the weights are differentiated, for the dof. With ρ = log s and V the criterion,
V_ρ = 0 must go on holding when the scores change by d. With M = ∂θ/∂ρ and A = G + S, that gives

    dρ = V_ρρ⁻¹ (2 Σw M'd + p dφ / φ) / φ,    dθ = A⁻¹ d + M dρ,

where p holds the groups' penalties (Greven and Kneib, 2010). `pilot` takes it from there.
"""

from dataclasses import replace

import numpy as np

from glfit._data.types import TINY, Floats, Index, Mask
from glfit._fitting.pilot import Pilot, PilotPart
from glfit._fitting.problem import Problem, RemlSummary
from glfit._fitting.reml import LEAST, MOST, Components, Mode, Selection, fit_variances
from glfit._linalg import algebra
from glfit._runtime.progress import Bar

MOST_AT_FIRST = 3_000  # coordinates that start in the fit; of more, each must earn its place
MOST_ENTERING = 30  # groups in one round
MOST_ENTRIES = 3  # of one group, so that no two take turns for ever
NEARLY_SETTLED = 1.0  # the gain still to come at which the groups outside are looked at
PIECE = 2_000  # coordinates outside the fit that are looked at together
SPANNED = 1e-9  # share of a group's Hessian that is rounding, once the others have explained it
# Noise gives each group about ω/2 dof. From the first of these ratios of Σω to the rows, a group
# must gain something to enter, and at the second that is the log of the number of groups.
CROWDED, PACKED = 0.2, 0.7
FLAT = 1e-9  # of the criterion's curvature, along variances that only matter as a sum


def with_reml_weights(problem: Problem) -> Problem:
    """The problem with those weights, and with what REML has found."""
    family, plain, basis = problem.design.family, problem.plain, problem.design.basis
    known = problem.options.variance if family.least_squares else None
    with Bar("REML", 1) as bar:
        selection = _Selection(problem, bar)
        mode, estimated, settled = fit_variances(
            selection.start(), known=known, selection=selection
        )
    dispersion = mode.dispersion if estimated else known or 1.0
    if (idle := _idle(mode, dispersion)).any() and not idle.all():
        mode = Mode.found(problem, mode.parts.without(idle), mode.ridge[~idle], mode.point.theta)
        idle = idle[~idle]
    kept, weights = mode.parts.group[mode.parts.shrunk & ~idle], np.where(plain.free, 0.0, np.inf)
    summary = RemlSummary(dispersion, mode.residual_dof, estimated, settled)
    if not len(kept):
        return replace(
            problem, penalty=plain.reweighted(weights), null_is_optimal=True, reml=summary
        )
    # The user's own weights, over the default ones, multiply those of REML.
    tau, rho = plain.majorant(1.0, mode.point.theta).take(kept)
    tangential = tau / problem.groups.norms(mode.point.theta)[kept]
    weights[kept] = mode.ridge[mode.parts.shrunk] / (tangential + rho) * plain.weights[kept] ** 2
    weights[kept] /= basis.weights[kept]
    pilot = None
    if family.constant_hessian:
        pilot = _pilot(mode, dispersion, estimated, tangential / (tangential + rho))
    return replace(problem, penalty=plain.reweighted(weights), pilot=pilot, reml=summary)


def _idle(mode: Mode, dispersion: float) -> Mask:
    """By group: whether z is surely below 1. The fit bounds ‖q‖ from above, and tr Q from below."""
    bound = mode.dof * (1 - mode.dof) ** 2 * (mode.dof < 1)
    at_most = mode.ridge >= mode.parts.most
    return mode.parts.shrunk & ((mode.penalties / dispersion <= bound) | at_most)


class _Selection(Selection):
    """Which groups have a variance above 0."""

    def __init__(self, problem: Problem, bar: Bar) -> None:
        design, plain, groups = problem.design, problem.plain, problem.groups
        self._problem, self._bar, self._rounds = problem, bar, 0
        self._candidates = plain.usable & ~plain.free
        self._entries = np.zeros(groups.count, int)
        self._stays = np.zeros(groups.count, bool)  # too large to be looked at from outside
        if design.elimination is not None:
            self._stays[groups.of[design.elimination.arrow.eliminated]] = True
        if problem.reduced_group is not None:
            self._stays[problem.reduced_group] = True
        crowding = design.basis.weights[self._candidates].sum() / max(self._rows, 1)
        share = np.interp(crowding, [CROWDED, PACKED], [0, 1])
        self._least_gain = float(share * np.log(max(self._candidates.sum(), 1)))

    @property
    def _rows(self) -> float:
        design = self._problem.design
        if not design.family.separable:
            return design.moments.n
        return min(design.moments.n, design.family.effective_rows(design.sample, 1.0))

    def start(self) -> Mode:
        """The groups share a signal that is as large as the noise."""
        problem, groups, inside = self._problem, self._problem.groups, self._candidates.copy()
        variances = groups.sums(problem.design.basis.gram_blocks.diagonal())
        if self._least_gain or groups.sizes[inside & ~self._stays].sum() > MOST_AT_FIRST:
            strength = groups.sums(problem.null.point.scores**2) / np.maximum(variances, TINY)
            inside &= self._stays | (strength == strength[inside].max(initial=0))
        ridge = problem.loss.traits.curvature * variances * inside.sum() / problem.design.moments.n
        return Mode.found(problem, *self._laid_out(ridge * inside), problem.null.point.theta)

    def _laid_out(self, ridge: Floats) -> tuple[Components, Floats]:
        """The free coordinates, and the problem's groups whose ridge is above 0."""
        problem, curvature = self._problem, self._problem.loss.traits.curvature
        index = np.union1d(problem.null.index, np.flatnonzero(ridge[problem.groups.of]))
        parts = Components.of(problem, index, MOST * (ridge > 0))
        return parts, np.clip(ridge[parts.group], LEAST * curvature, parts.most)

    def revised(
        self, mode: Mode, ridge: Floats, dispersion: float, gain: float
    ) -> tuple[Components, Floats]:
        self._rounds += 1
        self._bar.reach(1 - 0.9**self._rounds)
        group = mode.parts.group
        new: Floats = np.zeros(self._problem.groups.count)
        leaving = _idle(mode, dispersion) & (self._entries[group] < MOST_ENTRIES)
        if gain < NEARLY_SETTLED:
            new = self._entering(mode, dispersion)
            if self._least_gain and not new.any():
                leaving |= self._gains(mode, dispersion) < self._least_gain
        leaving &= ~self._stays[group]
        leaving[0] &= not leaving.all()  # a fit needs some coordinate
        if not (leaving.any() or new.any()):
            return mode.parts, ridge
        self._entries += new > 0
        new[group] = ridge * ~leaving
        return self._laid_out(new)

    def _entering(self, mode: Mode, dispersion: float) -> Floats:
        """By the problem's group: a first ridge for those that should enter, and otherwise 0."""
        problem, ridge = self._problem, np.zeros(self._problem.groups.count)
        outside = self._candidates & (self._entries < MOST_ENTRIES)
        outside[mode.parts.group] = False
        if not len(chosen := np.flatnonzero(outside)):
            return ridge
        groups, index = problem.groups.pick(chosen)
        whole = mode.point.hessian.diagonal(index)
        left = np.maximum(whole - _explained(mode, index), 0) + SPANNED * whole + TINY
        trace, squares = groups.sums(left), groups.sums(left**2) + TINY
        z = mode.weight * groups.sums(mode.point.scores[index] ** 2) / (dispersion * trace)
        # This gain is exact if Q is a multiple of a projection.
        gains = trace**2 / squares * (z - 1 - np.log(np.maximum(z, 1)))
        best = np.argsort(-gains, kind="stable")[:MOST_ENTERING]
        best = best[gains[best] > max(self._least_gain, FLAT)]
        ridge[chosen[best]] = squares[best] / (trace * (z - 1))[best]
        return ridge

    def _gains(self, mode: Mode, dispersion: float) -> Floats:
        """By group: how far the criterion would rise without it, at the same other variances."""
        parts, gains = mode.parts, np.full(mode.parts.groups.count, np.inf)
        chosen = np.flatnonzero(parts.shrunk & ~self._stays[parts.group])
        groups, index = parts.groups.pick(chosen)
        inverse = mode.columns(index)[index]
        for b, start, size in zip(chosen, groups.starts, groups.sizes, strict=True):
            at = np.arange(start, start + size)
            factor = algebra.cholesky(algebra.square(inverse, at) * mode.ridge[b])
            misfit = (algebra.forward(factor, mode.theta[index[at]]) ** 2).sum() * mode.ridge[b]
            gains[b] = mode.weight * misfit / dispersion + algebra.log_determinant(factor)
        return gains


def _explained(mode: Mode, index: Index) -> Floats:
    """The diagonal of G A⁻¹ G, on coordinates outside the fit."""
    found = []
    for piece in np.array_split(index, -(-len(index) // PIECE)):
        cross = mode.point.hessian.block(mode.parts.coordinates, piece)
        found.append(np.einsum("ij,ij->j", cross, mode.inverse.solve(cross)))
    return np.concatenate(found)


def _pilot(mode: Mode, dispersion: float, estimated: bool, straight: Floats) -> Pilot:
    """log ω_b grows as ρ_b does, and by the share `straight` as log ‖θ_b‖ does."""
    parts, weight, shrunk = mode.parts, mode.weight, np.flatnonzero(mode.parts.shrunk)
    groups = parts.groups
    relative = mode.theta / np.maximum(groups.sums(mode.theta**2), TINY)[groups.of]
    relative = relative[:, None] * (groups.of[:, None] == shrunk) * straight
    curvature = mode.curvature(None if estimated else dispersion, exact=True)
    # A variance at its bound does not move.
    moving = mode.ridge[shrunk] > LEAST * mode.problem.loss.traits.curvature
    scale = moving / np.sqrt(np.abs(curvature.diagonal()) + TINY)
    inverse = (
        np.linalg.pinv(curvature * scale * scale[:, None], FLAT, True) * scale * scale[:, None]
    )
    through_rho = (
        inverse @ (np.eye(len(shrunk)) + mode.moves.T @ relative) * 2 * weight / dispersion
    )
    growth = -mode.inverse.solve(relative) - mode.moves @ through_rho
    by_residual = -mode.penalties[shrunk] @ through_rho / (mode.contrasts * dispersion)
    return Pilot(
        groups=mode.problem.groups,
        kept=parts.group[shrunk],
        index=parts.coordinates,
        parts=[PilotPart(mode.point.theta, growth)],
        scores=mode.point.scores,
        by_residual=by_residual * estimated,
    )

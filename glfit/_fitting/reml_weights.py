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

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from glfit._data.types import TINY, Floats, Index, Mask
from glfit._design.design import Design
from glfit._fitting.pilot import Pilot, PilotPart
from glfit._fitting.problem import Problem, RemlSummary, Start
from glfit._fitting.reml import LEAST, MOST, Components, Mode, Selection, fit_variances
from glfit._linalg import algebra
from glfit._runtime.progress import Bar

MOST_AT_FIRST = 3_000  # coordinates that start in the fit; of more, each must earn its place
MOST_ENTERING = 30  # groups in one round
MOST_ENTRIES = 2  # of one group, so that no two take turns for ever
NEARLY_SETTLED = 1.0  # the gain still to come at which the groups outside are looked at
ROUGH = 0.3  # the gain that a search may leave
NEW_SHARE = 0.03  # of the noise's variance: the first guess for a group that is new to a search
PIECE = 2_000  # coordinates outside the fit that are looked at together
SPANNED = 1e-9  # share of a group's Hessian that is rounding, once the others have explained it
# Noise gives each group about ω/2 dof. From the first of these ratios of Σω to the rows, a group
# must gain something to enter, and at the second that is the log of the number of groups.
CROWDED, PACKED = 0.2, 0.7
FLAT = 1e-9  # of the criterion's curvature, along variances that only matter as a sum


def with_reml_weights(problem: Problem) -> Problem:
    """The problem with those weights, and with what REML has found."""
    family, plain, basis = problem.design.family, problem.plain, problem.design.basis
    _, mode, found = _selected_fit(problem)
    dispersion = found.dispersion
    if (idle := _idle(mode, dispersion)).any() and not idle.all():
        mode = Mode.found(problem, mode.parts.without(idle), mode.ridge[~idle], mode.point.theta)
        idle = idle[~idle]
    kept, weights = mode.parts.group[mode.parts.shrunk & ~idle], np.where(plain.free, 0.0, np.inf)
    summary = found._replace(residual_dof=mode.residual_dof)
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
        pilot = _pilot(mode, dispersion, found.estimated, tangential / (tangential + rho))
    return replace(problem, penalty=plain.reweighted(weights), pilot=pilot, reml=summary)


class RoughFit(NamedTuple):
    """What a search needs of REML."""

    mode: Mode
    gains: Floats  # by term: the rise in the criterion without it, if it was searched and is kept
    start: Start


def rough_fit(problem: Problem, least_gain: Callable[[int], float] = lambda kept: 0.0) -> RoughFit:
    """A term that was searched must gain `least_gain` of the number of such terms that are kept."""
    selection, mode, summary = _selected_fit(problem, least_gain)
    basis, theta, ridge = problem.design.basis, mode.point.theta, np.zeros(problem.groups.count)
    searched, gains = selection.searched[mode.parts.group], np.zeros(len(basis.ranks))
    _, found = _pruned(mode, summary.dispersion, searched, lambda left: np.full(len(left), -np.inf))
    gains[basis.term[mode.parts.group[searched]]] = found[searched]
    ridge[mode.parts.group], keys = mode.ridge, _keys(problem)
    thetas: dict[tuple[str, int], Floats] = {}
    for key, part in zip(keys, np.split(theta, problem.groups.starts[1:]), strict=True):
        thetas[key] = np.append(thetas.get(key, []), part)  # free coordinates are single groups
    return RoughFit(mode, gains, Start(dict(zip(keys, ridge.tolist(), strict=True)), thetas))


def _selected_fit(
    problem: Problem, least_gain: Callable[[int], float] | None = None
) -> tuple["_Selection", Mode, RemlSummary]:
    """REML on the groups that earn a variance. With `least_gain` it is a search's rough fit."""
    known = problem.options.variance if problem.design.family.least_squares else None
    with Bar("REML", 1) as bar:
        selection = _Selection(problem, bar, least_gain)
        mode, estimated, settled = fit_variances(
            selection.start(), known=known, selection=selection
        )
    dispersion = mode.dispersion if estimated else known or 1.0
    return selection, mode, RemlSummary(dispersion, mode.residual_dof, estimated, settled)


def variance_gain(z: Floats) -> Floats:
    """What its best variance gains for each of a group's directions, if they are all alike."""
    return np.maximum(z, 1) - 1 - np.log(np.maximum(z, 1))


def informative_rows(design: Design) -> float:
    """The number of rows, or of a rare outcome."""
    if not design.family.separable:
        return design.moments.n
    return min(design.moments.n, design.family.effective_rows(design.sample, 1.0))


def _keys(problem: Problem) -> list[tuple[str, int]]:
    """By group: its term's name, and its role."""
    basis, names = problem.design.basis, [term.name for term in problem.design.layout.terms] + [""]
    return [(names[term], role) for term, role in zip(basis.term, basis.role.tolist(), strict=True)]


def _pruned(
    mode: Mode, dispersion: float, marked: Mask, least: Callable[[Mask], Floats]
) -> tuple[Mask, Floats]:
    """By group: whether it is removed, and the gain of the marked ones that are left.

    A gain is how far the criterion would rise without the group, at the same other variances. It
    must reach `least` of the groups that are left. They go one at a time, weakest first, because
    two that copy each other gain little each.
    """
    parts, gone = mode.parts, np.zeros(mode.parts.groups.count, bool)
    gains = np.full(len(gone), np.inf)
    if not len(chosen := np.flatnonzero(marked)):
        return gone, gains
    groups, index = parts.groups.pick(chosen)
    inverse, theta = mode.columns(index)[index], mode.theta[index]
    places = {
        b: slice(at, at + k) for b, at, k in zip(chosen, groups.starts, groups.sizes, strict=True)
    }
    while places:
        for b, at in places.items():
            factor = algebra.cholesky(inverse[at, at] * mode.ridge[b])
            misfit = (algebra.forward(factor, theta[at]) ** 2).sum() * mode.ridge[b]
            gains[b] = mode.weight * misfit / dispersion + algebra.log_determinant(factor)
        excess = np.where(gone, np.inf, gains - least(~gone))
        if excess[weakest := excess.argmin()] >= 0:
            break
        at, gone[weakest] = places.pop(weakest), True
        moves = algebra.solve(algebra.cholesky(inverse[at, at]), inverse[at]).T
        theta, inverse = theta - moves @ theta[at], inverse - moves @ inverse[at]
    return gone, gains


def _idle(mode: Mode, dispersion: float) -> Mask:
    """By group: whether z is surely below 1. The fit bounds ‖q‖ from above, and tr Q from below."""
    bound = mode.dof * (1 - mode.dof) ** 2 * (mode.dof < 1)
    at_most = mode.ridge >= mode.parts.most
    return mode.parts.shrunk & ((mode.penalties / dispersion <= bound) | at_most)


class _Selection(Selection):
    """Which groups have a variance above 0."""

    def __init__(
        self, problem: Problem, bar: Bar, of_searched: Callable[[int], float] | None = None
    ) -> None:
        design, plain, groups = problem.design, problem.plain, problem.groups
        self._problem, self._bar, self._rounds = problem, bar, 0
        self._candidates = plain.usable & ~plain.free
        self._entries = np.zeros(groups.count, int)
        self._stays = np.zeros(groups.count, bool)  # too large to be looked at from outside
        if design.elimination is not None:
            self._stays[groups.of[design.elimination.arrow.eliminated]] = True
        if problem.reduced_group is not None:
            self._stays[problem.reduced_group] = True
        self._of_searched, self.rough = of_searched, None if of_searched is None else ROUGH
        marks = [term.searched for term in design.layout.terms] + [False]
        self.searched = np.array(marks)[design.basis.term]
        crowding = design.basis.weights[self._candidates].sum() / max(informative_rows(design), 1)
        share = np.interp(crowding, [CROWDED, PACKED], [0, 1])
        self._least_gain = float(share * np.log(max(self._candidates.sum(), 1)))

    def start(self) -> Mode:
        """The groups share a signal that is as large as the noise."""
        problem, groups, inside = self._problem, self._problem.groups, self._candidates.copy()
        variances = groups.sums(problem.design.basis.gram_blocks.diagonal())
        if self._least_gain or groups.sizes[inside & ~self._stays].sum() > MOST_AT_FIRST:
            strength = groups.sums(problem.null.point.scores**2) / np.maximum(variances, TINY)
            inside &= self._stays | (strength == strength[inside].max(initial=0))
        ridge = problem.loss.traits.curvature * variances * inside.sum() / problem.design.moments.n
        ridge, theta, keys = ridge * inside, problem.null.point.theta.copy(), _keys(problem)
        rows = problem.design.moments.n
        known, places = problem.options.start, defaultdict[tuple[str, int], list[int]](list)
        for b, key in enumerate(keys if known.ridge else ()):
            places[key] += range(groups.starts[b], groups.starts[b] + groups.sizes[b])
            if self._candidates[b]:
                first = problem.loss.traits.curvature * variances[b] / NEW_SHARE / rows
                ridge[b] = known.ridge.get(key, first) or first * self._stays[b]
        for key, at in places.items():
            theta[at] = known.theta[key] if len(known.theta.get(key, ())) == len(at) else 0
        if not ridge.any() and not len(problem.null.index):
            ridge = 1.0 * inside
        near = known.ridge and not problem.null.diverged
        return (Mode.stepped if near else Mode.found)(problem, *self._laid_out(ridge), theta)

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
            if not new.any() or self.rough:
                marked = (
                    mode.parts.shrunk & ~self._stays[group] & (self._least_gains(group)[group] > 0)
                )
                leaving |= _pruned(
                    mode, dispersion, marked, lambda left: self._least_gains(group[left])[group]
                )[0]
        leaving &= ~self._stays[group]
        leaving[0] &= not leaving.all()  # a fit needs some coordinate
        if not (leaving.any() or new.any()):
            return mode.parts, ridge
        self._entries += new > 0
        self._entries[group[leaving & self.searched[group]]] = MOST_ENTRIES  # the search may retry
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
        gains = trace**2 / squares * variance_gain(z)
        best = np.argsort(-gains, kind="stable")
        least = np.maximum(self._least_gains(mode.parts.group)[chosen], self.rough or FLAT)
        best = best[(gains > least)[best]][:MOST_ENTERING]
        ridge[chosen[best]] = squares[best] / (trace * (z - 1))[best]
        return ridge

    def _least_gains(self, inside: Index) -> Floats:
        """By the problem's group, while those `inside` are in the fit."""
        least = 0.0
        if self._of_searched is not None:
            least = max(self._of_searched(self.searched[inside].sum()), self._least_gain)
        return np.where(self.searched, least, self._least_gain)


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

"""Newton's method on the support, for the penalties that `chord` and `newton` do not know.

A step moves the support and the coordinates that should enter. It is bounded so that nothing
passes through zero, where the penalty has its corner, and is halved until the objective falls.
Newton's model of a norm is poor near zero, so a step that was bounded or halved is followed by a
proximal gradient step, which drops or turns small groups. That step alone would converge, slowly.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from glfit._data.types import TINY, Floats, Index, Mask
from glfit._linalg import algebra
from glfit._penalties import NetWeights, Penalty
from glfit._penalties.base import soft_threshold
from glfit._solvers.newton import bounded_step
from glfit._solvers.support import (
    ConcaveInverse,
    Support,
    invert,
    smooth_in,
)
from glfit._solvers.working_set import Curvature, Subproblem, WorkingSet

MAX_STEPS = 300
PATIENCE = 4  # steps that neither gain nor halve the error
FEWEST_ENTERING = 10  # groups that may enter in one step; a larger model may double
# H's diagonal is raised by this share of ‖gradient‖/‖θ‖, which keeps steps finite where it is
# singular, and fades as they converge.
DAMPING, LEAST_DAMPING, MOST_DAMPING = 1e-2, 1e-13, 1e-4
CHEAP_FACTOR = 100  # coordinates up to which a new factor costs about as much as a step
FAST, FAST_ENOUGH = 0.01, 0.15  # shares of the error that a cheap and a dear factor may leave
ROUNDING = 1e-14  # of the terms of the objective
MAX_HALVINGS = 30
MAX_BOUNDINGS = 20  # times that more bounds are added to one step
SAFE = 1.5  # times its stiffness, the curvature that a gradient step may meet; below 2 it descends
NUDGE = 0.1  # of θ's length, off a saddle point


class _Point(NamedTuple):
    theta: Floats
    scores: Floats
    penalty: float


class _Guide(NamedTuple):
    """An approximate H⁻¹ on some coordinates."""

    solve: Callable[[Floats], Floats]
    coordinates: Index
    downhill: Floats | None = None


class ActiveSet:
    """Minimises a quadratic model plus `penalty`, which is on the groups of the working set.

    If it is `frozen`, the model's majorant stands in for the penalty, and the problem is convex.
    """

    def __init__(
        self, work: WorkingSet, model: Subproblem, penalty: Penalty, lam: float, frozen: bool
    ) -> None:
        self._work, self._model, self._penalty, self._lam = work, model, penalty, lam
        self._groups, self._convex = work.groups, frozen or penalty.convex
        self._kappa = penalty.l1_weights(lam)
        self._each_kappa, self._each_size = self._kappa[work.groups.of], work.size[work.groups.of]
        self._corners, self._signed = penalty.corners(lam), penalty.signed[work.groups.of]
        self._has_corners, self._loose = self._corners.any(), (model.tau == 0) & self._corners
        self._least = np.where(self._signed, 0, -np.inf)
        self._penalised = ~penalty.free[work.groups.of]

    def minimise(self, start: Floats, old: Curvature | None = None) -> Floats:
        """A stationary point downhill from `start`, or the best point found."""
        now, guide = self._at(start), None
        if old is not None and old.regular:
            guide = _Guide(old.inverse.solve, old.index)
        best, last, stale, gained = np.inf, np.inf, 0, True
        for _ in range(MAX_STEPS):
            net = self._majorant(now.theta)
            descent, on = self._descent(now, net)
            inside = self._groups.norms(descent * on) / self._model.slack
            outside = self._groups.norms(descent * ~on) / self._model.slack
            error = np.hypot(inside, outside).max()
            best, stale = (error, 0) if gained or error < best / 2 else (best, stale + 1)
            if not error > 1 or stale > PATIENCE:
                break
            moving = on | self._entering(descent, on, outside, inside.max())
            index = moving.nonzero()[0]
            slow = error > last * (FAST if len(index) < CHEAP_FACTOR else FAST_ENOUGH)
            if guide is None or slow or not np.array_equal(guide.coordinates, index):
                guide = self._guide(now, net, descent, on, moving)
            before, last = now, error
            now, clean = self._newton_step(now, net, descent, guide)
            if not clean:
                now, guide = self._gradient_step(now), None
            gained = self._change(before, now) < -10
        return now.theta

    def off_saddle(self, theta: Floats) -> Floats | None:
        """A lower point near a stationary one, if H has a direction of negative curvature."""
        now, net = self._at(theta), self._majorant(theta)
        descent, on = self._descent(now, net)
        guide = self._guide(now, net, descent, on, on)
        if guide.downhill is None:
            return None
        step = np.zeros(len(theta))
        step[guide.coordinates] = guide.downhill
        step *= NUDGE * np.linalg.norm(theta * (step != 0)) / np.linalg.norm(step)
        for halvings in range(MAX_HALVINGS):
            if (
                self._change(
                    now, trial := self._at(np.maximum(theta + 0.5**halvings * step, self._least))
                )
                < -1
            ):
                return trial.theta
        return None

    def _shrunk(self, x: Floats) -> Floats:
        return np.maximum(soft_threshold(x, self._each_kappa), self._least)

    def _majorant(self, theta: Floats) -> NetWeights:
        if self._convex:
            return NetWeights(self._model.tau, self._model.rho)
        return self._penalty.majorant(self._lam, theta)

    def _value(self, theta: Floats) -> float:
        if not self._convex:
            return self._penalty.value(self._lam, theta)
        norms = self._groups.norms(theta)
        total = (self._model.tau + self._model.rho / 2 * norms) @ norms
        return float(total + self._each_kappa @ np.abs(theta))

    def _at(self, theta: Floats) -> _Point:
        scores = self._model.scores - self._work.G.times(theta - self._model.theta)
        return _Point(theta, scores, self._value(theta))

    def _change(self, old: _Point, new: _Point) -> float:
        """The rise of the objective, in units of its rounding."""
        move = new.theta - old.theta
        change = new.penalty - old.penalty - (old.scores + new.scores) @ move / 2
        size = old.penalty + np.abs(move * new.theta) @ self._each_size
        return float(change / (ROUNDING * size + TINY))

    def _descent(self, now: _Point, net: NetWeights) -> tuple[Floats, Mask]:
        """The direction of steepest descent, which is 0 at a stationary point, and the support."""
        (theta, pull, _), groups, (tau, rho) = now, self._groups, net
        if self._has_corners:
            kappa = self._each_kappa
            pull = np.where(theta == 0, self._shrunk(pull), pull - kappa * np.sign(theta))
        norms = groups.norms(theta)
        idle = norms == 0
        share = 1 - idle * tau / np.maximum(groups.norms(pull), tau + TINY)
        descent = pull * share[groups.of] - (tau / (norms + idle) + rho)[groups.of] * theta
        return descent, smooth_in(groups, theta, tau, self._corners)

    def _entering(self, descent: Floats, on: Mask, excess: Floats, error: float) -> Mask:
        """The coordinates that may enter. A group's `excess` must be over the active ones' `error`.

        Otherwise it may only be a copy of an active group, with the same error.
        """
        wanted, groups = excess > max(error, 0.5), self._groups
        if not wanted.any():
            return wanted[groups.of]
        most = max(FEWEST_ENTERING, np.count_nonzero(groups.sums(1.0 * on)))
        wanted[np.argsort(-excess, kind="stable")[most:]] = False
        return wanted[groups.of] & ((descent != 0) | ~self._corners[groups.of])

    def _guide(
        self, now: _Point, net: NetWeights, descent: Floats, on: Mask, moving: Mask
    ) -> _Guide:
        work, theta, size = self._work, now.theta, self._each_size
        support = groups, active, index = Support.of(work, moving, self._loose)
        # A group that enters is at 0, where its curvature is infinite. Use the curvature after one
        # gradient step.
        enters = (groups.sums(1.0 * on[index]) == 0)[groups.of]
        ahead = np.where(enters, descent[index] / size[index], theta[index])
        bent = work.penalty_hessian(groups, active, ahead, net)
        slope = descent[index] ** 2 @ (1 / size[index])
        damping = DAMPING * np.sqrt(slope / max(ahead**2 @ size[index], TINY))
        damping = min(max(damping, LEAST_DAMPING), MOST_DAMPING) * work.size[active]
        bent = bent._replace(ridge=bent.ridge + damping * ~self._penalty.free[active])
        inverse = invert(work, self._penalty, support, bent)
        if not self._convex:
            concavity = (net.rho - self._penalty.curvature(self._lam, theta).rho)[active]
            if concavity.any():
                concave = ConcaveInverse(inverse, concavity)
                return _Guide(concave.solve, index, concave.downhill)
        return _Guide(inverse.solve, index)

    def _newton_step(
        self, now: _Point, net: NetWeights, descent: Floats, guide: _Guide
    ) -> tuple[_Point, bool]:
        """A point that is no worse, and whether Newton's step led there as it was."""
        theta, index = now.theta, guide.coordinates
        step, held = np.zeros(len(theta)), np.zeros(len(theta), bool)
        step[index], held[index] = self._bounded(now, net, descent, guide)
        step = np.maximum(step, self._least - theta)
        if self._change(now, trial := self._at(np.where(held, 0, theta + step))) <= 1:
            return trial, not held.any()
        pushed = self._work.G.times(step)
        for halvings in range(not held.any(), MAX_HALVINGS):
            length = 0.5**halvings
            ahead = theta + length * step
            trial = _Point(ahead, now.scores - length * pushed, self._value(ahead))
            if self._change(now, trial) <= 1:
                return trial, False
        return now, False

    def _bounded(
        self, now: _Point, net: NetWeights, descent: Floats, guide: _Guide
    ) -> tuple[Floats, Mask]:
        """Newton's step within its bounds, and the coordinates that they hold at zero.

        A coordinate with a corner keeps its sign, and any other group keeps to its side of zero.
        The multipliers of the bounds that come into play solve a small problem of the same kind.
        """
        index, moving = guide.coordinates, np.zeros(len(descent), bool)
        theta, free_step = now.theta[index], guide.solve(descent[index])
        if ((theta + free_step) * theta > 0)[self._penalised[index]].all():  # no sign changes
            return free_step, moving[index]
        moving[index] = True
        parts, active, _ = Support.of(self._work, moving, self._corners)
        side = np.where((parts.norms(theta) == 0)[parts.of], descent[index], theta)
        u = side / np.maximum(parts.norms(side), TINY)[parts.of]
        room, cornered = parts.sums(u * theta), ((net.tau > 0) | self._corners)[active]
        step, bounds, force, moved = free_step, index[:0], np.zeros(0), np.zeros((len(index), 0))
        for _ in range(MAX_BOUNDINGS):
            crossed = cornered & (room + parts.sums(u * step) < 0)
            crossed[bounds] = False
            if not crossed.any():
                break
            new = crossed.nonzero()[0]
            bounds = np.append(bounds, new)
            moved = np.hstack([moved, guide.solve(u[:, None] * (parts.of[:, None] == new))])
            coupling = parts.sums(u[:, None] * moved)[bounds]
            unit = np.sqrt(np.maximum(coupling.diagonal(), TINY))
            short = -(room + parts.sums(u * free_step))[bounds]
            force = bounded_step(coupling / unit / unit[:, None], short / unit, 0 * unit) / unit
            step = free_step + algebra.times(moved, force)
        held = cornered & (room + parts.sums(u * step) < 0)
        held[bounds[force > 0]] = True
        return step, held[parts.of]

    def _gradient_step(self, now: _Point) -> _Point:
        """On the majorant, with each group's step in proportion to 1/G and halved until safe."""
        groups, (tau, rho) = self._groups, self._majorant(now.theta)
        for halvings in range(MAX_HALVINGS):
            stiffness = self._work.size * 2.0**halvings
            z = self._shrunk(stiffness[groups.of] * now.theta + now.scores)
            share = np.maximum(1 - tau / np.maximum(groups.norms(z), tau / 2 + TINY), 0)
            theta = z * (share / (stiffness + rho))[groups.of]
            move = theta - now.theta
            if move @ (pushed := self._work.G.times(move)) <= SAFE * move**2 @ stiffness[groups.of]:
                return _Point(theta, now.scores - pushed, self._value(theta))
        return now

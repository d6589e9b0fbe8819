"""The fast step: Newton's method with the last λ's factor, so that nothing is factored.

The unknown is z = θ + t s, from which θ is the group soft threshold. Unlike θ, z passes smoothly
through a group's entry or exit. With t_b = u_b'H⁻¹u_b, the scale on which the group moves, the
Jacobian in z changes little from one λ to the next. Anderson mixing makes up the rest.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import lapack

from glfit._data.types import Array
from glfit._engine import algebra
from glfit._engine.curvature import SINGULAR, Bend
from glfit._engine.penalty import Groups
from glfit._engine.working import Curvature, Task, WorkingSet

MAX_STEPS = 40
MAX_ENTERING = 200  # groups at once; more than that is no small correction


@dataclass
class _Guide:
    """An approximate H⁻¹ on the groups `active`."""

    solve: Callable[[Array], Array]
    active: Array
    index: Array
    bend: Bend
    reach: Array


def chord(work: WorkingSet, task: Task, old: Curvature) -> Array | None:
    """The minimiser of the task, or None where the old factor does not lead to it."""
    guide = _Guide(old.inverse.solve, old.active, old.index, old.inverse.bend, old.reach)
    z = task.theta[old.index] + old.reach[guide.bend.groups.of] * task.scores[old.index]
    steps, theta = 0, np.zeros(len(task.theta))
    while True:
        groups, u, turn, ridge = guide.bend
        of, index, active = groups.of, guide.index, guide.active
        t, slack = guide.reach[of], task.slack[active]
        threshold, damp = guide.reach * task.tau[active], 1 / (1 + guide.reach * task.rho[active])
        direct, sideways, unit = 1 + t * ridge[of], t * turn[of], t * slack[of]
        outside = len(active) < work.groups.count
        mixer, best, stale = _Mixer(), np.inf, 0
        while True:
            size = groups.norms(z) + 1e-300
            theta[index] = part = z * (damp * np.maximum(1 - threshold / size, 0))[of]
            scores = (
                task.exact(theta) if task.exact else task.scores - work.times(theta - task.theta)
            )
            residual = scores[index] - (z - part) / t
            error = (groups.norms(residual) / slack).max()
            if outside:
                excess = (work.groups.norms(scores) - task.tau) / task.slack
                excess[active] = 0
                # A group tied with an active one is off by no more than the active ones are.
                entering = (excess > max(2 * error, 1)).nonzero()[0]
                if len(entering):
                    break
            if error <= 1:
                return theta
            steps += 1
            best, stale = (error, 0) if error < 0.7 * best else (best, stale + 1)
            if stale > 4 or steps > MAX_STEPS or not error < 1e3 * best:
                return None
            move = guide.solve(residual)
            across = move - u * groups.sums(u * move)[of]
            z = mixer.next(z, direct * move + sideways * across, unit)
        widened = _widen(work, task, guide, entering, scores)
        if widened is None:
            return None
        guide, start = widened
        z = np.concatenate([z, start])


class _Mixer:
    """Anderson mixing: the blend of all steps so far whose residual is smallest."""

    def __init__(self) -> None:
        self._count = 0

    def next(self, z: Array, step: Array, unit: Array) -> Array:
        target, residual, k = z + step, step / unit, self._count
        self._count += 1
        if not k:
            self._targets, self._residuals = np.empty((2, MAX_STEPS + 1, len(z)))
        self._targets[k], self._residuals[k] = target, residual
        if not k:
            return target
        first = max(0, k - 10)
        change = residual - self._residuals[first:k]
        _, blend, failed = lapack.dposv(change @ change.T, change @ residual)
        return target if failed else target - blend @ (target - self._targets[first:k])


def _widen(
    work: WorkingSet, task: Task, guide: _Guide, entering: Array, scores: Array
) -> tuple[_Guide, Array] | None:
    """The guide bordered by the entering groups, and their z at the point of entry."""
    groups, index = work.groups.pick(entering)
    if groups.count > MAX_ENTERING or len(index) > work.hessian.rows:
        return None
    tau, rho = task.tau[entering], task.rho[entering]
    strength = groups.norms(scores[index])
    u = scores[index] / strength[groups.of]
    rows = work.rows(index)
    cross = rows.take(guide.index, 1).T
    coupling = guide.solve(cross)
    schur = rows[:, index] - algebra.times(cross.T, coupling)
    stiffness = groups.sums(u * groups.fold(schur, u)[np.arange(len(u)), groups.of]) + rho
    if (stiffness * SINGULAR < work.size[entering]).any():
        return None
    bend = Bend(groups, u, stiffness * np.minimum(tau / (strength - tau), 1e6), rho)
    bend.add_to(schur)
    factor, failed = lapack.dpotrf(schur, lower=1)
    if failed:
        return None
    old = guide.bend
    wider = _Guide(
        partial(_solve_bordered, guide.solve, coupling, factor),
        np.concatenate([guide.active, entering]),
        np.concatenate([guide.index, index]),
        Bend(
            Groups(np.concatenate([old.groups.sizes, groups.sizes])),
            *(np.concatenate(pair) for pair in zip(old[1:], bend[1:], strict=True)),
        ),
        np.concatenate([guide.reach, 1 / stiffness]),
    )
    return wider, u * (tau / stiffness)[groups.of]


def _solve_bordered(
    inner: Callable[[Array], Array], coupling: Array, factor: Array, b: Array
) -> Array:
    top, bottom = b[: len(coupling)], b[len(coupling) :]
    new = algebra.solve(factor, bottom - coupling.T @ top)
    return np.concatenate([inner(top) - coupling @ new, new])

"""The safe step: projected Newton on one scale per group.

Since τ‖θ‖ is the minimum over η ≥ 0 of ‖θ‖²/(2η) + τ²η/2, the fit for fixed scales η is a ridge
solve, and what is left is a smooth convex function of η. Its gradient is (τ² - ‖s‖²)/2. Each step
solves a bounded quadratic problem, which lets groups enter and leave, and then backtracks.
"""

from typing import NamedTuple

import numpy as np

from glfit._data.types import Array
from glfit._engine import algebra
from glfit._engine.curvature import Bend, Inverse
from glfit._engine.working import Task, WorkingSet

MAX_STEPS = 200
DAMPING = 1e-11


class _Ridge(NamedTuple):
    eta: Array
    theta: Array
    scores: Array
    inverse: Inverse | None


def newton(work: WorkingSet, task: Task, start: Array) -> Array:
    """The minimiser of the task, or the best point found."""
    groups, tau, rho = work.groups, task.tau, task.rho
    scaled = tau > 0  # the other groups are free, or have a ridge penalty alone
    eta = groups.norms(start) / np.where(scaled, tau, np.inf)
    now = _Ridge(eta, start, task.scores - work.times(start - task.theta), None)
    now, best, stale = _ridge(work, task, now, eta), np.inf, 0
    for _ in range(MAX_STEPS):
        pull = now.scores - rho[groups.of] * now.theta
        strength, on = groups.norms(pull), now.eta > 0
        excess = (strength - tau) / task.slack
        error = np.abs(excess[on]).max(initial=0)
        entering = np.flatnonzero(scaled & ~on & (excess > max(2 * error, 1)))
        if error <= 1 and not len(entering):
            break
        entering = entering[np.argsort(-excess[entering], kind="stable")[: max(10, on.sum())]]
        moving = np.concatenate([np.flatnonzero(on), entering])
        step = np.zeros(groups.count)
        step[moving] = _direction(work, task, now, moving, pull)
        trial, gained = _backtrack(work, task, now, step, (tau**2 - strength**2) @ step / 2)
        best, stale = (error, 0) if gained or error < 0.5 * best else (best, stale + 1)
        if trial is None or stale > 3:
            break
        now = trial
    return now.theta


def _ridge(work: WorkingSet, task: Task, near: _Ridge, eta: Array) -> _Ridge:
    """The fit for the scales `eta`, as a correction to a nearby one so that little is rounded."""
    scaled = task.tau > 0
    shrink = np.where(scaled, np.minimum(eta, near.eta) / np.maximum(near.eta, 1e-300), 1)
    theta = near.theta * shrink[work.groups.of]
    on = np.flatnonzero((eta > 0) | ~scaled)
    inverse = None
    if len(on):
        groups, index = work.pick(on)
        ridge = task.rho[on] + scaled[on] / np.maximum(eta[on], 1e-300)
        free = (ridge == 0).astype(float)
        inverse = work.invert(on, index, Bend(groups, free[groups.of], np.zeros(len(on)), ridge))
        scores = near.scores - work.times(theta - near.theta)
        theta[index] += inverse.solve(scores[index] - ridge[groups.of] * theta[index])
    return _Ridge(eta, theta, near.scores - work.times(theta - near.theta), inverse)


def _direction(work: WorkingSet, task: Task, now: _Ridge, moving: Array, pull: Array) -> Array:
    groups, index = work.groups.pick(moving)
    eta, tau, rho = now.eta[moving], task.tau[moving], task.rho[moving]
    strength, share = groups.norms(pull[index]), 1 / (1 + rho * eta)
    measure = work.pair if now.inverse is None else now.inverse.leftover
    hessian = measure(groups, index, pull[index] * share[groups.of])
    hessian[np.diag_indices(len(eta))] += rho * share * strength**2
    unit = np.sqrt(np.maximum(hessian.diagonal(), 1e-15 * work.size[moving] * tau**2))
    hessian = hessian / unit / unit[:, None]
    np.fill_diagonal(hessian, 1 + DAMPING)
    descent = (strength**2 - tau**2) / 2
    # This right-hand side makes one step exact for an orthogonal design, but may not descend.
    bold = np.where(strength > tau / 2, strength**2 * (strength / tau - 1), descent)
    for rhs in (bold, descent):
        step = _bounded_step(hessian, rhs / unit, eta * unit)
        step = np.where(step <= -eta * unit, -eta, step / unit)
        if step @ descent > 0.1 * (step @ rhs) > 0:
            break
    return step


def _bounded_step(hessian: Array, rhs: Array, room: Array) -> Array:
    """Minimise d'Hd/2 - rhs'd over d ≥ -room."""
    held = np.zeros(len(rhs), bool)
    for _ in range(6):  # guessing the bounds that hold is much the fastest way, when it settles
        step, loose = -room * held, np.flatnonzero(~held)
        factor = algebra.cholesky(algebra.square(hessian, loose)) if len(loose) else hessian
        step[loose] = algebra.solve(factor, (rhs - hessian @ step)[loose])
        guess = np.where(held, hessian @ step > rhs, step < -room)
        if (guess == held).all():
            return step
        held = guess
    from scipy.optimize import nnls

    factor = algebra.cholesky(hessian)
    try:
        target = factor.T @ room + algebra.forward(factor, rhs)
        return nnls(factor.T, target, maxiter=30 * len(rhs))[0] - room
    except (RuntimeError, np.linalg.LinAlgError):
        return np.maximum(rhs / len(rhs), -room)


def _backtrack(
    work: WorkingSet, task: Task, now: _Ridge, step: Array, slope: float
) -> tuple[_Ridge | None, bool]:
    """A point along the step that is no worse, and whether it is better by more than rounding."""

    def penalty(fit: _Ridge) -> float:
        ridge = task.rho + (fit.eta > 0) / np.maximum(fit.eta, 1e-300)
        return float(ridge @ work.groups.sums(fit.theta**2) + task.tau**2 @ fit.eta) / 2

    before = penalty(now)
    for halvings in range(40):
        length = 0.5**halvings
        trial = _ridge(work, task, now, np.maximum(now.eta + length * step, 0))
        move = trial.theta - now.theta
        change = penalty(trial) - before - (now.scores + trial.scores) @ move / 2
        rounding = 1e-14 * (before + move**2 @ work.size[work.groups.of])
        if change <= 1e-4 * length * slope + rounding:
            return trial, bool(change < -10 * rounding)
    return None, False

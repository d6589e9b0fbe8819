"""The safe step: projected Newton on one scale per group.

τ‖θ‖ is the minimum over v ≥ 0 of ‖θ‖²/(2v) + τ²v/2, reached at v = ‖θ‖/τ. So give each group a
scale v_b. For fixed scales the best θ is a ridge fit, one linear solve. What is left is a smooth
convex function of the scales, with gradient (τ² - ‖s‖²)/2 and Hessian S'(G - G H⁻¹ G) S, where
column b of S holds group b's scores. A group is out of the model where v_b = 0.

Each step minimises the quadratic model of that function under the bounds, which lets groups enter
and leave, and then backtracks.
"""

from typing import NamedTuple

import numpy as np

from glfit._data.types import TINY, Floats, Index
from glfit._linalg import algebra
from glfit._linalg.inverses import Inverse, PenaltyHessian
from glfit._solvers.working_set import Subproblem, WorkingSet

MAX_STEPS = 200
DAMPING = 1e-11  # of the diagonal, so that tied groups leave the step finite
LEAST_DIAGONAL = 1e-15  # share of a group's own size below which the Hessian has cancelled
FEWEST_ENTERING = 10  # groups that may enter in one step; a larger model may double
PATIENCE = 3  # steps that neither gain nor halve the error
GUESSES = 6  # at which bounds hold, before the slow and sure way
ARMIJO = 1e-4  # share of the promised gain that a step must deliver
ROUNDING = 1e-14  # of the terms of the objective
MAX_HALVINGS = 40


class _RidgeFit(NamedTuple):
    """The best θ for some scales."""

    scales: Floats
    theta: Floats
    scores: Floats
    inverse: Inverse | None


def newton(work: WorkingSet, model: Subproblem, start: Floats) -> Floats:
    """The minimiser of the model, or the best point found."""
    groups, tau, rho = work.groups, model.tau, model.rho
    scaled = tau > 0  # the other groups are free, or have a ridge penalty alone
    scales = groups.norms(start) / np.where(scaled, tau, np.inf)
    now = _RidgeFit(scales, start, model.scores - work.G.times(start - model.theta), None)
    now, best, stale = _ridge(work, model, now, scales), np.inf, 0
    for _ in range(MAX_STEPS):
        pull = now.scores - rho[groups.of] * now.theta
        strength, on = groups.norms(pull), now.scales > 0
        excess = (strength - tau) / model.slack
        error = np.abs(excess[on]).max(initial=0)
        entering = np.flatnonzero(scaled & ~on & (excess > max(2 * error, 1)))
        if error <= 1 and not len(entering):
            break
        entering = entering[
            np.argsort(-excess[entering], kind="stable")[: max(FEWEST_ENTERING, on.sum())]
        ]
        moving = np.concatenate([np.flatnonzero(on), entering])
        step = np.zeros(groups.count)
        step[moving] = _direction(work, model, now, moving, pull)
        trial, gained = _backtrack(work, model, now, step, float((tau**2 - strength**2) @ step) / 2)
        best, stale = (error, 0) if gained or error < 0.5 * best else (best, stale + 1)
        if trial is None or stale > PATIENCE:
            break
        now = trial
    return now.theta


def _ridge(work: WorkingSet, model: Subproblem, near: _RidgeFit, scales: Floats) -> _RidgeFit:
    """The fit for these scales, as a correction to a nearby one so that little is rounded."""
    scaled = model.tau > 0
    shrink = np.where(scaled, np.minimum(scales, near.scales) / np.maximum(near.scales, TINY), 1)
    theta = near.theta * shrink[work.groups.of]
    on = np.flatnonzero((scales > 0) | ~scaled)
    inverse = None
    if len(on):
        groups, index = work.pick(on)
        ridge = model.rho[on] + scaled[on] / np.maximum(scales[on], TINY)
        free = (ridge == 0).astype(float)
        penalty = PenaltyHessian(groups, free[groups.of], np.zeros(len(on)), ridge)
        inverse = work.G.invert(index, penalty, work.size[on])
        scores = near.scores - work.G.times(theta - near.theta)
        theta[index] += inverse.solve(scores[index] - ridge[groups.of] * theta[index])
    return _RidgeFit(scales, theta, near.scores - work.G.times(theta - near.theta), inverse)


def _direction(
    work: WorkingSet, model: Subproblem, now: _RidgeFit, moving: Index, pull: Floats
) -> Floats:
    """Newton's step in the scales of the `moving` groups. `pull` is s - ρθ."""
    groups, index = work.groups.pick(moving)
    scales, tau, rho = now.scales[moving], model.tau[moving], model.rho[moving]
    strength, share = groups.norms(pull[index]), 1 / (1 + rho * scales)
    S = groups, index, pull[index] * share[groups.of]
    hessian = work.G.pair(*S) if now.inverse is None else now.inverse.schur_complement(work.G, *S)
    hessian[np.diag_indices(len(scales))] += rho * share * strength**2
    unit = np.sqrt(np.maximum(hessian.diagonal(), LEAST_DIAGONAL * work.size[moving] * tau**2))
    hessian = hessian / unit / unit[:, None]
    np.fill_diagonal(hessian, 1 + DAMPING)
    descent = (strength**2 - tau**2) / 2
    # This right-hand side makes one step exact for an orthogonal design, but may not descend.
    bold = np.where(strength > tau / 2, strength**2 * (strength / tau - 1), descent)
    for rhs in (bold, descent):
        step = bounded_step(hessian, rhs / unit, scales * unit)
        step = np.where(step <= -scales * unit, -scales, step / unit)
        if step @ descent > 0.1 * (step @ rhs) > 0:
            break
    return step


def bounded_step(hessian: Floats, rhs: Floats, room: Floats) -> Floats:
    """Minimise d'Hd/2 - rhs'd over d ≥ -room."""
    held = np.zeros(len(rhs), bool)
    for _ in range(GUESSES):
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
    work: WorkingSet, model: Subproblem, now: _RidgeFit, step: Floats, slope: float
) -> tuple[_RidgeFit | None, bool]:
    """A point along the step that is no worse, and whether it is better by more than rounding."""

    def penalty(fit: _RidgeFit) -> float:
        ridge = model.rho + (fit.scales > 0) / np.maximum(fit.scales, TINY)
        return float(ridge @ work.groups.sums(fit.theta**2) + model.tau**2 @ fit.scales) / 2

    before = penalty(now)
    for halvings in range(MAX_HALVINGS):
        length = 0.5**halvings
        trial = _ridge(work, model, now, np.maximum(now.scales + length * step, 0))
        move = trial.theta - now.theta
        change = penalty(trial) - before - (now.scores + trial.scores) @ move / 2
        rounding = ROUNDING * (before + move**2 @ work.size[work.groups.of])
        if change <= ARMIJO * length * slope + rounding:
            return trial, bool(change < -10 * rounding)
    return None, False

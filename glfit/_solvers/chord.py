"""The fast step: Newton's method with the last λ's factor, so that nothing is factored.

A group is optimal exactly when θ_b is the soft threshold of z_b = θ_b + t_b s_b, for any t_b > 0.
So take z as the unknown, and solve s(θ(z)) = (z - θ(z)) / t. Unlike θ, z passes smoothly through a
group's entry or exit. The Newton step in z is (Id + t Λ) H⁻¹ times the residual of that equation.

With t_b = u_b'H⁻¹u_b, the scale on which the group moves, that matrix changes little from one λ to
the next, so the old factor of H serves. Anderson mixing makes up the rest. A group that enters
borders the old factor, by its direction alone: across that, the penalty outweighs all else.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import lapack

from glfit._data.types import TINY, Floats, Index
from glfit._linalg import algebra
from glfit._linalg.groups import Groups
from glfit._linalg.inverses import SINGULAR, PenaltyHessian
from glfit._solvers.working_set import Curvature, Subproblem, WorkingSet

MAX_STEPS = 40
MAX_ENTERING = 200  # groups at once; more than that is no small correction
MEMORY = 10  # steps that Anderson mixing blends
PROGRESS, PATIENCE = 0.7, 4  # give up after so many steps that leave this share of the error
BLOW_UP = 1e3  # times the least error so far
MOST_BENT = 1e6  # times its stiffness, the curvature of a group that has barely entered


@dataclass
class _Guide:
    """An approximate H⁻¹ on the groups `active`."""

    solve: Callable[[Floats], Floats]
    active: Index
    index: Index
    penalty: PenaltyHessian
    reach: Floats


def chord(work: WorkingSet, model: Subproblem, old: Curvature) -> Floats | None:
    """The minimiser of the model, or None where the old factor does not lead to it."""
    guide = _Guide(old.inverse.solve, old.active, old.index, old.inverse.penalty, old.reach)
    z: Floats = (
        model.theta[old.index] + old.reach[guide.penalty.groups.of] * model.scores[old.index]
    )
    steps, theta = 0, np.zeros(len(model.theta))
    while True:
        groups, u, tangential, ridge = guide.penalty
        of, index, active = groups.of, guide.index, guide.active
        t, slack = guide.reach[of], model.slack[active]
        threshold, damp = guide.reach * model.tau[active], 1 / (1 + guide.reach * model.rho[active])
        direct, sideways, unit = 1 + t * ridge[of], t * tangential[of], t * slack[of]
        outside = len(active) < work.groups.count
        mixer, best, stale = _Mixer(), np.inf, 0
        while True:
            size = groups.norms(z) + TINY
            theta[index] = part = z * (damp * np.maximum(1 - threshold / size, 0))[of]
            scores = (
                model.true_scores(theta)
                if model.true_scores
                else model.scores - work.G.times(theta - model.theta)
            )
            residual = scores[index] - (z - part) / t
            error = (groups.norms(residual) / slack).max()
            if outside:
                excess = (work.groups.norms(scores) - model.tau) / model.slack
                excess[active] = 0
                # A group that copies an active one shares its error, so it enters only if its own
                # excess is clearly larger.
                entering = (excess > max(2 * error, 1)).nonzero()[0]
                if len(entering):
                    break
            if error <= 1:
                return theta
            steps += 1
            best, stale = (error, 0) if error < PROGRESS * best else (best, stale + 1)
            if stale > PATIENCE or steps > MAX_STEPS or not error < BLOW_UP * best:
                return None
            move = guide.solve(residual)
            across = move - u * groups.sums(u * move)[of]
            z = mixer.next(z, direct * move + sideways * across, unit)
        widened = _widen(work, model, guide, entering, scores)
        if widened is None:
            return None
        guide, start = widened
        z = np.concatenate([z, start])


class _Mixer:
    """Anderson mixing: the blend of all steps so far whose residual is smallest."""

    def __init__(self) -> None:
        self._count = 0

    def next(self, z: Floats, step: Floats, unit: Floats) -> Floats:
        target, residual, k = z + step, step / unit, self._count
        self._count += 1
        if not k:
            self._targets, self._residuals = np.empty((2, MAX_STEPS + 1, len(z)))
        self._targets[k], self._residuals[k] = target, residual
        if not k:
            return target
        first = max(0, k - MEMORY)
        change = residual - self._residuals[first:k]
        _, blend, failed = lapack.dposv(change @ change.T, change @ residual)
        return target if failed else target - blend @ (target - self._targets[first:k])


def _widen(
    work: WorkingSet, model: Subproblem, guide: _Guide, entering: Index, scores: Floats
) -> tuple[_Guide, Floats] | None:
    """The guide bordered by the entering groups, and their z at the point of entry."""
    groups, index = work.groups.pick(entering)
    if groups.count > MAX_ENTERING:
        return None
    tau, rho = model.tau[entering], model.rho[entering]
    strength = groups.norms(scores[index])
    u = scores[index] / strength[groups.of]
    pushed = work.G.pushed(groups, index, u)
    cross = pushed[guide.index]
    coupling = guide.solve(cross)
    schur = groups.fold(pushed[index].T, u) - algebra.times(cross.T, coupling) + np.diag(rho)
    stiffness = schur.diagonal()
    factor, failed = lapack.dpotrf(schur, lower=1)
    if failed or (stiffness * SINGULAR < work.size[entering]).any():
        return None
    tangential = stiffness * np.minimum(tau / (strength - tau), MOST_BENT)
    penalty, across = PenaltyHessian(groups, u, tangential, rho), 1 / (tangential + stiffness)
    old = guide.penalty
    wider = _Guide(
        partial(_solve_bordered, guide.solve, coupling, factor, penalty, across[groups.of]),
        np.concatenate([guide.active, entering]),
        np.concatenate([guide.index, index]),
        PenaltyHessian(
            Groups(np.concatenate([old.groups.sizes, groups.sizes])),
            *(np.concatenate(pair) for pair in zip(old[1:], penalty[1:], strict=True)),
        ),
        np.concatenate([guide.reach, 1 / stiffness]),
    )
    return wider, u * (tau / stiffness)[groups.of]


def _solve_bordered(
    inner: Callable[[Floats], Floats],
    coupling: Floats,
    factor: Floats,
    entering: PenaltyHessian,
    across: Floats,
    b: Floats,
) -> Floats:
    top, bottom, (groups, u, *_) = b[: len(coupling)], b[len(coupling) :], entering
    along = groups.sums((bottom.T * u).T)
    new = algebra.solve(factor, along - coupling.T @ top)
    rest = across * bottom.T + u * (new[groups.of].T - across * along[groups.of].T)
    return np.concatenate([inner(top) - coupling @ new, rest.T])

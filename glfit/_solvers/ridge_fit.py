"""Newton's method for a loss plus a ridge, or no penalty, and the line search of all solvers."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from glfit._data.types import TINY, Floats, Index
from glfit._linalg.groups import Groups
from glfit._linalg.hessian import Hessian
from glfit._linalg.inverses import Inverse, PenaltyHessian
from glfit._losses.base import Iterate, Loss
from glfit._solvers.solution import Solution
from glfit._solvers.working_set import Curvature

MAX_STEPS = 100
MAX_HALVINGS = 50  # after which a step is below the rounding of θ
NO_WORSE = 1e-12  # share of the objective by which a sum over many rows may be off

# The gain is the loss that a step is expected to remove, as a share of the loss at the start.
EXACT_GAIN = 1e-28  # θ is right to rounding
ROUNDING_GAIN = 1e-14  # below this, a gain that has stopped falling is rounding
CONVERGED_GAIN = 1e-10  # below this, steps that do not shrink mean separation
VISIBLE_STEP = 1e-5  # in the linear predictor; a shorter one is not running off to infinity
FAST = 1e-3  # of the last gain
SPANNED = 1e-11  # share of a direction's curvature that is rounding
LONGEST_STRIDE = 8  # Newton steps at once toward infinity, where each divides the gain by e


def backtrack(
    loss: Loss, old: Iterate, new: Iterate, objective: Callable[[Iterate], float]
) -> Iterate:
    """Halve the step from `old` to `new` until the objective is no worse."""
    before = objective(old)
    bound = before + NO_WORSE * abs(before) + loss.traits.rounding
    for _ in range(MAX_HALVINGS):
        if objective(new) <= bound and np.isfinite(new.scores).all():
            return new
        new = loss.at((old.theta + new.theta) / 2)
    return old


class Ridge(NamedTuple):
    """The penalty Σ_b s_b ‖θ_b‖² / 2, on `groups` of some coordinates."""

    coordinates: Index
    groups: Groups
    weights: Floats  # s

    @classmethod
    def none(cls, index: Index) -> "Ridge":
        return cls(index, Groups(np.ones(len(index), int)), np.zeros(len(index)))

    def gradient(self, theta: Floats) -> Floats:
        """On its own coordinates."""
        return self.weights[self.groups.of] * theta[self.coordinates]

    def objective(self, point: Iterate) -> float:
        return point.loss + float(self.gradient(point.theta) @ point.theta[self.coordinates]) / 2

    def invert(self, hessian: Hessian) -> Inverse:
        """(G + S)⁻¹. It never takes the n x n factor, which a faint ridge would ruin."""
        G, (index, groups, weights) = hessian.submatrix(self.coordinates), self
        size = np.maximum(groups.sums(G.diagonal()) / groups.sizes, TINY)
        penalty = PenaltyHessian(groups, 1.0 * (weights == 0)[groups.of], 0 * weights, weights)
        method = G.invert if len(index) <= hessian.rows else G.factor
        return method(np.arange(len(index)), penalty, size)


class Minimum(NamedTuple):
    point: Iterate
    inverse: Inverse  # of G + S there, or if the search was hurried near there
    gain: float  # what one more step would remove, as a share of the loss at the start
    diverged: bool  # coefficients without a penalty run off to infinity


def minimise(
    loss: Loss,
    ridge: Ridge,
    start: Iterate,
    reference: float,
    enough: float = EXACT_GAIN,
    steps: int = MAX_STEPS,
    hurried: bool = False,
    report: Callable[[], None] = lambda: None,
) -> Minimum:
    """Minimise over the ridge's coordinates, of which those without a penalty are independent.

    The others stay as at `start`. Gains are shares of the loss `reference`. If it is `hurried`,
    only the loss need be right to rounding, not θ or H, and steps toward infinity are lengthened.
    """
    traits, index = loss.traits, ridge.coordinates
    reference, may_diverge = max(reference, traits.rounding, TINY), traits.separable
    may_diverge &= not ridge.weights.all()
    point, hessian, last_gain, gain, length = start, None, np.inf, 1.0, np.inf
    for _ in range(steps):
        # While the gain falls fast, the old Hessian does nearly as well as a new one.
        keep = hurried and hessian is not None and gain < FAST * last_gain
        if point.hessian is not hessian and (traits.hessian_is_cheap or not keep):
            hessian, inverse = point.hessian, ridge.invert(point.hessian)
        step, descent = (
            np.zeros(len(start.theta)),
            point.scores[index] - ridge.gradient(point.theta),
        )
        step[index] = inverse.solve(descent)
        last_gain, gain = gain, abs(float(step[index] @ descent)) / 2 / reference
        last_length, length = length, float(np.linalg.norm(step))
        # Near a true minimum the gain falls quadratically. Under separation it falls by a steady
        # factor, while each step is as long as the last.
        steady = length > max(last_length / 2, VISIBLE_STEP)
        diverged = may_diverge and gain < CONVERGED_GAIN and steady
        stalled = gain < ROUNDING_GAIN and (hurried or gain > last_gain / 10)
        if gain < enough or diverged or stalled:
            break
        if hurried and may_diverge and steady and last_gain / 10 < gain < last_gain / 2:
            step *= min(1 + np.log(gain / CONVERGED_GAIN), LONGEST_STRIDE)
        trial = loss.at(point.theta + step)
        point = trial if traits.constant_hessian else backtrack(loss, point, trial, ridge.objective)
        report()
    return Minimum(point, inverse, gain, diverged)


def unpenalised(
    loss: Loss,
    groups: Groups,
    index: Index,
    start: Iterate,
    steps: int = MAX_STEPS,
    hurried: bool = False,
    reference: float = 0.0,
) -> Solution:
    """`minimise` over the independent coordinates `index`, as the solution at λ = 0.

    The others must be 0 at `start`. The solution's gap is the last gain, as a share of the loss
    there, or of `reference` if that is larger.
    """
    if not len(index):
        return Solution(0.0, start, 0.0, index, None, index)
    ridge, every = Ridge.none(index), np.arange(len(index))
    point, inverse, gain, diverged = minimise(
        loss, ridge, start, max(start.loss, reference), steps=steps, hurried=hurried
    )
    curvature = Curvature(inverse, every, every, *inverse.measure())
    return Solution(0.0, point, gain, index, curvature, groups.of[index], diverged)


def non_negative(
    loss: Loss, groups: Groups, index: Index, signed: Index, start: Iterate
) -> Solution:
    """`unpenalised`, with more coordinates that may not be negative, nor need be independent.

    Each of Newton's steps is a problem of non-negative least squares. They find the support.
    """
    from scipy.optimize import nnls

    point, reference = start, max(start.loss, loss.traits.rounding, TINY)
    for _ in range(MAX_STEPS):
        hessian, theta = point.hessian, point.theta.copy()
        cross, own = hessian.block(index, signed), hessian.block(signed, signed)
        both = np.column_stack([point.scores[index], cross])
        solved = Ridge.none(index).invert(hessian).solve(both) if len(index) else both
        size = np.sqrt(np.maximum(own.diagonal(), TINY))
        values, vectors = np.linalg.eigh((own - cross.T @ solved[:, 1:]) / size / size[:, None])
        root, vectors = np.sqrt(values[values > SPANNED]), vectors[:, values > SPANNED]
        if len(root):
            A, scores = (vectors * root).T, (point.scores[signed] - cross.T @ solved[:, 0]) / size
            target = A @ (theta[signed] * size) + scores @ vectors / root
            theta[signed] = nnls(A, target, maxiter=MAX_STEPS * len(signed))[0] / size
        theta[index] += solved[:, 0] - solved[:, 1:] @ (theta - point.theta)[signed]
        gain = abs(float(point.scores @ (theta - point.theta))) / reference
        point = backtrack(loss, point, loss.at(theta), lambda at: at.loss)
        if gain < ROUNDING_GAIN:
            break
    support = np.union1d(index, signed[theta[signed] > 0])
    steps = 1 if gain >= ROUNDING_GAIN else MAX_STEPS
    fit = unpenalised(loss, groups, support, loss.at(theta), steps, reference=reference)
    if (fit.point.theta[signed] < 0).any():  # by rounding
        fit = replace(fit, point=point)
    diverged = loss.traits.separable and point.loss < CONVERGED_GAIN * reference
    return replace(fit, gap=max(fit.gap, gain), diverged=fit.diverged or diverged)

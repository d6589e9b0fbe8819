"""Maximum likelihood by Newton's method, and the line search that all iterations share."""

from collections.abc import Callable

import numpy as np

from glfit._data.groups import Groups
from glfit._data.types import TINY, Index
from glfit._engine.loss import Iterate, Loss, Solution
from glfit._engine.working_set import WorkingSet
from glfit._penalties import Levels

MAX_STEPS = 100
MAX_HALVINGS = 50  # after which a step is below the rounding of θ
NO_WORSE = 1e-12  # share of the objective by which a sum over many rows may be off

# The gain is the loss that a step is expected to remove, as a share of the loss at the start.
EXACT_GAIN = 1e-28  # θ is right to rounding
ROUNDING_GAIN = 1e-14  # below this, a gain that has stopped falling is rounding
CONVERGED_GAIN = 1e-10  # below this, steps that do not shrink mean separation
VISIBLE_STEP = 1e-5  # in the linear predictor; a shorter one is not running off to infinity
FAST = 1e-3  # of the last gain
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


def unpenalised(
    loss: Loss,
    groups: Groups,
    index: Index,
    start: Iterate,
    steps: int = MAX_STEPS,
    hurried: bool = False,
) -> Solution:
    """Minimise the loss over the independent coordinates `index`. The others must be 0 at `start`.

    The solution's gap is the last gain. If it is `hurried`, only the loss need be right to
    rounding, not θ or H, and steps toward infinity are lengthened.
    """
    if not len(index):
        return Solution(0.0, start, 0.0, index, None, index)
    singles, zeros = Groups(np.ones(len(start.theta), int)), np.zeros(len(index))
    reference = max(start.loss, loss.traits.rounding, TINY)
    point, hessian, last_gain, gain, length = start, None, np.inf, np.inf, np.inf
    for _ in range(steps):
        # While the gain falls fast, the old Hessian does nearly as well as a new one.
        keep = hurried and hessian is not None and gain < FAST * last_gain
        if point.hessian is not hessian and (loss.traits.hessian_is_cheap or not keep):
            hessian = point.hessian
            curvature = WorkingSet(hessian, singles, index).curvature(zeros, Levels(zeros, zeros))
        assert curvature is not None
        step = np.zeros(len(start.theta))
        step[index] = curvature.inverse.solve(point.scores[index])
        last_gain, gain = gain, abs(float(step @ point.scores)) / 2 / reference
        last_length, length = length, float(np.linalg.norm(step))
        # Near a true minimum the gain falls quadratically. Under separation it falls by a steady
        # factor, while each step is as long as the last.
        steady = length > max(last_length / 2, VISIBLE_STEP)
        diverged = loss.traits.separable and gain < CONVERGED_GAIN and steady
        if gain < EXACT_GAIN or diverged or last_gain / 10 < gain < ROUNDING_GAIN:
            break
        if hurried and gain < ROUNDING_GAIN:
            break
        if hurried and loss.traits.separable and steady and last_gain / 10 < gain < last_gain / 2:
            step *= min(1 + np.log(gain / CONVERGED_GAIN), LONGEST_STRIDE)
        trial = loss.at(point.theta + step)
        exact = loss.traits.constant_hessian
        point = trial if exact else backtrack(loss, point, trial, lambda at: at.loss)
    return Solution(0.0, point, gain, index, curvature, groups.of[index], diverged)

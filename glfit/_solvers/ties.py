"""Ties between groups, and the solution among tied ones that satisfies Assumption A."""

import numpy as np

from glfit._data.types import TINY, Floats, Index, Mask
from glfit._linalg import algebra
from glfit._linalg.hessian import Hessian
from glfit._linalg.inverses import SINGULAR
from glfit._penalties import Penalty
from glfit._solvers.working_set import WorkingSet

SAME_STRENGTH = 1e-9  # the relative difference that rounding leaves between copies
NO_STRENGTH = 1e-13  # share of the strongest score below which all are alike


def find_duplicates(hessian: Hessian, penalty: Penalty, scores: Floats) -> Index:
    """For each group the first that it copies, or itself.

    Groups with the same X_b X_b'/ω_b² are tied whatever the response. They are recognised by the
    strength of their scores against the response and two random vectors.
    """
    groups, first = penalty.groups, np.arange(penalty.groups.count)
    marks = [penalty.strength(scores)]
    live = np.flatnonzero(penalty.inverse_weights)
    rng, classes = np.random.default_rng(0), np.zeros(len(live), int)
    for probe in range(3):
        if probe:
            pushed = hessian.times(rng.standard_normal(len(scores)))
            marks.append(penalty.strength(pushed))
        mark = marks[probe][live]
        order = np.lexsort((mark, classes))
        live, mark, classes = live[order], mark[order], classes[order]
        close = np.diff(mark) <= SAME_STRENGTH * mark[1:] + (
            0 if probe else NO_STRENGTH * mark.max(initial=0)
        )
        if not (same := close & (np.diff(classes) == 0)).any():
            return first
        classes = np.append(0, np.cumsum(~same))
    leaders = np.full(classes[-1] + 1, groups.count)
    np.minimum.at(leaders, classes, live)
    first[live] = leaders[classes]
    return first


def untie(work: WorkingSet, theta: Floats, free: Mask, tol: float = 1 / SINGULAR) -> Floats | None:
    """The same fit and penalty from groups whose X_b θ_b are independent; None if they are.

    As in the proof of the paper's Theorem 2: shift weight along a linear relation until a group
    vanishes, and repeat. The shift is always away from the latest group in the relation.
    """
    norms = work.groups.norms(theta)
    active = np.flatnonzero((norms > 0) | free)
    active = active[np.lexsort((work.members[active], ~free[active]))]
    groups, index = work.groups.pick(active)
    free, norms = free[active], norms[active]
    u = np.where(free[groups.of], 1.0, theta[index] / np.maximum(norms, TINY)[groups.of])
    gram, amount = work.G.pair(groups, index, u), groups.sums(u * theta[index])
    sizes, alive = np.sqrt(np.maximum(gram.diagonal(), TINY)), np.arange(len(active))
    while True:
        basis = alive[algebra.independent(algebra.square(gram, alive), sizes[alive], tol)]
        dependent = np.setdiff1d(alive[~free[alive]], basis)
        if not len(dependent) or not len(basis):
            break
        factor = algebra.cholesky(algebra.square(gram, basis))
        for last in dependent[::-1]:
            shift = algebra.solve(factor, gram[basis, last])
            falling = (shift < 0) & ~free[basis]
            room = np.where(falling, amount[basis] / np.maximum(-shift, TINY), np.inf)
            length = min(amount[last], room.min())
            amount[basis] += length * shift
            amount[last] -= length
            gone = last if length < room.min() else basis[room.argmin()]
            amount[gone], alive = 0, alive[alive != gone]
            if gone != last:
                break
    if len(alive) == len(active):
        return None
    out = np.zeros(len(theta))
    out[index] = u * amount[groups.of]
    return out

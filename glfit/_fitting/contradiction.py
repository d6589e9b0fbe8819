"""Whether the data contradict a monotone constraint."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from glfit._data.rows import Chunk, Sums, as_dense
from glfit._data.types import TINY, Floats
from glfit._families import GlmFamily
from glfit._fitting.path import Path
from glfit._fitting.problem import Problem
from glfit._terms import word_for

CONTRADICTED = 0.01  # at most the chance of saying so of a term that is monotone
ROUNDING = 1e-14  # of the mean square, in the variance of an exact fit


def contradictions(problem: Problem, fit: Path, dispersion: float) -> Iterator[str]:
    """A one-sided score test of each rising curve, beside the terms of the `fit`.

    They are fitted again without a penalty, or what it has shrunk away would pass for a turn.
    """
    design, groups = problem.design, problem.groups
    signed = design.basis.signed & problem.plain.usable
    if not signed.any() or not dispersion > 0:
        return
    kept = signed | problem.plain.free | (groups.norms(fit.theta[0]) > 0)
    if problem.span(kept & problem.plain.usable, problem.n / 2) is None:
        return
    penalty = problem.plain.reweighted(np.where(kept, problem.plain.weights, np.inf))
    found = replace(problem, penalty=penalty).solver().solve(0, 0)
    index, hessian = np.flatnonzero(signed[groups.of]), found.point.hessian
    variances = whole = hessian.diagonal(index)
    moves = as_dense(design.basis.matrix[:, index])  # each curve, less what the fit can follow
    if found.curvature is not None:
        followed = found.curvature.inverse.solve(cross := hessian.block(found.index, index))
        variances = whole - (cross * followed).sum(axis=0)
        moves -= design.basis.matrix[:, found.index] @ followed
    variances = np.maximum(variances, 1e-9 * whole + TINY) * dispersion / design.moments.weight
    variances += ROUNDING * whole * problem.start.loss
    if isinstance(family := design.family, GlmFamily):
        # Where the spread is larger than the model says, noise would pass for a turn.
        coef = design.basis.matrix @ found.point.theta
        seen, spans, squares = design.rows.total(partial(_score_sums, family, coef, moves))
        pooled = spans * squares / design.moments.n * family.spread_matters
        variances = np.maximum(variances, np.maximum(seen, pooled) / design.moments.weight**2)
    z, owner = found.point.scores[index] / np.sqrt(variances), design.basis.term[groups.of[index]]
    for k in np.unique(owner):
        if z[owner == k].min() < special.ndtri(CONTRADICTED / np.count_nonzero(owner == k)):
            term = design.layout.terms[k]
            jump = ", or else they jump faster than its curve can" * bool(term.subtests)
            yield (
                f"The data contradict that {term.name} is {word_for(term.direction)}{jump}. The "
                "fit is level where they turn back; plot_terms() has the band without the "
                "constraint."
            )


def _score_sums(family: GlmFamily, coef: Floats, moves: Floats, chunk: Chunk) -> Sums:
    """The variance of each move's score: as the rows show it, and if each ψ² were 1. Then Σ ψ²."""
    squares = family.scores(chunk.y, chunk.linear(coef)) ** 2
    spans = chunk.X.times(moves).T ** 2 * (chunk.weights * chunk.precisions)
    return Sums((spans @ squares, spans.sum(axis=1), chunk.frequencies @ squares))

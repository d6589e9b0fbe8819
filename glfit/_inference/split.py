"""Multi-split p-values (Meinshausen, Meier and Bühlmann, 2009), where no full model can be fitted.

Half of the rows select a few terms, and the other half test them as if they had been named in
advance. A term that was not selected gets 1. One split is a lottery, so many are combined through
the quantiles of their p-values. That is valid if the selection keeps every term that matters;
`controls` guards against the commonest way in which it fails.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from glfit._data.rows import Chunk
from glfit._data.types import TINY, Floats, Index, Mask
from glfit._design.design import Design
from glfit._design.variants import on_fold
from glfit._families import Family, GlmFamily
from glfit._fitting.dof import group_dof
from glfit._inference.controls import Controls
from glfit._inference.exact_test import ExactTest
from glfit._inference.full_model import fit_full_model
from glfit._inference.likelihood_tests import LikelihoodTest
from glfit._inference.standard_form import StandardForm, information, make_form
from glfit._inference.trace_test import TraceTest, whitened
from glfit._runtime.errors import InputError
from glfit._runtime.progress import Bar

FEWEST_ROWS = 8
COLUMNS_PER_ROW = 0.25  # of all rows, that a selection may have
COLUMNS_PER_EVENT = 0.2  # of the information, up to which likelihood ratios keep their level
CURVE_DIRECTIONS = 3  # the smoothest, which stand for a curve
STEP, MOST_STEPS, TOL = 0.8, 60, 1e-4  # the selecting path need not be fine or exact
PATIENCE = 4  # steps past the best fit, once the path has begun to fit noise
LEAST_QUANTILE = 0.05


class SplitResult(NamedTuple):
    """By term."""

    pvalues: dict[str, Floats]  # by column of the table of tests
    adjusted: Floats
    frequency: Floats
    tested: Mask  # whether any half gave a p-value, if any selected the term


def multi_split(
    whole: StandardForm, free: Mask, dispersion: float, estimated: bool, n_splits: int, seed: int
) -> SplitResult:
    """`free` terms are always selected. `estimated` says whether the tests need a dispersion."""
    design, included = whole.design, whole.included
    if design.moments.n < FEWEST_ROWS:
        raise InputError(f"Tests by splitting need at least {FEWEST_ROWS} rows.")
    most = min(
        COLUMNS_PER_ROW * whole.problem.n, COLUMNS_PER_EVENT * information(design, dispersion) / 2
    )
    controls = Controls(whole, most)
    pvalues = {h.column: np.ones((n_splits, len(included))) for h in whole.hypotheses()}
    pvalues.setdefault("pvalue", np.ones((n_splits, len(included))))
    chosen, tested = np.zeros((n_splits, len(included)), bool), np.zeros(len(included), bool)
    usable = False
    with Bar("splits", n_splits, 1.0) as bar:
        for k, own_seed in enumerate(np.random.default_rng(seed).integers(2**62, size=n_splits)):
            rows = design.raw.dealt(2, int(own_seed), design.family.categorical)
            halves = [on_fold(design, rows, side) for side in (0, 1)]
            if all(map(_has_every_outcome, halves)):
                usable = True
                chosen[k] = _select(
                    make_form(halves[0], included), free & included, most, estimated
                )
            if chosen[k].any():
                form = make_form(controls.added(halves[1], chosen[k]), chosen[k])
                for column, term, pvalue in _test(form, estimated):
                    pvalues[column][k, term], tested[term] = pvalue, True
            bar.step()
    if not usable and design.family.categorical:
        raise InputError(
            "Tests by splitting need every class in both halves, but one has a single row. Merge "
            "that class with another, or drop its row."
        )
    adjusted = _combine(pvalues["pvalue"] * chosen.sum(axis=1, keepdims=True).clip(1))
    combined = {column: _combine(values) for column, values in pvalues.items()}
    return SplitResult(combined, adjusted, chosen.mean(axis=0), tested | ~chosen.any(axis=0))


def _has_every_outcome(design: Design) -> bool:
    family = design.family
    if isinstance(family, GlmFamily):
        return family.bounds[0] < design.moments.mean < family.bounds[1]
    return bool(design.rows.total(partial(_outcomes, family)).all())


def _outcomes(family: Family, chunk: Chunk) -> Index:
    return family.outcomes(chunk.y).sum(axis=0)


def _select(form: StandardForm, free: Mask, most: float, estimated: bool) -> Mask:
    """The terms of the best fit, by GCV or AIC, among those of up to `most` columns.

    The strongest term is taken even if it does not pay, as a test of nothing has no power.
    """
    problem, basis = form.problem, form.design.basis
    solver, n, weight = problem.solver(), problem.n, form.design.moments.weight
    widths: Index = np.bincount(basis.term + 1, basis.sizes, len(free) + 1)[1:].astype(int)
    best, least, since = free, np.inf, 0
    for step in range(1, MOST_STEPS * (not problem.null_is_optimal)):
        fit = solver.solve(solver.lam_max * STEP**step, TOL)
        terms = free.copy()
        terms[basis.term[fit.active][basis.term[fit.active] >= 0]] = True
        if widths[terms].sum() > most:
            return best if step > 1 else _strongest(form, free, widths <= most - widths[free].sum())
        dof = group_dof(problem, fit).sum()
        risk = 2 * weight * fit.point.loss + 2 * dof
        if estimated:
            risk = fit.point.loss / max(n - dof, TINY) ** 2
        best, least, since = (terms, risk, 0) if risk < least else (best, least, since + 1)
        if since >= PATIENCE or terms.sum() == form.included.sum() == best.sum():
            break
    return best


def _strongest(form: StandardForm, free: Mask, fits: Mask) -> Mask:
    """The free terms, and the first to enter of those that there is room for."""
    term, terms = form.design.basis.term, free.copy()
    strength = form.problem.plain.strength(form.problem.null.point.scores)
    strength = strength * np.append(fits, False)[term]
    terms[term[strength.argmax()]] |= strength.any()
    return terms


def _test(form: StandardForm, estimated: bool) -> list[tuple[str, int, float]]:
    if form.residual_dof < 1:
        return []
    test: ExactTest | LikelihoodTest | TraceTest
    if form.design.family.least_squares:
        test = ExactTest(form, plain=True)
    elif form.design.family.constant_hessian:
        if isinstance(white := whitened(form), str):
            return []
        test = TraceTest(form := white)
    else:
        test = LikelihoodTest(fit_full_model(form, estimated))
    found = [(h.column, h.term, test(h).pvalue) for h in form.hypotheses()]
    return [outcome for outcome in found if not np.isnan(outcome[2])]


def _combine(pvalues: Floats) -> Floats:
    """By term: the least of each quantile over its level, with the price of choosing that level."""
    levels = np.arange(1, len(pvalues) + 1) / len(pvalues)
    ratios = (np.sort(pvalues, axis=0) / levels[:, None])[levels >= LEAST_QUANTILE]
    return np.minimum((1 - np.log(LEAST_QUANTILE)) ** (len(pvalues) > 1) * ratios.min(axis=0), 1)

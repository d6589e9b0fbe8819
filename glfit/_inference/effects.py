"""Each term's contribution on a grid of its own variables, with the full model's band."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from glfit._data.rows import as_dense
from glfit._data.types import Floats, Sparse
from glfit._fitting.fit import Fit
from glfit._inference.full_model import Estimates
from glfit._inference.grids import TermGrid
from glfit._inference.term_lookup import term_numbers
from glfit._terms import unconstrained


class Effect(NamedTuple):
    """By row of a grid. All but the first are NaN without a full model."""

    effect: Floats
    full: Floats
    lower: Floats
    upper: Floats


def term_effect(
    fit: Fit,
    term: int,
    grid: TermGrid,
    full: Estimates | None,
    alpha: float,
    from_reference: bool,
    output: int = 0,
) -> Effect:
    """The term's contribution, or the change in the predictor from the reference level.

    In that change the interactions take part, with their other variables at the reference.
    """
    shown, theta, rows = fit.path.layout.terms[term], fit.point.theta, grid.rows
    terms, columns = [term], shown.columns
    if from_reference and not grid.coefficients:
        rows, terms = _from_reference(grid, columns), fit.path.layout.with_interactions(term)
        columns = [column for k in terms for column in fit.path.layout.terms[k].columns]
    if grid.coefficients:
        effect = rows @ fit.path.coefficients(theta, output)[0]
    else:
        effect = as_dense(rows @ fit.path.contributions(theta[0], output)[:, terms]).sum(axis=1)
    if full is None or term not in full.covariance.term:
        return Effect(effect, *np.full((3, len(effect)), np.nan))
    parts, covariance, *_ = full.of_output(output, fit.path.family.predictors)
    if not grid.coefficients:
        # A curve's band would pinch to nothing where it crosses its mean (Marra and Wood, 2012).
        with_mean = unconstrained(shown).for_tests().own_metric and not from_reference
        covariance = (covariance.with_mean if with_mean else covariance.of_terms)(terms, columns)
        parts = parts[:, terms]
    spread = quantile(alpha, full.df_of(term)) * np.sqrt(covariance.variance(rows))
    centre = np.asarray((rows @ parts).sum(axis=1)).ravel() + 0 * spread
    return Effect(effect, centre, centre - spread, centre + spread)


def quantile(alpha: float, df: float) -> float:
    """The multiple of a standard error that misses with chance `alpha`."""
    return float(-special.stdtrit(df, alpha / 2) if np.isfinite(df) else -special.ndtri(alpha / 2))


def _from_reference(grid: TermGrid, columns: list[int]) -> Sparse:
    """The rows less those at each axis's reference, one axis after another."""
    cells, rows = np.arange(grid.rows.shape[0]).reshape(grid.shape), grid.rows
    blank = (np.asarray(abs(rows[:, columns]).sum(axis=1)) == 0).reshape(grid.shape)
    for k, axis in enumerate(grid.axes):
        # Under treatment contrasts the reference level is the one that has no column.
        uncoded = np.moveaxis(blank, k, 0).reshape(grid.shape[k], -1).all(axis=1)
        reference = uncoded.argmax() if axis.levels is not None and uncoded.any() else axis.middle
        rows = rows - rows[np.broadcast_to(cells.take([reference], k), cells.shape).ravel()]
    return rows


def effects_table(
    fit: Fit,
    names: str | Sequence[str] | None,
    grid_of: Callable[[int], TermGrid],
    full: Estimates | None,
    alpha: float,
    from_reference: bool,
) -> pd.DataFrame:
    """One row for each row of each term's grid. With two axes a value is a pair."""
    terms: list[str] = []
    values: list[object] = []
    outputs: list[object] = []
    effects = [np.zeros((len(Effect._fields), 0))]
    for k in range(len(fit.path.names)) if names is None else term_numbers(fit.path, names):
        grid = grid_of(k)
        axes = [axis.levels or pd.Index(axis.points).tolist() for axis in grid.axes]
        for j, output in enumerate(fit.path.family.outputs or [None]):
            values += itertools.product(*axes) if len(axes) > 1 else axes[0]
            terms += [fit.path.names[k]] * grid.rows.shape[0]
            outputs += [output] * grid.rows.shape[0]
            effects.append(np.array(term_effect(fit, k, grid, full, alpha, from_reference, j)))
    columns = dict(zip(Effect._fields, np.hstack(effects), strict=True))
    keys = {"term": terms, "value": pd.Series(values, dtype=object).infer_objects()}
    return pd.DataFrame(keys | ({"output": outputs} if fit.path.family.outputs else {}) | columns)

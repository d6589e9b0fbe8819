"""K-fold cross-validation. Folds are standardised afresh, on the full data's knots and levels."""

import operator
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from glfit._data.families import Family
from glfit._data.progress import Bar
from glfit._data.rows import Chunk, Rows, Sums
from glfit._data.sums import Moments, moment_sums
from glfit._data.types import Array
from glfit._errors import ConvergenceWarning, InputError, warn
from glfit._risk.problem import Problem


class Folds(NamedTuple):
    """Each row belongs to a cell (its `fold`); each split trains and tests on whole cells."""

    rows: Rows
    train: Array  # splits x cells
    test: Array


def cross_validate(
    problem: Problem, lambdas: Array, folds: Folds, tol: float
) -> tuple[Array, Array]:
    """The mean deviance of held-out rows at each λ, and its standard error."""
    design, n_cells = problem.design, folds.train.shape[1]
    rows = folds.rows.through(design.coordinates)
    cells: Sums | None = None
    small = n_cells <= 100 and n_cells * design.layout.width * design.layout.n_dense < 2e8
    if design.family.gaussian and not design.wide and (small or rows.lazy):
        cells = rows.total(partial(_cell_sums, n_cells))
    totals, worst = [], 0.0
    with Bar("folds", len(folds.train)) as bar:
        for train, test in zip(folds.train, folds.test, strict=True):
            part = replace(
                design, raw=folds.rows.through(partial(_only, train)), sums=_add(cells, train)
            )
            if part.moments.n < 2:
                raise InputError(
                    "A cross-validation split trains on fewer than 2 rows. Change cv=."
                )
            solver = Problem(part, problem.term_weights, problem.ridge, problem.adaptive).solver()
            thetas = []
            for lam in lambdas.tolist():
                fit = solver.solve(lam, tol / 2)
                thetas.append(fit.point.theta)
                worst = max(worst, np.inf if fit.diverged else fit.gap)
            coefs = part.basis.matrix @ np.array(thetas).T
            held_out = _add(cells, test)
            total = None if held_out is None else _squares(held_out, coefs, rows.lazy)
            if total is None:
                total = rows.total(partial(_deviance, design.family, test, coefs))
            totals.append(total)
            bar.step()
    if not worst <= tol:
        message = "A cross-validation fold did not converge, or is separated; cv may be inexact."
        warn(message, ConvergenceWarning)
    filled = np.array([total for total in totals if total[0]])
    counts, deviance = filled[:, :1], filled[:, 1:]
    mean = deviance.sum(axis=0) / counts.sum()
    with np.errstate(all="ignore"):
        variance = (counts * (deviance / counts - mean) ** 2).sum(axis=0) / counts.sum()
        return mean, np.sqrt(variance / (len(counts) - 1))


def _only(cells: Array, chunk: Chunk) -> Chunk:
    return chunk.take(np.flatnonzero(cells[chunk.fold]))


def _cell_sums(n_cells: int, chunk: Chunk) -> Sums:
    return Sums(moment_sums(_only(cell, chunk)) for cell in np.eye(n_cells, dtype=bool))


def _add(cells: Sums | None, chosen: Array) -> Sums | None:
    return (
        None if cells is None else reduce(operator.add, (cells[k] for k in np.flatnonzero(chosen)))
    )


def _squares(sums: Sums, coefs: Array, lazy: bool) -> Array | None:
    """The count and each fit's residual sum of squares; None where rounding would swamp it."""
    if not sums[0][0]:
        return np.zeros(1 + coefs.shape[1])
    m = Moments.of(sums)
    squares = m.yy - 2 * m.xy @ coefs + (coefs * (m.gram @ coefs)).sum(axis=0)
    if not lazy and (squares < 1e-8 * (m.yy + m.gram.diagonal() @ coefs**2)).any():
        return None
    return np.append(m.n, m.weight * np.maximum(squares, 0))


def _deviance(family: Family, cells: Array, coefs: Array, chunk: Chunk) -> Array:
    X, y, weights, offset, _ = _only(cells, chunk)
    with np.errstate(all="ignore"):
        deviance = weights @ family.deviance(y[:, None], X.times(coefs) + offset[:, None])
    return np.append(len(y), np.nan_to_num(deviance, nan=np.inf, posinf=np.inf))

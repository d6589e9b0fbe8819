"""K-fold cross-validation. Folds are standardised afresh, on the full data's knots and levels."""

import operator
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from glfit._data.rows import Chunk, Rows, Sums
from glfit._data.sums import CANCELLED, Moments, moment_sums
from glfit._data.types import Floats, Mask
from glfit._design.design import Design
from glfit._design.unseen import fold_coefficients
from glfit._errors import ConvergenceWarning, InputError, warn
from glfit._families import Family
from glfit._path.adaptive import adapt
from glfit._path.builder import Path
from glfit._path.problem import Problem, fit_null_model
from glfit._runtime.progress import Bar

DEALS = 20  # tries at random folds that spread a rare outcome
MOST_CELLS, MOST_NUMBERS = 100, 2e8  # up to which each cell's Gram matrix is kept


class Folds(NamedTuple):
    """Each row belongs to a cell (its `fold`); each split trains and tests on whole cells."""

    rows: Rows
    train: Mask  # splits x cells
    test: Mask


class RandomFolds(NamedTuple):
    """Folds that have yet to be dealt."""

    number: int
    seed: int


class CrossValidation:
    """The mean deviance of held-out rows, and its standard error.

    Each call takes the next stretch of the path, and each fold goes on from its last solution.
    """

    def __init__(self, problem: Problem, folds: Folds | RandomFolds, tol: float) -> None:
        self._problem, self._tol, design = problem, tol, problem.design
        self._folds = _with_both_outcomes(design, folds)
        self._rows = self._folds.rows.through(design.conditioning)
        self._last: dict[int, tuple[float, Floats]] = {}  # λ and θ, by split
        self._cells: Sums | None = None
        n_cells = self._folds.train.shape[1]
        small = (
            n_cells <= MOST_CELLS
            and n_cells * design.layout.width * design.layout.n_dense < MOST_NUMBERS
        )
        if design.family.least_squares and not design.wide and (small or self._rows.lazy):
            self._cells = self._rows.total(partial(_cell_sums, n_cells))

    def __call__(self, path: Path) -> dict[str, Floats]:
        totals, converged = [], True
        with Bar("folds", len(self._folds.train)) as bar:
            for split, test in enumerate(self._folds.test):
                coefs, reached = self._fit(split, path.lam)
                totals.append(self._held_out(test, coefs))
                converged &= reached
                bar.step()
        if not converged:
            message = (
                "A cross-validation fold did not converge, or is separated; cv may be inexact."
            )
            warn(message, ConvergenceWarning)
        filled = np.array([total for total in totals if total[0]])
        counts, deviance = filled[:, :1], filled[:, 1:]
        mean = deviance.sum(axis=0) / counts.sum()
        with np.errstate(all="ignore"):
            variance = (counts * (deviance / counts - mean) ** 2).sum(axis=0) / counts.sum()
            return {"cv": mean, "cv_se": np.sqrt(variance / (len(counts) - 1))}

    def _fit(self, split: int, lambdas: Floats) -> tuple[Floats, bool]:
        """One split's coefficients (conditioned columns x λ), and whether all fits converged."""
        whole, train = self._problem, self._folds.train[split]
        rows = self._folds.rows.through(partial(_only, train))
        part = replace(whole.design, raw=rows, sums=_add(self._cells, train))
        if part.moments.n < 2:
            raise InputError("A cross-validation split trains on fewer than 2 rows. Change cv=.")
        problem = adapt(fit_null_model(part, whole.options))
        solver, thetas, converged = problem.solver(), [], True
        if split in self._last and (last := self._last[split])[0] < solver.lam_max:
            solver.restart(last[0], problem.loss.at(last[1]))
        for lam in lambdas.tolist():
            fit = solver.solve(lam, self._tol / 2)
            thetas.append(fit.point.theta)
            converged &= fit.gap <= self._tol and not fit.diverged
        self._last[split] = lambdas[-1], thetas[-1]
        return fold_coefficients(whole.design, part, np.array(thetas).T), converged

    def _held_out(self, test: Mask, coefs: Floats) -> Floats:
        """The number of test rows, then each fit's deviance on them."""
        sums = _add(self._cells, test)
        total = None if sums is None else _squares(sums, coefs, self._rows.lazy)
        if total is None:
            total = self._rows.total(partial(_deviance, self._problem.design.family, test, coefs))
        return total


def _with_both_outcomes(design: Design, folds: Folds | RandomFolds) -> Folds:
    """Folds whose training rows each have an event, and in a binomial model a non-event."""
    for attempt in range(1 if isinstance(folds, Folds) else DEALS):
        dealt = folds
        if not isinstance(dealt, Folds):  # partitions are dealt apart, so a deal may fail
            test = np.eye(min(dealt.number, design.rows.n), dtype=bool)
            dealt = Folds(design.raw.dealt(len(test), dealt.seed + attempt), ~test, test)
        if not design.family.separable:
            return dealt
        counts = dealt.rows.total(partial(_outcomes, design.family, dealt.train.shape[1]))
        if counts.sum(axis=0).min() < 2:
            rare = "event" if counts[:, 0].sum() < 2 else "non-event"
            raise InputError(
                f"The response has a single {rare}, and one {rare} is too few for "
                "cross-validation: the fit that holds it out has none. Use another criterion."
            )
        if (dealt.train @ counts).all():
            return dealt
    raise InputError(
        "A split of cv leaves training rows that all have the same outcome. Spread the rare "
        "outcome over the folds, as a number of folds does."
    )


def _outcomes(family: Family, n_cells: int, chunk: Chunk) -> Floats:
    """By cell, the rows above the least response that the family has, and below the greatest."""
    assert chunk.fold is not None
    sides = chunk.y > family.bounds[0], chunk.y < family.bounds[1]
    return np.column_stack([np.bincount(chunk.fold[side], minlength=n_cells) for side in sides])


def _only(cells: Mask, chunk: Chunk) -> Chunk:
    return chunk.take(np.flatnonzero(cells[chunk.fold]))


def _cell_sums(n_cells: int, chunk: Chunk) -> Sums:
    return Sums(moment_sums(_only(cell, chunk)) for cell in np.eye(n_cells, dtype=bool))


def _add(cells: Sums | None, chosen: Mask) -> Sums | None:
    return (
        None if cells is None else reduce(operator.add, (cells[k] for k in np.flatnonzero(chosen)))
    )


def _squares(sums: Sums, coefs: Floats, lazy: bool) -> Floats | None:
    """The count and each fit's residual sum of squares; None where rounding would swamp it."""
    if not sums[0][0]:
        return np.zeros(1 + coefs.shape[1])
    m = Moments.of(sums)
    squares = m.yy - 2 * m.xy @ coefs + (coefs * (m.gram @ coefs)).sum(axis=0)
    if not lazy and (squares < CANCELLED * (m.yy + m.gram.diagonal() @ coefs**2)).any():
        return None
    return np.append(m.n, m.weight * np.maximum(squares, 0))


def _deviance(family: Family, cells: Mask, coefs: Floats, chunk: Chunk) -> Floats:
    X, y, weights, offset, _ = _only(cells, chunk)
    with np.errstate(all="ignore"):
        deviance = weights @ family.deviance(y[:, None], X.times(coefs) + offset[:, None])
    return np.append(len(y), np.nan_to_num(deviance, nan=np.inf, posinf=np.inf))

"""K-fold cross-validation. Folds are standardised afresh, on the full data's knots and levels."""

import operator
from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from glfit._data.rows import Chunk, Rows, RowSource, Sums
from glfit._data.shared import Changed, share_passes
from glfit._data.sums import CANCELLED, Moments, moment_sums
from glfit._data.types import Floats, Index, Mask
from glfit._design.design import Design
from glfit._design.unseen import fold_coefficients
from glfit._families import Family, GlmFamily, RowFamily, SurvivalFamily
from glfit._fitting import batch_path
from glfit._fitting.adaptive import adapt
from glfit._fitting.criteria import lowest
from glfit._fitting.follower import Follower
from glfit._fitting.pair_search import PairSearch
from glfit._fitting.path import Path
from glfit._fitting.problem import PenaltyOptions, Problem, fit_null_model
from glfit._runtime.errors import ConvergenceWarning, InputError, warn
from glfit._runtime.progress import PATH_SHARE, Bar

DEALS = 20  # tries at random folds that spread a rare outcome
MOST_CELLS, MOST_NUMBERS = 100, 2e8  # up to which each cell's Gram matrix is kept
MOST_SHARING, SHARED_NUMBERS = 10, 2e6  # splits that share passes, and numbers in their Hessians
DEVIANCE_CELLS = 2**19  # held-out rows x λ at once


class Folds(NamedTuple):
    """Each row belongs to a cell (its `fold`); each split trains and tests on whole cells."""

    rows: Rows
    train: Mask  # splits x cells
    test: Mask


class RandomFolds(NamedTuple):
    """Folds that have yet to be dealt."""

    number: int
    seed: int


class Refit(NamedTuple):
    """The search that found a model's terms, which each fold must repeat."""

    search: PairSearch
    family: Family
    options: PenaltyOptions


class Validation(NamedTuple):
    """How to cross-validate. With a search, the folds are of its rows."""

    folds: Folds | RandomFolds
    refit: Refit | None = None


class _Outcome(NamedTuple):
    """What one split of the rows gives."""

    totals: Floats  # the number of test rows, then each fit's deviance on them
    converged: bool
    finite: int  # the number of fits before the first that is separated


class CrossValidation:
    """The mean deviance of held-out rows, and its standard error.

    Each call takes the next stretch of the path, and each fold goes on from its last solution.
    Where passes over the rows are what costs, the folds are fitted side by side and share them.
    """

    def __init__(self, problem: Problem, how: Validation, tol: float) -> None:
        self._problem, self._tol, design, self._refit = problem, tol, problem.design, how.refit
        self._searched: dict[int, CrossValidation] = {}  # by split: that of its own pairs
        rows = design.raw if how.refit is None else how.refit.search.rows
        self._folds = with_both_outcomes(replace(design, raw=rows), how.folds)
        self._rows = self._folds.rows.through(design.conditioning)
        self._last: dict[int, tuple[float, Floats]] = {}  # λ and θ, by split
        self._cells: Sums | None = None
        n_cells = self._folds.train.shape[1]
        small = (
            n_cells <= MOST_CELLS
            and n_cells * design.layout.width * design.layout.n_dense < MOST_NUMBERS
        )
        summed = design.family.constant_hessian and not design.wide and how.refit is None
        if summed and (small or self._rows.lazy):
            self._cells = self._rows.total(partial(_cell_sums, n_cells))

    def __call__(self, path: Path) -> dict[str, Floats]:
        outcomes: list[_Outcome] = []
        count, design = len(self._folds.train), self._problem.design
        by_passes = isinstance(design.family, GlmFamily) or design.raw.lazy
        sharing = (
            by_passes and not design.family.constant_hessian and batch_path.has_many_rows(design)
        )
        sharing &= self._refit is None
        rows = design.for_passes(self._folds.rows) if sharing else self._rows
        size = int(np.clip(SHARED_NUMBERS // _hessian_size(design), 1, MOST_SHARING))
        with Bar("folds", count, PATH_SHARE) as bar:
            for first in range(0, count, size if sharing else 1):
                if sharing:
                    splits = range(first, min(first + size, count))
                    report = partial(_report, bar, first / count, len(splits) / count)
                    works = [partial(self._split, k, path.lam, report) for k in splits]
                    outcomes += share_passes(rows, works)
                else:
                    outcomes.append(self._split(first, path.lam, lambda _: None, None))
                bar.reach(len(outcomes) / count)
        totals = [outcome.totals for outcome in outcomes]
        filled = np.array([total for total in totals if total[0]])
        counts, deviance = filled[:, :1], filled[:, 1:]
        mean = deviance.sum(axis=0) / counts.sum()
        # A concave penalty separates as a rule at the end of a wide path, far from the best fit.
        relied_on = len(path) - 1 if self._problem.penalty.convex else lowest(mean)
        if not all(outcome.converged and outcome.finite > relied_on for outcome in outcomes):
            message = (
                "A cross-validation fold did not converge, or is separated; cv may be inexact."
            )
            warn(message, ConvergenceWarning)
        with np.errstate(all="ignore"):
            variance = (counts * (deviance / counts - mean) ** 2).sum(axis=0) / counts.sum()
            return {"cv": mean, "cv_se": np.sqrt(variance / (len(counts) - 1))}

    def _split(
        self, split: int, lambdas: Floats, report: Callable[[float], None], shared: RowSource | None
    ) -> _Outcome:
        """Fit one split's training rows, and test on the others."""
        if self._refit is not None:
            return self._with_search(split, self._refit)._split(0, lambdas, report, None)
        whole, only = self._problem, partial(_only, self._folds.train[split])
        sums = _add(self._cells, self._folds.train[split])
        part = replace(
            whole.design,
            raw=self._folds.rows.through(only),
            shared=None if shared is None else Changed(shared, only),
        ).knowing(None if sums is None else Moments.of(sums))
        if part.moments.n < 2:
            raise InputError("A cross-validation split trains on fewer than 2 rows. Change cv=.")
        problem = adapt(fit_null_model(part, whole.options))
        thetas, converged, finite = self._follow(problem, split, lambdas, report)
        coefs = fold_coefficients(whole.design, part, thetas.T)
        totals = self._held_out(split, coefs, shared or self._rows)
        return _Outcome(totals, converged, finite)

    def _with_search(self, split: int, refit: Refit) -> "CrossValidation":
        """That of one split, with the pairs that its training rows give."""
        if split not in self._searched:
            (search, family, options), (rows, train, test) = refit, self._folds
            found = search.run(rows.through(partial(_only, train[split])), family, options)
            design = search.design(found, rows, self._problem.design.family)
            problem = replace(self._problem, design=design, options=found.options)
            folds = Folds(design.raw, train[[split]], test[[split]])
            self._searched[split] = CrossValidation(problem, Validation(folds), self._tol)
        return self._searched[split]

    def _follow(
        self, problem: Problem, split: int, lambdas: Floats, report: Callable[[float], None]
    ) -> tuple[Floats, bool, int]:
        """A split's solutions (λ x coordinates), and the rest of its `_Outcome`."""
        follower, thetas, converged, finite = Follower(problem), [], True, len(lambdas)
        if split in self._last:
            follower.resume(*self._last[split])
        for k, (fit, *_) in enumerate(follower.solutions(lambdas, self._tol / 2, report, False)):
            thetas.append(fit.point.theta)
            converged &= fit.gap <= self._tol
            finite = min(finite, k) if fit.diverged else finite
        self._last[split] = lambdas[-1], thetas[-1]
        return np.array(thetas), converged, finite

    def _held_out(self, split: int, coefs: Floats, rows: RowSource) -> Floats:
        """The number of test rows, then each fit's deviance on them."""
        family, test = self._problem.design.family, self._folds.test[split]
        if isinstance(family, SurvivalFamily):
            return _partial_deviance(
                family, self._rows.local().chunk(slice(None)), self._folds.train[split], test, coefs
            )
        assert isinstance(family, RowFamily)
        sums = _add(self._cells, test) if family.least_squares else None
        total = None if sums is None else _squares(sums, coefs, self._rows.lazy)
        if total is None:
            total = rows.total(partial(_deviance, family, test, coefs))
        return total


def _hessian_size(design: Design) -> int:
    if design.elimination is None:
        return max(design.basis.matrix.shape[1] ** 2, 1)
    return design.elimination.arrow.size


def _report(bar: Bar, before: float, length: float, share: float) -> None:
    bar.reach(before + length * share)


def with_both_outcomes(design: Design, folds: Folds | RandomFolds) -> Folds:
    """Folds whose training rows each have an event, and in a binomial model a non-event."""
    for attempt in range(1 if isinstance(folds, Folds) else DEALS):
        dealt = folds
        if not isinstance(dealt, Folds):  # partitions are dealt apart, so a deal may fail
            test = np.eye(min(dealt.number, design.raw.nobs), dtype=bool)
            dealt = Folds(
                design.raw.dealt(len(test), dealt.seed + attempt, design.family.categorical),
                ~test,
                test,
            )
        if not design.family.separable:
            return dealt
        counts = dealt.rows.total(partial(_outcomes, design.family, dealt.train.shape[1]))
        single = counts.sum(axis=0) < 2
        if design.family.categorical and single.any() and (~single).sum() > 1:
            dealt = _always_trained_on(dealt, np.flatnonzero(single))
            counts = np.vstack([counts * ~single, single])
        elif single.any():
            rare = design.family.outcome_names[counts.sum(axis=0).argmin()]
            raise InputError(
                f"The response has a single {rare}, and one {rare} is too few for "
                "cross-validation: the fit that holds it out has none. Use another criterion."
            )
        if (dealt.train @ counts).all():
            return dealt
    raise InputError(
        "A split of cv leaves training rows that lack a class, or all have the same outcome. "
        "Spread the rare outcome over the folds, as a number of folds does."
    )


def _always_trained_on(folds: Folds, classes: Index) -> Folds:
    """No fit could predict the only row of a class, so such rows are never tested."""
    rows = folds.rows.through(partial(_into_cell, classes, folds.train.shape[1]))
    wider = (0, 0), (0, 1)
    return Folds(rows, np.pad(folds.train, wider, constant_values=True), np.pad(folds.test, wider))


def _into_cell(classes: Index, cell: int, chunk: Chunk) -> Chunk:
    assert chunk.fold is not None
    return chunk._replace(fold=np.where(np.isin(chunk.y, classes), cell, chunk.fold))


def _outcomes(family: Family, n_cells: int, chunk: Chunk) -> Floats:
    """Cells x kinds of outcome: the number of observations."""
    assert chunk.fold is not None
    sides = family.outcomes(chunk.y).T * chunk.frequencies
    return np.column_stack([np.bincount(chunk.fold, side, n_cells) for side in sides])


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


def _deviance(family: RowFamily, cells: Mask, coefs: Floats, chunk: Chunk) -> Floats:
    chunk, deviance = _only(cells, chunk), np.zeros(coefs.shape[1])
    n, size = len(chunk.y), max(1, DEVIANCE_CELLS // (coefs.shape[1] * family.predictors))
    with np.errstate(all="ignore"):
        for start in range(0, n, size):
            piece = chunk if n <= size else chunk.take(slice(start, start + size))
            moves = np.stack(
                [piece.X.times(part) for part in np.split(coefs, family.predictors)], 1
            )
            for k in range(len(deviance)):
                eta = family.with_offset(moves[:, :, k].reshape(-1, *family.shape), piece.offset)
                deviance[k] += piece.weights @ family.deviance(piece.y, eta)
    return np.append(chunk.nobs, np.nan_to_num(deviance, nan=np.inf, posinf=np.inf))


def _partial_deviance(
    family: SurvivalFamily, rows: Chunk, train: Mask, test: Mask, coefs: Floats
) -> Floats:
    """What the test rows add to that of the training rows (Verweij and van Houwelingen, 1993).

    Their risk sets by themselves would be too small.
    """
    parts = (_only(train | test, rows), _only(train & ~test, rows))
    totals = np.zeros((2, coefs.shape[1]))
    with np.errstate(all="ignore"):
        for part, total in zip(parts, totals, strict=True):
            if part.y[:, 0].any():
                sets = family.risk_sets(part)
                total[:] = [sets.at(part.linear(coef)).deviance for coef in coefs.T]
        added = np.nan_to_num(totals[0] - totals[1], nan=np.inf, posinf=np.inf, neginf=np.inf)
    return np.append(parts[0].nobs - parts[1].nobs, added)

"""Dealing observations into random folds of nearly equal size."""

from typing import NamedTuple

import numpy as np

from glfit._data.types import Floats, Index
from glfit._runtime import limits

RARE = 30  # rows; more than this do not all fall into one fold by chance
ONE_BY_ONE = 2_000_000  # observations; more are dealt by drawing each row's count in each fold


def deal(y: Floats, folds: int, rng: np.random.Generator, by_class: bool) -> Index:
    """The fold of each row, as `Rows.dealt` describes it."""
    n = len(y)
    order = rng.permutation(n)
    classes = y if by_class else (y > 0) + (y == 1).astype(int)
    rare = min(np.count_nonzero(y), np.count_nonzero(y != 1)) < min(RARE, n / 2)
    if by_class or rare or np.isin(y, (0, 1)).all():
        order = order[np.argsort(classes[order], kind="stable")]
    fold = np.empty(n, int)
    fold[order] = (np.arange(n) + rng.integers(folds)) % folds
    return fold


class Pieces(NamedTuple):
    """The part of a row's observations that is in one fold, for all rows and folds."""

    row: Index
    fold: Index
    counts: Floats


def deal_counts(
    y: Floats, counts: Floats, folds: int, rng: np.random.Generator, by_class: bool
) -> Pieces:
    """`deal` for rows that each stand for `counts` observations.

    They must be dealt by chance. An even split would make every fold a copy of the training rows.
    """
    if counts.sum() <= ONE_BY_ONE:
        owner = np.arange(len(y)).repeat(counts.astype(int))
        cells = owner * folds + deal(y[owner], folds, rng, by_class)
        cells, sizes = np.unique(cells, return_counts=True)
    else:
        limits.check_matrix(len(y), folds, "Dealing the counts", "Use fewer folds.")
        sizes = rng.multinomial(counts.astype(np.int64), np.full(folds, 1 / folds)).ravel()
        sizes = sizes[cells := np.flatnonzero(sizes)]
    return Pieces(cells // folds, cells % folds, sizes.astype(float))

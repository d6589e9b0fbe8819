"""Rows that repeat, merged into one with the sum of their weights.

A loss, its scores and its Hessian are linear in the weights, so they stay the same. Data made of
factors and coarse numbers often shrink tenfold.
"""

from dataclasses import replace

import numpy as np

from glfit._data.packed import Packed
from glfit._data.rows import Chunk, Table
from glfit._data.types import Array, Sparse

# Among 10 √n rows about 50 repeat, if each of the n has one twin.
SAMPLED, FEWEST_REPEATS = 10, 20
MOST_LEFT = 0.6  # share of the rows; a smaller gain does not pay for a second copy


def merged(table: Table) -> Table:
    """The distinct rows, or the table itself if few repeat. Folds are not kept."""
    picks = np.random.default_rng(0).permutation(table.n)[: int(SAMPLED * table.n**0.5)]
    sample = _hashes(table.take(np.sort(picks)))
    if len(sample) - len(np.unique(sample)) < FEWEST_REPEATS:
        return table
    _, first, owner = np.unique(_hashes(table), return_index=True, return_inverse=True)
    if len(first) > MOST_LEFT * table.n:
        return table
    order = np.argsort(first)
    weights = np.bincount(owner, table.weights).astype(float)
    distinct = replace(table.take(first[order]), weights=weights[order], counts=None)
    return distinct if table.held is None else distinct.holding()


def _hashes(table: Table) -> Array:
    return np.concatenate(list(table.each(_row_hashes)))


def _row_hashes(chunk: Chunk) -> Array:
    """64 bits for each row. Among ten million rows, two collide in one table of 400,000."""
    X = chunk.X
    if isinstance(X, Packed):
        parts = [X.numbers, X.codes]
    else:
        parts = [X.dense] if X.sparse is None else [X.dense, _sparse_hashes(X.sparse).view(float)]
    bits = np.ascontiguousarray(np.column_stack([*parts, chunk.y, chunk.offset])).view(np.uint64)
    return _mixed(bits, np.arange(bits.shape[1])).sum(axis=1)


def _sparse_hashes(matrix: Sparse) -> Array:
    rows = matrix.tocsr()
    running = np.append(np.uint64(0), _mixed(rows.data.view(np.uint64), rows.indices).cumsum())
    return np.diff(running[rows.indptr])


def _mixed(bits: Array, columns: Array) -> Array:
    """The finaliser of SplitMix64, of each number's bits and its column."""
    mixed = bits + (columns.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed ^= mixed >> np.uint64(shift)
        mixed *= np.uint64(factor)
    return mixed ^ (mixed >> np.uint64(31))

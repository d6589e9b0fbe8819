"""Groups of coordinates, and sums over them."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from glfit._data.types import Floats, Index

SPARSE_PAYS_FROM = 20_000  # numbers in a matrix, below which setting up a sparse one costs more
LARGE = 40  # coordinates, from which a group's block is faster as a slice than entry by entry


class BlockEntries(NamedTuple):
    """The entries of a matrix's diagonal blocks, one block for each group."""

    row: Index
    column: Index
    group: Index
    identity: Floats  # 1 on the diagonal


class Groups:
    """Consecutive, non-empty runs of coordinates."""

    def __init__(self, sizes: Index) -> None:
        self.sizes = sizes
        self.count = len(sizes)
        self.starts = sizes.cumsum() - sizes
        self.of = np.arange(self.count).repeat(sizes)  # the group of each coordinate

    def sums(self, x: Floats) -> Floats:
        """By group, along the first axis."""
        return np.add.reduceat(x, self.starts)

    def norms(self, x: Floats) -> Floats:
        return np.sqrt(np.add.reduceat(x * x, self.starts))

    def pick(self, chosen: Index) -> tuple["Groups", Index]:
        """The chosen groups as groups of their own, and their coordinates."""
        picked = Groups(self.sizes[chosen])
        return picked, np.arange(len(picked.of)) + (self.starts[chosen] - picked.starts)[picked.of]

    def fold(self, matrix: Floats, x: Floats) -> Floats:
        """matrix @ S, where S is coordinates x groups and column b holds group b's part of x."""
        if matrix.size < SPARSE_PAYS_FROM:
            return np.add.reduceat(matrix * x, self.starts, axis=1)
        pointers = np.append(self.starts, len(x))
        return (sparse.csr_array((x, np.arange(len(x)), pointers)) @ matrix.T).T

    @cached_property
    def block_entries(self) -> BlockEntries:
        """Those of the groups that are not `large`."""
        small = np.flatnonzero(self.sizes[self.of] < LARGE)
        partners, columns = self.pick(self.of[small])
        rows = small[partners.of]
        return BlockEntries(rows, columns, self.of[columns], 1.0 * (rows == columns))

    @cached_property
    def large(self) -> list[int]:
        return np.flatnonzero(self.sizes >= LARGE).tolist()

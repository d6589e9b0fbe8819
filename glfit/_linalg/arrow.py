"""G where a factor or some random effects have many levels, at a cost linear in those levels.

No row has two levels of one factor. So if each level has coordinates φ of its own, their part D of
G is block diagonal under any weights. A block holds a level's coordinates for all predictors, and
those of its random slopes and of the levels nested with it. G then has the shape of an arrow:

    G = | D    C      |
        | C'   corner |

C is dense, except against a crossed random effect. That part is *thin*, and is kept sparse.

For a random effect φ is θ itself. A plain factor is centred, so there φ = Q θ, where the columns of
Q are an orthonormal basis of all φ with V'φ = 0, and V is the direction of the intercept.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from glfit._data.types import Floats, Index, Mask, Sparse
from glfit._linalg.groups import Groups
from glfit._runtime.caching import cached_property


@dataclass(frozen=True)
class Arrow:
    """Which coordinates are `eliminated`, and how G's other entries are kept.

    Levels are in order of their blocks, and those are in order of size.
    """

    eliminated: Index
    dense: Index
    thin: Index
    shapes: list[tuple[int, int]]  # how many blocks there are, of each size
    links: Sparse  # levels x thin, in rows: where C may have an entry
    to_levels: Sparse  # Q
    constants: Floats  # V, which may have no columns
    levels: Sparse  # conditioned columns x levels: the coefficients that φ stands for

    @property
    def n_levels(self) -> int:
        return self.to_levels.shape[0]

    @property
    def is_centred(self) -> bool:
        return self.constants.shape[1] > 0

    @cached_property
    def others(self) -> Index:
        return np.append(self.dense, self.thin)

    @cached_property
    def place(self) -> Index:
        """Each coordinate's position in `others`, or as a negative index in `eliminated`."""
        return np.argsort(np.append(self.eliminated, self.others)) - len(self.eliminated)

    @cached_property
    def from_levels(self) -> Sparse:
        return sparse.csr_array(self.to_levels.T)

    @cached_property
    def squares(self) -> Sparse:
        """The diagonal of Q'D Q is this times that of D."""
        return self.from_levels.power(2)

    @cached_property
    def owner(self) -> Index:
        """By level: an eliminated coordinate of its term."""
        return self.to_levels.indices[self.to_levels.indptr[:-1]]

    @cached_property
    def pattern(self) -> Sparse:
        """Where D has its entries. In rows, they are the blocks one after another."""
        counts, sizes = np.array(self.shapes, int).reshape(-1, 2).T
        blocks = Groups(sizes.repeat(counts))
        partners, columns = blocks.pick(blocks.of)
        entries = np.ones(len(columns)), columns, np.append(partners.starts, len(columns))
        return sparse.csr_array(entries, shape=(self.n_levels, self.n_levels))

    @property
    def size(self) -> int:
        """The number of G's entries that are kept."""
        cross = self.links.nnz + self.n_levels * len(self.dense)
        return self.pattern.nnz + cross + len(self.others) ** 2

    def marks(self, index: Index) -> Mask:
        return self.place[index] < 0

    def applies(self, index: Index) -> bool:
        """Whether to eliminate on these coordinates. A centred factor must be whole."""
        count = int(self.marks(index).sum())
        return count == len(self.eliminated) if self.is_centred else count > 0

    def stacks(self, entries: Floats) -> list[Floats]:
        """Views of a block diagonal's entries, as one array of blocks for each size."""
        ends = np.cumsum([count * size**2 for count, size in self.shapes], dtype=int)
        pieces = zip(np.split(entries, ends), self.shapes, strict=False)
        return [piece.reshape(count, size, size) for piece, (count, size) in pieces]


class ArrowParts(NamedTuple):
    """G's entries. `blocks` is D, and C is `cross` beside `thin`."""

    blocks: Sparse
    cross: Floats
    thin: Sparse
    corner: Floats

    @classmethod
    def of(cls, arrow: Arrow, entries: Floats) -> "ArrowParts":
        """From one vector of all four, in this order. Only `cross` keeps a single precision."""
        q, counts = len(arrow.others), [arrow.pattern.nnz, arrow.n_levels * len(arrow.dense)]
        blocks, cross, thin, corner = np.split(entries, np.cumsum([*counts, arrow.links.nnz]))
        blocks, thin, corner = (part.astype(float, copy=False) for part in (blocks, thin, corner))
        cross = cross.reshape(arrow.n_levels, len(arrow.dense))
        blocks, thin = filled(arrow.pattern, blocks), filled(arrow.links, thin)
        return cls(blocks, cross, thin, corner.reshape(q, q))

    def side(self, others: Index) -> Floats:
        """Some columns of C."""
        d = self.cross.shape[1]
        if not (thin := others >= d).any():
            return self.cross.take(others, 1)
        out = np.empty((len(self.cross), len(others)))
        out[:, ~thin] = self.cross[:, others[~thin]]
        out[:, thin] = self.thin[:, others[thin] - d].toarray()
        return out


def filled(pattern: Sparse, entries: Floats) -> Sparse:
    return sparse.csr_array((entries, pattern.indices, pattern.indptr), shape=pattern.shape)

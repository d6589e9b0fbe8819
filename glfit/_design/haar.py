"""A sparse orthonormal basis for a factor with many levels, where the row weights change.

Outside least squares every direction of the factor may be used, so none is left out as in
`reduced_factor`. A dense basis would hold levels² numbers, and this one levels x log₂(levels):
pair off the levels, then the pairs, and so on up to two halves, and take the contrast between the
two sides of each pair. Each is centred and is constant on the sides of all smaller ones, so they
are orthogonal. This is Haar's basis, for unequal shares.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from glfit._data.rows import as_dense
from glfit._data.sums import Moments
from glfit._data.types import Floats, Sparse
from glfit._design.reduced_factor import present
from glfit._terms import Layout


@dataclass(frozen=True)
class LevelBasis:
    """The basis of one term, by way of its levels. The first is the reference, if there is one."""

    term: int
    levels: Sparse  # columns x levels: each level's indicator, scaled to a mean square of 1
    to_levels: Sparse  # levels x coordinates, with orthonormal columns
    constants: Floats  # levels x 1: the column of ones; levels x 0 without an intercept

    @classmethod
    def of(cls, term: int, layout: Layout, moments: Moments) -> "LevelBasis | None":
        """None if the rows show too few levels to leave a coordinate."""
        mean = as_dense(moments.gram[[0]])[0]
        if not len(columns := present(term, layout, mean)):
            return None
        share, levels = mean[columns], sparse.eye_array(layout.width, format="csc")[:, columns]
        to_levels, constants = sparse.eye_array(len(share), format="csr"), np.zeros((len(share), 0))
        if layout.intercept:
            reference = np.zeros((layout.width, 1))
            reference[0], reference[columns] = 1, -1
            levels = sparse.hstack([sparse.csc_array(reference), levels])
            share = np.append(1 - share.sum(), share)
            to_levels, constants = _haar(share), np.sqrt(share)[:, None]
        levels = sparse.csc_array(levels @ sparse.diags_array(share**-0.5))
        return cls(term, levels, to_levels, constants)

    @property
    def matrix(self) -> Sparse:
        """Columns x coordinates."""
        return sparse.csc_array(self.levels @ self.to_levels)


def _haar(share: Floats) -> Sparse:
    """Levels x contrasts, orthonormal and orthogonal to √share."""
    level, parts, span = np.arange(len(share)), [], 1
    while span < len(share):
        side = level // span
        mass = np.bincount(side, share)
        pairs = len(mass) // 2
        paired = level[side < 2 * pairs]
        this, other = mass[side[paired]], mass[side[paired] ^ 1]
        values = np.sqrt(share[paired] * other / (this * (this + other))) * (-1) ** side[paired]
        parts.append(sparse.csr_array((values, (paired, side[paired] // 2)), (len(share), pairs)))
        span *= 2
    return sparse.csr_array(sparse.hstack(parts))

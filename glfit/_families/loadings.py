"""How the coordinates θ give the coefficients of each linear predictor.

A family has K *predictors*, and their coefficients are held as one vector: all the columns for the
first predictor, then for the second, and so on. Each column of a term gets m coordinates, which
stay side by side, so that a term remains one group. The intercept may get another number of them.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from glfit._data.types import Floats, Index, Sparse


class Loadings(NamedTuple):
    """Predictors x coordinates: what the coordinates of one column add to each predictor."""

    intercept: Floats
    others: Floats

    @property
    def is_identity(self) -> bool:
        return self.intercept.shape == self.others.shape == (1, 1)

    @property
    def varying(self) -> int:
        """The number of predictors that differ between rows. They come first."""
        return int(self.others.any(axis=1).sum())

    def expansion(self, columns: int, intercept: bool) -> Sparse:
        """From θ to the coefficients of so many columns, for one predictor after another."""
        return self.expanded(sparse.eye_array(columns, format="csc"), intercept)

    def expanded(self, basis: Sparse, intercept: bool) -> Sparse:
        """`expansion`, through the `basis` of one predictor."""
        if self.is_identity:
            return basis
        first, blocks = int(intercept), []
        for k in range(len(self.others)):
            pieces = [(basis[:, :first], self.intercept[[k]]), (basis[:, first:], self.others[[k]])]
            blocks.append(sparse.hstack([sparse.kron(a, sparse.csr_array(b)) for a, b in pieces]))
        matrix = sparse.csc_array(sparse.vstack(blocks))
        matrix.eliminate_zeros()
        return matrix

    def column_of(self, columns: int, intercept: bool) -> Index:
        """By coordinate: which of so many columns it belongs to."""
        counts = np.full(columns, self.others.shape[1])
        counts[: int(intercept)] = self.intercept.shape[1]
        return np.arange(columns).repeat(counts)


ONE_PREDICTOR = Loadings(np.ones((1, 1)), np.ones((1, 1)))

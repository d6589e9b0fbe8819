"""G and H⁻¹ on wide data with m predictors, where each row has an m x m Hessian L_i'L_i.

G = X'X, where the m rows of X for row i are z_i ⊗ L_i. X is never formed. A product with it is one
with the plain columns Z, and Woodbury's matrix is Id + (Z V Z')_ij L_i L_j', block by block. So the
cost in the columns is that of a single predictor.
"""

import numpy as np
from scipy import sparse

from glfit._data.types import Floats, Index
from glfit._linalg import algebra
from glfit._linalg.groups import Groups
from glfit._linalg.hessian import Hessian, Submatrix
from glfit._linalg.inverses import Inverse, PenaltyHessian, WoodburyInverse
from glfit._linalg.kronecker import alike_columns


class RowRoots:
    """X, from `Z`, which is rows x columns, and `roots`, which is rows x m x m."""

    def __init__(self, Z: Floats, roots: Floats) -> None:
        self.Z, self.roots, self.m = Z, roots, roots.shape[1]

    def forward(self, x: Floats) -> Floats:
        """X x, for a vector or for the columns of a matrix."""
        moves = algebra.times(self.Z, x.reshape(self.Z.shape[1], -1))
        return (self.roots @ moves.reshape(len(moves), self.m, -1)).reshape(-1, *x.shape[1:])

    def backward(self, f: Floats) -> Floats:
        """X'f."""
        pulls = self.roots.transpose(0, 2, 1) @ f.reshape(len(self.Z), self.m, -1)
        return algebra.times(self.Z.T, pulls.reshape(len(pulls), -1)).reshape(-1, *f.shape[1:])

    def folded(self, groups: Groups, index: Index, x: Floats) -> Floats:
        """X S, for S as in `groups.fold` with x on the coordinates `index`."""
        places = index % self.m * groups.count + groups.of, index // self.m
        S = sparse.csr_array((x, places), (self.m * groups.count, self.Z.shape[1]))
        moves = (S @ self.Z.T).T.reshape(len(self.Z), self.m, groups.count)
        return (self.roots @ moves).reshape(-1, groups.count)


class RootsSubmatrix(Submatrix):
    """G on a working set with more columns than there are rows."""

    def __init__(self, hessian: Hessian, index: Index, X: RowRoots) -> None:
        super().__init__(hessian, index)
        self._X = X

    def diagonal(self) -> Floats:
        return algebra.times((self._X.Z**2).T, (self._X.roots**2).sum(axis=1)).ravel()

    def times(self, x: Floats) -> Floats:
        return self._X.backward(self._X.forward(x))

    def rows(self, at: Index) -> Floats:
        X = self._X
        columns = X.roots[:, :, at % X.m] * X.Z[:, None, at // X.m]
        return X.backward(columns.reshape(-1, len(at))).T

    def folded(self, groups: Groups, at: Index, x: Floats) -> Floats:
        return self._X.folded(groups, at, x)

    def pushed(self, groups: Groups, at: Index, x: Floats) -> Floats:
        return self._X.backward(self.folded(groups, at, x))

    def pair(self, groups: Groups, at: Index, x: Floats) -> Floats:
        return algebra.gram_of(self.folded(groups, at, x))

    def invert(self, at: Index, penalty: PenaltyHessian, size: Floats) -> Inverse:
        X = self._X
        columns = alike_columns(at, X.m, penalty)
        if columns is None or len(at) <= len(X.Z) * X.m:
            return self.factor(at, penalty, size)
        return _RootsInverse(RowRoots(X.Z.T[columns].T, X.roots), at, penalty, size)


class _RootsInverse(WoodburyInverse):
    """`WoodburyInverse` with those products. `X` has the active columns."""

    def __init__(self, X: RowRoots, at: Index, penalty: PenaltyHessian, size: Floats) -> None:
        self._active, flat = X, X.roots.reshape(-1, X.m)
        self._kernel = flat @ flat.T  # the blocks L_i L_j'
        super().__init__(X.Z, at, penalty, size)

    def _outer(self, v: Floats) -> Floats:
        X, (n, m) = self._active, self._active.roots.shape[:2]
        plain = algebra.gram_of((X.Z * np.sqrt(v[::m])).T)
        return (self._kernel.reshape(n, m, n, m) * plain[:, None, :, None]).reshape(n * m, -1).T

    def _times(self, x: Floats) -> Floats:
        return self._active.forward(x)

    def _scores(self, f: Floats) -> Floats:
        return self._active.backward(f)

    def _directions(self) -> Floats:
        return self._active.folded(self.penalty.groups, np.arange(len(self.at)), self.penalty.u)

    def _kept(self) -> Floats:
        """Each column's share is spread evenly over its coordinates."""
        X, (n, m) = self._active, self._active.roots.shape[:2]
        left = algebra.square_of_lower(self._root)
        left -= algebra.gram_of(algebra.lower_times(self._root, self._Q.T, True).T)
        left *= self._kernel.T
        by_rows = left.T.reshape(n, m, n, m).sum(axis=1).sum(axis=2)
        return np.einsum("ij,ij->j", algebra.times(by_rows, X.Z), X.Z).repeat(m) / m

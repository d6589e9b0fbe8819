"""G and H⁻¹ on wide data with C classes, at a cost that is linear in C.

Row i has the weight w and the probabilities p. Its Hessian w (diag(p) - pp') is L'L for
L = √w (Id - √p √p') diag(√p). So G = X'X, where the C rows of X for row i are z_i ⊗ L. X is never
formed: a product with it is one with the plain columns Z.

Woodbury's matrix Id + X V X' has n C rows. Without the term pp' it would be block diagonal, with
the block M_c = Id + D_c Z V Z' D_c for class c, where D_c = diag(√(w p_c)). That term only says
that a shift of all of a row's predictors changes nothing. So whiten each class by the factor of its
own M_c, and then project out the whitened shifts, which are the columns of

    B = [B_1; ...; B_C],   B_c = factor(M_c)⁻¹ diag(√p_c).

That takes C + 1 factors with n rows each (Rasmussen and Williams, 2006, section 3.5).
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from glfit._data.types import Floats, Index
from glfit._linalg import algebra
from glfit._linalg.groups import Groups
from glfit._linalg.hessian import Hessian, Submatrix
from glfit._linalg.inverses import Inverse, PenaltyHessian, WoodburyInverse
from glfit._linalg.kronecker import alike_columns


class ClassRows(NamedTuple):
    """X. Its rows are those of one class after another."""

    Z: Floats  # rows x columns
    roots: Floats  # rows x C x m: L, on the m coordinates of a column
    weights: Floats
    p: Floats  # rows x C

    @property
    def m(self) -> int:
        return self.roots.shape[2]

    def _through_roots(self, moves: Floats) -> Floats:
        out = np.empty((self.p.shape[1], len(moves), moves.shape[2]))
        np.matmul(self.roots, moves, out=out.transpose(1, 0, 2))
        return out.reshape(self.p.size, -1)

    def forward(self, x: Floats) -> Floats:
        """X x, for a vector or for the columns of a matrix."""
        moves = algebra.times(x.reshape(self.Z.shape[1], -1).T, self.Z.T).T
        return self._through_roots(moves.reshape(len(moves), self.m, -1)).reshape(-1, *x.shape[1:])

    def backward(self, f: Floats) -> Floats:
        """X'f."""
        by_row = f.reshape(self.p.shape[1], len(self.Z), -1).transpose(1, 0, 2)
        pulls = (self.roots.transpose(0, 2, 1) @ by_row).reshape(len(self.Z), -1)
        return algebra.times(pulls.T, self.Z).T.reshape(-1, *f.shape[1:])

    def folded(self, groups: Groups, index: Index, x: Floats) -> Floats:
        """X S, for S as in `groups.fold` with x on the coordinates `index`."""
        places = index % self.m * groups.count + groups.of, index // self.m
        S = sparse.csr_array((x, places), (self.m * groups.count, self.Z.shape[1]))
        moves = np.ascontiguousarray((S @ self.Z.T).T)
        return self._through_roots(moves.reshape(len(self.Z), self.m, groups.count))


class ClassSubmatrix(Submatrix):
    """G on a working set with more coordinates than its rank."""

    def __init__(self, hessian: Hessian, index: Index, X: ClassRows) -> None:
        super().__init__(hessian, index)
        self._X = X

    def diagonal(self) -> Floats:
        return algebra.times((self._X.Z**2).T, (self._X.roots**2).sum(axis=1)).ravel()

    def times(self, x: Floats) -> Floats:
        return self._X.backward(self._X.forward(x))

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
        return _ClassInverse(X._replace(Z=X.Z.T[columns].T), at, penalty, size)


class _ClassInverse(WoodburyInverse):
    """`WoodburyInverse` with those products. `X` has the active columns."""

    def __init__(self, X: ClassRows, at: Index, penalty: PenaltyHessian, size: Floats) -> None:
        self._active, self._root_p = X, np.sqrt(X.p.T)
        super().__init__(X.Z, at, penalty, size)

    def _factor(self, v: Floats) -> float:
        X, self._roots, self._parts = self._active, [], []  # factor(M_c)⁻¹, and B_c'B_c
        kernel = algebra.gram_of((X.Z * np.sqrt(v[:: X.m])).T)
        for root_p, scale in zip(self._root_p, self._root_p * np.sqrt(X.weights), strict=True):
            M = kernel * scale * scale[:, None]
            M[np.diag_indices(len(M))] += 1
            self._roots.append(algebra.invert(algebra.cholesky(M)))
            self._parts.append(algebra.square_of_lower(self._roots[-1] * root_p))
        self._root = algebra.invert(algebra.cholesky(np.sum(self._parts, axis=0)))
        return -sum(map(algebra.log_determinant, [self._root, *self._roots]))

    def _by_class(self, f: Floats, transposed: bool) -> Floats:
        """C x n x vectors: each class's rows times the inverse of its factor."""
        parts = f.reshape(*self._root_p.shape, -1)
        out = np.empty(parts.shape)
        for each, root, part in zip(out, self._roots, parts, strict=True):
            each[:] = algebra.lower_times(root, part, transposed)
        return out

    def _without_shifts(self, white: Floats) -> Floats:
        along = np.einsum("ci,cik->ik", self._root_p, self._by_class(white, True))
        shifts = self._root_p[..., None] * algebra.root_solve(self._root, along)
        return white - self._by_class(shifts, False).reshape(white.shape)

    def _whiten(self, f: Floats) -> Floats:
        return self._without_shifts(self._by_class(f, False)).reshape(f.shape)

    def _whiten_back(self, white: Floats) -> Floats:
        # The first projection leaves rounding, which a faint penalty would magnify twice over.
        return self._by_class(self._without_shifts(white), True).reshape(white.shape)

    def _times(self, x: Floats) -> Floats:
        return self._active.forward(x)

    def _scores(self, f: Floats) -> Floats:
        return self._active.backward(f)

    def _directions(self) -> Floats:
        return self._active.folded(self.penalty.groups, np.arange(len(self.at)), self.penalty.u)

    def _kept(self) -> Floats:
        """Each column's share is spread evenly over its coordinates."""
        X, directions = self._active, self._by_class(self._Q.T, True) * self._root_p[..., None]
        shifts = [algebra.lower_times(self._root, part) for part in self._parts]
        left = sum(self._parts) - algebra.gram_of(
            np.hstack([*(s.T for s in shifts), *directions]).T
        )
        left *= np.sqrt(X.weights) * np.sqrt(X.weights)[:, None]
        # A quadratic form needs only one triangle of its matrix.
        left[np.diag_indices(len(left))] /= 2
        return np.einsum("ij,ij->j", algebra.lower_times(left, X.Z), X.Z).repeat(X.m) * (2 / X.m)

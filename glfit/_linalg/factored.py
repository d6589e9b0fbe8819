"""A covariance that is block diagonal plus low rank, and the covariances that it gives to rows."""

from collections.abc import Callable, Iterator
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import sparse

from glfit._data.rows import Matrix, as_dense
from glfit._data.types import Floats, Sparse

PIECE_CELLS, KEPT_CELLS = 2**21, 2e7  # numbers in a dense piece, and in one that is used again

# From rows of the model matrix to rows x predictors x predictors: z_k' C z_l for a covariance C.
RowCovariances = Callable[[Matrix], Floats]


def pieces(X: Matrix, width: int) -> Iterator[Matrix]:
    """The rows, so many at a time that `width` numbers for each are few."""
    n, size = len(X.dense), max(1, PIECE_CELLS // max(width, 1))
    if n <= size:
        yield X
    else:
        yield from (X.take(slice(start, start + size)) for start in range(0, n, size))


def by_predictor(matrix: Floats | Sparse, count: int) -> list[Sparse]:
    """Split a matrix whose rows are the coefficients of one predictor after another."""
    if count == 1:
        return [matrix]
    matrix = matrix if isinstance(matrix, np.ndarray) else sparse.csr_array(matrix)
    width = matrix.shape[0] // count
    return [matrix[k * width : (k + 1) * width] for k in range(count)]


class Factored(NamedTuple):
    """The matrix `levels` `blocks` `levels`' + Y `core` Y', where Y is `dense` beside `thin`."""

    levels: Sparse
    blocks: Sparse
    dense: Floats
    thin: Sparse
    core: Floats

    @classmethod
    def plain(cls, matrix: Floats) -> "Factored":
        none = sparse.csr_array((len(matrix), 0))
        return cls(none, sparse.csr_array((0, 0)), np.eye(len(matrix)), none, matrix)

    def through(self, basis: Sparse) -> "Factored":
        """basis @ itself @ basis'."""
        levels, thin = (sparse.csr_array(basis @ part) for part in (self.levels, self.thin))
        return self._replace(levels=levels, dense=basis @ self.dense, thin=thin)

    def all_thin(self) -> "Factored":
        """The same matrix with all of Y thin, for a Y that is mostly zero."""
        thin = sparse.csr_array(sparse.hstack([sparse.csr_array(self.dense), self.thin]))
        return self._replace(dense=self.dense[:, :0], thin=thin)

    def scaled(self, factor: float) -> "Factored":
        return self._replace(blocks=factor * self.blocks, core=factor * self.core)

    def plus(self, columns: Floats, core: Floats) -> "Factored":
        """Itself plus columns @ core @ columns'."""
        wider = np.pad(self.core, (len(core), 0))
        wider[: len(core), : len(core)] = core
        return self._replace(dense=np.hstack([columns, self.dense]), core=wider)

    def whole(self) -> Floats:
        Y = np.hstack([self.dense, as_dense(self.thin)])
        return self.levels @ (self.levels @ self.blocks).toarray().T + Y @ self.core @ Y.T

    def of_rows(self, predictors: int, X: Matrix) -> Floats:
        """`RowCovariances`, if its own rows are the columns of one predictor after another."""
        d, out = self.dense.shape[1], [np.zeros((0, predictors, predictors))]
        parts: tuple[Sparse, ...] = self.levels, self.dense, self.thin
        levels, dense, thin = (by_predictor(part, predictors) for part in parts)
        corner = np.ascontiguousarray(self.core[d:, d:])
        # With many rows it pays to multiply the thin part out once.
        ahead = len(X.dense) > dense[0].shape[0] and np.prod(self.thin.shape) < KEPT_CELLS
        pushed = [part @ corner for part in thin] if ahead else []
        reached = sparse.csr_array(
            sparse.diags_array(1.0 * np.any([np.diff(part.indptr) for part in thin], axis=0))
        )
        for rows in pieces(X, len(self.core) * predictors):
            L, T = ([rows.sparse_times(matrix) for matrix in part] for part in (levels, thin))
            D = [rows.times(matrix) for matrix in dense]
            found = np.empty((len(rows.dense), predictors, predictors))
            moved = [each @ self.core[:d, :d] for each in D]
            if self.thin.nnz:
                moved = [each + t @ self.core[d:, :d] for each, t in zip(moved, T, strict=True)]
            for a, b in combinations_with_replacement(range(predictors), 2):
                total = np.einsum("ij,ij->i", moved[a], D[b])
                total += (L[a] @ self.blocks).multiply(L[b]).sum(axis=1)
                if T[b].nnz:
                    across = rows.sparse_times(reached) @ pushed[a] if ahead else T[a] @ corner
                    total += T[b].multiply(across).sum(axis=1)
                    total += np.einsum("ij,ij->i", T[b] @ self.core[d:, :d], D[a])
                found[:, a, b] = found[:, b, a] = total
            out.append(found)
        return np.concatenate(out)

"""Dense linear algebra on SciPy's BLAS, and the search for independent columns."""

import numpy as np
from scipy.linalg import blas, lapack

from glfit._data.types import Array

RANK_TOL = 2e-13  # pivots of a Gram matrix below this share of its scale are rounding


def times(a: Array, b: Array) -> Array:
    """a @ b, without copying either."""
    if a.size < 10_000 or not b.size:
        return a @ b
    flip = not a.flags.f_contiguous
    if b.ndim == 1:
        return blas.dgemv(1.0, a.T if flip else a, b, trans=flip)
    turn = not b.flags.f_contiguous
    return blas.dgemm(1.0, a.T if flip else a, b.T if turn else b, trans_a=flip, trans_b=turn)


def gram_of(a: Array) -> Array:
    """a' a."""
    if a.size < 10_000:
        return a.T @ a
    upper = blas.dsyrk(1.0, a, trans=1) if a.flags.f_contiguous else blas.dsyrk(1.0, a.T)
    for start in range(0, len(upper), 128):  # mirrored in strips, which stay in the cache
        strip, rest = slice(start, start + 128), slice(start + 128, None)
        upper[strip, strip] += np.triu(upper[strip, strip], 1).T
        upper[rest, strip] = upper[strip, rest].T
    return upper


def square(matrix: Array, index: Array) -> Array:
    """A fresh, column-major copy of the rows and columns `index` of a symmetric matrix."""
    return (matrix.T if matrix.flags.f_contiguous else matrix).take(index, 0).take(index, 1).T


def cholesky(matrix: Array, damping: float = 0.0) -> Array:
    """The lower factor, with the diagonal raised by the least share that makes one exist."""
    diagonal = np.abs(matrix.diagonal())
    diagonal = np.maximum(diagonal, 1e-30 * diagonal.max(initial=1e-200))
    while True:
        raised = np.array(matrix, order="F")
        np.fill_diagonal(raised, diagonal * (1 + damping))
        factor, failed = lapack.dpotrf(raised, lower=1, overwrite_a=1)
        if not failed:
            return factor
        if damping > 1e30:
            raise FloatingPointError("a matrix that should be positive definite is not finite")
        damping = max(100 * damping, 1e-14)


def forward(factor: Array, b: Array) -> Array:
    """factor⁻¹ b."""
    return lapack.dtrtrs(factor, b, lower=1)[0] if b.size else b


def solve(factor: Array, b: Array) -> Array:
    """(factor factor')⁻¹ b."""
    return lapack.dpotrs(factor, b, lower=1)[0] if b.size else b


def lower_times(lower: Array, b: Array, transposed: bool = False) -> Array:
    """lower @ b, or lower' @ b, for a triangular matrix."""
    if not b.size:
        return b
    if b.ndim == 1:
        return blas.dtrmv(lower, b, lower=1, trans=transposed)
    return blas.dtrmm(1.0, lower, b, lower=1, trans_a=transposed)


def root_solve(root: Array, b: Array) -> Array:
    """`solve`, given the inverse of the factor. BLAS multiplies much faster than it solves."""
    return lower_times(root, lower_times(root, b), True)


def invert(factor: Array) -> Array:
    """factor⁻¹, in place."""
    return lapack.dtrtri(factor, lower=1, overwrite_c=1)[0] if factor.size else factor


def column_squares(matrix: Array) -> Array:
    return np.einsum("ij,ij->j", matrix, matrix)


def independent(gram: Array, scale: Array, tol: float = RANK_TOL) -> Array:
    """Numbers of columns that span the same space as all, early ones preferred.

    `scale` is the size of each column that its rounding errors are relative to.
    """
    gram = gram / scale / scale[:, None]
    if gram.diagonal().max(initial=0) <= tol:
        return np.arange(0)
    _, order, rank, _ = lapack.dpstrf(gram, tol=tol, lower=1)
    if rank == len(gram) or rank > 2000:  # too many for the loop below
        return np.sort(order[:rank] - 1)
    # Cholesky again, now pivoting on the first column that is good enough instead of the best.
    left, rows, kept = gram.diagonal().copy(), np.empty((rank, len(gram))), []
    for k in range(rank):
        if left.max() <= 0:
            break
        j = int((left >= 1e-3 * left.max()).argmax())
        rows[k] = (gram[j] - rows[:k, j] @ rows[:k]) / np.sqrt(left[j])
        left -= rows[k] ** 2
        left[j] = -np.inf
        kept.append(j)
    return np.sort(kept)

"""Dense linear algebra on SciPy's BLAS, and the search for independent columns."""

import numpy as np
from scipy.linalg import blas, lapack

from glfit._data.types import TINY, Floats, Index

RANK_TOL = 2e-13  # pivots of a Gram matrix below this share of its size are rounding
BLAS_PAYS_FROM = 10_000  # numbers; below that NumPy's own call is the cheaper one
STRIP = 128  # rows of a matrix that are mirrored at once, so that they stay in the cache
LEAST_DAMPING = 1e-14  # of the diagonal; less would be rounded away
HOPELESS = 1e30  # a ratio of sizes that only an overflow explains
ORDERED_UP_TO = 2000  # the rank up to which a loop in Python can choose the early columns
GOOD_PIVOT = 1e-3  # share of the best pivot that an earlier one must reach


def times(a: Floats, b: Floats) -> Floats:
    """a @ b, without copying either. It has the precision of `a`."""
    if a.dtype == np.float32:
        return np.dot(a, b.astype(np.float32, copy=False))
    if a.size < BLAS_PAYS_FROM or not b.size:
        return a @ b
    flip = not a.flags.f_contiguous
    if b.ndim == 1:
        return blas.dgemv(1.0, a.T if flip else a, b, trans=flip)
    flip_b = not b.flags.f_contiguous
    return blas.dgemm(1.0, a.T if flip else a, b.T if flip_b else b, trans_a=flip, trans_b=flip_b)


def gram_of(a: Floats) -> Floats:
    """a' a."""
    if a.dtype == np.float32:
        return (a.T @ a).astype(float)
    if a.size < BLAS_PAYS_FROM:
        return a.T @ a
    return _mirrored(blas.dsyrk(1.0, a, trans=1) if a.flags.f_contiguous else blas.dsyrk(1.0, a.T))


def square_of_lower(lower: Floats) -> Floats:
    """lower' lower, for a triangular matrix."""
    return _mirrored(lapack.dlauum(lower, lower=1)[0].T).T if lower.size else lower


def _mirrored(upper: Floats) -> Floats:
    for start in range(0, len(upper), STRIP):
        strip, rest = slice(start, start + STRIP), slice(start + STRIP, None)
        upper[strip, strip] += np.triu(upper[strip, strip], 1).T
        upper[rest, strip] = upper[strip, rest].T
    return upper


def square(matrix: Floats, index: Index) -> Floats:
    """A fresh, column-major copy of the rows and columns `index` of a symmetric matrix."""
    return (matrix.T if matrix.flags.f_contiguous else matrix).take(index, 0).take(index, 1).T


def cholesky(matrix: Floats, damping: float = 0.0, sizes: Floats | None = None) -> Floats:
    """The lower factor, with the diagonal raised by the least share that makes one exist.

    If the diagonal is a difference that may cancel, the share is of its terms' `sizes`.
    """
    diagonal = np.abs(matrix.diagonal())
    diagonal = np.maximum(diagonal, diagonal.max(initial=np.sqrt(TINY)) / HOPELESS)
    sizes = diagonal if sizes is None else np.maximum(sizes, diagonal)
    while True:
        raised = np.array(matrix, order="F")
        np.fill_diagonal(raised, diagonal + damping * sizes)
        factor, failed = lapack.dpotrf(raised, lower=1, overwrite_a=1)
        if not failed:
            return factor
        if damping > HOPELESS:
            raise FloatingPointError("a matrix that should be positive definite is not finite")
        damping = max(100 * damping, LEAST_DAMPING)


def inverse_factor(matrix: Floats) -> tuple[Floats, bool]:
    """The inverse of the Cholesky factor, and whether the matrix had to be damped to have one."""
    factor, failed = lapack.dpotrf(matrix, lower=1) if len(matrix) else (matrix, 0)
    return invert(cholesky(matrix, LEAST_DAMPING) if failed else factor), bool(failed)


def log_determinant(factor: Floats) -> float:
    """The log determinant of factor factor', for a triangular factor."""
    return float(2 * np.log(factor.diagonal()).sum())


def forward(factor: Floats, b: Floats) -> Floats:
    """factor⁻¹ b."""
    return lapack.dtrtrs(factor, b, lower=1)[0] if b.size else b


def solve(factor: Floats, b: Floats) -> Floats:
    """(factor factor')⁻¹ b."""
    return lapack.dpotrs(factor, b, lower=1)[0] if b.size else b


def lower_times(lower: Floats, b: Floats, transposed: bool = False) -> Floats:
    """lower @ b, or lower' @ b, for a triangular matrix."""
    if not b.size:
        return b
    if b.ndim == 1:
        return blas.dtrmv(lower, b, lower=1, trans=transposed)
    if b.shape[1] == 1:
        return lower_times(lower, b[:, 0], transposed)[:, None]
    if b.flags.c_contiguous:
        return blas.dtrmm(1.0, lower, b.T, side=1, lower=1, trans_a=not transposed).T
    return blas.dtrmm(1.0, lower, b, lower=1, trans_a=transposed)


def root_solve(root: Floats, b: Floats) -> Floats:
    """`solve`, given the inverse of the factor. BLAS multiplies much faster than it solves."""
    return lower_times(root, lower_times(root, b), True)


def invert(factor: Floats) -> Floats:
    """factor⁻¹, in place."""
    return lapack.dtrtri(factor, lower=1, overwrite_c=1)[0] if factor.size else factor


def column_squares(matrix: Floats) -> Floats:
    return np.einsum("ij,ij->j", matrix, matrix)


def independent(gram: Floats, sizes: Floats, tol: float = RANK_TOL) -> Index:
    """Numbers of columns that span the same space as all, early ones preferred.

    `sizes` are what each column's rounding errors are relative to.
    """
    gram = gram / sizes / sizes[:, None]
    if gram.diagonal().max(initial=0) <= tol:
        return np.arange(0)
    _, order, rank, _ = lapack.dpstrf(gram, tol=tol, lower=1)
    best = np.sort(order[:rank] - 1)
    if rank == len(gram) or rank > ORDERED_UP_TO:
        return best
    # Cholesky again, now pivoting on the first column that is good enough instead of the best.
    left, rows, kept = gram.diagonal().copy(), np.empty((rank, len(gram))), []
    for k in range(rank):
        if left.max() <= 0:
            break
        j = int((left >= GOOD_PIVOT * left.max()).argmax())
        rows[k] = (gram[j] - rows[:k, j] @ rows[:k]) / np.sqrt(left[j])
        left -= rows[k] ** 2
        left[j] = -np.inf
        kept.append(j)
    # Many small pivots in a row can leave a dependence that none of them shows.
    least_eigenvalue = lapack.dpocon(rows[: len(kept), kept], 1.0)[0]
    return np.sort(kept) if least_eigenvalue > tol else best

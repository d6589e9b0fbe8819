"""Weighted cross-products of the model matrix, summed over chunks."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from glfit._data.rows import Chunk, Matrix, Sums, as_dense
from glfit._data.types import Array, Sparse


def cross_products(X: Matrix, weights: Array) -> Sums:
    """X'WX in pieces: dense by dense, then any sparse by dense and sparse by sparse."""
    scaled = X.dense if (weights == 1).all() else X.dense * np.sqrt(weights)[:, None]
    if X.sparse is None:
        return Sums((scaled.T @ scaled,))
    left = X.sparse.T @ sparse.diags_array(weights)
    return Sums((scaled.T @ scaled, left @ X.dense, left @ X.sparse))


def assemble(pieces: Sums) -> Array | Sparse:
    """X'WX as one matrix, which stays sparse if it is large and mostly zero."""
    if len(pieces) == 1:
        return pieces[0]
    top, side, corner = pieces
    if corner.shape[0] < 1000 or 5 * corner.nnz > corner.shape[0] ** 2:
        return np.block([[top, side.T], [side, corner.toarray()]])
    side = sparse.csr_array(side)
    return sparse.csr_array(sparse.bmat([[sparse.csr_array(top), side.T], [side, corner]]))


def sandwich(gram: Sums | Array | Sparse, basis: Sparse) -> Array:
    """basis' gram basis, dense and symmetric."""
    if isinstance(gram, Sums):
        gram = assemble(gram)
    if 25 * basis.nnz > basis.shape[0] * basis.shape[1]:
        basis = basis.toarray()
    half = as_dense(basis.T @ gram) if isinstance(gram, np.ndarray) else as_dense(gram @ basis).T
    full = basis.T @ half.T
    return (full + full.T) / 2


def moment_sums(chunk: Chunk, products: bool = True) -> Sums:
    """One chunk's share of `Moments`."""
    X, y, weights, offset = chunk[:4]
    weighted = weights * y
    with np.errstate(all="ignore"):  # Moments reports an overflow
        totals = [len(y), weights.sum(), np.log(weights).sum(), weighted @ y, weights @ offset]
        pieces = cross_products(X, weights) if products else Sums((np.zeros((0, 0)),))
        return Sums((np.array(totals), X.scores(weighted), pieces))


class Moments(NamedTuple):
    """Weighted means over the rows. They are all that a Gaussian path needs."""

    n: int
    weight: float  # Σw
    log_weight: float  # Σ log w
    yy: float
    offset: float
    xy: Array
    gram: Array | Sparse

    @classmethod
    def of(cls, sums: Sums) -> "Moments":
        (n, weight, log_weight, yy, offset), xy, pieces = sums
        if not (np.isfinite(sums[0]).all() and np.isfinite(pieces[0].diagonal()).all()):
            raise FloatingPointError("a sum of squares is not finite")
        means = (value / weight for value in (yy, offset, xy, assemble(pieces)))
        return cls(int(n), weight, log_weight, *means)

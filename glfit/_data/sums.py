"""Weighted cross-products of the model matrix, summed over chunks."""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from glfit._data.packed import Packed, Strip
from glfit._data.rows import Chunk, Matrix, Rows, RowSource, Sums, as_dense, fastest, first_column
from glfit._data.types import TINY, Floats, Sparse

CANCELLED = 1e-8  # a sum of squares below this share of its terms has lost half its digits
SPARSE_FROM = 1000  # sparse columns, from which a Gram matrix under a fifth full stays sparse
FEW_CHANGED = 0.15  # share of the rows; to gather more costs as much as a product of all
LEAST_SINGLE = 1e-20  # of the largest weight; less would bring subnormal numbers, which are slow


def cross_products(X: Matrix, weights: Floats) -> Sums:
    """X'WX in pieces: dense by dense, then any sparse by dense and sparse by sparse."""
    return each_cross_product(X, [weights])[0]


def each_cross_product(X: Matrix | Packed, weightings: Sequence[Floats]) -> Sums:
    """`cross_products` under each of several weights, which share the work of laying X out."""
    if isinstance(X, Packed):
        return Sums(Sums((strip,)) for strip in (X.products(weightings) if weightings else ()))
    out, buffer = [], None
    if X.sparse is not None and len(weightings):
        by_row, thin = np.ascontiguousarray(X.dense), X.sparse.tocsr()
        columns, starts = thin.indices, thin.indptr
        counts, width = np.diff(starts), X.sparse.shape[1]
    for weights in weightings:
        scaled = X.dense
        if not (weights == 1).all():
            scaled = buffer = np.multiply(X.dense, np.sqrt(weights)[:, None], out=buffer)
        pieces = [scaled.T @ scaled]
        if X.sparse is not None:
            values = thin.data * weights.repeat(counts)
            weighted = sparse.csc_array((values, columns, starts), shape=(width, len(counts)))
            if counts.max(initial=0) > 1:
                corner = weighted.tocsr() @ thin
            else:  # one factor, whose block is diagonal
                squares = np.bincount(columns, values * thin.data, width).astype(float)
                corner = sparse.csr_array((squares, np.arange(width), np.arange(width + 1)))
            pieces += [weighted @ by_row, corner]
        out.append(Sums(pieces))
    return Sums(out)


def single_cross_products(dense: Floats, weightings: Sequence[Floats], unit: Floats) -> Sums:
    """`each_cross_product` in single precision. `unit` scales the columns into its range."""
    narrow, out = np.multiply(dense, unit, out=np.empty_like(dense, np.float32)), []
    scaled, back = np.empty_like(narrow), 1 / (unit * unit[:, None])
    for weights in weightings:
        top = weights.max(initial=TINY)
        np.multiply(
            narrow, np.sqrt(weights / top + LEAST_SINGLE, dtype=np.float32)[:, None], scaled
        )
        out.append(Sums(((scaled.T @ scaled) * (top * back),)))
    return Sums(out)


def cross_products_in_turn(
    X: Matrix, weightings: Sequence[Floats], unit: Floats | None = None
) -> list[Sums]:
    """`each_cross_product`, in single precision given a `unit`.

    Weights that differ from the last on few rows, as a robust loss's do, cost only those rows.
    """
    changes = [None, *(now != last for last, now in pairwise(weightings))]
    few = [c is not None and np.count_nonzero(c) < FEW_CHANGED * len(c) for c in changes]
    anew = [weights for weights, is_few in zip(weightings, few, strict=True) if not is_few]
    summed = iter(
        each_cross_product(X, anew) if unit is None else single_cross_products(X.dense, anew, unit)
    )
    out: list[Sums] = []
    for k, is_few in enumerate(few):
        out.append(out[-1] if is_few else next(summed))
        if is_few:
            step = weightings[k] - weightings[k - 1]
            if len(up := (step > 0).nonzero()[0]):
                out[-1] += cross_products(X.take(up), step[up])
            if len(down := (step < 0).nonzero()[0]):
                out[-1] -= cross_products(X.take(down), -step[down])
    return out


def assemble(pieces: Sums) -> Floats | Sparse:
    """X'WX as one matrix, which stays sparse if it is large and mostly zero."""
    if len(pieces) == 1:
        return pieces[0].whole() if isinstance(pieces[0], Strip) else pieces[0]
    top, side, corner = pieces
    if corner.shape[0] < SPARSE_FROM or 5 * corner.nnz > corner.shape[0] ** 2:
        return np.block([[top, side.T], [side, corner.toarray()]])
    side = sparse.csr_array(side)
    return sparse.csr_array(sparse.bmat([[sparse.csr_array(top), side.T], [side, corner]]))


def sandwich(gram: Sums | Floats | Sparse, basis: Sparse) -> Floats:
    """basis' gram basis, dense and symmetric."""
    if isinstance(gram, Sums):
        gram = assemble(gram)
    basis = fastest(basis)
    half = as_dense(basis.T @ gram) if isinstance(gram, np.ndarray) else as_dense(gram @ basis).T
    full = basis.T @ half.T
    return (full + full.T) / 2


def moment_sums(chunk: Chunk, products: bool = True) -> Sums:
    """One chunk's share of `Moments`."""
    X, y, weights, offset = chunk.X, chunk.y, chunk.weights, chunk.offset
    y = first_column(y)  # a family with more columns sums them itself
    weighted = weights * y
    with np.errstate(all="ignore"):  # Moments reports an overflow
        logs = np.log(chunk.precisions)
        log_weight = logs.sum() if chunk.counts is None else logs @ chunk.counts
        totals = [chunk.nobs, weights.sum(), log_weight, weighted @ y, weights @ offset]
        pieces = cross_products(X, weights) if products else Sums((np.zeros((0, 0)),))
        return Sums((np.array(totals), X.scores(weighted), pieces))


class Moments(NamedTuple):
    """Weighted means over the rows. They are all that a Gaussian path needs."""

    n: int  # observations
    weight: float  # Σw
    log_weight: float  # Σ log w
    yy: float  # of y²
    offset: float
    xy: Floats  # by column
    gram: Floats | Sparse  # columns x columns

    @property
    def mean(self) -> float:
        """The mean of y, which is its product with the column of ones."""
        return float(self.xy[0])

    @classmethod
    def of(cls, sums: Sums) -> "Moments":
        (n, weight, log_weight, yy, offset), xy, pieces = sums
        if not (np.isfinite(sums[0]).all() and np.isfinite(pieces[0].diagonal()).all()):
            raise FloatingPointError("a sum of squares is not finite")
        means = (value / weight for value in (yy, offset, xy, assemble(pieces)))
        return cls(int(n), weight, log_weight, *means)

    def extended(self, rows: RowSource) -> "Moments":
        """For the same rows with more columns after these. All must be dense."""
        xy, side, corner = (
            part / self.weight for part in rows.total(partial(_added, len(self.xy)))
        )
        gram = np.block([[self.gram, side], [side.T, corner]])
        return self._replace(xy=np.append(self.xy, xy), gram=gram)


def _added(first: int, chunk: Chunk) -> Sums:
    old, new = np.hsplit(chunk.X.dense, [first])
    weighted, y = new * chunk.weights[:, None], first_column(chunk.y)
    return Sums((y @ weighted, old.T @ weighted, *cross_products(Matrix(new), chunk.weights)))


class Sample(NamedTuple):
    """The rows of a model with their moments, in the forms that are fastest to sum over."""

    moments: Moments
    rows: Rows
    passes: RowSource  # the same rows, perhaps with their factors as codes
    merged: RowSource  # those with repeated rows as one, for sums that are linear in the weights

"""Small blocks of the Gram matrix, handled in batches of equal shape.

A formula may have 20,000 terms, so nothing here loops over them with NumPy calls.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from glfit._data.rows import as_dense
from glfit._data.types import Floats, Index, Sparse
from glfit._terms import Part

NULL = 1e-12  # eigenvalues of a scaled block below this are rounding
CACHED_CELLS = 2**16  # numbers gathered from rows at a time
SPARSE_COLUMNS = 400  # columns of a sparse matrix whose products are made dense at a time

Gather = Callable[[Index], Floats]  # k x a column numbers -> the k blocks, a x a each


def null_level(width: int) -> float:
    """`NULL` for a block of this width, since rounding grows with it."""
    return NULL * max(1, width / 100)


def gather_from_gram(gram: Floats | Sparse) -> Gather:
    def gather(index: Index) -> Floats:
        if isinstance(gram, np.ndarray):
            return gram[index[:, :, None], index[:, None, :]]
        return _in_pieces(index, lambda used: as_dense(gram[used][:, used]))

    return gather


def gather_from_rows(X: Floats | Sparse, weights: Floats) -> Gather:
    def products(used: Index) -> Floats:
        return as_dense(X[:, used].T @ sparse.diags_array(weights) @ X[:, used])

    def gather(index: Index) -> Floats:
        if not isinstance(X, np.ndarray):
            return _in_pieces(index, products)
        step, out = max(1, CACHED_CELLS // (len(X) * index.shape[1])), []
        for start in range(0, len(index), step):
            columns = X.T[index[start : start + step]]
            out.append((columns * weights) @ columns.transpose(0, 2, 1))
        return np.concatenate(out)

    return gather


def _in_pieces(index: Index, products: Callable[[Index], Floats]) -> Floats:
    step, out = max(1, SPARSE_COLUMNS // index.shape[1]), []
    for start in range(0, len(index), step):
        piece = index[start : start + step]
        used, local = np.unique(piece, return_inverse=True)
        out.append(gather_from_gram(products(used))(local.reshape(piece.shape)))
    return np.concatenate(out)


@dataclass
class Batch:
    """k groups of b columns each, with the margins that they are made orthogonal to."""

    members: Index  # k
    index: Index  # k x a: the margins' columns, then the group's own
    combine: Floats  # k x a x b: each own column less its projection on its margins
    gram: Floats  # k x b x b, of those combinations
    column_sizes: Floats  # k x a: the size of each column, which its rounding is relative to

    def size(self, block: Floats) -> Floats:
        """The size for rounding of each combination in a k x a x c array."""
        return np.sqrt(((block * self.column_sizes[:, :, None]) ** 2).sum(axis=1))

    def spectrum(self) -> tuple[Floats, Floats]:
        """Eigenvalues, on the scale of `NULL`, and the combinations of own columns behind them."""
        size, variance = self.size(self.combine), np.einsum("kii->ki", self.gram)
        return _spectrum(self.gram, size, _scales(variance, size))


def _scales(variance: Floats, size: Floats) -> Floats:
    """Each column's standard deviation. A constant gets its size, so that it is never used."""
    return np.sqrt(np.where(variance > NULL * size**2, variance, size**2))


def _spectrum(gram: Floats, size: Floats, scales: Floats) -> tuple[Floats, Floats]:
    """Eigenvalues of the blocks over their columns' `size`, largest first, and their vectors.

    Dependent columns can give one function in many ways. The vectors take the way with the least
    coefficients times `scales`, since the sizes depend on the shifts and so on the order of rows.
    """
    values, vectors = np.linalg.eigh(gram / size[:, :, None] / size[:, None, :])
    values, vectors = values[:, ::-1], vectors[:, :, ::-1] / size[:, :, None]
    null = values <= null_level(values.shape[1])
    if (some := null[:, -1] & ~null[:, 0]).any():
        dependent, null, scales = vectors[some], null[some, None, :], scales[some, :, None]
        zero = (dependent * null)[:, :, null.any(axis=(0, 1))]
        vectors[some] = dependent - zero @ (
            np.linalg.pinv(zero * scales) @ (dependent * ~null * scales)
        )
    return values, vectors


def batches(
    groups: dict[int, tuple[Part, ...]], gather: Gather, floor: Floats, intercept: bool
) -> Iterator[Batch]:
    """The groups, sorted by shape. `floor` is the least size of each column."""
    shapes: dict[tuple, tuple[list[int], list[list[int]]]] = defaultdict(lambda: ([], []))
    one = [0] if intercept else []
    for member, parts in groups.items():
        margins, row = one, list(parts[0].columns)
        shape: tuple = ((len(row), None),)
        if len(parts) > 1:
            margins = one + sorted({column for part in parts for column in part.margins})
            row = [column for part in parts for column in part.columns]
            shape = tuple(
                (len(part.columns), tuple(np.searchsorted(margins, [*one, *part.margins]).tolist()))
                for part in parts
            )
        elif len(parts[0].margins):
            margins = [*one, *parts[0].margins]
        members, rows = shapes[len(margins), shape]
        members.append(member)
        rows.append(margins + row)
    for (n_margins, shape), (members, rows) in shapes.items():
        index = np.array(rows)
        yield _batch(np.array(members), index, gather(index), floor, n_margins, shape, intercept)


def _batch(
    members: Index,
    index: Index,
    gram: Floats,
    floor: Floats,
    n_margins: int,
    shape: tuple,
    intercept: bool,
) -> Batch:
    """`shape` has each part's width, and the places of its margins (None for all)."""
    column_sizes = np.maximum(np.sqrt(np.einsum("kii->ki", gram)), floor[index])
    if not np.isfinite(column_sizes).all():
        raise FloatingPointError("a sum of squares is not finite")
    column_sizes[column_sizes == 0] = 1
    variance = np.einsum("kii->ki", gram)
    if intercept:
        variance = variance - gram[:, 0] ** 2 / gram[:, :1, 0]
    scales = _scales(variance, column_sizes)
    scales[:, 0] *= not intercept  # a shift moves the intercept's coefficient
    n_own = index.shape[1] - n_margins
    combine = np.zeros((len(index), index.shape[1], n_own))
    combine[:, n_margins:] = np.eye(n_own)
    start = 0
    for width, chosen in shape:
        on = np.arange(n_margins) if chosen is None else np.array(chosen, int)
        of_part, start = slice(start, start + width), start + width
        if not len(on):
            continue
        values, vectors = _spectrum(gram[:, on[:, None], on], column_sizes[:, on], scales[:, on])
        root = vectors / np.sqrt(np.where(values > NULL, values, np.inf))[:, None, :]
        cross = gram[:, on, n_margins:][:, :, of_part]
        combine[:, on, of_part] = -root @ (root.transpose(0, 2, 1) @ cross)
    return Batch(members, index, combine, combine.transpose(0, 2, 1) @ gram @ combine, column_sizes)


def scatter(pieces: Sequence[tuple[Index, Index, Floats]], shape: tuple[int, int]) -> Sparse:
    """A sparse matrix from batches of (k x a rows, k x b columns, k x a x b values).

    A negative row or column leaves its values out.
    """
    rows, columns, values = [np.zeros(0, int)], [np.zeros(0, int)], [np.zeros(0)]
    for row, column, block in pieces:
        i, j = np.broadcast_arrays(row[:, :, None], column[:, None, :])
        kept = (i >= 0) & (j >= 0) & (block != 0)
        rows.append(i[kept])
        columns.append(j[kept])
        values.append(block[kept])
    entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
    return sparse.csc_array(entries, shape=shape)

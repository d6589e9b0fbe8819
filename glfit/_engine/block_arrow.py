"""G and H⁻¹ with random effects of many levels, at a cost that is linear in those levels.

The *shaft* is the coordinates of the largest random effect, and of any that are slopes of it or are
nested with it. Rows link them only in small sets, so their part D of G is block diagonal. Their
products C with the other coordinates are dense, except with a crossed random effect: that part is
*thin*, and is kept sparse.

On the shaft H is D + t + ρ - U T U', where column b of U is group b's direction. Let E be the
inverse of D + t + ρ, and give each such group one more unknown, T U'x. Eliminating the shaft leaves

    S = | T⁻¹ U'(D + ρ) E U    U'E C             |      H⁻¹ = E + Y S⁻¹ Y',   Y = | E U   -E C |
        | C'E U                H_others - C'E C  |                                | 0      Id  |

and S is the only matrix that is factored. Its first block is T⁻¹ - U'E U in a form that cannot
cancel.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from glfit._data.groups import Groups
from glfit._data.rows import as_dense
from glfit._data.types import Floats, Index, Mask, Sparse
from glfit._engine import algebra
from glfit._engine.arrow import ArrowHessian, ArrowInverse
from glfit._engine.inverses import SINGULAR, Measures, PenaltyHessian
from glfit._runtime import limits
from glfit._runtime.caching import cached_property

DEPENDENT = 1e-9  # share of a column's size that is rounding, once the shaft has been eliminated
PIECE_CELLS, KEPT_CELLS = 2**21, 2e7  # numbers in a dense piece, and in one that is used again


@dataclass(frozen=True)
class BlockShaft:
    """Which coordinates are the shaft, the dense others and the thin others.

    The shaft is in order of its blocks, and those are in order of size.
    """

    index: Index
    dense: Index
    thin: Index
    shapes: list[tuple[int, int]]  # how many blocks there are, of each size
    links: Sparse  # shaft x thin, in rows: where C may have an entry

    @property
    def width(self) -> int:
        return len(self.index)

    @property
    def own(self) -> slice:
        """Its first coordinate."""
        return slice(self.index[0], self.index[0] + 1)

    @cached_property
    def others(self) -> Index:
        return np.append(self.dense, self.thin)

    @cached_property
    def place(self) -> Index:
        """Of each coordinate, among the shaft followed by the others."""
        return np.argsort(np.append(self.index, self.others))

    @cached_property
    def pattern(self) -> Sparse:
        """Where D has its entries. In rows, they are the blocks one after another."""
        counts, sizes = np.array(self.shapes, int).reshape(-1, 2).T
        blocks = Groups(sizes.repeat(counts))
        partners, columns = blocks.pick(blocks.of)
        entries = np.ones(len(columns)), columns, np.append(partners.starts, len(columns))
        return sparse.csr_array(entries, shape=(self.width, self.width))

    def marks(self, index: Index) -> Mask:
        return self.place[index] < self.width

    def is_within(self, index: Index) -> bool:
        """Any part of it will do."""
        return bool(self.marks(index).any())

    def stacks(self, entries: Floats) -> list[Floats]:
        """Views of a block diagonal's entries, as one array of blocks for each size."""
        ends = np.cumsum([count * size**2 for count, size in self.shapes], dtype=int)
        pieces = zip(np.split(entries, ends), self.shapes, strict=False)
        return [piece.reshape(count, size, size) for piece, (count, size) in pieces]


def _filled(pattern: Sparse, entries: Floats) -> Sparse:
    return sparse.csr_array((entries, pattern.indices, pattern.indptr), shape=pattern.shape)


class BlockArrowHessian(ArrowHessian):
    """G from one vector of `entries`: D, the thin part of C, its dense part, and the others'."""

    shaft: BlockShaft  # type: ignore[assignment]

    def __init__(self, shaft: BlockShaft, entries: Floats) -> None:
        self.shaft, self.entries, q = shaft, entries, len(shaft.others)
        counts = shaft.pattern.nnz, shaft.links.nnz, shaft.width * len(shaft.dense)
        blocks, thin, cross, corner = np.split(entries, np.cumsum(counts))
        self.blocks, self.thin = _filled(shaft.pattern, blocks), _filled(shaft.links, thin)
        self.cross, self.corner = cross.reshape(shaft.width, len(shaft.dense)), corner.reshape(q, q)
        self.diagonal = self.blocks.diagonal()

    @classmethod
    def without_shaft(cls, gram: Floats) -> "BlockArrowHessian":
        none = np.zeros(0, int)
        shaft = BlockShaft(none, np.arange(len(gram)), none, [], sparse.csr_array((0, 0)))
        return cls(shaft, gram.ravel())

    def times(self, x: Floats) -> Floats:
        shaft, out = self.shaft, np.empty(x.shape)
        own, dense, thin = x[shaft.index], x[shaft.dense], x[shaft.thin]
        out[shaft.index] = self.blocks @ own + algebra.times(self.cross, dense) + self.thin @ thin
        out[shaft.others] = algebra.times(self.corner, x[shaft.others]) + np.concatenate(
            [algebra.times(self.cross.T, own), self.thin.T @ own]
        )
        return out

    def block(self, left: Index, right: Index) -> Floats:
        limits.check_matrix(len(left), len(right), "A block of the Hessian", "Merge rare levels.")
        shaft, out = self.shaft, np.empty((len(left), len(right)))
        a, b = shaft.marks(left), shaft.marks(right)
        ups, downs = shaft.place[left[a]], shaft.place[right[b]]
        rows, columns = shaft.place[left[~a]] - shaft.width, shaft.place[right[~b]] - shaft.width
        out[np.ix_(~a, ~b)] = self.corner[np.ix_(rows, columns)]
        out[np.ix_(a, ~b)] = self._side(ups, columns)
        out[np.ix_(~a, b)] = self._side(downs, rows).T
        out[np.ix_(a, b)] = self.blocks[ups][:, downs].toarray()
        return out

    def _side(self, levels: Index, others: Index) -> Floats:
        """Part of C."""
        out, thin = np.empty((len(levels), len(others))), others >= self.cross.shape[1]
        out[:, ~thin] = self.cross[np.ix_(levels, others[~thin])]
        out[:, thin] = self.thin[levels][:, others[thin] - self.cross.shape[1]].toarray()
        return out

    def sizes(self) -> Floats:
        return np.append(self.diagonal, self.corner.diagonal())[self.shaft.place]

    def invert(
        self, held: Index, index: Index, penalty: PenaltyHessian, size: Floats
    ) -> "BlockArrowInverse":
        return BlockArrowInverse(self, held, index, penalty, size)

    def inverse_blocks(self, on: Mask, stiffness: Floats) -> tuple[Sparse, float]:
        """E on the part of the shaft that is `on`, and the log determinant of its inverse."""
        pattern = self.shaft.pattern
        rows = np.arange(len(on)).repeat(np.diff(pattern.indptr))
        used, same = on[rows] & on[pattern.indices], rows == pattern.indices
        entries, logdet = self.blocks.data * used, 0.0
        # A level that is fitted to rounding may have been left with no weight, or less.
        floor = algebra.LEAST_DAMPING * (
            np.abs(self.diagonal) + np.abs(self.diagonal).sum() / max(len(on), 1)
        )
        entries[same] = np.where(on, np.maximum(self.diagonal, 0) + floor + stiffness, 1)
        for stack in self.shaft.stacks(entries):
            single = stack.shape[1] == 1
            logdet += (np.log(np.abs(stack)) if single else np.linalg.slogdet(stack)[1]).sum()
            stack[:] = 1 / stack if single else np.linalg.inv(stack)
        return _filled(pattern, entries * used), logdet

    def _independent_levels(self, on: Mask) -> Mask:
        """Those of the shaft's coordinates that are `on` and add to the earlier ones."""
        on, start = on.copy(), 0
        for stack in self.shaft.stacks(self.blocks.data.copy()):
            count, size, _ = stack.shape
            kept = on[start : start + count * size].reshape(count, size)
            start = start + count * size
            least = DEPENDENT * np.einsum("kii->ki", stack)
            for j in range(size):
                kept[:, j] &= stack[:, j, j] > least[:, j]
                factors = stack[:, j] / np.where(kept[:, j], stack[:, j, j], np.inf)[:, None]
                stack -= factors[:, :, None] * stack[:, None, j]
        return on

    def without_factor(self, index: Index, on: Mask | None = None) -> Floats:
        shaft, everything = self.shaft, np.ones(self.shaft.width, bool)
        on = self._independent_levels(everything) if on is None else on
        E, _ = self.inverse_blocks(on, np.zeros(shaft.width))
        explained = _products(self.cross, self.thin, E @ self.cross, E @ self.thin)
        return algebra.square(self.corner - explained, shaft.place[index] - shaft.width)

    def spanning(self, index: Index, sizes: Floats) -> Index:
        """The shaft comes first, since a dense search would cost the cube of its levels."""
        shaft = self.shaft
        on, rest = self._independent_levels(np.isin(shaft.index, index)), index[~shaft.marks(index)]
        kept = algebra.independent(self.without_factor(rest, on), sizes[rest], DEPENDENT)
        return np.union1d(shaft.index[on], rest[kept])


def _products(dense: Floats, thin: Sparse, other_dense: Floats, other_thin: Sparse) -> Floats:
    """A'B for two matrices with a dense and a thin part, where that is symmetric."""
    d = dense.shape[1]
    out = np.empty((d + thin.shape[1],) * 2, order="F")
    out[:d, :d] = algebra.times(dense.T, other_dense)
    if thin.shape[1]:
        out[d:, :d] = thin.T @ other_dense
        out[:d, d:], out[d:, d:] = out[d:, :d].T, (thin.T @ other_thin).toarray()
    return out


class Factored(NamedTuple):
    """The matrix `blocks` + Y `core` Y', where Y is `dense` beside `thin`."""

    blocks: Sparse
    dense: Floats
    thin: Sparse
    core: Floats

    def through(self, basis: Sparse) -> "Factored":
        """basis @ itself @ basis'."""
        blocks, thin = basis @ self.blocks @ basis.T, basis @ self.thin
        return Factored(
            sparse.csr_array(blocks), basis @ self.dense, sparse.csr_array(thin), self.core
        )

    def variances(self, X: Floats | Sparse) -> Floats:
        """The diagonal of X @ itself @ X'."""
        X, d, out = sparse.csr_array(X), self.dense.shape[1], [np.zeros(0)]
        step = max(1, PIECE_CELLS // max(len(self.core), 1))
        # With many rows it pays to multiply the thin part out once.
        ahead = X.shape[0] > X.shape[1] and np.prod(self.thin.shape) < KEPT_CELLS
        corner = np.ascontiguousarray(self.core[d:, d:])
        pushed = self.thin @ corner if ahead else corner
        reached = sparse.diags_array(1.0 * (np.diff(self.thin.indptr) > 0))
        for rows in (X[start : start + step] for start in range(0, X.shape[0], step)):
            dense, thin = rows @ self.dense, rows @ self.thin
            own = (dense * (dense @ self.core[:d, :d] + 2 * (thin @ self.core[d:, :d]))).sum(axis=1)
            if thin.nnz:
                own += thin.multiply((rows @ reached if ahead else thin) @ pushed).sum(axis=1)
            out.append(own + (rows @ self.blocks).multiply(rows).sum(axis=1))
        return np.concatenate(out)

    def whole(self) -> Floats:
        Y = np.hstack([self.dense, as_dense(self.thin)])
        return self.blocks.toarray() + Y @ self.core @ Y.T


class BlockArrowInverse(ArrowInverse):
    """H⁻¹ on `index`, which numbers some of the coordinates `held`."""

    _arrow: BlockArrowHessian

    def __init__(
        self,
        arrow: BlockArrowHessian,
        held: Index,
        index: Index,
        penalty: PenaltyHessian,
        size: Floats,
    ) -> None:
        self.penalty, self._arrow, self._held, self._size = penalty, arrow, held, size
        (groups, u, tangential, ridge), shaft, self.index = penalty, arrow.shaft, held[index]
        place = shaft.place[self.index] - shaft.width
        part = np.searchsorted([0, len(shaft.dense)], place[groups.starts], "right")
        self._own, self._large = np.flatnonzero(place < 0), np.flatnonzero(part == 0)
        self._at = at = place[self._own] + shaft.width  # their places in the shaft
        self._others = small = np.argsort(part, kind="stable")[len(self._large) :]
        picked, self._rest = groups.pick(small)
        self._bent = PenaltyHessian(picked, u[self._rest], tangential[small], ridge[small])

        self._owner = owner = np.full(shaft.width, -1)
        owner[at], direction = groups.of[self._own], np.zeros(shaft.width)
        direction[at] = u[self._own]
        self._E, self.logdet = arrow.inverse_blocks(owner >= 0, (tangential + ridge)[owner])
        curved = self._large[tangential[self._large] > 0]
        U, r = direction[:, None] * (owner[:, None] == curved), len(curved)
        others = place[self._rest]
        thin = others >= len(shaft.dense)
        cross = arrow.cross.take(others[~thin], 1)
        links = arrow.thin[:, others[thin] - len(shaft.dense)]
        # The shaft's rows of Y.
        self._dense, self._thin = self._E @ np.hstack([U, -cross]), self._E @ -links
        schur = _products(np.hstack([-U, cross]), links, self._dense, self._thin)
        bend = (arrow.blocks @ U + U * ridge[curved]).T @ self._dense[:, :r]
        schur[:r, :r] = bend / tangential[curved, None]
        corner = algebra.square(arrow.corner, others)
        self._bent.add_to(corner)
        schur[r:, r:] += corner
        factor, failed = lapack.dpotrf(schur, lower=1) if len(schur) else (schur, 0)
        self._damped, self._r = bool(failed), r
        if self._damped:
            factor = algebra.cholesky(np.tril(schur), algebra.LEAST_DAMPING)
        self.logdet += 2 * np.log(factor.diagonal()).sum()  # of H, if no group has a direction
        self._root = algebra.invert(factor)

    def _lifted(self, levels: Floats) -> Floats:
        """Y'x, for an x that is on the shaft alone."""
        return np.concatenate([algebra.times(self._dense.T, levels), self._thin.T @ levels])

    def solve(self, b: Floats) -> Floats:
        levels, out = np.zeros((len(self._owner), *b.shape[1:])), np.empty(b.shape)
        levels[self._at], d = b[self._own], self._dense.shape[1]
        pull = self._lifted(levels)
        pull[self._r :] += b[self._rest]
        moved = algebra.root_solve(self._root, pull)
        levels = self._E @ levels + algebra.times(self._dense, moved[:d]) + self._thin @ moved[d:]
        out[self._own], out[self._rest] = levels[self._at], moved[self._r :]
        return out

    @cached_property
    def _core(self) -> Floats:
        """S⁻¹."""
        if not self._root.size:
            return self._root
        lower = lapack.dlauum(self._root, lower=1)[0]
        return lower + np.tril(lower, -1).T

    def measure(self, with_dof: bool = True) -> Measures:
        groups, u, tangential, ridge = self.penalty
        trace, reach = 1 / self._size, 1 / self._size  # any value serves for a free coordinate
        if len(self._rest):
            root, bent = self._root[:, self._r :], self._bent
            trace[self._others] = bent.groups.sums(algebra.column_squares(root))
            reach[self._others] = algebra.column_squares(bent.groups.fold(root, bent.u))
        large = self._large
        for b in large[(tangential[large] != 0) | (ridge[large] != 0) | (groups.sizes[large] > 1)]:
            own, direction = np.flatnonzero(self._owner == b), u * (groups.of == b)
            dense, thin = self._dense[own], self._thin[own]
            spread = np.einsum("ij,ij", self._core, _products(dense, thin, dense, thin))
            trace[b] = self._E.diagonal()[own].sum() + spread
            reach[b] = direction @ self.solve(direction)
        dof = groups.sizes - tangential * (trace - reach) - ridge * trace
        return Measures(dof, reach, not self._damped and (reach * self._size).max() < SINGULAR)

    def factored(self) -> Factored:
        """H⁻¹, in the order of `index`."""
        m, d, q = len(self.index), self._dense.shape[1], len(self._root)
        entries = np.ones(len(self._own)), (self._own, self._at)
        up = sparse.csr_array(entries, shape=(m, len(self._owner)))
        entries = np.ones(len(self._rest)), (self._rest, np.arange(self._r, q))
        down = sparse.csr_array(entries, shape=(m, q))
        dense, thin = up @ self._dense + down[:, :d].toarray(), up @ self._thin + down[:, d:]
        return Factored(up @ self._E @ up.T, dense, sparse.csr_array(thin), self._core)

    def traces(self, other: ArrowHessian) -> Floats:
        """The diagonal of H⁻¹F for another such arrow F."""
        assert isinstance(other, BlockArrowHessian)
        _, dense, thin, core = self.factored()
        out, d, width = np.zeros(len(self.index)), dense.shape[1], len(other.shaft.place)
        out[self._own] = self._E.multiply(other.blocks).sum(axis=1)[self._at]
        step = max(1, PIECE_CELLS // width)
        for start in range(0, len(core), step):
            own, Y = core[:, start : start + step], np.zeros((width, min(step, len(core) - start)))
            unit = np.eye(len(own), own.shape[1], -start)
            Y[self.index] = dense @ unit[:d] + thin @ unit[d:]
            out += np.einsum(
                "ij,ij->i", other.times(Y)[self.index], dense @ own[:d] + thin @ own[d:]
            )
        return out

    @property
    def size(self) -> int:
        """About how many numbers it holds."""
        return self._dense.size + self._thin.nnz + 2 * self._root.size

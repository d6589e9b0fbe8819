"""The Hessian of an `arrow`, and H⁻¹ with its levels eliminated.

On the levels H is A - U T U', with A = D + t + ρ. Column b of U is the direction of group b, and T
holds their tangential curvatures t. A is block diagonal, so A⁻¹ = R R' costs little. If φ must stay
orthogonal to V, the inverse of A within that space is

    K = R P R',   where P projects out the columns of R'V.

Give each group in U one more unknown, T U'φ. Eliminating φ then leaves

    S = | T⁻¹ - U'K U    U'K C            |      H⁻¹ = K + Y S⁻¹ Y',   Y = | K U   -K C |
        | C'K U          H_others - C'K C |                                | 0      Id  |

S has one row for each other coordinate and each such group, and is the only matrix that is
factored. Its first block would cancel where t is large. But K A U = U and U'U = Id, so it equals
T⁻¹ U'(D + ρ) K U, which does not.
"""

from functools import partial

import numpy as np
from scipy import sparse

from glfit._data.rows import as_dense
from glfit._data.types import Floats, Index, Mask, Sparse
from glfit._linalg import algebra
from glfit._linalg.arrow import Arrow, ArrowParts, filled
from glfit._linalg.factored import PIECE_CELLS, Factored, RowCovariances
from glfit._linalg.hessian import Hessian, Submatrix
from glfit._linalg.inverses import Inverse, Measures, PenaltyHessian
from glfit._runtime import limits
from glfit._runtime.caching import cached_property

DEPENDENT = 1e-9  # share of a column's size that is rounding, once the levels are eliminated


class ArrowHessian(Hessian):
    """G from one vector of `entries`, as in `ArrowParts.of`."""

    def __init__(self, arrow: Arrow, entries: Floats) -> None:
        self.arrow, self.parts = arrow, ArrowParts.of(arrow, entries)

    def times(self, x: Floats) -> Floats:
        arrow, (blocks, cross, thin, corner), out = self.arrow, self.parts, np.empty(x.shape)
        levels = arrow.to_levels @ x[arrow.eliminated]
        pushed = blocks @ levels + algebra.times(cross, x[arrow.dense])
        out[arrow.others] = algebra.times(corner, x[arrow.others])
        out[arrow.dense] += algebra.times(cross.T, levels)
        if len(arrow.thin):
            pushed += thin @ x[arrow.thin]
            out[arrow.thin] += thin.T @ levels
        out[arrow.eliminated] = arrow.from_levels @ pushed
        return out

    def block(self, left: Index, right: Index) -> Floats:
        limits.check_matrix(len(left), len(right), "A block of the Hessian", "Merge rare levels.")
        arrow, parts, out = self.arrow, self.parts, np.empty((len(left), len(right)))
        rows, columns = arrow.place[left], arrow.place[right]
        a, b = rows < 0, columns < 0
        out[np.ix_(~a, ~b)] = parts.corner[np.ix_(rows[~a], columns[~b])]
        if a.any() or b.any():
            ups, downs = arrow.from_levels[rows[a]], arrow.from_levels[columns[b]]
            out[np.ix_(a, ~b)] = ups @ parts.side(columns[~b]) if a.any() else 0
            out[np.ix_(~a, b)] = (downs @ parts.side(rows[~a])).T if b.any() else 0
            out[np.ix_(a, b)] = (ups @ parts.blocks @ downs.T).toarray()
        return out

    def diagonal(self, index: Index) -> Floats:
        of_levels = self.arrow.squares @ self.parts.blocks.diagonal()
        return np.append(self.parts.corner.diagonal(), of_levels)[self.arrow.place[index]]

    def block_times(self, left: Index, right: Index, x: Floats) -> Floats:
        whole = np.zeros((len(self.arrow.place), *x.shape[1:]))
        whole[right] = x
        return self.times(whole)[left]

    def traces(self, inverse: Inverse, index: Index) -> Floats:
        if isinstance(inverse, ArrowInverse):
            return inverse.traces(self.parts)
        return super().traces(inverse, index)

    def eliminated(self, index: Index) -> Mask:
        return self.arrow.marks(index)

    def submatrix(self, index: Index, smaller: Submatrix | None = None) -> Submatrix:
        if self.arrow.applies(index):
            return _ArrowSubmatrix(self, index)
        return super().submatrix(index, smaller)

    def spanning(self, index: Index, sizes: Floats, most: float = np.inf) -> Index:
        """The levels come first, since a dense search would cost the cube of their number."""
        arrow, inside = self.arrow, self.arrow.marks(index)
        if not arrow.applies(index):
            return super().spanning(index, sizes, most)
        on = np.isin(arrow.eliminated, index)
        on = on if arrow.is_centred else self._independent_levels(on)
        levels = _Levels(arrow, self.parts.blocks, on[arrow.owner], np.zeros(arrow.n_levels))
        rest = np.flatnonzero(~inside)
        order = np.argsort(arrow.place[index[rest]] >= len(arrow.dense), kind="stable")
        others = arrow.place[index[rest[order]]]
        left = algebra.square(self.parts.corner, others)
        left -= levels.explained(*levels.whitened(self.parts, others))
        left = algebra.square(left, order.argsort())
        kept = rest[algebra.independent(left, sizes[index[rest]], DEPENDENT)]
        # Where an earlier term repeats a plain factor it is preferred, if that is affordable.
        passed_over = np.setdiff1d(rest, kept).min(initial=len(index)) < inside.argmax()
        if arrow.is_centred and passed_over and len(index) <= algebra.ORDERED_UP_TO:
            return super().spanning(index, sizes, most)
        return np.union1d(arrow.eliminated[on], index[kept])

    def _independent_levels(self, on: Mask) -> Mask:
        """Those of the levels that are `on` and add to the earlier ones."""
        on, start = on.copy(), 0
        for stack in self.arrow.stacks(self.parts.blocks.data.copy()):
            count, size, _ = stack.shape
            kept = on[start : start + count * size].reshape(count, size)
            start = start + count * size
            least = DEPENDENT * np.einsum("kii->ki", stack)
            for j in range(size):
                kept[:, j] &= stack[:, j, j] > least[:, j]
                factors = stack[:, j] / np.where(kept[:, j], stack[:, j, j], np.inf)[:, None]
                stack -= factors[:, :, None] * stack[:, None, j]
        return on


class _ArrowSubmatrix(Submatrix):
    hessian: ArrowHessian

    def diagonal(self) -> Floats:
        return self.hessian.diagonal(self.index)

    def times(self, x: Floats) -> Floats:
        return self.hessian.block_times(self.index, self.index, x)

    def factor(self, at: Index, penalty: PenaltyHessian, size: Floats) -> Inverse:
        arrow, index = self.hessian.arrow, self.index[at]
        if arrow.applies(index) or len(arrow.thin):
            return ArrowInverse(self.hessian, index, at, penalty, size)
        return super().factor(at, penalty, size)


class _Levels:
    """K = R P R', for the blocks D plus `stiffness` on the levels that are `on`."""

    def __init__(self, arrow: Arrow, blocks: Sparse, on: Mask, stiffness: Floats) -> None:
        pattern, diagonal = arrow.pattern, blocks.diagonal()
        rows = np.arange(len(on)).repeat(np.diff(pattern.indptr))
        used = on[rows] & on[pattern.indices]
        entries, self.log_determinant, self.damped = blocks.data * used, 0.0, False
        # A level that is fitted to rounding may have been left with no weight, or less.
        floor = algebra.LEAST_DAMPING * (np.abs(diagonal) + np.abs(diagonal).mean())
        raised = np.maximum(diagonal, 0) + floor + stiffness
        entries[rows == pattern.indices] = np.where(on, raised, 1)
        for stack in arrow.stacks(entries):
            stack[:] = self._inverse_roots(stack, floor.mean())
        self.whiten = filled(pattern, entries * used)  # R'
        self.root = self.whiten.T
        self.normals, triangle = np.linalg.qr(self.whiten @ arrow.constants)
        self.log_determinant += 2 * np.log(np.abs(triangle.diagonal())).sum()

    def _inverse_roots(self, stack: Floats, floor: float) -> Floats:
        values, vectors = stack[:, 0], np.ones((1, 1, 1))
        if stack.shape[1] > 1:
            try:
                factors = np.linalg.cholesky(stack)
                self.log_determinant += 2 * np.log(np.einsum("kii->ki", factors)).sum()
                return np.linalg.inv(factors)
            except np.linalg.LinAlgError:
                values, vectors = np.linalg.eigh(stack)
        self.damped |= bool((values <= 0).any())
        values = np.maximum(np.abs(values), floor)
        self.log_determinant += np.log(values).sum()
        return vectors.transpose(0, 2, 1) / np.sqrt(values)[:, :, None]

    def project(self, white: Floats) -> Floats:
        """P white."""
        if not self.normals.size:
            return white
        normals = self.normals.astype(white.dtype, copy=False)
        return white - algebra.times(normals, algebra.times(normals.T, white))

    def whitened(self, parts: ArrowParts, others: Index) -> tuple[Floats, Sparse]:
        """R'C, for the columns `others`, of which the dense ones come first."""
        d = parts.cross.shape[1]
        dense, thin = others[others < d], others[others >= d] - d
        cross = parts.cross if np.array_equal(dense, np.arange(d)) else parts.cross.take(dense, 1)
        linked = self.whiten @ parts.thin[:, thin] if parts.thin.shape[1] else parts.thin
        return self.whiten.astype(cross.dtype, copy=False) @ cross, linked

    def explained(self, dense: Floats, thin: Sparse) -> Floats:
        """C'K C, from R'C. A centred factor has no thin part."""
        out, d = _gram(dense, thin), dense.shape[1]
        out[:d, :d] -= algebra.gram_of(algebra.times(dense.T, self.normals).T)
        return out


def _gram(dense: Floats, thin: Sparse) -> Floats:
    """The Gram matrix of a matrix with a dense and a thin part."""
    if not thin.shape[1]:
        return algebra.gram_of(dense)
    side = thin.T @ dense
    return np.block([[algebra.gram_of(dense), side.T], [side, (thin.T @ thin).toarray()]])


class ArrowInverse(Inverse):
    """H⁻¹ on the coordinates `index`."""

    def __init__(
        self, G: ArrowHessian, index: Index, at: Index, penalty: PenaltyHessian, size: Floats
    ) -> None:
        super().__init__(at, penalty, size)
        self._arrow = arrow = G.arrow
        (groups, u, tangential, ridge), place = penalty, arrow.place[index]
        kind = np.searchsorted([0, len(arrow.dense)], place[groups.starts], "right")
        self._inside, self._large = np.flatnonzero(place < 0), np.flatnonzero(kind == 0)
        self._small = small = np.argsort(kind, kind="stable")[len(self._large) :]
        picked, self._rest = groups.pick(small)
        self._of_rest = PenaltyHessian(picked, u[self._rest], tangential[small], ridge[small])
        self._positions, self._others = place[self._inside], place[self._rest]

        group = np.full(len(arrow.eliminated), -1)
        group[self._positions] = groups.of[self._inside]
        self._group = group = group[arrow.owner]  # by level
        self._K = K = _Levels(arrow, G.parts.blocks, group >= 0, (tangential + ridge)[group])
        curved = self._large[tangential[self._large] > 0]
        U = self._to_levels(u)[:, None] * (group[:, None] == curved)
        self._U, (self._dense, self._thin) = (
            K.project(K.whiten @ U),
            K.whitened(G.parts, self._others),
        )
        self._r = r = len(curved)

        S = np.pad(algebra.square(G.parts.corner, self._others), (r, 0))
        self._of_rest.add_to(S[r:, r:])
        S[r:, r:] -= K.explained(self._dense, self._thin)
        S[r:, :r] = self._against_others(self._U)
        pushed = K.whiten @ (G.parts.blocks @ U + U * ridge[curved])
        S[:r, :r], S[:r, r:] = pushed.T @ self._U / tangential[curved, None], S[r:, :r].T
        self._root, damped = algebra.inverse_factor(S)
        self._damped = damped or K.damped

    def _to_levels(self, b: Floats) -> Floats:
        eliminated = np.zeros((len(self._arrow.eliminated), *b.shape[1:]))
        eliminated[self._positions] = b[self._inside]
        return self._arrow.to_levels @ eliminated

    def _against_others(self, white: Floats) -> Floats:
        """C'R white."""
        top = algebra.times(self._dense.T, white)
        return np.concatenate([top, self._thin.T @ white]) if self._thin.shape[1] else top

    def solve(self, b: Floats) -> Floats:
        K, out, r, d = self._K, np.empty(b.shape), self._r, self._dense.shape[1]
        white = K.project(K.whiten @ self._to_levels(b))
        pull = np.concatenate([self._U.T @ white, b[self._rest] - self._against_others(white)])
        moved = algebra.root_solve(self._root, pull)
        out[self._rest] = rest = moved[r:]
        white += self._U @ moved[:r] - K.project(algebra.times(self._dense, rest[:d]))
        if self._thin.shape[1]:
            white -= self._thin @ rest[d:]
        out[self._inside] = (self._arrow.from_levels @ (K.root @ white))[self._positions]
        return out

    @cached_property
    def _core(self) -> Floats:
        """S⁻¹."""
        return algebra.square_of_lower(self._root)

    @cached_property
    def _Y(self) -> tuple[Floats, Sparse]:
        """The rows of Y that belong to the levels, as a dense and a thin part."""
        K, thin, kind = self._K, self._thin, self._dense.dtype
        white = np.hstack([-self._U.astype(kind), K.project(self._dense)])
        return -K.root.astype(kind) @ white, sparse.csr_array(K.root @ -thin) if thin.nnz else thin

    @property
    def log_determinant(self) -> float:
        return self._K.log_determinant - algebra.log_determinant(self._root)

    @property
    def numbers(self) -> int:
        return 2 * self._dense.size + self._thin.nnz + 2 * self._root.size

    def measure(self, with_dof: bool = True) -> Measures:
        (groups, u, tangential, ridge), K = self.penalty, self._K
        trace, reach = 1 / self._size, 1 / self._size  # any value serves for a free coordinate
        if len(self._rest):
            root, (picked, directions, *_) = self._root[:, self._r :], self._of_rest
            trace[self._small] = picked.sums(algebra.column_squares(root))
            reach[self._small] = algebra.column_squares(picked.fold(root, directions))
        large = self._large
        large = large[(tangential[large] != 0) | (ridge[large] != 0) | (groups.sizes[large] > 1)]
        for b in large:
            direction = u * (groups.of == b)
            reach[b], trace[b] = direction @ self.solve(direction), np.nan
        if with_dof and len(large):
            alone = np.bincount(K.whiten.indices, K.whiten.data**2)
            alone -= ((K.root @ K.normals) ** 2).sum(axis=1)
            for b in large:
                levels = np.flatnonzero(self._group == b)
                whole = len(levels) == len(alone)
                Y = self._Y if whole else (part[levels] for part in self._Y)
                trace[b] = alone[levels].sum() + np.einsum("ij,ij", self._core, _gram(*Y))
        return self._measures(trace, reach, self._damped)

    def _factored(self, levels: Sparse, others: Sparse) -> Factored:
        """On coefficients that the `levels` and the active `others` give."""
        K, (dense, thin), d = self._K, self._Y, self._dense.shape[1]
        dense = levels @ dense
        dense[:, self._r :] += as_dense(others[:, :d])
        thin = sparse.csr_array(levels @ thin + others[:, d:])
        blocks = sparse.csr_array(K.root @ K.whiten)
        whole = Factored(sparse.csr_array(levels), blocks, dense, thin, self._core)
        return whole.plus(levels @ (K.root @ K.normals), -np.eye(K.normals.shape[1]))

    def factored(self) -> Factored:
        identity = sparse.eye_array(len(self.at), format="csc")
        levels = identity[:, self._inside] @ self._arrow.from_levels[self._positions]
        return self._factored(levels, identity[:, self._rest])

    def on_columns(self, basis: Sparse) -> Factored:
        return self._factored(self._arrow.levels, sparse.csc_array(basis)[:, self._rest])

    def of_rows(self, basis: Sparse, predictors: int, n: int) -> RowCovariances:
        return partial(self.on_columns(basis).of_rows, predictors)

    def traces(self, F: ArrowParts) -> Floats:
        """The diagonal of H⁻¹F, for another matrix of the same arrow."""
        K, (dense, thin), core, r, d = self._K, self._Y, self._core, self._r, self._Y[0].shape[1]
        normals = K.root @ K.normals
        by_level = (K.root @ K.whiten).multiply(F.blocks).sum(axis=1)
        by_level -= (normals * (F.blocks @ normals)).sum(axis=1)
        by_other = np.einsum("ij,ij->j", core[r:, r:], algebra.square(F.corner, self._others))
        step = max(1, PIECE_CELLS // len(by_level), r)
        for columns in np.split(np.arange(len(core)), range(step, len(core), step)):
            inverse = algebra.times(dense, core[:d, columns]) + thin @ core[d:, columns]
            Y = np.hstack(
                [dense[:, columns[columns < d]], as_dense(thin[:, columns[columns >= d] - d])]
            )
            others = columns[columns >= r] - r
            shared = inverse[:, len(columns) - len(others) :] * F.side(self._others[others])
            by_level += np.einsum("ij,ij->i", inverse, F.blocks @ Y) + shared.sum(axis=1)
            by_other[others] += shared.sum(axis=0)
        out, count = np.empty(len(self.at)), len(self._arrow.eliminated)
        out[self._inside] = np.bincount(self._arrow.owner, by_level, count)[self._positions]
        out[self._rest] = by_other
        return out

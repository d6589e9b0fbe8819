"""The inverse of H = G + Λ on the active groups, through an m x m or an n x n factor.

Λ is the penalty's Hessian. A norm is straight along its own direction u_b and curved across it, so
Λ_b = t_b (Id - u_b u_b') + ρ_b Id, with the *tangential* curvature t_b = τ_b / ‖θ_b‖.

The dof are tr(H⁻¹G) = m - tr(H⁻¹Λ) for m coordinates. By group, that needs only the trace of H⁻¹'s
diagonal block and the *reach* u_b'H⁻¹u_b, and both are column norms of the inverse Cholesky factor.

With more columns than rows, G = X'X and H = (X'X + V⁻¹) - U T U', where V = (t + ρ)⁻¹ is diagonal
and U holds the u_b. Woodbury's identity inverts the bracket through the n x n matrix Id + X V X',
and once more takes care of U T U' through a matrix with one row for each group.
"""

from abc import ABC, abstractmethod
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from glfit._data.rows import Matrix, as_dense
from glfit._data.types import Floats, Index, Sparse
from glfit._linalg import algebra
from glfit._linalg.factored import Factored, RowCovariances, by_predictor, pieces
from glfit._linalg.groups import Groups
from glfit._runtime.caching import cached_property

SINGULAR = 1e10  # a group's variance inflation beyond which Assumption A is in doubt
LEAST_REACH = 1e-3  # of its upper bound; the difference that gives it may have cancelled


class Measures(NamedTuple):
    """What is read off the inverse of H."""

    dof: Floats  # by group
    reach: Floats  # by group
    regular: bool  # H is safely invertible


class PenaltyHessian(NamedTuple):
    """The penalty's Hessian: Λ above. ‖u_b‖ is 1 or 0."""

    groups: Groups
    u: Floats  # by coordinate
    tangential: Floats  # by group
    ridge: Floats  # by group

    def add_to(self, matrix: Floats) -> None:
        groups, u, tangential, ridge = self
        i, j, of, same = groups.block_entries
        matrix[i, j] += tangential[of] * (same - u[i] * u[j]) + ridge[of] * same
        for b in groups.large:
            part = slice(groups.starts[b], groups.starts[b] + groups.sizes[b])
            block = np.outer(-tangential[b] * u[part], u[part])
            np.fill_diagonal(block, tangential[b] * (1 - u[part] ** 2) + ridge[b])
            matrix.T[part, part] += block


class Products(Protocol):
    """Products of G = X'X on a working set with S, the matrix of `groups.fold` with x at `at`."""

    def pushed(self, groups: Groups, at: Index, x: Floats) -> Floats:
        """G S."""

    def folded(self, groups: Groups, at: Index, x: Floats) -> Floats:
        """X S."""


class Inverse(ABC):
    """H⁻¹ on the positions `at` of a working set. `size` is G's mean diagonal by group."""

    def __init__(self, at: Index, penalty: PenaltyHessian, size: Floats) -> None:
        self.at, self.penalty, self._size = at, penalty, size

    @abstractmethod
    def solve(self, b: Floats) -> Floats:
        """H⁻¹ b, for a vector or a matrix."""

    @abstractmethod
    def measure(self, with_dof: bool = True) -> Measures:
        """Unless `with_dof`, a form may save time by giving NaN for them."""

    @property
    @abstractmethod
    def log_determinant(self) -> float:
        """The log determinant of H, if the penalty is a ridge alone."""

    @property
    def numbers(self) -> int:
        """About how many it holds."""
        return len(self.at) ** 2

    def schur_complement(self, G: Products, groups: Groups, at: Index, x: Floats) -> Floats:
        """S'(G - G H⁻¹ G) S."""
        pushed = G.pushed(groups, at, x)
        return groups.fold(pushed[at].T, x) - self._quadratic(pushed[self.at])

    def _quadratic(self, b: Floats) -> Floats:
        return algebra.times(b.T, self.solve(b))

    def factored(self) -> Factored:
        """H⁻¹ itself."""
        return Factored.plain(self.solve(np.eye(len(self.at))))

    def on_columns(self, basis: Sparse) -> Factored:
        """basis H⁻¹ basis', where `basis` gives the coefficients of the conditioned columns."""
        return self.factored().through(basis)

    def of_rows(self, basis: Sparse, predictors: int, n: int) -> RowCovariances:
        """What that matrix gives to each of about n rows."""
        width = basis.shape[0] // predictors
        used = np.unique(sparse.csc_array(basis).indices % width)
        # A solve for each row and predictor, or one for each column and predictor.
        if n < len(used) or predictors * len(used) ** 2 >= len(self.at) ** 2:
            return partial(_by_rows, self, by_predictor(basis, predictors))
        rows = sparse.csr_array(basis)[(np.arange(predictors)[:, None] * width + used).ravel()]
        matrix = (rows @ self.solve(rows.T.toarray())).reshape(predictors, len(used), -1)
        return partial(_by_columns, matrix, used)

    def _measures(self, trace: Floats, reach: Floats, damped: bool) -> Measures:
        groups, _, tangential, ridge = self.penalty
        dof = groups.sizes - tangential * (trace - reach) - ridge * trace
        return Measures(dof, reach, not damped and (reach * self._size).max() < SINGULAR)


def _by_rows(inverse: Inverse, bases: list[Sparse], X: Matrix) -> Floats:
    out = []
    for rows in pieces(X, len(bases) * len(inverse.at) // 2):
        Z = [rows.times(basis).T for basis in bases]
        moves = [inverse.solve(z) for z in Z]
        out.append(np.array([[np.einsum("ji,ji->i", a, b) for b in moves] for a in Z]).T)
    return np.concatenate(out)


def _by_columns(matrix: Floats, used: Index, X: Matrix) -> Floats:
    out = []
    for rows in pieces(X, matrix.shape[2] // 2):
        Z = as_dense(rows.joined()[:, used])
        moves = ((Z @ block).reshape(len(Z), len(matrix), len(used)) for block in matrix)
        out.append(np.stack([np.einsum("ilj,ij->il", move, Z) for move in moves], axis=1))
    return np.concatenate(out)


class CholeskyInverse(Inverse):
    """Factors H itself. G is the rows and columns `index` of `gram`."""

    def __init__(
        self, gram: Floats, index: Index, at: Index, penalty: PenaltyHessian, size: Floats
    ) -> None:
        super().__init__(at, penalty, size)
        self._root: Floats | None = None
        self._factor, failed = lapack.dpotrf(self._matrix(gram, index), lower=1, overwrite_a=1)
        self._damped = bool(failed)
        if failed:
            self._factor = algebra.cholesky(self._matrix(gram, index), algebra.LEAST_DAMPING)

    def _matrix(self, gram: Floats, index: Index) -> Floats:
        matrix = algebra.square(gram, index)
        self.penalty.add_to(matrix)
        return matrix

    def solve(self, b: Floats) -> Floats:
        if self._root is None:
            return algebra.solve(self._factor, b)
        return algebra.root_solve(self._root, b)

    def _quadratic(self, b: Floats) -> Floats:
        if self._root is None:
            return algebra.gram_of(algebra.forward(self._factor, b))
        return algebra.gram_of(algebra.lower_times(self._root, b))

    @property
    def log_determinant(self) -> float:
        if self._root is None:
            return algebra.log_determinant(self._factor)
        return -algebra.log_determinant(self._root)

    def measure(self, with_dof: bool = True) -> Measures:
        if self._root is None:
            self._root = algebra.invert(self._factor)  # which overwrites the factor
        groups, u = self.penalty.groups, self.penalty.u
        trace = groups.sums(algebra.column_squares(self._root))
        reach = algebra.column_squares(groups.fold(self._root, u))
        return self._measures(trace, reach, self._damped)


class WoodburyInverse(Inverse):
    """Factors M = Id + X V X', with V = (tangential + ridge)⁻¹, for more columns than rows.

    H⁻¹ b = V (b - X'f) + U a, where f is the change in the fit and a the extra move along each u_b.
    """

    def __init__(self, X: Floats, at: Index, penalty: PenaltyHessian, size: Floats) -> None:
        super().__init__(at, penalty, size)
        self._X, (groups, u, tangential, ridge) = X, penalty
        stiffness = tangential + ridge
        self._v = 1 / np.where(stiffness > 0, stiffness, np.inf)
        self._radial = np.flatnonzero((groups.norms(u) > 0) & ((tangential > 0) | (ridge == 0)))
        self._log_M = self._factor(self._v[groups.of])
        self._Z = self._whiten(self._directions().take(self._radial, 1))
        self._slack = (ridge * stiffness / np.where(tangential > 0, tangential, 1))[self._radial]
        self._small = algebra.invert(
            algebra.cholesky(algebra.gram_of(self._Z) + np.diag(self._slack))
        )

    def _factor(self, v: Floats) -> float:
        """Factor M, and return its log determinant."""
        M = blas.dsyrk(1.0, self._X * np.sqrt(v), lower=1)
        M[np.diag_indices(len(M))] += 1
        self._root = algebra.invert(algebra.cholesky(M))
        return -algebra.log_determinant(self._root)

    def _whiten(self, f: Floats) -> Floats:
        """R f, for some R with R'R = M⁻¹ on the range of X."""
        return algebra.lower_times(self._root, f)

    def _whiten_back(self, white: Floats) -> Floats:
        """R' white, for a result of `_whiten`."""
        return algebra.lower_times(self._root, white, True)

    def _times(self, x: Floats) -> Floats:
        return algebra.times(self._X, x)

    def _scores(self, f: Floats) -> Floats:
        return algebra.times(self._X.T, f)

    def _directions(self) -> Floats:
        """X U."""
        return self.penalty.groups.fold(self._X, self.penalty.u)

    def _kept(self) -> Floats:
        """By coordinate: the squared length of its whitened column, off the groups' directions."""
        white = self._whiten(self._X)
        return algebra.column_squares(white) - algebra.column_squares(algebra.times(self._Q, white))

    @cached_property
    def _Q(self) -> Floats:
        return algebra.lower_times(self._small, self._Z.T)

    def solve(self, b: Floats) -> Floats:
        groups, u, v = self.penalty.groups, self.penalty.u, self._v[self.penalty.groups.of]
        if b.ndim == 2:
            u, v = u[:, None], v[:, None]
        f = self._whiten(self._times(v * b))
        a = np.zeros((groups.count, *b.shape[1:]))
        pull = groups.sums(u * b)[self._radial] - algebra.times(self._Z.T, f)
        a[self._radial] = algebra.root_solve(self._small, pull)
        f = self._whiten_back(f + algebra.times(self._Z, a[self._radial]))
        return v * (b - self._scores(f)) + u * a[groups.of]

    @property
    def log_determinant(self) -> float:
        ridges = self.penalty.groups.sizes @ np.log(np.where(self._v > 0, self._v, 1))
        return float(self._log_M - ridges - algebra.log_determinant(self._small))

    def schur_complement(self, G: Products, groups: Groups, at: Index, x: Floats) -> Floats:
        white = self._whiten(G.folded(groups, at, x))
        return algebra.gram_of(white) - algebra.gram_of(algebra.times(self._Q, white))

    def measure(self, with_dof: bool = True) -> Measures:
        groups, radial, v = self.penalty.groups, self._radial, self._v
        inverse = algebra.column_squares(self._small)
        dof, reach = v * groups.sums(self._kept()), v.copy()
        dof[radial] += 1 - self._slack * inverse
        gain = 1 + self._slack * v[radial]
        reach[radial] = np.maximum(gain**2 * inverse - v[radial] * gain, LEAST_REACH * inverse)
        return Measures(dof, reach, (inverse * self._size[radial]).max(initial=0) < SINGULAR)

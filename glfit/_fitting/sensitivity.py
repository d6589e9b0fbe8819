"""How a fit moves with the response of one row: its leverage, and the fit without that row.

Let Z_i hold row i in the coordinates θ, with a line for each predictor. As in `dof`, a change in
its scores s_i moves its own predictors by A_i = (w_i / Σw) Z_i H⁻¹ Z_i' times that change. With
its Hessian W_i, one Newton step without the row moves them by -(Id - A_i W_i)⁻¹ A_i s_i. The
leverage is tr(A_i F_i), where F_i is the row's information.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from glfit._data.rows import Chunk, Matrix, as_dense
from glfit._data.types import TINY, Floats, Index, Sparse
from glfit._families import RowFamily
from glfit._fitting.dof import unfitted_dof
from glfit._fitting.problem import Problem
from glfit._fitting.short_levels import stretched
from glfit._linalg.factored import RowCovariances, by_predictor
from glfit._runtime.caching import cached_property
from glfit._solvers.solution import Solution

HIGH_LEVERAGE = 0.5  # above this, leaving a row out may take a group out of the model
MOST_EXITS = 10  # groups that one row may take out
FULL_LEVERAGE = 1e-9  # a leverage this near 1 is 1
LEAST_REST = 1e-12  # of 1 - leverage in a denominator
MOVED_CELLS = 2**22  # numbers for the rows that are worked on at once
PAST_ZERO = 1 + 1e-6  # a group held at zero is not carried past it by rounding


def sensitivities(problem: Problem, lambdas: Floats, thetas: Floats) -> Iterator["Sensitivity"]:
    """The derivatives of solutions found earlier, one for each row of `thetas`."""
    solver = problem.solver()
    for lam, theta in zip(lambdas, thetas, strict=True):
        yield Sensitivity(problem, solver.revisit(lam, theta))


class Sensitivity:
    """The derivative of one fit, ready to apply to rows wherever they are.

    It works on the coordinates `index`: the `count` active ones, followed by the pilot's.
    """

    def __init__(self, problem: Problem, fit: Solution) -> None:
        design, penalty, theta = problem.design, problem.penalty, fit.point.theta
        basis, pilot = design.basis.matrix, problem.pilot
        self._family, self.weight, self.coef = design.family, design.moments.weight, basis @ theta
        self.index, self.count, self._n = fit.index, len(fit.index), design.raw.n
        self.inverse = None if fit.curvature is None else fit.curvature.inverse
        self._parts: list[tuple[Floats, Floats]] = []  # of the pilot: its coefficients, and its R
        if pilot is not None and self.inverse is not None and fit.lam > 0:
            self.index, self._follow = np.append(fit.index, pilot.index), pilot.follow(fit)
            self._parts = [(basis @ part.theta, part.growth) for part in pilot.parts]
            self._by_residual = pilot.by_residual
        self.basis = basis[:, self.index]  # conditioned columns x those coordinates
        self._reduced = None if problem.reduced_group is None else design.basis.reduced
        self.unfitted_dof = unfitted_dof(problem, fit)
        can_leave = penalty.majorant(fit.lam, theta).tau + penalty.l1_weights(fit.lam) > 0
        norms = 0 if self.inverse is None else self.inverse.penalty.groups.norms(theta[fit.index])
        self._norms = np.where(can_leave[fit.active], norms, np.inf)
        self._prior = None if design.family.constant_hessian else _prior_variances(problem, fit)

    @property
    def family(self) -> RowFamily:
        """What concerns single rows has no meaning for other families."""
        assert isinstance(self._family, RowFamily)
        return self._family

    @property
    def size(self) -> int:
        """About how many numbers it holds."""
        return 0 if self.inverse is None else 2 * self.inverse.numbers

    # The coefficients

    def move(self, scores: Floats, gains: list[Floats] | None = None) -> Floats:
        """The change in the active coordinates for each column of `scores`."""
        active, of_pilot = scores[: self.count], scores[self.count :]
        if self.inverse is None:
            return active
        first, *rest = gains or [np.ones(1)] * (1 + len(self._parts))
        move = self.inverse.solve(active * first)
        for (_, growth), gain in zip(self._parts, rest, strict=True):
            move += self._follow @ (growth.T @ of_pilot * gain)
        return move

    def coef_move(self, scores: Floats, gains: list[Floats] | None = None) -> Floats:
        """`move` on the conditioned columns, with the unfitted directions."""
        move = self.basis[:, : self.count] @ self.move(self.basis.T @ scores, gains)
        if self._reduced is not None:
            move = move + self.unfitted_dof * self._reduced.project(scores)
        return move

    def jacobian(self, chunk: Chunk) -> Floats:
        """∂coef/∂y, for one predictor: conditioned columns x the chunk's rows."""
        scores = as_dense(chunk.X.joined()).T * (chunk.weights / self.weight)
        coefs = [self.coef, *(coef for coef, _ in self._parts)]
        move = self.coef_move(
            scores, [self.family.gain_at(chunk.y, chunk.linear(coef)) for coef in coefs]
        )
        if self._parts and self._by_residual.any():
            along = self.basis[:, : self.count] @ (self._follow @ self._by_residual)
            move += np.outer(along, self._residuals(chunk) * chunk.weights / self.weight)
        return move

    def _residuals(self, chunk: Chunk) -> Floats:
        """Those of the pilot, in least squares."""
        return chunk.y - chunk.linear(self._parts[0][0])

    # The rows

    @cached_property
    def _covariances(self) -> RowCovariances:
        assert self.inverse is not None
        return self.inverse.of_rows(self.basis[:, : self.count], self.family.predictors, self._n)

    @cached_property
    def _directions(self) -> tuple[Floats, Floats]:
        """U, whose column b is the direction of active group b, and H⁻¹U."""
        assert self.inverse is not None
        groups, u = self.inverse.penalty.groups, self.inverse.penalty.u
        U = u[:, None] * (groups.of[:, None] == np.arange(groups.count))
        return U, self.inverse.solve(U)

    def _along(self, X: Matrix, basis: Sparse, directions: Floats) -> Floats:
        """Rows x predictors x directions: how η moves along each."""
        parts = [sparse.csr_array(part) for part in by_predictor(basis, self.family.predictors)]
        used = np.flatnonzero(sum(np.diff(part.indptr) for part in parts))
        Z = X.joined()[:, used]
        return np.stack([Z @ (part[used] @ directions) for part in parts], axis=1)

    def _growth(self, chunk: Chunk, eta: Floats) -> Floats:
        """Rows x predictors x the groups that the pilot kept: how its scores make them grow."""
        family, total = self.family, np.zeros(1)
        for coef, growth in self._parts:
            moves = self._along(chunk.X, self.basis[:, self.count :], growth)
            if not (family.canonical and family.gain_is_constant):
                gains = [family.gain_at(chunk.y, each) for each in (chunk.linear(coef), eta)]
                moves *= (gains[0] / gains[1])[:, None, None]
            total = total + moves
        if self._by_residual.any():
            total += self._residuals(chunk)[:, None, None] * self._by_residual
        return total

    def _reaches(self, chunk: Chunk) -> Iterator[tuple[Chunk, Floats, Floats]]:
        """Pieces of the rows, each with its η and with Z H⁻¹ Z'."""
        count, n = self.family.predictors, len(chunk.y)
        size = max(1, MOVED_CELLS // (count * max(len(self._norms), count)))
        for start in range(0, n, size):
            piece = chunk if n <= size else chunk.take(slice(start, start + size))
            eta, reach = (
                self.family.linear(piece, self.coef),
                np.zeros((len(piece.y), count, count)),
            )
            if self.inverse is not None:
                reach += self._covariances(piece.X)
            if self._parts:
                follow = self._along(piece.X, self.basis[:, : self.count], self._follow)
                reach += np.einsum("ikg,ilg->ikl", follow, self._growth(piece, eta))
            if self._reduced is not None:
                reach[:, 0, 0] += self.unfitted_dof * self._reduced.squares(piece.X)
            yield piece, eta, reach

    def leverage(self, chunk: Chunk) -> Floats:
        """∂μ_i/∂y_i, summed over a row's means."""
        found = [
            np.einsum("ikl,ilk,i->i", reach, self.family.informations(piece.y, eta), piece.weights)
            for piece, eta, reach in self._reaches(chunk)
        ]
        return np.concatenate([np.zeros(0), *found]) / self.weight

    def left_out(self, chunk: Chunk) -> Floats:
        """Each row's η from a fit without it, by one Newton step. NaN if it alone fits itself.

        Of a row that stands for several observations, one is left out.
        """
        with np.errstate(all="ignore"):
            found = [self._left_out(*piece) for piece in self._reaches(chunk.single())]
        return np.concatenate([np.zeros((0, *self.family.shape)), *found])

    def _left_out(self, chunk: Chunk, eta: Floats, reach: Floats) -> Floats:
        family, share = self.family, (chunk.weights / self.weight)[:, None, None]
        scores = family.scores(chunk.y, eta).reshape(len(eta), -1, 1) * share
        curvatures, shift = family.curvatures(chunk.y, eta) * share, np.zeros(scores.shape)
        high = np.flatnonzero(np.einsum("ikl,ilk->i", reach, curvatures) > HIGH_LEVERAGE)
        if len(high) and np.isfinite(self._norms).any():
            pulls = self._pulls(chunk.take(high), eta[high])
            reach[high], shift[high] = self._with_exits(
                pulls, reach[high], scores[high], curvatures[high]
            )
        step = _newton_steps(reach, curvatures, shift - _products(reach, scores), high, np.nan)
        step = step.reshape(eta.shape)
        if self._prior is not None:
            prior = chunk.X.squares_times(self._prior) * chunk.weights / self.weight
            step = stretched(family, chunk.y, eta, step, prior)
        return eta + step

    def _pulls(self, chunk: Chunk, eta: Floats) -> Floats:
        """Rows x groups x predictors: how a row's scores move the norm of each active group."""
        U, moved = self._directions
        pulls = self._along(chunk.X, self.basis[:, : self.count], moved)
        if self._parts:
            pulls += self._growth(chunk, eta) @ (self._follow.T @ U)
        return pulls.transpose(0, 2, 1)

    def _with_exits(
        self, pulls: Floats, reach: Floats, scores: Floats, curvatures: Floats
    ) -> tuple[Floats, Floats]:
        """Z H⁻¹ Z' and a shift of η for some rows, if groups that they alone support may drop out.

        The penalty has no curvature along a group's own direction. So the plain step sends such a
        group far beyond zero, where in truth it stops. Holding its norm at zero shifts the row's η
        by a known amount, and takes that direction out of the row's leverage.
        """
        R, norms = self._directions[0].T @ self._directions[1], self._norms
        growths = _growths(pulls, reach, 0 * scores, scores, curvatures)
        shift, exits = np.zeros(scores.shape), growths < -norms
        if self.family.predictors == 1:  # there the group must also make the leverage high
            freed = curvatures[:, 0] * pulls[:, :, 0] ** 2 / R.diagonal()
            exits &= freed > np.maximum(_least_rest(reach, curvatures), LEAST_REST)[:, None]
        for i in np.flatnonzero(exits.any(axis=1)):
            gone: list[int] = []
            pull, whole, growth, row = pulls[i], reach[i].copy(), growths[i], slice(i, i + 1)
            while (growth < -norms * PAST_ZERO).any() and len(gone) < MOST_EXITS:
                gone.append(int((growth / norms).argmin()))
                inverse = np.linalg.pinv(R[np.ix_(gone, gone)], hermitian=True)
                held = inverse @ pull[gone]
                reach[i], shift[i, :, 0] = whole - pull[gone].T @ held, -norms[gone] @ held
                left = (pull - R[:, gone] @ held)[None]
                growth = _growths(left, reach[row], shift[row], scores[row], curvatures[row])[0]
                growth -= norms[gone] @ inverse @ R[gone]
                if _least_rest(reach[row], curvatures[row])[0] > 1 - HIGH_LEVERAGE:
                    break
        return reach, shift


def _products(a: Floats, b: Floats) -> Floats:
    """Each row's matrix product. NumPy's own is slow on matrices of one number."""
    return a * b if a.shape[1] == 1 else a @ b


def _least_rest(reach: Floats, curvatures: Floats) -> Floats:
    """By row: the least eigenvalue of Id - A W, which with one predictor is 1 - its leverage."""
    products = np.nan_to_num(_products(reach, curvatures))
    values = products[:, 0] if products.shape[1] == 1 else np.linalg.eigvals(products).real
    return 1 - values.max(axis=1)


def _newton_steps(
    reach: Floats, curvatures: Floats, push: Floats, high: Index, if_alone: float
) -> Floats:
    """(Id - A W)⁻¹ push by row. That of a `high` row which fits itself is times `if_alone`."""
    identity = np.eye(reach.shape[1])
    rest = identity - _products(reach, curvatures)
    alone = high[np.abs(_least_rest(reach[high], curvatures[high])) <= FULL_LEVERAGE]
    rest[alone] += FULL_LEVERAGE * identity
    steps = push / rest if len(identity) == 1 else np.linalg.solve(rest, push)
    steps[alone] *= if_alone
    return steps


def _growths(pulls: Floats, reach: Floats, shift: Floats, scores: Floats, W: Floats) -> Floats:
    """Rows x groups: the change in each norm under a row's Newton step."""
    steps = _newton_steps(reach, W, shift - reach @ scores, np.arange(len(reach)), 1)
    return (pulls @ (W @ steps - scores))[:, :, 0]


def _prior_variances(problem: Problem, fit: Solution) -> Floats | None:
    """By column: Σw times its variance under the penalty, if any random effect is active."""
    design = problem.design
    random = design.layout.random[design.basis.term]
    if fit.curvature is None or not random[fit.active].any():
        return None
    groups, _, tangential, ridge = fit.curvature.inverse.penalty
    variances = random[fit.active] / np.maximum(tangential + ridge, np.sqrt(TINY))
    squares = design.basis.matrix[:, fit.index].power(2) @ variances[groups.of]
    return squares.reshape(design.family.predictors, -1).sum(axis=0) / design.family.dimension

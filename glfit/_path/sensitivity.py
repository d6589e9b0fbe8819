"""How a fit moves with the response: Theorem 1 of Vaiter et al., and the dof that follow from it.

A change dy in row i changes the scores by d = z_i w_i gain_i dy / Σw, where z_i is the row in the
coordinates θ. The active groups stay optimal if θ moves by H⁻¹ d. Summed over the rows, the change
in each row's own mean is tr(H⁻¹G), the dof. Adaptive weights and a reduced factor each add a term.
"""

import numpy as np
from scipy import sparse

from glfit._data.rows import Chunk, as_dense
from glfit._data.types import TINY, Floats, Index
from glfit._engine.arrow import ArrowInverse, arrow_on
from glfit._engine.block_arrow import BlockArrowInverse
from glfit._engine.kronecker import KroneckerHessian, KroneckerInverse
from glfit._engine.loss import Informative, Solution
from glfit._families.losses import LargeFactor
from glfit._path.level_steps import stretched
from glfit._path.problem import Problem
from glfit._runtime.caching import cached_property

HIGH_LEVERAGE = 0.5  # above this, leaving a row out may take a group out of the model
MOST_EXITS = 10  # groups that one row may take out
FULL_LEVERAGE = 1e-9  # a leverage this near 1 is 1
LEAST_REST = 1e-12  # of 1 - leverage in a denominator
MOVED_CELLS = 2**22  # coordinates x rows whose moves are held at once
PAST_ZERO = 1 + 1e-6  # a group held at zero is not carried past it by rounding


def group_dof(problem: Problem, fit: Solution, loss: Informative | None = None) -> Floats:
    """Each group's share of the divergence of the fitted means. `loss` may stand in for its own."""
    groups, loss, curvature = problem.groups, loss or problem.loss, fit.curvature
    dof, owner = np.zeros(groups.count), groups.of[fit.index]
    # Without a penalty the dof is the rank, as in any GLM, whatever the link.
    if curvature is not None and (loss.traits.canonical or fit.lam == 0):
        dof += np.bincount(fit.active, curvature.dof, groups.count)
    elif curvature is not None:
        fisher, inverse = loss.information(fit.point.theta, fit.point.theta), curvature.inverse
        if isinstance(inverse, ArrowInverse) and (arrow := arrow_on(fisher, fit.index)) is not None:
            traces = inverse.traces(arrow)
        else:
            traces = inverse.solve(fisher.block(fit.index, fit.index)).diagonal()
        dof += np.bincount(owner, traces, groups.count)
    if curvature is not None and problem.pilot is not None and fit.lam > 0:
        dof += np.bincount(owner, problem.pilot.extra_dof(loss, fit), groups.count)
    if problem.reduced_group is not None:
        dof[problem.reduced_group] += problem.unfitted * _unfitted_dof(problem, fit)
    return dof


def exact_dof(problem: Problem, lam: float, theta: Floats) -> Floats:
    """`group_dof` of a solution found earlier."""
    return group_dof(problem, problem.solver().revisit(lam, theta))


def _unfitted_dof(problem: Problem, fit: Solution) -> float:
    """The dof of one unfitted direction of a reduced factor, where G is 1."""
    group, penalty = problem.reduced_group, problem.penalty
    if group is None or not penalty.usable[group]:
        return 0.0
    tau, rho = (level[group] for level in penalty.curvature(fit.lam, fit.point.theta))
    norm = problem.groups.norms(fit.point.theta)[group]
    return 0.0 if tau > 0 and norm == 0 else float(1 / (1 + (tau / norm if tau else 0) + rho))


def correlation_dof(problem: Problem, fit: Solution, dof: float) -> float:
    """What the correlation of several responses' errors adds to the dof, in Stein's formula."""
    correlation, hessian = problem.design.family.noise_correlation, fit.point.hessian
    if correlation is None or fit.curvature is None:
        return 0.0
    assert isinstance(hessian, KroneckerHessian)
    noise, inverse = KroneckerHessian(hessian.inner, hessian.m, correlation), fit.curvature.inverse
    if isinstance(inverse, KroneckerInverse):
        total = inverse.trace_with(correlation)
    else:
        total = np.trace(inverse.solve(noise.block(fit.index, fit.index)))
    if problem.pilot is not None and fit.lam > 0:
        total += problem.pilot.extra_trace(noise, fit)
    return total - dof


def _prior_variances(problem: Problem, fit: Solution) -> Floats | None:
    """By column: Σw times its variance under the penalty, if any random effect is active."""
    design = problem.design
    random = np.array([term.random for term in design.layout.terms] + [False])[design.basis.term]
    if fit.curvature is None or not random[fit.active].any():
        return None
    groups, _, tangential, ridge = fit.curvature.inverse.penalty
    variances = random[fit.active] / np.maximum(tangential + ridge, np.sqrt(TINY))
    squares = design.basis.matrix[:, fit.index].power(2) @ variances[groups.of]
    return squares.reshape(design.family.predictors, -1).sum(axis=0) / design.family.dimension


class Sensitivity:
    """The derivative of one fit, ready to apply to rows wherever they are.

    It works on the coordinates `index`: the `count` active ones, followed by the pilot's.
    """

    def __init__(self, problem: Problem, fit: Solution) -> None:
        design, penalty, theta = problem.design, problem.penalty, fit.point.theta
        basis, pilot = design.basis.matrix, problem.pilot
        self.family, self.weight, self.coef = design.family, design.moments.weight, basis @ theta
        self.index, self.count = fit.index, len(fit.index)
        self.inverse = None if fit.curvature is None else fit.curvature.inverse
        self._sources: list[tuple[Floats, Floats]] = []  # the coefficients of each, and its R
        if pilot is not None and self.inverse is not None and fit.lam > 0:
            self.index, self._follow = np.append(fit.index, pilot.index), pilot.follow(fit)
            self._sources = [(basis @ source.theta, source.growth) for source in pilot.sources]
        self.basis = basis[:, self.index]  # conditioned columns x those coordinates
        self._reduced = None if problem.reduced_group is None else design.basis.reduced
        self._large, self._all = design.basis.large, basis
        self.unfitted_dof = _unfitted_dof(problem, fit)
        can_leave = penalty.majorant(fit.lam, theta).tau + penalty.l1_levels(fit.lam) > 0
        norms = 0 if self.inverse is None else self.inverse.penalty.groups.norms(theta[fit.index])
        self._norms = np.where(can_leave[fit.active], norms, np.inf)
        self._prior = None if self.family.constant_hessian else _prior_variances(problem, fit)

    @property
    def size(self) -> int:
        """About how many numbers it holds."""
        return self.inverse.size if isinstance(self.inverse, ArrowInverse) else len(self.index) ** 2

    def move(self, scores: Floats, gains: list[Floats] | None = None) -> Floats:
        """The change in the active coordinates for each column of `scores`."""
        own, other = scores[: self.count], scores[self.count :]
        if self.inverse is None:
            return own
        first, *rest = gains or [np.ones(1)] * (1 + len(self._sources))
        move = self.inverse.solve(own * first)
        for (_, growth), gain in zip(self._sources, rest, strict=True):
            move += self._follow @ (growth.T @ other * gain)
        return move

    def coef_move(self, scores: Floats, gains: list[Floats] | None = None) -> Floats:
        """The same on the conditioned columns, with the unfitted directions."""
        move = self.basis[:, : self.count] @ self.move(self.basis.T @ scores, gains)
        if self._reduced is not None:
            move = move + self.unfitted_dof * self._reduced.project(scores)
        return move

    def _gains(self, chunk: Chunk, eta: Floats) -> list[Floats]:
        """By row, at this fit and at each source."""
        etas = [eta, *(chunk.linear(coef) for coef, _ in self._sources)]
        return [self.family.gain(own) for own in etas]

    def jacobian(self, chunk: Chunk) -> Floats:
        """∂coef/∂y: conditioned columns x the chunk's rows."""
        scores = as_dense(chunk.X.joined()).T * (chunk.weights / self.weight)
        return self.coef_move(scores, self._gains(chunk, chunk.linear(self.coef)))

    def _moves(self, chunk: Chunk, eta: Floats) -> tuple[Floats, Floats]:
        """The rows in the active coordinates, and ∂θ/∂y_i times Σw/w_i: coordinates x rows."""
        Z = chunk.X.times(self.basis).T
        return Z[: self.count], self.move(Z, self._gains(chunk, eta))

    def _pieces(self, rows: Index) -> list[Index]:
        size = max(1, MOVED_CELLS // max(len(self.index), 1))
        return [rows[start : start + size] for start in range(0, len(rows), size)]

    def _self_influence(self, chunk: Chunk, eta: Floats) -> Floats:
        """∂η_i/∂y_i."""
        if isinstance(self.inverse, ArrowInverse):
            influence = self._by_levels(self.inverse, chunk, eta)
        else:
            influence, pieces = np.zeros(len(eta)), self._pieces(np.arange(len(eta)))
            for rows in pieces:
                piece = chunk if len(pieces) == 1 else chunk.take(rows)
                influence[rows] = np.einsum("ji,ji->i", *self._moves(piece, eta[rows]))
        if self._reduced is not None:
            influence += self.unfitted_dof * self._reduced.squares(chunk.X)
        return influence * chunk.weights / self.weight

    def _by_levels(self, inverse: ArrowInverse, chunk: Chunk, eta: Floats) -> Floats:
        """z'(∂θ/∂y) by row, without the rows' coordinates in a large factor."""
        (first, *rest), X = self._gains(chunk, eta), chunk.X
        if isinstance(inverse, BlockArrowInverse):
            squares = inverse.factored().through(self.basis[:, : self.count]).variances(X.joined())
        else:
            assert isinstance(self._large, LargeFactor)
            others = self._all[:, inverse.other_index]
            levels = sparse.csr_array(sparse.csr_array(X.joined()) @ self._large.levels)
            squares, size = np.zeros(len(eta)), max(1, MOVED_CELLS // max(others.shape[1], 1))
            for rows in (slice(start, start + size) for start in range(0, len(eta), size)):
                squares[rows] = inverse.squares(levels[rows], X.take(rows).times(others))
        squares *= first
        for (_, growth), gain in zip(self._sources, rest, strict=True):
            follow = X.times(self.basis[:, : self.count] @ self._follow)
            squares += gain * (follow * X.times(self.basis[:, self.count :] @ growth)).sum(axis=1)
        return squares

    def leverage(self, chunk: Chunk) -> Floats:
        """∂μ_i/∂y_i."""
        eta = chunk.linear(self.coef)
        influence = self._self_influence(chunk, eta)
        return influence * self.family.gain(eta) * self.family.variance(eta)

    def left_out(self, chunk: Chunk) -> Floats:
        """Each row's η from a fit without it, by one Newton step. NaN if it alone fits itself.

        Of a row that stands for several observations, one is left out.
        """
        chunk = chunk.single()
        eta = chunk.linear(self.coef)
        influence = self._self_influence(chunk, eta)
        with np.errstate(all="ignore"):
            (score, curvature), gain = self.family.slopes(chunk.y, eta), self.family.gain(eta)
            reach, shift = influence / gain, np.zeros(len(eta))
            high = np.flatnonzero(curvature * reach > HIGH_LEVERAGE)
            pieces = [high] if isinstance(self.inverse, ArrowInverse) else self._pieces(high)
            for rows in pieces if len(high) and np.isfinite(self._norms).any() else ():
                pulls = self._pulls(chunk.take(rows), eta[rows])
                share = chunk.weights[rows] / self.weight
                reach[rows], shift[rows] = self._with_exits(
                    pulls / gain[rows], reach[rows], share, score[rows], curvature[rows]
                )
            rest = 1 - curvature * reach
            step = (shift - score * reach) / np.where(abs(rest) > FULL_LEVERAGE, rest, np.nan)
            return self._moved(chunk, eta[:, None], step[:, None])[:, 0]

    def _moved(self, chunk: Chunk, eta: Floats, step: Floats) -> Floats:
        """Rows x predictors: η after Newton's `step`, which random effects may stretch."""
        if self._prior is None:
            return eta + step
        prior = chunk.X.squared().times(self._prior) * chunk.weights / self.weight
        return eta + stretched(self.family, chunk.y, eta, step, prior)

    def _pulls(self, chunk: Chunk, eta: Floats) -> Floats:
        """Groups x rows: `_moves` along each group's own direction."""
        assert self.inverse is not None
        groups, u = self.inverse.penalty.groups, self.inverse.penalty.u
        if not isinstance(self.inverse, ArrowInverse):
            return groups.sums(u[:, None] * self._moves(chunk, eta)[1])
        # Without the rows' coordinates in a large factor, which would be levels x rows.
        U = u[:, None] * (groups.of[:, None] == np.arange(groups.count))
        (first, *rest), X = self._gains(chunk, eta), chunk.X
        pulls = X.times(self.basis[:, : self.count] @ self.inverse.solve(U)).T * first
        for (_, growth), gain in zip(self._sources, rest, strict=True):
            pulls += (U.T @ self._follow) @ X.times(self.basis[:, self.count :] @ growth).T * gain
        return pulls

    @cached_property
    def _radial(self) -> Floats:
        """U'H⁻¹U, where column b of U is the direction of active group b."""
        assert self.inverse is not None
        groups, u = self.inverse.penalty.groups, self.inverse.penalty.u
        U = u[:, None] * (groups.of[:, None] == np.arange(groups.count))
        return U.T @ self.inverse.solve(U)

    def _with_exits(
        self, pulls: Floats, reach: Floats, share: Floats, score: Floats, curvature: Floats
    ) -> tuple[Floats, Floats]:
        """The step's two terms for some rows, if groups that they alone support may drop out.

        The penalty has no curvature along a group's own direction. So the plain step sends such a
        group far beyond zero, where in truth it stops. Holding its norm at zero shifts the row's η
        by a known amount, and takes that direction out of the row's leverage.
        """
        R, norms = self._radial, self._norms
        rest = np.maximum(1 - curvature * reach, LEAST_REST)
        freed = curvature * share * pulls**2 / R.diagonal()[:, None]
        exits = (pulls * score * share / rest > norms[:, None]) & (freed > rest)
        reach, shift = reach.copy(), np.zeros(len(reach))
        for i in np.flatnonzero(exits.any(axis=0)):
            gone: list[int] = []
            pull, whole = pulls[:, i], reach[i]
            growth = -pull * score[i] * share[i] / rest[i]
            while (growth < -norms * PAST_ZERO).any() and len(gone) < MOST_EXITS:
                gone.append(int((growth / norms).argmin()))
                inverse = np.linalg.pinv(R[np.ix_(gone, gone)], hermitian=True)
                held = inverse @ pull[gone]
                reach[i], shift[i] = whole - share[i] * held @ pull[gone], -held @ norms[gone]
                left = max(1 - curvature[i] * reach[i], LEAST_REST)
                force = share[i] * (curvature[i] * shift[i] - score[i]) / left
                growth = (pull - held @ R[gone]) * force - norms[gone] @ inverse @ R[gone]
                if left > 1 - HIGH_LEVERAGE:
                    break
        return reach, shift

"""How a fit moves with the response: the paper's Theorem 1, and the dof that follow from it.

A change dy in row i changes the scores by t = z_i w_i gain_i dy / Σw, and θ by H⁻¹ t. With
adaptive weights, it also moves the pilot fit, and θ follows by H⁻¹ S R' t, where column b of S
holds group b's scores and R' t is the relative growth of each group in the pilot.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from glfit._data.families import Family
from glfit._data.rows import Chunk, as_dense
from glfit._data.types import Array, Sparse
from glfit._design.spare import Spare
from glfit._engine import algebra
from glfit._engine.curvature import Inverse
from glfit._engine.losses import Loss
from glfit._engine.path import Solution
from glfit._engine.penalty import Penalty

HIGH_LEVERAGE = 0.5  # above this, leaving a row out may take a group out of the model
MOST_EXITS = 10  # groups that one row may take out


class Pilot:
    """The first fit of an adaptive group lasso. Its λ/λmax is locally constant in y."""

    def __init__(self, penalty: Penalty, null: Solution, fit: Solution) -> None:
        groups, theta = penalty.groups, fit.point.theta
        self.norms = groups.norms(theta) * ~penalty.free
        self.kept = np.flatnonzero(self.norms)
        entry = penalty.strength(null.point.scores)
        top = np.flatnonzero(groups.of == entry.argmax())
        self.index = np.union1d(fit.index, top)
        assert fit.curvature is not None
        own = groups.of[fit.index]
        growth = np.zeros((len(self.index), len(self.kept)))
        relative = theta[fit.index] / np.where(self.norms > 0, self.norms, 1)[own] ** 2
        moved = fit.curvature.inverse.solve(relative[:, None] * (own[:, None] == self.kept))
        growth[np.searchsorted(self.index, fit.index)] = moved
        # λmax is the strongest score of the null fit, so the pilot's λ moves with the response too.
        strongest, rise = null.point.scores[top], np.zeros(len(self.index))
        rise[np.searchsorted(self.index, top)] = strongest = strongest / (strongest @ strongest)
        if null.curvature is not None:
            through_free = null.point.hessian.block(null.index, top) @ strongest
            rise[np.searchsorted(self.index, null.index)] = -null.curvature.inverse.solve(
                through_free
            )
        by_lam = -np.outer(rise, fit.point.scores[fit.index] @ moved)
        self.sources = [(theta, growth), (null.point.theta, by_lam)]
        self._fixed: Array | None = None

    def pushed(self, loss: Loss, fit: Solution) -> Array:
        """X' diag(μ') X R on the fit's coordinates, summed over the sources."""
        growth = self.sources[0][1] + self.sources[1][1]
        if loss.family.gaussian:
            if self._fixed is None:
                self._fixed = algebra.times(fit.point.hessian.block(self.index, self.index), growth)
            return self._fixed[np.searchsorted(self.index, fit.index)]
        if loss.family.canonical:
            return fit.point.hessian.block(fit.index, self.index) @ growth
        by_pilot, by_lam = (
            loss.response(fit.point.theta, source).block(fit.index, self.index) @ growth
            for source, growth in self.sources
        )
        return by_pilot + by_lam


def _follow(fit: Solution, penalty: Penalty, pilot: Pilot) -> Array:
    """H⁻¹ S."""
    assert fit.curvature is not None
    own = penalty.groups.of[fit.index]
    return fit.curvature.inverse.solve(
        fit.point.scores[fit.index, None] * (own[:, None] == pilot.kept)
    )


def spare_share(fit: Solution, penalty: Penalty, group: int) -> float:
    """The dof of one spare direction of a reduced factor."""
    tau, rho = (level[group] for level in penalty.levels(fit.lam))
    size = np.linalg.norm(fit.point.theta[penalty.groups.pick(np.array([group]))[1]])
    if not penalty.usable[group] or (tau > 0 and size == 0):
        return 0.0
    return float(1 / (1 + (tau / size if tau else 0) + rho))


def group_dof(fit: Solution, loss: Loss, penalty: Penalty, pilot: Pilot | None) -> Array:
    """Each group's share of the divergence of the fitted means."""
    groups, curvature = penalty.groups, fit.curvature
    if curvature is None:
        return np.zeros(groups.count)
    own = groups.of[fit.index]
    # Without a penalty the dof is the rank, as in any GLM, whatever the link.
    if loss.family.canonical or fit.lam == 0:
        dof = np.bincount(fit.active, curvature.dof, groups.count)
    else:
        fisher = loss.response(fit.point.theta, fit.point.theta).block(fit.index, fit.index)
        dof = np.bincount(own, curvature.inverse.solve(fisher).diagonal(), groups.count)
    if pilot is not None and fit.lam > 0:
        extra = (_follow(fit, penalty, pilot) * pilot.pushed(loss, fit)).sum(axis=1)
        dof += np.bincount(own, extra, groups.count)
    return dof


@dataclass
class Sensitivity:
    """The derivative of one fit, ready to apply to rows. Its columns are the active coordinates,
    followed by the pilot's."""

    family: Family
    weight: float
    coef: Array  # of the working columns
    basis: Sparse  # working columns x those coordinates
    index: Array  # the coordinates
    count: int  # of active ones
    inverse: Inverse | None
    follow: Array | None
    sources: list[tuple[Array, Array]]  # the coefficients of each, and its R
    spare: Spare | None
    spare_share: float
    lengths: Array  # ‖θ_b‖ of each active group; inf where it cannot leave the model

    @classmethod
    def of(
        cls,
        fit: Solution,
        family: Family,
        weight: float,
        basis: Sparse,
        penalty: Penalty,
        pilot: Pilot | None,
        spare: tuple[Spare, int] | None,
    ) -> "Sensitivity":
        index, follow, sources = fit.index, None, []
        inverse = None if fit.curvature is None else fit.curvature.inverse
        if pilot is not None and inverse is not None and fit.lam > 0:
            index, follow = np.append(index, pilot.index), _follow(fit, penalty, pilot)
            sources = [(basis @ theta, growth) for theta, growth in pilot.sources]
        big, share = (spare[0], spare_share(fit, penalty, spare[1])) if spare else (None, 0.0)
        coef, used = basis @ fit.point.theta, basis[:, index]
        norms, tau = penalty.groups.norms(fit.point.theta), penalty.levels(fit.lam)[0]
        lengths, count = np.where(tau > 0, norms, np.inf)[fit.active], len(fit.index)
        return cls(
            family, weight, coef, used, index, count, inverse, follow, sources, big, share, lengths
        )

    def move(self, scores: Array, gains: list[Array] | None = None) -> Array:
        """The change in the active coordinates for each column of `scores`."""
        own, other = scores[: self.count], scores[self.count :]
        if self.inverse is None:
            return own
        first, *rest = gains or [np.ones(1)] * (1 + len(self.sources))
        move = self.inverse.solve(own * first)
        for (_, growth), gain in zip(self.sources, rest, strict=True):
            move += self.follow @ (growth.T @ other * gain)
        return move

    def coef_move(self, scores: Array, gains: list[Array] | None = None) -> Array:
        """The same on the working columns, with the spare directions."""
        move = self.basis[:, : self.count] @ self.move(self.basis.T @ scores, gains)
        return move if self.spare is None else move + self.spare_share * self.spare.project(scores)

    def _gains(self, chunk: Chunk) -> tuple[Array, list[Array]]:
        coefs = [self.coef, *(coef for coef, _ in self.sources)]
        etas = [chunk.X.times(coef) + chunk.offset for coef in coefs]
        return etas[0], [self.family.gain(eta) for eta in etas]

    def jacobian(self, chunk: Chunk) -> Array:
        """∂coef/∂y for the chunk's rows."""
        scores = as_dense(chunk.X.joined()).T * (chunk.weights / self.weight)
        return self.coef_move(scores, self._gains(chunk)[1])

    def _self_influence(self, chunk: Chunk) -> tuple[Array, Array, Array]:
        """η, ∂η_i/∂y_i, and ∂θ/∂y_i times Σw/w_i (active coordinates x rows)."""
        eta, gains = self._gains(chunk)
        Z = chunk.X.times(self.basis).T
        moves = self.move(Z, gains)
        influence = np.einsum("ji,ji->i", Z[: self.count], moves)
        if self.spare is not None:
            influence += self.spare_share * self.spare.squares(chunk.X)
        return eta, influence * chunk.weights / self.weight, moves

    def leverage(self, chunk: Chunk) -> Array:
        eta, influence, _ = self._self_influence(chunk)
        return influence * self.family.gain(eta) * self.family.variance(eta)

    def left_out(self, chunk: Chunk) -> Array:
        """Each row's η from a fit without it, by one Newton step. NaN if it alone fits itself."""
        eta, influence, moves = self._self_influence(chunk)
        with np.errstate(all="ignore"):
            score, curve = self.family.slopes(chunk.y, eta)
            gain = self.family.gain(eta)
            reach, shift = influence / gain, np.zeros(len(eta))
            rows = np.flatnonzero(curve * reach > HIGH_LEVERAGE)
            if len(rows) and np.isfinite(self.lengths).any():
                share = chunk.weights[rows] / self.weight
                reach[rows], shift[rows] = self._with_exits(
                    moves[:, rows] / gain[rows], reach[rows], share, score[rows], curve[rows]
                )
            rest = 1 - curve * reach
            return eta + (shift - score * reach) / np.where(np.abs(rest) > 1e-9, rest, np.nan)

    @cached_property
    def _radial(self) -> Array:
        """U'H⁻¹U, where column b of U is the direction of active group b."""
        assert self.inverse is not None
        groups, u = self.inverse.bend.groups, self.inverse.bend.u
        U = u[:, None] * (groups.of[:, None] == np.arange(groups.count))
        return U.T @ self.inverse.solve(U)

    def _with_exits(
        self, moves: Array, reach: Array, share: Array, score: Array, curve: Array
    ) -> tuple[Array, Array]:
        """The step's two terms for some rows, if groups that they alone support may drop out.

        The penalty has no curvature along a group's own direction. So the plain step sends such a
        group far beyond zero, where in truth it stops. Holding its length at zero shifts the row's
        η by a known amount, and takes that direction out of the row's leverage.
        """
        assert self.inverse is not None
        bend, R = self.inverse.bend, self._radial
        pulls = bend.groups.sums(bend.u[:, None] * moves)  # groups x rows
        rest = np.maximum(1 - curve * reach, 1e-12)
        freed = curve * share * pulls**2 / R.diagonal()[:, None]
        exits = (pulls * score * share / rest > self.lengths[:, None]) & (freed > rest)
        reach, shift = reach.copy(), np.zeros(len(reach))
        for i in np.flatnonzero(exits.any(axis=0)):
            gone: list[int] = []
            pull, whole = pulls[:, i], reach[i]
            growth, start = -pull * score[i] * share[i] / rest[i], self.lengths
            while (growth < -start * (1 + 1e-6)).any() and len(gone) < MOST_EXITS:
                gone.append(int((growth / start).argmin()))
                blend = np.linalg.pinv(R[np.ix_(gone, gone)], hermitian=True) @ R[gone]
                held = np.linalg.lstsq(R[np.ix_(gone, gone)], pull[gone], rcond=None)[0]
                reach[i], shift[i] = whole - share[i] * held @ pull[gone], -held @ start[gone]
                left = max(1 - curve[i] * reach[i], 1e-12)
                force = share[i] * (curve[i] * shift[i] - score[i]) / left
                growth = (pull - pull[gone] @ blend) * force - start[gone] @ blend
                if left > 1 - HIGH_LEVERAGE:
                    break
        return reach, shift

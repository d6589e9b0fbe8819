"""H on the *support* of θ: the coordinates in which the objective is smooth.

With an L1 part or a bound, those are the non-zero ones; otherwise, whole active groups. A concave
penalty lowers the majorant's H along each direction u_b, which may leave H indefinite. And it has
no curvature at all on a large group, whose columns may then depend on each other.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from glfit._data.types import TINY, Floats, Index, Mask
from glfit._linalg import algebra
from glfit._linalg.groups import Groups
from glfit._linalg.hessian import PRIMAL_UP_TO
from glfit._linalg.inverses import Inverse, PenaltyHessian
from glfit._penalties import Penalty
from glfit._solvers.working_set import Curvature, WorkingSet

SUSPECT = 1e8  # times 1/G, an entry of H⁻¹ that calls for a search for dependent columns
FAINT = 1e-8  # times G; the faster forms of H⁻¹ divide by a curvature, and lose digits below this
FLATTEST = 1e-4  # the least share of the majorant's curvature that a Newton step trusts
DOWNHILL = 0.1  # and the share that stands in for a negative one, where steps should be long
SADDLE = -1e-9  # a share below this is not rounding


class Support(NamedTuple):
    """Some coordinates of a working set. Where no norm binds them, each is a group of its own."""

    groups: Groups
    active: Index  # the working set's group behind each
    coordinates: Index

    @classmethod
    def of(cls, work: WorkingSet, on: Mask, loose: Mask) -> "Support":
        """The coordinates that are `on`. `loose` marks the groups that have an L1 part alone."""
        index = on.nonzero()[0]
        owner, first = work.groups.of[index], np.ones(len(index) + 1, bool)
        first[1:-1] = (owner[1:] != owner[:-1]) | loose[owner[1:]]
        edges = first.nonzero()[0]
        return cls(Groups(edges[1:] - edges[:-1]), owner[edges[:-1]], index)


def smooth_in(groups: Groups, theta: Floats, tau: Floats, corners: Mask) -> Mask:
    """The coordinates of the support."""
    whole = ~corners & ((groups.norms(theta) > 0) | (tau == 0))
    return (theta != 0) | whole[groups.of]


def invert(work: WorkingSet, penalty: Penalty, support: Support, bent: PenaltyHessian) -> Inverse:
    """The faster forms of H⁻¹ serve only if every penalised group has some curvature."""
    size = work.size[support.active]
    curved = (bent.ridge >= 0) & (bent.tangential + bent.ridge > FAINT * size)
    serves = (curved | penalty.free[support.active]).all()
    wide = len(support.coordinates) > PRIMAL_UP_TO * work.hessian.rows
    method = work.G.invert if serves and wide else work.G.factor
    return method(support.coordinates, bent, size)


class ConcaveInverse:
    """H⁻¹ for H = M - U C U', from the majorant's M⁻¹. C holds each -p'', and U each u_b.

    By Woodbury's identity, H is positive definite exactly when K = Id - C^½ U'M⁻¹U C^½ is. Its
    eigenvalues are the shares of M's curvature that are left. Those that are not safely positive
    are replaced, so that `solve` always points downhill.
    """

    def __init__(self, majorant: Inverse, concavity: Floats) -> None:
        groups, u = majorant.penalty.groups, majorant.penalty.u
        chosen = concavity.nonzero()[0]
        picked, index = groups.pick(chosen)
        scaled = u[index] * np.sqrt(concavity[chosen])[picked.of]
        U = np.zeros((len(u), len(chosen)), order="F")
        U[index, picked.of] = scaled
        self._majorant, self._moved = majorant, majorant.solve(U)
        K = np.eye(len(chosen)) - picked.sums(scaled[:, None] * self._moved[index])
        self._factor, failed = linalg.lapack.dpotrf(K, lower=1)
        self.downhill: Floats | None = None  # a direction of negative curvature
        if failed or self._factor.diagonal().min() ** 2 < FLATTEST:
            shares, vectors = np.linalg.eigh(K)
            if shares[0] < SADDLE:
                self.downhill = self._moved @ vectors[:, 0]
            kept = np.where(shares > 0, np.maximum(shares, FLATTEST), DOWNHILL)
            self._factor = algebra.cholesky((vectors * kept) @ vectors.T)

    def solve(self, b: Floats) -> Floats:
        more = algebra.solve(self._factor, algebra.times(self._moved.T, b))
        return self._majorant.solve(b) + algebra.times(self._moved, more)


def curvature(
    work: WorkingSet, penalty: Penalty, lam: float, theta: Floats, sizes: Floats
) -> Curvature | None:
    """H at a solution. `penalty`, θ and the `sizes` of the columns are the working set's.

    Of dependent coordinates without curvature only some are kept, which leaves tr(H⁻¹G) as it is.
    """
    net, corners = penalty.curvature(lam, theta), penalty.corners(lam)
    on, loose = smooth_in(work.groups, theta, net.tau, corners), (net.tau == 0) & corners
    if not on.any():
        return None

    def factored() -> tuple[Support, Inverse]:
        support = groups, active, index = Support.of(work, on, loose)
        bent = work.penalty_hessian(groups, active, theta[index], net)
        return support, invert(work, penalty, support, bent)

    support, inverse = factored()
    measures, bent = inverse.measure(), inverse.penalty
    straight = (bent.tangential == 0) | (support.groups.sizes == 1)
    flat = support.coordinates[(straight & (bent.ridge == 0))[support.groups.of]]
    if len(flat) > 1 and (not measures.regular or _is_suspect(work, support, inverse)):
        kept = _independent(work, flat, penalty.free[work.groups.of[flat]], sizes)
        if len(kept) < len(flat):
            on[np.setdiff1d(flat, kept)] = False
            support, inverse = factored()
            measures = inverse.measure()._replace(regular=False)
    return Curvature(inverse, support.active, support.coordinates, *measures)


def _is_suspect(work: WorkingSet, support: Support, inverse: Inverse) -> bool:
    root = np.sqrt(work.size[support.active])[support.groups.of]
    probe = np.cos(np.arange(len(root)) ** 2.0)  # no pattern that a design would share
    return not np.abs(root * inverse.solve(root * probe)).max() < SUSPECT


def _independent(work: WorkingSet, flat: Index, free: Mask, sizes: Floats) -> Index:
    """Those of the coordinates `flat` that span them all; eliminated, free and early ones first."""
    at = work.index[flat]
    flat = flat[np.lexsort((at, ~free, ~work.hessian.eliminated(at)))]
    at = work.index[flat]
    whole = np.ones(at.max() + 1)
    whole[at] = np.maximum(sizes[flat], TINY)
    return flat[np.isin(at, work.hessian.spanning(at, whole))]


def is_locally_convex(work: WorkingSet, least: Floats) -> bool:
    """Whether G on these groups outweighs the `least` curvature that each one's penalty has."""
    u = 1 / np.sqrt(work.groups.sizes)[work.groups.of]
    bent = PenaltyHessian(work.groups, u, 0 * least, least)
    return work.G.factor(np.arange(len(u)), bent, work.size).measure().regular

"""The maximum of a mixed model's marginal likelihood, in its coefficients and its variances.

The joint mode of coefficients and random effects is too near 0 where levels have few rows. It is
the start here, and its curvature scales the search: one unit is about one standard error in every
direction. A variance v is searched as log(1 + v/v₀), where v₀ is the variance of one level's own
estimate. On that scale 0 is an ordinary bound, and each level gives about the same information.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from glfit._data.types import Floats, Index, Mask
from glfit._fitting.reml import LEAST, MOST, Mode
from glfit._inference.full_model import FLAT
from glfit._inference.marginal_likelihood import laplace, quadrature
from glfit._runtime.progress import PATH_SHARE, Bar

MAX_STEPS = 200
SETTLED, UNSETTLED = 1e-3, 3e-2  # standard errors from the maximum: the aim, and too far
NUDGE = 1e-3  # standard errors over which the slopes are differenced
BUDGET = 2e11  # rows x fixed coordinates³, beyond which their curvature stays the joint mode's
USUAL_STEPS = 12  # for the progress bar


@dataclass(frozen=True)
class MarginalFit:
    """`fixed` numbers the mode's coordinates that are not random, and `covariance` is theirs."""

    mode: Mode  # it is at the maximum, where only the random effects are at their mode
    dispersion: float
    fixed: Index
    covariance: Floats
    method: str
    settled: bool
    rough: bool  # the covariance is partly that of the joint mode


class _Search:
    """Half the criterion, as a function of the scaled coefficients and then the variances."""

    def __init__(self, start: Mode, random: Mask, dispersion: float) -> None:
        self._start, self._random, self._dispersion = start, random, dispersion
        problem, parts = start.problem, start.parts
        self.fixed = np.flatnonzero(~random[parts.groups.of])
        self._index, self._effects = parts.coordinates[self.fixed], parts.without(~random)
        self._penalty = start.ridge[parts.groups.of][self.fixed]
        self._unit, self._curvature = dispersion / start.weight, problem.loss.traits.curvature
        # Directions that separate the outcomes stay where they are.
        now, before = (
            point.hessian.block(self._index, self._index) + np.diag(self._penalty)
            for point in (start.point, problem.start)
        )
        kept, axes = linalg.eigh(now, before) if len(now) else (self._penalty, now)
        axes, precision = axes[:, kept > FLAT], np.linalg.inv(start.columns(self.fixed)[self.fixed])
        values, vectors = np.linalg.eigh(axes.T @ precision @ axes / self._unit)
        self.root = axes @ vectors / np.sqrt(values)
        self._scale = np.sqrt(self._effects.groups.sizes / 2)
        terms = start.problem.design.layout.terms
        term = terms[start.problem.design.basis.term[self._effects.group[0]]]
        alone = random.sum() == 1 and len(term.operands) == 1
        self.by_quadrature = alone and start.problem.design.family.dimension == 1
        self._near = start.point.theta

    def place(self, ridge: Floats | float, rest: float) -> Floats:
        """The point with these penalties on the random effects, and `rest` for each coefficient."""
        variances = self._scale * np.log1p(self._curvature / ridge)
        return np.append(np.full(self.root.shape[1], rest), variances)

    def _ridge(self, x: Floats) -> Floats:
        return self._curvature / np.expm1(x[self.root.shape[1] :] / self._scale)

    def _effects_at(self, x: Floats) -> Mode:
        theta, move = self._near.copy(), self.root @ x[: self.root.shape[1]]
        theta[self._index] = self._start.theta[self.fixed] + move
        mode = Mode.found(self._start.problem, self._effects, self._ridge(x), theta, holding=True)
        self._near = mode.point.theta
        return mode

    def __call__(self, x: Floats) -> tuple[float, Floats]:
        mode = self._effects_at(x)
        value = (quadrature if self.by_quadrature else laplace)(mode, self._dispersion)
        beta = mode.point.theta[self._index]
        pull = self._penalty * beta / self._unit
        in_beta = self.root.T @ (value.in_theta[self._index] / 2 + pull)
        in_variances = -value.in_log_ridge / 2 * (1 + mode.ridge / self._curvature) / self._scale
        return float(value.criterion + pull @ beta) / 2, np.append(in_beta, in_variances)

    def mode(self, x: Floats) -> Mode:
        """With all coordinates."""
        start, ridge, point = self._start, self._start.ridge.copy(), self._effects_at(x).point
        ridge[self._random] = self._ridge(x)
        inverse = start.parts.penalty(ridge).invert(point.hessian)
        return Mode(start.problem, start.parts, ridge, point, inverse)


def fit_marginal(start: Mode, random: Mask, dispersion: float) -> MarginalFit:
    """`random` marks the groups that are integrated out. Curves keep the penalties of `start`."""
    search, curvature = (
        _Search(start, random, dispersion),
        start.problem.loss.traits.curvature,
    )
    low, high = search.place(MOST * curvature, -np.inf), search.place(LEAST * curvature, np.inf)
    count, design = search.root.shape[1], start.problem.design
    rough = design.rows.n * float(count) ** 3 > BUDGET
    with Bar("marginal likelihood", USUAL_STEPS + len(low), PATH_SHARE) as bar:
        found = optimize.minimize(
            search,
            np.clip(search.place(start.ridge[random], 0), low, high),
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds(low, high),
            callback=lambda _: bar.step(),
            options={"gtol": SETTLED, "ftol": 0, "maxiter": MAX_STEPS, "maxcor": 30},
        )
        x, slope = found.x, search(found.x)[1]
        free = np.flatnonzero((x > low + NUDGE) | (slope < 0))
        hessian = np.eye(len(x))
        for k in free[count * rough :]:
            hessian[k] = (search(x + NUDGE * (np.arange(len(x)) == k))[1] - slope) / NUDGE
            hessian[:, k] = hessian[k]
            bar.step()
    values, vectors = np.linalg.eigh(hessian[np.ix_(free, free)])
    # A variance that the data say nothing about is taken as known.
    inverse = (vectors / np.where(values > NUDGE, values, np.inf)) @ vectors.T
    step = -inverse @ slope[free]
    if settled := bool(-step @ slope[free] < UNSETTLED**2 and (values > -NUDGE).all()):
        x[free] = np.clip(x[free] + step, low[free], high[free])
    covariance = search.root @ inverse[:count, :count] @ search.root.T
    method = "quadrature" if search.by_quadrature else "Laplace's approximation"
    return MarginalFit(search.mode(x), dispersion, search.fixed, covariance, method, settled, rough)

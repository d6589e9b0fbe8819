"""The loss of a survival family: the partial deviance / (2 Σw).

G = X' diag(expected events) X - M'M, where M holds the means of the risk sets. The second part
links every two levels of a factor, so a large factor cannot be eliminated here.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from glfit._data.rows import Matrix
from glfit._data.types import Floats, Index
from glfit._families.base import SurvivalFamily
from glfit._families.risk_sets import STOP, Risks
from glfit._linalg import algebra
from glfit._linalg.hessian import Hessian, check_active_set
from glfit._linalg.row_hessian import HeldRows
from glfit._losses.base import Iterate, LossData
from glfit._losses.tall import TallLoss, Weighting, drawn_rows
from glfit._runtime import limits
from glfit._runtime.caching import cached_property

SEPARATED = 1e-2  # the deviance per event of a fit that ranks every event first in its risk set
ROOT_UP_TO = 3000  # rows; the root of G from more would take longer than G's own factor
ROOT_DAMPING = 1e-13  # of the expected events, since a shift of all η changes nothing
POINT_CELLS, FEWEST_POINTS = 2**22, 8  # rows x points at once, but at least so many points
MOST_SEEN = 1000  # points that are remembered


def _within(blocks: Index, values: Floats) -> Floats:
    """The values less the middle row's of their block.

    The likelihood is the same, but G is a difference, which would lose digits to what differs only
    between blocks.
    """
    if not np.ptp(blocks[blocks > 0]):
        return values
    order, sizes = np.argsort(blocks, kind="stable"), np.bincount(blocks)
    return values - values[order[(sizes.cumsum() - 1 - sizes // 2)[blocks]]]


class PartialLoss(TallLoss):
    """It holds the rows, latest first, so that the sums over risk sets read them in order."""

    def __init__(self, family: SurvivalFamily, data: LossData) -> None:
        super().__init__(family, data)
        table = data.sample.rows.local()
        limits.check_matrix(table.n, table.n_dense, "A Cox model", "Use fewer rows or terms.")
        chunk = table.chunk(slice(None)) if data.held is None else data.held[0]
        chunk = chunk.take(np.lexsort((-chunk.y[:, STOP], chunk.y[:, -1])))
        self._sets = family.risk_sets(chunk._replace(weights=chunk.weights / chunk.weights.sum()))
        blocks = self._sets.blocks()
        X = chunk.X._replace(dense=_within(blocks, chunk.X.dense))
        self._product = HeldRows(X.joined(), data.basis[:, 1:])
        self._offset = _within(blocks, chunk.offset)
        self._seen: dict[bytes, tuple[Iterate, Floats]] = {}  # by θ: with its sketched weights

    def at(self, theta: Floats) -> Iterate:
        risks = self._risks(self._product.times(theta))
        hessian = _PartialHessian(self._product, lambda: risks)
        with np.errstate(all="ignore"):
            return self._point(theta, self._product.scores(risks.scores), risks.deviance, hessian)

    def _risks(self, eta: Floats) -> Risks:
        with np.errstate(all="ignore"):  # a trial step may overflow; its loss is then not finite
            return self._sets.at(eta + self._offset)

    def _point(self, theta: Floats, scores: Floats, deviance: float, hessian: Hessian) -> Iterate:
        separates = deviance < SEPARATED * self.traits.curvature
        return Iterate(theta, scores, deviance / 2, hessian, deviance, separates)

    def _hessian(self, theta: Floats) -> Hessian:
        return _PartialHessian(self._product, lambda: self._risks(self._product.times(theta)))

    @cached_property
    def _drawn(self) -> Index:
        weights = self._sets.weights * self.data.sample.moments.weight
        return drawn_rows(self.chance, Matrix.of(self._product.matrix), weights)

    @cached_property
    def sketch(self) -> Matrix:
        return Matrix.of(self._product.matrix[self._drawn])

    def _evaluated(self, thetas: Sequence[Floats]) -> list[tuple[Iterate, Floats]]:
        """A row's expected events depend on all rows, so they are kept from the pass."""
        if len(self._seen) > MOST_SEEN + len(thetas):
            self._seen.clear()
        new = [theta for theta in thetas if theta.tobytes() not in self._seen]
        size = max(POINT_CELLS // len(self._offset), FEWEST_POINTS)
        for start in range(0, len(new), size):
            part, found = new[start : start + size], []
            values = np.ascontiguousarray(self._product.times(np.array(part).T).T)
            with np.errstate(all="ignore"):
                for eta in values:
                    risks = self._risks(eta)
                    sizes = risks.expected[self._drawn] / self._sets.weights[self._drawn]
                    eta[:] = risks.scores
                    found.append((risks.deviance, sizes))
                every = self._product.scores(values.T).T
            for theta, scores, (deviance, sizes) in zip(part, every, found, strict=True):
                point = self._point(theta, scores, deviance, self._hessian(theta))
                self._seen[theta.tobytes()] = point, sizes
        return [self._seen[theta.tobytes()] for theta in thetas]

    def sketched(self, weightings: Sequence[Weighting]) -> Floats:
        return np.array([sizes for _, sizes in self._evaluated([w.theta for w in weightings])])

    def at_each(
        self, thetas: Sequence[Floats], weightings: Sequence[Weighting], unit: Floats | None
    ) -> tuple[list[Iterate], list[Floats]]:
        points = [point for point, _ in self._evaluated(thetas)]
        return points, [
            self._entries(weighting.theta, unit is not None) for weighting in weightings
        ]

    @cached_property
    def _by_rows(self) -> Floats:
        """All coordinates' columns. They have unit size, and so are in single precision's range."""
        return np.ascontiguousarray(self._product.matrix @ self._product.basis.toarray())

    def _entries(self, theta: Floats, single: bool) -> Floats:
        risks, X = self._risks(self._product.times(theta)), self._by_rows
        kind: Any = np.float32 if single else np.float64
        means = risks.means(X).astype(kind, copy=False)
        scaled = np.multiply(X, np.sqrt(risks.expected)[:, None], out=np.empty(X.shape, kind))
        return np.subtract(scaled.T @ scaled, means.T @ means, dtype=float).ravel()

    def restricted(self, index: Index) -> Callable[[Floats], Floats] | None:
        if not self._product.dense or len(self._offset) > ROOT_UP_TO:
            return None
        Z = self._product.columns(index)

        def scores(part: Floats) -> Floats:
            with np.errstate(all="ignore"):
                return algebra.times(
                    Z.T, self._sets.at(algebra.times(Z, part) + self._offset).scores
                )

        return scores


class _PartialHessian(Hessian):
    def __init__(self, product: HeldRows, risks: Callable[[], Risks]) -> None:
        self._product, self._find, n = product, risks, product.matrix.shape[0]
        self.rows = n if n <= ROOT_UP_TO else np.inf

    @cached_property
    def _risks(self) -> Risks:
        return self._find()

    def _factors(self, index: Index) -> tuple[Floats, Floats]:
        check_active_set(len(self._risks.sets.y), len(index))
        X = np.ascontiguousarray(self._product.columns(index))
        means = self._risks.means(X)
        X *= np.sqrt(self._risks.expected)[:, None]
        return X, means

    def block(self, left: Index, right: Index) -> Floats:
        if not len(left) * len(right):
            return np.zeros((len(left), len(right)))
        if right is left:
            X, means = self._factors(left)
            return algebra.gram_of(X) - algebra.gram_of(means)
        pushed = self._risks.times(self._product.columns(right))
        return algebra.times(self._product.columns(left).T, pushed)

    def times(self, x: Floats) -> Floats:
        return self._product.scores(self._risks.times(self._product.times(x)[:, None])[:, 0])

    @cached_property
    def _root(self) -> Floats:
        expected = self._risks.expected
        return algebra.cholesky(self._risks.times(np.eye(len(expected))), ROOT_DAMPING, expected)

    def columns(self, index: Index) -> Floats:
        if not np.isfinite(self.rows):
            return super().columns(index)
        return algebra.lower_times(self._root, self._product.columns(index), True)

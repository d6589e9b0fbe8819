"""The loss of a survival family: the partial deviance / (2 Σw).

G = X' diag(expected events) X - M'M, where M holds the means of the risk sets. The second part
links every two levels of a factor, so a large factor cannot be eliminated here.
"""

from collections.abc import Callable

import numpy as np

from glfit._data.types import Floats, Index
from glfit._families.base import SurvivalFamily
from glfit._families.risk_sets import STOP, Risks
from glfit._linalg import algebra
from glfit._linalg.hessian import Hessian, check_active_set
from glfit._linalg.row_hessian import HeldRows
from glfit._losses.base import Iterate, Loss, LossData
from glfit._runtime import limits
from glfit._runtime.caching import cached_property

SEPARATED = 1e-2  # the deviance per event of a fit that ranks every event first in its risk set
ROOT_UP_TO = 3000  # rows; the root of G from more would take longer than G's own factor


def _within(blocks: Index, values: Floats) -> Floats:
    """The values less the middle row's of their block.

    The likelihood is the same, but G is a difference, which would lose digits to what differs only
    between blocks.
    """
    if not np.ptp(blocks[blocks > 0]):
        return values
    order, sizes = np.argsort(blocks, kind="stable"), np.bincount(blocks)
    return values - values[order[(sizes.cumsum() - 1 - sizes // 2)[blocks]]]


class PartialLoss(Loss):
    """It holds the rows, latest first, so that the sums over risk sets read them in order."""

    def __init__(self, family: SurvivalFamily, data: LossData) -> None:
        super().__init__(family, data.sample)
        table = data.sample.rows.local()
        limits.check_matrix(table.n, table.n_dense, "A Cox model", "Use fewer rows or terms.")
        chunk = table.chunk(slice(None)) if data.held is None else data.held[0]
        chunk = chunk.take(np.lexsort((-chunk.y[:, STOP], chunk.y[:, -1])))
        self._sets = family.risk_sets(chunk._replace(weights=chunk.weights / chunk.weights.sum()))
        blocks = self._sets.blocks()
        X = chunk.X._replace(dense=_within(blocks, chunk.X.dense))
        self._product = HeldRows(X.joined(), data.basis[:, 1:])
        self._offset = _within(blocks, chunk.offset)

    def at(self, theta: Floats) -> Iterate:
        with np.errstate(all="ignore"):  # a trial step may overflow; its loss is then not finite
            risks = self._sets.at(self._product.times(theta) + self._offset)
            scores, deviance = self._product.scores(risks.scores), risks.deviance
        hessian = _PartialHessian(self._product, risks)
        separates = deviance < SEPARATED * self.traits.curvature
        return Iterate(theta, scores, deviance / 2, hessian, deviance, separates)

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
    def __init__(self, product: HeldRows, risks: Risks) -> None:
        self._product, self._risks = product, risks
        self.rows = len(risks.sets.y) if len(risks.sets.y) <= ROOT_UP_TO else np.inf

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
        values, vectors = np.linalg.eigh(self._risks.times(np.eye(len(self._risks.sets.y))))
        return (vectors * np.sqrt(np.maximum(values, 0))).T

    def columns(self, index: Index) -> Floats:
        if not np.isfinite(self.rows):
            return super().columns(index)
        return algebra.times(self._root, self._product.columns(index))

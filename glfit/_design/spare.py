"""A factor with many levels, reduced to the few directions that a fit can use.

In an orthonormal basis the factor meets the rest of the problem only through its products with the
q other columns and the response. So its coefficients lie in a space of q + 1 dimensions, at every
λ. The *spare* directions outside that space are orthogonal to everything and never fitted, but the
fit would follow the response into them: each adds the same share to the degrees of freedom.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from glfit._data.layout import Layout
from glfit._data.rows import Matrix, as_dense
from glfit._data.sums import Moments
from glfit._data.types import Array


def reducible(layout: Layout) -> int | None:
    """The term that is worth reducing, if there is one."""
    for k, term in enumerate(layout.terms):
        part = term.parts[0]
        large = 3 * len(part.columns) > 2 * layout.width and len(part.columns) >= 200
        if large and part.kind == "levels" and len(term.parts) == 1 and not len(part.margins):
            return k
    return None


@dataclass(frozen=True)
class Spare:
    term: int
    columns: Array  # indicators of the levels that are present, less a reference level
    share: Array  # of the weight, by level
    centre: Array  # the same, or 0 without an intercept
    pull: float  # 1 / the reference level's share, or 0 without an intercept
    used: Array  # levels x directions: the orthonormal combinations that the engine sees

    @classmethod
    def of(cls, term: int, layout: Layout, moments: Moments) -> "Spare":
        everything = np.array(layout.terms[term].columns)
        others = np.setdiff1d(np.arange(layout.width), everything)
        mean = as_dense(moments.gram[[0]])[0]
        columns = everything[mean[everything] > 0]
        if layout.intercept and mean[columns].sum() > 1 - 1e-12:
            columns = columns[1:]
        share = mean[columns]
        centre, pull = (share, 1 / (1 - share.sum())) if layout.intercept else (0 * share, 0.0)
        cross = np.column_stack([as_dense(moments.gram[columns][:, others]), moments.xy[columns]])
        cross -= np.outer(centre, np.append(mean[others], moments.xy[0]))
        # The covariance is diag(p) - pp', which diag(p)^-½ (Id + a vv') whitens, with v = √p.
        v, a = np.sqrt(centre), pull / (np.sqrt(pull) + 1)
        root = np.sqrt(share)[:, None]
        white = cross / root
        white = linalg.qr(white + a * np.outer(v, v @ white), mode="economic")[0]
        return cls(term, columns, share, centre, pull, (white + a * np.outer(v, v @ white)) / root)

    @property
    def count(self) -> int:
        return self.used.shape[0] - self.used.shape[1]

    def project(self, scores: Array) -> Array:
        """B B' scores, for an orthonormal basis B of the spare directions."""
        centred = scores[self.columns] - np.outer(self.centre, scores[0])
        whole = centred / self.share[:, None] + self.pull * centred.sum(axis=0)
        out = np.zeros(scores.shape)
        out[self.columns] = whole - self.used @ (self.used.T @ centred)
        out[0] = -self.centre @ out[self.columns]
        return out

    def squares(self, X: Matrix) -> Array:
        """The squared length of each row in the spare directions."""
        assert X.sparse is not None
        levels = X.sparse[:, self.columns - X.dense.shape[1]]
        whole = levels @ (1 / self.share - self.pull) + self.pull - (self.pull > 0)
        return whole - ((levels @ self.used - self.centre @ self.used) ** 2).sum(axis=1)

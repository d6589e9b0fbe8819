"""A factor with many levels, reduced to the few directions that a least-squares fit can use.

In an orthonormal basis the factor's own block of G is the identity. So its optimality condition
reads θ (1 + τ/‖θ‖ + ρ) = c - C β, where c holds its products with the response, and C those with
the q other columns. Whatever λ is, θ lies in the span of c and C: a space of q + 1 dimensions. The
engine sees only a basis of that space.

The *unfitted* directions outside it are orthogonal to everything. Their coefficients are zero, but
the fit would follow the response into them, so each adds 1 / (1 + τ/‖θ‖ + ρ) to the dof.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from glfit._data.rows import Matrix, as_dense
from glfit._data.sums import Moments
from glfit._data.types import Floats, Index
from glfit._terms import Layout

FEWEST_LEVELS = 200  # below this a dense block is as fast
WHOLE = 1 - 1e-12  # shares that add up to this are all the rows


def reducible(layout: Layout) -> int | None:
    """The term that is worth reducing, if there is one."""
    for k, term in enumerate(layout.terms):
        if term.is_factor and 3 * term.width > 2 * layout.width and term.width >= FEWEST_LEVELS:
            return k
    return None


def present(term: int, layout: Layout, mean: Floats) -> Index:
    """The indicators of the levels that occur, less a reference level. `mean` is by column."""
    everything = np.array(layout.terms[term].columns)
    columns = everything[mean[everything] > 0]
    return columns[1:] if layout.intercept and mean[columns].sum() > WHOLE else columns


@dataclass(frozen=True)
class ReducedFactor:
    """The indicators of a term, and the directions among them that a fit can use."""

    term: int
    columns: Index  # indicators of the levels that are present, less a reference level
    share: Floats  # of the weight, by level
    centre: Floats  # the same, or 0 without an intercept
    pull: float  # 1 / the reference level's share, or 0 without an intercept
    used: Index  # levels x directions: the orthonormal combinations that the engine sees

    @classmethod
    def of(cls, term: int, layout: Layout, moments: Moments) -> "ReducedFactor":
        others = np.setdiff1d(np.arange(layout.width), layout.terms[term].columns)
        mean = as_dense(moments.gram[[0]])[0]
        columns = present(term, layout, mean)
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
    def unfitted(self) -> int:
        return self.used.shape[0] - self.used.shape[1]

    def project(self, scores: Floats) -> Floats:
        """B B' scores, for an orthonormal basis B of the unfitted directions."""
        centred = scores[self.columns] - np.outer(self.centre, scores[0])
        whole = centred / self.share[:, None] + self.pull * centred.sum(axis=0)
        out = np.zeros(scores.shape)
        out[self.columns] = whole - self.used @ (self.used.T @ centred)
        out[0] = -self.centre @ out[self.columns]
        return out

    def squares(self, X: Matrix) -> Floats:
        """The squared length of each row in the unfitted directions."""
        assert X.sparse is not None
        levels = X.sparse[:, self.columns - X.dense.shape[1]]
        whole = levels @ (1 / self.share - self.pull) + self.pull - (self.pull > 0)
        return whole - ((levels @ self.used - self.centre @ self.used) ** 2).sum(axis=1)

"""The coordinates of random effects.

A random effect's coordinates are its coefficients, up to one scale. That gives its columns a mean
variance of 1, so that with levels of equal size it is the same group as a plain factor.
"""

from typing import NamedTuple

import numpy as np

from glfit._data.types import Floats, Index, Sparse
from glfit._design.blocks import NULL
from glfit._terms import Layout


class RandomBasis(NamedTuple):
    """The coordinates of one random effect."""

    term: int
    columns: Index  # those that occur
    scale: float
    gram: Sparse  # of its coordinates
    rank: int

    @classmethod
    def of(cls, term: int, layout: Layout, mean: Floats, gram: Sparse) -> "RandomBasis":
        """From the means of the term's columns, and their Gram matrix."""
        squares = gram.diagonal()
        variance = (squares - layout.intercept * mean**2).sum()
        kept = np.flatnonzero((squares > 0) & (variance > NULL * squares.sum()))
        rank = max(len(kept) - layout.intercept, len(kept) > 0)
        scale, columns = np.sqrt(rank / variance) if rank else 1.0, layout.terms[term].columns
        return cls(term, np.array(columns)[kept], scale, scale**2 * gram[kept][:, kept], int(rank))

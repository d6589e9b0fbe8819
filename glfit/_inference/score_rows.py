"""An observation's share of the scores as a row of a matrix, for joint families' sandwiches."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from glfit._data.rows import Chunk, Matrix, Rows, as_dense
from glfit._data.types import Floats, Selection
from glfit._design.design import Design
from glfit._families.joint import RowFamily
from glfit._path.sensitivity import FULL_LEVERAGE


def score_rows(design: Design, coef: Floats, root: Floats | None) -> Rows:
    """With one mean for each row, the plain rows. A `root` of the covariance asks for HC3."""
    family = design.family
    if family.scalar:
        return design.rows
    if isinstance(family, RowFamily):
        root = root if family.constant_hessian else None  # as statsmodels allows for leverage
        return design.rows.through(partial(_of_rows, family, coef, root))
    chunk, table = design.held[0], design.rows.local()
    risks = family.risk_sets(chunk).at(chunk.linear(coef))
    scores = risks.score_rows(as_dense(design.held[1])) / chunk.frequencies[:, None]
    return replace(
        table, matrix=partial(_given, scores), changes=(), held=None, n_dense=scores.shape[1]
    )


def _given(scores: Floats, rows: Selection) -> Matrix:
    return Matrix(scores[rows])


def _of_rows(family: RowFamily, coef: Floats, root: Floats | None, chunk: Chunk) -> Chunk:
    eta = family.linear(chunk, coef)
    scores = family.scores(chunk.y, eta) * chunk.precisions[:, None]
    if root is not None:  # every response has the same leverage
        moves = np.stack([chunk.X.times(own) for own in np.split(root, family.predictors)], axis=1)
        leverage = np.einsum("ikr,ikr->i", family.curvatures(chunk.y, eta) @ moves, moves)
        scores /= np.maximum(1 - chunk.precisions * leverage / family.dimension, FULL_LEVERAGE)[
            :, None
        ]
    X = chunk.X.joined()
    if isinstance(X, np.ndarray):
        return chunk._replace(X=Matrix(np.hstack([X * own[:, None] for own in scores.T])))
    wide = sparse.csr_array(sparse.hstack([sparse.diags_array(own) @ X for own in scores.T]))
    return chunk._replace(X=Matrix(np.zeros((len(eta), 0)), wide))

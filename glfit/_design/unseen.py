"""What a fold's fit predicts for levels, or cells of an interaction, that its rows lack.

There the training rows leave a term's coefficients undetermined, and which solution the basis
happens to give depends on the reference level. Of all those solutions, take the one whose
contribution on the full data stays nearest its training mean. That choice does not depend on the
coding, and it puts an unseen level at the average level.
"""

import numpy as np

from glfit._data.rows import as_dense
from glfit._data.types import TINY, Floats, Index
from glfit._design.blocks import NULL, null_level
from glfit._design.design import Design
from glfit._design.reduced_factor import WHOLE

SEEN = 1e3 * NULL  # an eigenvalue of the full data that is safely more than rounding


def fold_coefficients(whole: Design, fold: Design, thetas: Floats) -> Floats:
    """Coefficients (conditioned columns x λ) from a fold's solutions (coordinates x λ)."""
    family, count = fold.family, fold.column_basis.matrix.shape[1]
    each = family.loadings.expansion(count, fold.layout.intercept) @ thetas
    return np.vstack(
        [_of_one_predictor(whole, fold, part) for part in np.split(each, family.predictors)]
    )


def _of_one_predictor(whole: Design, fold: Design, thetas: Floats) -> Floats:
    basis, terms = fold.column_basis, whole.layout.terms
    coefs, lost = basis.matrix @ thetas, np.zeros(whole.layout.width, bool)
    for k in np.flatnonzero(basis.ranks < whole.column_basis.ranks):
        lost[terms[k].columns] = True
    owner = basis.term.repeat(basis.sizes)
    for k in np.unique(owner[thetas.any(axis=1) & (owner >= 0)]) if lost.any() else ():
        term = terms[k]
        index = np.unique([0, *term.columns, *(c for part in term.parts for c in part.margins)])
        if not lost[index].any() or ((term.own_metric or term.has_shape) and not whole.free[k]):
            continue  # its own penalty has settled this already
        of_term = basis.matrix[:, owner == k][index] @ thetas[owner == k]
        if k == whole.large_factor:
            coefs[index] += _move_levels(as_dense(fold.moments.gram[[0]])[0, index], of_term)
        else:
            coefs[index] += _move(
                whole.gather(index[None])[0], fold.gather(index[None])[0], of_term
            )
    return coefs


def _move(whole: Floats, fold: Index, of_term: Floats) -> Floats:
    """The change in a term's coefficients `own`, given both Gram blocks, with the ones first."""
    size = np.sqrt(np.maximum(whole.diagonal(), TINY))[:, None]
    values, vectors = np.linalg.eigh(fold / size / size.T)
    unseen = vectors[:, values < null_level(len(values))] / size
    values, vectors = np.linalg.eigh(unseen.T @ whole @ unseen)
    seen_elsewhere = values > SEEN
    unseen = unseen @ vectors[:, seen_elsewhere] / np.sqrt(values[seen_elsewhere])
    centred = of_term.copy()
    centred[0] -= fold[0] @ of_term
    return -unseen @ (unseen.T @ whole @ centred)


def _move_levels(share: Floats, of_term: Floats) -> Floats:
    """`_move` for a large factor's indicators, given their shares of the fold's weight."""
    average, move = share[1:] @ of_term[1:], np.zeros(of_term.shape)
    absent = share == 0
    move[absent] = average - of_term[absent]
    if share[1:].sum() > WHOLE:  # the reference level is absent, and its effect is 0
        move[1:] -= average
        move[0] += average
    return move

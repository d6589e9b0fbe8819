"""Blends of columns that stand in for the terms that a split did not select.

If the selection misses a true term, any idle term that is correlated with it takes the credit. So
the tests adjust for two kinds of control. The leading principal components hold what many columns
share. And a selected term's projection on its *rivals*, the few terms that predict it best, leaves
it only what those cannot explain. Controls depend on X alone and use unselected columns alone, so
the hypothesis stays the same.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from glfit._data.sums import sandwich
from glfit._data.types import TINY, Floats, Index, Mask
from glfit._design.design import Design
from glfit._design.variants import with_basis
from glfit._inference.standard_form import Spectrum, StandardForm
from glfit._linalg.hessian import GramHessian, Hessian
from glfit._linalg.row_hessian import HeldRows, RowHessian, RowWeights

MOST, COLUMNS_EACH = 5, 4  # components, and columns of a selection's budget for each of them
SPARE, ROUNDS = 3, 8  # of the subspace iteration
CLEAR = 1.5  # times the largest eigenvalue that independent columns would give
LEAST_LOADING = 0.1  # the norm left on the unselected columns, below which a control is dropped
MOST_RIVALS, LEAST_SHARE = 4, 0.05  # each must explain this share of what is left of a direction


class Controls:
    """For selections of up to `budget` coordinates. Here coordinates are those of one predictor."""

    def __init__(self, whole: StandardForm, budget: float) -> None:
        design, basis = whole.design, whole.design.column_basis
        self._n, self._budget = design.moments.n, budget / design.family.dimension
        self._term = basis.term.repeat(basis.sizes)
        self._live = np.append(whole.included, False)[self._term]
        self._spread = np.sqrt(np.maximum(basis.gram_blocks.diagonal(), TINY))
        self._gram: Hessian
        if design.wide:
            weights = RowWeights(design.held[0].weights / design.moments.weight)
            self._gram = RowHessian(HeldRows(design.held[1], basis.matrix), weights)
        else:
            self._gram = GramHessian(sandwich(design.moments.gram, basis.matrix))
        self._components = self._leading_components()
        self._projections: dict[int, Floats] = {}

    def _times(self, blends: Floats) -> Floats:
        return self._gram.times(blends)

    def _leading_components(self) -> Floats:
        """Coordinates x components: those that stand clear of chance."""
        index = np.flatnonzero(self._live)
        most = int(np.clip(self._budget // COLUMNS_EACH, 1, MOST))
        image: Floats = np.zeros((len(self._live), min(most + SPARE, len(index))))
        if not len(index):
            return image
        image[index] = np.random.default_rng(0).standard_normal(image[index].shape)
        axes = image.copy()
        for _ in range(ROUNDS):
            axes[index] = np.linalg.qr(image[index])[0]
            image = self._times(axes)
        values, vectors = np.linalg.eigh(axes.T @ image)
        edge = (1 + np.sqrt(len(index) / self._n)) ** 2
        return axes @ vectors[:, values > CLEAR * edge][:, ::-1][:, :most]

    def _projection(self, term: int) -> Floats:
        """Coordinates x directions: the part of the term that its rivals explain."""
        of_term, widths = np.flatnonzero(self._term == term), np.bincount(self._term + 1)
        columns = np.zeros((len(self._term), len(of_term)))
        columns[of_term, np.arange(len(of_term))] = 1 / self._spread[of_term]
        # The largest share that chance lets any one term explain.
        chance = (np.sqrt(widths) + len(of_term) ** 0.5 + (2 * np.log(len(widths))) ** 0.5) ** 2
        least = np.maximum(chance / self._n, LEAST_SHARE)
        rivals: Index = of_term[:0]
        fitted, products = 0 * columns, self._times(columns)
        # What the components explain is controlled for already, so the first rival must add to it.
        shared = self._components * (self._term != term)[:, None]
        pushed = self._times(shared) if shared.size else shared
        blend = np.linalg.pinv(shared.T @ pushed, hermitian=True) @ (shared.T @ products)
        left, explained = products - pushed @ blend, shared @ blend
        for _ in range(MOST_RIVALS):
            free = self._live & (self._term != term) & ~np.isin(self._term, self._term[rivals])
            white = left / self._spread[:, None] * free[:, None]
            best = int((np.bincount(self._term + 1, (white**2).sum(axis=1)) / least).argmax())
            theirs, rest = np.flatnonzero(self._term == best - 1), (columns - explained).T @ left
            root = Spectrum.of(rest, np.ones(len(of_term))).root
            if not root.size * len(theirs):
                break
            if np.linalg.norm(white[theirs] @ root, 2) ** 2 < least[best]:
                break
            rivals = np.append(rivals, theirs)
            root = Spectrum.of(self._gram.block(rivals, rivals), self._spread[rivals]).root
            fitted[rivals] = root @ (root.T @ products[rivals])
            left, explained = products - self._times(fitted), fitted
        shares, directions = np.linalg.eigh(fitted.T @ products)
        return fitted @ directions[:, shares > max(LEAST_SHARE, len(rivals) / self._n)]

    def added(self, design: Design, chosen: Mask) -> Design:
        """Each control, less the chosen terms' part, becomes a group of no term."""
        basis, unchosen = design.column_basis, ~np.append(chosen, True)[self._term, None]
        for term in np.unique(self._term[self._live & ~unchosen[:, 0]]).tolist():
            if term not in self._projections:
                self._projections[term] = self._projection(term)
        found = [projection for term, projection in self._projections.items() if chosen[term]]
        rivals = np.hstack([self._components[:, :0], *found]) * unchosen
        strongest = np.argsort(-np.linalg.norm(rivals, axis=0), kind="stable")
        room = max(int(self._budget / 2), 1)
        loadings = np.hstack([self._components * unchosen, rivals[:, strongest[:room]]])
        norms = np.linalg.norm(loadings, axis=0)
        loadings = loadings[:, norms > LEAST_LOADING] / norms[norms > LEAST_LOADING]
        if not len(ones := np.ones(loadings.shape[1], int)):
            return design
        wider = replace(
            basis,
            matrix=sparse.hstack([basis.matrix, sparse.csc_array(basis.matrix @ loadings)], "csc"),
            sizes=np.append(basis.sizes, ones),
            term=np.append(basis.term, -ones),
            role=np.append(basis.role, 0 * ones),
            signed=np.append(basis.signed, ones < 0),
            weights=np.append(basis.weights, ones),
            gram_blocks=sparse.block_diag([basis.gram_blocks, sparse.eye_array(len(ones))], "csc"),
            column_sizes=np.append(basis.column_sizes, basis.column_sizes @ np.abs(loadings)),
        )
        return with_basis(design, wider)

"""The groups of a design, and the map from their coordinates θ to coefficients."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from glfit._data.collector import uncollected
from glfit._data.layout import Layout, Part
from glfit._data.types import Array, Sparse
from glfit._design.blocks import NULL, Batch, Gather, batches, scatter
from glfit._design.spare import Spare


@dataclass(frozen=True)
class Basis:
    """A penalised term is one group (s(x) is two); each free coordinate is a group of its own."""

    matrix: Sparse  # working columns x coordinates
    sizes: Array  # by group
    term: Array  # by group; -1 for the intercept
    curved: Array  # by group: whether it is the nonlinear side of a smooth term
    weights: Array  # by group: the default ω, and 0 where free
    own: Sparse  # each group's diagonal block of the Gram matrix in θ
    scale: Array  # by coordinate: the size that its rounding is relative to
    ranks: Array  # by term
    spare: Spare | None

    def weights_with(self, by_term: Array) -> Array:
        """ω by group: the term's own where that is not NaN, and otherwise the default."""
        given = np.append(by_term, np.nan)[self.term]
        return np.where(np.isnan(given), self.weights, given)


@dataclass
class _Piece:
    members: Array  # k
    index: Array  # k x a
    block: Array  # k x a x b
    kept: Array  # k x b
    own: Array  # k x b x b
    scale: Array  # k x b
    weight: Array  # k
    rank: Array  # k


@uncollected()
def make_basis(
    layout: Layout, free: Array, standardize: str, gather: Gather, floor: Array, spare: Spare | None
) -> Basis:
    """`free` marks the unpenalised terms."""
    owners, curved, pieces = [-1], [False], []
    by_mode: dict[str, dict[int, tuple[Part, ...]]] = defaultdict(dict)
    if layout.intercept:
        pieces.append(_orthonormal(0, np.zeros(1, int), np.ones((1, 1)), 1))
    for k, term in enumerate(layout.terms):
        smooth = term.smooth and not free[k]
        for parts in [term.parts[:1], term.parts[1:]] if smooth else [term.parts]:
            mode = "group" if free[k] else standardize
            if smooth:
                mode = "curve" if parts[0].kind == "curve" else "group"
            elif standardize != "group" or term.smooth:
                parts = tuple(Part(part.columns) for part in parts)
            if spare is not None and spare.term == k:
                block = np.vstack([-spare.centre @ spare.used, spare.used])
                pieces.append(
                    _orthonormal(len(owners), np.append(0, spare.columns), block, len(block) - 1)
                )
            elif len(parts) > 1 or len(parts[0].columns):
                by_mode[mode][len(owners)] = parts
            owners.append(k)
            curved.append(mode == "curve")
    for mode, groups in by_mode.items():
        pieces += [
            _piece(mode, batch) for batch in batches(groups, gather, floor, layout.intercept)
        ]

    sizes, weights, ranks = np.zeros(len(owners), int), *np.zeros((2, len(owners)))
    for piece in pieces:
        sizes[piece.members], weights[piece.members] = piece.kept.sum(axis=1), piece.weight
        ranks[piece.members] = piece.rank
    starts, count = sizes.cumsum() - sizes, int(sizes.sum())
    places = [
        np.where(p.kept, starts[p.members, None] + p.kept.cumsum(axis=1) - 1, -1) for p in pieces
    ]
    scale = np.ones(count)
    for piece, place in zip(pieces, places, strict=True):
        scale[place[piece.kept]] = piece.scale[piece.kept]
    placed = list(zip(pieces, places, strict=True))
    owner = np.array(owners)
    loose = np.append(free, True)[owner]
    copies = np.where(loose, sizes, sizes > 0)
    return Basis(
        matrix=scatter([(p.index, at, p.block) for p, at in placed], (layout.width, count)),
        sizes=np.where(loose, 1, sizes).repeat(copies),
        term=owner.repeat(copies),
        curved=np.array(curved).repeat(copies),
        weights=np.where(loose, 0.0, weights).repeat(copies),
        own=scatter([(at, at, p.own) for p, at in placed], (count, count)),
        scale=scale,
        ranks=np.bincount(owner + 1, ranks, len(layout.terms) + 1)[1:].astype(int),
        spare=spare,
    )


def _orthonormal(member: int, index: Array, block: Array, rank: int) -> _Piece:
    ones = np.ones((1, block.shape[1]))
    members, own, ranks = np.array([member]), np.eye(block.shape[1])[None], np.array([rank])
    return _Piece(members, index[None], block[None], ones > 0, own, ones, np.sqrt(ranks), ranks)


def _piece(mode: str, batch: Batch) -> _Piece:
    values, vectors = batch.spectrum()
    width = values.shape[1]
    kept = values > NULL * max(1, width / 100)
    rank = kept.sum(axis=1)
    if mode in ("column", "none"):
        variance = np.einsum("kii->ki", batch.gram)
        kept = variance > NULL * batch.size(batch.combine) ** 2
        unit = 1 / np.sqrt(np.where(kept, variance, 1)) if mode == "column" else np.ones(kept.shape)
        block, own = (
            batch.combine * unit[:, None, :],
            batch.gram * unit[:, None, :] * unit[:, :, None],
        )
        weight = np.full(len(rank), np.sqrt(width))
    else:
        spread = kept.astype(float)  # the variance of each coordinate's column
        if mode == "curve":  # directions that are uncorrelated, and of equal roughness
            values, vectors = np.linalg.eigh(batch.gram)
            values, vectors = values[:, ::-1], vectors[:, :, ::-1]
            kept &= values > 1e-10 * values[:, :1]
            spread = kept * values / np.where(kept, values[:, :1], 1)
        block = batch.combine @ vectors * np.sqrt(spread / np.where(kept, values, 1))[:, None, :]
        own, weight = spread[:, :, None] * np.eye(width), np.sqrt(spread.sum(axis=1))
    return _Piece(batch.members, batch.index, block, kept, own, batch.size(block), weight, rank)

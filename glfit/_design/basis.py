"""The groups of a design, and the map from their coordinates θ to coefficients."""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from glfit._data.types import Floats, Index, Mask, Sparse
from glfit._design.blocks import NULL, Batch, Gather, batches, null_level, scatter
from glfit._design.haar import LevelBasis
from glfit._design.random_effects import RandomBasis
from glfit._design.reduced_factor import ReducedFactor
from glfit._families.loadings import Loadings
from glfit._runtime.collector import uncollected
from glfit._terms import Block, Layout, Metric, Part, blocks_of

FAINT = 1e-10  # share of a group's largest variance below which no λ would use a direction


@dataclass(frozen=True)
class Basis:
    """Each block of a penalised term is a group; each free coordinate is a group of its own."""

    matrix: Sparse  # conditioned columns x coordinates
    sizes: Index  # by group
    term: Index  # by group; -1 for the intercept
    role: Index  # by group: which of its term's blocks it is
    weights: Floats  # by group: the default ω, and 0 where free
    gram_blocks: Sparse  # each group's diagonal block of the Gram matrix in θ
    column_sizes: Floats  # by coordinate: the size that its rounding is relative to
    ranks: Index  # by term
    reduced: ReducedFactor | None  # in least squares
    signed: Mask  # by group: its coordinates may not be negative
    haar: LevelBasis | None = None  # of a large factor, in other families

    def weights_with(self, by_term: Floats) -> Floats:
        """ω by group: the term's own where that is not NaN, and otherwise the default."""
        given = np.append(by_term, np.nan)[self.term]
        return np.where(np.isnan(given), self.weights, given)


class _Owned(NamedTuple):
    """A block, and where it comes from."""

    term: int
    role: int
    block: Block


@dataclass
class _Piece:
    """The bases of k blocks that each have a columns, and up to b coordinates."""

    members: Index  # k: their places in the list of blocks
    index: Index  # k x a columns
    matrix: Floats  # k x a x b
    kept: Mask  # k x b
    gram: Floats  # k x b x b
    column_sizes: Floats  # k x b
    weight: Floats  # k
    rank: Index  # k


@uncollected()
def make_basis(
    layout: Layout,
    free: Mask,
    metric: Metric,
    gather: Gather,
    floor: Floats,
    reduced: ReducedFactor | LevelBasis | None,
    random: list[RandomBasis],
) -> Basis:
    """`free` marks the unpenalised terms, and `floor` is the least size of each column."""
    blocks = _list_blocks(layout, free, metric)
    pieces = _known_pieces(blocks, layout.intercept, reduced, random)
    pieces += _computed_pieces(blocks, pieces, gather, floor, layout.intercept)
    if not isinstance(reduced, LevelBasis):
        return _with_random(_assemble(blocks, pieces, layout, free, reduced), random)
    return _filled(_with_random(_assemble(blocks, pieces, layout, free, None), random), reduced)


def _with_random(basis: Basis, random: list[RandomBasis]) -> Basis:
    """The basis with the coordinates of random effects, which `_assemble` has only numbered."""
    matrix, gram_blocks, term = basis.matrix, basis.gram_blocks, basis.term.repeat(basis.sizes)
    for effect in random:
        place = sparse.eye_array(len(term), format="csr")[np.flatnonzero(term == effect.term)]
        columns = sparse.eye_array(matrix.shape[0], format="csc")[:, effect.columns]
        matrix = sparse.csc_array(matrix + effect.scale * columns @ place)
        gram_blocks = sparse.csc_array(gram_blocks + place.T @ effect.gram @ place)
    return replace(basis, matrix=matrix, gram_blocks=gram_blocks)


def _filled(basis: Basis, factor: LevelBasis) -> Basis:
    """The basis with a large factor's coordinates, which `_assemble` has only numbered."""
    coordinates = np.flatnonzero(basis.term.repeat(basis.sizes) == factor.term)
    place = sparse.eye_array(basis.matrix.shape[1], format="csr")[coordinates]
    matrix = sparse.csc_array(basis.matrix + factor.matrix @ place)
    gram_blocks = sparse.csc_array(basis.gram_blocks + place.T @ place)
    return replace(basis, matrix=matrix, gram_blocks=gram_blocks, haar=factor)


def _list_blocks(layout: Layout, free: Mask, metric: Metric) -> list[_Owned]:
    """The intercept's block, which may be empty, then those of each term."""
    ones = Block((Part([0] * layout.intercept),), Metric.ORTHONORMAL)
    return [_Owned(-1, 0, ones)] + [
        _Owned(k, role, block)
        for k, (term, is_free) in enumerate(zip(layout.terms, free.tolist(), strict=True))
        for role, block in enumerate(blocks_of(term, metric, is_free))
    ]


def _known_pieces(
    blocks: list[_Owned],
    intercept: bool,
    reduced: ReducedFactor | LevelBasis | None,
    random: list[RandomBasis],
) -> list[_Piece]:
    """The intercept, random effects and a reduced factor, whose coordinates are known already."""

    def piece(member: int, index: Index, matrix: Floats, rank: int) -> _Piece:
        ones = np.ones((1, matrix.shape[1]))
        identity = np.eye(matrix.shape[1])[None] if len(index) else np.zeros((1, 0, 0))
        members, ranks = np.array([member]), np.array([rank])
        return _Piece(
            members, index[None], matrix[None], ones > 0, identity, ones, ranks**0.5, ranks
        )

    pieces = [piece(0, np.zeros(1, int), np.ones((1, 1)), 1)] if intercept else []
    for effect in random:
        member = next(k for k, owned in enumerate(blocks) if owned.term == effect.term)
        pieces.append(
            piece(member, np.zeros(0, int), np.zeros((0, len(effect.columns))), effect.rank)
        )
    if reduced is None:
        return pieces
    member = next(k for k, owned in enumerate(blocks) if owned.term == reduced.term)
    if isinstance(reduced, LevelBasis):
        rank = reduced.to_levels.shape[1]
        return [*pieces, piece(member, np.zeros(0, int), np.zeros((0, rank)), rank)]
    matrix = np.vstack([-reduced.centre @ reduced.used, reduced.used])
    return [*pieces, piece(member, np.append(0, reduced.columns), matrix, len(reduced.columns))]


def _computed_pieces(
    blocks: list[_Owned], known: list[_Piece], gather: Gather, floor: Floats, intercept: bool
) -> list[_Piece]:
    """The other blocks, in batches of one metric and one shape."""
    done = {int(piece.members[0]) for piece in known}
    by_metric: dict[Metric, dict[int, tuple[Part, ...]]] = defaultdict(dict)
    signed = []
    for member, (_, _, (parts, metric, rising, price)) in enumerate(blocks):
        if member in done or not (len(parts) > 1 or len(parts[0].columns)):
            continue
        if rising is None:
            by_metric[metric][member] = parts
        else:
            (batch,) = batches({member: parts}, gather, floor, intercept)
            signed.append(_rising_piece(metric, batch, rising, price))
    return signed + [
        _piece(metric, batch)
        for metric, groups in by_metric.items()
        for batch in batches(groups, gather, floor, intercept)
    ]


def _rising_piece(metric: Metric, batch: Batch, curves: Floats, price: float) -> _Piece:
    """As `Metric.OWN`, but without the rotation, which would mix the signs."""
    matrix, gram = batch.combine @ curves, curves.T @ batch.gram @ curves
    variance = np.einsum("kii->ki", gram)
    kept, values = variance > NULL * batch.size(matrix) ** 2, batch.spectrum()[0]
    largest = np.linalg.eigvalsh(gram)[0, -1] if kept.any() else 1.0
    unit = 1.0 if metric is Metric.RAW else largest**-0.5
    weight, rank = (
        price * np.sqrt(np.abs(variance.sum(axis=1) / largest)),
        (values > null_level(len(curves))).sum(axis=1),
    )
    matrix, gram = matrix * unit, gram * unit**2
    return _Piece(batch.members, batch.index, matrix, kept, gram, batch.size(matrix), weight, rank)


def _piece(metric: Metric, batch: Batch) -> _Piece:
    values, vectors = batch.spectrum()
    width = values.shape[1]
    kept = values > null_level(width)
    rank = kept.sum(axis=1)
    if metric in (Metric.UNIT_VARIANCE, Metric.RAW):
        variance = np.einsum("kii->ki", batch.gram)
        kept = variance > NULL * batch.size(batch.combine) ** 2
        unit = 1 / np.sqrt(np.where(kept & (metric is Metric.UNIT_VARIANCE), variance, 1))
        matrix = batch.combine * unit[:, None, :]
        gram = batch.gram * unit[:, None, :] * unit[:, :, None]
        weight = np.full(len(rank), np.sqrt(width))
    else:
        variance = kept.astype(float)  # of each coordinate's column
        if metric is Metric.OWN:  # a rotation, which keeps the norm and makes them uncorrelated
            values, vectors = np.linalg.eigh(batch.gram)
            values, vectors = values[:, ::-1], vectors[:, :, ::-1]
            kept &= values > FAINT * values[:, :1]
            variance = kept * values / np.where(kept, values[:, :1], 1)
        matrix = batch.combine @ vectors * np.sqrt(variance / np.where(kept, values, 1))[:, None, :]
        gram, weight = variance[:, :, None] * np.eye(width), np.sqrt(variance.sum(axis=1))
    return _Piece(batch.members, batch.index, matrix, kept, gram, batch.size(matrix), weight, rank)


def _assemble(
    blocks: list[_Owned],
    pieces: list[_Piece],
    layout: Layout,
    free: Mask,
    reduced: ReducedFactor | None,
) -> Basis:
    """Number the coordinates in the order of the blocks, and split free blocks into singles."""
    sizes, weights, ranks = np.zeros(len(blocks), int), *np.zeros((2, len(blocks)))
    for p in pieces:
        sizes[p.members] = p.kept.sum(axis=1)
        weights[p.members] = p.weight
        ranks[p.members] = p.rank
    starts, count = sizes.cumsum() - sizes, int(sizes.sum())
    placed = [
        (p, np.where(p.kept, starts[p.members, None] + p.kept.cumsum(axis=1) - 1, -1))
        for p in pieces
    ]
    column_sizes = np.ones(count)
    for p, at in placed:
        column_sizes[at[p.kept]] = p.column_sizes[p.kept]
    term, role = np.array([(owned.term, owned.role) for owned in blocks]).T
    is_free = np.append(free, True)[term]
    n_groups = np.where(is_free, sizes, sizes > 0)
    return Basis(
        matrix=scatter([(p.index, at, p.matrix) for p, at in placed], (layout.width, count)),
        sizes=np.where(is_free, 1, sizes).repeat(n_groups),
        term=term.repeat(n_groups),
        role=role.repeat(n_groups),
        weights=np.where(is_free, 0.0, weights).repeat(n_groups),
        gram_blocks=scatter([(at, at, p.gram) for p, at in placed if p.gram.size], (count, count)),
        column_sizes=column_sizes,
        ranks=np.bincount(term + 1, ranks, len(layout.terms) + 1)[1:].astype(int),
        reduced=reduced,
        signed=np.array([owned.block.rising is not None for owned in blocks]).repeat(n_groups),
    )


def expanded(basis: Basis, loadings: Loadings, intercept: bool) -> Basis:
    """For all predictors. A penalised group takes in its coordinates; free ones stay single."""
    if loadings.is_identity:
        return basis
    first, m = int(intercept), loadings.others.shape[1]
    constants = loadings.intercept.shape[1] * first
    free = basis.weights == 0
    copies, sizes = np.where(free, m, 1), np.where(free, 1, basis.sizes * m)
    copies[:first] = constants
    blocks = [
        sparse.eye_array(constants),
        sparse.kron(sparse.csc_array(basis.gram_blocks)[first:, first:], sparse.eye_array(m)),
    ]
    return replace(
        basis,
        matrix=loadings.expanded(basis.matrix, intercept),
        sizes=sizes.repeat(copies),
        term=basis.term.repeat(copies),
        role=basis.role.repeat(copies),
        signed=basis.signed.repeat(copies),
        weights=basis.weights.repeat(copies),
        gram_blocks=sparse.csc_array(sparse.block_diag(blocks)),
        column_sizes=np.append(np.ones(constants), basis.column_sizes[first:].repeat(m)),
    )

"""From terms and their factors to columns of the model matrix.

A factor in a product is coded by contrasts if the formula has the product without it, and by all
its levels otherwise. Each term then spans, with its margins, every cell that it names, whatever the
order of terms or the reference levels. Some columns may be redundant, as they are in R.
"""

import itertools
from collections import Counter
from collections.abc import Sequence
from functools import cache, reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse

from glfit._data.rows import Matrix
from glfit._data.types import Selection, Sparse
from glfit._formula.encode.factors import Encoded, Factor
from glfit._formula.parse.parsed import ParsedTerm
from glfit._runtime import limits
from glfit._terms import (
    Layout,
    Operand,
    PairBasis,
    Part,
    constrained,
    kind_of_product,
    make_pair,
    make_term,
)

MOST_DENSE_CELLS = 64  # a product of factors with more cells than this is kept sparse
_EXPANDS, _FEWER = "The formula expands to {} columns", "Use fewer or smaller interactions."


class Product(NamedTuple):
    """One product of factors, and its columns in the model matrix."""

    term: int
    factors: tuple[int, ...]
    reduced: tuple[bool, ...]  # by factor: coded by contrasts, not by all its levels
    columns: range  # in matrix order
    is_sparse: bool
    pair: PairBasis | None = None  # which then gives its columns, from the factors' margins


class Columns:
    """The model matrix's `layout`, and the `products` that fill it."""

    def __init__(
        self, factors: list[Factor], terms: list[ParsedTerm], intercept: bool, invariant: bool
    ) -> None:
        """Without an intercept the first factor has all its levels, and if `invariant` all do."""
        self.factors = factors
        self.products = _placed(self._coded(terms, intercept, invariant))
        self._centred = {p.factors for p in self._plain if self._is_centred(p.factors)}
        self.layout = self._layout(terms, intercept)

    @property
    def _plain(self) -> list[Product]:
        return [product for product in self.products if product.pair is None]

    def _coded(self, terms: list[ParsedTerm], intercept: bool, invariant: bool) -> list[Product]:
        """Choose the coding of each factor in each product. All columns start at 0 for now."""
        present = {frozenset(part) for term in terms for part in term.parts}
        products, constant = [], intercept
        for k, term in enumerate(terms):
            if term.basis is not None:
                columns = range(len(term.basis.left))
                products.append(
                    Product(k, term.parts[0], (False, False), columns, False, term.basis)
                )
                continue
            for part in term.parts:
                kind = kind_of_product(kinds := [self.factors[f].kind for f in part])
                if kind is not None and (asked := kind.reduced(kinds)) is not None:
                    reduced = asked
                elif len(part) == 1:
                    reduced = (constant,)
                    constant |= self.factors[part[0]].levels is not None and not invariant
                else:
                    reduced = tuple(frozenset(part) - {f} in present for f in part)
                products.append(self._product(k, part, reduced))
        return products

    def _product(self, term: int, part: tuple[int, ...], reduced: tuple[bool, ...]) -> Product:
        width = cells = 1
        for f, is_reduced in zip(part, reduced, strict=True):
            width *= (count := self.factors[f].width(is_reduced))
            cells *= 1 if self.factors[f].levels is None else count
        limits.check(width, limits.COLUMNS, _EXPANDS, _FEWER)
        is_sparse = cells > MOST_DENSE_CELLS and all(
            self.factors[f].levels is None or self.factors[f].indicators for f in part
        )
        is_sparse &= not self._is_centred(part)
        return Product(term, part, reduced, range(width), is_sparse)

    def _is_centred(self, part: tuple[int, ...]) -> bool:
        """Whether each level's indicator is less its share, so that the levels average to 0."""
        kind = kind_of_product([self.factors[f].kind for f in part])
        return kind is not None and kind.splits_by_level

    def _layout(self, terms: list[ParsedTerm], intercept: bool) -> Layout:
        names = ["Intercept"] * intercept + [
            name for p in self.products for name in self._names(p, terms[p.term].name)
        ]
        columns = [column for p in self.products for column in p.columns]
        n_dense = 1 + sum(len(p.columns) for p in self.products if not p.is_sparse)
        term_names = distinct(["Intercept", "offset", *(term.name for term in terms)])[2:]
        operands = self._operands(terms)
        laid = [
            make_term(name, parts, term.free, operands.get(k, []))
            if term.basis is None
            else make_pair(name, parts)
            for k, (name, parts, term) in enumerate(
                zip(term_names, self._parts(), terms, strict=True)
            )
        ]
        for k, term in enumerate(terms):
            if term.direction:
                coding = self.factors[term.parts[0][0]].coding
                dense = None if coding is None or laid[k].random else coding.toarray()
                laid[k] = constrained(laid[k], term.direction, operands[k][0], dense)
        shown = np.array([0] * intercept + columns, int)
        return Layout(laid, distinct(names), shown, intercept, n_dense, len(columns) + 1)

    def _operands(self, terms: list[ParsedTerm]) -> dict[int, list[Operand]]:
        """By term, if any of its factors asks for a kind, or if it is constrained."""
        alone = {p.factors[0]: p.columns for p in self.products if len(p.factors) == 1}
        special = {p.term for p in self._plain if any(self.factors[f].kind for f in p.factors)}
        special |= {k for k, term in enumerate(terms) if term.direction}
        operands: dict[int, list[Operand]] = {k: [] for k in special}
        for p in self.products:
            for f, reduced in zip(p.factors, p.reduced, strict=True) if p.term in special else ():
                factor, grouped = self.factors[f], len(terms[p.term].parts) > 1
                known = (
                    factor.name,
                    factor.variable,
                    factor.kind,
                    factor.width(reduced),
                    alone.get(f),
                    grouped,
                )
                operands[p.term].append(
                    Operand(*known, factor.levels, factor.shares, factor.state, factor.gap_level)
                )
        return operands

    def _names(self, product: Product, term: str) -> list[str]:
        if product.pair is not None:
            return [f"{term}[{k}]" for k in range(len(product.columns))]
        names = [
            self.factors[f].column_names(r)
            for f, r in zip(product.factors, product.reduced, strict=True)
        ]
        if len(names) == 1:
            return names[0]
        return [":".join(combo[::-1]) for combo in itertools.product(*names[::-1])]

    def _margins(self) -> dict[Product, list[Product]]:
        """For each interaction, the products of some of its factors that other terms have."""
        first = {frozenset(p.factors): p for p in reversed(self._plain)}
        margins = {}
        for p in reversed(self._plain):  # the highest order first, as it may be refused
            if len(p.factors) > 1:
                factors = frozenset(p.factors)
                subsets = (
                    frozenset(c)
                    for k in range(1, len(factors))
                    for c in itertools.combinations(factors, k)
                )
                lower = (
                    first if 2 ** len(factors) > len(first) else (s for s in subsets if s in first)
                )
                margins[p] = [first[s] for s in lower if s < factors and first[s].term != p.term]
                limits.check(
                    sum(len(margin.columns) > 0 for margin in margins[p]),
                    limits.GROUP,
                    f"An interaction of {len(factors)} variables has margins of {{}} columns or "
                    "more",
                    _FEWER,
                )
        return margins

    def _parts(self) -> list[tuple[Part, ...]]:
        """By term, its columns in sets that share their margins."""
        margins = self._margins()
        related = {q for p, lower in margins.items() if lower for q in (p, *lower)}
        out: list[tuple[Part, ...]] = []
        for _, same in itertools.groupby(self.products, lambda p: p.term):
            products = list(same)
            if products[0].pair is not None:
                out.append((Part(products[0].columns),))
            elif len(products) > 1 and related.isdisjoint(products):
                out.append((Part(sorted(column for p in products for column in p.columns)),))
            else:
                parts = [self._part(p, margins.get(p, ())) for p in products]
                out.append(tuple(part for part in parts if len(part.columns)) or (parts[0],))
        return out

    def _part(self, product: Product, margins: Sequence[Product]) -> Part:
        marks = all(self.factors[f].indicators for f in product.factors)
        lower = sorted(column for margin in margins for column in margin.columns) if margins else ()
        return Part(product.columns, lower, indicators=marks)

    def matrix(
        self, values: dict[int, Encoded], n: int, only: list[Product] | None, rows: Selection
    ) -> Matrix:
        """Some rows of the model matrix. If `only` is given, other columns are left zero."""
        count = len(range(n)[rows] if isinstance(rows, slice) else rows)
        dense, thin = (np.empty if only is None else np.zeros)((self.layout.n_dense, count)), []
        dense[0] = 1
        starts = None if only is None else {p.columns.start for p in only if len(p.columns)}
        margin = cache(lambda f: self.factors[f].margin_columns(values[f], rows))
        for _, factors, reduced, columns, is_sparse, pair in self.products:
            wanted = len(columns) and (starts is None or columns.start in starts)
            if is_sparse and not wanted:
                thin.append(sparse.csr_array((count, len(columns))))
            elif is_sparse:
                blocks = [
                    self.factors[f].sparse(values[f], rows, r)
                    for f, r in zip(factors, reduced, strict=True)
                ]
                thin.append(reduce(_sparse_product, blocks))
            elif wanted and pair is not None:
                dense[columns.start : columns.stop] = pair.columns(*map(margin, factors))
            elif wanted:
                block, *others = (
                    self.factors[f].dense(values[f], rows, r, factors in self._centred)
                    for f, r in zip(factors, reduced, strict=True)
                )
                for other in others:
                    block = (other[:, None] * block).reshape(len(other) * len(block), count)
                dense[columns.start : columns.stop] = block
        return Matrix(
            dense.T, sparse.csr_array(sparse.hstack(thin, format="csr")) if thin else None
        )


def _placed(products: list[Product]) -> list[Product]:
    """Give the products their columns: after the column of ones the dense, then the sparse."""
    limits.check(sum(len(p.columns) for p in products), limits.COLUMNS, _EXPANDS, _FEWER)
    start = {False: 1, True: 1 + sum(len(p.columns) for p in products if not p.is_sparse)}
    placed = []
    for product in products:
        first = start[product.is_sparse]
        start[product.is_sparse] += len(product.columns)
        placed.append(product._replace(columns=range(first, start[product.is_sparse])))
    return placed


def _sparse_product(left: Sparse, right: Sparse) -> Sparse:
    """Every product of a left and a right column, the left varying fastest."""
    row = np.arange(left.shape[0]).repeat(np.diff(left.indptr))
    pairs = right[row]  # one row for each entry of left
    entry = np.arange(left.nnz).repeat(np.diff(pairs.indptr))
    column = pairs.indices.astype(int) * left.shape[1] + left.indices[entry]
    shape = left.shape[0], left.shape[1] * right.shape[1]
    return sparse.csr_array(
        (pairs.data * left.data[entry], column, pairs.indptr[left.indptr]), shape=shape
    )


def distinct(names: list[str]) -> list[str]:
    """The names, with backticks around any that came before."""
    if len(set(names)) == len(names):
        return names
    seen, out = Counter[str](), []
    for name in names:
        while seen[name]:
            name = f"`{name}`"
        seen[name] += 1
        out.append(name)
    return out

"""Kinds of term, one file each. `base` has the interface, and the layout of the model matrix."""

from glfit._runtime.plugins import import_folder
from glfit._terms.base import (
    KINDS,
    Block,
    Layout,
    Metric,
    Operand,
    Part,
    Term,
    kind_of,
    kind_of_product,
    newer_functions,
    term_functions,
)
from glfit._terms.monotone import DIRECTIONS, blocks_of, constrained, unconstrained, word_for
from glfit._terms.pair import Margin, PairBasis, PairTerm, Pooled, margins_of
from glfit._terms.parametric import Parametric
from glfit._terms.random_effect import RandomEffect
from glfit._terms.smooth import RANK_KNOTS

__all__ = [
    "DIRECTIONS",
    "blocks_of",
    "constrained",
    "unconstrained",
    "word_for",
    "KINDS",
    "Block",
    "Layout",
    "Margin",
    "POOLED_KINDS",
    "PairBasis",
    "RANK_KNOTS",
    "margins_of",
    "make_pair",
    "pooled_kind",
    "Metric",
    "Operand",
    "Part",
    "Term",
    "kind_of",
    "kind_of_product",
    "make_term",
    "newer_functions",
    "term_functions",
]

import_folder(__name__)

POOLED_KINDS = Pooled.kind, RandomEffect.kind
MOST_POOLED = 200  # levels; more make a random effect, which needs no dense block


def make_term(name: str, parts: tuple[Part, ...], free: bool, operands: list[Operand]) -> Term:
    """A term whose factors ask for these kinds. With no such wish it is parametric."""
    kinds = [operand.kind for operand in operands]
    if operands and operands[0].grouped:  # which is no product
        kinds = [next(filter(None, kinds), None)]
    return (kind_of_product(kinds) or Parametric).make(name, parts, free, operands)


def make_pair(name: str, parts: tuple[Part, ...]) -> Term:
    return PairTerm.make(name, parts, False, [])


def pooled_kind(levels: int) -> str:
    """The kind of term that a factor of `pairs()` gets."""
    return POOLED_KINDS[levels > MOST_POOLED]

"""Kinds of term, one file each. `base` has the interface, and the layout of the model matrix."""

from glfit._runtime.plugins import import_folder
from glfit._terms.base import KINDS, Block, Layout, Metric, Part, Term, kind_of, term_functions
from glfit._terms.parametric import Parametric

__all__ = [
    "KINDS",
    "Block",
    "Layout",
    "Metric",
    "Part",
    "Term",
    "kind_of",
    "make_term",
    "term_functions",
]

import_folder(__name__)


def make_term(name: str, parts: tuple[Part, ...], free: bool, kinds: list[str | None]) -> Term:
    """A term whose factors ask for these kinds. With no such wish it is parametric."""
    kind = next((KINDS[kind] for kind in kinds if kind), Parametric)
    return kind.make(name, parts, free, len(kinds))

"""Designs made from another, which keep what it has already worked out."""

from dataclasses import replace
from functools import partial

import numpy as np

from glfit._data.rows import Chunk, Rows
from glfit._data.sums import Moments
from glfit._design.basis import Basis
from glfit._design.design import Design
from glfit._design.large_terms import find_links
from glfit._families import Family
from glfit._terms import Layout


def with_layout(design: Design, layout: Layout) -> Design:
    """The same rows and sums, where the terms have other blocks."""
    return design.with_same_rows(layout=layout)


def with_links(design: Design) -> Design:
    """The same design, with random effects eliminated where a plain factor was."""
    links = design.links or find_links(design.layout, design.raw)
    return (
        design
        if design.wide or links is design.links or design.family.survival
        else design.with_same_rows(links=links)
    )


def with_basis(design: Design, basis: Basis) -> Design:
    """The same rows and sums, with another `column_basis`."""
    new = design.with_same_rows()
    vars(new)["column_basis"] = basis
    return new


def with_family(design: Design, family: Family) -> Design:
    """The same rows, sums and columns, for a family that differs in its parameters."""
    return with_basis(design.with_same_rows(family=family), design.column_basis)


def one_response(design: Design, k: int, family: Family) -> Design:
    """One of several responses by itself, in the same columns."""
    shift = np.broadcast_to(design.conditioning.y_shift, design.family.dimension)[k]
    conditioning = replace(design.conditioning, y_shift=float(shift))
    raw = design.raw.through(partial(_response, k))
    return with_basis(
        replace(design, raw=raw, family=family, conditioning=conditioning), design.column_basis
    )


def _response(k: int, chunk: Chunk) -> Chunk:
    return chunk._replace(y=chunk.y[:, k])


def on_fold(design: Design, dealt: Rows, fold: int) -> Design:
    """The rows of one fold, in the coordinates of all rows."""
    new = replace(design, raw=dealt.through(partial(_in_fold, fold)))
    vars(new)["column_basis"] = design.column_basis
    return new


def _in_fold(fold: int, chunk: Chunk) -> Chunk:
    assert chunk.fold is not None
    return chunk.take((chunk.fold == fold).nonzero()[0])


def moments_of(design: Design, terms: list[int]) -> Moments | None:
    """Those of a model that has only these terms, if they can be cut from this one's."""
    if design.wide or design.conditioning.recipe is not None:
        return None
    kept = np.sort([0, *(column for k in terms for column in design.layout.terms[k].columns)])
    moments = design.moments
    return moments._replace(xy=moments.xy[kept], gram=moments.gram[kept][:, kept])

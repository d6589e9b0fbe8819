"""`increasing()` and `decreasing()`: a term in a basis of rising curves, with coefficients ≥ 0.

The curves lie within the term's own columns, so the model without the constraint has the same.
"""

from dataclasses import replace

import numpy as np

from glfit._data.types import Floats
from glfit._runtime.errors import InputError
from glfit._terms.base import Block, Metric, Operand, Part, Term
from glfit._terms.bases.broken_line import hats

DIRECTIONS = {"increasing": 1, "decreasing": -1}
FINER = 0.8  # the size of a curve beside one that takes twice as long to rise; from simulations


def word_for(direction: int) -> str:
    return next(word for word, each in DIRECTIONS.items() if each == direction)


def constrained(term: Term, direction: int, operand: Operand, coding: Floats | None) -> Term:
    try:
        return replace(term, direction=direction, curves=term.rising(operand, coding))
    except ValueError as error:
        raise InputError(f"{term.name} cannot be {word_for(direction)}: {error}.") from None


def unconstrained(term: Term) -> Term:
    return replace(term, direction=0, curves=None) if term.direction else term


def blocks_of(term: Term, metric: Metric, free: bool) -> list[Block]:
    """`Term.blocks`, under any constraint."""
    if not term.direction:
        return term.blocks(metric, free)
    if free:
        raise InputError(
            f"{term.name} cannot be both free and {word_for(term.direction)}, as free terms are "
            "fitted without bounds. Give it a small group weight, such as 0.001, or use lambdas=0."
        )
    if term.curves is not None:
        curves = term.direction * term.curves
        return [Block((Part(term.columns),), Metric.OWN, curves, term.rising_price)]
    sign = np.full((1, 1), term.direction)
    return [block._replace(rising=sign) for block in term.blocks(metric, False)]


def spread_out(count: int) -> Floats:
    """Steps x ways to take them: each alone, and then over ever wider stretches.

    The wider ones add no new shapes. They make a smooth rise cheaper than a jagged one.
    """
    ways, points, size = [np.eye(count)], count, 1.0
    while points > 2:
        points, size = (points + 1) // 2 if points > 3 else 2, size / FINER
        wider = hats(np.linspace(0, count - 1, points), np.arange(count, dtype=float)).T
        ways.append(size * wider / np.sqrt(wider.sum(axis=0)))
    return np.hstack(ways)

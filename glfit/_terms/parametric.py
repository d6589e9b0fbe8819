"""Ordinary terms: numbers, factors, fixed bases, their products, and groups of those."""

import numpy as np

from glfit._data.types import Floats
from glfit._terms.base import Block, Metric, Operand, Part, Term


class Parametric(Term):
    """One group. In an orthonormal basis it is made orthogonal to its margins first."""

    kind = "parametric"

    def blocks(self, metric: Metric, free: bool) -> list[Block]:
        if metric is Metric.ORTHONORMAL:
            return [Block(self.parts, metric)]
        parts = tuple(Part(part.columns) for part in self.parts)
        return [Block(parts, Metric.ORTHONORMAL if free else metric)]

    def rising(self, operand: Operand, coding: Floats | None) -> Floats | None:
        if coding is None or operand.levels is None:
            if self.width > 1:
                raise ValueError("a fixed basis has no monotone form. Write s(x) in its place")
            return None
        if self.width >= (count := len(coding)):
            raise ValueError("the first level of a factor needs an intercept")
        steps = np.tri(count)[:, 1:]
        if operand.has_gap:  # which has no place in the order, and so may go either way
            steps[-1, :-1] = np.average(steps[:-1, :-1], 0, np.asarray(operand.shares)[:-1])
            steps = np.column_stack([steps, -steps[:, -1]])
        if self.width < count - 1:
            raise ValueError("it needs a contrast for each step between its levels")
        return np.linalg.solve(np.column_stack([np.ones(count), coding]), steps)[1:]

"""Ordinary terms: numbers, factors, fixed bases, their products, and groups of those."""

from glfit._terms.base import Block, Metric, Part, Term


class Parametric(Term):
    """One group. In an orthonormal basis it is made orthogonal to its margins first."""

    kind = "parametric"

    def blocks(self, metric: Metric, free: bool) -> list[Block]:
        if metric is Metric.ORTHONORMAL:
            return [Block(self.parts, metric)]
        parts = tuple(Part(part.columns) for part in self.parts)
        return [Block(parts, Metric.ORTHONORMAL if free else metric)]

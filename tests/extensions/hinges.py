"""An example of a kind of term: a broken line, in which each change of slope is its own group."""

import numpy as np

from glfit._terms.base import Block, Metric, Part, Term
from glfit._terms.bases.transform import Transform, whole


class HingeBasis(Transform):
    def __init__(self, k=5):
        self.width = whole("k", k, 2)

    def learn(self, sketch):
        return {"corners": sketch.quantiles(np.arange(self.width) / self.width).tolist()}

    def apply(self, x, state):
        return np.maximum(x - np.array(state["corners"])[:, None], 0)


class Hinges(Term):
    kind, functions, has_shape = "hinges", {"hinges": HingeBasis}, True

    def blocks(self, metric, free):
        sets = [self.columns] if free else [[column] for column in self.columns]
        return [Block((Part(columns),), Metric.ORTHONORMAL) for columns in sets]

    def shape(self, roles, free, rank):
        return f"{rank if free else len(roles)} slopes"

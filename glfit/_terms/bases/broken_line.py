"""Curves that are straight between knots."""

import numpy as np

from glfit._data.types import Floats


def hats(knots: Floats, x: Floats, spare: int = 0) -> Floats:
    """(Knots + `spare` zeros) x rows: the weight of each knot's value. A NaN has NaN weights."""
    x, out, rows = np.clip(x, knots[0], knots[-1]), np.zeros((len(knots) + spare, len(x))), len(x)
    left = np.minimum(np.searchsorted(knots, x, "right"), len(knots) - 1) - 1
    along, at = (x - knots[left]) / np.diff(knots)[left], left * rows + np.arange(rows)
    out.reshape(-1)[at], out.reshape(-1)[at + rows] = 1 - along, along
    return out

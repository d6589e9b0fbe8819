"""`s(.)`: each column of `.` is smoothed or left as it is, which only the rows can decide."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from glfit._data.frames import Frame
from glfit._data.kinds import Labels, Numbers
from glfit._formula.evaluate.expression import Expression, Variable
from glfit._formula.parse.pairs import Paired
from glfit._terms import RANK_KNOTS

FEWEST_TO_SMOOTH = 5  # different values; a number with fewer stays linear


class Undecided(Variable):
    """A column of `s(.)`, and the smooth that it may become."""

    __slots__ = ("smooth",)

    def __init__(self, name: str, smooth: Expression) -> None:
        super().__init__(name)
        self.smooth = smooth

    def check_options(self) -> None:
        """Try the smooth on made-up numbers, so that a bad option is refused whatever the data."""
        x = Numbers(np.arange(FEWEST_TO_SMOOTH, dtype=float))
        trial = Expression(self.smooth.source, self.smooth.captured)
        trial.name = "s(.)"
        trial.evaluate(Frame(pd.RangeIndex(len(x)), {self.name: x}), "learn")


@dataclass(frozen=True)
class Variety:
    """A few different values of each numeric column. Those of partitions add."""

    values: dict[str, frozenset[float]]

    @classmethod
    def of(cls, frame: Frame, names: list[str]) -> "Variety":
        columns = {name: frame.columns[name] for name in names}
        return cls(
            {
                name: frozenset(pd.unique(column.numbers()[~column.gaps()])[:RANK_KNOTS].tolist())
                for name, column in columns.items()
                if not isinstance(column, Labels)
            }
        )

    def __add__(self, other: Any) -> "Variety":
        both = self.values.keys() & other.values.keys()
        return Variety(
            self.values | other.values | {k: self.values[k] | other.values[k] for k in both}
        )

    def decide(self, code: Variable | Expression, paired: int) -> Variable | Expression:
        """`paired` is the number of variables in pairs()."""
        if isinstance(code, Paired):
            return code.decided(len(self.values.get(code.name, ())), paired)
        if not isinstance(code, Undecided):
            return code
        varied = len(self.values.get(code.name, ())) >= FEWEST_TO_SMOOTH
        return code.smooth if varied else Variable(code.name)

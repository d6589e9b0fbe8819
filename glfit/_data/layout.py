"""Which columns of the model matrix belong to which term.

Columns are numbered in *working order*: a column of ones (there even without an intercept), the
dense columns, then the sparse ones.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from glfit._data.types import Array


class Part(NamedTuple):
    """Columns of a term that share their margins."""

    columns: Sequence[int]
    margins: Sequence[int] = ()  # columns of the lower-order terms that the formula has
    # "levels": indicators only. "curve": the nonlinear side of s(x), with roughness ‖coef‖².
    kind: Literal["numbers", "levels", "curve"] = "numbers"


class Term(NamedTuple):
    name: str
    parts: tuple[Part, ...]
    free: bool = False

    @property
    def columns(self) -> list[int]:
        return [column for part in self.parts for column in part.columns]

    @property
    def width(self) -> int:
        return sum(len(part.columns) for part in self.parts)

    @property
    def smooth(self) -> bool:
        return self.parts[-1].kind == "curve"


@dataclass(frozen=True)
class Layout:
    terms: list[Term]
    names: list[str]  # of the coefficients, in the order that users see
    shown: Array  # the working column of each name
    intercept: bool
    n_dense: int  # with the column of ones
    width: int

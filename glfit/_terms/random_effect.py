"""`re(g)` and `x:re(g)`: a coefficient for every level, shrunk as in a mixed model."""

import re
from collections.abc import Mapping, Sequence
from typing import Self

from scipy import sparse

from glfit._data.kinds import Level
from glfit._runtime.errors import InputError
from glfit._terms.base import Block, Metric, Operand, Part, RefitColumns, Term
from glfit._terms.bases.from_formulaic import Coding
from glfit._terms.bases.transform import Transform


class EveryLevel(Transform):
    """An indicator for each level of a variable, or for each combination of several."""

    takes_levels, takes_numbers = True, False

    def __init__(self, *numbers: object, **options: object) -> None:
        if numbers or options:
            raise ValueError("it takes grouping variables alone; for a slope write x:re(g)")

    def coding(self, levels: list[Level], ordered: bool) -> Coding:
        return Coding(sparse.eye_array(len(levels), format="csr"), [f"[{v}]" for v in levels])


class RandomEffect(Term):
    """One group of columns that are not standardised apart, so a rare level shrinks more."""

    kind, functions, random = "random_effect", {"re": EveryLevel}, True
    shorthands = ("re",)

    @classmethod
    def spelt_out(cls, name: str, variables: list[str], options: Mapping[str, str]) -> str | None:
        nested = len(variables) == 1 and re.fullmatch(r"[\w.]+(\s*[:/]\s*[\w.]+)+", variables[0])
        return f"(1 | {variables[0]})" if nested and not options else None

    @classmethod
    def reduced(cls, kinds: Sequence[str | None]) -> tuple[bool, ...]:
        return (False,) * len(kinds)

    @classmethod
    def make(cls, name: str, parts: tuple[Part, ...], free: bool, operands: list[Operand]) -> Self:
        if any(operand.kind not in (cls.kind, None) for operand in operands):
            raise InputError(
                f"{name} multiplies a random effect by a term that has a penalty of its own. For "
                "a curve by level write s(x, by=g), and for a slope x:re(g)."
            )
        if any(operand.grouped for operand in operands):
            raise InputError(f"{name} puts re() inside a group. Keep it as a term of its own.")
        return cls(name, (Part(parts[0].columns, own_metric=True),), free, tuple(operands))

    def blocks(self, metric: Metric, free: bool) -> list[Block]:
        if free:
            raise InputError(
                f"{self.name} is random only through its penalty, so it cannot be free or have "
                "weight 0. For unpenalised levels write free(C(g))."
            )
        return [Block(self.parts, Metric.SHARED)]

    def level_names(self) -> tuple[str, list[Level]] | None:
        with_levels = [operand for operand in self.operands if operand.levels is not None]
        levels = with_levels[0].levels
        assert levels is not None
        return (with_levels[0].variable, levels) if len(levels) == self.width else None

    def refit_columns(self, free: bool, rank: int, dof: float, roles: list[int]) -> RefitColumns:
        raise InputError(
            f"refit has no penalty, so {self.name} would no longer be random. Use inference(), "
            "whose model of all terms is the mixed model, or write C(g) for fixed levels."
        )

"""`s(x):g` and `s(x):s(z)`: what a curve by level, or a surface, adds to its margins.

Both are products of centred columns: the line and the smoothest curves of each `s()`, or the levels
of g. So at any value of one variable they average to zero over the other, which makes them
orthogonal to their margins wherever the two variables are independent. On the rows themselves they
are made orthogonal to the margins' lines and levels only. Doing so for the curves too would copy
the chance pattern of the rows into wiggles, which can double the error of a surface.
"""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from glfit._runtime.errors import InputError
from glfit._terms.base import Block, Metric, Operand, Part, RefitColumns, Term
from glfit._terms.smooth import CURVE, LINE, Smooth

_PAIR = re.compile(r"(?:c ?\(|\(|\[)([^,]+),([^,]+)[)\]]")  # c(5, 6), (5, 6) or [5, 6]


class _Interaction(Term):
    """Slopes, and then curves that are penalised by their roughness. Each group can drop out."""

    kind, has_shape, flexible = "smooth_product", True, True
    subtests = {"nonlinear": (CURVE,)}

    @staticmethod
    def _margins(name: str, operands: list[Operand]) -> list[int]:
        if any(operand.alone is None for operand in operands):
            raise InputError(
                f"{name} is what an interaction adds to its margins, so the formula needs those "
                f"too. Write {' * '.join(operand.name for operand in operands)}."
            )
        return sorted(c for o in operands for c in (o.alone or ())[: 1 if o.kind else None])

    def blocks(self, metric: Metric, free: bool) -> list[Block]:
        slopes, *curves = self.parts
        if free:
            return [Block((Part(self.columns, slopes.margins),), Metric.ORTHONORMAL)]
        return [Block((slopes,), Metric.ORTHONORMAL), *(Block((c,), Metric.OWN) for c in curves)]

    def for_unshrunk_tests(self) -> Term:
        """Orthogonal to the margins' curves too, which a level of few rows lets it mimic."""
        every = {column for operand in self.operands for column in operand.alone or ()}
        parts = (part._replace(margins=sorted(every.union(part.margins))) for part in self.parts)
        return replace(self, parts=tuple(parts))

    def shape(self, roles: Collection[int], free: bool, rank: int) -> str:
        if set(roles) - {LINE} or (free and rank > len(self.parts[0].columns)):
            return "nonlinear"
        return "linear" if LINE in roles or free else "dropped"

    def refit_columns(self, free: bool, rank: int, dof: float, roles: list[int]) -> RefitColumns:
        """The slopes and the smoothest directions, about as many in all as the term has dof."""
        slopes = list(self.parts[0].columns)
        slopes = slopes[len(slopes) > 1 :]  # the first level's slope is the margin's
        if free:
            return RefitColumns(self.columns)
        return RefitColumns(slopes, max(round(dof) - len(slopes), 1))


class Difference(_Interaction):
    """Each level's departure from the common curve. All levels are penalised alike."""

    kind, product_of, shorthands = "difference", (Smooth.kind, None), ("s",)
    splits_by_level = True

    @classmethod
    def spelt_out(cls, name: str, variables: list[str], options: Mapping[str, str]) -> str | None:
        if "by" not in options:
            return None
        if len(variables) != 1:
            raise InputError(
                "by= goes with a smooth of one variable. Write s(x, by=g) + s(z, by=g) + s(x, z)."
            )
        smooth = _call(variables[0], {k: v for k, v in options.items() if k != "by"})
        by = options["by"]
        return f"{by} + {smooth} + {smooth}:{by}"

    @classmethod
    def reduced(cls, kinds: Sequence[str | None]) -> tuple[bool, ...]:
        return tuple(kind is not None for kind in kinds)

    @classmethod
    def make(cls, name: str, parts: tuple[Part, ...], free: bool, operands: list[Operand]) -> Self:
        cells = np.reshape(parts[0].columns, [o.width for o in operands], order="F")
        smooth, by = operands
        if smooth.kind is None:
            smooth, by, cells = by, smooth, cells.T
        if by.levels is None:
            raise InputError(
                f"{name} needs levels for its curves, but {by.name} is a basis of numbers. For a "
                f"smooth interaction write s({smooth.variable}, {by.variable})."
            )
        margins, slopes = cls._margins(name, operands), cells[0].tolist()
        curves = Part(sorted(cells[1:].ravel().tolist()), margins + slopes, own_metric=True)
        return cls(name, (Part(slopes, margins, own_metric=True), curves), free, (smooth, by))

    def finding(self, roles: Collection[int], free: bool, rank: int) -> str:
        x, by = self.operands[0].variable, self.operands[1].name
        return {
            "dropped": f"the curve of {x} is the same at every level of {by}",
            "linear": f"the curves of {x} differ between the levels of {by}, in slope only",
            "nonlinear": f"the curves of {x} differ between the levels of {by}",
        }[self.shape(roles, free, rank)]


class Surface(_Interaction):
    """The product of the two lines, and the products that have a curve in them."""

    kind, product_of, shorthands = "surface", (Smooth.kind, Smooth.kind), ("s", "te")

    @classmethod
    def spelt_out(cls, name: str, variables: list[str], options: Mapping[str, str]) -> str | None:
        if name == "s" and len(variables) < 2:
            return None
        if len(variables) != 2 or "by" in options:
            raise InputError(
                f"A surface takes two variables and no by=, as in {name}(x, z). For one variable "
                "write s(x), and for three add up the pairs."
            )
        pair = _PAIR.fullmatch(options.get("k", ""))
        each = [{"k": k.strip()} for k in pair.groups()] if pair else [{}, {}]
        return " * ".join(_call(x, {**options, **k}) for x, k in zip(variables, each, strict=True))

    @classmethod
    def reduced(cls, kinds: Sequence[str | None]) -> tuple[bool, ...]:
        return True, True

    @classmethod
    def make(cls, name: str, parts: tuple[Part, ...], free: bool, operands: list[Operand]) -> Self:
        margins, (slope, *curves) = cls._margins(name, operands), parts[0].columns
        laid = Part([slope], margins, own_metric=True), Part(curves, [*margins, slope], False, True)
        return cls(name, laid, free, tuple(operands))

    def finding(self, roles: Collection[int], free: bool, rank: int) -> str:
        both = " and ".join(operand.variable for operand in self.operands)
        return {
            "dropped": f"{both} do not interact",
            "linear": f"{both} interact, through their product only",
            "nonlinear": f"{both} interact",
        }[self.shape(roles, free, rank)]


def _call(variable: str, options: Mapping[str, str]) -> str:
    return f"s({', '.join([variable, *(f'{key}={value}' for key, value in options.items())])})"

"""What a kind of term must answer, and which columns of the model matrix belong to which term.

Columns are numbered in *matrix order*: a column of ones (there even without an intercept), the
dense columns, then the sparse ones.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np

from glfit._data.kinds import Level
from glfit._data.types import Floats, Index, Mask
from glfit._terms.bases.transform import State, Transform

KINDS: dict[str, type["Term"]] = {}


class Metric(Enum):
    """The norm that a group is penalised in, which also fixes its default weight ω."""

    ORTHONORMAL = "group"  # its contribution's root mean square; ω is the root of the rank
    UNIT_VARIANCE = "column"  # of the coefficients of standardised columns; ω is √columns
    RAW = "none"  # of the coefficients as they are; ω is √columns
    OWN = "each"  # the same, scaled to a largest variance of 1; ω is the root of the total variance
    SHARED = "shared"  # as OWN, but not rotated or centred, and with a mean variance of 1


class Part(NamedTuple):
    """Columns of a term that share their margins."""

    columns: Sequence[int]
    margins: Sequence[int] = ()  # the columns that they are made orthogonal to
    indicators: bool = False  # each column marks one level or cell
    own_metric: bool = False  # the coefficients' norm has a meaning, so columns must not be mixed


class Block(NamedTuple):
    """One penalised group of a term. Its place among the term's blocks is its *role*."""

    parts: tuple[Part, ...]
    metric: Metric
    rising: Floats | None = None  # its columns x curves, whose coefficients may not be negative
    price: float = 1.0  # multiplies the default ω of those curves


class RefitColumns(NamedTuple):
    """What stands for a term in an unpenalised fit."""

    columns: list[int]
    directions: int = 0  # how many leading coordinates of its later blocks, where they are active


class Operand(NamedTuple):
    """What a kind of term is told of each factor in it."""

    name: str
    variable: str  # the name without the call that asks for the kind
    kind: str | None
    width: int  # of its columns in this term's product
    alone: Sequence[int] | None  # its columns as a term of its own, if it is one
    grouped: bool  # the term is a group() of several products
    levels: list[Level] | None
    shares: Floats | None  # of the weight, by level
    state: State  # of its transform
    has_gap: bool = False  # its last level is that of missing values


class Band(NamedTuple):
    """Neighbouring values that a fit does not tell apart."""

    label: str
    row: Floats  # the mean of the term's columns over them


@dataclass(frozen=True)
class Term(ABC):
    """A term of the model. A subclass with `functions` is the kind of any term that calls one."""

    name: str
    parts: tuple[Part, ...]
    free: bool = False
    operands: tuple[Operand, ...] = field(default=(), compare=False, repr=False)
    direction: int = 0  # 1 if it may only rise, and -1 if it may only fall
    curves: Floats | None = field(default=None, compare=False, repr=False)  # those that rise

    kind: ClassVar[str]
    functions: ClassVar[Mapping[str, type[Transform]]] = {}
    has_shape: ClassVar[bool] = False
    subtests: ClassVar[Mapping[str, tuple[int, ...]]] = {}  # blocks that get a p-value of their own
    product_of: ClassVar[tuple[str | None, ...]] = ()  # it is the product of factors of these kinds
    shorthands: ClassVar[tuple[str, ...]] = ()  # the calls that `spelt_out` is asked about
    splits_by_level: ClassVar[bool] = False  # its plain factor is levels, even if they are numbers
    flexible: ClassVar[bool] = False  # it has curves in two directions, so rows may lie isolated
    random: ClassVar[bool] = False  # its levels are a sample, so an unseen one has the effect 0
    rising_price: ClassVar[float] = 1.0  # the `Block.price` of its monotone form
    searched: ClassVar[bool] = False  # it was picked among many by the response

    def __init_subclass__(cls) -> None:
        KINDS[cls.kind] = cls

    @classmethod
    def spelt_out(cls, name: str, variables: list[str], options: Mapping[str, str]) -> str | None:
        """The terms that a call stands for, from the text of its arguments; None for itself."""
        return None

    @classmethod
    def reduced(cls, kinds: Sequence[str | None]) -> tuple[bool, ...] | None:
        """By factor, whether it gives fewer than all its columns; None for the usual rule."""
        return None

    @classmethod
    def make(cls, name: str, parts: tuple[Part, ...], free: bool, operands: list[Operand]) -> Self:
        """The term from the columns of its products, unless it cannot be written so."""
        return cls(name, parts, free)

    @abstractmethod
    def blocks(self, metric: Metric, free: bool) -> list[Block]:
        """Its groups, given the model's metric. A free term is one orthonormal block."""

    def rising(self, operand: Operand, coding: Floats | None) -> Floats | None:
        """Its columns x rising curves, of which a monotone fit is a sum.

        None if each of its blocks is one such column. A ValueError says why there are none.
        """
        raise ValueError("it is not a number, s(x), steps(x) or an ordered factor")

    def shape(self, roles: Collection[int], free: bool, rank: int) -> str:
        """With `has_shape`: the status of the term, when the blocks `roles` are active."""
        return ""

    def finding(self, roles: Collection[int], free: bool, rank: int) -> str:
        """What that shape says of the data, as a clause for the summary."""
        return ""

    def bands(self, roles: Collection[int], free: bool) -> list[Band]:
        """If it merges neighbouring values: the runs of them that are left."""
        return []

    def level_names(self) -> tuple[str, list[Level]] | None:
        """If its columns are the levels of one variable: that variable, and those levels."""
        return None

    def for_tests(self) -> "Term":
        """The term as the model of all terms has it."""
        return self

    def for_unshrunk_tests(self) -> "Term":
        """The term as the exact tests have it, where no curve keeps a penalty."""
        return self

    def refit_columns(self, free: bool, rank: int, dof: float, roles: list[int]) -> RefitColumns:
        return RefitColumns(self.columns)

    @property
    def columns(self) -> list[int]:
        return [column for part in self.parts for column in part.columns]

    @property
    def width(self) -> int:
        return sum(len(part.columns) for part in self.parts)

    @property
    def own_metric(self) -> bool:
        """Whether its penalty, not the data alone, settles some of its directions."""
        return self.curves is not None or any(part.own_metric for part in self.parts)

    @property
    def is_factor(self) -> bool:
        """Whether it is the indicators of some levels, and has no margins."""
        plain = len(self.parts) == 1 and not self.direction
        return plain and self.parts[0].indicators and not self.parts[0].margins


def term_functions() -> dict[str, type[Transform]]:
    """What the kinds of term add to the vocabulary of formulas."""
    return {name: function for kind in KINDS.values() for name, function in kind.functions.items()}


def newer_functions() -> set[str]:
    """The calls that release 0.1 lacked, so that a function of the caller's comes before them."""
    shorthands = {name for kind in KINDS.values() for name in kind.shorthands}
    return (shorthands | term_functions().keys()) - {"s"}


def kind_of_product(kinds: Sequence[str | None]) -> type[Term] | None:
    """The kind of a product whose factors ask for these kinds, if any does."""
    if not any(kinds):
        return None
    wanted, asked = sorted(map(str, kinds)), [KINDS[kind] for kind in kinds if kind]
    made = (kind for kind in KINDS.values() if sorted(map(str, kind.product_of)) == wanted)
    return next(made, None) or max(asked, key=lambda each: each.random)


def kind_of(transform: Transform) -> str | None:
    """The kind of term that a transform asks for, if any."""
    return next(
        (k for k, kind in KINDS.items() if type(transform) in kind.functions.values()), None
    )


@dataclass(frozen=True)
class Layout:
    """The terms of a model, and the columns of its matrix."""

    terms: list[Term]
    names: list[str]  # of the coefficients, in the order that users see
    shown: Index  # the column of each name
    intercept: bool
    n_dense: int  # with the column of ones
    width: int

    def with_interactions(self, term: int) -> list[int]:
        """The term, and those that have it as a margin. Random effects have no margins."""
        return [term, *self._interactions.get(term, ())]

    @cached_property
    def _interactions(self) -> dict[int, list[int]]:
        owner = {column: k for k, term in enumerate(self.terms) for column in term.columns}
        found: dict[int, list[int]] = {}
        for k, term in enumerate(self.terms):
            margins = () if term.random else (c for part in term.parts for c in part.margins)
            for margin in {owner[column] for column in margins} - {k}:
                found.setdefault(margin, []).append(k)
        return found

    @cached_property
    def random(self) -> Mask:
        """By term, and then for the intercept, which is term -1: whether it is a random effect."""
        return np.array([term.random for term in self.terms] + [False])

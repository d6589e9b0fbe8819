"""What the parser gives, and how the rows settle what it had to leave open."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

from glfit._formula.evaluate.expression import Expression, Variable
from glfit._formula.parse.dot import Undecided, Variety
from glfit._formula.parse.grammar import Product
from glfit._formula.parse.pairs import Paired, Search
from glfit._runtime.errors import InputError
from glfit._terms import PairBasis, word_for


class ParsedTerm(NamedTuple):
    """One group of the model."""

    name: str
    parts: list[Product]  # several only in a group(...)
    free: bool
    barred: bool = False  # written with one |, under which lme4 correlates its columns
    basis: PairBasis | None = None  # if it was found by pairs()
    direction: int = 0  # 1 in increasing(), and -1 in decreasing()


class Parsed(NamedTuple):
    """A formula's factors, the response first, and the terms and offsets made of them."""

    text: str  # on one line, without comments
    factors: list[Variable | Expression]
    terms: list[ParsedTerm]
    offsets: list[int]
    intercept: bool
    strata: list[int]
    responses: list[str]  # the arguments of a cbind() on the left
    search: Search | None  # of pairs()


def as_written(factor: Variable | Expression) -> str:
    """A factor as an operand of a formula, or as an argument."""
    if isinstance(factor, Expression):
        return factor.source.text if factor.program.top >= 0 else f"I({factor.source.text})"
    return factor.name if factor.name.replace(".", "_").isidentifier() else f"`{factor.name}`"


def settled(
    codes: list[Variable | Expression], terms: list[ParsedTerm], variety: Variety
) -> tuple[dict[int, Variable | Expression], list[ParsedTerm]]:
    """Decide the columns of s(.), and merge what then turns out to be written twice.

    The factors that are left come by their old numbers, and the terms use their new places.
    """
    paired = sum(isinstance(code, Paired) for code in codes)
    decided = [variety.decide(code, paired) for code in codes]
    keys = [(code.source.key,) if isinstance(code, Expression) else code.name for code in decided]
    first: dict[Hashable, int] = {}
    twin = list(range(len(codes)))
    for k in sorted({k for term in terms for part in term.parts for k in part}):
        twin[k] = k if isinstance(codes[k], Paired) else first.setdefault(keys[k], k)
    place = {k: new for new, k in enumerate(sorted(set(twin)))}
    merged: dict[Hashable, ParsedTerm] = {}
    for name, parts, free, barred, _, direction in terms:
        distinct = [tuple(dict.fromkeys(twin[k] for k in part)) for part in parts]
        if any(isinstance(codes[k], Undecided) for k in parts[0]):
            name = ":".join(decided[k].name for k in distinct[0])
        key = frozenset(map(frozenset, distinct))
        new = ParsedTerm(name, [tuple(place[k] for k in part) for part in distinct], free, barred)
        before = merged.setdefault(key, new)
        merged[key] = before._replace(
            free=before.free or free, direction=before.direction or direction
        )
    return {k: decided[k] for k in place}, list(merged.values())


def check_monotone(
    terms: list[ParsedTerm],
    directions: Mapping[int, int],
    codes: Mapping[int, Variable | Expression],
    names: list[str],
) -> None:
    """Refuse a term that could turn the predictions back along a constrained variable."""
    for k, direction in directions.items():
        columns = set(codes[k].columns) if len(codes[k].columns) == 1 else set()
        for term in (term for term in terms if term.direction != direction):
            others = (f for part in term.parts for f in part)
            if any(f == k or columns.intersection(codes[f].required) for f in others):
                raise InputError(
                    f"{names[k]} cannot be {word_for(direction)} while its variable is also in "
                    f"{term.name}, which could turn the predictions back. Remove one of them."
                )

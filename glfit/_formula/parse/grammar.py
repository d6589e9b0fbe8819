"""The operators between terms, by R's rules.

They bind in this order, tightest first: `^`, a sign, `:`, `%in%`, `*` and `/`, `+` and `-`.
`Grammar` has a method for each, and counts a product's terms before it expands them.
"""

import itertools
import math
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Protocol, TypeAlias

from glfit._runtime import limits
from glfit._runtime.errors import InputError

_TOKEN = re.compile(r"(?P<word>[\w.]+|(?=\{))|%in%|\*\*|\S")
_SEQUEL = re.compile(r"\s*(?P<bracket>[(\[])|\.[\w.]+")  # what may go on after a name or a call
_BRACKET = re.compile(r"[(\[{]|(?P<close>[)\]}])")
SMALLER = "Name fewer columns, or use a lower power."

Product: TypeAlias = tuple[int, ...]  # numbers of factors, as they were written
Terms: TypeAlias = dict[frozenset[int], Product]  # an ordered set, in which a:b is b:a


class Operands(Protocol):
    """What the grammar needs to know of the words between its operators."""

    names: list[str]  # by number
    offsets: set[int]
    written: set[int]  # columns that are named, other than to remove them

    def operand(self, word: str) -> Terms: ...

    def random(self, slopes: Terms, intercept: bool, groups: Terms, apart: bool) -> Terms: ...

    def also_removed(self, terms: Terms, removed: Terms) -> list[frozenset[int]]: ...

    def unmask(self, text: str) -> str: ...


def _unreadable(reason: str) -> InputError:
    return InputError(
        f"Cannot read the formula: {reason}. Join terms with +, and put a column name with spaces "
        "or symbols in `backticks`."
    )


def _check_count(count: int) -> None:
    limits.check(count, limits.TERMS, "The formula expands to {} terms", SMALLER)


def lone(number: int) -> Terms:
    return {frozenset((number,)): (number,)}


def collect(products: Iterable[Iterable[int]]) -> Terms:
    terms: Terms = {}
    for product in products:
        distinct = tuple(dict.fromkeys(product))
        terms.setdefault(frozenset(distinct), distinct)
    _check_count(len(terms))
    return terms


def _cross(left: Terms, right: Terms) -> Iterator[Product]:
    if len(left) * len(right) > 2 * limits.TERMS:  # too many even if each pair comes twice
        _check_count(len(left) * len(right))
    return (a + b for a in left.values() for b in right.values())


def _merged(terms: Terms) -> Terms:
    """One term of all their factors."""
    return collect([itertools.chain(*terms.values())])


def closing(text: str, start: int) -> int:
    """The position after the bracket that closes the one at `start`."""
    depth = 0
    for match in _BRACKET.finditer(text, start):
        depth += -1 if match["close"] else 1
        if not depth:
            return match.end()
    raise _unreadable("a bracket is never closed")


def _tokens(text: str) -> Iterator[str]:
    """Operators, and operands: a name with any calls that follow it, or {code}."""
    end = 0
    while match := _TOKEN.search(text, end):
        end = closing(text, match.end()) if match["word"] == "" else match.end()
        while match["word"] and (more := _SEQUEL.match(text, end)):
            end = closing(text, more.end() - 1) if more["bracket"] else more.end()
        yield text[match.start() : end]


class Grammar:
    """Reads one sum of terms. `intercept` is the last word on it, or None if there was none."""

    def __init__(self, parser: Operands, text: str) -> None:
        self._parser, self._ahead = parser, ["", *reversed(list(_tokens(text)))]
        self._removing, self._constants = False, 0
        self.intercept: bool | None = None

    def terms(self) -> Terms:
        terms = self._sum()
        if self._ahead[-1]:
            raise self._unexpected(self._ahead[-1])
        return terms

    def _next(self, *symbols: str) -> str | None:
        return self._ahead.pop() if self._ahead[-1] in symbols else None

    def _unexpected(self, token: str) -> InputError:
        if token == "|":
            return InputError(
                "| is not supported outside brackets. For a random effect write (1 | g), and for "
                "a fit by level * C(g)."
            )
        if token == "~":
            return InputError("A formula has one ~.")
        token = self._parser.unmask(token)
        return _unreadable(f"{token} is out of place" if token else "it ends too early")

    def _sum(self) -> Terms:
        terms = dict(self._product())
        while sign := self._next("+", "-"):
            if sign == "+":
                for key, term in self._product().items():
                    terms.setdefault(key, term)
                _check_count(len(terms))
            else:
                removed = self._removed(self._product)
                for key in [*removed, *self._parser.also_removed(terms, removed)]:
                    terms.pop(key, None)
        return terms

    def _removed(self, read: Callable[[], Terms]) -> Terms:
        """Terms after a minus, where 0 and 1 swap their meanings."""
        written, self._removing = set(self._parser.written), not self._removing
        terms = read()
        self._parser.written, self._removing = written, not self._removing
        if any(not self._parser.offsets.isdisjoint(term) for term in terms):
            raise InputError("An offset cannot be subtracted. Put the sign inside: offset(-x).")
        return terms

    def _chain(self, read: Callable[[], Terms], *symbols: str) -> tuple[list[Terms], list[str]]:
        """Operands, and the symbols between them."""
        constants, operands, between = self._constants, [read()], []
        while symbol := self._next(*symbols):
            between.append(symbol)
            operands.append(read())
        if between:
            self._check_operands(operands, constants)
        return operands, between

    def _check_operands(self, operands: list[Terms], constants_before: int) -> None:
        if self._constants > constants_before or not all(operands):
            raise InputError(
                "Each side of :, *, / or ^ needs terms, not 0 or 1. For arithmetic write I(1/x)."
            )

    def _product(self) -> Terms:
        (terms, *others), symbols = self._chain(self._nesting, "*", "/")
        if others and "/" not in symbols:
            factors = [frozenset().union(*operand) for operand in (terms, *others)]
            if sum(map(len, factors)) == len(frozenset().union(*factors)):  # so none will merge
                _check_count(math.prod(len(operand) + 1 for operand in (terms, *others)) - 1)
        for symbol, other in zip(symbols, others, strict=True):
            if symbol == "*":
                new = itertools.chain(other.values(), _cross(terms, other))
            else:
                new = itertools.chain(_cross(_merged(terms), other))
            terms = collect(itertools.chain(terms.values(), new))
        return terms

    def _nesting(self) -> Terms:
        terms, *others = self._chain(self._interaction, "%in%")[0]
        for other in others:
            terms = collect(_cross(terms, _merged(other)))
        return terms

    def _interaction(self) -> Terms:
        terms, *others = self._chain(self._signed, ":")[0]
        for other in others:
            terms = collect(_cross(terms, other))
        return terms

    def _signed(self) -> Terms:
        if self._next("-"):
            self._removed(self._signed)  # from nothing
            return {}
        return self._signed() if self._next("+") else self._power()

    def _power(self) -> Terms:
        constants, is_dot = self._constants, self._ahead[-1] == "."
        base = self._operand()
        if not self._next("^", "**"):
            return base
        self._check_operands([base], constants)
        degree = self._degree()
        if degree > 1 and not is_dot and [len(term) for term in base] == [1]:
            name = self._parser.names[min(next(iter(base)))]
            raise InputError(
                f"{name}^{degree} would be {name} again. For a power write I({name}^{degree})."
            )
        orders = range(1, min(degree, len(base)) + 1)
        _check_count(sum(math.comb(len(base), k) for k in orders[:50]))
        choices = (choice for k in orders for choice in itertools.combinations(base.values(), k))
        return collect(itertools.chain(*choice) for choice in choices)

    def _degree(self) -> int:
        bracket, word = self._next("("), self._ahead.pop().removesuffix("L")
        if not (word.isdecimal() and int(word)) or (bracket and not self._next(")")):
            raise InputError(
                "^ between terms takes a whole number, as in (a + b)^2. For a power write I(x^2)."
            )
        return int(word)

    def _random(self, slopes: Terms, written: set[int]) -> Terms:
        """The rest of lme4's (1 + x | g). Its 0 or 1 says nothing of the model's own intercept."""
        intercept = self.intercept is None or self.intercept != self._removing
        apart, groups = bool(self._next("|")), self._sum()
        self._parser.written = written
        return self._parser.random(slopes, intercept, groups, apart)

    def _operand(self) -> Terms:
        if opening := self._next("(", "["):
            outside = self.intercept, self._constants, set(self._parser.written)
            self.intercept = None
            terms = self._sum()
            if self._next("|"):
                terms = self._random(terms, outside[2])
                self.intercept, self._constants = outside[:2]
            elif self.intercept is None:
                self.intercept = outside[0]
            if not self._next(")" if opening == "(" else "]"):
                raise self._unexpected(self._ahead[-1])
            return terms
        if constant := self._next("0", "1"):
            self.intercept = (constant == "1") != self._removing
            self._constants += 1
            return {}
        if not re.match(r"[\w.{]", self._ahead[-1]):
            raise self._unexpected(self._ahead[-1])
        return self._parser.operand(self._ahead.pop())

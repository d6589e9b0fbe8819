"""The adapter around formulaic's parser: from the text of a formula to its terms.

formulaic tokenises, builds the tree and multiplies terms out. Sums are walked here, since its own
walk is quadratic in their length and cannot refuse a product before expanding it.
"""

import itertools
import math
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultOperatorResolver
from formulaic.parser.algos import tokenize, tokens_to_ast
from formulaic.parser.types import ASTNode, Factor, OrderedSet, Term, Token

from glfit._data import limits
from glfit._data.collector import uncollected
from glfit._errors import InputError, listing, suggest
from glfit._formula.expression import Column, Expression
from glfit._formula.syntax import STRING, Source

_QUOTED = re.compile(rf"{STRING}|`[^`]*`|#.*")
_SPECIAL = re.compile(r"(free|group|offset)\((.*)\)", re.DOTALL)
_ONE, _ZERO = Term([Factor("one")]), Term([Factor("zero")])
_SMALLER = "Name fewer columns, or use a lower power."

Terms = dict[Term, None]  # an ordered set


class ParsedTerm(NamedTuple):
    name: str
    parts: list[tuple[int, ...]]  # products of factors; several only in a group(...)
    free: bool


class Parsed(NamedTuple):
    factors: list[Column | Expression]  # the response first
    terms: list[ParsedTerm]
    offsets: list[int]
    intercept: bool


@uncollected()
def parse(
    formula: str, columns: list[str], scope: Mapping[str, Any], reserved: Iterable[str]
) -> Parsed:
    """`reserved` are columns that `.` must leave out."""
    if not isinstance(formula, str):
        raise InputError(
            f"The formula must be a string such as 'y ~ x + C(g)', not {type(formula).__name__}."
        )
    try:
        return _Parser(formula, columns, scope, set(reserved)).parse()
    except RecursionError:
        raise InputError("The formula is nested too deeply. Remove some brackets.") from None


class _Parser:
    def __init__(
        self, formula: str, columns: list[str], scope: Mapping[str, Any], reserved: set[str]
    ) -> None:
        self.columns, self.scope, self.reserved = dict.fromkeys(columns), scope, reserved
        self.quoted: list[str] = []
        self.text = re.sub(r"\b(splines|stats|mgcv|base)::", "", _QUOTED.sub(self._mask, formula))
        self.atoms: list[Any] = []  # a factor, or the terms of a group
        self.names: list[str] = []
        self.known: dict[Any, Term] = {}
        self.free: set[Term] = set()
        self.grouped: set[Term] = set()
        self.offsets: set[Term] = set()
        self.dotted: set[Term] = set()
        self.written: set[Term] = set()

    def _mask(self, match: re.Match[str]) -> str:
        """Quotes may hold anything, which formulaic's tokeniser does not allow for."""
        self.quoted.append(match[0])
        return "" if match[0].startswith("#") else f"_q{len(self.quoted) - 1}q_"

    def _unmask(self, text: str) -> str:
        return re.sub(r"_q(\d+)q_", lambda m: self.quoted[int(m[1])], text) if self.quoted else text

    def parse(self) -> Parsed:
        left, tilde, right = self.text.partition("~")
        if not (tilde and left.strip() and right.strip()):
            raise InputError(
                "A formula needs a response, a ~ and terms, as in 'y ~ x + C(g)' or 'y ~ 1'."
            )
        left = left.strip()
        bare = re.fullmatch(r"[\w.]+", left)
        response = self.atoms[_number(self._column(left) if bare else self._code(left.strip("{}")))]
        self.reserved |= set(response.columns)
        terms = self._terms(right)
        self.reserved |= {
            name for term in self.offsets for name in self.atoms[_number(term)].columns
        }
        intercept = _ZERO not in terms
        # `.` stands for the columns that have no other role, which is known only now.
        for term in self.dotted - self.written:
            if term in self.grouped or self.names[_number(term)] in self.reserved:
                terms = self._without(terms, term)
        offsets = [_number(term) for term in terms if term in self.offsets]
        ordered = [term for term in terms if term not in (_ONE, _ZERO) and term not in self.offsets]
        parsed = [
            self._finish(term) for term in sorted(ordered, key=lambda term: len(term.factors))
        ]
        used = list(
            dict.fromkeys([0, *(k for t in parsed for part in t.parts for k in part), *offsets])
        )
        needed = set(response.columns)
        for k in [0] if any(0 in part for term in parsed for part in term.parts) else used[1:]:
            if needed.issubset(self.atoms[k].columns) and k not in offsets:
                raise InputError(
                    f"The response {response.name} is also among the terms, in {self.names[k]}. "
                    "Remove it there."
                )
        place = {k: new for new, k in enumerate(used)}
        terms_out = [
            t._replace(parts=[tuple(place[k] for k in part) for part in t.parts]) for t in parsed
        ]
        return Parsed(
            [self.atoms[k] for k in used], terms_out, [place[k] for k in offsets], intercept
        )

    @staticmethod
    def _without(terms: Terms, lone: Term) -> Terms:
        return {term: None for term in terms if lone.factors[0] not in term.factors}

    def _finish(self, term: Term) -> ParsedTerm:
        numbers = [int(factor.expr) for factor in term.factors]
        name = ":".join(self.names[k] for k in numbers)
        if len(numbers) == 1 and not isinstance(self.atoms[numbers[0]], list):
            return ParsedTerm(name, [(numbers[0],)], term in self.free)
        if any(Term([factor]) in self.offsets for factor in term.factors):
            raise InputError(f"{name} multiplies an offset. Add offset(...) on its own, with +.")
        choices = [self.atoms[k] if isinstance(self.atoms[k], list) else [(k,)] for k in numbers]
        limits.check(
            math.prod(map(len, choices)), limits.TERMS, name + " expands to {} terms", _SMALLER
        )
        parts = [
            tuple(dict.fromkeys(itertools.chain(*combo))) for combo in itertools.product(*choices)
        ]
        return ParsedTerm(
            name, list({frozenset(part): part for part in parts}.values()), term in self.free
        )

    def _atom(self, key: Any, name: str, value: Any) -> Term:
        if key not in self.known:
            self.known[key] = Term([Factor(str(len(self.atoms)))])
            self.atoms.append(value)
            self.names.append(name)
        return self.known[key]

    def _column(self, word: str) -> Term:
        name = self._unmask(word)
        name = name[1:-1] if name.startswith("`") else name
        if name not in self.columns:
            hint = suggest(name, self.columns) or f" Its columns are {listing(self.columns, 8)}."
            if name[:1] in ("'", '"'):
                hint = " Quote a column name with `backticks`."
            raise InputError(f"The formula names {name!r}, but data has no such column.{hint}")
        term = self._atom(name, name, Column(name))
        self.written.add(term)
        return term

    def _code(self, text: str, role: str = "") -> Term:
        source = Source(self._unmask(text), self.columns)
        key = (role, source.key)
        if key in self.known:
            return self.known[key]
        captured = source.capture(self.scope, self.columns)
        if not source.columns:
            hint = suggest(next(iter(source.free_names()), ""), self.columns)
            raise InputError(f"{source.name} uses no column of data. Put its variable there.{hint}")
        return self._atom(
            key, f"{role}({source.name})" if role else source.name, Expression(source, captured)
        )

    def _terms(self, text: str) -> Terms:
        try:
            tokens = list(tokenize(text))
            for token in tokens:
                if token.kind is Token.Kind.OPERATOR and "|" in token.token:
                    raise InputError(
                        "| (random effects or conditioning) is not supported. Use + C(g), or * "
                        "C(g)."
                    )
                if token.kind is Token.Kind.OPERATOR and "~" in token.token:
                    raise InputError("A formula has one ~.")
            tree = tokens_to_ast(tokens, DefaultOperatorResolver())
        except FormulaicError as error:
            reason = self._unmask(str(error).splitlines()[0])
            raise InputError(
                f"Cannot read the formula: {reason} Join terms with +, and put a column name with "
                "spaces or symbols in `backticks`."
            ) from None
        if tree is None:
            raise InputError("free() and group() need at least one term.")
        return self._walk(tree)

    def _walk(self, node: ASTNode | Token) -> Terms:
        steps = []
        while isinstance(node, ASTNode) and node.operator.symbol in ("+", "-"):
            *before, last = node.args
            steps.append((node.operator.symbol, last))
            node = before[0] if before else None
        terms = (
            {}
            if node is None
            else self._leaf(node)
            if isinstance(node, Token)
            else self._product(node)
        )
        for sign, operand in reversed(steps):
            written = set(self.written) if sign == "-" else None
            for term in self._walk(operand):
                if term is _ONE or term is _ZERO:  # the last word on the intercept counts
                    terms.pop(_ZERO, None)
                    terms[_ZERO if (term is _ZERO) == (sign == "+") else _ONE] = None
                elif sign == "+":
                    terms[term] = None
                else:
                    terms.pop(term, None)
            self.written = self.written if written is None else written
        return terms

    def _product(self, node: ASTNode) -> Terms:
        left, right = node.args
        symbol, base = node.operator.symbol, self._operand(left)
        if symbol in ("^", "**"):
            if not (isinstance(right, Token) and right.token.isdecimal() and int(right.token)):
                raise InputError(
                    "^ between terms takes a whole number, as in (a + b)^2. For a power write "
                    "I(x^2)."
                )
            if (
                isinstance(left, Token)
                and left.token != "."
                and len(base) == 1
                and int(right.token) > 1
            ):
                name = self.names[_number(next(iter(base)))]
                raise InputError(
                    f"{name}^{right.token} would be {name} again. For a power write "
                    f"I({name}^{right.token})."
                )
            orders = range(1, min(int(right.token), len(base)) + 1)
            count = sum(math.comb(len(base), k) for k in orders[:50])
            limits.check(count, limits.TERMS, "The formula expands to {} terms", _SMALLER)
            combos = (combo for k in orders for combo in itertools.combinations(base, k))
            return dict.fromkeys(
                Term([f for term in combo for f in term.factors]) for combo in combos
            )
        other = self._operand(right)
        limits.check(
            len(base) * len(other), 2 * limits.TERMS, "The formula expands to {} terms", _SMALLER
        )
        return dict.fromkeys(node.operator.to_terms(OrderedSet(base), OrderedSet(other)))

    def _operand(self, node: ASTNode | Token) -> Terms:
        terms = self._walk(node)
        if _ONE in terms or _ZERO in terms or not terms:
            raise InputError(
                "Each side of :, *, / or ^ needs terms, not 0 or 1. For arithmetic write I(1/x)."
            )
        return terms

    def _leaf(self, token: Token) -> Terms:
        word = token.token
        if word == ".":
            terms = [
                self._atom(name, name, Column(name))
                for name in self.columns
                if name not in self.reserved
            ]
            self.dotted.update(terms)
            return dict.fromkeys(terms)
        if token.kind is Token.Kind.VALUE and word in ("0", "1"):
            return {_ONE if word == "1" else _ZERO: None}
        if token.kind is Token.Kind.VALUE:
            raise InputError(
                f"{word} is not a term. Write `{word}` for a column of that name, or I(...) for "
                "arithmetic."
            )
        if token.kind is Token.Kind.NAME:
            return {self._column(word): None}
        if not (special := _SPECIAL.fullmatch(word)):
            return {self._code(word): None}
        if special[1] == "offset":
            self.offsets.add(term := self._code(special[2], "offset"))
            return {term: None}
        pieces, written = _split_commas(special[2]), set(self.written)
        inner = {term: None for piece in pieces for term in self._terms(piece)}
        if _ONE in inner or _ZERO in inner or self.offsets.intersection(inner):
            raise InputError(f"{self._unmask(word)} takes terms, not an intercept or an offset.")
        if special[1] == "free":
            self.free.update(inner)
            return inner
        self.written = written
        self.grouped.update(inner)
        members = [self._finish(term) for term in inner]
        if any(member.free for member in members) and "free(" in word:
            raise InputError(
                f"{self._unmask(word)} is one group, so it cannot be partly free. Use "
                "free(group(...))."
            )
        typed = ", ".join(" ".join(self._unmask(piece).split()) for piece in pieces)
        parts = [part for member in members for part in member.parts]
        return {self._atom(("group", frozenset(parts)), f"group({typed})", parts): None}


def _number(term: Term) -> int:
    return int(term.factors[0].expr)


def _split_commas(text: str) -> list[str]:
    depth, cuts = 0, [-1]
    for k, char in enumerate(text):
        depth += (char in "([{") - (char in ")]}")
        if char == "," and not depth:
            cuts.append(k)
    return [text[a + 1 : b] for a, b in itertools.pairwise([*cuts, len(text)])]

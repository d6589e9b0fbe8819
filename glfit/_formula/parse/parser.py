"""From the text of a formula to its factors and terms. `grammar` reads the operators."""

import itertools
import math
import re
from collections.abc import Hashable, Iterable, Mapping

from glfit._formula.evaluate.expression import Expression, Variable
from glfit._formula.evaluate.syntax import STRING, ParsedCode, as_code
from glfit._formula.evaluate.vocabulary import LEVELS_ONLY, NEWER
from glfit._formula.parse.dot import Undecided
from glfit._formula.parse.grammar import SMALLER, Grammar, Product, Terms, closing, collect, lone
from glfit._formula.parse.pairs import MOST_VARIABLES, Paired, Search
from glfit._formula.parse.parsed import Parsed, ParsedTerm, as_written, check_monotone
from glfit._formula.parse.shorthands import as_factor, random_terms, spelt_out, split_commas
from glfit._runtime import limits
from glfit._runtime.collector import uncollected
from glfit._runtime.errors import InputError, listing, suggest
from glfit._terms import DIRECTIONS, word_for

_QUOTED = re.compile(rf"{STRING}|`[^`]*`|#.*")
_SPECIAL = re.compile(r"(free|group|offset|strata|increasing|decreasing)\s*(?=\()")
_PAIRS = re.compile(r"pairs ?(?=\()")
_SMOOTH_DOT = re.compile(r"s ?\( ?\. ?(?=[,)])")
_DOT_ARGUMENT = re.compile(r"[(,=] ?\. ?[,)]")
_BY = re.compile(r" ?by ?=(?!=)(.*)")
_SURVIVAL = re.compile(r"(\s|#.*\n)*(survival::)?Surv\s*\(")


def has_survival_response(formula: object) -> bool:
    return isinstance(formula, str) and bool(_SURVIVAL.match(formula))


@uncollected()
def parse(
    formula: str,
    columns: list[str],
    scope: Mapping[str, object],
    reserved: Iterable[str],
    stratified: bool = False,
) -> Parsed:
    """`scope` holds the caller's variables, and `reserved` the columns that `.` leaves out.

    Only in a model that may be `stratified` is strata() special.
    """
    if not isinstance(formula, str):
        raise InputError(
            f"The formula must be a string such as 'y ~ x + C(g)', not {type(formula).__name__}."
        )
    try:
        return _Parser(columns, scope, set(reserved), stratified).parse(formula)
    except RecursionError:
        raise InputError("The formula is nested too deeply. Remove some brackets.") from None


class _Parser:
    """Gives each distinct operand a number, and remembers the roles that the formula gives it."""

    def __init__(
        self, columns: list[str], scope: Mapping[str, object], reserved: set[str], stratified: bool
    ) -> None:
        self.stratified = stratified
        self.strata: set[int] = set()  # among the offsets, since they are no terms either
        self.responses: list[str] = []
        self.columns, self.scope, self.reserved = dict.fromkeys(columns), scope, reserved
        self.quoted: list[str] = []
        self.numbers: dict[Hashable, int] = {}
        self.names: list[str] = []  # by number
        self.factors: dict[int, Variable | Expression] = {}
        self.groups: dict[int, list[Product]] = {}
        self.free: set[frozenset[int]] = set()
        self.directions: dict[int, int] = {}
        self.barred: set[frozenset[int]] = set()
        self.grouped: set[frozenset[int]] = set()
        self.offsets: set[int] = set()
        self.dotted: set[int] = set()
        self.undecided: set[int] = set()  # the columns of s(.)
        self.written: set[int] = set()
        self.search: Search | None = None
        self.paired: dict[int, bool] = {}  # the columns of pairs(), and whether each was named
        self.hidden = {name for name in (*NEWER, "pairs", *DIRECTIONS) if callable(scope.get(name))}

    def parse(self, formula: str) -> Parsed:
        text = " ".join(_QUOTED.sub(self._mask, formula).split())
        left, right = self._sides(text)
        self._response(left)
        grammar = Grammar(self, right)
        terms = self._narrow_pairs(self._narrow_dot(grammar.terms()))
        offsets = [term[0] for term in terms if len(term) == 1 and term[0] in self.offsets]
        terms = [term for term in terms if len(term) > 1 or term[0] not in self.offsets]
        parsed = [self._finish(term) for term in sorted(terms, key=len)]
        self._check_response_is_no_term(parsed)
        check_monotone(parsed, self.directions, self.factors, self.names)
        return self._renumbered(self.unmask(text), parsed, offsets, grammar.intercept is not False)

    def _mask(self, match: re.Match[str]) -> str:
        """Quotes may hold anything, so they are set aside while the rest is read."""
        self.quoted.append(match[0])
        return "" if match[0].startswith("#") else f"_q{len(self.quoted) - 1}q_"

    def unmask(self, text: str) -> str:
        return re.sub(r"_q(\d+)q_", lambda m: self.quoted[int(m[1])], text) if self.quoted else text

    @staticmethod
    def _sides(text: str) -> tuple[str, str]:
        left, _, right = re.sub(r"\b(splines|stats|mgcv|base|survival)::", "", text).partition("~")
        if not (left.strip() and right.strip()):
            raise InputError(
                "A formula needs a response, a ~ and terms, as in 'y ~ x + C(g)' or 'y ~ 1'."
            )
        return left.strip(), right

    def _response(self, text: str) -> None:
        number = (
            self._column(text) if re.fullmatch(r"[\w.]+", text) else self._code(text.strip("{}"))
        )
        self.reserved.update(self.factors[number].columns)
        if (call := re.match(r"cbind ?(?=\()", text)) and closing(text, call.end()) == len(text):
            pieces = (
                self.unmask(argument).strip()
                for argument in split_commas(text[call.end() + 1 : -1])
            )
            self.responses = [re.sub(r"^`([^`]*)`$", r"\1", piece) for piece in pieces]

    def _narrow_dot(self, terms: Terms) -> list[Product]:
        """`.` stands for the columns that have no other role, which is known only now."""
        self.reserved.update(name for k in self.offsets for name in self.factors[k].columns)
        members = {k for term in self.grouped if len(term) == 1 for k in term}
        taken = {
            k for k in self.dotted - self.written if k in members or self.names[k] in self.reserved
        }
        grouped = {self.names[k] for k in members}
        taken |= {k for k in self.undecided if self.names[k] in grouped | self.reserved}
        # A second term in a constrained variable could turn the predictions back.
        bound = [self.factors[k].columns for k in self.directions]
        unnamed = (self.dotted - self.written | self.undecided).difference(self.directions)
        taken |= {k for k in unnamed if [self.names[k]] in bound}
        # A smooth that is written out, with options of its own, replaces that of s(.).
        written_out = {self._smoothed(term[0]) for term in terms.values() if len(term) == 1}
        in_products = {k for term in terms if len(term) > 1 for k in term}
        taken |= {k for k in self.undecided - in_products if self.names[k] in written_out}
        return [term for term in terms.values() if taken.isdisjoint(term)]

    def _narrow_pairs(self, terms: list[Product]) -> list[Product]:
        """A column of pairs() that has a term of its own stays for the search alone."""
        if self.search is None:
            return terms
        if any(len(term) > 1 and self.paired.keys() & term for term in terms):
            raise InputError("pairs() cannot multiply another term. Add that with +.")
        present = {term[0] for term in terms}
        self.paired = {
            k: named
            for k, named in self.paired.items()
            if k in present and (named or self.names[k] not in self.reserved)
        }
        self.search.unnamed = {self.names[k] for k, named in self.paired.items() if not named}
        what, advice = "pairs() has {} variables", "Name those that are most likely to matter."
        limits.check(len(self.paired), MOST_VARIABLES, what, advice)
        others = [
            k for k in present if (k,) in terms and not isinstance(self.factors.get(k), Paired)
        ]
        members = [f for k in others for part in self.groups.get(k, [(k,)]) for f in part]
        columns = (self.factors[k].columns for k in members if k not in self.offsets)
        elsewhere = {names[0] for names in columns if len(names) == 1}
        return [
            term
            for term in terms
            if not isinstance(self.factors.get(term[0]), Paired)
            or (term[0] in self.paired and self.names[term[0]] not in elsewhere)
        ]

    def _pairs(self, word: str, arguments: list[str]) -> Terms:
        if self.search is not None:
            raise InputError("A formula has one pairs(). Forbid single pairs with - a:b.")
        self.search, written, dotted = Search(), self.written, set(self.dotted)
        if not (arguments := self.search.without_options(arguments)) or not arguments[0].strip():
            raise InputError("pairs() needs columns, as in pairs(a, b, c) or pairs(.).")
        self.written = set()
        for term in self._members(word, ",".join(arguments)).values():
            if len(term) > 1 or type(self.factors.get(term[0])) is not Variable:
                raise InputError(
                    f"pairs() takes columns, not {':'.join(self.names[k] for k in term)}. To "
                    "choose a main effect write it beside them, as in pairs(a, b) + C(a)."
                )
            number = self._number(("pairs", name := self.names[term[0]]), name)
            self.factors[number], self.paired[number] = Paired(name), term[0] in self.written
        self.written, self.dotted = written, dotted
        return collect((k,) for k in self.paired)

    def _smoothed(self, number: int) -> str | None:
        """The column x, if the operand is s(x)."""
        code = self.factors.get(number)
        bare = isinstance(code, Expression) and re.match(r"s\(`([^`]*)`[,)]", code.source.key)
        return bare[1] if bare else None

    def also_removed(self, terms: Terms, removed: Terms) -> list[frozenset[int]]:
        """The terms from s(.) or pairs() that a minus names, as x or as s(x)."""

        def plain(term: Product) -> frozenset[str]:
            return frozenset(self._smoothed(k) or self.names[k] for k in term)

        open_ones = self.undecided.union(self.paired)
        named = {plain(term) for term in removed.values()} if open_ones else set()
        if self.search is not None:
            self.search.forbidden |= named
        return [k for k, term in terms.items() if k & open_ones and plain(term) in named]

    def _finish(self, term: Product) -> ParsedTerm:
        """Name a term, and multiply out any groups in it."""
        name, free = ":".join(self.names[k] for k in term), frozenset(term) in self.free
        if len(term) == 1 and term[0] not in self.groups:
            return ParsedTerm(name, [term], free, direction=self.directions.get(term[0], 0))
        if not self.strata.isdisjoint(term):
            raise InputError(
                f"{name} multiplies strata(). For an effect that differs between strata, write "
                "x:C(g) + strata(g)."
            )
        if not self.offsets.isdisjoint(term):
            raise InputError(f"{name} multiplies an offset. Add offset(...) on its own, with +.")
        if not self.undecided.isdisjoint(term) and not self.groups.keys().isdisjoint(term):
            raise InputError("s(.) cannot multiply a group(). Name the terms one by one.")
        choices = [self.groups.get(k, [(k,)]) for k in term]
        count = math.prod(map(len, choices))
        limits.check(count, limits.TERMS, name + " expands to {} terms", SMALLER)
        parts = (tuple(dict.fromkeys(itertools.chain(*c))) for c in itertools.product(*choices))
        distinct = list({frozenset(part): part for part in parts}.values())
        return ParsedTerm(name, distinct, free, frozenset(term) in self.barred)

    def _check_response_is_no_term(self, terms: list[ParsedTerm]) -> None:
        response = self.factors[0]
        needed = set(response.columns)
        for k in [*dict.fromkeys(k for t in terms for p in t.parts for k in p), *self.paired]:
            if needed.issubset(self.factors[k].columns):
                raise InputError(
                    f"The response {response.name} is also among the terms, in {self.names[k]}. "
                    "Remove it there."
                )

    def _renumbered(
        self, text: str, terms: list[ParsedTerm], offsets: list[int], intercept: bool
    ) -> Parsed:
        """Keep only the factors that are used."""
        in_terms = (k for term in terms for part in term.parts for k in part)
        used = dict.fromkeys([0, *self.paired, *in_terms, *offsets])
        place = {k: new for new, k in enumerate(used)}
        terms = [t._replace(parts=[tuple(place[k] for k in p) for p in t.parts]) for t in terms]
        factors = [self.factors[k] for k in used]
        strata = [place[k] for k in offsets if k in self.strata]
        offsets = [place[k] for k in offsets if k not in self.strata]
        return Parsed(text, factors, terms, offsets, intercept, strata, self.responses, self.search)

    def operand(self, word: str) -> Terms:
        if word == ".":
            numbers = [self._variable(name) for name in self.columns if name not in self.reserved]
            self.dotted.update(numbers)
            return {frozenset((k,)): (k,) for k in numbers}
        if re.fullmatch(r"[\d.]+", word):
            raise InputError(
                f"{word} is not a term. Write `{word}` for a column of that name, or I(...) for "
                "arithmetic."
            )
        if re.fullmatch(r"[\w.]+", word):
            return lone(self._column(word))
        if (call := _SMOOTH_DOT.match(word)) and closing(word, 1) == len(word):
            return self._smooth_dot(split_commas(word[call.end() : -1])[1:])
        if "pairs" not in self.hidden and (call := _PAIRS.match(word)):
            if closing(word, call.end()) < len(word):
                raise InputError(f"Cannot read {self.unmask(word)}: pairs() is a term of its own.")
            return self._pairs(word, split_commas(word[call.end() + 1 : -1]))
        if not _SPECIAL.match(word) and _DOT_ARGUMENT.search(word):
            raise InputError(
                f"Cannot read {self.unmask(word)}: . stands for the other columns only as a term, "
                "or first in s(.). Name the columns here."
            )
        if (text := spelt_out(word, self.hidden, self._has_column)) is not None:
            return Grammar(self, text).terms()
        special = _SPECIAL.match(word)
        if special and special[1] == "strata" and not self.stratified:
            if "strata" not in self.scope:
                raise InputError(
                    "strata() belongs to a Cox model: Surv(time, event) ~ x + strata(g)."
                )
            special = None
        if special is None or special[1] in self.hidden or closing(word, special.end()) < len(word):
            return lone(self._code(word[1:-1] if word.startswith("{") else word))
        inside = word[special.end() + 1 : -1]
        if special[1] == "offset":
            self.offsets.add(number := self._code(inside, "offset"))
            return lone(number)
        if special[1] == "strata":
            numbers = [self._code(piece.strip(), "strata") for piece in split_commas(inside)]
            self.offsets.update(numbers)
            self.strata.update(numbers)
            return {frozenset((k,)): (k,) for k in numbers}
        if special[1] == "group":
            return lone(self._group(word, inside))
        if special[1] in DIRECTIONS:
            return self._monotone(word, inside, DIRECTIONS[special[1]])
        self.free.update(terms := self._members(word, inside))
        return terms

    def _monotone(self, word: str, inside: str, direction: int) -> Terms:
        for term in (terms := self._members(word, inside)).values():
            name = ":".join(self.names[k] for k in term)
            if len(term) > 1 or term[0] in self.groups:
                raise InputError(
                    f"{name} cannot be {word_for(direction)}: an interaction or a group has no one "
                    "direction. Constrain single terms."
                )
            if self.directions.setdefault(term[0], direction) != direction:
                raise InputError(f"{name} cannot be both increasing and decreasing.")
        return terms

    def _smooth_dot(self, arguments: list[str]) -> Terms:
        """s(.), with these further arguments. With by=g it is g * s(.), as for one variable."""
        by = [found[1].strip() for found in map(_BY.fullmatch, arguments) if found]
        options = "".join(f",{argument}" for argument in arguments if not _BY.fullmatch(argument))
        if len(by) > 1 or ParsedCode(self.unmask(f"s(0{options})"), self.columns).columns:
            raise InputError(
                "s(.) takes k= and by=, each once. For a surface name both variables: s(x, z)."
            )
        levels = self.operand(as_factor(by[0])) if by else {}
        splitting = {name for (k,) in levels.values() for name in self.factors[k].columns}
        names = [name for name in self.columns if name not in self.reserved | splitting]
        numbers = [self._undecided(name, self.unmask(options)) for name in names]
        if numbers and isinstance(first := self.factors[numbers[0]], Undecided):
            first.check_options()
        products = [(k, *level) for level in levels.values() for k in numbers]
        return collect([*levels.values(), *((k,) for k in numbers), *products])

    def _undecided(self, name: str, options: str) -> int:
        source = ParsedCode(f"s({as_code(name)}{options})", self.columns, self.hidden)
        self.undecided.add(number := self._number(("s(.)", source.key), name))
        smooth = Expression(source, source.capture(self.scope, self.columns))
        self.factors[number] = Undecided(name, smooth)
        return number

    def _has_column(self, text: str) -> bool:
        source = ParsedCode(self.unmask(text), self.columns, self.hidden)
        source.capture(self.scope, self.columns)  # which names a misspelt column
        return bool(source.columns)

    def random(self, slopes: Terms, intercept: bool, groups: Terms, apart: bool) -> Terms:
        """The terms of (slopes | groups)."""
        effects = [":".join(self._text(k) for k in term) for term in slopes.values()]
        cells = [", ".join(self._text(k) for k in term) for term in groups.values()]
        text, hidden = random_terms(effects, intercept, cells, apart), self.hidden
        self.hidden = hidden - LEVELS_ONLY
        terms = Grammar(self, _QUOTED.sub(self._mask, text)).terms()
        self.hidden = hidden
        self.barred.update(() if apart else terms)
        return terms

    def _text(self, number: int) -> str:
        if number in self.undecided:
            raise InputError("s(.) cannot be part of a random effect.")
        if number not in self.factors:
            raise InputError(f"{self.names[number]} cannot be part of a random effect.")
        return as_written(self.factors[number])

    def _number(self, key: Hashable, name: str) -> int:
        if key not in self.numbers:
            self.numbers[key] = len(self.names)
            self.names.append(name)
        return self.numbers[key]

    def _variable(self, name: str) -> int:
        self.factors[number := self._number(name, name)] = Variable(name)
        return number

    def _column(self, word: str) -> int:
        name = self.unmask(word)
        name = name[1:-1] if name.startswith("`") else name
        if name not in self.columns:
            hint = suggest(name, self.columns) or f" Its columns are {listing(self.columns, 8)}."
            if name[:1] in ("'", '"'):
                hint = " Quote a column name with `backticks`."
            raise InputError(f"The formula names {name!r}, but data has no such column.{hint}")
        self.written.add(number := self._variable(name))
        return number

    def _code(self, text: str, role: str = "") -> int:
        source = ParsedCode(self.unmask(text), self.columns, self.hidden)
        if source.top_function in LEVELS_ONLY:
            self.reserved.update(source.columns.values())
        key = role, source.key, source.top_function
        number = self._number(key, f"{role}({source.name})" if role else source.name)
        if number not in self.factors:
            self.factors[number] = Expression(source, source.capture(self.scope, self.columns))
        if not source.columns:
            hint = suggest(next(iter(source.free_names()), ""), self.columns)
            raise InputError(f"{source.name} uses no column of data. Put its variable there.{hint}")
        return number

    def _members(self, word: str, inside: str) -> Terms:
        """The terms inside free() or group(), which commas may separate."""
        if not inside.strip():
            raise InputError(f"{word} needs at least one term.")
        grammars = [Grammar(self, piece) for piece in split_commas(inside)]
        terms = collect(term for grammar in grammars for term in grammar.terms().values())
        if any(term & self.paired.keys() for term in terms):
            raise InputError(
                f"pairs() cannot be inside {self.unmask(word)}. For a main effect that is not "
                "penalised write pairs(a, b) + free(a)."
            )
        has_offset = any(not self.offsets.isdisjoint(term) for term in terms)
        if has_offset or any(grammar.intercept is not None for grammar in grammars):
            raise InputError(
                f"{self.unmask(word)} takes terms, not an intercept, an offset or strata."
            )
        return terms

    def _group(self, word: str, inside: str) -> int:
        written = set(self.written)
        terms = self._members(word, inside)
        self.written = written
        if any(term & self.undecided for term in terms):
            raise InputError("s(.) cannot be inside group(): a smooth has a penalty of its own.")
        self.grouped.update(terms)
        members = [self._finish(term) for term in terms.values()]
        if any(member.free for member in members) and re.search(r"\bfree ?\(", word):
            raise InputError(
                f"{self.unmask(word)} is one group, so it cannot be partly free. Use "
                "free(group(...))."
            )
        typed = ", ".join(self.unmask(piece).strip() for piece in split_commas(inside))
        parts = [part for member in members for part in member.parts]
        number = self._number(("group", frozenset(parts)), f"group({typed})")
        self.groups.setdefault(number, parts)
        return number

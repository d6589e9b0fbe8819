"""The code inside one factor: R's spellings made Python, and each name bound to its meaning."""

import ast
import builtins
import copy
import keyword
import re
from collections.abc import Collection, Iterator, Mapping
from functools import cached_property
from types import ModuleType

import numpy as np
import pandas as pd

from glfit._formula.evaluate import vocabulary
from glfit._formula.evaluate.precedence import Piece, bracketed, role_of
from glfit._runtime import habits
from glfit._runtime.errors import InputError, advise, suggest

STRING = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_TOKEN = re.compile(
    rf"""Q\(\s*(?P<quoted>{STRING})\s*\)|(?P<string>{STRING})|`(?P<ticked>[^`]*)`
    |(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)L?|(?P<name>\.?[^\W\d][\w.]*)
    |(?P<operator>%in%|%/%|%%|&&|\|\||!=|\*\*|\S)""",
    re.VERBOSE,
)
# Words, unlike Python's own & and |, bind more loosely than comparisons, as these do in R.
_R_OPERATORS = {"^": "**", "%in%": " in ", "%/%": "//", "%%": "%", "!": " not "}
_R_OPERATORS |= {"&": " and ", "&&": " and ", "|": " or ", "||": " or "}
_MODULES = {"np": np, "numpy": np, "pd": pd}
_PLAIN_NODES = (
    ast.Expression,
    ast.Constant,
    ast.List,
    ast.Tuple,
    ast.Dict,
    ast.keyword,
    ast.Load,
    ast.Name,
    ast.Call,
    ast.BinOp,
    ast.UnaryOp,
    ast.BoolOp,
    ast.Compare,
    ast.Subscript,
    ast.Slice,
    ast.operator,
    ast.unaryop,
    ast.boolop,
    ast.cmpop,
)


class ParsedCode:
    """Parsed code. Columns are named _c0, _c1, ... and the vocabulary _f0, _f1, ... in `tree`.

    So a column's name is never run, and cannot hide a function. `hidden` are the names in the
    vocabulary that the caller's own functions take over.
    """

    def __init__(self, text: str, columns: Collection[str], hidden: Collection[str] = ()) -> None:
        self.text, self._known, self._hidden = text.strip(), columns, hidden
        self.columns: dict[str, str] = {}  # by placeholder
        self.functions: dict[str, str] = {}
        self._typed: dict[str, str] = {}
        self._from_r, self._after_operand = False, False
        try:
            self.tree = ast.parse(f"({self._python(list(self._pieces()))}\n)", mode="eval")
        except (SyntaxError, RecursionError, MemoryError, UnicodeError):
            raise InputError(
                f"Cannot read {self.text} in the formula. Check its brackets, commas and function "
                "names, and put a column name with symbols in `backticks`."
            ) from None
        del self._known
        code = ast.unparse(self.tree)
        self.key = self._spell(
            code, {k: f"`{v}`" for k, v in self.columns.items()} | self.functions
        )
        self.name = " ".join(self.text.split()) if self._from_r else self._spell(code, self._typed)

    def _pieces(self) -> Iterator[Piece]:
        end = 0
        for match in _TOKEN.finditer(self.text):
            role = role_of(match[0], self._after_operand)
            yield Piece(role, self.text[end : match.start()] + self._translate(match))
            end = match.end()

    def _python(self, pieces: list[Piece]) -> str:
        return bracketed(pieces, self._sequence)

    def _sequence(self) -> str:
        """The function that stands for R's `:`."""
        self._from_r = True
        return self._place(self.functions, "_f", "seq", "seq")

    @staticmethod
    def _spell(code: str, words: dict[str, str]) -> str:
        return re.sub(rf"{STRING}|\b_[cf]\d+\b", lambda m: words.get(m[0], m[0]), code)

    def _place(self, table: dict[str, str], prefix: str, name: str, typed: str) -> str:
        key = next((k for k, v in table.items() if v == name), f"{prefix}{len(table)}")
        table[key], self._typed[key] = name, typed
        return f" {key} "

    def _translate(self, match: re.Match[str]) -> str:
        """One token in Python's spelling."""
        kind, word = match.lastgroup, match[match.lastgroup or 0]
        follows, self._after_operand = self._after_operand, kind != "operator" or word in ")]}"
        if kind in ("quoted", "ticked"):
            name = ast.literal_eval(word) if kind == "quoted" else word
            if name not in self._known:
                raise InputError(
                    f"data has no column {name!r}, which {self.text} "
                    f"uses.{suggest(name, self._known)}"
                )
            return self._place(self.columns, "_c", name, match[0])
        if kind == "operator":
            self._from_r |= word in _R_OPERATORS
            return _R_OPERATORS.get(word, word)
        if kind != "name" or (follows and word.startswith(".")):
            return word
        if follows and keyword.iskeyword(word):
            self._after_operand = False
            return word
        return self._name(word, match.string[match.end() :].lstrip())

    def _name(self, word: str, rest: str) -> str:
        """A name is an argument's, a function's, a column's or the caller's, in that order."""
        if rest.startswith("=") and not rest.startswith("=="):
            self._from_r |= "." in word
            return "start" if word == "from" else word.replace(".", "_")
        called = rest.startswith("(")
        ours = word in vocabulary.FUNCTIONS and word not in self._hidden
        if ours and (called or ("." in word and word not in self._known)):
            return self._place(self.functions, "_f", word, word)
        pieces = word.split(".")
        for cut in range(len(pieces) - called, 0, -1):  # the longest start that is a column
            name = ".".join(pieces[:cut])
            if name in self._known and not (called and hasattr(_MODULES.get(name), pieces[-1])):
                return self._place(self.columns, "_c", name, name) + word[len(name) :]
        if len(pieces) > 1 and pieces[0] in ("as", "is"):  # R's, and no name in Python
            raise self._unknown(word, self._known)
        self._after_operand = not keyword.iskeyword(word) or word in ("True", "False", "None")
        return word

    def function(self, node: ast.AST) -> str | None:
        """The name in the vocabulary, if the node is a call to one."""
        is_call = isinstance(node, ast.Call) and isinstance(node.func, ast.Name)
        return self.functions.get(node.func.id) if is_call else None  # type: ignore[attr-defined]

    @property
    def top_function(self) -> str | None:
        return self.function(self.tree.body)

    @cached_property
    def calls_python(self) -> bool:
        """Whether the code uses a method, a module or any function outside the vocabulary."""
        return any(
            isinstance(node, ast.Attribute)
            or (isinstance(node, ast.Call) and not self.function(node))
            for node in ast.walk(self.tree)
        )

    @property
    def compares_order(self) -> bool:
        return any(isinstance(n, ast.Lt | ast.LtE | ast.Gt | ast.GtE) for n in ast.walk(self.tree))

    def free_names(self) -> list[str]:
        """The names that are neither columns nor called from the vocabulary."""
        nodes = list(ast.walk(self.tree))
        names = [node for node in nodes if isinstance(node, ast.Name)]
        bound = {node.id for node in names if isinstance(node.ctx, ast.Store)}
        bound |= {node.arg for node in nodes if isinstance(node, ast.arg)}
        return list(
            dict.fromkeys(
                n.id for n in names if n.id not in {*bound, *self.columns, *self.functions}
            )
        )

    def required(self) -> list[str]:
        """The columns whose gaps drop a row: all but those that the code tests, fills or skips."""
        handled, skipped = set(), set()
        for call in ast.walk(self.tree):
            if isinstance(call, ast.Call):
                if (
                    getattr(call.func, "attr", None) or self.function(call)
                ) in vocabulary.SEES_MISSING:
                    handled |= {node.id for node in ast.walk(call) if isinstance(node, ast.Name)}
                if self._skips_gaps(call):
                    skipped |= set(ast.walk(call))
        read = {n.id for n in ast.walk(self.tree) if isinstance(n, ast.Name) and n not in skipped}
        return [name for key, name in self.columns.items() if key in read - handled]

    def _skips_gaps(self, call: ast.Call) -> bool:
        """Whether the call says na.rm=TRUE, by name or by position."""
        place = vocabulary.PLACE_OF_NA_RM.get(self.function(call) or "", len(call.args))
        given = [
            *call.args[place : place + 1],
            *(k.value for k in call.keywords if k.arg == "na_rm"),
        ]
        return any(ast.unparse(value) in ("TRUE", "T", "True") for value in given)

    def capture(self, scope: Mapping[str, object], columns: Collection[str]) -> dict[str, object]:
        """The caller's own values that the code uses, as they are now."""
        captured = {}
        for name in self.free_names():
            default = builtin(name)
            if name not in scope and default is NotImplemented:
                full = next(
                    (m[0] for m in re.finditer(rf"(?<![\w.]){name}[\w.]*", self.text)), name
                )
                raise self._unknown(full, columns)
            value = scope.get(name, default)
            ours = name in vocabulary.FUNCTIONS and name not in vocabulary.NEWER
            if value is not default and not (callable(value) and ours):
                data = isinstance(value, list | dict | set | np.ndarray | pd.Series | pd.DataFrame)
                captured[name] = copy.deepcopy(value) if data else value
        return captured

    def _unknown(self, name: str, columns: Collection[str]) -> InputError:
        called = re.search(rf"(?<![\w.]){re.escape(name)}\s*\(", self.text)
        known, advice = [*columns, *vocabulary.FUNCTIONS], habits.FUNCTIONS if called else {}
        return InputError(
            f"{self.text} uses {name!r}, which is neither a column of data nor a known name."
            + advise(name, known, advice)
        )

    def foreign(self, captured: Mapping[str, object]) -> str | None:
        """The first piece that is more than the vocabulary, arithmetic and the names in `own`."""
        skipped: set[ast.AST] = set()
        for node in ast.walk(self.tree):
            if isinstance(node, ast.Attribute):
                module = node.value.id if isinstance(node.value, ast.Name) else ""
                numpy = _MODULES.get(module) is np and module not in captured
                plain = numpy and (
                    node.attr in vocabulary.NUMPY_EXTRAS
                    or isinstance(vars(np).get(node.attr), np.ufunc)
                )
                skipped.add(node.value)
            elif isinstance(node, ast.Name) and node not in skipped:
                names = (self.columns, self.functions, vocabulary.CONSTANTS, vocabulary.FUNCTIONS)
                plain = any(node.id in known for known in names)
                plain |= node.id in captured and not isinstance(captured[node.id], ModuleType)
            else:
                plain = isinstance(node, _PLAIN_NODES)
            if not plain:
                return self._spell(ast.unparse(node), self._typed)
        return None


def builtin(name: str) -> object:
    """What a name means if the caller has not defined it; NotImplemented if nothing."""
    if name in vocabulary.NEWER:
        return NotImplemented
    for known in (vocabulary.CONSTANTS, vocabulary.FUNCTIONS, _MODULES, vars(builtins)):
        if name in known:
            return known[name]
    return NotImplemented


def as_code(column: str) -> str:
    """A column's name as it must be written in a factor's code."""
    simple = (
        column.replace(".", "_").isidentifier()
        and column[0] != "."
        and not keyword.iskeyword(column)
    )
    return column if simple else f"Q({column!r})" if "`" in column else f"`{column}`"

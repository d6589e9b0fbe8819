"""The code inside one factor: R's spellings made Python, and each name bound to its meaning."""

import ast
import builtins
import copy
import keyword
import re
from collections.abc import Collection, Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from glfit._errors import InputError, suggest
from glfit._formula import vocabulary

STRING = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_TOKEN = re.compile(
    rf"""Q\(\s*(?P<quoted>{STRING})\s*\)|(?P<string>{STRING})|`(?P<ticked>[^`]*)`
    |(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)L?|(?P<name>\.?[^\W\d][\w.]*)
    |(?P<operator>%in%|%/%|%%|&&|\|\||!=|\S)""",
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


class Source:
    """Parsed code. Columns are named _c0, _c1, ... and the vocabulary _f0, _f1, ... in `tree`.

    So a column's name is never run, and cannot hide a function.
    """

    def __init__(self, text: str, columns: Collection[str]) -> None:
        self.text, self._known = text.strip(), columns
        self.columns: dict[str, str] = {}  # by placeholder
        self.functions: dict[str, str] = {}
        self._typed: dict[str, str] = {}
        self._from_r, self._after_operand = False, False
        try:
            self.tree = ast.parse(f"({_TOKEN.sub(self._translate, self.text)}\n)", mode="eval")
        except (SyntaxError, RecursionError, MemoryError):
            raise InputError(
                f"Cannot read {self.text} in the formula. Check its brackets, commas and function "
                "names; write 2:4 as seq(2, 4); put a column name with symbols in `backticks`."
            ) from None
        del self._known
        code = ast.unparse(self.tree)
        self.key = self._spell(
            code, {k: f"`{v}`" for k, v in self.columns.items()} | self.functions
        )
        self.name = " ".join(self.text.split()) if self._from_r else self._spell(code, self._typed)

    @staticmethod
    def _spell(code: str, words: dict[str, str]) -> str:
        return re.sub(rf"{STRING}|\b_[cf]\d+\b", lambda m: words.get(m[0], m[0]), code)

    def _place(self, table: dict[str, str], prefix: str, name: str, typed: str) -> str:
        key = next((k for k, v in table.items() if v == name), f"{prefix}{len(table)}")
        table[key], self._typed[key] = name, typed
        return f" {key} "

    def _translate(self, match: re.Match[str]) -> str:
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
        rest = match.string[match.end() :].lstrip()
        if rest.startswith("=") and not rest.startswith("=="):
            self._from_r |= "." in word
            return "start" if word == "from" else word.replace(".", "_")
        called = rest.startswith("(")
        if word in vocabulary.FUNCTIONS and (called or ("." in word and word not in self._known)):
            return self._place(self.functions, "_f", word, word)
        pieces = word.split(".")
        for cut in range(len(pieces) - called, 0, -1):  # the longest start that is a column
            name = ".".join(pieces[:cut])
            if name in self._known and not (called and hasattr(_MODULES.get(name), pieces[-1])):
                return self._place(self.columns, "_c", name, name) + word[len(name) :]
        self._after_operand = not keyword.iskeyword(word) or word in ("True", "False", "None")
        return word

    def free_names(self) -> list[str]:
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
        """The columns whose gaps drop a row: all but those that the code tests or fills."""
        handled = set()
        for call in ast.walk(self.tree):
            if isinstance(call, ast.Call):
                name = getattr(call.func, "attr", None) or self.functions.get(
                    getattr(call.func, "id", "")
                )
                if name in vocabulary.SEES_MISSING:
                    handled |= {node.id for node in ast.walk(call) if isinstance(node, ast.Name)}
        return [name for key, name in self.columns.items() if key not in handled]

    def capture(self, scope: Mapping[str, Any], columns: Collection[str]) -> dict[str, Any]:
        """The caller's own values that the code uses, as they are now."""
        captured = {}
        for name in self.free_names():
            default = builtin(name)
            if name not in scope and default is NotImplemented:
                full = next(
                    (m[0] for m in re.finditer(rf"(?<![\w.]){name}[\w.]*", self.text)), name
                )
                raise InputError(
                    f"{self.text} uses {full!r}, which is neither a column of data nor a known "
                    "name." + suggest(full, [*columns, *vocabulary.FUNCTIONS])
                )
            value = scope.get(name, default)
            if value is not default and not (callable(value) and name in vocabulary.FUNCTIONS):
                data = isinstance(value, list | dict | set | np.ndarray | pd.Series | pd.DataFrame)
                captured[name] = copy.deepcopy(value) if data else value
        return captured

    def foreign(self, own: Mapping[str, Any]) -> str | None:
        """The first piece that is more than the vocabulary, arithmetic and the names in `own`."""
        skipped: set[ast.AST] = set()
        for node in ast.walk(self.tree):
            if isinstance(node, ast.Attribute):
                module = node.value.id if isinstance(node.value, ast.Name) else ""
                numpy = _MODULES.get(module) is np and module not in own
                plain = numpy and (
                    node.attr in vocabulary.NUMPY_EXTRAS
                    or isinstance(vars(np).get(node.attr), np.ufunc)
                )
                skipped.add(node.value)
            elif isinstance(node, ast.Name) and node not in skipped:
                names = (self.columns, self.functions, vocabulary.CONSTANTS, vocabulary.FUNCTIONS)
                plain = any(node.id in known for known in names)
                plain |= node.id in own and not isinstance(own[node.id], ModuleType)
            else:
                plain = isinstance(node, _PLAIN_NODES)
            if not plain:
                return self._spell(ast.unparse(node), self._typed)
        return None


def builtin(name: str) -> Any:
    """What a name means if the caller has not defined it; NotImplemented if nothing."""
    for known in (vocabulary.CONSTANTS, vocabulary.FUNCTIONS, _MODULES, vars(builtins)):
        if name in known:
            return known[name]
    return NotImplemented

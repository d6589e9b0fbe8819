"""Compiling a factor's code so that every column, call and operator goes through a hook."""

import ast
import copy
from types import CodeType
from typing import NamedTuple

from glfit._formula.evaluate.factor_functions import FACTORS
from glfit._formula.evaluate.operators import operators
from glfit._formula.evaluate.syntax import ParsedCode
from glfit._formula.evaluate.vocabulary import CROSSING, TAKE_LEVELS

# No typed code can name the hooks, since these are not identifiers.
COLUMN, CALL, OPERATOR = "@column", "@call", "@operator"


class Call(NamedTuple):
    """What is known of a call before it runs."""

    function: str | None  # its name in the vocabulary
    inside: range  # the calls in its arguments
    may_sum_up: bool  # it reads a column, and runs once
    gives_labels: bool  # its value is the whole factor's, or goes straight into C() or its kin


class Program(NamedTuple):
    """Compiled code. Calls count from the inside out, left to right; stored states rely on it."""

    tree: ast.expr
    code: CodeType
    calls: list[Call]
    top: int  # the call that is the whole code, or -1
    lookups: list[set[int]]  # for each column on the right of %in%, the calls around it there


def compiled(source: ParsedCode) -> Program:
    rewriter, tree = _Rewriter(source), copy.deepcopy(source.tree)
    is_call = isinstance(tree.body, ast.Call)
    tree.body = rewriter.argument(tree.body, "labels" if is_call else "plain")
    code = compile(ast.fix_missing_locations(tree), "<formula>", "eval")
    top = len(rewriter.calls) - 1 if is_call else -1
    return Program(tree.body, code, rewriter.calls, top, rewriter.lookups)


def _hook(name: str, *args: ast.expr | str | int) -> ast.Call:
    nodes = [arg if isinstance(arg, ast.expr) else ast.Constant(arg) for arg in args]
    return ast.Call(ast.Name(name, ast.Load()), nodes, [])


class _Rewriter(ast.NodeTransformer):
    """A column is asked for in a role: "labels", "compared", "exact" or "plain"."""

    def __init__(self, source: ParsedCode) -> None:
        self._source, self._repeats = source, False
        self._reads: list[set[int]] = []  # for each use of a column, the calls around it so far
        self.calls: list[Call] = []
        self.lookups: list[set[int]] = []

    def _is_column(self, node: ast.AST) -> bool:
        return isinstance(node, ast.Name) and node.id in self._source.columns

    def argument(self, node: ast.expr, role: str) -> ast.expr:
        if isinstance(node, ast.Name) and self._is_column(node):
            self._reads.append(set())
            return _hook(COLUMN, self._source.columns[node.id], role)
        if isinstance(node, ast.Call):
            return self._call(node, role)
        return node if isinstance(node, ast.Name) else self.visit(node)

    def _lookup(self, node: ast.expr, role: str) -> ast.expr:
        """The set in which other values are looked up."""
        before = len(self._reads)
        node = self.argument(node, role)
        self.lookups += map(set, self._reads[before:])
        return node

    def visit_Name(self, node: ast.Name) -> ast.expr:
        return self.argument(node, "plain")

    def visit_Call(self, node: ast.Call) -> ast.expr:
        return self._call(node, "plain")

    def _call(self, node: ast.Call, role: str) -> ast.expr:
        name, first, before = self._source.function(node), len(self.calls), len(self._reads)
        is_lookup = isinstance(node.func, ast.Attribute) and node.func.attr == "isin"
        if isinstance(node.func, ast.Attribute) and role == "labels":  # as in C(id.fillna(0))
            node.func.value = self.argument(node.func.value, "exact")
            function: ast.expr = node.func
        else:
            function = self.visit(node.func)
        args = []
        for k, arg in enumerate(node.args):
            passed_on = name == "I" and role == "labels" and isinstance(arg, ast.Call)
            visit = self._lookup if is_lookup and k == len(node.args) - 1 else self.argument
            as_column = name in CROSSING or (not k and (name in FACTORS or name in TAKE_LEVELS))
            args.append(visit(arg, "labels" if passed_on or as_column else "plain"))
        keywords, number = [self.visit(keyword) for keyword in node.keywords], len(self.calls)
        for around in self._reads[before:]:
            around.add(number)
        may_sum_up = len(self._reads) > before and not self._repeats and name != "c"
        self.calls.append(Call(name, range(first, number), may_sum_up, role == "labels"))
        call = _hook(CALL, number, function, *args)
        call.keywords = keywords
        return call

    def _repeated(self, node: ast.AST) -> ast.AST:
        before, self._repeats = self._repeats, True
        self.generic_visit(node)
        self._repeats = before
        return node

    visit_Lambda = visit_ListComp = visit_GeneratorExp = visit_DictComp = visit_SetComp = _repeated

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        role = "exact" if isinstance(node.op, ast.Mod | ast.FloorDiv) else "plain"
        node.left, node.right = self.argument(node.left, role), self.visit(node.right)
        return _operate(node.op, node.left, node.right) or node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        return _operate(node.op, node.operand) or node

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        self.generic_visit(node)
        return _operate(node.op, *node.values) or node

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        node.left = self.argument(node.left, "compared")
        node.comparators = [
            (self._lookup if isinstance(op, ast.In | ast.NotIn) else self.argument)(
                side, "compared"
            )
            for op, side in zip(node.ops, node.comparators, strict=True)
        ]
        sides = [node.left, *node.comparators]
        found = (_operate(op, *sides[k : k + 2]) for k, op in enumerate(node.ops))
        tests = [test for test in found if test is not None]
        if len(tests) < len(node.ops):
            return node
        return (tests[0] if len(tests) == 1 else _operate(ast.And(), *tests)) or node

    def visit_Subscript(self, node: ast.Subscript) -> ast.expr:
        like_r = self._is_column(node.value) or self._source.function(node.value)
        self.generic_visit(node)
        if not like_r or isinstance(node.slice, ast.Slice | ast.Tuple):
            return node
        return _hook(OPERATOR, "Subscript", node.value, node.slice)


def _operate(op: ast.AST, *operands: ast.expr) -> ast.Call | None:
    name = type(op).__name__
    return _hook(OPERATOR, name, *operands) if name in operators(False) else None

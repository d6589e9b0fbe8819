"""Format version 2: a factor's code, with what it has learnt and the caller's values in it.

This is where an untrusted file is kept from running anything but the vocabulary.
"""

import importlib
from collections.abc import Callable, Iterable, Mapping
from types import ModuleType
from typing import Any

import numpy as np

from glfit._formula.evaluate.expression import Expression
from glfit._formula.evaluate.syntax import ParsedCode
from glfit._formula.evaluate.vocabulary import NEWER, STATEFUL, TAKE_LEVELS
from glfit._runtime.errors import InputError, listing
from glfit._storage.archive import Document, Field
from glfit._storage.dialect1 import Version1Code, Version1Expression
from glfit._terms import term_functions
from glfit._terms.bases.transform import State

_COLLECTIONS = {"list": list, "tuple": tuple, "set": set}
# For each part of a state, its key in the file. A kind of term names its own.
_STATE_KEYS = {
    "value": "summary",
    "center": "center",
    "scale": "scale",
    "unit": "unit",
    "alpha": "centers",
    "norms2": "squared_norms",
    "knots": "knots",
    "constraints": "constraints",
}


def write_code(code: Expression) -> Document:
    return {
        "code": code.source.text,
        "columns": code.columns,
        "captured": [{"name": name} | _write_value(value) for name, value in code.captured.items()],
        "states": [
            {"call": call} | {_STATE_KEYS.get(key, key): value for key, value in state.items()}
            for call, state in code.states.items()
        ],
    }


def read_code(field: Field, dialect: int, context: Mapping[str, Any], trusted: bool) -> Expression:
    parse, make = (Version1Code, Version1Expression) if dialect == 1 else (ParsedCode, Expression)
    needed = {
        entry["name"].text() for entry in field["captured"] if entry["type"].text() == "context"
    }
    source = parse(field["code"].text(), field["columns"].texts(), needed & NEWER)
    code = make(source, _read_captured(field["captured"], source, context, trusted))
    field["columns"].require(code.columns == field["columns"].texts(), "those that the code uses")
    calls = code.program.calls
    for entry in field["states"]:
        call = entry["call"].whole(0, len(calls))
        code.states[call] = _read_state(entry, calls[call].function)
    needs_state = code.program.top >= 0 and calls[-1].function in STATEFUL.keys() - TAKE_LEVELS
    field["states"].require(not needs_state or code.program.top in code.states, "complete")
    return code


def _read_captured(
    field: Field, source: ParsedCode, context: Mapping[str, Any], trusted: bool
) -> dict[str, object]:
    """The caller's values. A module is imported last, and only if the file is trusted."""
    values, modules, lacking = {}, {}, []
    for entry in field:
        name, kind = entry["name"].text(), entry["type"].text()
        if kind == "module":
            modules[name] = entry["module"].text()
        elif kind != "context":
            values[name] = _read_value(entry)
        elif name in context:
            values[name] = context[name]
        else:
            lacking.append(name)
    if lacking:
        raise InputError(
            f"{source.name} uses your own {listing(lacking)}, which a model file cannot hold. Pass "
            f"it: load(file, context={{{lacking[0]!r}: {lacking[0]}}})."
        )
    piece = None if trusted else source.foreign(values)
    if not trusted and (modules or piece is not None):
        raise InputError(
            f"The stored formula runs {piece or f'the module {listing(modules.values())}'}, which "
            "is not one of glfit's transforms or plain arithmetic. A formula is code: pass "
            "trusted=True if you trust the file's source."
        )
    field.require({*values, *modules} <= set(source.free_names()), "names that the code uses")
    try:
        return values | {name: importlib.import_module(module) for name, module in modules.items()}
    except ImportError as error:
        raise InputError(f"{source.name} needs a module that is not installed: {error}.") from None


def _write_value(value: object) -> Document:
    """One of the caller's values. Its type is "context" if it must be given again at load."""
    value = value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value
    if value is None or type(value) in (bool, int, float, str):
        return {"type": "plain", "value": value}
    if isinstance(value, ModuleType):
        return {"type": "module", "module": value.__name__}
    if type(value) is np.ndarray and not value.dtype.hasobject:
        return {"type": "array", "value": value}
    entry: Document = {"type": "context"}
    if type(value) is dict:
        keys, items = [*map(_write_value, value)], [*map(_write_value, value.values())]
        entry = {"type": "dict", "keys": keys, "items": items}
    elif isinstance(value, Iterable) and type(value) in (list, tuple, set, range):
        kind = "list" if isinstance(value, range) else type(value).__name__
        entry = {"type": kind, "items": [*map(_write_value, value)]}
    inner = {item["type"] for item in entry.get("keys", []) + entry.get("items", [])}
    return {"type": "context"} if inner & {"context", "module"} else entry


def _read_value(field: Field) -> object:
    kind = field["type"].choice(("plain", "array", "dict", *_COLLECTIONS))
    if kind == "plain":
        field["value"].require(not isinstance(field["value"].value, list | dict), "one value")
        return field["value"].value
    if kind == "array":
        return field["value"].any_array()
    items = [_read_value(item) for item in field["items"]]
    if kind == "dict":
        return dict(zip(map(_read_value, field["keys"]), items, strict=True))
    return _COLLECTIONS[kind](items)


def _read_state(field: Field, function: str | None) -> State:
    """What a call to `function` has learnt. One outside the vocabulary may be any transform."""
    if function not in STATEFUL and not field.get("summary").null:
        field["summary"].require(np.array(field["summary"].value).dtype.kind in "fiu", "numbers")
        return {"value": field["summary"].value}
    field.require(function is None or function in STATEFUL, "a summary")
    functions = term_functions()
    if function in functions or (
        function is None and field.value.keys() - {"call", *_STATE_KEYS.values()}
    ):
        return _read_term_state(field, functions[function].accepts if function else lambda _: True)
    if function in ("scale", "center", "standardize") or not field.get("center").null:
        field["scale"].require(field["scale"].number(), "other than 0")
        return {"center": field["center"].number(), "scale": field["scale"].number()}
    if function == "poly" or not field.get("unit").null:
        centres, norms = field["centers"].numbers(), field["squared_norms"].numbers(0)
        field.require(0 < len(centres) == len(norms) and field["unit"].number(0), "a recurrence")
        return {"unit": field["unit"].number(), "alpha": centres, "norms2": norms}
    knots = field["knots"].numbers()
    field["knots"].require(len(knots) > 1 and knots == sorted(knots), "two or more, in order")
    state: State = {"knots": knots}
    if not field.get("constraints").null:
        state["constraints"] = [row.numbers() for row in field["constraints"]]
        shape = [len(knots) - (function == "cc")]
        field["constraints"].require(
            list(map(len, state["constraints"])) == shape or not function, "one row"
        )
    return state


def _read_term_state(field: Field, accepts: Callable[[State], bool]) -> State:
    """The state of a transform that a kind of term brings: lists of numbers, or of such lists."""
    state: State = {}
    for key in sorted(field.value.keys() - {"call"}):
        rows = [row for row in field[key] if isinstance(row.value, list)]
        state[key] = [row.numbers() for row in field[key]] if rows else field[key].numbers()
    field.require(accepts(state), "the state of its transform")
    return state

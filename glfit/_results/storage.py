"""The stored model: a ZIP archive of one JSON document and .npy arrays. No pickle, and no rows.

Every key is written out here, so that renaming something inside the package cannot change the
format. To change it: raise VERSION, and add a migration from the version before.
"""

import importlib
import io
import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
from scipy import sparse

from glfit._data.families import make_family
from glfit._errors import GlfitError, InputError, listing, show
from glfit._formula.arrays import Arrays
from glfit._formula.expression import Column, Expression
from glfit._formula.factors import Factor
from glfit._formula.formula import Formula
from glfit._formula.parser import ParsedTerm
from glfit._formula.syntax import Source
from glfit._results.record import Record
from glfit._risk.criteria import Scored
from glfit._risk.dispersion import Noise
from glfit._risk.trace import Trace

FORMAT, VERSION = "glfit", 1
MIGRATIONS: dict[int, Callable[[dict], dict]] = {}  # each turns its version into the next

_RECORD = """standardize ridge adaptive tol nobs n_missing n_weightless has_constant null_deviance
remarks to_raw y_shift own sizes group_term curved first free ranks computed"""
_TRACE = "lam theta shares deviance pearson gap separates diverged"
_FORMULA = "text offsets intercept invariant weights offset"
_FACTOR = "suffixes smooth rowwise levels shares coding"
_ARRAYS = "response labels members intercept is_sparse has_offset classes"


def _get(source: Any, keys: str) -> dict[str, Any]:
    read = source.__getitem__ if isinstance(source, dict) else source.__getattribute__
    return {key: read(key) for key in keys.split()}


def write_atomically(file: Any, content: bytes) -> None:
    """To a stream, or to a path, which then holds all of the old content or all of the new."""
    if hasattr(file, "write"):
        file.write(content.decode() if isinstance(file, io.TextIOBase) else content)
        return
    if not isinstance(file, str | os.PathLike):
        raise InputError(f"file must be a path or an open file, not {show(file)}.")
    target = Path(file).expanduser().resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "wb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        if target.is_file():
            os.chmod(draft, target.stat().st_mode)
        os.replace(draft, target)
    except OSError as error:
        raise FileError(f"Cannot write {os.fspath(file)!r}: {error.strerror or error}.") from None
    finally:
        if draft.exists():
            draft.unlink()


class FileError(InputError, OSError):
    """A file cannot be opened."""


def save(file: Any, record: Record, fit: Scored, how: str | None) -> None:
    encoder, family = record.encoder, record.family
    document = _get(record, _RECORD) | {
        "family": [family.title, family.link, family.shape],
        "noise": list(record.noise),
        "names": encoder.layout.names,
        "formula": _dump_formula(encoder) if isinstance(encoder, Formula) else None,
        "arrays": _get(encoder, _ARRAYS) if isinstance(encoder, Arrays) else None,
        "path": _dump_path(record.path),
        "fit": _dump_path(fit),
        "how": how,
    }
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:

        def add(name: str, content: bytes) -> str:
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)  # undated
            return name

        def encode(value: Any) -> Any:
            if sparse.issparse(value):
                value = sparse.csr_array(value)
                return {"@sparse": [value.data, value.indices, value.indptr, value.shape]}
            if isinstance(value, np.generic):
                return value.item()
            np.save(stream := io.BytesIO(), value, allow_pickle=False)
            return {"@array": add(f"{len(archive.filelist)}.npy", stream.getvalue())}

        add(
            "model.json",
            json.dumps({"format": FORMAT, "version": VERSION} | document, default=encode).encode(),
        )
    write_atomically(file, buffer.getvalue())


def _dump_path(path: Scored) -> dict[str, Any]:
    return _get(path.trace, _TRACE) | {"scale": path.scale, "llf": path.llf}


def _dump_formula(formula: Formula) -> dict[str, Any]:
    factors = []
    for factor in formula.factors:
        code, entry = factor.code, _get(factor, _FACTOR) | {"columns": factor.code.columns}
        if isinstance(code, Expression):
            captured = {name: _dump_value(value) for name, value in code.captured.items()}
            entry |= {
                "code": code.source.text,
                "states": list(code.states.items()),
                "captured": captured,
            }
        factors.append(entry)
    return _get(formula, _FORMULA) | {
        "factors": factors,
        "terms": formula.terms,
        "kinds": formula.kinds,
    }


def _dump_value(value: Any) -> list[Any] | None:
    """One of the caller's values, tagged with its type; None if it must be given again at load."""
    value = value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value
    if value is None or type(value) in (bool, int, float, str):
        return ["plain", value]
    if isinstance(value, ModuleType):
        return ["module", value.__name__]
    if type(value) is np.ndarray and value.dtype.kind != "O":
        return ["plain", value]
    if type(value) in (list, tuple, set, range, dict):
        items = [
            _dump_value(item) for item in (value.items() if isinstance(value, dict) else value)
        ]
        if all(item is not None and item[0] != "module" for item in items):
            return ["list" if isinstance(value, range) else type(value).__name__, items]
    return None


def _load_value(tag: str, value: Any) -> Any:
    if tag == "plain":
        return value
    kinds: dict[str, Any] = {"list": list, "tuple": tuple, "set": set, "dict": dict}
    return kinds[tag](_load_value(*item) for item in value)


def load(file: Any, context: Mapping[str, Any], trusted: bool) -> tuple[Record, Scored, str | None]:
    if not isinstance(file, str | os.PathLike) and not hasattr(file, "read"):
        raise InputError(f"file must be a path or an open file, not {show(file)}.")
    label = "The stream" if hasattr(file, "read") else repr(os.fspath(file))
    try:
        content = file.read() if hasattr(file, "read") else Path(file).expanduser().read_bytes()
    except OSError as error:
        raise FileError(f"Cannot read {label}: {error.strerror}.") from None
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            document = _read(archive, label)
        return _build(document, context, trusted)
    except GlfitError:
        raise
    except (
        zipfile.BadZipFile,
        zlib.error,
        LookupError,
        ValueError,
        TypeError,
        AttributeError,
        EOFError,
        RuntimeError,
        OSError,
    ):
        raise InputError(
            f"{label} is not a glfit model, or is damaged or cut short. Save the model again."
        ) from None


def _read(archive: zipfile.ZipFile, label: str) -> dict[str, Any]:
    def decode(entry: dict) -> Any:
        if entry.keys() == {"@array"}:
            return np.load(io.BytesIO(archive.read(entry["@array"])), allow_pickle=False)
        if entry.keys() == {"@sparse"}:
            matrix = sparse.csr_array(tuple(entry["@sparse"][:3]), shape=tuple(entry["@sparse"][3]))
            matrix.check_format(full_check=True)
            return matrix
        return entry

    text = archive.read("model.json")
    head = json.loads(text)
    if head["format"] != FORMAT:
        raise ValueError("another format")
    if head["version"] > VERSION:
        raise InputError(
            f"{label} has format version {head['version']}, from a newer glfit; this one reads up "
            f"to version {VERSION}. Upgrade glfit."
        )
    document = json.loads(text, object_hook=decode)
    for version in range(head["version"], VERSION):
        document = MIGRATIONS[version](document)
    return document


def _build(
    document: dict[str, Any], context: Mapping[str, Any], trusted: bool
) -> tuple[Record, Scored, str | None]:
    def path(entry: dict[str, Any]) -> Scored:
        return Scored(Trace(**_get(entry, _TRACE)), entry["scale"], entry["llf"])

    encoder: Formula | Arrays
    if document["formula"] is None:
        encoder = Arrays(**_get(document["arrays"], _ARRAYS))
    else:
        encoder = _load_formula(document["formula"], context, trusted)
    if encoder.layout.names != document["names"]:
        raise ValueError("the columns differ")
    family, noise = make_family(*document["family"]), Noise(*document["noise"])
    record = Record(
        encoder, family, noise=noise, path=path(document["path"]), **_get(document, _RECORD)
    )
    return record, path(document["fit"]), document["how"]


def _load_formula(entry: dict[str, Any], context: Mapping[str, Any], trusted: bool) -> Formula:
    factors = [
        Factor(
            _load_code(f, context, trusted) if "code" in f else Column(f["columns"][0]),
            **_get(f, _FACTOR),
        )
        for f in entry["factors"]
    ]
    terms = [
        ParsedTerm(name, [tuple(part) for part in parts], free)
        for name, parts, free in entry["terms"]
    ]
    formula = Formula(factors=factors, terms=terms, **_get(entry, _FORMULA))
    formula.kinds = entry["kinds"]
    formula.finish()
    return formula


def _load_code(entry: dict[str, Any], context: Mapping[str, Any], trusted: bool) -> Expression:
    source, stored = Source(entry["code"], entry["columns"]), entry["captured"]
    if lacking := [name for name, value in stored.items() if value is None and name not in context]:
        raise InputError(
            f"{source.name} uses your own {listing(lacking)}, which a model file cannot hold. Pass "
            f"it: load(file, context={{{lacking[0]!r}: {lacking[0]}}})."
        )
    modules = {name: value[1] for name, value in stored.items() if value and value[0] == "module"}
    own = {
        name: context[name] if value is None else _load_value(*value)
        for name, value in stored.items()
        if name not in modules
    }
    if not trusted and (piece := source.foreign(own) or next(iter(modules), None)):
        raise InputError(
            f"The stored formula runs {piece}, which is not one of glfit's transforms or plain "
            "arithmetic. A formula is code: pass trusted=True if you trust the file's source."
        )
    try:
        own |= {name: importlib.import_module(module) for name, module in modules.items()}
    except ImportError as error:
        raise InputError(f"{source.name} needs a module that is not installed: {error}.") from None
    expression = Expression(source, own)
    expression.states = dict(entry["states"])
    return expression

"""A document in a ZIP archive, and checked access to its fields.

The document is strict JSON. {"@array": name} stands for a member in NumPy's .npy format, and
{"@float": "inf"} for a number that JSON lacks. Nothing is unpacked before its size is checked.
"""

import io
import json
import math
import zipfile
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.lib import format as npy
from scipy import sparse

from glfit._data.kinds import Level
from glfit._data.types import Array, Sparse
from glfit._runtime import limits
from glfit._runtime.errors import listing

Document: TypeAlias = dict[str, Any]
Shape: TypeAlias = tuple[int | None, ...]  # None for any length

DOCUMENT = "model.json"
MOST_HEADER = 10_000  # bytes before the numbers of a .npy member; NumPy's own limit
_KINDS = {float: "fiu", int: "iub", bool: "b"}


class Damaged(Exception):
    """A field of a stored model is not what its format says."""


def packed(document: Document) -> bytes:
    """The archive of a document, which may hold arrays, sparse matrices and any float."""
    members: dict[str, bytes] = {}

    def plain(value: Any, path: str) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if isinstance(value, dict):
            return {key: plain(item, f"{path}{key}/") for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [
                v if type(v) in (str, int) else plain(v, f"{path}{k}/") for k, v in enumerate(value)
            ]
        if isinstance(value, float) and not math.isfinite(value):
            return {"@float": str(value)}
        if isinstance(value, np.ndarray):
            np.save(stream := io.BytesIO(), value, allow_pickle=False)
            members[name := path[:-1] + ".npy"] = stream.getvalue()
            return {"@array": name}
        if value is not None and sparse.issparse(value):
            rows = sparse.csr_array(value)
            parts = {"data": rows.data, "indices": rows.indices, "indptr": rows.indptr}
            return plain({"shape": rows.shape} | parts, path)
        return value

    text = json.dumps(plain(document, ""), allow_nan=False)
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in ({DOCUMENT: text.encode()} | members).items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)  # undated
    return buffer.getvalue()


class Archive:
    """An open archive. Unless it is trusted, it may unpack only so many bytes in all."""

    def __init__(self, content: bytes, label: str, trusted: bool) -> None:
        self._zip, self._label, self._spent = zipfile.ZipFile(io.BytesIO(content)), label, 0
        self._most = None if trusted else max(limits.UNPACKED, limits.PACKING * len(content))
        self._check(sum(member.file_size for member in self._zip.infolist()))

    def _check(self, size: int) -> None:
        if self._most is not None:
            advice = "Pass trusted=True if you trust the file's source."
            limits.check(size, self._most, self._label + " unpacks to {} bytes", advice)

    def _open(self, name: str) -> tuple[Any, int]:
        """A member and its declared size. Reads must give a size, since that one may be false."""
        member = self._zip.getinfo(name)
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise Damaged(f"{name} has an unknown compression")
        self._spent += member.file_size  # a document can name one member many times
        self._check(self._spent)
        return self._zip.open(member), member.file_size

    def document(self) -> Any:
        def decode(entry: Document) -> Any:
            return float(entry["@float"]) if entry.keys() == {"@float"} else entry

        stream, size = self._open(DOCUMENT)
        return json.loads(stream.read(size), object_hook=decode)

    def array(self, name: str, kinds: str, shape: Shape | None) -> Array | None:
        """None if the header gives another kind or shape, or does not match the member's size."""
        stream, size = self._open(name)
        head = io.BytesIO(stream.read(min(size, MOST_HEADER)))
        read = (
            npy.read_array_header_1_0
            if npy.read_magic(head) == (1, 0)
            else npy.read_array_header_2_0
        )
        found, fortran, dtype = read(head)
        fits = shape is None or (
            len(found) == len(shape)
            and all(n in (None, m) for n, m in zip(shape, found, strict=True))
        )
        whole = head.tell() + math.prod(found) * dtype.itemsize == size and dtype.itemsize
        if not (fits and whole and dtype.kind in kinds and not dtype.hasobject):
            return None
        content = bytearray(head.read())
        while piece := stream.read(2**20):
            content += piece
        return np.frombuffer(content, dtype).reshape(found, order="F" if fortran else "C")


@dataclass(slots=True)
class Field:
    """A place in a document. Each method returns its value if that is of the right sort."""

    value: Any
    archive: Archive
    path: str = ""

    def require(self, condition: object, expected: str) -> None:
        if not condition:
            raise Damaged(f"{self.path.lstrip('.') or 'the document'} must be {expected}")

    def _typed(self, expected: str, *types: type) -> Any:
        self.require(type(self.value) in types, expected)
        return self.value

    def get(self, key: str) -> "Field":
        """A field that may be absent, and then is None."""
        return Field(self._typed("an object", dict).get(key), self.archive, f"{self.path}.{key}")

    def __getitem__(self, key: str) -> "Field":
        field = self.get(key)
        field.require(key in self.value, "present")
        return field

    def __iter__(self) -> Iterator["Field"]:
        for k, value in enumerate(self._typed("a list", list)):
            yield Field(value, self.archive, f"{self.path}[{k}]")

    @property
    def null(self) -> bool:
        return self.value is None

    def flag(self) -> bool:
        return self._typed("true or false", bool)

    def text(self) -> str:
        return self._typed("text", str)

    def texts(self) -> list[str]:
        self.require(all(type(v) is str for v in self._typed("a list", list)), "a list of text")
        return self.value

    def choice(self, allowed: Collection[str]) -> str:
        self.require(self.text() in allowed, f"one of {listing(allowed, 20)}")
        return self.value

    def whole(self, least: int = 0, below: float = 2**63) -> int:
        self.require(least <= self._typed("a whole number", int) < below, "within its range")
        return self.value

    def number(
        self, least: float = -math.inf, most: float = math.inf, finite: bool = True
    ) -> float:
        value = float(self._typed("a number", int, float))
        self.require(math.isfinite(value) or not finite, "finite")
        self.require(not (value < least or value > most), "within its range")
        return value

    def numbers(self, least: float = -math.inf) -> list[float]:
        return [item.number(least) for item in self]

    def levels(self, distinct: bool = True) -> list[Level]:
        levels = self._typed("a list", list)
        plain = all(type(v) in (str, int, float, bool) and v == v for v in levels)
        self.require(plain and (len(set(levels)) == len(levels) or not distinct), "distinct levels")
        return levels

    def any_array(self) -> Array:
        """An array of any shape and of any type that needs no pickle."""
        values = self.archive.array(self["@array"].text(), "fiubcmMSUV", None)
        self.require(values is not None, "an array")
        assert values is not None
        return values

    def array(
        self,
        kind: type,
        shape: Shape,
        least: float = -math.inf,
        below: float | None = None,
        finite: bool = True,
    ) -> Array:
        """An array of floats, ints or bools, with values from `least` up to `below`."""
        values = self.archive.array(self["@array"].text(), _KINDS[kind], shape)
        sizes = " x ".join("any" if n is None else str(n) for n in shape)
        self.require(values is not None, f"an array of {sizes} of {kind.__name__}")
        assert values is not None
        values = values.astype(kind, copy=False)
        self.require(not finite or np.isfinite(values).all(), "finite")
        outside = (values < least).any() or (below is not None and (values >= below).any())
        self.require(not outside, "within its range")
        return values

    def sparse(self, rows: int, columns: int) -> Sparse:
        self["shape"].require(
            [n.whole() for n in self["shape"]] == [rows, columns], f"{rows} x {columns}"
        )
        starts = self["indptr"].array(int, (rows + 1,), 0)
        self["indptr"].require(starts[0] == 0 and (np.diff(starts) >= 0).all(), "rising from 0")
        count = (int(starts[-1]),)
        entries = self["data"].array(float, count), self["indices"].array(int, count, 0, columns)
        return sparse.csr_array((*entries, starts), shape=(rows, columns))

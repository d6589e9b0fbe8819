"""Reading and writing users' paths and open files."""

import codecs
import os
import uuid
from pathlib import Path
from typing import Any

from glfit._runtime.errors import InputError, show


class FileError(InputError, OSError):
    """A file cannot be opened."""


def label(file: Any) -> str:
    """The file as the subject of a sentence."""
    if hasattr(file, "read") or hasattr(file, "write"):
        return "The stream"
    if not isinstance(file, str | os.PathLike):
        raise InputError(f"file must be a path or an open file, not {show(file)}.")
    return repr(os.fspath(file))


def _failure(verb: str, file: Any, error: Exception) -> FileError:
    name = label(file).replace("The stream", "the stream")
    return FileError(f"Cannot {verb} {name}: {getattr(error, 'strerror', None) or error}.")


def _takes_text(stream: Any) -> bool:
    """Wrappers such as temporary files have no class to ask, so an empty write decides."""
    try:
        stream.write(b"")
    except TypeError:
        return True
    except (OSError, ValueError) as error:
        raise _failure("write", stream, error) from None
    return False


def read_bytes(file: Any) -> bytes:
    try:
        content = file.read() if hasattr(file, "read") else Path(file).expanduser().read_bytes()
    except UnicodeError:
        content = ""
    except (OSError, ValueError, TypeError) as error:
        raise _failure("read", file, error) from None
    if isinstance(content, str):
        raise InputError("A model is binary. Open its file with mode 'rb'.")
    return content


def write_text(file: Any, html: str) -> None:
    """A page in UTF-8. A text stream of another encoding gets ASCII, which reads the same."""
    if not (hasattr(file, "write") and _takes_text(file)):
        return write_bytes(file, html.encode(errors="xmlcharrefreplace"))
    unicode = codecs.lookup(getattr(file, "encoding", None) or "utf-8").name.startswith("utf")
    try:
        file.write(html if unicode else html.encode("ascii", "xmlcharrefreplace").decode())
    except (OSError, ValueError) as error:
        raise _failure("write", file, error) from None


def write_bytes(file: Any, content: bytes) -> None:
    """To a stream, a pipe or a device; or to a file, which is replaced whole or not at all."""
    label(file)
    if hasattr(file, "write") and _takes_text(file):
        raise InputError("A model is binary. Open its file with mode 'wb'.")
    try:
        if hasattr(file, "write"):
            file.write(content)
        elif (path := Path(file).expanduser()).exists() and not path.is_file():
            path.write_bytes(content)
        else:
            _replace(path.resolve(), content)
    except (OSError, ValueError, TypeError) as error:
        raise _failure("write", file, error) from None


def _replace(target: Path, content: bytes) -> None:
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "wb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        if target.is_file():
            os.chmod(draft, target.stat().st_mode)
        os.replace(draft, target)
    finally:
        if draft.exists():
            draft.unlink()

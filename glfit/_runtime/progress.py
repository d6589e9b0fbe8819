"""A progress bar that appears only once a job has proved long."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

PATIENCE = 2.0  # seconds of silence before a bar appears

_shown_from: ContextVar[float | None] = ContextVar("shown_from", default=None)


@contextmanager
def showing(progress: bool | None) -> Iterator[None]:
    """Within this block bars appear at once (True), never (False) or after a while (None).

    None leaves the choice of an enclosing block in force, and never writes to a log.
    """
    start = _shown_from.get()
    if progress is not None:
        start = 0.0 if progress else float("inf")
    elif start is None:
        start = time.monotonic() + PATIENCE if _is_watched() else float("inf")
    token = _shown_from.set(start)
    try:
        yield
    finally:
        _shown_from.reset(token)


def _is_open() -> bool:
    return sys.stderr is not None and not getattr(sys.stderr, "closed", False)


def _is_watched() -> bool:
    """Whether the error stream is a terminal or a notebook's cell."""
    if not _is_open():
        return False
    in_notebook = type(sys.stderr).__module__.startswith(("ipykernel", "marimo"))
    return in_notebook or getattr(sys.stderr, "isatty", bool)()


@cache
def _bar_class() -> type:
    """tqdm without its monitor thread, or its lock, which fixes multiprocessing's start method."""
    from tqdm import tqdm

    class Contained(tqdm):
        monitor_interval = 0

    Contained.set_lock(threading.RLock())
    return Contained


class Bar:
    """Counts the steps of one job. Jobs that run inside it stay silent."""

    def __init__(self, label: str, total: int) -> None:
        self._label, self._total, self._done = label, total, 0
        self._bar: Any = None

    def __enter__(self) -> "Bar":
        self._from = _shown_from.get()
        self._token = _shown_from.set(float("inf"))
        return self

    def step(self) -> None:
        self._done += 1
        if self._bar is not None:
            self._bar.update()
        elif self._from is not None and time.monotonic() >= self._from and _is_open():
            self._bar = _bar_class()(
                desc=self._label, total=self._total, initial=self._done, leave=False, miniters=1
            )

    def __exit__(self, *error: object) -> None:
        _shown_from.reset(self._token)
        if self._bar is not None:
            self._bar.close()

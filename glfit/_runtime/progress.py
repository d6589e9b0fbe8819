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
PASS_SHARE, PATH_SHARE = 0.03, 0.7  # of what is left of a fit: for one pass, and for many λ
LAYOUT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}"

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


class _Display:
    """One bar on the screen, shared by jobs that follow each other. It never moves back."""

    def __init__(self) -> None:
        self.shown_from, self.done = _shown_from.get(), 0.0
        self._bar: Any = None

    def show(self, label: str) -> None:
        due = self.shown_from is not None and time.monotonic() >= self.shown_from
        if self._bar is None and due and _is_open():
            self._bar = _bar_class()(
                desc=label, total=1.0, leave=False, miniters=0, bar_format=LAYOUT
            )
        if self._bar is not None:
            if label != self._bar.desc:
                self._bar.set_description_str(label)
            self._bar.update(min(self.done, 1.0) - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


_shared: ContextVar[_Display | None] = ContextVar("shared", default=None)


@contextmanager
def one_bar() -> Iterator[None]:
    """Within this block all jobs fill the same bar.

    How many are to come is not known: a grid may grow. So each takes a share of what is left.
    """
    token = _shared.set(display := _Display())
    try:
        yield
    finally:
        _shared.reset(token)
        display.close()


class Bar:
    """Counts the steps of one job. Jobs that run inside it stay silent.

    Under `one_bar` it fills the `share` of what earlier jobs have left.
    """

    def __init__(self, label: str, total: int, share: float = PASS_SHARE) -> None:
        self._label, self._total, self._share, self._steps = label, total, share, 0

    def __enter__(self) -> "Bar":
        shared = _shared.get()
        self._is_own, self._display = shared is None, shared or _Display()
        self._first = self._display.done
        self._length = 1.0 if self._is_own else self._share * (1 - self._first)
        self._tokens = _shown_from.set(float("inf")), _shared.set(None)
        return self

    def step(self) -> None:
        self._steps += 1
        self.reach(self._steps / self._total)

    def reach(self, share: float) -> None:
        """Say that this share of the job is done."""
        self._display.done = max(self._display.done, self._first + self._length * share)
        self._display.show(self._label)

    def __exit__(self, *error: object) -> None:
        _shown_from.reset(self._tokens[0])
        _shared.reset(self._tokens[1])
        if self._is_own:
            self._display.close()

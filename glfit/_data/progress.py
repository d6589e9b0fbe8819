"""A progress bar that appears only once a job has proved long."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

PATIENCE = 2.0  # seconds of silence before a bar appears

_shown_from: ContextVar[float | None] = ContextVar("shown_from", default=None)


@contextmanager
def showing(progress: bool | None) -> Iterator[None]:
    """Within this block bars appear at once (True), never (False) or after a while (None).

    None leaves the choice of an enclosing block in force.
    """
    start = _shown_from.get()
    if progress is not None:
        start = 0.0 if progress else float("inf")
    token = _shown_from.set(time.monotonic() + PATIENCE if start is None else start)
    try:
        yield
    finally:
        _shown_from.reset(token)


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
        elif self._from is not None and time.monotonic() >= self._from:
            from tqdm import tqdm

            self._bar = tqdm(desc=self._label, total=self._total, initial=self._done, leave=False)

    def __exit__(self, *error: object) -> None:
        _shown_from.reset(self._token)
        if self._bar is not None:
            self._bar.close()

"""Several jobs that read the same rows, with one pass for all of them.

Each job is ordinary code that calls `total`, and runs in a thread of its own. A call waits until
every job has called or has ended. Then one pass works out all their sums. The jobs take turns, so
the threads only keep their places: nothing depends on timing.
"""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeVar

from glfit._data.rows import Chunk, RowSource, Sums

T = TypeVar("T")


class _Abandoned(BaseException):
    """Unwinds a job after another has failed, or after Ctrl-C."""


class _Job(Generic[T]):
    """A thread that runs only while the caller of `advance` waits for it."""

    def __init__(self, work: Callable[[RowSource], T], rows: RowSource) -> None:
        self.request: Callable[[Chunk], Any] | None = None
        self.result: T
        self._answer: Any = None
        self._error: BaseException | None = None
        self._abandoned = False
        self._go, self._paused = threading.Semaphore(0), threading.Semaphore(0)
        source = _Asking(rows.n, rows.lazy, self._ask)
        threading.Thread(target=self._run, args=(work, source), daemon=True).start()

    def _run(self, work: Callable[[RowSource], T], source: RowSource) -> None:
        try:
            self._wait()
            self.result = work(source)
        except BaseException as error:  # `advance` raises it in the caller's thread
            self._error = error
        self._paused.release()

    def _wait(self) -> None:
        self._go.acquire()
        if self._abandoned:
            raise _Abandoned

    def _ask(self, function: Callable[[Chunk], Any]) -> Any:
        self.request = function
        self._paused.release()
        self._wait()
        answer, self._answer = self._answer, None
        return answer

    def advance(self, answer: Any) -> None:
        """Run until the next request, or to the end."""
        self._answer, self.request = answer, None
        self._go.release()
        self._paused.acquire()
        if self._error is not None:
            raise self._error

    def abandon(self) -> None:
        self._abandoned = True
        self._go.release()


@dataclass(frozen=True)
class _Asking:
    """The rows as one job sees them."""

    n: int
    lazy: bool
    ask: Callable[[Callable[[Chunk], Any]], Any]

    def total(self, function: Callable[[Chunk], T]) -> T:
        return self.ask(function)


def share_passes(rows: RowSource, works: Sequence[Callable[[RowSource], T]]) -> list[T]:
    """The result of each work on the rows, in as many passes as the longest needs."""
    jobs = [_Job(work, rows) for work in works]
    try:
        for job in jobs:
            job.advance(None)
        while waiting := [job for job in jobs if job.request is not None]:
            answers = list(rows.total(partial(_each, [job.request for job in waiting])))
            for job in waiting:
                job.advance(answers.pop(0))
    finally:
        for job in jobs:
            job.abandon()
    return [job.result for job in jobs]


def _each(functions: Sequence[Any], chunk: Chunk) -> Sums:
    return Sums(function(chunk) for function in functions)


@dataclass(frozen=True)
class Changed:
    """A source whose chunks first go through `change`, which must not write into them."""

    source: RowSource
    change: Callable[[Chunk], Chunk]

    @property
    def n(self) -> int:
        return self.source.n

    @property
    def lazy(self) -> bool:
        return self.source.lazy

    def total(self, function: Callable[[Chunk], T]) -> T:
        return self.source.total(partial(_after, self.change, function))


def _after(change: Callable[[Chunk], Chunk], function: Callable[[Chunk], T], chunk: Chunk) -> T:
    return function(change(chunk))

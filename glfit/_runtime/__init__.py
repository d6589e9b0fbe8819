"""What surrounds a computation: threads, progress bars, size limits and failures of arithmetic."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from glfit._runtime import progress, threads
from glfit._runtime.errors import InputError

THREADS_PAY_FROM = 400  # columns


@contextmanager
def computing(width: int, show_progress: bool | None) -> Iterator[None]:
    """The setting for any long computation on a model of `width` columns."""
    try:
        with threads.managed(width >= THREADS_PAY_FROM), progress.showing(show_progress):
            yield
    except MemoryError as error:
        raise InputError(
            f"The model does not fit in memory ({error}). Use fewer columns."
        ) from None
    except (FloatingPointError, np.linalg.LinAlgError) as error:
        raise InputError(
            f"The computation overflowed ({error}). Rescale very large columns, weights or offsets."
        ) from None

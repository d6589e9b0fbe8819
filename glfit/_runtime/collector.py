"""Building many small objects quickly."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def uncollected() -> Iterator[None]:
    """Pause the cycle collector, which would otherwise rescan 20,000 new terms again and again."""
    if not gc.isenabled():  # by the caller, or by a fit in another thread, which will restore it
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.enable()

"""Who gets the cores.

NumPy's and SciPy's wheels each carry an OpenBLAS, and the two pools fight when calls alternate.
So during a fit NumPy's is held to one thread. Passes over the rows spread chunks over threads
instead, and the engine's large products go to SciPy's pool.

A limit may apply to the whole process, and threadpoolctl lets only the thread that set it lift it.
So one thread at a time holds the limit, in a `with` block, and overlapping fits leave it alone.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before the pools are listed)
from threadpoolctl import ThreadpoolController

_holder = threading.Lock()
_callers_limit: int | None = None  # known while a fit holds the pools


@cache
def _pools() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def allowed() -> int:
    """The number of threads that the caller's BLAS settings allow."""
    return _callers_limit or max((pool["num_threads"] for pool in _pools().info()), default=1)


@contextmanager
def managed(large: bool) -> Iterator[None]:
    """Hold the pools to one thread, unless they are held already. A `large` fit keeps SciPy's."""
    global _callers_limit
    if not _holder.acquire(blocking=False):
        yield
        return
    try:
        _callers_limit = allowed()
        paths = [pool["filepath"] for pool in _pools().info()]
        held = [path for path in paths if not large or (len(paths) > 1 and "numpy.libs" in path)]
        with _pools().select(filepath=held).limit(limits=1):
            yield
    finally:
        _callers_limit = None
        _holder.release()

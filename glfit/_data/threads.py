"""Who gets the cores.

NumPy's and SciPy's wheels each carry an OpenBLAS, and the two pools fight when calls alternate.
So during a fit NumPy's is held to one thread. Passes over the rows spread chunks over threads
instead, and the engine's large products go to SciPy's pool.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before the pools are listed)
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_saved: list[int] = []
_users = 0


@cache
def _pools() -> list[Any]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def allowed() -> int:
    """The number of threads that the caller's BLAS settings allow."""
    return max(_saved or [pool.num_threads for pool in _pools()], default=1)


@contextmanager
def managed(large: bool) -> Iterator[None]:
    """Hold the pools for a fit. The last of any overlapping fits restores the caller's settings."""
    global _users
    pools = _pools()
    with _lock:
        if not _users:
            _saved[:] = [pool.num_threads for pool in pools]
            for pool in pools:
                if not large or (len(pools) > 1 and "numpy.libs" in pool.filepath):
                    pool.set_num_threads(1)
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                for pool, count in zip(pools, _saved, strict=True):
                    pool.set_num_threads(count)
                _saved.clear()

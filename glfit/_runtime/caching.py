"""A cached property that holds no lock.

In Python 3.11, `functools.cached_property` locks all instances of a class while one computes. A
fold that waits there for a shared pass would keep the other folds from ever asking for theirs.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from functools import cached_property
else:

    class cached_property:  # noqa: N801
        def __init__(self, compute: Callable[[Any], Any]) -> None:
            self._compute, self.__doc__ = compute, compute.__doc__

        def __get__(self, instance: Any, owner: type | None = None) -> Any:
            if instance is None:
                return self
            vars(instance)[self._compute.__name__] = value = self._compute(instance)
            return value


__all__ = ["cached_property"]

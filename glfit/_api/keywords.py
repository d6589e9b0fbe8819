"""Errors for arguments and attributes that glfit lacks, which say what it has in their place."""

import functools
import inspect
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, NoReturn, ParamSpec, TypeVar

from glfit._runtime.errors import InputError, advise
from glfit._runtime.spelling import folded

P = ParamSpec("P")
T = TypeVar("T")


class UnknownOption(InputError, TypeError):
    """Also a TypeError, as from any other function."""


def keywords(function: Callable[..., Any]) -> list[str]:
    """The names of a function's keyword-only arguments."""
    parameters = inspect.signature(function).parameters.values()
    return [parameter.name for parameter in parameters if parameter.kind is parameter.KEYWORD_ONLY]


def check_keywords(
    caller: str, given: Iterable[str], known: Collection[str], habits: Mapping[str, str]
) -> None:
    for name in given:
        if name not in known:
            hint = advise(name, known, habits) or f" Its options are {', '.join(known) or 'none'}."
            raise UnknownOption(f"{caller} has no option {name!r}.{hint}")


def explaining(habits: Mapping[str, str]) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Make a method answer an unknown keyword with our spelling of it."""

    def decorate(method: Callable[P, T]) -> Callable[P, T]:
        known = list(inspect.signature(method).parameters)[1:]
        caller = method.__qualname__.removesuffix(".__init__").rpartition(".")[2]

        @functools.wraps(method)
        def checked(*args: P.args, **options: P.kwargs) -> T:
            check_keywords(caller, options, known, habits)
            return method(*args, **options)

        return checked

    return decorate


def belonging_to(function: Callable[..., Any], place: str) -> dict[str, str]:
    """Advice for options that are right, but were given to another function."""
    return {folded(name): f"{name}= in {place}" for name in keywords(function)}


def no_attribute(owner: object, name: str, habits: Mapping[str, str]) -> NoReturn:
    """The body of a `__getattr__`."""
    kind = type(owner)
    if name.startswith("_") or name in dir(kind):
        object.__getattribute__(owner, name)  # a property has its own reason to refuse
    known = [member for member in dir(kind) if not member.startswith("_")]
    # An empty `name` keeps Python from adding a look-alike of its own to the message.
    raise AttributeError(
        f"{kind.__name__} has no attribute {name!r}.{advise(name, known, habits)}", name=""
    )

"""Calls that stand for several terms, such as `s(x, by=g)`, and lme4's `(1 | g)`."""

import re
from collections.abc import Callable, Collection

from glfit._formula.parse.grammar import closing
from glfit._runtime.errors import InputError
from glfit._terms import KINDS

_CALL, _OPTION = re.compile(r"(\w+)\s*(?=\()"), re.compile(r"([\w.]+)\s*=(?!=)(.*)")


def split_commas(text: str, separator: str = ",") -> list[str]:
    """The pieces between the separators that are outside all brackets."""
    depth, pieces = 0, [""]
    for char in text:
        depth += (char in "([{") - (char in ")]}")
        if char == separator and not depth:
            pieces.append("")
        else:
            pieces[-1] += char
    return pieces


def as_factor(by: str) -> str:
    """The operand that stands for the value of by=. As in R, g:h there is one factor of cells."""
    if len(crossed := split_commas(by, ":")) > 1:
        return f"interaction({', '.join(map(str.strip, crossed))})"
    return by if re.fullmatch(r"[\w.]+", by) else f"{{{by}}}"


def spelt_out(word: str, hidden: Collection[str], has_column: Callable[[str], bool]) -> str | None:
    """The terms that a call stands for, if it is a shorthand. `hidden` names are the caller's."""
    call = _CALL.match(word)
    if call is None or call[1] in hidden or closing(word, call.end()) < len(word):
        return None
    if not (kinds := [kind for kind in KINDS.values() if call[1] in kind.shorthands]):
        return None
    variables, options = [], {}
    for piece in filter(None, map(str.strip, split_commas(word[call.end() + 1 : -1]))):
        named = _OPTION.fullmatch(piece)
        if named is None and has_column(piece):
            variables.append(piece)
            continue
        key, value = (named[1], named[2].strip()) if named else ("k", piece)
        if key in options or not (variables or named):
            return None  # the function itself will say what is wrong
        options[key] = as_factor(value) if key == "by" else value
    return next(filter(None, (kind.spelt_out(call[1], variables, options) for kind in kinds)), None)


def random_terms(slopes: list[str], intercept: bool, groups: list[str], apart: bool) -> str:
    """The terms of `(slopes | groups)`, or with `apart` of `(slopes || groups)`."""
    effects = [""] * intercept + [f"{slope}:" for slope in slopes]
    text = " + ".join(f"{effect}re({group})" for group in groups for effect in effects)
    if not text:
        raise InputError("A random effect needs something on each side of |, as in (1 | g).")
    if len(effects) > 1 and not apart:
        raise correlated(text)
    return text


def correlated(terms: str, why: str = "") -> InputError:
    """The refusal of several effects before one bar. As `terms` they would be independent."""
    return InputError(
        f"{why}In lme4, several effects before | are correlated, and glfit fits independent ones. "
        f"Write || in place of |, or {terms}."
    )

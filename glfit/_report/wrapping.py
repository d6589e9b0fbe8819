"""Breaking text into lines between names, and never inside one that fits on a line."""

import re
import unicodedata
from collections.abc import Iterable, Iterator

WIDTH = 79

_QUOTED = re.compile(r"""`[^`]*`|(?<!\w)(?:'[^']*'|"[^"]*")(?!\w)""")
_CALL_OR_BRACKET = re.compile(r"(?P<call>(?<=[\w)\]`])[(\[]|\{)|(?P<open>[(\[])|[)\]}]")
_BETWEEN_WORDS = re.compile(r" +|(?<=[\w)`][+*~])(?=[^\W\d]|[`(])")  # a formula may have no spaces
# Where a name that is longer than a line may break, best first.
_LAST_RESORTS = [re.compile(mark) for mark in (r"[,+] ", r":", r" ", r".")]


def width_of(text: str) -> int:
    """In the cells of a terminal."""
    if text.isascii():
        return len(text)
    spacing = (c for c in text if unicodedata.category(c) not in ("Mn", "Me", "Cf"))
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in spacing)


def _whole_spans(text: str, names: Iterable[str]) -> Iterator[tuple[int, int]]:
    """The names, whatever is quoted, calls such as bs(x, df=5), and the sides of an equals sign."""
    for name in names:
        if name in text:
            yield from (found.span() for found in re.finditer(re.escape(name), text))
    yield from (found.span() for found in _QUOTED.finditer(text))
    yield from ((found.start(), found.end() + 1) for found in re.finditer(" = ", text))
    opened: list[re.Match[str]] = []
    for bracket in _CALL_OR_BRACKET.finditer(_QUOTED.sub(lambda m: "_" * len(m[0]), text)):
        if bracket.lastgroup:
            opened.append(bracket)
        elif opened and (first := opened.pop())["call"]:
            yield first.start(), bracket.end()


def words(text: str, names: Iterable[str] = ()) -> list[str]:
    """The pieces that stay whole, each with the spaces after it."""
    inside = bytearray(len(text) + 1)
    for start, end in _whole_spans(text, names):
        inside[start + 1 : end] = b"\1" * (end - start - 1)
    ends = [found.end() for found in _BETWEEN_WORDS.finditer(text) if not inside[found.end()]]
    return _cut_at(text, ends)


def _cut_at(text: str, ends: list[int]) -> list[str]:
    return [text[a:b] for a, b in zip([0, *ends], [*ends, len(text)], strict=True) if b > a]


def fitting(word: str, width: int, resort: int = 0) -> list[str]:
    """The word itself, unless it is wider than `width`."""
    if width_of(word.rstrip()) <= width or resort == len(_LAST_RESORTS):
        return [word]
    pieces = _cut_at(word, [found.end() for found in _LAST_RESORTS[resort].finditer(word)])
    return [part for piece in pieces for part in fitting(piece, width, resort + 1)]


def hanging(lead: str, text: str, names: Iterable[str] = ()) -> list[str]:
    """The text after `lead`, and then below it. A name with no room there starts further left."""
    indent, lines = width_of(lead), [lead]
    for word in words(text, names):
        for piece in fitting(word, WIDTH):
            size = width_of(piece.rstrip())
            if width_of(lines[-1]) + size > WIDTH:
                lines.append(" " * min(indent, WIDTH - size))
            lines[-1] += piece
    return [line.rstrip() for line in lines]

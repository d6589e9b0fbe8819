"""Brackets that make Python group R's operators as R does.

R's order, tightest first, is `^`, a sign, `:`, `%op%`, `*` and `/`, `+` and `-`, comparisons, `!`,
`&`, `|`. Python agrees but for `:`, `%op%`, and a `!` in the middle of arithmetic. So
`2 * k %% 3` becomes `2 * (k % 3)`, and code without those three is left as it is.
"""

import keyword
from collections.abc import Callable, Iterator
from typing import NamedTuple

_ROLES = {
    **dict.fromkeys("([{", "open"),
    **dict.fromkeys(")]}", "close"),
    **dict.fromkeys(("%%", "%/%", "%in%"), "special"),
    **dict.fromkeys((",", "&", "&&", "|", "||", "and", "or", "if", "else", "for"), "stop"),
    **dict.fromkeys(("*", "/", "%", "@", "<", ">", "=", "!="), "loose"),
    **dict.fromkeys(("True", "False", "None"), "operand"),
    ":": "colon",
    "!": "not",
    "lambda": "lambda",
}


class Piece(NamedTuple):
    """Python code for a token or for several. An "operand" includes its signs and powers."""

    role: str
    code: str


def role_of(token: str, after_operand: bool) -> str:
    loose = keyword.iskeyword(token) or (token in ("+", "-") and after_operand)
    return _ROLES.get(token, "loose" if loose else "operand")


def bracketed(pieces: list[Piece], sequence: Callable[[], str]) -> str:
    """The code of the pieces. `sequence` gives the name of the function for `a:b`."""

    def inside(rest: Iterator[Piece], opening: str) -> str:
        level, closing = [], ""
        for piece in rest:
            if piece.role == "close":
                closing = piece.code
                break
            if piece.role == "open":
                piece = Piece("operand", piece.code + inside(rest, piece.code.strip()))
            level.append(piece)
        if opening != "(" or any(piece.role == "lambda" for piece in level):  # a colon of Python's
            level = [Piece("stop", p.code) if p.role == "colon" else p for p in level]
        return _bind(level, sequence) + closing

    rest = iter(pieces)
    code = inside(rest, "(")
    if next(rest, None) is not None:
        raise SyntaxError("a bracket closes too early")
    return code


def _bind(pieces: list[Piece], sequence: Callable[[], str]) -> str:
    """The code of pieces that lie within one pair of brackets."""
    for k in reversed(range(len(pieces))):
        if pieces[k].role == "not":
            end = next((j for j in range(k, len(pieces)) if pieces[j].role == "stop"), len(pieces))
            pieces[k:end] = [Piece("operand", f"(not {_bind(pieces[k + 1 : end], sequence)})")]
    joined: list[Piece] = []
    for piece in pieces:
        if joined and joined[-1].role == piece.role == "operand":
            piece = Piece("operand", joined.pop().code + piece.code)
        joined.append(piece)
    joined = _fold(joined, "colon", lambda a, _, b: f"{sequence()}({a}, {b})")
    joined = _fold(joined, "special", lambda a, symbol, b: f"({a}{symbol}{b})")
    return "".join(piece.code for piece in joined)


def _fold(pieces: list[Piece], role: str, write: Callable[[str, str, str], str]) -> list[Piece]:
    """Make one operand of each operator of this role and its two sides, from left to right."""
    out: list[Piece] = []
    for piece in pieces:
        out.append(piece)
        if [p.role for p in out[-3:]] == ["operand", role, "operand"]:
            out[-3:] = [Piece("operand", write(*(p.code for p in out[-3:])))]
    return out

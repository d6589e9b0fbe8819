"""Whether one word is a slip of the fingers for another, and not merely like it."""

import re
from collections.abc import Iterable
from itertools import groupby

ONE_SLIP, TWO_SLIPS = 5, 8  # letters, from which so many wrong ones leave no doubt of the word
STRAY, ABBREVIATION = 3, 4  # letters, from which a word is known with one more, or by its start


def folded(word: object) -> str:
    """In lower case, without spaces and punctuation."""
    return re.sub(r"[\W_]", "", str(word).casefold())


def intended(word: object, known: Iterable[str]) -> str | None:
    """The known word that was meant, if one is plainly nearer than all the others."""
    typed, best = folded(word), dict[int, list[str]]()
    for other in dict.fromkeys(known) if typed else ():
        if (slips := _slips(typed, folded(other))) is not None:
            best.setdefault(slips, []).append(other)
    return best[min(best)][0] if best and len(best[min(best)]) == 1 else None


def _slips(typed: str, word: str) -> int | None:
    """How far the words are apart, or None if they are different words."""
    if typed == word:
        return 0
    # Other digits are another year or number, and a first letter is rarely missed.
    if typed[:1] != word[:1] or re.sub(r"\D", "", typed) != re.sub(r"\D", "", word):
        return None
    if _single(typed) == _single(word):
        return 1
    if abs(len(typed) - len(word)) <= 2:
        edits, lengths = _edits(typed, word), (len(typed), len(word))
        swapped, stray = sorted(typed) == sorted(word), len(typed) > len(word) >= STRAY
        if edits == 1 and (max(lengths) >= ONE_SLIP or swapped or stray):
            return 1
        if edits == 2 and min(lengths) >= TWO_SLIPS:
            return 2
    return 3 if len(typed) >= ABBREVIATION and word.startswith(typed) else None


def _single(word: str) -> str:
    """With each doubled letter once."""
    return "".join(letter for letter, _ in groupby(word))


def _edits(one: str, other: str) -> int:
    """Letters to add, drop, change or swap with a neighbour (Damerau's distance)."""
    rows = [list(range(len(other) + 1))]
    for i, a in enumerate(one):
        row = [i + 1]
        for j, b in enumerate(other):
            row.append(min(row[j] + 1, rows[i][j + 1] + 1, rows[i][j] + (a != b)))
            if i and j and a == other[j - 1] and b == one[i - 1]:
                row[-1] = min(row[-1], rows[i - 1][j - 1] + 1)
        rows.append(row)
    return rows[-1][-1]

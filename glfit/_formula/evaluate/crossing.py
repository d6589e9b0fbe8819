"""`interaction(a, b)` and `addNA(g)`: factors whose levels are cells of other factors.

A cell has a *name*, which is R's, and a *key*, in which text is quoted. Two cells can share a name,
as ("a.b", "c") and ("a", "b.c") do, but never a key. So rows are matched by key.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from glfit._data.kinds import Labels, Level, rounded_level

MISSING = "<NA>"  # the name and the key of the level of missing values


@dataclass(kw_only=True)
class Cells(Labels):
    """A factor that remembers, for each of its values, what it was made of."""

    keys: list[str]
    names: list[str]  # which may repeat, unlike the values
    parts: list[Labels]  # with a row for each value; the first part varies slowest
    drop: bool  # whether cells without rows are left out when levels are counted

    def recoded(self, places: Iterable[int], values: Iterable[object]) -> Labels:
        plain = Labels(self.codes, self.values, True, self.ordered, self.contrasts, self.references)
        return plain.recoded(places, values)


def keys_of(labels: Labels) -> list[Level]:
    """What tells each value from the others, also on other rows."""
    return [*labels.keys] if isinstance(labels, Cells) else [*map(rounded_level, labels.levels)]


def told_apart(names: Sequence[str], keys: Sequence[str]) -> list[str]:
    """The names, but keys for cells that share one."""
    count = Counter(names)
    chosen = [name if count[name] == 1 else key for name, key in zip(names, keys, strict=True)]
    return chosen if len(set(chosen)) == len(chosen) else list(keys)


def whole(level: Level) -> str:
    """The same text for a whole number, whatever its type."""
    level = rounded_level(level)
    return str(int(level) if isinstance(level, float) and level.is_integer() else level)


def _names_and_keys(labels: Labels) -> list[tuple[str, str]]:
    if isinstance(labels, Cells):
        return list(zip(labels.names, labels.keys, strict=True))
    return [_name_and_key(level) for level in labels.levels]


def _name_and_key(level: Level) -> tuple[str, str]:
    if isinstance(level, bool):
        return str(level).upper(), str(int(level))
    return whole(level), repr(level) if isinstance(level, str) else whole(level)


def cells_of(
    factors: list[Labels],
    sep: str = ".",
    *,
    first_slowest: bool = False,
    drop: bool = False,
    keep_missing: bool = False,
) -> Cells:
    """The cells that have rows. One with a missing part is missing, unless `keep_missing`."""
    if len({len(factor) for factor in factors}) > 1:
        raise ValueError("each of its arguments must be a column; write options as sep='_'")
    if any(factor.contrasts is not None for factor in factors):
        raise ValueError("contrasts belong outside it, as in C(addNA(g), contr.sum)")
    codes = np.zeros(len(factors[0]), int)
    for factor in factors:
        codes = pd.factorize(codes * (len(factor.values) + 1) + factor.codes + 1)[0]
    first_rows = np.unique(codes, return_index=True)[1]
    parts = [factor.take(first_rows) for factor in factors]
    texts = [[*_names_and_keys(part), (MISSING, MISSING)] for part in parts]
    slowest_first = 1 if first_slowest else -1
    ranks = np.array([np.where(part.gaps(), len(part.values), part.codes) for part in parts])
    places, place_of_key = np.full(len(first_rows), -1), dict[str, int]()
    names, kept = list[str](), list[int]()
    for cell in np.lexsort(ranks[::-slowest_first]).tolist():
        cell_codes = [int(part.codes[cell]) for part in parts]
        if keep_missing or min(cell_codes) >= 0:
            pairs = [text[code] for text, code in zip(texts, cell_codes, strict=True)]
            key = pairs[0][1] if len(pairs) == 1 else f"({', '.join(key for _, key in pairs)})"
            if key not in place_of_key:  # fractions that agree to 15 digits are one level
                place_of_key[key] = len(kept)
                names.append(sep.join(name for name, _ in pairs))
                kept.append(cell)
            places[cell] = place_of_key[key]
    keys = list(place_of_key)
    return Cells(
        places[codes],
        pd.Index(told_apart(names, keys), object),
        declared=True,
        keys=keys,
        names=names,
        parts=[part.take(np.array(kept, int)) for part in parts[::slowest_first]],
        drop=drop,
    )

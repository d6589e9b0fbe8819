"""`missing="keep"` for numbers: a gap is filled with the term's mean, and marked by `is.na(x)`."""

from collections.abc import Collection, Mapping
from itertools import compress

import numpy as np

from glfit._data.frames import Frame
from glfit._data.rows import Sums
from glfit._data.types import Floats, Mask
from glfit._formula.encode import gaps
from glfit._formula.encode.factors import Encoded, Factor, numbers
from glfit._formula.parse.parsed import ParsedTerm
from glfit._runtime.errors import listing, warn

PIECE = 20_000  # rows of a basis that are computed at once


def with_indicators(
    terms: list[ParsedTerm], factors: list[Factor], gapped: Collection[str]
) -> list[ParsedTerm]:
    """Each column's indicator follows the first term in it, and is added to the `factors`."""
    out, written = [], {factor.name for factor in factors}
    for term in terms:
        out.append(term)
        used = [factors[f] for part in term.parts for f in part]
        names = (n for f in used if f.keeps_gaps and not f.gap_level for n in f.code.required)
        for code in (gaps.indicator(name) for name in names if name in gapped):
            if code.name not in written:
                written.add(code.name)
                out.append(ParsedTerm(code.name, [(len(factors),)], False))
                factors.append(Factor(code))
    return out


def idle_indicators(
    terms: list[ParsedTerm], factors: list[Factor], gapped: Collection[str], left_out: Mask
) -> list[int]:
    """The added indicators whose column is in no term but those that are `left_out`."""
    used = (f for term in compress(terms, ~left_out) for part in term.parts for f in part)
    needed = {name for f in used if factors[f].keeps_gaps for name in factors[f].code.required}
    idle = {gaps.indicator(name).name for name in gapped if name not in needed}
    added = (k for k, term in enumerate(terms) if not factors[term.parts[0][0]].keeps_gaps)
    return [k for k in added if terms[k].name in idle]


def filled(factors: list[Factor]) -> list[int]:
    return [k for k, factor in enumerate(factors) if factor.keeps_gaps and factor.levels is None]


def sums(factors: list[Factor], values: Mapping[int, Encoded], weights: Floats) -> Sums:
    """For each `filled` factor, the weight of its complete rows and then its columns' sums."""
    found = {k: np.zeros(1 + factors[k].width(False)) for k in filled(factors)}
    for piece in (slice(start, start + PIECE) for start in range(0, len(weights), PIECE)):
        for k, total in found.items():
            block, known = numbers(values[k], piece), weights[piece]
            if (lacking := np.isnan(block[0])).any():
                block, known = block[:, ~lacking], known[~lacking]
            total += np.append(known.sum(), block @ known)
    return Sums(found.values())


def learn(factors: list[Factor], totals: Sums) -> None:
    for k, total in zip(filled(factors), totals, strict=True):
        factors[k].fill = total[1:] / (total[0] or 1)


def warn_of_new_gaps(frame: Frame, factors: list[Factor], gapped: Collection[str]) -> None:
    needs = (factor.code.required for factor in factors if factor.keeps_gaps)
    names = dict.fromkeys(name for each in needs for name in each if name not in gapped)
    if new := [name for name in names if frame.columns[name].gaps().any()]:
        warn(
            f"Values are missing in {listing(new)}, where the rows of the fit had no gaps. "
            "Those terms are taken at their mean."
        )

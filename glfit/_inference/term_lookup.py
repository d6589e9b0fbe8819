"""From the names that users give to the terms of a model."""

import re
from collections.abc import Sequence
from typing import Any

import pandas as pd

from glfit._fitting.fitted_path import FittedPath
from glfit._formula.encode.formula import Formula
from glfit._formula.encode.gaps import indicator
from glfit._runtime.errors import InputError, listing, suggest


def term_numbers(path: FittedPath, names: str | Sequence[str]) -> list[int]:
    """Each name is a term's; or else a variable's, which stands for every term that uses it.

    A term that is named as its column brings the effect of that column's gaps along.
    """
    known = {name: k for k, name in enumerate(path.names.tolist())}
    found: list[Any] = []
    kept_gaps = path.encoder.kept_gaps if isinstance(path.encoder, Formula) else {}
    for name in list(names) if pd.api.types.is_list_like(names) else [names]:
        if isinstance(name, str) and name in known:
            gaps = known.get(indicator(name).name) if name in kept_gaps else None
            found += [known[name]] + [gaps] * (gaps is not None and gaps not in found)
            continue
        variables = _variables(path)
        if not isinstance(name, str) or not (terms := _meant(path, name, variables)):
            offered = [*known, *(variable for of_term in variables for variable in of_term)]
            hint = suggest(name, offered) or f" It has {listing(known)}."
            raise InputError(f"The model has no term {name!r}.{hint}")
        found += [k for k in terms if k not in found]
    return found


def _variables(path: FittedPath) -> list[list[str]]:
    """By term: the columns of the data, or of X, that it is made from."""
    encoder, layout = path.encoder, path.layout
    if isinstance(encoder, Formula):
        return [encoder.columns_of(encoder.factors_of([k])) for k in range(len(layout.terms))]
    names = dict(zip(layout.shown.tolist(), layout.names, strict=True))
    return [[names[column] for column in term.columns] for term in layout.terms]


def _meant(path: FittedPath, name: str, variables: list[list[str]]) -> list[int]:
    if using := [k for k, of_term in enumerate(variables) if name in of_term]:
        return using
    if respelt := [
        k for k, term_name in enumerate(path.names) if _pieces(term_name) == _pieces(name)
    ]:
        return respelt
    # A call in the formula may stand for several terms, as te(x, z) does.
    call = _bare(name)
    written = re.search(rf"(?<![\w.]){re.escape(call)}", _bare(path.encoder.text).partition("~")[2])
    if not (written and call.endswith(")")):
        return []
    words = set(re.findall(r"[\w.]+", name)) | set(name.split("`")[1::2])
    return [k for k, of_term in enumerate(variables) if of_term and words.issuperset(of_term)]


def _bare(text: str) -> str:
    return re.sub(r"[\s`]", "", text)


def _pieces(name: str) -> list[str]:
    """What is left of a term's name without its spaces and the order of its factors."""
    return sorted(_bare(name).split(":"))

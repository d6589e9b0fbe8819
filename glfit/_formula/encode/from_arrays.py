"""The array interface: y, X and a group label for each column."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from glfit._data import frames
from glfit._data.arrays import (
    Given,
    aligned_vector,
    column_gaps,
    matrix_rows,
    read_matrix,
    response_columns,
    suspect_columns,
)
from glfit._data.conversion import library, native
from glfit._data.kinds import Labels, Level, check_finite, rounded_level
from glfit._data.rows import Table
from glfit._data.types import Array, Floats, Index, Mask
from glfit._families import Family
from glfit._formula.encode import screening
from glfit._formula.encode.columns import distinct
from glfit._formula.encode.encoder import NewRows
from glfit._formula.encode.level_counts import LevelCounts
from glfit._formula.encode.roles import Roles, by_cause, log_exposure, on_rows
from glfit._formula.encode.screening import Tally
from glfit._runtime import limits
from glfit._runtime.errors import InputError, listing, show
from glfit._terms import Layout, Part, make_term


@dataclass
class Arrays:
    """`labels` name the columns of a data frame X; `members` lists each group's columns."""

    response: str
    labels: list[str] | None
    members: dict[str, list[int]]
    intercept: bool
    is_sparse: bool
    roles: Roles
    classes: list[Level] | None

    def __post_init__(self) -> None:
        p = sum(map(len, self.members.values()))
        self.text = f"{self.response} ~ {p:,} columns in {len(self.members):,} groups"
        self.names = self.labels or [f"x{k + 1}" for k in range(p)]
        terms = [
            make_term(name, (Part([k + 1 for k in columns]),), False, [])
            for name, columns in self.members.items()
        ]
        names = distinct(["Intercept"] * self.intercept + self.names)
        shown = np.arange(not self.intercept, p + 1)
        self.layout = Layout(
            terms, names, shown, self.intercept, 1 if self.is_sparse else p + 1, p + 1
        )

    @property
    def has_offset(self) -> bool:
        return self.roles.has_offset

    def new_rows(
        self,
        data: Any,
        terms: Collection[int],
        unseen: str,
        offsets: Roles,
        pinned: Collection[int] = (),
    ) -> NewRows:
        offsets = self.roles.for_new_rows(offsets)
        members = list(self.members.values())
        used = np.zeros(len(self.names), bool)
        used[[column for term in terms for column in members[term]]] = True
        X, _, index = self._read_new(data, used)
        index = pd.RangeIndex(X.shape[0]) if index is None else index
        numbers, suspects = offsets.read(partial(aligned_vector, index, True)), suspect_columns(X)
        gaps = column_gaps(X, suspects[used[suspects]], self.names, index) | offsets.gaps(numbers)
        places = np.flatnonzero(~np.any([np.zeros(len(index), bool), *gaps.values()], axis=0))
        offset = np.zeros(len(index))
        offset[places] = check_finite(on_rows(numbers.offset, places, 0.0), "offset", index[places])
        offset[places] += log_exposure(numbers, places, index, new=True)
        matrix = partial(matrix_rows, X, self.is_sparse, suspects[~used[suspects]])
        ones = np.ones(len(index))
        table = Table(matrix, ones, ones, offset, index, self.layout.n_dense)
        table = table if len(places) == len(index) else table.take(places)
        return NewRows(table, places, index, {}, by_cause(gaps))

    def new_response(self, data: Any, y: Any, index: pd.Index) -> tuple[Floats, dict[str, Mask]]:
        if not hasattr(y := native(y), "__len__") or len(y) != len(index):
            raise InputError(f"y must hold one value for each of the {len(index):,} rows of data.")
        _, columns = response_columns(y, index, frames.is_table(data))
        lost = by_cause({"y": np.any([column.gaps() for column in columns], axis=0)})
        if self.classes is None:
            numbers = np.column_stack([column.numbers("y") for column in columns])
            return numbers[:, 0] if len(columns) == 1 else numbers, lost
        place = {rounded_level(level): k for k, level in enumerate(self.classes)}
        labels = columns[0].labels()
        numbers = np.array([place.get(rounded_level(v), -1.0) for v in [*labels.levels, ""]], float)
        return numbers[labels.codes], lost | {"unseen class of y": numbers[labels.codes] < 0}

    def _read_new(self, data: Any, used: Array) -> Given:
        """New rows of X. Named columns are found by name, and only the `used` ones are read."""
        labels = self.labels if len(set(self.labels or ())) == len(self.names) else None
        one_row = isinstance(data, pd.Series) and set(map(str, data.index)) & set(labels or ())
        if labels and (one_row or frames.is_table(data)) and not frames.is_lazy(data):
            frame = frames.open_table(data).read([labels[k] for k in np.flatnonzero(used)])
            X = np.zeros((frame.n, len(labels)), order="F")
            for k in np.flatnonzero(used):
                X[:, k] = frame.columns[labels[k]].numbers(f"Column {labels[k]!r} of X")
            return Given(X, labels, frame.index)
        given = read_matrix(data, one_row=len(self.names) > 1)
        if given.X.shape[1] != len(self.names):
            raise InputError(
                f"X has {given.X.shape[1]:,} columns, but the model was fitted on "
                f"{len(self.names):,}."
            )
        return given


def group_members(groups: Any, names: list[str], labelled: bool) -> dict[str, list[int]]:
    """Each group's columns, by its name, in order of first appearance."""
    if groups is None:
        return {name: [k] for k, name in enumerate(distinct(["Intercept", "offset", *names])[2:])}
    if isinstance(groups := native(groups), dict | pd.Series) and labelled:
        by_name = {str(key): label for key, label in groups.items()}
        if not (lacking := [name for name in names if name not in by_name]):
            groups = [by_name[name] for name in names]
        elif len(lacking) < len(names) and any(isinstance(key, str) for key, _ in groups.items()):
            raise InputError(f"groups is matched by name, but has no label for {listing(lacking)}.")
    groups = groups.to_pylist() if library(groups) == "pyarrow" else groups
    if not pd.api.types.is_list_like(groups, allow_sets=False) or isinstance(groups, dict):
        raise InputError(f"groups must give one label for each column of X, not {show(groups)}.")
    labels = groups.tolist() if hasattr(groups, "tolist") else list(groups)
    if len(labels) != len(names):
        raise InputError(
            f"groups has {len(labels):,} labels, but X has {len(names):,} columns. Give one label "
            "for each."
        )
    members = defaultdict(list)
    for k, label in enumerate(labels):
        if type(label) not in (int, str, tuple) and (
            not pd.api.types.is_hashable(label) or pd.isna(label)
        ):
            raise InputError(
                f"groups has {show(label)} for column {names[k]!r}. Give each column one label."
            )
        members[label].append(k)
    texts = distinct(["Intercept", "offset", *map(str, members)])[2:]
    return dict(zip(texts, members.values(), strict=True))


class Prepared(NamedTuple):
    """Arrays that are ready to fit."""

    encoder: Arrays
    table: Table  # of the usable rows
    labels: pd.Index  # of all rows
    kept: Index  # the positions of the usable ones
    tally: Tally
    responses: list[str]  # the names of y's columns, if it has several


def from_arrays(
    y: Any,
    X: Any,
    groups: Any,
    intercept: bool,
    roles: Roles,
    family: Family,
    missing: str,
) -> Prepared:
    """Read and screen the arrays, and encode the response."""
    if isinstance(y := native(y), str):
        raise InputError("GroupLasso takes arrays. For a formula call glfit(formula, data).")
    X, labels, index = read_matrix(X)
    limits.check(X.shape[1], limits.COLUMNS, "X has {} columns", "Screen them first.")
    if not hasattr(y, "__len__") or getattr(y, "ndim", 1) == 0 or sparse.issparse(y):
        raise InputError(f"y must hold one value for each row, not {show(y)}.")
    if len(y) != X.shape[0]:
        raise InputError(f"y has {len(y):,} rows, but X has {X.shape[0]:,}. They must match.")
    labelled = isinstance(y, pd.Series) or (isinstance(y, pd.DataFrame) and y.shape[1] > 1)
    by_label = index is not None or labelled
    if index is None:
        index = y.index if labelled else pd.RangeIndex(X.shape[0])
    name = str(y.name) if isinstance(y, pd.Series) and y.name is not None else "y"
    responses, columns = response_columns(y, index, by_label)
    name, values = f"cbind({', '.join(responses)})" if responses else name, columns[0]
    names = labels or [f"x{k + 1}" for k in range(X.shape[1])]
    gaps = column_gaps(X, suspect_columns(X), names, index)
    gaps["y="] = np.any([column.gaps() for column in columns], axis=0)
    usable = screening.screen(index, gaps, roles, partial(aligned_vector, index, by_label), missing)
    kept, tally = usable.kept, usable.tally
    tally.check()
    classes = None
    if responses:
        numbers = np.column_stack([column.numbers("y") for column in columns])
    elif isinstance(values, Labels) or family.categorical:
        values = values.labels()
        level_counts = LevelCounts.of(values.take(kept), usable.precisions, usable.counts)
        level_counts = (
            level_counts if len(kept) == len(index) else LevelCounts.as_given(values) + level_counts
        )
        level_counts.check_classes(name, family)
        place = {level: k for k, level in enumerate(level_counts.levels)}
        classes = level_counts.spelt(level_counts.levels)
        numbers = np.array(
            [place.get(rounded_level(label), 0.0) for label in values.levels], float
        )[values.codes]
    else:
        numbers = values.numbers("y")
    members = group_members(groups, names, labels is not None)
    encoder = Arrays(
        name, labels, members, intercept, sparse.issparse(X), roles.without_values(), classes
    )
    matrix = partial(matrix_rows, X, encoder.is_sparse, np.zeros(0, int))
    blank = np.zeros(len(index))
    table = Table(matrix, numbers, blank, blank, index, encoder.layout.n_dense)
    table = table if len(kept) == table.n else table.take(kept)
    numbers, weights = screening.response(
        table.y, numbers, usable.precisions, usable.counts, name, family, table.index
    )
    offset = check_finite(usable.offset, "offset", table.index)
    table = replace(table, y=numbers, weights=weights, offset=offset, counts=usable.counts)
    return Prepared(encoder, table, index, kept, tally, responses)

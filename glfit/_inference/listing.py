"""Terms at a few chosen values of their factors. It needs no rows, except to count them."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from glfit._data.frames import Frame
from glfit._data.given import GivenData
from glfit._data.kinds import plain_level, rounded_level
from glfit._data.rows import CHUNK_CELLS, Table
from glfit._data.types import Floats, Index, Sparse
from glfit._fitting.fit import Fit
from glfit._formula.encode.columns import Product
from glfit._formula.encode.factors import Encoded, Factor, taken
from glfit._formula.encode.formula import Formula
from glfit._formula.encode.gaps import incomplete
from glfit._formula.evaluate.expression import Expression
from glfit._formula.evaluate.factor_functions import as_level
from glfit._formula.parse.shorthands import split_commas
from glfit._inference.by_group import over_training_rows
from glfit._inference.findings import Findings
from glfit._inference.grids import Axis, TermGrid, band_grid
from glfit._inference.landmarks import Landmarks, Quantity
from glfit._runtime.errors import InputError, listing, show, suggest, warn
from glfit._terms.bases.sketch import Sketch

MOST_CELLS = 60  # of an interaction that a table lists
NAMING = "C", "factor", "as.factor", "ordered", "relevel", "cut"  # their levels say what x is
MOST_STORED = 300  # factors, beyond which a stored model has no landmarks or counts


class Side(NamedTuple):
    """The chosen values of one factor."""

    name: str
    labels: list[Any]
    value: Encoded
    reference: int
    locate: Callable[[Frame], Index]  # each row's place among the values, or -1
    per_unit: bool = False  # the values are 0, and then 1 in each column
    banded: bool = False  # the values are runs that the fit has merged


def landmarks_of(fit: Fit, findings: Findings, quantity: Quantity) -> Landmarks:
    if quantity.name not in findings.landmarks:
        if fit.data is not None and fit.data.frame is not None:
            sketch = quantity.sketch(fit.data.frame)
        else:
            sketch = _from_knots(quantity)
        findings.landmarks[quantity.name] = Landmarks.of(sketch, quantity.dated)
    return findings.landmarks[quantity.name]


def _from_knots(quantity: Quantity) -> Sketch:
    """For a model that was stored without landmarks."""
    basis = quantity.basis
    pieces = basis and basis.transform.pieces(basis.state)
    if not pieces or not len(pieces.breaks) or quantity.argument.strip("`") != quantity.name:
        raise InputError(
            f"This loaded model does not know the range of {quantity.name}. Pass at= to a table, "
            "or data= to a rating table."
        )
    return Sketch.of(pieces.breaks)


def level_side(factor: Factor, name: str, places: Index, reference: int) -> Side:
    """The places after the last level are an unseen level's and a gap's."""
    labels = [*(factor.levels or ()), "<unseen>", "<NA>"]
    moved = np.full(len(labels), -1)
    moved[places] = np.arange(len(places))

    def locate(frame: Frame) -> Index:
        return moved[np.asarray(factor.encoded(frame, "train", "average"))]

    return Side(name, [labels[k] for k in places], places, reference, locate)


def reference_level(factor: Factor) -> int:
    """The level that has no column. Where all have one: False or 0, or else the commonest."""
    assert factor.coding is not None and factor.shares is not None
    if factor.coding.shape[1] == len(factor.shares):
        return 0 if (factor.levels or [])[:2] == [0, 1] else int(factor.shares.argmax())
    return int((abs(factor.coding).sum(axis=1) == 0).argmax())


def name_of(factor: Factor) -> str:
    return factor.code.columns[0] if len(factor.code.columns) == 1 else factor.name


def between(values: Callable[[Frame], Floats], cuts: Floats, places: Index) -> Callable:
    """Finds the rows among the cuts. The last of the `places` is that of a gap."""

    def locate(frame: Frame) -> Index:
        x = values(frame)
        return places[np.where(np.isnan(x), -1, cuts.searchsorted(x, "right"))]

    return locate


def cells_of(sides: Sequence[Side], frame: Frame) -> Index:
    """Each row's cell, or -1. The last side varies fastest."""
    places = np.array([side.locate(frame) for side in sides])
    cells = np.ravel_multi_index(tuple(places), [len(side.labels) for side in sides], "clip")
    return np.where((places < 0).any(axis=0), -1, cells)


def matrix_at(formula: Formula, values: Mapping[int, Encoded], products: list[Product]) -> Sparse:
    """Rows of the model matrix with only these products."""
    first = next(iter(values.values()))
    count, size = len(getattr(first, "x", first)), max(CHUNK_CELLS // formula.layout.n_dense, 1)
    rows = (slice(start, start + size) for start in range(0, count, size))
    parts = (formula.columns.matrix(dict(values), count, products, each) for each in rows)
    return sparse.csr_array(sparse.vstack([sparse.csr_array(part.joined()) for part in parts]))


def crossed(values: Mapping[int, Encoded]) -> dict[int, Encoded]:
    """Every combination of some factors' values. The last varies fastest."""
    shape = [len(getattr(value, "x", value)) for value in values.values()]
    places = np.indices(shape).reshape(len(shape), -1)
    return {f: taken(values[f], at) for f, at in zip(values, places, strict=True)}


class Listing:
    """With `per_unit`, a plain number that `at` does not name goes from 0 to 1."""

    def __init__(self, fit: Fit, findings: Findings, at: Any, per_unit: bool) -> None:
        formula = fit.path.encoder
        if not isinstance(formula, Formula):
            raise InputError("at= needs a formula. The columns of arrays are listed per unit.")
        self.fit, self.formula, self._findings, self._per_unit = fit, formula, findings, per_unit
        self.products: dict[int, list[Product]] = {}
        for product in formula.columns.products:
            self.products.setdefault(product.term, []).append(product)
        self._present = {frozenset(p.factors): p for p in formula.columns.products if not p.pair}
        self._sides: dict[int, Side] = {}
        self._at = self._checked({} if at is None else at)

    def _checked(self, at: Any) -> dict[int, list[Any]]:
        """By factor."""
        if not isinstance(at, Mapping):
            raise InputError(f"at must be a dict such as {{'age': [40, 60]}}, not {show(at)}.")
        formula, chosen = self.formula, dict[int, list[Any]]()
        names = {
            f: name_of(factor) if factor.levels else Quantity(formula, factor).name
            for f, factor in enumerate(formula.factors)
            if at and formula.is_term(f) and not factor.random
        }
        for name, given in at.items():
            values = list(given) if pd.api.types.is_list_like(given) else [given]
            meant = [f for f in names if name in (names[f], formula.factors[f].name)]
            if not meant:
                known = dict.fromkeys(names.values())
                hint = suggest(name, known) or f" It has {listing(known)}."
                raise InputError(f"at names {show(name)}, which no term runs over.{hint}")
            if not values or pd.isna(np.array(values, object)).any():
                raise InputError(f"at needs values for {name}, and none may be missing.")
            # Beside a number, the factors that are made of it, as is.na(x) is, keep their levels.
            numeric = [f for f in meant if not formula.factors[f].levels]
            chosen |= dict.fromkeys(numeric or meant, list(dict.fromkeys(values)))
        return chosen

    def side(self, f: int) -> Side:
        if f not in self._sides:
            factor = self.formula.factors[f]
            make = self._numbers if factor.levels is None else self._levels
            self._sides[f] = make(factor, self._at.get(f))
        return self._sides[f]

    def _levels(self, factor: Factor, chosen: list[Any] | None) -> Side:
        levels = [*map(rounded_level, factor.levels or ())]
        if chosen is None:
            return level_side(
                factor, name_of(factor), np.arange(len(levels)), reference_level(factor)
            )
        chosen = [as_level(plain_level(value), levels) for value in chosen]
        if others := [value for value in chosen if value not in levels]:
            raise InputError(f"{factor.name} has no level {listing(others)}: {listing(levels)}.")
        return level_side(factor, name_of(factor), np.array([*map(levels.index, chosen)]), 0)

    def _goes_by_unit(self, quantity: Quantity, width: int, chosen: list[Any] | None) -> bool:
        plain = quantity.basis is None and width == 1
        return not quantity.exists or (plain and self._per_unit and chosen is None)

    def _numbers(self, factor: Factor, chosen: list[Any] | None) -> Side:
        quantity, width = Quantity(self.formula, factor), factor.width(False)
        if self._goes_by_unit(quantity, width, chosen):
            value: Encoded = np.eye(width + 1)[:, 1:] if width > 1 else np.arange(2.0)
            labels = [None, *(factor.suffixes or ())]
            return Side(factor.name, labels, value, 0, partial(_complete, factor), True)
        if chosen is None:
            points = landmarks_of(self.fit, self._findings, quantity).values
            reference, points = int((points < points[0]).sum()), np.sort(points)
        else:
            reference, points = 0, quantity.read(chosen)
        value, order = quantity.encoded(points), np.argsort(points)
        if chosen is not None and (basis := quantity.basis) is not None:
            low, high = basis.transform.span(basis.state)
            if ((x := getattr(value, "x", points)) < low).any() or (x > high).any():
                warn(f"{factor.name} was fitted between {low:g} and {high:g}, and at= goes beyond.")
        cuts = (points[order[1:]] + points[order[:-1]]) / 2
        locate = between(quantity.by_row, cuts, np.append(order, -1))
        return Side(quantity.name, quantity.shown(points), value, reference, locate)

    def rows(self, product: Product) -> tuple[list[Side], Sparse]:
        """Its interactions take part, with their other factors at the reference."""
        formula, own = self.formula, set(product.factors)
        if own.isdisjoint(self._at) and (bands := self._bands(product)):
            return bands
        plain = [p for p in self._present.values() if not formula.layout.random[p.term]]
        wider = {f for p in plain if own <= set(p.factors) and not product.pair for f in p.factors}
        sides = [self.side(f) for f in product.factors]
        values = {f: side.value for f, side in zip(product.factors, sides, strict=True)}
        for f in wider - own:
            values[f] = taken(self.side(f).value, np.array([self.side(f).reference]))
        filled = [p for p in plain if values.keys() >= set(p.factors)] + [product]
        return sides, matrix_at(formula, crossed(values), filled)

    def _bands(self, product: Product) -> tuple[list[Side], Sparse] | None:
        grid, factor = band_grid(self.fit, product.term), self.formula.factors[product.factors[0]]
        if grid is None or grid.rows.shape[0] < 2:
            return None
        starts = (grid.rows[:, product.columns].toarray().round(12) == 1).sum(axis=1)[1:]

        def bins(frame: Frame) -> Floats:
            steps = factor.dense(factor.encoded(frame, "train"), slice(None), True).sum(axis=0)
            return np.where(incomplete(frame, factor.code.required), np.nan, steps)

        axis, locate = grid.axes[0], between(bins, starts, np.append(grid.axes[0].points, -1))
        return [Side(axis.name, axis.levels or [], axis.points, 0, locate, banded=True)], grid.rows

    def variables(self, term: int) -> tuple[str, ...]:
        """What a reader would call the factors of a term that is one product."""
        product, *others = self.products[term]
        return () if others else tuple(map(self._variable, product.factors))

    def _variable(self, f: int) -> str:
        factor = self.formula.factors[f]
        if factor.levels is None:
            quantity = Quantity(self.formula, factor)
            by_unit = self._goes_by_unit(quantity, factor.width(False), self._at.get(f))
            return factor.name if by_unit else quantity.name
        text = factor.variable
        if isinstance(factor.code, Expression) and factor.code.source.top_function in NAMING:
            text = split_commas(factor.name.partition("(")[2][:-1])[0].strip()
        # The levels of C(x > 0) are not those of x.
        return name_of(factor) if text.strip("`") == name_of(factor) else text

    def is_listed(self, product: Product) -> bool:
        """Whether a table has rows for it."""
        if product.pair is not None or self.formula.layout.random[product.term]:
            return False
        sides = (self.side(f) for f in product.factors)
        return len(product.factors) == 1 or _size(list(sides)) <= MOST_CELLS

    def contrasts(self, product: Product) -> tuple[list[Side], Sparse]:
        """`rows`, less those at the reference of each factor that has one in this product."""
        (sides, rows), own = self.rows(product), frozenset(product.factors)
        cells = np.arange(rows.shape[0]).reshape([len(side.labels) for side in sides])
        axes = [
            k
            for k, f in enumerate(product.factors)
            if self.formula.factors[f].levels is None or own - {f} in self._present
        ]
        for k in axes:
            rows = (
                rows
                - rows[np.broadcast_to(cells.take([sides[k].reference], k), cells.shape).ravel()]
            )
        if not axes:
            rows = rows - rows[np.full(cells.size, cells[tuple(side.reference for side in sides)])]
        return sides, rows

    def grid(self, term: int) -> TermGrid | None:
        """For `effects`, if `at` names a variable of the term."""
        product, *others = self.products[term]
        if not any(f in self._at for p in self.products[term] for f in p.factors):
            return None
        if others or self.formula.layout.random[term]:
            raise InputError(f"at= cannot choose values for {self.fit.path.names[term]}.")
        sides, rows = self.rows(product)
        axes = [Axis(s.name, s.labels, np.arange(len(s.labels)), s.reference) for s in sides]
        return TermGrid(axes, rows)

    def counts(self, listed: Sequence[tuple[Product, list[Side]]]) -> list[Floats]:
        """The observations in or nearest each cell; NaN if a loaded model has not stored them."""
        known, wanted = self._findings.counts, {}
        for product, sides in listed:
            labels = repr((product.factors, [side.labels for side in sides]))
            wanted[hashlib.sha256(labels.encode()).hexdigest()[:16]] = sides
        new = {key: sides for key, sides in wanted.items() if key not in known}
        if new and self.fit.data is not None:
            summing = partial(_counts, [*new.values()])
            sums = over_training_rows(self.fit, GivenData(), summing, [], "A count")[1][0]
            known |= zip(new, np.split(sums, np.cumsum([*map(_size, new.values())])), strict=False)
        return [known.get(key, np.full(_size(sides), np.nan)) for key, sides in wanted.items()]


def _size(sides: list[Side]) -> int:
    return int(np.prod([len(side.labels) for side in sides]))


def _complete(factor: Factor, frame: Frame) -> Index:
    return np.where(incomplete(frame, factor.code.required), -1, 1)


def _counts(listed: list[list[Side]], table: Table, frame: Frame, *_: Any) -> Floats:
    def of_rows(rows: slice) -> Floats:
        piece, counts = frame.take(np.arange(rows.start, rows.stop)), frequencies[rows]
        each = (np.bincount(cells_of(s, piece) + 1, counts, _size(s) + 1)[1:] for s in listed)
        return np.concatenate(list(each))

    frequencies = table.frequencies
    return np.sum([of_rows(rows) for rows in table.slices()], axis=0)[None]


def prepare_for_storage(fit: Fit, findings: Findings) -> None:
    """Work out what the default tables need of the rows."""
    formula = fit.path.encoder
    if not isinstance(formula, Formula) or len(formula.factors) > MOST_STORED:
        return
    with suppress(InputError):  # the tables would raise it too
        for k in formula.factors_of(range(len(formula.terms))):
            if (
                not formula.factors[k].levels
                and (q := Quantity(formula, formula.factors[k])).exists
            ):
                landmarks_of(fit, findings, q)
        found = Listing(fit, findings, None, True)
        products = filter(found.is_listed, formula.columns.products)
        found.counts([(product, found.rows(product)[0]) for product in products])

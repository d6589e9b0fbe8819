"""A formula that has met its data: it turns training rows and new rows into the model matrix."""

import contextlib
from collections.abc import Collection, Iterable
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from glfit._data.collector import uncollected
from glfit._data.families import Family
from glfit._data.layout import Layout
from glfit._data.rows import Matrix, Table
from glfit._data.types import Array
from glfit._errors import InputError, listing
from glfit._formula import frames, screening
from glfit._formula.columns import Columns
from glfit._formula.expression import Expanded, Expression
from glfit._formula.factors import Census, Factor
from glfit._formula.frames import Frame
from glfit._formula.parser import ParsedTerm
from glfit._formula.screening import Tally


class NewRows(NamedTuple):
    table: Table  # of the rows that can be predicted
    places: Array  # their positions
    labels: pd.Index  # of all rows


class Encoder(Protocol):
    """What a result keeps of the front end."""

    text: str
    response: str
    layout: Layout

    @property
    def classes(self) -> list[Any] | None:
        """The two labels of the response, if it has labels; the second is the event."""

    @property
    def has_offset(self) -> bool: ...

    def new_rows(self, data: Any, terms: Collection[int], unseen: str, offset: Any) -> NewRows:
        """Rows to predict, with the columns of `terms` filled in."""


class Screened(NamedTuple):
    frame: Frame
    weights: Array
    offset: Array
    kept: Array
    tally: Tally


class Formula:
    """`weights` and `offset` are a column's name, True if they came as values, or None."""

    layout: Layout

    def __init__(
        self,
        text: str,
        factors: list[Factor],
        terms: list[ParsedTerm],
        offsets: list[int],
        intercept: bool,
        invariant: bool,
        weights: str | bool | None,
        offset: str | bool | None,
    ) -> None:
        self.text, self.factors, self.terms, self.offsets = text, factors, terms, offsets
        self.intercept, self.invariant, self.weights, self.offset = (
            intercept,
            invariant,
            weights,
            offset,
        )
        self.response = factors[0].name
        self.kinds: dict[str, str] = {}  # of each column at the fit

    @property
    def classes(self) -> list[Any] | None:
        return self.factors[0].levels

    @property
    def has_offset(self) -> bool:
        return bool(self.offsets) or self.offset is not None

    def is_term(self, k: int) -> bool:
        """Whether a factor is neither the response nor an offset."""
        return k > 0 and k not in self.offsets

    def columns_of(self, factors: Iterable[int]) -> list[str]:
        return list(dict.fromkeys(name for k in factors for name in self.factors[k].code.columns))

    def factors_of(self, terms: Iterable[int]) -> list[int]:
        return list(dict.fromkeys(f for k in terms for part in self.terms[k].parts for f in part))

    @property
    def inputs(self) -> list[str]:
        """Every column that the fit reads."""
        named = [name for name in (self.weights, self.offset) if isinstance(name, str)]
        return list(dict.fromkeys(self.columns_of(range(len(self.factors))) + named))

    def _gaps(self, frame: Frame, factors: Iterable[int]) -> dict[str, Array]:
        names = dict.fromkeys(name for k in factors for name in self.factors[k].code.required)
        return {name: frames.absent(frame.columns[name]) for name in names}

    @staticmethod
    def _vector(given: Any, frame: Frame, name: str, default: float) -> Array:
        if given is None:
            return np.full(frame.n, default)
        values = (
            frame.columns[given]
            if isinstance(given, str)
            else frames.aligned(given, frame.index, name)
        )
        return frames.as_numbers(values, f"{name} ({given})" if isinstance(given, str) else name)

    def screen(self, data: pd.DataFrame, weights: Any, offset: Any, missing: str) -> Screened:
        """The usable rows of training data."""
        frame = Frame.read(data, self.inputs)
        w, o = (
            self._vector(weights, frame, "weights", 1.0),
            self._vector(offset, frame, "offset", 0.0),
        )
        gaps = self._gaps(frame, range(len(self.factors)))
        for name, given, values in (("weights", weights, w), ("offset", offset, o)):
            key = given if isinstance(given, str) else name + "="
            gaps[key] = np.isnan(values)
        kept, tally = screening.screen(frame.index, gaps, w, missing)
        if len(kept) < frame.n:  # read again, since integers without their gaps are integers
            frame, w, o = Frame.read(data.iloc[kept], self.inputs), w[kept], o[kept]
        return Screened(frame, w, o, kept, tally)

    @uncollected()
    def learn(self, rows: Screened, family: Family) -> Table:
        """Learn from all the training rows at once, and return them."""
        frame, values = rows.frame, {}
        for k, factor in enumerate(self.factors):
            value = factor.code.evaluate(frame)
            labels = factor.labels(value, frame, self.is_term(k))
            if labels is None:
                factor.learn_numbers(value)
            else:
                self.learn_levels(k, Census.of(labels, rows.weights), family)
            values[k] = factor.encode(value if labels is None else labels, frame)
            if not factor.code.plain:
                self.check_rowwise(factor, values[k], frame, len(rows.kept) + rows.tally.missing)
        self.finish(frame)
        return self.table(rows, family, values)

    def learn_levels(self, k: int, census: Census, family: Family) -> None:
        if k == 0:
            screening.check_classes(census.levels, self.response, family)
        if k in self.offsets:
            raise InputError(
                f"The offset {self.factors[k].name} must be numbers, not {listing(census.levels)}."
            )
        self.factors[k].learn_levels(census, k == 0)

    def check_rowwise(self, factor: Factor, whole: Any, frame: Frame, n_given: int) -> None:
        """Try the user's code on a few rows alone, as `predict` will."""
        assert isinstance(factor.code, Expression)
        whole = whole.x if isinstance(whole, Expanded) else whole
        picks = np.unique(np.linspace(0, frame.n - 1, 7).astype(int))
        for rows in (picks[::-1][:-1], picks[1:2], picks[-2:-1]):
            few = frame.take(rows, factor.code.columns)
            try:
                part = factor.encode(factor.code.evaluate(few, stage="train"), few)
                factor.rowwise &= bool(
                    np.allclose(
                        part.x if isinstance(part, Expanded) else part, whole[rows], 1e-9, 0
                    )
                )
            except ValueError:
                factor.rowwise = False
        for name, value in () if factor.rowwise else factor.code.captured.items():
            if np.shape(value)[:1] in ((frame.n,), (n_given,)):
                raise InputError(
                    f"{factor.name} takes {name!r}, a value for each row, from outside data. Make "
                    "it a column."
                )

    def finish(self, frame: Frame | None = None) -> None:
        """Lay the columns out, once every factor has learnt."""
        if frame is not None:
            self.kinds = {name: frames.kind_of(column) for name, column in frame.columns.items()}
        smooth = {k for k, factor in enumerate(self.factors) if factor.smooth}
        for term in self.terms if smooth else ():
            used = [k for part in term.parts for k in part]
            if len(used) > 1 and smooth.intersection(used):
                raise InputError(
                    f"{term.name} puts s() inside an interaction or a group, where it would have "
                    "no roughness penalty. Keep s(x) as a term of its own, and use a small basis "
                    "such as ns(x, df=3) there."
                )
        self.columns = Columns(self.factors, self.terms, self.intercept, self.invariant)
        self.layout = self.columns.layout

    def _offset(self, values: dict[int, Any], offset: Array, frame: Frame) -> Array:
        for k in self.offsets:
            if self.factors[k].suffixes != [""]:
                raise InputError(
                    f"The offset {self.factors[k].name} must be one column of numbers."
                )
            offset = offset + values[k]
        return frames.check_finite(offset, "offset", frame.index)

    def table(self, rows: Screened, family: Family, values: dict[int, Any] | None = None) -> Table:
        frame = rows.frame
        if values is None:
            values = {
                k: f.encode(f.code.evaluate(frame, stage="train"), frame)
                for k, f in enumerate(self.factors)
            }
        y = (
            values[0].rows(slice(None)).T
            if isinstance(values[0], Expanded)
            else values[0].astype(float)
        )
        y, weights = screening.response(y, rows.weights, self.response, family, frame.index)
        matrix = partial(self.columns.matrix, values, frame.n, None)
        return Table(
            matrix,
            y,
            weights,
            self._offset(values, rows.offset, frame),
            frame.index,
            self.layout.n_dense,
        )

    def term_matrix(self, frame: Frame, term: int) -> Matrix:
        """The columns of one term and of its margins, from a frame of that term's variables."""
        own = self.factors_of([term])
        values = {
            k: self.factors[k].encode(self.factors[k].code.evaluate(frame, stage="train"), frame)
            for k in own
        }
        products = [p for p in self.columns.products if values.keys() >= set(p.factors)]
        return self.columns.matrix(values, frame.n, products, slice(None))

    def new_columns(self, terms: Collection[int], offset: Any) -> list[str]:
        """The columns that a prediction from `terms` reads."""
        offset = self.offset if offset is None else offset
        return self.columns_of(self.factors_of(terms) + self.offsets) + [offset] * isinstance(
            offset, str
        )

    def new_rows(self, data: Any, terms: Collection[int], unseen: str, offset: Any) -> NewRows:
        if offset is None and self.offset is True:
            raise InputError(
                "The model was fitted with offset= values. Pass offset= for the new rows too."
            )
        wanted = self.factors_of(terms) + self.offsets
        frame = Frame.read(frames.as_pandas(data), dict.fromkeys(self.new_columns(terms, offset)))
        for name in frame.columns.keys() & self.kinds.keys():
            frame.columns[name] = _like_training(frame.columns[name], name, self.kinds[name])
        index, offset = (
            frame.index,
            self._vector(self.offset if offset is None else offset, frame, "offset", 0.0),
        )
        usable = ~np.isnan(offset)
        for gap in self._gaps(frame, wanted).values():
            usable &= ~gap
        places = np.flatnonzero(usable)
        frame = frame if usable.all() else frame.take(places)
        values: dict[int, Any] = {}
        seen = np.ones(frame.n, bool)
        for k in wanted if frame.n else ():
            factor = self.factors[k]
            if not factor.rowwise:
                raise InputError(
                    f"{factor.name} depends on the other rows, so new rows would not be coded as "
                    "the training rows were. Compute it as a column of data before the fit."
                )
            values[k] = factor.encode(factor.code.evaluate(frame, stage="predict"), frame, unseen)
            if unseen == "nan" and factor.levels is not None:
                seen &= values[k] < len(factor.levels)
        offset = self._offset(values, offset[places], frame) if frame.n else offset[:0]
        chosen = set(terms)
        products = [product for product in self.columns.products if product.term in chosen]
        matrix, ones = partial(self.columns.matrix, values, frame.n, products), np.ones(frame.n)
        table = Table(matrix, ones, ones, offset, frame.index, self.layout.n_dense)
        return NewRows(
            table if seen.all() else table.take(np.flatnonzero(seen)), places[seen], index
        )


def _like_training(column: Any, name: str, kind: str) -> Any:
    found = frames.kind_of(column)
    if found == kind or frames.absent(column).all():
        return column
    if kind.endswith("dates") and found == "text":
        with contextlib.suppress(ValueError, TypeError):
            dates = pd.to_datetime(column.astype(object), format="ISO8601")
            if frames.kind_of(dates) == kind:
                return dates
    example = listing(pd.Series(column).dropna().head(3))
    raise InputError(
        f"Column {name!r} held {kind} at the fit, but now holds {found} ({example}). Convert it."
    )

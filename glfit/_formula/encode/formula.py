"""A formula that has met its data: it turns training rows and new rows into the model matrix."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from glfit._data.frames import Frame, aligned, open_table
from glfit._data.kinds import Level, check_finite
from glfit._data.rows import Matrix, Table
from glfit._data.schema import Schema
from glfit._data.types import Array, Floats, Mask
from glfit._formula.encode import fills, pairing
from glfit._formula.encode.columns import Columns
from glfit._formula.encode.encoder import NewRows
from glfit._formula.encode.factors import Encoded, Factor
from glfit._formula.encode.rarity import Rare
from glfit._formula.encode.roles import Roles, by_cause, log_exposure, on_rows
from glfit._formula.evaluate.expression import Expanded, Expression, Stage
from glfit._formula.parse.dot import Undecided, Variety
from glfit._formula.parse.pairs import Paired, Search
from glfit._formula.parse.parsed import ParsedTerm, settled
from glfit._formula.parse.shorthands import correlated
from glfit._runtime.errors import InputError, show
from glfit._terms import KINDS, Layout, kind_of_product


@dataclass(eq=False)
class Formula:
    """`learning` fills it in from the training rows, and it is then fixed."""

    text: str
    factors: list[Factor]  # the response first
    terms: list[ParsedTerm]
    offsets: list[int]  # the factors in offset()
    intercept: bool
    invariant: bool  # whether, without an intercept, every factor keeps all its levels
    roles: Roles
    schemas: dict[str, Schema] = field(default_factory=dict)  # of each column at the fit
    rare: list[Rare] = field(default_factory=list)
    strata: list[int] = field(default_factory=list)  # the factors in strata()
    kept_gaps: dict[str, int] = field(default_factory=dict)  # missing values, by column
    search: Search | None = None  # of pairs(), until it has been made
    searched: int | None = None  # and then the number of its candidates
    variety: Variety = field(default_factory=lambda: Variety({}), repr=False)
    columns: Columns = field(init=False, repr=False)
    layout: Layout = field(init=False, repr=False)
    dialect: ClassVar[int] = 2

    def __post_init__(self) -> None:
        """Tell the factors whose values each get a curve, as they must then learn levels."""
        asks = {
            function: name for name, kind in KINDS.items() for function in kind.functions.values()
        }
        kinds = [asks[factor.transform] if factor.transform else None for factor in self.factors]
        for part in (part for part in self._written if len(part) == 2):
            kind = kind_of_product([kinds[f] for f in part])
            if kind is not None and kind.splits_by_level:
                smooth, by = part if kinds[part[0]] else part[::-1]
                self.factors[by].splits = self.factors[smooth].variable

    @property
    def _written(self) -> list[tuple[int, ...]]:
        """The products of factors, without those that pairs() has found."""
        return [part for term in self.terms if term.basis is None for part in term.parts]

    @property
    def response(self) -> str:
        return self.factors[0].name

    @property
    def classes(self) -> list[Level] | None:
        return self.factors[0].levels

    @property
    def has_offset(self) -> bool:
        return bool(self.offsets) or self.roles.has_offset

    def is_term(self, k: int) -> bool:
        """Whether a factor is not the response, an offset or a stratum."""
        return k > 0 and k not in self.offsets and k not in self.strata

    def columns_of(self, factors: Iterable[int]) -> list[str]:
        return list(dict.fromkeys(name for k in factors for name in self.factors[k].code.columns))

    def factors_of(self, terms: Iterable[int]) -> list[int]:
        return list(dict.fromkeys(f for k in terms for part in self.terms[k].parts for f in part))

    @property
    def inputs(self) -> list[str]:
        """Every column that the fit reads."""
        return list(dict.fromkeys(self.columns_of(range(len(self.factors))) + self.roles.columns))

    def new_columns(
        self, terms: Collection[int], offsets: Roles, pinned: Collection[int] = ()
    ) -> list[str]:
        """The columns that a prediction from `terms` reads."""
        named = self.roles.for_new_rows(offsets).columns
        factors = [k for k in self.factors_of(terms) if k not in pinned] + self.offsets
        return list(dict.fromkeys(self.columns_of(factors) + named))

    @property
    def undecided(self) -> list[str]:
        """The columns of s(.) and pairs(), until `settle` has seen how many values they have."""
        return [f.name for f in self.factors if isinstance(f.code, Undecided | Paired)]

    def settle(self, variety: Variety) -> None:
        codes, self.terms = settled([factor.code for factor in self.factors], self.terms, variety)
        self.factors = [replace(self.factors[k], code=code) for k, code in codes.items()]
        self.offsets = [list(codes).index(k) for k in self.offsets]
        self.strata = [list(codes).index(k) for k in self.strata]
        self.variety = variety
        self.__post_init__()

    def with_pairs(self, pairs: list[pairing.Pair], searched: int) -> "Formula":
        """An ordinary formula, which has these as its last terms."""
        added = [
            ParsedTerm(":".join(self.columns_of(factors)), [factors], False, basis=basis)
            for factors, basis in pairs
        ]
        formula = replace(self, terms=self.terms + added, search=None, searched=searched)
        formula.lay_out()
        return formula

    def lay_out(self) -> None:
        """Place the columns, once every factor has learnt."""
        for k in self.offsets:
            if self.factors[k].suffixes != [""]:
                raise InputError(
                    f"The offset {self.factors[k].name} must be one column of numbers."
                )
        for term in (term for term in self.terms if term.barred):
            for slope in (self.factors[f] for f in term.parts[0] if not self.factors[f].random):
                if (count := slope.width(False)) > 1:
                    each = "columns" if slope.levels is None else "levels"
                    why = f"{slope.name} has an effect for each of its {count:,} {each}. "
                    raise correlated(term.name, why)
        for f in {f for part in self._written if len(part) > 1 for f in part}:
            if (factor := self.factors[f]).kind and factor.transform:
                factor.state.update(factor.transform.for_products(factor.state))
        self.columns = Columns(self.factors, self.terms, self.intercept, self.invariant)
        self.layout = self.columns.layout

    @property
    def _strata_shape(self) -> list[int]:
        return [len(self.factors[k].levels or ()) for k in self.strata]

    def stratum(self, values: dict[int, Encoded]) -> Array:
        return np.ravel_multi_index(
            [np.asarray(values[k]) for k in self.strata], self._strata_shape
        )

    def stratum_name(self, stratum: int) -> str:
        places = zip(self.strata, np.unravel_index(stratum, self._strata_shape), strict=True)
        pairs = [(self.factors[k].name, (self.factors[k].levels or [])[j]) for k, j in places]
        return ", ".join(
            f"{name} = {level:.12g}" if isinstance(level, float) else f"{name} = {level}"
            for name, level in pairs
        )

    def new_strata(self, data: Any, unseen: str = "error") -> Floats:
        """The stratum of each new row, and NaN where a value is missing or `unseen`."""
        given = self._read_new(data, self.columns_of(self.strata))
        known = ~reduce(np.logical_or, self.gaps(given, self.strata).values())
        out = np.full(given.n, np.nan)
        if known.any():
            frame = given.take(np.flatnonzero(known))
            values = self.encode(frame, self.strata, "predict", "nan")
            if not (seen := self._seen(values, frame.n)).all() and unseen == "error":
                raise InputError(
                    f"Row {show(frame.index[seen.argmin()])} is in a stratum that the fit did not "
                    "see, and each stratum has a baseline hazard of its own. Leave such rows out."
                )
            out[np.flatnonzero(known)[seen]] = self.stratum(
                {k: np.asarray(v)[seen] for k, v in values.items()}
            )
        return out

    def matrix_of(self, frame: Frame, factors: list[int]) -> Matrix:
        """The model matrix in which only the products of these factors are filled in."""
        values = self.encode(frame, factors, "train")
        products = [p for p in self.columns.products if values.keys() >= set(p.factors)]
        return self.columns.matrix(values, frame.n, products, slice(None))

    def offset_of(self, frame: Frame) -> Floats:
        """What offset() adds."""
        values = self.encode(frame, self.offsets, "train")
        return self.whole_offset(values, np.zeros(frame.n), frame)

    def frame_of(self, values: Mapping[str, Any]) -> Frame:
        """Made-up values of some columns, as the fit would have read them."""
        return self._read_new(pd.DataFrame(values), list(values))

    def basis_of(self, factor: Factor) -> Expanded | None:
        """Its transform and state on no rows, if the factor is a basis."""
        code = factor.code
        if factor.levels or not isinstance(code, Expression) or not factor.state:
            return None
        value = code.evaluate(self.frame_of(dict.fromkeys(code.columns, np.zeros(0))), "train")
        return value if isinstance(value, Expanded) else None

    # New rows

    def new_rows(
        self,
        data: Any,
        terms: Collection[int],
        unseen: str,
        offsets: Roles,
        pinned: Collection[int] = (),
    ) -> NewRows:
        wanted = [k for k in self.factors_of(terms) if k not in pinned] + self.offsets
        offsets = self.roles.for_new_rows(offsets, bool(self.offsets))
        given = self._read_new(data, self.new_columns(terms, offsets, pinned))
        numbers = offsets.read(partial(option_values, given))
        fills.warn_of_new_gaps(given, [self.factors[k] for k in wanted], self.kept_gaps)
        lacking = self.gaps(given, wanted) | offsets.gaps(numbers)
        places = np.flatnonzero(~reduce(np.logical_or, lacking.values(), np.zeros(given.n, bool)))
        frame = given if len(places) == given.n else given.take(places)
        values = self.encode(frame, wanted, "predict", unseen) if frame.n else {}
        values |= dict.fromkeys(pinned, np.zeros(frame.n, int))
        offset = on_rows(numbers.offset, places, 0.0)
        offset = self.whole_offset(values, offset, frame) if frame.n else offset
        offset = offset + log_exposure(numbers, places, given.index, new=True)
        chosen = set(terms)
        products = [product for product in self.columns.products if product.term in chosen]
        matrix, ones = partial(self.columns.matrix, values, frame.n, products), np.ones(frame.n)
        table = Table(matrix, ones, ones, offset, frame.index, self.layout.n_dense)
        random = [p for p in products if self.layout.terms[p.term].random and frame.n]
        squares = {p.term: self._unseen_squares(p.factors, values, frame.n) for p in random}
        rows = NewRows(table, places, given.index, squares, by_cause(lacking), frame)
        return (
            rows if unseen in ("error", "average") else self._without_unseen(rows, values, unseen)
        )

    def _without_unseen(self, rows: NewRows, values: dict[int, Encoded], unseen: str) -> NewRows:
        """With "skip" a row stays if `predict` would take it, and with "nan" it does not."""
        lost, seen = dict(rows.lost), np.ones(len(rows.places), bool)
        for k, codes in values.items():
            if unseen == "nan" or not self.factors[k].takes_unseen:
                known = self._seen({k: codes}, len(seen))
                lost[cause := f"unseen level of {self.factors[k].name}"] = np.zeros(
                    len(rows.labels), bool
                )
                lost[cause][rows.places], seen = ~known, seen & known
        if seen.all():
            return rows
        kept, squares = np.flatnonzero(seen), {k: v[seen] for k, v in rows.unseen.items()}
        frame = rows.frame and rows.frame.take(kept)
        return NewRows(rows.table.take(kept), rows.places[seen], rows.labels, squares, lost, frame)

    def new_response(self, data: Any, y: Any, index: pd.Index) -> tuple[Floats, dict[str, Mask]]:
        given, factor = self._read_new(data, self.columns_of([0])), self.factors[0]
        lost, width = by_cause(self.gaps(given, [0])), factor.width(False)
        known = np.flatnonzero(~reduce(np.logical_or, lost.values(), np.zeros(given.n, bool)))
        out = np.zeros((given.n, width) if width > 1 and factor.levels is None else given.n)
        if len(known):
            frame = given if len(known) == given.n else given.take(known)
            values = response_numbers(self.encode(frame, [0], "predict", "nan")[0])
            out[known] = values.reshape(len(known), *out.shape[1:])
        if factor.levels is not None:
            lost[f"unseen class of {factor.name}"] = out == len(factor.levels)
        return out, lost

    def _unseen_squares(self, factors: Iterable[int], values: dict[int, Encoded], n: int) -> Floats:
        squares = 1.0 - self._seen({f: values[f] for f in factors}, n)
        for f in factors:
            if self.factors[f].levels is None:
                squares *= (self.factors[f].dense(values[f], slice(None), False) ** 2).sum(axis=0)
        return squares

    def _read_new(self, data: Any, names: list[str]) -> Frame:
        frame = open_table(data).read(names)
        for name in frame.columns.keys() & self.schemas.keys():
            frame.columns[name] = self.schemas[name].conform(frame.columns[name], name)
        return frame

    def _seen(self, values: dict[int, Encoded], n: int) -> Array:
        """The rows whose levels are all known."""
        seen = np.ones(n, bool)
        for k, codes in values.items():
            if (levels := self.factors[k].levels) is not None:
                seen &= np.asarray(codes) != len(levels)
        return seen

    # Training rows and new rows

    def gaps(self, frame: Frame, factors: Iterable[int], every: bool = False) -> dict[str, Mask]:
        strict = (self.factors[k] for k in factors if every or not self.factors[k].keeps_gaps)
        names = dict.fromkeys(name for factor in strict for name in factor.code.required)
        return {name: frame.columns[name].gaps() for name in names}

    def encode(
        self, frame: Frame, factors: Iterable[int], stage: Stage, unseen: str = "error"
    ) -> dict[int, Encoded]:
        values = {}
        for k in factors:
            factor = self.factors[k]
            if stage == "predict" and not factor.rowwise:
                raise InputError(
                    f"{factor.name} depends on the other rows, so new rows would not be coded as "
                    "the training rows were. Compute it as a column of data before the fit."
                )
            values[k] = factor.encoded(frame, stage, unseen)
        return values

    def whole_offset(self, values: dict[int, Encoded], offset: Floats, frame: Frame) -> Array:
        for k in self.offsets:
            offset = offset + np.asarray(values[k])
        return check_finite(offset, "offset", frame.index)


def response_numbers(y: Encoded) -> Floats:
    return y.rows(slice(None)).T if isinstance(y, Expanded) else y.astype(float)


def option_values(frame: Frame, given: Any, name: str) -> Array:
    """An option that is given as a column's name or as values."""
    if isinstance(given, str):
        return frame.columns[given].numbers(f"{name} ({given})")
    return aligned(given, frame.index, name).numbers(name)

"""Format version 2: a formula, with its factors, terms and columns. `code` has their code."""

import datetime
import re
import zoneinfo
from collections.abc import Mapping
from typing import Any

import numpy as np

from glfit._data.kinds import Level
from glfit._data.schema import HOLDINGS, Schema
from glfit._formula.encode.factors import Factor
from glfit._formula.encode.formula import Formula
from glfit._formula.encode.rarity import Rare
from glfit._formula.encode.roles import Roles
from glfit._formula.evaluate.expression import Expression, Variable
from glfit._formula.parse.parsed import ParsedTerm
from glfit._runtime.errors import InputError
from glfit._storage.archive import Document, Field
from glfit._storage.code import read_code, write_code
from glfit._storage.dialect1 import Version1Formula
from glfit._terms import KINDS, POOLED_KINDS, Margin, PairBasis

DIALECTS = {1: Version1Formula, 2: Formula}
SHARES_ROUNDING = 1e-6  # by which the levels' shares may miss a sum of 1


def write_formula(formula: Formula) -> Document:
    return {
        "text": formula.text,
        "dialect": formula.dialect,
        "columns": [_write_schema(name, schema) for name, schema in formula.schemas.items()],
        "factors": [_write_factor(factor) for factor in formula.factors],
        "terms": [_write_term(term) for term in formula.terms],
        "offset_factors": formula.offsets,
        "strata": formula.strata,
        "intercept": formula.intercept,
        "all_levels_without_intercept": formula.invariant,
        "weights": formula.roles.weights,
        "offset": formula.roles.offset,
        "exposure": formula.roles.exposure,
        "freq_weights": formula.roles.freq_weights,
        "pairs_searched": formula.searched,
        "kept_gaps": [{"column": name, "rows": n} for name, n in formula.kept_gaps.items()],
        "rare_levels": [rare._asdict() for rare in formula.rare],
    }


def read_formula(field: Field, context: Mapping[str, Any], trusted: bool) -> Formula:
    dialect = field["dialect"].whole(1, len(DIALECTS) + 1)
    factors = [_read_factor(entry, dialect, context, trusted) for entry in field["factors"]]
    field["factors"].require(factors, "led by a response")
    formula = DIALECTS[dialect](
        text=field["text"].text(),
        factors=factors,
        terms=[_read_term(entry, factors) for entry in field["terms"]],
        offsets=[k.whole(1, len(factors)) for k in field["offset_factors"]],
        strata=[]
        if field.get("strata").null
        else [k.whole(1, len(factors)) for k in field["strata"]],
        intercept=field["intercept"].flag(),
        invariant=field["all_levels_without_intercept"].flag(),
        roles=Roles(
            offset=_read_role(field["offset"]),
            exposure=_read_role(field.get("exposure")),
            weights=_read_role(field["weights"]),
            freq_weights=_read_role(field.get("freq_weights")),
        ),
        schemas={entry["name"].text(): _read_schema(entry) for entry in field["columns"]},
    )
    field["offset_factors"].require(
        all(factors[k].levels is None for k in formula.offsets), "numbers"
    )
    field.get("strata").require(
        all(factors[k].levels for k in formula.strata), "factors with levels"
    )
    field["columns"].require(formula.schemas.keys() >= set(formula.inputs), "all that are read")
    for entry in () if field.get("rare_levels").null else field["rare_levels"]:
        term = entry["term"].whole(0, len(formula.terms))
        formula.rare.append(Rare(term, entry["rare"].whole(), entry["present"].whole()))
    if not field.get("pairs_searched").null:
        formula.searched = field["pairs_searched"].whole()
    for entry in () if field.get("kept_gaps").null else field["kept_gaps"]:
        formula.kept_gaps[entry["column"].text()] = entry["rows"].whole(1)
    formula.lay_out()
    return formula


def _read_role(field: Field) -> str | bool | None:
    return field.value if field.null or field.value is True else field.text()


def _write_term(term: ParsedTerm) -> Document:
    entry: Document = {"name": term.name, "products": term.parts, "free": term.free}
    if term.direction:
        entry["direction"] = term.direction
    if (pair := term.basis) is not None:
        entry["pair"] = {"left": pair.left, "right": pair.right, "removed": pair.removed}
    return entry


def _read_pair(field: Field, factors: list[Factor]) -> PairBasis:
    sizes = [len(factor.margin.table) for factor in factors if factor.margin is not None]
    field.require(len(sizes) == len(factors) == 2, "of two factors that have margins")
    left = field["left"].array(int, (None,), 0, sizes[0])
    right = field["right"].array(int, (len(left),), 0, sizes[1])
    return PairBasis(left, right, field["removed"].array(float, (len(left), 1 + sum(sizes))))


def _read_margin(field: Field, levels: list[Level] | None) -> Margin:
    knots = field["knots"].array(float, (None,)) if levels is None else None
    field.require(knots is None or (len(knots) > 1 and (np.diff(knots) > 0).all()), "rising")
    count = len(levels or ()) + 2 if knots is None else len(knots) + 1
    table = field["table"].array(float, (None, count))
    return Margin(knots, table, field["variances"].array(float, (len(table),), 0))


def _read_term(field: Field, factors: list[Factor]) -> ParsedTerm:
    parts = [tuple(k.whole(1, len(factors)) for k in part) for part in field["products"]]
    distinct = all(0 < len(part) == len(set(part)) for part in parts)
    field["products"].require(parts and distinct, "products of distinct factors")
    pair = None
    if not field.get("pair").null:
        pair = _read_pair(field["pair"], [factors[k] for part in parts for k in part])
    direction = 0 if field.get("direction").null else field["direction"].whole(-1, 2)
    return ParsedTerm(field["name"].text(), parts, field["free"].flag(), False, pair, direction)


def _write_factor(factor: Factor) -> Document:
    code = factor.code
    entry: Document = (
        {"expression": write_code(code)} if isinstance(code, Expression) else {"column": code.name}
    )
    if factor.levels is not None:
        entry["levels"] = {
            "values": factor.levels,
            "shares": factor.shares,
            "coding": factor.coding,
        } | ({} if factor.keys is None else {"keys": factor.keys})
    if factor.paired:
        entry["paired"] = True
    if (margin := factor.margin) is not None:
        entry["margin"] = {
            "knots": margin.knots,
            "table": margin.table,
            "variances": margin.variances,
        }
    if factor.keeps_gaps:
        entry["gaps"] = {"level": factor.gap_level, "fill": factor.fill}
    return entry | {
        "suffixes": factor.suffixes,
        "term_kind": factor.kind,
        "rowwise": factor.rowwise,
    }


def _read_factor(field: Field, dialect: int, context: Mapping[str, Any], trusted: bool) -> Factor:
    is_column, suffixes = field.get("expression").null, field["suffixes"].texts()
    factor = Factor(
        code=Variable(field["column"].text())
        if is_column
        else read_code(field["expression"], dialect, context, trusted),
        suffixes=suffixes,
        kind=None if field["term_kind"].null else field["term_kind"].choice(KINDS),
        rowwise=field["rowwise"].flag(),
        rounds=dialect > 1,
    )
    if (levels := field.get("levels")).null:
        field["suffixes"].require(
            suffixes == [""] if is_column else suffixes, "one for each column"
        )
    else:
        factor.levels = levels["values"].levels()
        if not (keys := levels.get("keys")).null:
            factor.keys = keys.levels()
            keys.require(len(factor.keys) == len(factor.levels), "one for each level")
        factor.shares = levels["shares"].array(float, (len(factor.levels),), 0)
        levels["shares"].require(
            np.isclose(factor.shares.sum(), 1, 0, SHARES_ROUNDING), "shares of 1"
        )
        factor.coding = levels["coding"].sparse(len(factor.levels), len(suffixes))
    if not (gaps := field.get("gaps")).null:
        factor.keeps_gaps, factor.gap_level = True, gaps["level"].flag()
        factor.fill = gaps["fill"].array(float, (len(suffixes),)) if levels.null else None
    factor.paired = not field.get("paired").null and field["paired"].flag()
    if not field.get("margin").null:
        factor.margin = _read_margin(field["margin"], factor.levels)
    if factor.paired and factor.levels is not None:
        field["term_kind"].require(factor.kind in POOLED_KINDS, "one of a factor of pairs()")
    elif factor.kind:
        allowed = KINDS[factor.kind].functions.values()
        takes_levels = any(function.takes_levels for function in allowed)
        as_numbers = any(function.takes_numbers for function in allowed) and factor.state
        fits = as_numbers and len(suffixes) + takes_levels > 1 if levels.null else takes_levels
        field["term_kind"].require(fits, "that of its code")
    return factor


def _write_schema(name: str, schema: Schema) -> Document:
    entry: Document = {"name": name, "holds": schema.holds}
    if schema.logical:
        entry["logical"] = True
    if schema.zone is not None:
        entry["zone"] = _write_zone(name, schema.zone)
    if schema.order is not None:
        entry["order"] = {"levels": schema.order, "ordered": schema.ordered}
    return entry


def _read_schema(field: Field) -> Schema:
    zone, order = field.get("zone"), field.get("order")
    holds = field["holds"].choice(HOLDINGS)
    zone.require(zone.null or holds == "zoned dates", "given for zoned dates only")
    return Schema(
        holds=holds,
        zone=None if zone.null else _read_zone(zone),
        order=None if order.null else order["levels"].levels(),
        ordered=not order.null and order["ordered"].flag(),
        logical=not field.get("logical").null and field["logical"].flag(),
    )


def _write_zone(name: str, zone: datetime.tzinfo) -> Document:
    """zoneinfo, pytz and dateutil each keep a zone's name in their own way."""
    path = re.search(r"(?:zoneinfo/|tzfile\('(?!/))([\w/+-]+)'\)", repr(zone))
    if key := getattr(zone, "key", None) or getattr(zone, "zone", None) or (path and path[1]):
        return {"name": key}
    if (offset := zone.utcoffset(None)) is None:
        raise InputError(
            f"The time zone of column {name!r} has no name to store ({zone!r}). Convert the column "
            "with dt.tz_convert('Europe/Paris') or the like, and fit again."
        )
    return {"seconds_east": offset.total_seconds()}


def _read_zone(field: Field) -> datetime.tzinfo:
    if (name := field.get("name")).null:
        return datetime.timezone(datetime.timedelta(seconds=field["seconds_east"].number()))
    name.require(re.fullmatch(r"[A-Za-z][\w/+-]*", name.text()), "the name of a time zone")
    try:
        return zoneinfo.ZoneInfo(name.text())
    except zoneinfo.ZoneInfoNotFoundError:
        raise InputError(
            f"The model needs the time zone {name.text()!r}, which is not installed."
        ) from None

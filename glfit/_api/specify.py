"""From a model's arguments to its `EncodedModel`: reading the data, and what goes with what."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from glfit._api import options as check
from glfit._data import frames
from glfit._data.frames import Frame
from glfit._data.given import GivenData
from glfit._data.rows import Rows
from glfit._data.types import Floats
from glfit._families import Family, as_family
from glfit._fitting.pair_search import PairSearch
from glfit._fitting.pipeline import EncodedModel
from glfit._fitting.problem import PenaltyOptions
from glfit._formula.encode import learning
from glfit._formula.encode.columns import distinct
from glfit._formula.encode.encoder import Encoder
from glfit._formula.encode.factors import Factor
from glfit._formula.encode.fills import idle_indicators
from glfit._formula.encode.formula import Formula
from glfit._formula.encode.from_arrays import from_arrays
from glfit._formula.encode.pairing import identifiers
from glfit._formula.encode.roles import Roles
from glfit._formula.encode.screening import Tally
from glfit._formula.parse.pairs import Paired
from glfit._formula.parse.parser import has_survival_response, parse
from glfit._penalties import Penalty, make_penalty
from glfit._runtime import progress as bars
from glfit._runtime.errors import InputError, choose, listing, number, show, warn
from glfit._terms import Metric


class Shrinkage(NamedTuple):
    """The options that make up the penalty, once they are checked."""

    penalty: Penalty
    metric: Metric
    adaptive: bool | str
    group_weights: Any  # checked when the terms are known

    @classmethod
    def checked(
        cls,
        name: Any,
        gamma: Any,
        l1: Any,
        ridge: Any,
        standardize: Any,
        adaptive: Any,
        weights: Any,
    ) -> "Shrinkage":
        metric = Metric(choose("standardize", standardize, ("group", "column", "none")))
        # A share of 0 is the default, so a penalty that has no such part is not told of it.
        shares = {"ridge": number("ridge", ridge, 0, 1), "l1": number("l1", l1, 0, 1)}
        given = {key: share for key, share in shares.items() if share}
        if gamma is not None:
            given["gamma"] = number("gamma", gamma, -math.inf, math.inf, "()")
        penalty = make_penalty(name, **given)
        if metric is Metric.ORTHONORMAL and not penalty.rotation_invariant:
            raise InputError(
                "l1 drops single columns of a term, but standardize='group', the default, blends "
                "them into an orthonormal basis. Write standardize='column' or 'none'."
            )
        if isinstance(adaptive, str):
            if adaptive.lower() != "reml":
                raise InputError(f"adaptive must be True, False or 'reml', not {show(adaptive)}.")
            if not penalty.rotation_invariant:
                raise InputError(
                    "adaptive='reml' gives each term one variance, which says nothing of the "
                    "single columns that l1 drops. Leave one out."
                )
        adaptive = "reml" if isinstance(adaptive, str) else check.flag("adaptive", adaptive)
        if adaptive and not penalty.convex:
            raise InputError(
                f"adaptive={adaptive!r} and penalty={name!r} are two cures for the same shrinkage "
                "of large terms, and are not combined. Leave one out."
            )
        return cls(penalty, metric, adaptive, weights)


class ModelOptions(NamedTuple):
    """The options that formulas and arrays share."""

    family: Family
    shrinkage: Shrinkage
    roles: Roles
    missing: str
    pairs_keep_gaps: bool

    @classmethod
    def checked(
        cls, family: Any, ties: Any, quantile: Any, shrinkage: Shrinkage, roles: Roles, missing: Any
    ) -> "ModelOptions":
        family = as_family(family) if ties is None else as_family(family).with_ties(ties)
        family = family if quantile is None else family.with_quantile(quantile)
        if roles.exposure is not None:
            family.check_exposure()
        way = "drop" if missing is None else choose("missing", missing, ("drop", "keep", "raise"))
        return cls(family, shrinkage, roles, way, missing is None or way != "drop")


class _Read(NamedTuple):
    """What reading the data gives."""

    encoder: Encoder
    rows: Rows
    frame: Frame | None
    tally: Tally
    responses: list[str]  # the names of the response's columns, if it has several


def of_arrays(
    y: Any, X: Any, groups: Any, intercept: Any, model_options: ModelOptions
) -> tuple[EncodedModel, GivenData]:
    family, _, roles, missing, _ = model_options
    if missing == "keep":
        raise InputError(
            "missing='keep' adds a term for each column that has gaps, so it needs a formula. "
            "Write glfit('y ~ .', data, missing='keep')."
        )
    intercept = check.flag("intercept", intercept) or not family.has_intercept
    found = from_arrays(y, X, groups, intercept, roles, family, missing)
    read = _Read(found.encoder, found.table, None, found.tally, found.responses)
    return _specification(read, model_options), GivenData(None, found.labels, found.kept)


def of_formula(
    text: str, data: Any, scope: Mapping[str, Any], model_options: ModelOptions, cv: Any
) -> tuple[EncodedModel, GivenData]:
    """If `cv` names a column, `.` leaves it out."""
    family, _, roles, missing, _ = model_options
    if has_survival_response(text) and not family.survival:
        raise InputError(
            f"Surv() is the response of the cox family, not of the {family.name}. Leave family= "
            "out."
        )
    folds = [cv] if isinstance(cv, str) else []
    if frames.is_lazy(data):
        from glfit._data.lazy import empty
        from glfit._formula.encode.from_dask import FormulaReader, from_dask

        formula, responses = _parse(
            text, frames.open_table(empty(data)), folds, scope, model_options
        )
        with bars.showing(None):
            read = _Read(
                formula, *from_dask(FormulaReader(formula, family, missing), data), responses
            )
        return _specification(read, model_options), GivenData(data)
    table = frames.open_table(data)
    formula, responses = _parse(text, table, folds, scope, model_options)
    given = table.read(formula.inputs)
    frame, usable = screened = learning.screen(formula, given, roles, missing)
    usable.tally.check()
    read = _Read(formula, learning.learn(formula, screened, family), frame, usable.tally, responses)
    return _specification(read, model_options), GivenData(data, given.index, usable.kept, frame)


def _parse(
    text: str,
    table: frames.Container,
    folds: list[str],
    scope: Mapping[str, Any],
    model_options: ModelOptions,
) -> tuple[Formula, list[str]]:
    family, roles = model_options.family, model_options.roles.without_values()
    reserved = [*table.row_labels, *roles.columns, *folds]
    parsed = parse(text, table.names, scope, reserved, family.survival)
    if any(parsed.factors[k].columns == [roles.exposure] for k in parsed.offsets):
        raise InputError(
            f"{roles.exposure!r} is both the exposure and in an offset(), so it would count twice. "
            "Leave one out."
        )
    as_labels = parsed.strata + [0] * family.categorical
    formula = Formula(
        text=parsed.text,
        factors=[Factor(code, categorical=k in as_labels) for k, code in enumerate(parsed.factors)],
        terms=parsed.terms,
        offsets=parsed.offsets,
        strata=parsed.strata,
        intercept=parsed.intercept or not family.has_intercept,
        invariant=model_options.shrinkage.metric is Metric.ORTHONORMAL,
        roles=roles,
        search=parsed.search,
    )
    paired = {code.name for code in parsed.factors if isinstance(code, Paired)}
    for k, factor in enumerate(formula.factors):
        factor.paired = isinstance(factor.code, Paired)
        of_pairs = model_options.pairs_keep_gaps and paired and paired >= {*factor.code.columns}
        factor.keeps_gaps = bool(model_options.missing == "keep" or of_pairs) and formula.is_term(k)
    shrinkage = model_options.shrinkage
    plain = shrinkage.penalty.shrinks_whole_groups
    if parsed.search is not None and (shrinkage.adaptive is True or not plain):
        raise InputError(
            "pairs() finds its terms with weights from REML, so it does not go with adaptive=True, "
            "l1, MCP or SCAD. Leave that option out."
        )
    return formula, parsed.responses


def _specification(read: _Read, model_options: ModelOptions) -> EncodedModel:
    encoder, rows, frame, tally, responses = read
    penalty, metric, adaptive, group_weights = model_options.shrinkage
    search = None
    if isinstance(encoder, Formula) and encoder.search is not None:
        search, adaptive = PairSearch(encoder, rows, metric), "reml"
        rows = rows.through(search.with_pairs([]))
    table, labels = rows.local(), encoder.classes
    if table.y.ndim > 1:
        numbered = [f"y{k + 1}" for k in range(table.y.shape[1])]
        labels = [*distinct(responses if len(responses) == len(numbered) else numbered)]
    family = model_options.family.with_response(table, labels)
    if encoder.has_offset:
        family.check_offset()
    if family.categorical and family.dimension > 1 and not penalty.rotation_invariant:
        raise InputError(
            "l1 drops single coefficients, but those of a column sum to zero over the classes, "
            "so it would depend on their order. For single columns, make each its own term."
        )
    if constrained := [term.name for term in encoder.layout.terms if term.direction]:
        _check_directions(listing(constrained), family)
    weights = check.term_weights(group_weights, encoder.layout, not isinstance(encoder, Formula))
    if isinstance(encoder, Formula):
        idle = idle_indicators(encoder.terms, encoder.factors, encoder.kept_gaps, np.isinf(weights))
        weights[[k for k in idle if np.isnan(weights[k])]] = math.inf
    if not penalty.uses_weights and any(
        0 < weight < math.inf and not term.own_metric
        for weight, term in zip(weights, encoder.layout.terms, strict=True)
    ):
        warn(
            "l1=1 is the lasso, which has no group norms for group_weights to multiply: only 0 "
            "and inf have an effect. Write an l1 below 1, or leave the other weights out."
        )
    remarks = () if search is None else _leave_out_identifiers(search.formula, frame, weights)
    options = PenaltyOptions(penalty, weights, adaptive)
    return EncodedModel(encoder, rows, frame, tally, family, metric, options, search, remarks)


def _check_directions(names: str, family: Family) -> None:
    if family.outputs:
        raise InputError(
            f"increasing() and decreasing() need one predictor, but {names} has one for each of "
            f"{listing(family.outputs)}. Fit them one at a time, or use family='ordinal'."
        )
    if family.link.predictor(0.7) < family.link.predictor(0.3):
        raise InputError(
            f"The {family.link.name} link reverses the direction of {names}. Use the log link."
        )


def _leave_out_identifiers(
    formula: Formula, frame: Frame | None, weights: Floats
) -> tuple[str, ...]:
    """Their terms get an infinite weight. The result is the note that says so."""
    assert formula.search is not None and frame is not None
    names = identifiers(formula.search, frame)
    terms = [
        k for k, term in enumerate(formula.terms) if term.name in names and np.isnan(weights[k])
    ]
    if not terms:
        return ()
    weights[terms], names = math.inf, [formula.terms[k].name for k in terms]
    note = (
        f"Left out, as it seems only to number the rows: {listing(names)}. To use such a column, "
        "name it within pairs()."
    )
    warn(note)
    return (note,)

"""The table for a paper: a row for each level, number, and chosen value of a curve."""

from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import chain
from itertools import product as combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, special

from glfit._data.kinds import plain_level
from glfit._data.types import Floats, Sparse
from glfit._fitting.fit import Fit
from glfit._formula.encode.formula import Formula
from glfit._formula.evaluate.factor_functions import as_level
from glfit._inference.effects import quantile
from glfit._inference.findings import Findings
from glfit._inference.listing import Listing
from glfit._inference.term_tests import Tests
from glfit._report import tables
from glfit._report.formats import titled
from glfit._report.ratios import Ratio
from glfit._report.summary import Summary, names_in
from glfit._runtime.errors import InputError, listing, show, some, suggest

COLUMNS = ["term", "value", "n", "estimate", "lower", "upper", "pvalue", "reference", "label"]


class Rows(NamedTuple):
    """Those of one term."""

    values: list[Any]  # "" for a term that is one number
    matrix: Sparse  # rows x raw columns
    counts: Floats
    references: list[bool]
    banded: bool = False  # the values are runs that the fit has merged
    levels: bool = False  # they are levels


def effect_table(
    fit: Fit,
    findings: Findings,
    at: Any,
    tests: Tests | None,
    ratio: Ratio | None,
    against: Any,
    alpha: float,
    labels: Any,
) -> Summary:
    path, full = fit.path, tests and tests.estimates
    terms = (
        fit.active if full is None else np.intersect1d(full.covariance.term, range(len(path.names)))
    )
    terms = [int(k) for k in terms if not path.layout.random[k]]
    formula = isinstance(path.encoder, Formula) or at is not None
    found = Listing(fit, findings, at, True) if formula else None
    rows = _of_formula(found, terms) if found else _of_arrays(fit, terms)
    parts = [tables.model_header(path, (path.n_rows, "used"), "Model")]
    shown = _labels(list(path.names), found, {} if labels is None else labels)
    for title, weights in _outputs(fit, against):
        lines = [
            [*line, shown[k]]
            for k in terms
            for line in _lines(fit, k, rows[k], weights, tests, alpha)
        ]
        table = pd.DataFrame(lines, columns=COLUMNS).astype(dict.fromkeys(COLUMNS[2:7], float))
        if ratio is not None:
            table[COLUMNS[3:6]] = ratio.of(table[COLUMNS[3:6]].to_numpy())
        heading = ratio.heading if ratio else "estimate"
        table = titled(table.set_index("term"), title or heading.capitalize() + "s")
        table.attrs.update(heading=heading, level=1 - alpha, ratios=ratio is not None)
        parts.append(table)
    return Summary(parts, list(_notes(fit, terms, rows, tests, ratio)), names_in(path))


def _labels(names: list[str], found: Listing | None, given: Any) -> list[str]:
    """A term goes by its variables, since its rows are their values, unless two would be alike."""
    if not isinstance(given, Mapping) or not all(isinstance(text, str) for text in given.values()):
        raise InputError(f"labels must be a dict such as {{'age': 'Age'}}, not {show(given)}.")
    parts = [found.variables(k) if found else () for k in range(len(names))]
    used = Counter(parts)
    parts = [own if own and used[own] == 1 else (n,) for own, n in zip(parts, names, strict=True)]
    known = dict.fromkeys([*chain(*parts), *names])
    for name in given:
        if name not in known:
            hint = suggest(name, known) or f" It has {listing(known)}."
            raise InputError(f"labels names {show(name)}, which the table does not.{hint}")
    return [
        given.get(name) or " × ".join(given.get(part, part) for part in own)
        for name, own in zip(names, parts, strict=True)
    ]


def _outputs(fit: Fit, against: Any) -> list[tuple[str, Floats]]:
    """Each table's title, and its weights for the predictors."""
    family = fit.path.family
    outputs, each = family.outputs, np.eye(family.predictors)
    if not (outputs and family.categorical):
        if against is not None:
            raise InputError(f"against= names a multinomial class, and this is {family.name}.")
        return list(zip(map(str, outputs or [""]), each, strict=False))
    base = outputs[0] if against is None else as_level(plain_level(against), outputs)
    if base not in outputs:
        raise InputError(f"against must be a class ({listing(outputs)}), not {show(against)}.")
    pairs = zip(outputs, each - each[outputs.index(base)], strict=True)
    return [(f"{name} against {base}", weights) for name, weights in pairs if name != base]


def _of_arrays(fit: Fit, terms: list[int]) -> dict[int, Rows]:
    layout, rows = fit.path.layout, {}
    names = dict(zip(layout.shown.tolist(), layout.names, strict=True))
    identity = sparse.eye_array(layout.width, format="csr")
    for k in terms:
        count = len(columns := layout.terms[k].columns)
        values = [names[column] for column in columns]
        values = [""] if values == [fit.path.names[k]] else values
        rows[k] = Rows(values, identity[columns], np.full(count, fit.path.nobs), [False] * count)
    return rows


def _of_formula(found: Listing, terms: list[int]) -> dict[int, Rows]:
    listed = {p: found.contrasts(p) for k in terms for p in found.products[k] if found.is_listed(p)}
    counts = found.counts([(product, sides) for product, (sides, _) in listed.items()])
    empty = sparse.csr_array((0, found.formula.layout.width))
    rows = dict.fromkeys(terms, Rows([], empty, np.zeros(0), []))
    for (product, (sides, matrix)), count in zip(listed.items(), counts, strict=True):
        lead = [":".join(side.name for side in sides)] * (len(found.products[product.term]) > 1)
        values, kept, references = [], [], []
        blank = np.asarray(abs(matrix).sum(axis=1)).ravel() == 0
        for cell, labels in enumerate(combinations(*(side.labels for side in sides))):
            if None not in labels and not (len(sides) > 1 and blank[cell]):
                shown = [*lead, *(label for label in labels if label != "")]
                values.append(tuple(shown) if len(shown) > 1 else shown[0] if shown else "")
                kept.append(cell)
                references.append(len(sides) == 1 and cell == sides[0].reference)
        before = rows[product.term]
        rows[product.term] = Rows(
            before.values + values,
            sparse.csr_array(sparse.vstack([before.matrix, matrix[kept]])),
            np.append(before.counts, count[kept]),
            before.references + references,
            any(side.banded for side in sides),
            all(found.formula.factors[f].levels for f in product.factors),
        )
    return rows


def _lines(
    fit: Fit, term: int, rows: Rows, weights: Floats, tests: Tests | None, alpha: float
) -> Iterator[list[Any]]:
    path, full, name = fit.path, tests and tests.estimates, fit.path.names[term]
    matrix = sparse.csr_array(sparse.kron(sparse.csr_array(weights[None]), rows.matrix))
    if full is None or not rows.values:
        estimate = matrix @ path.all_coefficients(fit.point.theta).ravel()
        spread = pvalues = np.full(len(estimate), np.nan)
    else:
        errors = np.where(rows.references, np.nan, np.sqrt(full.covariance.variance(matrix)))
        estimate = np.where(rows.references, 0, matrix @ full.coef + 0 * errors)
        spread = quantile(alpha, full.df_of(term)) * errors
        with np.errstate(all="ignore"):
            pvalues = 2 * special.stdtr(full.df_of(term), -np.abs(estimate / errors))
    searched = path.layout.terms[term].searched
    of_term = tests.table["pvalue_adj" if searched else "pvalue"].iloc[term] if tests else np.nan
    # Where the term's test is of this very estimate, it is the better of the two.
    alone = len(path.layout.with_interactions(term)) == 1 and len(weights.nonzero()[0]) == 1
    shown = path.layout.terms[term]
    two_levels = rows.levels and shown.width == len(rows.values) == 2  # with a column for each
    single = rows.references.count(False) == 1 and (shown.width == 1 or two_levels)
    if (single and alone and path.n_outputs == 1) or (rows.values == [""] and full is None):
        pvalues, of_term = np.where(rows.references, np.nan, of_term), np.nan
    if rows.values != [""]:
        yield [name, "", *[np.nan] * 4, of_term, False]
    numbers = np.column_stack(
        [rows.counts, estimate, estimate - spread, estimate + spread, pvalues]
    )
    for value, each, reference in zip(rows.values, numbers, rows.references, strict=True):
        yield [name, value, *each, reference]


def _notes(
    fit: Fit, terms: list[int], rows: dict[int, Rows], tests: Tests | None, ratio: Ratio | None
) -> Iterator[str]:
    path, layout = fit.path, fit.path.layout
    if tests and tests.estimates:
        robust = f", with {tests.cov_type} errors" * (tests.cov_type != "nonrobust")
        yield (
            f"Estimates and intervals are from the model of all terms{robust}, and so do "
            "not depend on the selection. Predictions come from the penalised fit."
        )
    else:
        yield "Estimates are those of the penalised fit. They are shrunken, and have no intervals."
    if dropped := [name for k, name in enumerate(path.names) if k not in fit.active]:
        yield f"The penalised fit drops {some(dropped, 8)}."
    if tests:
        yield f"The p-value beside a term's name tests the whole term ({tests.description})."
    quantity = (
        "the odds of a class against the other"
        if path.family.categorical and path.family.outputs
        else ""
    )
    meaning = f"Each multiplies {quantity or ratio.quantity}" if ratio else "Each is a difference"
    scale = (
        ""
        if ratio or path.family.bounds[0] == -np.inf and not path.family.takes_classes
        else f" on the {path.family.link.name} scale"
    )
    yield f"{meaning}{scale}, against the reference or for one unit more."
    numbers = (value for k in terms if not rows[k].levels for value in rows[k].values)
    if any(isinstance(value, float | pd.Timestamp) for value in numbers):
        yield "At a value of a curve, N counts the rows that are nearer to it than to the others."
    if tests and tests.estimates:
        yield from _on_estimates(fit, {k: rows[k] for k in terms if rows[k].values})
    if margins := [path.names[k] for k in terms if len(layout.with_interactions(k)) > 1]:
        yield (
            f"The rows of a term that is also in an interaction ({some(margins, 4)}) hold where "
            "its partners are at their reference, or at 0. Those of the interaction come on top."
        )
    if bare := [path.names[k] for k in terms if not rows[k].values]:
        searched = " A pair's p-value allows for the search." * bool(tests and len(fit.pairs()))
        yield f"See plot_terms() for {some(bare, 4)}.{searched}"
    random = [path.names[k] for k in fit.active if layout.random[k]]
    if random and not (tests and "sd" in tests.table):  # whose notes name them
        yield f"The model also has random effects: {some(random, 8)}."
    yield from tests.notes if tests else ()


def _on_estimates(fit: Fit, rows: dict[int, Rows]) -> Iterator[str]:
    """Where those of the model of all terms are not what a reader would take them for."""
    terms = {k: fit.path.layout.terms[k] for k in rows}
    if monotone := [term.name for term in terms.values() if term.direction]:
        yield (
            f"That model has no constraints, so {some(monotone, 4)} may turn back here. "
            "tests=False gives the monotone estimates."
        )
    if banded := [term.name for k, term in terms.items() if rows[k].banded]:
        yield (
            f"The bands of {some(banded, 4)} were chosen by the penalised fit, so a band's own "
            "interval and p-value are too hopeful."
        )
    shrunk = (t.name for k, t in terms.items() if rows[k].levels and t.for_tests().own_metric)
    if others := [name for name in shrunk if name not in monotone + banded]:
        yield f"The levels of {some(others, 8)} are shrunk toward each other in that model too."

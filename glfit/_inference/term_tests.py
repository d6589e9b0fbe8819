"""A test of every term: which method serves, its table, and its notes."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from glfit._data.given import GivenData
from glfit._data.types import Floats, Index, Mask
from glfit._design.design import Design
from glfit._design.variants import with_links
from glfit._families import GlmFamily
from glfit._fitting.fit import Fit
from glfit._formula.encode.formula import Formula
from glfit._inference import split
from glfit._inference.exact_test import NESTED, ExactTest
from glfit._inference.full_model import Estimates, FullModel, fit_full_model
from glfit._inference.heteroskedasticity import is_heteroskedastic
from glfit._inference.likelihood_tests import LikelihoodTest
from glfit._inference.mixed_model import MixedModel, fit_mixed_model
from glfit._inference.mixed_tests import MixedTest
from glfit._inference.sandwich import Sandwich, WaldTest
from glfit._inference.score_test import TOO_FEW, ScoreTest
from glfit._inference.standard_form import (
    StandardForm,
    information,
    make_form,
    own_metric,
    standard_design,
    without_shrinkage,
)
from glfit._inference.trace_test import TraceTest, whitened
from glfit._inference.units import make_units
from glfit._runtime import limits
from glfit._runtime.errors import InputError, some
from glfit._runtime.progress import Bar
from glfit._terms import unconstrained

SPARE_DOF = 10  # that a full model must leave, or a fifth of the rows if that is less
AMPLE_ROWS = 10  # for each column; then few events do not rule out the model of all terms
FEWER_DIRECTIONS = (8, 4)  # of each curve, if all would leave under a third of the rows
FEW_CLUSTERS = 30  # for each df of a term; with fewer, a cluster test rejects too often
FEW_EFFECTIVE = 3  # times columns + df²; with fewer, a test at 5% rejects over 7%
FEW_ROWS = 50  # the same for HC3; outside the Gaussian family, in units of information


Test = ScoreTest | WaldTest | ExactTest | LikelihoodTest | TraceTest


class Robust(NamedTuple):
    """The options of `inference` that concern robust errors."""

    cov_type: str
    groups: Any
    test: str | None


class Tests(NamedTuple):
    """The result of `inference`."""

    method: str
    cov_type: str
    description: str  # of the test, for the header
    table: pd.DataFrame
    notes: list[str]
    estimates: Estimates | None  # of the full model


def _design(fit: Fit, dense: bool) -> tuple[Design, Mask] | str:
    """The standard design and the terms that the user has not left out, or why there is none."""
    problem = fit.training("inference").problem
    design, included = problem.design, problem.options.term_weights != np.inf
    factor = design.large_factor
    dense = (dense or not fit.path.family.least_squares) and (factor is None or included[factor])
    if dense and factor is not None and (term := design.layout.terms[factor]).width > limits.GROUP:
        return f"{term.name} has {term.width:,} columns, over the limit of {limits.GROUP:,}"
    return standard_design(design, dense), included


def _overdispersed(fit: Fit) -> bool:
    return fit.path.dispersion.is_pearsons


def random_effects(fit: Fit) -> list[str]:
    """The names of those that make the model of all terms a mixed model."""
    return [term.name for term in fit.training("inference").problem.terms if term.random]


def refuse_beside_random(fit: Fit, what: str, reason: str = "") -> None:
    """`reason` is why there is no full model, if there is none."""
    if names := some(random_effects(fit), 3):
        advice = "Use inference() as it is, which allows for that, or leave re() out."
        if reason:
            advice = f"The mixed model cannot be fitted, since {reason}."
        raise InputError(
            f"{what} does not go with {names}, which makes the rows of a level depend on each "
            f"other. {advice}"
        )


def _mixed_model(fit: Fit, forced: bool) -> MixedModel | str:
    if isinstance(standard := _design(fit, dense=True), str):
        return standard
    n, (design, included) = fit.path.nobs, standard
    design, terms = with_links(design), design.layout.terms
    eliminated = design.links.terms if design.links else []
    width = sum(t.width for k, t in enumerate(terms) if included[k] and k not in eliminated)
    if width > limits.GROUP:
        return f"it would have {width:,} dense columns, over the limit of {limits.GROUP:,}"
    form, term = make_form(design, included), design.basis.term
    fixed = np.append([not each.random for each in terms] & included, True)[term] & ~own_metric(
        design
    )
    columns = design.basis.sizes[fixed].sum()
    if form.problem.span(fixed, 1 if forced else max(min(SPARE_DOF, n // 5), 1)) is None:
        return f"its {columns:,} fixed columns leave too few of the {n:,} rows"
    return fit_mixed_model(form)


def full_model(fit: Fit, forced: bool, dense: bool = False) -> FullModel | MixedModel | str:
    """The model of all terms, or why there is none. Unless `forced`, it must have enough events."""
    if random_effects(fit) and fit.path.family.noise_correlation is not None:
        return "each response would need variances of its own; test one response at a time"
    if random_effects(fit):
        return _mixed_model(fit, forced)
    if isinstance(standard := _design(fit, dense), str):
        return standard
    path, n, (design, included) = fit.path, fit.path.nobs, standard
    live, sizes = np.append(included, True)[design.basis.term], design.basis.sizes
    m = path.family.dimension
    curves, spare = own_metric(design) & live, m * (1 if forced else max(min(SPARE_DOF, n // 5), 1))
    attempts: list[tuple[int | None, float]] = [(None, spare)]
    if curves.any():
        attempts = [(None, m * n / 3), *((most, m * n / 3) for most in FEWER_DIRECTIONS)]
        attempts.append((FEWER_DIRECTIONS[-1], spare))
    if (width := sizes[live].sum()) > limits.GROUP:
        return f"it would have {width:,} columns for {n:,} rows, over the limit of {limits.GROUP:,}"
    for most, residual_dof in attempts:
        form = make_form(design, included, most)
        if form.problem.span(live, residual_dof) is not None:
            break
    else:
        return f"its {width:,} columns leave too few of the {n:,} rows"
    columns = np.where(curves, np.minimum(sizes, m * split.CURVE_DIRECTIONS), sizes)[live].sum()
    events = information(design, path.dispersion.value)
    few = not forced and columns > split.COLUMNS_PER_EVENT * events
    reason = f"the response has too few events, or too little signal, for its {columns:,} columns"
    if few and n < AMPLE_ROWS * columns / m:
        return reason
    if isinstance(white := whitened(form), str):
        return white
    model = fit_full_model(white, _overdispersed(fit))
    return reason if few and model.fit.diverged and model.fit.point.separates else model


def by_full_model(
    fit: Fit, model: FullModel | MixedModel, robust: Robust, source: GivenData
) -> Tests:
    """Test each term against the model without it."""
    form, count, cov_type = model.form, len(fit.path.names), robust.cov_type
    test: Test | MixedTest
    sandwich = None
    if isinstance(model, MixedModel):
        test = MixedTest(model)
    elif cov_type != "nonrobust" or fit.path.family.spread_matters:
        sandwich = Sandwich(model, make_units(form.design, robust.groups, source))
        wald = robust.test == "wald"
        test = WaldTest(sandwich) if wald else ScoreTest(model, sandwich.units, sandwich.errors)
    elif fit.path.family.constant_hessian:
        form = without_shrinkage(form)
        test = ExactTest(form) if isinstance(fit.path.family, GlmFamily) else TraceTest(form)
    else:
        test = LikelihoodTest(model)
    columns: dict[str, Floats] = defaultdict(lambda: np.full(count, np.nan))
    df = np.zeros(count, int)
    why = _untestable(fit, form)
    hypotheses = list(form.hypotheses())
    with Bar("tests", len(hypotheses), 1.0) as bar:
        for hypothesis in hypotheses:
            outcome, term = test(hypothesis), hypothesis.term
            columns[hypothesis.column][term] = outcome.pvalue
            if hypothesis.column == "pvalue":
                df[term] = outcome.df
                why = {term: outcome.why} | why if outcome.why else why
            bar.step()
    pvalue = columns.pop("pvalue", np.full(count, np.nan))
    table = _table(
        fit, {"df": df, "pvalue": pvalue, "pvalue_adj": holm(pvalue, _passed_over(fit))} | columns
    )
    if isinstance(test, MixedTest):
        assert isinstance(model, MixedModel)
        table["sd"] = [test.sd.get(k, np.nan) for k in range(count)]
        notes = _reasons(fit, why) + list(_on_variances(fit, model, test))
        return Tests("full", cov_type, test.description, table, notes, model.estimates())
    assert isinstance(model, FullModel)
    tested = df * ~np.isnan(pvalue)
    notes = _reasons(fit, why)
    if sandwich is not None:
        notes += _on_sandwich(fit, sandwich, isinstance(test, WaldTest), tested, why)
    notes += _cautions(fit, model, test, tested)
    estimates = model.estimates(None if sandwich is None else sandwich.covariance)
    return Tests("full", cov_type, test.description, table, notes, estimates)


def _on_variances(fit: Fit, model: MixedModel, test: MixedTest) -> Iterator[str]:
    found = [f"{fit.path.names[k]} {value:.4g}" for k, value in test.sd.items()]
    if found:
        found += [f"residual {np.sqrt(model.dispersion):.4g}"] * fit.path.family.least_squares
        yield (
            f"Standard deviations in the model of all terms: {', '.join(found)}. The other terms "
            "are tested against them."
        )
    if model.marginal is not None and model.marginal.dispersion < model.dispersion:
        yield (
            f"The counts vary {model.dispersion:.3g} times as much as the family allows. The "
            "tests of terms allow for this. The errors, the intervals and the p-values of single "
            "levels do not, and may be too small. Add a random effect with a level for each row, "
            "or use a family with a dispersion."
        )
    elif test.widened:
        yield (
            "With so few levels maximum likelihood understates the variances, and so the errors of "
            f"{some(fit.path.names[test.widened].tolist(), 6)}. The tests of terms allow for this."
        )
    if model.marginal is not None and model.marginal.rough:
        yield "With so many fixed columns the errors are approximate, and may be a little small."
    if not model.settled:
        yield "NOT CONVERGED: the variances did not settle, so these tests are unreliable."
    yield from _on_events(model, model.spectrum.rank)


def _on_events(model: FullModel | MixedModel, columns: float) -> Iterator[str]:
    if columns > split.COLUMNS_PER_EVENT * information(model.form.design, model.dispersion):
        yield "The response has few events for so many fixed columns, so p-values are rough."


def _cautions(fit: Fit, model: FullModel, test: Test, df: Index) -> Iterator[str]:
    """`df` is by term, and 0 where there is no p-value."""
    path, names = fit.path, fit.path.names
    robust = isinstance(test, ScoreTest | WaldTest)
    if (
        not robust
        and model.estimated
        and isinstance(path.family, GlmFamily)
        and is_heteroskedastic(model)
    ):
        yield (
            "The spread of the residuals clearly changes from row to row, more than these tests "
            "and intervals allow for. Use inference(cov_type='HC3')."
        )
    if isinstance(test, LikelihoodTest) and test.scaled_back:
        yield (
            "With so few events for each column a likelihood ratio runs high, so it was scaled "
            f"back for {some(names[sorted(test.scaled_back)].tolist(), 6)}."
        )
    separated = [k for k in np.flatnonzero(df) if model.is_separated(model.form.term == k)]
    if separated:
        yield (
            "Some rows are fitted perfectly (separation), as those of a level without events "
            f"are. So some coefficients of {some(names[separated].tolist(), 6)} have no finite "
            "estimate. The p-values need none."
        )
    short = (df > 0) & (df < path.ranks * path.family.dimension) & ~_has_curve(fit)
    if short.any():
        where = " on the rows that are not separated" * model.fit.diverged
        yield (
            f"Partly within the span of other terms{where}, and tested on the rest: "
            f"{some(names[short].tolist(), 6)}."
        )


def _on_sandwich(
    fit: Fit, sandwich: Sandwich, wald: bool, df: Index, why: dict[int, str]
) -> Iterator[str]:
    """Say where robust errors, and with them Wald's test, are too small."""
    path, names, model = fit.path, fit.path.names, sandwich.model
    if lonely := [names[k] for k, reason in sorted(why.items()) if reason == TOO_FEW]:
        yield f"For that reason the errors and intervals of {some(lonely, 6)} may be far too small."
    yield from _on_events(model, model.form.problem.n - model.residual_dof)
    if sandwich.repaired:
        yield (
            "The two-way covariance gave some coefficient a negative variance, so its negative "
            "eigenvalues were set to 0. One of the ways probably has too few clusters."
        )
    count, least, what = float(min(way.count for way in sandwich.units)), FEW_CLUSTERS, "clusters"
    if not sandwich.clustered:
        count, least = min(information(model.form.design, model.dispersion), path.nobs), FEW_ROWS
        what = "rows" if path.family.constant_hessian else "events"
    # An interval is about one coefficient, and a curve counts as its three smoothest directions.
    df = np.minimum(df, np.where(_has_curve(fit), 3, df) if wald else 1)
    few, worth = count < least * df, sandwich.effective
    needed = FEW_EFFECTIVE * (model.form.problem.n - model.residual_dof + df**2)
    allowed_for = path.family.constant_hessian and not sandwich.clustered  # by HC3
    uneven = (df > 0) & ~few & (worth < needed) & (not allowed_for)
    units = "clusters" if sandwich.clustered else "rows"
    causes = [
        (few, f"A sandwich needs about {least} {what}{' for each df of a term' * wald}, or more"),
        (uneven, f"The {units} are worth about {worth:.0f} of equal influence, which is few"),
    ]
    for terms, cause in causes:
        if terms.any() and wald:
            listed = some(names[terms].tolist(), 6)
            yield f"{cause}. So Wald's p-values run small for {listed}. Use test='score'."
        elif terms.any():
            yield f"{cause}. So the intervals run narrow. The p-values allow for this."


def _has_curve(fit: Fit) -> Mask:
    return np.array(
        [unconstrained(term).for_tests().own_metric for term in fit.path.layout.terms], bool
    )


def by_splitting(fit: Fit, reason: str, n_splits: int, seed: int) -> Tests:
    """`reason` is why there is no full model, if that is why."""
    if isinstance(standard := _design(fit, dense=True), str):
        raise InputError(f"There are no tests, since {standard}. Write that factor as re(g).")
    path, (design, included) = fit.path, standard
    whole = make_form(design, included, split.CURVE_DIRECTIONS)
    estimated = path.family.dispersed or _overdispersed(fit)
    found = split.multi_split(whole, path.free, path.dispersion.value, estimated, n_splits, seed)
    why, basis = _untestable(fit, whole), whole.design.basis
    copies = np.flatnonzero(whole.problem.duplicate_of != np.arange(len(basis.sizes)))
    copied = np.zeros(len(basis.sizes), bool)
    copied[copies] = copied[whole.problem.duplicate_of[copies]] = True
    for k in np.setdiff1d(basis.term[copied], basis.term[~copied]).tolist():
        why[k] = NESTED.why
    for k in np.flatnonzero(~found.tested).tolist():
        why.setdefault(k, "no half of the rows could test it")
    known = np.where(np.isin(np.arange(len(included)), list(why)), np.nan, 0.0)
    df = np.bincount(basis.term + 1, basis.sizes, len(included) + 1)[1:].astype(int) * included
    table = {"df": df, "pvalue": found.pvalues.pop("pvalue") + known}
    # A half selects among the pairs that all rows have found, so it does not allow for the search.
    searched = np.array([term.searched for term in path.layout.terms], bool)
    choice = np.where(searched, 1 + _passed_over(fit) / max(searched.sum(), 1), 1)
    table["pvalue_adj"] = np.minimum(choice * found.adjusted, 1) + known
    for column, values in found.pvalues.items():
        has = [column.removeprefix("pvalue_") in term.subtests for term in path.layout.terms]
        table[column] = np.where(has, values + known, np.nan)
    notes = _reasons(fit, why)
    notes += [f"The model of all terms is not used, since {reason}."] * bool(reason)
    notes.append(
        "Splitting is cautious, and assumes that half of the rows can find every term that "
        "matters. In the table of inference(), frequency is the share of halves that select a term."
    )
    description = f"{n_splits:,} splits into a half that selects and a half that tests"
    table["frequency"] = found.frequency
    return Tests("split", "nonrobust", description, _table(fit, table), notes, None)


def _untestable(fit: Fit, form: StandardForm) -> dict[int, str]:
    why = dict.fromkeys(
        np.flatnonzero(fit.path.ranks == 0).tolist(), "it has no column that varies"
    )
    return why | dict.fromkeys(np.flatnonzero(~form.included).tolist(), "its weight is inf")


def _reasons(fit: Fit, why: dict[int, str]) -> list[str]:
    by_reason = defaultdict(list)
    for term, reason in sorted(why.items()):
        by_reason[reason].append(fit.path.names[term])
    return [
        f"No test of {some(names, 8)}{'. For each' * (len(names) > 1)}: {reason}."
        for reason, names in by_reason.items()
    ]


def _table(fit: Fit, columns: dict[str, Any]) -> pd.DataFrame:
    return pd.DataFrame(columns, pd.Index(fit.path.names.tolist(), name="term"))


def _passed_over(fit: Fit) -> int:
    """The number of pairs that were searched, and are not among the terms."""
    formula = fit.path.encoder
    if not isinstance(formula, Formula) or not formula.searched:
        return 0
    return formula.searched - sum(term.searched for term in formula.layout.terms)


def holm(pvalues: Floats, others: int = 0) -> Floats:
    """Adjusted so that the chance of any false rejection is at most the level. NaN stays NaN.

    `others` is the number of further hypotheses, which count as if their p-values were 1.
    """
    order = np.argsort(pvalues)[: np.count_nonzero(~np.isnan(pvalues))]
    adjusted = np.full(len(pvalues), np.nan)
    adjusted[order] = np.maximum.accumulate(
        pvalues[order] * (np.arange(len(order), 0, -1) + others)
    )
    return np.minimum(adjusted, 1)

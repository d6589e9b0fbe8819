"""What a summary says of single terms, in sentences."""

from collections.abc import Iterator

from glfit._fitting.fit import Fit
from glfit._formula.encode.formula import Formula
from glfit._formula.encode.rarity import RARE
from glfit._formula.parse.parsed import as_written
from glfit._inference.term_tests import Tests
from glfit._report.formats import figure
from glfit._runtime.errors import some
from glfit._terms import word_for

MOST_BANDS, MOST_TERMS = 12, 8


def term_notes(fit: Fit, found: Tests | None) -> list[str]:
    findings = list(_findings(fit, found))
    if len(findings) > MOST_TERMS + 1:
        findings[MOST_TERMS:] = [
            f"For {len(findings) - MOST_TERMS:,} more such terms see effects()."
        ]
    return list(_on_directions(fit)) + list(_on_pairs(fit)) + findings + list(_on_rare_levels(fit))


def band_labels(fit: Fit) -> set[object]:
    shaped = [(k, term) for k, term in enumerate(fit.path.layout.terms) if term.has_shape]
    return {band.label for k, term in shaped for band in term.bands(fit.roles(k), fit.path.free[k])}


def _findings(fit: Fit, found: Tests | None) -> Iterator[str]:
    path = fit.path
    for k, term in enumerate(path.layout.terms):
        if term.random and not fit.lam:
            yield f"Without a penalty {term.name} is not shrunk, and fits as a plain factor does."
        if not term.has_shape:
            continue
        roles, free = fit.roles(k), bool(path.free[k])
        if len(bands := [band.label for band in term.bands(roles, free)]) > 1:
            yield f"The bands of {term.name}: {some(bands, MOST_BANDS)}."
        if clause := term.finding(roles, free, path.ranks[k]):
            test = "summary(tests=True) tests that."
            if found is not None:
                pvalue = figure(float(found.table["pvalue"].iloc[k]), "pvalue")
                test = f"The test of {term.name} has the p-value {pvalue}." * (pvalue != "-")
            yield f"In this fit {clause}. {test}".strip()


def _on_directions(fit: Fit) -> Iterator[str]:
    terms = [term for term in fit.path.layout.terms if term.direction]
    if names := [f"{term.name} is {word_for(term.direction)}" for term in terms]:
        yield f"By constraint, {some(names, 6)}. Tests and bands are of the model without that."


def _on_pairs(fit: Fit) -> Iterator[str]:
    formula, names = fit.path.encoder, fit.pairs()["term"].tolist()
    if isinstance(formula, Formula) and formula.searched is not None:
        kept = f"{len(names):,} are in the model: {', '.join(names)}" if names else "none is kept"
        kept = f"one is in the model: {names[0]}" if len(names) == 1 else kept
        yield f"Of {formula.searched:,} pairs that were searched, {kept}."
        if any(term.searched for term in formula.layout.terms):
            yield (
                "The dof leave out the search, so every criterion but cv is too hopeful. cv "
                "repeats the search in each fold."
            )


def _on_rare_levels(fit: Fit) -> Iterator[str]:
    formula = fit.path.encoder
    if not isinstance(formula, Formula) or not formula.rare:
        return
    counts = [f"{fit.path.names[k]} ({rare:,} of {present:,})" for k, rare, present in formula.rare]
    factors = [formula.factors[f] for f in formula.terms[formula.rare[0].term].parts[0]]
    slopes = "".join(f"{as_written(factor.code)}:" for factor in factors if factor.levels is None)
    names = [as_written(factor.code) for factor in factors if factor.levels]
    yield (
        f"Many levels have under {RARE} rows in {some(counts, 4)}, and are shrunk no more than "
        f"common ones. A random effect, such as {slopes}re({', '.join(names)}), shrinks them more, "
        "and may predict better."
    )

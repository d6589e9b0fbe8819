"""The header of a summary, its path, and the table of tests."""

import re
from collections import defaultdict

import numpy as np
import pandas as pd

from glfit._fitting.criteria import lowest
from glfit._fitting.dispersion import CHECKED
from glfit._fitting.fit import Fit
from glfit._fitting.fitted_path import FittedPath
from glfit._inference.term_tests import Tests
from glfit._report.formats import titled
from glfit._report.wrapping import words
from glfit._runtime.errors import InputError, show, some
from glfit._terms import Metric

PATH_ROWS = 12
LONGEST_FORMULA, CUT_FORMULA = 260, 220  # characters
LABELS = {
    "sure": "SURE",
    "cp": "Cp",
    "aicc": "AICc",
    "cv_1se": "CV + 1 s.e.",
    "projection": "projection risk",
    "estimation": "estimation risk",
}


def label(criterion: str) -> str:
    return LABELS.get(criterion, criterion.upper())


def most_terms(max_terms: object, fitted: FittedPath) -> int:
    if max_terms is None:
        return len(fitted.names)
    if not (isinstance(max_terms, int) and max_terms > 0):
        raise InputError(
            f"max_terms must be a positive whole number or None, not {show(max_terms)}."
        )
    return max_terms


def _formula(fitted: FittedPath) -> str:
    text = fitted.encoder.text
    if len(text) <= LONGEST_FORMULA:
        return text
    # It ends after a + outside any name, with at least two more to come.
    pieces = words(text[: 4 * LONGEST_FORMULA])
    ends = np.cumsum([len(piece) for piece in pieces]).tolist()
    sums = [end for end, piece in zip(ends, pieces, strict=True) if piece.rstrip().endswith("+")]
    if len(sums) < 2 and len(text) <= 4 * LONGEST_FORMULA:
        return text
    if len(sums) < 2:  # one long call, such as group(...), is cut between its arguments
        sums = [found.end() for found in re.finditer(r"[,+] ?", text)]
    end = max((end for end in sums[:-1] if end <= CUT_FORMULA), default=sums[0] if sums else 0)
    return f"{text[:end].rstrip()} ... ({len(fitted.names):,} terms)" if end else text


def _header(rows: dict[str, tuple], title: str) -> pd.DataFrame:
    index = pd.Index(list(rows), name="item")
    return titled(
        pd.DataFrame(list(rows.values()), index, ["value", "detail"], dtype=object), title
    )


def _roles(fitted: FittedPath) -> dict[str, tuple]:
    """The weights, counts, offset and exposure, which the formula does not show."""
    roles, repeated = fitted.encoder.roles, fitted.nobs != fitted.n_rows
    given = {
        "Offset": (roles.offset, ""),
        "Exposure": (roles.exposure, ""),
        "Weights": (roles.weights, ""),
        "Counts": (repeated and (roles.freq_weights or True), f"for {fitted.nobs:,} observations"),
    }
    return {
        heading: (source if isinstance(source, str) else "as given", detail)
        for heading, (source, detail) in given.items()
        if source
    }


def model_header(fitted: FittedPath, rows: tuple[int, str], title: str) -> pd.DataFrame:
    """What was modelled. `rows` are their number, and which they are."""
    family, encoder = fitted.family, fitted.encoder
    lines: dict[str, tuple] = {"Formula": (_formula(fitted), "")}
    if not family.least_squares:
        lines["Family"] = (family.name, family.describe(encoder.response, encoder.classes))
    return _header(lines | {"Rows": rows} | _roles(fitted), title)


def tests_header(found: Tests, fitted: FittedPath) -> pd.DataFrame:
    rows = {"Formula": (_formula(fitted), ""), "Rows": (fitted.n_rows, "used")} | _roles(fitted)
    return _header(rows | {"Method": (found.method, found.description)}, "Tests of terms")


def tests(found: Tests, most: int) -> pd.DataFrame:
    table, cut = found.table.copy(), ""
    if len(table) > most + 1:
        order = np.lexsort((-table.get("frequency", 0 * table["df"]), table["pvalue"]))
        cut = (
            f"... and {len(table) - most:,} more terms. Those shown have the smallest p-values; "
            "max_terms=None lists all."
        )
        table = table.iloc[order[:most]]
    return titled(table, "Tests", cut)


def test_notes(found: Tests, path: FittedPath) -> list[str]:
    meaning = (
        "A p-value tests whether the term adds to all the others, and holds whatever was selected. "
        "To pick terms out of the table, read pvalue_adj."
    )
    terms = path.layout.terms
    if any(term.searched for term in terms):
        meaning = (
            "A p-value tests whether the term adds to all the others. That of a pair is too small, "
            "as the pair was picked for it. Read pvalue_adj, which counts every pair that was "
            "searched."
        )
    margins = [t.name for k, t in enumerate(terms) if len(path.layout.with_interactions(k)) > 1]
    if not margins:
        return [meaning, *found.notes]
    averaged = (
        f"The test of a term that is also in an interaction ({some(margins, 4)}) is of its effect "
        "over all rows. Its coefficients and their intervals hold at the baseline alone, so they "
        "may disagree with it."
    )
    return [meaning, averaged, *found.notes]


def header(fit: Fit, found: Tests | None, concordance: float | None) -> pd.DataFrame:
    fitted = fit.path
    family, encoder = fitted.family, fitted.encoder
    rows: dict[str, tuple] = {"Formula": (_formula(fitted), "")}
    if not family.least_squares:
        rows["Family"] = (family.name, family.describe(encoder.response, encoder.classes))
    dropped = [(fitted.n_missing, "for missing values"), (fitted.n_weightless, "for weight 0")]
    lost = ", ".join(f"{count:,} dropped {why}" for count, why in dropped if count) or "0 dropped"
    rows["Rows"] = (fitted.n_rows, f"used, {lost}")
    rows |= _roles(fitted)
    weights = {False: "", True: "adaptive weights", "reml": "weights from REML"}[fitted.adaptive]
    options = [weights, fitted.penalty.description]
    options += [f"standardize={fitted.metric.value}"] * (fitted.metric is not Metric.ORTHONORMAL)
    if penalty := ", ".join(filter(None, options)):
        rows["Penalty"] = (penalty, "")
    how = (
        "as given"
        if fit.chosen_by is None
        else f"chosen by {label(fit.chosen_by)} among {len(fitted.fits)} values"
    )
    rows["Lambda"] = (fit.lam, how if fit.lam or fit.chosen_by else "no penalty")
    if fitted.dispersion.source != "family":
        scale = fitted.dispersion.value if is_overdispersed(fit) else float(fit.point.scale[0])
        name, value = ("Sigma", np.sqrt(scale)) if family.least_squares else ("Scale", scale)
        if family.robust_sigma:
            name, value = "Sigma", family.robust_sigma
        rows[name] = (value, _source_of_scale(fit))
        if found is not None and fitted.dispersion == CHECKED and "dispersion" in found.description:
            rows[name] = (value, "for the choice of lambda; the model of all terms shows more")
    if found is not None:
        rows["Tests"] = (found.description, "")
    rows["DOF"] = (fit.dof, "")
    if family.constant_hessian:
        figures = {
            "R-squared": fit.rsquared,
            "Cp": fit.value("cp"),
            "AIC": fit.value("aic"),
            "SURE": fit.value("sure"),
        }
    else:
        figures = {
            "Deviance": float(fit.point.deviance[0]),
            "Explained": fit.rsquared,
            "AIC": fit.value("aic"),
            "BIC": fit.value("bic"),
        }
        figures |= {"QAIC": fit.value("qaic")} if _leading(fit) == "qaic" else {}
    if concordance is not None:
        del figures["Explained"]
        figures["Concordance"] = concordance
    rows |= {name: (value, "") for name, value in figures.items()}
    return _header(rows, "Group lasso")


def is_overdispersed(fit: Fit) -> bool:
    """Whether the dispersion was estimated for a family that has none of its own."""
    return not fit.path.family.dispersed and fit.path.dispersion.is_pearsons


def _source_of_scale(fit: Fit) -> str:
    family, dispersion = fit.path.family, fit.path.dispersion
    squares = "RSS" if family.least_squares else "Pearson's chi-squared"
    text = {
        "given": "as given",
        "least squares": f"from least squares on all terms ({dispersion.df:,.0f} residual dof)",
        "full model": f"from {squares} with all terms ({dispersion.df:,.0f} residual dof)",
        "path": f"from the path, as {squares} / (n - dof) with {dispersion.df:,.1f} residual dof",
        "REML": f"from the fit by REML ({dispersion.df:,.1f} residual dof)",
        "pearson": f"from {squares} / (n - dof)",
        "robust": "from the median absolute residual of Huber's fit",
        "checked": "as the counts show no clear overdispersion",
    }[dispersion.source]
    return text + ("; QAIC allows for this overdispersion" if is_overdispersed(fit) else "")


def _leading(fit: Fit) -> str:
    """The one of AIC and QAIC that a summary outside the Gaussian family shows."""
    return "qaic" if fit.chosen_by == "qaic" or fit.path.family.quasi else "aic"


def path(fit: Fit, whole: bool) -> pd.DataFrame:
    fitted = fit.path
    fits, active, values = fitted.fits, fitted.active_path, fitted.criteria
    picks = defaultdict(list)
    for name in values if len(fits) > 1 else ():
        if name == "qaic" and _leading(fit) != name:
            continue
        picks[lowest(values[name])].append(label(name))
    if fit.chosen_by is not None and fit.chosen_by not in values:
        picks[int(np.flatnonzero(fits.lam == fit.lam)[0])].append(label(fit.chosen_by))
    bend = np.flatnonzero(fits.nonconvex)[:1].tolist()
    before = np.vstack([fitted.free, active[:-1]])
    changes = np.flatnonzero((active != before).any(axis=1)).tolist()
    others = [row for row in dict.fromkeys([0, *bend, *changes]) if row not in picks]
    room = max(PATH_ROWS - len(picks), 4)
    room += len(others) == room + 1
    rows = list(range(len(fits))) if whole else sorted([*picks, *others[:room]])
    events = []
    for row in rows:
        words = [f"best {', '.join(picks[row])}"] if row in picks else []
        words += ["not convex from here"] * (row in bend)
        for word, mask in (("in", active[row] & ~before[row]), ("out", before[row] & ~active[row])):
            names = fitted.names[mask].tolist()
            if names:
                words.append(
                    f"{word}: {', '.join(names) if len(names) <= 2 else f'{len(names):,} terms'}"
                )
        events.append("; ".join(words))
    shown = ["cp", "aic", "sure"] if fitted.family.constant_hessian else ["aic", "bic"]
    shown += ["qaic"] if _leading(fit) == "qaic" else []
    columns = {"active": active.sum(axis=1), "DOF": fits.dof}
    columns |= {} if fitted.family.constant_hessian else {"deviance": fits.deviance}
    table = pd.DataFrame(
        columns | {label(name): values[name] for name in shown}, pd.Index(fits.lam, name="lambda")
    )
    left = 0 if whole else len(others) - room
    cut = f"... and {left:,} more changes of the active set; full_path=True lists all." * (left > 0)
    return titled(table.iloc[rows].assign(event=events), "Path", cut)

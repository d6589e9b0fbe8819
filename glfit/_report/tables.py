"""The content of a summary: DataFrames and notes, from which every format is made."""

from collections import defaultdict

import numpy as np
import pandas as pd

from glfit._results.fit import Fit
from glfit._risk.criteria import lowest

PATH_ROWS = 12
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


def titled(table: pd.DataFrame, title: str, cut: str = "") -> pd.DataFrame:
    table.attrs.update(title=title, cut=cut)
    return table


def _some(names: list[str], most: int) -> str:
    return ", ".join(names[:most]) + (
        f" and {len(names) - most:,} more" if len(names) > most else ""
    )


def header(fit: Fit) -> pd.DataFrame:
    record = fit._record
    family, encoder = record.family, record.encoder
    text = (
        encoder.text
        if len(encoder.text) <= 260
        else f"{encoder.text[:220]} ... ({len(record.names):,} terms)"
    )
    rows: dict[str, tuple] = {"Formula": (text, "")}
    if not family.gaussian:
        shape = {
            "negativebinomial": f", alpha {family.shape:g}",
            "tweedie": f", power {family.shape:g}",
        }
        event = ""
        if family.name == "binomial" and not encoder.response.startswith("cbind("):
            event = f"; the event is {encoder.response} = {(encoder.classes or [0, 1])[1]}"
        rows["Family"] = (family.title, f"{family.link} link{shape.get(family.name, '')}{event}")
    dropped = [(record.n_missing, "for missing values"), (record.n_weightless, "for weight 0")]
    lost = ", ".join(f"{count:,} dropped {why}" for count, why in dropped if count) or "0 dropped"
    rows["Rows"] = (record.nobs, f"used, {lost}")
    options = [("adaptive weights", record.adaptive), (f"ridge={record.ridge:g}", record.ridge)]
    options.append((f"standardize={record.standardize}", record.standardize != "group"))
    if penalty := ", ".join(text for text, used in options if used):
        rows["Penalty"] = (penalty, "")
    how = (
        "as given"
        if fit._how is None
        else f"chosen by {label(fit._how)} among {len(record.path.trace)} values"
    )
    rows["Lambda"] = (fit.lam, how if fit.lam or fit._how else "no penalty")
    if record.noise.source != "family":
        scale = fit.dispersion if _overdispersed(fit) else fit.scale
        name, value = ("Sigma", np.sqrt(scale)) if family.gaussian else ("Scale", scale)
        rows[name] = (value, _source_of_scale(fit))
    rows["DOF"] = (fit.dof, "")
    if family.gaussian:
        figures = {"R-squared": fit.rsquared, "Cp": fit.cp, "AIC": fit.aic, "SURE": fit.sure}
    else:
        figures = {
            "Deviance": fit.deviance,
            "Explained": fit.rsquared,
            "AIC": fit.aic,
            "BIC": fit.bic,
        }
        figures |= {"QAIC": fit.qaic} if _leading(fit) == "qaic" else {}
    rows |= {name: (value, "") for name, value in figures.items()}
    table = pd.DataFrame(
        list(rows.values()), pd.Index(list(rows), name="item"), ["value", "detail"], dtype=object
    )
    return titled(table, "Group lasso")


def _overdispersed(fit: Fit) -> bool:
    """Whether the dispersion was estimated for a family that has none of its own."""
    return not fit._record.family.dispersed and fit._record.noise.source in ("full model", "path")


def _source_of_scale(fit: Fit) -> str:
    family, noise = fit._record.family, fit._record.noise
    squares = "RSS" if family.gaussian else "Pearson's chi-squared"
    text = {
        "given": "as given",
        "least squares": f"from least squares on all terms ({noise.df:,.0f} residual dof)",
        "full model": f"from {squares} with all terms ({noise.df:,.0f} residual dof)",
        "path": f"from the path, as {squares} / (n - dof) with {noise.df:,.1f} residual dof",
        "pearson": f"from {squares} / (n - dof)",
        "checked": "as the counts show no clear overdispersion",
    }[noise.source]
    return text + ("; QAIC allows for this overdispersion" if _overdispersed(fit) else "")


def _leading(fit: Fit) -> str:
    """The one of AIC and QAIC that a summary outside the Gaussian family shows."""
    return "qaic" if fit._how == "qaic" or fit._record.family.quasi else "aic"


def terms(fit: Fit, most: int) -> pd.DataFrame:
    table = fit.terms
    dropped = (table["status"] == "dropped").to_numpy()
    if "shape" in table:
        shape = table.pop("shape")
        table["status"] = shape.where(
            (shape != "") & (table["status"] == "selected"), table["status"]
        )
    cut = ""
    if len(table) > most:
        order = np.lexsort((-table["entry_lam"].fillna(0), -table["effect"], dropped))
        shown = np.sort(order[: max(min((~dropped).sum(), most), most // 3)])
        hidden = np.delete(dropped, shown)
        kinds = f"{(~hidden).sum():,} active, {hidden.sum():,} dropped"
        cut = f"... and {len(hidden):,} more terms ({kinds})"
        table = table.iloc[shown]
    return titled(table.rename(columns={"entry_lam": "enters at"}), "Terms", cut)


def coefficients(fit: Fit) -> pd.DataFrame:
    return titled(fit.params.rename_axis("column").to_frame("coefficient"), "Coefficients")


def path(fit: Fit, whole: bool) -> pd.DataFrame:
    record = fit._record
    trace, active, values = record.path.trace, record.active_path, record.criteria
    picks = defaultdict(list)
    for name in values if len(trace) > 1 else ():
        if name == "qaic" and _leading(fit) != name:
            continue
        picks[lowest(values[name])].append(label(name))
    if fit._how is not None and fit._how not in values:
        picks[int(np.flatnonzero(trace.lam == fit.lam)[0])].append(label(fit._how))
    before = np.vstack([record.free, active[:-1]])
    changes = np.flatnonzero((active != before).any(axis=1)).tolist()
    others = [row for row in dict.fromkeys([0, *changes]) if row not in picks]
    room = max(PATH_ROWS - len(picks), 4)
    rows = list(range(len(trace))) if whole else sorted([*picks, *others[:room]])
    events = []
    for row in rows:
        words = [f"best {', '.join(picks[row])}"] if row in picks else []
        for word, mask in (("in", active[row] & ~before[row]), ("out", before[row] & ~active[row])):
            names = record.names[mask].tolist()
            if names:
                words.append(
                    f"{word}: {', '.join(names) if len(names) <= 2 else f'{len(names):,} terms'}"
                )
        events.append("; ".join(words))
    shown = ["cp", "aic", "sure"] if record.family.gaussian else ["aic", "bic"]
    shown += ["qaic"] if _leading(fit) == "qaic" else []
    columns = {"active": active.sum(axis=1), "DOF": trace.dof}
    columns |= {} if record.family.gaussian else {"deviance": trace.deviance}
    table = pd.DataFrame(
        columns | {label(name): values[name] for name in shown}, pd.Index(trace.lam, name="lambda")
    )
    left = 0 if whole else len(others) - room
    cut = f"... and {left:,} more changes of the active set" if left > 0 else ""
    return titled(table.iloc[rows].assign(event=events), "Path", cut)


def notes(fit: Fit) -> list[str]:
    record = fit._record
    trace, names, layout = record.path.trace, record.names, record.encoder.layout
    out = list(record.remarks)
    worst = max(trace.gap.max(), fit._fit.trace.gap[0])
    measure = "duality gap" if record.family.gaussian else "optimality residual"
    if not worst <= record.tol:
        out.append(f"NOT CONVERGED: the largest {measure} is {worst:.1e}, over tol={record.tol:g}.")
    if caution := fit._caution():
        out.append(caution)
    elif fit._at_end:
        out.append(
            "The chosen lambda is the smallest on the path; at(0) gives the unpenalised fit."
        )
    if _overdispersed(fit) and fit._how in ("aic", "aicc", "bic", "ebic"):
        quasi = "quasi" + record.family.name
        out.append(
            f"{label(fit._how)} takes the dispersion as 1, and so keeps too many terms here. Use "
            + ("select='qaic'." if quasi.endswith("negativebinomial") else f"family={quasi!r}.")
        )
    widths = np.array([term.width for term in layout.terms], int)
    if empty := names[record.ranks == 0].tolist():
        out.append(
            "Constant, or within the span of its margins (rank 0), so never selected: "
            f"{_some(empty, 6)}."
        )
    short = [
        k
        for k in np.flatnonzero((record.ranks < widths) & (record.ranks > 0))
        if not layout.terms[k].smooth
    ]
    if short:
        ranks = [f"{names[k]} (rank {record.ranks[k]} of {widths[k]})" for k in short]
        out.append(f"Fitted on its true rank, as some columns are redundant: {_some(ranks, 6)}.")
    copies: dict[int, dict[str, None]] = defaultdict(dict)
    for group in np.flatnonzero(record.first != np.arange(len(record.first))):
        copies[record.group_term[record.first[group]]][names[record.group_term[group]]] = None
    active = set(fit._active)
    for k in sorted(copies, key=lambda k: (k not in active, k))[:8]:
        out.append(
            f"{names[k]} stands for {_some(list(copies[k]), 8)}, tied with it; the first is kept."
        )
    if len(copies) > 8:
        out.append(f"{len(copies) - 8:,} more terms stand for later copies of themselves.")
    if (record.active(fit._fit.trace.theta) != record.selected(fit._fit.trace.theta)).any():
        out.append("An implied term has coefficients only as a margin of an active interaction.")
    out.append("Effect is the root mean square of a term's contribution to the linear predictor.")
    if worst <= record.tol:
        out.append(
            f"Every fit on the path has {'a' if record.family.gaussian else 'an'} {measure} below "
            f"{record.tol:g}."
        )
    return out

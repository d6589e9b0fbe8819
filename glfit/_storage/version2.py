"""Format version 2: the path and what goes with it. `formulas` has the formula's part."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from glfit._data.types import Floats
from glfit._families import Family, make_family
from glfit._fitting import criteria
from glfit._fitting.criteria import ScoredPath
from glfit._fitting.dispersion import Dispersion
from glfit._fitting.fit import Fit
from glfit._fitting.fitted_path import FittedPath
from glfit._formula.encode.formula import Formula
from glfit._formula.encode.from_arrays import Arrays
from glfit._formula.encode.roles import Roles
from glfit._penalties import Penalty, make_penalty
from glfit._storage.archive import Document, Field
from glfit._storage.formulas import read_formula, write_formula
from glfit._terms import Metric

SOURCES = (
    "given",
    "least squares",
    "full model",
    "path",
    "REML",
    "family",
    "checked",
    "pearson",
    "robust",
)
COMPUTED_TOGETHER = (("cv", "cv_se"), ("sure_rmse", "u_norm"))


def write(fit: Fit) -> Document:
    fitted, encoder = fit.path, fit.path.encoder
    family, penalty, dispersion = fitted.family, fitted.penalty, fitted.dispersion
    return {
        "formula": write_formula(encoder) if isinstance(encoder, Formula) else None,
        "arrays": _write_arrays(encoder) if isinstance(encoder, Arrays) else None,
        "names": encoder.layout.names,
        "family": {
            "name": family.name,
            "link": family.link.name,
            "parameter": family.parameter,
            "state": {
                key: list(v) if isinstance(v, tuple) else v for key, v in family.state.items()
            },
        },
        "penalty": {"name": penalty.name, "parameters": penalty.parameters},
        "options": {
            "standardize": fitted.metric.value,
            "adaptive": fitted.adaptive,
            "tol": fitted.tol,
        },
        "rows": {
            "used": fitted.n_rows,
            "observations": fitted.nobs,
            "missing": fitted.n_missing,
            "weightless": fitted.n_weightless,
            "gaps": [{"column": name, "rows": count} for name, count in fitted.gaps.items()],
        },
        "null_model": {"has_constant": fitted.has_constant, "deviance": fitted.null_deviance},
        "dispersion": {"value": dispersion.value, "source": dispersion.source, "df": dispersion.df},
        "notes": fitted.notes,
        "terms": {"free": fitted.free, "rank": fitted.ranks, "left_out": fitted.n_left_out},
        "groups": {
            "size": fitted.sizes,
            "term": fitted.group_term,
            "role": fitted.group_role,
            "duplicate_of": fitted.duplicate_of,
        },
        "basis": {
            "to_columns": fitted.to_raw,
            "shift": fitted.y_shift,
            "gram_blocks": fitted.gram_blocks,
        },
        "path": _write_path(fitted.fits),
        "criteria": [{"name": name, "values": values} for name, values in fit.estimates.items()],
        "fit": _write_path(fit.point),
        "chosen_by": fit.chosen_by,
    }


def read(document: Field, context: Mapping[str, Any], trusted: bool) -> Fit:
    encoder = _read_encoder(document, context, trusted)
    n_terms, width = len(encoder.layout.terms), encoder.layout.width
    family = _read_family(document["family"], encoder)
    options = document["options"]
    rows = document["rows"]
    terms, groups, basis = document["terms"], document["groups"], document["basis"]
    # The rising curves of a monotone term outnumber its columns.
    sizes = groups["size"].array(int, (None,), 0, 3 * width * family.dimension)
    n_groups, n_theta = len(sizes), int(sizes.sum())
    path = _read_path(document["path"], None, n_groups, n_theta)
    fitted = FittedPath(
        encoder=encoder,
        family=family,
        metric=Metric(options["standardize"].choice(("group", "column", "none"))),
        penalty=_read_penalty(document["penalty"]),
        adaptive="reml" if options["adaptive"].value == "reml" else options["adaptive"].flag(),
        tol=options["tol"].number(0, 1),
        nobs=rows["used" if rows.get("observations").null else "observations"].whole(2),
        n_rows=rows["used"].whole(2),
        n_missing=rows["missing"].whole(),
        n_weightless=rows["weightless"].whole(),
        gaps={}
        if rows.get("gaps").null
        else {entry["column"].text(): entry["rows"].whole(1) for entry in rows["gaps"]},
        has_constant=document["null_model"]["has_constant"].flag(),
        null_deviance=document["null_model"]["deviance"].number(finite=False),
        dispersion=_read_dispersion(document["dispersion"], path),
        notes=document["notes"].texts(),
        free=terms["free"].array(bool, (n_terms,)),
        ranks=terms["rank"].array(int, (n_terms,), 0, width + 1),
        n_left_out=terms["left_out"].whole(0, n_terms + 1),
        sizes=sizes,
        group_term=groups["term"].array(int, (n_groups,), -1, n_terms),
        group_role=groups["role"].array(int, (n_groups,), 0),
        duplicate_of=groups["duplicate_of"].array(int, (n_groups,), 0, n_groups),
        to_raw=basis["to_columns"].sparse(width * family.predictors, n_theta),
        y_shift=basis["shift"].array(float, (family.predictors,))
        if isinstance(basis["shift"].value, dict)
        else basis["shift"].number(),
        gram_blocks=basis["gram_blocks"].sparse(n_theta, n_theta),
        fits=path,
    )
    estimates = _read_criteria(document["criteria"], len(path))
    fit = _read_path(document["fit"], 1, n_groups, n_theta)
    on_path = document["chosen_by"].null or fit.lam[0] in path.lam
    document["fit"].require(on_path, "on the path, if a criterion chose it")
    return Fit(fitted, fit, _read_choice(document["chosen_by"], fitted, estimates), None, estimates)


def _read_encoder(document: Field, context: Mapping[str, Any], trusted: bool) -> Formula | Arrays:
    encoder: Formula | Arrays
    if document["formula"].null:
        encoder = _read_arrays(document["arrays"])
    else:
        encoder = read_formula(document["formula"], context, trusted)
    names = document["names"]
    names.require(names.texts() == encoder.layout.names, "those of the model's columns")
    return encoder


def _read_family(field: Field, encoder: Formula | Arrays) -> Family:
    family = make_family(field["name"].text(), field["link"].text(), field["parameter"].number())
    given: dict[str, Any] = {}
    for key, default in () if field.get("state").null else family.state.items():
        entry, count = field["state"][key], len(given.get("labels", ()))
        if isinstance(default, np.ndarray):
            given[key] = entry.array(float, (count, count))
        elif isinstance(default, tuple):
            given[key] = tuple(entry.levels())
        else:
            entry.require(type(entry.value) is type(default), type(default).__name__)
            given[key] = entry.value
    family, classes = replace(family, **given), encoder.classes
    labelled = family.mean_labels == classes if family.categorical else len(classes or "ab") == 2
    field.require(labelled and family.dimension > 0, "one for the classes of the response")
    return family


def _read_penalty(field: Field) -> Penalty:
    parameters = field["parameters"]
    parameters.require(isinstance(parameters.value, dict), "an object")
    return make_penalty(
        field["name"].text(), **{key: parameters[key].number() for key in parameters.value}
    )


def _read_dispersion(field: Field, path: ScoredPath) -> Dispersion:
    """A path of release 0.1 may have another φ at each λ. Then its largest fit's stands for all."""
    source, value = field["source"].choice(SOURCES), field["value"].number(finite=False)
    value = float(path.scale[-1]) if source == "pearson" else value
    return Dispersion(value, source, field["df"].number())


def _read_criteria(field: Field, count: int) -> dict[str, Floats]:
    found = {
        entry["name"].text(): entry["values"].array(float, (count,), finite=False)
        for entry in field
    }
    for one, other in COMPUTED_TOGETHER:
        field.require(
            (one in found) == (other in found), f"with both {one} and {other}, or neither"
        )
    return found


def _read_choice(field: Field, fitted: FittedPath, estimates: dict[str, Floats]) -> str | None:
    if field.null:
        return None
    # A path of one λ may name a criterion that it never had to compute.
    lone = criteria.ON_DEMAND if len(fitted.fits) == 1 else ()
    known = {*fitted.criteria, *estimates, *lone, "ebic"} - {"cv_se", "sure_rmse", "u_norm"}
    return field.choice(known | ({"cv_1se"} if "cv" in known else set()))


def _write_path(path: ScoredPath) -> Document:
    return {
        "lambda": path.lam,
        "theta": path.theta,
        "group_dof": path.group_dof,
        "deviance": path.deviance,
        "pearson": path.pearson,
        "gap": path.gap,
        "separates": path.separates,
        "diverged": path.diverged,
        "correlation_dof": path.correlation_dof if path.correlation_dof.any() else None,
        "nonconvex": path.nonconvex if path.nonconvex.any() else None,
        "dispersion": path.scale,
        "log_likelihood": path.llf,
    }


def _read_path(field: Field, count: int | None, n_groups: int, n_theta: int) -> ScoredPath:
    lam = field["lambda"].array(float, (count,), 0)
    field["lambda"].require(len(lam) and (np.diff(lam) <= 0).all(), "falling, and not empty")
    each, nonconvex = (len(lam),), field.get("nonconvex")
    return ScoredPath(
        lam=lam,
        theta=field["theta"].array(float, (len(lam), n_theta)),
        group_dof=field["group_dof"].array(float, (len(lam), n_groups), finite=False),
        deviance=field["deviance"].array(float, each, finite=False),
        pearson=field["pearson"].array(float, each, finite=False),
        gap=field["gap"].array(float, each, finite=False),
        separates=field["separates"].array(bool, each),
        diverged=field["diverged"].array(bool, each),
        correlation_dof=np.zeros(each)
        if (extra := field.get("correlation_dof")).null
        else extra.array(float, each, finite=False),
        nonconvex=np.zeros(each, bool) if nonconvex.null else nonconvex.array(bool, each),
        scale=field["dispersion"].array(float, each, finite=False),
        llf=field["log_likelihood"].array(float, each, finite=False),
    )


def _write_arrays(encoder: Arrays) -> Document:
    return {
        "response": encoder.response,
        "labels": encoder.labels,
        "groups": [{"name": name, "columns": members} for name, members in encoder.members.items()],
        "intercept": encoder.intercept,
        "sparse": encoder.is_sparse,
        "offset": encoder.roles.offset is not None,
        "exposure": encoder.roles.exposure is not None,
        "weights": encoder.roles.weights is not None,
        "classes": encoder.classes,
    }


def _read_arrays(field: Field) -> Arrays:
    members = {g["name"].text(): [k.whole() for k in g["columns"]] for g in field["groups"]}
    columns = sorted(k for group in members.values() for k in group)
    partition = columns == list(range(len(columns))) and all(members.values())
    field["groups"].require(partition, "groups that hold each column once")
    labels = None if field["labels"].null else field["labels"].texts()
    field["labels"].require(labels is None or len(labels) == len(columns), "one for each column")
    classes = None if field["classes"].null else field["classes"].levels()
    return Arrays(
        response=field["response"].text(),
        labels=labels,
        members=members,
        intercept=field["intercept"].flag(),
        is_sparse=field["sparse"].flag(),
        roles=Roles(
            offset=field["offset"].flag() or None,
            exposure=_was_given(field.get("exposure")),
            weights=_was_given(field.get("weights")),
        ),
        classes=classes,
    )


def _was_given(field: Field) -> bool | None:
    """An option of the array interface, as `Roles` holds it. Older files lack some."""
    return True if not field.null and field.flag() else None

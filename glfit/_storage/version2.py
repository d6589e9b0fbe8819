"""Format version 2: the path and what goes with it. `formulas` has the formula's part."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from glfit._data.families import make_family
from glfit._formula.arrays import Arrays
from glfit._formula.formula import Formula
from glfit._results.record import Record
from glfit._risk import criteria
from glfit._risk.criteria import Scored
from glfit._risk.dispersion import Noise
from glfit._risk.trace import Trace
from glfit._storage.archive import Document, Field
from glfit._storage.formulas import read_formula, write_formula

NOISE_SOURCES = ("given", "least squares", "path", "pearson", "family", "full model", "checked")
COMPUTED_TOGETHER = (("cv", "cv_se"), ("sure_rmse", "u_norm"))


class Stored(NamedTuple):
    """What a model file holds."""

    record: Record
    fit: Scored  # one row, which may lie off the path
    how: str | None  # the criterion that chose it


def write(stored: Stored) -> Document:
    record, encoder = stored.record, stored.record.encoder
    family, noise = record.family, record.noise
    return {
        "formula": write_formula(encoder) if isinstance(encoder, Formula) else None,
        "arrays": _write_arrays(encoder) if isinstance(encoder, Arrays) else None,
        "names": encoder.layout.names,
        "family": {"name": family.title, "link": family.link, "shape": family.shape},
        "options": {
            "standardize": record.standardize,
            "ridge": record.ridge,
            "adaptive": record.adaptive,
            "tol": record.tol,
        },
        "rows": {
            "used": record.nobs,
            "missing": record.n_missing,
            "weightless": record.n_weightless,
        },
        "null_model": {"has_constant": record.has_constant, "deviance": record.null_deviance},
        "dispersion": {"value": noise.scale, "source": noise.source, "df": noise.df},
        "notes": record.remarks,
        "terms": {"free": record.free, "rank": record.ranks, "left_out": record.n_left_out},
        "groups": {
            "size": record.sizes,
            "term": record.group_term,
            "curved": record.curved,
            "duplicate_of": record.first,
        },
        "basis": {"to_columns": record.to_raw, "shift": record.y_shift, "gram_blocks": record.own},
        "path": _write_path(record.path),
        "criteria": [{"name": name, "values": values} for name, values in record.computed.items()],
        "fit": _write_path(stored.fit),
        "chosen_by": stored.how,
    }


def read(document: Field, context: Mapping[str, Any], trusted: bool) -> Stored:
    encoder = _read_encoder(document, context, trusted)
    n_terms, width = len(encoder.layout.terms), encoder.layout.width
    family, options, rows = document["family"], document["options"], document["rows"]
    terms, groups, basis = document["terms"], document["groups"], document["basis"]
    sizes = groups["size"].array(int, (None,), 0, width + 1)
    n_groups, n_theta = len(sizes), int(sizes.sum())
    path = _read_path(document["path"], None, n_groups, n_theta)
    record = Record(
        encoder=encoder,
        family=make_family(family["name"].text(), family["link"].text(), family["shape"].number()),
        standardize=options["standardize"].choice(("group", "column", "none")),
        ridge=options["ridge"].number(0, 1),
        adaptive=options["adaptive"].flag(),
        tol=options["tol"].number(0, 1),
        nobs=rows["used"].whole(2),
        n_missing=rows["missing"].whole(),
        n_weightless=rows["weightless"].whole(),
        has_constant=document["null_model"]["has_constant"].flag(),
        null_deviance=document["null_model"]["deviance"].number(finite=False),
        noise=_read_noise(document["dispersion"]),
        remarks=document["notes"].texts(),
        free=terms["free"].array(bool, (n_terms,)),
        ranks=terms["rank"].array(int, (n_terms,), 0, width + 1),
        n_left_out=terms["left_out"].whole(0, n_terms + 1),
        sizes=sizes,
        group_term=groups["term"].array(int, (n_groups,), -1, n_terms),
        curved=groups["curved"].array(bool, (n_groups,)),
        first=groups["duplicate_of"].array(int, (n_groups,), 0, n_groups),
        to_raw=basis["to_columns"].sparse(width, n_theta),
        y_shift=basis["shift"].number(),
        own=basis["gram_blocks"].sparse(n_theta, n_theta),
        path=path,
        computed=_read_criteria(document["criteria"], len(path.trace)),
    )
    fit = _read_path(document["fit"], 1, n_groups, n_theta)
    on_path = document["chosen_by"].null or fit.trace.lam[0] in path.trace.lam
    document["fit"].require(on_path, "on the path, if a criterion chose it")
    return Stored(record, fit, _read_choice(document["chosen_by"], record))


def _read_encoder(document: Field, context: Mapping[str, Any], trusted: bool) -> Formula | Arrays:
    encoder: Formula | Arrays
    if document["formula"].null:
        encoder = _read_arrays(document["arrays"])
    else:
        encoder = read_formula(document["formula"], context, trusted)
    names = document["names"]
    names.require(names.texts() == encoder.layout.names, "those of the model's columns")
    return encoder


def _read_noise(field: Field) -> Noise:
    return Noise(
        scale=field["value"].number(finite=False),
        source=field["source"].choice(NOISE_SOURCES),
        df=field["df"].number(),
    )


def _read_criteria(field: Field, count: int) -> dict[str, Any]:
    found = {
        own["name"].text(): own["values"].array(float, (count,), finite=False) for own in field
    }
    for one, other in COMPUTED_TOGETHER:
        field.require(
            (one in found) == (other in found), f"with both {one} and {other}, or neither"
        )
    return found


def _read_choice(field: Field, record: Record) -> str | None:
    if field.null:
        return None
    # A path of one λ may name a criterion that it never had to compute.
    lone = criteria.ON_DEMAND if len(record.path.trace) == 1 else ()
    known = {*record.criteria, *record.computed, *lone, "ebic"} - {"cv_se", "sure_rmse", "u_norm"}
    return field.choice(known | ({"cv_1se"} if "cv" in known else set()))


def _write_path(path: Scored) -> Document:
    trace = path.trace
    return {
        "lambda": trace.lam,
        "theta": trace.theta,
        "group_dof": trace.shares,
        "deviance": trace.deviance,
        "pearson": trace.pearson,
        "gap": trace.gap,
        "separates": trace.separates,
        "diverged": trace.diverged,
        "dispersion": path.scale,
        "log_likelihood": path.llf,
    }


def _read_path(field: Field, count: int | None, n_groups: int, n_theta: int) -> Scored:
    lam = field["lambda"].array(float, (count,), 0)
    field["lambda"].require(len(lam) and (np.diff(lam) <= 0).all(), "falling, and not empty")
    each = (len(lam),)
    trace = Trace(
        lam=lam,
        theta=field["theta"].array(float, (len(lam), n_theta)),
        shares=field["group_dof"].array(float, (len(lam), n_groups), finite=False),
        deviance=field["deviance"].array(float, each, finite=False),
        pearson=field["pearson"].array(float, each, finite=False),
        gap=field["gap"].array(float, each, finite=False),
        separates=field["separates"].array(bool, each),
        diverged=field["diverged"].array(bool, each),
    )
    return Scored(
        trace=trace,
        scale=field["dispersion"].array(float, each, finite=False),
        llf=field["log_likelihood"].array(float, each, finite=False),
    )


def _write_arrays(encoder: Arrays) -> Document:
    return {
        "response": encoder.response,
        "labels": encoder.labels,
        "groups": [{"name": name, "columns": own} for name, own in encoder.members.items()],
        "intercept": encoder.intercept,
        "sparse": encoder.is_sparse,
        "offset": encoder.has_offset,
        "classes": encoder.classes,
    }


def _read_arrays(field: Field) -> Arrays:
    members = {g["name"].text(): [k.whole() for k in g["columns"]] for g in field["groups"]}
    columns = sorted(k for own in members.values() for k in own)
    partition = columns == list(range(len(columns))) and all(members.values())
    field["groups"].require(partition, "groups that hold each column once")
    labels = None if field["labels"].null else field["labels"].texts()
    field["labels"].require(labels is None or len(labels) == len(columns), "one for each column")
    classes = None if field["classes"].null else field["classes"].levels()
    field["classes"].require(classes is None or len(classes) == 2, "two levels")
    return Arrays(
        response=field["response"].text(),
        labels=labels,
        members=members,
        intercept=field["intercept"].flag(),
        is_sparse=field["sparse"].flag(),
        has_offset=field["offset"].flag(),
        classes=classes,
    )

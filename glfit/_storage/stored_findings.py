"""Format version 2: the tests, bands and grids that were computed, and the mean's covariance."""

from dataclasses import replace

import numpy as np
import pandas as pd

from glfit._fitting.fit import Fit
from glfit._inference.covariance import Covariance, FactoredCovariance
from glfit._inference.findings import Findings
from glfit._inference.full_model import Estimates
from glfit._inference.grids import Axis, TermGrid
from glfit._inference.landmarks import Landmarks
from glfit._inference.listing import prepare_for_storage
from glfit._inference.survival import Baseline
from glfit._inference.survival_curves import used_columns
from glfit._inference.term_tests import Tests
from glfit._runtime import limits
from glfit._storage.archive import Document, Field
from glfit._terms import Layout

MOST_COVARIANCE = 2_000  # coefficients; the covariance of more would take over 32 MB
MOST_HAZARD_SUMS = 1_000_000  # event times x columns, for the intervals of survival curves


def write_findings(fit: Fit, findings: Findings) -> Document:
    mean = findings.mean[1] if findings.mean and findings.mean[0] == fit.lam else None
    if fit.data is not None:
        links, count = fit.data.problem.design.links, np.count_nonzero(fit.point.theta)
        dense = count if links is None else fit.path.layout.width - links.width(fit.path.layout)
        small = min(count, dense) * count <= MOST_COVARIANCE**2
        mean = findings.mean_covariance(fit) if small else None
        if findings.bands or any(tests.estimates for tests in findings.tests.values()):
            for term in range(len(fit.path.names)):
                findings.grid(fit, term)
        prepare_for_storage(fit, findings)
        size = (
            (1 + len(used_columns(fit))) * len(findings.baseline_of(fit).times)
            if findings.has_baseline(fit)
            else np.inf
        )
        if mean and size <= MOST_HAZARD_SUMS and findings.has_curve_errors(fit):
            findings.hazard_sums_of(fit)
    sums = findings.hazard_sums
    return {
        "hazard_sums": sums[1] if sums and sums[0] == fit.lam and mean else None,
        "landmarks": [{"name": name} | each._asdict() for name, each in findings.landmarks.items()],
        "counts": [{"cells": key, "rows": rows} for key, rows in findings.counts.items()],
        "mean": mean and _write_covariance(mean),
        "baseline": _write_baseline(findings.baseline_of(fit))
        if findings.has_baseline(fit)
        else None,
        "has_bands": findings.has_bands,
        "bands": _write_estimates(findings.bands),
        "tests": [{"options": key} | _write_tests(tests) for key, tests in findings.tests.items()],
        "grids": [{"term": term} | _write_grid(grid) for term, grid in findings.grids.items()],
    }


def read_findings(field: Field, fit: Fit) -> Findings:
    if field.null:
        return Findings()
    # Coefficients run through one predictor after another.
    layout, has_bands = fit.path.layout, field["has_bands"]
    every = replace(layout, width=layout.width * fit.path.family.predictors)
    found = Findings(
        tests={entry["options"].text(): _read_tests(entry, every) for entry in field["tests"]},
        bands=_read_estimates(field["bands"], every),
        has_bands=None if has_bands.null else has_bands.flag(),
        grids={
            g["term"].whole(0, len(layout.terms)): _read_grid(g, layout) for g in field["grids"]
        },
        mean=None if field["mean"].null else (fit.lam, _read_covariance(field["mean"], every)),
    )
    if not field.get("baseline").null:
        found.baseline = fit.lam, _read_baseline(field["baseline"])
        if not field.get("hazard_sums").null:
            shape = len(found.baseline[1].times), 1 + len(used_columns(fit))
            found.hazard_sums = fit.lam, field["hazard_sums"].array(float, shape, finite=False)
    for entry in () if field.get("landmarks").null else field["landmarks"]:
        values, edges = (entry[key].array(float, (None,)) for key in ("values", "edges"))
        entry["values"].require(len(values) > 0, "not empty")
        centres = entry["centres"].array(float, (len(edges) + 1,))
        found.landmarks[entry["name"].text()] = Landmarks(values, edges, centres)
    for entry in () if field.get("counts").null else field["counts"]:
        found.counts[entry["cells"].text()] = entry["rows"].array(float, (None,), 0)
    has_bands.require(bool(found.has_bands) == (found.bands is not None), "true with bands only")
    return found


def _write_baseline(baseline: Baseline) -> Document:
    return {
        "strata": baseline.strata,
        "last_time": baseline.last,
        "stratum": baseline.owner,
        "time": baseline.times,
        "log_cumulative_hazard": baseline.log_hazard,
        "concordance": baseline.concordance,
    }


def _read_baseline(field: Field) -> Baseline:
    strata = field["strata"].array(float, (None,), 0)
    owner = field["stratum"].array(int, (None,), 0, len(strata))
    return Baseline(
        strata=strata,
        last=field["last_time"].array(float, strata.shape, 0),
        owner=owner,
        times=field["time"].array(float, owner.shape, 0),
        log_hazard=field["log_cumulative_hazard"].array(float, owner.shape, finite=False),
        concordance=field["concordance"].number(finite=False),
    )


def _write_covariance(covariance: Covariance) -> Document:
    entry: Document = {}
    if isinstance(covariance, FactoredCovariance):
        entry = {"blocks": covariance.blocks, "dense": covariance.dense, "thin": covariance.thin}
    return entry | {
        "basis": covariance.basis,
        "term": covariance.term,
        "core": covariance.core,
        "diagonal": covariance.diagonal,
        "unidentified": covariance.unidentified,
    }


def _read_covariance(field: Field, layout: Layout) -> Covariance:
    term = field["term"].array(int, (None,), -1, len(layout.terms))
    m, plain = len(term), field.get("blocks").null
    side = m if plain else len(field["core"].array(float, (None, None), finite=False))
    common = (
        field["basis"].sparse(layout.width, m),
        term,
        field["core"].array(float, (side, side), finite=False),
        field["diagonal"].array(float, (layout.width,), finite=False),
        field["unidentified"].array(float, (m, None)),
    )
    if plain:
        return Covariance(*common)
    dense = field["dense"].array(float, (m, None))
    field["dense"].require(dense.shape[1] <= side, "no wider than the core")
    thin = field["thin"].sparse(m, side - dense.shape[1])
    return FactoredCovariance(*common, field["blocks"].sparse(m, m), dense, thin)


def _write_estimates(estimates: Estimates | None) -> Document | None:
    if estimates is None:
        return None
    covariance = _write_covariance(estimates.covariance)
    entry = {"parts": estimates.parts, "covariance": covariance, "df": estimates.df}
    return entry if estimates.term_df is None else entry | {"term_df": estimates.term_df}


def _read_estimates(field: Field, layout: Layout) -> Estimates | None:
    if field.null:
        return None
    return Estimates(
        parts=field["parts"].sparse(layout.width, len(layout.terms) + 1),
        covariance=_read_covariance(field["covariance"], layout),
        df=field["df"].number(0, finite=False),
        term_df=None
        if field.get("term_df").null
        else field["term_df"].array(float, (len(layout.terms) + 1,), 1, finite=False),
    )


def _write_tests(tests: Tests) -> Document:
    return {
        "method": tests.method,
        "cov_type": tests.cov_type,
        "description": tests.description,
        "df": tests.table["df"].to_numpy(),
        "columns": [
            {"name": name, "values": values.to_numpy()}
            for name, values in tests.table.drop(columns="df").items()
        ],
        "notes": tests.notes,
        "estimates": _write_estimates(tests.estimates),
    }


def _read_tests(field: Field, layout: Layout) -> Tests:
    names = pd.Index([term.name for term in layout.terms], name="term")
    columns = {
        entry["name"].text(): entry["values"].array(float, (len(names),), 0, finite=False)
        for entry in field["columns"]
    }
    field["columns"].require(list(columns)[:2] == ["pvalue", "pvalue_adj"], "led by the p-values")
    return Tests(
        method=field["method"].choice(("full", "split")),
        cov_type=field["cov_type"].choice(("nonrobust", "HC3", "cluster")),
        description=field["description"].text(),
        table=pd.DataFrame({"df": field["df"].array(int, (len(names),), 0)} | columns, names),
        notes=field["notes"].texts(),
        estimates=_read_estimates(field["estimates"], layout),
    )


def _write_grid(grid: TermGrid) -> Document:
    return {
        "axes": [_write_axis(axis) for axis in grid.axes],
        "rows": grid.rows,
        "coefficients": grid.coefficients,
        "counts": grid.counts,
    }


def _write_axis(axis: Axis) -> Document:
    return {
        "name": axis.name,
        "levels": axis.levels,
        "points": axis.points,
        "middle": axis.middle,
        "ordered": axis.ordered,
        "inner": axis.inner and list(axis.inner),
    }


def _read_grid(field: Field, layout: Layout) -> TermGrid:
    axes = [_read_axis(entry) for entry in field["axes"]]
    cells = int(np.prod([len(axis.points) for axis in axes]))
    field["axes"].require(len(axes) in (1, 2) and cells <= limits.CELLS, "one or two axes")
    counts = None if field.get("counts").null else field["counts"].array(float, (cells,), 0)
    rows = field["rows"].sparse(cells, layout.width)
    return TermGrid(axes, rows, field["coefficients"].flag(), counts)


def _read_axis(field: Field) -> Axis:
    points = field["points"].any_array()
    field["points"].require(points.ndim == 1 and points.dtype.kind in "fiM", "numbers or dates")
    levels = None if field["levels"].null else field["levels"].levels(distinct=False)
    field["levels"].require(levels is None or len(levels) == len(points), "one for each point")
    inner = None
    if not field.get("inner").null:
        ends = [end.whole(0, len(points)) for end in field["inner"]]
        field["inner"].require(len(ends) == 2 and ends[0] < ends[1], "a first and a last point")
        inner = ends[0], ends[1]
    middle = field["middle"].whole(0, len(points) or 1)
    ordered = not field.get("ordered").null and field["ordered"].flag()
    return Axis(field["name"].text(), levels, points, middle, ordered, inner)

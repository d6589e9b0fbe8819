"""A model with a log link as a base rate and a table of factors."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from glfit._data.frames import Frame, is_lazy
from glfit._data.rows import CHUNK_CELLS
from glfit._data.types import Floats
from glfit._fitting.fit import Fit
from glfit._formula.encode.columns import Product
from glfit._formula.encode.factors import Factor
from glfit._formula.encode.formula import Formula
from glfit._formula.encode.roles import Roles
from glfit._formula.evaluate.crossing import MISSING
from glfit._inference import listing
from glfit._inference.bands import intervals
from glfit._inference.findings import Findings
from glfit._inference.landmarks import BANDS, Landmarks, Quantity
from glfit._inference.listing import Side
from glfit._runtime import limits
from glfit._runtime.errors import InputError, show, suggest


def rating_table(fit: Fit, findings: Findings, bands: Any, data: Any) -> pd.DataFrame:
    formula, family = fit.path.encoder, fit.path.family
    if not family.has_rates:
        raise InputError(
            "A rating table multiplies a base rate by factors, so it needs a log link, as in "
            f"family='poisson', 'gamma' or 'tweedie'. For this {family.name} model, see table()."
        )
    if not isinstance(formula, Formula):
        raise InputError("A rating table needs a formula, which says what the levels are.")
    rater = _Rater(fit, formula, findings, bands, _rows(fit, formula, data))
    products = [
        p for p in formula.columns.products if p.term in fit.active and rater.coef[p.columns].any()
    ]
    blocks = [rater.block(product) for product in products]
    base = {
        "term": ["Intercept"],
        "value": [""],
        "factor": np.exp(rater.base),
        "banding_error": 0.0,
    }
    table = pd.concat([pd.DataFrame(base).astype({"value": object}), *blocks], ignore_index=True)
    table.attrs["note"] = rater.cost()
    return table


def _rows(fit: Fit, formula: Formula, data: Any) -> Frame | None:
    if data is None:
        return None if fit.data is None else fit.data.frame
    if is_lazy(data):
        raise InputError("rating_table needs its rows in memory. Pass a sample of them.")
    neutral = Roles(*(None if role is None else 1 for role in formula.roles[:2]))
    rows = formula.new_rows(data, fit.active, "skip", neutral)
    if not rows.table.n:
        raise InputError("data has no row that the model can predict.")
    return rows.frame


class _Rater:
    """Makes each product's rows, and gathers the base rate and the errors of the bands."""

    def __init__(
        self, fit: Fit, formula: Formula, findings: Findings, bands: Any, frame: Frame | None
    ) -> None:
        self._fit, self._formula, self._findings, self._frame = fit, formula, findings, frame
        self.coef = fit.path.coefficients(fit.point.theta)[0]
        self.base, self._errors = self.coef[0], np.zeros(0 if frame is None else frame.n)
        self._banded: set[int] = set()
        self._bands = bands
        numeric = (formula.factors[f] for f in formula.factors_of(range(len(formula.terms))))
        known = [Quantity(formula, factor).name for factor in numeric if factor.levels is None]
        for name in bands if isinstance(bands, Mapping) else ():
            if name not in known:
                raise InputError(
                    f"bands names {show(name)}, which is not a number in the model."
                    + suggest(name, known)
                )

    def block(self, product: Product) -> pd.DataFrame:
        formula, sides = self._formula, [self._side(f, product) for f in product.factors]
        name, shape = self._fit.path.names[product.term], [len(side.labels) for side in sides]
        limits.check(
            int(np.prod(shape)), limits.COLUMNS, name + " has {} cells", "Use fewer bands."
        )
        values = listing.crossed(
            {f: side.value for f, side in zip(product.factors, sides, strict=True)}
        )
        logs = (
            listing.matrix_at(formula, values, [product])[:, product.columns]
            @ self.coef[product.columns]
        )
        errors = self._errors_of(product, sides, logs)
        centred = product.pair is not None or formula.layout.random[product.term]
        reference = 0 if centred else logs.reshape(shape)[tuple(side.reference for side in sides)]
        self.base += reference
        if len(formula.terms[product.term].parts) > 1:
            name = ":".join(formula.factors[f].name for f in product.factors)
        labels = (
            list(itertools.product(*(side.labels for side in sides)))
            if len(sides) > 1
            else sides[0].labels
        )
        columns = {"value": pd.Series(labels, dtype=object), "factor": np.exp(logs - reference)}
        return pd.DataFrame({"term": name} | columns | {"banding_error": errors})

    def _side(self, f: int, product: Product) -> Side:
        factor = self._formula.factors[f]
        has_gaps = factor.keeps_gaps and any(
            c in self._formula.kept_gaps for c in factor.code.required
        )
        if factor.levels is not None:
            count = len(factor.levels)
            more = [count] * factor.takes_unseen + [count + 1] * (has_gaps and not factor.gap_level)
            return listing.level_side(
                factor, "", np.r_[:count, more].astype(int), listing.reference_level(factor)
            )
        quantity = Quantity(self._formula, factor)
        if not quantity.exists:
            raise InputError(f"{factor.name} has several columns, so it cannot be put in bands.")
        basis = quantity.basis
        pieces = basis and basis.transform.pieces(basis.state)
        if basis and pieces and not pieces.degree:  # its own steps are exact
            cuts = pieces.breaks
            edges, points = (
                cuts if pieces.nominal is None else pieces.nominal,
                np.append(cuts[:1] - np.abs(cuts[:1]) - 1, cuts),
            )
            if len(product.factors) == 1:
                kept = (
                    np.diff(self.coef[product.columns] @ basis.transform.apply(points, basis.state))
                    != 0
                )
                cuts, edges, points = cuts[kept], edges[kept], points[np.append(True, kept)]
            points, reference, by_row = (
                np.append(points, [np.nan] * has_gaps),
                0,
                quantity.argument_by_row,
            )
            value: Any = basis._replace(x=points)
        else:
            marks = self._landmarks(factor, quantity)
            cuts = edges = marks.edges
            reference, by_row = int(edges.searchsorted(marks.values[0], "right")), quantity.by_row
            value = quantity.encoded(np.append(marks.centres, [np.nan] * has_gaps))
            self._banded.add(f)
        places = np.append(np.arange(len(cuts) + 1), len(cuts) + 1 if has_gaps else -1)
        labels = intervals(edges, quantity.dated) + [MISSING] * has_gaps
        return Side("", labels, value, reference, listing.between(by_row, cuts, places))

    def _landmarks(self, factor: Factor, quantity: Quantity) -> Landmarks:
        given = self._bands
        bands = given.get(quantity.name, BANDS) if isinstance(given, Mapping) else given
        if isinstance(given, Mapping) and pd.api.types.is_list_like(bands):
            edges = np.unique(quantity.read(list(bands)))
            bands = edges[np.isfinite(edges)]
        elif not isinstance(bands, int | np.integer) or isinstance(bands, bool) or bands < 1:
            raise InputError(
                f"bands must be a count, or a dict of counts or edges, not {show(bands)}."
            )
        elif bands == BANDS and (self._frame is None or quantity.name in self._findings.landmarks):
            return listing.landmarks_of(self._fit, self._findings, quantity)
        if self._frame is None:
            raise InputError(f"Other bands for {factor.name} need rows. Pass data.")
        return Landmarks.of(quantity.sketch(self._frame), quantity.dated, bands)

    def _errors_of(self, product: Product, sides: list[Side], logs: Floats) -> Floats | float:
        """By cell: the mean relative error of its factor, over the rows."""
        if self._banded.isdisjoint(product.factors):
            return 0.0
        if (frame := self._frame) is None:
            return np.nan
        formula, cells, exact = self._formula, listing.cells_of(sides, frame), []
        own, size = np.zeros(len(self.coef)), max(CHUNK_CELLS // formula.layout.n_dense, 1)
        own[product.columns] = self.coef[product.columns]
        values = {f: formula.factors[f].encoded(frame, "train") for f in product.factors}
        for start in range(0, frame.n, size):
            exact.append(
                formula.columns.matrix(
                    values, frame.n, [product], slice(start, start + size)
                ).times(own)
            )
        errors = np.where(cells < 0, 0, logs[cells] - np.concatenate(exact))
        self._errors += errors
        counts = np.ones(frame.n) if frame.counts is None else frame.counts
        rows, sums = (
            np.bincount(cells + 1, counts * x, len(logs) + 1)[1:]
            for x in (1, np.abs(np.expm1(errors)))
        )
        return np.divide(sums, rows, out=np.full(len(logs), np.nan), where=rows > 0).round(12)

    def cost(self) -> str:
        if not self._banded:
            return "The table is exact."
        if self._frame is None:
            return "Numbers come in bands. Pass data to see what that costs."
        errors = np.abs(np.expm1(self._errors))
        return (
            f"The bands move a prediction by {np.average(errors, weights=self._frame.counts):.2%} "
            f"on average over {self._frame.n:,} rows, and by at most {errors.max():.2%}."
        )

"""The unpenalised statsmodels fit of the active terms."""

from collections.abc import Collection
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from glfit._data import limits
from glfit._data.rows import Rows, Table, as_dense
from glfit._data.types import Array
from glfit._errors import InputError
from glfit._formula import frames
from glfit._formula.formula import Encoder
from glfit._results.record import Record

CAVEAT = (
    "These terms were selected on the same data. The p-values and confidence intervals\n"
    "ignore the selection, and so overstate the evidence."
)


def refit(record: Record, rows: Rows, active: list[int], straight: Collection[int]) -> Any:
    """Of the smooth terms in `straight` only the linear part is fitted."""
    from statsmodels.genmod.generalized_linear_model import GLM
    from statsmodels.regression.linear_model import OLS, WLS

    if rows.lazy:
        raise InputError(
            "refit needs all rows in memory. For the same coefficients, fit the active terms with "
            "lambdas=0."
        )
    layout, table = record.encoder.layout, rows.local()
    columns = [c for k in active for c in layout.terms[k].columns[: 1 if k in straight else None]]
    used = np.flatnonzero(np.isin(layout.shown, [0, *columns]))
    if not len(used):
        raise InputError(
            "There is nothing to refit: the model has no intercept and no active term."
        )
    limits.check_matrix(table.n, len(used), "refit", "Fit the active terms with lambdas=0 instead.")
    X = _matrix(table, layout.shown[used])
    if len(used) >= table.n and np.linalg.matrix_rank(X) >= table.n:
        raise InputError(
            f"The active terms have {len(used):,} columns for {table.n:,} rows, so a refit would "
            "interpolate. Choose a larger lambda first, as with select('ebic')."
        )
    exog = pd.DataFrame(X, table.index, [layout.names[k] for k in used])
    endog = pd.Series(table.y, table.index, name=record.encoder.response)
    if not record.family.gaussian or table.offset.any():
        family = record.family.statsmodels()
        model = GLM(endog, exog, family, offset=table.offset, var_weights=table.weights)
    else:
        model = OLS(endog, exog) if (table.weights == 1).all() else WLS(endog, exog, table.weights)
    results = model.fit()
    results.summary = partial(_summary, results._results)
    results.summary2 = partial(_summary2, results._results)
    results.predict = partial(
        _predict, results._results, record.encoder, active, layout.shown[used]
    )
    return results


def _matrix(table: Table, columns: Array) -> Array:
    pieces = table.each(lambda chunk: as_dense(chunk.X.joined()[:, columns]))
    return np.vstack([np.zeros((0, len(columns))), *pieces])


def _predict(
    results: Any,
    encoder: Encoder,
    active: list[int],
    columns: Array,
    exog: Any = None,
    **options: Any,
) -> Any:
    """Reads a data frame through the formula, where statsmodels would take columns by position."""
    if not frames.is_table(exog) or list(getattr(exog, "columns", ())) == results.model.exog_names:
        return results.predict(exog, **options)
    table, places, index = encoder.new_rows(exog, active, "error", options.pop("offset", None))
    values = np.full(len(index), np.nan)
    options |= {"offset": table.offset} if hasattr(results.model, "family") else {}
    values[places] = results.predict(_matrix(table, columns), **options)
    return pd.Series(values, index)


def _summary(results: Any, *args: Any, **options: Any) -> Any:
    summary = results.summary(*args, **options)
    summary.add_extra_txt(
        [*([summary.extra_txt] if summary.extra_txt else []), *CAVEAT.splitlines()]
    )
    return summary


def _summary2(results: Any, *args: Any, **options: Any) -> Any:
    summary = results.summary2(*args, **options)
    summary.add_text(CAVEAT.replace("\n", " "))
    return summary

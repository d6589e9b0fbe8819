"""The unpenalised statsmodels fit of the active terms."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from glfit._data import limits
from glfit._data.rows import Rows, as_dense
from glfit._errors import InputError
from glfit._results.record import Record

CAVEAT = (
    "These terms were selected on the same data. The p-values and confidence intervals\n"
    "ignore the selection, and so overstate the evidence."
)


def refit(record: Record, rows: Rows, active: list[int]) -> Any:
    from statsmodels.genmod.generalized_linear_model import GLM
    from statsmodels.regression.linear_model import OLS, WLS

    if rows.lazy:
        raise InputError(
            "refit needs all rows in memory. For the same coefficients, fit the active terms with "
            "lambdas=0."
        )
    layout, table = record.encoder.layout, rows.local()
    used = np.flatnonzero(
        np.isin(layout.shown, [0, *(c for k in active for c in layout.terms[k].columns)])
    )
    if not len(used):
        raise InputError(
            "There is nothing to refit: the model has no intercept and no active term."
        )
    limits.check_matrix(table.n, len(used), "refit", "Fit the active terms with lambdas=0 instead.")
    X = np.vstack(list(table.each(lambda chunk: as_dense(chunk.X.joined()[:, layout.shown[used]]))))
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
    return results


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

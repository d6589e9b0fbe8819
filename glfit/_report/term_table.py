"""The summary's table of terms."""

import numpy as np
import pandas as pd

from glfit._data.types import Index
from glfit._inference.term_tests import Tests
from glfit._report.coefficients import Coefficients
from glfit._report.formats import LEVEL, RATIO, titled
from glfit._report.ratios import Ratio

SIGNIFICANT = 0.05  # a cut table says how many of the terms that it leaves out are


def all_terms(coefficients: Coefficients, found: Tests | None) -> pd.DataFrame:
    table = coefficients.fit.terms().rename(columns={"entry_lam": "enters at"})
    if "shape" in table:
        shape = table.pop("shape")
        table["status"] = shape.where(
            (shape != "") & (table["status"] == "selected"), table["status"]
        )
        table["columns"] = [coefficients.filled[term.columns].sum() for term in coefficients.terms]
    return table if found is None else table.join(found.table[["pvalue", "pvalue_adj"]])


def rows_to_show(table: pd.DataFrame, most: int) -> Index:
    """All in their order; or the largest effects, and then the terms that enter the path first."""
    dropped = (table["status"] == "dropped").to_numpy()
    active = int((~dropped).sum())
    if len(table) <= most + 1:
        return np.arange(len(table))
    count = active if active == most + 1 else max(min(active, most), most // 3, 1)
    if count + 1 >= len(table):
        return np.arange(len(table))
    return np.lexsort((-table["enters at"].fillna(0), -table["effect"], dropped))[:count]


def _left_out(table: pd.DataFrame, rows: Index) -> str:
    hidden = table.drop(table.index[rows])
    if hidden.empty:
        return ""
    dropped = int((hidden["status"] == "dropped").sum())
    kinds = f"{len(hidden) - dropped:,} active, {dropped:,} dropped"
    kinds = {0: "all active", len(hidden): "all dropped"}.get(dropped, kinds)
    if "pvalue_adj" in hidden and (count := (hidden["pvalue_adj"] < SIGNIFICANT).sum()):
        kinds += f"; {count:,} with pvalue_adj under {SIGNIFICANT}"
    return (
        f"... and {len(hidden):,} more terms ({kinds}). Those shown have the largest effects; "
        "max_terms=None lists all."
    )


def terms(
    table: pd.DataFrame, rows: Index, coefficients: Coefficients, ratio: Ratio | None
) -> pd.DataFrame:
    """The `rows` of `all_terms`, with the coefficient of each term that has but one."""
    cut, table, formats = _left_out(table, rows), table.iloc[rows], {}
    single = [coefficients.single.get(k) for k in rows.tolist()]
    if not coefficients.path.family.outputs and any(column is not None for column in single):
        values = np.array([np.nan if c is None else coefficients.values[0, c] for c in single])
        heading = ratio.heading if ratio else "coef"
        formats[heading], place = RATIO if ratio else "", list(table).index("enters at") + 1
        table.insert(place, heading, ratio.of(values) if ratio else values)
        if any(levels := [coefficients.comparison(k) for k in rows.tolist()]):
            table.insert(place + 1, LEVEL, levels)
    if "pvalue" in table:  # there is no room for both, and the path has the entries too
        table = table.drop(columns="enters at")
    return titled(table, "Terms", cut, formats)

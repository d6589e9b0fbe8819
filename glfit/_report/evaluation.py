"""The scores of a model on some rows, and a comparison of several."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from glfit._data.kinds import Column
from glfit._evaluation import metrics
from glfit._evaluation.scored import Batch
from glfit._families.risk_sets import EVENT
from glfit._fitting.fitted_path import FittedPath
from glfit._inference.bands import Bands, banded, crossed, groupings
from glfit._report import tables
from glfit._report.formats import titled
from glfit._report.summary import Summary, names_in
from glfit._runtime.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MEANINGS = {
    "deviance": "the mean loss; lower is better",
    "explained": "the share of it saved against a constant",
    "rmse": "the root of the mean squared error",
    "mae": "the mean absolute error",
    "pinball": "the mean check loss",
    "below": "the share of rows under the prediction",
    "auc": "ranking: 0.5 by chance, 1 at best",
    "brier": "the mean squared error of the chances",
    "accuracy": "the share of rows in the likeliest class",
    "gini": "ranking: 0 by chance, 1 at best",
    "concordance": "ranking: 0.5 by chance, 1 at best",
    "observed_over_expected": "1 if the level is right",
    "calibration_slope": "below 1 if predictions vary too much",
}


class Evaluation:
    """How well a model predicts some rows. Made by `GroupLassoResults.evaluate`.

    It prints as text, and shows as HTML in a notebook.
    """

    def __init__(
        self, path: FittedPath, batch: Batch, rows: str, column: Callable[[Any], Column]
    ) -> None:
        """`rows` says which they are. `column` reads a name or values, on all that were given."""
        self._path, self._rows, self._skipped = path, batch.parts[0], batch.skipped
        self._which, self._column, self._given = rows, column, len(batch.labels)
        self._metrics = metrics.metrics(path.family, self._rows)

    @property
    def metrics(self) -> pd.Series:
        """``nobs``, the mean ``deviance``, the share ``explained``, and the family's usual scores.

        Those are ``rmse``, ``mae``, ``auc``, ``brier``, ``accuracy``, ``gini``, ``concordance``,
        ``observed_over_expected``, ``calibration_slope``, ``pinball`` and ``below``, as they apply.
        """
        return pd.Series(self._metrics, dtype=float)

    @property
    def skipped(self) -> pd.Series:
        """The number of rows that could not be scored, by the first of their causes."""
        return pd.Series(self._skipped, dtype=int)

    def _bands(self, by: Any, bands: int) -> list[Bands]:
        rows = self._rows
        return [
            banded(name, self._column(column).take(rows.places), rows.frequencies, bands)
            for name, column in groupings(by, self._given)
        ]

    def by(self, column: Any, *, bands: int = 10) -> pd.DataFrame:
        """Score each level of a factor, or each band of a number.

        Parameters
        ----------
        column : str, list of str or array_like
            A column of the data, which need not be in the model, or a value for each row. Several
            columns give a row for each combination.
        bands : int
            A number with more values than this is cut into so many bands of about equal size.

        Returns
        -------
        pandas.DataFrame
            The `metrics`, with a row for each level or band, and one for missing values. With one
            mean there are also ``observed`` and ``expected``, per unit of any exposure.
        """
        found, family = self._bands(column, bands), self._path.family
        if not found:
            raise InputError("by needs a column. The scores of all rows are in metrics.")
        table: list[dict[str, Any]] = []
        index, members = crossed(found)
        for places in members:
            rows = self._rows.take(places)
            table.append(metrics.metrics(family, rows))
            if rows.expected.ndim == 1:
                size = rows.weights @ metrics.exposures(family, rows)
                both = np.array(family.calibrated(rows.y, rows.expected)) @ rows.weights / size
                table[-1] |= {"observed": both[0], "expected": both[1]}
        return pd.DataFrame(table, index).astype({"nobs": int})

    def plot(self, by: Any = None, *, bands: int = 10) -> "Figure":
        """Plot the calibration, the lift, and observed beside expected.

        Parameters
        ----------
        by : str, list of str or array_like, optional
            As for `by`: what the last panels run over. By default, bands of the prediction.
        bands : int

        Returns
        -------
        matplotlib.figure.Figure
        """
        from glfit._report import evaluation_plots

        return evaluation_plots.plot(self._path, self._rows, self._bands(by, bands), bands)

    def summary(self) -> Summary:
        """Tabulate the scores.

        Returns
        -------
        Summary
        """
        scores = self.metrics.drop("nobs").rename_axis("metric").to_frame("value")
        scores["meaning"] = [_MEANINGS.get(name.partition("[")[0], "") for name in scores.index]
        notes = []
        if self._skipped:
            causes = ", ".join(f"{cause} ({count:,})" for cause, count in self._skipped.items())
            notes.append(f"{self._skipped.total():,} rows are not scored: {causes}.")
        header = tables.model_header(self._path, (len(self._rows.y), self._which), "Evaluation")
        if self._path.family.survival:  # the family's description counts the fit's events
            events = self._rows.frequencies @ self._rows.y[:, EVENT]
            header.loc["Family", "detail"] = f"{events:,.0f} events in these rows"
        return Summary([header, titled(scores, "Scores")], notes, names_in(self._path))

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

"""The scores of a model on some rows, and a comparison of several."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from glfit._data.kinds import Column
from glfit._evaluation import metrics
from glfit._evaluation.scored import Batch
from glfit._fitting.fitted_path import FittedPath
from glfit._inference.bands import Bands, banded
from glfit._report import tables
from glfit._report.formats import titled
from glfit._report.summary import Summary, names_in

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MEANINGS = {
    "deviance": "deviance is the mean over the rows, and lower is better",
    "explained": "explained is the share of it that is saved against the best constant",
    "pinball": "pinball is the mean check loss",
    "below": "below is the share of rows under the fitted quantile",
    "auc": "auc is 0.5 by chance and 1 at best",
    "gini": "gini is 0 by chance and 1 at best",
    "concordance": "concordance is 0.5 by chance and 1 at best",
    "observed_over_expected": "observed_over_expected is 1 if the level is right",
    "calibration_slope": "calibration_slope is below 1 if the predictions vary too much",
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
        self._which, self._column = rows, column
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

    def _bands(self, column: Any, bands: int) -> Bands:
        name = column if isinstance(column, str) else getattr(column, "name", None) or "by"
        values = self._column(column).take(self._rows.places)
        return banded(str(name), values, self._rows.frequencies, bands)

    def by(self, column: Any, *, bands: int = 10) -> pd.DataFrame:
        """Score each level of a factor, or each band of a number.

        Parameters
        ----------
        column : str or array_like
            A column of the data, which need not be in the model, or a value for each row.
        bands : int
            A number with more values than this is cut into so many bands of about equal size.

        Returns
        -------
        pandas.DataFrame
            The `metrics`, with a row for each level or band, and one for missing values. With one
            mean there are also ``observed`` and ``expected``, per unit of any exposure.
        """
        found, family = self._bands(column, bands), self._path.family
        table: list[dict[str, Any]] = []
        for places in found.members():
            rows = self._rows.take(places)
            table.append(metrics.metrics(family, rows))
            if rows.expected.ndim == 1:
                size = rows.weights @ metrics.exposures(family, rows)
                both = np.array(family.calibrated(rows.y, rows.expected)) @ rows.weights / size
                table[-1] |= {"observed": both[0], "expected": both[1]}
        return pd.DataFrame(table, pd.Index(found.labels, name=found.name)).astype({"nobs": int})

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

        several = isinstance(by, list | tuple) and len(by) != len(self._rows.places)
        columns = by if several and all(isinstance(name, str) for name in by) else [by]
        found = [] if by is None else [self._bands(column, bands) for column in columns]
        return evaluation_plots.plot(self._path, self._rows, found, bands)

    def summary(self) -> Summary:
        """Tabulate the scores.

        Returns
        -------
        Summary
        """
        scores = self.metrics.drop("nobs").rename_axis("metric").to_frame("value")
        meanings = "; ".join(text for name, text in _MEANINGS.items() if name in scores.index)
        notes = [f"The {meanings}."]
        if self._skipped:
            causes = ", ".join(f"{cause} ({count:,})" for cause, count in self._skipped.items())
            notes.insert(0, f"{self._skipped.total():,} rows are not scored: {causes}.")
        header = tables.model_header(self._path, (len(self._rows.y), self._which), "Evaluation")
        return Summary([header, titled(scores, "Scores")], notes, names_in(self._path))

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()

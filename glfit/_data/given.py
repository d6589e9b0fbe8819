"""The data as the user gave them, where a column of clusters or of folds may be found later."""

from typing import Any, NamedTuple

import pandas as pd

from glfit._data import frames
from glfit._data.kinds import Column, Labels
from glfit._data.types import Index
from glfit._runtime.errors import InputError, show, warn


class GivenData(NamedTuple):
    """A loaded model has none of these."""

    data: Any = None  # None for arrays, and after pickling
    labels: pd.Index | None = None  # of all rows; None on a Dask frame
    kept: Index | None = None  # the positions of those used
    frame: frames.Frame | None = None  # the model's columns on those, as they were read

    def table(self, option: str, name: str) -> Any:
        """The data, for an `option` that names one of their columns."""
        if self.data is None:
            raise InputError(
                f"{option}={name!r} names a column, but this model has no data frame: it came from "
                "arrays or from a pickle. Pass the labels."
            )
        return self.data

    def column(self, option: str, given: Any) -> Column:
        """On the rows used, from a column's name or from values for those or for all rows."""
        if self.labels is None or self.kept is None:
            raise InputError(f"On a Dask fit, {option} goes with new data. Pass the frame as data.")
        moved = "The rows of data have changed since the model read them"
        if isinstance(given, str):
            frame = frames.open_table(self.table(option, given)).read([given])
            if not frame.index.equals(self.labels) or self._reordered():
                raise InputError(f"{moved}, so {given!r} no longer lines up. Fit the model again.")
            return frame.columns[given].take(self.kept)
        if not hasattr(given, "__len__"):
            raise InputError(f"{option} must be a column's name or labels, not {show(given)}.")
        own_labels = isinstance(given, pd.Series) and not given.index.equals(self.labels)
        if not own_labels and self._reordered():
            warn(f"{moved}. {option} is taken to be in the order that they had then.")
        if len(given) == len(self.kept) != len(self.labels):
            return frames.aligned(given, self.labels[self.kept], option)
        return frames.aligned(given, self.labels, option).take(self.kept)

    def _reordered(self) -> bool:
        """Whether a column still has its values, but in other rows. An index need not show that."""
        if self.data is None or self.frame is None or self.labels is None or self.kept is None:
            return False
        table = frames.open_table(self.data)
        for name in self.frame.columns.keys() & set(table.names):
            then, now = self.frame.columns[name].series(), table.read([name]).columns[name]
            if len(now) != len(self.labels):
                return True
            here = now.take(self.kept).series()
            same = here.equals(then) or here.astype(object).equals(then.astype(object))
            if not same and then.isin(now.series()).all():
                return True
        return False


def complete_labels(column: Column, index: pd.Index, option: str, what: str) -> Labels:
    """The column as labels, each of which is a `what`."""
    labels = column.labels()
    if (labels.codes < 0).any():
        raise InputError(
            f"{option} is missing in row {show(index[labels.codes.argmin()])}. Give every row "
            f"a {what}, or drop such rows before the fit."
        )
    return labels

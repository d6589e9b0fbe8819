"""Data sets that come with glfit, and need no network."""

from pathlib import Path

import pandas as pd

from glfit._runtime.errors import choose

__all__ = ["describe", "load", "names"]

# A wheel carries the files inside the package; a checkout has them beside it.
_HERE = Path(__file__).parent
_FOLDER = _HERE / "_datasets" if (_HERE / "_datasets").is_dir() else _HERE.parent / "datasets"


def names() -> list[str]:
    """List the data sets.

    Returns
    -------
    list of str
    """
    return sorted(file.stem for file in _FOLDER.glob("*.csv"))


def load(name: str) -> pd.DataFrame:
    """Read a data set.

    Parameters
    ----------
    name : {"anes96", "meats", "penguins", "randhie", "smoking", "survey"}
        ``"survey"`` is simulated; the others are real.

    Returns
    -------
    pandas.DataFrame

    Examples
    --------
    >>> from glfit import datasets
    >>> datasets.load("penguins").shape
    (344, 8)
    """
    return pd.read_csv(_FOLDER / f"{choose('name', name, names())}.csv")


def describe(name: str) -> str:
    """Give a data set's source, licence and column notes.

    Parameters
    ----------
    name : str

    Returns
    -------
    str
    """
    return (_FOLDER / f"{choose('name', name, names())}.md").read_text(encoding="utf-8")

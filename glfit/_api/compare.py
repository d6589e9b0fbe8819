"""Several models side by side."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from glfit._api.results import GroupLassoResults
from glfit._evaluation.comparison import comparison
from glfit._formula.encode.roles import Roles
from glfit._runtime.errors import InputError, show


def compare(
    models: Mapping[Any, Any],
    data: Any,
    y: Any = None,
    *,
    weights: Any = None,
    freq_weights: Any = None,
    offset: Any = None,
    exposure: Any = None,
    unseen: str | None = None,
) -> pd.DataFrame:
    """Score several models on the rows that all of them can predict.

    Parameters
    ----------
    models : dict
        By name: a result, or another package's predicted means for the rows of `data`. The first
        result gives the response, the weights and the family whose deviance all are scored by.
    data, y, weights, freq_weights, offset, exposure, unseen
        As for `GroupLassoResults.evaluate`.

    Returns
    -------
    pandas.DataFrame
        A row for each: its `Evaluation.metrics`, and its mean deviance's ``difference`` from the
        first model's, with the ``std_error`` of that paired difference.
    """
    if not isinstance(models, Mapping):
        raise InputError(f"models must be a dict such as {{'small': res}}, not {show(models)}.")
    roles = Roles(offset, exposure, weights, freq_weights)
    scored = {
        name: (model._fit.path, model._scored(data, y, roles, unseen))
        for name, model in models.items()
        if isinstance(model, GroupLassoResults)
    }
    if not scored:
        raise InputError("models needs at least one result, which says what the response is.")
    return comparison(models, scored)

"""Several models' scores on the same rows."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from glfit._data import frames
from glfit._data.types import Floats, Index
from glfit._evaluation import metrics
from glfit._evaluation.scored import Batch, Scored, expected_of, first_causes
from glfit._fitting.fitted_path import FittedPath
from glfit._runtime.errors import InputError, show, warn


def comparison(
    entries: Mapping[Any, Any], scored: Mapping[Any, tuple[FittedPath, Batch]]
) -> pd.DataFrame:
    """Of the `entries`, the results have been `scored`. The first of those gives the family."""
    path, first = next(iter(scored.values()))
    family = path.family
    count, lost, means = len(first.labels), dict[str, Any](), {}
    for name, entry in entries.items():
        if name in scored:
            lost[f"not scored by {show(name)}"] = ~np.isin(
                np.arange(count), scored[name][1].parts[0].places
            )
        else:
            means[name] = _predictions(name, entry, path, first.labels)
            lost[f"no prediction of {show(name)}"] = (
                np.isnan(means[name]).reshape(count, -1).any(axis=1)
            )
    kept, skipped = first_causes(lost, count)
    if not len(kept):
        raise InputError("No row has a prediction from every model.")
    if any(len(batch.parts[0].places) > len(kept) for _, batch in scored.values()):
        causes = ", ".join(f"{cause} ({number:,})" for cause, number in skipped.items())
        warn(f"All models are compared on the {len(kept):,} rows that all can score: {causes}.")
    base, each = _on(kept, first), []
    for name in entries:
        if name in scored:
            each.append(_like(base, path, name, scored[name][0], _on(kept, scored[name][1])))
        else:
            each.append(_with_means(base, path, name, means[name][kept]))
    table = pd.DataFrame(
        [metrics.metrics(family, rows) for rows in each], pd.Index(entries, name="model")
    )
    table["difference"] = table["deviance"] - table["deviance"].iloc[0]
    table["std_error"] = _paired_errors([metrics.deviances(family, rows) for rows in each], base)
    return table.astype({"nobs": int})


def _on(kept: Index, batch: Batch) -> Scored:
    return batch.parts[0].take(batch.parts[0].places.searchsorted(kept))


def _predictions(name: Any, given: Any, path: FittedPath, index: pd.Index) -> Floats:
    what, labels = f"The prediction of {show(name)}", path.family.mean_labels
    if frames.is_lazy(given):
        given = given.compute()
    if labels is None:
        return frames.aligned(given, index, what).numbers(what)
    if isinstance(given, pd.DataFrame) and set(given.columns) >= set(labels):
        columns = [given[label] for label in labels]
    elif not isinstance(given, pd.DataFrame) and np.shape(given)[1:] == (len(labels),):
        columns = list(np.asarray(given).T)
    else:
        raise InputError(f"{what} needs a column for each of {', '.join(map(show, labels))}.")
    return np.column_stack([frames.aligned(each, index, what).numbers(what) for each in columns])


def _like(base: Scored, path: FittedPath, name: Any, own: FittedPath, rows: Scored) -> Scored:
    """The rows of another result, under the first one's family and weights."""
    family, other = path.family, own.family
    same = rows.y.shape == base.y.shape and np.array_equal(rows.y, base.y)
    if not same or (family.mean_labels, own.encoder.classes) != (
        other.mean_labels,
        path.encoder.classes,
    ):
        raise InputError(
            f"{show(name)} models another response than the first result, {path.encoder.response}"
            f"{', or has other strata' * family.survival}. Pass its predictions on that scale."
        )
    if type(other) is type(family) and type(other.link) is type(family.link):
        return base._replace(eta=rows.eta, expected=rows.expected)
    return _with_means(base, path, name, rows.expected)


def _with_means(base: Scored, path: FittedPath, name: Any, means: Floats) -> Scored:
    family = path.family
    low, high = (0, 1) if family.categorical else (0, np.inf) if family.survival else family.bounds
    inside = (means > low) & (means < high)
    if not inside.all() or (family.categorical and not np.allclose(means.sum(axis=1), 1, 1e-4)):
        found = "do not add up to 1" if inside.all() else f"include {means[~inside][0]:g}"
        raise InputError(
            f"The predictions of {show(name)} {found}, which has no deviance in the {family.name} "
            f"family. Give means strictly between {low:g} and {high:g}."
        )
    eta = family.linear_of(means)
    return base._replace(eta=eta, expected=expected_of(family, base.y, eta, None))


def _paired_errors(deviances: Sequence[Floats], rows: Scored) -> Floats:
    differences, count = np.array(deviances) - deviances[0], rows.frequencies.sum()
    differences -= np.average(differences, 1, rows.weights)[:, None]
    squares = (differences * rows.precisions) ** 2 @ rows.frequencies
    return np.sqrt(squares * count / max(count - 1, 1)) / rows.weights.sum()

"""Each row's prediction by a repeat of the whole procedure on other rows.

As in the criterion `cv`, the knots and the levels are those of all rows. Whatever depends on the
response is done afresh: the search, the weights, the dispersion and the choice of λ.
"""

from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd

from glfit._data.rows import Table
from glfit._data.types import Floats, Index
from glfit._design.unseen import fold_coefficients
from glfit._evaluation.scored import Batch, Scored
from glfit._families.risk_sets import STRATUM
from glfit._fitting.cross_validation import Folds, RandomFolds, with_both_outcomes
from glfit._fitting.fit import Fit
from glfit._fitting.pipeline import EncodedModel, fit_model
from glfit._inference.survival import make_baseline
from glfit._runtime.progress import PATH_SHARE, Bar


def out_of_fold(fit: Fit, model: EncodedModel, folds: Folds | RandomFolds) -> Batch:
    data, given = fit.training("evaluate(cv=)"), (model.search or model).rows.local()
    numbers, parts = pd.RangeIndex(given.n), []
    if isinstance(folds, Folds):
        folds = folds._replace(rows=replace(folds.rows.local(), index=numbers))
    design = replace(data.problem.design, raw=replace(given, index=numbers))
    dealt, train, test = with_both_outcomes(design, folds)
    cells = dealt.series(lambda chunk: np.asarray(chunk.fold)).to_numpy(int)
    table = replace(dealt.local(), changes=given.changes, fold=None)
    with data.computing(), Bar("folds", len(train), PATH_SHARE) as bar:
        for split in np.flatnonzero(test[:, np.unique(cells)].any(axis=1)):
            fold, rows = _repeated(fit, model, table, np.flatnonzero(train[split, cells]))
            held, coef = rows.take(np.flatnonzero(test[split, cells])), _coefficients(fold, rows)
            family = fit.path.family
            eta = np.concatenate([family.linear(held.chunk(at), coef) for at in held.slices()])
            baseline = make_baseline(fold) if family.survival else None
            parts.append(Scored.of(family, held, eta, held.index.to_numpy(), baseline))
            if family.survival:  # the risks of different fits cannot be compared
                parts[-1].y[:, STRATUM] += split * (table.y[:, STRATUM].max() + 1)
            bar.step()
    untested = given.n - len(np.unique(np.concatenate([part.places for part in parts])))
    return Batch([Scored.stacked(parts)], given.index, +Counter({"in no test fold": untested}))


def _repeated(fit: Fit, model: EncodedModel, table: Table, train: Index) -> tuple[Fit, Table]:
    """The fit to some rows of the table, and all its rows in that fit's columns."""
    part, request = table.take(train), fit.training("evaluate(cv=)").request
    if isinstance(inner := request.folds, Folds):
        cells = np.asarray(inner.rows.local().fold)[part.index]
        request = request._replace(folds=inner._replace(rows=replace(part, fold=cells)))
    family = model.family.with_response(part, model.family.mean_labels)
    search = model.search and replace(model.search, rows=part)
    fold, fitted = fit_model(model._replace(rows=part, family=family, search=search), request)
    if fit.chosen_by is None and len(fit.path.fits) > 1:
        fold = fold.at(fit.lam)
    elif fit.chosen_by not in (None, fold.chosen_by):
        fold = fold.select(str(fit.chosen_by))
    return fold, replace(table, changes=fitted.rows.local().changes)


def _coefficients(fold: Fit, rows: Table) -> Floats:
    """Of the raw columns. A level that the fold lacks is at the average."""
    design = fold.training("evaluate(cv=)").problem.design
    conditioned = fold_coefficients(replace(design, raw=rows), design, fold.point.theta.T)
    coef = (design.unconditioning @ conditioned).ravel()
    coef[:: design.layout.width] += design.conditioning.y_shift
    return coef

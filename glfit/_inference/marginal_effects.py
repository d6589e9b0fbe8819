"""Averages of the full model's predictions when variables are changed, by the delta method."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, special

from glfit._data import frames
from glfit._data.frames import Frame
from glfit._data.given import GivenData
from glfit._data.kinds import Column, Numbers
from glfit._data.rows import Chunk, Matrix, Table, as_dense
from glfit._data.types import Floats, Index, Sparse
from glfit._families import Family
from glfit._fitting.fit import Fit
from glfit._formula.encode import screening
from glfit._formula.encode.encoder import Encoder
from glfit._formula.encode.formula import Formula
from glfit._formula.encode.roles import Roles
from glfit._inference.bands import groupings
from glfit._inference.by_group import in_groups, over_training_rows
from glfit._inference.effects import quantile
from glfit._inference.full_model import Estimates
from glfit._inference.term_tests import holm
from glfit._runtime import limits
from glfit._runtime.errors import InputError, show, warn


class Setting(NamedTuple):
    """One average over the rows: of the prediction after some changes, or of its slope."""

    changes: Mapping[str, Callable[[Column], Column]]
    needs: str | None = None  # a column without which a row does not count
    start: Callable[[Column], Column] | None = None  # for a slope in that column, the other end


class Question(NamedTuple):
    """One line of the answer, which is a weighted sum of averages."""

    labels: dict[str, Any]
    weights: dict[int, float]  # by setting
    family: str | None = None  # of the tests that its p-value is adjusted among


def columns_by_name(encoder: Encoder) -> dict[str, int]:
    """Those of the array interface."""
    layout = encoder.layout
    pairs = zip(layout.names, layout.shown.tolist(), strict=True)
    return {name: column for name, column in pairs if column}


def frame_of_matrix(encoder: Encoder, X: Matrix, names: Sequence[str]) -> Frame:
    places = columns_by_name(encoder)
    values = as_dense(X.joined()[:, [places[name] for name in names]]).T
    return Frame(
        pd.RangeIndex(values.shape[1]), dict(zip(names, map(Numbers, values), strict=True))
    )


@dataclass(frozen=True)
class _Averager:
    """It is small enough to send to every partition."""

    encoder: Encoder
    family: Family
    coef: Floats
    settings: list[Setting]
    outputs: int
    linear: bool

    def sums(self, table: Table, frame: Frame | None, groups: Index, count: int) -> Floats:
        """For each setting: the weight, then for each output the sum and its gradient."""
        size = 1 + self.outputs * (1 + len(self.coef))
        limits.check_matrix(count * len(self.settings), size, "This average", "Use fewer groups.")
        out = np.zeros((count, len(self.settings), size))
        names = list({name for setting in self.settings for name in setting.changes})
        for rows in table.slices():
            chunk, places = table.chunk(rows), np.arange(rows.start, rows.stop)
            piece = frame.take(places) if frame else frame_of_matrix(self.encoder, chunk.X, names)
            adding = sparse.csr_array(
                (chunk.weights, (groups[rows], places - rows.start)), (count, piece.n)
            )
            for k, setting in enumerate(self.settings):
                out[:, k] += self._of_setting(setting, chunk, piece, adding)
        return out.reshape(count, -1)

    def _of_setting(self, setting: Setting, chunk: Chunk, piece: Frame, adding: Sparse) -> Floats:
        name, changed = setting.needs, {c: f(piece.columns[c]) for c, f in setting.changes.items()}
        used: Floats = np.ones(piece.n) if name is None else 1.0 - piece.columns[name].gaps()
        if name is None or setting.start is None:
            sums = self._sums(chunk, piece, changed, adding, used)
        else:
            start = setting.start(piece.columns[name])
            by_row = np.nan_to_num(used / (changed[name].numbers() - start.numbers()))
            sums = self._sums(chunk, piece, changed, adding, by_row)
            sums -= self._sums(chunk, piece, {name: start}, adding, by_row)
        return np.column_stack([adding @ used, sums])

    def _sums(
        self, chunk: Chunk, piece: Frame, changed: dict[str, Column], adding: Sparse, by_row: Floats
    ) -> Floats:
        chunk, n = self._moved(chunk, piece, changed) if changed else chunk, piece.n
        eta, count = self.family.linear(chunk, self.coef), self.family.predictors
        if self.linear:
            values = eta
            slopes: Floats = np.broadcast_to(np.eye(count), (n, count, count))
        else:
            values, slopes = self.family.mean(eta), self.family.mean_slopes(eta)
        parts = []
        for k in range(self.outputs):
            parts.append(adding @ (by_row * values.reshape(n, -1)[:, k])[:, None])
            for slope in slopes[:, k].T:
                weighted = adding @ sparse.diags_array(by_row * slope)
                parts += [as_dense(weighted @ block) for block in chunk.X if block is not None]
        return np.hstack(parts)

    def _moved(self, chunk: Chunk, piece: Frame, changed: dict[str, Column]) -> Chunk:
        """Only the terms that use these columns are computed again."""
        formula, (dense, thin) = self.encoder, chunk.X
        if not isinstance(formula, Formula):
            places, delta = (
                columns_by_name(formula),
                sparse.lil_array((piece.n, formula.layout.width)),
            )
            for name, column in changed.items():
                delta[:, [places[name]]] = (column.numbers() - piece.columns[name].numbers())[
                    :, None
                ]
            moves, d = sparse.csr_array(delta), dense.shape[1]
            X = Matrix(
                dense + moves[:, :d].toarray(), None if thin is None else thin + moves[:, d:]
            )
            return chunk._replace(X=X)
        new = replace(piece, columns=piece.columns | changed)
        using = (
            p.factors
            for p in formula.columns.products
            if changed.keys() & formula.columns_of(p.factors)
        )
        factors = list({f for each in using for f in each})
        after, before = (formula.matrix_of(each, factors) for each in (new, piece))
        pairs = zip(chunk.X, after, before, strict=True)
        X = Matrix(*(None if own is None else (a - b) + own for own, a, b in pairs))  # type: ignore
        shift = formula.offset_of(new) - formula.offset_of(piece)
        return chunk._replace(X=X, offset=chunk.offset + shift)


def _trials(fit: Fit, data: Any, index: pd.Index) -> Floats | float:
    """A row of successes and failures counts as in the fit, if the data have those."""
    formula, family = fit.path.encoder, fit.path.family
    if not (isinstance(formula, Formula) and family.takes_classes):
        return 1.0
    response, names = formula.factors[0], frames.open_table(data).names
    if response.levels or response.width(False) == 1 or set(response.code.columns) - set(names):
        return 1.0
    return formula.new_response(data, None, index)[0].sum(axis=1)


class Averages:
    """The rows to average over: `data`, or else the training rows."""

    def __init__(self, fit: Fit, source: GivenData, full: Estimates, data: Any) -> None:
        self._fit, self._source, self._full, self._data = fit, source, full, data
        encoder = fit.path.encoder
        if data is None:
            training = fit.training("An average without data")
            self.table, self.frame = training.rows.local(), training.frame
            return
        if frames.is_lazy(data):
            raise InputError("data must be in memory. Without it, all training rows are averaged.")
        rows = encoder.new_rows(data, range(len(encoder.layout.terms)), "skip", Roles())
        roles = encoder.roles.for_weighing(Roles())
        precisions, counts, lost = screening.new_weights(roles, data, rows.labels)
        precisions = precisions * _trials(fit, data, rows.labels)
        kept = np.flatnonzero(
            ~np.any([np.zeros(len(counts), bool), *lost.values()], 0)[rows.places]
        )
        if not len(kept):
            raise InputError("data has no complete row to average over.")
        if left := len(rows.labels) - len(kept):
            warn(
                f"{left:,} of {len(rows.labels):,} rows are left out of the average: "
                + ", ".join(
                    cause for cause, marked in {**rows.lost, **lost}.items() if marked.any()
                )
                + "."
            )
        self._labels, self._places = rows.labels, rows.places[kept]
        self.table = replace(rows.table.take(kept), weights=(precisions * counts)[self._places])
        self.frame = rows.frame and rows.frame.take(kept)

    def answer(
        self,
        settings: list[Setting],
        questions: list[Question],
        by: Any,
        linear: bool,
        alpha: float,
    ) -> pd.DataFrame:
        path, full = self._fit.path, self._full
        outputs = path.family.outputs if linear else path.family.mean_labels
        count = len(outputs or [0])
        averager = _Averager(path.encoder, path.family, full.coef, settings, count, linear)
        names, (keys, sums) = self._sums(averager, by)
        sums = sums.reshape(len(keys), len(settings), -1)
        with np.errstate(invalid="ignore"):
            means = (sums[..., 1:] / sums[..., :1]).reshape(len(keys), len(settings), count, -1)
        lines, labels = [], []
        for question in questions:
            found = sum(weight * means[:, k] for k, weight in question.weights.items())
            lines.append(np.reshape(found, (len(keys) * count, -1)))
            for group, key in enumerate(keys):
                for j, output in enumerate(outputs or [None]):
                    more = {"output": output} if outputs else {}
                    among = question.family and f"{question.family} {group} {j}"
                    labels.append(
                        (dict(zip(names, key, strict=True)) | question.labels | more, among)
                    )
        values = np.vstack(lines)
        error = np.sqrt(full.covariance.variance(values[:, 1:]))
        df = min(full.df_of(k) for k in range(-1, len(path.names)))
        estimate, spread = values[:, 0] + 0 * error, quantile(alpha, df) * error
        with np.errstate(all="ignore"):
            statistic = estimate / error
        table = pd.DataFrame([label for label, _ in labels])
        numbers = {
            "estimate": estimate,
            "std_error": error,
            "statistic": statistic,
            "p_value": 2 * special.stdtr(df, -np.abs(statistic)),
            "conf_low": estimate - spread,
            "conf_high": estimate + spread,
        }
        if any(families := [among for _, among in labels]):
            pvalues = pd.Series(numbers["p_value"])
            numbers["p_value_adj"] = pvalues.groupby(np.array(families)).transform(
                lambda p: holm(p.to_numpy())
            )
        taken = [*names, *questions[0].labels, *["output"] * bool(outputs), *numbers]
        if twice := [name for name, count in Counter(taken).items() if count > 1]:
            raise InputError(
                f"The answer would have two columns named {show(twice[0])}. Give by= that column "
                "as a Series with another name."
            )
        return pd.concat([table, pd.DataFrame(numbers)], axis=1)

    def _sums(self, averager: _Averager, by: Any) -> tuple[list[str], tuple[list[tuple], Floats]]:
        found = groupings(by, self.table.n if self._data is None else len(self._labels))
        names, given = [name for name, _ in found], [column for _, column in found]
        if self._data is None:
            return names, over_training_rows(
                self._fit, self._source, averager.sums, given, "An average"
            )
        columns = [frames.column_for(self._data, self._labels, c).take(self._places) for c in given]
        return names, in_groups(averager.sums, self.table, self.frame, columns)

"""Sums over the rows that are present at each time, in which nothing cancels or overflows.

Each row is present over a span of times. To add it where it joins and subtract it where it leaves
would lose the small rows that stay when a large one has gone. So each span is cut in two at its
*anchor*, the time in it whose number is the roundest in binary. All *pieces* on one side of an
anchor end there, so their sums are running sums toward it, in which rows only join. Those sums are
a *run* of *slots*, and a time's total is that of its slots.

T times could have T log T slots. To keep that linear, the middle of a long span is summed in the
same way over *periods* of many times, and each period's total then counts as one more row.

A row's size is given by its logarithm, and each sum is held relative to its largest member.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from glfit._data.types import Floats, Index, Mask

ONE_SCALE = 200  # logarithms within this range share a scale, and even their squares are safe
CACHED_CELLS = 2**14
PERIOD, FEWEST_PERIODS = 32, 16  # times in one; and periods from which they pay


class Spans:
    """Row i is present from the time `joins[i]` up to, but not at, `leaves[i]`.

    Rows that are marked as `staying` leave together with many others, as at the end of a stratum.
    That is then their anchor.
    """

    def __init__(self, joins: Index, leaves: Index, staying: Mask, count: int) -> None:
        self._count, self._periods, rows = count, None, np.arange(len(joins))
        low, high = -(-joins // PERIOD), leaves // PERIOD
        long = (low < high) & ~staying
        if count >= FEWEST_PERIODS * PERIOD and long.any():
            self._periods = Spans(low * long, high * long, ~long, count // PERIOD)
            used = np.unique(self._periods._time)
            # Such a row keeps its head. Its tail and the periods are further spans.
            rows = np.concatenate([rows, rows[long], len(rows) + used])
            joins = np.concatenate([joins, PERIOD * high[long], PERIOD * used])
            heads = np.where(long, PERIOD * low, leaves)
            leaves = np.concatenate([heads, leaves[long], PERIOD * (used + 1)])
            staying = np.pad(staying, (0, len(rows) - len(staying)))
        bit = np.maximum(np.frexp((joins - 1) ^ leaves)[1] - 1, 0)  # the highest that differs
        anchor = np.where(staying, leaves, np.where(joins > 0, leaves >> bit << bit, 0))
        # A piece has the key of its run, and the number of times that it covers.
        lengths = np.append(anchor - joins, leaves - anchor)
        pieces = np.flatnonzero(lengths > 0)
        keys, run = np.unique(np.append(2 * anchor, 2 * anchor + 1)[pieces], return_inverse=True)
        sizes = np.zeros(len(keys), int)
        np.maximum.at(sizes, run, lengths[pieces])
        ends = sizes.cumsum()
        self._row, self._slot = np.tile(rows, 2)[pieces], ends[run] - lengths[pieces]  # by piece
        self._run = np.arange(len(keys)).repeat(sizes)  # by slot, as are the rest
        away, keys = ends[self._run] - np.arange(len(self._run)), keys[self._run]
        self._time: Index = keys // 2 + np.where(keys % 2, away - 1, -away)
        self._goes_on = self._run[1:] == self._run[:-1]
        self._slots_are_times = np.array_equal(self._time, np.arange(count))
        self._plain_band = None if len(sizes) < 2 else _band(1.0 * self._goes_on)

    def sized(self, logs: Floats) -> "Presence":
        """With these logarithms of the rows' sizes."""
        periods = self._periods.sized(logs) if self._periods else None
        logs = np.append(logs, periods.tops) if periods else logs
        by_slot, slots = logs[self._row], len(self._run)
        top = by_slot.max(initial=-np.inf)
        if top - by_slot.min(initial=np.inf) < ONE_SCALE:
            tops, joining, shares = np.full(self._count, top), np.exp(by_slot - top), np.ones(slots)
            band = self._plain_band
        else:
            scale, tops = np.full(slots, -np.inf), np.full(self._count, -np.inf)
            np.maximum.at(scale, self._slot, by_slot)
            # Complex numbers are ordered by their real parts first, so each run starts afresh.
            pairs = np.column_stack([self._run, scale]).view(complex).ravel()
            scale = np.maximum.accumulate(pairs).imag
            np.maximum.at(tops, self._time, scale)
            joining, shares = np.exp(by_slot - scale[self._slot]), np.exp(scale - tops[self._time])
            band = _band(np.exp(np.where(self._goes_on, -np.diff(scale), -np.inf)))
        into = _Links(self._slot, self._row, joining, (slots, len(logs)))
        if self._slots_are_times:
            return Presence(tops, periods, into, band, None)
        out = _Links(self._time, np.arange(slots), shares, (self._count, slots))
        return Presence(tops, periods, into, band, out)


def _cumsum(x: Floats) -> Floats:
    """Down the rows. NumPy goes column by column, which is slow once they leave the cache."""
    size = CACHED_CELLS // max(x[:1].size, 1) + 1
    if x.ndim == 1 or len(x) <= size:
        return np.cumsum(x, axis=0)
    out = np.empty(x.shape)
    for start in range(0, len(x), size):
        np.cumsum(x[start : start + size], axis=0, out=(part := out[start : start + size]))
        if start:
            part += out[start - 1]
    return out


def _band(kept: Floats) -> Floats:
    """The sums s[j + 1] = kept[j] s[j] + x[j + 1] solve a triangular system with this band."""
    band = np.ones((2, len(kept) + 1), order="F")
    band[1, :-1] = -kept
    return band


class _Links(NamedTuple):
    """A sparse matrix, by its entries."""

    rows: Index
    columns: Index
    values: Floats
    shape: tuple[int, int]

    def transposed(self) -> "_Links":
        return _Links(self.columns, self.rows, self.values, (self.shape[1], self.shape[0]))

    def times(self, x: Floats) -> Floats:
        if x.size == len(x):  # to build the matrix would take longer than the product
            sums = np.bincount(self.rows, self.values * x.ravel()[self.columns], self.shape[0])
            return sums.reshape(-1, *x.shape[1:]).astype(float, copy=False)
        return sparse.coo_array((self.values, (self.rows, self.columns)), self.shape) @ x


@dataclass(frozen=True)
class Presence:
    """The matrix of times x rows that holds each present row's size, over exp(`tops`)."""

    tops: Floats  # by time
    periods: "Presence | None"
    into: _Links  # slots x rows, and then periods
    band: Floats | None  # None for a single run on one scale
    out: _Links | None  # times x slots, if they differ

    def by_time(self, x: Floats) -> Floats:
        """The matrix times a vector, or times some columns."""
        if self.periods:
            x = np.concatenate([x, self.periods.by_time(x)])
        x = self._running(self.into.times(x), 1)
        return self.out.times(x) if self.out else x

    def by_row(self, x: Floats) -> Floats:
        """The transpose of `by_time`."""
        x = self.out.transposed().times(x) if self.out else x
        x = self.into.transposed().times(self._running(x, -1))
        if not self.periods:
            return x
        rows = len(x) - len(self.periods.tops)
        return x[:rows] + self.periods.by_row(x[rows:])

    def _running(self, x: Floats, step: int) -> Floats:
        if self.band is None or not x.size:
            return _cumsum(x[::step])[::step]
        return lapack.dtbtrs(self.band, x, "L", "N" if step > 0 else "T", "U")[0]

"""Experiments laid end to end, as the kernels take them."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lpvc._kernels import block_means, lag_products
from lpvc.base._checks import Array, is_finite
from lpvc.signals._data import Data
from lpvc.signals._words import Spans, cut_spans

_STRETCHES = 4


def bounds_of(lengths: Sequence[int]) -> Spans:
    return np.array(list(itertools.pairwise(itertools.accumulate(lengths, initial=0))), np.int64).reshape(-1, 2)


def filled_forward(signal: Array, bad: NDArray[np.bool_]) -> Array:
    """Each bad value becomes the last good one before it in its column."""
    return np.take_along_axis(signal, np.maximum.accumulate(np.where(bad, 0, np.arange(len(bad))[:, None])), axis=0)


def lagged(rows: Array, times: NDArray[np.int64], lag: int) -> Array:
    """rows[:, times - lag] for rising times, and with no copy if those have no gap."""
    if len(times) and times[-1] - times[0] == len(times) - 1:
        return rows[:, times[0] - lag : times[-1] + 1 - lag]
    return rows.take(times - lag, axis=1)


def with_own_past(signals: Array, bounds: Spans, lags: int) -> Array:
    """The sums of products of [z(t), 1, z(t - 1), ..., z(t - lags)], from a row for each channel of z."""
    width = len(signals) + 1
    kept = np.arange(width * (lags + 1))
    kept = kept[(kept < width) | ((kept + 1) % width > 0)]
    return lag_products(np.vstack([signals, np.ones(signals.shape[1])]), bounds, lags)[kept][:, kept]


class Records(NamedTuple):
    """Each row (start, stop) of `bounds` is one record. A part of the data is other bounds on the same arrays."""

    y: Array
    u: Array
    p: Array
    bounds: Spans

    @classmethod
    def of(cls, records: Sequence[Data]) -> Records:
        signals = ([getattr(record, name) for record in records] for name in "yup")
        y, u, p = (parts[0] if len(parts) == 1 else np.concatenate(parts) for parts in signals)
        return cls(y, u, p, bounds_of([len(record) for record in records]))

    @property
    def lengths(self) -> NDArray[np.int64]:
        return self.bounds[:, 1] - self.bounds[:, 0]

    @property
    def samples(self) -> int:
        return int(self.bounds[0, 1] - self.bounds[0, 0] if len(self.bounds) == 1 else self.lengths.sum())

    @property
    def sizes(self) -> tuple[int, int, int]:
        return self.y.shape[1], self.u.shape[1], self.p.shape[1]

    def slices(self) -> list[slice]:
        return [slice(start, stop) for start, stop in self.bounds.tolist()]

    def joined(self, signal: Array) -> Array:
        """The records' samples of one of the arrays, with nothing between them."""
        if len(self.bounds) == 1 or self.bounds[1:, 0].tolist() == self.bounds[:-1, 1].tolist():
            return signal[self.bounds[0, 0] : self.bounds[-1, 1]]
        return np.concatenate([signal[part] for part in self.slices()])

    def times(self, past: int) -> NDArray[np.int64]:
        """The index of each sample that has this many before it in its record."""
        return np.concatenate([np.arange(start + past, stop) for start, stop in self.bounds.tolist()])

    def heads(self, lengths: int | NDArray[np.int64]) -> Records:
        """At most this many samples from the start of each record."""
        starts = self.bounds[:, 0]
        return self._replace(bounds=np.column_stack([starts, starts + np.minimum(self.lengths, lengths)]))

    def thinned(self, samples: int) -> Records:
        """About this many samples, in stretches spread over all the data, as scheduling may drift."""
        if self.samples <= 1.25 * samples:
            return self
        pieces = cut_spans(self.bounds, samples // _STRETCHES, 0)[:, 1:]
        count = max(round(len(pieces) * samples / self.samples), _STRETCHES)
        spacing = (len(pieces) - 1) / (count - 1)
        return self._replace(bounds=pieces[sorted({round(k * spacing) for k in range(count)})])

    def measured(self) -> NDArray[np.int64]:
        """How many samples each output has."""
        if is_finite(self.y):
            return np.full(self.y.shape[1], self.samples)
        return np.count_nonzero(~np.isnan(self.joined(self.y)), axis=0)

    def filled(self, causal: bool = False) -> Records:
        """With straight lines through the missing outputs, or if `causal` with the last value held, for the methods
        that cannot do without any. A record with no sample of an output gets zeros."""
        if is_finite(self.y):
            return self
        y = np.zeros_like(self.y)
        for part in self.slices():
            for column, out in zip(self.y[part].T, y[part].T, strict=True):
                known, times = np.flatnonzero(~np.isnan(column)), np.arange(len(column))
                if len(known) and causal:
                    out[:] = column[known[np.maximum(np.searchsorted(known, times, "right") - 1, 0)]]
                elif len(known):
                    out[:] = np.interp(times, known, column[known])
        return self._replace(y=y)

    def after_a_rest(self, samples: int) -> Records:
        """Each record behind so many copies of its first sample."""
        rows = np.concatenate([np.arange(start - samples, stop).clip(start) for start, stop in self.bounds.tolist()])
        return Records(self.y[rows], self.u[rows], self.p[rows], bounds_of((self.lengths + samples).tolist()))

    def block_means(self, block: int) -> Records:
        """The records at a lower rate, without what is left over at the end of each. One must hold a whole block."""
        counts = [(start, (stop - start) // block) for start, stop in self.bounds.tolist() if stop - start >= block]
        means = ([block_means(signal[start : start + n * block], block) for start, n in counts] for signal in self[:3])
        y, u, p = (parts[0] if len(parts) == 1 else np.concatenate(parts) for parts in means)
        return Records(y, u, p, bounds_of([n for _, n in counts]))

    def compacted(self) -> Records:
        """The same records, on arrays that hold nothing else."""
        return Records(self.joined(self.y), self.joined(self.u), self.joined(self.p), bounds_of(self.lengths.tolist()))

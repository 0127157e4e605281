"""What one signal shows of a fault: held outputs, dropouts, wrapped angles, clipping and noise.

`values` is one channel, with NaN for what is missing.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lpvc.base._checks import Array
from lpvc.diagnostics._bad_samples import DEVIATIONS, Mask, deviation, spreads
from lpvc.signals._data import runs_of
from lpvc.signals._records import Records, filled_forward
from lpvc.signals._repair import MOST_TURNS, as_steps, unwrapped, updates

# Fewer updates show no pattern: so many share a period by chance once in a million records.
_LEAST_UPDATES = 20
# In steps of the sensor's resolution. A rounded signal that dwells moves on by one.
_LEAST_JUMP = 2.5
# A dropout lasts at most so many samples. In over this share of a record, such excursions are the signal's nature.
_LONGEST_DROPOUT, _MOST_DROPOUTS = 4, 0.01
# An angle that wraps moves by less than this share of a turn in a sample, and rarely by half as much again.
_SLOW_TURN = 1 / 4
# An end of the range is compared with so many levels next to it, and takes at least this share of the samples.
_NEXT_LEVELS, _LEAST_CLIPPED = 4, 0.005
# Of the changes from one sample to the next, at least half are repeats. So their lower quartile is at least 0.32 of the
# deviation of the noise on those, which passes this many times the quartile once in 8,000 samples.
_REPEAT_QUARTILES = 12.0
# What is left of noisy steps has up to 1.15 of the noise's variance, and neighbours that correlate by at least -0.02.
_MOST_REST, _OPPOSED = 1.3, -0.05


def in_each_record(test: Callable[[Any], Mask], signal: NDArray[Any], records: Records) -> Mask:
    """And in each channel of one of their signals."""
    mask = np.zeros(signal.shape, bool)
    for part, k in itertools.product(records.slices(), range(signal.shape[1])):
        mask[part, k] = test(signal[part, k]) if part.stop - part.start > 1 else False
    return mask


def repeats(values: Array) -> Mask:
    """The samples that only repeat a slow sensor's last value, if most do."""
    is_repeat = np.append(False, values[1:] == values[:-1])
    if 3 * np.count_nonzero(is_repeat) < len(values):
        return np.zeros(len(values), bool)
    jumps = np.abs(np.diff(values))
    updates = 1 + np.flatnonzero(jumps > 0)
    if len(updates) >= _LEAST_UPDATES:
        if (period := np.gcd.reduce(np.diff(updates))) > 1:
            return is_repeat & (np.arange(len(values)) % period != updates[0] % period)
        resolution = np.diff(np.unique(values[np.append(updates[0] - 1, updates)])).min()
        if np.median(np.diff(updates)) > 1 and np.median(jumps[updates - 1]) > _LEAST_JUMP * resolution:
            return is_repeat
    return np.zeros(len(values), bool)


def excursions(values: Array) -> Mask:
    """Suspects only: the few samples between a jump that stands out and the jump back."""
    steps, found = np.diff(values), np.zeros(len(values), bool)
    jumps = np.flatnonzero(np.abs(steps) > max(DEVIATIONS * deviation(steps), spreads(values[:, None])[0]))
    away, back = jumps[:-1], jumps[1:]
    pairs = (back - away <= _LONGEST_DROPOUT) & (np.abs(values[back + 1] - values[away]) < np.abs(steps[away]) / 2)
    if (back - away)[pairs].sum() <= _MOST_DROPOUTS * len(values):
        for first, last in zip(away[pairs], back[pairs], strict=True):
            found[first + 1 : last + 1] |= not found[first]
    return found


def brief(flags: Mask) -> Mask:
    """Those in runs that are as short as a dropout, but for one at the start."""
    kept = np.zeros(len(flags), bool)
    for first, stop in runs_of(flags):
        kept[first:stop] = first > 0 and stop - first <= _LONGEST_DROPOUT
    return kept


def wrapping_period(values: Array) -> float | None:
    """360 or 2 pi, if the signal spans one turn and jumps by nearly that, but otherwise moves slowly."""
    for period in (360.0, 2 * math.pi):
        angles = values[np.abs(values) <= MOST_TURNS * period]
        is_in_range = len(angles) > max((1 - _MOST_DROPOUTS) * np.count_nonzero(~np.isnan(values)), 1)
        if is_in_range and 1 - _SLOW_TURN < np.ptp(angles) / period < MOST_TURNS:
            turns = np.abs(np.diff(angles)) / period
            shortest, wraps = np.minimum(turns, np.abs(1 - turns)), turns > 0.5
            # A signal with two levels jumps by exactly its range.
            if wraps.any() and max(np.quantile(shortest, 0.99), shortest[wraps].max() / 1.5) < _SLOW_TURN:
                return period if len(np.unique(angles)) > _LEAST_UPDATES else None
    return None


def without_wraps(signal: Array) -> Array:
    """With each channel unwrapped that seems to need it."""
    if not any(periods := list(map(wrapping_period, signal.T))):
        return signal
    return np.column_stack(
        [unwrapped(c, period, 0) if period else c for c, period in zip(signal.T, periods, strict=True)]
    )


def clipping_levels(values: Array) -> tuple[float, float] | None:
    """The ends of the range at which far more samples lie than at the next few levels together. Another is infinite."""
    # A rest at the start may well be at an end of the range.
    values = values[np.argmax(values != values[0]) :]
    levels, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    if len(levels) < 4 * _NEXT_LEVELS:
        return None
    low, high = (
        ends[0] >= max(_LEAST_UPDATES, _LEAST_CLIPPED * ends.sum(), 2 * ends[1 : 1 + _NEXT_LEVELS].sum())
        for ends in (counts, counts[::-1])
    )
    return (float(levels[0]) if low else -math.inf, float(levels[-1]) if high else math.inf) if low or high else None


def hold_tolerance(values: Array) -> float | None:
    """The most that noise moves a held value by, if the signal moves mainly in single jumps beyond that."""
    changes = np.abs(np.diff(values))
    if len(changes := changes[~np.isnan(changes)]) < _LEAST_UPDATES:
        return None
    # The noise may be less than the resolution, and leave most repeats exact.
    least = 1.5 * changes.min(where=changes > 0, initial=np.inf)
    tolerance = float(max(_REPEAT_QUARTILES * np.quantile(changes, 0.25), least))
    is_new = updates(values, tolerance)
    if is_new.sum() < _LEAST_UPDATES or np.median(np.diff(np.flatnonzero(is_new))) < 2:
        return None
    # A slow signal also changes little from one sample to the next, but it moves away.
    strays = np.abs(values - filled_forward(values[:, None], ~is_new[:, None])[:, 0]) > tolerance
    return tolerance if strays.mean() < _MOST_DROPOUTS else None


def noise_in(values: Array) -> float | None:
    """The deviation of white noise on a signal that moves in steps, if that is what it looks like."""
    noise = float(np.median(np.abs(np.diff(values, 2)))) / (0.6745 * math.sqrt(6)) if len(values) > 2 else 0.0
    # Less than this moves a gain by under 0.25%. With more, the signal may be white as a whole.
    if not 0.05 * values.std() < noise < 0.8 * values.std():
        return None
    rest = values - as_steps(values, noise)
    # A smooth signal leaves more than its noise. A rough one leaves short stretches, whose errors oppose.
    return noise if rest.var() < _MOST_REST * noise**2 and rest[1:] @ rest[:-1] > _OPPOSED * (rest @ rest) else None

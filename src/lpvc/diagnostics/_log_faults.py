"""Faults of the logger that would pass for the plant's: held outputs, dropouts, wrapped angles, noisy inputs.

`values` is one channel, with NaN for what is missing.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from lpvc.base._checks import Array
from lpvc.diagnostics._bad_samples import DEVIATIONS, Mask, deviation, spreads
from lpvc.signals._data import runs_of
from lpvc.signals._records import Records, bounds_of, with_own_past

# Fewer updates show no pattern: so many share a period by chance once in a million records.
_LEAST_UPDATES = 20
# In steps of the sensor's resolution. A rounded signal that dwells moves on by one.
_LEAST_JUMP = 2.5
# A dropout lasts at most so many samples. In over this share of a record, such excursions are the signal's nature.
_LONGEST_DROPOUT, _MOST_DROPOUTS = 4, 0.01
# An angle that wraps moves by far less than this share of a turn in a sample, nearly always.
_SLOW_TURN = 1 / 8
# The lags of the regressions, and the samples that are enough for them.
_LAGS, _SAMPLES = 8, 8192
# With fewer, a regression gains that much by chance.
_SAMPLES_PER_LAG = 12
# Of an input's fast part. If that of y explains more, it comes from a controller.
_FROM_Y = 0.25
# Smoothing a true input can only lose. A prediction error that keeps less than this share of its variance has gained.
_SMOOTHER = 0.85
# Of the output's standard deviation. A fault that costs a free run less than this is not worth a warning.
LEAST_COST = 0.05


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
    values = values[~np.isnan(values)]
    for period in (360.0, 2 * math.pi):
        if len(values) > 1 and 1 - _SLOW_TURN < np.ptp(values) / period < 1 + 1e-2:
            turns = np.abs(np.diff(values)) / period
            shortest, wraps = np.minimum(turns, np.abs(1 - turns)), turns > 0.5
            # A signal with two levels jumps by exactly its range.
            if wraps.any() and max(np.quantile(shortest, 0.99), shortest[wraps].max() / 2) < _SLOW_TURN:
                return period if len(np.unique(values[:_SAMPLES])) > _LEAST_UPDATES else None
    return None


def _prediction_error(y: Array, u: Array) -> float:
    """The mean square that a regression of one output on its own past and on the inputs leaves."""
    gram = with_own_past(np.vstack([y, u.T]), bounds_of([len(y)]), _LAGS)
    mix = np.append(-1, linalg.lstsq(gram[1:, 1:], gram[1:, 0], cond=1e-12, lapack_driver="gelsy")[0])
    return max(float(mix @ gram @ mix), 1e-14 * gram[0, 0]) / (len(y) - _LAGS)


def _stretch(records: Records, left: Array) -> tuple[Array, Array, int]:
    """y and u at the start of the longest record, and the output that the fit explains least."""
    first, stop = records.bounds[records.lengths.argmax()]
    y, u = records._replace(bounds=np.array([[first, min(stop, first + _SAMPLES)]])).compacted().filled()[:2]
    return y, u, int(left.argmax())


def noisy_input(records: Records, left: Array) -> int | None:
    """An input whose fast part y does not answer: y is predicted better from that input's running median."""
    from scipy.ndimage import median_filter

    y, u, output = _stretch(records, left)
    if left[output] < LEAST_COST**2 or len(y) < _SAMPLES_PER_LAG * _LAGS * (u.shape[1] + 1) or not u.size:
        return None
    width = 2 * _LONGEST_DROPOUT + 1
    rough, own = (np.column_stack([c - median_filter(c, width, mode="nearest") for c in s.T]) for s in (u, y))
    shares, logged = np.ones(u.shape[1]), _prediction_error(y[:, output], u)
    earlier = np.vstack([np.roll(own.T, lag, axis=1) for lag in range(_LAGS)])
    products = earlier @ rough
    from_y = np.sum(products * np.linalg.lstsq(earlier @ earlier.T, products, rcond=1e-12)[0], axis=0)
    for j, part in enumerate(rough.T):
        # A controller passes the noise of y on to u, whose median then knows the coming y.
        if from_y[j] < _FROM_Y * (part @ part):
            shares[j] = _prediction_error(y[:, output], u - rough * (np.arange(len(shares)) == j)) / logged
    return int(shares.argmin()) if shares.min(initial=1) < _SMOOTHER else None

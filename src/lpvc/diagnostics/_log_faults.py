"""Faults of the logger that would pass for the plant's: held outputs, dropouts, wrapped angles, late or noisy inputs.

`values` is one channel, with NaN for what is missing.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg

from lpvc.base._checks import Array
from lpvc.diagnostics._bad_samples import DEVIATIONS, Mask, deviation, spreads
from lpvc.signals._records import Records

# Fewer updates show no pattern: so many share a period by chance once in a million records.
_LEAST_UPDATES = 20
# In steps of the sensor's resolution. A rounded signal that dwells moves on by one.
_LEAST_JUMP = 2.5
# A dropout lasts at most so many samples. In over this share of a record, such excursions are the signal's nature.
_LONGEST_DROPOUT, _MOST_DROPOUTS = 4, 0.01
# An angle that wraps moves by far less than this share of a turn in a sample, nearly always.
_SLOW_TURN = 1 / 8
# The lags of the regressions, the furthest that y is looked for ahead of u, and the samples that are enough for both.
_LAGS, _MOST_LEAD, _SAMPLES = 8, 128, 8192
# With fewer, a regression gains that much by chance.
_SAMPLES_PER_LAG = 12
# A fault is named if allowing for it leaves at most this share of the error's variance.
_LEFT = 0.5
# Smoothing a true input can only lose. A prediction error that keeps less than this share of its variance has gained.
_SMOOTHER = 0.85
# Of the output's standard deviation. A fault that costs a free run less than this is not worth a warning.
LEAST_COST = 0.05


def in_each_record(test: Callable[[Array], Mask], signal: Array, records: Records) -> Mask:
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


class _Regression:
    """One output on its own past and on the inputs, over a stretch that leaves room to move those."""

    def __init__(self, y: Array, u: Array, room: int) -> None:
        self._y, self._u, self._times = y, u, np.arange(_LAGS, len(y) - room)

    def errors(self, leads: Array) -> tuple[float, float]:
        """The mean squares of the prediction and of the simulation, with each input taken so much earlier."""
        from scipy.signal import lfilter

        y, lagged = self._y[self._times], self._times[:, None] - np.arange(_LAGS + 1)
        drives = np.hstack(
            [*(u[lagged + lead] for u, lead in zip(self._u.T, leads, strict=True)), np.ones((len(y), 1))]
        )
        both = np.hstack([self._y[lagged[:, 1:]], drives])
        weights = linalg.lstsq(both.T @ both, both.T @ y, cond=1e-12, lapack_driver="gelsy")[0]
        predicted = y - both @ weights
        simulated = lfilter([1], np.append(1, -weights[:_LAGS]), predicted)
        return float(np.mean(predicted**2)), float(np.nan_to_num(np.mean(simulated**2), nan=np.inf))


def _stretch(records: Records, left: Array) -> tuple[Array, Array, int]:
    """y and u at the start of the longest record, and the output that the fit explains least."""
    first, stop = records.bounds[records.lengths.argmax()]
    y, u = records._replace(bounds=np.array([[first, min(stop, first + _SAMPLES)]])).compacted().filled()[:2]
    return y, u, int(left.argmax())


def _likeliest_leads(y: Array, u: Array, room: int) -> list[int]:
    """For each input, how long after y's surprises its own ones are most like them."""
    surprises = []
    for signal in (y, *u.T):
        lagged = sliding_window_view(signal, _LAGS + 1)
        past = lagged[:, :-1]
        surprises.append(lagged[:, -1] - past @ np.linalg.lstsq(past.T @ past, past.T @ lagged[:, -1], rcond=1e-12)[0])
    of_y, *of_u = np.fft.rfft(surprises, 2 * len(y))
    return (1 + np.abs(np.fft.irfft(of_u * of_y.conj())[:, 1 : room + 1]).argmax(axis=1)).tolist()


def late_input(records: Records, left: Array) -> tuple[int, int, int] | None:
    """(output, input, samples), if that output can be simulated far better from that input taken so much earlier.

    `records` are standard ones with unmixed inputs, and `left` has the variance that the fit's free run leaves of each.
    """
    y, u, output = _stretch(records, left)
    room = min(len(y) // 8, _MOST_LEAD)
    if left[output] < LEAST_COST**2 or len(y) < _SAMPLES_PER_LAG * _LAGS * (u.shape[1] + 1) or not u.shape[1]:
        return None
    regression, axes = _Regression(y[:, output], u, room + _LAGS), np.eye(u.shape[1], dtype=int)
    causal = regression.errors(0 * axes[0])[1]
    # The lags cover a range of leads at once.
    leads = [min(lead + _LAGS // 2, room) for lead in _likeliest_leads(y[:, output], u, room)]
    trials = [(regression.errors(lead * axes[j])[1], j, lead) for j, lead in enumerate(leads)]
    best, j, lead = min(trials, default=(np.inf, 0, 0))
    if not best < _LEFT * min(causal, left[output]) or left[output] - best < LEAST_COST**2:
        return None
    nearer = (
        k
        for k in range(max(lead - 2 * _LAGS, 1), lead)
        if regression.errors(k * axes[j])[1] * _LEFT < best * (1 - _LEFT**2)
    )
    return output, j, next(nearer, lead)


def noisy_input(records: Records, left: Array) -> int | None:
    """An input whose fast part y does not answer: y is predicted better from that input's running median."""
    from scipy.ndimage import median_filter

    y, u, output = _stretch(records, left)
    if left[output] < LEAST_COST**2 or len(y) < _SAMPLES_PER_LAG * _LAGS * (u.shape[1] + 1):
        return None
    rough, own = (s - median_filter(s, (2 * _LONGEST_DROPOUT + 1, 1), mode="nearest") for s in (u, y))
    now, shares = np.zeros(u.shape[1], int), np.ones(u.shape[1])
    logged = _Regression(y[:, output], u, 0).errors(now)[0]
    for j, part in enumerate(rough.T):
        # A controller passes the noise of y on to u, whose median then knows the coming y.
        earlier = np.hstack([np.roll(own, lag, axis=0) for lag in range(_LAGS)])
        if np.sum((earlier @ np.linalg.lstsq(earlier, part, rcond=None)[0]) ** 2) < _LEFT**2 * (part @ part):
            shares[j] = _Regression(y[:, output], u - rough * (np.arange(len(now)) == j), 0).errors(now)[0] / logged
    return int(shares.argmin()) if shares.min(initial=1) < _SMOOTHER else None

"""Finding samples that a sensor or a logger got wrong: wild values, spikes and frozen stretches.

Signals alone give suspects. A model's errors then confirm them, and show the spikes that stay within range.
`values` is one channel, with NaN for what is missing.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from lpvc.base._checks import Array, Indices
from lpvc.diagnostics._assumptions import rounding_errors
from lpvc.model._state_space import System
from lpvc.signals._quantiles import quantile, row_medians

Mask = NDArray[np.bool_]

# Quantiles come from about this many samples.
_SAMPLES = 16_384
# In ranges of the other values. A wild output is only a suspect. An absurd value needs no model to confirm it.
WILD, ABSURD = 1.0, 20.0
# More than this share on one side is a part of the signal, however far out it lies.
_MOST_WILD = 0.2
# Even Laplace's law, which has far heavier tails than Gauss's, passes 8 deviations once in 70,000 samples.
DEVIATIONS = 8.0
# Of the output's standard deviation. One spike of this size in a hundred samples costs a fit a tenth of a point.
_LEAST_SPIKE = 0.25
# A spike stands out from the median of 9 samples, so it lasts at most 4. What lasts longer is a disturbance.
_REACH = 4
# It stands out this far from the errors around it too. A burst of misfit does not.
_NEIGHBOURS, _LOCAL_FACTOR = 16, 5.0
# To get far from the median, the errors must somewhere jump by this share of the way.
_JUMP = 0.75
# A spike echoes through the predictor, so each round takes only the first of those that lie close together.
_ROUNDS = 6
# Of a spike. So much of it may echo in the errors after it, through a model that it has spoilt.
_TRACE = 0.1
# Of a spike. For the least one that is 6 standard deviations, which the range of four samples of noise stays within.
_QUIET = 0.75
# That outliers meet extreme inputs so often by chance.
_COINCIDENCE = 1e-4
# A noisy signal does not repeat itself this often, nor for five times as long as it otherwise does.
_SHORTEST_FREEZE, _FREEZE_FACTOR = 8, 5
# A sensor that freezes does so anywhere. This many stretches at one level are the plant's own dead zone.
_SAME_LEVEL = 3


def _some(values: Array) -> Array:
    """Evenly spread, and without the missing ones."""
    values = values[:: len(values) // _SAMPLES + 1]
    return values[~np.isnan(values)]


def deviation(errors: Array) -> float:
    """That of a normal law with the same 90% quantile of the size, which outliers hardly move."""
    sizes = np.abs(_some(errors))
    return quantile(sizes, 0.9) / 1.645 if len(sizes) else 0.0


def spreads(y: Array) -> Array:
    """Each channel's `deviation` around its median."""
    return np.array([deviation(some - quantile(some, 0.5)) if len(some) else 0.0 for some in map(_some, y.T)])


def least_spikes(y: Array) -> Array:
    """For each channel. A coarse sensor's flicker is none."""
    return np.maximum(_LEAST_SPIKE * spreads(y), DEVIATIONS * rounding_errors(y))


def ordinary_range(values: Array, gap: float) -> tuple[float, float]:
    """The limits beyond which values lie apart from all others by over `gap` times the range of those."""
    if not len(some := _some(values)):
        return -np.inf, np.inf
    low, high = quantile(some, _MOST_WILD), quantile(some, 1 - _MOST_WILD)
    # The range grows until it takes in nothing more.
    while high > low:
        limits = low - gap * (high - low), high + gap * (high - low)
        if limits[0] <= np.fmin.reduce(values) and np.fmax.reduce(values) <= limits[1]:
            break
        near = values[(values >= limits[0]) & (values <= limits[1])]
        if near.min() >= low and near.max() <= high:
            return limits
        low, high = min(low, near.min()), max(high, near.max())
    return -np.inf, np.inf


def apart(signal: Array, gap: float) -> Mask:
    """For each channel, the values outside its `ordinary_range`."""
    mask = np.zeros(signal.shape, bool)
    for column, flags in zip(signal.T, mask.T, strict=True):
        if np.isfinite(limits := ordinary_range(column, gap)).all():
            flags[:] = (column < limits[0]) | (column > limits[1])
    return mask


def _runs(values: Array) -> tuple[Indices, Indices]:
    """The first sample and the length of each stretch of equal values."""
    starts = np.flatnonzero(np.append(True, values[1:] != values[:-1]))
    return starts, np.diff(starts, append=len(values))


def frozen_stretches(values: Array) -> list[slice]:
    """Suspects only. One at the record's start is a rest, and one at an end of the range is clipping."""
    if np.count_nonzero(values[1:] == values[:-1]) < _SHORTEST_FREEZE - 1:
        return []
    starts, lengths = _runs(values)
    levels, resting = values[starts], values[starts[lengths >= _SHORTEST_FREEZE]]
    long = lengths >= max(_SHORTEST_FREEZE, _FREEZE_FACTOR * np.quantile(lengths, 0.99))
    long &= (starts > 0) & (levels > np.nanmin(levels)) & (levels < np.nanmax(levels))
    found = zip(starts[long].tolist(), lengths[long].tolist(), levels[long], strict=True)
    return [slice(start, start + n) for start, n, level in found if np.sum(resting == level) < _SAME_LEVEL]


def _standing_out(errors: Array, least: float) -> Mask:
    """Measured samples count as neighbours, however far apart."""
    found, measured = np.zeros(len(errors), bool), ~np.isnan(errors)
    values = errors if measured.all() else errors[measured]
    if len(values) <= 2 * _NEIGHBOURS:
        return found
    # Where the model is that far off as a matter of course, a short miss says nothing of the sensor.
    threshold, steps = max(DEVIATIONS * deviation(values), least), np.abs(np.diff(values))
    if not (steps > _JUMP * threshold).any():
        return found
    windows = sliding_window_view(np.pad(values, _NEIGHBOURS, "reflect"), 2 * _NEIGHBOURS + 1)

    def excess(around: Array) -> Array:
        return around[:, _NEIGHBOURS] - row_medians(around[:, _NEIGHBOURS - _REACH : _NEIGHBOURS + _REACH + 1])

    threshold = max(DEVIATIONS * deviation(excess(windows[:: 4 * len(values) // _SAMPLES + 1])), threshold)
    jumps = np.flatnonzero(steps > _JUMP * threshold)
    suspects = np.unique(np.clip(jumps[:, None] + np.arange(1 - _REACH, _REACH), 0, len(values) - 1))
    around = windows[suspects]
    local = row_medians(np.abs(np.diff(around, axis=1)))
    spikes = suspects[np.abs(excess(around)) > np.maximum(threshold, _LOCAL_FACTOR * local)]
    found[np.flatnonzero(measured)[spikes] if len(spikes) else spikes] = True
    return found


def standing_out(errors: Array, least: Array) -> Mask:
    """The errors that look like spikes, (N, ny), of at least these sizes."""
    return np.column_stack([_standing_out(e, size) for e, size in zip(errors.T, least, strict=True)])


def prediction_errors(system: System, x0: Array, signals: tuple[Array, Array, Array], hidden: Mask) -> Array:
    """Of every sample of y, from a predictor that is not shown the hidden ones. `signals` are y, u and p."""
    (y, u, p), prediction = signals, np.empty_like(signals[0])
    system.runner().run(True, x0.copy(), u, p, np.where(hidden, np.nan, y) if hidden.any() else y, prediction)
    return np.subtract(y, prediction, out=prediction)


def _is_smooth(y: Array, before: Indices, times: Indices, after: Indices, sizes: Array) -> Mask:
    """Whether a line through its neighbours tells y far better than the model does, here and as a rule."""
    line = y[before] + (y[after] - y[before]) * (times - before) / np.maximum(after - before, 1)
    usual = deviation(np.diff(y[~np.isnan(y)][:_SAMPLES], 2)) / 2
    return (np.abs(y[times] - line) < sizes / 2) & (usual < sizes / 4)


def _isolated(y: Array, e: Array, hidden: Mask, suspects: Mask) -> Mask:
    """Those of the suspects that look like a sensor's spikes beside the samples that are not hidden."""
    # An oscillation passes through zero on its way, which does not end it.
    hidden = hidden | np.pad(hidden[:-2] & hidden[2:], 1)
    times, others, kept = np.flatnonzero(suspects), np.flatnonzero(~hidden & ~np.isnan(e)), np.zeros_like(suspects)
    around = np.take(others, np.searchsorted(others, times)[:, None] + np.arange(-_REACH, _REACH), mode="clip")
    before, after = around[:, _REACH - 1], around[:, _REACH]
    sizes, counts = np.abs(e[times] - e[before]), np.cumsum(hidden)
    # A spike leaves no trace: the errors after it are as they were before. A step or a flood does.
    chance = np.maximum(DEVIATIONS / 2 * deviation(e) * np.sqrt(after - before), _TRACE * sizes)
    is_traceless = np.abs(e[after] - e[before]) < np.minimum(chance, sizes / 2)
    # And the errors on either side are quiet. A peak has flanks, and an impact rings.
    is_quiet = np.ptp(e[around].reshape(-1, 2, _REACH), axis=2).max(axis=1) < _QUIET * sizes
    is_short = counts[after] - counts[before] <= _REACH
    kept[times] = is_traceless & is_quiet & is_short & ~_is_smooth(y, before, times, after, sizes)
    return kept


def find_spikes(
    y: Array, errors_without: Callable[[Mask], Array], left_out: Mask, suspects: Mask, least: Array
) -> Mask:
    """(N, ny). errors_without(mask) is `prediction_errors`, and what is `left_out` is not judged."""
    spikes = suspects.copy()
    for _ in range(_ROUNDS + 1):
        errors = errors_without(left_out | spikes)
        errors[left_out] = np.nan
        found = standing_out(errors, least)
        confirmed, new = spikes & found, found & ~spikes
        times = np.flatnonzero(new.any(axis=1))
        if not len(times):
            break
        first = times[np.diff(times, prepend=-np.inf) > 2 * _REACH]
        # An output's spike echoes in the others too, but only from the next sample on.
        spikes[first] |= new[first]
    for k in np.flatnonzero(confirmed.any(axis=0)):
        kept = _isolated(y[:, k], errors[:, k], spikes[:, k], confirmed[:, k])
        # A suspect that is cleared counts as a neighbour again, and may clear others.
        while (kept != confirmed[:, k]).any():
            confirmed[:, k] = kept
            kept = _isolated(y[:, k], errors[:, k], kept, kept)
    if confirmed.any() and (spikes != confirmed).any():
        # What stood out only while a step was hidden is that step's echo.
        errors = errors_without(left_out | confirmed)
        errors[left_out] = np.nan
        confirmed &= standing_out(errors, least)
    return confirmed


def _follow_from_inputs(times: Indices, drives: Array) -> Mask:
    """Which of these outliers come just after extreme values or steps of `drives`, if most do, beyond chance.

    They are the misfit of a nonlinear plant, or its answer to a pulse. A sensor's faults know nothing of the inputs.
    """
    from scipy.special import bdtrc

    def extremes(signal: Array, at: Indices) -> tuple[Array, Array]:
        # An input that moves in steps is no controller's answer to a spike. Its next samples count, as it may be late.
        ahead = _REACH * (not deviation(np.diff(signal[:_SAMPLES])))
        recent = signal[np.clip(at[:, None] - np.arange(-ahead, _REACH + 1), 0, len(signal) - 1)]
        return np.abs(recent - np.median(_some(signal))).max(axis=1), np.abs(np.diff(recent)).max(axis=1)

    explained, reference = np.zeros(len(times), bool), np.arange(0, len(drives), len(drives) // _SAMPLES + 1)
    for signal in drives.T if len(times) else ():
        for own, usual in zip(extremes(signal, times), extremes(signal, reference), strict=True):
            rarity = (len(usual) + 1 - np.searchsorted(np.sort(usual), own)) / (len(usual) + 1)
            # How likely it is that the k rarest are that rare, for each k that takes in most of them.
            ranked = np.sort(rarity)[len(times) // 2 :]
            chances = bdtrc(np.arange(len(times) // 2, len(times)), len(times), ranked)
            # A lone outlier at the most extreme input of a record can be no less likely than this.
            least = 2 * (_REACH + 1) / len(usual) if len(times) == 1 else 0
            if chances.min() < max(_COINCIDENCE, least) and ranked[chances.argmin()] < 0.5:
                explained |= rarity <= ranked[chances.argmin()]
    return explained


def without_misfit(outliers: Mask, drives: Array) -> Mask:
    """(N, ny), less those that follow from the inputs. Neighbours count as one."""
    outliers = outliers.copy()
    for flags in outliers.T:
        times = np.flatnonzero(flags)
        firsts = np.diff(times, prepend=-2) > 1
        flags[times[_follow_from_inputs(times[firsts], drives)[np.cumsum(firsts) - 1]]] = False
    return outliers

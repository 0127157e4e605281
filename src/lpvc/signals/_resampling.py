"""Bringing channels, each with its own times, to one even grid.

A new input stands for the step that begins at it, and is averaged over that step. A new output stands for its own
instant. A mean over that step would be half a step early, and one around the instant would round off the corner that a
step of the input leaves there. So a straight line is fitted to the step on each side, and read at the instant.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from lpvc.base._checks import MAX_RESULT_VALUES, Array, require_within
from lpvc.base._errors import DataError

# Times within this share of a step count as on time, as they are often rounded.
JITTER = 0.05
# Rounding can make steps this much longer or shorter than the usual one: 1.5 ms is logged as 1 ms and 2 ms.
_ROUNDING = 0.55
# Odd steps that are rarer than this are accidents, and no pattern of rounding.
_RARE = 0.01
# A logger drops a few samples now and then. After this many steps without one, an input is unknown.
_PAUSE = 5
# The steps around a step that show the rate there. Their median ignores up to three pauses.
_NEIGHBOURS = 7
# An output is interpolated over this many new steps: more than jitter, and less than a missing sample.
_BRIDGE = 1.5
# A long grid that is this much finer than the samples comes from a wrong unit, and would fill the memory.
_MOST_GROWTH, _LONG_GRID = 1000, 1_000_000
# A record that is in memory may always grow by this factor, however long it is.
_ORDINARY_GROWTH = 10


class Channel(NamedTuple):
    times: Array
    values: Array  # NaN where there is no sample


def usual_step(steps: Array) -> float:
    """The commonest of some positive steps, with jitter and rounding averaged out."""
    if np.ptp(steps) <= JITTER * steps[0]:
        return float(steps.mean())
    ordered = np.sort(steps)
    alike = np.searchsorted(ordered, ordered * (1 + 2 * JITTER), "right") - np.arange(len(steps))
    densest = ordered[np.flatnonzero(alike == alike.max())[-1] + alike.max() // 2]
    around = ordered[np.abs(ordered - densest) <= _ROUNDING * densest]
    usual = around[len(around) // 2]
    side = np.sign(steps - usual) * (np.abs(steps - usual) > JITTER * usual)
    # Rounding and jitter make lone odd steps. Two short or two long ones in a row are an event or another rate.
    lone = (np.diff(side, prepend=0) != 0) & (np.diff(side, append=0) != 0) & (side != 0)
    lone &= np.abs(steps - usual) <= _ROUNDING * usual
    used = (side == 0) | (lone & (lone.mean() >= _RARE))
    # An event just after a sample cuts a sliver off the next step, which would still pass for a usual one.
    inner = used & np.append(used[1:], True) & np.append(True, used[:-1])
    return float(steps[inner if inner.any() else used].mean())


def _own_step(times: Array, default: float) -> float:
    steps = np.diff(times)
    return usual_step(steps[steps > 0]) if steps.any() else default


def _on_grid(channel: Channel, start: float, dt: float) -> Channel:
    """The samples that exist, with their times counted in new steps. Of those at one time, the last counts."""
    present = ~np.isnan(channel.values)
    times, values = (channel.times[present] - start) / dt, channel.values[present]
    last = np.diff(times, append=np.inf) > 0
    times, values = times[last], values[last]
    room = np.minimum(np.diff(times, prepend=-np.inf), np.diff(times, append=np.inf)).clip(max=1)
    return Channel(np.where(np.abs(times - times.round()) <= JITTER * room, times.round(), times), values)


def _held(channel: Channel, count: int, on_change: bool) -> Array:
    """The mean over each step of a signal that keeps its value until its next sample, or until a pause."""
    from scipy.ndimage import median_filter

    times, values = channel
    steps = np.diff(times)
    local = median_filter(steps, _NEIGHBOURS, mode="mirror") if len(steps) > 1 else np.full(len(steps), np.inf)
    local = np.append(local, local[-1] if len(steps) else np.inf)
    paused = np.flatnonzero(
        np.diff(times, append=count) > (np.inf if on_change else _PAUSE + JITTER) * np.maximum(local, 1)
    )
    # Before a pause, a sample lasts for one of its own steps.
    ends = times[paused] + local[paused]
    ends = np.where(np.abs(ends - ends.round()) <= JITTER * local[paused].clip(max=1), ends.round(), ends)
    times = np.insert(times, [0, *(paused + 1)], [-np.inf, *ends])
    values = np.insert(values, [0, *(paused + 1)], np.nan)

    edges = np.union1d(np.arange(count), times[(times > 0) & (times < count)])
    pieces, step = values[np.searchsorted(times, edges, "right") - 1], edges.astype(np.intp)
    # Sums of differences from each step's first value, so that a constant stays exact.
    first = pieces[edges == step]
    return first + np.bincount(step, (pieces - first[step]) * np.diff(edges, append=count))


def _filtered(channel: Channel, count: int) -> Array:
    """From points at about the signal's own rate, and NaN where it has no samples."""
    times, values = channel
    points = max(round(1 / _own_step(times, 1)), 1)
    reach = 0.5 / points
    # The stretches without a hole, and the new times that lie within one.
    holes = np.flatnonzero(np.diff(times) > _BRIDGE)
    firsts, lasts = times[np.append(0, holes + 1)], times[np.append(holes, -1)]
    steps = np.arange(count)
    stretch = np.searchsorted(firsts - reach, steps, "right") - 1
    covered = steps[(stretch >= 0) & (steps < lasts[stretch] + reach)]
    result = np.full(count, np.nan)
    # A sample on its own, from a slow stretch, goes to the nearest step.
    alone = firsts[firsts == lasts].round()
    alone = alone[(alone >= 0) & (alone < count)].astype(np.intp)
    result[alone] = np.interp(alone, times, values)
    if len(covered):
        # Near the end of a stretch the window shrinks on both sides.
        widths = np.minimum(covered - firsts[stretch[covered]], lasts[stretch[covered]] - covered).clip(0, 1)
        weights = (4 * points + 2 - 6 * np.arange(points + 1)) / ((points + 1) * (points + 2))
        result[covered] = here = np.interp(covered, times, values)
        for k in range(1, points + 1 if points > 1 else 1):
            sides = np.interp(covered + np.outer([-k, k], widths) / points, times, values)
            result[covered] += weights[k] * (sides.mean(axis=0) - here)
    return result


def _span(signals: Sequence[Sequence[Channel]], dt: float) -> tuple[float, int]:
    """From where every input has begun, the whole steps up to the end of the last sample."""
    clocks = {id(channel.times): channel.times for signal in signals for channel in signal if len(channel.times)}
    if not clocks:
        raise DataError("there are no samples to resample")
    for times in clocks.values():
        if (backward := np.diff(times) < 0).any():
            raise DataError(f"the time goes back at sample {backward.argmax() + 1}: sort the rows, or cut the record")
    begun = [channel.times[0] for signal in signals[1:] for channel in signal if len(channel.times)]
    start = max(begun, default=min(times[0] for times in clocks.values()))
    step = min(_own_step(times, dt) for times in clocks.values())
    length = max(times[-1] for times in clocks.values()) + step - start
    count, samples = (length + JITTER * min(step, dt)) // dt, max(map(len, clocks.values()))
    if not 1 <= count <= max(_MOST_GROWTH * samples, _LONG_GRID):
        raise DataError(
            f"resampling to {dt:g} would turn {samples:,} samples over a time of {length:g} into {count:.3g}: "
            "give the interval in the unit of the record's time, and cut the record at very long pauses"
        )
    channels = sum(map(len, signals))
    require_within(
        int(count) * channels, max(MAX_RESULT_VALUES, _ORDINARY_GROWTH * samples * channels), "resampled values"
    )
    return start, int(count)


def resampled(signals: Sequence[Sequence[Channel]], dt: float, on_change: bool = False) -> list[Array]:
    """y, u and p, from the channels of each. If u and p are written `on_change`, they have no pauses."""
    held: Callable[[Channel, int], Array] = functools.partial(_held, on_change=on_change)
    start, count = _span(signals, dt)
    results = [np.full((count, len(signal)), np.nan) for signal in signals]
    for signal, result, rule in zip(signals, results, (_filtered, held, held), strict=True):
        for k, channel in enumerate(signal):
            if len((channel := _on_grid(channel, start, dt)).times):
                with np.errstate(invalid="ignore", over="ignore"):
                    result[:, k] = rule(channel, count)
    return results

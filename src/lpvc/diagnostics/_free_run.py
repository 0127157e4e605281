"""The test of whether a free run explains what it should.

A plant that is sampled fast is predicted one step ahead almost as well by a model that only smooths
its output. Such a model's prediction errors look white, but their means over long blocks follow from
the inputs before them. The part that does, passed through the noise model, is what the free run misses.
Only the past is used, so this holds under feedback too.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from lpvc.base._checks import Array
from lpvc.diagnostics._assumptions import Check, rounding_errors
from lpvc.diagnostics._findings import Call, FreeRunMisses
from lpvc.diagnostics._residuals import score_statistic, standardised
from lpvc.model._state_space import System
from lpvc.signals._records import Records, lagged

# Of the output's standard deviation. The test sees only a part of what is missed, and should catch 10 points of BFR.
_LEAST_MISS = 0.07
# For each of about ten combinations of a cause and a length of block.
_FALSE_ALARMS = 1e-4
_BLOCK_FACTOR = 4
# Sixteen lags of each length of block overlap those of the next. Products are many, and get fewer.
_INPUT_LAGS, _PRODUCT_LAGS = 16, 4
_MOST_REGRESSORS = 96
# Some four ranges of an input for each of six stairs. Finer stairs cost a free run little. They get two lags.
_RANGES, _RANGE_LAGS = 24, 2
# The score statistic is near its chi-square law from about so many blocks for each regressor.
_BLOCKS_PER_REGRESSOR = 4
# Short blocks need not be many to show a miss of this size.
_MOST_BLOCKS = 4096
# The ranges' columns take room, and so many samples fill the blocks of the three shortest lengths.
_RANGE_SAMPLES = _BLOCK_FACTOR**2 * _MOST_BLOCKS
# A coherence needs several segments for each input. The longest resolves a mode that rings for some hundred samples.
_SEGMENTS_PER_INPUT, _LONGEST_SEGMENT = 4, 2048
# A plant's change is followed in so many spells of the record. Of so many slices, half fit it and half judge it.
_SPELLS, _SLICES, _CHANGE_SAMPLES = 8, 64, 4096
# It is named if it leaves under this share of the error's variance, and explains 5 points of BFR.
_LEFT_BY_CHANGE, _LEAST_CHANGE = 2 / 3, 0.05


class _Explained(NamedTuple):
    output: int
    blocks: Records  # whose y is the part of that output's errors that is explained
    block: int


def _explained_parts(errors: Records, lags: int) -> Iterator[_Explained]:
    """Each output and length of block at which the errors in y follow from earlier values of u beyond chance."""
    from scipy.special import chdtri

    means, block = errors, 1
    while errors.u.shape[1] and means.lengths.max() >= _BLOCK_FACTOR**2:
        reach = min(lags, int(means.lengths.max()) // 3, max(_MOST_REGRESSORS // means.u.shape[1], 1))
        times = means.times(reach)[:_MOST_BLOCKS]
        count = min(_MOST_REGRESSORS, len(times) // _BLOCKS_PER_REGRESSOR)
        if count:
            u = standardised(means.u[: times[-1] + 1])
            regressors = np.concatenate([lagged(u, times, lag) for lag in range(1, reach + 1)])[:count]
            for output, e in enumerate(means.y[times].T):
                score, freedom = score_statistic(e - e.mean(), regressors)
                if freedom and score > chdtri(freedom, _FALSE_ALARMS / means.y.shape[1]):
                    weights = np.linalg.lstsq(regressors @ regressors.T, regressors @ (e - e.mean()), rcond=1e-9)[0]
                    explained = np.zeros((times[-1] + 1, means.y.shape[1]))
                    explained[times, output] = math.sqrt(1 - freedom / score) * weights @ regressors
                    yield _Explained(output, means._replace(y=explained), block)
        means, block = means.block_means(_BLOCK_FACTOR), block * _BLOCK_FACTOR


def follows_inputs(errors: Records, white: bool) -> bool:
    """Whether the errors in y depend on earlier inputs, however far back. Unless `white`, they are made so first."""
    return any(_explained_parts(errors if white else _whitened(errors), _INPUT_LAGS))


def linear_share(errors: Records) -> float:
    """The share of the errors' variance that a linear response to u explains, of any order, by Welch's coherence."""
    nu = errors.u.shape[1]
    length = min(errors.samples // (_SEGMENTS_PER_INPUT * (nu + 1)), int(errors.lengths.max()), _LONGEST_SEGMENT)
    firsts = np.concatenate([np.arange(a, b - length + 1, max(length // 2, 1)) for a, b in errors.bounds.tolist()])
    if not nu or length < 2 or len(firsts) <= 2 * nu:
        return 0.0
    window = np.hanning(length + 2)[1:-1, None]
    e, u = (np.fft.rfft(window * s[firsts[:, None] + np.arange(length)], axis=1).swapaxes(0, 1) for s in errors[:2])
    explained = np.sum(np.abs(np.linalg.qr(u)[0].conj().swapaxes(1, 2) @ e) ** 2, axis=(0, 1))
    share, by_chance = float(np.mean(explained / (np.sum(np.abs(e) ** 2, axis=(0, 1)) + 1e-300))), nu / len(firsts)
    return min(max((share - by_chance) / (1 - by_chance), 0.0), 1 - 1e-9)


def _whitened(errors: Records) -> Records:
    """Less what each error's predecessor explains, which is enough for the slow errors that would mislead the test."""
    e, later = errors.y, errors.times(1)
    slope = np.sum(e[later] * e[later - 1], axis=0) / np.maximum(np.sum(e**2, axis=0), 1e-300)
    white = np.zeros_like(e)
    white[later] = e[later] - slope * e[later - 1]
    return errors._replace(y=white)


def _miss(system: System, explained: _Explained, deviations: Array, most: Array) -> float:
    """What the explained errors amount to in a free run, over y's standard deviation. It is at `most` its error."""
    runner, squares, (e, _, p, _) = system.unforced().runner(), np.zeros(system.ny), explained.blocks
    for part in explained.blocks.slices():
        noise, scheduling = (np.repeat(signal[: len(e)][part], explained.block, axis=0) for signal in (e, p))
        y = np.empty_like(noise)
        runner.run(False, np.zeros(system.nx), np.empty((len(y), 0)), scheduling, noise, y)
        squares += np.sum(y**2, axis=0)
    return float(np.max(np.fmin(np.sqrt(squares / (len(e) * explained.block)), most) / deviations))


def scheduling_along(system: System, records: Records) -> Array:
    """The p of the opened system, along the free runs from x = 0 of a system that does not read y."""
    runner, parts = system.runner(), []
    for part in records.slices():
        u, p = records.u[part], records.p[part]
        states = np.zeros((len(u), system.nx))
        runner.run(False, np.zeros(system.nx), u, p, None, np.empty((len(u), system.ny)), states)
        parts.append(np.nan_to_num(system.scheduling.outside(p, u, states)))
    return np.concatenate(parts)


def _products(first: Array, second: Array) -> Array:
    # With time along the rows, the products vectorise.
    return (np.ascontiguousarray(first.T)[:, None] * np.ascontiguousarray(second.T)).reshape(-1, len(first)).T


def _ranges(signal: Array) -> Array:
    """A column for each of some equally frequent ranges of its values, which is 1 within it.

    They follow a curve of any shape, such as the stairs of a coarse actuator, to which low powers are blind.
    """
    some = np.sort(signal[:: len(signal) // _MOST_BLOCKS + 1])
    edges = np.unique(some[len(some) * np.arange(1, _RANGES) // _RANGES])
    return np.eye(len(edges) + 1).take(np.searchsorted(edges, signal), axis=0)


def _change_with_time(measured: Array, simulated: Array, p: Array) -> float:
    """What a gain and a lag that change with time explain of a free run's error, over y's standard deviation.

    It counts only beyond a drift, a nonlinearity and p, and only if it holds on samples that it was not fitted to.
    """
    step = len(measured) // _CHANGE_SAMPLES + 1
    times, explained = np.arange(0, len(measured), step), [0.0]
    spells, is_fitted = np.eye(_SPELLS)[_SPELLS * times // len(measured)], _SLICES * times // len(measured) % 2 == 0
    for y, run in zip(measured.T, simulated.T, strict=True):
        response = standardised(np.column_stack([run, np.gradient(run)])[times]).T
        level, powers = response[:, :1], np.hstack([np.ones((len(times), 1)), at := p[times], at * at, at * at * at])
        plain = np.hstack([spells, _products(np.hstack([powers, level, level**2]), response), powers[:, 1:]])
        target, left = (y[times] - run[times]) / np.nanstd(y), []
        every = np.column_stack([plain, _products(spells[:, 1:], response), target])
        grams = [(rows := every[half & ~np.isnan(target)]).T @ rows for half in (is_fitted, ~is_fitted)]
        for kept in ([*range(plain.shape[1]), -1], slice(None)):
            squares = 0.0
            for fitted, other in itertools.permutations(gram[kept][:, kept] for gram in grams):
                weights = np.linalg.lstsq(fitted[:-1, :-1], fitted[:-1, -1], 1e-9)[0]
                squares += max(float((mix := np.append(weights, -1)) @ other @ mix), 0)
            left.append(squares / max(np.sum(~np.isnan(target)), 1))
        most = min(left[0], float(np.nanmean(target**2)))
        explained.append(math.sqrt(most - left[1]) if left[1] < _LEFT_BY_CHANGE * most else 0.0)
    return max(explained)


def free_run_miss(
    system: System, errors: Records, measured: Array, simulated: Array
) -> tuple[float, FreeRunMisses | None] | None:
    """The most that the signals could explain of the free run's error, and a finding if that is much.

    `errors` has the prediction errors as y, and p with the functions of y after it, end to end like the other two.
    There is no test without inputs, or if the free run diverges, as that of an unstable plant rightly does.
    """
    deviations, power = np.nanstd(measured, axis=0), np.nanmean((measured - simulated) ** 2, axis=0)
    # A sensor's rounding follows from the inputs too, but is not the model's fault.
    most = np.sqrt(np.maximum(power - rounding_errors(measured) ** 2, 0))
    if not system.nu or not (simulated.std(axis=0) < 100 * deviations).all():
        return None
    if (most <= _LEAST_CHANGE * deviations).all():
        return float(np.max(most / deviations)), None
    # More channels than these would leave each too few regressors.
    u, p, y = (standardised(signal).T[:, :4] for signal in (errors.u, errors.p[:, : system.external], simulated))
    both = np.hstack([y, u])
    if (change := _change_with_time(measured, simulated, p)) > _LEAST_CHANGE:
        return change, FreeRunMisses(min(change, 1), "time")
    if system.scheduling.has_weights:
        errors = errors._replace(p=scheduling_along(system, errors))
    some, powers = errors.thinned(_RANGE_SAMPLES).compacted(), np.hstack([both**2, both**2 * both, _products(y, u)])
    ranges = [(some._replace(u=_ranges(column)), _RANGE_LAGS) for column in some.u.T[: u.shape[1]]]
    suspects: dict[Literal["input", "scheduling", "nonlinear"], list[tuple[Records, int]]] = {
        "input": [(errors, _INPUT_LAGS)],
        "scheduling": [(errors._replace(u=np.hstack([p, _products(p, both)])), _PRODUCT_LAGS)],
        "nonlinear": [(errors._replace(u=powers), _PRODUCT_LAGS), *ranges],
    }
    misses = {
        cause: max(
            (_miss(system, found, deviations, most) for each in sets for found in _explained_parts(*each)), default=0.0
        )
        for cause, sets in suspects.items()
    }
    # What u explains, its products partly explain too, so the plainest cause comes first.
    cause = next((cause for cause, miss in misses.items() if miss > max(_LEAST_MISS, max(misses.values()) / 2)), None)
    largest = max(misses.values())
    return largest, FreeRunMisses(min(largest, 1), cause) if cause else None


def call_for(system: System) -> Call:
    """A model does not show its call, which is taken to have had the defaults. Those try a scheduled output too."""
    learns = system.scheduling.has_weights
    return Call(finds_order=True, finds_delay=True, scheduled_output=True, learns=learns, finds_degree=True)


def check_free_run(system: System, errors: Records, measured: Array, simulated: Array) -> tuple[Check, ...]:
    """The same as a test."""
    if not (outcome := free_run_miss(system, errors, measured, simulated)):
        return ()
    size, found = outcome
    message = found.message(call_for(system)) if found else "the free run misses little that the signals could explain"
    return (Check("free run", not found, size, _LEAST_MISS, message),)

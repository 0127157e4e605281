"""Errors and normal equations from runs of nudged systems.

That serves any structure, and costs less than the kernel where the parameters are far fewer than the entries.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from lpvc.base._checks import Array, is_finite
from lpvc.estimation.passes._normal_equations import FIRST_LEAD, INITIAL_SAMPLES, NormalEquations
from lpvc.estimation.passes._source import Source
from lpvc.model._state_space import System

# Of the Jacobian at a time, which stay in the cache.
_PIECE_VALUES = 2**17
# Most plants forget their initial state within so many samples, down to the rounding of a standard state.
_FORGOTTEN, _ROUNDING = 1024, 1e-15

# Those of one run: one system for all the records, or one for each.
Systems = Sequence[System]


def outputs(
    source: Source, x0: Array, runs: Sequence[Systems], predict: bool, piece: int, has_short_start: bool = False
) -> Iterator[tuple[int, Array, Array]]:
    """For each piece of each record: the record's number, y, and each run's outputs. x0 is (records, runs, nx)."""
    distinct = {id(system): system for systems in runs for system in systems}
    runners = {key: system.runner() for key, system in distinct.items()}
    for number, ((start, stop), states) in enumerate(zip(source.records.bounds.tolist(), x0.copy(), strict=True)):
        own = [runners[id(systems[number % len(systems)])] for systems in runs]
        # A nudge may leave this record's system as it is. Once the states agree, its run is made only once.
        alike, first = list(map(own.index, own)), start
        while first < stop:
            last = min(first + (piece if first > start or not has_short_start else min(piece, _FORGOTTEN)), stop)
            is_twin = np.abs(states - states[alike]).max(axis=1, initial=0) <= _ROUNDING
            source.poll()
            y, u, p = (signal[first:last] for signal in source.records[:3])
            results = np.empty((len(runs), *y.shape))
            for k, twin in enumerate(np.where(is_twin, alike, range(len(runs))).tolist()):
                if twin == k:
                    own[k].run(predict, states[k], u, p, y if predict else None, results[k])
                else:
                    results[k], states[k] = results[twin], states[twin]
            yield number, y, results
            first = last


def errors_of(source: Source, x0: Array, systems: Systems, predict: bool) -> Array:
    """At each of the records' samples, end to end, and NaN where y is."""
    return np.concatenate([y - run[0] for _, y, run in outputs(source, x0[:, None], [systems], predict, _PIECE_VALUES)])


def nudged_equations(
    source: Source, x0: Array, runs: list[Systems], sizes: Array, predict: bool, weight: Array, of_heads: bool = False
) -> NormalEquations:
    """The others are nudged from the first run by these `sizes`: in each initial state, and then in each parameter."""
    source = Source(source.records.heads(INITIAL_SAMPLES), poll=source.poll) if of_heads else source
    nx, piece = x0.shape[2], max(_PIECE_VALUES // (len(runs) * len(weight)), 64)
    gram, initial = np.zeros((len(runs),) * 2), np.zeros((len(x0), nx, len(runs)))
    # The first run's row becomes the errors, in place. The small products then get their scales, and the errors last.
    places, scales = np.roll(np.arange(len(runs)), -1), np.append(1 / sizes, 1)
    for number, y, rows in outputs(source, x0, runs, predict, piece, True):
        rows[1:] -= rows[0]
        np.subtract(y, rows[0], out=rows[0])
        if not is_finite(y):
            rows[:, np.isnan(y)] = 0
        rows = (rows @ weight.T if len(weight) > 1 else np.multiply(rows, weight, out=rows)).reshape(len(rows), -1)
        gram += (products := (rows @ rows.T)[places][:, places] * scales * scales[:, None])
        initial[number] += products[:nx]
    return NormalEquations(np.zeros_like(weight), gram[nx:, nx:], initial, FIRST_LEAD)

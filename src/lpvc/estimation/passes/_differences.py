"""Errors and normal equations from runs of nudged systems.

That serves any structure, and costs less than the kernel where the parameters are far fewer than the entries.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from lpvc.base._checks import Array
from lpvc.estimation.passes._normal_equations import FIRST_LEAD, NormalEquations
from lpvc.estimation.passes._source import Source
from lpvc.model._state_space import System

# Of the Jacobian at a time, which stay in the cache.
_PIECE_VALUES = 2**17

# Those of one run: one system for all the records, or one for each.
Systems = Sequence[System]


def outputs(
    source: Source, x0: Array, runs: Sequence[Systems], predict: bool, piece: int
) -> Iterator[tuple[int, Array, Array]]:
    """For each piece of each record: the record's number, y, and each run's outputs. x0 is (records, runs, nx)."""
    distinct = {id(system): system for systems in runs for system in systems}
    runners = {key: system.runner() for key, system in distinct.items()}
    for number, ((start, stop), states) in enumerate(zip(source.records.bounds.tolist(), x0.copy(), strict=True)):
        own = [runners[id(systems[number % len(systems)])] for systems in runs]
        # A nudge may leave this record as it is, and its run is then made only once.
        keys = [(id(runner), x.tobytes()) for runner, x in zip(own, states, strict=True)]
        twins = list(map(keys.index, keys))
        for first in range(start, stop, piece):
            source.poll()
            y, u, p = (signal[first : min(first + piece, stop)] for signal in source.records[:3])
            results = np.empty((len(runs), *y.shape))
            for k, twin in enumerate(twins):
                if twin == k:
                    own[k].run(predict, states[k], u, p, y if predict else None, results[k])
                else:
                    results[k] = results[twin]
            yield number, y, results


def errors_of(source: Source, x0: Array, systems: Systems, predict: bool) -> Array:
    """At each of the records' samples, end to end, and NaN where y is."""
    return np.concatenate([y - run[0] for _, y, run in outputs(source, x0[:, None], [systems], predict, _PIECE_VALUES)])


def nudged_equations(
    source: Source, x0: Array, runs: list[Systems], sizes: Array, predict: bool, weight: Array
) -> NormalEquations:
    """The others are nudged from the first run by these `sizes`: in each initial state, and then in each parameter."""
    nx, piece = x0.shape[2], max(_PIECE_VALUES // (len(runs) * len(weight)), 64)
    gram, initial = np.zeros((len(runs),) * 2), np.zeros((len(x0), nx, len(runs)))
    for number, y, results in outputs(source, x0, runs, predict, piece):
        rows = np.concatenate([(results[1:] - results[0]) / sizes[:, None, None], (y - results[0])[None]])
        rows[:, np.isnan(y)] = 0
        rows = (rows @ weight.T if len(weight) > 1 else rows * weight).reshape(len(rows), -1)
        gram += (products := rows @ rows.T)
        initial[number] += products[:nx]
    return NormalEquations(np.zeros_like(weight), gram[nx:, nx:], initial, FIRST_LEAD)

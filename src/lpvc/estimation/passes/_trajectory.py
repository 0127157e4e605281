"""A system's errors and states along the records, and their moments."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from lpvc._kernels import Segments, moments_over
from lpvc.base._checks import Array
from lpvc.estimation.passes._normal_equations import in_one_job, origins, uncut
from lpvc.estimation.passes._source import Source
from lpvc.estimation.preparation._scaling import Scaling, Visited
from lpvc.model._state_space import System
from lpvc.signals._records import Records

# Enough to centre and whiten a state, for which a few per cent of error do no harm.
_MOMENT_SAMPLES = 32_768
# A pass that keeps the states does so for this many samples at a time.
_PIECE = 32_768


def trajectory(records: Records, x0: Array, system: System, predict: bool, states: Array | None = None) -> Array:
    """The errors at each of the records' samples, end to end, and NaN where y is. Fills `states` likewise."""
    runner, outputs, done = system.runner(), np.empty((records.samples, system.ny)), 0
    for part, x in zip(records.slices(), x0.copy(), strict=True):
        rows = slice(done, done + part.stop - part.start)
        measured, kept = records.y[part] if predict else None, None if states is None else states[rows]
        runner.run(predict, x, records.u[part], records.p[part], measured, outputs[rows], kept)
        done = rows.stop
    return np.subtract(records.joined(records.y), outputs, out=outputs)


class StateMoments(NamedTuple):
    """Sums over a part of the data: of [1, x] [1, x]', and of the errors' correlation time."""

    products: Array
    memory: float

    def merged(self, other: StateMoments) -> StateMoments:
        return StateMoments(self.products + other.products, self.memory + other.memory)

    @property
    def mean(self) -> Array:
        return self.products[0, 1:] / self.products[0, 0]

    @property
    def covariance(self) -> Array:
        return self.products[1:, 1:] / self.products[0, 0] - np.outer(self.mean, self.mean)

    @property
    def correlation_time(self) -> float:
        return self.memory / self.products[0, 0]


def moment_sample(records: Records) -> Segments:
    spans = records.thinned(_MOMENT_SAMPLES).bounds
    return uncut(records) if spans is records.bounds else in_one_job(records, spans, origins(records, spans[:, 0]))


def state_moments(source: Source, x0: Array, system: System, predict: bool, with_memory: bool) -> StateMoments:
    return StateMoments(*moments_over(source.call(), source.kept(moment_sample), system, x0, predict, with_memory))


def _visit(source: Source, x0: Array, system: System, predict: bool, scaling: Scaling) -> Visited:
    records, runner, parts = source.records, system.runner(), []
    for (start, stop), x in zip(records.bounds.tolist(), x0.copy(), strict=True):
        for first in range(start, stop, _PIECE):
            source.poll()
            y, u, p = (signal[first : min(first + _PIECE, stop)] for signal in records[:3])
            states = np.empty((len(y), system.nx))
            runner.run(predict, x, u, p, y if predict else None, np.empty_like(y), states)
            signals = system.scheduling.evaluate(p, u, states)[:, system.scheduling.linear :]
            pairs = (scaling.u.inverse(), u), (scaling.external().inverse(), p)
            columns = np.vstack([states.T, *(back.gain @ (signal - back.origin).T for back, signal in pairs)])
            parts.append(Visited(columns.min(axis=1), columns.max(axis=1), np.sum(signals**2, axis=0), len(y)))
    return functools.reduce(Visited.merged, parts)


def visited(source: Source, x0: Array, system: System, predict: bool, scaling: Scaling) -> Visited | None:
    """For `Scaling.model`. None, and no pass over the data, where the scheduling functions are measured signals."""
    is_measured = system.scheduling.linear == system.scheduling.count
    return None if is_measured else source.run(_visit, x0, system, predict, scaling)

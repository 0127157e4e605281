"""A system's errors and states along the records, and their moments."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lpvc.base._checks import Array, Indices
from lpvc.fitting._scaling import Scaling, Visited
from lpvc.model._system import System
from lpvc.refinement._source import Source
from lpvc.signals._records import Records

# Enough to centre and whiten a state, for which a few per cent of error do no harm.
_MOMENT_SAMPLES = 32_768
# A pass that keeps the states does so for this many samples at a time.
_PIECE = 32_768
# Enough for a tolerance or the weight of a prior, which need the errors' correlation time only roughly.
_MEMORY_SAMPLES = 8192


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

    def within(self, blocks: NDArray[np.bool_]) -> StateMoments:
        """As if the states that these do not join were uncorrelated."""
        return self._replace(products=self.products - self.products[0, 0] * np.pad(self.covariance * ~blocks, (1, 0)))

    @property
    def correlation_time(self) -> float:
        return self.memory / self.products[0, 0]


def correlation_time(errors: Array) -> float:
    """How many samples are worth one independent one, from the autocorrelations up to their first zero."""
    # With zeros for the missing errors, the result counts in samples that were measured.
    errors = np.where(np.isnan(errors), 0, errors)
    spectrum = np.abs(np.fft.rfft(errors.T, 1 << (2 * len(errors) - 1).bit_length())) ** 2
    covariances = np.fft.irfft(spectrum)[:, : len(errors)]
    correlations = np.mean(covariances / np.maximum(covariances[:, :1], 1e-300), axis=0)
    # A lag at which no two errors were measured is zero but for rounding, and ends nothing.
    correlations = correlations[np.abs(correlations) > 1e-12]
    return max(2 * float(correlations[np.logical_and.accumulate(correlations > 0)].sum()) - 1, 1.0)


def _moment_sample(records: Records) -> tuple[Records, Indices, NDArray[np.bool_]]:
    """With the record of each stretch, and whether it begins that."""
    sample = records.thinned(_MOMENT_SAMPLES)
    record = np.searchsorted(records.bounds[:, 0], sample.bounds[:, 0], side="right") - 1
    return sample, record, sample.bounds[:, :1] == records.bounds[record, :1]


def state_moments(source: Source, x0: Array, system: System, predict: bool, with_memory: bool) -> StateMoments:
    sample, record, is_first = source.kept(_moment_sample)
    starts = x0[record] * is_first
    states = np.empty((sample.samples, system.nx))
    with np.errstate(all="ignore"):
        errors = trajectory(sample, starts, system, predict, states)
        rows = np.empty((system.nx + 1, len(states)))
        rows[0], rows[1:] = 1, states.T
        return StateMoments(
            rows @ rows.T, len(states) * (correlation_time(errors[:_MEMORY_SAMPLES]) if with_memory else 1.0)
        )


def _visit(source: Source, x0: Array, system: System, predict: bool, scaling: Scaling) -> Visited:
    records, runner, parts = source.records, system.runner(), []
    for (start, stop), x in zip(records.bounds.tolist(), x0.copy(), strict=True):
        for first in range(start, stop, _PIECE):
            source.poll()
            y, u, p = (signal[first : min(first + _PIECE, stop)] for signal in records[:3])
            states = np.empty((len(y), system.nx))
            runner.run(predict, x, u, p, y if predict else None, np.empty_like(y), states)
            signals = system.network.evaluate(np.hstack([states, u, p])) if system.network else system.letters_at(p)
            pairs = (scaling.u.inverse(), u), (scaling.external().inverse(), p)
            columns = np.vstack([states.T, *(back.gain @ (signal - back.origin).T for back, signal in pairs)])
            parts.append(Visited(columns.min(axis=1), columns.max(axis=1), np.sum(signals**2, axis=0), len(y)))
    return functools.reduce(Visited.merged, parts)


def visited(source: Source, x0: Array, system: System, predict: bool, scaling: Scaling) -> Visited | None:
    """For `Scaling.model`. None, and no pass over the data, for a system with no network or polynomials."""
    return source.run(_visit, x0, system, predict, scaling) if system.network or system.polynomials else None

"""How fast a system's state grows along the recorded signals (its largest Lyapunov exponent), and its peaks."""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import numpy as np

from lpvc._kernels._recursion import fourth_moment_log, worst_spell
from lpvc._kernels._step import spectral_radius
from lpvc.base._checks import Array, frozen_copy
from lpvc.model._system import System
from lpvc.refinement._source import Source
from lpvc.signals._records import Records
from lpvc.signals._shuffling import new_experiment

# The rate is a mean over samples, and settles to about 1% of its spread within this many.
_GROWTH_SAMPLES = 16_384
# Long enough for the state to turn toward the direction that grows most.
_LEAST_GROWTH_SAMPLES = 2048
# The state is scaled back after each stretch, before it can overflow.
_GROWTH_STRETCH = 16
# A spell of growth does its harm within some 64 samples.
_STRETCHES_PER_WINDOW = 4
# But the state of a slow plant swells and shrinks as it turns, and shows its decay only over some time constants.
_TIME_CONSTANTS = 2
# A spell is at least a sixteenth of the record, and 16 stretches: shorter ones grow by chance under white p.
_SPELLS = 16
# A disturbance of a white state that is small enough to act linearly, and large enough to outlast rounding.
_NUDGE = 1e-7


class Peaks(NamedTuple):
    """The size of each standard output, in a free run and as measured: its largest, and its root mean square."""

    simulated: Array
    measured: Array

    def merged(self, other: Peaks) -> Peaks:
        return Peaks(*np.maximum(self, other))

    @property
    def ratio(self) -> float:
        return float(np.max(self.simulated / self.measured))


def peaks(source: Source, x0: Array, system: System) -> Peaks:
    records, runner, (largest, squares) = source.records, system.runner(), np.zeros((2, system.ny))
    for part, x in zip(records.slices(), x0.copy(), strict=True):
        u, p = records.u[part], records.p[part]
        y = np.empty((len(u), system.ny))
        y = y if runner.run(False, x, u, p, None, y) else np.full_like(y, np.inf)
        largest, squares = np.maximum(largest, np.abs(y).max(axis=0, initial=0)), squares + np.einsum("ti,ti->i", y, y)
    measured = np.fmax.reduce(np.abs(records.joined(records.y)), axis=0, initial=0)
    return Peaks(np.array([largest, np.sqrt(squares / records.samples)]), np.array([measured, np.ones(system.ny)]))


def shuffled(records: Records) -> Records:
    """The same new experiment for every model."""
    return new_experiment(records.thinned(_GROWTH_SAMPLES // 2), np.random.default_rng(0))


def peaks_on_new_signals(source: Source, x0: Array, system: System) -> Peaks:
    """On the records, and on a new experiment that is made of their stretches."""
    return peaks(source, x0, system).merged(peaks(Source(source.kept(shuffled)), x0[:1], system))


class Growth(NamedTuple):
    """The log of the growth of an unforced state along the recorded scheduling, and the samples it took."""

    total: float
    samples: float

    def merged(self, other: Growth) -> Growth:
        return Growth(self.total + other.total, self.samples + other.samples)

    @property
    def rate(self) -> float:
        return self.total / self.samples


def _free_run_growth(records: Records, x0: Array, system: System) -> Growth:
    """A self-scheduled model is nonlinear, so a small disturbance is followed beside its free run."""
    runner, outputs = system.runner(), np.empty((_GROWTH_STRETCH, system.ny))
    apart, result = _generic_direction(system.nx), Growth(0.0, 0)
    for (start, stop), x in zip(records.bounds.tolist(), x0.copy(), strict=True):
        for first in range(start, stop if result.samples < _GROWTH_SAMPLES // 4 else 0, _GROWTH_STRETCH):
            part, twin = slice(first, min(first + _GROWTH_STRETCH, stop)), x + _NUDGE * apart
            for state in (x, twin):
                if not runner.run(False, state, records.u[part], records.p[part], None, outputs[: part.stop - first]):
                    return Growth(1.0 * records.samples, records.samples)
            size = math.hypot(*(twin - x))
            apart = (twin - x) / size if size else apart
            result = result.merged(Growth(math.log(max(size / _NUDGE, 1e-9)), part.stop - first))
    return result


def _disturbance_growth(records: Records, x0: Array, system: System, predict: bool) -> Growth:
    """The same for a network that reads the state, or a predictor that is fed its own outputs in the gaps."""
    runner, apart, logs, samples = system.runner(), _generic_direction(system.nx).copy(), [], 0

    def follow(x: Array, part: slice) -> Array:
        y = records.y[part] if predict else None
        return runner.log_separation(x, apart, records.u[part], records.p[part], y, _GROWTH_STRETCH, _NUDGE)

    # A first lap, which is not counted, turns the disturbance toward the direction that grows most.
    follow(x0[0], records.heads(_LEAST_GROWTH_SAMPLES // 4).slices()[0])
    for part, x in zip(records.slices(), x0, strict=True):
        if samples < _GROWTH_SAMPLES // 4:
            logs.append(follow(x, part))
            samples += part.stop - part.start
    joined = np.maximum(np.concatenate(logs), math.log(1e-9))
    if not np.isfinite(joined).all():
        return Growth(1.0 * samples, samples)
    in_windows = predict and len(joined) >= _STRETCHES_PER_WINDOW
    return Growth(_fourth_moment_log(joined) * len(joined) if in_windows else float(joined.sum()), samples)


@functools.cache
def _generic_direction(size: int) -> Array:
    direction = np.cos(np.arange(1.0, size + 1) ** 2)
    return frozen_copy(direction / np.linalg.norm(direction))


def _fourth_moment_log(logs: Array) -> float:
    """The growth per stretch of the state's fourth moment, over windows of a few stretches.

    A predictor that only decays on average can be tuned to one record's noise, and then diverges on any other.
    """
    width = min(_TIME_CONSTANTS / (abs(logs.sum()) / len(logs) + 1e-9), len(logs) // 2)
    return fourth_moment_log(logs, max(int(width), _STRETCHES_PER_WINDOW))


def _worst_spell(logs: Array) -> float:
    """The growth per stretch over the worst long spell of the record, beyond what a state's turning can give.

    A free run that decays on the whole may still grow while p dwells somewhere. Fitted to one pass through
    there, it cancels that growth against its offsets, and runs away on any other input.
    """
    return worst_spell(logs, max(len(logs) // _SPELLS, _SPELLS), _TIME_CONSTANTS)


def _sample(records: Records) -> tuple[Records, int, bool]:
    """With its samples, and whether it lacks an output."""
    sample = records.thinned(_GROWTH_SAMPLES).compacted()
    return sample, sample.samples, bool(np.isnan(sample.y).any())


def _with_first_lap(p: Array) -> Array:
    """That lap, which is not counted, turns the state toward the direction that grows most."""
    laps = -(-_LEAST_GROWTH_SAMPLES // len(p))
    p = np.tile(p, (laps, 1)) if laps > 1 else p
    return np.concatenate([p[-_LEAST_GROWTH_SAMPLES:], p])


def _laps_of_p(records: Records) -> Array:
    return _with_first_lap(_sample(records)[0].p)


def growth(source: Source, x0: Array, system: System, predict: bool, in_spells: bool = False) -> Growth:
    sample, samples, has_gaps = source.kept(_sample)
    if not system.nx:
        return Growth(-50.0 * samples, samples)
    if system.functions and not predict:
        return _free_run_growth(source.kept(Records.heads, _GROWTH_SAMPLES // 4), x0, system)
    # Where an output is missing, a predictor runs as the plant does.
    if system.network_reads_state or (predict and has_gaps):
        return _disturbance_growth(source.kept(Records.heads, _GROWTH_SAMPLES // 4), x0, system, predict)
    if system.letters == 1:
        A = system.A[0] - system.K[0] @ system.C[0] if predict else system.A[0]
        return Growth(math.log(max(spectral_radius(A), 1e-20)) * samples, samples)
    if system.network:
        p = _with_first_lap(system.mapped_scheduling(None, sample.u, sample.p))
    elif system.functions:
        p = _with_first_lap(system.measured_scheduling(sample.y, sample.p))
    else:
        p = source.kept(_laps_of_p)
    logs = system.unforced().runner().log_growth(predict, p, _generic_direction(system.nx), _GROWTH_STRETCH)
    logs = logs[_LEAST_GROWTH_SAMPLES // _GROWTH_STRETCH :]
    rate = (_fourth_moment_log(logs) if predict else _worst_spell(logs) if in_spells else logs.mean()) / _GROWTH_STRETCH
    return Growth(float(rate) * samples, samples)

"""How fast a system's state grows along the recorded signals (its largest Lyapunov exponent), and its peaks."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lpvc import _kernels
from lpvc.base._checks import Array
from lpvc.estimation.passes._normal_equations import in_one_job
from lpvc.estimation.passes._source import Source
from lpvc.model._state_space import System
from lpvc.signals._records import Records
from lpvc.signals._shuffling import new_experiment

# The rate is a mean over samples, and settles to about 1% of its spread within this many.
_GROWTH_SAMPLES = 16_384
# Long enough for the state to turn toward the direction that grows most.
_LEAST_GROWTH_SAMPLES = 2048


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


def shuffled_at_same_size(records: Records) -> Records:
    """A model that is linear in u shows nothing new at another size, and a p that is a function of u must stay so."""
    return new_experiment(records.thinned(_GROWTH_SAMPLES // 2), np.random.default_rng(0), rescaled=False)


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


def _heads(records: Records) -> _kernels.Segments:
    """A quarter of the samples, as a disturbance is followed in two runs. A first lap comes before them."""
    heads = records.heads(_GROWTH_SAMPLES // 4)
    count = np.count_nonzero(np.cumsum(heads.lengths) - heads.lengths < _GROWTH_SAMPLES // 4)
    spans = np.vstack([records.heads(_LEAST_GROWTH_SAMPLES // 4).bounds[:1], heads.bounds[:count]])
    return in_one_job(records, spans, np.append(0, np.arange(count)))


def _sample(records: Records) -> Records:
    return records.thinned(_GROWTH_SAMPLES).compacted()


def _with_first_lap(p: Array) -> Array:
    """That lap, which is not counted, turns the state toward the direction that grows most."""
    laps = -(-_LEAST_GROWTH_SAMPLES // len(p))
    p = np.tile(p, (laps, 1)) if laps > 1 else p
    return np.concatenate([p[-_LEAST_GROWTH_SAMPLES:], p])


def _laps_of_p(records: Records) -> Array:
    return _with_first_lap(_sample(records).p)


def growth_test(source: Source, like: System, predict: bool, in_spells: bool) -> _kernels.Growth:
    """For systems of this shape on local records. Where a map reads u and p alone, it holds only for that map."""
    # Where an output is missing, a predictor runs as the plant does.
    if like.nx and (like.scheduling.reads_state or (source.has_gaps if predict else like.scheduling.reads_output)):
        return _kernels.DisturbanceGrowth(like, predict, source.kept(_heads))
    if like.nmu == 1 or not like.nx:
        return _kernels.LinearGrowth(like, predict)
    if like.scheduling.is_computed:
        y, u, p, _ = source.kept(_sample)
        p = _with_first_lap(like.scheduling.evaluate(p, u, None, y))
    else:
        p = source.kept(_laps_of_p)
    return _kernels.ScheduledGrowth(like, predict, in_spells, p, _LEAST_GROWTH_SAMPLES)


def growth(source: Source, x0: Array, system: System, predict: bool, in_spells: bool = False) -> Growth:
    samples = min(source.samples, _GROWTH_SAMPLES)
    return Growth(growth_test(source, system, predict, in_spells)(system, x0) * samples, samples)

"""The passes over the data that a refinement makes. Each gives a small result that can be merged."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from lpvc._checks import Array
from lpvc._kernels._normal import accumulate
from lpvc._records import Records
from lpvc._system import System
from lpvc._threads import Poll, map_in_order
from lpvc._words import cut_spans, group_spans

# A long record is cut into segments for the threads. Each warms up on the samples before it, and
# the cut stands only if the states then agree. It does not depend on the number of threads.
FIRST_LEAD = 512
_LEADS_PER_SEGMENT = 32
_MOST_SEGMENTS = 64
_AGREEMENT = 1e-11

_SURVEY_SAMPLES = 32_768
_GROWTH_SAMPLES = 16_384
_LEAST_GROWTH_SAMPLES = 2048
_GROWTH_STRETCH = 16
_STRETCHES_PER_WINDOW = 4

Merged = TypeVar("Merged")


def _nothing() -> None:
    pass


class Source:
    """Standard records in this process. Dask's counterpart makes the same passes on its workers."""

    def __init__(self, records: Records, threads: int = 1, poll: Poll = _nothing) -> None:
        self.records, self.threads, self.poll = records, threads, poll
        self.lengths = records.lengths

    def run(self, function: Callable[..., Merged], x0: Array, *arguments: Any) -> Merged:
        """function(source, x0, *arguments), over all records. x0 has a row for each."""
        self.poll()
        return function(self, x0, *arguments)


class Sums(NamedTuple):
    """As `accumulate` gives them. A run that diverged has infinite errors."""

    errors: Array
    gram: Array
    initial: Array
    lead: int

    @property
    def finite(self) -> bool:
        return bool(np.abs(self.errors).max() < 1e150 and np.isfinite(self.gram).all())

    def merged(self, other: Sums) -> Sums:
        if not (self.finite and other.finite):
            return other if self.finite else self
        initial = np.concatenate([self.initial, other.initial])
        return Sums(self.errors + other.errors, self.gram + other.gram, initial, max(self.lead, other.lead))


def sums(
    source: Source, x0: Array, system: System, predict: bool, output_letters: int, weight: Array | None, lead: int
) -> Sums:
    """The errors' products and, given a weight, the normal equations."""
    records = source.records
    segment = max(_LEADS_PER_SEGMENT * lead, records.samples // _MOST_SEGMENTS)
    spans = cut_spans(records.bounds, segment, lead)
    is_first = spans[:, 0] == spans[:, 1]
    starts = np.zeros((len(spans), system.nx))
    starts[is_first] = x0
    edges = np.empty((len(spans), 2, system.nx))
    diverged = Sums(np.full((system.ny, system.ny), np.inf), np.empty(0), np.empty(0), lead)

    def add_up(job: slice, poll: Poll) -> Sums:
        def either() -> None:
            poll()
            source.poll()

        result = accumulate(
            system.runner(), predict, output_letters, weight, *records[:3], spans[job], starts[job], either
        )
        if result is None:
            return diverged
        errors, edges[job], gram, initial = result
        return Sums(errors, gram, initial[is_first[job]], lead)

    # Errors alone take a few nanoseconds a sample, so they need far more samples to pay for a thread.
    threads = source.threads if weight is not None or records.samples > 500_000 else 1
    total = functools.reduce(Sums.merged, map_in_order(add_up, group_spans(spans, segment // 2), threads))
    if is_first.all():
        return total
    if total.finite:
        ends, beginnings = edges[:-1, 1][~is_first[1:]], edges[1:, 0][~is_first[1:]]
        if np.abs(ends - beginnings).max(initial=0) <= _AGREEMENT * np.abs(ends).max(initial=0):
            return total
    return sums(source, x0, system, predict, output_letters, weight, 8 * lead)


def head_sums(source: Source, x0: Array, samples: int, *arguments: Any) -> Sums:
    """`sums` over the start of each record."""
    return sums(Source(source.records.heads(samples), source.threads, source.poll), x0, *arguments)


def trajectory(records: Records, x0: Array, system: System, predict: bool, states: Array | None = None) -> Array:
    """The errors at each of the records' samples, end to end. Fills `states` likewise."""
    runner, outputs, done = system.runner(), np.empty((records.samples, system.ny)), 0
    for part, x in zip(records.slices(), x0.copy(), strict=True):
        rows = slice(done, done + part.stop - part.start)
        measured, kept = records.y[part] if predict else None, None if states is None else states[rows]
        runner.run(predict, x, records.u[part], records.p[part], measured, outputs[rows], kept)
        done = rows.stop
    return np.subtract(records.joined(records.y), outputs, out=outputs)


class Survey(NamedTuple):
    """Sums over a part of the data: of [1, x] [1, x]', and of the errors' correlation time."""

    products: Array
    memory: float

    def merged(self, other: Survey) -> Survey:
        return Survey(self.products + other.products, self.memory + other.memory)

    @property
    def mean(self) -> Array:
        return self.products[0, 1:] / self.products[0, 0]

    @property
    def covariance(self) -> Array:
        return self.products[1:, 1:] / self.products[0, 0] - np.outer(self.mean, self.mean)

    @property
    def correlation_time(self) -> float:
        return self.memory / self.products[0, 0]


def _correlation_time(errors: Array) -> float:
    """How many samples are worth one independent one, from the autocorrelations up to their first zero."""
    errors = errors[:8192]
    spectrum = np.abs(np.fft.rfft(errors.T, 1 << (2 * len(errors) - 1).bit_length())) ** 2
    covariances = np.fft.irfft(spectrum)[:, : len(errors)]
    correlations = np.mean(covariances / np.maximum(covariances[:, :1], 1e-300), axis=0)
    return max(2 * float(correlations[np.logical_and.accumulate(correlations > 0)].sum()) - 1, 1.0)


def survey(source: Source, x0: Array, system: System, predict: bool, with_memory: bool) -> Survey:
    sample = source.records.thinned(_SURVEY_SAMPLES)
    record = np.searchsorted(source.records.bounds[:, 0], sample.bounds[:, 0], side="right") - 1
    starts = x0[record] * (sample.bounds[:, :1] == source.records.bounds[record, :1])
    states = np.empty((sample.samples, system.nx))
    with np.errstate(all="ignore"):
        errors = trajectory(sample, starts, system, predict, states)
        rows = np.empty((system.nx + 1, len(states)))
        rows[0], rows[1:] = 1, states.T
        return Survey(rows @ rows.T, len(states) * (_correlation_time(errors) if with_memory else 1.0))


class Peaks(NamedTuple):
    """The largest size of each standard output, in a free run and as measured."""

    simulated: Array
    measured: Array

    def merged(self, other: Peaks) -> Peaks:
        return Peaks(*np.maximum(self, other))


def peaks(source: Source, x0: Array, system: System, backward: bool) -> Peaks:
    """Played backward, the recorded u and p are another experiment with the same spectrum and levels."""
    records, runner, largest = source.records, system.runner(), np.zeros(system.ny)
    for part, x in zip(records.slices(), x0.copy(), strict=True):
        u, p = (np.ascontiguousarray(signal[part][:: -1 if backward else 1]) for signal in (records.u, records.p))
        y = np.empty((len(u), system.ny))
        finite = runner.run(False, x, u, p, None, y)
        largest = np.maximum(largest, np.abs(y).max(axis=0, initial=0) if finite else np.inf)
    return Peaks(largest, np.abs(records.joined(records.y)).max(axis=0, initial=0))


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
    runner, outputs, nudge = system.runner(), np.empty((_GROWTH_STRETCH, system.ny)), 1e-7
    apart, result = _generic_direction(system.nx), Growth(0.0, 0)
    for (start, stop), x in zip(records.bounds.tolist(), x0.copy(), strict=True):
        for first in range(start, stop if result.samples < _GROWTH_SAMPLES // 4 else 0, _GROWTH_STRETCH):
            part, twin = slice(first, min(first + _GROWTH_STRETCH, stop)), x + nudge * apart
            for state in (x, twin):
                if not runner.run(False, state, records.u[part], records.p[part], None, outputs[: part.stop - first]):
                    return Growth(1.0 * records.samples, records.samples)
            size = math.hypot(*(twin - x))
            apart = (twin - x) / size if size else apart
            result = result.merged(Growth(math.log(max(size / nudge, 1e-9)), part.stop - first))
    return result


def _generic_direction(size: int) -> Array:
    direction = np.cos(np.arange(1.0, size + 1) ** 2)
    return direction / np.linalg.norm(direction)


def _bursting_log(logs: Array) -> float:
    """The growth per stretch of the state's fourth moment, over windows of a few stretches.

    A predictor that only decays on average can be tuned to one record's noise, and then bursts on any other.
    """
    windows = 4 * np.convolve(logs, np.ones(_STRETCHES_PER_WINDOW), "valid")
    return float(windows.max() + np.log(np.exp(windows - windows.max()).mean())) / (4 * _STRETCHES_PER_WINDOW)


def growth(source: Source, x0: Array, system: System, predict: bool) -> Growth:
    sample = source.records.thinned(_GROWTH_SAMPLES)
    if not system.nx:
        return Growth(-50.0 * sample.samples, sample.samples)
    if system.functions and not predict:
        return _free_run_growth(source.records.heads(_GROWTH_SAMPLES // 4), x0, system)
    p = sample.joined(sample.p)
    if system.functions:
        p = system.measured_scheduling(sample.joined(sample.y), p)
    if not p.shape[1]:
        A = system.A[0] - predict * system.K[0] @ system.C[0]
        return Growth(math.log(max(np.abs(np.linalg.eigvals(A)).max(), 1e-20)) * len(p), len(p))
    # A first lap, which is not counted, turns the state toward the direction that grows most.
    laps = -(-_LEAST_GROWTH_SAMPLES // len(p))
    p = np.tile(p, (laps, 1)) if laps > 1 else p
    laps_of_p = np.concatenate([p[-_LEAST_GROWTH_SAMPLES:], p])
    logs = system.unforced().runner().log_growth(predict, laps_of_p, _generic_direction(system.nx), _GROWTH_STRETCH)
    logs = np.clip(logs[_LEAST_GROWTH_SAMPLES // _GROWTH_STRETCH :], -700, 700)
    rate = (_bursting_log(logs) if predict else logs.mean()) / _GROWTH_STRETCH
    return Growth(float(rate) * sample.samples, sample.samples)

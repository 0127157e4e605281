"""The Gauss-Newton normal equations J'J and J'e, summed over the records by the kernel in csrc/normal.h."""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lpvc._kernels import LANES, Segments, states_over, sum_over
from lpvc.base._checks import Array, Indices
from lpvc.estimation.passes._source import Source
from lpvc.model._state_space import System
from lpvc.signals._records import Records
from lpvc.signals._words import Spans

# Errors alone take a few nanoseconds a sample, so only this many samples pay for threads.
_UNCUT_ERRORS = 500_000
# Each segment then warms up on the samples before it, and the cut stands only if the states agree.
FIRST_LEAD = 512
# The warm-up then adds 3% to the work.
_LEADS_PER_SEGMENT = 32
# Enough for the threads of one machine; each segment has a J'J of its own to add up.
_MOST_SEGMENTS = 64
# Multiply-adds in J'J. Two halves pay from the first on, which take a tenth of a millisecond. Further cuts can wait.
_HALVED_WORK, _SEGMENT_WORK = 1.5e6, 1e8
# In the same unit, what the kernel spends on a sample whatever its columns.
_SAMPLE_WORK = 600
# Joining a segment to the others costs as much as some hundred of its samples.
_SHORTEST_SEGMENT = 4096
# With a stretch in each lane J'J has a vector for each entry. It gains nothing beyond so many columns, where that
# leaves the cache, nor below so many rows of J, where the joins cost as much.
_MOST_LANE_COLUMNS, _LEAST_LANE_ROWS = 128, 2000
# The first guess at an initial state needs only the samples that it still affects. The steps see to the rest.
INITIAL_SAMPLES = 2048


class NormalEquations(NamedTuple):
    """As `sum_over` gives them. A run that diverged has infinite errors."""

    errors: Array
    gram: Array
    initial: Array
    lead: int

    @classmethod
    def diverged(cls, outputs: int, lead: int) -> NormalEquations:
        return cls(np.full((outputs, outputs), np.inf), np.empty((0, 0)), np.empty(0), lead)

    @property
    def finite(self) -> bool:
        # The diagonal bounds the other entries.
        return sum(self.errors.diagonal().tolist()) < 1e150 and math.isfinite(sum(self.gram.diagonal().tolist()))

    def merged(self, other: NormalEquations) -> NormalEquations:
        if not (self.finite and other.finite):
            return other if self.finite else self
        initial = np.concatenate([self.initial, other.initial])
        return NormalEquations(self.errors + other.errors, self.gram + other.gram, initial, max(self.lead, other.lead))


def in_one_job(records: Records, spans: Spans, begun: Indices) -> Segments:
    """Of spans (start, stop). `begun` has the record that each begins, or -1."""
    return Segments(records, spans[:, [0, 0, 1]], begun, [0, len(spans)])


def uncut(records: Records) -> Segments:
    return _cut(records, 1, False, False)


def heads(records: Records) -> Segments:
    spans = [(start, start, min(start + INITIAL_SAMPLES, stop)) for start, stop in records.bounds.tolist()]
    return Segments(records, spans, np.arange(len(spans)), [0, len(spans)])


def origins(records: Records, starts: Indices) -> Indices:
    """For each start within the records, the record that it begins, or -1."""
    record = np.searchsorted(records.bounds[:, 0], starts, "right") - 1
    return np.where(starts == records.bounds[record, 0], record, -1)


@functools.lru_cache(64)
def _even_jobs(bounds: bytes, count: int) -> tuple[Spans, Indices, Indices]:
    """Spans of these records, their origins, and the first span of each of so many equally long jobs."""
    records = np.frombuffer(bounds, np.int64).reshape(-1, 2)
    edges = np.append(0, np.cumsum(records[:, 1] - records[:, 0]))
    cuts = edges[-1] * np.arange(count + 1) // count
    # Counted along the records end to end. A record with no samples keeps its span.
    inner = np.setdiff1d(cuts, edges)
    owners = np.append(np.arange(len(records)), np.searchsorted(edges, inner) - 1)
    rising = np.lexsort((places := np.append(edges[:-1], inner), owners))
    places, owners = places[rising], owners[rising]
    starts = records[owners, 0] + places - edges[owners]
    spans = np.column_stack([starts, starts, starts + np.diff(places, append=edges[-1])])
    return spans, np.where(rising < len(records), owners, -1), np.append(np.searchsorted(places, cuts[:-1]), len(spans))


def _cut(records: Records, jobs: int, warms_up: bool, in_lanes: bool) -> Segments:
    return Segments(records, *_even_jobs(records.bounds.astype(np.int64).tobytes(), jobs), warms_up, in_lanes)


def suits_lanes(like: System, columns: int, samples: float) -> bool:
    """Whether the kernel with a stretch in each vector lane is the faster one for a J with so many columns."""
    return (
        LANES > 1
        and not like.scheduling.reads_output
        and 0 < columns <= _MOST_LANE_COLUMNS
        and samples * like.ny >= _LEAST_LANE_ROWS
    )


def cut_for(source: Source, like: System, columns: int) -> Segments:
    """For a J with so many columns, or for the errors alone with none. It does not depend on the number of threads."""
    work = source.samples * (_SAMPLE_WORK + (columns + like.nx) * (like.nx**2 + like.ny * columns / 2))
    pairs = math.ceil(min(work / _SEGMENT_WORK, source.samples / _SHORTEST_SEGMENT) / 2)
    jobs, in_lanes = 2 * pairs if columns and work > _HALVED_WORK else 1, suits_lanes(like, columns, source.samples)
    lanes = LANES if in_lanes else 1
    if is_long := source.samples > _UNCUT_ERRORS:
        # Each lane warms up on its own.
        jobs = source.samples // (_LEADS_PER_SEGMENT * FIRST_LEAD * lanes)
    if jobs * lanes == 1:
        return source.kept(uncut)
    return source.kept(_cut, min(max(jobs, 1), _MOST_SEGMENTS) * lanes, is_long, in_lanes)


def normal_equations(
    source: Source,
    x0: Array,
    system: System,
    predict: bool,
    nmu_output: int,
    weight: Array | None,
    lead: int,
    chosen: NDArray[np.bool_] | None = None,
) -> NormalEquations:
    """The errors' products and, given a weight, the normal equations in the `chosen` entries, or in all.

    A NaN in y adds to neither: its error and its row of J are zero before the weight is applied.
    """
    columns = system.nx * system.nmu * (system.nx + system.nu + 2) if chosen is None else int(chosen.sum())
    cut = cut_for(source, system, 0 if weight is None else columns)
    return summed(source, cut, x0, system, predict, nmu_output, weight, lead, chosen)


def summed(source: Source, segments: Segments, x0: Array, system: System, *arguments: Any) -> NormalEquations:
    """The same over these segments."""
    sums = NormalEquations(*sum_over(source.call(), segments, system, x0, *arguments))
    return sums if math.isfinite(sums.errors[0, 0]) else NormalEquations.diverged(system.ny, sums.lead)


def head_equations(source: Source, x0: Array, *arguments: Any) -> NormalEquations:
    """The same over the start of each record."""
    return summed(source, source.kept(heads), x0, *arguments)


def states_at(source: Source, x0: Array, system: System, predict: bool, times: Indices) -> Array:
    """The times lie within the records."""
    records = source.records
    starts = np.union1d(records.bounds[:, 0], times)
    ends = records.bounds[np.searchsorted(records.bounds[:, 0], starts, "right") - 1, 1]
    # A record's last span is not needed.
    stops = np.where((later := np.append(starts[1:], ends[-1])) < ends, later, starts)
    segments = in_one_job(records, np.column_stack([starts, stops]), origins(records, starts))
    return states_over(source.call(), segments, system, x0, predict)[np.searchsorted(starts, times)]

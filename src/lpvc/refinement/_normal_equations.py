"""The Gauss-Newton normal equations J'J and J'e, summed over the records by the kernel in csrc/normal.h."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lpvc._kernels._normal import accumulate
from lpvc.base._checks import Array
from lpvc.base._threads import Poll, map_in_order
from lpvc.model._system import System
from lpvc.refinement._source import Source
from lpvc.signals._records import Records
from lpvc.signals._words import Spans, cut_spans, group_spans

# Errors alone take a few nanoseconds a sample, so only this many samples pay for threads.
_UNCUT_ERRORS = 500_000
# Each segment then warms up on the samples before it, and the cut stands only if the states agree.
FIRST_LEAD = 512
# The warm-up then adds 3% to the work.
_LEADS_PER_SEGMENT = 32
# Some thousand roundings: the cut then changes no digit that matters.
_AGREEMENT = 1e-11
# Enough for the threads of one machine; each segment has a J'J of its own to add up.
_MOST_SEGMENTS = 64
# Multiply-adds in J'J. Two halves pay from the first on, which take a millisecond. Further cuts can wait.
_HALVED_WORK, _SEGMENT_WORK = 1.5e7, 1e8
# Joining a segment to the others costs as much as some hundred of its samples.
_SHORTEST_SEGMENT = 4096


class NormalEquations(NamedTuple):
    """As `accumulate` gives them. A run that diverged has infinite errors."""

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


class _Cut(NamedTuple):
    """It does not depend on the number of threads."""

    spans: Spans
    is_first: NDArray[np.bool_]  # in its record
    jobs: list[slice]


def _cut(records: Records, segment: int) -> _Cut:
    spans, firsts = cut_spans(records.bounds, segment, 0), set(records.bounds[:, 0].tolist())
    return _Cut(
        spans,
        np.array([start in firsts for start in spans[:, 1].tolist()]),
        group_spans(spans, max(3 * segment // 4, 1)),
    )


def _passes(source: Source, jobs: list[slice], system: System, spans: Spans, starts: Array, *settings: Any) -> Any:
    """What `accumulate` gives for each job."""
    (predict, letters, weight, chosen), (y, u, p, _) = settings, source.records

    def add_up(job: slice, poll: Poll) -> Any:
        def either() -> None:
            poll()
            source.poll()

        return accumulate(system.runner(), predict, letters, weight, y, u, p, spans[job], starts[job], either, chosen)

    return map_in_order(add_up, jobs, source.threads, is_brief=True)


def _errors(source: Source, x0: Array, system: System, predict: bool, lead: int, cut: _Cut) -> tuple[Array, Array, int]:
    """Their products, the state at the start of each span, and the lead that was enough."""
    (spans, is_first, jobs), starts = cut, np.zeros((len(cut.spans), system.nx))
    starts[is_first], spans = x0, spans.copy()
    if source.samples > _UNCUT_ERRORS and _LEADS_PER_SEGMENT * lead <= np.ptp(spans, axis=1).max():
        # Segments that follow another are long, so the lead stays within their record.
        spans[~is_first, 0] -= lead
        results = list(_passes(source, jobs, system, spans, starts, predict, 1, None, None))
        if all(results):
            edges = np.concatenate([result[1] for result in results])
            ends, beginnings = edges[:-1, 1][~is_first[1:]], edges[1:, 0][~is_first[1:]]
            if np.abs(ends - beginnings).max(initial=0) <= _AGREEMENT * np.abs(ends).max(initial=0):
                return np.sum([result[0] for result in results], axis=0), edges[:, 0], lead
        return _errors(source, x0, system, predict, 8 * lead, cut)
    spans[~is_first, 0] = -1
    result = accumulate(system.runner(), predict, 1, None, *source.records[:3], spans, starts, source.poll)
    return (result[0], result[1][:, 0], lead) if result else (np.full((system.ny,) * 2, np.inf), starts, lead)


def _joined(parts: Iterable[Any], is_first: NDArray[np.bool_], lead: int) -> NormalEquations | None:
    """A segment's J is that from a fixed start, and its start's share of J times that start's own sensitivities."""
    errors: Any = 0
    gram: Any = 0
    initial, firsts, before = list[Array](), iter(is_first.tolist()), np.empty(0)
    for part in parts:
        if part is None:
            return None
        errors, gram, nx = errors + part[0], gram + part[2], part[1].shape[2]
        for rows, after in zip(*part[3:], strict=True):
            if next(firsts):
                initial.append(rows)
            else:
                moved = rows[:, :nx] @ before
                half = before[:, nx:].T @ (rows[:, nx:] + moved[:, nx:] / 2)
                gram += half
                gram += half.T
                moved[:, nx:] += rows[:, nx:]
                initial[-1] += before[:, :nx].T @ moved
                own, after = after[:, nx:], after[:, :nx] @ before
                after[:, nx:] += own
            before = after
    return NormalEquations(errors, gram, np.array(initial), lead)


def normal_equations(
    source: Source,
    x0: Array,
    system: System,
    predict: bool,
    output_letters: int,
    weight: Array | None,
    lead: int,
    chosen: NDArray[np.bool_] | None = None,
) -> NormalEquations:
    """The errors' products and, given a weight, the normal equations in the `chosen` entries, or in all.

    A NaN in y adds to neither: its error and its row of J are zero before the weight is applied.
    """
    segments = 1
    if weight is not None:
        columns = system.nx * system.letters * (system.nx + system.nu + 2) if chosen is None else chosen.sum()
        work = source.samples * (columns + system.nx) * (system.nx**2 + system.ny * columns / 2)
        pairs = math.ceil(min(work / _SEGMENT_WORK, source.samples / _SHORTEST_SEGMENT) / 2)
        segments = 2 * pairs if work > _HALVED_WORK else 1
    if source.samples > _UNCUT_ERRORS:
        segments = max(segments, source.samples // (_LEADS_PER_SEGMENT * lead))
    cut = source.kept(_cut, -(-source.samples // min(segments, _MOST_SEGMENTS)))
    starts = np.ascontiguousarray(x0)
    if segments == 1:
        signals = source.records[:3]
        sums = accumulate(
            system.runner(), predict, output_letters, weight, *signals, cut.spans, starts, source.poll, chosen
        )
        return NormalEquations(sums[0], *sums[2:4], lead) if sums else NormalEquations.diverged(system.ny, lead)
    if weight is None or len(cut.spans) > len(x0):
        errors, starts, lead = _errors(source, x0, system, predict, lead, cut)
        if weight is None or not np.isfinite(errors).all():
            return NormalEquations(errors, np.empty((0, 0)), np.empty(0), lead)
    settings = predict, output_letters, weight, chosen
    parts = _passes(source, cut.jobs, system, cut.spans, np.ascontiguousarray(starts), *settings)
    return _joined(parts, cut.is_first, lead) or NormalEquations.diverged(system.ny, lead)


def _heads(records: Records, samples: int, threads: int) -> Source:
    return Source(records.heads(samples), threads)


def head_equations(source: Source, x0: Array, samples: int, *arguments: Any) -> NormalEquations:
    """`normal_equations` over the start of each record."""
    heads = source if source.longest <= samples else source.kept(_heads, samples, source.threads)
    return normal_equations(heads, x0, *arguments)

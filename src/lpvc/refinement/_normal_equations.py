"""The Gauss-Newton normal equations J'J and J'e, summed over the records by the kernel in csrc/normal.h."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np

from lpvc._kernels._normal import accumulate
from lpvc.base._checks import Array
from lpvc.base._threads import Poll, map_in_order
from lpvc.model._system import System
from lpvc.refinement._source import Source
from lpvc.signals._words import cut_spans, group_spans

# A long record is cut into segments for the threads. Each warms up on the samples before it, and
# the cut stands only if the states then agree. It does not depend on the number of threads.
FIRST_LEAD = 512
# The warm-up then adds 3% to the work.
_LEADS_PER_SEGMENT = 32
# Enough for the threads of one machine; each segment has a J'J of its own to add up.
_MOST_SEGMENTS = 64
# Some thousand roundings: the cut then changes no digit that matters.
_AGREEMENT = 1e-11


class NormalEquations(NamedTuple):
    """As `accumulate` gives them. A run that diverged has infinite errors."""

    errors: Array
    gram: Array
    initial: Array
    lead: int

    @classmethod
    def diverged(cls, outputs: int, lead: int) -> NormalEquations:
        return cls(np.full((outputs, outputs), np.inf), np.empty(0), np.empty(0), lead)

    @property
    def finite(self) -> bool:
        return bool(np.abs(self.errors).max() < 1e150 and np.isfinite(self.gram).all())

    def merged(self, other: NormalEquations) -> NormalEquations:
        if not (self.finite and other.finite):
            return other if self.finite else self
        initial = np.concatenate([self.initial, other.initial])
        return NormalEquations(self.errors + other.errors, self.gram + other.gram, initial, max(self.lead, other.lead))


def normal_equations(
    source: Source, x0: Array, system: System, predict: bool, output_letters: int, weight: Array | None, lead: int
) -> NormalEquations:
    """The errors' products and, given a weight, the normal equations.

    A NaN in y adds to neither: its error and its row of J are zero before the weight is applied.
    """
    records = source.records
    segment = max(_LEADS_PER_SEGMENT * lead, records.samples // _MOST_SEGMENTS)
    spans = cut_spans(records.bounds, segment, lead)
    is_first = spans[:, 0] == spans[:, 1]
    starts = np.zeros((len(spans), system.nx))
    starts[is_first] = x0
    edges = np.empty((len(spans), 2, system.nx))

    def add_up(job: slice, poll: Poll) -> NormalEquations:
        def either() -> None:
            poll()
            source.poll()

        result = accumulate(
            system.runner(), predict, output_letters, weight, *records[:3], spans[job], starts[job], either
        )
        if result is None:
            return NormalEquations.diverged(system.ny, lead)
        errors, edges[job], gram, initial = result
        return NormalEquations(errors, gram, initial[is_first[job]], lead)

    # Errors alone take a few nanoseconds a sample, so they need far more samples to pay for a thread.
    threads = source.threads if weight is not None or records.samples > 500_000 else 1
    total = functools.reduce(NormalEquations.merged, map_in_order(add_up, group_spans(spans, segment // 2), threads))
    if is_first.all():
        return total
    if total.finite:
        ends, beginnings = edges[:-1, 1][~is_first[1:]], edges[1:, 0][~is_first[1:]]
        if np.abs(ends - beginnings).max(initial=0) <= _AGREEMENT * np.abs(ends).max(initial=0):
            return total
    return normal_equations(source, x0, system, predict, output_letters, weight, 8 * lead)


def head_equations(source: Source, x0: Array, samples: int, *arguments: Any) -> NormalEquations:
    """`normal_equations` over the start of each record."""
    return normal_equations(Source(source.records.heads(samples), source.threads, source.poll), x0, *arguments)

"""J'e without J, by one backward pass.

With g = W'W e, the adjoint state runs backward from zero at a record's end:

    h(t) = g(t) - K(t)' a(t+1),    a(t) = A(t)' a(t+1) + C(t)' h(t).

That is the predictor of the transposed system, fed g as its output, so the kernel of the recursion serves. Each
entry's slope is then a sum of a(t+1) or h(t) times the signal that the entry multiplies.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lpvc.base._checks import Array, Indices
from lpvc.base._threads import Poll
from lpvc.model._system import System
from lpvc.refinement._source import Source
from lpvc.signals._words import Spans, cut_spans
from lpvc.structure._entries import Entries

# The backward pass keeps the states of so many samples, which fit the cache.
_PIECE = 2048


class Slopes(NamedTuple):
    """J'e for the parameters, and for each record's initial state."""

    parameters: Array
    initial: Array

    def merged(self, other: Slopes) -> Slopes:
        return Slopes(self.parameters + other.parameters, np.concatenate([self.initial, other.initial]))


def pieces_of(source: Source) -> Spans:
    return cut_spans(source.records.bounds, _PIECE, 0)[:, 1:]


def states_at(source: Source, x0: Array, system: System, predict: bool, times: Indices) -> Array:
    """The times rise, and hold the start of each piece."""
    (y, u, p, bounds), runner = source.records, system.runner()
    states, outputs = np.empty((len(times), system.nx)), np.empty((_PIECE, system.ny))
    firsts, listed = dict(zip(bounds[:, 0].tolist(), x0, strict=True)), times.tolist()
    for k, time in enumerate(listed):
        states[k] = firsts.get(time, states[k - 1])
        if time not in firsts:
            part = slice(listed[k - 1], time)
            runner.run(predict, states[k], u[part], p[part], y[part] if predict else None, outputs[: time - part.start])
    return states


def _transposed(system: System) -> System:
    A, C, K = (matrix.swapaxes(1, 2) for matrix in (system.A, system.K, system.C))
    return system.unforced()._replace(A=A, C=C, K=K)


def backward_pass(
    source: Source, states: Array, system: System, predict: bool, output_letters: int, weight: Array, poll: Poll
) -> Slopes:
    """`states` has the state at the start of each piece. The system takes all its scheduling from outside."""
    records, pieces = source.records, pieces_of(source)
    forward, backward, nx, ny = system.runner(), _transposed(system).runner(), system.nx, system.ny
    sums = np.zeros((system.letters, nx + ny, nx + system.nu + 1 + ny))
    adjoint, initial, firsts = np.zeros(nx), [], set(records.bounds[:, 0].tolist())
    for (start, stop), x in zip(pieces[::-1].tolist(), states[::-1].copy(), strict=True):
        poll()
        y, u, p = (signal[start:stop] for signal in records[:3])
        outputs, (own, later) = np.empty_like(y), np.empty((2, len(y), nx))
        forward.run(predict, x, u, p, y if predict else None, outputs, own)
        errors = y - outputs
        gaps = np.isnan(y)
        errors[gaps] = 0
        g = errors[::-1] @ (weight.T @ weight)
        g[gaps[::-1]] = np.nan if predict else 0
        backward.run(predict, adjoint, u[:, :0], np.ascontiguousarray(p[::-1]), g, outputs, later)
        h = np.where(gaps[::-1], 0, g - outputs) if predict else g
        # With time along the rows, the products with p vectorise.
        left, right = np.empty((nx + ny, len(y))), np.ones((sums.shape[2], len(y)))
        left[:nx], left[nx:] = later[::-1].T, h[::-1].T
        right[:nx], right[nx : -ny - 1], right[-ny:] = own.T, u.T, errors.T
        sums[0] += left @ right.T
        for letter, signal in zip(sums[1:], np.ascontiguousarray(system.letters_at(p).T), strict=True):
            letter += (left * signal) @ right.T
        if start in firsts:
            initial.append(adjoint)
            adjoint = np.zeros(nx)
    entries = System.from_blocks(sums[:, :nx], sums[:, nx:, :-ny])
    return Slopes(Entries.of(system, predict, output_letters).vector(entries), np.array(initial[::-1]))


def slopes(source: Source, x0: Array, system: System, predict: bool, output_letters: int, weight: Array) -> Slopes:
    states = states_at(source, x0, system, predict, pieces_of(source)[:, 0])
    return backward_pass(source, states, system, predict, output_letters, weight, source.poll)

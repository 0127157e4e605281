"""The normal equations from runs of nudged systems.

That serves any structure, and costs less than the kernel where the parameters are far fewer than the entries.
"""

from __future__ import annotations

import numpy as np

from lpvc.base._checks import Array
from lpvc.estimation.passes._normal_equations import FIRST_LEAD, NormalEquations
from lpvc.estimation.passes._source import Source
from lpvc.model._system import System

# A forward difference is then right to about as much, and rounding leaves it ten digits.
NUDGE = 1e-6
# Of the Jacobian at a time, which stay in the cache.
_PIECE_VALUES = 2**17


def nudged_equations(
    source: Source, starts: Array, systems: list[System], predict: bool, weight: Array, nx: int
) -> NormalEquations:
    """`starts` has each record's initial state for each system. The first is the one that the others are nudged from.

    The next `nx` differ from it in one initial state each, and the rest in one parameter each.
    """
    runners, records = [system.runner() for system in systems], source.records
    piece = max(_PIECE_VALUES // (len(systems) * len(weight)), 64)
    grams = np.zeros((len(starts), len(systems), len(systems)))
    for (start, stop), states, gram in zip(records.bounds.tolist(), starts.copy(), grams, strict=True):
        for first in range(start, stop, piece):
            source.poll()
            y, u, p = (signal[first : min(first + piece, stop)] for signal in records[:3])
            runs = np.empty((len(systems), *y.shape))
            for runner, x, run in zip(runners, states, runs, strict=True):
                runner.run(predict, x, u, p, y if predict else None, run)
            rows = np.concatenate([(runs[1:] - runs[0]) / NUDGE, (y - runs[0])[None]])
            rows[:, np.isnan(y)] = 0
            rows = (rows @ weight.T if len(weight) > 1 else rows * weight).reshape(len(rows), -1)
            gram += rows @ rows.T
    return NormalEquations(np.zeros_like(weight), grams[:, nx:, nx:].sum(axis=0), grams[:, :nx], FIRST_LEAD)

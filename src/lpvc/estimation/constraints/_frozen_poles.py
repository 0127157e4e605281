"""The poles of a model whose scheduling is held still at recorded values, and a penalty on those that are unstable.

A model can decay along its record and still grow where p dwells. It then fails on a record that dwells there longer.
"""

from __future__ import annotations

import numpy as np

from lpvc.base._checks import Array, Indices
from lpvc.estimation.constraints._penalty import Penalty
from lpvc.estimation.passes._iterate import Iterate
from lpvc.estimation.structures._entries import Entries
from lpvc.model._system import System
from lpvc.signals._records import Records

# Even levels across the range of each channel of p. They place the edge of an unstable range to 3% of it.
_LEVELS = 17
# Samples at a time. The distances of a whole long record would take more memory than the fit.
_BLOCK = 4096
# The penalty starts at what 1% more error costs, and its weight rises by this factor while a pole is outside. With a
# heavy weight from the start, the steps could not follow the curved edge of the stable models.
_FIRST_COST, _RISING = 0.01, 3.0


def _nearest_to_levels(column: Array) -> Indices:
    levels = np.linspace(column.min(), column.max(), _LEVELS)[:, None]
    firsts = range(0, len(column), _BLOCK)
    near = np.concatenate([first + np.abs(column[first : first + _BLOCK] - levels).argmin(axis=1) for first in firsts])
    return near[np.abs(column[near] - levels).argmin(axis=1)]


def representative_samples(records: Records) -> Indices:
    """The times at which a channel of p is nearest to one of its levels. Its least and greatest value are levels."""
    found = [_nearest_to_levels(column) for column in records.joined(records.p).T]
    places, ends = np.unique(np.array(found, np.intp)), np.cumsum(records.lengths)
    return places + (records.bounds[:, 1] - ends)[np.searchsorted(ends, places, "right")]


def frozen_radii(system: System, u: Array, p: Array) -> Array:
    """The largest pole's size for each row. It is 0 if the state schedules the model, as A is then no linearisation."""
    if system.scheduling.feeds_back or system.nmu == 1 or not system.nx:
        return np.zeros(len(p))
    frozen = system.A[0] + np.tensordot(system.scheduling.evaluate(p, u), system.A[1:], 1)
    return np.abs(np.linalg.eigvals(frozen)).max(axis=1)


class StableWhenFrozen(Penalty):
    """The square of each frozen pole's distance beyond the unit circle, for a model that p alone schedules.

    It gets heavier until none lies out by half of the `tolerance`.
    """

    def __init__(self, p: Array, entries: Entries, start: System, tolerance: float, samples: int) -> None:
        self._mu, self._places = start.mu(p), entries.places_of_A(start)
        self._tolerance, self._weight = tolerance, _FIRST_COST * samples / (self._squares(start) + tolerance**2)

    def _squares(self, system: System) -> float:
        poles = np.linalg.eigvals(np.tensordot(self._mu, system.A, 1))
        return float(np.sum(np.maximum(np.abs(poles) - 1, 0) ** 2)) / 2

    def __call__(self, point: Iterate) -> float:
        return self._weight * self._squares(point.system)

    def add_to(self, gram: Array, initial: Array, point: Iterate, noise_precision: float) -> None:
        poles, right = np.linalg.eig(np.tensordot(self._mu, point.system.A, 1))
        self._weight *= _RISING if np.abs(poles).max() > 1 + self._tolerance / 2 else 1
        at, k = np.nonzero(np.abs(poles) > 1)
        left, outside = np.linalg.pinv(right[at])[np.arange(len(at)), k], poles[at, k]
        # A pole moves by left @ dA @ right, and its size by the part of that in its own direction.
        by_frozen = np.einsum("n,ni,nj->nij", outside.conj() / np.abs(outside), left, right[at, :, k]).real
        rows = np.zeros((len(at), len(gram)))
        rows[:, self._places] = np.einsum("ns,nij->nsij", self._mu[at], by_frozen).reshape(-1, len(self._places))
        rows[:, -1] = 1 - np.abs(outside)
        gram += self._weight * rows.T @ rows

"""The poles of a model whose scheduling is held still across its range, and a penalty on those that are unstable.

A model can decay along its record and still grow where p dwells. It then fails on a record that dwells there longer.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lpvc.base._checks import Array, Indices
from lpvc.estimation.constraints._penalty import Penalty
from lpvc.estimation.passes._iterate import Iterate
from lpvc.estimation.passes._source import Source
from lpvc.estimation.structures._entries import Entries
from lpvc.model._state_space import System
from lpvc.signals._records import Records, bounds_of

# Levels across the range of each channel of p, at most 2% of it apart. They are Chebyshev's, as a polynomial swings
# fastest near its ends.
_LEVELS = np.sin(np.linspace(-np.pi / 2, np.pi / 2, 81))
# A pole that is held inside keeps this share of the slowest mode's usual rate. At the edge it would be an integrator.
_LEAST_RATE = 0.05
# Samples at a time. To sort a whole long record would take more memory than the fit.
_BLOCK = 4096
# Of its variance: the mean square of a channel's steps if it keeps each value for ten samples.
_SLOW = 0.2
# The penalty starts at what 1% more error costs, and its weight rises by this factor while a pole is outside. With a
# heavy weight from the start, the steps could not follow the curved edge of the stable models.
_FIRST_COST, _RISING = 0.01, 3.0


def _around(column: Array, levels: Array) -> Indices:
    """The first samples with the values just below and just above each level."""
    values, firsts = np.unique(column, return_index=True)
    return firsts[(np.searchsorted(values, levels) - [[1], [0]]).clip(0, len(values) - 1)]


def _nearest(column: Array, levels: Array) -> Indices:
    firsts = range(0, len(column), _BLOCK)
    near = np.vstack([first + _around(column[first : first + _BLOCK], levels) for first in firsts])
    return near[np.abs(column[near] - levels).argmin(axis=0), np.arange(len(levels))]


class OperatingPoints(NamedTuple):
    """Rows of u and p across the range of p, and whether p stays near each value for a while."""

    u: Array
    p: Array
    is_slow: bool

    def merged(self, other: OperatingPoints) -> OperatingPoints:
        u, p = np.vstack([self.u, other.u]), np.vstack([self.p, other.p])
        both = across_range(Records(u, u, p, bounds_of([len(p)])), False)
        return both._replace(is_slow=self.is_slow and other.is_slow)


def across_range(records: Records, is_spanned: bool) -> OperatingPoints:
    """Each channel goes through its levels, recorded or not, with the other signals as at the nearest sample.

    A channel with only two values is a switch, and keeps to those. If `is_spanned`, the range is (-1, 1).
    """
    u, p = records.joined(records.u), records.joined(records.p)
    rows = [] if p.shape[1] else [u[:1]]
    for k, column in enumerate(p.T):
        low, high = column.min(), column.max()
        is_switch = not ((column > low) & (column < high)).any()
        levels = np.interp(_LEVELS[[0, -1]] if is_switch else _LEVELS, (-1, 1), (-1, 1) if is_spanned else (low, high))
        times = _nearest(column, levels)
        rows.append(np.hstack([u[times], p[times]]))
        rows[-1][:, u.shape[1] + k] = levels
    some = records.thinned(_BLOCK).compacted().p
    is_slow = (np.sum(np.diff(some, axis=0) ** 2, axis=0) <= _SLOW * len(some) * some.var(axis=0)).all()
    u, p = np.split(np.vstack(rows), [u.shape[1]], axis=1)
    return OperatingPoints(np.ascontiguousarray(u), np.ascontiguousarray(p), bool(is_slow))


def _operating_points(source: Source, x0: Array, is_spanned: bool) -> OperatingPoints:
    return source.kept(across_range, is_spanned)


def operating_points(source: Source, system: System) -> OperatingPoints:
    """Polynomials span the range of all samples, of which the source may have only some."""
    return source.run(_operating_points, np.empty((len(source.lengths), 0)), system.scheduling.terms is not None)


def frozen_radii(system: System, u: Array, p: Array) -> Array:
    """The largest pole's size for each row. It is 0 if the state schedules the model, as A is then no linearisation."""
    if system.scheduling.feeds_back or system.nmu == 1 or not system.nx:
        return np.zeros(len(p))
    frozen = system.A[0] + np.tensordot(system.scheduling.evaluate(p, u), system.A[1:], 1)
    return np.abs(np.linalg.eigvals(frozen)).max(axis=1)


class StableWhenFrozen(Penalty):
    """The square of each frozen pole's distance beyond a limit just inside the unit circle, under p alone.

    It gets heavier until none lies out by half of the way to the circle, or of `least`. `mu` has the scheduling
    functions in rows.
    """

    _matrix = "A"

    def __init__(self, mu: Array, entries: Entries, start: System, least: float, samples: int) -> None:
        self._mu, self.plant = mu, np.abs(np.linalg.eigvals(np.tensordot(mu, start.A, 1))).max(axis=1, keepdims=True)
        self._limit = self._limits()
        self._tolerance = np.maximum(1 - self._limit, least)
        self._places = entries.places_of(start, self._matrix)
        self._weight = _FIRST_COST * samples / (self._squares(start) + 1)

    def _limits(self) -> Array:
        return 1 - _LEAST_RATE * np.maximum(1 - np.median(self.plant, keepdims=True), 0)

    def _frozen(self, system: System) -> Array:
        return np.tensordot(self._mu, system.A, 1)

    def _by_matrix(self, system: System, by_frozen: Array, at: Indices) -> Array:
        return by_frozen

    def excess(self, system: System) -> Array:
        """For each row and pole, in tolerances."""
        return np.maximum(np.abs(np.linalg.eigvals(self._frozen(system))) - self._limit, 0) / self._tolerance

    def _squares(self, system: System) -> float:
        return float(np.sum(self.excess(system) ** 2)) / 2

    def __call__(self, point: Iterate) -> float:
        return self._weight * self._squares(point.system)

    def add_to(self, gram: Array, initial: Array, point: Iterate, noise_precision: float) -> None:
        poles, right = np.linalg.eig(self._frozen(point.system))
        excess = (np.abs(poles) - self._limit) / self._tolerance
        self._weight *= _RISING if excess.max() > 1 / 2 else 1
        at, k = np.nonzero(excess > 0)
        left, outside = np.linalg.pinv(right[at])[np.arange(len(at)), k], poles[at, k]
        # A pole moves by left @ dA @ right, and its size by the part of that in its own direction.
        turn = outside.conj() / np.abs(outside) / np.broadcast_to(self._tolerance, poles.shape)[at, k]
        slopes = self._by_matrix(point.system, np.einsum("n,ni,nj->nij", turn, left, right[at, :, k]).real, at)
        rows = np.zeros((len(at), len(gram)))
        rows[:, self._places] = np.einsum("ns,nij->nsij", self._mu[at], slopes).reshape(-1, len(self._places))
        rows[:, -1] = -excess[at, k]
        gram += self._weight * rows.T @ rows


class StablePredictor(StableWhenFrozen):
    """The same for A - K C, in a fit of K alone. It aims to forget at least half as fast as the `plant`.

    So an offset that the model lacks is at most about doubled.
    """

    _matrix = "K"

    def _limits(self) -> Array:
        return (1 + self.plant) / 2

    def _frozen(self, system: System) -> Array:
        A, K, C = (np.tensordot(self._mu, stack, 1) for stack in (system.A, system.K, system.C))
        return A - K @ C

    def _by_matrix(self, system: System, by_frozen: Array, at: Indices) -> Array:
        return -by_frozen @ np.tensordot(self._mu[at], system.C, 1).swapaxes(1, 2)

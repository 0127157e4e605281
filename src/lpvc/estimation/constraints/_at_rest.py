"""The penalty that starts each record in equilibrium with its first u and p.

Solving for the equilibrium would fail for an integrator, so the state's first move is penalised instead.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lpvc.base._checks import Array
from lpvc.estimation.constraints._penalty import Penalty
from lpvc.estimation.passes._iterate import Iterate
from lpvc.estimation.passes._source import Source
from lpvc.model._state_space import System


class FirstSamples(NamedTuple):
    """A row for each record."""

    u: Array
    mu: Array

    def merged(self, other: FirstSamples) -> FirstSamples:
        return FirstSamples(np.vstack([self.u, other.u]), np.vstack([self.mu, other.mu]))


def first_samples(source: Source, x0: Array, system: System) -> FirstSamples:
    y, u, p = (signal[source.records.bounds[:, 0]] for signal in source.records[:3])
    return FirstSamples(u, system.mu(p, y=np.nan_to_num(y)))


class AtRest(Penalty):
    def __init__(self, source: Source, like: System, predict: bool) -> None:
        self._first = source.run(first_samples, np.empty((len(source.lengths), 0)), like)
        self._longest, self._gain_columns, self._weight = source.longest, predict * like.ny, 0.0

    def _moves(self, point: Iterate) -> tuple[Array, Array, Array]:
        """For each record: [x, u, 1], the state's first move, and that move's slope in the state."""
        z = np.column_stack([point.x0, self._first.u, np.ones(len(point.x0))])
        frozen = np.tensordot(self._first.mu, point.system.dynamics()[..., : z.shape[1]], 1)
        nx = point.system.nx
        return z, np.einsum("rij,rj->ri", frozen, z) - point.x0, frozen[..., :nx] - np.eye(nx)

    def __call__(self, point: Iterate) -> float:
        return self._weight * float(np.sum(self._moves(point)[1] ** 2)) / 2

    def settled(self, point: Iterate) -> Array:
        """The states moved to equilibrium, but for modes that are too slow to get there within a record."""
        _, moves, slopes = self._moves(point)
        normal = slopes.transpose(0, 2, 1) @ slopes + np.eye(point.system.nx) / self._longest**2
        return point.x0 - np.linalg.solve(normal, (moves[:, None] @ slopes).swapaxes(1, 2))[..., 0]

    def add_to(self, gram: Array, initial: Array, point: Iterate, noise_precision: float) -> None:
        """With this weight, a move that went on for a whole record would stay within the noise."""
        self._weight = noise_precision * self._longest**2
        (z, moves, slopes), nx = self._moves(point), point.system.nx
        rows = np.zeros(initial.shape)
        for record, mu, signals in zip(rows, self._first.mu, z, strict=True):
            direct = np.kron(np.eye(nx), np.kron(mu, np.append(signals, np.zeros(self._gain_columns))))
            record[:, nx : nx + direct.shape[1]] = direct
        rows[..., :nx], rows[..., -1] = slopes, -moves
        shared = rows[..., nx:].reshape(-1, len(gram))
        gram += self._weight * shared.T @ shared
        initial += self._weight * slopes.transpose(0, 2, 1) @ rows

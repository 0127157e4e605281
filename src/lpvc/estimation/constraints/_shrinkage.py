"""The penalty on a model's dependence on p."""

from __future__ import annotations

import os
from collections.abc import Callable

import numpy as np

from lpvc.base._checks import Array
from lpvc.estimation.constraints._penalty import Penalty
from lpvc.estimation.passes._iterate import Iterate
from lpvc.estimation.structures._entries import Entries
from lpvc.model._state_space import System

_DECAY = float(os.environ.get("DECAY", 0.6))


class Shrinkage(Penalty):
    def __init__(self, like: System, entries: Entries, longest: int, weight: Callable[[], float]) -> None:
        scheduling, self._weight, self._least = like.scheduling, weight, np.eye(like.nx) / longest**2
        degrees = np.ones(scheduling.of_p) if scheduling.terms is None else np.sum(scheduling.terms, axis=1)
        self._of_slices = np.zeros(like.nmu)
        self._of_slices[1 : 1 + len(degrees)] = _DECAY ** (-2.0 * degrees)
        (nx, _, width), (ny, self._nmu_output, _) = self._layout = entries.layout
        is_rate = np.isin(np.arange(width), [*range(nx), nx + like.nu])
        # Each group of columns, and the columns of the constant term that are its unit.
        self._groups = (is_rate, np.arange(nx)), (~is_rate, np.r_[: nx + like.nu, nx + like.nu + 1 : width])
        self._width = width

    def _parts(self, system: System):
        dynamics = system.dynamics()[..., : self._width].swapaxes(0, 1)
        constant = dynamics[:, 0] - np.eye(system.nx, self._width)
        for columns, units in self._groups:
            unit = constant[:, units]
            inverse = np.linalg.inv(unit @ unit.T + self._least)
            weights = np.outer(self._of_slices, columns).ravel()
            yield dynamics.reshape(system.nx, -1), weights, inverse, unit, units

    def size(self, system: System) -> float:
        total = np.einsum("s,sij->", self._of_slices, system.readout() ** 2)
        for rows, weights, inverse, _, _ in self._parts(system):
            total += np.sum(inverse * ((rows * weights) @ rows.T))
        return float(total) / 2

    def __call__(self, point: Iterate) -> float:
        return self._weight() * self.size(point.system)

    def add_to(self, gram: Array, initial: Array, point: Iterate, noise_precision: float) -> None:
        system, weight = point.system, self._weight()
        for rows, weights, inverse, unit, units in self._parts(system):
            moves = np.eye(len(weights))
            moves[units] -= unit.T @ inverse @ rows
            weighed = weight * moves * weights
            gram[: rows.size, : rows.size] += np.kron(inverse, weighed @ moves.T)
            gram[: rows.size, -1] -= (inverse @ rows @ weighed.T).ravel()
        readout = system.readout()[: self._nmu_output].swapaxes(0, 1)
        weights = weight * np.broadcast_to(self._of_slices[: self._nmu_output, None], readout.shape).ravel()
        places = rows.size + np.arange(readout.size)
        gram[places, places] += weights
        gram[places, -1] -= weights * readout.ravel()
        gram[-1, :-1] = gram[:-1, -1]

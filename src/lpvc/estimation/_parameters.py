"""A system's free entries as one vector, in the order of the kernel's Jacobian (csrc/normal.h)."""

from __future__ import annotations

import numpy as np

from lpvc._checks import Array
from lpvc._system import System

_LEAST_GROUP = 3


class Layout:
    """`groups` numbers the entries by matrix and letter, with seven matrices to a letter."""

    def __init__(self, system: System, predict: bool, output_letters: int) -> None:
        self._output_letters = output_letters
        self._width = system.nx + system.nu + 1 + predict * system.ny
        kinds = np.repeat(np.arange(4), [system.nx, system.nu, 1, system.ny])
        first = 7 * np.arange(system.letters)[:, None, None]
        dynamics = np.broadcast_to(first + kinds, system.dynamics().shape)
        readout = np.broadcast_to(first + 4 + kinds[: -system.ny], system.readout().shape)
        self.groups = self._flat(dynamics, readout)
        # A spread cannot be told from one or two entries, so small scheduled groups are pooled over the letters.
        is_small = (np.bincount(self.groups)[self.groups] < _LEAST_GROUP) & (self.groups >= 7)
        self.groups = np.where(is_small, 7 + self.groups % 7, self.groups)
        self.is_gain = self.groups % 7 == 3
        self.is_scheduled_A = (self.groups % 7 == 0) & (self.groups > 0)

    def _flat(self, dynamics: Array, readout: Array) -> Array:
        """Axes before the letters are kept."""
        parts = dynamics[..., : self._width], readout[..., : self._output_letters, :, :]
        rows = (np.swapaxes(part, -3, -2) for part in parts)
        return np.concatenate([part.reshape(*part.shape[:-3], np.prod(part.shape[-3:])) for part in rows], axis=-1)

    def vector(self, system: System) -> Array:
        return self._flat(system.dynamics(), system.readout())

    def system(self, vector: Array, like: System) -> System:
        dynamics, readout = like.dynamics(), like.readout()
        parts = dynamics[..., : self._width].swapaxes(0, 1), readout[: self._output_letters].swapaxes(0, 1)
        for part, values in zip(parts, np.split(vector, [parts[0].size]), strict=True):
            part[...] = values.reshape(part.shape)
        return System.from_blocks(dynamics, readout, like.functions)

    def flat_directions(self, system: System) -> Array:
        """Unit rows for the moves that only change the state's basis or origin, and so no output."""
        nx, one = system.nx, system.nx + system.nu
        dynamics, readout = system.dynamics(), system.readout()
        moved, seen = np.zeros((nx, nx + 1, *dynamics.shape)), np.zeros((nx, nx + 1, *readout.shape))
        for i in range(nx):
            # State i gains a little of state j, or a constant.
            moved[i, :nx, :, i] = dynamics.swapaxes(0, 1)
            moved[i, nx, 0, i, one] = 1
            for j, column in enumerate([*range(nx), one]):
                moved[i, j, :, :, column] -= system.A[:, :, i]
                seen[i, j, :, :, column] -= system.C[:, :, i]
        rows = self._flat(moved, seen).reshape(nx * (nx + 1), len(self.groups))
        return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-12)

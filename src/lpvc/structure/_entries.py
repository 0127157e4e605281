"""The numbers of a system that the kernel differentiates by, in the order of its Jacobian (csrc/normal.h)."""

from __future__ import annotations

import enum
import math

import numpy as np

from lpvc.base._checks import Array, Indices
from lpvc.model._system import System


class Kind(enum.IntEnum):
    A = 0
    B = 1
    STATE_OFFSET = 2
    K = 3
    C = 4
    D = 5
    OUTPUT_OFFSET = 6
    WEIGHT = 7


class Entries:
    """Those of the matrices, and then a network's weights. K is among them if the errors are a predictor's.

    `kinds` has the matrix of each, and `letters` the scheduling function that multiplies it. `layout` has the
    rows, the scheduling functions and the columns of the state equation and of the output equation.
    """

    def __init__(self, like: System, predict: bool, output_letters: int) -> None:
        dynamics, readout = like.dynamics(), like.readout()
        self._shapes, width = (dynamics.shape, readout.shape), like.nx + like.nu + 1 + predict * like.ny
        first, second = np.split(np.arange(dynamics.size + readout.size), [dynamics.size])
        parts = first.reshape(dynamics.shape)[..., :width], second.reshape(readout.shape)[:output_letters]
        self._places = np.concatenate([part.swapaxes(0, 1).ravel() for part in parts])
        self.layout = (like.nx, like.letters, width), (like.ny, output_letters, readout.shape[2])
        widths, letters = [like.nx, like.nu, 1, like.ny], np.arange(like.letters)[:, None, None]
        of_dynamics = np.repeat([Kind.A, Kind.B, Kind.STATE_OFFSET, Kind.K], widths)
        of_readout = np.repeat([Kind.C, Kind.D, Kind.OUTPUT_OFFSET], widths[:3])
        weights = np.zeros(len(like.network.vector()) if like.network else 0, np.intp)
        self.kinds = np.append(self._spread(of_dynamics, of_readout), weights + Kind.WEIGHT)
        self.letters = np.append(self._spread(letters, letters), weights)

    def __len__(self) -> int:
        return len(self.kinds)

    def _spread(self, dynamics: Indices, readout: Indices) -> Indices:
        blocks = (
            np.broadcast_to(1.0 * block, shape) for block, shape in zip((dynamics, readout), self._shapes, strict=True)
        )
        return self.of_blocks(*blocks).astype(np.intp)

    def of_blocks(self, dynamics: Array, readout: Array) -> Array:
        """The matrices' entries. Any axes before those of the two blocks are kept."""
        flat = (block.reshape(*block.shape[:-3], math.prod(block.shape[-3:])) for block in (dynamics, readout))
        return np.concatenate(list(flat), axis=-1)[..., self._places]

    def vector(self, system: System) -> Array:
        entries = self.of_blocks(system.dynamics(), system.readout())
        return np.concatenate([entries, system.network.vector()]) if system.network else entries

    def system(self, vector: Array, like: System) -> System:
        entries, cut = np.concatenate([like.dynamics().ravel(), like.readout().ravel()]), math.prod(self._shapes[0])
        entries[self._places] = vector[: len(self._places)]
        dynamics, readout = entries[:cut].reshape(self._shapes[0]), entries[cut:].reshape(self._shapes[1])
        network = like.network.with_vector(vector[len(self._places) :]) if like.network else None
        return System.from_blocks(dynamics, readout, like.functions, network, like.polynomials)

    def places_of_A(self, like: System) -> Indices:
        """Where each element of A.ravel() stands in the vector."""
        return self.system(np.arange(len(self), dtype=float), like).A.ravel().astype(np.intp)

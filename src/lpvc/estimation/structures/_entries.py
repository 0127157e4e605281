"""The numbers of a system that the kernel differentiates by, in the order of its Jacobian (csrc/normal.h)."""

from __future__ import annotations

import dataclasses
import enum
import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

from lpvc.base._checks import Array, Indices
from lpvc.model._state_space import System

Made = TypeVar("Made")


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
    """Those of the matrices, and then the scheduling's weights. K is among them if the errors are a predictor's.

    `places` has their numbers in `System.numbers`, `kinds` the matrix of each, and `slices` the scheduling function
    that multiplies it. `layout` has the rows, the scheduling functions and the columns of the state equation and of
    the output equation.
    """

    def __init__(self, like: System, predict: bool, nmu_output: int) -> None:
        dynamics, readout = like.dynamics(), like.readout()
        self._shapes, width = (dynamics.shape, readout.shape), like.nx + like.nu + 1 + predict * like.ny
        first, second = np.split(np.arange(dynamics.size + readout.size), [dynamics.size])
        parts = first.reshape(dynamics.shape)[..., :width], second.reshape(readout.shape)[:nmu_output]
        self._places = np.concatenate([part.swapaxes(0, 1).ravel() for part in parts])
        self.layout = (like.nx, like.nmu, width), (like.ny, nmu_output, readout.shape[2])
        widths, slices = [like.nx, like.nu, 1, like.ny], np.arange(like.nmu)[:, None, None]
        of_dynamics = np.repeat([Kind.A, Kind.B, Kind.STATE_OFFSET, Kind.K], widths)
        of_readout = np.repeat([Kind.C, Kind.D, Kind.OUTPUT_OFFSET], widths[:3])
        weights = like.scheduling.free_weights()[0]
        self.of_matrices, self._like = len(self._places), like
        self.kinds = np.append(self._spread(of_dynamics, of_readout), 0 * weights + Kind.WEIGHT)
        self.slices = np.append(self._spread(slices, slices), 0 * weights)
        self.places = np.append(self._places, dynamics.size + readout.size + weights).astype(np.intp)

    @staticmethod
    def of(like: System, predict: bool, nmu_output: int) -> Entries:
        """The same object for all systems of one shape."""
        key = like.B.shape, like.ny, like.scheduling.shape, predict, nmu_output
        return made_once((Entries, key), lambda: Entries(like, predict, nmu_output))

    def __len__(self) -> int:
        return len(self.kinds)

    def _spread(self, dynamics: Indices, readout: Indices) -> Indices:
        blocks = (
            np.broadcast_to(1.0 * block, shape) for block, shape in zip((dynamics, readout), self._shapes, strict=True)
        )
        return np.concatenate(list(blocks), axis=None)[self._places].astype(np.intp)

    def vector(self, system: System) -> Array:
        return system.numbers()[self.places]

    def system(self, vector: Array, like: System) -> System:
        numbers = like.numbers()
        numbers[self.places] = vector
        return like.with_numbers(numbers)

    def places_of(self, like: System, matrix: str) -> Indices:
        """Where each element of that stack, row by row, stands in the vector."""
        return getattr(self.system(np.arange(len(self), dtype=float), like), matrix).ravel().astype(np.intp)

    @functools.cached_property
    def basis_changes(self) -> tuple[Indices, Indices, Array, Indices]:
        """In row (i, j), the entries' move as state i gains a little of state j, or for the last j a constant.

        It has where each row's terms begin, and for each term the entry, a sign, and the number of the system by which
        it moves, or -1 for the constant 1.
        """
        like, size = self._like, len(self)
        blank = like.with_blocks(np.full(self._shapes[0], -1.0), np.full(self._shapes[1], -1.0))
        numbers, nx = self.system(np.arange(size, dtype=float), blank), like.nx
        i, j = np.arange(nx)[:, None], np.arange(nx + 1)
        rows, column = size * (i * (nx + 1) + j)[..., None], np.append(np.arange(nx), nx + like.nu)

        def terms(rows: Array, places: Array, entries: Array) -> Indices:
            rows, places, entries = np.broadcast_arrays(rows, places, entries)
            return np.array([rows + places, entries], np.intp)[:, places >= 0]

        by_row = numbers.dynamics().swapaxes(0, 1).reshape(nx, math.prod(self._shapes[0][::2]))
        added = [
            terms(rows[:, :nx], by_row[:, None], by_row),
            terms(rows[:, nx, 0], numbers.state_offset[0], np.array(size)),
        ]
        # What reads the state has a column for each one, and then one for the constant.
        readers = [block[..., column].reshape(-1, nx + 1) for block in (numbers.dynamics(), numbers.readout())]
        readers += numbers.scheduling.state_readers()
        by_column = np.concatenate(readers).T
        both = np.hstack([*added, taken := terms(rows, by_column, by_column[:nx, None])])
        signs, rising = np.repeat([1.0, -1.0], [both.shape[1] - taken.shape[1], taken.shape[1]]), both[0].argsort()
        first = np.searchsorted(both[0, rising], size * np.arange(nx * (nx + 1) + 1))
        return first, both[0, rising] % size, signs[rising], np.append(self.places, -1)[both[1, rising]]


@dataclasses.dataclass(frozen=True)
class _Wanted:
    key: Hashable
    make: Callable[[], Any] = dataclasses.field(compare=False)


@functools.lru_cache(128)
def _made(wanted: _Wanted) -> Any:
    return wanted.make()


def made_once(key: Hashable, make: Callable[[], Made]) -> Made:
    """The key has all that the result depends on. A search asks for the same few structures hundreds of times."""
    return _made(_Wanted(key, make))

"""Holding the user's channels at zero, where the standard ones are mixtures of them.

The parameters are turned until each such channel is an axis again. `Restricted` then leaves those axes out.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from lpvc.base._checks import Array
from lpvc.estimation._spec import Zeros
from lpvc.estimation.preparation._scaling import Scaling
from lpvc.estimation.structures._entries import Entries
from lpvc.estimation.structures._structure import LinearStructure, Sparse
from lpvc.model._state_space import System
from lpvc.signals._affine import Affine


def free_entries(entries: Entries, like: System, zeros: Zeros) -> NDArray[np.bool_]:
    marked = zeros.imposed(entries.system(np.ones(len(entries)), like))
    return entries.vector(marked) != 0


def _turn(affine: Affine, zero: Sequence[int], first: int, size: int) -> Array:
    """An orthogonal matrix with a block at `first`, whose other columns there span the channels that are not zero."""
    turn, channels = np.eye(size), len(affine.origin)
    if 0 < len(set(zero)) < channels:
        ranked = sorted(range(channels), key=lambda k: k in zero)
        turn[first : first + channels, first + np.array(ranked)] = np.linalg.qr(affine.inverse().gain[ranked].T)[0]
    return turn


class Turned(LinearStructure):
    """A black box, with the columns of B and of D and the scheduling functions turned to suit the zeros."""

    has_free_basis = True

    def __init__(self, whole: LinearStructure, like: System, scaling: Scaling, zeros: Zeros) -> None:
        self._whole, self.entries, self.groups = whole, whole.entries, whole.groups
        self.first_variances = whole.first_variances
        self._blocks, self.least_precisions = [], whole.least_precisions
        functions = _turn(scaling.external(), zeros.signals, 1, like.nmu)
        for (rows, count, width), zero in zip(
            self.entries.layout, (zeros.inputs, zeros.inputs + zeros.feedthrough), strict=True
        ):
            self._blocks.append((rows, functions[:count, :count], _turn(scaling.u, zero, like.nx, width)))

    def _turned(self, values: Array, back: bool = False) -> Array:
        turned, first = values.copy(), 0
        for rows, functions, columns in self._blocks:
            part = slice(first, first := first + rows * len(functions) * len(columns))
            block = values[..., part].reshape(*values.shape[:-1], rows, len(functions), len(columns))
            block = functions @ block @ columns.T if back else functions.T @ block @ columns
            turned[..., part] = block.reshape(turned[..., part].shape)
        return turned

    def vector(self, system: System) -> Array:
        return self._turned(self._whole.vector(system))

    def system(self, vector: Array, like: System) -> System:
        return self._whole.system(self._turned(vector, True), like)

    def chained(self, by_entries: Array) -> Array:
        return self._turned(self._whole.chained(by_entries))

    @functools.cached_property
    def jacobian(self) -> Sparse:
        slopes = self.chained(np.eye(len(self.entries))).T
        rows, columns = np.nonzero(slopes)
        return np.searchsorted(rows, np.arange(len(slopes) + 1)), columns, slopes[rows, columns]

    @property
    def count(self) -> int:
        return self._whole.count


def with_zeros_on_axes(whole: LinearStructure, like: System, scaling: Scaling, zeros: Zeros) -> LinearStructure:
    sets = (zeros.inputs, like.nu), (zeros.inputs + zeros.feedthrough, like.nu), (zeros.signals, like.external)
    return Turned(whole, like, scaling, zeros) if any(0 < len(set(zero)) < count for zero, count in sets) else whole

"""Holding the user's channels at zero, where the standard ones are mixtures of them.

The parameters are turned until each such channel is an axis again. `Restricted` then leaves those axes out.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from lpvc.base._checks import Array
from lpvc.estimation._spec import Zeros
from lpvc.estimation.preparation._scaling import Affine, Scaling
from lpvc.estimation.structures._entries import Entries
from lpvc.estimation.structures._structure import Structure
from lpvc.model._system import System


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


class Turned(Structure):
    """A black box, with the columns of B and of D and the scheduling functions turned to suit `scaling.zeros`."""

    is_linear = has_free_basis = True

    def __init__(self, whole: Structure, like: System, scaling: Scaling) -> None:
        self._whole, self.entries, self.groups = whole, whole.entries, whole.groups
        self.first_variances = whole.first_variances
        zeros, self._blocks, self.least_precisions = scaling.zeros, [], whole.least_precisions
        letters = _turn(scaling.external(), zeros.signals, 1, like.letters)
        for (rows, count, width), zero in zip(
            self.entries.layout, (zeros.inputs, zeros.inputs + zeros.feedthrough), strict=True
        ):
            self._blocks.append((rows, letters[:count, :count], _turn(scaling.u, zero, like.nx, width)))

    def _turned(self, values: Array, back: bool = False) -> Array:
        turned, first = values.copy(), 0
        for rows, letters, columns in self._blocks:
            part = slice(first, first := first + rows * len(letters) * len(columns))
            block = values[..., part].reshape(*values.shape[:-1], rows, len(letters), len(columns))
            block = letters @ block @ columns.T if back else letters.T @ block @ columns
            turned[..., part] = block.reshape(turned[..., part].shape)
        return turned

    def vector(self, system: System) -> Array:
        return self._turned(self._whole.vector(system))

    def system(self, vector: Array, like: System) -> System:
        return self._whole.system(self._turned(vector, True), like)

    def chained(self, by_entries: Array, system: System | None) -> Array:
        return self._turned(self._whole.chained(by_entries, system))

    @property
    def count(self) -> int:
        return self._whole.count


def with_zeros_on_axes(whole: Structure, like: System, scaling: Scaling) -> Structure:
    zeros = scaling.zeros
    sets = (zeros.inputs, like.nu), (zeros.inputs + zeros.feedthrough, like.nu), (zeros.signals, like.external)
    return Turned(whole, like, scaling) if any(0 < len(set(zero)) < count for zero, count in sets) else whole

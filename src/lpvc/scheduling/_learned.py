"""A scheduling map's bare weights, unchecked, as the algorithms pass them around."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lpvc.base._checks import Array


class Network(NamedTuple):
    """s = tanh(W2 tanh(W1 z + b1) + b2) for z = [x, u, p], as lpvc_map in lpvc.h.

    `used` marks the columns of W1 that are parameters; the others are zero and stay so.
    It is alike for all of x and for all of u, as a change of basis mixes those.
    """

    W1: Array
    b1: Array
    W2: Array
    b2: Array
    used: NDArray[np.bool_]

    @classmethod
    def drawn(cls, used: NDArray[np.bool_], hidden: int, signals: int, rng: np.random.Generator) -> Network:
        """Random weights that keep each unit in the curved part of its tanh, for arguments of variance 1."""
        used = np.array(used, bool)
        first = rng.standard_normal((hidden, len(used) + 1)) / np.sqrt(used.sum() + 1)
        W2 = rng.standard_normal((signals, hidden)) / np.sqrt(hidden)
        return cls(np.where(used, first[:, :-1], 0), first[:, -1], W2, np.zeros(signals), used)

    @property
    def hidden(self) -> int:
        return len(self.b1)

    @property
    def signals(self) -> int:
        return len(self.b2)

    def evaluate(self, z: Array) -> Array:
        """For z, or for each row of it."""
        return np.tanh(np.tanh(z @ self.W1.T + self.b1) @ self.W2.T + self.b2)

    def substituted(self, columns: slice, gain: Array, offset: Array) -> Network:
        """For new arguments v, where those in these columns are gain @ v + offset. Their number may change."""
        before, after, block = slice(columns.start), slice(columns.stop, None), self.W1[:, columns]
        used = self.used[columns]
        if used.all() or not used.any():
            used = np.full(gain.shape[1], used.any())
        else:
            assert not gain[used][:, ~used].any(), "a used argument is mixed with an unused one: see Scaling.separated"
        return self._replace(
            W1=np.hstack([self.W1[:, before], block @ gain, self.W1[:, after]]),
            b1=self.b1 + block @ offset,
            used=np.concatenate([self.used[before], used, self.used[after]]),
        )

    def restricted(self, used: NDArray[np.bool_]) -> Network:
        """With these arguments. One that is dropped is held at 0, and a new one starts with no weight."""
        return self._replace(W1=np.where(used, self.W1, 0), used=np.array(used, bool))

    def vector(self) -> Array:
        """The parameters, in the order of the kernel's Jacobian."""
        return np.concatenate([self.W1.T[self.used].ravel(), self.b1, np.column_stack([self.W2, self.b2]).ravel()])

    def for_kernel(self) -> tuple[Array, Array, Array, Array, NDArray[np.uint8]]:
        W1, b1, W2, b2 = map(np.ascontiguousarray, self[:4])
        return W1, b1, W2, b2, self.used.astype(np.uint8)

"""A model's bare matrices, unchecked, as the algorithms pass them around."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from lpvc._kernels._recursion import Runner
from lpvc.base._checks import Array
from lpvc.scheduling._learned import Network
from lpvc.scheduling._output_functions import Table
from lpvc.scheduling._polynomials import Polynomials


class System(NamedTuple):
    """Every array has the letters as its first axis.

    The letters are the constant, the first `affine` channels of p, and then either the functions
    of y or the network's signals. Further channels of p act only through the network.
    With `polynomials`, the letters are the constant and those.
    """

    A: Array
    B: Array
    C: Array
    D: Array
    K: Array
    state_offset: Array
    output_offset: Array
    functions: tuple[Table, ...] = ()
    network: Network | None = None
    polynomials: Polynomials | None = None

    @classmethod
    def of(cls, A: Array, B: Array, C: Array, D: Array) -> System:
        """With constant C and D, no noise model and no offsets."""
        letters, nx, ny = len(A), C.shape[1], len(C)
        zeros = np.zeros((letters, nx, ny)), np.zeros((letters, nx)), np.zeros((letters, ny))
        return cls(A, B, constant(C, letters), constant(D, letters), *zeros)

    @classmethod
    def static(cls, letters: int, D: Array) -> System:
        """With no states."""
        return cls.of(np.zeros((letters, 0, 0)), np.zeros((letters, 0, D.shape[1])), D[:, :0], D)

    @classmethod
    def from_blocks(cls, dynamics: Array, readout: Array, *scheduling: Any) -> System:
        """The inverse of `dynamics` and `readout`. `scheduling` has the fields from `functions` on."""
        nx, one = dynamics.shape[1], readout.shape[2] - 1
        A, B, K = dynamics[..., :nx], dynamics[..., nx:one], dynamics[..., one + 1 :]
        C, D = readout[..., :nx], readout[..., nx:one]
        return cls(A, B, C, D, K, dynamics[..., one], readout[..., one], *scheduling)

    def with_blocks(self, dynamics: Array, readout: Array) -> System:
        """Other matrices under the same scheduling."""
        return System.from_blocks(dynamics, readout, *self[7:])

    def numbers(self) -> Array:
        """The dynamics, the readout and a network's W1, b1, W2 and b2, end to end."""
        return np.concatenate([self.dynamics(), self.readout(), *(self.network or ())[:4]], axis=None)

    def with_numbers(self, numbers: Array) -> System:
        (letters, nx, nu), ny, network = self.B.shape, self.ny, self.network
        first = letters * nx * (nx + nu + 1 + ny)
        last = first + letters * ny * (nx + nu + 1)
        blocks = numbers[:first].reshape(letters, nx, nx + nu + 1 + ny), numbers[first:last].reshape(letters, ny, -1)
        if network:
            W1, b1, W2, b2 = np.split(numbers[last:], np.cumsum([layer.size for layer in network[:3]]))
            network = Network(W1.reshape(network.W1.shape), b1, W2.reshape(network.W2.shape), b2, network.used)
        return System.from_blocks(*blocks, self.functions, network, self.polynomials)

    def with_network(self, network: Network, affine: int = 0) -> System:
        """The constant and `affine` more of these letters, and the network's signals as new letters that are zero."""
        blocks = self.dynamics()[: 1 + affine], self.readout()[: 1 + affine]
        dynamics, readout = (np.concatenate([b, np.zeros((network.signals, *b.shape[1:]))]) for b in blocks)
        return System.from_blocks(dynamics, readout, (), network)

    @property
    def letters(self) -> int:
        return len(self.A)

    @property
    def nx(self) -> int:
        return self.A.shape[1]

    @property
    def nu(self) -> int:
        return self.B.shape[2]

    @property
    def ny(self) -> int:
        return self.C.shape[1]

    @property
    def external(self) -> int:
        """The scheduling signals that come from outside."""
        if self.polynomials:
            return len(self.polynomials.p_range)
        return len(self.network.used) - self.nx - self.nu if self.network else self.affine

    @property
    def affine(self) -> int:
        """The letters that are channels of p, or polynomials of it."""
        return self.letters - 1 - (self.network.signals if self.network else len(self.functions))

    @property
    def output_letters(self) -> int:
        """The letters that the output equation may use."""
        return self.letters - len(self.functions)

    @property
    def network_reads_state(self) -> bool:
        return bool(self.network and self.network.used[: self.nx].any())

    @property
    def map_arguments(self) -> tuple[bool, bool, list[int]]:
        """Whether a network reads the state, whether it reads the input, and which channels of p."""
        used = self.network.used if self.network else np.zeros(0, bool)
        states, inputs, external = np.split(used, [self.nx, self.nx + self.nu])
        return bool(states.any()), bool(inputs.any()), np.flatnonzero(external).tolist()

    @property
    def sizes(self) -> tuple[int, int, int]:
        return self.ny, self.nu, self.external

    def dynamics(self) -> Array:
        """[A, B, state_offset, K]"""
        return np.concatenate([self.A, self.B, self.state_offset[..., None], self.K], axis=2)

    def readout(self) -> Array:
        """[C, D, output_offset]"""
        return np.concatenate([self.C, self.D, self.output_offset[..., None]], axis=2)

    def has_scheduled_output(self) -> bool:
        return self.letters > 1 and bool(self.readout()[1:].any())

    def runner(self) -> Runner:
        network = self.network.for_kernel() if self.network else None
        polynomials = self.polynomials._for_kernel() if self.polynomials else None
        return Runner(*self[:8], network, polynomials)

    def projected(self, to_new: Array, to_old: Array) -> System:
        """With the state to_new @ x, where x is taken to be to_old @ that."""
        return self._replace(
            A=to_new @ self.A @ to_old,
            B=to_new @ self.B,
            C=self.C @ to_old,
            K=to_new @ self.K,
            state_offset=self.state_offset @ to_new.T,
            network=self._network_for(to_old, np.zeros(self.nx)),
        )

    def shifted(self, origin: Array) -> System:
        """With the state x - origin."""
        state_offset = self.state_offset + self.A @ origin
        state_offset[0] -= origin
        output_offset, network = self.output_offset + self.C @ origin, self._network_for(np.eye(self.nx), origin)
        return self._replace(state_offset=state_offset, output_offset=output_offset, network=network)

    def _network_for(self, to_old: Array, origin: Array) -> Network | None:
        return self.network.substituted(slice(0, self.nx), to_old, origin) if self.network else None

    def opened(self) -> System:
        """With the letters that depend on x, u or y taken from outside, as further channels of p."""
        return self._replace(functions=(), network=None)

    def unforced(self) -> System:
        """The same with no inputs or offsets."""
        none = slice(0)
        zero_offsets = np.zeros(self.state_offset.shape), np.zeros(self.output_offset.shape)
        matrices = self.A, self.B[..., none], self.C, self.D[..., none], self.K
        return System(*matrices, *zero_offsets, polynomials=self.polynomials)

    def letters_at(self, p: Array) -> Array:
        """Those after the constant, for a p as the `opened` system takes it."""
        return self.polynomials._at(p) if self.polynomials else p

    def measured_scheduling(self, y: Array, p: Array) -> Array:
        """p, followed by the functions of the measured output."""
        return np.column_stack([p, *(f.evaluate(y[:, f.output]) for f in self.functions)]) if self.functions else p

    def mapped_scheduling(self, states: Array | None, u: Array, p: Array) -> Array:
        """The letters after the constant, for a system with a network. The states may be None if it reads none."""
        assert self.network is not None and not (states is None and self.network_reads_state)
        z = np.hstack([np.zeros((len(u), self.nx)) if states is None else states, u, p])
        return np.hstack([p[:, : self.affine], self.network.evaluate(z)])

    def markov(self, word: tuple[int, ...]) -> Array:
        if not word:
            return self.D[0].copy()
        return self.observe(word[1:], self.B[word[0]])

    def observe(self, word: tuple[int, ...], block: Array) -> Array:
        """C A_word block"""
        for letter in word:
            block = self.A[letter] @ block
        return self.C[0] @ block


def constant(matrix: Array, letters: int) -> Array:
    """A stack with this matrix for letter 0 and zeros for the others."""
    stack = np.zeros((letters, *matrix.shape))
    stack[0] = matrix
    return stack

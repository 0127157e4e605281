"""A model's bare matrices, unchecked, as the algorithms pass them around."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from lpvc._kernels import Runner
from lpvc.base._checks import Array
from lpvc.scheduling._scheduling import AffineScheduling, Scheduling


class System(NamedTuple):
    """Every array has a slice for each scheduling function, the constant first."""

    A: Array
    B: Array
    C: Array
    D: Array
    K: Array
    state_offset: Array
    output_offset: Array
    scheduling: Scheduling

    @classmethod
    def of(cls, A: Array, B: Array, C: Array, D: Array) -> System:
        """Affine in p, with constant C and D, no noise model and no offsets."""
        nmu, nx, ny = len(A), C.shape[1], len(C)
        zeros = np.zeros((nmu, nx, ny)), np.zeros((nmu, nx)), np.zeros((nmu, ny))
        return cls(A, B, constant(C, nmu), constant(D, nmu), *zeros, AffineScheduling(nmu - 1))

    @classmethod
    def zeros(cls, nx: int, nu: int, ny: int, scheduling: Scheduling) -> System:
        nmu = 1 + scheduling.count
        return cls.from_blocks(np.zeros((nmu, nx, nx + nu + 1 + ny)), np.zeros((nmu, ny, nx + nu + 1)), scheduling)

    @classmethod
    def static(cls, nmu: int, D: Array) -> System:
        """With no states."""
        return cls.of(np.zeros((nmu, 0, 0)), np.zeros((nmu, 0, D.shape[1])), D[:, :0], D)

    @classmethod
    def from_blocks(cls, dynamics: Array, readout: Array, scheduling: Scheduling | None = None) -> System:
        """The inverse of `dynamics` and `readout`. By default it is affine in p."""
        nx, one = dynamics.shape[1], readout.shape[2] - 1
        A, B, K = dynamics[..., :nx], dynamics[..., nx:one], dynamics[..., one + 1 :]
        C, D = readout[..., :nx], readout[..., nx:one]
        return cls(A, B, C, D, K, dynamics[..., one], readout[..., one], scheduling or AffineScheduling(len(A) - 1))

    def with_blocks(self, dynamics: Array, readout: Array) -> System:
        """Other matrices under the same scheduling."""
        return System.from_blocks(dynamics, readout, self.scheduling)

    def mixed(self, mixing: Array, scheduling: Scheduling | None = None) -> System:
        """With slices that are these mixtures of its own, for another scheduling or the same."""
        blocks = (np.tensordot(mixing, block, 1) for block in (self.dynamics(), self.readout()))
        return System.from_blocks(next(blocks), next(blocks), scheduling or self.scheduling)

    def covering(self, y_range: Array, p_range: Array) -> System:
        """The same behaviour, from scheduling functions whose range covers these."""
        scheduling, change = self.scheduling.covering(y_range, p_range)
        return self._replace(scheduling=scheduling) if change is None else self.mixed(change.T, scheduling)

    def numbers(self) -> Array:
        """The dynamics, the readout and the scheduling's weights, end to end."""
        return np.concatenate([self.dynamics(), self.readout(), self.scheduling.weights], axis=None)

    def with_numbers(self, numbers: Array) -> System:
        (nmu, nx, nu), ny = self.B.shape, self.ny
        first = nmu * nx * (nx + nu + 1 + ny)
        last = first + nmu * ny * (nx + nu + 1)
        blocks = numbers[:first].reshape(nmu, nx, nx + nu + 1 + ny), numbers[first:last].reshape(nmu, ny, -1)
        return System.from_blocks(*blocks, self.scheduling.with_weights(numbers[last:]))

    @property
    def nmu(self) -> int:
        """The scheduling functions, with the constant."""
        return len(self.A)

    @property
    def nmu_output(self) -> int:
        """Those that the output equation may use."""
        return self.nmu - self.scheduling.of_output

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
        """The channels of p."""
        return self.scheduling.channels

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
        return self.nmu > 1 and bool(self.readout()[1:].any())

    def runner(self) -> Runner:
        return Runner(self) if self.scheduling.for_kernel() else _EvaluatingRunner(self)

    def projected(self, to_new: Array, to_old: Array) -> System:
        """With the state to_new @ x, where x is taken to be to_old @ that."""
        return self._replace(
            A=to_new @ self.A @ to_old,
            B=to_new @ self.B,
            C=self.C @ to_old,
            K=to_new @ self.K,
            state_offset=self.state_offset @ to_new.T,
            scheduling=self.scheduling.in_basis(to_old, np.zeros(self.nx), to_new),
        )

    def shifted(self, origin: Array) -> System:
        """With the state x - origin."""
        state_offset, same = self.state_offset + self.A @ origin, np.eye(self.nx)
        state_offset[0] -= origin
        output_offset, scheduling = self.output_offset + self.C @ origin, self.scheduling.in_basis(same, origin, same)
        return self._replace(state_offset=state_offset, output_offset=output_offset, scheduling=scheduling)

    def opened(self) -> System:
        """With the scheduling functions that it computes taken from outside, as further channels of p."""
        return self._replace(scheduling=self.scheduling.opened())

    def unforced(self) -> System:
        """The opened system with no inputs or offsets."""
        zero_offsets = np.zeros(self.state_offset.shape), np.zeros(self.output_offset.shape)
        matrices = self.A, self.B[..., :0], self.C, self.D[..., :0], self.K
        return System(*matrices, *zero_offsets, self.scheduling.opened())

    def mu(self, p: Array, u: Array | None = None, x: Array | None = None, y: Array | None = None) -> Array:
        """Rows of the scheduling functions, with the constant first."""
        return np.column_stack([np.ones(len(p)), self.scheduling.evaluate(p, u, x, y)])

    def markov(self, word: tuple[int, ...]) -> Array:
        if not word:
            return self.D[0].copy()
        return self.observe(word[1:], self.B[word[0]])

    def observe(self, word: tuple[int, ...], block: Array) -> Array:
        """C A_word block"""
        for letter in word:
            block = self.A[letter] @ block
        return self.C[0] @ block


class _EvaluatingRunner(Runner):
    """For a scheduling that the kernels cannot compute."""

    def __init__(self, system: System) -> None:
        super().__init__(system._replace(scheduling=AffineScheduling(system.nmu - 1)))
        self._scheduling = system.scheduling

    def run(self, predict: bool, x: Array, u: Array, p: Array, *others: Any) -> bool:
        return super().run(predict, x, u, np.ascontiguousarray(self._scheduling.evaluate(p)), *others)


def constant(matrix: Array, nmu: int) -> Array:
    """A stack with this matrix for the constant and zeros for the others."""
    stack = np.zeros((nmu, *matrix.shape))
    stack[0] = matrix
    return stack

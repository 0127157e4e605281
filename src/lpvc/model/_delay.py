"""Dead time as states: behind a model's own states, one shift register for each input that is late."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lpvc.base._checks import Array
from lpvc.model._state_space import System

# Fewer states than this cost little, and may be a user's first guess at something else, so they count as ordinary.
SHORTEST_LINE = 4


def feeding_states(A: Array) -> tuple[list[int], int]:
    """Those that no loop drives, such as a dead time's, each after those that it reads; and their longest chain."""
    reads, left, found, depth = np.abs(A).sum(axis=0) > 0, np.ones(A.shape[1], bool), [], 0
    while (free := left & ~reads[:, left].any(axis=1)).any():
        found += np.flatnonzero(free).tolist()
        left, depth = left & ~free, depth + 1
    return found, depth


class DelayLines(NamedTuple):
    """The register of input j holds gain[j] u[j] + offset[j] of the last delays[j] samples, the newest first."""

    delays: tuple[int, ...]
    gain: Array
    offset: Array

    @classmethod
    def of(cls, whole: System, delays: tuple[int, ...]) -> DelayLines:
        """Those of a system that is known to have them."""
        lines = cls(delays, np.ones(whole.nu), np.zeros(whole.nu))
        for j, line in lines.places(whole.nx - sum(delays)):
            lines.gain[j], lines.offset[j] = whole.B[0, line[0], j], whole.state_offset[0, line[0]]
        return lines

    def _wiring(self, nx: int) -> tuple[Array, Array]:
        """The core's [x, u] from the whole's [x, u, 1], and the whole's from the core's while u stands still."""
        late, nu = sum(self.delays), len(self.delays)
        to_whole = np.insert(np.eye(nx + nu, nx + nu + 1), [nx] * late, 0, axis=0)
        to_core = np.insert(np.eye(nx + nu, nx + nu + 1), [nx] * late, 0, axis=1)
        for j, line in self.places(nx):
            to_whole[line, nx + j], to_whole[line, -1] = self.gain[j], self.offset[j]
            to_core[nx + j, [line[-1], nx + late + j, -1]] = 1 / self.gain[j], 0, -self.offset[j] / self.gain[j]
        return to_core, to_whole

    def places(self, first: int) -> Sequence[tuple[int, range]]:
        """Each late input with the numbers of its states, which begin at `first`."""
        stops = first + np.cumsum(self.delays, dtype=int)
        return [(j, range(stop - d, stop)) for j, (d, stop) in enumerate(zip(self.delays, stops, strict=True)) if d]

    def before(self, core: System) -> System:
        """The system that passes each input through its register, and then to the core."""
        if not any(self.delays):
            return core
        nx = core.nx + sum(self.delays)
        whole = core.projected(np.eye(nx, core.nx), np.eye(core.nx, nx))
        whole = whole._replace(D=whole.D.copy(), output_offset=whole.output_offset.copy())
        for j, line in self.places(core.nx):
            for on_state, on_input, offset in (
                (whole.A, whole.B, whole.state_offset),
                (whole.C, whole.D, whole.output_offset),
            ):
                on_state[..., line[-1]] = on_input[..., j] / self.gain[j]
                offset -= on_state[..., line[-1]] * self.offset[j]
                on_input[..., j] = 0
            whole.A[0, line[1:], line[:-1]] = 1
            whole.B[0, line[0], j], whole.state_offset[0, line[0]] = self.gain[j], self.offset[j]
        # A map reads a late input where the matrices do: at the end of its register.
        return whole._replace(scheduling=core.scheduling.rewired(nx, *self._wiring(core.nx)))

    def core_of(self, whole: System) -> System:
        """The inverse of `before`."""
        if not any(self.delays):
            return whole
        nx = whole.nx - sum(self.delays)
        core = whole.projected(np.eye(nx, whole.nx), np.eye(whole.nx, nx))
        core = core._replace(D=core.D.copy(), output_offset=core.output_offset.copy())
        for j, line in self.places(nx):
            for last, on_input, offset in (
                (whole.A[:, :nx, line[-1]], core.B, core.state_offset),
                (whole.C[..., line[-1]], core.D, core.output_offset),
            ):
                on_input[..., j] = last * self.gain[j]
                offset += last * self.offset[j]
        return core._replace(scheduling=whole.scheduling.rewired(nx, *self._wiring(nx)[::-1]))


def delay_lines(system: System) -> DelayLines | None:
    """The registers of a system that is laid out as `DelayLines.before` does it."""
    delays, gain, offset = np.zeros(system.nu, int), np.ones(system.nu), np.zeros(system.nu)
    stop = system.nx
    for j in reversed(range(system.nu)):
        heads = np.flatnonzero(system.B[0, :stop, j])
        if len(heads) == 1 and heads[0] and not system.A[:, heads[0]].any():
            delays[j], stop = stop - heads[0], heads[0]
            gain[j], offset[j] = system.B[0, stop, j], system.state_offset[0, stop]
    if delays.sum() < SHORTEST_LINE:
        return None
    lines = DelayLines(tuple(delays.tolist()), gain, offset)
    again = lines.before(lines.core_of(system))
    exact = all(np.allclose(getattr(again, name), getattr(system, name), rtol=1e-12, atol=0) for name in "ABCDK")
    # A map must read a late input at the end of its register, and nowhere else.
    exact = exact and np.allclose(again.scheduling.weights, system.scheduling.weights, rtol=1e-12, atol=1e-12)
    return lines if exact and np.array_equal(again.state_offset[:, stop:], system.state_offset[:, stop:]) else None

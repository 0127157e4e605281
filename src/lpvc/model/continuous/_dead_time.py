"""A dead time in the place of what a sampled model has for it: shift registers, fast modes and a feedthrough.

Once those have died out, the response to a step is that of the slow modes alone. Followed back in time, it starts from
zero at the dead time. What is left of it there is D.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from lpvc.base._checks import Array
from lpvc.model._modes import continuous_matrices, flow, split_modes
from lpvc.model.continuous._response import Tapped


def without_registers(blocks: Array, nx: int, feeding: list[int]) -> Tapped:
    """The `feeding` states only pass the inputs on, so they become taps."""
    own = np.setdiff1d(np.arange(nx), feeding)
    rows, line = blocks[:, np.r_[own, nx : blocks.shape[1]]], blocks[:, feeding]
    to_rows, shift = rows.take(feeding, axis=2), line.take(feeding, axis=2)
    by_lag, content = [rows[..., nx:]], line[..., nx:]
    while content.any():
        by_lag.append(to_rows @ content)
        content = shift @ content
    effects = np.stack(by_lag, axis=3)
    acts = np.count_nonzero(effects[:, :, :-1], axis=(0, 1)) > 0
    acts[:, 0] |= ~acts.any(axis=1)
    columns = rows[..., own], effects[:, :, :-1][:, :, acts], effects[:, :, -1:].sum(axis=3)
    return Tapped(np.concatenate(columns, axis=2), [(j, lag) for j, lag in np.argwhere(acts).tolist()])


def persistence(poles: NDArray[np.inexact] | complex) -> Array:
    """What a sample leaves of each mode. One on the negative axis cannot stay, so it counts as the fastest."""
    return np.where(np.angle(poles) % (2 * np.pi) == np.pi, 0, np.abs(poles))


def _slow_modes(A: Array, fast: int) -> tuple[Array, Array]:
    """As `split_modes`, for all but so many of the fastest."""
    balanced, _, _, scale, _ = linalg.lapack.dgebal(A, scale=True)
    ranked = np.append(np.sort(persistence(np.linalg.eigvals(balanced))), np.inf)
    V, W = split_modes(balanced, lambda pole: bool(persistence(pole) > ranked[fast - 1 : fast + 1].mean()))
    if len(W) != len(A) - fast:
        raise np.linalg.LinAlgError("the slow modes do not part from the fast ones")
    return V * scale[:, None], W / scale


def slow_states(system: Tapped, fast: int) -> list[int]:
    """The states that tell the slow modes apart best. They give those one basis for all p."""
    nx = system.nx
    if fast in (0, nx):
        return list(range(nx - fast))
    V, W = _slow_modes(system.blocks[len(system.blocks) // 2, :nx, :nx], fast)
    # With the sizes in W, the choice does not depend on the states' units.
    pivots = linalg.qr(V.T * np.linalg.norm(W, axis=0), mode="r", pivoting=True)[1]
    return sorted(pivots[: nx - fast].tolist())


def _settled(block: Array, nx: int, states: list[int]) -> Array:
    """The blocks of the slow modes, with the steady gain of the others as a feedthrough."""
    (A, B), (C, D) = (np.hsplit(rows, [nx]) for rows in np.vsplit(block, [nx]))
    V, W = _slow_modes(A, nx - len(states))
    V, W = V @ np.linalg.inv(V[states]), V[states] @ W
    rest = np.eye(nx) - V @ W
    return np.block([[W @ A @ V, W @ B], [C @ V, D + C @ np.linalg.solve(np.eye(nx) - A @ rest, rest @ B)]])


class Start(NamedTuple):
    """How an input acts in continuous time. Its dead time is in samples."""

    delay: float
    moves_state: bool = False  # to follow the slow modes from there, where otherwise its taps just add up
    has_feedthrough: bool = True


class SlowPart:
    """A tapped system's slow modes in continuous time, with the sample as the unit of time."""

    def __init__(self, system: Tapped, states: list[int]) -> None:
        self.nx, self._taps = len(states), system.taps
        nx, blocks = self.nx, system.blocks.copy()
        if nx < system.nx:
            blocks = np.array([_settled(block, system.nx, states) for block in blocks])
        for block in blocks:
            block[:nx] = np.hstack(continuous_matrices(block[:nx, :nx], block[:nx, nx:], 1))
        self._blocks = blocks

    def _columns(self, j: int) -> list[tuple[int, Array]]:
        return [(lag, self._blocks[..., [self.nx + k]]) for k, (owner, lag) in enumerate(self._taps) if owner == j]

    def lags(self, j: int) -> list[int]:
        return [lag for lag, _ in self._columns(j)]

    def after_step(self, j: int, time: float) -> tuple[Array, Array, Array]:
        """The state, its slope and the output at this time after a step in input j. Before a tap they run backward."""
        nx, parts = self.nx, []
        for lag, column in self._columns(j):
            exponential, integral = flow(self._blocks[:, :nx, :nx], time - lag)
            state = integral @ column[:, :nx]
            parts.append((state, exponential @ column[:, :nx], self._blocks[:, nx:, :nx] @ state + column[:, nx:]))
        state, slope, output = (np.sum(part, axis=0) for part in zip(*parts, strict=True))
        return state, slope, output

    def rates(self, starts: Sequence[Start], mean_input: Array) -> Array:
        """[[A, B, offset], [C, D, offset]]. A feedthrough that is left out keeps its effect at the mean input."""
        nx, columns, offset = self.nx, [], self._blocks[..., -1:].copy()
        for j, start in enumerate(starts):
            if start.moves_state:
                column = np.concatenate(self.after_step(j, start.delay)[1:], axis=1)
            else:
                column = np.sum([column for _, column in self._columns(j)], axis=0)
            if not start.has_feedthrough:
                offset[:, nx:] += mean_input[j] * column[:, nx:]
                column[:, nx:] = 0
            columns.append(column)
        return np.concatenate([self._blocks[..., :nx], *columns, offset], axis=2)


def nearest_to_zero(values: Callable[[float], Array], end: int) -> float:
    """The time at which they are, within the sample that has this end."""
    from scipy import optimize

    def size(share: float) -> float:
        return float(np.sum(values(end - share) ** 2))

    return float(end - optimize.minimize_scalar(size, bounds=(0, 1), options={"xatol": 1e-12}).x)

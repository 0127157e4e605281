"""From matrices in continuous time to those of one sample.

With a dead time, or an input that moves between samples, a step depends on the input at several times: its *taps*.
The kernels get each tap as an input of its own.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from lpvc.base._checks import MAX_ORDER, Array, require_within
from lpvc.base._errors import DataError
from lpvc.signals._records import Records

# In samples. A dead time this near a whole number is one.
_WHOLE = 1e-9


def _over(blocks: Array, nx: int, length: float) -> tuple[Array, Array, Array]:
    """The state's transition over this time, and its responses to inputs of 1 and to inputs that rise by 1 a sample."""
    width = blocks.shape[2]
    joint = np.zeros((len(blocks), 2 * width - nx, 2 * width - nx))
    joint[:, :nx, :width], joint[:, nx:width, width:] = length * blocks[:, :nx], length * np.eye(width - nx)
    flow = linalg.expm(joint)[:, :nx]
    return flow[..., :nx], flow[..., nx:width], flow[..., width:]


class Sampling(NamedTuple):
    """`dt` is None for equations in discrete time. `lags` has the whole samples of each input's dead time.

    For a dead time outside [lag, lag + 1] the input is extrapolated, which is close enough to step by.
    """

    dt: float | None
    is_linear: bool
    lags: tuple[int, ...]
    is_late: tuple[bool, ...]

    def around(self, delay: Array) -> Sampling:
        samples = delay / (self.dt or 1)
        if self.dt is None and np.abs(samples - samples.round()).max(initial=0) > _WHOLE:
            raise DataError(f"with continuous=False the delay must be a whole number of samples, not {delay.tolist()}")
        require_within(math.ceil(samples.sum()), MAX_ORDER, "samples of dead time")
        is_late = np.logical_or(self.is_late, samples > 0) & (self.dt is not None)
        return self._replace(
            lags=tuple(np.floor(samples + _WHOLE).astype(int).tolist()), is_late=tuple(is_late.tolist())
        )

    @classmethod
    def held(cls, dt: float, delay: Array) -> Sampling:
        """For just this dead time, so a whole number of samples takes one tap."""
        sampling = cls(dt, False, (0,) * len(delay), (False,) * len(delay)).around(delay)
        return sampling._replace(is_late=tuple((delay / dt - sampling.lags > _WHOLE).tolist()))

    @property
    def taps(self) -> list[tuple[int, int]]:
        """Each is an input, and by how many samples it lags. It may lead by one."""
        return [(j, lag + k) for j, lag in enumerate(self.lags) for k in range(-self.is_linear, 1 + self.is_late[j])]

    def tapped(self, records: Records) -> Records:
        """Outside a record, an input keeps its first or last value."""
        if self.taps == [(j, 0) for j in range(len(self.lags))]:
            return records
        u = np.zeros((len(records.u), len(self.taps)))
        for part in records.slices():
            given, length = records.u[part], part.stop - part.start
            for column, (j, lag) in zip(u[part].T, self.taps, strict=True):
                column[:] = np.pad(given[:, j], (max(lag, 0), 1), "edge")[max(-lag, 0) :][:length]
        return records._replace(u=u)

    def sampled(self, blocks: Array, nx: int, delay: Array) -> Array:
        """The same blocks for one sample, with a column for each tap."""
        if self.dt is None:
            return blocks
        rates = self.dt * blocks
        whole = _over(rates, nx, 1.0)
        columns = [np.concatenate([whole[0], blocks[:, nx:, :nx]], axis=1)]
        for j, (lag, is_late) in enumerate(zip(self.lags, self.is_late, strict=True)):
            # A sample begins with this share of the interval before the tap at `lag`, and goes on into that after it.
            share = delay[j] / self.dt - lag
            _, held, rising = _over(rates, nx, 1 - share) if is_late else whole
            held, rising, early, D = (
                held[..., j],
                rising[..., j],
                whole[1][..., j] - held[..., j],
                blocks[:, nx:, nx + j],
            )
            if self.is_linear:
                # What the earlier tap adds: its weight falls from `share` to 0, and stays there.
                early = share * whole[1][..., j] - whole[2][..., j] + rising
                state, output = [rising, whole[1][..., j] - rising - early, early], [0 * D, (1 - share) * D, share * D]
            else:
                state, output = [held, early], [0 * D, D] if share > _WHOLE else [D, 0 * D]
            pairs = list(zip(state, output, strict=True))[: 1 + self.is_linear + is_late]
            columns += [np.concatenate(pair, axis=1)[..., None] for pair in pairs]
        return np.concatenate([*columns, np.concatenate([whole[1][..., -1:], blocks[:, nx:, -1:]], axis=1)], axis=2)

    def with_registers(self, blocks: Array, nx: int) -> tuple[Array, list[int]]:
        """For the inputs themselves, with a shift register for each late one. Also the input in each such state.

        Where a tap leads, the state becomes that of the equations less the tap's share of the present input.
        """
        nu, lengths = len(self.lags), [max(lag for k, lag in self.taps if k == j) for j in range(len(self.lags))]
        firsts, size = nx + np.cumsum([0, *lengths]), nx + sum(lengths)
        rows, result = (
            np.r_[:nx, size : size + blocks.shape[1] - nx],
            np.zeros((len(blocks), size + blocks.shape[1] - nx, size + nu + 1)),
        )
        result[:, rows, :nx], result[:, rows, -1] = blocks[..., :nx], blocks[..., -1]
        for column, (j, lag) in zip(np.moveaxis(blocks[..., nx:-1], 2, 0), self.taps, strict=True):
            moved = (blocks[..., :nx] @ column[:, :nx, None])[..., 0] if lag < 0 else column
            result[:, rows, firsts[j] + lag - 1 if lag > 0 else size + j] += moved
        for j, (first, length) in enumerate(zip(firsts.tolist(), lengths, strict=False)):
            result[:, np.arange(first, first + length), [size + j, *range(first, first + length - 1)][:length]] = 1
        return result, np.repeat(np.arange(nu), lengths).tolist()

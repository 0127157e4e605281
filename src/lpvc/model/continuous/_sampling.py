"""From matrices in continuous time to those of one sample.

With a dead time, or an input that moves between samples, a step depends on the input at several times: its *taps*.
The kernels get each tap as an input of its own.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from lpvc._kernels import exponentials
from lpvc.base._checks import MAX_ORDER, Array, require_within
from lpvc.base._errors import DataError
from lpvc.signals._records import Records

# In samples. A dead time this near a whole number is one.
_WHOLE = 1e-9
_NONE = np.empty(0)


def _over(blocks: Array, nx: int, length: float, ramps: int) -> tuple[Array, Array, Array]:
    """The state's transition over this time, its responses to inputs of 1, and to so many that rise by 1 a sample."""
    width = blocks.shape[2]
    joint = np.zeros((len(blocks), width + ramps, width + ramps))
    joint[:, :nx, :width], joint[:, nx : nx + ramps, width:] = length * blocks[:, :nx], length * np.eye(ramps)
    flow = exponentials(joint)[:, :nx]
    return flow[..., :nx], flow[..., nx:width], flow[..., width:]


class Sampling(NamedTuple):
    """`dt` is None for equations in discrete time. `lags` has the whole samples of each input's dead time.

    A late output is moved forward by its `shifts`, and read within the sample that it then falls in. For a dead time
    beyond those whole samples the signal is extrapolated, which is close enough to step by.
    """

    dt: float | None
    is_linear: tuple[bool, ...]
    lags: tuple[int, ...]
    is_late: tuple[bool, ...]
    shifts: tuple[int, ...] = ()
    before: tuple[float, ...] = ()  # the inputs before a record, unless they had their first values

    def around(self, delay: Array, output_delay: Array = _NONE) -> Sampling:
        times = np.append(delay, output_delay)
        samples, nu = times / (self.dt or 1), len(delay)
        if self.dt is None and np.abs(samples - samples.round()).max(initial=0) > _WHOLE:
            raise DataError(f"with continuous=False a delay must be a whole number of samples, not {times.max():g}")
        require_within(math.ceil(samples.sum()), MAX_ORDER, "samples of dead time")
        is_late = np.logical_or(self.is_late, delay > 0) & (self.dt is not None)
        lags, shifts = tuple(map(math.floor, samples[:nu] + _WHOLE)), tuple(map(math.ceil, samples[nu:] - _WHOLE))
        return self._replace(lags=lags, is_late=tuple(is_late.tolist()), shifts=shifts)

    @classmethod
    def held(cls, dt: float, delay: Array) -> Sampling:
        """For just this dead time, so a whole number of samples takes one tap."""
        sampling = cls(dt, (False,) * len(delay), (0,) * len(delay), (False,) * len(delay)).around(delay)
        return sampling._replace(is_late=tuple((delay / dt - sampling.lags > _WHOLE).tolist()))

    @property
    def taps(self) -> list[tuple[int, int]]:
        """Each is an input, and by how many samples it lags. It may lead by one."""
        return [(j, lag + k) for j, lag in enumerate(self.lags) for k in range(-self.is_linear[j], 1 + self.is_late[j])]

    def tapped(self, records: Records) -> Records:
        """After a record, an input keeps its last value and an output is missing."""
        if self.taps == [(j, 0) for j in range(len(self.lags))] and not any(self.shifts):
            return records
        u, y = np.zeros((len(records.u), len(self.taps))), records.y.copy() if any(self.shifts) else records.y
        for part in records.slices():
            given, length = records.u[part], part.stop - part.start
            for column, (j, lag) in zip(u[part].T, self.taps, strict=True):
                first = np.full(max(lag, 0), (self.before or given[0])[j])
                column[:] = np.concatenate([first, given[max(-lag, 0) :, j], given[-1:, j]])[:length]
            for i in np.flatnonzero(self.shifts):
                y[part, i] = np.append(y[part, i], np.full(self.shifts[i], np.nan))[-length:]
        return records._replace(y=y, u=u)

    def _after(self, rates: Array, nx: int, delay: Array, time: float) -> tuple[Array, Array]:
        """[x, u, 1] this far into a sample, from [x, the taps, 1]: the rows of the state, and the other rows."""
        ramps = len(delay) if any(self.is_linear) else 0
        at_first = np.eye(nx), *np.zeros((2, nx, len(delay) + 1))
        flow, to_step, to_ramp = _over(rates, nx, time, ramps) if time else at_first
        width, first = nx + len(self.taps) + 1, nx
        states, others = np.zeros((len(rates), nx, width)), np.zeros((len(delay) + 1, width))
        states[..., :nx], states[..., -1], others[-1, -1] = flow, to_step[..., -1], 1
        for j, (lag, is_late) in enumerate(zip(self.lags, self.is_late, strict=True)):
            # A sample begins with this share of the interval before the tap at `lag`, and goes on into that after it.
            share, steps, rises = float(delay[j]) / (self.dt or 1) - lag, to_step, to_ramp
            rest = time - share if time >= 1 or not is_late else max(time - share, 0)
            if rest != time:
                _, steps, rises = _over(rates, nx, rest, ramps)
            if self.is_linear[j]:
                rising = rises[..., j]
                # What the earlier tap adds: its weight falls from `share` to 0, and stays there.
                early, left = share * to_step[..., j] - to_ramp[..., j] + rising, share - time + rest
                pairs = [(rising, rest), (to_step[..., j] - rising - early, 1 - rest - left), (early, left)]
            else:
                has_come = not is_late or share - time <= _WHOLE
                pairs = [(steps[..., j], has_come), (to_step[..., j] - steps[..., j], not has_come)]
            for column, weight in pairs[: 1 + self.is_linear[j] + is_late]:
                states[..., first], others[j, first], first = column, weight, first + 1
        return states, others

    def sampled(self, blocks: Array, nx: int, delay: Array, output_delay: Array = _NONE) -> Array:
        """The same blocks for one sample, with a column for each tap."""
        if self.dt is None:
            return blocks
        rates, readout = self.dt * blocks, blocks[:, nx:]
        times = self.shifts - output_delay / self.dt if len(output_delay) else np.zeros(readout.shape[1])
        states = self._after(rates, nx, delay, 1.0)[0]
        result = np.empty((*blocks.shape[:2], states.shape[2]))
        result[:, :nx] = states
        if not times.any() and states.shape[2] == blocks.shape[2]:
            result[:, nx:] = readout
            return result
        for time in set(times.tolist()):
            (states, others), rows = self._after(rates, nx, delay, time), np.flatnonzero(times == time)
            result[:, nx + rows] = readout[:, rows, :nx] @ states + readout[:, rows, nx:] @ others
        return result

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

    def with_late_outputs(self, blocks: Array, nx: int) -> Array:
        """With a shift register after these nx states for each late output."""
        for i, shift in enumerate(self.shifts):
            for _ in range(shift):
                # One more state takes in what the output was, and the output reads that state.
                blocks = np.insert(np.insert(blocks, nx, blocks[:, nx + i], axis=1), nx, 0, axis=2)
                blocks[:, nx + 1 + i], nx = np.arange(blocks.shape[2]) == nx, nx + 1
        return blocks

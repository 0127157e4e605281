"""How far apart the frozen frequency responses of two sampled systems are. Every conversion is checked by this."""

from __future__ import annotations

from collections.abc import Sequence
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lpvc.base._checks import Array
from lpvc.model._frequency_response import FrequencyResponse
from lpvc.model._modes import ROUNDING

# Shares of the gain. A conversion aims at the first, which leaves four digits, and is refused beyond the second.
CLOSE, SAME = 1e-4, 1e-2
Complex = NDArray[np.complex128]


class Tapped(NamedTuple):
    """A sampled system at several p, as [[A, taps, offset], [C, taps, offset]]. A tap is an input and its lag."""

    blocks: Array
    taps: Sequence[tuple[int, int]]

    @property
    def nx(self) -> int:
        return self.blocks.shape[2] - len(self.taps) - 1


def check_points(p_range: Array) -> Array:
    """Rows of p: from all channels low to all high, and for several channels some more in between."""
    low, high = p_range.T
    between = np.random.default_rng(0).uniform(low, high, (4 * max(len(low) - 1, 0), len(low)))
    return np.vstack([np.linspace(low, high, 9 if len(low) else 1), between])


class Response:
    """That of a system, as (points, angles, outputs, inputs), with the offset as a last input."""

    def __init__(self, system: Tapped) -> None:
        nx, self._nu = system.nx, len({j for j, _ in system.taps})
        poles = np.linalg.eigvals(system.blocks[:, :nx, :nx])
        gaps = np.abs(poles - 1)
        lowest = gaps[gaps > ROUNDING].min(initial=1) / 10
        grids = np.geomspace(lowest, np.pi, int(5 * np.log10(np.pi / lowest))), np.linspace(0, np.pi, 17)[1:]
        resonances = np.angle(poles[len(poles) // 2])
        self.angles = np.unique(np.concatenate([*grids, resonances[resonances > lowest]]))
        self.values = self.of(system)
        # Below some frequency, an integrator's response is that of its rounding errors.
        shaken = system.blocks * np.random.default_rng(0).normal(1, np.finfo(float).eps * 10, system.blocks.shape)
        self._rounding = 10 * np.abs(self.of(system._replace(blocks=shaken)) - self.values)
        self.gains = self._gains()

    def _gains(self) -> Array:
        """What an error counts against: the peak gain, from 3 decades down so that an integrator's hides nothing."""
        peaks = np.maximum.accumulate(np.abs(self.values)[:, ::-1], axis=1)[:, ::-1]
        peaks = peaks[:, np.searchsorted(self.angles, self.angles / 1000)]
        # A gain may pass through zero at some p, and an input need not reach an output at all.
        peaks = np.maximum(peaks, np.median(peaks, axis=0) / 10) + np.finfo(float).tiny
        shares = peaks.max(axis=2, keepdims=True) / peaks.max(axis=(2, 3), keepdims=True)
        return np.maximum(peaks, CLOSE * shares * peaks.max(axis=3, keepdims=True))

    def of(self, system: Tapped) -> Complex:
        """Another system's, at the same angles. They lie just off the unit circle, where no undamped pole is."""
        nx, angles = system.nx, self.angles * (1 - 1e-3j)
        lags = np.zeros((len(angles), len(system.taps) + 1, self._nu + 1), complex)
        for k, (j, lag) in enumerate([*system.taps, (self._nu, 0)]):
            lags[:, k, j] = np.exp(-1j * lag * angles)
        frozen = (SimpleNamespace(A=b[:nx, :nx], B=b[:nx, nx:], C=b[nx:, :nx], D=b[nx:, nx:]) for b in system.blocks)
        return np.array([FrequencyResponse(one).at(angles) @ lags for one in frozen])

    def shares(self, errors: Complex) -> Array:
        """For each input, the largest of these errors as a share of the gain."""
        shares = (np.maximum(np.abs(errors) - self._rounding, 0) / self.gains).max(axis=(0, 1, 2))
        return np.where(np.isnan(shares), np.inf, shares)

    def misfit(self, system: Tapped) -> float:
        if not np.isfinite(system.blocks).all():
            return np.inf
        return float(self.shares(self.of(system) - self.values).max())

"""Seeing a plant that was sampled fast at lower rates, and bringing a model of that back to the full rate.

With hundreds of samples to a period, the last few say little about the plant. Means over blocks of samples do.
A subspace model sees periods from about 4 to 50 samples, so blocks that grow fourfold leave no gap.
"""

from __future__ import annotations

import numpy as np

from lpvc.base._checks import Array
from lpvc.model._state_space import System
from lpvc.search._tuning import TUNING
from lpvc.signals._records import Records


def time_scale(records: Records) -> int:
    """The longest block, a power of 4, whose means keep half of some output's variance. It is 1 for a fast plant."""
    variances, block = records.joined(records.y).var(axis=0), 1
    while _has_room(records, 4):
        records = records.block_means(4)
        if (records.y.var(axis=0) < variances / 2).all():
            break
        block *= 4
    return block


def _has_room(records: Records, block: int) -> bool:
    counts = records.lengths // block
    return bool(counts[counts >= TUNING.least_blocks / 3].sum() >= TUNING.least_blocks)


def blocks_for(records: Records, time_scale: int) -> list[int]:
    """The lengths of block worth a start. One lies beyond the time scale, for a slow mode beneath a larger fast one."""
    blocks = (4**k for k in range(1, time_scale.bit_length() // 2 + 2))
    return [block for block in blocks if _has_room(records, block)][-4:]


def at_full_rate(system: System, block: int) -> System:
    """The linear system whose block means behave as this one does, for inputs that are held over a block."""
    poles, modes = np.linalg.eig(system.A[0])
    # A negative pole has no real root. It is too fast for these blocks anyway, so only its size is kept.
    roots = np.where(poles.imag == 0, np.abs(poles), poles).astype(complex) ** (1 / block)
    powers = np.vander(roots, block, increasing=True)
    sums = powers.sum(axis=1)
    within = (np.cumsum(powers, axis=1) - powers).mean(axis=1)
    to_modes = np.linalg.inv(modes)

    def matrix(values: Array) -> Array:
        return ((modes * values) @ to_modes).real

    nx, dynamics, readout = system.nx, system.dynamics(), system.readout()
    dynamics[0] = np.hstack([matrix(roots), matrix(1 / sums) @ dynamics[0, :, nx:]])
    readout[0, :, :nx] = readout[0, :, :nx] @ matrix(block / sums)
    readout[0, :, nx:] -= readout[0, :, :nx] @ matrix(within) @ dynamics[0, :, nx : -system.ny]
    return System.from_blocks(dynamics, readout)

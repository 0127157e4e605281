"""Frequency responses as records: the steady response to a multisine, for each table and input.

Each line's amplitude is the inverse of its error, and white noise of the same level fills the frequencies between the
lines. Least squares on the samples is then weighted least squares on the table, and its errors are white. So the
estimators choose an order, and give standard errors, as they do for any record.
"""

from __future__ import annotations

import math

import numpy as np

from lpvc.base._checks import Array
from lpvc.base._errors import DataError
from lpvc.signals._data import Data
from lpvc.signals._tables import Complex, FrequencyResponse, angles_of

# Samples in a period of the highest line, for a plant in continuous time. A sampled model of its order is then within
# 0.8% of it at that line, and 0.2% an octave lower.
OVERSAMPLING = 20
# A record has two periods of the lowest line. It is longer if that parts the lines, up to so many samples.
_PERIODS, _AFFORDABLE, _LONGEST = 2, 4096, 2**20
# Of conjugate gradients. Lines that the record parts are nearly orthogonal, and need few.
_ITERATIONS = 8


class _Sines:
    """Their sum and its adjoint as products of two thin matrices, as the angles need not lie on any grid."""

    def __init__(self, angles: Array, samples: int) -> None:
        self._samples, block = samples, math.isqrt(samples) + 1
        self._outer, self._inner = (np.exp(1j * np.outer(step * np.arange(block), angles)) for step in (block, 1))

    def sum(self, amplitudes: Complex) -> Array:
        return ((self._outer * amplitudes) @ self._inner.T).real.ravel()[: self._samples]

    def _adjoint(self, signal: Array) -> Complex:
        square = np.pad(signal, (0, len(self._outer) ** 2 - self._samples)).reshape(len(self._outer), -1)
        return np.sum(self._outer * (square @ self._inner), axis=0).conj()

    def removed_from(self, signal: Array) -> Array:
        direction = slope = self._adjoint(signal)
        for _ in range(_ITERATIONS):
            move, before = self.sum(direction), np.vdot(slope, slope).real
            slope = self._adjoint(signal := signal - move * before / (move @ move + 1e-300))
            direction = slope + direction * np.vdot(slope, slope).real / (before + 1e-300)
        return signal


def multisine_records(tables: list[FrequencyResponse], dt: float) -> list[Data]:
    """Their inputs have a standard deviation of about 1."""
    rng, records, errors = np.random.default_rng(0), [], [table._errors() for table in tables]
    noise = np.exp(np.mean(np.log(np.concatenate(errors)), axis=(0, 2)))
    for table, error in zip(tables, errors, strict=True):
        angles = angles_of(table, dt)
        gaps = np.gradient(angles)
        samples = math.ceil(2 * np.pi * max(_PERIODS / angles[0], min(1 / gaps.min(), _AFFORDABLE / (2 * np.pi))))
        if samples > _LONGEST:
            raise DataError(
                f"the frequency {table.frequencies[0]:g} is too low for a model with dt = {dt:g}: leave out the lines "
                f"under {_PERIODS / _LONGEST / dt:.3g}, or the highest ones"
            )
        # Lines that the record cannot part count as one. The Nyquist frequency has no phase, and counts for nothing.
        shares = np.minimum(gaps * samples / (2 * np.pi), 1) * (angles < np.pi * (1 - 1e-6))
        sines = _Sines(angles, samples)
        for j in range(len(table.u_names)):
            sizes = 2 * np.sqrt(shares / samples) * np.min(noise / error[:, :, j], axis=1)
            lines, u = sizes * np.exp(2j * np.pi * rng.random(len(angles))), np.zeros((samples, len(table.u_names)))
            u[:, j] = sines.sum(lines)
            filling = (size * sines.removed_from(rng.standard_normal(samples)) for size in noise)
            y = np.column_stack([sines.sum(lines * own) + next(filling) for own in table.response[:, :, j].T])
            record = Data(y, u, dt=dt, y_names=table.y_names, u_names=table.u_names)
            record._p, record._p_names = np.tile(table.p, (samples, 1)), table.p_names
            records.append(record)
    size = math.sqrt(np.mean([np.sum(record.u**2) / len(record) for record in records]))
    for record in records:
        record._y, record._u = record._y / size, record._u / size
    return records

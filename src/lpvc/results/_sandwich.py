"""The covariance of the parameters where the errors are not white.

With the Jacobian J, the errors' covariance S over time, and H = J'J plus the priors, it is

    inv(H) (J' S J + the priors) inv(H),

as in Ljung, "System identification: theory for the user" (1999), chapter 9. S is taken to be stationary, so J' S J is
a sum over frequencies. The kernel keeps no J, so its columns come from runs of nudged systems.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy  # scipy.fft loads on first use, which keeps the import of lpvc quick

from lpvc.base._checks import Array
from lpvc.estimation.passes._differences import Systems, outputs
from lpvc.estimation.passes._source import Source

# 32 MB of J at a time, but enough samples for the errors' memory to be a small part of them.
_PIECE_VALUES, _SHORTEST_PIECE = 2**22, 1024
# A Parzen window over a twelfth of the samples gives each frequency 44 degrees of freedom, which costs half a point
# of coverage. A shorter one would blur the peak of a slow disturbance.
_WINDOWS = 12
# In a long record it need span no more than so many times the root of the samples, or the errors' correlation time.
_ROOTS, _MEMORIES = 8, 20
# Where the fit has taken up more of the noise than this, what is left no longer tells how much there was.
_MOST_LEVERAGE = 0.8
# Random moves that measure that share, to a few per cent once smoothed.
LEVERAGE_DRAWS = 16


class Nudge(NamedTuple):
    """Two runs and their initial states. The difference of their outputs, times `scale`, is a column of J."""

    systems: tuple[Systems, Systems]
    x0: tuple[Array, Array]
    scale: float


def _columns(source: Source, nudges: Sequence[Nudge], predict: bool, weight: Array, piece: int) -> Iterator[Array]:
    """The weighted J, as (nudges, samples, ny) for each piece of each record, and zero where y is missing."""
    x0 = np.stack([start for nudge in nudges for start in nudge.x0], axis=1)
    runs = [systems for nudge in nudges for systems in nudge.systems]
    weights = np.array([nudge.scale * weight.T for nudge in nudges])
    for _, y, results in outputs(source, x0, runs, predict, piece):
        yield np.where(np.isnan(y), 0, results[::2] - results[1::2]) @ weights


def _lagged_products(signals: Array, size: int) -> Array:
    """For (..., samples, ny): the sum of z(t + lag) z(t)' over all but the last axis, with the lags in a circle."""
    transform = scipy.fft.rfft(signals.reshape(-1, *signals.shape[-2:]), size, axis=1)
    return scipy.fft.irfft(np.einsum("kfi,kfj->fij", transform, transform.conj()), size, axis=0)


class _Spectrum:
    """A smoothed spectrum from the pairs of samples that were measured."""

    def __init__(self, seen: list[Array], size: int, reach: int) -> None:
        self._size, lags = size, np.minimum(np.arange(size), size - np.arange(size))[:, None, None]
        pairs = sum(_lagged_products(mask, size) for mask in seen)
        lengths, counts = np.unique([len(mask) for mask in seen], return_counts=True)
        # Without gaps the weights are those of the usual estimate, which cannot be negative.
        without_gaps = np.maximum(lengths - lags[..., None], 0) @ counts / (lengths @ counts)
        share = lags / reach
        window = np.where(share < 0.5, 1 - 6 * share**2 * (1 - share), 2 * np.maximum(1 - share, 0) ** 3)
        self._weights = window * without_gaps / np.maximum(pairs, 1)

    def __call__(self, pieces: Iterator[Array] | list[Array]) -> Array:
        return scipy.fft.rfft(self._weights * sum(_lagged_products(piece, self._size) for piece in pieces), axis=0)


def products(
    source: Source, errors: Array, memory: float, predict: bool, weight: Array, nudges: Sequence[Nudge],
    taken_up: Sequence[Nudge],
) -> tuple[Array, Array]:  # fmt: skip
    """J'J and J' S J, with S from these errors, whose correlation time is `memory`.

    The fit has removed the noise that lay along J. The mean square of the responses to `taken_up` is that share.
    """
    ny, records = len(weight), source.records
    piece = min(max(_PIECE_VALUES // (len(nudges) * ny), _SHORTEST_PIECE), int(records.lengths.max()))
    reach = int(min(records.samples / _WINDOWS + 1, max(_ROOTS * records.samples**0.5, _MEMORIES * memory), piece))
    size = 2 * scipy.fft.next_fast_len((piece + reach + 1) // 2, real=True)
    parts = np.split(errors, np.cumsum(records.lengths)[:-1])
    parts = [part[first : first + piece] for part in parts for first in range(0, len(part), piece)]
    spectrum = _Spectrum([~np.isnan(part) * 1.0 for part in parts], size, reach)
    strengths, axes = np.linalg.eigh(spectrum([np.nan_to_num(part) @ weight.T for part in parts]))
    taken = np.einsum("fii->f", spectrum(_columns(source, taken_up, predict, weight, piece))).real
    measured = records.measured().mean() / records.samples
    strengths = (
        np.maximum(strengths, 0) / (1 - np.clip(measured * taken / (ny * len(taken_up)), 0, _MOST_LEVERAGE))[:, None]
    )
    # Each frequency but the first and the last also stands for its negative.
    strengths[1:-1] *= 2
    root = axes.conj() * np.sqrt(strengths / size)[:, None]

    plain, coloured = np.zeros((2, len(nudges), len(nudges)))
    for columns in _columns(source, nudges, predict, weight, piece):
        rows = columns.reshape(len(nudges), -1)
        plain += rows @ rows.T
        rows = np.einsum("kfi,fij->kfj", scipy.fft.rfft(columns, size, axis=1), root, order="C").view(float)
        rows = rows.reshape(len(nudges), -1)
        coloured += rows @ rows.T
    return plain, coloured

"""Random test signals within (-1, 1)."""

from __future__ import annotations

import numpy as np

from lpvc.base._checks import Array


def steps(rng: np.random.Generator, samples: int, shortest: float, longest: float) -> Array:
    """Between random levels. Each octave of holding times gets the same share of the samples."""
    rates = rng.uniform(1 / max(longest, 1), 1 / max(shortest, 1), samples + 1)
    starts = np.cumsum(1 / rates)
    return rng.uniform(-1, 1, samples + 1)[np.searchsorted(starts, np.arange(samples), side="right")]


def stretched(signals: Array, ends: Array) -> Array:
    """Each column scaled and shifted to fill its (low, high). One that is constant goes to the middle."""
    spans = np.ptp(signals, axis=0)
    shares = np.divide(signals - signals.min(axis=0), spans, out=np.full(signals.shape, 0.5), where=spans > 0)
    return np.clip(ends[:, 0] + shares * (ends[:, 1] - ends[:, 0]), *ends.T)

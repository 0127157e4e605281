"""Another experiment like the recorded one, on which to try a nonlinear model."""

from __future__ import annotations

import numpy as np

from lpvc.signals._records import Records, bounds_of

# The new input is so many times as long as the record, as far as that stays within so many samples.
_LONGER, _MOST_SAMPLES = 8, 8192
# It is made of stretches of about a tenth of a record, which is long enough to keep the input's spectrum.
_STRETCHES = 10
# Each is scaled by up to this factor either way, as the next experiment may be a little larger.
_SCALE = 1.2


def new_experiment(records: Records, rng: np.random.Generator, rescaled: bool = True) -> Records:
    """Stretches of the recorded u and p, in a new order and half of them backward, as one record with y = 0."""
    samples = max(min(_LONGER * records.samples, _MOST_SAMPLES), records.samples)
    width = int(records.lengths.max()) // _STRETCHES + 1
    u, p = records.joined(records.u), records.joined(records.p)
    firsts, steps = rng.integers(len(u) - width + 1, size=-(-samples // width)), np.arange(width)
    times = (firsts[:, None] + np.where(rng.integers(2, size=(len(firsts), 1)), steps, steps[::-1])).ravel()
    scales = np.repeat(_SCALE ** rng.uniform(-1, 1, len(firsts)), width)[:, None] if rescaled else 1
    return Records(np.zeros((len(times), records.sizes[0])), scales * u[times], p[times], bounds_of([len(times)]))

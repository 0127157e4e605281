"""The warning that a run combines u and p as the training records never did, although each is within its range.

A model's response to an input is a weighted sum of that input's products with the scheduling functions. The leverage of
a sample in those products, as in a regression, says how far it lies from all the samples that have set the weights.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lpvc.base._checks import Array
from lpvc.base._errors import AssumptionWarning, warn
from lpvc.base._wording import listed
from lpvc.model._state_space import System
from lpvc.scheduling._scheduling import Scheduling
from lpvc.signals._data import Data

# So many samples, evenly spread, stand for the training records and for a run.
_TRAINING_SAMPLES, _RUN_SAMPLES = 32_768, 256
# The edge of the training samples, as a quantile of their leverage. The last few are too few to set a weight.
_EDGE = 0.999
# Times that leverage. Fresh records of nine measured plants stay within a third of it, but for single samples.
_FAR = 10.0
# Of a run. Fewer samples pass before the plant answers them.
_LEAST_SHARE = 0.02
# Of the strongest direction. One that the records lack altogether counts as this weak.
_RIDGE = 1e-10


def _products(scheduling: Scheduling, ranges: Array, u: Array, p: Array) -> Array:
    """[1, u_j] times [1, the functions of p], as (inputs, samples, products). Each signal is held within its range."""
    low, high = ranges.T
    signals = np.minimum(np.maximum(np.hstack([u, p]), low), high)
    centred, nu = (signals - (low + high) / 2) / np.where(high > low, high - low, 1), u.shape[1]
    is_linear = scheduling.linear >= scheduling.of_p
    functions = centred[:, nu : nu + scheduling.of_p] if is_linear else scheduling.evaluate(signals[:, nu:])
    mu = np.hstack([np.ones((len(u), 1)), functions])
    return np.concatenate([np.broadcast_to(mu, (nu, *mu.shape)), centred.T[:nu, :, None] * mu], axis=2)


class Coverage(NamedTuple):
    ranges: Array  # a (low, high) for each of [u, p]
    whitening: Array  # for each input, takes its products to a vector whose length is 1 at the edge

    @staticmethod
    def shapes(system: System) -> tuple[tuple[int, ...], ...]:
        size = 2 * (1 + system.scheduling.of_p)
        return (system.nu + system.external, 2), (system.nu, size, size)

    @classmethod
    def of(cls, system: System, records: Sequence[Data]) -> Coverage | None:
        """None unless the model depends on both u and p. What it does not depend on is not watched."""
        scheduling, records = system.scheduling, list(filter(len, records))
        is_used = [k == 0 or any(stack[k].any() for stack in system[:4]) for k in range(1 + scheduling.of_p)]
        if not (system.nu and any(is_used[1:]) and records):
            return None
        ends = np.array([[(c.min(), c.max()) for c in (*record.u.T, *record.p.T)] for record in records])
        ranges = np.column_stack([ends[..., 0].min(axis=0), ends[..., 1].max(axis=0)])
        step = sum(map(len, records)) // _TRAINING_SAMPLES + 1
        u, p = (np.concatenate([getattr(record, name)[::step] for record in records]) for name in "up")
        whitening, kept = np.zeros(cls.shapes(system)[1]), np.tile(is_used, 2)
        for j in np.flatnonzero(system.B.any(axis=(0, 1)) | system.D.any(axis=(0, 1))):
            products = _products(scheduling, ranges[[j, *range(system.nu, len(ranges))]], u[:, [j]], p)[0][:, kept]
            strengths, axes = np.linalg.eigh(products.T @ products)
            root = axes / np.sqrt(np.maximum(strengths, 0) + _RIDGE * strengths[-1])
            whitening[j][np.ix_(kept, kept)] = root / np.quantile(np.linalg.norm(products @ root, axis=1), _EDGE)
        return cls(ranges, whitening)

    def leverages(self, scheduling: Scheduling, u: Array, p: Array) -> Array:
        """(inputs, samples), over that at the edge of the training samples."""
        return np.sum((_products(scheduling, self.ranges, u, p) @ self.whitening) ** 2, axis=2)

    def check(self, scheduling: Scheduling, u: Array, p: Array, u_names: Sequence[str], p_names: Sequence[str]) -> None:
        step = len(u) // _RUN_SAMPLES + 1
        leverages = self.leverages(scheduling, u[::step], p[::step])
        counts = np.count_nonzero(leverages > _FAR, axis=1)
        if counts.max() > _LEAST_SHARE * leverages.shape[1]:
            j = counts.argmax()
            time = step * int(leverages[j].argmax())
            where = listed([f"{p_names[k]!r} = {p[time, k]:.4g}" for k in scheduling.used_channels])
            warn(
                AssumptionWarning(
                    f"about {counts[j] / leverages.shape[1]:.0%} of this run combines u and p as the training records "
                    f"never did, such as {u_names[j]!r} = {u[time, j]:.4g} at {where} in sample {time}. The model may "
                    "be far off there: add a record with such signals to the fit"
                )
            )

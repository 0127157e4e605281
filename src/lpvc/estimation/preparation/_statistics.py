"""The means and spreads of the signals, and refusing those that no estimator can use."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from lpvc._kernels import centred_products
from lpvc.base._checks import MAX_PARAMETERS, Array, Indices, as_names, is_finite, require_within
from lpvc.base._errors import DataError
from lpvc.base._threads import Poll, map_in_order
from lpvc.model._model import Model
from lpvc.scheduling._scheduling import Scheduling
from lpvc.signals._data import Data

BLOCK = 32_768
# Threads gain nothing on less.
_BLOCKS_PER_THREAD = 8
_DEPENDENT = 1e-12


class Labels(NamedTuple):
    """What travels from the data to the model besides the numbers."""

    dt: float | None
    y_names: tuple[str, ...]
    u_names: tuple[str, ...]
    p_names: tuple[str, ...]

    @classmethod
    def of(cls, records: Sequence[Data]) -> Labels:
        first = records[0]
        return cls(next((r.dt for r in records if r.dt), None), first.y_names, first.u_names, first.p_names)

    def filled_from(self, model: Model) -> Labels:
        """With the model's dt and names wherever the data have none of their own."""
        names = [
            theirs if ours == as_names(None, len(ours), signal) else ours
            for ours, theirs, signal in zip(self[1:], (model.y_names, model.u_names, model.p_names), "yup", strict=True)
        ]
        return Labels(self.dt or model.dt, *names)

    @property
    def sizes(self) -> tuple[int, int, int]:
        return len(self.y_names), len(self.u_names), len(self.p_names)


class Statistics(NamedTuple):
    """Of the channels [y, u, p, functions of y]."""

    samples: float
    mean: Array
    covariance: Array

    def merged(self, other: Statistics) -> Statistics:
        total = self.samples + other.samples
        share, step = other.samples / total, other.mean - self.mean
        covariance = (1 - share) * (self.covariance + share * np.outer(step, step)) + share * other.covariance
        return Statistics(total, self.mean + share * step, covariance)

    def uncorrelated(self) -> Statistics:
        """For a scaling that mixes no channels, and that takes a constant one in units of its value."""
        variances, mean = np.diag(self.covariance), self.mean
        sizes = np.where(variances > (1e-12 * mean) ** 2, variances, np.where(mean, mean**2, 1))
        return self._replace(covariance=np.diag(sizes))


def blocks_of(records: Sequence[Data]) -> list[tuple[int, slice]]:
    """(record, samples) for pieces that stay in the cache."""
    starts = ((k, start) for k, record in enumerate(records) for start in range(0, len(record), BLOCK))
    return [(k, slice(start, min(start + BLOCK, len(records[k])))) for k, start in starts]


def block_threads(records: Sequence[Data], threads: int) -> int:
    return min(threads, sum(map(len, records)) // (_BLOCKS_PER_THREAD * BLOCK) + 1)


def require_usable(records: Sequence[Data]) -> None:
    """Every sample is finite, but for missing outputs."""
    for number, record in enumerate(records):
        record._require_finite(f" of record {number}" if len(records) > 1 else "", missing_outputs=True)


def _with_equivalent_outputs(records: Sequence[Data]) -> list[Data]:
    """With no missing outputs, and the mean and the variance of the measured ones."""
    counts = sum(np.count_nonzero(~np.isnan(record._y), axis=0) for record in records)
    if not np.all(counts):
        raise DataError(
            f"output {records[0].y_names[int(np.argmin(counts))]!r} is missing in every sample: leave it out"
        )
    mean, copies = sum(np.nansum(record._y, axis=0) for record in records) / counts, [r._copy() for r in records]
    for record in copies:
        record._y = mean + np.nan_to_num(record._y - mean) * np.sqrt(sum(map(len, records)) / counts)
    return copies


def measure(
    records: Sequence[Data], threads: int, missing_outputs: bool = False, scheduling: Scheduling | None = None
) -> Statistics:
    """Raises DataError at a sample that is not finite, unless it is one of the `missing_outputs`."""
    if missing_outputs and not all(is_finite(record._y) for record in records):
        require_usable(records)
        records = _with_equivalent_outputs(records)

    def of_block(block: tuple[int, slice], poll: Poll) -> Statistics:
        record, part = records[block[0]], block[1]
        signals = [signal[part] for signal in (record._y, record._u, record._p)]
        if scheduling:
            with np.errstate(all="ignore"):
                signals[2] = scheduling.measured(signals[2], signals[0])
        return Statistics(len(signals[0]), *centred_products(signals))

    with np.errstate(all="ignore"):
        blocks = map_in_order(of_block, blocks_of(records), block_threads(records, threads))
        statistics = functools.reduce(Statistics.merged, blocks)
    if not np.isfinite(statistics.covariance).all():
        for number, record in enumerate(records):
            record._require_finite(f" of record {number}" if len(records) > 1 else "")
        raise DataError("the signals are so large that their squares overflow: scale them toward 1")
    return statistics


def joint_range(ranges: Iterable[Array]) -> Array:
    """Of several (least, greatest) for each channel."""
    ends = np.hstack(list(ranges))
    return np.column_stack([np.fmin.reduce(ends, axis=1), np.fmax.reduce(ends, axis=1)])


def output_range(records: Sequence[Data]) -> Array:
    return joint_range(end.reduce(record._y)[:, None] for record in records for end in (np.fmin, np.fmax))


def scheduling_range(records: Sequence[Data]) -> Array:
    """A (least, greatest) for each channel of p."""
    return joint_range(end(record._p, axis=0)[:, None] for record in records if len(record) for end in (np.min, np.max))


def _require_independent(signal: str, names: Sequence[str], covariance: Array) -> None:
    if len(names) < 2:
        return
    deviations = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(deviations, deviations)
    if np.linalg.eigvalsh(correlation)[0] > _DEPENDENT:
        return
    count = next(k for k in range(2, len(names) + 1) if np.linalg.eigvalsh(correlation[:k, :k])[0] <= _DEPENDENT)
    weights = np.abs(np.linalg.eigh(correlation[:count, :count])[1][:-1, 0])
    others = " and ".join(repr(name) for name, weight in zip(names, weights, strict=False) if weight > 1e-4)
    raise DataError(
        f"channel {names[count - 1]!r} of {signal} duplicates {others}, up to scale and offset, "
        "so their effects cannot be told apart: leave it out"
    )


def require_informative(statistics: Statistics, labels: Labels, function_names: Sequence[str] = ()) -> None:
    """Refuse a channel that is constant, or a combination of others of its kind."""
    deviations, first = np.sqrt(np.maximum(np.diag(statistics.covariance), 0)), 0
    flat = deviations <= 1e-14 * np.abs(statistics.mean)
    for signal, names in zip("yup", (labels.y_names, labels.u_names, (*labels.p_names, *function_names)), strict=True):
        part = slice(first, first + len(names))
        for name, is_flat, mean in zip(names, flat[part], statistics.mean[part], strict=True):
            if is_flat:
                raise DataError(
                    f"channel {name!r} of {signal} is constant ({f'{mean:g}' if mean else 'zero'}), so the record "
                    "says nothing about it: leave it out, or record an experiment in which it varies"
                )
        _require_independent(signal, names, statistics.covariance[part, part])
        first += len(names)


def parameter_count(order: int, sizes: tuple[int, int, int], nmu_output: int = 1) -> int:
    ny, nu, scheduling = sizes
    return (scheduling + 1) * order * (order + nu + 1 + ny) + nmu_output * ny * (order + nu + 1)


def samples_needed(order: int, sizes: tuple[int, int, int], nmu_output: int = 1) -> int:
    """Two output values for each parameter, and a past and a future to see the state in."""
    return 2 * (parameter_count(order, sizes, nmu_output) // sizes[0] + order)


def require_measured(counts: Indices, labels: Labels, order: int | None, scheduling: int, nmu_output: int) -> None:
    """`require_enough` for the outputs' values, where some are missing."""
    needed = samples_needed(order or 1, (*labels.sizes[:2], scheduling), nmu_output)
    if counts.mean() < needed or counts.min() < 2 * ((order or 1) + labels.sizes[1] + 1):
        raise DataError(
            f"too many outputs are missing: {labels.y_names[counts.argmin()]!r} has {counts.min()} samples, and order "
            f"{order or 1} needs about {needed} of each. Record more, or leave that output out"
        )


def require_enough(
    lengths: Sequence[float], order: int | None, sizes: tuple[int, int, int], nmu_output: int = 1
) -> None:
    least = order or 1
    require_within(parameter_count(least, sizes, nmu_output), MAX_PARAMETERS, f"parameters (order {least})")
    needed, remedy = samples_needed(least, sizes, nmu_output), " or choose a lower order" if least > 1 else ""
    if sum(lengths) < needed:
        raise DataError(
            f"the data are too short: order {least} needs at least {needed} samples with these signals, "
            f"and there are {sum(lengths):.0f}. Record more{remedy}"
        )
    span = 2 * -(-least // sizes[0]) + 2
    if max(lengths) < span:
        raise DataError(
            f"the records are too short: order {least} needs at least {span} samples in a row, "
            f"and the longest has {max(lengths):.0f}. Record longer ones{remedy}"
        )

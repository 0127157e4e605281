"""The moment sums of Dask arrays. The blocks stay where they are, and only sums and short tails travel."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from lpvc.base._checks import MAX_CHANNELS, Array, as_interval, as_names, as_real, require_finite_signal, require_within
from lpvc.base._dask import import_dask, merge_as_tree, task
from lpvc.base._errors import DataError
from lpvc.covariance._moment_sums import MomentSums, last_rows, overflow_error, word_length
from lpvc.estimation.preparation._statistics import Labels


def _tail(length: int, block: Array) -> Array:
    return np.array(block[-length:], np.float64)


def _block_sums(labels: Labels, length: int, first: int, block: Array, *tails: Array) -> MomentSums:
    signals = np.split(as_real(block, "the Dask array"), np.cumsum(labels.sizes[:2]), axis=1)
    past = np.concatenate([np.empty((0, block.shape[1])), *tails])[-length:]
    with np.errstate(all="ignore"):
        # A gap in the past is reported by the block that holds it.
        sums = MomentSums.of(np.where(np.isfinite(past), past, 0), signals, length, None, 1.0, 1)
    if not sums.finite:
        for signal, name, names in zip(signals, "yup", labels[1:], strict=True):
            require_finite_signal(signal, name, names, first=first)
    return sums


def _as_columns(signal: Any, name: str) -> Any:
    array = import_dask("dask.array").asanyarray(signal)
    if np.isnan(array.shape).any():
        raise DataError(f"the chunks of {name} have unknown sizes: call compute_chunk_sizes() on it first")
    if array.ndim not in (1, 2) or array.dtype.kind not in "biuf":
        raise DataError(f"{name} must hold real numbers, (samples, channels), not {array.dtype} {array.shape}")
    array = array[:, None] if array.ndim == 1 else array
    if array.shape[1] > max(len(array), MAX_CHANNELS):
        raise DataError(f"{name} has shape {array.shape}, which looks transposed: time comes first, so pass {name}.T")
    require_within(array.shape[1], MAX_CHANNELS, f"channels in {name}")
    if name == "p" and array.size and bool(array[0, 0] == 1) and bool((array[:, 0] == 1).all()):
        return array[:, 1:]
    return array


def sums_of_arrays(
    signals: Sequence[Any], length: int | None, dt: Any, names: Sequence[Any]
) -> tuple[MomentSums, Array, Labels]:
    """The sums of one record [y, u, p], its last samples, and its labels."""
    arrays = {
        name: _as_columns(signal, name) for name, signal in zip("yup", signals, strict=True) if signal is not None
    }
    if "y" not in arrays or not arrays["y"].size:
        raise DataError("y must have at least one sample and one channel")
    if len({len(array) for array in arrays.values()}) > 1:
        listed = ", ".join(f"{name} has {len(array)}" for name, array in arrays.items())
        raise DataError(f"the signals have unequal lengths: {listed} samples; cut them alike")
    sizes = (arrays[name].shape[1] if name in arrays else 0 for name in "yup")
    labels = Labels(as_interval(dt), *map(as_names, names, sizes, "yup"))
    length = word_length(length, labels.sizes)
    whole = import_dask("dask.array").concatenate([array.astype(np.float64) for array in arrays.values()], axis=1)
    whole = whole.rechunk({1: -1})

    parts, first = [], 0
    recent: list[tuple[int, Any]] = []  # the size and the tail of each block that the next one's lags reach
    for block, size in zip(whole.to_delayed().ravel(), whole.chunks[0], strict=True):
        if size:
            parts.append(task(_block_sums, labels, length, first)(block, *(tail for _, tail in recent)))
            recent.append((size, task(_tail, length)(block)))
            while sum(size for size, _ in recent[1:]) >= length:
                del recent[0]
            first += size
    sums, *tails = import_dask().compute(merge_as_tree(parts), *(tail for _, tail in recent))
    if not sums.finite:
        raise overflow_error()
    return sums, last_rows(tails[0][:0], [np.concatenate(tails)], length), labels

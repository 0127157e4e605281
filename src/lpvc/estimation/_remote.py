"""The passes over the data as Dask graphs. The records stay where they are, and only sums travel."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from lpvc._checks import MAX_CHANNELS, Array, as_interval, as_names, as_real, require_finite_signal, require_within
from lpvc._data import Data, require_same_meaning
from lpvc._errors import DataError, import_extra
from lpvc._model import Model
from lpvc._records import Records
from lpvc.estimation._accumulator import last_rows, overflow_error, word_length
from lpvc.estimation._passes import Merged, Source
from lpvc.estimation._scaling import Scaling
from lpvc.estimation._statistics import Labels, Statistics, measure, output_extremes
from lpvc.estimation._sums import Sums

_FAN_IN = 8


def _dask(module: str = "dask") -> Any:
    return import_extra(module, "dask", "working on Dask collections")


def _task(function: Callable[..., Any], *fixed: Any) -> Any:
    """A delayed function whose first arguments are fixed, and hidden from Dask's search for collections."""
    return _dask().delayed(functools.partial(function, *fixed), pure=False)


def _merge(*parts: Any) -> Any:
    return functools.reduce(lambda first, second: first.merged(second), parts)


def _as_tree(parts: list[Any]) -> Any:
    """In a fixed order, so that the bits do not depend on the scheduler."""
    while len(parts) > 1:
        parts = [_task(_merge)(*parts[k : k + _FAN_IN]) for k in range(0, len(parts), _FAN_IN)]
    return parts[0]


def _tail(length: int, block: Array) -> Array:
    return np.array(block[-length:], np.float64)


def _block_sums(labels: Labels, length: int, first: int, block: Array, *tails: Array) -> Sums:
    signals = np.split(as_real(block, "the Dask array"), np.cumsum(labels.sizes[:2]), axis=1)
    past = np.concatenate([np.empty((0, block.shape[1])), *tails])[-length:]
    with np.errstate(all="ignore"):
        # A gap in the past is reported by the block that holds it.
        sums = Sums.of(np.where(np.isfinite(past), past, 0), signals, length, None, 1.0, 1)
    if not sums.finite:
        for signal, name, names in zip(signals, "yup", labels[1:], strict=True):
            require_finite_signal(signal, name, names, first=first)
    return sums


def _as_columns(signal: Any, name: str) -> Any:
    array = _dask("dask.array").asanyarray(signal)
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
) -> tuple[Sums, Array, Labels]:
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
    whole = _dask("dask.array").concatenate([array.astype(np.float64) for array in arrays.values()], axis=1)
    whole = whole.rechunk({1: -1})

    parts, first = [], 0
    recent: list[tuple[int, Any]] = []  # the size and the tail of each block that the next one's lags reach
    for block, size in zip(whole.to_delayed().ravel(), whole.chunks[0], strict=True):
        if size:
            parts.append(_task(_block_sums, labels, length, first)(block, *(tail for _, tail in recent)))
            recent.append((size, _task(_tail, length)(block)))
            while sum(size for size, _ in recent[1:]) >= length:
                del recent[0]
            first += size
    sums, *tails = _dask().compute(_as_tree(parts), *(tail for _, tail in recent))
    if not sums.finite:
        raise overflow_error()
    return sums, last_rows(tails[0][:0], [np.concatenate(tails)], length), labels


def is_remote(data: Any) -> bool:
    items = data if isinstance(data, (list, tuple)) else [data]
    return any(type(item).__module__.partition(".")[0] in ("dask", "distributed") for item in items)


def _local(model: Model, part: Any) -> list[Data]:
    """One task's records: it may give one, or a list."""
    return [] if isinstance(part, list) and not part else [record for record in model._records(part) if len(record)]


class Description(NamedTuple):
    lengths: list[int]
    labels: Labels
    statistics: Statistics
    extremes: Array


def _describe(model: Model, part: Any) -> Description | None:
    if not (records := _local(model, part)):
        return None
    return Description(
        list(map(len, records)),
        Labels.of(records),
        measure(records, model._system.functions, 1),
        output_extremes(records),
    )


def _standardise(model: Model, scaling: Scaling, part: Any) -> Records:
    return scaling.records(_local(model, part), 1)


def _pass(function: Callable[..., Merged], x0: Array, arguments: tuple[Any, ...], records: Records) -> Merged:
    return function(Source(records), x0, *arguments)


class RemoteSource(Source):
    def __init__(self, parts: Sequence[Any], lengths: list[list[int]]) -> None:
        self._parts, self._edges = parts, np.cumsum([len(part) for part in lengths])[:-1]
        self.lengths = np.concatenate(lengths)

    def run(self, function: Callable[..., Merged], x0: Array, *arguments: Any) -> Merged:
        starts = np.split(x0, self._edges)
        tasks = [_task(_pass, function, x, arguments)(part) for x, part in zip(starts, self._parts, strict=True)]
        return _as_tree(tasks).compute()


class RemoteRecords:
    """Records given as a bag, or as delayed objects or futures, each of one Data or of a list."""

    def __init__(self, data: Any, model: Model) -> None:
        items = data if isinstance(data, (list, tuple)) else [data]
        kinds = [type(item).__module__.startswith("dask.bag") for item in items]
        parts = [
            part for item, bag in zip(items, kinds, strict=True) for part in (item.to_delayed() if bag else [item])
        ]
        parts = _dask().persist(*(_task(_local, model)(part) for part in parts))
        described = _dask().compute(*(_task(_describe, model)(part) for part in parts))
        self._model, self._parts = model, [part for part, known in zip(parts, described, strict=True) if known]
        self._described = [known for known in described if known]
        if not self._described:
            raise DataError("the Dask collection holds no samples")
        self.lengths = [length for known in self._described for length in known.lengths]
        self.labels = self._described[0].labels
        for known in self._described:
            require_same_meaning(self.labels, known.labels, "two records")
        self.statistics: Statistics = _merge(*(known.statistics for known in self._described))
        self.extremes = np.concatenate([known.extremes for known in self._described])

    def source(self, scaling: Scaling) -> RemoteSource:
        standard = _dask().persist(*(_task(_standardise, self._model, scaling)(part) for part in self._parts))
        return RemoteSource(standard, [known.lengths for known in self._described])

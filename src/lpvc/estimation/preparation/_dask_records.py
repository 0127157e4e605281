"""The passes over the data as Dask graphs. The records stay where they are, and only sums travel."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lpvc.base._checks import Array
from lpvc.base._dask import import_dask, merge, merge_as_tree, task
from lpvc.base._errors import DataError
from lpvc.diagnostics._loops import Loops
from lpvc.estimation.passes._source import Merged, Source, nothing
from lpvc.estimation.preparation._sample import Sample, spread_pieces
from lpvc.estimation.preparation._scaling import Scaling
from lpvc.estimation.preparation._statistics import joint_range
from lpvc.estimation.preparation._survey import Survey
from lpvc.model._mended import mended_for
from lpvc.model._model import Model
from lpvc.signals._coverage import histograms, rare_pieces
from lpvc.signals._data import Data, as_records, require_same_meaning
from lpvc.signals._records import Records

# A sample comes from so many parts, so that each of its stretches is still long.
_SAMPLED_PARTS = 8
# 8 MB. With a dozen channels that still holds what the search for an order looks at.
_SAMPLED_VALUES = 2**20


def is_remote(data: Any) -> bool:
    items = data if isinstance(data, (list, tuple)) else [data]
    return any(type(item).__module__.partition(".")[0] in ("dask", "distributed") for item in items)


def _local(model: Model | None, part: Any) -> list[Data]:
    """One task's records: it may give one, or a list."""
    if isinstance(part, list) and not part:
        return []
    return [record for record in (model._records(part) if model else as_records(part)) if len(record)]


def _surveyed(model: Model | None, part: Any) -> SimpleNamespace | None:
    if not (records := _local(model, part)):
        return None
    survey = Survey(records, model._system.scheduling if model else None)
    names = "lengths", "labels", "statistics", "y_range", "p_range", "loops"
    return SimpleNamespace(**{name: getattr(survey, name) for name in names})


def _standardise(model: Model | None, scaling: Scaling, finish: Callable[[Records], Records], part: Any) -> Records:
    if not (records := _local(model, part)):
        return Records(
            np.empty((0, scaling.labels.sizes[0])), np.empty((0, 0)), np.empty((0, 0)), np.empty((0, 2), np.int64)
        )
    return finish(scaling.records(records, 1))


def _kept(at_rest: bool, parts: int, is_kept: NDArray[np.bool_] | None, records: list[Data]) -> Sample:
    if not any(map(len, records)):
        return Sample((), 1.0, at_rest)
    return Sample.kept(records, at_rest, parts, _SAMPLED_VALUES, is_kept)


def _visits(parts: int, p_range: Array, is_sampled: bool, records: list[Data]) -> tuple[Any, ...]:
    """The arguments of `rare_pieces`, for one part."""
    pieces, is_even = spread_pieces(records, parts, _SAMPLED_VALUES)
    return histograms((piece.p for piece in pieces), p_range), is_even & is_sampled, list(map(len, pieces))


def _counts(records: Records) -> tuple[list[int], Any]:
    return records.lengths.tolist(), records.measured()


def _pass(function: Callable[..., Merged], x0: Array, arguments: tuple[Any, ...], records: Records) -> Merged:
    return function(Source(records), x0, *arguments)


class RemoteSource(Source):
    is_local = False

    def __init__(self, parts: Sequence[Any], lengths: list[list[int]], measured: Any) -> None:
        self._parts, self._edges = parts, np.cumsum([len(part) for part in lengths])[:-1]
        self.measured, self.threads, self.poll = measured, 1, nothing
        self._count(np.concatenate(lengths))

    def run(self, function: Callable[..., Merged], x0: Array, *arguments: Any) -> Merged:
        starts = np.split(x0, self._edges)
        tasks = [task(_pass, function, x, arguments)(part) for x, part in zip(starts, self._parts, strict=True)]
        return merge_as_tree(tasks).compute()


class RemoteSurvey(Survey):
    """Records given as a bag, or as delayed objects or futures, each of one Data or of a list."""

    def __init__(self, data: Any, model: Model | None) -> None:
        items = data if isinstance(data, (list, tuple)) else [data]
        kinds = [type(item).__module__.startswith("dask.bag") for item in items]
        parts = [
            part for item, bag in zip(items, kinds, strict=True) for part in (item.to_delayed() if bag else [item])
        ]
        parts = [task(_local, model)(part) for part in parts]
        parts = import_dask().persist(*(map(task(mended_for, model), parts) if model and model.repairs else parts))
        described = import_dask().compute(*(task(_surveyed, model)(part) for part in parts))
        self._model, self._parts = model, [part for part, known in zip(parts, described, strict=True) if known]
        self._described = [known for known in described if known]
        if not self._described:
            raise DataError("the Dask collection holds no samples")
        self.lengths = [length for known in self._described for length in known.lengths]
        self.labels = self._described[0].labels
        for known in self._described:
            if known.labels.sizes != self.labels.sizes:
                raise DataError(f"the records have {self.labels.sizes} and {known.labels.sizes} channels of (y, u, p)")
            require_same_meaning(self.labels, known.labels, "two records")
        self.statistics = merge(*(known.statistics for known in self._described))
        self.y_range = joint_range(known.y_range for known in self._described)
        self.p_range = joint_range(known.p_range for known in self._described)
        self.loops = Loops.of_parts([known.loops for known in self._described])

    @property
    def first_records(self) -> list[int]:
        """The number of each part's first record."""
        return np.cumsum([0, *(len(known.lengths) for known in self._described[:-1])]).tolist()

    def change(self, function: Callable[[list[Data]], tuple[list[Data], Any]]) -> list[Any]:
        """Put other records in the place of each part's. The function also gives something small, which is returned."""
        pairs = import_dask().persist(*(task(function)(part) for part in self._parts))
        self._parts = [pair[0] for pair in pairs]
        return list(import_dask().compute(*(pair[1] for pair in pairs)))

    def _with_rare_ranges(self, sampled: list[int]) -> dict[int, Any]:
        """Which pieces of which parts cover the range of p, with the even sample of these parts among them."""
        tasks = (task(_visits, len(sampled), self.p_range, k in sampled)(part) for k, part in enumerate(self._parts))
        visits = import_dask().compute(*tasks)
        counts, is_even, lengths = map(np.concatenate, zip(*visits, strict=True))
        edges = np.cumsum([len(own) for own, *_ in visits])[:-1]
        masks = np.split(is_even | rare_pieces(counts, is_even, lengths), edges)
        return {k: mask for k, mask in enumerate(masks) if mask.any()}

    def sample(self, at_rest: bool, covers: bool = False) -> Sample:
        """One that `covers` the whole range of p holds more than its share of a rare range."""
        sampled = np.unique(np.linspace(0, len(self._parts) - 1, _SAMPLED_PARTS).round().astype(int)).tolist()
        chosen = self._with_rare_ranges(sampled) if covers else dict.fromkeys(sampled)
        tasks = (task(_kept, at_rest, len(sampled), mask)(self._parts[k]) for k, mask in chosen.items())
        kept = import_dask().compute(*tasks)
        records = tuple(record for part in kept for record in part.records)
        return Sample(records, sum(map(len, records)) / sum(self.lengths), all(part.at_rest for part in kept))

    def source(self, scaling: Scaling, finish: Callable[[Records], Records]) -> RemoteSource:
        parts = import_dask().persist(*(task(_standardise, self._model, scaling, finish)(part) for part in self._parts))
        lengths, measured = zip(*import_dask().compute(*(task(_counts)(part) for part in parts)), strict=True)
        kept = [part for part, own in zip(parts, lengths, strict=True) if own]
        return RemoteSource(kept, list(filter(None, lengths)), sum(measured))

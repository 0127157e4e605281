"""The records that an estimator is given, and what it needs to know of them before it can standardise them."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

from lpvc.base._checks import Array
from lpvc.diagnostics._loops import Loops, loops_in
from lpvc.estimation.passes._source import Source
from lpvc.estimation.preparation._sample import Sample
from lpvc.estimation.preparation._scaling import Scaling
from lpvc.estimation.preparation._statistics import Labels, Statistics, measure, output_range, scheduling_range
from lpvc.scheduling._scheduling import Scheduling
from lpvc.signals._data import Data
from lpvc.signals._records import Records


class Survey:
    """Of records in this process. Its counterpart for Dask has the same attributes and methods.

    With a `scheduling`, the statistics cover its functions of y too.
    """

    def __init__(self, records: Sequence[Data], scheduling: Scheduling | None = None, threads: int = 1) -> None:
        self._records, self._scheduling, self._threads = list(filter(len, records)), scheduling, threads
        self.lengths, self.labels = list(map(len, self._records)), Labels.of(records)

    @functools.cached_property
    def statistics(self) -> Statistics:
        return measure(self._records, self._threads, True, self._scheduling)

    @functools.cached_property
    def y_range(self) -> Array:
        return output_range(self._records)

    @functools.cached_property
    def p_range(self) -> Array:
        return scheduling_range(self._records)

    @functools.cached_property
    def loops(self) -> Loops:
        return loops_in(Records.of(self._records))

    def sample(self, at_rest: bool) -> Sample:
        """A few MB of the records, in this process."""
        return Sample.kept(self._records, at_rest)

    def source(self, scaling: Scaling, finish: Callable[[Records], Records]) -> Source:
        """`finish` is applied to the standard records, and may drop samples."""
        return Source(finish(scaling.records(self._records, self._threads)), self._threads)

"""Where a problem's records are.

A pass is a function(source, x0, ...) over records in this process, whose small result has a method `merged`.
Code that reads the data only through `Source.run` works on Dask records too.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from lpvc._kernels import Call
from lpvc.base._checks import Array
from lpvc.base._threads import Poll, pool_of
from lpvc.signals._records import Records

Merged = TypeVar("Merged")
Result = TypeVar("Result")


def nothing() -> None:
    pass


class Source:
    """Standard records in this process. Dask's counterpart makes the same passes on its workers."""

    is_local = True

    def __init__(self, records: Records, threads: int = 1, poll: Poll = nothing) -> None:
        self.records, self.threads, self.poll = records, threads, poll
        self._kept: dict[Hashable, Any] = {}
        self._count(records.lengths)

    def _count(self, lengths: NDArray[np.int64]) -> None:
        self.lengths, self.samples, self.longest = lengths, sum(listed := lengths.tolist()), max(listed, default=0)

    def with_channels(self, channels: int) -> Source:
        """A copy that may get a poll of its own, with only the first channels of p."""
        if channels == self.records.sizes[2]:
            twin = object.__new__(type(self))
            vars(twin).update(vars(self))
            return twin
        return Source(self.records._replace(p=self.records.p[:, :channels]), self.threads)

    def kept(self, function: Callable[..., Result], *arguments: Hashable) -> Result:
        """function(records, *arguments), worked out only once."""
        if (key := (function, *arguments)) not in self._kept:
            self._kept[key] = function(self.records, *arguments)
        return self._kept[key]

    @functools.cached_property
    def measured(self) -> NDArray[np.int64]:
        """How many samples each output has."""
        return self.kept(Records.measured)

    @property
    def has_gaps(self) -> bool:
        return min(self.measured.tolist()) < self.samples

    def weighs_apart(self, predict: bool) -> bool:
        """Whether each output is weighted on its own, as it must be if they are measured at different times.

        A free run could otherwise lower the determinant of its errors' covariance by making them alike, and not small.
        """
        return self.has_gaps or (not predict and len(self.measured) > 1)

    def call(self) -> Call:
        """For one compiled call."""
        return Call(pool_of(self.threads), self.poll)

    def run(self, function: Callable[..., Merged], x0: Array, *arguments: Any) -> Merged:
        """function(source, x0, *arguments), over all records. x0 has a row for each."""
        self.poll()
        return function(self, x0, *arguments)

"""The covariance method's sums, gathered chunk by chunk."""

from __future__ import annotations

import copy
import numbers
import os
from typing import Any

import numpy as np

from lpvc.base._checks import MAX_CHANNELS, MAX_WORD_LENGTH, Array, as_count, as_finite, as_interval, as_names
from lpvc.base._errors import DataError
from lpvc.base._threads import thread_count
from lpvc.covariance._dask_arrays import sums_of_arrays
from lpvc.covariance._moment_sums import LAGS, MomentSums, last_rows, overflow_error, word_length
from lpvc.estimation.preparation._statistics import Labels
from lpvc.model._model import Experiments
from lpvc.realization._grid import default_length
from lpvc.signals._data import Data, Names, as_records, require_same_meaning
from lpvc.signals._words import count_words

# Shorter chunks wait for others, as a call of the kernel costs as much as hundreds of samples.
_LEAST_BATCH = 1024
_MOST_WAITING = 256
# A chunk may wait only if its products are sure to stay below this power of ten.
_SAFE_EXPONENT = 280


class Covariances:
    """A resumable accumulator of all that `identify_covariance` needs, in memory that does not grow.

    ``a + b`` holds the records of both, and continues the last one of b.

    Parameters
    ----------
    length : int, optional
        The longest word whose moments are kept. By default, as long as is cheap.
    forgetting : float, default 1.0
        Below 1, a sample's weight is multiplied by it for each later sample, so the model follows a drifting plant.
    workers : int, optional
        The number of threads. By default, all the cores that the process may use. The result does not depend on it.

    Examples
    --------
    >>> u, e = np.random.default_rng(0).standard_normal((2, 50_000))
    >>> data = lpvc.Data(lpvc.Model([[0.5]], [[1.0]], [[1.0]], [[0.0]]).simulate(u, e=e), u)
    >>> sums = lpvc.Covariances().update(data[:123]).update(data[123:])
    >>> round(lpvc.identify_covariance(sums, 1).model.A.item(), 1)
    0.5
    """

    def __init__(self, *, length: int | None = None, forgetting: float = 1.0, workers: int | None = None) -> None:
        self._length = None if length is None else as_count(length, "length", LAGS, MAX_WORD_LENGTH)
        if isinstance(forgetting, bool) or not isinstance(forgetting, numbers.Real) or not 0 < forgetting <= 1:
            raise DataError(f"forgetting must be above 0 and at most 1, such as 0.9999, not {forgetting!r}")
        thread_count(workers)
        self._forgetting: float = float(forgetting)
        self._workers: int | None = workers
        # Each of these is replaced and never changed, so a shallow copy is a snapshot.
        self._labels: Labels | None = None
        self._sums: MomentSums | None = None
        self._past: Array = np.empty((0, 0))
        self._waiting: tuple[Data, ...] = ()
        self._samples: int = 0
        self._summed: int = 0

    @classmethod
    def from_dask(
        cls, y: Any, u: Any = None, p: Any = None, *, length: int | None = None, dt: float | None = None,
        y_names: Names = None, u_names: Names = None, p_names: Names = None,
    ) -> Covariances:  # fmt: skip
        """The sums of one record in Dask arrays, computed on the active scheduler.

        Parameters
        ----------
        y : dask.array.Array, shape (N, ny)
            The outputs.
        u, p : dask.array.Array, optional
            The inputs and the scheduling signals.
        length : int, optional
            As for `Covariances`.
        dt : float, optional
            The sample time. Time constants and frequencies come in its unit, and without it in samples.
        y_names, u_names, p_names : str or list of str, optional
            The channels' names. By default y1, y2, ... and likewise for u and p.

        Returns
        -------
        Covariances

        Examples
        --------
        >>> import dask.array as da
        >>> y, u = (da.from_array(signal, chunks=500) for signal in np.random.default_rng(0).normal(size=(2, 1000)))
        >>> lpvc.Covariances.from_dask(y, u).samples
        1000
        """
        self = cls(length=length)
        self._sums, self._past, self._labels = sums_of_arrays((y, u, p), self._length, dt, (y_names, u_names, p_names))
        self._samples = self._summed = round(self._sums.squared_weights)
        return self

    @property
    def samples(self) -> int:
        """How many have been taken in."""
        return self._samples

    @property
    def forgetting(self) -> float:
        return self._forgetting

    def __repr__(self) -> str:
        return f"Covariances({self._samples} samples, forgetting={self._forgetting})"

    def update(self, data: Data | Experiments) -> Covariances:
        """Take in more samples. A chunk that is refused leaves the accumulator as it was.

        Parameters
        ----------
        data : Data or list of Data
            A chunk of any length, which continues the current record. Each of a list is a whole record of its own.

        Returns
        -------
        Covariances
            This accumulator.

        Examples
        --------
        >>> lpvc.Covariances().update(lpvc.Data([1, 2, 4])).update(lpvc.Data([3])).samples
        4
        """
        after = copy.copy(self)
        if isinstance(data, Data):
            after._take(data)
        else:
            for record in as_records(data):
                after.end_record()._take(record)
            after.end_record()
        self.__dict__ = after.__dict__
        return self

    def end_record(self) -> Covariances:
        """Start another experiment: no lag reaches from here back into the last one.

        Returns
        -------
        Covariances
            This accumulator.

        Examples
        --------
        >>> sums = lpvc.Covariances().update(lpvc.Data([1, 2, 4])).end_record()
        """
        self._add_waiting()
        self._past = self._past[:0]
        return self

    def __copy__(self) -> Covariances:
        twin = object.__new__(Covariances)
        twin.__dict__.update(self.__dict__)
        return twin

    def _take(self, chunk: Data) -> None:
        if not len(chunk):
            return
        labels = self._labels
        # Until something is summed, a p that rested at 1 may still turn out to be a signal.
        if labels is None or (self._sums is None and chunk._sizes()[2] > labels.sizes[2]):
            labels = Labels.of(as_records([*self._waiting[:1], chunk]))
            word_length(self._length, labels.sizes)
        chunk = chunk._matching(labels.sizes, "the accumulator")
        require_same_meaning(labels, chunk, "the accumulator and the chunk")
        self._labels = labels._replace(dt=labels.dt or chunk.dt)
        self._samples += len(chunk)
        if len(chunk) < _LEAST_BATCH:
            largest = np.abs(np.hstack([chunk._y, chunk._u, chunk._p])).max()
            factors = 2 + (self._length or default_length(labels.sizes[2] + 1)) if labels.sizes[2] else 2
            if largest < 10 ** (_SAFE_EXPONENT / factors):
                self._waiting += (copy.deepcopy(chunk),)
                if self._samples - self._summed >= _LEAST_BATCH or len(self._waiting) >= _MOST_WAITING:
                    self._add_waiting()
                return
        self._add_waiting()
        self._add([chunk._y, chunk._u, chunk._p], chunk)

    def _add_waiting(self) -> None:
        if self._waiting and self._labels:
            chunks = [chunk._matching(self._labels.sizes, "the accumulator") for chunk in self._waiting]
            self._add([np.concatenate([getattr(chunk, name) for chunk in chunks]) for name in ("_y", "_u", "_p")])
            self._waiting = ()

    def _add(self, signals: list[Array], unchecked: Data | None = None) -> None:
        assert self._labels is not None
        old, length = self._sums, word_length(self._length, self._labels.sizes)
        past = self._past.reshape(len(self._past), sum(self._labels.sizes))
        # A long chunk may lie far from what came before, so it takes an origin of its own.
        origin = old.origin if old and unchecked is None else None
        with np.errstate(all="ignore"):
            sums = MomentSums.of(past, signals, length, origin, self._forgetting, thread_count(self._workers))
        if old and sums.finite:
            sums = old.faded(self._forgetting ** len(signals[0])).merged(sums)
        if not sums.finite:
            if unchecked is not None:
                unchecked._require_finite(first=self._summed)
            raise overflow_error()
        self._sums, self._past = sums, last_rows(past, signals, length)
        self._summed += len(signals[0])

    def _settled(self) -> Covariances:
        twin = copy.copy(self)
        twin._add_waiting()
        return twin

    def _snapshot(self) -> tuple[MomentSums, Labels]:
        twin = self._settled()
        if twin._sums is None or twin._labels is None:
            raise DataError("the accumulator is empty: give it data with update() first")
        return twin._sums, twin._labels

    def __add__(self, other: Covariances) -> Covariances:
        if not isinstance(other, Covariances):
            return NotImplemented
        first, second = self._settled(), other._settled()
        if first._sums is None or first._labels is None:
            return second
        if second._sums is None or second._labels is None:
            return first.end_record()
        for what, ours, theirs in (
            ("numbers of channels in y, u and p", first._sums.sizes, second._sums.sizes),
            ("lengths", first._sums.length, second._sums.length),
            ("forgetting factors", first._forgetting, second._forgetting),
        ):
            if ours != theirs:
                raise DataError(f"the accumulators have different {what}, {ours} and {theirs}: make them alike")
        require_same_meaning(first._labels, second._labels, "the accumulators")
        first._sums, first._past = first._sums.merged(second._sums), second._past
        if not first._sums.finite:
            raise overflow_error()
        first._labels = first._labels._replace(dt=first._labels.dt or second._labels.dt)
        first._samples = first._summed = first._samples + second._samples
        return first

    def __radd__(self, zero: int) -> Covariances:
        """So that sum() works."""
        return copy.copy(self) if zero == 0 else NotImplemented

    def __getstate__(self) -> dict[str, Any]:
        """The content of the saved file too, so it stays readable in later releases."""
        twin = self._settled()
        state: dict[str, Any] = {"length": self._length, "forgetting": self._forgetting, "samples": self._samples}
        if twin._sums is None or twin._labels is None:
            return state
        sums = {name: getattr(twin._sums, name) for name in ("length", "origin", "words", "lags", "squared_weights")}
        return state | twin._labels._asdict() | sums | {"past": twin._past}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Covariances.__init__(self, length=state["length"], forgetting=state["forgetting"])
        self._samples = self._summed = as_count(state["samples"], "samples", 0)
        if not self._samples:
            return
        names = [
            as_names(state[f"{s}_names"], as_count(len(state[f"{s}_names"]), s, s == "y", MAX_CHANNELS), s)
            for s in "yup"
        ]
        self._labels = Labels(as_interval(state["dt"]), *names)
        ny, nu, scheduling = sizes = self._labels.sizes
        length, channels = word_length(self._length, sizes), sum(sizes)
        self._past = (
            as_finite(state["past"], "past", (min(len(state["past"]), length), channels))
            if len(state["past"])
            else self._past
        )
        self._sums = MomentSums(
            sizes,
            length,
            as_finite(state["origin"], "origin", (channels,)),
            as_finite(state["words"], "words", (count_words(scheduling + 1, length), 1 + ny, 1 + ny + nu)),
            as_finite(state["lags"], "lags", (1 + LAGS, 1 + channels, 1 + channels)),
            float(as_finite(state["squared_weights"], "squared_weights", ())),
        )
        if not min(self._sums.squared_weights, self._sums.lags[0, 0, 0]) > 0:
            raise DataError("the samples' weights must be positive")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write versioned JSON that `Covariances.load` reads back.

        Parameters
        ----------
        path : str or path-like
            The file to write. It is written whole or not at all.

        Examples
        --------
        >>> lpvc.Covariances().update(lpvc.Data([1, 2, 4])).save("sums.json")
        """
        from lpvc.export._documents import write_document

        write_document(path, "covariances", self.__getstate__())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Covariances:
        """Read a saved accumulator, which goes on where it stopped. A damaged file raises DataError.

        Parameters
        ----------
        path : str or path-like
            A file from `Covariances.save`.

        Returns
        -------
        Covariances

        Examples
        --------
        >>> lpvc.Covariances().update(lpvc.Data([1, 2, 4])).save("sums.json")
        >>> lpvc.Covariances.load("sums.json").samples
        3
        """
        from lpvc.export._documents import read_document

        self = cls()
        read_document(path, covariances=self.__setstate__)
        return self

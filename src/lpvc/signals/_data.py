"""A record of outputs, inputs and scheduling signals."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lpvc.base._checks import (
    Array,
    as_count,
    as_flag,
    as_interval,
    as_names,
    as_signals,
    read_only,
    require_finite_signal,
)
from lpvc.base._errors import DataError
from lpvc.signals._modes import modes_in
from lpvc.signals._resampling import Channel, resampled

Names = str | Sequence[str] | None
Columns = str | int | Sequence[str | int]
_SAME_MODES = "read each file with the same indicators, such as p=model.p_names"


def without_ones(p: Array) -> Array:
    """p without a leading column of ones, which is how the paper writes the constant."""
    return p[:, 1:] if p.size and p[0, 0] == 1 and p[-1, 0] == 1 and (p[:, 0] == 1).all() else p


def runs_of(flags: NDArray[np.bool_]) -> list[list[int]]:
    """[start, stop] for each run of true values."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2).tolist()


class Data:
    """One experiment, sampled evenly, as MATLAB's ``iddata``. It has a length, and can be sliced.

    Time comes first, and a 1-D array is one channel. Contiguous float64 arrays, memory maps included, are not copied.
    Missing samples may be NaN or masked: `identify` and `refine` fit through them in y, and `split_at_gaps` cuts them
    out.

    Parameters
    ----------
    y : array_like, shape (N, ny)
        The outputs.
    u : array_like, shape (N, nu), optional
        The inputs. Leave them out for a time series.
    p : array_like, shape (N, np), optional
        The scheduling signals. Leave them out for a linear model. A leading column of ones is dropped.
    dt : float, optional
        The sample time. Time constants and frequencies come in its unit, and without it in samples.
    y_names, u_names, p_names : str or list of str, optional
        The channels' names. By default y1, y2, ... and likewise for u and p.

    Raises
    ------
    DataError
        If the signals are not real arrays of one length.

    Examples
    --------
    >>> data = lpvc.Data([1, 2, 3], u=[0, 1, 0], dt=0.1)
    >>> len(data[1:]), data.u.shape, data.p.shape
    (2, (3, 1), (3, 0))
    """

    __slots__ = ("_dt", "_ones_name", "_p", "_p_names", "_u", "_u_names", "_y", "_y_names")

    def __init__(
        self,
        y: ArrayLike,
        u: ArrayLike | None = None,
        p: ArrayLike | None = None,
        *,
        dt: float | None = None,
        y_names: Names = None,
        u_names: Names = None,
        p_names: Names = None,
    ) -> None:
        self._y, self._u, given = as_signals(y=y, u=u, p=p)
        if not self._y.shape[1]:
            raise DataError("y has no channels: a record needs at least one output")
        self._p = np.ascontiguousarray(without_ones(given))
        # A real signal can rest at 1 for a whole chunk, so the drop can be undone.
        self._ones_name: str | None = None
        if self._p.shape != given.shape:
            self._ones_name = ""
            if np.iterable(p_names) and not isinstance(p_names, str):
                p_names = tuple(p_names)
            if p_names is not None and np.size(p_names) == given.shape[1]:
                self._ones_name, *p_names = as_names(p_names, given.shape[1], "p")
        self._dt = as_interval(dt)
        self._y_names = as_names(y_names, self._y.shape[1], "y")
        self._u_names = as_names(u_names, self._u.shape[1], "u")
        self._p_names = as_names(p_names, self._p.shape[1], "p")

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        *,
        y: Columns,
        u: Columns | None = None,
        p: Columns | None = None,
        dt: float | None = None,
        time: str | int | None = None,
        resample: float | None = None,
        missing: str | Sequence[str] = (),
        on_change: bool = False,
        timezone: str | None = None,
        tags: str | int | None = None,
        values: str | int | None = None,
        time_format: str | None = None,
    ) -> Data:
        """Take columns of a pandas or Polars frame, as `read` takes those of a file.

        Parameters
        ----------
        frame : DataFrame
            The table. Each level of a pandas index counts as a column, and an unnamed one as "index".
        y : str, int or list of them
            The columns of the outputs, by name or by position from 0.
        u, p : str, int or list of them, optional
            Those of the inputs and of the scheduling signals. A column of text labels in p becomes an indicator for
            each label but one. Read further records with ``p=model.p_names`` to get the same indicators.
        dt : float, optional
            The sample time, if there is no column of times.
        time : str or int, optional
            A column of numbers or timestamps that gives the sample time. Uneven steps give an AssumptionWarning.
        resample : float, optional
            Bring the signals to even steps of this length, as `Data.resample` does.
        missing : str or list of str, default ()
            Further texts that mean NaN, such as "Bad Input".
        on_change : bool, default False
            The log has u and p only when they change, so each keeps its value until the next one.
        timezone : str, optional
            That of local timestamps, such as "Europe/Berlin". It is needed across a change of summer time.
        tags, values : str or int, optional
            For a table with one row for each tag and time, the columns of the tags and of their values. y, u and p then
            name tags.
        time_format : str, optional
            That of timestamps that are text, as for `time.strptime`, or of their dates alone, such as "%d/%m/%Y".

        Returns
        -------
        Data

        Examples
        --------
        >>> import pandas as pd
        >>> frame = pd.DataFrame({"t": [0, 0.5, 1], "speed": [3, 4, 6], "torque": [1, 2, 2]})
        >>> lpvc.Data.from_frame(frame, y="speed", u="torque", time="t").dt
        0.5
        """
        from lpvc.reading._read import read_frame

        return read_frame(
            frame,
            y=y,
            u=u,
            p=p,
            dt=dt,
            time=time,
            resample=resample,
            missing=missing,
            on_change=on_change,
            timezone=timezone,
            tags=tags,
            values=values,
            time_format=time_format,
        )

    @property
    def y(self) -> Array:
        return read_only(self._y)

    @property
    def u(self) -> Array:
        return read_only(self._u)

    @property
    def p(self) -> Array:
        return read_only(self._p)

    @property
    def dt(self) -> float | None:
        return self._dt

    @property
    def y_names(self) -> tuple[str, ...]:
        return self._y_names

    @property
    def u_names(self) -> tuple[str, ...]:
        return self._u_names

    @property
    def p_names(self) -> tuple[str, ...]:
        return self._p_names

    def __len__(self) -> int:
        return len(self._y)

    def __getitem__(self, samples: slice) -> Data:
        if not isinstance(samples, slice) or (samples.step is not None and samples.step < 1):
            raise DataError(f"Data takes a forward slice of samples, such as data[100:200], not {samples!r}")
        part = self._copy()
        part._y, part._u, part._p = (np.ascontiguousarray(s[samples]) for s in (self._y, self._u, self._p))
        part._dt = self._dt and self._dt * (samples.step or 1)
        return part

    def __repr__(self) -> str:
        return f"Data({len(self)} samples, y={self._y_names}, u={self._u_names}, p={self._p_names}, dt={self._dt})"

    def __sizeof__(self) -> int:
        """With the signals, as Dask places and spills its results by their size."""
        return object.__sizeof__(self) + self._y.nbytes + self._u.nbytes + self._p.nbytes

    def resample(self, dt: float) -> Data:
        """This record at another sample time. Each new input stands for the step that begins at it.

        u and p are held, also over a few missing samples, and averaged over each step. A longer pause stays a gap. y is
        smoothed with no shift where it is faster than `dt`, and is NaN where it has no sample. A last step that is not
        whole is left out.

        Parameters
        ----------
        dt : float
            The new sample time. The record must have one too.

        Returns
        -------
        Data

        Examples
        --------
        >>> lpvc.Data([1, 3, 5, 7], u=[0, 0, 1, 2], dt=0.5).resample(1).y.ravel().tolist()
        [1.0, 5.0]
        >>> lpvc.Data([1, 3], u=[0, 1], dt=1).resample(0.5).y.ravel().tolist()
        [1.0, nan, 3.0, nan]
        """
        step = as_interval(dt)
        if step is None or self._dt is None:
            raise DataError("resampling needs the new dt, and the record's own: give that as Data(..., dt=)")
        times = np.arange(len(self), dtype=np.float64) * self._dt
        signals = [[Channel(times, column) for column in signal.T] for signal in (self._y, self._u, self._p)]
        new = self._copy()
        new._y, new._u, new._p = resampled(signals, step)
        new._dt = step
        return new

    def split_at_gaps(self, min_length: int = 1, *, keep_missing_outputs: bool = False) -> list[Data]:
        """The stretches in which every signal is finite.

        Parameters
        ----------
        min_length : int, default 1
            Shorter stretches are dropped.
        keep_missing_outputs : bool, default False
            NaN in y ends no stretch, so a record with a slow output stays whole.

        Returns
        -------
        list of Data

        Examples
        --------
        >>> [len(part) for part in lpvc.Data([1, 2, 3, 4], u=[0, np.nan, 1, 1]).split_at_gaps()]
        [1, 2]
        """
        min_length = as_count(min_length, "min_length")
        stretches = self._clean_stretches(as_flag(keep_missing_outputs, "keep_missing_outputs"))
        return [self[start:stop] for start, stop in stretches if stop - start >= min_length]

    def _clean_stretches(self, missing_outputs: bool = False) -> list[list[int]]:
        """Each as [start, stop]."""
        usable = ~np.isinf(self._y) if missing_outputs else np.isfinite(self._y)
        clean = np.logical_and.reduce([s.all(axis=1) for s in (usable, np.isfinite(self._u), np.isfinite(self._p))])
        return runs_of(clean)

    def _copy(self) -> Data:
        copy = object.__new__(Data)
        for slot in Data.__slots__:
            setattr(copy, slot, getattr(self, slot))
        return copy

    def _sizes(self) -> tuple[int, int, int]:
        return self._y.shape[1], self._u.shape[1], self._p.shape[1]

    def _matching(self, sizes: tuple[int, int, int], other: str) -> Data:
        """This record, checked to have the (ny, nu, np) of something else."""
        data = self
        if self._ones_name is not None and sizes[2] == self._p.shape[1] + 1:
            data = self._copy()
            data._p = np.column_stack([np.ones(len(self)), self._p])
            data._p_names = as_names((self._ones_name, *self._p_names) if self._ones_name else None, sizes[2], "p")
            data._ones_name = None
        for name, has, needs in zip("yup", data._sizes(), sizes, strict=True):
            if has != needs:
                remedy = _SAME_MODES if name == "p" and modes_in(data._p_names) else "pass the same signals"
                raise DataError(f"{name} has {has} channels, but {other} has {needs}: {remedy}")
        return data

    def _require_finite(self, where: str = "", *, missing_outputs: bool = False, first: int = 0) -> None:
        require_finite_signal(self._y, "y" + where, self._y_names, allow_nan=missing_outputs, first=first)
        require_finite_signal(self._u, "u" + where, self._u_names, first=first)
        require_finite_signal(self._p, "p" + where, self._p_names, first=first)


def require_same_meaning(first: Any, second: Any, what: str) -> None:
    """Refuse two records, or the like, whose sampling or order of channels plainly differ."""
    if first.dt and second.dt and abs(first.dt - second.dt) > 0.01 * first.dt:
        raise DataError(f"{what} have different sampling intervals, {first.dt:g} and {second.dt:g}: resample one")
    for names in ("y_names", "u_names", "p_names"):
        ours, theirs = getattr(first, names), getattr(second, names)
        if ours != theirs and sorted(ours) == sorted(theirs):
            raise DataError(f"{what} have their channels in different orders, {ours} and {theirs}: reorder one")
    if (ours := modes_in(first.p_names)) and (theirs := modes_in(second.p_names)) and ours != theirs:
        raise DataError(f"{what} have different modes, {first.p_names} and {second.p_names}: {_SAME_MODES}")


def as_records(data: Any, sizes: tuple[int, int, int] | None = None) -> list[Data]:
    """One Data or a list of them, as a list with the same channels: those of a model, if given."""
    records = list(data) if isinstance(data, (list, tuple)) else [data]
    if not records:
        raise DataError("data is an empty list: there is no record to work on")
    for record in records:
        if not isinstance(record, Data):
            raise DataError(f"data must be lpvc.Data(y, u, p) or a list of them, not {type(record).__name__}")
    other = "another record" if sizes is None else "the model"
    sizes = sizes or max((record._sizes() for record in records), key=lambda size: size[2])
    records = [record._matching(sizes, other) for record in records]
    timed = next((record for record in records if record.dt), records[0])
    for record in records:
        require_same_meaning(timed, record, "two records")
    return records

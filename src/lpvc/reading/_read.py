"""Reading a record from a file or a frame, whole or chunk by chunk."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np

from lpvc.base._checks import MAX_FILE_VALUES, Array, as_flag, as_interval, require_choice, require_within
from lpvc.base._errors import AssumptionWarning, DataError, warn
from lpvc.base._files import as_path, reading
from lpvc.reading._cells import EMPTY_ROW
from lpvc.reading._columns import Key, Request, Table, as_keys, find
from lpvc.reading._formats import open_table
from lpvc.reading._frames import frame_table
from lpvc.reading._historians import by_tags, seems_written_on_change
from lpvc.reading._labels import Labelled, Source, find_scheduling, indicators, near_misses, require_known
from lpvc.reading._time import (
    as_seconds,
    doubt_about,
    same_clock,
    sampling,
    timed_rows,
    without_summer_time,
    zone_named,
)
from lpvc.signals._data import Columns, Data
from lpvc.signals._records import filled_forward
from lpvc.signals._resampling import JITTER, Channel, resampled


def as_request(
    y: Any, u: Any, p: Any, dt: Any, time: Any, decimal: Any = None, sheet: Any = None, resample: Any = None, *,
    missing: Any = (), on_change: Any = False, timezone: Any = None, tags: Any = None, values: Any = None,
) -> Request:  # fmt: skip
    times = as_keys(time, "time")
    if len(times) + (as_interval(dt) is not None) > 1:
        raise DataError("give either dt or one time column, not both or several")
    require_choice(decimal, "decimal", (None, ".", ","))
    signals = as_keys(y, "y"), as_keys(u, "u"), as_keys(p, "p")
    words = list(missing) if np.iterable(missing) and not isinstance(missing, str) else [missing]
    if not all(isinstance(word, str) for word in words):
        raise DataError(f"missing must be a cell's text or a list of them, not {missing!r:.80}")
    long = as_keys(tags, "tags"), as_keys(values, "values")
    if any(long) and not len(long[0]) == len(long[1]) == len(times) == 1:
        raise DataError("a table with one row for each tag and time needs one column each as tags, values and time")
    if timezone is not None and zone_named(timezone) and not times:
        raise DataError("timezone needs a column of timestamps: name it with time= (--time)")
    return Request(
        signals, next(iter(times), None), decimal, sheet, as_interval(resample, "resample"),
        tuple(word.strip().casefold() for word in words), as_flag(on_change, "on_change"), timezone,
        next(iter(long[0]), None), next(iter(long[1]), None),
    )  # fmt: skip


class Chunk(NamedTuple):
    signals: list[Array]  # y, u and p
    names: list[list[str]]

    def data(self, dt: float | None) -> Data:
        y_names, u_names, p_names = self.names
        return Data(*self.signals, dt=dt, y_names=y_names, u_names=u_names, p_names=p_names)


class _Selection:
    """The channels of y, u and p that a request takes from a table."""

    def __init__(self, table: Table, request: Request) -> None:
        self.table, self.doubts = table, set[str]()
        y, u = ([Source(*entry) for key in keys for entry in find(table, key)] for keys in request.signals[:2])
        self.sources = [y, u, [source for key in request.signals[2] for source in find_scheduling(table, key)]]
        times = [] if request.time is None else find(table, request.time)
        if len(times) > 1:
            raise DataError(f"time must be one column, but {request.time!r} has {len(times)}")
        self.time = times[0][0] if times else None
        self._numeric = sorted({s.column for sources in self.sources for s in sources if s.label is None})
        self._labelled = sorted({s.column for s in self.sources[2] if s.label is not None})
        self._raw = sorted({*self._labelled, *(column for column, _ in times)})

    @property
    def names(self) -> list[list[str]]:
        return [[source.name for source in sources] for sources in self.sources]

    def parts(self) -> Iterator[list[Any]]:
        return (part for part in self.table.chunks(self._numeric, self._raw) if any(map(len, part)))

    def channels(self, part: list[Any]) -> tuple[list[list[Array]], Any]:
        """The values of each, and the time column as it is. The first part settles what the modes are."""
        numbers = dict(zip(self._numeric, part, strict=False))
        raw = dict(zip(self._raw, part[len(numbers) :], strict=True))
        modes = {column: Labelled.of(raw[column]) for column in self._labelled}
        self.sources[2] = [
            one for s in self.sources[2] for one in (indicators(s, modes[s.column].labels) if s.label == "" else [s])
        ]
        for column, found in modes.items():
            self.doubts |= {f"column {self.table.names[column]!r} {doubt}" for doubt in near_misses(found)}
            require_known(self.sources[2], column, self.table.names[column], found)
        channels = [
            [numbers[s.column] if s.label is None else modes[s.column].indicator(s.label) for s in sources]
            for sources in self.sources
        ]
        return channels, None if self.time is None else raw[self.time]

    def own_clocks(self) -> dict[int, Array]:
        """The times that the file gives the columns, if it gives them to all. Otherwise they must agree."""
        clocks = {column: self.table.clock(column) for column in self._numeric + self._labelled}
        timed = {column: clock for column, clock in clocks.items() if clock is not None}
        if not all(np.isfinite(clock).all() for clock in timed.values()):
            raise DataError("has samples without a time")
        kinds = {self.table.clock_kind(column): self.table.names[column] for column in timed}
        if len(kinds) > 1:
            listed = " and ".join(f"{name!r} against {kind}" for kind, name in kinds.items())
            raise DataError(f"records {listed}, which no resampling can match: choose channels that share a master")
        self.doubts |= {f"the master channel counts {kind}, and so does dt" for kind in set(kinds) - {"time"}}
        if len(timed) == len(clocks):
            return timed
        if not all(same_clock(next(iter(timed.values())), clock) for clock in timed.values()):
            without = next(self.table.names[column] for column in clocks if column not in timed)
            raise DataError(f"{self.different_clocks(timed)}, and leave out {without!r}, which has no times")
        return {}

    def stacked(self, channels: list[list[Array]], stamps: Any) -> list[Array]:
        lengths = {} if self.time is None else {self.table.names[self.time]: len(stamps)}
        for sources, values in zip(self.sources, channels, strict=True):
            lengths |= {self.table.names[s.column] or s.name: len(v) for s, v in zip(sources, values, strict=True)}
        if len(set(lengths.values())) > 1:
            raise DataError(f"the columns have unequal lengths, {lengths}: choose ones that were recorded together")
        return [np.column_stack(values) if values else np.empty((max(lengths.values()), 0)) for values in channels]

    def different_clocks(self, clocks: dict[int, Array]) -> DataError:
        steps = {column: sampling(clock)[0] or 1 for column, clock in clocks.items()}
        listed = ", ".join(
            f"{self.table.names[k]!r} every {steps[k]:g} from {clock[0]:g} to {clock[-1]:g}"
            for k, clock in clocks.items()
        )
        step = f"{min(steps.values()):.8g}"
        return DataError(f"the channels have different times, {listed}: pass resample={step} (--resample {step})")


def _empty_rows(signals: list[Array]) -> Any:
    return np.logical_and.reduce([np.isnan(signal).all(axis=1) for signal in signals])


def _row_times(stamps: Any, signals: list[Array], request: Request, notes: list[str]) -> tuple[Array, Any]:
    """As `timed_rows`. Those times settle what an empty row is."""
    notes[:] = [note for note in notes if not note.endswith(EMPTY_ROW)]
    seconds = as_seconds(stamps)
    if not request.timezone and (doubt := doubt_about(seconds)):
        if request.resample and seconds.origin and (np.diff(seconds.times) < 0).any():
            raise DataError(doubt)
        notes.append(doubt)
    return timed_rows(without_summer_time(*seconds, request.timezone), _empty_rows(signals))


def _on_one_clock(
    selection: _Selection,
    channels: list[list[Array]],
    stamps: Any,
    request: Request,
    dt: float | None,
    notes: list[str],
) -> tuple[list[Array], float | None]:
    clocks = selection.own_clocks()
    times = next(iter(clocks.values()), None)
    if times is not None and not all(same_clock(times, clock) for clock in clocks.values()):
        if not request.resample:
            raise selection.different_clocks(clocks)
        timed = [
            [Channel(clocks[source.column], values) for source, values in zip(sources, signal, strict=True)]
            for sources, signal in zip(selection.sources, channels, strict=True)
        ]
        return resampled(timed, request.resample, request.on_change), request.resample
    signals = selection.stacked(channels, stamps)
    if stamps is not None:
        times, kept = _row_times(stamps, signals, request, notes)
        signals = [signal[kept] for signal in signals]
    if request.resample:
        times = np.arange(len(signals[0]), dtype=np.float64) * dt if dt else times
        if times is None:
            raise DataError("resample needs the record's own times: give time= (--time) or dt= (--dt) too")
        timed = [[Channel(times, values) for values in signal.T] for signal in signals]
        return resampled(timed, request.resample, request.on_change), request.resample
    if times is not None and not dt:
        dt, uneven = sampling(times)
        notes += [uneven] if uneven else []
    return [signals[0], *(filled_forward(s, np.isnan(s)) for s in signals[1:])] if request.on_change else signals, dt


def _whole(table: Table, request: Request, dt: float | None) -> tuple[Chunk, float | None, list[str]]:
    """The record, its interval, and what to warn of."""
    if request.tags is not None:
        table, request = by_tags(table, request), request._replace(time=None)
    selection, parts, count = _Selection(table, request), [], 0
    for part in selection.parts():
        parts.append(part)
        require_within(count := count + sum(map(len, part)), MAX_FILE_VALUES, "values read (try --stream)")
    if not parts:
        raise DataError("holds no samples")
    channels, stamps = selection.channels([np.concatenate(pieces) for pieces in zip(*parts, strict=True)])
    del parts, part
    notes = list(table.notes)
    for source, values in zip(selection.sources[2], channels[2], strict=True):
        if source.label and not source.base and not (values == 1).any():
            notes.append(f"column {table.names[source.column]!r} never holds {source.label!r}")
    signals, dt = _on_one_clock(selection, channels, stamps, request, as_interval(dt), notes)
    for sources, given, results in zip(selection.sources[1:], channels[1:], signals[1:], strict=True):
        for source, values, result in zip(sources, given, results.T, strict=True):
            is_sparse = seems_written_on_change(values) or request.tags is not None and np.diff(values).all()
            if not request.on_change and np.isnan(result).any() and is_sparse:
                notes.append(
                    f"{source.name!r} has gaps, and may be written only when it changes: "
                    "if so, pass on_change=True (--on-change)"
                )
    return Chunk(signals, selection.names), dt, notes + sorted(selection.doubts)


def read_signals(path: Any, request: Request, dt: float | None) -> tuple[Chunk, float | None]:
    path = as_path(path)
    with reading(path, "table"), ExitStack() as opened:
        whole, dt, notes = _whole(open_table(path, request, opened), request, dt)
    for note in notes:
        warn(AssumptionWarning(f"{path}: {note}"))
    return whole, dt


def with_all_modes(paths: Sequence[Any], request: Request) -> Request:
    """The request with each column of labels replaced by its indicators, for the modes of all the files together."""
    found: dict[Key, set[str]] = defaultdict(set)
    sources: dict[Key, Source] = {}
    for path in map(as_path, paths if request.signals[2] else ()):
        with reading(path, "table"), ExitStack() as opened:
            table = open_table(path, request._replace(whole=False), opened)
            table = table if request.tags is None else by_tags(table, request)
            for key in request.signals[2]:
                if (source := find_scheduling(table, key)[0]).label == "":
                    sources[key] = source
                    for (cells,) in table.chunks([], [source.column]):
                        found[key].update(Labelled.of(cells).labels)
        if not sources:
            break
    names = {key: [one.name for one in indicators(source, found[key])] for key, source in sources.items()}
    p = [name for key in request.signals[2] for name in names.get(key, [key])]
    return request._replace(signals=(request.signals[0], request.signals[1], p))


def _require_output(request: Request) -> Request:
    if not request.signals[0]:
        raise DataError("y must name at least one column")
    return request


def read(
    path: str | os.PathLike[str],
    *,
    y: Columns,
    u: Columns | None = None,
    p: Columns | None = None,
    dt: float | None = None,
    time: str | int | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    resample: float | None = None,
    missing: str | Sequence[str] = (),
    on_change: bool = False,
    timezone: str | None = None,
    tags: str | int | None = None,
    values: str | int | None = None,
) -> Data:
    """Read a record from a text table, or from an LVM, MAT, NPZ, XLSX, Parquet, TDMS or MDF file.

    The format, the encoding, the delimiter, the decimal mark and the header are found from the file. Empty cells become
    NaN. Some formats have a clock of their own, which gives the sample time.

    Parameters
    ----------
    path : str or path-like
        The file.
    y : str, int or list of them
        The columns of the outputs, by name or by position from 0.
    u, p : str, int or list of them, optional
        Those of the inputs and of the scheduling signals. A column of text labels in p becomes an indicator for each
        label but one. Read further records with ``p=model.p_names`` to get the same indicators.
    dt : float, optional
        The sample time, if there is no column of times.
    time : str or int, optional
        A column of numbers or timestamps that gives the sample time. Uneven steps give an AssumptionWarning.
    decimal : {".", ","}, optional
        The decimal mark, where the file could have either.
    sheet : str, optional
        The sheet of a workbook. By default, the one that has the columns.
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

    Returns
    -------
    Data

    Raises
    ------
    DataError
        If the file is ambiguous or malformed. The message says where, and which argument settles it.

    Examples
    --------
    >>> np.savetxt("log.csv", [[0, 3, 1], [0.5, 4, 2], [1, 6, 2]], delimiter=",", header="t,speed,torque")
    >>> data = lpvc.read("log.csv", y="speed", u="torque", time="t")
    >>> len(data), data.dt
    (3, 0.5)
    """
    request = as_request(
        y, u, p, dt, time, decimal, sheet, resample,
        missing=missing, on_change=on_change, timezone=timezone, tags=tags, values=values,
    )  # fmt: skip
    whole, dt = read_signals(path, _require_output(request), dt)
    return whole.data(dt)


def read_frame(frame: Any, *, y: Any, u: Any, p: Any, dt: float | None, time: Any, **options: Any) -> Data:
    request = _require_output(as_request(y, u, p, dt, time, **options))
    try:
        with np.errstate(all="ignore"):
            whole, dt, notes = _whole(frame_table(frame, request), request, dt)
    except DataError as error:
        raise DataError(f"frame: {error}") from None
    for note in notes:
        warn(AssumptionWarning(note))
    return whole.data(dt)


def _pieces(table: Table, request: Request, dt: float | None, notes: list[str]) -> Iterator[Data]:
    selection, first, given = _Selection(table, request), 0, dt
    before: list[Any] = []
    for part in selection.parts():
        channels, stamps = selection.channels(part)
        clocks = list((own := selection.own_clocks()).values())
        if not all(same_clock(clocks[0], clock) for clock in clocks):
            raise selection.different_clocks(own)
        signals = selection.stacked(channels, stamps)
        stamps = clocks[0] if stamps is None and clocks and not given else stamps
        if stamps is not None:
            # The last time of the piece before gives the step between the two.
            empty = np.concatenate([np.zeros(len(before), bool), _empty_rows(signals)])
            times, kept = timed_rows(as_seconds(np.concatenate([*before, stamps])).times, empty, first - len(before))
            signals = [signal[kept if isinstance(kept, slice) else kept[len(before) :]] for signal in signals]
            step, uneven = sampling(times, first - len(before))
            if dt and step and abs(step - dt) > JITTER * dt:
                uneven = f"the sampling is uneven: the interval changes from {dt:g} to {step:g} after sample {first}"
            notes += [uneven] if uneven and not notes else []
            dt, before = dt or step, [stamps[-1:]]
        yield Chunk(signals, selection.names).data(dt)
        first += len(signals[0])
    notes += [note for note in table.notes if selection.time is None or not note.endswith(EMPTY_ROW)]
    notes += sorted(selection.doubts)


def read_chunks(path: Any, request: Request, dt: float | None) -> Iterator[Data]:
    """A text or Parquet file piece by piece, in memory that does not depend on its size."""
    path, given = as_path(path), 0
    notes: list[str] = []
    with ExitStack() as opened:
        with reading(path, "table"):
            pieces = _pieces(open_table(path, request._replace(whole=False), opened), request, dt, notes)
        while True:
            with reading(path, "table"):
                piece = next(pieces, None)
            for note in notes[given:]:
                warn(AssumptionWarning(f"{path}: {note}"))
            if piece is None:
                return
            given = len(notes)
            yield piece

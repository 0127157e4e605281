"""Reading a record from a file or a frame, whole or chunk by chunk."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple, overload

import numpy as np

from lpvc.base._checks import MAX_FILE_VALUES, Array, as_flag, as_interval, require_choice, require_within
from lpvc.base._errors import AssumptionWarning, DataError, warn
from lpvc.base._files import as_path, reading
from lpvc.reading import _time
from lpvc.reading._cells import SETTLED_BY_TIMES
from lpvc.reading._columns import Key, Request, Table, as_keys, find, require_decoded
from lpvc.reading._formats import open_table
from lpvc.reading._frames import frame_table
from lpvc.reading._historians import by_tags, seems_written_on_change
from lpvc.reading._labels import Labelled, Source, find_scheduling, indicators, require_known
from lpvc.reading._tables import for_tables, tables_in
from lpvc.signals._data import Columns, Data
from lpvc.signals._records import filled_forward
from lpvc.signals._resampling import JITTER, Channel, resampled
from lpvc.signals._tables import FrequencyResponse


def as_request(
    y: Any, u: Any, p: Any, dt: Any, time: Any, *, resample: Any, missing: Any, on_change: Any, tags: Any, values: Any,
    **options: Any,
) -> Request:  # fmt: skip
    times = as_keys(time, "time")
    if len(times) + (as_interval(dt) is not None) > 1:
        raise DataError("give either dt or one time column, not both or several")
    signals = as_keys(y, "y"), as_keys(u, "u"), as_keys(p, "p")
    if not signals[0]:
        raise DataError("y must name at least one column")
    words = list(missing) if np.iterable(missing) and not isinstance(missing, str) else [missing]
    if not all(isinstance(word, str) for word in words):
        raise DataError(f"missing must be a cell's text or a list of them, not {missing!r:.80}")
    long = as_keys(tags, "tags"), as_keys(values, "values")
    if any(long) and not len(long[0]) == len(long[1]) == len(times) == 1:
        raise DataError("a table with one row for each tag and time needs one column each as tags, values and time")
    request = Request(
        signals, next(iter(times), None), resample=as_interval(resample, "resample"),
        missing=tuple(word.strip().casefold() for word in words), on_change=as_flag(on_change, "on_change"),
        tags=next(iter(long[0]), None), values=next(iter(long[1]), None), **options,
    )  # fmt: skip
    require_choice(request.decimal, "decimal", (None, ".", ","))
    try:
        "".encode(request.encoding)
    except (LookupError, TypeError, ValueError):
        raise DataError(f'encoding must be a name such as "cp1252", not {request.encoding!r:.80}') from None
    if not isinstance(request.time_format, str | None):
        raise DataError(f'time_format must be as for strptime, such as "%d/%m/%Y", not {request.time_format!r:.80}')
    if (request.timezone is not None and _time.zone_named(request.timezone) or request.time_format) and not times:
        raise DataError("timezone and time_format need a column of timestamps: name it with time= (--time)")
    return request


class Chunk(NamedTuple):
    signals: list[Array]  # y, u and p
    names: list[list[str]]

    def data(self, dt: float | None) -> Data:
        y_names, u_names, p_names = self.names
        return Data(*self.signals, dt=dt, y_names=y_names, u_names=u_names, p_names=p_names)


class _Reader:
    """Takes the channels of y, u and p that a request names from a table, and puts them on one clock."""

    def __init__(self, table: Table, request: Request) -> None:
        if request.tags is not None:
            table, request = by_tags(table, request), request._replace(time=None)
        self.table, self.request, self.notes, self._warned = table, request, list[str](), set[str]()
        y, u = ([Source(*entry) for key in keys for entry in find(table, key)] for keys in request.signals[:2])
        self.sources = [y, u, [source for key in request.signals[2] for source in find_scheduling(table, key)]]
        require_decoded((source.name for sources in self.sources for source in sources), "the name")
        times = [] if request.time is None else find(table, request.time)
        if len(times) > 1:
            raise DataError(f"time must be one column, but {request.time!r} has {len(times)}")
        self.time = times[0][0] if times else None
        self._numeric = sorted({s.column for sources in self.sources for s in sources if s.label is None})
        self._labelled = sorted({s.column for s in self.sources[2] if s.label is not None})
        self._raw = sorted({*self._labelled, *(column for column, _ in times)})

    def warn(self, prefix: str) -> None:
        for note in (*self.table.notes, *self.notes):
            if note not in self._warned and (self.time is None or not note.endswith(SETTLED_BY_TIMES)):
                self._warned.add(note)
                warn(AssumptionWarning(prefix + note))

    def _chunk(self, signals: list[Array]) -> Chunk:
        return Chunk(signals, [[source.name for source in sources] for sources in self.sources])

    def _parts(self) -> Iterator[list[Any]]:
        return (part for part in self.table.chunks(self._numeric, self._raw) if any(map(len, part)))

    def _channels(self, part: list[Any]) -> tuple[list[list[Array]], Any]:
        """The values of each, and the time column as it is. The first part settles what the modes are."""
        numbers = dict(zip(self._numeric, part, strict=False))
        raw = dict(zip(self._raw, part[len(numbers) :], strict=True))
        modes = {column: Labelled.of(raw[column]) for column in self._labelled}
        require_decoded((label for found in modes.values() for label in found.labels), "the label")
        self.sources[2] = [
            one for s in self.sources[2] for one in (indicators(s, modes[s.column].labels) if s.label == "" else [s])
        ]
        for column, found in modes.items():
            require_known(self.sources[2], column, self.table.names[column], found)
        channels = [
            [numbers[s.column] if s.label is None else modes[s.column].indicator(s.label) for s in sources]
            for sources in self.sources
        ]
        return channels, None if self.time is None else raw[self.time]

    def _own_clocks(self) -> tuple[dict[int, Array], bool]:
        """The times that the file gives all the columns, if it does, and whether they differ, which needs resample."""
        names, columns = self.table.names, self._numeric + self._labelled
        timed = {column: clock for column in columns if (clock := self.table.clock(column)) is not None}
        if not all(np.isfinite(clock).all() for clock in timed.values()):
            raise DataError("has samples without a time")
        if len(kinds := {self.table.clock_kind(column): names[column] for column in timed}) > 1:
            listed = " and ".join(f"{name!r} against {kind}" for kind, name in kinds.items())
            raise DataError(f"records {listed}, which no resampling can match: choose channels that share a master")
        self.notes += [f"the master channel counts {kind}, and so does dt" for kind in kinds if kind != "time"]
        without = [f", and leave out {names[k]!r}, which has no times" for k in columns if k not in timed]
        differ = not all(_time.same_clock(next(iter(timed.values())), clock) for clock in timed.values())
        if differ and (without or not self.request.resample):
            steps = {column: _time.sampling(clock)[0] or 1 for column, clock in timed.items()}
            listed = ", ".join(f"{names[k]!r} every {steps[k]:g} from {t[0]:g} to {t[-1]:g}" for k, t in timed.items())
            remedy = f"pass resample={min(steps.values()):.8g} (--resample){''.join(without)}"
            raise DataError(f"the channels have different times, {listed}: {remedy}")
        return {} if without else timed, differ

    def _stacked(self, channels: list[list[Array]], stamps: Any) -> list[Array]:
        lengths = {} if self.time is None else {self.table.names[self.time]: len(stamps)}
        for sources, values in zip(self.sources, channels, strict=True):
            lengths |= {self.table.names[s.column] or s.name: len(v) for s, v in zip(sources, values, strict=True)}
        if len(set(lengths.values())) > 1:
            raise DataError(f"the columns have unequal lengths, {lengths}: choose ones that were recorded together")
        return [np.column_stack(values) if values else np.empty((max(lengths.values()), 0)) for values in channels]

    def _in_time(self, stamps: Any, signals: list[Array]) -> tuple[Array, list[Array]]:
        """The times and the signals of the rows that are samples, oldest first."""
        times, origin = _time.as_seconds(stamps, self.request.time_format, timezone := self.request.timezone)
        order = _time.direction(times)
        times, signals = times[::order], [signal[::order] for signal in signals]
        if not timezone and (doubt := _time.doubt_about(times, origin)):
            if self.request.resample and origin and (np.diff(times) < 0).any():
                raise DataError(doubt)
            self.notes.append(doubt)
        return _time.timed_rows(_time.without_summer_time(times, origin, timezone), signals)

    def _on_one_clock(self, channels: list[list[Array]], stamps: Any, dt: float | None) -> tuple[Any, float | None]:
        (clocks, differ), resample, on_change = self._own_clocks(), self.request.resample, self.request.on_change
        if differ and resample:
            timed = [
                [Channel(clocks[source.column], values) for source, values in zip(sources, signal, strict=True)]
                for sources, signal in zip(self.sources, channels, strict=True)
            ]
            return resampled(timed, resample, on_change), resample
        times, signals = next(iter(clocks.values()), None), self._stacked(channels, stamps)
        if stamps is not None:
            times, signals = self._in_time(stamps, signals)
        if resample:
            times = np.arange(len(signals[0]), dtype=np.float64) * dt if dt else times
            if times is None:
                raise DataError("resample needs the record's own times: give time= (--time) or dt= (--dt) too")
            timed = [[Channel(times, values) for values in signal.T] for signal in signals]
            return resampled(timed, resample, on_change), resample
        if times is not None and not dt:
            dt, uneven = _time.sampling(times)
            self.notes += [uneven] if uneven else []
        return [signals[0], *(filled_forward(s, np.isnan(s)) for s in signals[1:])] if on_change else signals, dt

    def whole(self, dt: float | None) -> tuple[Chunk, float | None]:
        parts, count = [], 0
        for part in self._parts():
            parts.append(part)
            require_within(count := count + sum(map(len, part)), MAX_FILE_VALUES, "values read (try --stream)")
        if not parts:
            raise DataError("holds no samples")
        channels, stamps = self._channels([np.concatenate(pieces) for pieces in zip(*parts, strict=True)])
        del parts, part
        signals, dt = self._on_one_clock(channels, stamps, as_interval(dt) or self.table.step)
        for sources, given, results in zip(self.sources[1:], channels[1:], signals[1:], strict=True):
            for source, values, result in zip(sources, given, results.T, strict=True):
                if source.label and not source.base and not (values == 1).any():
                    self.notes.append(f"column {self.table.names[source.column]!r} never holds {source.label!r}")
                is_sparse = seems_written_on_change(values) or self.request.tags is not None and np.diff(values).all()
                if not self.request.on_change and np.isnan(result).any() and is_sparse:
                    remedy = "if it is written only when it changes, pass on_change=True (--on-change)"
                    self.notes.append(f"{source.name!r} has gaps: {remedy}")
        return self._chunk(signals), dt

    def pieces(self, given: float | None) -> Iterator[Data]:
        first, before, dt = 0, list[Any](), (given := given or self.table.step)
        for channels, stamps in map(self._channels, self._parts()):
            signals, clock = self._stacked(channels, stamps), next(iter(self._own_clocks()[0].values()), None)
            if not given and (stamps := clock if stamps is None else stamps) is not None:
                # The last time of the piece before gives the step between the two.
                times = _time.as_seconds(np.concatenate([*before, stamps]), self.request.time_format)[0]
                times, signals = _time.timed_rows(times, signals, first - len(before))
                step, uneven = _time.sampling(times, first - len(before))
                if dt and step and abs(step - dt) > JITTER * dt:
                    uneven = f"the sampling is uneven: dt changes from {dt:g} to {step:g} after sample {first}"
                self.notes += [uneven] if uneven and not self.notes else []
                dt, before = dt or step, [stamps[-1:]]
            yield self._chunk(signals).data(dt)
            first += len(signals[0])


def read_signals(path: Any, request: Request, dt: float | None) -> tuple[Chunk, float | None]:
    with reading(path := as_path(path), "table"), ExitStack() as opened:
        whole = (reader := _Reader(open_table(path, request, opened), request)).whole(dt)
    reader.warn(f"{path}: ")
    return whole


def with_all_modes(paths: Sequence[Any], request: Request) -> Request:
    """The request with each column of labels replaced by its indicators, for the modes of all the files together."""
    found: dict[Key, tuple[Source, set[str]]] = {}
    for path in map(as_path, paths if request.signals[2] else ()):
        with reading(path, "table"), ExitStack() as opened:
            table = _Reader(open_table(path, request._replace(whole=False), opened), request).table
            for key in request.signals[2]:
                source = find_scheduling(table, key)[0]
                for (cells,) in table.chunks([], [source.column]) if source.label == "" else ():
                    found.setdefault(key, (source, set()))[1].update(Labelled.of(cells).labels)
        if not found:
            break
    names = {key: [one.name for one in indicators(*modes)] for key, modes in found.items()}
    p = [name for key in request.signals[2] for name in names.get(key, [key])]
    return request._replace(signals=(request.signals[0], request.signals[1], p))


@overload
def read(path: str | os.PathLike[str], *, y: Columns, frequency: None = None, **options: Any) -> Data: ...
@overload
def read(
    path: str | os.PathLike[str], *, y: Columns, frequency: str | int, **options: Any
) -> list[FrequencyResponse]: ...
def read(  # type: ignore[misc]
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
    encoding: str = "utf-8-sig",
    time_format: str | None = None,
    frequency: str | int | None = None,
    form: str | None = None,
    coherence: Columns | None = None,
    variance: Columns | None = None,
) -> Data | list[FrequencyResponse]:
    """Read a record from a text table, or from an LVM, MAT, NPZ, XLSX, Parquet, TDMS or MDF file.

    The format, the delimiter, the decimal mark and the header are found from the file. Empty cells become NaN.
    Some formats have a clock of their own, which gives the sample time.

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
        The decimal mark, where the file could have either. The other mark may then separate thousands.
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
    encoding : str, default "utf-8-sig"
        That of a text file, such as "cp1252" or "utf-16". The default is UTF-8, with or without a byte-order mark.
    time_format : str, optional
        That of the timestamps, as for `time.strptime`, or of their dates alone: "%d/%m/%Y" or "%M:%S", for example.
    frequency : str or int, optional
        The column of frequencies, if the file holds frequency responses to one input. y then names two columns for each
        output, and each value of p makes a table.
    form : {"real-imaginary", "decibel-degree"}, optional
        What those two columns are.
    coherence, variance : str, int or list of them, optional
        A column for each output that weights the lines, as for `FrequencyResponse`.

    Returns
    -------
    Data, or with `frequency` a list of FrequencyResponse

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
        y, u, p, dt, time, decimal=decimal, sheet=sheet, resample=resample, missing=missing, on_change=on_change,
        timezone=timezone, tags=tags, values=values, encoding=encoding, time_format=time_format,
    )  # fmt: skip
    if frequency is not None:
        return read_tables(path, request, dt, frequency, form, coherence, variance)
    if any(given is not None for given in (form, coherence, variance)):
        raise DataError("form, coherence and variance are for a frequency response: name its column with frequency=")
    whole, dt = read_signals(path, request, dt)
    return whole.data(dt)


def read_tables(
    path: Any, request: Request, dt: float | None, frequency: Any, form: Any, coherence: Any, variance: Any
) -> list[FrequencyResponse]:
    whole = read_signals(path, for_tables(request, frequency, form, coherence, variance), None)[0]
    try:
        return tables_in(*whole, form, "coherence" if variance is None else "variance", dt)
    except DataError as error:
        raise DataError(f"{path}: {error}") from None


def read_frame(frame: Any, *, dt: float | None, **arguments: Any) -> Data:
    request = as_request(dt=dt, **arguments)
    try:
        with np.errstate(all="ignore"):
            whole, dt = (reader := _Reader(frame_table(frame, request), request)).whole(dt)
    except DataError as error:
        raise DataError(f"frame: {error}") from None
    reader.warn("")
    return whole.data(dt)


def read_chunks(path: Any, request: Request, dt: float | None) -> Iterator[Data]:
    """A text or Parquet file piece by piece, in memory that does not depend on its size."""
    path = as_path(path)
    with ExitStack() as opened:
        with reading(path, "table"):
            pieces = (reader := _Reader(open_table(path, request._replace(whole=False), opened), request)).pieces(dt)
        while True:
            with reading(path, "table"):
                piece = next(pieces, None)
            reader.warn(f"{path}: ")
            if piece is None:
                return
            yield piece

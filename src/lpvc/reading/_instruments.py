"""The binary files of test rigs, through their libraries: NI's TDMS and ASAM's MDF."""

from __future__ import annotations

import collections
import functools
from typing import Any

import numpy as np

from lpvc.base._checks import Array
from lpvc.base._errors import DataError
from lpvc.reading._columns import Table
from lpvc.reading._variables import Variable, variables_table

# By the synchronisation type of MDF 4.
_MASTERS = {2: "angle", 3: "distance", 4: "an index"}


def tdms_table(file: Any) -> Table:
    channels = [channel for group in file.groups() for channel in group.channels()]

    def start_of(channel: Any) -> Any:
        """LabVIEW writes its epoch, the year 1904, for a waveform whose time is relative."""
        start = channel.properties.get("wf_start_time")
        return start if isinstance(start, np.datetime64) and start >= np.datetime64("1905") else None

    origin = min((start for start in map(start_of, channels) if start is not None), default=None)

    def clock(channel: Any) -> Array | None:
        if not (step := channel.properties.get("wf_increment", 0)) > 0:
            return None
        late = 0 if (start := start_of(channel)) is None else (start - origin) / np.timedelta64(1, "s")
        return late + channel.properties.get("wf_start_offset", 0) + step * np.arange(len(channel), dtype=float)

    variables = [
        Variable(f"{c.group_name}.{c.name}", (len(c),), c.read_data, c.name, functools.partial(clock, c))
        for c in channels
    ]
    cut = file.file_status.incomplete_final_segment
    return variables_table(variables, {})._replace(notes=["is cut off, so its last samples are missing"] * cut)


def _converted(raw: Any, conversion: Any, as_numbers: bool) -> Any:
    """In physical units. A value that has a text keeps its stored number, unless all have one and texts will do."""
    values = np.asarray(conversion.convert(raw))
    if raw.dtype.kind not in "iuf" or values.shape != raw.shape or values.dtype.names:
        return values
    if values.dtype.kind == "f":
        has_texts = any(isinstance(block, bytes) for block in conversion.referenced_blocks.values())
        return np.where(np.isnan(values), raw, values) if has_texts else values
    return raw if as_numbers and values.dtype.kind in "OS" else values


def mdf_table(file: Any) -> Table:
    @functools.cache
    def signal(group: int, index: int, as_numbers: bool = True) -> Any:
        # Otherwise the samples that are marked invalid would be left out, and not kept in their places.
        found = file.get(group=group, index=index, ignore_invalidation_bits=True, raw=True)
        if found.conversion:
            found.samples = _converted(found.samples, found.conversion, as_numbers)
        return found

    def load(group: int, index: int, as_numbers: bool) -> Any:
        found = signal(group, index, as_numbers)
        samples = found.samples
        if samples.ndim != 1 or samples.dtype.names:
            raise DataError(f"{found.name!r} is an array or a structure: name one of its scalar channels")
        if found.invalidation_bits is None:
            return samples
        return np.where(np.asarray(found.invalidation_bits), b"" if samples.dtype.kind == "S" else np.nan, samples)

    def clock(group: int, index: int) -> Array | None:
        return signal(group, index).timestamps if group in file.masters_db else None

    def clock_kind(group: int) -> str:
        master = file.groups[group].channels[file.masters_db[group]] if group in file.masters_db else None
        return _MASTERS.get(getattr(master, "sync_type", 1), "time")

    places = [(c.name, g, k) for g, group in enumerate(file.groups) for k, c in enumerate(group.channels)]
    uses = collections.Counter(name for name, _, _ in places)
    variables = [
        Variable(
            name if uses[name] == 1 else f"{name}@{group}",
            (file.groups[group].channel_group.cycles_nr,),
            functools.partial(load, group, index, False),
            name,
            functools.partial(clock, group, index),
            clock_kind(group),
            functools.partial(load, group, index, True),
        )
        for name, group, index in places
    ]
    return variables_table(variables, {})

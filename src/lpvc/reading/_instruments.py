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
_ALL_INVALID = 1  # among the flags of a channel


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
    return variables_table(variables, {})._replace(notes=["is cut off, so it lacks its last samples"] if cut else [])


def _converted(raw: Any, conversion: Any, as_numbers: bool) -> Any:
    """In physical units. Values that all have a text are those texts, or `as_numbers` their codes."""
    values = np.asarray(conversion.convert(raw))
    if raw.dtype.kind not in "iuf" or values.shape != raw.shape or values.dtype.names:
        return values
    scale = conversion.referenced_blocks.get("default_addr")
    is_unscaled = scale.convert(raw) == raw if hasattr(scale, "convert") else np.full(len(raw), True)
    if values.dtype.kind in "OS":
        return np.where(is_unscaled, raw, np.nan) if as_numbers else values
    # A code with a text is a value if it lies on the scale among the others, as gear 0 does and "not available" not.
    others = raw[~np.isnan(values)]
    is_value = is_unscaled & (others.min(initial=0) <= raw) & (raw <= others.max(initial=0))
    return np.where(np.isnan(values) & is_value & bool(conversion.referenced_blocks), raw, values)


def mdf_table(file: Any) -> Table:
    notes: list[str] = []

    def load(group: int, index: int, as_numbers: bool) -> Any:
        # Otherwise the samples that are marked invalid would be left out, and not kept in their places.
        found = file.get(group=group, index=index, ignore_invalidation_bits=True, raw=True)
        if file.version >= "4" and file.groups[group].channels[index].flags & _ALL_INVALID:
            raise DataError(f"{found.name!r} is flagged as invalid in all its samples: choose another channel")
        samples = _converted(found.samples, found.conversion, as_numbers) if found.conversion else found.samples
        if samples.ndim != 1 or samples.dtype.names:
            raise DataError(f"{found.name!r} is an array or a structure: name one of its scalar channels")
        if found.samples.dtype.kind in "iu" and samples.dtype.kind == "f" and np.isnan(samples).any():
            notes.append(f"{found.name!r} holds codes that stand for a text and no value, and are read as NaN")
        if found.invalidation_bits is None:
            return samples
        return np.where(np.asarray(found.invalidation_bits), b"" if samples.dtype.kind == "S" else np.nan, samples)

    @functools.cache
    def clock(group: int) -> Array | None:
        return file.get_master(group) if group in file.masters_db else None

    masters = {group: file.groups[group].channels[index] for group, index in file.masters_db.items()}
    places = [(c.name, g, k) for g, group in enumerate(file.groups) for k, c in enumerate(group.channels)]
    uses = collections.Counter(name for name, _, _ in places)
    variables = [
        Variable(
            name if uses[name] == 1 else f"{name}@{group}",
            (file.groups[group].channel_group.cycles_nr,),
            functools.partial(load, group, index, False),
            name,
            functools.partial(clock, group),
            _MASTERS.get(getattr(masters.get(group), "sync_type", 1), "time"),
            functools.partial(load, group, index, True),
        )
        for name, group, index in places
    ]
    return variables_table(variables, {})._replace(notes=notes)

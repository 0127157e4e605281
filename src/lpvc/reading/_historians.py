"""What process historians export: one row for each tag and time, and inputs that are written only when they change."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from lpvc.base._checks import Array
from lpvc.base._errors import DataError
from lpvc.reading._cells import are_labels
from lpvc.reading._columns import Request, Table, find
from lpvc.reading._frames import as_numbers
from lpvc.reading._labels import Labelled
from lpvc.reading._time import as_seconds, direction, without_summer_time


def by_tags(table: Table, request: Request) -> Table:
    """Each tag as a column with a clock of its own."""
    columns = [find(table, key)[0][0] for key in request.keys]
    if len(set(columns)) < 3:
        raise DataError("tags, values and time must be three different columns")
    if not (parts := [part for part in table.chunks([], columns) if len(part[0])]):
        raise DataError("holds no samples")
    labels, cells, stamps = (np.concatenate(pieces) for pieces in zip(*parts, strict=True))
    (tags, codes), (times, origin) = Labelled.of(labels), as_seconds(stamps, request.time_format, request.timezone)
    names = sorted(set(tags) - {""})

    @functools.cache
    def rows(column: int) -> tuple[Any, Array]:
        """A tag's rows in the order of their times, and those."""
        own = np.flatnonzero(np.array([tag == names[column] for tag in tags])[codes])
        own = own[:: direction(times[own])]
        seconds = without_summer_time(times[own], origin, request.timezone)
        return own[order := np.argsort(seconds, kind="stable")], seconds[order]

    def chunks(numeric: list[int], raw: list[int]) -> Iterator[list[Any]]:
        numbers = (as_numbers(cells[rows(k)[0]], names[k], request) for k in numeric)
        yield [*numbers, *(cells[rows(k)[0]] for k in raw)]

    def holds_labels(column: int) -> bool:
        return are_labels(map(str, cells[rows(column)[0]]))

    return Table(names, chunks, holds_labels=holds_labels, clock=lambda k: rows(k)[1], notes=table.notes)


def seems_written_on_change(values: Array) -> bool:
    """Most values stand alone between empty cells, and none is the same as the last."""
    rows = np.flatnonzero(~np.isnan(values))
    return 1 < len(rows) < len(values) / 2 and np.median(np.diff(rows)) > 1 and bool(np.diff(values[rows]).all())

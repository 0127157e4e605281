"""Finding the columns that a user names, whatever kind of file holds them."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from lpvc.base._checks import Array, suggestion
from lpvc.base._errors import DataError

Key = str | int
_MOST_LISTED = 40


class Request(NamedTuple):
    """The columns wanted, and the options of the readers."""

    signals: tuple[list[Key], list[Key], list[Key]]
    time: Key | None = None
    decimal: str | None = None
    sheet: str | None = None
    resample: float | None = None
    missing: tuple[str, ...] = ()  # further words for a missing value, casefolded
    on_change: bool = False
    timezone: str | None = None
    tags: Key | None = None
    values: Key | None = None
    encoding: str = "utf-8-sig"
    time_format: str | None = None
    whole: bool = True  # whether all of it will be in memory at once

    @property
    def keys(self) -> list[Key]:
        """Those of the file's own columns."""
        y, u, p = self.signals
        modes = (key.partition("=")[0] for key in p if isinstance(key, str))
        keys = (*y, *u, *p, *modes) if self.tags is None else (self.tags, self.values)
        return [key for key in (*keys, self.time) if key is not None]

    @property
    def names(self) -> set[str]:
        return {plain(key) for key in self.keys if isinstance(key, str)}


class Table(NamedTuple):
    """`chunks(columns, raw)` yields an array of floats for each of `columns`, and then each of `raw` as it is."""

    names: Sequence[str]
    chunks: Callable[[list[int], list[int]], Iterator[list[Any]]]
    # Further names, each for one or more columns, such as a matrix's.
    aliases: Sequence[tuple[str, list[int]]] = ()
    holds_labels: Callable[[int], bool] = lambda column: False
    # A column's own times, if the format has them. There is then one chunk, which is asked for first.
    clock: Callable[[int], Array | None] = lambda column: None
    # What that clock counts.
    clock_kind: Callable[[int], str] = lambda column: "time"
    # What each variable that gives no column is.
    unreadable: Mapping[str, str] = {}
    # Warnings, which may still grow while the chunks are read.
    notes: Sequence[str] = ()
    # How many of the last columns are a frame's index, which -1 passes over, and how many go by their names only.
    index_levels: int = 0
    unnumbered: int = 0
    # The positions of a frame's columns whose labels are integers.
    integer_labels: Mapping[int, int] = {}
    step: float | None = None  # the sample time, if a header gives it


def as_keys(keys: Any, name: str) -> list[Key]:
    listed = [] if keys is None else list(keys) if np.iterable(keys) and not isinstance(keys, str) else [keys]
    if not all(isinstance(key, (str, int, np.integer)) and not isinstance(key, bool) for key in listed):
        raise DataError(f"{name} must be a column's name or position, or a list of them, not {keys!r:.80}")
    return [str(key) if isinstance(key, str) else int(key) for key in listed]


def plain(name: str) -> str:
    """Without letter case, stray spaces, or the apostrophe that keeps a name text in a spreadsheet."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split()).lstrip("' ")


def require_decoded(texts: Iterable[str], place: str) -> None:
    if garbled := next((text for text in texts if not text.isascii() and re.search("[\udc80-\udcff]", text)), None):
        raise DataError(
            f"{place} {garbled[:40].encode(errors='surrogateescape')!r} does not decode: "
            'pass the encoding of the file, such as encoding="cp1252", "cp1251" or "shift_jis" (--encoding)'
        )


def listing(items: Sequence[str], separator: str = ", ") -> str:
    return separator.join([*items[:_MOST_LISTED], "..."] if len(items) > _MOST_LISTED else items)


def named(table: Table, key: str) -> tuple[int, ...]:
    """The columns that a name stands for, if any."""
    entries = [*((name, [k]) for k, name in enumerate(table.names)), *table.aliases]
    for same in (str.strip, plain):
        wanted = same(key)
        matches = sorted({tuple(columns) for name, columns in entries if name and same(name) == wanted})
        if len(matches) > 1:
            listed = listing([f"{table.names[match[0]]!r} at position {match[0]}" for match in matches], " and ")
            raise DataError(f"the name {key!r} is ambiguous, as it fits {listed}: give the exact name or the position")
        if matches:
            return matches[0]
        for name, what in table.unreadable.items():
            if same(name) == wanted:
                raise DataError(f"{name!r} {what}")
    return ()


def _absent(table: Table, key: Key) -> DataError:
    count, wanted = len(table.names), plain(str(key))
    if not str(key).isascii():
        require_decoded(table.names, f"has no column {key!r}, and the name")
    for name, what in table.unreadable.items():
        if wanted == plain(name.rpartition(".")[2]) or wanted.startswith((f"{plain(name)}.", f"{plain(name)}[")):
            return DataError(f"{name!r} {what}")
    others = listing([f"{name!r} {what}" for name, what in table.unreadable.items()], "; ")
    if not count:
        return DataError("holds no vector or matrix of numbers" + (f": {others}" if others else ""))
    if not any(table.names):
        return DataError(f"has no column {key!r}: the columns have no names, so give positions from 0 to {count - 1}")
    labels = {table.names[found[0]]: name for name, found in table.aliases if table.names[found[0]].endswith("].Data")}
    names = [labels.get(name, name) for name in table.names]
    listed = listing([repr(name) for name in names]) + suggestion(str(key), names)
    skipped = f" (not readable: {listing([repr(name) for name in table.unreadable])})" if others else ""
    long = ". If it has one row for each tag and time, name those columns with tags= and values= (--tags, --values)"
    long = long if any(word in plain(name) for name in table.names for word in ("tag", "value")) else ""
    return DataError(f"has no column {key!r}; its {count} columns are {listed}{skipped}{long}")


def find(table: Table, key: Key) -> list[tuple[int, str]]:
    """The position and the signal's name for each column that a key stands for."""
    if isinstance(key, str) and (columns := named(table, key)):
        return [(k, key.strip() if len(columns) == 1 else table.names[k]) for k in columns]
    if isinstance(key, str) and not (key.isascii() and key.strip().isdigit() and len(key) < 10):
        raise _absent(table, key)
    number, count = int(key), len(table.names)
    position = number if number >= 0 else number + count - table.index_levels
    labelled = table.integer_labels.get(number, position)
    if labelled != position and 0 <= position < count - table.index_levels:
        raise DataError(
            f"{number} is ambiguous, as it is the label of one column and the position of another: "
            f"pass {str(number)!r} for the first, or {table.names[position]!r} for the second"
        )
    if not 0 <= labelled < count - table.unnumbered:
        raise _absent(table, key)
    return [(labelled, table.names[labelled] or str(labelled))]

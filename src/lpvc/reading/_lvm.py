"""LabVIEW's text format: a header for the file, and then segments, each with a header and rows of its own."""

from __future__ import annotations

import itertools
import math
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from lpvc.base._checks import Array
from lpvc.base._errors import DataError
from lpvc.reading._cells import HEAD_ROWS, Numbers, Shape, is_number
from lpvc.reading._columns import Request, Table, plain
from lpvc.reading._text import parse, split_rows
from lpvc.reading._time import as_seconds

_NAMES = re.compile(r'^[ "]*X_Value[ "]*([\t,;|])', re.I | re.M)
# A row of samples never begins with one of these.
_END_OF_ROWS = re.compile(r'\n[ "]*(?:Channels|Notes|Test_\w+|UUT_\S+|X_Value|LabVIEW|\*\*\*)', re.I)
_SPECIAL = re.compile(r"^\*\*\*Start_Special\*\*\*.*?(?:^\*\*\*End_Special\*\*\*[^\n]*|\Z)", re.I | re.M | re.S)
_ESCAPE = re.compile(r"\\(09|0A|0D|2C|5C)")


def is_lvm(head: str) -> bool:
    return "***end_of_header***" in head.casefold() and _NAMES.search(head) is not None


class _Segment(NamedTuple):
    fields: dict[str, list[str]]  # the cells of each row of its header, by the first of them
    line: int
    text: str

    def cell(self, field: str, column: int) -> str:
        cells = self.fields.get(field, [])
        return cells[column] if column < len(cells) else ""

    def number(self, field: str, column: int) -> float:
        cell = self.cell(field, column)
        return float(cell.replace(",", ".")) if is_number(cell) else math.nan


def _segments(text: str, delimiter: str) -> Iterator[_Segment]:
    """A header keeps the fields that it does not give anew."""
    text = _SPECIAL.sub(lambda block: "\n" * block[0].count("\n"), text)
    fields: dict[str, list[str]] = {}
    at, line = 0, 1
    while names := _NAMES.search(text, at):
        start = text.find("\n", names.start()) + 1 or len(text)
        rows = split_rows(text[at:start].split("\n"), line, delimiter, False)
        fields = fields | {plain(row.cells[0]): row.cells[: row.width] for row in rows if row.width}
        line += text.count("\n", at, start)
        if len(fields.get("x_value", [])) < 2:
            raise DataError(f"line {line - 1} cannot be split into X_Value and the names of the channels")
        end = _END_OF_ROWS.search(text, start - 1)
        at = end.start() + 1 if end else len(text)
        # LabVIEW spells a missing value out, so bare delimiters are only spacing.
        yield _Segment(fields, line, re.sub(rf"(?m)^[ {delimiter}]+$", "", text[start:at]))
        line += text.count("\n", start, at)
    if re.search(rf"(?m)^{re.escape(delimiter)}?[-+]?\d", text[at:]):
        raise DataError(f"has rows after line {line} with no row of names above them")


def _timed(segment: _Segment, column: int, x_column: int, x: Array, values: Any) -> tuple[Any, Array | None]:
    """A channel's samples in one segment, and their times."""
    step, start = segment.number("delta_x", column), np.nan_to_num(segment.number("x0", column))
    has_x = not np.isnan(x).all()
    # Express VIs write single values with a Delta_X of 1, whatever the pace of their loop.
    is_waveform = step > 0 and segment.number("samples", column) != 1
    if is_waveform and (not has_x or step != segment.number("delta_x", x_column + 1)):
        # A slower channel leaves the later rows of each block empty.
        counts = (segment.number("samples", k) for k in range(len(segment.fields["x_value"])))
        if any(count > segment.number("samples", column) for count in counts):
            values = values[values != ""] if values.dtype == object else values[~np.isnan(values)]
        return values, start + step * np.arange(len(values))
    if has_x:
        # With an X column for each channel, the shorter ones leave both empty.
        kept = ~np.isnan(x) | ((values != "") if values.dtype == object else ~np.isnan(values))
        return values[kept], x[kept]
    return values, np.zeros(1) if len(values) == 1 else None


def _joined(clocks: list[Array], segments: list[_Segment], column: int) -> Array:
    """One clock. Where a segment's own starts anew, its header's date and time say whether there was a pause."""
    stamps = [f"{s.cell('date', column)} {s.cell('time', column)}" for s in segments]
    starts = as_seconds(np.array(stamps, object))[0] if len(clocks) > 1 else [0]
    joined = [clocks[0]]
    for k in range(1, len(clocks)):
        before, shift = joined[-1], joined[-1][0] - clocks[k - 1][0]
        if clocks[k][0] <= clocks[k - 1][-1]:
            step = np.ptp(before) / (len(before) - 1) if len(before) > 1 else segments[k].number("delta_x", column)
            lasted, elapsed = np.ptp(before) + step, starts[k] - starts[k - 1]
            # The stamps come from the computer's clock, which jitters by much more than a sample.
            paused = elapsed > (1.5 * lasted if len(before) > 1 else 0)
            shift = before[0] + (elapsed if paused else lasted) - clocks[k][0]
        joined.append(clocks[k] + shift)
    return np.concatenate(joined)


def lvm_table(text: str, request: Request) -> Table:
    delimiter = next(_NAMES.finditer(text))[1]
    segments = [segment for segment in _segments(text, delimiter) if segment.text.strip()]
    if not segments:
        raise DataError("holds no samples")
    first = segments[0]
    for segment in segments:
        if segment.fields["x_value"] != first.fields["x_value"]:
            raise DataError(f"line {segment.line - 1} names other channels than line {first.line - 1}: split the file")
    names = [_ESCAPE.sub(lambda code: chr(int(code[1], 16)), name) for name in first.fields["x_value"]]
    x_columns = [k for k, name in enumerate(names) if plain(name) == "x_value"]
    for k in x_columns[1:]:
        names[k] = f"{names[k]} of {names[min(k + 1, len(names) - 1)]}"
    lines = first.text.split("\n", HEAD_ROWS)[:HEAD_ROWS]
    head = [row for row in split_rows(lines, first.line, delimiter, False) if row.width]
    # Rows leave out the comment, and those channels at their end that have run out of samples.
    even = len(set(filter(None, first.fields.get("samples", [])[1:]))) <= 1
    width = len(names) - (plain(names[-1]) == "comment") if even else 2
    shape = Shape(names, first.line, width, False, head=head)
    numbers = Numbers(shape, request, delimiter)
    filled = {k for k in x_columns if any(row.cell(k) for row in head)}
    clocks: dict[int, Array | None] = {}

    def chunks(columns: list[int], raw: list[int]) -> Iterator[list[Any]]:
        x_of = {k: max(x for x in x_columns if x <= k) for k in (*columns, *raw)}
        floats = sorted({*columns, *(filled & set(x_of.values()))} - (set(x_columns) - filled))
        texts = [k for k in raw if k not in x_columns]
        parts = [parse(segment.text, segment.line, delimiter, numbers, floats, texts) for segment in segments]

        def channel(k: int, as_text: bool) -> Any:
            # An X column stands for the times of the channel after it.
            own = k + (k in x_columns)
            pieces = []
            for segment, part in zip(segments, parts, strict=True):
                nothing = np.full(len(part[0]) if part else len(segment.text.strip("\n").split("\n")), np.nan)
                x = part[floats.index(x_of[k])] if x_of[k] in floats else nothing
                values = x if k != own else part[len(floats) + texts.index(k)] if as_text else part[floats.index(k)]
                if len((piece := _timed(segment, own, x_of[k], x, values))[0]):
                    pieces.append((*piece, segment))
            if not pieces:
                raise DataError(f"the channel {names[k]!r} has no samples")
            samples, times, holders = map(list, zip(*pieces, strict=True))
            clocks[k] = None if any(clock is None for clock in times) else _joined(times, holders, own)
            if k == own:
                return np.concatenate(samples)
            if clocks[k] is None:
                raise DataError(f"{names[k]!r} is empty, and the header gives no interval: pass dt")
            return clocks[k]

        yield [*map(channel, columns, itertools.repeat(False)), *map(channel, raw, itertools.repeat(True))]

    return Table(names, chunks, holds_labels=shape.holds_labels, clock=clocks.get)

"""XLSX workbooks."""

from __future__ import annotations

import datetime
import functools
import itertools
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from lpvc.base._checks import MAX_FILE_VALUES, require_within
from lpvc.base._errors import DataError, import_extra
from lpvc.reading._cells import HEAD_ROWS, Numbers, Row, find_shape
from lpvc.reading._columns import Request, Table, find
from lpvc.reading._labels import find_scheduling

_MOST_SHEET_ROWS = 1 << 20
_DAY = 86_400


@functools.lru_cache
def _meaning(number_format: str) -> str:
    from openpyxl.styles.numbers import is_date_format, is_timedelta_format

    return "duration" if is_timedelta_format(number_format) else "time" if is_date_format(number_format) else "number"


def _cell_text(cell: Any, decimal: str) -> str:
    """As a text file would hold it. A date or a time of day becomes the hours since the workbook's first day."""
    value = cell.value
    if isinstance(value, datetime.timedelta):
        return repr(value.total_seconds()).replace(".", decimal)
    if isinstance(value, bool) or not isinstance(value, (int, float)):
        return "" if value is None else str(int(value) if isinstance(value, bool) else value).strip()
    meaning = _meaning(cell.number_format)
    if meaning == "time" and value >= 0:
        minutes, seconds = divmod(value * _DAY, 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:012.9f}"
    return repr(value if meaning == "number" else round(value * _DAY, 9)).replace(".", decimal)


def _sheet_table(sheet: Any, request: Request) -> Table:
    # The size that a sheet declares is often wrong.
    sheet.reset_dimensions()
    lines = enumerate(itertools.islice(sheet.iter_rows(), _MOST_SHEET_ROWS), 1)
    rows = [Row(line, [_cell_text(cell, request.decimal or ".") for cell in cells]) for line, cells in lines]
    while rows and not rows[-1].width:
        rows.pop()
    widest = max((row.width for row in rows), default=0)
    require_within(widest * len(rows), MAX_FILE_VALUES // 20, "cells in a sheet")
    rows = [Row(row.line, row.cells + [""] * (widest - len(row.cells))) for row in rows]
    shape = find_shape(list(itertools.islice((row for row in rows if row.width), HEAD_ROWS)), request.names)
    numbers = Numbers(shape, request.decimal, True, request.missing, "row")

    def chunks(columns: list[int], raw: list[int]) -> Iterator[list[Any]]:
        # Cells are in their places whatever stands beside the table.
        data = (Row(row.line, row.cells[: len(shape.names)]) for row in rows if row.line >= shape.first_line)
        yield numbers.columns(data, columns, raw)
        numbers.finish()

    table = Table(shape.names, chunks, holds_labels=shape.holds_labels, notes=numbers.notes)
    if request.tags is not None:
        find(table, request.tags)
        return table
    for key in itertools.chain(*request.signals[:2]):
        find(table, key)
    for key in request.signals[2]:
        find_scheduling(table, key)
    return table


def xlsx_table(path: Path, archive: zipfile.ZipFile, request: Request) -> Table:
    """The one sheet that has the columns."""
    openpyxl = import_extra("openpyxl", "files", "reading an XLSX file")
    require_within(sum(member.file_size for member in archive.infolist()), MAX_FILE_VALUES, "bytes declared")
    tables, errors = {}, []
    with path.open("rb") as stream:
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        # This leaves times as the numbers that they are stored as. openpyxl would round them to a millisecond.
        book._date_formats = set()
        sheets = book.worksheets
        for sheet in sheets:
            if request.sheet in (None, sheet.title):
                try:
                    tables[sheet.title] = _sheet_table(sheet, request)
                except DataError as error:
                    errors.append(f"sheet {sheet.title!r} {error}")
    if len(tables) > 1:
        raise DataError(
            f"the sheets {', '.join(map(repr, tables))} all have these columns: name one with sheet= (--sheet)"
        )
    if not tables:
        raise DataError(
            "; ".join(errors) or f"has no sheet {request.sheet!r}, only {[sheet.title for sheet in sheets]}"
        )
    return next(iter(tables.values()))

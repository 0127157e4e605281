"""XLSX workbooks."""

from __future__ import annotations

import datetime
import functools
import itertools
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from lpvc.base._checks import MAX_FILE_VALUES, require_within
from lpvc.base._errors import DataError, import_extra
from lpvc.reading._cells import HEAD_ROWS, Numbers, Row, find_shape, is_number
from lpvc.reading._columns import Request, Table, plain
from lpvc.reading._labels import find_scheduling
from lpvc.reading._time import DAY

_MOST_SHEET_ROWS = 1 << 20
_LAST_DATE = 2_957_000  # in the year 9999


@functools.lru_cache
def _meaning(number_format: str) -> str:
    from openpyxl.styles.numbers import STRIP_RE, is_date_format, is_timedelta_format

    if is_timedelta_format(number_format):
        return "duration"
    if not is_date_format(number_format):
        return "number"
    return "date" if re.search("[dy]", STRIP_RE.sub("", number_format), re.I) else "time"


def _cell_text(cell: Any, decimal: str, epoch: datetime.datetime) -> str:
    """As a text file would hold it."""
    value = cell.value
    if isinstance(value, datetime.timedelta):
        return repr(value.total_seconds()).replace(".", decimal)
    if isinstance(value, bool) or not isinstance(value, (int, float)):
        return "" if value is None else str(int(value) if isinstance(value, bool) else value).strip()
    meaning = _meaning(cell.number_format)
    if meaning == "date" and 0 <= value < _LAST_DATE:
        return str(epoch + datetime.timedelta(value))
    if meaning == "time" and value >= 0:
        minutes, seconds = divmod(value * DAY, 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:012.9f}"
    return repr(value if meaning == "number" else round(value * DAY, 9)).replace(".", decimal)


def _extent(rows: list[Row], request: Request, widest: int) -> tuple[list[int], range]:
    """The columns that are asked for, and those of their table, which an empty one beside its first rows ends."""
    positions = {int(key) for key in request.keys if re.fullmatch(r"-?\d{1,9}", str(key))}
    names = request.names - set(map(str, positions))

    def asked(row: Row) -> list[int]:
        return [k for k, cell in enumerate(row.cells) if plain(cell) in names or (k in positions and cell)]

    top = max(rows[:HEAD_ROWS], key=lambda row: (len(asked(row)), not names and any(map(is_number, row.cells))))
    if not (columns := asked(top)) or positions - set(columns):
        return list(range(widest)), range(widest)
    empty = [k for k in range(widest) if not any(row.cell(k) for row in rows[top.line - 1 : top.line + 1])]
    first = max((k + 1 for k in empty if k < columns[0]), default=0)
    return columns, range(first, min((k for k in empty if k > columns[-1]), default=widest))


def _sheet_table(sheet: Any, request: Request) -> Table:
    def lines(with_formulas: bool) -> Iterator[tuple[int, Any]]:
        sheet.parent._data_only = not with_formulas
        return enumerate(itertools.islice(sheet.iter_rows(), _MOST_SHEET_ROWS), 1)

    # The size that a sheet declares is often wrong.
    sheet.reset_dimensions()
    rows, blank = [], set[tuple[int, int]]()
    for line, cells in lines(False):
        rows.append(Row(line, [_cell_text(cell, request.decimal or ".", sheet.parent.epoch) for cell in cells]))
        # A cell that is stored without a value has a style or a formula.
        stored = (cell for cell in cells if hasattr(cell, "row"))
        blank |= {(line, cell.column - 1) for cell in stored if cell.value is None and cell.data_type == "n"}
    if not (widest := max((row.width for row in rows), default=0)):
        raise DataError("is empty")
    asked, block = _extent(rows, request, widest)
    for line, cells in lines(True) if any(k in asked for _, k in blank) else ():
        if bare := [cells[k].coordinate for k in asked if (line, k) in blank and cells[k].data_type == "f"]:
            raise DataError(f"has formulas with no stored values, from {bare[0]} on: open and save it in a spreadsheet")
    while not any(map(rows[-1].cell, asked)):
        rows.pop()
    require_within(block.stop * len(rows), MAX_FILE_VALUES // 20, "cells in a sheet")
    rows = [Row(row.line, [""] * block.start + [*map(row.cell, block)]) for row in rows]
    shape = find_shape(list(itertools.islice((row for row in rows if row.width), HEAD_ROWS)), request.names)
    numbers = Numbers(shape, request, unit="row")
    # Cells are in their places whatever stands beside the table.
    data = [Row(row.line, row.cells[: len(shape.names)]) for row in rows[shape.first_line - 1 :]]
    table = numbers.table(lambda columns, raw: [numbers.columns(data, columns, raw)])
    for key in itertools.chain(*request.signals) if request.tags is None else [request.tags]:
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
        for sheet in book.worksheets:
            if request.sheet in (None, sheet.title):
                try:
                    tables[sheet.title] = _sheet_table(sheet, request)
                except DataError as error:
                    errors.append(f"sheet {sheet.title!r} {error}")
    if len(tables) > 1:
        raise DataError(f"the sheets {str([*tables])[1:-1]} all have these columns: name one with sheet= (--sheet)")
    if not tables:
        raise DataError("; ".join(errors) or f"has no sheet {request.sheet!r}, only {book.sheetnames}")
    return next(iter(tables.values()))

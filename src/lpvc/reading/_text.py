"""CSV, TSV and whitespace tables. NumPy's reader takes the regular stretches, and the csv module the rest."""

from __future__ import annotations

import contextlib
import csv
import itertools
import re
from collections.abc import Iterator
from typing import Any, TextIO

import numpy as np

from lpvc.base._errors import DataError
from lpvc.reading._cells import GROUPED, HEAD_ROWS, Numbers, Row, find_shape, is_number
from lpvc.reading._columns import Request, Table

_BATCH_CHARACTERS = 1 << 20
_LONGEST_LINE = 1 << 22
_SWAP_MARKS = str.maketrans(",.", ".,")
_BLANKS = " "
_EMPTY_ROW = re.compile(r'^ *[\t,;|"][ \t,;|"]*$', re.M)
_LABELLED_ROW = re.compile(r'\n[ \t,;|"]*(?!nan\b)[^-+.\d\s,;|"]', re.I)
_THREE_DECIMALS = re.compile(r"\.\d{3}\b")


def _line(stream: TextIO) -> str:
    line = stream.readline(_LONGEST_LINE)
    if len(line) == _LONGEST_LINE:
        raise DataError(f"has a line of over {_LONGEST_LINE:,} characters: time must run down the rows")
    return line


def split_rows(lines: list[str], first_line: int, delimiter: str, strict: bool) -> Iterator[Row]:
    """If `strict`, a quoted cell may span lines, and a quote that never closes is an error."""
    lines = [line.replace("\0", "\ufffd").strip("\x1a\ufeff") for line in lines]
    if delimiter == _BLANKS:
        lines = [" ".join(line.split()) for line in lines]
    reader, number = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 0
    try:
        for cells in reader:
            swallowed = lines[number + 1 : reader.line_num]
            if swallowed and (
                reader.line_num == len(lines) or any(line.count(delimiter) >= len(cells) - 1 for line in swallowed[:-1])
            ):
                if strict:
                    raise csv.Error("a quote is not closed")
                cells = next(csv.reader(lines[number : number + 1], delimiter=delimiter))
                yield Row(first_line + number, [cell.strip() for cell in cells])
                yield from split_rows(lines[number + 1 :], first_line + number + 1, delimiter, strict)
                return
            quoted = lines[number].startswith('"')
            cells = [cell.strip() for cell in cells]
            # A line of blanks has no cell, but "" is an empty one.
            yield Row(first_line + number, cells if quoted or cells != [""] else [], quoted)
            number = reader.line_num
    except csv.Error as error:
        raise DataError(f"line {first_line + number} cannot be split into cells: {error}") from None


def _delimiter(lines: list[str]) -> str:
    """From the last lines of the head, which are data."""
    filled = [line.strip("\n") for line in lines if line.strip(" \t,;\n")]
    body = [line for line in filled if not line.startswith("#")] or filled
    body = body[len(body) // 2 :][-30:]

    def text_cells(delimiter: str) -> float:
        """Infinite if it does not split most lines, with a number among the pieces."""
        rows = [next(split_rows([line], 1, delimiter, False), Row(0, [])).cells for line in body]
        split = [cells for cells in rows if len(cells) > 1 and any(map(is_number, cells))]
        count = sum(bool(cell) and not is_number(cell) for cells in split for cell in cells)
        return count if 2 * len(split) >= len(body) else np.inf

    counts = {delimiter: text_cells(delimiter) for delimiter in ("\t", ";", "|", ",", _BLANKS)}
    best = next((delimiter for delimiter, count in counts.items() if count < np.inf), ";")
    if best in ",\t" and counts[_BLANKS] == 0 < counts[best]:
        return _BLANKS
    # One column with decimal commas, under a header that has no comma.
    above = [line for line in filled if not is_number(line.strip())]
    is_one_column = all(is_number(line.strip()) for line in body) and above and "," not in "".join(above)
    return ";" if best == "," and is_one_column else best


def _regular(text: str, delimiter: str, numbers: Numbers, columns: list[int], raw: list[int]) -> list[Any] | None:
    """The columns, if every row is a sample with the same cells and plain numbers in these. Else None."""
    shape, decimal, has_comma = numbers.shape, numbers.decimal, delimiter != "," and "," in text
    if text.startswith("#") or "\n#" in text or (decimal == "," and delimiter == ",") or set(raw) & set(columns):
        return None
    if numbers.held or (has_comma and not decimal) or (text.count('"') % 2 if '"' in text else False):
        return None
    if shape.starts_with_number and 0 not in columns and _LABELLED_ROW.search(f"\n{text}"):
        return None
    if not decimal and delimiter != "," and _THREE_DECIMALS.search(text):
        return None
    # A point in a file with decimal commas turns into a comma, and so is not misread.
    lines = (text.translate(_SWAP_MARKS) if decimal == "," else text).split("\n")
    first = next((row for row in split_rows(lines[:20], 1, delimiter, False) if row.width), None)
    if first is None or not columns or len(first.cells) < max(shape.least_width, max(columns + raw) + 1):
        return None
    wanted = dict.fromkeys(columns, "f8") | dict.fromkeys(raw, "O")
    kinds = [("", wanted.get(k, "U1")) for k in range(len(first.cells))]
    # Empty rows may be no samples, and Python would take 1_0 for a number.
    may_fill = "_" not in text and not _EMPTY_ROW.search(text)
    split = None if delimiter == _BLANKS else delimiter
    filling: Any = dict.fromkeys(columns, lambda cell: float(cell or "nan"))
    for converters in (None, filling) if may_fill else (None,):
        with contextlib.suppress(ValueError):
            table = np.loadtxt(lines, kinds, None, split, converters, quotechar='"', ndmin=1, encoding=None)
            break
    else:
        return None
    if any((table[f"f{k}"] != "").any() for k in range(len(shape.names), len(kinds))):
        return None
    if '"' in text and len(table) != sum(map(bool, lines)):
        return None
    values, texts = [table[f"f{k}"].copy() for k in columns], [table[f"f{k}"] for k in raw]
    # The lines have points for decimals by now.
    if any("," in cells and GROUPED["."].search(cells) for cells in map("\n".join, texts)):
        return None
    if not decimal and any((column != np.trunc(column))[np.isfinite(column)].any() for column in values):
        numbers.decimal = "."
    if decimal == ",":
        texts = [np.array([cell.translate(_SWAP_MARKS) for cell in column], object) for column in texts]
    return [*values, *texts]


def parse(text: str, line: int, delimiter: str, numbers: Numbers, columns: list[int], raw: list[int]) -> list[Any]:
    """The columns of some whole lines, of which the first has the number `line`."""
    chunk = _regular(text, delimiter, numbers, columns, raw)
    if chunk is None:
        rows = split_rows([f"{part}\n" for part in text.rstrip("\0").split("\n")], line, delimiter, True)
        chunk = numbers.columns(rows, columns, raw)
    return chunk


def text_table(stream: TextIO, request: Request) -> Table:
    head = list(itertools.islice(iter(lambda: _line(stream), ""), HEAD_ROWS))
    delimiter = _delimiter(head)
    shape = find_shape(list(split_rows(head, 1, delimiter, False)), request.names)
    numbers = Numbers(shape, request, delimiter)

    def batches(columns: list[int], raw: list[int]) -> Iterator[list[Any]]:
        stream.seek(0)
        line = shape.first_line
        for _ in range(line - 1):
            _line(stream)
        # A short first batch settles the decimal mark.
        size = _BATCH_CHARACTERS // 16
        while text := stream.read(size):
            text += _line(stream)
            for _ in range(100):
                if '"' in text and text.count('"') % 2:
                    text += _line(stream)
            yield parse(text, line, delimiter, numbers, columns, raw)
            line, size = line + text.count("\n"), _BATCH_CHARACTERS

    return numbers.table(batches)

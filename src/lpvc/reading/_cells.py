"""Rows of text cells, from a text file or a sheet: where the header is, and the numbers below it."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from lpvc.base._errors import DataError
from lpvc.reading._columns import plain

_NUMBER = re.compile(r"[-+\u2212]?(?:(?:\d+[.,]?\d*|[.,]\d+)(?:[ed][-+\u2212]?\d+)?|inf|infinity)", re.A | re.I)
_LOOKS_NUMERIC = re.compile(r"[-+\u2212]?\d*[.,]\d|[-+]?\d\d", re.A)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}", re.A)
_AS_PYTHON = str.maketrans(",dD\u2212", ".ee-")
_MISSING = {"", "nan", "-nan", "+nan", "na", "n/a", "#n/a", "null", "none"}
_SWITCHES = {"true": 1.0, "on": 1.0, "yes": 1.0, "false": 0.0, "off": 0.0, "no": 0.0}
_SHEET_ERROR = re.compile(r"#(N/A|NV|DIV/0!|VALUE!|REF!|NUM!|NAME\?|NULL!|#+\s*$)", re.I)
_WORD = re.compile(r"[^\W\d_]")
_NUMBER_OR_TIME = re.compile(r"[-+\u2212]?[\d.,][-+\d.,:/ eETZ]*(?:[AP]M|UTC)?", re.A)
# How a summary begins below a first column that holds words in any case.
SUMMARY = re.compile(r'^[ "]*(?:(?:grand )?totals?|sum|mean|average)\b[ :]*(?:[",;|\t\d]|$)', re.I | re.M)
# More rows than this that begin with a word are no summary, but samples.
_LONGEST_SUMMARY = 20
EMPTY_ROW = "is empty, and is read as a missing sample: delete it if it only separates two parts"
# Enough to get past any title and to see which columns hold numbers.
HEAD_ROWS = 2000


class Row(NamedTuple):
    line: int
    cells: list[str]
    quoted: bool = False  # whether the line begins with a quote

    @property
    def width(self) -> int:
        """Without the empty cells at its end."""
        return next((k for k in range(len(self.cells), 0, -1) if self.cells[k - 1]), 0)

    @property
    def commented(self) -> bool:
        return bool(self.cells) and self.cells[0].startswith("#") and not _SHEET_ERROR.match(self.cells[0])

    def uncommented(self) -> Row:
        if not self.cells[0].startswith(("#", "%")):
            return self
        return Row(self.line, [self.cells[0].lstrip("#%").strip().strip('"'), *self.cells[1:]])


def is_number(cell: str) -> bool:
    return len(cell) < 400 and _NUMBER.fullmatch(cell) is not None


def is_word(cell: str) -> bool:
    return bool(_WORD.match(cell)) and cell.casefold() not in _MISSING and not is_number(cell)


def are_labels(cells: Iterable[str]) -> bool:
    """Words only, so that a column of numbers with a fault in it is still refused."""
    filled = [cell for cell in set(cells) if cell.casefold() not in _MISSING]
    return bool(filled) and all(map(is_word, filled))


class Shape(NamedTuple):
    names: list[str]
    first_line: int  # of the data
    least_width: int  # the columns after these may be left off a row
    starts_with_text: bool  # then a row that starts with # is no comment
    starts_with_number: bool = False  # or with a time; then a row that starts with a word is no sample
    head: Sequence[Row] = ()  # the first samples
    doubt: str | None = None

    def holds_labels(self, column: int) -> bool:
        return are_labels(row.cells[column] for row in self.head if column < len(row.cells))

    def label_of(self, row: Row) -> str | None:
        """The word with which a row of totals or a footer begins."""
        if self.starts_with_number:
            first = row.cells[0] or next(filter(None, row.cells[: self.least_width]), "")
            return first if is_word(first) else None
        return row.cells[0] if self.starts_with_text and SUMMARY.fullmatch(row.cells[0]) else None


def _first_data_row(rows: list[Row], numeric: list[int], least_width: int) -> int:
    def cells(row: Row) -> list[str]:
        return [] if row.commented else [row.cells[k] for k in numeric if k < len(row.cells)]

    def is_sound(row: Row) -> bool:
        known = all(is_number(cell) or cell.casefold() in _MISSING for cell in cells(row))
        return known and len(row.cells) >= least_width and any(map(is_number, cells(row)))

    def is_damaged(row: Row) -> bool:
        """Taken for a title, it would be lost in silence."""
        filled = [cell for cell in cells(row) if cell]
        numbers = sum(
            is_number(cell) or bool(_LOOKS_NUMERIC.match(cell)) or cell.casefold() == "nan" for cell in filled
        )
        return 2 * numbers >= len(filled) > 0

    first = next((k for k, row in enumerate(rows) if is_sound(row)), len(rows))
    while first and is_damaged(rows[first - 1]):
        first -= 1
    return first


def _header(above: list[Row], data: list[Row], least_width: int, wanted: set[str]) -> Row | None:
    """Among titles, names and units: the row with most of the wanted names, or else the upper of the last two."""
    widest, longest = max(row.width for row in data), max(len(row.cells) for row in data)
    rows = [row.uncommented() for row in above]
    marked = {row.line for row in above if row.cells[0]}
    rows += [Row(row.line, row.cells[1:]) for row in rows if not row.cells[0] and row.line in marked]

    def fits(row: Row) -> bool:
        return min(least_width, widest) <= row.width <= longest

    def hits(row: Row) -> int:
        return len(wanted & set(map(plain, row.cells)))

    best = max(rows, key=lambda row: (hits(row), fits(row), row.line), default=None)
    if best and hits(best):
        if not fits(best):
            odd = next(row for row in data if row.width != best.width)
            raise DataError(
                f"line {odd.line} has {odd.width} columns, but the header on line {best.line} names {best.width} "
                "columns, so they cannot be matched. Look for decimal commas between commas, or names with spaces"
            )
        return best
    full = [row for row in rows if fits(row) and all(row.cells[1:least_width])]
    comments = {row.line for row in above if row.commented}
    named = [row for row in full if row.line not in comments][-2:] or sorted(full)[-1:]
    return named[0] if named else None


def _numbers_as_names(top: Row, below: list[Row]) -> tuple[bool, bool]:
    """Whether the first row of a table without other names holds them, and whether that is certain."""
    cells = top.cells[: top.width]
    if top.quoted and not any(row.quoted for row in below):
        return True, True
    # pandas leaves the name of its index empty.
    indexed = not cells[0] and all(row.cells[0] for row in below)
    names = cells[indexed:]
    if not below or len(set(names)) < len(names) or not all(name.isascii() and name.isdigit() for name in names):
        return False, True
    columns = [
        [row.cells[k] for row in below if k < len(row.cells) and is_number(row.cells[k])]
        for k in range(indexed, len(cells))
    ]
    fractions = [cell for column in columns for cell in column if not cell.lstrip("+-").isdigit()]
    counted = names == [*map(str, range(len(names)))]
    if not all(columns) or not (indexed or counted or len(fractions) == sum(map(len, columns))):
        return False, True
    # A program that writes 2.0 or 2.50 would not write a sample as 2.
    padded = any(re.search(r"[.,]\d*0$", cell) for cell in fractions)
    if indexed or padded or (counted and len(names) > 1 and fractions):
        return True, True

    def stands_out(name: str, column: list[str]) -> bool:
        """Further from its column than that is wide."""
        values = [float(cell.translate(_AS_PYTHON)) for cell in column]
        return abs(float(name) - (max(values) + min(values)) / 2) > 1.5 * (max(values) - min(values))

    return any(map(stands_out, names, columns)), False


def find_shape(head: Sequence[Row], wanted: set[str]) -> Shape:
    rows = [row for row in head if row.width]
    numbered = [row for row in rows if any(map(is_number, row.cells))]
    # The last rows are data, whatever stands above them.
    body = [row for row in numbered if not row.commented] or numbered
    body = body[len(body) // 2 :][-50:]
    if not body:
        raise DataError("holds no numbers" + (f" in its first {len(head)} lines" if rows else ": it is empty"))

    def mostly(column: int, test: Any) -> bool:
        return 2 * sum(column < len(row.cells) and bool(test(row.cells[column])) for row in body) >= len(body)

    columns = range(max(row.width for row in body))
    numeric = (
        [k for k in columns if mostly(k, is_number)] or [k for k in columns if not mostly(k, bool)] or list(columns)
    )
    least_width, starts_with_text = numeric[-1] + 1, 0 not in numeric and mostly(0, bool)
    if starts_with_text:
        rows_as_data = [Row(row.line, ["", *row.cells[1:]]) if len(row.cells) >= least_width else row for row in rows]
    first = _first_data_row(rows_as_data if starts_with_text else rows, numeric, least_width)
    data = [row for row in rows[first:] if starts_with_text or not row.commented]
    if not data:
        raise DataError(f"holds no row of numbers in its first {len(head)} lines")
    header = _header(rows[:first], data, least_width, wanted)
    starts_with_number, doubt, top = mostly(0, _NUMBER_OR_TIME.fullmatch), None, data[0]
    if starts_with_number and is_word(top.cells[0]):
        # Such as "time,101,102".
        is_header = header is None or any(is_word(cell) and plain(cell) in wanted for cell in top.cells)
    elif header is None:
        is_header, certain = _numbers_as_names(top, data[1:])
        if not certain:
            doubt = (
                f"line {top.line} could be a header of numbers or a sample, and is read as "
                f"{'a header' if is_header else 'a sample'}: give the columns names that are not numbers to settle it"
            )
    else:
        is_header = False
    if is_header and len(data) > 1:
        header, data, first = top, data[1:], first + 1
    # Without a header, the usual width counts, so that a row with a stray delimiter stands out.
    usual = sorted(row.width for row in data)[len(data) // 2]
    names = header.cells[: header.width] if header else [""] * usual
    # The first line after the header, so that rows of missing values keep their place.
    start = min(row.line for row in rows[:first] + data if row.line >= data[0].line or _all_missing(row, header))
    return Shape(names, start, min(least_width, len(names)), starts_with_text, starts_with_number, data, doubt)


def _all_missing(row: Row, header: Row | None) -> bool:
    return header is not None and row.line > header.line and all(cell.casefold() in _MISSING for cell in row.cells)


class Numbers:
    """Turns cells into floats, and holds a file to one decimal mark."""

    def __init__(
        self, shape: Shape, decimal: str | None, commas_may_group: bool, missing: Sequence[str], unit: str = "line"
    ) -> None:
        self.shape, self.decimal, self._unit = shape, decimal, unit
        self._undecided = commas_may_group and decimal is None
        self._doubt: str | None = None
        self._missing = _MISSING | set(missing)
        self.notes = [shape.doubt] if shape.doubt else []
        # Empty and labelled rows, which are samples only if a sample follows them.
        self.held: list[Row] = []
        self._labelled: list[Row] = []
        self._noted = self._noted_gap = False

    def _place(self, row: Row, column: int) -> str:
        name = self.shape.names[column]
        return f"{self._unit} {row.line}, column {repr(name) if name else column}"

    def _number(self, row: Row, column: int) -> float:
        cell = row.cells[column] if column < len(row.cells) else ""
        if (word := cell.casefold()) in self._missing:
            return math.nan
        if not is_number(cell):
            if word in _SWITCHES:
                return _SWITCHES[word]
            hint = "save the file without thousands separators" if "," in cell else "correct it, or leave it empty"
            if is_word(cell) or cell.startswith("["):
                hint += f". If it stands for a missing value, pass missing={cell[:40]!r} (--missing)"
            raise DataError(f"{self._place(row, column)}: {cell[:40]!r} is not a number: {hint}")
        mark = "," if "," in cell else "." if "." in cell else None
        if mark and mark != (self.decimal or mark):
            raise DataError(
                f"{self._place(row, column)}: {cell!r} has a {mark!r}, but the decimal mark is {self.decimal!r}, "
                "so it may separate thousands: save the file with one decimal mark and no separators"
            )
        self.decimal = self.decimal or mark
        if mark == "," and self._undecided:
            self._undecided = _THOUSANDS.fullmatch(cell) is not None
            self._doubt = self._doubt or f"{self._place(row, column)}: {cell!r}"
        return float(cell.translate(_AS_PYTHON))

    def _about_labelled(self) -> str:
        row = self._labelled[0]
        return f"{self._unit} {row.line} begins with {self.shape.label_of(row)!r:.40}"

    def _samples(self, rows: Iterable[Row]) -> Iterator[Row]:
        for row in rows:
            if not row.cells or (row.commented and not (self.shape.starts_with_text and len(row.cells) > 1)):
                continue
            if not any(row.cells):
                # pandas writes a sample that is missing in every column as bare delimiters.
                self.held += [row] * (len(row.cells) >= self.shape.least_width)
                continue
            if len(self._labelled) < _LONGEST_SUMMARY and self.shape.label_of(row):
                self.held.append(row)
                self._labelled.append(row)
                continue
            if self._labelled and not self._noted:
                self._noted = True
                self.notes.append(f"{self._about_labelled()}, but is read as a sample: delete it if it is none")
            if not self._noted_gap and (empty := [held for held in self.held if not any(held.cells)]):
                self._noted_gap = True
                self.notes.append(f"{self._unit} {empty[0].line} {EMPTY_ROW}")
            if self.held:
                yield from self.held
                self.held, self._labelled = [], []
            yield row

    def finish(self) -> None:
        if self._labelled:
            self.notes.append(f"{self._about_labelled()}, so it and what follows are left out as a summary")

    def columns(self, rows: Iterable[Row], columns: list[int], raw: list[int]) -> list[Any]:
        values: list[float] = []
        texts: list[str] = []
        count, width = 0, len(self.shape.names)
        for row in self._samples(rows):
            if any(row.cells[width:]) or len(row.cells) < self.shape.least_width:
                raise DataError(
                    f"line {row.line} has {row.width} columns, but the table has {width}, so its "
                    "values cannot be placed: look for a cut-off line, a stray delimiter or a decimal comma"
                )
            values += [self._number(row, column) for column in columns]
            texts += [row.cells[column] if column < len(row.cells) else "" for column in raw]
            count += 1
        if self._undecided and self._doubt:
            raise DataError(
                f"{self._doubt} is ambiguous, as its comma may mark decimals or thousands: "
                'pass decimal="," (--decimal ,), or save the file without thousands separators'
            )
        return [*np.array(values).reshape(count, len(columns)).T, *np.array(texts, object).reshape(count, len(raw)).T]

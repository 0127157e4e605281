"""Rows of text cells, from a text file or a sheet: where the header is, and the numbers below it."""

from __future__ import annotations

import functools
import itertools
import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from lpvc.base._checks import Array
from lpvc.base._errors import DataError
from lpvc.reading._columns import Request, Table, plain, require_decoded

_NUMBER = re.compile(r"[-+\u2212]?(?:(?:\d+[.,]?\d*|[.,]\d+)(?:[ed][-+\u2212]?\d+)?|inf|infinity)", re.A | re.I)
_LOOKS_NUMERIC = re.compile(rf"[-+\u2212]?\d*[.,]\d|[-+]?\d\d|(?:nan|{_NUMBER.pattern})$", re.A | re.I)
_THOUSANDS = re.compile(r"[-+\u2212]?[1-9]\d{0,2}[.,]\d{3}", re.A)
# A number with separators of thousands, for each decimal mark.
GROUPED = {
    mark: re.compile(rf"^[-+\u2212]?[1-9]\d{{0,2}}(?:[{other} \xa0\u202f']\d{{3}})+(?:[{mark}]\d*)?$", re.A | re.M)
    for mark, other in (".,", ",.")
}
_AS_PYTHON = str.maketrans(",dD\u2212", ".ee-")
_MISSING = {"", "nan", "-nan", "+nan", "na", "n/a", "#n/a", "null", "none"}
_SWITCHES = {"true": 1.0, "on": 1.0, "yes": 1.0, "false": 0.0, "off": 0.0, "no": 0.0}
_SHEET_ERROR = re.compile(r"#(N/A|NV|DIV/0!|VALUE!|REF!|NUM!|NAME\?|NULL!|#+\s*$)", re.I)
_WORD = re.compile(r"[^\W\d_]|[\udc80-\udcff]")
_NUMBER_OR_TIME = re.compile(r"[-+\u2212]?[\d.,][-+\d.,:/ eETZ]*(?:[AP]M|UTC)?", re.A)
# More rows than this that begin with a word are no summary, but samples.
_LONGEST_SUMMARY = 20
# A mean, a least and a largest value may follow the totals, which add up more digits than the file shows.
_SUMMARY_ROWS, _ROUNDED_SUM = 4, 1e-3
_MARK = 'pass the decimal mark, decimal="," or "." (--decimal)'
_LABELLED = "begins with a word, but is read as a sample: delete it if it is none"
EMPTY_ROW = "is empty, and is read as a missing sample: delete it if it only separates two parts"
REPEATED = "repeats the header, and is skipped: cut the file there if a new run begins"
SETTLED_BY_TIMES = EMPTY_ROW, REPEATED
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

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


def is_number(cell: str) -> bool:
    return len(cell) < 400 and _NUMBER.fullmatch(cell) is not None


def _marked(cell: str) -> bool:
    return ("." in cell or "," in cell) and is_number(cell)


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
    above: Sequence[list[str]] = ()  # the titles, names and units, which a logger may write again
    step: float | None = None  # the sample time, if the header gives it

    def holds_labels(self, column: int) -> bool:
        return are_labels(row.cell(column) for row in self.head)


def _first_data_row(rows: list[Row], numeric: list[int], least_width: int, starts_with_text: bool) -> int:
    def cells(row: Row) -> list[str]:
        is_comment = row.commented and not (starts_with_text and len(row.cells) >= least_width)
        return [] if is_comment else [*map(row.cell, numeric)]

    def is_sound(row: Row) -> bool:
        known = all(is_number(cell) or cell.casefold() in _MISSING for cell in cells(row))
        return known and len(row.cells) >= least_width and any(map(is_number, cells(row)))

    def is_damaged(row: Row) -> bool:
        """Taken for a title, it would be lost in silence."""
        return 2 * sum(bool(_LOOKS_NUMERIC.match(cell)) for cell in cells(row)) >= sum(map(bool, cells(row))) > 0

    first = next((k for k, row in enumerate(rows) if is_sound(row)), len(rows))
    while first and is_damaged(rows[first - 1]):
        first -= 1
    return first


def _without_settings(above: list[Row], width: int) -> tuple[list[Row], float | None]:
    """An oscilloscope names its settings beside the columns, and gives them in the next row. One is the step."""
    for k, (names, values) in enumerate(itertools.pairwise(above)):
        if names.width == values.width > width and all(map(is_number, values.cells[width : values.width])):
            step = dict(zip(map(plain, names.cells[width:]), values.cells[width:], strict=False)).get("increment")
            cut = [Row(row.line, row.cells[:width]) for row in (names, values)]
            return [*above[:k], *cut, *above[k + 2 :]], float(step.translate(_AS_PYTHON)) if step else None
    return above, None


def _header(above: list[Row], data: list[Row], least_width: int, wanted: set[str]) -> Row | None:
    """Among titles, names and units: the row with most of the wanted names, or else the upper of the last two."""
    widest, longest = max(row.width for row in data), max(len(row.cells) for row in data)
    rows = [Row(row.line, [re.sub(r'^[#%]+\s*"?(.*?)"?$', r"\1", row.cells[0]), *row.cells[1:]]) for row in above]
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
    if top.quoted and not any(row.quoted for row in below):
        return True, True
    # pandas leaves the name of its index empty, and counts its columns from 0.
    indexed = not top.cells[0] and all(row.cells[0] for row in below)
    names = top.cells[indexed : top.width]
    counted = names == [*map(str, range(len(names)))]
    numbers = [cell for row in below for cell in row.cells if is_number(cell)]
    fractions = [cell for cell in numbers if not cell.lstrip("+-").isdigit()]
    are_names = len(set(names)) == len(names) and all(name.isascii() and name.isdigit() for name in names)
    if not numbers or not are_names or not (indexed or counted or fractions == numbers):
        return False, True
    # A program that writes 2.0 or 2.50 would not write a sample as 2.
    padded = any(re.search(r"[.,]\d*0$", cell) for cell in fractions)
    if indexed or padded or (counted and len(names) > 1 and fractions):
        return True, True
    values = [float(cell.translate(_AS_PYTHON)) for cell in numbers]
    # A name lies further from the samples than those are wide.
    return any(abs(2 * float(name) - max(values) - min(values)) > 3 * np.ptp(values) for name in names), False


def find_shape(head: Sequence[Row], wanted: set[str]) -> Shape:
    rows = [row for row in head if row.width]
    numbered = [row for row in rows if any(map(is_number, row.cells))]
    # The last rows are data, whatever stands above them.
    body = [row for row in numbered if not row.commented] or numbered
    body = body[len(body) // 2 :][-50:]
    if not body:
        raise DataError("holds no numbers" + (f" in its first {len(head)} lines" if rows else ": it is empty"))

    def mostly(column: int, test: Any) -> bool:
        return 2 * sum(bool(test(row.cell(column))) for row in body) >= len(body)

    columns = range(max(row.width for row in body))
    numeric = [k for k in columns if mostly(k, is_number)] or [k for k in columns if not mostly(k, bool)] or [*columns]
    least_width, starts_with_text = numeric[-1] + 1, 0 not in numeric and mostly(0, bool)
    first = _first_data_row(rows, numeric, least_width, starts_with_text)
    timed = [k for k in columns if mostly(k, _NUMBER_OR_TIME.fullmatch)]
    if 0 < first < len(rows) - 1:
        # Units such as "s,1,1" have no number but 1, and something else where the samples have numbers or times.
        units = {cell for k in timed if plain(cell := rows[first].cell(k)) not in _MISSING or k not in numeric} - {"1"}
        first += bool(units) and not any(map(_NUMBER_OR_TIME.fullmatch, units))
    data = [row for row in rows[first:] if starts_with_text or not row.commented]
    if not data:
        raise DataError(f"holds no row of numbers in its first {len(head)} lines")
    above, step = _without_settings(rows[:first], max(row.width for row in data))
    header = _header(above, data, least_width, wanted)
    starts_with_number = 2 * sum(bool(_NUMBER_OR_TIME.fullmatch(row.cells[0])) for row in data) >= len(data)
    doubt, top, is_header = None, data[0], False
    if starts_with_number and is_word(top.cells[0]):
        # Such as "time,101,102".
        is_header = header is None or any(is_word(cell) and plain(cell) in wanted for cell in top.cells)
    elif header is None:
        is_header, certain = _numbers_as_names(top, data[1:])
        if not certain:
            taken = "a header" if is_header else "a sample"
            doubt = f"line {top.line} could be a header or a sample, and is read as {taken}: name the columns in words"
    if is_header and len(data) > 1:
        header, data, first = top, data[1:], first + 1
    # Without a header, the usual width counts, so that a row with a stray delimiter stands out.
    usual = sorted(row.width for row in data)[len(data) // 2]
    names = header.cells[: header.width] if header else [""] * usual
    # The first line after the header, so that rows of missing values keep their place.
    gaps = [r.line for r in rows[:first] if header and r.line > header.line and {*map(plain, r.cells)} <= _MISSING]
    worded = [row.cells[: row.width] for row in rows[:first] if any(map(is_word, row.cells))]
    start, least_width = min([data[0].line, *gaps]), min(least_width, len(names))
    return Shape(names, start, least_width, starts_with_text, starts_with_number, data, doubt, worded, step)


def _counts_past_a_thousand(cells: list[str]) -> bool:
    """No program writes 991 beside 1.030 with decimals. And each step between two such is then the shorter one."""
    pairs = (sorted(pair, key=str.isdigit) for pair in itertools.pairwise(cells))
    steps = [int(a[:-4] + a[-3:]) / 2 < float(b) < 1000 for a, b in pairs if _THOUSANDS.fullmatch(a) and b.isdecimal()]
    return bool(steps) and all(steps) and any(cell.endswith("0") for cell in cells if _THOUSANDS.fullmatch(cell))


class Numbers:
    """Turns cells into floats, and holds a file to one decimal mark."""

    def __init__(self, shape: Shape, request: Request, delimiter: str = ",", unit: str = "line") -> None:
        self.shape, self.decimal, self._delimiter, self._unit = shape, request.decimal, delimiter, unit
        self._grouped = GROUPED[request.decimal] if request.decimal else None
        self._missing = _MISSING | set(request.missing)
        self.notes = [shape.doubt] if shape.doubt else []
        # Empty and labelled rows, which are samples only if a sample follows them.
        self.held: list[Row] = []
        self._labelled: list[Row] = []

    def _place(self, row: Row, column: int) -> str:
        name = self.shape.names[column]
        return f"{self._unit} {row.line}, column {repr(name) if name else column}"

    def _note(self, row: Row, what: str) -> None:
        if not any(note.endswith(what) for note in self.notes):
            self.notes.append(f"{self._unit} {row.line} {what}")

    def _settle_mark(self, rows: list[Row], columns: list[int]) -> None:
        """That of the first number which has one, unless it may as well separate thousands."""
        places = ((row, k) for row in rows for k in columns if _marked(row.cell(k)))
        if self.decimal or not (place := next(places, None)):
            return
        cell = place[0].cell(place[1])
        self.decimal = mark = "," if "," in cell else "."
        alike = (other for row in (*self.shape.head, *rows) for other in row.cells if mark in other and _marked(other))
        column = [row.cell(place[1]).lstrip("-") for row in rows]
        is_mixed = self._delimiter != "," and any(map(str.isdigit, column))
        if (is_mixed or mark != ("," if self._delimiter == ";" else ".")) and all(map(_THOUSANDS.fullmatch, alike)):
            if not _counts_past_a_thousand(column):
                raise DataError(f"{self._place(*place)}: {cell!r} may have decimals or thousands: {_MARK}")
            self.decimal = "." if mark == "," else ","
            self._grouped = GROUPED[self.decimal]

    def _cell(self, row: Row, column: int) -> str:
        """Without separators of thousands, which it may have once the decimal mark is given."""
        cell = row.cell(column)
        if self._grouped and self._grouped.fullmatch(cell):
            return re.sub(rf"[^-\u2212\d{self.decimal}]", "", cell)
        if self.decimal and self.decimal not in cell and _THOUSANDS.fullmatch(cell):
            raise DataError(f"{self._place(row, column)}: {cell!r} may have decimals or thousands: {_MARK}")
        return cell

    def _number(self, row: Row, column: int) -> float:
        cell = self._cell(row, column)
        if (word := cell.casefold()) in self._missing:
            return math.nan
        if not is_number(cell):
            if word in _SWITCHES:
                return _SWITCHES[word]
            require_decoded([cell], f"{self._place(row, column)}:")
            is_grouped = any(pattern.fullmatch(cell) for pattern in GROUPED.values())
            hint = f"if it has separators of thousands, {_MARK}" if is_grouped else "correct it, or leave it empty"
            if is_word(cell) or cell.startswith("["):
                hint += f". If it stands for a missing value, pass missing={cell[:40]!r} (--missing)"
            raise DataError(f"{self._place(row, column)}: {cell[:40]!r} is not a number: {hint}")
        if ("." if self.decimal == "," else ",") in cell:
            raise DataError(f"{self._place(row, column)}: {cell!r} lacks the file's decimal mark, {self.decimal!r}")
        return float(cell.translate(_AS_PYTHON))

    def _samples(self, rows: Iterable[Row]) -> Iterator[Row]:
        for row in rows:
            if not row.cells or (row.commented and not (self.shape.starts_with_text and len(row.cells) > 1)):
                continue
            first = next(filter(None, row.cells[: self.shape.least_width]), "")
            if not any(row.cells):
                # pandas writes a sample that is missing in every column as bare delimiters.
                if len(row.cells) >= self.shape.least_width:
                    self.held.append(row)
            elif row.cells[: row.width] in self.shape.above:
                self._note(row, REPEATED)
            elif self.shape.starts_with_number and len(self._labelled) < _LONGEST_SUMMARY and is_word(first):
                self.held.append(row)
                self._labelled.append(row)
            else:
                for held in self.held:
                    self._note(held, _LABELLED if any(held.cells) else EMPTY_ROW)
                yield from (*self.held, row)
                self.held, self._labelled = [], []

    def columns(self, rows: Iterable[Row], columns: list[int], raw: list[int]) -> list[Any]:
        samples, width = list(self._samples(rows)), len(self.shape.names)
        for row in samples:
            if any(row.cells[width:]) or len(row.cells) < self.shape.least_width:
                raise DataError(
                    f"line {row.line} has {row.width} columns, but the table has {width}, so its "
                    "values cannot be placed: look for a cut-off line, a stray delimiter or a decimal comma"
                )
        self._settle_mark(samples, columns + raw)
        values = [np.array([self._number(row, k) for row in samples], float) for k in columns]
        return [*values, *(np.array([self._cell(row, k) for row in samples], object) for k in raw)]

    def table(self, chunks: Callable[[list[int], list[int]], Iterable[list[Any]]]) -> Table:
        samples = functools.partial(self._without_summary, chunks)
        return Table(self.shape.names, samples, (), self.shape.holds_labels, step=self.shape.step, notes=self.notes)

    def _without_summary(self, chunks: Any, columns: list[int], raw: list[int]) -> Iterator[list[Any]]:
        count, sums, recent = len(columns), np.zeros((2, len(columns))), []
        for chunk in chunks(columns, raw):
            # The last chunk may be a single row, so the one before is held back too.
            recent.append(chunk)
            if len(recent) > 2:
                sums += [[*map(np.nansum, recent[0][:count])], [np.isfinite(v).sum() for v in recent[0][:count]]]
                yield recent.pop(0)
        last = [np.concatenate(pieces) for pieces in zip(*recent, strict=True)]
        if self._labelled:
            self._note(self._labelled[0], "begins with a word, so it and what follows are left out as a summary")
        elif count and last and (rows := _summary_rows(np.array(last[:count]).T, *sums)):
            self.notes.append(f"ends in sums or means of its columns, so its last {rows} row(s) are left out")
            last = [column[:-rows] for column in last]
        yield last


def _summary_rows(rows: Array, earlier_sum: Array, earlier_count: Array) -> int:
    """How many there are from a row with the sums or means of those above, whatever its label."""
    # Below fewer than four rows, a sum is too often chance, as in 0, 1, 2, 3.
    for k in range(max(len(rows) - _SUMMARY_ROWS, 4), len(rows)):
        row, above = rows[k], rows[:k]
        total, low, high = earlier_sum + np.nansum(above, axis=0), np.fmin.reduce(above), np.fmax.reduce(above)
        is_sum, is_far = np.isclose(row, total, _ROUNDED_SUM, 0), np.maximum(row - high, low - row) > high - low
        # Any sample may lie near the mean, so that must be exact. And 0, or a value that samples have, proves nothing.
        fits = is_sum | np.isclose(row, total / (earlier_count + np.isfinite(above).sum(axis=0)), 1e-12, 0)
        is_proof = fits & (row != 0) & (above != row).all(axis=0)
        if (is_sum & is_far).any() or ((fits | np.isnan(row)).all() and is_proof.any()):
            return len(rows) - k
    return 0

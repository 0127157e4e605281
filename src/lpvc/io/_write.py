"""Writing results: signals as a CSV file, and plots as images."""

from __future__ import annotations

import csv
import io
from collections.abc import Callable, Sequence
from typing import Any

from lpvc._checks import Array
from lpvc._errors import DataError
from lpvc.io._files import as_path, writing
from lpvc.validation._axes import pyplot

_BATCH_ROWS = 65_536


def _as_text(name: str) -> str:
    """A spreadsheet would take these beginnings for a formula. The reader drops the apostrophe again."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) or name.startswith(("\t", "\r")) else name


def write_csv(path: Any, names: Sequence[str], values: Array) -> None:
    header = io.StringIO()
    # Where the delimiter is the semicolon, only quotes keep a name in one cell.
    quoting = csv.QUOTE_ALL if any(set(name) & set(";\t\r") for name in names) else csv.QUOTE_MINIMAL
    csv.writer(header, lineterminator="\n", quoting=quoting).writerow(map(_as_text, names))  # type: ignore[arg-type]
    with writing(as_path(path)) as stream:
        stream.write(header.getvalue().encode(errors="replace"))
        for first in range(0, len(values), _BATCH_ROWS):
            rows = values[first : first + _BATCH_ROWS].tolist()
            stream.write("".join(",".join(map(repr, row)) + "\n" for row in rows).encode())


def write_figure(path: Any, draw: Callable[[], Any]) -> None:
    """Draw with no display, and write in the format that the file's ending names."""
    path = as_path(path)
    pyplot().switch_backend("agg")
    figure, kind = draw().flat[0].figure, path.suffix[1:].lower() or "png"
    try:
        if kind not in figure.canvas.get_supported_filetypes():
            raise DataError(f"{path}: {kind!r} is no image format: end the name with .png, .pdf or .svg")
        with writing(path) as stream:
            figure.savefig(stream, format=kind, dpi=120)
    finally:
        pyplot().close(figure)

"""Signals as a CSV file."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Sequence
from typing import Any

from lpvc.base._checks import Array
from lpvc.base._files import as_path, writing

_BATCH_ROWS = 65_536


def _as_text(name: str) -> str:
    """These beginnings would be taken for a formula or a comment. The reader drops the apostrophe again."""
    return (
        f"'{name}"
        if name.lstrip().startswith(("=", "+", "-", "@", "#", "%")) or name.startswith(("\t", "\r"))
        else name
    )


def write_csv(path: Any, names: Sequence[str], values: Array) -> None:
    header = io.StringIO()
    # Only quotes keep a name in one cell where the delimiter is the semicolon, and tell a number from a sample.
    quoted = any(re.search(r"[;\t\r]|^\s*(\.?\d|(nan|inf|infinity)\s*$)", name, re.I) for name in names)
    quoting = csv.QUOTE_ALL if quoted else csv.QUOTE_MINIMAL
    csv.writer(header, lineterminator="\n", quoting=quoting).writerow(map(_as_text, names))  # type: ignore[arg-type]
    with writing(as_path(path)) as stream:
        stream.write(header.getvalue().encode(errors="replace"))
        for first in range(0, len(values), _BATCH_ROWS):
            rows = values[first : first + _BATCH_ROWS].tolist()
            stream.write("".join(",".join(map(repr, row)) + "\n" for row in rows).encode())

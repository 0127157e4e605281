"""Tables that other libraries hold or read: pandas and Polars frames, and Parquet."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from lpvc.base._checks import MAX_FILE_VALUES, Array, as_real, require_within
from lpvc.base._errors import DataError, import_extra
from lpvc.reading._cells import Numbers, Row, Shape, are_labels
from lpvc.reading._columns import Request, Table

_BATCH_ROWS = 65_536
_AS_CELL = {"<NA>": "", "NaT": "", "True": "1", "False": "0"}


def _cells(array: Any, decimal: str = ".") -> Iterator[str]:
    texts = (value if isinstance(value, str) else str(value).replace(".", decimal) for value in array)
    return (_AS_CELL.get(text, text).strip() for text in texts)


def _unzoned(values: Any, zone: Any) -> Any:
    """Arrow and Polars give times with a zone in UTC. As durations, they do not pass for local ones."""
    return values - np.datetime64(0, "s") if zone else values


def as_numbers(values: Any, name: str, request: Request) -> Array:
    """Nullable, decimal and text columns arrive as objects, and go the way of a file's cells."""
    array = np.asarray(values)
    if array.ndim != 1:
        raise DataError(f"column {name!r} holds several values in each row: give each a column of its own")
    if array.dtype.kind not in "OUS":
        return as_real(array, f"column {name!r}")
    # In second place, so that no cell is taken for a comment.
    rows = (Row(line, ["", cell or "nan"]) for line, cell in enumerate(_cells(array, request.decimal or ".")))
    return Numbers(Shape(["", name], 0, 2, False), request, unit="row").columns(rows, [1], [])[0]


def _are_labels(array: Any) -> bool:
    return array.ndim == 1 and array.dtype.kind in "OU" and are_labels(_cells(array))


def _index_name(name: Any, level: int, levels: int) -> str:
    """As pandas names it in `reset_index`."""
    return str(name) if name is not None else "index" if levels == 1 else f"level_{level}"


def frame_table(frame: Any, request: Request) -> Table:
    levels, labels = [], {}
    if hasattr(frame, "npartitions"):
        raise DataError("is a Dask frame: call its compute(), or give its partitions to Data.from_frame one by one")
    if hasattr(frame, "iloc") and hasattr(frame, "columns"):
        names, series = [str(name) for name in frame.columns], [column for _, column in frame.items()]
        labels = {int(name): k for k, name in enumerate(frame.columns) if isinstance(name, (int, np.integer))}
        index = {_index_name(name, k, frame.index.nlevels): k for k, name in enumerate(frame.index.names)}
        levels = [name for name in index if name not in names]
        names, series = names + levels, series + [frame.index.get_level_values(index[name]) for name in levels]
    elif hasattr(frame, "get_columns"):
        names, series = frame.columns, frame.get_columns()
    else:
        raise DataError(f"must be a pandas or Polars DataFrame, not {type(frame).__name__}")

    def chunks(columns: list[int], raw: list[int]) -> Iterator[list[Any]]:
        numbers = (as_numbers(series[k].to_numpy(), names[k], request) for k in columns)
        yield [*numbers, *(_unzoned(series[k].to_numpy(), getattr(series[k].dtype, "time_zone", None)) for k in raw)]

    unnumbered = 0 if levels and isinstance(frame.index.name, str) else len(levels)
    table = Table(names, chunks, holds_labels=lambda column: _are_labels(series[column].to_numpy()))
    return table._replace(index_levels=len(levels), unnumbered=unnumbered, integer_labels=labels)


def parquet_table(path: Path, request: Request, opened: ExitStack) -> Table:
    parquet = import_extra("pyarrow.parquet", "files", "reading a Parquet file")
    file = opened.enter_context(parquet.ParquetFile(path, buffer_size=1 << 20, pre_buffer=False))
    stored = file.schema_arrow.names
    # pandas stores its index as the last columns, or, if it is a range, in the metadata alone.
    index = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
    ranges = [level for level in index if isinstance(level, dict) and _index_name(level["name"], 0, 1) not in stored]
    # The range is void if the table was cut or joined after pandas made it.
    ranges = [r for r in ranges if len(range(r["start"], r["stop"], r["step"])) == file.metadata.num_rows]
    names = stored + [_index_name(level["name"], 0, 1) for level in ranges]
    aliases = [("index", [k]) for k, name in enumerate(stored) if name == "__index_level_0__" and "index" not in stored]

    def batches(wanted: list[int]) -> Iterator[list[Any]]:
        first, listed = 0, list(dict.fromkeys(stored[k] for k in wanted if k < len(stored))) or stored[:1]
        for batch in file.iter_batches(_BATCH_ROWS, columns=listed, use_threads=False):
            rows, first = np.arange(first, first + len(batch)), first + len(batch)
            yield [
                _unzoned(batch[stored[k]].to_numpy(zero_copy_only=False), getattr(batch[stored[k]].type, "tz", None))
                if k < len(stored)
                else ranges[0]["start"] + ranges[0]["step"] * rows
                for k in wanted
            ]

    def chunks(columns: list[int], raw: list[int]) -> Iterator[list[Any]]:
        if request.whole:
            declared = file.metadata.num_rows * len(columns + raw)
            require_within(declared, MAX_FILE_VALUES, "values declared (try --stream)")
        for values in batches(columns + raw):
            numbers = (as_numbers(own, names[k], request) for own, k in zip(values, columns, strict=False))
            yield [*numbers, *values[len(columns) :]]

    def holds_labels(column: int) -> bool:
        return _are_labels(next(batches([column]), [np.empty(0)])[0])

    levels = len(ranges) + sum(level in stored for level in index)
    return Table(names, chunks, aliases, holds_labels, index_levels=levels, unnumbered=len(ranges))

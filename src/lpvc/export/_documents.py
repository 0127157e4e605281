"""Versioned JSON documents. docs/files.md describes the formats."""

from __future__ import annotations

import json
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from lpvc.base._checks import Array, as_finite, require_within
from lpvc.base._errors import DataError
from lpvc.base._files import as_path, reading, writing
from lpvc.base._wording import listed

_NEWEST_VERSIONS = {"model": 4, "fit": 1, "controller": 1, "covariances": 1}
_READERS = {f"lpvc-{kind}": "lpvc.load" for kind in _NEWEST_VERSIONS} | {"lpvc-covariances": "lpvc.Covariances.load"}
_MOST_BYTES = 1_000_000_000

Built = TypeVar("Built")


class _Fields(dict[str, Any]):
    def __init__(self, pairs: list[tuple[str, Any]]) -> None:
        super().__init__(pairs)
        if len(self) < len(pairs):
            raise DataError("a field is given twice")

    def __missing__(self, key: str) -> Any:
        raise DataError(f"the field {key!r} is missing")


def numbers(value: Any, name: str, shape: tuple[int, ...] | None = None) -> Array:
    """Nested lists of numbers and nothing else, which NumPy alone would not insist on."""
    level = [value]
    while level and all(type(item) is list for item in level):
        level = [item for row in level for item in row]
    if not set(map(type, level)) <= {int, float}:
        raise DataError(f"{name} must be a rectangular array of numbers")
    array = as_finite(value, name)
    # Nested lists lose the axes behind an empty one.
    if shape is not None and array.shape != (shape[: shape.index(0) + 1] if 0 in shape else shape):
        raise DataError(f"{name} has shape {array.shape}, but must have shape {shape}")
    return array if shape is None else array.reshape(shape)


def as_document(kind: str, fields: dict[str, Any]) -> dict[str, Any]:
    return {"format": f"lpvc-{kind}", "version": _NEWEST_VERSIONS[kind]} | fields


def write_document(path: Any, kind: str, fields: dict[str, Any]) -> None:
    """One field a line. Python writes the shortest digits that give each float back exactly."""
    fields = as_document(kind, fields)
    lines = (
        f' "{key}": {json.dumps(value, allow_nan=False, default=np.ndarray.tolist)}' for key, value in fields.items()
    )
    with writing(as_path(path)) as stream:
        require_within(stream.write(("{\n" + ",\n".join(lines) + "\n}\n").encode()), _MOST_BYTES, "bytes")


def from_document(fields: Any, **builders: Callable[[dict[str, Any]], Built]) -> Built:
    """Each keyword is a kind of document that is welcome, with what builds it from its fields."""
    found = fields.get("format") if isinstance(fields, dict) else None
    if found not in [f"lpvc-{kind}" for kind in builders]:
        other = f": open it with {_READERS[found]}" if isinstance(found, str) and found in _READERS else ""
        raise DataError(f"is no lpvc {listed(list(builders), 'or')} file, as its format is {found!r}{other}")
    kind, version = fields["format"].removeprefix("lpvc-"), fields["version"]
    if type(version) is not int or version < 1:
        raise DataError(f"the version must be a whole number from 1, not {version!r}")
    if version > (newest := _NEWEST_VERSIONS[kind]):
        raise DataError(f"has format version {version}, newer than this lpvc's {newest}: upgrade lpvc")
    return builders[kind](fields)


def read_document(path: Any, **builders: Callable[[dict[str, Any]], Built]) -> Built:
    path, wanted = as_path(path), f"lpvc {listed(list(builders), 'or')} file"
    with reading(path, wanted):
        with path.open("rb") as stream:
            head = stream.read(64)
            if head and b"{" not in head:
                raise DataError(f"is no {wanted}, as it is not JSON")
            if path.stat().st_size > _MOST_BYTES:
                raise DataError(f"is no {wanted}, as it has over {_MOST_BYTES:,} bytes")
            text = head + stream.read()
        try:
            fields = json.loads(text, object_pairs_hook=_Fields)
        except json.JSONDecodeError as error:
            raise DataError(
                f"is truncated or malformed at line {error.lineno}, column {error.colno}: {error.msg}"
            ) from None
        return from_document(fields, **builders)

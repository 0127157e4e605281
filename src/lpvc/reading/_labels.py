"""A column of mode labels as scheduling signals: one indicator for each mode but the first."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from lpvc.base._checks import Array
from lpvc.base._errors import DataError
from lpvc.reading._cells import is_number
from lpvc.reading._columns import Key, Table, find, named
from lpvc.signals._modes import VERSUS, indicator_names

# Each mode costs a set of matrices. A column with more labels than this is free text.
MOST_MODES = 32
# "None" is not among them, as it may well be a mode.
_NO_LABEL = {"", "nan", "nat", "<na>", "n/a", "#n/a", "null"}


class Source(NamedTuple):
    """Where a channel comes from."""

    column: int
    name: str
    label: str | None = None  # the channel is this label's indicator; "" stands for all those of the column
    base: str | None = None  # the label that has no indicator


class Labelled(NamedTuple):
    labels: list[str]  # "" for a missing one
    codes: Any  # for each sample, its place among them

    @classmethod
    def of(cls, cells: Any) -> Labelled:
        places: dict[str, int] = {}
        codes = [places.setdefault("" if cell is None else _text(cell), len(places)) for cell in cells.tolist()]
        return cls([_label(cell) for cell in places], np.array(codes, np.intp))

    def indicator(self, label: str) -> Array:
        return np.array([float(own == label) if own else np.nan for own in self.labels])[self.codes]


def _text(cell: Any) -> str:
    return cell.decode(errors="replace").rstrip("\0") if isinstance(cell, bytes) else str(cell)


def _label(text: str) -> str:
    text = " ".join(unicodedata.normalize("NFKC", text).split())
    if is_number(text) and text.replace(",", ".").replace(".", "", 1).lstrip("-").isdigit():
        return f"{float(text.replace(',', '.')):.15g}"
    return "" if text.casefold() in _NO_LABEL else text


def find_scheduling(table: Table, key: Key) -> list[Source]:
    """As `find`, but a key may also be a column of labels, or one of its indicators."""
    if isinstance(key, str) and "=" in key and not named(table, key):
        for at in (k for k, mark in enumerate(key) if mark == "="):
            label, _, base = key[at + 1 :].partition(VERSUS)
            if len(columns := named(table, key[:at])) == 1 and _label(label):
                return [Source(columns[0], key.strip(), _label(label), _label(base) or None)]
        key = key.partition("=")[0] if VERSUS in key else key
    return [Source(column, name, "" if table.holds_labels(column) else None) for column, name in find(table, key)]


def indicators(source: Source, found: Iterable[str]) -> list[Source]:
    """Those of a whole column, from the labels that it holds."""
    labels = sorted(set(found) - {""})
    listed = ", ".join(repr(label[:40]) for label in labels[:5]) + (", ..." if len(labels) > 5 else "")
    # A sign or a decimal mark may well tell modes apart.
    bare = {re.sub(r"[ .,:;!?_*](?!\d)", "", label.casefold()) for label in labels}
    for wrong, remedy in (
        (len(labels) < 2, "to match a model or another record, pass its p_names as p"),
        (len(labels) > MOST_MODES, f"modes must be 2 to {MOST_MODES} labels"),
        (len(bare) < len(labels), "some differ only in case, spaces or punctuation, so spell them alike"),
        (any(VERSUS in f" {label} " for label in labels), f"a label cannot have {VERSUS!r} in it"),
    ):
        if wrong:
            raise DataError(f"column {source.name!r} holds the labels [{listed}]: {remedy}")
    names = indicator_names(source.name, labels)
    return [Source(source.column, name, label, labels[0]) for name, label in zip(names, labels[1:], strict=True)]


def require_known(sources: list[Source], column: int, name: str, found: Labelled) -> None:
    """A mode that the indicators do not know would pass for their base mode."""
    known = {label for source in sources if source.column == column for label in (source.label, source.base) if label}
    has_base = any(source.base for source in sources if source.column == column)
    if has_base and (unknown := [label for label in found.labels if label and label not in known]):
        raise DataError(
            f"column {name!r} holds the mode {unknown[0]!r:.40}, but the indicators know only {sorted(known)}: "
            "fit the model to records that have every mode"
        )

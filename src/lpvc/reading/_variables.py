"""Named arrays as the columns of a table. Only those that are asked for are loaded."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from lpvc.base._checks import MAX_CHANNELS, MAX_FILE_VALUES, Array, as_real, require_within
from lpvc.reading._columns import Table


class Variable(NamedTuple):
    name: str
    shape: tuple[int, ...]
    load: Callable[[], Any]
    short: str = ""  # a further name, unless a variable has it
    clock: Callable[[], Array | None] = lambda: None
    clock_kind: str = "time"
    load_numbers: Callable[[], Any] | None = None  # where `load` may give texts that stand for numbers


def _obstacle(shape: tuple[int, ...]) -> str | None:
    sizes = [size for size in shape if size != 1]
    if not sizes or not min(sizes):
        return "is empty" if sizes else "is a single value, not a signal"
    if len(sizes) > 2:
        return f"has the shape {shape}: save it as a vector or a matrix"
    if len(sizes) == 2 and min(sizes) > MAX_CHANNELS:
        return f"has {min(sizes):,} channels, past the limit of {MAX_CHANNELS}: save the ones that are needed"
    return None


def _as_matrix(variable: Variable) -> Any:
    require_within(math.prod(variable.shape), MAX_FILE_VALUES, f"values declared for {variable.name!r}")
    matrix = np.squeeze(variable.load())
    return matrix.reshape(-1, 1) if matrix.ndim < 2 else matrix.T if len(matrix) < matrix.shape[1] else matrix


def variables_table(variables: list[Variable], unreadable: Mapping[str, str]) -> Table:
    """A vector is a column, and a matrix has time along its longer axis."""
    names: list[str] = []
    aliases, sources = [], []
    unreadable, taken = dict(unreadable), {variable.name for variable in variables}
    for number, variable in enumerate(variables):
        if obstacle := _obstacle(variable.shape):
            unreadable[variable.name] = obstacle
            continue
        count = math.prod(variable.shape) // max(variable.shape)
        suffixes, short = [f"[{k}]" for k in range(count)] if count > 1 else [""], variable.short
        columns = list(range(len(names), len(names) + count))
        aliases += [(variable.name, columns)]
        if short and short not in taken:
            aliases += [(short, columns), *((short + suffix, [k]) for suffix, k in zip(suffixes, columns, strict=True))]
        names += [variable.name + suffix for suffix in suffixes]
        sources += [(number, k) for k in range(count)]
    matrix = functools.cache(lambda number: _as_matrix(variables[number]))

    def column(k: int) -> Any:
        return matrix(sources[k][0])[:, sources[k][1]]

    def numbers(k: int) -> Array:
        load = variables[sources[k][0]].load_numbers
        return as_real(load() if load and holds_labels(k) else column(k), repr(names[k]))

    def chunks(columns: list[int], raw: list[int]) -> Iterator[list[Any]]:
        yield [*map(numbers, columns), *map(column, raw)]

    def holds_labels(k: int) -> bool:
        return column(k).dtype.kind in "OSU"

    owners = [variables[number] for number, _ in sources]
    return Table(
        names, chunks, aliases, holds_labels, lambda k: owners[k].clock(), lambda k: owners[k].clock_kind, unreadable
    )

"""What simulators pack into a MAT file: Modelica's results, Simulink's "Structure With Time", and dSPACE's."""

from __future__ import annotations

import functools
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from lpvc.base._checks import Array
from lpvc.base._errors import DataError
from lpvc.reading._columns import Table
from lpvc.reading._mat_check import Skipped
from lpvc.reading._variables import Variable, variables_table

_SIGNAL = re.compile(r"((?:.*\.)?)(signals(?:\[\d+\])?)\.values")
_CONTROL_DESK = re.compile(r"((?:.*\.)?)(Y(?:\[\d+\])?)\.Data")


def _with_label_and_time(variable: Variable, by_name: dict[str, Variable], texts: dict[str, str]) -> Variable:
    """Each `signals.values` also goes by its label, and has the structure's `time` as its clock.

    So does each `Y.Data` of ControlDesk by its `Name`, with the `X.Data` that its `XIndex` counts to.
    """
    if match := _SIGNAL.fullmatch(variable.name):
        # Simulink puts the name that a signal inherits in angle brackets.
        label, time = texts.get(f"{match[1]}{match[2]}.label", "").strip("<> "), by_name.get(f"{match[1]}time")
    elif match := _CONTROL_DESK.fullmatch(variable.name):
        label, index = texts.get(f"{match[1]}{match[2]}.Name", ""), by_name.get(f"{match[1]}{match[2]}.XIndex")
        raster = np.ravel(index.load()).astype(float)[0] - 1 if index and np.prod(index.shape) == 1 else 0
        time = by_name.get(f"{match[1]}X[{raster:.0f}].Data") or by_name.get(f"{match[1]}X.Data")
    else:
        return variable
    variable = variable._replace(short=label or variable.short)
    if time is None or not 1 < np.prod(time.shape) == max(variable.shape, default=0):
        return variable
    return variable._replace(clock=lambda: np.ravel(time.load()).astype(float))


def simulink_table(variables: list[Variable], skipped: Skipped) -> Table:
    """The table of any MAT file, in which `signals.values` also stands for the values of all the signals."""
    by_name = {variable.name: variable for variable in variables}
    table = variables_table([_with_label_and_time(v, by_name, skipped.texts) for v in variables], skipped.reasons)
    together = defaultdict(list)
    for column, name in enumerate(table.names):
        if (match := _SIGNAL.match(name)) and match[2] != "signals":
            together[f"{match[1]}signals.values"].append(column)
    return table._replace(aliases=[*table.aliases, *together.items()])


def _strings(characters: Any) -> list[str]:
    """SciPy takes each byte for a character, but the tools write UTF-8."""
    rows = np.ascontiguousarray(characters).view(np.uint32).astype(np.uint8)
    return [row.tobytes().partition(b"\0")[0].decode(errors="replace").rstrip() for row in rows]


def modelica_variables(content: dict[str, Any]) -> Iterator[Variable]:
    """The result format of Dymola, which OpenModelica writes too.

    `dataInfo` gives each name a block and a column, counted from 1 and negative for a negated alias. A block's first
    column is the time. Block 1 holds the parameters at the start and the end, and block 0 stands for the time.
    """
    kind, *rest = _strings(content["Aclass"])
    if kind != "Atrajectory":
        raise DataError(f"is a Modelica file of the class {kind!r:.40}, and holds no simulation result")

    def matrix(name: str) -> Any:
        return content[name].T if "binTrans" in rest else content[name]

    if "dataInfo" in content:
        names, places = _strings(matrix("name")), matrix("dataInfo")[:, :2].astype(int).tolist()
        main = "data_2" if "data_2" in content else "data_1"
    else:
        names, main = _strings(matrix("names")), "data"
        places = [[0, k + 1] for k in range(len(names))]

    @functools.cache
    def rows(block: str) -> Any:
        """An event is stored twice, and the values after it are the ones that hold."""
        return np.diff(matrix(block)[:, 0], append=np.inf) != 0

    @functools.cache
    def clock(block: str) -> Array:
        return matrix(block)[rows(block), 0].astype(float)

    def load(block: str, column: int, constant: bool) -> Array:
        values = np.sign(column) * matrix(block)[:, abs(column) - 1].astype(float)
        return np.full(len(clock(main)), values[0]) if constant else values[rows(block)]

    for name, (number, column) in zip(names, places, strict=True):
        block = f"data_{number}" if number else main
        constant = number == 1 and block != main
        timed = functools.partial(clock, main if constant else block)
        yield Variable(name, timed().shape, functools.partial(load, block, column, constant), clock=timed)

"""A tracker as C source: the model's own code, and the text of the C library's filter with tables for it."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from lpvc.base._embedding import get_include
from lpvc.base._files import as_path
from lpvc.export._c_code import Interface, table
from lpvc.export._export import export_c
from lpvc.monitoring._tracker import Tracker

_DECLARATION = """
/* Write the prediction of y to y_hat, and then learn from y. A value that is not finite is missing. The memory has
 * NTRACKER doubles and starts as zeros. After a step it has the factor on each input's gain from the place GAIN on, and
 * that on the speed at SPEED. Returns 0, or 1 before the first p, or if the filter overflows and starts anew. */
int ${name}_track(double *memory, const double *y, const double *u, const double *p, double *y_hat);
"""

_FUNCTION = """
int ${name}_track(double *memory, const double *y, const double *u, const double *p, double *y_hat)
{
    static const ${name}_tracking_form form = {
        %d, $nu, $ny, $nmu, %d, ${name}_plant, ${name}_delays, %r, %r,
        ${name}_noise, ${name}_u_mean, ${name}_x_size, ${name}_u_size, ${name}_y_size};
    double mu[$nmu] = {1};
$mapping    return ${name}_tracking_step(&form, memory, y, u, mu + 1, y_hat);
}
"""


def export(tracker: Tracker, path: Any) -> list[Path]:
    """Returns the files written."""
    system, settings, model = tracker._factors.nominal, tracker._settings, tracker._fit.model
    readout = np.pad(system.readout(), ((0, 0), (0, 0), (0, system.ny)))
    plant = np.concatenate([system.dynamics(), readout], axis=1).swapaxes(1, 2)
    parts = [
        Path(get_include(), "tracking.h").read_text(encoding="utf-8").replace("tracking_", "${name}_tracking_"),
        table("double ${name}_plant", plant, "Without the dead time: [scheduling function][x, u, 1, e][x, y]"),
        table("int ${name}_delays", np.append(settings.delays, 0), "In samples"),
        *(table(f"double ${{name}}_{name}", getattr(settings, name), "By channel") for name in settings._fields[2:-1]),
        _FUNCTION % (system.nx, system.nx + system.ny, settings.drift, settings.window),
    ]
    own = Interface.of(model)
    sizes = own.sizes | {"NTRACKER": len(tracker._memory), "GAIN": system.nx, "SPEED": system.nx + system.nu}
    functions = "\n".join([own.functions, *parts])
    interface = Interface(
        f"{own.title} and its tracker", own.signals, sizes, own.declarations + _DECLARATION, functions
    )
    return export_c(model, as_path(path), interface)

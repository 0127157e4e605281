"""A controller as C source, as an FMU or as a table of gains. The code is that of its law, behind another interface."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from lpvc.base._files import as_path
from lpvc.control._controller import Controller, Gains
from lpvc.export._c_code import Interface, table
from lpvc.export._csv import write_csv
from lpvc.export._export import export_c, require_format
from lpvc.export._fmu import write_fmu
from lpvc.export._fmu_description import Contents
from lpvc.model._model import Model

FORMATS = ("c", "fmu2", "fmu3", "csv")
# It stands for no limit, as C has no infinity without a header. A float holds it.
_LARGEST = 1e38

_DECLARATIONS = """\
/* Both return 0. If r, y or p is not finite, or the state overflows, they return 1 and change nothing. */

/* Set the state x so that a step with the same r, y and p gives this u. Call it first, and when leaving manual mode. */
int ${name}_start(double *x, const double *r, const double *y, const double *p, const double *u);

/* Call it once in each sample, after reading y. It writes the u to hold until the next, within its limits. */
int ${name}_step(double *x, const double *r, const double *y, const double *p, double *u);
"""

_FUNCTIONS = """
static void ${name}_centred(const double *r, const double *y, double *z)
{
    for (int k = 0; k < $nu / 2; k++) {
        z[k] = r[k] - ${name}_centre[k];
        z[$nu / 2 + k] = y[k] - ${name}_centre[k];
    }
}

/* Returns whether any limit was met. */
static int ${name}_clip(const double *u, double *clipped)
{
    int any = 0;
    for (int k = 0; k < $ny; k++) {
        const double low = ${name}_limits[2 * k], high = ${name}_limits[2 * k + 1];
        clipped[k] = u[k] < low ? low : u[k] > high ? high : u[k];
        any |= u[k] < low || u[k] > high;
    }
    return any;
}

static int ${name}_are_finite(const double *values, int count)
{
    for (int k = 0; k < count; k++)
        if (values[k] - values[k] != 0) return 0;
    return 1;
}

int ${name}_start(double *x, const double *r, const double *y, const double *p, const double *u)
{
    enum { width = $nu + 1 + $ny };
    double z[width], mu[$nmu], first[$nx]; /* z = [r, y, 1, u] */
    ${name}_centred(r, y, z);
    ${name}_clip(u, z + $nu + 1);
    z[$nu] = mu[0] = 1;
$mapping    for (int i = 0; i < $nx; i++)
        first[i] = ${name}_row(${name}_first + i * width, $nx * width, $nmu, width, mu, z);
    if (!${name}_are_finite(first, $nx)) return 1;
    for (int i = 0; i < $nx; i++) x[i] = first[i];
    return 0;
}

int ${name}_step(double *x, const double *r, const double *y, const double *p, double *u)
{
    double z[$nu], next[$nx], wanted[$ny], clipped[$ny];
    ${name}_centred(r, y, z);
    for (int i = 0; i < $nx; i++) next[i] = x[i];
    ${name}_advance(next, z, p, 0, wanted);
    if (${name}_clip(wanted, clipped)) {
        /* Once more, with what the limits cut off, so that the state does not wind up. */
        for (int i = 0; i < $nx; i++) next[i] = x[i];
        ${name}_advance(next, z, p, clipped, wanted);
    }
    if (!${name}_are_finite(next, $nx) || !${name}_are_finite(wanted, $ny)) return 1;
    for (int i = 0; i < $nx; i++) x[i] = next[i];
    for (int k = 0; k < $ny; k++) u[k] = clipped[k];
    return 0;
}
"""

_FMU_DECLARATION = """
/* For the FMU. Its state is the last u, whether it has started, and x. */
void ${name}_sample(double *state, const double *signals, const double *p, double *u);
"""

_FMU_FUNCTION = """
void ${name}_sample(double *state, const double *signals, const double *p, double *u)
{
    double *x = state + $ny + 1;
    if (state[$ny] == 0) state[$ny] = !${name}_start(x, signals, signals + $nu / 2, p, state);
    if (state[$ny] != 0) ${name}_step(x, signals, signals + $nu / 2, p, state);
    for (int k = 0; k < $ny; k++) u[k] = state[k];
}
"""


def _code(controller: Controller) -> tuple[Model, Interface]:
    """The law takes r and y less their usual value, as floats would lose r - y beside a large offset."""
    plant, system = controller._plant, controller.law._system
    centre = plant.y.mean.clip(-_LARGEST, _LARGEST).astype(np.float32).astype(float)
    both, start = np.tile(centre, 2), controller._start.copy()
    start[..., system.nu] += start[..., : system.nu] @ both
    state_offset, output_offset = system.state_offset + system.B @ both, system.output_offset + system.D @ both
    law = Model._of(system._replace(state_offset=state_offset, output_offset=output_offset), **controller.law._extras())
    tables = (
        table("double ${name}_centre", centre, "What is taken from r and y"),
        table("double ${name}_limits", controller.limits.clip(-_LARGEST, _LARGEST), "[input][low, high]"),
        table("double ${name}_first", start, "The first state: [scheduling function][row][r, y, 1, u]"),
    )
    signals = {"r": law.u_names[: len(centre)], "y": law.u_names[len(centre) :], "p": law.p_names, "u": law.y_names}
    sizes = {"NX": system.nx, "NY": len(centre), "NP": system.external, "NU": system.ny}
    title = f"A gain-scheduled {controller.kind} controller"
    return law, Interface(title, signals, sizes, _DECLARATIONS, "\n".join(tables) + _FUNCTIONS)


def _export_fmu(controller: Controller, path: Path, version: int) -> list[Path]:
    law, interface = _code(controller)
    interface = interface._replace(
        declarations=interface.declarations + _FMU_DECLARATION, functions=interface.functions + _FMU_FUNCTION
    )
    starts = [(f"{name} start", u) for name, u in zip(law.y_names, controller._first_u(None).tolist(), strict=True)]
    states = len(starts) + 1 + law.order
    reads = np.ones((len(starts), states + len(law.u_names) + len(law.p_names)), bool)
    if_late = f"That adds to the loop's dead time, and its delay margin is {controller.margins().delay:.3g}"
    contents = Contents(law, False, states, starts, reads)
    return write_fmu(contents, interface, "sample(x, u, p, y)", path, version, if_late)


def _export_table(controller: Controller, path: Path) -> list[Path]:
    region = controller._plant.region
    names = [controller.law.p_names[k] for k in region.varying]
    write_csv(
        path, [*names, *Gains._fields], np.array([[*p[region.varying], *controller.gains(p)] for p in region.grid()])
    )
    return [path]


def export(controller: Controller, path: Any, to: str, precision: str) -> list[Path]:
    """Returns the files written."""
    require_format(to, FORMATS, precision)
    if to == "csv":
        return _export_table(controller, as_path(path))
    if to == "c":
        law, interface = _code(controller)
        return export_c(law, as_path(path), interface, precision)
    return _export_fmu(controller, as_path(path), int(to[-1]))
